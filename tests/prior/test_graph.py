"""The BYM2 prior: reading its graph, and the variables and regions that it brings."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.nn import PyroSample
from scipy import sparse, stats
from torch.testing import assert_close

import pyro_sgp as sgp
from pyro_sgp.data.edges import read_edges
from pyro_sgp.prior.graph import Graph

from ..fields import lattice, scaled_car

EDGES = np.array([[0, 1], [0, 3], [1, 2], [2, 3]])
MATRIX = np.array([[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]])


def check_exact(edges, count, rows_each=1):
    graph, areas = Graph.of(*read_edges(edges, count)), torch.arange(count)
    A = graph.loadings(areas, graph.variables_of(areas))
    assert_close(A @ A.mT, dense := scaled_car(edges, count), atol=1e-9, rtol=1e-9)
    x = areas[:, None].double()
    Xu = graph.top_of_tree(x.repeat(rows_each, 1))
    a, regions = graph.loadings(areas, -1 - Xu[:, 0].long()), graph.regions(x, Xu)
    assert ((dense - a @ a.mT)[regions[:, None] != regions].abs() < 1e-9).all()
    assert not a[:5, ~graph.reads(x[:5], Xu)].any()
    return Xu, regions


@given(st.integers(2, 150), st.floats(0.3, 4), st.sampled_from([1, 30]), st.integers(0, 999))
def test_regions_of_any_graph_are_independent_given_its_variables(count, degree, rows, seed):
    edges = np.random.default_rng(seed).integers(count, size=(int(degree * count) + 1, 2))
    check_exact(edges[edges[:, 0] != edges[:, 1]], count, rows)


@pytest.mark.parametrize(
    "edges",
    [
        np.array([[0, i] for i in range(1, 80)]),
        np.array([[i, j] for i in range(40) for j in range(i)]),
        np.array([[i, i + 1] for i in range(300)]),
    ],
    ids=["star", "clique", "path"],
)
def test_unusual_graphs(edges):
    check_exact(edges, edges.max() + 1)


def test_a_lattice_has_few_variables_and_more_rows_give_it_smaller_regions():
    (few, large), (many, small) = (check_exact(lattice(30, 30), 900, rows) for rows in (1, 20))
    assert len(few) < 300 < len(many)
    assert small.bincount().max() < large.bincount().max() <= 128


@pytest.mark.parametrize(
    "graph",
    [
        EDGES.tolist(),
        np.concatenate([EDGES, EDGES[:, ::-1]]),
        torch.tensor(EDGES).float(),
        pd.DataFrame(EDGES, columns=["a", "b"]),
        MATRIX,
        MATRIX > 0,
        np.triu(MATRIX),
        pd.DataFrame(MATRIX),
        sparse.csr_matrix(MATRIX),
        sparse.coo_array(MATRIX),
        torch.tensor(MATRIX).to_sparse(),
    ],
)
def test_every_form_of_a_graph_is_read_alike(graph):
    edges, count = read_edges(graph, None)
    assert (edges.tolist(), count) == (EDGES.tolist(), 4)


def test_two_edges_are_not_taken_for_a_matrix():
    assert read_edges([[0, 1], [2, 0]], None)[0].tolist() == [[0, 1], [0, 2]]
    assert read_edges([[0, 1], [1, 0]], 5)[1] == 5


@pytest.mark.parametrize(
    ("graph", "count", "message"),
    [
        ([[0, 1], [2, 2], [1, 2]], None, r"different areas.*\(2, 2\)"),
        ([[0, 1], [1, -1], [1, 2]], None, r"from 0.*\(1, -1\)"),
        ([[1, 2], [2, 3], [1, 3]], 3, r"from 0 to 2.*\(2, 3\)"),
        ([[0, 1], [1, 2.5], [1, 2]], None, r"whole numbers.*\(1, 2.5\)"),
        ([[0, 1], [1, np.nan], [1, 2]], None, r"whole numbers.*\(1, nan\)"),
        (EDGES.T, None, "Transpose"),
        (MATRIX / 2, None, r"\(0, 1\) is 0.5"),
        (MATRIX + np.eye(4), None, r"different areas.*\(0, 0\)"),
        (MATRIX, 5, "num_areas to be 4"),
        ([], None, "some edges"),
    ],
)
def test_a_bad_edge_is_refused_by_name(graph, count, message):
    with pytest.raises(ValueError, match=message):
        sgp.LatentGP.from_graph("area", graph, count)


@pytest.mark.parametrize("area", [4, -1, 0.5])
def test_an_area_outside_the_graph_is_refused(area):
    with pytest.raises(ValueError, match=f"from 0 to 3, but got {area}"):
        sgp.LatentGP.from_graph("area", EDGES).model(torch.tensor([0, area]))


def test_the_default_priors_and_their_replacement():
    gp = sgp.LatentGP.from_graph("area", EDGES, scale=2.0)
    sites = poutine.trace(gp.model).get_trace([0, 1]).nodes
    deviation, variance = torch.tensor(1.7), sites["area.kernel.variance"]["fn"]
    density = variance.log_prob(deviation**2).exp() * 2 * deviation
    assert density.item() == pytest.approx(stats.halfnorm(scale=2).pdf(1.7))
    mixing = sites["area.kernel.mixing"]["fn"].log_prob(torch.tensor(0.2)).exp()
    assert mixing.item() == pytest.approx(stats.beta(0.5, 0.5).pdf(0.2))
    gp.kernel.mixing = PyroSample(dist.Uniform(0.9, 0.91))
    assert 0.9 < poutine.trace(gp.model).get_trace([0]).nodes["area.kernel.mixing"]["value"] < 0.91
