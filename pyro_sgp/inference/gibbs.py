"""One exact Gibbs step for a mean whose noise, or whose factor, is another field.

A joint Gaussian gives such a mean one spread at all values of the other field, which is too narrow
where that field is uncertain. But given the other, the mean is exactly Gaussian. So each draw gets
sites of its own: exact ones for the mean, and sharp ones that hold the rest where they were drawn.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import repeat

import torch

from ..marginal.fields import Field
from ..marginal.integral import Part
from ..marginal.projection import Evaluate
from ..numerics.linalg import diagonal
from ..numerics.row_sites import Conditioned, Improper, Sites
from .sampling import Draws
from .states import Redrawn, State, with_draws
from .target import Target

#: Each draw takes a factorisation. With more sites, the other field is seldom so uncertain.
_MOST_SITES = 400
#: A site that holds a value has this multiple of the precision that q gives it.
_SHARP = 1e8
#: Changes of the log density's curvature by less than this share are rounding.
_ROUNDING = 1e-3


def redraw(target: Target, draws: Draws, tick: Callable[[], None]) -> Redrawn | None:
    """A state for each draw; or ``None`` if the model has no such mean."""
    if not any(_is_eligible(part.sites) for part in draws.states[0].parts):
        return None
    fields, pairs = _rebuilt(target, draws.states[0])
    means, held, states = [_find_mean(*pair) for pair in pairs], set(), []
    for (part, _), mean in zip(pairs, means, strict=True):
        layout = part.prior.layout
        others = (x for i, x in enumerate(layout.members.values()) if mean not in (None, i))
        held |= {fields[layout.slots[j].field].name for members in others for j in members}
    if not held:
        return None
    try:
        for state, count in zip(draws.states, draws.state_of.bincount().tolist(), strict=True):
            fields, pairs = _rebuilt(target, state)
            each = (_given_rest(*x, mean, count) for x, mean in zip(pairs, means, strict=True))
            for parts in zip(*each, strict=True):
                tick()
                states.append(with_draws(state, parts, fields, 1))
    except Improper:
        return None
    return Redrawn(states, draws.state_of.argsort(stable=True).argsort(), held)


def _is_eligible(sites: Sites) -> bool:
    return sites.shift.size(1) > 1 and len(sites.shift) <= _MOST_SITES


def _rebuilt(target: Target, state: State) -> tuple[list[Field], list[tuple[Part, Evaluate]]]:
    """The state's fields; and for each layout, its q and its likelihood."""
    first = target.first_run(state.vector)[1]
    fields, pairs = list(first.fields.values()), []
    layouts = target.marginal.priors(target.model, first)
    for own, (_, evaluate) in zip(state.parts, layouts, strict=True):
        prior = own.prior(fields)
        pairs.append((Part(prior, Conditioned(prior, own.sites)), evaluate))
    return fields, pairs


def _find_mean(part: Part, evaluate: Evaluate) -> int | None:
    """The first predictor that is Gaussian given the rest, with a precision that depends on it."""
    for i in range(part.q.loc.size(1) if _is_eligible(part.q.sites) else 0):
        with suppress(Improper):
            a, b = _sites_given_rest(part, evaluate, i, 2).precision[..., i, i]
            if (a - b).abs().sum() > _ROUNDING * a.abs().sum():
                return i
    return None


def _given_rest(part: Part, evaluate: Evaluate, mean: int | None, count: int) -> Iterator[Part]:
    if mean is None:
        return repeat(part, count)
    each = map(Sites, *_sites_given_rest(part, evaluate, mean, count))
    return (Part(part.prior, Conditioned(part.prior, sites)) for sites in each)


def _sites_given_rest(part: Part, evaluate: Evaluate, mean: int, count: int) -> Sites:
    """For each of so many draws from q, from four values of the log density.

    :raises Improper: If that is not quadratic in this predictor.
    """
    (prior, q), present = part, part.prior.layout.present
    drawn = prior.draw(q.sites, q.draw_v(count), torch.randn_like)[0].permute(2, 0, 1)
    loc, spread = q.loc[..., 0], diagonal(q.cov).sqrt().where(present, 1.0)
    nodes, centre, step = drawn.repeat(4, 1, 1, 1), loc[:, mean], spread[:, mean]
    nodes[..., mean] = centre + step * torch.arange(-1, 3).to(step)[:, None, None]
    density = evaluate(nodes.flatten(0, 1), loc, loc.new_zeros(4 * count))[0].mT
    values = density.unflatten(0, (4, count))
    bend, next_bend = values.diff(2, 0)
    if not ((next_bend - bend).abs().sum(1) <= _ROUNDING * bend.abs().sum(1)).all():
        raise Improper
    precision = (_SHARP * present / spread**2).repeat(count, 1, 1)
    shift = precision * drawn
    precision[..., mean] = -bend / step**2
    shift[..., mean] = (values[2] - values[0]) / (2 * step) + precision[..., mean] * centre
    return Sites(precision.diag_embed(), shift[..., None])
