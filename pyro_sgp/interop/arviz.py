"""Export to ArviZ.

Runs a model again at each draw of a sampler or a guide, and records its sample statements.
"""

import importlib
import importlib.util
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.infer import MCMC, SVI
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn

from ..data.inputs import check_count
from ..guide.distributions import InducingNormal
from ..guide.gaussian import LazyDistribution, SparseNormal
from ..guide.protocol import POINTS
from ..inference.result import Inference
from ..models.handlers import FromPosterior
from ..models.outputs import Fitted, IndependentGPs
from ..models.placement import BoundModel, find_device
from ..models.regression import SparseGPRegression
from ..models.variational import VariationalSparseGP
from ..models.with_data import GPWithData
from ..runtime.devices import device_of, own_random_state, random_state
from ..runtime.notices import Progress
from ..runtime.param_store import borrowed
from ..runtime.sites import Statement, elementwise_log_prob, mask_of, without_events
from ..runtime.threads import HANDLERS
from ..svi.traces import batch_shape, is_data, sample_statements

#: The models and guides that take a batch of u, and in which only f and y depend on it.
_BATCHED = [(x.model, x.guide) for x in (SparseGPRegression, VariationalSparseGP)]


class Run(NamedTuple):
    """One run of a model.

    If it stands for several draws, our distributions of u, f and y given u have those as their
    batch. All other statements are the same in each draw.
    """

    statements: dict[str, Statement]
    draws: int = 1


