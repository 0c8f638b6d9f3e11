"""Chooses the form of a regression: a plain kernel or a series', on y or on its logarithm."""

from dataclasses import replace

from torch import Tensor

from . import thresholds
from .any_kernel import better_start, learn_any_kernel
from .blocks import TrainingRows
from .candidate import Candidate
from .cycles import Clock, peak_cycles
from .families import estimate_kernels, rough_estimate
from .request import Request
from .series import climbed, forecast_densities, learn_series, series_rows
from .transform import Fit, held_out_gain, is_skewed, on_log_scale


def learn_regression(
    start: Candidate, data: TrainingRows, request: Request
) -> tuple[list[Candidate], TrainingRows]:
    """The best kernel and noise, with others that are about as good; and the rows they are for."""
    if request.transform == "log":
        data = on_log_scale(data)
        start = replace(start, scaling=data.scaling)
    if start.prior is None:
        return [learn_any_kernel(better_start(start, data), data)], data
    may_log, clock = request.transform == "auto" and bool(data.y.min() > 0), request.clock
    if clock is not None and clock.kind == "unordered" and not request.periods:
        clock = clock if request.periods is None and peak_cycles(clock, data, []) else None
    if clock is None:
        found, data = _plain(start, data, may_log)
    else:
        rows = series_rows(clock, data)
        series = _series(start, data, clock, rows, request.periods, may_log)
        if not request.periods:
            found, data = _plain(start, data, may_log)
        if request.periods or _is_a_series(series, Fit(found[0], data), clock, rows):
            found, data = [series.candidate], series.data
    return found if data.noise_prior is None else [learn_any_kernel(found[0], data)], data


def _plain(
    start: Candidate, data: TrainingRows, may_log: bool
) -> tuple[list[Candidate], TrainingRows]:
    assert start.prior is not None
    if may_log and is_skewed(data):
        raw, logs = (
            Fit(rough_estimate(own, start.prior).candidate(start, own), own)
            for own in (data, on_log_scale(data))
        )
        blocks = data.sample(logs.candidate.metric, thresholds.BLOCKS // 2, thresholds.BLOCK_SIZE)
        gain, error = held_out_gain(logs, raw, blocks.rows)
        data = logs.data if gain > max(error / 2, thresholds.CLEAR_TRANSFORM) else data
    return estimate_kernels(replace(start, scaling=data.scaling), data), data


def _series(
    start: Candidate,
    data: TrainingRows,
    clock: Clock,
    rows: Tensor,
    periods: list[float] | None,
    may_log: bool,
) -> Fit:
    """The cycles are looked for on the scale that is likelier to show them."""
    assert start.prior is not None
    scales = [data, on_log_scale(data)] if may_log else [data]
    first = scales[-1] if may_log and is_skewed(data) else data
    found = learn_series(start.prior, clock, first, rows, periods)
    fits = [
        found if own is first else climbed(found.prior, found.best.theta, own.take(rows), own)
        for own in scales
    ]
    each = [Fit(fit.candidate(start, own), own) for fit, own in zip(fits, scales, strict=True)]
    # The evidence is the density of each row given the earlier ones. Given both sides, a drifting
    # cycle does nearly as well on the wrong scale.
    raw, *logs = (
        x.log_jacobian(rows).sum() - fit.best.loss for x, fit in zip(each, fits, strict=True)
    )
    clear = max(thresholds.LEAST_NATS, thresholds.CLEAR_TRANSFORM * rows.numel())
    return each[-1] if logs and logs[0] - raw > clear else each[0]


def _is_a_series(series: Fit, plain: Fit, clock: Clock, rows: Tensor) -> bool:
    """A series' kernel must interpolate about as well. It must also forecast better, unless it has
    a cycle or the only input is a time.
    """
    gain, error = held_out_gain(series, plain, rows)
    alone = len(series.data.scaling.types()) == 1
    if alone and clock.kind == "time":
        return gain > -max(3 * error, thresholds.CLEAR_FORECAST)
    if gain < -max(error, thresholds.CLOSE_FAMILY):
        return False
    if len(series.candidate.kernel.periods):
        return True
    ours, theirs = (
        forecast_densities(fit.candidate, fit.data, clock.terms.column, rows[-1]).mean()
        + fit.log_jacobian(rows[-1]).mean()
        for fit in (series, plain)
    )
    return clock.kind != "unordered" and bool(ours - theirs > thresholds.CLEAR_FORECAST)
