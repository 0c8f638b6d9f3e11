"""float32 gives float64's gradients, or hands over to it."""

import copy

import pytest
import torch
from pyro.contrib.gp import kernels

import pyro_sgp as sgp

from ..problems import close, name, objective

pytestmark = pytest.mark.usefixtures("as_if_large")


def gradients(model):
    return torch.autograd.grad(objective(model), [model.kernel.lengthscale_unconstrained, model.Xu])


@pytest.mark.parametrize("approx", ["VFE", "FITC", sgp.BlockDiagonal()], ids=name)
def test_inducing_points_on_a_fine_grid(float32, approx):
    """Kuu's pivots look healthy here, though it is nearly singular."""
    X = torch.linspace(0, 10, 3000)
    y = X.sin() + 0.2 * torch.randn(3000)
    model = sgp.SparseGPRegression(X, y, kernels.RBF(1), torch.linspace(0, 10, 25), approx=approx)
    for single, double in zip(
        gradients(model), gradients(copy.deepcopy(model).double()), strict=True
    ):
        assert (single - double).norm() < 1e-3 * double.norm()


@pytest.mark.parametrize(
    ("kernel", "width", "lengthscale", "approx"),
    [(kernels.Exponential, 2, 2.0, sgp.BlockDiagonal()), (kernels.RBF, 6, 3.0, sgp.Standard())],
    ids=["kinked", "smooth"],
)
def test_gradients_that_stay_in_float32(float32, kernel, width, lengthscale, approx):
    X = torch.randn(4200, width)
    Xu = sgp.select_inducing(X, 8 * width)
    kernel = kernel(width, lengthscale=torch.tensor(lengthscale))
    model = sgp.SparseGPRegression(X, (2 * X[:, 0]).sin(), kernel, Xu, 0.5, approx=approx)
    assert model.best_regression().pass_inputs().tril.dtype == torch.float32
    for single, double in zip(
        gradients(model), gradients(copy.deepcopy(model).double()), strict=True
    ):
        assert (single - double).norm() < 1e-3 * double.norm()


def test_autocast_does_not_change_the_loss(float32):
    X = torch.randn(4200, 2)
    model = sgp.SparseGPRegression(X, X[:, 0].sin(), kernels.RBF(2), X[:16], approx="VFE")
    assert model.best_regression().pass_inputs().tril.dtype == torch.float32
    expected = objective(model)
    with torch.autocast("cpu"):
        close(objective(model), expected, 1e-5)


@pytest.mark.parametrize(
    ("dtype", "unit"), [(torch.float16, 40.0), (torch.float32, 1e19), (torch.float32, 1e-25)]
)
def test_moments_of_narrow_targets_are_taken_in_float64(dtype, unit):
    X = torch.linspace(0, 9, 200)
    y = (unit * X.sin()).to(dtype)
    narrow, wide = (sgp.SparseGPRegression.from_data(X, x, 5) for x in (y, y.double()))
    close(objective(narrow), objective(wide))


def test_a_vanishing_lengthscale_does_not_overflow():
    X = torch.linspace(0, 9, 10)
    kernel = kernels.RBF(1, lengthscale=torch.tensor(1e-160))
    model = sgp.SparseGPRegression(X, X.sin(), kernel, X[:3] + 0.5, approx="FITC")
    close(objective(model), torch.distributions.Normal(0.0, 2**0.5).log_prob(X.sin()).sum())
