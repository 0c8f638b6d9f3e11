"""``predict`` on few and on many rows, and the centred posterior, against dense algebra."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp.kernels import Matern32, Sum, WhiteNoise
from torch.testing import assert_close

import pyro_sgp as sgp
from pyro_sgp.prediction.by_block import Joining, plan_draws
from pyro_sgp.prior.inducing import InducingPrior
from pyro_sgp.runtime.notices import WarnOnce
from pyro_sgp.runtime.snapshot import frozen_outside_run
from pyro_sgp.tracing.sampling import sample_each

from ..fields import (
    NOISE,
    closed_form,
    fix,
    frozen,
    matern,
    observations,
    own_kernel,
    regression,
    same,
)


@pytest.mark.parametrize("length", [0.15, 1.0])
def test_a_total_over_a_large_grid_has_the_dense_mean_and_spread(length):
    random, line = np.random.default_rng(0), np.linspace(0, 1, 36)
    X = pd.DataFrame(random.uniform(size=(120, 2)), columns=["a", "b"]).assign(year=1)
    new = pd.DataFrame([(a, b, t) for t in (1, 2) for a in line for b in line], columns=X.columns)
    gp = sgp.LatentGP.from_data("f", X, own_kernel(2, length), by="year", isotropic=True)
    frozen(gp)
    both, unit = pd.concat([X, new]), X[["a", "b"]].var(ddof=0).mean() ** 0.5
    K = matern(both[["a", "b"]], length * unit, 1.3) * same(both.year)
    y, _ = observations(K, len(X))
    mean, cov = closed_form(K, y)
    f = sgp.infer(regression(gp), [X], y, num_samples=2000).predict([new])["f.f"]
    spread = cov.diagonal().sqrt()
    assert ((f.mean(0) - mean) / spread).square().mean().sqrt() < 0.04
    assert (f.std(0) / spread - 1).abs().max() < 0.08
    for cells in (new.year == 1, new.year == 2, (new.year == 1) & (new.a < 0.2) & (new.b < 0.2)):
        weights = torch.tensor(cells.to_numpy(float))
        total, deviation = f @ weights, (weights @ cov @ weights).sqrt()
        assert (total.mean() - mean @ weights).abs() < 0.1 * deviation
        assert total.std().item() == pytest.approx(deviation.item(), rel=0.06)


def test_the_work_of_a_plan_is_linear_in_the_points_and_reads_few_rows_for_one():
    X, kernel = torch.rand(600, 2), own_kernel(2)
    joining = Joining(kernel := frozen_outside_run(kernel), X[:4], X, (X[:, 0] * 6).long())
    prior = InducingPrior(kernel, X[:4], 1e-6, WarnOnce()).conditional

    def work(count):
        plan = plan_draws(joining, torch.rand(count, 2), lambda: prior)
        drawn = torch.cat([x.points[x.in_patch] for x in plan.batches]).sort().values
        assert torch.equal(drawn, torch.arange(len(plan.rows), len(plan.inputs)))
        return sum(len(x.rows) * x.work(1, 1) for x in plan.batches)

    assert work(40_000) < 5 * work(10_000)
    assert len(plan_draws(joining, X[:1] + 1e-3, lambda: prior).rows) < 130


@pytest.mark.filterwarnings("ignore:The sparse prior")
def test_totals_at_missing_and_future_times_keep_their_spread():
    """No inducing point lies there, and the cells join many blocks."""
    random, line = np.random.default_rng(0), np.linspace(5, 95, 10)
    X = pd.DataFrame(random.uniform(0, 100, (600, 2)), columns=["a", "b"])
    X["year"] = random.choice([2018, 2019, 2021, 2022], 600)
    new = pd.DataFrame(
        [(a, b, t) for t in (2020, 2024) for a in line for b in line], columns=X.columns
    )
    sizes = {"num_inducing": 128, "approx": sgp.BlockDiagonal(32)}
    gp = sgp.LatentGP.from_data("f", X, own_kernel(2, 1.2), time="year", isotropic=True, **sizes)
    fix(gp.time, "lengthscale", 1.5), frozen(gp)
    x = gp.scaling.inputs(gp.read_inputs(pd.concat([X, new])), torch.float64)
    y, _ = observations(K := gp.whole_kernel(x), len(X))
    f = sgp.infer(regression(gp), [X], y, num_samples=2000).predict([new])["f.f"]
    cov = closed_form(K, y)[1]
    for cells in (slice(100), slice(100, None)):
        assert f[:, cells].sum(1).std() / cov[cells, cells].sum().sqrt() == pytest.approx(
            1, abs=0.1
        )


@pytest.mark.parametrize("white", [False, True])
def test_equal_inputs_have_one_value_unless_the_kernel_has_white_noise(white):
    X = torch.linspace(0, 3, 10)
    gp = sgp.LatentGP.from_data("f", X, Sum(Matern32(1), WhiteNoise(1)) if white else Matern32(1))
    frozen(gp)
    result = sgp.infer(regression(gp), [X], X.sin(), num_samples=50)
    f, fitted = (result.predict([x])["f.f"] for x in (torch.tensor([7.0, 7.0, 3.0]), X))
    assert torch.equal(f[:, 0], f[:, 1]) == torch.equal(f[:, 2], fitted[:, -1]) == (not white)


@pytest.mark.parametrize("branches", [False, True])
def test_the_model_runs_once_for_many_draws_unless_it_branches(branches):
    X, runs = torch.linspace(0, 3, 10), []
    gp = sgp.LatentGP.from_data("f", X)

    def model(X, y=None):
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        with pyro.plate("data", len(X)):
            y = pyro.sample("y", dist.Normal(level + gp.model(X), 0.5), obs=y)
            pyro.deterministic("twice", 2 * y)
        if len(X) == 2:
            print(end="." if not branches or y[0] > 0 else ",")

    result = sgp.infer(model, X, X.sin(), num_samples=600)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("builtins.print", lambda end: runs.append(end))
        drawn = result.predict(torch.tensor([1.0, 9.0]))
    assert len(runs) > 600 if branches else len(runs) < 30
    assert torch.equal(drawn["level"], result.samples["level"])
    assert torch.equal(drawn["twice"].view(600, 2), 2 * drawn["y"])
    noise = drawn["y"] - drawn["level"][:, None] - drawn["f.f"]
    assert_close(noise.std(0), torch.full((2,), 0.5), atol=0.06, rtol=0)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: dist.Normal(0.0, 1.0),
        lambda x: dist.Beta(x, 2.0),
        lambda x: dist.BetaBinomial(x, 1.0, 5),
        lambda x: dist.VonMises(x, 3.0),
    ],
)
def test_any_distribution_is_sampled_under_nested_vmaps(make):
    def each(x):
        return sample_each(make(x)).double()

    x = torch.tensor([0.5, 2.0]).expand(400, 2)
    found = torch.vmap(torch.vmap(each, randomness="different"), randomness="different")(x)
    expected = torch.stack([make(own).sample((20_000,)).double() for own in x[0]], 1)
    assert ((found.mean(0) - expected.mean(0)) / expected.std(0)).abs().max() < 0.2
    assert (found.std(0) / expected.std(0) - 1).abs().max() < 0.2


def test_no_rows():
    X = torch.linspace(0, 3, 10)
    gp = sgp.LatentGP.from_data("f", X)
    result = sgp.infer(regression(gp), [X], X.sin(), num_samples=10)
    with pytest.raises(ValueError, match="row"):
        result.predict([X[:0]])


def test_the_centred_posterior_leaves_out_the_level(tmp_path):
    X, new = torch.linspace(0, 3, 20)[torch.arange(60) % 20 // 2 * 2], torch.tensor([0.4, 1.5, 3.3])
    X[:15] = 0.0
    gp = sgp.LatentGP.from_data("f", X, own_kernel(length=2.0))
    frozen(gp)

    def model(y):
        f = pyro.sample("level", dist.Normal(0.0, 3.0)) + gp.model(X)
        pyro.sample("y", dist.Normal(f, NOISE).to_event(1), obs=y)

    K = matern(torch.cat([X, new]), 2 * X.std(correction=0), 1.3)
    y, _ = observations(K + 9, 60)
    gain = torch.linalg.solve(K[:60, :60] + 9 + NOISE**2 * torch.eye(60), K[:60])
    centring = torch.cat([torch.full((3, 60), -1 / 60), torch.eye(3)], 1)
    mean = centring @ (y @ gain)
    spread = (centring @ (K - K[:, :60] @ gain) @ centring.mT).diagonal().sqrt()
    result = sgp.infer(model, y)
    (loc, var), plain = result.posterior(centered=True)(new), result.posterior()(new)[1]
    assert ((loc - mean) / spread).abs().max() < 0.12
    assert_close(var.sqrt(), spread, atol=0, rtol=0.1)
    assert plain[1] > 25 * var[1]
    result.posterior(centered=True).save(tmp_path / "f.pt")
    assert_close(sgp.load_posterior(tmp_path / "f.pt")(new), (loc, var))
