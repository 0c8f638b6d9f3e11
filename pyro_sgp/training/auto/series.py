"""Learns the kernel of a series, and judges it against a plain one."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.cholesky import cholesky
from ...numerics.linalg import add_diagonal, solve_rows
from ...prior.series import family_for
from ...runtime.notices import WarnOnce
from . import thresholds
from .any_kernel import block_covariances
from .blocks import BlockSample, TrainingRows
from .candidate import Candidate
from .cycles import Clock, known_cycles, peak_cycles
from .evidence import Evaluation, Newton
from .families import Estimate, rough_estimate
from .priors import KernelPrior
from .time_terms import Cycle


class SeriesFit(NamedTuple):
    prior: KernelPrior
    best: Evaluation

    @property
    def periods(self) -> list[float]:
        assert self.prior.time is not None
        return self.prior.time.periods(self.best.theta[self.prior.in_time])

    def candidate(self, start: Candidate, data: TrainingRows) -> Candidate:
        estimate = Estimate(family_for(len(self.prior.groups)), self.best.theta)
        return estimate.candidate(replace(start, prior=self.prior, scaling=data.scaling), data)


def series_rows(
    clock: Clock, data: TrainingRows, size: int = thresholds.SERIES_BLOCK_SIZE
) -> Tensor:
    """Blocks of rows, ``(B, b)``, whose spans of time grow from b rows to the whole record."""
    if len(data) <= 4.5 * size:
        return data.whole().rows
    order = data.X.reshape(len(data), -1)[:, clock.terms.column].argsort(stable=True)
    count = min(thresholds.SERIES_ROWS, 2 * len(data)) // size
    blocks = []
    for index in range(count):
        span = round(size * (len(data) / size) ** max(1.25 * index / (count - 1) - 0.25, 0))
        start = int(torch.randint(len(data) - span + 1, (), generator=data.generator, device="cpu"))
        picked = torch.randperm(span, generator=data.generator, device="cpu")[:size]
        blocks.append(order[start + picked.to(order.device)])
    return torch.stack(blocks)


def learn_series(
    plain: KernelPrior, clock: Clock, data: TrainingRows, rows: Tensor, given: list[float] | None
) -> SeriesFit:
    """With the ``given`` periods; or for ``None``, with those that clearly raise the evidence."""
    blocks = data.take(rows)
    prior = plain.over_time(clock.terms._replace(cycles=tuple(Cycle(x, True) for x in given or ())))
    theta = prior.mean.clone()
    if len(plain.groups) > 1:
        others = torch.arange(plain.lengths.stop, device="cpu") != plain.groups[clock.terms.column]
        rough = rough_estimate(data, plain).theta[plain.lengths].clamp(min=-1.0)
        theta[plain.lengths] = rough.where(others, theta[plain.lengths])
    found = climbed(prior, theta, blocks, data)
    found = found if given is not None else _with_cycles(found, clock, blocks, data)
    t = blocks.x.reshape(rows.numel(), -1)[:, clock.terms.column]
    slopes = (blocks.y.flatten(-2) * t).mean(-1).abs().max() > thresholds.SLIGHT_TREND
    if slopes or clock.terms.record <= thresholds.SHORT_RECORD * clock.terms.step:
        return found
    # A long record can show that it has no trend, whose slope would only add to the errors.
    mean, theta, spot = found.prior.mean.clone(), found.best.theta.clone(), prior.in_time.start
    mean[spot] = theta[spot] = thresholds.NO_TREND
    level = climbed(found.prior._replace(mean=mean), theta, blocks, data, 3)
    return level if level.best.loss < found.best.loss - thresholds.CLEAR_START else found


def _with_cycles(
    found: SeriesFit, clock: Clock, blocks: BlockSample, data: TrainingRows
) -> SeriesFit:
    caution = 1.0 if len(blocks.rows) == 1 else thresholds.SAMPLED_CAUTION
    known = known_cycles(clock)
    for options in [[x] for x in known] if clock.day else [known] * bool(known):
        bar = thresholds.CLEAR_CYCLE + math.log(len(options))
        found = _with_best_cycle(found, options, blocks, data, caution * bar)
    bar = caution * (thresholds.CLEAR_CYCLE + math.log(clock.terms.record / clock.terms.step))
    while len(found.periods) < thresholds.MOST_CYCLES:
        before, options = found, peak_cycles(clock, data, found.periods)
        if not options or (found := _with_best_cycle(found, options, blocks, data, bar)) is before:
            break
    return found


def climbed(
    prior: KernelPrior, theta: Tensor, blocks: BlockSample, data: TrainingRows, steps: int = 25
) -> SeriesFit:
    newton, tolerance = Newton(blocks, prior, data.progress), 0.02 if len(blocks.rows) == 1 else 0.5
    return SeriesFit(prior, newton.maximise(family_for(len(prior.groups)), theta, steps, tolerance))


def _with_best_cycle(
    known: SeriesFit, options: list[Cycle], blocks: BlockSample, data: TrainingRows, bar: float
) -> SeriesFit:
    """With one of these cycles too, if that gains more nats than ``bar``."""
    terms, tried = known.prior.time, []
    assert terms is not None
    for cycle in options:
        prior = known.prior.over_time(terms._replace(cycles=(*terms.cycles, cycle)))
        # The other terms start afresh, since they may have stood in for this cycle.
        theta, kept = prior.mean.clone(), known.best.theta.clone()
        theta[: len(kept) - 2], theta[-1] = kept[:-2], kept[-1]
        for index in (int(prior.groups[terms.column]), prior.in_time.start + 2):
            theta[index] = max(theta[index], prior.mean[index])
        tried.append(climbed(prior, theta, blocks, data, 0 if len(options) == 1 else 2))
    first = min(tried, key=lambda fit: fit.best.loss)
    best = climbed(first.prior, first.best.theta, blocks, data)
    return best if best.best.loss < known.best.loss - bar else known


def forecast_densities(fit: Candidate, data: TrainingRows, column: int, rows: Tensor) -> Tensor:
    """The log density of each of the last fifth of these rows, given the earlier ones."""
    assert fit.noise is not None
    block = data.take(rows[data.X.reshape(len(data), -1)[rows, column].argsort()][None])
    noise, cut = (
        fit.noise if block.noise is None else block.noise,
        len(rows) - max(len(rows) // 5, 1),
    )
    covariance = add_diagonal(block_covariances(fit.values[0], block, fit.id_variances), noise)[0]
    tril = cholesky(covariance, "a block", WarnOnce(silent=True))
    later = tril[cut:, cut:]
    error, var = later @ solve_rows(tril, block.y)[0, cut:], later.square().sum(1)
    return -(var.log() + error.square() / var) / 2
