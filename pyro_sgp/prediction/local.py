"""Local prediction: condition each test point on u and on its nearest training points."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.autograd.function import FunctionCtx

from ..data.inputs import check_count
from ..data.scaling import Scaling
from ..geometry.neighbors import NeighborSearch, metric_of
from ..numerics.cholesky import cholesky
from ..numerics.linalg import add_diagonal, diagonal, solve_rows
from ..prior.conditional import PriorConditional, not_negative
from ..runtime.devices import precise
from ..runtime.settings import check_limit, chunk_rows, sized_for
from .latent import Rows, Weights
from .posterior import Posterior


class LocalPosterior(Posterior):
    """The predictor of ``model.posterior(neighbors=k)``. It holds a copy of the training data.

    With J the k nearest training points, a and A the projections on u, D the residual covariance,
    Σ the noise, and q(u) = N(μ, S) in whitened coordinates::

        w = (D_JJ + Σ_J)⁻¹ D_J*        e = a_* − A_J w
        mean = eᵀμ + wᵀ y_J            variance = D_** − D_*J w + eᵀ S e

    For a likelihood that is not Gaussian, y and Σ are the means and variances of EP's sites.

    A point costs at most O(k M² + k³). If all rows are neighbours, one factorisation serves every
    point. Predictions jump slightly where the neighbours change, and are smooth in between.
    """

    X: Tensor  # (N, ...), standardised
    residual: Tensor  # (..., N), the standardised targets less their prior mean

    @classmethod
    def around(cls, posterior: Posterior, X: Tensor, y: Tensor, neighbors: int) -> "LocalPosterior":
        """Add training data, in the user's units, to a global posterior."""
        check_count(neighbors, "neighbors")
        count = min(neighbors, len(X))
        check_limit("max_block_size", count, "A neighbourhood", "Use fewer neighbors")
        sites = posterior.sites
        residual = posterior.centred_targets(X, y) if sites is None else sites[0]
        x = posterior.standardise(X)
        arguments = {**posterior.constructor_arguments(), "neighbors": int(neighbors)}
        return cls(X=x.clone() if x is X else x, residual=residual, **arguments)

    @property
    def rows(self) -> Rows:
        noise = self.noise if self.sites is None else precise(self.sites[1])
        return Rows(self.X, self.residual, noise.expand(*noise.shape[:-1], len(self.X)))

    def weigh(self, conditional: PriorConditional, x: Tensor, left_out: Tensor | None) -> Weights:
        if self.neighbors >= len(self.X) - (left_out is not None):
            return self._weigh_all(conditional, x, left_out)
        return self._weigh_each(conditional, x, self._nearest(x, self.neighbors, left_out))

    def points_at_once(self, leave_out: bool) -> int:
        """The points of a chunk share the projection of their neighbours, so chunks are large."""
        k, N, M = self.neighbors, len(self.X), len(self.Xu)
        most, room = sized_for(self.X.device, 2**13), sized_for(self.X.device, 2**24)
        # If the projection of all rows fits in the room, that of a chunk's neighbours does too.
        per_point = N if k >= N - leave_out else max(4 * k, 4 * M, k * M if room < N * M else 0)
        return min(most, max(room // per_point, 1))

    def _nearest(self, x: Tensor, k: int, left_out: Tensor | None) -> Tensor:
        """The k nearest rows of each point, shape ``(n, k)``, without the row that is left out."""
        near = Nearest.apply(
            x.detach(), lambda points: self._search(points, k + (left_out is not None))
        )
        if left_out is None:
            return near
        # Among many equal rows the search may have missed this one, and then the last one goes.
        passed = (near[:, :-1] == left_out[:, None]).cumsum(1) > 0
        return near[:, 1:].where(passed, near[:, :-1])

    def _weigh_each(self, conditional: PriorConditional, x: Tensor, near: Tensor) -> Weights:
        """Weights for points that each have their own neighbours."""
        (n, k), inputs, parts = near.shape, precise(self.X), []
        distinct, position = near.unique(return_inverse=True)
        # Each point follows its neighbours, so that one block holds D_JJ, D_J* and D_**.
        points = torch.cat([inputs[distinct], x.reshape(n, *inputs.shape[1:])])
        last = torch.arange(len(distinct), len(points), device=near.device)
        index = torch.cat([position, last[:, None]], 1)
        chunks = points.split(chunk_rows(4 * len(self.Xu), x.device))
        projected = torch.cat([conditional.project(chunk) for chunk in chunks])
        step = chunk_rows(2 * k * max(len(self.Xu), k), x.device)
        for block, rows in zip(index.split(step), near.split(step), strict=True):
            A = projected.index_select(0, block.flatten())
            D = conditional.residual_blocks(points[block.flatten()], A, k + 1)
            A, noise = A.view(len(block), k + 1, -1), self.rows.noise[..., rows]
            noisy = add_diagonal(D[:, :k, :k].expand(*noise.shape, k), noise)
            tril = cholesky(noisy, "the covariance of a neighbourhood")
            half = solve_rows(tril, D[:, k:, :k])
            w = solve_rows(tril, half, transpose=True)
            parts.append((w, A[:, k:] - w @ A[:, :k], half))
        w, e, half = (torch.cat(part, -3)[..., 0, :] for part in zip(*parts, strict=True))
        prior = conditional.residual_variance(x, projected[len(distinct) :])
        return Weights(near, w, e, not_negative(prior - half.square().sum(-1)))

    def _weigh_all(
        self, conditional: PriorConditional, x: Tensor, left_out: Tensor | None
    ) -> Weights:
        """Weights for points whose neighbours are all the rows, or all but the one left out."""
        (A, tril), a = self._all_rows, conditional.project(x)
        near = torch.arange(len(A), device=x.device).expand(len(x), -1)
        if left_out is None:
            half = solve_rows(tril, conditional.residual_between(x, a, precise(self.X), A))
            w = solve_rows(tril, half, transpose=True)
            unexplained = conditional.residual_variance(x, a) - half.square().sum(-1)
        else:
            # Row n of the precision holds the regression of y_n on all the other rows.
            precision = self._all_rows_precision[..., left_out, :]
            pivots = diagonal(self._all_rows_precision)[..., left_out]
            w = (precision / -pivots[..., None]).masked_fill(near == left_out[:, None], 0.0)
            unexplained = 1 / pivots - self.rows.noise[..., left_out]
        return Weights(near, w, a - w @ A, not_negative(unexplained))

    @cached_property
    def _all_rows(self) -> tuple[Tensor, Tensor]:
        """The projection of the training rows, and the factor of their D + Σ."""
        tracking = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(tracking):
            conditional, x = self.conditional(self.X), precise(self.X)
            A, noise = conditional.project(x), self.rows.noise
            D = conditional.residual(x, A).expand(*noise.shape, len(x))
            return A, cholesky(add_diagonal(D, noise), "the covariance of the training rows")

    @cached_property
    def _all_rows_precision(self) -> Tensor:
        """``(D + Σ)⁻¹``, shape ``(..., N, N)``."""
        return torch.cholesky_inverse(self._all_rows[1]).mT

    @cached_property
    def _search(self) -> NeighborSearch:
        return NeighborSearch(self.X, metric_of(self.kernel, Scaling(), self.X[0].numel()))

    def _forget(self) -> None:
        """Drop what is cached, since the tensors are about to change."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(self)[name]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> nn.Module:
        if fn(self.X) is not self.X:  # BoTorch asks for the same dtype at every call.
            self._forget()
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *args: object) -> None:
        self._forget()
        super()._load_from_state_dict(*args)


class Nearest(torch.autograd.Function):
    """Runs a search under ``torch.func``, which hands only a Function plain tensors."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, search: Callable[[Tensor], Tensor]) -> Tensor:
        return search(x)

    @staticmethod
    def setup_context(ctx: FunctionCtx, inputs: tuple, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)
