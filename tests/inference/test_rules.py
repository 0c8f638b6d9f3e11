"""Pyro's handlers and settings under ``infer``: two ways to write one model give one posterior."""

import math
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib import autoname
from pyro.contrib.gp import kernels
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroParam

import pyro_sgp as sgp

from ..problems import close
from .waves import NOISE, covariance, fixed_gp, log_evidence, regression_on, wave

infer = partial(sgp.infer, num_samples=20)
EYE = torch.eye(30, dtype=torch.float64)


@pytest.fixture
def case():
    X, y = wave()
    return X, y, fixed_gp(X)


def observe(mean, y):
    with pyro.plate("data", len(mean)):
        pyro.sample("y", dist.Normal(mean, NOISE), obs=y)


def level_given(y, K, variance):
    C = K + NOISE**2 * EYE
    precision = 1 / variance + C.inverse().sum()
    return (torch.linalg.solve(C, y).sum() / precision).item(), precision.item() ** -0.5


@pytest.mark.parametrize(
    ("handler", "variance"),
    [(poutine.scale(scale=100.0), 0.04), (poutine.mask(mask=False), math.inf)],
    ids=["scale", "mask"],
)
def test_a_scale_or_a_mask_on_an_intercept(case, handler, variance):
    X, y, gp = case

    def model(X, y):
        with handler:
            level = pyro.sample("level", dist.Normal(0.0, 2.0))
        observe(level + gp.model(X), y)

    level = sgp.infer(model, X, y).samples["level"]
    mean, spread = level_given(y, covariance(X), variance)
    assert level.mean().item() == pytest.approx(mean, abs=0.2 * spread)
    assert level.std().item() == pytest.approx(spread, rel=0.12)


@pytest.mark.parametrize("joint", [False, True])
def test_scaled_group_effects_have_the_evidence_of_narrower_ones(case, joint):
    (X, y, gp), group = case, torch.arange(30) % 6
    power = torch.tensor(4.0) if joint else torch.linspace(0.5, 9, 6)
    prior = torch.eye(6) + 0.5 * joint

    def model(X, y):
        with poutine.scale(scale=power):
            fn = (
                dist.MultivariateNormal(torch.zeros(6), prior)
                if joint
                else dist.Normal(torch.zeros(6), 1.0)
            )
            effect = pyro.sample("effect", fn)
        observe(effect[group] + gp.model(X), y)

    result, narrow = infer(model, X, y), prior / power
    assert "effect, 6 effects" in result.summary()
    mass = (
        torch.logdet(math.tau * narrow)
        - (power * (math.tau * torch.linalg.cholesky(prior).diag() ** 2).log()).sum()
    ) / 2
    expected = log_evidence(y, covariance(X) + narrow[group][:, group]) + mass.item()
    assert result.log_evidence == pytest.approx(expected, abs=2e-3)


def test_scaled_effects_that_are_not_normal_are_as_narrower_ones(case):
    (X, y, gp), group = case, torch.arange(30) % 6

    def model(X, y, power, spread):
        with pyro.plate("groups", 6), poutine.scale(scale=power):
            effect = pyro.sample("effect", dist.Laplace(0.0, spread))
        observe(effect[group] + gp.model(X), y)

    scaled, narrow = (
        sgp.infer(model, X, y, *x).samples["effect"] for x in [(8.0, 1.0), (1.0, 1 / 8)]
    )
    close(scaled.std(0), narrow.std(0), 0.2)


