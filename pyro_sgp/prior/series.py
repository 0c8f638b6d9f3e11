"""Kernels for series, whose cycles follow the calendar and the local clock."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from pyro.contrib.gp import kernels
from pyro.nn import PyroParam
from torch import Tensor
from torch.distributions import constraints

from ..data.calendars import DAYS, NO_OFFSETS, Offsets, Unit, clock_offsets, step_function, unit_of
from ..data.scaling import Scaling

#: The lengthscale of the trend and of the random walk, in standard deviations of the time. It makes
#: an RBF kernel a line, and an exponential one a Brownian motion, over many records.
TREND_LENGTH = 30.0
_LEARNED = ("shares", "memory", "shapes", "drifts", "lasting")
#: What files from before format 5 lack. Empty tensors stand for no such terms, and no clocks.
_SINCE_FORMAT_5 = ("lasting", "changes", "steps", "rates")


class Series(kernels.Isotropy):
    """Slow change over all inputs, plus a trend, a memory, cycles and a level in one of them.

    With τ the difference in time, the kernel is ``variance`` times::

        k(x, x') + s₀ exp(−τ² / 2·30²) + s₁ exp(−|τ| / memory)
                 + Σ_c s_c exp(−2 sin²(π τ_c / period_c) / shape_c² − |τ| / drift_c)
                 + l₀ exp(−|τ| / 30) + l₁ [no shift lies between the two times]

    Here k is an RBF kernel; or with further inputs, a Matérn 5/2. τ_c is the difference on the
    cycle's own clock, which may be that of a calendar. The last two terms are a level that stays
    where it has moved to: a random walk, and a new level after each shift.

    It is built with the first three terms. A state dict brings its own, and the number of inputs.
    """

    column: Tensor  #: the time's position among the inputs
    periods: Tensor  #: (C,), which stay fixed
    changes: Tensor  #: (K,), the times at which a clock is changed, or the level shifts
    #: (C + 1, K + 1), before the first change and from each one on: how far each cycle's clock is
    #: ahead, and the number of shifts so far.
    steps: Tensor
    rates: Tensor  #: (C,), factors on those clocks, which make the periods their mean lengths

    def __init__(
        self, input_dim: int, variance: Tensor | None = None, lengthscale: Tensor | None = None
    ) -> None:
        super().__init__(input_dim, variance, lengthscale)
        one = self.variance_unconstrained.new_ones(1)
        none = dict.fromkeys(("periods", "changes", "steps", "rates", *_LEARNED[2:]), one[:0])
        self.set_terms(0, shares=one.repeat(2), memory=one, **none)

    def set_terms(self, column: int, **values: Tensor) -> "Series":
        """Set buffers, and ``shares`` (2 + C), ``memory``, ``shapes``, ``drifts``, ``lasting``."""
        self.register_buffer("column", torch.tensor(column, device=values["periods"].device))
        for name, value in values.items():
            if name in _LEARNED:
                setattr(self, name, PyroParam(value.clone(), constraints.positive))
            else:
                self._buffers[name] = value.clone()
        return self

    def __getattr__(self, name: str) -> Any:
        if name in _SINCE_FORMAT_5 and "changes" not in self._buffers:
            return self.periods[:0]
        return super().__getattr__(name)

    @property
    def family(self) -> type[kernels.Isotropy]:
        return family_for(self.input_dim)

    @property
    def shifts(self) -> Tensor:
        """The times at which the level shifts."""
        return self.changes[self.steps[-1].diff() != 0] if len(self.changes) else self.changes

    def forward(self, X: Tensor, Z: Tensor | None = None, diag: bool = False) -> Tensor:
        if diag:
            return (self.variance * (1 + self.shares.sum() + self.lasting.sum())).expand(len(X))
        t, other = (self._times(x) for x in (X, X if Z is None else Z))
        return self.family.forward(self, X, Z) + self.variance * self.in_time(t, other)

    def in_time(self, t: Tensor, other: Tensor) -> Tensor:
        """The terms after k between times ``(..., n)`` and ``(..., m)``."""
        shares, lasting, gap = self.shares, self.lasting, (t[..., None] - other[..., None, :]).abs()
        total = shares[0] * (gap.square() / (-2 * TREND_LENGTH**2)).exp()
        total = total.addcmul(shares[1], _exp(gap * (-1 / self.memory)))
        (*clocks, level), (*others, other_level) = self._readings(t), self._readings(other)
        cycles = shares[2:], self.periods, self.shapes, self.drifts, clocks, others
        for share, period, shape, drift, a, b in zip(*cycles, strict=True):
            # 2 sin²((a − b) / 2) = 1 − cos a cos b − sin a sin b, a product of thin matrices.
            left, right = (_on_circle(x * (math.tau / period)) for x in (a, b))
            closeness = left @ (right * right.new_tensor([1, 1, -1]) / shape**2).mT
            total = total.addcmul(share, _exp(closeness.addcmul(gap, -1 / drift)))
        if len(lasting):
            total = total.addcmul(lasting[0], _exp(gap / -TREND_LENGTH))
        if len(lasting) > 1:
            total = total + lasting[1] * (level[..., None] == other_level[..., None, :])
        return total

    def further_inputs(self, X: Tensor) -> Tensor:
        """The rows of ``steps`` at these inputs. With them as inputs, the kernel is stationary."""
        t = self._times(X)
        return step_function(t, self.changes, self.steps) if len(self.changes) else t[None][:0]

    def _times(self, X: Tensor) -> Tensor:
        return X.reshape(len(X), self.input_dim)[:, self.column]

    def _readings(self, t: Tensor) -> list[Tensor]:
        """At these times, what each cycle's clock shows, and then the number of shifts so far."""
        if not len(self.changes):
            return [t] * (len(self.periods) + 1)
        *ahead, level = step_function(t, self.changes, self.steps)
        return [
            *((t + offset) * rate for offset, rate in zip(ahead, self.rates, strict=True)),
            level,
        ]

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: object) -> None:
        if (periods := state.get(f"{prefix}periods")) is not None:
            like = self.periods
            for name in (*_SINCE_FORMAT_5, "periods"):
                key = prefix + name + "_unconstrained" * (name in _LEARNED)
                saved = state.setdefault(key, periods[:0])
                if name not in _LEARNED:
                    self._buffers[name] = like.new_empty(saved.shape)
                elif name not in self._pyro_params:
                    setattr(self, name, PyroParam(like[:0], constraints.positive))
            for name, raw in self.named_parameters():
                raw.data = raw.new_empty(state.get(prefix + name, raw).shape)
            self.input_dim = self.lengthscale_unconstrained.numel()
            self.active_dims = list(range(self.input_dim))
        super()._load_from_state_dict(state, prefix, *args)


