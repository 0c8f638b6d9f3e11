"""The :class:`Integrator` of each likelihood, with closed forms wherever there are any.

Start from :func:`integrator_of`. Pyro's likelihoods take any response function, so
:func:`link_name` recognises those that have closed forms or are log-concave.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import pyro.distributions as dist
import torch
from pyro.contrib.gp.likelihoods import Binary, Gaussian, Likelihood, MultiClass, Poisson
from torch import Tensor, nn
from torch.distributions import Distribution

from ..data.inputs import check_counts, check_values, is_count, without_gaps
from ..numerics.quadrature import deviation, scalar_average
from ..numerics.softmax import log_expected_sigmoid, log_expected_softmax, softmax_moments
from ..runtime.devices import has_values
from ..runtime.sites import elementwise_log_prob
from ..runtime.snapshot import cast
from .base import Integrator, weighted
from .conditional import ConditionalLikelihood

__all__ = ["Integrator", "integrator_of", "is_gaussian", "is_log_concave", "may_mask"]

_LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "logit": torch.sigmoid,
    "probit": torch.special.ndtr,
    "log": torch.exp,
    "softplus": nn.functional.softplus,
    "softmax": lambda f: f.softmax(-1),
}


def integrator_of(likelihood: Likelihood, unit: Tensor | None = None) -> Integrator:
    """The integrator for this likelihood, which is plain quadrature if its class is unknown.

    :param unit: A factor on f, of shape ``latent_shape + (1,)``.
    """
    integrator = _integrator_class(likelihood)(likelihood)
    return integrator if unit is None else _Rescaled(integrator, unit)


def _integrator_class(likelihood: Likelihood) -> type[Integrator]:
    if isinstance(likelihood, type):
        raise TypeError(
            f"Expected an instance of a Pyro GP likelihood, but got the class "
            f"{likelihood.__name__}. Call it: {likelihood.__name__}(...)."
        )
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            f"Expected an instance of a Pyro GP likelihood, but got {likelihood!r}. Wrap a "
            "function from f to a distribution in pyro_sgp.likelihoods.Pointwise."
        )
    return _INTEGRATORS.get(type(likelihood).forward, _ForwardIntegrator)


def is_gaussian(likelihood: Likelihood | None) -> bool:
    """Whether it is Pyro's ``Gaussian``, or a subclass that keeps its density."""
    return likelihood is not None and _integrator_class(likelihood) is GaussianIntegrator


def may_mask(likelihood: Likelihood | None) -> bool:
    """Whether it has a ``forward`` of the user's, which may leave missing targets out."""
    return isinstance(likelihood, Likelihood) and type(likelihood).forward not in _INTEGRATORS


def is_log_concave(likelihood: Likelihood) -> bool:
    """Whether ``log p(y|f)`` is known to be concave in f.

    If it is, the :class:`Diagonal` and :class:`BlockDiagonal` objectives are lower bounds on the
    exact GP's log evidence.
    """
    return integrator_of(likelihood).log_concave


def link_name(response: Callable[[Tensor], Tensor]) -> str | None:
    """The name of a response function, such as ``"probit"``, or ``None`` if it is not known.

    It compares values, since Pyro users write Φ in many ways. Otherwise their likelihood would not
    count as log-concave, and would lose its closed forms and its default blocks.
    """
    if isinstance(response, nn.Module) and response.state_dict():
        return None
    known = next((name for name, link in _LINKS.items() if response is link), None)
    return known or _compare_with_links(response)


@lru_cache(maxsize=64)  # Each training step asks, and comparing takes 0.1 ms of CPU time.
def _compare_with_links(response: Callable[[Tensor], Tensor]) -> str | None:
    """The known link that gives the same values on a grid, if any does."""
    f = torch.linspace(-4.5, 4.5, 25, dtype=torch.float64, device="cpu").sinh()
    try:
        values = response(f)
    except (RuntimeError, IndexError):  # It wants another shape or device: not one of these.
        return None
    if values.requires_grad or values.shape != f.shape:
        return None
    close = (
        name
        for name, link in _LINKS.items()
        if torch.allclose(values.double(), link(f), 1e-6, 1e-7)
    )
    return next(close, None)


def response_named(name: str) -> Callable[[Tensor], Tensor]:
    """The inverse of :func:`link_name`."""
    return _LINKS[name]


