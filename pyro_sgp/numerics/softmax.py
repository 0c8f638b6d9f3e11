"""The expected softmax of independent Gaussians, by one-dimensional integrals.

A softmax is the law of ``argmax_j (f_j + g_j)`` for standard Gumbel variables g. So with F_j the
distribution function of ``f_j + g_j``::

    E softmax(f)_c = ∫ F_c'(t) Π_{j≠c} F_j(t) dt

Each F_j is itself an integral over one variable. Cost is linear in the number of classes, and
small probabilities keep their relative accuracy, which sampling does not give them.

The expected logistic function of a Gaussian, as a short sum of normal distribution functions.

A standard logistic variable is a normal one whose scale s is twice a Kolmogorov variable.
So for ``f ~ N(loc, var)``::

    E σ(f) = E_s Φ(loc / √(var + s²))

The integrand is smooth in log s whatever the variance, so a few fixed nodes serve every point.
"""

import math

import torch
from torch import Tensor

from ..runtime.devices import has_values
from .quadrature import deviation, in_chunks

_GRID, _NODES = 48, 16
_SPACING, _LOWEST = 0.75, -3.0  # of the nodes over a Gumbel variable
#: How many numbers one class of one point needs at a time.
WORK = _GRID * _NODES
# The weights, means and variances of the four Gaussians nearest to a Gumbel variable, in KL.
_MIXTURE = (
    (0.2702, 0.4556, 0.2354, 0.0387),
    (-0.5206, 0.4273, 1.6694, 3.363),
    (0.2889, 0.5447, 1.1779, 3.2018),
)
_MOMENT_GRID = 40


def log_expected_softmax(loc: Tensor, var: Tensor) -> Tensor:
    """``log E softmax(f)`` for ``f ~ N(loc, var)``, all of shape ``(..., classes, n)``."""
    work, scale = 2 * WORK * loc[..., :1].numel() + 1, deviation(var.expand_as(loc))
    return in_chunks(lambda *piece: [_log_probabilities(*piece)], work, loc, scale)[0]


def _log_probabilities(loc: Tensor, scale: Tensor) -> Tensor:
    with torch.no_grad():  # Outside this range, the largest value is not to be found.
        low = (loc - 5 * scale).amax(-2, keepdim=True) - 2.5
        high = (loc + 5 * scale).amax(-2, keepdim=True) + 10
    line = torch.linspace(0, 1, _GRID, dtype=loc.dtype, device=loc.device)
    gap = ((low - loc)[..., None] + (high - low)[..., None] * line).reshape(-1, _GRID)
    scale = scale.reshape(-1, 1)
    # Integrate over the narrower of the two variables, so that the integrand is smooth.
    order = (scale[:, 0] > 1).byte().argsort(stable=True)
    narrow, wide = order.split([int((scale <= 1).sum()), int((scale > 1).sum())])
    parts = [_over_gaussian(gap[narrow], scale[narrow]), _over_gumbel(gap[wide], scale[wide])]
    values = torch.cat(parts, 1)[:, order.argsort()].clamp(min=torch.finfo(loc.dtype).tiny ** 0.9)
    log_cdf, log_pdf = values.log().view(2, *loc.shape, _GRID)
    return (log_pdf - log_cdf + log_cdf.sum(-3, keepdim=True)).logsumexp(-1).log_softmax(-2)


def _over_gaussian(gap: Tensor, scale: Tensor) -> Tensor:
    """F and F' at ``loc + gap``, stacked."""
    z = torch.linspace(-5, 5.5, _NODES, dtype=gap.dtype, device=gap.device)
    weights = (-z.square() / 2).softmax(0)
    rate = (-gap).clamp(max=10).exp()[..., None] * (scale * z).exp()[:, None]
    cdf = (-rate).clamp(min=-500).exp()
    return torch.stack([cdf @ weights, (rate * cdf) @ weights])


