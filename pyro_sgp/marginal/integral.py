"""The integral over the fields at one value of everything else, and its gradient."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import diagonal
from ..numerics.row_sites import Conditioned, Improper, Sites
from ..numerics.site_fitting import Schedule, SiteFit, fit_sites
from ..runtime.autograd import refuse_second_derivative
from .dependence import Dependence, find_dependence
from .fields import Field, GPField, Resolution
from .joint_prior import JointPrior
from .layout import Layout, lay_out
from .projection import Projection, finest_level
from .runs import BlackBox, FirstRun, Habits, Unsupported

#: Sweeps stop when no site would move its row by this share of its spread. Large problems, whose
#: sweeps are dear, stop at the second figure. The value's error is about the square of it, per row.
_SETTLED, _SETTLED_IF_LARGE, _LARGE = 1e-6, 1e-3, 2048
_MOST_SWEEPS = 300
#: Quadrature is refined until a coarser rule would change the value by less than these nats, in
#: all and for each site.
_QUADRATURE_ERROR, _QUADRATURE_ERROR_PER_SITE = 1e-3, 1e-5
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


@dataclass
class _Start:
    """What the last call found for one layout."""

    layout: Layout
    sites: Sites | None = None
    level: int = 2
    concave: bool = True


class _Missed(Exception):
    """A term that seemed not to depend on the fields does."""


@dataclass
class Marginal:
    """Integrates the fields out of a model, again and again, with warm starts.

    :param effects: Normal statements to integrate out along with the GPs.
    :param resolutions: By GP, what to use in place of its own inducing points and blocks.
    :param tolerance: On the sites, in place of the default.
    :param always_warm: Whether to start warm even where the likelihood is not log-concave. Sites
        then have several optima, and the one that is found may depend on earlier calls.
    """

    alpha: float = 0.0
    effects: Collection[str] = ()
    resolutions: Mapping[str, Resolution] = field(default_factory=dict)
    tolerance: float | None = None
    always_warm: bool = False
    habits: Habits = field(default_factory=Habits)
    _known: tuple[Dependence, list[Tensor]] | None = None
    _starts: list[_Start] = field(default_factory=list)

    def first_run(self, model: Callable[[], object]) -> FirstRun:
        """Run the model under the handlers that are active."""
        with FirstRun(self.habits.absorbed, self.effects, self.resolutions) as first:
            model()
        return first

    def __call__(self, model: Callable[[], object], first: FirstRun) -> Integral:
        """The log of the integral of all that the first run did not score."""
        fields = list(first.fields.values())
        width = max(own.shape.numel() for own in fields)
        for reach in _REACHES:
            box = BlackBox(model, first, self.habits, width=width)
            try:
                if not all(own.spread.isfinite() and own.mean.isfinite().all() for own in fields):
                    break
                dependence = self._dependence(box, fields, reach)
                box.scored, box.width = dependence.sizes, max(width, sum(dependence.sizes.values()))
                return self._integrate(box, fields, dependence)
            except _Missed as missed:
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

    def slots(self, model: Callable[[], object], first: FirstRun) -> int:
        """The most slots that a site would have. It raises if the model is unsupported."""
        self._dependence(BlackBox(model, first, self.habits), list(first.fields.values()), 1.0)
        return max(len(start.layout.slots) for start in self._starts)

    def start_from(self, sites: Sequence[Sites]) -> None:
        """Offer the next call these sites, by layout, in place of the last call's."""
        for start, own in zip(self._starts, sites, strict=False):
            if start.sites is not None and start.sites.shift.shape == own.shift.shape:
                start.sites = own

    def parts_at(self, first: FirstRun, sites: Sequence[Sites]) -> list[Part]:
        """q again, from the sites that an earlier call found for these very values."""
        priors = (JointPrior(start.layout, list(first.fields.values())) for start in self._starts)
        return [
            Part(prior, Conditioned(prior, own)) for prior, own in zip(priors, sites, strict=True)
        ]

    def _dependence(self, box: BlackBox, fields: list[Field], reach: float) -> Dependence:
        dependence = find_dependence(box, fields, reach)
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
            self._starts = [_Start(layout) for layout in lay_out(dependence, fields)]
            self._known = dependence, [x.clone() for x in inputs + shapes]
        return dependence

    def _integrate(self, box: BlackBox, fields: list[Field], dependence: Dependence) -> Integral:
        centre = [own.mean.detach() for own in fields]
        loose = torch.ones_like(dependence.rows[0], dtype=torch.bool)
        for start in self._starts:
            loose[start.layout.terms] = False
        terms = _Terms(box, fields, dependence, loose.nonzero()[:, 0], centre)
        parts, total, slope, converged = [], 0.0, centre[0].new_zeros(()), True
        for start in self._starts:
            prior, evaluate = (
                JointPrior(start.layout, fields),
                partial(terms.of_sites, start.layout),
            )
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
        allowed = _QUADRATURE_ERROR + _QUADRATURE_ERROR_PER_SITE * count
        finest = finest_level(len(layout.slots))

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

        def from_scratch(level: int) -> SiteFit:
            found = sweep(_narrow_sites(prior), 0.0, level, 1e-2 if self.alpha else tolerance)
            return sweep(found.q.sites, self.alpha, level, tolerance) if self.alpha else found

        found, warm = None, start.concave or self.always_warm
        level = min(start.level if warm else 2, finest)
        if start.sites is not None and warm:
            try:
                found = sweep(start.sites, self.alpha, level, tolerance)
            except Improper:
                found = None
        if found is None or not found.converged or not (self.always_warm or is_concave(found.q)):
            found = from_scratch(level)
        while True:
            with torch.no_grad():
                coarser = Projection(layout, evaluate, self.alpha, level - 1)(found.q).value
            error = abs(found.value - (coarser + found.q.log_normaliser).item())
            if error < allowed or level == finest:
                break
            level += 1
            found = sweep(found.q.sites, self.alpha, level, tolerance)
        start.sites, start.concave = found.q.sites, is_concave(found.q)
        start.level = max(level - (error < 1e-6 * allowed), 1)
        return found, Projection(layout, evaluate, self.alpha, level)


