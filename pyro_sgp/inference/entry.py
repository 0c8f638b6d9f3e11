"""The ``infer`` function."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import torch

from ..data.inputs import check_count
from ..marginal.rules import refuse_outer_handlers
from ..models.placement import BoundModel
from ..runtime.progress import Progress
from ..runtime.randomness import own_random_state
from ..runtime.threads import HANDLERS, sharing_cores
from ..tracing.reruns import Unsupported, is_out_of_range
from .forecast import SiteForecast
from .funnels import leave_necks
from .gibbs import redraw_means
from .laplace import MOST_VALUES, NoGradient, check_proper, find_mode, given_parameters
from .modes import find_modes
from .preparation import (
    choose_effects,
    choose_power,
    merge_ties,
    refuse_loose_coefficients,
    unmask_unread,
)
from .refusals import not_finite, refuse_outer_products
from .report import doubt, weights_fail
from .reshaping import reshape_effects
from .resolutions import coarsen, refine
from .result import Inference, InferenceWarning
from .sampling import WARMUP, Draws, importance_sample, nuts_sample
from .sizes import unexpected_sizes
from .tails import trim_tails
from .target import Target

METHODS = ("auto", "laplace", "nuts")
#: The effective draws that importance sampling aims for in each 1,000, up to so many rows.
_EFFECTIVE = (400, 200), (1200, 128), (2500, 80), (torch.inf, 52)
#: Beyond so many rows the posterior is near normal, and beyond so many values scouts hit nothing.
_SCOUTED_ROWS, _SCOUTED_VALUES = 1200, 16
#: On the sites. It leaves the log density exact to far less than a hundredth of a nat.
_TOLERANCE, _TOLERANCE_OF_DRAWS = 2e-3, 2e-2


def infer(
    model: Callable[..., Any],
    *args: Any,
    num_samples: int = 1000,
    method: Literal["auto", "laplace", "nuts"] = "auto",
    seed: int = 0,
    progress: bool | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> Inference:
    """Find the whole posterior of a Pyro model that holds :class:`LatentGP` s::

        result = sgp.infer(model, places, depth, y)
        print(result.summary())
        mean, var = result.posterior("field")(new_places)

    The GPs are integrated out as by :func:`marginalized`, and with them coefficients and group
    effects. ``pyro.param`` sites are optimised. An :class:`InferenceWarning` says if the draws
    fail their checks. Torch's random state and Pyro's param store are left as they were.

    The result keeps a copy of the model and its data, so later changes to them do not reach it.

    :param args: The model's arguments, as are ``kwargs``.
    :param model_kwargs: Those of the model's keywords that have the name of one of these.
    :param num_samples: Beyond the default, time and the effective number of draws grow with it.
    :param method: ``"laplace"`` draws around the mode, and corrects by importance weights.
        ``"nuts"`` runs Pyro's NUTS in the coordinates of that mode's curvature. ``"auto"`` runs
        the first, and then the second if the weights fail their check.
    :param progress: Whether to show a bar. By default one appears after two seconds.
    """
    if not callable(model):
        raise TypeError(f"Expected a Pyro model, which is a function, but got {model!r}.")
    if method not in METHODS:
        raise ValueError(f"Expected a method among {METHODS}, but got {method!r}.")
    check_count(num_samples, "num_samples")
    refuse_outer_handlers("infer")
    keywords, bar = dict(**model_kwargs or {}, **kwargs), Progress("infer", progress)
    named = {**{f"argument {i + 1}": x for i, x in enumerate(args)}, **keywords}
    draw = partial(_draw, method=method, count=int(num_samples), bar=bar)
    with bar, HANDLERS, sharing_cores(), torch.inference_mode(False), torch.no_grad():
        target, draws = _run(BoundModel.of(model, args, keywords), named, int(seed), draw)
        result = Inference(target, draws, int(seed))
        bar.finish_output()
    if (problem := doubt(draws)) is not None:
        warnings.warn(problem, InferenceWarning, stacklevel=2)
    return result


def _run(
    model: BoundModel, arguments: Mapping[str, object], seed: int, draw: Callable[[Target], Draws]
) -> tuple[Target, Draws]:
    """Start again whenever a coefficient turns out to be in no sum, or far from normal."""
    sampled: set[str] = set()
    while True:
        target = Target(model)
        try:
            with own_random_state(model.device, seed), target.isolated():
                _prepare(target, arguments, sampled)
                draws = draw(target)
                target.hold()
            return target, draws
        except NoGradient as error:
            with target.isolated():
                raise not_finite("gradient", target, arguments) from error
        except Unsupported as error:
            coefficients = {name for name, dense in target.marginal.effects.items() if dense}
            if not coefficients:
                raise
            sampled |= (coefficients & {error.name}) or coefficients


def _prepare(target: Target, arguments: Mapping[str, object], sampled: set[str]) -> None:
    """Learn the model's structure, and check that it has a density at the start."""
    try:
        target.marginal.tolerance = _TOLERANCE
        first = target.survey()
        refuse_outer_products(target)
        first = target.survey() if unmask_unread(target) else first
        for limit in choose_effects(target, first, sampled):
            warnings.warn(limit, InferenceWarning, stacklevel=4)
        merge_ties(target)
        coarsen(target)
        with torch.enable_grad():
            target.find_parameters(point := target(target.start))
        finite, cause = bool(point.log_density.isfinite()), None
    except ValueError as error:
        if not (is_out_of_range(error) or "Expected value argument" in str(error)):
            raise
        finite, cause = False, error
    if not finite:
        raise not_finite("log density", target, arguments) from cause


