"""The plots of leave-one-out residuals."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp.kernels import RBF
from scipy import special

import pyro_sgp as sgp
from pyro_sgp.inference.held_out import _with_uniform_ends
from pyro_sgp.interop.checks import quantile_band
from pyro_sgp.likelihoods import MultiClass, Poisson

from .test_effects import fitted, headings, make, ticks

#: Whether the model is for counts, whether it is right, and the true distribution of y given f.
CASES = {
    "normal": (False, True, lambda f: dist.Normal(f, 0.3)),
    "heavy tails": (False, False, lambda f: dist.StudentT(3.0, f, 0.3)),
    "poisson": (True, True, lambda f: dist.Poisson((1 + f).exp())),
    "overdispersed": (True, False, lambda f: dist.NegativeBinomial(3.0, logits=f)),
    "zero-inflated": (
        True,
        False,
        lambda f: dist.ZeroInflatedPoisson((1 + f).exp(), gate=torch.tensor(0.15)),
    ),
}


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def stays_inside(source):
    ax = sgp.plot_check(source).axes[0]
    inside = {"The PIT stays inside its 95% band": True, "The PIT leaves its 95% band": False}
    assert inside[ax.get_title()] == (len(ax.lines[1].get_xdata()) == 0)
    return inside[ax.get_title()]


def smooth():
    return sgp.LatentGP("f", RBF(1).requires_grad_(False), torch.linspace(0, 6, 9))


def inferred(X, y, counts):
    gp = smooth()

    def model():
        f = pyro.sample("level", dist.Normal(0.0, 2.0)) + gp.model(X)
        noise = None if counts else pyro.sample("noise", dist.LogNormal(-1.0, 1.0))
        with pyro.plate("data", len(X)):
            pyro.sample("y", dist.Poisson(f.exp()) if counts else dist.Normal(f, noise), obs=y)

    return sgp.infer(model, num_samples=64, method="laplace", progress=False)


def trained(X, y, counts):
    if counts:
        model = sgp.VariationalSparseGP.from_data(X, y, Poisson(), 9, approx=sgp.Standard())
    else:
        model = sgp.SparseGPRegression.from_data(X, y, 9)
    sgp.fit(model, max_steps=30)
    return model


@pytest.mark.parametrize("source", [inferred, trained])
@pytest.mark.parametrize("case", CASES)
def test_it_shows_a_wrong_likelihood_and_only_that(case, source):
    (counts, right, truth), X = CASES[case], torch.linspace(0, 6, 500)
    assert stays_inside(source(X, truth(X.sin()).sample(), counts)) == right


def coverage(pits):
    ranks, (lower, _, upper) = quantile_band(pits.shape[1])
    pits = np.sort(pits)[:, ranks - 1]
    return ((lower <= pits) & (pits <= upper)).all(1).mean()


@pytest.mark.parametrize("n", [1, 20, 2000])
def test_the_band_holds_95_in_100_uniform_samples_whole(n):
    assert coverage(np.random.default_rng(1).random((4000, n))) == pytest.approx(0.95, abs=0.015)


def test_the_band_sees_a_few_values_in_a_tail():
    pits = np.random.default_rng(1).random((50, 2000))
    pits[:, :3] = 1e-5
    assert coverage(pits) == 0


def test_a_coarse_pit_raises_no_false_alarms_on_thousands_of_rows():
    random, raw, resolved = np.random.default_rng(1), [], []
    for _ in range(40):
        each = (random.random((100, 3000)) < random.random(3000)).astype(float)
        raw.append(each.mean(0))
        resolved.append(_with_uniform_ends(torch.tensor(raw[-1]), len(each)).numpy())
    assert coverage(np.array(raw)) == 0 and coverage(np.array(resolved)) >= 0.9


def test_rare_events_on_thousands_of_rows_raise_no_alarm():
    X = torch.arange(4000) % 40 / 7
    gp, y = smooth(), dist.Bernoulli(logits=X.sin() - 6).sample()

    def model():
        pyro.sample("y", dist.Bernoulli(logits=gp.model(X) - 6).to_event(1), obs=y)

    result = sgp.infer(model, num_samples=16, method="laplace", progress=False)
    assert coverage(result.loo().pit[None].numpy()) == 1 and stays_inside(result)


def test_residuals_meet_their_own_rows_and_masked_ones_are_left_out():
    X, rows = torch.linspace(0, 6, 30), torch.randint(30, (90,))
    gp, y, seen = smooth(), X[rows].sin() + 0.3 * torch.randn(90), torch.arange(90) % 9 > 0

    def model():
        f = gp.model(X)
        pyro.factor("penalty", -f[0].square() / 100)
        with pyro.plate("data", 90), pyro.poutine.mask(mask=seen):
            pyro.sample("y", dist.Normal(f[rows], 0.3), obs=y)

    result = sgp.infer(model, num_samples=100, progress=False)
    (_, fit, column), held = sgp.plot_check(result).axes, result.loo()
    assert column.get_xlabel() == "input of f"
    assert np.array_equal(column.lines[0].get_xdata(), X[rows][seen])
    assert np.array_equal(fit.lines[0].get_xdata(), held.loc[seen])
    assert np.abs(special.ndtr(fit.lines[0].get_ydata()) - held.pit[seen].numpy()).max() < 2e-3
    with pytest.raises(ValueError, match=r"no residuals to check at \['penalty'\]"):
        sgp.plot_check(result, "penalty")


def test_a_column_that_two_gps_share_is_drawn_once_and_a_plane_gets_a_map():
    X = pd.DataFrame(np.random.default_rng(0).uniform(0, 1, (60, 2)), columns=["east", "$^$"])
    X["crew"] = ["$_$", "b"] * 30
    gps = [make("all", X[["east", "$^$"]], isotropic=True), make("own", X, by="crew")]
    figure = sgp.plot_check(fitted(gps, X, X["east"], 20))
    figure.draw_without_rendering()
    assert [ax.get_xlabel() for ax in figure.axes[2:]] == ["east", "east", "$^$", "crew"]
    assert figure.axes[2].get_ylabel() == "$^$" and ticks(figure.axes[-1]) == ["$_$", "b"]


def test_bins_and_the_map_show_what_the_model_has_missed():
    X, kernel = torch.rand(1000, 2), RBF(2, lengthscale=torch.full((2,), 100.0))
    y = 2.0 * (X[:, 0] > 0.8) + torch.randn(1000) * (1 + 2 * (X[:, 1] > 0.5))
    model = sgp.SparseGPRegression(X, y, kernel, X[:1], noise=torch.tensor(4.0))
    _, _, plane, first, second = sgp.plot_check(model).axes
    x, mean = first.lines[1].get_data()
    assert mean[x > 0.85].min() > 0.4 and mean[x < 0.75].max() < 0.2
    x, edge = second.collections[0].get_paths()[0].vertices.T
    assert np.abs(edge[x > 0.55]).mean() > 2 * np.abs(edge[x < 0.45]).mean()
    image = plane.collections[0].get_array()
    assert image[:, -2:].mean() > 1 and image[:, :10].mean() < 0


def test_of_many_columns_those_with_trends_are_drawn():
    X, kernel = torch.rand(300, 12), RBF(12, lengthscale=torch.full((12,), 100.0))
    y = 3 * X[:, 10] + torch.randn(300)
    figure = sgp.plot_check(sgp.SparseGPRegression(X, y, kernel, X[:1]))
    assert len(figure.axes) == 10 and figure.axes[2].get_xlabel() == "column 10"
    assert headings(figure) == ["The 8 of 12 columns with the strongest trends"]


def test_outputs_are_picked_by_name_or_number():
    X = torch.linspace(0, 6, 30)
    Y = torch.stack([X.sin(), 50 + X]) + 0.1 * torch.randn(2, 30)
    shared = sgp.SparseGPRegression.from_data(X, Y, 5)
    apart = sgp.autofit(X, pd.DataFrame({"a": Y[0], "b": Y[1]}))
    for model, name, loc in (
        (shared, None, shared.loo().loc.flatten()),
        (shared, 1, shared.loo().loc[1]),
        (apart, "b", apart["b"].loo().loc),
    ):
        assert np.allclose(sgp.plot_check(model, name).axes[1].lines[0].get_xdata(), loc)
    for model, name in ((apart, None), (apart, "c"), (shared, 2)):
        with pytest.raises(ValueError, match="one of the model's outputs"):
            sgp.plot_check(model, name)


def test_classes_are_drawn_against_their_expected_number():
    X = torch.linspace(0, 3, 30)
    model = sgp.VariationalSparseGP.from_data(X, X.round().clamp(max=2).long(), MultiClass(3), 5)
    sgp.fit(model, max_steps=5)
    probabilities, drawn = model.loo().loc, sgp.plot_check(model).axes[1].lines[0].get_xdata()
    assert np.allclose(drawn, probabilities[1] + 2 * probabilities[2], atol=0.02)


def test_a_model_without_a_gp_has_two_panels_and_vectors_are_refused():
    y = torch.randn(20, 2)

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 2.0))
        with pyro.plate("data", 20):
            pyro.sample("single", dist.Normal(level, 1.0), obs=y[:, 0])
            pyro.sample("pair", dist.MultivariateNormal(level.expand(2), torch.eye(2)), obs=y)

    result = sgp.infer(model, num_samples=100, progress=False)
    assert len(sgp.plot_check(result, "single").axes) == 2
    with pytest.raises(ValueError, match="not vectors"):
        sgp.plot_check(result, "pair")
    with pytest.raises(ValueError, match="observed sites"):
        sgp.plot_check(result)
    with pytest.raises(TypeError, match="but got Posterior"):
        sgp.plot_check(sgp.SparseGPRegression.from_data(y[:, 1], y[:, 0]).posterior())
