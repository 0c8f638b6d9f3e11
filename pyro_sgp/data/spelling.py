"""What one piece of text may stand for: a gap, a number, a date or a duration.

A parser gives one value for each convention that writers follow, with NaN where that convention
does not allow the text. ``text.py`` decides between them from a whole column.
"""

import calendar
import datetime
import math
import re
import unicodedata
from functools import lru_cache
from numbers import Real
from typing import NamedTuple

_GAP = re.compile(
    r"[-–—?.*_]*|n[./]?[ad]\.?|nan|nat|null|none|nil|<na>|\\n|#[a-z/0]+[!?]?|unknown|missing|tb[acd]"
    r"|not (available|applicable|known|recorded)|no data",
    re.IGNORECASE,
)


class Meanings(NamedTuple):
    values: tuple[float, ...]  #: one for each convention
    unit: str = ""  #: values with different units cannot be compared
    ahead: float = 0.0  #: for a time, the days by which its clock is ahead of UTC


def tidy(value: object) -> str:
    """A value as text in which spaces do not count. 7, 7.0 and " 7" give the same."""
    if isinstance(value, str):
        return " ".join(unicodedata.normalize("NFC", value).replace("\ufeff", "").split())
    return verbatim(value)


def verbatim(value: object) -> str:
    whole = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    return str(int(value)) if whole else str(value)  # type: ignore[call-overload]


def folded(value: object) -> str:
    """What all spellings of a label share: no case, spaces, leading zeros or trailing ".0"."""
    text = tidy(value).casefold().replace(" ", "")
    return re.sub(r"^0*(\d+)(\.0*)?$", r"\1", text)


def is_gap(text: str) -> bool:
    return _GAP.fullmatch(text) is not None


_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽]"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+]?) ?(?P<before>{_CURRENCY}|(?:USD|EUR|GBP|CHF|JPY|INR) ?)? ?"
    r"(?P<late>-?)(?P<digits>[.,]?\d(?:[\d.,]|[ '’_](?=\d{3}(?!\d)))*)(?P<power>[eE][-+]?\d+)?"
    rf" ?(?P<after>[%‰]|{_CURRENCY}|°?[^\W\d_]{{1,12}}[²³]?(?:/[^\W\d_]+)?|°)?(?(open)\))"
)
_DECIMAL_POINT = re.compile(r"(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?")
_DECIMAL_COMMA = re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?")
_SPECIAL = {"true": 1.0, "false": 0.0, "inf": math.inf, "-inf": -math.inf}


def as_number(text: str) -> Meanings | None:
    """With a decimal point, and with a decimal comma."""
    if (special := _SPECIAL.get(text.lower())) is not None:
        return Meanings((special, special))
    found = _NUMBER.fullmatch(text.replace("−", "-").replace("–", "-"))
    if found is None:
        return None
    digits, power = re.sub(r"[ '’_]", "", found["digits"]), found["power"] or ""
    sign = -1 if found["open"] or "-" in found["sign"] + found["late"] else 1
    point = digits.replace(",", "") if _DECIMAL_POINT.fullmatch(digits) else None
    comma = digits.replace(".", "").replace(",", ".") if _DECIMAL_COMMA.fullmatch(digits) else None
    values = tuple(math.nan if x is None else sign * float(x + power) for x in (point, comma))
    return Meanings(values, (found["before"] or "").strip() + (found["after"] or ""))


_CLOCK = r"(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-6]\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?"
_STAMP = re.compile(
    rf"(?P<date>.+?)(?:(?:t|,? (?:at )?){_CLOCK} ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th)( of)?\b")
_NO_DATE = (math.nan,) * 3


def as_time(text: str) -> Meanings | None:
    """Days since 1970, with the day first, the month first and the year first."""
    found = _STAMP.fullmatch(text.lower())
    if found is None or (days := _dates(found["date"])) is _NO_DATE:
        return None
    zone, offset = found["zone"] or "", 0.0
    if zone[:1] in ("+", "-"):
        offset = (int(zone[:3]) * 60 + int(zone[0] + (zone[3:].lstrip(":") or "0"))) / 1440
    within = _clock(found) - offset
    return Meanings(tuple(day + within for day in days), "UTC" if zone else "", offset)


