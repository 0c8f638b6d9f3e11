"""Data frames of every library, with dates, categories, labels and gaps."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.contrib.gp import kernels, likelihoods
from pyro.infer import Predictive

import pyro_sgp as sgp

from ..problems import close

R, V = sgp.SparseGPRegression, sgp.VariationalSparseGP
CITIES = {"Oslo": -1.0, "Lima": 0.0, "Pune": 2.0}


def sales(rows=60, seed=0):
    random = np.random.default_rng(seed)
    hours = random.integers(0, 24 * 30, rows)
    frame = pd.DataFrame(
        {
            "when": pd.Timestamp("2024-03-15") + pd.to_timedelta(hours, "h"),
            "wait": pd.to_timedelta(random.integers(0, 600, rows), "s"),
            "city": random.choice(list(CITIES), rows),
            "price": random.uniform(1, 2, rows),
        }
    )
    return frame, np.sin(hours / 100) + frame["city"].map(CITIES).to_numpy(float)


@st.composite
def disguises(draw):
    """A function that writes the same table in another way."""
    unit, zone = draw(st.sampled_from(["s", "ms", "us", "ns"])), draw(st.sampled_from(ZONES))
    order, levels = draw(st.permutations(range(4))), draw(st.none() | st.permutations(list(CITIES)))
    library = draw(st.sampled_from(list(LIBRARIES)))

    def disguise(frame):
        when = frame["when"].dt.as_unit(unit).dt.tz_localize("UTC").dt.tz_convert(zone)
        city = frame["city"] if levels is None else pd.Categorical(frame["city"], levels)
        frame = frame.assign(when=when, wait=frame["wait"].dt.as_unit(unit), city=city)
        return LIBRARIES[library](frame.iloc[:, list(order)])

    return disguise


ZONES = ["UTC", "Europe/Oslo", "Asia/Kolkata"]
LIBRARIES = {
    "pandas": lambda frame: frame,
    "nullable": pd.DataFrame.convert_dtypes,
    "pandas on Arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "Arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
}


@settings(max_examples=40)
@given(disguises(), disguises())
def test_the_same_table_in_any_form_gives_the_same_predictions(train, predict):
    (frame, y), new = sales(), sales(7, 1)[0].query("city != 'Lima'")
    expected = R.from_data(frame, y, 8, inducing="random")(new)
    close(R.from_data(train(frame), y, 8, inducing="random")(predict(new))[0], expected[0])


def test_the_encoding_is_days_and_sorted_indicators():
    frame, y = sales()
    model = R.from_data(frame, y, 4)
    days = (frame["when"] - pd.Timestamp("1970-01-01")).dt.total_seconds() / 86400
    cities = [frame["city"] == city for city in sorted(CITIES)]
    expected = [days, frame["wait"].dt.total_seconds() / 86400, *cities, frame["price"]]
    close(model.X, np.column_stack(expected).astype(float), rtol=1e-14)
    assert model.scaling.input_names()[2:5] == ["city=Lima", "city=Oslo", "city=Pune"]
    for same in (model.X, frame.to_numpy(), frame.to_numpy().tolist(), frame.assign(y=y)):
        close(model(same)[0], model(frame)[0])


def test_autofit_learns_from_a_table_and_its_files_keep_the_encoding(tmp_path):
    (frame, y), (new, truth) = sales(150), sales(20, 1)
    model = sgp.autofit(frame, y)
    model.posterior().save(tmp_path / "p.pt")
    torch.save(model.state_dict(), tmp_path / "m.pt")
    kernel = type(model.kernel)(6, lengthscale=torch.ones(6))
    bare = R(model.X, model.y, kernel, model.Xu.detach(), approx=model.approx)
    bare.load_state_dict(torch.load(tmp_path / "m.pt", weights_only=True))
    for posterior in (sgp.load_posterior(tmp_path / "p.pt"), bare.posterior()):
        close(posterior.predict(pl.from_pandas(new)), truth, atol=0.05)
    assert "days" in next(x for x in model.summary().splitlines() if "of when" in x)


DAYS = pd.date_range("2020-01-01", periods=12, freq="MS")


@pytest.mark.parametrize(
    "same",
    [
        DAYS.to_series(),
        DAYS.to_numpy().astype("datetime64[M]"),
        DAYS.to_period("M"),
        list(DAYS.date),
        list(DAYS.tz_localize("UTC")),
        pd.DataFrame({"day": DAYS.date}),
        pl.Series(list(DAYS.date)),
        pa.chunked_array([list(DAYS.date)]),
    ],
    ids=lambda x: type(x).__name__,
)
def test_dates_alone(same):
    y = np.sin(np.arange(12.0))
    model = R.from_data(DAYS, y, 4)
    close(model(same)[0], model(DAYS)[0])
    close(R.from_data(same, y, 4)(DAYS)[0], model(DAYS)[0])


def test_times_without_a_zone_are_utc_and_say_so():
    model = R.from_data(DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"), np.arange(12.0), 4)
    with pytest.warns(UserWarning, match="taken to be in UTC"):
        close(model.posterior().read_inputs(DAYS), model.X)
    with pytest.raises(TypeError, match="Expected dates"):
        model(pd.Series([1.5e9]))


@pytest.mark.parametrize("codes", [["02134", "10001", "94110"], pd.Categorical([30, 10, 20])])
def test_codes_are_categories_and_an_unseen_one_is_none_of_them(codes):
    frame = pd.DataFrame({"zip": codes}).iloc[[0, 1, 2] * 4]
    posterior = R.from_data(frame, np.arange(12.0) % 3, 3).posterior()
    with pytest.warns(UserWarning, match="column 'zip' has categories that training did not"):
        X = posterior.read_inputs(pl.DataFrame({"zip": [codes[2], type(codes[2])(7)]}))
    assert X.tolist() == [[float(x == codes[2]) for x in sorted(codes)], [0, 0, 0]]


def test_decimals_written_as_text_are_still_numbers():
    model = R.from_data(pd.DataFrame({"x": ["1.5", "-2", "3e2"]}), [0.0, 1.0, 2.0], 2)
    assert model.X[:, 0].tolist() == [1.5, -2, 300]


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("column", ["when", "wait", "city", "price"])
def test_a_gap_is_read_alike_from_every_library(library, column):
    frame, y = sales()
    model, gaps = R.from_data(frame, y.copy(), 4), frame.copy()
    gaps.loc[[2, 17], column] = None
    with pytest.warns(UserWarning, match=f"'{column}'"):
        close(model(LIBRARIES[library](gaps))[1], model(gaps)[1])
    close(R.from_data(LIBRARIES[library](gaps), y, 4).X, R.from_data(gaps, y, 4).X)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"order {i}" for i in range(60)], "a key or free text"),
        ([[1, 2]] * 60, "Convert the column"),
    ],
)
def test_a_column_that_cannot_be_an_input_is_named(values, message):
    frame, y = sales()
    with pytest.raises((ValueError, TypeError), match=f"column 'odd'.*{message}"):
        sgp.autofit(frame.assign(odd=values), y)


def test_collapsed_float32_and_sparse_matrices(recwarn):
    seconds, y = (1.7e9 + 18 * np.arange(200)).astype(np.float32), np.arange(200.0)
    R.from_data(np.column_stack([y % 7 + 2000, np.sin(y), y + 1e7]).astype(np.float32), y, 4)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="column 'unix' is float32.*collapsed to 29"):
        R.from_data(pd.DataFrame({"x": y, "unix": seconds}), y, 4)
    with pytest.warns(UserWarning, match="column 0 is float32"):
        R.from_data(torch.from_numpy(seconds), y, 4)
    for matrix in (scipy.sparse.eye(200).tocsr(), torch.eye(200).to_sparse()):
        with pytest.raises(TypeError, match="Expected dense data"):
            sgp.autofit(matrix, y)


def test_a_plain_kernel_covers_the_indicators():
    kernel = kernels.Matern32(4, lengthscale=torch.tensor([1.0, 2, 3, 4]))
    close(R.from_data(*sales(), 4, kernel=kernel).kernel.lengthscale, [1.0, 2, 3, 3, 3, 4])
    with pytest.warns(UserWarning, match="and not .*'city=Pune', 'price'"):
        R.from_data(*sales(), 4, kernel=kernels.Sum(kernels.RBF(4), kernels.RBF(1)))


@pytest.mark.parametrize(
    "labels",
    [["no", "yes"], [False, True], [-1, 1], [1.0, 2.0], [1, 2, 3], ["a", "b", "c"]],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::pyro_sgp.FitWarning")
def test_labels_come_back_as_written(labels, tmp_path):
    X = torch.linspace(0, 0.99, 30)
    codes = (X * len(labels)).long()
    y, models = pd.Series(labels).iloc[codes.numpy()], []
    for targets in (y, codes):
        likelihood = likelihoods.Binary() if len(labels) == 2 else likelihoods.MultiClass(3)
        models.append(V.from_data(X, targets, likelihood, 4))
        losses = sgp.fit(models[-1], max_steps=8, batch_size=20).losses
        models[-1].neighbors, models[-1].losses = 5, losses
    model, plain = models
    assert model.losses == plain.losses
    model.set_data(model.X, model.y)
    model.posterior().save(tmp_path / "p.pt")
    posterior = sgp.load_posterior(tmp_path / "p.pt")
    predicted = posterior.predict(X[[2, -3]]).tolist()
    assert [(x, type(x)) for x in predicted] == [(x, type(x)) for x in (labels[0], labels[-1])]
    close(posterior.log_predictive(X, y), plain.posterior().log_predictive(X, codes))
    assert model.summary() == plain.summary()
    with pytest.raises(ValueError, match="row 1 has"):
        posterior.log_predictive(X[:2], [labels[0], "?" if isinstance(labels[0], str) else 9])
    if not isinstance(labels[0], str):
        model.set_data(X)
        draws = Predictive(model.model, guide=model.guide, num_samples=2)()["likelihood.y"]
        assert set(draws.flatten().tolist()) == set(labels)


def test_autofit_leaves_out_missing_labels():
    X = torch.linspace(0, 1, 30)
    y = pl.Series([None, *["low"] * 14, *["high"] * 15]).cast(pl.Categorical)
    with pytest.warns(UserWarning, match="Left out 1 of 30 rows"):
        model = sgp.autofit(X, y, likelihoods.Binary())
    assert model.posterior().predict([0.1, 0.9]).tolist() == ["low", "high"]
    with pytest.raises(TypeError, match="For labels, pass the likelihood"):
        sgp.autofit(X, y)
    with pytest.raises(ValueError, match="Expected y to hold 3 distinct labels"):
        sgp.autofit(X[1:], y[1:], likelihoods.MultiClass(3))


def test_target_columns_are_matched_by_name():
    frame, y = sales()
    Y = pd.DataFrame({"a": y, "b": 5 - y})
    model = R.from_data(frame, Y, 4)
    posterior, before = model.posterior(), model.y
    close(posterior.log_predictive(frame, Y[["b", "a"]]), posterior.log_predictive(frame, before))
    model.set_data(frame, pl.from_pandas(Y[["b", "a"]]))
    assert torch.equal(model.y, before)
    with pytest.raises(ValueError, match=r"columns \['a', 'b'\]"):
        posterior.log_predictive(frame, Y.rename(columns={"a": "c"}))
