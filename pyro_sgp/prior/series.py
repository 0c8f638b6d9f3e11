"""The kernel that ``autofit`` gives a series."""

import math

import torch
from pyro.contrib.gp import kernels
from pyro.nn import PyroParam
from torch import Tensor
from torch.distributions import constraints

#: The trend is an RBF kernel with this lengthscale, in standard deviations of the time: a line that
#: would take many records to bend.
TREND_LENGTH = 30.0
_LEARNED = ("shares", "memory", "shapes", "drifts")


class Series(kernels.Isotropy):
    """Slow change over all inputs, plus a trend, a short memory and cycles in one of them.

    With τ the difference in time, the kernel is ``variance`` times::

        k(x, x') + s₀ exp(−τ² / 2·30²) + s₁ exp(−|τ| / memory)
                 + Σ_c s_c exp(−2 sin²(π τ / period_c) / shape_c² − |τ| / drift_c)

    where k is an RBF kernel; or with further inputs, a Matérn 5/2. It is built without cycles. A
    state dict brings its own, and the number of inputs.
    """

    column: Tensor  #: the time's position among the inputs
    periods: Tensor  #: (C,), which stay fixed

    def __init__(
        self, input_dim: int, variance: Tensor | None = None, lengthscale: Tensor | None = None
    ) -> None:
        super().__init__(input_dim, variance, lengthscale)
        one = self.variance_unconstrained.new_ones(1)
        self.set_terms(
            0, shares=one.repeat(2), memory=one, periods=one[:0], shapes=one[:0], drifts=one[:0]
        )

    def set_terms(self, column: int, periods: Tensor, **learned: Tensor) -> "Series":
        """Set ``shares`` (2 + C values), ``memory`` (one), ``shapes`` and ``drifts`` (C each)."""
        self.register_buffer("column", torch.tensor(column, device=periods.device))
        self.register_buffer("periods", periods.clone())
        for name in _LEARNED:
            setattr(self, name, PyroParam(learned[name].clone(), constraints.positive))
        return self

    @property
    def family(self) -> type[kernels.Isotropy]:
        return family_for(self.input_dim)

    def forward(self, X: Tensor, Z: Tensor | None = None, diag: bool = False) -> Tensor:
        if diag:
            return (self.variance * (1 + self.shares.sum())).expand(len(X))
        t, other = (
            x.reshape(len(x), self.input_dim)[:, self.column] for x in (X, X if Z is None else Z)
        )
        return self.family.forward(self, X, Z) + self.variance * self.in_time(t[:, None] - other)

    def in_time(self, lag: Tensor) -> Tensor:
        """The terms after k, at these differences in time."""
        shares, gap = self.shares, lag.abs()
        total = shares[0] * trend(lag) + shares[1] * decayed(gap / self.memory)
        for share, period, shape, drift in zip(
            shares[2:], self.periods, self.shapes, self.drifts, strict=True
        ):
            away = (lag * (math.pi / period)).sin().square() * (2 / shape**2)
            total = total + share * decayed(away + gap / drift)
        return total

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: object) -> None:
        if (periods := state.get(f"{prefix}periods")) is not None:
            self.periods = self.periods.new_empty(periods.shape)
            for name, raw in self.named_parameters():
                raw.data = raw.new_empty(state.get(prefix + name, raw).shape)
            self.input_dim = self.lengthscale_unconstrained.numel()
            self.active_dims = list(range(self.input_dim))
        super()._load_from_state_dict(state, prefix, *args)


def family_for(inputs: int) -> type[kernels.Isotropy]:
    return kernels.RBF if inputs == 1 else kernels.Matern52


def trend(lag: Tensor) -> Tensor:
    return (lag.square() / (-2 * TREND_LENGTH**2)).exp()


def decayed(distance: Tensor) -> Tensor:
    """``exp(−distance)``, short of the subnormal numbers that slow matrix products down."""
    return (-distance.clamp(max=60.0)).exp()
