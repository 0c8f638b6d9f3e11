"""The structured guide and StructuredELBO."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.contrib import gp
from pyro.infer import Predictive, Trace_ELBO, TraceMeanField_ELBO
from torch.distributions import kl_divergence

import pyro_sgp as sgp

from .. import dense
from ..problems import (
    APPROXIMATIONS,
    BOUNDS,
    KERNELS,
    LABELS,
    LIKELIHOODS,
    Trend,
    agrees_in_the_mean,
    ard,
    close,
    data,
    density,
    known,
    name,
    objective,
    regression,
    same_with_gradients,
    scramble,
    variational,
    with_prior,
)

pytestmark = pytest.mark.usefixtures("as_if_large")

SCALAR = ["logit", "probit", "poisson", "student"]


@pytest.mark.parametrize(
    ("approx", "value"),
    [
        (sgp.Standard(), -68.711722),
        (sgp.BlockDiagonal(6, "contiguous"), -57.039431),
        (sgp.PowerEP(0.5, 6, "contiguous", scale=0.7), -42.841160),
    ],
    ids=name,
)
def test_known_values(approx, value):
    close(objective(known(approx, "gaussian")), value)


@pytest.mark.parametrize("approx", APPROXIMATIONS, ids=name)
@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("kernel", ["matern52", "white"])
def test_gaussian_objective_matches_dense(approx, whiten, kernel):
    model = variational(
        approx,
        kernel=KERNELS[kernel](),
        outputs=(2,),
        whiten=whiten,
        mean_function=Trend(),
        num_data=23,
    )
    model.num_data = 100
    inputs = [*model.parameters(), model.X.requires_grad_(), model.y.requires_grad_()]
    same_with_gradients(objective(model), dense.uncollapsed(model), inputs)
    Xnew = torch.randn(4, 2)
    torch.testing.assert_close(
        model(Xnew, full_cov=True), dense.predict(model, Xnew), rtol=1e-7, atol=1e-9
    )


@pytest.mark.parametrize("approx", BOUNDS, ids=name)
@pytest.mark.parametrize("likelihood", SCALAR)
def test_other_likelihoods_match_dense(approx, likelihood):
    model = variational(approx, likelihood, mean_function=Trend(), num_data=50)
    expected = dense.structured(model, density(model, likelihood))
    close(objective(model), expected)
    same_with_gradients(objective(model), expected, model.parameters(), 1e-6, 1e-6)


@pytest.mark.parametrize(
    "approx", [a for a in APPROXIMATIONS if not isinstance(a, sgp.Spherical)], ids=name
)
@pytest.mark.parametrize("whiten", [False, True])
def test_one_natural_step_reaches_the_collapsed_objective(approx, whiten):
    model = variational(approx, outputs=(4,), whiten=whiten)
    sgp.NaturalGradient(model, lr=1.0).step()
    close(objective(model), objective(regression(approx, outputs=(4,))))


def test_spherical_at_its_best_scale_is_the_collapsed_bound():
    trace = 2 * (objective(regression("DTC")) - objective(regression("VFE"))).item()
    model = variational(sgp.Spherical(1 / (1 + trace / 23)))
    sgp.NaturalGradient(model, lr=1.0).step()
    close(objective(model), objective(regression(sgp.Spherical())))


@pytest.mark.parametrize("approx", BOUNDS, ids=name)
def test_a_gaussian_through_quadrature_gives_the_closed_form(approx):
    closed, general = variational(approx), variational(approx)
    general.likelihood = sgp.likelihoods.Pointwise(
        lambda f: dist.Normal(f, 0.2**0.5), log_concave=True
    )
    close(objective(general), objective(closed), 1e-11)
    close(*(torch.autograd.grad(objective(model), model.Xu)[0] for model in (general, closed)))


def test_a_users_likelihood_subclass():
    class Flipped(gp.likelihoods.Binary):
        def forward(self, f_loc, f_var, y=None):
            return super().forward(-f_loc, f_var, y)

    plain, custom = variational(sgp.Spherical(), "logit"), variational(sgp.Spherical(), "logit")
    custom.likelihood = Flipped()
    custom.set_data(custom.X, 1 - custom.y)
    assert not sgp.is_log_concave(custom.likelihood)
    close(objective(custom), objective(plain))


def test_outputs_that_share_one_latent_process():
    model = variational(sgp.BlockDiagonal(5), outputs=(3,), latent_shape=())
    expected = dense.structured(
        model, lambda f: dist.Normal(f[:, None], 0.2**0.5).log_prob(model.y).sum(1)
    )
    close(objective(model), expected)


@pytest.mark.parametrize(
    ("approx", "likelihood", "whiten"),
    [
        (sgp.Standard(), "gaussian", False),
        (sgp.Spherical(0.5), "student", True),
        (sgp.Diagonal(), "poisson", True),
        (sgp.BlockDiagonal(6), "gaussian", True),
        (sgp.BlockDiagonal(6), "probit", False),
        (sgp.SharedBlock(6), "gaussian", True),
        (sgp.PowerEP(0.5, 6, scale=0.7), "gaussian", False),
    ],
    ids=name,
)
@pytest.mark.parametrize("stock", [Trace_ELBO, TraceMeanField_ELBO])
def test_stock_losses_agree_in_the_mean(approx, likelihood, whiten, stock):
    model = variational(approx, likelihood, whiten=whiten, num_data=46)
    loss = stock(num_particles=2000, vectorize_particles=True, max_plate_nesting=0)
    agrees_in_the_mean(lambda: -loss.loss(model.model, model.guide), objective(model).item(), 12)


def test_stock_gradients_agree_in_the_mean():
    model = variational(sgp.BlockDiagonal(6), "logit")
    loss = Trace_ELBO(num_particles=40_000, vectorize_particles=True, max_plate_nesting=0)
    same_with_gradients(objective(model, loss), objective(model), model.parameters(), 0.02, 0.05)


def test_softmax_sampling_is_unbiased_and_quiet():
    model = variational(sgp.BlockDiagonal(6), "softmax")
    assert model.latent_shape == (3,)
    with torch.no_grad():
        ours = torch.stack([objective(model) for _ in range(30)])
    loss = Trace_ELBO(num_particles=4000, vectorize_particles=True, max_plate_nesting=0)
    agrees_in_the_mean(lambda: -loss.loss(model.model, model.guide), ours.mean().item(), 10)
    assert 0 < ours.std() < 0.1


def test_priors_on_hyperparameters():
    model = with_prior(variational(sgp.Diagonal(), "logit"), dist.Normal)
    with torch.no_grad():
        ours = torch.stack([objective(model) for _ in range(150)]).mean().item()
    loss = Trace_ELBO(num_particles=50, vectorize_particles=True, max_plate_nesting=0)
    agrees_in_the_mean(lambda: -loss.loss(model.model, model.guide), ours, 40)


def traces(model):
    guide = poutine.trace(model.guide).get_trace()
    return poutine.trace(poutine.replay(model.model, trace=guide)).get_trace().nodes, guide.nodes


def test_the_guide_is_made_of_real_distributions():
    model = variational(
        sgp.BlockDiagonal(5), kernel=ard(gp.kernels.Matern32), mean_function=Trend()
    )
    p, q = traces(model)
    _, A, D, mean = dense.prior(model)
    D = D * (model.block_labels[:, None] == model.block_labels)
    loc = q["u"]["value"] @ A + mean
    dense_p = dist.MultivariateNormal(loc, D)
    dense_q = dist.MultivariateNormal(loc, precision_matrix=D.inverse() + torch.eye(23) / 0.2)
    draws = q["f"]["fn"].rsample((40_000,))
    close(draws.mean(0), loc, 0, 0.02)
    close(draws.T.cov(), dense_q.covariance_matrix, 0, 0.01)
    close(q["f"]["fn"].log_prob(draws[:5]), dense_q.log_prob(draws[:5]))
    close(p["f"]["fn"].log_prob(draws[:5]), dense_p.log_prob(draws[:5]))
    close(q["f"]["fn"].entropy(), dense_q.entropy())
    close(kl_divergence(q["f"]["fn"], p["f"]["fn"]), kl_divergence(dense_q, dense_p))
    close(kl_divergence(q["u"]["fn"], p["u"]["fn"]), dense.kl_u(*dense.q_of(model)))


@pytest.mark.parametrize("parallel", [False, True])
def test_prior_and_posterior_predictive(parallel):
    model, Xnew = variational(whiten=False), torch.randn(4, 2)
    count, tolerance = (20_000, 0.06) if parallel else (300, 0.4)
    assert Predictive(model.model, guide=model.guide, num_samples=3, parallel=parallel)()[
        "f"
    ].shape == (3, 23)
    model.set_data(Xnew, None)
    prior = Predictive(model.model, num_samples=count, parallel=parallel)()["likelihood.y"]
    close(prior.var(0), torch.full((4,), 1.5), 0, tolerance)
    draws = Predictive(model.model, guide=model.guide, num_samples=count, parallel=parallel)()[
        "likelihood.y"
    ]
    close(
        torch.stack([draws.mean(0), draws.var(0)]),
        torch.stack(model(Xnew, noiseless=False)),
        0,
        tolerance,
    )
    close(torch.stack(model.model()), torch.stack(model(Xnew)))


def test_terms_scales_masks_and_plates():
    model, loss = variational(sgp.BlockDiagonal(5), "logit"), sgp.StructuredELBO()
    terms, total = loss.terms(model.model, model.guide), loss.loss(model.model, model.guide)
    assert set(terms) == {"u", "f", "likelihood.y"}
    close(sum(terms.values()), total)
    close(terms["u"], dense.kl_u(*dense.q_of(model)))

    def under(handler):
        return loss.loss(handler(model.model), handler(model.guide))

    close(under(poutine.scale(scale=0.25)), total / 4)
    close(under(pyro.plate("copies", 3)), 3 * total)
    assert under(poutine.mask(mask=False)) == 0
    scaled, stock = (
        poutine.scale(model.model, scale=2.0),
        Trace_ELBO(2000, 0, vectorize_particles=True),
    )
    agrees_in_the_mean(lambda: stock.loss(scaled, model.guide), loss.loss(scaled, model.guide), 10)


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_masking_points_equals_dropping_them(likelihood):
    model = variational(sgp.BlockDiagonal(partition=LABELS), likelihood)
    keep = torch.arange(23) % 3 > 0
    mask = poutine.mask(mask=keep)
    masked = sgp.StructuredELBO().loss(mask(model.model), mask(model.guide))
    model.set_data(model.X[keep], model.y[keep], num_data=int(keep.sum()), partition=LABELS[keep])
    close(-masked, objective(model))


@pytest.mark.parametrize("loss", [sgp.StructuredELBO(), sgp.BlackBoxAlpha(0.5)])
def test_set_data_inside_the_model_alone(loss):
    model = variational(sgp.BlockDiagonal(4), "logit")
    X, y = model.X[:12], model.y[:12]

    def on_batch():
        model.set_data(X, y)
        model.model()

    values = [loss.loss(on_batch, model.guide) for _ in range(2)]
    twin = variational(sgp.BlockDiagonal(4), "logit")
    twin.set_data(X, y)
    close(values, [loss.loss(twin.model, twin.guide)] * 2)
    stock = Trace_ELBO(2000, 0, vectorize_particles=True)
    agrees_in_the_mean(lambda: stock.loss(on_batch, model.guide), -objective(twin).item(), 10)


def test_lbfgs_converges_on_the_deterministic_loss():
    model = variational(sgp.BlockDiagonal(6), "logit")
    free = [model.u_loc, model.u_scale_tril_unconstrained]
    optimiser = torch.optim.LBFGS(
        free, max_iter=60, tolerance_change=0, line_search_fn="strong_wolfe"
    )
    gp.util.train(model, optimiser, sgp.StructuredELBO().differentiable_loss, num_steps=1)
    assert max(grad.abs().max() for grad in torch.autograd.grad(objective(model), free)) < 1e-4


@pytest.mark.parametrize("likelihood", ["logit", "probit", "poisson", "softmax"])
@pytest.mark.parametrize("seed", range(3))
def test_bounds_are_ordered_below_the_evidence(likelihood, seed):
    values = []
    for approx in (sgp.Standard(), sgp.Diagonal(), sgp.BlockDiagonal(4)):
        kernel = gp.kernels.RBF(2, torch.tensor(2.0), torch.tensor(1.2))
        model = variational(approx, likelihood, kernel, rows=8, seed=seed)
        model.Xu.data += 1.5
        natural = sgp.NaturalGradient(model, 0.5)
        for _ in range(15):
            natural.step()
        pyro.set_rng_seed(0)
        values.append(
            -sgp.StructuredELBO(10 if likelihood == "softmax" else 1).loss(model.model, model.guide)
        )
    f = dist.MultivariateNormal(torch.zeros(8), kernel(model.X).detach()).sample(
        (300_000, *model.latent_shape)
    )
    each = (
        dist.Categorical(logits=f.mT).log_prob(model.y)
        if likelihood == "softmax"
        else density(model, likelihood)(f)
    )
    evidence = each.sum(-1).logsumexp(0) - torch.tensor(300_000.0).log()
    assert values[0] < values[1] < values[2] < evidence


@given(
    st.integers(0, 10**6),
    st.sampled_from(["gaussian", "logit", "probit", "poisson"]),
    st.integers(2, 8),
)
def test_structure_never_loosens_the_bound(seed, likelihood, size):
    chain = (sgp.Standard(), sgp.Diagonal(), sgp.BlockDiagonal(size))
    values = torch.stack(
        [objective(variational(approx, likelihood, seed=seed)) for approx in chain]
    )
    assert (values.diff() > -1e-9).all()


@pytest.mark.parametrize("likelihood", SCALAR)
def test_predictive_densities(likelihood):
    model = variational(None, likelihood)
    loc, var = model(model.X)
    expected = dense.integrate(density(model, likelihood), loc, var, 1.0)
    posterior = model.posterior()
    close(posterior.log_predictive(model.X, model.y), expected, 1e-6)
    if likelihood in ("logit", "probit"):
        close(posterior.class_probs(model.X)[range(23), model.y.long()], expected.exp(), 1e-6)
    if likelihood == "poisson":
        close(posterior(model.X, noiseless=False)[0], (loc + var / 2).exp())


def test_a_label_may_read_several_latent_values():
    X, y, _ = data()
    summed = sgp.likelihoods.Pointwise(lambda f: dist.Bernoulli(logits=f.sum(-1)), vector=True)
    model = sgp.VariationalSparseGP.from_data(X, (y > 0).to(y), summed, 5, latent_shape=(2,))
    model.u_loc.data.normal_()
    loc, var = (x.sum(0) for x in model(X))
    chance = dist.Normal(loc, var.sqrt()).sample((100_000,)).sigmoid().mean(0)
    close(model.posterior().class_probs(X), torch.stack([1 - chance, chance], 1), 0, 0.006)


def test_softmax_probabilities():
    model = variational(None, "softmax")
    loc, var = model(model.X)
    expected = dist.Normal(loc, var.sqrt()).sample((100_000,)).softmax(1).mean(0).T
    close(model.posterior().class_probs(model.X), expected, 0, 0.006)
    close(
        model.posterior().log_predictive(model.X, model.y).exp(),
        expected[range(23), model.y],
        0,
        0.006,
    )


def test_defaults_follow_log_concavity():
    for likelihood, (build, *_) in LIKELIHOODS.items():
        assert sgp.is_log_concave(build()) == (likelihood != "student")
        default = sgp.Spherical() if likelihood == "student" else sgp.BlockDiagonal()
        assert variational(None, likelihood).approx == default
    assert not sgp.is_log_concave(gp.likelihoods.Binary(lambda f: 0.01 + 0.98 * f.sigmoid()))


@pytest.mark.parametrize("approx", [sgp.PowerEP(), sgp.SharedBlock(), "DTC"], ids=name)
def test_closed_forms_refuse_other_likelihoods(approx):
    with pytest.raises(ValueError, match="BlackBoxAlpha"):
        variational(approx, "logit")


@pytest.mark.parametrize("whiten", [False, True])
def test_from_pyro(whiten):
    X, y, Xu = data()
    stock = scramble(
        gp.models.VariationalSparseGP(X, y, ard(), Xu, gp.likelihoods.Gaussian(), whiten=whiten)
    )
    expected = stock(X)
    ours = sgp.from_pyro(stock, sgp.Standard())
    assert set(ours.state_dict()) == set(stock.state_dict())
    torch.testing.assert_close(ours(X), expected)
    close(objective(ours), dense.uncollapsed(ours))


def test_our_likelihoods_work_in_stock_models():
    X, y, Xu = data()
    stock = gp.models.VariationalSparseGP(X, y, ard(), Xu, sgp.likelihoods.StudentT(), whiten=True)
    expected = objective(sgp.from_pyro(stock, sgp.Standard())).item()
    agrees_in_the_mean(lambda: objective(stock, TraceMeanField_ELBO()).detach(), expected, 100)
