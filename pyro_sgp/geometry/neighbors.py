"""Exact nearest-neighbour search."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ..runtime.devices import has_values, precise
from ..runtime.settings import chunk_rows

# A k-d tree beats matrix products up to about this many dimensions. It is on the CPU whatever the
# device, since a scan takes time in proportion to the rows for each query.
_TREE_DIMENSIONS = 8


class NeighborSearch:
    """Finds the rows of ``X`` nearest to queries, with a weight per column."""

    def __init__(self, X: Tensor, metric: Tensor) -> None:
        flat = precise(X.detach().reshape(len(X), -1))
        self.columns = (metric > 0).nonzero()[:, 0].to(X.device)
        self.metric, self.centre = metric.to(flat), flat.mean(0)
        self.points = self._place(flat)
        self.tree = None
        # A column with a long lengthscale costs the tree nothing, so count the ones that matter.
        if has_values(X):
            spread = self.points.var(0, correction=0)
            if spread.sum().square() <= (_TREE_DIMENSIONS + 0.5) * spread.square().sum():
                from scipy.spatial import KDTree

                self.tree = KDTree(self.points.cpu().numpy(), leafsize=32, balanced_tree=False)

    def __call__(self, X: Tensor, count: int) -> Tensor:
        """Row numbers of shape ``(len(X), count)``, nearest first."""
        queries = self._place(precise(X.detach().reshape(len(X), -1)))
        if self.tree is None:
            pieces = self.points.split(chunk_rows(len(self.columns), X.device))
            batches = queries.split(chunk_rows(len(pieces[0]) // 4, X.device))
            return torch.cat([scan_nearest(x, pieces, count) for x in batches])
        _, rows = self.tree.query(queries.cpu().numpy(), count, workers=torch.get_num_threads())
        return torch.from_numpy(rows).reshape(len(X), count).to(X.device)

    def _place(self, flat: Tensor) -> Tensor:
        """Centre and weight the rows, and drop the columns of zero weight."""
        return flat[:, self.columns].sub_(self.centre[self.columns]).mul_(self.metric[self.columns])


def scan_nearest(queries: Tensor, pieces: Iterable[Tensor], count: int) -> Tensor:
    """Search by brute force, a piece of the points at a time. Positions come nearest first."""
    scores = queries.new_empty(len(queries), 0)
    found, start = scores.long(), 0
    for piece in pieces:
        new = torch.addmm(piece.square().sum(1), queries, piece.mT, alpha=-2)
        new, rows = new.topk(min(count, len(piece)), largest=False, sorted=False)
        scores, found = torch.cat([scores, new], 1), torch.cat([found, start + rows], 1)
        scores, best = scores.topk(min(count, scores.size(1)), largest=False)
        found, start = found.gather(1, best), start + len(piece)
    return found
