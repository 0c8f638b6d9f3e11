"""Small operations on the sites of a Pyro trace."""

from typing import Any

import torch
from pyro.distributions.util import scale_and_mask
from pyro.infer import is_validation_enabled
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample
from pyro.util import check_site_shape
from torch import Tensor
from torch.distributions import Independent

Site = Any


def sample_sites(trace: Trace) -> dict[str, Site]:
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site)
    }


def batch_shape(site: Site) -> torch.Size:
    shape = site["value"].shape
    return torch.broadcast_shapes(
        site["fn"].batch_shape, shape[: len(shape) - len(site["fn"].event_shape)]
    )


def weigh(value: Tensor, site: Site) -> Tensor:
    """Sum ``value`` over the site's batch, under its scale and mask."""
    return scale_and_mask(value.expand(site["fn"].batch_shape), site["scale"], site["mask"]).sum()


def same_weight(left: Site, right: Site) -> bool:
    """Whether two sites have the same batch shape, scale and mask."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            return a is b or torch.equal(a, b)
        return not isinstance(a, Tensor) and not isinstance(b, Tensor) and a == b

    shapes = left["fn"].batch_shape == right["fn"].batch_shape
    return shapes and same(left["scale"], right["scale"]) and same(left["mask"], right["mask"])


def check_shape(site: Site, log_prob: Tensor, nesting: float) -> None:
    if is_validation_enabled():
        check_site_shape({**site, "log_prob": log_prob}, nesting)


def elementwise_log_prob(site: Site) -> Tensor:
    """A site's scaled and masked log density, before ``to_event`` sums it. At least 1-D."""
    fn, unwrapped = site["fn"], 0
    while isinstance(fn, Independent):
        fn, unwrapped = fn.base_dist, unwrapped + fn.reinterpreted_batch_ndims
    scale, mask = (
        x.reshape(*x.shape, *[1] * unwrapped) if isinstance(x, Tensor) and unwrapped else x
        for x in (site["scale"], site["mask"])
    )
    return torch.atleast_1d(scale_and_mask(fn.log_prob(site["value"]), scale, mask))
