"""Finds the slots that the likelihood reads only through their weighted sum.

In ``b[0] + b[1] * depth + f``, three slots make one *predictor*. One of them, the *carrier*, can
take the whole sum while the others stay at their prior means, so a site needs one dimension and
not three. The weights are ratios of the log density's slopes, which are found by differences.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.row_sites import Improper, Marginals
from .fields import Effects, Field
from .layout import Layout, is_dense

#: From K values of each field, ``(K, C, n)``, to the log density of each site, ``(K, S)``.
Density = Callable[[list[Tensor]], Tensor]

#: A carrier's difference spans this share of its prior spread.
_STEP = 1e-3
#: A difference below this share of the log density is rounding.
_ROUNDING = 1e-10
#: Slopes must be in proportion to within the first share, and a sum right to within the second.
_OUT_OF_PROPORTION, _ERROR = 3e-2, 1e-3
#: Weights that differ by less than this share of the largest have not changed.
_SAME = 1e-5
#: A sum is checked at these multiples of the priors' spreads.
_REACHES = 1e-2, 0.3, 3.0


class Sums(NamedTuple):
    """The weights of a layout's slots, and the steps that measure them."""

    weights: dict[int, Tensor]  #: for each slot that is carried, shape (S,)
    steps: list[float]  #: for each slot


@torch.no_grad()
def find_sums(layout: Layout, fields: Sequence[Field], density: Density) -> tuple[Layout, Sums]:
    """The layout with its carriers, and their weights. If in doubt, no slot is carried."""
    slots, none = layout.slots, (layout, Sums({}, []))
    able = [j for j, slot in enumerate(slots) if not (slot.shared or is_dense(fields[slot.field]))]
    if len(slots) == 1 or not able:
        return none
    steps = [_rounded(_STEP * fields[slot.field].step.item()) for slot in slots]
    for _ in range(2):  # Steps that change the density alike have like errors, which cancel.
        sizes = _differences(layout, fields, density, steps)[0].abs().mean(1)
        sizes = sizes.where(sizes > 0, torch.nan).nanmedian(1).values
        gains = (sizes[able[0]] / sizes).nan_to_num(1.0, 1.0).clamp(1e-3, 1e3).tolist()
        steps = [_rounded(step * gain) for step, gain in zip(steps, gains, strict=True)]
    changes, noise = _differences(layout, fields, density, steps)
    ratios = {
        (j, c): ratio * steps[c] / steps[j]
        for c in able
        for j in range(len(slots))
        if j != c and (ratio := _proportion(changes[j], changes[c], noise)) is not None
    }

    def rank(c: int) -> tuple[bool, int, float]:
        own = [x.abs().max().item() for (_, carrier), x in ratios.items() if carrier == c]
        return isinstance(fields[slots[c].field], Effects), -len(own), max(own, default=0.0)

    carriers: dict[int, int] = {}
    for j in sorted(range(len(slots)), key=rank):
        carriers[j] = next((c for c in carriers if carriers[c] == c and (j, c) in ratios), j)
    found = replace(layout, carriers=tuple(carriers[j] for j in range(len(slots))))
    weights = {j: ratios[j, c] for j, c in carriers.items() if j != c}
    holds = weights and all(_holds(found, fields, density, weights, x) for x in _REACHES)
    return (found, Sums(weights, steps)) if holds else none


def weigh_again(
    layout: Layout, fields: Sequence[Field], density: Density, first: Sums, q: Marginals | None
) -> tuple[dict[int, Tensor], bool]:
    """The weights at other parameters, differentiably; and whether they are not the first ones.

    They are measured near the prior mean, and near the mean of q, since a likelihood may be flat
    at either. A site that is flat at both keeps its first weights.
    """
    if not first.weights:
        return {}, False
    (changes, noise), weights = _differences(layout, fields, density, first.steps, q), {}
    changed = False
    for j, old in first.weights.items():
        ratio, clear = _ratio(changes[j], changes[c := layout.carriers[j]], noise)
        new = (ratio * first.steps[c] / first.steps[j]).where(clear, old)
        same = bool((new - old).abs().max() <= _SAME * old.abs().max())
        # Most weights are covariates. Keeping the very tensor saves memory in every draw.
        weights[j], changed = old if same and not new.requires_grad else new, changed or not same
    return weights, changed


def _rounded(step: float) -> float:
    """A power of two, which float32 adds exactly."""
    return 2.0 ** round(math.log2(max(step, 1e-30)))


