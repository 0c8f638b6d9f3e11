"""Prediction from one draw of u and f, as MCMC or an autoguide gives it."""

from functools import cached_property
from typing import NoReturn

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.inputs import Data
from ..geometry.partition import Partition
from ..numerics.cholesky import residual_cholesky
from ..numerics.linalg import solve_rows
from ..prior.conditional import PriorConditional
from ..prior.inducing import InducingPrior
from ..prior.smoothness import not_negative
from ..runtime.devices import precise
from ..runtime.notices import WarnOnce
from ..runtime.settings import chunk_rows
from .joining import Joining, Stacks
from .local import LocalPosterior, Nearest
from .posterior import Posterior
from .weights import Weights

_SILENT = WarnOnce(silent=True)


class BlockPosterior(LocalPosterior):
    """The conditional of f at new points, given u and the training rows of one block.

    A new point joins the block of its nearest row. Rows of other blocks are not used. Where a prior
    brings its own blocks, they say nothing more; and a sampled residual jumps at their borders.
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

    @classmethod
    def of(cls, posterior: Posterior, X: Tensor, partition: Partition) -> "BlockPosterior":
        """Add the rows that a global posterior has sites for, in the user's units."""
        local = LocalPosterior.around(posterior, X, X, partition.largest)
        return cls(**local.constructor_arguments(), blocks=partition.labels().to(X.device))

    def weigh(self, conditional: PriorConditional, x: Tensor, own: Tensor | None) -> Weights:
        inputs, projected, parts = precise(self.X), conditional.project(x), []
        prior, noise = conditional.covariance, self.rows.noise
        for rows, points in self.stacks(x):
            (count, size), real, kept = rows.shape, rows >= 0, points >= 0
            z, a = inputs[rows], projected[points]
            A = conditional.project(z.flatten(0, 1))
            D = conditional.residual_blocks(z.flatten(0, 1), A, size)
            D = D.where(real[:, None] & real[..., None], torch.eye(size).to(D))
            floor = noise[..., rows]
            floor = floor[..., None] if size == 1 else floor
            tril = residual_cholesky(D.expand(*noise.shape[:-1], *D.shape), floor, _SILENT)
            A = A.unflatten(0, (count, size))
            cross = prior.amplitude * prior.matrices(x[points], z) - a @ A.mT
            half = solve_rows(tril, cross * real[:, None])
            w = solve_rows(tril, half, transpose=True)
            near = rows.clamp(min=0)[:, None].expand(*points.shape, -1)
            # A smaller block is filled up with row 0, at no weight.
            filled = (pad(z[..., kept, :], (0, self.neighbors - size)) for z in (near, w))
            rest = (a - w @ A)[..., kept, :], half.square().sum(-1, keepdim=True)[..., kept, :]
            parts.append((points[kept, None], *filled, *rest))
        points, *fields = (torch.cat(part, -2) for part in zip(*parts, strict=True))
        near, w, e, explained = (field[..., points[:, 0].argsort(), :] for field in fields)
        left = conditional.residual_variance(x, projected) - explained[..., 0]
        return Weights(near, w, e, not_negative(left))

    def update(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> NoReturn:
        raise ValueError(
            "Expected the posterior of a regression with Gaussian noise, but it is from draws of "
            "f, or from sites. Fit again to all rows."
        )

    def draw(self, X: Tensor) -> Tensor:
        """One draw of f, shape ``(..., n)``. It is joint among the points that join one block."""
        x, v = self.standardise(X), precise(self.loc)
        given = v.reshape(-1, v.size(-1)), self.residual.reshape(-1, len(self.X))
        conditional, floor = self.conditional(x).by_products(), self.rows.noise[0]
        f = draw_given(conditional, precise(self.X), x, self.stacks(x), *given, floor)
        return self.add_mean(f.view(*v.shape[:-1], len(x)), X)

    def stacks(self, x: Tensor) -> Stacks:
        """The blocks that these standardised points join."""
        return self._joining.stacks(Nearest.apply(x.detach(), self._joining))

    @cached_property
    def _joining(self) -> Joining:
        with torch.inference_mode(False):
            return Joining(self.kernel, self.Xu, self.X, self.blocks)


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
            tril = residual_cholesky(D, floor, _SILENT)
            through_u = (v @ a.mT).unflatten(-1, index.shape)
            left = ((f[..., rows] - through_u[..., :size]) * real[:, :size]).transpose(-3, -2)
            fresh = left.new_empty(*left.shape[:-1], points.size(1)).normal_()
            standard = torch.cat([solve_rows(tril[..., :size, :size], left), fresh], -1)
            drawn = through_u[..., size:] + (standard @ tril[..., size:, :].mT).transpose(-3, -2)
            found[..., points[points >= 0]] = drawn[..., points >= 0]
    return found
