"""Nested dissection: cuts a graph in two by a small set of vertices, and each half again."""

import numpy as np
from scipy.sparse import csgraph, csr_array

#: A part of up to this many vertices is a leaf of the tree.
_LEAF_SIZE = 16
#: Each half keeps at least this share of its part.
_LEAST_SHARE = 0.4


def dissect(adjacency: csr_array) -> np.ndarray:
    """For each vertex, the node of the tree at which it is a separator, or else its leaf.

    Each connected component has its own tree, whose root is 1. The halves of node k are 2k and
    2k + 1, and no edge joins them. All choices compare whole numbers, so every machine agrees.
    """
    nodes = np.ones(adjacency.shape[0], np.int64)
    pending = components(adjacency)
    while pending:
        if len(part := pending.pop()) > _LEAF_SIZE:
            halves = [part[x] for x in _bisect(adjacency[part][:, part])]
            for side, half in enumerate(halves if all(map(len, halves)) else ()):
                nodes[half] = 2 * nodes[half] + side
                pending.append(half)
    return nodes


def components(adjacency: csr_array) -> list[np.ndarray]:
    """The vertices of each connected component."""
    labels = csgraph.connected_components(adjacency, directed=False)[1]
    return np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])


def _bisect(adjacency: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The two halves that the smallest separator leaves, among cuts across a few directions."""
    size, cuts = adjacency.shape[0], []
    least = int(_LEAST_SHARE * size)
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
