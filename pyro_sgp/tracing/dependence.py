"""Finds which entries of each field every term of the log density depends on, by trying.

Each entry has a low and a high value. A term that reads one row of a field equals its value with
all rows low, or that with all rows high, whichever other rows are high. Raising the rows that have
a certain bit in their number then spells out which row it is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .reruns import WATCHED, BlackBox, Coupled, Field, Unsupported


class Dependence(NamedTuple):
    """For T terms, which are those of the scored statements end to end."""

    sizes: dict[str, int]  #: the number of terms of each statement
    rows: list[Tensor]  #: for each field, the row that each term reads, or −1; shape (T,)
    channels: list[Tensor]  #: for each field, which channels each term reads; shape (C, T)
    varying: set[str]  #: the statements, watched ones included, that change with the fields

    def beyond(self, other: "Dependence") -> str | None:
        """A statement that reads something here which it does not read in ``other``."""
        if odd := [name for name, size in self.sizes.items() if other.sizes.get(name) != size]:
            return odd[0]
        if self.sizes != other.sizes:
            return None
        each = zip(self.rows, self.channels, other.rows, other.channels, strict=True)
        new = torch.stack([(x & ~(y & (a == b))).any(0) for a, x, b, y in each]).any(0)
        parts = zip(self.sizes, new.split(list(self.sizes.values())), strict=True)
        return next((name for name, x in parts if x.any()), None) if self.sizes else None

    def same_as(self, other: "Dependence") -> bool:
        pairs = zip(self.rows + self.channels, other.rows + other.channels, strict=True)
        return (
            len(self.rows) == len(other.rows)
            and self.sizes == other.sizes
            and all(torch.equal(*x) for x in pairs)
        )


@torch.no_grad()
def find_dependence(box: BlackBox, fields: Sequence[Field], reach: float) -> Dependence:
    """Raise :class:`Unsupported` if a term reads several rows of one field.

    :param reach: How many prior standard deviations the values lie from the mean, at most.
    """
    generator = torch.Generator().manual_seed(0)
    centre, low, high = [own.mean.detach() for own in fields], [], []
    for own, mean in zip(fields, centre, strict=True):
        steps = torch.rand(2, *own.shape, generator=generator, dtype=mean.dtype, device="cpu")
        steps = (
            (1 + steps.to(mean))
            / 2
            * reach
            * (own.spread.clamp(1e-2, reach) if reach > 1 else own.step)
        )
        low.append(mean - 0.7 * steps[0])
        high.append(mean + steps[1])
    patterns = [_patterns(own.shape, mean.device) for own, mean in zip(fields, centre, strict=True)]
    counts = [2, *map(len, patterns)]
    values = [x.repeat(sum(counts), 1, 1) for x in low]
    for index, (x, pattern) in enumerate(zip(values, patterns, strict=True)):
        x.split(counts)[index + 1].copy_(high[index].where(pattern, low[index]))
    if box.habits.batched is None:
        box.learn_habits([torch.stack(pair) for pair in zip(low, high, strict=True)])

    found, varying = {}, set()
    for name, terms in box(values, centre).items():
        if name in box.habits.summed:  # Its last term holds the error of the split.
            terms[:, -1] = 0
        same, *runs = terms.split(counts)
        if not torch.allclose(same[0], same[1], equal_nan=True):
            raise Unsupported(name.removeprefix(WATCHED), "draws random numbers of its own")
        if name.startswith(WATCHED):
            varying |= {name} if not torch.allclose(terms, same[0], 1e-12, 0, True) else set()
            continue
        if box.habits.coupled:
            rows = torch.full_like(same[0], -1, dtype=torch.long)
            found[name] = [(rows, (rows >= 0).expand(own.shape[0], -1)) for own in fields]
            varying |= {name} if not torch.allclose(terms, same[0], 1e-12, 0, True) else set()
            continue
        read = [_decode(same[0], x, own.shape) for x, own in zip(runs, fields, strict=True)]
        if any(x is None for x in read):
            if name in box.habits.summed or not box.habits.splits:
                raise Coupled(name, "couples rows of f")
            box.habits.summed.add(name)
            return find_dependence(box, fields, reach)
        found[name] = [x for x in read if x is not None]
        varying |= {name} if any((rows >= 0).any() for rows, _ in found[name]) else set()
    for name in box.first.fields:
        if f"{WATCHED}{name}.f" in varying:
            raise Unsupported(name, "has inputs that depend on another field, as in a deep GP")
    found = {
        name: x for name, x in found.items() if name in varying or name not in box.first.latent
    }
    none = torch.empty(0, dtype=torch.long, device=centre[0].device)
    return Dependence(
        {name: len(x[0][0]) for name, x in found.items()},
        [torch.cat([none, *(x[i][0] for x in found.values())]) for i in range(len(fields))],
        [
            torch.cat([none.bool().view(own.shape[0], 0), *(x[i][1] for x in found.values())], 1)
            for i, own in enumerate(fields)
        ],
        varying,
    )


def _patterns(shape: torch.Size, device: torch.device) -> Tensor:
    """Which entries are high in each run: all, those with each bit, and those of each channel."""
    channels, rows = shape
    bits = torch.arange((rows - 1).bit_length(), device=device)
    by_bit = (torch.arange(rows, device=device) >> bits[:, None]) & 1 > 0
    by_channel = torch.eye(channels, dtype=torch.bool, device=device)[: channels * (channels > 1)]
    parts = by_bit.new_ones(1, 1, 1), by_bit[:, None], by_channel[..., None]
    return torch.cat([part.expand(-1, channels, rows) for part in parts])


def _decode(low: Tensor, runs: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor] | None:
    """Each term's row and channels; or ``None`` if some term reads several rows."""
    channels, rows = shape
    rounding = 64 * torch.finfo(low.dtype).eps
    low, runs = (x.double().nan_to_num(-1e300, -1e300, -1e300) for x in (low, runs))
    high, by_bit, by_channel = runs.split([1, (rows - 1).bit_length(), channels * (channels > 1)])
    noise = rounding * (1 + low.abs() + high.abs())
    gap, from_low, from_high = (high - low).abs(), (by_bit - low).abs(), (by_bit - high).abs()
    if (from_low.minimum(from_high) > 1e-7 * gap + 16 * noise).any():
        return None
    bits = torch.arange(len(by_bit), device=low.device)[:, None]
    row = ((from_high < from_low).long() << bits).sum(0)
    reads = (gap[0] > 64 * noise[0]) & (row < rows)
    return row.where(reads, -1), reads & (
        (by_channel - low).abs() > noise if channels > 1 else reads[None]
    )
