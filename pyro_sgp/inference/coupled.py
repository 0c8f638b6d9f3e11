"""The Gaussian approximation for models that do not read their fields row by row.

With x all entries end to end, it has the one site ``t(x) = exp(sᵀ(x − μ) − ½ c |Jᵀ(x − μ)|²)``.
μ is the mean of q at a central θ. J Jᵀ is the part of the likelihood's curvature there that matters
beside the prior, and has low rank. The slope s and the factor c follow θ, as the likelihood's
gradients at a few points near μ do.

The algebra is in the prior's standard normal coordinates z.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.cholesky import try_cholesky
from ..numerics.linalg import add_diagonal, diagonal, solve_columns
from ..numerics.row_sites import Root
from .gaussians import Estimate, GaussianApproximation, LayoutDraws, Whitened
from .marginal.stacks import Runs, unless_impossible
from .proposals import Gaussian

#: The most columns of J.
MAX_RANK = 256
#: Curvature below this share of the prior's is left to the sampler.
_MIN_CURVATURE = 0.03
#: Expectations under q are means over this many antithetic pairs of draws.
_PAIRS = 16
#: The limit on Newton steps, and on the halvings of each.
_MAX_STEPS = 30


class _Site(NamedTuple):
    centre: Tensor  #: μ, (n, 1)
    factor: Tensor  #: J, (n, rank)
    slope: Tensor  #: s, less the mean gradient at μ ± offsets
    offsets: Tensor  #: (n, 2)
    curvature: Tensor  #: along the offsets, at the θ where c is 1


class _LowRankGaussian(NamedTuple):
    """A stack of Gaussians over z, with precision ``I + W Wᵀ``."""

    loc: Tensor
    W: Tensor
    tril: Tensor  #: the Cholesky factor of I + WᵀW

    @classmethod
    def of(cls, W: Tensor, shift: Tensor) -> "_LowRankGaussian":
        """:param shift: The precision times the mean."""
        tril, failed = try_cholesky(add_diagonal(W.mT @ W, 1.0))
        gaussian = cls(shift, W, tril.masked_fill(failed[:, None, None] != 0, torch.nan))
        return gaussian._replace(loc=gaussian.cov_times(shift))

    def cov_times(self, z: Tensor) -> Tensor:
        return z - self.W @ torch.cholesky_solve(self.W.mT @ z, self.tril)

    def root_times(self, noise: Tensor) -> Tensor:
        """A square root of the covariance times the noise (Andrews, 1968)."""
        inner = solve_columns(add_diagonal(self.tril, 1.0), self.W.mT @ noise)
        return noise - self.W @ solve_columns(self.tril, inner, transpose=True)


class JointSite(GaussianApproximation):
    """One site on all the fields. Its estimates of the density are noisy, but unbiased."""

    title = "one joint Gaussian"
    repeats = 32
    _site: _Site | None = None
    _noise: Tensor  #: the same in each call of :meth:`energies`

    @torch.no_grad()
    def centre_on(self, around: Gaussian) -> None:
        """Find the mean of q by Newton's method on the expected log density."""
        prior = self._prior(self.target.runs(around.loc[None]))
        self._noise = noise = _antithetic(prior.noise(_PAIRS))
        z, deviations = 0 * noise[..., :1], 0 * noise
        if self._site is not None:
            q = self.whitened(around.loc[None]).sites
            z, deviations = q.loc, q.root_times(noise)

        def objective(z: Tensor, deviations: Tensor) -> Tensor:
            log_likelihood = self._log_likelihood(prior.runs, _entries(prior, z + deviations))
            return log_likelihood.mean() - z.square().sum() / 2

        for iteration in range(_MAX_STEPS):
            factor = self._curvature_factor(prior, _entries(prior, z + deviations[..., ::_PAIRS]))
            q = _LowRankGaussian.of(_pulled_back(prior, factor[None]), z)
            deviations, at_mean = q.root_times(noise), objective(z, 0 * z)
            for _ in range(_MAX_STEPS):  # Where the curvature is flat, a draw may meet a wall.
                if (value := objective(z, deviations)) > at_mean - 4 - prior.noise_size:
                    break
                deviations = deviations / 2
            gradient = _gradient(partial(objective, deviations=deviations), z).nan_to_num(0, 0, 0)
            step = q.cov_times(gradient)
            for _ in range(_MAX_STEPS):
                if objective(z + step, deviations) >= value:
                    z = z + step
                    break
                step = step / 2
            if iteration and (step * gradient).sum() < 0.05:
                break
        centre, draws = _entries(prior, z)[0], _entries(prior, z + deviations)
        offsets = draws[0, :, :2] - centre
        near, curvature = self._near_centre(prior.runs, centre, offsets)
        slope = self._gradients(prior.runs, draws).mean(2, keepdim=True) - near
        self._site = _Site(centre, factor, slope[0].nan_to_num(0, 0, 0), offsets, curvature)

    def whitened(self, thetas: Tensor, sites: Any = None) -> Whitened:
        assert self._site is not None
        (centre, factor, slope, offsets, usual), runs = self._site, self.target.runs(thetas)
        prior, (near, curvature) = self._prior(runs), self._near_centre(runs, centre, offsets)
        c = (curvature / usual).nan_to_num(1.0).clamp(1e-4, 1e4) if usual > 0 else curvature**0
        factor = factor * c.sqrt()[:, None, None]
        mean = torch.cat([root.mean.flatten(1) for root in prior.roots], 1)[..., None]
        slope = slope + near.nan_to_num(0, 0, 0) - factor @ (factor.mT @ (mean - centre))
        in_z = _pulled_back(prior, torch.cat([factor, slope], 2))
        q = _LowRankGaussian.of(in_z[..., :-1], in_z[..., -1:])
        log_scale = runs.log_prior - diagonal(q.tril).log().sum(1)
        return prior._replace(log_scale=log_scale.where(log_scale.isfinite(), -math.inf), sites=q)

    def transform(self, q: Whitened, noise: Tensor) -> tuple[LayoutDraws, Tensor]:
        """t is taken as q over the prior, up to the factor in ``log_scale``, so nothing cancels."""
        z = q.sites.loc + q.sites.root_times(noise)
        return q.apply_roots(z), (z.square() - noise.square()).sum(1) / 2

    def estimate(self, thetas: Tensor, floor: float = -math.inf, draws: int = 0) -> Estimate:
        q = self.whitened(thetas)
        log_weight = self.log_weight(q, _antithetic(q.noise(_PAIRS // 2)))
        value = q.log_scale + log_weight.logsumexp(1) - math.log(_PAIRS)
        return Estimate(value, torch.ones_like(value, dtype=torch.bool))

    def energy(self, theta: Tensor) -> Tensor:
        if self._site is None:
            self.centre_on(Gaussian(theta.detach(), torch.eye(len(theta))))
        energies = unless_impossible(self.energies, theta[None])
        return 0 * theta.sum() + math.inf if energies is None else energies[0]

    def energies(self, thetas: Tensor) -> Tensor:
        """Minus the variational bound, estimated with fixed noise."""
        q, noise = self.whitened(thetas), self._noise.expand(len(thetas), -1, -1)
        return -q.log_scale - self.log_weight(q, noise).mean(1)

    def _prior(self, runs: Runs) -> Whitened:
        roots = [Root.of(prior.differentiable()) for prior in self.priors(runs)]
        return Whitened(runs, runs.log_prior, roots, None)

    def _log_likelihood(self, runs: Runs, x: Tensor) -> Tensor:
        sizes = [len(layout.present) for layout, *_ in self.marginal.subproblems]
        return self.log_likelihood(runs, [part[:, :, None] for part in x.split(sizes, 1)])

    def _gradients(self, runs: Runs, x: Tensor) -> Tensor:
        """Of the log likelihood at each column of x, which has the shape ``(K, n, columns)``."""
        return _gradient(lambda x: self._log_likelihood(runs, x).sum(), x)

    def _near_centre(self, runs: Runs, centre: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The log likelihood's mean gradient at ``centre ± offsets``, and its curvature there."""
        offsets = _antithetic(offsets)
        gradients = self._gradients(runs, (centre + offsets).expand(len(runs.log_prior), -1, -1))
        return gradients.mean(2, keepdim=True), -(gradients * offsets).sum((1, 2))

    def _curvature_factor(self, prior: Whitened, points: Tensor) -> Tensor:
        """J, from the mean Hessian at these points, by a randomised eigendecomposition."""
        rank, origin = min(prior.noise_size, MAX_RANK), _entries(prior, 0 * prior.noise(1))
        x = points.repeat_interleave(rank, 2).requires_grad_()
        with torch.enable_grad():
            gradients = self._gradients(prior.runs, x) + 0 * x

        def curvature_times(z: Tensor) -> Tensor:
            directions = (_entries(prior, z) - origin).repeat(1, 1, points.size(2))
            (products,) = torch.autograd.grad(gradients, x, -directions, retain_graph=True)
            return products.nan_to_num(0, 0, 0).unflatten(2, (-1, rank)).mean(2)

        basis = torch.linalg.qr(_pulled_back(prior, curvature_times(prior.noise(rank)))).Q
        product = curvature_times(basis)
        inner = (basis.mT @ _pulled_back(prior, product))[0]
        values, vectors = torch.linalg.eigh((inner + inner.mT) / 2)
        kept = values > _MIN_CURVATURE
        return product[0] @ vectors[:, kept] / values[kept].sqrt()


def _antithetic(noise: Tensor) -> Tensor:
    return torch.cat([noise, -noise], -1)


def _entries(prior: Whitened, z: Tensor) -> Tensor:
    """x as a function of z, shape ``(K, n, draws)``."""
    return torch.cat([f.flatten(1, 2) for f, _ in prior.apply_roots(z)], 1)


def _pulled_back(prior: Whitened, x: Tensor) -> Tensor:
    """The transposed Jacobian of :func:`_entries`, times x."""
    origin = x.new_zeros(len(x), prior.noise_size, x.size(2))
    return _gradient(lambda z: (_entries(prior, z) * x).sum(), origin)


def _gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient at x. It is differentiable itself, if gradients are enabled."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        x = x if x.requires_grad else x.detach().requires_grad_()
        return torch.autograd.grad(function(x) + 0 * x.sum(), x, create_graph=create_graph)[0]
