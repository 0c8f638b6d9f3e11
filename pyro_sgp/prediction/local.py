"""Local prediction: condition each test point on u and on its nearest training points."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..data.inputs import check_count
from ..data.scaling import Scaling
from ..geometry.metric import metric_of
from ..geometry.neighbors import NeighborSearch
from ..numerics.cholesky import cholesky
from ..numerics.linalg import add_diagonal, diagonal, solve_rows
from ..prior.conditional import PriorConditional
from ..prior.mean import prior_mean
from ..prior.smoothness import not_negative
from ..runtime.devices import precise
from ..runtime.settings import check_limit, chunk_rows
from .paths import LocalPaths
from .posterior import Moments, Posterior

# Test points are taken in groups, which share the projection of their neighbours.
_MOST_POINTS, _MOST_PROJECTED = 2**13, 2**24


class Weights(NamedTuple):
    """How the predictions at n points depend on the data: ``mean = e μ + w y_J``."""

    near: Tensor  #: J, shape (n, k)
    w: Tensor  #: (..., n, k)
    e: Tensor  #: (..., n, M)
    unexplained: Tensor  #: the variance that is left given u and y_J, shape (..., n)

    def apply(self, values: Tensor) -> Tensor:
        """``w`` times the neighbours' entries of ``values``, which has shape ``(..., N)``."""
        if self.near.stride(0) == 0:  # All points share their neighbours.
            return (values[..., None, self.near[0]] @ self.w.mT)[..., 0, :]
        return (self.w * values[..., self.near]).sum(-1)

    def compact(self) -> tuple[Tensor, "Weights"]:
        """The distinct neighbours, and these weights with ``near`` as positions among them."""
        if self.near.stride(0) == 0:
            return self.near[0], self
        rows, position = self.near.unique(return_inverse=True)
        return rows, self._replace(near=position)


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

    def __init__(self, *, X: Tensor, residual: Tensor, neighbors: int, **parts: Any) -> None:
        super().__init__(**parts)
        self.neighbors = neighbors
        self.register_buffer("X", X)
        self.register_buffer("residual", residual)

    @classmethod
    def around(cls, posterior: Posterior, X: Tensor, y: Tensor, neighbors: int) -> "LocalPosterior":
        """Add training data, in the user's units, to a global posterior."""
        check_count(neighbors, "neighbors")
        check_limit(
            "max_block_size", min(neighbors, len(X)), "A neighbourhood", "Use fewer neighbors"
        )
        residual = (
            centred_targets(posterior, X, y) if posterior.sites is None else posterior.sites[0]
        )
        x = posterior.standardise(X)
        return cls(
            X=x.clone() if x is X else x,
            residual=residual,
            neighbors=int(neighbors),
            **posterior.constructor_arguments(),
        )

    @property
    def training_noise(self) -> Tensor:
        """Σ, the standardised noise variance of each training row, shape ``(..., N)``."""
        if self.sites is not None:
            return precise(self.sites[1])
        noise = torch.atleast_1d(precise(self.likelihood.variance))  # type: ignore[union-attr]
        return noise.expand(*noise.shape[:-1], len(self.X))

    def sample_paths(
        self, num_paths: int, *, num_features: int = 1024, generator: torch.Generator | None = None
    ) -> LocalPaths:
        """Draw whole functions; see :meth:`Posterior.sample_paths`."""
        return LocalPaths(self, num_paths, num_features, generator)

    def constructor_arguments(self) -> dict[str, Any]:
        return {**super().constructor_arguments(), "neighbors": self.neighbors}

    def latent_marginals(self, X: Tensor) -> Moments:
        loc = precise(self.loc).new_empty(*self.loc.shape[:-1], len(X))
        var = torch.empty_like(loc)
        for rows, weights in self.weights(self.standardise(X)):
            loc[..., rows], var[..., rows] = self.moments(weights)
        return self.add_mean(loc, X), var

    def moments(self, weights: Weights) -> Moments:
        """The standardised mean, without the prior's, and the variance of f."""
        loc = (weights.e * precise(self.loc)[..., None, :]).sum(-1) + weights.apply(self.residual)
        return loc, weights.unexplained + (weights.e @ precise(self.root)).square().sum(-1)

    def weights(self, x: Tensor, own: Tensor | None = None) -> Iterator[tuple[slice, Weights]]:
        """The weights at standardised inputs, a few thousand points at a time.

        :param own: For leave-one-out, the training row of each point, which is no neighbour of it.
        """
        conditional, (N, M) = self.conditional(x), (len(self.X), len(self.Xu))
        k = min(self.neighbors, N - (own is not None))
        shared = k == N - (own is not None)
        step = min(_MOST_POINTS, max(_MOST_PROJECTED // (N if shared else 4 * max(k, M)), 1))
        if not shared and N * M > _MOST_PROJECTED:
            step = min(step, max(_MOST_PROJECTED // (k * M), 1))
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            skipped = None if own is None else own[rows]
            if shared:
                yield rows, self._weigh_all(conditional, x[rows], skipped)
            else:
                yield rows, self._weigh(conditional, x[rows], self._nearest(x[rows], k, skipped))

    def _nearest(self, x: Tensor, k: int, own: Tensor | None) -> Tensor:
        near = _Nearest.apply(
            x.detach(), lambda points: self._search(points, k + (own is not None))
        )
        if own is None:
            return near
        keep = near != own[:, None]
        keep[:, -1] &= ~keep.all(1)  # Among many equal rows, the search may have missed this one.
        return near[keep].view(-1, k)

    def _weigh(self, conditional: PriorConditional, x: Tensor, near: Tensor) -> Weights:
        """Weights for points that each have their own neighbours."""
        (n, k), inputs, parts = near.shape, precise(self.X), []
        distinct, position = near.unique(return_inverse=True)
        # Each point follows its neighbours, so that one block holds D_JJ, D_J* and D_**.
        points = torch.cat([inputs[distinct], x.reshape(n, *inputs.shape[1:])])
        own = torch.arange(len(distinct), len(points), device=near.device)
        index = torch.cat([position, own[:, None]], 1)
        pieces = points.split(chunk_rows(4 * len(self.Xu), x.device))
        projected = torch.cat([conditional.project(piece) for piece in pieces])
        step = chunk_rows(2 * k * max(len(self.Xu), k), x.device)
        for block, rows in zip(index.split(step), near.split(step), strict=True):
            A = projected.index_select(0, block.flatten())
            D = conditional.residual_blocks(points[block.flatten()], A, k + 1)
            A, noise = A.view(len(block), k + 1, -1), self.training_noise[..., rows]
            tril = cholesky(D[:, :k, :k] + noise.diag_embed(), "the covariance of a neighbourhood")
            half = solve_rows(tril, D[:, k:, :k])
            w = solve_rows(tril, half, transpose=True)
            parts.append((w, A[:, k:] - w @ A[:, :k], half))
        w, e, half = (torch.cat(part, -3)[..., 0, :] for part in zip(*parts, strict=True))
        prior = conditional.residual_variance(x, projected[len(distinct) :])
        return Weights(near, w, e, not_negative(prior - half.square().sum(-1)))

    def _weigh_all(self, conditional: PriorConditional, x: Tensor, own: Tensor | None) -> Weights:
        """Weights for points whose neighbours are all the rows, or all but their own."""
        (A, tril), a = self._all_rows, conditional.project(x)
        near = torch.arange(len(A), device=x.device).expand(len(x), -1)
        if own is None:
            half = solve_rows(tril, conditional.residual_between(x, a, precise(self.X), A))
            w = solve_rows(tril, half, transpose=True)
            left = conditional.residual_variance(x, a) - half.square().sum(-1)
        else:
            # Row n of the precision holds the regression of y_n on all the other rows.
            chosen = (near == own[:, None]).to(A.dtype)
            half = solve_rows(tril, chosen)
            precision = half.square().sum(-1)
            w = chosen - solve_rows(tril, half, transpose=True) / precision[..., None]
            left = 1 / precision - self.training_noise[..., own]
        return Weights(near, w, a - w @ A, not_negative(left))

    @cached_property
    def _all_rows(self) -> tuple[Tensor, Tensor]:
        """The projection of the training rows, and the factor of their D + Σ."""
        tracking = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(tracking):
            conditional, x = self.conditional(self.X), precise(self.X)
            A, noise = conditional.project(x), self.training_noise
            D = conditional.residual(x, A).expand(*noise.shape, len(x))
            return A, cholesky(add_diagonal(D, noise), "the covariance of the training rows")

    def _joint(self, X: Tensor) -> Moments:
        """The covariance of the errors ``f_i − w_iᵀ y_J``, given u, plus ``e_iᵀ S e_j``."""
        x = self.standardise(X)
        if not len(x):
            return super()._joint(X)
        covariance, parts = self.conditional(x).covariance, [part for _, part in self.weights(x)]
        near, w, e = (torch.cat([part[i] for part in parts], -2) for i in range(3))
        weights = Weights(near, w, e, w.new_zeros(()))
        rows, local = weights.compact()
        inputs, noise = precise(self.X)[rows], self.training_noise[..., rows]
        # Under the prior, the errors have the covariance K** − W K_J* − K_*J Wᵀ + W (K + Σ) Wᵀ.
        weighted, step = [], chunk_rows(len(rows) // 4 + 1, x.device)
        for start in range(0, len(rows), step):
            piece, stop = inputs[start : start + step], start + step
            K = covariance.matrix(inputs, piece)
            K = torch.cat([K[:start], covariance.matrix(piece), K[stop:]])  # White noise included.
            weighted.append(_sparse_product(local, K) * covariance.amplitude)
        spread = w.new_zeros(*w.shape[:-1], len(rows))
        spread = spread.scatter_add(-1, local.near.expand_as(w), w) * noise[..., None, :]
        cross = covariance.matrix(x, inputs) * covariance.amplitude
        half = _sparse_product(local, ((torch.cat(weighted, -1) + spread) / 2 - cross).mT)
        total = covariance.amplitude * covariance.matrix(x) + half + half.mT - e @ e.mT
        total = add_diagonal(total, (-diagonal(total.detach())).clamp(min=0))
        through_u = e @ precise(self.root)
        loc = self.add_mean(torch.cat([self.moments(part)[0] for part in parts], -1), X)
        return loc, (total + through_u @ through_u.mT).expand(*loc.shape, len(X))

    @cached_property
    def _search(self) -> NeighborSearch:
        return NeighborSearch(self.X, metric_of(self.kernel, Scaling(), self.X[0].numel()))

    def _forget(self) -> None:
        for name in ("_search", "_all_rows"):
            vars(self).pop(name, None)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._forget()
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._forget()
        super()._load_from_state_dict(*args)


def centred_targets(posterior: Posterior, X: Tensor, y: Tensor) -> Tensor:
    """The standardised targets less their prior mean."""
    scaling, outputs = posterior.scaling, posterior.loc.shape[:-1]
    if y.shape[:-1] != outputs:
        raise ValueError(
            f"Local prediction needs one latent process per output, but latent_shape is "
            f"{tuple(outputs)} and y has shape {tuple(y.shape)}."
        )
    mean = prior_mean(posterior.mean_function, X, scaling, posterior.like.dtype, outputs)
    return scaling.targets(y, torch.float64) - (0 if mean is None else mean)


def _sparse_product(weights: Weights, matrix: Tensor) -> Tensor:
    """``W @ matrix``, where row i of W holds ``w[i]`` in the columns ``near[i]``."""
    batch = torch.broadcast_shapes(weights.w.shape[:-2], matrix.shape[:-2])
    ws, matrices = (
        x.expand(*batch, *x.shape[-2:]).reshape(-1, *x.shape[-2:]) for x in (weights.w, matrix)
    )
    products = [
        nn.functional.embedding_bag(weights.near, m.contiguous(), mode="sum", per_sample_weights=w)
        for w, m in zip(ws, matrices, strict=True)
    ]
    return torch.stack(products).reshape(*batch, len(weights.near), -1)


class _Nearest(torch.autograd.Function):
    """The neighbours' rows. ``torch.func`` gives a Function plain tensors, which the tree needs."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, search: Callable[[Tensor], Tensor]) -> Tensor:
        return search(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)
