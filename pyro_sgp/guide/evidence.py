"""The likelihood of the observations with f integrated out, under the guide or given u."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..likelihoods.integrators import Integrator
from ..numerics.cholesky import UnitFactor
from ..numerics.linalg import add_diagonal, block_product
from ..numerics.quadrature import NEGLIGIBLE_ALPHA, deviation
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
