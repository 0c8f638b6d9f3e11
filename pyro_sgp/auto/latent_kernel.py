"""Chooses the kernel for labels, counts and any other likelihood that is not Gaussian."""

import math
from dataclasses import replace
from typing import NamedTuple

from pyro.contrib.gp import kernels
from pyro.contrib.gp.likelihoods import Binary, MultiClass
from torch import Tensor

from ..likelihoods.level import LatentLevel, find_level, latent_units
from . import thresholds
from .any_kernel import better_start
from .blocks import TrainingRows, rows_for
from .candidate import Candidate
from .cycles import Clock
from .families import rough_estimate, walk_families
from .sampled_ep import SampledEP
from .series import learn_series, series_rows
from .shared_lengthscale import better_shared_lengthscales

Scored = tuple[float, Candidate]


class _Proxy(NamedTuple):
    """A regression on the value of f that each row favours, from which the kernel starts."""

    data: TrainingRows
    variance: float  #: of those values, before they were standardised


def learn_latent_kernel(start: Candidate, data: TrainingRows, clock: Clock | None) -> Candidate:
    """Learn the parameters of kernel and likelihood, and the prior mean, from sampled blocks."""
    shape, rows = start.integrator.latent_shape(data.y), data.random(thresholds.LEVEL_ROWS)
    level = find_level(start.integrator, data.targets(rows), shape, data.offset(rows))
    if start.scaling.y_loc is None:
        units = latent_units(start.integrator, level)
        start = replace(start, scaling=start.scaling.with_fields(**units))
    if data.is_constant:
        return start  # One class or one count says nothing about the kernel.

    proxy = _proxy(start, data, rows, level)
    if clock is None or start.prior is None:
        return _learn_plain(start, data, proxy)
    first = _first_series(start, proxy, clock)
    assert first.prior is not None and first.prior.time is not None
    cycles, shifts = len(first.kernel.periods), len(first.prior.time.shifts)
    alone = clock.kind == "time" and len(data.scaling.types()) == 1
    if not (cycles or shifts) and clock.kind != "time":
        return _learn_plain(start, data, proxy)
    blocks = data.take(series_rows(clock, data, thresholds.BLOCK_SIZE))
    score, series = _climb(SampledEP(data, blocks, shape), first, 2 * thresholds.MAIN_STEPS)
    if clock.periods or ((cycles or shifts) and alone):
        return series
    plain = _learn_plain(start, data, proxy)
    doubt = thresholds.LEAST_NATS * (1 if alone else -1)  # A time alone is taken for a series.
    doubt -= cycles * math.log(clock.terms.steps)  # Each cycle is the best of about so many.
    return series if score + doubt > SampledEP(data, blocks, shape).score(plain, 6) else plain


def _climb(blocks: SampledEP, start: Candidate, steps: int, first_step: float = 0.15) -> Scored:
    found = blocks.learn(start, steps, first_step)
    return blocks.sharpen(*found) if isinstance(start.likelihood, Binary | MultiClass) else found


def _learn_plain(start: Candidate, data: TrainingRows, proxy: _Proxy) -> Candidate:
    shape = start.integrator.latent_shape(data.y)

    def draw(around: Candidate, size: int, rows: int = thresholds.SITE_ROWS) -> SampledEP:
        count = rows_for(rows / size, shape)
        if size < len(data) <= count * size and not len(data.ids):
            return SampledEP(data, data.tiled(around.metric, size), shape)
        return SampledEP(data, data.sample(around.metric, count, size), shape)

    def fit_family(family: type, shift: float, known: Scored) -> Scored:
        lengths = (known[1].values[0].lengthscale.log() + shift).exp()
        return _climb(blocks, _with_kernel(known[1], family, lengths), thresholds.FAMILY_STEPS)

    best = _first_kernel(start, proxy)
    size = thresholds.SITE_BLOCK_SIZE if shape.numel() == 1 else thresholds.BLOCK_SIZE
    size = len(data) if len(data) <= thresholds.EXACT_ROWS // 4 else size
    if start.prior is not None and isinstance(best.likelihood, MultiClass):
        shared = better_shared_lengthscales(best.values[0], data)
        if shared is not None:
            best = _with_kernel(best, kernels.RBF, shared)
            best.kernel.lengthscale_unconstrained.requires_grad_(False)
            _, best = _climb(draw(best, size), best, thresholds.FAMILY_STEPS, 0.5)
            return _with_kernel(best, kernels.RBF, shared)
    small = draw(best, thresholds.BLOCK_SIZE // 2, thresholds.SITE_ROWS // 2)
    _, best = _climb(small, best, thresholds.MAIN_STEPS, 0.3)
    blocks = draw(best, size)
    if start.prior is None:
        return _climb(blocks, best, 2 * thresholds.MAIN_STEPS)[1]
    found = _climb(blocks, best, thresholds.MAIN_STEPS)
    return walk_families(found, fit_family, lambda x: -x[0])[0][1]


def _with_kernel(candidate: Candidate, family: type, lengths: Tensor) -> Candidate:
    variance = candidate.values[0].variance
    kernel = family(len(lengths), variance.clone(), lengths.to(variance, copy=True))
    return replace(candidate, kernel=kernel)


def _proxy(start: Candidate, data: TrainingRows, rows: Tensor, level: LatentLevel) -> _Proxy:
    z = level.pull.reshape(-1, len(rows))
    if start.scaling.y_loc is not None:  # Outliers would have all of the variance.
        z = z.clamp(-4, 4)
    spread = level._replace(pull=z).spread
    z = ((z - z.mean(-1, keepdim=True)) / z.std(-1, correction=0, keepdim=True)).nan_to_num(0, 0, 0)
    z = z.clamp(-5, 5).squeeze(0)
    scaling = data.scaling.with_fields(y_loc=None, y_scale=None, labels=None)
    variance = spread.max().clamp(min=0.1).item() ** 2 if start.scaling.f_scale is None else 1.0
    return _Proxy(replace(data, X=data.X[rows], y=z, scaling=scaling), variance)


def _first_kernel(start: Candidate, proxy: _Proxy) -> Candidate:
    noise = proxy.data.y.new_tensor(thresholds.PROXY_NOISE)
    data = replace(proxy.data, noise=noise)
    if start.prior is None:
        return replace(start, kernel=better_start(replace(start, noise=noise), data).kernel)
    estimate = rough_estimate(data, start.prior)
    estimate.theta[-2] = math.log(proxy.variance)
    return estimate.candidate(start, data)


def _first_series(start: Candidate, proxy: _Proxy, clock: Clock) -> Candidate:
    assert start.prior is not None
    found = learn_series(start.prior, clock, proxy.data, series_rows(clock, proxy.data))
    prior = found.prior
    mean, theta = (prior.variances_times(proxy.variance, x) for x in (prior.mean, found.theta))
    return found._replace(prior=prior._replace(mean=mean), theta=theta).candidate(start, proxy.data)
