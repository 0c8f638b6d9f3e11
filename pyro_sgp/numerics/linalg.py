"""Products and solves with triangular and symmetric matrices.

Torch has no triangular or symmetric product (BLAS's ``trmm`` and ``syrk``). The products here cut
their matrices into tiles of columns, and skip the tiles that are zero or redundant.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..runtime.settings import sized_for

#: The columns in a tile. A product with 512 columns is then 1.3 times as fast as a full one.
_TILE = 128
#: The columns in a tile of a product with many more rows than columns.
_NARROW_TILE = 48
#: The entries that a tile needs to keep an accelerator busy, before ``sized_for`` scales them.
_ACCELERATOR_TILE_ENTRIES = 2**17
#: The most right-hand sides in one solve. From 2¹⁹, CUDA takes thousands of times as long.
_MAX_RIGHT_HAND_SIDES = 2**18
#: Up to this many entries in Kfu, a step's time goes into dispatching operations. Autograd's
#: backward passes are then faster than the hand-derived ones, which run in Python.
TINY_ENTRIES = 2**15


def diagonal(matrix: Tensor) -> Tensor:
    """A view of the diagonals of ``(..., n, n)``, shape ``(..., n)``."""
    return matrix.diagonal(0, -2, -1)


def expanded(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``x.expand(shape)``, which adds no step to the backward pass if it changes nothing."""
    return x if x.shape == shape else x.expand(shape)


def add_diagonal(matrix: Tensor, value: Tensor | float) -> Tensor:
    """``matrix + diag(value)`` as a new tensor. ``value`` broadcasts to ``(..., n)``."""
    result = matrix.clone()
    diagonal(result).add_(value)
    return result


def solve_rows(tril: Tensor, rows: Tensor, transpose: bool = False) -> Tensor:
    """Apply ``L⁻¹`` (or ``L⁻ᵀ``) to each row of ``rows``, of shape ``(..., k, n)``."""
    if tril.size(-1) == 1:
        return rows / tril
    if rows.size(-2) > _MAX_RIGHT_HAND_SIDES:
        return torch.cat(
            [solve_rows(tril, x, transpose) for x in rows.split(_MAX_RIGHT_HAND_SIDES, -2)], -2
        )
    triangle = tril.mT if transpose else tril
    return torch.linalg.solve_triangular(triangle, rows.mT, upper=transpose).mT


def solve_columns(tril: Tensor, columns: Tensor, transpose: bool = False) -> Tensor:
    """``L⁻¹`` (or ``L⁻ᵀ``) times ``columns``, of shape ``(..., n, k)``, in row-major order."""
    triangle = tril if transpose else tril.mT
    return torch.linalg.solve_triangular(triangle, columns.mT, upper=not transpose, left=False).mT


def invert_tril(tril: Tensor) -> Tensor:
    """``L⁻¹`` for lower triangular ``L``, shape ``(..., n, n)``."""
    eye = torch.eye(tril.size(-1), dtype=tril.dtype, device=tril.device)
    if tril.dim() > 2 or tril.requires_grad:
        return solve_rows(tril, eye, transpose=True)
    for start, stop in tiles(tril):
        rows = eye[start:stop, :stop]
        rows.copy_(solve_rows(tril[:stop, :stop], rows, transpose=True))
    return eye


def unwhiten_form(tril: Tensor, form: Tensor) -> Tensor:
    """``L⁻ᵀ G L⁻¹``, for the lower factor ``tril`` and the matrix ``form``, both ``(M, M)``."""
    return solve_columns(tril, solve_rows(tril, form, transpose=True), transpose=True)


def over_tril(rows: Tensor, tril: Tensor) -> Tensor:
    """``rows L⁻¹`` for shape ``(n, M)``, without a gradient. Tiles save a fifth of the time."""
    if len(ranges := square_tiles(tril)) < 2 or tril.device.type != "cpu":
        return solve_rows(tril, rows, transpose=True)
    result = rows.clone(memory_format=torch.contiguous_format)
    for start, stop in reversed(ranges):
        part = result[:, start:stop]
        part.copy_(solve_rows(tril[start:stop, start:stop], part, transpose=True))
        result[:, :start].addmm_(part, tril[start:stop, :start], alpha=-1)
    return result


def cholesky_adjoint(tril: Tensor, tril_bar: Tensor) -> Tensor:
    """The symmetric gradient in ``K = L Lᵀ``, from the lower triangle of that in L. All ``(M, M)``.

    It is the S whose ``2 S L`` has that lower triangle. Finding it by tiles, from the last to the
    first, takes 2 M³ / 3 flops where two full solves take 2 M³. It overwrites ``tril_bar``.
    """
    ranges = square_tiles(tril)
    if len(ranges) < 2:
        form = tril.mT @ tril_bar  # Its lower triangle does not read the upper one of `tril_bar`.
        return unwhiten_form(tril, form.tril().add_(form.tril_(-1).mT)).mul_(0.5)
    S = tril_bar
    for start, stop in reversed(ranges):
        tile, rest = slice(start, stop), slice(stop, None)
        corner, below = tril[tile, tile], tril[rest, tile]
        column = S[rest, tile].addmm_(S[rest, rest], below, beta=0.5, alpha=-1)
        column.copy_(solve_rows(corner, column, transpose=True))
        S[tile, rest] = column.mT
        S[tile, tile] = cholesky_adjoint(corner, S[tile, tile].addmm_(column.mT, below, alpha=-2))
    return S


def times_rows(vectors: Tensor, rows: Tensor) -> Tensor:
    """The products of ``(..., M)`` with each row of ``(n, M)``, shape ``(..., n)``."""
    return rows.mv(vectors) if vectors.dim() == 1 else vectors @ rows.mT


