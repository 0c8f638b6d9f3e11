"""``infer`` against closed forms and quadrature over the remaining parameters."""

import math
import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from pyro.infer.reparam import LocScaleReparam
from torch.distributions import MultivariateNormal, constraints

import pyro_sgp as sgp

from ..problems import close

N, GROUPS = 24, 8


def table():
    generator = torch.Generator().manual_seed(0)
    X, group = torch.linspace(0, 5, N), torch.arange(N) % GROUPS
    effects, noise = (torch.randn(n, generator=generator) for n in (GROUPS, N))
    return X, group, 1 + X.sin() + 0.6 * effects[group] + 0.3 * noise


def fixed_gp(name="field"):
    kernel = kernels.RBF(1, torch.tensor(0.8), torch.tensor(1.2))
    gp = sgp.LatentGP(name, kernel, torch.linspace(0, 5, 6), approx=sgp.BlockDiagonal(N))
    return gp.requires_grad_(False)


def rbf(a, b):
    return 0.8 * (-((a[:, None] - b) ** 2) / (2 * 1.2**2)).exp()


def with_level(gp):
    def model(X, y=None):
        level = pyro.sample("level", dist.Normal(0.0, 2.0))
        scale = pyro.sample("scale", dist.LogNormal(-1.0, 0.7))
        pyro.deterministic("twice", 2 * level)
        mean = pyro.deterministic("mean", level + gp.model(X))
        with pyro.plate("data", len(X)):
            pyro.sample("y", dist.Normal(mean, scale), obs=y)

    return model


def over_a_grid(y, prior, covariance, grid):
    """The log evidence, and each grid value's weight and covariance of y."""
    covs = torch.stack([covariance(x) for x in grid])
    joint = MultivariateNormal(torch.zeros(N), covs).log_prob(y) + prior.log_prob(grid)
    return joint.logsumexp(0) + (grid[1] - grid[0]).log(), joint.softmax(0), covs


def assert_moments(draws, weights, means, variances=0.0):
    mean = weights @ means
    spread = (weights @ ((means - mean) ** 2 + variances)).sqrt()
    assert ((draws.mean(0) - mean).abs() < 0.25 * spread).all()
    assert ((draws.std(0) / spread - 1).abs() < 0.2).all()


def linear_moments(cross, own, covs, y):
    """Of values that have these covariances with y, and these variances."""
    solved = torch.linalg.solve(covs, cross.mT.expand(len(covs), -1, -1))
    return y @ solved, own - (cross.mT * solved).sum(-2)


@pytest.fixture(scope="module")
def fitted():
    torch.set_default_dtype(torch.float64)
    X, _, y = table()
    reference = over_a_grid(
        y,
        dist.LogNormal(-1.0, 0.7),
        lambda s: 4 + rbf(X, X) + s**2 * torch.eye(N),
        grid := torch.linspace(0.02, 3, 300),
    )
    return sgp.infer(with_level(fixed_gp()), X, y, num_samples=400), grid, *reference


def test_the_draws_and_the_evidence_are_those_of_quadrature(fitted):
    (result, grid, evidence, weights, covs), y = fitted, table()[2]
    assert result.method == "laplace"
    assert abs(result.log_evidence - evidence) < 0.05
    assert_moments(result.samples["scale"], weights, grid)
    level = linear_moments(torch.full((1, N), 4.0), 4.0, covs, y)
    assert_moments(result.samples["level"][:, None], weights, *level)
    shapes = {name: tuple(x.shape) for name, x in result.samples.items()}
    assert shapes == {"level": (400,), "scale": (400,), "twice": (400,), "mean": (400, N)}
    close(result.samples["twice"], 2 * result.samples["level"])
    assert "Laplace with importance sampling" in result.summary()


