"""from_data standardises only as far as the kernel's meaning allows."""

import pytest
import torch
from pyro.contrib.gp import kernels, likelihoods
from torch import nn

import pyro_sgp as sgp

from ..problems import close


def fitted(X, y, kernel, num_inducing=20, steps=60):
    model = sgp.SparseGPRegression.from_data(X, y, num_inducing, kernel=kernel)
    sgp.fit(model, max_steps=steps)
    return model


@pytest.mark.parametrize("inside_a_sum", [False, True])
def test_task_columns_stay_one_hot(inside_a_sum):
    t = torch.cat([torch.linspace(0, 10, 120), torch.linspace(0, 5, 60)])
    task = (torch.arange(180) >= 120).long()
    X = torch.cat([t[:, None], torch.eye(2)[task]], 1)
    kernel = kernels.Product(kernels.RBF(1), kernels.Coregionalize(2, active_dims=[1, 2]))
    kernel = kernels.Sum(kernel, kernels.Constant(3)) if inside_a_sum else kernel
    model = fitted(X, (1 + task) * t.sin() + 0.05 * torch.randn(180), kernel, 30, 150)
    assert torch.equal(model.scaling.inputs(X, X.dtype)[:, 1:], X[:, 1:])
    close(model(torch.tensor([[8.0, 0, 1]]))[0], [1.98], 0, 0.15)


PINNED = {
    "brownian": lambda: kernels.Brownian(1),
    "linear": lambda: kernels.Linear(1),
    "product": lambda: kernels.Product(kernels.RBF(1), kernels.Brownian(1)),
    "sum": lambda: kernels.Sum(kernels.Linear(1), kernels.Brownian(1)),
}


@pytest.mark.parametrize("kernel", PINNED)
@pytest.mark.parametrize("variational", [False, True])
def test_the_origin_stays_at_zero(kernel, variational):
    X = torch.linspace(0.1, 10, 101)
    y = 2 * X + 0.1 * torch.randn(101)
    family = sgp.VariationalSparseGP if variational else sgp.SparseGPRegression
    extra = [likelihoods.Gaussian()] if variational else []
    model = family.from_data(X, y, *extra, 12, kernel=PINNED[kernel]())
    sgp.fit(model, max_steps=40)
    loc, var = model(torch.tensor([0.0, 5.05]))
    assert loc[0] == var[0] == 0 < var[1]
    close(loc[1], 10.1, 0.02)


@pytest.mark.parametrize(("start", "kept"), [(2.0, True), (1960.0, False), (1.7e9, False)])
def test_a_linear_trend_beside_wiggles_extrapolates(start, kept):
    t = torch.linspace(0, 10, 150)
    y = 50 + 3 * t + (3 * t).sin() + 0.05 * torch.randn(150)
    model = fitted(start + t, y, kernels.Sum(kernels.RBF(1), kernels.Linear(1)), 30)
    assert bool(model.scaling.x_loc == 0) == kept
    close(model(torch.tensor([start + 20]))[0], [110.0], 0.03)


def test_a_fixed_warping_gets_the_users_own_numbers():
    X = torch.linspace(2, 200, 100)
    y = X.log().sin() + 0.01 * torch.randn(100)
    model = fitted(X, y, kernels.Warping(kernels.RBF(1), torch.log), steps=10)
    close(model(X)[0], X.log().sin(), 0, 0.1)


def test_a_network_gets_standardised_inputs():
    X, net = 1e3 + 50 * torch.randn(40, 2), nn.Linear(2, 2)
    for warping in (net, lambda x: net(x)):
        kernel = kernels.Warping(kernels.RBF(2), warping)
        model = sgp.SparseGPRegression.from_data(X, X[:, 0], 5, kernel=kernel)
        close(model.scaling.x_loc, X.mean(0))


def test_a_closure_may_hold_weights_of_another_dtype():
    X, net = 1e3 + 50 * torch.randn(40, 2), nn.Linear(2, 2).float()
    kernel = kernels.Warping(kernels.RBF(2), lambda x: net(x))
    model = sgp.SparseGPRegression.from_data(X, X.sum(1).sin(), 5, kernel=kernel)
    close(model.scaling.x_loc, X.mean(0))
    assert model(X)[0].isfinite().all()


def test_a_users_kernel_is_asked_whether_it_is_stationary():
    class Gated(kernels.Kernel):
        def forward(self, X, Z=None, diag=False):
            Z = X if Z is None else Z
            table = torch.tensor([[1.0, 0.5], [0.5, 2.0]])[X[:, 1].long()][:, Z[:, 1].long()]
            matrix = table * (-(X[:, :1] - Z[:, 0]).square()).exp()
            return matrix.diagonal() if diag else matrix

    class Smooth(kernels.RBF):
        pass

    X = torch.stack([100 + 5 * torch.randn(60), torch.arange(60.0) % 2], 1)
    gated, smooth = (
        sgp.SparseGPRegression.from_data(X, X[:, 0], 7, kernel=kernel)
        for kernel in (Gated(2), Smooth(2))
    )
    assert torch.equal(gated.scaling.inputs(X, X.dtype)[:, 1], X[:, 1])
    assert set(gated.Xu[:, 1].tolist()) == {0, 1}
    close(smooth.scaling.x_loc, X.mean(0))
