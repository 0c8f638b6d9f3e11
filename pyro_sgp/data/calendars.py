"""How far local clocks and the calendar run ahead of elapsed time.

Times are in days since 1970 in UTC. A cycle of the calendar is regular only on a clock of its own:
a day has 24 hours on the local clock, even when that is put forward for the summer. Likewise every
year has 365 days on a clock that repeats 29 February, and every month has 31 on one that skips the
days that it lacks.
"""

import datetime
import re
import zoneinfo
from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

Unit: TypeAlias = Literal["day", "month", "year"]
#: The length of each unit on its own clock, and its mean length in elapsed time.
DAYS: dict[Unit, float] = {"day": 1.0, "month": 31.0, "year": 365.0}
MEAN_DAYS: dict[Unit, float] = {"day": 1.0, "month": 365.2425 / 12, "year": 365.2425}
#: So many days of a month are counted back from its end. The others count from its start.
_LAST_DAYS = 3
#: The years in which clocks are looked up. Zones keep one offset before and after them.
_ZONE_YEARS = np.array(["1900", "2101"], "datetime64[D]").astype(int)
_AROUND_NAME = r"^(.*zoneinfo/|dateutil/|tzfile\(')|'\)$"
_DAY, _MINUTES = datetime.timedelta(days=1), 1440
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.timezone.utc)


class Offsets(NamedTuple):
    """A step function of time."""

    changes: np.ndarray  #: (K,), the rising times at which it changes
    values: np.ndarray  #: (..., K + 1), before the first change and from each one on

    def at(self, days: np.ndarray) -> np.ndarray:
        return self.values[..., np.searchsorted(self.changes, days, "right")]

    def between(self, first: float, last: float) -> "Offsets":
        """Without the changes outside these times."""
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
    """The unit whose clock suits a cycle of so many days: a day for its multiples and parts."""
    ratio = max(period, 1 / period)
    if abs(ratio - round(ratio)) < 1e-6 * ratio:
        return "day"
    longer: list[Unit] = ["month", "year"]
    return next((unit for unit in longer if abs(period - MEAN_DAYS[unit]) < 0.01), None)


def clock_offsets(zone: str | None, unit: Unit, first: float, last: float) -> Offsets:
    """The days by which the clock of this unit is ahead, from ``first`` to ``last``."""
    local = zone_offsets(zone)
    if unit == "day":
        return local.between(first, last)
    ends = np.array([first - 62, last + 62]).astype("datetime64[D]").astype("datetime64[M]")
    starts = np.arange(*ends).astype("datetime64[D]").astype(float)
    starts, lengths = starts[1:], np.diff(starts)
    skipped = DAYS["month"] - lengths if unit == "month" else -1.0 * (lengths == 29)
    when = (starts - _LAST_DAYS * (unit == "month"))[skipped != 0]
    calendar = Offsets(when - local.at(when), np.append(0, skipped[skipped != 0].cumsum()))
    changes, values = Offsets.stacked([local, calendar])
    return Offsets(changes, values.sum(0)).between(first, last)


@lru_cache(maxsize=16)  # A zone takes about 30 ms.
def zone_offsets(zone: str | None) -> Offsets:
    """The days by which the local clock is ahead of UTC. An unknown zone counts as UTC."""
    if fixed := re.fullmatch(r"(?:UTC)?([-+])(\d\d):?(\d\d)", zone or ""):
        ahead = int(fixed[1] + "1") * (60 * int(fixed[2]) + int(fixed[3])) / _MINUTES
        return Offsets(np.zeros(0), np.array([ahead]))
    if (rules := _rules_of(zone or "UTC")) is None:
        return NO_OFFSETS
    minutes = range(_ZONE_YEARS[0] * _MINUTES, _ZONE_YEARS[1] * _MINUTES, 7 * _MINUTES)
    changes, values = [], [_ahead(rules, minutes[0] / _MINUTES)]
    for after in minutes[1:]:
        if (value := _ahead(rules, after / _MINUTES)) != values[-1]:
            before = after - minutes.step
            while after - before > 1:
                middle = (before + after) // 2
                changed = _ahead(rules, middle / _MINUTES) != values[-1]
                before, after = (before, middle) if changed else (middle, after)
            changes.append((after - 0.001) / _MINUTES)  # So that rounding leaves that minute after.
            values.append(value)
    return Offsets(np.array(changes), np.array(values))


def zone_with(days: np.ndarray, ahead: np.ndarray) -> str:
    """A zone whose clocks were so far ahead at these times; or if there is none, UTC."""
    if np.ptp(ahead) == 0:
        return str(datetime.timezone(ahead[0] * _DAY))
    days, ahead = days[order := days.argsort()], ahead[order]
    changes = np.flatnonzero(np.diff(ahead))
    tried = np.unique([0, *changes, *changes + 1, len(days) - 1])[:: len(changes) // 64 + 1]
    fitting = [
        name
        for name, rules in _all_zones().items()
        if all(abs(_ahead(rules, days[i]) - ahead[i]) < 1e-9 for i in tried)
    ]
    # Of zones that agree so far, take one whose clocks go on as those of most others do.
    later = days[-1] + np.arange(0, 366, 7)
    futures = {name: tuple(_ahead(_all_zones()[name], x) for x in later) for name in fitting}
    votes = Counter(futures.values())
    return max(fitting, key=lambda name: votes[futures[name]], default="UTC")


@cache
def _all_zones() -> dict[str, zoneinfo.ZoneInfo]:
    return {name: zoneinfo.ZoneInfo(name) for name in sorted(zoneinfo.available_timezones())}


def _rules_of(zone: str) -> datetime.tzinfo | None:
    """Pandas may name a zone by its file, as ``tzfile('/usr/share/zoneinfo/Europe/Berlin')``."""
    try:
        return None if zone == "UTC" else zoneinfo.ZoneInfo(re.sub(_AROUND_NAME, "", zone))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return None


def _ahead(rules: datetime.tzinfo, day: float) -> float:
    offset = (_EPOCH + day * _DAY).astimezone(rules).utcoffset()
    return (offset or 0 * _DAY) / _DAY