@pytest.mark.parametrize("how", ["handler", "method", "obs_mask", "effects"])
def test_masked_rows_are_as_if_dropped(case, how):
    (X, y, gp), seen = case, torch.arange(30) % 4 > 0

    def model(X, y):
        mean = pyro.sample("level", dist.Normal(0.0, 2.0)) + gp.model(X)
        with pyro.plate("data", 30):
            if how == "method":
                return pyro.sample("y", dist.Normal(mean, NOISE, False).mask(seen), obs=y)
            if how == "obs_mask":
                return pyro.sample("y", dist.Normal(mean, NOISE), obs=y, obs_mask=seen)
            with poutine.mask(mask=seen):
                mean = mean + (pyro.sample("own", dist.Normal(0.0, 0.5)) if how == "effects" else 0)
                pyro.sample("y", dist.Normal(mean, NOISE, False), obs=y)

    result = infer(model, X, y.where(seen, torch.nan))
    K = covariance(X) + 4 + 0.25 * EYE * (how == "effects")
    slack = 0.3 if how == "obs_mask" else 2e-3  # Its missing values are sampled.
    assert result.log_evidence == pytest.approx(log_evidence(y[seen], K[seen][:, seen]), abs=slack)


def test_nan_under_a_mask_leaves_the_fit_of_the_other_rows():
    (X, y), seen = wave(100), torch.arange(100) % 4 > 0
    gp = fixed_gp(X)

    def model(X, y, seen):
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        mean = pyro.sample("level", dist.Normal(0.0, 2.0)) + gp.model(X)
        with pyro.plate("data", len(X)), poutine.mask(mask=seen):
            pyro.sample("y", dist.Normal(mean, noise, validate_args=False), obs=y)

    gaps = sgp.infer(model, X, y.where(seen, torch.nan), seen)
    dropped = sgp.infer(model, X[seen], y[seen], seen[seen])
    assert gaps.log_evidence == pytest.approx(dropped.log_evidence, abs=0.02)
    close(gaps.samples["noise"].std(), dropped.samples["noise"].std(), 0.05)


def test_a_nan_gradient_is_not_convergence(case):
    X, y, gp = case

    def model(X, y):
        noise, gaps = pyro.sample("noise", dist.HalfNormal(1.0)), y.isnan()
        terms = dist.Normal(gp.model(X), noise, validate_args=False).log_prob(y)
        pyro.factor("y", terms.where(~gaps, 0.0))

    with pytest.raises(ValueError, match=r"not finite.*argument 2 holds NaN"):
        infer(model, X, y.where(X > 1, torch.nan))


def trace_at(level):
    return poutine.trace(lambda: pyro.sample("level", dist.Delta(level))).get_trace()


LEVEL = {"level": torch.tensor(1.5, dtype=torch.float64)}
FIXING = {
    "condition": lambda model: poutine.condition(model, data=LEVEL),
    "do": lambda model: poutine.do(model, data=LEVEL),
    "replay": lambda model: poutine.replay(model, trace=trace_at(LEVEL["level"])),
}


@pytest.mark.parametrize("name", FIXING)
def test_a_handler_that_fixes_the_intercept(case, name):
    X, y, gp = case
    result = sgp.infer(FIXING[name](regression_on(gp)), X, y, num_samples=300)
    K = covariance(X)
    close(result.posterior()(X)[0], K @ torch.linalg.solve(K + NOISE**2 * EYE, y - 1.5), 0, 0.02)
    draws = result.predict(X[:4])
    assert (draws["y"] - draws["f.f"]).mean().item() == pytest.approx(1.5, abs=0.05)


NEUTRAL = {
    "block": lambda model: poutine.block(model, hide=["other"]),
    "broadcast": poutine.broadcast,
    "infer_config": lambda model: poutine.infer_config(model, lambda _: {"mark": 1}),
    "markov": poutine.markov,
    "mask": lambda model: poutine.mask(model, mask=True),
    "partial": partial,
    "reparam": lambda model: poutine.reparam(model, {"level": LocScaleReparam(0.0)}),
    "scale": lambda model: poutine.scale(model, scale=1.0),
    "scope": lambda model: autoname.scope(model, prefix="inner"),
    "seed": lambda model: poutine.seed(model, rng_seed=3),
    "trace": poutine.trace,
}


