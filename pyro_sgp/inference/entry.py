"""The ``infer`` function. Its steps are:

1. Choose what to integrate out (``preparation.py``).
2. Find the modes of θ (``modes.py``), and then the sizes of the sparse priors (``resolutions.py``).
3. Draw θ and the fields, and check the draws (``sampling.py``).
"""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import torch

from ..data.inputs import check_count
from ..models.placement import WIDE, BoundModel
from ..runtime.devices import seeded_rng
from ..runtime.notices import Progress
from ..runtime.threads import HANDLERS, sharing_cores
from ..tracing.reruns import Coupled, Unsupported
from . import diagnostics
from .draws import Draws
from .gaussians import GaussianApproximation
from .laplace import MAX_LAPLACE_SIZE, NoGradient, find_mode, given_parameters
from .marginal.first_run import refuse_outer_handlers
from .marginal.stacks import is_impossible
from .modes import find_modes, second_mode_warning
from .preparation import check_widened, prepare
from .proposals import Gaussian
from .resolutions import refine
from .result import Inference
from .sampling import Outcome, effective_wanted, sample
from .target import Target, loc_scale_transform

METHODS = ("auto", "laplace", "mcmc", "nuts")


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
    """Find the whole posterior of a Pyro model, which may hold any number of :class:`LatentGP`::

        result = sgp.infer(model, places, depth, y)
        print(result.summary())
        mean, var = result.posterior("field")(new_places)

    The GPs are integrated out, and with them coefficients and group effects. Each ``pyro.param`` is
    optimised. An :class:`InferenceWarning` says if the draws fail their checks. Torch's random
    state and Pyro's param store are left as they were.

    :param args: The model's arguments. Keywords that are not listed here go to the model too.
    :param num_samples: Beyond the default, time and the effective number of draws grow with it.
    :param method: ``"laplace"`` draws around the mode, and corrects by importance weights.
        ``"mcmc"`` runs several chains of an exact sampler. ``"auto"`` runs the first, and then the
        second if a check fails. ``"nuts"`` runs Pyro's NUTS on the exact sampler's density.
    :param seed: The draws depend on this alone.
    :param progress: Whether to show a bar. By default one appears after two seconds.
    :param model_kwargs: Keywords for the model that have the names of these parameters.
    """
    if not callable(model):
        raise TypeError(f"Expected a Pyro model, which is a function, but got {model!r}.")
    if method not in METHODS:
        raise ValueError(f"Expected a method among {METHODS}, but got {method!r}.")
    check_count(num_samples, "num_samples")
    refuse_outer_handlers("infer")
    keywords, bar = dict(**model_kwargs or {}, **kwargs), Progress("infer", progress)
    named = {**{f"argument {i + 1}": x for i, x in enumerate(args)}, **keywords}
    with bar, HANDLERS, sharing_cores(), torch.inference_mode(False), torch.no_grad():
        bound = BoundModel.of(model, args, keywords)
        result = _infer(bound, named, method, int(num_samples), int(seed), bar)
        result.progress = False if progress is False else None
        bar.finish_output()
    for warning in result.warnings:
        warnings.warn(warning, diagnostics.InferenceWarning, stacklevel=2)
    return result


def _infer(
    model: BoundModel,
    arguments: Mapping[str, object],
    method: str,
    count: int,
    seed: int,
    bar: Progress,
) -> Inference:
    """Assume the most convenient structure, and start again whenever the model contradicts that."""
    sampled, coupled = set[str](), False
    while True:
        target = Target(replace(model))
        try:
            with seeded_rng(model.device, seed), target.isolated():
                approx = _start(target, arguments, sampled, coupled)
                draws, outcome, messages = _draw(approx, method, count, bar)
                target.copy_model()
            break
        except NoGradient as error:
            with target.isolated():
                raise diagnostics.not_finite("gradient", target, arguments) from error
        except Unsupported as error:
            coefficients = {name for name, dense in target.marginal.effects.items() if dense}
            if error.name in target.model.widened:
                sampled.add(error.name)
            elif target.marginal.traced.coupled:
                raise
            elif isinstance(error, Coupled):
                coupled = True
            elif coefficients:  # Some coefficient is in no linear predictor after all.
                sampled |= (coefficients & {error.name}) or coefficients
            else:
                raise
    return Inference(approx, draws, outcome, messages, seed)


