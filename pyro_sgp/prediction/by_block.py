"""Prediction from one draw of u and f, as MCMC or an autoguide gives it."""

from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from ..data.inputs import Data
from ..numerics.cholesky import residual_cholesky
from ..numerics.linalg import solve_rows
from ..prior.conditional import PriorConditional
from ..prior.smoothness import not_negative
from ..runtime.devices import precise
from ..runtime.notices import WarnOnce
from .local import LocalPosterior
from .weights import Weights

_POINTS_AT_ONCE, _JOINT_POINTS = 2**13, 1024


class _Group(NamedTuple):
    """The new points that join one block."""

    points: Tensor  #: (n,)
    rows: Tensor  #: the block's training rows, (b,)
    a: Tensor  #: the points' projection, (n, M)
    half: Tensor  #: ``L_b⁻¹ D_b*``, transposed: (n, b)
    w: Tensor  #: (n, b)
    e: Tensor  #: (n, M)


class BlockPosterior(LocalPosterior):
    """The conditional of f at new points, given u and the values of f at the training rows.

    A new point joins the block of its nearest row. Rows of other blocks are not used, since the
    sampled residual is independent between blocks and so jumps at their borders.
    """

    blocks: Tensor  # (N,), the block of each training row

    def weigh(self, conditional: PriorConditional, x: Tensor, own: Tensor | None) -> Weights:
        parts = []
        for points, rows, a, half, w, e in self._groups(conditional, x):
            left = conditional.residual_variance(x[points], a) - half.square().sum(-1)
            # A smaller block is filled up with row 0, at no weight.
            near, w = (
                torch.nn.functional.pad(part, (0, self.neighbors - len(rows)))
                for part in (rows.expand(len(points), -1), w)
            )
            parts.append((points, near, w, e, not_negative(left)))
        points, *fields = map(torch.cat, zip(*parts, strict=True))
        return Weights(*(field[points.argsort()] for field in fields))

    def points_at_once(self, leave_out: bool) -> int:
        return _POINTS_AT_ONCE

    def update(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> NoReturn:
        raise ValueError(
            "Expected the posterior of a regression with Gaussian noise, but it is from draws of "
            "f. Fit again to all rows."
        )

    def draw(self, X: Tensor) -> Tensor:
        """One draw of f, shape ``(..., n)``. It is joint among the points that join one block."""
        x, v = self.standardise(X), precise(self.loc)
        conditional, f = self.conditional(x), v.new_empty(*v.shape[:-1], len(x))
        for points, rows, a, half, w, e in self._groups(conditional, x):
            left = conditional.residual(x[points], a) - half @ half.mT
            tril = residual_cholesky(left, self.rows.noise[0], WarnOnce(silent=True))
            mean = v @ e.mT + self.residual[..., rows] @ w.mT
            f[..., points] = mean + torch.randn_like(mean) @ tril.mT
        return self.add_mean(f, X)

    def _groups(self, conditional: PriorConditional, x: Tensor) -> Iterator[_Group]:
        inputs = precise(self.X)
        joined, order = self.blocks[self._nearest(x, 1, None)[:, 0]].sort(stable=True)
        labels, counts = joined.unique_consecutive(return_counts=True)
        by_block, sizes = self.blocks.argsort(stable=True), self.blocks.bincount()
        ends, projected = sizes.cumsum(0).tolist(), conditional.project(x)
        for label, members in zip(labels.tolist(), order.split(counts.tolist()), strict=True):
            rows = by_block[ends[label] - int(sizes[label]) : ends[label]]
            A = conditional.project(inputs[rows])
            D = conditional.residual(inputs[rows], A)
            tril = residual_cholesky(D, self.rows.noise[0], WarnOnce(silent=True))
            for points in members.split(_JOINT_POINTS):
                a = projected[points]
                half = solve_rows(tril, conditional.residual_between(x[points], a, inputs[rows], A))
                w = solve_rows(tril, half, transpose=True)
                yield _Group(points, rows, a, half, w, a - w @ A)
