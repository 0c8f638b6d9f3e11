"""Balanced blocks of nearby inputs, by recursive median splits on the principal axis."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..runtime.devices import has_values
from .partition import Partition

_AXIS_SAMPLE = 2048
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
    edges = np.concatenate([[0], partition.sizes().numpy().cumsum()]).tolist()
    order = np.arange(len(points), dtype=np.int32 if len(points) < 2**31 else np.int64)
    pending = [(0, partition.num_blocks)]
    while pending:
        # Nodes of equal shape are split together, which saves thousands of small operations.
        alike: dict[tuple[int, int, bool], list[int]] = defaultdict(list)
        halves = []
        for first, last in pending:
            start, middle = edges[first], (first + last) // 2
            alike[edges[last] - start, edges[middle] - start, last - first <= 3].append(start)
            halves += [half for half in ((first, middle), (middle, last)) if half[1] - half[0] > 1]
        for (count, cut, final), starts in alike.items():
            step = max(_PIECE // (count * max(points.shape[1] // 4, 1)), 1)
            for index in range(0, len(starts), step):
                _split(points, weights, order, starts[index : index + step], count, cut, final)
        pending = halves
    return replace(partition, order=torch.from_numpy(order.astype(np.int64))).to(X.device)


def _split(
    points: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    starts: list[int],
    count: int,
    cut: int,
    final: bool,
) -> None:
    """Reorder ``count`` rows from each start, so that the first ``cut`` lie lowest."""
    where: tuple[None, slice] | np.ndarray = np.s_[None, starts[0] : starts[0] + count]
    if len(starts) > 1:
        where = np.array(starts)[:, None] + np.arange(count)
    rows = order[where]
    position = _principal_position(points, rows, weights)
    # The last splits sort fully: SharedBlock is tightest when blocks are ordered alike.
    ranked = position.argsort(kind="stable") if final else position.argpartition(cut)
    ranked += count * np.arange(len(starts))[:, None]
    order[where] = rows.take(ranked)


def _principal_position(points: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each set of ``rows``, their coordinates along its direction of greatest weighted spread.

    Torch does the products, so that no second pool of BLAS threads wakes up.
    """

    def gather(index: np.ndarray) -> Tensor:
        taken = points.take(index, 0) if points.flags.c_contiguous else points[index]
        return torch.from_numpy(taken).double()

    cloud, metric = gather(rows[:, :: -(-rows.shape[1] // _AXIS_SAMPLE)]), torch.from_numpy(weights)
    centre = cloud.new_ones(len(cloud), 1, cloud.size(1)) @ cloud / cloud.size(1)
    cloud = cloud.sub_(centre).mul_(metric)
    if cloud.size(2) <= cloud.size(1):
        axis = torch.linalg.eigh(cloud.mT @ cloud).eigenvectors[:, None, :, -1]
    else:
        axis = torch.linalg.svd(cloud, full_matrices=False).Vh[:, :1]
    axis = axis * axis.gather(2, axis.abs().argmax(2, keepdim=True)).sign()
    if cloud.size(1) == rows.shape[1]:
        return (axis @ cloud.mT)[:, 0].numpy()
    position = np.empty(rows.shape, dtype=np.float32)
    axis = axis * metric / cloud.abs().amax((1, 2), keepdim=True).clamp(min=1e-300)
    for start in range(0, rows.shape[1], _PIECE):
        piece = np.s_[:, start : start + _PIECE]
        position[piece] = (axis @ gather(rows[piece]).mT - axis @ centre.mT)[:, 0].numpy()
    return position
