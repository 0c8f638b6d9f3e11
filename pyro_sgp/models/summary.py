"""A fitted model in words, by column and in the user's units."""

from collections.abc import Iterator

import numpy as np
import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor

from ..approximations import Approximation
from ..data.calendars import MEAN_DAYS
from ..data.inputs import is_count
from ..data.scaling import Scaling
from ..prediction.by_leaf import LEAF_NEIGHBOR_FACTOR, LeafPosterior
from ..prediction.influence import column_influences
from ..prediction.leave_one_out import LeaveOneOut
from ..prediction.posterior import Posterior
from ..prior.series import TREND_LENGTH, LocalPeriodic, Series
from ..runtime.snapshot import direct_tensors

#: An input hardly matters if its lengthscale is this many times its spread.
_IRRELEVANT_LENGTHSCALE = 30.0
_MAX_RANKED_COLUMNS = 15
#: With fewer rows, the errors say too little about which likelihood suits them.
_MIN_ROWS_FOR_ADVICE = 30
#: Normal errors lie this many standard deviations out once in two million rows.
_OUTLIER_DEVIATIONS = 5.0
#: Counts are overdispersed if their squared errors average this many times their mean.
_OVERDISPERSION = 1.6
_DAYS_IN = {"year": 365.2425, "day": 1.0, "hour": 1 / 24, "minute": 1 / 1440}
_UNITS = {"time": " days", "duration": " days", "angle": " radians"}

Rows = Iterator[tuple[str, str]]  #: each a label and its text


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
    scaling, width = posterior.scaling, X[0].numel()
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
        title_at = dict(zip(scaling.spans(), titles, strict=True))
        for span, variance in zip(intercepts.columns.tolist(), intercepts.prior, strict=True):
            rows.append((f"Intercepts by {title_at[tuple(span)]}", _spread(variance, scaling)))
    rows += _likelihood_rows(posterior.likelihood, scaling)
    rows += _method_rows(posterior, approx, len(X))
    if score is not None:
        if len(titles) > 1 and X.dim() == 2:
            rows.append(("Columns by influence", "how far shuffling one moves the prediction"))
            ranked = list(column_influences(posterior, X).items())[:_MAX_RANKED_COLUMNS]
            rows += [(f"  {titles[column]}", f"{share:.0%}") for column, share in ranked]
        rows += _score_rows(*score, type(posterior.likelihood).__name__, scaling)
    pad = max(len(label) for label, _ in rows) + 2
    return Summary("\n".join([title, *(f"  {label:{pad}}{text}" for label, text in rows)]))


def _method_rows(posterior: Posterior, approx: Approximation, num_rows: int) -> Rows:
    neighbors = min(posterior.neighbors, num_rows)
    pitc = approx.inflates and getattr(approx, "alpha", 0) == 1
    if pitc and min(approx.block_size, neighbors) >= num_rows:
        yield "Method", "all rows in one block, and no approximation of the GP prior"
        yield "Prediction", "the exact GP; the posterior holds the training data"
        return
    yield "Method", f"{len(posterior.Xu):,} inducing points, {_in_words(approx)}"
    source = f"the {neighbors:,} nearest rows"
    if isinstance(posterior, LeafPosterior):
        source = f"blended neighbourhoods of {LEAF_NEIGHBOR_FACTOR * neighbors:,} rows"
    local = f"local, from {source}; the posterior holds the training data"
    yield "Prediction", local if neighbors else "global, from the inducing points"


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


def _spread(variance: Tensor, scaling: Scaling) -> str:
    return f"standard deviation {_deviation(variance, scaling)}"


def _unit(scaling: Scaling, column: int) -> float:
    return 1.0 if scaling.x_scale is None else scaling.x_scale.view(-1)[column].item()