class GaussianIntegrator(Integrator):
    """``y ~ N(f, noise)``, for which ``E log p = log N(y; loc, noise) − var / (2 noise)``."""

    log_concave = True
    location_scale = True

    @property
    def noise(self) -> Tensor:
        return self.likelihood.variance

    def distribution(self, f: Tensor) -> Distribution:
        return dist.Normal(f, self.noise.to(f.dtype).sqrt(), validate_args=False)

    def _expected(self, loc: Tensor, var: Tensor, y: Tensor) -> Tensor:
        noise = self.noise.to(loc.dtype)
        error = y - loc
        return ((math.tau * noise).log() + var.addcmul(error, error) / noise) * -0.5

    def tilted(
        self,
        loc: Tensor,
        var: Tensor,
        y: Tensor,
        alpha: float,
        weight: Tensor | None = None,
        random: bool = True,
    ) -> Tensor:
        if alpha == 0 or y.numel() > loc.numel():
            return super().tilted(loc, var, y, alpha, weight, random)
        noise = self.noise.to(loc.dtype)
        power = alpha * weighted(var, weight)
        fit = (math.tau * noise).log() + (y - loc).square() / (noise + power)
        return -0.5 * (weighted(fit, weight) + (power / noise).log1p() / alpha)


class BinaryIntegrator(Integrator):
    """``y ~ Bernoulli(response(f))``. The probit predicts ``p(y=1) = Φ(loc / √(1 + var))``."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.link = link_name(likelihood.response_function)
        self.log_concave = self.has_predictive = self.link in ("logit", "probit")

    def check(self, y: Tensor, name: str) -> None:
        allowed = "the labels 0 and 1 (from_data and autofit take any two)"
        check_values(y, name, allowed, lambda x: (x == 0) | (x == 1), dim=-1)

    def distribution(self, f: Tensor) -> Distribution:
        if self.link == "probit":
            return _Probit(f)
        if self.link == "logit":
            return dist.Bernoulli(logits=f, validate_args=False)
        return dist.Bernoulli(cast(self.likelihood, f.dtype).response_function(f))

    def _expected(self, loc: Tensor, var: Tensor, y: Tensor) -> Tensor | None:
        if self.link != "logit" or loc.shape != var.shape:
            return None
        # log p = log σ(f) − (1 − y) f, and only the first term needs quadrature.
        return scalar_average(nn.functional.logsigmoid, loc, deviation(var)).addcmul(y - 1, loc)

    def curvature(self, loc: Tensor, var: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        if self.link != "logit" or weight is not None or not y.shape == loc.shape == var.shape:
            return super().curvature(loc, var, y, weight)
        # The slope in f is y − σ(f), and y averages out. So no backward pass is needed.
        scale = deviation(var)
        return scalar_average(torch.sigmoid_, loc, scale, times_z=True) / scale

    def _log_predictive(self, loc: Tensor, var: Tensor, y: Tensor) -> Tensor:
        if self.link == "logit":
            return log_expected_sigmoid((2 * y - 1) * loc, var)
        return _Probit(loc / (1 + var).sqrt()).log_prob(y)


class _Probit(dist.Bernoulli):
    """Bernoulli(Φ(f)), accurate far into the tails."""

    def __init__(self, f: Tensor) -> None:
        super().__init__(torch.special.ndtr(f.detach()), validate_args=False)
        self._f = f

    def expand(self, batch_shape: torch.Size, _instance: None = None) -> "_Probit":
        return _Probit(self._f.expand(batch_shape))

    @property
    def mean(self) -> Tensor:
        return torch.special.ndtr(self._f)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.special.log_ndtr((2 * value - 1) * self._f)


class PoissonIntegrator(Integrator):
    """``y ~ Poisson(response(f))``. For exp, ``E log p = y loc − exp(loc + var/2) − log y!``."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.link = link_name(likelihood.response_function)
        self.log_concave = self.link in ("log", "softplus")

    def check(self, y: Tensor, name: str) -> None:
        check_counts(y, name)

    def distribution(self, f: Tensor) -> Distribution:
        rate = cast(self.likelihood, f.dtype).response_function(f)
        return dist.Poisson(rate.clamp(min=torch.finfo(f.dtype).tiny), validate_args=False)

    def _expected(self, loc: Tensor, var: Tensor, y: Tensor) -> Tensor | None:
        return y * loc - (loc + var / 2).exp() - (y + 1).lgamma() if self.link == "log" else None


