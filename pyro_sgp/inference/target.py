"""The posterior density of θ, with the fields integrated out, as a function of one flat vector.

This does for ``infer`` what ``initialize_model`` does for Pyro's samplers: it finds the latent
sample sites, maps each to the real line, and picks a start.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.distributions import (
    Delta,
    ImproperUniform,
    MaskedDistribution,
    ProjectedNormal,
    SineBivariateVonMises,
    SineSkewed,
    TorchDistribution,
    VonMises3D,
)
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn
from torch.distributions import (
    AffineTransform,
    ComposeTransform,
    Distribution,
    LogNormal,
    MixtureSameFamily,
    Transform,
    VonMises,
    Wishart,
    biject_to,
    constraints,
)

from ..models.placement import BoundModel
from ..runtime.autograd import leaves_behind
from ..runtime.devices import as_default
from ..runtime.holding import Holder
from ..runtime.sites import elementwise_log_prob, weight_of
from ..svi.traces import sample_sites
from ..tracing.reruns import Message, precise_log_prob, without_vmap_warnings
from ..training.minimise import assign
from .marginal.fields import Resolution, entrywise, is_normal
from .marginal.first_run import FirstRun
from .marginal.integral import Integral, Marginal
from .marginal.stacks import Runs, map_stacks, unless_impossible

#: The model is examined this far from the start, where a factor of zero could hide its structure.
OFFSET = 0.1
#: The number of draws from which a prior's median and scale are estimated.
_PRIOR_DRAWS = 255
#: A vague prior, such as Gamma(0.001, 0.001), has a median beyond this and more density at zero.
_REMOTE_MEDIAN = 10.0
_CIRCULAR = VonMises, SineBivariateVonMises, SineSkewed, ProjectedNormal, VonMises3D


class LatentSite(NamedTuple):
    """What is known of one latent sample site, in unconstrained coordinates."""

    start: Tensor
    prior_std: Tensor  #: a robust estimate, which is infinite if the prior is flat
    dtype: torch.dtype
    normal: bool  #: whether its prior is a Normal or a MultivariateNormal
    independent: bool  #: whether its entries have independent, proper priors
    flat_prior: bool
    noncentred: bool = False  #: whether it is measured from its prior's loc, in its prior's scale

    def as_noncentred(self) -> "LatentSite":
        zero = torch.zeros_like(self.start)
        return self._replace(start=zero, prior_std=zero + 1, noncentred=True)


class Point(NamedTuple):
    """The model at one θ."""

    log_density: Tensor
    first: FirstRun
    integral: Integral | None  #: ``None`` if the model has no fields


class Target:
    """The log posterior density of θ. Use it inside :meth:`isolated`.

    :param model: The user's, with its arguments bound.
    """

    def __init__(self, model: BoundModel) -> None:
        self.model = model
        self.marginal = Marginal(fixed_data=True)
        self.latent_sites: dict[str, LatentSite] = {}  #: those of θ, and the effects
        self.parameters: dict[str, Tensor] = {}  #: the unconstrained ``pyro.param`` values
        self.reasons: dict[str, str] = {}  #: why some sample sites are not integrated out
        self.num_terms = 0  #: about how many the log density has
        self.vectorised = False  #: whether :meth:`runs` takes more than one θ
        #: The copy that :meth:`copy_model` made of each module, by the original.
        self.modules: dict[nn.Module, nn.Module] = {}
        #: Each parameter's other data: inside :meth:`isolated` the user's, and outside it ours.
        self._other_data: dict[Tensor, Tensor] = {}
        store = pyro.get_param_store().get_state()
        self._store = {key: dict(table) for key, table in store.items()}

    def __call__(self, theta: Tensor) -> Point:
        handler, first = self._run(theta, self.model)
        integral = self.marginal(self.model, first) if first.fields else None
        total = theta.new_zeros(()) + handler.total + (0 if integral is None else integral.value)
        return Point(total, first, integral)

    def attempt(self, theta: Tensor) -> Point | None:
        """As a call, but ``None`` where the density is zero or too small to compute."""
        point = unless_impossible(self, theta)
        return point if point is not None and point.log_density.isfinite() else None

    def first_run(self, theta: Tensor) -> FirstRun:
        return self._run(theta, self.model)[1]

    def sample_sites(self, theta: Tensor) -> dict[str, Message]:
        """The trace of one run, with each field at its placeholder."""
        tracer = poutine.trace(self.model)
        self._run(theta, tracer)
        return sample_sites(tracer.trace)

    def runs(self, thetas: Tensor) -> Runs:
        """The first runs at ``thetas``, of shape ``(K, size)``, from one run of the model."""
        firsts = []

        def run(theta: Tensor) -> tuple[Any, ...]:
            handler, first = self._run(theta, self.model)
            firsts.append(first)
            tensors = {name: field.tensors() for name, field in first.fields.items()}
            return theta.new_zeros(()) + handler.total, handler.values, tensors

        if len(thetas) == 1:
            stack = map_stacks(lambda x: x[None], run(thetas[0]))
        else:
            with without_vmap_warnings():
                stack = torch.vmap(run)(thetas)
        return Runs(firsts[0], *stack)

    def _run(self, theta: Tensor, model: Callable[[], object]) -> tuple["_SetLatents", FirstRun]:
        sites = self.sampled_sites
        parts = theta.split([x.start.numel() for x in sites.values()]) if sites else ()
        given = {name: x.view_as(sites[name].start) for name, x in zip(sites, parts, strict=True)}
        with _SetLatents(self.latent_sites, given) as handler:
            return handler, self.marginal.first_run(model)

    @property
    def sampled_sites(self) -> dict[str, LatentSite]:
        """The sample sites that make up θ."""
        return {
            name: x for name, x in self.latent_sites.items() if name not in self.marginal.effects
        }

    @property
    def start(self) -> Tensor:
        return _flat([x.start for x in self.sampled_sites.values()])

    @property
    def prior_std(self) -> Tensor:
        return _flat([x.prior_std for x in self.sampled_sites.values()])

    @property
    def names(self) -> list[str]:
        """The name of each entry of a *point*, which is θ followed by the parameters."""
        sizes = {name: x.start.numel() for name, x in self.sampled_sites.items()}
        sizes |= {name: x.numel() for name, x in self.parameters.items()}
        return [name for name, size in sizes.items() for _ in range(size)]

    def assign(self, point: Tensor) -> Tensor:
        """Set the parameters to those of a point, and return its θ."""
        size = len(point) - sum(x.numel() for x in self.parameters.values())
        if self.parameters:
            assign(list(self.parameters.values()), point[size:])
        return point[:size]

    def find_latent_sites(self) -> FirstRun:
        """Run the model once, to fill ``latent_sites``."""
        with _SetLatents(self.latent_sites, None):
            first = self.marginal.first_run(self.model)
        self.num_terms = sum(torch.as_tensor(x).numel() for x in first.values.values())
        self.num_terms += sum(field.shape.numel() for field in first.fields.values())
        return first

    def find_parameters(self, energy: Tensor) -> None:
        """Fill ``parameters`` with those that this energy depends on."""
        reached = set(leaves_behind(energy))
        used = params_of(self.first_run(self.start)).items()
        self.parameters = {name: raw for name, x in used if (raw := _unconstrained(x)) in reached}
        self._separate(self.parameters.values())

    def set_parameters(self, values: Mapping[str, Tensor]) -> str | None:
        """Take these as the optimised parameters. Returns the name of any that the model lacks."""
        used = params_of(self.first_run(self.start))
        for name, value in values.items():
            if name not in used or (raw := _unconstrained(used[name])).shape != value.shape:
                return name
            self._separate([raw])
            self.parameters[name] = raw
            raw.data.copy_(value)
        return None

    def examine(self, thetas: Tensor) -> None:
        """Learn how the model's structure changes with θ, from those that are possible."""

        def examine_at(theta: Tensor) -> None:
            if (first := self.first_run(theta)).fields:
                self.marginal.examine(self.model, first)

        for theta in thetas:
            unless_impossible(examine_at, theta)

    def resize(self, resolutions: Mapping[str, Resolution], theta: Tensor) -> None:
        """Give some GPs other inducing points and blocks, and keep the EP sites."""
        marginal = self.marginal
        marginal.resolutions = {**marginal.resolutions, **resolutions}
        fields = list(self.first_run(theta).fields.values())
        marginal.subproblems = [
            x._replace(layout=x.layout.reblocked(fields)) for x in marginal.subproblems
        ]

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """A context with a private param store, in which parameters have their optimised values.

        New tensors are made on the model's device, those of Pyro among them.
        """
        store = pyro.get_param_store()
        with store.scope(self._store) as state, poutine.block(), as_default(self.model.device):
            self._swap_data()
            try:
                yield
            finally:
                self._swap_data()
        self._store = state

    def copy_model(self) -> None:
        """From now on use copies of the model, its arguments and all that they refer to."""
        holder = Holder(shares_parameters=True)
        self.model = BoundModel(**holder(vars(self.model)))
        self.marginal.resolutions = holder(self.marginal.resolutions)
        stored = dict(pyro.get_param_store().named_parameters())
        self._separate([*holder.parameters, *stored.values()])
        self.modules = holder.modules

    def _separate(self, parameters: Iterable[Tensor]) -> None:
        """Give parameters a second copy of their data, so that we and the user each have one."""
        for parameter in parameters:
            if parameter not in self._other_data:
                self._other_data[parameter], parameter.data = parameter.data, parameter.data.clone()

    def _swap_data(self) -> None:
        for parameter, data in self._other_data.items():
            self._other_data[parameter], parameter.data = parameter.data, data


