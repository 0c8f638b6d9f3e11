"""What ``infer`` returns."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor, nn

from ..losses.traces import sample_statements
from ..marginal.draws import FieldDraws, GivenDraws, draw_fields, local_posterior
from ..marginal.fields import GPField
from ..marginal.runs import Message
from ..prediction.mixture import MixturePosterior
from ..runtime.randomness import own_random_state
from ..runtime.threads import HANDLERS
from .report import describe
from .sampling import Draws, State
from .target import Target

#: The posterior of f is a mixture over draws that are chosen to have the moments of them all. For
#: up to so many rows: that many draws, and that many nearest rows.
_COMPONENTS = (512, 48, 512), (3000, 24, 64), (torch.inf, 10, 64)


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
        with self._own_state():
            self.params = {name: pyro.param(name).detach().clone() for name in target.parameters}
            first = target.first_run(draws.states[0].vector)[1]
            self._fields = {name: own.frozen() for name, own in first.fields.items()}
            plain = GivenDraws(self._field_draws(0, 1), draws.states[0].latent, hide=False)
            statements = self._trace(plain, target.model)
        self._drawn = {f"{name}.f" for name in self._fields}
        wanted = {name for name, x in statements.items() if _is_unknown(x)} - self._drawn
        self.samples = {
            name: torch.stack([state.latent[name] for state in draws.states])[draws.state_of]
            for name in draws.states[0].latent
        }
        if wanted := wanted - self.samples.keys():
            self.samples |= self._collect(target.model, wanted.__contains__)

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
            rows = self._fields[name].shape[1]
            count, neighbors = next((a, b) for most, a, b in _COMPONENTS if rows <= most)
            # Where sites join several fields, each component is given a draw of the others.
            joined = any(x.shift.size(-2) > 1 for x in self._draws.states[0].sites)
            with self._own_state():
                components = [
                    local_posterior(draws.take(slice(i, i + 1)), neighbors)
                    for turn, state in enumerate(_representatives(self._draws, count, joined))
                    for draws in [self._field_draws(state, 2, mirrored=turn + 1)[name]]
                    for i in range(2 if joined else 1)
                ]
            self._posteriors[name] = MixturePosterior(components)
        return self._posteriors[name]

    def predict(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draws of every site, with the model run at these arguments.

        Draw i goes with entry i of :attr:`samples`, and each GP's values are the site ``NAME.f``.
        Leave the observations out, or they come back as they were given.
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
        found = dict(self._runs(self._target.model))
        for index in range(self.num_samples):
            yield {name: x for name, x in found.pop(index).items() if name not in self._drawn}

    @contextmanager
    def _own_state(self) -> Iterator[None]:
        with (
            HANDLERS,
            torch.no_grad(),
            own_random_state(nn.Module(), self._seed),
            self._target.isolated(),
        ):
            yield

    def _field_draws(self, state: int, count: int, mirrored: int = 0) -> dict[str, FieldDraws]:
        """The same draws whenever they are asked for. ``mirrored`` numbers a set of other ones."""
        own: State = self._draws.states[state]
        if not own.sites:
            return {}
        parts = self._target.marginal.parts_at(self._target.first_run(own.vector)[1], own.sites)
        with own_random_state(nn.Module(), hash((self._seed, state, mirrored)) % 2**62):
            return draw_fields(parts, count, bool(mirrored))

    def _runs(self, model: Callable[[], Any]) -> list[tuple[int, dict[str, Message]]]:
        """Each draw's number, and the model's sample statements there."""
        runs = []
        with self._own_state():
            for number, state in enumerate(self._draws.states):
                rows = (self._draws.state_of == number).nonzero()[:, 0].tolist()
                given = GivenDraws(
                    self._field_draws(number, len(rows)) if rows else {}, state.latent, False
                )
                for given.index, row in enumerate(rows):
                    runs.append((row, self._trace(given, model)))
        return runs

    def _collect(
        self, model: Callable[[], Any], wanted: Callable[[str], bool]
    ) -> dict[str, Tensor]:
        values = defaultdict(list)
        for _, statements in sorted(self._runs(model), key=lambda run: run[0]):
            for name, statement in statements.items():
                if wanted(name) and not statement["infer"].get("is_auxiliary"):
                    values[name].append(statement["value"])
        return {name: torch.stack(x) for name, x in values.items()}

    @staticmethod
    def _trace(given: GivenDraws, model: Callable[[], Any]) -> dict[str, Message]:
        with poutine.trace() as tracer, given:
            model()
        return sample_statements(tracer.trace)


def _is_unknown(statement: Message) -> bool:
    return not statement["is_observed"] or bool(statement["infer"].get("_deterministic"))


def _representatives(draws: Draws, count: int, repeat: bool) -> list[int]:
    """States whose equal mixture has nearly the mean and variance of f that all the draws give."""
    if len(draws.states) == 1:
        return [0] * (count if repeat else 1)
    means, variances = torch.stack([state.probes for state in draws.states]).cpu().unbind(1)
    shares = draws.state_of.bincount(minlength=len(means)).to(means) / len(draws.state_of)
    away = means - shares @ means
    total = (shares @ (away.square() + variances)).clamp(min=1e-300)
    features = torch.cat([away / total.sqrt(), ((away.square() + variances) / total - 1) / 2], 1)
    features[:, total.repeat(2) <= 1e-300] = 0
    chosen = draws.state_of[:count].tolist()
    for place in [*range(len(chosen))] * 3:  # Swap each for the state that best fills its place.
        rest = features[chosen].sum(0) - features[chosen[place]]
        chosen[place] = int((rest + features).square().sum(1).argmin())
    return chosen
