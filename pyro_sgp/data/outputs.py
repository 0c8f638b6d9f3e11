"""Splits targets into their outputs, each with just the rows at which it was observed."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .inputs import Data, as_tensor, check_finite, check_noise_shape, check_variance, targets_last
from .labels import without_gap_words
from .tables import Table, check_index, read_table
from .text import parse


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
        own = inputs
        if not seen.all() and len(seen) == rows:
            if not seen.any():
                raise ValueError(f"Expected some values in {title}, but all {rows:,} are missing.")
            count = int((~seen).sum())
            warnings.warn(
                f"Left out {count:,} of {rows:,} rows with a missing value in {title}.",
                stacklevel=3,
            )
            own, target = take_rows(inputs, seen, "X"), take_rows(target, seen, "y")
            if variance is not None and variance.numel() > 1:
                check_variance(variance.where(seen.to(variance.device), 1.0))
                variance = variance[seen]
        outputs.append(Output(own, target, variance, seen, name, title, by_row))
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
    """One output, in which words such as "n/a" are missing values."""
    (column,) = target.columns
    if classes is not None:
        return target._replace(columns=[without_gap_words(column, classes)])
    try:
        return target._replace(columns=[parse(column, "number")._replace(dtype=None)])
    except TypeError as error:
        advice = " For labels, pass the likelihood Binary() or MultiClass(count)."
        raise TypeError(f"{error}{advice * (column.values.dtype == object)}") from None
