"""What ``infer`` returns."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ..models.placement import BoundModel
from ..prediction.mixture import MixturePosterior
from ..runtime import files
from ..runtime.devices import own_random_state
from ..runtime.holding import held
from ..runtime.notices import Progress
from ..runtime.snapshot import snapshot
from ..runtime.threads import HANDLERS
from ..svi.traces import is_data
from ..tracing.reruns import Message
from . import storage
from .components import components
from .draws import Draws
from .ep import RowSites
from .gaussians import Gaussians
from .held_out import HeldOut, Scores, score
from .marginal.fields import GPField
from .marginal.runs import refuse_outer_handlers
from .new_rows import in_plates_of_data
from .predictive import Predictive, Statements
from .report import describe
from .sampling import Outcome
from .storage import first_difference, outline
from .target import Target, params_of

#: An observation's importance weights must be worth so many draws.
_LEAST_EFFECTIVE = 10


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
    #: Whether ``predict`` and ``loo`` show a bar: as for :func:`infer`, which sets it.
    progress: bool | None = None

    def __init__(
        self,
        gaussians: Gaussians,
        draws: Draws,
        outcome: Outcome,
        doubts: list[str],
        seed: int,
        predictions: int = 0,
    ) -> None:
        self._target = target = gaussians.target
        self._draws, self._outcome, self._seed, self.doubts = draws, outcome, seed, doubts
        self._how, self._is_exact = gaussians.title, gaussians.is_exact
        self._has_sites = isinstance(gaussians, RowSites) and (
            outcome.predicts or gaussians.is_exact
        )
        self._predictions = predictions
        self._outline: dict[str, Tensor] | None = None
        self.device, self.num_samples = target.model.device, int(draws.copies.sum())
        self.method, self.log_evidence = outcome.method, outcome.log_evidence
        self.effective_size, self.r_hat = outcome.effective_size, outcome.r_hat
        self.num_chains, self.diverging = outcome.num_chains, outcome.diverging
        self._posteriors: dict[tuple[str, bool], MixturePosterior] = {}
        self._scores: dict[str, Scores] | None = None
        self._predictive = predictive = Predictive(target, draws)
        with self.replay():
            first = target.first_run(draws.vectors[0])[1]
            used = params_of(first)
            self.params = {name: used[name].detach().clone() for name in target.parameters}
            statements = predictive.first()
            predictive.by_row = in_plates_of_data(statements)
            self._observed = [name for name, x in statements.items() if is_data(x)]
            self._without_factors = [x for x in self._observed if not _is_factor(statements[x])]
            self._drawn = {f"{name}.f" for name in draws.fields}
            wanted = {name for name, x in statements.items() if not is_data(x)}
            wanted -= self._drawn | draws.latent.keys()
            found = draws.latent | (
                predictive.collect(target.model, partial(_values, wanted), Progress())
                if wanted
                else {}
            )
            predictive.latent = {name: found[name] for name in target.coordinates}
            self._samples = predictive.latent | found
            self.samples = held(self._samples)
            self._outline = outline(self._predictive, self._seed)

    def posterior(self, name: str | None = None, *, centered: bool = False) -> MixturePosterior:
        """The posterior of one GP's f, over all that is uncertain::

            mean, var = result.posterior("field")(new_places)

        :param name: The GP's. It may be left out if the model has only one.
        :param centered: Whether it is of f less its mean over the fitted rows. That leaves out the
            level, which f shares with an intercept, and so shows how well its shape is known.
        """
        gps = [key for key, x in self._draws.fields.items() if isinstance(x.field, GPField)]
        key = _one_of(name, gps, gps, "GPs"), bool(centered)
        if key not in self._posteriors:
            with self.replay() as predictive:
                centres = predictive.centres(key[0]) if centered else None
                found = components(self._target, self._draws, key[0], self._has_sites, centres)
                self._posteriors[key] = MixturePosterior(found)
        return snapshot(self._posteriors[key])  # So that `to` leaves ours alone.

    def loo(self, name: str | None = None) -> HeldOut:
        """Predict each observation from all the others, without fitting again::

            loo = result.loo()
            loo.log_predictive.sum()  # to compare models by; higher is better
            loo.pit                   # uniform between 0 and 1, if the model is right

        GPs and effects are integrated out, so it holds where each row has its own effect. If the
        model couples rows it is plain importance sampling, and warns where that is unreliable.

        :param name: The observed site. It may be left out if the model has only one.
        """
        name = _one_of(
            name, self._observed, self._without_factors or self._observed, "observed sites"
        )
        found = self.scores()[name].combined()
        least = min(_LEAST_EFFECTIVE, self.num_samples / 3)
        if count := int((found.effective_size < least).sum()):
            warnings.warn(
                f"Leaving out {count} of the observations of {name!r} changes the posterior so "
                "much that their values are unreliable, and probably too good. `effective_size` "
                "shows which they are. They may be outliers; to score them, fit without them.",
                InferenceWarning,
                stacklevel=2,
            )
        return found

    def scores(self) -> dict[str, Scores]:
        """Each observed site's leave-one-out values, given the sampled values of some draws."""
        if self._scores is None:
            with Progress("loo", self.progress) as bar, self.replay() as predictive:
                with self._target.marginal.sites_apart():
                    self._scores = score(predictive, self._is_exact, self._observed, bar)
                bar.finish_output()
        return self._scores

    def fields(self) -> dict[str, Tensor]:
        """The draws of each GP at the fitted rows, as the sites ``NAME.f``."""
        with self.replay() as predictive:
            return predictive.collect(self._target.model, partial(_values, self._drawn), Progress())

    def save(self, path: str | PathLike) -> None:
        """Write a file that :func:`load_inference` opens. It holds the data, and no code."""
        with self.replay():
            content = {
                **storage.describe(self._target, self._draws),
                "outline": self._outline,
                "outcome": self._outcome._asdict(),
                "doubts": list(self.doubts),
                "is_exact": self._is_exact,
                "seed": self._seed,
                "predictions": self._predictions,
            }
            content = storage.on_device(content, "cpu")
        files.write(path, "inference", storage.INFERENCE_VERSION, content)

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
        with Progress("predict", self.progress) as bar, self.replay(self._predictions + 1):
            found = self._predictive.collect(model, partial(_values, None), bar)
            bar.finish_output()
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
        with self.replay():
            runs = self._predictive.each()
        for statements in runs:
            yield {name: x for name, x in statements.items() if name not in self._drawn}

    @contextmanager
    def replay(self, call: int = 0) -> Iterator[Predictive]:
        """A context in which the model runs as it did in the fit.

        :param call: The number of a prediction, which has a random state of its own.
        """
        seed = hash((self._seed, call, 0)) % 2**62
        with (
            HANDLERS,
            torch.no_grad(),
            own_random_state(self.device, seed),
            self._target.isolated(),
        ):
            self._check_unchanged()
            yield self._predictive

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
            now = outline(self._predictive, self._seed)
        except Exception as error:
            raise ValueError(f"The model no longer runs as it did in infer. {advice}") from error
        if name := first_difference(before, now):
            raise ValueError(f"The model no longer gives what it did at {name!r}. {advice}")


