"""BlackBoxAlpha, and the quadrature under it."""

import mpmath
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro.contrib import gp

import pyro_sgp as sgp
from pyro_sgp.numerics.quadrature import tilted

from .. import dense
from ..problems import (
    BOUNDS,
    Trend,
    ard,
    close,
    data,
    density,
    known,
    name,
    objective,
    regression,
    same_with_gradients,
    train,
    variational,
    with_prior,
)

pytestmark = pytest.mark.usefixtures("as_if_large")


@pytest.mark.parametrize(("likelihood", "value"), [("gaussian", -37.631152), ("logit", -18.520274)])
def test_known_values(likelihood, value):
    close(objective(known(sgp.Spherical(0.7), likelihood), sgp.BlackBoxAlpha(0.5)), value)


@pytest.mark.parametrize("approx", BOUNDS, ids=name)
@pytest.mark.parametrize("likelihood", ["gaussian", "logit", "probit", "poisson", "student"])
@pytest.mark.parametrize(("alpha", "whiten"), [(0.4, False), (1.0, True)])
def test_energy_and_gradients_match_dense(approx, likelihood, alpha, whiten):
    model = variational(approx, likelihood, whiten=whiten, mean_function=Trend(), num_data=40)
    expected = dense.structured(model, density(model, likelihood), alpha)
    same_with_gradients(
        objective(model, sgp.BlackBoxAlpha(alpha)), expected, model.parameters(), 1e-6, 1e-6
    )


@pytest.mark.parametrize("approx", BOUNDS, ids=name)
@pytest.mark.parametrize("likelihood", ["gaussian", "logit", "poisson", "softmax"])
@pytest.mark.parametrize("alpha", [0.0, 1e-7])
def test_small_alpha_is_the_elbo(approx, likelihood, alpha):
    model, values = variational(approx, likelihood, outputs=(2,)), []
    for loss in (sgp.BlackBoxAlpha(alpha), sgp.StructuredELBO()):
        pyro.set_rng_seed(0)
        values.append(objective(model, loss))
    close(*values, 1e-6)


@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_coincident_points_give_closed_form_power_ep(alpha):
    X, y, Xu = torch.full((9, 2), 0.3), torch.full((9,), 0.8), data()[2]
    closed = sgp.SparseGPRegression(X, y, ard(), Xu, 0.2, approx=sgp.PowerEP(alpha, scale=0.7))
    gaussian = gp.likelihoods.Gaussian(torch.tensor(0.2))
    model = sgp.VariationalSparseGP(
        X, y, ard(), Xu, gaussian, whiten=True, approx=sgp.Spherical(0.7)
    )
    loc, S = dense.best_q(closed)
    model.u_loc.data, model.u_scale_tril = loc.detach(), torch.linalg.cholesky(S)
    close(objective(model, sgp.BlackBoxAlpha(alpha)), objective(closed))


def bracket(model, alpha):
    """G(q) + [G(cavity) − G(q)] / r as written, with 60 digits."""
    with mpmath.workdps(60):
        L, loc = mpmath.matrix(model.u_scale_tril.tolist()), mpmath.matrix(model.u_loc.tolist())
        r, P = mpmath.mpf(alpha) / model.num_data, (L * L.T) ** -1

        def G(P, h):
            return ((h.T * P**-1 * h)[0] - mpmath.log(mpmath.det(P))) / 2

        own = G(P, P * loc)
        return float(own + (G((1 - r) * P + r * mpmath.eye(5), (1 - r) * P * loc) - own) / r)


@pytest.mark.parametrize("alpha", [1e-6, 0.5])
@pytest.mark.parametrize("likelihood", ["gaussian", "logit"])
@pytest.mark.parametrize("approx", [sgp.Spherical(0.7), sgp.BlockDiagonal(5)], ids=name)
def test_accuracy_with_ten_million_points(alpha, likelihood, approx):
    model, loss = variational(approx, likelihood, num_data=10**7), sgp.BlackBoxAlpha(alpha)
    double = loss.terms(model.model, model.guide)
    close(-double["u"], bracket(model, alpha), 1e-10)
    grad = torch.autograd.grad(objective(model, loss), model.Xu)[0]
    single = loss.terms(model.float().model, model.guide)
    for term, value in double.items():
        close(single[term].double(), value, 1e-5)
    close(torch.autograd.grad(objective(model, loss), model.Xu)[0].double(), grad, 1e-3)


@given(st.floats(-5, 1), st.floats(-40, 40), st.floats(0.01, 1))
def test_quadrature_finds_a_narrow_or_distant_gaussian(log_width, y, alpha):
    noise = torch.tensor(100.0**log_width)
    value = tilted(
        lambda f: dist.Normal(f[:, 0], noise.sqrt()).log_prob(torch.tensor(y)),
        torch.zeros(1, 1),
        torch.ones(1, 1),
        alpha,
    )
    expected = (
        -((2 * torch.pi * noise).log() + y * y / (noise + alpha) + (alpha / noise).log1p() / alpha)
        / 2
    )
    close(value[0], expected, 1e-6, 1e-6)