@pytest.mark.parametrize("name", NEUTRAL)
def test_a_handler_that_leaves_the_density_alone(case, name):
    X, y, gp = case
    result = infer(NEUTRAL[name](regression_on(gp)), X, y)
    assert result.log_evidence == pytest.approx(log_evidence(y, covariance(X) + 4), abs=2e-3)
    assert {x.shape for x in result.predict(X[:4]).values()} >= {(20, 4)}


def test_substitute_lift_and_equalize(case):
    X, y, gp = case

    def model(X, y):
        observe(pyro.param("level", torch.tensor(0.0)) + gp.model(X), y)

    def twice(X, y):
        a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
        observe(a + b + gp.model(X), y)

    K = covariance(X)
    for wrapped, expected in [
        (poutine.substitute(model, data=LEVEL), log_evidence(y - 1.5, K)),
        (poutine.lift(model, {"level": dist.Normal(0.0, 2.0)}), log_evidence(y, K + 4)),
        (poutine.equalize(twice, ["a", "b"]), log_evidence(y, K + 4)),
    ]:
        assert infer(wrapped, X, y).log_evidence == pytest.approx(expected, abs=0.02)


def test_a_model_that_is_conditioned_on_its_targets(case):
    X, y, gp = case
    model = regression_on(gp)
    result, plain = infer(poutine.condition(model, {"y": y}), X), infer(model, X, y)
    for new in (X[:7] + 1, X + 1):
        close(result.predict(new)["y"].mean(0), plain.predict(new)["y"].mean(0), 0, 0.5)
    assert result.predict(X + 1)["y"].std(0).min() > 0.1
    close(*(torch.tensor(sgp.to_arviz(x).log_likelihood["y"].values) for x in (result, plain)))


def in_plate(model):
    def inner(X, y):
        with pyro.plate("copies", 3, dim=-2):
            model(X, y)

    return inner


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda model: poutine.scale(model, scale=0.5), "'f' is inside poutine.scale"),
        (lambda model: poutine.mask(model, mask=False), "'f' is inside poutine.mask"),
        (lambda model: poutine.condition(model, {"f.f": torch.ones(30)}), "condition gives the GP"),
        (lambda model: poutine.do(model, {"f.u": torch.ones(30)}), "do gives the GP 'f'"),
        (lambda model: poutine.block(model, hide=["level"]), "random numbers of its own"),
        (in_plate, "'f' is inside the plate 'copies'"),
    ],
)
def test_what_cannot_be_honoured_is_named(case, wrap, message):
    X, y, gp = case
    model = wrap(regression_on(gp))
    for run in (partial(infer, model), sgp.marginalized(model)):
        with pytest.raises(ValueError, match=message):
            run(X, y)


def test_handlers_around_a_call_are_refused(case):
    X, y, gp = case
    model = regression_on(gp)
    result = infer(model, X, y)
    with pyro.condition(data=LEVEL), pytest.raises(ValueError, match=r"inside poutine.condition"):
        infer(model, X, y)
    with (
        pyro.do(data=LEVEL),
        pytest.raises(ValueError, match=r"predict was called inside poutine.do"),
    ):
        result.predict(X)
    for handler in (pyro.condition(data={"y": -y}), poutine.uncondition()):
        with handler, pytest.raises(ValueError, match="cannot reach the site"):
            sgp.marginalized(model)(X, y)


@pytest.mark.parametrize("outside", [False, True])
def test_a_subsample_by_index_is_refused(case, outside):
    (X, y, gp), rows = case, torch.arange(0, 30, 3)
    made = pyro.plate("data", 30, subsample=rows)

    def model(X, y):
        f = gp.model(X)
        with made if outside else pyro.plate("data", 30, subsample=rows):
            pyro.sample("y", dist.Normal(f[rows], NOISE), obs=y[rows])

    with pytest.raises(ValueError, match="'data' subsamples"):
        infer(model, X, y)


class Scalar(PyroModule):
    def __init__(self, value):
        super().__init__()
        self.value = PyroParam(torch.tensor(value), dist.constraints.positive)

    def forward(self):
        return self.value


