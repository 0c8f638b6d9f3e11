"""The density of the exact sampler, its batches, and its chains."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from torch.distributions import MultivariateNormal

import pyro_sgp as sgp
from pyro_sgp.inference import entry
from pyro_sgp.inference.mcmc import Chains, Run
from pyro_sgp.inference.proposals import Gaussian
from pyro_sgp.inference.target import Target
from pyro_sgp.models.placement import BoundModel

from ..problems import close
from .test_infer import assert_moments

N = 10
X = torch.linspace(0, 3, N, dtype=torch.float64)
GROUP, COUNTS = torch.arange(N) % 5, (1 + X.sin()).exp().round()


def gp_with(family, name="field"):
    kernel = family(1).requires_grad_(False)
    kernel.lengthscale = pyro.nn.PyroSample(dist.LogNormal(0.0, 0.5))
    if family is kernels.RationalQuadratic:
        kernel.scale_mixture_unconstrained.requires_grad_(False)
    return sgp.LatentGP(name, kernel, X[::4], approx=sgp.BlockDiagonal(N)).requires_grad_(False)


def correlation(family, length):
    r = (X[:, None] - X).abs() / length
    return (-r).exp() if family is kernels.Exponential else 1 / (1 + r**2 / 2) + 0 * r


def gaussians_of(model, coupled=False):
    target = Target(BoundModel(model))
    with torch.no_grad():
        found = entry._start(target, {}, set(), coupled)
        around = Gaussian(target.start, torch.eye(len(target.start)))
        if not coupled:
            found.choose_power(around)
        found.centre_on(around)
    return found


def counts(family, loops=False):
    gp = gp_with(family)

    def model():
        spread = pyro.sample("spread", dist.LogNormal(-1.0, 0.5))
        z = pyro.sample("z", dist.Normal(torch.zeros(5), 1.0).to_event(1))
        spread = spread + 0 * float(spread.detach()) if loops else spread
        pyro.sample("y", dist.Poisson((1 + spread * z[GROUP] + gp.model(X)).exp()), obs=COUNTS)

    return model


@pytest.mark.parametrize("coupled", [False, True], ids=["rows", "joint"])
@pytest.mark.parametrize("loops", [False, True], ids=["vmap", "loop"])
@pytest.mark.parametrize("family", [kernels.Exponential, kernels.RationalQuadratic])
def test_the_density_of_the_noise_is_the_dense_one_and_has_its_gradient(family, loops, coupled):
    """Averaged over the noise, it is the joint density of the vector and the data."""
    found, vectors = (
        gaussians_of(counts(family, loops), coupled),
        torch.tensor([[-1.3, 0.2], [-0.6, -0.4]]),
    )
    assert found.target.vectorised != loops and list(found.target.sampled_sites) == [
        "spread",
        "field.kernel.lengthscale",
    ]
    with torch.no_grad():
        white = found.attempt(vectors)[1]
        wide = 1.15 * white.noise(100_000)
        back = white.noise_size * math.log(1.15) - (1 - 1.15**-2) * wide.square().sum(1) / 2
        ours = (
            white.log_scale
            + (found.log_weight(white, wide) + back).logsumexp(1)
            - math.log(100_000)
        )
    for (spread, length), value in zip(vectors.exp(), ours, strict=True):
        K = correlation(family, length) + spread**2 * (GROUP[:, None] == GROUP)
        cov = (K.inverse() + COUNTS.diag()).inverse()
        near = MultivariateNormal(1 + cov @ (COUNTS * (COUNTS.log() - 1)), 0.8 * (cov + cov.mT))
        f = near.sample((200_000,))
        joint = MultivariateNormal(1 + 0 * X, K).log_prob(f) + dist.Poisson(f.exp()).log_prob(
            COUNTS
        ).sum(1)
        prior = (
            dist.Normal(torch.tensor([-1.0, 0.0]), 0.5)
            .log_prob(torch.stack([spread, length]).log())
            .sum()
        )
        assert (
            abs(value - prior - (joint - near.log_prob(f)).logsumexp(0) + math.log(200_000)) < 0.02
        )

    def density(vectors):
        white = found.attempt(vectors)[1]
        return white.log_scale + found.log_weight(white, noise)[:, 0]

    noise = white.noise(1)
    slopes = torch.autograd.grad(density(vectors.requires_grad_()).sum(), vectors)[0]
    with torch.no_grad():
        differences = [
            (density(vectors + x) - density(vectors - x)) / 2e-4 for x in 1e-4 * torch.eye(2)
        ]
    close(slopes, torch.stack(differences, 1), 0, 2e-3)


@pytest.mark.parametrize("family", [kernels.Exponential, kernels.RationalQuadratic])
def test_a_batch_has_the_values_and_gradients_of_single_vectors(family):
    found, vectors = gaussians_of(counts(family)), torch.randn(5, 2).div(2).requires_grad_()
    batch, single = found.energies(vectors), torch.stack([found.energy(x) for x in vectors])
    close(batch, single, 0, 0.02)
    close(*(torch.autograd.grad(x.sum(), vectors)[0] for x in (batch, single)), 0, 0.02)


def test_the_model_runs_once_for_many_draws():
    runs, inner = [], counts(kernels.Exponential)
    result = sgp.infer(lambda: (runs.append(0), inner()))
    assert result.effective_size > 700 and len(runs) < 500


def test_a_kernel_that_reads_a_sampled_value_from_outside_is_run_in_a_loop():
    shared, y = {}, X.sin()
    base = kernels.Exponential(1).requires_grad_(False)
    gp = sgp.LatentGP(
        "field",
        kernels.Warping(base, lambda x: x / shared["length"]),
        X[::4],
        approx=sgp.BlockDiagonal(N),
    )

    def model():
        shared["length"] = pyro.sample("length", dist.LogNormal(0.0, 1.0))
        pyro.sample("y", dist.Normal(gp.model(X), 0.3), obs=y)

    grid = torch.linspace(-4, 5, 200)
    covs = correlation(kernels.Exponential, grid.exp()[:, None, None]) + 0.09 * torch.eye(N)
    joint = MultivariateNormal(0 * y, covs).log_prob(y) - grid**2 / 2
    assert_moments(
        sgp.infer(model, num_samples=200).samples["length"].log(), joint.softmax(0), grid
    )


def test_chains_have_the_moments_and_the_evidence_of_weighted_draws_from_the_prior():
    """Labels under a large variance, whose posterior is far from normal."""
    gp, labels = gp_with(kernels.Exponential), (X > 1).double()

    def model():
        size = pyro.sample("size", dist.LogNormal(1.5, 0.5))
        pyro.sample("y", dist.Bernoulli(logits=size * gp.model(X)), obs=labels)

    logs = torch.randn(400_000, 2) * 0.5 + torch.tensor([1.5, 0.0])
    keep, f = (-X[1] / logs[:, 1].exp()).exp(), [torch.randn(400_000)]
    for _ in range(N - 1):
        f.append(keep * f[-1] + (1 - keep**2).sqrt() * torch.randn(400_000))
    f = torch.stack(f, 1)
    fits = dist.Bernoulli(logits=logs[:, :1].exp() * f).log_prob(labels).sum(1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sgp.InferenceWarning)
        result = sgp.infer(model, method="mcmc")
    names, weights = ("size", "field.kernel.lengthscale"), fits.softmax(0)
    assert_moments(torch.stack([result.samples[x] for x in names], 1).log(), weights, logs)
    assert_moments(result.predict()["field.f"], weights, f)
    loc, var = result.posterior()(X)
    assert_moments(loc + var.sqrt() * torch.randn(20_000, N), weights, f)
    assert abs(result.log_evidence - fits.logsumexp(0) + math.log(400_000)) < 0.1

    az = pytest.importorskip("arviz")
    data = sgp.to_arviz(result)
    assert data.posterior["size"].shape == (result.num_chains, 1000 // result.num_chains) > (3,)
    assert data.log_likelihood["y"].shape[:2] == data.posterior["size"].shape
    assert az.rhat(data).to_array().max() < 1.05 and result.r_hat < 1.05


def test_many_values_get_hamiltonian_steps():
    scales = torch.linspace(0.5, 3, 24)

    def model():
        pyro.sample("x", dist.Gamma(0.7 * scales**0, 1 / scales).to_event(1))

    result = sgp.infer(model, method="mcmc")
    exact = dist.Gamma(0.7 * scales**0, 1 / scales).sample((50_000,)).log()
    assert_moments(result.samples["x"].log(), torch.full((50_000,), 2e-5), exact)
    assert abs(result.log_evidence) < 0.4


@pytest.mark.filterwarnings("ignore::pyro_sgp.InferenceWarning")
def test_values_too_many_for_a_curvature_go_to_the_chains():
    locs, scales = torch.linspace(-1, 1, 310), torch.linspace(0.3, 2, 310)

    def model():
        normal = dist.Normal(locs, scales).to_event(1)  # A transformed prior is not integrated out.
        pyro.sample("x", dist.TransformedDistribution(normal, torch.distributions.ExpTransform()))

    with pytest.raises(ValueError, match="takes up to 300 values"):
        sgp.infer(model, method="laplace")
    result = sgp.infer(model, num_samples=200)
    standard = (result.samples["x"].log() - locs) / scales
    assert result.method == "mcmc"
    assert standard.mean(0).square().mean() < 0.02 and abs(standard.std() - 1) < 0.05


def test_a_year_without_events_gets_its_whole_tail():
    """Forty sites bound one value on the same side, and EP takes them for separate evidence."""
    inputs, year = torch.linspace(0, 3, 80), torch.arange(80) % 2
    gp = sgp.LatentGP.from_data(
        "field", inputs, kernels.RBF(1, torch.tensor(0.01)).requires_grad_(False)
    )

    def model():
        effects = pyro.sample("year", dist.Normal(torch.zeros(2), 100.0).to_event(1))
        pyro.sample(
            "y",
            dist.Bernoulli(logits=effects[year] + gp.model(inputs)),
            obs=(torch.arange(80) % 4 == 1).double(),
        )

    result, grid = sgp.infer(model), torch.linspace(-500, 5, 5000)
    weights = (40 * torch.nn.functional.logsigmoid(-grid) - grid**2 / 2e4).softmax(0)
    assert result.method == "mcmc" and "exact steps move" in result.summary()
    assert_moments(result.samples["year"][:, 0], weights, grid)


def test_chains_are_judged_by_their_slowest_value_and_by_their_spreads():
    values = torch.randn(4, 2000, 6)
    values[..., 5] = torch.randn(4, 100).repeat_interleave(20, 1)
    effective, r_hat = Run(values[..., :3], values, values[..., 3:]).diagnostics()
    assert 280 < effective < 560 and r_hat < 1.05
    values[0, :, 0] *= 5
    assert Run(values[..., :3], values, values[..., 3:]).diagnostics()[1] > 1.1


@pytest.mark.parametrize("count", [1, 7, 50])
def test_any_number_of_samples_is_given_and_exported(count):
    pytest.importorskip("arviz")
    result = sgp.infer(
        lambda: pyro.sample("x", dist.Gamma(3.0, 1.0)), num_samples=count, method="mcmc"
    )
    assert result.samples["x"].shape == (count,)
    assert count - count // 4 <= sgp.to_arviz(result).posterior["x"].size <= count


def test_nodes_that_the_likelihood_refuses_do_not_cut_off_the_posterior():
    kernel = kernels.RBF(1, torch.tensor(0.7), torch.tensor(0.01)).requires_grad_(False)
    gp, y = sgp.LatentGP.from_data("field", X[:6], kernel), torch.tensor([4.0, 2, 5, 3, 6, 3])

    def model():
        pyro.sample(
            "y", dist.Poisson(pyro.sample("m", dist.LogNormal(1.8, 0.5)) + gp.model(X[:6])), obs=y
        )

    grid, rates = torch.linspace(0.5, 12, 300), torch.linspace(1e-3, 18, 2000)
    each = dist.Normal(grid[:, None, None], 0.7**0.5).log_prob(rates) + dist.Poisson(
        rates
    ).log_prob(y[:, None])
    weights = (each.logsumexp(2).sum(1) + dist.LogNormal(1.8, 0.5).log_prob(grid)).softmax(0)
    drawn = sgp.infer(model, num_samples=300).samples["m"]
    assert_moments(drawn, weights, grid)
    assert abs((drawn < 3.5).double().mean() - weights[grid < 3.5].sum()) < 0.05


def test_a_likelihood_is_not_taken_for_gaussian_where_f_has_no_effect():
    kernel = kernels.RBF(1, torch.tensor(1.0), torch.tensor(0.01)).requires_grad_(False)
    gp = sgp.LatentGP.from_data("field", X, kernel)

    def model():
        pyro.sample(
            "y",
            dist.Bernoulli(logits=pyro.sample("a", dist.Normal(0.0, 4.0)) * gp.model(X)),
            obs=(X > 1).double(),
        )

    result = sgp.infer(model)
    assert "Warning" not in result.summary()
    assert abs(result.log_evidence - N * math.log(0.5)) < 0.05  # Each label has even odds at any a.


@pytest.mark.parametrize(("noise", "donor"), [(9.0, 0), (0.0, 2)])
def test_a_chain_that_never_moved_restarts_unless_its_density_is_high(noise, donor):
    torch.manual_seed(0)
    gaussians = gaussians_of(counts(kernels.Exponential))
    start = gaussians.target.start
    with torch.no_grad():
        around = Gaussian(start, 0.01 * torch.eye(len(start)))
        chains = Chains(gaussians, around, [], 3, lambda: None)
        chains.noise += torch.tensor([1.0, -1.0, noise])[:, None, None]
        chains.log_weight = gaussians.log_weight(chains.q, chains.noise)[:, 0]
        vectors, before = chains.thetas, chains.noise
        chains.restart_stuck(torch.tensor([True, True, False]))
        close(chains.log_weight, gaussians.log_weight(chains.q, chains.noise)[:, 0])
    assert torch.equal(chains.thetas, vectors[[0, 1, donor]])
    assert torch.equal(chains.noise, before[[0, 1, donor]])
