"""Partitions of the rows into blocks.

A :class:`Partition` stores the blocks, and :class:`Blocks` picks some of them for a batch.
:func:`spatial_partition` makes blocks of nearby inputs.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.devices import has_values
from ..runtime.settings import check_limit

#: A principal axis is estimated from at most this many rows.
_AXIS_SAMPLE_ROWS = 2048
#: Bounds the memory of a split.
_ENTRIES_AT_ONCE = 2**16


class Span(NamedTuple):
    """Several blocks of equal size, processed as one batch: their rows and block numbers."""

    rows: Tensor | slice
    size: int
    ids: Tensor | slice


@dataclass(frozen=True, eq=False)
class Partition:
    """Blocks of rows, stored so that blocks of one size are adjacent and can be batched.

    :param runs: ``(size, count)`` for each run of equal blocks.
    :param order: The rows, block after block. ``None`` is 0, 1, 2, ...
    :param ids: The number of each stored block. ``None`` is 0, 1, 2, ...
    """

    runs: tuple[tuple[int, int], ...]
    order: Tensor | None = None
    ids: Tensor | None = None

    def __post_init__(self) -> None:
        check_block_size(self.largest)

    @classmethod
    def from_sizes(
        cls, sizes: Sequence[int], order: Tensor | None = None, ids: Tensor | None = None
    ) -> "Partition":
        """Cut ``order`` into consecutive blocks of the given sizes."""
        return cls(tuple((size, len(list(run))) for size, run in groupby(sizes)), order, ids)

    @classmethod
    def contiguous(cls, rows: int, size: int) -> "Partition":
        """Consecutive rows, with a shorter last block."""
        runs = ((size, rows // size), (rows % size, 1))
        return cls(tuple(run for run in runs if all(run)))

    @classmethod
    def balanced(cls, rows: int, size: int, order: Tensor | None = None) -> "Partition":
        """As few blocks of at most ``size`` as possible, their sizes differing by at most one."""
        count = -(-rows // size)
        small, extra = divmod(rows, count)
        runs = ((small + 1, extra), (small, count - extra))
        return cls(tuple(run for run in runs if all(run)), order)

    @classmethod
    def random(cls, rows: int, size: int, seed: int) -> "Partition":
        """Balanced blocks of at most ``size`` randomly chosen rows."""
        generator = torch.Generator().manual_seed(seed)
        return cls.balanced(rows, size, torch.randperm(rows, generator=generator, device="cpu"))

    @classmethod
    def from_labels(cls, labels: Tensor) -> "Partition":
        """One block per distinct label, numbered in increasing order of label."""
        _, block, sizes = labels.unique(return_inverse=True, return_counts=True)
        sizes, ids = sizes.sort(descending=True, stable=True)
        return cls.from_sizes(sizes.tolist(), ids.argsort()[block].argsort(stable=True), ids)

    @property
    def num_rows(self) -> int:
        """The number of rows in all blocks."""
        return sum(size * count for size, count in self.runs)

    @property
    def num_blocks(self) -> int:
        """The number of blocks."""
        return sum(count for _, count in self.runs)

    @property
    def largest(self) -> int:
        """The number of rows in the largest block."""
        return max(size for size, _ in self.runs)

    def sizes(self) -> Tensor:
        """The size of each stored block, on the CPU."""
        sizes, counts = torch.tensor(self.runs, device="cpu").unbind(1)
        return sizes.repeat_interleave(counts)

    def labels(self) -> Tensor:
        """The block number of each row, on the CPU."""
        ids = torch.arange(self.num_blocks, device="cpu") if self.ids is None else self.ids.cpu()
        return self.to("cpu").restore(ids.repeat_interleave(self.sizes()))

    def restore(self, values: Tensor) -> Tensor:
        """Put the last dimension, which is in block order, back in the order of the rows."""
        if self.order is None:
            return values
        return torch.empty_like(values).index_copy(-1, self.order, values)

    def spans(self, max_rows: int | None = None) -> Iterator[Span]:
        """Cover the rows with spans of at most ``max_rows``, but at least one block."""
        row = block = 0
        for size, count in self.runs:
            step = count if max_rows is None else max(max_rows // size, 1)
            for first in range(0, count, step):
                taken = min(step, count - first)
                rows, ids = slice(row, row + taken * size), slice(block, block + taken)
                yield Span(
                    rows if self.order is None else self.order[rows],
                    size,
                    ids if self.ids is None else self.ids[ids],
                )
                row, block = rows.stop, ids.stop

    def to(self, device: torch.device | str) -> "Partition":
        """A copy with its indices on ``device``."""
        order, ids = (x if x is None else x.to(device) for x in (self.order, self.ids))
        if order is self.order and ids is self.ids:
            return self
        return replace(self, order=order, ids=ids)


class Blocks:
    """Looks up the rows of a partition's blocks."""

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        points = partition.largest == 1
        self.sizes = None if points else partition.sizes()
        self.starts = None if self.sizes is None else self.sizes.cumsum(0) - self.sizes

    def take(self, chosen: Tensor) -> tuple[Tensor, Partition]:
        """The row indices of the blocks at positions ``chosen``, and those rows' partition."""
        whole = self.partition
        # In stored order blocks of one size are adjacent, and the larger ones come first.
        chosen = chosen.sort().values
        if self.sizes is None or self.starts is None:
            sizes, position = torch.ones_like(chosen), chosen
        else:
            sizes = self.sizes[chosen]
            shifts = self.starts[chosen] - (sizes.cumsum(0) - sizes)
            # NumPy's repeat, since torch's wakes all its threads for these few numbers.
            offsets = shifts.numpy().repeat(sizes.numpy())
            position = torch.from_numpy(offsets) + torch.arange(len(offsets), device="cpu")
        rows = position if whole.order is None else whole.order[position]
        ids = chosen if whole.ids is None else whole.ids[chosen]
        return rows, Partition.from_sizes(sizes.tolist(), ids=ids)

    def around(self, wanted: Tensor) -> Partition:
        """The blocks that hold any of the rows in a mask, as a partition of just their rows."""
        whole = self.partition.to("cpu")
        stored = wanted.cpu() if whole.order is None else wanted.cpu()[whole.order]
        position = stored.nonzero()[:, 0]
        if self.starts is not None:
            position = (torch.searchsorted(self.starts, position, right=True) - 1).unique()
        rows, blocks = self.take(position)
        return replace(blocks, order=rows).to(wanted.device)


