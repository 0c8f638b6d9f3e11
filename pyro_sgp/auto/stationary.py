"""Learns a stationary kernel, or the kernel that the user gave, from sampled blocks."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import torch
from pyro.contrib.gp import kernels
from torch import Tensor

from ..geometry.relevance import relevant_columns
from ..numerics.linalg import diagonal
from ..prior.parameters import lengthscales
from ..training.lengthscales import MOST_UNEXPLAINED, favouring, search_lengthscales
from ..training.sample import SAMPLED_ROWS
from .blocks import BLOCK_SIZE, EXACT_ROWS, ROUGH_BLOCKS, BlockSample, TrainingRows
from .evidence import Estimate, Evidence
from .forms import LENGTHSCALE_OFFSET, Stationary

#: From rough to smooth, each with the log of the lengthscale that makes it most like the others.
FAMILIES = {
    kernels.Exponential: 1.2,
    kernels.Matern32: 0.0,
    kernels.Matern52: -0.5,
    kernels.RBF: -0.9,
}
#: Beyond this many columns, those that show no effect share one lengthscale.
_MOST_LENGTHSCALES = 256
#: Among this many columns or more, those that show an effect are picked out first.
_LEAST_SCREENED_COLUMNS = 5
#: The number of blocks from which a regression's kernel is learned.
_LEAST_BLOCKS = 48
_MOST_BLOCKS = 192
#: Families within this many nats a row of the best evidence are told apart by their predictions.
_CLOSE_FAMILY = 0.015
#: Another start, or a simpler kernel, must gain this many nats.
CLEAR_GAIN = 2.0


def stationary_form(data: TrainingRows, has_link: bool) -> Stationary:
    """With a lengthscale for each of the user's columns, and one for the mark of its gaps."""
    starts, kinds = {start for start, _ in data.scaling.spans()}, data.scaling.input_kinds()
    first = [index in starts or kind == "gap" for index, kind in enumerate(kinds)]
    groups = torch.tensor(first, device="cpu").cumsum(0) - 1
    if groups[-1] >= _MOST_LENGTHSCALES:
        separate = _relevant_groups(data, groups)
        separate &= separate.cumsum(0) < _MOST_LENGTHSCALES
        groups = (separate.cumsum(0) * separate)[groups]
    return Stationary(data.scaling, groups, has_link)


def _relevant_groups(data: TrainingRows, groups: Tensor) -> Tensor:
    """A mask of the lengthscales whose inputs clearly affect the targets."""
    rows = data.random(SAMPLED_ROWS)
    screened = torch.ones_like(groups, dtype=torch.bool)
    for start, stop in data.scaling.intercept_spans():  # Random intercepts take up their effect.
        screened[start:stop] = False
    x, y = data.inputs(rows)[:, screened], data.targets(rows).reshape(-1, len(rows))
    return groups[screened][relevant_columns(x, y)].bincount(minlength=int(groups.max()) + 1) > 0


