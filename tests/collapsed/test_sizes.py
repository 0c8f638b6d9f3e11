"""The ways of computing that depend on the size of a problem, and the default size of blocks."""

import pytest
import torch
from pyro.contrib.gp.kernels import RBF

import pyro_sgp as sgp
from pyro_sgp.training.warm import WarmStepper

from .. import dense
from ..problems import (
    APPROXIMATIONS,
    BOUNDS,
    Trend,
    close,
    name,
    objective,
    regression,
    same_with_gradients,
    variational,
)

R, V = sgp.SparseGPRegression, sgp.VariationalSparseGP


@pytest.mark.parametrize("approx", APPROXIMATIONS, ids=name)
@pytest.mark.parametrize("each", [False, True])
def test_tiny_collapsed_problems_match_dense(approx, each):
    noise = torch.linspace(0.1, 0.4, 23) if each else None
    model = regression(approx, noise=noise, outputs=(2,), mean_function=Trend()).requires_grad_()
    same_with_gradients(objective(model), dense.collapsed(model), model.parameters())


@pytest.mark.parametrize("approx", BOUNDS, ids=name)
@pytest.mark.parametrize("whiten", [False, True])
def test_tiny_variational_problems_match_dense(approx, whiten):
    model = variational(approx, whiten=whiten)
    same_with_gradients(objective(model), dense.uncollapsed(model), model.parameters())


@pytest.mark.parametrize(
    "approx", [sgp.Standard(), sgp.BlockDiagonal(32), sgp.PowerEP(0.5, 32)], ids=name
)
@pytest.mark.parametrize("lengthscale", [0.5, 2.5])
def test_many_inducing_points_match_dense_in_both_dtypes(approx, lengthscale):
    """A short lengthscale gets products with an inverse, and a long one gets solves."""
    X = torch.rand(640, 6).float().double()
    model = R(
        X,
        X.sum(1).sin(),
        RBF(6, lengthscale=torch.full((6,), lengthscale)),
        X[:130],
        0.1,
        approx=approx,
    )
    sgp.settings.chunk_size, expected = 256, dense.collapsed(model)
    grads = torch.autograd.grad(expected, list(model.parameters()), retain_graph=True)
    same_with_gradients(objective(model), expected, model.parameters(), atol=1e-6)
    found = objective(model.float())
    close(found.double(), expected, rtol=1e-5)
    for ours, theirs in zip(
        torch.autograd.grad(found, list(model.parameters())), grads, strict=True
    ):
        assert (ours - theirs).norm() < 1e-3 * theirs.norm()


def build(kind, rows, inducing, **options):
    X = torch.linspace(0, 50, rows)
    parts = () if kind is R else (sgp.likelihoods.Gaussian(),)
    return kind(X, X.sin(), RBF(1), torch.linspace(0, 50, inducing), *parts, **options)


@pytest.mark.parametrize("kind", [R, V])
def test_the_default_block_size_follows_the_problem(kind):
    shapes = [(100, 5), (600, 20), (9000, 5), (3000, 100), (3000, 300)]
    assert [build(kind, *x).approx.block_size for x in shapes] == [128, 1, 16, 64, 128]
    assert build(kind, 600, 20, approx=sgp.BlockDiagonal()).approx.block_size == 128
    model, parts = build(kind, 600, 20), () if kind is R else (sgp.likelihoods.Gaussian(),)
    assert kind.from_data(model.X, model.y, *parts, 20).approx == sgp.BlockDiagonal(16)
    model.set_data(model.X, model.y, partition=torch.arange(600) // 50)
    assert torch.equal(model.block_labels, torch.arange(600) // 50)


@pytest.mark.parametrize("kind", [R, V])
def test_a_saved_model_keeps_its_block_size(kind):
    saved, default = build(kind, 600, 20, approx=sgp.BlockDiagonal(128)), build(kind, 600, 20)
    chosen = build(kind, 600, 20, approx=sgp.BlockDiagonal(8))
    for model in (default, chosen):
        model.load_state_dict(saved.state_dict())
    assert torch.equal(objective(default), objective(saved))
    assert chosen.approx == sgp.BlockDiagonal(8)


def test_a_large_fit_warms_up_and_resumes_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr("pyro_sgp.training.warm._ROWS", 256)
    monkeypatch.setattr("pyro_sgp.training.warm._STEPS", 4)
    X = 6 * torch.rand(700, 2)
    y = X[:, 0].sin() + 0.1 * torch.randn(700)
    whole, broken = (R.from_data(X, y, 12) for _ in range(2))
    result, options = sgp.fit(whole), {"checkpoint": tmp_path / "run", "resume": True}
    sgp.fit(broken, max_steps=2, **options)
    assert torch.load(tmp_path / "run")["state"]["warm"][2] == 4
    assert sgp.fit(R.from_data(X, y, 12), **options).losses == result.losses
    assert result.converged
    assert result.losses == sorted(result.losses, reverse=True)
    close(-objective(whole), result.losses[-1])
    assert (whole(X)[0] - X[:, 0].sin()).abs().mean() < 0.02
    again = sgp.fit(whole).losses
    assert again[0] == pytest.approx(result.losses[-1])
    assert result.losses[-1] - again[-1] < 5 * WarmStepper.gain_per_row * 700
