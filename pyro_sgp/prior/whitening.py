"""Multiplication by Luu⁻¹, with the Cholesky factorisation's backward pass fused in."""

from typing import Any

import torch
from torch import Tensor

from ..numerics.linalg import (
    TINY,
    diagonal,
    lower_product,
    solve_columns,
    solve_rows,
    tiles,
    unwhiten_form,
)
from ..runtime.autograd import refuse_second_derivative
from .inducing import InducingPrior


def whiten(inducing: InducingPrior, cross: Tensor) -> Tensor:
    """Apply the inverse of ``unit_tril`` to each row of ``cross``, shape ``(n, M)``, in its dtype.

    The gradient goes straight to Kuu, in 3 M³ flops where autograd would take 7 M³.
    """
    if _is_tiny(inducing, cross):
        return solve_rows(inducing.unit_tril, cross)
    return _Whiten.apply(inducing.unit, inducing.unit_tril.detach(), cross)[0]


def whiten_with_q(
    inducing: InducingPrior, cross: Tensor, loc: Tensor, root: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """:func:`whiten`, and also ``Luu⁻¹ loc`` and ``Luu⁻¹ root`` for q(u) = N(loc, root rootᵀ).

    ``loc`` has shape ``(..., M)``, and ``root`` is lower triangular, of shape ``(..., M, M)``.
    """
    if _is_tiny(inducing, cross):
        both = solve_columns(inducing.Luu, torch.cat([loc[..., None], root], -1))
        return solve_rows(inducing.unit_tril, cross), both[..., 0], both[..., 1:]
    size, unit, amplitude = loc.size(-1), inducing.unit, inducing.covariance.amplitude
    gain = torch.as_tensor(amplitude**-0.5, dtype=unit.dtype, device=unit.device)
    q = loc.reshape(-1, size), root.reshape(-1, size, size)
    a, locs, roots = _Whiten.apply(unit, inducing.unit_tril.detach(), cross, gain, *q)
    return a, locs.view(loc.shape), roots.view(root.shape)


def _is_tiny(inducing: InducingPrior, cross: Tensor) -> bool:
    return max(cross.numel(), inducing.unit.numel()) <= TINY and cross.dtype == torch.float64


class _Whiten(torch.autograd.Function):
    """Each result r of a solve adds ``r̄ rᵀ`` to a matrix C, and then ``K̄ = −L⁻ᵀ Φ(C) L⁻¹``.

    Φ keeps the lower triangle and halves its diagonal. That K̄ is not symmetric, which makes no
    difference to the parameters of a kernel.
    """

    @staticmethod
    def forward(
        ctx: Any, matrix: Tensor, tril: Tensor, cross: Tensor, *q: Tensor
    ) -> tuple[Tensor, ...]:
        solved = [solve_rows(tril.to(cross.dtype), cross)]
        if q:
            gain, locs, roots = q
            solved += [solve_rows(tril, locs * gain), solve_columns(tril, roots).mul_(gain)]
        ctx.save_for_backward(tril, *solved, *q[:1])
        return tuple(solved)

    @staticmethod
    def backward(ctx: Any, a_bar: Tensor, *q_bars: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        tril, a, *q = ctx.saved_tensors
        grads: list[Tensor | None] = [None, None, None]
        if ctx.needs_input_grad[2]:
            grads[2] = solve_rows(tril.to(a.dtype), a_bar, transpose=True)
        outer = lower_product(a_bar, a).to(tril.dtype) if ctx.needs_input_grad[0] else None
        if q:
            (locs, roots, gain), (locs_bar, roots_bar) = q, q_bars
            grads += [
                ((locs_bar * locs).sum() + roots_bar.flatten() @ roots.flatten()) / gain,
                solve_rows(tril, locs_bar * gain, transpose=True),
                solve_columns(tril, roots_bar, transpose=True).mul_(gain),
            ]
            if outer is not None:
                outer.addmm_(locs_bar.mT, locs)
                for root, bar in zip(roots, roots_bar, strict=True):
                    for start, stop in tiles(root):
                        strip = slice(start, stop), slice(stop)
                        outer[strip].addmm_(bar[strip], root[:stop, :stop].mT)
        if outer is not None:
            diagonal(outer.tril_()).mul_(0.5)
            grads[0] = unwhiten_form(tril, outer).neg_()
        return tuple(grads)
