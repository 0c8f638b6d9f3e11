"""Device handling. Meta tensors carry no values, so any host synchronisation raises."""

import subprocess
import sys
from pathlib import Path

import pyro
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration

import pyro_sgp as sgp
from pyro_sgp.prediction.mixture import MixturePosterior

from ..problems import KERNELS, LABELS, Trend, ard, close, data, objective, regression, variational

CASES = [
    (lambda: regression(sgp.Standard()), 0),
    (lambda: regression(sgp.BlockDiagonal(5), noise=torch.linspace(1, 2, 23)), 0),
    (lambda: regression(sgp.SharedBlock(5), KERNELS["white"](), mean_function=Trend()), 0),
    (lambda: regression(sgp.PowerEP([0.0, 0.2, 1.0, 0.5, 0.9], partition=LABELS)), 0),
    (lambda: sgp.SparseGPRegression.from_data(*data()[:2], 4, approx=sgp.BlockDiagonal(5)), 0),
    (lambda: variational(sgp.PowerEP(0.5, 5, "random"), whiten=False), 0),
    *(
        (lambda key=key: variational(sgp.BlockDiagonal(5), key), alpha)
        for key in ("gaussian", "logit", "poisson", "softmax")
        for alpha in (0, 0.5)
    ),
]


@pytest.mark.parametrize(("make", "alpha"), CASES)
def test_a_step_stays_on_the_device_and_reads_no_values(make, alpha):
    model = make()
    labels = model.block_labels
    model.to("meta")
    assert model.X.is_meta and model.y.is_meta
    assert labels.max() == 22 or model.block_state.partition.order.is_meta
    with pyro.validation_enabled(False):
        loss = objective(model, sgp.BlackBoxAlpha(alpha))
        loss.backward()
        if hasattr(model, "u_loc"):
            assert model.u_loc.grad.is_meta
            sgp.NaturalGradient(model).update()
        loc, var = model.posterior()(model.X)
    assert all(x.is_meta for x in (loss, loc, var, model.Xu.grad))


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="needs a torch in which Python can define a device",
)
def test_on_a_simulated_accelerator():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        "tests/runtime/on_simulated_device.py",
    ]
    run = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stdout + run.stderr


class OnMPS(torch.Tensor):
    """Says that it is on MPS, and computes nothing."""

    def __new__(cls, like):
        return cls._make_wrapper_subclass(cls, like.shape, dtype=torch.float32, device="mps")

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError(f"{func} reached the device.")


class WithMPS(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.Tensor.to and torch.device("mps") in args[1:2]:
            return OnMPS(args[0])
        return func(*args, **kwargs or {})


def test_mps_is_refused_before_anything_changes():
    X, y, Xu = data()
    model, latent = regression(), sgp.LatentGP("gp", ard(), Xu)
    posterior, before = model.posterior(), model(X)[0]
    paths, local = posterior.sample_paths(1, num_features=4), model.posterior(3)
    modules = model, variational(), latent, posterior, local, paths
    for call in (
        *(lambda module=module: module.to("mps") for module in modules),
        lambda: MixturePosterior([posterior]).to("mps", torch.float32),
        lambda: sgp.SparseGPRegression(OnMPS(X), OnMPS(y), ard(), OnMPS(Xu)),
        lambda: sgp.VariationalSparseGP(OnMPS(X), OnMPS(y), ard(), Xu, sgp.likelihoods.Gaussian()),
        lambda: sgp.LatentGP("gp", ard(), OnMPS(Xu)),
        lambda: sgp.SparseGPRegression.from_data(OnMPS(X), OnMPS(y)),
        lambda: sgp.VariationalSparseGP.from_data(OnMPS(X), y, sgp.likelihoods.Gaussian()),
        lambda: sgp.select_inducing(OnMPS(X), 3),
        lambda: model.set_data(OnMPS(X), y),
        lambda: latent.model(OnMPS(X)),
        lambda: posterior(OnMPS(X)),
    ):
        with WithMPS(), pytest.raises(ValueError, match=r"has float64, but got mps.* Use the CPU"):
            call()
    close(model(X)[0], before)
    close(posterior(X)[0], before)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize(("make", "alpha"), CASES[:-2])
def test_cuda_equals_the_cpu(make, alpha):
    cpu, cuda, loss = make(), make().cuda(), sgp.BlackBoxAlpha(alpha)
    values = [objective(model, loss) for model in (cpu, cuda)]
    close(values[1].cpu(), values[0])
    close(
        torch.autograd.grad(values[1], cuda.Xu)[0].cpu(),
        torch.autograd.grad(values[0], cpu.Xu)[0],
        1e-6,
    )
    close(cpu.posterior().cuda()(cuda.X)[0].cpu(), cpu(cpu.X)[0])
    results = [sgp.fit(model, max_steps=3, loss=loss).losses for model in (cpu, cuda)]
    close(*results, 1e-5)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_local_prediction_and_paths():
    model = regression()
    expected = model.posterior(5)(model.X)[0]
    close(model.cuda().posterior(5)(model.X)[0].cpu(), expected)
    assert model.posterior().sample_paths(2)(model.X).is_cuda
