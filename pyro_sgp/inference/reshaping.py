"""Gives the draws of group effects their true shape, which is seldom normal in a small group.

Given the rest of a draw, effects are independent of each other. So each can be replaced by one of
several candidates, itself among them, in proportion to its weight. That keeps the true posterior
as it is, and brings any other closer to it (Andrieu, Doucet and Holenstein, 2010).
"""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from ..marginal.draws import PartDraws
from ..marginal.fields import Effects, Field
from ..marginal.joint_prior import JointPrior
from ..numerics.row_sites import Improper
from ..numerics.site_rule import Evaluate
from .sampling import Draws
from .states import effects_of, revisit
from .target import Target

#: So many candidates, from a normal that is this much wider than q.
_CANDIDATES, _WIDER = 16, 1.5
#: With more sites the step is dear, and the groups are seldom small.
_MOST_SITES = 8192
_VALUES_AT_ONCE = 2**21


def reshape_effects(target: Target, draws: Draws, tick: Callable[[], None]) -> Draws:
    """Those that are added to a GP share its predictor, and stay as they are."""
    fields = list(target.first_run(draws.states[0].vector)[1].fields.values())
    if not any(_positions(part, fields) for part in draws.states[0].parts):
        return draws
    states = []
    for state, fields, likelihoods in revisit(target, draws.states, draws.state_of, tick):
        parts = []
        for part, evaluate in likelihoods:
            for position in _positions(part, fields):
                with suppress(Improper):
                    part = part._replace(v=_step(part, part.prior(fields), evaluate, position))
            parts.append(part)
        states.append(state._replace(parts=parts, effects=effects_of(parts, fields)))
    return draws._replace(states=states)


def _positions(part: PartDraws, fields: list[Field]) -> list[int]:
    """Of the predictors that effects carry."""
    carriers = (fields[part.layout.slots[c].field] for c in part.layout.members)
    small = len(part.sites.shift) <= _MOST_SITES
    return [i for i, own in enumerate(carriers) if small and isinstance(own, Effects)]


def _step(part: PartDraws, prior: JointPrior, evaluate: Evaluate, position: int) -> Tensor:
    """The new draws of v. An effect's own entry of v is standard normal under the prior."""
    slot = part.layout.slots[list(part.layout.members)[position]]
    own, read = prior.fields[slot.field], slot.entries >= 0
    assert isinstance(own, Effects)
    entries, of_site = slot.entries[read].unique(return_inverse=True)
    places, scales = prior.spans[slot.field].start + entries, own.scales.flatten()[entries, None]

    def by_effect(x: Tensor) -> Tensor:
        return x.new_zeros(len(entries), x.size(1)).index_add(0, of_site, x[read])

    def log_likelihood(moves: Tensor) -> Tensor:
        nodes = drawn.repeat(1, 1, moves.size(1))
        nodes[read, position] += (scales * moves.flatten(1))[of_site]
        density = evaluate(nodes.permute(2, 0, 1), drawn[..., 0], 0 * nodes[0, 0])[0]
        return by_effect(density).view_as(moves)

    drawn, v = prior.draw(part.sites, part.v, torch.randn_like)[0], part.v[places]
    precision = 1 + scales**2 * by_effect(part.sites.precision[:, position, position, None])
    slope = scales * by_effect((part.sites.shift - part.sites.precision @ drawn)[:, position]) - v
    loc, spread = (v + slope / precision)[:, None], _WIDER * precision[:, None].rsqrt()
    others = loc + spread * torch.randn_like(loc.expand(-1, _CANDIDATES - 1, -1))
    candidates = torch.cat([v[:, None], others], 1)
    batches = (candidates - v[:, None]).split(max(_VALUES_AT_ONCE // drawn.numel(), 1), 1)
    log_weights = torch.cat([log_likelihood(x) for x in batches], 1)
    log_weights += (((candidates - loc) / spread).square() - candidates.square()) / 2
    noisy = log_weights - torch.empty_like(log_weights).exponential_().log()
    chosen = noisy.nan_to_num(-torch.inf).argmax(1, keepdim=True)
    return part.v.index_copy(0, places, candidates.gather(1, chosen)[:, 0])
