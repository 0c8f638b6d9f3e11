"""Parts of the posterior that lie far from the first mode found."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from torch.distributions import MultivariateNormal

import pyro_sgp as sgp

from .test_infer import assert_moments, fixed_gp, over_a_grid, rbf, table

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


def test_two_modes_of_like_mass_are_both_drawn_or_reported():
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

    for method in "auto", "mcmc":
        with pytest.warns(sgp.InferenceWarning, match=r"second mode.*about [23]\d%"):
            drawn = sgp.infer(model, num_samples=400, method=method).samples[
                "field.kernel.lengthscale"
            ]
        assert abs((drawn.log() < -1).double().mean() - fast_share(scale)) < 0.05 * (
            1 + (method == "mcmc")
        )


@pytest.mark.parametrize("form", ["coefficients", "phase"])
def test_the_best_frequency_is_found(form):
    t = 10 * torch.rand(80)
    y = 1.2 * (3.7 * t + 1).sin() + 0.3 * torch.randn(80)

    def model():
        angle = pyro.sample("frequency", dist.Uniform(0.5, 8.0)) * t
        if form == "phase":
            size, phase = (
                pyro.sample("size", dist.HalfNormal(2.0)),
                pyro.sample("phase", dist.Uniform(-3.2, 3.2)),
            )
            mean = size * (angle + phase).sin()
        else:
            mean = pyro.sample("b", dist.Normal(torch.zeros(2), 1.0)) @ torch.stack(
                [angle.sin(), angle.cos()]
            )
        pyro.sample("y", dist.Normal(mean, pyro.sample("noise", dist.HalfNormal(1.0))), obs=y)

    assert (sgp.infer(model).samples["frequency"] - 3.7).abs().max() < 0.1


def test_both_signs_of_a_loading_are_drawn_and_reported():
    X, gp = table()[0], fixed_gp()
    y = 2 * (2 * X).sin() + 0.3 * torch.randn(24)

    def model():
        pyro.sample(
            "y",
            dist.Normal(pyro.sample("loading", dist.Normal(0.0, 2.0)) * gp.model(X), 0.3),
            obs=y,
        )

    with pytest.warns(sgp.InferenceWarning, match="second mode, at another value of 'loading'"):
        result = sgp.infer(model)
    grid = torch.linspace(-8, 8, 801)
    evidence, weights, _ = over_a_grid(
        y, dist.Normal(0.0, 2.0), lambda x: x**2 * rbf(X, X) + 0.09 * torch.eye(24), grid
    )
    assert_moments(result.samples["loading"], weights, grid)
    assert abs(result.log_evidence - evidence) < 0.05


def test_the_ridge_where_a_rough_gp_stands_in_for_the_noise_is_reached():
    """Draws around the mode alone make the noise's spread less than half of what it is."""
    X, y = torch.rand(20, 2), 2 * torch.randn(20)
    gp, x = sgp.LatentGP.from_data("field", X), (X - X.mean(0)) / X.std(0, correction=0)

    def model():
        scale = pyro.sample("scale", dist.LogNormal(-0.7, 1.0))
        pyro.sample("y", dist.Normal(gp.model(X), scale).to_event(1), obs=y)

    names = "field.kernel.lengthscale", "field.kernel.variance", "scale"
    logs = torch.randn(20000, 4) * torch.tensor([1.25, 1.25, 1.75, 1.0])
    logs += torch.tensor([math.log(0.5), math.log(0.5), 0.0, -0.7])
    r = 3**0.5 * torch.cdist(*[x / logs[:, None, :2].exp()] * 2)
    variance, scale = logs[:, 2:, None, None].exp().unbind(1)
    covs = variance * (1 + r) * (-r).exp() + scale**2 * torch.eye(20)
    weights = MultivariateNormal(0 * y, covs).log_prob(y).softmax(0)
    samples = sgp.infer(model).samples
    assert_moments(torch.column_stack([samples[name] for name in names]).log(), weights, logs)


@pytest.mark.filterwarnings("ignore::pyro_sgp.InferenceWarning")
@pytest.mark.parametrize("offset", [0.5, 6.0])
def test_a_gp_whose_sign_can_flip_is_reported(offset):
    (X, _, y), gp = table(), fixed_gp()

    def model():
        pyro.sample(
            "y", dist.Normal((gp.model(X) + offset).abs(), 0.3), obs=(y - 1.5 + offset).abs()
        )

    assert ("two peaks in the GP 'field'" in sgp.infer(model, method="laplace").summary()) == (
        offset < 1
    )
