"""Central intervals of predictive distributions."""

from numbers import Real
from statistics import NormalDist

import torch
from torch import Tensor, nn

from ..likelihoods.integrators import Integrator
from ..numerics.quadrature import deviation
from ..runtime.randomness import own_random_state
from ..runtime.settings import chunk_rows
from ..runtime.threads import HANDLERS

_DRAWS = 8192
_BISECTIONS = 50


def tail_of(level: float) -> float:
    """The probability that an interval of this level leaves on each side."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"Expected level between 0 and 1, such as 0.95, but got {level!r}.")
    return (1 - float(level)) / 2


def normal_interval(loc: Tensor, var: Tensor, tail: float) -> tuple[Tensor, Tensor]:
    reach = -NormalDist().inv_cdf(tail) * var.sqrt()
    return loc - reach, loc + reach


def mixture_interval(locs: Tensor, variances: Tensor, tail: float) -> tuple[Tensor, Tensor]:
    """For an equal mixture of normals along the first dimension, by bisection."""
    bounds = []
    ends = normal_interval(locs, variances, tail)
    for each, probability in zip(ends, (tail, 1 - tail), strict=True):
        low, high = each.amin(0), each.amax(0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = torch.special.ndtr((middle - locs) / variances.sqrt()).mean(0) < probability
            low, high = middle.where(below, low), high.where(below, middle)
        bounds.append(high)
    return bounds[0], bounds[1]


@torch.no_grad()
def sampled_interval(
    owner: nn.Module, integrator: Integrator, loc: Tensor, var: Tensor, tail: float
) -> tuple[Tensor, Tensor]:
    """For any likelihood, from seeded draws of y at evenly spread values of ``f ~ N(loc, var)``."""
    count, parts = max(_DRAWS, int(50 / tail)), []
    step = chunk_rows(count * loc[..., :1].numel() // 4 + 1, loc.device)
    grid = (torch.arange(count, dtype=loc.dtype, device=loc.device) + 0.5) / count
    with HANDLERS, own_random_state(owner, 0):
        z = torch.special.ndtri(grid).view(-1, *[1] * loc.dim())
        z = torch.randn(count, *loc.shape[:-1], 1).to(loc) if integrator.vector else z
        for mean, spread in zip(loc.split(step, -1), deviation(var).split(step, -1), strict=True):
            given = integrator.distribution(mean + spread * z)
            if isinstance(given, torch.distributions.Categorical):
                raise ValueError("Classes have no interval. Use class_probs, or noiseless=True.")
            y, rank = given.sample().movedim(0, -1).contiguous(), int(tail * count) + 1
            parts.append(torch.stack([y.kthvalue(i).values for i in (rank, count + 1 - rank)]))
    lower, upper = torch.cat(parts, -1)
    return lower, upper
