"""Makes draws of the fields, and posteriors of them, from the states of a sampler."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from ..marginal.draws import FieldDraws, PartDraws, draw_fields, posteriors_given
from ..marginal.fields import Field, GPField
from ..prediction.local import LocalPosterior
from ..runtime.randomness import own_random_state
from .states import State, representatives
from .target import Target

#: The posterior of f is a mixture over draws that are chosen to have the moments of them all. For
#: up to so many rows: that many components, and that many nearest rows.
_COMPONENTS = (512, 64, 512), (3000, 24, 64), (torch.inf, 6, 64)
#: Up to this many values of the fields are kept for the next prediction.
_KEPT_DRAWS = 2**25


class StateDraws:
    """Use it inside :meth:`Target.isolated`.

    :param state_of: The state of each draw.
    """

    def __init__(self, target: Target, states: list[State], state_of: Tensor, seed: int) -> None:
        self.target, self.states, self.state_of, self.seed = target, states, state_of, seed
        #: The draws of each state, in the order of the state's own.
        self.rows = state_of.argsort(stable=True).split(
            state_of.bincount(minlength=len(states)).tolist()
        )
        self._kept: dict[int, dict[str, FieldDraws]] = {}

    def fields(self, number: int) -> list[Field]:
        return list(self.target.first_run(self.states[number].vector)[1].fields.values())

    def effects(self, name: str) -> Tensor:
        """The draws of these effects over all states, in the order of the samples."""
        each = (self._own_draws(i, x.effects[name]) for i, x in enumerate(self.states))
        return torch.cat(list(each))[torch.cat(self.rows).argsort()]

    def field_draws(self, number: int) -> dict[str, FieldDraws]:
        """Those of one state, which are the same whenever they are asked for."""
        if number in self._kept:
            return self._kept[number]
        with own_random_state(self.target.model.device, hash((self.seed, number)) % 2**62):
            found = draw_fields(self._parts(number), self.fields(number))
        if len(self.state_of) * sum(x.f[0].numel() for x in found.values()) <= _KEPT_DRAWS:
            self._kept[number] = found
        return found

    def components(self, index: int) -> Iterator[LocalPosterior]:
        """Of the posterior of the GP with this number."""
        states, places, first = self.states, self.state_of.sort().values, self.fields(0)[index]
        count, neighbors = next((a, b) for most, a, b in _COMPONENTS if first.shape[1] <= most)
        probes = [state.probes[first.name] for state in states]
        squares = [self._own_draws(i, x.square) for i, x in enumerate(probes)]
        means = torch.stack([x.mean for x in probes])[places].cpu()
        expected = torch.stack([x.expected for x in probes])[places].cpu()
        position = next(i for i, x in enumerate(states[0].parts) if index in x.layout.fields)
        each = 1 if all(x.parts[position].is_one_posterior for x in states) else 2
        count = count // each if each * len(states) > 1 else 1
        outlines = []
        for draw in representatives(means, torch.cat(squares).cpu(), expected, count):
            number = int(places[draw])
            part = self._parts(number)[position]
            part = part._replace(v=part.v[:, draw - int((places < number).sum()), None])
            own = (fields := self.fields(number))[index]
            assert isinstance(own, GPField)
            outlines.append((own.frozen(), own.outline()))
            yield from islice(posteriors_given(part, fields, index, neighbors), each)
        if not all(all(map(torch.allclose, own.outline(), then)) for own, then in outlines):
            raise ValueError(
                f"The mean or the kernel of the GP {first.name!r} reads a sampled value from "
                "outside, which a posterior cannot keep. Use predict, or make that value a "
                "PyroSample of a PyroModule."
            )

    def _own_draws(self, number: int, values: Tensor) -> Tensor:
        """One for each of a state's draws. If it has more than were foreseen, some repeat."""
        return values[torch.arange(len(self.rows[number]), device="cpu") % len(values)]

    def _parts(self, number: int) -> list[PartDraws]:
        return [part.with_count(len(self.rows[number])) for part in self.states[number].parts]
