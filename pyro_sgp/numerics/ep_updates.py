"""Power EP's delete, project and update steps, for a stack of sites at once.

The site of block b is ``exp(νᵀg − ½ gᵀτg)`` in ``g = E[f_b|u]``, so it takes b² + b numbers.
Tensors have shape ``(..., blocks, b, 1)`` or ``(..., blocks, b, b)``.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import add_diagonal, block_product, diagonal


class Site(NamedTuple):
    """The natural parameters of a stack of Gaussian sites."""

    precision: Tensor  #: τ
    shift: Tensor  #: ν


class Tilted(NamedTuple):
    """``T = (1/α) log E_cavity p(y|f)^α``, and its derivatives in the cavity's mean."""

    value: Tensor
    slope: Tensor
    curvature: Tensor  #: minus the second derivative


class Update(NamedTuple):
    """The new sites, and what the iteration needs in order to judge convergence."""

    site: Site
    energy: Tensor  #: the sites' share of the energy, summed
    residual: Tensor  #: the largest change, in units of q's own spread
    improper: Tensor  #: how many sites had no proper cavity


def update_sites(
    site: Site, loc: Tensor, cov: Tensor, alpha: Tensor, project: Callable[[Tensor, Tensor], Tilted]
) -> Update:
    """Update all sites in parallel and without damping, given q(g) = N(loc, cov).

    :param alpha: The power, shape ``(blocks or 1, 1, 1)``.
    :param project: Maps the cavity's mean and covariance to a :class:`Tilted`.
    """
    precision, shift = site
    # Delete: remove α of the site. Where that is improper, stay at q and halve the site.
    overlap = block_product(cov, precision)
    proper = _determinant(add_diagonal(-alpha * overlap, 1.0))[0]
    removed = torch.where(proper, alpha, 0.0)
    deletion = add_diagonal(-removed * overlap, 1.0)
    cavity_cov = _solve(deletion, cov)
    cavity_loc = _solve(deletion, loc - removed * block_product(cov, shift))

    # Project: the tilted distribution's moments follow from the derivatives of its normaliser.
    tilted = project(cavity_loc, cavity_cov)

    # Update: the site of which α turns the cavity into that Gaussian.
    insertion = add_diagonal(-alpha * block_product(tilted.curvature, cavity_cov), 1.0)
    new_precision = _solve(insertion, tilted.curvature)
    new_shift = _solve(insertion, tilted.slope + block_product(tilted.curvature, cavity_loc))
    proper = proper & _determinant(insertion)[0] & new_shift.isfinite().all(-2, keepdim=True)
    new_precision = torch.where(proper, (new_precision + new_precision.mT) / 2, precision / 2)
    new_shift = torch.where(proper, new_shift, shift / 2)

    # [G(cavity) − G(q)] / α = (1/α) log E_q site^−α, in a form that holds at α = 0.
    pull = shift - block_product(precision, loc)
    log_det = torch.where(
        removed > 1e-7,
        _determinant(deletion)[1] / removed.clamp(min=1e-7),
        -diagonal(overlap).sum(-1)[..., None, None],
    )
    quadratic = removed * (pull * block_product(cavity_cov, pull)) - loc * (shift + pull)
    energy = tilted.value.sum() + (quadratic.sum() - log_det.sum()) / 2

    spread = diagonal(cov).clamp(min=0).sqrt()[..., None]
    change = new_precision - precision
    moved = (new_shift - shift - block_product(change, loc)) * spread
    residual = torch.maximum((change * spread * spread.mT).abs().max(), moved.abs().max())
    return Update(Site(new_precision, new_shift), energy, residual, (~proper).sum())


def _solve(system: Tensor, right: Tensor) -> Tensor:
    return right / system if system.size(-1) == 1 else torch.linalg.solve_ex(system, right).result


def _determinant(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the determinant is positive, and its logarithm. Both have shape ``(..., 1, 1)``."""
    if matrix.size(-1) == 1:
        return matrix > 0, matrix.log()
    sign, log_det = torch.linalg.slogdet(matrix)
    return (sign > 0)[..., None, None], log_det[..., None, None]
