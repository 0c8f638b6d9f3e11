"""Block EP: Power EP under the prior ``Q + blkdiag(D_b)``, for any likelihood.

Each row has a Gaussian site, so the residual of a block carries its labels, as well as u does. A
sweep streams over the rows once, and keeps two numbers for each row and latent process.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..approximations import scale_divergence
from ..collapsed.chunks import Chunk
from ..collapsed.statistics import GaussianRegression
from ..likelihoods.integrators import Integrator
from ..numerics.cholesky import cholesky
from ..numerics.linalg import add_diagonal, diagonal, invert_tril
from ..numerics.row_sites import (
    LEAST_PRECISION,
    Cavities,
    SiteBlocks,
    Sites,
    matching_sites,
    site_change,
)
from ..runtime.settings import chunk_rows

DAMPING = 0.3


@dataclass
class Sweep:
    """What one sweep found at the sites that it started from."""

    log_evidence: float = 0.0
    largest: float = 0.0  #: change that a full update would make to a site, relative to q
    typical: float = 0.0  #: the root mean square of those changes
    failed: int = 0  #: rows whose tilted moments were not finite, and whose sites stayed


def update_rows(
    integrator: Integrator, y: Tensor, old: Sites, loc: Tensor, var: Tensor, alpha: float
) -> tuple[Sites, Tensor, Tensor, int]:
    """Match each row's site to its tilted distribution, given the cavities N(loc, var).

    :returns: The undamped sites, the size of each change, the sum of the tilted log normalisers
        over α, and the number of rows that could not be updated.
    """
    value, mean, variance = integrator.tilted_moments(loc, var, y, alpha)
    new = matching_sites(loc, var, mean, variance, alpha)
    sound = new.precision.isfinite() & new.shift.isfinite() & (variance > 0)
    new = Sites(new.precision.where(sound, old.precision), new.shift.where(sound, old.shift))
    change = site_change(old, new, mean, variance).where(sound, 0.0)
    return new, change, value.sum(), int((~sound).sum())


class BlockEP:
    """The sites of all rows, and the q(u) that they imply.

    :param regression: The model's data and blocks, with unit noise.
    :param sites: A start, shape ``latent_shape + (N,)``. It is copied.
    """

    def __init__(
        self,
        regression: GaussianRegression,
        integrator: Integrator,
        latent_shape: torch.Size,
        alpha: float,
        sites: Sites | None = None,
    ) -> None:
        self.integrator, self.alpha, self._scaling = integrator, alpha, regression.scaling
        # With unit noise, a chunk's `a` and `H` are the rows of Kfu Luu⁻ᵀ and the blocks of D.
        X, mean = regression.X, regression.mean
        self._y, self._mean = regression.y, mean
        blank = X.new_zeros(()).expand(*self._y.shape)
        self._inputs = replace(regression, y=blank, mean=None, dtype=torch.float64).pass_inputs()
        tril, size = self._inputs.tril, len(self._inputs.Xu)
        gram, shift = tril.new_zeros(*latent_shape, size, size), tril.new_zeros(*latent_shape, size)
        if sites is None:
            weak = LEAST_PRECISION / regression.inducing.variance.item()
            precision = tril.new_full((*latent_shape, len(X)), weak)
            self.sites = Sites(precision, torch.zeros_like(precision))
        else:
            self.sites = Sites(*(x.to(tril, copy=True) for x in sites))
            for chunk in self._chunks():
                self._send(chunk, gram, shift)
        self._set_q(gram, shift)

    def run(
        self, rate: float, max_sweeps: int, largest: float, typical: float = 0.0
    ) -> list[Sweep]:
        """Sweep until the largest change, or the typical one, is below its tolerance."""
        sweeps: list[Sweep] = []
        while len(sweeps) < max_sweeps:
            sweeps.append(last := self.sweep(rate))
            if last.largest < largest or last.typical < typical:
                break
            # Slow progress with long steps, or none with short ones, means that sites oscillate.
            if len(sweeps) > 3 and last.typical > (0.55 if rate > 0.5 else 1) * sweeps[-2].typical:
                rate = max(0.7 * rate, min(rate, 0.1))
        return sweeps

    def sweep(self, rate: float) -> Sweep:
        """Move every site by ``rate`` of a full update, in parallel."""
        gram, shift = torch.zeros_like(self.precision), torch.zeros_like(self.loc)
        found, energy, squares = Sweep(), self._log_normaliser, 0.0
        for chunk in self._chunks():
            rows = chunk.span.rows
            cavities = self._cavities(chunk)
            old = Sites(*(x[..., rows] for x in self.sites))
            y = self._scaling.targets(self._y[..., rows], torch.float64)
            loc, var = cavities.loc.flatten(-2) + self._mean_at(chunk), cavities.var.flatten(-2)
            new, change, tilted, failed = update_rows(self.integrator, y, old, loc, var, self.alpha)
            self.sites.precision[..., rows], self.sites.shift[..., rows] = old.towards(new, rate)
            self._send(chunk, gram, shift)
            jacobian = (torch.ones_like(y) * self._scaling.log_jacobian()).sum()
            energy = energy + cavities.energy + tilted + jacobian
            found.largest = max(found.largest, change.max().item())
            found.failed, squares = found.failed + failed, squares + change.square().sum().item()
        self._set_q(gram, shift)
        count = self.sites.shift.numel()
        energy = energy - count * scale_divergence(self._inputs.scale, self.alpha)
        return replace(found, log_evidence=energy.item(), typical=math.sqrt(squares / count))

    def _chunks(self) -> Iterator[Chunk]:
        width = max(len(self._inputs.Xu), self._inputs.partition.largest)
        step = chunk_rows(2 * width * self.sites.shift[..., 0].numel(), self._inputs.Xu.device)
        return (Chunk(self._inputs, span, False) for span in self._inputs.partition.spans(step))

    def _mean_at(self, chunk: Chunk) -> Tensor | float:
        return 0.0 if self._mean is None else self._mean[..., chunk.span.rows].double()

    def _blocks(self, chunk: Chunk) -> SiteBlocks:
        sites = Sites(*(x[..., chunk.span.rows] for x in self.sites)).about(self._mean_at(chunk))
        sites = Sites(*(x.unflatten(-1, (-1, chunk.span.size)) for x in sites))
        D = chunk.H.clamp(min=0) if chunk.span.size == 1 else chunk.H
        return SiteBlocks(self._inputs.scale * D, sites, self.alpha)

    def _cavities(self, chunk: Chunk) -> Cavities:
        return self._blocks(chunk).cavities((chunk.stacked(chunk.a), self.loc, self._root))

    def _send(self, chunk: Chunk, gram: Tensor, shift: Tensor) -> None:
        for total, part in zip(
            (gram, shift), self._blocks(chunk).message(chunk.stacked(chunk.a)), strict=True
        ):
            total += part

    def _set_q(self, gram: Tensor, shift: Tensor) -> None:
        #: Whitened q(u) = N(loc, precision⁻¹).
        self.precision = add_diagonal(gram, 1.0)
        tril = cholesky(self.precision, "the posterior precision of u")
        self._root = invert_tril(tril).mT
        half = shift[..., None, :] @ self._root
        self.loc = (half @ self._root.mT)[..., 0, :]
        self._log_normaliser = half.square().sum() / 2 - diagonal(tril).log().sum()
