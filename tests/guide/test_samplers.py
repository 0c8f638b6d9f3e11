"""The variational model without its guide: HMC, NUTS and autoguides."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib import gp
from pyro.infer import HMC, MCMC, NUTS, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal, AutoNormalMessenger
from pyro.infer.mcmc.util import initialize_model
from pyro.nn import PyroSample

import pyro_sgp as sgp

from .. import dense
from ..problems import (
    Trend,
    ard,
    close,
    data,
    density,
    name,
    same_with_gradients,
    train,
    variational,
    with_prior,
)


def parts(model):
    """A, the blocks of D, and the prior mean."""
    _, A, D, mean = dense.prior(model)
    return A, D * (model.block_labels[:, None] == model.block_labels), mean


def log_likelihood(model, u, handler=lambda program: program):
    given = poutine.condition(handler(model.model), {"u": u})
    trace = poutine.trace(given).get_trace()
    return trace.log_prob_sum(lambda site, _: site != "u")


@pytest.mark.parametrize("approx", [sgp.Standard(), sgp.BlockDiagonal(5)], ids=name)
@pytest.mark.parametrize("shape", [(2,), ()])
def test_a_gaussian_likelihood_is_the_marginal_of_the_joint(approx, shape):
    model = variational(approx, outputs=(2,), latent_shape=shape, mean_function=Trend())
    u, (A, D, mean) = torch.randn(*shape, 5, requires_grad=True), parts(model)
    between = torch.eye(2) if shape else torch.ones(2, 2)
    cov = torch.kron(between, D.contiguous()) + model.likelihood.variance * torch.eye(46)
    expected = dense.log_normal(model.y.flatten(), (u @ A + mean).expand(2, 23).flatten(), cov)
    same_with_gradients(log_likelihood(model, u), expected, [u, *model.parameters()])


def test_masked_rows_leave_the_marginal():
    model, u, keep = variational(sgp.BlockDiagonal(5)), torch.randn(5), torch.arange(23) % 3 > 0
    A, D, _ = parts(model)
    cov = (D + model.likelihood.variance * torch.eye(23))[keep][:, keep]
    expected = dense.log_normal(model.y[keep], (u @ A)[keep], cov)
    actual = log_likelihood(model, u, poutine.mask(mask=keep))
    same_with_gradients(actual, expected, model.parameters())


@pytest.mark.parametrize("likelihood", ["logit", "probit", "poisson", "student"])
def test_other_likelihoods_are_integrated_row_by_row(likelihood):
    model, u = variational(None, likelihood), torch.randn(5, requires_grad=True)
    A, D, _ = parts(model)
    expected = dense.integrate(density(model, likelihood), u @ A, D.diagonal(), 1.0).sum()
    same_with_gradients(log_likelihood(model, u), expected, [u, *model.parameters()], 1e-5, 1e-5)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson", "softmax"])
def test_the_potential_is_not_random_and_chains_share_their_coordinates(likelihood):
    model = with_prior(variational(None, likelihood, rows=8, whiten=False))
    (start, first, *_), (_, second, *_) = (initialize_model(model.model) for _ in range(2))
    assert set(start) == {"u", "kernel.lengthscale"}
    assert first(start) == first(start) == second(start)


@pytest.mark.parametrize("whiten", [False, True])
def test_nuts_finds_the_dense_posterior(whiten):
    model = variational(sgp.BlockDiagonal(5), whiten=whiten)
    mcmc = MCMC(
        NUTS(model.model, step_size=0.8, adapt_step_size=False), 150, 0, disable_progbar=True
    )
    mcmc.run()
    A, D, _ = parts(model)
    weighted = A @ (D + 0.2 * torch.eye(23)).inverse()
    cov = (torch.eye(5) + weighted @ A.T).inverse()
    samples = mcmc.get_samples()
    v = (
        samples["u"]
        if whiten
        else samples["u"] @ torch.linalg.cholesky(dense.prior(model)[0]).inverse().T
    )
    z = (v - cov @ weighted @ model.y) @ torch.linalg.cholesky(cov).inverse().T
    close(z.mean(0), torch.zeros(5), 0, 0.3)
    close(z.T.cov(), torch.eye(5), 0, 0.4)

    export = sgp.to_arviz(mcmc)
    assert export.posterior["f"].dims == ("chain", "draw", "point")
    assert export.log_likelihood["likelihood.y"].shape == (1, 150, 23)
    model.set_data(model.X[:4], None)
    draws = Predictive(model.model, samples, parallel=True)()
    close(draws["likelihood.y"].mean(0), (v @ A).mean(0)[:4], 0, 0.3)


@pytest.mark.parametrize("outputs", [(), (4,)])
def test_hmc_takes_as_few_steps_as_on_the_stock_model(outputs):
    X, y, _ = data(3, outputs)
    counts = []
    for models in (gp.models, sgp):
        pyro.clear_param_store()
        kernel, likelihood = gp.kernels.RBF(2), gp.likelihoods.Gaussian(torch.tensor(1e-7))
        kernel.variance = PyroSample(dist.Uniform(0.5, 1.5))
        kernel.lengthscale = PyroSample(dist.Uniform(1.0, 3.0))
        model = models.VariationalSparseGP(X, y, kernel, X.clone(), likelihood)
        counts.append(0)

        def counted(model=model):
            counts[-1] += 1
            assert counts[-1] < 1000
            model.model()

        mcmc = MCMC(HMC(counted, step_size=1), 10, disable_progbar=True)
        mcmc.run()
    assert counts[1] < 3 * counts[0]
    close(mcmc.get_samples()["u"].mean(0), y, 0, 0.01)


@pytest.mark.parametrize("likelihood", ["gaussian", "logit"])
def test_predictive_draws_f_given_u_and_y(likelihood):
    model, u = variational(sgp.BlockDiagonal(5), likelihood, rows=8), torch.randn(5)
    f = Predictive(model.model, {"u": u.expand(1500, 5)}, parallel=True)()["f"]
    A, D, _ = parts(model)
    if likelihood == "gaussian":
        cov = (D.inverse() + torch.eye(8) / 0.2).inverse()
        loc = u @ A + cov @ (model.y - u @ A) / 0.2
        close(f.T.cov(), cov, 0, 0.02)
    else:
        prior = dist.Normal(u @ A, D.diagonal().sqrt()).sample((100_000,))
        loc = (density(model, likelihood)(prior).softmax(0) * prior).sum(0)
    assert ((f.mean(0) - loc).abs() < 4.5 * f.std(0) / 1500**0.5).all()


def test_conditioning_on_f_scores_the_joint():
    model, u, f = variational(sgp.BlockDiagonal(5)), torch.randn(5), torch.randn(23)
    A, D, _ = parts(model)
    expected = dense.log_normal(f, u @ A, D) + dist.Normal(f, 0.2**0.5).log_prob(model.y).sum()
    close(log_likelihood(model, u, poutine.condition(data={"f": f})), expected, 1e-5)


def test_f_stays_latent_for_a_larger_model_that_reads_it():
    model = variational()

    def larger():
        pyro.factor("extra", -poutine.trace(model.model).get_trace().nodes["f"]["value"].sum())

    assert set(initialize_model(larger)[0]) == {"u", "f"}


@pytest.mark.parametrize("kind", [AutoDelta, AutoNormal, AutoNormalMessenger])
def test_autoguides_learn_u_alone(kind):
    X, y, _ = data()
    likelihood = gp.likelihoods.Gaussian(torch.tensor(0.01))
    model = sgp.VariationalSparseGP(X[:6], y[:6], ard(), X[:6], likelihood).requires_grad_(False)
    guide = kind(model.model)
    train(model.model, guide, loss=Trace_ELBO(), steps=100, lr=0.1)
    assert "f" not in guide()
    close(torch.stack([guide()["u"] for _ in range(20)]).mean(0), y[:6], 0, 0.15)
