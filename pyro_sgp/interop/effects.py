"""Draws each GP of a posterior, or how a fitted model's prediction moves with each column."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..inference.marginal.fields import GPField
from ..inference.predictive import Predictive
from ..inference.result import Inference
from ..likelihoods.integrators import is_gaussian
from ..models.outputs import IndependentGPs
from ..models.with_data import GPWithData
from ..prediction.influence import column_influences
from ..prediction.observations import integrator_for
from ..prediction.posterior import Posterior
from ..prior.graph import Graph
from .plotting import (
    DIVERGING,
    MAX_LEVELS,
    MAX_PANELS,
    Column,
    Section,
    columns_of,
    figure_of,
    is_plane,
    is_to_scale,
    label_map,
    matplotlib,
    share,
    to_numpy,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A fitted model's column is drawn if it has at least this share of the largest influence.
_MIN_INFLUENCE = 0.1
#: The numbers of distinct draws of the hyperparameters behind a curve, and behind a map.
_CURVE_DRAWS = 500
_MAP_DRAWS = 40
_BAND_QUANTILES = [0.025, 0.975]
_LABEL = "centred f"


@torch.no_grad()
def plot_effects(
    model: Inference | GPWithData, names: str | Sequence[str] | None = None
) -> "Figure":
    """Draw what the GPs have learned, in the units of the data. Needs Matplotlib::

        figure = sgp.plot_effects(sgp.infer(model, X, y))
        figure = sgp.plot_effects(sgp.autofit(X, y))

    For a result of :func:`infer`, it draws each GP's f less its mean over the fitted rows:

    - One input gives a curve with a 95% band and a rug of the data.
    - Two give maps of the mean and the s.d., which are blank far from the data.
    - More give a curve for each, with the others at a typical row.
    - ``by`` and ``time`` give panels for up to twelve groups or times, evenly spread among all.
    - A graph gives its areas with 95% intervals, sorted by their means.

    For a fitted model, it draws the prediction against each column that matters, most influential
    first, with the others at a typical row. That is the expected y, or for labels the probability,
    with a 95% band.

    :param model: A result of :func:`infer`, or a fitted model.
    :param names: Which of a result's GPs to draw. By default, all.
    """
    if isinstance(model, Inference):
        with model.replay() as predictive:
            sections = [x for gp in _chosen(predictive, names) for x in _sections(predictive, gp)]
        return figure_of(sections)
    if not isinstance(model, GPWithData):
        hint = ' Pass one output, as model["name"] or model[0].' * isinstance(model, IndependentGPs)
        raise TypeError(
            f"Expected a fitted model or a result of infer, but got {type(model).__name__}.{hint}"
        )
    if names is not None:
        raise ValueError(f"Expected no names, since a fitted model is one GP, but got {names!r}.")
    return figure_of([_predictions(model)])


def _predictions(model: GPWithData) -> Section:
    """A panel for each influential column of a fitted model."""
    posterior: Posterior = model.posterior()
    X = model.full_data()[0].detach()
    X = X[:: len(X) // 20_000 + 1]
    shares, rows = column_influences(posterior, X), to_numpy(X).reshape(len(X), -1)
    least = _MIN_INFLUENCE * max(shares.values())
    columns = columns_of(posterior.scaling, posterior.kernel, rows)
    typical, panels = rows[_typical(posterior.standardise(X))], []
    for column in [columns[i] for i, x in shares.items() if x >= least][:MAX_PANELS]:
        values = column.commonest() if column.is_discrete else np.linspace(*column.ends(), 200)
        points = torch.from_numpy(column.put(typical, values)).to(X.device)
        curves = to_numpy(_expected(posterior, points.view(-1, *posterior.like.shape[1:])))
        panels.append(partial(_draw_curves, column, values, curves))
    return Section(panels, finish=partial(share, x=False))


def _expected(posterior: Posterior, X: Tensor) -> Tensor:
    """The expected y and the ends of its band, shape ``(3, curves, n)``."""
    if is_gaussian(posterior.likelihood) or integrator_for(posterior, 1, None).location_scale:
        ends = posterior.interval(X, noiseless=True)
        return torch.stack([posterior(X)[0], *ends]).view(3, -1, len(X))
    integrator, (loc, var) = integrator_for(posterior, len(X), None), posterior.latent_marginals(X)
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(1000, *loc.shape[:-1], 1, generator=generator, device="cpu").to(loc)
    given = integrator.distribution(loc + var.sqrt() * z)
    draws = given.probs.mT if isinstance(given, torch.distributions.Categorical) else given.mean
    ends_of_draws = draws.quantile(draws.new_tensor(_BAND_QUANTILES), 0)
    return torch.cat([draws.mean(0)[None], ends_of_draws]).reshape(3, -1, len(X))


def _typical(x: Tensor) -> int:
    """Which of some standardised rows is nearest to the median."""
    return int((x - x.median(0).values).abs().reshape(len(x), -1).sum(1).argmin())


def _draw_curves(column: Column, values: np.ndarray, curves: np.ndarray, ax: "Axes") -> None:
    """Draw means with their bands. ``curves`` has shape ``(3, curves, n)``."""
    places = np.arange(len(values)) if column.is_discrete else values
    has_marks = len(values) <= (MAX_LEVELS if column.is_discrete else 1)
    for mean, lower, upper in curves.swapaxes(0, 1):
        if has_marks:
            ax.errorbar(places, mean, np.abs([lower - mean, upper - mean]), fmt="o", markersize=4)
            continue
        (line,) = ax.plot(places, mean)
        step: Any = "mid" if column.is_discrete else None
        ax.fill_between(places, lower, upper, step=step, color=line.get_color(), alpha=0.25, lw=0)
    note = "ranked by mean" * (column.role in ("group", "area"))
    column.label(ax.xaxis, values if has_marks and column.is_discrete else None, note)


def _chosen(predictive: Predictive, names: str | Sequence[str] | None) -> list[GPField]:
    fields = predictive.draws.fields.items()
    gps = {name: field for name, (field, *_) in fields if isinstance(field, GPField)}
    if not gps:
        raise ValueError("The model has no GP to draw. Its parameters are in result.summary().")
    wanted = list(gps if names is None else [names] if isinstance(names, str) else names)
    if not wanted or not all(name in gps for name in wanted):
        raise ValueError(f"Expected names among the model's GPs, {list(gps)}, but got {names!r}.")
    return [gps[name] for name in wanted]


class _Facet(NamedTuple):
    """One group, time or category, or one combination of those."""

    title: str
    row: np.ndarray  #: a typical encoded row, moved into it
    inside: np.ndarray  #: which of the fitted rows are in it
    related: np.ndarray  #: which are in its group, at any time


#: From the points of each panel to the draws there, ``(draws, C, n)``.
#: Its second argument is the number of distinct draws of the hyperparameters.
_Sampler = Callable[[list[np.ndarray], int], list[np.ndarray]]


def _sections(predictive: Predictive, field: GPField) -> Iterator[Section]:
    """The panels of one GP of a result: maps if it has two inputs, and otherwise curves."""
    X = to_numpy(field.X).reshape(len(field.X), -1)
    typical = X[_typical(field.x)]
    if isinstance(graph := field.independence, Graph):  # Areas without data are drawn too.
        X = np.arange(len(graph.nodes), dtype=float)[:, None]
    inputs, splits = _arrange(columns_of(field.gp.scaling, field.kernel, X))
    notes = []
    if len(inputs) > MAX_PANELS:
        notes.append(f"{MAX_PANELS} of {len(inputs):,} columns, by shortest lengthscale")
        inputs = sorted(inputs, key=lambda x: -x.weight * np.nanstd(x.values))[:MAX_PANELS]
    room = MAX_PANELS // (1 if is_plane(inputs) else len(inputs))
    facets, count = _facets(splits, typical, len(X), room)
    if len(facets) < count:
        notes.append(f"{len(facets)} of {count:,} values of {', '.join(x.title for x in splits)}")
    names = [field.name + (str(list(x)) if x else "") for x in np.ndindex(*field.gp.latent_shape)]
    if len(names) > MAX_PANELS:
        notes.append(f"{MAX_PANELS} of {len(names):,} processes")
    titles = [name + f" ({'; '.join(notes)})" * bool(notes) for name in names[:MAX_PANELS]]

    def sample(points: list[np.ndarray], num_draws: int) -> list[np.ndarray]:
        rows = torch.from_numpy(np.concatenate(points)).to(field.X).view(-1, *field.X.shape[1:])
        numbers, f = predictive.at(field.name, rows, num_draws)
        centred = to_numpy(f - predictive.centres(field.name)[numbers])
        return np.split(centred, np.cumsum([len(x) for x in points[:-1]], dtype=int), -1)

    return (_maps if is_plane(inputs) else _curves)(inputs, facets, titles, sample)


def _arrange(columns: list[Column]) -> tuple[list[Column], list[Column]]:
    """The columns that go along the axes, and those whose values get panels."""
    inputs = [x for x in columns if x.role == "input"]
    splits = sorted((x for x in columns if x.role != "input"), key=lambda x: x.role == "time")
    if not inputs:
        return splits[-1:], splits[:-1]
    if len(inputs) == 2 and any(x.is_discrete for x in inputs):
        inputs.sort(key=lambda x: -len(x.type.levels) if x.type.levels else -np.inf)
        return inputs[:1], splits + inputs[1:]
    return inputs, splits


def _facets(
    splits: list[Column], typical: np.ndarray, rows: int, room: int
) -> tuple[list[_Facet], int]:
    """Up to ``room`` facets, evenly spread among all; and the number of all."""
    table = np.column_stack([np.zeros(rows), *(x.values for x in splits)])
    keys, facets = np.unique(table, axis=0), []
    is_time = [False, *(x.role == "time" for x in splits)]
    for key in keys[np.linspace(0, len(keys) - 1, min(room, len(keys))).round().astype(int)]:
        row, words, same = typical, [], table == key
        for column, value in zip(splits, key[1:], strict=True):
            row = column.put(row, np.array([value]))[0]
            words.append(f"{column.title} = {column.name_of(value)}")
        facets.append(_Facet(", ".join(words), row, same.all(1), (same | is_time).all(1)))
    return facets, len(keys)


def _curves(
    inputs: list[Column], facets: list[_Facet], titles: list[str], sample: _Sampler
) -> Iterator[Section]:
    """A curve along each input in each facet. Each latent process has a title and a section."""
    alone = len(inputs) == len(facets) == 1
    pairs = [
        (x, facet, _curve_points(x, facet.inside & (len(inputs) == 1)))
        for facet in facets
        for x in inputs
    ]
    draws = sample([x.put(facet.row, values) for x, facet, values in pairs], _CURVE_DRAWS)
    for channel, title in enumerate(titles):
        panels = [
            partial(_draw_effect, *pair, f[:, channel], title if alone else "")
            for pair, f in zip(pairs, draws, strict=True)
        ]
        if alone:
            yield Section(panels)
        else:
            others = ", the other columns at a typical row" * (len(inputs) > 1)
            yield Section(panels, title + others, partial(share, x=len(inputs) == 1))


def _curve_points(column: Column, rows: np.ndarray, most_rows: int = 2000) -> np.ndarray:
    """Where a curve is drawn: at these fitted rows, which cost nothing, and on a grid in gaps."""
    if column.is_discrete:
        return np.unique(column.values) if column.role != "input" else column.commonest()
    grid, seen = np.linspace(*column.ends(), 61), np.unique(column.values[rows])
    seen = seen[:: len(seen) // most_rows + 1]
    in_gap = np.abs(grid[:, None] - seen).min(1, initial=np.inf) > (grid[1] - grid[0]) / 2
    return np.unique([*seen, *grid[in_gap], *column.ends()])


def _draw_effect(
    column: Column, facet: _Facet, values: np.ndarray, draws: np.ndarray, name: str, ax: "Axes"
) -> None:
    curve = np.vstack([draws.mean(0), np.quantile(draws, _BAND_QUANTILES, 0)])
    order = curve[0].argsort() if column.role in ("group", "area") else slice(None)
    _draw_curves(column, values[order], curve[:, None, order], ax)
    if not column.is_discrete:
        rug = np.unique(column.values[facet.inside])
        place = np.full_like(rug, 0.02), "k|"
        ax.plot(rug, *place, alpha=0.5, markersize=6, transform=ax.get_xaxis_transform())
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.set_title(", ".join(filter(None, [name, facet.title])), parse_math=False)
    ax.set_ylabel(_LABEL)


def _maps(
    inputs: list[Column], facets: list[_Facet], titles: list[str], sample: _Sampler
) -> Iterator[Section]:
    """Maps of the mean and the standard deviation in each facet, for each latent process."""
    (x, y), (low, high) = inputs, np.array([column.ends() for column in inputs]).T
    unit = np.full(2, max(high - low)) if is_to_scale(x, y) else high - low
    cells = (50 if len(facets) == 1 else 30) * (high - low) / unit
    lines = [np.linspace(a, b, round(n)) for a, b, n in zip(low, high, cells, strict=True)]
    grid, data = np.stack(np.meshgrid(*lines), -1), np.column_stack([x.values, y.values])
    masks = [_is_near(grid / unit, data[facet.related] / unit) for facet in facets]
    points = [
        y.put(x.put(facet.row, grid[near][:, 0]), grid[near][:, 1])
        for facet, near in zip(facets, masks, strict=True)
    ]
    images = np.full((len(titles), 2, len(facets), *grid.shape[:2]), np.nan)
    for index, f in enumerate(sample(points, _MAP_DRAWS)):
        moments = np.stack([f.mean(0), f.std(0)], 1)
        images[:, :, index, masks[index]] = moments[: len(titles)]

    def draw(image: np.ndarray, style: dict, title: str, dots: np.ndarray, ax: "Axes") -> None:
        ax.pcolormesh(*lines, image, rasterized=True, **style)
        ax.plot(*dots.T, "k.", markersize=1.5, markeredgewidth=0, rasterized=True)
        ax.set_facecolor("0.85")  # White is a mean of zero.
        ax.set_title(title, parse_math=False)
        label_map(ax, x, y)

    norm = matplotlib("colors").Normalize
    for title, (means, spreads) in zip(titles, images, strict=True):
        largest = np.nanmax(np.abs(means))
        mean_style = {"cmap": DIVERGING, "norm": norm(-largest, largest)}
        spread_style = {"cmap": "YlGnBu", "norm": norm(np.nanmin(spreads), np.nanmax(spreads))}
        mean_panels, spread_panels = [], []
        for facet, mean, spread in zip(facets, means, spreads, strict=True):
            mean_panels.append(partial(draw, mean, mean_style, facet.title or "mean", data[:0]))
            dots = data[facet.inside]
            spread_panels.append(partial(draw, spread, spread_style, facet.title or "s.d.", dots))
        if len(facets) == 1:
            yield Section(mean_panels + spread_panels, title, _colour_bars)
        else:
            yield Section(mean_panels, f"{title}: mean", _one_colour_bar)
            yield Section(spread_panels, f"{title}: s.d.", _one_colour_bar)


def _is_near(grid: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Which points of a grid are near the data, both scaled to a map of unit size.

    The reach grows with the gaps between sparse data, so that those leave no holes.
    """
    tree = KDTree(data := np.unique(data, axis=0))
    gap = np.median(tree.query(data, [2])[0]) if len(data) > 1 else 0
    return tree.query(grid)[0] <= 0.05 + 1.5 * gap


def _one_colour_bar(axes: list["Axes"]) -> None:
    share(axes)
    axes[0].figure.colorbar(axes[0].collections[0], ax=axes, label=_LABEL, shrink=0.6)


def _colour_bars(axes: list["Axes"]) -> None:
    for ax in axes:
        ax.figure.colorbar(ax.collections[0], ax.inset_axes((1.03, 0, 0.04, 1)), label=_LABEL)
