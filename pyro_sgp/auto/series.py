"""Learns the kernel of a series: its trend, its memory, and the cycles and shifts that it has."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .blocks import TrainingRows
from .cycles import exact_cycle, known_cycles, peak_cycles
from .evidence import LEAST_NOISE, Estimate, Evidence
from .forms import SHORT_RECORD, Cycle, Temporal, Timeline
from .shifts import MOST_SHIFTS, SERIES_BLOCK_SIZE, clear_shifts, fits_one_block
from .stationary import CLEAR_GAIN

#: The rows in all the blocks of a long series.
_SAMPLED_ROWS = 4032
_MOST_CYCLES = 4
#: In nats a row. The terms of a series can stand in for each other, so the last gains come slowly.
SERIES_TOLERANCE = 1e-3
#: A cycle must gain this many times as much on sampled blocks, which share the slow swings.
_SAMPLED_CAUTION = 3.0
#: Above this correlation with time the trend stays. Slow change would stand in for it, and bend.
_LEAST_TREND = 0.15


def series_rows(time: Timeline, data: TrainingRows, size: int = SERIES_BLOCK_SIZE) -> Tensor:
    """Blocks of rows, ``(B, b)``, whose spans of time grow from b rows to the whole record."""
    if fits_one_block(len(data), size):
        return data.whole()
    order = data.column(time.column).argsort(stable=True)
    count = min(_SAMPLED_ROWS, 2 * len(data)) // size
    blocks = []
    for index in range(count):
        span = round(size * (len(data) / size) ** max(1.25 * index / (count - 1) - 0.25, 0))
        start = int(torch.randint(len(data) - span + 1, (), generator=data.generator, device="cpu"))
        picked = torch.randperm(span, generator=data.generator, device="cpu")[:size]
        blocks.append(order[start + picked.to(order.device)])
    return torch.stack(blocks)


def learn_series(plain: Estimate, time: Timeline, rows: Tensor) -> Estimate:
    """Learn a series' kernel on these blocks, with the user's periods or those that it finds.

    :param plain: A rough stationary kernel, from which the other columns' lengthscales start.
    """
    data, evidence = plain.data, Evidence(plain.data, rows, SERIES_TOLERANCE)
    cycles = tuple(exact_cycle(time, data, period) for period in time.periods or ())
    form = replace(plain.form.over(time), cycles=cycles)
    start = _restart(plain.at(lengthscale=plain.logs["lengthscale"].clamp(min=-1.0)), form)
    best = _with_shifts(evidence.maximise(start), evidence)
    if time.periods is None:
        best = _with_cycles(best, evidence)
    best = _with_best_clocks(best, evidence)
    if time.steps > SHORT_RECORD / 2:
        best = _without("walk", CLEAR_GAIN / 2, best, evidence)
    t = data.inputs(rows.flatten()).reshape(rows.numel(), -1)[:, time.column]
    y = (data.targets(rows.flatten()) - best.form.shifted(t)) / best.form.unit**0.5
    if time.steps > SHORT_RECORD and ((y - y.mean()) * t).mean().abs() <= _LEAST_TREND:
        best = _without("trend", CLEAR_GAIN, best, evidence)
    return best


def _restart(known: Estimate, form: Temporal) -> Estimate:
    """The terms in time start afresh, since they have stood in for whatever the new form adds."""
    start = known.as_form(form, "ids", "slips")
    lengths = start.logs["lengthscale"]
    of_time = torch.arange(len(lengths), device=lengths.device) == int(
        form.groups[form.time.column]
    )
    return start.at(lengthscale=lengths.where(of_time, known.logs["lengthscale"]))


def _with_cycles(best: Estimate, evidence: Evidence) -> Estimate:
    """With the calendar's cycles and the periodogram's, as far as they raise the evidence.

    The bar for a cycle rises with the logarithm of the number of periods that were tried.
    """
    time, caution = best.form.time, 1.0 if len(evidence.rows) == 1 else _SAMPLED_CAUTION
    known = known_cycles(time, best.data)
    for options in [[cycle] for cycle in known] if time.day else [known]:
        bar = caution * (CLEAR_GAIN + math.log(len(options) or 1))
        best = _with_best_cycle(best, options, evidence, bar)
    bar = caution * (CLEAR_GAIN + math.log(time.steps))
    while len(periods := best.form.periods(best.logs).tolist()) < _MOST_CYCLES:
        before = best
        best = _with_best_cycle(best, peak_cycles(best.form, best.data, periods), evidence, bar)
        if best is before:
            break
    return _with_shifts(best, evidence) if periods else best


def _with_best_cycle(
    known: Estimate, options: list[Cycle], evidence: Evidence, bar: float
) -> Estimate:
    """With one of these cycles too, if that gains more nats than ``bar``."""
    forms = [replace(known.form, cycles=(*known.form.cycles, cycle)) for cycle in options]
    if not (starts := [_lengthened(known, form) for form in forms]):
        return known
    start = min(starts, key=evidence.loss) if len(starts) > 1 else starts[0]
    best = evidence.maximise(start, known.loss - bar)
    if bar < known.loss - best.loss < 3 * bar:  # A narrow gain may be that of the further steps.
        again = evidence.maximise(best.as_form(known.form, *best.logs))
        known = min(known, again, key=lambda estimate: estimate.loss)
    return best if best.loss < known.loss - bar else known


def _lengthened(known: Estimate, form: Temporal) -> Estimate:
    """The start for a form with one more cycle. Short lengths may have stood in for that cycle."""
    start, fresh = known.as_form(form, *known.logs), _restart(known, form)
    return start.at(lengthscale=start.logs["lengthscale"].maximum(fresh.logs["lengthscale"]))


def _with_shifts(best: Estimate, evidence: Evidence) -> Estimate:
    """With each clear shift of level, and with priors in the units of what the shifts leave."""
    while (room := MOST_SHIFTS - len(best.form.shifts)) and (more := clear_shifts(best)[:room]):
        form = replace(best.form, shifts=tuple(sorted([*best.form.shifts, *more])))
        x, y = best.data.standardised_sample()
        left = y - form.shifted(x.reshape(len(x), -1)[:, form.time.column])
        form = replace(form, unit=min(max(left.var().item(), LEAST_NOISE), 1.0))
        best = evidence.maximise(_restart(best, form))
    return best


def _with_best_clocks(best: Estimate, evidence: Evidence) -> Estimate:
    """Put a cycle of the calendar back in elapsed time, if it clearly ignores the clocks."""
    x = best.data.inputs(evidence.rows.flatten())
    t = x.reshape(len(x), -1)[:, best.form.time.column]
    for index, cycle in enumerate(best.form.cycles):
        if len(cycle.clock.between(t.min().item(), t.max().item()).changes):
            cycles = list(best.form.cycles)
            cycles[index] = Cycle(cycle.period, exact=True)
            other = replace(best, form=replace(best.form, cycles=tuple(cycles)))
            if evidence.loss(other) < best.loss - CLEAR_GAIN:
                best = evidence.maximise(other)
    return best


def _without(term: str, bar: float, best: Estimate, evidence: Evidence) -> Estimate:
    """Drop a term if that gains ``bar`` nats, since it would only add to a forecast's error."""
    form = replace(best.form, absent=(*best.form.absent, term))
    start = best.as_form(form, *(name for name in best.logs if name != term))
    other = evidence.maximise(start, best.loss - bar)
    return other if other.loss < best.loss - bar else best
