"""Quadrature against standard normal variables, and the integrals of a likelihood that use it.

``loc`` and ``var`` have shape ``(..., d, N)``: each of N points has d independent latent values.
The log-likelihood maps K values of them, ``(K, ..., d, N)``, to ``(K, ..., N)``.

``E log p(y|f)`` is smooth, so fixed nodes serve. A tilted integral ``E p(y|f)^α`` may be far
narrower than the Gaussian, so its nodes adapt to each point.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from ..runtime.devices import has_values, precise
from ..runtime.settings import chunk_rows

LogLikelihood = Callable[[Tensor], Tensor]

#: Below this, α is 0: the difference is smaller than the rounding error of dividing by it.
NEGLIGIBLE_ALPHA = 1e-9
#: About how many numbers an integral holds for each latent value, for :func:`in_chunks`.
WORK = 768
#: For each number of dimensions, the nodes along each one at rising levels of accuracy.
_ORDERS_BY_LEVEL = {
    1: (4, 7, 12, 24, 65, 257),
    2: (4, 6, 9, 14, 24),
    3: (3, 5, 7, 11),
    4: (3, 4, 6),
}
#: The number of Sobol points at each level, for more dimensions than those.
_SOBOL_POINTS_BY_LEVEL = 256, 1024, 4096
#: For integrals that are not refined: the Gauss-Hermite order in one and in two dimensions, and
#: the radius beyond which its nodes weigh nothing.
_FIXED_RULES = {1: (100, 9.0), 2: (20, 7.0)}
#: That radius in one dimension, for an integrand that grows at most linearly.
_LINEAR_RADIUS = 7.5


def finest_level(dims: int) -> int:
    """The highest level that :func:`nodes_at_level` has for this number of dimensions."""
    return len(_ORDERS_BY_LEVEL.get(dims, _SOBOL_POINTS_BY_LEVEL)) - 1


def count_nodes(dims: int, level: int) -> int:
    """The number of nodes at a level, or at the finest one if that is lower."""
    return len(nodes_at_level(dims, min(level, finest_level(dims)))[0])


@cache
def nodes_at_level(dims: int, level: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Nodes ``(K, dims)``, weights ``(K,)``, and the polynomial degree that they resolve."""
    if dims not in _ORDERS_BY_LEVEL:
        from scipy.stats import norm, qmc

        half = norm.ppf(qmc.Sobol(dims, seed=0).random(_SOBOL_POINTS_BY_LEVEL[level] // 2))
        nodes = np.concatenate([half, -half])
        # Antithetic and whitened, the points have exact moments up to the third.
        nodes = np.linalg.solve(np.linalg.cholesky(nodes.T @ nodes / len(nodes)), nodes.T).T
        return nodes, np.full(len(nodes), 1 / len(nodes)), 3
    order = _ORDERS_BY_LEVEL[dims][level]
    if order <= 24:
        return *_product_rule(*hermegauss(order), dims), order
    # An integrand that needs more has a kink or a narrow peak, which even spacing serves better.
    line = np.linspace(-7.5, 7.5, order)
    return *_product_rule(line, np.exp(-np.square(line) / 2), dims), order


def _product_rule(
    line: np.ndarray, mass: np.ndarray, dims: int, radius: float = math.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The grid of a one-dimensional rule within ``radius``, with weights that sum to one."""
    index = np.indices([len(line)] * dims).reshape(dims, -1).T
    index = index[np.square(line[index]).sum(1) < radius**2]
    weights = mass[index].prod(1)
    return line[index], weights / weights.sum()


def standard_nodes(loc: Tensor, random: bool = True, fine: bool = False) -> tuple[Tensor, Tensor]:
    """Standard normal nodes that broadcast to ``(K, ..., d, N)``, and K weights.

    For d ≤ 2 this is Gauss-Hermite quadrature. Beyond that it is 64 antithetic Sobol points, or 512
    if ``fine``. ``random`` shifts them afresh for each data point, for an unbiased estimate.
    """
    d, samples = loc.size(-2), 512 if fine else 64
    build = _fixed_nodes if has_values(loc) else _fixed_nodes.__wrapped__
    nodes, weights = build(d, samples, loc.device, loc.dtype)
    nodes = nodes.reshape(len(nodes), *[1] * (loc.dim() - 2), d, 1)
    if d in _FIXED_RULES:
        return nodes, weights
    if random:
        # A digital shift keeps the points stratified: XOR the cell, then move within it.
        cells = samples // 2
        shift = torch.rand_like(loc) * cells
        nodes = (((nodes * cells).long() ^ shift.long()) + shift.frac()) / cells
    eps = torch.finfo(loc.dtype).eps
    half = torch.special.ndtri(nodes.clamp(eps, 1 - eps))
    return torch.cat([half, -half]), weights


def scalar_average(
    function: Callable[[Tensor], Tensor], loc: Tensor, scale: Tensor, times_z: bool = False
) -> Tensor:
    """``E function(loc + scale z)`` for a standard normal z, entry by entry, in few operations.

    The function must grow at most linearly. With ``times_z``, it is multiplied by z.
    """
    build = _scalar_nodes if has_values(loc) else _scalar_nodes.__wrapped__
    nodes, weights = build(times_z, loc.device, loc.dtype)
    total = function(torch.addr(loc.flatten(), nodes, scale.flatten())).mT.mv(weights)
    return total if loc.dim() == 1 else total.view_as(loc)


@cache
@torch.inference_mode(False)
def _scalar_nodes(times_z: bool, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    rule = _product_rule(*hermegauss(_FIXED_RULES[1][0]), 1, _LINEAR_RADIUS)
    nodes, weights = (torch.tensor(x.flatten(), device=device, dtype=dtype) for x in rule)
    return nodes, weights * nodes if times_z else weights


# Cached: building the nodes takes 1.8 ms, which every step would pay.
@cache
@torch.inference_mode(False)
def _fixed_nodes(
    d: int, samples: int, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Gauss-Hermite nodes, or Sobol points in the unit cube if d > 2, and their weights."""
    if d in _FIXED_RULES:
        order, radius = _FIXED_RULES[d]
        nodes, weights = _product_rule(*hermegauss(order), d, radius)
    else:
        from scipy.stats import qmc

        nodes = qmc.Sobol(d, scramble=False).random(samples // 2) + 1 / samples
        weights = np.full(samples, 1 / samples)
    as_tensor = partial(torch.tensor, device=device, dtype=dtype)
    return as_tensor(nodes), as_tensor(weights)


def deviation(var: Tensor) -> Tensor:
    """The standard deviation, with ``var`` floored so that the gradient stays finite."""
    return var.clamp(min=torch.finfo(var.dtype).eps).sqrt()


def average(weights: Tensor, values: Tensor) -> Tensor:
    """The weighted sum of ``values``, shape ``(K, ...)``, over its first dimension."""
    return torch.tensordot(weights, values.to(weights.dtype), dims=1)


def in_chunks(
    function: Callable[..., Sequence[Tensor]], work: int, *values: Tensor
) -> list[Tensor]:
    """Apply a function to a few points at a time. Values and results have their points last.

    :param work: How many numbers the function holds for each point.
    """
    chunks = (x.split(chunk_rows(work, x.device), -1) for x in values)
    return [torch.cat(parts, -1) for parts in zip(*map(function, *chunks), strict=True)]


def expected(
    log_likelihood: LogLikelihood, loc: Tensor, var: Tensor, random: bool = True
) -> Tensor:
    """``E log p(y|f)``, shape ``(..., N)``."""
    nodes, weights = standard_nodes(loc, random)
    return average(weights, log_likelihood(loc + deviation(var) * nodes))


def tilted(
    log_likelihood: LogLikelihood, loc: Tensor, var: Tensor, alpha: float, random: bool = True
) -> Tensor:
    """``(1/α) log E p(y|f)^α``, shape ``(..., N)``, summed in log space. α is not zero.

    For d ≤ 2 the nodes adapt to the likelihood, however narrow. For more it is sampled, and the
    logarithm biases the estimate slightly downwards.
    """
    loc, scale = precise(loc), deviation(precise(var))

    def at(z: Tensor) -> Tensor:
        return log_likelihood(loc + scale * z)

    def reduce(log_weights: Tensor, values: Tensor) -> Tensor:
        return (log_weights + alpha * precise(values)).logsumexp(0) / alpha

    point = loc[..., 0, :]
    if loc.size(-2) == 1:
        return reduce(*_line_nodes(at, point, alpha)[1:])
    if loc.size(-2) > 2:
        nodes, _ = standard_nodes(loc, random, fine=not random)
        return reduce(loc.new_full((), -math.log(len(nodes))), at(nodes))

    # Nest two line integrals. The sharper direction goes inside, and smooths the outer one.
    with torch.no_grad():
        axes = torch.eye(2, dtype=loc.dtype, device=loc.device)
        axes = axes.reshape(2, *[1] * (loc.dim() - 2), 2, 1)
        values = at(torch.cat([axes, -axes, 0 * axes[:1]]))
        curvature = (values[:2] + values[2:4] - 2 * values[4]).abs()
        first_is_sharper = curvature[0] >= curvature[1]
        inner = torch.stack([first_is_sharper, ~first_is_sharper], -2).to(loc.dtype)
    outer_z, outer_weights = _adapted_nodes(
        lambda z: at(z[..., None, :] * (1 - inner)), point, alpha, 48
    )

    def across(z: Tensor) -> Tensor:
        both = z[..., None, :] * inner + outer_z[..., None, :] * (1 - inner)
        return at(both.flatten(0, 1)).unflatten(0, z.shape[:2])

    z, log_weights = _adapted_nodes(across, outer_z, alpha, 64)
    return reduce(outer_weights, reduce(log_weights, across(z)))


def tilted_moments(
    log_likelihood: LogLikelihood, loc: Tensor, var: Tensor, alpha: float
) -> tuple[Tensor, Tensor, Tensor]:
    """For d = 1: :func:`tilted`, and the mean and variance of ``N(f; loc, var) p(y|f)^α``."""
    scale = deviation(var)
    point = loc[..., 0, :]
    z, log_weights, values = _line_nodes(lambda z: log_likelihood(loc + scale * z), point, alpha)
    heights = log_weights + alpha * precise(values)
    weights = heights.softmax(0)
    mean = (weights * z).sum(0)
    variance = (weights * (z - mean).square()).sum(0)
    scale = scale[..., 0, :]
    return heights.logsumexp(0) / alpha, point + scale * mean, scale.square() * variance


def _line_nodes(at: LogLikelihood, like: Tensor, alpha: float) -> tuple[Tensor, Tensor, Tensor]:
    """Nodes for one standard normal value per point, their log weights, and ``at`` there."""
    # Most batches are smooth enough for the plain trapezoid rule, as its own values show.
    z = _grid(-9, 9, 49, like)
    values = at(z[..., None, :])
    if has_values(values) and _is_resolved(values.detach(), z, alpha):
        return z, (-z.square() / 2).log_softmax(0), values
    z, log_weights = _adapted_nodes(lambda z: at(z[..., None, :]), like, alpha, 128)
    return z, log_weights, at(z[..., None, :])


def _is_resolved(values: Tensor, z: Tensor, alpha: float) -> bool:
    """Whether the 49 nodes ``z`` are fine and wide enough for the integrand at every point."""
    height = alpha * values - z.square() / 2
    height = height - height.amax(0)
    curvature = height.diff(2, 0)[1:-1].abs().maximum(32 * values.diff(4, 0).abs())
    fine = (curvature < 0.6) | (height[2:-2] < -20)
    return bool(fine.all() & (height[::48] < -20).all() & values.isfinite().all())


@torch.no_grad()
def _adapted_nodes(
    along: LogLikelihood, like: Tensor, alpha: float, count: int
) -> tuple[Tensor, Tensor]:
    """Nodes and log weights, shape ``(count, *like.shape)``, for a standard normal ``z``.

    The trapezoid rule under ``z = centre + width · sinh t`` converges exponentially. Its nodes
    are dense at the likelihood's sharpest feature, yet still cover the bulk of the Gaussian.
    """
    centre, width, peak = _sharpest_feature(along, like, alpha)
    low = ((centre.minimum(peak).clamp(max=0) - 9 - centre) / width).asinh()
    high = ((centre.maximum(peak).clamp(min=0) + 9 - centre) / width).asinh()
    t = low + (high - low) * _grid(0, 1, count, like)
    stretch = t.exp()
    z = centre + width / 2 * (stretch - 1 / stretch)
    spacing = width * (high - low) / (2 * (count - 1) * math.sqrt(math.tau))
    log_weights = (spacing * (stretch + 1 / stretch)).log_() - z.square() / 2
    if alpha >= 1e-3:
        return z, log_weights
    # Weights that sum to exactly one keep the quadrature error from being divided by a small α.
    total = log_weights.logsumexp(0)
    return z, log_weights - total.where(total.abs() < 1e-4, 0.0)


def _sharpest_feature(
    along: LogLikelihood, like: Tensor, alpha: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Locate where the integrand changes fastest: its position, its width, and the mode.

    A grid of 33 points zooms in eightfold on whatever it fails to resolve, or out eightfold while
    the mode lies at its edge. Each result has the shape of ``like``.
    """
    grid = _grid(-16, 16, 33, like)
    centre, step = torch.zeros_like(like), torch.full_like(like, 0.5)
    peak, top = centre, torch.full_like(like, -torch.inf)
    zoomed = torch.zeros_like(like, dtype=torch.bool)
    for _ in range(16):
        z = centre + step * grid
        raw = along(z)
        value = precise(raw).nan_to_num(-1e30, neginf=-1e30)
        height = alpha * value - z.square() / 2
        best, where = height.max(0, keepdim=True)
        peak, top = z.gather(0, where)[0].where(best[0] > top, peak), top.maximum(best[0])
        mass = (height - top).clamp_(min=-50).exp_()
        mass = mass[2:-2] + (mass[1:-3] + mass[3:-1]) / 2
        # Too much curvature to sum accurately, or a shape that no parabola follows.
        fourth_order = (
            4 * value.diff(4, 0).abs() - 256 * torch.finfo(raw.dtype).eps * value[2:-2].abs()
        )
        roughness = height.diff(2, 0)[1:-1].abs().maximum(fourth_order)
        rough = (roughness > 0.8) & (mass > 1e-6)
        priority = mass * torch.where(rough, 1 + value.diff(2, 0)[1:-1].abs().log1p(), 1e-7)
        pick = priority.max(0, keepdim=True).indices
        escaped = ~zoomed & ((where[0] < 2) | (where[0] > 30))
        refine = rough.any(0) & ~escaped & (step > 1e-9)
        centre = peak.where(escaped, z[2:-2].gather(0, pick)[0])
        step = torch.where(escaped, 8 * step, torch.where(refine, step / 8, step))
        zoomed |= refine
        if not has_values(like) or not (escaped | refine).any():
            break
    return centre, 4 * step, peak


def _grid(start: float, stop: float, count: int, like: Tensor) -> Tensor:
    """Evenly spaced values along a new first dimension, which broadcast with ``like``."""
    line = torch.linspace(start, stop, count, dtype=like.dtype, device=like.device)
    return line.reshape(count, *[1] * like.dim())
