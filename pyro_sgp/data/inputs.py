"""Converts the user's arrays and data frames to tensors, and checks them."""

import math
from collections.abc import Callable
from numbers import Integral
from types import SimpleNamespace
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..runtime.devices import check_device, has_values
from ..runtime.settings import sized_for
from .tables import Table, read_table
from .text import parse

Data: TypeAlias = Tensor | ArrayLike
"""A tensor, an array, a data frame, a series or nested lists."""

#: On a CPU, the rows read at a time, so that no temporary is as large as the data.
ROWS_PER_CHUNK = 2**16


def as_tensor(value: Data | Table, name: str) -> Tensor:
    """Convert real numbers to a tensor, sharing memory where possible.

    :param name: What to call the data in errors.
    """
    if isinstance(value, Tensor):
        check_device(value.device, name)
        if value.layout != torch.strided:
            raise TypeError(f"Expected dense data as {name}, but it is sparse. Call .to_dense().")
        return value
    table = read_table(value, name)
    if table is not None:
        value = table.stack([parse(column, "number").values for column in table.columns])
    array = _real_array(value, name)
    if np.ma.is_masked(value):
        array = np.ma.filled(np.ma.asarray(value, dtype=np.float64), np.nan)
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    return torch.from_numpy(array if array.flags.writeable else _writable_view(array))


def _writable_view(array: np.ndarray) -> np.ndarray:
    """A view of a read-only frame or memory map that torch takes without a warning.

    We never write to data. Filtering the warning instead would change the filters of all threads.
    """
    interface = {**array.__array_interface__, "data": (array.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))


def _real_array(value: Data | Table, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "mMc":
            raise TypeError(f"its dtype is {array.dtype}")
        usable = array.dtype.kind in "fib" and array.dtype.isnative
        return array if usable else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"Expected real numbers in {name}, but {error}.") from None


def as_float(value: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """Integers and booleans become ``dtype``; half precision becomes float32."""
    if value.dtype in (torch.float32, torch.float64):
        return value
    return value.to(torch.float32 if value.is_floating_point() else dtype)


def without_gaps(y: Tensor, scored: Tensor) -> Tensor:
    """Replace each NaN in ``y`` that the mask ``scored`` leaves out by another value of ``y``.

    A mask zeroes such a term of a log density, but would leave NaN in its gradient.
    """
    gaps, flat = y.isnan(), y.flatten()
    if not len(flat) or scored.numel() > len(flat):
        return y
    other = flat.gather(0, (~gaps).flatten().byte().argmax()[None]).nan_to_num()
    return y.where(~gaps | scored.to(y.device), other[0])


def check_values(
    value: Tensor, name: str, allowed: str, valid: Callable[[Tensor], Tensor], dim: int = 0
) -> None:
    """Raise, naming the first row along ``dim`` where ``valid`` fails, and what is ``allowed``."""
    if not has_values(value):
        return
    rows = torch.atleast_1d(value.detach()).movedim(dim, 0)
    step = sized_for(rows.device, ROWS_PER_CHUNK)
    for start in range(0, len(rows), step):
        chunk = rows[start : start + step]
        bad = ~valid(chunk)
        if bad.any():
            index = bad.nonzero()[0].tolist()
            column = f" in column {index[1]}" if len(index) == 2 else ""
            raise ValueError(
                f"Expected {name} to hold {allowed}, but row {start + index[0]} has "
                f"{chunk[tuple(index)].tolist()}{column}."
            )


def check_finite(value: Tensor, name: str, dim: int = 0) -> None:
    """Raise if ``value`` holds NaN or infinity."""
    if has_values(value) and math.isfinite(value.detach().sum().item()):
        return  # Only an overflow of the sum can make the search below find nothing.
    check_values(value, name, "finite values (no NaN or infinity)", torch.isfinite, dim)


def check_positive(value: Tensor, name: str) -> None:
    """Raise unless every entry is positive and finite."""
    check_values(value, name, "positive, finite values", lambda x: x.isfinite() & (x > 0))


def check_variance(noise: Tensor) -> None:
    """Raise unless this is a known noise variance, which for exact values is zero."""
    check_values(noise, "noise", "finite variances >= 0", lambda x: x.isfinite() & (x >= 0))


def is_count(x: Tensor) -> Tensor:
    return (x >= 0) & (x.double() % 1 == 0)


def check_counts(y: Tensor, name: str) -> None:
    check_values(y, name, "counts 0, 1, 2, ...", is_count, dim=-1)


def check_rows(X: Tensor, name: str) -> None:
    """Raise unless ``X`` has at least one row, and is finite."""
    if X.dim() == 0 or X.numel() == 0:
        raise ValueError(f"Expected {name} to have rows of data, but got shape {tuple(X.shape)}.")
    check_finite(X, name)


def check_targets(y: Tensor, rows: int, name: str = "y", gaps: bool = False) -> None:
    """Raise unless ``y`` has shape ``(..., rows)``, as in Pyro, and is finite but for ``gaps``."""
    if y.dim() == 0 or y.size(-1) != rows or y.numel() == 0:
        remedy = ""
        if y.dim() == 2 and len(y) == rows:
            fix = "squeeze(-1)" if y.size(1) == 1 else "T"
            remedy = f" Data points go in the last dimension: pass {name}.{fix}."
        raise ValueError(
            f"Expected {name} of shape (..., {rows}) to match the {rows} rows of the inputs, but "
            f"got shape {tuple(y.shape)}.{remedy}"
        )
    check_finite(y.where(y == y, 0) if gaps else y, name, dim=-1)


def check_noise_shape(noise: Tensor, rows: int) -> None:
    if noise.shape not in ((), (1,), (rows,)):
        raise ValueError(
            f"Expected one noise variance, or one for each of the {rows} points, but got shape "
            f"{tuple(noise.shape)}. Noise for each row must follow the rows when they change."
        )


def targets_last(y: Tensor, rows: int, by_row: bool = False) -> Tensor:
    """Turn a table with one row per point, ``(N, 1)`` or ``(N, P)``, into Pyro's layout.

    :param by_row: Whether a square ``y`` is such a table.
    """
    if by_row and y.shape == (rows, rows):
        return y.mT
    if y.dim() != 2 or len(y) != rows:
        return y
    return y[:, 0] if y.size(1) == 1 else y if y.size(1) == rows else y.mT


def check_count(value: object, name: str, least: int = 1) -> None:
    """Raise unless ``value`` is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"Expected {name} to be an integer >= {least}, but got {value!r}.")
