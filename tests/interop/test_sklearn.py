"""The estimators, with scikit-learn itself."""

import pickle
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import torch
from pyro.contrib.gp.kernels import RBF
from sklearn import gaussian_process
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from pyro_sgp.sklearn import GPClassifier, GPRegressor

from ..problems import close


@parametrize_with_checks([GPRegressor(), GPClassifier()])
@pytest.mark.filterwarnings("ignore::pyro_sgp.FitWarning")
def test_estimator_checks(estimator, check):
    check(estimator)


def wave(rows=60):
    random = np.random.default_rng(0)
    X = random.uniform(0, 6, (rows, 2))
    return X, np.sin(X[:, 0]) + 0.1 * random.normal(size=rows)


@pytest.mark.parametrize("noise", [None, 0.01])
def test_moments_equal_scikit_learns_at_the_same_parameters(noise):
    (X, y), Xnew = wave(), np.array([[1.0, 2.0], [1.2, 2.0], [9.0, 0.0]])
    ours = GPRegressor(RBF(2), noise=noise).fit(X, y)
    model, parts = ours.model_, gaussian_process.kernels
    variance, learned = (
        model.scaling.restore_var(x).item() for x in (model.kernel.variance, model.noise)
    )
    kernel = variance * parts.RBF((model.kernel.lengthscale * model.scaling.x_scale).tolist())
    kernel += parts.WhiteKernel(1e-30 if noise else learned)
    theirs = gaussian_process.GaussianProcessRegressor(kernel, alpha=noise or 0, optimizer=None)
    theirs.fit(X, y - y.mean())
    for option in ({"return_std": True}, {"return_cov": True}):
        (loc, spread), expected = ours.predict(Xnew, **option), theirs.predict(Xnew, **option)
        close(loc, expected[0] + y.mean(), atol=1e-6)
        close(spread, expected[1], atol=1e-6)
    draws = ours.sample_y(Xnew, 20_000)
    close(draws.mean(1), loc, atol=0.03)
    close(np.cov(draws), spread, rtol=0.05, atol=0.003)


def test_several_outputs_come_last():
    X, y = wave()
    estimator = GPRegressor().fit(X, np.column_stack([y, 50 - y]))
    mean, cov = estimator.predict(X[:3], return_cov=True)
    close(estimator.predict(X[:3], return_std=True)[1] ** 2, cov.diagonal().T.copy())
    close(estimator.sample_y(X[:3], 2000).mean(-1), mean, atol=0.02)


@pytest.mark.filterwarnings("ignore::pyro_sgp.FitWarning")
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_pipelines_grid_search_and_pickling(backend):
    from joblib import parallel_config

    (X, y), kernel = wave(), RBF(1, active_dims=[1])
    pipeline = make_pipeline(StandardScaler(), GPRegressor())
    with parallel_config(backend):
        search = GridSearchCV(pipeline, {"gpregressor__kernel": [kernel, None]}, cv=2, n_jobs=2)
        search.fit(X, y)
    assert search.best_params_ == {"gpregressor__kernel": None}
    assert search.best_score_ > 0.9
    assert torch.equal(kernel.lengthscale_unconstrained, torch.zeros(()))
    close(pickle.loads(pickle.dumps(search)).predict(X), clone(pipeline).fit(X, y).predict(X))


def test_tables_and_text_labels():
    X, y = wave()
    frame = pd.DataFrame(
        {"day": pd.to_datetime(X[:, 0], unit="D"), "side": np.where(X[:, 1] > 3, "l", "r")}
    )
    labels = np.where((y > 0) == (X[:, 1] > 3), "same", "other")
    assert GPClassifier().fit(frame, labels).score(frame, labels) > 0.9
    assert GPRegressor().fit(frame, y).feature_names_in_.tolist() == ["day", "side"]


def test_the_adapters_are_optional():
    script = """
import sys, importlib, pyro_sgp
assert not {"sklearn", "botorch", "pandas", "polars"} & set(sys.modules)
for name in ("sklearn", "botorch"):
    sys.modules[name] = None  # Python's own way to make an import fail
    try:
        importlib.import_module("pyro_sgp." + name)
    except ImportError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "pip install 'scikit-learn" in printed
    assert "pip install botorch" in printed


@pytest.mark.parametrize("form", ["datetime64[ns]", "datetime64[D]", str, object])
def test_dates_mean_the_same_in_any_unit(form):
    steps = np.arange(40)
    days = (np.datetime64("2025-01-01") + steps).astype("datetime64[us]")[:, None]
    y = np.sin(steps * 2 * np.pi / 7)
    estimator = GPRegressor(period=timedelta(weeks=1)).fit(days[:33], y[:33])
    close(estimator.predict(days[33:].astype(form)), y[33:], atol=0.02)


def test_errors_give_the_true_cause():
    X, y = wave()
    estimator = GPRegressor(noise=np.full(60, 0.01))
    with pytest.raises(ValueError, match="Cross-validation splits X and y, but not"):
        estimator.fit(X[:40], y[:40])
    with pytest.raises(NotFittedError):
        estimator.predict(X)


def test_draws_on_a_log_scale_are_log_normal():
    X = np.linspace(0, 3, 40)[:, None]
    wave = 3 * np.sin(2 * X) + 0.1 * np.random.default_rng(0).normal(size=(40, 1))
    regressor, new = GPRegressor().fit(X, np.hstack([np.exp(wave), wave])), np.array([[3.3], [3.6]])
    draws, (mean, std) = regressor.sample_y(new, 40_000), regressor.predict(new, return_std=True)
    assert draws[:, 0].min() > 0 > draws[:, 1].min()
    np.testing.assert_allclose(draws.mean(-1), mean, atol=0.03 * std.max(), rtol=0.03)
    spread = np.sqrt(np.log1p((std / mean)[:, 0] ** 2))
    np.testing.assert_allclose(np.log(draws[:, 0]).std(-1), spread, rtol=0.02)
