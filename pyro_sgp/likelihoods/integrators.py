"""Finds the :class:`Integrator` that suits a likelihood."""

import torch
from pyro.contrib.gp.likelihoods import Binary, Gaussian, Likelihood, MultiClass, Poisson
from torch import Tensor
from torch.distributions import Distribution

from ..data.inputs import without_gaps
from ..runtime.sites import elementwise_log_prob
from ..runtime.snapshot import cast
from .base import Integrator
from .closed_forms import (
    BinaryIntegrator,
    GaussianIntegrator,
    MultiClassIntegrator,
    PoissonIntegrator,
)
from .conditional import ConditionalLikelihood

__all__ = ["Integrator", "integrator_of", "is_gaussian", "is_log_concave", "may_mask"]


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


def integrator_of(likelihood: Likelihood, unit: Tensor | None = None) -> Integrator:
    """The integrator for this likelihood, which is plain quadrature if its class is unknown.

    :param unit: A factor on f, of shape ``latent_shape + (1,)``.
    """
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
    integrator = _INTEGRATORS.get(type(likelihood).forward, _ForwardIntegrator)(likelihood)
    return integrator if unit is None else _Rescaled(integrator, unit)


def is_gaussian(likelihood: Likelihood | None) -> bool:
    return likelihood is not None and isinstance(integrator_of(likelihood), GaussianIntegrator)


def may_mask(likelihood: Likelihood | None) -> bool:
    """Whether it has a ``forward`` of the user's, which may leave missing targets out."""
    return isinstance(likelihood, Likelihood) and type(likelihood).forward not in _INTEGRATORS


def is_log_concave(likelihood: Likelihood) -> bool:
    """Whether ``log p(y|f)`` is known to be concave in f.

    If it is, the :class:`Diagonal` and :class:`BlockDiagonal` objectives are lower bounds on the
    exact GP's log evidence.
    """
    return integrator_of(likelihood).log_concave
