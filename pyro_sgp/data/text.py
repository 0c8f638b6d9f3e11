"""Parses a column of text as the numbers, dates or durations that it stands for.

Writers follow different *conventions*, such as a decimal point or a decimal comma. Each distinct
value, or *word*, is parsed under all of them. The column then takes the convention that fits all
its words. If several fit and they disagree, that is an error and never a guess.

:func:`interpret` finds the kind of a training column, and :func:`parse` reads one of a known kind.
"""

import datetime
import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .calendars import zone_with
from .tables import PLURALS, Column, Kind

#: With no more distinct values than this, a column works as categories whatever else it is.
FEW_LEVELS = 10
#: If this share of a column is of one kind, the rest are reported as mistakes.
_MAJORITY = 0.8
#: The convention of durations such as "1:02:10", beside which "59:30" would be ambiguous.
_WITH_SECONDS = "with seconds"
_CAST = "If the values are labels, cast the column to a categorical type."
_CODE_NAME = re.compile(r"(?i:(\b|_)(id|no|nr|key)\b|code|zip|postal|fips|sku)|[a-z]I[dD]\b")
_GAP = re.compile(
    r"[-–—?.*_]*|n[./]?[ad]\.?|nan|nat|null|none|nil|<na>|\\n|#[a-z/0]+[!?]?|unknown|missing|tb[acd]"
    r"|not (available|applicable|known|recorded)|no data",
    re.IGNORECASE,
)


class ParsedWord(NamedTuple):
    values: tuple[float, ...]  #: one for each convention, or NaN where that does not allow the word
    unit: str = ""  #: words with different units cannot share a column
    utc_offset: float = 0.0  #: of a time, in days


class _ParsedWords(NamedTuple):
    """Those words of a column that are of one kind."""

    words: list[str]
    values: dict[str, np.ndarray]  #: of the words, under each convention that fits them all
    units: dict[str, str]  #: an example word for each unit
    utc_offsets: np.ndarray


def as_text(value: Any) -> str:
    """A value as text. 7 and 7.0 both give "7"."""
    whole = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    return str(int(value) if whole else value)


def tidy(value: object) -> str:
    """:func:`as_text`, with Unicode and white space normalised."""
    text = value if isinstance(value, str) else as_text(value)
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").split())


def is_gap(text: str) -> bool:
    """Whether the text marks a missing value, as "n/a" does."""
    return _GAP.fullmatch(text) is not None


