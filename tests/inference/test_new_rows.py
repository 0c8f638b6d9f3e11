"""``predict`` where latent sites have entries that the data have not seen."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_sgp as sgp

from .test_infer import GROUPS, N, fixed_gp, table

DRAWS = 200


def assert_from_prior(draws, scale):
    """Each entry's mean is zero, which a fitted entry's is not."""
    assert (draws.mean(0).abs() < 4 * scale / DRAWS**0.5).all()
    assert ((draws.square().mean(0).sqrt() / scale - 1).abs() < 0.2).all()


@pytest.fixture(scope="module")
def fitted():
    torch.set_default_dtype(torch.float64)
    (X, group, y), gp = table(), fixed_gp()

    def model(X, group, groups, y=None):
        with pyro.plate("groups", groups):
            a = pyro.sample("a", dist.Normal(0.0, 0.6))
        with pyro.plate("data", len(X)):
            e = pyro.sample("e", dist.Normal(0.0, 0.5))  # Before the GP has seen its inputs.
            pyro.sample("y", dist.Normal(gp.model(X) + a[group] + e, 0.1), obs=y)

    return sgp.infer(model, X, group, GROUPS, y, num_samples=DRAWS), X, group


@pytest.mark.parametrize("count", [1, GROUPS, N])
def test_other_rows_get_their_own_effects(fitted, count):
    result, X, group = fitted
    found = result.predict(X[:count] + 0.1, group[:count], GROUPS)
    assert found["e"].shape == (DRAWS, count)
    assert_from_prior(found["e"], 0.5)
    assert torch.equal(found["a"], result.samples["a"])


@pytest.mark.parametrize("more", [0, 3])
def test_the_fitted_rows_keep_their_effects(fitted, more):
    result, X, group = fitted
    e = result.predict(torch.cat([X, X[:more] + 9]), torch.cat([group, group[:more]]), GROUPS)["e"]
    assert torch.equal(e[:, :N], result.samples["e"])
    assert_from_prior(e[:, N:], 0.5)


def test_further_groups_come_from_the_prior(fitted):
    result, X, _ = fitted
    a = result.predict(X[:2], torch.tensor([0, GROUPS + 1]), GROUPS + 2)["a"]
    assert torch.equal(a[:, :GROUPS], result.samples["a"])
    assert_from_prior(a[:, GROUPS:], 0.6)
    with pytest.raises(ValueError, match=r"'a' was fitted with shape \(8,\).*new ones after"):
        result.predict(X[:1], torch.tensor([0]), 1)


def test_effects_of_observations_follow_them_and_not_the_gp():
    (X, _, y), gp = table(), fixed_gp()

    def model(X, index, y=None):
        e = pyro.sample("e", dist.Normal(torch.zeros(len(index)), 0.5).to_event(1))
        pyro.sample("y", dist.Normal(gp.model(X)[index] + e, 0.1).to_event(1), obs=y)

    index = torch.arange(N) // 2
    result = sgp.infer(model, X[::2], index, y, num_samples=DRAWS)
    assert torch.equal(result.predict(X[::2], index)["e"], result.samples["e"])
    assert_from_prior(result.predict(X[1::2], index)["e"], 0.5)
    assert_from_prior(result.predict(X[::2], index.repeat(2))["e"], 0.5)


def test_entries_that_are_not_independent_cannot_be_added():
    def model(steps):
        sums = torch.ones(steps, steps).tril()
        walk = pyro.sample("walk", dist.MultivariateNormal(torch.zeros(steps), scale_tril=sums))
        pyro.sample("y", dist.Normal(walk[1], 1.0), obs=torch.tensor(0.5))

    with pytest.raises(ValueError, match=r"'walk'.*sum of normal steps"):
        sgp.infer(model, 2, num_samples=10).predict(3)
