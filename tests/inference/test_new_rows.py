"""``predict`` where latent sites have entries that the data have not seen."""

import numpy as np
import pandas as pd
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


def test_fewer_groups_are_the_first_ones(fitted):
    result, X, _ = fitted
    a = result.predict(X[:2], torch.tensor([0, 2]), 3)["a"]
    assert torch.equal(a, result.samples["a"][:, :3])


def test_without_plates_a_site_follows_the_length_of_an_argument():
    (X, _, y), gp = table(), fixed_gp()

    def model(rows, y=None):
        index = torch.tensor(rows["table"]["place"].to_numpy())
        e = pyro.sample("e", dist.Normal(torch.zeros(len(index)), 0.5).to_event(1))
        pyro.sample("y", dist.Normal(gp.model(X[::2])[index] + e, 0.1).to_event(1), obs=y)

    def e_at(table):
        return result.predict(rows={"table": table})["e"]

    frame = pd.DataFrame({"place": np.arange(N) // 2, "note": ["a", None] * (N // 2)})
    result = sgp.infer(model, {"table": frame}, y, num_samples=DRAWS)
    assert torch.equal(e_at(frame.copy()), result.samples["e"])
    assert torch.equal(e_at(frame[:5]), result.samples["e"][:, :5])
    assert_from_prior(e_at(frame[5:]), 0.5)
    with pytest.warns(UserWarning, match="'e' keeps its fitted values"):
        assert torch.equal(e_at(frame[::-1].reset_index(drop=True).copy()), result.samples["e"])


def test_groups_that_are_as_many_as_the_rows_keep_their_effects():
    times, gp = torch.arange(6.0), fixed_gp()

    def model(times, y=None):
        f = gp.model(times)
        with pyro.plate("shops", 6, dim=-2):
            a = pyro.sample("a", dist.Normal(0.0, 3.0))
            with pyro.plate("times", len(times), dim=-1):
                pyro.sample("y", dist.Normal(a + f, 0.3), obs=y)

    result = sgp.infer(model, times, torch.randn(6, 6), num_samples=10)
    with pytest.warns(UserWarning, match="'a' keeps its fitted values"):
        assert torch.equal(result.predict(times + 6)["a"], result.samples["a"])


def test_a_walk_goes_on_from_its_fitted_steps():
    def model(steps, y=None):
        with pyro.plate("steps", steps):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(z.cumsum(0), 0.5), obs=y)

    result = sgp.infer(model, 3, torch.tensor([1.0, 3.0, 5.0]), num_samples=DRAWS)
    z = result.predict(5)["z"]
    assert torch.equal(z[:, :3], result.samples["z"])
    assert_from_prior(z[:, 3:], 1.0)


def test_entries_that_are_not_independent_cannot_be_added():
    def model(steps):
        sums = torch.ones(steps, steps).tril()
        walk = pyro.sample("walk", dist.MultivariateNormal(torch.zeros(steps), scale_tril=sums))
        pyro.sample("y", dist.Normal(walk[1], 1.0), obs=torch.tensor(0.5))

    with pytest.raises(ValueError, match=r"'walk'.*sum of normal steps"):
        sgp.infer(model, 2, num_samples=10).predict(3)
