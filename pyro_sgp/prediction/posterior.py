"""The posterior of one GP.

Adds rows to a posterior with Gaussian noise, at fixed parameters.

Rows enter q(u) through ``y ~ N(a v, V)``, where v is whitened u, and V is the noise plus, for
Power EP, a multiple of the blocks of the residual covariance.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..data.inputs import Data
from ..data.scaling import Scaling
from ..data.tables import check_index
from ..geometry.neighbors import metric_of
from ..geometry.partition import Partition, spatial_partition
from ..likelihoods.integrators import Integrator, integrator_of, is_gaussian
from ..numerics.cholesky import UnitFactor, cholesky
from ..numerics.linalg import add_diagonal, block_product, solve_rows
from ..prior.bym2 import BYM2
from ..runtime.devices import precise
from ..runtime.settings import check_limit, chunk_rows
from ..runtime.snapshot import snapshot
from .description import WithStoredValues
from .interface import Predictor
from .latent import LatentPosterior, Moments, Rows
from .observations import gaussian, has_classes, integrator_for, log_density, observed_moments
from .paths import AreaPaths, Paths

#: An exact GP stays exact up to this many rows, and then gets blocks and neighbours of this size.
MOST_EXACT_ROWS, _LOCAL_ROWS = 6144, 128


def changes_from(posterior: LatentPosterior, new: Rows) -> dict[str, object]:
    """The constructor arguments that differ once the posterior has seen the ``new`` rows."""
    loc, root, size = precise(posterior.loc), precise(posterior.root), posterior.block_size
    changes: dict[str, object] = {}
    if neighbors := posterior.neighbors:
        old = posterior.rows
        whole = _append(old, new)
        if min(size, neighbors) >= len(old.x) and size > 1:
            size = neighbors = len(whole.x) if len(whole.x) <= MOST_EXACT_ROWS else _LOCAL_ROWS
        count = min(neighbors, len(whole.x))
        check_limit("max_block_size", count, "A neighbourhood", "Use fewer neighbors")
        changes = {**_holding(posterior, whole), "block_size": size, "neighbors": neighbors}
        if size > 1:  # New rows belong in the blocks of old ones, so start again from the prior.
            new, loc, root = whole, torch.zeros_like(loc), torch.eye(loc.size(-1)).to(loc)
    changes["loc"], changes["root"] = _condition(posterior, loc, root, size, new)
    return changes


def _append(old: Rows, new: Rows) -> Rows:
    batch = torch.broadcast_shapes(old.noise.shape[:-1], new.noise.shape[:-1])
    return Rows(
        torch.cat([precise(old.x), new.x]),
        torch.cat([precise(old.residual), new.residual], -1),
        torch.cat([old.noise.expand(*batch, -1), new.noise.expand(*batch, -1)], -1),
    )


def _holding(posterior: LatentPosterior, rows: Rows) -> dict[str, object]:
    """The arguments that hold these rows. Noise that differs between them is held as sites."""
    held: dict[str, object] = {"X": rows.x, "residual": rows.residual}
    if (rows.noise != rows.noise[..., :1]).any() or posterior.sites is not None:
        held |= {"site_loc": rows.residual, "site_var": rows.noise}
    elif posterior.noise.size(-1) > 1:
        held["likelihood"] = likelihood = snapshot(posterior.likelihood)
        assert likelihood is not None
        likelihood.variance = rows.noise[..., :1]
    return held


def _condition(
    posterior: LatentPosterior, loc: Tensor, root: Tensor, size: int, rows: Rows
) -> tuple[Tensor, Tensor]:
    """Condition ``N(loc, root rootᵀ)`` on standardised rows, in blocks of ``size``."""
    x, residual, noise = rows
    conditional, inflation = posterior.conditional(x), posterior._buffers.get("inflation")
    partition = Partition.contiguous(len(x), 1)
    if size > 1:
        partition = spatial_partition(x, size, metric_of(posterior.kernel, Scaling(), x[0].numel()))
    gram, pull = x.new_zeros(()), x.new_zeros(())
    for span in partition.spans(chunk_rows(max(loc.size(-1), partition.largest), x.device)):
        a, weight = conditional.project(x[span.rows]), noise[..., span.rows, None].rsqrt()
        scaled = [a * weight, (residual[..., span.rows] - loc @ a.mT)[..., None] * weight]
        if inflation is not None:
            w = weight.unflatten(-2, (-1, span.size))
            D = conditional.residual_blocks(x[span.rows], a, span.size)
            factor = UnitFactor(inflation * w * (D.relu() if span.size == 1 else D) * w.mT)
            blocks = (part.unflatten(-2, (-1, span.size)) for part in scaled)
            scaled = [block_product(factor.inverse_tril, part).flatten(-3, -2) for part in blocks]
        z = scaled[0] @ root
        gram, pull = gram + z.mT @ z, pull + z.mT @ scaled[1]
    tril = cholesky(add_diagonal(gram, 1.0), "the posterior precision of u")
    root = solve_rows(tril, root.expand_as(tril))
    return loc + (solve_rows(tril, pull.mT) @ root.mT)[..., 0, :], root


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
