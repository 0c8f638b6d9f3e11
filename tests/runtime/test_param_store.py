"""Models leave Pyro's param store alone, and take from it only what the user put there."""

import copy
import gc

import pyro
import pytest
import torch
from pyro.contrib import gp

import pyro_sgp as sgp

from ..problems import Trend, ard, close, data, objective, regression, train, variational


def contents():
    store = pyro.get_param_store()
    return [(name, id(x), x.tolist()) for name, x in store.named_parameters()]


def stored_mean(X):
    return pyro.param("level", torch.tensor(2.0)) * X[:, 0]


def latent():
    return sgp.LatentGP("gp", ard(), data()[2])


USES = {
    "posterior": lambda X: regression().posterior()(X, noiseless=False),
    "local": lambda X: regression().posterior(4)(X, noiseless=False),
    "forward": lambda X: regression(mean_function=Trend())(X),
    "stored mean": lambda X: regression(mean_function=stored_mean)(X),
    "frozen stored mean": lambda X: regression(mean_function=stored_mean).posterior()(X),
    "new noise": lambda X: regression().posterior().log_predictive(X, X[:, 0], noise=0.3),
    "variational": lambda X: variational(None, "logit").posterior().class_probs(X),
    "latent": lambda X: latent().posterior(likelihood=gp.likelihoods.Gaussian())(X),
    "paths": lambda X: regression().posterior().sample_paths(2)(X),
    "labels": lambda X: regression().block_labels,
    "greedy": lambda X: sgp.select_inducing(X, 3, "greedy", kernel=ard()),
    "from_data": lambda X: sgp.SparseGPRegression.from_data(
        X, X[:, 0], 3, kernel=ard(), inducing="greedy"
    ),
    "fit": lambda X: sgp.fit(variational(), max_steps=2),
    "power ep": lambda X: sgp.run_power_ep(variational(None, "probit")),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("busy", [False, True])
def test_building_and_predicting_leave_the_store_as_it_was(use, busy):
    X, y, Xu = data()
    if busy:
        gp.util.train(gp.models.SparseGPRegression(X, y, gp.kernels.RBF(2), Xu), num_steps=1)
    before = contents()
    USES[use](X)
    assert contents() == before
    close(gp.kernels.RBF(1, variance=torch.tensor(5.0))(X[:1]), [[5.0]])


@pytest.mark.parametrize("steps", [0, 1, 2])
@pytest.mark.parametrize("collector", ["frozen", "collected"])
@pytest.mark.parametrize("make", [regression, variational])
def test_a_stock_model_is_never_adopted_whatever_the_collector_does(steps, collector, make):
    expected = objective(make())
    pyro.clear_param_store()
    X, y, Xu = data(seed=1)
    stock = gp.models.VariationalSparseGP(X, y, gp.kernels.RBF(2), Xu, gp.likelihoods.Gaussian())
    stock.model()
    gp.util.train(stock, num_steps=steps)
    if collector == "collected":
        del stock
        gc.collect(1)
    gc.freeze()
    try:
        close(objective(make()), expected)
    finally:
        gc.unfreeze()


@pytest.mark.parametrize("make", [regression, variational])
@pytest.mark.parametrize("way", ["file", "copy"])
def test_a_saved_state_is_adopted_even_after_it_was_looked_at(make, way, tmp_path):
    model, store = make(sgp.Standard(), mean_function=Trend()), pyro.get_param_store()
    train(model.model, model.guide, steps=2)
    expected, state = objective(model), copy.deepcopy(store.get_state())
    store.save(tmp_path / "store")
    train(model.model, model.guide, steps=2)
    store.load(tmp_path / "store") if way == "file" else store.set_state(state)
    assert all(value.isfinite().all() for value in store.values())
    close(objective(model), expected)


def test_an_assigned_value_is_adopted():
    pyro.param("noise", torch.tensor(0.7), constraint=torch.distributions.constraints.positive)
    close(objective(regression()), objective(regression(noise=torch.tensor(0.7))))
