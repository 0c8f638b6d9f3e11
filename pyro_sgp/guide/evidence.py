"""The likelihood of the observations with f integrated out, under the guide or given u.

Reparameterises u so that its posterior is close to a standard normal, for HMC and NUTS.

HMC moves in ``biject_to(site.support)``, so a support can carry a fixed affine map. It changes how
fast the chain mixes, and not what it converges to.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from ..likelihoods.integrators import Integrator
from ..numerics.cholesky import UnitFactor, cholesky, covariance_tril
from ..numerics.linalg import add_diagonal, block_product, diagonal, solve_columns
from ..numerics.quadrature import NEGLIGIBLE_ALPHA, average, deviation
from ..runtime.devices import precise
from .process import GPAtInputs
from .sites import FittedSites
from .structure import Structure

_CANDIDATES = 512


@dataclass(frozen=True)
class IntegratedLikelihood:
    """Integrals of ``Π_n p(y_n|f_n)^weight_n``. Each takes y in the user's units."""

    process: GPAtInputs
    integrator: Integrator
    weight: Tensor | None

    def expected(self, y: Tensor, structure: Structure, alpha: float = 0.0) -> Tensor:
        """``Σ_n (1/α) log E p(y_n|f_n)^α`` under the cavity; ``Σ_n E log p`` at α = 0."""
        with self.process.ranks.sharing_errors():
            loc, var = structure.marginals(alpha)
        y = self.process.scaling.targets(y, loc.dtype)
        if isinstance(structure, FittedSites) and alpha >= NEGLIGIBLE_ALPHA:
            return structure.tilted(alpha) + self._in_users_units(torch.zeros_like(y), y).sum()
        each = self._in_users_units(self.integrator.tilted(loc, var, y, alpha, self.weight), y)
        share = self.process.share
        return (each if share is None else each @ share).sum()

    def given(self, y: Tensor, u: Tensor) -> Tensor:
        """``log p(y|u)``, with the leading dimensions of u.

        For a Gaussian likelihood it is ``log N(y; E[f|u], Σ + blkdiag(D_b))``. For any other, each
        row is integrated over its own marginal of p(f|u), at nodes that are not random.
        """
        process, totals = self.process, []
        y = process.scaling.targets(y, precise(u).dtype)
        for loc in self._means(u):
            if self.integrator.noise is None:
                var = process.residual_variance.expand_as(loc)
                each = self.integrator.tilted(loc, var, y, 1.0, self.weight, random=False)
                totals.append(self._in_users_units(each, y).sum())
                continue
            root, error = self._gaussian_sites(loc, y)
            peak = self.integrator.expected(loc + error, torch.zeros_like(loc), y, self.weight)
            total = self._in_users_units(peak, y).sum()
            parts = zip(process.residual, *map(process.split, (root, root * error)), strict=True)
            for D, scale, z in parts:
                factor = UnitFactor(scale[..., None] * D * scale[..., None, :])
                solved = block_product(factor.inverse, z.detach()[..., None])
                # zᵀ(I + H)⁻¹z is the maximum over x of 2xᵀz − xᵀ(I + H)x, so x needs no gradient.
                pulled = block_product(add_diagonal(factor.excess, 1.0), solved)
                fit = (solved * (2 * z[..., None] - pulled)).sum((-2, -1))
                total = total - (fit + factor.log_det()).sum() / 2
            totals.append(total)
        return torch.stack(totals).reshape(u.shape[: -process.u_loc.dim()])

    def draw(self, y: Tensor, u: Tensor) -> Tensor:
        """A draw from p(f|u, y): exact for a Gaussian likelihood, else by resampling each row."""
        process = self.process
        y = process.scaling.targets(y, precise(u).dtype)
        one = self._resample if self.integrator.noise is None else self._draw_gaussian
        f = torch.stack([one(loc, y) for loc in self._means(u)])
        return f.detach().reshape(*u.shape[:-1], -1).to(process.dtype)

    def _means(self, u: Tensor) -> Tensor:
        """E[f|u] for each of the K values in a batch of u, shape ``(K,) + latent_shape + (n,)``."""
        process = self.process
        return process.conditional_mean(process.whiten_value(u.reshape(-1, *process.u_loc.shape)))

    def _in_users_units(self, each: Tensor, y: Tensor) -> Tensor:
        """Add the log Jacobian that turns densities of standardised y into densities of y."""
        scaling = self.process.scaling
        if scaling.y_scale is None:
            return each
        jacobian = torch.ones_like(y) * scaling.log_jacobian()
        jacobian = jacobian if self.weight is None else jacobian * self.weight
        return each + jacobian.sum_to_size(each.shape)

    def _gaussian_sites(self, loc: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The likelihood as a Gaussian in each f_n: ``√precision``, and its mean minus ``loc``."""
        assert self.integrator.noise is not None
        each = (1 if self.weight is None else self.weight) / precise(self.integrator.noise)
        pull = each * (y - loc)
        precision = each.expand_as(pull).sum_to_size(loc.shape)
        seen = precision > 0
        precision = precision.where(seen, 1.0)
        return precision.sqrt() * seen, pull.sum_to_size(loc.shape) / precision

    def _draw_gaussian(self, loc: Tensor, y: Tensor) -> Tensor:
        """Draw from p(f|u, y) by Matheron's rule: draw from p(f|u), then correct it towards y."""
        process, parts = self.process, []
        root, error = self._gaussian_sites(loc, y)
        pieces = map(process.split, (root, error, torch.randn_like(loc)))
        for R, scale, target, z in zip(process.residual_trils, *pieces, strict=True):
            prior, B = block_product(R, z[..., None]), scale[..., None] * R
            misfit = scale[..., None] * (target[..., None] - prior) + torch.randn_like(prior)
            parts.append((prior + R @ (B.mT @ (UnitFactor(B @ B.mT).inverse @ misfit)))[..., 0])
        return loc + process.join(parts)

    def _resample(self, loc: Tensor, y: Tensor) -> Tensor:
        """Draw candidates for each f_n from p(f_n|u), and pick one in proportion to p(y_n|f_n)."""
        integrator = self.integrator
        spread = deviation(self.process.residual_variance)
        f = integrator.by_point(loc + spread * loc.new_empty(_CANDIDATES, *loc.shape).normal_())
        log_weights = integrator.log_likelihood(loc, y, self.weight)(f)
        gumbel = -torch.empty_like(log_weights).exponential_().log()
        chosen = (log_weights + gumbel).argmax(0, keepdim=True)[..., None, :]
        return f.take_along_dim(chosen, 0).reshape(loc.shape)


_NEWTON_STEPS = 20
# Added to the variance, since quadrature gives no gradient at a variance of zero.
_SMOOTHING = 1e-9


class Preconditioned(constraints.Constraint):
    """A support of all real tensors, whose unconstrained value z maps to ``loc + tril z``.

    :param loc: Shape ``latent_shape + (M,)``.
    :param tril: Lower triangular, and broadcasts to ``latent_shape + (M, M)``.
    """

    def __init__(self, loc: Tensor, tril: Tensor) -> None:
        self.loc, self.tril, self.event_dim = loc, tril, loc.dim()

    def check(self, value: Tensor) -> Tensor:
        return constraints.independent(constraints.real, self.event_dim).check(value)


class _Affine(Transform):
    bijective = True

    def __init__(self, support: Preconditioned) -> None:
        super().__init__()
        self.loc, self.tril = support.loc, support.tril
        self.domain = self.codomain = constraints.independent(constraints.real, support.event_dim)

    def _call(self, x: Tensor) -> Tensor:
        return (self.loc + (self.tril @ precise(x)[..., None])[..., 0]).to(x.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        return solve_columns(self.tril, (y - self.loc)[..., None])[..., 0].to(y.dtype)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        total = diagonal(self.tril).log().expand_as(self.loc).sum()
        return total.to(x.dtype).expand(x.shape[: -self.loc.dim()])


biject_to.register(Preconditioned, _Affine)
transform_to.register(Preconditioned, _Affine)


class Laplace(NamedTuple):
    """p(u|y) as ``N(loc, tril trilᵀ)``, and the matching estimate of log p(y)."""

    loc: Tensor
    tril: Tensor
    log_evidence: float


def pooled_support(fits: list[Laplace]) -> Preconditioned | None:
    """The support that whitens a mixture of the fits, each weighted by its evidence."""
    finite = [fit for fit in fits if math.isfinite(fit.log_evidence)]
    if not finite:
        return None
    locs, trils = torch.stack([x.loc for x in finite]), torch.stack([x.tril for x in finite])
    weights = locs.new_tensor([x.log_evidence for x in finite]).softmax(0)
    loc = average(weights, locs)
    roots = torch.cat([trils, (locs - loc)[..., None]], -1)
    return Preconditioned(loc, cholesky(average(weights, roots @ roots.mT), "the spread of u"))


@torch.no_grad()
def laplace(evidence: IntegratedLikelihood, y: Tensor, scale: float) -> Laplace:
    """A Gaussian approximation of p(u|y), by Newton's method with independent rows.

    :param scale: The factor on the log-likelihood.
    """
    process, integrator = evidence.process, evidence.integrator
    v = torch.zeros_like(precise(process.u_loc))
    a = process.conditional_rows()
    y, var = process.scaling.targets(y, v.dtype), process.residual_variance.expand(process.shape)

    def log_joint(v: Tensor) -> Tensor:
        loc = process.conditional_mean(v)
        each = integrator.tilted(loc, var, y, 1.0, evidence.weight, random=False)
        return scale * each.sum() - v.square().sum() / 2

    for _ in range(_NEWTON_STEPS):
        loc, spread = process.conditional_mean(v), var + _SMOOTHING * process.inducing.variance
        _, slope, curvature = integrator.tilted_slopes(loc, spread, y, 1.0, evidence.weight)
        slope, curvature = scale * slope, scale * curvature.clamp(min=0)
        tril = covariance_tril(add_diagonal(a.mT @ (curvature[..., None] * a), 1.0))
        step = (tril @ (tril.mT @ (slope @ a - v)[..., None]))[..., 0]
        start = log_joint(v)
        tries = (v + step / 2**halvings for halvings in range(20))
        v = next((x for x in tries if log_joint(x) >= start), v)
        if log_joint(v) - start < 1e-2:
            break
    log_evidence = (log_joint(v) + diagonal(tril).log().sum()).item()
    if not process.whiten:
        v, tril = v @ process.inducing.Luu.mT, process.inducing.Luu @ tril
    return Laplace(v, tril, log_evidence)
