"""Finds the block of training rows that each new point joins."""

from functools import cached_property

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from ..data.fingerprints import row_keys
from ..data.scaling import Scaling
from ..geometry.metric import metric_of
from ..geometry.neighbors import NeighborSearch
from ..prior.covariance import has_white_noise
from ..prior.independence import independence_of
from ..runtime.settings import chunk_rows

#: More points of one block than this make several batches.
_JOINT_POINTS = 1024
#: A block and its points fill at least this share of their place in a batch.
_FILLED = 0.8

#: Batches of blocks: the rows of each and the points that join it, both padded by −1.
Stacks = list[tuple[Tensor, Tensor]]


class Joining:
    """A point joins the block of the nearest row in its region. In a region without rows, such as
    a new group, points form a block of their own.

    :param X: The training rows, standardised.
    :param blocks: The block of each of them, numbered from 0.
    """

    def __init__(self, kernel: Kernel, Xu: Tensor, X: Tensor, blocks: Tensor) -> None:
        self.Xu, self.X = (z.detach().reshape(len(z), -1).double() for z in (Xu, X))
        self.blocks, self.independence = blocks, independence_of(kernel)
        self._has_white_noise = has_white_noise(kernel, X)
        self.metric = metric_of(kernel, Scaling(), self.X.size(1)).to(self.X)
        if self.independence is not None:  # Other regions of a block say nothing.
            regions = self.independence.regions(self.X, self.Xu)
            self.blocks = (regions * len(X) + blocks).unique(return_inverse=True)[1]
        self._rows = pad(_by_label(self.blocks), (0, 0, 0, 1), value=-1)
        self._search = None if self.independence else NeighborSearch(self.X, self.metric)

    def __call__(self, x: Tensor) -> Tensor:
        """The block of each point. New blocks are numbered after the rows'."""
        if self._search is not None:
            return self.blocks[self._search(x, 1)[:, 0]]
        assert self.independence is not None
        every, sizes = torch.cat([self.X, x.reshape(len(x), -1)]), [len(self.X), len(x)]
        regions, every = self.independence.regions(every, self.Xu), every * self.metric
        diameter = (every.amax(0) - every.amin(0)).norm() + 1
        rows, points = torch.cat([every, 2 * diameter * regions[:, None]], 1).split(sizes)
        nearest = NeighborSearch(rows, torch.ones_like(rows[0]))(points, 1)[:, 0]
        known, own = regions.split(sizes)
        return self.blocks[nearest].where(known[nearest] == own, len(self._rows) - 1 + own)

    def distinct(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The points that repeat no row and no other point; and where each of ``x`` is found among
        the rows followed by those. Under white noise, none repeats another.
        """
        count = len(self.X)
        if self._has_white_noise:
            return x, count + torch.arange(len(x), device=x.device)
        (known, rows), (keys, which) = self._keys, row_keys(x).unique(return_inverse=True)
        spots = torch.searchsorted(known, keys).clamp(max=count - 1)
        new = known[spots] != keys
        some = torch.empty_like(keys).scatter_(0, which, torch.arange(len(x), device="cpu"))
        places = (count - 1 + new.cumsum(0)).where(new, rows[spots])[which]
        return x[some[new].to(x.device)], places.to(x.device)

    @cached_property
    def _keys(self) -> tuple[Tensor, Tensor]:
        return row_keys(self.X).sort(stable=True)

    def stacks(self, joined: Tensor, labels: Tensor | None = None) -> Stacks:
        """These blocks with their points, in batches of like size.

        :param labels: Tell the parts of a block apart, if its points are to be split.
        """
        if labels is None:
            labels = joined * len(joined) + _places(joined) // _JOINT_POINTS
        points, found = _by_label(labels.unique(return_inverse=True)[1]), []
        rows = self._rows[joined[points[:, 0]].clamp(max=len(self._rows) - 1)]
        counts = torch.stack([(rows >= 0).sum(1).clamp(min=1), (points >= 0).sum(1)])
        sizes, order = counts.sum(0).sort(descending=True, stable=True)
        while len(order):
            size = int(sizes[0])
            room = chunk_rows(2 * max(size, len(self.Xu)), joined.device) // size
            own = order[: max(min(int((sizes > _FILLED * size).sum()), room), 1)]
            most_rows, most_points = counts[:, own].amax(1).tolist()
            found.append((rows[own, :most_rows], points[own, :most_points]))
            sizes, order = sizes[len(own) :], order[len(own) :]
        return found


def _places(labels: Tensor) -> Tensor:
    """For each label, how many earlier ones equal it."""
    counts = labels.bincount()
    return labels.argsort(stable=True).argsort() - (counts.cumsum(0) - counts)[labels]


def _by_label(labels: Tensor) -> Tensor:
    """A table whose row i lists where the label i occurs, padded by −1."""
    places = _places(labels)
    table = labels.new_full((int(labels.max()) + 1, int(places.max()) + 1), -1)
    return table.index_put_((labels, places), torch.arange(len(labels), device=labels.device))
