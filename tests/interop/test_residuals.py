"""The leave-one-out probability integral transform."""

import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_sgp as sgp
from pyro_sgp.interop.checks import probability_transform
from pyro_sgp.likelihoods import Binary, MultiClass, Poisson, StudentT

from .. import dense
from ..problems import Trend, close, data, regression, variational

#: The likelihood that is fitted, and the distribution of y given f.
RIGHT = {
    "gaussian": (None, lambda f: dist.Normal(f, 0.3)),
    "student": (StudentT, lambda f: dist.StudentT(3.0, 10 + 5 * f, 2.0)),
    "poisson": (Poisson, lambda f: dist.Poisson(f.exp())),
    "bernoulli": (Binary, lambda f: dist.Bernoulli(logits=2 * f - 1)),
    "classes": (
        lambda: MultiClass(3),
        lambda f: dist.Categorical(logits=f[:, None] * torch.arange(3)),
    ),
}
WRONG = {
    "heavy tails": (None, lambda f: dist.StudentT(2.0, f, 0.3)),
    "overdispersed": (Poisson, lambda f: dist.NegativeBinomial(1.0, logits=1.5 + f)),
}


def uniformity(likelihood, truth):
    """The p-value of the Kolmogorov-Smirnov test."""
    X = torch.linspace(0, 9, 600)
    y = truth(X.sin()).sample()
    if likelihood is None:
        model = sgp.SparseGPRegression.from_data(X, y, 10)
    else:
        model = sgp.VariationalSparseGP.from_data(X, y, likelihood(), 10, approx=sgp.Standard())
    sgp.fit(model, max_steps=60)
    return stats.kstest(probability_transform(model).pit, "uniform").pvalue


@pytest.mark.parametrize("case", RIGHT)
def test_it_is_uniform_under_the_right_likelihood(case):
    assert uniformity(*RIGHT[case]) > 0.05


@pytest.mark.parametrize("case", WRONG)
def test_it_is_far_from_uniform_under_a_wrong_one(case):
    assert uniformity(*WRONG[case]) < 1e-5


def dense_held_out(covariance, y):
    """The distribution of each target, given the others, by one solve for each."""
    locs, variances = [], []
    for row, keep in enumerate(~torch.eye(len(covariance), dtype=torch.bool)):
        weights = torch.linalg.solve(covariance[keep][:, keep], covariance[keep, row])
        locs.append(y[..., keep] @ weights)
        variances.append(covariance[row, row] - weights @ covariance[keep, row])
    return dist.Normal(torch.stack(locs, -1), torch.stack(variances).sqrt())


@pytest.mark.parametrize("neighbors", [None, 22])
def test_gaussian_noise_matches_dense_refits(neighbors):
    noise, approx = torch.linspace(0.1, 0.5, 23), sgp.PowerEP(1.0, 23 if neighbors else 1)
    model = regression(approx, noise=noise, outputs=(2,), mean_function=Trend())
    model.neighbors, sgp.settings.chunk_size = neighbors, 10
    _, A, _, mean = dense.prior(model)
    held = dense_held_out(A.T @ A + dense.noise_and_penalty(model)[0], model.y - mean)
    found = probability_transform(model)
    close(found.pit, held.cdf(model.y - mean))
    close(found.mean, held.mean + mean)


def test_a_log_scale_has_the_ranks_of_the_logarithms_and_means_in_the_users_units():
    X, y, _ = data(40)
    model = sgp.autofit(X, 50 * y.exp(), transform="log")
    scaling, kernel = model.scaling, model.posterior().kernel
    z = scaling.targets(model.y, y.dtype)
    held = dense_held_out(kernel(scaling.inputs(X, X.dtype)) + model.noise * torch.eye(40), z)
    found = probability_transform(model)
    close(found.pit, held.cdf(z), 0, 1e-4)
    close(
        found.mean,
        dist.LogNormal(scaling.restore_loc(held.mean), scaling.y_scale * held.scale).mean,
        1e-4,
    )


def test_random_intercepts_are_held_out_as_in_loo():
    X, y, _ = data(180)
    who = torch.arange(180) % 90
    y = y + torch.randn(90)[who]
    model = sgp.autofit(pd.DataFrame({"x": X[:, 0], "who": [f"p{i}" for i in who]}), y)
    assert model.scaling.intercepts is not None
    held = model.loo()
    close(probability_transform(model).pit, dist.Normal(held.loc, held.var.sqrt()).cdf(y))


def test_labels_are_spread_evenly_over_their_step_of_the_dense_cavity():
    model = variational(sgp.BlockDiagonal(23), "probit")
    sgp.run_power_ep(model, 1.0, tolerance=1e-10)
    loc, cov, _ = dense.probit_ep(model.kernel(model.X).detach(), model.y)
    var = 1 / (1 / cov.diagonal() - model.sites.precision)
    zero = torch.special.ndtr(-var * (loc / cov.diagonal() - model.sites.shift) / (1 + var).sqrt())
    each = [probability_transform(model, seed) for seed in range(40)]
    close(each[0].mean, 1 - zero, 1e-4)
    pit = torch.stack([x.pit for x in each])
    within = torch.where(model.y == 0, pit / zero, (pit - zero) / (1 - zero))
    assert stats.kstest(within.flatten(), "uniform").pvalue > 0.05


def test_the_seed_alone_decides_the_result():
    model = variational(likelihood="softmax")
    before, first = torch.get_rng_state(), probability_transform(model)
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(5)
    assert torch.equal(probability_transform(model).pit, first.pit)
    assert (probability_transform(model, 1).pit != first.pit).all()
    assert (first.pit.shape, first.mean.shape) == ((23,), (3, 23))
