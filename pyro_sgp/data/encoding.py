"""Turns a table's columns into the numbers that a kernel reads, the same way every time.

A number stays as it is, and a date or duration is counted in days. An angle becomes its cosine and
sine. If training had gaps, they take the column's mean, and a further column marks them. A category
becomes one indicator column for each of its values, in sorted order; or among very many, a code.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .calendars import step_function, zone_offsets
from .categories import levels_of, match_levels
from .inputs import ROWS_PER_CHUNK, as_tensor
from .tables import PLURALS, Column, Kind, Table
from .text import FEW_LEVELS, interpret, parse

#: A category with more levels than this gets no indicators, only random intercepts.
_MAX_INDICATORS = 256
#: A category with at least this many levels gets random intercepts.
MIN_INTERCEPT_LEVELS = 16
#: An unseen level of such a category has no indicator, but its intercept needs its code. The first
#: indicator column holds that code times this factor, which to a kernel is zero.
UNSEEN_CODE_SCALE = 2.0**-60


class ColumnType(NamedTuple):
    """How a column was read in training, and so how it is encoded from then on."""

    kind: Kind = "number"  #: never ``"text"``; an ``"id"`` is a category without indicators
    levels: list[str] | None = None  #: the values of a category or an id, as text
    zone: str | None = None
    #: If it was parsed from text: the convention, or "" if all conventions read it alike.
    convention: str | None = None
    unit: str = ""
    fill: float | None = None  #: what takes the place of a gap, if it had any
    turn: float | None = None  #: the length of a full turn, if it is circular
    local: bool = False  #: whether that turn is on the local clock, and not in elapsed time

    def parts(self) -> list[tuple[str, str]]:
        """The suffix of the name, and the kind, of each of its encoded columns."""
        if self.kind == "category":
            return [(f"={level}", "category") for level in self.levels or ()]
        parts = [(" (cos)", "angle"), (" (sin)", "angle")] if self.turn else [("", self.kind)]
        return parts + [(" (missing)", "gap")] * (self.fill is not None)

    @property
    def width(self) -> int:
        return len(self.parts())

    def in_words(self) -> str:
        """A description for summaries and messages."""
        if self.levels is not None:
            count, shown = len(self.levels), ", ".join(x or "(gap)" for x in self.levels[:4])
            plural = "ids" if self.kind == "id" else "categories"
            return f"{count:,} {plural}: {shown}" + ", …" * (count > 4)
        words = [PLURALS[self.kind].removeprefix("real ")]
        words += [f"in {self.unit or self.zone}"] * bool(self.unit or self.zone)
        words += ["from text"] * (self.convention is not None)
        notes = [self.convention, self.turn and f"circular over {self.turn:g}"]
        notes.append("with gaps" * (self.fill is not None))
        return ", ".join([" ".join(words), *(note for note in notes if note)])

    def expanded(self, values: Tensor) -> list[Tensor]:
        """The encoded columns of a quantity. Gaps stay NaN if training had none."""
        missing = values.isnan()
        encoded = [values if self.fill is None else values.where(~missing, self.fill)]
        if self.turn:
            turned = encoded[0].double()
            if self.local:
                clock = (turned.new_tensor(x) for x in zone_offsets(self.zone))
                turned = turned + step_function(turned, *clock)
            angle = turned % self.turn * (math.tau / self.turn)
            encoded = [angle.cos().to(values), angle.sin().to(values)]
        return encoded + [missing.to(values)] * (self.fill is not None)


def learn_types(table: Table) -> list[ColumnType]:
    """The type of each column of the training inputs."""
    types = []
    for column in map(interpret, table.columns):
        if (missing := column.missing()).all() and len(missing):
            raise ValueError(
                f"Expected some values in {column.title}, but all are missing. Drop it."
            )
        if column.kind in ("category", "text"):
            types.append(_learn_category(column))
            continue
        convention = None if column.written is None else column.convention
        fill = float(column.values[~missing].mean(dtype=float)) if missing.any() else None
        types.append(ColumnType(column.kind, None, column.zone, convention, column.unit, fill))
        if column.values.dtype == np.float32:
            warn_if_rounded(column.values[~missing], column.title)
    return types


def _learn_category(column: Column) -> ColumnType:
    levels, rows = levels_of(column), len(column.values)
    if len(levels) <= min(_MAX_INDICATORS, max(FEW_LEVELS, rows / 2)):
        return ColumnType("category", levels)
    if len(levels) > 0.9 * rows:
        raise ValueError(
            f"{column.title} has {len(levels):,} distinct values in {rows:,} rows, such as "
            f"{levels[-1][:40]!r}, which looks like a key or free text. Drop it, convert it to "
            "numbers, or group it into values that recur."
        )
    return ColumnType("id", levels)


def encode(
    table: Table, types: list[ColumnType] | None, name: str, new_gaps: bool = False
) -> Tensor:
    """The table as numbers, shape ``(N, D)`` or ``(N,)``.

    :param types: Those from training. Without them, every column must hold numbers.
    :param new_gaps: Whether a quantity that had no gaps in training may have some. They become NaN.
    """
    types = types or [ColumnType()] * len(table.columns)
    if len(types) != len(table.columns):
        raise ValueError(
            f"Expected {name} to have {len(types)} columns, like the training inputs, but got "
            f"{len(table.columns)}."
        )
    arrays = []
    for column, wanted in zip(table.columns, types, strict=True):
        if wanted.levels is not None:
            arrays += _encode_category(column, wanted)
            continue
        column = parse(column, wanted.kind, wanted.convention or "", wanted.unit)
        refuse_rows(column, table, np.isinf(column.values))
        if not new_gaps and wanted.fill is None:
            refuse_rows(column, table, column.missing())
        _warn_of_zone(column, wanted)
        if wanted.width == 1:
            arrays.append(column.values)
        else:
            floats = column.values.astype(np.result_type(column.values, np.float32))
            arrays += [x.numpy() for x in wanted.expanded(torch.from_numpy(floats))]
    return as_tensor(table.stack(arrays), name)


def _encode_category(column: Column, wanted: ColumnType) -> list[np.ndarray]:
    """An id's code; or an indicator for each category, of which an unseen one has none."""
    if column.kind in ("time", "duration"):
        raise TypeError(
            f"Expected categories in {column.title}, but it holds {PLURALS[column.kind]}."
        )
    count = len(wanted.levels or ())
    codes = match_levels(column, wanted.levels or [])
    if wanted.kind == "id":
        return [codes.astype(np.float32)]
    indicators, new = [codes == code for code in range(count)], codes >= count
    if new.any():
        warnings.warn(
            f"{column.title} has categories that training did not, such as "
            f"{column.values.tolist()[new.argmax()]!r}. They count as none of the known ones.",
            stacklevel=2,
        )
        if count >= MIN_INTERCEPT_LEVELS:
            indicators[0] = np.where(new, codes * UNSEEN_CODE_SCALE, indicators[0]).astype(
                np.float32
            )
    return indicators


