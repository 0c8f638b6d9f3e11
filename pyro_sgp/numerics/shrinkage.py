"""A block's covariance after Gaussian sites: ``C = (D⁻¹ + Λ)⁻¹``, without inverting D."""

from typing import Any

import torch
from torch import Tensor

from .linalg import UnitFactor, diagonal, refuse_second_derivative, solve_rows


def shrink(D: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """The diagonal of C, and ``log det(I + Λ^½ D Λ^½)``.

    :param D: Shape ``(blocks, b, b)``.
    :param precision: The diagonal of Λ, at least zero, shape ``(..., blocks, b)``.
    :returns: Shapes ``(..., blocks, b)`` and ``(..., blocks)``.
    """
    if D.size(-1) == 1:
        H = precision * D[..., 0]
        return D[..., 0] / (1 + H), H.log1p()[..., 0]
    return _Shrink.apply(D, precision)


def shrunk_covariance(D: Tensor, precision: Tensor) -> Tensor:
    """All of C, with no gradient."""
    _, half = _factorise(D.detach(), precision.detach())
    return D.detach() - half @ half.mT


def _factorise(D: Tensor, precision: Tensor) -> tuple[UnitFactor, Tensor]:
    root = precision.sqrt()
    scaled = D * root[..., None, :]
    factor = UnitFactor(root[..., None] * scaled)
    return factor, solve_rows(factor.tril, scaled)


class _Shrink(torch.autograd.Function):
    """With ``P = I − CΛ``: ``dC = P dD Pᵀ − C dΛ C``, and ``d log det = tr(ΛP dD + C dΛ)``."""

    @staticmethod
    def forward(ctx: Any, D: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        factor, half = _factorise(D, precision)
        ctx.save_for_backward(D, precision, half)
        variance = (diagonal(D) - half.square().sum(-1)).clamp_(min=0)
        return variance, 2 * diagonal(factor.tril).log().sum(-1)

    @staticmethod
    def backward(ctx: Any, variance_bar: Tensor, det_bar: Tensor) -> tuple[Tensor, Tensor | None]:
        refuse_second_derivative()
        D, precision, half = ctx.saved_tensors
        C = D - half @ half.mT
        P = C * -precision[..., None, :]
        diagonal(P).add_(1)
        D_bar = P.mT @ (variance_bar[..., None] * P)
        D_bar.addcmul_((det_bar[..., None] * precision)[..., None], P)
        precision_bar = None
        if ctx.needs_input_grad[1]:
            precision_bar = (
                det_bar[..., None] * diagonal(C) - (C.square() @ variance_bar[..., None])[..., 0]
            )
        return D_bar.sum_to_size(D.shape), precision_bar