def runs_of(
    source: object, args: tuple, kwargs: dict, num_samples: int
) -> tuple[Iterator[Run], tuple[int, int], dict]:
    """The runs, which are made when read; ``(chains, draws)``; and the sampler's statistics."""
    if isinstance(source, MCMC):
        if getattr(source.kernel, "model", None) is None:
            raise ValueError("to_arviz needs the MCMC kernel's model, not only its potential_fn.")
        if source._samples is None:
            raise ValueError("Call mcmc.run() before to_arviz.")
        samples = source.get_samples()
        shape = (source.num_chains, source.num_samples)
        run = BoundModel.of(source.kernel.model, args or source._args, kwargs or source._kwargs)
        diverging = np.zeros(shape, dtype=bool)
        for chain, report in enumerate(source._diagnostics):
            diverging[chain, (report or {}).get("divergences", [])] = True
        draws = ({name: x[i] for name, x in samples.items()} for i in range(diverging.size))
        runs = (Run(_statements_given(run, draw)) for draw in draws)
        return runs, shape, {"diverging": diverging}
    if isinstance(source, Inference):
        if args or kwargs:
            raise ValueError(
                "Expected no arguments for the model, since the result of infer has them."
            )
        diverged = source.diverging
        stats = {} if diverged is None else {"diverging": diverged.cpu().numpy()[None]}
        length = -(-source.num_samples // source.num_chains)  # The last chain may be incomplete.
        shape = source.num_samples // length, length
        return map(Run, islice(source.traces(), math.prod(shape))), shape, stats
    if isinstance(source, IndependentGPs):
        runs = (
            _of_output(output, run)
            for output, part in zip(source.names or range(len(source)), source.models, strict=True)
            for run in _guided_runs(part.model, part.guide, args, kwargs, num_samples)
        )
        return runs, (1, num_samples), {}
    model, guide = getattr(source, "model", None), getattr(source, "guide", None)
    if not (callable(model) and callable(guide)):
        raise TypeError(
            f"Expected an MCMC, an SVI or a model with a guide, but got {type(source).__name__}."
        )
    return _guided_runs(model, guide, args, kwargs, num_samples), (1, num_samples), {}


def _of_output(output: object, run: Run) -> Run:
    named = {f"{output}.{name}": statement for name, statement in run.statements.items()}
    return Run({name: {**x, "name": name} for name, x in named.items()}, run.draws)


def _guided_runs(model: Any, guide: Any, args: tuple, kwargs: dict, count: int) -> Iterator[Run]:
    """One run for all draws if they share their parameters, and otherwise one for each."""

    def replayed(guide: Callable[..., object]) -> dict[str, Statement]:
        drawn = poutine.trace(FromPosterior()(guide)).get_trace(*args, **kwargs)
        trace = poutine.trace(poutine.replay(model, trace=drawn)).get_trace(*args, **kwargs)
        statements = sample_statements(trace)
        unguided = (x for name, x in statements.items() if name not in drawn)
        _refuse_enumerated(x for x in unguided if x["infer"].get("enumerate"))
        _refuse_subsampling(statements.values())
        return statements

    if count > 1 and tuple(getattr(x, "__func__", None) for x in (model, guide)) in _BATCHED:
        gp = guide.__self__
        # A run that draws neither u nor f uses random numbers only if something else varies, be it
        # a hyperparameter, a latent input or a network with dropout.
        before = random_state(gp.device)
        replayed(_AtMeans(gp)(guide))
        if all(map(torch.equal, before, random_state(gp.device))):
            yield Run(_AsBatch(gp, count)(replayed)(guide), count)
            return
    yield from (Run(replayed(guide)) for _ in range(count))


class _AtMeans(Messenger):
    """Gives a GP's u and f the means of their guides, in place of draws."""

    def __init__(self, gp: Fitted) -> None:
        self.gp = gp

    def _pyro_sample(self, msg: Statement) -> None:
        if msg["name"] in map(self.gp.statement_name, "uf"):
            msg["value"] = msg["fn"].mean


class _AsBatch(Messenger):
    """Gives a GP's u a batch of this size, which f and y then inherit."""

    def __init__(self, gp: Fitted, size: int) -> None:
        self.gp, self.size = gp, size

    def _pyro_sample(self, msg: Statement) -> None:
        if msg["name"] == self.gp.statement_name("u"):
            msg["fn"] = msg["fn"].expand([self.size])


def _statements_given(
    model: Callable[[], object], values: dict[str, Tensor]
) -> dict[str, Statement]:
    """Run the model with its latent values set to one MCMC draw, and return its statements."""
    statements = sample_statements(poutine.trace(poutine.condition(model, data=values)).get_trace())
    _refuse_enumerated(x for x in statements.values() if x["fn"].has_enumerate_support)
    if missing := [name for name, statement in statements.items() if not statement["is_observed"]]:
        raise ValueError(
            f"The MCMC kept no draws of {missing}, so the model cannot be run at the others. Run "
            "it without save_params, and sample or condition every latent site."
        )
    return {
        name: {**statement, "is_observed": statement["is_observed"] and name not in values}
        for name, statement in statements.items()
    }


def _refuse_enumerated(statements: Iterable[Statement]) -> None:
    if names := [statement["name"] for statement in statements if not statement["is_observed"]]:
        raise ValueError(
            f"The discrete sites {names} were summed out by enumeration, so there are no draws of "
            "them, and no log-likelihood for each point. Sum them out in the model, as "
            "MixtureSameFamily does, and run the inference again."
        )


def _refuse_subsampling(statements: Iterable[Statement]) -> None:
    for statement in statements:
        for frame in statement["cond_indep_stack"]:
            if frame.full_size not in (None, frame.size):
                raise ValueError(
                    f"The plate {frame.name!r} subsamples, so each draw would be of other points. "
                    "Call to_arviz with arguments under which the model sees all its data."
                )


LAYOUTS = ("inferencedata", "datatree")
Group = dict[str, np.ndarray]


def to_arviz(
    source: object,
    *args: Any,
    num_samples: int = 500,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, object] | None = None,
    layout: str | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **kwargs: Any,
) -> Any:
    """Convert an MCMC run or a fitted model to ArviZ's format::

        data = sgp.to_arviz(mcmc)
        arviz.loo(data)

    The result holds the posterior, the posterior predictive, the observed data and the pointwise
    log-likelihood. Draws have shape ``(chain, draw, *site_shape)``.

    For a collapsed model and for a result of :func:`infer`, the pointwise term is ``log p(y_n |
    other y)`` at each draw of the hyperparameters. With f integrated out, ``az.loo`` is reliable.
    A sample site with no pointwise terms is left out there.
    Masked points are left out everywhere, unless a ``pyro.factor`` of the same shape scores them,
    as for censoring. A model that holds a batch is described on its full data.
    The sample sites of an :class:`IndependentGPs` begin with the name or number of their output.

    :param source: The result of :func:`infer`; an ``MCMC`` that has run; or a fitted ``SVI``, one
        of our models, or anything else with a ``model`` and a ``guide``.
    :param args: The model's arguments, as are ``kwargs``. An ``MCMC`` knows them already.
    :param num_samples: Draws from a guide, which form one chain.
    :param dims: Dimension names by sample site. By default ``point``, ``inducing``, ``output``
        and the names of plates.
    :param layout: ``"inferencedata"`` for ArviZ 0.23 or ``"datatree"`` for 1.x. By default, that
        of the installed ArviZ.
    :param progress: Whether to show a progress bar. By default one appears if the export takes more
        than a moment.
    """
    check_count(num_samples, "num_samples")
    build = _arviz_constructor(layout)
    runs, shape, stats = runs_of(source, args, kwargs, num_samples)
    draws = _Draws()
    owner = getattr(source.kernel if isinstance(source, MCMC) else source, "model", None)
    owner = getattr(owner, "__self__", source if isinstance(source, nn.Module) else owner)
    owner = owner if isinstance(owner, nn.Module) else nn.Module()
    device = _device(source, owner, args, kwargs)
    bar = Progress("to_arviz", progress)
    with bar, HANDLERS, torch.no_grad(), own_random_state(device, seed), ExitStack() as stack:
        stack.enter_context(borrowed(owner, adopt=True))
        for part in owner.modules():
            if isinstance(part, GPWithData):
                stack.enter_context(part.on_full_data())
        outputs = len(source) if isinstance(source, IndependentGPs) else 1
        bar.stage("drawing", 1.0, outputs * math.prod(shape))
        for run in runs:
            draws.add(run)
            for _ in range(run.draws):
                bar.step()
        bar.finish_output()
    for name, scores in source.scores().items() if isinstance(source, Inference) else ():
        draws.replace_terms(name, scores.log_densities()[: math.prod(shape)])
    groups = {**draws.groups(shape), "sample_stats": stats}
    if isinstance(source, Inference):  # The kernels' parameters are not among its statements.
        groups["posterior"] = {
            name: _array(x[: math.prod(shape)].unflatten(0, shape))
            for name, x in (source.samples or source.fields()).items()
        }
    names = draws.dims | {name: list(x) for name, x in (dims or {}).items()}
    coords = dict(coords or {})
    for name, scored in draws.scored.items():
        if name in draws.dims and not scored.all():
            _leave_out(name, scored, groups, names, coords)
    return build({name: x for name, x in groups.items() if x}, dims=names, coords=coords or None)


