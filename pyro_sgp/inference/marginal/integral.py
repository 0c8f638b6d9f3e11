"""The integral over the fields at one value of everything else, and its gradient.

Fits the sites of one layout again and again, each time from where it last was.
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
from ...numerics.row_sites import Conditioned, Improper, Marginals, Sites
from ...numerics.site_fitting import (
    Evaluate,
    Projection,
    Schedule,
    SiteFit,
    finest_level,
    fit_sites,
)
from ...runtime.autograd import refuse_second_derivative
from ...tracing.dependence import Dependence, find_dependence
from ...tracing.reruns import BlackBox, Coupled, Habits, Unsupported, is_out_of_range
from .fields import Effects, GPField, Resolution
from .joint_prior import JointPrior
from .layout import QUADRATURE_ERROR, Layout, Missed, Terms, lay_out
from .predictors import Sums, find_sums, weigh_again
from .runs import FirstRun, Runs, StackedBox, Tables

_MOST_SWEEPS = 300
#: If EP's sites still move by this much, its estimate may be anything, and the bound stands in.
_LOST = 0.1
#: From a wild start, sites may sharpen until rounding stops them. Their normaliser is then huge.
#: The bound also serves far from the mode, so there it is judged against the value.
_RUNAWAY = 1e14
#: Quadrature is refined until a coarser rule would change the value by less than
#: ``QUADRATURE_ERROR``, plus these nats for each site.
_QUADRATURE_ERROR_PER_SITE = 1e-5
#: A rule that passes with this much to spare may serve so many further calls unchecked, as long as
#: no site's variance changes by more than this factor.
_AMPLE, _UNCHECKED, _ALIKE = 10, 7, 2.0
#: Sites may bend the other way by this share, as an error of quadrature; and this share by more.
_SADDLE = 0.1


@dataclass
class WarmSites:
    """What the last fit found.

    :param local: Whether calls stay near each other, as a sampler's do. Otherwise each must give
        what a first call would: it checks its quadrature, and where the likelihood is not
        log-concave, and so has several optima, it starts afresh.
    """

    local: bool
    last: Marginals | None = None
    level: int = 2  #: of the quadrature
    unchecked: int = 0  #: how many more fits may trust that level
    checked: Tensor | None = None  #: the sites' variances when it was last checked

    def fit(
        self, prior: JointPrior, evaluate: Evaluate, alpha: float, tolerance: float
    ) -> tuple[SiteFit, Projection]:
        """The sites, and the rule that they settled under, with as fine a quadrature as needed."""
        layout, count = prior.layout, len(prior.mean)
        allowed = (
            QUADRATURE_ERROR * (_AMPLE if self.local else 1) + _QUADRATURE_ERROR_PER_SITE * count
        )
        finest = finest_level(len(layout.members))

        def sweep(sites: Sites, power: float, tolerance: float = tolerance) -> SiteFit:
            schedule = Schedule(
                max_sweeps=_MOST_SWEEPS // (5 if power else 1),
                largest=tolerance,
                typical=10 * tolerance / math.sqrt(count),
                ascends=power == 0,
            )
            found = fit_sites(
                partial(Conditioned, prior), layout.rule(evaluate, power, level), sites, schedule
            )
            most = _RUNAWAY * (1 if power else 1 + abs(found.value))
            if not (math.isfinite(found.value) and found.q.log_normaliser.abs() < most):
                raise Improper
            return found

        def from_scratch() -> tuple[SiteFit, float]:
            if not alpha:
                return sweep(_narrow_sites(prior), 0.0), 0.0
            bound = sweep(_narrow_sites(prior), 0.0, 1e-2)
            with suppress(Improper):
                if (found := sweep(bound.q.sites, alpha)).change < _LOST:
                    return found, alpha
            return bound._replace(converged=False), 0.0

        last = self.last if self.last is not None and self._may_start_from(self.last) else None
        found, power, level = None, alpha, min(2 if last is None else self.level, finest)
        if last is not None:
            with suppress(Improper):
                with torch.no_grad():  # A sweep at the last marginals needs no factorisation.
                    sites = layout.rule(evaluate, alpha, level)(last).sites
                try:
                    found = sweep(sites, alpha)
                except Improper:
                    found = sweep(sites.concave(last.loc), alpha)
        if found is None or not found.converged or not self._may_start_from(found.q):
            (found, power), self.unchecked = from_scratch(), 0
        self.unchecked = self.unchecked - 1 if self._is_as_checked(found.q) else -1
        while power == alpha and self.unchecked < 0:
            with torch.no_grad():
                coarser = layout.rule(evaluate, alpha, level - 1)(found.q).value
            error = abs(found.value - (coarser + found.q.log_normaliser).item())
            self.level = max(level - (error < 1e-6 * allowed), 1)
            self.unchecked = _UNCHECKED if self.local and _AMPLE * error < allowed else -1
            self.checked = diagonal(found.q.cov)
            if error < allowed or level == finest:
                break
            level += 1
            found = sweep(found.q.sites, alpha)
            if alpha and not found.change < _LOST:
                found, power = from_scratch()
        self.last = Marginals(found.q.sites, found.q.loc, found.q.cov)
        return found, layout.rule(evaluate, power, level)

    def _is_as_checked(self, q: Conditioned) -> bool:
        now, then = diagonal(q.cov), self.checked
        if then is None or then.shape != now.shape:
            return False
        return bool((now.maximum(then) <= _ALIKE * now.minimum(then)).all())

    def _may_start_from(self, q: Conditioned | Marginals) -> bool:
        return self.local or is_concave(q)


def is_concave(q: Conditioned | Marginals) -> bool:
    return bool(_bends(q).min() > -1e-2)


@torch.no_grad()
def has_saddles(prior: JointPrior, evaluate: Evaluate, position: int) -> bool:
    """Whether the likelihood bends both ways between this predictor and another, as for a product.

    A function of one sum bends one way at each site, however heavy its tails.
    """
    q = Conditioned(prior, _narrow_sites(prior))
    precision = prior.layout.rule(evaluate, 0.0, 1)(q).sites.precision
    own = diagonal(precision).abs()
    across = precision[:, position].square() > (1 + _SADDLE) * own * own[:, position, None]
    return bool(across.any(1).double().mean() > _SADDLE)


def _narrow_sites(prior: JointPrior) -> Sites:
    """A start near the prior mean, where the model is likely to have finite values.

    It is a little to one side, since a product of two fields is flat where both are zero.
    """
    layout = prior.layout
    carriers = (prior.fields[layout.slots[c].field] for c in layout.members)
    spread = torch.stack([own.spread for own in carriers]).clamp(1e-8, 1)
    precision = (layout.present * 4 / spread**2).diag_embed()
    return Sites(precision, precision @ (prior.mean + 0.1 * spread[:, None]))


def _bends(q: Conditioned | Marginals) -> Tensor:
    """The rising eigenvalues of each site's precision, in units of its spread. Shape ``(S, d)``."""
    spread = diagonal(q.cov).sqrt()[..., None]
    relative = q.sites.precision * spread * spread.mT
    return relative[..., 0] if relative.size(-1) == 1 else torch.linalg.eigvalsh(relative)


