"""Reads a column of text as the numbers, dates or durations that it stands for.

What one piece of text may stand for: a gap, a number, a date or a duration.

A parser gives one value for each convention that writers follow, with NaN where that convention
does not allow the text. ``text.py`` decides between them from a whole column.
"""

import calendar
import datetime
import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from numbers import Real
from typing import NamedTuple

import numpy as np

from .calendars import zone_with
from .tables import PLURALS, Column, Kind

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


#: With no more distinct values than this, a column works as categories whatever else it is.
FEW_LEVELS = 10
# Text of which this share is of one kind was meant to be of that kind.
_MOSTLY = 0.8
_PROBED = 200
_CODE_NAME = re.compile(r"(?i:(\b|_)(id|no|nr|key)\b|code|zip|postal|fips|sku)|[a-z]I[dD]\b")
_WITH_SECONDS = "with seconds"
_CAST = "If the values are labels, cast the column to a categorical type."


class _Parser(NamedTuple):
    parse: Callable[[str], Meanings | None]
    conventions: tuple[str, ...]
    remedy: str


_PARSERS: dict[Kind, _Parser] = {
    "time": _Parser(
        as_time,
        ("day first", "month first", "year first"),
        "Give the order of day, month and year, with the year in full: parse the column, as in "
        'pandas.to_datetime(column, format="%d/%m/%Y").',
    ),
    "duration": _Parser(as_duration, ("",), "Write them alike, or convert them to durations."),
    "number": _Parser(
        as_number,
        ("decimal point", "decimal comma"),
        'Convert the column to numbers, as by read_csv(thousands=",") or '
        'read_csv(thousands=".", decimal=",").',
    ),
}


class _Reading(NamedTuple):
    """The distinct words of a column that are of one kind, under the conventions that fit best."""

    words: list[str]
    values: dict[str, np.ndarray]  #: by convention
    units: dict[str, str]  #: a word for each unit
    ahead: np.ndarray  #: for times, the days by which each one's clock is ahead of UTC


