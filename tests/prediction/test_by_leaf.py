"""The posterior for maps, against dense algebra."""

import pytest
import torch
from pyro.contrib.gp import kernels

import pyro_sgp as sgp
from pyro_sgp.prediction import joint
from pyro_sgp.prediction.by_leaf import LeafPosterior
from pyro_sgp.prior.covariance import Covariance
from pyro_sgp.runtime.snapshot import frozen

from ..problems import close

N, NOISE = 400, 0.05


def mapped(X, y):
    kernel = kernels.Matern32(2, lengthscale=torch.tensor([0.1, 0.2]))
    pitc = sgp.PowerEP(1.0, 40, "contiguous", learn_scale=False)
    model = sgp.SparseGPRegression(X, y, kernel, X[:6], NOISE, approx=pitc)
    model.neighbors, model.by_leaf = 12, True
    return model


@pytest.fixture
def model():
    X = torch.rand(N, 2)
    return mapped(X, (9 * X).sin().prod(1) + NOISE**0.5 * torch.randn(N))


def dense_weights(posterior, x, own=None):
    """w over all rows, e, and the blended variance given u."""
    K, X, lengths = posterior.kernel, posterior.X, posterior.kernel.lengthscale
    every = torch.cat([X, x[None]])
    a = torch.linalg.solve(posterior.Luu, K(posterior.Xu, every)).mT
    D = K(every) - a @ a.mT
    distances, leaves = ((posterior.centres - x) / lengths).norm(dim=1).sort()
    shares = (1 / distances[:3] - 1 / distances[3]) ** 2
    shares = (shares / shares.sum() - 0.1).relu()
    shares, centres = shares / shares.sum(), [*posterior.centres[leaves[:3]], x]
    away = [((X - centre) / lengths).norm(dim=1).sort() for centre in centres]
    reach = torch.stack([one.values[23] for one in away[:3]])
    lonely = 4 * (away[3].values[int(own is not None)] / reach - 0.11).relu()
    in_gap = ((shares @ (distances[:3] / reach + lonely) - 0.75) / 0.25).clamp(0, 1)
    lists = [one.indices[:24] for one in away[:3]] + [away[3].indices[: 12 + (own is not None)]]
    w, var = torch.zeros(N), D[N, N].clone()
    for rows, share in zip(lists, [*shares * (1 - in_gap), in_gap], strict=True):
        rows = rows[rows != own] if own is not None else rows
        solved = torch.linalg.solve(D[rows][:, rows] + NOISE * torch.eye(len(rows)), D[rows, N])
        w[rows] += share * solved
        var -= share * solved @ D[rows, N]
    return w, a[N] - w @ a[:N], var


def test_moments_and_held_out_weights_are_those_of_the_blend(model):
    posterior, new = model.posterior(), 1.2 * torch.rand(12, 2)
    assert isinstance(posterior, LeafPosterior)
    for x, mean, var in zip(new, *posterior(new), strict=True):
        w, e, left = dense_weights(posterior, x)
        close(mean, e @ posterior.loc + w @ model.y, 1e-5)
        close(var, left + (e @ posterior.root).square().sum(), 1e-5)
    ((_, found),) = posterior.weights(model.X[:4], torch.arange(4))
    for row in range(4):
        w, e, left = dense_weights(posterior, model.X[row], row)
        close(torch.zeros(N).index_add(0, found.near[row], found.w[row]), w, 1e-4, 1e-6)
        close(found.unexplained[row], left, 1e-5)


def test_a_joint_covariance_spans_chunks_with_and_without_gaps(model, monkeypatch):
    posterior = model.posterior()
    new = torch.cat([posterior.centres[4:6], torch.tensor([[3.0, 3.0]])])
    expected = posterior(new, full_cov=True)
    monkeypatch.setattr(LeafPosterior, "points_at_once", lambda *_: 1)
    torch.testing.assert_close(posterior(new, full_cov=True), expected)


def test_a_point_depends_on_no_other_and_the_map_is_continuous(model):
    model.neighbors, model.by_leaf = 64, True
    line = torch.linspace(0.05, 0.95, 6000)[:, None] * torch.tensor([1.0, 0.83])
    mean, var = model.posterior()(line)
    close(torch.stack(model.posterior()(line[777:778])), torch.stack([mean, var])[:, 777:778])
    bends = [x.diff(n=2).abs().max() for x in (mean, model.posterior(63)(line)[0])]
    assert bends[0] < 0.1 * bends[1]
    point = line[[100, 3000]].requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model.posterior()(x), point, atol=1e-4)


def test_a_point_in_a_gap_takes_its_nearest_rows_even_at_a_leafs_centre():
    X = torch.rand(4 * N, 2)
    X = X[((X - 0.5) / torch.tensor([0.1, 0.2])).norm(dim=1) > 1]
    model, middle = mapped(X, torch.randn(len(X))), torch.full((1, 2), 0.5)
    model.neighbors, model.by_leaf = 64, True
    leaves = model.posterior()
    leaves.centres[0] = middle
    model.by_leaf = False
    close(torch.stack(leaves(middle)), torch.stack(model.posterior()(middle)))


def test_covariances_paths_updates_and_files_agree(model, tmp_path):
    model.neighbors, model.by_leaf = 64, True
    posterior, new = model.posterior(), 0.5 + 0.1 * torch.rand(4, 2)
    mean, cov = posterior(new, full_cov=True)
    close(cov.diagonal(), posterior(new)[1])
    close(posterior.sample_paths(3000, num_features=64)(new).mT.cov(), cov, 0.2, 0.01)
    posterior.save(tmp_path / "map.pt")
    close(sgp.load_posterior(tmp_path / "map.pt")(new)[0], mean)
    other = mapped(model.X, model.y)
    other.neighbors = 5
    assert not other.by_leaf
    other.load_state_dict(model.state_dict())
    close(other.posterior()(new)[0], mean)
    after = posterior.update(new, torch.full((4,), 3.0))
    assert isinstance(after, LeafPosterior) and (after(new)[0] > mean + 0.5).all()


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("count", [10, 60])
def test_the_joint_covariance_in_tiles_equals_the_dense_one_with_its_gradients(
    batch, count, monkeypatch
):
    monkeypatch.setattr(joint, "_TILE_ROWS", 7)
    monkeypatch.setattr(joint, "_TILE_COLUMNS", 3)
    near, w = torch.randint(count, (5, 4)), torch.randn(*batch, 5, 4, requires_grad=True)
    x, inputs, noise = (
        torch.randn(5, 2, requires_grad=True),
        torch.randn(count, 2),
        torch.rand(*batch, count),
    )
    kernel = frozen(kernels.Sum(kernels.RBF(2), kernels.WhiteNoise(2)))
    found = joint.from_neighbours(Covariance(kernel), x, inputs, noise, near, w)
    W = (w[..., None] * torch.eye(count)[near]).sum(-2)
    cross = W @ kernel(inputs, x)
    expected = W @ (kernel(inputs) + noise.diag_embed()) @ W.mT - cross - cross.mT
    torch.testing.assert_close(found, expected)
    slopes = (torch.autograd.grad(z.square().sum(), [w, x]) for z in (found, expected))
    torch.testing.assert_close(*slopes)