def spatial_partition(X: Tensor, size: int, metric: Tensor | None = None) -> Partition:
    """Balanced blocks of at most ``size`` nearby rows, by recursive splits on the principal axis.

    It takes O(N log N) time, and does not copy ``X`` if that is on the CPU.

    :param metric: A weight for each column, such as its inverse lengthscale.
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
            step = max(_ENTRIES_AT_ONCE // (count * max(points.shape[1] // 4, 1)), 1)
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

    cloud, metric = (
        gather(rows[:, :: -(-rows.shape[1] // _AXIS_SAMPLE_ROWS)]),
        torch.from_numpy(weights),
    )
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
    for start in range(0, rows.shape[1], _ENTRIES_AT_ONCE):
        chunk = np.s_[:, start : start + _ENTRIES_AT_ONCE]
        position[chunk] = (axis @ gather(rows[chunk]).mT - axis @ centre.mT)[:, 0].numpy()
    return position


def check_block_size(size: int) -> None:
    """Raise if a block would exceed ``settings.max_block_size``."""
    check_limit("max_block_size", size, "A block", "Use smaller blocks")


def random_rows(total: int, count: int, generator: torch.Generator) -> Tensor:
    """Up to ``count`` distinct random rows of ``total``, in memory that does not grow with it."""
    if total <= 100 * count:
        return torch.randperm(total, generator=generator, device="cpu")[:count].clone()
    draws = count + count // 10 + 8
    rows = torch.randint(total, (draws,), generator=generator, device="cpu").unique()
    return rows[torch.randperm(len(rows), generator=generator, device="cpu")[:count]]
