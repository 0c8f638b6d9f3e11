"""Reads class labels as the user wrote them, and numbers them in sorted order."""

from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .inputs import as_tensor, check_finite, is_count
from .tables import Table, read_table


def learn_labels(y: Any, classes: int) -> list[Any] | None:
    """The label of each class; or ``None`` if ``y`` holds the numbers 0 to ``classes − 1``."""
    table = read_table(y, "y")
    if table is not None and _has_text(table):
        found = {value for column in table.columns for value in column.values} - {None}
        labels: list[Any] = sorted(map(str, found))
    else:
        values = read_labels(table or y, None, "y")
        check_finite(values, "y", -1 if table is None else 0)
        values = values.unique()
        if values.dtype == torch.bool:
            return [False, True] if classes == 2 else None
        if (is_count(values) & (values < classes)).all() or (values.double() % 1 != 0).any():
            return None
        labels = values.tolist()
        if set(labels) > set(range(classes)):  # Some stray value, whose row the likelihood names.
            return None
    if len(labels) != classes:
        raise ValueError(
            f"Expected y to hold {classes} distinct labels, or the classes 0 to {classes - 1}, but "
            f"it has {len(labels):,}: {labels[:6]}. The likelihood must match: Binary() for two "
            "classes, and MultiClass(count) for more."
        )
    return labels


def read_labels(
    y: Any, labels: list[Any] | None, name: str, order: list[str] | None = None
) -> Tensor:
    """Targets as a tensor. Text becomes class numbers, and all other labels stay as they are.

    :param order: The order in which to put the columns of a data frame.
    """
    table = read_table(y, name)
    if table is None:
        return as_tensor(y, name)
    table = table.select(order, name)
    if not (labels and isinstance(labels[0], str) and _has_text(table)):
        return as_tensor(table, name)
    codes, arrays = {label: code for code, label in enumerate(labels)}, []
    for column in table.columns:
        arrays.append(np.array([-1 if x is None else codes.get(str(x), -1) for x in column.values]))
        if (arrays[-1] < 0).any():
            row = int(arrays[-1].argmin())
            raise ValueError(
                f"Expected {column.title} to hold the labels {labels}, but row {row} has "
                f"{column.values[row]!r}."
            )
    return torch.from_numpy(table.stack(arrays).astype(np.int64))


def _has_text(table: Table) -> bool:
    objects = (column.values for column in table.columns if column.values.dtype == object)
    return any(not isinstance(x, Real | None) for values in objects for x in set(values))
