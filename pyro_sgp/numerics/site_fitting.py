"""Fits a Gaussian site to each row's likelihood.

:func:`fit_sites` is the loop. It is given a function from sites to the distribution q, and a *rule*
that proposes new sites from q's marginals. Expectation propagation, Power EP and the variational
bound differ only in their rule.

:class:`QuadratureRule` is the rule for a likelihood that is known only by its values. With
``r = log likelihood − log site`` and f standardised by q, a site moves by the projection of r on
the linear and quadratic functions of f. For α > 0 it matches the moments of ``q exp(α r)``, which
has that move as its limit. Either move vanishes where its objective is stationary.
"""

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .cholesky import try_cholesky
from .linalg import add_diagonal, block_product, diagonal, invert_tril
from .quadrature import NEGLIGIBLE_ALPHA, nodes_at_level
from .row_sites import Conditioned, Improper, Sites

#: A bound that has met this many improper steps has its maximum at the edge of the likelihood's
#: domain, where the sweeps cannot converge.
_MAX_IMPROPER_STEPS = 40
#: Nodes that follow q resolve a tilted variance only within this factor of q's.
_MAX_VARIANCE_RATIO = 4.0


class Proposal(NamedTuple):
    """The sites that a rule proposes, and its term of the objective at the current ones."""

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
    typical: float = 0.0  #: or once √2 times the root mean square change is below this
    ascends: bool = False  #: whether the objective is a bound, which a step should raise
    least_rate: float = 0.05  #: the rate adapts to the iteration, but not below this


class SiteFit(NamedTuple):
    """The result of :func:`fit_sites`."""

    q: Conditioned
    value: float  #: the objective at ``q.sites``
    converged: bool
    sweeps: int
    change: float  #: the most that a full update would still change a site
    improper: int  #: updates that failed, or were cut short to keep q proper
    proposed: Sites  #: where a further full update would go


class _State(NamedTuple):
    """q at some sites, and the change that the rule proposes from there."""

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
    """Update all sites in parallel until they stop changing.

    Each sweep takes a share of the proposed update, and halves that share while the step would
    leave q improper or lower a bound.

    :param condition: Gives q for some sites: :class:`Rows` with a ``log_normaliser``, such as a
        :class:`Conditioned`.
    :param sites: The start.
    """

    def at(sites: Sites, last: Tensor | None = None) -> _State:
        q = condition(sites)
        proposal = rule(q)
        change, value = site_changes(q, proposal).flatten(), q.log_normaliser + proposal.value
        square = change @ change
        overlap = square if last is None else change @ last
        failed = torch.zeros_like(value) + proposal.failed
        numbers = torch.stack([value, failed, change.abs().max(), square, overlap])
        return _State(q, proposal, change, *numbers.tolist())  # The host waits once for all five.

    state, rate, sweeps, improper = at(sites), schedule.rate, 1, 0
    while True:
        improper += int(state.failed)
        largest, typical = state.largest, math.sqrt(2 * state.square / len(state.change))
        small = largest < schedule.largest or typical < schedule.typical
        converged = small and not state.failed and math.isfinite(state.value)
        at_edge = schedule.ascends and improper > _MAX_IMPROPER_STEPS
        result = SiteFit(
            state.q, state.value, converged, sweeps, largest, improper, state.proposal.sites
        )
        if converged or at_edge or sweeps >= schedule.max_sweeps or not math.isfinite(largest):
            return result
        # A bound always rises along a short enough step. EP rarely recovers after eight halvings.
        for _ in range(40 if schedule.ascends else 8):
            try:
                new = at(state.q.sites.towards(state.proposal.sites, rate), state.change)
                if not schedule.ascends or _is_progress(state, new):
                    break
            except Improper:
                improper += 1
            rate /= 2
        else:
            return result._replace(improper=improper)
        # Aitken's rule: the rate that would have removed the last change, had it been linear.
        # It may grow at most fourfold in a sweep.
        removed = 1 - new.overlap / max(state.square, 1e-300)
        wanted = rate / removed if removed > 0.25 else 4 * rate
        state, rate, sweeps = new, min(max(wanted, schedule.least_rate), schedule.rate), sweeps + 1


