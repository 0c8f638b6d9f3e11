"""Runs a model at each draw of a posterior, on its own data or at new arguments."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import torch
from pyro import poutine
from torch import Tensor

from ..models.placement import BoundModel
from ..runtime.notices import Progress
from ..runtime.settings import chunk_rows, sized_for
from ..svi.traces import sample_statements
from ..tracing.reruns import Message, without_vmap_warnings
from ..tracing.sampling import SampleEach
from .draws import Draws, Group, groups
from .marginal.draws import FieldDraws, GivenDraws, NewInputs
from .marginal.fields import GPField
from .new_rows import NewRows
from .target import Target

Statements = dict[str, Message]
#: The factors of Kuu are kept between calls if they have at most this many numbers in all.
_KEPT = 2**24


class Predictive:
    """Use it inside :meth:`Target.isolated`."""

    def __init__(self, target: Target, draws: Draws) -> None:
        self.target, self.draws, self.latent = target, draws, dict(draws.latent)
        self.by_row: Collection[str] = ()  #: the statements that have an entry for each observation
        self._new_inputs = {name: NewInputs() for name in draws.fields}
        self._groups: dict[int, list[tuple[Group, dict[str, FieldDraws]]]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_groups": {}}

    def first(self) -> Statements:
        """At the first draw, on the model's own data."""
        index = self.draws.copies.new_zeros(1, 1)
        given = GivenDraws(self.draws.latent, self._new_inputs)
        given.use(self.draws.stacked(self.target, index[0]), index)
        return self._statements(given, self.target.model, index[0, 0], index[0, 0])

    def each(self) -> list[Statements]:
        """At every draw, on the model's own data."""
        found, given = {}, GivenDraws(self.latent, self._new_inputs)
        for group, fields in self._stacks():
            given.use(fields, group.draws)
            for place in group.real.nonzero():
                statements = self._statements(given, self.target.model, *place)
                found[int(group.draws[tuple(place)])] = statements
        return [found[draw] for draw in range(len(found))]

    def collect(
        self, model: BoundModel, values: Callable[[Statements], dict[str, Tensor]], bar: Progress
    ) -> dict[str, Tensor]:
        """What ``values`` takes from each run, stacked. Many draws share a run, if they can."""
        given, count = GivenDraws(self.latent, self._new_inputs), int(self.draws.copies.sum())
        new_rows = NewRows(self.target.coordinates, self.by_row, self.target.model, model)

        def one(*place: Tensor) -> dict[str, Tensor]:
            with SampleEach(), new_rows:
                return values(self._statements(given, model, *place))

        found, filled, batched, step = dict[str, Tensor](), dict[str, Tensor](), True, 0
        bar.stage("draws", 1.0, len(self._stacks()))
        for group, fields in self._stacks():
            given.use(fields, group.draws)
            places = group.real.nonzero()
            if not step:  # This run shows the GPs' inputs, and how much a run holds.
                step = chunk_rows(sum(x.numel() for x in one(*places[0]).values()), places.device)
            for own in places.split(step):
                parts = self._batch(one, given, own) if batched else None
                batched = parts is not None
                for rows, part in parts or [(x[None], _unsqueezed(one(*x))) for x in own]:
                    draws = group.draws[rows.unbind(1)]
                    for name, x in part.items():
                        if name not in found:
                            found[name] = x.new_empty(count, *x.shape[1:])
                            filled[name] = draws.new_zeros(count, dtype=torch.bool)
                        found[name][draws], filled[name][draws] = x, True
            self._forget(fields)
            bar.step()
        return {name: x if filled[name].all() else x[filled[name]] for name, x in found.items()}

    def at(self, name: str, X: Tensor, vectors: int) -> tuple[Tensor, Tensor]:
        """One GP at encoded inputs, for the draws of about so many vectors.

        :returns: Those draws' numbers, and f of shape ``(draws, C, n)``.
        """
        numbers, parts = [], []
        for group, fields in self._stacks(max(len(self.draws.vectors) // vectors, 1)):
            own = fields[name].field
            assert isinstance(own, GPField)
            f, lacks_mean = self._new_inputs[name].draw(fields[name], group.draws, X)
            if lacks_mean:
                means = (replace(own.member(k), X=X).mean for k in range(len(f)))
                f = f + torch.stack(list(means))[:, None]
            numbers.append(group.draws[group.real])
            parts.append(f[group.real])
            self._forget(fields)
        return torch.cat(numbers), torch.cat(parts)

    def rows(self, name: str) -> Tensor | slice:
        """The place in a GP's field of each row that the model gave it."""
        return self.target.first_run(self.draws.vectors[0])[1].places[name]

    def centres(self, name: str) -> Tensor:
        """The mean of a GP over those rows, shape ``(draws, C, 1)``."""
        return self.draws.fields[name].f[..., self.rows(name)].mean(-1, keepdim=True)

    def rows_read(self, site: str) -> dict[str, Tensor]:
        """By GP, the row of its field that each term of a site reads, or −1; if that is known."""
        known, fields = self.target.marginal.dependence, self.draws.fields
        if known is None or site not in known.sizes or self.target.marginal.habits.coupled:
            return {}
        place = list(known.sizes).index(site)
        return {
            name: own
            for name, rows in zip(fields, known.rows, strict=True)
            if isinstance(fields[name].field, GPField)
            and (own := rows.split(list(known.sizes.values()))[place]).max() >= 0
        }

    def _batch(
        self, one: Callable[..., dict[str, Tensor]], given: GivenDraws, places: Tensor
    ) -> list[tuple[Tensor, dict[str, Tensor]]] | None:
        """``None`` if the model cannot run under ``vmap``."""
        if not self.target.vectorised:
            return None
        given.draw_ahead()
        try:
            with without_vmap_warnings():
                return [(places, torch.vmap(one, randomness="different")(*places.mT))]
        except Exception:  # Whatever it is, a loop can do what vmap cannot, or raises it again.
            return None

    def _statements(self, given: GivenDraws, model: BoundModel, *place: Tensor) -> Statements:
        given.place = place
        with poutine.trace() as tracer:
            given(model)()
        return sample_statements(tracer.trace)

    def _stacks(self, stride: int = 1) -> list[tuple[Group, dict[str, FieldDraws]]]:
        """Every so many vectors, in groups that have their fields stacked."""
        if stride not in self._groups:
            copies, size = self.draws.copies, 1
            if self.target.vectorised:
                gps = [x for x in self.draws.fields.values() if isinstance(x.field, GPField)]
                widths = (max(x.v.size(-1), _largest_block(x)) ** 2 for x in gps)
                size = chunk_rows(max(self.target.terms // 8, 0, *widths), copies.device)
            stacked = partial(self.draws.stacked, self.target)
            self._groups[stride] = [
                (x, stacked(x.members)) for x in groups(copies, size, 1, stride)
            ]
        return self._groups[stride]

    def _forget(self, fields: dict[str, FieldDraws]) -> None:
        for own, _, v, _ in fields.values():
            if len(self.draws.vectors) * v.size(-1) ** 2 > sized_for(v.device, _KEPT):
                vars(own).pop("conditional", None)


def _largest_block(draws: FieldDraws) -> int:
    return 1 if draws.blocks is None else int(draws.blocks[0].unique(return_counts=True)[1].max())


def _unsqueezed(values: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: x[None] for name, x in values.items()}
