"""Learns any kernel and a Gaussian noise from sampled blocks, by L-BFGS."""

import math
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from ..numerics.linalg import diagonal, solve_rows
from ..prior import parameters
from ..runtime.snapshot import snapshot
from ..training.minimise import minimise
from ..training.ranges import Ranges
from ..training.values import assign, copies
from . import thresholds
from .blocks import BlockSample, TrainingRows, noisy_factor
from .candidate import Candidate, Parts

# Shifts of a log lengthscale, and of the log noise, from which a climb may start.
_SHIFTS, _NOISE_SHIFTS = (2, -1, -2, -3, -4, -5, -6, -7), (0.0, -2.5)


class _Evidence:
    """Minus the log evidence of blocks and the log prior, as a function of trainable tensors."""

    def __init__(self, start: Candidate, data: TrainingRows) -> None:
        assert start.noise is not None
        self.start, self.data, self.parts = start, data, Parts(start)
        self.log_noise = start.noise.double().log().requires_grad_(data.noise is None)
        self.tensors = [x for x in (*self.parts.parameters(), self.log_noise) if x.requires_grad]

    def __call__(self, blocks: BlockSample) -> Tensor:
        self.data.progress.step()
        noise = self.log_noise.exp() if blocks.noise is None else blocks.noise
        with self.parts.at_centre() as parts:
            covariance = blocks.covariances(snapshot(parts.kernel), parts.id_variances)
            prior = parts.log_prior()
        if self.data.noise_prior is not None:
            prior = prior + self.data.noise_prior.log_prob(noise).sum()
        try:
            tril = noisy_factor(covariance, noise)
        except torch.linalg.LinAlgError:
            return covariance.new_tensor(math.inf)
        y = blocks.y.reshape(-1, *blocks.rows.shape).transpose(0, 1)
        loss = y.size(1) * diagonal(tril).log().sum() + solve_rows(tril, y).square().sum() / 2
        return (loss - prior).nan_to_num(math.inf, math.inf)

    def result(self) -> Candidate:
        return replace(self.parts.learned(self.start), noise=self.log_noise.detach().exp())


def better_start(start: Candidate, data: TrainingRows) -> Candidate:
    """Try each part's lengthscales at other scales. From long ones, detail looks like noise."""
    evidence = _Evidence(start, data)
    blocks = data.sample(start.metric, thresholds.BLOCKS // 2, thresholds.BLOCK_SIZE)
    lowest, noise = evidence(blocks).item(), evidence.log_noise
    for _, lengths in parameters.lengthscales(evidence.parts.kernel):
        moved = [lengths, noise]
        origin = best = copies(moved)
        for noise_shift, shift in product(_NOISE_SHIFTS if data.noise is None else [0.0], _SHIFTS):
            assign(moved, [origin[0] + shift, origin[1] + noise_shift])
            if (loss := evidence(blocks).item()) < lowest - thresholds.CLEAR_START:
                lowest, best = loss, copies(moved)
        assign(moved, best)
    return evidence.result()


def learn_any_kernel(start: Candidate, data: TrainingRows) -> Candidate:
    """Climb the evidence of some blocks, and then that of new ones in the learned metric."""
    size, steps = thresholds.BLOCK_SIZE, thresholds.GRADIENT_STEPS
    first = _climb(start, data, data.sample(start.metric, thresholds.BLOCKS, size), steps)
    if len(data) > thresholds.EXACT_ROWS:
        return _climb(first, data, data.sample(first.metric, 2 * thresholds.BLOCKS, size), steps)
    return _climb(first, data, data.whole(), steps // 4 if len(data) > 4 * size else steps)


def _climb(start: Candidate, data: TrainingRows, blocks: BlockSample, steps: int) -> Candidate:
    evidence, ranges = _Evidence(start, data), Ranges()
    noise = evidence.log_noise if data.noise is None else None
    ranges.cover(evidence.parts.kernel, None, noise, *data.standardised_sample())
    if evidence.tensors:
        minimise(lambda: evidence(blocks), evidence.tensors, ranges, steps, 1e-4 * blocks.y.numel())
    return evidence.result()
