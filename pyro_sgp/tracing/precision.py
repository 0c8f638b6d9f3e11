"""Scores the observations of a float32 model in float64.

A log density is often a small difference of large numbers. In float32, a negative binomial's is
off by nats once its dispersion reaches 1e5, and importance sampling seeks out such errors.
"""

from contextlib import suppress

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..runtime.devices import map_tensors
from ..runtime.sites import Statement, elementwise_log_prob


def precise_log_prob(statement: Statement) -> Tensor:
    """As ``elementwise_log_prob``, but in float64 if the distribution allows that."""
    given = {key: statement[key] for key in ("fn", "value")}
    if any(holds(x, torch.float32) for x in given.values()):
        with suppress(RuntimeError, ValueError):  # A real fault is raised again below.
            return elementwise_log_prob(statement | {k: doubled(x) for k, x in given.items()})
    return elementwise_log_prob(statement)


def holds(part: object, dtype: torch.dtype) -> bool:
    """Whether it is a tensor of this dtype, or a distribution with one."""
    if isinstance(part, Distribution):
        return any(holds(x, dtype) for x in vars(part).values())
    return isinstance(part, Tensor) and part.dtype == dtype


def doubled(part: object) -> object:
    """With float64 in place of float32; of a distribution, a copy."""
    return map_tensors(part, lambda x: x.double() if x.dtype == torch.float32 else x)
