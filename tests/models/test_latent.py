"""LatentGP inside users' own models."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO, TraceMeanField_ELBO
from pyro.infer.autoguide import AutoGuideList, AutoNormal
from pyro.nn import PyroModule

import pyro_sgp as sgp

from .. import dense
from ..problems import (
    Trend,
    agrees_in_the_mean,
    ard,
    close,
    data,
    name,
    objective,
    scramble,
    train,
    variational,
    with_prior,
)

LOSSES = pytest.mark.parametrize(
    "loss", [sgp.StructuredELBO(), sgp.BlackBoxAlpha(0.5)], ids=["elbo", "alpha"]
)
SITES = {
    "gaussian": lambda f: dist.Normal(f, 0.2**0.5),
    "logit": lambda f: dist.Bernoulli(logits=f),
}


def latent_gp(label="gp", approx=None, **options):
    return scramble(
        sgp.LatentGP(label, ard(), data()[2], approx=approx or sgp.Spherical(0.8), **options)
    )


def program(latent, observe):
    X, y, _ = data()
    return (lambda: observe(latent.model(X), y)), (lambda: latent.guide(X))


def in_plate(given):
    def observe(f, y):
        with pyro.plate("data", len(y)):
            pyro.sample("y", given(f), obs=y)

    return observe


def stock_agrees(model, guide, expected, nesting=1, stock=Trace_ELBO):
    loss = stock(2000, nesting, vectorize_particles=True)
    agrees_in_the_mean(lambda: loss.loss(model, guide), expected, 10)


@LOSSES
@pytest.mark.parametrize("likelihood", SITES)
@pytest.mark.parametrize("approx", [sgp.Standard(), sgp.Spherical(0.8)], ids=name)
@pytest.mark.parametrize("style", ["plate", "event"])
@pytest.mark.filterwarnings("error")
def test_a_users_site_equals_the_variational_model(loss, likelihood, approx, style):
    twin, latent = (
        variational(approx, likelihood, mean_function=Trend()),
        latent_gp(approx=approx, mean_function=Trend()),
    )

    def model():
        f = latent.model(twin.X)
        if style == "plate":
            in_plate(SITES[likelihood])(f, twin.y)
        else:
            pyro.sample("y", SITES[likelihood](f).to_event(1), obs=twin.y)

    ours, theirs = (
        -loss.differentiable_loss(model, lambda: latent.guide(twin.X)),
        objective(twin, loss),
    )
    close(ours, theirs)
    (ours + theirs).backward()
    for key, parameter in latent.named_parameters():
        close(parameter.grad, twin.get_parameter(key).grad)


@LOSSES
def test_blocks_with_the_noise_precision_equal_the_variational_model(loss):
    approx = sgp.BlockDiagonal(5)
    latent = latent_gp(approx=approx)
    latent.precision = torch.tensor(5.0)
    close(
        -loss.loss(*program(latent, in_plate(SITES["gaussian"]))),
        objective(variational(approx), loss).item(),
    )


@LOSSES
@pytest.mark.parametrize("inside", [False, True])
def test_subsampling(loss, inside):
    twin, rows = variational(sgp.Spherical(0.8)), torch.tensor([3, 9, 4, 20, 11, 0])
    X, y = twin.X, twin.y
    latent = latent_gp(num_data=None if inside else 23)

    def run(call, observe):
        f = None if inside else call(X[rows])
        with pyro.plate("data", 23, subsample=rows):
            f = call(X[rows]) if inside else f
            if observe:
                pyro.sample("y", SITES["gaussian"](f), obs=y[rows])

    model, guide = (lambda: run(latent.model, True)), (lambda: run(latent.guide, False))
    twin.set_data(X[rows], y[rows])
    close(-loss.loss(model, guide), objective(twin, loss).item())
    stock_agrees(model, guide, -objective(twin).item())
    if not inside:
        latent.num_data = None
        with pytest.raises(ValueError, match="num_data=23"):
            loss.loss(model, guide)


@pytest.mark.parametrize("alpha", [0.0, 0.5])
def test_two_gps_by_quadrature(alpha):
    X, y, _ = data()
    mean, spread = latent_gp("mean"), latent_gp("spread", sgp.Diagonal())

    def model():
        f, g = mean.model(X), spread.model(X)
        with pyro.plate("data", 23):
            pyro.sample("y", dist.Normal(f, (0.3 * g).exp()), obs=y)

    def guide():
        mean.guide(X)
        spread.guide(X)

    nodes = poutine.trace(guide).get_trace().nodes
    (m, v), marginal = (
        nodes[f"{gp}.f"]["fn"].structure.marginals(alpha) for gp in ("mean", "spread")
    )

    def over_the_mean(g):
        noise = (0.6 * g).exp()
        spread_term = (alpha * v / noise).log1p() / alpha if alpha else v / noise
        return (
            -((2 * torch.pi * noise).log() + (y - m) ** 2 / (noise + alpha * v) + spread_term) / 2
        )

    terms = sgp.BlackBoxAlpha(alpha).terms(model, guide)
    close(-terms["y"], dense.integrate(over_the_mean, *marginal, alpha).sum(), 1e-6)
    if alpha == 0:
        stock_agrees(model, guide, sum(terms.values()).item())


def test_three_values_per_point_are_sampled_without_bias():
    twin, latent = variational(sgp.Spherical(0.8), "softmax"), latent_gp(latent_shape=(3,))

    def model():
        in_plate(lambda f: dist.Categorical(logits=f.mT))(latent.model(twin.X), twin.y)

    def guide():
        latent.guide(twin.X)

    expected = sgp.StructuredELBO(50).loss(twin.model, twin.guide)
    close(sgp.StructuredELBO(50).loss(model, guide), expected, 0, 0.08)
    stock_agrees(model, guide, expected, stock=TraceMeanField_ELBO)


COUPLINGS = {
    "cumsum": lambda f: f.cumsum(-1) / 3,
    "centred": lambda f: f - f.mean(-1, keepdim=True).detach(),
    "differences": lambda f: f - f.roll(1, -1),
    "threshold": lambda f: f * (f.amax(-1, keepdim=True) > 2),
    "one_pair": lambda f: f + 0.5 * f[..., :1] * (torch.arange(23) == 7),
}


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_coupled_points_are_sampled_or_refused(coupling):
    model, guide = program(
        latent_gp(), in_plate(lambda f: dist.Normal(COUPLINGS[coupling](f), 1.0))
    )
    pyro.set_rng_seed(1)
    expected = TraceMeanField_ELBO().loss(model, guide)
    pyro.set_rng_seed(1)
    with pytest.warns(UserWarning, match="'y' couples points"):
        close(sgp.StructuredELBO().loss(model, guide), expected)
    with pytest.raises(ValueError, match="'y' couples points"):
        sgp.BlackBoxAlpha().loss(model, guide)


@LOSSES
def test_rows_that_are_read_in_another_order_are_integrated(loss):
    latent, order = latent_gp(), torch.randperm(23)
    observe = in_plate(SITES["gaussian"])
    shuffled = program(latent, lambda f, y: observe(f[order], y[order]))
    close(loss.loss(*shuffled), loss.loss(*program(latent, observe)))


def test_a_joint_likelihood_is_refused_by_alpha():
    def observe(f, y):
        pyro.sample("y", dist.MultivariateNormal(f, torch.eye(23) + 0.5), obs=y)

    with pytest.raises(ValueError, match="couples points"):
        sgp.BlackBoxAlpha().loss(*program(latent_gp(), observe))


def test_code_that_does_not_broadcast_or_vectorise():
    expected = sgp.StructuredELBO().loss(*program(latent_gp(), in_plate(SITES["gaussian"])))
    indexed = program(latent_gp(latent_shape=(1,)), in_plate(lambda f: SITES["gaussian"](f[0])))
    close(sgp.StructuredELBO().loss(*indexed), expected)
    branching = program(
        latent_gp(), in_plate(lambda f: SITES["gaussian"](f if f.sum().item() < 1e9 else -f))
    )
    with pytest.warns(UserWarning, match="once per quadrature node"):
        close(sgp.StructuredELBO().loss(*branching), expected)


def test_masks_factors_and_deterministic_sites():
    keep = torch.arange(23) % 2 == 0

    def observe(f, y):
        pyro.deterministic("total", f.sum())
        with pyro.plate("data", 23):
            pyro.sample("y", SITES["gaussian"](f).mask(keep), obs=y)
            with poutine.mask(mask=~keep):
                pyro.factor("rest", SITES["gaussian"](f).log_prob(y))

    for loss in (sgp.StructuredELBO(), sgp.BlackBoxAlpha()):
        close(
            loss.loss(*program(latent_gp(), observe)),
            loss.loss(*program(latent_gp(), in_plate(SITES["gaussian"]))),
        )


def test_a_discrete_latent_gets_an_unbiased_gradient():
    latent, (X, y, _) = latent_gp(), data(4)
    logit = torch.tensor(0.3, requires_grad=True)

    def model(fixed=None):
        shift = pyro.sample("shift", dist.Bernoulli(0.5), obs=fixed)
        in_plate(lambda f: dist.Normal(f + 2 * shift, 1.0))(latent.model(X), y)

    def guide():
        pyro.sample("shift", dist.Bernoulli(logits=logit))
        latent.guide(X)

    loss = sgp.StructuredELBO()
    off, on = (
        loss.loss(lambda value=value: model(torch.tensor(value)), lambda: latent.guide(X))
        for value in (0.0, 1.0)
    )
    exact = (
        logit.sigmoid() * on + (1 - logit.sigmoid()) * off - dist.Bernoulli(logits=logit).entropy()
    )
    grads = torch.stack(
        [torch.autograd.grad(loss.differentiable_loss(model, guide), logit)[0] for _ in range(150)]
    )
    assert abs(grads.mean() - torch.autograd.grad(exact, logit)[0]) < 4 * grads.std() / 150**0.5


def test_autoguide_list_priors_nesting_and_particles():
    X, y, _ = data()

    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            self.trend = with_prior(latent_gp(), dist.Normal)

        def forward(self):
            noise = pyro.sample("noise", dist.LogNormal(-0.5, 0.2))
            in_plate(lambda f: dist.Normal(f, noise))(self.trend.model(X), y)

    model = Model()
    guide = AutoGuideList(model)
    guide.append(AutoNormal(poutine.block(model, hide_fn=model.trend.owns)))
    guide.append(lambda: model.trend.guide(X))
    assert set(guide()) == {"noise", "trend.f"}
    terms = sgp.StructuredELBO(100).terms(model, guide)
    assert {"trend.u", "trend.f", "trend.kernel.lengthscale", "noise", "y"} <= set(terms)
    stock = Trace_ELBO(100, 1, vectorize_particles=True)
    values = torch.tensor([stock.loss(model, guide) for _ in range(40)])
    close(values.mean(), sum(terms.values()), 0.04)
    before = model.trend.kernel.lengthscale_loc.detach().clone()
    train(model, guide, steps=3, loss=sgp.BlackBoxAlpha())
    assert not torch.equal(before, model.trend.kernel.lengthscale_loc)


@pytest.mark.filterwarnings("error")
def test_latent_inputs_with_vectorised_particles():
    X, y, _ = data()
    first, second = latent_gp("first", latent_shape=(2,)), latent_gp("second", sgp.BlockDiagonal(6))

    def model():
        in_plate(lambda f: dist.Normal(f, 1.0))(second.model(first.model(X).mT), y)

    def guide():
        second.guide(first.guide(X).mT)

    with torch.no_grad():
        ours = torch.tensor([sgp.StructuredELBO().loss(model, guide) for _ in range(60)])
    for stock in (Trace_ELBO, TraceMeanField_ELBO):
        close(stock(150, 1, vectorize_particles=True).loss(model, guide), ours.mean().item(), 0.04)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_at_new_inputs_is_the_posterior(parallel):
    latent, Xnew = latent_gp(approx=sgp.Spherical(0.1)), 3 * torch.randn(4, 2)

    def model(X):
        f = latent.model(X)
        with pyro.plate("data", len(X)):
            pyro.sample("y", SITES["gaussian"](f))

    count, tolerance = (20_000, 0.05) if parallel else (300, 0.4)
    draws = Predictive(model, guide=latent.guide, num_samples=count, parallel=parallel)(Xnew)["y"]
    loc, var = latent.posterior()(Xnew)
    close(torch.stack([draws.mean(0), draws.var(0)]), torch.stack([loc, var + 0.2]), 0, tolerance)
    close(var, dense.predict(latent, Xnew)[1].diagonal())


def test_bad_arguments():
    latent = latent_gp()
    assert sgp.LatentGP("gp", ard(), data()[2]).approx == sgp.Spherical()
    with pytest.raises(ValueError, match="BlackBoxAlpha"):
        latent_gp(approx=sgp.PowerEP())
    with pytest.raises(ValueError, match=r"pass f\.mT"):
        latent.model(torch.zeros(2, 9))
    with pytest.raises(ValueError, match="row 1 has nan"):
        latent.model(torch.tensor([[0.0, 1.0], [torch.nan, 0.0]]))
    with pytest.raises(ValueError, match="likelihood="):
        latent.posterior().log_predictive(torch.zeros(3, 2), torch.zeros(3))
