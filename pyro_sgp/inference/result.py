"""What ``infer`` returns."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import pyro
import torch
from pyro import poutine
from torch import Tensor, nn

from ..losses.traces import is_data, sample_statements
from ..marginal.draws import FieldDraws, GivenDraws, PartDraws, draw_fields, posteriors_given
from ..marginal.fields import Field, GPField
from ..marginal.runs import Message, Tables
from ..prediction.local import LocalPosterior
from ..prediction.mixture import MixturePosterior
from ..runtime.randomness import own_random_state
from ..runtime.threads import HANDLERS
from .new_rows import NewRows, in_plates_of_data
from .report import describe
from .sampling import Draws
from .states import State, representatives
from .target import Target

#: The posterior of f is a mixture over draws that are chosen to have the moments of them all. For
#: up to so many rows: that many components, and that many nearest rows.
_COMPONENTS = (512, 64, 512), (3000, 24, 64), (torch.inf, 6, 64)
#: Up to this many values of the fields are kept for the next prediction.
_KEPT_DRAWS = 2**25
T = TypeVar("T")


class InferenceWarning(UserWarning):
    """``infer`` cannot vouch for its draws."""


class Inference:
    """The posterior of a model, from :func:`infer`."""

    #: Equally weighted draws of each latent and deterministic site, as from ``MCMC.get_samples``.
    samples: dict[str, Tensor]
    #: The log of the probability of the data under the model, at the optimised ``params``.
    log_evidence: float
    method: str  #: ``"laplace"`` or ``"nuts"``, whichever gave the draws
    params: dict[str, Tensor]  #: the optimised value of each ``pyro.param``

    def __init__(self, model: Callable[..., Any], target: Target, draws: Draws, seed: int) -> None:
        self._model, self._target, self._draws, self._seed = model, target, draws, seed
        self.num_samples, self.diverging = len(draws.state_of), draws.diverging
        self.log_evidence = draws.log_evidence
        self.method = "nuts" if draws.pareto_k is None else "laplace"
        self._posteriors: dict[str, MixturePosterior] = {}
        self._kept: dict[int, dict[str, FieldDraws]] = {}
        #: The draws of each state, in the order of the state's own.
        self._rows = draws.state_of.argsort(stable=True).split(
            draws.state_of.bincount(minlength=len(draws.states)).tolist()
        )
        self._latent = {
            name: torch.stack([state.latent[name] for state in draws.states])[draws.state_of]
            for name in draws.states[0].latent
        }
        with self._own_state():
            self.params = {name: pyro.param(name).detach().clone() for name in target.parameters}
            self._fields = {own.name: own.frozen() for own in self._fields_at(draws.states[0])}
            plain = GivenDraws(self._field_draws(0), draws.states[0].latent, False, Tables())
            statements = _statements(plain(target.model))
        self._drawn = {f"{name}.f" for name in self._fields}
        for name, own in draws.states[0].effects.items():
            # If the statement moves or mixes its effects, only the model can give their values.
            if torch.allclose(own[0], statements[name]["value"]):
                self._latent[name] = self._effects(name)
        unknown = {name for name, x in statements.items() if not is_data(x)}
        self._by_row = in_plates_of_data(statements)
        wanted = unknown - self._drawn - self._latent.keys()
        found = self._latent | (self._collect(target.model, wanted.__contains__) if wanted else {})
        self._latent = {name: found[name] for name in target.coordinates}
        self.samples = self._latent | found

    def posterior(self, name: str | None = None) -> MixturePosterior:
        """The posterior of one GP's f, over all that is uncertain::

            mean, var = result.posterior("field")(new_places)

        :param name: The GP's. It may be left out if the model has only one.
        """
        gps = [key for key, own in self._fields.items() if isinstance(own, GPField)]
        if name is None and len(gps) == 1:
            name = gps[0]
        if name is None or name not in gps:
            raise ValueError(
                f"Expected the name of one of the model's GPs, {gps}, but got {name!r}."
            )
        if name not in self._posteriors:
            with self._own_state():
                self._posteriors[name] = MixturePosterior(list(self._components(name)))
        return self._posteriors[name]

    def predict(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draws of every site, with the model run at these arguments.

        Draw i goes with entry i of :attr:`samples`, and each GP's values are the site ``NAME.f``.
        Leave the observations out, or they come back as they were given. Groups keep their effects,
        and those numbered after the fitted ones are drawn from their prior. So are the effects of
        single rows, unless the arguments begin with the fitted rows, in their order.
        """
        return self.samples | self._collect(partial(self._model, *args, **kwargs), lambda _: True)

    def summary(self) -> str:
        """The posterior of each site, the GPs' sizes, and how the draws were made and checked."""
        return describe(
            self.samples, self.params, self._fields, self._draws, self._target.marginal.alpha
        )

    def __repr__(self) -> str:
        return self.summary()

    def traces(self) -> Iterator[dict[str, Message]]:
        """For each draw, the sample statements of the model on its data, but for the GPs' own."""
        for statements in self._runs(self._target.model, dict):
            yield {name: x for name, x in statements.items() if name not in self._drawn}

    @contextmanager
    def _own_state(self) -> Iterator[None]:
        with (
            HANDLERS,
            torch.no_grad(),
            own_random_state(nn.Module(), self._seed),
            self._target.isolated(),
        ):
            yield

    def _fields_at(self, state: State) -> list[Field]:
        return list(self._target.first_run(state.vector)[1].fields.values())

    def _own_draws(self, number: int, values: Tensor, dim: int) -> Tensor:
        """One for each of a state's draws. If it has more than were foreseen, some repeat."""
        places = torch.arange(len(self._rows[number]), device=values.device)
        return values.index_select(dim, places % values.size(dim))

    def _parts(self, number: int) -> list[PartDraws]:
        parts = self._draws.states[number].parts
        return [part._replace(v=self._own_draws(number, part.v, 1)) for part in parts]

    def _effects(self, name: str) -> Tensor:
        """The draws of these effects over all states, in the order of the samples."""
        each = (self._own_draws(i, x.effects[name], 0) for i, x in enumerate(self._draws.states))
        return torch.cat(list(each))[torch.cat(self._rows).argsort()]

    def _field_draws(self, number: int) -> dict[str, FieldDraws]:
        """The same draws whenever they are asked for."""
        if number in self._kept:
            return self._kept[number]
        with own_random_state(nn.Module(), hash((self._seed, number)) % 2**62):
            found = draw_fields(self._parts(number), self._fields_at(self._draws.states[number]))
        if self.num_samples * sum(x.f[0].numel() for x in found.values()) <= _KEPT_DRAWS:
            self._kept[number] = found
        return found

    def _components(self, name: str) -> Iterator[LocalPosterior]:
        states, index = self._draws.states, list(self._fields).index(name)
        rows, places = self._fields[name].shape[1], self._draws.state_of.sort().values
        count, neighbors = next((a, b) for most, a, b in _COMPONENTS if rows <= most)
        probes = [state.probes[name] for state in states]
        squares = [self._own_draws(i, x.square, 0) for i, x in enumerate(probes)]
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
            own = (fields := self._fields_at(states[number]))[index]
            assert isinstance(own, GPField)
            outlines.append((own.frozen(), own.outline()))
            yield from islice(posteriors_given(part, fields, index, neighbors), each)
        if not all(all(map(torch.allclose, own.outline(), then)) for own, then in outlines):
            raise ValueError(
                f"The mean or the kernel of the GP {name!r} reads a sampled value from outside, "
                "which a posterior cannot keep. Use predict, or make that value a PyroSample of a "
                "PyroModule."
            )

    def _runs(self, model: partial[Any], keep: Callable[[dict[str, Message]], T]) -> list[T]:
        """What is kept of the model's sample statements, at each draw."""
        kept, tables = {}, Tables()
        new_rows = NewRows(self._target.coordinates, self._by_row, self._target.model, model)
        with self._own_state():
            for number, rows in enumerate(self._rows):
                given = GivenDraws(self._field_draws(number), {}, False, tables)
                run = new_rows(given(model))
                for given.index, row in enumerate(rows.tolist()):
                    given.latent = {name: x[row] for name, x in self._latent.items()}
                    kept[row] = keep(_statements(run))
        return [kept[row] for row in range(self.num_samples)]

    def _collect(self, model: partial[Any], wanted: Callable[[str], bool]) -> dict[str, Tensor]:
        def values(statements: dict[str, Message]) -> dict[str, Tensor]:
            own = (x for x in statements.values() if not x["infer"].get("is_auxiliary"))
            return {x["name"]: x["value"] for x in own if wanted(x["name"])}

        runs = self._runs(model, values)
        names = dict.fromkeys(name for run in runs for name in run)
        return {name: torch.stack([x[name] for x in runs if name in x]) for name in names}


def _statements(model: Callable[[], object]) -> dict[str, Message]:
    with poutine.trace() as tracer:
        model()
    return sample_statements(tracer.trace)
