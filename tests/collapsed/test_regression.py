"""The collapsed objective, its gradients and its predictions, on every path."""

import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.contrib.gp import kernels
from torch.utils._python_dispatch import TorchDispatchMode

import pyro_sgp as sgp
from pyro_sgp.collapsed.chunks import Adjoint

from .. import dense
from ..problems import (
    APPROXIMATIONS,
    BOUNDS,
    KERNELS,
    Trend,
    ard,
    close,
    data,
    known,
    name,
    objective,
    regression,
    same_with_gradients,
)

pytestmark = pytest.mark.usefixtures("as_if_large")

every_approximation = pytest.mark.parametrize("approx", APPROXIMATIONS, ids=name)


@pytest.mark.parametrize(
    ("approx", "value"),
    [
        (sgp.Standard(), -42.813543),
        (sgp.Spherical(), -35.880071),
        (sgp.Diagonal(), -34.517479),
        (sgp.SharedBlock(6, "contiguous"), -31.179230),
        (sgp.SharedBlock(6), -31.179230),
        (sgp.BlockDiagonal(6, "contiguous"), -31.141252),
        ("FITC", -24.836031),
        (sgp.PowerEP(1.0, 6, "contiguous"), -19.616516),
        (sgp.PowerEP(0.5), -29.875300),
        (sgp.PowerEP(0.5, scale=0.7), -28.702772),
        (sgp.PowerEP(0.5, 6, "contiguous", scale=0.7), -23.066500),
        (sgp.PowerEP(1.0, 24), -18.027914),
    ],
    ids=name,
)
@pytest.mark.parametrize(
    "loss", [sgp.StructuredELBO, pyro.infer.Trace_ELBO, pyro.infer.TraceMeanField_ELBO]
)
def test_known_values(approx, value, loss):
    close(objective(known(approx), loss()), value)


@every_approximation
@pytest.mark.parametrize("kernel", ["rbf", "matern52", "white"])
@pytest.mark.parametrize("per_point", [False, True])
def test_objective_and_gradients_match_dense(approx, kernel, per_point):
    sgp.settings.chunk_size = 7
    noise = torch.linspace(0.1, 0.5, 23) if per_point else None
    model = regression(approx, KERNELS[kernel](), noise, outputs=(2,), mean_function=Trend())
    inputs = [
        *model.requires_grad_().parameters(),
        model.X.requires_grad_(),
        model.y.requires_grad_(),
    ]
    same_with_gradients(objective(model), dense.collapsed(model), inputs)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    "approx", [sgp.Standard(), sgp.BlockDiagonal(5), sgp.PowerEP(0.5, 4, "random")], ids=name
)
def test_every_kernel(kernel, approx):
    sgp.settings.chunk_size = 10
    model = regression(approx, KERNELS[kernel]())
    same_with_gradients(objective(model), dense.collapsed(model), model.parameters())
    Xnew = torch.randn(4, 2)
    for ours, theirs in zip(model(Xnew, full_cov=True), dense.predict(model, Xnew), strict=True):
        close(ours, theirs)


@pytest.mark.parametrize("approx", BOUNDS, ids=name)
def test_ill_conditioned_kuu_takes_the_whitened_backward_pass(approx, monkeypatch):
    monkeypatch.delattr(Adjoint, "add_folded")
    sgp.settings.chunk_size = 7
    model = regression(approx)
    model.Xu.data[1] = model.Xu.data[0] + 1e-3
    same_with_gradients(objective(model), dense.collapsed(model), model.parameters(), atol=1e-6)


@every_approximation
@pytest.mark.parametrize("kernel", ["matern32", "rational"])
def test_gradcheck_across_chunks(approx, kernel):
    sgp.settings.chunk_size = 8
    model = regression(approx, KERNELS[kernel](), mean_function=Trend())
    inputs = (*model.parameters(), model.X.requires_grad_(), model.y.requires_grad_())
    assert torch.autograd.gradcheck(lambda *_: objective(model), inputs, fast_mode=True)


@every_approximation
def test_predictions_and_their_gradients_match_dense(approx):
    sgp.settings.chunk_size = 3
    model = regression(approx, outputs=(2,), mean_function=Trend())
    Xnew = torch.randn(7, 2)
    loc, cov = dense.predict(model, Xnew)
    var = cov.diagonal().expand(2, -1)
    close(
        model(Xnew, full_cov=True, noiseless=False)[1], (cov + 0.2 * torch.eye(7)).expand(2, -1, -1)
    )
    close(torch.stack(model.posterior()(Xnew)), torch.stack([loc, var]))
    ynew = torch.randn(2, 7)
    expected = torch.distributions.Normal(loc, (var + 0.2).sqrt()).log_prob(ynew)
    close(model.posterior().log_predictive(Xnew, ynew), expected)
    same_with_gradients(
        torch.stack(model(Xnew)).sin().sum(),
        torch.stack([loc, var]).sin().sum(),
        model.parameters(),
    )