def test_the_posterior_of_f_covers_all_that_is_uncertain_and_is_saved(fitted, tmp_path):
    (result, _, _, weights, covs), (X, _, y) = fitted, table()
    new = torch.tensor([-1.0, 1.1, 3.3, 6.0])
    means, variances = linear_moments(rbf(new, X), 0.8, covs, y)
    mean, var = result.posterior("field")(new)
    close(mean, weights @ means, 0, 0.05)
    close(var, weights @ ((means - weights @ means) ** 2 + variances), 0.12)
    result.posterior().save(tmp_path / "f.pt")
    close(sgp.load_posterior(tmp_path / "f.pt")(new)[1], var)
    assert result.posterior().sample_paths(3)(new).shape == (3, 4)
    with pytest.raises(ValueError, match=r"\['field'\], but got 'other'"):
        result.posterior("other")


def test_in_predictions_the_level_and_the_field_cancel(fitted):
    (result, _, _, weights, covs), (X, _, y) = fitted, table()
    new = torch.tensor([0.4, 2.5, 7.0])
    drawn = result.predict(new)
    assert_moments(drawn["mean"], weights, *linear_moments(4 + rbf(new, X), 4.8, covs, y))
    close(drawn["mean"], drawn["level"][:, None] + drawn["field.f"])
    assert torch.equal(drawn["level"], result.samples["level"])
    assert drawn["y"].shape == (400, 3)


def test_arviz_gets_the_leave_one_out_density(fitted):
    arviz = pytest.importorskip("arviz")
    (result, _, _, weights, covs), y = fitted, table()[2]
    precision = covs.inverse()
    var = 1 / precision.diagonal(0, 1, 2)
    given = dist.Normal(precision @ y * var, var.sqrt()).log_prob(0 * y)
    exact = -(weights.log()[:, None] - given).logsumexp(0)
    data = sgp.to_arviz(result)
    assert set(data.posterior.data_vars) == set(result.samples)
    assert data.log_likelihood["y"].shape == (1, 400, N)
    loo = arviz.loo(data)
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - exact.sum()) < 1


@pytest.mark.parametrize(("method", "count"), [("mcmc", 400), ("nuts", 400)])
def test_the_exact_samplers_agree(fitted, method, count):
    (_, grid, evidence, weights, covs), (X, _, y) = fitted, table()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if method == "nuts" else "error", sgp.InferenceWarning)
        result = sgp.infer(with_level(fixed_gp()), X, y, num_samples=count, method=method)
    assert result.method == method and "R-hat" in result.summary()
    assert_moments(result.samples["scale"], weights, grid)
    assert_moments(result.samples["mean"], weights, *linear_moments(4 + rbf(X, X), 4.8, covs, y))
    assert abs(result.log_evidence - evidence) < 0.15


@pytest.mark.parametrize("centred", [True, False])
def test_small_groups_give_one_answer_in_either_form(centred):
    (X, group, y), gp = table(), fixed_gp()

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("groups", GROUPS):
            z = pyro.sample("z", dist.Normal(0.0, spread if centred else 1.0))
        a = pyro.deterministic("a", z if centred else spread * z)
        pyro.sample("y", dist.Normal(1 + gp.model(X) + a[group], 0.3).to_event(1), obs=y)

    member, grid = (group == torch.arange(GROUPS)[:, None]).double(), torch.linspace(0.01, 4, 400)
    evidence, weights, covs = over_a_grid(
        y - 1,
        dist.HalfNormal(1.0),
        lambda s: rbf(X, X) + s**2 * member.mT @ member + 0.09 * torch.eye(N),
        grid,
    )
    result = sgp.infer(model, num_samples=300)
    assert "8 effects" in result.summary()
    assert abs(result.log_evidence - evidence) < 0.05
    assert_moments(result.samples["spread"], weights, grid)
    square = grid[:, None] ** 2
    assert_moments(
        result.samples["a"],
        weights,
        *linear_moments(square[..., None] * member, square, covs, y - 1),
    )


