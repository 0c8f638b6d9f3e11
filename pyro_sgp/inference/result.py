"""What ``infer`` returns."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from pyro import poutine
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..losses.traces import is_data, sample_statements
from ..marginal.draws import GivenDraws
from ..marginal.fields import Effects, GPField
from ..marginal.rules import refuse_outer_handlers
from ..models.placement import BoundModel
from ..prediction.mixture import MixturePosterior
from ..runtime.holding import agree, held
from ..runtime.randomness import own_random_state
from ..runtime.sites import elementwise_log_prob
from ..runtime.snapshot import snapshot
from ..runtime.threads import HANDLERS
from ..tracing.reruns import Message
from .components import components
from .draws import Draws, Group, groups
from .ep import RowSites
from .gaussians import Gaussians
from .new_rows import NewRows, in_plates_of_data
from .report import describe
from .sampling import Outcome
from .target import params_of

T = TypeVar("T")


class InferenceWarning(UserWarning):
    """``infer`` cannot vouch for its draws."""


class Inference:
    """The posterior of a model, from :func:`infer`."""

    #: Equally weighted draws of each latent and deterministic site, as from ``MCMC.get_samples``.
    samples: dict[str, Tensor]
    #: The log of the probability of the data under the model, at the optimised ``params``.
    log_evidence: float
    method: str  #: ``"laplace"``, ``"mcmc"`` or ``"nuts"``, whichever gave the draws
    params: dict[str, Tensor]  #: the optimised value of each ``pyro.param``
    #: How many independent draws :attr:`samples` is worth, for the site that is least well known.
    effective_size: float
    r_hat: float | None  #: the largest split R-hat, if the draws are from chains
    num_chains: int  #: :attr:`samples` holds the chains one after another

    def __init__(
        self, gaussians: Gaussians, draws: Draws, outcome: Outcome, doubts: list[str], seed: int
    ) -> None:
        self._target = target = gaussians.target
        self._draws, self._outcome, self._seed, self.doubts = draws, outcome, seed, doubts
        self._how, self._chunk = gaussians.title, gaussians.chunk
        self._has_sites = isinstance(gaussians, RowSites) and (
            outcome.predicts or gaussians.is_exact
        )
        self._predictions = 0
        self._outline: dict[str, Tensor] | None = None
        self.device, self.num_samples = target.model.device, int(draws.copies.sum())
        self.method, self.log_evidence = outcome.method, outcome.log_evidence
        self.effective_size, self.r_hat = outcome.effective_size, outcome.r_hat
        self.num_chains, self.diverging = outcome.num_chains, outcome.diverging
        self._posteriors: dict[str, MixturePosterior] = {}
        self._latent = dict(draws.latent)
        with self._own_state():
            first = target.first_run(draws.vectors[0])[1]
            used = params_of(first)
            self.params = {name: used[name].detach().clone() for name in target.parameters}
            self._fields = {name: own.frozen() for name, own in first.fields.items()}
            statements = self._first_draw()
        self._drawn = {f"{name}.f" for name in self._fields}
        for name, own in self._fields.items():
            # If the statement moves or mixes its effects, only the model can give their values.
            if isinstance(own, Effects):
                values = own.to_model(draws.fields[name].f).to(own.dtype)
                if torch.allclose(values[0], statements[name]["value"]):
                    self._latent[name] = values
        unknown = {name for name, x in statements.items() if not is_data(x)}
        self._by_row = in_plates_of_data(statements)
        wanted = unknown - self._drawn - self._latent.keys()
        found = self._latent | (self._collect(target.model, wanted.__contains__) if wanted else {})
        self._latent = {name: found[name] for name in target.coordinates}
        self._samples = self._latent | found
        self.samples = held(self._samples)
        with self._own_state():
            self._outline = self._outline_now()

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
                found = components(self._target, self._draws, name, self._has_sites)
                self._posteriors[name] = MixturePosterior(found)
        return snapshot(self._posteriors[name])  # So that `to` leaves ours alone.

    def predict(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draws of every site, with the model run at these arguments.

        Draw i goes with entry i of :attr:`samples`, and each GP's values are the site ``NAME.f``.
        Leave the observations out, or they come back as they were given. Groups keep their effects,
        and those numbered after the fitted ones are drawn from their prior. So are the effects of
        single rows, unless the arguments begin with the fitted rows, in their order.

        Each call draws new noise. The sequence of calls follows from the seed of :func:`infer`.
        """
        refuse_outer_handlers("predict")
        args, kwargs = tree_map_only(
            nn.Module, lambda x: self._target.modules.get(x, x), (args, kwargs)
        )
        model = BoundModel(self._target.model.function, args, kwargs, self.device)
        found = self._collect(model, lambda _: True, self._predictions + 1)
        self._predictions += 1
        return held({name: x for name, x in self._samples.items() if name not in found}) | found

    def summary(self) -> str:
        """The posterior of each site, the GPs' sizes, and how the draws were made and checked."""
        drawn = self._samples, self.params, self._draws.fields, self.num_samples, self._outcome
        return describe(*drawn, self._how, self._target.reasons, self.doubts)

    def __repr__(self) -> str:
        return self.summary()

    def traces(self) -> Iterator[dict[str, Message]]:
        """For each draw, the sample statements of the model on its data, but for the GPs' own."""
        for statements in self._runs(self._target.model, dict):
            yield {name: x for name, x in statements.items() if name not in self._drawn}

    @contextmanager
    def _own_state(self, call: int = 0) -> Iterator[None]:
        """:param call: The number of a prediction, which has a random state of its own."""
        seed = hash((self._seed, call, 0)) % 2**62
        with (
            HANDLERS,
            torch.no_grad(),
            own_random_state(self.device, seed),
            self._target.isolated(),
        ):
            self._check_unchanged()
            yield

    def _first_draw(self) -> dict[str, Message]:
        first = self._draws.copies.new_zeros(1, 1)
        fields = self._draws.stacked(self._target, Group(first[0], first, first == 0))
        given = GivenDraws(fields, {name: x[0] for name, x in self._draws.latent.items()})
        given.index = 0, 0
        return _statements(given(self._target.model))

    def _outline_now(self) -> dict[str, Tensor]:
        """At the first draw: the GPs' priors, and each site's value and score."""
        found: dict[str, Tensor] = {}
        with own_random_state(self.device, self._seed):
            for own in self._target.first_run(self._draws.vectors[0])[1].fields.values():
                parts = (
                    (own.X, *own.outline()) if isinstance(own, GPField) else (own.loc, own.scale)
                )
                found |= {f"{own.name} {i}": x for i, x in enumerate(parts)}
            for name, statement in self._first_draw().items():
                found |= {f"{name} value": statement["value"]}
                found |= {f"{name} score": elementwise_log_prob(statement)}
        return held(found)

    def _check_unchanged(self) -> None:
        """The copy of the model cannot hold everything that code may read."""
        if (before := self._outline) is None:
            return
        advice = (
            "It reads something that has changed since, and that the result could not keep: an "
            "attribute of a class or of an imported module, or a global in a method. Restore "
            "that, or pass it to the model as an argument and call infer again."
        )
        try:
            now = self._outline_now()
        except Exception as error:
            raise ValueError(f"The model no longer runs as it did in infer. {advice}") from error
        for key in before | now:
            if not (key in before and key in now and agree(before[key], now[key])):
                name = key.rpartition(" ")[0]
                raise ValueError(f"The model no longer gives what it did at {name!r}. {advice}")

    def _runs(
        self, model: BoundModel, keep: Callable[[dict[str, Message]], T], call: int = 0
    ) -> list[T]:
        """What is kept of the model's sample statements, at each draw."""
        kept, given = {}, GivenDraws({}, {})
        new_rows = NewRows(self._target.coordinates, self._by_row, self._target.model, model)
        run = new_rows(given(model))
        with self._own_state(call):
            for group in groups(self._draws.copies, self._chunk, self._target.terms):
                given.draws = self._draws.stacked(self._target, group)
                for place, row in zip(
                    group.real.nonzero().tolist(), group.draws[group.real].tolist(), strict=True
                ):
                    given.index = tuple(place)
                    given.latent = {name: x[row] for name, x in self._latent.items()}
                    kept[row] = keep(_statements(run))
        return [kept[row] for row in range(self.num_samples)]

    def _collect(
        self, model: BoundModel, wanted: Callable[[str], bool], call: int = 0
    ) -> dict[str, Tensor]:
        def values(statements: dict[str, Message]) -> dict[str, Tensor]:
            own = (x for x in statements.values() if not x["infer"].get("is_auxiliary"))
            return {x["name"]: x["value"] for x in own if wanted(x["name"])}

        runs = self._runs(model, values, call)
        names = dict.fromkeys(name for run in runs for name in run)
        return {name: torch.stack([x[name] for x in runs if name in x]) for name in names}


def _statements(model: Callable[[], object]) -> dict[str, Message]:
    with poutine.trace() as tracer:
        model()
    return sample_statements(tracer.trace)
