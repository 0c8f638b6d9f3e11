"""Builds global posteriors by one pass over the data, whose targets may be EP's sites."""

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
from ..numerics.row_sites import Sites
from .observations import gaussian
from .posterior import Posterior

#: Gives what some training rows, or all, each add to q(u).
Influences = Callable[[Tensor | None], Iterator[Influence]]


def posterior_from_pass(problem: GaussianRegression) -> tuple[Posterior, Influences]:
    """The posterior at the best q(u) for the problem's Gaussian noise."""
    likelihood = gaussian(problem.noise.to(problem.inducing.Xu.device))
    return _posterior(problem, problem, likelihood), partial(influences, problem)


def posterior_from_sites(
    problem: GaussianRegression, likelihood: Likelihood | None, sites: Sites, sharpness: float = 1.0
) -> tuple[Posterior, Influences]:
    """The posterior of block EP, which is PITC on the means and variances of these flat sites.

    :param sharpness: A factor on what the sites say about the mean of f.
    """
    means = sites.shift / sites.precision - (0 if problem.mean is None else problem.mean)
    on_sites = replace(
        problem,
        y=sharpness * means,
        mean=None,
        noise=1 / sites.precision,
        scaling=problem.scaling.with_fields(y_loc=None, y_scale=None, y_floor=None, labels=None),
        approx=PowerEP(1.0, learn_scale=False),
        scale=means.new_ones(()),
        dtype=torch.float64,
    )
    posterior = _posterior(
        problem, on_sites, likelihood, site_loc=on_sites.y, site_var=on_sites.noise
    )
    return posterior, partial(influences, on_sites)


def _posterior(
    problem: GaussianRegression,
    regression: GaussianRegression,
    likelihood: Likelihood | None,
    **sites: Tensor,
) -> Posterior:
    """With the prior and the units of ``problem``, and the best q(u) of ``regression``."""
    best = OptimalInducing(regression.statistics())
    return Posterior.under(
        problem.inducing,
        mean_function=problem.mean_function,
        likelihood=likelihood,
        scaling=problem.scaling,
        loc=best.loc,
        root=best.root,
        like=problem.X.new_empty(0, *problem.X.shape[1:], dtype=problem.dtype),
        **sites,
    )
