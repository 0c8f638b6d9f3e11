"""Chooses a kernel's family, lengthscales, variance and noise from sampled blocks."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ...geometry.relevance import relevant_columns
from .blocks import BlockSample, TrainingRows
from .evidence import Evaluation, default_theta, maximise

#: From rough to smooth, each with the logarithm of the lengthscale that makes it like the others.
FAMILIES = {
    kernels.Exponential: 1.2,
    kernels.Matern32: 0.0,
    kernels.Matern52: -0.5,
    kernels.RBF: -0.9,
}
#: Up to this many rows form one block, which makes the model an exact GP.
EXACT_ROWS = 2048

BLOCKS, BLOCK_SIZE = 48, 128
_MOST_BLOCKS = 384
_SCREENED_ROWS, _SCREENED_WIDTH = 8192, 5
_FEW_ROWS = 400
#: More blocks are drawn while their sampling error costs more than this many nats per row.
_SAMPLING_LOSS = 2e-3
#: Families within this many nats per row of the best are left for a later test to choose from.
_CLOSE = 0.015

T = TypeVar("T")


class Estimate(NamedTuple):
    """A stationary kernel and a noise variance, in standardised units."""

    family: type
    theta: Tensor  #: the logarithms of the lengthscales, the variance and the noise

    def kernel(self) -> Kernel:
        values = self.theta.exp()
        return self.family(len(values) - 2, values[-2].clone(), values[:-2].clone())

    @property
    def noise(self) -> Tensor:
        return self.theta[-1].exp()


def walk_families(
    first: type, start: T, fit: Callable[[type, type, T], T], loss: Callable[[T], float]
) -> dict[type, T]:
    """Try smoother families and then rougher ones, for as long as the loss falls.

    :param fit: Takes a family, its neighbour and that one's result, and returns its own.
    :returns: The results by family, the best first.
    """
    order, found = list(FAMILIES), {first: start}
    for direction in (1, -1):
        index = order.index(first)
        while 0 <= index + direction < len(order):
            known, other = order[index], order[index + direction]
            found[other] = fit(other, known, found[known])
            if not loss(found[other]) < loss(found[known]):
                break
            index += direction
        if order[index] is not first:
            break
    return dict(sorted(found.items(), key=lambda item: loss(item[1])))


def rough_estimate(data: TrainingRows) -> Estimate:
    """A Matérn 3/2 kernel from a few small blocks, which are drawn again as it settles."""
    family, size = kernels.Matern32, BLOCK_SIZE // 2
    theta = _first_guess(data)
    for attempt in range(3):
        blocks, before = data.sample((-theta[:-2]).exp(), BLOCKS // 2, size), theta
        starts = [theta] if attempt else [theta, *_short_starts(theta, blocks)]
        theta = _best_of([maximise(family, x, blocks, 12, 1.0) for x in starts]).theta
        if not _metric_moved(before, theta):
            break
    return Estimate(family, theta)


def estimate_kernels(data: TrainingRows) -> list[Estimate]:
    """The best kernel for these rows, followed by other families that are about as good."""
    if len(data) <= _FEW_ROWS:
        return _estimate_from_few(data)
    family, theta = rough_estimate(data)
    count = BLOCKS
    blocks = data.sample((-theta[:-2]).exp(), count, BLOCK_SIZE)
    best = maximise(family, theta, blocks, 15, 1.0)
    # Blocks differ more than the model expects where noise or roughness vary across the data.
    wanted = min(count * _sampling_loss(best, blocks) / _SAMPLING_LOSS, _MOST_BLOCKS)
    if len(data) > EXACT_ROWS and (wanted > 1.5 * count or _metric_moved(theta, best.theta)):
        blocks = data.sample((-best.theta[:-2]).exp(), max(int(wanted), count), BLOCK_SIZE)
        best = maximise(family, best.theta, blocks, 15, 1.0)
    found = _compare_families(family, best, blocks, 1.0)
    bar = next(iter(found.values())).loss + _CLOSE * blocks.y.numel()
    close = [Estimate(kind, fit.theta) for kind, fit in found.items() if fit.loss <= bar]
    return close if len(data) > EXACT_ROWS else [_polish_exactly(close[:2], data.whole())]


def refine_exactly(kernel: Kernel, noise: Tensor, data: TrainingRows) -> Estimate:
    """Let a kernel from :func:`estimate_kernels` climb the evidence of all rows."""
    theta = torch.hstack([kernel.lengthscale, kernel.variance, noise.median()])
    theta = theta.detach().cpu().double().log()
    return Estimate(type(kernel), maximise(type(kernel), theta, data.whole(), 6, 2.0).theta)


def _compare_families(
    family: type, best: Evaluation, blocks: BlockSample, tolerance: float
) -> dict[type, Evaluation]:
    def fit(other: type, known: type, result: Evaluation) -> Evaluation:
        theta = result.theta.clone()
        theta[:-2] += FAMILIES[other] - FAMILIES[known]
        return maximise(other, theta, blocks, 30 if tolerance < 1 else 15, tolerance)

    return walk_families(family, best, fit, lambda result: result.loss)


def _estimate_from_few(data: TrainingRows) -> list[Estimate]:
    """With few rows the exact evidence is cheap, and has more local optima, so try more starts."""
    blocks, family, theta = data.whole(), kernels.Matern32, _first_guess(data)
    starts = [theta, _shifted(theta, -2.0), *_short_starts(theta, blocks)]
    best = _best_of([maximise(family, x, blocks, 40, 1e-3) for x in starts])
    family, best = next(iter(_compare_families(family, best, blocks, 1e-3).items()))
    return [Estimate(family, best.theta)]


def _shifted(theta: Tensor, shift: float) -> Tensor:
    return torch.cat([theta[:-2] + shift, theta[-2:]])


def _short_starts(theta: Tensor, blocks: BlockSample) -> list[Tensor]:
    """Starts near the spacing of dense rows. From θ alone, a short season looks like noise."""
    x = blocks.x.reshape(*blocks.rows.shape, -1) / theta[:-2].exp().to(blocks.x)
    distances = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist")
    spacing = distances.where(distances > 0, math.inf).amin(-1).median().log().item()
    return [_shifted(theta, spacing + x) for x in (3.0, 1.5) if spacing + x < -1]


def _best_of(fits: list[Evaluation]) -> Evaluation:
    """The first, unless another is clearly better."""
    best = min(fits, key=lambda fit: fit.loss)
    return best if best.loss < fits[0].loss - 2 else fits[0]


def _polish_exactly(estimates: Sequence[Estimate], whole: BlockSample) -> Estimate:
    fits = [(maximise(family, theta, whole, 8, 0.2), family) for family, theta in estimates]
    best, family = min(fits, key=lambda pair: pair[0].loss)
    return Estimate(family, best.theta)


def _first_guess(data: TrainingRows) -> Tensor:
    """Equal lengthscales; or shorter ones for a few columns, if only those show an effect."""
    width = data.X[0].numel()
    theta = default_theta(width)
    if width >= _SCREENED_WIDTH:
        rows = data.take(data.random(_SCREENED_ROWS)[None])
        matters = relevant_columns(rows.x[0], rows.y.reshape(-1, rows.y.size(-1)))
        if 0 < matters.sum() <= width / 2:
            theta[:-2] = torch.where(matters, math.log(matters.sum()) / 2, theta[:-2] + 1.5)
    return theta


def _metric_moved(before: Tensor, after: Tensor) -> bool:
    """Whether the columns' shares of the squared distance have changed by much."""
    old, new = ((-2 * theta[:-2]).softmax(0) for theta in (before, after))
    return bool((old - new).abs().sum() > 0.3)


def _sampling_loss(fit: Evaluation, blocks: BlockSample) -> float:
    """The nats per row that θ is expected to lose to the luck of the draw (a sandwich estimate)."""
    scatter = fit.gradients.mT @ fit.gradients
    return torch.linalg.solve(fit.curvature, scatter).trace().item() / 2 / blocks.y.numel()
