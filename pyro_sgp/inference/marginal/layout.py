"""Groups the terms of the log density into EP sites, and the EP sites into blocks.

Terms that read the same entries share an EP site. It has one slot for each field, or one for each
channel if a term reads several. Fields that no term joins are independent, so each set of joined
fields has a :class:`Layout` to itself.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ...models.sizes import exact_rows
from ...numerics.row_sites import Improper
from ...numerics.site_fitting import Evaluate, QuadratureRule
from ...runtime.settings import check_limit, chunk_rows, sized_for
from ...tracing.dependence import Dependence
from ...tracing.reruns import ModelDensity, is_out_of_range
from .fields import Field, Fields, GPField, is_dense

#: The nats by which the integral may be off.
INTEGRAL_ERROR = 1e-3
#: A GP that does not fit the blocks has all its rows as inducing points, up to this many.
_MAX_EXACT_ROWS = exact_rows(64)
#: Up to this many entries of v, it saves no time that a batch of blocks reads only some of them.
_MAX_DENSE_V = 96
#: With more, a batch has this many rows, since its work grows with their square.
_SPARSE_BATCH_ROWS = 256


class Slot(NamedTuple):
    """One argument of the EP sites."""

    field: int  #: the field's position in the model
    entries: Tensor  #: (S,): ``channel · n + row`` for each EP site, or −1 if it has none
    shared: bool = False  #: whether some entry belongs to several EP sites


@dataclass
class Blocks:
    """One partition of the EP sites, within whose blocks the GPs keep their residual covariance.

    The other attributes say what has become of each GP, by its position in the model.
    """

    labels: Tensor  #: (S,), the block of each EP site
    residuals: dict[int, Tensor] = field(default_factory=dict)  #: the block of each of its rows
    exact: set[int] = field(default_factory=set)  #: those that have every row as an inducing point
    picked: dict[int, Tensor] = field(default_factory=dict)  #: inducing inputs that priors picked
    leaders: set[int] = field(default_factory=set)  #: those that have set some of the blocks
    split: set[int] = field(default_factory=set)  #: those whose blocks another GP's have split
    v_size: int = 0  #: of all fields together
    width: int = 0  #: about how many entries of v one EP site reads
    sparse: bool = False  #: whether that is a small share of a large v

    def applied_to(self, gp: GPField, index: int) -> GPField:
        """The GP at this position, with the inducing variables that these blocks give it."""
        exact, picked = index in self.exact, self.picked.get(index)
        same = gp.exact == exact and gp.picked is picked
        return gp if same else replace(gp, exact=exact, picked=picked)


@dataclass(frozen=True)
class Layout:
    """S EP sites on some of the fields."""

    slots: list[Slot]  #: the shared ones first
    carriers: tuple[int, ...]  #: for each slot, the one that carries it; see ``predictors.py``
    terms: Tensor  #: the indices of the terms that belong here
    sites: Tensor  #: the EP site of each of those
    blocks: Blocks

    @property
    def fields(self) -> list[int]:
        return sorted({slot.field for slot in self.slots})

    @cached_property
    def predictors(self) -> dict[int, list[int]]:
        """The d linear predictors: by carrier, all the slots in its sum."""
        pairs = list(enumerate(self.carriers))
        return {c: [j for j, carrier in pairs if carrier == c] for c in sorted(set(self.carriers))}

    @property
    def carrier_slots(self) -> list[Slot]:
        """The slot that carries each linear predictor."""
        return [self.slots[c] for c in self.predictors]

    @cached_property
    def present(self) -> Tensor:
        """Which linear predictors each EP site has, shape ``(S, d)``."""
        return torch.stack([slot.entries >= 0 for slot in self.carrier_slots], 1)

    @cached_property
    def sources(self) -> dict[int, tuple[Tensor, Tensor]]:
        """By field, the entries that are carriers, and an index of each among the S · d values."""
        table = torch.stack([slot.entries for slot in self.carrier_slots], 1)
        fields = table.new_tensor([slot.field for slot in self.carrier_slots])
        sources = {}
        for index in set(fields.tolist()):
            places = ((table >= 0) & (fields == index)).flatten().nonzero()[:, 0]
            entries, which = table.flatten()[places].unique(return_inverse=True)
            last_places = torch.zeros_like(entries).scatter_reduce(0, which, places, "amax")
            sources[index] = entries, last_places
        return sources

    @cached_property
    def batches(self) -> list[Tensor]:
        """Batches of B blocks of like size b: indices of EP sites, ``(B, b)``, padded with S."""
        labels, d = self.blocks.labels, len(self.predictors)
        sizes = labels.unique(return_counts=True)[1].tolist()
        check_limit("max_block_size", max(sizes) * d, "A block", "Use smaller blocks")
        # Within a class of sizes blocks keep their order, in which neighbours read the same v.
        blocks = sorted(labels.argsort(stable=True).split(sizes), key=_size_class, reverse=True)
        rows = chunk_rows(2 * d * max(self.blocks.width, d * max(sizes)), labels.device)
        if self.blocks.sparse:
            rows = min(rows, math.isqrt(sized_for(labels.device, _SPARSE_BATCH_ROWS**2)))
        batches, start = [], 0
        while start < len(blocks):
            size = min(_size_class(blocks[start]), max(sizes))
            following = blocks[start : start + max(rows // size, 1)]
            taken = [block for block in following if 2 * _size_class(block) > size]
            batches.append(pad_sequence(taken, True, len(labels)))
            start += len(taken)
        return batches

    def rule(self, evaluate: Evaluate, alpha: float, level: int) -> QuadratureRule:
        """The Power EP update of these EP sites, with the quadrature of this level."""
        shared = sum(slot.shared for slot in self.carrier_slots)
        return QuadratureRule(self.present, evaluate, alpha, level, shared)

    def reblocked(self, fields: Fields) -> "Layout":
        """The same EP sites, for the same fields at other resolutions."""
        return replace(self, blocks=_choose_blocks(self.slots, fields))

    def has_sites_of(self, other: "Layout") -> bool:
        pairs = (self.terms, other.terms), (self.sites, other.sites), (self.present, other.present)
        return self.carriers == other.carriers and all(torch.equal(*x) for x in pairs)


def _size_class(block: Tensor) -> int:
    """The block's length, rounded up to a power of √2."""
    return int(2 ** (math.ceil(2 * math.log2(len(block))) / 2))


