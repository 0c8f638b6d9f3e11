"""Export to ArviZ."""

import importlib
import importlib.util
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.infer import MCMC
from torch import Tensor, nn

from ..data.inputs import check_count
from ..guide.distributions import InducingNormal
from ..guide.gaussian import LazyDistribution, SparseNormal
from ..guide.protocol import POINTS
from ..inference.result import Inference
from ..losses.traces import Statement, batch_shape, elementwise_log_prob, is_data, sample_statements
from ..models.outputs import IndependentGPs
from ..models.with_data import GPWithData
from ..runtime.param_store import borrowed
from ..runtime.randomness import own_random_state
from ..runtime.threads import HANDLERS

LAYOUTS = ("inferencedata", "datatree")


def to_arviz(
    source: Any,
    *args: Any,
    num_samples: int = 500,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
    layout: str | None = None,
    seed: int = 0,
    **kwargs: Any,
) -> Any:
    """Convert an MCMC run or a fitted model to ArviZ's format::

        data = sgp.to_arviz(mcmc)
        arviz.loo(data)

    The result holds the posterior, the posterior predictive, the observed data and the pointwise
    log-likelihood. Draws have shape ``(chain, draw, *site_shape)``.

    The collapsed model's likelihood is joint, so its pointwise term is ``log p(y_n | other y)``,
    which is what ``az.loo`` needs. A sample site with no pointwise terms is left out there,
    and a masked point's term is zero, unless a ``pyro.factor`` of the same shape scores it, as for
    censoring. A model that holds a batch is described on its full data.
    The sample sites of an :class:`IndependentGPs` begin with the name or number of their output.

    :param source: The result of :func:`infer`; an ``MCMC`` that has run; or a fitted ``SVI``, one
        of our models, or anything else with a ``model`` and a ``guide``.
    :param args: The model's arguments, as are ``kwargs``. An ``MCMC`` knows them already.
    :param num_samples: Draws from a guide, which form one chain.
    :param dims: Dimension names by sample site. By default ``point``, ``inducing``, ``output``
        and the names of plates.
    :param layout: ``"inferencedata"`` for ArviZ 0.23 or ``"datatree"`` for 1.x. By default, that
        of the installed ArviZ.
    """
    check_count(num_samples, "num_samples")
    build = _arviz_constructor(layout)
    traces, shape, stats = _traces(source, args, kwargs, num_samples)
    draws: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    observed, names = {}, _DimensionNames()
    owner = getattr(source.kernel if isinstance(source, MCMC) else source, "model", None)
    owner = getattr(owner, "__self__", source if isinstance(source, nn.Module) else owner)
    owner = owner if isinstance(owner, nn.Module) else nn.Module()
    with HANDLERS, torch.no_grad(), own_random_state(owner, seed), ExitStack() as stack:
        stack.enter_context(borrowed(owner, adopt=True))
        for part in owner.modules():
            if isinstance(part, GPWithData):
                stack.enter_context(part.on_full_data())
        for statements in traces:
            for name, statement in statements.items():
                if statement["infer"].get("is_auxiliary"):
                    if (
                        isinstance(statement["fn"], Unit)
                        and statement["fn"].batch_shape.numel() > 1
                    ):
                        draws["factors"][name].append(
                            elementwise_log_prob({**statement, "scale": 1.0})
                        )
                    continue
                names.add(statement)
                if not is_data(statement):
                    draws["posterior"][name].append(statement["value"].detach())
                    continue
                observed[name] = _array(statement["value"])
                fn = statement["fn"]
                if isinstance(fn, SparseNormal) and fn.whitened is None:
                    fn = fn.given_data(statement["value"])
                    # With no priors there is no other posterior, and ArviZ needs one.
                    if all(x["is_observed"] for x in statements.values()):
                        assert fn.whitened is not None
                        u = name.removesuffix("y") + "u"
                        draws["posterior"][u].append(fn.whitened @ fn.problem.inducing.Luu.mT)
                        names.by_name[u] = [*names.by_name[name][:-1], "inducing"]
                draws["posterior_predictive"][name].append(
                    fn.expand(batch_shape(statement)).sample()
                )
                if (terms := _pointwise_log_likelihood(statement)) is not None:
                    draws["log_likelihood"][name].append(terms)
    groups = {
        group: {
            name: _array(torch.stack(x)).reshape(*shape, *x[0].shape) for name, x in values.items()
        }
        for group, values in draws.items()
    }
    groups["log_likelihood"] = _with_factors(
        groups.get("log_likelihood", {}), groups.pop("factors", {})
    )
    if isinstance(source, Inference):  # The kernels' parameters are not among its statements.
        groups["posterior"] = {name: _array(x)[None] for name, x in source.samples.items()}
    groups.update(observed_data=observed, sample_stats=stats)
    names.by_name.update({name: list(x) for name, x in (dims or {}).items()})
    return build({name: group for name, group in groups.items() if group}, names.by_name, coords)


