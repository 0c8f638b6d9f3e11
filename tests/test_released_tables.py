"""What ``autofit`` saved in a release opens, and reads tables with the encoding that it had."""

import shutil
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch

import pyro_sgp as sgp

from .released_tables import CASES, CHECKPOINTED, DAYS, TABLE, outcome, rebuilt

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = sorted(path.parent for path in FIXTURES.glob("release-*/estimators.pickle"))
SINGLE = [name for name in CASES if name != "outputs"]
pytestmark = [
    pytest.mark.parametrize("folder", RELEASES, ids=lambda path: path.name),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def file(folder, name, suffix):
    return folder / f"autofit-{name.replace(' ', '-')}.{suffix}"


def unpickle(path):
    if np.__version__.startswith("1.") or torch.__version__ < "2.13":
        pytest.skip("NumPy 2 and torch 2.13 pickled these.")
    return torch.load(path, weights_only=False)


def check(posterior, name, expected):
    for found, wanted in zip(outcome(posterior, CASES[name][0]), expected, strict=True):
        if isinstance(wanted, list):
            assert found == wanted
        else:
            torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize("name", CASES)
def test_posteriors_and_pickles_predict_the_same(folder, name):
    saved = torch.load(file(folder, name, "pt"), weights_only=True)
    check(sgp.load_posterior(file(folder, name, "posterior")), name, saved["outcome"])
    whole = unpickle(file(folder, name, "pickle"))
    check(whole["posterior"], name, saved["outcome"])
    check(whole["model"].posterior(), name, saved["outcome"])
    assert "Held-out score" in whole["model"].summary()
    paths, values = whole["paths"]
    torch.testing.assert_close(paths(CASES[name][0][1::5]), values)
    whole["model"].load_state_dict(saved["state"])
    check(whole["model"].posterior(), name, saved["outcome"])


@pytest.mark.parametrize("name", SINGLE)
def test_a_state_dict_opens_as_the_manual_says(folder, name):
    saved = torch.load(file(folder, name, "pt"), weights_only=True)
    model = rebuilt(name, *unpickle(file(folder, name, "pickle"))["choices"])
    model.load_state_dict(saved["state"])
    check(model.posterior(), name, saved["outcome"])


@pytest.mark.parametrize("name", SINGLE)
def test_a_param_store_opens(folder, name):
    whole = unpickle(file(folder, name, "pickle"))
    model = rebuilt(name, *whole["choices"])
    if whole["choices"][0] == "Series":  # Its periods are no parameters, so the store lacks them.
        model = whole["model"]
        for parameter in model.parameters():
            parameter.data.zero_()
    pyro.get_param_store().load(file(folder, name, "store"))
    assert sgp.StructuredELBO().loss(model.model, model.guide) == pytest.approx(whole["loss"], 0.02)
    check(model.posterior(0), name, whole["global"])


@pytest.mark.parametrize("name", CHECKPOINTED)
def test_a_checkpoint_resumes(folder, name, tmp_path):
    path = shutil.copy(file(folder, name, "checkpoint"), tmp_path)
    before = torch.load(path, weights_only=True)["losses"]
    model = rebuilt(name, *unpickle(file(folder, name, "pickle"))["choices"])
    losses = sgp.fit(model, max_steps=7, checkpoint=path, resume=True).losses
    assert losses[:4] == before
    assert min(losses[4:]) < losses[3]


def test_pickled_estimators_predict_the_same(folder):
    for name, (estimator, expected) in unpickle(folder / "estimators.pickle").items():
        assert estimator.predict(DAYS if name == "dates" else TABLE).tolist() == pytest.approx(
            expected
        )


def test_a_pickled_gp_keeps_the_rows_of_its_draws(folder):
    gp, draws, posterior, X, expected = unpickle(folder / "draws.pickle")
    torch.testing.assert_close(posterior(X), expected)
    torch.testing.assert_close(gp.posterior(samples=draws)(X), expected)
