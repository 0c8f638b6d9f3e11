"""Learns the kernel for labels, counts and any other likelihood that is not Gaussian."""

import math
from dataclasses import replace

import torch
from pyro.contrib.gp.kernels import RBF
from pyro.contrib.gp.likelihoods import Binary, MultiClass
from torch import Tensor

from ..likelihoods.level import LatentLevel, find_level, latent_units
from ..prior.parameters import amplitudes
from ..training.sample import SAMPLED_ROWS
from .blocks import (
    BLOCK_SIZE,
    EXACT_ROWS,
    ROUGH_BLOCKS,
    SITE_BLOCK_SIZE,
    BlockSample,
    TrainingRows,
    rows_for,
)
from .candidate import Candidate
from .evidence import MOST_LOG_VARIANCE, Estimate, Evidence
from .forms import Stationary, Timeline
from .series import learn_series, series_rows
from .stationary import CLEAR_GAIN, fit_families, rough_estimate

#: The rows in all the blocks.
_BLOCK_ROWS = 6144
#: The noise variance of the regression that gives a first kernel. It must not fit labels exactly.
_PROXY_NOISE = 0.25
#: Labels are nearly free of noise below this share of a constant's log loss.
_CLEAN_LABELS = 0.3
#: For those, the log variance rises in steps of this size.
_SHARPENING = 1.5
#: Steps of the optimiser on each size of block. Larger blocks gain more than further steps do.
_STEPS = 15


def learn_latent_kernel(
    base: Candidate, data: TrainingRows, form: Stationary | None, time: Timeline | None
) -> Candidate:
    """Learn the parameters of the kernel and the likelihood, and a constant prior mean."""
    shape, rows = base.integrator.latent_shape(data.y), data.random(SAMPLED_ROWS)
    level = find_level(base.integrator, data.targets(rows), shape, data.offset(rows))
    if base.scaling.y_loc is None:
        base = replace(
            base, scaling=base.scaling.with_fields(**latent_units(base.integrator, level))
        )
    if data.is_constant:
        return base  # One class or one count says nothing about the kernel.
    proxy, variance = _proxy_regression(base, data, rows, level)

    def first(proxy: TrainingRows) -> Estimate:
        regression = replace(
            base,
            noise=data.X.new_tensor(0.1, dtype=torch.float64),
            likelihood=None,
            scaling=proxy.scaling,
        )
        return Estimate.first(regression, proxy, form)

    def from_proxy(found: Estimate) -> Estimate:
        logs = {name: x for name, x in found.logs.items() if name != "noise"}
        start = Estimate.first(replace(base, kernel=found.base.kernel), data, None)
        return replace(start, form=found.form, logs=start.logs | logs)

    rough = rough_estimate(first(replace(proxy, noise=proxy.y.new_tensor(_PROXY_NOISE))))
    if form is not None and isinstance(base.likelihood, MultiClass) and time is None:
        rough = _shared_if_better(rough)
    start = from_proxy(rough)
    if form is not None:
        start = start.at(variance=start.logs["variance"].new_tensor(math.log(variance)))
    if time is None:
        return _learn_stationary(start).candidate()

    found = learn_series(
        first(proxy).at(lengthscale=rough.logs["lengthscale"]), time, series_rows(time, proxy)
    )
    marked = bool(found.form.cycles or found.form.shifts)
    if not marked and time.kind != "time":
        return _learn_stationary(start).candidate()
    found = replace(
        found.scaled(variance), form=replace(found.form, unit=found.form.unit * variance)
    )
    blocks = series_rows(time, data, BLOCK_SIZE)
    series = _fit(from_proxy(found), Evidence(data, blocks), 2 * _STEPS)
    if time.periods or (marked and time.alone):
        return series.candidate()
    plain = _learn_stationary(start)
    # A time alone is taken for a series. Each cycle is the best of about one for each step.
    bar = 2 * CLEAR_GAIN * (-1 if time.alone else 1) + len(found.form.cycles) * math.log(time.steps)
    gain = _scored(plain, Evidence(data, blocks), 6)[0].loss - series.loss
    return (series if gain > bar else plain).candidate()


def _proxy_regression(
    base: Candidate, data: TrainingRows, rows: Tensor, level: LatentLevel
) -> tuple[TrainingRows, float]:
    """Rows whose standardised targets are the values of f that each favours, and their variance."""
    z = level.pull.reshape(-1, len(rows))
    if base.scaling.y_loc is not None:  # Outliers would have all of the variance.
        z = z.clamp(-4, 4)
    spread = level._replace(pull=z).spread
    z = ((z - z.mean(-1, keepdim=True)) / z.std(-1, correction=0, keepdim=True)).nan_to_num(0, 0, 0)
    scaling = data.scaling.with_fields(y_loc=None, y_scale=None, labels=None)
    variance = spread.max().clamp(min=0.1).item() ** 2 if base.scaling.f_scale is None else 1.0
    return replace(data, X=data.X[rows], y=z.clamp(-5, 5).squeeze(0), scaling=scaling), variance


