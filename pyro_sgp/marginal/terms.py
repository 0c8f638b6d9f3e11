"""The model's log density, summed by site."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..numerics.row_sites import Improper
from ..tracing.dependence import Dependence
from ..tracing.reruns import BlackBox, is_out_of_range
from .fields import Field
from .layout import Layout

#: The nats by which the integral may be off.
QUADRATURE_ERROR = 1e-3


class Missed(Exception):
    """A term that seemed not to depend on the fields does."""


class Terms:
    """Evaluates the terms for a layout's sites, with all other slots at their prior means."""

    def __init__(self, box: BlackBox, fields: Sequence[Field], dependence: Dependence) -> None:
        box.scored, box.width = dependence.sizes, max(box.width, sum(dependence.sizes.values()))
        self.box, self.fields, self.dependence = box, fields, dependence
        self._centre = [own.mean.detach() for own in fields]
        #: The terms that have no site.
        self._loose = (torch.stack(dependence.rows) < 0).all(0).nonzero()[:, 0]

    @cached_property
    def at_centre(self) -> Tensor:
        """The terms that have no site."""
        if not len(self._loose):
            return self._centre[0][..., 0, :0]
        return self._joined([x[None] for x in self._centre], self._centre)[0][..., self._loose]

    def by_site(self, layout: Layout, values: list[Tensor]) -> Tensor:
        """Shape ``(K, ..., S)``, for K values of each field."""
        return _summed(layout, self._joined(values, self._centre))

    def at_nodes(
        self, layout: Layout, values: Tensor, means: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """See ``site_rule.Evaluate``."""
        if not len(layout.terms) and not len(self._loose):
            return 0 * values[..., 0].movedim(0, -1), values.new_zeros(())
        centre = self._centre
        if self.box.habits.summed:
            centre = [x[0] for x in self.entries([(layout, means[None])])]
        terms = self._joined(self.entries([(layout, values)]), centre)
        moves = (terms[..., self._loose] - self.at_centre).movedim(0, -1)
        if moves.dim() == 2:  # A stack has no other layout to turn to.
            self._check_constant(moves.detach().abs() @ weights)
        return _summed(layout, terms).movedim(0, -1), (moves @ weights).sum(-1)

    def total(self, predictors: Sequence[tuple[Layout, Tensor]]) -> Tensor:
        """The sum of all terms, ``(K, ...)``, at K values of all predictors, ``(K, ..., S, d)``."""
        values = self.entries(predictors)
        terms = self.box.unsplit(values).values()
        return sum((x.double().sum(-1) for x in terms), 0 * values[0][..., 0, 0].detach())

    def _joined(self, values: list[Tensor], centre: list[Tensor]) -> Tensor:
        try:
            terms = self.box(values, centre)
        except ValueError as error:
            if is_out_of_range(error):
                raise Improper from None
            raise
        none = values[0][..., 0, :0]
        return torch.cat([none, *(terms[name].double() for name in self.dependence.sizes)], -1)

    def entries(self, predictors: Sequence[tuple[Layout, Tensor]]) -> list[Tensor]:
        """From the predictors' values ``(K, ..., S, d)`` to each field's, ``(K, ..., C, n)``."""
        each = [x.expand(len(predictors[0][1]), *x.shape) for x in self._centre]
        for layout, values in predictors:
            for index, (entries, places) in layout.sources.items():
                own, flat = values.flatten(-2).index_select(-1, places), each[index].flatten(-2)
                flat = own if own.shape == flat.shape else flat.index_copy(-1, entries, own)
                each[index] = flat.unflatten(-1, each[index].shape[-2:])
        return each

    def _check_constant(self, change: Tensor) -> None:
        start = 0
        for name, size in self.dependence.sizes.items() if len(change) else ():
            stop = start + size - (name in self.box.habits.summed)
            if change[(self._loose >= start) & (self._loose < stop)].sum() > QUADRATURE_ERROR:
                raise Missed(name)
            start += size


def _summed(layout: Layout, terms: Tensor) -> Tensor:
    density = terms.new_zeros(*terms.shape[:-1], len(layout.present))
    return density.index_add(-1, layout.sites, terms.index_select(-1, layout.terms))