def _flat(tensors: list[Tensor]) -> Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.float64), *(x.flatten() for x in tensors)])


def params_of(first: FirstRun) -> dict[str, Tensor]:
    """The values of a run's ``pyro.param`` calls. Any that share a name are numbered."""
    named: dict[Tensor, tuple[str, Tensor]] = {}
    for name, values in first.params.items():
        for number, (raw, x) in enumerate({_unconstrained(x): x for x in values}.items()):
            named.setdefault(raw, (f"{name} ({number + 1})" if number else name, x))
    return dict(named.values())


def _unconstrained(value: Tensor) -> Tensor:
    return value.unconstrained() if hasattr(value, "unconstrained") else value


class _SetLatents(Messenger):
    """A handler that gives latent sample sites their values, and sums every log density it sees.

    :param given: The unconstrained values. Without them, each site is added to ``sites`` and gets
        its start.
    """

    def __init__(self, sites: dict[str, LatentSite], given: dict[str, Tensor] | None) -> None:
        super().__init__()
        self.sites, self.given = sites, given
        self.values: dict[str, Tensor] = {}
        self.total: Tensor | float = 0.0

    def _pyro_sample(self, msg: Message) -> None:
        name, fn = msg["name"], msg["fn"]
        if msg["value"] is not None or site_is_subsample(msg):  # Such as by poutine.replay.
            return
        if self.given is None:
            self.sites[name] = _latent_site(name, fn, weight_of(msg, torch.get_default_device()))
        elif name not in self.given:
            raise ValueError(
                f"Expected the same latent sites in every run, but {name!r} comes and goes."
            )
        site = self.sites[name]
        free = (site.start if self.given is None else self.given[name]).to(site.dtype)
        transform = _onto_support(fn)
        if site.noncentred and (affine := loc_scale_transform(fn)) is not None:
            transform = ComposeTransform([affine, transform])
        msg["value"] = self.values[name] = transform(free)
        self.total = self.total + transform.log_abs_det_jacobian(free, msg["value"]).double().sum()

    def _pyro_post_sample(self, msg: Message) -> None:
        if not site_is_subsample(msg):
            score = precise_log_prob if msg["is_observed"] else elementwise_log_prob
            self.total = self.total + score(msg).double().sum()