@every_approximation
def test_without_targets_the_model_returns_prior_marginals(approx):
    model = regression(approx, mean_function=Trend())
    _, A, _, mean = dense.prior(model)
    var = (A.T @ A + dense.noise_and_penalty(model)[0]).diagonal()
    model.set_data(model.X, None)
    close(torch.stack(model.model()), torch.stack([mean, var]))


@every_approximation
def test_results_do_not_depend_on_chunk_size(approx):
    model = regression(approx)
    for size in (1, 6, 22):
        sgp.settings.chunk_size = None
        whole = objective(model)
        sgp.settings.chunk_size = size
        same_with_gradients(objective(model), whole, model.parameters(), 1e-11, 1e-11)


@pytest.mark.parametrize("size", [256, 300])
def test_tiled_products_with_many_inducing_points(size):
    X, y, _ = data(320)
    kernel = kernels.Matern32(2, lengthscale=torch.tensor(0.2))
    model = sgp.SparseGPRegression(X, y, kernel, X[:size] + 0.1, approx=sgp.BlockDiagonal(64))
    close(model.posterior()(X[:3])[1], dense.predict(model, X[:3])[1].diagonal())
    same_with_gradients(objective(model), dense.collapsed(model), model.parameters())


def test_gradients_reach_tensors_that_a_kernel_captures():
    sgp.settings.chunk_size = 7
    leaf = torch.tensor(0.3, requires_grad=True)
    model = regression(sgp.BlockDiagonal(5), kernels.Warping(ard(), lambda X: X * leaf.exp()))
    same_with_gradients(objective(model), dense.collapsed(model), [leaf, *model.parameters()])


def test_distant_inputs_keep_their_digits():
    near, far = regression(sgp.BlockDiagonal(5)), regression(sgp.BlockDiagonal(5))
    far.set_data(far.X + 1e7, far.y)
    far.Xu.data += 1e7
    close(objective(far), objective(near))


def test_second_derivatives_are_right_or_refused():
    model = regression()
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.grad(objective(model), model.Xu, create_graph=True)
    assert torch.autograd.gradgradcheck(model.posterior(), torch.randn(2, 2, requires_grad=True))


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.parametrize(
    "approx", [sgp.Standard(), sgp.BlockDiagonal(16), sgp.PowerEP(0.5, 16)], ids=name
)
@pytest.mark.parametrize("kernel", ["rbf", "white"])
def test_no_tensor_grows_with_the_data(approx, kernel):
    sgp.settings.chunk_size = 64
    sizes = []
    for rows in (256, 2048):
        X, y, _ = data(rows)
        model = sgp.SparseGPRegression.from_data(X, y, 8, kernel=KERNELS[kernel](), approx=approx)
        objective(model)  # Makes the partition, whose index does grow.
        with LargestTensor() as largest:
            objective(model).backward()
        sizes.append(largest.size)
    assert sizes[0] == sizes[1] > 0


problem = given(st.integers(0, 10**6), st.integers(2, 30), st.floats(-3, 1), st.integers(1, 9))


def bound(approx, seed, rows, log_noise):
    model = regression(approx, noise=torch.tensor(10.0**log_noise), rows=rows, seed=seed)
    return objective(model).item()


@problem
def test_bounds_are_ordered(seed, rows, log_noise, size):
    labels = torch.randint(size, (rows,), generator=torch.Generator().manual_seed(seed))
    chains = [
        [sgp.Standard(), sgp.Spherical(), sgp.Diagonal(), sgp.BlockDiagonal(size)],
        [sgp.Spherical(), sgp.SharedBlock(size), sgp.BlockDiagonal(size)],
        [sgp.BlockDiagonal(partition=labels), sgp.BlockDiagonal(partition=labels // 2)],
    ]
    exact = dense.exact_evidence(
        regression(noise=torch.tensor(10.0**log_noise), rows=rows, seed=seed)
    )
    for chain in chains:
        values = torch.tensor(
            [*(bound(approx, seed, rows, log_noise) for approx in chain), exact.item()]
        )
        assert (values.diff() > -1e-9 * values.abs().max()).all()


@problem
def test_limits_coincide(seed, rows, log_noise, size):
    def value(approx):
        return bound(approx, seed, rows, log_noise)

    trace = 2 * (value("DTC") - value(sgp.Standard()))
    close(value(sgp.BlockDiagonal(1)), value(sgp.Diagonal()))
    close(value(sgp.SharedBlock(1)), value(sgp.Spherical()))
    close(value(sgp.PowerEP(1.0)), value("FITC"))
    for alpha in (0.0, 1e-14):
        close(value(sgp.PowerEP(alpha, size)), value(sgp.Standard()))
        close(value(sgp.PowerEP(alpha, size, scale=1 / (1 + trace / rows))), value(sgp.Spherical()))


@every_approximation
def test_inducing_inputs_at_the_data_are_exact(approx):
    X, y, _ = data()
    model = sgp.SparseGPRegression(X, y, ard(kernels.Matern32), X, approx=approx, jitter=1e-12)
    if hasattr(model, "scale"):
        model.scale = torch.tensor(1.0)
    close(objective(model), dense.exact_evidence(model))
