"""Groups the terms of the log density into sites, and the sites into blocks.

Terms that read the same entries share a site. Each site has *slots*: one for each field, or one
for each channel where a term reads several. Fields that no term joins are laid out apart.

The model's log density, summed by site.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ...numerics.row_sites import Improper
from ...numerics.site_fitting import Evaluate, Projection
from ...runtime.settings import check_limit, chunk_rows, sized_for
from ...tracing.dependence import Dependence
from ...tracing.reruns import BlackBox, is_out_of_range
from .fields import Effects, Field, Fields, GPField

#: A GP whose rows do not fit the blocks has them all as inducing points, up to this many.
_MOST_EXACT_ROWS = 1536
#: Where keys have more entries of v than the first figure, the work on a piece grows with the
#: square of its rows.
_FEW_COLUMNS, _ROWS_WITH_MANY_KEYS = 96, 256


class Slot(NamedTuple):
    field: int
    entries: Tensor  #: (S,): ``channel · n + row`` for each site, or −1
    shared: bool = False  #: whether some entry belongs to several sites


class Blocks(NamedTuple):
    """How the sites share the GPs' residuals."""

    labels: Tensor  #: the block of each site
    #: The fields that have a residual, each with the block of each of its rows.
    residuals: dict[int, Tensor]
    exact: set[int]  #: the GPs that have all their rows as inducing points
    picked: dict[int, Tensor]  #: the inducing inputs of each GP whose prior picks its own
    leaders: set[int]  #: the GPs that have set some of the blocks
    split: set[int]  #: the GPs whose own blocks those of another GP split
    size: int  #: of v
    width: int  #: about how many entries of v a site reads
    many_keys: bool


