"""One exact Gibbs step for a mean whose noise, or whose factor, is another field.

A joint Gaussian gives such a mean one spread at all values of the other field, which is too narrow
where that field is uncertain. But given the other, the mean is exactly Gaussian. So each draw gets
sites of its own: exact ones for the mean, and sharp ones that hold the rest where they were drawn.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import torch
from torch import Tensor

from ..marginal.draws import PartDraws
from ..marginal.fields import Field
from ..marginal.integral import Part
from ..numerics.linalg import diagonal
from ..numerics.row_sites import Conditioned, Improper, Sites
from ..numerics.site_rule import Evaluate
from .sampling import Draws
from .states import Redrawn, likelihoods_at, revisit, with_draws
from .target import Target

#: Each draw takes a factorisation. With more sites, the other field is seldom so uncertain.
_MOST_SITES = 400
#: A site that holds a value has this multiple of the precision that q gives it.
_SHARP = 1e8
#: Changes of the log density's curvature by less than this share are rounding.
_ROUNDING = 1e-3


def redraw_means(target: Target, draws: Draws, tick: Callable[[], None]) -> Draws:
    """With a state for each draw in ``redrawn``, if the model has such a mean."""
    first = draws.states[0]
    if not any(map(_is_eligible, first.parts)):
        return draws
    fields, likelihoods = likelihoods_at(target, first)
    means = [_find_mean(*x, fields) for x in likelihoods]
    held, states = set(), []
    for (layout, *_), mean in zip(first.parts, means, strict=True):
        others = (x for i, x in enumerate(layout.members.values()) if mean not in (None, i))
        held |= {fields[layout.slots[j].field].name for members in others for j in members}
    if not held:
        return draws
    try:
        for state, fields, likelihoods in revisit(target, draws.states, draws.state_of, tick):
            each = (_given_rest(*x, i, fields) for x, i in zip(likelihoods, means, strict=True))
            states += [with_draws(state, x, fields) for x in zip(*each, strict=True)]
    except Improper:
        return draws
    order = draws.state_of.argsort(stable=True).argsort()
    return draws._replace(redrawn=Redrawn(states, order, held))


def _is_eligible(part: PartDraws) -> bool:
    return len(part.layout.members) > 1 and len(part.sites.shift) <= _MOST_SITES


def _find_mean(part: PartDraws, evaluate: Evaluate, fields: list[Field]) -> int | None:
    """The first predictor that is Gaussian given the rest, with a precision that depends on it."""
    if not _is_eligible(part):
        return None
    q = Conditioned(prior := part.prior(fields), part.sites)
    for i in range(len(part.layout.members)):
        with suppress(Improper):
            sites = _sites_given_rest(Part(prior, q), q.draw_v(2), evaluate, i)
            a, b = sites.precision[..., i, i]
            if (a - b).abs().sum() > _ROUNDING * a.abs().sum():
                return i
    return None


def _given_rest(
    part: PartDraws, evaluate: Evaluate, mean: int | None, fields: list[Field]
) -> Iterator[tuple[Part, Tensor]]:
    """For each draw, its own q and a draw of v from that."""
    joint = Part(prior := part.prior(fields), Conditioned(prior, part.sites))
    if mean is None:
        return ((joint, v) for v in part.v.split(1, 1))
    each = map(Sites, *_sites_given_rest(joint, part.v, evaluate, mean))
    return ((Part(prior, q := Conditioned(prior, sites)), q.draw_v(1)) for sites in each)


def _sites_given_rest(part: Part, v: Tensor, evaluate: Evaluate, mean: int) -> Sites:
    """For each draw of v, from four values of the log density.

    :raises Improper: If that is not quadratic in this predictor.
    """
    (prior, q), present, count = part, part.prior.layout.present, v.size(1)
    drawn = prior.draw(q.sites, v, torch.randn_like)[0].permute(2, 0, 1)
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
