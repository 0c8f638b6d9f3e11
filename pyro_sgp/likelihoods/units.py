"""Rescales f before it enters a likelihood, so that the GP can work at unit scale."""

from torch import Tensor
from torch.distributions import Distribution

from .integrators import Integrator


class _Rescaled(Integrator):
    def __init__(self, inner: Integrator, unit: Tensor) -> None:
        super().__init__(inner.likelihood)
        self.log_concave, self.vector = inner.log_concave, inner.vector
        self._inner, self._unit = inner, unit

    def check(self, y: Tensor, name: str) -> None:
        self._inner.check(y, name)

    def distribution(self, f: Tensor) -> Distribution:
        return self._inner.distribution(f * self._unit.to(f.dtype))


def in_units(integrator: Integrator, unit: Tensor | None) -> Integrator:
    """The integrator of ``p(y | unit · f)``, for a ``unit`` of shape ``latent_shape + (1,)``."""
    return integrator if unit is None else _Rescaled(integrator, unit)