def interpret(column: Column) -> Column:
    """A training column converted to what its text stands for; or unchanged, if that is labels."""
    if column.kind != "text":
        return column
    counts: Counter[str] = Counter()
    for value, count in Counter(column.values.tolist()).items():
        if value is not None and not is_gap(word := tidy(value)):
            counts[word] += count
    words = list(counts)
    sample = words[:: len(words) // 200 + 1]
    for kind in _PARSERS if words else ():
        if 2 * len(_parse_words(sample, kind).words) < len(sample):
            continue
        parsed = _parse_words(words, kind)
        if _are_codes(column, kind, parsed, words):
            continue
        if len(parsed.words) == len(words) and len(parsed.units) == 1:
            if kind != "number" or not all(str(x).isdigit() for x in column.distinct()):
                return _convert(column, kind, parsed)
            warnings.warn(
                f"{column.title} holds digits as text, such as {words[0]!r}, which are read as "
                f"labels. If they are quantities, convert the column to numbers. {_CAST}",
                stacklevel=2,
            )
            break
        share_of_rows = sum(counts[word] for word in parsed.words) / counts.total()
        if max(share_of_rows, len(parsed.words) / len(words)) >= _MAJORITY:
            problem = _describe_mixture(column, kind, parsed, words)
            if len(words) > FEW_LEVELS:
                raise ValueError(f"{problem} {_CAST}")
            warnings.warn(f"{problem} As it is, it is read as categories. {_CAST}", stacklevel=2)
            break
    return column


def parse(column: Column, kind: Kind, convention: str = "", unit: str | None = None) -> Column:
    """Convert a column that must be of this kind. Words for a gap, such as "n/a", become NaN.

    :param convention: That of the training column. Text that does not follow it is refused.
    :param unit: That of the training column, if there was one.
    """
    if column.kind == kind:
        return column
    if not len(column.values):
        return Column(column.title, kind, np.empty(0))
    expected = f"Expected {PLURALS[kind]} in {column.title}"
    if column.kind in PLURALS:
        raise TypeError(f"{expected}, but it holds {PLURALS[column.kind]}.")
    words = [x for x in dict.fromkeys(map(tidy, column.distinct())) if not is_gap(x)]
    parsed = _parse_words(words, kind, convention)
    if convention and (odd := _first_unparsed(parsed, words)):
        raise ValueError(
            f"{column.title} has {odd!r}, which is not written as in training ({convention}). "
            f"Write it that way, or convert the column to {PLURALS[kind]}."
        )
    if words and not parsed.words:
        raise TypeError(f"{expected}, but it holds text or categories, such as {words[0]!r}.")
    if len(parsed.words) < len(words) or len(parsed.units) > 1:
        raise ValueError(_describe_mixture(column, kind, parsed, words))
    result = _convert(column, kind, parsed, convention)
    if result.unit and unit is not None and result.unit != unit:
        problem = f"{column.title} has {words[0]!r}, but in training its unit was {unit or None!r}."
        if unit:
            raise ValueError(f"{problem} Convert it to that unit.")
        warnings.warn(f"{problem} The number is read without {result.unit!r}.", stacklevel=2)
    return result


def _parse_words(words: list[str], kind: Kind, convention: str = "") -> _ParsedWords:
    """Parse under the given convention; or without one, under those that allow the most words."""
    parse_word, conventions, _ = _PARSERS[kind]
    parsed = {word: result for word in words if (result := parse_word(word))}
    if convention == _WITH_SECONDS:
        parsed = {word: x for word, x in parsed.items() if x.unit != "h:mm"}
    values = np.array([x.values for x in parsed.values()]).reshape(-1, len(conventions))
    allowed = ~np.isnan(values)
    best = np.flatnonzero(allowed.sum(0) == allowed.sum(0).max())
    if convention in conventions:
        best = np.array([conventions.index(convention)])
    kept = allowed[:, best[0]]
    words = [word for word, keep in zip(parsed, kept, strict=True) if keep]
    # Zero is the same in any unit, and a sum of money is often written without its sign.
    units = {parsed[word].unit: word for word in words if any(parsed[word].values)}
    if any(re.search("[$€£¥₹]", unit) for unit in units):
        units.pop("", None)
    by_convention = {conventions[i]: values[kept, i] for i in best}
    offsets = np.array([parsed[word].utc_offset for word in words])
    return _ParsedWords(words, by_convention, units or {"": ""}, offsets)


def _are_codes(column: Column, kind: Kind, parsed: _ParsedWords, words: list[str]) -> bool:
    """Whether words that can be parsed are really ids, postcodes, or labels such as "12A"."""
    if kind == "time":  # Some ids of eight digits look like dates by chance.
        return len(parsed.words) < len(words) and all(map(str.isdigit, words))
    if kind != "number" or not all(re.fullmatch(r"\d+[^\W\d]*", word) for word in parsed.words):
        return False
    if list(parsed.units) != [""]:
        return len(parsed.units) > 1
    widths = {len(word) for word in parsed.words}
    padded = any(word[0] == "0" and len(word) > 1 for word in parsed.words)
    named = _CODE_NAME.search(column.name or "") is not None
    return padded or named or (len(widths) == 1 and min(widths) >= 5)


def _first_unparsed(parsed: _ParsedWords, words: list[str]) -> str | None:
    known = set(parsed.words)
    return next((word for word in words if word not in known), None)


def _describe_mixture(column: Column, kind: Kind, parsed: _ParsedWords, words: list[str]) -> str:
    odd = _first_unparsed(parsed, words)
    usual, odd = (parsed.words[0], odd) if odd else list(parsed.units.values())[:2]
    return (
        f"{column.title} holds {PLURALS[kind]} as text, such as {usual!r}, but also {odd!r}. "
        f"Correct such values, so that all are {PLURALS[kind]} that are written alike."
    )


def _convert(column: Column, kind: Kind, parsed: _ParsedWords, convention: str = "") -> Column:
    """The column with each word replaced by its value."""
    if convention not in parsed.values:
        convention = _choose_convention(column, kind, parsed)
    values = parsed.values.get(convention, next(iter(parsed.values.values())))
    by_word = dict(zip(parsed.words, values.tolist(), strict=True))
    by_cell = {cell: by_word.get(tidy(cell), np.nan) for cell in column.distinct()}
    unit, words = next(iter(parsed.units)), {word.lower() for word in parsed.words}
    if kind == "duration" and any(re.search(r":\d\d:", word) for word in words):
        convention = _WITH_SECONDS
    return column._replace(
        kind=kind,
        values=np.array([by_cell.get(cell, np.nan) for cell in column.values.tolist()]),
        zone=zone_with(values, parsed.utc_offsets) if kind == "time" and unit else None,
        unit=unit if kind == "number" else "",
        convention=convention,
        written=column.values,
        dtype=bool if words <= {"true", "false"} else int if np.nansum(values % 1) == 0 else None,
    )


def _choose_convention(column: Column, kind: Kind, parsed: _ParsedWords) -> str:
    """The only convention that fits; or "" if the words read the same under all that do."""

    def ambiguous(index: np.integer) -> ValueError:
        return ValueError(
            f"{column.title} holds {PLURALS[kind]} as text that can be read in more than one way, "
            f"such as {words[index]!r}. {_PARSERS[kind].remedy} {_CAST}"
        )

    options, words = dict(parsed.values), parsed.words
    first, *others = options.values()
    if kind == "time" and words and not re.search(r"\d{4}", words[0]):
        if np.ptp(first) > 80 * 365:  # Years of two digits lie on both sides of the pivot, 1969.
            raise ambiguous(first.argmax())
        if "year first" in options and others and np.ptp(options["year first"]) >= np.ptp(first):
            del options["year first"]  # It is rare, and would scatter these dates more widely.
    elif kind == "number" and others and (first != others[0]).any():
        # Whoever writes "950" without decimals would not give "1,050" a needless zero.
        bare = any(not re.search("[.,]", word) for word in words)
        grouped = bare and any(re.search(r",\d\d0(?!\d)", word) for word in words)
        # Points before three digits may mark thousands, unless all are just what a program writes.
        plain = not (bare or any(parsed.units) or any("," in word for word in words))
        if grouped or plain:
            del options["decimal comma"]
    first, *others = options.values()
    for other in others:
        if (first != other).any():
            raise ambiguous((first != other).argmax())
    return "" if others else next(iter(options))


_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽]"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+]?) ?(?P<before>{_CURRENCY}|(?:USD|EUR|GBP|CHF|JPY|INR) ?)? ?"
    r"(?P<late>-?)(?P<digits>[.,]?\d(?:[\d.,]|[ '’_](?=\d{3}(?!\d)))*)(?P<power>[eE][-+]?\d+)?"
    rf" ?(?P<after>[%‰]|{_CURRENCY}|°?[^\W\d_]{{1,12}}[²³]?(?:/[^\W\d_]+)?|°)?(?(open)\))"
)
_DECIMAL_POINT = re.compile(r"(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?")
_DECIMAL_COMMA = re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?")
_SPECIAL = {"true": 1.0, "false": 0.0, "inf": math.inf, "-inf": -math.inf}


