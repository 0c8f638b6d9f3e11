"""The cavity of Power EP with tied sites.

Whitened, q(u) = N(μ, LLᵀ) is the prior times N equal sites, and the cavity lacks a fraction
``r = α / N`` of them all. With ``T = I + r (LᵀL − I)`` its covariance is ``L T⁻¹ Lᵀ`` and its
mean is ``μ' = μ − r L T⁻¹ Lᵀ μ``. Writing G for a Gaussian's log normaliser::

    G(q) + [G(cavity) − G(q)] / r = log det L − ½ μᵀμ' − log det T / (2r)

The right-hand side has no cancellation, however small r is.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .linalg import (
    UnitFactor,
    add_lower_product_,
    diagonal,
    mirror_lower_,
    precise,
    refuse_second_derivative,
    solve_rows,
    tiles,
    tril_gram,
)


class Cavity(NamedTuple):
    loc: Tensor  #: μ', shape (..., M)
    variance: Tensor  #: of aᵀu at each input, shape (..., n)
    trace: Tensor  #: log det T / r summed over latent processes; tr(LLᵀ − I) as r → 0


def tied_cavity(loc: Tensor, tril: Tensor, spread: Tensor, fraction: float) -> Cavity:
    """``spread`` holds the rows ``aᵀL``, shape ``(..., n, M)``."""
    if loc.dim() == 1:
        return Cavity(*_Cavity.apply(loc, tril, spread, fraction))
    parts = (tied_cavity(mu, L, B, fraction) for mu, L, B in zip(loc, tril, spread, strict=True))
    locs, variances, traces = map(torch.stack, zip(*parts, strict=True))
    return Cavity(locs, variances, traces.sum())


class _Cavity(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loc: Tensor, L: Tensor, B: Tensor, r: float) -> tuple[Tensor, ...]:
        excess = tril_gram(L)
        diagonal(excess).sub_(1)
        factor = UnitFactor(excess.mul_(r), "the precision of the cavity")
        half = solve_rows(factor.tril.to(B.dtype), B)
        s = _solve(factor.tril, loc @ L)
        ctx.save_for_backward(loc, L, half, s)
        ctx.factor, ctx.r = factor, r
        variance = precise(torch.linalg.vector_norm(half, dim=-1)).square()
        return loc - r * (L @ s), variance, factor.log_det() / r

    @staticmethod
    def backward(
        ctx: Any, loc_bar: Tensor, variance_bar: Tensor, trace_bar: Tensor
    ) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        loc, L, half, s = ctx.saved_tensors
        factor, r = ctx.factor, ctx.r
        w_bar = -r * _solve(factor.tril, loc_bar @ L)
        Z = solve_rows(factor.tril.to(half.dtype), half, transpose=True)
        B_bar = Z * (2 * variance_bar[:, None]).to(Z.dtype)
        # −(T̄ + T̄ᵀ) = 2 Zᵀ diag(variance‾) Z + s w̄ᵀ + w̄ sᵀ − (2 trace‾ / r) T⁻¹
        form = precise(add_lower_product_(Z.new_zeros(L.shape), B_bar, Z))
        form.addmm_(torch.stack([s, w_bar], 1), torch.stack([w_bar, s]))
        mirror_lower_(form).addcmul_(factor.inverse, trace_bar, value=-2 / r)
        L_bar = torch.stack([loc, loc_bar], 1) @ torch.stack([w_bar, -r * s])
        # Only the lower triangle of L̄ is ever used.
        for start, stop in tiles(L):
            L_bar[start:stop, :stop].addmm_(L[start:stop, :stop], form[:stop, :stop], alpha=-r)
        return loc_bar + L @ w_bar, L_bar, B_bar, None


def _solve(tril: Tensor, vector: Tensor) -> Tensor:
    return solve_rows(tril, solve_rows(tril, vector[None]), transpose=True)[0]
