"""Learns a kernel, a mean and a likelihood from the EP evidence of sampled blocks.

At a fixed point of EP, the evidence has the gradient of a Gaussian model whose observations are
the sites. So sweeps and gradient steps can take turns.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...guide.block_ep import update_rows
from ...likelihoods.integrators import Integrator
from ...models.variational import VariationalSparseGP
from ...numerics.linalg import diagonal
from ...numerics.row_sites import LEAST_PRECISION, Cavities, SiteBlocks, Sites
from ...prior.parameters import amplitudes
from ..ranges import Ranges
from .blocks import BlockSample
from .given_kernel import block_covariances, log_prior

_RATE = 0.8
_FIRST_SWEEPS, _LAST_SWEEPS = 3, 2
_LONGEST_STEP = 0.5
_SHARPENING, _CLEAR_GAIN = 1.5, 1.0  # in the log variance, and in nats
#: Beyond this, a link is as good as a step.
MOST_LOG_VARIANCE = 11.0


class SampledEP:
    """Exact EP within each block, with the blocks taken as independent."""

    def __init__(self, gp: VariationalSparseGP, blocks: BlockSample) -> None:
        self.gp, self.blocks = gp, blocks
        self.sites: Sites | None = None
        #: The constant prior mean of f, if it is learned; shape ``latent_shape + (1,)``.
        self.level = None if gp.scaling.f_loc is None else gp.scaling.f_loc.detach()
        self._offset: Tensor | float = 0.0
        if gp.scaling.exposure is not None:
            self._offset = gp.scaling.exposure_of(gp.X[blocks.rows.flatten()]).double().log()
        #: The last sweep's cavities, about the prior mean and in units of the prior's spread.
        self._cavities: tuple[Tensor, Tensor] | None = None

    def sweep(self) -> tuple[SiteBlocks, Cavities]:
        """Update the sites, and find their cavities."""
        with self.gp.at_centre():
            return self._sweep(block_covariances(self.gp, self.blocks), self.gp.integrator())

    def surrogate(self) -> Tensor:
        """Sweep, and return a term that has the gradient of the log evidence."""
        gp = self.gp
        with gp.at_centre(), torch.enable_grad():
            K, integrator = block_covariances(gp, self.blocks), gp.integrator()
            with torch.no_grad():
                blocks, cavities = self._sweep(K.detach(), integrator)
            pull = cavities.pull[..., None]
            weight = (pull * pull.mT - blocks.noise_precision).sum_to_size(K.shape)
            value = log_prior(gp) + (weight * K).sum() / 2
            if any(x.requires_grad for x in gp.likelihood.parameters()):
                value = value + self._held_out(integrator, cavities)
            if self.level is not None:
                value = value + (cavities.pull.flatten(-2) * self.level).sum()
        return value

    @property
    def _mean(self) -> Tensor | float:
        return self._offset + (0.0 if self.level is None else self.level.detach())

    def _sweep(self, K: Tensor, integrator: Integrator) -> tuple[SiteBlocks, Cavities]:
        spread = diagonal(K).flatten().clamp(min=1e-8).sqrt()
        centred = self._update_sites(integrator, self._mean, spread).about(self._mean)
        shape = self.blocks.rows.shape
        blocks = SiteBlocks(K, Sites(*(x.unflatten(-1, shape) for x in centred)), 1.0)
        cavities = blocks.cavities()
        self._cavities = cavities.loc.flatten(-2) / spread, cavities.var.flatten(-2) / spread**2
        return blocks, cavities

    def _held_out(self, integrator: Integrator, cavities: Cavities) -> Tensor:
        """The leave-one-out log density of all the rows."""
        loc, var = cavities.loc.flatten(-2) + self._mean, cavities.var.flatten(-2)
        return integrator.tilted(loc, var, self.blocks.y.flatten(-2), 1.0, random=False).sum()

    def _update_sites(self, integrator: Integrator, mean: Tensor | float, spread: Tensor) -> Sites:
        """Match the sites to the last cavities, which are taken to have grown with the prior.

        Sites that lagged behind the kernel's variance would hold it back, most of all where the
        labels are nearly free of noise.
        """
        if self.sites is None or self._cavities is None:
            precision = (LEAST_PRECISION / spread.square()).expand(*self.gp.latent_shape, -1)
            self.sites = Sites(precision, precision * mean)
        else:
            loc, var = self._cavities[0] * spread + mean, self._cavities[1] * spread.square()
            new = update_rows(integrator, self.blocks.y.flatten(-2), self.sites, loc, var, 1.0)[0]
            self.sites = self.sites.towards(new, _RATE)
        return self.sites

    def learn(
        self,
        ranges: Ranges,
        steps: int,
        first_step: float,
        penalty: Callable[[VariationalSparseGP], Tensor],
    ) -> float:
        """Climb the evidence. Returns a score: the evidence plus the leave-one-out log density.

        Rprop uses only the gradient's signs, so it needs no scale and forgives sites that lag.
        """
        gp = self.gp
        parameters = [x for part in (gp.kernel, gp.likelihood) for x in part.parameters()]
        parameters = [x for x in parameters if x.requires_grad]
        if self.level is not None:
            self.level = self.level.clone().requires_grad_()
            parameters.append(self.level)
        for _ in range(_FIRST_SWEEPS if self.sites is None else 1):
            self.sweep()
        if parameters:
            optimiser = torch.optim.Rprop(parameters, first_step, (0.5, 1.3), (1e-4, _LONGEST_STEP))
        for _ in range(steps if parameters else 0):
            with torch.enable_grad():
                loss = penalty(gp) - self.surrogate()
                grads = torch.autograd.grad(loss, parameters, materialize_grads=True)
            if not all(grad.isfinite().all() for grad in grads):
                raise FloatingPointError("The gradient of the sampled evidence is not finite.")
            for parameter, grad in zip(parameters, grads, strict=True):
                parameter.grad = grad
            ranges.step(optimiser)
        for parameter in parameters:
            parameter.grad = None
        if self.level is not None:
            self.level = self.level.detach()
            gp.scaling.f_loc = self.level
        return self._score(_LAST_SWEEPS, penalty)

    def sharpen(self, score: float, penalty: Callable[[VariationalSparseGP], Tensor]) -> float:
        """Raise the kernel's variance for as long as the score clearly rises, and return that.

        Where labels are nearly free of noise, the evidence is flat in the variance long before
        predictions stop improving, so a climb ends too low.
        """
        variances = amplitudes(self.gp.kernel)
        while variances and max(x.max() for x in variances) < MOST_LOG_VARIANCE - _SHARPENING:
            before = self.sites, self._cavities
            self._scale_prior(variances, _SHARPENING)
            # The sites scale with the prior, so that they start near their new fixed point.
            self.sites = None if self.sites is None else self.sites.widened(math.exp(_SHARPENING))
            found = self._score(_FIRST_SWEEPS, penalty)
            if not found > score + _CLEAR_GAIN:
                self._scale_prior(variances, -_SHARPENING)
                self.sites, self._cavities = before
                break
            score = found
        return score

    def _scale_prior(self, variances: list[Tensor], log_factor: float) -> None:
        for variance in variances:
            variance += log_factor
        if self.level is not None:
            self.gp.scaling.f_loc = self.level = self.level * math.exp(log_factor / 2)

    def _score(self, sweeps: int, penalty: Callable[[VariationalSparseGP], Tensor]) -> float:
        """The log evidence, which holds the leave-one-out log density once, plus that density."""
        for _ in range(sweeps):
            _, cavities = self.sweep()
        with self.gp.at_centre():
            held_out = self._held_out(self.gp.integrator(), cavities)
            score = cavities.energy + 2 * held_out + log_prior(self.gp)
        if not score.isfinite():
            raise FloatingPointError("The evidence of the sampled blocks is not finite.")
        return (score - penalty(self.gp)).item()
