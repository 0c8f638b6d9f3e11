"""The Gaussian approximation with an EP site on each row, fitted at many values of θ at once.

``marginal/integral.py`` fits the sites at one θ, from scratch if need be. Here they start from a
prediction, which is linear in θ, and so take only a few sweeps. The first sweep needs no
factorisation, and its sites are the ones that the exact sampler uses.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import diagonal
from ..numerics.quadrature import count_nodes, finest_level
from ..numerics.row_sites import Conditioned, Improper, Marginals, Sites
from ..numerics.site_fitting import QuadratureRule, site_changes
from .gaussians import Estimate, GaussianApproximation, LayoutDraws, Whitened
from .marginal.integral import Integral, Subproblem, gradient_term, is_concave
from .marginal.joint_prior import JointPrior
from .marginal.layout import Layout
from .marginal.stacks import Runs, concatenate, halves, map_stacks, put, take, unless_impossible
from .proposals import Gaussian
from .target import Target

#: The sites have converged once the squares of their changes sum to this, which is about four
#: times the error in nats. It grows by as much again for every thousand sites.
_TOLERANCE = 0.1
_GRADIENT_TOLERANCE = 1e-4
#: The limits on the sweeps: in a scan for modes, for an importance weight, and for a gradient.
_MAX_SWEEPS = {"scan": 3, "weight": 10, "gradient": 40}
#: Quadrature is refined until the next coarser rule is within this many nats.
_QUADRATURE_ERROR = 0.2
#: The prediction of the sites is linear within this many standard deviations of θ.
_LINEAR_RANGE = 4.0


class _WarmStart:
    """Predicts one layout's sites and marginals, by a ridge regression of their changes on θ.

    :param around: The posterior of θ, at whose mean the subproblem was last fitted. Without it,
        the prediction is that last fit.
    """

    def __init__(self, subproblem: Subproblem, around: Gaussian | None = None) -> None:
        assert subproblem.sites.last is not None
        self.centre, self.around = subproblem.sites.last, around
        self.level = subproblem.sites.level  #: of the quadrature
        features = 1 if around is None else len(around.loc) + 1
        self._base = self._flatten(self.centre)
        self._gram = 0.05 * torch.eye(features).to(self._base)
        self._moments = self._coefficients = self._base.new_zeros(features, len(self._base))

    def __call__(self, thetas: Tensor) -> Marginals:
        (sites, loc, cov), changes = self.centre, self._features(thetas) @ self._coefficients
        shapes = [x.shape for x in (sites.precision, loc, loc, loc)]
        parts = zip(changes.split([x.numel() for x in shapes], 1), shapes, strict=True)
        of_precision, of_slope, of_loc, of_log_std = (x.unflatten(1, shape) for x, shape in parts)
        precision, new_loc, widening = (
            sites.precision + of_precision,
            loc + of_loc,
            of_log_std.exp(),
        )
        shift = sites.slope(loc) + of_slope + precision @ new_loc
        return Marginals(Sites(precision, shift), new_loc, cov * widening * widening.mT)

    def learn(self, thetas: Tensor, fitted: Marginals) -> None:
        x = self._features(thetas)
        x = x * (x.abs().amax(1, keepdim=True) < _LINEAR_RANGE)
        weighted = x / x.square().mean(1, keepdim=True).clamp(min=1)  # Far values count for little.
        self._gram = self._gram + weighted.mT @ x
        self._moments = self._moments + weighted.mT @ (self._flatten(fitted) - self._base)
        self._coefficients = torch.linalg.solve(self._gram, self._moments)

    def _features(self, thetas: Tensor) -> Tensor:
        x = thetas[:, :0] if self.around is None else self.around.standardise(thetas)
        return torch.cat([x.new_ones(len(x), 1), x.clamp(-_LINEAR_RANGE, _LINEAR_RANGE)], 1)

    @staticmethod
    def _flatten(q: Marginals) -> Tensor:
        log_std = diagonal(q.cov).clamp(min=1e-300).log()[..., None] / 2
        parts = q.sites.precision, q.sites.slope(q.loc), q.loc, log_std
        return torch.cat([x.flatten(-3) for x in parts], -1)


class _StackedFit(NamedTuple):
    """The fit of one layout at K values of θ."""

    value: Tensor  #: the log integral
    converged: Tensor
    marginals: Marginals
    draws: tuple[Tensor, Tensor]


class RowSites(GaussianApproximation):
    """Power EP, with a site for each row."""

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._centred_starts: list[_WarmStart] | None = None
        self._is_log_concave = True

    @property
    def title(self) -> str:
        alpha = self.marginal.alpha
        return {0.0: "the variational bound", 1.0: "EP"}.get(alpha, f"Power EP with α = {alpha:g}")

    @property
    def cost(self) -> int:
        nodes = sum(
            count_nodes(len(layout.predictors), start.level) * len(layout.terms)
            for layout, start in self._warm_starts()
        )
        return (super().cost + 2 * nodes) * (1 if self._is_log_concave else 3)  # For the sweeps.

    def choose_power(self, mode: Gaussian) -> None:
        """Use the largest α that converges. The bound understates variances, most for labels.

        It is kept if EP adds nothing to it, which means that the likelihood is Gaussian.
        """

        def converged(theta: Tensor, alpha: float) -> Integral | None:
            self.marginal.alpha = alpha
            point = self.target.attempt(theta)
            integral = None if point is None else point.integral
            return integral if integral is not None and integral.converged else None

        def bound_is_tight(theta: Tensor) -> bool:
            bound, ep = converged(theta, 0.0), converged(theta, 1.0)
            return bool(bound and ep and abs(ep.value - bound.value) <= 1e-6)

        # At the mode alone, f may happen to have no effect.
        self.is_exact = all(map(bound_is_tight, [mode.loc, mode.at(torch.ones_like(mode.loc))]))
        if not self.is_exact and (bound := converged(mode.loc, 0.0)) is not None:
            # Unless the likelihood is log-concave, EP may converge at the mode and not around it.
            self._is_log_concave = all(is_concave(fit.q) for fit in bound.fits)
            axes = 2 * mode.root.mT[: 0 if self._is_log_concave else 4]
            if all(converged(x, 1.0) for x in (mode.loc, *(mode.loc + axes), *(mode.loc - axes))):
                return
            if converged(mode.loc, 0.5):
                return
        self.marginal.alpha = 0.0

    def centre_on(self, around: Gaussian) -> None:
        """Also choose the coarsest quadrature that serves there, as weights need few digits."""
        self.target(around.loc)
        self._centred_starts = [_WarmStart(x, around) for x in self.marginal.subproblems]
        runs = self.target.runs(around.loc[None])
        for layout, start in self._warm_starts() if len(around.loc) else ():
            q, levels = start(around.loc[None]), range(1, start.level + 1)
            values = torch.cat([self._rule(runs, layout, level)(q).value for level in levels])
            suffices = (values - values[-1]).abs() < _QUADRATURE_ERROR / 8
            start.level = levels[int(suffices.int().argmax())]

    def whitened(self, thetas: Tensor, sites: Any = None) -> Whitened:
        runs = self.target.runs(thetas)
        if sites is None:
            sites = []
            for layout, start in self._warm_starts():
                predicted = start(thetas)
                swept = self._first_sweep(runs, layout, start.level, predicted)
                sites.append(swept.concave(predicted.loc))  # These are proper under any prior.
        log_scale, roots = runs.log_prior, []
        for prior, layout_sites in zip(self.priors(runs), sites, strict=True):
            blocks = prior.differentiable() if torch.is_grad_enabled() else prior
            q = Conditioned(blocks, layout_sites, strict=False)
            log_scale = log_scale + q.log_normalisers
            roots.append(q.root())
        return Whitened(runs, log_scale.where(log_scale.isfinite(), -math.inf), roots, sites)

    def transform(self, q: Whitened, noise: Tensor) -> tuple[LayoutDraws, Tensor]:
        draws, log_site = q.apply_roots(noise), 0 * noise.sum(1)
        for (f, _), sites in zip(draws, q.sites, strict=True):
            log_site = log_site + (f * (sites.shift + sites.slope(f))).sum((1, 2)) / 2
        return draws, log_site

    def estimate(self, thetas: Tensor, floor: float = -math.inf, draws: int = 0) -> Estimate:
        runs, fits = self.target.runs(thetas), list[_StackedFit]()
        value, converged = runs.log_prior, torch.ones_like(runs.log_prior, dtype=torch.bool)
        value = value + (self.likelihood(runs).constant_terms.sum(-1) if runs.tensors else 0)
        priors = self.priors(runs)
        for prior, (layout, start) in zip(priors, self._warm_starts(), strict=True):
            # Until the last layout, the others may yet make up for anything.
            floors = floor - value if prior is priors[-1] else value - math.inf
            with torch.no_grad():
                fit, q = self._fit(runs, prior, start, thetas, floors, draws)
                if start.around is not None:
                    start.learn(*take((thetas, fit.marginals), fit.converged))
            value, converged = value + fit.value, converged & fit.converged
            if torch.is_grad_enabled():
                q = q or Conditioned(prior, fit.marginals.sites, strict=False)
                rule = self._rule(runs, layout, start.level)
                value = value + gradient_term(prior, q, rule) / len(thetas)
            fits.append(fit)
        value = value.where(value.isfinite(), -math.inf)
        return Estimate(
            value, converged, [x.marginals.sites for x in fits], [x.draws for x in fits]
        )

    def energy(self, theta: Tensor) -> Tensor:
        point = self.target.attempt(theta)
        return 0 * theta.sum() + (math.inf if point is None else -point.log_density)

    def energies(self, thetas: Tensor) -> Tensor:
        return -self.estimate(thetas).log_density

    def marginals(self, thetas: Tensor, runs: Runs) -> Iterator[tuple[JointPrior, Marginals]]:
        """Each layout's prior, and the marginals of q without any negative precisions of sites.

        Such a site, as an outlier has, can leave its neighbours no proper cavity.
        """
        for prior, (_, start) in zip(self.priors(runs), self._warm_starts(), strict=True):
            floors = torch.full_like(runs.log_prior, -math.inf)
            fit = self._fit(runs, prior, start, thetas, floors, 0)[0]
            if not fit.value.isfinite().all():
                raise Improper
            if is_concave(fit.marginals):
                yield prior, fit.marginals
            else:
                q = Conditioned(prior, fit.marginals.sites.concave(fit.marginals.loc))
                yield prior, Marginals(q.sites, q.loc, q.cov)

    def _warm_starts(self) -> list[tuple[Layout, _WarmStart]]:
        subproblems = self.marginal.subproblems
        starts = self._centred_starts or map(_WarmStart, subproblems)
        return [(x.layout, start) for x, start in zip(subproblems, starts, strict=True)]

    def _rule(self, runs: Runs, layout: Layout, level: int) -> QuadratureRule:
        evaluate = partial(self.likelihood(runs).at_nodes, layout)
        level = min(level, finest_level(len(layout.predictors)))
        return layout.rule(evaluate, self.marginal.alpha, level)

    def _first_sweep(self, runs: Runs, layout: Layout, level: int, predicted: Marginals) -> Sites:
        """Update the sites at the predicted marginals. Where that fails, they stay as predicted."""
        proposal = unless_impossible(self._rule(runs, layout, level), predicted)
        if proposal is not None:
            new = proposal.sites
            finite = (new.precision.sum(-1, keepdim=True) + new.shift).isfinite().all(-2, True)
            return map_stacks(lambda a, b: a.where(finite, b), new, predicted.sites)
        if len(predicted.loc) == 1:  # A node lies outside the likelihood's domain.
            return predicted.sites
        parts = (take((runs, predicted), half) for half in halves(len(predicted.loc)))
        return concatenate([self._first_sweep(some, layout, level, q) for some, q in parts])

    def _fit(
        self,
        runs: Runs,
        prior: JointPrior,
        start: _WarmStart,
        thetas: Tensor,
        floors: Tensor,
        draws: int,
    ) -> tuple[_StackedFit, Conditioned | None]:
        """Sweep as ``fit_sites`` does, but with a step size and an end for each member.

        A member drops out once it has converged, or cannot reach its floor.

        :returns: The last proper fit of each member; and the last q, if that is of them all.
        """
        layout, level, predicted = prior.layout, start.level, start(thetas)
        members, count, d = predicted.loc.shape[:3]
        purpose = "scan" if start.around is None else "weight"
        tolerance = _TOLERANCE * (1 + count / 1000)
        if runs.log_prior.requires_grad:
            purpose, tolerance = "gradient", _GRADIENT_TOLERANCE
        may_refine = not self.is_exact and purpose != "gradient"

        sites = self._first_sweep(runs, layout, level, predicted)
        zeros = floors.new_zeros
        no_draws = zeros(members, count, d, draws), zeros(members, prior.size, draws)
        fallback = predicted._replace(sites=sites.concave(predicted.loc))
        fit = _StackedFit(zeros(members) - math.inf, zeros(members).bool(), fallback, no_draws)
        active, rate = torch.arange(members, device=floors.device), torch.ones_like(floors)
        last_change = None
        for _ in range(_MAX_SWEEPS[purpose]):
            active_runs, is_all = take(runs, active), len(active) == members
            q = Conditioned(prior if is_all else prior.members(active), sites, strict=False)
            proper = q.log_normalisers.isfinite() & (diagonal(q.cov) >= 0).flatten(1).all(1)
            now = _where(proper, Marginals(sites, q.loc, q.cov), take(fit.marginals, active))
            proposal = self._rule(active_runs, layout, level)(now)
            change, value = site_changes(now, proposal), q.log_normalisers + proposal.value
            error = change.square().sum(1)
            good = proper & (value + error).isfinite()
            matters, done = ~(good & (value + error < floors[active])), good & (error < tolerance)

            # The quadrature was chosen at the centre, so check it if the variances differ much.
            widening = (diagonal(now.cov) / diagonal(start.centre.cov)).log().nan_to_num(0)
            if may_refine and level < finest_level(d) and widening.abs().max() > 1:
                coarser = self._rule(active_runs, layout, level - 1)(now).value
                rough = done & matters & ((coarser - proposal.value).abs() > _QUADRATURE_ERROR)
                done, level = done & ~rough, level + bool(rough.any())

            drawn = q.root().draw(draws) if draws else take(no_draws, active)
            new = _StackedFit(value, error < 10 * tolerance, now, drawn)
            fit = put(fit, active[good], take(new, good))

            if last_change is not None:  # Aitken's rule, as in fit_sites.
                removed = 1 - (change * last_change).sum(1) / last_change.square().sum(1)
                rate = (rate / removed.clamp(min=0.25)).where(good, rate / 2)
                rate = rate.nan_to_num(0.5).clamp(0.1, 1)
            # A step that was too long goes back most of the way to the last proper sites.
            retreat = 1.0 if last_change is None else 0.75
            back = sites.towards(take(fit.marginals.sites, active), retreat)
            sites = _where(good, sites.towards(proposal.sites, rate[:, None, None, None]), back)
            active, sites, rate, last_change = take((active, sites, rate, change), matters & ~done)
            if not len(active):
                break
        return fit, q if is_all and good.all() else None


def _where(chosen: Tensor, stack: Any, other: Any) -> Any:
    return map_stacks(lambda a, b: a.where(chosen[:, None, None, None], b), stack, other)