def _shared_if_better(separate: Estimate) -> Estimate:
    """The proxy regression with one lengthscale, in units of each column's range, if it is better.

    Class labels say little about each of many lengthscales, so separate ones can overfit.
    """
    data = separate.data
    x = data.standardised_sample()[0].flatten(1)
    ranges = (x.amax(0) - x.amin(0)).clamp(min=2.0)  # That of any column that is not constant.
    form = replace(
        separate.form, family=RBF, groups=0 * separate.form.groups, units=ranges / ranges.median()
    )
    start = separate.as_form(form, "variance", "ids")
    shared = Evidence(data, data.sample(start.metric, ROUGH_BLOCKS, BLOCK_SIZE // 2)).maximise(
        start
    )
    block = data.take(data.random(EXACT_ROWS)[None])
    gains = _class_losses(separate, block) - _class_losses(shared, block)
    return shared if gains.mean() > gains.std() / math.sqrt(len(gains)) else separate


def _class_losses(proxy: Estimate, block: BlockSample) -> Tensor:
    """Each row's leave-one-out log loss, under the best softmax of a regression on the classes."""
    targets = block.y[:, 0].mT
    means = targets - proxy.observe(block).held_out()[0][0]
    logits = torch.logspace(-0.5, 1.5, 16).to(means)[:, None, None] * means
    losses = -(logits.log_softmax(-1) * (targets > 0)).sum(-1)
    return losses[losses.sum(-1).argmin()]


def _learn_stationary(start: Estimate) -> Estimate:
    """Optimise on small blocks, then on large ones, and there try the other families."""
    data, shape = start.data, start.base.integrator.latent_shape(start.data.y)

    def blocks(around: Estimate, size: int, rows: int) -> Evidence:
        count = rows_for(rows / size, shape)
        if size < len(data) <= count * size and not len(data.ids):  # Each row once predicts better.
            return Evidence(data, data.tiled(around.metric, size))
        return Evidence(data, data.sample(around.metric, count, size))

    rough = _fit(start, blocks(start, BLOCK_SIZE // 2, _BLOCK_ROWS // 2), _STEPS)
    size = SITE_BLOCK_SIZE if shape.numel() == 1 else BLOCK_SIZE
    evidence = blocks(rough, len(data) if len(data) <= 2 * SITE_BLOCK_SIZE else size, _BLOCK_ROWS)
    best = _fit(rough, evidence, _STEPS if start.form else 2 * _STEPS)
    return fit_families(best, lambda other, _: _fit(other, evidence, _STEPS // 2 + 1))[0]


def _fit(start: Estimate, evidence: Evidence, steps: int) -> Estimate:
    """Maximise the evidence. For clean labels, then raise the variance while the score rises.

    There the evidence is flat in the variance long before predictions stop improving.
    """
    best, held_out = _scored(evidence.maximise(start, max_steps=steps), evidence, 2)
    if not isinstance(start.base.likelihood, Binary | MultiClass):
        return best
    counts = start.data.targets(evidence.rows.flatten()).unique(return_counts=True)[1]
    clean = held_out < _CLEAN_LABELS * -torch.xlogy(counts, counts / counts.sum()).sum()
    while clean and _log_variance(best) < MOST_LOG_VARIANCE - _SHARPENING:
        sharper, _ = _scored(best.scaled(math.exp(_SHARPENING)), evidence, 3)
        if not sharper.loss < best.loss - CLEAR_GAIN / 2:
            break
        best = sharper
    return best


def _log_variance(estimate: Estimate) -> float:
    """The largest of those that scale the kernel; infinite if none may change."""
    variances = [estimate.logs["variance"]] if estimate.form else amplitudes(estimate.base.kernel)
    return max((x.max().item() for x in variances), default=math.inf)


def _scored(estimate: Estimate, evidence: Evidence, sweeps: int) -> tuple[Estimate, float]:
    """With the loss that compares kernels; and the leave-one-out log loss, which it includes."""
    loss, held_out = evidence.ep_losses(estimate, sweeps)
    if not math.isfinite(loss):
        raise FloatingPointError("The evidence of the sampled blocks is not finite.")
    return replace(estimate, loss=loss + held_out), held_out