def _draw(target: Target, method: str, count: int, bar: Progress) -> Draws:
    draws = _sample(target, method, count, bar)
    bar.stage("fields", 1.0, len(draws.states))
    draws = draws._replace(unexpected_sizes=[*unexpected_sizes(target, draws).items()])
    for correct in trim_tails, reshape_effects, redraw_means:
        draws = correct(target, draws, bar.step)
    return draws


def _sample(target: Target, method: str, count: int, bar: Progress) -> Draws:
    size = len(target.start)
    if size > MOST_VALUES and method == "laplace":
        raise ValueError(
            f'method="laplace" takes up to {MOST_VALUES} values, but {size:,} are left. Use "nuts".'
        )
    if size > MOST_VALUES and method == "auto":
        warnings.warn(
            f"{size:,} values are left to sample. Beyond {MOST_VALUES}, infer can only use NUTS, "
            'which may take hours. Pass method="nuts" to confirm that.',
            InferenceWarning,
            stacklevel=5,
        )
    start = torch.cat(
        [target.start, *(x.detach().flatten().to(target.start) for x in target.parameters.values())]
    )
    fields = target.first_run(target.start)[1].fields.values()
    rows = max((own.shape.numel() for own in fields), default=0)
    enough = max(count, 64, 16 * size)  # However few are asked for, the weights' check needs these.
    share = next(x for most, x in _EFFECTIVE if rows <= most)
    wanted = min(share * max(count, 1000) // 1000, enough)
    scouts = rows <= _SCOUTED_ROWS and size <= _SCOUTED_VALUES
    tries = (3 if scouts else 1.5) * wanted
    climbs = 3 * len(start) + 30  # The work, in evaluations. One with a gradient costs two.
    bar.stage("mode", 0.9 * 2 * climbs / (2 * climbs + tries), climbs)
    target.marginal.doubts = len(start) + 2  # By then the search has moved every value.
    (found, _), *others = find_modes(target, start, bar.step)
    if 0 < size <= MOST_VALUES and leave_necks(target, given_parameters(found, size)):
        return _sample(target, method, count, bar)
    target.marginal.doubts = 1
    if (integral := choose_power(target, given_parameters(found, size))) is not None:
        refuse_loose_coefficients(target, integral)
        refine(target, integral)
    mode = given_parameters(find_mode(target, found, bar.step, near=True), size)
    check_proper(target, mode)
    target.forecast = SiteForecast(*mode) if 0 < size <= MOST_VALUES else None

    if size <= MOST_VALUES and (method != "nuts" or not size):
        bar.stage("draws", 0.9, int(tries))
        target.marginal.tolerance = _TOLERANCE_OF_DRAWS
        modes = [mode, *(x.around for x in others)]
        draws, moments = importance_sample(target, modes, count, wanted, scouts, bar.step)
        if method == "laplace" or not size or not weights_fail(draws):
            return draws
        target.marginal.tolerance = _TOLERANCE
        mode = moments if not others and target.attempt(moments.loc) is not None else mode
    bar.restart("NUTS", count + WARMUP)
    odds = sum(x.odds for x in others)
    return nuts_sample(target, mode, count, bar.step)._replace(missed=odds / (1 + odds))
