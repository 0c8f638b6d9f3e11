"""Places inducing inputs for a kernel that has been learned."""

import torch
from torch import Tensor

from ...models.with_data import GPWithData
from ...prior.inducing import InducingPrior
from ...prior.selection import select_inducing
from ...runtime.notices import WarnOnce
from ...runtime.snapshot import snapshot
from .blocks import TrainingRows
from .given_kernel import standardised_metric

_ROWS_PER_POINT = 16
_CHECKED_ROWS = 1024


def place_inducing(gp: GPWithData, data: TrainingRows, count: int) -> Tensor:
    """Cluster centres in the kernel's metric, or rows if some column may not be averaged."""
    x, metric = data.inputs(data.random(_ROWS_PER_POINT * count)), standardised_metric(gp)
    seed = int(torch.randint(2**31, (), generator=data.generator, device="cpu"))
    raw = (data.scaling.x_loc == 0) & (data.scaling.x_scale == 1)
    weight = metric.clamp(min=1e-6).to(x).view(x.shape[1:])
    if bool(torch.as_tensor(raw).any()):
        return select_inducing(x, count, "random", seed=seed)
    return select_inducing(x * weight, count, seed=seed) / weight


def unexplained_variance(gp: GPWithData, data: TrainingRows, Xu: Tensor) -> float:
    """The mean prior variance of f given u, over some training rows."""
    x = data.inputs(data.random(_CHECKED_ROWS))
    with gp.at_centre():
        conditional = InducingPrior(snapshot(gp.kernel), Xu, gp.jitter, WarnOnce(True)).conditional
        return conditional.residual_variance(x, conditional.project(x)).mean().item()
