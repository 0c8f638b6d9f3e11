"""Chooses the form of a regression: a plain kernel or a series', on y or on its logarithm."""

from torch import Tensor

from . import thresholds
from .any_kernel import better_start, learn_any_kernel
from .cycles import Clock, peak_cycles
from .families import estimate_kernels, rough_estimate
from .priors import KernelPrior
from .series import climbed, learn_series, series_rows
from .transform import Fit, Transform, held_out_gain, is_skewed


def learn_regression(start: Fit, transform: Transform, clock: Clock | None) -> list[Fit]:
    """The best kernel and noise, followed by others for the same rows that are about as good."""
    start = start.on_log_scale() if transform == "log" else start
    prior, data = start.candidate.prior, start.data
    if prior is None:
        return [Fit(learn_any_kernel(better_start(*start), data), data)]
    logs = start.on_log_scale() if transform == "auto" and data.y.min() > 0 else None
    if clock is not None and clock.kind == "unordered" and not clock.periods:
        clock = clock if clock.periods is None and peak_cycles(clock, data, []) else None
    if clock is None:
        found = _plain(start, logs, prior)
    else:
        rows = series_rows(clock, data)
        series = _series(start, logs, prior, clock, rows)
        found = [] if clock.periods else _plain(start, logs, prior)
        if not found or _is_a_series(series, found[0], clock, rows):
            found = [series]
    return found if data.noise_prior is None else [Fit(learn_any_kernel(*found[0]), found[0].data)]


def _plain(raw: Fit, logs: Fit | None, prior: KernelPrior) -> list[Fit]:
    start = raw
    if logs is not None and is_skewed(raw.data):
        raw, logs = (fit.at(rough_estimate(fit.data, prior)) for fit in (raw, logs))
        count, size = thresholds.BLOCKS // 2, thresholds.BLOCK_SIZE
        rows = raw.data.sample(logs.candidate.metric, count, size).rows
        gain, error = held_out_gain(logs, raw, rows)
        start = logs if gain > max(error / 2, thresholds.CLEAR_TRANSFORM) else raw
    return [start.at(estimate) for estimate in estimate_kernels(start.data, prior)]


def _series(raw: Fit, logs: Fit | None, prior: KernelPrior, clock: Clock, rows: Tensor) -> Fit:
    """The cycles are looked for on the scale that is likelier to show them."""
    first = logs if logs is not None and is_skewed(raw.data) else raw
    found = learn_series(prior, clock, first.data, rows)
    if logs is None:
        return raw.at(found)
    other = (raw if first is logs else logs).data
    if found.prior.time is not None and found.prior.time.shifts:  # They have other sizes there.
        again = learn_series(prior, clock, other, rows)
    else:
        again = climbed(found.prior, found.theta, other.take(rows), other)
    on_raw, on_logs = (again, found) if first is logs else (found, again)
    # The evidence is the density of each row given the earlier ones. Given both sides, a drifting
    # cycle does nearly as well on the wrong scale.
    gain = on_raw.loss - on_logs.loss + (logs.log_jacobian(rows) - raw.log_jacobian(rows)).sum()
    clear = max(thresholds.LEAST_NATS, thresholds.CLEAR_TRANSFORM * rows.numel())
    return logs.at(on_logs) if gain > clear else raw.at(on_raw)


def _is_a_series(series: Fit, plain: Fit, clock: Clock, rows: Tensor) -> bool:
    """A series' kernel must interpolate about as well. It must also forecast better, unless it has
    a cycle or the only input is a time.
    """
    gain, error = held_out_gain(series, plain, rows)
    if clock.kind == "time" and len(series.data.scaling.types()) == 1:
        return gain > -max(3 * error, thresholds.CLEAR_FORECAST)
    if gain < -max(error, thresholds.CLOSE_FAMILY):
        return False
    if len(series.candidate.kernel.periods):
        return True
    ours, theirs = (fit.forecast_density(clock.terms.column, rows[-1]) for fit in (series, plain))
    return clock.kind != "unordered" and bool(ours - theirs > thresholds.CLEAR_FORECAST)
