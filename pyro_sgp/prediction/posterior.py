"""The posterior of one GP, and how it takes in new rows with Gaussian noise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..approximations import PowerEP, Standard
from ..collapsed.statistics import GaussianRegression
from ..data.inputs import Data
from ..data.scaling import Scaling
from ..data.tables import check_index
from ..geometry.neighbors import metric_of
from ..geometry.partition import Partition, spatial_partition
from ..guide.gaussian import OptimalInducing
from ..likelihoods.integrators import Integrator, integrator_of, is_gaussian
from ..prior.inducing import InducingPrior
from ..runtime.devices import precise
from ..runtime.settings import check_limit
from ..runtime.snapshot import snapshot
from .description import WithStoredValues
from .interface import Predictor
from .latent import LatentPosterior, Moments, Rows
from .observations import gaussian, has_classes, integrator_for, log_density, observed_moments
from .paths import Paths, paths_class

__all__ = ["MOST_EXACT_ROWS", "Moments", "Posterior", "WithStoredValues", "gaussian"]

#: An exact GP stays exact up to this many rows.
MOST_EXACT_ROWS = 6144
#: The size of its blocks and neighbourhoods from then on.
_LOCAL_ROWS = 128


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
        return paths_class(self)(self, num_paths, num_features, generator)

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
        copy = snapshot(self)
        copy.scaling = self._scaling_after(X, y, variance)
        new = Rows(self.standardise(X), copy.centred_targets(X, y), variance)
        return copy.changed(**self._changes_from(new))

    def changed(self, **arguments: object) -> "Posterior":
        """A posterior of this kind, with these constructor arguments in place of its own."""
        return type(self)(**{**self.constructor_arguments(), **arguments})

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

    def integrator_at(self, rows: Tensor) -> Integrator:
        """The likelihood's integrator for some training ``rows``, with the noise of those rows."""
        if not is_gaussian(self.likelihood):
            return integrator_for(self, len(rows), None)
        noise = self.noise
        return integrator_of(gaussian(noise[..., rows] if noise.size(-1) > 1 else noise))

    def _changes_from(self, new: Rows) -> dict[str, object]:
        """The constructor arguments that differ once the posterior has seen the ``new`` rows."""
        loc, root, size = precise(self.loc), precise(self.root), self.block_size
        if not self.neighbors:
            return self._conditioned(loc, root, new, size)
        old, neighbors = self.rows, self.neighbors
        every = old.followed_by(new)
        if size > 1 and min(size, neighbors) >= len(old.x):  # An exact GP.
            size = neighbors = len(every.x) if len(every.x) <= MOST_EXACT_ROWS else _LOCAL_ROWS
        count = min(neighbors, len(every.x))
        check_limit("max_block_size", count, "A neighbourhood", "Use fewer neighbors")
        if size > 1:  # New rows belong in the blocks of old ones, so start again from the prior.
            new, loc, root = every, torch.zeros_like(loc), torch.eye(loc.size(-1)).to(loc)
        changes = {"X": every.x, "residual": every.residual, "block_size": size}
        changes |= {"neighbors": neighbors, **self._noise_arguments(every)}
        return changes | self._conditioned(loc, root, new, size)

    def _noise_arguments(self, rows: Rows) -> dict[str, object]:
        """The constructor arguments for these rows' noise. If it varies, it is held as sites."""
        if (rows.noise != rows.noise[..., :1]).any() or self.sites is not None:
            return {"site_loc": rows.residual, "site_var": rows.noise}
        if self.noise.size(-1) == 1:
            return {}
        likelihood = snapshot(self.likelihood)
        assert likelihood is not None
        likelihood.variance = rows.noise[..., :1]
        return {"likelihood": likelihood}

    def _conditioned(
        self, loc: Tensor, root: Tensor, rows: Rows, block_size: int
    ) -> dict[str, object]:
        """The new ``loc`` and ``root``, once ``N(loc, root rootᵀ)`` is conditioned on some rows."""
        (x, residual, noise), inflation = rows, self._buffers.get("inflation")
        partition = Partition.contiguous(len(x), 1)
        if block_size > 1:
            metric = metric_of(self.kernel, Scaling(), x[0].numel())
            partition = spatial_partition(x, block_size, metric).to(x.device)
        statistics = GaussianRegression(
            InducingPrior.from_factor(self.kernel, self.Xu, self.Luu),
            x,
            residual,
            mean=None,
            noise=noise,
            scaling=Scaling(),
            partition=partition,
            approx=Standard() if inflation is None else PowerEP(1.0),
            scale=x.new_ones(()) if inflation is None else inflation,
            dtype=torch.float64,
        ).statistics()
        # In the coordinates z of v = loc + root z, the earlier q(u) is a standard normal prior.
        gram, projection = statistics.gram, statistics.projection[..., None, :]
        gram, projection = root.mT @ gram @ root, (projection - loc[..., None, :] @ gram) @ root
        best = OptimalInducing(statistics._replace(gram=gram, projection=projection))
        return {"loc": loc + (best.loc @ root.mT)[..., 0, :], "root": root @ best.root}

    def _scaling_after(self, X: Tensor, y: Tensor, noise: Tensor) -> Scaling:
        """A copy of the scaling, whose random intercepts have seen these rows."""
        if (intercepts := self.scaling.intercepts) is None:
            return snapshot(self.scaling)
        loc, var = self.latent_marginals(X)
        rest = (var - intercepts.at(X)[1].sum(-2)).clamp(min=0) + noise
        moved = intercepts.given(X, self.scaling.targets(y, loc.dtype) - loc, rest)
        return self.scaling.with_intercepts(moved)
