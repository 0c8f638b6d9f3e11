"""NUTS over hyperparameters, and export to ArviZ."""

import gc

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib import gp
from pyro.infer import MCMC, NUTS, SVI
from pyro.nn import PyroSample

import pyro_sgp as sgp
from pyro_sgp.guide.process import GPAtInputs

from .. import dense
from ..problems import close, name, regression, variational, with_prior


@pytest.fixture(scope="module")
def chain():
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    X = torch.linspace(0, 5, 14)
    y = X.sin() + 0.3 * torch.randn(14)
    model = sgp.SparseGPRegression(X, y, gp.kernels.Matern32(1), X, jitter=1e-10)
    model.kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 1.0))
    model.noise = PyroSample(dist.LogNormal(-1.0, 1.0))
    mcmc = MCMC(NUTS(model.model, max_tree_depth=3), 300, 60, disable_progbar=True)
    mcmc.run()
    return model, mcmc


def test_nuts_matches_the_exact_hyperparameter_posterior(chain):
    model, mcmc = chain
    grid = torch.cartesian_prod(torch.linspace(-3, 4, 70), torch.linspace(-6, 2, 70))
    r = 3**0.5 * (model.X[:, None] - model.X).abs() / grid[:, 0, None, None].exp()
    cov = (1 + r) * (-r).exp() + grid[:, 1, None, None].exp() * torch.eye(14)
    log_prior = dist.Normal(torch.tensor([0.0, -1.0]), 1.0).log_prob(grid).sum(1)
    weights = (dist.MultivariateNormal(torch.zeros(14), cov).log_prob(model.y) + log_prior).softmax(
        0
    )
    mean = weights @ grid
    spread = (weights @ (grid - mean).square()).sqrt()
    draws = torch.stack(
        [mcmc.get_samples()[site] for site in ("kernel.lengthscale", "noise")], 1
    ).log()
    assert ((draws.mean(0) - mean).abs() < 0.25 * spread).all()
    close(draws.std(0), spread, 0.2)


def test_prediction_averages_over_the_draws(chain):
    model, mcmc = chain
    samples, Xnew = mcmc.get_samples(5), torch.tensor([0.7, 6.0])
    each = []
    for lengthscale, noise in zip(samples["kernel.lengthscale"], samples["noise"], strict=True):
        twin = sgp.SparseGPRegression(
            model.X, model.y, gp.kernels.Matern32(1, lengthscale=lengthscale), model.X, noise
        )
        loc, cov = dense.exact_predict(twin, Xnew)
        each.append(torch.stack([loc, (cov.diagonal() + noise).sqrt()]))
    mixture = dist.MixtureSameFamily(
        dist.Categorical(torch.ones(5)), dist.Normal(*torch.stack(each, -1))
    )
    posterior = model.posterior(samples=samples)
    torch.testing.assert_close(posterior(Xnew, noiseless=False), (mixture.mean, mixture.variance))
    close(posterior.log_predictive(Xnew, Xnew), mixture.log_prob(Xnew))
    assert posterior.sample_paths(3)(Xnew).shape == (3, 2)


@pytest.mark.parametrize(
    ("layout", "tools"), [("inferencedata", "arviz"), ("datatree", "arviz_stats")]
)
def test_export_of_mcmc(chain, layout, tools):
    model, mcmc = chain
    tools, export = pytest.importorskip(tools), sgp.to_arviz(mcmc, layout=layout)
    assert set(export["observed_data"].data_vars) == {"y"}
    assert export["posterior_predictive"]["y"].dims == ("chain", "draw", "point")
    assert set(tools.summary(export).index) == {"kernel.lengthscale", "noise"}
    assert np.isfinite(tools.loo(export).pareto_k).all()
    first = {site: draws[0] for site, draws in mcmc.get_samples().items()}
    kernel = gp.kernels.Matern32(1, lengthscale=first["kernel.lengthscale"])
    loc, cov = dense.exact_predict(
        sgp.SparseGPRegression(model.X[1:], model.y[1:], kernel, model.X, first["noise"]),
        model.X[:1],
    )
    expected = dist.Normal(loc, (cov[0] + first["noise"]).sqrt()).log_prob(model.y[0])
    close(export["log_likelihood"]["y"].values[0, 0, :1], expected)


@pytest.mark.parametrize("approx", [sgp.BlockDiagonal(5), sgp.PowerEP(0.5, 5)], ids=name)
def test_export_of_an_svi_fit(approx):
    model = variational(approx)
    sgp.NaturalGradient(model, 1.0).step()
    export = sgp.to_arviz(model, num_samples=100)
    assert set(export.observed_data.data_vars) == {"likelihood.y"}
    assert export.posterior["u"].dims == ("chain", "draw", "inducing")
    close(export.posterior["u"].mean(("chain", "draw")).values, model.u_loc.detach(), 0, 0.2)
    assert len(az.summary(export, var_names="u")) == 5
    assert np.isfinite(az.loo(export).elpd_loo)


