"""Reads a graph of neighbouring areas, from a list of edges or an adjacency matrix."""

from collections.abc import Set
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .encoding import encode
from .inputs import as_tensor, check_count
from .tables import read_table


def read_edges(graph: Any, num_areas: int | None) -> tuple[Tensor, int]:
    """Each edge once and in order, shape ``(E, 2)`` on the CPU; and the number of areas."""
    if num_areas is not None:
        check_count(num_areas, "num_areas")
    matrix = _as_matrix(graph)
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    two_edges = isinstance(matrix, np.ndarray) and matrix.shape == (2, 2) and matrix.any(1).all()
    if square and not two_edges:
        if num_areas not in (None, matrix.shape[0]):
            raise ValueError(
                f"Expected num_areas to be {matrix.shape[0]}, as the adjacency matrix has, but got "
                f"{num_areas}."
            )
        edges, num_areas = _nonzero(sparse.coo_array(matrix)), matrix.shape[0]
    elif not sparse.issparse(matrix) and (matrix.shape[1:] == (2,) or not matrix.size):
        edges = matrix.reshape(-1, 2)
    else:
        raise ValueError(
            "Expected edges of shape (E, 2), or a square adjacency matrix, but got shape "
            f"{matrix.shape}." + " Transpose it." * (matrix.shape[:1] == (2,))
        )
    _refuse(edges, (edges != edges.round()) | np.isinf(edges), "to be a pair of whole numbers")
    _refuse(edges, edges < 0, "to join areas that are numbered from 0")
    _refuse(edges, edges[:, :1] == edges[:, 1:], "to join two different areas")
    if num_areas is None and not len(edges):
        raise ValueError("Expected some edges, or else num_areas.")
    count = int(edges.max()) + 1 if num_areas is None else int(num_areas)
    _refuse(edges, edges >= count, f"to join areas that are numbered from 0 to {count - 1}")
    return torch.from_numpy(np.unique(np.sort(edges, 1), axis=0).astype(np.int64)), count


def _as_matrix(graph: Any) -> Any:
    """A dense array of floats, or one of SciPy's sparse ones."""
    if sparse.issparse(graph):
        return graph
    if isinstance(graph, Tensor) and graph.layout != torch.strided:
        entries = graph.detach().cpu().to_sparse_coo().coalesce()
        return sparse.coo_array((entries.values().numpy(), entries.indices().numpy()), graph.shape)
    graph = list(graph) if isinstance(graph, Set) else graph
    if (table := read_table(graph, "edges")) is not None:
        graph = encode(table, None, "edges")
    return as_tensor(graph, "edges").detach().cpu().double().numpy()


def _nonzero(adjacency: sparse.coo_array) -> np.ndarray:
    if len(odd := np.flatnonzero((adjacency.data != 0) & (adjacency.data != 1))):
        raise ValueError(
            "Expected an adjacency matrix of zeros and ones, but its entry "
            f"({adjacency.row[odd[0]]}, {adjacency.col[odd[0]]}) is {adjacency.data[odd[0]]:g}. "
            "Neighbours have no weights here, so pass `matrix > 0`."
        )
    return np.column_stack(adjacency.nonzero()).astype(float)


def _refuse(edges: np.ndarray, bad: np.ndarray, expected: str) -> None:
    if bad.any():
        a, b = edges[bad.any(1).argmax()]
        raise ValueError(f"Expected each edge {expected}, but got the edge ({a:.15g}, {b:.15g}).")
