"""Turns a table's columns into the numbers that a kernel reads, the same way every time.

A number stays as it is, and a date or duration is counted in days. A category becomes one
indicator column for each of its values, in sorted order.
"""

import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .inputs import PIECE, as_tensor
from .spelling import folded, tidy, verbatim
from .tables import PLURALS, Column, Kind, Table
from .text import FEW_LEVELS, interpret, parse

#: A column may have this many categories; and above a few, at most one for every two rows.
_MOST_LEVELS = 256


class ColumnType(NamedTuple):
    """What a column was in training."""

    kind: Kind = "number"  #: never ``"text"``
    levels: list[str] | None = None  #: a category's values, as text
    zone: str | None = None
    #: If it was parsed from text: how that was written, or "" if that made no difference.
    convention: str | None = None
    unit: str = ""

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    def in_words(self) -> str:
        if self.levels is not None:
            shown = ", ".join(self.levels[:4]) + ", …" * (len(self.levels) > 4)
            return f"{len(self.levels):,} categories: {shown}"
        words = [PLURALS[self.kind].removeprefix("real ")]
        words += [f"in {self.unit or self.zone}"] * bool(self.unit or self.zone)
        words += ["from text"] * (self.convention is not None)
        return " ".join(words) + f", {self.convention}" * bool(self.convention)


def learn_types(table: Table) -> list[ColumnType]:
    """The type of each column of the training inputs."""
    types = []
    for column in map(interpret, table.columns):
        _refuse_missing(column, table)
        if column.kind in ("category", "text"):
            types.append(_learn_category(column))
        else:
            convention = None if column.written is None else column.convention
            types.append(ColumnType(column.kind, None, column.zone, convention, column.unit))
        if column.values.dtype == np.float32:
            warn_if_rounded(column.values, column.title)
    return types


def verbatim_types(table: Table) -> list[ColumnType]:
    """The types that release 0.2 gave: each spelling is a category, unless all are decimals."""
    types = []
    for column in table.columns:
        if column.kind not in ("category", "text"):
            types.append(ColumnType(column.kind, zone=column.zone))
            continue
        levels = sorted(set(map(verbatim, column.distinct())))
        decimals = all(map(_is_float, levels)) and not all(map(str.isdigit, levels))
        plain = decimals and column.kind == "text"
        types.append(ColumnType() if plain else ColumnType("category", levels))
    return types


def _is_float(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def encode(table: Table, types: list[ColumnType] | None, name: str) -> Tensor:
    """The table as numbers, shape ``(N, D)`` or ``(N,)``. Without ``types``, all are numbers."""
    types = types or [ColumnType()] * len(table.columns)
    if len(types) != len(table.columns):
        raise ValueError(
            f"Expected {name} to have {len(types)} columns, like the training inputs, but got "
            f"{len(table.columns)}."
        )
    arrays = []
    for column, wanted in zip(table.columns, types, strict=True):
        if wanted.levels is None:
            column = parse(column, wanted.kind, wanted.convention or "", wanted.unit)
        _refuse_missing(column, table)
        if wanted.levels is not None:
            arrays += _indicators(column, wanted.levels)
        else:
            _warn_of_zone(column, wanted)
            arrays.append(column.values)
    return as_tensor(table.stack(arrays), name)


def encoded_names(names: list[str] | None, types: list[ColumnType]) -> list[str]:
    """A name for each encoded column, such as ``"city=Oslo"``."""
    found = []
    for name, kind in zip(names or [f"column {i}" for i in range(len(types))], types, strict=True):
        found += [name] if kind.levels is None else [f"{name}={level}" for level in kind.levels]
    return found


def warn_if_rounded(values: np.ndarray, title: str) -> None:
    """Warn if float32 values lie so far from zero that rounding has merged some of them."""
    values = values[:PIECE]
    if not len(values) or not np.spacing(np.abs(values).max()) > 1e-5 * values.std(dtype=float):
        return
    distinct = np.unique(values)
    gaps = np.diff(distinct) / np.abs(np.spacing(distinct[1:]))
    if 1 < len(distinct) < len(values) and np.median(gaps) <= 1:
        warnings.warn(
            f"{title} is float32, which near {distinct[0]:.3g} has steps of "
            f"{abs(np.spacing(distinct[0])):.3g}: its {len(values):,} values have collapsed to "
            f"{len(distinct):,}. Load it as float64, integers or dates.",
            stacklevel=2,
        )


def _refuse_missing(column: Column, table: Table) -> None:
    bad = column.missing() if column.values.dtype == object else ~np.isfinite(column.values)
    if bad.any():
        row = int(bad.argmax())
        value = column.values[row] if column.written is None else repr(column.written[row])
        raise ValueError(
            f"Expected {column.title} to hold finite values (no gaps, NaN or infinity), but row "
            f"{row if table.rows is None else table.rows[row]} has {value}. Fill it in, or drop "
            "the row."
        )


def _learn_category(column: Column) -> ColumnType:
    levels, rows = sorted(set(map(tidy, column.distinct()))), len(column.values)
    if len(levels) > min(_MOST_LEVELS, max(FEW_LEVELS, rows / 2)):
        raise ValueError(
            f"{column.title} has {len(levels):,} distinct values in {rows:,} rows, such as "
            f"{levels[0][:40]!r}, which looks like a key or free text. Drop it, convert it to "
            f"numbers, or group it into at most {_MOST_LEVELS} categories that recur."
        )
    warn_of_case(levels, column.title)
    return ColumnType("category", levels)


def warn_of_case(levels: list[str], title: str) -> None:
    first: dict[str, str] = {}
    for level in levels:
        if (other := first.setdefault(level.casefold(), level)) != level:
            warnings.warn(
                f"{title} has both {other!r} and {level!r}, which differ only in case and count as "
                "two values. If they are one, spell them alike, as with .str.lower().",
                stacklevel=2,
            )
            return


def match_levels(column: Column, levels: list[str]) -> np.ndarray:
    """Each row's position among ``levels``, or −1. A new spelling of just one level is that one."""
    lookups: list[dict[str, list[int]]] = []
    spellings = verbatim, tidy, folded
    for spell in spellings:
        lookups.append(defaultdict(list))
        for code, level in enumerate(levels):
            lookups[-1][spell(level)].append(code)

    def position(value: object) -> int:
        found = (x.get(spell(value), ()) for x, spell in zip(lookups, spellings, strict=True))
        return next((codes[0] for codes in found if len(codes) == 1), -1)

    known = {value: position(value) for value in column.distinct()}
    return np.array([known.get(value, -1) for value in column.values.tolist()], dtype=np.int64)


def _indicators(column: Column, levels: list[str]) -> list[np.ndarray]:
    """One boolean array for each level. An unseen value is true in none."""
    if column.kind in ("time", "duration"):
        raise TypeError(
            f"Expected categories in {column.title}, but it holds {PLURALS[column.kind]}."
        )
    codes = match_levels(column, levels)
    if (codes < 0).any():
        warnings.warn(
            f"{column.title} has categories that training did not, such as "
            f"{column.values.tolist()[codes.argmin()]!r}. They count as none of the known ones.",
            stacklevel=2,
        )
    return [codes == code for code in range(len(levels))]


def _warn_of_zone(column: Column, wanted: ColumnType) -> None:
    if None in (column.zone, wanted.zone) and (column.zone or wanted.zone or "UTC") != "UTC":
        warnings.warn(
            f"{column.title} has the time zone {column.zone}, but in training it had "
            f"{wanted.zone}. Times without a zone are taken to be in UTC.",
            stacklevel=2,
        )