def _kernel_rows(
    kernel: kernels.Kernel | float,
    scaling: Scaling,
    names: list[str],
    X: Tensor | None,
    label: str,
    in_f_units: bool = True,
) -> Rows:
    """The parameters of a kernel, and then its parts, indented below it.

    :param X: The inputs, or ``None`` if the kernel reads a warping of them.
    :param in_f_units: Whether the variance is that of f. That of a product's second factor is not.
    """
    if not isinstance(kernel, kernels.Kernel):
        yield label, f"{kernel:.4g}"
        return
    indent, text = " " * (len(label) - len(label.lstrip()) + 2), type(kernel).__name__
    values = {name: x for name, x in direct_tensors(kernel).items() if x is not None}
    if isinstance(kernel, LocalPeriodic):
        values = {name: values[name] for name in ("variance", "lengthscale", "period")}
    if isinstance(kernel, Series) and X is not None:
        yield label, "a series, which is the sum of"
        yield from _series_rows(kernel, scaling, names)
        values = {name: values[name] for name in ("variance", "lengthscale")}
        label, indent, text = f"{indent}slow change", indent + "  ", kernel.family.__name__
    # With a large variance, a long lengthscale is how a kernel draws a straight line.
    variance = values["variance"].max().item() if "variance" in values else 1.0
    reach = _IRRELEVANT_LENGTHSCALE * max(variance, 1) ** 0.5
    if (
        "variance" in values
        and isinstance(kernel, kernels.Isotropy | kernels.Periodic)
        and in_f_units
    ):
        text += ", " + _spread(values.pop("variance"), scaling)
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
            length = given[column] * _unit(scaling, column)
            spread = 0.5 if kinds[column] == "category" else sample[:, column].std(correction=0)
            idle = name == "lengthscale" and length > reach * spread
            unit = _UNITS.get(kinds[column], "") + " (hardly matters)" * bool(idle)
            yield f"{indent}{name} of {title}", _length(length) + unit
    if isinstance(kernel, kernels.Combination):
        product = isinstance(kernel, kernels.Product)
        part = indent + ("factor" if product else "term")
        yield from _kernel_rows(kernel.kern0, scaling, names, X, part, in_f_units)
        yield from _kernel_rows(kernel.kern1, scaling, names, X, part, in_f_units and not product)
    elif isinstance(kernel, kernels.Transforming):
        seen = X if getattr(kernel, "iwarping_fn", None) is None else None
        yield from _kernel_rows(kernel.kern, scaling, names, seen, indent + "of", in_f_units)


def _series_rows(kernel: Series, scaling: Scaling, names: list[str]) -> Rows:
    column, variances = int(kernel.column), kernel.variance * kernel.shares
    unit = _unit(scaling, column)
    timed = scaling.input_kinds(len(names))[column] in ("time", "duration")

    def span(length: Tensor) -> str:
        value = length.item() * unit
        if not timed:
            return _length(value)
        if abs(value - MEAN_DAYS["month"]) < 0.01:
            return "1 month"
        name = next((name for name, days in _DAYS_IN.items() if value >= 0.999 * days), "minute")
        shown = f"{value / _DAYS_IN[name]:.3g}"
        return f"{shown} {name}{'s' * (shown != '1')}"

    slope = _deviation(variances[0] / (TREND_LENGTH * unit) ** 2, scaling)
    step = "day" if timed else "unit"
    yield f"  a trend in {names[column]}", f"slope of about ±{slope} per {step}"
    swings = variances[2:] * (1 - torch.special.i0e(kernel.shapes**-2))  # The rest is a level.
    for period, variance in zip(kernel.periods, swings, strict=True):
        yield f"  a cycle of {span(period)}", _spread(variance, scaling)
    yield f"  a memory of {span(kernel.memory)}", _spread(variances[1], scaling)
    for share in kernel.lasting[:1]:
        move = _deviation(2 * kernel.variance * share / (TREND_LENGTH * unit), scaling)
        yield "  a random walk", f"steps of about ±{move} per {step}"
    if len(kernel.shifts):
        times = kernel.shifts.double() * unit + _origin(scaling, column)
        dated = scaling.input_kinds(len(names))[column] == "time"
        shown = [_date(x) if dated else f"{x:.6g}" for x in times.tolist()]
        yield "  a new level", "after " + ", ".join(shown)


