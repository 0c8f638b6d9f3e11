"""The joint prior of the predictors of a layout, in the form in which sites are fitted to it."""

import copy
from collections.abc import Mapping
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.row_sites import Conditioned, PriorBlocks
from ...prior.block_prior import KeptBlocks, block_root
from ...runtime.autograd import Cut
from ...runtime.devices import noise_like
from ...runtime.settings import sized_for
from .fields import Fields, GPField
from .layout import Layout, Slot, laid_out_as

#: Up to this many numbers in the covariances, their graph is kept for the backward pass.
_KEPT_WITH_GRAPH = 2**22


class _SlotPrior(NamedTuple):
    """One slot at a piece's B blocks of b sites."""

    keys: Tensor  #: (B, b)
    a: Tensor  #: (B, b, size), on the v of each site's key
    columns: Tensor | None  #: the entries of that v which ``a`` is for, if not all
    residual: Tensor | None  #: (B, b, b)
    weight: Tensor | None  #: (B, b, 1), unless it is 1 throughout

    def weighted(self, x: Tensor) -> Tensor:
        return x if self.weight is None else x * self.weight


class _Covariances(NamedTuple):
    a: Tensor  #: (B, b · d, m)
    residuals: dict[int, Tensor]  #: by predictor, each (B, b, b)
    columns: Tensor | None


