"""``plot``, and what all figures share: the user's columns as axes, and the grid of panels."""

import importlib
import math
from collections.abc import Callable, Sequence
from itertools import groupby
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..data.encoding import ColumnType
from ..data.inputs import Data
from ..data.scaling import Scaling
from ..geometry.neighbors import metric_of
from ..likelihoods.integrators import is_gaussian
from ..prediction.interface import Predictor
from ..prior.graph import Graph
from ..prior.independence import Groups, independence_of
from ..prior.separable import Separable
from ..prior.series import Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

MAX_PANELS = 12
#: An axis names at most this many levels of a category.
MAX_LEVELS = 24
DIVERGING = "RdBu_r"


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
    targets = None
    if X is not None and y is not None:
        rows = first.scaling.arrange_targets(first.scaling.read_targets(y, "y"), len(points))
        rows = rows.reshape(-1, len(points))
        targets = rows[min(output, len(rows) - 1)].cpu()

    low, high = points.amin(0).tolist(), points.amax(0).tolist()
    count = resolution * (4 if width == 1 else 1)
    if is_series := width == 1 and isinstance(first.kernel, Series):
        high, count = [high[0] + (high[0] - low[0]) / 4], 4 * count
    lines = [torch.from_numpy(np.linspace(a, b, count)) for a, b in zip(low, high, strict=True)]
    grid = torch.cartesian_prod(*lines).reshape(-1, *first.like.shape[1:])

    def of_output(values: Tensor) -> Tensor:
        return values.reshape(-1, len(grid))[output].cpu()

    loc = of_output(posterior(grid)[0])
    ax = matplotlib("pyplot").subplots()[1] if ax is None else ax
    for kind, axis in zip(first.scaling.input_kinds(width), (ax.xaxis, ax.yaxis), strict=False):
        if kind == "time":  # Matplotlib counts days since 1970 too.
            axis.axis_date()
    if width == 1:
        if targets is not None:
            ax.plot(points[:, 0], targets, ".", color="0.45", markersize=3)
        (line,) = ax.plot(lines[0], loc, **style)
        with_noise = is_series and is_gaussian(first.likelihood) and first.noise.numel() == 1
        lower, upper = map(of_output, posterior.interval(grid, 0.95, not with_noise))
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


def matplotlib(module: str) -> ModuleType:
    """Import a module of Matplotlib, which is an optional dependency."""
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError("Plots need an optional package: pip install matplotlib") from error


def to_numpy(x: Tensor) -> np.ndarray:
    return x.detach().cpu().double().numpy()


