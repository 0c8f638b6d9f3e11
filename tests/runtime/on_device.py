"""Tests on an accelerator. test_devices.py runs them, in a process of their own.

They use the simulated device, or the one that ``PYRO_SGP_DEVICE`` names, such as "cuda".
"""

import os
from contextlib import nullcontext
from functools import cache

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from torch import nn

import pyro_sgp as sgp

from ..problems import Trend, ard, close, data, objective, regression, variational, with_prior
from .entry_points import EXACT, RANDOM, SEEDED

if (NAME := os.environ.get("PYRO_SGP_DEVICE", "sim")) == "sim":
    from .simulated import Simulation
DEVICE, CPU = torch.device(NAME, 0), torch.device("cpu")
BACKEND = torch.get_device_module(DEVICE)
simulated = pytest.mark.skipif(NAME != "sim", reason="tests the simulation, or needs its counts")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def simulation():
    with Simulation() if NAME == "sim" else nullcontext():
        yield
    torch.set_default_device(None)


def results(program, device):
    """What the program yields, with its tensors checked to be on the device, as Python values."""
    pyro.clear_param_store()
    sgp.settings.chunk_size, found = None, list(program(device))
    for x in filter(torch.is_tensor, found):  # Pyro puts a factor, and so a loss, on the default.
        assert x.device == device or (not x.dim() and x.device == torch.get_default_device() != CPU)
    return [x.tolist() if torch.is_tensor(x) else x for x in found]


@cache
def on_the_cpu(program):
    return results(program, CPU)


def same(actual, expected):
    for found, wanted in zip(actual, expected, strict=True):
        if isinstance(wanted, str):
            assert found.split()[:6] == wanted.split()[:6]
        else:
            np.testing.assert_allclose(np.array(found, float), np.array(wanted, float), 1e-5, 1e-7)


@pytest.mark.parametrize(
    ("device", "default"),
    [(DEVICE, None), (DEVICE, DEVICE), (CPU, DEVICE)],
    ids=["moved", "default", "kept on the cpu"],
)
@pytest.mark.parametrize("program", EXACT + SEEDED + RANDOM, ids=lambda x: x.__name__)
def test_every_entry_point(program, device, default):
    if program in RANDOM and device == CPU:
        pytest.skip("Pyro's own guides and samplers do not leave the default device.")
    expected = on_the_cpu(program)
    torch.set_default_device(default)
    before = BACKEND.get_rng_state(DEVICE)
    found = results(program, device)
    assert len(found) == len(expected)
    if program in EXACT or (program in SEEDED and device == CPU):
        same(found, expected)
    if program in SEEDED:
        assert torch.equal(BACKEND.get_rng_state(DEVICE), before)
    if program in SEEDED and default is None:
        BACKEND.manual_seed(1)
        same(results(program, device), found)


def same_loss(model, on_cpu):
    loss = objective(model)
    assert loss.device == DEVICE
    close(loss.cpu(), objective(on_cpu))


def test_the_device_refuses_to_mix():
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(2, device=DEVICE) + torch.ones(2)


@pytest.mark.parametrize("build", [regression, variational])
def test_fit_and_predictions_equal_the_cpu(build):
    X, y, _ = data(5, seed=1)
    found = []
    for device in ("cpu", DEVICE):
        model = build(sgp.BlockDiagonal(5)).to(device)
        losses = torch.tensor(sgp.fit(model, max_steps=2).losses)
        posterior = model.posterior()
        paths = posterior.sample_paths(2, num_features=4, generator=torch.Generator())
        results = posterior.log_predictive(X, y), model.posterior(4)(X.numpy())[1], paths(X)
        found.append([losses, *(x.cpu() for x in results)])
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("build", [regression, variational])
@pytest.mark.parametrize("convert", [torch.clone, torch.Tensor.numpy])
def test_set_data_moves_them(build, convert):
    X, y, _ = data(seed=1)
    model, on_cpu = build().to(DEVICE), build()
    for each in (model, on_cpu):
        each.set_data(convert(X), convert(y))
    same_loss(model, on_cpu)
    with pytest.raises(ValueError, match="parameter X on sim:0, like the model, but it is on cpu"):
        model.set_data(nn.Parameter(X), y)


def test_constructors_move_the_parts():
    def build(device):
        X, y, Xu = (x.to(device) for x in data())
        noise = sgp.likelihoods.Gaussian(torch.full((23,), 0.2))
        return (
            sgp.SparseGPRegression(X, y, ard(), Xu, torch.full((23,), 0.2), Trend()),
            sgp.VariationalSparseGP(X, y, ard(), Xu, noise, Trend()),
            sgp.SparseGPRegression.from_data(X, y.cpu().numpy(), 4, kernel=ard()),
        )

    for model, on_cpu in zip(build(DEVICE), build("cpu"), strict=True):
        same_loss(model, on_cpu)
    X, y, Xu = data()
    with pytest.raises(ValueError, match="X is on sim:0, y is on sim:0, Xu is on cpu"):
        sgp.SparseGPRegression(X.to(DEVICE), y.to(DEVICE), ard(), Xu)


def test_assignment_moves_the_parts():
    model, on_cpu = variational().to(DEVICE), variational()
    for each in (model, on_cpu):
        each.kernel, each.mean_function = ard(kernels.Matern32), Trend()
        each.likelihood = sgp.likelihoods.Gaussian(torch.full((23,), 0.4))
    same_loss(model, on_cpu)


def test_a_latent_gp_moves_the_parts():
    X, y, Xu = data()
    found = []
    for device in ("cpu", DEVICE):
        latent = sgp.LatentGP("gp", ard(), Xu.to(device), mean_function=Trend())
        assert latent.model(X).device.type == torch.device(device).type
        latent.kernel = ard(kernels.Matern52)
        posterior = latent.posterior(likelihood=sgp.likelihoods.Gaussian(torch.tensor([0.3])))
        found.append(posterior.log_predictive(X, y).cpu())
    close(*found)


def test_what_cannot_be_moved_is_named():
    model = regression().to(DEVICE)
    model.kernel.lengthscale_unconstrained = nn.Parameter(torch.zeros(2))
    with pytest.raises(ValueError, match=r"kernel\.lengthscale is on cpu.*model\.to\('sim:0'\)"):
        sgp.fit(model)


def test_priors_move_with_their_model():
    model, on_cpu = with_prior(regression()), with_prior(regression())
    on_cpu.load_state_dict(model.state_dict())
    same_loss(model.to(DEVICE), on_cpu)


def test_fit_seeds_the_device_and_sees_that_the_loss_is_random(tmp_path):
    def losses(seed, steps=3, **options):
        model = regression(sgp.Standard()).to(DEVICE)
        model.kernel.variance = pyro.nn.PyroSample(dist.LogNormal(model.y.new_zeros(()), 0.3))
        model.kernel.autoguide("variance", dist.Normal)
        model.kernel.variance_loc.data.zero_()
        before = BACKEND.get_rng_state(DEVICE)
        result = sgp.fit(model, max_steps=steps, seed=seed, **options)
        assert torch.equal(BACKEND.get_rng_state(DEVICE), before)
        torch.randn(3, device=DEVICE)
        return result.losses

    path = tmp_path / "checkpoint"
    first = losses(0, checkpoint=path, callback=lambda step, _: step == 2)
    assert torch.load(path)["optimiser"] == "Stochastic"
    whole = losses(0)
    assert whole[:2] == first != losses(1)[:2]
    assert losses(0, checkpoint=path, resume=True) == whole
