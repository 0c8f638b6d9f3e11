"""Central intervals of predictive distributions."""

from collections.abc import Sequence
from numbers import Real
from statistics import NormalDist

import torch
from torch import Tensor

from ..likelihoods.integrators import Integrator
from ..numerics.quadrature import deviation
from ..runtime.randomness import own_random_state
from ..runtime.settings import chunk_rows
from ..runtime.threads import HANDLERS
from .latent import LatentPosterior

_DRAWS = 8192
_BISECTIONS = 50


def tail_of(level: float) -> float:
    """The probability that an interval of this level leaves on each side."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"Expected level between 0 and 1, such as 0.95, but got {level!r}.")
    return (1 - float(level)) / 2


def normal_interval(locs: Tensor, variances: Tensor, tail: float) -> tuple[Tensor, Tensor]:
    """For an equal mixture of normals along the first dimension; by bisection, if of several."""
    reach = -NormalDist().inv_cdf(tail) * variances.sqrt()
    ends, bounds = (locs - reach, locs + reach), []
    if len(locs) == 1:
        return ends[0][0], ends[1][0]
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
    owner: LatentPosterior, parts: Sequence[tuple[Integrator, Tensor, Tensor]], tail: float
) -> tuple[Tensor, Tensor]:
    """For any likelihood, from seeded draws of y at evenly spread values of f.

    :param owner: Gives the units of the result.
    :param parts: The components of an equal mixture: a likelihood, and the mean and variance of f.
    """
    integrator, like, _ = parts[0]
    count, ends = len(parts) * -(-max(_DRAWS, int(50 / tail)) // len(parts)), []
    step, rank = chunk_rows(count * like[..., :1].numel() // 4 + 1, like.device), int(tail * count)
    grid = (torch.arange(count, dtype=like.dtype, device=like.device) + 0.5) / count
    with HANDLERS, own_random_state(like.device, 0):
        z = torch.special.ndtri(grid).view(-1, *[1] * like.dim())
        z = like.new_empty(count, *like.shape[:-1], 1).normal_() if integrator.vector else z
        for start in range(0, max(like.size(-1), 1), step):
            rows, draws = slice(start, start + step), []
            for index, (integrator, loc, var) in enumerate(parts):
                f = loc[..., rows] + deviation(var[..., rows]) * z[index :: len(parts)]
                given = integrator.distribution(f)
                if isinstance(given, torch.distributions.Categorical):
                    raise ValueError(
                        "Classes have no interval. Use class_probs, or noiseless=True."
                    )
                draws.append(given.sample().movedim(0, -1))
            y = torch.cat(draws, -1).contiguous()
            ends.append(torch.stack([y.kthvalue(i).values for i in (rank + 1, count - rank)]))
    lower, upper = (owner.restore(end, noiseless=False) for end in torch.cat(ends, -1))
    return lower, upper