def _over_gumbel(gap: Tensor, scale: Tensor) -> Tensor:
    g = _LOWEST + _SPACING * (torch.arange(_NODES, dtype=gap.dtype, device=gap.device) + 0.5)
    weights = _SPACING * (-g - (-g).exp()).exp()
    u = ((gap / scale)[..., None] - (g / scale)[:, None]).clamp(-30, 30) / math.sqrt(2)
    cdf = torch.special.erfc(-u) @ weights / 2
    pdf = (-u.square()).exp() @ weights / (scale * math.sqrt(math.tau))
    # Beyond the nodes the Gumbel density is exp(−g), whose integral has a closed form.
    edge = _LOWEST + _SPACING * _NODES
    beyond = (gap - edge) / scale
    tail = (scale.square() / 2 - gap + torch.special.log_ndtr(beyond - scale)).exp()
    return torch.stack([cdf + math.exp(-edge) * torch.special.ndtr(beyond) - tail, pdf + tail])


def softmax_moments(loc: Tensor, var: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log normaliser of ``N(f; loc, var) softmax(f)_y``, and each class's mean and variance.

    EP needs these at every sweep, so each Gumbel variable is taken as a mixture of four Gaussians,
    and F has a closed form. Its distribution function is then off by at most 0.002.

    :param loc: Shape ``(..., classes, n)``, as is ``var``.
    :param y: Shape ``(..., n)``.
    """
    index = y.long()[..., None, :]
    seen = torch.zeros_like(loc, dtype=torch.bool).scatter_(-2, index, True)[..., None]
    total = var + max(_MIXTURE[2])
    own_loc, own_var, own_total = (x.gather(-2, index) for x in (loc, var, total))
    # The integrand peaks between the observed class and the one that most contradicts it.
    peak = (own_loc + (loc - own_loc).relu() * own_total / (own_total + total)).amax(-2, True)
    low = (loc.minimum(peak) - 5 * (var + 0.5).sqrt()).maximum(peak - 5 * (own_var + 0.5).sqrt())
    low, high = low.amax(-2, True), peak + 3 + 5 * own_total.sqrt()
    line = torch.linspace(0, 1, _MOMENT_GRID, dtype=loc.dtype, device=loc.device)
    gap = (low - loc)[..., None] + (high - low)[..., None] * line

    cdf, pdf, bend = (torch.zeros_like(gap) for _ in range(3))  # F, F' and F''
    for weight, mean, variance in zip(*_MIXTURE, strict=True):
        rate = (2 * (var + variance)).rsqrt()[..., None]
        u = ((mean - gap) * rate).clamp_(-25, 25)
        cdf.add_(torch.special.erfc(u), alpha=weight / 2)
        density = u.square().neg_().exp_().mul_(rate * (weight / math.sqrt(math.pi)))
        pdf += density
        bend.addcmul_(density, u.mul_(2 * rate))
    heights = pdf.where(seen, cdf).log_().sum(-3, keepdim=True)
    weights = heights.softmax(-1)
    first, second = (x.div_(cdf).masked_fill_(seen, 0) for x in (pdf, bend))
    # Moving the observed class up is moving all the others down.
    own_first = first.sum(-3, keepdim=True)
    own_second = own_first.square() + (second - first.square()).sum(-3, keepdim=True)
    slope = (own_first.where(seen, -first) * weights).sum(-1)
    curvature = (own_second.where(seen, second) * weights).sum(-1) - slope.square()
    value = heights.logsumexp(-1) + ((high - low) / (_MOMENT_GRID - 1)).log()
    return value[..., 0, :], loc + var * slope, var + var.square() * curvature


_MIXTURE_NODES, _LEAST, _MOST = 18, 0.5, 9.0
_NO_UNDERFLOW = 30.0


def _scale_rule() -> tuple[list[float], list[float]]:
    """Values of s² for the trapezoid rule in log s, and their log weights."""
    squares = [
        (_LEAST * (_MOST / _LEAST) ** (i / (_MIXTURE_NODES - 1))) ** 2
        for i in range(_MIXTURE_NODES)
    ]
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
