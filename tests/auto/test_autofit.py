"""autofit with Gaussian noise."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels, likelihoods
from pyro.nn import PyroSample

import pyro_sgp as sgp
from pyro_sgp.auto.approximation import MOST_NEIGHBORS
from pyro_sgp.auto.blocks import TrainingRows
from pyro_sgp.auto.calibration import _factor, raised_noise
from pyro_sgp.auto.candidate import Candidate
from pyro_sgp.auto.evidence import Estimate, Evidence
from pyro_sgp.auto.forms import Stationary
from pyro_sgp.auto.stationary import FAMILIES
from pyro_sgp.auto.trial import Trial
from pyro_sgp.data.scaling import Scaling

from .. import dense
from ..problems import close, data, objective

pytestmark = pytest.mark.filterwarnings("error::pyro_sgp.FitWarning")


def rows_of(X, y, noise=None):
    return TrainingRows(X, y, Scaling(), noise, torch.Generator().manual_seed(0))


def rmse(model, X, truth):
    return (model.posterior().predict(X) - truth).square().mean().sqrt().item()


def loss_and_gradient(evidence, estimate, sweeps=40):
    """By autofit's objective, in the entries of ``logs`` and then the modules' parameters."""
    logs = {name: x.clone().requires_grad_() for name, x in estimate.logs.items()}
    modules, penalty = estimate.trainable(), evidence._penalty(estimate)
    loss = sum(evidence.terms(replace(estimate, logs=logs), modules, penalty, sweeps))
    leaves = [*logs.values(), *modules.parameters()]
    return loss.detach(), torch.hstack(torch.autograd.grad(loss, leaves, materialize_grads=True))


def log_prior(form, logs):
    pairs = [(form.priors()[name], x) for name, x in logs.items()]
    return -sum(((x - torch.tensor(p.mean)) / p.deviation).square().sum() for p, x in pairs) / 2


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("groups", [[0, 1], [0, 0]])
def test_the_sampled_evidence_and_its_gradient_match_dense(family, known, groups):
    X, y, _ = data(60, outputs=(2,))
    noise = torch.linspace(0.1, 0.3, 60) if known else None
    rows, sgp.settings.chunk_size = rows_of(X, y, noise), 20
    blocks = rows.sample(torch.ones(2), 4, 10)
    theta = torch.tensor([-0.2, 0.4, 0.3, -1.5])[1 - max(groups) :]
    scaling = sgp.SparseGPRegression.from_data(X, y[0], 2).scaling
    form = Stationary(scaling, torch.tensor(groups), False, family)

    def named(theta):
        logs = {"lengthscale": theta[:-2], "variance": theta[-2]}
        return logs if known else logs | {"noise": theta[-1]}

    def covariance(theta, rows):
        x = X[rows] / theta[groups].exp()
        r = ((x[:, None] - x).square().sum(-1) + 1e-12).sqrt()
        unit = {
            kernels.Exponential: (-r).exp(),
            kernels.Matern32: (1 + 3**0.5 * r) * (-(3**0.5) * r).exp(),
            kernels.Matern52: (1 + 5**0.5 * r + 5 * r**2 / 3) * (-(5**0.5) * r).exp(),
            kernels.RBF: (-(r**2) / 2).exp(),
        }[family]
        errors = noise[rows] if known else (theta[-1].exp() + 1e-7).expand(10)
        return theta[-2].exp() * unit + errors.diag()

    def loss(theta):
        total = sum(dense.log_normal(y[:, r], 0, covariance(theta, r)) for r in blocks)
        return -log_prior(form, named(theta)) - total - 40 * np.log(2 * np.pi)

    estimate = Estimate(rows, Candidate(None, Scaling(), torch.ones(())), form, named(theta))
    found, gradient = loss_and_gradient(Evidence(rows, blocks), estimate)
    close(found, loss(theta))
    close(gradient, torch.autograd.functional.jacobian(loss, theta)[: len(gradient)], 1e-6)


def test_blocks_hold_nearest_rows_and_some_see_far():
    X = torch.rand(5000, 2)
    metric = torch.tensor([1.0, 5.0])
    blocks = (rows := rows_of(X, X[:, 0])).take(rows.sample(metric, 8, 20))
    assert all(len(rows.unique()) == 20 for rows in blocks.rows)
    for rows in blocks.rows[:6]:
        nearest = torch.cdist(X[rows] * metric, X * metric).topk(20, largest=False).indices
        assert (nearest.sort().values == rows.sort().values).all(1).any()
    spreads = blocks.x.std(1).prod(-1)
    assert spreads[6] > 5 * spreads[7] > 25 * spreads[:6].median()


def draw(family, rows, lengthscale, noise):
    X = torch.rand(rows, 2)
    K = family(2, lengthscale=torch.tensor(lengthscale))(X).detach()
    pyro.clear_param_store()
    L = torch.linalg.cholesky(K + 1e-8 * torch.eye(rows))
    f = L @ torch.randn(rows)
    return X, f + noise**0.5 * torch.randn(rows), f, K


@pytest.mark.parametrize(
    ("family", "lengthscale"),
    [
        (kernels.Exponential, [0.1, 0.3]),
        (kernels.Matern32, [0.04, 0.12]),
        (kernels.RBF, [0.03, 0.06]),
    ],
)
def test_it_recovers_the_kernel_and_predicts_like_the_exact_gp(family, lengthscale):
    X, y, f, K = draw(family, 2900, lengthscale, 0.01)
    model = sgp.autofit(X[:2400], y[:2400])
    assert type(model) is sgp.SparseGPRegression
    assert type(model.kernel) is family
    found = model.kernel.lengthscale * model.scaling.x_scale
    close(found[1] / found[0], lengthscale[1] / lengthscale[0], 0.15)
    best = K[2400:, :2400] @ torch.linalg.solve(K[:2400, :2400] + 0.01 * torch.eye(2400), y[:2400])
    assert rmse(model, X[2400:], f[2400:]) < 1.04 * (best - f[2400:]).square().mean().sqrt()
    lower, upper = model.posterior().interval(X[2400:])
    assert 0.92 < ((lower < y[2400:]) & (y[2400:] < upper)).double().mean() < 0.98


def test_small_data_get_the_exact_gp_at_its_best_evidence():
    X, y, Xnew = data(150)
    X, y = (X - X.mean(0)) / X.std(0, correction=0), (y - y.mean()) / y.std(correction=0)
    model = sgp.autofit(X, y)
    torch.testing.assert_close(model(Xnew, full_cov=True), dense.exact_predict(model, Xnew))
    value = dense.exact_evidence(model)
    close(objective(model), value)
    raw = [model.kernel.lengthscale_unconstrained, model.kernel.variance_unconstrained]
    raw.append(model.noise_unconstrained)
    logs = dict(zip(("lengthscale", "variance", "noise"), raw, strict=True))
    form = Stationary(model.scaling, torch.arange(2), has_link=False)
    grads = torch.autograd.grad(value + log_prior(form, logs), raw)
    assert max(grad.abs().max() for grad in grads) < 0.5
    assert "exact GP" in model.summary()


@pytest.mark.parametrize("limit", [8192, 1024])
def test_the_exact_gp_replaces_neighbourhoods_that_are_too_small(limit):
    sgp.settings.max_block_size = limit
    X, Xnew = torch.randn(2100, 6), torch.randn(20, 6)
    y = (X @ torch.randn(6, 30) / 2).sin().sum(1) + 0.01 * torch.randn(2100)
    X, y = (X - X.mean(0)) / X.std(0, correction=0), (y - y.mean()) / y.std(correction=0)
    model = sgp.autofit(X, y)
    assert model.neighbors == (2100 if limit > 2100 else MOST_NEIGHBORS)
    if limit > 2100:
        torch.testing.assert_close(model(Xnew, full_cov=True), dense.exact_predict(model, Xnew))


def test_a_smooth_function_in_noise_gets_a_global_model():
    X = 6 * torch.rand(3000)
    model = sgp.autofit(X, X.sin() + 0.5 * torch.randn(3000))
    assert (model.neighbors, model.approx) == (None, sgp.Diagonal())
    assert rmse(model, X, X.sin()) < 0.04
    assert all(3000 not in x.shape for x in model.posterior().buffers())


def test_noise_that_the_blocks_missed_is_found():
    X = torch.rand(3000, 2)
    y = (30 * X).sin().prod(1)
    X, y = torch.cat([X, X[:40] + 1e-7]), torch.cat([y, y[:40] + 0.3 * torch.randn(40)])
    kernel = kernels.Exponential(2, lengthscale=torch.ones(2))
    rows = rows_of(X, y)
    rows.scaling.x_loc, rows.scaling.x_scale = torch.zeros(2), torch.ones(2)
    pitc = sgp.PowerEP(1.0, 64, learn_scale=False)
    candidate = Candidate(kernel, rows.scaling, torch.tensor(1e-7), Xu=X[:16], approx=pitc)
    trial = Trial(candidate, rows, torch.randperm(len(X)))
    noise = raised_noise(trial)
    assert noise > 1e-4
    worst = [x.score(32).log_predictive.min() for x in (trial, trial.of(noise=noise))]
    assert worst[0] < -1e4 and worst[1] > -100


def test_intervals_cover_under_heavy_tails():
    X = torch.rand(4500, 2)
    y = (9 * X).sin().sum(1) + 0.3 * torch.randn(4500) * (torch.rand(4500) < 0.15)
    lower, upper = sgp.autofit(X[:3000], y[:3000]).posterior().interval(X[3000:])
    assert 0.925 < ((lower < y[3000:]) & (y[3000:] < upper)).double().mean() < 0.98


@pytest.mark.parametrize("rows", [300, 2200])
def test_it_repeats_under_one_seed_and_leaves_global_state_alone(rows, capsys):
    X = torch.rand(rows, 2)
    y = (25 * X).sin().abs().sum(1)
    stored = pyro.param("noise", torch.tensor(9.0))
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    first = sgp.autofit(X, y, progress=True)
    assert "kernel" in capsys.readouterr().err
    assert torch.equal(state, torch.get_rng_state())
    assert (numpy_state == np.random.get_state()[1]).all()
    assert dict(pyro.get_param_store().named_parameters()) == {"noise": stored}
    torch.rand(3)
    second = sgp.autofit(X, y, progress=False)
    assert capsys.readouterr().err == ""
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)
    close(first(X[:9])[0], y[:9], 0, 0.5)  # The stored noise was not taken over.


@pytest.mark.parametrize("rows", [200, 2300])
def test_it_honours_a_kernel_a_count_and_a_noise(rows):
    X = 20 * torch.rand(rows)
    truth = 100 + 10 * (torch.pi * X).sin() + X
    seasons = kernels.Periodic(1, period=2.01 / X.std())
    seasons.lengthscale_unconstrained.requires_grad_(False)
    kernel = kernels.Sum(kernels.RBF(1), seasons)
    model = sgp.autofit(X, truth + 2 * torch.randn(rows), kernel=kernel, num_inducing=19, noise=4.0)
    close(model.kernel.kern1.period, seasons.period)
    assert (len(model.Xu), seasons.lengthscale.item()) == (19, 1)
    close(model.scaling.restore_var(model.noise), [4.0])
    close(seasons.period * model.scaling.x_scale, 2.0, 3e-3)
    assert rmse(model, X, truth) < 0.6


@pytest.mark.parametrize("rows", [200, 2300])
def test_known_noise_for_each_row(rows):
    X, noise = 6 * torch.rand(rows), torch.where(torch.rand(rows) < 0.5, 1e-4, 25.0)
    model = sgp.autofit(X, 3 * X.sin() + noise.sqrt() * torch.randn(rows), noise=noise.numpy())
    close(model.scaling.restore_var(model.noise), noise)
    assert rmse(model, X, 3 * X.sin()) < 0.01
    assert "given for each row" in model.summary()


def test_a_prior_on_a_given_kernel_counts():
    kernel = kernels.RBF(1)
    kernel.lengthscale = PyroSample(dist.LogNormal(1.0, 1e-3))
    X = torch.linspace(0, 6, 40)
    close(
        sgp.autofit(X, X.sin() + 0.1 * torch.randn(40), kernel=kernel).kernel.lengthscale_map,
        np.e,
        0.01,
    )


@pytest.mark.parametrize("rows", [1, 2, 30, 600, 2500])
def test_one_row_and_constant_targets(rows):
    X = torch.randn(rows, 2)
    with pytest.warns(sgp.FitWarning, match="no more than a constant"):
        model = sgp.autofit(X, torch.full((rows,), 7.0))
    loc, var = model(torch.tensor([[0.0, 0], [1e3, 1e3]]))
    close(loc, [7.0, 7.0])
    assert 0.1 < var[1] < 10
    assert model.loo().var.isfinite().all() and "Noise" in model.summary()


@pytest.mark.parametrize("repeats", [20, 600])
def test_repeated_rows_with_different_targets(repeats):
    levels = torch.arange(5.0)
    X = levels.repeat(repeats)
    noise = torch.randn(len(X))
    model = sgp.autofit(X, X.square() + noise)
    loc, var = model(levels, noiseless=False)
    close(loc, levels.square(), 0, 3.5 / repeats**0.5)
    close(var, noise.var().expand(5), 0.15)


@pytest.mark.parametrize("rows", [1000, 2500])
def test_many_irrelevant_columns(rows):
    X = torch.randn(rows + 300, 32)
    truth = (2 * X[:, 3]).sin() * X[:, 4] + (2 * X[:, 14]).sin() * X[:, 15].cos()
    model = sgp.autofit(X[:rows], truth[:rows] + 0.1 * torch.randn(rows))
    assert sorted(model.kernel.lengthscale.argsort()[:4].tolist()) == [3, 4, 14, 15]
    assert rmse(model, X[rows:], truth[rows:]) < 0.2


def test_the_summary_speaks_in_the_users_names_and_units():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"year": random.uniform(1900, 2000, 300), "idle": random.normal(size=300)})
    y = 5e4 * np.sin(frame["year"] / 8) + random.normal(0, 1e3, 300)
    model = sgp.autofit(frame, y)
    text = model.summary()

    def number(label):
        line = next(line for line in text.splitlines() if label in line)
        return float(line.replace("standard deviation", "").split(label)[1].split()[0])

    close(
        number("lengthscale of year"),
        (model.kernel.lengthscale * model.scaling.x_scale)[0].item(),
        1e-3,
    )
    close(number("Noise"), 1e3, 0.15)
    close(number("RMSE"), (model.loo().loc - model.y).square().mean().sqrt().item(), 1e-3)
    assert [line.split()[2] for line in text.splitlines() if "hardly matters" in line] == ["idle"]
    assert repr(text) == text


def test_several_outputs_and_float32(float32):
    X = torch.rand(300, 1)
    Y = torch.cat([(6 * X).sin(), 100 * (6 * X).cos()], 1)
    loc = sgp.autofit(X, Y + torch.tensor([0.01, 1]) * torch.randn(300, 2)).posterior().predict(X)
    assert loc.dtype == torch.float32
    close(loc / torch.tensor([[1], [100]]), Y.T / torch.tensor([[1], [100]]), 0, 0.02)


def test_bad_input():
    X, y, _ = data()
    for arguments, options, message in [
        ((X.index_fill(0, torch.tensor([7]), torch.inf), y), {}, "X to hold finite.*row 7"),
        ((X, y[:5]), {}, r"y of shape \(\.\.\., 23\)"),
        ((X[:0], y[:0]), {}, "X to have rows"),
        ((X, y), {"num_inducing": 0}, "num_inducing to be an integer >= 1"),
        ((X, y), {"noise": -1.0}, "noise to hold finite variances"),
        ((X, y), {"noise": torch.ones(4)}, "each of the 23 points"),
    ]:
        with pytest.raises(ValueError, match=message):
            sgp.autofit(*arguments, **options)
    with pytest.raises(TypeError, match="Pyro GP kernel"):
        sgp.autofit(X, y, kernel="rbf")


@pytest.mark.parametrize("rows", [300, 2500])
def test_noise_alone_gets_a_warning_and_honest_intervals(rows):
    X, y = torch.randn(rows, 3), 5 + 2 * torch.randn(rows)
    with pytest.warns(sgp.FitWarning, match="no more than a constant"):
        loc, var = sgp.autofit(X, y)(torch.randn(50, 3), noiseless=False)
    assert (loc - 5).square().mean().sqrt() < 0.4
    close(var.mean(), 4.0, 0.2)


@pytest.mark.parametrize(
    ("rows", "kernel"), [(380, None), (2500, None), (2500, lambda: kernels.RBF(1))]
)
def test_a_short_season_is_not_taken_for_noise(rows, kernel):
    t = torch.arange(float(rows))
    y = torch.sin(t * math.tau / 12) + t / 300 + 0.1 * torch.randn(rows)
    between = t[::7] + 0.5
    loc = sgp.autofit(t, y, kernel=kernel and kernel())(between)[0]
    assert (loc - torch.sin(between * math.tau / 12) - between / 300).std() < 0.1


def test_a_known_noise_may_be_tiny():
    X = torch.rand(300, 2)
    loc = sgp.autofit(X[:280], X[:280].sum(1).sin(), noise=1e-14)(X[280:])[0]
    assert (loc - X[280:].sum(1).sin()).abs().max() < 1e-3


def test_each_output_gets_honest_variances():
    X = torch.rand(900, 1)
    y = torch.sin(6 * X) + torch.tensor([0.03, 0.3]) * torch.randn(900, 2)
    loc, var = sgp.autofit(X[:500], y[:500])(X[500:], noiseless=False)
    close(((y[500:].mT - loc).square() / var).mean(-1), torch.ones(2), 0.3)


def test_a_frozen_gaussian_likelihood_is_a_known_noise():
    X, likelihood = torch.rand(60, 1), likelihoods.Gaussian(torch.tensor(0.5))
    model = sgp.autofit(X, 9 * X[:, 0], likelihood.requires_grad_(False))
    close(model(X, noiseless=False)[1] - model(X)[1], torch.full((60,), 0.5))
    with pytest.raises(TypeError, match="kernel="):
        sgp.autofit(X, X[:, 0], kernels.RBF(1))


def test_a_linear_effect_is_not_said_to_be_idle():
    X = torch.randn(200, 3)
    text = sgp.autofit(X, X[:, 0] + 2 * X[:, 1] + 0.01 * torch.randn(200)).summary()
    idle = [line.split()[3] for line in text.splitlines() if "hardly" in line]
    assert set(idle) <= {"2"}


def test_loading_a_state_into_another_form_of_model_warns():
    X = torch.rand(50, 1)
    y = (X[:, 0] - 0.5).abs() + 0.01 * torch.randn(50)
    model = sgp.autofit(X, y, kernel=kernels.Matern32(1, lengthscale=torch.ones(1)))
    other = sgp.SparseGPRegression.from_data(X, y, len(model.Xu))
    with pytest.warns(UserWarning) as caught:
        other.load_state_dict(model.state_dict())
    assert ["Matern32" in str(x.message) for x in caught] == [True, False]


@pytest.mark.filterwarnings("error")
def test_gross_outliers_do_not_set_the_units():
    X = torch.linspace(0, 10, 200)
    y = X.sin() + 0.1 * torch.randn(200) + 1e5 * (torch.arange(200) % 20 == 7)
    posterior = sgp.autofit(X, y, sgp.likelihoods.StudentT()).posterior()
    close(posterior.predict(X), X.sin(), atol=0.15)
    lower, upper = posterior.interval(X, 0.5)
    assert 0.1 < (upper - lower).median() < 0.2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [12, 300])
def test_a_noise_of_zero_interpolates(rows):
    X = torch.rand(rows, 2)
    y = 100 * (3 * X[:, 0]).sin() + X[:, 1]
    posterior = sgp.autofit(X, y, noise=0.0).posterior()
    close(posterior.predict(X), y, atol=5e-3)
    assert posterior(X, noiseless=False, noise=0.0)[1].max() < 1e-4


@pytest.mark.parametrize("rows", [60, 2200])
def test_a_prior_on_the_noise_counts(rows):
    X, likelihood = torch.rand(rows), likelihoods.Gaussian()
    likelihood.variance = PyroSample(dist.LogNormal(math.log(0.5), 1e-3))
    model = sgp.autofit(X, (6 * X).sin() + 0.01 * torch.randn(rows), likelihood)
    close(model.posterior().likelihood.variance, 0.5, 0.02)
    assert model.prior_shapes() == {"noise": ()}
    with pytest.raises(ValueError, match="a known noise or a prior on it"):
        sgp.autofit(X, X.cos(), likelihood, noise=0.1)


def test_thousands_of_columns_share_a_lengthscale_and_limits_are_stated():
    X = torch.randn(250, 2000)
    y = X[:, 7].sin() + 0.1 * torch.randn(250)
    model = sgp.autofit(X[:200], y[:200])
    assert len(model.kernel.lengthscale.unique()) < 5 and rmse(model, X[200:], y[200:]) < 0.2
    with pytest.raises(ValueError, match="up to 10,000 inputs, but got 10,001"):
        sgp.autofit(torch.randn(3, 10_001), y[:3])
    with pytest.raises(ValueError, match="up to 256 classes"):
        sgp.autofit(X, torch.arange(250), likelihoods.MultiClass(300))


def test_progress_tells_the_time_left(capsys):
    X = torch.rand(30)
    sgp.autofit(X, torch.stack([X.sin(), X.cos(), X.exp()]), progress=True)
    shown = re.findall(r"(\d+)%, \S+ so far, about \d\d:\d\d left", capsys.readouterr().err)
    shares = [int(x) for x in shown]
    assert shares == sorted(shares) and {33, 67, 100} <= set(shares)


def test_variances_are_lowered_without_a_step():
    squares = torch.special.ndtri((torch.arange(4000.0) + 0.5) / 4000).square()
    true = torch.linspace(0.3, 0.95, 66)
    found = torch.tensor([_factor(x * squares) for x in true])
    assert torch.allclose(found[true < 0.5], true[true < 0.5], rtol=0.01)
    assert (found[true > 0.76] == 1).all()
    assert ((found.diff() >= 0) & (found.diff() < 0.025)).all()
