"""The guide whose blocks have a mean, against dense algebra."""

from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.contrib.gp import kernels
from torch.distributions import MultivariateNormal, kl_divergence

import pyro_sgp as sgp
from pyro_sgp.guide.sites import MAX_CAVITY_SHARE

from .. import dense
from ..problems import (
    LIKELIHOODS,
    agrees_in_the_mean,
    ard,
    close,
    data,
    density,
    objective,
    same_with_gradients,
    scramble,
    train,
    variational,
)

BLOCKS = sgp.PowerEP(1.0, 6)
GIVEN = {
    "poisson": (lambda f: dist.Poisson(f.exp()), LIKELIHOODS["poisson"][1]),
    "logit": (lambda f: dist.Bernoulli(logits=f), LIKELIHOODS["logit"][1]),
    "gaussian": (lambda f: dist.Normal(f, 0.4), lambda y: y),
}


class DenseGuide:
    """q(f) for any sites, from the definition, with matrices over all rows."""

    def __init__(self, gp, X, labels):
        _, self.A, D, self.mean = dense.prior(gp, X)
        self.D, (self.loc, self.S) = D * (labels[:, None] == labels), dense.q_of(gp)

    def given(self, precision, shift):
        """The marginals, and the KL of q(f, u) from the prior."""
        H = torch.linalg.inv(torch.linalg.inv(self.D) + precision.diag())
        prior_loc, pull = self.loc @ self.A + self.mean, H * precision
        loc, gain = prior_loc + H @ (shift - precision * prior_loc), self.A.T - pull @ self.A.T
        lost = pull @ self.A.T @ self.S @ self.A @ pull.T
        q, p = MultivariateNormal(loc, (H + H.T) / 2), MultivariateNormal(prior_loc, self.D)
        kl = kl_divergence(q, p) + torch.linalg.solve(self.D, lost).trace() / 2
        return loc, (H + gain @ self.S @ gain.T).diag(), kl + dense.kl_u(self.loc, self.S)

    @torch.no_grad()
    def best_sites(self, log_likelihood, alpha):
        precision, shift = torch.ones_like(self.mean), torch.zeros_like(self.mean)
        for _ in range(150):
            loc, var, _ = self.given(precision, shift)
            f = loc + var.sqrt() * dense.GRID
            excess = log_likelihood(f) - (shift * f - precision * f.square() / 2)
            if alpha:
                power = (MAX_CAVITY_SHARE / precision / var).clamp(max=alpha)
                weights = (dense.LOG_WEIGHTS + power * excess).softmax(0)
                mean = (weights * f).sum(0)
                spread = (weights * (f - mean).square()).sum(0)
                more = (1 / spread - 1 / var) / power, (mean / spread - loc / var) / power
            else:
                weighted = dense.LOG_WEIGHTS.exp() * excess
                bend = (weighted * (1 - dense.GRID.square())).sum(0) / var
                more = bend, (weighted * dense.GRID).sum(0) / var.sqrt() + bend * loc
            precision, shift = precision + more[0] / 2, shift + more[1] / 2
        return precision, shift

    def objective(self, log_likelihood, alpha):
        precision, shift = self.best_sites(log_likelihood, alpha)
        loc, var, kl = self.given(precision, shift)
        mean_of_sites = shift * loc - precision * (loc.square() + var) / 2

        share = (MAX_CAVITY_SHARE / precision / var.detach() / alpha).clamp(max=1)

        def excess(f):
            return share * (log_likelihood(f) - shift * f + precision * f.square() / 2)

        return (dense.integrate(excess, loc, var, alpha) / share + mean_of_sites).sum() - kl


def field_on(X, name="gp", **options):
    kernel = ard(kernels.Matern32)
    return scramble(sgp.LatentGP.from_data(name, X, kernel, 5, approx=BLOCKS, **options))


def dense_guide(field, X):
    labels = field.rows.blocks(field.metric).partition.labels()
    return DenseGuide(field, field.scaling.inputs(X, X.dtype), labels)


