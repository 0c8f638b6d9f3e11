"""Chooses a kernel's family, lengthscales, variance and noise from sampled blocks."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ...geometry.relevance import relevant_columns
from . import thresholds
from .blocks import BlockSample, TrainingRows
from .candidate import Candidate
from .evidence import Evaluation, Newton
from .priors import KernelPrior, column_groups

#: From rough to smooth, each with the logarithm of the lengthscale that makes it like the others.
FAMILIES = {
    kernels.Exponential: 1.2,
    kernels.Matern32: 0.0,
    kernels.Matern52: -0.5,
    kernels.RBF: -0.9,
}

T = TypeVar("T")


class Estimate(NamedTuple):
    """A stationary kernel and a noise variance, in standardised units."""

    family: type
    theta: Tensor  #: see :class:`KernelPrior`

    def kernel(self, prior: KernelPrior) -> Kernel:
        values = self.theta.exp()
        if prior.time is not None:
            own = self.theta[prior.in_time]
            return prior.time.kernel(own, values[-2].clone(), values[prior.groups])
        return self.family(len(prior.groups), values[-2].clone(), values[prior.groups])

    def candidate(self, start: Candidate, data: TrainingRows) -> Candidate:
        assert start.prior is not None
        learned = data.noise is None and start.noise is not None
        noise = self.theta[-1].exp().to(data.X.device) if learned else start.noise
        kernel, ids = self.kernel(start.prior).to(data.X.device), self.theta[start.prior.ids].exp()
        variances = ids.to(data.X.device) if len(ids) else None
        return replace(start, kernel=kernel, noise=noise, id_variances=variances)


def kernel_prior(data: TrainingRows, labels: bool) -> KernelPrior:
    """A lengthscale for each column; or among very many, one for all that show no effect."""
    groups = column_groups(data.scaling)
    if (count := int(groups.max()) + 1) > thresholds.MOST_LENGTHSCALES:
        own = groups[_relevant(data)].bincount(minlength=count) > 0
        own &= own.cumsum(0) < thresholds.MOST_LENGTHSCALES
        groups = (own.cumsum(0) * own)[groups]
    return KernelPrior.over(data.scaling, groups, labels)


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


def rough_estimate(data: TrainingRows, prior: KernelPrior) -> Estimate:
    """A Matérn 3/2 kernel from a few small blocks, which are drawn again as it settles."""
    family, theta = kernels.Matern32, _first_guess(data, prior)
    for attempt in range(3):
        before = theta
        newton = _sampled(data, prior, theta, thresholds.BLOCKS // 2, thresholds.BLOCK_SIZE // 2)
        starts = [theta] if attempt else [theta, *_short_starts(theta, newton)]
        theta = _best_of([newton.maximise(family, x, 12, 1.0) for x in starts]).theta
        if not _metric_moved(prior, before, theta):
            break
    return Estimate(family, theta)


def estimate_kernels(start: Candidate, data: TrainingRows) -> list[Candidate]:
    """The best kernel for these rows, followed by other families that are about as good."""
    prior, count, size = start.prior, thresholds.BLOCKS, thresholds.BLOCK_SIZE
    assert prior is not None
    if len(data) <= thresholds.FEW_ROWS:
        return [_estimate_from_few(data, prior).candidate(start, data)]
    family, theta = rough_estimate(data, prior)
    newton = _sampled(data, prior, theta, count, size)
    best = newton.maximise(family, theta, 15, 1.0)
    # Blocks differ more than the model expects where noise or roughness vary across the data.
    wanted = count * _sampling_loss(best, newton.blocks) / thresholds.SAMPLING_LOSS
    steady = min(thresholds.SAMPLED_SHARE * len(data) / size, thresholds.STEADY_BLOCKS)
    wanted = min(max(wanted, steady), thresholds.MOST_BLOCKS)
    exact = len(data) <= thresholds.EXACT_ROWS
    if not exact and (wanted > 1.5 * count or _metric_moved(prior, theta, best.theta)):
        newton = _sampled(data, prior, best.theta, max(int(wanted), count), size)
        best = newton.maximise(family, best.theta, 15, 1.0)
    found = _compare_families(family, best, newton, 1.0)
    bar = next(iter(found.values())).loss + thresholds.CLOSE_FAMILY * newton.blocks.y.numel()
    close = [Estimate(kind, fit.theta) for kind, fit in found.items() if fit.loss <= bar]
    if exact:
        newton = replace(newton, blocks=data.whole())
        fits = [(newton.maximise(kind, theta, 8, 0.2), kind) for kind, theta in close[:2]]
        best, family = min(fits, key=lambda pair: pair[0].loss)
        close = [Estimate(family, best.theta)]
    return [estimate.candidate(start, data) for estimate in close]


def refine_exactly(start: Candidate, data: TrainingRows) -> Candidate:
    """Let a kernel from :func:`estimate_kernels` climb the evidence of all rows."""
    assert start.prior is not None and start.noise is not None
    kernel, family = start.values[0], type(start.kernel)
    theta = start.prior.theta_of(kernel, start.id_variances)
    theta = torch.cat([theta, start.noise.median().log()[None]]).cpu()
    best = Newton(data.whole(), start.prior, data.progress).maximise(family, theta, 6, 2.0)
    return Estimate(family, best.theta).candidate(start, data)


def _sampled(
    data: TrainingRows, prior: KernelPrior, theta: Tensor, count: int, size: int
) -> Newton:
    return Newton(data.sample((-theta[prior.groups]).exp(), count, size), prior, data.progress)


def _compare_families(
    family: type, best: Evaluation, newton: Newton, tolerance: float
) -> dict[type, Evaluation]:
    def fit(other: type, known: type, result: Evaluation) -> Evaluation:
        theta = _shifted(newton.prior, result.theta, FAMILIES[other] - FAMILIES[known])
        return newton.maximise(other, theta, 30 if tolerance < 1 else 15, tolerance)

    return walk_families(family, best, fit, lambda result: result.loss)


def _estimate_from_few(data: TrainingRows, prior: KernelPrior) -> Estimate:
    """With few rows the exact evidence is cheap, and has more local optima, so try more starts."""
    newton, theta = Newton(data.whole(), prior, data.progress), _first_guess(data, prior)
    starts = [theta, _shifted(prior, theta, -2.0), *_short_starts(theta, newton)]
    best = _best_of([newton.maximise(kernels.Matern32, x, 40, 1e-3) for x in starts])
    family, best = next(iter(_compare_families(kernels.Matern32, best, newton, 1e-3).items()))
    return Estimate(family, best.theta)


def _shifted(prior: KernelPrior, theta: Tensor, shift: float) -> Tensor:
    return torch.cat([theta[prior.lengths] + shift, theta[prior.lengths.stop :]])


def _short_starts(theta: Tensor, newton: Newton) -> list[Tensor]:
    """Starts near the spacing of dense rows. From θ alone, a short season looks like noise."""
    blocks = newton.blocks
    x = blocks.x.reshape(*blocks.rows.shape, -1) / theta[newton.prior.groups].exp().to(blocks.x)
    distances = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist")
    spacing = distances.where(distances > 0, math.inf).amin(-1).median().log().item()
    return [_shifted(newton.prior, theta, spacing + x) for x in (3.0, 1.5) if spacing + x < -1]


def _best_of(fits: list[Evaluation]) -> Evaluation:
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


def _metric_moved(prior: KernelPrior, before: Tensor, after: Tensor) -> bool:
    """Whether the columns' shares of the squared distance have changed by much."""
    old, new = ((-2 * theta[prior.lengths]).softmax(0) for theta in (before, after))
    return bool((old - new).abs().sum() > thresholds.METRIC_MOVE)


def _sampling_loss(fit: Evaluation, blocks: BlockSample) -> float:
    """The nats per row that θ is expected to lose to the luck of the draw (a sandwich estimate)."""
    scatter = fit.gradients.mT @ fit.gradients
    return torch.linalg.solve(fit.curvature, scatter).trace().item() / 2 / blocks.y.numel()
