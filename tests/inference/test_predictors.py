"""Coefficients and GPs that add up are integrated out as one predictor."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from torch.distributions import MultivariateNormal

import pyro_sgp as sgp
from pyro_sgp.inference.preparation import choose_effects
from pyro_sgp.inference.target import Target

from ..problems import close
from .test_infer import GROUPS, N, assert_moments, fixed_gp, rbf, table

ONE = torch.ones(1, dtype=torch.float64)


def prepared(model):
    target = Target(model)
    choose_effects(target, target.find_latent_sites())
    target.examine(target.start + torch.rand(2, len(target.start)))
    return target


def predictors(target):
    return [len(part.prior.layout.predictors) for part in target(target.start).integral.fits]


def given(cross, own, cov, y):
    solved = torch.linalg.solve(cov, cross.mT)
    return (y @ solved)[None], (own - (cross.mT * solved).sum(0))[None]


@pytest.mark.parametrize("seed", range(3))
def test_coefficients_in_any_units_have_the_closed_form(seed):
    (X, _, y), gp, generator = table(), fixed_gp(), torch.Generator().manual_seed(seed)
    units = 10 ** (3 * torch.randn(3, generator=generator).tanh())
    Z, loc = torch.randn(N, 3, generator=generator) * units, torch.randn(3, generator=generator)
    Z[::3, 0], loc, scale = 0, loc / units, 2 / units

    def model():
        beta = pyro.sample("beta", dist.Normal(loc, scale).to_event(1))
        pyro.sample("y", dist.Normal(Z @ beta - 2 * gp.model(X), 0.3).to_event(1), obs=y)

    cov = Z * scale**2 @ Z.mT + 4 * rbf(X, X) + 0.09 * torch.eye(N)
    result = sgp.infer(model)
    assert "beta, 3 effects" in result.summary()
    assert abs(result.log_evidence - MultivariateNormal(Z @ loc, cov).log_prob(y)) < 1e-3
    expected = given(scale[:, None] ** 2 * Z.mT, scale**2, cov, y - Z @ loc)
    assert_moments(result.samples["beta"] - loc, ONE, *expected)
    assert_moments(result.predict()["field.f"], ONE, *given(-2 * rbf(X, X), 0.8, cov, y - Z @ loc))


def test_two_gps_in_one_sum_each_get_their_share():
    (X, _, y), first = table(), fixed_gp()
    t, z, new = (3 * X).cos(), 1 + X.cos(), torch.tensor([-0.3, 1.5])
    kernel = kernels.RBF(1, torch.tensor(0.8), torch.tensor(1.2))
    second = sgp.LatentGP("other", kernel, t[:1], approx=sgp.BlockDiagonal(N)).requires_grad_(False)

    def model():
        mean = pyro.deterministic("mean", first.model(X) + z * second.model(t))
        pyro.sample("y", dist.Normal(mean, 0.3).to_event(1), obs=y)

    K = rbf(X, X) + z[:, None] * rbf(t, t) * z
    cov = K + 0.09 * torch.eye(N)
    assert predictors(prepared(model)) == [1]
    result = sgp.infer(model)
    drawn = result.predict()
    assert abs(result.log_evidence - MultivariateNormal(0 * y, cov).log_prob(y)) < 1e-3
    assert_moments(drawn["field.f"], ONE, *given(rbf(X, X), 0.8, cov, y))
    assert_moments(drawn["other.f"], ONE, *given(rbf(t, t) * z, 0.8, cov, y))
    assert_moments(drawn["mean"], ONE, *given(K, K.diagonal(), cov, y))
    (mean,), (var,) = given(rbf(new, t) * z, 0.8, cov, y)
    close(result.posterior("other")(new)[0], mean, 0, 0.1 * var.min().sqrt().item())
    close(result.posterior("other")(new)[1], var, 0.25)


def test_weights_that_are_sampled_have_the_dense_gradient():
    (X, group, y), gp = table(), fixed_gp()
    same = (group == group[:, None]).double()

    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        size = pyro.sample("size", dist.LogNormal(0.0, 1.0))
        z = pyro.sample("z", dist.Normal(torch.ones(GROUPS), 1.0).to_event(1))
        mean = spread * z[group] + size * gp.model(X)
        pyro.sample("y", dist.Normal(mean, 0.3).to_event(1), obs=y)

    def dense(x):
        spread, size = x.exp()
        cov = spread**2 * same + size**2 * rbf(X, X) + 0.09 * torch.eye(N)
        prior = dist.Normal(0.0, 1.0).log_prob(x).sum()
        return MultivariateNormal(spread.expand(N), cov).log_prob(y) + prior

    target = prepared(model)
    assert predictors(target) == [1]
    for x in torch.tensor([[0.3, -0.4], [-1.2, 0.8]]):
        ours, expected = target(x.requires_grad_()).log_density, dense(x)
        close(ours, expected, 1e-5)
        close(*(torch.autograd.grad(value, x)[0] for value in (ours, expected)), 1e-3)


def centred_hierarchy(X, group, y, spread):
    """Groups within pairs, with a correlated intercept and slope; and the dense covariances."""
    gp, pair, design = fixed_gp(), torch.arange(GROUPS) // 2, torch.stack([X**0, X.cos()], 1)
    within, along = torch.tensor([[1.0, 0.6], [0.6, 0.5]]), torch.tensor([1.0, 0.0])

    def model(move=0.0):
        s = spread()
        top = pyro.sample("top", dist.Normal(torch.zeros(len(pair.unique())), s).to_event(1))
        with pyro.plate("groups", GROUPS):
            loc = top[pair, None] * along + move
            u = pyro.sample("u", dist.MultivariateNormal(loc, s**2 * within))
        mean = gp.model(X) + (u[group] * design).sum(-1)
        pyro.sample("y", dist.Normal(pyro.deterministic("mean", mean), 0.3).to_event(1), obs=y)

    paired = (pair[:, None] == pair).double()
    of_u = torch.kron(torch.eye(GROUPS), within) + torch.kron(paired, along.diag())
    return model, of_u, (torch.eye(GROUPS)[group, :, None] * design[:, None]).flatten(1)


def test_centred_effects_that_are_nested_and_correlated_have_the_closed_form():
    X, group, y = table()
    model, of_u, Z = centred_hierarchy(X, group, y, lambda: torch.tensor(0.7))
    of_u = 0.49 * of_u
    cov = Z @ of_u @ Z.mT + rbf(X, X) + 0.09 * torch.eye(N)
    result = sgp.infer(model)
    assert list(result.samples) == ["top", "u", "mean"]
    assert abs(result.log_evidence - MultivariateNormal(0 * y, cov).log_prob(y)) < 1e-3
    assert_moments(result.samples["u"].flatten(1), ONE, *given(of_u @ Z.mT, of_u.diag(), cov, y))
    drawn = result.predict(move=5.0)  # Other arguments do not move what has been inferred.
    close(drawn["u"], result.samples["u"])
    close(drawn["field.f"] + drawn["u"].flatten(1) @ Z.mT, result.samples["mean"])


def test_centred_effects_that_are_nested_and_correlated_have_the_dense_gradient():
    X, group, y = table()
    model, of_u, Z = centred_hierarchy(
        X, group, y, lambda: pyro.sample("spread", dist.LogNormal(0.0, 1.0))
    )
    target = prepared(model)
    assert list(target.sampled_sites) == ["spread"] and predictors(target) == [1]
    for x in torch.tensor([[0.3], [-1.2]]):
        cov = (2 * x.requires_grad_()).exp() * (Z @ of_u @ Z.mT) + rbf(X, X) + 0.09 * torch.eye(N)
        expected = MultivariateNormal(0 * y, cov).log_prob(y) + dist.Normal(0.0, 1.0).log_prob(x[0])
        close(ours := target(x).log_density, expected, 1e-5)
        close(*(torch.autograd.grad(value, x)[0] for value in (ours, expected)), 1e-3)


@pytest.mark.parametrize(
    "mean",
    [
        lambda b, f: b.exp() + f,
        lambda b, f: b * f,
        lambda b, f: b.clamp(max=1.0) + f,
        lambda b, f: b + f.tanh(),
    ],
    ids=["curved", "product", "clamped far out", "added to a function of f"],
)
def test_what_is_not_a_sum_is_sampled(mean):
    (X, _, y), gp = table(), fixed_gp()

    def model():
        b = pyro.sample("b", dist.Normal(0.0, 2.0))
        pyro.sample("y", dist.Normal(mean(b, gp.model(X)), 0.3).to_event(1), obs=y)

    assert list(prepared(model).sampled_sites) == ["b"]


def test_the_slope_on_a_covariate_that_is_measured_with_error_is_found():
    (X, _, y), gp = table(), fixed_gp()
    true = torch.randn(N)
    w, y = true + 0.5 * torch.randn(N), y + 2 * true

    def model():
        b = pyro.sample("b", dist.Normal(0.0, 2.0))
        with pyro.plate("data", N):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("w", dist.Normal(z, 0.5), obs=w)
            pyro.sample("y", dist.Normal(1 + gp.model(X) + b * z, 0.7), obs=y)

    grid, eye = torch.linspace(-1, 5, 300), torch.eye(N)  # Given w, z is N(0.8 w, 0.2).
    covs = rbf(X, X) + (0.2 * grid[:, None, None] ** 2 + 0.49) * eye
    joint = MultivariateNormal(1 + 0.8 * grid[:, None] * w, covs).log_prob(y) - grid**2 / 8
    assert_moments(sgp.infer(model, num_samples=100).samples["b"], joint.softmax(0), grid)


@pytest.mark.parametrize(
    ("given", "free"),
    [
        (lambda f, a, k: dist.Normal(f + a * k, 0.3), ["a"]),
        (lambda f, a, k: dist.Normal(a.exp() * (f + k - 1) + 3, 0.3), ["a"]),
        (lambda f, a, k: dist.StudentT(3.0, f + a + k, 0.3), []),
        (lambda f, a, k: dist.Normal(f + k + 2, (a - 1).exp()), ["a"]),
        (lambda f, a, k: dist.Normal(f + a + 2, (k - 1).exp()), ["a"]),
    ],
    ids=["product", "positive factor", "sum under heavy tails", "a few noises", "many noises"],
)
def test_a_few_effects_are_sampled_only_if_they_meet_others_in_a_saddle(given, free):
    (X, _, _), gp, y = table(), fixed_gp(), torch.randn(200)
    rows = torch.arange(200)

    def model():
        a, k = (pyro.sample(x, dist.Normal(torch.zeros(n), 1).to_event(1)) for x, n in sizes)
        f = gp.model(X)[rows % N]
        pyro.sample("y", given(f, a[rows % 5], k[rows // 5]).to_event(1), obs=y)

    sizes = ("a", 5), ("k", 40)
    assert list(prepared(model).sampled_sites) == free


@pytest.mark.parametrize("form", ["logits", "probs"])
def test_labels_in_float32_share_a_predictor(float32, form):
    (X, _, y), gp = table(), fixed_gp()

    def model():
        a, b = (pyro.sample(name, dist.Normal(0.5, 2.0)) for name in "ab")
        logits = a + b * X.cos() + gp.model(X)
        chance = {form: logits if form == "logits" else logits.sigmoid()}
        pyro.sample("y", dist.Bernoulli(**chance).to_event(1), obs=(y > 1).float())

    target = prepared(model)
    assert not target.sampled_sites and predictors(target) == [1]
    assert target.marginal.traced.batched


def test_the_coefficient_of_an_arm_with_no_events_is_not_taken_for_normal():
    X, gp = table()[0], fixed_gp()
    gp.kernel.variance = torch.tensor(1e-2)
    arm = (torch.arange(N) % 2).double()

    def model():
        b, level = pyro.sample("b", dist.Normal(0.0, 10.0)), pyro.sample("a", dist.Normal(2, 0.01))
        rate = (level + b * arm + gp.model(X)).exp()
        pyro.sample("y", dist.Poisson(rate).to_event(1), obs=7 * (1 - arm))

    result = sgp.infer(model, num_samples=300)
    grid, draws = torch.linspace(-50, 0, 1000), result.samples["b"]
    assert "a, 1 effect" in result.summary()  # The other coefficient stays integrated out.
    assert_moments(draws, (-(grid**2) / 200 - 12 * (2 + grid).exp()).softmax(0), grid)
    assert draws.max() < -2  # There, 12 events would be expected.


def test_weights_are_right_where_the_likelihood_is_flat_near_the_prior_mean():
    (X, _, _), gp, group = table(), fixed_gp(), torch.arange(N) % 4
    y = 2 * X.sin() + 0.2 * torch.randn(4)[group] + 0.05 * torch.randn(N)

    def model():
        spread, scale = (pyro.sample(x, dist.LogNormal(0.0, 1.0)) for x in ("spread", "scale"))
        z = pyro.sample("z", dist.Normal(torch.zeros(4), 1.0).to_event(1))
        narrow = dist.Normal(gp.model(X) + spread * z[group], scale).log_prob(y)
        pyro.factor("y", narrow.logaddexp(dist.Normal(0.0, 5.0).log_prob(y) - 3))

    target = prepared(model)
    with torch.no_grad():
        points = [target(torch.tensor([0.2, x]).log()) for x in (1.0, 0.3, 0.1, 0.06)]
    (weights,) = points[-1].integral.fits[0].prior.weights.values()
    close(weights, torch.full((N,), 0.2), 1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_of_f_is_as_wide_as_its_draws_beside_an_uncertain_level(seed):
    X, _, y = table()
    gp = sgp.LatentGP.from_data("field", X)

    def model():
        pyro.sample(
            "y", dist.Normal(pyro.sample("b", dist.Normal(0.0, 5.0)) + gp.model(X), 0.6), obs=y
        )

    result = sgp.infer(model, seed=seed)
    ratio = result.posterior()(X)[1].sqrt() / result.predict()["field.f"].std(0)
    assert (ratio.median() - 1).abs() < 0.02 and (ratio - 1).abs().max() < 0.12
