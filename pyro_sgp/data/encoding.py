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
from .inputs import PIECE, as_tensor
from .tables import PLURALS, Column, Kind, Table
from .text import FEW_LEVELS, interpret, parse, verbatim

#: Up to this many values that recur get indicators. From the second figure on, they also get random
#: intercepts, which are all that more values get.
_MOST_LEVELS, MANY_LEVELS = 256, 16
#: With more distinct values than this share of the rows, a column is a key or free text.
_MOST_DISTINCT = 0.9
#: A new one among many values is told from other new ones by its code, which the first indicator
#: holds in units so small that to a kernel it is zero.
FAINT = 2.0**-60


class ColumnType(NamedTuple):
    """What a column was in training."""

    kind: Kind = "number"  #: never ``"text"``
    levels: list[str] | None = None  #: the values of a category or an id, as text
    zone: str | None = None
    #: If it was parsed from text: how that was written, or "" if that made no difference.
    convention: str | None = None
    unit: str = ""
    fill: float | None = None  #: what takes the place of a gap, if it had any
    turn: float | None = None  #: the length of a full turn, if it is circular
    local: bool = False  #: whether that turn is on the local clock, and not in elapsed time

    def parts(self) -> list[tuple[str, str]]:
        """For each of its encoded columns, the end of its name and its kind."""
        if self.kind == "category":
            return [(f"={level}", "category") for level in self.levels or ()]
        own = [(" (cos)", "angle"), (" (sin)", "angle")] if self.turn else [("", self.kind)]
        return own + [(" (missing)", "gap")] * (self.fill is not None)

    @property
    def width(self) -> int:
        return len(self.parts())

    def in_words(self) -> str:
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
        own = [values if self.fill is None else values.where(~missing, self.fill)]
        if self.turn:
            turned = own[0].double()
            if self.local:
                clock = (turned.new_tensor(x) for x in zone_offsets(self.zone))
                turned = turned + step_function(turned, *clock)
            angle = turned % self.turn * (math.tau / self.turn)
            own = [angle.cos().to(values), angle.sin().to(values)]
        return own + [missing.to(values)] * (self.fill is not None)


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


def encode(
    table: Table, types: list[ColumnType] | None, name: str, new_gaps: bool = False
) -> Tensor:
    """The table as numbers, shape ``(N, D)`` or ``(N,)``. Without ``types``, all are numbers.

    :param new_gaps: Whether a quantity that had no gaps in training may have some, as NaN.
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
            arrays += _codes(column, wanted)
            continue
        column = parse(column, wanted.kind, wanted.convention or "", wanted.unit)
        refuse_rows(column, table, np.isinf(column.values))
        if not new_gaps and wanted.fill is None:
            refuse_rows(column, table, column.missing())
        _warn_of_zone(column, wanted)
        if wanted.width == 1:
            arrays.append(column.values)
        else:
            values = torch.from_numpy(
                column.values.astype(np.result_type(column.values, np.float32))
            )
            arrays += [x.numpy() for x in wanted.expanded(values)]
    return as_tensor(table.stack(arrays), name)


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


def refuse_rows(column: Column, table: Table, bad: np.ndarray, reason: str = "") -> None:
    """Raise if any of these rows is marked, for holding a gap or an infinity."""
    if bad.any():
        row = int(bad.argmax())
        value = column.values[row] if column.written is None else repr(column.written[row])
        raise ValueError(
            f"Expected {column.title} to hold finite values{reason}, but row "
            f"{row if table.rows is None else table.rows[row]} has {value}. Fill it in, or drop "
            "the row."
        )


def _learn_category(column: Column) -> ColumnType:
    levels, rows = levels_of(column), len(column.values)
    if len(levels) <= min(_MOST_LEVELS, max(FEW_LEVELS, rows / 2)):
        return ColumnType("category", levels)
    if len(levels) > _MOST_DISTINCT * rows:
        raise ValueError(
            f"{column.title} has {len(levels):,} distinct values in {rows:,} rows, such as "
            f"{levels[-1][:40]!r}, which looks like a key or free text. Drop it, convert it to "
            "numbers, or group it into values that recur."
        )
    return ColumnType("id", levels)


def _codes(column: Column, wanted: ColumnType) -> list[np.ndarray]:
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
        if count >= MANY_LEVELS:
            indicators[0] = np.where(new, codes * FAINT, indicators[0]).astype(np.float32)
    return indicators


def _warn_of_zone(column: Column, wanted: ColumnType) -> None:
    as_text = column.written is not None if column.zone else wanted.convention is not None
    if None in (column.zone, wanted.zone):
        if as_text or (column.zone or wanted.zone or "UTC") == "UTC":
            return
        warnings.warn(
            f"{column.title} has the time zone {column.zone}, but in training it had "
            f"{wanted.zone}. Times without a zone are taken to be in UTC.",
            stacklevel=2,
        )
    elif (wanted.zone or "").startswith(("UTC+", "UTC-")) and column.zone not in (
        wanted.zone,
        "UTC",
    ):
        days = column.values[~column.missing()]
        moved = zone_offsets(column.zone).at(days) - zone_offsets(wanted.zone).at(days)
        if np.isclose(np.abs(moved), 1 / 24).any():
            warnings.warn(
                f"{column.title} was always at {wanted.zone} in training, and now is an hour off. "
                "If the clocks have changed, daily cycles are an hour out: fit again with the "
                'zone by name, as by to_datetime(column, utc=True).dt.tz_convert("Europe/Berlin").',
                stacklevel=2,
            )
