"""``autofit`` on series: the kernel against dense algebra, and forecasts against the truth."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from pyro.contrib.gp import kernels

import pyro_sgp as sgp
from pyro_sgp.auto.blocks import TrainingRows
from pyro_sgp.auto.candidate import Candidate
from pyro_sgp.auto.evidence import Estimate, Evidence
from pyro_sgp.auto.forms import Cycle, Timeline
from pyro_sgp.auto.stationary import stationary_form
from pyro_sgp.data.calendars import Offsets
from pyro_sgp.data.reading import Targets
from pyro_sgp.models.defaults import Known, starting_point
from pyro_sgp.prior.covariance import covariance_of
from pyro_sgp.prior.series import Series
from pyro_sgp.runtime.devices import CPU
from pyro_sgp.runtime.snapshot import frozen

from ..problems import close
from .test_autofit import log_prior, loss_and_gradient
from .test_autofit_tables import assert_restored


def wave(t, period):
    return np.sin(2 * np.pi * t / period)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def periods(model):
    if not isinstance(model.kernel, Series):
        return []
    return (model.kernel.periods * model.scaling.x_scale.view(-1)[model.kernel.column]).tolist()


def from_pyros_kernels(x, logs):
    """The covariance of two inputs, in a record of 3 with a shift at 0.2.

    One cycle has a period near 0.7. The other has one of 0.5, on a clock that changes at −0.4.
    """
    v, t = {name: value.exp() for name, value in logs.items()}, x[:, 1]

    def part(family, length):
        return family(1)(t / length)

    def cycle(t, period, variance, shape, drift):
        away = (np.pi * (t[:, None] - t) / period).sin() ** 2 / shape**2
        return variance * (-2 * away).exp() * part(kernels.Exponential, drift)

    K = v["variance"] * kernels.Matern52(2)(x / v["lengthscale"][:2])
    K = K + v["trend"] * part(kernels.RBF, 30) + v["walk"] * part(kernels.Exponential, 30)
    K = K + v["memory"] * part(kernels.Exponential, v["memory_length"])
    K = K + v["levels"] * ((t[:, None] > 0.2) == (t > 0.2))
    first, second = zip(v["cycles"], v["shapes"], v["drifts"], strict=True)
    K = K + cycle(t, 1 / (1 / 0.7 + logs["slips"][0] / (2 * np.pi * 3)), *first)
    return K + cycle(1.1 * (t + 0.13 * (t >= -0.4)), 0.5, *second)


def test_the_kernel_and_the_gradient_of_its_evidence_are_those_of_dense_algebra():
    X = pd.DataFrame({"a": noise(40), "t": noise(40, 1), "id": [f"p{i % 25}" for i in range(40)]})
    start = starting_point(X, noise(40, 2), 1, None, 0, "random", None, CPU, Known(), Targets())
    data = TrainingRows(start.X, start.y, start.scaling, None, torch.Generator())
    clock = Offsets(np.array([-0.4]), np.array([0, 0.13]))
    cycles = Cycle(0.7, False), Cycle(0.5, True, clock, 1.1)
    form = stationary_form(data, False).over(Timeline(1, 3.0, 0.1))
    form, block = replace(form, cycles=cycles, shifts=((0.2, 1.0),)), data.take(data.whole())
    base = Candidate(None, start.scaling, torch.ones(()), id_variances=torch.ones(1))
    estimate = Estimate.first(base, data, form)
    estimate = estimate.at(**{name: 0.5 * torch.randn_like(x) for name, x in estimate.logs.items()})
    logs = {name: x.clone().requires_grad_() for name, x in estimate.logs.items()}
    K, codes = from_pyros_kernels(block.x[0, :, :2], logs), torch.arange(40) % 25
    C = K + logs["ids"].exp() * (codes[:, None] == codes) + logs["noise"].exp() * torch.eye(40)
    loss = (C.logdet() + block.y[0] @ C.inverse() @ block.y[0]) / 2 - log_prior(form, logs)
    found, gradient = loss_and_gradient(Evidence(data, data.whole()), estimate)
    close(found, loss.detach(), 1e-5)
    close(gradient, torch.hstack(torch.autograd.grad(loss, list(logs.values()))), 1e-4, 1e-4)

    pyro.clear_param_store()
    kernel = frozen(estimate.candidate().kernel)
    close(kernel(block.x[0]), K.detach(), 1e-5)
    close(kernel(block.x[0], diag=True), K.detach().diagonal(), 1e-5)
    close(covariance_of(kernel, block.x[0]).blocks(block.x[0], 20)[1], K.detach()[20:, 20:], 1e-5)


@pytest.fixture(scope="module")
def weekly():
    t, days = np.arange(130), pd.date_range("2025-01-01", periods=130)
    f = 0.05 * t + 2 * wave(t, 7)
    y = f + 0.4 * noise(130)
    return sgp.autofit(days[:100], y[:100]), days, torch.tensor(y), torch.tensor(f)


def test_dates_get_their_trend_and_cycle_and_widening_intervals(weekly):
    model, days, y, f = weekly
    posterior = model.posterior()
    assert (posterior.predict(days[100:]) - f[100:]).abs().max() < 0.8
    lower, upper = posterior.interval(days[100:])
    assert ((lower < y[100:]) & (y[100:] < upper)).sum() >= 28
    assert ((upper - lower)[7:] > (upper - lower)[:-7]).all()
    assert "a cycle of 7 days" in model.summary()
    (line,) = (
        x for x in sgp.plot(posterior, days[:100], y[:100]).lines if x.get_linestyle() == "-"
    )
    assert line.get_xdata()[-1] > model.X.max() + 20


def test_a_series_is_saved_updated_and_drawn_from(weekly, tmp_path):
    model, days, y, _ = weekly
    posterior, new = model.posterior(), days[[101, 104, 129]]
    assert_restored(model, days[:100], y[:100], new, tmp_path)
    other = sgp.SparseGPRegression.from_data(
        days[:100], y[:100], len(model.Xu), approx=model.approx, period=timedelta(weeks=1)
    )
    other.load_state_dict(model.state_dict())
    close(other.posterior()(new)[0], posterior(new)[0])
    mean, cov = posterior(new, full_cov=True)
    paths = posterior.sample_paths(1500, num_features=64)(new)
    close(paths.mean(0), mean, 0, 0.1)
    close(paths.mT.cov(), cov, 0.15, 0.02)
    other.set_data(days[:110], y[:110])
    other.approx = sgp.PowerEP(1.0, 110, "contiguous", learn_scale=False)
    close(posterior.update(days[100:110], y[100:110])(new)[0], other.posterior(110)(new)[0], 1e-5)


def test_periods_may_be_given_or_turned_off():
    t = np.arange(120)
    y = wave(t, 5) + wave(t, 17) + 0.2 * noise(120)
    close(torch.tensor(periods(sgp.autofit(t, y, period=[5, 17]))), torch.tensor([5.0, 17.0]))
    assert periods(sgp.autofit(t, y, period=False)) == []
    close(torch.tensor(sorted(periods(sgp.autofit(t, y)))), torch.tensor([5.0, 17.0]), 0.01)


def test_a_cycle_is_found_at_uneven_times_with_a_gap():
    t = np.random.default_rng(0).uniform(0, 100, 180)
    t = t[(t < 40) | (t > 55)]
    (found,) = periods(sgp.autofit(t, np.exp(wave(t, 6.3)) - 1 + 0.2 * noise(len(t))))
    assert abs(found - 6.3) < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_noise_a_random_walk_and_a_smooth_curve_get_no_cycle(seed):
    months, e = pd.date_range("2000-01-01", periods=90, freq="MS"), noise(90, seed)
    for y in (e.cumsum(), np.linspace(-1, 2, 90) ** 3 + 0.1 * e):
        assert periods(sgp.autofit(months, y)) == []
    with pytest.warns(sgp.FitWarning):
        assert periods(sgp.autofit(months, e)) == []


def test_a_growing_season_gets_the_log_scale():
    t, months = np.arange(120), pd.date_range("2000-01-01", periods=120, freq="MS")
    y = np.exp(5 + 0.015 * t + 0.3 * wave(t, 12) + 0.03 * noise(120))
    model = sgp.autofit(months[:96], y[:96])
    assert "Transform" in model.summary() and "a cycle of 1 year" in model.summary()
    close(model.posterior().predict(months[96:]), torch.tensor(y[96:]), 0.15)


def test_a_cycle_serves_beside_other_columns():
    t = np.arange(200) // 2
    X = pd.DataFrame({"shop": ["a", "b"] * 100, "price": noise(200, 1)})
    X["day"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(t, "D")
    f = 2 * wave(t, 7) - X["price"].to_numpy() + 3 * (np.arange(200) % 2)
    model = sgp.autofit(X[:160], (f + 0.3 * noise(200))[:160])
    assert (model.posterior().predict(X[160:]).numpy() - f[160:]).std() < 0.3


def test_counts_get_a_cycle():
    t, days = np.arange(180), pd.date_range("2025-01-01", periods=180)
    rate = torch.tensor(np.exp(1.5 + wave(t, 7)))
    model = sgp.autofit(days[:150], torch.poisson(rate[:150]), sgp.likelihoods.Poisson())
    close(model.posterior().predict(days[150:]), rate[150:], 0.35)


def test_in_a_long_series_the_inducing_points_carry_the_season(monkeypatch):
    monkeypatch.setattr("pyro_sgp.auto.search.EXACT_ROWS", 500)
    monkeypatch.setattr("pyro_sgp.auto.series._SAMPLED_ROWS", 1400)
    t, days = np.arange(1800), pd.date_range("2020-01-01", periods=1800)
    f = 3 * wave(t, 365.25) + wave(t, 7)
    model = sgp.autofit(days[:1500], (f + 0.5 * noise(1800))[:1500])
    assert model.neighbors is None or model.neighbors < 365
    assert (model.posterior().predict(days[1500:]).numpy() - f[1500:]).std() < 0.3
