"""Reparameterises u so that its posterior is close to a standard normal, for HMC and NUTS.

HMC moves in ``biject_to(site.support)``, so a support can carry a fixed affine map. It changes how
fast the chain mixes, and not what it converges to.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from ..numerics.cholesky import cholesky, covariance_tril
from ..numerics.linalg import add_diagonal, diagonal, solve_columns
from ..numerics.quadrature import average
from ..runtime.devices import precise
from .evidence import IntegratedLikelihood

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
