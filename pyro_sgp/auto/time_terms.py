"""The trend, memory, level and cycles of a series, as parameters with priors and derivatives."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.calendars import NO_OFFSETS, Offsets
from ..prior.series import TREND_LENGTH, Series, decayed, differences, random_walk, readings, trend
from . import thresholds

#: Where the parameters lie: those of the first cycle begin at the last figure.
TREND, MEMORY, MEMORY_LENGTH, WALK, LEVELS, CYCLES = range(6)
#: A cycle has a variance, a shape, a drift and a slip.
PER_CYCLE = 4


class Cycle(NamedTuple):
    period: float  #: in standard deviations of the time, as are all lengths here
    exact: bool  #: whether the calendar or the user gave it; otherwise it is refined
    clock: Offsets = NO_OFFSETS  #: how far its own clock is ahead
    rate: float = 1.0  #: a factor on that clock


class TimeTerms(NamedTuple):
    """Their parameters are the logarithms of the trend's variance, the memory's variance and
    length, and the variances of the random walk and of the levels between shifts. Each cycle adds
    those of its variance, shape and drift; and the radians by which its phase slips over the
    record, which stands for its period.
    """

    column: int
    record: float  #: from the first time to the last
    step: float  #: the usual gap between two times
    cycles: tuple[Cycle, ...] = ()
    shifts: tuple[tuple[float, float], ...] = ()  #: the time and the rough size of each, in order
    #: The share of the targets' variance that the shifts leave. Priors are relative to it.
    unit: float = 1.0

    @property
    def steps(self) -> float:
        """The length of the record, in steps."""
        return self.record / self.step

    def priors(self) -> list[tuple[float, float]]:
        """A mean and a standard deviation for each parameter."""
        memory = min(thresholds.MEMORY_STEPS * self.step, self.record / 4)
        drift = math.log(thresholds.DRIFT_RECORDS * self.record)
        length, term = thresholds.SERIES_LENGTH_DEVIATION, self.relative(thresholds.TERM_PRIOR)
        slope = self.relative(thresholds.SLOPE_PRIOR, TREND_LENGTH**2)
        walk = self.relative(thresholds.WALK_PRIOR, TREND_LENGTH / 2 / self.record)
        pairs = [slope, term, (math.log(memory), length), walk, thresholds.LEVELS_PRIOR]
        return pairs + [term, thresholds.SHAPE_PRIOR, (drift, length), (0.0, 3.0)] * len(
            self.cycles
        )

    def relative(self, prior: tuple[float, float], factor: float = 1.0) -> tuple[float, float]:
        """The prior on a log variance, moved to the unit of this series."""
        return prior[0] + math.log(factor * self.unit), prior[1]

    def periods(self, theta: Tensor) -> list[float]:
        slips = zip(self.cycles, theta[CYCLES + 3 :: PER_CYCLE].tolist(), strict=True)
        return [
            cycle.period if cycle.exact else 1 / (1 / cycle.period + slip / math.tau / self.record)
            for cycle, slip in slips
        ]

    def shifted(self, t: Tensor) -> Tensor:
        """Roughly what the shifts have added to the level at these times."""
        return sum((size * (t >= time) for time, size in self.shifts), 0 * t)

    def evaluate(self, theta: Tensor, x: Tensor) -> Iterator[tuple[bool, Tensor]]:
        """For blocks of inputs, the derivative in each parameter, and whether that is a term."""
        t = x.reshape(*x.shape[:2], -1)[..., self.column]
        *clocks, level = readings(t, **self._tables(t))
        gap, values = (lag := differences(t, t)).abs(), theta.exp().tolist()
        nothing = lag.new_zeros(()).expand_as(lag)
        yield True, trend(lag).mul_(values[TREND])
        yield True, (term := decayed(steps := gap / values[MEMORY_LENGTH]).mul_(values[MEMORY]))
        yield False, steps.mul_(term)
        yield True, random_walk(gap).mul_(values[WALK])
        if self.shifts:
            yield True, (differences(level, level) == 0).to(lag).mul_(values[LEVELS])
        else:
            yield False, nothing
        for index, (cycle, period) in enumerate(zip(self.cycles, self.periods(theta), strict=True)):
            variance, shape, drift, _ = values[CYCLES + PER_CYCLE * index :][:PER_CYCLE]
            phase = clocks[index] * (math.tau / period)
            angle, steps = differences(phase, phase), gap / drift
            away = angle.cos().sub_(1).div_(-(shape**2))
            yield True, (term := decayed(away + steps).mul_(variance))
            yield False, away.mul_(term).mul_(2)
            yield False, steps.mul_(term)
            if cycle.exact:
                yield False, nothing
            else:
                yield False, angle.sin_().mul_(lag).mul_(term).div_(-self.record * shape**2)

    def kernel(self, theta: Tensor, variance: Tensor, lengthscale: Tensor) -> Series:
        values = theta.exp()
        variances, shapes, drifts, _ = values[CYCLES:].view(-1, PER_CYCLE).mT
        return Series(len(lengthscale), variance, lengthscale).set_terms(
            self.column,
            periods=theta.new_tensor(self.periods(theta)),
            shares=torch.cat([values[:MEMORY_LENGTH], variances]) / variance,
            memory=values[MEMORY_LENGTH, None],
            shapes=shapes,
            drifts=drifts,
            lasting=values[WALK : LEVELS + bool(self.shifts)] / variance,
            **self._tables(theta),
        )

    def theta_of(self, kernel: Series) -> Tensor:
        """The inverse of :meth:`kernel`, but with no slip."""
        variances, lasting = kernel.shares * kernel.variance, kernel.lasting * kernel.variance
        rows = variances[2:], kernel.shapes, kernel.drifts, torch.ones_like(kernel.shapes)
        unused = lasting.new_ones(2 - len(lasting))
        parts = variances[:2], kernel.memory, lasting, unused, torch.stack(rows, 1).flatten()
        return torch.cat(parts).log()

    def _tables(self, like: Tensor) -> dict[str, Tensor]:
        """The buffers of :class:`Series` that hold the clocks and the shifts."""
        times = np.array([time for time, _ in self.shifts])
        levels = Offsets(times, np.arange(len(times) + 1.0))
        changes, steps = Offsets.stacked([*(cycle.clock for cycle in self.cycles), levels])
        tables = {"changes": changes, "steps": steps, "rates": [x.rate for x in self.cycles]}
        return {name: like.new_tensor(x) for name, x in tables.items()}
