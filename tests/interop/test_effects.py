"""The plots of each GP of a posterior."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib.dates import date2num
from pyro.contrib.gp.kernels import RBF

import pyro_sgp as sgp

make = sgp.LatentGP.from_data


@pytest.fixture(autouse=True)
def rendered():
    """Every figure can be rendered, which fails if a name with dollars is parsed."""
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).draw_without_rendering()
    finally:
        plt.close("all")


def fitted(gps, X, truth, draws=100):
    """The sum of the GPs, with a level and a little noise, at fixed hyperparameters."""
    y, given = 3 + torch.tensor(np.asarray(truth, float)), {}
    for gp in gps:
        with gp.at_centre():
            given |= {name: getattr(*x).detach() for name, x in gp.prior_sites().items()}

    def model():
        f = pyro.sample("level", dist.Normal(0.0, 5.0)) + sum(gp.model(X) for gp in gps)
        pyro.sample("y", dist.Normal(f, 0.05).to_event(y.dim()), obs=y)

    return sgp.infer(pyro.condition(model, given), num_samples=draws, progress=False)


def panels(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


def headings(figure):
    return [text.get_text() for part in figure.subfigs for text in part.texts]


def band(ax):
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)]).T


def ticks(ax):
    return [text.get_text() for text in ax.get_xticklabels()]


def test_a_curve_agrees_with_the_centred_posterior():
    km = np.r_[np.linspace(500, 600, 12), np.linspace(700, 800, 12)].repeat(np.arange(24) // 6 + 1)
    X, y = pd.DataFrame({"$^$ km": km}), torch.tensor(np.sin(km / 40)) + 0.2 * torch.randn(60)
    gp = make("$_$", X, num_inducing=8)

    def model():
        f = pyro.sample("level", dist.Normal(0.0, 5.0)) + gp.model(X)
        pyro.sample("y", dist.Normal(f, 0.2).to_event(1), obs=y)

    result = sgp.infer(model, num_samples=800, progress=False)
    state = torch.get_rng_state()
    (ax,) = sgp.plot_effects(result).axes
    assert torch.equal(state, torch.get_rng_state())
    assert (ax.get_title(), ax.get_xlabel()) == ("$_$", "$^$ km")
    (x, mean), posterior = ax.lines[0].get_data(), result.posterior(centered=True)
    assert (x[0], x[-1]) == (500, 800) and np.diff(x).max() < 10
    loc, var = (part.numpy() for part in posterior(x[:, None]))
    assert (np.abs(mean - loc) < 0.25 * var**0.5).all()
    assert np.ptp(band(ax), axis=0).mean() == pytest.approx(3.92 * np.sqrt(var).mean(), rel=0.08)
    f = result.fields()["$_$.f"].numpy()
    ends = np.quantile(f - f.mean(1, keepdims=True), [0.025, 0.975], 0)
    assert np.allclose(band(ax)[:, np.searchsorted(x, km)], ends)
    assert np.array_equal(ax.lines[1].get_xdata(), np.unique(km))


@pytest.mark.parametrize("isotropic", [True, False])
def test_maps_are_blank_far_from_the_data(isotropic):
    places = np.random.default_rng(0).uniform(0, 1, (300, 2))
    X = pd.DataFrame(places[places.sum(1) < 1] * [200, 100], columns=["east", "north"])
    truth = X["east"] / 100 - (X["north"] / 70) ** 2
    mean, spread = sgp.plot_effects(fitted([make("f", X, isotropic=isotropic)], X, truth)).axes
    assert (mean.get_xlabel(), mean.get_ylabel(), spread.get_title()) == ("east", "north", "s.d.")
    assert mean.get_aspect() == (1 if isotropic else "auto")
    (mesh,), (other,) = mean.collections, spread.collections
    corners = mesh.get_coordinates()
    east, north = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).transpose(2, 0, 1)
    image, far = mesh.get_array(), east / 200 + north / 100
    assert image.mask[far > 1.3].all() and image.mask[far < 0.9].mean() < 0.05
    assert np.abs(image - (east / 100 - (north / 70) ** 2 - truth.mean()))[far < 0.9].mean() < 0.05
    assert mesh.norm(0) == 0.5 and mesh.colorbar and other.colorbar
    assert other.get_array()[far < 0.9].mean() < other.get_array()[far > 1].mean()


def test_groups_get_panels_under_their_own_labels():
    labels = [f"${i:02}^$" for i in range(40)]
    X = pd.DataFrame({"who": np.repeat(labels, 6), "age": np.tile(np.arange(6.0), 40)})
    X["age"] += np.arange(240) // 6 / 100
    slopes = dict(zip(labels, np.linspace(-0.4, 0.4, 40), strict=True))
    truth = X["who"].map(slopes) * X["age"]
    figure = sgp.plot_effects(fitted([make("own", X, by="who")], X, truth))
    assert headings(figure) == ["own (12 of 40 values of who)"]
    assert len({ax.get_title() for ax in figure.axes}) == 12
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in figure.axes}) == 1
    for ax in figure.axes:
        who, (x, mean) = ax.get_title().removeprefix("who = "), ax.lines[0].get_data()
        assert np.abs(mean - slopes[who] * x + truth.mean())[5:-5].max() < 0.2
        assert np.array_equal(ax.lines[1].get_xdata(), X["age"][X["who"] == who])
        assert np.isin(ax.lines[1].get_xdata(), x).all()
        assert ax.get_ylim()[0] < mean.min() and mean.max() < ax.get_ylim()[1]


def test_maps_in_time_share_a_colour_scale_and_are_titled_by_local_dates():
    X = pd.DataFrame(np.random.default_rng(0).uniform(0, 1, (90, 2)), columns=["east", "north"])
    step = np.arange(90) % 3
    X["day"] = pd.date_range("2024-03-01", periods=3, tz="Asia/Tokyo")[step]
    figure = sgp.plot_effects(fitted([make("f", X, time="day", isotropic=True)], X, step, 20))
    assert headings(figure) == ["f: mean", "f: s.d."] and len(figure.axes) == 8
    means = panels(figure)[:3]
    assert [ax.get_title() for ax in means] == [f"day = 2024-03-0{i}" for i in (1, 2, 3)]
    assert len({ax.collections[0].get_clim() for ax in means}) == 1
    levels = [np.ma.median(ax.collections[0].get_array()) for ax in means]
    assert levels == pytest.approx([-1, 0, 1], abs=0.15)


def test_time_alone_gives_curves_and_groups_alone_give_intervals():
    days = pd.date_range("2024-01-01", periods=10, freq="7D")
    X = pd.DataFrame({"day": days.repeat(3), "shop": [30, 10, 20] * 10})
    gps = [make("trend", X[["day"]], time="day"), make("own", X, by="shop", time="day")]
    result = fitted([*gps, make("shop", X[["shop"]], by="shop")], X, -X["shop"] / 5)
    trend, *own, shop = sgp.plot_effects(result).axes
    assert [ax.get_title() for ax in own] == ["shop = 10", "shop = 20", "shop = 30"]
    for ax in (trend, own[0]):
        assert ax.lines[0].get_xdata()[[0, -1]].tolist() == date2num(days[[0, -1]]).tolist()
        assert "Feb" in ticks(ax)
    assert ticks(shop) == ["30", "20", "10"]
    for names, titles in (("shop", ["shop"]), (["shop", "trend"], ["shop", "trend"])):
        assert [ax.get_title() for ax in sgp.plot_effects(result, names).axes] == titles
    with pytest.raises(ValueError, match=r"GPs, \['trend', 'own', 'shop'\], but got 'level'"):
        sgp.plot_effects(result, "level")


@pytest.mark.parametrize("count", [6, 40])
def test_areas_are_sorted_and_include_those_without_data(count):
    gp = sgp.LatentGP.from_graph("area", [(i, i + 1) for i in range(count - 1)])
    seen = torch.arange(1, count)
    result = fitted([gp], seen, -seen / 2)
    (ax,) = sgp.plot_effects(result).axes
    mean = ax.lines[0].get_ydata().astype(float)
    assert len(mean) == count and (np.diff(mean) >= 0).all()
    assert mean[0] == pytest.approx(-(count - 2) / 4, abs=0.1)
    if count == 6:
        assert [x for x in ticks(ax) if x != "0"] == list("54321")
        widths = [np.ptp(x[:, 1]) for x in ax.collections[0].get_segments()]
        assert ticks(ax)[np.argmax(widths)] == "0"


def test_three_columns_get_a_panel_each_and_a_category_among_two_gets_panels():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"kind": random.choice(["$^$", "b"], 120), "x": random.uniform(0, 2, 120)})
    X["load"] = [f"{x} kg" for x in random.integers(10, 60, 120)]
    truth = X["x"] + 2 * (X["kind"] == "b")
    figure = sgp.plot_effects(fitted([make("f", X)], X, truth))
    assert [ax.get_xlabel() for ax in figure.axes] == ["kind", "x", "load (kg)"]
    assert ticks(figure.axes[0]) == ["$^$", "b"]
    rises = [np.diff(ax.lines[0].get_ydata()[[0, -1]]).item() for ax in figure.axes]
    assert rises == pytest.approx([2, 2, 0], abs=0.4)
    first, second = sgp.plot_effects(fitted([make("f", X[["kind", "x"]])], X, truth)).axes
    assert (first.get_title(), second.get_title()) == ("kind = $^$", "kind = b")
    x, mean = first.lines[0].get_data()
    gap = np.interp(x, *second.lines[0].get_data()) - mean
    assert np.median(gap) == pytest.approx(2, abs=0.1)


def test_a_bare_gp_with_a_mean_and_several_processes():
    X, kernel = torch.linspace(0, 4, 15), RBF(1).requires_grad_(False)
    gp = sgp.LatentGP("f", kernel, X[::2], latent_shape=(2,), mean_function=lambda x: x / 2)
    truth = torch.stack([X.sin(), X.cos() + 1])
    axes = sgp.plot_effects(fitted([gp], X, truth)).axes
    assert [ax.get_title() for ax in axes] == ["f[0]", "f[1]"]
    for ax, wave in zip(axes, (np.sin, np.cos), strict=True):
        x, mean = ax.lines[0].get_data()
        assert np.abs(mean - wave(x) + wave(X.numpy()).mean()).max() < 0.1


def test_many_columns_are_cut_to_those_with_the_shortest_lengthscales():
    X, lengths = torch.randn(20, 14), torch.tensor([50.0, 50.0] + [3.0] * 12)
    gp = sgp.LatentGP("f", RBF(14, lengthscale=lengths).requires_grad_(False), X)
    figure = sgp.plot_effects(fitted([gp], X, X[:, 5], 20))
    assert {ax.get_xlabel() for ax in figure.axes} == {f"column {i}" for i in range(2, 14)}
    assert "12 of 14 columns" in headings(figure)[0]


def test_a_circular_column_of_a_fitted_model_goes_once_around():
    X = pd.DataFrame({"wind": np.arange(-170.0, 180, 10)})
    model = sgp.autofit(X, np.sin(np.radians(X["wind"])), circular={"wind": 360})
    x, mean = sgp.plot_effects(model).axes[0].lines[0].get_data()
    assert (x[0], x[-1]) == (0, 360) and np.abs(mean - np.sin(np.radians(x))).max() < 0.05
    residuals = sgp.plot_check(model).axes[2].lines[0]
    assert np.allclose(np.exp(1j * np.radians(residuals.get_xdata() - X["wind"])), 1)
    with pytest.raises(ValueError, match="Expected no names"):
        sgp.plot_effects(model, "wind")


def test_what_has_no_gp_is_refused():
    with pytest.raises(ValueError, match="no GP to draw"):
        sgp.plot_effects(fitted([], None, 1.0))
    with pytest.raises(TypeError, match="or a result of infer, but got LatentGP"):
        sgp.plot_effects(make("f", torch.arange(4.0)))
