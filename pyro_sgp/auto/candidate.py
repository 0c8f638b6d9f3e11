"""What ``autofit`` chooses between."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import pyro
from pyro import poutine
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.contrib.gp.parameterized import Parameterized
from torch import Tensor, nn

from ..approximations import Approximation, Diagonal
from ..data.scaling import Scaling
from ..geometry.neighbors import metric_of
from ..likelihoods.integrators import Integrator, integrator_of
from ..models.handlers import AtCentre
from ..numerics.row_sites import Sites
from ..prediction.posterior import gaussian
from ..prior.parameters import amplitudes
from ..runtime.snapshot import frozen
from .priors import KernelPrior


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
    by_leaf: bool = False  #: see :class:`LeafPosterior`
    sites: Sites | None = None
    sharpness: float = 1.0
    id_variances: Tensor | None = None  #: (J,), of the random intercepts of each column

    @cached_property
    def values(self) -> tuple[Kernel, Likelihood]:
        """Snapshots of the kernel and the likelihood, with priors at their guides' centres."""
        with Parts(self).at_centre() as parts:
            kernel, likelihood = frozen(parts.kernel), frozen(parts.likelihood)
        return kernel, likelihood if self.noise is None else gaussian(self.noise)

    @property
    def integrator(self) -> Integrator:
        return integrator_of(self.values[1], self.scaling.f_scale)

    @property
    def metric(self) -> Tensor:
        """The weight of each standardised input in distances."""
        assert self.scaling.x_loc is not None
        return metric_of(self.kernel, Scaling(), self.scaling.x_loc.numel())

    def scaled(self, factor: float) -> "Candidate":
        """With this factor on the prior variance of f and on any noise, which moves no mean."""
        kernel, scaling = copy.deepcopy(self.kernel), self.scaling
        for variance in amplitudes(kernel):
            variance.data += math.log(factor)
        if (own := scaling.intercepts) is not None:
            own = own._replace(prior=own.prior * factor, var=own.var * factor)
            scaling = scaling.with_intercepts(own)
        noise, ids = (x if x is None else x * factor for x in (self.noise, self.id_variances))
        return replace(self, kernel=kernel, scaling=scaling, noise=noise, id_variances=ids)


class Parts(Parameterized):
    """Copies of a candidate's kernel and likelihood, for an optimiser to change."""

    def __init__(self, candidate: Candidate) -> None:
        super().__init__()
        self._originals = candidate.kernel, candidate.likelihood
        self.kernel, self.likelihood = copy.deepcopy(self._originals)
        variances = candidate.id_variances
        self.log_id_variances = None if variances is None else nn.Parameter(variances.log())

    @contextmanager
    def at_centre(self) -> Iterator["Parts"]:
        """A context in which the parts can be read, without any trace in Pyro's state."""
        with pyro.get_param_store().scope(), poutine.block(), AtCentre(), self._pyro_context:
            self.set_mode("guide")
            yield self

    def log_prior(self) -> Tensor | float:
        """The log density of the parameters that the user gave priors, inside :meth:`at_centre`."""
        return sum(
            prior.log_prob(getattr(part, name)).sum()
            for part in self.modules()
            for name, prior in getattr(part, "_priors", {}).items()
        )

    @property
    def id_variances(self) -> Tensor | None:
        return None if self.log_id_variances is None else self.log_id_variances.exp()

    def learned(self, start: Candidate) -> Candidate:
        """With new modules that have the current values. One that was read cannot join a model."""
        kernel, likelihood = copy.deepcopy(self._originals)
        kernel.load_state_dict(self.kernel.state_dict())
        if likelihood is not None and self.likelihood is not None:
            likelihood.load_state_dict(self.likelihood.state_dict())
        with self.at_centre():
            variances = self.id_variances
        return replace(start, kernel=kernel, likelihood=likelihood, id_variances=variances)
