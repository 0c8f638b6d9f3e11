"""GPs by group, in time and on graphs, through every interface, against the closed form."""

import copy
import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI
from torch.testing import assert_close

import pyro_sgp as sgp

from ..fields import (
    KINDS,
    NOISE,
    by_group,
    closed_form,
    frozen,
    in_time,
    matern,
    observations,
    on_areas,
    own_kernel,
    regression,
    same,
    scaled_car,
)
from ..inference.marginal.dense import block_prior

kinds = pytest.mark.parametrize("kind", KINDS)


def evidence(model, *args):
    trace = poutine.trace(sgp.marginalized(model)).get_trace(*args)
    return trace.nodes["marginalized"]["fn"].log_factor


def check_draws(draws, mean, cov):
    root = torch.linalg.cholesky(cov + 1e-4 * torch.eye(len(cov)))
    draws = draws + 1e-2 * torch.randn_like(draws)
    white = torch.linalg.solve_triangular(root, (draws - mean).mT, upper=False)
    assert white.mean(1).abs().max() < 4 / len(draws) ** 0.5
    assert (white.cov() - torch.eye(len(cov))).abs().max() < 6 / len(draws) ** 0.5


@kinds
def test_the_evidence_and_its_gradient(kind):
    gp, X, _, covariance = KINDS[kind]()
    y, expected = observations(covariance(), len(X))
    found = evidence(regression(gp), [X], y)
    assert_close(found, expected, atol=1e-5, rtol=0)
    parameters = [x for name, x in gp.named_parameters() if name.startswith(("kernel", "time"))]
    assert len(parameters) == 2 + ("time" in kind)
    slopes = (torch.autograd.grad(x, parameters) for x in (found, expected))
    assert_close(*slopes, atol=1e-4, rtol=1e-4)


@kinds
def test_the_posterior_of_infer_predicts_draws_and_saves(kind, tmp_path):
    gp, X, new, covariance = KINDS[kind]()
    frozen(gp)
    y, expected = observations(K := covariance(), len(X))
    result = sgp.infer(regression(gp), [X], y, num_samples=1500)
    assert result.log_evidence == pytest.approx(expected.item(), abs=1e-4)
    assert "the exact GP" in result.summary()
    (mean, cov), posterior = closed_form(K, y), result.posterior()
    assert_close(posterior(new, full_cov=True), (mean, cov), atol=1e-5, rtol=0)
    assert_close(posterior(new)[1], cov.diagonal(), atol=1e-5, rtol=0)
    check_draws(result.predict([new])["f.f"], mean, cov)
    check_draws(posterior.components[0].sample_paths(1500, num_features=64)(new), mean, cov)
    posterior.save(tmp_path / "f.pt")
    assert_close(sgp.load_posterior(tmp_path / "f.pt")(new), posterior(new))


@kinds
def test_the_structured_guide_reaches_the_closed_form(kind):
    gp, X, new, covariance = KINDS[kind]()
    frozen(gp)
    y, expected = observations(K := covariance(), len(X))
    rates = {"lr": 0.1, "lrd": 0.985}
    loss, model = sgp.StructuredELBO(), regression(gp)
    svi = SVI(model, lambda X, y: gp.guide(X[0]), pyro.optim.ClippedAdam(rates), loss)
    losses = [svi.step([X], y) for _ in range(2 if "by" in kind else 250)]
    assert -losses[-1] <= expected + 1e-6
    assert -losses[-1] == pytest.approx(expected.item(), abs=1e-4 if "by" in kind else 0.05)
    assert_close(gp.posterior()(new, full_cov=True), closed_form(K, y), atol=1e-4, rtol=0)

    other = KINDS[kind]().gp
    frozen(other)
    other.load_state_dict(gp.state_dict())
    for twin in (other, pickle.loads(pickle.dumps(gp)), copy.deepcopy(gp)):
        assert_close(twin.posterior()(new), gp.posterior()(new))


