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
    """The encoded inputs. The kernel reads the columns that hold neither groups nor times."""

    X: Tensor  #: (N, ...), in the user's units
    scaling: Scaling
    kernel_X: Tensor  #: the kernel's columns of X
    kernel_scaling: Scaling | None  #: for those alone; ``None`` if there are none
    group: int | None = None  #: the encoded column of the groups
    time: int | None = None  #: the encoded column of the times

    def share_units(self) -> None:
        """Copy the units of the kernel's columns, which it may have changed, into ``scaling``."""
        if self.kernel_scaling is not None and self.kernel_scaling is not self.scaling:
            columns = [i for i in range(self.X.size(1)) if i not in (self.group, self.time)]
            for name in ("x_loc", "x_scale"):
                getattr(self.scaling, name)[columns] = getattr(self.kernel_scaling, name)

    def standardised(self) -> Tensor:
        """All the inputs in standardised units, shape ``(N, columns)``."""
        return self.scaling.inputs(self.X, torch.float64).reshape(len(self.X), -1)

    def typical_step(self) -> float:
        """The median distance between consecutive times of a group, in standardised units."""
        x = self.standardised().cpu().numpy()
        groups = np.zeros(len(x)) if self.group is None else x[:, self.group]
        steps = np.diff(np.unique(np.stack([groups, x[:, self.time]], 1), axis=0), axis=0)
        within_groups = steps[steps[:, 0] == 0, 1]
        if not len(within_groups):
            where = "" if self.group is None else " in some group"
            raise ValueError(f"Expected at least two different times{where}, but got one.")
        return float(np.quantile(within_groups, 0.5, method="lower"))


def read_columns(
    given: Data, by: ColumnName | None, time: ColumnName | None, device: torch.device
) -> Columns:
    """Encode the ``X`` of :meth:`LatentGP.from_data`, and find the columns ``by`` and ``time``."""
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
    if group is not None:  # Groups are compared for equality, and so are not standardised.
        assert scaling.x_loc is not None and scaling.x_scale is not None
        scaling.x_loc.view(-1)[group], scaling.x_scale.view(-1)[group] = 0.0, 1.0
    kernel_X = X.reshape(len(X), -1)[:, [j for i in rest for j in range(*spans[i])]]
    kernel_scaling = None
    if rest:
        columns = Table([table.columns[i] for i in rest])
        kernel_scaling = input_scaling(Inputs(kernel_X, columns, [types[i] for i in rest]))
        _refuse_ids(kernel_scaling)
    return Columns(X, scaling, kernel_X, kernel_scaling, group, clock)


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
