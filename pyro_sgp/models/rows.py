"""The rows of a ``LatentGP``: their blocks, the epochs over them, and the site that each has."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from ..data.fingerprints import row_keys
from ..geometry.neighbors import has_drifted
from ..geometry.partition import Blocks, Partition, spatial_partition
from ..numerics.row_sites import Sites
from ..prior.independence import Independence

#: Scoring has its own epochs, so that it takes no batch from training. An autoguide's runs to learn
#: the model's shapes all get one batch, since they must agree.
Purpose = Literal["training", "scoring", "shapes"]


def same_rows(X: Tensor, other: Tensor) -> bool:
    alike = len(X) == len(other) and X.numel() == other.numel()
    return alike and torch.equal(X.reshape(other.shape).to(other), other)


class Rows:
    """The rows that ``from_data`` was given, in spatial blocks.

    :param X: Encoded, in the user's units, shape ``(N, ...)``.
    """

    #: Makes the blocks of any rows, from their size and a metric. A GP's prior may bring its own.
    partition = staticmethod(spatial_partition)

    def __init__(self, X: Tensor, block_size: int) -> None:
        self.X, self.block_size = X, block_size
        self.metric: Tensor | None = None  #: of the blocks; ``None`` until there are any
        self._forget_blocks()

    def blocks(self, metric: Callable[[], Tensor]) -> Blocks:
        """On the CPU. The first call makes them, in the current metric."""
        self.metric = metric() if self.metric is None else self.metric
        return self._blocks

    def follow(self, metric: Tensor) -> None:
        """Have new blocks from now on, if the lengthscales have moved against each other."""
        if self.metric is None or has_drifted(self.metric, metric):
            self._forget_blocks()
            self.metric = metric

    def next_batch(
        self, size: int, metric: Callable[[], Tensor], purpose: Purpose
    ) -> tuple[Tensor, Partition]:
        """Whole blocks of at most so many rows in all. They are next until :meth:`advance`."""
        if size < min(self.block_size, len(self.X)):
            self.block_size = size
            self._forget_blocks()
        if not len(self.waiting[purpose]):
            if purpose == "training":
                self.follow(metric())
            count = self.blocks(metric).partition.num_blocks
            order = torch.arange if purpose == "shapes" else torch.randperm
            self.waiting[purpose] = order(count, device="cpu")
        waiting, most = self.waiting[purpose], max(size // self._blocks.partition.largest, 1)
        batches = -(-len(waiting) // most)  # They share the blocks evenly.
        return self._blocks.take(waiting[: -(-len(waiting) // batches)])

    def advance(self, batch: Partition, purpose: Purpose) -> None:
        if purpose != "shapes":
            self.waiting[purpose] = self.waiting[purpose][batch.num_blocks :]

    def find(self, X: Tensor) -> Tensor | None:
        """The numbers of these rows, if all are here. Rows with equal inputs take turns."""
        keys, rows, turns = self._table
        found, order = row_keys(X.to(self.X.dtype)).sort(stable=True)
        first, after = (torch.searchsorted(keys, found, right=x) for x in (False, True))
        if (first == after).any():
            return None
        repeat = torch.arange(len(found), device="cpu") - torch.searchsorted(found, found)
        places = first + (turns[first] + repeat) % (after - first)
        turns.index_add_(0, first, torch.ones_like(first))
        return rows[places][order.argsort()].to(X.device)

    def regions(self, independence: Independence, Xu: Tensor) -> tuple[Tensor, Tensor]:
        """The region of each row; and the size of each, or 0 if it may be cut. On the CPU."""
        if "_regions" not in vars(self):
            X, Xu = self.X.cpu().reshape(len(self.X), -1), Xu.cpu()
            labels = independence.regions(X, Xu)
            self._regions = labels, labels.bincount(~independence.may_cut(X, Xu))
        return self._regions

    def state(self) -> dict[str, Tensor]:
        """What it takes to go on with the same blocks and the same epoch."""
        if self.metric is None:
            return {}
        sizes = torch.tensor([len(self.X), self.block_size], device="cpu")
        return {"sizes": sizes, "metric": self.metric, "waiting": self.waiting["training"].clone()}

    def load(self, state: Mapping[str, Tensor]) -> None:
        """A state for another number of rows says nothing about these."""
        self._forget_blocks()
        self.metric = None
        if state and state["sizes"][0] == len(self.X):
            self.block_size = int(state["sizes"][1])
            self.metric = state["metric"].cpu().clone()
            self.waiting["training"] = state["waiting"].cpu().clone()

    def _forget_blocks(self) -> None:
        vars(self).pop("_blocks", None)
        #: The blocks that each purpose's epoch has not yet had, on the CPU.
        self.waiting = dict.fromkeys(get_args(Purpose), torch.arange(0, device="cpu"))

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.partition(self.X.cpu(), self.block_size, self.metric))

    @cached_property
    def _table(self) -> tuple[Tensor, Tensor, Tensor]:
        """The sorted hashes of the rows, their numbers, and how often each hash has been found."""
        keys, rows = row_keys(self.X).sort(stable=True)
        return keys, rows, torch.zeros_like(rows)


class RowSites:
    """The site that each row got when it was last in a batch.

    Since then, the rest of the model may have taken over some of f's level. All sites follow that
    by one common offset, which ``losses/level.py`` measures.

    :param sites: Flat, of shape ``latent_shape + (N,)``. A row that has none has zeros.
    """

    def __init__(self, X: Tensor, sites: Sites) -> None:
        self.X, self._sites = X, sites
        #: In the last step; and its mean over draws of other latent values, which predictions use.
        self.offset = self.mean_offset = sites.shift.new_zeros(*sites.shift.shape[:-1], 1)
        self.reference: Any = None  #: the batch on which the offset is measured
        self.writes = 0  #: counts the changes, for whoever keeps something made from them

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "reference": None}

    @classmethod
    def empty(cls, X: Tensor, shape: torch.Size) -> "RowSites":
        zeros = X.new_zeros(*shape, len(X), dtype=torch.float64)
        return cls(X, Sites(zeros, zeros.clone()))

    @property
    def sites(self) -> Sites:
        """Those of all rows, for predictions."""
        return self.at(slice(None), self.mean_offset)

    def at(self, rows: Tensor | slice, offset: Tensor) -> Sites:
        precision, shift = (x[..., rows] for x in self._sites)
        return Sites(precision, shift + precision * offset)

    def write(self, rows: Tensor | slice, sites: Sites, share: float) -> None:
        """Move these rows' sites by this share of the way; or all the way, if they had none."""
        old = self.at(rows, self.offset)
        weight = torch.full_like(old.precision, share).where(old.precision > 0, 1.0)
        precision, shift = (a.lerp(b, weight) for a, b in zip(old, sites, strict=True))
        self._sites.precision[..., rows] = precision
        self._sites.shift[..., rows] = shift - precision * self.offset
        self.writes += 1

    def visited(self) -> tuple[Tensor, Sites]:
        """The inputs and the sites of the rows that have one."""
        rows = self._sites.precision.reshape(-1, len(self.X))[0].nonzero()[:, 0]
        return self.X[rows], self.at(rows, self.mean_offset)