def _leave_out(
    name: str, scored: np.ndarray, groups: dict[str, Group], dims: dict, coords: dict
) -> None:
    """Keep a site's scored points, in a dimension whose coordinates are their places."""
    kept, (first, *_) = np.flatnonzero(scored), dims[name]
    labels = np.asarray(coords[first])[kept] if scored.ndim == 1 and first in coords else kept
    dims[name] = [f"{name}_observed_{first}", *dims[name][scored.ndim :]]
    coords[dims[name][0]] = labels
    for group, leading in (
        ("log_likelihood", 2),
        ("posterior_predictive", 2),
        ("observed_data", 0),
    ):
        values = groups[group][name]
        if values.shape[leading:][: scored.ndim] == scored.shape:
            flat = values.reshape(
                *values.shape[:leading], -1, *values.shape[leading + scored.ndim :]
            )
            groups[group][name] = flat.take(kept, leading)


class _Draws:
    """Sorts the statements of each draw into ArviZ's groups, and names their dimensions."""

    def __init__(self) -> None:
        self.dims: dict[str, list[str]] = {}
        self._sizes: dict[str, int] = {}
        self._observed: Group = {}
        #: Which points of a site or a factor are not masked, in the shape of its terms.
        self.scored: dict[str, np.ndarray] = {}
        #: By group and site, the values of each run, with its draws as the first dimension.
        self._values: dict[str, dict[str, list[Tensor]]] = defaultdict(lambda: defaultdict(list))

    def replace_terms(self, name: str, terms: Tensor) -> None:
        """Put these in the place of a site's pointwise log-likelihood, if it has one."""
        for group in self._values.keys() & {"log_likelihood", "factors"}:
            if own := self._values[group].get(name):
                own[:] = [terms.to(own[0]).reshape(len(terms), *own[0].shape[1:])]

    def add(self, run: Run) -> None:
        statements, count = run
        several = (count,) if count > 1 else ()
        for name, statement in statements.items():
            fn, value = statement["fn"], statement["value"]
            if statement["infer"].get("is_auxiliary"):
                if isinstance(fn, Unit) and fn.batch_shape.numel() > 1:
                    self._score("factors", statement, count)
                continue
            if not is_data(statement):
                values = _by_draw(value.detach(), fn, count)
                self._values["posterior"][name].append(values)
                self._name_dimensions({**statement, "value": values[0]})
                continue
            if not isinstance(fn, LazyDistribution):
                value = value.expand(batch_shape(statement) + fn.event_shape)  # A plate repeats it.
                statement = {**statement, "value": value}
            self._name_dimensions(statement)
            self._observed[name] = _array(value)
            if isinstance(fn, SparseNormal) and fn.whitened is None:
                fn = fn.given_data(value, several)
                # With no priors there is no other posterior, and ArviZ needs one.
                if all(x["is_observed"] for x in statements.values()):
                    assert fn.whitened is not None
                    u, values = (
                        name.removesuffix("y") + "u",
                        fn.whitened @ fn.problem.inducing.Luu.mT,
                    )
                    self._values["posterior"][u].append(_by_draw(values, fn, count))
                    self.dims[u] = [*self.dims[name][:-1], "inducing"]
            if _has_draws(fn, count):
                predicted = fn.sample()
            else:
                predicted = fn.expand(batch_shape(statement)).sample(several)
            self._values["posterior_predictive"][name].append(
                predicted if several else predicted[None]
            )
            self._score("log_likelihood", statement, count)

    def groups(self, shape: tuple[int, int]) -> dict[str, Group]:
        """The arrays of each group. Those that have draws begin with ``(chains, draws)``."""
        groups = {
            group: {name: _array(torch.cat(x).unflatten(0, shape)) for name, x in values.items()}
            for group, values in self._values.items()
        }
        terms = _with_factors(
            groups.get("log_likelihood", {}), groups.pop("factors", {}), self.scored
        )
        return {**groups, "log_likelihood": terms, "observed_data": self._observed}

    def _score(self, group: str, statement: Statement, count: int) -> None:
        if (terms := _pointwise_log_likelihood(statement)) is not None:
            terms = _by_draw(terms, statement["fn"], count)
            self._values[group][name := statement["name"]].append(terms)
            self.scored[name] = self.scored.get(name, False) | _scored(
                without_events(statement), terms[0]
            )

    def _name_dimensions(self, statement: Statement) -> None:
        """A name is reused only for dimensions of one size."""
        name, fn, shape = statement["name"], statement["fn"], statement["value"].shape
        if name in self.dims:
            return
        wanted = [f"{name}_dim_{i}" for i in range(len(shape))]
        for frame in statement["cond_indep_stack"]:
            if frame.dim is not None and -len(shape) <= frame.dim - len(fn.event_shape):
                wanted[frame.dim - len(fn.event_shape)] = frame.name
        if isinstance(fn, LazyDistribution) or POINTS in statement["infer"]:
            wanted[-1] = "inducing" if isinstance(fn, InducingNormal) else "point"
            if len(fn.event_shape) > 1:
                wanted[-2] = "output"
        self.dims[name] = [
            dim if self._sizes.setdefault(dim, size) == size else f"{name}_{dim}"
            for dim, size in zip(wanted, shape, strict=True)
        ]


