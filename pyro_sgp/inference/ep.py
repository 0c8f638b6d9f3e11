"""Gaussians from a site on each row, as EP fits them."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import diagonal
from ..numerics.row_sites import Conditioned, Improper, Marginals, Root, Sites
from ..numerics.site_fitting import Projection, change_of, count_nodes, finest_level
from .gaussians import Estimate, Fitted, Gaussians, Whitened
from .marginal.integral import Integral, Start, is_concave, slope_of
from .marginal.joint_prior import JointPrior
from .marginal.runs import Runs, halves, is_impossible, joined, map_stacks, put, take
from .proposals import Gaussian
from .target import Target

#: Sites have settled once the squares of their changes sum to this, which is about four times the
#: error in nats, plus the second figure for each site. A gradient needs the third.
_SETTLED, _SETTLED_PER_SITE, _SETTLED_FOR_GRADIENTS = 0.1, 1e-4, 1e-4
#: For a scan, for a draw, and for a gradient.
_MOST_SWEEPS = 3, 10, 40
#: Quadrature is refined until a coarser rule is within so many nats. That is checked if the
#: logarithm of some variance has changed by the second figure since the mode.
_QUADRATURE_ERROR, _ALIKE = 0.2, 1.0
#: The forecast is linear in the vector up to so many standard deviations.
_REACH = 4.0
_RIDGE, _TIGHT = 0.05, 1e-6
#: Full EP is tried along up to so many axes.
_MOST_AXES = 4


class _Swept(NamedTuple):
    """One layout's integral, stacked."""

    value: Tensor
    settled: Tensor
    marginals: Marginals
    drawn: tuple[Tensor, Tensor]


class _Forecast:
    """A linear regression on the vector of one layout's sites and marginals."""

    def __init__(self, known: Marginals, around: Gaussian | None = None) -> None:
        self.known, self.around = known, around
        count = 1 if around is None else len(around.loc) + 1
        self._base = self._flat(known)
        self._gram = _RIDGE * torch.eye(count).to(self._base)
        self._sums = self._slopes = self._base.new_zeros(count, len(self._base))

    def learn(self, vectors: Tensor, found: Marginals) -> None:
        x = self._features(vectors)
        x = x * (x.abs().amax(1, keepdim=True) < _REACH)
        near = x / x.square().mean(1, keepdim=True).clamp(min=1)  # Far vectors count for little.
        self._gram = self._gram + near.mT @ x
        self._sums = self._sums + near.mT @ (self._flat(found) - self._base)
        self._slopes = torch.linalg.solve(self._gram, self._sums)

    def __call__(self, vectors: Tensor) -> Marginals:
        (sites, loc, cov), change = self.known, self._features(vectors) @ self._slopes
        shapes = [x.shape for x in (sites.precision, loc, loc, loc)]
        parts = zip(change.split([x.numel() for x in shapes], 1), shapes, strict=True)
        bend, slope, move, widening = (x.unflatten(1, shape) for x, shape in parts)
        precision, spread = sites.precision + bend, widening.exp()
        shift = sites.slope(loc) + slope + precision @ (loc + move)
        return Marginals(Sites(precision, shift), loc + move, cov * spread * spread.mT)

    def _features(self, vectors: Tensor) -> Tensor:
        x = vectors[:, :0] if self.around is None else self.around.standard(vectors)
        return torch.cat([x.new_ones(len(x), 1), x.clamp(-_REACH, _REACH)], 1)

    @staticmethod
    def _flat(q: Marginals) -> Tensor:
        log_spread = diagonal(q.cov).clamp(min=1e-300).log()[..., None] / 2
        parts = q.sites.precision, q.sites.slope(q.loc), q.loc, log_spread
        return torch.cat([x.flatten(-3) for x in parts], -1)


