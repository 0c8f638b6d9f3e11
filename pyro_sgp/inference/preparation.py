"""Decides what ``infer`` integrates out, how finely, and by which approximation."""

import math
from functools import cache

from torch import Tensor

from ..approximations import BlockDiagonal
from ..geometry.metric import inverse_lengthscales
from ..marginal.fields import GPField, Resolution
from ..marginal.integral import is_concave
from ..marginal.runs import FirstRun, Habits, Unsupported
from ..models.latent_defaults import EXACT_ROWS, MOST_BLOCK_SIZE, MOST_INDUCING, grow_sizes
from ..prior.selection import select_inducing
from .target import Target

#: Normal effects are integrated out if there are more than this many, or if each has fewer rows
#: than the second figure. Otherwise the data pin them down, and their posterior is near normal.
_MANY_EFFECTS, _FEW_ROWS_EACH = 16, 64
#: Each further slot multiplies the work of quadrature, and v has a dense covariance.
_MOST_SLOTS, _MOST_EFFECTS = 4, 5000
#: Each 32 further inducing points or rows in a block must gain this many nats. In a large problem,
#: where they cost the most time, they must gain the square of its rows over the second figure.
_LEAST_GAIN, _ROWS_FOR_A_NAT = 0.5, 900
_TIGHT = 1e-6  # nats


def choose_effects(target: Target, first: FirstRun) -> None:
    """Integrate out those vectors of normal values that each term reads only one row of.

    Their joint mode with their spread is useless, and NUTS on thousands of them is slow.
    """
    sizes = [own.shape[1] for own in first.fields.values()]
    rows = max(
        [*sizes, *(first.values["sample", name].numel() for name in first.observed)], default=0
    )
    lengths = {
        name: max(own.start.shape, default=1)
        for name, own in target.coordinates.items()
        if own.normal and not name.startswith(tuple(f"{gp}." for gp in first.fields))
    }
    for name in sorted(lengths, key=lambda name: -lengths[name]):
        hard = lengths[name] > _MANY_EFFECTS or lengths[name] * _FEW_ROWS_EACH > rows
        kept = target.marginal.effects
        count = sum(target.coordinates[x].start.numel() for x in (*kept, name))
        if lengths[name] < 3 or not hard or count > _MOST_EFFECTS:
            continue
        target.using(effects=(*kept, name), habits=Habits())
        # At zero, a spread that multiplies the effects would hide them.
        try:
            slots = target.marginal.slots(target.model, target.first_run(target.start + 0.1)[1])
        except Unsupported:
            slots = _MOST_SLOTS + 1
        if slots > _MOST_SLOTS:
            target.using(effects=kept, habits=Habits())


def choose_power(target: Target, vector: Tensor) -> None:
    """Use as much of EP as converges. The bound understates spreads, most of all for labels.

    It is kept where EP adds nothing to it, as for Gaussian noise.
    """
    bound = target(vector).integral
    if bound is None:
        return
    for alpha in (1.0, 0.5) if all(is_concave(part.q) for part in bound.parts) else (0.5,):
        target.marginal.alpha = alpha
        point = target.attempt(vector)
        if point is not None and point.integral is not None and point.integral.converged:
            if abs(point.integral.value - bound.value) > _TIGHT:
                return
            break
    target.marginal.alpha = 0.0


def refine_resolutions(target: Target, vector: Tensor) -> None:
    """Double the sizes that ``from_data`` chose, while the evidence gains."""
    for own in target.first_run(vector)[1].fields.values():
        if isinstance(own, GPField) and own.gp.chose_sizes and len(own.X) > EXACT_ROWS:
            _refine(target, vector, own)


def _refine(target: Target, vector: Tensor, own: GPField) -> None:
    marginal, first = target.marginal, (len(own.resolution.Xu), own.resolution.blocks.block_size)
    metric = inverse_lengthscales(own.kernel, own.x[0].numel())
    metric = (
        own.x.new_ones(())
        if metric is None
        else metric.clamp(min=1e-6).to(own.x).view(own.x.shape[1:])
    )

    @cache
    def inducing(count: int) -> Tensor:
        if count == first[0]:
            return own.resolution.Xu
        return select_inducing(own.x[:: len(own.x) // (32 * count) + 1] * metric, count) / metric

    def use(count: int, size: int) -> None:
        target.marginal = marginal
        if (count, size) != first:
            target.using(
                resolutions={
                    **marginal.resolutions,
                    own.name: Resolution(inducing(count), BlockDiagonal(size)),
                }
            )

    def worth(count: int, size: int) -> float:
        use(count, size)
        point = target.attempt(vector)
        return (
            -math.inf if point is None else point.log_density.item() - least * (count + size) / 32
        )

    least = max(_LEAST_GAIN, (own.shape.numel() / _ROWS_FOR_A_NAT) ** 2)
    use(*grow_sizes(worth, first, (MOST_INDUCING, MOST_BLOCK_SIZE)))
