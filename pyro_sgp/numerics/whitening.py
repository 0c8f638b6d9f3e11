"""Multiplication by Luu⁻¹, with the Cholesky factorisation's backward pass fused in."""

from typing import Any

import torch
from torch import Tensor

from .linalg import (
    add_lower_product_,
    lower_product,
    mirror_lower_,
    refuse_second_derivative,
    solve_rows,
    unwhiten_form,
)


def whiten(matrix: Tensor, tril: Tensor, *rows: Tensor) -> tuple[Tensor, ...]:
    """Apply ``tril⁻¹`` to each row of each ``(k, M)`` tensor, where ``tril trilᵀ = matrix``.

    The gradient goes straight to ``matrix``, in 3 M³ flops where autograd would take 7 M³. Each
    tensor is solved in its own dtype.
    """
    return _Whiten.apply(matrix, tril.detach(), *rows)


class _Whiten(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, tril: Tensor, *rows: Tensor) -> tuple[Tensor, ...]:
        solved = tuple(solve_rows(tril.to(part.dtype), part) for part in rows)
        ctx.save_for_backward(tril, *solved)
        return solved

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        tril, *solved = ctx.saved_tensors
        row_bars = [
            solve_rows(tril.to(bar.dtype), bar, transpose=True) if needed else None
            for bar, needed in zip(bars, ctx.needs_input_grad[2:], strict=True)
        ]
        if not ctx.needs_input_grad[0]:
            return None, None, *row_bars
        # With C = āᵀa, Lᵀ L̄ and −C share their lower triangle, which is all that is needed.
        outer = lower_product(bars[0], solved[0]).to(tril.dtype)
        for bar, part in zip(bars[1:], solved[1:], strict=True):
            add_lower_product_(outer, bar, part)
        return unwhiten_form(tril, mirror_lower_(outer)).mul_(-0.5), None, *row_bars
