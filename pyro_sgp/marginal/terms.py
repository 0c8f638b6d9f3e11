"""The model's log density, summed by site."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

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
            return self._centre[0].new_zeros(0)
        return self._joined([x[None] for x in self._centre], self._centre)[0, self._loose]

    def by_site(self, layout: Layout, values: list[Tensor]) -> Tensor:
        """Shape ``(K, S)``, for K values of each field."""
        return _summed(layout, self._joined(values, self._centre))

    def at_nodes(
        self, layout: Layout, values: Tensor, means: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """See ``projection.Evaluate``."""
        if not len(layout.terms) and not len(self._loose):
            return values.new_zeros(len(means), len(values)), values.new_zeros(())
        centre = [x[0] for x in self._entries(layout, means[None])]
        terms = self._joined(self._entries(layout, values), centre)
        moves = terms[:, self._loose] - self.at_centre
        self._check_constant(moves.detach(), weights)
        return _summed(layout, terms).mT, (weights @ moves).sum()

    def _joined(self, values: list[Tensor], centre: list[Tensor]) -> Tensor:
        try:
            terms = self.box(values, centre)
        except ValueError as error:
            if is_out_of_range(error):
                raise Improper from None
            raise
        none = values[0].new_zeros(len(values[0]), 0)
        return torch.cat([none, *(terms[name].double() for name in self.dependence.sizes)], 1)

    def _entries(self, layout: Layout, values: Tensor) -> list[Tensor]:
        """From the predictors' values ``(K, S, d)`` to each field's, ``(K, C, n)``."""
        each = [x.expand(len(values), *x.shape) for x in self._centre]
        carriers = [layout.slots[c] for c in layout.members]
        for index in {slot.field for slot in carriers}:
            flat = pad(each[index].flatten(1), (0, 1))
            for slot, column in zip(carriers, values.unbind(-1), strict=True):
                if slot.field == index:
                    flat[:, slot.entries] = column  # Absent entries land in the spare last place.
            each[index] = flat[:, :-1].view_as(each[index])
        return each

    def _check_constant(self, moves: Tensor, weights: Tensor) -> None:
        start, change = 0, weights @ moves.abs()
        for name, size in self.dependence.sizes.items():
            stop = start + size - (name in self.box.habits.summed)
            if change[(self._loose >= start) & (self._loose < stop)].sum() > QUADRATURE_ERROR:
                raise Missed(name)
            start += size


def _summed(layout: Layout, terms: Tensor) -> Tensor:
    density = terms.new_zeros(len(terms), len(layout.present))
    return density.index_add(1, layout.sites, terms[:, layout.terms])
