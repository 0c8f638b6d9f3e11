"""Float32 models, whose log densities can be small differences of large numbers."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_sgp as sgp
from pyro_sgp.tracing.reruns import precise_log_prob

from .test_predictors import prepared

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize("form", ["sample", "factor", "no GP", "dispersion in a product"])
def test_a_huge_dispersion_gives_the_poisson_density(form):
    X = torch.linspace(0, 5, 30)
    y, gp = torch.poisson(torch.full((30,), 20.0)), sgp.LatentGP.from_data("field", X)

    def density(given):
        def model():
            size = pyro.sample("size", dist.LogNormal(math.log(1e7), 1.0))
            if form == "dispersion in a product":  # Which fails in float64.
                size = torch.ones(30, 1) @ size[None]
            counts = given(size, (3 + (0 * X if form == "no GP" else gp.model(X))).exp())
            if form == "factor":
                pyro.factor("y", counts.log_prob(y))
            else:
                pyro.sample("y", counts.to_event(1), obs=y)

        pyro.set_rng_seed(0)  # The start is the median of draws from the prior.
        target = prepared(model)
        return target(target.start).log_density

    poisson = density(lambda size, mean: dist.Poisson(mean))
    spread = density(lambda size, mean: dist.NegativeBinomial(size, logits=(mean / size).log()))
    assert abs(spread - poisson) < 0.01


def statement(fn, value):
    return {"fn": fn, "value": value, "scale": 1.0, "mask": None}


def test_the_users_distribution_is_left_as_it_was():
    fn = dist.GammaPoisson(torch.tensor(2.0**24), torch.tensor(2.0**20))
    found = precise_log_prob(statement(fn, torch.tensor(13.0)))
    assert abs(found.item() - stats.poisson(16).logpmf(13)) < 1e-5
    assert fn.concentration.dtype == torch.float32


def test_what_float64_refuses_is_scored_as_it_is_and_a_real_fault_is_raised():
    fn = dist.ProjectedNormal(torch.ones(3))
    value = fn.sample((4,))
    assert torch.equal(precise_log_prob(statement(fn, value)), fn.log_prob(value))
    with pytest.raises(ValueError, match="Expected value argument"):
        precise_log_prob(statement(fn, 2 * value))


def test_a_sampled_value_that_float64_refuses_stays_in_float32():
    X, seen = torch.linspace(0, 5, 12), []
    gp = sgp.LatentGP.from_data("field", X)

    def model():
        f, way = gp.model(X), pyro.sample("way", dist.ProjectedNormal(torch.ones(3)))
        seen.append((f.dtype, way.dtype))
        pyro.sample("y", dist.Normal(f + way[0], 0.3).to_event(1), obs=X.sin())

    assert pyro.poutine.trace(sgp.marginalized(model)).get_trace().log_prob_sum().isfinite()
    assert seen[-1] == (torch.float64, torch.float32)
