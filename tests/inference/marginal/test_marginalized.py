"""``marginalized`` against dense algebra, on models that it knows nothing about."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.contrib.gp import kernels
from pyro.infer import MCMC, NUTS, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroSample

import pyro_sgp as sgp
from pyro_sgp.inference.marginal.integral import Marginal

from ... import dense as shared_dense
from ...problems import Trend, ard, close, data, train
from . import dense

N = 18
ROWS = torch.arange(N)


def gp(name="f", size=N, kernel=None, **options):
    approx = sgp.BlockDiagonal(size, "contiguous")
    return sgp.LatentGP(name, kernel or ard(), data()[2], approx=approx, **options)


def prior_of(field, X):
    labels = torch.arange(len(X)) // field.approx.block_size
    return dense.block_prior(field.kernel, X, field.Xu.detach(), labels)


def log_joint(wrapped, *args, **values):
    return poutine.trace(poutine.condition(wrapped, values)).get_trace(*args).log_prob_sum()


def one_gp(field, likelihood):
    def model(X, y):
        b = pyro.param("b", torch.tensor(0.3))
        with pyro.plate("data", len(X)):
            pyro.sample("y", likelihood(b + field.model(X)), obs=y)

    return model


LIKELIHOODS = {
    "normal": (lambda f: dist.Normal(f, 0.4), lambda y: y),
    "logit": (lambda f: dist.Bernoulli(logits=f), lambda y: (y > 0.2).double()),
    "poisson": (lambda f: dist.Poisson(f.exp()), lambda y: (y + 1).exp().round()),
    "student": (lambda f: dist.StudentT(3.0, f, 0.4), lambda y: y + 5 * (ROWS == 4)),
}


def problem(likelihood, size):
    (X, y, _), field = data(N), gp(size=size)
    given, encode = LIKELIHOODS[likelihood]
    return field, one_gp(field, given), X, encode(y)


@pytest.mark.parametrize("size", [N, 5])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_the_value_and_q_are_those_of_the_best_dense_gaussian(likelihood, size):
    field, model, X, y = problem(likelihood, size)
    bound, loc, cov = dense.best_gaussian(
        prior_of(field, X), ROWS[:, None], lambda f: LIKELIHOODS[likelihood][0](0.3 + f).log_prob(y)
    )
    close(log_joint(sgp.marginalized(model), X, y), bound, 0, 2e-4)
    marginal, run = Marginal(), lambda: model(X, y)
    (q,) = (part.q for part in marginal(run, marginal.first_run(run)).fits)
    close(q.loc.flatten(), loc, 0, 1e-3)
    close(q.cov.flatten(), cov.diagonal(), 2e-3)


def test_a_sampler_that_jumps_to_a_large_variance_gets_a_finer_quadrature():
    """The rows are independent and symmetric, so each label has a probability of one half."""
    X, kernel = ROWS.double(), kernels.RBF(1, lengthscale=torch.tensor(0.01))
    field, marginal = sgp.LatentGP("f", kernel, X[:3]), Marginal(alpha=1.0, fixed_data=True)

    def model():
        pyro.sample("y", dist.Bernoulli(logits=field.model(X)).to_event(1), obs=X % 2)

    for variance in 0.5, 0.6, 400.0, 0.5:
        kernel.variance = torch.tensor(variance)
        value = marginal(model, marginal.first_run(model)).value
        assert abs(value + N * math.log(2)) < 0.01


def test_where_ep_is_lost_the_bound_stands_in_with_a_warning(monkeypatch):
    (X, y, _), model = data(N), one_gp(gp(), lambda f: dist.StudentT(2.0, f, 0.3))
    bound = log_joint(sgp.marginalized(model), X, y)
    assert log_joint(sgp.marginalized(model, 1.0), X, y) > bound + 0.1
    monkeypatch.setattr("pyro_sgp.inference.marginal.integral._UNCONVERGED_CHANGE", 0.0)
    with pytest.warns(sgp.NumericalWarning, match="did not converge"):
        close(log_joint(sgp.marginalized(model, 1.0), X, y), bound, 0, 0.05)


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_ep_that_wanders_ends_near_the_bound():
    """Here rounding decides whether the sites settle."""
    (X, y, _), model = data(N), one_gp(gp(), lambda f: dist.Cauchy(f, 0.02))
    bound = log_joint(sgp.marginalized(model), X, y)
    assert bound - 0.5 < log_joint(sgp.marginalized(model, 1.0), X, y) < bound + 5


def check_gradient(wrapped, args, leaves):
    grads = torch.autograd.grad(log_joint(wrapped, *args), leaves)
    for leaf, grad in zip(leaves, grads, strict=True):
        direction, values = torch.randn_like(leaf), []
        for step in (1e-3, -2e-3, 1e-3):
            leaf.data += step * direction
            values.append(log_joint(wrapped, *args).detach())
        close((grad * direction).sum(), (values[0] - values[1]) / 2e-3, 1e-3, 1e-3)


@pytest.mark.parametrize("alpha", [0.0, 0.5])
@pytest.mark.parametrize("likelihood", ["logit", "poisson", "student"])
def test_gradients_match_finite_differences(likelihood, alpha):
    (X, y, _), field = data(N), gp(size=5, mean_function=Trend())
    given, encode = LIKELIHOODS[likelihood]
    wrapped = sgp.marginalized(one_gp(field, given), alpha)
    wrapped(X, encode(y))
    leaves = [
        *field.kernel.parameters(),
        field.mean_function.slope,
        pyro.param("b").unconstrained(),
    ]
    check_gradient(wrapped, (X, encode(y)), leaves)


@pytest.mark.parametrize("alpha", [0.0, 0.3, 1.0])
def test_gaussian_noise_is_exact_with_its_gradient(alpha):
    field, model, X, y = problem("normal", 5)
    found = log_joint(sgp.marginalized(model, alpha), X, y)
    exact = dist.MultivariateNormal(torch.full((N,), 0.3), prior_of(field, X) + 0.16 * torch.eye(N))
    close(found, exact.log_prob(y))
    leaves = list(field.kernel.parameters())
    torch.testing.assert_close(
        *(torch.autograd.grad(x, leaves) for x in (found, exact.log_prob(y)))
    )


def test_alpha_one_is_dense_ep():
    (X, y, _), field = data(N), gp(size=6)
    y = (y > 0).double()

    def model():
        pyro.factor("y", torch.special.log_ndtr((2 * y - 1) * field.model(X)))

    expected = shared_dense.probit_ep(prior_of(field, X).detach(), y)[2]
    close(log_joint(sgp.marginalized(model, 1.0)), expected, 0, 1e-4)


VISITS = torch.randint(N - 2, (40,), generator=torch.Generator().manual_seed(0))
COUNTS = (VISITS % 5).double()


def poisson(f):
    return dist.Poisson(f.exp())


def masked(f):
    keep = torch.arange(50) < 40
    with pyro.plate("data", 50), poutine.mask(mask=keep):
        index, y = (torch.cat([x, x[:10]]) for x in (VISITS, COUNTS))
        pyro.sample("y", poisson(f[index]), obs=y)


def two_sites(f):
    for name, rows in (("early", slice(15)), ("late", slice(15, None))):
        pyro.sample(name, poisson(f[VISITS[rows]]).to_event(1), obs=COUNTS[rows])


def branching(f):
    rate = f.exp() if f.max().item() < 1e6 else f
    pyro.sample("y", dist.Poisson(rate[VISITS]), obs=COUNTS)


def halved(f):
    with poutine.scale(scale=0.5):
        pyro.sample("y", poisson(f[VISITS].expand(2, -1)), obs=COUNTS)


STYLES = {
    "index": lambda f: pyro.sample("y", poisson(f[VISITS]), obs=COUNTS),
    "matrix": lambda f: pyro.sample("y", poisson(torch.eye(N).to(f)[VISITS] @ f), obs=COUNTS),
    "factor": lambda f: pyro.factor("y", poisson(f[VISITS]).log_prob(COUNTS)),
    "summed factor": lambda f: pyro.factor("y", poisson(f[VISITS]).log_prob(COUNTS).sum()),
    "masked": masked,
    "two sites": two_sites,
    "no vmap": branching,
    "scaled": halved,
    "conditioned": lambda f: pyro.sample("y", poisson(f[VISITS]).to_event(1)),
}


@pytest.mark.parametrize("style", STYLES)
def test_every_way_to_write_one_model_gives_one_value(style):
    X, field = data(N)[0], gp(size=5)
    bound = dense.best_gaussian(
        prior_of(field, X), VISITS[:, None], lambda f: poisson(f).log_prob(COUNTS)
    )[0]
    wrapped = sgp.marginalized(lambda: STYLES[style](field.model(X)))
    given = {"y": COUNTS} if style == "conditioned" else {}
    for _ in range(2):
        close(log_joint(wrapped, **given), bound, 0, 2e-4)


def gaussian_case(name):
    """The fields, the inputs of each, the mean of y from their values, and the rows of y."""
    X, other, z = data(N)[0], data(N, seed=3)[0], torch.linspace(-1, 2, N)
    f, g = gp("f"), gp("g", kernel=ard(kernels.Matern32))
    small, curves = gp("small", 4), gp("curves", 3, latent_shape=(3,))
    times, places = ROWS % 6, ROWS // 6
    return {
        "varying coefficient": ([f, g], [X, other], lambda f, g: f + z * g),
        "nested": ([small, g], [X, other[:6]], lambda f, g: f + g[times]),
        "crossed": ([small, g], [X[:6], other[:3]], lambda f, g: f[times] - g[places]),
        "groups": ([f, curves], [X[:6], X[:6]], lambda f, each: f[times] + each[places, times]),
        "channels": ([curves], [X], lambda each: each[0] + z * each[1] - each[2]),
        "apart": ([small, g], [X[:8], other[:10]], lambda f, g: torch.cat([f, g])),
    }[name]


@pytest.mark.parametrize(
    "name", ["varying coefficient", "nested", "crossed", "groups", "channels", "apart"]
)
@pytest.mark.parametrize("large", [False, True])
def test_several_gps_have_the_closed_form(name, large):
    if large:  # Then a batch reads only some of the channels.
        sgp.settings.chunk_size = 3
    (fields, inputs, mean), y = gaussian_case(name), data(N)[1]

    def model():
        values = [field.model(X) for field, X in zip(fields, inputs, strict=True)]
        pyro.sample("y", dist.Normal(mean(*values), 0.3), obs=y)

    zeros = [torch.zeros(*f.latent_shape, len(X)) for f, X in zip(fields, inputs, strict=True)]
    cov = 0.09 * torch.eye(N)
    for field, X, slope in zip(
        fields, inputs, torch.autograd.functional.jacobian(mean, tuple(zeros)), strict=True
    ):
        exact = name == "crossed"  # A GP whose rows are read many times is held exactly.
        K, slope = field.kernel(X) if exact else prior_of(field, X), slope.view(N, -1, len(X))
        cov = cov + torch.einsum("ica,ab,jcb->ij", slope, K, slope)
    found, exact = (
        log_joint(sgp.marginalized(model)),
        dist.MultivariateNormal(0 * y, cov).log_prob(y),
    )
    close(found, exact, 1e-6)
    leaves = [x for field in fields for x in field.kernel.parameters()]
    grads = (torch.autograd.grad(x, leaves) for x in (found, exact))
    torch.testing.assert_close(*grads, rtol=1e-4, atol=1e-5)


JOINT = {
    "a mean and a log noise": (
        lambda f, g: dist.Normal(f, (g / 2 - 1).exp()),
        ROWS[:10],
        ROWS[:10],
    ),
    "one scales another": (
        lambda f, g: dist.Normal(f * (g / 3).exp(), 0.5),
        ROWS[:10],
        ROWS[:10] % 3,
    ),
    "crossed counts": (lambda f, g: dist.Poisson((f + g / 2).exp()), ROWS[:12] % 4, ROWS[:12] % 3),
}


@pytest.mark.parametrize("name", JOINT)
def test_two_gps_share_one_gaussian(name):
    (given, first, second), (X, y, _) = JOINT[name], data(N)
    y = y[: len(first)].exp().round() if "counts" in name else y[: len(first)]
    fields, inputs = (gp("f"), gp("g")), (X[: first.max() + 1], -X[: second.max() + 1])

    def model():
        f, g = (field.model(x) for field, x in zip(fields, inputs, strict=True))
        pyro.sample("y", given(f[first], g[second]), obs=y)

    K = torch.block_diag(*(field.kernel(x) for field, x in zip(fields, inputs, strict=True)))
    index = torch.stack([first, second + len(inputs[0])], 1)
    wrapped = sgp.marginalized(model)
    close(
        log_joint(wrapped),
        dense.best_gaussian(K, index, lambda *f: given(*f).log_prob(y))[0],
        0,
        1e-3,
    )
    check_gradient(wrapped, (), [x for field in fields for x in field.kernel.parameters()])


def with_priors(likelihood):
    field, _, X, y = problem(likelihood, 6)
    field.kernel.variance = PyroSample(dist.LogNormal(0.0, 1.0))
    field.kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 1.0))

    def model(X, y=None):
        b = pyro.sample("b", dist.Normal(0.0, 2.0))
        f = field.model(X)
        pyro.deterministic("odds", b.exp())
        pyro.deterministic("level", b + f)
        with pyro.plate("data", len(X)):
            return pyro.sample("y", LIKELIHOODS[likelihood][0](b + f), obs=y)

    return model, X, y


def at(b, variance, lengthscale):
    names = "b", "f.kernel.variance", "f.kernel.lengthscale"
    return dict(
        zip(names, torch.tensor([b, math.exp(variance), math.exp(lengthscale)]), strict=True)
    )


POINTS = st.tuples(st.floats(-3, 3), st.floats(-3, 3), st.floats(-2, 2))


@pytest.mark.parametrize("likelihood", ["poisson", "student"])
@given(POINTS, POINTS)
def test_the_value_does_not_depend_on_earlier_calls(likelihood, earlier, point):
    pyro.clear_param_store()
    model, *args = with_priors(likelihood)
    used = sgp.marginalized(model)
    log_joint(used, *args, **at(*earlier))
    close(
        log_joint(used, *args, **at(*point)),
        log_joint(sgp.marginalized(model), *args, **at(*point)),
        0,
        1e-3,
    )


@pytest.mark.filterwarnings("ignore::pyro_sgp.NumericalWarning")
@pytest.mark.parametrize(
    "point",
    [(800, 0, 0), (-90, 0, 0), (0, 200, 0), (0, -600, 0), (0, 0, 300), (0, 0, -500), (30, 25, 9)],
)
def test_far_parameters_give_a_number_or_a_rejection(point):
    model, *args = with_priors("poisson")
    wrapped = sgp.marginalized(model)
    before = log_joint(wrapped, *args, **at(0, 0, 0))
    assert log_joint(wrapped, *args, **at(*point)) < before
    close(log_joint(wrapped, *args, **at(0, 0, 0)), before, 0, 1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.cumsum(0), "'y' couples rows"),
        (lambda f: f - f.mean(), "'y' couples rows"),
        (lambda f: f.roll(1) * f, "'y' couples rows"),
        (lambda f: torch.cat([f[:-1], f[-1:] + f[0] / 100]), "'y' couples rows"),
        (lambda f: gp("deep", kernel=kernels.RBF(2)).model(f[:, None].expand(-1, 2)), "deep GP"),
    ],
)
def test_a_model_that_couples_rows_is_refused(change, message):
    (X, y, _), field = data(N), gp()
    wrapped = sgp.marginalized(
        lambda: pyro.sample("y", dist.Normal(change(field.model(X)), 1.0), obs=y)
    )
    with pytest.raises(ValueError, match=f"{message}.*noncentered"):
        wrapped()


def test_subsampling_and_outer_batches_are_refused():
    field, model, X, y = problem("normal", 5)

    def batched():
        with pyro.plate("data", N, subsample_size=5) as rows:
            pyro.sample("y", dist.Normal(field.model(X[rows]), 1.0), obs=y[rows])

    with pytest.raises(ValueError, match=r"'data' subsamples.*noncentered"):
        sgp.marginalized(batched)()
    with (
        pytest.raises(NotImplementedError, match="vectorize_particles=False"),
        pyro.plate("p", 3, dim=-2),
    ):
        sgp.marginalized(model)(X, y)
    with pytest.raises(ValueError, match="must be inside the model"):
        poutine.mask(sgp.marginalized(model), mask=ROWS > 3)(X, y)


def test_new_data_and_a_dependence_that_appears_later_are_noticed():
    (X, y, _), field = data(N), gp(size=5)

    def model(index):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(slope * field.model(X)[index], 0.5), obs=y)

    used = sgp.marginalized(model)
    for index, slope in [(ROWS, 0.0), (ROWS, 1.0), (ROWS.clamp(max=N - 2), 1.0)]:
        K = slope**2 * prior_of(field, X)[index][:, index] + 0.25 * torch.eye(N)
        exact = dist.MultivariateNormal(0 * y, K).log_prob(y) + dist.Normal(0, 1).log_prob(
            torch.tensor(slope)
        )
        close(log_joint(used, index, slope=torch.tensor(slope)), exact)


def test_pyros_own_inference_runs_on_it_and_predicts():
    model, X, y = with_priors("normal")
    wrapped = sgp.marginalized(model)
    mcmc = MCMC(NUTS(wrapped, max_tree_depth=3), 25, 15, disable_progbar=True)
    mcmc.run(X, y)
    assert sorted(mcmc.get_samples()) == ["b", "f.kernel.lengthscale", "f.kernel.variance"]
    names = poutine.trace(wrapped).get_trace(X, y).nodes
    assert "odds" in names and "level" not in names
    draws = Predictive(wrapped, mcmc.get_samples())(X[:6] + 0.01)
    assert draws["y"].shape == (25, 6)
    close(draws["level"].mean(0).flatten(), y[:6], 0, 0.6)
    losses = train(wrapped, AutoNormal(wrapped), X, y, loss=Trace_ELBO(), steps=40)
    assert np.mean(losses[-10:]) < np.mean(losses[:5])


@pytest.mark.parametrize("rows", [60, 700])
def test_from_data_takes_any_units_and_forms(rows, float32):
    random = np.random.default_rng(0)
    plain = pd.DataFrame({"east": random.uniform(0, 1, rows), "day": random.integers(0, 90, rows)})
    raw = pd.DataFrame({"east": 5e5 + 3e3 * plain["east"]})
    raw["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(plain["day"], "D")
    y, values = torch.tensor(np.sin(6 * plain["east"].to_numpy()) > 0).float(), []
    for X in (plain.to_numpy(), raw):
        pyro.clear_param_store()
        field = sgp.LatentGP.from_data("f", X, scale=2.0)
        model = one_gp(field, LIKELIHOODS["logit"][0])
        given = {"f.kernel.variance": torch.tensor(4.0), "f.kernel.lengthscale": torch.ones(2)}
        values.append(log_joint(sgp.marginalized(model), X, y, **given))
    close(*values, 1e-4)
    assert (field.sampled_block_size >= 2 * rows) == (rows == 60)  # Exact for more rows too.
    close(field.kernel._priors["variance"].loc.exp().item(), 4.0)
    assert log_joint(sgp.noncentered(model), raw, y).isfinite()
    train(model, lambda X, y: field.guide(X), raw, y, steps=30, lr=0.1)
    loc = field.posterior()(raw[["day", "east"]])[0]
    assert ((loc > 0) == y).float().mean() > 0.8


def test_sweeps_give_up_where_the_likelihood_has_no_value():
    X, runs = torch.linspace(0, 5, 20), []
    field = sgp.LatentGP("f", kernels.RBF(1), X[::4], approx=sgp.BlockDiagonal(20))

    def model():
        runs.append(None)
        rate = 3 + field.model(X)  # The zeros pull it below zero.
        pyro.sample("y", dist.Poisson(rate).to_event(1), obs=torch.zeros(20))

    with pytest.warns(sgp.NumericalWarning, match="did not converge"):
        log_joint(sgp.marginalized(model))
    assert len(runs) < 120