def _has_draws(fn: object, count: int) -> bool:
    """Whether its batch is the draws, in a run that stands for this many."""
    return count > 1 and isinstance(fn, LazyDistribution) and bool(fn.batch_shape)


def _by_draw(values: Tensor, fn: object, count: int) -> Tensor:
    """The values or terms of a statement with the distribution ``fn``, as ``(count, ...)``."""
    return values if _has_draws(fn, count) else values.expand(count, *values.shape)


def _device(source: Any, owner: nn.Module, args: tuple, kwargs: dict) -> torch.device:
    """Where the draws will be made."""
    if isinstance(source, Inference):
        return source.device
    if isinstance(source, MCMC):
        return find_device(source.kernel.model, args or source._args, kwargs or source._kwargs)
    if isinstance(source, SVI):
        return find_device(source.model, args, kwargs)
    return device_of(owner)


def _pointwise_log_likelihood(statement: Statement) -> Tensor | None:
    """One unscaled term for each observation, or ``None`` if the statement has only a joint one."""
    fn = statement["fn"]
    if hasattr(fn, "pointwise_log_prob"):
        terms, weight = fn.pointwise_log_prob(statement["value"]), getattr(fn, "weight", None)
        return terms if weight is None else terms.where(weight > 0, 0.0)
    terms = elementwise_log_prob({**statement, "scale": 1.0})
    shape = statement["value"].shape
    if terms.numel() == shape.numel():
        return terms.reshape(shape)
    # An observation may be a vector, as counts over classes are.
    by_point = terms.numel() > 1 and terms.shape == shape[: terms.dim()]
    return terms if by_point or isinstance(fn, Unit) else None


