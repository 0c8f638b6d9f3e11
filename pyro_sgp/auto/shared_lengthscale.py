"""Tests whether one lengthscale, in units of each column's range, separates classes better.

Labels say little about each of many lengthscales, so those that sampled blocks give can overfit.
Kernels are compared by a regression on one-hot labels, whose leave-one-out predictions have a
closed form.
"""

import math

import torch
from pyro.contrib.gp import kernels
from torch import Tensor

from ..numerics.observed import Observed
from ..prior.covariance import PROFILES, evaluate_fused
from . import thresholds
from .blocks import TrainingRows, noisy_factor

#: Multiples of the rows' distance from their centre, and of the learned lengthscales.
_SHARED_SCALES, _LEARNED_SCALES = (0.5, 0.7, 1.0, 1.4, 2.0), (0.5, 1.0)
_NOISES = (0.01, 0.3)
_LEAST_RANGE = 2.0  # of a standardised column, unless it is constant


def better_shared_lengthscales(learned: kernels.Isotropy, data: TrainingRows) -> Tensor | None:
    """Lengthscales for ``RBF``, shape ``(D,)``, if they predict the classes clearly better."""
    if data.X[0].numel() < thresholds.SHARED_WIDTH or len(data) > thresholds.EXACT_ROWS:
        return None
    x, labels = data.inputs(slice(None)).flatten(1), data.whole().y.flatten().long()

    def best(family: type, lengths: Tensor, scales: tuple[float, ...]) -> tuple[Tensor, Tensor]:
        tried = [(s * lengths, _losses(family, x / (s * lengths), labels)) for s in scales]
        return min(tried, key=lambda pair: pair[1].sum().item())

    ranges = (x.amax(0) - x.amin(0)).clamp(min=_LEAST_RANGE)
    radius = (x / ranges).var(0).sum().sqrt()
    if not radius > 0:
        return None
    shared, losses = best(kernels.RBF, radius * ranges, _SHARED_SCALES)
    lengths = learned.lengthscale.to(x)
    gains = best(type(learned), lengths, _LEARNED_SCALES)[1] - losses
    return shared if gains.mean() > gains.std() / math.sqrt(len(gains)) else None


def held_out_means(covariance: Tensor, noise: float, targets: Tensor) -> Tensor:
    """What a GP regression predicts at each row from the others; ``targets`` is ``(N, C)``."""
    return targets - Observed(noisy_factor(covariance, noise), targets).held_out()[0]


def _losses(family: type, x: Tensor, labels: Tensor) -> Tensor:
    """Each row's leave-one-out log loss, at the best noise and the best softmax temperature.

    :param x: The inputs over their lengthscales.
    """
    covariance = evaluate_fused(x, PROFILES[family])[0]
    targets = torch.nn.functional.one_hot(labels).to(x)
    shares = targets.mean(0)
    means = torch.stack([held_out_means(covariance, s, targets - shares) for s in _NOISES]) + shares
    logits = (torch.logspace(0, 1.5, 16).to(x)[:, None, None, None] * means).flatten(0, 1)
    losses = -(logits.log_softmax(-1) * targets).sum(-1)
    return losses[losses.sum(-1).argmin()]