def family_for(inputs: int) -> type[kernels.Isotropy]:
    return kernels.RBF if inputs == 1 else kernels.Matern52


def _on_circle(angle: Tensor) -> Tensor:
    """The cosine, the sine and a 1, along a new last dimension."""
    return torch.stack([angle.cos(), angle.sin(), torch.ones_like(angle)], -1)


def _exp(exponent: Tensor) -> Tensor:
    """In place, and short of the subnormal numbers that slow matrix products down."""
    exponent.detach().clamp_(min=-60.0)
    return exponent.exp_()


#: A clock follows the calendar for this many days around the data: a century.
_REACH = 36525.0
#: Dates often fall exactly on a change of clock. It comes this many days early, to beat rounding.
_EARLY = 1e-5


def clock_for(
    scaling: Scaling, column: int, period: float, units: Collection[Unit] = DAYS
) -> tuple[Offsets, float]:
    """The clock that a cycle runs on, if it is the calendar's; and the factor on that clock.

    :param column: An encoded input. The period and the result are in its standardised units.
    :param units: Those of the calendar that may be used.
    """
    assert scaling.x_loc is not None and scaling.x_scale is not None
    pairs = zip(scaling.types(), scaling.spans(), strict=True)
    column_type = next(kind for kind, (_, stop) in pairs if column < stop)
    loc, scale = (x.view(-1)[column].item() for x in (scaling.x_loc, scaling.x_scale))
    unit = unit_of(period * scale) if column_type.kind == "time" else None
    if unit is None or unit not in units:
        return NO_OFFSETS, 1.0
    reach = _REACH + 2 * scale
    found = clock_offsets(column_type.zone, unit, loc - reach, loc + reach)
    ahead = found.values - found.at(np.array(loc))
    rate = 1.0 if unit == "day" else period * scale / DAYS[unit]
    return Offsets((found.changes - _EARLY - loc) / scale, ahead / scale), rate


class LocalPeriodic(kernels.Periodic):
    """Pyro's ``Periodic`` for one column of times, which it reads on the local clock."""

    changes: Tensor  #: (K,), the times at which that clock is changed
    offsets: Tensor  #: (1, K + 1), how far it is ahead before the first, and from each one on

    def on_clock(self, clock: Offsets) -> "LocalPeriodic":
        like = self.variance_unconstrained.detach()
        self.register_buffer("changes", like.new_tensor(clock.changes))
        self.register_buffer("offsets", like.new_tensor(clock.values)[None])
        return self

    def further_inputs(self, X: Tensor) -> Tensor:
        """How far the clock is ahead, ``(1, n)``. With that input, the kernel is stationary."""
        return step_function(super()._slice_input(X)[:, 0], self.changes, self.offsets)

    def _slice_input(self, X: Tensor) -> Tensor:
        return super()._slice_input(X) + self.further_inputs(X).mT

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: object) -> None:
        """A state without a clock was trained in elapsed time."""
        for name, value in (("changes", self.changes[:0]), ("offsets", 0 * self.offsets[:, :1])):
            self._buffers[name] = value.new_empty(state.setdefault(prefix + name, value).shape)
        super()._load_from_state_dict(state, prefix, *args)