def _traces(
    source: Any, args: tuple, kwargs: dict, num_samples: int
) -> tuple[Iterator[dict[str, Statement]], tuple[int, int], dict]:
    """The model's statements at each draw, ``(chains, draws)``, and the sampler's statistics."""
    if isinstance(source, MCMC):
        if getattr(source.kernel, "model", None) is None:
            raise ValueError("to_arviz needs the MCMC kernel's model, not only its potential_fn.")
        if source._samples is None:
            raise ValueError("Call mcmc.run() before to_arviz.")
        samples = {
            name: x.flatten(0, 1) for name, x in source.get_samples(group_by_chain=True).items()
        }
        shape = (source.num_chains, source.num_samples)
        model = partial(source.kernel.model, *(args or source._args), **(kwargs or source._kwargs))
        diverging = np.zeros(shape, dtype=bool)
        for chain, report in enumerate(source._diagnostics):
            diverging[chain, (report or {}).get("divergences", [])] = True
        conditioned = (
            partial(_statements_given, model, {name: x[i] for name, x in samples.items()})
            for i in range(diverging.size)
        )
        return (run() for run in conditioned), shape, {"diverging": diverging}
    if isinstance(source, Inference):
        if args or kwargs:
            raise ValueError(
                "Expected no arguments for the model, since the result of infer has them."
            )
        stats = {} if source.diverging is None else {"diverging": _array(source.diverging)[None]}
        return source.traces(), (1, source.num_samples), stats
    if isinstance(source, IndependentGPs):
        each = [_traces(model, args, kwargs, num_samples)[0] for model in source.models]
        outputs = source.names or range(len(source))
        merged = (
            {
                f"{output}.{name}": {**statement, "name": f"{output}.{name}"}
                for output, statements in zip(outputs, draw, strict=True)
                for name, statement in statements.items()
            }
            for draw in zip(*each, strict=True)
        )
        return merged, (1, num_samples), {}
    if not (callable(getattr(source, "model", None)) and callable(getattr(source, "guide", None))):
        raise TypeError(
            f"Expected an MCMC, an SVI or a model with a guide, but got {type(source).__name__}."
        )

    def replayed() -> dict[str, Statement]:
        guide = poutine.trace(source.guide).get_trace(*args, **kwargs)
        model = poutine.replay(source.model, trace=guide)
        statements = sample_statements(poutine.trace(model).get_trace(*args, **kwargs))
        _refuse_enumerated(
            [
                x
                for name, x in statements.items()
                if name not in guide and x["infer"].get("enumerate")
            ]
        )
        return _refuse_subsampling(statements)

    return (replayed() for _ in range(num_samples)), (1, num_samples), {}


def _statements_given(model: Callable[[], Any], values: dict[str, Tensor]) -> dict[str, Statement]:
    """Run the model with its latent values set to one MCMC draw, and return its statements."""
    statements = sample_statements(poutine.trace(poutine.condition(model, data=values)).get_trace())
    _refuse_enumerated(
        [statement for statement in statements.values() if statement["fn"].has_enumerate_support]
    )
    if missing := [name for name, statement in statements.items() if not statement["is_observed"]]:
        raise ValueError(
            f"The MCMC kept no draws of {missing}, so the model cannot be run at the others. Run "
            "it without save_params, and sample or condition every latent site."
        )
    return {
        name: {**statement, "is_observed": statement["is_observed"] and name not in values}
        for name, statement in statements.items()
    }


