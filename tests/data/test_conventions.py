"""How text is written is fixed in training. Later rows follow it, or are refused."""

import numpy as np
import pandas as pd
import pytest
import torch

import pyro_sgp as sgp

from ..problems import close


def trained_on(words, targets=None):
    y = np.cos(np.arange(len(words))) if targets is None else pd.Series(targets)
    return sgp.SparseGPRegression.from_data(pd.DataFrame({"a": words}), y, 2).posterior()


@pytest.mark.parametrize(
    "words",
    [
        ["950 €", "1.250 €", "12.000 €"],
        ["1.250 kg", "3.400 kg", "12.125 kg"],
        ["950", "1.250", "7"],
    ],
)
def test_points_that_may_mark_thousands_are_ambiguous(words):
    with pytest.raises(ValueError, match=r"more than one way, such as '1\.250"):
        trained_on(words)


@pytest.mark.parametrize(
    ("words", "good", "value", "bad"),
    [
        (["13/01/2024", "02/02/2024", "05/03/2024"], "01/02/1970", 31, "01/13/2024"),
        (["01/13/2024", "02/02/2024", "05/03/2024"], "01/02/1970", 1, "13/01/2024"),
        (["1,5", "2,25", "1.000,5"], "1.250", 1250, "1.25"),
        (["1.5", "2.25", "1,000.5"], "1,250", 1250, "1,25"),
        (["1:02:10", "0:59:30", "2:00:00"], "12:00:00", 0.5, "59:30"),
    ],
)
def test_a_later_batch_cannot_change_the_convention(words, good, value, bad):
    posterior = trained_on(words)
    assert posterior.read_inputs(pd.DataFrame({"a": [good]})).item() == value
    for batch in ([bad], [good, bad]):
        with pytest.raises(ValueError, match=bad):
            posterior.predict(pd.DataFrame({"a": batch}))


def test_nor_can_later_targets():
    posterior, X = trained_on([1.0, 2, 3], ["1.200,5", "980,25", "1.400"]), pd.DataFrame({"a": [2]})
    close(*(posterior.log_predictive(X, pd.Series([y])) for y in ("1.250", 1250.0)))
    with pytest.raises(ValueError, match=r"'1\.25', which is not written as in training"):
        posterior.log_predictive(X, pd.Series(["1.25"]))


def test_an_encoded_array_keeps_its_ids():
    ids = np.arange(90) % 50
    X = pd.DataFrame({"x": np.linspace(0, 5, 90), "id": [f"p{i}" for i in ids]})
    model = sgp.autofit(X, np.sin(X["x"]) + np.cos(7.0 * ids) + 0.05 * torch.randn(90).numpy())
    close(model.posterior().predict(model.X.numpy()), model.posterior().predict(X))


def test_dollars_in_names_stay_text():
    X = pd.DataFrame({"cost_$_per_$": np.arange(40.0), "kind": ["$_a_$", "$^$"] * 20})
    figure = sgp.plot_effects(sgp.autofit(X, np.sin(np.arange(40) / 6) + np.arange(40) % 2))
    figure.canvas.draw()
    assert {ax.get_xlabel() for ax in figure.axes} == set(X.columns)