class RowSites(Gaussians):
    """The sites of a vector start from one sweep at its forecast marginals, which takes no
    factorisation, and follows a noise level. The exact sampler uses just those.
    """

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._forecasts: list[_Forecast] | None = None
        self._concave = True  #: whether the log likelihood is
        self._levels: dict[int, int] = {}  #: of the quadrature, by the identity of a start

    @property
    def title(self) -> str:
        alpha = self.marginal.alpha
        return (
            "EP"
            if alpha == 1
            else f"Power EP with α = {alpha:g}"
            if alpha
            else "the variational bound"
        )

    def centre_on(self, around: Gaussian) -> None:
        """Also choose the coarsest quadrature that serves there, as draws need few digits."""
        self.target(around.loc)
        self._forecasts = [_Forecast(x.known, around) for x in self._at_last_fit()]
        runs, self._levels = self.target.runs(around.loc[None]), {}
        for start, forecast in zip(self.marginal.starts, self._forecasts, strict=True):
            q, fine = forecast(around.loc[None]), start.sites.level
            values = [
                self._rule(runs, start, level - fine)(q).value for level in range(1, fine + 1)
            ]
            errors = (torch.cat(values) - values[-1]).abs()
            if len(around.loc):
                self._levels[id(start)] = 1 + int((errors < _QUADRATURE_ERROR / 8).int().argmax())

    @property
    def cost(self) -> int:
        nodes = (
            count_nodes(len(x.layout.members), self._level(x)) * len(x.layout.terms)
            for x in self.marginal.starts
        )
        return (super().cost + 2 * sum(nodes)) * (1 if self._concave else 3)  # For the sweeps.

    def whitened(self, vectors: Tensor, sites: Any = None) -> Whitened:
        runs, roots = self.target.runs(vectors), list[Root]()
        if sites is None:
            each = zip(self.marginal.starts, self._current(), strict=True)
            sites = [self._swept(runs, start, forecast(vectors))[1] for start, forecast in each]
        log_scale = runs.log_prior
        for prior, own in zip(self.priors(runs), sites, strict=True):
            q = Conditioned(
                prior.tracked() if torch.is_grad_enabled() else prior, own, strict=False
            )
            log_scale, roots = log_scale + q.log_normalisers, [*roots, q.root()]
        return Whitened(runs, log_scale.where(log_scale.isfinite(), -math.inf), roots, sites)

    def transform(
        self, white: Whitened, noise: Tensor
    ) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
        parts, log_site = white.through_roots(noise), 0 * noise.sum(1)
        for (f, _), sites in zip(parts, white.site, strict=True):
            log_site = log_site + (f * (sites.shift + sites.slope(f))).sum((1, 2)) / 2
        return parts, log_site

    def estimate(self, vectors: Tensor, floor: float = -math.inf, draws: int = 0) -> Estimate:
        runs, sites, drawn = self.target.runs(vectors), list[Sites](), list[Any]()
        value, settled = runs.log_prior, torch.ones_like(runs.log_prior, dtype=torch.bool)
        value = value + (self.terms(runs).at_centre.sum(-1) if runs.tensors else 0)
        each = zip(self.marginal.starts, self.priors(runs), self._current(), strict=True)
        for start, prior, forecast in each:
            # Until the last layout, the others may yet make up for anything.
            least = floor - value if start is self.marginal.starts[-1] else value - math.inf
            with torch.no_grad():
                found, q = self._settle(runs, start, prior, forecast(vectors), least, draws)
                if forecast.around is not None:
                    forecast.learn(*take((vectors, found.marginals), found.settled))
            value, settled = value + found.value, settled & found.settled
            if torch.is_grad_enabled():
                q = q or Conditioned(prior, found.marginals.sites, strict=False)
                value = value + slope_of(prior, q, self._rule(runs, start)) / len(vectors)
            sites, drawn = [*sites, found.marginals.sites], [*drawn, found.drawn]
        return Estimate(value.where(value.isfinite(), -math.inf), settled, Fitted(sites, drawn))

    def marginals(self, vectors: Tensor, runs: Runs) -> Iterator[tuple[JointPrior, Marginals]]:
        """Each layout's prior, and q with its sites settled and then made concave.

        A site that bends upwards, as an outlier's does, can leave its neighbours no proper cavity.
        """
        each = zip(self.marginal.starts, self.priors(runs), self._current(), strict=True)
        for start, prior, forecast in each:
            floor = torch.full_like(runs.log_prior, -math.inf)
            found, _ = self._settle(runs, start, prior, forecast(vectors), floor, 0)
            if not found.value.isfinite().all():
                raise Improper
            sites, loc, _ = q = found.marginals
            if not is_concave(q):
                concave = Conditioned(prior, sites.concave(loc))
                q = Marginals(concave.sites, concave.loc, concave.cov)
            yield prior, q

    def energy(self, vector: Tensor) -> Tensor:
        return self.target.energy(vector)

    def energies(self, vectors: Tensor) -> Tensor:
        return -self.estimate(vectors).log_density

    def choose_power(self, mode: Gaussian) -> None:
        """Use as much of EP as converges. The bound understates spreads, most of all for labels.

        It is kept where EP adds nothing to it, as for Gaussian noise.
        """

        def converged_at(vector: Tensor, alpha: float) -> Integral | None:
            self.marginal.alpha = alpha
            point = self.target.attempt(vector)
            integral = None if point is None else point.integral
            return integral if integral is not None and integral.converged else None

        def is_tight_at(vector: Tensor) -> bool:
            bound, found = (converged_at(vector, alpha) for alpha in (0.0, 1.0))
            return bool(bound and found and abs(found.value - bound.value) <= _TIGHT)

        # At the mode alone, f may happen to have no effect.
        self.is_exact = all(map(is_tight_at, [mode.loc, mode.at(torch.ones_like(mode.loc))]))
        if not self.is_exact and (bound := converged_at(mode.loc, 0.0)) is not None:
            # Unless the likelihood is log-concave, EP may converge at the mode and not around it.
            self._concave = all(is_concave(part.q) for part in bound.parts)
            axes = _REACH / 2 * mode.root.mT[: 0 if self._concave else _MOST_AXES]
            if all(
                converged_at(x, 1.0) for x in (mode.loc, *(mode.loc + axes), *(mode.loc - axes))
            ):
                return
            if converged_at(mode.loc, 0.5):
                return
        self.marginal.alpha = 0.0

    def _current(self) -> list[_Forecast]:
        return self._at_last_fit() if self._forecasts is None else self._forecasts

    def _at_last_fit(self) -> list[_Forecast]:
        return [_Forecast(x.sites.last) for x in self.marginal.starts if x.sites.last is not None]

    def _level(self, start: Start) -> int:
        return self._levels.get(id(start), start.sites.level)

    def _rule(self, runs: Runs, start: Start, finer: int = 0) -> Projection:
        level = min(self._level(start) + finer, finest_level(len(start.layout.members)))
        evaluate = partial(self.terms(runs).at_nodes, start.layout)
        return start.layout.rule(evaluate, self.marginal.alpha, level)

    def _swept(self, runs: Runs, start: Start, guess: Marginals) -> tuple[Sites, Sites]:
        """The sites after one sweep; and their concave part, which is proper under any prior."""
        try:
            sites = self._rule(runs, start)(guess).sites
        except (Improper, RuntimeError) as error:  # A node lies outside the likelihood's domain.
            if not is_impossible(error):
                raise
            sites = guess.sites
            if len(guess.loc) > 1:
                each = (take((runs, guess), x) for x in halves(len(guess.loc)))
                return joined([self._swept(own, start, q) for own, q in each])
        finite = (
            (sites.precision.sum(-1, keepdim=True) + sites.shift).isfinite().all(-2, keepdim=True)
        )
        sites = map_stacks(lambda new, old: new.where(finite, old), sites, guess.sites)
        return sites, sites.concave(guess.loc)

    def _settle(
        self,
        runs: Runs,
        start: Start,
        prior: JointPrior,
        guess: Marginals,
        floor: Tensor,
        draws: int,
    ) -> tuple[_Swept, Conditioned | None]:
        """Sweep each member until it settles, at a rate of its own.

        :returns: What the last proper sweep of each found; and q, if that is of them all.
        """
        precise, (members, count, depth) = runs.log_prior.requires_grad, guess.loc.shape[:3]
        tolerance = _SETTLED_FOR_GRADIENTS if precise else _SETTLED + _SETTLED_PER_SITE * count
        sites, safe = self._swept(runs, start, guess)
        none = (
            floor.new_zeros(members, count, depth, draws),
            floor.new_zeros(members, prior.size, draws),
        )
        found = _Swept(
            torch.full_like(floor, -math.inf), floor > math.inf, guess._replace(sites=safe), none
        )
        todo, rate, last = torch.arange(members, device=floor.device), torch.ones_like(floor), None
        finer, finest = 0, finest_level(depth) - self._level(start)
        checked = (start.sites.last or guess).cov
        for _ in range(_MOST_SWEEPS[2 if precise else self._forecasts is not None]):
            own, whole = take(runs, todo), len(todo) == members
            q = Conditioned(prior if whole else prior.members(todo), sites, strict=False)
            proper = q.log_normalisers.isfinite() & (diagonal(q.cov) >= 0).flatten(1).all(1)
            now = _where(proper, Marginals(sites, q.loc, q.cov), take(found.marginals, todo))
            proposal = self._rule(own, start, finer)(now)
            change, value = change_of(now, proposal), q.log_normalisers + proposal.value
            square = change.square().sum(1)
            good = proper & (value + square).isfinite()
            matters, done = ~(good & (value + square < floor[todo])), good & (square < tolerance)
            change_of_spread = (diagonal(now.cov) / diagonal(checked)).log().nan_to_num(0).abs()
            if (
                finer < finest
                and not (self.is_exact or precise)
                and change_of_spread.max() > _ALIKE
            ):
                error = self._rule(own, start, finer - 1)(now).value - proposal.value
                rough = done & matters & (error.abs() > _QUADRATURE_ERROR)
                done, finer = done & ~rough, finer + bool(rough.any())
            drawn = q.root().draw(draws) if draws else take(none, todo)
            found = put(
                found, todo[good], take(_Swept(value, square < 10 * tolerance, now, drawn), good)
            )
            if last is not None:  # Aitken's rule, as in fit_sites.
                removed = 1 - (change * last).sum(1) / last.square().sum(1)
                rate = (rate / removed.clamp(min=0.25)).where(good, rate / 2)
                rate = rate.nan_to_num(0.5).clamp(0.1, 1)
            # A step that was too long goes back most of the way to the last proper sites.
            back = sites.towards(take(found.marginals.sites, todo), 1.0 if last is None else 0.75)
            sites = _where(good, sites.towards(proposal.sites, rate[:, None, None, None]), back)
            todo, sites, rate, last = take((todo, sites, rate, change), matters & ~done)
            if not len(todo):
                break
        return found, q if whole and good.all() else None


def _where(chosen: Tensor, stack: Any, other: Any) -> Any:
    return map_stacks(lambda a, b: a.where(chosen[:, None, None, None], b), stack, other)
