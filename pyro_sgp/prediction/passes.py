"""Global posteriors from one pass over the data: with Gaussian noise, or with sites for targets."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import torch
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor

from ..approximations import PowerEP
from ..collapsed.influence import Influence, influences
from ..collapsed.statistics import GaussianRegression
from ..guide.gaussian import OptimalInducing
from ..numerics.linalg import invert_tril
from ..numerics.row_sites import Sites
from .observations import gaussian
from .posterior import Posterior

#: Gives what some training rows, or all, each add to q(u).
Influences = Callable[[Tensor | None], Iterator[Influence]]
_PITC = PowerEP(1.0, learn_scale=False)


def _best_inducing(problem: GaussianRegression) -> tuple[Tensor, Tensor]:
    """The mean of the best whitened q(u), and a root of its covariance."""
    best = OptimalInducing(problem.statistics())
    return best.loc, invert_tril(best.tril).mT


def posterior_from_pass(problem: GaussianRegression) -> tuple[Posterior, Influences]:
    """With the problem's own Gaussian noise."""
    loc, root = _best_inducing(problem)
    likelihood = gaussian(problem.noise.to(loc.device))
    return _posterior(problem, likelihood, loc, root), partial(influences, problem)


def posterior_from_sites(
    problem: GaussianRegression, likelihood: Likelihood | None, sites: Sites, sharpness: float = 1.0
) -> tuple[Posterior, Influences]:
    """Each latent process is a regression on its flat sites, under the prior of block EP.

    :param sharpness: A factor on what the sites say about the mean of f.
    """
    shape, rows = sites.shift.shape[:-1], len(problem.X)
    targets = sites.shift / sites.precision - (0 if problem.mean is None else problem.mean)
    targets, noise = sharpness * targets, 1 / sites.precision
    plain = problem.scaling.with_fields(y_loc=None, y_scale=None, y_floor=None, labels=None)
    base = replace(problem, mean=None, scaling=plain, approx=_PITC, dtype=torch.float64)
    each = [
        replace(base, y=z, noise=own, scale=own.new_ones(()))
        for z, own in zip(targets.reshape(-1, rows), noise.reshape(-1, rows), strict=True)
    ]

    def stacked(parts: tuple[Tensor, ...]) -> Tensor:
        return torch.stack(parts).reshape(*shape, *parts[0].shape)

    def of_all(rows: Tensor | None) -> Iterator[Influence]:
        for parts in zip(*(influences(one, rows) for one in each), strict=True):
            chosen, *fields = zip(*parts, strict=True)
            yield Influence(chosen[0], *map(stacked, fields))

    loc, root = map(stacked, zip(*map(_best_inducing, each), strict=True))
    return _posterior(problem, likelihood, loc, root, site_loc=targets, site_var=noise), of_all


def _posterior(
    problem: GaussianRegression,
    likelihood: Likelihood | None,
    loc: Tensor,
    root: Tensor,
    **sites: Tensor,
) -> Posterior:
    return Posterior.under(
        problem.inducing,
        mean_function=problem.mean_function,
        likelihood=likelihood,
        scaling=problem.scaling,
        loc=loc,
        root=root,
        like=problem.X.new_empty(0, *problem.X.shape[1:], dtype=problem.dtype),
        **sites,
    )
