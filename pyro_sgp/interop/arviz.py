"""Export to ArviZ.

Whatever the source, the model is run again at each posterior draw (:class:`_Replay`). The sample
sites of those runs are then sorted into ArviZ's groups (:class:`_Groups`).
"""

import importlib
import importlib.util
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.infer import MCMC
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
from ..runtime.devices import device_of, random_state, seeded_rng
from ..runtime.notices import Progress
from ..runtime.param_store import borrowed
from ..runtime.sites import SampleSite, elementwise_log_prob, mask_of, without_events
from ..runtime.threads import HANDLERS
from ..svi.traces import batch_shape, is_data, sample_sites

LAYOUTS = ("inferencedata", "datatree")
#: The models and guides that take a batch of u, and in which only f and y depend on it.
_BATCHED = [(x.model, x.guide) for x in (SparseGPRegression, VariationalSparseGP)]
_Group = dict[str, np.ndarray]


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
    if isinstance(source, MCMC):
        replay = _replay_mcmc(source, args, kwargs)
    elif isinstance(source, Inference):
        replay = _replay_result(source, args, kwargs)
    else:
        replay = _replay_guide(source, args, kwargs, num_samples)

    collected, count = _Groups(), math.prod(replay.shape)
    with Progress("to_arviz", progress) as bar, _isolated(replay, seed):
        outputs = len(source) if isinstance(source, IndependentGPs) else 1
        bar.stage("drawing", 1.0, outputs * count)
        for run in replay.runs:
            collected.add(run)
            for _ in range(run.draws):
                bar.step()
        bar.finish_output()
    if isinstance(source, Inference):
        for name, scores in source.scores().items():
            collected.replace_terms(name, scores.log_densities()[:count])
        # The kernels' parameters are not among the sites of its runs.
        posterior = source.samples or source.fields()
        collected.values["posterior"] = {name: [x[:count]] for name, x in posterior.items()}

    groups = collected.arrays(replay.shape)
    if replay.diverging is not None:
        groups["sample_stats"] = {"diverging": replay.diverging}
    names = collected.dims | {name: list(x) for name, x in (dims or {}).items()}
    coords = dict(coords or {})
    for name, scored in collected.scored.items():
        if name in collected.dims and not scored.all():
            _drop_masked(name, scored, groups, names, coords)
    return build({name: x for name, x in groups.items() if x}, dims=names, coords=coords or None)


class _Run(NamedTuple):
    """The sample sites of one run of a model.

    If it stands for several draws, our distributions of u, f and y given u have those as their
    batch. All other sites are the same in each draw.
    """

    sites: dict[str, SampleSite]
    draws: int = 1


class _Replay(NamedTuple):
    """The runs of a model at all draws of a source."""

    runs: Iterator[_Run]  #: which are made only when read
    shape: tuple[int, int]  #: the numbers of chains, and of draws in each
    device: torch.device
    model: object = None
    diverging: np.ndarray | None = None  #: which draws diverged, if a sampler says so


@contextmanager
def _isolated(replay: _Replay, seed: int) -> Iterator[None]:
    """Run the model on its full data, with no effect on the param store or the random state."""
    module = getattr(replay.model, "__self__", replay.model)
    module = module if isinstance(module, nn.Module) else nn.Module()
    with HANDLERS, torch.no_grad(), seeded_rng(replay.device, seed), ExitStack() as stack:
        stack.enter_context(borrowed(module, adopt=True))
        for part in module.modules():
            if isinstance(part, GPWithData):
                stack.enter_context(part.on_full_data())
        yield


def _replay_mcmc(mcmc: MCMC, args: tuple, kwargs: dict) -> _Replay:
    if (model := getattr(mcmc.kernel, "model", None)) is None:
        raise ValueError("to_arviz needs the MCMC kernel's model, not only its potential_fn.")
    if mcmc._samples is None:
        raise ValueError("Call mcmc.run() before to_arviz.")
    args, kwargs = args or mcmc._args, kwargs or mcmc._kwargs
    bound, samples = BoundModel.of(model, args, kwargs), mcmc.get_samples()
    diverging = np.zeros(shape := (mcmc.num_chains, mcmc.num_samples), dtype=bool)
    for chain, report in enumerate(mcmc._diagnostics):
        diverging[chain, (report or {}).get("divergences", [])] = True
    draws = ({name: x[i] for name, x in samples.items()} for i in range(diverging.size))
    runs = (_Run(_sites_given(bound, draw)) for draw in draws)
    return _Replay(runs, shape, find_device(model, args, kwargs), model, diverging)


