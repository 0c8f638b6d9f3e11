"""Chooses the coordinates in which HMC and NUTS sample the statement ``u``."""

from collections.abc import Callable
from contextlib import suppress

import torch

from ..guide.coordinates import Laplace, Preconditioned, pooled_support
from .base import StructuredGP
from .handlers import starting_a_sampler

_PRIOR_DRAWS = 32


def sampler_support(model: StructuredGP, fit: Callable[[], Laplace]) -> Preconditioned | None:
    """A support for u that makes its posterior nearly standard normal, or ``None`` for the default.

    It is computed only when a sampler starts, over seeded draws of the hyperparameters. Tested by
    ``test_hmc_takes_as_few_steps_as_on_the_stock_model``.

    :param fit: Draws the hyperparameters and returns a Gaussian approximation of p(u|y).
    """
    # Chains in other processes make their own first trace, and must agree on the coordinates of u.
    # So those must not depend on an earlier draw.
    if not starting_a_sampler(first=True):
        return None
    fits, priors = [], model.prior_statements()
    if model.whiten and any("likelihood." not in statement for statement in priors):
        return None  # Whitened values move with the kernel, so no fixed map suits them.
    for seed in range(_PRIOR_DRAWS if priors else 1):
        with model.separate_run(seed), suppress(torch.linalg.LinAlgError):
            fits.append(fit())
    return pooled_support(fits)
