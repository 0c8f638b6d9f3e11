"""The joint prior of the linear predictors of one layout, as ``numerics.row_sites`` takes it.

That form is ``mean + a v + residual``, with a block-diagonal residual. Here v is that of all the
fields end to end, and a linear predictor's a and residual are weighted sums of those of its slots.
They are computed for one batch of B blocks of b EP sites at a time.
"""

import copy
from collections.abc import Mapping
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.row_sites import Conditioned, PriorBlocks
from ...prior.block_prior import CachedBlocks, block_root
from ...runtime.autograd import Cut
from ...runtime.devices import noise_like
from .fields import Field, Fields, GPField
from .layout import Layout, Slot


class _SlotPrior(NamedTuple):
    """The prior of one slot, in one batch."""

    keys: Tensor  #: (B, b)
    a: Tensor  #: (B, b, size), on the row of v that is each entry's key
    columns: Tensor | None  #: the entries of that row which ``a`` is for, if not all
    residual: Tensor | None  #: (B, b, b)
    weight: Tensor | None  #: (B, b, 1), unless it is 1 throughout

    def weighted(self, x: Tensor) -> Tensor:
        return x if self.weight is None else x * self.weight


class _Covariances(NamedTuple):
    """The prior of all linear predictors, in one batch."""

    a: Tensor  #: (B, b · d, m)
    residuals: dict[int, Tensor]  #: by linear predictor, each (B, b, b)
    columns: Tensor | None  #: the m entries of v that ``a`` is for, if not all


