"""A mean whose noise is a second GP, against weighted draws from that GP's prior."""

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp import kernels
from torch.distributions import MultivariateNormal

import pyro_sgp as sgp

from .test_infer import assert_moments, linear_moments, rbf

X = torch.linspace(0, 5, 12, dtype=torch.float64)
Y = 0.5 + X.sin() + 0.2 * (-1) ** torch.arange(12) * (X > 1.5)


def two_gps():
    def fixed(name, variance):
        kernel = kernels.RBF(1, torch.tensor(variance), torch.tensor(1.2))
        return sgp.LatentGP(name, kernel, X[::3], approx=sgp.BlockDiagonal(12))

    return fixed("mean", 0.8).requires_grad_(False), fixed("noise", 1.2).requires_grad_(False)


def test_the_mean_is_as_wide_as_an_uncertain_noise_leaves_it():
    """One joint Gaussian makes it up to a third too narrow."""
    mean, noise = two_gps()

    def model():
        loc = pyro.deterministic("loc", pyro.sample("level", dist.Normal(0.0, 0.2)) + mean.model(X))
        pyro.sample("y", dist.Normal(loc, (noise.model(X) - 1.5).exp()).to_event(1), obs=Y)

    K = rbf(X, X)
    g = MultivariateNormal(0 * X, 1.5 * K + 1e-8 * torch.eye(12)).sample((50_000,))
    covs = K + 0.04 + (2 * g - 3).exp().diag_embed()
    weights = MultivariateNormal(0 * X, covs).log_prob(Y).softmax(0)
    result = sgp.infer(model, num_samples=500)
    drawn, f = result.predict(), linear_moments(K, 0.8, covs, Y)
    assert torch.allclose(drawn["level"][:, None] + drawn["mean.f"], result.samples["loc"])
    assert_moments(drawn["loc"], weights, *linear_moments(K + 0.04, 0.84, covs, Y))
    assert_moments(drawn["mean.f"], weights, *f)
    assert_moments(drawn["noise.f"], weights, g)
    for name, moments in ("mean", f), ("noise", (g,)):
        loc, var = result.posterior(name)(X)
        assert_moments(loc + var.sqrt() * torch.randn(20_000, 12), weights, *moments)


def test_each_draw_of_the_mean_goes_with_its_own_sampled_values():
    mean, noise = two_gps()

    def model():
        loc = pyro.sample("shift", dist.Uniform(-2.0, 2.0)) + mean.model(X)
        pyro.sample("y", dist.Normal(loc, (noise.model(X) / 4 - 2).exp()).to_event(1), obs=Y)

    drawn = sgp.infer(model, num_samples=40).predict()
    total = drawn["shift"][:, None] + drawn["mean.f"]
    assert total.std(0).max() < drawn["shift"].std() / 2
