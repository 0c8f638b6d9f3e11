"""The trend, memory and cycles of a series, as parameters with priors and derivatives."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...prior.series import TREND_LENGTH, Series, decayed, trend
from . import thresholds


class Cycle(NamedTuple):
    period: float  #: in standard deviations of the time, as are all lengths here
    exact: bool  #: whether the calendar or the user gave it; otherwise it is refined


class TimeTerms(NamedTuple):
    """Their parameters are the logarithms of the trend's variance, and the memory's variance and
    length. Each cycle adds those of its variance, shape and drift; and the radians by which its
    phase slips over the record, which stands for its period.
    """

    column: int
    record: float  #: from the first time to the last
    step: float  #: the usual gap between two times
    cycles: tuple[Cycle, ...] = ()

    @property
    def steps(self) -> float:
        """The length of the record, in steps."""
        return self.record / self.step

    def priors(self) -> list[tuple[float, float]]:
        """A mean and a standard deviation for each parameter."""
        memory = min(thresholds.MEMORY_STEPS * self.step, self.record / 4)
        drift = math.log(thresholds.DRIFT_RECORDS * self.record)
        slope, length = thresholds.SLOPE_PRIOR, thresholds.SERIES_LENGTH_DEVIATION
        pairs = [(slope[0] + 2 * math.log(TREND_LENGTH), slope[1]), thresholds.TERM_PRIOR]
        pairs.append((math.log(memory), length))
        cycle = [thresholds.TERM_PRIOR, thresholds.SHAPE_PRIOR, (drift, length), (0.0, 3.0)]
        return pairs + cycle * len(self.cycles)

    def periods(self, theta: Tensor) -> list[float]:
        slips = zip(self.cycles, theta[6::4].tolist(), strict=True)
        return [
            cycle.period if cycle.exact else 1 / (1 / cycle.period + slip / math.tau / self.record)
            for cycle, slip in slips
        ]

    def evaluate(self, theta: Tensor, x: Tensor) -> Iterator[tuple[bool, Tensor]]:
        """For blocks of inputs, the derivative in each parameter, and whether that is a term."""
        t = x.reshape(*x.shape[:2], -1)[..., self.column]
        lag, values = t[..., None] - t[:, None], theta.exp().tolist()
        gap = lag.abs()
        yield True, trend(lag).mul_(values[0])
        yield True, (term := decayed(steps := gap / values[2]).mul_(values[1]))
        yield False, steps.mul_(term)
        for index, (cycle, period) in enumerate(zip(self.cycles, self.periods(theta), strict=True)):
            variance, shape, drift = values[3 + 4 * index : 6 + 4 * index]
            angle, steps = lag * (math.tau / period), gap / drift
            away = angle.cos().sub_(1).div_(-(shape**2))
            yield True, (term := decayed(away + steps).mul_(variance))
            yield False, away.mul_(term).mul_(2)
            yield False, steps.mul_(term)
            by_slip = lag[:1, :1, :1] * 0 if cycle.exact else angle.sin_().mul_(lag).mul_(term)
            yield False, by_slip.div_(-self.record * shape**2).expand_as(lag)

    def kernel(self, theta: Tensor, variance: Tensor, lengthscale: Tensor) -> Series:
        values = theta.exp()
        return Series(len(lengthscale), variance, lengthscale).set_terms(
            self.column,
            theta.new_tensor(self.periods(theta)),
            shares=torch.cat([values[:2], values[3::4]]) / variance,
            memory=values[2:3],
            shapes=values[4::4],
            drifts=values[5::4],
        )

    def theta_of(self, kernel: Series) -> Tensor:
        """The inverse of :meth:`kernel`, but with no slip."""
        variances = kernel.shares * kernel.variance
        rows = variances[2:], kernel.shapes, kernel.drifts, torch.ones_like(kernel.shapes)
        return torch.cat([variances[:2], kernel.memory, torch.stack(rows, 1).flatten()]).log()
