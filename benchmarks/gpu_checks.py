"""What ``benchmarks.gpu`` computes on the device and on the CPU, to compare the two."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp.kernels import Matern32
from torch import Tensor

import pyro_sgp as sgp

Results = dict[str, Tensor]
#: From a device, a dtype and a number of rows.
Check = Callable[[torch.device, torch.dtype, int], Results]


def survey(rows: int, dtype: torch.dtype) -> tuple[pd.DataFrame, np.ndarray]:
    """Places, and a noisy function of them. Both dtypes hold the very same numbers."""
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(rows, 2))
    f = np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1]) + 0.3 * rng.normal(size=rows)
    X, f = (torch.from_numpy(x).float().to(dtype).numpy() for x in (X, f))
    return pd.DataFrame(X, columns=["east", "north"]), f


def _sparse_gp(
    approx: sgp.Approximation,
    likelihood: str | None,
    alpha: float,
    device: torch.device,
    dtype: torch.dtype,
    rows: int,
) -> Results:
    X, f = survey(rows, dtype)
    kernel = Matern32(2, lengthscale=torch.full((2,), 0.5)).to(device)
    options = {"kernel": kernel, "approx": approx, "inducing": "random", "dtype": dtype}
    if likelihood is None:
        model = sgp.SparseGPRegression.from_data(X, f, 128, **options)
    else:
        y = {"Gaussian": f, "Binary": f > 0, "Poisson": np.exp(1 + f).round()}[likelihood]
        kind = getattr(sgp.likelihoods, likelihood)
        model = sgp.VariationalSparseGP.from_data(X, y, kind(), 128, **options)
        with torch.no_grad():
            model.u_loc.copy_(torch.arange(128.0).cos() / 2)
            model.u_scale_tril_unconstrained.diagonal().fill_(-1.0)
    loss = sgp.BlackBoxAlpha(alpha).differentiable_loss(model.model, model.guide)
    gradients = torch.autograd.grad(loss, list(model.parameters()))
    new = X[:100] + 0.01
    return {
        "value": loss,
        "gradients": torch.cat([x.flatten() for x in gradients]),
        "predictions": torch.cat([*model.posterior(0)(new), *model.posterior(32)(new)]),
    }


def _marginalized(device: torch.device, dtype: torch.dtype, rows: int) -> Results:
    X, f = survey(rows, dtype)
    field = sgp.LatentGP.from_data("field", X, num_inducing=32, device=device)
    counts = torch.from_numpy(np.exp(1 + f).round()).to(device)
    values = torch.tensor([1.0, 0.5, 0.7, 0.9], dtype=dtype, device=device, requires_grad=True)
    given = {"level": values[0], "field.kernel.variance": values[1]}
    given["field.kernel.lengthscale"] = values[2:]
    wrapped = pyro.condition(sgp.marginalized(_counts), given)
    density = pyro.poutine.trace(wrapped).get_trace(field, X, counts).log_prob_sum()
    return {"value": density, "gradients": torch.autograd.grad(density, values)[0]}


def _counts(field: sgp.LatentGP, X: pd.DataFrame, counts: Tensor) -> None:
    rate = (pyro.sample("level", dist.Normal(0.0, 2.0)) + field.model(X)).exp()
    with pyro.plate("data", len(X)):
        pyro.sample("counts", dist.Poisson(rate), obs=counts)


def _autofit(device: torch.device, dtype: torch.dtype, rows: int) -> Results:
    X, f = survey(rows, dtype)
    posterior = sgp.autofit(X, f, progress=False, device=device).posterior()
    return {"predictions": torch.cat(posterior(X[:100] + 0.01))}


def counts_posterior(
    device: torch.device, dtype: torch.dtype, rows: int, **options: Any
) -> tuple[sgp.Inference, pd.DataFrame]:
    X, f = survey(rows, dtype)
    field = sgp.LatentGP.from_data("field", X, device=device)
    counts = torch.from_numpy(np.exp(1 + f).round()).to(device)
    return sgp.infer(_counts, field, X, counts, progress=False, **options), X


def inferred(device: torch.device, dtype: torch.dtype, rows: int) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of f from ``infer``, whose draws differ between devices."""
    result, X = counts_posterior(device, dtype, rows, num_samples=200)
    mean, var = result.posterior()(X)
    return mean.cpu().double(), var.cpu().double().sqrt()


def checks() -> Iterator[tuple[str, Check]]:
    blocks = sgp.BlockDiagonal(64)
    for name, *case in (
        ("collapsed, Standard", sgp.Standard(), None, 0.0),
        ("collapsed, BlockDiagonal", blocks, None, 0.0),
        ("collapsed, PowerEP", sgp.PowerEP(0.5, 64), None, 0.0),
        ("Gaussian, Standard", sgp.Standard(), "Gaussian", 0.0),
        ("labels, BlockDiagonal", blocks, "Binary", 0.0),
        ("counts, BlackBoxAlpha", blocks, "Poisson", 0.5),
    ):
        yield name, partial(_sparse_gp, *case)
    yield "marginalized", _marginalized
    yield "autofit", _autofit
