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
from .conditional_draws import draw_given, plan_draws
from .joining import Joining
from .local import LocalPosterior, Nearest
from .posterior import Posterior
from .weights import Weights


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

    def points_at_once(self, leave_out: bool) -> int:
        """Points share their block's rows, so each holds only its own weights."""
        return chunk_rows(max(self.neighbors, len(self.Xu)) // 4, self.X.device)

    def weigh(self, conditional: PriorConditional, x: Tensor, own: Tensor | None) -> Weights:
        inputs, projected, parts = precise(self.X), conditional.project(x), []
        noise = self.rows.noise
        for rows, points in self._joining.stacks(Nearest.apply(x.detach(), self._joining)):
            (count, size), real, kept = rows.shape, rows >= 0, points >= 0
            z, a = inputs[rows], projected[points]
            A = conditional.project(z.flatten(0, 1))
            D = conditional.residual_blocks(z.flatten(0, 1), A, size)
            D = D.where(real[:, None] & real[..., None], torch.eye(size).to(D))
            floor = noise[..., rows]
            floor = floor[..., None] if size == 1 else floor
            tril = residual_cholesky(
                D.expand(*noise.shape[:-1], *D.shape), floor, WarnOnce(silent=True)
            )
            A = A.unflatten(0, (count, size))
            cross = conditional.residual_across(x[points], a, z, A)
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
        conditional = self.conditional(x).by_products()
        plan = plan_draws(self._joining, x, lambda: conditional)
        given = v.reshape(-1, v.size(-1)), self.residual.reshape(-1, len(self.X))[:, plan.rows]
        f = draw_given(conditional, plan, *given, self.rows.noise[0])
        return self.add_mean(f.view(*v.shape[:-1], len(x)), X)

    @cached_property
    def _joining(self) -> Joining:
        with torch.inference_mode(False):
            return Joining(self.kernel, self.Xu, self.X, self.blocks)