def _replay_result(result: Inference, args: tuple, kwargs: dict) -> _Replay:
    if args or kwargs:
        raise ValueError("Expected no arguments for the model, since the result of infer has them.")
    length = math.ceil(result.num_samples / result.num_chains)
    shape = result.num_samples // length, length  # An incomplete last chain is left out.
    runs = map(_Run, islice(result.traces(), math.prod(shape)))
    diverging = None if result.diverging is None else _array(result.diverging)[None]
    return _Replay(runs, shape, result.device, diverging=diverging)


def _replay_guide(source: Any, args: tuple, kwargs: dict, count: int) -> _Replay:
    if isinstance(source, IndependentGPs):
        runs = (
            _Run({f"{output}.{name}": site for name, site in run.sites.items()}, run.draws)
            for output, part in zip(source.names or range(len(source)), source.models, strict=True)
            for run in _guided_runs(part.model, part.guide, args, kwargs, count)
        )
        return _Replay(runs, (1, count), device_of(source), source)
    model, guide = getattr(source, "model", None), getattr(source, "guide", None)
    if not (callable(model) and callable(guide)):
        raise TypeError(
            f"Expected an MCMC, an SVI or a model with a guide, but got {type(source).__name__}."
        )
    is_module = isinstance(source, nn.Module)
    device = device_of(source) if is_module else find_device(model, args, kwargs)
    guided = _guided_runs(model, guide, args, kwargs, count)
    return _Replay(guided, (1, count), device, source if is_module else model)


def _guided_runs(model: Any, guide: Any, args: tuple, kwargs: dict, count: int) -> Iterator[_Run]:
    """One run for all draws if they share their parameters, and otherwise one for each."""

    def replayed(guide: Callable[..., object]) -> dict[str, SampleSite]:
        drawn = poutine.trace(FromPosterior()(guide)).get_trace(*args, **kwargs)
        trace = poutine.trace(poutine.replay(model, trace=drawn)).get_trace(*args, **kwargs)
        sites = sample_sites(trace)
        unguided = (x for name, x in sites.items() if name not in drawn)
        _refuse_enumerated(x for x in unguided if x["infer"].get("enumerate"))
        _refuse_subsampling(sites.values())
        return sites

    if count > 1 and tuple(getattr(x, "__func__", None) for x in (model, guide)) in _BATCHED:
        gp = guide.__self__
        # A run that draws neither u nor f uses random numbers only if something else varies, be it
        # a hyperparameter, a latent input or a network with dropout.
        before = random_state(gp.device)
        replayed(_AtMeans(gp)(guide))
        if all(map(torch.equal, before, random_state(gp.device))):
            yield _Run(_AsBatch(gp, count)(replayed)(guide), count)
            return
    yield from (_Run(replayed(guide)) for _ in range(count))


class _AtMeans(Messenger):
    """Gives a GP's u and f the means of their guides, in place of draws."""

    def __init__(self, gp: Fitted) -> None:
        self.gp = gp

    def _pyro_sample(self, msg: SampleSite) -> None:
        if msg["name"] in map(self.gp.site_name, "uf"):
            msg["value"] = msg["fn"].mean


class _AsBatch(Messenger):
    """Gives a GP's u a batch of this size, which f and y then inherit."""

    def __init__(self, gp: Fitted, size: int) -> None:
        self.gp, self.size = gp, size

    def _pyro_sample(self, msg: SampleSite) -> None:
        if msg["name"] == self.gp.site_name("u"):
            msg["fn"] = msg["fn"].expand([self.size])