def test_local_parameters_are_optimised():
    X, y = wave()

    def fitted(local):
        with pyro.settings.context(module_local_params=local):
            gp, noise, level = (
                sgp.LatentGP.from_data("f", X, kernels.RBF(1)),
                Scalar(1.0),
                Scalar(0.5),
            )
            if not local:  # Only local parameters may share a name.
                level._pyro_name = "level"

            def model(X, y):
                pyro.sample("y", dist.Normal(level() + gp.model(X), noise()).to_event(1), obs=y)

            result = infer(model, X, y)
            return torch.stack([*result.params.values()]).sort().values, result.posterior()(X)[0]

    for local, plain in zip(fitted(True), fitted(False), strict=True):
        close(local, plain, 1e-3, 1e-3)


def test_it_needs_no_validation(case):
    X, y, gp = case
    with pyro.validation_enabled(False):
        found = infer(regression_on(gp), X, y).log_evidence
    assert found == pytest.approx(log_evidence(y, covariance(X) + 4), abs=2e-3)


@pytest.mark.parametrize("convert", [np.asarray, pd.Series, list])
def test_observations_of_other_types_and_by_keyword(case, convert):
    X, y, gp = case
    result = infer(regression_on(gp), X, y=convert(y.tolist()))
    assert result.log_evidence == pytest.approx(log_evidence(y, covariance(X) + 4), abs=2e-3)
    with pytest.raises(TypeError, match="observations of the site 'y'"):
        infer(regression_on(gp), X, y=convert(["a"] * 30))


def test_sites_that_cannot_be_sampled_come_with_a_remedy(case):
    X, y, gp = case

    def counts(X, y):
        with pyro.plate("data", 30):
            pyro.sample("y", dist.Poisson(gp.model(X).exp()), obs=y.round(), obs_mask=X > 1)

    def angle(X, y):
        observe(pyro.sample("angle", dist.VonMises(0.0, 1.0)).cos() + gp.model(X), y)

    with pytest.raises(ValueError, match=r"In place of obs_mask=.*poutine\.mask"):
        infer(counts, X, y)
    with pytest.raises(ValueError, match="'angle', since a VonMises wraps around"):
        infer(angle, X, y)


def test_underflow_is_blamed_on_its_site():
    X, y = wave(60)
    y = (1.5 * X.sin() + (y - 2 - X.sin()) / 3).clamp(min=0)
    gp = sgp.LatentGP.from_data("f", X)

    def model(X, y):
        fn = dist.Normal(gp.model(X), pyro.sample("noise", dist.HalfNormal(0.2)))
        pyro.factor("censored", torch.where(y > 0, fn.log_prob(y), fn.cdf(y).log()))

    with pytest.raises(ValueError, match=r"'censored' is finite near.*underflows.*log_ndtr"):
        infer(model, X, y)


def many_groups(gp, X):
    return pyro.sample("a", dist.Normal(torch.zeros(5001), 1.0))[:30] + gp.model(X), NOISE


def many_coefficients(gp, X):
    design = (X[:, None] * torch.arange(65)).cos()
    return design @ pyro.sample("a", dist.Normal(torch.zeros(65), 1.0)) + gp.model(X), NOISE


def many_sums(gp, X):
    a, b, c, d = (pyro.sample(name, dist.Normal(torch.zeros(30), 1.0)) for name in "abcd")
    return gp.model(X) + a.tanh() + b.exp() + c.sinh(), d.exp()


@pytest.mark.parametrize(
    ("terms", "limit"),
    [
        (many_groups, "5,000 effects"),
        (many_coefficients, "64 coefficients"),
        (many_sums, "4 separate"),
    ],
)
def test_a_limit_is_named_before_the_wait(case, terms, limit):
    X, y, gp = case
    with warnings.catch_warnings(), pytest.raises(sgp.InferenceWarning, match=f"at most {limit}"):
        warnings.simplefilter("error", sgp.InferenceWarning)
        infer(lambda: pyro.sample("y", dist.Normal(*terms(gp, X)), obs=y))
