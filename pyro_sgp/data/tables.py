"""Reads a data frame of any library, or an array of dates or text, as typed columns."""

import datetime
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple

import narwhals as nw
import numpy as np
from torch import Tensor

Kind = Literal["number", "time", "duration", "category", "text"]
_DAY = np.timedelta64(1, "D")


class Column(NamedTuple):
    """One column. Durations are in days, and times in days since 1970 in UTC."""

    title: str  #: what errors call it
    kind: Kind
    values: np.ndarray  #: numbers, with NaN where missing; or objects, with ``None``
    zone: str | None = None

    def missing(self) -> np.ndarray:
        if self.values.dtype == object:
            return np.array([value is None for value in self.values], dtype=bool)
        return np.isnan(self.values)

    def numbers(self) -> np.ndarray:
        """The values, if they are real numbers or can be read as such."""
        if self.kind == "number":
            return self.values
        if self.kind in ("category", "text"):
            try:
                return np.where(self.missing(), np.nan, self.values).astype(np.float64)
            except ValueError:
                pass
        raise TypeError(f"Expected real numbers in {self.title}, but it holds {self.in_words()}.")

    def in_words(self) -> str:
        plural = {"number": "numbers", "time": "dates", "duration": "durations"}
        if self.kind in plural:
            return plural[self.kind]
        return f"text or categories, such as {next((x for x in self.values if x), None)!r}"


class Table(NamedTuple):
    """Columns of equal length."""

    columns: list[Column]
    names: list[str] | None = None  #: if they came from a data frame
    flat: bool = False  #: whether the one column came without a dimension of its own
    rows: np.ndarray | None = None  #: the user's row numbers, if only some were taken

    def take(self, rows: np.ndarray) -> "Table":
        columns = [column._replace(values=column.values[rows]) for column in self.columns]
        return self._replace(columns=columns, rows=rows)

    def select(self, names: Sequence[str] | None, name: str) -> "Table":
        """The columns with these names, in this order. Without names, it is all of them."""
        if names is None or self.names is None or self.names == list(names):
            return self
        if any(self.names.count(wanted) != 1 for wanted in names):
            raise ValueError(f"Expected {name} to have the columns {names}, but got {self.names}.")
        columns = [self.columns[self.names.index(wanted)] for wanted in names]
        return self._replace(columns=columns, names=list(names))

    def stack(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Arrays side by side; or the only one as it is, if the table is flat."""
        return arrays[0] if self.flat and len(arrays) == 1 else np.column_stack(arrays)


def read_table(data: Any, name: str) -> Table | None:
    """``data`` by column; or ``None`` for a tensor or an array of numbers, which need no reading.

    :param name: What to call the data in errors.
    """
    if isinstance(data, Tensor | Table):
        return data if isinstance(data, Table) else None
    if isinstance(data, str):
        raise TypeError(f"Expected data as {name}, but got a name. Pass frame[{data!r}].")
    if hasattr(data, "tocsr"):
        raise TypeError(f"Expected dense data as {name}, but got a sparse matrix. Call .toarray().")
    if nw.dependencies.is_pandas_like_index(data):
        data = data.to_frame() if data.nlevels > 1 else data.to_series()
    try:
        frame: Any = nw.from_native(data, allow_series=True, pass_through=True)
    except nw.exceptions.DuplicateError:
        table = read_table(data.set_axis(range(data.shape[1]), axis=1), name)
        return table and table._replace(names=[str(label) for label in data.columns])
    if isinstance(frame, nw.Series):
        return Table([_read_series(frame, name)], flat=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        return _read_array(data, name)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if not frame.columns:
        raise ValueError(f"Expected {name} to have columns, but it has none.")
    columns = [_read_series(x, f"{name}'s column {x.name!r}") for x in frame.iter_columns()]
    return Table(columns, [str(label) for label in frame.columns])


def _read_array(data: Any, name: str) -> Table | None:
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


def _read_series(series: Any, title: str) -> Column:
    dtype, native = series.dtype, series.to_native()
    if dtype.is_numeric() or dtype == nw.Boolean:
        plain = not (dtype.is_decimal() or (not dtype.is_float() and series.null_count()))
        return _read_values((series if plain else series.cast(nw.Float64)).to_numpy(), title)
    if dtype == nw.Datetime and dtype.time_zone is not None:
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
    return _read_objects(
        array.astype(str).tolist() if array.dtype.kind == "S" else array.tolist(), title
    )


def _read_objects(items: list[Any], title: str, categorical: bool = False) -> Column:
    """Find the kind of a column from its Python values."""
    items = [None if _is_missing(x) else x for x in items]
    present = [x for x in items if x is not None]
    types = {type(x): x for x in present}

    def all_are(kind: Any) -> bool:
        return all(issubclass(found, kind) for found in types)

    if categorical or (present and all_are(str)):
        values = np.fromiter(items, object, len(items))
        return Column(title, "category" if categorical else "text", values)
    if all_are(Real | Decimal | np.bool_):
        whole = len(present) == len(items) and not any(issubclass(x, Decimal) for x in types)
        return Column(title, "number", np.array(items, None if whole else np.float64))
    if all_are(datetime.timedelta | np.timedelta64):
        return _read_values(np.array(items, "timedelta64[us]"), title)
    if all_are(datetime.date | np.datetime64):
        zone = getattr(present[0], "tzinfo", None)
        times = np.array([_in_utc(x) for x in items], "datetime64[us]")
        return _read_values(times, title)._replace(zone=zone and str(zone))
    examples = " and ".join(repr(x)[:40] for x in list(types.values())[:2])
    raise TypeError(
        f"Expected {title} to hold either numbers, dates, durations or categories, but it has "
        f"{examples}. Convert the column, or drop it."
    )


def _is_missing(value: Any) -> bool:
    """Whether it is ``None``, NaN, or pandas' ``NaT`` or ``NA``."""
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | np.floating) and value != value


def _in_utc(time: Any) -> Any:
    aware = getattr(time, "tzinfo", None) is not None
    return time.astimezone(datetime.timezone.utc).replace(tzinfo=None) if aware else time