@pytest.mark.parametrize(
    ("groups", "prior", "log_rate", "ends"),
    [
        (8, lambda s: dist.Gamma(s**-2, s**-2), torch.log, (1e-4, 12)),
        (40, lambda s: dist.StudentT(3.0, 0.5, s), lambda a: a, (-25, 6)),
    ],
    ids=["gamma", "heavy-tailed"],
)
def test_groups_that_are_not_normal_are_integrated_out(groups, prior, log_rate, ends):
    y = dist.Poisson(2 * log_rate(prior(torch.tensor(0.5)).sample((groups,))).exp()).sample((3,))

    def model():
        spread = pyro.sample("spread", dist.LogNormal(-1.0, 0.5))
        a = pyro.sample("a", prior(spread).expand([groups]).to_event(1))
        pyro.sample("y", dist.Poisson(2 * log_rate(a).exp().expand(3, -1)).to_event(2), obs=y)

    spreads, grid = torch.linspace(0.1, 1.5, 100), torch.linspace(*ends, 3000)
    given = dist.Poisson(2 * log_rate(grid).exp()).log_prob(y[..., None]).sum(0)
    joint = prior(spreads[:, None, None]).log_prob(grid) + given + (grid[1] - grid[0]).log()
    each = joint.logsumexp(2).sum(1) + dist.LogNormal(-1.0, 0.5).log_prob(spreads)
    result, values = sgp.infer(model), log_rate(grid)
    assert f"a, {groups} effects" in result.summary() and result.method == "laplace"
    assert abs(result.log_evidence - each.logsumexp(0) - (spreads[1] - spreads[0]).log()) < 0.2
    assert_moments(result.samples["spread"], each.softmax(0), spreads)
    means, squares = (joint.softmax(2) @ x for x in (values, values**2))
    drawn, weights = log_rate(result.samples["a"]), each.softmax(0)
    assert_moments(drawn, weights, means, squares - means**2)
    # Normal draws, mapped to the support, would be up to a fifth too wide.
    assert (drawn.std(0) / (weights @ squares - (weights @ means) ** 2).sqrt() - 1).max() < 0.1


def test_it_repeats_itself_and_leaves_no_trace(float32):
    X, _, y = table()
    gp = sgp.LatentGP.from_data("field", X.numpy())

    def model(y):
        level = pyro.param("level", torch.tensor(0.0))
        pyro.sample("y", dist.Poisson((level + gp.model(X.numpy())).exp()).to_event(1), obs=y)

    pyro.param("mine", torch.ones(()))
    state, own = torch.get_rng_state(), {k: x.clone() for k, x in gp.state_dict().items()}
    runs = [sgp.infer(model, y.exp().round(), num_samples=64, seed=seed) for seed in (0, 0, 1)]
    first, again, other = (run.samples["field.kernel.lengthscale"] for run in runs)
    assert first.dtype == torch.float32
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert list(pyro.get_param_store().keys()) == ["mine"]
    assert all(torch.equal(x, own[name]) for name, x in gp.state_dict().items())


def test_a_table_that_changes_between_predictions_is_read_again():
    X, _, y = table()
    frame = pd.DataFrame({"x": X.numpy()})
    result = sgp.infer(with_level(sgp.LatentGP.from_data("field", frame)), frame, y, num_samples=64)
    new = pd.DataFrame({"x": [1.5]})
    top = result.predict(new)["mean"].mean()
    new.loc[0, "x"] = 4.7
    assert result.predict(new)["mean"].mean() < top - 1


def test_beyond_the_exact_size_a_rough_field_still_gets_the_exact_gps_answer():
    X = torch.rand(400, 2, generator=torch.Generator().manual_seed(0))
    kernel = kernels.Matern32(2, torch.tensor(1.0), torch.full((2,), 0.3)).requires_grad_(False)
    K = kernel((X - X.mean(0)) / X.std(0, correction=0))
    given = MultivariateNormal(torch.zeros(400), K + 0.25 * torch.eye(400))
    y, gp = given.sample(), sgp.LatentGP.from_data("field", X, kernel=kernel)

    def model():
        pyro.sample("y", dist.Normal(gp.model(X), 0.5).to_event(1), obs=y)

    result = sgp.infer(model, num_samples=2000)
    assert abs(result.log_evidence - given.log_prob(y)) < 1
    gain = K @ given.precision_matrix
    moments = (gain @ y)[None], (K - gain @ K).diagonal()
    assert_moments(result.predict()["field.f"], torch.ones(1), *moments)


