"""Makes a candidate as confident as its leave-one-out errors say it should be."""

import math
from dataclasses import replace

from pyro.contrib.gp.likelihoods import MultiClass
from torch import Tensor

from ..prior.parameters import amplitudes
from . import thresholds
from .candidate import Candidate
from .trial import HeldOut, Trial


def calibrate(best: Candidate, trial: Trial) -> tuple[Candidate, HeldOut]:
    """The candidate with honest variances, and its scores before any change to them."""
    data, neighbors = trial.data, best.neighbors or 0
    local = 0 < neighbors < len(data)
    if isinstance(best.likelihood, MultiClass):
        sharpness, held = _class_sharpness(trial, thresholds.NEIGHBORS if local else neighbors)
        return replace(best, sharpness=sharpness), held
    if best.noise is None:
        return best, trial.score(thresholds.FEW_NEIGHBORS if local else neighbors)
    free = data.noise is None and data.noise_prior is None and bool(amplitudes(best.kernel))
    if local:
        best = replace(best, noise=raised_noise(trial)) if free else best
        count = thresholds.HELD_OUT_ROWS * thresholds.NEIGHBORS // neighbors
        held = trial.score(neighbors, count, best.noise)
    else:
        held = trial.score(neighbors)
    if free and len(data) >= thresholds.CALIBRATED_ROWS:
        best = best.scaled(_factor(held.overconfidence))
    return best, held


def raised_noise(trial: Trial) -> Tensor:
    """The noise, raised for as long as that predicts clearly better.

    Sampled blocks can miss rows that nearly coincide but differ in y, and then find too little.
    """
    noise, neighbors = trial.candidate.noise, thresholds.FEW_NEIGHBORS
    assert noise is not None
    best, factors = trial.score(neighbors).rescaled(), [3.0]
    if best.overconfidence.max() > thresholds.SURPRISE * best.overconfidence.sum():
        factors = [3.0, 30.0, 1e3, 1e5]  # A small noise may have to grow a lot before it shows.
    while factors:
        more = noise * factors.pop(0)
        held = trial.score(neighbors, noise=more).rescaled()
        gain, error = held.gain_over(best)
        if gain > max(error, thresholds.LEAST_GAIN):
            best, noise, factors = held, more, [3.0]
        elif gain < -max(3 * error, 0.05):
            break
    return noise.clamp(min=thresholds.HARMLESS_NOISE * best.latent_var.median().item())


def _factor(ratio: Tensor) -> float:
    """By how much the variances are clearly off, given the squared errors over them."""
    factor, error = ratio.mean().item(), ratio.std().item() / math.sqrt(len(ratio))
    factor = factor if abs(factor - 1) > 2 * error else 1.0
    # Where errors have heavy tails, the factor with the best density leaves intervals too short.
    slack = max(thresholds.COVERAGE_SLACK, 1.5 * math.sqrt(0.95 * 0.05 / len(ratio)))
    least, most = ratio.quantile(ratio.new_tensor([0.95 - slack, 0.965 + slack]).clamp(max=1))
    factor = min(max(factor, least.item() / 1.96**2), most.item() / 1.96**2)
    strong, mild = thresholds.CAUTION
    if strong < factor < 1:
        return min(strong + (1 - strong) * (factor - strong) / (mild - strong), 1.0)
    return factor if 1e-3 < factor < 1e3 else 1.0


def _class_sharpness(trial: Trial, neighbors: int) -> tuple[float, HeldOut]:
    """The best factor on what the sites say about f, and the scores with it.

    EP with several classes drops the correlation between them, which leaves it too cautious.
    """
    (loc, var), mean = trial.moments(neighbors), trial.candidate.scaling.f_loc

    def scored(factor: float) -> tuple[float, float, HeldOut]:
        held = trial.score_moments(mean + factor * (loc - mean), var)  # type: ignore[operator]
        prior = (math.log(factor) / thresholds.SHARPNESS_DEVIATION) ** 2 / 2
        return held.log_predictive.sum().item() - prior, factor, held

    best, most = scored(1.0), thresholds.MOST_SHARPNESS
    for step in (thresholds.SHARPER**power for power in (3, 1, -1)):
        while 1 / most < best[1] * step < most and (other := scored(best[1] * step))[0] > best[0]:
            best = other
    return best[1:]
