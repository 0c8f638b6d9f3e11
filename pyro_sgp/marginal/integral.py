"""The integral over the fields at one value of everything else, and its gradient."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from ..numerics.row_sites import Conditioned, Improper, Sites
from ..numerics.site_rule import Evaluate
from ..runtime.autograd import refuse_second_derivative
from ..tracing.dependence import Dependence, find_dependence
from ..tracing.reruns import BlackBox, Habits, Unsupported, is_out_of_range
from .fields import Effects, GPField, Resolution
from .joint_prior import JointPrior
from .layout import Layout, lay_out
from .runs import FirstRun, Tables
from .sums import Sums, find_sums, weigh_again
from .sweeps import WarmSites
from .terms import Missed, Terms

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
    addends: Sequence[Tensor] = ()  #: what each part adds to the value


class _Start(NamedTuple):
    """What earlier calls found for one layout."""

    layout: Layout
    sums: Sums
    sites: WarmSites


@dataclass
class Marginal:
    """Integrates the fields out of a model, again and again, with warm starts.

    :param local: Whether the calls come from one search or sampler, on data that stay the same.
        Tables are then read once, sites always start warm, and slots that add up share a
        predictor. Sums are tested only when sites are laid out, so must hold at all parameters.
    :param effects: Statements to integrate out too, each with whether it is dense.
    :param resolutions: By GP, what to use in place of its own inducing points and blocks.
    :param tolerance: On the sites, in place of the default.
    :param doubts: For so many more calls, look whether the parameters change which rows a term
        reads, or the weights in a sum. What has not changed by then is taken to be fixed.
    """

    alpha: float = 0.0
    local: bool = False
    effects: Mapping[str, bool] = field(default_factory=dict)
    resolutions: Mapping[str, Resolution] = field(default_factory=dict)
    tolerance: float | None = None
    doubts: float = math.inf
    tables: Tables = field(default_factory=Tables)
    habits: Habits = field(default_factory=Habits)
    _known: tuple[Dependence, list[Tensor]] | None = None
    _starts: list[_Start] = field(default_factory=list)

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

    def terms(self, model: Callable[[], object], first: FirstRun) -> Terms:
        return self._lay_out(model, first, _REACHES[0])

    def priors(
        self, model: Callable[[], object], first: FirstRun
    ) -> list[tuple[JointPrior, Evaluate]]:
        """Each layout's prior and likelihood. It raises if the model is unsupported."""
        terms = self.terms(model, first)
        return [
            (JointPrior(layout, terms.fields, sums.weights), partial(terms.at_nodes, layout))
            for layout, sums, _ in self._starts
        ]

    def integrate_too(self, effects: Mapping[str, bool]) -> None:
        """Take these as ``effects``. What was learned of the model may not hold for them."""
        self.effects, self.habits, self._known = effects, Habits(), None

    def use(self, resolutions: Mapping[str, Resolution]) -> None:
        """Take these as ``resolutions``. The next call lays the sites out anew."""
        self.resolutions, self._known = resolutions, None

    def start_from(self, guesses: Sequence[Sites]) -> None:
        """Offer the next call these sites, by layout, in place of the last call's."""
        for (*_, sites), guess in zip(self._starts, guesses, strict=False):
            if sites.last is not None and sites.last.loc.shape == guess.shift.shape:
                sites.guess = guess

    def _lay_out(self, model: Callable[[], object], first: FirstRun, reach: float) -> Terms:
        fields, known = list(first.fields.values()), self._known
        box = BlackBox(model, first, self.habits, width=max(own.shape.numel() for own in fields))
        if known is not None and self.doubts <= 0 and not self.habits.moves and reach == 1:
            return Terms(box, fields, known[0])
        terms = Terms(box, fields, dependence := find_dependence(box, fields, reach))
        marks = [torch.tensor(own.shape, device="cpu") for own in fields]
        marks += [own.X for own in fields if isinstance(own, GPField) and not own.X.requires_grad]
        if not (
            known is not None
            and dependence.same_as(known[0])
            and len(marks) == len(known[1])
            and all(map(torch.equal, marks, known[1]))
        ):
            self.habits.moves |= known is not None
            self._starts = [self._begin(x, terms) for x in lay_out(dependence, fields)]
            self._known = dependence, [x.clone() for x in marks]
        return terms

    def _begin(self, layout: Layout, terms: Terms) -> _Start:
        sums = Sums({}, [])
        if self.local and self.habits.precise:
            layout, sums = find_sums(layout, terms.fields, partial(terms.by_site, layout))
        for own in (terms.fields[layout.slots[c].field] for c in layout.members):
            if isinstance(own, Effects) and own.dense:
                raise Unsupported(own.name, "is not added to a GP")
        # Only a change of options leaves the sites as they were.
        same = (x for x in self._starts if self._known is None and x.layout.has_sites_of(layout))
        return _Start(layout, sums, next((x.sites for x in same), WarmSites(self.local)))

    def _integrate(self, terms: Terms) -> Integral:
        box, fields, dependence = terms.box, terms.fields, terms.dependence
        parts, addends, value, converged = [], [], terms.at_centre.sum(), True
        for layout, sums, sites in self._starts:
            weights = sums.weights
            if self.habits.reweighs or self.doubts > 0:
                weights, changed = weigh_again(layout, fields, partial(terms.by_site, layout), sums)
                self.habits.reweighs |= changed
            prior = JointPrior(layout, fields, weights)
            small = len(prior.mean) <= _LARGE and self.habits.precise
            tolerance = self.tolerance or (_SETTLED if small else _SETTLED_IF_LARGE)
            found, rule = sites.fit(prior, partial(terms.at_nodes, layout), self.alpha, tolerance)
            parts.append(Part(prior, found.q))
            addend, converged = value.new_tensor(found.value), converged and found.converged
            if torch.is_grad_enabled():
                at_nodes = rule.at_nodes(found.q)
                own = (rule.tilt(at_nodes)[1] * at_nodes.density).sum() + at_nodes.rest
                addend = addend + _SlopeOnly.apply(own + prior.surrogate(found.q))
            addends.append(addend)
        # Outer handlers have scored these at the placeholder, which they are spared from now on.
        scored = box.first.latent.keys() & dependence.sizes.keys()
        self.habits.absorbed |= scored
        value = value + sum(addends) - sum(box.first.latent[name] for name in scored)
        if value.isnan():
            raise Improper
        self.doubts -= 1
        return Integral(value, parts, converged, dependence.varying, addends)


class _SlopeOnly(torch.autograd.Function):
    """Zero, with the gradient of its argument."""

    @staticmethod
    def forward(ctx: FunctionCtx, value: Tensor) -> Tensor:
        return torch.zeros_like(value)

    @staticmethod
    def backward(ctx: FunctionCtx, grad: Tensor) -> Tensor:
        refuse_second_derivative()
        return grad
