"""The log density of a Pyro sample site, and its scale and mask, entry by entry."""

from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import Independent

Statement = Any


def without_events(statement: Statement) -> Statement:
    """The same statement as it was before ``to_event``, with scale and mask shaped to match."""
    fn, unwrapped = statement["fn"], 0
    while isinstance(fn, Independent):
        fn, unwrapped = fn.base_dist, unwrapped + fn.reinterpreted_batch_ndims
    if not unwrapped:
        return statement
    scale, mask = (
        x.reshape(*x.shape, *[1] * unwrapped) if isinstance(x, Tensor) else x
        for x in (statement["scale"], statement["mask"])
    )
    return {**statement, "fn": fn, "scale": scale, "mask": mask}


def elementwise_log_prob(statement: Statement) -> Tensor:
    """A statement's scaled and masked log density, before ``to_event`` sums it. At least 1-D."""
    own = without_events(statement)
    log_prob = own["fn"].log_prob(own["value"])
    return torch.atleast_1d(scale_and_mask(log_prob, own["scale"], own["mask"]))


def weight_of(statement: Statement, device: torch.device) -> Tensor | None:
    """The factor that its scale and mask put on each entry of its batch; ``None`` for 1."""
    scale, mask, shape = statement["scale"], statement["mask"], statement["fn"].batch_shape
    if not isinstance(scale, Tensor) and scale == 1 and (mask is None or mask is True):
        return None
    weight = scale_and_mask(torch.ones(shape, dtype=torch.float64, device=device), scale, mask)
    return weight.sum_to_size(shape)


def mask_of(statement: Statement) -> Tensor | bool:
    """Which entries of a sample site's batch are scored, by its handlers and its distribution."""
    mask, fn = True if statement["mask"] is None else statement["mask"], statement["fn"]
    while isinstance(fn, MaskedDistribution):
        mask, fn = mask & vars(fn)["_mask"], fn.base_dist
    return mask
