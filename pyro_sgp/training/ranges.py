"""Limits on the noise, the kernel's variance and its lengthscales, and smaller steps for periods.

These parameters are stored as logarithms, whose gradient vanishes as the value nears zero, so an
optimiser that strays there cannot return. The loss has many local minima in a period, so an
ordinary step would jump away from the user's starting value.
"""

import math
from collections.abc import Iterable

import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor
from torch.optim import Optimizer

from ..geometry.neighbors import inverse_lengthscales
from ..likelihoods.conditional import StudentT
from ..likelihoods.integrators import integrator_of
from ..models.with_data import GPWithData
from ..prior import parameters
from .minimise import flatten
from .sample import RowSample

# Relative to the variance of the targets.
_LEAST_NOISE = 1e-8
_LEAST_VARIANCE = 1e-8
_MOST = 1e10
_BULK = 8.0

# A lengthscale may fall to the lesser of these shares of its inputs' size, and of their spacing.
_LEAST_OF_SIZE, _LEAST_OF_SPACING = 1e-4, 1e-2


class Ranges:
    """Lower and upper limits, and step size factors, for unconstrained parameters."""

    def __init__(self) -> None:
        self._limits: dict[Tensor, tuple[Tensor | float, Tensor | float]] = {}
        self._extents: dict[Tensor, Tensor] = {}  # for each period, the width of the inputs

    def add(self, gp: GPWithData, sample: RowSample) -> None:
        """Set the ranges of one model from its data, and bring its parameters inside them."""
        x, y = sample.standardised(gp)
        if gp.scaling.raw_mean is not None and gp.scaling.y_loc is not None:
            y = y - gp.prior_mean(sample.X, y.shape[:-1])
        likelihood, noise = getattr(gp, "likelihood", None), noise_parameter(gp)
        self.cover(gp.kernel, likelihood, noise, x, y)
        if not y.any() and _is_additive(likelihood):
            # Targets that all equal the prior mean say nothing about the kernel, so hold it fixed.
            held = [*gp.kernel.parameters(), gp._parameters.get("Xu")]
            if sample.total == 1:
                held.append(noise)
            self._limits.update({p: (p.detach().clone(),) * 2 for p in held if p is not None})

    def cover(
        self,
        kernel: Kernel,
        likelihood: Likelihood | None,
        noise: Tensor | None,
        x: Tensor,
        y: Tensor,
    ) -> None:
        """Set the ranges of these parts from standardised rows. ``noise`` is a log variance."""
        additive = _is_additive(likelihood)
        size, spread = (y.square().mean().item(), y.var(-1, correction=0).min().item())
        if likelihood is not None:  # Outliers must not raise the least scale of the noise.
            away = (y - y.median(-1, keepdim=True).values).abs()
            spread = min(spread, (_BULK * away.quantile(0.75, -1).min().item()) ** 2 or spread)
        low = math.log((spread if spread > 1e-20 * size else size or 1.0) if additive else 1.0)
        high = math.log(_MOST * (max(size, math.exp(low)) if additive else 1.0))
        if noise is not None:
            self._limits[noise] = (low + math.log(_LEAST_NOISE), high)
        if isinstance(likelihood, StudentT):
            scale = parameters.log_parameter(likelihood, "scale")
            if scale is not None:
                self._limits[scale] = ((low + math.log(_LEAST_NOISE)) / 2, high / 2)
        if isinstance(kernel, kernels.Isotropy | kernels.Periodic):
            for variance in parameters.amplitudes(kernel):
                self._limits[variance] = (low + math.log(_LEAST_VARIANCE), high)

        flat = x.reshape(len(x), -1)
        for part, raw in parameters.lengthscales(kernel):
            least = _least_lengthscales(flat[:, [int(column) for column in part.active_dims]], raw)
            self._limits[raw] = (least.log(), math.inf)
        extent = flat.amax(0) - flat.amin(0)
        for part, raw in parameters.periods(kernel):
            reach = extent[[int(column) for column in part.active_dims]]
            reach = reach if raw.numel() == len(reach) else reach.max()
            reach = reach / (math.tau if type(part) is kernels.Cosine else 1)
            self._extents[raw] = reach.to(raw).reshape(raw.shape)
        self.enforce()

    def flat(self, tensors: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The pace, the least value and the greatest value of all their entries, as vectors."""
        limits = (self._limits.get(x, (-math.inf, math.inf)) for x in tensors)
        low, high = (
            flatten(torch.zeros_like(x) + limit for x, limit in zip(tensors, side, strict=True))
            for side in zip(*limits, strict=True)
        )
        return flatten(map(self.pace, tensors)), low, high

    def pace(self, parameter: Tensor) -> Tensor:
        """A factor in (0, 1] on each entry's step size."""
        if parameter not in self._extents:
            return torch.ones_like(parameter)
        # A step in a period should shift the phase across the data by a fraction of one cycle.
        return (0.25 * parameter.detach().exp() / self._extents[parameter]).clamp(max=1)

    @torch.no_grad()
    def step(self, optimiser: Optimizer, gps: Iterable[GPWithData], longest: float = 1.0) -> None:
        """Take the optimiser's step, at the pace of each parameter, and stay within limits.

        An inducing input of ``gps`` moves by a fraction of a lengthscale, or of a period, but
        of no more than ``longest``.
        """
        paces = [(x, self.pace(x)) for x in self._extents]
        for gp in gps:
            Xu = gp._parameters.get("Xu")
            inverse = None if Xu is None else inverse_lengthscales(gp.kernel, Xu[0].numel())
            if inverse is not None:
                for part, period in parameters.periods(gp.kernel):
                    columns = [int(column) for column in part.active_dims]
                    inverse[columns] = inverse[columns].maximum(math.tau / period.exp().cpu())
                paces.append((Xu, (1 / inverse).clamp(max=longest).to(Xu).view(Xu.shape[1:])))
        slowed = [(x, x.clone(), pace) for x, pace in paces]
        optimiser.step()
        for parameter, before, pace in slowed:
            parameter.copy_(before.lerp(parameter, pace))
        self.enforce()

    @torch.no_grad()
    def enforce(self) -> None:
        """Clamp every parameter to its limits, in place."""
        for parameter, (low, high) in self._limits.items():
            parameter.clamp_(min=low).clamp_(max=high)


def _least_lengthscales(x: Tensor, like: Tensor) -> Tensor:
    """A floor, shaped ``like`` the lengthscales of the columns of ``x``, ``(n, D)``.

    On a column with few values, the evidence may rise all the way to a lengthscale of zero. But
    Pyro's kernels expand the squared distance, with an error of ``eps · (x / lengthscale)²``, so
    that among rows with equal values the matrix is then no covariance.
    """
    gaps = x.sort(0).values.diff(dim=0, prepend=x.amin(0, keepdim=True))
    size, spacing = x.abs().amax(0), gaps.where(gaps > 0, math.nan).nanmedian(0).values
    if like.numel() != len(size):
        size, spacing = size.max(), spacing.nanquantile(0)
    least = (_LEAST_OF_SIZE * size).minimum(_LEAST_OF_SPACING * spacing)
    return least.nan_to_num(0).to(like).reshape(like.shape)


def _is_additive(likelihood: Likelihood | None) -> bool:
    return likelihood is None or integrator_of(likelihood).location_scale


def noise_parameter(gp: GPWithData) -> Tensor | None:
    """The logarithm of the Gaussian noise variance, if ``fit`` learns it."""
    place = gp.noise_place()
    return parameters.log_parameter(*place) if place and gp.per_point_noise() is None else None
