"""Tables as people and spreadsheets save them give the clean result, or a message."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.contrib.gp import kernels

import pyro_sgp as sgp
from pyro_sgp.likelihoods import Binary, MultiClass

from ..problems import close

R = sgp.SparseGPRegression
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RANDOM = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "price": RANDOM.integers(-4000, 9000, 40) / 2,
        "day": pd.Timestamp("2023-11-20") + pd.to_timedelta(RANDOM.integers(0, 90, 40), "D"),
        "wait": pd.to_timedelta(30 * RANDOM.integers(0, 48, 40), "min"),
        "shop": RANDOM.choice(["north side", "south"], 40),
        "open": RANDOM.random(40) < 0.5,
    }
)
Y = np.sin(CLEAN["price"].to_numpy() / 900) + RANDOM.normal(0, 0.1, 40)


def european(x):
    return f"{x:,.1f}".translate(str.maketrans(",.", ".,"))


STYLES = {
    "price": [
        str,
        "{:,.2f}".format,
        "{:.1f}%".format,
        "{:.1f} kg".format,
        "{:.4E}".format,
        lambda x: f"{'-' * (x < 0)}${abs(x):,.2f}",
        lambda x: f"({-x:,.1f})" if x < 0 else f"{x:,.1f}",
        lambda x: f"{x:,.1f}".replace(",", "\u202f").replace("-", "−"),
        lambda x: f"{x:,.1f}".replace(",", "'"),
        lambda x: str(x).replace(".", ","),
        lambda x: european(x) + " €",
    ],
    "day": [
        lambda x, style=style: x.strftime(style)
        for style in [
            *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y"),
            *("%A, %d %B %Y", "%Y/%m/%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p"),
            "%Y-%m-%d 01:30:00+01:30",
        ]
    ],
    "wait": [
        str,
        lambda x: str(x.to_pytimedelta()),
        lambda x: x.isoformat(),
        lambda x: f"{x.seconds // 3600:02}:{x.seconds // 60 % 60:02}",
        lambda x: f"{x.seconds // 3600}h {x.seconds // 60 % 60}m",
        lambda x: (pd.Timestamp(0) + x).strftime("%I:%M %p"),
        lambda x: f"{x.seconds // 60} min",
    ],
    "shop": [str, lambda x: x.replace(" ", "\u00a0")],
    "open": [str, lambda x: str(x).upper()],
}


@st.composite
def files(draw):
    """The clean table as text, in one of the ways in which it may have been saved."""
    padding = draw(st.sampled_from(["{}", " {}", "{} "]))
    written = {
        name: [padding.format(style(x)) for x in CLEAN[name]]
        for name, style in ((name, draw(st.sampled_from(STYLES[name]))) for name in CLEAN)
    }
    separator = draw(st.sampled_from(",;\t"))
    return pd.DataFrame(written).to_csv(index=False, sep=separator), separator


READERS = [
    lambda text, separator: pd.read_csv(io.StringIO(text), sep=separator),
    lambda text, separator: pl.read_csv(text.encode(), separator=separator),
]


@settings(max_examples=60)
@given(files(), st.sampled_from(READERS), st.sampled_from(READERS))
def test_a_saved_table_gives_the_clean_predictions(file, read, read_later):
    clean, model = (R.from_data(X, Y, 8, inducing="random") for X in (CLEAN, read(*file)))
    close(model.X, clean.X)
    for rows in (CLEAN, read_later(*file)):
        close(model(rows[:1])[0], clean(CLEAN[:1])[0])


@settings(max_examples=40)
@given(
    files(),
    st.sampled_from(READERS),
    st.sampled_from(["price", "day", "wait"]),
    st.sampled_from(["see note", "<5", "12..5"]),
)
def test_a_stray_value_is_quoted(file, read, column, stray):
    table = pd.read_csv(io.StringIO(file[0]), sep=file[1], dtype=str)
    table.loc[17, column] = stray
    with pytest.raises(ValueError, match=f"column '{column}'.*'{stray}'.*Correct"):
        R.from_data(read(table.to_csv(index=False), ","), Y, 4)


@pytest.mark.parametrize("gap", ["n/a", "?", "-", "unknown", "#DIV/0!", " "])
@pytest.mark.parametrize("column", ["price", "day", "count"])
def test_a_word_for_a_gap_is_a_gap(column, gap):
    table = CLEAN.assign(count=np.arange(40) % 7).astype({column: str})
    table.loc[3, column] = gap
    model = R.from_data(pl.from_pandas(table), Y, 4)
    marks = model.X[:, model.scaling.input_names().index(f"{column} (missing)")]
    assert marks.nonzero().flatten().tolist() == [3]


def encoded(values, name="x"):
    return R.from_data(pd.DataFrame({name: values}), np.sin(np.arange(len(values))), 2)


def days(*dates):
    return [(pd.Timestamp(x) - pd.Timestamp(0)) / pd.Timedelta(days=1) for x in dates]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (["500", "1,000", "12,345"], [500, 1000, 12345]),
        (["1,000,000", "2,500"], [1e6, 2500]),
        (["1,00,000", "2,500.5"], [1e5, 2500.5]),
        (["0,125", "1,500"], [0.125, 1.5]),
        (["1.500", "2.250"], [1.5, 2.25]),
        ([" 12", " 7", " 130"], [12, 7, 130]),
        ([1.5, "2,000.5", 3], [1.5, 2000.5, 3]),
        (["2024-03", "2024Q3", "Dec 2024"], days("2024-03-01", "2024-07-01", "2024-12-01")),
        (["2021-W01", "2024-W10"], days("2021-01-04", "2024-03-04")),
        (["20240105", "20231231"], days("2024-01-05", "2023-12-31")),
        (["13/05/24", "01/06/24"], days("2024-05-13", "2024-06-01")),
        (["1st March 2020", datetime.date(2020, 3, 5)], days("2020-03-01", "2020-03-05")),
        (["3 days 00:00:00", "-1 days +18:00:00", "1 day"], [3, -0.25, 1]),
        ([datetime.time(6), datetime.time(18)], [0.25, 0.75]),
    ],
    ids=str,
)
def test_text_that_can_be_read_one_way(text, expected):
    close(encoded(text).X[:, 0], [float(x) for x in expected])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (["01/05/24", "02/05/24", "01/06/24"], "'01/05/24'.*order of day, month and year"),
        (["24/01/05", "24/01/13", "24/02/27"], "order of day, month and year"),
        (["Jan-24", "Feb-24"], "'Jan-24'"),
        (["13/01/65", "14/01/72"], "'13/01/65'.*year in full"),
        (["1,234", "5,678"], "'1,234'.*thousands"),
        ([f"{i} kg" for i in range(1, 12)] + ["700 g"], "'700 g'"),
        ([f"{i}:30" for i in range(48, 60)] + ["1:02:10"], "'1:02:10'"),
    ],
    ids=str,
)
def test_ambiguous_text_gets_a_message_and_a_cast_settles_it(text, message):
    with pytest.raises(ValueError, match=f"column 'x'.*{message}.*categorical"):
        encoded(text)
    assert encoded(pd.Categorical(text * 2)).X.size(1) == len(text)


def test_later_rows_are_read_as_the_training_rows_were(tmp_path):
    table = pd.DataFrame({"day": ["13/05/2024", "20/06/2024"], "size": ["0,5 kg", "2,25 kg"]})
    R.from_data(table, [0.0, 1.0], 2).posterior().save(tmp_path / "p.pt")
    read = sgp.load_posterior(tmp_path / "p.pt").read_inputs
    close(
        read(pd.DataFrame({"day": ["01/05/2024"], "size": ["1,500"]}))[0],
        [*days("2024-05-01"), 1.5],
    )
    with pytest.raises(ValueError, match="'3 lb', but in training its unit was 'kg'"):
        read(table.assign(size="3 lb"))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x", ["02134", "10001", "SW1A"]),
        ("x", ["94110", "10001", "n/a"]),
        ("shop_id", ["1", "22", "3"]),
        ("x", ["12A", "12B", "7"]),
        ("x", ["1st", "2nd", "3rd"]),
        ("x", ["18-24", "25-34", "65+"]),
        ("x", ["May", "June", "July"]),
        ("x", ["none", "some", "unknown"]),
    ],
    ids=str,
)
def test_labels_stay_labels(name, values):
    assert encoded(values * 3, name).scaling.input_names() == [
        f"{name}={x}" for x in sorted(values)
    ]


def test_numbers_never_become_categories_in_silence():
    with pytest.warns(UserWarning, match="column 'x' holds digits as text, such as '5'"):
        encoded(["5", "10", "150"] * 2)
    with pytest.warns(UserWarning, match=r"but also '4\+'.*read as categories"):
        encoded(["0", "1", "2", "3", "4+"] * 2)


def test_spaces_never_count_and_case_gets_a_warning():
    with pytest.warns(UserWarning, match="column 'x' has both 'North' and 'north'"):
        model = encoded(["north", "North", "south", "south "])
    assert model.scaling.input_names() == ["x=North", "x=north", "x=south"]
    read = model.posterior().read_inputs
    assert read(pd.DataFrame({"x": [" SOUTH", "North "]})).tolist() == [[0, 0, 1], [1, 0, 0]]
    with pytest.warns(UserWarning, match="did not, such as 'NORTH'"):
        read(pd.DataFrame({"x": ["NORTH"]}))
    zips = encoded(["02134", "10001"]).posterior()
    assert zips.read_inputs(pd.DataFrame({"x": [2134]})).tolist() == [[1, 0]]


def test_the_summary_says_how_each_column_was_read():
    table = CLEAN.assign(price=CLEAN["price"].map(STYLES["price"][-1]))
    table["day"] = CLEAN["day"].dt.strftime("%d/%m/%Y")
    lines = [" ".join(x.split()) for x in R.from_data(table, Y, 4).summary().splitlines()]
    assert lines[2:6] == [
        "price numbers in € from text, decimal comma",
        "day dates from text, day first",
        "wait durations",
        "shop 2 categories: north side, south",
    ]


def test_words_for_gaps_in_targets_are_missing_targets():
    x = np.linspace(0, 1, 30)
    cases = [
        ([f"{v:.3f}" for v in np.sin(4 * x)], None, None),
        (["yes" if v > 0.5 else "no" + " " * int(v > 0.3) for v in x], Binary, ["no", "yes"]),
        ([str(v > 0.5) for v in x], Binary, [False, True]),
        ([str(int(2.9 * v)) for v in x], lambda: MultiClass(3), [0, 2]),
    ]
    for text, likelihood, ends in cases:
        with pytest.warns(UserWarning, match="Left out 1 of 30 rows"):
            model = sgp.autofit(x, pl.Series(["n/a", *text[1:]]), likelihood and likelihood())
        predicted = model.posterior().predict([0.1, 0.9]).tolist()
        if ends is None:
            close(predicted, np.sin([0.4, 3.6]).tolist(), atol=2e-3)
        else:
            assert [(v, type(v)) for v in predicted] == [(v, type(v)) for v in ends]


@pytest.mark.parametrize("series", [pd.Series, pl.Series, lambda x: pd.Series(x, dtype="boolean")])
def test_boolean_labels_with_a_gap_stay_boolean(series):
    x = np.linspace(0, 1, 30)
    with pytest.warns(UserWarning, match="Left out 1"):
        model = sgp.autofit(x, series([None, *(x[1:] > 0.5).tolist()]), Binary())
    assert model.posterior().predict([0.1]).dtype == torch.bool


def test_a_state_dict_brings_its_own_encoding():
    """The other rows lack one shop and have another, so the same columns would mean other shops."""
    first, second = (pd.DataFrame({"shop": list(x) * 4}) for x in ("abc", "bcdd"))
    saved = R.from_data(first, np.arange(12.0) % 3, 3, kernel=kernels.RBF(1))
    model = R.from_data(second, np.arange(16.0) % 4, 3, kernel=kernels.RBF(1))
    with pytest.warns(UserWarning, match="categories that training did not, such as 'd'"):
        model.load_state_dict(saved.state_dict())
    assert model.X[:3].tolist() == [[0, 1, 0], [0, 0, 1], [0, 0, 0]]


def test_only_a_kernel_with_an_input_for_each_spelling_selects_the_old_encoding():
    X, y = pd.DataFrame({"shop": ["a", "a ", "b"] * 2}), np.arange(6.0)
    assert R.from_data(X, y, 2, kernel=kernels.RBF(2)).scaling.input_names() == ["shop=a", "shop=b"]
    with pytest.warns(UserWarning, match="one for each spelling"):
        model = R.from_data(X, y, 2, kernel=kernels.RBF(3))
    close(model.X[:3].double(), torch.eye(3))
