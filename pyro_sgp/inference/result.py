"""What ``infer`` returns, and ``load_inference``, which opens its file."""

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
from ..runtime.devices import seeded_rng
from ..runtime.holding import held
from ..runtime.notices import Progress
from ..runtime.snapshot import snapshot
from ..runtime.threads import HANDLERS
from ..svi.traces import is_data
from ..tracing.reruns import Message
from . import storage
from .components import components
from .diagnostics import InferenceWarning
from .draws import Draws
from .ep import RowSites
from .gaussians import GaussianApproximation
from .held_out import HeldOut, Scores, score
from .marginal.fields import GPField
from .marginal.first_run import refuse_outer_handlers
from .new_rows import in_plates_of_data
from .predictive import Predictive, Trace
from .report import describe
from .sampling import Outcome
from .storage import fingerprint, first_difference
from .target import OFFSET, Target, params_of

#: An observation's importance weights must be worth this many draws.
_MIN_EFFECTIVE = 10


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
    warnings: list[str]  #: the text of each :class:`InferenceWarning` that ``infer`` gave
    #: Whether ``predict`` and ``loo`` show a bar: as for :func:`infer`, which sets it.
    progress: bool | None = None

    def __init__(
        self,
        approx: GaussianApproximation,
        draws: Draws,
        outcome: Outcome,
        messages: list[str],
        seed: int,
        predictions: int = 0,
    ) -> None:
        self._target = target = approx.target
        self._draws, self._outcome, self._seed, self.warnings = draws, outcome, seed, messages
        self._how, self._is_exact = approx.title, approx.is_exact
        self._use_sites = isinstance(approx, RowSites) and (
            outcome.q_is_accurate or approx.is_exact
        )
        self._predictions = predictions
        self._fingerprint: dict[str, Tensor] | None = None
        self.device, self.num_samples = target.model.device, int(draws.counts.sum())
        self.method, self.log_evidence = outcome.method, outcome.log_evidence
        self.effective_size, self.r_hat = outcome.effective_size, outcome.r_hat
        self.num_chains, self.diverging = outcome.num_chains, outcome.diverging
        self._posteriors: dict[tuple[str, bool], MixturePosterior] = {}
        self._scores: dict[str, Scores] | None = None
        self._predictive = predictive = Predictive(target, draws)
        with self.replay():
            first = target.first_run(draws.thetas[0])
            used = params_of(first)
            self.params = {name: used[name].detach().clone() for name in target.parameters}
            trace = predictive.first_trace()
            predictive.by_row = in_plates_of_data(trace)
            self._observed = [name for name, x in trace.items() if is_data(x)]
            self._without_factors = [x for x in self._observed if not _is_factor(trace[x])]
            self._gp_sites = {f"{name}.f" for name in draws.fields}
            wanted = {name for name, x in trace.items() if not is_data(x)}
            wanted -= self._gp_sites | draws.latent.keys()
            found = dict(draws.latent)
            if wanted:  # The effects, and the deterministic sites.
                found |= predictive.collect(target.model, partial(_values, wanted), Progress())
            predictive.latent = {name: found[name] for name in target.latent_sites}
            self._samples = predictive.latent | found
            self.samples = held(self._samples)
            self._fingerprint = fingerprint(self._predictive, self._seed)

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
                found = components(self._target, self._draws, key[0], self._use_sites, centres)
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
        least = min(_MIN_EFFECTIVE, self.num_samples / 3)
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
                with self._target.marginal.fork_sites():
                    self._scores = score(predictive, self._is_exact, self._observed, bar)
                bar.finish_output()
        return self._scores

    def fields(self) -> dict[str, Tensor]:
        """The draws of each GP at the fitted rows, as the sites ``NAME.f``."""
        with self.replay() as predictive:
            return predictive.collect(
                self._target.model, partial(_values, self._gp_sites), Progress()
            )

    def save(self, path: str | PathLike) -> None:
        """Write a file that :func:`load_inference` opens. It holds the data, and no code."""
        with self.replay():
            content = {
                **storage.describe(self._target, self._draws),
                "outline": self._fingerprint,
                "outcome": dict(zip(storage.OUTCOME_KEYS, self._outcome, strict=True)),
                "doubts": list(self.warnings),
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
        return describe(*drawn, self._how, self._target.reasons, self.warnings)

    def __repr__(self) -> str:
        return self.summary()

    def traces(self) -> Iterator[dict[str, Message]]:
        """For each draw, the sample sites of the model on its data, except those of the GPs."""
        with self.replay():
            runs = self._predictive.traces()
        for trace in runs:
            yield {name: x for name, x in trace.items() if name not in self._gp_sites}

    @contextmanager
    def replay(self, call: int = 0) -> Iterator[Predictive]:
        """A context in which the model runs as it did in the fit.

        :param call: The number of a prediction, which has a random state of its own.
        """
        seed = hash((self._seed, call, 0)) % 2**62
        with (
            HANDLERS,
            torch.no_grad(),
            seeded_rng(self.device, seed),
            self._target.isolated(),
        ):
            self._check_unchanged()
            yield self._predictive

    def _check_unchanged(self) -> None:
        """Raise if the model has changed. Its copy cannot hold everything that code may read."""
        if (before := self._fingerprint) is None:
            return
        advice = (
            "It reads something that has changed since, and that the result could not keep: an "
            "attribute of a class or of an imported module, or a global in a method. Restore "
            "that, or pass it to the model as an argument and call infer again."
        )
        try:
            now = fingerprint(self._predictive, self._seed)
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
        with seeded_rng(device, saved["seed"]), target.isolated():
            approx, draws = storage.restore(target, saved)
            now = fingerprint(Predictive(target, draws), saved["seed"])
            if name := first_difference(saved["outline"], now):
                raise storage.Mismatch(name)
            # A file does not hold which rows each term reads, or how the model runs.
            target.examine(torch.cat([target.start[None] + OFFSET, draws.thetas[[0, -1]]]))
            approx.try_vectorising()
            target.copy_model()
        approx.is_exact = saved["is_exact"]
        outcome = Outcome(*(saved["outcome"][key] for key in storage.OUTCOME_KEYS))
        calls = saved["seed"], saved["predictions"]
        return Inference(approx, draws, outcome, saved["doubts"], *calls)


def _one_of(name: str | None, names: list[str], defaults: list[str], what: str) -> str:
    if name is None and len(defaults) == 1:
        return defaults[0]
    if name is None or name not in names:
        raise ValueError(
            f"Expected the name of one of the model's {what}, {names}, but got {name!r}."
        )
    return name


def _is_factor(site: Message) -> bool:
    return bool(site["infer"].get("is_auxiliary"))


def _values(wanted: Collection[str] | None, trace: Trace) -> dict[str, Tensor]:
    sites = (x for x in trace.values() if not _is_factor(x))
    return {x["name"]: x["value"] for x in sites if wanted is None or x["name"] in wanted}
