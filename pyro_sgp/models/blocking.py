"""Which of a model's rows form each block.

:class:`BlockState` makes, saves and restores the blocks of the rows that a model holds. While a
``VariationalSparseGP`` holds a mini-batch, it keeps all its rows as :class:`FullData`, in which it
looks up the blocks and the noise of the batch.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..approximations import Approximation
from ..data.fingerprints import fingerprint, same_fingerprint
from ..geometry.partition import Partition, check_block_size, spatial_partition
from ..numerics.row_sites import Sites
from ..runtime.devices import has_values
from .rows import RowIndex
from .state import State

#: Beyond this many rows, an index of the full data costs more than partitioning each batch anew.
_MAX_RECALLED_ROWS = 10**6
#: The F statistic up to which the differences between runs of rows are put down to chance.
_SHUFFLED_F_STATISTIC = 4.0


@dataclass(eq=False)
class BlockState:
    """The blocks of a model's current rows, computed on first use."""

    approx: Approximation
    metric: Tensor | None  #: the weight of each column in spatial blocks
    seed: int = 0  #: of random blocks
    partition: Partition | None = None
    fingerprint: Tensor | None = None  #: a checksum of the inputs that the partition is for
    whole: "FullInputs | None" = None  #: the full inputs, if these rows are a mini-batch of them
    pinned: bool = False  #: whether the user gave these blocks along with the data
    batch: bool = False  #: whether the rows are a mini-batch, which needs no checksum
    optional: bool = False  #: whether a shuffled mini-batch may do without blocks
    sites: Sites | None = None  #: the last EP sites of these rows, as a start for the next

    @property
    def has_blocks(self) -> bool:
        """Whether a block may have more than one row."""
        return self.approx.block_size > 1 or isinstance(self.approx.partition, Tensor)

    @property
    def spatial(self) -> bool:
        """Whether the approximation asks for blocks of nearby rows."""
        kind = self.approx.partition
        return isinstance(kind, str) and kind == "spatial" and self.has_blocks

    @property
    def movable(self) -> bool:
        """Whether the blocks may be remade when the lengthscales change."""
        return self.spatial and not self.pinned and self.approx.num_blocks is None

    def of(self, X: Tensor) -> Partition:
        """The partition of ``X``. It is reused for as long as the number of rows stays the same."""
        if self.partition is None or not self.covers(X):
            self.partition = self._build(X)
            self.fingerprint = fingerprint(X) if self.has_blocks and not self.batch else None
        self.partition = self.partition.to(X.device)
        return self.partition

    def covers(self, X: Tensor) -> bool:
        """Whether there is a partition, of as many rows as ``X`` has."""
        return self.partition is not None and self.partition.num_rows == len(X)

    def describes(self, X: Tensor) -> bool:
        """Whether the partition was made for these very inputs, up to rounding."""
        known = self.covers(X) and self.fingerprint is not None
        return known and same_fingerprint(self.fingerprint, fingerprint(X))

    def with_labels(self, labels: Tensor, X: Tensor) -> "BlockState":
        """The blocks that the user's ``labels``, shape ``(N,)``, give. They stay fixed."""
        if not self.has_blocks:
            raise ValueError(f"Expected no partition, since {self.approx} has no blocks.")
        blocks = self._labelled(labels, len(X))
        return BlockState(self.approx, self.metric, self.seed, blocks, fingerprint(X), pinned=True)

    def check(self, rows: int) -> None:
        """Raise an error if the approximation's blocks cannot be made for this many rows."""
        if isinstance(self.approx.partition, str):
            check_block_size(min(self.approx.block_size, rows))
            self._check_count(-(-rows // self.approx.block_size))
        else:
            self._labelled(self.approx.partition, rows)

    def _build(self, X: Tensor) -> Partition:
        kind, size, rows = self.approx.partition, self.approx.block_size, len(X)
        labelled = isinstance(kind, Tensor)
        if has_values(X) and (self.spatial or labelled):  # Blocks are made on the host.
            X = X.detach().cpu()
        if self.whole is not None and (recalled := self.whole.recall(X)):
            return recalled
        if isinstance(kind, Tensor):
            return self._labelled(kind, rows)
        self._check_count(-(-rows // size))
        if size == 1 or kind == "contiguous":
            return Partition.contiguous(rows, size)
        if kind == "random":
            return Partition.random(rows, size, self.seed)
        if self.batch and self.optional and has_values(X) and _is_shuffled(X, size, self.metric):
            return Partition.contiguous(rows, 1)
        partition = spatial_partition(X, size, self.metric)
        if self.whole is not None and has_values(X):
            # A batch may be whole blocks that could not be looked up. Cutting 300 such rows anew
            # loosens the bound by 0.04 nats a row.
            options = Partition.balanced(rows, size), partition
            return min(options, key=lambda blocks: _within_block_scatter(X, blocks, self.metric))
        return partition

    def _labelled(self, labels: Tensor, rows: int) -> Partition:
        if len(labels) != rows:
            raise ValueError(
                f"Expected one block label for each of the {rows} rows, but got {len(labels)}. "
                "For new data, pass their labels: set_data(X, y, partition=labels)."
            )
        partition = Partition.from_labels(labels)
        self._check_count(partition.num_blocks)
        return partition

    def _check_count(self, blocks: int) -> None:
        if self.approx.num_blocks not in (None, blocks):
            raise ValueError(
                f"Expected one alpha for each of the {blocks} blocks, but got "
                f"{self.approx.num_blocks}."
            )

    def state(self, X: Tensor | None) -> State:
        """The entries ``blocks.*`` of a state dict. ``X`` is ``None`` if the inputs are latent."""
        if not self.has_blocks:
            return {}
        settings = [self.approx.block_size, self.seed, self.pinned]
        state = {"settings": torch.tensor(settings, device="cpu"), "metric": self.metric}
        if (partition := self.partition if X is None else self.of(X)) is not None:
            state["runs"] = torch.tensor(partition.runs, device="cpu")
            state["order"], state["ids"] = partition.order, partition.ids
            state["fingerprint"] = None if X is None else fingerprint(X)
        return {name: value for name, value in state.items() if value is not None}

    def restored(self, state: State, X: Tensor | None) -> "BlockState":
        """The saved blocks if they are for these data and this block size; else new ones."""
        if not state or not self.has_blocks:
            return self
        state = {name: value.cpu().clone() for name, value in state.items()}
        size, seed, pinned = state["settings"].tolist()
        fresh = replace(self, metric=state.get("metric"), seed=seed)
        if "runs" not in state or size != self.approx.block_size:
            return fresh
        runs = tuple(map(tuple, state["runs"].tolist()))
        saved = replace(fresh, fingerprint=state.get("fingerprint"), pinned=bool(pinned))
        saved.partition = Partition(runs, state.get("order"), state.get("ids"))
        return saved if X is None or saved.fingerprint is None or saved.describes(X) else fresh


def _is_shuffled(X: Tensor, size: int, metric: Tensor | None) -> bool:
    """Whether runs of consecutive rows lie no closer together than chance would have them."""
    runs = Partition.balanced(len(X), min(size, -(-len(X) // 2)))
    sizes = np.array([size for size, count in runs.runs for _ in range(count)])
    columns = X.detach().numpy().reshape(len(X), -1).T.astype(np.float64, order="C")
    columns -= columns.sum(1, keepdims=True) / len(X)
    columns *= 1.0 if metric is None else metric.numpy()[:, None]
    sums = np.add.reduceat(columns, sizes.cumsum() - sizes, 1)
    between, total = (sums * sums / sizes).sum(), (columns * columns).sum()
    return bool(between * len(X) <= _SHUFFLED_F_STATISTIC * total * (len(sizes) - 1))


def _within_block_scatter(X: Tensor, partition: Partition, metric: Tensor | None) -> float:
    """The sum of squared distances from the rows to the centres of their blocks."""
    points = X.detach().reshape(len(X), -1).cpu().double() * (1 if metric is None else metric)
    spans = partition.to("cpu").spans()
    blocks = (points[span.rows].unflatten(0, (-1, span.size)) for span in spans)
    return sum((block - block.mean(1, keepdim=True)).square().sum().item() for block in blocks)


class Batch(NamedTuple):
    """A mini-batch that ``fit`` has chosen, and its weight in the objective."""

    rows: Tensor  #: (n,), indices into the full data
    scale: float  #: the factor on the batch's terms
    share: Tensor | None  #: (n,), a further factor for each row, equal within a block


@dataclass(eq=False)
class FullInputs:
    """All the inputs of a model that holds a mini-batch, with their blocks."""

    X: Tensor
    blocking: BlockState
    _index_with_targets: RowIndex | None = None

    def recall(self, X: Tensor) -> Partition | None:
        """The blocks that the rows ``X`` have in the full data; ``None`` if they have none.

        Blocks that the user labelled, or gave an α each, are recalled even in part. Spatial blocks
        are recalled if they are whole, so that the batches' losses average to the full loss.
        """
        blocking, approx = self.blocking, self.blocking.approx
        labelled = blocking.pinned or isinstance(approx.partition, Tensor)
        required = labelled or approx.num_blocks is not None
        wanted = blocking.movable and len(self.X) <= _MAX_RECALLED_ROWS
        if not (required or wanted) or not has_values(X) or X.shape[1:] != self.X.shape[1:]:
            return None
        if not (required or self._could_be_whole(len(X))) or (found := self._index.find(X)) is None:
            return None
        every_label, sizes = self._blocks
        labels = every_label[found]
        blocks, counts = labels.unique(return_counts=True)
        if not (required or torch.equal(counts, sizes[blocks])):
            return None
        partition = Partition.from_labels(labels)
        return replace(partition, ids=blocks[partition.ids])

    def _could_be_whole(self, rows: int) -> bool:
        """Whether some number of the spatial blocks has this many rows."""
        runs = Partition.balanced(len(self.X), self.blocking.approx.block_size).runs
        return -(-rows // runs[0][0]) * runs[-1][0] <= rows

    def index_with(self, y: Tensor) -> RowIndex:
        """An index of the rows together with their targets, which must always be the same."""
        if self._index_with_targets is None:
            self._index_with_targets = RowIndex(self.X, y)
        return self._index_with_targets

    @cached_property
    def _index(self) -> RowIndex:
        return RowIndex(self.X)

    @cached_property
    def _blocks(self) -> tuple[Tensor, Tensor]:
        """The block of each row, and the size of each block."""
        labels = self.blocking.of(self.X).labels()
        return labels, labels.bincount()


class FullData(NamedTuple):
    """The full training data, kept after ``set_data`` has replaced them by a mini-batch."""

    whole: FullInputs
    y: Tensor | None

    def check_batch(self, X: Tensor, y: Tensor) -> None:
        """Raise an error unless these rows are among the full data."""
        if RowIndex(self.whole.X, self.y).find(X, y) is None:
            raise ValueError(
                f"The model's {len(X)} rows count as a batch of its earlier {len(self.whole.X)}, "
                "but are not among them. If they are new data, say so: "
                f"set_data(X, y, num_data={len(X)})."
            )

    def noise_of(self, X: Tensor, y: Tensor, noise: Tensor) -> Tensor:
        """A batch's entries of ``noise``, if that has a variance for each of the full data."""
        if self.y is None or noise.size(-1) != len(self.whole.X):
            return noise
        index = self.whole.index_with(self.y)
        first, last = index.find(X, y), index.find(X, y, last=True)
        if first is None or last is None:
            raise ValueError(
                "The model has a noise variance for each row, but this batch has rows that are "
                "not among its data. For new data, assign a noise variance that matches."
            )
        first, last = (noise[..., rows.to(noise.device)] for rows in (first, last))
        if not torch.equal(first, last):
            raise ValueError(
                "Some rows are equal in X and y but differ in noise, so set_data cannot tell which "
                "the batch holds. Train with fit, which knows."
            )
        return first
