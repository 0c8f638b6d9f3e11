"""Groups the terms of the log density into sites, and the sites into blocks.

Terms that read the same entries share a site. Each site has d *slots*: one for each field, or one
for each channel where a term reads several. Fields that no term joins are laid out apart.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..runtime.settings import check_limit, chunk_rows
from .dependence import Dependence
from .fields import Effects, Field, GPField

#: A GP whose rows do not fit the blocks has them all as inducing points, up to this many.
_MOST_EXACT_ROWS = 1536
#: With many keys, the work on a piece grows with the square of its rows.
_ROWS_WITH_MANY_KEYS = 192


class Slot(NamedTuple):
    field: int
    entries: Tensor  #: (S,): ``channel · n + row`` for each site, or −1
    shared: bool = False  #: whether some entry belongs to several sites


@dataclass(frozen=True)
class Layout:
    """S sites on some of the fields."""

    slots: list[Slot]  #: the shared ones first
    terms: Tensor  #: the terms that belong here
    sites: Tensor  #: the site of each of them
    pieces: list[Tensor]  #: site numbers of shape (B, b), in which S marks padding
    #: The fields that have a residual, each with the block of each of its rows.
    residuals: dict[int, Tensor]
    exact: set[int]  #: the GPs that have all their rows as inducing points

    @property
    def fields(self) -> list[int]:
        return sorted({slot.field for slot in self.slots})

    @property
    def present(self) -> Tensor:
        """Which slots each site has, shape ``(S, d)``."""
        return torch.stack([slot.entries >= 0 for slot in self.slots], 1)


def lay_out(dependence: Dependence, fields: Sequence[Field]) -> list[Layout]:
    """One layout for each set of fields that the terms join."""
    reads = torch.stack([rows >= 0 for rows in dependence.rows]).double()
    joined = (reads @ reads.mT).cpu() + torch.eye(len(fields)) > 0
    for _ in fields:
        joined = joined.double() @ joined.double() > 0
    groups = dict.fromkeys(tuple(row.nonzero()[:, 0].tolist()) for row in joined)
    return [_layout(dependence, fields, group) for group in groups]


def _layout(dependence: Dependence, fields: Sequence[Field], group: Sequence[int]) -> Layout:
    owners, columns, entries_of = [], [], []
    for index in group:
        rows, channels = dependence.rows[index], dependence.channels[index]
        every = torch.arange(fields[index].shape.numel(), device=rows.device).view(
            fields[index].shape
        )
        read = (every[:, :1] + rows).where(channels, -1)
        apart = bool((channels.sum(0) > 1).any())
        columns += list(read) if apart else [read.amax(0)]
        entries_of += list(every) if apart else [every.flatten()]
        owners += [index] * (len(every) if apart else 1)
    table = torch.stack(columns, 1)
    terms = (table >= 0).any(1).nonzero()[:, 0]
    tables = [table[terms]]
    for slot, entries in enumerate(entries_of):  # An entry that nothing reads gets an empty site.
        unread = entries[~torch.isin(entries, table[:, slot])]
        tables.append(table.new_full((len(unread), len(owners)), -1))
        tables[-1][:, slot] = unread
    distinct, sites = _distinct_rows(torch.cat(tables))
    slots = [
        Slot(owner, entries, int((entries >= 0).sum()) > len(own))
        for owner, entries, own in zip(owners, distinct.unbind(1), entries_of, strict=True)
    ]
    slots.sort(key=lambda slot: not slot.shared)
    labels, residuals, exact = _blocks(slots, fields)
    return Layout(
        slots, terms, sites[: len(terms)], _pieces(labels, slots, fields, exact), residuals, exact
    )


def _distinct_rows(table: Tensor) -> tuple[Tensor, Tensor]:
    """Like ``unique(dim=0)`` with its inverse, which is slow."""
    inverse = torch.zeros_like(table[:, 0])
    for column in table.unbind(1):
        inverse = (inverse * (column.max() + 2) + column + 1).unique(return_inverse=True)[1]
    distinct = table.new_empty(int(inverse.max()) + 1, table.size(1))
    distinct[inverse] = table
    return distinct, inverse


def _blocks(
    slots: list[Slot], fields: Sequence[Field]
) -> tuple[Tensor, dict[int, Tensor], set[int]]:
    """Each site's block, by the GP with the most rows; and what becomes of each GP's residual."""
    gps = {slot.field: x for slot in slots if isinstance(x := fields[slot.field], GPField)}
    labels, residuals, exact = torch.full_like(slots[0].entries, -1), {}, set()
    for index in sorted(gps, key=lambda index: -gps[index].shape.numel()):
        gp, own = gps[index], [slot for slot in slots if slot.field == index]
        (channels, rows), trial = gp.shape, labels.clone()
        sites = torch.cat([(slot.entries >= 0).nonzero()[:, 0] for slot in own])
        entries = torch.cat([slot.entries[slot.entries >= 0] for slot in own])
        # Channels that never meet in a site need not share blocks.
        units, count = (entries, channels * rows) if len(own) == 1 else (entries % rows, rows)
        taken = labels.new_full((count,), -1).scatter_reduce(0, units, labels[sites], "amax")
        fresh = gp.partition().labels().to(labels.device)
        fresh = (
            fresh + rows * torch.arange(count // rows, device=labels.device)[:, None]
        ).flatten()
        taken = taken.where(taken >= 0, fresh + labels.max() + 1)
        trial[sites] = taken[units]
        fits = bool(((labels < 0) | (labels == trial)).all())
        crowded = len(sites.unique()) > 2 * count and rows <= _MOST_EXACT_ROWS
        if fits and not crowded:
            labels, residuals[index] = trial, taken.view(-1, rows)
        elif rows <= _MOST_EXACT_ROWS:
            exact.add(index)
        else:
            warnings.warn(
                f"The rows of the GP {gp.name!r} cut across the blocks of another GP, and are too "
                f"many to hold exactly, so it has only the detail of its {gp.keys[1]} inducing "
                "points. Give it more if it is not smooth.",
                stacklevel=2,
            )
    alone = labels.max() + 1 + torch.arange(len(labels), device=labels.device)
    return labels.where(labels >= 0, alone), residuals, exact


def _pieces(
    labels: Tensor, slots: list[Slot], fields: Sequence[Field], exact: set[int]
) -> list[Tensor]:
    """Stack blocks of like size, as many as suit one batch."""
    sizes = labels.unique(return_counts=True)[1].tolist()
    check_limit("max_block_size", max(sizes) * len(slots), "A block", "Use smaller blocks")
    blocks = sorted(labels.argsort(stable=True).split(sizes), key=len, reverse=True)
    own = {slot.field: fields[slot.field] for slot in slots}
    width = sum(x.shape[1] if index in exact else x.keys[1] for index, x in own.items())
    step = chunk_rows(2 * len(slots) * max(width, len(slots) * max(sizes)), labels.device)
    if any(isinstance(x, Effects) or x.keys[0] > len(slots) for x in own.values()):
        step = min(step, _ROWS_WITH_MANY_KEYS)
    pieces, start = [], 0
    while start < len(blocks):
        size = len(blocks[start])
        taken = [x for x in blocks[start : start + max(step // size, 1)] if 2 * len(x) > size]
        pieces.append(pad_sequence(taken, True, len(labels)))
        start += len(taken)
    return pieces