def _is_progress(old: _State, new: _State) -> bool:
    """Whether the bound has risen. If the changes are shrinking, it may fall by 0.01 nats.

    Near the maximum, the error of quadrature is larger than the true rise.
    """
    closer = new.square < old.square
    return new.value >= old.value - (1e-2 if closer else 1e-12 * abs(old.value))


def site_changes(q: Rows, proposal: Proposal) -> Tensor:
    """How far each natural parameter would move, relative to its row's standard deviation under q.

    The last dimension holds those of all rows: first the precisions, then the shifts.
    """
    step = Sites(*(new - old for new, old in zip(proposal.sites, q.sites, strict=True)))
    spread = diagonal(q.cov).clamp(min=0).sqrt()[..., None]
    parts = step.precision * spread * spread.mT, step.slope(q.loc) * spread
    return torch.cat([part.flatten(-3) for part in parts], -1)


#: A log density at the nodes. It takes the values ``(K, ..., S, d)`` of S sites at K nodes, their
#: means ``(..., S, d)`` and the nodes' weights, and gives the first two fields of ``Evaluated``.
Evaluate = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class Evaluated(NamedTuple):
    """The log density at the nodes of one q."""

    density: Tensor  #: of each site, (..., S, K)
    #: The terms of the log density that belong to no single row, such as those of other latent
    #: variables: their expectation under q, minus their value at q's mean.
    rest: Tensor
    weights: Tensor  #: (S, K) or (K,)
    excess: Tensor  #: r = log likelihood − log site, (S, K)
    whiten: Tensor  #: the inverse of the factor of q's covariance, (S, d, d)
    from_nodes: Tensor | None  #: from a node to the whitened f, unless they are the same


