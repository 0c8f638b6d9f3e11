"""Reads class labels as the user wrote them, and numbers them in sorted order."""

from numbers import Real

import numpy as np
import torch
from torch import Tensor

from .categories import match_levels, warn_of_case
from .inputs import Data, as_tensor, check_finite, is_count
from .tables import Column, Table, read_table
from .text import as_number, is_gap, parse, tidy

Label = str | float | bool


def without_gap_words(column: Column, classes: int) -> Column:
    """A column of labels with "n/a" and the like as missing, unless they are needed as a class."""
    if column.kind != "text":
        return column
    words = set(map(tidy, column.distinct()))
    labels = {word for word in words if not is_gap(word)}
    if len(words) == classes or len(labels) > classes or labels == words:
        return column
    if all((found := as_number(word)) and not found.unit for word in labels):
        return parse(column, "number")
    kept = [x if x is not None and tidy(x) in labels else None for x in column.values]
    return column._replace(values=np.array(kept, object))


def learn_labels(y: Data | Table, classes: int) -> list[Label] | None:
    """The label of each class; or ``None`` if ``y`` holds the numbers 0 to ``classes − 1``."""
    table = read_table(y, "y")
    if table is not None and _has_text(table):
        spellings: dict[str, str] = {}
        for label in dict.fromkeys(str(x) for column in table.columns for x in column.distinct()):
            spellings[tidy(label)] = tidy(label) if tidy(label) in spellings else label
        warn_of_case(list(spellings), "y")
        labels: list[Label] = [*sorted(spellings.values())]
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


def read_labels(y: Data | Table, labels: list[Label] | None, name: str) -> Tensor:
    """Targets as a tensor. Text becomes class numbers, and all other labels stay as they are."""
    table = read_table(y, name)
    words = [label for label in labels or () if isinstance(label, str)]
    if not (table and words and _has_text(table)):
        return as_tensor(table or y, name)
    arrays = [match_levels(column, words) for column in table.columns]
    for column, codes in zip(table.columns, arrays, strict=True):
        if (other := codes >= len(words)).any():
            row = int(other.argmax())
            raise ValueError(
                f"Expected {column.title} to hold the labels {labels}, but row {row} has "
                f"{column.values[row]!r}."
            )
    return torch.from_numpy(table.stack(arrays))


def _has_text(table: Table) -> bool:
    objects = (column.values for column in table.columns if column.values.dtype == object)
    return any(not isinstance(x, Real | None) for values in objects for x in set(values))