@kinds
def test_noncentered_draws_from_the_exact_prior(kind):
    gp, X, _, covariance = KINDS[kind]()
    wrapped, count = sgp.noncentered(regression(gp)), len(X)

    def f_of(u, noise):
        given = poutine.condition(wrapped, {"f.u": u, "f.f_residual": noise})
        return poutine.trace(given).get_trace([X]).nodes["f.f"]["value"]

    zeros = torch.zeros(len(gp.Xu)), torch.zeros(count)
    root = torch.cat(torch.autograd.functional.jacobian(f_of, zeros), 1)
    assert_close(root @ root.mT, covariance()[:count, :count], atol=1e-5, rtol=0)


def test_batches_are_whole_groups_and_train_to_the_closed_form():
    gp, X, new, covariance = by_group(sizes=(5, 40, 2, 9) * 6)
    frozen(gp)
    y, _ = observations(K := covariance(), len(X))

    def model():
        with gp.plate("data", subsample_size=30) as rows:
            own = X.iloc[rows]
            assert own.who.value_counts().equals(X.who.value_counts()[own.who.value_counts().index])
            pyro.sample("y", dist.Normal(gp.model(own), NOISE), obs=y[rows])

    def guide():
        with gp.plate("data", subsample_size=30) as rows:
            gp.guide(X.iloc[rows])

    svi = SVI(model, guide, pyro.optim.Adam({}), sgp.StructuredELBO())
    for _ in range(20):
        svi.step()
    assert_close(gp.posterior()(new, full_cov=True), closed_form(K, y), atol=1e-4, rtol=0)


def test_batches_that_split_groups_are_reported():
    gp, X, *_ = by_group()

    def run(sample):
        with pyro.plate("data", len(X), subsample=torch.arange(20)) as rows:
            f = sample(X.iloc[rows])
            if sample == gp.model:
                pyro.sample("y", dist.Normal(f, 1.0), obs=torch.zeros(20))

    svi = SVI(
        lambda: run(gp.model), lambda: run(gp.guide), pyro.optim.Adam({}), sgp.StructuredELBO()
    )
    with pytest.warns(UserWarning, match="scattered"), pytest.warns(UserWarning, match="split its"):
        svi.step()


def beside(X, columns, name, **options):
    gp = sgp.LatentGP.from_data(name, X[columns], own_kernel(), **options)
    frozen(gp)
    K = matern(X[columns[0]], 0.8 * X[columns[0]].std(ddof=0), 1.3)
    return gp, K * (same(X[options["by"]]) if "by" in options else 1)