class MultiClassIntegrator(Integrator):
    """``y ~ Categorical(response(f))``, for f of shape ``(..., classes, N)``."""

    vector = True

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.link = link_name(likelihood.response_function)
        self.log_concave = self.has_predictive = self.link == "softmax"

    def latent_shape(self, y: Tensor | None) -> torch.Size:
        return torch.Size([*super().latent_shape(y), self.likelihood.num_classes])

    def check(self, y: Tensor, name: str) -> None:
        count = self.likelihood.num_classes
        allowed = f"the classes 0 to {count - 1}"
        check_values(y, name, allowed, lambda x: is_count(x) & (x < count), dim=-1)

    def distribution(self, f: Tensor) -> Distribution:
        if self.log_concave:
            return _Softmax(f)
        return dist.Categorical(cast(self.likelihood, f.dtype).response_function(f.mT))

    def _log_predictive(self, loc: Tensor, var: Tensor, y: Tensor) -> Tensor:
        return log_expected_softmax(loc, var).gather(-2, y.long()[..., None, :])[..., 0, :]

    def _tilted_moments(
        self, loc: Tensor, var: Tensor, y: Tensor, alpha: float
    ) -> Sequence[Tensor]:
        if self.log_concave and alpha == 1:
            return softmax_moments(loc, var, y)
        return super()._tilted_moments(loc, var, y, alpha)

    def class_probs(self, loc: Tensor, var: Tensor) -> Tensor:
        if not (self.log_concave and has_values(loc)):
            return super().class_probs(loc, var)
        return log_expected_softmax(loc, var).exp().mT


class _Softmax(dist.Categorical):
    """A categorical over the second-last dimension. Not transposing it saves 30% of a step."""

    def __init__(self, f: Tensor) -> None:
        self._by_class = f.log_softmax(-2)
        self.logits = self._param = self._by_class.mT
        self._num_events = f.size(-2)
        Distribution.__init__(self, self.logits.shape[:-1], validate_args=False)

    def expand(self, batch_shape: torch.Size, _instance: None = None) -> dist.Categorical:
        return dist.Categorical(logits=self.logits, validate_args=False).expand(batch_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        table, index = torch.broadcast_tensors(self._by_class, value.long()[..., None, :])
        return table.gather(-2, index[..., :1, :])[..., 0, :]


class _ConditionalIntegrator(Integrator):
    """Uses the methods and attributes that a :class:`ConditionalLikelihood` declares."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.log_concave, self.vector = likelihood.log_concave, likelihood.vector
        self.location_scale = likelihood.location_scale

    def check(self, y: Tensor, name: str) -> None:
        self.likelihood.check_targets(y, name)

    def _expected(self, loc: Tensor, var: Tensor, y: Tensor) -> Tensor | None:
        return cast(self.likelihood, loc.dtype).expected_log_prob(loc, var, y)

    def distribution(self, f: Tensor) -> Distribution:
        return cast(self.likelihood, f.dtype).distribution(f.mT if self.vector else f)


class _ForwardIntegrator(Integrator):
    """For a ``forward`` of the user's, which may mask or scale targets. NaN is a missing one."""

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        f, y = torch.broadcast_tensors(f, y)
        seen = ~y.isnan()
        site = self.site(f, without_gaps(y, seen))
        terms = elementwise_log_prob(site)
        if terms.numel() != y.numel():
            raise ValueError(
                f"Expected {type(self.likelihood).__name__} to score each target by itself, but it "
                f"gives shape {tuple(terms.shape)} for {tuple(y.shape)}. To leave targets out, "
                "mask them or make them NaN."
            )
        return terms.view_as(y).where(seen, 0.0)


class _Rescaled(Integrator):
    """Rescales f before it enters a likelihood, so that the GP can work at unit scale."""

    def __init__(self, inner: Integrator, unit: Tensor) -> None:
        super().__init__(inner.likelihood)
        self.log_concave, self.vector = inner.log_concave, inner.vector
        self._inner, self._unit = inner, unit

    def check(self, y: Tensor, name: str) -> None:
        self._inner.check(y, name)

    def distribution(self, f: Tensor) -> Distribution:
        return self._inner.distribution(f * self._unit.to(f.dtype))

    def log_prob(self, f: Tensor, y: Tensor) -> Tensor:
        return self._inner.log_prob(f * self._unit.to(f.dtype), y)


# Keyed by the method that defines the density, so that a subclass which overrides it is not
# mistaken for its parent.
_INTEGRATORS: dict[object, type[Integrator]] = {
    Gaussian.forward: GaussianIntegrator,
    Binary.forward: BinaryIntegrator,
    Poisson.forward: PoissonIntegrator,
    MultiClass.forward: MultiClassIntegrator,
    ConditionalLikelihood.forward: _ConditionalIntegrator,
}
