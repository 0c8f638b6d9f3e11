"""Decides how many inducing points, and how large blocks, each GP gets in ``infer``."""

from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from ..approximations import BlockDiagonal
from ..geometry.metric import inverse_lengthscales
from ..geometry.partition import spread_rows
from ..marginal.fields import Field, GPField
from ..marginal.integral import Integral
from ..marginal.joint_prior import JointPrior
from ..models.latent_defaults import (
    EXACT_ROWS,
    FIRST_SIZES,
    MOST_BLOCK_SIZE,
    MOST_INDUCING,
    grow_sizes,
)
from ..numerics.cholesky import without_negative_part
from ..numerics.row_sites import Conditioned, Sites
from ..prior.selection import select_inducing
from ..runtime.notices import WarnOnce
from .target import Target

#: The price of larger sizes, in nats, is the square of the rows over the first figure. Below the
#: second they cost little time, so it falls faster, and a few hundred rows near the exact GP.
_ROWS_FOR_A_NAT, _CHEAP_ROWS = 900, 3600


def coarsen(target: Target) -> None:
    """Use few inducing points, which serve to find the rough place of the mode."""
    coarse = {
        own.name: own.resolution._replace(Xu=select_inducing(own.resolution.Xu, FIRST_SIZES[0]))
        for own in target.first_run(target.start)[1].fields.values()
        if isinstance(own, GPField) and _is_adjustable(own)
    }
    target.marginal.use({**target.marginal.resolutions, **coarse})


def refine(target: Target, integral: Integral) -> None:
    """Double the sizes that ``from_data`` chose, while the prior nears the exact GP's."""
    resolutions = dict(target.marginal.resolutions)
    for prior, q in integral.parts:
        precision = without_negative_part(q.sites.precision, WarnOnce(silent=True))
        for index, own in list(prior.fields.items()):
            if isinstance(own, GPField) and _is_adjustable(own):
                own = _refined(prior, index, own, precision)
                prior, resolutions[own.name] = _with_field(prior, index, own), own.resolution
    target.marginal.use(resolutions)  # This also tests the sums again, at the mode.


def _is_adjustable(own: GPField) -> bool:
    return own.gp.chose_sizes and len(own.X) > EXACT_ROWS


def _refined(prior: JointPrior, index: int, own: GPField, precision: Tensor) -> GPField:
    chosen, rows = own.gp.held_inducing().detach(), own.shape.numel()
    first = len(chosen), own.resolution.blocks.block_size
    metric = inverse_lengthscales(own.kernel, own.x[0].numel())
    metric = own.x.new_ones(own.x[0].numel()) if metric is None else metric.clamp(min=1e-6)
    metric = metric.to(own.x).view(own.x.shape[1:])

    @cache
    def inducing(count: int) -> Tensor:
        if count == first[0]:
            return chosen
        rows = spread_rows(len(own.x), 32 * count, torch.Generator().manual_seed(0))
        return select_inducing(own.x[rows.to(own.x.device)] * metric, count) / metric

    def field(count: int, size: int) -> GPField:
        finer = own.resolution._replace(Xu=inducing(count), blocks=BlockDiagonal(size))
        return replace(own, resolution=finer)

    @cache
    def volume(count: int, size: int) -> float:
        return _log_volume(_with_field(prior, index, field(count, size)), precision)

    def gain(count: int, size: int) -> float:
        return abs(volume(count, size) - volume(*first))

    price = (rows / _ROWS_FOR_A_NAT * min(rows / _CHEAP_ROWS, 1)) ** 2
    most = min(MOST_INDUCING, len(own.X)), min(MOST_BLOCK_SIZE, len(own.X))
    return field(*grow_sizes(gain, price, first, most))


def _with_field(prior: JointPrior, index: int, own: Field) -> JointPrior:
    fields = {**prior.fields, index: own}
    return JointPrior(prior.layout.in_blocks_of(fields), fields, prior.weights)


def _log_volume(prior: JointPrior, precision: Tensor) -> float:
    """``½ log det(I + ΛK)``, which moves steadily towards the exact GP's as the sizes grow.

    Its change is the gain in evidence that data from the exact GP would show on average. The
    evidence itself is too noisy a guide: a coarse prior often fits one data set better by luck.
    """
    sites = Sites(precision, precision @ prior.mean)
    return (sites.log_value(prior.mean).sum() - Conditioned(prior, sites).log_normaliser).item()
