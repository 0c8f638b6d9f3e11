"""Block EP: Power EP under the prior ``Q + blkdiag(D_b)``, for any likelihood.

Each row has a Gaussian site on its f. So the observations inform the residual of their block, and
not only u.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..likelihoods.integrators import Integrator
from ..numerics.row_sites import BlockPrior, Conditioned, Sites
from ..numerics.site_fitting import Proposal, Rule, Schedule, SiteFit, fit_sites

#: The share of its old value that a site keeps in a sweep.
DAMPING = 0.3
#: Sites are good enough to predict from once a sweep changes them by 1%, typically.
BLOCK_EP_SCHEDULE = Schedule(1 - DAMPING, 60, typical=1e-2)
#: A site's precision is at least this share of its cavity's, so that every cavity is proper.
_LEAST_PRECISION = 1e-8


class Cavities(NamedTuple):
    """Each row's q without a share α of that row's site. The fields have shape ``(..., N)``."""

    loc: Tensor
    var: Tensor
    log_mass: Tensor  #: ``(1/α) log E_q site^−α``


def cavities_of(q: Conditioned, alpha: float = 1.0) -> Cavities:
    """Divide each row's marginal by its site to the power α."""
    loc, var, precision = q.loc[..., 0, 0], q.cov[..., 0, 0], q.sites.flat().precision
    slope = q.sites.slope(q.loc)[..., 0, 0]
    remaining = (1 - alpha * precision * var).clamp(min=1e-14)
    step = alpha * slope * var / remaining
    log_mass = (slope * step - remaining.log() / alpha) / 2 - q.sites.log_value(q.loc)
    return Cavities(loc - step, var / remaining, log_mass)


def weak_sites(mean: Tensor, variance: Tensor | float) -> Sites:
    """Sites that say nothing yet about an f with this prior; ``mean`` has shape ``(..., N)``."""
    precision = torch.full_like(mean, _LEAST_PRECISION) / variance
    return Sites(precision, precision * mean).as_matrices()


@dataclass(frozen=True)
class MomentMatching:
    """The rule of Power EP: α of each site turns its cavity into its tilted moments.

    Where that would take a negative precision, the site matches the mean alone.
    """

    integrator: Integrator
    y: Tensor  #: (..., N), standardised
    alpha: float = 1.0

    def __call__(self, q: Conditioned) -> Proposal:
        return self.propose(q.sites, cavities_of(q, self.alpha))

    def propose(self, sites: Sites, cavities: Cavities) -> Proposal:
        """The same from flat cavities, however they were found."""
        (loc, var, log_mass), alpha, old = cavities, self.alpha, sites.flat()
        value, mean, variance = self.integrator.tilted_moments(loc, var, self.y, alpha)
        precision = ((1 / variance - 1 / var) / alpha).maximum(_LEAST_PRECISION / var)
        shift = precision * mean + (mean - loc) / (alpha * var)
        valid = precision.isfinite() & shift.isfinite() & (variance > 0)
        new = Sites(precision.where(valid, old.precision), shift.where(valid, old.shift))
        return Proposal(new.as_matrices(), value.sum() + log_mass.sum(), (~valid).sum())


def run_block_ep(
    prior: BlockPrior, rule: Rule, start: Sites | None, schedule: Schedule, alpha: float = 1.0
) -> SiteFit:
    """Fit the sites, and return them with q.

    :param prior: Its residual covariance must have been multiplied by α.
    :param start: Flat sites from an earlier run, which are ignored if they are for other rows.
    """
    mean = prior.mean[..., 0, 0]
    if start is None or start.shift.shape != mean.shape:
        blocks = next(iter(prior.blocks()))
        sites = weak_sites(mean, (blocks.a.square().sum(-1) + blocks.root.square().sum(-1)).max())
    else:
        sites = Sites(*(x.to(mean) for x in start)).as_matrices()
    return fit_sites(partial(Conditioned, prior, power=alpha), rule, sites, schedule)