def _refuse_enumerated(statements: list[Statement]) -> None:
    if names := [statement["name"] for statement in statements if not statement["is_observed"]]:
        raise ValueError(
            f"The discrete sites {names} were summed out by enumeration, so there are no draws of "
            "them, and no log-likelihood for each point. Sum them out in the model, as "
            "MixtureSameFamily does, and run the inference again."
        )


def _refuse_subsampling(statements: dict[str, Statement]) -> dict[str, Statement]:
    for statement in statements.values():
        for frame in statement["cond_indep_stack"]:
            if frame.full_size not in (None, frame.size):
                raise ValueError(
                    f"The plate {frame.name!r} subsamples, so each draw would be of other points. "
                    "Call to_arviz with arguments under which the model sees all its data."
                )
    return statements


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
    return terms if terms.numel() > 1 and terms.shape == shape[: terms.dim()] else None


def _with_factors(
    terms: dict[str, np.ndarray], factors: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """A factor fills the points that a site's mask leaves empty, or stands in for observations."""
    merged = dict(terms)
    for name, own in factors.items():
        alike = (key for key, x in merged.items() if x.shape == own.shape)
        if into := next((key for key in alike if not np.logical_and(merged[key], own).any()), None):
            merged[into] = merged[into] + own
        elif not terms:
            merged[name] = own
        else:
            warnings.warn(
                f"The factor {name!r} is not in the exported log-likelihood. If it scores some of "
                "the observations, give it their shape and mask the rest out of each.",
                stacklevel=3,
            )
    return merged


def _array(value: Tensor) -> np.ndarray:
    return value.detach().cpu().numpy()


class _DimensionNames:
    """Names each statement's dimensions. A name is reused only for dimensions of one size."""

    def __init__(self) -> None:
        self.by_name: dict[str, list[str]] = {}
        self._sizes: dict[str, int] = {}

    def add(self, statement: Statement) -> None:
        name, fn, shape = statement["name"], statement["fn"], statement["value"].shape
        if name in self.by_name:
            return
        wanted = [f"{name}_dim_{i}" for i in range(len(shape))]
        for frame in statement["cond_indep_stack"]:
            if frame.dim is not None and -len(shape) <= frame.dim - len(fn.event_shape):
                wanted[frame.dim - len(fn.event_shape)] = frame.name
        if isinstance(fn, LazyDistribution) or POINTS in statement["infer"]:
            wanted[-1] = "inducing" if isinstance(fn, InducingNormal) else "point"
            if len(fn.event_shape) > 1:
                wanted[-2] = "output"
        self.by_name[name] = [
            dim if self._sizes.setdefault(dim, size) == size else f"{name}_{dim}"
            for dim, size in zip(wanted, shape, strict=True)
        ]


def _arviz_constructor(layout: str | None) -> Callable[[dict, dict, Any], Any]:
    """The installed ArviZ's ``from_dict``, as a function of groups, dims and coords."""
    if layout is not None and layout not in LAYOUTS:
        raise ValueError(f"Expected layout to be one of {LAYOUTS}, but got {layout!r}.")
    classic = None
    if layout != "datatree" and importlib.util.find_spec("arviz") is not None:
        module = importlib.import_module("arviz")
        classic = module if module.__version__.startswith("0.") else None
    if classic is not None:
        return lambda groups, dims, coords: classic.from_dict(**groups, dims=dims, coords=coords)
    if layout == "inferencedata" or importlib.util.find_spec("arviz_base") is None:
        wanted = {"inferencedata": "'arviz<1'", "datatree": "arviz-base", None: "arviz"}[layout]
        raise ImportError(f"to_arviz needs an optional package: pip install {wanted}")
    base = importlib.import_module("arviz_base")
    return lambda groups, dims, coords: base.from_dict(groups, dims=dims, coords=coords)
