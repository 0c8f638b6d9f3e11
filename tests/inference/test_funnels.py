"""Effects whose spread is sampled too, against quadrature over that spread."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import MultivariateNormal

import pyro_sgp as sgp
from pyro_sgp.numerics.row_sites import Sites

from .test_infer import N, assert_moments, fixed_gp, rbf, table
from .test_predictors import prepared

FORMS = ["centred", "non-centred"]


def pooled(form, count):
    spread = pyro.sample("spread", dist.LogNormal(-1.0, 0.7))
    if form == "centred":
        return pyro.sample("a", dist.Normal(torch.zeros(count), spread).to_event(1))
    return spread * pyro.sample("a", dist.Normal(torch.zeros(count), 1.0).to_event(1))


def assert_spread(result, Z, y):
    """Of ``y = Z a`` plus standard noise, whose least squares estimate is sufficient."""
    grid, cov = torch.linspace(-6, 2, 400), (Z.mT @ Z).inverse()
    covs = cov + (2 * grid).exp()[:, None, None] * torch.eye(len(cov))
    joint = MultivariateNormal(0 * cov[0], covs).log_prob(cov @ Z.mT @ y)
    weights = (joint + dist.Normal(-1.0, 0.7).log_prob(grid)).softmax(0)
    assert_moments(result.samples["spread"].log(), weights, grid)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [0.0, 1.5])
def test_a_few_large_groups_get_their_spread(form, size):
    Z = torch.eye(5).repeat(70, 1)
    y, group = Z @ (size * torch.randn(5)) + torch.randn(len(Z)), Z.argmax(1)

    def model():
        pyro.sample("y", dist.Normal(pooled(form, 5)[group], 1.0).to_event(1), obs=y)

    result = sgp.infer(model, num_samples=100)
    assert "a, 5 effects" in result.summary()
    assert_spread(result, Z, y)


@pytest.mark.parametrize(
    ("prior", "back"), [(dist.Normal, torch.clone), (dist.LogNormal, torch.log)]
)
def test_coefficients_that_cannot_be_integrated_out_do_not_shrink_to_nothing(prior, back):
    Z, y = torch.randn(20, 6), torch.randn(20)

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        a = back(pyro.sample("a", prior(torch.zeros(6), spread).to_event(1)))
        pyro.sample("y", dist.Normal(Z @ a, 1.0).to_event(1), obs=y)

    grid = torch.linspace(1e-3, 3, 600)
    covs = grid[:, None, None] ** 2 * Z @ Z.mT + torch.eye(20)
    joint = MultivariateNormal(0 * y, covs).log_prob(y) + dist.HalfNormal(1.0).log_prob(grid)
    result = sgp.infer(model)
    assert_moments(result.samples["spread"], joint.softmax(0), grid)
    assert abs(result.log_evidence - joint.logsumexp(0) - (grid[1] - grid[0]).log()) < 0.15


@pytest.mark.parametrize("form", FORMS)
def test_a_few_factors_of_a_gp_have_the_spread_of_weighted_draws_from_their_prior(form):
    (X, _, _), gp = table(), fixed_gp()
    y = (1 + 0.4 * torch.randn(5, 1)) * X.sin() + torch.randn(5, N)

    def model():
        gains = pyro.deterministic("gains", 1 + pooled(form, 5))
        pyro.sample("y", dist.Normal(gains[:, None] * gp.model(X), 1.0).to_event(2), obs=y)

    gains = 1 + (0.7 * torch.randn(400_000, 1) - 1).exp() * torch.randn(400_000, 5)
    values, vectors = torch.linalg.eigh(rbf(X, X))
    precision = 1 + gains.square().sum(1, keepdim=True) * values
    fits = (gains @ y @ vectors).square() * values / precision - precision.log()
    assert_moments(sgp.infer(model).samples["gains"], (fits.sum(1) / 2).softmax(0), gains)


def test_sites_that_ran_away_at_a_vanishing_spread_are_not_kept(float32):
    group = torch.arange(60) % 6
    y = 500 + 20 * torch.randn(6)[group] + 10 * torch.randn(60)

    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 10.0))
        a = pyro.sample("a", dist.Normal(torch.full((6,), 500.0), spread).to_event(1))
        pyro.sample("y", dist.Normal(a[group], 10.0).to_event(1), obs=y)

    target = prepared(model)
    target.marginal.tolerance = 2e-3
    with torch.no_grad():
        first = target(target.start).log_density
        target.attempt(target.start - 30)
        assert abs(target(target.start).log_density - first) < 0.01


def test_ep_recovers_from_a_wild_start():
    (X, _, y), gp, noise = table(), fixed_gp(), fixed_gp("noise")

    def model():
        pyro.sample("y", dist.Normal(gp.model(X), noise.model(X).exp()).to_event(1), obs=y)

    target = prepared(model)
    target.marginal.alpha, target.marginal.tolerance = 0.5, 2e-2
    with torch.no_grad():
        first, warm = target(target.start), target.marginal.subproblems[0].sites
        sharp = 1e10 * torch.eye(2).expand_as(warm.last.sites.precision)
        warm.last = warm.last._replace(sites=Sites(sharp, 150 * sharp.sum(-1, keepdim=True)))
        assert abs(target(target.start).log_density - first.log_density) < 0.1


def test_of_a_centred_horseshoe_it_is_the_coefficients_that_are_integrated_out():
    (X, _, y), gp, Z = table(), fixed_gp(), torch.randn(N, 6)

    def model():
        local = pyro.sample("local", dist.HalfCauchy(torch.ones(6)).to_event(1))
        b = pyro.sample("b", dist.Normal(0.0, 0.5 * local).to_event(1))
        pyro.sample("y", dist.Normal(Z @ b + gp.model(X), 0.5).to_event(1), obs=y)

    assert list(prepared(model).sampled_sites) == ["local"]