def test_new_points_join_the_blocks_near_them_also_if_they_move_from_draw_to_draw():
    X = torch.linspace(0, 1, 400)
    kernel = kernels.Exponential(1, torch.tensor(1.0), torch.tensor(0.1)).requires_grad_(False)
    points = torch.cat([X, new := torch.tensor([0.0312, 0.3617, 0.9241])])
    K = kernel((points - X.mean()) / X.std(correction=0))
    y = MultivariateNormal(torch.zeros(400), K[:400, :400] + 0.04 * torch.eye(400)).sample()
    gp = sgp.LatentGP.from_data("field", X, kernel, 16)

    def model(X, y=None, moves=False):
        scale = pyro.sample("scale", dist.LogNormal(math.log(0.2), 0.01))
        turn = (lambda x: x.flip(0)) if moves and scale > 0.2 else (lambda x: x)
        f = pyro.deterministic("f", turn(gp.model(turn(X))))
        pyro.sample("y", dist.Normal(f, scale).to_event(1), obs=y)

    result = sgp.infer(model, X, y, num_samples=400)
    assert 0.2 < (result.samples["scale"] > 0.2).double().mean() < 0.8
    covs = (K[:400, :400] + 0.04 * torch.eye(400))[None]
    moments = linear_moments(K[400:, :400], 1.0, covs, y)
    for moves in False, True:
        assert_moments(result.predict(new, moves=moves)["f"], torch.ones(1), *moments)


def test_parameters_are_optimised():
    (X, _, y), gp = table(), fixed_gp()

    def model():
        scale = pyro.param("scale", torch.tensor(1.0), constraint=constraints.positive)
        pyro.sample("y", dist.Normal(gp.model(X), scale).to_event(1), obs=y)

    grid = torch.linspace(0.05, 2, 2000)
    covs = rbf(X, X) + grid[:, None, None] ** 2 * torch.eye(N)
    best = MultivariateNormal(torch.zeros(N), covs).log_prob(y).max(0)
    result = sgp.infer(model, num_samples=10)
    close(result.params["scale"], grid[best.indices], 0.02)
    assert abs(result.log_evidence - best.values) < 0.01


def test_a_model_without_a_gp_gets_its_posterior():
    def model(y):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        pyro.sample("y", dist.Poisson(rate).expand([3]).to_event(1), obs=y)

    result = sgp.infer(model, torch.tensor([1.0, 0.0, 4.0]))
    assert_moments(result.samples["rate"], torch.ones(1), torch.tensor([7 / 4]), 7 / 16)
    assert abs(result.log_evidence - math.log(720 / 4**7 / 24)) < 0.02


def test_a_failed_check_leads_to_the_exact_sampler_or_to_a_warning():
    def funnel():
        root = pyro.sample("width", dist.Normal(0.0, 1.5)).exp() * torch.eye(12)
        pyro.sample("x", dist.MultivariateStudentT(8.0, torch.zeros(12), root))

    with pytest.warns(sgp.InferenceWarning, match='method="mcmc"'):
        sgp.infer(funnel, num_samples=200, method="laplace")
    with pytest.warns(sgp.InferenceWarning, match="chains have not explored"):
        assert sgp.infer(funnel, num_samples=20).method == "mcmc"


def test_what_it_cannot_do_is_refused_by_name():
    X, _, y = table()

    def discrete():
        pyro.sample("switch", dist.Bernoulli(0.5))

    def improper():
        pyro.sample("free", dist.ImproperUniform(constraints.real, (), ()))
        pyro.sample("bound", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match="'switch' is discrete"):
        sgp.infer(discrete)
    with pytest.raises(ValueError, match=r"improper.*'free'"):
        sgp.infer(improper)
    with pytest.raises(ValueError, match="argument 2 holds NaN"):
        sgp.infer(with_level(fixed_gp()), X, y.where(X < 4, np.nan))
    with pytest.raises(ValueError, match="method among"):
        sgp.infer(discrete, method="vi")


def test_a_gp_that_is_too_small_for_the_units_of_the_data_is_reported():
    (X, _, y), gp = table(), fixed_gp()

    def model(y):
        scale = pyro.sample("scale", dist.HalfNormal(1e5))
        pyro.sample("y", dist.Normal(gp.model(X), scale).to_event(1), obs=y)

    with pytest.warns(sgp.InferenceWarning, match="'field' is far too small.*scale="):
        sgp.infer(model, 1e4 * y, num_samples=20)
    assert "Warning" not in sgp.infer(model, torch.randn(N), num_samples=20).summary()