class JointPrior(KeptBlocks):
    """Its v is the fields' own, end to end. Their residuals are independent of each other.

    :param weights: Of each slot that another carries, shape ``(S,)``. A predictor is its carrier
        plus these weights times those slots' distances from their means.
    """

    def __init__(self, layout: Layout, fields: Fields, weights: Mapping[int, Tensor]) -> None:
        self.layout, self.weights = layout, weights
        self.fields = {index: fields[index] for index in layout.fields}
        for index, own in self.fields.items():
            if isinstance(own, GPField):
                self.fields[index] = laid_out_as(own, index, layout)
        sizes = [own.keys[0] * own.keys[1] for own in self.fields.values()]
        ends = list(accumulate(sizes, initial=0))
        #: Where each field's v lies.
        self.spans = dict(zip(self.fields, map(slice, ends, ends[1:]), strict=True))
        means = [self._mean_of(slot) for slot in layout.slots]
        for j, weight in weights.items():
            c = layout.carriers[j]
            means[c] = means[c] + weight * (means[j] - means[j].detach())
        mean = torch.stack([means[c] for c in layout.members], -1) * layout.present
        self._mean, self._batch = mean[..., None], mean.shape[:-2]
        for own in self.fields.values():  # Its factor of Kuu is cached, and must have a gradient.
            _ = isinstance(own, GPField) and torch.is_grad_enabled() and own.conditional
        width = layout.blocks.width + layout.pieces[0].size(1)
        most = sized_for(self._mean.device, _KEPT_WITH_GRAPH)
        small = torch.is_grad_enabled() and self._mean.numel() * width <= most
        self._with_graph = [self.covariances(piece) for piece in layout.pieces] if small else None
        # Its own method would make a cycle, and the blocks would wait for the garbage collector.
        compute = copy.copy(self).blocks_of
        pieces = (partial(compute, index) for index in range(len(layout.pieces)))
        super().__init__(self._mean.detach(), sum(sizes), pieces)

    def surrogate(self, q: Conditioned) -> Tensor:
        """A term that has the gradient of q's log normaliser, with the sites held."""
        total = (q.sites.slope(q.loc) * self._mean).sum()
        if self._with_graph is not None:
            return total + sum(map(self._paired, self._with_graph, q.gradients()))
        # A graph for each piece, even one that is recomputed, would double the peak memory.
        cut, behind = Cut(), copy.copy(self)
        behind.fields = {index: own.behind(cut) for index, own in self.fields.items()}
        behind.weights = {j: cut(weight) for j, weight in self.weights.items()}
        for piece, gradients in zip(self.layout.pieces, q.gradients(), strict=True):
            cut.add(self._paired(behind.covariances(piece), gradients))
        return total + cut.surrogate()

    @torch.no_grad()
    def split(self, sums: Tensor, v: Tensor, random: bool = True) -> dict[int, Tensor]:
        """Each GP's slots, ``(..., S, K)``, in K draws of the predictors ``(..., S, d, K)`` and v.

        :param random: Whether a residual that several GPs share is drawn, or split by its mean.
        """
        layout, sums = self.layout, sums - self.mean
        gps = [j for j, x in enumerate(layout.slots) if isinstance(self.fields[x.field], GPField)]
        shape = (*self._batch, len(layout.present) + 1, v.size(-1))
        values = {j: v.new_empty(shape) for j in gps}
        for position, (carrier, members) in enumerate(layout.members.items()):
            carried = [j for j in members if j != carrier]
            rough = [j for j in members if layout.slots[j].field in layout.blocks.residuals]
            for piece in layout.pieces if set(members) & set(gps) else ():
                total = sums[..., piece.clamp(max=shape[-2] - 2), position, :]
                shared = bool(set(rough) - {carrier})
                slots = {j: self._slot(piece, j) for j in (members if shared else carried)}
                parts = {j: self._through_v(j, own, v) for j, own in slots.items()}
                if shared:
                    left = total * (piece < shape[-2] - 1)[..., None]
                    left = left - sum(slots[j].weighted(x) for j, x in parts.items())
                    for j, x in self._shares(left, {j: slots[j] for j in rough}, random).items():
                        parts[j] = parts[j] + x
                parts[carrier] = total - sum(slots[j].weighted(parts[j]) for j in carried)
                for j in parts.keys() & values.keys():
                    values[j][..., piece, :] = parts[j]
        return {
            j: x[..., :-1, :] + self._mean_of(layout.slots[j])[..., None] for j, x in values.items()
        }

    def _shares(
        self, left: Tensor, slots: dict[int, _SlotPrior], random: bool
    ) -> dict[int, Tensor]:
        """The residuals of some GPs given their weighted sum, by Matheron's rule."""
        blocks = {j: own.residual for j, own in slots.items() if own.residual is not None}
        drawn = {j: self._factor(D, [j]) @ (random * noise_like(left)) for j, D in blocks.items()}
        total = sum(slots[j].weighted(slots[j].weighted(D).mT) for j, D in blocks.items())
        assert isinstance(total, Tensor)
        misfit = left - sum(slots[j].weighted(x) for j, x in drawn.items())
        pull = torch.cholesky_solve(misfit, self._factor(total, list(slots)))
        return {j: drawn[j] + D @ slots[j].weighted(pull) for j, D in blocks.items()}

    def _through_v(self, slot: int, own: _SlotPrior, v: Tensor) -> Tensor:
        index = self.layout.slots[slot].field
        by_key = v[..., self.spans[index], :].unflatten(-2, self.fields[index].keys)
        by_key = by_key if own.columns is None else by_key[..., own.columns, :]
        if by_key.size(-2) == 1:
            return own.a * by_key[..., own.keys, 0, :]
        return sum(
            (own.a @ by_key[..., key, None, :, :]) * (own.keys == key)[..., None]
            for key in own.keys.unique().tolist()
        )  # type: ignore[return-value]

    def _paired(self, own: _Covariances, gradients: tuple[Tensor, Tensor]) -> Tensor:
        by_a, by_residual = gradients
        total, width = own.a.flatten() @ by_a.flatten(), len(self.layout.members)
        for position, blocks in own.residuals.items():
            total = total + (blocks * by_residual[..., position::width, position::width]).sum()
        return total

    def tracked(self) -> KeptBlocks:
        """The same prior, for autograd to follow."""
        pieces = (partial(self._blocks, index) for index in range(len(self.layout.pieces)))
        return KeptBlocks(self._mean, self.size, pieces)

    @torch.no_grad()
    def blocks_of(self, index: int) -> PriorBlocks:
        return (found := self._blocks(index))._replace(a=found.a.detach())

    def _blocks(self, index: int) -> PriorBlocks:
        piece = self.layout.pieces[index]
        own = self.covariances(piece) if self._with_graph is None else self._with_graph[index]
        return PriorBlocks(
            piece, own.a, self._root(piece, self._factors(own.residuals)), own.columns
        )

    def _mean_of(self, slot: Slot) -> Tensor:
        return self.fields[slot.field].mean.flatten(-2)[..., slot.entries]

    def _root(self, piece: Tensor, factors: dict[int, Tensor]) -> Tensor:
        width = len(self.layout.members)
        if width == len(factors) == 1:
            return factors[0]
        root = self._mean.new_zeros(*self._batch, *piece.shape, width, piece.size(1), len(factors))
        for column, (position, factor) in enumerate(factors.items()):
            root[..., position, :, column] = factor
        return root.flatten(-2).flatten(-3, -2)

    def _factors(self, residuals: dict[int, Tensor]) -> dict[int, Tensor]:
        members = list(self.layout.members.values())
        return {position: self._factor(D, members[position]) for position, D in residuals.items()}

    def _factor(self, blocks: Tensor, slots: list[int]) -> Tensor:
        fields = (self.fields[self.layout.slots[j].field] for j in slots)
        spread = torch.stack([own.spread for own in fields if isinstance(own, GPField)]).amax(0)
        floor = spread.square()[..., None, None]
        return block_root(blocks, floor[..., None] if blocks.size(-1) == 1 else floor)

    def _slot(self, piece: Tensor, j: int) -> _SlotPrior:
        slot, count = self.layout.slots[j], len(self.layout.present)
        own, sites = self.fields[slot.field], piece.where(piece < count, piece[:, :1])
        present = (piece < count) & ((entries := slot.entries[sites]) >= 0)
        entries = entries.where(present, entries.max().clamp(min=0))
        columns = self._reads(sites, slot.field)
        a, D = own.covariances(entries, slot.field in self.layout.blocks.residuals, columns)
        if not present.all():
            a = a * present[..., None]
            D = None if D is None else D * (present[:, None] & present[..., None])
        weight = self.weights[j][..., sites, None] if j in self.weights else None
        return _SlotPrior(own.key_of(entries), a, columns, D, weight)

    def _reads(self, sites: Tensor, index: int) -> Tensor | None:
        """What all slots of one field read of each key's v."""
        if index not in self.layout.blocks.picked:
            return None
        entries = torch.cat([x.entries[sites] for x in self.layout.slots if x.field == index])
        own = self.fields[index]
        return own.reads(entries[entries >= 0]) if isinstance(own, GPField) else None

    def _residuals(self, slots: list[_SlotPrior]) -> dict[int, Tensor]:
        found: dict[int, Tensor] = {}
        for position, members in enumerate(self.layout.members.values()):
            for own in (slots[j] for j in members):
                if own.residual is not None:
                    D = own.weighted(own.weighted(own.residual).mT).mT
                    found[position] = found[position] + D if position in found else D
        return found

    def covariances(self, piece: Tensor) -> _Covariances:
        """The predictors' a has columns only for the keys that this piece reads."""
        layout, columns = self.layout, []
        slots = [self._slot(piece, j) for j in range(len(layout.slots))]
        rows: list[list[Tensor]] = [[] for _ in layout.members]
        for index, field in self.fields.items():
            own = {j: x for j, x in enumerate(slots) if layout.slots[j].field == index}
            keys = torch.cat([x.keys for x in own.values()]).unique()
            first = next(iter(own.values()))
            within = torch.arange(size := first.a.size(-1), device=piece.device)
            read = field.keys[1] * keys[:, None] + (
                within if first.columns is None else first.columns
            )
            columns.append(self.spans[index].start + read.flatten())
            for row, members in zip(rows, layout.members.values(), strict=True):
                parts = [own[j] for j in members if j in own]
                if len(keys) == len(parts) == 1:
                    row.append(parts[0].weighted(parts[0].a))
                    continue
                row.append(self._mean.new_zeros(*self._batch, *piece.shape, len(columns[-1])))
                if parts:
                    spots = [size * torch.searchsorted(keys, x.keys)[..., None] for x in parts]
                    values = torch.cat([x.weighted(x.a) for x in parts], -1)
                    places = torch.cat([x + within for x in spots], -1)
                    row[-1] = row[-1].scatter_add(-1, places.expand_as(values), values)
        each, read = [x[0] if len(x) == 1 else torch.cat(x, -1) for x in rows], torch.cat(columns)
        a = each[0] if len(each) == 1 else torch.stack(each, -2).flatten(-3, -2)
        every = len(read) == max(span.stop for span in self.spans.values())
        return _Covariances(a, self._residuals(slots), None if every else read)
