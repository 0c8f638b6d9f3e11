"""A fitted model in words, by column and in the user's units."""

from collections.abc import Iterator
from typing import Any

import torch
from pyro.contrib.gp import kernels
from torch import Tensor

from ..approximations import Approximation
from ..data.scaling import Scaling
from ..prediction.by_leaf import WIDENING, LeafPosterior
from ..prediction.influence import column_influences
from ..prediction.leave_one_out import LeaveOneOut
from ..prediction.posterior import Posterior
from ..prior.series import TREND_LENGTH, Series
from ..runtime.snapshot import own_tensors
from .advice import better_likelihood

# An input hardly matters if its lengthscale is this many times its own spread.
_IDLE = 30.0
_RANKED = 15
_SPANS = (365.2425, "year"), (1.0, "day"), (1 / 24, "hour"), (1 / 1440, "minute")
_UNITS = {"time": " days", "duration": " days", "angle": " radians"}


class Summary(str):
    """Text that a notebook shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def describe(
    title: str,
    posterior: Posterior,
    approx: Approximation,
    X: Tensor,
    score: tuple[Tensor, LeaveOneOut] | None,
) -> Summary:
    """Lay out what was chosen and learned.

    :param X: The training inputs.
    :param score: Some training targets, and their leave-one-out predictions.
    """
    scaling, neighbors = posterior.scaling, getattr(posterior, "neighbors", 0)
    width = X[0].numel()
    titles = scaling.titles(width)
    rows = [("Data", f"{len(X):,} rows, {len(titles):,} input{'s' * (len(titles) > 1)}")]
    if (types := scaling.column_types()) is not None:
        rows += [(f"  {name}", kind.in_words()) for name, kind in zip(titles, types, strict=True)]
    elif scaling.column_names() is not None:
        rows.append(("  all columns", "numbers"))
    if scaling.y_floor is not None:
        rows.append(("Transform", "log; the standard deviations below are of log y"))
    rows += _kernel_rows(posterior.kernel, scaling, scaling.input_names(width), X, "Kernel")
    if (intercepts := scaling.intercepts) is not None:
        starts = [start for start, _ in scaling.spans()]
        for start, variance in zip(
            intercepts.columns[:, 0].tolist(), intercepts.prior, strict=True
        ):
            label = f"Intercepts by {titles[starts.index(start)]}"
            rows.append((label, f"standard deviation {_deviation(variance, scaling)}"))
    rows += _likelihood_rows(posterior)
    single_block = (
        approx.inflates and getattr(approx, "alpha", 0) == 1 and approx.block_size >= len(X)
    )
    if single_block and neighbors >= len(X):
        rows.append(("Method", "all rows in one block, and no approximation of the GP prior"))
        rows.append(("Prediction", "the exact GP; the posterior holds the training data"))
    else:
        count = min(neighbors, len(X))
        rows.append(("Method", f"{len(posterior.Xu):,} inducing points, {_in_words(approx)}"))
        source = f"the {count:,} nearest rows"
        if isinstance(posterior, LeafPosterior):
            source = f"blended neighbourhoods of {WIDENING * count:,} rows"
        local = f"local, from {source}; the posterior holds the training data"
        rows.append(("Prediction", local if neighbors else "global, from the inducing points"))
    if score is not None:
        if len(titles) > 1 and X.dim() == 2:
            rows.append(("Columns by influence", "how far shuffling one moves the prediction"))
            ranked = list(column_influences(posterior, X).items())[:_RANKED]
            rows += [(f"  {titles[column]}", f"{share:.0%}") for column, share in ranked]
        rows += _score_rows(*score, type(posterior.likelihood).__name__, scaling)
    pad = max(len(label) for label, _ in rows) + 2
    return Summary("\n".join([title, *(f"  {label:{pad}}{text}" for label, text in rows)]))


def _in_words(approx: Approximation) -> str:
    text = type(approx).__name__.removeprefix("_")
    if isinstance(alpha := getattr(approx, "alpha", None), float):
        text += f" with α = {alpha:g}"
    if not isinstance(approx.partition, str):
        return f"{text}, given blocks"
    return text + f", {approx.partition} blocks of {approx.block_size:,}" * (approx.block_size > 1)


def _numbers(values: Tensor) -> str:
    return ", ".join(f"{x:.4g}" for x in values.flatten().tolist())


def _length(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= value < 1e7 else f"{value:.4g}"


def _deviation(variance: Tensor, scaling: Scaling) -> str:
    return _numbers(scaling.restore_f_var(variance).sqrt())


def _kernel_rows(
    kernel: Any, scaling: Scaling, names: list[str], X: Tensor | None, label: str, own: bool = True
) -> Iterator[tuple[str, str]]:
    """:param own: Whether this part's variance is in the units of f, as a factor's is not."""
    if not isinstance(kernel, kernels.Kernel):
        yield label, f"{kernel:.4g}"
        return
    indent, text = " " * (len(label) - len(label.lstrip()) + 2), type(kernel).__name__
    values = {name: x for name, x in own_tensors(kernel).items() if x is not None}
    if isinstance(kernel, Series) and X is not None:
        yield label, "a series, which is the sum of"
        yield from _series_rows(kernel, scaling, names)
        values = {name: values[name] for name in ("variance", "lengthscale")}
        label, indent, text = f"{indent}slow change", indent + "  ", kernel.family.__name__
    # With a large variance, a long lengthscale is how a kernel draws a straight line.
    reach = (
        _IDLE * max(values["variance"].max().item(), 1) ** 0.5 if "variance" in values else _IDLE
    )
    if "variance" in values and isinstance(kernel, kernels.Isotropy | kernels.Periodic) and own:
        text += f", standard deviation {_deviation(values.pop('variance'), scaling)}"
    yield label, text
    for name, value in values.items():
        lengths = "period" if isinstance(kernel, kernels.Periodic) else "lengthscale"
        if name != lengths or X is None or X.dim() > 2:
            yield indent + name, _numbers(value) if value.numel() <= 16 else str(tuple(value.shape))
            continue
        sample = X[:: len(X) // 10_000 + 1].reshape(-1, len(names)).double()
        columns, kinds = [int(x) for x in kernel.active_dims], scaling.input_kinds(len(names))
        given = dict(zip(columns, value.expand(len(columns)).tolist(), strict=True))
        for column, title in _distinct_lengths(given, scaling, names).items():
            if kinds[column] in ("exposure", "id"):
                continue
            length = given[column]
            length *= 1 if scaling.x_scale is None else scaling.x_scale.view(-1)[column].item()
            spread = 0.5 if kinds[column] == "category" else sample[:, column].std(correction=0)
            idle = name == "lengthscale" and length > reach * spread
            unit = _UNITS.get(kinds[column], "") + " (hardly matters)" * bool(idle)
            yield f"{indent}{name} of {title}", _length(length) + unit
    if isinstance(kernel, kernels.Combination):
        product = isinstance(kernel, kernels.Product)
        part = indent + ("factor" if product else "term")
        yield from _kernel_rows(kernel.kern0, scaling, names, X, part, own)
        yield from _kernel_rows(kernel.kern1, scaling, names, X, part, own and not product)
    elif isinstance(kernel, kernels.Transforming):
        warped = getattr(kernel, "iwarping_fn", None) is not None
        yield from _kernel_rows(
            kernel.kern, scaling, names, None if warped else X, indent + "of", own
        )


def _series_rows(kernel: Series, scaling: Scaling, names: list[str]) -> Iterator[tuple[str, str]]:
    column, variances = int(kernel.column), kernel.variance * kernel.shares
    unit = 1.0 if scaling.x_scale is None else scaling.x_scale.view(-1)[column].item()
    timed = scaling.input_kinds(len(names))[column] in ("time", "duration")

    def span(length: Tensor) -> str:
        value = length.item() * unit
        if not timed:
            return _length(value)
        days, name = next((x for x in _SPANS if value >= 0.999 * x[0]), _SPANS[-1])
        return f"{(shown := f'{value / days:.3g}')} {name}{'s' * (shown != '1')}"

    slope = _deviation(variances[0] / (TREND_LENGTH * unit) ** 2, scaling)
    yield (
        f"  a trend in {names[column]}",
        f"slope of about ±{slope} per {'day' if timed else 'unit'}",
    )
    swings = variances[2:] * (1 - torch.special.i0e(kernel.shapes**-2))  # The rest is a level.
    for period, variance in zip(kernel.periods, swings, strict=True):
        yield f"  a cycle of {span(period)}", f"standard deviation {_deviation(variance, scaling)}"
    yield (
        f"  a memory of {span(kernel.memory)}",
        f"standard deviation {_deviation(variances[1], scaling)}",
    )


def _distinct_lengths(
    lengths: dict[int, float], scaling: Scaling, names: list[str]
) -> dict[int, str]:
    """The inputs to show, by name. One stands for all that share a column's lengthscale."""
    shown, kinds = {column: names[column] for column in lengths}, scaling.input_kinds(len(names))
    for title, span in zip(scaling.titles(len(names)), scaling.spans(len(names)), strict=True):
        own = [column for column in range(*span) if kinds[column] != "gap"]
        if own[0] in lengths and all(lengths.get(x) == lengths[own[0]] for x in own):
            shown = {x: name for x, name in shown.items() if x not in own[1:]} | {own[0]: title}
    return shown


