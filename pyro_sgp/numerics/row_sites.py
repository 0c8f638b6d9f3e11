"""Expectation propagation with one Gaussian site per row, on stacks of blocks.

The site of row n is ``exp(ν_n f_n − ½ τ_n f_n²)``: an observation ``z_n = ν_n / τ_n`` of f with
noise variance ``1 / τ_n``. Within a block, ``f = a v + ε`` with ``ε ~ N(0, D)``, and the whitened
inducing values have q(v) = N(μ, R Rᵀ). With the power α and ``s = √τ``, let::

    B = I + α s D s        Y = B⁻¹ s a        r = B⁻¹ s z − Y μ        κ = diag(B⁻¹ − α Y R Rᵀ Yᵀ)

Removing α of site n then leaves the cavity ``N(z_n − r_n / (s_n κ_n), (1/κ_n − 1) / (α τ_n))``.
No τ is negative, so every cavity is proper.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .cholesky import UnitFactor
from .linalg import block_product, diagonal, solve_columns

#: A site's precision is at least this share of its cavity's.
LEAST_PRECISION = 1e-8


class Sites(NamedTuple):
    """Natural parameters, with the rows last."""

    precision: Tensor  #: τ
    shift: Tensor  #: ν

    def about(self, mean: Tensor | float) -> "Sites":
        """The same sites, as functions of ``f − mean``."""
        return Sites(self.precision, self.shift - self.precision * mean)

    def widened(self, factor: float) -> "Sites":
        """The same sites, for an f whose variance is ``factor`` times as large."""
        return Sites(self.precision / factor, self.shift / factor**0.5)

    def towards(self, other: "Sites", rate: float) -> "Sites":
        return Sites(self.precision.lerp(other.precision, rate), self.shift.lerp(other.shift, rate))


class Cavities(NamedTuple):
    loc: Tensor  #: (..., blocks, b)
    var: Tensor  #: (..., blocks, b)
    pull: Tensor  #: s r, the gradient of the log evidence in the prior mean
    energy: Tensor  #: the blocks' share of the log evidence, but for the tilted normalisers


class SiteBlocks:
    """Blocks of the prior times their sites.

    :param D: Shape ``(blocks, b, b)``.
    :param sites: About the prior mean, shape ``(..., blocks, b)``.
    """

    def __init__(self, D: Tensor, sites: Sites, alpha: float) -> None:
        self.sites, self.alpha, self.root = sites, alpha, sites.precision.sqrt()
        scaled = (alpha**0.5 * self.root)[..., None]
        self.factor = UnitFactor(scaled * D * scaled.mT)
        self._targets = (sites.shift / self.root)[..., None]

    @property
    def noise_precision(self) -> Tensor:
        """``(α D + 1/τ)⁻¹``, shape ``(..., blocks, b, b)``."""
        return self.root[..., None] * self.factor.inverse * self.root[..., None, :]

    def message(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """What the blocks add to the precision of v and to its shift. ``a`` is (blocks, b, M)."""
        rows = torch.cat([self.root[..., None] * a, self._targets], -1)
        tril = self.factor.tril
        rows = (rows / tril if tril.size(-1) == 1 else solve_columns(tril, rows)).flatten(-3, -2)
        both = rows[..., :-1].mT @ rows
        return both[..., :-1], both[..., -1]

    def cavities(self, through_u: tuple[Tensor, Tensor, Tensor] | None = None) -> Cavities:
        """:param through_u: a, μ and R. Without them, D is the blocks' whole prior covariance."""
        inverse, alpha, root = self.factor.inverse, self.alpha, self.root
        r, kappa = block_product(inverse, self._targets)[..., 0], diagonal(inverse)
        energy = -(self.factor.log_det().sum() / alpha + (self._targets[..., 0] * r).sum()) / 2
        if through_u is not None:
            a, loc, spread = through_u
            Y = block_product(inverse, root[..., None] * a).flatten(-3, -2)
            r = r - (Y @ loc[..., None]).view_as(r)
            kappa = kappa - alpha * (Y @ spread).square_().sum(-1).view_as(r)
        kappa = kappa.clamp(1e-14, 1 - 1e-15)
        energy = energy + (r.square() / kappa - kappa.log() / alpha).sum() / 2
        loc = (self._targets[..., 0] - r / kappa) / root
        return Cavities(loc, (1 / kappa - 1) / (alpha * self.sites.precision), root * r, energy)


def matching_sites(loc: Tensor, var: Tensor, mean: Tensor, variance: Tensor, alpha: float) -> Sites:
    """The sites of which α turns the cavity N(loc, var) into N(mean, variance).

    Where that would take a negative precision, the site matches the mean alone.
    """
    precision = ((1 / variance - 1 / var) / alpha).maximum(LEAST_PRECISION / var)
    return Sites(precision, precision * mean + (mean - loc) / (alpha * var))


def site_change(old: Sites, new: Sites, mean: Tensor, variance: Tensor) -> Tensor:
    """How far each update would move its row's marginal N(mean, variance), relative to it."""
    precision = new.precision - old.precision
    shift = new.shift - old.shift - precision * mean
    return torch.maximum(precision.abs() * variance, shift.abs() * variance.sqrt())
