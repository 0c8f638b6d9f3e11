"""The integral over the fields at one θ, by Power EP, and its gradient.

:class:`Marginal` lays out the EP sites, and fits them with :class:`WarmSites`, which starts from
the last call's result. The objective is stationary in the sites, so the gradient needs no pass back
through the sweeps. With α = 0 the objective is the variational bound.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from ...numerics.linalg import diagonal
from ...numerics.quadrature import finest_level
from ...numerics.row_sites import Conditioned, Improper, Marginals, Sites
from ...numerics.site_fitting import (
    Evaluate,
    QuadratureRule,
    Schedule,
    SiteFit,
    fit_sites,
)
from ...runtime.autograd import refuse_second_derivative
from ...tracing.dependence import Dependence, find_dependence
from ...tracing.reruns import Coupled, ModelDensity, TracedStructure, Unsupported, is_out_of_range
from .fields import GPField, Resolution, is_dense
from .first_run import FirstRun, InputCache
from .joint_prior import JointPrior
from .layout import INTEGRAL_ERROR, Layout, Likelihood, MissedDependence, lay_out
from .predictors import Weights, find_predictors, measure_weights
from .stacks import Runs, StackedBox

#: Sweeps stop when no EP site would move its row by this share of a standard deviation. The error
#: of the value is about the square of it, for each site.
_TOLERANCE = 1e-6
#: The same in float32, or with more than ``_MANY_SITES``, where sweeps are dear.
_LOOSE_TOLERANCE = 1e-3
_MANY_SITES = 2048
_MAX_SWEEPS = 300
#: If EP's sites still move by this much, its estimate may be anything, and the bound stands in.
_UNCONVERGED_CHANGE = 0.1
#: From a wild start, sites may sharpen until rounding stops them. Their log normaliser passes this.
_DIVERGED_NORMALISER = 1e14
#: If a dependence is missed near the prior mean, it is sought within this many standard deviations.
_WIDE_REACH = 6.0


class Fit(NamedTuple):
    """The prior of one layout, and its fitted q."""

    prior: JointPrior
    q: Conditioned


class Integral(NamedTuple):
    value: Tensor  #: its logarithm, which is −∞ where θ is too far out to compute it
    fits: list[Fit]  #: for each layout; none if the value is −∞
    converged: bool
    varying: set[str]  #: the sample sites that depend on the fields


class Subproblem(NamedTuple):
    """One layout, with what earlier calls have found for it."""

    layout: Layout
    weights: Weights
    sites: "WarmSites"

    def measure_weights(self, likelihood: Likelihood) -> tuple[dict[int, Tensor], bool]:
        density = partial(likelihood.by_site, self.layout)
        return measure_weights(
            self.layout, likelihood.fields, density, self.weights, self.sites.last
        )


@dataclass
class Marginal:
    """Integrates the fields out of a model, at one θ after another.

    :param alpha: The power of Power EP.
    :param fixed_data: Whether all calls have the same data, as in ``infer``. Inputs are then read
        once, EP sites always start warm, and slots that add up share a linear predictor. Only
        :meth:`examine` then checks whether the model's structure changes with θ.
    :param effects: The sample sites to integrate out too, each with whether it holds coefficients.
    :param resolutions: By GP, what to use in place of its inducing points and blocks.
    :param tolerance: On the EP sites, in place of the default.
    """

    alpha: float = 0.0
    fixed_data: bool = False
    effects: Mapping[str, bool] = field(default_factory=dict)
    resolutions: Mapping[str, Resolution] = field(default_factory=dict)
    tolerance: float | None = None
    traced: TracedStructure = field(default_factory=TracedStructure)
    #: Which row of each field every term reads. If it is ``None``, the next call finds out.
    dependence: Dependence | None = None
    subproblems: list[Subproblem] = field(default_factory=list)
    _cache: InputCache = field(default_factory=InputCache)
    _laid_out_for: list[Tensor] = field(default_factory=list)  #: the fields' shapes and inputs

    def first_run(self, model: Callable[[], object]) -> FirstRun:
        """Run the model under the handlers that are active."""
        cache = self._cache if self.fixed_data else InputCache()
        with FirstRun(self.traced.absorbed, self.effects, self.resolutions, cache) as first:
            model()
        return first

    def __call__(self, model: Callable[[], object], first: FirstRun) -> Integral:
        """The integral of all that the first run did not score."""
        fields = list(first.fields.values())
        try:
            if all(x.spread.isfinite() and x.mean.isfinite().all() for x in fields):
                with suppress(MissedDependence):
                    return self._integrate(self._likelihood(model, first))
                return self._integrate(self._trace(model, first, _WIDE_REACH))
        except MissedDependence as missed:
            raise Unsupported(str(missed), "depends on f in a way that was not found") from None
        except (Improper, torch.linalg.LinAlgError):
            pass
        except ValueError as error:
            if not is_out_of_range(error):
                raise
        return Integral(fields[0].mean.new_tensor(-math.inf), [], False, set())

    def stacked_likelihood(
        self, model: Callable[[], object], runs: Runs, vectorised: bool
    ) -> Likelihood:
        """The likelihood at K values of θ, under the layouts that are already known."""
        assert self.dependence is not None
        width = _largest_field(runs.first)
        box = StackedBox(
            model, runs.first, self.traced, width=width, runs=runs, vectorised=vectorised
        )
        return Likelihood(box, runs.fields(), self.dependence)

    def prior_of(self, likelihood: Likelihood, subproblem: Subproblem) -> JointPrior:
        weights = subproblem.weights.by_slot
        if self.traced.reweighs:
            weights = subproblem.measure_weights(likelihood)[0]
        return JointPrior(subproblem.layout, likelihood.fields, weights)

    def priors(
        self, model: Callable[[], object], first: FirstRun
    ) -> list[tuple[JointPrior, Evaluate]]:
        """Each layout's prior and likelihood. It raises if the model is unsupported."""
        likelihood = self._likelihood(model, first)
        fields, at_nodes = likelihood.fields, likelihood.at_nodes
        return [
            (JointPrior(layout, fields, weights.by_slot), partial(at_nodes, layout))
            for layout, weights, _ in self.subproblems
        ]

    def examine(self, model: Callable[[], object], first: FirstRun) -> None:
        """Check whether, at this θ, terms read other rows or linear predictors have new weights."""
        likelihood = self._trace(model, first)
        self.traced.absorbed |= first.latent.keys() & likelihood.dependence.sizes.keys()
        self.traced.reweighs |= any(x.measure_weights(likelihood)[1] for x in self.subproblems)

    def set_effects(self, effects: Mapping[str, bool], coupled: bool = False) -> None:
        """Change ``effects``, and forget what was learned of the model without them."""
        self.effects, self.traced, self.dependence = effects, TracedStructure(coupled=coupled), None

    def set_resolutions(self, resolutions: Mapping[str, Resolution]) -> None:
        """Change ``resolutions``. The next call lays out the EP sites anew."""
        self.resolutions, self.dependence = resolutions, None

    @contextmanager
    def fork_sites(self) -> Iterator[None]:
        """A context that works on copies of the EP sites, and so does not affect later calls."""
        before = self.subproblems
        self.subproblems = [x._replace(sites=copy.copy(x.sites)) for x in before]
        try:
            yield
        finally:
            self.subproblems = before

    def _likelihood(self, model: Callable[[], object], first: FirstRun) -> Likelihood:
        if self.dependence is None or not self.fixed_data:
            return self._trace(model, first)
        box = ModelDensity(model, first, self.traced, width=_largest_field(first))
        return Likelihood(box, list(first.fields.values()), self.dependence)

    def _trace(self, model: Callable[[], object], first: FirstRun, reach: float = 1) -> Likelihood:
        """Find which rows the terms read, and lay out the EP sites again if that has changed."""
        fields, known = list(first.fields.values()), self.dependence
        box = ModelDensity(model, first, self.traced, width=_largest_field(first))
        dependence = find_dependence(box, fields, reach)
        if known is not None and self.fixed_data:  # A term may be too flat to show what it reads.
            if (name := dependence.beyond(known)) is None:
                return Likelihood(box, fields, known)
            if known.beyond(dependence) is not None:
                raise Coupled(name, "reads other rows of f at other parameters")
        likelihood = Likelihood(box, fields, dependence)
        inputs = [torch.tensor(x.shape, device="cpu") for x in fields]
        inputs += [x.X for x in fields if isinstance(x, GPField) and not x.X.requires_grad]
        if not (
            known is not None
            and dependence.same_as(known)
            and len(inputs) == len(self._laid_out_for)
            and all(map(torch.equal, inputs, self._laid_out_for))
        ):
            layouts = lay_out(dependence, fields)
            self.subproblems = [self._subproblem(layout, likelihood) for layout in layouts]
            self.dependence, self._laid_out_for = dependence, [x.clone() for x in inputs]
        return likelihood

    def _subproblem(self, layout: Layout, likelihood: Likelihood) -> Subproblem:
        fields, weights = likelihood.fields, Weights({}, [])
        if not self.traced.coupled:
            if self.fixed_data and self.traced.precise:
                density = partial(likelihood.by_site, layout)
                layout, weights = find_predictors(layout, fields, density)
            for slot in layout.carrier_slots:
                if is_dense(fields[slot.field]):
                    raise Unsupported(fields[slot.field].name, "is not added to a GP")
        if self.dependence is None:  # Only the options have changed, so old EP sites still serve.
            for old in self.subproblems:
                if old.layout.has_sites_of(layout):
                    return Subproblem(layout, weights, old.sites)
        return Subproblem(layout, weights, WarmSites(self.fixed_data))

    def _integrate(self, likelihood: Likelihood) -> Integral:
        fits, value, converged = [], likelihood.constant_terms.sum(), True
        for subproblem in self.subproblems:
            prior = self.prior_of(likelihood, subproblem)
            is_tight = len(prior.mean) <= _MANY_SITES and self.traced.precise
            tolerance = self.tolerance or (_TOLERANCE if is_tight else _LOOSE_TOLERANCE)
            evaluate = partial(likelihood.at_nodes, subproblem.layout)
            fit, rule = subproblem.sites.fit(prior, evaluate, self.alpha, tolerance)
            fits.append(Fit(prior, fit.q))
            value, converged = value + fit.value, converged and fit.converged
            if torch.is_grad_enabled():
                value = value + gradient_term(prior, fit.q, rule)
        # Outer handlers have scored these at the fields' placeholders. Later runs will spare them.
        first = likelihood.box.first
        scored_twice = first.latent.keys() & likelihood.dependence.sizes.keys()
        self.traced.absorbed |= scored_twice
        value = value - sum(first.latent[name] for name in scored_twice)
        if value.isnan():
            raise Improper
        return Integral(value, fits, converged, likelihood.dependence.varying)


