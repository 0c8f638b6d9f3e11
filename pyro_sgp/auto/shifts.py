"""Finds the times at which the level of a series moves and then stays.

A step φ of unknown size, added to a series with covariance C, has the estimate q / s and the
z-score q / √s, where ``q = φᵀC⁻¹y`` and ``s = φᵀC⁻¹φ``. Running sums give these for all times at
once. A large z is what raises the evidence in sparse Bayesian learning (Tipping and Faul, 2003).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from ..numerics.linalg import diagonal
from ..runtime.settings import chunk_rows
from .blocks import BlockSample, TrainingRows
from .evidence import Estimate

#: A block of a series must hold a few cycles, at any thinning.
SERIES_BLOCK_SIZE = 224
#: More shifts than this are a random walk.
MOST_SHIFTS = 12
#: A new level must last for this many times, or it is an outlier.
_LEAST_STAY = 4
#: A shift must gain this many nats, plus the logarithm of the number of times that were tried.
_CLEAR_SHIFT = 4.0


def fits_one_block(rows: int, size: int = SERIES_BLOCK_SIZE) -> bool:
    """Whether one block of all rows costs no more than the sampled blocks of this size would."""
    return rows <= 4.5 * size


def clear_shifts(fit: Estimate) -> list[tuple[float, float]]:
    """The time and size of shifts that this fit lacks, the clearest first: one in each block."""
    data, timeline = fit.data, fit.form.time
    tiles = _tiles(data, timeline.column)
    step = max(chunk_rows(8 * tiles.size(1), tiles.device) // tiles.size(1), 1)
    each = (_steps(fit, data.take(rows)) for rows in tiles.split(step))
    times, sizes, scores, lasts = (torch.cat(x).cpu() for x in zip(*each, strict=True))
    # Where many times score highly, the series has heavy tails, and a shift must stand out.
    peaks = scores[scores == max_pool1d(scores, 3, 1, 1)]
    rank = min(MOST_SHIFTS + scores.numel() // 500, len(peaks))
    usual = peaks.topk(rank).values[-1].item() / (2 * math.log(1 + scores.numel() / rank))
    bar = 2 * (_CLEAR_SHIFT + math.log(timeline.steps)) * max(usual, 1)
    lasts[:-1, -_LEAST_STAY:] = False  # Only the last block ends with the record.
    best, place = (scores * lasts).max(1, keepdim=True)
    found = torch.cat([best, times.gather(1, place), sizes.gather(1, place)], 1).tolist()
    shifts: list[tuple[float, float]] = []
    for score, time, size in sorted(found, reverse=True):
        gaps = (abs(time - other) for other, _ in (*fit.form.shifts, *shifts))
        if score > bar and min(gaps, default=math.inf) > (_LEAST_STAY - 0.5) * timeline.step:
            shifts.append((time, size))
    return shifts


def _tiles(data: TrainingRows, column: int) -> Tensor:
    """Blocks of consecutive rows, ``(B, b)``, which overlap and end with the record."""
    order = data.column(column).argsort(stable=True)[-(2**18) :]
    size = SERIES_BLOCK_SIZE
    if fits_one_block(len(order), size):
        return order[None]
    starts = torch.linspace(0, len(order) - size, len(order) // (size * 3 // 4), device="cpu")
    return order[starts.round().long()[:, None] + torch.arange(size, device="cpu")]


def _steps(fit: Estimate, blocks: BlockSample) -> tuple[Tensor, ...]:
    """Between each two rows: the time, a step's size and its z², and whether it seems to last."""
    t = blocks.x.reshape(*blocks.rows.shape, -1)[..., fit.form.time.column]
    observed = fit.observe(blocks)
    # Entry i is for the step that raises rows i and later, and the last is for no row.
    q = pad(observed.alpha[..., 0].flip(1).cumsum(1).flip(1), (0, 1))
    S = pad(observed.inverse.flip(1, 2).cumsum(1).cumsum(2).flip(1, 2), (0, 1, 0, 1))
    s, later = diagonal(S), t.diff() > 0
    scores = (q.square() / s)[:, 1:-1].nan_to_num(0, 0, 0).relu() * later
    sizes = (q / s)[:, 1:-1]
    return (t[:, 1:] + t[:, :-1]) / 2, sizes, scores, _lasts(scores, later, q, S)


def _lasts(scores: Tensor, later: Tensor, q: Tensor, S: Tensor) -> Tensor:
    """Whether each step fits better than a pulse nearby, which is a step that is soon undone."""
    stay, s = _LEAST_STAY, diagonal(S)
    number = pad(later.cumsum(1), (1, 0))  # Of each row's time.
    width = (number[:, :, None] - number[:, None]).abs()
    pulses = (q[:, :-1, None] - q[:, None, :-1]).square()
    pulses /= s[:, :-1, None] + s[:, None, :-1] - 2 * S[:, :-1, :-1]
    pulses = pulses.where((width > 0) & (width < stay), 0.0).amax(2)[:, 1:]
    before, after = number[:, 1:], number[:, -1:] + 1 - number[:, 1:]
    pulses = pulses.maximum(scores * (after == 1))  # One in the last step has no end to show.
    # Too near the end to tell, a step is a pulse if the record has had any of about its size.
    earlier = pulses.where(after > 2 * stay, 0.0).amax(1, keepdim=True)
    settled = (after >= stay) | ((after > 1) & (scores > 4 * earlier))
    return settled & (before >= stay) & (scores > max_pool1d(pulses, 2 * stay - 1, 1, stay - 1))
