"""Rows with equal inputs share one value of f, where that makes them share a site."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from torch.distributions import MultivariateNormal

import pyro_sgp as sgp

from ..problems import close
from .test_infer import assert_moments, rbf
from .test_predictors import ONE, given

DOSES, TRIALS = 4, 12


def doses():
    return (torch.arange(DOSES * TRIALS) % DOSES).double()


def gp_with(kernel, name="field"):
    return sgp.LatentGP(name, kernel, torch.arange(float(DOSES))).requires_grad_(False)


def smooth():
    return kernels.RBF(1, torch.tensor(0.8), torch.tensor(1.2))


def test_equal_labels_at_equal_inputs_get_the_posterior_of_quadrature():
    """The doses are far apart, so each f is on its own given the size of the GP."""
    X, gp = doses(), gp_with(kernels.RBF(1, torch.tensor(1.0), torch.tensor(0.05)))
    y = (X < 2).double()

    def model(X, y=None):
        size = pyro.sample("size", dist.LogNormal(0.0, 1.0))
        pyro.sample("y", dist.Bernoulli(logits=size * gp.model(X)).to_event(1), obs=y)

    logs, f = torch.linspace(-2, 7, 300), torch.linspace(-6, 6, 6001)
    joint = TRIALS * torch.nn.functional.logsigmoid(logs.exp()[:, None] * f) - f**2 / 2
    each = DOSES * (joint.logsumexp(1) + (0.002 / (2 * torch.pi) ** 0.5 * ONE).log())
    each = each + dist.Normal(0.0, 1.0).log_prob(logs) + (logs[1] - logs[0]).log()
    result = sgp.infer(model, X, y, num_samples=300)
    assert "4 distinct rows" in result.summary()
    assert abs(result.log_evidence - each.logsumexp(0)) < 0.1
    assert_moments(result.samples["size"].log(), each.softmax(0), logs)
    means, squares = (joint.softmax(1) @ x for x in (f, f**2))
    drawn = result.predict(torch.tensor([0.0, 0.5, 0.0, 0.5]))["field.f"]
    assert_moments(drawn[:, 0], each.softmax(0), means, squares - means**2)
    assert torch.equal(drawn[:, :2], drawn[:, 2:])


@pytest.mark.parametrize("apart", [None, "covariate", "white noise", "another GP"])
def test_ties_are_merged_only_where_nothing_sets_them_apart(apart):
    X, z, y = doses(), torch.randn(DOSES * TRIALS), torch.randn(DOSES * TRIALS)
    white = kernels.WhiteNoise(1, torch.tensor(0.5))
    gp = gp_with(kernels.Sum(smooth(), white) if apart == "white noise" else smooth())
    other, covariate = gp_with(smooth(), "other"), z if apart == "covariate" else X

    def model():
        mean = pyro.sample("b", dist.Normal(0.0, 1.0)) * covariate + gp.model(X)
        mean = mean + other.model(z) if apart == "another GP" else mean
        pyro.sample("y", dist.Normal(mean, 0.5).to_event(1), obs=y)

    K = rbf(X, X) + 0.5 * torch.eye(len(X)) * (apart == "white noise")
    cov = K + covariate[:, None] * covariate + 0.25 * torch.eye(len(X))
    cov = cov + rbf(z, z) * (apart == "another GP")
    result = sgp.infer(model)
    assert ("distinct" in result.summary()) == (apart is None)
    assert "b, 1 effect" in result.summary()
    assert abs(result.log_evidence - MultivariateNormal(0 * y, cov).log_prob(y)) < 1e-3
    assert_moments(result.predict()["field.f"], ONE, *given(K, K.diagonal(), cov, y))
    (mean,), _ = given(rbf(X[:DOSES] + 0.5, X), 0.8, cov, y)
    close(result.posterior("field")(X[:DOSES] + 0.5)[0], mean, 0, 0.1)


def test_rows_that_repeat_in_turn_keep_all_their_inducing_points():
    X, z = (torch.arange(1600) % 8).double(), torch.randn(1600)
    kernel = kernels.Matern32(1, torch.tensor(1.0), torch.tensor(0.5)).requires_grad_(False)
    gp, y = sgp.LatentGP.from_data("field", X, kernel=kernel), X.sin() + torch.randn(1600)
    K = kernel((X - X.mean()) / X.std(correction=0))

    def model():
        mean = pyro.sample("b", dist.Normal(0.0, 1.0)) * z + gp.model(X)
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    exact = MultivariateNormal(0 * y, K + z[:, None] * z + torch.eye(1600)).log_prob(y)
    assert abs(sgp.infer(model, num_samples=10).log_evidence - exact) < 0.01
