"""The weights through which a prediction depends on u and on the training rows."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..runtime.devices import has_values

#: A dense product is faster, unless the rows outnumber a point's neighbours this many times.
_SPARSE = 8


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


class WeightMatrix:
    """W, whose row i holds ``w[i]`` in the columns ``near[i]``, of which there are ``count``."""

    def __init__(self, weights: Weights, count: int) -> None:
        w = weights.w
        self.dense = w.new_zeros(*w.shape[:-1], count).scatter_add(-1, weights.near.expand_as(w), w)
        self._entries: Tensor | None = None
        if count > _SPARSE * weights.near.size(1) and has_values(w):
            used = self.dense.detach().ne(0).view(-1, *self.dense.shape[-2:]).any(0)
            self._entries = used.nonzero().mT.contiguous()

    def times(self, matrix: Tensor, start: int = 0) -> Tensor:
        """The product of as many columns as it takes, from ``start`` on, and ``matrix``."""
        stop = start + matrix.size(-2)
        if self._entries is None:
            return self.dense[..., start:stop] @ matrix
        points, columns = self._entries
        within = ((start <= columns) & (columns < stop)).nonzero()[:, 0]
        points, columns = points[within], columns[within]
        offsets = torch.searchsorted(
            points, torch.arange(self.dense.size(-2), device=points.device)
        )
        batch = torch.Size(np.broadcast_shapes(self.dense.shape[:-2], matrix.shape[:-2]))
        values = self.dense[..., points, columns].expand(*batch, -1).reshape(batch.numel(), -1)
        matrices = matrix.expand(*batch, -1, -1).reshape(-1, *matrix.shape[-2:])
        products = [
            nn.functional.embedding_bag(
                columns - start, m.contiguous(), offsets, mode="sum", per_sample_weights=w
            )
            for w, m in zip(values, matrices, strict=True)
        ]
        return torch.stack(products).reshape(*batch, len(offsets), -1)


class Rows(NamedTuple):
    """Gaussian observations of f at N rows, standardised."""

    x: Tensor  #: (N, ...)
    residual: Tensor  #: the targets less their prior mean, (..., N)
    noise: Tensor  #: Σ, their variances, (..., N)
