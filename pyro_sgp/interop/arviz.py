"""Export to ArviZ."""

import importlib
import importlib.util
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from pyro.distributions import Unit
from pyro.infer import MCMC, SVI
from torch import Tensor, nn

from ..data.inputs import check_count
from ..guide.distributions import InducingNormal
from ..guide.gaussian import LazyDistribution, SparseNormal
from ..guide.protocol import POINTS
from ..inference.result import Inference
from ..losses.traces import batch_shape, is_data
from ..models.outputs import IndependentGPs
from ..models.placement import find_device
from ..models.with_data import GPWithData
from ..runtime.devices import device_of
from ..runtime.param_store import borrowed
from ..runtime.progress import Progress
from ..runtime.randomness import own_random_state
from ..runtime.sites import Statement, elementwise_log_prob, mask_of, without_events
from ..runtime.threads import HANDLERS
from .replay import Run, runs_of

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
