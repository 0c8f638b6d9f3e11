"""The priors on the parameters of a kernel that ``autofit`` chooses."""

import math
from typing import NamedTuple

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..data.scaling import Scaling
from . import thresholds
from .time_terms import CYCLES, LEVELS, MEMORY, PER_CYCLE, TREND, WALK, TimeTerms


class KernelPrior(NamedTuple):
    """Normal priors on θ.

    That holds the logarithms of G lengthscales, of the variances of J columns' random intercepts,
    then a series' :class:`TimeTerms`, and last those of the kernel's variance and of the noise.
    """

    groups: Tensor  #: (D,), which lengthscale each input has
    mean: Tensor
    deviation: Tensor
    time: TimeTerms | None = None

    @classmethod
    def over(cls, scaling: Scaling, groups: Tensor, labels: bool) -> "KernelPrior":
        """Lengthscales are somewhat beyond the typical distance between standardised rows."""
        count, kinds = int(groups.max()) + 1, scaling.input_kinds()
        lengths = [math.log(len(scaling.types())) / 2 + thresholds.LOG_LENGTHSCALE] * count
        for group in {int(g) for g, kind in zip(groups, kinds, strict=True) if kind == "category"}:
            lengths[group] += math.log(2)  # Two categories lie twice as far apart as two numbers.
        pairs = [(x, thresholds.LENGTHSCALE_DEVIATION) for x in lengths]
        pairs += [thresholds.ID_PRIOR] * len(scaling.many_valued())
        pairs += [thresholds.LABEL_VARIANCE_PRIOR if labels else thresholds.VARIANCE_PRIOR]
        table = torch.tensor([*pairs, thresholds.NOISE_PRIOR], dtype=torch.float64, device="cpu")
        return cls(groups, table[:, 0], table[:, 1])

    def over_time(self, terms: TimeTerms) -> "KernelPrior":
        """For a series, in which the stationary kernel is the slow change."""
        last = thresholds.SLOW_PRIOR, thresholds.SERIES_NOISE_PRIOR
        own = [*terms.priors(), *map(terms.relative, last)]
        table = torch.stack([self.mean, self.deviation], 1)[: self.ids.stop]
        table = torch.cat([table, table.new_tensor(own)])
        slow = math.log(thresholds.SLOW_RECORDS * terms.record), thresholds.SERIES_LENGTH_DEVIATION
        table[self.groups[terms.column]] = table.new_tensor(slow)
        length = terms.steps / thresholds.SHORT_RECORD
        table[self.ids.stop :, 1] *= min(max(length, 1) ** 0.5, thresholds.MOST_LOOSENING)
        return KernelPrior(self.groups, table[:, 0], table[:, 1], terms)

    def variances_times(self, factor: float, theta: Tensor) -> Tensor:
        """θ, or a part that begins like it, with this factor on a series' variances."""
        start, stop = self.in_time.start, self.in_time.stop
        own = [start + x for x in (TREND, MEMORY, WALK, LEVELS)]
        own += [*range(start + CYCLES, stop, PER_CYCLE), stop]
        return theta.index_add(
            0, torch.tensor(own, device="cpu"), theta.new_full((len(own),), math.log(factor))
        )

    @property
    def lengths(self) -> slice:
        """Where the lengthscales lie in θ."""
        return slice(0, int(self.groups.max()) + 1)

    @property
    def ids(self) -> slice:
        return slice(self.lengths.stop, self.in_time.start)

    @property
    def in_time(self) -> slice:
        stop = len(self.mean) - 2
        return slice(stop - (0 if self.time is None else len(self.time.priors())), stop)

    def pooled(self, values: Tensor) -> Tensor:
        """The sums over each group of the last dimension, which has an entry for each input."""
        total = values.new_zeros(*values.shape[:-1], self.lengths.stop)
        return total.index_add(-1, self.groups.to(values.device), values)

    def theta_of(self, kernel: Kernel, id_variances: Tensor | None) -> Tensor:
        """θ without the noise."""
        lengths = kernel.lengthscale.log()
        parts = [self.pooled(lengths) / self.groups.bincount().to(lengths)]
        parts += [] if id_variances is None else [id_variances.log()]
        parts += [] if self.time is None else [self.time.theta_of(kernel)]
        return torch.cat([*parts, kernel.variance.log()[None]])

    def penalty(self, theta: Tensor) -> Tensor:
        """Minus the log density of the first entries of θ, up to a constant."""
        mean, deviation = (x[: len(theta)].to(theta) for x in (self.mean, self.deviation))
        return ((theta - mean) / deviation).square().sum() / 2


def column_groups(scaling: Scaling) -> Tensor:
    """A lengthscale for each of the user's columns, and one for the mark of its gaps."""
    starts = {start for start, _ in scaling.spans()}
    fresh = [i in starts or kind == "gap" for i, kind in enumerate(scaling.input_kinds())]
    return torch.tensor(fresh, device="cpu").cumsum(0) - 1
