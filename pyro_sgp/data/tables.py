"""Reads a data frame of any library, or an array of dates or text, as typed columns."""

import datetime
import warnings
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from types import UnionType
from typing import Any, Literal, NamedTuple

import narwhals as nw
import numpy as np
from torch import Tensor

from .calendars import zone_with

Kind = Literal["number", "time", "duration", "category", "id", "text"]
PLURALS = {"number": "real numbers", "time": "dates", "duration": "durations"}
_DAY = np.timedelta64(1, "D")
_SCALARS = (
    str | Real | Decimal | np.bool_ | datetime.date | datetime.time | datetime.timedelta
) | (np.datetime64 | np.timedelta64)


class Column(NamedTuple):
    """One column of a table. Durations are in days, and times in days since 1970 in UTC."""

    title: str  #: what errors call it
    kind: Kind
    values: np.ndarray  #: numbers, with NaN where missing; or objects, with ``None``
    zone: str | None = None
    name: str | None = None
    dtype: type | None = None  #: ``bool`` or ``int``, if only gaps or text made the values floats
    #: If the values were parsed from text: that text, its convention, and a unit such as "%".
    written: np.ndarray | None = None
    convention: str = ""
    unit: str = ""

    def missing(self) -> np.ndarray:
        if self.values.dtype == object:
            return np.array([value is None for value in self.values], dtype=bool)
        return np.isnan(self.values)

    def distinct(self) -> list[object]:
        """The values of a column of objects, each once."""
        return [value for value in dict.fromkeys(self.values.tolist()) if value is not None]

    def take(self, rows: np.ndarray) -> "Column":
        written = None if self.written is None else self.written[rows]
        taken = self._replace(values=self.values[rows], written=written)
        if self.dtype is None or taken.missing().any():
            return taken
        return taken._replace(values=taken.values.astype(self.dtype))


