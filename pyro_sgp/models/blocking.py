"""Which rows of a model's data form each block, and how the blocks are saved and restored.

What ``VariationalSparseGP`` keeps while it holds only some of its rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximations import Approximation
from ..data.fingerprints import fingerprint, point_keys, row_keys, same_fingerprint
from ..geometry.partition import Partition, check_block_size, spatial_partition
from ..numerics.row_sites import Sites
from ..runtime.devices import has_values

# Beyond this many rows, looking a batch up in the full data costs more than it gains.
_MAX_RECALLED_ROWS = 10**6
# The F statistic up to which the differences between runs of rows are put down to chance.
_CHANCE = 4.0


@dataclass(eq=False)
class BlockState:
    """The blocks of a model's current rows, computed on first use.

    :param metric: The factor on each column for spatial blocks, fixed when the data were set.
    :param fingerprint: A summary of the inputs, to recognise them when they are set again.
    :param whole: The full inputs and their blocks, if these rows are a mini-batch of them.
    :param pinned: Whether the user gave these blocks along with the data.
    :param batch: Whether the rows are a mini-batch, which needs no fingerprint.
    :param optional: Whether a shuffled batch may do without blocks.
    :param sites: The last ones that were fitted to these rows, as a start for the next.
    """

    approx: Approximation
    metric: Tensor | None
    seed: int = 0
    partition: Partition | None = None
    fingerprint: Tensor | None = None
    whole: "FullInputs | None" = None
    pinned: bool = False
    batch: bool = False
    optional: bool = False
    sites: Sites | None = None

    @property
    def has_blocks(self) -> bool:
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
        if self.partition is None or self.partition.num_rows != len(X):
            self.partition = self._build(X)
            self.fingerprint = fingerprint(X) if self.has_blocks and not self.batch else None
        self.partition = self.partition.to(X.device)
        return self.partition

    def describes(self, X: Tensor) -> bool:
        """Whether the partition was made for these very inputs, up to rounding."""
        if self.partition is None or self.partition.num_rows != len(X):
            return False
        return self.fingerprint is not None and same_fingerprint(self.fingerprint, fingerprint(X))

    def check(self, rows: int) -> None:
        """Raise an error if the approximation's blocks cannot be made for this many rows."""
        if isinstance(self.approx.partition, str):
            check_block_size(min(self.approx.block_size, rows))
            self._check_count(-(-rows // self.approx.block_size))
        else:
            self._labelled(self.approx.partition, rows)

    def with_labels(self, labels: Tensor, X: Tensor) -> "BlockState":
        """The blocks that the user's ``labels``, shape ``(N,)``, give. They stay fixed."""
        if not self.has_blocks:
            raise ValueError(f"Expected no partition, since {self.approx} has no blocks.")
        blocks = self._labelled(labels, len(X))
        return BlockState(self.approx, self.metric, self.seed, blocks, fingerprint(X), pinned=True)

    def state(self, X: Tensor | None) -> dict[str, Tensor]:
        """What a ``state_dict`` holds. ``X`` is ``None`` if the inputs are latent."""
        if not self.has_blocks:
            return {}
        partition = self.partition if X is None else self.of(X)
        state = {
            "settings": torch.tensor(
                [self.approx.block_size, self.seed, self.pinned], device="cpu"
            ),
            "metric": self.metric,
        }
        if partition is not None:
            state["runs"] = torch.tensor(partition.runs, device="cpu")
            state["order"], state["ids"] = partition.order, partition.ids
            state["fingerprint"] = None if X is None else fingerprint(X)
        return {name: value for name, value in state.items() if value is not None}

    def restored(self, state: Mapping[str, Tensor], X: Tensor | None) -> "BlockState":
        """The saved blocks if they are for these data and this block size; else new ones."""
        if not state or not self.has_blocks:
            return self
        size, seed, pinned = state["settings"].tolist()
        held = {name: value.cpu().clone() for name, value in state.items()}
        fresh = replace(self, metric=held.get("metric"), seed=seed)
        if "runs" not in held or size != self.approx.block_size:
            return fresh
        runs = tuple(map(tuple, held["runs"].tolist()))
        partition = Partition(runs, held.get("order"), held.get("ids"))
        saved = replace(
            fresh, partition=partition, fingerprint=held.get("fingerprint"), pinned=bool(pinned)
        )
        return saved if X is None or saved.fingerprint is None or saved.describes(X) else fresh

    def _build(self, X: Tensor) -> Partition:
        kind, size, rows = self.approx.partition, self.approx.block_size, len(X)
        labelled = isinstance(kind, Tensor)
        if has_values(X) and (self.spatial or labelled):  # Blocks are made on the host.
            X = X.detach().cpu()
        if self.whole is not None and (recalled := self.whole.recall(X, partly=labelled)):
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


@dataclass(eq=False)
class FullInputs:
    """The full data of a mini-batch model, in which a batch's own blocks can be looked up."""

    X: Tensor
    blocking: BlockState

    def recall(self, X: Tensor, partly: bool) -> Partition | None:
        """Look up the blocks that the rows ``X`` have in the full data; ``None`` if that fails.

        Block labels and per-block α need this. Spatial blocks gain speed: ``set_data`` and the
        blocks of 2,048 rows out of 20,000 take half the CPU time of partitioning the batch anew.

        :param partly: Whether to accept a batch that holds only some rows of a block.
        """
        approx = self.blocking.approx
        needed = partly or self.blocking.pinned or approx.num_blocks is not None
        wanted = self.blocking.movable and len(self.X) <= _MAX_RECALLED_ROWS
        if not (needed or wanted) or not has_values(X) or X.shape[1:] != self.X.shape[1:]:
            return None
        keys, labels, sizes = self._table
        found = row_keys(X.to(self.X.dtype))
        position = torch.searchsorted(keys, found).clamp(max=len(keys) - 1)
        blocks, counts = labels[position].unique(return_counts=True)
        usable = needed or torch.equal(counts, sizes[blocks])
        if not (usable and torch.equal(keys[position], found)):
            return None
        partition = Partition.from_labels(labels[position])
        return replace(partition, ids=blocks[partition.ids])

    def find(self, X: Tensor, y: Tensor, whole_y: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the last row of the full data that equals each of a batch's."""
        if "_points" not in vars(self):
            self._points = point_keys(self.X, whole_y).sort(stable=True)
        (keys, rows), found = self._points, point_keys(X.to(self.X.dtype), y.to(whole_y.dtype))
        first, after = (torch.searchsorted(keys, found, right=x) for x in (False, True))
        if (first == after).any():
            raise ValueError(
                "The model has a noise variance for each row, but this batch has rows that are "
                "not among its data. For new data, assign a noise variance that matches."
            )
        return rows[first].to(X.device), rows[after - 1].to(X.device)

    @cached_property
    def _table(self) -> tuple[Tensor, Tensor, Tensor]:
        """The sorted hashes of the rows, the block of each, and the size of each block."""
        keys, rows = row_keys(self.X).sort(stable=True)
        labels = self.blocking.of(self.X).labels()
        return keys, labels[rows], labels.bincount()


def _is_shuffled(X: Tensor, size: int, metric: Tensor | None) -> bool:
    """Whether runs of consecutive rows lie no closer together than chance would have them."""
    runs = Partition.balanced(len(X), min(size, -(-len(X) // 2)))
    whole = Partition.contiguous(len(X), len(X))
    within, total = (_within_block_scatter(X, blocks, metric) for blocks in (runs, whole))
    return (total - within) * len(X) <= _CHANCE * total * (runs.num_blocks - 1)


def _within_block_scatter(X: Tensor, partition: Partition, metric: Tensor | None) -> float:
    """The sum of squared distances from the rows to the centres of their blocks."""
    points = X.detach().reshape(len(X), -1).cpu().double() * (1 if metric is None else metric)
    blocks = (
        points[span.rows].unflatten(0, (-1, span.size)) for span in partition.to("cpu").spans()
    )
    return sum((block - block.mean(1, keepdim=True)).square().sum().item() for block in blocks)


class Batch(NamedTuple):
    """A mini-batch that ``fit`` has chosen, and its weight in the objective."""

    rows: Tensor  #: (n,), indices into the full data
    scale: float  #: the factor on the batch's terms
    share: Tensor | None  #: (n,), a further factor for each row, equal within a block


class FullData(NamedTuple):
    """The full training data, kept after ``set_data`` has replaced them by a mini-batch."""

    whole: FullInputs
    y: Tensor | None

    def check_batch(self, X: Tensor, y: Tensor) -> None:
        """Raise an error unless these rows are among the full data."""
        assert self.y is not None
        keys = point_keys(X.to(self.whole.X.dtype), y.to(self.y.dtype))
        if not torch.isin(keys, point_keys(self.whole.X, self.y)).all():
            raise ValueError(
                f"The model's {len(X)} rows count as a batch of its earlier {len(self.whole.X)}, "
                "but are not among them. If they are new data, say so: "
                f"set_data(X, y, num_data={len(X)})."
            )

    def noise_of(self, X: Tensor, y: Tensor, noise: Tensor) -> Tensor:
        """A batch's entries of ``noise``, if that has a variance for each of the full data."""
        if self.y is None or noise.size(-1) != len(self.whole.X):
            return noise
        first, last = self.whole.find(X, y, self.y)
        if not torch.equal(noise[..., first], noise[..., last]):
            raise ValueError(
                "Some rows are equal in X and y but differ in noise, so set_data cannot tell which "
                "the batch holds. Train with fit, which knows."
            )
        return noise[..., first]
