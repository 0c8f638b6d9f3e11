"""Checks that each GP is about as large as its default priors expect."""

import torch

from ..marginal.draws import draw_fields
from ..marginal.fields import GPField
from .sampling import Draws
from .target import Target

#: At this factor on ``scale``, a GP's variance lies four standard deviations out in its prior.
_MOST_MISMATCH = 33.0
#: The data show a GP's shape if that is this many times its uncertainty.
_CLEARLY = 3.0
#: So many states each give two draws of f.
_STATES = 3


def unexpected_sizes(target: Target, draws: Draws) -> dict[str, float]:
    """By GP: the spread of f over its rows, if the data show it and its priors rule it out."""
    each = []
    for number in draws.state_of[:: len(draws.state_of) // _STATES + 1].tolist():
        state = draws.states[number]
        fields = list(target.first_run(state.vector)[1].fields.values())
        scales = {x.name: x.gp.expected_scale for x in fields if isinstance(x, GPField)}
        if not any(scales.values()):
            return {}
        each.append(draw_fields([part.with_count(2) for part in state.parts], fields))
    sizes = {}
    for name, scale in scales.items():
        f = torch.cat([found[name].f for found in each])
        f = f - f.mean(-1, keepdim=True)
        spread, error = f.mean(0).square().mean().sqrt().item(), f.var(0).mean().sqrt().item()
        if (
            scale
            and spread > _CLEARLY * error
            and max(spread / scale, scale / spread) > _MOST_MISMATCH
        ):
            sizes[name] = spread
    return sizes