class Table(NamedTuple):
    """Columns of equal length."""

    columns: list[Column]
    flat: bool = False  #: whether the one column came without a dimension of its own
    rows: np.ndarray | None = None  #: the user's row numbers, if only some were taken

    @property
    def names(self) -> list[str] | None:
        """The columns' names, if they came from a data frame or a named series."""
        names = [column.name for column in self.columns if column.name is not None]
        return names if len(names) == len(self.columns) else None

    def take(self, rows: np.ndarray) -> "Table":
        return self._replace(columns=[column.take(rows) for column in self.columns], rows=rows)

    def stack(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Arrays side by side; or the only one as it is, if the table is flat."""
        return arrays[0] if self.flat and len(arrays) == 1 else np.column_stack(arrays)


def read_table(data: Any, name: str, wanted: Sequence[str] | None = None) -> Table | None:
    """``data`` by column; or ``None`` for a tensor or an array of numbers, which need no reading.

    :param name: What to call the data in errors.
    :param wanted: The columns to take, in this order. A frame's other columns are never read.
    """
    if isinstance(data, Tensor):
        return None
    if isinstance(data, Table):
        picked = _positions(data.names, wanted, name, data.flat)
        return data if picked is None else data._replace(columns=[data.columns[i] for i in picked])
    if isinstance(data, str):
        raise TypeError(f"Expected data as {name}, but got a name. Pass frame[{data!r}].")
    if hasattr(data, "tocsr"):
        raise TypeError(f"Expected dense data as {name}, but got a sparse matrix. Call .toarray().")
    if nw.dependencies.is_pandas_like_index(data):
        data = data.to_frame() if data.nlevels > 1 else data.to_series()
    labels = None
    if nw.dependencies.is_pandas_like_dataframe(data):  # Its labels may repeat, or be tuples.
        labels, data = list(data.columns), data.set_axis(range(data.shape[1]), axis=1)
    frame: Any = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(frame, nw.Series):
        label = None if frame.name in (None, "") else str(frame.name)
        table = Table([_read_series(frame, name)._replace(name=label)], flat=True)
        return read_table(table, name, wanted)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        return _read_array(data, name)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    keys = frame.columns
    if not keys:
        raise ValueError(f"Expected {name} to have columns, but it has none.")
    labels = labels or keys
    picked = _positions([str(label) for label in labels], wanted, name, False)
    columns = []
    for i in picked or range(len(keys)):
        column = _read_series(frame.get_column(keys[i]), f"{name}'s column {labels[i]!r}")
        columns.append(column._replace(name=str(labels[i])))
    return Table(columns)


def _positions(
    names: list[str] | None, wanted: Sequence[str] | None, name: str, flat: bool
) -> list[int] | None:
    """Where each wanted column lies among ``names``; ``None`` to take the columns as they are."""
    if wanted is None or names is None or names == list(wanted):
        return None
    if len(wanted) == len(names) == 1:
        if "0" in (wanted[0], names[0]):  # That is what pandas calls a column with no name.
            return None
        if flat:
            warnings.warn(
                f"{name} is named {names[0]!r}, but in training it was {wanted[0]!r}. It is taken "
                "to be the same quantity; rename it to confirm that.",
                stacklevel=2,
            )
            return None
    if any(names.count(one) != 1 for one in wanted):
        raise ValueError(f"Expected {name} to have the columns {list(wanted)}, but got {names}.")
    return [names.index(one) for one in wanted]


def _read_array(data: object, name: str) -> Table | None:
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise TypeError(f"Expected rows of equal length in {name}, but {error}") from None
    if array.dtype.kind not in "OUSTMm" or array.ndim not in (1, 2):
        return None
    if array.dtype.kind in "US" and not isinstance(data, np.ndarray):
        array = np.asarray(data, dtype=object)  # Lists that mix text and numbers keep both.
    if array.ndim == 1:
        return Table([_read_values(array, name)], flat=True)
    return Table([_read_values(x, f"{name}'s column {i}") for i, x in enumerate(array.T)])


def _read_series(series: nw.Series, title: str) -> Column:
    dtype, native = series.dtype, series.to_native()
    if dtype.is_numeric() or dtype == nw.Boolean:
        if not (dtype.is_decimal() or (not dtype.is_float() and series.null_count())):
            return _read_values(series.to_numpy(), title)
        exact = bool if dtype == nw.Boolean else int if dtype.is_integer() else None
        return _read_values(series.cast(nw.Float64).to_numpy(), title)._replace(dtype=exact)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        naive = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return _read_values(naive.to_numpy(), title)._replace(zone=dtype.time_zone)
    if dtype in (nw.Datetime, nw.Date, nw.Duration):
        return _read_values(series.to_numpy(), title)
    if str(getattr(native, "dtype", "")).startswith("period"):
        return _read_values(native.dt.to_timestamp().to_numpy(), title)
    return _read_objects(series.to_list(), title, dtype in (nw.Categorical, nw.Enum))


def _read_values(array: np.ndarray, title: str) -> Column:
    if array.dtype.kind == "M":  # Whole days first, so that every unit gives the same number.
        days = array.astype("datetime64[D]")
        return Column(title, "time", (days - np.datetime64(0, "D")) / _DAY + (array - days) / _DAY)
    if array.dtype.kind == "m":
        return Column(title, "duration", array / _DAY)
    if array.dtype.kind in "fiub":
        usable = array.dtype.kind != "u" and array.dtype.isnative
        return Column(title, "number", array if usable else array.astype(np.float64))
    objects = array.astype(str) if array.dtype.kind == "S" else array
    return _read_objects(objects.tolist(), title)


def _read_objects(items: list[Any], title: str, categorical: bool = False) -> Column:
    """Find the kind of a column from its Python values. A mixture of kinds counts as text."""
    items = [None if _is_missing(x) else x for x in items]
    present = [x for x in items if x is not None]
    types = {type(x): x for x in present}

    def all_are(kind: type | UnionType) -> bool:
        return all(issubclass(found, kind) for found in types)

    if categorical:
        return Column(title, "category", np.fromiter(items, object, len(items)))
    if types and all_are(datetime.timedelta | np.timedelta64):
        return _read_values(np.array(items, "timedelta64[us]"), title)
    if all_are(Real | Decimal | np.bool_):
        whole = len(present) == len(items) and not any(issubclass(x, Decimal) for x in types)
        exact = bool if types and all_are(bool | np.bool_) else None
        return Column(title, "number", np.array(items, None if whole else np.float64), dtype=exact)
    if all_are(datetime.date | np.datetime64):
        column = _read_values(np.array([_in_utc(x) for x in items], "datetime64[us]"), title)
        return column._replace(zone=_zone_of(present, column.values[~column.missing()]))
    if all_are(_SCALARS):
        return Column(title, "text", np.fromiter(items, object, len(items)))
    odd = next(x for x in types.values() if not isinstance(x, _SCALARS))
    raise TypeError(
        f"Expected {title} to hold either numbers, dates, durations or categories, but it has "
        f"{repr(odd)[:40]}. Convert the column, or drop it."
    )


def _is_missing(value: object) -> bool:
    """Whether it is ``None``, NaN, or pandas' ``NaT`` or ``NA``."""
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | np.floating) and value != value


