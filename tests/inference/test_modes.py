"""Detail that a search from the prior's centre would take for noise."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from torch.distributions import MultivariateNormal

import pyro_sgp as sgp

from .test_infer import assert_moments

N = 160


@pytest.mark.parametrize("learned", ["sampled", "optimised"])
def test_a_fast_wave_is_not_left_to_the_noise(learned):
    t = torch.arange(float(N))
    y, x = (t / 1.5).sin() + 0.2 * torch.randn(N), (t - t.mean()) / t.std(correction=0)
    kernel = kernels.RBF(1, torch.tensor(0.5), torch.tensor(0.5))
    kernel.variance_unconstrained.requires_grad_(False)
    if learned == "sampled":
        kernel.lengthscale = pyro.nn.PyroSample(dist.LogNormal(-0.7, 1.25))
    gp = sgp.LatentGP.from_data("field", t, kernel=kernel)

    def model():
        scale = pyro.sample("scale", dist.LogNormal(-0.5, 1.0))
        pyro.sample("y", dist.Normal(gp.model(t), scale).to_event(1), obs=y)

    lengths, scales = torch.linspace(-4, 2, 121), torch.linspace(-2.2, 0.2, 49)
    joint = torch.stack(
        [
            MultivariateNormal(
                0 * y, K / 2 + (2 * scales[:, None, None]).exp() * torch.eye(N)
            ).log_prob(y)
            for K in (-((x[:, None] - x) ** 2) / (2 * (2 * lengths[:, None, None]).exp())).exp()
        ]
    ) + dist.Normal(-0.5, 1.0).log_prob(scales)
    if learned == "sampled":
        joint = (joint + dist.Normal(-0.7, 1.25).log_prob(lengths)[:, None] - 3).logsumexp(0)
    else:
        joint = joint[joint.amax(1).argmax()]
    result = sgp.infer(model, num_samples=100)
    assert abs(result.log_evidence - (joint.logsumexp(0) - 3)) < 0.3
    assert_moments(result.samples["scale"].log(), joint.softmax(0), scales)


def test_two_modes_of_like_mass_are_reported():
    """The noise is as large as leaves a fast wave a probability of 0.7."""
    t = torch.arange(60.0)
    y, x = (t / 1.5).sin() + 0.2 * torch.randn(60), (t - t.mean()) / t.std(correction=0)
    kernel = kernels.RBF(1, torch.tensor(0.5)).requires_grad_(False)
    kernel.lengthscale = pyro.nn.PyroSample(dist.LogNormal(-0.7, 1.25))
    gp = sgp.LatentGP.from_data("field", t, kernel=kernel)

    def fast_share(scale):
        K = (-((x[:, None] - x) ** 2) / (2 * (2 * lengths[:, None, None]).exp())).exp()
        joint = MultivariateNormal(0 * y, K / 2 + scale**2 * torch.eye(60)).log_prob(y)
        return (joint + dist.Normal(-0.7, 1.25).log_prob(lengths)).softmax(0)[lengths < -1].sum()

    lengths = torch.linspace(-4, 4, 160)
    scale = min(torch.linspace(0.5, 1.2, 36), key=lambda scale: abs(fast_share(scale) - 0.7))

    def model():
        pyro.sample("y", dist.Normal(gp.model(t), scale).to_event(1), obs=y)

    with pytest.warns(sgp.InferenceWarning, match=r"second mode.*about [23]\d%"):
        sgp.infer(model, num_samples=50, method="laplace")
