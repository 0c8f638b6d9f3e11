"""fit finds its way from poor starts, and says so when it has learned nothing."""

import copy
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels, likelihoods
from sklearn.datasets import load_breast_cancer
from statsmodels.datasets import co2

import pyro_sgp as sgp
from pyro_sgp.geometry.relevance import relevant_columns

from ..problems import close, objective, train

pytestmark = pytest.mark.filterwarnings("error::pyro_sgp.FitWarning")
every_model = pytest.mark.parametrize("kind", ["collapsed", "variational"])


def from_data(kind, X, y, *args, **options):
    if kind == "collapsed":
        return sgp.SparseGPRegression.from_data(X, y, *args, **options)
    return sgp.VariationalSparseGP.from_data(X, y, likelihoods.Gaussian(), *args, **options)


def rmse(model, X, truth):
    return (model.posterior()(X)[0] - truth).square().mean().sqrt().item()


def counts(level, rows):
    X = torch.linspace(0, 6, rows)
    rate = level * (0.5 * (2 * X).sin()).exp()
    return X, torch.poisson(rate), rate


@pytest.mark.parametrize(("level", "rows"), [(300, 20_000), (10_000, 300), (1e7, 300)])
@pytest.mark.parametrize("link", ["exp", "softplus", "pointwise", "constructor"])
def test_large_counts(level, rows, link):
    X, y, rate = counts(level, rows)
    if link == "constructor":
        model = sgp.VariationalSparseGP(
            X, y, kernels.RBF(1), X[:: rows // 15], likelihoods.Poisson()
        )
    else:
        likelihood = {
            "exp": likelihoods.Poisson(),
            "softplus": likelihoods.Poisson(torch.nn.functional.softplus),
            "pointwise": sgp.likelihoods.Pointwise(lambda f: dist.Poisson(f.exp())),
        }[link]
        model = sgp.VariationalSparseGP.from_data(X, y, likelihood, 15, approx=sgp.Standard())
    sgp.fit(model, max_steps=60)
    close(model.posterior()(X[:: rows // 20], noiseless=False)[0], rate[:: rows // 20], 0.03)


def heteroscedastic(offset, unit):
    pyro.set_rng_seed(0)
    X = torch.linspace(0, 6, 300)
    y = offset + unit * (X.sin() + (0.1 + X / 20) * torch.randn(300))
    likelihood = sgp.likelihoods.Pointwise(
        lambda f: dist.Normal(f[..., 0], f[..., 1].exp()), vector=True
    )
    return sgp.VariationalSparseGP.from_data(X, y, likelihood, 10, latent_shape=(2,))


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1000, 1), (1000, 200), (0, 1e-3)])
def test_a_heteroscedastic_likelihood_fits_in_any_units(offset, unit):
    model = heteroscedastic(offset, unit)
    sgp.fit(model, max_steps=80)
    X = model.X
    (mean, log_sd), (var, _) = model(X)
    assert ((mean - offset) / unit - X.sin()).square().mean().sqrt() < 0.06
    assert ((log_sd.exp() / unit).log() - (0.1 + X / 20).log()).square().mean().sqrt() < 0.15
    assert 0.01 < var.mean().sqrt() / unit < 0.1
    close(model.posterior().sample_paths(50)(X[:3]).mean(0)[0], mean[:3], 0, 0.05 * unit)
    density = model.posterior().log_predictive(X, model.y).mean() + torch.tensor(unit).log()
    assert abs(density - dist.Normal(0, 0.1 + X / 20).entropy().mean().neg()) < 0.1


def test_the_units_of_f_are_saved_in_every_way(tmp_path):
    model = heteroscedastic(1000, 200)
    sgp.fit(model, max_steps=10)
    expected, store = model(model.X), pyro.get_param_store()
    fresh = heteroscedastic(1000, 200)
    fresh.load_state_dict(model.state_dict())
    torch.testing.assert_close(fresh(model.X), expected)
    model.posterior().save(tmp_path / "p")
    loaded = sgp.load_posterior(tmp_path / "p", likelihood=model.likelihood)
    torch.testing.assert_close(loaded(model.X), expected)
    train(model.model, model.guide, steps=1, lr=1e-3)
    expected = model(model.X)
    store.save(tmp_path / "store")
    store.clear()
    store.load(tmp_path / "store")
    torch.testing.assert_close(heteroscedastic(1000, 200)(model.X), expected)


@every_model
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_fit_to_constant_targets_can_be_left_again(kind, dtype):
    X = torch.linspace(0, 3, 30, dtype=dtype)
    model = from_data(kind, X, torch.zeros_like(X))
    with pytest.warns(sgp.FitWarning, match="no more than a constant"):
        assert not sgp.fit(model, max_steps=150).converged
    truth = (3 * X).sin()
    y = truth + 0.05 * torch.randn(30, dtype=dtype)
    model.set_data(X, y)
    fresh = from_data(kind, X, y)
    for each in (model, fresh):
        sgp.fit(each, max_steps=100)
    assert rmse(model, X, truth) < 1.3 * rmse(fresh, X, truth) < 0.06


@every_model
@pytest.mark.parametrize("rows", [1, 20])
def test_targets_that_do_not_vary_leave_the_prior_variance(kind, rows):
    model = from_data(kind, torch.arange(float(rows)), torch.full((rows,), 3.0))
    with pytest.warns(sgp.FitWarning, match="no more than a constant"):
        sgp.fit(model, max_steps=30)
    loc, var = model(torch.tensor([1e3]))
    close(torch.cat([loc, var]), [3.0, 1.0], 1e-3)


@every_model
def test_wiggles_on_a_steep_trend(kind):
    X = torch.linspace(0, 10, 300)
    truth = 3 * X + (2 * X).sin()
    model = from_data(kind, X, truth + 0.1 * torch.randn(300), 25)
    sgp.fit(model, max_steps=100)
    assert rmse(model, X, truth) < 0.03


@pytest.mark.parametrize("likelihood", ["binary", "poisson", "student"])
def test_fast_wiggles_with_other_likelihoods(likelihood):
    X = torch.linspace(0, 10, 1000)
    f = 2 * (8 * X).sin()
    build, y = {
        "binary": (likelihoods.Binary, torch.bernoulli(f.sigmoid())),
        "poisson": (likelihoods.Poisson, torch.poisson(f.exp())),
        "student": (sgp.likelihoods.StudentT, f + 0.3 * dist.StudentT(2.0).sample((1000,))),
    }[likelihood]
    model = sgp.VariationalSparseGP.from_data(X, y, build(), 50, approx=sgp.Standard())
    sgp.fit(model, max_steps=40)
    assert rmse(model, X, f) < 0.55


@pytest.mark.parametrize(
    ("kind", "periodic"), [("collapsed", False), ("collapsed", True), ("variational", False)]
)
def test_the_seasons_of_co2(kind, periodic):
    series = co2.load_pandas().data["co2"].dropna()
    X = torch.tensor((series.index - series.index[0]).days.to_numpy() / 365.25)
    y, held = torch.tensor(series.to_numpy()), torch.randperm(len(X)) < len(X) // 5
    year = 1 / X[~held].std(correction=0)
    seasons = kernels.Periodic(1, period=year.clone())
    kernel = kernels.Sum(kernels.RBF(1), seasons) if periodic else None
    model = from_data(kind, X[~held], y[~held], kernel=kernel)
    sgp.fit(model, max_steps=25)
    assert rmse(model, X[held], y[held]) < 0.41
    close(seasons.period, year, 0.005)


@every_model
def test_a_given_period_is_refined_and_not_lost(kind):
    X = 100 * torch.rand(400)
    truth = (torch.pi * X).sin().exp()
    kernel = kernels.Periodic(1, period=2.004 / X.std())
    model = from_data(kind, X, truth + 0.1 * torch.randn(400), 20, kernel=kernel)
    sgp.fit(model, max_steps=60)
    close(kernel.period * model.scaling.x_scale, 2.0, 5e-4)  # It began 2e-3 off.


FEW_OF_MANY = {
    "pairs": lambda X: (2 * X[:, 3]).sin() * X[:, 4] + (2 * X[:, 14]).sin() * X[:, 15].cos(),
    "triple": lambda X: (1.5 * X[:, [2, 9, 30]]).sin().prod(1),
}


@pytest.mark.parametrize(
    ("function", "columns"), [("pairs", [3, 4, 14, 15]), ("triple", [2, 9, 30])]
)
def test_few_columns_of_many_matter(function, columns):
    X = torch.randn(3500, 32)
    truth = FEW_OF_MANY[function](X)
    truth /= truth.std()
    y = truth + 0.2 * torch.randn(3500)
    assert relevant_columns(X, y[None]).nonzero()[:, 0].tolist() == columns
    assert not relevant_columns(X, torch.randn(1, 3500)).any()
    model = sgp.SparseGPRegression.from_data(X[:3000], y[:3000], 128, approx=sgp.Diagonal())
    sgp.fit(model, max_steps=25)
    assert rmse(model, X[3000:], truth[3000:]) < 0.35


@pytest.mark.parametrize("kind", ["collapsed", "variational", "binary", "poisson"])
def test_noise_alone_is_never_called_converged(kind):
    X, y = torch.randn(400, 2), torch.randn(400)
    if kind in ("binary", "poisson"):
        likelihood = likelihoods.Binary() if kind == "binary" else likelihoods.Poisson()
        model = sgp.VariationalSparseGP.from_data(X, y > 0, likelihood, 8, approx=sgp.Standard())
    else:
        model = from_data(kind, X, y, 8)
    with pytest.warns(sgp.FitWarning, match="no more than a constant"):
        result = sgp.fit(model, max_steps=200)
    assert (result.converged, result.message) == (False, "explains no more than a constant")


def test_a_fit_that_cannot_move_says_so():
    class Misleading(sgp.StructuredELBO):
        def differentiable_loss(self, *args):
            loss = super().differentiable_loss(*args)
            return 2 * loss.detach() - loss

    X = torch.linspace(0, 6, 50)
    model = sgp.SparseGPRegression.from_data(X, X.sin() + 0.01 * torch.randn(50), 8)
    with pytest.warns(sgp.FitWarning, match="no step that lowers"):
        result = sgp.fit(model, loss=Misleading())
    assert not result.converged


@every_model
def test_a_second_fit_keeps_what_the_first_found(kind):
    X = torch.linspace(0, 6, 100)
    model = from_data(kind, X, X.sin() + 0.1 * torch.randn(100), 8)
    assert sgp.fit(model).converged
    before, first = objective(model).item(), copy.deepcopy(model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sgp.fit(model, max_steps=2, lr=1e-3)
    assert objective(model) > before - 0.01
    close(model.kernel.lengthscale, first.kernel.lengthscale, 0.05)


def test_frozen_parameters_survive_the_search_for_a_start():
    X = torch.linspace(0, 10, 200)
    model = sgp.SparseGPRegression.from_data(X, (6 * X).sin() + 0.1 * torch.randn(200), 40)
    for parameter in (model.noise_unconstrained, model.kernel.variance_unconstrained, model.Xu):
        parameter.requires_grad_(False)
    before = copy.deepcopy(model)
    sgp.fit(model, max_steps=10)
    assert rmse(model, X, (6 * X).sin()) < 0.1  # The noise alone is as large.
    assert model.noise == before.noise and model.kernel.variance == before.kernel.variance
    assert torch.equal(model.Xu, before.Xu)


def test_a_classifier_with_a_large_latent_variance_is_not_called_constant():
    X, y = load_breast_cancer(return_X_y=True)
    probit = sgp.likelihoods.Binary(torch.special.ndtr)
    model = sgp.VariationalSparseGP.from_data(X[:, :2], y, probit, 5)
    sgp.fit(model, loss=sgp.BlackBoxAlpha(1.0), max_steps=100)
    assert model.kernel.variance > 100
    assert model.posterior().log_predictive(X[:, :2], y).mean() > -0.35
