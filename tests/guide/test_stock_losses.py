"""Under Pyro's own losses, the variational model is as quiet as Pyro's and trains as well."""

import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib import gp
from pyro.infer import RenyiELBO, Trace_ELBO, TraceEnum_ELBO, TraceGraph_ELBO, TraceMeanField_ELBO
from torch import nn

import pyro_sgp as sgp
from benchmarks import one_import
from pyro_sgp.guide.structure import Shrinkage
from pyro_sgp.numerics.cholesky import residual_cholesky
from pyro_sgp.runtime.notices import NumericalWarning, WarnOnce

from .. import dense
from ..problems import (
    BOUNDS,
    KERNELS,
    LIKELIHOODS,
    Trend,
    close,
    data,
    density,
    name,
    objective,
    same_with_gradients,
    scramble,
    variational,
)

LOSSES = [Trace_ELBO, TraceMeanField_ELBO]


def gradient(model, guide, loss, parameters):
    for parameter in parameters:
        parameter.grad = None
    loss.loss_and_grads(model, guide)
    return torch.cat([(0 * x if x.grad is None else x.grad).flatten() for x in parameters])


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("likelihood", ["gaussian", "logit", "softmax"])
@pytest.mark.parametrize("kernel", ["rbf", "warped"])
def test_gradients_are_no_noisier_than_stock_pyros(kernel, likelihood, loss):
    variances, (build, encode, _) = [], LIKELIHOODS[likelihood]
    for models in (gp.models, sgp):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        X, y, Xu = data()
        shape = torch.Size([3] if likelihood == "softmax" else [])
        model = models.VariationalSparseGP(
            X, encode(y), KERNELS[kernel](), Xu, build(), None, shape, 500, whiten=True
        )
        parameters = list(scramble(model).parameters())
        draws = [gradient(model.model, model.guide, loss(), parameters) for _ in range(8)]
        variances.append(torch.stack(draws).var(0).sum())
    assert variances[1] <= 0.01 * variances[0] + 1e-18


@pytest.mark.parametrize(
    "approx", [*BOUNDS, sgp.PowerEP(0.5, 5), sgp.SharedBlock(5, "contiguous")], ids=name
)
@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_one_step_gives_the_dense_objective(approx, whiten, loss):
    model = variational(approx, outputs=(2,), whiten=whiten, mean_function=Trend(), num_data=60)
    same_with_gradients(objective(model, loss()), dense.uncollapsed(model), model.parameters())


@pytest.mark.parametrize(
    "loss",
    [
        Trace_ELBO(3, 0, vectorize_particles=True),
        TraceMeanField_ELBO(3, 0, vectorize_particles=True),
        TraceGraph_ELBO(),
        TraceEnum_ELBO(max_plate_nesting=0, strict_enumeration_warning=False),
        RenyiELBO(num_particles=2),
    ],
    ids=lambda loss: type(loss).__name__,
)
def test_every_stock_loss_integrates(loss):
    model = variational(sgp.BlockDiagonal(5), "poisson", num_data=50)
    parameters, expected = (
        list(model.parameters()),
        dense.structured(model, density(model, "poisson")),
    )
    close(-loss.loss(model.model, model.guide), expected.detach())
    slope = torch.cat([x.flatten() for x in torch.autograd.grad(-expected, parameters)])
    close(gradient(model.model, model.guide, loss, parameters), slope, 1e-6, 1e-6)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "handler",
    [
        lambda: pyro.plate("copies", 3),
        lambda: poutine.scale(scale=0.25),
        lambda: poutine.mask(mask=torch.arange(23) % 3 > 0),
    ],
)
def test_handlers_add_no_noise(handler, loss):
    model = variational(sgp.BlockDiagonal(5), "logit")
    programs = handler()(model.model), handler()(model.guide)
    close(loss().loss(*programs), sgp.StructuredELBO().loss(*programs))


@pytest.mark.parametrize("loss", LOSSES)
def test_set_data_inside_the_model_adds_no_noise(loss):
    model, twin = (variational(sgp.BlockDiagonal(4)) for _ in range(2))
    X, y = model.X[:12], model.y[:12]
    twin.set_data(X, y)

    def on_batch():
        model.set_data(X, y)
        model.model()

    for _ in range(2):
        close(-loss().loss(on_batch, model.guide), dense.uncollapsed(twin).detach())


def test_latent_inputs_are_the_only_noise_of_a_gplvm():
    model = gp.models.GPLVM(variational(sgp.BlockDiagonal(5), outputs=(2,)))
    values = []
    for loss in (sgp.StructuredELBO(), TraceMeanField_ELBO()):
        pyro.set_rng_seed(0)
        values.append(objective(model, loss))
    same_with_gradients(*values, model.parameters())


def test_a_larger_model_that_uses_the_draws_stays_unbiased():
    model = variational(sgp.BlockDiagonal(5))

    def larger():
        sites = poutine.trace(model.model).get_trace().nodes
        pyro.factor("extra", -sum(sites[x]["value"].square().sum(-1) for x in "uf"))

    _, A, D, _ = dense.prior(model)
    D = D * (model.block_labels[:, None] == model.block_labels)
    C = (D.inverse() + torch.eye(23) / model.likelihood.variance).inverse()
    loc, S = dense.q_of(model)
    extra = (loc @ A).square().sum() + (A.T @ S @ A + C).trace() + loc.square().sum() + S.trace()
    loss = Trace_ELBO(40_000, 0, vectorize_particles=True)
    actual = -loss.differentiable_loss(larger, model.guide)
    same_with_gradients(actual, dense.uncollapsed(model) - extra, model.parameters(), 0.02, 0.05)


