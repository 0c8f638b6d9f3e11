"""Chooses a kernel's family, lengthscales, variance and noise from sampled blocks."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import torch
from pyro.contrib.gp import kernels
from torch import Tensor

from ..geometry.relevance import relevant_columns
from . import thresholds
from .blocks import BlockSample, TrainingRows
from .candidate import Candidate
from .evidence import Estimate, Newton
from .priors import KernelPrior, column_groups

#: From rough to smooth, each with the logarithm of the lengthscale that makes it like the others.
FAMILIES = {
    kernels.Exponential: 1.2,
    kernels.Matern32: 0.0,
    kernels.Matern52: -0.5,
    kernels.RBF: -0.9,
}
_FIRST = kernels.Matern32

T = TypeVar("T")


def kernel_prior(data: TrainingRows, labels: bool) -> KernelPrior:
    """A lengthscale for each column; or among very many, one for all that show no effect."""
    groups = column_groups(data.scaling)
    if (count := int(groups.max()) + 1) > thresholds.MOST_LENGTHSCALES:
        own = groups[_relevant(data)].bincount(minlength=count) > 0
        own &= own.cumsum(0) < thresholds.MOST_LENGTHSCALES
        groups = (own.cumsum(0) * own)[groups]
    return KernelPrior.over(data.scaling, groups, labels)


def walk_families(
    start: T, fit: Callable[[type, float, T], T], loss: Callable[[T], float]
) -> list[T]:
    """From a Matérn 3/2, try smoother families and then rougher ones, while the loss falls.

    :param fit: Takes a family, the shift of the log lengthscales from its neighbour's, and that
        one's result. It returns its own.
    :returns: The results, the best first.
    """
    order, found = list(FAMILIES), [start]
    first = order.index(_FIRST)
    for families in (order[first:], order[first::-1]):
        best = start
        for known, other in pairwise(families):
            found.append(fit(other, FAMILIES[other] - FAMILIES[known], best))
            if not loss(found[-1]) < loss(best):
                break
            best = found[-1]
        if best is not start:
            break
    return sorted(found, key=loss)


def rough_estimate(data: TrainingRows, prior: KernelPrior) -> Estimate:
    """A Matérn 3/2 kernel from a few small blocks, which are drawn again as it settles."""
    theta = _first_guess(data, prior)
    for attempt in range(3):
        newton = _sampled(data, prior, theta, thresholds.BLOCKS // 2, thresholds.BLOCK_SIZE // 2)
        starts = [theta] if attempt else [theta, *_short_starts(theta, newton)]
        best = _best_of([newton.maximise(_FIRST, x, 12, 1.0) for x in starts])
        if not _metric_moved(best, theta):
            break
        theta = best.theta
    return best


def estimate_kernels(data: TrainingRows, prior: KernelPrior) -> list[Estimate]:
    """The best kernel for these rows, followed by other families that are about as good."""
    if len(data) <= thresholds.FEW_ROWS:
        return [_estimate_from_few(data, prior)]
    count, size = thresholds.BLOCKS, thresholds.BLOCK_SIZE
    theta = rough_estimate(data, prior).theta
    newton = _sampled(data, prior, theta, count, size)
    best = newton.maximise(_FIRST, theta, 15, 1.0)
    # Blocks differ more than the model expects where noise or roughness vary across the data.
    wanted = count * _sampling_loss(best, newton.blocks) / thresholds.SAMPLING_LOSS
    steady = min(thresholds.SAMPLED_SHARE * len(data) / size, thresholds.STEADY_BLOCKS)
    wanted = min(max(wanted, steady), thresholds.MOST_BLOCKS)
    exact = len(data) <= thresholds.EXACT_ROWS
    if not exact and (wanted > 1.5 * count or _metric_moved(best, theta)):
        newton = _sampled(data, prior, best.theta, max(int(wanted), count), size)
        best = newton.maximise(_FIRST, best.theta, 15, 1.0)
    found = _compare_families(best, newton, 15, 1.0)
    bar = found[0].loss + thresholds.CLOSE_FAMILY * newton.blocks.y.numel()
    close = [fit for fit in found if fit.loss <= bar]
    if not exact:
        return close
    newton = replace(newton, blocks=data.whole())
    fits = [newton.maximise(fit.family, fit.theta, 8, 0.2) for fit in close[:2]]
    return [min(fits, key=lambda fit: fit.loss)]


def refine_exactly(start: Candidate, data: TrainingRows) -> Candidate:
    """Let a kernel from :func:`estimate_kernels` climb the evidence of all rows."""
    assert start.prior is not None and start.noise is not None
    theta = start.prior.theta_of(start.values[0], start.id_variances)
    theta = torch.cat([theta, start.noise.median().log()[None]]).cpu()
    newton = Newton(data.whole(), start.prior, data.progress)
    return newton.maximise(type(start.kernel), theta, 6, 2.0).candidate(start, data)


def _sampled(
    data: TrainingRows, prior: KernelPrior, theta: Tensor, count: int, size: int
) -> Newton:
    return Newton(data.sample((-theta[prior.groups]).exp(), count, size), prior, data.progress)


def _compare_families(
    best: Estimate, newton: Newton, steps: int, tolerance: float
) -> list[Estimate]:
    def fit(family: type, shift: float, known: Estimate) -> Estimate:
        return newton.maximise(family, _shifted(known.prior, known.theta, shift), steps, tolerance)

    return walk_families(best, fit, lambda found: found.loss)


def _estimate_from_few(data: TrainingRows, prior: KernelPrior) -> Estimate:
    """With few rows the exact evidence is cheap, and has more local optima, so try more starts."""
    newton, theta = Newton(data.whole(), prior, data.progress), _first_guess(data, prior)
    starts = [theta, _shifted(prior, theta, -2.0), *_short_starts(theta, newton)]
    best = _best_of([newton.maximise(_FIRST, x, 40, 1e-3) for x in starts])
    return _compare_families(best, newton, 30, 1e-3)[0]


def _shifted(prior: KernelPrior, theta: Tensor, shift: float) -> Tensor:
    return torch.cat([theta[prior.lengths] + shift, theta[prior.lengths.stop :]])


def _short_starts(theta: Tensor, newton: Newton) -> list[Tensor]:
    """Starts near the spacing of dense rows. From θ alone, a short season looks like noise."""
    blocks = newton.blocks
    x = blocks.x.reshape(*blocks.rows.shape, -1) / theta[newton.prior.groups].exp().to(blocks.x)
    distances = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist")
    spacing = distances.where(distances > 0, math.inf).amin(-1).median().log().item()
    return [_shifted(newton.prior, theta, spacing + x) for x in (3.0, 1.5) if spacing + x < -1]


def _best_of(fits: list[Estimate]) -> Estimate:
    """The first, unless another is clearly better."""
    best = min(fits, key=lambda fit: fit.loss)
    return best if best.loss < fits[0].loss - thresholds.CLEAR_START else fits[0]


def _first_guess(data: TrainingRows, prior: KernelPrior) -> Tensor:
    """Equal lengthscales; or shorter ones for a few columns, if only those show an effect."""
    theta = _shifted(prior, prior.mean, -thresholds.LOG_LENGTHSCALE)
    if (count := prior.lengths.stop) >= thresholds.SCREENED_WIDTH:
        matters = prior.pooled(_relevant(data).long()) > 0
        if 0 < matters.sum() <= count / 2:
            theta[:count] += torch.where(matters, math.log(matters.sum() / count) / 2, 1.5)
    return theta


def _relevant(data: TrainingRows) -> Tensor:
    rows = data.take(data.random(thresholds.SCREENED_ROWS)[None])
    return relevant_columns(rows.x[0], rows.y.reshape(-1, rows.y.size(-1)))


def _metric_moved(fit: Estimate, before: Tensor) -> bool:
    """Whether the columns' shares of the squared distance have changed by much."""
    old, new = ((-2 * theta[fit.prior.lengths]).softmax(0) for theta in (before, fit.theta))
    return bool((old - new).abs().sum() > thresholds.METRIC_MOVE)


def _sampling_loss(fit: Estimate, blocks: BlockSample) -> float:
    """The nats per row that θ is expected to lose to the luck of the draw (a sandwich estimate)."""
    scatter = fit.gradients.mT @ fit.gradients
    return torch.linalg.solve(fit.curvature, scatter).trace().item() / 2 / blocks.y.numel()
