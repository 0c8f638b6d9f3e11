"""Larger models recover a known truth."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib import gp
from pyro.infer.autoguide import AutoGuideList, AutoNormal
from sklearn.datasets import load_wine

import pyro_sgp as sgp

from ..problems import close, train


def on_a_line(label, count=10, lengthscale=0.5, **options):
    kernel = gp.kernels.RBF(1, lengthscale=torch.tensor(lengthscale))
    return sgp.LatentGP(label, kernel, torch.linspace(-1, 1, count), **options)


def rms(error):
    return error.square().mean().sqrt()


def test_heteroscedastic_regression():
    X = torch.linspace(-1, 1, 600)
    truth, log_noise = (3 * X).sin(), X - 1.5
    y = truth + log_noise.exp() * torch.randn(600)
    mean, spread = on_a_line("mean"), on_a_line("spread", 5, 1.0)

    def model():
        f, g = mean.model(X), spread.model(X)
        with pyro.plate("data", 600):
            pyro.sample("y", dist.Normal(f, g.exp()), obs=y)

    def guide():
        mean.guide(X)
        spread.guide(X)

    adam = pyro.optim.Adam({"lr": 0.03})
    train(
        model,
        guide,
        steps=60,
        optim=sgp.NaturalGradient(mean, 0.3, sgp.NaturalGradient(spread, 0.3, adam)),
    )
    assert rms(mean.posterior()(X)[0] - truth) < 0.08
    assert rms(spread.posterior()(X)[0] - log_noise) < 0.2


def test_hierarchical_poisson_with_group_effects():
    X, group = torch.linspace(-1, 1, 240), torch.arange(240) % 4
    effects, truth = torch.tensor([-0.6, -0.1, 0.2, 0.5]), (4 * X).sin() + 2
    y = torch.poisson((truth + effects[group]).exp())
    trend = on_a_line("trend", approx=sgp.BlockDiagonal(60))

    def model():
        spread = pyro.sample("spread", dist.LogNormal(-1.0, 1.0))
        with pyro.plate("groups", 4):
            effect = pyro.sample("effect", dist.Normal(0.0, spread))
        f = trend.model(X)
        with pyro.plate("data", 240):
            pyro.sample("y", dist.Poisson((f + effect[group]).exp()), obs=y)

    others = AutoNormal(poutine.block(model, hide_fn=trend.owns), init_scale=0.03)
    guide = AutoGuideList(model)
    guide.append(others)
    guide.append(lambda: trend.guide(X))
    train(
        model,
        guide,
        steps=120,
        optim=sgp.NaturalGradient(trend, 0.3, pyro.optim.Adam({"lr": 0.02}), max_move=1),
    )
    found = others.median()["effect"]
    close(found - found.mean(), effects, 0, 0.1)
    assert rms(trend.posterior()(X)[0] + found.mean() - truth) < 0.1


@pytest.mark.parametrize("collapsed", [True, False])
def test_gplvm_separates_the_wines(collapsed):
    table, cultivar = map(torch.tensor, load_wine(return_X_y=True))
    y = ((table - table.mean(0)) / table.std(0)).T
    start, Xu, kernel = (
        0.1 * torch.randn(178, 2),
        torch.randn(12, 2),
        gp.kernels.RBF(2, lengthscale=torch.full((2,), 2.0)),
    )
    start[:, 0] += y[6]  # One measurement breaks the symmetry; alone it mislabels a quarter.
    if collapsed:
        base = sgp.SparseGPRegression(start.clone(), y, kernel, Xu, approx=sgp.BlockDiagonal(32))
    else:
        base = sgp.VariationalSparseGP(
            start.clone(), y, kernel, Xu, gp.likelihoods.Gaussian(), whiten=True
        )
    gplvm = gp.models.GPLVM(base)
    gplvm.X_scale = torch.full((178, 2), 0.2)
    sgp.fit(gplvm, max_steps=120, lr=0.08, progress=False)

    def accuracy(points):
        nearest = torch.cdist(points, points).fill_diagonal_(torch.inf).argmin(1)
        return (cultivar[nearest] == cultivar).double().mean()

    assert accuracy(start) < 0.8 < 0.9 < accuracy(gplvm.X_loc.detach())
    assert gplvm(Xnew=Xu)[0].shape == (13, 12)


def test_deep_gp_recovers_a_step_better_than_one_layer():
    X = torch.linspace(-1, 1, 80)
    y = X.sign() + 0.05 * torch.randn(80)
    hidden, output = on_a_line("hidden", 10, 0.3, mean_function=lambda x: x), on_a_line("output", 8)
    hidden.kernel.variance = torch.tensor(0.1)

    def model():
        f = output.model(hidden.model(X))
        with pyro.plate("data", 80):
            pyro.sample("y", dist.Normal(f, 0.1), obs=y)

    def guide(X=X):
        return output.guide(hidden.guide(X))

    hidden.u_scale_tril = 0.1 * torch.eye(10)
    # The gradients are noisy, so the steps must shrink for the fit to settle.
    for steps, slower in ((200, 1), (60, 5)):
        adam = pyro.optim.Adam({"lr": 0.03 / slower})
        train(model, guide, steps=steps, optim=sgp.NaturalGradient(output, 0.05 / slower, adam))
    deep = pyro.infer.Predictive(guide, num_samples=200, parallel=True)(X)["output.f"].mean(0)
    shallow = sgp.SparseGPRegression.from_data(X, y, 18)
    sgp.fit(shallow, max_steps=50)
    deep_error, shallow_error = deep - X.sign(), shallow(X)[0] - X.sign()
    assert rms(deep_error) < rms(shallow_error)
    # Away from the jump, one stationary layer rings and two do not.
    plateaus = X.abs() > 0.1
    assert rms(deep_error[plateaus]) < min(0.05, 0.7 * rms(shallow_error[plateaus]))
