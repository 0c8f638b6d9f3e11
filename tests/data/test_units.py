"""Noise, means, periods and exposure, given in the user's units."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from pyro.contrib.gp import kernels, likelihoods
from torch.distributions import Poisson

import pyro_sgp as sgp

from .. import dense
from ..problems import close, objective, scramble

R, V = sgp.SparseGPRegression, sgp.VariationalSparseGP


def line(X):
    return 5e3 + 20 * (X - 1990)


def years(rows=40):
    X = 1990 + 30 * torch.rand(rows)
    noise = 10 + 40 * torch.rand(rows)
    return X, line(X) + 30 * (X / 2).sin() + noise.sqrt() * torch.randn(rows), noise


def test_noise_and_mean_give_the_dense_gp_in_the_users_units(tmp_path):
    (X, y, noise), Xnew = years(), torch.tensor([2000.0, 2500.0])
    exact = sgp.PowerEP(1.0, 40, learn_scale=False)
    model = R.from_data(X, y, 6, noise=noise, mean_function=line, approx=exact)
    sgp.fit(model, max_steps=5)
    scaling = model.scaling

    def k(a, b):
        return model.kernel(a / scaling.x_scale, b / scaling.x_scale) * scaling.y_scale**2

    covariance = k(X - 2000, X - 2000) + noise.diag()
    close(objective(model), dense.log_normal(y, line(X), covariance))
    expected = line(Xnew) + k(Xnew - 2000, X - 2000) @ torch.linalg.solve(covariance, y - line(X))
    model.posterior(40).save(tmp_path / "p.pt")
    close(sgp.load_posterior(tmp_path / "p.pt", mean_function=line).predict(Xnew), expected)


def test_known_noise_and_a_mean_follow_their_rows_through_batches():
    X, y, noise = years()
    options = {"noise": noise, "mean_function": line, "approx": sgp.Diagonal()}
    model = scramble(V.from_data(X, y, likelihoods.Gaussian(), 6, **options))
    whole, parts = objective(model), []
    for rows in torch.randperm(40).split(10):
        model.set_data(X[rows], y[rows])
        parts.append(objective(model))
    close(torch.stack(parts).mean(), whole)
    model.set_data(X[:5], y[:5] + 1)
    with pytest.raises(ValueError, match="not among its data"):
        objective(model)
    model.set_data(X, y)
    sgp.fit(model, batch_size=10, max_steps=100)
    close(model.scaling.restore_var(model.likelihood.variance), noise)
    assert (model(X)[0] - line(X) - 30 * (X / 2).sin()).abs().mean() < 3


def test_equal_rows_with_different_noise_are_not_guessed_at():
    X, y = torch.tensor([0.0, 0.0, 1.0]), torch.tensor([2.0, 2.0, 3.0])
    model = V.from_data(X, y, likelihoods.Gaussian(), 2, noise=[0.1, 0.2, 0.3])
    model.set_data(X[1:], y[1:])
    with pytest.raises(ValueError, match="differ in noise"):
        objective(model)


def cases(rows):
    x, people = 6 * torch.rand(rows), (7 + 4 * torch.rand(rows)).exp()
    frame = pd.DataFrame({"people": people.numpy(), "x": x.numpy()})
    return frame, Poisson(1e-3 * people * x.sin().exp()).sample()


def test_exposure_equals_an_offset_in_the_prior_mean():
    frame, y = cases(30)
    model = scramble(V.from_data(frame, y, likelihoods.Poisson(), 5, exposure="people"))
    X = torch.stack([model.X[:, 0], model.scaling.inputs(model.X, torch.float64)[:, 1]], 1)
    kernel = kernels.RBF(1, lengthscale=model.kernel.lengthscale[1].detach(), active_dims=[1])
    twin = V(
        X, y, kernel, model.Xu.detach(), likelihoods.Poisson(), lambda X: X[:, 0].log(), whiten=True
    )
    twin.u_loc.data, twin.u_scale_tril = model.u_loc.detach(), model.u_scale_tril.detach()
    close(objective(model), objective(twin))
    close(model.posterior().log_predictive(frame, y), twin.posterior().log_predictive(X, y))


@pytest.mark.parametrize("way", ["batches", "mean function", "autofit"])
def test_exposure_follows_its_rows(way):
    frame, y = cases(3000 if way != "autofit" else 150)
    if way == "autofit":
        model = sgp.autofit(frame, y, likelihoods.Poisson(), exposure="people")
    else:
        offset = {"mean_function": lambda X: (1e-3 * X[:, 0]).log()}
        options = {"exposure": 0} if way == "batches" else offset
        model = V.from_data(frame, y, likelihoods.Poisson(), 16, **options)
        sgp.fit(model, max_steps=80)
    new = pd.DataFrame({"x": [1.0, 4.0], "people": [5e4, 2e3]})
    close(
        model.posterior().predict(new), (1e-3 * new.people * np.exp(np.sin(new.x))).tolist(), 0.15
    )
    assert ("exposure" in model.summary()) == (way != "mean function")


def test_a_period_in_days_or_as_a_duration_carries_a_forecast():
    dates = pd.date_range("2020-01-01", periods=150, freq="D")
    truth = np.arange(150) / 50 + (np.arange(150) % 7 >= 5)
    y = truth + 0.05 * np.random.default_rng(0).normal(size=150)
    model = sgp.autofit(dates[:120], y[:120], period=datetime.timedelta(weeks=1))
    close(model.posterior().predict(dates[120:]), truth[120:], atol=0.1)
    kernel = kernels.Sum(kernels.RBF(2), kernels.Periodic(1, active_dims=[1]))
    frame = pd.DataFrame({"x": y, "day": dates})
    model = R.from_data(frame, y, 4, kernel=kernel, period={"day": 7})
    close(kernel.kern1.period * model.scaling.x_scale[1], 7.0)


def test_mistakes():
    frame, y = cases(30)
    for likelihood, options, message in [
        (likelihoods.Poisson(), {"exposure": frame["people"]}, "name a column of X.*got Series"),
        (likelihoods.Gaussian(), {"exposure": "people"}, "only with Poisson"),
        (likelihoods.Poisson(), {"noise": 1.0}, "only with Gaussian"),
        (likelihoods.Poisson(), {"period": 2.0}, "could belong to any of"),
        (likelihoods.Poisson(), {"period": {"x": datetime.timedelta(1)}}, "a positive number"),
        (likelihoods.Poisson(), {"period": {"x": 2}, "kernel": kernels.RBF(2)}, "one Periodic"),
    ]:
        with pytest.raises(ValueError, match=message):
            V.from_data(frame, y, likelihood, 4, **options)
    model = V.from_data(frame, y, likelihoods.Poisson(), 4, exposure="people")
    with pytest.raises(ValueError, match=r"exposure to hold positive.*row 0"):
        model(frame.assign(people=0))
    with pytest.warns(UserWarning, match="Give it in your own units"):
        R.from_data(frame["x"], y, 4, kernel=kernels.Periodic(1, period=torch.tensor(365.0)))