class _TermSlot(NamedTuple):
    """A slot for each of the T terms, before they are grouped into EP sites."""

    field: int
    read: Tensor  #: (T,): the entry that each term reads, or −1
    entries: Tensor  #: all the entries that this slot stands for


def lay_out(dependence: Dependence, fields: Sequence[Field]) -> list[Layout]:
    """One layout for each connected set of slots. Terms connect slots, and so does a GP's prior."""
    from scipy.sparse.csgraph import connected_components

    slots = [x for index in range(len(fields)) for x in _term_slots(dependence, index, fields)]
    reads = torch.stack([x.read >= 0 for x in slots]).double()
    priors = [-1 - j if is_dense(fields[x.field]) else x.field for j, x in enumerate(slots)]
    joined = ((reads @ reads.mT).cpu().numpy() > 0) | np.equal.outer(priors, priors)
    count, labels = connected_components(joined, directed=False)
    return [_layout([slots[j] for j in np.flatnonzero(labels == k)], fields) for k in range(count)]


def _term_slots(dependence: Dependence, index: int, fields: Sequence[Field]) -> list[_TermSlot]:
    rows, channels, shape = dependence.rows[index], dependence.channels[index], fields[index].shape
    entries = torch.arange(shape.numel(), device=rows.device).view(shape)
    read = (entries[:, :1] + rows).where(channels, -1)
    if is_dense(fields[index]) or (channels.sum(0) > 1).any():
        return [_TermSlot(index, *pair) for pair in zip(read, entries, strict=True)]
    return [_TermSlot(index, read.amax(0), entries.flatten())]


def _layout(term_slots: list[_TermSlot], fields: Sequence[Field]) -> Layout:
    """Make an EP site of each distinct combination of entries that terms read."""
    table = torch.stack([x.read for x in term_slots], 1)
    terms = (table >= 0).any(1).nonzero()[:, 0]
    tables = [table[terms]]
    for j, x in enumerate(term_slots):  # An entry that nothing reads gets an empty EP site.
        unread = x.entries[~torch.isin(x.entries, x.read)]
        tables.append(table.new_full((len(unread), len(term_slots)), -1))
        tables[-1][:, j] = unread
    distinct, sites = _distinct_rows(torch.cat(tables))
    slots = [
        Slot(x.field, entries, int((entries >= 0).sum()) > len(x.entries))
        for x, entries in zip(term_slots, distinct.unbind(1), strict=True)
    ]
    slots.sort(key=lambda slot: not slot.shared)
    blocks = _choose_blocks(slots, fields)
    return Layout(slots, tuple(range(len(slots))), terms, sites[: len(terms)], blocks)


