"""Rescales a regression's variances to match its leave-one-out errors. No mean moves."""

import math

from torch import Tensor

from ...models.regression import SparseGPRegression
from ...prior.parameters import amplitudes
from .trial import HeldOut

_COVERAGE_SLACK = 0.005
#: Rows left out singly are easier to predict than rows in a gap, so mild caution is kept.
_MILD = 0.75


def calibrate(model: SparseGPRegression, held: HeldOut) -> None:
    """Scale kernel and noise together; or with several outputs, the unit of each."""
    variances, ratios = amplitudes(model.kernel), held.overconfidence
    if not variances:
        return
    factors = [_factor(ratio) for ratio in ratios.reshape(-1, ratios.size(-1))]
    if len(factors) == 1:
        for parameter in (*variances, model.noise_unconstrained):
            parameter += math.log(factors[0])
    elif (unit := model.scaling.y_scale) is not None:
        model.scaling.y_scale = unit * unit.new_tensor(factors).sqrt().view_as(unit)


def _factor(ratio: Tensor) -> float:
    """By how much one output's variances are clearly off, given its squared errors over them."""
    factor, error = ratio.mean().item(), ratio.std().item() / math.sqrt(len(ratio))
    factor = factor if abs(factor - 1) > 2 * error else 1.0
    # Where errors have heavy tails, the factor with the best density leaves intervals too short.
    slack = max(_COVERAGE_SLACK, 1.5 * math.sqrt(0.95 * 0.05 / len(ratio)))
    least, most = ratio.quantile(ratio.new_tensor([0.95 - slack, 0.965 + slack]).clamp(max=1))
    factor = min(max(factor, least.item() / 1.96**2), most.item() / 1.96**2)
    return factor if 1e-3 < factor < _MILD or 1 < factor < 1e3 else 1.0