#: Sweeps stop when no site would move its row by this share of its spread. Large problems, whose
#: sweeps are dear, stop at the second figure. The value's error is about the square of it, per row.
_SETTLED, _SETTLED_IF_LARGE, _LARGE = 1e-6, 1e-3, 2048
_REACHES = 1.0, 6.0


class Part(NamedTuple):
    """The fitted q of the fields of one layout."""

    prior: JointPrior
    q: Conditioned


class Integral(NamedTuple):
    value: Tensor  #: −∞ where the parameters are too far out to compute it
    parts: list[Part]
    converged: bool
    varying: set[str]  #: the statements that depend on the fields


class Start(NamedTuple):
    """What earlier calls found for one layout."""

    layout: Layout
    sums: Sums
    sites: WarmSites


@dataclass
class Marginal:
    """Integrates the fields out of a model, again and again, with warm starts.

    :param local: Whether the calls come from one search or sampler, on data that stay the same.
        Tables are then read once, sites always start warm, and slots that add up share a
        predictor. Only :meth:`examine` then looks whether the model's structure has changed.
    :param effects: Statements to integrate out too, each with whether it is dense.
    :param resolutions: By GP, what to use in place of its own inducing points and blocks.
    :param tolerance: On the sites, in place of the default.
    """

    alpha: float = 0.0
    local: bool = False
    effects: Mapping[str, bool] = field(default_factory=dict)
    resolutions: Mapping[str, Resolution] = field(default_factory=dict)
    tolerance: float | None = None
    tables: Tables = field(default_factory=Tables)
    habits: Habits = field(default_factory=Habits)
    _known: tuple[Dependence, list[Tensor]] | None = None
    starts: list[Start] = field(default_factory=list)

    def first_run(self, model: Callable[[], object]) -> FirstRun:
        """Run the model under the handlers that are active."""
        tables = self.tables if self.local else Tables()
        with FirstRun(self.habits.absorbed, self.effects, self.resolutions, tables) as first:
            model()
        return first

    def __call__(self, model: Callable[[], object], first: FirstRun) -> Integral:
        """The log of the integral of all that the first run did not score."""
        fields = list(first.fields.values())
        for reach in _REACHES:
            try:
                if not all(own.spread.isfinite() and own.mean.isfinite().all() for own in fields):
                    break
                return self._integrate(self._lay_out(model, first, reach))
            except Missed as missed:
                if reach == _REACHES[-1]:
                    raise Unsupported(
                        str(missed), "depends on f in a way that was not found"
                    ) from None
            except (Improper, torch.linalg.LinAlgError):
                break
            except ValueError as error:
                if not is_out_of_range(error):
                    raise
                break
        return Integral(fields[0].mean.new_tensor(-math.inf), [], False, set())

    @property
    def dependence(self) -> Dependence | None:
        """Which row of each field every term reads, once that is known."""
        return None if self._known is None else self._known[0]

    def stacked_terms(self, model: Callable[[], object], runs: Runs, vectorised: bool) -> Terms:
        """Under the layouts that are known."""
        assert self._known is not None
        width = max(own.shape.numel() for own in runs.first.fields.values())
        box = StackedBox(
            model, runs.first, self.habits, width=width, runs=runs, vectorised=vectorised
        )
        return Terms(box, runs.fields(), self._known[0])

    def prior_of(self, terms: Terms, start: Start) -> JointPrior:
        weights = _weights(terms, start)[0] if self.habits.reweighs else start.sums.weights
        return JointPrior(start.layout, terms.fields, weights)

    def examine(self, model: Callable[[], object], first: FirstRun) -> None:
        """Look whether, at these parameters, terms read other rows or sums have other weights."""
        terms = self._lay_out(model, first, _REACHES[0], looks=True)
        self.habits.absorbed |= first.latent.keys() & terms.dependence.sizes.keys()
        self.habits.reweighs |= any(_weights(terms, x)[1] for x in self.starts)

    def priors(
        self, model: Callable[[], object], first: FirstRun
    ) -> list[tuple[JointPrior, Evaluate]]:
        """Each layout's prior and likelihood. It raises if the model is unsupported."""
        terms = self._lay_out(model, first, _REACHES[0])
        return [
            (JointPrior(layout, terms.fields, sums.weights), partial(terms.at_nodes, layout))
            for layout, sums, _ in self.starts
        ]

    def integrate_too(self, effects: Mapping[str, bool], coupled: bool = False) -> None:
        """Take these as ``effects``. What was learned of the model may not hold for them."""
        self.effects, self.habits, self._known = effects, Habits(coupled=coupled), None

    def use(self, resolutions: Mapping[str, Resolution]) -> None:
        """Take these as ``resolutions``. The next call lays the sites out anew."""
        self.resolutions, self._known = resolutions, None

    @contextmanager
    def sites_apart(self) -> Iterator[None]:
        """A context in which sites start from copies, so that it leaves no trace on later calls."""
        starts = self.starts
        self.starts = [x._replace(sites=copy.copy(x.sites)) for x in starts]
        try:
            yield
        finally:
            self.starts = starts

    def _lay_out(
        self, model: Callable[[], object], first: FirstRun, reach: float, looks: bool = False
    ) -> Terms:
        fields, known = list(first.fields.values()), self._known
        box = BlackBox(model, first, self.habits, width=max(own.shape.numel() for own in fields))
        if known is not None and self.local and not looks and reach == 1:
            return Terms(box, fields, known[0])
        dependence = find_dependence(box, fields, reach)
        marks = [torch.tensor(own.shape, device="cpu") for own in fields]
        marks += [own.X for own in fields if isinstance(own, GPField) and not own.X.requires_grad]
        if known is not None and self.local:  # A term may be too flat to show what it reads.
            if (more := dependence.beyond(known[0])) is None:
                return Terms(box, fields, known[0])
            if known[0].beyond(dependence) is not None:
                raise Coupled(more, "reads other rows of f at other parameters")
        terms = Terms(box, fields, dependence)
        if not (
            known is not None
            and dependence.same_as(known[0])
            and len(marks) == len(known[1])
            and all(map(torch.equal, marks, known[1]))
        ):
            self.starts = [self._begin(x, terms) for x in lay_out(dependence, fields)]
            self._known = dependence, [x.clone() for x in marks]
        return terms

    def _begin(self, layout: Layout, terms: Terms) -> Start:
        sums = Sums({}, [])
        if self.local and self.habits.precise and not self.habits.coupled:
            layout, sums = find_sums(layout, terms.fields, partial(terms.by_site, layout))
        for own in (terms.fields[layout.slots[c].field] for c in layout.members):
            if isinstance(own, Effects) and own.dense and not self.habits.coupled:
                raise Unsupported(own.name, "is not added to a GP")
        # Only a change of options leaves the sites as they were.
        same = (x for x in self.starts if self._known is None and x.layout.has_sites_of(layout))
        return Start(layout, sums, next((x.sites for x in same), WarmSites(self.local)))

    def _integrate(self, terms: Terms) -> Integral:
        box, dependence = terms.box, terms.dependence
        parts, addends, value, converged = [], [], terms.at_centre.sum(), True
        for start in self.starts:
            (layout, _, sites), prior = start, self.prior_of(terms, start)
            small = len(prior.mean) <= _LARGE and self.habits.precise
            tolerance = self.tolerance or (_SETTLED if small else _SETTLED_IF_LARGE)
            found, rule = sites.fit(prior, partial(terms.at_nodes, layout), self.alpha, tolerance)
            parts.append(Part(prior, found.q))
            addend, converged = value.new_tensor(found.value), converged and found.converged
            if torch.is_grad_enabled():
                addend = addend + slope_of(prior, found.q, rule)
            addends.append(addend)
        # Outer handlers have scored these at the placeholder, which they are spared from now on.
        scored = box.first.latent.keys() & dependence.sizes.keys()
        self.habits.absorbed |= scored
        value = value + sum(addends) - sum(box.first.latent[name] for name in scored)
        if value.isnan():
            raise Improper
        return Integral(value, parts, converged, dependence.varying)


def _weights(terms: Terms, start: Start) -> tuple[dict[int, Tensor], bool]:
    layout, sums, sites = start
    return weigh_again(layout, terms.fields, partial(terms.by_site, layout), sums, sites.last)


def slope_of(prior: JointPrior, q: Conditioned, rule: Projection) -> Tensor:
    """Zero, with the gradient of the integral at sites that have settled."""
    at_nodes = rule.at_nodes(q)
    own = (rule.tilt(at_nodes)[1].detach() * at_nodes.density).sum() + at_nodes.rest.sum()
    return _SlopeOnly.apply(own + prior.surrogate(q))


class _SlopeOnly(torch.autograd.Function):
    """Zero, with the gradient of its argument."""

    @staticmethod
    def forward(ctx: FunctionCtx, value: Tensor) -> Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def backward(ctx: FunctionCtx, grad: Tensor) -> Tensor:
        refuse_second_derivative()
        return grad