def interpret(column: Column) -> Column:
    """A training column as what its text stands for; or as it is, if it holds labels."""
    if column.kind != "text":
        return column
    counts: Counter[str] = Counter()
    for value, count in Counter(column.values.tolist()).items():
        counts[tidy(value) if value is not None else ""] += count
    words = [word for word in counts if not is_gap(word)]
    for kind in _PARSERS if words else ():
        probe = words[:: len(words) // _PROBED + 1]
        if 2 * len(_read(probe, kind).words) < len(probe):
            continue
        reading = _read(words, kind)
        if _are_codes(column, reading, kind) or (kind == "time" and _are_digits(reading, words)):
            continue
        if len(reading.words) == len(words) and len(reading.units) == 1:
            if kind != "number" or not all(str(x).isdigit() for x in column.distinct()):
                return _converted(column, kind, reading)
            warnings.warn(
                f"{column.title} holds digits as text, such as {words[0]!r}, which are read as "
                f"labels. If they are quantities, convert the column to numbers. {_CAST}",
                stacklevel=2,
            )
            break
        by_rows = sum(counts[x] for x in reading.words) / sum(counts[x] for x in words)
        if max(by_rows, len(reading.words) / len(words)) >= _MOSTLY:
            problem = _mixed(column, kind, reading, words)
            if len(words) > FEW_LEVELS:
                raise ValueError(f"{problem} {_CAST}")
            warnings.warn(f"{problem} As it is, it is read as categories. {_CAST}", stacklevel=2)
            break
    return column


def parse(column: Column, kind: Kind, convention: str = "", unit: str | None = None) -> Column:
    """A column that must be of this kind. Words for a gap, such as "n/a", become NaN.

    :param convention: How training wrote the column. Text that does not follow it is refused.
    :param unit: The unit that numbers had in training, if there was any training.
    """
    if column.kind == kind or not len(column.values):
        return column if column.kind == kind else Column(column.title, kind, np.empty(0))
    expected = f"Expected {PLURALS[kind]} in {column.title}"
    if column.kind in PLURALS:
        raise TypeError(f"{expected}, but it holds {PLURALS[column.kind]}.")
    words = [x for x in dict.fromkeys(map(tidy, column.distinct())) if not is_gap(x)]
    reading = _read(words, kind)
    if words and not reading.words:
        raise TypeError(f"{expected}, but it holds text or categories, such as {words[0]!r}.")
    if len(reading.words) < len(words) or len(reading.units) > 1:
        raise ValueError(_mixed(column, kind, reading, words))
    if convention:
        reading = _as_in_training(column, kind, words, convention)
    found = _converted(column, kind, reading, convention)
    if found.unit and unit is not None and found.unit != unit:
        problem = f"{column.title} has {words[0]!r}, but in training its unit was {unit or None!r}."
        if unit:
            raise ValueError(f"{problem} Convert it to that unit.")
        warnings.warn(f"{problem} The number is read without {found.unit!r}.", stacklevel=2)
    return found


def _as_in_training(column: Column, kind: Kind, words: list[str], convention: str) -> _Reading:
    reading = _read(words, kind, convention)
    known = set(reading.words)
    if (odd := next((word for word in words if word not in known), None)) is not None:
        raise ValueError(
            f"{column.title} has {odd!r}, which is not written as in training ({convention}). "
            f"Write it that way, or convert the column to {PLURALS[kind]}."
        )
    return reading


def _read(words: list[str], kind: Kind, convention: str = "") -> _Reading:
    """Under this convention; or under those that allow the most words."""
    parser = _PARSERS[kind]
    found = {word: meanings for word in words if (meanings := parser.parse(word))}
    values = np.array([x.values for x in found.values()]).reshape(-1, len(parser.conventions))
    fits = ~np.isnan(values)
    best = np.flatnonzero(fits.sum(0) == fits.sum(0).max())
    if convention in filter(None, parser.conventions):
        best = np.array([parser.conventions.index(convention)])
    kept = fits[:, best[0]]
    if convention == _WITH_SECONDS:  # Beside "1:02:10", "59:30" may well be minutes and seconds.
        kept &= np.array([x.unit != "short" for x in found.values()], bool)
    read = [word for word, keep in zip(found, kept, strict=True) if keep]
    # Zero is the same in any unit, and a sum of money is often written without its sign.
    units = {found[word].unit: word for word in read if any(found[word].values)}
    if kind == "number" and any(re.search("[$€£¥₹]", unit) for unit in units):
        units.pop("", None)
    options = {parser.conventions[i]: values[kept, i] for i in best}
    return _Reading(read, options, units or {"": ""}, np.array([found[x].ahead for x in read]))


def _are_codes(column: Column, reading: _Reading, kind: Kind) -> bool:
    """Whether words that look like numbers are ids, postcodes, or labels such as "12A"."""
    if kind != "number" or not all(re.fullmatch(r"\d+[^\W\d]*", word) for word in reading.words):
        return False
    if len(reading.units) > 1 or "" not in reading.units:
        return len(reading.units) > 1
    widths = {len(word) for word in reading.words}
    padded = any(word[0] == "0" and len(word) > 1 for word in reading.words)
    named = _CODE_NAME.search(column.name or "") is not None
    return padded or named or (len(widths) == 1 and min(widths) >= 5)


def _are_digits(reading: _Reading, words: list[str]) -> bool:
    """Whether some ids of eight digits look like dates only by chance."""
    return len(reading.words) < len(words) and all(map(str.isdigit, words))


def _mixed(column: Column, kind: Kind, reading: _Reading, words: list[str]) -> str:
    known = set(reading.words)
    strays = [word for word in words if word not in known]
    usual, odd = (reading.words[0], strays[0]) if strays else list(reading.units.values())[:2]
    return (
        f"{column.title} holds {PLURALS[kind]} as text, such as {usual!r}, but also {odd!r}. "
        f"Correct such values, so that all are {PLURALS[kind]} that are written alike."
    )


def _converted(column: Column, kind: Kind, reading: _Reading, convention: str = "") -> Column:
    options = reading.values
    if convention not in options:
        convention = _choose(column, kind, reading)
    chosen = options.get(convention, next(iter(options.values())))
    numbers = dict(zip(reading.words, chosen.tolist(), strict=True))
    by_value = {value: numbers.get(tidy(value), np.nan) for value in column.distinct()}
    values = np.array([by_value.get(value, np.nan) for value in column.values.tolist()])
    unit, words = next(iter(reading.units)), {word.lower() for word in reading.words}
    if kind == "duration" and any(re.search(r":\d\d:", word) for word in words):
        convention = _WITH_SECONDS
    return column._replace(
        kind=kind,
        values=values,
        zone=zone_with(chosen, reading.ahead) if kind == "time" and unit else None,
        unit=unit if kind == "number" else "",
        convention=convention,
        written=column.values,
        dtype=bool if words <= {"true", "false"} else int if np.nansum(chosen % 1) == 0 else None,
    )


def _choose(column: Column, kind: Kind, reading: _Reading) -> str:
    """The only convention that fits; or "" if the words read the same under all."""
    options, words = dict(reading.values), reading.words
    first, *others = options.values()
    if kind == "time" and words and not re.search(r"\d{4}", words[0]):
        if np.ptp(first) > 80 * 365:  # Years of two digits lie on both sides of the pivot, 1969.
            raise _ambiguous(column, kind, words[first.argmax()])
        if "year first" in options and others and np.ptp(options["year first"]) >= np.ptp(first):
            del options["year first"]  # It is rare, and would scatter these dates more widely.
    elif kind == "number" and others and (first != others[0]).any():
        # Whoever writes "950" without decimals would not give "1,050" a needless zero.
        bare = any(not re.search("[.,]", word) for word in words)
        grouped = bare and any(re.search(r",\d\d0(?!\d)", word) for word in words)
        # Points before three digits may mark thousands, unless all are just what a program writes.
        plain = not (bare or any(reading.units) or any("," in word for word in words))
        if grouped or plain:
            del options["decimal comma"]
    first, *others = options.values()
    for other in others:
        if (first != other).any():
            raise _ambiguous(column, kind, words[(first != other).argmax()])
    return "" if others else next(iter(options))


def _ambiguous(column: Column, kind: Kind, word: str) -> ValueError:
    return ValueError(
        f"{column.title} holds {PLURALS[kind]} as text that can be read in more than one way, such "
        f"as {word!r}. {_PARSERS[kind].remedy} {_CAST}"
    )
