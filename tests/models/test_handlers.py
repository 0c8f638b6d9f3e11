"""Our models under the rest of Pyro's tools."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib import gp
from pyro.contrib.autoname import scope
from pyro.infer import RenyiELBO, Trace_ELBO
from pyro.infer.autoguide import AutoNormalMessenger
from pyro.infer.inspect import get_model_relations

import pyro_sgp as sgp

from ..problems import (
    LABELS,
    ard,
    close,
    data,
    name,
    objective,
    regression,
    train,
    variational,
    with_prior,
)


def test_two_models_with_the_same_names_in_one_step_are_refused():
    models = variational(), variational(seed=1)

    def both(method):
        return lambda: [scope(getattr(x, method), prefix=str(i))() for i, x in enumerate(models)]

    with pytest.raises(ValueError, match="both have a parameter named"):
        train(both("model"), both("guide"), steps=1)


def test_a_messenger_guide():
    model = with_prior(regression())
    guide = AutoNormalMessenger(model.model, init_scale=1e-4)
    ours, stock = (loss(100).loss(model.model, guide) for loss in (sgp.StructuredELBO, Trace_ELBO))
    close(ours, stock, 0, 0.4)


def test_a_stored_parameter_inside_a_likelihood_trains():
    class Laplace(gp.likelihoods.Likelihood):
        def forward(self, f_loc, f_var, y=None):
            scale = pyro.param("log_scale", torch.tensor(-3.0)).exp()
            return pyro.sample("y", dist.Laplace(dist.Normal(f_loc, f_var.sqrt())(), scale), obs=y)

    X, y, Xu = data()
    sgp.fit(sgp.VariationalSparseGP(X, y, ard(), Xu, Laplace()), max_steps=5)
    assert pyro.param("log_scale") > -2.95


@pytest.mark.parametrize("approx", [sgp.BlockDiagonal(5), sgp.PowerEP(0.5, 5)], ids=name)
def test_conditioning_replaces_the_observations(approx):
    model = variational(approx)
    conditioned = poutine.condition(model.model, {"likelihood.y": model.y + 5})
    value = sgp.StructuredELBO().loss(conditioned, model.guide)
    model.set_data(model.X, model.y + 5)
    close(value, -objective(model))


def test_vectorised_renyi_with_priors():
    model = with_prior(regression())
    close(
        RenyiELBO(num_particles=5, vectorize_particles=True).loss(model.model, model.guide),
        -objective(model),
    )


def test_a_plate_that_has_as_many_entries_as_rows():
    X, _, Xu = data()
    with pyro.plate("groups", 3, dim=-2):
        assert sgp.LatentGP("gp", ard(), Xu).model(X[:3]).shape == (3, 3)


def test_gps_that_share_a_kernel_with_a_prior():
    X, _, Xu = data()
    first = with_prior(sgp.LatentGP("first", ard(), Xu))
    second = sgp.LatentGP("second", first.kernel, Xu)
    with pytest.raises(ValueError, match="one PyroModule"):
        first.model(X)

    class Parent(pyro.nn.PyroModule):
        def forward(self):
            return self.first.model(X) + self.second.model(X)

    parent = Parent()
    parent.first, parent.second = (sgp.LatentGP("gp", kernel, Xu) for kernel in [ard()] * 2)
    with_prior(parent.first)
    sites = poutine.trace(parent).get_trace().stochastic_nodes
    assert sum(site.endswith("lengthscale") for site in sites) == 1
    assert second.kernel is first.kernel


@pytest.mark.parametrize("make", [regression, variational])
def test_model_relations_for_rendering(make):
    relations = get_model_relations(with_prior(make()).model)
    assert "kernel.lengthscale" in relations["sample_sample"]


def test_inference_mode():
    model = variational(None, "logit")
    expected = objective(model)
    with torch.inference_mode():
        model.set_data(model.X.clone(), model.y.clone())
        close(objective(model), expected.detach())


def test_a_posterior_freezes_stored_parameters_of_its_mean_function():
    model = regression(mean_function=lambda X: pyro.param("slope", torch.tensor(2.0)) * X[:, 0])
    sgp.fit(model, max_steps=5)
    posterior, expected = model.posterior(), model(model.X)
    pyro.clear_param_store()
    torch.testing.assert_close(posterior(model.X), expected)


def test_new_data_are_not_mistaken_for_a_batch():
    model = variational()
    X, y = model.X, model.y
    model.set_data(X[::2], -y[::2])
    with pytest.raises(ValueError, match="num_data=12"):
        sgp.fit(model)
    model.set_data(X[::2], y[::2])
    sgp.fit(model, max_steps=1)
    assert len(model.X) == 23
    model.set_data(*data(40)[:2])
    assert model.num_data == 40


def test_labels_given_with_the_data_are_kept():
    model = regression(sgp.BlockDiagonal(5))
    model.set_data(model.X, model.y, partition=LABELS)
    labels = model.block_labels
    sgp.fit(model, max_steps=25)
    model.repartition()
    assert torch.equal(model.block_labels, labels)
    model.approx = sgp.BlockDiagonal(partition=LABELS)
    model.set_data(model.X[:3], None)
    assert "Xu" in model.state_dict()


def test_a_square_table_of_targets_keeps_its_layout():
    X, y, _ = data(outputs=(2,))
    table = (y * torch.tensor([[1.0], [50.0]])).T
    posterior = sgp.SparseGPRegression.from_data(X, table, 4).posterior()
    close(posterior.log_predictive(X[:2], table[:2]), posterior.log_predictive(X, table)[:, :2])


def test_the_exported_predictive_of_the_collapsed_model_is_its_posterior():
    model = regression()
    export = sgp.to_arviz(model, num_samples=400)
    draws = torch.tensor(export.posterior_predictive["y"].values[0])
    loc, var = model(model.X, noiseless=False)
    close(draws.mean(0), loc, 0, 0.2)
    close(draws.var(0), var, 0.3)
    assert export.posterior["u"].shape == (1, 400, 5)
