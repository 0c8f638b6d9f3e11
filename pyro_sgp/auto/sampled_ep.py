"""Learns a kernel, a mean and a likelihood from the EP evidence of sampled blocks.

At a fixed point of EP, the evidence has the gradient of a Gaussian model whose observations are
the sites. So sweeps and gradient steps can take turns.
"""

import math
from dataclasses import replace

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..guide.block_ep import Cavities, MomentMatching, weak_sites
from ..likelihoods.integrators import Integrator, integrator_of
from ..numerics.linalg import diagonal
from ..numerics.observed import Observed
from ..numerics.row_sites import Sites
from ..prior.parameters import amplitudes
from ..runtime.snapshot import snapshot
from ..training.ranges import Ranges
from . import thresholds
from .blocks import BlockSample, TrainingRows, noisy_factor
from .candidate import Candidate, Parts

_RATE = 0.8
_LEAST_SHARE = 1e-14  # of a site's variance, below which its cavity's is lost in rounding
_FIRST_SWEEPS, _LAST_SWEEPS = 3, 2
_LONGEST_STEP = 0.5


class _Rprop:
    """Steps by the gradient's signs alone, so it needs no scale and forgives sites that lag.

    Torch's first optimiser imports its compiler, which took a fifth of a fit to 3,000 labels.
    """

    def __init__(self, tensor: Tensor, size: float, pace: Tensor | float) -> None:
        self.tensor, self._pace = tensor, pace
        self._size, self._last = torch.full_like(tensor, size), torch.zeros_like(tensor)

    def step(self, grad: Tensor) -> None:
        """An entry whose sign holds goes faster. One whose sign turns waits, and goes slower."""
        turn = grad.sign() * self._last
        factor = 1 + 0.3 * (turn > 0).to(turn) - 0.5 * (turn < 0)
        self._size = (self._size * factor).clamp(1e-4, _LONGEST_STEP)
        self._last = grad.sign() * (turn >= 0)
        self.tensor.data -= self._last * self._size * self._pace


