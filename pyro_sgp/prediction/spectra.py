"""The spectral densities of stationary kernels, for random Fourier features."""

import math
from collections.abc import Callable
from types import SimpleNamespace

import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..prior.series import TREND_LENGTH, Series


class Spectrum:
    """Draws frequencies from kernels' spectral densities, on the CPU in float64."""

    def __init__(
        self, shape: tuple[int, ...], width: int, generator: torch.Generator | None
    ) -> None:
        self.shape, self.width, self.generator = shape, width, generator

    def normal(self, shape: tuple[int, ...]) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, device="cpu", generator=self.generator)

    def uniform(self, shape: tuple[int, ...]) -> Tensor:
        return torch.rand(shape, dtype=torch.float64, device="cpu", generator=self.generator)

    def terms(self, kernel: Kernel) -> list[tuple[float, Tensor]]:
        """A variance and frequencies of shape ``(*shape, width)`` for each summand."""
        omega = torch.zeros(*self.shape, self.width, dtype=torch.float64, device="cpu")
        if isinstance(kernel, int | float):
            return [(float(kernel), omega)]
        if type(kernel) is Series:
            return self._series(kernel)
        if type(kernel) is kernels.Sum:
            return self.terms(kernel.kern0) + self.terms(kernel.kern1)
        if type(kernel) is kernels.Product:
            left, right = self.terms(kernel.kern0), self.terms(kernel.kern1)
            return [(v * w, first + second) for v, first in left for w, second in right]
        if type(kernel) not in _FREQUENCIES or (
            type(kernel) is kernels.Cosine and kernel.input_dim > 1
        ):
            names = ", ".join(cls.__name__ for cls in _FREQUENCIES)
            raise NotImplementedError(
                f"sample_paths needs the spectrum of a continuous stationary kernel ({names}, or "
                f"their sums and products), but got {type(kernel).__name__}. Draw at fixed inputs "
                "from posterior(Xnew, full_cov=True) instead."
            )
        active = [int(dim) for dim in kernel.active_dims]
        omega[..., active] = _FREQUENCIES[type(kernel)](self, kernel)
        return [(float(kernel.variance), omega)]

    def _series(self, kernel: Series) -> list[tuple[float, Tensor]]:
        def part(lengthscale: Tensor | float, period: Tensor | None = None) -> SimpleNamespace:
            return SimpleNamespace(input_dim=1, lengthscale=lengthscale, period=period)

        in_time = [self.gaussian(part(TREND_LENGTH)), self.student(part(kernel.memory), 1)]
        for period, shape, drift in zip(kernel.periods, kernel.shapes, kernel.drifts, strict=True):
            in_time.append(self.harmonics(part(shape, period)) + self.student(part(drift), 1))
        axis = torch.arange(self.width, device="cpu") == kernel.column
        pairs = zip(kernel.variance * kernel.shares, in_time, strict=True)
        slow = torch.as_tensor(_FREQUENCIES[kernel.family](self, kernel), device="cpu")
        return [(float(kernel.variance), slow), *((float(v), omega * axis) for v, omega in pairs)]

    def gaussian(self, kernel: Kernel) -> Tensor:
        return self.normal((*self.shape, kernel.input_dim)) / kernel.lengthscale

    def student(self, kernel: Kernel, df: int) -> Tensor:
        """Student-t frequencies, for the Matérn kernel of smoothness ``df / 2``."""
        return self.gaussian(kernel) / self.normal((*self.shape, df)).square().mean(-1, True).sqrt()

    def gamma_mixture(self, kernel: Kernel) -> Tensor:
        """For the rational quadratic kernel: RBFs whose ``1/ℓ²`` is Gamma distributed."""
        shape = kernel.scale_mixture.expand(*self.shape, 1)
        gamma = torch._standard_gamma(shape, self.generator)
        return self.gaussian(kernel) * (gamma / shape).sqrt()

    def harmonics(self, kernel: Kernel) -> Tensor:
        """For the periodic kernel: integer multiples of its base frequency."""
        # exp((cos θ − 1)/ℓ²) is the characteristic function of a difference of two Poissons.
        rate = (0.5 / kernel.lengthscale.square()).expand(2, *self.shape, kernel.input_dim)
        up, down = torch.poisson(rate, self.generator)
        return math.tau * (up - down) / kernel.period


_FREQUENCIES: dict[type, Callable[[Spectrum, Kernel], Tensor | float]] = {
    kernels.RBF: Spectrum.gaussian,
    kernels.Exponential: lambda draw, kernel: draw.student(kernel, 1),
    kernels.Matern32: lambda draw, kernel: draw.student(kernel, 3),
    kernels.Matern52: lambda draw, kernel: draw.student(kernel, 5),
    kernels.RationalQuadratic: Spectrum.gamma_mixture,
    kernels.Periodic: Spectrum.harmonics,
    kernels.Cosine: lambda draw, kernel: 1 / kernel.lengthscale,
    kernels.Constant: lambda draw, kernel: 0.0,
}
