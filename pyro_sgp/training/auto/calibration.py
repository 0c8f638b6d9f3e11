"""Makes a model as confident as its leave-one-out errors say it should be."""

import math

from torch import Tensor

from ...models.regression import SparseGPRegression
from ...models.variational import VariationalSparseGP
from ...prior.parameters import amplitudes
from .trial import HeldOut, Trial

_COVERAGE_SLACK = 0.005
#: Rows left out singly are easier to predict than rows in a gap, so mild caution is kept.
_MILD = 0.75
_SHARPER, _MOST_SHARPNESS = 1.1, 4.0
#: The deviation of a normal prior on the log sharpness, which keeps it near 1 on few rows.
_SHARPNESS_PRIOR = 0.25


def calibrate(model: SparseGPRegression, held: HeldOut) -> None:
    """Scale kernel and noise together, which moves no mean."""
    variances, factor = amplitudes(model.kernel), _factor(held.overconfidence)
    for parameter in (*variances, model.noise_unconstrained) if variances else ():
        parameter += math.log(factor)


def _factor(ratio: Tensor) -> float:
    """By how much the variances are clearly off, given the squared errors over them."""
    factor, error = ratio.mean().item(), ratio.std().item() / math.sqrt(len(ratio))
    factor = factor if abs(factor - 1) > 2 * error else 1.0
    # Where errors have heavy tails, the factor with the best density leaves intervals too short.
    slack = max(_COVERAGE_SLACK, 1.5 * math.sqrt(0.95 * 0.05 / len(ratio)))
    least, most = ratio.quantile(ratio.new_tensor([0.95 - slack, 0.965 + slack]).clamp(max=1))
    factor = min(max(factor, least.item() / 1.96**2), most.item() / 1.96**2)
    return factor if 1e-3 < factor < _MILD or 1 < factor < 1e3 else 1.0


def calibrate_classes(model: VariationalSparseGP, trial: Trial, count: int) -> HeldOut:
    """Set the model's ``sharpness`` by temperature scaling, and score ``count`` rows with it.

    EP with several classes drops the correlation between them, which leaves it too cautious.
    """
    assert model.neighbors is not None
    loc, var = trial.moments(model.neighbors, count)
    mean = model.prior_mean(model.X[trial.rows[:count]], model.latent_shape)

    def scored(factor: float) -> tuple[float, float, HeldOut]:
        held = trial.score_moments(mean + factor * (loc - mean), var)
        prior = (math.log(factor) / _SHARPNESS_PRIOR) ** 2 / 2
        return held.log_predictive.sum().item() - prior, factor, held

    best = scored(1.0)
    for step in (_SHARPER, 1 / _SHARPER):
        while 1 / _MOST_SHARPNESS < best[1] * step < _MOST_SHARPNESS:
            if not (other := scored(best[1] * step))[0] > best[0]:
                break
            best = other
    _, model.sharpness, held = best
    return held
