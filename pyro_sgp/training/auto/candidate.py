"""What ``autofit`` chooses between."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.contrib.gp.parameterized import Parameterized
from torch import Tensor

from ...approximations import Approximation, Diagonal
from ...data.scaling import Scaling
from ...geometry.metric import metric_of
from ...likelihoods.integrators import Integrator, integrator_of
from ...likelihoods.units import in_units
from ...models.handlers import AtCentre
from ...numerics.row_sites import Sites
from ...prediction.posterior import gaussian
from ...prior.parameters import amplitudes
from ...runtime.snapshot import frozen
from . import thresholds


class KernelPrior(NamedTuple):
    """Normal priors on θ: the logarithms of G lengthscales, the variance and the noise."""

    groups: Tensor  #: (D,), which lengthscale each input has
    mean: Tensor  #: (G + 2,)
    deviation: Tensor  #: (G + 2,)

    @classmethod
    def over(cls, groups: Tensor, deviations: tuple[float, float, float]) -> "KernelPrior":
        """Lengthscales are near the typical distance between standardised rows."""
        count, options = int(groups.max()) + 1, {"dtype": torch.float64, "device": "cpu"}
        mean = [math.log(len(groups)) / 2] * count + [0.0, thresholds.START_NOISE]
        deviation = [deviations[0]] * count + [*deviations[1:]]
        return cls(groups, *(torch.tensor(x, **options) for x in (mean, deviation)))  # type: ignore[arg-type]

    def pooled(self, values: Tensor) -> Tensor:
        """The sums over each group of the last dimension, which has an entry for each input."""
        total = values.new_zeros(*values.shape[:-1], len(self.mean) - 2)
        return total.index_add(-1, self.groups.to(values.device), values)

    def averaged(self, values: Tensor) -> Tensor:
        return self.pooled(values) / self.groups.bincount().to(values)

    def penalty(self, kernel: Kernel) -> Tensor:
        """Minus the log density of a stationary kernel's parameters."""
        theta = torch.cat([self.averaged(kernel.lengthscale.log()), kernel.variance.log()[None]])
        return (
            (theta - self.mean[:-1].to(theta)) / self.deviation[:-1].to(theta)
        ).square().sum() / 2


@dataclass(frozen=True, eq=False)
class Candidate:
    """One complete choice, in standardised units. Its modules are copied, and never changed."""

    kernel: Kernel
    scaling: Scaling  #: the units of X, y and f
    noise: Tensor | None = None  #: for Gaussian noise, one variance or (N,)
    likelihood: Likelihood | None = None  #: for any other
    prior: KernelPrior | None = None  #: if the kernel is ours to choose
    Xu: Tensor | None = None
    approx: Approximation = Diagonal()  # noqa: RUF009
    neighbors: int | None = None
    sites: Sites | None = None
    sharpness: float = 1.0

    @cached_property
    def values(self) -> tuple[Kernel, Likelihood]:
        """Snapshots of the kernel and the likelihood, with priors at their guides' centres."""
        with Parts(self).at_centre() as parts:
            kernel, likelihood = frozen(parts.kernel), frozen(parts.likelihood)
        return kernel, likelihood if self.noise is None else gaussian(self.noise)

    @property
    def integrator(self) -> Integrator:
        return in_units(integrator_of(self.values[1]), self.scaling.f_scale)

    @property
    def metric(self) -> Tensor:
        """The weight of each standardised input in distances."""
        assert self.scaling.x_loc is not None
        return metric_of(self.kernel, Scaling(), self.scaling.x_loc.numel())

    def scaled_kernel(self, factor: float) -> Kernel:
        """A copy of the kernel with this factor on its variance."""
        kernel = copy.deepcopy(self.kernel)
        for variance in amplitudes(kernel):
            variance.data += math.log(factor)
        return kernel


class Parts(Parameterized):
    """Copies of a candidate's kernel and likelihood, for an optimiser to change."""

    def __init__(self, candidate: Candidate) -> None:
        super().__init__()
        self._originals = candidate.kernel, candidate.likelihood
        self.kernel, self.likelihood = copy.deepcopy(self._originals)

    @contextmanager
    def at_centre(self) -> Iterator["Parts"]:
        """A context in which the parts can be read, without any trace in Pyro's state."""
        with pyro.get_param_store().scope(), poutine.block(), AtCentre(), self._pyro_context:
            self.set_mode("guide")
            yield self

    def log_prior(self) -> Tensor | float:
        """The log density of the parameters that the user gave priors, inside :meth:`at_centre`."""
        priors = (
            (part, *item)
            for part in self.modules()
            for item in getattr(part, "_priors", {}).items()
        )
        return sum(prior.log_prob(getattr(part, name)).sum() for part, name, prior in priors)

    def learned(self) -> tuple[Kernel, Likelihood | None]:
        """New modules with the current values. One that has been read cannot join a model."""
        kernel, likelihood = copy.deepcopy(self._originals)
        kernel.load_state_dict(self.kernel.state_dict())
        if likelihood is not None and self.likelihood is not None:
            likelihood.load_state_dict(self.likelihood.state_dict())
        return kernel, likelihood
