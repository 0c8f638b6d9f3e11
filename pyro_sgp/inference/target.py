"""The posterior that is left once the fields are integrated out, as a density on a flat vector."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.distributions import ImproperUniform, MaskedDistribution, TorchDistribution
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    ComposeTransform,
    Distribution,
    LogNormal,
    MixtureSameFamily,
    Transform,
    biject_to,
    constraints,
)

from ..losses.traces import elementwise_log_prob, sample_statements
from ..marginal.fields import entrywise, is_normal
from ..marginal.integral import Integral, Marginal
from ..marginal.precision import precise_log_prob
from ..marginal.runs import FirstRun, Message, is_out_of_range
from ..models.placement import BoundModel
from ..runtime.autograd import leaves_behind
from ..runtime.devices import as_default
from ..training.values import assign
from .forecast import SiteForecast

_PRIOR_DRAWS = 255
#: A vague prior, such as Gamma(0.001, 0.001), has a median beyond this and more density at zero.
_REMOTE = 10.0
#: Entries start up to this far apart, which is too little to matter beside a large covariate.
_UNTIED = 1e-4
#: The model is examined this far from the start, where a factor of zero could hide its structure.
ASIDE = 0.1


class Coordinate(NamedTuple):
    """One latent statement, unconstrained."""

    start: Tensor
    spread: Tensor  #: about the prior's standard deviation, and infinite if that is flat
    dtype: torch.dtype
    normal: bool  #: whether its prior is a Normal or a MultivariateNormal
    independent: bool  #: whether its entries have proper priors of their own
    flat_prior: bool
    standard: bool = False  #: whether it is measured from its prior's loc, in its prior's scale


class Point(NamedTuple):
    """One run of the model."""

    log_density: Tensor
    latent: dict[str, Tensor]  #: the values of the latent statements that are not fields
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
        if msg["is_observed"] or site_is_subsample(msg):
            return
        if self.given is None:
            self.coordinates[name] = _coordinate(name, fn)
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


def _coordinate(name: str, fn: TorchDistribution) -> Coordinate:
    """Start at the prior's median, or at zero if that is well within the prior."""
    if fn.support is not None and fn.support.is_discrete:
        raise ValueError(
            f"infer needs continuous latent variables, but the site {name!r} is discrete. If it is "
            "data, pass it as obs=. Otherwise sum it out in the model, as MixtureSameFamily does."
        )
    base = entrywise(fn)
    transform, flat = _onto_support(fn), isinstance(base, ImproperUniform | MaskedDistribution)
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
    return Coordinate(start, spread, draws.dtype, is_normal(fn), apart, flat)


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
        self.forecast: SiteForecast | None = None
        self._optimised: list[Tensor] = []
        store = pyro.get_param_store().get_state()
        self._store = {key: dict(table) for key, table in store.items()}

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """A context with its own param store, in which parameters have their optimised values.

        New tensors are made on the model's device, Pyro's own among them.
        """
        store = pyro.get_param_store()
        with store.scope(self._store) as state, poutine.block(), as_default(self.model.device):
            self._before = {name: x.detach().clone() for name, x in self.parameters.items()}
            for parameter, value in zip(self.parameters.values(), self._optimised, strict=False):
                parameter.data.copy_(value)
            try:
                yield
            finally:
                self._optimised = [x.detach().clone() for x in self.parameters.values()]
                for name, value in self._before.items():
                    self.parameters[name].data.copy_(value)
        self._store = state

    def survey(self) -> FirstRun:
        """Run the model once, to find its latent statements and a start for each."""
        with _AtPoint(self.coordinates, None):
            return self.marginal.first_run(self.model)

    def find_parameters(self, density: Tensor) -> None:
        """Find the ``pyro.param`` statements that this log density depends on."""
        reached = {id(x) for x in leaves_behind(density)}
        stored = pyro.get_param_store().named_parameters()
        self.parameters = {name: x for name, x in stored if id(x) in reached}
        self._before = {name: x.detach().clone() for name, x in self.parameters.items()}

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
        return torch.cat([x.spread.flatten() for x in self.free.values()])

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

    def __call__(self, vector: Tensor) -> Point:
        point, first = self.first_run(vector)
        if self.forecast is not None:
            self.marginal.start_from(self.forecast(vector))
        integral = self.marginal(self.model, first) if first.fields else None
        if self.forecast is not None and integral is not None and integral.converged:
            self.forecast.learn(vector, [part.q.sites for part in integral.parts])
        total = vector.new_zeros(()) + point.total + (0 if integral is None else integral.value)
        return Point(total, point.latent, first, integral)

    def attempt(self, vector: Tensor) -> Point | None:
        """``None`` where the density is zero, or too small to compute."""
        try:
            point = self(vector)
        except torch.linalg.LinAlgError:
            return None
        except ValueError as error:
            if is_out_of_range(error) or str(error).startswith("Expected value argument"):
                return None
            raise
        return point if point.log_density.isfinite() else None

    def energy(self, vector: Tensor) -> Tensor:
        """Minus the log density, which may be infinite."""
        point = self.attempt(vector)
        return 0 * vector.sum() + (math.inf if point is None else -point.log_density)
