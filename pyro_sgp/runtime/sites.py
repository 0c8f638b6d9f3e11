"""The log density of a Pyro sample site, and its scale and mask, entry by entry."""

from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import Independent

#: A sample site as Pyro's handlers see it: a dict with the keys `name`, `fn`, `value` and so on.
SampleSite = Any


def without_events(site: SampleSite) -> SampleSite:
    """The same site as it was before ``to_event``, with scale and mask shaped to match."""
    fn, unwrapped = site["fn"], 0
    while isinstance(fn, Independent):
        fn, unwrapped = fn.base_dist, unwrapped + fn.reinterpreted_batch_ndims
    if not unwrapped:
        return site
    scale, mask = (
        x.reshape(*x.shape, *[1] * unwrapped) if isinstance(x, Tensor) else x
        for x in (site["scale"], site["mask"])
    )
    return {**site, "fn": fn, "scale": scale, "mask": mask}


def elementwise_log_prob(site: SampleSite) -> Tensor:
    """A site's scaled and masked log density, before ``to_event`` sums it. At least 1-D."""
    site = without_events(site)
    log_prob = site["fn"].log_prob(site["value"])
    return torch.atleast_1d(scale_and_mask(log_prob, site["scale"], site["mask"]))


def weight_of(site: SampleSite, device: torch.device) -> Tensor | None:
    """The factor that its scale and mask put on each entry of its batch; ``None`` for 1."""
    scale, mask, shape = site["scale"], site["mask"], site["fn"].batch_shape
    if not isinstance(scale, Tensor) and scale == 1 and (mask is None or mask is True):
        return None
    weight = scale_and_mask(torch.ones(shape, dtype=torch.float64, device=device), scale, mask)
    return weight.sum_to_size(shape)


def mask_of(site: SampleSite) -> Tensor | bool:
    """Which entries of a sample site's batch are scored, by its handlers and its distribution."""
    mask, fn = True if site["mask"] is None else site["mask"], site["fn"]
    while isinstance(fn, MaskedDistribution):
        mask, fn = mask & vars(fn)["_mask"], fn.base_dist
    return mask