class JointPrior(CachedBlocks):
    """The prior of a layout's linear predictors. The fields are independent of each other.

    :param weights: Of each slot that another carries, shape ``(S,)``. A linear predictor is its
        carrier, plus these weights times those slots' distances from their means.
    """

    def __init__(self, layout: Layout, fields: Fields, weights: Mapping[int, Tensor]) -> None:
        self.layout, self.weights = layout, weights
        self.fields = {index: fields[index] for index in layout.fields}
        for index, field in self.fields.items():
            if isinstance(field, GPField):
                self.fields[index] = gp = layout.blocks.applied_to(field, index)
                if torch.is_grad_enabled():  # Cache the factor of Kuu while it can get a gradient.
                    _ = gp.conditional
        sizes = [x.v_shape[0] * x.v_shape[1] for x in self.fields.values()]
        ends = list(accumulate(sizes, initial=0))
        #: Where each field's v lies.
        self.spans = dict(zip(self.fields, map(slice, ends, ends[1:]), strict=True))
        means = [self._mean_of(slot) for slot in layout.slots]
        for j, weight in weights.items():  # This adds zero, with the gradient of the carried mean.
            c = layout.carriers[j]
            means[c] = means[c] + weight * (means[j] - means[j].detach())
        mean = torch.stack([means[c] for c in layout.predictors], -1) * layout.present
        self._mean, self._stack = mean[..., None], mean.shape[:-2]
        # A method of self would make a cycle, and the blocks would wait for the garbage collector.
        compute = torch.no_grad()(copy.copy(self).batch_blocks)
        batches = (partial(compute, index) for index in range(len(layout.batches)))
        super().__init__(self._mean.detach(), sum(sizes), batches)

    @property
    def carrier_fields(self) -> list[Field]:
        """The field that carries each linear predictor."""
        return [self.fields[slot.field] for slot in self.layout.carrier_slots]

    def differentiable(self) -> CachedBlocks:
        """The same prior, with blocks that autograd can follow."""
        batches = (partial(self.batch_blocks, index) for index in range(len(self.layout.batches)))
        return CachedBlocks(self._mean, self.size, batches)

    def surrogate(self, q: Conditioned) -> Tensor:
        """A scalar that has the gradient of q's log normaliser, with the EP sites held fixed."""
        total = (q.sites.slope(q.loc) * self._mean).sum()
        # A graph for each batch, even one that is recomputed, would double the peak memory.
        cut, behind, d = Cut(), copy.copy(self), len(self.layout.predictors)
        behind.fields = {index: field.behind(cut) for index, field in self.fields.items()}
        behind.weights = {j: cut(weight) for j, weight in self.weights.items()}
        for batch, (by_a, by_residual) in zip(self.layout.batches, q.gradients(), strict=True):
            a, residuals, _ = behind.covariances(batch)
            inner = a.flatten() @ by_a.flatten()
            for position, blocks in residuals.items():
                inner = inner + (blocks * by_residual[..., position::d, position::d]).sum()
            cut.add(inner)
        return total + cut.surrogate()

    def covariances(self, batch: Tensor) -> _Covariances:
        """For one batch. Its a has columns only for the keys that the batch reads."""
        layout, columns = self.layout, []
        slots = [self._slot_prior(batch, j) for j in range(len(layout.slots))]
        parts: list[list[Tensor]] = [[] for _ in layout.predictors]  # Of a, by predictor and field.
        for index, field in self.fields.items():
            of_field = {j: x for j, x in enumerate(slots) if layout.slots[j].field == index}
            keys = torch.cat([x.keys for x in of_field.values()]).unique()
            first = next(iter(of_field.values()))
            within = torch.arange(size := first.a.size(-1), device=batch.device)
            read = within if first.columns is None else first.columns
            start = self.spans[index].start
            columns.append((start + field.v_shape[1] * keys[:, None] + read).flatten())
            for row, members in zip(parts, layout.predictors.values(), strict=True):
                addends = [of_field[j] for j in members if j in of_field]
                if len(keys) == len(addends) == 1:
                    row.append(addends[0].weighted(addends[0].a))
                    continue
                a = self._mean.new_zeros(*self._stack, *batch.shape, len(columns[-1]))
                if addends:
                    starts = [size * torch.searchsorted(keys, x.keys)[..., None] for x in addends]
                    values = torch.cat([x.weighted(x.a) for x in addends], -1)
                    places = torch.cat([x + within for x in starts], -1)
                    a = a.scatter_add(-1, places.expand_as(values), values)
                row.append(a)
        rows, read = [x[0] if len(x) == 1 else torch.cat(x, -1) for x in parts], torch.cat(columns)
        a = rows[0] if len(rows) == 1 else torch.stack(rows, -2).flatten(-3, -2)
        residuals: dict[int, Tensor] = {}
        for position, members in enumerate(layout.predictors.values()):
            for slot in (slots[j] for j in members):
                if slot.residual is not None:
                    D = slot.weighted(slot.weighted(slot.residual).mT).mT
                    residuals[position] = residuals[position] + D if position in residuals else D
        reads_all = len(read) == max(span.stop for span in self.spans.values())
        return _Covariances(a, residuals, None if reads_all else read)

    def _slot_prior(self, batch: Tensor, j: int) -> _SlotPrior:
        layout = self.layout
        slot, is_real = layout.slots[j], batch < len(layout.present)
        field, sites = self.fields[slot.field], batch.where(is_real, batch[:, :1])
        entries = slot.entries[sites]
        present = is_real & (entries >= 0)
        entries, columns = entries.where(present, entries.max().clamp(min=0)), None
        if isinstance(field, GPField) and slot.field in layout.blocks.picked:
            read = torch.cat([x.entries[sites] for x in layout.slots if x.field == slot.field])
            columns = field.reads(read[read >= 0])
        a, D = field.covariances(entries, slot.field in layout.blocks.residuals, columns)
        if not present.all():
            a = a * present[..., None]
            D = None if D is None else D * (present[:, None] & present[..., None])
        weight = self.weights[j][..., sites, None] if j in self.weights else None
        return _SlotPrior(field.key_of(entries), a, columns, D, weight)

    def _mean_of(self, slot: Slot) -> Tensor:
        return self.fields[slot.field].mean.flatten(-2)[..., slot.entries]

    def batch_blocks(self, index: int) -> PriorBlocks:
        """One batch, with the Cholesky factors of its residuals interleaved by EP site."""
        batch, members = self.layout.batches[index], list(self.layout.predictors.values())
        a, residuals, columns = self.covariances(batch)
        factors = {
            position: self._factor(D, members[position]) for position, D in residuals.items()
        }
        if len(members) == len(factors) == 1:
            return PriorBlocks(batch, a, factors[0], columns)
        root = a.new_zeros(*self._stack, *batch.shape, len(members), batch.size(1), len(factors))
        for column, (position, factor) in enumerate(factors.items()):
            root[..., position, :, column] = factor
        return PriorBlocks(batch, a, root.flatten(-2).flatten(-3, -2), columns)

    def _factor(self, blocks: Tensor, slots: list[int]) -> Tensor:
        """The Cholesky factors of a residual, with a jitter that suits the GPs in these slots."""
        fields = (self.fields[self.layout.slots[j].field] for j in slots)
        spread = torch.stack([x.spread for x in fields if isinstance(x, GPField)]).amax(0)
        variance = spread.square()[..., None, None]
        return block_root(blocks, variance[..., None] if blocks.size(-1) == 1 else variance)

    @torch.no_grad()
    def split(self, predictors: Tensor, v: Tensor, random: bool = True) -> dict[int, Tensor]:
        """Split draws of the linear predictors into the values of the GPs' slots.

        :param predictors: Shape ``(..., S, d, draws)``, and ``v`` from the same draws.
        :param random: Whether a residual that several GPs share is split at random or by its mean.
        :returns: By slot, shape ``(..., S, draws)``.
        """
        layout, centred, count = self.layout, predictors - self.mean, len(self.layout.present)
        gps = [j for j, x in enumerate(layout.slots) if isinstance(self.fields[x.field], GPField)]
        values = {j: v.new_empty(*self._stack, count + 1, v.size(-1)) for j in gps}
        for position, (carrier, members) in enumerate(layout.predictors.items()):
            carried = [j for j in members if j != carrier]
            with_residual = [j for j in members if layout.slots[j].field in layout.blocks.residuals]
            shares_residual = bool(set(with_residual) - {carrier})
            for batch in layout.batches if set(members) & set(gps) else ():
                total = centred[..., batch.clamp(max=count - 1), position, :]
                needed = members if shares_residual else carried
                slots = {j: self._slot_prior(batch, j) for j in needed}
                parts = {j: self._given_v(j, slot, v) for j, slot in slots.items()}
                if shares_residual:
                    residual = total * (batch < count)[..., None]
                    residual = residual - sum(slots[j].weighted(x) for j, x in parts.items())
                    sharing = {j: slots[j] for j in with_residual}
                    for j, share in self._split_residual(residual, sharing, random).items():
                        parts[j] = parts[j] + share
                parts[carrier] = total - sum(slots[j].weighted(parts[j]) for j in carried)
                for j in parts.keys() & values.keys():
                    values[j][..., batch, :] = parts[j]
        return {
            j: x[..., :-1, :] + self._mean_of(layout.slots[j])[..., None] for j, x in values.items()
        }

    def _given_v(self, j: int, slot: _SlotPrior, v: Tensor) -> Tensor:
        """``a v`` for one slot."""
        index = self.layout.slots[j].field
        by_key = v[..., self.spans[index], :].unflatten(-2, self.fields[index].v_shape)
        by_key = by_key if slot.columns is None else by_key[..., slot.columns, :]
        if by_key.size(-2) == 1:
            return slot.a * by_key[..., slot.keys, 0, :]
        return sum(
            (slot.a @ by_key[..., key, None, :, :]) * (slot.keys == key)[..., None]
            for key in slot.keys.unique().tolist()
        )  # type: ignore[return-value]

    def _split_residual(
        self, total: Tensor, slots: dict[int, _SlotPrior], random: bool
    ) -> dict[int, Tensor]:
        """The residuals of some GPs given their weighted sum, by Matheron's rule."""
        blocks = {j: slot.residual for j, slot in slots.items() if slot.residual is not None}
        drawn = {j: self._factor(D, [j]) @ (random * noise_like(total)) for j, D in blocks.items()}
        covariance = sum(slots[j].weighted(slots[j].weighted(D).mT) for j, D in blocks.items())
        assert isinstance(covariance, Tensor)
        misfit = total - sum(slots[j].weighted(x) for j, x in drawn.items())
        solved = torch.cholesky_solve(misfit, self._factor(covariance, list(slots)))
        return {j: drawn[j] + D @ slots[j].weighted(solved) for j, D in blocks.items()}
