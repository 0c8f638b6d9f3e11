"""Cholesky factorisation, with jitter where it fails without, and what is built on it."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..runtime.autograd import refuse_second_derivative
from ..runtime.devices import has_values
from ..runtime.notices import NumericalWarning, WarnOnce
from .linalg import TILE, add_diagonal, diagonal, invert_tril, tiles, tril_gram

_PROCESS_NOTICES = WarnOnce()


def try_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor, and a status that is not zero where the factorisation failed."""
    size = matrix.size(-1)
    if matrix.dim() == 2 and len(tiles(matrix)) > 1 and size % TILE == 0:
        # With such rows a column falls into a few cache sets, which doubles the time.
        eye = torch.eye(8, dtype=matrix.dtype, device=matrix.device)
        factor, info = try_cholesky(torch.block_diag(matrix, eye))
        return factor[:size, :size].contiguous(), info
    # The transposed views are in LAPACK's layout, which saves transposing copies.
    upper, info = torch.linalg.cholesky_ex(matrix.mT, upper=True)
    return upper.mT, info


def cholesky(matrix: Tensor, what: str, notices: WarnOnce = _PROCESS_NOTICES) -> Tensor:
    """Lower Cholesky factor of ``(..., n, n)``, with jitter only where it fails without.

    Jitter is relative to each matrix's mean diagonal and rises tenfold per attempt. A pivot at
    the level of rounding error counts as a failure, since dividing by it gives noise.
    """
    eps = torch.finfo(matrix.dtype).eps
    entries = diagonal(matrix.detach())
    floor = 16 * eps * entries

    def attempt(candidate: Tensor) -> tuple[Tensor, Tensor]:
        factor, info = try_cholesky(candidate)
        sound = (diagonal(factor.detach()).square() > floor).all(-1)
        return factor, ~sound | (info != 0)

    factor, failed = attempt(matrix)
    if not has_values(matrix) or not failed.any():
        return factor
    # Pyro's NUTS treats a LinAlgError with this phrase as a divergence instead of stopping.
    refusal = f"Cannot factorise {what}: the input is not positive-definite"
    if not matrix.isfinite().all():
        raise torch.linalg.LinAlgError(
            f"{refusal}, as it holds NaN or infinity. A parameter has probably diverged: lower "
            "the learning rate, or standardise the data with from_data."
        )
    scale = entries.abs().mean(-1).clamp(min=torch.finfo(matrix.dtype).tiny ** 0.5)
    jitter, level = torch.zeros_like(scale), 100 * eps
    while level < eps**0.25:
        jitter = torch.where(failed, level * scale, jitter)
        factor, failed = attempt(add_diagonal(matrix, jitter[..., None]))
        if not failed.any():
            notices.warn(
                "jitter",
                f"Added jitter of {level:.0e} times the mean diagonal to {what}, which was "
                "numerically singular. This is reported once.",
                NumericalWarning,
            )
            return factor
        level *= 10
    raise torch.linalg.LinAlgError(
        f"{refusal}, even with jitter of {level / 10:.0e} times its mean diagonal. The kernel is "
        "probably not a valid covariance on these inputs, or the inputs are far from zero for "
        "their spread: check the kernel, standardise the data with from_data, or raise `jitter`."
    )


def without_negative_part(blocks: Tensor, notices: WarnOnce = _PROCESS_NOTICES) -> Tensor:
    """The nearest positive semidefinite matrices. Gradients pass through unchanged.

    A block of ``D = Kff − Q`` is a difference, so its rounding error can exceed its own size.
    """
    notices.warn(
        "indefinite",
        "Set the negative eigenvalues of a block of the residual covariance to zero. They are "
        "rounding error, unless the kernel is not a valid covariance on these inputs. This is "
        "reported once.",
        NumericalWarning,
    )
    values, vectors = torch.linalg.eigh(blocks.detach())
    nearest = (vectors * values.clamp(min=0)[..., None, :]) @ vectors.mT
    return nearest + (blocks - blocks.detach())


def residual_cholesky(blocks: Tensor, floor: Tensor, notices: WarnOnce) -> Tensor:
    """Lower factors of blocks of D, each with the least of 1, 30 or 900 floors that it needs."""
    shift = floor
    for _ in range(3):
        factor, info = try_cholesky(add_diagonal(blocks, shift))
        if not has_values(blocks) or not info.any():
            return factor
        shift = torch.where(info[..., None] != 0, 30 * shift, shift)
    if blocks.isfinite().all():
        blocks = without_negative_part(blocks, notices)
    return cholesky(add_diagonal(blocks, floor), "a block of p(f|u)", notices)


def covariance_tril(precision: Tensor) -> Tensor:
    """The lower Cholesky factor of ``precision⁻¹``, without forming that inverse."""
    return invert_tril(cholesky(precision.flip(-2, -1), "the precision of q(u)")).mT.flip(-2, -1)


class UnitFactor:
    """The factorisation of ``I + E`` for a stack of symmetric ``E``, shape ``(..., b, b)``.

    ``log_det`` keeps its relative accuracy for tiny ``E``, and is differentiable in ``E``.
    The factor and the inverses carry no gradient.

    :param what: Names ``I + E`` in errors. Without it, E is a scaled block of D, which only
        rounding can make indefinite, and is repaired if need be.
    """

    def __init__(self, excess: Tensor, what: str | None = None) -> None:
        self.excess = excess
        shifted = add_diagonal(excess.detach(), 1.0)
        if excess.size(-1) == 1:
            self.tril = shifted.sqrt_()
            return
        name = what or "a block of the residual covariance"
        try:
            self.tril = cholesky(shifted, name)
        except torch.linalg.LinAlgError:
            if what is not None or not shifted.isfinite().all():
                raise
            self.excess = without_negative_part(excess)
            self.tril = cholesky(add_diagonal(self.excess.detach(), 1.0), name)

    @cached_property
    def inverse_tril(self) -> Tensor:
        return self.tril.reciprocal() if self.tril.size(-1) == 1 else invert_tril(self.tril)

    @cached_property
    def inverse(self) -> Tensor:
        root = self.inverse_tril
        return root.square() if root.size(-1) == 1 else tril_gram(root)

    def log_det(self) -> Tensor:
        if self.excess.size(-1) == 1:
            return self.excess[..., 0, 0].log1p()
        return _LogDet.apply(self.excess, self)


class _LogDet(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, excess: Tensor, factor: UnitFactor) -> Tensor:
        ctx.factor = factor
        roots = diagonal(factor.tril).clone()
        diagonal(factor.tril).zero_()
        below, pivots = torch.linalg.vector_norm(factor.tril, dim=-1), roots.square()
        diagonal(factor.tril).copy_(roots)
        # pivot − 1, formed without ever adding the 1.
        small = diagonal(excess) - below.square_()
        return torch.where((pivots - 1).abs() < 0.5, small.log1p(), pivots.log()).sum(-1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        refuse_second_derivative()
        return grad[..., None, None] * ctx.factor.inverse, None
