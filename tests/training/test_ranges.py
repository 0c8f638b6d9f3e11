"""Lengthscales stay where the kernel can be computed, and are otherwise free."""

import pytest
import torch
from pyro.contrib.gp import kernels

import pyro_sgp as sgp
from pyro_sgp.training.ranges import Ranges

from ..problems import close


def on_levels(rows=90):
    """Each of the first column's six values has a line of its own."""
    generator = torch.Generator().manual_seed(2)
    X, level = torch.rand(rows, 3, generator=generator), torch.arange(rows) % 6
    X[:, 0] = level
    shift, slope = torch.randn(2, 6, generator=generator)[:, level]
    f = shift + (3 * X[:, 1]).sin() + 0.3 * slope * X[:, 1]
    return X, f + 0.02 * torch.randn(rows, generator=generator)


def by_autofit(X, y, kernel):
    return sgp.autofit(X, y, kernel=kernel)


def by_autofit_on_labels(X, y, kernel):
    return sgp.autofit(X, y > y.median(), kernel=kernel)


def by_fit(X, y, kernel):
    model = sgp.SparseGPRegression.from_data(X, y, 20, kernel=kernel)
    sgp.fit(model, max_steps=5)
    return model


@pytest.mark.parametrize("learn", [by_autofit, by_autofit_on_labels, by_fit])
def test_a_vanishing_lengthscale_on_tied_rows_leaves_a_covariance(learn):
    X, y = on_levels()
    short = kernels.RationalQuadratic(3, lengthscale=torch.tensor([1e-7, 1.0, 1.0]))
    model = learn(X, y, kernels.Sum(short, kernels.Linear(3)))
    K = model.posterior().kernel(model.scaling.inputs(X, torch.float64))
    assert torch.linalg.eigvalsh(K).min() > -1e-6 * K.diagonal().mean()


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    ("t", "lengthscale"),
    [(1e9 + torch.arange(40.0, dtype=torch.float64), 3.0), (torch.arange(40.0) % 2, 1e-3)],
    ids=["resolved by the rows", "safe from rounding"],
)
def test_other_short_lengthscales_are_left_alone(t, lengthscale, shared):
    X = torch.stack([t.double(), torch.full((40,), 1.0)], 1)
    start = torch.tensor(lengthscale if shared else [lengthscale, 1e-6])
    ranges, kernel = Ranges(), kernels.RBF(2, lengthscale=start.clone())
    ranges.cover(kernel, None, None, X, torch.arange(40.0).sin())
    close(kernel.lengthscale.log(), start.log())