class QuadratureRule:
    """The rule that proposes sites by quadrature, for S sites on d values each.

    :param present: A mask of the values that each site has, shape ``(S, d)``.
    :param evaluate: The log density.
    :param alpha: The power of Power EP. At 0 the objective is the variational bound.
    :param level: Of the quadrature; see :func:`nodes_at_level`.
    :param shared: The number of leading values that may each belong to several sites, as an
        intercept belongs to the site of every row.
    :param independent: For α > 0, whether to match only the marginal variance of each value.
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
        nodes, weights, self.degree = nodes_at_level(present.size(1), level)
        self.nodes = torch.tensor(nodes, device=present.device)
        self.weights = torch.tensor(weights, device=present.device)
        self.squares = (self.nodes[:, :, None] * self.nodes[:, None]).flatten(1)

    def __call__(self, q: Rows, alpha_scale: Tensor | None = None) -> Proposal:
        """Propose sites. ``alpha_scale`` is a factor on α for each site, shape ``(S,)``."""
        evaluated = self.at_nodes(q)
        if alpha_scale is not None:
            evaluated = evaluated._replace(excess=evaluated.excess * alpha_scale[:, None])
        value, tilted = self.tilt(evaluated)
        # The change in the site's first and second derivatives, in f standardised by q.
        if self.alpha < NEGLIGIBLE_ALPHA:
            centred = evaluated.excess - value[..., None]
            first, second = self._moments(evaluated.weights * centred, evaluated)
        else:
            mean, square = self._moments(tilted, evaluated)
            cov = square - block_product(mean, mean.mT)
            if self.independent:
                precision = _bounded_inverse(diagonal(cov)[..., None, None]).flatten(1).diag_embed()
            else:
                precision = _bounded_inverse(cov)
            first = block_product(precision, mean) / self.alpha
            second = add_diagonal(-precision, 1.0) / self.alpha
        if alpha_scale is not None:
            value = value / alpha_scale
            first, second = first / alpha_scale[:, None, None], second / alpha_scale[:, None, None]
        back = evaluated.whiten.mT * self.present[..., None]
        first = block_product(back, first)
        second = block_product(back, block_product(second, back.mT))
        shift = q.sites.shift + first - block_product(second, q.loc)
        return Proposal(Sites(q.sites.precision - second, shift), value.sum(-1) + evaluated.rest)

    def tilt(self, evaluated: Evaluated) -> tuple[Tensor, Tensor]:
        """Each site's ``(1/α) log E exp(α r)``, and the nodes' weights under the tilted density."""
        if self.alpha < NEGLIGIBLE_ALPHA:
            return (evaluated.weights * evaluated.excess).sum(-1), evaluated.weights
        top = evaluated.excess.amax(-1, keepdim=True)
        tilted = evaluated.weights * (self.alpha * (evaluated.excess - top)).exp()
        total = tilted.sum(-1, keepdim=True)
        return (total.log() / self.alpha + top)[..., 0], tilted / total

    def at_nodes(self, q: Rows) -> Evaluated:
        """Evaluate the log density at the nodes of q."""
        both_present = self.present[:, None] & self.present[..., None]
        cov = q.cov * both_present + (~self.present).diag_embed()
        root, failed = (cov.sqrt(), cov <= 0) if cov.size(-1) == 1 else try_cholesky(cov)
        if failed.any():
            raise Improper
        inverse = root.reciprocal() if root.size(-1) == 1 else invert_tril(root)
        to_f, weights, count = root, self.weights, self.shared
        if count > 1:
            # One run of the model gives a shared value to all its sites at once. So the nodes of
            # shared values must be independent, and the weights supply their correlation.
            # With f = μ + L z, the shared columns of L become L[:, s] L[s, s]⁻¹ diag(σ_s): a shared
            # value moves by σ z, and the others follow it by regression.
            spread = diagonal(cov).sqrt()
            to_f = root.clone()
            to_f[..., :count] = (
                root[..., :count] @ inverse[..., :count, :count] * spread[..., None, :count]
            )
            correlation = cov / spread[..., None, :] / spread[..., None]
            weights = weights * self._correlation_weights(correlation)
        steps = (to_f.flatten(0, -2) @ self.nodes.mT).unflatten(0, to_f.shape[:-1])
        # The uncorrected weights, since they average over one value at a time.
        density, rest = self.evaluate((q.loc + steps).movedim(-1, 0), q.loc[..., 0], self.weights)
        slope = block_product(to_f.mT, q.sites.slope(q.loc))[..., 0]
        curvature = block_product(to_f.mT, block_product(q.sites.precision, to_f)).flatten(-2)
        at_mean = q.sites.log_value(q.loc)[..., None]
        log_site = at_mean + slope @ self.nodes.mT - curvature @ self.squares.mT / 2
        from_nodes = inverse @ to_f if count > 1 else None
        return Evaluated(density, rest, weights, density - log_site, inverse, from_nodes)

    def _moments(self, weights: Tensor, evaluated: Evaluated) -> tuple[Tensor, Tensor]:
        """The weighted sums of the standardised f and of its outer square."""
        width, U = self.nodes.size(1), evaluated.from_nodes
        first = (weights @ self.nodes)[..., None]
        second = (weights @ self.squares).unflatten(-1, (width, width))
        return (first, second) if U is None else (U @ first, U @ second @ U.mT)

    def _correlation_weights(self, correlation: Tensor) -> Tensor:
        """Mehler's series ``1 + Σ_k ρ^k h_k(z) h_k(z')``, summed over pairs of shared values."""
        hermite = [torch.ones_like(self.nodes), self.nodes]
        for k in range(1, self.degree - 1):
            following = self.nodes * hermite[-1] - math.sqrt(k) * hermite[-2]
            hermite.append(following / math.sqrt(k + 1))
        table = torch.stack(hermite[1:])
        powers, total = torch.arange(1, len(hermite), device=table.device), table.new_ones(())
        for i, j in combinations(range(self.shared), 2):
            total = total + correlation[..., i, j, None] ** powers @ (table[..., i] * table[..., j])
        return total


def _bounded_inverse(cov: Tensor) -> Tensor:
    """The inverse of a standardised covariance, with its eigenvalues kept near 1."""
    if cov.size(-1) == 1:
        return 1 / cov.clamp(1 / _MAX_VARIANCE_RATIO, _MAX_VARIANCE_RATIO)
    values, vectors = torch.linalg.eigh(cov.detach().nan_to_num(0, 0, 0))
    inverse = (
        vectors
        / values.clamp(1 / _MAX_VARIANCE_RATIO, _MAX_VARIANCE_RATIO)[..., None, :]
        @ vectors.mT
    )
    # Use the gradient of a plain inverse. That of eigh is infinite at repeated eigenvalues, and cov
    # is the identity once EP has converged.
    return inverse - inverse @ (cov - cov.detach()) @ inverse if cov.requires_grad else inverse