def _sites_given(model: Callable[[], object], values: dict[str, Tensor]) -> dict[str, SampleSite]:
    """The sites of a run in which the latent values are those of one MCMC draw."""
    sites = sample_sites(poutine.trace(poutine.condition(model, data=values)).get_trace())
    _refuse_enumerated(x for x in sites.values() if x["fn"].has_enumerate_support)
    if missing := [name for name, site in sites.items() if not site["is_observed"]]:
        raise ValueError(
            f"The MCMC kept no draws of {missing}, so the model cannot be run at the others. Run "
            "it without save_params, and sample or condition every latent site."
        )
    return {
        name: {**site, "is_observed": site["is_observed"] and name not in values}
        for name, site in sites.items()
    }


def _refuse_enumerated(sites: Iterable[SampleSite]) -> None:
    if names := [site["name"] for site in sites if not site["is_observed"]]:
        raise ValueError(
            f"The discrete sites {names} were summed out by enumeration, so there are no draws of "
            "them, and no log-likelihood for each point. Sum them out in the model, as "
            "MixtureSameFamily does, and run the inference again."
        )


def _refuse_subsampling(sites: Iterable[SampleSite]) -> None:
    for site in sites:
        for frame in site["cond_indep_stack"]:
            if frame.full_size not in (None, frame.size):
                raise ValueError(
                    f"The plate {frame.name!r} subsamples, so each draw would be of other points. "
                    "Call to_arviz with arguments under which the model sees all its data."
                )


class _Groups:
    """Sorts the sites of each draw into ArviZ's groups, and names their dimensions."""

    def __init__(self) -> None:
        self.dims: dict[str, list[str]] = {}
        self._sizes: dict[str, int] = {}
        self._observed: _Group = {}
        #: Which points of a site or a factor are not masked, in the shape of its terms.
        self.scored: dict[str, np.ndarray] = {}
        #: By group and site, the values of each run, with its draws as the first dimension.
        self.values: dict[str, dict[str, list[Tensor]]] = defaultdict(lambda: defaultdict(list))

    def replace_terms(self, name: str, terms: Tensor) -> None:
        """Put these in the place of a site's pointwise log-likelihood, if it has one."""
        for group in self.values.keys() & {"log_likelihood", "factors"}:
            if old := self.values[group].get(name):
                old[:] = [terms.to(old[0]).reshape(len(terms), *old[0].shape[1:])]

    def add(self, run: _Run) -> None:
        for name, site in run.sites.items():
            if site["infer"].get("is_auxiliary"):
                if isinstance(site["fn"], Unit) and site["fn"].batch_shape.numel() > 1:
                    self._score("factors", name, site, run.draws)
            elif is_data(site):
                self._add_observed(name, site, run)
            else:
                values = _by_draw(site["value"].detach(), site["fn"], run.draws)
                self.values["posterior"][name].append(values)
                self._name_dimensions(name, site, values.shape[1:])

    def _add_observed(self, name: str, site: SampleSite, run: _Run) -> None:
        fn, value, count = site["fn"], site["value"], run.draws
        sample_shape = (count,) if count > 1 else ()
        if not isinstance(fn, LazyDistribution):
            value = value.expand(batch_shape(site) + fn.event_shape)  # A plate repeats it.
            site = {**site, "value": value}
        self._name_dimensions(name, site, value.shape)
        self._observed[name] = _array(value)
        if isinstance(fn, SparseNormal) and fn.whitened is None:  # u is integrated out, so draw it.
            fn = fn.given_data(value, sample_shape)
            if all(x["is_observed"] for x in run.sites.values()):  # ArviZ needs some posterior.
                assert fn.whitened is not None
                u_name, u = name.removesuffix("y") + "u", fn.whitened @ fn.problem.inducing.Luu.mT
                self.values["posterior"][u_name].append(_by_draw(u, fn, count))
                self.dims[u_name] = [*self.dims[name][:-1], "inducing"]
        if _has_draws(fn, count):
            predicted = fn.sample()
        else:
            predicted = fn.expand(batch_shape(site)).sample(sample_shape)
        predicted = predicted if sample_shape else predicted[None]
        self.values["posterior_predictive"][name].append(predicted)
        self._score("log_likelihood", name, site, count)

    def arrays(self, shape: tuple[int, int]) -> dict[str, _Group]:
        """The arrays of each group. Those that have draws begin with ``(chains, draws)``."""
        groups = {
            group: {name: _array(torch.cat(x).unflatten(0, shape)) for name, x in values.items()}
            for group, values in self.values.items()
        }
        terms, factors = groups.get("log_likelihood", {}), groups.pop("factors", {})
        terms = _with_factors(terms, factors, self.scored)
        return {**groups, "log_likelihood": terms, "observed_data": self._observed}

    def _score(self, group: str, name: str, site: SampleSite, count: int) -> None:
        if (terms := _pointwise_log_likelihood(site)) is not None:
            terms = _by_draw(terms, site["fn"], count)
            self.values[group][name].append(terms)
            scored = _scored(without_events(site), terms[0])
            self.scored[name] = self.scored.get(name, False) | scored

    def _name_dimensions(self, name: str, site: SampleSite, shape: torch.Size) -> None:
        """Name a site's dimensions. A name is reused only for dimensions of one size."""
        if name in self.dims:
            return
        fn, wanted = site["fn"], [f"{name}_dim_{i}" for i in range(len(shape))]
        for frame in site["cond_indep_stack"]:
            if frame.dim is not None and -len(shape) <= frame.dim - len(fn.event_shape):
                wanted[frame.dim - len(fn.event_shape)] = frame.name
        if isinstance(fn, LazyDistribution) or POINTS in site["infer"]:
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
    """The values or terms of a site with the distribution ``fn``, as ``(count, ...)``."""
    return values if _has_draws(fn, count) else values.expand(count, *values.shape)


