"""Models that couple rows of f, and models without a GP."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import MultivariateNormal

import pyro_sgp as sgp

from .test_infer import N, assert_moments, fixed_gp, linear_moments, over_a_grid, rbf, table

ONE = torch.ones(1, dtype=torch.float64)


@pytest.mark.parametrize("method", ["auto", "mcmc"])
@pytest.mark.parametrize("kind", ["running sum", "convolution"])
def test_linear_functions_of_f_have_the_posterior_of_quadrature(kind, method):
    (X, _, y), gp, new = table(), fixed_gp(), torch.tensor([1.1, 6.0])
    A = torch.ones(N, N).tril() / 5 if kind == "running sum" else rbf(4 * X, 4 * X) / 3

    def model():
        scale = pyro.sample("scale", dist.LogNormal(-1.0, 0.7))
        mean = pyro.sample("level", dist.Normal(0.0, 2.0)) + A @ gp.model(X)
        pyro.sample("y", dist.Normal(mean, scale), obs=y)

    grid = torch.linspace(0.02, 3, 300)
    evidence, weights, covs = over_a_grid(
        y, dist.LogNormal(-1.0, 0.7), lambda s: 4 + A @ rbf(X, X) @ A.mT + s**2 * torch.eye(N), grid
    )
    result = sgp.infer(model, method=method)
    assert "one joint Gaussian: level" in result.summary() and "Warning" not in result.summary()
    assert abs(result.log_evidence - evidence) < 0.1
    assert_moments(result.samples["scale"], weights, grid)
    assert_moments(
        result.predict()["field.f"], weights, *linear_moments(rbf(X, X) @ A.mT, 0.8, covs, y)
    )
    loc, var = result.posterior()(new)
    assert_moments(
        loc + var.sqrt() * torch.randn(20_000, 2),
        weights,
        *linear_moments(rbf(new, X) @ A.mT, 0.8, covs, y),
    )


def test_counts_of_regions_have_the_posterior_of_weighted_draws_from_the_prior():
    X, gp, y = table()[0], fixed_gp(), torch.tensor([3.0, 14.0, 6.0, 1.0])

    def model(X, y=None):
        pyro.sample("y", dist.Poisson(gp.model(X).exp().unflatten(0, (-1, 6)).sum(1)), obs=y)

    f = MultivariateNormal(0 * X, rbf(X, X) + 1e-9 * torch.eye(N)).sample((200_000,))
    fits = dist.Poisson(f.exp().view(-1, 4, 6).sum(2)).log_prob(y).sum(1)
    result = sgp.infer(model, X, y)
    assert_moments(result.predict(X)["field.f"], fits.softmax(0), f)
    assert abs(result.log_evidence - fits.logsumexp(0) + math.log(200_000)) < 0.05
    assert result.predict(X[:12] + 0.1)["y"].shape == (1000, 2)


def test_a_model_whose_rows_change_with_a_parameter_is_right_or_reported(recwarn):
    (X, _, y), gp = table(), fixed_gp()

    def model():
        f, turned = gp.model(X), pyro.sample("turn", dist.Uniform(-1.0, 1.0)) > 0
        pyro.sample("y", dist.Normal(torch.where(turned, f.roll(6), f), 2.0), obs=y)

    covs = torch.stack([rbf(X, X), rbf(X.roll(6), X.roll(6))]) + 4 * torch.eye(N)
    chance = MultivariateNormal(0 * y, covs).log_prob(y).softmax(0)[1]
    found = (sgp.infer(model).samples["turn"] > 0).double().mean()
    assert abs(found - chance) < 0.08 or recwarn.list


def test_coefficients_without_a_gp_have_the_closed_form():
    Z, y = torch.randn(N, 3) * torch.tensor([1e-2, 1, 1e2]), table()[2]

    def model():
        b = pyro.sample("b", dist.Normal(torch.zeros(3), 2.0).to_event(1))
        pyro.sample("y", dist.Normal(Z @ b, 0.5), obs=y)

    result, cov = sgp.infer(model), 4 * Z @ Z.mT + 0.25 * torch.eye(N)
    assert "Integrated out by one joint Gaussian: b" in result.summary()
    assert abs(result.log_evidence - MultivariateNormal(0 * y, cov).log_prob(y)) < 0.01
    assert_moments(result.samples["b"], ONE, *linear_moments(4 * Z.mT, 4.0, cov[None], y))


def test_correlated_and_independent_areas_without_a_gp_have_the_posterior_of_quadrature():
    y, steps = table()[2][:12], torch.arange(12.0)
    C = (-(steps[:, None] - steps).abs() / 4).exp()

    def model():
        share = pyro.sample("share", dist.Beta(0.5, 0.5))
        smooth = pyro.sample("smooth", dist.MultivariateNormal(torch.zeros(12), C))
        rough = pyro.sample("rough", dist.Normal(torch.zeros(12), 1.0).to_event(1))
        mean = (
            pyro.sample("level", dist.Normal(0.0, 2.0))
            + share.sqrt() * smooth
            + (1 - share).sqrt() * rough
        )
        pyro.sample("y", dist.Normal(mean, 0.3), obs=y)

    grid = ((torch.arange(400) + 0.5) / 800 * math.pi).sin() ** 2  # Of equal prior mass.
    covs = 4 + grid[:, None, None] * (C - torch.eye(12)) + 1.09 * torch.eye(12)
    joint, result = MultivariateNormal(0 * y, covs).log_prob(y), sgp.infer(model)
    assert all(f": {name}, " in result.summary() for name in ("smooth", "rough", "level"))
    assert abs(result.log_evidence - joint.logsumexp(0) + math.log(400)) < 0.03
    assert_moments(result.samples["share"], joint.softmax(0), grid)


def test_the_summary_says_which_normal_sites_are_sampled_and_why():
    (X, _, y), gp = table(), fixed_gp()

    def model():
        stretch, size = (pyro.sample(name, dist.Normal(1.0, 0.1)) for name in ("stretch", "size"))
        pyro.sample("y", dist.Normal(size * gp.model(stretch * X), 0.7), obs=y)

    text = sgp.infer(model, num_samples=10).summary()
    assert "Sampled: stretch, since a GP's kernel, mean or inputs depend on it" in text
    assert "Sampled: size, since no row adds it to a GP" in text


@pytest.mark.parametrize("level", [1.0, 3e4])
@pytest.mark.parametrize(
    "prior",
    [dist.Normal(0.0, 1.0).mask(False), dist.ImproperUniform(dist.constraints.real, (), ())],
)
def test_a_flat_prior_has_the_closed_form_however_far_the_data_are(prior, level):
    (X, _, y), gp = table(), fixed_gp()

    def model():
        pyro.sample("y", dist.Normal(pyro.sample("level", prior) + gp.model(X), 0.5), obs=y + level)

    result, given = sgp.infer(model), MultivariateNormal(0 * y, rbf(X, X) + 0.25 * torch.eye(N))
    precision = given.precision_matrix.sum()
    mean = (given.precision_matrix @ y).sum() / precision
    assert ("level, 1 effect" in result.summary()) == (level == 1)
    assert_moments(result.samples["level"] - level, ONE, mean[None], 1 / precision)
    assert (
        abs(result.log_evidence - given.log_prob(y - mean) - (math.tau / precision).log() / 2)
        < 0.02
    )


def test_a_point_process_at_its_events_is_refused():
    inputs = torch.cat([torch.rand(100), torch.linspace(0, 1, 50)])
    gp = sgp.LatentGP.from_data("field", inputs)

    def model():
        f = 4 + gp.model(inputs)
        pyro.factor("events", f[:100])
        pyro.factor("integral", -f[100:].exp() / 50)

    with pytest.raises(
        ValueError, match=r"unbounded: the site 'events'.*count the events in cells"
    ):
        sgp.infer(model)


@pytest.mark.parametrize("change", ["scale", "anchor", "centre"])
def test_a_model_may_change_f_in_place(change):
    (X, _, y), gp, A = table(), fixed_gp(), torch.eye(N)
    A = {"scale": 2 * A, "anchor": A * (X > 0), "centre": A - 1 / N}[change]

    def model():
        f = gp.model(X)
        {
            "scale": lambda: f.mul_(2),
            "anchor": lambda: f[0].zero_(),
            "centre": lambda: f.sub_(f.mean()),
        }[change]()
        pyro.sample("y", dist.Normal(f, 0.7), obs=y)

    cov = A @ rbf(X, X) @ A + 0.49 * torch.eye(N)
    moments = linear_moments(rbf(X, X) @ A, 0.8, cov[None], y)
    assert_moments(sgp.infer(model).predict()["field.f"], ONE, *moments)