def rough_estimate(start: Estimate) -> Estimate:
    """A first regression on a few small blocks, which are drawn again as its lengthscales move."""
    data, relevant = start.data, None
    if start.form is not None:
        lengths = start.logs["lengthscale"] - LENGTHSCALE_OFFSET
        if len(lengths) >= _LEAST_SCREENED_COLUMNS:
            found = _relevant_groups(data, start.form.groups).to(lengths.device)
            relevant = found if 0 < found.sum() <= len(found) / 2 else None
        start = start.at(lengthscale=lengths + (0 if relevant is None else favouring(relevant)))
    few = len(data) <= 2 * BLOCK_SIZE
    for attempt in range(3):
        rows = data.whole() if few else data.sample(start.metric, ROUGH_BLOCKS, BLOCK_SIZE // 2)
        evidence = Evidence(data, rows)
        best = evidence.maximise(start)
        if not attempt and (short := _shortened(start, data.take(rows), relevant)) is not start:
            other = evidence.maximise(short, best.loss)
            best = other if other.loss < best.loss - CLEAR_GAIN else best
        before, start = start, best
        if few or not _metric_moved(before, best):
            break
    return best


def _shortened(start: Estimate, blocks: BlockSample, relevant: Tensor | None) -> Estimate:
    """A start that takes fine detail for signal, if any part of the kernel shows some.

    It has little noise, and shorter lengthscales in each part where those fit these blocks.
    """
    given, noise = start, start.logs.get("noise")
    start = quiet = start if noise is None else start.at(noise=noise - 2.5)

    def with_part(index: int, logs: Tensor) -> Estimate:
        if start.form is not None:
            return start.at(lengthscale=logs)
        kernel = copy.deepcopy(start.base.kernel)
        list(lengthscales(kernel))[index][1].copy_(logs)
        return replace(start, base=replace(start.base, kernel=kernel))

    def score(index: int, logs: Tensor) -> tuple[float, bool]:
        K = (estimate := with_part(index, logs)).covariance(blocks)
        try:
            observed, count = estimate.observe(blocks, K), blocks.y.numel()
        except torch.linalg.LinAlgError:  # Rounding has spoiled the kernel.
            return math.inf, True
        unexplained = observed.held_out()[1][..., 0] - estimate.noise(blocks)
        loss = observed.loss.sum()
        if "noise" in estimate.logs:  # Take the best common factor on the kernel and the noise.
            factor = (observed.alpha.movedim(-1, 0) * blocks.y).mean()
            loss = loss + count * (factor.log() + 1 - factor) / 2
        return loss.item(), bool(unexplained.mean() > MOST_UNEXPLAINED * diagonal(K).mean())

    parts = [logs.detach() for _, logs in lengthscales(start.base.kernel)]
    for index, longest in enumerate([start.logs["lengthscale"]] if start.form else parts):
        halved = True if relevant is None else relevant
        best, _ = search_lengthscales(longest, partial(score, index), halved)
        if (longest - best).max() > 1:
            start = with_part(index, best)
    return given if start is quiet else start


def _metric_moved(before: Estimate, after: Estimate) -> bool:
    """Whether the columns' shares of the squared distance have changed enough for new blocks."""
    old, new = (x / x.sum() for x in (before.metric.square(), after.metric.square()))
    return bool((old - new).abs().sum() > 0.3)


def fit_families(start: Estimate, fit: Callable[[Estimate, float], Estimate]) -> list[Estimate]:
    """From a fitted kernel, try smoother families, or else rougher ones, while the loss falls.

    :param fit: Optimises an estimate, given the loss that it has to beat.
    :returns: All that were tried, the best first.
    """
    if start.form is None:
        return [start]
    order, tried, best = list(FAMILIES), [start], start
    first = order.index(start.form.family)
    for families in (order[first:], order[first::-1]):
        for known, family in pairwise(families):
            lengths = best.logs["lengthscale"] + FAMILIES[family] - FAMILIES[known]
            other = replace(best.at(lengthscale=lengths), form=replace(best.form, family=family))
            tried.append(other := fit(other, best.loss))
            if not other.loss < best.loss:
                break
            best = other
        if best is not start:
            break
    return sorted(tried, key=lambda estimate: estimate.loss)


def refined(estimate: Estimate) -> Estimate:
    """Optimised on all the rows, in blocks of up to 768. Small ones see too little."""
    data = estimate.data
    rows = data.tiled(estimate.metric, min(len(data), 6 * BLOCK_SIZE))
    return Evidence(data, rows, tolerance=1e-3).maximise(estimate, max_steps=10)


def learn_regression_kernel(rough: Estimate) -> Estimate:
    """The best kernel and Gaussian noise, from a :func:`rough_estimate`."""
    data, exact = rough.data, len(rough.data) <= EXACT_ROWS
    # Ten blocks pin down a lengthscale. A quarter of large data steadies the long range.
    wanted = max(10 * len(rough.metric.unique()), len(data) // (4 * BLOCK_SIZE))
    count = min(max(wanted, _LEAST_BLOCKS), _MOST_BLOCKS)
    few = len(data) <= 3 * BLOCK_SIZE
    rows = data.whole() if few else data.sample(rough.metric, count, BLOCK_SIZE)
    evidence, close = Evidence(data, rows), _CLOSE_FAMILY * rows.numel()
    first = evidence.maximise(rough)
    best, *others = fit_families(first, lambda other, loss: evidence.maximise(other, loss + close))
    if exact and not few:
        return refined(best)
    return replace(best, rivals=tuple(x for x in others if x.loss < best.loss + close))
