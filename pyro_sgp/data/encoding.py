"""Turns a table's columns into the numbers that a kernel reads, the same way every time.

A number stays as it is, and a date or duration is counted in days. A category becomes one
indicator column for each of its values, in sorted order.
"""

import re
import warnings
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .inputs import PIECE, as_tensor
from .tables import Column, Table

#: A column may have this many categories; and above the second, at most one for every two rows.
_MOST_LEVELS, _FEW_LEVELS = 256, 10
_DATE = re.compile(r"\d{4}[-/]\d\d?([-/]\d\d?)?([ T]\d.*)?|\d\d?[-/.]\d\d?[-/.]\d{4}( \d.*)?")
_DECIMAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


class ColumnType(NamedTuple):
    """What a column was in training."""

    kind: str = "number"  #: or ``"time"``, ``"duration"`` or ``"category"``
    levels: list[str] | None = None  #: a category's values, as text
    zone: str | None = None

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)


def learn_types(table: Table) -> list[ColumnType]:
    """The type of each column of the training inputs."""
    types = []
    for column in table.columns:
        _refuse_missing(column, table)
        if column.kind in ("category", "text"):
            types.append(_learn_category(column))
        else:
            types.append(ColumnType(column.kind, zone=column.zone))
        if column.values.dtype == np.float32:
            warn_if_rounded(column.values, column.title)
    return types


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
        _refuse_missing(column, table)
        if wanted.levels is not None:
            arrays += _indicators(column, wanted.levels)
        else:
            arrays.append(column.numbers() if wanted.kind == "number" else _days(column, wanted))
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
        raise ValueError(
            f"Expected {column.title} to hold finite values (no gaps, NaN or infinity), but row "
            f"{row if table.rows is None else table.rows[row]} has {column.values[row]}. Fill it "
            "in, or drop the row."
        )


def _key(value: Any) -> str:
    """A category as text, so that 7, 7.0 and "7" are one category in every library."""
    whole = isinstance(value, Real) and not isinstance(value, bool) and value == int(value)  # type: ignore[call-overload]
    return str(int(value)) if whole else str(value)


def _learn_category(column: Column) -> ColumnType:
    levels, rows = sorted({_key(value) for value in set(column.values)}), len(column.values)
    if column.kind == "text":
        if all(map(_DATE.fullmatch, levels)):
            raise ValueError(
                f"{column.title} holds dates as text, such as {levels[0]!r}. Parse them, or cast "
                "the column to a categorical type if each is a category."
            )
        # Digits alone may be a code, such as a postcode. A sign or a point makes a quantity.
        if all(map(_DECIMAL.fullmatch, levels)) and not all(map(str.isdigit, levels)):
            return ColumnType()
    if len(levels) > min(_MOST_LEVELS, max(_FEW_LEVELS, rows / 2)):
        raise ValueError(
            f"{column.title} has {len(levels):,} distinct values in {rows:,} rows, such as "
            f"{levels[0][:40]!r}, which looks like a key or free text. Drop it, convert it to "
            f"numbers, or group it into at most {_MOST_LEVELS} categories that recur."
        )
    return ColumnType("category", levels)


def _indicators(column: Column, levels: list[str]) -> list[np.ndarray]:
    """One boolean array for each level. An unseen value is true in none."""
    if column.kind in ("time", "duration"):
        raise TypeError(f"Expected categories in {column.title}, but it holds {column.in_words()}.")
    values, position = column.values.tolist(), {level: i for i, level in enumerate(levels)}
    known = {value: position.get(_key(value), -1) for value in dict.fromkeys(values)}
    if unseen := [value for value, code in known.items() if code < 0]:
        warnings.warn(
            f"{column.title} has categories that training did not, such as {unseen[0]!r}. They "
            "count as none of the known ones.",
            stacklevel=2,
        )
    codes = np.fromiter(map(known.get, values), np.int64, len(values))
    return [codes == code for code in range(len(levels))]


def _days(column: Column, wanted: ColumnType) -> np.ndarray:
    if column.kind != wanted.kind and len(column.values):
        raise TypeError(
            f"Expected {'dates' if wanted.kind == 'time' else 'durations'} in {column.title}, as "
            f"in training, but it holds {column.in_words()}."
        )
    if None in (column.zone, wanted.zone) and (column.zone or wanted.zone or "UTC") != "UTC":
        warnings.warn(
            f"{column.title} has the time zone {column.zone}, but in training it had "
            f"{wanted.zone}. Times without a zone are taken to be in UTC.",
            stacklevel=2,
        )
    return column.values.astype(np.float64)
