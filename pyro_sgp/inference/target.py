"""The posterior that is left once the fields are integrated out, as a density on a flat vector."""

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
from ..svi.traces import sample_statements
from ..tracing.reruns import Message, precise_log_prob, without_vmap_warnings
from ..training.values import assign
from .marginal.fields import Resolution, entrywise, is_normal
from .marginal.integral import Integral, Marginal
from .marginal.runs import FirstRun, Runs, is_impossible, map_stacks

_PRIOR_DRAWS = 255
#: A vague prior, such as Gamma(0.001, 0.001), has a median beyond this and more density at zero.
_REMOTE = 10.0
#: Entries start up to this far apart, which is too little to matter beside a large covariate.
_UNTIED = 1e-4
#: The model is examined this far from the start, where a factor of zero could hide its structure.
ASIDE = 0.1
_DIRECTIONS = VonMises, SineBivariateVonMises, SineSkewed, ProjectedNormal, VonMises3D


class Coordinate(NamedTuple):
    """One latent statement, unconstrained."""

    start: Tensor
    spread: Tensor  #: about the prior's standard deviation, and infinite if that is flat
    dtype: torch.dtype
    normal: bool  #: whether its prior is a Normal or a MultivariateNormal
    independent: bool  #: whether its entries have proper priors of their own
    flat_prior: bool
    standard: bool = False  #: whether it is measured from its prior's loc, in its prior's scale

    def standardised(self) -> "Coordinate":
        zero = torch.zeros_like(self.start)
        return self._replace(start=zero, spread=zero + 1, standard=True)


class Point(NamedTuple):
    """One run of the model."""

    log_density: Tensor
    first: FirstRun
    integral: Integral | None


class _AtPoint(Messenger):
    """Gives the latent statements their values, and sums the log density of all that it sees."""

    def __init__(self, coordinates: dict[str, Coordinate], given: dict[str, Tensor] | None) -> None:
        super().__init__()
        self.coordinates, self.given = coordinates, given
        self.latent: dict[str, Tensor] = {}
        self.total: Tensor | float = 0.0

    def _pyro_sample(self, msg: Message) -> None:
        name, fn = msg["name"], msg["fn"]
        if msg["value"] is not None or site_is_subsample(msg):  # Such as by poutine.replay.
            return
        if self.given is None:
            self.coordinates[name] = _coordinate(
                name, fn, weight_of(msg, torch.get_default_device())
            )
        elif name not in self.given:
            raise ValueError(
                f"Expected the same latent sites in every run, but {name!r} comes and goes."
            )
        own = self.coordinates[name]
        free = (own.start if self.given is None else self.given[name]).to(own.dtype)
        transform = _onto_support(fn)
        if own.standard and (first := standardiser(fn)) is not None:
            transform = ComposeTransform([first, transform])
        msg["value"] = self.latent[name] = transform(free)
        self.total = self.total + transform.log_abs_det_jacobian(free, msg["value"]).double().sum()

    def _pyro_post_sample(self, msg: Message) -> None:
        if not site_is_subsample(msg):
            score = precise_log_prob if msg["is_observed"] else elementwise_log_prob
            self.total = self.total + score(msg).double().sum()


def standardiser(fn: Distribution) -> AffineTransform | None:
    """The map from standard to unconstrained values, if these have a loc and a scale."""
    base = entrywise(fn)
    base = base.base_dist if isinstance(base, LogNormal) else base
    loc, scale = getattr(base, "loc", None), getattr(base, "scale", None)
    if loc is None or scale is None or base.support is not constraints.real:
        return None
    return AffineTransform(loc, scale)


def _onto_support(fn: Distribution) -> Transform:
    """Torch has no such map for a mixture, whose support is that of its components."""
    base = entrywise(fn)
    return biject_to(
        (base.component_distribution if isinstance(base, MixtureSameFamily) else fn).support
    )


def _log_prior(fn: TorchDistribution, free: Tensor) -> float:
    value = (transform := _onto_support(fn))(free)
    return (fn.log_prob(value).sum() + transform.log_abs_det_jacobian(free, value).sum()).item()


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
    if isinstance(base, _DIRECTIONS):
        raise ValueError(
            f"infer cannot sample the site {name!r}, since a {type(base).__name__} wraps around. "
            "Sample a normal vector, and take its direction or its angle, as by torch.atan2."
        )


