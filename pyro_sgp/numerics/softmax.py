"""Expectations of the softmax and of the logistic function under independent Gaussians.

A softmax is the law of ``argmax_j (f_j + g_j)`` for standard Gumbel variables g. So with F_j the
distribution function of ``f_j + g_j``::

    E softmax(f)_c = ∫ F_c'(t) Π_{j≠c} F_j(t) dt

Each F_j is itself an integral over one variable. The cost is linear in the number of classes, and
small probabilities keep their relative accuracy, which sampling does not give them.
"""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..runtime.devices import has_values
from .quadrature import deviation, in_chunks

#: The nodes of the outer integral, over t.
_OUTER_NODES = 48
#: The nodes of the inner integral, which gives each F_j.
_INNER_NODES = 16
#: The weights, means and variances of the four Gaussians nearest to a Gumbel variable, in KL.
_GUMBEL_MIXTURE = (
    (0.2702, 0.4556, 0.2354, 0.0387),
    (-0.5206, 0.4273, 1.6694, 3.363),
    (0.2889, 0.5447, 1.1779, 3.2018),
)


def log_expected_softmax(loc: Tensor, var: Tensor) -> Tensor:
    """``log E softmax(f)`` for ``f ~ N(loc, var)``, all of shape ``(..., classes, n)``."""
    work = 2 * _OUTER_NODES * _INNER_NODES * loc[..., :1].numel() + 1
    scale = deviation(var.expand_as(loc))
    return in_chunks(lambda *chunk: [_log_probabilities(*chunk)], work, loc, scale)[0]


def _log_probabilities(loc: Tensor, scale: Tensor) -> Tensor:
    """The integral in the module's docstring, by the trapezoid rule in t."""
    with torch.no_grad():  # Outside this range, the largest value is not to be found.
        low = (loc - 5 * scale).amax(-2, keepdim=True) - 2.5
        high = (loc + 5 * scale).amax(-2, keepdim=True) + 10
    line = torch.linspace(0, 1, _OUTER_NODES, dtype=loc.dtype, device=loc.device)
    gap = ((low - loc)[..., None] + (high - low)[..., None] * line).reshape(-1, _OUTER_NODES)
    scale = scale.reshape(-1, 1)
    # Integrate over the narrower of the two variables, so that the integrand is smooth.
    order = (scale[:, 0] > 1).byte().argsort(stable=True)
    narrow, wide = order.split([int((scale <= 1).sum()), int((scale > 1).sum())])
    parts = [_over_gaussian(gap[narrow], scale[narrow]), _over_gumbel(gap[wide], scale[wide])]
    values = torch.cat(parts, 1)[:, order.argsort()].clamp(min=torch.finfo(loc.dtype).tiny ** 0.9)
    log_cdf, log_pdf = values.log().view(2, *loc.shape, _OUTER_NODES)
    return (log_pdf - log_cdf + log_cdf.sum(-3, keepdim=True)).logsumexp(-1).log_softmax(-2)


def _over_gaussian(gap: Tensor, scale: Tensor) -> Tensor:
    """F and F' at ``loc + gap``, stacked, by an integral over the Gaussian variable."""
    z = torch.linspace(-5, 5.5, _INNER_NODES, dtype=gap.dtype, device=gap.device)
    weights = (-z.square() / 2).softmax(0)
    rate = (-gap).clamp(max=10).exp()[..., None] * (scale * z).exp()[:, None]
    cdf = (-rate).clamp(min=-500).exp()
    return torch.stack([cdf @ weights, (rate * cdf) @ weights])


def _over_gumbel(gap: Tensor, scale: Tensor, lowest: float = -3.0, spacing: float = 0.75) -> Tensor:
    """The same by the midpoint rule over the Gumbel variable, in cells from ``lowest`` upwards."""
    g = lowest + spacing * (torch.arange(_INNER_NODES, dtype=gap.dtype, device=gap.device) + 0.5)
    weights = spacing * (-g - (-g).exp()).exp()
    u = ((gap / scale)[..., None] - (g / scale)[:, None]).clamp(-30, 30) / math.sqrt(2)
    cdf = torch.special.erfc(-u) @ weights / 2
    pdf = (-u.square()).exp() @ weights / (scale * math.sqrt(math.tau))
    # Beyond the nodes the Gumbel density is exp(−g), whose integral has a closed form.
    edge = lowest + spacing * _INNER_NODES
    beyond = (gap - edge) / scale
    tail = (scale.square() / 2 - gap + torch.special.log_ndtr(beyond - scale)).exp()
    return torch.stack([cdf + math.exp(-edge) * torch.special.ndtr(beyond) - tail, pdf + tail])


