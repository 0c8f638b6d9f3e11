"""Adaptive multiple importance sampling of θ, with the fields integrated out.

θ is the vector of the unconstrained latent values that are sampled. The fields are the values of
the GPs, and any Gaussian effects. Below, θ has d entries and there are n draws.

Each round draws from a mixture that is fitted to the weights so far. A weight is the posterior
density over that of all rounds together. The largest are Pareto-smoothed (Vehtari et al., 2024).
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from pyro.ops import stats
from torch import Tensor

from .gaussians import Estimate, GaussianApproximation
from .marginal.stacks import concatenate, in_chunks, take
from .proposals import Component, Gaussian, Mixture

#: No tail is fitted unless some weight is this many times their mean. Its shape would be noise.
_TAIL_THRESHOLD = 3
#: Fewer effective draws leave a standard deviation uncertain by a tenth.
_MIN_EFFECTIVE = 50
#: After 16 draws for each dimension, the sampler takes at most this many for each that is wanted.
_BUDGET = 6
#: A log weight this far below the top tenth counts for nothing.
_NEGLIGIBLE = 12.0


class _Sample(NamedTuple):
    """All the draws so far."""

    thetas: Tensor  #: (n, d); the other fields have shape (n,)
    log_density: Tensor  #: −∞ where it could not be estimated
    converged: Tensor
    has_estimate: Tensor  #: whether the draw has an :class:`Estimate`
    rough_density: (
        Tensor  #: where EP has failed, a rough value of the true log density; otherwise −∞
    )


class ImportanceSampler:
    """Takes a first round of draws around the modes. :meth:`run` takes the others.

    :param modes: The best one first.
    :param wanted: The effective number of draws.
    :param field_draws: How many draws of the fields to keep for each θ.
    """

    sample: _Sample
    weights: Tensor  #: smoothed and normalised
    pareto_k: float

    def __init__(
        self,
        approx: GaussianApproximation,
        modes: Sequence[Gaussian],
        wanted: int,
        field_draws: int,
        tick: Callable[[], None],
    ) -> None:
        self.approx, self.wanted, self.field_draws, self.tick = approx, wanted, field_draws, tick
        self.around, self.dim = modes[0], len(modes[0].loc)
        self.mixture, self._floor = Mixture(self.dim), -math.inf
        self._rounds, self._estimates = list[_Sample](), list[Estimate]()
        # The first round takes a quarter of the draws, and enough to fit a covariance to.
        pairs = max(wanted // 8, 24, 2 * self.dim) if self.dim else approx.repeats
        self._draw([(modes[0], pairs), *((mode, pairs / 2) for mode in modes[1:])])

    def run(self) -> None:
        """Draw until the weights are worth what is wanted, or clearly never will be."""
        to_adapt = 16 * self.dim  # The draws that it takes to learn the posterior's shape.
        while self.dim and (drawn := len(self.weights)) < to_adapt + _BUDGET * self.wanted:
            lacking = self.wanted - min(self.effective_size, 3 * self._effective_for_variances())
            # A Pareto k of NaN, where no tail was fitted, passes.
            done = lacking <= 0 and self.problem() is None
            hopeless = drawn > to_adapt + 2 * self.wanted and self.effective_size < drawn / 40
            if done or hopeless or self._ep_has_failed():
                return
            # A round grows the sample by between 7% and 100%. A weight of 0.6 rounds to one pair.
            pairs = min(max(0.5 * lacking, drawn / 30), drawn / 2)
            self._draw([(part, max(pairs * share, 0.6)) for part, share in self.proposal()])

    def proposal(self) -> list[Component]:
        """A mixture that suits the weights so far."""
        least = 4 if self.pareto_k > 0.5 else 1  # Some parts then go where the weights are large.
        return self.mixture.fit(self.sample.thetas, self.weights, self.around, least=least)

    @property
    def effective_size(self) -> float:
        return 1 / self.weights.square().sum().item()

    def log_evidence(self) -> float:
        return self.mixture.log_integral(self.sample.thetas, self._log_weights)

    def problem(self) -> str | None:
        """Why the weights cannot be trusted, if they cannot."""
        effective, drawn = self.effective_size, len(self.weights)
        if self._ep_has_failed():
            return "the integral over f does not settle"
        if self.pareto_k >= _max_pareto_k(drawn) or effective < min(_MIN_EFFECTIVE, drawn / 2):
            tail = self.describe_tail()
            return f"the weights are uneven, with {effective:.0f} effective draws and {tail}"
        if self._effective_for_variances() < _MIN_EFFECTIVE:
            return "the posterior has a long tail that few draws have reached"
        return None

    def describe_tail(self) -> str:
        count = len(self.weights)
        if not self.dim:
            return "with nothing left to sample"
        if math.isnan(self.pareto_k):
            return f"no tail to fit in {count} weights under {_TAIL_THRESHOLD} × their mean"
        limit = _max_pareto_k(count)
        return f"Pareto k {self.pareto_k:.2f} (the limit for {count} weights is {limit:.2f})"

    def resample(self, count: int) -> tuple[Tensor, Estimate, Tensor]:
        """Systematic resampling, in an order that gives each tail its due share.

        :returns: The distinct values of θ, in random order; their estimates; and their counts.
        """
        standard = self.around.standardise(self.sample.thetas)
        # Group the draws by their most extreme coordinate and its sign, and sort each group by
        # distance. The column of zeros serves when θ is empty.
        extent, tail = torch.cat([standard, -standard, 0 * self.weights[:, None]], 1).max(1)
        order = extent.argsort()
        order = order[tail[order].argsort(stable=True)]
        order = order[self.weights[order] > 0]
        positions = (torch.arange(count).to(standard) + torch.rand(()).item()) / count
        chosen = order[torch.searchsorted(self.weights[order].cumsum(0)[:-1], positions)]
        distinct = chosen.unique(return_counts=True)
        chosen, counts = take(distinct, torch.randperm(len(distinct[0])))
        if not self.dim:  # They are all the same.
            chosen, counts = chosen[:1], counts.sum()[None]
        estimates = take(
            concatenate(self._estimates), (self.sample.has_estimate.cumsum(0) - 1)[chosen]
        )
        return self.sample.thetas[chosen], estimates, counts

    def _draw(self, components: list[Component]) -> None:
        """Take one round. A component's weight is its number of antithetic pairs."""
        pairs = sum(weight for _, weight in components)
        thetas = self.mixture.add_and_draw(components + self._defensive(pairs))
        self._rounds.append(self._evaluate(thetas))
        self.sample = concatenate(self._rounds)
        if not self.sample.log_density.max().isfinite():
            raise FloatingPointError(
                "The posterior's density is not finite anywhere near its mode."
            )
        log_proposal = self.mixture.log_density(self.sample.thetas)
        self._log_weights = self.sample.log_density - log_proposal
        top_tenth = self._log_weights.sort().values[-len(log_proposal) // 10]
        # Below this log density a draw has no weight to speak of, so a rough estimate is enough.
        self._floor = (top_tenth + log_proposal.quantile(0.02)).item() - _NEGLIGIBLE
        self.weights, self.pareto_k = pareto_smoothed(self._log_weights)
        if self.dim:
            self.around = self.around.refitted(self.sample.thetas, self.weights)

    def _evaluate(self, thetas: Tensor) -> _Sample:
        def estimate(chunk: Tensor) -> Estimate:
            self.tick()
            return self.approx.estimate(chunk, self._floor, self.field_draws)

        log_density, rough_density = thetas.new_full((2, len(thetas)), -math.inf)
        converged, has_estimate = thetas.new_zeros(2, len(thetas), dtype=torch.bool)
        members, estimates = in_chunks(estimate, thetas, self.approx.chunk)
        if estimates is not None:
            self._estimates.append(estimates)
            log_density[members], converged[members] = estimates.log_density, estimates.converged
            has_estimate[members] = True
        if len(failed := (log_density == -math.inf).nonzero()[:, 0]):
            members, q = self.approx.attempt(thetas[failed])
            if q is not None:  # One exact weight says roughly what their density is.
                rough_density[failed[members]] = (
                    q.log_scale + self.approx.log_weight(q, q.noise(1))[:, 0]
                )
        return _Sample(thetas, log_density, converged, has_estimate, rough_density)

    def _defensive(self, pairs: float) -> list[Component]:
        """Three components that each draw some weakly identified values from their priors.

        With few rows a posterior often has a thin ridge along which the data say little, as where
        a rough GP stands in for the noise. Draws around the mode miss it, and still look sound.

        :param pairs: The weight of the round's other components.
        """
        (loc, root), target, components = self.around, self.approx.target, []
        # The probability of drawing a coordinate from its prior rises with the posterior's share of
        # the prior's width. These components get at most a fifth of a round.
        chances = (6 * root.norm(dim=1) / target.prior_std).square().clamp(max=0.6)
        weight = pairs * chances.sum().item() / max(self.dim, 1) / 8
        for chosen in torch.rand(3, self.dim).to(loc) < chances:
            from_prior = target.prior_std.where(chosen, 0.0).diag()
            both = torch.linalg.qr(torch.cat([(root * ~chosen[:, None]).mT, from_prior])).R.mT
            components.append((Gaussian(target.start.where(chosen, loc), both), weight))
        return components

    def _effective_for_variances(self) -> float:
        """How many independent normal draws would give the least certain variance as precisely."""
        squares = (self.sample.thetas - self.weights @ self.sample.thetas).square()
        errors = self.weights[:, None] * (squares / (self.weights @ squares) - 1)
        return (2 / errors.square().sum(0).max()).item() if self.dim else math.inf

    def _ep_has_failed(self) -> bool:
        """Whether it has not converged for a tenth of the posterior, or gave no value for 2%."""
        rough_density = (
            self.sample.rough_density - self.mixture.log_density(self.sample.thetas)
        ).logsumexp(0)
        unconverged = self.weights[~self.sample.converged].sum()
        return bool(
            unconverged > 0.1 or rough_density > self._log_weights.logsumexp(0) + math.log(0.02)
        )


def pareto_smoothed(log_weights: Tensor) -> tuple[Tensor, float]:
    """Normalised weights whose largest follow a fitted Pareto tail; and its shape k, or NaN."""
    weights, order = (log_weights - log_weights.max()).exp().sort()
    count = int(min(len(weights) / 5, 3 * len(weights) ** 0.5))
    cut, k = weights[-count - 1], math.nan
    if weights[-1] >= _TAIL_THRESHOLD * weights.mean():
        k = math.inf
        with suppress(ZeroDivisionError):  # A few hold all, and there is no tail to fit.
            k, sigma = stats.fit_generalized_pareto(weights[-count:] - cut)
            shares = (torch.arange(count).to(cut) + 0.5) / count
            tail = (cut + sigma * (-k * (-shares).log1p()).expm1() / k).clamp(max=1)
            weights[-count:] = tail.where(tail.isfinite(), weights[-count:])
            k = math.inf if math.isnan(k) else k
    return (weights / weights.sum())[order.argsort()], k


def _max_pareto_k(count: int) -> float:
    """The shape from which ``count`` weights cannot be trusted (Vehtari et al., 2024)."""
    return min(1 - 1 / math.log10(max(count, 2)), 0.7)
