"""``plot_check``: leave-one-out residuals, which show a wrong likelihood or a missed trend.

The probability integral transform (PIT) of an observation, given all the others, is uniform under
the right model whatever its likelihood. A residual is the normal score of that.
"""

from functools import lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..data.encoding import ColumnType
from ..inference.marginal.fields import GPField
from ..inference.result import Inference
from ..likelihoods.integrators import Integrator
from ..models.outputs import Fitted, IndependentGPs
from ..numerics.quadrature import deviation, in_chunks
from ..prediction.posterior import Posterior
from ..runtime.devices import device_of, noise_like, seeded_rng
from ..runtime.threads import HANDLERS
from .plotting import (
    DIVERGING,
    Column,
    Section,
    columns_of,
    figure_of,
    is_plane,
    label_map,
    to_numpy,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Unless the noise is Gaussian, the PIT of a target is its rank among this many draws.
_RANK_DRAWS = 999
#: The quantile plot shows at most this many order statistics.
_MAX_RANKS = 150
#: Residuals are drawn against at most this many columns.
_MAX_COLUMNS = 8
_FIT_LABEL = "leave-one-out mean"
_RESIDUAL_LABEL = "residual (normal score)"


class _Observations(NamedTuple):
    """What is plotted. Arrays have an entry for each observation, which is NaN if it is masked."""

    pit: np.ndarray
    fit: np.ndarray
    inputs: list[list[Column]]  #: of each GP
    fit_title: str = _FIT_LABEL


@torch.no_grad()
def plot_check(
    source: Inference | Fitted | IndependentGPs, name: str | int | None = None
) -> "Figure":
    """Check a fit by predicting each observation from all the others. Needs Matplotlib::

        figure = sgp.plot_check(sgp.infer(model, X, y))
        figure = sgp.plot_check(sgp.autofit(X, y))

    An observation's probability integral transform (PIT) is the probability of a lower value, with
    ties broken at random. Its residual is the normal score of that. Under the right model,
    residuals are standard normal whatever the likelihood.

    The first panel is their quantile plot. The right model stays wholly inside its band in about
    95% of data sets, and the title says whether this one does. The other panels show residuals
    against the fit and the GPs' inputs, with the mean and s.d. of bins, which should be 0 and 1.
    Two inputs also get a map. Among rows that have nearly the same fit, residuals fall against it
    even under the right model, since leaving out a high value lowers the fit.

    Where the PIT is simulated, residuals stop between about ±3 and ±4, however far out an
    observation is. The band then judges how many are that far out.

    :param source: A result of :func:`infer`, or a fitted model.
    :param name: The observed site of a result, or the output of a model. It may be left out if
        there is only one. Outputs that share a kernel go by number, and are pooled by default.
    """
    if isinstance(source, Inference):
        found = _of_result(source, name)
    elif isinstance(source, Fitted | IndependentGPs):
        found = _of_model(source, name)
    else:
        raise TypeError(
            f"Expected a fitted model or a result of infer, but got {type(source).__name__}."
        )
    z = special.ndtri(found.pit)
    fit = Column(found.fit_title, ColumnType(), slice(0), found.fit, "fit", 1.0)
    panels = [partial(_draw_quantiles, z), partial(_draw_residuals, fit, z)]
    inputs = ([x for x in columns if x.role == "input"] for columns in found.inputs)
    planes = {tuple(map(_identity, x)): x for x in inputs if is_plane(x)}
    panels += [partial(_draw_map, x, y, z) for x, y in planes.values()][:2]
    distinct = {_identity(x): x for columns in found.inputs for x in columns if x.role != "area"}
    columns, title = list(distinct.values()), ""
    if len(columns) > _MAX_COLUMNS:
        title = f"The {_MAX_COLUMNS} of {len(columns):,} columns with the strongest trends"
        columns = sorted(columns, key=lambda x: -_trend(x, z))[:_MAX_COLUMNS]
    against = [partial(_draw_residuals, x, z) for x in columns]
    return figure_of([Section(panels), Section(against, title)])


def _identity(column: Column) -> bytes:
    """A key that is equal for the same column in two GPs."""
    return column.title.encode() + column.values.tobytes()


def _of_result(result: Inference, name: str | int | None) -> _Observations:
    name = None if name is None else str(name)
    held, scores = result.loo(name), result.scores()
    pit, fit = to_numpy(held.pit).ravel(), to_numpy(held.loc).ravel()
    if np.isnan(pit).all():
        raise ValueError(
            f"There are no residuals to check at {[name] if name else list(scores)}. They need "
            "observations that are single numbers, from a distribution that can be sampled: not "
            "vectors, nor a factor."
        )
    site = name or next(x for x, score in scores.items() if not score.values[1].isnan().all())
    inputs = []
    with result.replay() as predictive:
        for gp, read in predictive.rows_read(site).items():
            field, rows = predictive.draws.fields[gp].field, read.cpu().numpy()
            assert isinstance(field, GPField)
            X, scaling = to_numpy(field.X).reshape(len(field.X), -1), field.gp.scaling
            owner = "" if scaling.column_names() else f" of {gp}"
            inputs.append(
                [
                    x._replace(title=x.title + owner, values=np.where(rows < 0, np.nan, x.values))
                    for x in columns_of(scaling, field.kernel, X[rows])
                ]
            )
    return _Observations(pit, fit, inputs)


def _of_model(model: Fitted | IndependentGPs, name: str | int | None) -> _Observations:
    if isinstance(model, IndependentGPs):
        model, name = model[_output(name, [*(model.names or ()), *range(len(model))])], None
    (pit, mean), X = probability_transform(model), model.full_data()[0]
    title = _FIT_LABEL
    if mean.dim() > pit.dim():  # The probabilities of the classes.
        mean, title = torch.arange(mean.size(-2)).to(mean) @ mean, f"{title} of the class number"
    least = torch.finfo(pit.dtype).eps
    pit, mean = (x.reshape(-1, len(X)) for x in (pit.clamp(least, 1 - least), mean))
    if name is not None:
        pit, mean = (x[int(_output(name, list(range(len(x)))))][None] for x in (pit, mean))
    rows = np.tile(to_numpy(X).reshape(len(X), -1), (len(pit), 1))
    columns = columns_of(model.scaling, model.kernel, rows)
    return _Observations(to_numpy(pit).ravel(), to_numpy(mean).ravel(), [columns], title)


def _output(name: str | int | None, outputs: list) -> str | int:
    if name is None or name not in outputs:
        raise ValueError(f"Expected one of the model's outputs, {outputs}, but got {name!r}.")
    return name


class Residuals(NamedTuple):
    """The leave-one-out PIT and mean of each training row, each of shape ``(..., N)``."""

    pit: Tensor  #: ``P(Y ≤ y | other rows)``, shaped like y
    mean: Tensor  #: ``model.loo().loc``: in the units of y, or the probabilities of the classes


def probability_transform(model: Fitted, seed: int = 0) -> Residuals:
    """The probability integral transform (PIT) of each training target, given all other rows.

    It is exact for Gaussian noise. Otherwise it is the target's rank among draws from its
    leave-one-out predictive, with ties broken at random, so discrete targets give uniform values
    too. Classes count in their sorted order.
    """
    with HANDLERS, seeded_rng(device_of(model), seed):
        return Residuals(*model.score_held_out(_residuals))


def _residuals(gp: Posterior, loc: Tensor, var: Tensor, y: Tensor, rows: Tensor) -> Residuals:
    """For some training rows, from the standardised mean and variance of f without each."""
    integrator, targets = gp.integrator_at(rows), gp.scaling.targets(y, loc.dtype)
    if integrator.noise is None:
        work = _RANK_DRAWS * loc[..., :1].numel()
        (pit,) = in_chunks(partial(_random_rank, integrator), work, loc, var, targets)
    else:
        pit = torch.special.ndtr((targets - loc) / (var + integrator.noise).sqrt())
    mean = gp.score(loc, var, y, rows)[0]
    return Residuals(pit.where(~targets.isnan(), torch.nan).to(mean.dtype), mean)


def _random_rank(integrator: Integrator, loc: Tensor, var: Tensor, y: Tensor) -> list[Tensor]:
    """The rank of y among draws, spread over (0, 1). It is uniform if y is one more such draw."""
    f = loc + deviation(var) * noise_like(loc.expand(_RANK_DRAWS, *loc.shape))
    draws = integrator.distribution(f).sample()
    below, tied = (draws < y).sum(0), (draws == y).sum(0)
    return [(below + torch.rand_like(y) * (tied + 1)) / (_RANK_DRAWS + 1)]


@lru_cache
def quantile_band(n: int, num_simulations: int = 4000) -> tuple[np.ndarray, np.ndarray]:
    """A simultaneous 95% band for the order statistics of n uniform values.

    Each order statistic has the same chance to leave the band, which makes it sensitive in the
    tails. That chance is set by simulation, so that 5% of samples leave it anywhere.

    :returns: R ranks, counted from 1; and their lower ends, medians and upper ends, ``(3, R)``.
    """
    reach = special.ndtri(n / (n + 1))
    spread = np.unique(((n + 1) * special.ndtr(np.linspace(-reach, reach, _MAX_RANKS))).round())
    ranks = np.arange(1, n + 1) if n <= _MAX_RANKS else spread.astype(int)
    gaps = np.diff([0, *ranks, n + 1])
    sums = np.random.default_rng(0).gamma(gaps, size=(num_simulations, len(gaps))).cumsum(1)
    levels = special.betainc(ranks, n + 1 - ranks, sums[:, :-1] / sums[:, -1:])
    tail = np.quantile(np.minimum(levels, 1 - levels).min(1), 0.05)
    return ranks, special.betaincinv(ranks, n + 1 - ranks, [[tail], [0.5], [1 - tail]])


def _draw_quantiles(z: np.ndarray, ax: "Axes") -> None:
    z = np.sort(z[~np.isnan(z)])
    ranks, band = quantile_band(len(z))
    (lower, expected, upper), z = special.ndtri(band), z[ranks - 1]
    outside = (z < lower) | (z > upper)
    ax.fill_between(expected, lower, upper, color="0.85", linewidth=0)
    ax.plot(expected[~outside], z[~outside], ".", color="C0", markersize=4)
    ax.plot(expected[outside], z[outside], ".", color="C3", markersize=4)
    verdict = "leaves" if outside.any() else "stays inside"
    ax.set_title(f"The PIT {verdict} its 95% band", color="C3" if any(outside) else "k")
    ax.set(xlabel="expected normal score", ylabel=_RESIDUAL_LABEL)


def _binned(column: Column, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The place on the axis, the residual and the bin of each observation that is drawn."""
    x = column.values
    if column.is_discrete:
        x = np.where(np.isin(x, levels := column.commonest()), np.searchsorted(levels, x), np.nan)
    kept = np.isfinite(x + z)
    x, z = x[kept], z[kept]
    _, bins, sizes = np.unique(x, return_inverse=True, return_counts=True)
    count = np.clip(len(x) // 25, 4, 20)  # The number of bins.
    if not column.is_discrete and len(sizes) > count:  # Of like sizes, with ties kept together.
        joined = (sizes.cumsum() - sizes / 2) * count // len(x)
        bins = np.unique(joined, return_inverse=True)[1][bins]
    return x, z, bins


def _trend(column: Column, z: np.ndarray) -> float:
    """The χ² of the bins' means, in standard deviations above what chance gives."""
    _, z, bins = _binned(column, z)
    squares = np.bincount(bins, z) ** 2 / np.bincount(bins)
    return (squares - 1).sum() / (2 * max(len(squares), 1)) ** 0.5


def _draw_residuals(column: Column, z: np.ndarray, ax: "Axes") -> None:
    x, z, bins = _binned(column, z)
    sizes = np.bincount(bins)
    middle, mean = np.bincount(bins, x) / sizes, np.bincount(bins, z) / sizes
    spread = np.sqrt(np.bincount(bins, (z - mean[bins]) ** 2) / np.maximum(sizes - 1, 1))
    shown = x + column.is_discrete * np.random.default_rng(0).uniform(-0.25, 0.25, len(x))
    alpha = np.clip(20 / max(len(x), 1) ** 0.5, 0.1, 0.7)
    ax.plot(shown, z, ".", color="0.5", alpha=alpha, markersize=4, mew=0, rasterized=True)
    if column.is_discrete:
        ax.errorbar(middle, mean, spread, fmt="o", markersize=4)
    else:
        ax.plot(middle, mean, ".-")
        ax.fill_between(middle, mean - spread, mean + spread, alpha=0.25, linewidth=0, zorder=2)
    for level, style in ((-1, ":"), (0, "-"), (1, ":")):
        ax.axhline(level, color="k", linestyle=style, linewidth=0.7)
    if column.role == "fit":
        ax.set_title("Bins: mean ± s.d., ideally 0 ± 1")
        if len(x) and x.min() > 0 and x.max() > 10 * np.median(x):  # As skewed as counts can be.
            ax.set_xscale("log")
    column.label(ax.xaxis, column.commonest() if column.is_discrete else None)
    ax.set_ylabel(_RESIDUAL_LABEL)


def _draw_map(x: Column, y: Column, z: np.ndarray, ax: "Axes") -> None:
    """Each cell has its mean residual in standard errors, so that full ones count for more."""
    kept = np.isfinite(x.values + y.values + z)
    cells = int(np.clip((kept.sum() / 5) ** 0.5, 4, 30))
    count, *edges = np.histogram2d(x.values[kept], y.values[kept], cells)
    total = np.histogram2d(x.values[kept], y.values[kept], edges, weights=z[kept])[0]
    score = total / np.sqrt(np.where(count > 0, count, np.nan))
    image = ax.pcolormesh(*edges, score.T, cmap=DIVERGING, vmin=-4, vmax=4)
    bar = ax.inset_axes((1.03, 0, 0.04, 1))
    ax.figure.colorbar(image, bar, label="standard errors")
    ax.set(title="Mean residual", facecolor="0.85")
    label_map(ax, x, y)