def softmax_moments(
    loc: Tensor, var: Tensor, y: Tensor, nodes: int = 40
) -> tuple[Tensor, Tensor, Tensor]:
    """The log normaliser of ``N(f; loc, var) softmax(f)_y``, and each class's mean and variance.

    EP needs these at every sweep, so each Gumbel variable is taken as a mixture of four Gaussians,
    and F has a closed form. That is seven times as fast, and F is off by at most 0.002.

    :param loc: Shape ``(..., classes, n)``, as is ``var``.
    :param y: Shape ``(..., n)``.
    :param nodes: Of the integral over t.
    """
    index = y.long()[..., None, :]
    is_y = torch.zeros_like(loc, dtype=torch.bool).scatter_(-2, index, True)[..., None]
    total = var + max(_GUMBEL_MIXTURE[2])
    y_loc, y_var, y_total = (x.gather(-2, index) for x in (loc, var, total))
    # The integrand peaks between the observed class and the one that most contradicts it.
    peak = (y_loc + (loc - y_loc).relu() * y_total / (y_total + total)).amax(-2, True)
    low = (loc.minimum(peak) - 5 * (var + 0.5).sqrt()).maximum(peak - 5 * (y_var + 0.5).sqrt())
    low, high = low.amax(-2, True), peak + 3 + 5 * y_total.sqrt()
    line = torch.linspace(0, 1, nodes, dtype=loc.dtype, device=loc.device)
    gap = (low - loc)[..., None] + (high - low)[..., None] * line

    cdf, pdf, pdf_slope = (torch.zeros_like(gap) for _ in range(3))  # F, F' and F''
    for weight, mean, variance in zip(*_GUMBEL_MIXTURE, strict=True):
        rate = (2 * (var + variance)).rsqrt()[..., None]
        u = ((mean - gap) * rate).clamp_(-25, 25)
        cdf.add_(torch.special.erfc(u), alpha=weight / 2)
        density = u.square().neg_().exp_().mul_(rate * (weight / math.sqrt(math.pi)))
        pdf += density
        pdf_slope.addcmul_(density, u.mul_(2 * rate))
    heights = pdf.where(is_y, cdf).log_().sum(-3, keepdim=True)
    weights = heights.softmax(-1)
    first, second = (x.div_(cdf).masked_fill_(is_y, 0) for x in (pdf, pdf_slope))
    # Moving the observed class up is moving all the others down.
    y_first = first.sum(-3, keepdim=True)
    y_second = y_first.square() + (second - first.square()).sum(-3, keepdim=True)
    slope = (y_first.where(is_y, -first) * weights).sum(-1)
    curvature = (y_second.where(is_y, second) * weights).sum(-1) - slope.square()
    value = heights.logsumexp(-1) + ((high - low) / (nodes - 1)).log()
    return value[..., 0, :], loc + var * slope, var + var.square() * curvature


def log_expected_sigmoid(loc: Tensor, var: Tensor) -> Tensor:
    """``log E σ(f)``, elementwise. Small probabilities keep their relative accuracy.

    A standard logistic variable is a normal one whose scale s is twice a Kolmogorov variable. So
    ``E σ(f) = E_s Φ(loc / √(var + s²))``, which is smooth in log s whatever the variance.
    """
    squares, log_weights = loc.new_tensor(_logistic_scales())
    # Since σ(f) = exp(f) σ(−f), the far tail is a reflection of the near one.
    far = loc < -var / 2
    near = torch.where(far, -loc - var, loc)
    z = near[..., None] * (var[..., None] + squares).rsqrt()
    if z.dtype == torch.float64 and has_values(z) and (z[..., -1] > -30).all():
        # erfc is cheaper. The widest scale's term cannot underflow, so nor can the sum.
        total = (torch.special.erfc(z * -math.sqrt(0.5)) @ log_weights.exp() / 2).log()
    else:
        total = (torch.special.log_ndtr(z) + log_weights).logsumexp(-1)
    return total + torch.where(far, loc + var / 2, 0.0)


@cache
def _logistic_scales() -> tuple[list[float], list[float]]:
    """Values of s² for the trapezoid rule in log s, and their log weights."""
    squares, k = np.geomspace(0.5, 9.0, 18) ** 2, np.arange(30)[:, None]
    weights = squares * (-((-1.0) ** k) * k**2 * np.exp(-(k**2) * squares / 2)).sum(0)
    return squares.tolist(), np.log(weights / weights.sum()).tolist()
