"""The two forms of kernel that ``autofit`` builds: stationary, and that of a series.

A form names its parameters, gives each a weak normal prior on its logarithm, and turns their values
into a kernel. All numbers are in standardised units.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..data.calendars import NO_OFFSETS, Offsets
from ..data.scaling import Scaling
from ..prior.series import TREND_LENGTH, Series
from ..runtime.snapshot import blank

#: The logarithms of parameters, by name.
Logs = dict[str, Tensor]
#: The parameters that scale the covariance of f.
VARIANCES = ("variance", "ids", "trend", "memory", "walk", "levels", "cycles")


class Prior(NamedTuple):
    """A normal prior on the logarithm of a parameter, or of a vector of them."""

    mean: float | list[float]
    deviation: float


#: The prior mean of a log lengthscale lies this far above half the log of the number of columns
#: (after Hvarfner et al., 2024). That keeps few rows from making irrelevant columns matter.
LENGTHSCALE_OFFSET = 0.7
#: A record of up to this many steps is short: it needs its priors at full strength.
SHORT_RECORD = 150


@dataclass(frozen=True, eq=False)
class Stationary:
    """An RBF or Matérn kernel, with a lengthscale for each group of inputs."""

    scaling: Scaling
    groups: Tensor  #: (D,), which lengthscale each encoded input has
    has_link: bool  #: whether a link maps f to y, where its variance may be far from 1
    family: type = kernels.Matern32
    units: Tensor | float = 1.0  #: a factor on the lengthscale of each input

    def priors(self) -> dict[str, Prior]:
        """Those of the noise and the variance keep a dozen rows from being fitted exactly."""
        typical = math.log(len(self.scaling.types())) / 2 + LENGTHSCALE_OFFSET
        kinds = dict(zip(self.groups.tolist(), self.scaling.input_kinds(), strict=True))
        # Two categories lie twice as far apart as two typical numbers.
        lengths = [typical + math.log(2) * (kinds[group] == "category") for group in sorted(kinds)]
        return {
            "lengthscale": Prior(lengths, 1.0),
            "variance": Prior(0.0, 3.0 if self.has_link else 2.0),
            "noise": Prior(-2.3, 2.0),
            "ids": Prior([-2.5] * len(self.scaling.intercept_spans()), 2.0),
        }

    def over(self, time: "Timeline") -> "Temporal":
        """The form of a series in this time, with the same inputs."""
        return Temporal(self.scaling, self.groups, self.has_link, time=time)

    def attributes(self, logs: Logs) -> dict[str, Tensor]:
        """The tensors of the kernel, by the names that its class gives them."""
        lengthscale = logs["lengthscale"].exp()[self.groups.to(logs["variance"].device)]
        return {"variance": logs["variance"].exp(), "lengthscale": lengthscale * self.units}

    def kernel(self, logs: Logs) -> Kernel:
        return self.family(len(self.groups), **self.attributes(logs))

    def snapshot(self, logs: Logs) -> Kernel:
        """The kernel with plain tensors for parameters, through which gradients reach ``logs``."""
        kernel, width = blank(self.family), len(self.groups)
        vars(kernel).update(input_dim=width, active_dims=list(range(width)))
        kernel._buffers.update(self.attributes(logs))
        return kernel


class Timeline(NamedTuple):
    """The input that is the time of a series."""

    column: int
    record: float  #: from the first time to the last
    step: float  #: the usual gap between two times
    even: bool = True  #: whether all gaps are multiples of the step
    #: "time" for dates or whole steps; "ordered" for other numbers in order; or "unordered".
    kind: str = "time"
    alone: bool = False  #: whether it is of the kind "time", and the only column
    day: float | None = None  #: its length, if the column holds dates or durations
    periods: list[float] | None = None  #: of the cycles that the user gave; ``None`` to search

    @property
    def steps(self) -> float:
        """The length of the record, in steps."""
        return self.record / self.step


class Cycle(NamedTuple):
    period: float
    exact: bool  #: whether the calendar or the user gave the period; otherwise it is refined
    clock: Offsets = NO_OFFSETS  #: how far the cycle's clock is ahead of elapsed time
    rate: float = 1.0  #: a factor on that clock


@dataclass(frozen=True, eq=False, kw_only=True)
class Temporal(Stationary):
    """The kernel :class:`Series`, in which the stationary kernel is the slow change."""

    time: Timeline
    family: type = Series
    cycles: tuple[Cycle, ...] = ()
    shifts: tuple[tuple[float, float], ...] = ()  #: the time and the rough size of each, in order
    unit: float = 1.0  #: the variance of f that the shifts leave, to which the priors are relative
    absent: tuple[str, ...] = ()  #: terms that are held at next to no variance

    def priors(self) -> dict[str, Prior]:
        """They follow Corani et al. (2021), restated for any unit of time."""
        time, count, plain = self.time, len(self.cycles), super().priors()
        # A long record can show that it lacks a term, and looser priors let that term vanish.
        loose = min(max(time.steps / SHORT_RECORD, 1) ** 0.5, 3.0)
        unit, lengths = math.log(self.unit), np.array(plain["lengthscale"].mean)
        lengths[int(self.groups[time.column])] = math.log(0.37 * time.record)
        priors = {
            "lengthscale": Prior(lengths.tolist(), 1.0),
            "ids": plain["ids"],
            "variance": Prior(unit - 2.0, loose),
            "noise": Prior(unit - 3.0, 1.5 * loose),
            # The squared slope, and the variance of the walk's move over the record, are near 1/e.
            "trend": Prior(unit - 1.0 + math.log(TREND_LENGTH**2), loose),
            "walk": Prior(unit - 1.0 + math.log(TREND_LENGTH / 2 / time.record), loose),
            "memory": Prior(unit - 1.5, loose),
            "memory_length": Prior(math.log(min(12 * time.step, time.record / 4)), loose),
            "levels": Prior([0.0] * bool(self.shifts), loose),
            "cycles": Prior([unit - 1.5] * count, loose),
            "shapes": Prior([0.2] * count, loose),
            "drifts": Prior([math.log(3.5 * time.record)] * count, loose),
            # Not a logarithm: the radians by which a phase slips over the record.
            "slips": Prior([0.0] * count, 3.0 * loose),
        }
        return priors | {name: Prior(unit - 8.0, loose) for name in self.absent}

    def attributes(self, logs: Logs) -> dict[str, Tensor]:
        like = logs["variance"]

        def shares(*names: str) -> Tensor:
            return (torch.hstack([logs[name] for name in names]) - like).exp()

        return super().attributes(logs) | {
            "column": torch.tensor(self.time.column, device=like.device),
            "shares": shares("trend", "memory", "cycles"),
            "lasting": shares("walk", "levels"),
            "memory": logs["memory_length"].exp()[None],
            "periods": self.periods(logs),
            "shapes": logs["shapes"].exp(),
            "drifts": logs["drifts"].exp(),
            "changes": like.new_tensor(self._clocks.changes),
            "steps": like.new_tensor(self._clocks.values),
            "rates": like.new_tensor([cycle.rate for cycle in self.cycles]),
        }

    def kernel(self, logs: Logs) -> Kernel:
        terms = self.attributes(logs)
        kernel = Series(len(self.groups), terms.pop("variance"), terms.pop("lengthscale"))
        return kernel.set_terms(int(terms.pop("column")), **terms)

    def periods(self, logs: Logs) -> Tensor:
        """The period of each cycle, after its slip."""
        slips = logs["slips"]
        given = slips.new_tensor([cycle.period for cycle in self.cycles])
        free = slips.new_tensor([not cycle.exact for cycle in self.cycles])
        return given / (1 + free * given * slips / (math.tau * self.time.record))

    def shifted(self, t: Tensor) -> Tensor:
        """Roughly what the shifts have added to the level at these times."""
        return sum((size * (t >= time) for time, size in self.shifts), 0 * t)

    @cached_property
    def _clocks(self) -> Offsets:
        """Each cycle's clock, and then the number of shifts so far."""
        times = np.array([time for time, _ in self.shifts])
        levels = Offsets(times, np.arange(len(times) + 1.0))
        return Offsets.stacked([*(cycle.clock for cycle in self.cycles), levels])
