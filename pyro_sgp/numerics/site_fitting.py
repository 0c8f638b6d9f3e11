"""The one loop that fits Gaussian sites on rows. It knows how sites give q, and a rule.

Expectation propagation, Power EP and the variational bound differ only in their rule.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .linalg import diagonal
from .row_sites import Conditioned, Improper, Sites

_LEAST_RATE = 0.05
#: A bound always rises along a short enough step. Other rules are lost long before.
_HALVINGS = {True: 40, False: 8}
#: A bound that has met so many improper steps has its top at the edge of the likelihood's domain.
_MOST_IMPROPER = 40


class Proposal(NamedTuple):
    """What a rule makes of the current q."""

    sites: Sites  #: each row's site after a full update
    #: ``Σ (1/α) log E_q (likelihood / site)^α``. With q's log normaliser, it is the objective.
    value: Tensor
    failed: Tensor | int = 0  #: the number of rows that could not be updated


class Rows(Protocol):
    """What a rule reads of q: its sites, and each row's mean and covariance."""

    @property
    def sites(self) -> Sites: ...

    @property
    def loc(self) -> Tensor: ...

    @property
    def cov(self) -> Tensor: ...


Rule = Callable[[Any], Proposal]


class Schedule(NamedTuple):
    """How to sweep, and when to stop. A change is relative to the spread of its row under q."""

    rate: float = 1.0  #: the largest share of a full update that a sweep takes
    max_sweeps: int = 200
    largest: float = 0.0  #: stop once no site would change by this much
    typical: float = 0.0  #: or once the root mean square change is below this
    ascends: bool = False  #: whether the objective is a bound, which no step may lower


class SiteFit(NamedTuple):
    q: Conditioned
    value: float  #: the objective at ``q.sites``
    converged: bool
    sweeps: int
    change: float  #: the most that a full update would still change a site
    improper: int  #: updates that failed, or were cut short to keep q proper
    proposed: Sites  #: where a further full update would go


class _State(NamedTuple):
    q: Conditioned
    proposal: Proposal
    change: Tensor  #: of every natural parameter, flattened
    value: float
    failed: float
    largest: float  #: of the changes
    square: float  #: the sum of their squares
    overlap: float  #: their inner product with the last sweep's


@torch.no_grad()
def fit_sites(
    condition: Callable[[Sites], Any], rule: Rule, sites: Sites, schedule: Schedule
) -> SiteFit:
    """Update all sites in parallel, from these, until they stop changing.

    :param condition: Gives q for some sites: :class:`Rows` with a ``log_normaliser``, such as a
        :class:`Conditioned`.
    """

    def at(sites: Sites, last: Tensor | None = None) -> _State:
        q = condition(sites)
        change, value = (
            change_of(q, proposal := rule(q)).flatten(),
            q.log_normaliser + proposal.value,
        )
        square = change @ change
        overlap = square if last is None else change @ last
        failed = torch.zeros_like(value) + proposal.failed
        numbers = torch.stack([value, failed, change.abs().max(), square, overlap])
        return _State(q, proposal, change, *numbers.tolist())  # The host waits once for all five.

    state, rate, sweeps, improper = at(sites), schedule.rate, 1, 0
    while True:
        improper += int(state.failed)
        largest, typical = state.largest, math.sqrt(2 * state.square / len(state.change))
        settled = largest < schedule.largest or typical < schedule.typical
        converged = settled and not state.failed and math.isfinite(state.value)
        cornered = schedule.ascends and improper > _MOST_IMPROPER
        so_far = SiteFit(
            state.q, state.value, converged, sweeps, largest, improper, state.proposal.sites
        )
        if converged or cornered or sweeps >= schedule.max_sweeps or not math.isfinite(largest):
            return so_far
        for _ in range(_HALVINGS[schedule.ascends]):
            try:
                new = at(state.q.sites.towards(state.proposal.sites, rate), state.change)
                if not schedule.ascends or _is_progress(state, new):
                    break
            except Improper:
                improper += 1
            rate /= 2
        else:
            return so_far._replace(improper=improper)
        # Aitken's rule: the rate that would have removed the last change, had it been linear.
        removed = 1 - new.overlap / max(state.square, 1e-300)
        wanted = rate / removed if removed > 0.25 else 4 * rate
        state, rate, sweeps = new, min(max(wanted, _LEAST_RATE), schedule.rate), sweeps + 1


def _is_progress(old: _State, new: _State) -> bool:
    """Near the top, quadrature blurs the objective, and shrinking changes are the better sign."""
    closer = new.square < old.square
    return new.value >= old.value - (1e-2 if closer else 1e-12 * abs(old.value))


def change_of(q: Rows, proposal: Proposal) -> Tensor:
    """How far each natural parameter would move, relative to its row's spread. Shape (..., P)."""
    step = Sites(*(new - old for new, old in zip(proposal.sites, q.sites, strict=True)))
    spread = diagonal(q.cov).clamp(min=0).sqrt()[..., None]
    parts = step.precision * spread * spread.mT, step.slope(q.loc) * spread
    return torch.cat([part.flatten(-3) for part in parts], -1)