@lru_cache(maxsize=4096)  # Many times share their date.
def _dates(text: str) -> tuple[float, ...]:
    text = _WEEKDAY.sub("", text)
    if found := re.fullmatch(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})", text):
        return (_day(found[1] or found[4], 3 * int(found[2] or found[3]) - 2),) * 3
    if found := re.fullmatch(r"(\d{4})-?w([0-5]\d)", text):
        fourth = _day(found[1], 1, 4)  # It always lies in week 1; day 0 was a Thursday.
        return (fourth - (fourth + 3) % 7 + 7 * int(found[2]) - 7,) * 3
    if found := re.fullmatch(r"(\d{4})(?:[-/m](\d\d?)|([-/.])(\d\d?)\3(\d\d?))", text):
        return (_day(found[1], found[2] or found[4], found[5] or 1),) * 3
    if found := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        return (_day(*found.groups()),) * 3
    if found := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return (_day(found[2], found[1]),) * 3
    if found := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):
        first, _, second, third = found.groups()
        return _day(third, second, first), _day(third, first, second), _day(first, second, third)
    if found := re.fullmatch(r"(?:(\d+)[-/. ]*)?([a-z]{3,9})[-/., ]*(?:(\d+)[-/, ]+)?(\d*)", text):
        return _dates_with_name(found[2], [x for x in found.group(1, 3, 4) if x])
    return _NO_DATE


def _dates_with_name(name: str, numbers: list[str]) -> tuple[float, ...]:
    month = next((i for i, x in enumerate(_MONTHS.split(), 1) if x.startswith(name)), None)
    if month is None or len(numbers) not in (1, 2):
        return _NO_DATE
    *day, year = sorted(numbers, key=lambda number: len(number) == 4)
    if day or len(year) == 4:
        return (_day(year, month, *day),) * 3
    return _day("2000", month, year), _day(year, month), math.nan  # "Jan-24" is a day or a month.


def _day(year: str, month: int | str, day: int | str = 1) -> float:
    number = int(year) + (0 if len(year) != 2 else 1900 if int(year) > 68 else 2000)
    valid = 1500 <= number <= 2500 and 1 <= int(month) <= 12
    if not valid or not 1 <= int(day) <= calendar.monthrange(number, int(month))[1]:
        return math.nan
    return (datetime.date(number, int(month), int(day)) - datetime.date(1970, 1, 1)).days


def _clock(found: re.Match[str]) -> float:
    """The time of day, in days."""
    hours = int(found["h"] or 0)
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"] == "p")
    seconds = float((found["s"] or "0").replace(",", "."))
    return (3600 * hours + 60 * int(found["m"] or 0) + seconds) / 86400


_SECONDS = {
    "w|wks?|weeks?": 604800,
    "d|days?": 86400,
    "h|hrs?|hours?": 3600,
    "m|mins?|minutes?": 60,
    "s|secs?|seconds?": 1,
    "ms": 1e-3,
    "[uµ]s": 1e-6,
}
_PART = re.compile(rf"(-?\d+(?:\.\d+)?) ?({'|'.join(_SECONDS)})(?![a-z])")
_DURATION = re.compile(
    rf"(?P<parts>(?:{_PART.pattern}(?:,? (?:and )?)?)*)(?:(?P<sign>[-+]?){_CLOCK})?"
)


def as_duration(text: str) -> Meanings | None:
    """Days. A time of day counts from midnight."""
    lower = text.lower()
    if iso := re.fullmatch(r"(-?)p([\d.wd]*)(?:t([\d.hms]+))?", lower):
        lower = iso[1] + iso[2] + (iso[3] or "")
    elif re.fullmatch(r"[-\d.]+ ?[a-z]", lower) and not re.search(r"[dhs]$", text):
        return None  # Metres, watts, or a label such as "3D".
    found = _DURATION.fullmatch(re.sub(r"^(\d\d?) ?([ap]m)$", r"\1:00\2", lower))
    if found is None or not lower:
        return None
    seconds = [
        float(count) * next(size for name, size in _SECONDS.items() if re.fullmatch(name, unit))
        for count, unit in _PART.findall(found["parts"])
    ]
    if lower[0] == "-":  # The sign of "-1d 2h" covers both parts, unlike in "-1 days +22:00:00".
        seconds = [-abs(x) for x in seconds]
    days = sum(seconds) / 86400 + _clock(found) * (-1 if found["sign"] == "-" else 1)
    # Beside "1:02:10", "59:30" may well be minutes and seconds.
    return Meanings((days,), "short" if found["h"] and not (found["s"] or found["half"]) else "")