def _warn_of_zone(column: Column, wanted: ColumnType) -> None:
    """Warn if times lack or gain a zone, or if their offset from UTC has changed by an hour."""
    if column.zone is None or wanted.zone is None:
        from_text = column.written is not None if column.zone else wanted.convention is not None
        if not from_text and (column.zone or wanted.zone or "UTC") != "UTC":
            warnings.warn(
                f"{column.title} has the time zone {column.zone}, but in training it had "
                f"{wanted.zone}. Times without a zone are taken to be in UTC.",
                stacklevel=2,
            )
    elif wanted.zone.startswith(("UTC+", "UTC-")) and column.zone != "UTC":
        days = column.values[~column.missing()]
        moved = zone_offsets(column.zone).at(days) - zone_offsets(wanted.zone).at(days)
        if np.isclose(np.abs(moved), 1 / 24).any():
            warnings.warn(
                f"{column.title} was always at {wanted.zone} in training, and now is an hour off. "
                "If the clocks have changed, daily cycles are an hour out: fit again with the "
                'zone by name, as by to_datetime(column, utc=True).dt.tz_convert("Europe/Berlin").',
                stacklevel=2,
            )


def warn_if_rounded(values: np.ndarray, title: str) -> None:
    """Warn if float32 values lie so far from zero that rounding has merged some of them."""
    values = values[:ROWS_PER_CHUNK]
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


def refuse_rows(column: Column, table: Table, bad: np.ndarray, reason: str = "") -> None:
    """Raise for the first row in the mask ``bad``, which marks gaps or infinities."""
    if bad.any():
        row = int(bad.argmax())
        value = column.values[row] if column.written is None else repr(column.written[row])
        raise ValueError(
            f"Expected {column.title} to hold finite values{reason}, but row "
            f"{row if table.rows is None else table.rows[row]} has {value}. Fill it in, or drop "
            "the row."
        )
