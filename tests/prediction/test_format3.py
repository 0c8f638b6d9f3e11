"""Files of format 3 that hold what the earlier formats could not."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_sgp as sgp

from .test_saving import FIXTURES

FOLDER = FIXTURES / "format3"
STEPS = np.arange(45)
TABLE = pd.DataFrame(
    {
        "day": pd.date_range("2025-01-01", periods=45, tz="Europe/Oslo"),
        "shop": np.array(["north", "south", "east"])[STEPS % 3],
        "hours": 4.0 + STEPS % 5,
    }
)
WAVE = np.sin(STEPS / 4) + (STEPS % 3) / 2
MODELS = {
    "table": lambda: sgp.SparseGPRegression.from_data(TABLE, WAVE, 6, period=timedelta(weeks=1)),
    "labels": lambda: sgp.VariationalSparseGP.from_data(
        TABLE,
        np.array(["slow", "fair", "busy"])[np.digitize(WAVE, [0, 1])],
        sgp.likelihoods.MultiClass(3),
        6,
    ),
    "exposure": lambda: sgp.VariationalSparseGP.from_data(
        TABLE,
        (TABLE["hours"] * np.exp(WAVE)).round(),
        sgp.likelihoods.NegativeBinomial(),
        6,
        exposure="hours",
    ),
}


def outcome(posterior):
    rows = TABLE[["hours", "shop", "day"]][1::3]
    return *posterior(rows), posterior.predict(rows)


def same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        if isinstance(theirs, list):
            assert list(ours) == theirs
        else:
            torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("kind", MODELS)
def test_state_dicts_open(kind):
    saved, model = torch.load(FOLDER / f"{kind}.pt", weights_only=True), MODELS[kind]()
    model.load_state_dict(saved["state"])
    same(outcome(model.posterior()), saved["outcome"])
    if kind == "labels":
        torch.testing.assert_close(model.posterior().class_probs(TABLE), saved["probs"])


@pytest.mark.parametrize("kind", [*MODELS, "outputs", "updated"])
def test_posteriors_open(kind):
    saved = torch.load(FOLDER / f"{kind}.pt", weights_only=True)
    same(outcome(sgp.load_posterior(FOLDER / f"{kind}.posterior")), saved["outcome"])


def test_a_posterior_from_draws_of_a_noncentered_gp_opens():
    saved = torch.load(FOLDER / "draws.pt", weights_only=True)
    same(sgp.load_posterior(FOLDER / "draws.posterior")(saved["X"]), saved["outcome"])
