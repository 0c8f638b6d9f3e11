"""The intrinsic CAR field on a graph, as a sum of independent normal variables in a tree.

The field φ has the graph's Laplacian as its precision, and sums to zero on each connected
component. It is Markov: given φ on a separator, and the sum of φ on one side, the two sides are
independent. Nested dissection cuts the graph in two by a small separator, and each half again.
Whitening those values from the root of that tree down gives::

    φ = A v        v ~ N(0, I)

An area reads only the variables of the nodes between it and the root, so A is sparse. Any top part
of the tree can serve as the inducing variables, and the subtrees below it are then the regions.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, sparse
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import splu
from torch import Tensor

from .independence import Independence, Select

#: A part of up to this many vertices is a leaf of the tree.
_LEAF_SIZE = 16
#: Each half keeps at least this share of its part.
_MIN_HALF_SHARE = 0.4


class Basis(NamedTuple):
    """The sparse rows of A, and the tree. Tables are padded with a dummy variable and node."""

    values: Tensor  #: (areas, width)
    variables: Tensor  #: (areas, width), the column of A that each value is in
    paths: Tensor  #: (areas, depth), the nodes from the root down to each area's
    owners: Tensor  #: (variables + 1,), the node of each


@dataclass(frozen=True, eq=False)
class Graph(Independence):
    """A graph and its tree. An input is one number: an area's, or −1 − j for the variable v_j."""

    edges: Tensor  #: (E, 2)
    nodes: Tensor  #: of each area, from :func:`dissect`

    @classmethod
    def of(cls, edges: Tensor, num_areas: int) -> "Graph":
        return cls(edges, torch.from_numpy(dissect(_adjacency(edges, num_areas))))

    def __getstate__(self) -> dict[str, Tensor]:
        return {"edges": self.edges, "nodes": self.nodes}

    def __deepcopy__(self, memo: object) -> "Graph":
        return self

    def basis(self, device: torch.device) -> Basis:
        """The basis on a device, which is computed and copied there once."""
        if device not in self._bases:
            with torch.inference_mode(False):
                self._bases[device] = Basis(*(x.to(device) for x in self._basis))
        return self._bases[device]

    @cached_property
    def _bases(self) -> dict[torch.device, Basis]:
        return {}

    @cached_property
    def _basis(self) -> Basis:
        return _basis(_adjacency(self.edges.cpu(), len(self.nodes)), self.nodes.cpu().numpy())

    def loadings(self, index: Tensor, variables: Tensor) -> Tensor:
        """The covariance of φ or v at these inputs with these variables, shape ``(n, m)``."""
        basis, count = self.basis(index.device), len(variables)
        places = torch.full_like(basis.owners, count)
        places[variables] = torch.arange(count, device=index.device)
        values, columns = self._rows(index)
        padded = values.new_zeros(len(index), count + 1).scatter_add_(1, places[columns], values)
        return padded[:, :count]

    def variables_of(self, index: Tensor) -> Tensor:
        """The indices of the variables v that these inputs depend on."""
        used = torch.zeros_like(self.basis(index.device).owners, dtype=torch.bool)
        return used.index_fill_(0, self._rows(index)[1].flatten(), True).nonzero()[:, 0]

    def variances(self, index: Tensor) -> Tensor:
        return self._rows(index)[0].square().sum(1)

    def _rows(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The values and the columns of A at areas, or of the identity at variables."""
        basis, areas = self.basis(index.device), index.clamp(min=0)
        values, variables = (x.index_select(0, areas) for x in basis[:2])
        if (is_variable := index < 0).any():
            values[is_variable], variables[is_variable] = 0.0, len(basis.owners) - 1
            values[is_variable, 0], variables[is_variable, 0] = 1.0, -1 - index[is_variable]
        return values, variables

    def inducing(self, x: Tensor, select: Select, count: int, size: int, whole: bool) -> Tensor:
        return self.top_of_tree(x) if whole else x.unique(dim=0)

    def top_of_tree(self, x: Tensor) -> Tensor:
        """The inducing variables that make a pass over these rows cheapest."""
        _, _, paths, owners = self._basis
        rows = x[:, 0].long().cpu().bincount(minlength=len(paths)).clamp(min=1)
        widths = owners.bincount().double()
        below = rows.new_zeros(len(widths))
        below.index_add_(0, paths.flatten(), rows.repeat_interleave(paths.size(1)))
        below[-1] = 0

        def flops(most: int) -> float:
            above = below > most
            read = (widths * above)[paths].sum(1)
            block = (below * ~above)[paths].amax(1).maximum(rows)
            return float(3 * rows.double() @ (read + block) ** 2 + widths[above].sum() ** 3)

        block_size = min((2**i for i in range(4, 11)), key=flops)
        chosen = (below > block_size)[owners].nonzero()
        return (-1 - (chosen if len(chosen) else chosen.new_tensor([[len(owners) - 1]]))).to(x)

    def regions(self, x: Tensor, Xu: Tensor) -> Tensor:
        """An area that the inducing variables determine is a region of its own."""
        (_, _, paths, owners), areas = self.basis(x.device), x[:, 0].long()
        if (Xu >= 0).any():
            return areas.unique(return_inverse=True)[1]
        free = owners.bincount().bool().index_fill_(0, owners[-1 - Xu[:, 0].long()], False)
        free[-1], paths = False, paths[areas]
        top = paths.masked_fill(~free[paths], len(free)).amin(1)
        alone = len(free) + paths.masked_fill(paths == len(free) - 1, 0).amax(1) * len(self.nodes)
        return top.where(top < len(free), alone + areas).unique(return_inverse=True)[1]

    def reads(self, x: Tensor, Xu: Tensor) -> Tensor:
        index = Xu[:, 0].long()
        return (index >= 0) | torch.isin(-1 - index, self.variables_of(x[:, 0].long()))

    def precedence(self, x: Tensor) -> float:
        return math.inf

    def check(self, X: Tensor) -> None:
        if (bad := X.frac().ne(0) | (X < 0) | X.ge(len(self.nodes))).any():
            raise ValueError(
                f"Expected the numbers of areas, from 0 to {len(self.nodes) - 1}, but got "
                f"{X[bad][0].item():.15g}. If the last areas have no edges, give from_graph "
                "num_areas."
            )


def _adjacency(edges: Tensor, count: int) -> sparse.csr_array:
    ends = torch.cat([edges, edges.flip(1)]).int().numpy().T
    return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))


def dissect(adjacency: csr_array) -> np.ndarray:
    """For each vertex, the node of the tree at which it is a separator, or else its leaf.

    Each connected component has its own tree, whose root is 1. The halves of node k are 2k and
    2k + 1, and no edge joins them. All choices compare whole numbers, so every machine agrees.
    """
    nodes = np.ones(adjacency.shape[0], np.int64)
    pending = _components(adjacency)
    while pending:
        if len(part := pending.pop()) > _LEAF_SIZE:
            halves = [part[x] for x in _bisect(adjacency[part][:, part])]
            for side, half in enumerate(halves if all(map(len, halves)) else ()):
                nodes[half] = 2 * nodes[half] + side
                pending.append(half)
    return nodes


def _components(adjacency: csr_array) -> list[np.ndarray]:
    """The vertices of each connected component."""
    labels = csgraph.connected_components(adjacency, directed=False)[1]
    return np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])


def _bisect(adjacency: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The two halves that the smallest separator leaves, among cuts across a few directions."""
    size, cuts = adjacency.shape[0], []
    least = int(_MIN_HALF_SHARE * size)
    for order in _orderings(adjacency):
        rank = order.argsort()
        # A cut before a place must remove each earlier vertex that has a neighbour from there on.
        reach = rank.copy()
        np.maximum.at(
            reach, np.arange(size).repeat(np.diff(adjacency.indptr)), rank[adjacency.indices]
        )
        removed = (1 - np.bincount(reach, minlength=size)).cumsum()[least - 1 : size - least]
        place = least + int(removed.argmin())
        cuts.append((removed.min(), reach < place, rank >= place))
    _, left, right = min(cuts, key=lambda cut: cut[0])
    return left, right


def _orderings(adjacency: csr_array) -> list[np.ndarray]:
    """The vertices by their distances from four that lie far apart, and by differences of those."""

    def distances(source: np.integer) -> np.ndarray:
        found = csgraph.dijkstra(adjacency, indices=source, unweighted=True)
        return np.minimum(found, len(found))

    far = [distances(distances(np.int64(0)).argmax())]
    for _ in range(3):
        far.append(distances(np.min(far, 0).argmax()))
    keys = [*far, far[0] - far[1], far[2] - far[3], far[0] - far[2], far[0] - far[3]]
    orders = [np.lexsort((keys[i - 1], key)) for i, key in enumerate(keys)]
    return orders + [order[::-1] for order in orders[4:]]


def _basis(adjacency: sparse.csr_array, nodes: np.ndarray) -> Basis:
    """A, node by node. Each component is scaled so that its geometric mean variance is 1."""
    laplacian = sparse.csgraph.laplacian(adjacency).tocsr()
    depths, roots = np.frexp(nodes)[1] - 1, _components(adjacency)
    pending, found = [(areas, 0, 0) for areas in reversed(roots)], []
    while pending:
        areas, depth, start = pending.pop()
        steps = depths[areas] - depth - 1
        sides = np.where(steps < 0, -1, nodes[areas] >> steps.clip(0) & 1)
        block = _whitened(laplacian[areas][:, areas], sides, not depth)
        found.append((areas, depth, start, block))
        if (sides >= 0).any():
            pending += [(areas[sides == x], depth + 1, start + block.shape[1]) for x in (1, 0)]
    counts = [block.shape[1] for *_, block in found]
    values = np.zeros((len(nodes), max(start + block.shape[1] for *_, start, block in found)))
    variables, firsts = np.full(values.shape, sum(counts)), np.cumsum([0, *counts])
    paths = np.full((len(nodes), depths.max() + 1), len(found))
    for node, (areas, depth, start, block) in enumerate(found):
        span, paths[areas, depth] = slice(start, start + counts[node]), node
        values[areas, span], variables[areas, span] = block, np.arange(*firsts[node : node + 2])
    for areas in roots:
        values[areas] /= np.exp(np.log(np.square(values[areas]).sum(1)).mean() / 2)
    owners = np.arange(len(found) + 1).repeat([*counts, 1])
    return Basis(*map(torch.from_numpy, (values, variables, paths, owners)))


def _whitened(precision: sparse.csr_array, sides: np.ndarray, is_root: bool) -> np.ndarray:
    """The columns of A for one node, at the areas of its subtree.

    :param precision: Of φ at those areas, given all others.
    :param sides: The half that each area is in, or −1 if it belongs to the node itself.
    """
    size = len(sides)
    if size == 1:  # An island has unit variance. Otherwise the subtree's sum settles it.
        return np.ones((1, int(is_root)))
    at_node = np.flatnonzero(sides < 0)
    # The values that the node takes, and last the sum that it is given.
    sums = np.zeros((size, len(at_node) + 2))
    sums[at_node, np.arange(len(at_node))], sums[:, -2], sums[:, -1] = 1, sides == 0, 1
    sums = sums if len(at_node) < size else np.delete(sums, [-3, -2], 1)
    if is_root:  # The Laplacian is singular, but only along the sum.
        grounded = precision + sparse.coo_array(([1.0], ([0], [0])), (size, size))
        cross = splu(grounded.tocsc()).solve(sums[:, :-1] - sums[:, :-1].mean(0))
        cross -= cross.mean(0)
    else:
        cross = splu(precision.tocsc()).solve(sums)
        cross = cross[:, :-1] - np.outer(cross[:, -1], cross[:, :-1].sum(0) / cross[:, -1].sum())
    tril = linalg.cholesky(sums[:, :-1].T @ cross, lower=True)
    return linalg.solve_triangular(tril, cross.T, lower=True).T
