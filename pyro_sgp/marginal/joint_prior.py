"""The joint prior of the fields of a layout, in the form in which sites are fitted to it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad
from torch.utils.checkpoint import checkpoint

from ..numerics.row_sites import Conditioned, PriorBlocks
from ..prior.block_prior import KeptBlocks, block_root
from .fields import Field, GPField
from .layout import Layout

#: Up to this many numbers in the covariances, their graph is kept for the backward pass.
_KEPT_WITH_GRAPH = 2**22


class _Covariances(NamedTuple):
    a: Tensor  #: (B, b · d, m)
    residuals: dict[int, Tensor]  #: by slot, each (B, b, b)
    columns: Tensor | None


class JointPrior(KeptBlocks):
    """Its v is the fields' own, end to end. Their residuals are independent of each other."""

    def __init__(self, layout: Layout, fields: Sequence[Field]) -> None:
        self.layout = layout
        self.fields = {
            index: replace(own, exact=True)
            if isinstance(own, GPField) and index in layout.exact
            else own
            for index, own in enumerate(fields)
            if index in layout.fields
        }
        sizes = [own.keys[0] * own.keys[1] for own in self.fields.values()]
        self.starts = dict(zip(self.fields, accumulate(sizes, initial=0), strict=False))
        means = [self.fields[slot.field].mean.flatten()[slot.entries] for slot in layout.slots]
        self._mean = (torch.stack(means, 1) * layout.present)[..., None]
        for own in self.fields.values():  # Its factor of Kuu is cached, and must have a gradient.
            _ = isinstance(own, GPField) and own.conditional
        width = sum(own.keys[1] for own in self.fields.values()) + layout.pieces[0].size(1)
        small = torch.is_grad_enabled() and self._mean.numel() * width <= _KEPT_WITH_GRAPH
        self._with_graph = [self._covariances(piece) for piece in layout.pieces] if small else None
        pieces = (partial(self._blocks, index) for index in range(len(layout.pieces)))
        super().__init__(self._mean.detach(), sum(sizes), pieces)

    def surrogate(self, q: Conditioned) -> Tensor:
        """A term that has the gradient of q's log normaliser, with the sites held."""
        total = (q.sites.slope(q.loc) * self._mean).sum()
        for index, (by_a, by_residual) in enumerate(q.gradients()):
            if self._with_graph is not None:
                total = total + self._paired(self._with_graph[index], by_a, by_residual)
            else:
                term = partial(self._recomputed, self.layout.pieces[index], by_a, by_residual)
                total = total + checkpoint(term, use_reentrant=False, preserve_rng_state=False)
        return total

    def _recomputed(self, piece: Tensor, by_a: Tensor, by_residual: Tensor) -> Tensor:
        return self._paired(self._covariances(piece), by_a, by_residual)

    def _paired(self, own: _Covariances, by_a: Tensor, by_residual: Tensor) -> Tensor:
        total, width = own.a.flatten() @ by_a.flatten(), len(self.layout.slots)
        for slot, blocks in own.residuals.items():
            total = total + (blocks * by_residual[:, slot::width, slot::width]).sum()
        return total

    @torch.no_grad()
    def _blocks(self, index: int) -> PriorBlocks:
        piece, slots = self.layout.pieces[index], self.layout.slots
        own = self._covariances(piece) if self._with_graph is None else self._with_graph[index]
        root = own.a.new_zeros(*piece.shape, len(slots), piece.size(1), len(own.residuals))
        for position, (slot, blocks) in enumerate(own.residuals.items()):
            variance = self.fields[slots[slot].field].spread.square()
            root[:, :, slot, :, position] = block_root(blocks, variance)
        return PriorBlocks(piece, own.a.detach(), root.flatten(3).flatten(1, 2), own.columns)

    def _covariances(self, piece: Tensor) -> _Covariances:
        slots, count = self.layout.slots, len(self._mean)
        entries = [
            slot.entries[piece.clamp(max=count - 1)].where(piece < count, -1) for slot in slots
        ]
        keys, places = {}, {}
        columns: list[Tensor] = []
        for index, own in self.fields.items():
            read = torch.cat(
                [x[x >= 0] for x, slot in zip(entries, slots, strict=True) if slot.field == index]
            )
            keys[index], size = own.key_of(read).unique(), own.keys[1]
            within = torch.arange(size, device=piece.device)
            places[index] = sum(len(x) for x in columns)
            columns.append(self.starts[index] + (size * keys[index][:, None] + within).flatten())
        read = torch.cat(columns)
        rows: list[Tensor] = []
        residuals: dict[int, Tensor] = {}
        for position, (slot, wanted) in enumerate(zip(slots, entries, strict=True)):
            own, present, known = self.fields[slot.field], wanted >= 0, keys[slot.field]
            a, blocks = own.covariances(wanted.clamp(min=0), slot.field in self.layout.residuals)
            if not present.all():
                a = a * present[..., None]
                blocks = (
                    None if blocks is None else blocks * (present[:, None] & present[..., None])
                )
            if len(known) != 1:
                spot = torch.searchsorted(known, own.key_of(wanted.clamp(min=0)))
                chosen = one_hot(spot, len(known) + 1)[..., :-1, None]
                a = (chosen * a[..., None, :]).flatten(-2)
            left = places[slot.field]
            rows.append(
                a if a.size(-1) == len(read) else pad(a, (left, len(read) - left - a.size(-1)))
            )
            residuals |= {} if blocks is None else {position: blocks}
        every = len(read) == sum(own.keys[0] * own.keys[1] for own in self.fields.values())
        a = rows[0] if len(rows) == 1 else torch.stack(rows, 2).flatten(1, 2)
        return _Covariances(a, residuals, None if every else read)
