"""The posterior of one GP."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..data.inputs import Data
from ..data.scaling import Scaling
from ..data.tables import check_index
from ..likelihoods.integrators import Integrator, integrator_of, is_gaussian
from ..prior.bym2 import BYM2
from ..runtime.devices import precise
from ..runtime.snapshot import snapshot
from .description import WithStoredValues
from .interface import Predictor
from .latent import LatentPosterior, Moments
from .observations import gaussian, has_classes, integrator_for, log_density, observed_moments
from .paths import AreaPaths, Paths
from .update import changes_from
from .weights import Rows

__all__ = ["Moments", "Posterior", "WithStoredValues", "gaussian"]


class Posterior(LatentPosterior, Predictor):
    """One fitted GP, with the methods of :class:`~pyro_sgp.prediction.interface.Predictor`.

    With ``q(u) = N(m, S)`` and ``A = k(x, Xu) Kuu⁻¹``, f(x) has mean ``mean(x) + A m`` and
    variance ``k(x, x) − A (Kuu − S) Aᵀ``.

    Unless it is local, it holds no training data. A prediction then costs O(M²) per point, and is
    twice differentiable in its inputs wherever the kernel is.
    """

    @property
    def components(self) -> Sequence["Posterior"]:  # type: ignore[override]
        return [self]

    def sample_paths(
        self, num_paths: int, *, num_features: int = 1024, generator: torch.Generator | None = None
    ) -> Paths:
        kind = AreaPaths if isinstance(self.kernel, BYM2) else Paths
        return kind(self, num_paths, num_features, generator)

    @torch.no_grad()
    def update(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> "Posterior":
        check_index(Xnew=Xnew, ynew=ynew, noise=noise)
        if not is_gaussian(self.likelihood):
            raise ValueError(
                "Expected the posterior of a regression with Gaussian noise, but it is for "
                f"{type(self.likelihood).__name__}. Fit again to all rows."
            )
        X = self.read_inputs(Xnew)
        y = self.read_targets(ynew, len(X), self.loc.shape[:-1])
        if not len(X):
            return snapshot(self).changed()
        variance = integrator_for(self, len(X), self.read_noise(noise, X)).noise
        assert variance is not None
        variance = precise(variance).expand(*variance.shape[:-1], len(X))
        own = snapshot(self)
        own.scaling = self._scaling_after(X, y, variance)
        new = Rows(self.standardise(X), own.centred_targets(X, y), variance)
        return own.changed(**changes_from(self, new))

    def changed(self, **arguments: object) -> "Posterior":
        """A posterior of this kind, with these constructor arguments in place of its own."""
        return type(self)(**{**self.constructor_arguments(), **arguments})

    def _scaling_after(self, X: Tensor, y: Tensor, noise: Tensor) -> Scaling:
        """A copy of the scaling, whose random intercepts have seen these rows."""
        if (intercepts := self.scaling.intercepts) is None:
            return snapshot(self.scaling)
        loc, var = self.latent_marginals(X)
        rest = (var - intercepts.at(X)[1].sum(-2)).clamp(min=0) + noise
        moved = intercepts.given(X, self.scaling.targets(y, loc.dtype) - loc, rest)
        return self.scaling.with_intercepts(moved)

    def integrator_at(self, rows: Tensor) -> Integrator:
        """The likelihood's integrator for some training ``rows``, with their own noise."""
        if not is_gaussian(self.likelihood):
            return integrator_for(self, len(rows), None)
        noise = self.noise
        return integrator_of(gaussian(noise[..., rows] if noise.size(-1) > 1 else noise))

    def score(self, loc: Tensor, var: Tensor, y: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
        """The mean, variance and log density of the targets ``y`` of some training ``rows``.

        :param loc: The standardised mean of f there, and ``var`` its variance.
        """
        integrator, targets = self.integrator_at(rows), self.scaling.targets(y, loc.dtype)
        if integrator.vector and has_classes(integrator, loc):
            loc = integrator.class_probs(loc, var).mT
            var = loc * (1 - loc)
            density = loc.take_along_dim(targets.long()[..., None, :], -2)[..., 0, :].log()
        else:
            density = log_density(integrator, loc, var, targets)
            mean, var = observed_moments(integrator, loc, var)
            loc = loc if integrator.location_scale else mean  # Heavy tails may have no mean.
        return *self.restore_moments(loc, var, noiseless=False), self.restore_density(density, y)