def _largest_field(first: FirstRun) -> int:
    return max(x.shape.numel() for x in first.fields.values())


@dataclass
class WarmSites:
    """Fits the EP sites of one layout, starting from those of the last fit.

    :param always_warm: Unless this is set, a fit must give what a first one would. So it starts
        afresh if the likelihood is not log-concave, which may have several optima.
    """

    always_warm: bool
    last: Marginals | None = None
    level: int = 2  #: of the quadrature that the last fit needed

    def fit(
        self, prior: JointPrior, evaluate: Evaluate, alpha: float, tolerance: float
    ) -> tuple[SiteFit, QuadratureRule]:
        """Fit the sites with as fine a quadrature as they need, and return the rule too."""
        layout, count = prior.layout, len(prior.mean)
        last = self.last if self.last is not None and self._may_start_from(self.last) else None
        finest = finest_level(len(layout.predictors))
        level = min(WarmSites.level if last is None else self.level, finest)

        def sweep(sites: Sites, power: float, tolerance: float = tolerance) -> SiteFit:
            schedule = Schedule(
                max_sweeps=_MAX_SWEEPS // (5 if power else 1),
                largest=tolerance,
                typical=10 * tolerance / math.sqrt(count),
                ascends=power == 0,
            )
            rule = layout.rule(evaluate, power, level)
            fit = fit_sites(partial(Conditioned, prior), rule, sites, schedule)
            # The bound also serves far from the mode, where its value is huge too.
            limit = _DIVERGED_NORMALISER * (1 if power else 1 + abs(fit.value))
            if not (math.isfinite(fit.value) and fit.q.log_normaliser.abs() < limit):
                raise Improper
            return fit

        def from_scratch() -> tuple[SiteFit, float]:
            """EP starts from the bound's sites, and falls back on them. Returns the power too."""
            if not alpha:
                return sweep(initial_sites(prior), 0.0), 0.0
            bound = sweep(initial_sites(prior), 0.0, 1e-2)
            with suppress(Improper):
                if (fit := sweep(bound.q.sites, alpha)).change < _UNCONVERGED_CHANGE:
                    return fit, alpha
            return bound._replace(converged=False), 0.0

        fit, power = None, alpha
        if last is not None:
            with suppress(Improper):
                with torch.no_grad():  # An update at the last marginals needs no factorisation.
                    sites = layout.rule(evaluate, alpha, level)(last).sites
                try:
                    fit = sweep(sites, alpha)
                except Improper:
                    fit = sweep(sites.concave(last.loc), alpha)
        if fit is None or not fit.converged or not self._may_start_from(fit.q):
            fit, power = from_scratch()

        # Refine the quadrature until the next coarser one agrees with it.
        allowed = INTEGRAL_ERROR * ((10 if self.always_warm else 1) + count / 100)
        while power == alpha:
            with torch.no_grad():
                coarser = layout.rule(evaluate, alpha, level - 1)(fit.q).value
            error = abs(fit.value - (coarser + fit.q.log_normaliser).item())
            self.level = max(level - (error < 1e-6 * allowed), 1)
            if error < allowed or level == finest:
                break
            level += 1
            fit = sweep(fit.q.sites, alpha)
            if alpha and not fit.change < _UNCONVERGED_CHANGE:
                fit, power = from_scratch()
        self.last = Marginals(fit.q.sites, fit.q.loc, fit.q.cov)
        return fit, layout.rule(evaluate, power, level)

    def _may_start_from(self, q: Conditioned | Marginals) -> bool:
        return self.always_warm or is_concave(q)


