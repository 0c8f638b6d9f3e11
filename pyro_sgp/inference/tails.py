"""Moves draws out of a tail that the Gaussian q has and the posterior has not.

With few events the likelihood bounds f sharply from above. q has the right mean and spread, but
a rare draw of it has an absurd rate. Turning a draw towards an independent one, along the ellipse
that they span, leaves q as it is. So choosing the angle by the likelihood over the sites leaves the
true posterior as it is, and brings q closer to it (Murray, Adams and MacKay, 2010).
"""

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from ..marginal.draws import PartDraws
from ..marginal.fields import Field
from ..marginal.integral import Part
from ..numerics.row_sites import Conditioned, Improper
from ..numerics.site_rule import Evaluate
from .sampling import Draws
from .states import State, likelihoods_at, revisit, with_draws
from .target import Target

_STEPS, _ANGLES, _AT_ONCE = 3, 16, 128
#: With more sites a step is dear, and moves little.
_MOST_SITES = 1200
#: The step is taken if, at so many of the widest states, one of so many draws is absurd: its log
#: weight falls short of the median by this many nats, times one plus the typical distance.
_TRIED_STATES, _TRIED_DRAWS, _ABSURD = 4, 2048, 10.0
#: A far draw may put an observation outside its distribution's support.
_NO_DENSITY = Improper, ValueError


def trim_tails(target: Target, draws: Draws, tick: Callable[[], None]) -> Draws:
    """Only for sites with one predictor. The other steps serve those with more."""
    widest = sorted(draws.states, key=_width)[-_TRIED_STATES:]
    if not any(_has_tail(target, state, _TRIED_DRAWS // len(widest)) for state in widest):
        return draws
    states = []
    for state, fields, likelihoods in revisit(target, draws.states, draws.state_of, tick):
        parts = []
        for own, evaluate in likelihoods:
            part, v = _conditioned(own, fields), own.v
            with suppress(*_NO_DENSITY):
                if _is_eligible(own):
                    v = torch.cat([_turned(part, x, evaluate) for x in v.split(_AT_ONCE, 1)], 1)
            parts.append((part, v))
        states.append(with_draws(state, parts, fields))
    return draws._replace(states=states)


def _width(state: State) -> float:
    return max((x.expected.max().item() for x in state.probes.values()), default=0.0)


def _is_eligible(part: PartDraws) -> bool:
    return len(part.layout.members) == 1 and len(part.sites.shift) <= _MOST_SITES


def _conditioned(part: PartDraws, fields: list[Field]) -> Part:
    return Part(prior := part.prior(fields), Conditioned(prior, part.sites))


def _has_tail(target: Target, state: State, count: int) -> bool:
    if not any(map(_is_eligible, state.parts)):
        return False
    fields, likelihoods = likelihoods_at(target, state)
    for own, evaluate in likelihoods:
        with suppress(*_NO_DENSITY):
            if _is_eligible(own):
                prior, q = _conditioned(own, fields)
                f = prior.draw(q.sites, q.draw_v(count), torch.randn_like)[0]
                short = (found := _log_weights(q, f, evaluate)).median() - found
                if short.max() > _ABSURD * (1 + short.abs().median()):
                    return True
    return False


def _log_weights(q: Conditioned, f: Tensor, evaluate: Evaluate) -> Tensor:
    """Of K values of the predictors, ``(S, 1, K)``."""
    nodes = f.permute(2, 0, 1)
    density = evaluate(nodes, q.loc[..., 0], f.new_zeros(len(nodes)))[0].sum(0)
    return (density - q.sites.log_value(nodes[..., None]).sum(1)).nan_to_num(-math.inf)


def _turned(part: Part, v: Tensor, evaluate: Evaluate) -> Tensor:
    """The new draws of v. Their residuals turn with them, and are drawn afresh later."""
    (prior, q), count, sites = part, v.size(1), len(part.q.loc)
    v = torch.cat([v, q.draw_v(_STEPS * count)], 1)
    f = prior.draw(q.sites, v, torch.randn_like)[0]
    drawn, *others = torch.cat([(f - q.loc)[:, 0], v - q.v_loc]).split(count, 1)
    angles = torch.arange(_ANGLES).to(v) * math.tau / _ANGLES
    for other in others:
        ellipse = drawn[..., None] * angles.cos() + other[..., None] * angles.sin()
        found = _log_weights(q, q.loc + ellipse[:sites].view(sites, 1, -1), evaluate)
        noisy = found - torch.empty_like(found).exponential_().log()
        drawn = ellipse[:, torch.arange(count), noisy.view(count, -1).argmax(1)]
    return drawn[sites:] + q.v_loc
