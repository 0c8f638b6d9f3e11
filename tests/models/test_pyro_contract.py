"""Our collapsed model does whatever Pyro's does."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib import gp
from pyro.infer import Predictive, Trace_ELBO, TraceMeanField_ELBO
from pyro.nn import PyroModule, PyroParam, PyroSample

import pyro_sgp as sgp

from .. import dense
from ..problems import (
    KERNELS,
    Trend,
    ard,
    close,
    data,
    objective,
    regression,
    same_with_gradients,
    train,
    with_prior,
)


def stock_model(approx="VFE", kernel="rbf"):
    X, y, Xu = data()
    return gp.models.SparseGPRegression(
        X, y, KERNELS[kernel](), Xu, torch.tensor(0.2), Trend(), approx
    )


def summary(model):
    pyro.clear_param_store()
    trace = poutine.trace(model.model).get_trace()
    loss = objective(model, TraceMeanField_ELBO())
    names, parameters = zip(*sorted(model.named_parameters()), strict=True)
    Xnew = data(6, seed=1)[0]
    predictions = [
        model(Xnew, full, noiseless) for full in (False, True) for noiseless in (False, True)
    ]
    labels = (names, set(model.state_dict()), set(trace.nodes))
    return labels, (loss, torch.autograd.grad(loss, parameters), predictions)


@pytest.mark.parametrize("approx", ["VFE", "FITC", "DTC"])
@pytest.mark.parametrize("kernel", ["rbf", "matern12", "matern32", "matern52", "white"])
def test_pyro_names_equal_stock_pyro(approx, kernel):
    labels, numbers = summary(stock_model(approx, kernel))
    ours = regression(approx, KERNELS[kernel](), mean_function=Trend())
    assert isinstance(ours, gp.models.SparseGPRegression)
    assert ours.approx == approx
    assert summary(ours)[0] == labels
    torch.testing.assert_close(summary(ours)[1], numbers, rtol=1e-7, atol=1e-8)


def test_trains_under_svi_and_gp_train():
    first, second = regression(), regression()
    by_svi = train(
        first.model, first.guide, loss=Trace_ELBO(), steps=20, optim=pyro.optim.Adam({"lr": 0.01})
    )
    close(by_svi, gp.util.train(second, num_steps=20))
    assert by_svi[-1] < by_svi[0] - 5


def test_priors_add_their_density_at_the_map_estimate():
    model = with_prior(regression(sgp.BlockDiagonal(5)))
    model.noise = PyroSample(dist.LogNormal(-1.0, 0.5))
    model.set_mode("guide")
    log_prior = dist.LogNormal(0.0, 0.3).log_prob(model.kernel.lengthscale).sum()
    expected = dense.collapsed(model) + log_prior + dist.LogNormal(-1.0, 0.5).log_prob(model.noise)
    same_with_gradients(objective(model), expected, model.parameters())


@pytest.mark.parametrize("kernel", ["rbf", "subclass"])
def test_backward_pass_uses_the_forward_pass_draw(kernel):
    ours = with_prior(regression("VFE", KERNELS[kernel](), mean_function=Trend()), dist.Normal)
    stock = with_prior(stock_model("VFE", kernel), dist.Normal)
    stock.load_state_dict(ours.state_dict())
    grads = []
    for model in (stock, ours):
        pyro.set_rng_seed(3)
        grads.append(
            torch.autograd.grad(objective(model, Trace_ELBO()), model.kernel.lengthscale_loc)
        )
    close(*(grad[0] for grad in grads))


def test_posterior_is_frozen_at_the_centre_of_the_guide():
    model = with_prior(regression(), dist.Normal)
    twin = regression()
    twin.kernel.lengthscale = model.kernel.lengthscale_loc.exp()
    posterior, Xnew = model.posterior(), torch.randn(3, 2)
    train(model.model, model.guide, steps=2)
    close(torch.stack(posterior(Xnew)), torch.stack(twin(Xnew)))
    assert not any(x.requires_grad for x in [*posterior.parameters(), *posterior.buffers()])


def test_from_pyro_carries_on_and_leaves_the_original_alone():
    stock = with_prior(stock_model(kernel="matern32"))
    gp.util.train(stock, num_steps=5)
    before = objective(stock, Trace_ELBO()).item()
    close(objective(sgp.from_pyro(stock, "VFE")), before)
    ours = sgp.from_pyro(stock)
    assert objective(ours) > before + 1
    gp.util.train(ours, num_steps=3)
    pyro.clear_param_store()
    close(objective(stock, Trace_ELBO()), before)
    with pytest.raises(TypeError, match="GPRegression"):
        sgp.from_pyro(gp.models.GPRegression(stock.X, stock.y, ard()))


def test_inputs_with_a_prior():
    model = regression(sgp.BlockDiagonal(5))
    model.X = PyroSample(dist.Normal(model.X, 0.1).to_event())
    start = model.X_map.detach().clone()
    losses = gp.util.train(model, num_steps=20)
    assert losses[-1] < losses[0]
    assert not torch.equal(model.X_map, start)


def test_kernel_with_decorated_parameters():
    class Declared(gp.kernels.Kernel):
        @PyroParam(constraint=dist.constraints.positive)
        def width(self):
            return torch.tensor(0.5)

        def forward(self, X, Z=None, diag=False):
            Z = X if Z is None else Z
            return (
                X.new_ones(len(X))
                if diag
                else (-self.width * (X[:, None] - Z).square().sum(-1)).exp()
            )

    model = regression(kernel=Declared(2))
    same_with_gradients(
        objective(model), dense.collapsed(model), [model.kernel.width_unconstrained]
    )


def test_nesting_scopes_the_site_names():
    parent = PyroModule()
    parent.gp = regression()
    assert {"gp.y", "gp.trace_term", "gp.kernel.variance"} <= set(
        poutine.trace(parent.gp.model).get_trace().nodes
    )


def test_y_is_a_distribution_that_samples_and_scores():
    model = regression(
        sgp.PowerEP(0.5, 5, scale=0.7), noise=torch.linspace(0.1, 1, 23), mean_function=Trend()
    )
    _, A, _, mean = dense.prior(model)
    cov = A.T @ A + dense.noise_and_penalty(model)[0]
    marginal = poutine.trace(model.model).get_trace().nodes["y"]["fn"]
    draws = marginal.sample((40_000,))
    close(draws.mean(0), mean, 0, 0.04)
    close(draws.T.cov(), cov, 0, 0.07)
    close(marginal.log_prob(draws[:3]), dist.MultivariateNormal(mean, cov).log_prob(draws[:3]))
    assert Predictive(poutine.uncondition(model.model), num_samples=2)()["y"].shape == (2, 23)


def test_training_does_not_write_into_the_data():
    X, y, _ = data()
    gp.util.train(sgp.SparseGPRegression(X, y, ard(), X[:4]), num_steps=2)
    assert torch.equal(X, data()[0])
