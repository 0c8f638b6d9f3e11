"""What ``autofit`` and the adapters save from tables, from release 0.2.0 on.

To add a release, check it out and run ``python -m tests.released_tables FOLDER``.
"""

import sys
import warnings
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp import kernels
from pyro.nn import PyroSample

import pyro_sgp as sgp
from pyro_sgp.likelihoods import Binary, MultiClass, NegativeBinomial, StudentT
from pyro_sgp.prior.series import Series
from pyro_sgp.sklearn import GPClassifier, GPRegressor

STEPS = np.arange(48)
TABLE = pd.DataFrame(
    {
        "day": pd.date_range("2025-01-01", periods=48, tz="Europe/Oslo"),
        "shop": np.array(["north", "south", "east"])[STEPS % 3],
        "hours": 4.0 + STEPS % 5,
    }
)
# Release 0.2.0 made a category of every spelling here.
SPELLINGS = pd.DataFrame(
    {
        "shop": np.array(["north", "North", "south", "south "])[STEPS % 4],
        "size": np.array(["0,5", "1,5", "2,25"])[STEPS % 3],
        "opened": np.array(["01-Jan-2024", "15-Feb-2024"])[STEPS // 24],
        "step": STEPS / 4,
    }
)
WAVE = np.sin(STEPS / 5) + (STEPS % 3) / 2 + 0.1 * np.cos(11.0 * STEPS)
WEEKLY = WAVE + np.sin(STEPS * 2 * np.pi / 7)
DAYS = TABLE["day"].dt.tz_localize(None).to_numpy().astype("datetime64[us]")[:, None]

#: X, y, a function that makes the likelihood, and the keywords.
CASES = {
    "table": (TABLE, pd.Series(WAVE, name="sales"), None, {}),
    "spellings": (SPELLINGS, WAVE + (STEPS % 4) / 3, None, {}),
    "series": (TABLE["day"], pd.DataFrame({"sales": WAVE}), None, {}),
    "period": (TABLE, WEEKLY, None, {"period": timedelta(weeks=1)}),
    "known noise": (TABLE, WAVE, None, {"noise": 0.01 + STEPS / 1000}),
    "binary": (TABLE, WAVE > 0.5, Binary, {}),
    "labels": (
        TABLE,
        np.array(["slow", "fair ", "busy"])[np.digitize(WAVE, [0, 1])],
        lambda: MultiClass(3),
        {},
    ),
    "exposure": (
        TABLE,
        (TABLE["hours"] * np.exp(WAVE)).round().rename("visits"),
        NegativeBinomial,
        {"exposure": "hours"},
    ),
    "outliers": (TABLE, WAVE + 5 * (STEPS == 20), StudentT, {}),
    "outputs": (
        TABLE,
        pd.DataFrame({"a": WAVE, "b": np.where(STEPS == 5, np.nan, WEEKLY)}),
        None,
        {},
    ),
}
CHECKPOINTED = ["table", "spellings", "period", "labels", "exposure"]


def outcome(posterior, X):
    rows = X[1::5]
    predicted = posterior.predict(rows)
    return *posterior(rows), predicted if torch.is_tensor(predicted) else predicted.tolist()


def choices(model):
    """What the manual says to note beside a state dict."""
    inputs = model.X[0].numel()
    return type(model.kernel).__name__, inputs, len(model.Xu), model.approx


def rebuilt(name, family, inputs, count, approx):
    """The model that the manual says to load a state dict into."""
    X, y, likelihood, options = CASES[name]
    if "period" not in options:
        family = Series if family == "Series" else getattr(kernels, family)
        kernel = family(inputs, lengthscale=torch.ones(inputs))
        options = {**options, "kernel": kernel}
    if likelihood is None:
        return sgp.SparseGPRegression.from_data(X, y, count, approx=approx, **options)
    return sgp.VariationalSparseGP.from_data(X, y, likelihood(), count, approx=approx, **options)


def sampled_gp():
    """A GP that has run under ``noncentered``, and some draws for it."""
    X, kernel = torch.linspace(0, 5, 20), kernels.RBF(1)
    kernel.variance = PyroSample(dist.LogNormal(0.0, 0.3))
    gp = sgp.LatentGP("gp", kernel, X[::5], approx=sgp.BlockDiagonal(8))
    wrapped = sgp.noncentered(lambda: gp.model(X))
    traces = [pyro.poutine.trace(wrapped).get_trace().nodes for _ in range(3)]
    names = "gp.u", "gp.f_residual", "gp.kernel.variance"
    draws = {name: torch.stack([x[name]["value"].detach() for x in traces]) for name in names}
    return gp, draws, X + 0.1


def write(folder):
    folder.mkdir(exist_ok=True)
    for name, (X, y, likelihood, options) in CASES.items():
        pyro.clear_param_store()
        model = sgp.autofit(X, y, likelihood and likelihood(), num_inducing=6, **options)
        posterior, stem = model.posterior(), folder / f"autofit-{name.replace(' ', '-')}"
        saved = {"state": model.state_dict(), "outcome": outcome(posterior, X)}
        torch.save(saved, stem.with_suffix(".pt"))
        posterior.save(stem.with_suffix(".posterior"))
        paths = posterior.sample_paths(2, num_features=4)
        whole = {"model": model, "posterior": posterior, "paths": (paths, paths(X[1::5]))}
        if name != "outputs":
            whole["choices"] = choices(model)
            whole["loss"] = sgp.StructuredELBO().loss(model.model, model.guide)
            whole["global"] = outcome(model.posterior(0), X)
            pyro.get_param_store().save(stem.with_suffix(".store"))
        if name in CHECKPOINTED:
            pyro.clear_param_store()
            fresh = rebuilt(name, *whole["choices"])
            sgp.fit(fresh, max_steps=4, checkpoint=stem.with_suffix(".checkpoint"))
        torch.save(whole, stem.with_suffix(".pickle"))

    pyro.clear_param_store()
    estimators = {
        "table": (GPRegressor(num_inducing=6).fit(TABLE, WAVE), TABLE),
        "dates": (GPRegressor(num_inducing=6).fit(DAYS, WAVE), DAYS),
        "labels": (GPClassifier(num_inducing=6).fit(TABLE, WAVE > 0.5), TABLE),
    }
    predictions = {name: (x, x.predict(X).tolist()) for name, (x, X) in estimators.items()}
    torch.save(predictions, folder / "estimators.pickle")
    gp, draws, X = sampled_gp()
    posterior = gp.posterior(samples=draws)
    torch.save((gp, draws, posterior, X, posterior(X)), folder / "draws.pickle")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    write(Path(sys.argv[1]))