def _coordinate(name: str, fn: TorchDistribution, weight: Tensor | None) -> Coordinate:
    """Start at the prior's median, or at zero if that is well within the prior."""
    _check_latent(name, fn)
    base, masked = entrywise(fn), weight is not None and not weight.all()
    transform = _onto_support(fn)
    flat = masked or isinstance(base, ImproperUniform | MaskedDistribution)
    try:
        draws = transform.inv(fn.sample(torch.Size([_PRIOR_DRAWS]))).detach()
    except NotImplementedError:
        draws = torch.zeros(1, *transform.inverse_shape(fn.shape()))
    median = draws.double().median(0).values
    spread = (draws - median).abs().median(0).values
    start = median.where(median.abs() > 0.5 * spread, 0.0).nan_to_num(0, 0, 0)
    if not flat and not (median.abs() < _REMOTE).all():
        start = max(start, 0 * start, key=lambda x: _log_prior(fn, x.to(draws)))
    # Tied entries are often impossible, as for cutpoints that the model sorts.
    ramp = torch.linspace(0, _UNTIED, start.numel()).to(start).view_as(start)
    start += ramp * spread.nan_to_num(0).clamp(max=1)
    # Mixtures and the like, which have no parameters of their own, may have several modes.
    plain = isinstance(named := type(base).arg_constraints, dict) and bool(named)
    apart = plain and not (flat or base.event_shape)
    spread = (1.48 * spread).where(spread > 0, math.inf)
    return Coordinate(start, spread, draws.dtype, is_normal(fn) and not masked, apart, flat)


def params_of(first: FirstRun) -> dict[str, Tensor]:
    """The values of a run's ``pyro.param`` statements. Any that share a name are numbered."""
    found: dict[Tensor, tuple[str, Tensor]] = {}
    for name, values in first.params.items():
        for number, (raw, x) in enumerate({_unconstrained(x): x for x in values}.items()):
            found.setdefault(raw, (f"{name} ({number + 1})" if number else name, x))
    return dict(found.values())


def _unconstrained(value: Tensor) -> Tensor:
    return value.unconstrained() if hasattr(value, "unconstrained") else value