def test_a_reparameterised_site_is_a_draw_and_no_observation():
    pytest.importorskip("arviz")
    (X, group, y), gp = table(), fixed_gp()

    @pyro.poutine.reparam(config={"a": LocScaleReparam(0.0)})
    def model():
        a = pyro.sample("a", dist.Normal(torch.ones(2, 4), 0.5).to_event(2))
        pyro.sample("y", dist.Normal(gp.model(X) + a.flatten()[group], 0.3).to_event(1), obs=y)

    result = sgp.infer(model, num_samples=20)
    close(result.samples["a"], 1 + 0.5 * result.samples["a_decentered"])
    assert f"{result.samples['a'][:, 1, 2].mean():.4g}" in result.summary().split("a[1, 2]")[1][:40]
    assert list(sgp.to_arviz(result).log_likelihood.data_vars) == ["y"]


@pytest.mark.parametrize("form", ["masks", "factors", "indices"])
def test_arviz_gets_the_censored_rows(form):
    pytest.importorskip("arviz")
    (X, _, y), gp = table(), fixed_gp()
    seen, times = y < 1.5, y.exp()

    def model():
        rate = gp.model(X).exp()
        if form == "indices":
            pyro.sample("t", dist.Exponential(rate[seen]).to_event(1), obs=times[seen])
            pyro.factor("censored", -(rate * times)[~seen])
            return
        with pyro.plate("data", N):
            with pyro.poutine.mask(mask=~seen):
                pyro.factor("censored", -rate * times)
            with pyro.poutine.mask(mask=seen):
                if form == "masks":
                    pyro.sample("t", dist.Exponential(rate), obs=times)
                else:
                    pyro.factor("t", rate.log() - rate * times)

    result = sgp.infer(model, num_samples=10)
    if form == "indices":
        with pytest.warns(UserWarning, match="'censored' is not in the exported"):
            sgp.to_arviz(result)
        return
    (terms,) = sgp.to_arviz(result).log_likelihood.data_vars.values()
    each = result.loo("t").log_predictive.where(seen, result.loo("censored").log_predictive)
    close(torch.tensor(terms.values[0]), each.expand(10, N), 1e-3)
    assert (each[~seen] < 0).all()


def test_a_mean_that_reads_a_sampled_value_from_outside_has_predictions_but_no_posterior():
    (X, _, y), gp, shared = table(), fixed_gp(), {}
    gp.mean_function = lambda X: shared["slope"] * X

    def model(X, y=None):
        shared["slope"] = pyro.sample("slope", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(gp.model(X), 0.5).to_event(1), obs=y)

    result = sgp.infer(model, X, y, num_samples=64)
    rest = result.predict(torch.tensor([1000.0]))["field.f"][:, 0] - 1000 * result.samples["slope"]
    assert 0.6 < rest.std() < 1.2
    with pytest.raises(ValueError, match="'field' reads a sampled value from outside"):
        result.posterior()


def test_an_outlier_widens_the_posterior_of_f():
    """Its site has a negative precision. The rows are far apart, so each f is on its own."""
    X, y, gp = 20 * torch.arange(6.0), torch.tensor([3.0, -3.0, 3.2, -3.2, 1.8, 0.0]), fixed_gp()

    def model():
        pyro.sample("y", dist.StudentT(2.0, gp.model(X), 0.4).to_event(1), obs=y)

    f = torch.linspace(-8, 8, 4000)
    weights = (dist.StudentT(2.0, f, 0.4).log_prob(y[:, None]) - f**2 / 1.6).softmax(1)
    exact = weights @ f**2 - (weights @ f) ** 2
    mean, var = sgp.infer(model).posterior()(X)
    assert (exact > 0.85).sum() >= 2  # More than the prior's variance.
    close(mean, weights @ f, 0, 0.02)
    assert (var[exact > 0.85] > 0.82).all()
    close(var, exact, 0.15)


