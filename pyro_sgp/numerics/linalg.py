"""The one Cholesky routine, and the triangular and symmetric algebra built on it."""

import warnings
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

_TILE = 128


class NumericalWarning(RuntimeWarning):
    """A computation needed help, such as extra jitter, to go on."""


class Notices:
    """Issues each kind of warning once. Every model has its own."""

    def __init__(self) -> None:
        self._issued: set[str] = set()

    def warn(self, kind: str, message: str, category: type[Warning] = UserWarning) -> None:
        if kind not in self._issued:
            self._issued.add(kind)
            warnings.warn(message, category, stacklevel=3)


_PROCESS_NOTICES = Notices()


def precise_dtype(device: torch.device) -> torch.dtype:
    """The widest float that the device has."""
    return torch.float32 if device.type == "mps" else torch.float64


def precise(x: Tensor) -> Tensor:
    return x if x.dtype is torch.float64 else x.to(precise_dtype(x.device))


def has_values(x: Tensor) -> bool:
    """False for meta and fake tensors, on which no branch can depend."""
    return not x.is_meta and type(x).__name__ != "FakeTensor"


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def add_diagonal(matrix: Tensor, value: Tensor | float) -> Tensor:
    if torch.is_grad_enabled() and matrix.requires_grad:
        return _AddDiagonal.apply(matrix, value)
    result = matrix.clone()
    diagonal(result).add_(value)
    return result


class _AddDiagonal(torch.autograd.Function):
    """Autograd would copy the whole gradient to undo a write to a view."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, value: Tensor | float) -> Tensor:
        ctx.set_materialize_grads(False)
        return add_diagonal(matrix, value)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        return grad, diagonal(grad) if grad is not None and ctx.needs_input_grad[1] else None


def refuse_second_derivative() -> None:
    """Call first in a hand-derived backward pass."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "pyro_sgp derives its backward pass by hand and has no second derivatives in the "
            "parameters. Use create_graph=False, or take finite differences of the gradient."
        )


def try_cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor, and a status that is not zero where the factorisation failed."""
    size = matrix.size(-1)
    if matrix.dim() == 2 and len(tiles(matrix)) > 1 and size % _TILE == 0:
        # With such rows a column falls into a few cache sets, which doubles the time.
        eye = torch.eye(8, dtype=matrix.dtype, device=matrix.device)
        factor, info = try_cholesky(torch.block_diag(matrix, eye))
        return factor[:size, :size].contiguous(), info
    # The transposed views are in LAPACK's layout, which saves transposing copies.
    upper, info = torch.linalg.cholesky_ex(matrix.mT, upper=True)
    return upper.mT, info


def cholesky(matrix: Tensor, what: str, notices: Notices = _PROCESS_NOTICES) -> Tensor:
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


def without_negative_part(blocks: Tensor, notices: Notices = _PROCESS_NOTICES) -> Tensor:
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


def residual_cholesky(blocks: Tensor, floor: Tensor, notices: Notices) -> Tensor:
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


def solve_rows(tril: Tensor, rows: Tensor, transpose: bool = False) -> Tensor:
    """Apply ``L⁻¹`` (or ``L⁻ᵀ``) to each row of ``rows``, of shape ``(..., k, n)``."""
    if tril.size(-1) == 1:
        return rows / tril
    triangle = tril.mT if transpose else tril
    return torch.linalg.solve_triangular(triangle, rows.mT, upper=transpose).mT


def solve_columns(tril: Tensor, columns: Tensor, transpose: bool = False) -> Tensor:
    """``L⁻¹`` (or ``L⁻ᵀ``) times ``columns``, of shape ``(..., n, k)``, in row-major order."""
    triangle = tril if transpose else tril.mT
    return torch.linalg.solve_triangular(triangle, columns.mT, upper=not transpose, left=False).mT


def invert_tril(tril: Tensor) -> Tensor:
    eye = torch.eye(tril.size(-1), dtype=tril.dtype, device=tril.device)
    if tril.dim() > 2 or tril.requires_grad:
        return solve_rows(tril, eye, transpose=True)
    for start, stop in tiles(tril):
        eye[start:stop, :stop] = solve_rows(
            tril[:stop, :stop], eye[start:stop, :stop], transpose=True
        )
    return eye


def covariance_tril(precision: Tensor) -> Tensor:
    """The lower Cholesky factor of ``precision⁻¹``, without forming that inverse."""
    return invert_tril(cholesky(precision.flip(-2, -1), "the precision of q(u)")).mT.flip(-2, -1)


def unwhiten_form(tril: Tensor, form: Tensor) -> Tensor:
    """``L⁻ᵀ G L⁻¹``."""
    return solve_columns(tril, solve_rows(tril, form, transpose=True), transpose=True)


def block_product(blocks: Tensor, rows: Tensor) -> Tensor:
    """``blocks @ rows``, elementwise for 1 x 1 blocks, where a batched product is slow."""
    return blocks * rows if blocks.size(-1) == 1 else blocks @ rows


def block_outer(left: Tensor, right: Tensor) -> Tensor:
    """``left @ rightᵀ`` for stacks of shape ``(..., b, M)``."""
    if left.size(-2) == 1:
        return (left * right).sum(-1, keepdim=True)
    return left @ right.mT


def tiles(matrix: Tensor) -> list[tuple[int, int]]:
    """Ranges of columns. Torch has no ``syrk`` or ``trmm``; skipping whole tiles comes close."""
    size = matrix.size(-1)
    step = _TILE if matrix.device.type == "cpu" else size
    return [(start, min(start + step, size)) for start in range(0, size, step)]


def add_lower_product_(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Add ``leftᵀ right`` to the lower triangle of ``total``, leaving junk above it."""
    if total.dtype != left.dtype:
        return total.add_(add_lower_product_(left.new_zeros(total.shape), left, right))
    for start, stop in tiles(total):
        total[start:stop, :stop].addmm_(left[:, start:stop].mT, right[:, :stop])
    return total


def lower_product(left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    """``leftᵀ right`` on and below the diagonal, with arbitrary memory above it."""
    out = left.new_empty(left.size(1), right.size(1)) if out is None else out
    for start, stop in tiles(out):
        out[start:stop, :stop].addmm_(left[:, start:stop].mT, right[:, :stop], beta=0)
    return out


def mirror_lower_(matrix: Tensor) -> Tensor:
    """Make ``matrix`` symmetric, keeping its lower triangle."""
    for start, stop in tiles(matrix):
        corner = matrix[..., start:stop, start:stop]
        torch.add(corner.tril(), corner.tril(-1).mT, out=corner)
        if start:
            matrix[..., :start, start:stop] = matrix[..., start:stop, :start].mT
    return matrix


def tril_gram(tril: Tensor) -> Tensor:
    """``Lᵀ L`` for lower triangular ``L``."""
    if tril.dim() > 2 or len(tiles(tril)) == 1:
        return tril.mT @ tril
    total = tril.new_empty(tril.shape)
    for start, stop in tiles(tril):
        total[start:stop, :stop].addmm_(tril[start:, start:stop].mT, tril[start:, :stop], beta=0)
    return mirror_lower_(total)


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


def log1p_over(x: Tensor, alpha: Tensor | float) -> Tensor:
    """``log(1 + αx) / α``, and its limit ``x`` at α = 0."""
    if not isinstance(alpha, Tensor):
        return (alpha * x).log1p() / alpha if alpha else x
    return torch.where(alpha > 0, (alpha * x).log1p() / alpha.where(alpha > 0, 1.0), x)