class Column(NamedTuple):
    """One of the user's columns, with its decoded values, as something to put on an axis."""

    title: str
    type: ColumnType
    span: slice  #: among the encoded columns
    values: np.ndarray  #: of each row: a quantity, which is NaN at a gap; or the code of a level
    role: str  #: ``"input"`` of the kernel, ``"group"``, ``"time"`` or ``"area"``
    weight: float  #: the inverse of its lengthscale

    @property
    def is_discrete(self) -> bool:
        return self.type.levels is not None or self.role in ("group", "area")

    def ends(self) -> tuple[float, float]:
        if self.type.turn:
            return 0.0, self.type.turn
        return np.nanmin(self.values), np.nanmax(self.values)

    def commonest(self) -> np.ndarray:
        """As many levels as an axis can name, in their own order."""
        levels, counts = np.unique(self.values[~np.isnan(self.values)], return_counts=True)
        return np.sort(levels[np.argsort(-counts, kind="stable")[:MAX_LEVELS]])

    def put(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A copy of one encoded row, or of one for each value, with these values in this column."""
        rows, encoding = np.broadcast_to(rows, (len(values), rows.shape[-1])).copy(), self.type
        if encoding.kind == "category":
            rows[:, self.span] = values[:, None] == np.arange(encoding.width)
        else:
            parts = encoding._replace(local=False).expanded(torch.from_numpy(values))
            rows[:, self.span] = torch.stack(parts, 1).numpy()
        return rows

    def name_of(self, value: float) -> str:
        """One value as the user would write it."""
        if self.type.levels is not None:
            return self.type.levels[int(value)] or "(gap)"
        if self.type.kind == "time":
            date = matplotlib("dates").num2date(value, self.type.zone)
            return f"{date:%Y-%m-%d %H:%M:%S}".removesuffix(":00").removesuffix(" 00:00")
        return f"{value:.0f}" if value % 1 == 0 else f"{value:.7g}"

    def label(self, axis: "Axis", levels: np.ndarray | None = None, note: str = "") -> None:
        """Give an axis this column's title, unit and ticks.

        :param levels: For a discrete column, those at the positions 0, 1, ... of the axis.
        """
        encoding, unit = self.type, self.type.unit
        if levels is not None:
            names = list(map(self.name_of, levels))
            upright = len(names) * max(map(len, names)) > 24  # Letters that fit across a panel.
            style: dict = {"rotation": 90, "fontsize": "x-small"} if upright else {}
            axis.set_ticks(range(len(names)), names, parse_math=False, **style)
            axis.set_data_interval(-0.4, len(names) - 0.6)
            count = len(np.unique(self.values[~np.isnan(self.values)]))
            note = f"{len(names)} commonest of {count:,}" if len(names) < count else note
        elif (
            encoding.kind == "time" and not encoding.turn
        ):  # Matplotlib counts days since 1970 too.
            dates = matplotlib("dates")
            axis.set_major_locator(ticks := dates.AutoDateLocator(encoding.zone, 3, 7))
            axis.set_major_formatter(dates.ConciseDateFormatter(ticks, encoding.zone))
        elif encoding.kind in ("time", "duration"):
            unit = "days" + " into the cycle" * (encoding.kind == "time")
        notes = "".join(f" ({x})" for x in (unit, note) if x)
        axis.set_label_text(self.title + notes, parse_math=False)


def columns_of(scaling: Scaling, kernel: Kernel, X: np.ndarray) -> list[Column]:
    """The user's columns, from encoded rows in the user's units, shape ``(n, width)``."""
    width, independence, roles = X.shape[1], independence_of(kernel), {}
    if isinstance(independence, Graph):
        return [Column("area", ColumnType(), slice(0, 1), X[:, 0], "area", 1.0)]
    if isinstance(independence, Groups):
        roles[independence.column] = "group"
    if isinstance(kernel, Separable) and kernel.time is not None:
        roles[kernel.time.active_dims[0]] = "time"
    weights, columns = to_numpy(metric_of(kernel, scaling, width)), []
    titles = scaling.column_names() or (["input"] if width == 1 else scaling.titles(width))
    each = zip(titles, scaling.types(width), scaling.spans(width), strict=True)
    for title, encoding, (start, end) in each:
        span, role = slice(start, end), roles.get(start, "input")
        values = _decoded(encoding, X[:, span])
        columns.append(Column(title, encoding, span, values, role, weights[span].max()))
    return columns


def _decoded(encoding: ColumnType, X: np.ndarray) -> np.ndarray:
    """The values of one column, from its encoded columns ``X``."""
    if encoding.kind == "category":
        return X.argmax(1).astype(float)
    values = (
        np.arctan2(X[:, 1], X[:, 0]) / math.tau % 1 * encoding.turn if encoding.turn else X[:, 0]
    )
    return values if encoding.fill is None else np.where(X[:, -1] > 0, np.nan, values)


def is_plane(columns: Sequence[Column]) -> bool:
    """Whether they are two quantities that vary."""
    return len(columns) == 2 and all(not x.is_discrete and np.ptp(x.ends()) > 0 for x in columns)


def is_to_scale(x: Column, y: Column) -> bool:
    """Whether a map has equal aspect, as it should if the two share a lengthscale in one unit."""
    ratio = np.ptp(x.ends()) / np.ptp(y.ends())
    return math.isclose(x.weight, y.weight) and 1 / 8 < ratio < 8  # Unless it would be a sliver.


def label_map(ax: "Axes", x: Column, y: Column) -> None:
    x.label(ax.xaxis)
    y.label(ax.yaxis)
    for axis in (ax.xaxis, ax.yaxis):  # An offset, as for metres north, would cover the title.
        if isinstance(ticks := axis.get_major_formatter(), matplotlib("ticker").ScalarFormatter):
            ticks.set_useOffset(False)
            ticks.set_powerlimits((-5, 8))
    ax.set_aspect("equal" if is_to_scale(x, y) else "auto")


class Section(NamedTuple):
    """Some panels of a figure. Sections without a title share a grid with their neighbours."""

    panels: Sequence[Callable[["Axes"], object]]
    title: str = ""
    #: Called with all the section's axes, once they are drawn.
    finish: Callable[[list["Axes"]], object] = len


def figure_of(sections: Sequence[Section]) -> "Figure":
    """A figure with a grid of panels for each section, one below the other."""
    grids: list[list[Section]] = []
    for titled, run in groupby(sections, lambda x: bool(x.title)):
        alike = list(run)
        grids += [[x] for x in alike] if titled else [alike]
    counts = [sum(len(x.panels) for x in grid) for grid in grids]
    columns = math.ceil(max(counts) / math.ceil(max(counts) / 4))  # Even rows of up to four.
    rows = [math.ceil(count / columns) for count in counts]
    inches = 4 * max(columns, 1.5), 3.2 * sum(rows)
    figure = matplotlib("pyplot").figure(figsize=inches, layout="constrained")
    parts = figure.subfigures(len(grids), squeeze=False, height_ratios=rows)[:, 0]
    for part, grid, count, height in zip(parts, grids, counts, rows, strict=True):
        if grid[0].title:
            part.suptitle(grid[0].title, parse_math=False, fontweight="bold")
        cells = iter(part.add_gridspec(height, min(count, columns)))
        for section in grid:
            axes = [part.add_subplot(next(cells)) for _ in section.panels]
            for draw, ax in zip(section.panels, axes, strict=True):
                draw(ax)
            section.finish(axes)
    return figure


def share(axes: Sequence["Axes"], x: bool = True) -> None:
    """Give panels one y axis, and perhaps one x axis. Only the outer ones keep their labels."""
    for ax in axes[1:]:
        ax.sharey(axes[0])
        if x:
            ax.sharex(axes[0])
    axes[0].autoscale()
    for index, ax in enumerate(axes):
        cell = ax.get_subplotspec()
        assert cell is not None
        if not cell.is_first_col():
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)
        if x and index + cell.get_gridspec().ncols < len(axes):
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
            ax.xaxis.get_offset_text().set_visible(False)
