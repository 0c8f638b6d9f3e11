"""The importance sampler and its proposals."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_sgp as sgp
from pyro_sgp.inference.importance import pareto_smoothed
from pyro_sgp.inference.proposals import Gaussian, Mixture

from ..problems import close
from .test_infer import assert_moments


def parts(size):
    return [
        Gaussian(torch.randn(size), torch.randn(size, size) / 3 + torch.eye(size)) for _ in "ab"
    ]


@pytest.mark.parametrize("size", [1, 3])
def test_the_mixture_has_scipys_density_and_draws_from_it(size):
    mixture, shares = Mixture(size), list(zip(parts(size), (1000, 3000), strict=True))
    even = mixture.add_and_draw(shares)
    each = (stats.multivariate_t(x.loc, x.root @ x.root.mT, mixture.df) for x, _ in shares)
    first, second = (torch.tensor(x.pdf(even.numpy())) for x in each)
    close(mixture.log_density(even).exp(), first / 4 + 3 * second / 4)
    normal = dist.Normal(shares[1][0].loc, 0.7)
    for drawn in even, mixture.draw(20_000):
        weights = (normal.log_prob(drawn).sum(1) - mixture.log_density(drawn)).exp()
        assert abs(weights.mean() - 1) < 0.05


@pytest.mark.parametrize("size", [1, 3])
def test_a_few_draws_give_the_integral_of_any_blend_of_the_parts(size):
    parts = [Gaussian(torch.randn(size), scale * torch.eye(size)) for scale in (0.5, 1.0, 3.0)]
    mixture = Mixture(size)
    drawn = mixture.add_and_draw([(part, 20) for part in parts])
    first, _, last = (
        stats.multivariate_t(loc, root @ root.mT, mixture.df).pdf(drawn) for loc, root in parts
    )
    log_weights = torch.tensor(4 * first + last).log() - mixture.log_density(drawn)
    plain = log_weights.exp().mean().log() - math.log(5)
    assert abs(mixture.log_integral(drawn, log_weights) - math.log(5)) < abs(plain) / 10


@pytest.mark.parametrize("shape", [0.4, 1.0])
def test_the_tail_of_the_weights_is_measured(shape):
    shares = (torch.arange(2000.0) + 0.5) / 2000
    weights, k = pareto_smoothed(-shape * shares.log())
    assert abs(k - shape) < 0.1
    close(weights.sum(), torch.tensor(1.0))
    assert (weights.diff() <= 0).all()


def test_a_weight_that_holds_all_fails_the_check():
    weights, k = pareto_smoothed(-1000 * torch.arange(100.0))
    assert k == math.inf and weights[0] == 1
    weights, k = pareto_smoothed(-1000.0 * (torch.arange(1600) >= 92))
    assert k == math.inf and weights[:92].sum() > 0.999


def test_more_samples_are_more_effective_draws():
    def model():
        pyro.sample("x", dist.Gamma(3.0, 1.0))

    few, many = (len(sgp.infer(model, num_samples=n).samples["x"].unique()) for n in (1000, 4000))
    assert many > 3 * few


def test_a_thin_ridge_is_followed_round_its_curve():
    """The data fix a sum of two variances, and the prior slightly allows the second to be all."""
    y, prior = torch.randn(300), dist.Normal(torch.tensor([0.0, -4.0]), 1.5).to_event(1)

    def likelihood(logs):
        return dist.Normal(0.0, logs.exp().sum(-1, keepdim=True).sqrt()).log_prob(y).sum(-1)

    def model():
        pyro.factor("y", likelihood(pyro.sample("logs", prior)))

    grid = torch.cartesian_prod(torch.linspace(-7, 1, 200), torch.linspace(-10, 1, 200))
    weights = (prior.log_prob(grid) + likelihood(grid)).softmax(0)
    assert_moments(sgp.infer(model).samples["logs"], weights, grid)


@pytest.mark.parametrize("bend", [0.0, 1.0])
def test_a_bent_ridge_is_right_or_reported(bend, recwarn):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(4), 3.0).to_event(1))
        pyro.factor("y", -x[:2].square().sum() / 2 - 6 * (x[2:] - bend * x[:2] ** 2).square().sum())

    grid = torch.cartesian_prod(torch.linspace(-5, 5, 300), torch.linspace(-3, 14, 600))
    first, second = grid.mT
    joint = -grid.square().sum(1) / 18 - first**2 / 2 - 6 * (second - bend * first**2) ** 2
    drawn = sgp.infer(model).samples["x"]
    if bend == 0 or not recwarn.list:
        assert_moments(drawn[:, ::2], joint.softmax(0), grid)
        assert not recwarn.list


def test_values_that_a_distribution_refuses_have_no_density():
    def model():
        scale = pyro.sample("scale", dist.Cauchy(1.0, 1.0))
        pyro.sample("y", dist.Normal(0.0, scale), obs=torch.tensor([0.3, -0.8, 0.5]))

    grid = torch.linspace(1e-3, 60, 60_000)
    joint = dist.Cauchy(1.0, 1.0).log_prob(grid) - 0.49 / grid**2 - 3 * grid.log()
    assert_moments(sgp.infer(model).samples["scale"].log(), joint.softmax(0), grid.log())
