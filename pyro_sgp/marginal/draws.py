"""Draws of the fields at their own rows."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from .fields import Field, GPField
from .joint_prior import JointPrior


class FieldDraws(NamedTuple):
    """Joint draws of one field with the others. A stacked field has some for each member."""

    field: Field
    f: Tensor  #: (..., draws, C, n)
    v: Tensor  #: (..., draws, keys, size)
    blocks: Tensor | None = None  #: the block of each entry, (C or 1, n), if it has a residual


@torch.no_grad()
def draw_fields(parts: Iterable[tuple[JointPrior, Tensor, Tensor]]) -> dict[str, FieldDraws]:
    """By the name of the field, from each layout's prior and draws of its predictors and its v."""
    found: dict[str, FieldDraws] = {}
    for prior, sums, whole in parts:
        layout, slots = prior.layout, prior.split(sums, whole)
        for index, own in prior.fields.items():
            v = whole[..., prior.spans[index], :].mT.unflatten(-1, own.keys)
            if isinstance(own, GPField):
                f = by_entry(prior, index, slots)
                found[own.name] = FieldDraws(own, f, v, layout.blocks.residuals.get(index))
                continue
            if own.name in found:  # Its other coefficients belong to another part.
                read = torch.cat([x.entries for x in layout.slots if x.field == index])
                read = read[read >= 0].unique()
                v = found[own.name].v.index_copy(-2, read, v[..., read, :])
            f = own.scales.unsqueeze(-3) * v[..., 0].unflatten(-1, own.shape)
            found[own.name] = FieldDraws(own, own.mean.unsqueeze(-3) + f, v)
    return found


def predictors_of(prior: JointPrior, draw: Mapping[str, Tensor]) -> Tensor:
    """Shape ``(..., S, d)``, from a value ``(..., C, n)`` of each field, by its name."""
    layout, away = prior.layout, []
    for j, slot in enumerate(layout.slots):
        own = prior.fields[slot.field]
        moved = (draw[own.name] - own.mean).flatten(-2)[..., slot.entries] * (slot.entries >= 0)
        away.append(prior.weights.get(j, 1) * moved)
    sums = [torch.stack([away[j] for j in x]).sum(0) for x in layout.members.values()]
    return prior.mean[..., 0] + torch.stack(sums, -1)


def by_entry(
    prior: JointPrior, index: int, slots: Mapping[int, Tensor], add: bool = False
) -> Tensor:
    """From ``(..., S, K)`` for each slot to ``(..., K, C, n)`` for a field, adding sites or not."""
    shape, some = prior.fields[index].shape, next(iter(slots.values()))
    total = some.new_zeros(*some.shape[:-2], shape.numel() + 1, some.size(-1))
    for j, slot in enumerate(prior.layout.slots):
        if slot.field == index and add:
            total.index_add_(-2, slot.entries % total.size(-2), slots[j])
        elif slot.field == index:
            total[..., slot.entries, :] = slots[j]
    return total[..., :-1, :].mT.unflatten(-1, shape)