def _pointwise_log_likelihood(site: SampleSite) -> Tensor | None:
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
    by_point = terms.numel() > 1 and terms.shape == shape[: terms.dim()]
    return terms if by_point or isinstance(fn, Unit) else None


def _scored(site: SampleSite, terms: Tensor) -> np.ndarray:
    """The mask of a site's points that are scored, in the shape of its terms."""
    mask, weight = mask_of(site), getattr(site["fn"], "weight", None)
    if not isinstance(mask, Tensor) or hasattr(site["fn"], "pointwise_log_prob"):
        mask = torch.as_tensor(mask is not False if weight is None else weight > 0, device="cpu")
    elif mask.numel() > 1:  # It is for the batch, and the terms may be for entries of events.
        mask = mask.expand(batch_shape(site))
        mask = mask.reshape(-1, 1).expand(-1, terms.numel() // mask.numel()).reshape(terms.shape)
    return np.broadcast_to(_array(mask), terms.shape)


def _with_factors(terms: _Group, factors: _Group, scored: dict[str, np.ndarray]) -> _Group:
    """A factor fills the points that a site's mask leaves empty, or stands in for observations."""
    merged = dict(terms)
    for name, factor in factors.items():
        alike = (key for key, x in merged.items() if x.shape == factor.shape)
        if into := next(
            (key for key in alike if not np.logical_and(merged[key], factor).any()), None
        ):
            merged[into] = merged[into] + factor
            scored[into] = scored[into] | (scored[name] & factor.any((0, 1)))
        elif not terms:
            merged[name] = factor
        else:
            warnings.warn(
                f"The factor {name!r} is not in the exported log-likelihood. If it scores some of "
                "the observations, give it their shape and mask the rest out of each.",
                stacklevel=4,
            )
    return merged


def _drop_masked(
    name: str, scored: np.ndarray, groups: dict[str, _Group], dims: dict, coords: dict
) -> None:
    """Keep only a site's scored points, in one dimension whose coordinates are their indices."""
    kept, first = np.flatnonzero(scored), dims[name][0]
    labels = np.asarray(coords[first])[kept] if scored.ndim == 1 and first in coords else kept
    dims[name] = [f"{name}_observed_{first}", *dims[name][scored.ndim :]]
    coords[dims[name][0]] = labels
    for group in ("log_likelihood", "posterior_predictive", "observed_data"):
        values, leading = groups[group][name], 0 if group == "observed_data" else 2
        if values.shape[leading:][: scored.ndim] == scored.shape:
            groups[group][name] = values[(slice(None),) * leading + (scored,)]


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
