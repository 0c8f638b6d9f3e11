"""Prediction from one draw of u and f, as MCMC or an autoguide gives it."""

from typing import NoReturn

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.inputs import Data
from ..numerics.cholesky import residual_cholesky
from ..numerics.linalg import solve_rows
from ..prior.conditional import PriorConditional
from ..prior.inducing import InducingPrior
from ..prior.smoothness import not_negative
from ..runtime.devices import precise
from ..runtime.notices import WarnOnce
from ..runtime.settings import chunk_rows
from .local import LocalPosterior
from .weights import Weights

_JOINT_POINTS = 1024
#: A block and its points fill at least this share of their place in a batch.
_FILLED = 0.8

#: Batches of blocks: the rows of each and the points that join it, both padded by −1.
Stacks = list[tuple[Tensor, Tensor]]


class BlockPosterior(LocalPosterior):
    """The conditional of f at new points, given u and the values of f at the training rows.

    A new point joins the block of its nearest row. Rows of other blocks are not used, since the
    sampled residual is independent between blocks and so jumps at their borders.
    """

    blocks: Tensor  # (N,), the block of each training row

    @classmethod
    def given(
        cls, inducing: InducingPrior, v: Tensor, f: Tensor, floor: Tensor, **parts: object
    ) -> "BlockPosterior":
        """:param f: Less its prior mean. It is taken to have the variance ``floor``."""
        root, floor = inducing.Luu.new_zeros(len(inducing.Xu), 1), floor.expand(f.size(-1))
        return cls.under(
            inducing, loc=v, root=root, site_loc=f, site_var=floor, residual=f, **parts
        )

    def weigh(self, conditional: PriorConditional, x: Tensor, own: Tensor | None) -> Weights:
        inputs, projected, parts = precise(self.X), conditional.project(x), []
        for pair in zip(*self._members(x), strict=True):
            rows, points = (index[index >= 0] for index in pair)
            A, a = conditional.project(inputs[rows]), projected[points]
            tril = self._factor(conditional.residual(inputs[rows], A))
            half = solve_rows(tril, conditional.residual_between(x[points], a, inputs[rows], A))
            w = solve_rows(tril, half, transpose=True)
            left = conditional.residual_variance(x[points], a) - half.square().sum(-1)
            # A smaller block is filled up with row 0, at no weight.
            filled = (pad(z, (0, self.neighbors - len(rows))) for z in (rows.expand_as(w), w))
            parts.append((points, *filled, a - w @ A, not_negative(left)))
        points, *fields = map(torch.cat, zip(*parts, strict=True))
        return Weights(*(field[points.argsort()] for field in fields))

    def update(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> NoReturn:
        raise ValueError(
            "Expected the posterior of a regression with Gaussian noise, but it is from draws of "
            "f. Fit again to all rows."
        )

    def draw(self, X: Tensor) -> Tensor:
        """One draw of f, shape ``(..., n)``. It is joint among the points that join one block."""
        x, v = self.standardise(X), precise(self.loc)
        given = v.reshape(-1, v.size(-1)), self.residual.reshape(-1, len(self.X))
        conditional, floor = self.conditional(x).by_products(), self.rows.noise[0]
        f = draw_given(conditional, precise(self.X), x, self.stacks(X), *given, floor)
        return self.add_mean(f.view(*v.shape[:-1], len(x)), X)

    def _factor(self, D: Tensor) -> Tensor:
        return residual_cholesky(D, self.rows.noise[0], WarnOnce(silent=True))

    def stacks(self, X: Tensor) -> Stacks:
        """The blocks that these points join, in batches of like size."""
        (rows, points), found = self._members(self.standardise(X)), []
        counts, order = (points >= 0).sum(1).sort(descending=True, stable=True)
        while len(order):
            size = self.neighbors + int(counts[0])
            room = chunk_rows(2 * max(size, len(self.Xu)), X.device) // size
            count = max(min(int((self.neighbors + counts > _FILLED * size).sum()), room), 1)
            own = rows[order[:count]]
            found.append((own[:, (own >= 0).any(0)], points[order[:count], : counts[0]]))
            counts, order = counts[count:], order[count:]
        return found

    def _members(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The rows of each block that is joined, and its points, both padded by −1."""
        joined = self.blocks[self._nearest(x, 1, None)[:, 0]]
        labels = joined * len(x) + _places(joined) // _JOINT_POINTS
        points = _by_label(labels.unique(return_inverse=True)[1])
        return _by_label(self.blocks)[joined[points[:, 0]]], points


def draw_given(
    conditional: PriorConditional,
    X: Tensor,
    x: Tensor,
    stacks: Stacks,
    v: Tensor,
    f: Tensor,
    floor: Tensor,
) -> Tensor:
    """Draws at the points ``x``, less the prior mean, shape ``(..., R, n)``.

    The leading dimensions are those of a stacked kernel, if ``conditional`` has one.

    :param v: R draws, shape ``(..., R, M)``.
    :param f: The same draws at the rows ``X``, less the prior mean, shape ``(..., R, N)``.
    """
    inputs, found = (
        torch.cat([X, x.reshape(len(x), *X.shape[1:])]),
        f.new_empty(*f.shape[:-1], len(x)),
    )
    for stack in stacks:
        size, width = stack[0].size(1), stack[0].size(1) + stack[1].size(1)
        step = chunk_rows(f[..., 0, 0].numel() * width * max(width, *v.shape[-2:]), x.device)
        for rows, points in zip(*(part.split(step) for part in stack), strict=True):
            # A block's rows come first, so that one factor conditions its points on them.
            index = torch.cat([rows, points.where(points < 0, points + len(X))], 1)
            z, real = inputs[index.flatten()], index >= 0
            D = conditional.residual_blocks(z, a := conditional.project(z), width)
            eye = torch.eye(width, dtype=D.dtype, device=D.device)
            D = D.where(real[:, None] & real[..., None], eye)
            tril = residual_cholesky(D, floor, WarnOnce(silent=True))
            through_u = (v @ a.mT).unflatten(-1, index.shape)
            left = ((f[..., rows] - through_u[..., :size]) * real[:, :size]).transpose(-3, -2)
            fresh = left.new_empty(*left.shape[:-1], points.size(1)).normal_()
            standard = torch.cat([solve_rows(tril[..., :size, :size], left), fresh], -1)
            drawn = through_u[..., size:] + (standard @ tril[..., size:, :].mT).transpose(-3, -2)
            found[..., points[points >= 0]] = drawn[..., points >= 0]
    return found


def _places(labels: Tensor) -> Tensor:
    """For each label, how many earlier ones equal it."""
    counts = labels.bincount()
    return labels.argsort(stable=True).argsort() - (counts.cumsum(0) - counts)[labels]


def _by_label(labels: Tensor) -> Tensor:
    """A table whose row i lists where the label i occurs, padded by −1."""
    places = _places(labels)
    table = labels.new_full((int(labels.max()) + 1, int(places.max()) + 1), -1)
    return table.index_put_((labels, places), torch.arange(len(labels), device=labels.device))
