"""The prior p(u) = N(0, Kuu), and the choice between float32 and float64 that depends on it."""

from functools import cached_property

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..numerics.cholesky import cholesky
from ..numerics.linalg import add_diagonal, diagonal, invert_tril
from ..numerics.whitener import Whitener
from ..runtime.devices import has_values, precise
from ..runtime.notices import WarnOnce
from ..runtime.settings import warm_heap
from .conditional import PriorConditional
from .covariance import covariance_of

# Below this many entries in Kfu, float32 saves no time.
_FEW_ENTRIES = 2**16
# Below this many inducing points, an inverse of Luu saves no time.
_FEW_POINTS = 96
# Largest rounding error, relative to the noise or to Kuu's least variance, left to float32.
_TOLERABLE_ERROR = 2e-2


class InducingPrior:
    """The factorisation ``Luu Luuᵀ = Kuu + jitter · I``, always in float64.

    :param kernel: A snapshot.
    :param Xu: Inducing inputs, shape ``(M, ...)``.
    """

    def __init__(self, kernel: Kernel, Xu: Tensor, jitter: float, notices: WarnOnce) -> None:
        if torch.jit.is_tracing():
            raise NotImplementedError(
                "pyro_sgp cannot be traced by torch.jit: it chooses jitter and precision from the "
                "current values. Use the loss without 'Jit', or NUTS(jit_compile=False)."
            )
        warm_heap()
        self.Xu = precise(Xu)
        self._signals: dict[Tensor, float] = {}  # Reading one makes the host wait for the device.
        self.covariance = covariance_of(kernel, self.Xu)
        unit = self.covariance.matrix(self.Xu)
        #: Kuu with its jitter, and its factor, for a kernel of unit amplitude.
        self.unit = add_diagonal(unit, jitter / self.covariance.amplitude)
        self.unit_tril = cholesky(self.unit, "the covariance of the inducing points", notices)

    @cached_property
    def Luu(self) -> Tensor:
        """The lower Cholesky factor of Kuu, shape ``(M, M)``."""
        return self.unit_tril * self.covariance.amplitude**0.5

    @property
    def conditional(self) -> PriorConditional:
        """The prior conditional p(f|u)."""
        return PriorConditional(self.covariance, self.Xu, self.Luu)

    @property
    def variance(self) -> Tensor:
        """The largest prior variance of u, without a gradient."""
        return (diagonal(self.unit).max() * self.covariance.amplitude).detach()

    @cached_property
    def condition(self) -> float:
        """An estimate of Kuu's condition number: ``max diag(Kuu) · max diag(Kuu⁻¹)``.

        The Cholesky pivots would be cheaper, but on a grid they underestimate it a thousandfold.
        """
        if not has_values(self.Xu):
            return 1.0
        precision = self._unit_inverse.square().sum(0)
        return (diagonal(self.unit.detach()).max() * precision.max()).item()

    @cached_property
    def _unit_inverse(self) -> Tensor:
        return invert_tril(self.unit_tril.detach())

    def whitener(self, dtype: torch.dtype, gain: Tensor, noise: Tensor) -> Whitener:
        """Applies the inverse of ``unit_tril / √gain``, by products where those are as good."""
        root = gain.detach().sqrt()
        tril = (self.unit_tril.detach() / root).to(dtype)
        solves_keep_up = dtype == torch.float64 and tril.device.type == "cpu"
        if solves_keep_up or len(tril) < _FEW_POINTS or not has_values(tril):
            return Whitener(tril)
        error = torch.finfo(dtype).eps * self.condition**0.5 * self.signal_to(noise)
        accurate = error < (1e-10 if dtype == torch.float64 else 1e-3)
        return Whitener(tril, (self._unit_inverse * root).to(dtype) if accurate else None)

    def signal_to(self, noise: Tensor) -> float:
        """The prior variance over the least noise variance, or 1 if that is more."""
        if has_values(noise) and noise not in self._signals:
            self._signals[noise] = max((self.variance / noise.detach().min()).item(), 1.0)
        return self._signals.get(noise, 1.0)

    def working_dtype(self, dtype: torch.dtype, rows: int, noise: Tensor | None) -> torch.dtype:
        """The dtype for work on Kfu: ``dtype`` if that is accurate enough, and float64 if not."""
        if dtype == self.Xu.dtype or not has_values(self.Xu):
            return dtype
        if rows * len(self.Xu) < _FEW_ENTRIES or _float32_is_reduced(self.Xu.device):
            return self.Xu.dtype
        gain = self.condition
        if noise is not None:
            gain = max(gain, self.signal_to(noise))
        error = gain * self.covariance.rounding(dtype)
        return dtype if error < _TOLERABLE_ERROR else self.Xu.dtype


def _float32_is_reduced(device: torch.device) -> bool:
    """Whether autocast or TensorFloat-32 would take digits from float32 products."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return True
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # Torch has no one answer once a single backend has been lowered.
        return True
