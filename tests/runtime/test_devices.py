"""Device handling. Meta tensors carry no values, so any host synchronisation raises."""

import ast
import os
import re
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

ROOT = Path(__file__).parents[2]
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


@pytest.mark.parametrize("part", ["every_entry_point", "not every_entry_point"])
@pytest.mark.parametrize("device", ["sim", "cuda"])
def test_on_an_accelerator(device, part):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs CUDA")
    if device == "sim" and not hasattr(
        backend_registration, "_setup_privateuseone_for_python_backend"
    ):
        pytest.skip("needs a torch in which Python can define a device")
    run_module(
        "pytest",
        "-q",
        "--tb=short",
        "tests/runtime/on_device.py",
        "-k",
        part,
        PYRO_SGP_DEVICE=device,
    )


def run_module(*arguments, **variables):
    environment = os.environ | {"OMP_NUM_THREADS": "1", **variables}
    command = [sys.executable, "-m", *arguments]
    run = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=900
    )
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


def test_the_entry_points_use_every_public_name():
    """That is all that the package exports, and each member that the reference lists."""
    reference = (ROOT / "docs" / "api.rst").read_text("utf-8")
    names = {*sgp.__all__, *sgp.likelihoods.__all__}
    names.update(
        re.findall(r"auto(?:class|function):: pyro_sgp\.(?:sklearn|botorch)\.(\w+)", reference)
    )
    for members in re.findall(r":members: (.+)", reference):
        names.update(members.split(", "))
    tree = ast.parse((ROOT / "tests" / "runtime" / "entry_points.py").read_text("utf-8"))
    used = {getattr(x, key, None) for x in ast.walk(tree) for key in ("attr", "id", "name")}
    assert {name for name in names - used if not name.endswith("Warning")} == set()


def test_no_tensor_is_left_on_the_default_device():
    """That need not be the model's. Only ``infer`` makes it so, for Pyro's sake."""
    factories = r"torch\.(zeros|ones|empty|full|arange|l..space|eye|rand\w*(?<!_like)|(as_)?tensor)"
    found = []
    for path in (ROOT / "pyro_sgp").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        moved = {x.value for x in nodes if isinstance(x, ast.Attribute) and x.attr == "to"}
        for call in (x for x in nodes if isinstance(x, ast.Call) and x not in moved):
            placed = path.parent.name == "inference" or "device" in [x.arg for x in call.keywords]
            if re.fullmatch(factories, ast.unparse(call.func)) and not placed:
                found.append(f"{path.name}:{call.lineno}")
    assert found == []


def test_the_benchmark_for_gpus_runs():
    pytest.importorskip("gpytorch")
    output = run_module("benchmarks.gpu", "--device", "cpu", "--quick")
    assert "FAILED" not in output
    assert output.count("ok: ") == 18
    assert output.count("times as fast as the faster peer") == 8
    assert output.count("times as long") == 2
    assert output.count("times the CPU's rate") == 1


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
