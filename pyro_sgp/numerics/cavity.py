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

from .linalg import UnitFactor, diagonal, precise, refuse_second_derivative, solve_rows


class Cavity(NamedTuple):
    loc: Tensor  #: μ', shape (..., M)
    variance: Tensor  #: of aᵀu at each input, shape (..., n)
    trace: Tensor  #: log det T / r summed over latent processes; tr(LLᵀ − I) as r → 0


def tied_cavity(loc: Tensor, tril: Tensor, spread: Tensor, fraction: float) -> Cavity:
    """``spread`` holds the rows ``aᵀL``, shape ``(..., n, M)``."""
    solved, variance, log_det = _Solve.apply(tril, loc[..., None, :] @ tril, spread, fraction)
    return Cavity(
        loc - fraction * (solved @ tril.mT)[..., 0, :], variance, log_det.sum() / fraction
    )


class _Solve(torch.autograd.Function):
    """``w T⁻¹``, the diagonal of ``B T⁻¹ Bᵀ``, and ``log det T``."""

    @staticmethod
    def forward(
        ctx: Any, tril: Tensor, w: Tensor, B: Tensor, fraction: float
    ) -> tuple[Tensor, ...]:
        excess = tril.mT @ tril
        diagonal(excess).sub_(1)
        factor = UnitFactor(excess.mul_(fraction), "the precision of the cavity")
        half = solve_rows(factor.tril.to(B.dtype), B)
        solved = solve_rows(factor.tril, solve_rows(factor.tril, w), transpose=True)
        ctx.save_for_backward(tril, factor.tril, half, solved)
        ctx.fraction = fraction
        return solved, precise(half.square().sum(-1)), factor.log_det()

    @staticmethod
    def backward(
        ctx: Any, solved_bar: Tensor, variance_bar: Tensor, det_bar: Tensor
    ) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        tril, root, half, solved = ctx.saved_tensors
        w_bar = solve_rows(root, solve_rows(root, solved_bar), transpose=True)
        Z = solve_rows(root.to(half.dtype), half, transpose=True)
        weighted = Z * variance_bar[..., None].to(Z.dtype)
        # L̄ = r L (T̄ + T̄ᵀ), with T̄ = (log det)‾ T⁻¹ − Zᵀ diag(variance‾) Z − solvedᵀ w̄.
        T_bar = precise(weighted.mT @ Z).neg_()
        T_bar -= torch.cat([solved, w_bar], -2).mT @ torch.cat([w_bar, solved], -2) / 2
        through_det = solve_rows(root, solve_rows(root, tril), transpose=True)
        tril_bar = (tril @ T_bar).addcmul_(det_bar[..., None, None], through_det)
        return tril_bar.mul_(2 * ctx.fraction), w_bar, weighted.mul_(2), None
