"""Plots a posterior with one or two inputs."""

from typing import TYPE_CHECKING, Any

import torch

from ..data.inputs import Data
from ..likelihoods.integrators import is_gaussian
from ..prediction.interface import Predictor
from ..prior.series import Series
from .panels import matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    ax = matplotlib("pyplot").subplots()[1] if ax is None else ax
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