def test_a_given_f_is_scored_and_not_integrated():
    model, f = variational(sgp.Diagonal()), torch.randn(23)
    given = poutine.replay(
        poutine.condition(model.model, {"f": f}), poutine.trace(model.guide).get_trace()
    )
    y = poutine.trace(given).get_trace().nodes["likelihood.y"]
    close(y["fn"].log_prob(model.y), dist.Normal(f, 0.2**0.5).log_prob(model.y).sum())


def test_a_convolutional_kernel_learns_digits(float32):
    assert one_import.deep_kernel(sgp, classes=2, epochs=2) > 0.7


@pytest.mark.parametrize("layer", [nn.Dropout(0.1), nn.BatchNorm1d(16)], ids=["dropout", "norm"])
@pytest.mark.parametrize("inside_a_sum", [False, True])
def test_a_network_that_changes_between_calls_learns_as_in_stock_pyro(layer, inside_a_sum, float32):
    def accuracy(models):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        X = 3 + 2 * torch.randn(100, 4)
        y = (X[:, 0] + X[:, 1] > 6).to(X)
        network = nn.Sequential(nn.Linear(4, 16), copy.deepcopy(layer), nn.ReLU(), nn.Linear(16, 3))
        kernel, likelihood = gp.kernels.Warping(gp.kernels.RBF(3), network), gp.likelihoods.Binary()
        kernel = gp.kernels.Sum(kernel, 0.1) if inside_a_sum else kernel
        model = models.VariationalSparseGP(X, y, kernel, X[:10].clone(), likelihood, whiten=True)
        gp.util.train(model, torch.optim.Adam(model.parameters(), lr=0.02), num_steps=130)
        return ((model.eval()(X)[0] > 0) == y).double().mean()

    assert accuracy(sgp) >= max(accuracy(gp.models) - 0.03, 0.85)


def test_a_users_own_kernel_with_dropout_keeps_only_its_variances():
    class Deep(gp.kernels.Warping):
        pass

    model = variational(sgp.BlockDiagonal(8), "logit", Deep(gp.kernels.RBF(2), nn.Dropout(0.3)))
    with pytest.warns(NumericalWarning, match="dropout"):
        assert objective(model).isfinite()


def test_networks_inside_sums_and_products_match_dense():
    def deep(width):
        return gp.kernels.Warping(gp.kernels.Matern52(width), nn.Linear(2, width))

    linear = gp.kernels.Product(deep(1), gp.kernels.Linear(1, active_dims=[1]))
    model = variational(sgp.BlockDiagonal(5), kernel=gp.kernels.Sum(deep(3), linear), whiten=False)
    same_with_gradients(objective(model), dense.uncollapsed(model), model.parameters())


def test_a_noisy_sine_under_gp_util_train():
    assert one_import.regression(sgp, steps=200) < 0.045


@pytest.mark.parametrize("seed", range(2))
def test_a_kernel_of_low_rank_trains(seed, float32):
    pyro.set_rng_seed(seed)
    x, trend = torch.arange(100.0)[:, None], nn.Sequential(nn.Linear(1, 1), nn.Flatten(0))
    y = (2 * x + 3 + 5 * (7 * x).sin())[:, 0]
    model = sgp.VariationalSparseGP(
        x, y, gp.kernels.Cosine(1), x[::20], gp.likelihoods.Gaussian(), trend, whiten=True
    )
    gp.util.train(model, torch.optim.Adam(model.parameters(), lr=0.1), num_steps=150)
    assert abs(trend[0].weight.item() - 2) < 0.1


@pytest.mark.filterwarnings("ignore:Set the negative eigenvalues")
def test_blocks_that_are_mostly_rounding_error_are_factorised():
    vectors = torch.linalg.qr(torch.randn(2, 6, 6)).Q
    values = 1e-8 * torch.tensor([-1.0, -0.1, 0.0, 0.2, 0.5, 1.0])
    D, sound = ((vectors * x) @ vectors.mT for x in (values, values.clamp(min=0)))
    root = residual_cholesky(D, torch.tensor(1e-10), WarnOnce())
    close(root @ root.mT, D, 0, 1e-7)
    with pytest.warns(NumericalWarning, match="negative eigenvalues"):
        root = residual_cholesky(D, torch.tensor(1e-16), WarnOnce())
    close(root @ root.mT, sound, 0, 1e-15)
    precision = torch.full((2, 6), 1e9)
    variance, log_det = Shrinkage(D, precision).terms()
    close(log_det.sum(-1), (torch.eye(6) + 1e9 * sound).logdet())
    shrunk = torch.linalg.solve(torch.eye(6) + 1e9 * sound, sound)
    close(variance, shrunk.diagonal(dim1=1, dim2=2), 1e-6, 0)
    close(sgp.BlockDiagonal().block_terms(1e9 * D, None, None).summary[0], log_det.sum() / 2)