SHARP = {
    "step": lambda f: dist.Bernoulli(logits=60 * (f + 1)).log_prob(torch.tensor(1.0)),
    "spike": lambda f: dist.StudentT(3.0, f, 0.01).log_prob(torch.tensor(2.2)),
    "count": lambda f: dist.Poisson((3 * f).exp()).log_prob(torch.tensor(2000.0)),
    "wall": lambda f: dist.Poisson((5 * f).exp()).log_prob(torch.tensor(0.0)),
}


@pytest.mark.parametrize("shape", SHARP)
@pytest.mark.parametrize("alpha", [0.1, 0.5, 1.0])
def test_quadrature_on_sharp_likelihoods(shape, alpha):
    z = torch.linspace(-12, 12, 400_001)
    expected = ((-z * z / 2).log_softmax(0) + alpha * SHARP[shape](z)).logsumexp(0) / alpha
    close(
        tilted(lambda f: SHARP[shape](f[:, 0]), torch.zeros(1, 1), torch.ones(1, 1), alpha)[0],
        expected,
        1e-5,
        1e-5,
    )


@pytest.mark.parametrize("weights", [[[1.0, 1.0]], [[0.0, 1.0]], [[1.0, 0.0], [0.0, 1.0]]])
def test_quadrature_on_narrow_likelihoods_of_two_values(weights):
    W, loc, var = torch.tensor(weights), torch.tensor([[0.3], [-0.5]]), torch.tensor([[1.0], [2.0]])
    value = tilted(
        lambda f: dist.Normal(W @ f, 0.02).log_prob(torch.tensor(1.0)).sum(1), loc, var, 1.0
    )
    marginal = dist.MultivariateNormal(W @ loc[:, 0], W * var.T @ W.T + 0.02**2 * torch.eye(len(W)))
    close(value[0], marginal.log_prob(torch.ones(len(W))), 1e-4)


def test_priors_keep_their_own_term():
    model = with_prior(variational(sgp.Spherical(), "logit"))
    ours, elbo = (
        loss.terms(model.model, model.guide) for loss in (sgp.BlackBoxAlpha(), sgp.StructuredELBO())
    )
    close(ours["kernel.lengthscale"], elbo["kernel.lengthscale"])
    assert ours["likelihood.y"] < elbo["likelihood.y"]


def test_trains_under_svi_gp_train_and_fit():
    loss = sgp.BlackBoxAlpha()
    for run in (
        lambda model: train(model.model, model.guide, loss=loss, steps=20),
        lambda model: gp.util.train(model, loss_fn=loss.differentiable_loss, num_steps=20),
        lambda model: sgp.fit(model, loss=loss, max_steps=20).losses,
    ):
        model = variational(sgp.Spherical(), "probit")
        losses = run(model)
        assert losses[-1] < losses[0] - 1
        assert abs(model.scale - 1) > 0.01


def test_models_that_it_cannot_treat_are_refused():
    with pytest.raises(ValueError, match=r"approx=PowerEP\(alpha\)"):
        objective(regression(), sgp.BlackBoxAlpha())
    with pytest.raises(ValueError, match="needs a guide over f"):
        objective(variational(sgp.PowerEP()), sgp.BlackBoxAlpha())


@pytest.mark.parametrize(("alpha", "whiten"), [(0.0, True), (0.5, True), (0.5, False)])
@pytest.mark.parametrize("num_data", [40, 15_000])
def test_tiled_products_with_many_inducing_points(alpha, whiten, num_data):
    X, y, _ = data(300)
    kernel = gp.kernels.Matern32(2, lengthscale=torch.tensor(0.05))
    gaussian, approx = gp.likelihoods.Gaussian(), sgp.Spherical(0.7)
    model = sgp.VariationalSparseGP(
        X[:40], y[:40], kernel, X + 0.02, gaussian, num_data=num_data, whiten=whiten, approx=approx
    )
    model.u_loc.data = torch.randn(300)
    model.u_scale_tril = 0.5 * torch.eye(300) + 0.01 * torch.randn(300, 300).tril(-1)
    expected = dense.structured(model, density(model, "gaussian"), alpha)
    same_with_gradients(
        objective(model, sgp.BlackBoxAlpha(alpha)), expected, model.parameters(), atol=1e-7
    )


@pytest.mark.parametrize("alpha", [0.5, 1.0])
def test_fit_is_stable_with_a_narrow_likelihood(alpha):
    X, y, _ = data(400)
    model = sgp.VariationalSparseGP.from_data(
        X, y, gp.likelihoods.Gaussian(torch.tensor(0.05)), 12, approx=sgp.Spherical()
    )
    sgp.fit(model, loss=sgp.BlackBoxAlpha(alpha), max_steps=80)
    assert (model(X)[0] - y).square().mean().sqrt() < 0.36
