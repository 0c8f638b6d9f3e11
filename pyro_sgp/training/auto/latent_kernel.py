"""Chooses the kernel for labels, counts and any other likelihood that is not Gaussian."""

from dataclasses import replace

from pyro.contrib.gp import kernels
from pyro.contrib.gp.likelihoods import Binary, MultiClass
from torch import Tensor

from ...likelihoods.level import LatentLevel, find_level, latent_units
from . import thresholds
from .any_kernel import better_start
from .blocks import TrainingRows
from .candidate import Candidate
from .families import FAMILIES, rough_estimate, walk_families
from .sampled_ep import SampledEP
from .shared_lengthscale import better_shared_lengthscales

_LEVEL_ROWS = 8192
Scored = tuple[float, Candidate]


def learn_latent_kernel(start: Candidate, data: TrainingRows) -> Candidate:
    """Learn the parameters of kernel and likelihood, and the prior mean, from sampled blocks."""
    shape, rows = start.integrator.latent_shape(data.y), data.random(_LEVEL_ROWS)
    level = find_level(start.integrator, data.targets(rows), shape, data.offset(rows))
    if start.scaling.y_loc is None:
        start = replace(
            start, scaling=start.scaling.with_fields(**latent_units(start.integrator, level))
        )
    if data.is_constant:
        return start  # One class or one count says nothing about the kernel.

    def climb(blocks: SampledEP, start: Candidate, steps: int, first_step: float = 0.15) -> Scored:
        found = blocks.learn(start, steps, first_step)
        return (
            blocks.sharpen(*found) if isinstance(start.likelihood, Binary | MultiClass) else found
        )

    def draw(around: Candidate, size: int) -> SampledEP:
        # Each latent process has a factorisation of its own, so many classes get fewer blocks.
        count = max(round(thresholds.BLOCKS / shape.numel() ** 0.5), 12)
        return SampledEP(data, data.sample(around.metric, count, size), shape)

    def fit_family(family: type, known: type, result: Scored) -> Scored:
        lengths = result[1].values[0].lengthscale.log() + FAMILIES[family] - FAMILIES[known]
        return climb(
            blocks, _with_kernel(result[1], family, lengths.exp()), thresholds.FAMILY_STEPS
        )

    best = _first_kernel(start, data, rows, level)
    _, best = climb(draw(best, thresholds.BLOCK_SIZE // 2), best, thresholds.FIRST_STEPS, 0.3)
    size = len(data) if len(data) <= thresholds.EXACT_ROWS // 4 else thresholds.BLOCK_SIZE
    blocks = draw(best, size)
    found = climb(blocks, best, thresholds.MAIN_STEPS)
    if start.prior is None:
        return found[1]
    _, best = next(
        iter(walk_families(kernels.Matern32, found, fit_family, lambda x: -x[0]).values())
    )
    if isinstance(best.likelihood, MultiClass):
        shared = better_shared_lengthscales(best.values[0], data)
        if shared is not None:
            best = _with_kernel(best, kernels.RBF, shared)
            best.kernel.lengthscale_unconstrained.requires_grad_(False)
            _, best = climb(draw(best, size), best, thresholds.FAMILY_STEPS)
            best = _with_kernel(best, kernels.RBF, shared)
    return best


def _with_kernel(candidate: Candidate, family: type, lengths: Tensor) -> Candidate:
    variance = candidate.values[0].variance
    return replace(
        candidate, kernel=family(len(lengths), variance.clone(), lengths.to(variance, copy=True))
    )


def _first_kernel(
    start: Candidate, data: TrainingRows, rows: Tensor, level: LatentLevel
) -> Candidate:
    """Lengthscales from a regression on the value of f that each row favours."""
    z = level.pull.reshape(-1, len(rows))
    if start.scaling.y_loc is not None:  # Outliers would have all of the variance.
        z = z.clamp(-4, 4)
    spread = z.abs().minimum(z.abs().quantile(0.98, -1, keepdim=True)).square().mean(-1).sqrt()
    z = ((z - z.mean(-1, keepdim=True)) / z.std(-1, correction=0, keepdim=True)).nan_to_num(0, 0, 0)
    scaling = data.scaling.with_fields(y_loc=None, y_scale=None, labels=None)
    noise = z.new_tensor(0.25)  # Fixed, since runs of equal labels would drive it to zero.
    proxy = replace(data, X=data.X[rows], y=z.clamp(-5, 5), scaling=scaling, noise=noise)
    if start.prior is None:
        return replace(start, kernel=better_start(replace(start, noise=noise), proxy).kernel)
    estimate = rough_estimate(proxy, start.prior)
    estimate.theta[-2] = (
        2 * spread.max().clamp(min=0.1).log() if start.scaling.f_scale is None else 0
    )
    return estimate.candidate(start, proxy)
