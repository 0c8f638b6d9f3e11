"""Leave-one-out residuals that are uniform under the right model, whatever its likelihood."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..likelihoods.integrators import Integrator
from ..models.outputs import Fitted, IndependentGPs
from ..numerics.quadrature import deviation, in_chunks
from ..prediction.outputs import with_gaps
from ..prediction.posterior import Posterior
from ..runtime.devices import device_of
from ..runtime.randomness import noise_like, own_random_state
from ..runtime.threads import HANDLERS

#: The draws of y among which a target is ranked, unless the noise is Gaussian.
_DRAWS = 999


class Residuals(NamedTuple):
    """Each field has shape ``(..., N)``. An :class:`IndependentGPs` has NaN at missing targets."""

    pit: Tensor  #: ``P(Y ≤ y | other rows)``, shaped like y
    mean: Tensor  #: ``model.loo().loc``: in the units of y, or the probabilities of the classes


def probability_transform(model: Fitted | IndependentGPs, seed: int = 0) -> Residuals:
    """The probability integral transform (PIT) of each training target, given all other rows.

    It is exact for Gaussian noise. Otherwise it is the target's rank among draws from its
    leave-one-out predictive, with ties broken at random, so discrete targets give uniform values
    too. Classes count in their sorted order.
    """
    with HANDLERS, own_random_state(device_of(model), seed):
        if not isinstance(model, IndependentGPs):
            return Residuals(*model.score_held_out(_residuals))
        fields = zip(*(part.score_held_out(_residuals) for part in model.models), strict=True)
        return Residuals(*(torch.stack(list(map(with_gaps, x, model.seen))) for x in fields))


def _residuals(gp: Posterior, loc: Tensor, var: Tensor, y: Tensor, rows: Tensor) -> Residuals:
    """For some training rows, from the standardised mean and variance of f without each."""
    integrator, targets = gp.integrator_at(rows), gp.scaling.targets(y, loc.dtype)
    if integrator.noise is None:
        work = _DRAWS * loc[..., :1].numel()
        (pit,) = in_chunks(partial(_random_rank, integrator), work, loc, var, targets)
    else:
        pit = torch.special.ndtr((targets - loc) / (var + integrator.noise).sqrt())
    mean = gp.score(loc, var, y, rows)[0]
    return Residuals(pit.where(~targets.isnan(), torch.nan).to(mean.dtype), mean)


def _random_rank(integrator: Integrator, loc: Tensor, var: Tensor, y: Tensor) -> list[Tensor]:
    """The rank of y among draws, spread over (0, 1). It is uniform if y is one more such draw."""
    f = loc + deviation(var) * noise_like(loc.expand(_DRAWS, *loc.shape))
    draws = integrator.distribution(f).sample()
    below, tied = (draws < y).sum(0), (draws == y).sum(0)
    return [(below + torch.rand_like(y) * (tied + 1)) / (_DRAWS + 1)]
