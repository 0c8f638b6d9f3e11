"""What inference needs of a likelihood, in closed form where there is one."""

import math

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.contrib.gp.likelihoods import Binary, Gaussian, Likelihood, MultiClass, Poisson
from torch import Tensor
from torch.distributions import Distribution, Independent

from ..data.inputs import check_values
from ..numerics import quadrature
from ..runtime.devices import precise
from ..runtime.snapshot import cast
from ..runtime.threads import HANDLERS
from .conditional import ConditionalLikelihood
from .links import link_name


class Integrator:
    """Integrates a snapshot of a likelihood over Gaussian marginals of f.

    ``loc`` and ``var`` have shape ``latent_shape + (N,)``. Results have one entry per point and
    per independent latent process. Outputs that share their latent values are summed, with
    ``weight``, inside the integral.

    This base class serves any subclass of Pyro's ``Likelihood``, by calling it with no variance.
    """

    log_concave = False
    #: Whether the last latent dimension belongs to one observation, as the classes of a softmax do.
    vector = False
    #: Whether y is f plus noise, so that ``from_data`` may standardise it.
    location_scale = False

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    @property
    def noise(self) -> Tensor | None:
        """The noise variance of a Gaussian likelihood, and ``None`` for any other."""
        return None

    def latent_shape(self, y: Tensor | None) -> torch.Size:
        """The latent shape that y implies."""
        return torch.Size() if y is None else y.shape[:-1]

    def check(self, y: Tensor, name: str) -> None:
        """Refuse values that y cannot take."""

    def distribution(self, f: Tensor) -> Distribution:
        """p(y|f), with one batch entry per observation."""
        with HANDLERS, poutine.block(hide_types=["sample"]), poutine.trace() as tracer:
            cast(self.likelihood, f.dtype)(f, torch.full_like(f, torch.finfo(f.dtype).tiny))
        given = [site for site in tracer.trace.nodes.values() if site["type"] == "sample"][-1]["fn"]
        while isinstance(given, Independent):
            given = given.base_dist
        assert isinstance(given, Distribution)
        return given

    def expected(
        self, loc: Tensor, var: Tensor, y: Tensor, weight: Tensor | None = None, random: bool = True
    ) -> Tensor:
        """``E log p(y|f)``."""
        log_likelihood = self.log_likelihood(loc, y, weight)
        return quadrature.expected(log_likelihood, self.by_point(loc), self.by_point(var), random)

    def tilted(
        self,
        loc: Tensor,
        var: Tensor,
        y: Tensor,
        alpha: float,
        weight: Tensor | None = None,
        random: bool = True,
    ) -> Tensor:
        """``(1/α) log E p(y|f)^α``: :meth:`expected` at α = 0, the log predictive at α = 1."""
        if alpha < quadrature.NEGLIGIBLE_ALPHA:
            return self.expected(loc, var, y, weight, random)
        samples = quadrature.SAMPLES if random else 8 * quadrature.SAMPLES
        log_likelihood = self.log_likelihood(loc, y, weight)
        return quadrature.tilted(
            log_likelihood, self.by_point(loc), self.by_point(var), alpha, random, samples
        )

    def mixture(self, loc: Tensor, var: Tensor) -> tuple[Tensor, Distribution]:
        """The predictive distribution of y, as weights and as components along a new first axis."""
        nodes, weights = quadrature.standard_nodes(
            self.by_point(loc), False, 8 * quadrature.SAMPLES
        )
        nodes = nodes if self.vector else nodes[..., 0, :]
        return weights, self.distribution(loc + quadrature.deviation(var) * nodes)

    def by_point(self, x: Tensor) -> Tensor:
        """``x`` with shape ``(..., d, N)``, where each point has d latent values."""
        return x if self.vector else x[..., None, :]

    def log_likelihood(
        self, loc: Tensor, y: Tensor, weight: Tensor | None
    ) -> quadrature.LogLikelihood:
        shape = self.by_point(loc)[..., 0, :].shape

        def evaluate(f: Tensor) -> Tensor:
            f = f if self.vector else f[..., 0, :]
            extra = max(y.dim() - len(shape), 0)
            f = f.reshape(len(f), *[1] * extra, *f.shape[1:])
            values = _weigh(self.distribution(f).log_prob(y.to(f.dtype)), weight)
            return values.sum_to_size(len(f), *[1] * extra, *shape).reshape(len(f), *shape)

        return evaluate


def _weigh(values: Tensor, weight: Tensor | None) -> Tensor:
    return values if weight is None else values * weight


class _Gaussian(Integrator):
    log_concave = True
    location_scale = True

    @property
    def noise(self) -> Tensor:
        return self.likelihood.variance

    def distribution(self, f: Tensor) -> Distribution:
        return dist.Normal(f, self.noise.to(f.dtype).sqrt(), validate_args=False)

    def expected(
        self, loc: Tensor, var: Tensor, y: Tensor, weight: Tensor | None = None, random: bool = True
    ) -> Tensor:
        noise = self.noise.to(loc.dtype)
        values = -0.5 * ((math.tau * noise).log() + ((y - loc).square() + var) / noise)
        return _weigh(values, weight).sum_to_size(loc.shape)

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
        power = alpha * _weigh(var, weight)
        fit = (math.tau * noise).log() + (y - loc).square() / (noise + power)
        return -0.5 * (_weigh(fit, weight) + (power / noise).log1p() / alpha)


