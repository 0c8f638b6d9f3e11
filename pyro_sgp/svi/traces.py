"""One run of guide and model, and small operations on the statements of a Pyro trace."""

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
from ..runtime.notices import WarnOnce
from ..runtime.sites import Statement


class Run(NamedTuple):
    """One run of the guide and of the model against it, and the settings of the loss."""

    program: Callable[[], object]  #: runs the model
    trace: Trace  #: of the model
    model: dict[str, Statement]
    guide: dict[str, Statement]
    alpha: float
    nesting: float  #: ``max_plate_nesting``
    notices: WarnOnce


def sample_statements(trace: Trace) -> dict[str, Statement]:
    return {
        name: statement
        for name, statement in trace.nodes.items()
        if statement["type"] == "sample" and not site_is_subsample(statement)
    }


def is_data(statement: Statement) -> bool:
    """Whether it is observed, and not a value that the model or a reparameteriser has computed."""
    fn = statement["fn"]
    computed = isinstance(fn, MaskedDistribution) and isinstance(fn.base_dist, Delta)
    return statement["is_observed"] and not (computed or statement["infer"].get("_deterministic"))


def is_local(statement: Statement) -> bool:
    """Whether its value belongs to the rows of one batch."""
    frames = statement["cond_indep_stack"]
    subsampled = any(frame.full_size not in (None, frame.size) for frame in frames)
    return subsampled or isinstance(statement["fn"], ConditionalNormal)


def batch_shape(statement: Statement) -> torch.Size:
    fn, shape = statement["fn"], statement["value"].shape
    return torch.broadcast_shapes(fn.batch_shape, shape[: len(shape) - len(fn.event_shape)])


def weigh(value: Tensor, statement: Statement) -> Tensor:
    """Sum ``value`` over the statement's batch, under its scale and mask."""
    value = value.expand(statement["fn"].batch_shape)
    return scale_and_mask(value, statement["scale"], statement["mask"]).sum()


def same_weight(left: Statement, right: Statement) -> bool:
    """Whether two statements have the same batch shape, scale and mask."""

    def same(a: object, b: object) -> bool:
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            return a is b or torch.equal(a, b)
        return not isinstance(a, Tensor) and not isinstance(b, Tensor) and a == b

    shapes = left["fn"].batch_shape == right["fn"].batch_shape
    return shapes and same(left["scale"], right["scale"]) and same(left["mask"], right["mask"])


def check_shape(statement: Statement, log_prob: Tensor, nesting: float) -> None:
    if is_validation_enabled():
        check_site_shape({**statement, "log_prob": log_prob}, nesting)
