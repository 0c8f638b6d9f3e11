"""A block's covariance after Gaussian sites: ``C = (D⁻¹ + Λ)⁻¹``, without inverting D."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..runtime.autograd import refuse_second_derivative
from .cholesky import UnitFactor, without_negative_part
from .linalg import diagonal, solve_rows


class Shrinkage:
    """``C = (D⁻¹ + Λ)⁻¹`` for a stack of blocks. Only :meth:`terms` has a gradient.

    :param D: Shape ``(blocks, b, b)``.
    :param precision: The diagonal of Λ, at least zero, shape ``(..., blocks, b)``.
    """

    def __init__(self, D: Tensor, precision: Tensor) -> None:
        self._inputs = D, precision
        self.D, self._precision = D.detach(), precision.detach()

    def terms(self) -> tuple[Tensor, Tensor]:
        """The diagonal of C, and ``log det(I + Λ^½ D Λ^½)`` spread evenly over the points."""
        variance, log_det = _Shrink.apply(*self._inputs, self)
        return variance, (log_det / self.D.size(-1))[..., None].expand_as(variance)

    @cached_property
    def covariance(self) -> Tensor:
        """All of C."""
        half = self.factors[1]
        return (half @ half.mT).neg_().add_(self.D)

    @cached_property
    def factors(self) -> tuple[Tensor, Tensor]:
        """The factor L of ``I + Λ^½ D Λ^½``, and ``D Λ^½ L⁻ᵀ``."""
        root = self._precision.sqrt()
        scaled = self.D * root[..., None, :]
        H = root[..., None] * scaled
        factor = UnitFactor(H)
        if factor.excess is not H:  # It was repaired, and C must come from the same D.
            self.D = without_negative_part(self.D)
            scaled = self.D * root[..., None, :]
            factor = UnitFactor(root[..., None] * scaled)
        return factor.tril, solve_rows(factor.tril, scaled)


class _Shrink(torch.autograd.Function):
    """With ``P = I − CΛ``: ``dC = P dD Pᵀ − C dΛ C``, and ``d log det = tr(ΛP dD + C dΛ)``."""

    @staticmethod
    def forward(
        ctx: Any, D: Tensor, precision: Tensor, shrinkage: Shrinkage
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(D, precision)
        ctx.shrinkage = shrinkage
        ctx.set_materialize_grads(False)
        tril, half = shrinkage.factors
        variance = diagonal(shrinkage.D) - torch.linalg.vector_norm(half, dim=-1).square_()
        return variance.clamp_(min=0), 2 * diagonal(tril).log().sum(-1)

    @staticmethod
    def backward(
        ctx: Any, variance_bar: Tensor | None, det_bar: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        (D, precision), C = ctx.saved_tensors, ctx.shrinkage.covariance
        P = C * -precision[..., None, :]
        diagonal(P).add_(1)
        det_bar = C.new_zeros(1) if det_bar is None else det_bar[..., None]
        D_bar, precision_bar = (det_bar * precision)[..., None] * P, det_bar * diagonal(C)
        if variance_bar is not None:
            D_bar += P.mT @ (variance_bar[..., None] * P)
            if ctx.needs_input_grad[1]:
                precision_bar -= (C.square() @ variance_bar[..., None])[..., 0]
        return D_bar.sum_to_size(D.shape), precision_bar, None
