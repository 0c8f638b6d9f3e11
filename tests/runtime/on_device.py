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
from pyro_sgp.guide.block_ep import MomentMatching, run_block_ep
from pyro_sgp.numerics.site_fitting import Schedule

from ..problems import Trend, ard, close, data, objective, regression, variational, with_prior
from .entry_points import EXACT, FRAME, RANDOM, SEEDED, WAVE, counts_around, kernel_at

if (NAME := os.environ.get("PYRO_SGP_DEVICE", "sim")) == "sim":
    from .simulated import READS, Simulation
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


@simulated
def test_the_device_refuses_to_mix():
    x = torch.ones(2, device=DEVICE)
    for mix in (lambda: x + torch.ones(2), lambda: torch.stack([x[0], torch.ones(())])):
        with pytest.raises(RuntimeError, match="same device"):
            mix()
    with pytest.raises(RuntimeError, match="generator"):
        x.normal_(generator=torch.Generator())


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
    with pytest.raises(
        ValueError, match=f"parameter X on {DEVICE}, like the model, but it is on cpu"
    ):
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
    with pytest.raises(ValueError, match=f"X is on {DEVICE}, y is on {DEVICE}, Xu is on cpu"):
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
    with pytest.raises(
        ValueError, match=rf"kernel\.lengthscale is on cpu.*model\.to\('{DEVICE}'\)"
    ):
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


BUILDERS = {
    "autofit": lambda X, **options: sgp.autofit(X, WAVE, **options),
    "regression": lambda X, **options: sgp.SparseGPRegression.from_data(X, WAVE, 4, **options),
    "variational": lambda X, **options: sgp.VariationalSparseGP.from_data(
        X, WAVE, sgp.likelihoods.StudentT().cpu(), 4, **options
    ),
    "latent": lambda X, **options: sgp.LatentGP.from_data("gp", X, **options),
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_a_frame_follows_the_kernel_or_else_the_default(build):
    model = build(FRAME, kernel=(kernel := kernel_at(DEVICE)))
    assert (model.kernel is kernel) == (build is not BUILDERS["autofit"])
    assert {x.device for x in (*model.parameters(), *model.buffers())} == {DEVICE}
    assert build(FRAME).device == CPU
    on_cpu = torch.tensor(FRAME.to_numpy())
    torch.set_default_device(DEVICE)
    assert build(FRAME).device == DEVICE
    assert build(on_cpu).device == CPU


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize(("own", "asked"), [(CPU, DEVICE), (DEVICE, CPU)], ids=str)
def test_a_kernel_stays_where_it_is(name, own, asked):
    kernel = kernel_at(own)
    told = pytest.warns(UserWarning, match="Your kernel stays as it is")
    with nullcontext() if name == "autofit" else told:
        model = BUILDERS[name](FRAME, kernel=kernel, device=asked)
    assert {x.device for x in kernel.parameters()} == {own}
    assert {x.device for x in model.parameters()} == {asked}
    if name == "autofit":
        learned = [x.lengthscale_unconstrained.detach().cpu() for x in (kernel, model.kernel)]
        assert torch.equal(*learned)
        assert learned[0].abs().min() > 0.01


@pytest.mark.parametrize("run", [sgp.infer, lambda model, *args: sgp.marginalized(model)(*args)])
def test_a_gp_that_is_apart_from_the_data_is_named(run):
    model = counts_around(sgp.LatentGP.from_data("field", FRAME))
    with pytest.raises(ValueError, match=rf"'field' is on cpu.*from_data\(..., device='{DEVICE}'"):
        run(model, FRAME, torch.ones(24, device=DEVICE))


def test_the_device_follows_the_seed_of_infer():
    field = sgp.LatentGP.from_data("field", FRAME, kernel_at(DEVICE).requires_grad_(False))
    model, y = counts_around(field), torch.ones(24, device=DEVICE)
    first, second = (sgp.infer(model, FRAME, y, num_samples=3, seed=x).samples for x in (0, 1))
    assert not torch.allclose(first["level"], second["level"])


def reads_of(call):
    call()
    READS.clear()
    call()
    return READS.total()


@simulated
@pytest.mark.parametrize(
    ("build", "approx", "most"),
    [
        (regression, sgp.Standard(), 5),
        (regression, sgp.BlockDiagonal(50), 8),
        (variational, sgp.Standard(), 3),
        (variational, sgp.BlockDiagonal(50), 4),
    ],
)
def test_a_step_seldom_waits_for_the_device(build, approx, most):
    model = build(approx, rows=2000).to(DEVICE)
    svi = pyro.infer.SVI(model.model, model.guide, pyro.optim.Adam({}), sgp.StructuredELBO())
    assert 0 < reads_of(svi.step) <= most


@simulated
@pytest.mark.parametrize(("neighbors", "most"), [(0, 2), (16, 5)])
def test_a_prediction_seldom_waits_for_the_device(neighbors, most):
    model = regression(rows=5000).to(DEVICE)
    posterior = model.posterior(neighbors)
    assert 0 < reads_of(lambda: posterior(model.X)) <= most


@simulated
def test_a_sweep_of_sites_waits_three_times():
    """For the factorisations, for the likelihood's integral, and for the stopping tests."""
    model = variational(sgp.BlockDiagonal(50), "logit", rows=2000).to(DEVICE)

    def sweeps(count):
        with model.at_centre():
            parts = model.inducing_prior(), model.Xu.new_ones(()), model.approx, model.ranks
            prior = model.gaussian_regression(*parts).block_prior(torch.Size())
            rule = MomentMatching(model.integrator(), model.y)
            assert run_block_ep(prior, rule, None, Schedule(max_sweeps=count)).sweeps == count

    assert reads_of(lambda: sweeps(5)) - reads_of(lambda: sweeps(4)) == 3
