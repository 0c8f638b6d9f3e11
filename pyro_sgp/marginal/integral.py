"""The integral over the fields at one value of everything else, and its gradient."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from ..numerics.row_sites import Conditioned, Improper
from ..numerics.site_rule import Evaluate, Projection
from ..runtime.autograd import refuse_second_derivative
from ..tracing.dependence import Dependence, find_dependence
from ..tracing.reruns import BlackBox, Coupled, Habits, Unsupported, is_out_of_range
from .fields import Effects, GPField, Resolution
from .joint_prior import JointPrior
from .layout import Layout, lay_out
from .runs import FirstRun, Tables
from .stacks import Runs, StackedBox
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
