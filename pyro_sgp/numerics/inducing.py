"""The factorised prior over the inducing values."""

from functools import cached_property

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from .covariance import covariance_of
from .linalg import Notices, add_diagonal, cholesky, diagonal, has_values, precise

# Below this many entries in Kfu, float32 saves no time.
_SMALL_PROBLEM = 2**16
# Largest rounding error, relative to the noise or to Kuu's smallest pivot, left to float32.
_TOLERABLE_ERROR = 2e-2


class Inducing:
    """``Luu Luuᵀ = Kuu + jitter · I``, always in the widest dtype of the device.

    :param kernel: A snapshot.
    :param Xu: Inducing inputs, shape ``(M, ...)``.
    """

    def __init__(self, kernel: Kernel, Xu: Tensor, jitter: float, notices: Notices) -> None:
        if torch.jit.is_tracing():
            raise NotImplementedError(
                "pyro_sgp cannot be traced by torch.jit: it chooses jitter and precision from the "
                "current values. Use the loss without 'Jit', or NUTS(jit_compile=False)."
            )
        self.Xu = precise(Xu)
        self.covariance = covariance_of(kernel, self.Xu)
        unit = self.covariance.matrix(self.Xu)
        self.Kuu = add_diagonal(unit * self.covariance.amplitude, jitter)
        self.Luu = cholesky(self.Kuu, "the covariance of the inducing points", notices)

    @cached_property
    def condition(self) -> float:
        """Kuu's largest variance over its smallest pivot: a cheap condition number."""
        if not has_values(self.Luu):
            return 1.0
        with torch.no_grad():
            return (diagonal(self.Kuu).max() / diagonal(self.Luu).min().square()).item()

    def working_dtype(self, dtype: torch.dtype, rows: int, noise: Tensor | None) -> torch.dtype:
        """``dtype`` if the N x M work is accurate enough in it, and the widest dtype if not."""
        if dtype == self.Luu.dtype or not has_values(self.Luu):
            return dtype
        if rows * len(self.Xu) < _SMALL_PROBLEM:
            return self.Luu.dtype
        gain = self.condition
        if noise is not None:
            gain = max(gain, (diagonal(self.Kuu).max() / noise.min()).item())
        error = gain * self.covariance.rounding(self.Xu, dtype)
        return dtype if error < _TOLERABLE_ERROR else self.Luu.dtype
