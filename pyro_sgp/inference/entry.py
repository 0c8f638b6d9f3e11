"""The ``infer`` function."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch

from ..data.inputs import check_count
from ..models.placement import WIDE, BoundModel
from ..runtime.devices import own_random_state
from ..runtime.notices import Progress
from ..runtime.threads import HANDLERS, sharing_cores
from ..tracing.reruns import Coupled, Unsupported, is_out_of_range
from .diagnostics import rows_with_two_peaks, several_modes, unexpected_sizes, unseen_gps
from .draws import Draws
from .ep import RowSites
from .gaussians import Gaussians, JointSite
from .laplace import MOST_VALUES, NoGradient, check_proper, given_parameters
from .marginal.runs import refuse_outer_handlers
from .modes import find_modes
from .preparation import (
    LIMIT,
    MANY_EFFECTS,
    check_widened,
    choose_effects,
    choose_for_one_site,
    leave_necks,
    merge_ties,
    prefers_one_site,
    unmask_unread,
    widen_flat_priors,
)
from .refusals import not_finite, refuse_outer_products
from .resolutions import coarsen, refine
from .result import Inference, InferenceWarning
from .sampling import Outcome, effective_wanted, sample
from .target import ASIDE, Target

METHODS = ("auto", "laplace", "mcmc", "nuts")
#: On the sites. It leaves the log density exact to far less than a hundredth of a nat.
_TOLERANCE = 2e-3


Found = tuple[Draws, Outcome, list[str]]


def infer(
    model: Callable[..., Any],
    *args: Any,
    num_samples: int = 1000,
    method: Literal["auto", "laplace", "mcmc", "nuts"] = "auto",
    seed: int = 0,
    progress: bool | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> Inference:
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
        gaussians, found = _run(BoundModel.of(model, args, keywords), named, int(seed), draw)
        result = Inference(gaussians, *found, int(seed))
        result.progress = False if progress is False else None
        bar.finish_output()
    for doubt in result.doubts:
        warnings.warn(doubt, InferenceWarning, stacklevel=2)
    return result


def _run(
    model: BoundModel,
    arguments: Mapping[str, object],
    seed: int,
    draw: Callable[[Gaussians], Found],
) -> tuple[Gaussians, Found]:
    """Start again if rows turn out to be coupled, or a coefficient to be in no sum."""
    sampled, coupled = set[str](), False
    while True:
        target = Target(replace(model))
        try:
            with own_random_state(model.device, seed), target.isolated():
                found = draw(gaussians := _prepare(target, arguments, sampled, coupled))
                target.hold()
            return gaussians, found
        except NoGradient as error:
            with target.isolated():
                raise not_finite("gradient", target, arguments) from error
        except Unsupported as error:
            coefficients = {name for name, dense in target.marginal.effects.items() if dense}
            if error.name in target.model.widened:
                sampled.add(error.name)
            elif target.marginal.habits.coupled or not (coefficients or isinstance(error, Coupled)):
                raise
            elif not (coupled := isinstance(error, Coupled)):
                sampled |= (coefficients & {error.name}) or coefficients


def _prepare(
    target: Target, arguments: Mapping[str, object], sampled: set[str], coupled: bool
) -> Gaussians:
    """Learn the model's structure, and check that it has a density at the start."""
    try:
        target.marginal.tolerance = _TOLERANCE
        first = target.survey()
        refuse_outer_products(target)
        first = target.survey() if unmask_unread(target) else first
        first = target.survey() if widen_flat_priors(target, sampled) else first
        if not coupled:
            target.examine(target.start[None] + ASIDE)
            target.reasons = choose_effects(target, first, sampled)
        if coupled or prefers_one_site(target, first, target.reasons):
            coupled = choose_for_one_site(target, coupled)
        _warn_of_limits(target)
        check_widened(target, dict.fromkeys(target.marginal.effects, torch.zeros(())))
        merge_ties(target)
        coarsen(target)
        moves = target.prior_spread.clamp(max=1) * torch.randn(2, len(target.start)).to(
            target.start
        )
        target.examine(target.start + torch.cat([0 * moves[:1] + ASIDE, moves]))
        gaussians = JointSite(target) if coupled else RowSites(target)
        gaussians.begin()
        with torch.enable_grad():
            target.find_parameters(energy := gaussians.energy(target.start))
        finite, cause = bool(energy.isfinite()), None
    except ValueError as error:
        if not (is_out_of_range(error) or "Expected value argument" in str(error)):
            raise
        finite, cause = False, error
    if not finite:
        raise not_finite("log density", target, arguments) from cause
    gaussians.learn_to_stack()
    return gaussians


def _warn_of_limits(target: Target) -> None:
    for name, reason in target.reasons.items():
        size = target.coordinates[name].start.numel()
        if reason.startswith(LIMIT) and size > MANY_EFFECTS:
            warnings.warn(
                f"The {size:,} values of the site {name!r} will be sampled, which may take hours, "
                f"since {reason}.",
                InferenceWarning,
                stacklevel=5,
            )


def _draw(gaussians: Gaussians, method: str, count: int, bar: Progress) -> Found:
    target, size = gaussians.target, len(gaussians.target.start)
    if size > MOST_VALUES and method == "laplace":
        raise ValueError(
            f'method="laplace" takes up to {MOST_VALUES} values, but {size:,} are left. Use "mcmc".'
        )
    bar.stage("mode", 0.3, 30)
    best, *others = find_modes(
        gaussians, min(effective_wanted(gaussians, 1000), 1000) ** 2 // 3000 + 16, bar.step
    )
    if 0 < size <= MOST_VALUES and leave_necks(target, given_parameters(best.around, size)):
        return _draw(gaussians, method, count, bar)
    mode = given_parameters(best.around, size)
    target.examine(mode.at(2 * torch.randn(2 * bool(size), size).to(mode.loc)))
    found = best.around
    for _ in range(2):  # A finer prior may show shorter lengthscales, which need a finer one yet.
        cost, coarse = gaussians.cost, refine(gaussians, mode.loc)
        mode = given_parameters(found := gaussians.find_mode(found, bar.step, near=True), size)
        if coarse or gaussians.cost == cost:
            break
    check_proper(gaussians, mode)
    gaussians.centre_on(mode)
    modes = [mode, *(x.around for x in others)]
    draws, outcome = sample(gaussians, modes, method, count, bar)
    check_widened(target, {name: x.f for name, x in draws.fields.items()})
    flat = sum(draws.fields[name].f[0].numel() for name in target.model.widened)
    outcome = outcome._replace(
        log_evidence=outcome.log_evidence + flat * math.log(WIDE * math.tau**0.5)
    )
    doubts = [
        unseen_gps(gaussians, draws) or unexpected_sizes(draws),
        several_modes(target, [best, *others]),
        rows_with_two_peaks(target, mode.loc),
        outcome.doubt,
        coarse,
    ]
    return draws, outcome, [x for x in doubts if x]