def block_product(blocks: Tensor, rows: Tensor) -> Tensor:
    """``blocks @ rows``, elementwise for 1 x 1 blocks, where a batched product is slow."""
    return blocks * rows if blocks.size(-1) == 1 else blocks @ rows


def block_solve(blocks: Tensor, rows: Tensor) -> Tensor:
    """``blocks⁻¹ rows``, elementwise for 1 x 1 blocks. Singular blocks raise no error."""
    return rows / blocks if blocks.size(-1) == 1 else torch.linalg.solve_ex(blocks, rows).result


def block_outer(left: Tensor, right: Tensor) -> Tensor:
    """``left @ rightᵀ`` for stacks of shape ``(..., b, M)``."""
    if left.size(-2) > 1:
        return left @ right.mT
    if left is right and not left.requires_grad:  # A norm needs no copy of the rows.
        return torch.linalg.vector_norm(left, dim=-1, keepdim=True).square_()
    return (left * right).sum(-1, keepdim=True)


def tiles(matrix: Tensor, width: int = _TILE) -> list[tuple[int, int]]:
    """Split the columns into ``(start, stop)`` ranges, so that products can skip a triangle.

    On an accelerator ``width`` is ignored, and a tile is wide enough to be worth its launch.
    """
    size, step = matrix.size(-1), width
    if matrix.device.type != "cpu":
        rows = max(matrix.size(-2), 1)
        step = _TILE * -(-sized_for(matrix.device, _ACCELERATOR_TILE_ENTRIES) // (rows * _TILE))
    return [(start, min(start + step, size)) for start in range(0, size, step)]


def square_tiles(matrix: Tensor) -> list[tuple[int, int]]:
    """Narrow tiles for work on a square matrix. A small matrix is a single one."""
    return tiles(matrix, _NARROW_TILE if len(matrix) >= 2 * _TILE else len(matrix))


def _product_tiles(rows: Tensor) -> list[tuple[int, int]]:
    return tiles(rows, _NARROW_TILE if rows.dtype == torch.float64 else _TILE)


def times_tril(rows: Tensor, tril: Tensor, out: Tensor) -> Tensor:
    """Write ``rows @ tril`` into ``out``, both ``(n, M)``, for a lower triangular ``tril``."""
    for start, stop in reversed(_product_tiles(rows)):
        beta = int(stop < len(tril))  # The last tile comes first, and reaches every column.
        out[:, :stop].addmm_(rows[:, start:stop], tril[start:stop, :stop], beta=beta)
    return out


def add_times_triu_(total: Tensor, rows: Tensor, triu: Tensor) -> Tensor:
    """Add ``rows @ triu`` to ``total``, both ``(n, M)``, for an upper triangular ``triu``."""
    for start, stop in _product_tiles(rows):
        total[:, start:].addmm_(rows[:, start:stop], triu[start:stop, start:])
    return total


def add_lower_product_(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Add ``leftᵀ right`` to the lower triangle of ``total``. The rest becomes arbitrary."""
    if total.dtype != left.dtype:
        return total.add_(lower_product(left, right))
    if left.size(1) <= _NARROW_TILE:
        return total.addmm_(left.mT, right)
    for start, stop in _product_tiles(left):
        total[start:stop, :stop].addmm_(left[:, start:stop].mT, right[:, :stop])
    return total


def lower_product(left: Tensor, right: Tensor) -> Tensor:
    """``leftᵀ right`` on and below the diagonal, with arbitrary values above it."""
    if left.size(1) <= _NARROW_TILE:
        return left.mT @ right
    return add_lower_product_(left.new_zeros(left.size(1), right.size(1)), left, right)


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
    for start, stop in tiles(tril, _NARROW_TILE):
        total[start:stop, :stop].addmm_(tril[start:, start:stop].mT, tril[start:, :stop], beta=0)
    return mirror_lower_(total)


def over_alpha(value: Tensor, alpha: Tensor | float, limit: Tensor) -> Tensor:
    """``value / α``, or its ``limit`` where α is zero."""
    if not isinstance(alpha, Tensor):
        return value / alpha if alpha else limit
    return torch.where(alpha > 0, value / alpha.where(alpha > 0, 1.0), limit)


@dataclass(frozen=True)
class Whitener:
    """Multiplies many rows by the inverse of a Cholesky factor L, without a gradient.

    :param tril: L, shape ``(M, M)``.
    :param inverse: ``L⁻¹``, to use products in place of solves. They take about half the time, but
        their rounding error grows with the condition number of L.
    """

    tril: Tensor
    inverse: Tensor | None = None

    def __call__(self, rows: Tensor) -> Tensor:
        """``rows L⁻ᵀ``, for shape ``(n, M)``."""
        if self.inverse is None:
            return solve_rows(self.tril, rows)
        result = rows.new_empty(rows.shape)
        for start, stop in tiles(rows, _NARROW_TILE):
            result[:, start:stop].addmm_(rows[:, :stop], self.inverse[start:stop, :stop].mT, beta=0)
        return result

    def back(self, rows: Tensor) -> Tensor:
        """``rows L⁻¹``. It may overwrite ``rows``."""
        if self.inverse is None:
            for part in rows.split(_MAX_RIGHT_HAND_SIDES):
                torch.linalg.solve_triangular(self.tril.mT, part.mT, upper=True, out=part.mT)
            return rows
        result = rows.new_empty(rows.shape)
        for start, stop in tiles(rows, _NARROW_TILE):
            result[:, start:stop].addmm_(rows[:, start:], self.inverse[start:, start:stop], beta=0)
        return result