def _distinct_rows(table: Tensor) -> tuple[Tensor, Tensor]:
    """A faster ``table.unique(dim=0, return_inverse=True)``."""
    inverse = torch.zeros_like(table[:, 0])
    for column in table.unbind(1):
        inverse = (inverse * (column.max() + 2) + column + 1).unique(return_inverse=True)[1]
    distinct = table.new_empty(int(inverse.max()) + 1, table.size(1))
    distinct[inverse] = table
    return distinct, inverse


def _choose_blocks(slots: list[Slot], fields: Fields) -> Blocks:
    """Let each GP in turn put the EP sites into blocks. Those that are left stay alone."""
    blocks = Blocks(torch.full_like(slots[0].entries, -1))
    gps = {slot.field: x for slot in slots if isinstance(x := fields[slot.field], GPField)}
    for index in sorted(gps, key=lambda index: _precedence(gps[index]), reverse=True):
        _add_gp(blocks, index, gps[index], [x.entries for x in slots if x.field == index])
    labels = blocks.labels
    alone = labels.max() + 1 + torch.arange(len(labels), device=labels.device)
    blocks.labels = labels.where(labels >= 0, alone)
    for index in {slot.field for slot in slots}:
        size, width = math.prod(fields[index].v_shape), 1
        if index in gps:
            gp = blocks.applied_to(gps[index], index)
            size, width = math.prod(gp.v_shape), len(gp.Xu) if index in blocks.split else gp.width
        blocks.v_size, blocks.width = blocks.v_size + size, blocks.width + width
        blocks.sparse |= size > max(len(slots) * width, _MAX_DENSE_V)
    return blocks


def _precedence(gp: GPField) -> tuple[float, int]:
    """Among ordinary GPs, that with the most rows comes first. One with no residual comes last."""
    if gp.independence is not None:
        return gp.independence.precedence(gp.x.detach().reshape(len(gp.x), -1)), gp.shape.numel()
    return 0 if len(gp.Xu) < gp.distinct_rows else -1, gp.shape.numel()


