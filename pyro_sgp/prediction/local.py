"""Local prediction: condition each test point on u and on its nearest training points."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..data.inputs import check_count
from ..data.scaling import Scaling
from ..geometry.metric import metric_of
from ..geometry.neighbors import NeighborSearch
from ..likelihoods.integrators import is_gaussian
from ..numerics.cholesky import cholesky
from ..numerics.linalg import solve_rows
from ..prior.conditional import PriorConditional
from ..prior.mean import prior_mean
from ..prior.smoothness import not_negative
from ..runtime.devices import precise
from ..runtime.settings import check_limit, chunk_rows
from .posterior import Moments, Posterior


class LocalPosterior(Posterior):
    """The predictor of ``model.posterior(neighbors=k)``. It holds a copy of the training data.

    With J the k nearest training points, and q(u) = N(μ, S) in whitened coordinates::

        w = (D_JJ + Σ_J)⁻¹ D_J*        e = a_* − A_J w
        mean = eᵀμ + wᵀ y_J            variance = D_** − D_*J w + eᵀ S e

    A point costs at most O(k M² + k³), and less when test points share neighbours.
    """

    X: Tensor
    residual: Tensor

    def __init__(self, *, X: Tensor, residual: Tensor, neighbors: int, **parts: Any) -> None:
        # X is standardised, and so is `residual`, which is y less its prior mean.
        super().__init__(**parts)
        self.neighbors = neighbors
        self.register_buffer("X", X)
        self.register_buffer("residual", residual)

    @classmethod
    def around(cls, posterior: Posterior, X: Tensor, y: Tensor, neighbors: int) -> "LocalPosterior":
        check_count(neighbors, "neighbors")
        neighbors = min(int(neighbors), len(X))
        check_limit("max_block_size", neighbors, "A neighbourhood", "Use fewer neighbors")
        likelihood, outputs = posterior.likelihood, posterior.loc.shape[:-1]
        if not is_gaussian(likelihood):
            raise ValueError(
                "Local prediction needs a Gaussian likelihood, but got "
                f"{type(likelihood).__name__}. Use posterior() without neighbors."
            )
        if y.shape[:-1] != outputs:
            raise ValueError(
                f"Local prediction needs one latent process per output, but latent_shape is "
                f"{tuple(outputs)} and y has shape {tuple(y.shape)}."
            )
        scaling, dtype = posterior.scaling, torch.float64
        mean = prior_mean(posterior.mean_function, X, scaling, posterior.like.dtype, outputs)
        residual = scaling.targets(y, dtype) - (0 if mean is None else mean)
        X = scaling.inputs(X, dtype).detach().clone()
        return cls(
            X=X,
            residual=residual.detach(),
            neighbors=neighbors,
            **posterior.constructor_arguments(),
        )

    def sample_paths(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: each test point has its own neighbours, so there is no joint law."""
        raise NotImplementedError(
            "Local predictions are marginals: each point conditions on its own neighbours, so they "
            "have no joint distribution. Use model.posterior() for full_cov and sample_paths."
        )

    def _joint(self, X: Tensor) -> Moments:
        self.sample_paths()

    def constructor_arguments(self) -> dict[str, Any]:
        return {**super().constructor_arguments(), "neighbors": self.neighbors}

    @cached_property
    def _search(self) -> NeighborSearch:
        return NeighborSearch(self.X, metric_of(self.kernel, Scaling(), self.X[0].numel()))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        vars(self).pop("_search", None)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *args: Any) -> None:
        vars(self).pop("_search", None)
        super()._load_from_state_dict(*args)

    def latent_marginals(self, X: Tensor) -> Moments:
        conditional = self.conditional(X)
        loc = precise(self.loc).new_empty(*self.loc.shape[:-1], len(X))
        var = torch.empty_like(loc)
        k = self.neighbors
        step = chunk_rows(k * max(len(self.Xu), k) // 4 + 1, X.device)
        for start in range(0, len(X), 16 * step):
            x = self.standardise(X[start : start + 16 * step])
            a = conditional.project(x)
            near = _Nearest.apply(x.detach(), lambda points: self._search(points, k))
            for first in range(0, len(x), step):
                part, rows = slice(first, first + step), slice(start + first, start + first + step)
                loc[..., rows], var[..., rows] = self._condition(
                    conditional, x[part], a[part], near[part]
                )
        return self.add_mean(loc, X), var

    def _condition(
        self, conditional: PriorConditional, x: Tensor, a: Tensor, near: Tensor
    ) -> Moments:
        """Moments at the points ``x``, whose neighbours are the rows ``near``, shape ``(n, k)``."""
        k, inputs = self.neighbors, precise(self.X)
        distinct, position = near.unique(return_inverse=True)
        A = conditional.project(inputs[distinct])[position]
        together = torch.cat([inputs[near], x[:, None]], 1), torch.cat([A, a[:, None]], 1)
        D = conditional.residual_blocks(together[0].flatten(0, 1), together[1].flatten(0, 1), k + 1)
        D_near, D_cross, D_self = D[:, :k, :k], D[:, k:, :k], conditional.residual_variance(x, a)

        noise = torch.atleast_1d(precise(self.likelihood.variance))  # type: ignore[union-attr]
        noise = noise.expand(*noise.shape[:-1], len(inputs))[..., near]
        tril = cholesky(D_near + noise.diag_embed(), "the covariance of a neighbourhood")
        half = solve_rows(tril, D_cross)
        w = solve_rows(tril, half, transpose=True)
        e = a - (w @ A)[..., 0, :]
        loc = (e * precise(self.loc)[..., None, :]).sum(-1)
        loc = loc + (w[..., 0, :] * self.residual[..., near]).sum(-1)
        unexplained = not_negative(D_self - half.square().sum((-2, -1)))
        return loc, unexplained + (e @ precise(self.root)).square().sum(-1)


class _Nearest(torch.autograd.Function):
    """The neighbours' rows. ``torch.func`` gives a Function plain tensors, which the tree needs."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, search: Callable[[Tensor], Tensor]) -> Tensor:
        return search(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)