@pytest.mark.parametrize("crossed", [False, True])
def test_curves_at_three_levels(crossed):
    random = np.random.default_rng(0)
    X = pd.DataFrame({"day": random.integers(9, size=330) * 1.0, "chick": np.arange(330) // 10})
    X["diet"] = random.integers(3, size=330) if crossed else X.chick % 3
    levels = [
        beside(X, ["day"], "all"),
        beside(X, ["day", "diet"], "diet", by="diet"),
        beside(X, ["day", "chick"], "chick", by="chick"),
    ]
    gps, K = [gp for gp, _ in levels], sum(K for _, K in levels)
    y, expected = observations(K, len(X))
    assert_close(evidence(regression(*gps), [X] * 3, y), expected, atol=2e-3, rtol=0)
    result = sgp.infer(regression(*gps), [X] * 3, y, num_samples=400)
    weights = torch.linalg.solve(K + NOISE**2 * torch.eye(len(X)), torch.eye(len(X)))
    drawn = result.predict([X[:4]] * 3)
    for gp, own in levels:
        mean, var = (y @ weights @ own)[:4], (own - own @ weights @ own).diagonal()[:4]
        assert ((drawn[f"{gp.name}.f"].mean(0) - mean) / var.sqrt()).abs().max() < 0.2
        assert_close(drawn[f"{gp.name}.f"].var(0), var, atol=0, rtol=0.25)
        assert ((result.posterior(gp.name)(X[:4])[0] - mean) / var.sqrt()).abs().max() < 0.01


@pytest.mark.parametrize("indexed", [False, True])
def test_areas_beside_a_trend_and_curves_for_each_area(indexed):
    areas, index, _, covariance = on_areas("area", rows=280)
    X = pd.DataFrame({"day": torch.rand(280).numpy(), "area": index.numpy()})
    (trend, first), (own, second) = (
        beside(X, ["day"], "t"),
        beside(X, ["day", "area"], "o", by="area"),
    )

    def model(y):
        f = areas.model(torch.arange(120))[index] if indexed else areas.model(index)
        with pyro.plate("data", len(y)):
            pyro.sample("y", dist.Normal(f + trend.model(X) + own.model(X), NOISE), obs=y)

    y, expected = observations(covariance()[:280, :280] + first + second, 280)
    assert_close(evidence(model, y), expected, atol=1e-4, rtol=0)


def test_large_groups_get_inducing_points_that_no_other_reads():
    gp, X, new, covariance = by_group(sizes=(400, 350, 20, 5), num_inducing=64)
    frozen(gp)
    assert gp.Xu[:, 0].unique().tolist() == [0, 1]
    y, _ = observations(K := covariance(), len(X))
    encoded = gp.read_inputs(X)
    x, kernel = gp.scaling.inputs(encoded, torch.float64), gp.whole_kernel
    labels = gp.groups.blocks(encoded, gp.Xu, gp.sampled_block_size, torch.ones(2))
    assert len(labels.unique()) > 4
    sparse = block_prior(kernel, x, gp.Xu, labels) + NOISE**2 * torch.eye(len(X))
    expected = dist.MultivariateNormal(0 * y, sparse).log_prob(y)
    assert_close(evidence(regression(gp), [X], y), expected, atol=1e-5, rtol=0)
    result = sgp.infer(regression(gp), [X], y, num_samples=20)
    assert_close(result.posterior()(new, full_cov=True), closed_form(K, y), atol=3e-3, rtol=0)


def test_a_field_in_time_that_is_too_large_for_one_block():
    gp, X, new, covariance = in_time(rows=900)
    frozen(gp)
    years = gp.scaling.restore_inputs(gp.Xu)[:, 2].round(decimals=6)
    assert set(years.tolist()) == set(X.year)
    y, _ = observations(K := covariance(), len(X))
    (mean, cov), (loc, var) = closed_form(K, y), sgp.infer(regression(gp), [X], y).posterior()(new)
    assert ((loc - mean) / var.sqrt()).abs().max() < 0.15
    assert_close(var, cov.diagonal(), atol=0, rtol=0.05)


@pytest.mark.parametrize("make", [by_group, on_areas])
def test_several_processes_share_the_blocks(make):
    gp, X, _, covariance = make(latent_shape=(2,))
    z = torch.randn(len(X))

    def model(y):
        level, slope = gp.model(X)
        pyro.sample("y", dist.Normal(level + z * slope, NOISE).to_event(1), obs=y)

    y, expected = observations(covariance()[: len(X), : len(X)] * (1 + z[:, None] * z), len(X))
    assert_close(evidence(model, y), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["by", "time", "areas"])
def test_counts_with_sampled_hyperparameters_match_dense_importance_sampling(kind):
    X = pd.DataFrame({"x": np.tile([0.0, 1, 3], 3), "own": np.repeat([1, 2, 4], 3)})
    edges, y = np.array([[i, i + 1] for i in range(7)]), torch.tensor([0.0, 1, 3, 4, 2, 0, 0, 1, 2])
    x, own = (torch.tensor(((c - c.mean()) / c.std(ddof=0)).to_numpy()) for c in (X.x, X.own))
    if kind == "areas":
        gp, X = sgp.LatentGP.from_graph("f", edges, 9), torch.arange(9)
    else:
        gp = sgp.LatentGP.from_data("f", X, **{kind: "own"})

    def model(y):
        pyro.sample("y", dist.Poisson(gp.model(X).exp()).to_event(1), obs=y)

    sites = poutine.trace(model).get_trace(y).nodes
    names = [name for name in sites if name.startswith(("f.kernel.", "f.time."))]
    prior = {name: sites[name]["fn"].sample((100_000,)).view(-1, 1, 1) for name in names}
    if kind == "areas":
        mixing = prior["f.kernel.mixing"]
        K = mixing * scaled_car(edges, 9) + (1 - mixing) * torch.eye(9)
    else:
        K, gaps = matern(x, prior["f.kernel.lengthscale"], 1), (own[:, None] - own).abs()
        K = K * (gaps == 0 if kind == "by" else (-gaps / prior["f.time.lengthscale"]).exp())
    root = torch.linalg.cholesky(K + 1e-9 * torch.eye(9)) * prior["f.kernel.variance"].sqrt()
    f = (root @ torch.randn(len(K), 9, 8)).mT
    log_weights = (y * f - f.exp() - (y + 1).lgamma()).sum(-1)
    weights, result = log_weights.flatten().softmax(0).view_as(log_weights), sgp.infer(model, y)
    exact = log_weights.logsumexp((0, 1)) - np.log(weights.numel())
    assert result.log_evidence == pytest.approx(exact.item(), abs=0.08)
    dense = {name: x[..., :1].log() for name, x in prior.items()} | {"f.f": f}
    drawn = {name: result.samples[name].view(-1, 1).log() for name in names}
    for name, found in (drawn | {"f.f": result.predict(y)["f.f"]}).items():
        mean = (weights[..., None] * dense[name]).sum((0, 1))
        spread = (weights[..., None] * (dense[name] - mean).square()).sum((0, 1)).sqrt()
        assert ((found.mean(0) - mean) / spread).abs().max() < 0.15, name
        assert (found.std(0) / spread - 1).abs().max() < 0.15, name


def test_the_summary_gives_the_correlation_over_a_step_and_one_lengthscale():
    X = in_time().X
    X["year"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * (X.year - 2000), "D")
    gp = sgp.LatentGP.from_data("f", X, time="year", isotropic=True)
    result = sgp.infer(regression(gp), [X], torch.randn(len(X)), num_samples=50, method="laplace")
    lines = {x[:-44].strip(): x[-44:].split() for x in result.summary().splitlines()}
    days = result.samples["f.time.lengthscale"] * (X.year.std(ddof=0) / pd.Timedelta(days=1))
    shown = float(lines["f: correlation over a step of 14 days in year"][0])
    assert shown == pytest.approx((-14 / days).exp().mean().item(), rel=1e-3)
    unit = X[["east", "north"]].var(ddof=0).mean() ** 0.5
    expected = unit * result.samples["f.kernel.lengthscale"].mean().item()
    assert float(lines["f: lengthscale"][0]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("mixing", [0, 0.5, torch.tensor(1.0)])
def test_a_number_fixes_a_hyperparameter(mixing):
    edges, areas, y = np.array([[0, 1], [1, 2], [2, 3]]), torch.arange(4), torch.randn(4)
    gp, variance = sgp.LatentGP.from_graph("f", edges), torch.tensor(2.0, requires_grad=True)
    gp.kernel.mixing = mixing
    K = variance * (mixing * scaled_car(edges, 4) + (1 - mixing) * torch.eye(4))
    expected = dist.MultivariateNormal(0 * y, K + NOISE**2 * torch.eye(4)).log_prob(y)
    found = evidence(poutine.condition(regression(gp), {"f.kernel.variance": variance}), [areas], y)
    assert_close(*(torch.autograd.grad(x, variance) for x in (found, expected)))
    with pytest.raises(ValueError, match="between 0 and 1"):
        gp.kernel.mixing = 1.5


def test_the_summary_gives_an_optimised_lengthscale_in_its_unit():
    gp, X, *_ = by_group()
    result = sgp.infer(regression(gp), [X], torch.tensor(X.day.to_numpy() / 5).sin(), num_samples=5)
    (line,) = (x for x in result.summary().splitlines() if x.startswith("f: lengthscale in day"))
    expected = result.params["f.kernel.lengthscale"].item() * X.day.std(ddof=0)
    assert float(line.split()[-1]) == pytest.approx(expected, rel=1e-3)


LABELS = np.array([3, 3, 10, 10, 200, 200])


@pytest.mark.parametrize(
    "column",
    [
        LABELS,
        LABELS / 4,
        LABELS + 2**40,
        LABELS.astype(str),
        np.array(["1.0", "1.0", "1.00", "1.00", "01/02/2020", "01/02/2020"]),
        pd.Categorical(LABELS),
        pd.Categorical(LABELS.astype(str)),
        pd.to_datetime(LABELS, unit="D"),
    ],
)
def test_groups_of_any_type(column):
    X = pd.DataFrame({"x": [0.0, 0.1] * 3, "group": column})
    gp = sgp.LatentGP.from_data("f", X, own_kernel(length=5.0), by="group")
    y = torch.tensor([1.0, 1, -1, -1, 2, 2])
    K = matern(X.x, 5 * X.x.std(ddof=0), 1.3) * torch.tensor(LABELS[:, None] == LABELS)
    expected = dist.MultivariateNormal(0 * y, K + NOISE**2 * torch.eye(6)).log_prob(y)
    assert_close(evidence(regression(gp), [X[::-1]], y.flip(0)), expected, atol=1e-5, rtol=0)


def test_tensors_name_their_columns_by_number_and_a_process_may_have_time_alone():
    X = torch.tensor([[7.0, 1], [7, 2], [7, 5], [9, 1], [9, 3]], dtype=torch.float32)
    gp = sgp.LatentGP.from_data("f", X, by=0, time=-1)
    values = {"f.kernel.variance": torch.tensor(2.0), "f.time.lengthscale": torch.tensor(1.5)}
    (who, when), y = X.double().unbind(1), torch.randn(5)
    K = (
        2
        * (-(when[:, None] - when).abs() / 1.5 / when.std(correction=0)).exp()
        * (who[:, None] == who)
    )
    expected = dist.MultivariateNormal(0 * y, K + NOISE**2 * torch.eye(5)).log_prob(y)
    found = evidence(poutine.condition(regression(gp), values), [X], y)
    assert found.item() == pytest.approx(expected.item(), abs=1e-3)


TABLE = pd.DataFrame({"x": [0.0, 1, 2, 3], "z": [1.0, 0, 2, 2], "who": list("aabb"), "t": 5})


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"by": "patient"}, "by to name a column.*'patient'"),
        (TABLE, {"by": TABLE.who}, "by to name a column.*Series"),
        (TABLE, {"by": ["who", "t"]}, "by to name a column.*list"),
        (TABLE, {"by": "t", "time": "t"}, "different columns"),
        (TABLE, {"time": "who"}, "numbers or dates for time"),
        (TABLE, {"time": "t"}, "two different times"),
        (TABLE.assign(who=["a", None, "b", "b"]), {"by": "who"}, "a group for every row.*row 1"),
        (TABLE.assign(who=2**60 + np.arange(4)), {"by": "who"}, "Convert it to text"),
        (TABLE, {"isotropic": True}, "one unit"),
        (TABLE[["x", "z"]], {"isotropic": True, "kernel": own_kernel(2, [1.0, 1.0])}, "single"),
        (TABLE[["x", "who"]], {"by": "who", "kernel": own_kernel(2)}, "1 columns besides"),
    ],
)
def test_bad_columns_are_refused(table, options, message):
    with pytest.raises(ValueError, match=message):
        sgp.LatentGP.from_data("f", table, **options)
