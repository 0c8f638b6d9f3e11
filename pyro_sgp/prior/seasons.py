"""Periods in the user's units: the kernel that they call for, and their standardised values."""

import datetime
import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..data.scaling import Scaling
from .parameters import parts_on_inputs

Length: TypeAlias = float | datetime.timedelta | np.timedelta64
Period: TypeAlias = Length | Mapping[str | int, Length]
"""The length of a cycle of the only input or the only date; or one for each of some columns."""


def standardised_periods(period: Period, scaling: Scaling) -> dict[int, float]:
    """Each period in standard deviations, by the position of its encoded column."""
    assert scaling.x_scale is not None
    scale, kinds = scaling.x_scale.view(-1), scaling.input_kinds()
    if not isinstance(period, Mapping):
        found = [i for i, kind in enumerate(kinds) if kind == "time"]
        found = found or [i for i, kind in enumerate(kinds) if kind in ("number", "duration")]
        if len(found) != 1:
            raise ValueError(
                f"Expected period={{column: {period!r}}}, since it could belong to any of "
                f"{scaling.input_names()}."
            )
        columns = {found[0]: period}
    else:
        columns = {scaling.position(key, "period"): value for key, value in period.items()}
    periods = {}
    for column, value in columns.items():
        length: Any = value
        if isinstance(value, datetime.timedelta | np.timedelta64):
            timed = kinds[column] in ("time", "duration")
            length = np.timedelta64(value) / np.timedelta64(1, "D") if timed else None
        if not isinstance(length, Real) or not 0 < float(length) < math.inf:
            raise ValueError(
                f"Expected a positive number, or for dates a timedelta, as the period of "
                f"{scaling.input_names()[column]}, but got {value!r}."
            )
        periods[column] = float(length) / scale[column].item()
    return periods


def seasonal_kernel(periods: Mapping[int, float], lengthscale: Tensor) -> Kernel:
    """A smooth trend, short departures from it, and for each period a cycle that may drift."""
    width, one = len(lengthscale), lengthscale.new_ones(())
    short = lengthscale.clone()
    for column, period in periods.items():
        short[column] = short[column].clamp(max=period)
    kernel = kernels.Sum(
        kernels.RBF(width, one.clone(), 2 * lengthscale), kernels.Matern32(width, one / 30, short)
    )
    for column, period in periods.items():
        cycle = kernels.Periodic(1, one / 5, one.clone(), one * period, [column])
        drift = kernels.RBF(width, one.clone(), 4 * lengthscale)
        cycle.period_unconstrained.requires_grad_(False)
        drift.variance_unconstrained.requires_grad_(False)
        kernel = kernels.Sum(kernel, kernels.Product(cycle, drift))
    return kernel


@torch.no_grad()
def set_periods(kernel: Kernel, periods: Mapping[int, float], x: Tensor) -> None:
    """Give the kernel's ``Periodic`` parts these periods, and warn of one that looks raw.

    :param x: Some standardised inputs.
    """
    left, flat = set(periods), x.reshape(len(x), -1)
    for part in parts_on_inputs(kernel):
        raw = part._parameters.get("period_unconstrained")
        columns = [int(column) for column in part.active_dims]
        if raw is None or max(columns) >= flat.size(1):
            continue
        given = [column for column in columns if column in periods]
        if given and raw.numel() == len(columns) and left.issuperset(given):
            for column in given:
                raw.view(-1)[columns.index(column)] = math.log(periods[column])
            left -= set(given)
        elif given:
            left.add(-1)
        elif (raw.exp() > 2 * (flat.amax(0) - flat.amin(0))[columns]).all():
            warnings.warn(
                f"The kernel's period of {raw.exp().min():.4g} counts standard deviations of the "
                "input, and so is far longer than the data. Give it in your own units: period=...",
                stacklevel=5,
            )
    if left:
        raise ValueError(
            "Expected the kernel to have exactly one Periodic part, with a period of its own, for "
            "each column in `period`. Leave the kernel out to get one that has."
        )