def test_export_of_a_users_model():
    latent, X = sgp.LatentGP("trend", gp.kernels.RBF(1), torch.zeros(1)), torch.linspace(-1, 1, 9)

    def model(X, y):
        f = latent.model(X)
        pyro.factor("extra", -f.square().sum())
        with pyro.plate("site", 9):
            pyro.sample("y", dist.Bernoulli(logits=f), obs=y)

    svi = SVI(model, lambda X, y: latent.guide(X), pyro.optim.Adam({}), sgp.StructuredELBO())
    export = sgp.to_arviz(svi, X, (X > 0).double(), num_samples=4)
    assert set(export.observed_data.data_vars) == {"y"}
    assert export.log_likelihood["y"].dims == ("chain", "draw", "site")
    logits = torch.tensor(export.posterior["trend.f"].values)
    close(
        export.log_likelihood["y"].values, dist.Bernoulli(logits=logits).log_prob((X > 0).double())
    )


def test_the_collapsed_models_u_is_f_at_the_inducing_inputs():
    model = regression(noise=torch.tensor(0.01), approx="VFE")
    u = sgp.to_arviz(model, num_samples=30).posterior["u"]
    assert u.dims == ("chain", "draw", "inducing")
    loc, var = model.posterior()(model.Xu.detach())
    assert ((torch.tensor(u.values).mean((0, 1)) - loc).abs() < 4 * (var / 30).sqrt()).all()


def test_a_model_on_a_batch_exports_all_its_data_and_keeps_one_draws_work():
    def count(X):
        gc.collect()
        live.append(sum(type(x) is GPAtInputs for x in gc.get_objects()))
        return 0.0

    live, model = [], with_prior(variational(), dist.Normal)
    y = model.y
    model.set_data(model.X[:5], y[:5])
    model.mean_function = count
    close(sgp.to_arviz(model, num_samples=6).observed_data["likelihood.y"].values, y)
    assert live[-1] == live[len(live) // 2]


def test_masked_points_have_no_log_likelihood():
    seen = torch.arange(23) > 0
    ours = variational()

    def model():
        with poutine.mask(mask=seen):
            ours.model()
            with pyro.plate("data", 23):
                pyro.sample("z", dist.Normal(0.0, 1.0), obs=ours.y)

    svi = SVI(model, ours.guide, pyro.optim.Adam({}), sgp.StructuredELBO())
    for terms in sgp.to_arviz(svi, num_samples=2).log_likelihood.data_vars.values():
        assert terms[terms.dims[-1]].values.tolist() == seen.nonzero()[:, 0].tolist()
        assert terms.values.all()


def test_an_mcmc_that_kept_only_some_sites_is_refused(chain):
    kernel = NUTS(chain[0].model, max_tree_depth=1)
    mcmc = MCMC(kernel, 2, 0, disable_progbar=True, save_params=["noise"])
    mcmc.run()
    with pytest.raises(ValueError, match=r"no draws of \['kernel.lengthscale'\]"):
        sgp.to_arviz(mcmc)


@pytest.mark.parametrize("layout", ["inferencedata", "datatree"])
def test_a_vector_observation_has_one_term(layout):
    pytest.importorskip("arviz_base" if layout == "datatree" else "arviz")
    counts = dist.Multinomial(5, torch.ones(3)).sample((20,))

    def model():
        logits = pyro.sample("logits", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        with pyro.plate("data", 20):
            pyro.sample("y", dist.Multinomial(5, logits=logits), obs=counts)

    mcmc = MCMC(NUTS(model), 4, 2, disable_progbar=True)
    mcmc.run()
    expected = dist.Multinomial(5, logits=mcmc.get_samples()["logits"][:, None]).log_prob(counts)
    close(sgp.to_arviz(mcmc, layout=layout).log_likelihood["y"].values[0], expected)


def test_an_enumerated_site_is_named_as_the_cause():
    def model():
        loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 3):
            z = pyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(loc * z, 1.0), obs=torch.ones(3))

    mcmc = MCMC(NUTS(model), 2, 2, disable_progbar=True)
    mcmc.run()
    guide = pyro.infer.autoguide.AutoNormal(poutine.block(model, hide=["z"]))
    for source in (mcmc, SVI(model, guide, pyro.optim.Adam({}), pyro.infer.TraceEnum_ELBO())):
        with pytest.raises(ValueError, match=r"\['z'\] were summed out by enumeration"):
            sgp.to_arviz(source)


def test_each_output_of_autofit_has_its_own_sites():
    X = torch.linspace(0, 5, 14)
    model = sgp.autofit(X, torch.stack([X.sin(), X.cos()]) + 0.1 * torch.randn(2, 14))
    terms = sgp.to_arviz(model, num_samples=2).log_likelihood
    close(np.stack([terms[f"{i}.y"].values[0, 0] for i in (0, 1)]), model.loo().log_predictive)
