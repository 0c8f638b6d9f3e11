"""Export to ArviZ."""

import importlib
import importlib.util
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.infer import MCMC
from torch import Tensor, nn

from ..data.inputs import check_count
from ..guide.distributions import InducingNormal
from ..guide.gaussian import LazyDistribution, SparseNormal
from ..guide.protocol import POINTS
from ..losses.traces import Site, batch_shape, elementwise_log_prob, sample_sites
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
    which is what ``az.loo`` needs. A site that has no pointwise terms is left out of that group,
    and a masked point's term is zero. A model that holds a batch is described on its full data.
    The sites of an :class:`IndependentGPs` begin with the name or number of their output.

    :param source: An ``MCMC`` that has run; or a fitted ``SVI``, one of our models, or anything
        else with a ``model`` and a ``guide``.
    :param args: The model's arguments, as are ``kwargs``. An ``MCMC`` knows them already.
    :param num_samples: Draws from a guide, which form one chain.
    :param dims: Dimension names by site. By default they are ``point``, ``inducing``, ``output``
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
        for sites in traces:
            for name, site in sites.items():
                if site["infer"].get("is_auxiliary"):
                    continue
                names.add(site)
                if not site["is_observed"] or site["infer"].get("_deterministic"):
                    draws["posterior"][name].append(site["value"].detach())
                    continue
                observed[name] = _array(site["value"])
                fn = site["fn"]
                if isinstance(fn, SparseNormal) and fn.whitened is None:
                    fn = fn.given_data(site["value"])
                    # With no priors there is no other posterior, and ArviZ needs one.
                    if all(x["is_observed"] for x in sites.values()):
                        assert fn.whitened is not None
                        u = name.removesuffix("y") + "u"
                        draws["posterior"][u].append(fn.whitened @ fn.problem.inducing.Luu.mT)
                        names.by_site[u] = [*names.by_site[name][:-1], "inducing"]
                draws["posterior_predictive"][name].append(fn.expand(batch_shape(site)).sample())
                if (terms := _pointwise_log_likelihood(site)) is not None:
                    draws["log_likelihood"][name].append(terms)
    groups = {
        group: {
            name: _array(torch.stack(x)).reshape(*shape, *x[0].shape) for name, x in values.items()
        }
        for group, values in draws.items()
    }
    groups.update(observed_data=observed, sample_stats=stats)
    names.by_site.update({name: list(x) for name, x in (dims or {}).items()})
    return build({name: group for name, group in groups.items() if group}, names.by_site, coords)


def _traces(
    source: Any, args: tuple, kwargs: dict, num_samples: int
) -> tuple[Iterator[dict[str, Site]], tuple[int, int], dict]:
    """The model's sites at each draw, ``(chains, draws)``, and the sampler's statistics."""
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
            partial(_sites_given, model, {name: x[i] for name, x in samples.items()})
            for i in range(diverging.size)
        )
        return (run() for run in conditioned), shape, {"diverging": diverging}
    if isinstance(source, IndependentGPs):
        each = [_traces(model, args, kwargs, num_samples)[0] for model in source.models]
        outputs = source.names or range(len(source))
        merged = (
            {
                f"{output}.{name}": {**site, "name": f"{output}.{name}"}
                for output, sites in zip(outputs, draw, strict=True)
                for name, site in sites.items()
            }
            for draw in zip(*each, strict=True)
        )
        return merged, (1, num_samples), {}
    if not (callable(getattr(source, "model", None)) and callable(getattr(source, "guide", None))):
        raise TypeError(
            f"Expected an MCMC, an SVI or a model with a guide, but got {type(source).__name__}."
        )

    def replayed() -> dict[str, Site]:
        guide = poutine.trace(source.guide).get_trace(*args, **kwargs)
        model = poutine.replay(source.model, trace=guide)
        sites = sample_sites(poutine.trace(model).get_trace(*args, **kwargs))
        _refuse_enumerated(
            [x for name, x in sites.items() if name not in guide and x["infer"].get("enumerate")]
        )
        return _refuse_subsampling(sites)

    return (replayed() for _ in range(num_samples)), (1, num_samples), {}


def _sites_given(model: Callable[[], Any], values: dict[str, Tensor]) -> dict[str, Site]:
    """Run the model with its latent sites set to one MCMC draw, and return its sample sites."""
    sites = sample_sites(poutine.trace(poutine.condition(model, data=values)).get_trace())
    _refuse_enumerated([site for site in sites.values() if site["fn"].has_enumerate_support])
    if missing := [name for name, site in sites.items() if not site["is_observed"]]:
        raise ValueError(
            f"The MCMC kept no draws of {missing}, so the model cannot be run at the others. Run "
            "it without save_params, and sample or condition every latent site."
        )
    return {
        name: {**site, "is_observed": site["is_observed"] and name not in values}
        for name, site in sites.items()
    }


def _refuse_enumerated(sites: list[Site]) -> None:
    if names := [site["name"] for site in sites if not site["is_observed"]]:
        raise ValueError(
            f"The discrete sites {names} were summed out by enumeration, so there are no draws of "
            "them, and no log-likelihood for each point. Sum them out in the model, as "
            "MixtureSameFamily does, and run the inference again."
        )


def _refuse_subsampling(sites: dict[str, Site]) -> dict[str, Site]:
    for site in sites.values():
        for frame in site["cond_indep_stack"]:
            if frame.full_size not in (None, frame.size):
                raise ValueError(
                    f"The plate {frame.name!r} subsamples, so each draw would be of other points. "
                    "Call to_arviz with arguments under which the model sees all its data."
                )
    return sites


def _pointwise_log_likelihood(site: Site) -> Tensor | None:
    """One unscaled term for each observation, or ``None`` if the site has only a joint one."""
    fn = site["fn"]
    if hasattr(fn, "pointwise_log_prob"):
        terms, weight = fn.pointwise_log_prob(site["value"]), getattr(fn, "weight", None)
        return terms if weight is None else terms.where(weight > 0, 0.0)
    terms = elementwise_log_prob({**site, "scale": 1.0})
    shape = site["value"].shape
    if terms.numel() == shape.numel():
        return terms.reshape(shape)
    # An observation may be a vector, as counts over classes are.
    return terms if terms.numel() > 1 and terms.shape == shape[: terms.dim()] else None


def _array(value: Tensor) -> np.ndarray:
    return value.detach().cpu().numpy()


class _DimensionNames:
    """Names each site's dimensions. A name is reused only for dimensions of one size."""

    def __init__(self) -> None:
        self.by_site: dict[str, list[str]] = {}
        self._sizes: dict[str, int] = {}

    def add(self, site: Site) -> None:
        name, fn, shape = site["name"], site["fn"], site["value"].shape
        if name in self.by_site:
            return
        wanted = [f"{name}_dim_{i}" for i in range(len(shape))]
        for frame in site["cond_indep_stack"]:
            if frame.dim is not None and -len(shape) <= frame.dim - len(fn.event_shape):
                wanted[frame.dim - len(fn.event_shape)] = frame.name
        if isinstance(fn, LazyDistribution) or POINTS in site["infer"]:
            wanted[-1] = "inducing" if isinstance(fn, InducingNormal) else "point"
            if len(fn.event_shape) > 1:
                wanted[-2] = "output"
        self.by_site[name] = [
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
