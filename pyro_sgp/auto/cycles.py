"""Finds the column that is a time, and proposes the cycles that it may have."""

import math

import numpy as np
import torch

from ..data.calendars import MEAN_DAYS
from ..prior.seasons import Periods
from ..prior.series import clock_for
from .blocks import TrainingRows
from .forms import Cycle, Temporal, Timeline

_CALENDAR_DAYS = 1.0, 7.0, MEAN_DAYS["month"], MEAN_DAYS["year"]
#: In steps, for even times that are no dates: quarters, weekdays, months and hours.
_USUAL_STEPS = 4, 7, 12, 24
#: Fewer distinct times cannot tell a trend from a memory.
_LEAST_TIMES = 12
#: How often the record must hold a known cycle, and one from the periodogram.
_LEAST_KNOWN_REPEATS = 1.9
_LEAST_FOUND_REPEATS = 2.8
#: The periodogram has this many frequencies for each that the record can resolve.
_OVERSAMPLING = 6


def find_time(data: TrainingRows, cycles: Periods | None) -> Timeline | None:
    """The time of the cycles that the user gave, all in one column; or else the likeliest one."""
    time = _timeline(data, cycles[0][0]) if cycles else _likeliest_time(data)
    if time is None or cycles is None:
        return time
    return time._replace(periods=[length for _, length in cycles])


def _likeliest_time(data: TrainingRows) -> Timeline | None:
    """The finest date, the only column, or the only count of even steps."""
    kinds, X = data.scaling.input_kinds(), data.X.reshape(len(data), -1)
    plain = [a for a, b in data.scaling.spans() if b == a + 1]
    numbers = [i for i in plain if kinds[i] in ("number", "duration")]
    if dates := [i for i in plain if kinds[i] == "time"]:
        found = _timeline(data, max(dates, key=lambda i: len(X[:, i].unique())))
    elif len([kind for kind in kinds if kind != "exposure"]) == 1:
        found = _timeline(data, numbers[0]) if numbers else None
    else:
        rising = (X[: 2**14].diff(dim=0) >= 0).double().mean(0) > 0.9
        times = (_timeline(data, i) for i in numbers if rising[i])
        even = [x for x in times if x and x.even and x.steps >= max(24, len(data) / 20)]
        found = even[0] if len(even) == 1 else None
    return found if found and found.steps >= _LEAST_TIMES - 1 else None


def _timeline(data: TrainingRows, column: int) -> Timeline | None:
    assert data.scaling.x_scale is not None
    given = data.column(column).double()
    unit = data.scaling.x_scale.view(-1)[column].item()
    if not len(gaps := given.unique().diff()):
        return None
    step, timed = gaps.median().item(), data.scaling.input_kinds()[column] in ("time", "duration")
    whole = (gaps / step - (gaps / step).round()).abs() < 0.01
    even = bool(whole.all() and gaps.min() > step / 2)
    time = Timeline(column, gaps.sum().item() / unit, step / unit, even)
    if timed or (even and step == 1):
        return time._replace(alone=len(data.scaling.types()) == 1, day=1 / unit if timed else None)
    ordered = even or bool((given.diff() >= 0).all())
    return time._replace(kind="ordered" if ordered else "unordered")


def exact_cycle(time: Timeline, data: TrainingRows, period: float) -> Cycle:
    """A cycle of just this length, on the calendar's clock if it is one of the calendar's."""
    return Cycle(period, True, *clock_for(data.scaling, time.column, period))


def known_cycles(time: Timeline, data: TrainingRows) -> list[Cycle]:
    """Those of the calendar, or the usual ones, that the times can show."""
    if time.day is not None:
        periods = [days * time.day for days in _CALENDAR_DAYS]
    else:
        periods = [steps * time.step for steps in _USUAL_STEPS] * time.even
    longest = (time.record + time.step) / _LEAST_KNOWN_REPEATS
    return [exact_cycle(time, data, x) for x in periods if 1.9 * time.step < x <= longest]


def peak_cycles(form: Temporal, data: TrainingRows, found: list[float]) -> list[Cycle]:
    """The periodogram's peaks that stand out, and multiples of them, beside the cycles found.

    The form's shifts are first taken out of the series.
    """
    from scipy.ndimage import median_filter
    from scipy.signal import periodogram

    time = form.time
    t, left = _residuals(form, data, found)
    width = max(time.step if time.even else time.step / 4, time.record / 2**20)
    gridded = np.bincount(np.rint((t - t.min()) / width).astype(int), left)
    frequency, power = periodogram(gridded, 1 / width, ("tukey", 0.2), _OVERSAMPLING * len(gridded))
    usable = frequency <= 0.5 / time.step
    frequency, power = frequency[usable], power[usable]
    # The background is a running median, over more bins at higher frequencies.
    coarse = power[::_OVERSAMPLING]
    narrow, wide = (median_filter(coarse, size, mode="mirror") for size in (15, 101))
    level = np.where(np.arange(len(coarse)) < 150, narrow, wide).repeat(_OVERSAMPLING)[: len(power)]
    height = math.log(2) * power / np.maximum(level, 1e-12 * power.max() + 1e-300)
    height[frequency < _LEAST_FOUND_REPEATS / time.record] = 0
    for period in found:
        harmonic = np.maximum(np.rint(frequency * period), 1) / period
        height[np.abs(frequency - harmonic) < 1.5 / time.record] = 0
    peaks = np.flatnonzero((power >= np.roll(power, 1)) & (power >= np.roll(power, -1)))
    peaks = peaks[height[peaks] > math.log(len(coarse)) + 1]
    # The highest above the background may be a faint harmonic, so the strongest is tried too.
    best = {*peaks[np.argsort(-height[peaks])[:2]], *peaks[np.argsort(-power[peaks])[:1]]}
    longest = time.record / _LEAST_FOUND_REPEATS
    periods = [float(times / frequency[peak]) for peak in sorted(best) for times in (1, 2, 3)]
    return [Cycle(period, False) for period in periods if period <= longest]


def _residuals(form: Temporal, data: TrainingRows, found: list[float]) -> tuple[np.ndarray, ...]:
    """The times, and the targets less a cubic, the cycles found and a few other columns."""
    rows = slice(-(2**17), None)
    x, y = data.inputs(rows).flatten().view(len(data.X[rows]), -1).cpu(), data.targets(rows).cpu()
    t, y = x[:, form.time.column], y.reshape(-1, len(x))[0]
    y = y - form.shifted(t)
    columns = [t[:, None] ** torch.arange(4, device="cpu"), x[:, : min(64, len(x) // 8)]]
    for period in found:
        count = max(min(8, int(period / form.time.step / 2), len(t) // 8), 1)
        angles = t[:, None] * torch.arange(1, count + 1, device="cpu") * (math.tau / period)
        columns += [angles.cos(), angles.sin()]
    design = torch.cat(columns, 1).numpy()
    return t.numpy(), y.numpy() - design @ np.linalg.lstsq(design, y.numpy(), rcond=1e-8)[0]
