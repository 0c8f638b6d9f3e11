"""Finds the linear predictors: sets of slots that the likelihood reads only as a weighted sum.

In ``b[0] + b[1] * depth + f``, three slots make one linear predictor. One of them, the *carrier*,
can take the whole sum while the others stay at their prior means, so an EP site needs one dimension
and not three. A slot's weight is the slope of the log likelihood in that slot, over its slope in
the carrier. The slopes come from central differences at two points, and two slots are in one sum if
their ratio is the same at both.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.row_sites import Improper, Marginals
from .fields import Effects, Field, is_dense
from .layout import Layout

#: From G values of each field, ``(G, C, n)``, to the log likelihood of each EP site, ``(G, S)``.
Density = Callable[[list[Tensor]], Tensor]

#: A difference below this share of the log likelihood is rounding error.
_ROUNDING = 1e-10
#: The relative error that the ratio of two slopes may have.
_SLOPE_RTOL = 3e-2
#: The relative error that a linear predictor may have.
_SUM_RTOL = 1e-3
#: Linear predictors are checked at these multiples of the prior standard deviations.
_CHECKED_AT = 1e-2, 0.3, 3.0


class Weights(NamedTuple):
    """The weights of the linear predictors, and the finite differences that measure them."""

    by_slot: dict[int, Tensor]  #: for each slot that another carries, shape (S,)
    steps: list[float]  #: for every slot


@torch.no_grad()
def find_predictors(
    layout: Layout, fields: Sequence[Field], density: Density
) -> tuple[Layout, Weights]:
    """The layout with its carriers, and the weights. If a check fails, no slot is carried."""
    slots, unchanged = layout.slots, (layout, Weights({}, []))
    able = [j for j, slot in enumerate(slots) if not (slot.shared or is_dense(fields[slot.field]))]
    if len(slots) == 1 or not able:
        return unchanged
    steps = [_power_of_two(1e-3 * fields[slot.field].step.item()) for slot in slots]
    for _ in range(2):  # Steps that change the density alike have like errors, which cancel.
        sizes = _differences(layout, fields, density, steps)[0].abs().mean(1)
        sizes = sizes.where(sizes > 0, torch.nan).nanmedian(1).values
        gains = (sizes[able[0]] / sizes).nan_to_num(1.0, 1.0).clamp(1e-3, 1e3).tolist()
        steps = [_power_of_two(step * gain) for step, gain in zip(steps, gains, strict=True)]
    changes, rounding = _differences(layout, fields, density, steps)
    ratios = {}  # The weight of slot j, for each slot c that could carry it.
    for c in able:
        for j in set(range(len(slots))) - {c}:
            ratio = _ratio(changes[j], changes[c], rounding)[0]
            misfit = (changes[j] - ratio * changes[c]).abs().amax(0)
            if (misfit <= _SLOPE_RTOL * changes[j].abs().amax(0) + rounding).all():
                ratios[j, c] = ratio * steps[c] / steps[j]

    def rank(c: int) -> tuple[bool, int, float]:
        """The best carrier is a GP that carries many slots, with small weights."""
        carried = [x.abs().max().item() for (_, carrier), x in ratios.items() if carrier == c]
        return isinstance(fields[slots[c].field], Effects), -len(carried), max(carried, default=0.0)

    carriers: dict[int, int] = {}
    for j in sorted(range(len(slots)), key=rank):
        carriers[j] = next((c for c in carriers if carriers[c] == c and (j, c) in ratios), j)
    layout = replace(layout, carriers=tuple(carriers[j] for j in range(len(slots))))
    weights = {j: ratios[j, c] for j, c in carriers.items() if j != c}
    if weights and all(_is_linear(layout, fields, density, weights, x) for x in _CHECKED_AT):
        return layout, Weights(weights, steps)
    return unchanged


def measure_weights(
    layout: Layout, fields: Sequence[Field], density: Density, first: Weights, q: Marginals | None
) -> tuple[dict[int, Tensor], bool]:
    """The weights at another θ, differentiably; and whether they differ from the first ones.

    They are measured near the prior mean and near the mean of q, since a likelihood may be flat at
    either. An EP site that is flat at both keeps its first weights.
    """
    if not first.by_slot:
        return {}, False
    changes, rounding = _differences(layout, fields, density, first.steps, q)
    weights, changed = {}, False
    for j, old in first.by_slot.items():
        c = layout.carriers[j]
        ratio, is_clear = _ratio(changes[j], changes[c], rounding)
        new = (ratio * first.steps[c] / first.steps[j]).where(is_clear, old)
        same = bool((new - old).abs().max() <= _SUM_RTOL / 100 * old.abs().max())
        # Most weights are covariates. Keeping the very tensor saves memory in every draw.
        weights[j] = old if same and not new.requires_grad else new
        changed |= not same
    return weights, changed


def _differences(
    layout: Layout,
    fields: Sequence[Field],
    density: Density,
    steps: list[float],
    q: Marginals | None = None,
) -> tuple[Tensor, Tensor]:
    """Central differences along each of the J slots at two points, and their rounding error.

    :returns: Shapes ``(J, 2, ..., S)`` and ``(..., S)``.
    """
    count = len(steps)
    # Each has the shape (slot, side, point, ..., entries).
    values = [x.expand(count, 2, *x.shape).flatten(-2).clone() for x in _two_points(layout, fields)]
    for position, slot in enumerate(layout.carrier_slots):
        if q is not None and not slot.shared:
            near_mean = q.loc[:, position, 0] + q.cov[:, position, position].sqrt() / 2
            present = slot.entries >= 0
            values[slot.field][:, :, 1][..., slot.entries[present]] = near_mean[present]
    for j, (slot, step) in enumerate(zip(layout.slots, steps, strict=True)):
        move = values[0].new_zeros(values[slot.field].size(-1))
        move[slot.entries[slot.entries >= 0]] = step
        values[slot.field][j, 0] += move
        values[slot.field][j, 1] -= move
    shaped = [x.view(-1, *field.mean.shape) for x, field in zip(values, fields, strict=True)]
    above, below = density(shaped).unflatten(0, (count, 2, 2)).unbind(1)
    return above - below, _ROUNDING * (1 + above[0].detach().abs().amax(0))


def _two_points(layout: Layout, fields: Sequence[Field]) -> list[Tensor]:
    """Two values of each field. They differ where it could carry, so no slope is zero at both."""
    values = [field.mean.detach().expand(2, *field.mean.shape) for field in fields]
    for index in {slot.field for slot in layout.slots if not slot.shared}:
        field = fields[index]
        size = 1 + _two_normals(field.mean.new_empty(field.shape[0], 1), index).tanh() / 2
        sides = size * size.new_tensor([-0.4, 0.6])[:, None, None]
        sides = sides.view(2, *[1] * len(field.batch), -1, 1)
        values[index] = values[index] + sides * field.step[..., None, None]
    return values


def _ratio(changes: Tensor, of_carrier: Tensor, rounding: Tensor) -> tuple[Tensor, Tensor]:
    """Their least-squares ratio over the two points, and whether it is more than rounding."""
    square = of_carrier.square().sum(0)
    is_clear = (square > rounding.square()) & (square + changes.sum(0)).isfinite()
    product = (changes * of_carrier).sum(0)
    return product.where(is_clear, 0.0) / square.where(is_clear, 1.0), is_clear


def _is_linear(
    layout: Layout,
    fields: Sequence[Field],
    density: Density,
    weights: dict[int, Tensor],
    reach: float,
) -> bool:
    """Whether random moves of the carried slots do what the weighted moves of their carriers do.

    :param reach: The size of the moves, in prior standard deviations.
    """
    start = [x.flatten(1).clone() for x in _two_points(layout, fields)]
    moves = [reach * x.spread * _two_normals(x.mean.flatten(), i) for i, x in enumerate(fields)]
    for slot in layout.carrier_slots:
        if slot.shared:  # A weight may be this slot's value, which is often 0 so far.
            entries = slot.entries[slot.entries >= 0]
            start[slot.field][:, entries] += moves[slot.field][:, entries]
    actual, carried = [x.clone() for x in start], [x.clone() for x in start]
    slack = [0 * x for x in start]
    for j, weight in weights.items():
        slot, carrier = layout.slots[j], layout.slots[layout.carriers[j]]
        entries = slot.entries[slot.entries >= 0]
        actual[slot.field][:, entries] = (start[slot.field] + moves[slot.field])[:, entries]
        both = (slot.entries >= 0) & (carrier.entries >= 0)
        move = weight[both] * moves[slot.field][:, slot.entries[both]]
        carried[carrier.field][:, carrier.entries[both]] += move
        slack[carrier.field][:, carrier.entries[both]] += _SUM_RTOL * move.abs()
    each = zip(actual, carried, slack, fields, strict=True)
    values = [torch.cat([x, y, y + s, y - s]).view(-1, *field.shape) for x, y, s, field in each]
    try:
        at_actual, at_carried, *with_slack = density(values).chunk(4)
    except Improper:  # The model has no density that far out.
        return reach > _CHECKED_AT[0]
    allowed = (torch.stack(with_slack) - at_carried).abs().amax(0)
    allowed = allowed + 1e-6 + _ROUNDING * at_carried.abs()
    return not ((at_actual - at_carried).abs().nan_to_num(0, 0, 0) > allowed).any()


def _power_of_two(step: float) -> float:
    """The nearest one, which float32 adds exactly."""
    return 2.0 ** round(math.log2(max(step, 1e-30)))


def _two_normals(like: Tensor, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(2, *like.shape, generator=generator, device="cpu").to(like)
