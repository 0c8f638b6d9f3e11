import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.contrib import gp

import pyro_sgp as sgp
from pyro_sgp.geometry.partition import spatial_partition

from ..problems import LABELS, ard, close, data, objective, regression


@given(st.integers(1, 200), st.integers(1, 40), st.sampled_from(["spatial", "random"]))
def test_blocks_are_balanced_and_deterministic(rows, size, kind):
    labels = regression(sgp.BlockDiagonal(size, kind), rows=rows).block_labels
    sizes = labels.bincount()
    assert len(sizes) == -(-rows // size)
    assert sizes.max() <= min(size, sizes.min() + 1)
    assert torch.equal(labels, regression(sgp.BlockDiagonal(size, kind), rows=rows).block_labels)


def test_contiguous_blocks_and_labels():
    assert torch.equal(
        regression(sgp.BlockDiagonal(5, "contiguous")).block_labels, torch.arange(23) // 5
    )
    assert torch.equal(
        regression(sgp.BlockDiagonal(partition=LABELS)).block_labels,
        LABELS.unique(return_inverse=True)[1],
    )


def test_large_splits_are_medians():
    x = torch.rand(20_000)
    labels = spatial_partition(x + 1e6, 100).labels()
    assert torch.equal(labels, x.argsort().argsort() // 100)


@pytest.mark.parametrize(
    "wrap", [lambda k: k, lambda k: gp.kernels.Sum(k, gp.kernels.WhiteNoise(2))]
)
def test_spatial_blocks_follow_the_lengthscales(wrap):
    kernel = gp.kernels.RBF(2, lengthscale=torch.tensor([1e4, 1.0]))
    model = regression(sgp.BlockDiagonal(10), wrap(kernel), rows=60)
    assert torch.equal(model.block_labels, model.X[:, 1].argsort().argsort() // 10)


def test_spatial_blocks_are_tighter_than_random_ones():
    spatial, random = (
        objective(regression(sgp.BlockDiagonal(20, kind), rows=200))
        for kind in ("spatial", "random")
    )
    assert spatial > random + 10


def test_blocks_change_only_when_asked():
    model = regression(sgp.BlockDiagonal(10), rows=60)
    before = model.block_labels
    model.kernel.lengthscale = torch.tensor([50.0, 0.1])
    gp.util.train(model, num_steps=2)
    model.set_data(model.X.clone(), model.y)
    assert torch.equal(model.block_labels, before)
    model.repartition()
    assert not torch.equal(model.block_labels, before)


def test_new_data_need_new_labels():
    model = regression(sgp.BlockDiagonal(partition=LABELS))
    X, y = model.X[:10], model.y[:10]
    model.set_data(X, y)
    with pytest.raises(ValueError, match="partition=labels"):
        objective(model)
    model.set_data(X, y, partition=torch.arange(10) % 2)
    assert model.block_labels.tolist() == [0, 1] * 5


def test_approximations_are_values():
    assert sgp.BlockDiagonal(partition=LABELS) == sgp.BlockDiagonal(partition=LABELS.numpy())
    assert len({sgp.PowerEP(torch.tensor([0.5, 1])), sgp.PowerEP([0.5, 1]), sgp.PowerEP(0.5)}) == 2
    assert sgp.BlockDiagonal(4) != sgp.SharedBlock(4)
    model = regression("VFE")
    model.approx = sgp.PowerEP(0.5, 4, scale=0.7)
    close(objective(model), objective(regression(model.approx)))


@pytest.mark.parametrize("method", ["kmeans", "greedy", "random"])
def test_inducing_points_are_distinct_and_seeded(method):
    X = data(300)[0].round()
    Xu = sgp.select_inducing(X, 12, method, kernel=ard())
    assert Xu.unique(dim=0).shape == (12, 2)
    assert torch.equal(Xu, sgp.select_inducing(X, 12, method, kernel=ard()))
    assert len(sgp.select_inducing(X, 999, method, kernel=ard())) == len(X.unique(dim=0))


def test_kmeans_finds_cluster_centres():
    centres = torch.tensor([-10.0, 0.0, 10.0])
    X = (centres + 0.5 * torch.randn(400, 3)).flatten()
    close(sgp.select_inducing(X, 3).sort().values, centres, 0, 0.1)


def test_greedy_selection_takes_the_least_explained_row():
    X, kernel = data(40)[0], ard()
    Xu = sgp.select_inducing(X, 6, "greedy", kernel=kernel)
    for count in range(1, 6):
        cross = kernel(Xu[:count], X)
        explained = (cross * torch.linalg.solve(kernel(Xu[:count]), cross)).sum(0)
        # Rows that u does not explain at all tie, up to rounding.
        close(explained[(Xu[count] == X).all(1)][0], explained.min(), 0, 1e-12)


def test_selection_reads_its_inputs_like_from_data():
    X = torch.randint(2, (200, 6))
    assert torch.equal(sgp.select_inducing(X.numpy(), 16), sgp.select_inducing(X.double(), 16))
    with pytest.raises(ValueError, match="row 2"):
        sgp.select_inducing([0.0, 1.0, float("nan")], 2)


def test_greedy_selection_on_a_grid_does_not_depend_on_rounding():
    X, kernel = torch.linspace(-1, 1, 24)[:, None], ard()
    X = torch.cat([X, 0 * X], 1)
    expected = sgp.select_inducing(X, 8, "greedy", kernel=kernel)
    for _ in range(10):
        nudged = X + 1e-14 * torch.randn_like(X)
        close(sgp.select_inducing(nudged, 8, "greedy", kernel=kernel), expected)