def _scored(statement: Statement, terms: Tensor) -> np.ndarray:
    mask, weight = mask_of(statement), getattr(statement["fn"], "weight", None)
    if not isinstance(mask, Tensor) or hasattr(statement["fn"], "pointwise_log_prob"):
        mask = torch.as_tensor(mask is not False if weight is None else weight > 0, device="cpu")
    elif mask.numel() > 1:  # It is for the batch, and the terms may be for entries of events.
        mask = mask.expand(batch_shape(statement))
        mask = mask.reshape(-1, 1).expand(-1, terms.numel() // mask.numel()).reshape(terms.shape)
    return np.broadcast_to(_array(mask), terms.shape)


def _with_factors(terms: Group, factors: Group, scored: dict[str, np.ndarray]) -> Group:
    """A factor fills the points that a site's mask leaves empty, or stands in for observations."""
    merged = dict(terms)
    for name, own in factors.items():
        alike = (key for key, x in merged.items() if x.shape == own.shape)
        if into := next((key for key in alike if not np.logical_and(merged[key], own).any()), None):
            merged[into] = merged[into] + own
            scored[into] = scored[into] | (scored[name] & own.any((0, 1)))
        elif not terms:
            merged[name] = own
        else:
            warnings.warn(
                f"The factor {name!r} is not in the exported log-likelihood. If it scores some of "
                "the observations, give it their shape and mask the rest out of each.",
                stacklevel=4,
            )
    return merged


def _array(value: Tensor) -> np.ndarray:
    return value.detach().cpu().numpy()


def _arviz_constructor(layout: str | None) -> Callable[..., object]:
    """The installed ArviZ's ``from_dict``, as a function of the groups, dims and coords."""
    if layout is not None and layout not in LAYOUTS:
        raise ValueError(f"Expected layout to be one of {LAYOUTS}, but got {layout!r}.")
    if layout != "datatree" and importlib.util.find_spec("arviz") is not None:
        arviz = importlib.import_module("arviz")
        if arviz.__version__.startswith("0."):
            return lambda groups, **names: arviz.from_dict(**groups, **names)
    if layout == "inferencedata" or importlib.util.find_spec("arviz_base") is None:
        wanted = {"inferencedata": "'arviz<1'", "datatree": "arviz-base", None: "arviz"}[layout]
        raise ImportError(f"to_arviz needs an optional package: pip install {wanted}")
    return importlib.import_module("arviz_base").from_dict
