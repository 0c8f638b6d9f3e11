"""The one loop that fits Gaussian sites on rows. It knows how sites give q, and a rule.

Expectation propagation, Power EP and the variational bound differ only in their rule.

The rule that proposes sites from values of the log density alone.

With ``r = log likelihood − log site`` and f standardised by q, a site moves by the projection of r
on the linear and quadratic functions of f. For α > 0, it matches the moments of ``q exp(α r)``,
which has that move as its limit. Either vanishes where its objective is stationary.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .cholesky import try_cholesky
from .linalg import add_diagonal, block_product, diagonal, invert_tril
from .quadrature import NEGLIGIBLE_ALPHA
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


#: For each number of slots, the nodes along each from coarse to fine. More slots get Sobol points.
_ORDERS = {1: (4, 7, 12, 24, 65, 257), 2: (4, 6, 9, 14, 24), 3: (3, 5, 7, 11), 4: (3, 4, 6)}
_SOBOL_POINTS = 256, 1024, 4096
_MOST_HERMITE, _RADIUS = 24, 7.5
_WIDEST = 4.0

#: From the predictors' values ``(K, ..., S, d)``, their means ``(..., S, d)`` and the nodes'
#: weights, to the first two fields of :class:`Evaluated`.
Evaluate = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def finest_level(slots: int) -> int:
    return len(_ORDERS.get(slots, _SOBOL_POINTS)) - 1


def count_nodes(slots: int, level: int) -> int:
    return len(_standard_nodes(slots, min(level, finest_level(slots)))[0])


@cache
def _standard_nodes(slots: int, level: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Nodes ``(K, d)``, weights ``(K,)``, and the degree up to which they resolve a function."""
    if slots not in _ORDERS:
        from scipy.stats import norm, qmc

        half = norm.ppf(qmc.Sobol(slots, seed=0).random(_SOBOL_POINTS[level] // 2))
        nodes = np.concatenate([half, -half])
        nodes = np.linalg.solve(np.linalg.cholesky(nodes.T @ nodes / len(nodes)), nodes.T).T
        return nodes, np.full(len(nodes), 1 / len(nodes)), 3
    order = _ORDERS[slots][level]
    line, mass = np.polynomial.hermite_e.hermegauss(min(order, _MOST_HERMITE))
    if order > _MOST_HERMITE:  # Even spacing serves a kink or a narrow peak better.
        line = np.linspace(-_RADIUS, _RADIUS, order)
        mass = np.exp(-np.square(line) / 2)
    index = np.indices([order] * slots).reshape(slots, -1).T
    return line[index], mass[index].prod(1) / mass.sum() ** slots, order


class Evaluated(NamedTuple):
    """The log density at the nodes of one q."""

    density: Tensor  #: of each site, (..., S, K)
    rest: Tensor  #: the mean of the terms that have no site, less their value at the centre
    weights: Tensor  #: (S, K) or (K,)
    excess: Tensor  #: r, (S, K)
    whiten: Tensor  #: the inverse of the factor of q's covariance, (S, d, d)
    from_nodes: Tensor | None  #: from a node to the whitened f, unless they are the same


class Projection:
    """The rule for S sites on d values each, with the quadrature of this ``level``.

    :param present: Which values each site has, shape ``(S, d)``.
    :param shared: So many of the first values may each belong to several sites.
    :param independent: Whether the sites are diagonal, and so match only each value's own moments.
    """

    def __init__(
        self,
        present: Tensor,
        evaluate: Evaluate,
        alpha: float,
        level: int,
        shared: int = 0,
        independent: bool = False,
    ) -> None:
        self.evaluate, self.alpha, self.present = evaluate, alpha, present
        self.shared, self.independent = shared, independent
        nodes, weights, self.degree = _standard_nodes(present.size(1), level)
        self.nodes, self.weights = (
            torch.tensor(x, device=self.present.device) for x in (nodes, weights)
        )
        self.squares = (self.nodes[:, :, None] * self.nodes[:, None]).flatten(1)

    def __call__(self, q: Rows, share: Tensor | None = None) -> Proposal:
        """:param share: A factor on α for each site, shape ``(S,)``."""
        found = self.at_nodes(q)
        if share is not None:
            found = found._replace(excess=found.excess * share[:, None])
        value, tilted = self.tilt(found)
        if self.alpha < NEGLIGIBLE_ALPHA:
            slope, bend = self._moments(found.weights * (found.excess - value[..., None]), found)
        else:
            mean, square = self._moments(tilted, found)
            cov = square - block_product(mean, mean.mT)
            if self.independent:
                precision = _bounded_inverse(diagonal(cov)[..., None, None]).flatten(1).diag_embed()
            else:
                precision = _bounded_inverse(cov)
            slope = block_product(precision, mean) / self.alpha
            bend = add_diagonal(-precision, 1.0) / self.alpha
        if share is not None:
            value, slope, bend = value / share, *(x / share[:, None, None] for x in (slope, bend))
        back = found.whiten.mT * self.present[..., None]
        slope, bend = block_product(back, slope), block_product(back, block_product(bend, back.mT))
        new = Sites(q.sites.precision - bend, q.sites.shift + slope - block_product(bend, q.loc))
        return Proposal(new, value.sum(-1) + found.rest)

    def _moments(self, weights: Tensor, found: Evaluated) -> tuple[Tensor, Tensor]:
        """The weighted sums of the whitened f and of its outer square."""
        width, U = self.nodes.size(1), found.from_nodes
        first, second = (
            (weights @ self.nodes)[..., None],
            (weights @ self.squares).unflatten(-1, (width, width)),
        )
        return (first, second) if U is None else (U @ first, U @ second @ U.mT)

    def tilt(self, found: Evaluated) -> tuple[Tensor, Tensor]:
        """Each site's ``(1/α) log E exp(α r)``, and the nodes' weights under the tilted density."""
        if self.alpha < NEGLIGIBLE_ALPHA:
            return (found.weights * found.excess).sum(-1), found.weights
        top = found.excess.amax(-1, keepdim=True)
        tilted = found.weights * (self.alpha * (found.excess - top)).exp()
        total = tilted.sum(-1, keepdim=True)
        return (total.log() / self.alpha + top)[..., 0], tilted / total

    def at_nodes(self, q: Rows) -> Evaluated:
        """Evaluate the log density at the nodes of q."""
        cov = (
            q.cov * (self.present[:, None] & self.present[..., None]) + (~self.present).diag_embed()
        )
        root, failed = (cov.sqrt(), cov <= 0) if cov.size(-1) == 1 else try_cholesky(cov)
        if failed.any():
            raise Improper
        inverse = root.reciprocal() if root.size(-1) == 1 else invert_tril(root)
        to_f, weights, count = root, self.weights, self.shared
        if count > 1:
            # An entry can take only one value in a run of the model, so shared slots move apart
            # from each other, and the weights supply their correlation.
            spread = diagonal(cov).sqrt()
            to_f = root.clone()
            to_f[..., :count] = (
                root[..., :count] @ inverse[..., :count, :count] * spread[..., None, :count]
            )
            weights = weights * self._correlation_weights(
                cov / spread[..., None, :] / spread[..., None]
            )
        steps = (to_f.flatten(0, -2) @ self.nodes.mT).unflatten(0, to_f.shape[:-1])
        density, rest = self.evaluate((q.loc + steps).movedim(-1, 0), q.loc[..., 0], self.weights)
        slope = block_product(to_f.mT, q.sites.slope(q.loc))[..., 0]
        bend = block_product(to_f.mT, block_product(q.sites.precision, to_f)).flatten(-2)
        log_site = (
            q.sites.log_value(q.loc)[..., None] + slope @ self.nodes.mT - bend @ self.squares.mT / 2
        )
        from_nodes = inverse @ to_f if count > 1 else None
        return Evaluated(density, rest, weights, density - log_site, inverse, from_nodes)

    def _correlation_weights(self, correlation: Tensor) -> Tensor:
        """Mehler's series for each pair of shared slots: ``Σ_k ρ^k h_k(z) h_k(z')``."""
        hermite: Sequence[Tensor] = [torch.ones_like(self.nodes), self.nodes]
        for k in range(1, self.degree - 1):
            following = (self.nodes * hermite[-1] - math.sqrt(k) * hermite[-2]) / math.sqrt(k + 1)
            hermite = [*hermite, following]
        table = torch.stack(list(hermite[1:]))
        powers = torch.arange(1, len(hermite), device=table.device)
        pairs = combinations(range(self.shared), 2)
        return 1 + sum(
            correlation[..., i, j, None] ** powers @ (table[..., i] * table[..., j])
            for i, j in pairs
        )  # type: ignore[return-value]


def _bounded_inverse(cov: Tensor) -> Tensor:
    """Nodes that follow q cannot resolve a tilted density that is far wider or narrower."""
    if cov.size(-1) == 1:
        return 1 / cov.clamp(1 / _WIDEST, _WIDEST)
    values, vectors = torch.linalg.eigh(cov.detach().nan_to_num(0, 0, 0))
    inverse = vectors / values.clamp(1 / _WIDEST, _WIDEST)[..., None, :] @ vectors.mT
    # The gradient is an inverse's. That of eigh is infinite where EP has settled, at I.
    return inverse - inverse @ (cov - cov.detach()) @ inverse if cov.requires_grad else inverse