def program(field, X, y, given, size=None):
    def model():
        with field.plate("data", size) as rows:
            level = pyro.param("level", torch.tensor(0.3))
            pyro.sample("y", given(field.model(X[rows]) + level), obs=y[rows])

    def guide():
        with field.plate("data", size) as rows:
            field.guide(X[rows])

    return model, guide


def problem(kind, rows=23, seed=0):
    (X, y, _), (given, encode) = data(rows, seed=seed), GIVEN[kind]
    return field_on(X), X, encode(y), given


@pytest.mark.parametrize("alpha", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("kind", GIVEN)
def test_value_and_gradient(kind, alpha):
    field, X, y, given = problem(kind)
    found = -sgp.BlackBoxAlpha(alpha).differentiable_loss(*program(field, X, y, given))
    level = pyro.param("level")
    expected = dense_guide(field, X).objective(lambda f: given(f + level).log_prob(y), alpha)
    same_with_gradients(found, expected, [*field.parameters(), level], 1e-4, 1e-4)


@given(st.integers(7, 40), st.integers(0, 1000))
def test_gaussian_noise_gives_the_uncollapsed_pitc_objective(rows, seed):
    pyro.clear_param_store()
    field, X, y, given = problem("gaussian", rows, seed)
    found = -sgp.StructuredELBO().differentiable_loss(*program(field, X, y, given))
    q = dense_guide(field, X)
    V = q.D + 0.4**2 * torch.eye(rows)
    spread = torch.linalg.solve(V, q.A.T @ q.S @ q.A).trace() / 2
    expected = dense.log_normal(y, q.loc @ q.A + 0.3, V) - spread - dense.kl_u(q.loc, q.S)
    same_with_gradients(found, expected, field.parameters(), 1e-6, 1e-6)


@pytest.mark.parametrize("alpha", [0.0, 0.5])
@pytest.mark.parametrize("rows", [48, 41])
def test_batch_losses_average_to_the_full_loss(rows, alpha):
    field, X, y, given = problem("poisson", rows)
    loss, (model, guide) = sgp.BlackBoxAlpha(alpha), program(field, X, y, given, 12)
    whole, total, seen = loss.loss(*program(field, X, y, given)), 0.0, 0
    while seen < rows:
        trace = poutine.trace(guide).get_trace()
        size = len(trace.nodes["data"]["value"])
        only_rows = poutine.Trace()
        only_rows.add_node("data", **trace.nodes["data"])
        total += size / rows * loss.loss(model, poutine.replay(guide, only_rows))
        seen += size
    assert seen == rows
    assert total == pytest.approx(whole, rel=1e-8)


@pytest.mark.parametrize("alpha", [0.0, 0.5])
@pytest.mark.parametrize("how", ["two GPs", "latent_shape"])
def test_several_processes_on_the_same_rows(how, alpha):
    X, y, _ = data(outputs=(2,))
    y, two = y.exp().round(), how == "two GPs"
    fields = [field_on(X, x) for x in "ab"] if two else [field_on(X, latent_shape=(2,))]

    def model():
        with fields[0].plate("data"):
            f = torch.cat([field.model(X).reshape(-1, len(X)) for field in fields])
            for i in range(2):
                pyro.sample(f"y{i}", dist.Poisson(f[i].exp()), obs=y[i])

    def guide():
        with fields[0].plate("data"):
            for field in fields:
                field.guide(X)

    found, expected = -sgp.BlackBoxAlpha(alpha).differentiable_loss(model, guide), 0.0
    for i in range(2):
        q = dense_guide(fields[i * two], X)
        q.loc, q.S = (q.loc, q.S) if two else (q.loc[i], q.S[i])
        expected += q.objective(
            partial(lambda y, f: dist.Poisson(f.exp()).log_prob(y), y[i]), alpha
        )
    parameters = [x for field in fields for x in field.parameters()]
    same_with_gradients(found, expected, parameters, 1e-3, 1e-3)


def test_two_gps_that_add_up_get_their_best_joint_means():
    X, y, _ = data()
    a, b = field_on(X, "a"), field_on(X, "b")
    b.kernel.variance = torch.tensor(0.4)

    def model():
        pyro.sample("y", dist.Normal(a.model(X) + b.model(X), 0.4).to_event(1), obs=y)

    found = -sgp.StructuredELBO().loss(model, lambda: (a.guide(X), b.guide(X)))
    qs, precision = [dense_guide(x, X) for x in (a, b)], torch.full_like(y, 0.4**-2)
    V = sum(q.D for q in qs) + 0.4**2 * torch.eye(len(y))
    pull = torch.linalg.solve(V, y - sum(q.loc @ q.A for q in qs))
    each = [q.given(precision, pull + precision * (q.loc @ q.A + q.D @ pull)) for q in qs]
    loc, var, kl = map(sum, zip(*each, strict=True))
    close(found, (dist.Normal(loc, 0.4).log_prob(y) - var * precision / 2).sum() - kl, 1e-7)


def test_the_posterior_is_that_of_the_exact_gp_given_the_sites():
    X, y, new = data()
    field = sgp.LatentGP.from_data("gp", X, ard(kernels.Matern32), 5)
    train(*program(field, X, y, GIVEN["gaussian"][0]), steps=1, lr=1e-12)
    x, z = (field.scaling.inputs(x, X.dtype) for x in (X, new))
    gain = torch.linalg.solve(field.kernel(x) + 0.4**2 * torch.eye(len(X)), field.kernel(x, z)).T
    expected = gain @ (y - 0.3), (field.kernel(z) - gain @ field.kernel(x, z)).diag()
    for predictor in (field, field.posterior()):
        torch.testing.assert_close(tuple(predictor(new)), expected, rtol=1e-5, atol=1e-6)


def test_an_explicit_approximation_keeps_the_papers_bound():
    X, y, _ = data()
    field = scramble(sgp.LatentGP.from_data("gp", X, ard(), 5, approx=sgp.Standard()))
    (loss,) = train(*program(field, X, y, GIVEN["gaussian"][0]), steps=1, lr=1e-12)
    q = dense_guide(field, X)
    var = (q.D + q.A.T @ q.S @ q.A).diag()
    fit = dist.Normal(q.loc @ q.A + 0.3, 0.4).log_prob(y) - var / 0.4**2 / 2
    close(-loss, fit.sum() - dense.kl_u(q.loc, q.S))
    assert not field.posterior().neighbors


@pytest.mark.parametrize("alpha", [0.0, 0.5])
@pytest.mark.parametrize("likelihood", ["logit", "probit", "poisson"])
def test_a_variational_model_has_the_same_guide(likelihood, alpha):
    model = variational(BLOCKS, likelihood, kernel=ard(kernels.Matern32))
    q = DenseGuide(model, model.X, model.block_labels)
    expected = q.objective(density(model, likelihood), alpha)
    found = objective(model, sgp.BlackBoxAlpha(alpha))
    same_with_gradients(found, expected, model.parameters(), 1e-4, 1e-4)


def test_a_stock_loss_estimates_the_variational_models_bound():
    model = variational(BLOCKS, "poisson")
    draw = partial(pyro.infer.Trace_ELBO().loss, model.model, model.guide)
    agrees_in_the_mean(draw, -objective(model).item(), 60)


@pytest.mark.parametrize("likelihood", ["softmax", "student"])
def test_sites_never_loosen_a_bound(likelihood):
    with_sites, plain = (variational(x, likelihood) for x in (BLOCKS, sgp.Standard()))
    assert objective(with_sites) > objective(plain) + 1


def test_a_variational_model_refuses_other_closed_forms_for_labels():
    for approx in (sgp.PowerEP(0.5, 6), sgp.PowerEP(1.0, 6, scale=0.5), sgp.SharedBlock(6)):
        with pytest.raises(ValueError, match=r"PowerEP\(1.0, block_size\)"):
            variational(approx, "logit")
