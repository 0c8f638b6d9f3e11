"""Chooses the coordinates in which HMC and NUTS sample the site ``u``."""

from collections.abc import Callable
from contextlib import suppress

import torch
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.poutine.util import site_is_subsample

from ..guide.coordinates import Laplace, Preconditioned, pooled_support
from .inducing_guide import GPWithInducingGuide

_PRIOR_DRAWS = 32


def sampler_support(
    model: GPWithInducingGuide, fit: Callable[[], Laplace]
) -> Preconditioned | None:
    """A support for u that makes its posterior nearly standard normal, or ``None`` for the default.

    It is computed only when a sampler starts, over seeded draws of the hyperparameters. Tested by
    ``test_hmc_takes_as_few_steps_as_on_the_stock_model``.

    :param fit: Draws the hyperparameters and returns a Gaussian approximation of p(u|y).
    """
    if not _starting_a_sampler():
        return None
    fits, priors = [], model.prior_sites()
    if model.whiten and any("likelihood." not in site for site in priors):
        return None  # Whitened values move with the kernel, so no fixed map suits them.
    for seed in range(_PRIOR_DRAWS if priors else 1):
        with model.separate_run(seed), suppress(torch.linalg.LinAlgError):
            fits.append(fit())
    return pooled_support(fits)


def _starting_a_sampler() -> bool:
    """Whether HMC or NUTS is making its first trace, which holds no latent site so far.

    Chains in other processes make their own, and must agree on the coordinates of u. So those
    must not depend on an earlier draw.
    """
    kinds = [type(handler) for handler in _PYRO_STACK]
    for index, handler in enumerate(_PYRO_STACK):
        if isinstance(handler, TraceMessenger) and InitMessenger in kinds[index + 1 : index + 2]:
            latent = (site for _, site in handler.trace.iter_stochastic_nodes())
            return EnumMessenger in kinds[index:] and all(map(site_is_subsample, latent))
    return False