def initial_sites(prior: JointPrior) -> Sites:
    """EP sites that hold q near the prior mean, where the model is likely to have finite values.

    They are a little to one side, since a product of two fields is flat where both are zero.
    """
    spread = torch.stack([x.spread for x in prior.carrier_fields]).clamp(1e-8, 1)
    precision = (prior.layout.present * 4 / spread**2).diag_embed()
    return Sites(precision, precision @ (prior.mean + 0.1 * spread[:, None]))


def is_concave(q: Conditioned | Marginals) -> bool:
    """Whether no EP site has a clearly negative precision, relative to the variances of q."""
    std = diagonal(q.cov).sqrt()[..., None]
    relative = q.sites.precision * std * std.mT
    eigenvalues = relative if relative.size(-1) == 1 else torch.linalg.eigvalsh(relative)
    return bool(eigenvalues.min() > -1e-2)


def gradient_term(prior: JointPrior, q: Conditioned, rule: QuadratureRule) -> Tensor:
    """Zero, with the gradient that the log integral has if the EP sites have converged."""
    at_nodes = rule.at_nodes(q)
    expected = (rule.tilt(at_nodes)[1].detach() * at_nodes.density).sum() + at_nodes.rest.sum()
    return _GradientOnly.apply(expected + prior.surrogate(q))


class _GradientOnly(torch.autograd.Function):
    """Zero, with the gradient of its argument. Its second derivative would be wrong."""

    @staticmethod
    def forward(ctx: FunctionCtx, value: Tensor) -> Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def backward(ctx: FunctionCtx, grad: Tensor) -> Tensor:
        refuse_second_derivative()
        return grad
