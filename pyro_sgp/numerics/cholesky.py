"""Cholesky factorisations, and what to do when rounding makes one fail."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..runtime.autograd import refuse_second_derivative
from ..runtime.devices import has_values
from ..runtime.notices import NumericalWarning, WarnOnce
from .linalg import (
    add_diagonal,
    cholesky_adjoint,
    diagonal,
    invert_tril,
    solve_rows,
    square_tiles,
    tril_gram,
)

_PROCESS_NOTICES = WarnOnce()
#: At these sizes a factorisation by tiles takes up to 40% less time than LAPACK's.
_TILED_SIZES = range(256, 1025)


def try_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factors of ``(..., n, n)``, and a status that is not zero where one failed."""
    if matrix.device.type != "cpu":  # CUDA takes nearly twice as long for the upper factor.
        return torch.linalg.cholesky_ex(matrix)
    if matrix.dim() == 2 and len(matrix) in _TILED_SIZES:
        return _TiledCholesky.apply(matrix)
    # The transposed views are in LAPACK's layout, which saves transposing copies.
    upper, info = torch.linalg.cholesky_ex(matrix.mT, upper=True)
    return upper.mT, info


class _TiledCholesky(torch.autograd.Function):
    """:func:`try_cholesky` for one matrix, a tile of columns at a time."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        tril, statuses = matrix.tril(), []
        for start, stop in square_tiles(tril):
            tile = slice(start, stop)
            tril[start:, tile].addmm_(tril[start:, :start], tril[tile, :start].mT, alpha=-1)
            corner, status = try_cholesky(tril[tile, tile])
            tril[tile, tile], tril[stop:, tile] = corner, solve_rows(corner, tril[stop:, tile])
            statuses.append(status)
        ctx.save_for_backward(tril)
        return tril, torch.stack(statuses).max()

    @staticmethod
    def backward(ctx: Any, tril_bar: Tensor, _: Tensor) -> Tensor:
        refuse_second_derivative()
        return cholesky_adjoint(ctx.saved_tensors[0], tril_bar.tril())


def cholesky(matrix: Tensor, what: str, notices: WarnOnce = _PROCESS_NOTICES) -> Tensor:
    """Lower Cholesky factor of ``(..., n, n)``, with jitter only where it fails without.

    Jitter is relative to each matrix's mean diagonal and rises tenfold per attempt. A pivot at
    the level of rounding error counts as a failure, since dividing by it gives noise.
    """
    limits, entries = torch.finfo(matrix.dtype), diagonal(matrix.detach())
    level = 0.0  # Of the last jitter that was tried.

    def jitters() -> Iterator[Tensor | None]:
        nonlocal level
        yield None
        if matrix.isfinite().all():
            scale = entries.abs().mean(-1, keepdim=True).clamp(min=limits.tiny**0.5)
            while (larger := max(10 * level, 100 * limits.eps)) < limits.eps**0.25:
                level = larger
                yield level * scale

    factor = _with_jitter(matrix, jitters(), least_pivot=16 * limits.eps * entries)
    if factor is not None:
        if level:
            notices.warn(
                "jitter",
                f"Added jitter of {level:.0e} times the mean diagonal to {what}, which was "
                "numerically singular. This is reported once.",
                NumericalWarning,
            )
        return factor
    # Pyro's NUTS treats a LinAlgError with this phrase as a divergence instead of stopping.
    refusal = f"Cannot factorise {what}: the input is not positive-definite"
    if not matrix.isfinite().all():
        raise torch.linalg.LinAlgError(
            f"{refusal}, as it holds NaN or infinity. A parameter has probably diverged: lower "
            "the learning rate, or standardise the data with from_data."
        )
    raise torch.linalg.LinAlgError(
        f"{refusal}, even with jitter of {level:.0e} times its mean diagonal. The kernel is "
        "probably not a valid covariance on these inputs, or the inputs are far from zero for "
        "their spread: check the kernel, standardise the data with from_data, or raise `jitter`."
    )


def residual_cholesky(blocks: Tensor, floor: Tensor, notices: WarnOnce) -> Tensor:
    """Lower Cholesky factors of blocks of the residual ``D = Kff − Q``, shape ``(..., b, b)``.

    D is often singular, so each block gets a jitter of ``floor``, or 30 or 900 times that if it
    needs it. If even that fails, the negative eigenvalues are set to zero.

    :param floor: Broadcasts to ``(..., b)``, or for blocks of one row to ``(..., 1, 1)``.
    """
    if blocks.size(-1) == 1:
        return (blocks.relu() + floor).sqrt()
    factor = _with_jitter(blocks, (gain * floor for gain in (1, 30, 900)))
    if factor is None:
        _, factor = _with_repair(blocks, floor, "a block of p(f|u)", notices)
    return factor


def covariance_tril(precision: Tensor) -> Tensor:
    """The lower Cholesky factor of ``precision⁻¹``, without forming that inverse."""
    return invert_tril(cholesky(precision.flip(-2, -1), "the precision of q(u)")).mT.flip(-2, -1)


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
            if what is not None:
                raise
            self.excess, tril = _with_repair(excess, 1.0, name)
            self.tril = tril.detach()

    @cached_property
    def inverse_tril(self) -> Tensor:
        """``L⁻¹``, where ``L Lᵀ = I + E``. Shape ``(..., b, b)``."""
        return self.tril.reciprocal() if self.tril.size(-1) == 1 else invert_tril(self.tril)

    @cached_property
    def inverse(self) -> Tensor:
        """``(I + E)⁻¹``, shape ``(..., b, b)``."""
        root = self.inverse_tril
        return root.square() if root.size(-1) == 1 else tril_gram(root)

    def log_det(self) -> Tensor:
        """``log det(I + E)``, shape ``(...)``."""
        if self.excess.size(-1) == 1:
            return self.excess[..., 0, 0].log1p()
        return _LogDet.apply(self.excess, self)


class _LogDet(torch.autograd.Function):
    """``log det(I + E)`` from an existing factor. Its gradient is ``(I + E)⁻¹``."""

    @staticmethod
    def forward(ctx: Any, excess: Tensor, factor: UnitFactor) -> Tensor:
        ctx.factor = factor
        # Take the norms of the rows without their diagonal entries, and without a copy.
        roots = diagonal(factor.tril).clone()
        diagonal(factor.tril).zero_()
        below, pivots = torch.linalg.vector_norm(factor.tril, dim=-1), roots.square()
        diagonal(factor.tril).copy_(roots)
        # Each pivot less 1, formed without ever adding the 1, so that a tiny E keeps its digits.
        small = diagonal(excess) - below.square_()
        return torch.where((pivots - 1).abs() < 0.5, small.log1p(), pivots.log()).sum(-1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        refuse_second_derivative()
        return grad[..., None, None] * ctx.factor.inverse, None


def _with_jitter(
    matrix: Tensor, jitters: Iterable[Tensor | None], least_pivot: Tensor | None = None
) -> Tensor | None:
    """Factorise each matrix of a batch with the first of ``jitters`` that works for it.

    :param jitters: Rising additions to the diagonal, which broadcast to ``(..., n)``. The first
        may be ``None``, to try the matrix as it is.
    :param least_pivot: Shape ``(..., n)``. A pivot that is no larger counts as a failure.
    :returns: The lower factors, or ``None`` if a matrix fails with every jitter.
    """
    jitter: Tensor | None = None
    sound: Tensor | None = None
    for larger in jitters:
        if sound is None or larger is None:
            jitter = larger
        else:
            jitter = torch.where(sound[..., None], 0.0 if jitter is None else jitter, larger)
        factor, info = try_cholesky(matrix if jitter is None else add_diagonal(matrix, jitter))
        sound = info.logical_not()
        if least_pivot is not None:
            pivots = diagonal(factor.detach())
            sound &= (pivots * pivots > least_pivot).all(-1)
        if not has_values(matrix) or (sound.all() if sound.dim() else sound):
            return factor
    return None


def _with_repair(
    blocks: Tensor, shift: Tensor | float, what: str, notices: WarnOnce = _PROCESS_NOTICES
) -> tuple[Tensor, Tensor]:
    """The last resort: the blocks without negative eigenvalues, and their factors after a shift."""
    if blocks.isfinite().all():  # If not, `cholesky` says so.
        blocks = without_negative_part(blocks, notices)
    return blocks, cholesky(add_diagonal(blocks, shift), what, notices)
