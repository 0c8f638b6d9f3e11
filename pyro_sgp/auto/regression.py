"""Chooses the form of a regression: a stationary kernel or a series', on y or on its logarithm."""

from dataclasses import replace
from typing import Literal, TypeAlias

from torch import Tensor

from ..numerics.linalg import solve_rows
from .blocks import BLOCK_SIZE, ROUGH_BLOCKS, noisy_factor
from .cycles import peak_cycles
from .evidence import Estimate, Evidence
from .forms import Timeline
from .series import SERIES_TOLERANCE, learn_series, series_rows
from .stationary import CLEAR_GAIN, learn_regression_kernel, rough_estimate

Transform: TypeAlias = Literal["auto", "log"] | None

#: Positive targets with this skewness are tried on a log scale.
_LEAST_SKEW = 0.4
#: In nats a row: the gain that a log scale needs, and a clear difference between forecasts.
_CLEAR_TRANSFORM = 0.02
_CLEAR_FORECAST = 0.1


def learn_regression(start: Estimate, transform: Transform, time: Timeline | None) -> Estimate:
    """The best kernel and noise, on the best scale that ``transform`` allows."""
    start = _on_log_scale(start) if transform == "log" else start
    data = start.data
    logs = _on_log_scale(start) if transform == "auto" and data.y.min() > 0 else None
    skewed = logs is not None and data.targets(slice(None)).pow(3).mean() > _LEAST_SKEW
    plain = rough_estimate(start)
    if logs is not None and skewed:
        logs = rough_estimate(logs)
        gain, error = _held_out_gain(
            logs, plain, data.sample(logs.metric, ROUGH_BLOCKS, BLOCK_SIZE)
        )
        rough = logs if gain > max(error / 2, _CLEAR_TRANSFORM) else plain
    else:
        rough = plain
    if time is not None and time.kind == "unordered" and not time.periods:
        time = (
            time if time.periods is None and peak_cycles(start.form.over(time), data, []) else None
        )
    if time is None:
        return learn_regression_kernel(rough)
    rows = series_rows(time, data)
    # Cycles are looked for on the scale that is likelier to show them.
    first, second = (logs, plain) if skewed else (plain, logs)
    assert first is not None
    series = learn_series(first, time, rows)
    if second is not None:
        series = _on_the_better_scale(series, second, rows)
    if time.periods or (time.alone and _is_a_series(series, rough, rows)):
        return series
    stationary = learn_regression_kernel(rough)
    return series if _is_a_series(series, stationary, rows) else stationary


def _on_log_scale(start: Estimate) -> Estimate:
    data = start.data.on_log_scale()
    return replace(start, data=data, base=replace(start.base, scaling=data.scaling))


def _on_the_better_scale(series: Estimate, other: Estimate, rows: Tensor) -> Estimate:
    """Fit the same series on the scale of ``other``, and return the better by the evidence.

    That is the density of each row given the earlier ones. Given the rows on both sides, a drifting
    cycle would do nearly as well on the wrong scale.
    """
    if series.form.shifts:  # They have other sizes there.
        other = learn_series(other, series.form.time, rows)
    else:
        start = replace(series, data=other.data, base=other.base)
        other = Evidence(other.data, rows, SERIES_TOLERANCE).maximise(start)
    raw, logs = (other, series) if series.data.logs else (series, other)
    jacobian = (logs.data.log_jacobian(rows) - raw.data.log_jacobian(rows)).sum()
    clear = max(2 * CLEAR_GAIN, _CLEAR_TRANSFORM * rows.numel())
    return logs if raw.loss - logs.loss + jacobian > clear else raw


def _is_a_series(series: Estimate, plain: Estimate, rows: Tensor) -> bool:
    """Whether the series' kernel is the better one.

    It must interpolate about as well. It must also forecast better, unless it has a cycle or the
    only input is a time.
    """
    time, (gain, error) = series.form.time, _held_out_gain(series, plain, rows)
    if time.alone:
        return gain > -max(3 * error, _CLEAR_FORECAST)
    if gain < -max(error, _CLEAR_TRANSFORM):
        return False
    if series.form.cycles:
        return True
    ours, theirs = (_forecast_density(x, time.column, rows[-1]) for x in (series, plain))
    return time.kind != "unordered" and bool(ours - theirs > _CLEAR_FORECAST)


def _held_out_gain(one: Estimate, other: Estimate, rows: Tensor) -> tuple[float, float]:
    """The nats a row by which ``one`` predicts better within these blocks, and its error."""
    first, second = (
        x.observe(x.data.take(rows)).held_out_density()[..., 0] + x.data.log_jacobian(rows)
        for x in (one, other)
    )
    # The wrong scale fails badly at a few rows, whose spread must not hide the gain at all others.
    gains = (first - second).clamp(-3, 3)
    return gains.mean().item(), gains.std(correction=0).item() / len(rows.unique()) ** 0.5


def _forecast_density(estimate: Estimate, column: int, rows: Tensor) -> Tensor:
    """The mean log density of the last fifth of these rows in time, given the earlier ones."""
    data = estimate.data
    block = data.take(rows[data.column(column)[rows].argsort()][None])
    (tril,) = noisy_factor(estimate.covariance(block), estimate.noise(block))
    cut = len(rows) - max(len(rows) // 5, 1)
    later = tril[cut:, cut:]
    error, var = later @ solve_rows(tril, block.y)[0, cut:], later.square().sum(1)
    return data.log_jacobian(rows).mean() - (var.log() + error.square() / var).mean() / 2