@dataclass
class _Terms:
    """Evaluates the model's terms for a layout's sites, with all other fields at their centre."""

    box: BlackBox
    fields: Sequence[Field]
    dependence: Dependence
    loose: Tensor  #: the terms that have no site
    centre: list[Tensor]

    def of_sites(
        self, layout: Layout, values: Tensor, means: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """See :class:`Projection`."""
        count, centre = len(means), self._entries(layout, means[None])
        density = values.new_zeros(len(values), count)
        if not len(layout.terms) and not len(self.loose):
            return density.mT, density.new_zeros(())
        points = self._entries(layout, values)
        try:
            terms = self._joined(points, [x[0] for x in centre])
        except ValueError as error:
            if is_out_of_range(error):
                raise Improper from None
            raise
        density = density.index_add(1, layout.sites, terms[:, layout.terms])
        moves = terms[:, self.loose] - self.at_centre
        self._check_constant(moves.detach(), weights)
        return density.mT, (weights @ moves).sum()

    def __post_init__(self) -> None:
        self.at_centre = self.centre[0].new_zeros(0)  #: the terms that have no site
        if len(self.loose):
            self.at_centre = self._joined([x[None] for x in self.centre], self.centre)[
                0, self.loose
            ]

    def _joined(self, values: list[Tensor], centre: list[Tensor]) -> Tensor:
        terms = self.box(values, centre)
        return torch.cat([terms[name].double() for name in self.dependence.sizes], 1)

    def _entries(self, layout: Layout, values: Tensor) -> list[Tensor]:
        """From the slots' values ``(K, S, d)`` to each field's, ``(K, C, n)``."""
        each = [x.expand(len(values), *x.shape) for x in self.centre]
        for index in layout.fields:
            flat = values.new_empty(len(values), self.centre[index].numel() + 1)
            for slot, column in zip(layout.slots, values.unbind(-1), strict=True):
                if slot.field == index:
                    flat[:, slot.entries] = column  # Absent entries land in the spare last place.
            each[index] = flat[:, :-1].view_as(each[index])
        return each

    def _check_constant(self, moves: Tensor, weights: Tensor) -> None:
        start, change = 0, weights @ moves.abs()
        for name, size in self.dependence.sizes.items():
            inside = (self.loose >= start) & (
                self.loose < start + size - (name in self.box.habits.summed)
            )
            if change[inside].sum() > _QUADRATURE_ERROR:
                raise _Missed(name)
            start += size


def _narrow_sites(prior: JointPrior) -> Sites:
    """A start near the prior mean, where the model is likely to have finite values.

    It is a little to one side, since a product of two fields is flat where both are zero.
    """
    layout = prior.layout
    spread = torch.stack([prior.fields[slot.field].spread for slot in layout.slots]).clamp(1e-8, 1)
    precision = (layout.present * 4 / spread**2).diag_embed()
    return Sites(precision, precision @ (prior.mean + 0.1 * spread[:, None]))


def is_concave(q: Conditioned) -> bool:
    spread = diagonal(q.cov).sqrt()[..., None]
    relative = q.sites.precision * spread * spread.mT
    least = relative if relative.size(-1) == 1 else torch.linalg.eigvalsh(relative)
    return bool(least.min() > -1e-2)


def is_out_of_range(error: ValueError) -> bool:
    """Whether a distribution has refused its parameters, such as a scale that has underflowed."""
    return str(error).startswith("Expected parameter")


class _SlopeOnly(torch.autograd.Function):
    """Zero, with the gradient of its argument."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        refuse_second_derivative()
        return grad
