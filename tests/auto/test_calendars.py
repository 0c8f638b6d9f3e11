"""Cycles of the calendar and shifts of level: in the kernel, and in forecasts."""

import datetime
import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_sgp as sgp
from pyro_sgp.data.calendars import DAYS, clock_offsets

from ..problems import close
from .test_autofit_series import noise, periods
from .test_autofit_tables import assert_restored

WEEK = np.array([0, 1, 2, 1, 3, -4, -3.0])
ZONES = ["Europe/Berlin", "America/New_York", "Australia/Lord_Howe", "Asia/Kolkata", "UTC"]


def forecast(X, f, rows, spread, **options):
    """The model, the error in f after so many rows, and the intervals' coverage and width."""
    y = f + spread * noise(len(f))
    model = sgp.autofit(X[:rows], y[:rows], **options)
    lower, upper = (x.numpy() for x in model.posterior().interval(X[rows:]))
    error = np.sqrt(np.mean((model.posterior().predict(X[rows:]).numpy() - f[rows:]) ** 2))
    return model, error, np.mean((lower < y[rows:]) & (y[rows:] < upper)), np.mean(upper - lower)


def load(hours):
    hour = hours.hour.to_numpy()
    return 10 + 8 * np.exp(-((hour - 8) ** 2) / 2) + 10 * np.exp(-((hour - 19) ** 2) / 3)


@given(
    st.datetimes(datetime.datetime(1975, 1, 1), datetime.datetime(2036, 1, 1)),
    st.sampled_from(ZONES),
)
def test_each_clock_shows_what_the_calendar_does(utc, zone):
    local = pd.Timestamp(utc, tz="UTC").tz_convert(zone)
    first = pd.Timestamp("2001-01-01", tz=zone)
    days = np.array([x.timestamp() / 86400 for x in (first, local)])

    def phase(unit):
        shown = days + clock_offsets(zone, unit, 0, 25000).at(days)
        return (shown[1] - shown[0] + 1e-7) % DAYS[unit]

    within = (local.tz_localize(None) - local.tz_localize(None).normalize()) / timedelta(1)
    left = local.days_in_month - local.day
    leap_day = local.is_leap_year and local.month > 2
    assert phase("day") == pytest.approx(within, abs=1e-6)
    assert phase("month") == pytest.approx(
        (30 - left if left < 3 else local.day - 1) + within, abs=1e-6
    )
    assert phase("year") == pytest.approx(local.day_of_year - 1 - leap_day + within, abs=1e-6)


@pytest.fixture(scope="module")
def berlin():
    hours = pd.date_range("2024-03-03", periods=35 * 24, freq="h", tz="Europe/Berlin")
    return hours, *forecast(hours, load(hours), 28 * 24, 0.5)


def test_a_daily_cycle_follows_the_local_clock_past_its_change(berlin):
    hours, model, error, coverage, _ = berlin
    assert error < 0.15 and coverage > 0.9
    same = [
        model.posterior().predict(x) for x in (hours[-30:], hours[-30:].tz_convert("Asia/Tokyo"))
    ]
    close(*same)


def test_the_clock_is_saved_and_drawn_from(berlin, tmp_path):
    hours, model, *_ = berlin
    new = hours[[660, 680, 750, 824]]
    assert_restored(model, hours[: 28 * 24], model.y, new, tmp_path)
    close(pickle.loads(pickle.dumps(model)).posterior()(new)[0], model.posterior()(new)[0])
    assert_paths(model.posterior(), new)


def assert_paths(posterior, new):
    mean, cov = posterior(new, full_cov=True)
    paths = posterior.sample_paths(1200, num_features=32)(new)
    close(paths.mean(0), mean, 0, 0.15 * cov.max().sqrt().item())
    close(paths.mT.cov(), cov, 0, 0.25 * cov.max().item())


AUTUMN = pd.date_range("2022-10-28", periods=14 * 24, freq="h", tz="America/New_York")


@pytest.mark.parametrize(
    "write",
    [
        lambda hours: pl.Series(hours),
        lambda hours: hours.astype(str).to_series(),
        lambda hours: np.array([datetime.datetime.fromisoformat(str(x)) for x in hours]),
        lambda hours: hours.tz_convert("dateutil/America/New_York"),
    ],
    ids=["polars", "text", "offsets", "dateutil"],
)
def test_however_the_zone_is_written(write):
    assert forecast(write(AUTUMN), load(AUTUMN), 11 * 24, 0.5)[1] < 0.25


def test_text_that_never_showed_its_zone_warns_when_the_clocks_change():
    text = AUTUMN.astype(str).to_series()
    model = sgp.SparseGPRegression.from_data(text[:100], load(AUTUMN)[:100], 4)
    with pytest.warns(UserWarning, match=r"always at UTC-04:00.*an hour off"):
        model.posterior().predict(text[-5:])


