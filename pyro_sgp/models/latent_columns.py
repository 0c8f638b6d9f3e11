"""Reads the inputs of a ``LatentGP``, among which may be a column of groups and one of times."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.categories import levels_of
from ..data.encoding import ColumnType, encode, learn_types, refuse_rows
from ..data.inputs import Data, as_float, as_tensor, check_rows
from ..data.reading import Inputs, input_scaling, read_inputs, refuse_gaps
from ..data.scaling import Scaling
from ..data.tables import Column, Table, read_table, table_of_numbers

ColumnName = str | int
#: Larger whole numbers would share their value in float64.
_LARGEST_ID = 2**53


class Columns(NamedTuple):
    """The encoded inputs, and the part of them that the kernel reads."""

    X: Tensor  #: (N, ...), in the user's units
    scaling: Scaling
    inner: Tensor  #: the kernel's columns
    inner_scaling: Scaling | None  #: for those alone; ``None`` if there are none
    group: int | None = None  #: the place of the groups among the encoded columns
    time: int | None = None

    def share_units(self) -> None:
        """Give ``scaling`` the units that the kernel's columns have by now."""
        if self.inner_scaling is not None and self.inner_scaling is not self.scaling:
            own = [i for i in range(self.X.size(1)) if i not in (self.group, self.time)]
            for name in ("x_loc", "x_scale"):
                getattr(self.scaling, name)[own] = getattr(self.inner_scaling, name)


def read_columns(
    given: Data, by: ColumnName | None, time: ColumnName | None, device: torch.device
) -> Columns:
    if by is None and time is None:
        X, scaling = _checked(read_inputs(given), device)
        _refuse_ids(scaling)
        return Columns(X, scaling, X, scaling)
    table = read_table(given, "X") or _numbers(as_tensor(given, "X"))
    group, clock = _find(table, by, "by"), _find(table, time, "time")
    if group == clock:
        raise ValueError(f"Expected by and time to be different columns, but both are {by!r}.")
    types = [
        _group_type(table, column) if i == group else learn_types(Table([column]))[0]
        for i, column in enumerate(table.columns)
    ]
    if clock is not None and types[clock].levels is not None:
        raise ValueError(
            f"Expected numbers or dates for time, but {time!r} holds {types[clock].in_words()}. "
            "Convert the column, as by astype(int) or to_datetime."
        )
    check_rows(encoded := encode(table, types, "X"), "X")
    X, scaling = _checked(Inputs(encoded, table, types), device)
    spans, rest = scaling.spans(), [i for i in range(len(types)) if i not in (group, clock)]
    group, clock = (None if i is None else spans[i][0] for i in (group, clock))
    if group is not None:
        assert scaling.x_loc is not None and scaling.x_scale is not None
        scaling.x_loc.view(-1)[group], scaling.x_scale.view(-1)[group] = 0.0, 1.0
    inner, own = X.reshape(len(X), -1)[:, [j for i in rest for j in range(*spans[i])]], None
    if rest:
        columns = Table([table.columns[i] for i in rest])
        _refuse_ids(own := input_scaling(Inputs(inner, columns, [types[i] for i in rest])))
    return Columns(X, scaling, inner, own, group, clock)


def use_one_unit(scaling: Scaling | None) -> None:
    """Standardise all columns by the same factor, so that distances keep their meaning."""
    kinds = [] if scaling is None else scaling.input_kinds()
    if scaling is None or len(set(kinds)) > 1 or kinds[0] == "category":
        raise ValueError(
            "Expected columns that are quantities in one unit for isotropic=True, such as "
            f"kilometres east and north, but their kinds are {kinds}."
        )
    assert scaling.x_scale is not None
    scaling.x_scale.fill_(scaling.x_scale.square().mean().sqrt())


def typical_step(x: Tensor, columns: Columns) -> float:
    """The median distance between consecutive times of a group, for standardised rows."""
    times, groups = x[:, columns.time], 0 if columns.group is None else x[:, columns.group]
    pairs = np.unique(torch.stack([0 * times + groups, times], 1).cpu().numpy(), axis=0)
    steps = np.diff(pairs[:, 1])[np.diff(pairs[:, 0]) == 0]
    if not len(steps):
        where = " in some group" * (columns.group is not None)
        raise ValueError(f"Expected at least two different times{where}, but got one.")
    return float(np.quantile(steps, 0.5, method="lower"))


def _checked(inputs: Inputs, device: torch.device) -> tuple[Tensor, Scaling]:
    refuse_gaps(inputs := inputs._replace(X=inputs.X.to(device)), "for a LatentGP")
    return as_float(inputs.X).detach(), input_scaling(inputs)


def _refuse_ids(scaling: Scaling) -> None:
    if "id" in (kinds := scaling.input_kinds()):
        name = scaling.input_names()[kinds.index("id")]
        raise ValueError(
            f"{name!r} has too many values to be a category of a LatentGP. For a GP for each "
            f"value, pass by={name!r}. Or leave it out, and give its values normal effects."
        )


def _numbers(X: Tensor) -> Table:
    if X.dim() not in (1, 2):
        raise ValueError(f"Expected X of shape (N, D) with by or time, but got {tuple(X.shape)}.")
    return table_of_numbers(X, "X")


def _find(table: Table, column: ColumnName | None, argument: str) -> int | None:
    names, count = table.names or [], len(table.columns)
    if column is None:
        return None
    if isinstance(column, str) and column in names:
        return names.index(column)
    if not isinstance(column, int) or isinstance(column, bool) or not -count <= column < count:
        given = repr(column) if isinstance(column, str | int) else f"a {type(column).__name__}"
        raise ValueError(
            f"Expected {argument} to name a column of X, among {names or list(range(count))}, but "
            f"got {given}."
        )
    return column % count


def _group_type(table: Table, column: Column) -> ColumnType:
    """Numbers and dates stay as they are. Text gets codes, and is never read as numbers."""
    refuse_rows(column, table, column.missing(), " (a group for every row)")
    values: list[Any] = (
        column.distinct() if column.values.dtype == object else column.values.tolist()
    )
    if not all(isinstance(x, int | float | np.number) for x in values):
        return ColumnType("id", levels_of(column))
    if (largest := max(map(abs, values), default=0)) > _LARGEST_ID and math.isfinite(largest):
        raise ValueError(
            f"{column.title} has ids as large as {largest}, which floats cannot tell apart. "
            "Convert it to text."
        )
    return ColumnType(
        column.kind if column.kind in ("time", "duration") else "number", zone=column.zone
    )
