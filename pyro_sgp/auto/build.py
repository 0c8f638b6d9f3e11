"""Builds the model, once, from the candidate that won."""

import torch
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.nn import PyroSample
from torch import Tensor
from torch.distributions import Distribution, constraints, transform_to

from ..models.defaults import StartingValues
from ..models.regression import SparseGPRegression
from ..models.variational import VariationalSparseGP
from ..prediction.passes import posterior_from_sites
from .blocks import TrainingRows
from .candidate import Candidate
from .trial import problem_of


def build_model(
    best: Candidate,
    start: StartingValues,
    data: TrainingRows,
    likelihood: Likelihood | None,
    seed: int,
) -> SparseGPRegression | VariationalSparseGP:
    """The model has the kernel of ``start``. The user's likelihood gets the learned values.

    The inducing inputs are frozen, since a later ``fit`` would tune them to the training targets.
    """
    assert best.Xu is not None
    Xu = best.Xu.to(data.dtype)
    known = None if data.noise is None or best.noise is None else best.noise.to(Xu)
    start = start._replace(kernel=start.kernel.to(Xu), Xu=Xu, scaling=best.scaling, noise=known)
    if best.noise is not None:
        regression = SparseGPRegression.from_start(start, best.approx, seed)
        if data.noise is None:
            _set_noise(regression, likelihood, best.noise.to(Xu), data.noise_prior)
        regression.Xu.requires_grad_(False)
        regression.neighbors, regression.by_leaf = best.neighbors, best.by_leaf
        return regression
    assert likelihood is not None and best.likelihood is not None
    likelihood.load_state_dict(best.likelihood.state_dict())
    model = VariationalSparseGP.from_start(start, likelihood, best.approx, seed)
    if best.sites is not None:
        model.Xu.requires_grad_(False)
        problem = problem_of(best, data)
        found, _ = posterior_from_sites(problem, best.values[1], best.sites)
        model.set_inducing_guide(found.loc, torch.linalg.inv(found.root @ found.root.mT), found.Luu)
        model.sites, model.sharpness, model.neighbors = best.sites, best.sharpness, best.neighbors
        model.by_leaf = best.by_leaf
    return model


def _set_noise(
    model: SparseGPRegression,
    likelihood: Likelihood | None,
    noise: Tensor,
    prior: Distribution | None,
) -> None:
    """Give the model its learned noise, and the prior on it; a Gaussian likelihood gets it too."""
    if prior is not None:
        model.noise = PyroSample(prior)
    raw = transform_to(constraints.positive if prior is None else prior.support).inv(noise)
    for module, name in ((model, "noise"), (likelihood, "variance")):
        for key, parameter in () if module is None else module.named_parameters(recurse=False):
            if key in (f"{name}_unconstrained", f"{name}_map_unconstrained"):
                parameter.copy_(raw)
