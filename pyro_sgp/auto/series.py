"""Learns the kernel of a series: its trend, its memory, and the cycles that it clearly has."""

import math

import torch
from torch import Tensor

from ..prior.series import family_for
from . import thresholds
from .blocks import BlockSample, TrainingRows
from .cycles import Clock, exact_cycle, known_cycles, peak_cycles
from .evidence import Estimate, Newton
from .families import rough_estimate
from .priors import KernelPrior
from .shifts import clear_shifts
from .time_terms import CYCLES, MEMORY_LENGTH, PER_CYCLE, TREND, WALK, Cycle, TimeTerms


def series_rows(
    clock: Clock, data: TrainingRows, size: int = thresholds.SERIES_BLOCK_SIZE
) -> Tensor:
    """Blocks of rows, ``(B, b)``, whose spans of time grow from b rows to the whole record."""
    if len(data) <= thresholds.WHOLE_SERIES * size:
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
    blocks, cycles = data.take(rows), [exact_cycle(clock, data, x) for x in clock.periods or ()]
    prior = plain.over_time(clock.terms._replace(cycles=tuple(cycles)))
    theta = prior.mean.clone()
    if len(plain.groups) > 1:
        others = torch.arange(plain.lengths.stop, device="cpu") != plain.groups[clock.terms.column]
        rough = rough_estimate(data, plain).theta[plain.lengths].clamp(min=-1.0)
        theta[plain.lengths] = rough.where(others, theta[plain.lengths])
    found = _with_shifts(climbed(prior, theta, blocks, data), blocks, data)
    if clock.periods is None:
        found = _with_cycles(found, clock, blocks, data)
    found = _with_best_clocks(found, blocks, data)
    t = blocks.x.reshape(rows.numel(), -1)[:, clock.terms.column]
    y = (blocks.y.flatten(-2) - _terms(found).shifted(t)) / _terms(found).unit ** 0.5
    slopes = ((y - y.mean(-1, keepdim=True)) * t).mean(-1).abs().max() > thresholds.SLIGHT_TREND
    if clock.terms.steps > thresholds.SHORT_RECORD / 2:
        found = _without(WALK, thresholds.CLEAR_OF_WALK, found, blocks, data)
    if slopes or clock.terms.steps <= thresholds.SHORT_RECORD:
        return found
    return _without(TREND, thresholds.CLEAR_START, found, blocks, data)


def _without(
    term: int, bar: float, found: Estimate, blocks: BlockSample, data: TrainingRows
) -> Estimate:
    """Drop a term if that gains so many nats, since it would only add to a forecast's error."""
    mean, theta, spot = found.prior.mean.clone(), found.theta.clone(), found.prior.in_time.start
    mean[spot + term] = theta[spot + term] = thresholds.ABSENT + math.log(_terms(found).unit)
    other = climbed(found.prior._replace(mean=mean), theta, blocks, data, 3)
    return other if other.loss < found.loss - bar else found


def _with_cycles(
    found: Estimate, clock: Clock, blocks: BlockSample, data: TrainingRows
) -> Estimate:
    caution = 1.0 if len(blocks.rows) == 1 else thresholds.SAMPLED_CAUTION
    known = known_cycles(clock, data)
    for options in [[x] for x in known] if clock.day else [known] * bool(known):
        bar = thresholds.CLEAR_CYCLE + math.log(len(options))
        found = _with_best_cycle(found, options, blocks, data, caution * bar)
    bar = caution * (thresholds.CLEAR_CYCLE + math.log(clock.terms.steps))
    while len(periods := _periods(found)) < thresholds.MOST_CYCLES:
        before, options = found, peak_cycles(clock._replace(terms=_terms(found)), data, periods)
        if not options or (found := _with_best_cycle(found, options, blocks, data, bar)) is before:
            break
    return _with_shifts(found, blocks, data) if periods else found


def _with_shifts(found: Estimate, blocks: BlockSample, data: TrainingRows) -> Estimate:
    """With each clear shift of level, and with priors in the units of what the shifts leave."""
    while room := thresholds.MOST_SHIFTS - len((terms := _terms(found)).shifts):
        if not (more := clear_shifts(found, data)[:room]):
            break
        terms = terms._replace(shifts=tuple(sorted([*terms.shifts, *more])))
        x, y = data.standardised_sample()
        left = y - terms.shifted(x.reshape(len(x), -1)[:, terms.column])
        unit = min(max(left.var().item(), thresholds.LEAST_NOISE), 1.0)
        prior = found.prior.over_time(terms._replace(unit=unit))
        # The terms in time start afresh, since they have stood in for these shifts.
        theta = torch.cat([found.theta[: prior.in_time.start], prior.mean[prior.in_time.start :]])
        own = slice(prior.in_time.start + CYCLES, prior.in_time.stop)
        theta[own][PER_CYCLE - 1 :: PER_CYCLE] = found.theta[own][PER_CYCLE - 1 :: PER_CYCLE]
        theta[prior.groups[terms.column]] = prior.mean[prior.groups[terms.column]]
        found = climbed(prior, theta, blocks, data)
    return found


def _with_best_clocks(found: Estimate, blocks: BlockSample, data: TrainingRows) -> Estimate:
    """Put a cycle of the calendar back in elapsed time if it clearly ignores the clocks."""
    for index, cycle in enumerate(_terms(found).cycles):
        t = blocks.x.reshape(blocks.rows.numel(), -1)[:, _terms(found).column]
        if len(cycle.clock.between(t.min().item(), t.max().item()).changes):
            cycles = list(_terms(found).cycles)
            cycles[index] = Cycle(cycle.period, True)
            prior = found.prior._replace(time=_terms(found)._replace(cycles=tuple(cycles)))
            other = climbed(prior, found.theta, blocks, data, 0)
            if other.loss < found.loss - thresholds.CLEAR_CYCLE:
                found = climbed(prior, found.theta, blocks, data)
    return found


def _terms(fit: Estimate) -> TimeTerms:
    assert fit.prior.time is not None
    return fit.prior.time


def _periods(fit: Estimate) -> list[float]:
    return _terms(fit).periods(fit.theta[fit.prior.in_time])


def climbed(
    prior: KernelPrior, theta: Tensor, blocks: BlockSample, data: TrainingRows, steps: int = 25
) -> Estimate:
    newton, tolerance = Newton(blocks, prior, data.progress), 0.02 if len(blocks.rows) == 1 else 0.5
    return newton.maximise(family_for(len(prior.groups)), theta, steps, tolerance)


def _with_best_cycle(
    known: Estimate, options: list[Cycle], blocks: BlockSample, data: TrainingRows, bar: float
) -> Estimate:
    """With one of these cycles too, if that gains more nats than ``bar``."""
    terms, tried = _terms(known), []
    for cycle in options:
        prior = known.prior.over_time(terms._replace(cycles=(*terms.cycles, cycle)))
        # The other terms start afresh, since they may have stood in for this cycle.
        theta, kept = prior.mean.clone(), known.theta.clone()
        theta[: len(kept) - 2], theta[-1] = kept[:-2], kept[-1]
        for index in (int(prior.groups[terms.column]), prior.in_time.start + MEMORY_LENGTH):
            theta[index] = max(theta[index], prior.mean[index])
        tried.append(climbed(prior, theta, blocks, data, 0 if len(options) == 1 else 2))
    first = min(tried, key=lambda fit: fit.loss)
    best = climbed(first.prior, first.theta, blocks, data)
    return best if best.loss < known.loss - bar else known
