"""The weights through which a prediction depends on u and on the training rows."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


class Weights(NamedTuple):
    """How the predictions at n points depend on the data: ``mean = e μ + w y_J``.

    J holds each point's k neighbours among the training rows. In a global posterior k is 0.
    """

    near: Tensor  #: J, shape (n, k)
    w: Tensor  #: (..., n, k)
    e: Tensor  #: (..., n, M)
    unexplained: Tensor  #: the variance that is left given u and y_J, shape (..., n)

    def through_u(self, v: Tensor) -> Tensor:
        """``e`` times whitened values of u, which have shape ``(..., M)``."""
        return (v.contiguous()[..., None, :] @ self.e.mT)[..., 0, :]

    def through_rows(self, values: Tensor) -> Tensor:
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

    def times(self, matrix: Tensor) -> Tensor:
        """``W @ matrix``, where row i of W holds ``w[i]`` in the columns ``near[i]``."""
        batch = torch.broadcast_shapes(self.w.shape[:-2], matrix.shape[:-2])
        ws, matrices = (
            x.expand(*batch, *x.shape[-2:]).reshape(-1, *x.shape[-2:]) for x in (self.w, matrix)
        )
        products = [
            nn.functional.embedding_bag(self.near, m.contiguous(), mode="sum", per_sample_weights=w)
            for w, m in zip(ws, matrices, strict=True)
        ]
        return torch.stack(products).reshape(*batch, len(self.near), -1)


class Rows(NamedTuple):
    """Gaussian observations of f at N rows, standardised."""

    x: Tensor  #: (N, ...)
    residual: Tensor  #: the targets less their prior mean, (..., N)
    noise: Tensor  #: Σ, their variances, (..., N)
