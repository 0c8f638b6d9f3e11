"""Learns a kernel, a mean and a likelihood from the EP evidence of sampled blocks.

At a fixed point of EP, the evidence has the gradient of a Gaussian model whose observations are
the sites. So sweeps and gradient steps can take turns.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...guide.block_ep import update_rows
from ...likelihoods.integrators import Integrator
from ...models.variational import VariationalSparseGP
from ...numerics.linalg import diagonal
from ...numerics.row_sites import LEAST_PRECISION, SiteBlocks, Sites
from ..ranges import Ranges
from .blocks import BlockSample
from .given_kernel import block_covariances, log_prior

_RATE = 0.8
_FIRST_SWEEPS, _LAST_SWEEPS = 3, 2
_LONGEST_STEP = 0.5


class SampledEP:
    """Exact EP within each block, with the blocks taken as independent."""

    def __init__(self, gp: VariationalSparseGP, blocks: BlockSample) -> None:
        self.gp, self.blocks = gp, blocks
        self.sites: Sites | None = None
        #: The constant prior mean of f, if it is learned; shape ``latent_shape + (1,)``.
        self.level = None if gp.scaling.f_loc is None else gp.scaling.f_loc.detach()
        #: The last sweep's cavities, about the prior mean and in units of the prior's spread.
        self._cavities: tuple[Tensor, Tensor] | None = None
        self._held_out = 0.0

    def sweep(self) -> Tensor:
        """Update the sites. Returns the log evidence; or if tracking, a term with its gradient."""
        gp, y, shape = self.gp, self.blocks.y.flatten(-2), self.blocks.rows.shape
        tracking = torch.is_grad_enabled()
        with gp.at_centre(), torch.set_grad_enabled(tracking):
            K, integrator = block_covariances(gp, self.blocks), gp.integrator()
            mean = 0.0 if self.level is None else self.level.detach()
            spread = diagonal(K.detach()).flatten().clamp(min=1e-8).sqrt()
            with torch.no_grad():
                centred = self._update_sites(integrator, mean, spread).about(mean)
            blocks = SiteBlocks(K.detach(), Sites(*(x.unflatten(-1, shape) for x in centred)), 1.0)
            cavities = blocks.cavities()
            loc, var = cavities.loc.flatten(-2), cavities.var.flatten(-2)
            self._cavities = loc / spread, var / spread.square()
            value = log_prior(gp)
            if not tracking or any(x.requires_grad for x in gp.likelihood.parameters()):
                tilted = integrator.tilted(loc + mean, var, y, 1.0, random=False).sum()
                value, self._held_out = value + tilted, tilted.item()
        if not tracking:
            return value + cavities.energy
        pull = cavities.pull[..., None]
        weight = (pull * pull.mT - blocks.noise_precision).sum_to_size(K.shape)
        if self.level is not None:
            value = value + (cavities.pull.flatten(-2) * self.level).sum()
        return value + (weight * K).sum() / 2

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
                loss = penalty(gp) - self.sweep()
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
        values = [self.sweep() - penalty(gp) for _ in range(_LAST_SWEEPS)]
        if not values[-1].isfinite():
            raise FloatingPointError("The evidence of the sampled blocks is not finite.")
        return values[-1].item() + self._held_out