class _Binary(Integrator):
    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.link = link_name(likelihood.response_function)
        self.log_concave = self.link in ("logit", "probit")

    def check(self, y: Tensor, name: str) -> None:
        allowed = "the labels 0 and 1 (recode -1/+1 as `y > 0`)"
        check_values(y, name, allowed, lambda x: (x == 0) | (x == 1), dim=-1)

    def distribution(self, f: Tensor) -> Distribution:
        if self.link == "probit":
            return _Probit(f)
        if self.link == "logit":
            return dist.Bernoulli(logits=f, validate_args=False)
        return dist.Bernoulli(cast(self.likelihood, f.dtype).response_function(f))

    def tilted(
        self,
        loc: Tensor,
        var: Tensor,
        y: Tensor,
        alpha: float,
        weight: Tensor | None = None,
        random: bool = True,
    ) -> Tensor:
        if self.link == "probit" and alpha == 1 and weight is None and y.shape == loc.shape:
            return _Probit(loc / (1 + var).sqrt()).log_prob(y.to(loc.dtype))
        return super().tilted(loc, var, y, alpha, weight, random)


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


class _Poisson(Integrator):
    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.link = link_name(likelihood.response_function)
        self.log_concave = self.link in ("log", "softplus")

    def check(self, y: Tensor, name: str) -> None:
        check_values(y, name, "counts 0, 1, 2, ...", _is_count, dim=-1)

    def distribution(self, f: Tensor) -> Distribution:
        rate = cast(self.likelihood, f.dtype).response_function(f)
        return dist.Poisson(rate.clamp(min=torch.finfo(f.dtype).tiny), validate_args=False)

    def expected(
        self, loc: Tensor, var: Tensor, y: Tensor, weight: Tensor | None = None, random: bool = True
    ) -> Tensor:
        if self.link != "log":
            return super().expected(loc, var, y, weight, random)
        y = y.to(loc.dtype)
        values = y * loc - (loc + var / 2).exp() - (y + 1).lgamma()
        return _weigh(values, weight).sum_to_size(loc.shape)


class _MultiClass(Integrator):
    vector = True

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.log_concave = link_name(likelihood.response_function) == "softmax"

    def latent_shape(self, y: Tensor | None) -> torch.Size:
        return torch.Size([*super().latent_shape(y), self.likelihood.num_classes])

    def check(self, y: Tensor, name: str) -> None:
        count = self.likelihood.num_classes
        allowed = f"the classes 0 to {count - 1}"
        check_values(y, name, allowed, lambda x: _is_count(x) & (x < count), dim=-1)

    def distribution(self, f: Tensor) -> Distribution:
        if self.log_concave:
            return _Softmax(f)
        return dist.Categorical(cast(self.likelihood, f.dtype).response_function(f.mT))


class _Softmax(dist.Categorical):
    """A categorical over the second-last dimension, scored without transposing it."""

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


class _Declared(Integrator):
    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.log_concave, self.vector = likelihood.log_concave, likelihood.vector
        self.location_scale = likelihood.location_scale

    def check(self, y: Tensor, name: str) -> None:
        self.likelihood.check_targets(y, name)

    def expected(
        self, loc: Tensor, var: Tensor, y: Tensor, weight: Tensor | None = None, random: bool = True
    ) -> Tensor:
        values = cast(self.likelihood, loc.dtype).expected_log_prob(loc, var, y.to(loc.dtype))
        if values is None:
            return super().expected(loc, var, y, weight, random)
        return _weigh(values, weight).sum_to_size(self.by_point(loc)[..., 0, :].shape)

    def distribution(self, f: Tensor) -> Distribution:
        return cast(self.likelihood, f.dtype).distribution(f.mT if self.vector else f)


def _is_count(x: Tensor) -> Tensor:
    return (x >= 0) & (precise(x) % 1 == 0)


# Keyed by the method that defines the density, so that a subclass which overrides it is not
# mistaken for its parent.
_INTEGRATORS: dict[object, type[Integrator]] = {
    Gaussian.forward: _Gaussian,
    Binary.forward: _Binary,
    Poisson.forward: _Poisson,
    MultiClass.forward: _MultiClass,
    ConditionalLikelihood.forward: _Declared,
}


def integrator_of(likelihood: Likelihood) -> Integrator:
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
    return _INTEGRATORS.get(type(likelihood).forward, Integrator)(likelihood)


def is_gaussian(likelihood: Likelihood | None) -> bool:
    return likelihood is not None and isinstance(integrator_of(likelihood), _Gaussian)


def is_log_concave(likelihood: Likelihood) -> bool:
    """Whether ``log p(y|f)`` is known to be concave in f.

    If it is, the :class:`Diagonal` and :class:`BlockDiagonal` objectives are lower bounds on the
    exact GP's log evidence.
    """
    return integrator_of(likelihood).log_concave