def load_inference(
    path: str | PathLike,
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    **kwargs: Any,
) -> Inference:
    """Open a file from :meth:`Inference.save`::

        sgp.infer(model, X, y).save("fit.pt")
        result = sgp.load_inference("fit.pt", model, X, y)

    A file holds no code, so pass the model and its arguments as you did to :func:`infer`. Another
    model or other data are refused. The result is on the model's device.
    """
    if not callable(model):
        raise TypeError(f"Expected a Pyro model, which is a function, but got {model!r}.")
    refuse_outer_handlers("load_inference")
    content = files.read(path, "inference", storage.INFERENCE_VERSION)
    with HANDLERS, torch.inference_mode(False), torch.no_grad():
        target = Target(BoundModel.of(model, args, dict(**model_kwargs or {}, **kwargs)))
        saved = storage.on_device(content, device := target.model.device)
        with own_random_state(device, saved["seed"]), target.isolated():
            gaussians, draws = storage.restore(target, saved)
            now = outline(Predictive(target, draws), saved["seed"])
            if name := first_difference(saved["outline"], now):
                raise storage.Mismatch(name)
            storage.learn_structure(gaussians, draws)
            target.hold()
        gaussians.is_exact, outcome = saved["is_exact"], Outcome(**saved["outcome"])
        calls = saved["seed"], saved["predictions"]
        return Inference(gaussians, draws, outcome, saved["doubts"], *calls)


def _one_of(name: str | None, names: list[str], defaults: list[str], what: str) -> str:
    if name is None and len(defaults) == 1:
        return defaults[0]
    if name is None or name not in names:
        raise ValueError(
            f"Expected the name of one of the model's {what}, {names}, but got {name!r}."
        )
    return name


def _is_factor(statement: Message) -> bool:
    return bool(statement["infer"].get("is_auxiliary"))


def _values(wanted: Collection[str] | None, statements: Statements) -> dict[str, Tensor]:
    own = (x for x in statements.values() if not _is_factor(x))
    return {x["name"]: x["value"] for x in own if wanted is None or x["name"] in wanted}
