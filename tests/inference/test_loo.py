"""Leave-one-out values of a result, against closed forms and real refits."""

import math

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats
from torch.testing import assert_close

import pyro_sgp as sgp

from ..fields import KINDS, NOISE, frozen, lattice, observations, regression


def refit(model, y, row):
    """The log density of one row given the others, and draws of it."""
    mask = torch.arange(len(y)) != row
    result = sgp.infer(model, y, mask, num_samples=2000)
    each = [x["y"]["fn"] for x in result.traces()]
    scores = torch.stack([x.log_prob(y)[row] for x in each])
    return scores.logsumexp(0) - math.log(len(each)), torch.stack([x.sample()[row] for x in each])


def check_against_refits(model, y, deviations=0.15):
    loo = sgp.infer(model, y, True).loo()
    for row in [int(loo.log_predictive.argmin()), 3]:
        density, draws = refit(model, y, row)
        assert loo.log_predictive[row].item() == pytest.approx(density.item(), abs=0.25)
        below, up_to = (draws < y[row]).double().mean(), (draws <= y[row]).double().mean()
        assert below - 0.04 < loo.pit[row] < up_to + 0.04
        assert (loo.loc[row] - draws.mean()).abs() < deviations * draws.std()


@pytest.mark.parametrize("kind", KINDS)
def test_gaussian_noise_has_a_closed_form(kind):
    gp, X, _, covariance = KINDS[kind]()
    frozen(gp)
    y, _ = observations(K := covariance(), rows := len(X))
    precision = (K[:rows, :rows] + NOISE**2 * torch.eye(rows)).inverse()
    exact = dist.Normal(y - precision @ y / precision.diagonal(), precision.diagonal().rsqrt())
    loo = sgp.infer(regression(gp), [X], y).loo()
    assert_close(loo.log_predictive, exact.log_prob(y), atol=1e-4, rtol=0)
    assert_close(loo.loc, exact.mean, atol=1e-4, rtol=0)
    assert_close(loo.pit, exact.cdf(y), atol=0.04, rtol=0)


def counts_in_areas():
    areas, index = sgp.LatentGP.from_graph("area", lattice(6, 6)), torch.arange(36)

    def model(y, mask):
        rate = (pyro.sample("level", dist.Normal(0.0, 3.0)) + areas.model(index)).exp()
        with pyro.plate("data", 36), poutine.mask(mask=mask):
            pyro.sample("y", dist.Poisson(rate), obs=y)

    return model, torch.poisson((3 + (index / 9).sin() + 0.5 * torch.randn(36)).exp())


def test_counts_with_an_effect_for_each_area_match_refits():
    check_against_refits(*counts_in_areas())


def test_arviz_gets_values_that_it_trusts():
    model, y = counts_in_areas()
    result = sgp.infer(model, y, True)
    found = az.loo(sgp.to_arviz(result), pointwise=True)
    assert np.asarray(found.pareto_k).max() < 0.7
    each = found.elpd_i if hasattr(found, "elpd_i") else found.loo_i
    assert_close(torch.tensor(each.values), result.loo().log_predictive, atol=0.05, rtol=0)


def test_a_second_gp_for_the_noise_matches_refits():
    X = torch.linspace(0, 5, 40)
    mean, noise = (sgp.LatentGP.from_data(name, X) for name in ("mean", "noise"))
    given = {"noise.kernel.variance": torch.tensor(0.3), "noise.kernel.lengthscale": torch.ones(1)}

    def model(y, mask):
        fn = dist.Normal(mean.model(X), (noise.model(X) - 1).exp())
        with pyro.plate("data", 40), poutine.mask(mask=mask):
            pyro.sample("y", fn, obs=y)

    # The other rows' sites were fitted to a noise level that the left-out row has raised.
    y = X.sin() + (0.1 + X / 10) * torch.randn(40)
    check_against_refits(poutine.condition(model, given), y, deviations=0.25)


def test_rows_that_share_one_value_of_f_are_left_out_one_at_a_time():
    X = torch.arange(6.0).repeat(5)
    gp = sgp.LatentGP.from_data("f", X)

    def model(y, mask):
        fn = dist.Bernoulli(logits=2 * gp.model(X))
        with pyro.plate("data", 30), poutine.mask(mask=mask):
            pyro.sample("y", fn, obs=y)

    check_against_refits(model, torch.bernoulli((X - 2.5).sigmoid()))


def test_a_model_without_sites_is_scored_at_its_draws():
    X = torch.randn(30)

    def model(y, mask):
        slope, noise = (
            pyro.sample("b", dist.Normal(0.0, 2.0)),
            pyro.sample("s", dist.HalfNormal(1.0)),
        )
        with pyro.plate("data", 30), poutine.mask(mask=mask):
            pyro.sample("y", dist.Normal(slope * X, noise), obs=y)

    check_against_refits(model, y := X + 0.5 * torch.randn(30))
    with pytest.warns(sgp.InferenceWarning, match="Leaving out 1 of the observations of 'y'"):
        sgp.infer(model, y.index_fill(0, torch.tensor(4), 25.0), True).loo()


@pytest.mark.parametrize("right", [True, False])
def test_the_pit_of_counts_is_uniform_under_the_right_likelihood_alone(right):
    X = torch.linspace(0, 9, 250)
    gp = sgp.LatentGP.from_data("f", X)
    given = {"f.kernel.variance": torch.tensor(1.0), "f.kernel.lengthscale": torch.ones(1) / 2}
    y = torch.poisson(X.sin().exp() * (1 if right else dist.Gamma(0.4, 0.4).sample((250,))))

    def model():
        pyro.sample("y", dist.Poisson(gp.model(X).exp()).to_event(1), obs=y)

    p_value = stats.kstest(
        sgp.infer(poutine.condition(model, given)).loo("y").pit, "uniform"
    ).pvalue
    assert p_value > 0.05 if right else p_value < 1e-3


def test_several_sites_masks_and_a_likelihood_that_vmap_cannot_sample():
    X, mask = torch.linspace(0, 5, 20), torch.arange(20) != 7
    gp, shares = sgp.LatentGP.from_data("f", X), torch.rand(20)

    def model():
        f = gp.model(X)
        with pyro.plate("data", 20):
            pyro.sample("a", dist.Normal(f, 1.0).mask(mask), obs=X.sin())
            pyro.sample("b", dist.Beta(f.exp(), 2.0), obs=shares)

    result = sgp.infer(model, num_samples=100)
    with pytest.raises(ValueError, match=r"observed sites, \['a', 'b'\]"):
        result.loo()
    for values in result.loo("a"):
        assert torch.equal(values.isfinite(), mask)
    assert result.loo("b").pit.sub(shares).abs().mean() < 0.25
