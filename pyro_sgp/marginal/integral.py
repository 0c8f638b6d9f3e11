"""The integral over the fields at one value of everything else, and its gradient."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import diagonal
from ..numerics.row_sites import Conditioned, Improper, Marginals, Sites
from ..numerics.site_fitting import Schedule, SiteFit, fit_sites
from ..runtime.autograd import refuse_second_derivative
from .dependence import Dependence, find_dependence
from .fields import Effects, GPField, Resolution
from .joint_prior import JointPrior
from .layout import Layout, lay_out
from .projection import Projection, finest_level
from .runs import BlackBox, FirstRun, Habits, Tables, Unsupported, is_out_of_range
from .sums import Sums, find_sums, weigh_again
from .terms import QUADRATURE_ERROR, Missed, Terms

#: Sweeps stop when no site would move its row by this share of its spread. Large problems, whose
#: sweeps are dear, stop at the second figure. The value's error is about the square of it, per row.
_SETTLED, _SETTLED_IF_LARGE, _LARGE = 1e-6, 1e-3, 2048
_MOST_SWEEPS = 300
#: If EP's sites still move by this much, its estimate may be anything, and the bound stands in.
_LOST = 0.1
#: Quadrature is refined until a coarser rule would change the value by less than
#: ``QUADRATURE_ERROR``, plus these nats for each site.
_QUADRATURE_ERROR_PER_SITE = 1e-5
_REACHES = 1.0, 6.0
#: Sites may bend the other way by this share, as an error of quadrature.
_SADDLE = 0.1


class Part(NamedTuple):
    """The fitted q of the fields of one layout."""

    prior: JointPrior
    q: Conditioned


class Integral(NamedTuple):
    value: Tensor  #: −∞ where the parameters are too far out to compute it
    parts: list[Part]
    converged: bool
    varying: set[str]  #: the statements that depend on the fields


@dataclass
class _Start:
    """What the last call found for one layout."""

    layout: Layout
    sums: Sums
    last: Marginals | None = None
    guess: Sites | None = None  #: for the next call
    level: int = 2
    concave: bool = True


@dataclass
class Marginal:
    """Integrates the fields out of a model, again and again, with warm starts.

    :param effects: Statements to integrate out too, each with whether it is dense.
    :param finds_sums: Whether slots that add up share a predictor. That is tested only when the
        sites are laid out, so it must hold at all parameters.
    :param steady: Whether the calls so far have shown all that changes with the parameters. What
        has not changed is then not looked for again.
    :param resolutions: By GP, what to use in place of its own inducing points and blocks.
    :param tolerance: On the sites, in place of the default.
    :param always_warm: Whether to start warm even where the likelihood is not log-concave. Sites
        then have several optima, and the one that is found may depend on earlier calls.
    :param tables: Given if no table changes in place between calls, so that each is read once.
    """

    alpha: float = 0.0
    effects: Mapping[str, bool] = field(default_factory=dict)
    finds_sums: bool = False
    steady: bool = False
    resolutions: Mapping[str, Resolution] = field(default_factory=dict)
    tolerance: float | None = None
    always_warm: bool = False
    tables: Tables | None = None
    habits: Habits = field(default_factory=Habits)
    _known: tuple[Dependence, list[Tensor]] | None = None
    _starts: list[_Start] = field(default_factory=list)

    def first_run(self, model: Callable[[], object]) -> FirstRun:
        """Run the model under the handlers that are active."""
        tables = Tables() if self.tables is None else self.tables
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

    def priors(self, model: Callable[[], object], first: FirstRun) -> list[JointPrior]:
        """The prior of each layout, with no sites fitted. It raises if the model is unsupported."""
        fields = self._lay_out(model, first, _REACHES[0]).fields
        return [JointPrior(x.layout, fields, x.sums.weights) for x in self._starts]

    @torch.no_grad()
    def has_saddles(self, model: Callable[[], object], first: FirstRun, field: int) -> bool:
        """Whether the likelihood bends both ways in a field's layout, as it does for a product.

        A function of one sum bends one way at each site, however heavy its tails.
        """
        terms = self._lay_out(model, first, _REACHES[0])
        start = next(x for x in self._starts if field in x.layout.fields)
        prior = JointPrior(start.layout, terms.fields, start.sums.weights)
        q = Conditioned(prior, _narrow_sites(prior))
        rule = Projection(start.layout, partial(terms.at_nodes, start.layout), 0.0, 1)
        bends = _bends(Marginals(rule(q).sites, q.loc, q.cov))
        both_ways = bends[:, -1].minimum(-bends[:, 0]).clamp(min=0)
        return bool(both_ways.sum() > _SADDLE * bends.abs().amax(1).sum())

    def changed(self, **options: Any) -> "Marginal":
        """With other options. It lays the sites out anew, and starts from these if they fit."""
        return replace(self, _known=None, _starts=list(self._starts), **options)

    def start_from(self, sites: Sequence[Sites]) -> None:
        """Offer the next call these sites, by layout, in place of the last call's."""
        for start, own in zip(self._starts, sites, strict=False):
            if start.last is not None and start.last.loc.shape == own.shift.shape:
                start.guess = own

    def _lay_out(self, model: Callable[[], object], first: FirstRun, reach: float) -> Terms:
        fields = list(first.fields.values())
        box = BlackBox(model, first, self.habits, width=max(own.shape.numel() for own in fields))
        if self._known is not None and self.steady and not self.habits.moves and reach == 1:
            return Terms(box, fields, self._known[0])
        terms = Terms(box, fields, dependence := find_dependence(box, fields, reach))
        inputs = [
            own.X.detach() for own in fields if isinstance(own, GPField) and not own.X.requires_grad
        ]
        shapes = [torch.tensor(own.shape) for own in fields]
        known = self._known
        same = (
            known is not None
            and len(known[1]) == len(inputs + shapes)
            and dependence.same_as(known[0])
        )
        if known is None or not same or not all(map(torch.equal, known[1], inputs + shapes)):
            self.habits.moves |= known is not None
            self._starts = [self._begin(x, terms) for x in lay_out(dependence, fields)]
            self._known = dependence, [x.clone() for x in inputs + shapes]
        return terms

    def _begin(self, layout: Layout, terms: Terms) -> _Start:
        sums = Sums({}, [])
        if self.finds_sums and self.habits.precise:
            layout, sums = find_sums(layout, terms.fields, partial(terms.by_site, layout))
        for own in (terms.fields[layout.slots[c].field] for c in layout.members):
            if isinstance(own, Effects) and own.dense:
                raise Unsupported(own.name, "is not added to a GP")
        # Only a change of options leaves the sites as they were.
        same = (x for x in self._starts if self._known is None and x.layout.has_sites_of(layout))
        return replace(next(same, _Start(layout, sums)), layout=layout, sums=sums)

    def _integrate(self, terms: Terms) -> Integral:
        box, fields, dependence = terms.box, terms.fields, terms.dependence
        parts, total, slope, converged = (
            [],
            0.0,
            terms.at_centre.new_zeros(()),
            True,
        )  # With its graph.
        for start in self._starts:
            layout, weights = start.layout, start.sums.weights
            if self.habits.reweighs or not self.steady:
                density = partial(terms.by_site, layout)
                weights, changed = weigh_again(layout, fields, density, start.sums)
                self.habits.reweighs |= changed
            prior, evaluate = JointPrior(layout, fields, weights), partial(terms.at_nodes, layout)
            found, rule = self._fit(start, prior, evaluate)
            parts.append(Part(prior, found.q))
            total, converged = total + found.value, converged and found.converged
            if torch.is_grad_enabled():
                at_nodes = rule.at_nodes(found.q)
                own = (rule.tilt(at_nodes)[1] * at_nodes.density).sum() + at_nodes.rest
                slope = slope + own + prior.surrogate(found.q)
        value = total + _SlopeOnly.apply(slope) + terms.at_centre.sum()
        # Outer handlers have scored these at the placeholder, which they are spared from now on.
        scored = box.first.latent.keys() & dependence.sizes.keys()
        self.habits.absorbed |= scored
        value = value - sum(box.first.latent[name] for name in scored)
        if value.isnan():
            raise Improper
        return Integral(value, parts, converged, dependence.varying)

    def _fit(
        self, start: _Start, prior: JointPrior, evaluate: Callable[..., tuple[Tensor, Tensor]]
    ) -> tuple[SiteFit, Projection]:
        """Fit the sites, with as fine a quadrature as they need."""
        layout, count = start.layout, len(prior.mean)
        tolerance = self.tolerance or (
            _SETTLED if count <= _LARGE and self.habits.precise else _SETTLED_IF_LARGE
        )
        allowed = QUADRATURE_ERROR + _QUADRATURE_ERROR_PER_SITE * count
        finest = finest_level(len(layout.members))

        def sweep(sites: Sites, alpha: float, level: int, tolerance: float) -> SiteFit:
            schedule = Schedule(
                max_sweeps=_MOST_SWEEPS // (5 if alpha else 1),
                largest=tolerance,
                typical=10 * tolerance / math.sqrt(count),
                ascends=alpha == 0,
            )
            found = fit_sites(prior, Projection(layout, evaluate, alpha, level), sites, schedule)
            if not math.isfinite(found.value):
                raise Improper
            return found

        def from_scratch(level: int) -> tuple[SiteFit, float]:
            bound = sweep(_narrow_sites(prior), 0.0, level, 1e-2 if self.alpha else tolerance)
            if not self.alpha:
                return bound, 0.0
            with suppress(Improper):
                if (found := sweep(bound.q.sites, self.alpha, level, tolerance)).change < _LOST:
                    return found, self.alpha
            return bound._replace(converged=False), 0.0

        found, alpha, warm = None, self.alpha, start.concave or self.always_warm
        level = min(start.level if warm else 2, finest)
        if start.last is not None and warm:
            with suppress(Improper):
                with torch.no_grad():  # A sweep at the last marginals needs no factorisation.
                    sites = (
                        start.guess or Projection(layout, evaluate, alpha, level)(start.last).sites
                    )
                found = sweep(sites, alpha, level, tolerance)
        if found is None or not found.converged or not (self.always_warm or is_concave(found.q)):
            found, alpha = from_scratch(level)
        while alpha == self.alpha:
            with torch.no_grad():
                coarser = Projection(layout, evaluate, alpha, level - 1)(found.q).value
            error = abs(found.value - (coarser + found.q.log_normaliser).item())
            start.level = max(level - (error < 1e-6 * allowed), 1)
            if error < allowed or level == finest:
                break
            level += 1
            found = sweep(found.q.sites, alpha, level, tolerance)
            if alpha and not found.change < _LOST:
                found, alpha = from_scratch(level)
        start.last, start.guess = Marginals(found.q.sites, found.q.loc, found.q.cov), None
        start.concave = is_concave(found.q)
        return found, Projection(layout, evaluate, alpha, level)


def _narrow_sites(prior: JointPrior) -> Sites:
    """A start near the prior mean, where the model is likely to have finite values.

    It is a little to one side, since a product of two fields is flat where both are zero.
    """
    layout = prior.layout
    carriers = (prior.fields[layout.slots[c].field] for c in layout.members)
    spread = torch.stack([own.spread for own in carriers]).clamp(1e-8, 1)
    precision = (layout.present * 4 / spread**2).diag_embed()
    return Sites(precision, precision @ (prior.mean + 0.1 * spread[:, None]))


def is_concave(q: Conditioned) -> bool:
    return bool(_bends(q).min() > -1e-2)


def _bends(q: Conditioned | Marginals) -> Tensor:
    """The rising eigenvalues of each site's precision, in units of its spread. Shape ``(S, d)``."""
    spread = diagonal(q.cov).sqrt()[..., None]
    relative = q.sites.precision * spread * spread.mT
    return relative[..., 0] if relative.size(-1) == 1 else torch.linalg.eigvalsh(relative)


class _SlopeOnly(torch.autograd.Function):
    """Zero, with the gradient of its argument."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        refuse_second_derivative()
        return grad