def _zone_of(times: list[Any], days: np.ndarray) -> str | None:
    """The zone of the first time; or if all have only fixed offsets, a zone that has those."""
    zones = [getattr(x, "tzinfo", None) for x in times]
    if all(isinstance(zone, datetime.timezone) for zone in zones):
        return zone_with(days, np.array([x.utcoffset() / datetime.timedelta(1) for x in times]))
    return zones[0] and str(zones[0])


def _in_utc(time: Any) -> Any:
    aware = getattr(time, "tzinfo", None) is not None
    return time.astimezone(datetime.timezone.utc).replace(tzinfo=None) if aware else time


def table_of_numbers(X: Tensor, name: str) -> Table:
    """The columns of a tensor of shape ``(N,)`` or ``(N, D)``."""
    array = X.detach().cpu().numpy().reshape(len(X), X.shape[1:].numel())
    columns = [Column(f"{name}'s column {i}", "number", x) for i, x in enumerate(array.T)]
    return Table(columns, flat=X.dim() == 1)


def days_or_number(length: object, timed: bool, what: str) -> float:
    """Check a positive length, such as a period, and convert a timedelta to days.

    :param timed: Whether its column holds dates or durations, and so allows a timedelta.
    """
    value = length
    if isinstance(length, datetime.timedelta | np.timedelta64):
        value = np.timedelta64(length) / _DAY if timed else None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(
            f"Expected a positive number, or for dates a timedelta, as {what}, but got {length!r}."
        )
    return float(value)


def check_index(**data: Any) -> None:
    """Warn if pandas would pair the rows of these arguments otherwise than by position."""
    pandas = nw.dependencies.is_pandas_like_dataframe, nw.dependencies.is_pandas_like_series
    indexed: list[tuple[str, Any]] = [
        (name, value.index) for name, value in data.items() if any(f(value) for f in pandas)
    ]
    for name, index in indexed[1:]:
        first, reference = indexed[0]
        if len(index) != len(reference) or index.equals(reference):
            continue
        shared = index.isin(reference) if index.nlevels == reference.nlevels else np.zeros(1, bool)
        # An index that just counts the rows was reset, or never set, and so says nothing.
        counts = any(x.tolist() == list(range(len(x))) for x in (index, reference))
        if shared.all() or (shared.any() and not counts):
            warnings.warn(
                f"The index of {name} differs from the index of {first}, but rows are paired by "
                f"position. To pair them by index, pass {name}.loc[{first}.index]; to confirm the "
                f"order as it is, pass {name}.to_numpy().",
                stacklevel=3,
            )