def _random(like: Tensor, count: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(count, *like.shape, generator=generator, device="cpu").to(like)


def _start(layout: Layout, fields: Sequence[Field]) -> list[Tensor]:
    """Two values of each field. They differ where it could carry, so no slope is zero at both."""
    values = [own.mean.detach().expand(2, *own.mean.shape) for own in fields]
    for index in {slot.field for slot in layout.slots if not slot.shared}:
        own = fields[index]
        size = 1 + _random(own.mean.new_empty(own.shape[0], 1), 2, index).tanh() / 2
        sides = (size * size.new_tensor([-0.4, 0.6])[:, None, None]).view(
            2, *[1] * len(own.batch), -1, 1
        )
        values[index] = values[index] + sides * own.step[..., None, None]
    return values


def _differences(
    layout: Layout,
    fields: Sequence[Field],
    density: Density,
    steps: list[float],
    q: Marginals | None = None,
) -> tuple[Tensor, Tensor]:
    """The change over each slot's step, ``(J, 2, ..., S)``; and its rounding, ``(..., S)``."""
    count = len(steps)
    values = [x.expand(count, 2, *x.shape).flatten(-2).clone() for x in _start(layout, fields)]
    for position, slot in enumerate(layout.slots[c] for c in layout.members):
        if q is not None and not slot.shared:
            near = q.loc[:, position, 0] + q.cov[:, position, position].sqrt() / 2
            values[slot.field][:, :, 1][..., slot.entries[slot.entries >= 0]] = near[
                slot.entries >= 0
            ]
    for j, (slot, step) in enumerate(zip(layout.slots, steps, strict=True)):
        moved = values[0].new_zeros(values[slot.field].size(-1))
        moved[slot.entries[slot.entries >= 0]] = step
        values[slot.field][j, 0] += moved
        values[slot.field][j, 1] -= moved
    shaped = [x.view(-1, *own.mean.shape) for x, own in zip(values, fields, strict=True)]
    above, below = density(shaped).unflatten(0, (count, 2, 2)).unbind(1)
    return above - below, _ROUNDING * (1 + above[0].detach().abs().amax(0))


def _ratio(own: Tensor, carrier: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """By least squares over the two values; and whether the carrier's change is clear."""
    square = carrier.square().sum(0)
    clear = (square > noise.square()) & (square + own.sum(0)).isfinite()
    return (own * carrier).sum(0).where(clear, 0.0) / square.where(clear, 1.0), clear


def _proportion(own: Tensor, carrier: Tensor, noise: Tensor) -> Tensor | None:
    ratio = _ratio(own, carrier, noise)[0]
    misfit = (own - ratio * carrier).abs().amax(0)
    return ratio if (misfit <= _OUT_OF_PROPORTION * own.abs().amax(0) + noise).all() else None


def _holds(
    layout: Layout,
    fields: Sequence[Field],
    density: Density,
    weights: dict[int, Tensor],
    reach: float,
) -> bool:
    """Whether large random moves of the carried slots do what their carriers' would do."""
    start = [x.flatten(1).clone() for x in _start(layout, fields)]
    moves = [reach * own.spread * _random(own.mean.flatten(), 2, i) for i, own in enumerate(fields)]
    for slot in (x for c in layout.members if (x := layout.slots[c]).shared):
        own = slot.entries[slot.entries >= 0]  # A weight may be its value, which is often 0 so far.
        start[slot.field][:, own] += moves[slot.field][:, own]
    actual, carried, slack = (
        [x.clone() for x in y] for y in (start, start, [0 * x for x in start])
    )
    for j, weight in weights.items():
        slot, carrier = layout.slots[j], layout.slots[layout.carriers[j]]
        own, both = slot.entries[slot.entries >= 0], (slot.entries >= 0) & (carrier.entries >= 0)
        actual[slot.field][:, own] = (start[slot.field] + moves[slot.field])[:, own]
        move = weight[both] * moves[slot.field][:, slot.entries[both]]
        carried[carrier.field][:, carrier.entries[both]] += move
        slack[carrier.field][:, carrier.entries[both]] += _ERROR * move.abs()
    each = zip(actual, carried, slack, fields, strict=True)
    values = [torch.cat([x, y, y + s, y - s]).view(-1, *own.shape) for x, y, s, own in each]
    try:
        true, found, *ends = density(values).chunk(4)
    except Improper:  # The model has no density that far out.
        return reach > _REACHES[0]
    allowed = (torch.stack(ends) - found).abs().amax(0) + 1e-6 + _ROUNDING * found.abs()
    return not ((true - found).abs().nan_to_num(0, 0, 0) > allowed).any()
