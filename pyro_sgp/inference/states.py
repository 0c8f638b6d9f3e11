"""What is kept of the integral at each value of the vector, and how a few can stand for all."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..marginal.draws import PartDraws, draw_fields
from ..marginal.fields import Field, GPField
from ..marginal.integral import Part
from ..numerics.linalg import diagonal, solve_rows
from ..numerics.site_rule import Evaluate
from .target import Target

_PROBED_ROWS = 48

Likelihoods = list[tuple[PartDraws, Evaluate]]


class Probes(NamedTuple):
    """Some values that follow a GP, given all else in each of a state's K draws."""

    mean: Tensor  #: (P,), over the draws
    square: Tensor  #: (K, P), the variance plus the squared distance from that mean
    expected: Tensor  #: (P,), the mean of ``square`` over endless draws
    information: float  #: the precision that the data add to the GP's v, summed over its entries


class State(NamedTuple):
    """One value of the vector, with draws of what was integrated out."""

    vector: Tensor
    log_density: float
    latent: dict[str, Tensor]
    parts: list[PartDraws]
    effects: dict[str, Tensor]  #: the draws of each :class:`Effects`, in the model's shape
    probes: dict[str, Probes]  #: by the name of the GP
    converged: bool
    addends: Sequence[float] = ()  #: what each part adds to the log density


class Redrawn(NamedTuple):
    """The draws again, after the step of ``gibbs.py``."""

    states: list[State]
    state_of: Tensor
    held: set[str]  #: the fields that these states hold at one value


def state_at(target: Target, vector: Tensor, count: int) -> State | None:
    """With ``count`` draws; or ``None`` where the density is zero."""
    if (point := target.attempt(vector)) is None:
        return None
    state = State(vector, point.log_density.item(), point.latent, [], {}, {}, True)
    if (integral := point.integral) is None:
        return state
    addends = [x.item() for x in integral.addends]
    state = state._replace(converged=integral.converged, addends=addends)
    drawn = [(part, part.q.draw_v(count)) for part in integral.parts]
    return with_draws(state, drawn, list(point.first.fields.values()))


def with_draws(
    state: State, parts: Sequence[tuple[Part, Tensor]], fields: Sequence[Field]
) -> State:
    """The same vector, with these parts and these draws of their v."""
    drawn = [PartDraws.of(*pair) for pair in parts]
    probes = {
        own.name: _probes(part, v, own, part.prior.spans[index])
        for part, v in parts
        for index, own in part.prior.fields.items()
        if isinstance(own, GPField)
    }
    return state._replace(parts=drawn, effects=effects_of(drawn, fields), probes=probes)


def effects_of(parts: Sequence[PartDraws], fields: Sequence[Field]) -> dict[str, Tensor]:
    found = draw_fields(parts, fields, gps=False)
    return {name: own.to_model(f).to(own.dtype) for name, (own, f, *_) in found.items()}


def likelihoods_at(target: Target, state: State) -> tuple[list[Field], Likelihoods]:
    """The state's fields, and each of its parts with its likelihood."""
    terms = target.marginal.terms(target.model, target.first_run(state.vector)[1])
    return list(terms.fields), [(x, partial(terms.at_nodes, x.layout)) for x in state.parts]


def revisit(
    target: Target, states: list[State], state_of: Tensor, tick: Callable[[], None]
) -> Iterator[tuple[State, list[Field], Likelihoods]]:
    """Each state with its :func:`likelihoods_at`, and with as many draws as are kept of it."""
    for state, count in zip(states, state_of.bincount().tolist(), strict=True):
        tick()
        kept = state._replace(parts=[part.with_count(count) for part in state.parts])
        yield kept, *likelihoods_at(target, kept)


def _probes(part: Part, v: Tensor, own: GPField, span: slice) -> Probes:
    """The predictors at some sites; and at some rows, the part of the GP that u explains."""
    q = part.q
    sites = slice(None, None, len(q.loc) // _PROBED_ROWS + 1)
    a = own.conditional.project(own.x[:: own.shape.numel() // _PROBED_ROWS + 1])
    a = torch.block_diag(*[a] * own.keys[0])
    alike = torch.block_diag(*[a.new_ones(own.keys[1], own.keys[1])] * own.keys[0])
    tril, away = torch.linalg.cholesky(q.v_precision[span, span] * alike), v - q.v_loc
    moved = a @ (away[span] - torch.cholesky_solve(q.v_precision[span] @ away, tril))
    square = moved.mT.square() + solve_rows(tril, a).square().sum(1)
    own_sites, overall = diagonal(q.cov[sites]).flatten(), (a @ q.v_cov[span, span] * a).sum(1)
    return Probes(
        torch.cat([q.loc[sites].flatten(), (a @ q.v_loc[span])[:, 0]]),
        torch.cat([own_sites.expand(len(square), -1), square], 1),
        torch.cat([own_sites, overall]),
        (diagonal(q.v_precision)[span] - 1).sum().item(),
    )


def representatives(means: Tensor, squares: Tensor, expected: Tensor, count: int) -> list[int]:
    """Draws whose equal mixture has nearly the mean and variance that all of them give.

    :param means: The :class:`Probes` of each draw, shape ``(draws, P)``, as are the next two.
    """
    away = means - means.mean(0)
    total = (away.square() + expected).mean(0).clamp(min=1e-300)
    features = torch.cat([away / total.sqrt(), ((away.square() + squares) / total - 1) / 2], 1)
    features[:, total.repeat(2) <= 1e-300] = 0
    chosen = list(range(min(count, len(means))))
    for place in chosen * 3:  # Swap each for the free draw that best fills its place.
        rest = features[chosen].sum(0) - features[chosen[place]]
        misfit = (rest + features).square().sum(1)
        misfit[chosen[:place] + chosen[place + 1 :]] = torch.inf
        chosen[place] = int(misfit.argmin())
    return chosen
