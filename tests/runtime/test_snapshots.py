"""Users' own networks, as mean functions and inside kernels."""

import pyro
import pytest
import torch
from pyro.contrib.gp import kernels
from torch import nn

import pyro_sgp as sgp

from .. import dense
from ..problems import Trend, ard, close, objective, regression, same_with_gradients, train


class Introspective(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 2), nn.Tanh())

    def forward(self, X):
        return self.layers(X.to(next(self.layers.parameters())))


@pytest.mark.filterwarnings("error::UserWarning", "ignore:With torch .*CVE-2026-24747")
def test_a_network_that_looks_at_its_own_parameters(tmp_path):
    def kernel():
        return kernels.Warping(ard(), Introspective())

    model = regression(sgp.BlockDiagonal(5), kernel())
    same_with_gradients(objective(model), dense.collapsed(model), model.parameters())
    model.posterior().save(tmp_path / "p")
    loaded = sgp.load_posterior(tmp_path / "p", kernel=kernel())
    torch.testing.assert_close(loaded(model.X), model(model.X))
    assert not any(x.requires_grad for x in loaded.parameters())
    pyro.clear_param_store()
    loaded(model.X)
    assert not pyro.get_param_store().keys()
    assert all(x.is_meta for x in model.posterior().to("meta").state_dict().values())
    assert not any(x.is_meta for x in model.parameters())


@pytest.mark.parametrize("in_place", [True, False])
def test_a_posterior_freezes_a_compiled_network(in_place):
    trend = Trend()
    if in_place:
        trend.compile(backend="eager")
    model = regression(mean_function=trend if in_place else torch.compile(trend, backend="eager"))
    posterior, expected = model.posterior(), regression(mean_function=Trend())(model.X)
    trend.slope.data += 5
    torch.testing.assert_close(posterior(model.X), expected)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_scripted_network_is_refused():
    with pytest.raises(TypeError, match=r"one from torch\.jit"):
        objective(regression(kernel=kernels.Warping(ard(), torch.jit.script(nn.Linear(2, 2)))))


def test_tied_parameters_train_as_one():
    smooth, rough = ard(), ard(kernels.Matern32)
    rough.lengthscale_unconstrained = smooth.lengthscale_unconstrained
    sgp.fit(regression(kernel=kernels.Sum(smooth, rough)), max_steps=3)
    assert not pyro.get_param_store().keys()
    close(smooth.lengthscale, rough.lengthscale)
    assert not torch.equal(smooth.lengthscale, ard().lengthscale)


def test_a_kernel_that_moves_to_another_model_leaves_the_store_usable():
    first = regression()
    train(first.model, first.guide, steps=1)
    sgp.fit(regression(kernel=kernels.Sum(first.kernel, kernels.Linear(2))), max_steps=2)
    losses = sgp.fit(regression(), max_steps=2).losses
    pyro.clear_param_store()
    assert losses == sgp.fit(regression(), max_steps=2).losses


def test_a_posterior_file_keeps_what_the_mean_read_from_the_store(tmp_path):
    def mean(X):
        return pyro.param("level", torch.tensor(3.0)) * X[:, 0]

    model = regression(mean_function=mean)
    sgp.fit(model, max_steps=5)
    expected = model(model.X)
    model.posterior().save(tmp_path / "p")
    pyro.clear_param_store()
    loaded = sgp.load_posterior(tmp_path / "p", mean_function=mean)
    torch.testing.assert_close(loaded(model.X), expected)


def test_active_dims_as_a_tensor():
    listed, held = (
        regression(sgp.BlockDiagonal(5), kernels.RBF(2, active_dims=kind([1, 0])))
        for kind in (list, torch.tensor)
    )
    close(objective(held), objective(listed))
    assert held.posterior().sample_paths(2)(held.X).shape == (2, 23)
