"""Reads training data, and learns the encoding and the units that all later data will get.

:func:`read_inputs` encodes X. :func:`read_training_targets` then reads y, and makes the
``Scaling`` of both. Before those, ``autofit`` calls :func:`split_outputs` to separate several
outputs and drop the rows at which each is missing.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..migrations import old_column_types
from ..runtime.devices import has_values
from .calendars import unit_of
from .encoding import ColumnType, encode, learn_types, refuse_rows, warn_if_rounded
from .inputs import (
    ROWS_PER_CHUNK,
    Data,
    as_float,
    as_tensor,
    check_finite,
    check_noise_shape,
    check_rows,
    check_targets,
    check_variance,
    targets_last,
)
from .labels import Label, learn_labels, read_labels, without_gap_words
from .scaling import Scaling, find_column, moments
from .tables import (
    PLURALS,
    Column,
    Table,
    check_index,
    days_or_number,
    read_table,
    table_of_numbers,
)
from .text import parse, tidy

#: Encoded columns whose scale is fixed. An indicator's standard deviation would put a rare level
#: very far away. An infinite scale hides ids from the kernel.
_FIXED_SCALES = {"category": 0.5, "gap": 0.5, "id": math.inf}
#: An outlier is this many times as far from the median as three rows in four are.
_OUTLIER_FACTOR = 8.0


class Targets(NamedTuple):
    """What the likelihood says about y."""

    standardised: bool = True  #: whether y is f plus noise, and so may be shifted and scaled
    heavy_tailed: bool = False  #: whether that noise allows outliers
    classes: int | None = None  #: the number of classes, if y holds labels
    gaps: bool = False  #: whether it may leave NaN out


class Inputs(NamedTuple):
    """The training inputs, once they have been read."""

    X: Tensor  #: (N, ...), encoded, in the user's units
    table: Table | None  #: what it was encoded from
    types: list[ColumnType] | None


def read_inputs(
    X: Data | Table, width: int | None = None, circular: Mapping[str | int, object] | None = None
) -> Inputs:
    """Learn how to encode the training inputs, and encode them.

    :param width: The number of inputs of the user's kernel, if there is one.
    :param circular: The length of a full turn, by column.
    """
    table = read_table(X, "X")
    if table is None:
        X = as_tensor(X, "X")
        if X.dim() not in (1, 2) or not (circular or (has_values(X) and X.isnan().any())):
            check_rows(X, "X")
            return Inputs(X, None, None)
        table = table_of_numbers(X, "X")
    old_types = old_column_types(table, width, learn_types)
    types = [ColumnType(**fields) for fields in old_types] if old_types else learn_types(table)
    if not isinstance(circular, Mapping | None):
        raise TypeError(f"Expected circular={{column: full turn}}, but got {circular!r}.")
    for column, turn in (circular or {}).items():
        index = find_column(column, table.names, types, "circular")
        turn = days_or_number(turn, types[index].kind != "number", f"the full turn of {column!r}")
        types[index] = _as_circular(table.columns[index], types[index], turn)
    encoded = encode(table, types, "X")
    check_rows(encoded, "X")
    return Inputs(encoded, table, types)


def _as_circular(column: Column, plain: ColumnType, turn: float) -> ColumnType:
    """The type of a column as an angle. Its gaps take the circular mean."""
    fill = plain.fill
    if fill is not None:
        values = parse(column, plain.kind, plain.convention or "").values
        fill = float(np.angle(np.nanmean(np.exp(1j * math.tau * values / turn)))) * turn / math.tau
    return plain._replace(fill=fill, turn=turn, local=bool(plain.zone) and unit_of(turn) == "day")


def refuse_gaps(inputs: Inputs, reason: str) -> None:
    """Raise if a quantity has missing values. ``reason`` ends the sentence that says so."""
    if inputs.table is not None:
        for column, column_type in zip(inputs.table.columns, inputs.types or (), strict=True):
            if column_type.fill is not None:
                column = parse(column, column_type.kind, column_type.convention or "")
                refuse_rows(column, inputs.table, column.missing(), f" (no gaps or NaN) {reason}")


def input_scaling(
    given: Inputs,
    outputs: list[str] | None = None,
    labels: list[Label] | None = None,
    written: list[tuple[str, str]] | None = None,
) -> Scaling:
    """A ``Scaling`` for these inputs. The other arguments go to :meth:`Scaling.describe`."""
    (X, table, types), scaling = given, Scaling()
    scaling.x_loc, scaling.x_scale = moments(as_float(X))
    scaling.describe(table and table.names, types, outputs, labels, written)
    if types is not None:
        scale, kinds = scaling.x_scale.view(-1), scaling.input_kinds()
        for kind, unit in _FIXED_SCALES.items():
            scale[[i for i, x in enumerate(kinds) if x == kind]] = unit
        for column_type, (start, _) in zip(types, scaling.spans(), strict=True):
            if column_type.turn:  # One unit for both keeps the circle round.
                spread = as_float(X)[:, start : start + 2].var(0, correction=0).sum().sqrt()
                scale[start : start + 2] = spread.where(spread > 1e-12, 1.0)
    elif X.dtype == torch.float32 and X.dim() <= 2 and has_values(X):
        sample = X.detach()[:ROWS_PER_CHUNK].reshape(-1, X[0].numel()).cpu().numpy()
        for index, column in enumerate(sample.T):
            warn_if_rounded(column, f"X's column {index}")
    return scaling


def read_training_targets(
    given: Inputs, y: Data | Table, targets_are: Targets
) -> tuple[Tensor, Scaling]:
    """The checked targets, shape ``(..., N)``, and the units of them and of the inputs."""
    X, targets = given.X, read_table(y, "y")
    classes = targets_are.classes
    labels = None if classes is None else learn_labels(targets or y, classes)
    y = read_labels(targets or y, labels, "y")
    shape = y.shape
    by_row = targets is not None and y.dim() == 2 and y.size(1) > 1 and len(y) == len(X)
    y = targets_last(y.to(X.device), len(X), by_row)
    check_targets(y, len(X), gaps=targets_are.gaps)

    named = targets is not None and (by_row or len(targets.columns) == 1)
    written = _conventions_of(targets) if targets and named and labels is None else None
    scaling = input_scaling(given, targets.names if targets and named else None, labels, written)
    if targets_are.standardised:
        scaling.y_loc, scaling.y_scale = (x[..., None] for x in moments(y.movedim(-1, 0)))
        if targets_are.heavy_tailed and has_values(y):
            _scale_without_outliers(scaling, y)
    if by_row or (y.dim() == 2 and y.shape != shape):
        scaling.transposed = torch.tensor(True, device=X.device)
    _warn_of_leak(X, y, scaling, given.table, targets)
    return y, scaling


def _conventions_of(targets: Table) -> list[tuple[str, str]] | None:
    """The convention and the unit of each column, if some were text."""
    columns = [parse(column, "number") for column in targets.columns]
    written = [(column.convention, column.unit) for column in columns]
    return written if any(map(any, written)) else None


def table_to_keep(inputs: Table | None) -> Table | None:
    """The table if it has text or gaps, and otherwise ``None``.

    A model keeps such a table, to encode it again if a state dict brings another encoding.
    """
    columns = () if inputs is None else inputs.columns
    return inputs if any(x.values.dtype == object or x.missing().any() for x in columns) else None


def _scale_without_outliers(scaling: Scaling, y: Tensor) -> None:
    """If outliers more than double the targets' deviation, take the units from the other rows."""
    assert scaling.y_loc is not None and scaling.y_scale is not None
    y = y.detach()[..., :: y.size(-1) // ROWS_PER_CHUNK + 1].double()
    away = (y - y.median(-1, keepdim=True).values).abs()
    bulk = y.where(away <= _OUTLIER_FACTOR * away.quantile(0.75, -1, keepdim=True), torch.nan)
    loc = bulk.nanmean(-1, keepdim=True)
    scale = (bulk - loc).square().nanmean(-1, keepdim=True).sqrt()
    swamped = (scale > 0) & (scaling.y_scale > 2 * scale)
    if swamped.any():
        scaling.y_plain = torch.stack([scaling.y_loc, scaling.y_scale])
        scaling.y_loc = loc.where(swamped, scaling.y_loc)
        scaling.y_scale = scale.where(swamped, scaling.y_scale)


def _warn_of_leak(
    X: Tensor, y: Tensor, scaling: Scaling, inputs: Table | None, targets: Table | None
) -> None:
    """Warn if a column of X is the target, or has its name and rises or falls with it."""
    if X.dim() > 2 or len(X) < 12 or not has_values(X):  # A few rows may agree by chance.
        return
    rows = slice(None, None, len(X) // 2048 + 1)  # A sample is enough.
    x = X.detach()[rows].reshape(-1, X[0].numel()).double()
    names, kinds, found = scaling.input_names(), scaling.input_kinds(), []
    for index, target in enumerate(y.detach()[..., rows].reshape(-1, len(x)).double()):
        column = targets.columns[index] if targets and index < len(targets.columns) else None
        if target.min() == target.max():
            continue
        same = (x - target[:, None]).abs().amax(0) <= 1e-7 * target.std()
        found += [names[i] for i in same.nonzero()[:, 0].tolist() if kinds[i] in PLURALS]
        if column is not None and column.name in names:
            steps = target[x[:, names.index(column.name)].argsort()].diff()
            found += [column.name] * bool((steps >= 0).all() or (steps <= 0).all())
        if column is not None and column.values.dtype == object and inputs is not None:
            texts = (other for other in inputs.columns if other.values.dtype == object)
            copies = (
                other for other in texts if _same_text(other.values[rows], column.values[rows])
            )
            found += [other.name or other.title for other in copies]
    if found:
        warnings.warn(
            f"The target is also a column of X: {found[0]!r}. The model will learn to copy it. "
            "Drop that column from X.",
            stacklevel=2,
        )


def _same_text(first: np.ndarray, second: np.ndarray) -> bool:
    return all(tidy(a) == tidy(b) for a, b in zip(first, second, strict=True))


class Output(NamedTuple):
    """The training data of one output, ready for ``from_data``."""

    X: Tensor | Table
    y: Tensor | Table
    noise: Tensor | None
    seen: Tensor  #: (N,), whether each of the user's rows has a target
    name: str | None  #: its column, if the targets came as a data frame
    title: str  #: what messages call it
    by_row: bool  #: whether the targets came with one row for each point


def split_outputs(X: Data, y: Data, noise: Data | None, classes: int | None) -> list[Output]:
    """The data of each output. A warning counts the missing targets that are left out.

    :param noise: One variance, or one for each row; or, like ``y``, one for each target.
    :param classes: The number of classes, if ``y`` holds labels.
    """
    check_index(X=X, y=y, noise=noise)
    inputs = read_table(X, "X") or as_tensor(X, "X")
    rows = count_rows(inputs)
    targets, names, by_row = split_targets(y, rows, "y")
    variances = split_noise(noise, rows, len(targets), names, by_row)
    outputs, several = [], len(targets) > 1
    for index, (target, variance) in enumerate(zip(targets, variances, strict=True)):
        name = None if names is None else names[index]
        title = f"output {index if name is None else name!r}" if several else "the targets"
        if isinstance(target, Table):
            target = _with_gaps_found(target, classes)
        seen = observed(target)
        kept = inputs
        if not seen.all() and len(seen) == rows:
            if not seen.any():
                raise ValueError(f"Expected some values in {title}, but all {rows:,} are missing.")
            count = int((~seen).sum())
            warnings.warn(
                f"Left out {count:,} of {rows:,} rows with a missing value in {title}.",
                stacklevel=3,
            )
            kept, target = take_rows(inputs, seen, "X"), take_rows(target, seen, "y")
            if variance is not None and variance.numel() > 1:
                check_variance(variance.where(seen.to(variance.device), 1.0))
                variance = variance[seen]
        outputs.append(Output(kept, target, variance, seen, name, title, by_row))
    return outputs


def count_rows(X: Tensor | Table) -> int:
    return len(X.columns[0].values) if isinstance(X, Table) else len(torch.atleast_1d(X))


def split_targets(
    y: Data, rows: int, name: str, order: list[str] | None = None, by_row: bool = False
) -> tuple[list[Tensor | Table], list[str] | None, bool]:
    """Each output's values, their names, and whether ``y`` has one row for each point.

    :param order: The order in which to take a data frame's columns.
    :param by_row: How to read a square ``y``.
    """
    if (table := read_table(y, name, order)) is not None:
        return [Table([column], flat=True) for column in table.columns], table.names, True
    given = as_tensor(y, name)
    values = targets_last(given, rows, by_row)
    if values.dim() > 2:
        raise ValueError(
            f"Expected {name} of shape (N,), (N, outputs) or (outputs, N), but got "
            f"{tuple(given.shape)}."
        )
    return list(values) if values.dim() == 2 else [values], None, values is not given


def split_noise(
    noise: Data | None, rows: int, count: int, order: list[str] | None, by_row: bool
) -> list[Tensor | None]:
    """The noise variance of each of ``count`` outputs: ``None``, one number, or ``(rows,)``."""
    if noise is None:
        return [None] * count
    table = read_table(noise, "noise")
    if count > 1 and table is not None and len(table.columns) > 1:
        noise = as_tensor(read_table(table, "noise", order) or noise, "noise")
    variance = as_tensor(noise, "noise").double()
    if variance.shape in ((rows, count), (1, count)) and (by_row or rows != count):
        variance = variance.mT
    each = list(variance) if variance.dim() == 2 and len(variance) == count else [variance] * count
    each = [x[:, 0] if x.shape == (rows, 1) else x for x in each]
    check_noise_shape(each[0], rows)
    return [*each]


def observed(target: Tensor | Table) -> Tensor:
    """Which rows of one output have a value, on the CPU."""
    if isinstance(target, Table):
        return torch.from_numpy(~target.columns[0].missing())
    return ~torch.atleast_1d(target).isnan().cpu()


def take_rows(data: Any, seen: Tensor, name: str) -> Any:
    """The rows in the mask ``seen``. An error about one of them gives its original number."""
    if isinstance(data, Table):
        return data.take(np.flatnonzero(seen.numpy()))
    seen = seen.to(data.device)
    check_finite(data.where(seen.view(-1, *[1] * (data.dim() - 1)) & ~data.isnan(), 0), name)
    return data[seen]


def _with_gaps_found(target: Table, classes: int | None) -> Table:
    """Parse the table of one output, so that words such as "n/a" become missing values."""
    (column,) = target.columns
    if classes is not None:
        return target._replace(columns=[without_gap_words(column, classes)])
    try:
        return target._replace(columns=[parse(column, "number")._replace(dtype=None)])
    except TypeError as error:
        advice = " For labels, pass the likelihood Binary() or MultiClass(count)."
        raise TypeError(f"{error}{advice * (column.values.dtype == object)}") from None
