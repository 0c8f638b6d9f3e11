"""Time zones and calendars, as offsets from elapsed time.

Times are in days since 1970 in UTC. A calendar cycle is not periodic in elapsed time, because of
daylight saving, leap years and months of unequal length. It is periodic on a *clock*, which is
elapsed time plus a step function. A day has 24 hours on the local clock; a year has 365 days on a
clock that repeats 29 February; and a month has 31 days on one that skips the days that it lacks.
"""

import datetime
import re
import zoneinfo
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

Unit: TypeAlias = Literal["day", "month", "year"]
#: The length of each unit on its clock.
DAYS: dict[Unit, float] = {"day": 1.0, "month": 31.0, "year": 365.0}
#: The mean length of each unit in elapsed time.
MEAN_DAYS: dict[Unit, float] = {"day": 1.0, "month": 365.2425 / 12, "year": 365.2425}
#: The last days of a month are counted back from its end, and the others from its start.
_DAYS_FROM_MONTH_END = 3
_DAY = datetime.timedelta(days=1)
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)


class Offsets(NamedTuple):
    """A step function of time."""

    changes: np.ndarray  #: (K,), the rising times at which it changes
    values: np.ndarray  #: (..., K + 1), before the first change and from each one on

    def at(self, days: np.ndarray) -> np.ndarray:
        return self.values[..., np.searchsorted(self.changes, days, "right")]

    def between(self, first: float, last: float) -> "Offsets":
        """The same function from ``first`` to ``last``, and constant outside them."""
        start, stop = np.searchsorted(self.changes, [first, last], "right")
        return Offsets(self.changes[start:stop], self.values[..., start : stop + 1])

    @classmethod
    def stacked(cls, parts: Sequence["Offsets"]) -> "Offsets":
        """One row of values for each part, at the changes of them all."""
        changes = np.unique(np.concatenate([[], *(part.changes for part in parts)]))
        rows = [part.at(np.append(-np.inf, changes)) for part in parts]
        return cls(changes, np.reshape(rows, (len(parts), len(changes) + 1)))


NO_OFFSETS = Offsets(np.zeros(0), np.zeros(1))


def step_function(t: Tensor, changes: Tensor, values: Tensor) -> Tensor:
    """:meth:`Offsets.at` for tensors. Values ``(..., K + 1)`` give shape ``(..., *t.shape)``."""
    return values[..., torch.searchsorted(changes, t.detach().contiguous(), right=True)]


def unit_of(period: float) -> Unit | None:
    """The calendar unit of a period in days, if any. Multiples and parts of a day give a day."""
    ratio = max(period, 1 / period)
    if abs(ratio - round(ratio)) < 1e-6 * ratio:
        return "day"
    return next(
        (x for x, days in MEAN_DAYS.items() if days > 1 and abs(period - days) < 0.01), None
    )


def clock_offsets(zone: str | None, unit: Unit, first: float, last: float) -> Offsets:
    """The days by which the clock of this unit is ahead, from ``first`` to ``last``."""
    local = zone_offsets(zone)
    if unit == "day":
        return local.between(first, last)
    ends = np.array([first - 62, last + 62]).astype("datetime64[D]").astype("datetime64[M]")
    starts = np.arange(*ends).astype("datetime64[D]").astype(float)
    starts, lengths = starts[1:], np.diff(starts)
    skipped = DAYS["month"] - lengths if unit == "month" else -1.0 * (lengths == 29)
    when = (starts - _DAYS_FROM_MONTH_END * (unit == "month"))[skipped != 0]
    calendar = Offsets(when - local.at(when), np.append(0, skipped[skipped != 0].cumsum()))
    changes, values = Offsets.stacked([local, calendar])
    return Offsets(changes, values.sum(0)).between(first, last)


@lru_cache(maxsize=16)  # A zone takes about 30 ms.
def zone_offsets(zone: str | None) -> Offsets:
    """The days by which the local clock is ahead of UTC. An unknown zone counts as UTC.

    ``zoneinfo`` does not list a zone's transitions, so they are searched for from 1900 to 2100.
    """
    if zone is None or zone == "UTC":
        return NO_OFFSETS
    if fixed := re.fullmatch(r"(?:UTC)?([-+])(\d\d):?(\d\d)", zone):
        minutes = int(fixed[1] + "1") * (60 * int(fixed[2]) + int(fixed[3]))
        return Offsets(np.zeros(0), np.array([minutes / 1440]))
    try:  # Pandas may name a zone by its file, as in tzfile('/usr/share/zoneinfo/Europe/Berlin').
        rules = zoneinfo.ZoneInfo(re.sub(r"^(.*zoneinfo/|dateutil/|tzfile\(')|'\)$", "", zone))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return NO_OFFSETS

    def has_changed(minute: int) -> bool:
        return _offset_at(rules, minute / 1440) != values[-1]

    first, last = np.array(["1900", "2101"], "datetime64[m]").astype(int).tolist()
    changes, values, week = [], [_offset_at(rules, first / 1440)], 7 * 1440
    for end in range(first + week, last, week):
        if has_changed(end):
            minute = end - week + bisect_left(range(end - week, end), True, key=has_changed)
            changes.append((minute - 0.001) / 1440)  # So that rounding leaves that minute after.
            values.append(_offset_at(rules, end / 1440))
    return Offsets(np.array(changes), np.array(values))


def zone_with(days: np.ndarray, ahead: np.ndarray) -> str:
    """The name of a zone whose offsets from UTC at ``days`` were ``ahead``; or UTC if none fits."""
    if np.ptp(ahead) == 0:
        return str(datetime.timezone(ahead[0] * _DAY))
    days, ahead = days[order := days.argsort()], ahead[order]
    changes = np.flatnonzero(np.diff(ahead))
    tried = np.unique([0, *changes, *changes + 1, len(days) - 1])[:: len(changes) // 64 + 1]
    fitting = [
        name
        for name, rules in _all_zones().items()
        if all(abs(_offset_at(rules, days[i]) - ahead[i]) < 1e-9 for i in tried)
    ]
    # Of zones that agree so far, take one whose clocks go on as those of most others do.
    later = days[-1] + np.arange(0, 366, 7)
    futures = {name: tuple(_offset_at(_all_zones()[name], x) for x in later) for name in fitting}
    votes = Counter(futures.values())
    return max(fitting, key=lambda name: votes[futures[name]], default="UTC")


@cache
def _all_zones() -> dict[str, zoneinfo.ZoneInfo]:
    return {name: zoneinfo.ZoneInfo(name) for name in sorted(zoneinfo.available_timezones())}


def _offset_at(rules: datetime.tzinfo, day: float) -> float:
    """The days by which a zone is ahead of UTC at this time."""
    offset = (_EPOCH + day * _DAY).astimezone(rules).utcoffset()
    return (offset or 0 * _DAY) / _DAY
