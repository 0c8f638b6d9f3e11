"""What ``autofit`` chooses between."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pyro
from pyro import poutine
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.contrib.gp.parameterized import Parameterized
from torch import Tensor

from ..approximations import Approximation, Diagonal
from ..data.scaling import Scaling
from ..geometry.neighbors import metric_of
from ..likelihoods.integrators import Integrator, integrator_of
from ..models.handlers import AtCentre
from ..numerics.row_sites import Sites
from ..prediction.posterior import gaussian
from ..prior.parameters import amplitudes
from ..runtime.snapshot import frozen, snapshot


@dataclass(frozen=True, eq=False)
class Candidate:
    """One complete choice of model, in standardised units. Its modules are never changed."""

    kernel: Kernel
    scaling: Scaling  #: the units of X, y and f
    noise: Tensor | None = None  #: the variance of Gaussian noise, one or (N,)
    likelihood: Likelihood | None = None  #: in place of Gaussian noise
    id_variances: Tensor | None = None  #: (J,), of the random intercepts in each column of ids
    Xu: Tensor | None = None
    approx: Approximation = Diagonal()  # noqa: RUF009
    neighbors: int | None = None
    by_leaf: bool = False  #: see :class:`LeafPosterior`
    sites: Sites | None = None  #: those of block EP on all rows
    sharpness: float = 1.0  #: the calibration of class probabilities

    @cached_property
    def values(self) -> tuple[Kernel, Likelihood]:
        """Snapshots of the kernel and the likelihood."""
        kernel, likelihood, _ = Trainable(self.kernel, self.likelihood).read()
        return frozen(kernel), frozen(likelihood) if self.noise is None else gaussian(self.noise)

    @property
    def integrator(self) -> Integrator:
        return integrator_of(self.values[1], self.scaling.f_scale)

    @property
    def metric(self) -> Tensor:
        """The weight of each standardised input in distances, shape ``(D,)``.

        Rows on a grid tie. The weights are rounded, so that no device's last digits decide.
        """
        assert self.scaling.x_loc is not None
        return metric_of(self.kernel, Scaling(), self.scaling.x_loc.numel()).float().double()

    def scaled(self, factor: float) -> "Candidate":
        """With this factor on the prior variance of f and on any noise, which moves no mean."""
        kernel, scaling = copy.deepcopy(self.kernel), self.scaling
        for variance in amplitudes(kernel):
            variance.data += math.log(factor)
        if (shifts := scaling.intercepts) is not None:
            shifts = shifts._replace(prior=shifts.prior * factor, var=shifts.var * factor)
            scaling = scaling.with_intercepts(shifts)
        noise, ids = (x if x is None else x * factor for x in (self.noise, self.id_variances))
        return replace(self, kernel=kernel, scaling=scaling, noise=noise, id_variances=ids)


class Trainable(Parameterized):
    """Copies of a kernel and a likelihood, for an optimiser to change. Either may be ``None``."""

    def __init__(self, kernel: Kernel | None, likelihood: Likelihood | None) -> None:
        super().__init__()
        self._originals = kernel, likelihood
        self.kernel, self.likelihood = copy.deepcopy(self._originals)

    def read(self) -> tuple[Any, Any, Tensor | float]:
        """Snapshots of both, and the log density of the parameters that the user gave priors.

        Such a parameter is at the centre of its guide. Pyro's global state sees nothing.
        """
        if self._originals == (None, None):
            return None, None, 0.0
        with pyro.get_param_store().scope(), poutine.block(), AtCentre(), self._pyro_context:
            self.set_mode("guide")
            log_prior = sum(
                prior.log_prob(getattr(part, name)).sum()
                for part in self.modules()
                for name, prior in getattr(part, "_priors", {}).items()
            )
            return snapshot(self.kernel), snapshot(self.likelihood), log_prior

    def learned(self) -> dict[str, Any]:
        """New modules with the current values, by name. One that was read cannot join a model."""
        modules: dict[str, Any] = dict(
            zip(("kernel", "likelihood"), copy.deepcopy(self._originals), strict=True)
        )
        for name, trained in self.named_children():
            modules[name].load_state_dict(trained.state_dict())
        return {name: module for name, module in modules.items() if module is not None}