@pytest.mark.parametrize("option", ["period", "circular"])
def test_a_day_that_is_given_is_local_too(option):
    zoned, stripped = (
        forecast(
            pd.DataFrame({"t": x}), load(AUTUMN), 8 * 24, 0.5, **{option: {"t": timedelta(1)}}
        )[1]
        for x in (AUTUMN, AUTUMN.tz_localize(None))
    )
    assert zoned == pytest.approx(stripped, rel=0.02)


def test_so_is_the_period_of_from_data(tmp_path):
    y, rows = load(AUTUMN) + 0.5 * noise(len(AUTUMN)), 8 * 24
    model = sgp.SparseGPRegression.from_data(AUTUMN[:rows], y[:rows], 48, period=timedelta(1))
    sgp.fit(model, max_steps=40)
    model.posterior().save(tmp_path / "posterior")
    posterior = sgp.load_posterior(tmp_path / "posterior")
    assert (posterior.predict(AUTUMN[-72:]).numpy() - load(AUTUMN)[-72:]).std() < 0.4
    assert_paths(posterior, AUTUMN[[100, 300, 301]])

    # A state from before there were clocks predicts as it did, in elapsed time.
    utc = sgp.SparseGPRegression.from_data(AUTUMN[:rows].tz_convert("UTC"), y[:rows], 48, period=1)
    model.load_state_dict(utc.state_dict())
    close(model.posterior()(AUTUMN[-9:])[0], utc.posterior()(AUTUMN[-9:])[0])


def test_a_cycle_of_the_sun_ignores_the_clocks():
    f = 4 * np.sin(np.arange(len(AUTUMN)) * 2 * np.pi / 24)
    assert forecast(AUTUMN, f, 11 * 24, 0.2)[1] < 0.1


def test_the_month_is_a_cycle():
    days = pd.date_range("2022-01-01", periods=730 + 90)
    f = 100 - 15.0 * (days.day_of_week >= 5) + 30.0 * days.is_month_start + 20.0 * days.is_month_end
    model, error, coverage, _ = forecast(days, f, 730, 3.0)
    close(torch.tensor(periods(model)), torch.tensor([7, 365.2425 / 12]))
    assert error < 0.85 and coverage > 0.88 and "a cycle of 1 month" in model.summary()


@pytest.mark.parametrize(("day", "most"), [(186, 0.5), (120, 0.25)])
def test_a_level_that_moves_and_stays(day, most, tmp_path):
    t, days = np.arange(228), pd.date_range("2024-01-01", periods=228)
    model, error, coverage, width = forecast(days, 20 + WEEK[t % 7] + 100 * (t >= day), 200, 0.5)
    assert error < most and coverage > 0.85 and width < 3
    assert f"after {days[day - 1]:%Y-%m-%d} 12:00" in model.summary()
    assert_restored(model, days[:200], model.y, days[200:], tmp_path)
    assert_paths(model.posterior(), days[[10, day - 1, day, 220]])


def test_several_shifts_one_of_which_is_undone():
    t = np.arange(230)
    f = 0.05 * t + WEEK[t % 7] + 30 * ((t >= 40) & (t < 65)) - 12 * (t >= 198)
    model, error, *_ = forecast(t, f, 200, 1.0)
    assert len(model.kernel.shifts) == 3 and error < 1


@pytest.mark.parametrize("seed", range(3))
def test_outliers_and_a_random_walk_are_no_shifts(seed):
    y = noise(150, seed)
    spiky = y + 25 * np.isin(np.arange(150), [30, 70, 71, 110, 148, 149]) + np.arange(150) / 10
    for series in (spiky, y.cumsum()):
        assert not len(getattr(sgp.autofit(np.arange(150), series).kernel, "shifts", ()))


@pytest.mark.parametrize("size", [15, -50])
def test_an_outlier_in_the_last_step_is_no_shift(size):
    y = 100 + noise(150) + size * (np.arange(150) == 149)
    assert not len(getattr(sgp.autofit(np.arange(150), y).kernel, "shifts", ()))


@pytest.mark.parametrize(("before", "after"), [(5, 25), (100, 50)])
def test_the_rate_of_counts_shifts_too(before, after):
    days = pd.date_range("2024-01-01", periods=180)
    y = np.random.default_rng(1).poisson(np.where(np.arange(150) < 138, before, after))
    model = sgp.autofit(days[:150], y, sgp.likelihoods.Poisson())
    assert model.posterior().predict(days[-1:]).item() == pytest.approx(after, rel=0.2)