class SampledEP:
    """Exact EP within each block, with the blocks taken as independent.

    It keeps its sites from one candidate to the next.
    """

    def __init__(self, data: TrainingRows, blocks: BlockSample, latent_shape: torch.Size) -> None:
        self.data, self.blocks, self.latent_shape = data, blocks, latent_shape
        self.sites: Sites | None = None
        self._offset = data.offset(blocks.rows.flatten())
        #: The last sweep's cavities, about the prior mean and in units of the prior's spread.
        self._cavities: tuple[Tensor, Tensor] | None = None

    def sweep(
        self, K: Tensor, integrator: Integrator, level: Tensor | None
    ) -> tuple[Observed, Cavities]:
        """Match the sites to the last cavities, which are taken to have grown with the prior.

        Sites that lagged behind the kernel's variance would hold it back, most of all where the
        labels are nearly free of noise.

        :param K: The kernel on each block.
        :param level: The constant prior mean of f, shape ``latent_shape + (1,)``.
        """
        self.data.progress.step()
        spread = diagonal(K).flatten().clamp(min=1e-8).sqrt()
        mean = (self._offset + (0 if level is None else level)).expand(*self.latent_shape, -1)
        if self.sites is None or self._cavities is None:
            self.sites = weak_sites(mean, spread.square())
        else:
            loc, var = self._cavities[0] * spread + mean, self._cavities[1] * spread.square()
            rule = MomentMatching(integrator, self.blocks.y.flatten())
            proposal = rule.propose(self.sites, Cavities(loc, var, loc.new_zeros(())))
            self.sites = self.sites.towards(proposal.sites, _RATE)
        (precision, shift), shape = self.sites.flat(), self.blocks.rows.shape
        seen, noise = shift / precision, 1 / precision
        tril = noisy_factor(K.expand(*mean.shape[:-1], *K.shape), noise.unflatten(-1, shape))
        sites = Observed(tril, (seen - mean).unflatten(-1, (*shape, 1)))
        error, var, density = (x.flatten(-3) for x in (*sites.held_out(), sites.held_out_density()))
        cavities = Cavities(seen - error, (var - noise).maximum(_LEAST_SHARE * noise), -density)
        self._cavities = (cavities.loc - mean) / spread, cavities.var / spread.square()
        return sites, cavities

    def surrogate(self, parts: Parts, level: Tensor | None, candidate: Candidate) -> Tensor:
        """Sweep, and return a term that has the gradient of the log evidence and the log prior."""
        with parts.at_centre():
            kernel, likelihood = snapshot(parts.kernel), snapshot(parts.likelihood)
            integrator = integrator_of(likelihood, candidate.scaling.f_scale)
            K = self.blocks.covariances(kernel, parts.id_variances)
            with torch.no_grad():
                sites, cavities = self.sweep(K, integrator, level)
                weight = sites.inverse.addcmul_(sites.alpha, sites.alpha.mT, value=-1)
                weight = weight.sum_to_size(K.shape) / -2
            value = (weight * K).sum() + parts.log_prior() - self._penalty(candidate, kernel, parts)
            if parts.likelihood and any(x.requires_grad for x in parts.likelihood.parameters()):
                value = value + self.held_out(integrator, cavities)
        return value if level is None else value + (sites.alpha.flatten(-3) * level).sum()

    def held_out(self, integrator: Integrator, cavities: Cavities) -> Tensor:
        """The leave-one-out log density of all the rows."""
        y = self.blocks.y.flatten()
        return integrator.tilted(cavities.loc, cavities.var, y, 1.0, random=False).sum()

    def learn(self, start: Candidate, steps: int, first_step: float) -> tuple[float, Candidate]:
        """Climb the evidence, and return the result with its :meth:`score`."""
        parts, ranges, level = Parts(start), Ranges(), start.scaling.f_loc
        ranges.cover(parts.kernel, parts.likelihood, None, *self.data.standardised_sample())
        tensors = [x for x in parts.parameters() if x.requires_grad]
        if level is not None:
            tensors.append(level := level.clone().requires_grad_())
        self._settle(start, _FIRST_SWEEPS if self.sites is None else 1)
        movers = [_Rprop(x, first_step, ranges.pace(x)) for x in tensors]
        pooled = None if start.prior is None else parts.kernel.lengthscale_unconstrained
        for _ in range(steps if tensors else 0):
            with torch.enable_grad():
                loss = -self.surrogate(parts, level, start)
                grads = torch.autograd.grad(loss, tensors, materialize_grads=True)
            if not all(grad.isfinite().all() for grad in grads):
                raise FloatingPointError("The gradient of the sampled evidence is not finite.")
            for mover, grad in zip(movers, grads, strict=True):
                if start.prior is not None and mover.tensor is pooled:
                    grad = start.prior.pooled(grad)[start.prior.groups]
                mover.step(grad)
            ranges.enforce()
        scaling = start.scaling.with_fields(f_loc=None if level is None else level.detach())
        found = replace(parts.learned(start), scaling=scaling)
        return self.score(found, _LAST_SWEEPS), found

    def sharpen(self, score: float, best: Candidate) -> tuple[float, Candidate]:
        """Raise the kernel's variance for as long as the score clearly rises.

        Where labels are nearly free of noise, the evidence is flat in the variance long before
        predictions stop improving, so a climb ends too low.
        """
        loss = -self.held_out(best.integrator, self._settle(best, 1)[1]) / self.blocks.rows.numel()
        shares = self.blocks.y.unique(return_counts=True)[1] / self.blocks.y.numel()
        if loss > thresholds.CLEAN_LABELS * torch.special.entr(shares).sum():
            return score, best
        factor = math.exp(thresholds.SHARPENING)
        top = thresholds.MOST_LOG_VARIANCE - thresholds.SHARPENING
        while (variances := amplitudes(best.kernel)) and max(x.max() for x in variances) < top:
            level, before = best.scaling.f_loc, (self.sites, self._cavities)
            scaling = best.scaling.with_fields(f_loc=None if level is None else level * factor**0.5)
            sharper = replace(best.scaled(factor), scaling=scaling)
            assert self.sites is not None  # Scaled with the prior, they start near their new place.
            self.sites = Sites(self.sites.precision / factor, self.sites.shift / factor**0.5)
            found = self.score(sharper, _FIRST_SWEEPS)
            if not found > score + thresholds.CLEAR_SHARPENING:
                self.sites, self._cavities = before
                break
            score, best = found, sharper
        return score, best

    def score(self, candidate: Candidate, sweeps: int) -> float:
        """The log evidence, which holds the leave-one-out log density once, plus that density."""
        sites, cavities = self._settle(candidate, sweeps)
        with Parts(candidate).at_centre() as parts:
            prior = parts.log_prior() - self._penalty(candidate, candidate.values[0], parts)
        held_out = self.held_out(candidate.integrator, cavities)
        score = cavities.log_mass.sum() - sites.loss.sum() + 2 * held_out + prior
        if not score.isfinite():
            raise FloatingPointError("The evidence of the sampled blocks is not finite.")
        return score.item()

    def _settle(self, candidate: Candidate, sweeps: int) -> tuple[Observed, Cavities]:
        K = self.blocks.covariances(candidate.values[0], candidate.id_variances)
        for _ in range(sweeps):
            found = self.sweep(K, candidate.integrator, candidate.scaling.f_loc)
        return found

    def _penalty(self, candidate: Candidate, kernel: Kernel, parts: Parts) -> Tensor | float:
        """The prior on a kernel of our choosing. It counts as often as the blocks repeat rows."""
        if candidate.prior is None:
            return 0.0
        excess = (kernel.variance.log() - thresholds.MOST_LOG_VARIANCE).relu()
        theta = candidate.prior.theta_of(kernel, parts.id_variances)
        repeats = self.blocks.rows.numel() / min(len(self.data), self.blocks.rows.numel())
        return repeats * candidate.prior.penalty(theta) + 20 * excess.square()