class Target:
    """The log density of the latent statements that ``marginal`` leaves.

    Use it inside :meth:`isolated`.

    :param model: The user's, with its arguments bound.
    """

    def __init__(self, model: BoundModel) -> None:
        self.model = model
        self.marginal = Marginal(local=True)
        self.coordinates: dict[str, Coordinate] = {}  #: of every latent statement
        self.parameters: dict[str, Tensor] = {}  #: the unconstrained ``pyro.param`` values
        self.reasons: dict[str, str] = {}  #: why some sites are not integrated out
        self.terms = 0  #: about how many the log density has
        self.vectorised = False  #: whether :meth:`runs` takes more than one value
        #: Each parameter's data: inside :meth:`isolated` the user's, and outside it our own.
        self._stowed: dict[Tensor, Tensor] = {}
        #: The copy that :meth:`hold` made of each module, by the original.
        self.modules: dict[nn.Module, nn.Module] = {}
        store = pyro.get_param_store().get_state()
        self._store = {key: dict(table) for key, table in store.items()}

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """A context with its own param store, in which parameters have their optimised values.

        New tensors are made on the model's device, Pyro's own among them.
        """
        store = pyro.get_param_store()
        with store.scope(self._store) as state, poutine.block(), as_default(self.model.device):
            self._swap()
            try:
                yield
            finally:
                self._swap()
        self._store = state

    def _swap(self) -> None:
        for parameter, data in self._stowed.items():
            self._stowed[parameter], parameter.data = parameter.data, data

    def _own(self, parameters: Iterable[Tensor]) -> None:
        """Give these their own data, so that neither the user nor we see the other's changes."""
        for parameter in parameters:
            if parameter not in self._stowed:
                self._stowed[parameter], parameter.data = parameter.data, parameter.data.clone()

    def hold(self) -> None:
        """From now on use copies of the model, its arguments and all that they refer to."""
        holder = Holder(shares_parameters=True)
        self.model = BoundModel(**holder(vars(self.model)))
        self.marginal.resolutions = holder(self.marginal.resolutions)
        self._own([*holder.parameters, *dict(pyro.get_param_store().named_parameters()).values()])
        self.modules = holder.modules

    def survey(self) -> FirstRun:
        """Run the model once, to find its latent statements and a start for each."""
        with _AtPoint(self.coordinates, None):
            first = self.marginal.first_run(self.model)
        self.terms = sum(torch.as_tensor(x).numel() for x in first.values.values())
        self.terms += sum(own.shape.numel() for own in first.fields.values())
        return first

    def find_parameters(self, energy: Tensor) -> None:
        """Find the ``pyro.param`` statements that this energy depends on."""
        reached = set(leaves_behind(energy))
        used = params_of(self.first_run(self.start)[1]).items()
        self.parameters = {name: raw for name, x in used if (raw := _unconstrained(x)) in reached}
        self._own(self.parameters.values())

    def set_parameters(self, values: Mapping[str, Tensor]) -> str | None:
        """Take these as the optimised ones. Returns the name of any that the model lacks."""
        used = params_of(self.first_run(self.start)[1])
        for name, value in values.items():
            if name not in used or (raw := _unconstrained(used[name])).shape != value.shape:
                return name
            self._own([raw])
            self.parameters[name] = raw
            raw.data.copy_(value)
        return None

    @property
    def free(self) -> dict[str, Coordinate]:
        return {
            name: x for name, x in self.coordinates.items() if name not in self.marginal.effects
        }

    @property
    def start(self) -> Tensor:
        starts = [x.start.flatten() for x in self.free.values()]
        return torch.cat(starts) if starts else torch.zeros(0, dtype=torch.float64)

    @property
    def prior_spread(self) -> Tensor:
        return torch.cat(
            [self.start[:0], *(x.spread.flatten().double() for x in self.free.values())]
        )

    def assign(self, point: Tensor) -> Tensor:
        """Of the vector followed by the parameters, set the latter and return the former."""
        size = len(point) - sum(x.numel() for x in self.parameters.values())
        if self.parameters:
            assign(list(self.parameters.values()), point[size:])
        return point[:size]

    @property
    def names(self) -> list[str]:
        """Whose each entry is, in the vector followed by the parameters."""
        sizes = {name: x.start.numel() for name, x in self.free.items()}
        sizes |= {name: x.numel() for name, x in self.parameters.items()}
        return [name for name, size in sizes.items() for _ in range(size)]

    def statements(self, vector: Tensor) -> dict[str, Message]:
        """Those of one run, with each field at its placeholder."""
        self.first_run(vector, traced := poutine.trace(self.model))
        return sample_statements(traced.trace)

    def first_run(
        self, vector: Tensor, model: Callable[[], object] | None = None
    ) -> tuple[_AtPoint, FirstRun]:
        pieces = vector.split([x.start.numel() for x in self.free.values()]) if self.free else ()
        given = {
            name: x.view_as(own.start)
            for (name, own), x in zip(self.free.items(), pieces, strict=True)
        }
        with _AtPoint(self.coordinates, given) as point:
            return point, self.marginal.first_run(model or self.model)

    def runs(self, vectors: Tensor) -> Runs:
        """The first runs at K vectors, in one run of the model."""
        firsts = []

        def one(vector: Tensor) -> tuple[Any, ...]:
            point, first = self.first_run(vector)
            firsts.append(first)
            tensors = {name: own.tensors() for name, own in first.fields.items()}
            return vector.new_zeros(()) + point.total, point.latent, tensors

        if len(vectors) == 1:
            found = map_stacks(lambda x: x[None], one(vectors[0]))
        else:
            with without_vmap_warnings():
                found = torch.vmap(one)(vectors)
        return Runs(firsts[0], *found)

    def resize(self, resolutions: Mapping[str, Resolution], vector: Tensor) -> None:
        """Give some GPs other inducing points and blocks, for the same sites."""
        self.marginal.resolutions = {**self.marginal.resolutions, **resolutions}
        fields = list(self.first_run(vector)[1].fields.values())
        self.marginal.starts = [
            x._replace(layout=x.layout.in_blocks_of(fields)) for x in self.marginal.starts
        ]

    def examine(self, vectors: Tensor) -> None:
        """Learn how the model's structure changes with the vector."""
        for vector in vectors:
            try:
                if (first := self.first_run(vector)[1]).fields:
                    self.marginal.examine(self.model, first)
            except Exception as error:
                if not is_impossible(error):
                    raise

    def __call__(self, vector: Tensor) -> Point:
        point, first = self.first_run(vector)
        integral = self.marginal(self.model, first) if first.fields else None
        total = vector.new_zeros(()) + point.total + (0 if integral is None else integral.value)
        return Point(total, first, integral)

    def attempt(self, vector: Tensor) -> Point | None:
        """``None`` where the density is zero, or too small to compute."""
        try:
            point = self(vector)
        except Exception as error:
            if is_impossible(error):
                return None
            raise
        return point if point.log_density.isfinite() else None

    def energy(self, vector: Tensor) -> Tensor:
        """Minus the log density, which may be infinite."""
        point = self.attempt(vector)
        return 0 * vector.sum() + (math.inf if point is None else -point.log_density)
