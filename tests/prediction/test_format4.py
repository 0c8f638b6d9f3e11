"""Files of format 4 that hold what the earlier formats could not. This module wrote them."""

import numpy as np
import pandas as pd
import pytest
import torch
from pyro.contrib.gp import kernels

import pyro_sgp as sgp
from pyro_sgp.prior.series import Series

from .test_saving import FIXTURES

FOLDER = FIXTURES / "format4"
STEPS = np.arange(64)
WAVE = np.sin(STEPS / 5) + np.cos(STEPS % 32 * 7.0) + 0.1 * np.cos(11.0 * STEPS)
TABLE = pd.DataFrame(
    {
        "size": np.where(STEPS % 9 == 0, np.nan, STEPS / 5),
        "angle": 37.0 * STEPS % 360,
        "shop": [f"s{i}" for i in STEPS % 32],
        "buyer": [f"b{i}" for i in STEPS % 41],
    }
)
DAYS = pd.DataFrame({"day": pd.date_range("2025-01-01", periods=64)})
CELLS = np.column_stack([np.arange(330) * 0.618 % 1, np.arange(330) / 330])
CASES = {
    "table": (TABLE, np.exp(WAVE), {"transform": "log", "circular": {"angle": 360}}),
    "series": (DAYS, STEPS / 20 + np.sin(STEPS * 2 * np.pi / 7) + 0.1 * np.cos(STEPS**2), {}),
    "map": (CELLS, np.sin(9 * CELLS).prod(1) + 0.1 * np.cos(np.arange(330) ** 2), {}),
}


def outcome(posterior, X):
    return torch.stack([*posterior(X[:12]), *posterior.interval(X[:12])])


@pytest.mark.parametrize("name", CASES)
def test_state_dicts_and_posteriors_open(name):
    (X, y, _), saved = CASES[name], torch.load(FOLDER / f"{name}.pt", weights_only=True)
    family = Series if name == "series" else getattr(kernels, saved["family"])
    kernel = family(saved["inputs"], lengthscale=torch.ones(saved["inputs"]))
    exact = sgp.PowerEP(1.0, len(y), "contiguous", learn_scale=False)
    model = sgp.SparseGPRegression.from_data(X, y, 6, kernel=kernel, approx=exact)
    model.load_state_dict(saved["state"])
    for posterior in (model.posterior(), sgp.load_posterior(FOLDER / f"{name}.posterior")):
        torch.testing.assert_close(outcome(posterior, X), saved["outcome"])


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    for name, (X, y, options) in CASES.items():
        model = sgp.autofit(X, y, num_inducing=6, **options)
        if name == "map":
            model.neighbors, model.by_leaf = 32, True
        model.posterior().save(FOLDER / f"{name}.posterior")
        saved = {"family": type(model.kernel).__name__, "inputs": model.kernel.input_dim}
        saved |= {"state": model.state_dict(), "outcome": outcome(model.posterior(), X)}
        torch.save(saved, FOLDER / f"{name}.pt")
