"""Learns the kernel of a series: its trend, its memory, and the cycles that it clearly has."""

import math

import torch
from torch import Tensor

from ...prior.series import family_for
from . import thresholds
from .blocks import BlockSample, TrainingRows
from .cycles import Clock, known_cycles, peak_cycles
from .evidence import Estimate, Newton
from .families import rough_estimate
from .priors import KernelPrior
from .time_terms import Cycle


def series_rows(
    clock: Clock, data: TrainingRows, size: int = thresholds.SERIES_BLOCK_SIZE
) -> Tensor:
    """Blocks of rows, ``(B, b)``, whose spans of time grow from b rows to the whole record."""
    if len(data) <= 4.5 * size:
        return data.whole().rows
    order = data.column(clock.terms.column).argsort(stable=True)
    count = min(thresholds.SERIES_ROWS, 2 * len(data)) // size
    blocks = []
    for index in range(count):
        span = round(size * (len(data) / size) ** max(1.25 * index / (count - 1) - 0.25, 0))
        start = int(torch.randint(len(data) - span + 1, (), generator=data.generator, device="cpu"))
        picked = torch.randperm(span, generator=data.generator, device="cpu")[:size]
        blocks.append(order[start + picked.to(order.device)])
    return torch.stack(blocks)


def learn_series(plain: KernelPrior, clock: Clock, data: TrainingRows, rows: Tensor) -> Estimate:
    """With the clock's periods; or for ``None``, with those that clearly raise the evidence."""
    blocks, cycles = data.take(rows), tuple(Cycle(x, True) for x in clock.periods or ())
    prior = plain.over_time(clock.terms._replace(cycles=cycles))
    theta = prior.mean.clone()
    if len(plain.groups) > 1:
        others = torch.arange(plain.lengths.stop, device="cpu") != plain.groups[clock.terms.column]
        rough = rough_estimate(data, plain).theta[plain.lengths].clamp(min=-1.0)
        theta[plain.lengths] = rough.where(others, theta[plain.lengths])
    found = climbed(prior, theta, blocks, data)
    found = found if clock.periods is not None else _with_cycles(found, clock, blocks, data)
    t = blocks.x.reshape(rows.numel(), -1)[:, clock.terms.column]
    slopes = (blocks.y.flatten(-2) * t).mean(-1).abs().max() > thresholds.SLIGHT_TREND
    if slopes or clock.terms.record <= thresholds.SHORT_RECORD * clock.terms.step:
        return found
    # A long record can show that it has no trend, whose slope would only add to the errors.
    mean, theta, spot = found.prior.mean.clone(), found.theta.clone(), prior.in_time.start
    mean[spot] = theta[spot] = thresholds.NO_TREND
    level = climbed(found.prior._replace(mean=mean), theta, blocks, data, 3)
    return level if level.loss < found.loss - thresholds.CLEAR_START else found


def _with_cycles(
    found: Estimate, clock: Clock, blocks: BlockSample, data: TrainingRows
) -> Estimate:
    caution = 1.0 if len(blocks.rows) == 1 else thresholds.SAMPLED_CAUTION
    known = known_cycles(clock)
    for options in [[x] for x in known] if clock.day else [known] * bool(known):
        bar = thresholds.CLEAR_CYCLE + math.log(len(options))
        found = _with_best_cycle(found, options, blocks, data, caution * bar)
    bar = caution * (thresholds.CLEAR_CYCLE + math.log(clock.terms.steps))
    while len(periods := _periods(found)) < thresholds.MOST_CYCLES:
        before, options = found, peak_cycles(clock, data, periods)
        if not options or (found := _with_best_cycle(found, options, blocks, data, bar)) is before:
            break
    return found


def _periods(fit: Estimate) -> list[float]:
    assert fit.prior.time is not None
    return fit.prior.time.periods(fit.theta[fit.prior.in_time])


def climbed(
    prior: KernelPrior, theta: Tensor, blocks: BlockSample, data: TrainingRows, steps: int = 25
) -> Estimate:
    newton, tolerance = Newton(blocks, prior, data.progress), 0.02 if len(blocks.rows) == 1 else 0.5
    return newton.maximise(family_for(len(prior.groups)), theta, steps, tolerance)


def _with_best_cycle(
    known: Estimate, options: list[Cycle], blocks: BlockSample, data: TrainingRows, bar: float
) -> Estimate:
    """With one of these cycles too, if that gains more nats than ``bar``."""
    terms, tried = known.prior.time, []
    assert terms is not None
    for cycle in options:
        prior = known.prior.over_time(terms._replace(cycles=(*terms.cycles, cycle)))
        # The other terms start afresh, since they may have stood in for this cycle.
        theta, kept = prior.mean.clone(), known.theta.clone()
        theta[: len(kept) - 2], theta[-1] = kept[:-2], kept[-1]
        for index in (int(prior.groups[terms.column]), prior.in_time.start + 2):
            theta[index] = max(theta[index], prior.mean[index])
        tried.append(climbed(prior, theta, blocks, data, 0 if len(options) == 1 else 2))
    first = min(tried, key=lambda fit: fit.loss)
    best = climbed(first.prior, first.theta, blocks, data)
    return best if best.loss < known.loss - bar else known
