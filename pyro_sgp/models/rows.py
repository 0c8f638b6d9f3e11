"""The training rows of a ``LatentGP``, their epochs of whole blocks, and their EP sites.

An EP site is a Gaussian pseudo-observation of f that stands in for one row's likelihood.
:class:`RowIndex` finds the rows of a mini-batch among all rows, for any model.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from ..data.fingerprints import point_keys, row_keys
from ..geometry.neighbors import has_drifted
from ..geometry.partition import Blocks, Partition, spatial_partition
from ..numerics.row_sites import Sites
from ..prior.independence import Independence
from .state import State

#: Scoring has its own epochs, so that it takes no batch from training. The runs in which an
#: autoguide learns the model's shapes all get one batch, since they must agree.
Purpose = Literal["training", "scoring", "shapes"]


def same_rows(X: Tensor, other: Tensor) -> bool:
    """Whether two sets of inputs are equal, whatever their dtypes and the shape of a row."""
    alike = len(X) == len(other) and X.numel() == other.numel()
    return alike and torch.equal(X.reshape(other.shape).to(other), other)


class RowIndex:
    """Finds rows by their values, in a table of sorted hashes on the CPU.

    :param X: The inputs, shape ``(N, ...)``.
    :param y: The targets, shape ``(..., N)``, if rows must match in those too.
    """

    def __init__(self, X: Tensor, y: Tensor | None = None) -> None:
        self._dtypes = X.dtype, None if y is None else y.dtype
        self._keys, self._rows = self._hash(X, y).sort(stable=True)

    def find(self, X: Tensor, y: Tensor | None = None, last: bool = False) -> Tensor | None:
        """The first or the last row that equals each of these; ``None`` if any has no match."""
        keys = self._hash(X, y)
        places = torch.searchsorted(self._keys, keys, right=last) - int(last)
        places = places.clamp(max=len(self._keys) - 1)
        return self._rows[places] if torch.equal(self._keys[places], keys) else None

    def in_turn(self, X: Tensor) -> Tensor | None:
        """Like :meth:`find`, but equal rows take turns, so that an epoch finds each once."""
        keys, order = self._hash(X, None).sort(stable=True)
        start, stop = (torch.searchsorted(self._keys, keys, right=side) for side in (False, True))
        if (start == stop).any():
            return None
        repeat = torch.arange(len(keys), device="cpu") - torch.searchsorted(keys, keys)
        places = start + (self._turns[start] + repeat) % (stop - start)
        self._turns.index_add_(0, start, torch.ones_like(start))
        return self._rows[places][order.argsort()]

    @cached_property
    def _turns(self) -> Tensor:
        return torch.zeros_like(self._rows)

    def _hash(self, X: Tensor, y: Tensor | None) -> Tensor:
        X = X.to(self._dtypes[0])
        return row_keys(X) if y is None else point_keys(X, y.to(self._dtypes[1]))


class Rows:
    """The rows that ``LatentGP.from_data`` was given, and the mini-batches of its ``plate``.

    Methods that take ``metric`` call it for the current weight of each column, if they need that.

    :param X: Encoded, in the user's units, shape ``(N, ...)``.
    :param prior_blocks: For groups or a graph, which bring their own blocks: that structure, and
        the inducing inputs on the CPU.
    """

    prior_blocks: tuple[Independence, Tensor] | None = None

    def __init__(
        self, X: Tensor, block_size: int, prior_blocks: tuple[Independence, Tensor] | None = None
    ) -> None:
        self.X, self.block_size, self.prior_blocks = X, block_size, prior_blocks
        self._reset(None)

    def _reset(self, metric: Tensor | None) -> None:
        """Forget the blocks, and so end the current epochs."""
        vars(self).pop("_blocks", None)
        self.metric = metric  #: in which the blocks are made; ``None`` until there are any
        #: The blocks that each purpose's epoch has not yet had, on the CPU.
        self.waiting = dict.fromkeys(get_args(Purpose), torch.arange(0, device="cpu"))

    def partition(self, X: Tensor, size: int, metric: Tensor | None) -> Partition:
        """The blocks of any inputs of this GP."""
        if self.prior_blocks is None:
            return spatial_partition(X, size, metric)
        independence, Xu = self.prior_blocks
        return independence.partition(Xu, X, size, metric)

    def blocks(self, metric: Callable[[], Tensor]) -> Blocks:
        """The blocks of all the rows, on the CPU."""
        self.metric = metric() if self.metric is None else self.metric
        return self._blocks

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.partition(self.X.cpu(), self.block_size, self.metric))

    def follow(self, metric: Tensor) -> None:
        """Have new blocks from now on, if the lengthscales have moved against each other."""
        if self.metric is None or has_drifted(self.metric, metric):
            self._reset(metric)

    def next_batch(
        self, size: int, metric: Callable[[], Tensor], purpose: Purpose
    ) -> tuple[Tensor, Partition]:
        """The numbers of at most ``size`` rows that form whole blocks, and those blocks.

        The same batch comes again until :meth:`advance` is called.
        """
        if size < min(self.block_size, len(self.X)):
            self.block_size = size
            self._reset(self.metric)
        if not len(self.waiting[purpose]):  # A new epoch.
            if purpose == "training":
                self.follow(metric())
            order = torch.arange if purpose == "shapes" else torch.randperm
            self.waiting[purpose] = order(self.blocks(metric).partition.num_blocks, device="cpu")
        waiting, most = self.waiting[purpose], max(size // self._blocks.partition.largest, 1)
        batches_left = -(-len(waiting) // most)  # They share the blocks evenly.
        return self._blocks.take(waiting[: -(-len(waiting) // batches_left)])

    def advance(self, batch: Partition, purpose: Purpose) -> None:
        """Note that the last batch has been used."""
        if purpose != "shapes":
            self.waiting[purpose] = self.waiting[purpose][batch.num_blocks :]

    @cached_property
    def index(self) -> RowIndex:
        return RowIndex(self.X)

    def splits_a_region(self, batch: Tensor) -> bool:
        """Whether these row numbers hold only part of a group or region that must stay whole."""
        if self._regions is None:
            return False
        labels, sizes = self._regions
        present, counts = labels[batch.cpu()].unique(return_counts=True)
        return bool((counts < sizes[present]).any())

    @cached_property
    def _regions(self) -> tuple[Tensor, Tensor] | None:
        """The region of each row; and the size of each region, or 0 if it may be split."""
        if self.prior_blocks is None:
            return None
        (independence, Xu), X = self.prior_blocks, self.X.cpu().reshape(len(self.X), -1)
        labels = independence.regions(X, Xu)
        return labels, labels.bincount(~independence.is_approximated(X, Xu))

    def state(self) -> State:
        """The entries ``rows.*`` of a state dict, with which the current epoch can go on."""
        if self.metric is None:
            return {}
        sizes = torch.tensor([len(self.X), self.block_size], device="cpu")
        return {"sizes": sizes, "metric": self.metric, "waiting": self.waiting["training"].clone()}

    def load(self, state: State) -> None:
        """Go on with a saved epoch, unless it is over another number of rows."""
        self._reset(None)
        if state and state["sizes"][0] == len(self.X):
            self.block_size = int(state["sizes"][1])
            self.metric = state["metric"].cpu().clone()
            self.waiting["training"] = state["waiting"].cpu().clone()


class RowSites:
    """The EP site that each row got when it was last in a batch.

    Since then, an intercept may have taken over some of the level of f. All pseudo-observations
    follow that by one common offset, which ``svi/batch_sites.py`` measures. They are stored as
    they would be at an offset of zero.

    :param X: The inputs, shape ``(N, ...)``.
    :param sites: Of shape ``latent_shape + (N,)``. A row that has none has zeros.
    """

    def __init__(self, X: Tensor, sites: Sites) -> None:
        self.X, self._sites = X, sites
        #: The offset in the last step, shape ``latent_shape + (1,)``.
        self.offset = sites.shift.new_zeros(*sites.shift.shape[:-1], 1)
        self.mean_offset = self.offset  #: averaged over draws of other latent values, to predict
        self.reference: Any = None  #: the batch on which the offset is measured
        self.writes = 0  #: counts the changes, for whoever caches something made from the sites

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "reference": None}

    @property
    def sites(self) -> Sites:
        """The sites of all rows, for predictions."""
        return self.at(slice(None), self.mean_offset)

    def visited(self) -> tuple[Tensor, Sites]:
        """The inputs and the sites of the rows that have a site."""
        rows = self._sites.precision.reshape(-1, len(self.X))[0].nonzero()[:, 0]
        return self.X[rows], self.at(rows, self.mean_offset)

    def at(self, rows: Tensor | slice, offset: Tensor) -> Sites:
        """The sites of some rows, with their pseudo-observations moved by ``offset``."""
        precision, shift = (x[..., rows] for x in self._sites)
        return Sites(precision, shift + precision * offset)

    def write(self, rows: Tensor | slice, sites: Sites, rate: float) -> None:
        """Move these rows' sites towards ``sites`` at this rate; all the way, if they had none."""
        old = self.at(rows, self.offset)
        weight = torch.full_like(old.precision, rate).where(old.precision > 0, 1.0)
        precision, shift = (a.lerp(b, weight) for a, b in zip(old, sites, strict=True))
        self._sites.precision[..., rows] = precision
        self._sites.shift[..., rows] = shift - precision * self.offset
        self.writes += 1