def test_the_posterior_of_classes_is_as_wide_as_their_draws():
    X = torch.linspace(0, 5, 60)
    kernel = kernels.Matern32(1, torch.tensor(6.0), torch.tensor(0.7)).requires_grad_(False)
    gp = sgp.LatentGP.from_data("field", X, kernel, latent_shape=(3,))
    y = dist.Categorical(logits=2 * (X[:, None] + 2 * torch.arange(3)).sin()).sample()

    def model():
        pyro.sample("y", dist.Categorical(logits=gp.model(X).mT).to_event(1), obs=y)

    result = sgp.infer(model, num_samples=2000)
    close(result.posterior()(X)[1].sqrt(), result.predict()["field.f"].std(0), 0.08)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("prior", "power"), [(dist.Gamma, 1), (dist.InverseGamma, -1)])
def test_a_vague_prior_whose_median_underflows_gives_the_conjugate_answer(prior, power, dtype):
    torch.set_default_dtype(dtype)
    y = 3 * torch.randn(200)

    def model():
        precision = pyro.sample("value", prior(1e-3, 1e-3)) ** power
        pyro.sample("y", dist.Normal(0.0, precision.rsqrt()).expand([200]).to_event(1), obs=y)

    exact = dist.Gamma(100.001, 1e-3 + y.square().sum() / 2)
    found = sgp.infer(model, num_samples=100).samples["value"] ** power
    assert_moments(found, torch.ones(1), exact.mean[None], exact.variance)


def test_cutpoints_may_be_sorted():
    y = torch.tensor([0] * 100 + [1] * 200 + [2] * 100)

    def model():
        free = pyro.sample("free", dist.Normal(torch.zeros(2), 2.0).to_event(1))
        cuts = pyro.deterministic("cuts", free.sort().values)
        pyro.sample("y", dist.OrderedLogistic(torch.zeros(400), cuts).to_event(1), obs=y)

    cuts = sgp.infer(model, num_samples=100).samples["cuts"]
    close(cuts.mean(0), torch.tensor([0.25, 0.75]).logit(), 0, 0.04)


def test_the_summary_gives_each_part_of_a_kernel_in_the_units_of_its_column():
    X, _, y = table()
    frame = pd.DataFrame({"depth": 100 * X.numpy(), "age": torch.rand(N).numpy()})
    parts = kernels.RBF(1, active_dims=[1]), kernels.Matern32(1, active_dims=[0])
    kernel = kernels.Sum(*parts).requires_grad_(False)
    parts[1].lengthscale = pyro.nn.PyroSample(dist.LogNormal(0.0, 0.3))
    gp = sgp.LatentGP.from_data("field", frame, kernel)
    result = sgp.infer(with_level(gp), frame, y, num_samples=20)
    length = result.samples["field.kernel.kern1.lengthscale"].mean() * frame["depth"].std(ddof=0)
    assert f"{length:.4g}" in result.summary().split("field kern1: lengthscale in depth")[1][:20]


@pytest.mark.parametrize("column", ["data", "mean"])
def test_a_column_beside_a_row_is_refused(column):
    (X, _, y), gp = table(), fixed_gp()

    def model(y, shape):
        counts = dist.ZeroInflatedPoisson(gp.model(X).view(shape).exp(), gate=torch.tensor(0.1))
        pyro.sample("y", counts.to_event(1), obs=y.exp().round())

    shapes = [(N, 1), (N,)] if column == "data" else [(N,), (N, 1)]
    with pytest.raises(ValueError, match=r"'y' has data of shape .* pair each row"):
        sgp.infer(model, y.view(shapes[0]), shapes[1])
    evidence = [sgp.infer(model, y.view(x), x, num_samples=8).log_evidence for x in shapes]
    assert abs(evidence[0] - evidence[1]) < 1e-6


def test_a_prior_may_be_a_mixture():
    shares, parts = torch.tensor([0.6, 0.4]), dist.Gamma(torch.tensor([3.0, 6.0]), 2.0)

    def model():
        prior = dist.MixtureSameFamily(dist.Categorical(shares), parts)
        pyro.sample("x", prior.expand([2]).to_event(1))

    assert_moments(sgp.infer(model).samples["x"], shares, parts.mean, parts.variance)
