"""The expected logistic function of a Gaussian, as a short sum of normal distribution functions.

A standard logistic variable is a normal one whose scale s is twice a Kolmogorov variable.
So for ``f ~ N(loc, var)``::

    E σ(f) = E_s Φ(loc / √(var + s²))

The integrand is smooth in log s whatever the variance, so a few fixed nodes serve every point.
"""

import math

import torch
from torch import Tensor

from ..runtime.devices import has_values

_NODES, _LEAST, _MOST = 18, 0.5, 9.0
_NO_UNDERFLOW = 30.0


def _scale_rule() -> tuple[list[float], list[float]]:
    """Values of s² for the trapezoid rule in log s, and their log weights."""
    squares = [(_LEAST * (_MOST / _LEAST) ** (i / (_NODES - 1))) ** 2 for i in range(_NODES)]
    weights = [
        square * math.fsum(-((-1) ** k) * k**2 * math.exp(-(k**2) * square / 2) for k in range(30))
        for square in squares
    ]
    return squares, [math.log(weight / math.fsum(weights)) for weight in weights]


_RULE = _scale_rule()


def log_expected_sigmoid(loc: Tensor, var: Tensor) -> Tensor:
    """``log E σ(f)``, elementwise. Small probabilities keep their relative accuracy."""
    squares, log_weights = loc.new_tensor(_RULE)
    # Since σ(f) = exp(f) σ(−f), the far tail is a reflection of the near one.
    far = loc < -var / 2
    near = torch.where(far, -loc - var, loc)
    z = near[..., None] * (var[..., None] + squares).rsqrt()
    if z.dtype == torch.float64 and has_values(z) and (z[..., -1] > -_NO_UNDERFLOW).all():
        # erfc is cheaper. The widest scale's term cannot underflow, so nor can the sum.
        total = (torch.special.erfc(z * -math.sqrt(0.5)) @ log_weights.exp() / 2).log()
    else:
        total = (torch.special.log_ndtr(z) + log_weights).logsumexp(-1)
    return total + torch.where(far, loc + var / 2, 0.0)
