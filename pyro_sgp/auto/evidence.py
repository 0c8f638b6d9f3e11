"""Maximises the summed evidence of sampled blocks, for a stationary kernel, by Newton's method.

The parameters θ are those of :class:`KernelPrior`. With
``C = K + Σ``, ``α = C⁻¹y`` and ``u_i = (∂C/∂θ_i) α``, the loss of a block has::

    gradient_i = ½ [tr(C⁻¹ ∂C/∂θ_i) − αᵀu_i]        curvature_ij ≈ ½ u_iᵀ C⁻¹ u_j

The second is the average of the observed and the expected information (Gilmour, Thompson and
Cullis, 1995). It costs no further product of two blocks, and a few steps are enough.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.cholesky import try_cholesky
from ..numerics.linalg import diagonal
from ..numerics.observed import Observed
from ..prior.covariance import PROFILES, evaluate_fused
from ..runtime.notices import Progress
from ..runtime.settings import chunk_rows
from . import thresholds
from .blocks import BlockSample, TrainingRows
from .candidate import Candidate
from .priors import KernelPrior

_LONGEST_STEP = 2.0


class Estimate(NamedTuple):
    """A stationary kernel and a noise variance, in standardised units, and how well they fit."""

    family: type
    prior: KernelPrior
    theta: Tensor  #: (P,)
    loss: float  #: minus the log evidence and the log prior, up to a constant
    gradients: Tensor  #: (B, P), of each block's loss
    gradient: Tensor
    curvature: Tensor  #: (P, P)

    def candidate(self, start: Candidate, data: TrainingRows) -> Candidate:
        """``start`` with this kernel; and with this noise, if it has one to learn."""
        prior, values, device = self.prior, self.theta.exp(), data.X.device
        variance, lengths, ids = values[-2].clone(), values[prior.groups], values[prior.ids]
        if prior.time is None:
            kernel = self.family(len(lengths), variance, lengths)
        else:
            kernel = prior.time.kernel(self.theta[prior.in_time], variance, lengths)
        if data.noise is None and start.noise is not None:
            start = replace(start, noise=values[-1].to(device))
        variances = ids.to(device) if len(ids) else None
        return replace(start, kernel=kernel.to(device), prior=prior, id_variances=variances)


@dataclass(frozen=True)
class Newton:
    """Climbs the evidence of these blocks under this prior."""

    blocks: BlockSample
    prior: KernelPrior
    progress: Progress

    def maximise(self, family: type, theta: Tensor, steps: int, tolerance: float) -> Estimate:
        """Take damped Newton steps until one would gain fewer than ``tolerance`` nats."""
        blocks, prior = self.blocks, self.prior
        best, radius = evaluate(family, theta, blocks, prior), _LONGEST_STEP
        while not math.isfinite(best.loss) and blocks.noise is None and best.theta[-1] < 10:
            best = evaluate(family, torch.cat([theta[:-1], best.theta[-1:] + 3]), blocks, prior)
        for _ in range(steps):
            step = _bounded_step(best, radius)
            expected = -(best.gradient @ step + step @ best.curvature @ step / 2).item()
            if not expected >= tolerance:
                break
            theta = best.theta + step
            theta[-1] = max(theta[-1].item(), _least_noise(theta))
            trial = evaluate(family, theta, blocks, prior)
            self.progress.step()
            if not trial.loss < best.loss:
                radius = step.abs().max().item() / 3
                continue
            if best.loss - trial.loss > 0.7 * expected:
                radius = min(2 * radius, _LONGEST_STEP)
            best = trial
        return best


def _least_noise(theta: Tensor) -> float:
    relative = thresholds.LEAST_NOISE_RATIO * theta[-2].exp().item()
    return math.log(max(relative, thresholds.LEAST_NOISE))


def _bounded_step(at: Estimate, radius: float) -> Tensor:
    """The Newton step, damped until no entry exceeds ``radius``."""
    curvature, gradient = at.curvature.clone(), at.gradient.clone()
    if at.theta[-1] <= _least_noise(at.theta) + 1e-9 and gradient[-1] > 0:
        gradient[-1] = curvature[-1, :-1] = curvature[:-1, -1] = 0
    values, vectors = torch.linalg.eigh(curvature)
    damping = torch.cat([values.new_zeros(1), 2 ** torch.arange(-3.0, 60).to(values)])
    steps = -(gradient @ vectors / (values.clamp(min=1e-3) + damping[:, None])) @ vectors.mT
    return steps[(steps.abs().amax(1) <= radius).byte().argmax()]


def evaluate(family: type, theta: Tensor, blocks: BlockSample, prior: KernelPrior) -> Estimate:
    """The loss at θ with its derivatives, on the CPU. It is infinite if a block is singular."""
    count, size = blocks.rows.shape
    x = blocks.x.reshape(count, size, -1)
    x = (x - x.mean(1, keepdim=True)) / theta[prior.groups].exp().to(x)
    y = blocks.y.reshape(-1, count, size).permute(1, 2, 0)
    noise = theta[-1].exp().to(x).expand(count, size) if blocks.noise is None else blocks.noise
    step = max(chunk_rows(8 * size, x.device) // size, 1)  # A block has about eight matrices.
    variance, terms = theta[-2].exp().item(), []
    for piece in (slice(start, start + step) for start in range(0, count, step)):
        further = _further_terms(theta, prior, blocks.x[piece], blocks.ids[piece])
        terms.append(_terms(family, variance, prior, x[piece], y[piece], noise[piece], *further))
    losses, gradients, curvatures = (torch.cat(part).cpu() for part in zip(*terms, strict=True))
    curvature = curvatures.sum(0)
    if blocks.noise is not None:
        gradients[:, -1] = curvature[-1] = curvature[:, -1] = 0

    deviation = prior.deviation
    offset = (theta - prior.mean) / deviation
    loss = (losses.sum() + offset.square().sum() / 2).nan_to_num(math.inf, math.inf).item()
    if not math.isfinite(loss):
        gradients, curvature = torch.zeros_like(gradients), torch.zeros_like(curvature)
    gradient = gradients.sum(0) + offset / deviation
    curvature = curvature + deviation.pow(-2).diag()
    return Estimate(family, prior, theta, loss, gradients, gradient, curvature)


def block_covariances(fit: Estimate, blocks: BlockSample) -> tuple[Tensor, Tensor]:
    """The covariance of f in each block, ``(B, b, b)``, and the noise variances, ``(B, b)``."""
    theta, x = fit.theta, blocks.x.reshape(*blocks.rows.shape, -1)
    x = (x - x.mean(1, keepdim=True)) / theta[fit.prior.groups].exp().to(x)
    added, _ = _further_terms(theta, fit.prior, blocks.x, blocks.ids)
    noise = theta[-1].exp().to(x).expand(x.shape[:2]) if blocks.noise is None else blocks.noise
    return sum(added, evaluate_fused(x, PROFILES[fit.family])[0] * theta[-2].exp().item()), noise


def _further_terms(
    theta: Tensor, prior: KernelPrior, x: Tensor, ids: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """What is added to the stationary kernel, and its derivative in each further parameter."""
    parts = [
        (own[..., None] == own[:, None]).to(x).mul_(variance)
        for own, variance in zip(ids.unbind(-1), theta[prior.ids].exp().tolist(), strict=True)
    ]
    timed = [] if prior.time is None else list(prior.time.evaluate(theta[prior.in_time], x))
    return parts + [x for is_term, x in timed if is_term], parts + [x for _, x in timed]


def _terms(
    family: type,
    variance: float,
    prior: KernelPrior,
    x: Tensor,
    y: Tensor,
    noise: Tensor,
    added: list[Tensor],
    derivatives: list[Tensor],
) -> tuple[Tensor, Tensor, Tensor]:
    """Each block's loss and gradient, and their summed curvature with a leading 1.

    :param x: Centred inputs over the lengthscales, shape ``(B, b, D)``.
    :param y: Shape ``(B, b, outputs)``.
    """
    profile, outputs = PROFILES[family], y.size(-1)
    value, slope = evaluate_fused(x, profile)
    value = value.clone() if value is slope and added else value
    covariance = value * variance
    for part in added:
        covariance += part
    diagonal(covariance).add_(noise + thresholds.LEAST_KNOWN_RATIO * variance)
    tril, failed = try_cholesky(covariance)
    diagonal(tril).masked_fill_(failed[:, None] != 0, math.inf)
    observed = Observed(tril, y)
    inverse, alpha, loss = observed.inverse, observed.alpha, observed.loss

    # ∂K_ij/∂log ℓ_d = factor · slope_ij · (x_id − x_jd)², and the square expands into products.
    diagonal(slope).zero_()
    factor, squares, ones = -2 * profile.slope * variance, x.square(), torch.ones_like(x[..., :1])
    powers, width = torch.cat([ones, x, squares], -1), x.size(-1)
    sums = (slope @ (alpha[..., None] * powers[:, :, None]).flatten(2)).unflatten(2, (outputs, -1))
    plain, first, second = sums.split([1, width, width], -1)
    by_length = factor * (squares[:, :, None] * plain - 2 * x[:, :, None] * first + second)
    by_noise = noise[..., None] * alpha
    by_variance = variance * (value @ alpha) if added else y - by_noise
    columns = [*(part @ alpha for part in derivatives), by_variance, by_noise]
    u = torch.cat([prior.pooled(by_length), torch.stack(columns, -1)], -1)
    curvature = u.flatten(0, 2).mT @ (inverse @ u.flatten(2)).view(-1, u.size(-1)) / 2

    noise_trace = (diagonal(inverse) * noise).sum(-1)
    rest = [torch.linalg.vecdot(inverse.mT.flatten(1), part.flatten(1)) for part in derivatives]
    rest.append(variance * (inverse * value).sum((1, 2)) if added else x.size(1) - noise_trace)
    plain, first = (inverse.mul_(slope) @ powers[..., : width + 1]).split([1, width], -1)
    length_trace = 2 * factor * (squares * plain - x * first).sum(1)
    traces = torch.cat([prior.pooled(length_trace), torch.stack([*rest, noise_trace], -1)], -1)
    return loss, (outputs * traces - (u * alpha[..., None]).sum((1, 2))) / 2, curvature[None]