def as_number(text: str) -> ParsedWord | None:
    """Parse a number and its unit, with a decimal point and with a decimal comma."""
    if (special := _SPECIAL.get(text.lower())) is not None:
        return ParsedWord((special, special))
    found = _NUMBER.fullmatch(text.replace("−", "-").replace("–", "-"))
    if found is None:
        return None
    digits, power = re.sub(r"[ '’_]", "", found["digits"]), found["power"] or ""
    sign = -1 if found["open"] or "-" in found["sign"] + found["late"] else 1
    point = digits.replace(",", "") if _DECIMAL_POINT.fullmatch(digits) else None
    comma = digits.replace(".", "").replace(",", ".") if _DECIMAL_COMMA.fullmatch(digits) else None
    values = tuple(math.nan if x is None else sign * float(x + power) for x in (point, comma))
    return ParsedWord(values, (found["before"] or "").strip() + (found["after"] or ""))


_CLOCK = r"(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-6]\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?"
_STAMP = re.compile(
    rf"(?P<date>.+?)(?:(?:t|,? (?:at )?){_CLOCK} ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th)( of)?\b")
_NO_DATE = (math.nan,) * 3


def as_time(text: str) -> ParsedWord | None:
    """Parse a date as days since 1970, with the day first, the month first and the year first."""
    found = _STAMP.fullmatch(text.lower())
    if found is None or (days := _dates(found["date"])) is _NO_DATE:
        return None
    zone, offset = found["zone"] or "", 0.0
    if zone[:1] in ("+", "-"):
        offset = (int(zone[:3]) * 60 + int(zone[0] + (zone[3:].lstrip(":") or "0"))) / 1440
    within = _clock(found) - offset
    return ParsedWord(tuple(day + within for day in days), "UTC" if zone else "", offset)


