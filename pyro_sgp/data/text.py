"""Reads a column of text as the numbers, dates or durations that it stands for."""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .calendars import zone_with
from .spelling import Meanings, as_duration, as_number, as_time, is_gap, tidy
from .tables import PLURALS, Column, Kind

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
