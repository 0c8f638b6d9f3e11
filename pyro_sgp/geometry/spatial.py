"""Balanced blocks of nearby inputs, by recursive median splits on the principal axis."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..runtime.devices import has_values
from .partition import Partition

_AXIS_SAMPLE = 2048
_FEW_COLUMNS = 12
_PIECE = 2**16


def spatial_partition(X: Tensor, size: int, metric: Tensor | None = None) -> Partition:
    """Partition the rows of ``X`` in O(N log N), without copying ``X`` if it is on the CPU.

    :param metric: A weight per column, such as the inverse lengthscale.
    """
    partition = Partition.balanced(len(X), size)
    if partition.num_blocks == 1 or not has_values(X):
        return partition
    points = X.detach().reshape(len(X), -1).cpu().numpy()
    weights = np.ones(points.shape[1]) if metric is None else metric.cpu().double().numpy()
    edges = np.concatenate([[0], partition.sizes().numpy().cumsum()])
    order = np.arange(len(points), dtype=np.int32 if len(points) < 2**31 else np.int64)
    pending = [(0, partition.num_blocks)]
    while pending:
        first, last = pending.pop()
        middle = (first + last) // 2
        rows = order[edges[first] : edges[last]]
        position = _principal_position(points, rows, weights)
        # The last splits sort fully: SharedBlock is tightest when blocks are ordered alike.
        if last - first <= 3:
            rows[:] = rows[position.argsort(kind="stable")]
        else:
            rows[:] = rows[position.argpartition(edges[middle] - edges[first])]
        pending += [half for half in ((first, middle), (middle, last)) if half[1] - half[0] > 1]
    return replace(partition, order=torch.from_numpy(order.astype(np.int64))).to(X.device)


def _principal_position(points: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The coordinate of each of ``rows`` along their direction of greatest weighted spread."""
    sample = points[rows[:: -(-len(rows) // _AXIS_SAMPLE)]].astype(np.float64)
    centre = sample.mean(0)
    sample = (sample - centre) * weights
    # Beyond tiny sizes torch does the algebra, so that no second pool of BLAS threads wakes up.
    cloud = torch.from_numpy(sample)
    if sample.shape[1] <= _FEW_COLUMNS:
        axis = np.linalg.eigh(np.einsum("ni,nj->ij", sample, sample))[1][:, -1]
    elif cloud.size(1) <= cloud.size(0):
        axis = torch.linalg.eigh(cloud.mT @ cloud).eigenvectors[:, -1].numpy()
    else:
        axis = torch.linalg.svd(cloud, full_matrices=False).Vh[0].numpy()
    axis = axis * np.sign(axis[np.abs(axis).argmax()])
    if len(sample) == len(rows):
        return np.einsum("nd,d->n", sample, axis)
    position = np.empty(len(rows), dtype=np.float32)
    axis = axis * weights / (np.abs(sample).max() or 1.0)
    for start in range(0, len(rows), _PIECE):
        piece = points[rows[start : start + _PIECE]] - centre
        position[start : start + _PIECE] = np.einsum("nd,d->n", piece, axis)
    return position
