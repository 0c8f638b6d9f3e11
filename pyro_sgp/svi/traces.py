"""One run of guide and model, and small operations on the sample sites of a Pyro trace."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from pyro.distributions import Delta, MaskedDistribution
from pyro.distributions.util import scale_and_mask
from pyro.infer import is_validation_enabled
from pyro.poutine import Trace
from pyro.poutine.util import site_is_subsample
from pyro.util import check_site_shape
from torch import Tensor

from ..guide.distributions import ConditionalNormal
from ..numerics.linalg import expanded
from ..runtime.notices import WarnOnce
from ..runtime.sites import SampleSite


class Run(NamedTuple):
    """One run of the guide and of the model against it, and the settings of the loss."""

    program: Callable[[], object]  #: runs the model
    trace: Trace  #: of the model
    model: dict[str, SampleSite]  #: the sample sites of the model
    guide: dict[str, SampleSite]  #: and of the guide
    alpha: float
    nesting: float  #: ``max_plate_nesting``
    notices: WarnOnce


def sample_sites(trace: Trace) -> dict[str, SampleSite]:
    """The sample sites of a trace by name, without the subsamples of plates."""
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site)
    }


def is_data(site: SampleSite) -> bool:
    """Whether a site is observed, and not computed by the model or by a reparameteriser."""
    fn = site["fn"]
    computed = isinstance(fn, MaskedDistribution) and isinstance(fn.base_dist, Delta)
    return site["is_observed"] and not (computed or site["infer"].get("_deterministic"))


def is_local(site: SampleSite) -> bool:
    """Whether a site's value belongs to the rows of one batch."""
    frames = site["cond_indep_stack"]
    subsampled = any(frame.full_size not in (None, frame.size) for frame in frames)
    return subsampled or isinstance(site["fn"], ConditionalNormal)


def batch_shape(site: SampleSite) -> torch.Size:
    """The shape of the site's log density."""
    fn, shape = site["fn"], site["value"].shape
    shape = shape[: len(shape) - len(fn.event_shape)]
    return shape if shape == fn.batch_shape else torch.broadcast_shapes(fn.batch_shape, shape)


def weigh(value: Tensor, site: SampleSite) -> Tensor:
    """Sum ``value`` over the site's batch, under its scale and mask."""
    value = scale_and_mask(expanded(value, site["fn"].batch_shape), site["scale"], site["mask"])
    return value.sum() if value.dim() else value


def same_weight(left: SampleSite, right: SampleSite) -> bool:
    """Whether two sample sites have the same batch shape, scale and mask."""

    def same(a: object, b: object) -> bool:
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            return a is b or torch.equal(a, b)
        return not isinstance(a, Tensor) and not isinstance(b, Tensor) and a == b

    shapes = left["fn"].batch_shape == right["fn"].batch_shape
    return shapes and same(left["scale"], right["scale"]) and same(left["mask"], right["mask"])


def check_shape(site: SampleSite, log_prob: Tensor, nesting: float) -> None:
    """Pyro's check that the log density has a plate for each dimension."""
    if is_validation_enabled():
        check_site_shape({**site, "log_prob": log_prob}, nesting)