def loc_scale_transform(fn: Distribution) -> AffineTransform | None:
    """The map from non-centred to unconstrained values, if those have a loc and a scale."""
    base = entrywise(fn)
    base = base.base_dist if isinstance(base, LogNormal) else base
    loc, scale = getattr(base, "loc", None), getattr(base, "scale", None)
    if loc is None or scale is None or base.support is not constraints.real:
        return None
    return AffineTransform(loc, scale)


def _onto_support(fn: Distribution) -> Transform:
    """``biject_to(fn.support)``, which torch lacks for a mixture."""
    base = entrywise(fn)
    plain = base.component_distribution if isinstance(base, MixtureSameFamily) else fn
    return biject_to(plain.support)


def _latent_site(name: str, fn: TorchDistribution, weight: Tensor | None) -> LatentSite:
    """The start is the prior's median, or zero if that is well within the prior."""
    _check_latent(name, fn)
    base, transform = entrywise(fn), _onto_support(fn)
    masked = weight is not None and not weight.all()
    flat = masked or isinstance(base, ImproperUniform | MaskedDistribution)
    try:
        draws = transform.inv(fn.sample(torch.Size([_PRIOR_DRAWS]))).detach()
    except NotImplementedError:
        draws = torch.zeros(1, *transform.inverse_shape(fn.shape()))

    def log_prior(free: Tensor) -> float:
        value = transform(free := free.to(draws))
        return (fn.log_prob(value).sum() + transform.log_abs_det_jacobian(free, value).sum()).item()

    median = draws.double().median(0).values
    deviation = (draws - median).abs().median(0).values
    start = median.where(median.abs() > 0.5 * deviation, 0.0).nan_to_num(0, 0, 0)
    if not flat and not (median.abs() < _REMOTE_MEDIAN).all():
        start = max(start, 0 * start, key=log_prior)
    # Tied entries are often impossible, as for cutpoints that the model sorts.
    ramp = torch.linspace(0, 1e-4, start.numel()).to(start).view_as(start)
    start += ramp * deviation.nan_to_num(0).clamp(max=1)
    # Mixtures and the like, which list no parameters, may have several modes.
    has_parameters = isinstance(listed := type(base).arg_constraints, dict) and bool(listed)
    independent = has_parameters and not (flat or base.event_shape)
    std = (1.48 * deviation).where(deviation > 0, math.inf)
    return LatentSite(start, std, draws.dtype, is_normal(fn) and not masked, independent, flat)


def _check_latent(name: str, fn: TorchDistribution) -> None:
    """Refuse a latent variable that has no unconstrained coordinates."""
    if fn.support is not None and fn.support.is_discrete:
        remedy = "If it is data, pass it as obs=. Otherwise sum it out, as MixtureSameFamily does."
        if name.endswith("_unobserved"):
            remedy = "In place of obs_mask=, observe it inside `with poutine.mask(mask=...)`."
        raise ValueError(
            f"infer needs continuous latent variables, but the site {name!r} is discrete. {remedy}"
        )
    if isinstance(base := entrywise(fn), Delta):
        raise ValueError(f"The site {name!r} has no density to sample. Use pyro.deterministic.")
    if isinstance(base, Wishart):
        raise ValueError(
            f"infer cannot sample the Wishart site {name!r}. Use LKJCholesky, and separate scales."
        )
    if isinstance(base, _CIRCULAR):
        raise ValueError(
            f"infer cannot sample the site {name!r}, since a {type(base).__name__} wraps around. "
            "Sample a normal vector, and take its direction or its angle, as by torch.atan2."
        )