def _add_gp(blocks: Blocks, index: int, gp: GPField, slots: list[Tensor]) -> None:
    """Fit one GP into the blocks that earlier GPs have set, and let it set the remaining ones.

    It keeps its residual if all the EP sites of each of its rows lie in one block. Otherwise every
    row becomes an inducing point, or if they are too many, the residual is dropped.

    :param slots: The entries of each of the GP's slots, shape ``(S,)``.
    """
    (channels, rows), labels = gp.shape, blocks.labels
    sites = torch.cat([(x >= 0).nonzero()[:, 0] for x in slots])
    entries = torch.cat([x[x >= 0] for x in slots])
    # What gets a block is a row; or an entry, if channels never meet in an EP site.
    units, count = (entries, channels * rows) if len(slots) == 1 else (entries % rows, rows)

    def preferred_blocks(whole: bool) -> tuple[GPField, Tensor]:
        chosen = gp.with_picked_inducing(entries[entries < rows], whole) if gp.independence else gp
        channel = torch.arange(count // rows, device=labels.device)[:, None]
        return chosen, (chosen.blocks() + rows * channel).flatten()

    # If one of its preferred blocks meets only one earlier block, all of it joins that.
    taken = labels.new_full((count,), -1).scatter_reduce(0, units, labels[sites], "amax")
    gp, preferred = preferred_blocks(whole=True)
    earlier = torch.full_like(taken, -1).scatter_reduce(0, preferred, taken, "amax")[preferred]
    if is_split := not ((taken < 0) | (taken == earlier)).all():
        earlier = taken
        blocks.split.add(index)
        if gp.independence is not None:
            gp, preferred = preferred_blocks(whole=False)
    taken = earlier.where(earlier >= 0, preferred + labels.max() + 1)
    new_labels = labels.index_put((sites,), taken[units])
    fits = bool(((labels < 0) | (labels == new_labels)).all())

    if gp.independence is None:
        was_exact = rows <= gp.resolution.blocks.block_size and len(gp.Xu) < gp.distinct_rows
        prefers_exact = len(sites.unique()) > 2 * count or (is_split and was_exact)
    else:
        blocks.picked[index] = gp.Xu
        prefers_exact = bool(preferred[units].bincount().max() > _MAX_EXACT_ROWS * len(slots))
    if rows <= _MAX_EXACT_ROWS and (prefers_exact or not fits):
        blocks.exact.add(index)
    elif fits:
        blocks.labels, blocks.residuals[index] = new_labels, taken.view(-1, rows)
        if (earlier < 0).any():
            blocks.leaders.add(index)
    elif len(gp.Xu) < gp.distinct_rows:
        warnings.warn(
            f"The rows of the GP {gp.name!r} cut across the blocks of another GP, and are too "
            f"many to hold exactly, so it has only the detail of its {len(gp.Xu)} inducing "
            "points. Give it more if it is not smooth.",
            stacklevel=2,
        )


class MissedDependence(Exception):
    """A term that seemed not to depend on the fields does. The argument names its sample site."""


class Likelihood:
    """The model's T terms as a function of the linear predictors of its layouts.

    Each linear predictor is given to its carrier, and all other entries stay at their prior means.
    The terms are evaluated at G points at once, which is the first dimension of the values.
    """

    def __init__(self, box: ModelDensity, fields: Sequence[Field], dependence: Dependence) -> None:
        box.scored, box.width = dependence.sizes, max(box.width, sum(dependence.sizes.values()))
        self.box, self.fields, self.dependence = box, fields, dependence
        self._means = [x.mean.detach() for x in fields]
        self._siteless = (torch.stack(dependence.rows) < 0).all(0).nonzero()[:, 0]

    @cached_property
    def constant_terms(self) -> Tensor:
        """The terms that read no field, and so have no EP site."""
        if not len(self._siteless):
            return self._means[0][..., 0, :0]
        return self._terms([x[None] for x in self._means], self._means)[0][..., self._siteless]

    def by_site(self, layout: Layout, values: list[Tensor]) -> Tensor:
        """The log likelihood of each EP site, ``(G, ..., S)``, at values of each field."""
        return _sum_by_site(layout, self._terms(values, self._means))

    def at_nodes(
        self, layout: Layout, values: Tensor, means: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """With the layout bound, this is the ``Evaluate`` function that quadrature calls."""
        if not len(layout.terms) and not len(self._siteless):
            return 0 * values[..., 0].movedim(0, -1), values.new_zeros(())
        centre = self._means
        if self.box.traced.summed:
            centre = [x[0] for x in self.field_values([(layout, means[None])])]
        terms = self._terms(self.field_values([(layout, values)]), centre)
        changes = (terms[..., self._siteless] - self.constant_terms).movedim(0, -1)
        if changes.dim() == 2:  # A stack has no other layout to turn to.
            self._check_constant(changes.detach().abs() @ weights)
        return _sum_by_site(layout, terms).movedim(0, -1), (changes @ weights).sum(-1)

    def total(self, predictors: Sequence[tuple[Layout, Tensor]]) -> Tensor:
        """The sum of all terms, ``(G, ...)``, at each layout's predictors, ``(G, ..., S, d)``."""
        values = self.field_values(predictors)
        terms = self.box.unsplit(values).values()
        return sum((x.double().sum(-1) for x in terms), 0 * values[0][..., 0, 0].detach())

    def field_values(self, predictors: Sequence[tuple[Layout, Tensor]]) -> list[Tensor]:
        """From each layout's predictors, ``(G, ..., S, d)``, to each field, ``(G, ..., C, n)``."""
        fields = [x.expand(len(predictors[0][1]), *x.shape) for x in self._means]
        for layout, values in predictors:
            for index, (entries, places) in layout.sources.items():
                new, flat = values.flatten(-2).index_select(-1, places), fields[index].flatten(-2)
                flat = new if new.shape == flat.shape else flat.index_copy(-1, entries, new)
                fields[index] = flat.unflatten(-1, fields[index].shape[-2:])
        return fields

    def _terms(self, values: list[Tensor], centre: list[Tensor]) -> Tensor:
        try:
            terms = self.box(values, centre)
        except ValueError as error:
            if is_out_of_range(error):
                raise Improper from None
            raise
        empty = values[0][..., 0, :0]
        return torch.cat([empty, *(terms[name].double() for name in self.dependence.sizes)], -1)

    def _check_constant(self, change: Tensor) -> None:
        start = 0
        for name, size in self.dependence.sizes.items() if len(change) else ():
            # The last term of a sum that was split into rows holds the error of the split.
            stop = start + size - (name in self.box.traced.summed)
            if change[(self._siteless >= start) & (self._siteless < stop)].sum() > INTEGRAL_ERROR:
                raise MissedDependence(name)
            start += size


def _sum_by_site(layout: Layout, terms: Tensor) -> Tensor:
    density = terms.new_zeros(*terms.shape[:-1], len(layout.present))
    return density.index_add(-1, layout.sites, terms.index_select(-1, layout.terms))
