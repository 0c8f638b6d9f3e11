"""Columns are matched by name and rows by position, wherever a table is read."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pyro_sgp as sgp
from pyro_sgp.likelihoods import Binary
from pyro_sgp.sklearn import GPClassifier, GPRegressor

from ..problems import close

R = sgp.SparseGPRegression
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TABLE = pd.DataFrame(np.random.default_rng(0).uniform(0, 3, (30, 2)), columns=["a", "b"])
TABLE["t"] = np.sin(2 * TABLE["a"]) + 0.1 * np.cos(40 * TABLE["b"])
X = TABLE[["a", "b"]]


@pytest.mark.parametrize("y", [TABLE[["t"]], TABLE["t"], pl.from_pandas(TABLE)["t"]], ids=type)
@pytest.mark.parametrize("build", [sgp.autofit, R.from_data])
def test_the_target_is_taken_from_a_wider_frame(build, y):
    posterior = build(X, y).posterior()
    close(posterior.log_predictive(TABLE, TABLE), posterior.log_predictive(X, TABLE["t"].values))
    close(posterior.update(TABLE, TABLE)(X)[0], posterior.update(X, TABLE["t"].values)(X)[0])


def test_a_target_without_a_name_is_not_guessed():
    with pytest.raises(ValueError, match=r"one column as ynew, but got \['a', 'b', 't'\]"):
        R.from_data(X, TABLE["t"].values, 4).posterior().log_predictive(X, TABLE)


def test_a_series_is_matched_by_its_name():
    posterior = R.from_data(TABLE["a"], TABLE["t"], 4).posterior()
    for same in (TABLE[["b", "a"]], pd.DataFrame(TABLE["a"].values), TABLE["a"].rename(None)):
        close(posterior(same)[0], posterior(TABLE["a"].values)[0])
    with pytest.raises(ValueError, match=r"columns \['a'\], but got \['b'\]"):
        posterior(TABLE[["b"]])
    with pytest.warns(UserWarning, match="named 'b', but in training it was 'a'"):
        posterior(TABLE["b"])


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_unused_columns_are_never_read(library):
    wide = X.assign(tags=[[1, 2]] * 30)
    wide = wide.assign(mixed=[1, {}] * 15) if library is pd.DataFrame else library(wide)
    for y in (TABLE["t"], TABLE[["t"]].assign(u=np.cos(TABLE["b"]))):
        posterior = sgp.autofit(X, y).posterior()
        close(posterior.predict(wide), posterior.predict(X))
    estimator = GPRegressor().fit(X, TABLE["t"])
    close(estimator.predict(wide[["tags", "b", "a"]]), estimator.predict(X))


READERS = {
    "autofit": sgp.autofit,
    "from_data": R.from_data,
    "set_data": lambda X, y: R.from_data(X, y.values, 4).set_data(X, y),
    "log_predictive": lambda X, y: R.from_data(X, y.values, 4).posterior().log_predictive(X, y),
    "update": lambda X, y: R.from_data(X, y.values, 4).posterior().update(X, y),
    "noise": lambda X, y: sgp.autofit(X, TABLE["t"].values, noise=y.abs() / 100),
    "GPRegressor": GPRegressor().fit,
    "GPClassifier": lambda X, y: GPClassifier().fit(X, y > 0),
}


@pytest.mark.parametrize("reader", READERS)
def test_an_index_in_another_order_gets_a_warning(reader):
    warnings.simplefilter("ignore", sgp.FitWarning)
    with pytest.warns(UserWarning, match="The index of .* differs from the index of X"):
        READERS[reader](X, TABLE["t"].sort_values())
    READERS[reader](X.set_axis(range(10, 70, 2)), TABLE["t"])  # One index was only reset.


def test_a_target_among_the_inputs_gets_a_warning():
    for inputs, y in [(TABLE, TABLE["t"].values), (TABLE, np.exp(TABLE["t"]))]:
        with pytest.warns(UserWarning, match="target is also a column of X: 't'"):
            R.from_data(inputs, y, 4)
    with pytest.warns(UserWarning, match="also a column of X: 'column 2'"):
        R.from_data(TABLE.values, TABLE["t"].values, 4)
    labels = np.where(TABLE["t"] > 0, "up", "down")
    with pytest.warns(UserWarning, match="also a column of X: 'move'"):
        sgp.VariationalSparseGP.from_data(X.assign(move=labels), labels, Binary(), 4)
    R.from_data(X, np.sin(3 * TABLE["a"]), 4)  # It has only inherited a column's name.
