"""A model takes over its guide's run only if it would read the same values itself."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib import gp
from pyro.nn import PyroSample

import pyro_sgp as sgp
from pyro_sgp.models import variational


def build():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    X = 5 * torch.rand(30, 2)
    parts = gp.kernels.RBF(2), X[:5], gp.likelihoods.Gaussian()
    return sgp.VariationalSparseGP(X, X[:, 0].sin(), *parts, approx=sgp.Diagonal())


def step_noise(model):
    with torch.no_grad():
        model.likelihood.variance_unconstrained.add_(1)


def load_noise(model):
    del pyro.get_param_store()["likelihood.variance"]
    pyro.param("likelihood.variance", torch.tensor(3.0), dist.constraints.positive)


#: Each changes something after the guide, and may return a handler to run the model under.
CHANGES = {
    "nothing": lambda model: None,
    "data": lambda model: model.set_data(model.X + 1, model.y),
    "targets": lambda model: model.set_data(model.X, -model.y),
    "num_data": lambda model: setattr(model, "num_data", 90),
    "noise in place": step_noise,
    "noise in the store": load_noise,
    "lengthscale": lambda model: setattr(model.kernel, "lengthscale", torch.tensor(2.0)),
    "likelihood": lambda model: setattr(
        model, "likelihood", gp.likelihoods.Gaussian(model.Xu[0, 0].detach())
    ),
    "substitute": lambda model: poutine.substitute(data={"likelihood.variance": torch.tensor(3.0)}),
    "mask": lambda model: poutine.mask(mask=torch.arange(30) < 9),
}


def replayed(change):
    model = build()
    guide = poutine.trace(model.guide).get_trace()
    handler = CHANGES[change](model) or (lambda program: program)
    trace = poutine.trace(poutine.replay(handler(model.model), trace=guide)).get_trace()
    log_prob = trace.log_prob_sum()
    log_prob.backward()
    assert model.mode == model.kernel.mode == "model"
    return log_prob, [x.grad for x in model.parameters()], {*trace.param_nodes, "u_scale_tril"}


def test_the_model_samples_its_own_priors():
    model = build()
    model.kernel.variance = PyroSample(dist.LogNormal(0.0, 1.0))
    guide = poutine.trace(model.guide).get_trace()
    assert "kernel.variance" in poutine.trace(poutine.replay(model.model, guide)).get_trace()


@pytest.mark.filterwarnings("ignore:pyro.poutine.substitute")
@pytest.mark.parametrize("change", CHANGES)
def test_the_model_is_the_same_with_and_without_the_guides_run(monkeypatch, change):
    taken, take_run = [], variational.take_run
    monkeypatch.setattr(variational, "take_run", lambda *x: taken.append(take_run(*x)) or taken[-1])
    *found, names = replayed(change)
    assert [run is not None for run in taken] == [change == "nothing"]
    monkeypatch.setattr(variational, "take_run", lambda *_: None)
    *expected, expected_names = replayed(change)
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=1e-12)
    assert names == expected_names
