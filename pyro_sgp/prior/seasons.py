"""Periods in the user's units: the kernel that they call for, and their standardised values."""

import datetime
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..data.scaling import Scaling
from ..data.tables import days_or_number
from .parameters import parts_on_inputs
from .series import LocalPeriodic, Series, clock_for

Length: TypeAlias = float | datetime.timedelta | np.timedelta64
_Lengths: TypeAlias = Length | Sequence[Length]
Period: TypeAlias = _Lengths | Mapping[str | int, _Lengths] | Literal[False]
"""The lengths of cycles of the only input or the only date; or those of each of some columns."""
Periods: TypeAlias = list[tuple[int, float]]


def standardised_periods(period: Period | None, scaling: Scaling) -> Periods:
    """The position of each cycle's encoded column, and its length in standard deviations."""
    if period is None or period is False:
        return []
    assert scaling.x_scale is not None
    scale, kinds, names = scaling.x_scale.view(-1), scaling.input_kinds(), scaling.input_names()
    if not isinstance(period, Mapping):
        found = [i for i, kind in enumerate(kinds) if kind == "time"]
        found = found or [i for i, kind in enumerate(kinds) if kind in ("number", "duration")]
        if len(found) != 1:
            raise ValueError(
                f"Expected period={{column: {period!r}}}, since it could belong to any of {names}."
            )
        columns = {found[0]: period}
    else:
        columns = {scaling.position(key, "period"): value for key, value in period.items()}
    periods = []
    for column, given in columns.items():
        if "gap" in kinds[column + 1 : column + 2]:
            raise ValueError(f"Expected no gaps in {names[column]!r}, which has a period.")
        several = isinstance(given, list | tuple | np.ndarray)
        for value in given if several else [given]:  # type: ignore[union-attr]
            length = days_or_number(
                value, kinds[column] != "number", f"the period of {names[column]}"
            )
            periods.append((column, length / scale[column].item()))
    return periods


def seasonal_kernel(periods: Periods, lengthscale: Tensor, scaling: Scaling) -> Kernel:
    """A smooth trend, short departures from it, and for each period a cycle that may drift."""
    width, one = len(lengthscale), lengthscale.new_ones(())
    short = lengthscale.clone()
    for column, period in periods:
        short[column] = short[column].clamp(max=period)
    kernel = kernels.Sum(
        kernels.RBF(width, one.clone(), 2 * lengthscale), kernels.Matern32(width, one / 30, short)
    )
    for column, period in periods:
        clock, _ = clock_for(scaling, column, period, ["day"])
        arguments = 1, one / 5, one.clone(), one * period, [column]
        local = len(clock.changes)
        cycle = LocalPeriodic(*arguments).on_clock(clock) if local else kernels.Periodic(*arguments)
        drift = kernels.RBF(width, one.clone(), 4 * lengthscale)
        cycle.period_unconstrained.requires_grad_(False)
        drift.variance_unconstrained.requires_grad_(False)
        kernel = kernels.Sum(kernel, kernels.Product(cycle, drift))
    return kernel


@torch.no_grad()
def set_periods(kernel: Kernel, periods: Periods, x: Tensor) -> None:
    """Give the kernel's ``Periodic`` parts these periods, and warn of one that looks raw.

    :param x: Some standardised inputs.
    """
    left, flat = [] if isinstance(kernel, Series) else list(periods), x.reshape(len(x), -1)
    for part in parts_on_inputs(kernel):
        raw = part._parameters.get("period_unconstrained")
        columns = [int(column) for column in part.active_dims]
        if raw is None or max(columns) >= flat.size(1):
            continue
        given = [column for column in columns if column in dict(periods)]
        if given and raw.numel() == len(columns) and dict(left).keys() >= set(given):
            for column in given:
                _, length = left.pop([other for other, _ in left].index(column))
                raw.view(-1)[columns.index(column)] = math.log(length)
        elif given:
            left.append((-1, math.nan))
        elif (raw.exp() > 2 * (flat.amax(0) - flat.amin(0))[columns]).all():
            warnings.warn(
                f"The kernel's period of {raw.exp().min().item():.4g} counts standard deviations "
                "of the input, and so is far longer than the data. Give it in your own units: "
                "period=...",
                stacklevel=5,
            )
    if left:
        raise ValueError(
            "Expected the kernel to have exactly one Periodic part, with a period of its own, for "
            "each length in `period`. Leave the kernel out to get one that has."
        )
