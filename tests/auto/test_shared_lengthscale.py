"""autofit's choice between a lengthscale for each column and a shared one, for several classes."""

import pyro
import pytest
import torch
from pyro.contrib.gp import kernels

import pyro_sgp as sgp
from pyro_sgp.auto import latent_kernel
from pyro_sgp.auto.blocks import TrainingRows
from pyro_sgp.auto.shared_lengthscale import better_shared_lengthscales, held_out_means
from pyro_sgp.data.scaling import Scaling


def clusters(count, relevant):
    """Three classes, whose centres differ in the first few of 20 columns."""
    y, X = torch.randint(3, (count,)), torch.randn(count, 20)
    X[:, :relevant] += torch.eye(3)[y][:, torch.arange(relevant) % 3] * 5 / relevant**0.5
    return X, y


def choice(X, y, lengths):
    data = TrainingRows(X, y.to(X), Scaling(), None, torch.Generator())
    return better_shared_lengthscales(kernels.RBF(20, lengthscale=lengths), data)


def test_the_held_out_means_equal_refits():
    x, targets = torch.randn(12, 2), torch.randn(12, 3)
    K = torch.exp(-torch.cdist(x, x).square())
    for row, found in enumerate(held_out_means(K, 0.3, targets)):
        rest = torch.arange(12) != row
        weights = torch.linalg.solve(K[rest][:, rest] + 0.3 * torch.eye(11), targets[rest])
        torch.testing.assert_close(found, K[row, rest] @ weights)


@pytest.mark.parametrize("seed", range(3))
def test_lengthscales_that_ignore_columns_stay_only_if_they_are_right(seed):
    torch.manual_seed(seed)
    lengths = torch.tensor([3.0] * 3 + [100.0] * 17)
    assert choice(*clusters(300, 3), lengths) is None
    X, y = clusters(300, 20)
    per_range = choice(X, y, lengths) / (X.amax(0) - X.amin(0))
    torch.testing.assert_close(per_range, per_range[:1].expand(20))
    assert not pyro.get_param_store()


def test_constant_columns_are_harmless():
    X, y = clusters(300, 20)
    X[:, 5] = 0
    assert choice(X, y, torch.tensor([3.0] + [100.0] * 19)).log().isfinite().all()
    assert choice(0 * X, y, torch.ones(20)) is None


def test_autofit_gains_where_all_of_many_columns_matter(monkeypatch):
    datasets = pytest.importorskip("sklearn.datasets")
    X, y = datasets.load_digits(return_X_y=True)
    order = torch.randperm(len(y)).numpy()
    X, y = X[order], y[order] % 3

    def fitted():
        model = sgp.autofit(X[:800], y[:800], sgp.likelihoods.MultiClass(3))
        assert model.kernel.lengthscale_unconstrained.requires_grad
        return -model.posterior().log_predictive(X[800:], y[800:]).mean()

    shared = fitted()
    monkeypatch.setattr(latent_kernel, "better_shared_lengthscales", lambda *_: None)
    assert shared < 0.9 * fitted()
