"""Plots of a fit with one or two inputs, and of how a prediction moves with each column."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..data.inputs import Data
from ..likelihoods.integrators import is_gaussian
from ..models.outputs import IndependentGPs
from ..models.with_data import GPWithData
from ..prediction.influence import column_influences
from ..prediction.interface import Predictor
from ..prediction.observations import integrator_for
from ..prediction.posterior import Posterior
from ..prior.series import Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAST_INFLUENCE, _MOST_PANELS, _MOST_LEVELS, _POINTS, _DRAWS = 0.1, 12, 24, 200, 1000


def _pyplot() -> ModuleType:
    try:
        return importlib.import_module("matplotlib.pyplot")
    except ImportError as error:
        raise ImportError("Plots need an optional package: pip install matplotlib") from error


@torch.no_grad()
def plot(
    posterior: Predictor,
    X: Data | None = None,
    y: Data | None = None,
    *,
    ax: "Axes | None" = None,
    output: int = 0,
    resolution: int = 120,
    **style: Any,
) -> "Axes":
    """Plot a posterior with one or two input columns. Needs Matplotlib::

        ax = sgp.plot(model.posterior(), X, y)

    It shows the mean of f and the inducing inputs, and in 1-D a 95% band for f. For a series
    from ``autofit`` it goes on for a quarter of the record, and under Gaussian noise the band is
    for y.

    :param X: Inputs to draw with ``y``, shape ``(N,)``, ``(N, 1)`` or ``(N, 2)``. They set the
        range; without them the inducing inputs do.
    :param output: Which latent process to draw, if there are several.
    :param resolution: Grid points per axis in 2-D; four times as many in 1-D.
    :param style: Passed to Matplotlib for the mean's line or image.
    """
    if not isinstance(posterior, Predictor):
        raise TypeError(f"Expected model.posterior(), but got {type(posterior).__name__}.")
    posterior, output, y = posterior.isolate(output, X, y)
    (first,) = posterior.gps
    inducing = first.inducing_inputs.reshape(len(first.Xu), -1).cpu()
    width = inducing.size(1)
    if width > 2:
        raise ValueError(f"Expected one or two input columns to plot, but the model has {width}.")
    points = inducing if X is None else first.read_inputs(X).reshape(-1, width).cpu().double()
    low, high = points.amin(0).tolist(), points.amax(0).tolist()
    count = resolution * (4 if width == 1 else 1)
    if series := width == 1 and isinstance(first.kernel, Series):
        high, count = [high[0] + (high[0] - low[0]) / 4], 4 * count
    lines = [
        torch.linspace(a, b, count, dtype=torch.float64, device="cpu")
        for a, b in zip(low, high, strict=True)
    ]
    grid = torch.cartesian_prod(*lines).reshape(-1, *first.like.shape[1:])
    loc = posterior(grid)[0].reshape(-1, len(grid))[output].cpu()
    of_y = series and is_gaussian(first.likelihood) and first.noise.numel() == 1
    targets = None
    if X is not None and y is not None:
        rows = first.scaling.arrange_targets(first.scaling.read_targets(y, "y"), len(points))
        rows = rows.reshape(-1, len(points))
        targets = rows[min(output, len(rows) - 1)].cpu()

    ax = _pyplot().subplots()[1] if ax is None else ax
    for kind, axis in zip(first.scaling.input_kinds(width), (ax.xaxis, ax.yaxis), strict=False):
        if kind == "time":  # Matplotlib counts days since 1970 too.
            axis.axis_date()
    if width == 1:
        if targets is not None:
            ax.plot(points[:, 0], targets, ".", color="0.45", markersize=3)
        (line,) = ax.plot(lines[0], loc, **style)
        lower, upper = (
            x.reshape(-1, len(grid))[output].cpu() for x in posterior.interval(grid, 0.95, not of_y)
        )
        ax.fill_between(lines[0], lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
        shown = inducing[(inducing >= low[0]) & (inducing <= high[0])]
        ax.plot(shown, torch.full_like(shown, 0.03), "k|", transform=ax.get_xaxis_transform())
    else:
        image = ax.pcolormesh(*(x.numpy() for x in (*lines, loc.reshape(count, count).mT)), **style)
        ax.figure.colorbar(image, ax=ax)
        if targets is not None:
            colours = image.to_rgba(targets.double().numpy())
            ax.scatter(points[:, 0], points[:, 1], 12, colours, edgecolors="white", linewidths=0.3)
        ax.plot(*inducing.mT, "k+", markersize=5)
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return ax


@torch.no_grad()
def plot_effects(model: GPWithData) -> "Figure":
    """Draw the prediction against each column that matters, most influential first::

        figure = sgp.plot_effects(sgp.autofit(X, y))

    The other columns stay at those of a typical training row. Each panel shows the expected y, or
    for labels the probability, with a 95% band. All is in the units of the data. Needs Matplotlib.
    """
    if not isinstance(model, GPWithData):
        hint = ' Pass one output, as model["name"] or model[0].' * isinstance(model, IndependentGPs)
        raise TypeError(f"Expected a fitted model, but got {type(model).__name__}.{hint}")
    posterior: Posterior = model.posterior()
    X = model.full_data()[0].detach()
    X = X[:: len(X) // 20_000 + 1]
    shares = column_influences(posterior, X)
    least = _LEAST_INFLUENCE * max(shares.values())
    columns = [column for column, share in shares.items() if share >= least][:_MOST_PANELS]
    x, X = posterior.standardise(X).reshape(len(X), -1), X.reshape(len(X), -1)
    typical = X[(x - x.median(0).values).abs().sum(1).argmin()]
    across = min(len(columns), 3)
    down = -(-len(columns) // across)
    figure = _pyplot().figure(figsize=(3.6 * across, 2.8 * down), layout="constrained")
    for index, column in enumerate(columns):
        ax = figure.add_subplot(down, across, index + 1, sharey=next(iter(figure.axes), None))
        _panel(ax, posterior, X, typical, column)
    return figure


def _panel(ax: "Axes", posterior: Posterior, X: Tensor, typical: Tensor, column: int) -> None:
    scaling, width = posterior.scaling, X.size(1)
    own, span = scaling.types(width)[column], slice(*scaling.spans(width)[column])
    if own.levels is None:
        low, high = (0.0, own.turn) if own.turn else map(float, X[:, span.start].aminmax())
        values = torch.linspace(low, high, _POINTS, dtype=torch.float64, device=X.device)
        encoded = torch.stack(own._replace(local=False).expanded(values), 1)
    else:  # The most frequent.
        codes = X[:, span.start].long() if own.kind == "id" else X[:, span].argmax(1)
        values = codes.bincount().argsort(descending=True, stable=True)[:_MOST_LEVELS].sort().values
        every = torch.eye(own.width, device=X.device)
        encoded = values[:, None] if own.kind == "id" else every[values]
    rows = typical.double().repeat(len(values), 1)
    rows[:, span] = encoded
    curves = _curves(posterior, rows.view(-1, *posterior.like.shape[1:]))
    for mean, lower, upper in curves.cpu().unbind(1):
        if own.levels is None:
            (line,) = ax.plot(values.cpu(), mean)
            ax.fill_between(values.cpu(), lower, upper, color=line.get_color(), alpha=0.25, lw=0)
        else:
            names = [own.levels[code] or "(gap)" for code in values.tolist()]
            ax.errorbar(
                range(len(names)), mean, (torch.stack([lower, upper]) - mean).abs(), fmt="o"
            )
            ax.set_xticks(range(len(names)), names, parse_math=False)
    if own.kind == "time":
        ax.xaxis.axis_date()
    if own.kind == "time" or len(own.levels or ()) > 4:
        ax.tick_params("x", labelrotation=60)
    title = scaling.titles(width)[column] + " (days)" * (own.kind == "duration")
    ax.set_xlabel(title, parse_math=False)


def _curves(posterior: Posterior, X: Tensor) -> Tensor:
    """The middle and the ends of the band, shape ``(3, curves, n)``."""
    if is_gaussian(posterior.likelihood) or integrator_for(posterior, 1, None).location_scale:
        ends = posterior.interval(X, noiseless=True)
        return torch.stack([posterior(X)[0], *ends]).view(3, -1, len(X))
    integrator, (loc, var) = integrator_for(posterior, len(X), None), posterior.latent_marginals(X)
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(_DRAWS, *loc.shape[:-1], 1, generator=generator, device="cpu").to(loc)
    given = integrator.distribution(loc + var.sqrt() * z)
    draws = given.probs.mT if isinstance(given, torch.distributions.Categorical) else given.mean
    ends_of_draws = draws.quantile(draws.new_tensor([0.025, 0.975]), 0)
    return torch.cat([draws.mean(0)[None], ends_of_draws]).reshape(3, -1, len(X))
