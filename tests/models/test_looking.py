"""Looking at a model describes it as it is, and leaves it as it was."""

import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from pyro.infer import MCMC, NUTS, Predictive

import pyro_sgp as sgp
from pyro_sgp.likelihoods import Binary, Gaussian

from ..problems import ard, close, data, regression, variational, with_prior

V = sgp.VariationalSparseGP


def on_a_batch(model):
    model.set_data(model.X[5:15], model.y[..., 5:15])
    return model


def with_sites(model, neighbors=None):
    sgp.run_power_ep(model, 1.0, tolerance=1e-3)
    model.neighbors = neighbors
    return model


MODELS = {
    "collapsed": regression,
    "Power EP": lambda: regression(sgp.PowerEP(0.5, 6)),
    "priors": lambda: with_prior(regression(), dist.Normal),
    "variational": variational,
    "batch": lambda: on_a_batch(variational(sgp.BlockDiagonal(5))),
    "labels in a batch": lambda: on_a_batch(variational(likelihood="logit")),
    "classes": lambda: variational(likelihood="softmax"),
    "outliers": lambda: variational(likelihood="student"),
    "sites": lambda: with_sites(variational(sgp.BlockDiagonal(6), "poisson")),
    "local": lambda: on_a_batch(with_sites(variational(sgp.BlockDiagonal(6), "logit"), 4)),
    "autofit": lambda: sgp.autofit(*data()[:2]),
    "outputs": lambda: sgp.autofit(*data(outputs=(2,))[:2]),
}
LOOKS = {
    "summary": lambda model: model.summary(),
    "loo": lambda model: model.loo(),
    "posterior": lambda model: model.posterior(),
    "local posterior": lambda model: model.posterior(3),
    "call": lambda model: model.posterior()(torch.zeros(2, 2)),
    "plot": lambda model: pyplot.close(sgp.plot(model.posterior(), resolution=3).figure),
    "to_arviz": lambda model: sgp.to_arviz(model, num_samples=2),
}


def observe(kind, looks, trained):
    """The model's state, the param store and the next training step, after these looks."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    model = MODELS[kind]()
    gp = model[0] if kind == "outputs" else model
    svi = pyro.infer.SVI(gp.model, gp.guide, pyro.optim.Adam({}), sgp.StructuredELBO())
    if trained:
        svi.step()
    for look in looks:
        LOOKS[look](model)
    store = dict(pyro.get_param_store().named_parameters())
    before = copy.deepcopy([model.state_dict(), store, gp.X, gp.y, torch.get_rng_state()])
    return [*before, svi.step(), model.state_dict()]


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::pyro_sgp.NumericalWarning")
@settings(max_examples=2)
@given(st.permutations(list(LOOKS)), st.booleans())
def test_looking_changes_nothing(kind, looks, trained):
    found, expected = observe(kind, looks, trained), observe(kind, [], trained)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("labels", [False, True])
def test_a_model_scores_what_its_own_posterior_does_until_it_has_learned(labels):
    X = torch.linspace(0, 10, 400)
    y = X.sin() + 0.1 * torch.randn(400)
    y = (y > 0).double() if labels else y
    model = V.from_data(X, y, Binary() if labels else Gaussian(), 16)
    own = model.posterior().log_predictive(X, y)
    close(model.loo().log_predictive, own)
    assert f"{own.mean():.4g} per row" in model.summary()
    sgp.fit(model, max_steps=40)
    optimism = model.posterior().log_predictive(X, y).mean() - model.loo().log_predictive.mean()
    assert 0.002 < optimism < 0.05


def test_a_batch_survives_a_summary():
    model = on_a_batch(variational())
    close(model.loo().loc, variational().loo().loc)
    assert "23 rows" in model.summary()
    assert len(model.X) == 10
    assert len(sgp.fit(model, batch_size=5, max_steps=2).losses) == 2


def latent_run(rows, gp=None, wrapped=None):
    gp = gp or with_prior(sgp.LatentGP("gp", ard(), data()[2]))

    def model(X, y=None):
        return pyro.sample("y", dist.Normal(gp.model(X), 0.3).to_event(1), obs=y)

    wrapped = wrapped or sgp.noncentered(model)
    mcmc = MCMC(NUTS(wrapped, max_tree_depth=2), 6, 6, disable_progbar=True)
    mcmc.run(*rows[:2])
    return gp, wrapped, mcmc.get_samples()


@pytest.mark.parametrize("shape", [(2, 3), (6, 1), (1, 2, 3)])
def test_draws_may_have_any_batch_shape(shape):
    (gp, _, draws), X = latent_run(data()), data(3)[0]
    lengths = {"kernel.lengthscale": draws["gp.kernel.lengthscale"]}
    for model, flat in ((gp, draws), (with_prior(regression()), lengths)):
        grouped = {name: x.unflatten(0, shape) for name, x in flat.items()}
        assert model.posterior(samples=grouped)(X)[0].shape == (3,)
        close(model.posterior(samples=grouped)(X)[1], model.posterior(samples=flat)(X)[1])
    with pytest.raises(ValueError, match="same number of draws"):
        gp.posterior(samples={**draws, "gp.u": draws["gp.u"][:2]})


@pytest.mark.filterwarnings("error")
def test_draws_keep_their_rows_after_another_fit():
    (gp, wrapped, draws), X = latent_run(data()), data()[0]
    mean, f = gp.posterior(samples=draws)(X)[0], Predictive(wrapped, draws)(X)["gp.f"]
    later = latent_run(data(seed=1), gp, wrapped)[2]
    close(gp.posterior(samples=draws)(X)[0], mean)
    close(Predictive(wrapped, draws)(X)["gp.f"], f)
    close(gp.posterior(samples=later)(X)[0], gp.posterior(samples=later, X=data(seed=1)[0])(X)[0])
    with pytest.warns(UserWarning, match="Pass their inputs as X="):
        gp.posterior(samples={name: x.mean(0) for name, x in draws.items()})
