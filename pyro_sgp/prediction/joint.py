"""The joint covariance of local predictions, each of which weighs a few training rows.

It needs the kernel between all the neighbours of all the points. That matrix is never held: it is
made in tiles that fit in the cache, and each is multiplied at once by the sparse weights.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..prior.covariance import Covariance
from ..runtime.devices import has_values
from ..runtime.settings import sized_for

_TILE_ROWS = 2048
_TILE_COLUMNS = 128


def from_neighbours(
    covariance: Covariance, x: Tensor, inputs: Tensor, noise: Tensor, near: Tensor, w: Tensor
) -> Tensor:
    """``W (K + Σ) Wᵀ − W K_J* − K_*J Wᵀ``, as ``H + Hᵀ``, where H needs only the lower half of K.

    :param x: The n points.
    :param inputs: The N rows J that any point uses, whose ``noise`` Σ is ``(..., N)``.
    :param near: Each point's neighbours among those, shape ``(n, k)``.
    :param w: Their weights, the entries of W, shape ``(..., n, k)``.
    """
    spans = [slice(start, start + _TILE_ROWS) for start in range(0, len(inputs), _TILE_ROWS)]
    tiles = [(inputs[span], WeightMatrix(near, w, span, len(inputs))) for span in spans]
    half = x.new_zeros(())
    for index, (columns, W) in enumerate(tiles):
        term = W.times(covariance.matrix(columns)) / 2  # White noise included.
        if below := tiles[index + 1 :]:
            strips = columns.split(sized_for(x.device, _TILE_COLUMNS))
            sums = [sum(V.times(covariance.matrix(z, strip)) for z, V in below) for strip in strips]
            term = term + torch.cat(sums, -1)  # type: ignore[arg-type]
        term = (term - covariance.matrix(x, columns)) * covariance.amplitude
        term = term + W.dense() * noise[..., None, spans[index]] / 2
        half = half + W.times(term.mT)
    return half + half.mT


class WeightMatrix:
    """The columns ``span`` of the n × N matrix W, whose row i holds ``w[i]`` at ``near[i]``.

    ``embedding_bag`` serves as a sparse product with gradients. It is faster than a dense one once
    the N columns outnumber a point's neighbours eightfold.
    """

    def __init__(self, near: Tensor, w: Tensor, span: slice, count: int) -> None:
        self._near, self._w, self._span = near, w, range(count)[span]
        self._sparse = count > 8 * near.size(1) and has_values(w)
        self._values = dense = self.dense()
        if self._sparse:
            points, self._columns = (
                dense.detach().ne(0).reshape(-1, *dense.shape[-2:]).any(0).nonzero().mT
            )
            self._offsets = torch.searchsorted(
                points.contiguous(), torch.arange(len(near), device=near.device)
            )
            self._values, self._columns = (
                dense[..., points, self._columns],
                self._columns.contiguous(),
            )

    def dense(self) -> Tensor:
        """Shape ``(..., n, len(span))``."""
        w, width = self._w, len(self._span)
        places = (self._near - self._span.start).clamp(-1, width) + 1  # Others land at either end.
        return w.new_zeros(*w.shape[:-1], width + 2).scatter_add(-1, places.expand_as(w), w)[
            ..., 1:-1
        ]

    def times(self, matrix: Tensor) -> Tensor:
        """The product with a matrix of shape ``(..., len(span), m)``."""
        if not self._sparse:
            return self._values @ matrix
        batch = torch.Size(np.broadcast_shapes(self._values.shape[:-1], matrix.shape[:-2]))
        values = self._values.expand(*batch, -1).reshape(batch.numel(), -1)
        matrices = matrix.expand(*batch, -1, -1).reshape(-1, *matrix.shape[-2:])
        products = [
            embedding_bag(
                self._columns, m.contiguous(), self._offsets, mode="sum", per_sample_weights=w
            )
            for w, m in zip(values, matrices, strict=True)
        ]
        return (
            torch.stack(products).reshape(*batch, len(self._offsets), -1) if batch else products[0]
        )
