"""autofit with likelihoods that are not Gaussian."""

import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from sklearn.datasets import load_digits

import pyro_sgp as sgp
from pyro_sgp.auto import approximation
from pyro_sgp.likelihoods import Binary, MultiClass, NegativeBinomial, Poisson

pytestmark = pytest.mark.filterwarnings(
    "error::pyro_sgp.FitWarning", "error::pyro_sgp.NumericalWarning"
)


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr("pyro_sgp.auto.search.EXACT_ROWS", 128)


def test_fine_structure_is_classified_locally(small_is_large):
    X = torch.rand(1500, 2)
    y = (X[:, 0] * 22).sin() * (X[:, 1] * 22).sin() > 0
    model = sgp.autofit(X[:1200], y[:1200], Binary(torch.special.ndtr), num_inducing=16)
    assert 0 < model.neighbors < 1200
    assert -model.posterior().log_predictive(X[1200:], y[1200:]).mean() < 0.3
    assert -model.loo().log_predictive.mean() < 0.3
    assert "local" in model.summary()


def test_the_users_kernel_and_likelihood_get_the_values_and_can_be_used_again():
    X, likelihood = torch.rand(120, 2), NegativeBinomial(50.0)
    kernel = kernels.RBF(2, torch.tensor(0.05), torch.full((2,), 3.0))
    y = torch.poisson((3 + (6 * X[:, 0]).sin()).exp() * dist.Gamma(4.0, 4.0).sample((120,)))
    model = sgp.autofit(X, y, likelihood, kernel=kernel)
    assert kernel.lengthscale[0] < 1.5 < kernel.lengthscale[1] and likelihood.concentration < 7
    before = model.posterior().log_predictive(X, y)
    sgp.autofit(X, y.flip(0), likelihood, kernel=kernel)
    assert torch.equal(model.posterior().log_predictive(X, y), before)


def test_labels_without_noise_get_a_sharp_link():
    X = torch.rand(700, 2)
    y = (X[:, 0] * 9).sin() > 2 * X[:, 1] - 1
    model = sgp.autofit(X[:400], y[:400], Binary())
    assert model.kernel.variance > 1000
    assert -model.posterior().log_predictive(X[400:], y[400:]).mean() < 0.06


def test_the_calibration_of_classes_helps_and_is_saved():
    centres, y = 2.5 * torch.randn(5, 6), torch.randint(5, (400,))
    X = centres[y] + torch.randn(400, 6)
    model = sgp.autofit(X[:150], y[:150], MultiClass(5))
    calibrated = model.posterior().log_predictive(X[150:], y[150:]).mean()
    state, model.sharpness = model.state_dict(), 1.0
    assert calibrated > model.posterior().log_predictive(X[150:], y[150:]).mean() + 0.005
    model.load_state_dict(state)
    assert model.posterior().log_predictive(X[150:], y[150:]).mean() == calibrated


def test_separable_labels():
    X = torch.linspace(-1, 1, 60)
    probs = sgp.autofit(X, X > 0, Binary()).posterior().class_probs(torch.tensor([-0.7, 0.0, 0.7]))
    assert probs[0, 1] < 0.05 and 0.3 < probs[1, 1] < 0.7 and probs[2, 1] > 0.95


@pytest.mark.parametrize("likelihood", [Binary, Poisson, NegativeBinomial, lambda: MultiClass(3)])
def test_targets_that_are_all_zero(likelihood):
    X = torch.randn(60, 2)
    with pytest.warns(sgp.FitWarning, match="constant"):
        posterior = sgp.autofit(X, torch.zeros(60), likelihood()).posterior()
    assert posterior.log_predictive(X, torch.zeros(60)).exp().min() > 0.9


def test_a_class_with_one_row():
    X = torch.randn(60, 2)
    y = (X[:, 0] > 0).long()
    y[0] = 2
    probs = sgp.autofit(X, y, MultiClass(3)).posterior().class_probs(X)
    assert (probs.argmax(1) == y).double().mean() > 0.9 and 0 < probs[:, 2].mean() < 0.1


def test_counts_in_the_tens_of_thousands():
    X = torch.rand(80)
    rate = (10 + (6 * X).sin()).exp()
    posterior = sgp.autofit(X, torch.poisson(rate), Poisson()).posterior()
    assert (posterior.predict(X) / rate - 1).abs().max() < 0.03
    lower, upper = posterior.interval(X)
    assert ((lower < rate) & (rate < upper) & (upper - lower < 0.1 * rate)).all()


def test_the_dispersion_of_counts_is_learned():
    X = torch.rand(300)
    y = torch.poisson((3 + (6 * X).sin()).exp() * dist.Gamma(4.0, 4.0).sample((300,)))
    assert 3 < sgp.autofit(X, y, NegativeBinomial()).likelihood.concentration < 5.5


def test_a_likelihood_of_the_users_own():
    X = torch.rand(150)
    y = dist.Gamma(20.0, 20.0 / (6 * X).sin().exp()).sample()
    likelihood = sgp.likelihoods.Pointwise(lambda f: dist.Gamma(20.0, 20.0 / f.exp()))
    assert (sgp.autofit(X, y, likelihood)(X)[0] - (6 * X).sin()).std() < 0.08


def test_ep_that_fails_falls_back_with_a_warning(monkeypatch):
    monkeypatch.setattr(
        approximation, "BLOCK_EP_SCHEDULE", approximation.BLOCK_EP_SCHEDULE._replace(max_sweeps=1)
    )
    X = torch.randn(60, 1)
    y = X[:, 0] + 0.5 * torch.randn(60) > 0
    with pytest.warns(sgp.FitWarning, match="Block EP failed for Binary .*fell back"):
        model = sgp.autofit(X, y, Binary(), num_inducing=6)
    assert model.neighbors is None
    assert -model.posterior().log_predictive(X, y).mean() < 0.5


def test_a_shared_lengthscale_gains_where_all_of_many_columns_matter(monkeypatch):
    X, y = load_digits(return_X_y=True)
    order = torch.randperm(len(y)).numpy()
    X, y = X[order], y[order] % 3

    def log_loss():
        model = sgp.autofit(X[:800], y[:800], MultiClass(3))
        return -model.posterior().log_predictive(X[800:], y[800:]).mean()

    shared = log_loss()
    monkeypatch.setattr("pyro_sgp.auto.latent._shared_if_better", lambda separate: separate)
    assert shared < 0.9 * log_loss()


def test_separate_lengthscales_stay_where_few_columns_matter():
    y, X = torch.randint(3, (300,)), torch.randn(300, 20)
    X[:, :3] += 2 * torch.eye(3)[y]
    X[:, 5] = 0
    lengthscale = sgp.autofit(X, y, MultiClass(3)).kernel.lengthscale
    assert lengthscale[:3].max() < lengthscale[3:].median() / 2