@dataclass(frozen=True)
class Layout:
    """S sites on some of the fields."""

    slots: list[Slot]  #: the shared ones first
    carriers: tuple[int, ...]  #: for each slot, the one that carries it; see ``sums.py``
    terms: Tensor  #: the terms that belong here
    sites: Tensor  #: the site of each of them
    blocks: Blocks

    def in_blocks_of(self, fields: Fields) -> "Layout":
        """The same sites, for the same fields at other resolutions."""
        return replace(self, blocks=_blocks(self.slots, fields))

    @property
    def fields(self) -> list[int]:
        return sorted({slot.field for slot in self.slots})

    def has_sites_of(self, other: "Layout") -> bool:
        pairs = (self.terms, other.terms), (self.sites, other.sites), (self.present, other.present)
        return self.carriers == other.carriers and all(torch.equal(*x) for x in pairs)

    @cached_property
    def members(self) -> dict[int, list[int]]:
        """The d predictors: each carrier, with all the slots in its sum."""
        pairs = list(enumerate(self.carriers))
        return {c: [j for j, own in pairs if own == c] for c in sorted(set(self.carriers))}

    @cached_property
    def present(self) -> Tensor:
        """Which predictors each site has, shape ``(S, d)``."""
        return torch.stack([self.slots[c].entries >= 0 for c in self.members], 1)

    @cached_property
    def sources(self) -> dict[int, tuple[Tensor, Tensor]]:
        """By field: the entries that are carriers, and a place of each among the S · d values."""
        table = torch.stack([self.slots[c].entries for c in self.members], 1)
        owners = table.new_tensor([self.slots[c].field for c in self.members])
        found = {}
        for index in set(owners.tolist()):
            places = ((table >= 0) & (owners == index)).flatten().nonzero()[:, 0]
            entries, which = table.flatten()[places].unique(return_inverse=True)
            found[index] = (
                entries,
                torch.zeros_like(entries).scatter_reduce(0, which, places, "amax"),
            )
        return found

    def rule(self, evaluate: Evaluate, alpha: float, level: int) -> Projection:
        """The rule that proposes these sites."""
        shared = sum(self.slots[c].shared for c in self.members)
        return Projection(self.present, evaluate, alpha, level, shared)

    @cached_property
    def pieces(self) -> list[Tensor]:
        """Blocks of like size, as many as suit one batch: site numbers, of which S is padding."""
        labels, depth = self.blocks.labels, len(self.members)
        sizes = labels.unique(return_counts=True)[1].tolist()
        check_limit("max_block_size", max(sizes) * depth, "A block", "Use smaller blocks")
        # Within a class of sizes blocks keep their order, in which neighbours read the same v.
        blocks = sorted(labels.argsort(stable=True).split(sizes), key=_size_class, reverse=True)
        step = chunk_rows(2 * depth * max(self.blocks.width, depth * max(sizes)), labels.device)
        if self.blocks.many_keys:
            step = min(step, math.isqrt(sized_for(labels.device, _ROWS_WITH_MANY_KEYS**2)))
        pieces, start = [], 0
        while start < len(blocks):
            size = min(_size_class(blocks[start]), max(sizes))
            near = blocks[start : start + max(step // size, 1)]
            taken = [x for x in near if 2 * _size_class(x) > size]
            pieces.append(pad_sequence(taken, True, len(labels)))
            start += len(taken)
        return pieces


def _size_class(block: Tensor) -> int:
    """Its length, rounded up to a power of √2."""
    return int(2 ** (math.ceil(2 * math.log2(len(block))) / 2))


class _Column(NamedTuple):
    """A slot before there are sites."""

    field: int
    read: Tensor  #: (T,): the entry that each term reads, or −1
    entries: Tensor  #: all that it stands for


def lay_out(dependence: Dependence, fields: Sequence[Field]) -> list[Layout]:
    """One layout for each set of slots that terms or a GP's prior join."""
    columns = [x for index, own in enumerate(fields) for x in _columns(dependence, index, own)]
    reads = torch.stack([x.read >= 0 for x in columns]).double()
    owners = [-1 - j if is_dense(fields[x.field]) else x.field for j, x in enumerate(columns)]
    joined = ((reads @ reads.mT).cpu().numpy() > 0) | np.equal.outer(owners, owners)
    for _ in range(len(columns).bit_length()):
        joined = joined @ joined
    groups = dict.fromkeys(tuple(row.nonzero()[0]) for row in joined)
    return [_layout([columns[j] for j in group], fields) for group in groups]


def laid_out_as(gp: GPField, index: int, layout: Layout) -> GPField:
    """With the inducing variables that the layout has for the field of this number."""
    exact, picked = index in layout.blocks.exact, layout.blocks.picked.get(index)
    same = gp.exact == exact and gp.picked is picked
    return gp if same else replace(gp, exact=exact, picked=picked)


def is_dense(own: Field) -> bool:
    return isinstance(own, Effects) and own.dense


def _columns(dependence: Dependence, index: int, own: Field) -> list[_Column]:
    rows, channels = dependence.rows[index], dependence.channels[index]
    every = torch.arange(own.shape.numel(), device=rows.device).view(own.shape)
    read = (every[:, :1] + rows).where(channels, -1)
    if is_dense(own) or (channels.sum(0) > 1).any():
        return [_Column(index, *pair) for pair in zip(read, every, strict=True)]
    return [_Column(index, read.amax(0), every.flatten())]


def _layout(columns: list[_Column], fields: Sequence[Field]) -> Layout:
    table = torch.stack([x.read for x in columns], 1)
    terms = (table >= 0).any(1).nonzero()[:, 0]
    tables = [table[terms]]
    for slot, x in enumerate(columns):  # An entry that nothing reads gets an empty site.
        unread = x.entries[~torch.isin(x.entries, x.read)]
        tables.append(table.new_full((len(unread), len(columns)), -1))
        tables[-1][:, slot] = unread
    distinct, sites = _distinct_rows(torch.cat(tables))
    slots = [
        Slot(x.field, entries, int((entries >= 0).sum()) > len(x.entries))
        for x, entries in zip(columns, distinct.unbind(1), strict=True)
    ]
    slots.sort(key=lambda slot: not slot.shared)
    blocks = _blocks(slots, fields)
    return Layout(slots, tuple(range(len(slots))), terms, sites[: len(terms)], blocks)


def _distinct_rows(table: Tensor) -> tuple[Tensor, Tensor]:
    """Like ``unique(dim=0)`` with its inverse, which is slow."""
    inverse = torch.zeros_like(table[:, 0])
    for column in table.unbind(1):
        inverse = (inverse * (column.max() + 2) + column + 1).unique(return_inverse=True)[1]
    distinct = table.new_empty(int(inverse.max()) + 1, table.size(1))
    distinct[inverse] = table
    return distinct, inverse


def _blocks(slots: list[Slot], fields: Fields) -> Blocks:
    """Each site's block, and what becomes of each GP's residual.

    The GP of highest precedence sets the blocks. Another keeps its residual within them, if its
    rows fit.
    """
    gps = {slot.field: x for slot in slots if isinstance(x := fields[slot.field], GPField)}
    labels, residuals, exact, picked = torch.full_like(slots[0].entries, -1), {}, set(), {}
    leaders, split = set(), set()
    for index in sorted(gps, key=lambda index: _precedence(gps[index]), reverse=True):
        gp, own = gps[index], [slot for slot in slots if slot.field == index]
        (channels, rows), trial = gp.shape, labels.clone()
        sites = torch.cat([(slot.entries >= 0).nonzero()[:, 0] for slot in own])
        entries = torch.cat([slot.entries[slot.entries >= 0] for slot in own])
        # Channels that never meet in a site need not share blocks.
        units, count = (entries, channels * rows) if len(own) == 1 else (entries % rows, rows)
        taken = labels.new_full((count,), -1).scatter_reduce(0, units, labels[sites], "amax")
        if gp.independence is not None:
            read = entries[entries < rows]
            gp = gp.picking(read, whole=True)
        blocks = _own_blocks(gp, count)
        earlier = torch.full_like(blocks, -1).scatter_reduce(0, blocks, taken, "amax")[blocks]
        if cut := not ((taken < 0) | (taken == earlier)).all():
            earlier = taken
            split.add(index)
        if cut and gp.independence is not None:
            blocks = _own_blocks(gp := gp.picking(read, whole=False), count)
        taken = earlier.where(earlier >= 0, blocks + labels.max() + 1)
        trial[sites] = taken[units]
        fits = bool(((labels < 0) | (labels == trial)).all())
        if gp.independence is None:
            was_exact = rows <= gp.resolution.blocks.block_size and len(gp.Xu) < gp.distinct_rows
            better_exact = len(sites.unique()) > 2 * count or (cut and was_exact)
        else:
            picked[index] = gp.Xu
            better_exact = bool(blocks[units].bincount().max() > _MOST_EXACT_ROWS * len(own))
        if fits and not (better_exact and rows <= _MOST_EXACT_ROWS):
            labels, residuals[index] = trial, taken.view(-1, rows)
            leaders |= {index} if (earlier < 0).any() else set()
        elif rows <= _MOST_EXACT_ROWS:
            exact.add(index)
        elif len(gp.Xu) < gp.distinct_rows:
            warnings.warn(
                f"The rows of the GP {gp.name!r} cut across the blocks of another GP, and are too "
                f"many to hold exactly, so it has only the detail of its {gp.keys[1]} inducing "
                "points. Give it more if it is not smooth.",
                stacklevel=2,
            )
        gps[index] = replace(gp, exact=index in exact)
    alone = labels.max() + 1 + torch.arange(len(labels), device=labels.device)
    sizes = [(math.prod(fields[i].keys), 1) for i in {x.field for x in slots} - gps.keys()]
    sizes += [(math.prod(x.keys), len(x.Xu) if i in split else x.width) for i, x in gps.items()]
    many = any(total > max(len(slots) * width, _FEW_COLUMNS) for total, width in sizes)
    total, width = map(sum, zip(*sizes, strict=True))
    return Blocks(
        labels.where(labels >= 0, alone),
        residuals,
        exact,
        picked,
        leaders,
        split,
        total,
        width,
        many,
    )


def _precedence(gp: GPField) -> tuple[float, int]:
    """Among ordinary GPs, that with the most rows comes first. One with no residual comes last."""
    if gp.independence is not None:
        return gp.independence.precedence(gp.x.detach().reshape(len(gp.x), -1)), gp.shape.numel()
    return 0 if len(gp.Xu) < gp.distinct_rows else -1, gp.shape.numel()


def _own_blocks(gp: GPField, count: int) -> Tensor:
    """The block that a GP would give each of ``count`` entries. Each channel has its own."""
    labels = gp.blocks()
    return (labels + len(labels) * torch.arange(count // len(labels)).to(labels)[:, None]).flatten()


#: The nats by which the integral may be off.
QUADRATURE_ERROR = 1e-3


class Missed(Exception):
    """A term that seemed not to depend on the fields does."""


class Terms:
    """Evaluates the terms for a layout's sites, with all other slots at their prior means."""

    def __init__(self, box: BlackBox, fields: Sequence[Field], dependence: Dependence) -> None:
        box.scored, box.width = dependence.sizes, max(box.width, sum(dependence.sizes.values()))
        self.box, self.fields, self.dependence = box, fields, dependence
        self._centre = [own.mean.detach() for own in fields]
        #: The terms that have no site.
        self._loose = (torch.stack(dependence.rows) < 0).all(0).nonzero()[:, 0]

    @cached_property
    def at_centre(self) -> Tensor:
        """The terms that have no site."""
        if not len(self._loose):
            return self._centre[0][..., 0, :0]
        return self._joined([x[None] for x in self._centre], self._centre)[0][..., self._loose]

    def by_site(self, layout: Layout, values: list[Tensor]) -> Tensor:
        """Shape ``(K, ..., S)``, for K values of each field."""
        return _summed(layout, self._joined(values, self._centre))

    def at_nodes(
        self, layout: Layout, values: Tensor, means: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """See ``site_rule.Evaluate``."""
        if not len(layout.terms) and not len(self._loose):
            return 0 * values[..., 0].movedim(0, -1), values.new_zeros(())
        centre = self._centre
        if self.box.habits.summed:
            centre = [x[0] for x in self.entries([(layout, means[None])])]
        terms = self._joined(self.entries([(layout, values)]), centre)
        moves = (terms[..., self._loose] - self.at_centre).movedim(0, -1)
        if moves.dim() == 2:  # A stack has no other layout to turn to.
            self._check_constant(moves.detach().abs() @ weights)
        return _summed(layout, terms).movedim(0, -1), (moves @ weights).sum(-1)

    def total(self, predictors: Sequence[tuple[Layout, Tensor]]) -> Tensor:
        """The sum of all terms, ``(K, ...)``, at K values of all predictors, ``(K, ..., S, d)``."""
        values = self.entries(predictors)
        terms = self.box.unsplit(values).values()
        return sum((x.double().sum(-1) for x in terms), 0 * values[0][..., 0, 0].detach())

    def _joined(self, values: list[Tensor], centre: list[Tensor]) -> Tensor:
        try:
            terms = self.box(values, centre)
        except ValueError as error:
            if is_out_of_range(error):
                raise Improper from None
            raise
        none = values[0][..., 0, :0]
        return torch.cat([none, *(terms[name].double() for name in self.dependence.sizes)], -1)

    def entries(self, predictors: Sequence[tuple[Layout, Tensor]]) -> list[Tensor]:
        """From the predictors' values ``(K, ..., S, d)`` to each field's, ``(K, ..., C, n)``."""
        each = [x.expand(len(predictors[0][1]), *x.shape) for x in self._centre]
        for layout, values in predictors:
            for index, (entries, places) in layout.sources.items():
                own, flat = values.flatten(-2).index_select(-1, places), each[index].flatten(-2)
                flat = own if own.shape == flat.shape else flat.index_copy(-1, entries, own)
                each[index] = flat.unflatten(-1, each[index].shape[-2:])
        return each

    def _check_constant(self, change: Tensor) -> None:
        start = 0
        for name, size in self.dependence.sizes.items() if len(change) else ():
            stop = start + size - (name in self.box.habits.summed)
            if change[(self._loose >= start) & (self._loose < stop)].sum() > QUADRATURE_ERROR:
                raise Missed(name)
            start += size


def _summed(layout: Layout, terms: Tensor) -> Tensor:
    density = terms.new_zeros(*terms.shape[:-1], len(layout.present))
    return density.index_add(-1, layout.sites, terms.index_select(-1, layout.terms))