def _likelihood_rows(posterior: Posterior) -> Iterator[tuple[str, str]]:
    likelihood: Any = posterior.likelihood
    scaling, name = posterior.scaling, type(likelihood).__name__
    if name == "Gaussian":
        per_row = likelihood.variance.shape[-1:] not in ((), (1,))
        text = "given for each row" if per_row else _deviation(likelihood.variance, scaling)
        yield "Noise", f"standard deviation {text}"
        return
    yield "Likelihood", name
    for key, value in own_tensors(likelihood).items():
        if value is not None:
            scaled = key == "scale" and scaling.y_scale is not None
            yield f"  {key}", _deviation(value.square(), scaling) if scaled else _numbers(value)
    if scaling.exposure is not None:
        yield "  exposure", scaling.input_names()[int(scaling.exposure)]
    if scaling.f_loc is not None:
        yield "  prior mean of f", _numbers(scaling.restore_f(scaling.f_loc))


def _score_rows(
    y: Tensor, held: LeaveOneOut, likelihood: str, scaling: Scaling
) -> Iterator[tuple[str, str]]:
    yield "Held-out score", f"leave-one-out on {y.size(-1):,} training rows, at these parameters"
    if held.loc.shape == y.shape:
        error = y.to(held.loc) - held.loc
        constant = y.double().std(-1, correction=0)
        rmse = _numbers(error.square().mean(-1).sqrt())
        yield "  RMSE", f"{rmse} (a constant has {_numbers(constant)})"
    yield "  log predictive density", f"{_numbers(held.log_predictive.mean(-1))} per row"
    if held.loc.shape != y.shape:
        return
    z = error / held.var.sqrt()
    if scaling.y_floor is not None:  # From the moments of a log-normal to those of its logarithm.
        var = (held.var / held.loc.square()).log1p()
        z = ((y.clamp(min=0) / held.loc).log() + var / 2) / var.sqrt()
    if likelihood == "Gaussian":
        yield "  95% intervals cover", f"{(z.abs() < 1.96).to(torch.float64).mean():.1%}"
    if advice := better_likelihood(likelihood, y, held, z):
        yield "Advice", advice
