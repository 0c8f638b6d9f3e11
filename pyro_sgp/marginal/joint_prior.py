"""The joint prior of the predictors of a layout, in the form in which sites are fitted to it."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.row_sites import Conditioned, PriorBlocks, Sites, draw_rows
from ..prior.block_prior import KeptBlocks, block_root
from ..runtime.autograd import Cut
from ..runtime.settings import sized_for
from .fields import Fields, GPField
from .layout import Layout

#: Up to this many numbers in the covariances, their graph is kept for the backward pass.
_KEPT_WITH_GRAPH = 2**22


class _SlotPrior(NamedTuple):
    """One slot at a piece's B blocks of b sites."""

    keys: Tensor  #: (B, b)
    a: Tensor  #: (B, b, size), on the v of each site's key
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
            if isinstance(own, GPField) and own.exact != (index in layout.blocks.exact):
                self.fields[index] = replace(own, exact=not own.exact)
        sizes = [own.keys[0] * own.keys[1] for own in self.fields.values()]
        ends = list(accumulate(sizes, initial=0))
        #: Where each field's v lies.
        self.spans = dict(zip(self.fields, map(slice, ends, ends[1:]), strict=True))
        means = [self.fields[slot.field].mean.flatten()[slot.entries] for slot in layout.slots]
        for j, weight in weights.items():
            c = layout.carriers[j]
            means[c] = means[c] + weight * (means[j] - means[j].detach())
        self._mean = (torch.stack([means[c] for c in layout.members], 1) * layout.present)[
            ..., None
        ]
        for own in self.fields.values():  # Its factor of Kuu is cached, and must have a gradient.
            _ = isinstance(own, GPField) and own.conditional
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
    def draw(
        self, sites: Sites, v: Tensor, noise: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, dict[int, Tensor]]:
        """Given K draws of v: the predictors, ``(S, d, K)``, and each GP's slots, ``(S, K)``.

        :param noise: Gives standard normal values in the shape of its argument.
        """
        layout, count = self.layout, len(self.mean)
        gps = [j for j, x in enumerate(layout.slots) if isinstance(self.fields[x.field], GPField)]
        sums = v.new_empty(count + 1, len(layout.members), v.size(1))
        values = {j: torch.empty_like(sums[:, 0]) for j in gps}
        for piece in layout.pieces:
            slots = self._slots(piece)
            parts = {j: self._through_v(j, own, v) for j, own in enumerate(slots)}
            smooth = [sum(slots[j].weighted(parts[j]) for j in x) for x in layout.members.values()]
            root = self._root(piece, factors := self._factors(self._residuals(slots)))
            blocks = PriorBlocks(piece, torch.stack(smooth, 2).flatten(1, 2), root)  # type: ignore[arg-type]
            sums[piece] = draw_rows(blocks, sites, self.mean, noise)
            for position, (carrier, members) in enumerate(layout.members.items()):
                left = sums[piece, position] - smooth[position]
                rough = {j: D for j in members if (D := slots[j].residual) is not None}
                if rough.keys() - {carrier}:  # Matheron's rule shares the sum's residual out.
                    own = {j: self._factor(D, [j]) @ noise(left) for j, D in rough.items()}
                    misfit = left - sum(slots[j].weighted(x) for j, x in own.items())
                    pull = torch.cholesky_solve(misfit, factors[position])
                    for j in rough.keys() - {carrier}:
                        share = own[j] + rough[j] @ slots[j].weighted(pull)
                        parts[j], left = parts[j] + share, left - slots[j].weighted(share)
                parts[carrier] = parts[carrier] + left
            for j, x in values.items():
                x[piece] = parts[j]
        for j, slot in ((j, layout.slots[j]) for j in gps):
            values[j] = values[j][:-1] + self.fields[slot.field].mean.flatten()[slot.entries, None]
        return sums[:-1] + self.mean, values

    def _through_v(self, slot: int, own: _SlotPrior, v: Tensor) -> Tensor:
        index = self.layout.slots[slot].field
        by_key = v[self.spans[index]].unflatten(0, self.fields[index].keys)
        if by_key.size(1) == 1:
            return own.a * by_key[own.keys, 0]
        if len(by_key) == 1:
            return own.a @ by_key[0]
        return sum(
            (own.a @ by_key[key]) * (own.keys == key)[..., None] for key in own.keys.unique()
        )  # type: ignore[return-value]

    def _paired(self, own: _Covariances, gradients: tuple[Tensor, Tensor]) -> Tensor:
        by_a, by_residual = gradients
        total, width = own.a.flatten() @ by_a.flatten(), len(self.layout.members)
        for position, blocks in own.residuals.items():
            total = total + (blocks * by_residual[:, position::width, position::width]).sum()
        return total

    @torch.no_grad()
    def blocks_of(self, index: int) -> PriorBlocks:
        piece = self.layout.pieces[index]
        own = self.covariances(piece) if self._with_graph is None else self._with_graph[index]
        root = self._root(piece, self._factors(own.residuals))
        return PriorBlocks(piece, own.a.detach(), root, own.columns)

    def _root(self, piece: Tensor, factors: dict[int, Tensor]) -> Tensor:
        width = len(self.layout.members)
        if width == len(factors) == 1:
            return factors[0]
        root = self._mean.new_zeros(*piece.shape, width, piece.size(1), len(factors))
        for column, (position, factor) in enumerate(factors.items()):
            root[:, :, position, :, column] = factor
        return root.flatten(3).flatten(1, 2)

    def _factors(self, residuals: dict[int, Tensor]) -> dict[int, Tensor]:
        members = list(self.layout.members.values())
        return {position: self._factor(D, members[position]) for position, D in residuals.items()}

    def _factor(self, blocks: Tensor, slots: list[int]) -> Tensor:
        fields = (self.fields[self.layout.slots[j].field] for j in slots)
        spread = max(own.spread for own in fields if isinstance(own, GPField))
        return block_root(blocks, spread.square())

    def _slots(self, piece: Tensor) -> list[_SlotPrior]:
        sites, real, found = piece.clamp(max=len(self._mean) - 1), piece < len(self._mean), []
        for j, slot in enumerate(self.layout.slots):
            own, entries = self.fields[slot.field], slot.entries[sites]
            present = real & (entries >= 0)
            entries = entries.where(present, entries.max().clamp(min=0))
            a, D = own.covariances(entries, slot.field in self.layout.blocks.residuals)
            if not present.all():
                a = a * present[..., None]
                D = None if D is None else D * (present[:, None] & present[..., None])
            weight = self.weights[j][sites, None] if j in self.weights else None
            found.append(_SlotPrior(own.key_of(entries), a, D, weight))
        return found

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
        slots, layout, columns = self._slots(piece), self.layout, []
        rows: list[list[Tensor]] = [[] for _ in layout.members]
        for index, field in self.fields.items():
            own = {j: x for j, x in enumerate(slots) if layout.slots[j].field == index}
            keys = torch.cat([x.keys for x in own.values()]).unique()
            within = torch.arange(size := field.keys[1], device=piece.device)
            columns.append(self.spans[index].start + (size * keys[:, None] + within).flatten())
            for row, members in zip(rows, layout.members.values(), strict=True):
                parts = [own[j] for j in members if j in own]
                if len(keys) == len(parts) == 1:
                    row.append(parts[0].weighted(parts[0].a))
                    continue
                row.append(self._mean.new_zeros(*piece.shape, len(columns[-1])))
                if parts:
                    spots = [size * torch.searchsorted(keys, x.keys)[..., None] for x in parts]
                    values = torch.cat([x.weighted(x.a) for x in parts], -1)
                    places = torch.cat([x + within for x in spots], -1)
                    row[-1] = row[-1].scatter_add(-1, places, values)
        each, read = [x[0] if len(x) == 1 else torch.cat(x, -1) for x in rows], torch.cat(columns)
        a = each[0] if len(each) == 1 else torch.stack(each, 2).flatten(1, 2)
        every = len(read) == max(span.stop for span in self.spans.values())
        return _Covariances(a, self._residuals(slots), None if every else read)
