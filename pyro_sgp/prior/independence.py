"""Priors that bring their own inducing variables and blocks.

Given the right inducing variables u, some priors fall into *regions* that are exactly independent:
the groups of a GP by group, or the parts of a graph between separating areas. With those as the
blocks, ``Q + blkdiag(D)`` is the exact prior. The kernel of such a prior has an
:class:`Independence`, and everything else treats it as any other GP.
"""

import heapq
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.fingerprints import row_keys
from ..geometry.partition import Partition, spatial_partition

#: Given some rows and a count, it picks that many inducing inputs.
Select = Callable[[Tensor, int], Tensor]
#: With m inducing points asked for each group, all groups together get at most this times √m.
_INDUCING_BUDGET = 180
#: Up to this many groups, of more rows than this on average, let another GP set the blocks.
_MAX_FEW_GROUPS = 32
_LARGE_GROUP_ROWS = 64


class Independence(ABC):
    """The conditional independence of a prior: its inducing inputs and its regions.

    Its methods take rows ``x`` and inducing inputs ``Xu``, each of shape ``(n, columns)``. The
    columns that it reads are never standardised, and no hyperparameter matters to it.
    """

    @abstractmethod
    def inducing(self, x: Tensor, select: Select, count: int, size: int, whole: bool) -> Tensor:
        """The inducing inputs that these rows need. If they need none, one that no row reads.

        :param count: How many to give a region that must be cut into blocks.
        :param size: The rows in such a block.
        :param whole: Whether regions may be blocks. They may not if another GP sets the blocks.
        """

    @abstractmethod
    def regions(self, x: Tensor, Xu: Tensor) -> Tensor:
        """Labels 0, 1, ... of shape ``(n,)``. Given u, rows with other labels are independent."""

    @abstractmethod
    def reads(self, x: Tensor, Xu: Tensor) -> Tensor:
        """A mask of shape ``(M,)``: the inducing variables that these rows depend on."""

    @abstractmethod
    def precedence(self, x: Tensor) -> float:
        """Of several GPs, the one with the highest sets the blocks. An ordinary GP has 0."""

    def is_approximated(self, x: Tensor, Xu: Tensor) -> Tensor:
        """Which rows are in regions that are approximated, by inducing points and small blocks."""
        return torch.zeros_like(x[:, 0], dtype=torch.bool)

    def check(self, X: Tensor) -> None:  # noqa: B027
        """Raise an error if the user's inputs have no meaning for this prior."""

    def blocks(self, X: Tensor, Xu: Tensor, size: int, metric: Tensor | None) -> Tensor:
        """The block of each row, on the CPU: its region, or a part of it that has nearby rows."""
        X, Xu = X.detach().cpu().reshape(len(X), -1), Xu.cpu()
        labels = self.regions(X, Xu) * len(X)
        for rows in _members(labels, self.is_approximated(X, Xu)):
            labels[rows] += spatial_partition(X[rows], size, metric).labels()
        return labels.unique(return_inverse=True)[1]

    def partition(self, Xu: Tensor, X: Tensor, size: int, metric: Tensor | None) -> Partition:
        """Those blocks, with small ones joined so that all have about the same number of rows."""
        labels = self.blocks(X, Xu, size, metric)
        sizes = labels.bincount().tolist()
        bins = [(0, i) for i in range(min(math.ceil(len(X) / max(size, *sizes)), len(sizes)))]
        joined = [0] * len(sizes)
        for block in sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True):
            filled, joined[block] = bins[0]
            heapq.heapreplace(bins, (filled + sizes[block], joined[block]))
        return Partition.from_labels(labels.new_tensor(joined)[labels]).to(X.device)


def independence_of(kernel: object) -> Independence | None:
    """The kernel's :class:`Independence`, if it has one."""
    found = getattr(kernel, "independence", None)
    return found if isinstance(found, Independence) else None


def columns_read(kernel: object, x: Tensor, Xu: Tensor) -> Tensor | None:
    """The inducing variables that these rows depend on, at least one; or ``None`` for all."""
    if (independence := independence_of(kernel)) is None or len(Xu) == 1:
        return None
    read = independence.reads(*(z.detach().reshape(len(z), Xu[0].numel()) for z in (x, Xu)))
    read[0] |= ~read.any()
    return None if read.all() else read.nonzero()[:, 0]


@dataclass(frozen=True)
class Groups(Independence):
    """An independent GP for each value of a column. A large group has its own inducing points."""

    column: int
    exact_rows: int  #: a group of up to this many rows is one block

    def inducing(self, x: Tensor, select: Select, count: int, size: int, whole: bool) -> Tensor:
        labels = self.regions(x, x)
        groups = _members(labels, labels.bincount()[labels] > whole * max(size, self.exact_rows))
        if not groups:
            unread = x[:1].clone()
            unread[0, self.column] = -torch.finfo(torch.float32).max
            return unread
        if not whole and len(row_keys(x).unique()) <= self.exact_rows:
            return x.unique(dim=0)
        # Another GP's blocks hold rows of all groups, and so read all their inducing points.
        each = count if whole else count / len(groups) ** 0.5
        count = math.ceil(min(each, _INDUCING_BUDGET * count**0.5 / len(groups)))
        found = [select(x[rows], count) for rows in groups]
        for points, rows in zip(found, groups, strict=True):
            points[:, self.column] = x[rows[0], self.column]  # A mean may have rounded it.
        return torch.cat(found)

    def regions(self, x: Tensor, Xu: Tensor) -> Tensor:
        return x[:, self.column].unique(return_inverse=True)[1]

    def reads(self, x: Tensor, Xu: Tensor) -> Tensor:
        return self.is_approximated(Xu, x)

    def precedence(self, x: Tensor) -> float:
        """The number of groups; or a negative number for a few large groups.

        Such groups would cut an ordinary GP's detail apart, and do as well in its blocks of nearby
        rows, with inducing points.
        """
        count = len(x[:, self.column].unique())
        few_and_large = count <= _MAX_FEW_GROUPS and len(x) > _LARGE_GROUP_ROWS * count
        return -1 / count if few_and_large else count

    def is_approximated(self, x: Tensor, Xu: Tensor) -> Tensor:
        return torch.isin(x[:, self.column].double(), Xu[:, self.column].double().unique())


def _members(labels: Tensor, chosen: Tensor) -> list[Tensor]:
    """The chosen rows, by label."""
    rows = chosen.nonzero()[:, 0]
    counts = labels[rows].unique(return_counts=True)[1].tolist()
    return list(rows[labels[rows].argsort(stable=True)].split(counts)) if counts else []