def _origin(scaling: Scaling, column: int) -> float:
    return 0.0 if scaling.x_loc is None else scaling.x_loc.view(-1)[column].item()


def _date(days: float) -> str:
    return str(np.datetime64(round(days * 1440), "m")).replace("T", " ")


def _distinct_lengths(
    lengths: dict[int, float], scaling: Scaling, names: list[str]
) -> dict[int, str]:
    """The inputs to show, by name. One stands for all that share a column's lengthscale."""
    shown, kinds = {column: names[column] for column in lengths}, scaling.input_kinds(len(names))
    for title, span in zip(scaling.titles(len(names)), scaling.spans(len(names)), strict=True):
        inputs = [column for column in range(*span) if kinds[column] != "gap"]
        if inputs[0] in lengths and all(lengths.get(x) == lengths[inputs[0]] for x in inputs):
            shown = {x: name for x, name in shown.items() if x not in inputs[1:]} | {
                inputs[0]: title
            }
    return shown


def _likelihood_rows(likelihood: Likelihood, scaling: Scaling) -> Rows:
    name = type(likelihood).__name__
    if name == "Gaussian":
        per_row = likelihood.variance.shape[-1:] not in ((), (1,))
        text = "given for each row" if per_row else _deviation(likelihood.variance, scaling)
        yield "Noise", f"standard deviation {text}"
        return
    yield "Likelihood", name
    for key, value in direct_tensors(likelihood).items():
        if value is not None:
            scaled = key == "scale" and scaling.y_scale is not None
            yield f"  {key}", _deviation(value.square(), scaling) if scaled else _numbers(value)
    if scaling.exposure is not None:
        yield "  exposure", scaling.input_names()[int(scaling.exposure)]
    if scaling.f_loc is not None:
        yield "  prior mean of f", _numbers(scaling.restore_f(scaling.f_loc))


def _score_rows(y: Tensor, held: LeaveOneOut, likelihood: str, scaling: Scaling) -> Rows:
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
        yield "  95% intervals cover", f"{(z.abs() < 1.96).double().mean().item():.1%}"
    if y.size(-1) >= _MIN_ROWS_FOR_ADVICE and (
        advice := _better_likelihood(likelihood, y, held, z)
    ):
        yield "Advice", advice


def _better_likelihood(name: str, y: Tensor, held: LeaveOneOut, z: Tensor) -> str | None:
    """What the leave-one-out errors show, and what to try.

    :param name: Of the likelihood's class.
    :param z: The errors over their stated deviations, on the scale that is modelled.
    """
    if name == "Poisson":
        ratios = (y - held.loc).square() / held.loc.clamp(min=0.5)
        if ratios.mean() - ratios.std() / ratios.numel() ** 0.5 > _OVERDISPERSION:
            return (
                f"the errors' variance is {ratios.mean().item():.1f} times a Poisson's; try "
                "likelihoods.NegativeBinomial()"
            )
    if name != "Gaussian":
        return None
    if len(y.unique()) == 2:
        return "y has two values; try likelihoods.Binary()"
    if is_count(y).all() and (y == 0).double().mean() > 0.1:
        return "y holds counts with many zeros; try likelihoods.Poisson() or NegativeBinomial()"
    deviation = 1.483 * z.abs().median()  # Of a normal with this median absolute value.
    far = z.abs() > _OUTLIER_DEVIATIONS * deviation
    if far.sum() >= max(3, far.numel() / 100):
        share = far.double().mean().item()
        return f"{share:.1%} of the errors are outliers; try likelihoods.StudentT()"
    return None
