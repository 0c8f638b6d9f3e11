"""Conditions test points on sets of training rows, many sets at a time.

Given u, the residual ``f − E[f|u]`` has covariance D. A *neighbourhood* is a set J of rows at which
it is observed with noise Σ. The leaves of a map and the blocks of a prior are both of this kind.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..numerics.cholesky import residual_cholesky
from ..numerics.linalg import invert_tril, solve_rows
from ..prior.conditional import PriorConditional
from ..runtime.notices import WarnOnce
from ..runtime.settings import chunk_rows


class Neighbourhoods:
    """B neighbourhoods of k rows each, with the factor L of each one's ``D_JJ + Σ_J``.

    :param x: The rows' standardised inputs, shape ``(B, k, ...)``.
    :param noise: Σ, which broadcasts to ``(..., B, k)``.
    :param present: A mask of shape ``(B, k)``, if some of the rows are padding.
    """

    def __init__(
        self, prior: PriorConditional, x: Tensor, noise: Tensor, present: Tensor | None = None
    ) -> None:
        self.prior, self.x, self.present = prior, x, present
        flat, size = x.flatten(0, 1), x.size(1)
        A = prior.project(flat)
        D = prior.residual_blocks(flat, A, size)
        if present is not None:
            eye = torch.eye(size, dtype=D.dtype, device=D.device)
            D = D.where(present[:, None] & present[..., None], eye)
        self.A = A.unflatten(-2, x.shape[:2])  #: the rows' projection on u, (..., B, k, M)
        self.tril = noisy_cholesky(D, noise)  #: L, (..., B, k, k)

    @cached_property
    def inverse(self) -> Tensor:
        """``L⁻¹``. For many points, products with it are faster than solves."""
        return invert_tril(self.tril)

    def cross(self, x: Tensor, a: Tensor) -> Tensor:
        """``D_*J`` for p points in each neighbourhood, shape ``(..., B, p, k)``.

        :param x: The points, shape ``(B, p, ...)``.
        :param a: Their projection on u, shape ``(..., B, p, M)``.
        """
        cross = self.prior.residual_across(x, a, self.x, self.A)
        return cross if self.present is None else cross * self.present[:, None]

    def whitened_cross(self, x: Tensor, a: Tensor) -> Tensor:
        """``D_*J L⁻ᵀ``. Its outer square is the covariance that the rows explain."""
        return solve_rows(self.tril, self.cross(x, a))


def noisy_cholesky(D: Tensor, noise: Tensor) -> Tensor:
    """The factors of ``D + diag(noise)``, for shapes ``(..., k, k)`` and ``(..., k)``."""
    D, column = torch.broadcast_tensors(D, noise[..., None])
    return residual_cholesky(D, column if D.size(-1) == 1 else noise, WarnOnce(silent=True))


class LabelGroups:
    """The positions at which each label occurs, for labels 0, 1, ... of shape ``(n,)``."""

    def __init__(self, labels: Tensor) -> None:
        self._labels, self._order = labels, labels.argsort(stable=True)
        self.counts = labels.bincount()
        self._starts = self.counts.cumsum(0) - self.counts

    def table(self, chosen: Tensor) -> Tensor:
        """A row of positions for each chosen label, padded by −1."""
        counts = self.counts[chosen, None]
        columns = torch.arange(int(counts.max()), device=counts.device)
        within = columns < counts
        return self._order[(self._starts[chosen, None] + columns) * within].where(within, -1)

    def ranks(self) -> Tensor:
        """For each position, the number of earlier ones with the same label."""
        return self._order.argsort() - self._starts[self._labels]


def batches_of_like_size(sizes: Tensor, width: int, least_fill: float = 0.8) -> Iterator[Tensor]:
    """Split groups into batches, each of which fits in a chunk once it is padded.

    :param sizes: The number of rows in each group.
    :param width: The numbers that a row holds, if those are more than its group has rows.
    :param least_fill: The least share of a batch's largest size that its other groups have.
    :returns: The indices of each batch's groups.
    """
    sizes, order = sizes.sort(descending=True, stable=True)
    while len(order):
        size = int(sizes[0])
        room = chunk_rows(2 * max(size, width), sizes.device) // size
        count = max(min(int((sizes > least_fill * size).sum()), room), 1)
        yield order[:count]
        sizes, order = sizes[count:], order[count:]
