"""Finds which row of each field every term of the log density reads, in O(log n) runs.

Each entry of a field gets a low and a high test value. A term that reads a single row takes one of
two values, whichever other rows are high: its value with all rows low, or that with all rows high.
So a run that raises the rows whose number has bit k set reveals bit k of the term's row. A term
that takes any third value reads several rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .reruns import WATCHED, Coupled, Field, ModelDensity, Unsupported


class Dependence(NamedTuple):
    """What each of T terms reads. The terms are those of the scored sample sites, end to end."""

    sizes: dict[str, int]  #: the number of terms of each sample site
    rows: list[Tensor]  #: for each field, the row that each term reads, or −1; shape (T,)
    channels: list[Tensor]  #: for each field, which channels each term reads; shape (C, T)
    varying: set[str]  #: the sample sites, watched ones included, that change with the fields

    def beyond(self, other: "Dependence") -> str | None:
        """A sample site that reads something here which it does not read in ``other``."""
        if resized := [name for name, size in self.sizes.items() if other.sizes.get(name) != size]:
            return resized[0]
        if not self.sizes or self.sizes != other.sizes:
            return None
        each = zip(self.rows, self.channels, other.rows, other.channels, strict=True)
        new = [
            (channels & ~(known_channels & (rows == known_rows))).any(0)
            for rows, channels, known_rows, known_channels in each
        ]
        by_site = torch.stack(new).any(0).split(list(self.sizes.values()))
        return next((name for name, x in zip(self.sizes, by_site, strict=True) if x.any()), None)

    def same_as(self, other: "Dependence") -> bool:
        """Whether every term reads the same in both."""
        same_shapes = len(self.rows) == len(other.rows) and self.sizes == other.sizes
        mine, theirs = self.rows + self.channels, other.rows + other.channels
        return same_shapes and all(map(torch.equal, mine, theirs))


@torch.no_grad()
def find_dependence(box: ModelDensity, fields: Sequence[Field], reach: float) -> Dependence:
    """Probe the model at test values of the fields.

    :param reach: With 1, the values lie within each field's ``step`` of its mean. With more, they
        lie within that many prior standard deviations.
    :raises Coupled: If a term reads several rows of one field.
    :raises Unsupported: If the model is not a function of the fields alone.
    """
    traced, centre = box.traced, [field.mean.detach() for field in fields]
    lows, highs = _test_values(fields, reach)
    if traced.batched is None:
        box.detect_capabilities([torch.stack(pair) for pair in zip(lows, highs, strict=True)])
    # Two runs have every field low. Then each field in turn goes through its patterns.
    patterns = [_patterns(low.shape, low.device) for low in lows]
    counts = [2, *map(len, patterns)]
    values = [low.repeat(sum(counts), 1, 1) for low in lows]
    for i, pattern in enumerate(patterns):
        values[i].split(counts)[i + 1].copy_(highs[i].where(pattern, lows[i]))

    sizes, varying = {}, set()
    rows = [[low.new_empty(0, dtype=torch.long)] for low in lows]
    channels = [[low.new_empty(len(low), 0, dtype=torch.bool)] for low in lows]
    for name, terms in box(values, centre).items():
        if name in traced.summed:  # Its last term holds the error of the split.
            terms[:, -1] = 0
        (at_low, again), *runs = terms.split(counts)
        if not torch.allclose(at_low, again, equal_nan=True):
            raise Unsupported(name.removeprefix(WATCHED), "draws random numbers of its own")
        if name.startswith(WATCHED) or traced.coupled:  # Only whether it changes matters.
            varies = not torch.allclose(terms, at_low, 1e-12, 0, equal_nan=True)
            no_row = torch.full_like(at_low, -1, dtype=torch.long)
            reads = [(no_row, (no_row >= 0).expand(len(low), -1)) for low in lows]
        else:
            decoded = [_decode(at_low, x, low.shape) for x, low in zip(runs, lows, strict=True)]
            reads = [x for x in decoded if x is not None]
            if len(reads) < len(fields):
                if name in traced.summed or not traced.splits:
                    raise Coupled(name, "couples rows of f")
                traced.summed.add(name)  # It may be a plain sum over rows, as in pyro.factor.
                return find_dependence(box, fields, reach)
            varies = any((row >= 0).any() for row, _ in reads)
        if varies:
            varying.add(name)
        if not name.startswith(WATCHED) and (varies or name not in box.first.latent):
            sizes[name] = len(at_low)
            for i, (row, channel) in enumerate(reads):
                rows[i].append(row)
                channels[i].append(channel)
    for name in box.first.fields:
        if f"{WATCHED}{name}.f" in varying:
            raise Unsupported(name, "has inputs that depend on another field, as in a deep GP")
    joined = [torch.cat(x) for x in rows], [torch.cat(x, 1) for x in channels]
    return Dependence(sizes, *joined, varying)


def _test_values(fields: Sequence[Field], reach: float) -> tuple[list[Tensor], list[Tensor]]:
    """The low and the high values of each field, ``(C, n)``. They are random, and not symmetric."""
    generator, lows, highs = torch.Generator().manual_seed(0), [], []
    for field in fields:
        mean = field.mean.detach()
        shares = torch.rand(2, *field.shape, generator=generator, dtype=mean.dtype, device="cpu")
        unit = field.spread.clamp(1e-2, reach) if reach > 1 else field.step
        down, up = (1 + shares.to(mean)) / 2 * reach * unit
        lows.append(mean - 0.7 * down)
        highs.append(mean + up)
    return lows, highs


def _patterns(shape: torch.Size, device: torch.device) -> Tensor:
    """Which entries are high in each run: all, those with each bit, and those of each channel."""
    channels, rows = shape
    bits = torch.arange((rows - 1).bit_length(), device=device)
    by_bit = (torch.arange(rows, device=device) >> bits[:, None]) & 1 > 0
    by_channel = torch.eye(channels, dtype=torch.bool, device=device)[: channels * (channels > 1)]
    parts = by_bit.new_ones(1, 1, 1), by_bit[:, None], by_channel[..., None]
    return torch.cat([part.expand(-1, channels, rows) for part in parts])


def _decode(low: Tensor, runs: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor] | None:
    """Each term's row ``(T,)`` and channels ``(C, T)``; or ``None`` if one reads several rows.

    :param low: The terms with all entries low, shape ``(T,)``.
    :param runs: The terms under each of the field's :func:`_patterns`, shape ``(patterns, T)``.
    """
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
    reads_channel = (by_channel - low).abs() > noise if channels > 1 else reads[None]
    return row.where(reads, -1), reads & reads_channel