@lru_cache(maxsize=4096)  # Many times share their date.
def _dates(text: str) -> tuple[float, ...]:
    text = _WEEKDAY.sub("", text)
    if found := re.fullmatch(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})", text):  # 2024Q1
        return (_day(found[1] or found[4], 3 * int(found[2] or found[3]) - 2),) * 3
    if found := re.fullmatch(r"(\d{4})-?w([0-5]\d)", text):  # 2024-W05
        fourth = _day(found[1], 1, 4)  # It always lies in week 1; day 0 was a Thursday.
        return (fourth - (fourth + 3) % 7 + 7 * int(found[2]) - 7,) * 3
    if found := re.fullmatch(r"(\d{4})(?:[-/m](\d\d?)|([-/.])(\d\d?)\3(\d\d?))", text):
        return (_day(found[1], found[2] or found[4], found[5] or 1),) * 3  # 2024-01-05, 2024-01
    if found := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):  # 20240105
        return (_day(*found.groups()),) * 3
    if found := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):  # 01/2024
        return (_day(found[2], found[1]),) * 3
    if found := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):  # 13/05/24
        first, _, second, third = found.groups()
        return _day(third, second, first), _day(third, first, second), _day(first, second, third)
    if found := re.fullmatch(r"(?:(\d+)[-/. ]*)?([a-z]{3,9})[-/., ]*(?:(\d+)[-/, ]+)?(\d*)", text):
        return _dates_with_name(found[2], [x for x in found.group(1, 3, 4) if x])  # 5 Jan 2024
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
    """Days since 1970, or NaN if there is no such date."""
    number = int(year) + (0 if len(year) != 2 else 1900 if int(year) > 68 else 2000)
    try:
        date = datetime.date(number, int(month), int(day))
    except (ValueError, OverflowError):
        return math.nan
    return (date - datetime.date(1970, 1, 1)).days if 1500 <= number <= 2500 else math.nan


def _clock(found: re.Match[str]) -> float:
    """The time of day, in days."""
    hours = int(found["h"] or 0)
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"] == "p")
    seconds = float((found["s"] or "0").replace(",", "."))
    return (3600 * hours + 60 * int(found["m"] or 0) + seconds) / 86400


_SECONDS_BY_UNIT = {
    "w|wks?|weeks?": 604800,
    "d|days?": 86400,
    "h|hrs?|hours?": 3600,
    "m|mins?|minutes?": 60,
    "s|secs?|seconds?": 1,
    "ms": 1e-3,
    "[uµ]s": 1e-6,
}
_PART = re.compile(rf"(-?\d+(?:\.\d+)?) ?({'|'.join(_SECONDS_BY_UNIT)})(?![a-z])")
_DURATION = re.compile(
    rf"(?P<parts>(?:{_PART.pattern}(?:,? (?:and )?)?)*)(?:(?P<sign>[-+]?){_CLOCK})?"
)


def as_duration(text: str) -> ParsedWord | None:
    """Parse a duration in days. A time of day counts from midnight."""
    lower = text.lower()
    if iso := re.fullmatch(r"(-?)p([\d.wd]*)(?:t([\d.hms]+))?", lower):
        lower = iso[1] + iso[2] + (iso[3] or "")
    elif re.fullmatch(r"[-\d.]+ ?[a-z]", lower) and not re.search(r"[dhs]$", text):
        return None  # Metres, watts, or a label such as "3D".
    found = _DURATION.fullmatch(re.sub(r"^(\d\d?) ?([ap]m)$", r"\1:00\2", lower))
    if found is None or not lower:
        return None
    seconds = [
        float(count) * size
        for count, unit in _PART.findall(found["parts"])
        for pattern, size in _SECONDS_BY_UNIT.items()
        if re.fullmatch(pattern, unit)
    ]
    if lower[0] == "-":  # The sign of "-1d 2h" covers both parts, unlike in "-1 days +22:00:00".
        seconds = [-abs(x) for x in seconds]
    days = sum(seconds) / 86400 + _clock(found) * (-1 if found["sign"] == "-" else 1)
    # Beside "1:02:10", "59:30" may well be minutes and seconds.
    return ParsedWord((days,), "h:mm" if found["h"] and not (found["s"] or found["half"]) else "")


class _Parser(NamedTuple):
    parse: Callable[[str], ParsedWord | None]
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
