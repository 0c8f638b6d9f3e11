"""Kernels whose cycles run on clocks that are sometimes put forward or back."""

from collections.abc import Collection

import numpy as np
from pyro.contrib.gp import kernels
from torch import Tensor

from ..data.calendars import DAYS, NO_OFFSETS, Offsets, Unit, clock_offsets, step_function, unit_of
from ..data.scaling import Scaling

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
    own = next(own for own, (_, stop) in pairs if column < stop)
    loc, scale = (x.view(-1)[column].item() for x in (scaling.x_loc, scaling.x_scale))
    unit = unit_of(period * scale) if own.kind == "time" else None
    if unit is None or unit not in units:
        return NO_OFFSETS, 1.0
    reach = _REACH + 2 * scale
    found = clock_offsets(own.zone, unit, loc - reach, loc + reach)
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
