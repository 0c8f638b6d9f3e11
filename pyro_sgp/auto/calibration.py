"""Makes a candidate as confident as its leave-one-out errors say it should be."""

import math
from dataclasses import replace

from pyro.contrib.gp.likelihoods import MultiClass
from torch import Tensor

from ..prior.parameters import amplitudes
from .approximation import FEW_NEIGHBORS, NEIGHBORS
from .blocks import TrainingRows
from .candidate import Candidate
from .trial import HeldOut, Trial

#: The rows that are left out to compare errors.
HELD_OUT_ROWS = 4096
#: Fewer rows cannot show that their variances are off.
_LEAST_ROWS = 200
#: A gain of fewer nats a row would not show on a test set.
_LEAST_GAIN = 2e-3


def calibrate(best: Candidate, trial: Trial) -> tuple[Candidate, HeldOut]:
    """The candidate with honest variances, and its scores before any change to them."""
    data, neighbors = trial.data, best.neighbors or 0
    local = 0 < neighbors < len(data)
    if isinstance(best.likelihood, MultiClass):
        sharpness, held = _class_sharpness(trial, NEIGHBORS if local else neighbors)
        return replace(best, sharpness=sharpness), held
    if best.noise is None:
        return best, trial.score(FEW_NEIGHBORS if local else neighbors)
    if local:
        best = replace(best, noise=raised_noise(trial)) if _may_rescale(best, data) else best
        held = trial.score(neighbors, HELD_OUT_ROWS * NEIGHBORS // neighbors, best.noise)
    else:
        held = trial.score(neighbors)
    return with_honest_variances(best, data, held), held


def with_honest_variances(best: Candidate, data: TrainingRows, held: HeldOut) -> Candidate:
    """A regression whose variances are all scaled by the factor that these errors call for."""
    rescales = _may_rescale(best, data) and len(data) >= _LEAST_ROWS
    return best.scaled(_factor(held.overconfidence)) if rescales else best


def _may_rescale(best: Candidate, data: TrainingRows) -> bool:
    """Whether the user has left both the noise and the kernel's variance to be learned."""
    return data.noise is None and data.noise_prior is None and bool(amplitudes(best.kernel))


def raised_noise(trial: Trial) -> Tensor:
    """The noise, raised for as long as that predicts clearly better.

    Sampled blocks can miss rows that nearly coincide but differ in y, and then find too little.
    """
    noise, neighbors = trial.candidate.noise, FEW_NEIGHBORS
    assert noise is not None
    best, factors = trial.score(neighbors).rescaled(), [3.0]
    if best.overconfidence.max() > 0.02 * best.overconfidence.sum():  # One row is a surprise.
        factors = [3.0, 30.0, 1e3, 1e5]  # A small noise may have to grow a lot before it shows.
    while factors:
        more = noise * factors.pop(0)
        held = trial.score(neighbors, noise=more).rescaled()
        gain, error = held.gain_over(best)
        if gain > max(error, _LEAST_GAIN):
            best, noise, factors = held, more, [3.0]
        elif gain < -max(3 * error, 0.05):
            break
    # This much noise costs nothing beside the variance of f, and a new row may yet need it.
    return noise.clamp(min=3e-3 * best.latent_var.median().item())


def _factor(ratio: Tensor) -> float:
    """By how much the variances are clearly off, given the squared errors over them."""
    factor, error = ratio.mean().item(), ratio.std().item() / math.sqrt(len(ratio))
    factor = factor if abs(factor - 1) > 2 * error else 1.0
    # Where errors have heavy tails, the factor with the best density leaves intervals too short.
    slack = max(0.005, 1.5 * math.sqrt(0.95 * 0.05 / len(ratio)))
    least, most = ratio.quantile(ratio.new_tensor([0.95 - slack, 0.965 + slack]).clamp(max=1))
    factor = min(max(factor, least.item() / 1.96**2), most.item() / 1.96**2)
    # Rows left out singly are easier to predict than rows in a gap, so only a strong factor lowers
    # the variances in full. The change fades, since a step would let the order of the rows decide.
    strong, mild = 0.5, 0.75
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
        prior = (math.log(factor) / 0.25) ** 2 / 2  # It keeps the factor near 1 on few rows.
        return held.log_predictive.sum().item() - prior, factor, held

    best, most = scored(1.0), 4.0
    for step in (1.1**power for power in (3, 1, -1)):
        while 1 / most < best[1] * step < most and (other := scored(best[1] * step))[0] > best[0]:
            best = other
    return best[1:]