def _start(
    target: Target, arguments: Mapping[str, object], sampled: set[str], coupled: bool
) -> GaussianApproximation:
    """Prepare the approximation, and check that the model has a density at the start."""
    try:
        approx = prepare(target, sampled, coupled)
        with torch.enable_grad():
            target.find_parameters(energy := approx.energy(target.start))
    except ValueError as error:
        if is_impossible(error):
            raise diagnostics.not_finite("log density", target, arguments) from error
        raise
    if not energy.isfinite():
        raise diagnostics.not_finite("log density", target, arguments)
    approx.try_vectorising()
    return approx


def _draw(
    approx: GaussianApproximation, method: str, count: int, bar: Progress
) -> tuple[Draws, Outcome, list[str]]:
    """Steps 2 and 3. The last result is the warnings."""
    target, size = approx.target, len(approx.target.start)
    is_small = size <= MAX_LAPLACE_SIZE
    if method == "laplace" and not is_small:
        raise ValueError(
            f'method="laplace" takes up to {MAX_LAPLACE_SIZE} values, but {size:,} are left. '
            'Use "mcmc".'
        )
    bar.stage("mode", 0.3, 30)
    # The dearer a density is, the fewer draws are wanted, and the shorter is the scan for modes.
    modes = find_modes(
        approx, min(effective_wanted(approx, 1000), 1000) ** 2 // 3000 + 16, bar.step
    )
    joint = modes[0].around
    mode = given_parameters(joint, size)
    if size and is_small and _noncentre_funnels(target, mode):
        return _draw(approx, method, count, bar)
    if size:
        target.examine(mode.at(2 * torch.randn(2, size).to(mode.loc)))
    for _ in range(2):  # A finer prior may show shorter lengthscales, which need a finer one yet.
        cost, lacks_detail = approx.cost, refine(approx, mode.loc)
        joint = find_mode(approx, joint, bar.step, warm=True)
        mode = given_parameters(joint, size)
        if lacks_detail or approx.cost == cost:
            break
    if is_small:
        diagnostics.refuse_improper(approx, mode)
    approx.centre_on(mode)
    draws, outcome = sample(approx, [mode, *(x.around for x in modes[1:])], method, count, bar)

    # A wide normal has stood in for each flat prior, whose density is 1.
    check_widened(target, {name: x.f for name, x in draws.fields.items()})
    flat = sum(draws.fields[name].f[0].numel() for name in target.model.widened)
    evidence = outcome.log_evidence + flat * math.log(WIDE * math.sqrt(math.tau))
    messages = [
        diagnostics.tiny_gp_warning(approx, draws) or diagnostics.wrong_scale_warning(draws),
        second_mode_warning(target, modes),
        diagnostics.two_peaks_warning(target, mode.loc),
        outcome.warning,
        lacks_detail,
    ]
    return draws, outcome._replace(log_evidence=evidence), [x for x in messages if x]


def _noncentre_funnels(target: Target, mode: Gaussian) -> bool:
    """Non-centre each sample site whose mode lies in a funnel's neck. Returns whether any does.

    There the density rises without end as a scale and its entries shrink together, but holds no
    mass. It shows as an entry that has over half its precision from its prior. Deeper in, the
    curvature cannot be measured, but the scale has fallen a thousandfold.
    """
    at_start, at_mode = target.sample_sites(target.start), target.sample_sites(mode.loc)
    sites, changed = target.sampled_sites, False
    precision = torch.linalg.pinv(mode.root).square().sum(0)
    precisions = precision.split([site.start.numel() for site in sites.values()])
    for (name, site), precision in zip(sites.items(), precisions, strict=True):
        first, now = (loc_scale_transform(run[name]["fn"]) for run in (at_start, at_mode))
        if site.noncentred or first is None or now is None:
            continue
        shrinkage = torch.as_tensor(now.scale / first.scale)
        over_prior = precision.view_as(site.start) * now.scale**2
        if (shrinkage != 1).any() and (over_prior.min() < 2 or shrinkage.min() < 1e-3):
            target.latent_sites[name], changed = site.as_noncentred(), True
    return changed
