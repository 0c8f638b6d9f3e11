"""The likelihood with f integrated out, and what HMC and NUTS need in order to sample u from it.

:class:`IntegratedLikelihood` integrates under the guide, or given u. :func:`laplace` approximates
p(u|y), and :class:`Preconditioned` turns that into coordinates in which it is nearly a standard
normal. HMC moves in ``biject_to(site.support)``, so a support can carry such an affine map. It
changes how fast the chain mixes, and not what it converges to.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from ..likelihoods.integrators import Integrator
from ..numerics.cholesky import UnitFactor, cholesky, covariance_tril
from ..numerics.linalg import add_diagonal, block_product, diagonal, solve_columns
from ..numerics.quadrature import NEGLIGIBLE_ALPHA, average, deviation
from ..numerics.row_sites import Conditioned, PriorBlocks, Sites
from ..numerics.site_fitting import Proposal, Schedule, fit_sites
from ..prior.block_prior import CachedBlocks
from ..runtime.devices import precise
from .process import GPAtInputs
from .sites import FittedSites
from .structure import Shrinkage, Structure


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
        y = self.process.scaling.targets(y, precise(u).dtype)
        one = self._given_pointwise if self.integrator.noise is None else self._given_gaussian
        totals = torch.stack([one(loc, y) for loc in self._means(u)])
        return totals.reshape(u.shape[: -self.process.u_loc.dim()])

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
        slope = each * (y - loc)
        precision = each.expand_as(slope).sum_to_size(loc.shape)
        seen = precision > 0
        precision = precision.where(seen, 1.0)
        return precision.sqrt() * seen, slope.sum_to_size(loc.shape) / precision

    def _given_pointwise(self, loc: Tensor, y: Tensor) -> Tensor:
        var = self.process.residual_variance.expand_as(loc)
        each = self.integrator.tilted(loc, var, y, 1.0, self.weight, random=False)
        return self._in_users_units(each, y).sum()

    def _given_gaussian(self, loc: Tensor, y: Tensor) -> Tensor:
        """``log p(y|u)``: the likelihood's peak times the integral of its sites."""
        process = self.process
        root, error = self._gaussian_sites(loc, y)
        peak = self.integrator.expected(loc + error, torch.zeros_like(loc), y, self.weight)
        total = self._in_users_units(peak, y).sum()
        parts = zip(process.residual, *map(process.split, (root, root * error)), strict=True)
        for D, scale, z in parts:
            factor = UnitFactor(scale[..., None] * D * scale[..., None, :])
            # zᵀ(I + H)⁻¹z is the maximum over x of 2xᵀz − xᵀ(I + H)x, so x needs no gradient.
            x = block_product(factor.inverse, z.detach()[..., None])
            product = block_product(add_diagonal(factor.excess, 1.0), x)
            misfit = (x * (2 * z[..., None] - product)).sum((-2, -1))
            total = total - (misfit + factor.log_det()).sum() / 2
        return total

    def _draw_gaussian(self, loc: Tensor, y: Tensor) -> Tensor:
        process = self.process
        root, error = self._gaussian_sites(loc, y)
        blocks = map(Shrinkage, process.residual, process.split(root.square()))
        slopes = process.split(root.square() * error)
        return loc + process.join(map(Shrinkage.draw, blocks, slopes, process.residual_trils))

    def _resample(self, loc: Tensor, y: Tensor, candidates: int = 512) -> Tensor:
        """Draw candidates for each f_n from p(f_n|u), and pick one in proportion to p(y_n|f_n)."""
        integrator = self.integrator
        spread = deviation(self.process.residual_variance)
        f = integrator.by_point(loc + spread * loc.new_empty(candidates, *loc.shape).normal_())
        log_weights = integrator.log_likelihood(loc, y, self.weight)(f)
        gumbel = -torch.empty_like(log_weights).exponential_().log()
        chosen = (log_weights + gumbel).argmax(0, keepdim=True)[..., None, :]
        return f.take_along_dim(chosen, 0).reshape(loc.shape)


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
    """``z ↦ loc + tril z``."""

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
    """The Laplace approximation of p(u|y), with rows that are independent given u.

    :param scale: The factor on the log-likelihood.
    """
    process, integrator = evidence.process, evidence.integrator
    a, mean = process.conditional_rows(), process.conditional_mean(torch.zeros_like(process.u_loc))
    rows = PriorBlocks(torch.arange(len(a), device=a.device)[:, None], a[:, None], a[:, None, :0])
    prior = CachedBlocks(mean[..., None, None], a.size(1), [lambda: rows])
    y = process.scaling.targets(y, a.dtype)
    # Quadrature gives no gradient at a variance of zero.
    var = process.residual_variance.expand_as(mean) + 1e-9 * process.inducing.variance

    def newton(q: Conditioned) -> Proposal:
        """Each site is the quadratic expansion of its row's log-likelihood at the mean of q."""
        loc = q.loc[..., 0, 0]
        value, slope, curvature = integrator.tilted_slopes(loc, var, y, 1.0, evidence.weight)
        precision = scale * curvature.clamp(min=0)
        sites = Sites(precision, scale * slope + precision * loc).as_matrices()
        log_joint = scale * value.sum() - q.v_loc.square().sum() / 2
        return Proposal(sites, log_joint - q.log_normaliser)

    start = Sites(torch.zeros_like(mean), torch.zeros_like(mean)).as_matrices()
    schedule = Schedule(max_sweeps=20, largest=0.01, ascends=True)
    fit = fit_sites(partial(Conditioned, prior), newton, start, schedule)
    v = fit.q.v_loc[..., 0]
    tril = covariance_tril(add_diagonal(a.mT @ (fit.proposed.precision[..., 0] * a), 1.0))
    log_evidence = fit.value + diagonal(tril).log().sum().item()
    if not process.whiten:
        v, tril = v @ process.inducing.Luu.mT, process.inducing.Luu @ tril
    return Laplace(v, tril, log_evidence)
