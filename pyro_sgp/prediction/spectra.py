"""The spectral densities of stationary kernels, for random Fourier features."""

import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace

import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..prior.clocks import LocalPeriodic
from ..prior.separable import Separable
from ..prior.series import TREND_LENGTH, Series


def all_inputs(kernel: Kernel, x: Tensor) -> Tensor:
    """The columns of x, followed by those that make each part of the kernel stationary."""
    if isinstance(kernel, Separable):
        x, time, groups = x.reshape(len(x), -1), kernel.time, kernel.independence
        own = [x[:, time.active_dims]] if time else []
        own += [_whole_numbers(x[:, [groups.column]])] if groups else []
        return torch.cat([all_inputs(kernel.kern, kernel.inner(x)), *own], 1)
    further = (inputs.mT.to(x) for _, inputs in _further_inputs(kernel, x))
    return torch.cat([x.reshape(len(x), x.shape[1:].numel()), *further], 1)


def _whole_numbers(codes: Tensor) -> Tensor:
    """A hash of each group's code. Whole numbers are unrelated under uniform frequencies."""
    bits = (codes.detach().double() + 0.0).view(torch.int64)
    return ((bits ^ (bits >> 32)) * (0x9E3779B97F4A7C15 - 2**64) >> 33).to(codes)


def _further_inputs(kernel: Kernel, x: Tensor) -> Iterator[tuple[Kernel, Tensor]]:
    for part in kernel.modules():
        if isinstance(part, Series | LocalPeriodic):
            yield part, part.further_inputs(x)


class Spectrum:
    """Draws frequencies from a kernel's spectral density, on the CPU in float64.

    :param x: Some of the kernel's inputs. Frequencies are for the columns of :func:`all_inputs`.
    """

    def __init__(
        self, shape: tuple[int, ...], kernel: Kernel, x: Tensor, generator: torch.Generator | None
    ) -> None:
        whole, x = all_inputs(kernel, x[:1].cpu()).size(1), x[:1].cpu().reshape(1, -1)
        if isinstance(kernel, Separable):
            kernel, x = kernel.kern, kernel.inner(x)
        self.shape, self.width, self.generator = shape, x.size(1), generator
        self._further: dict[Kernel, slice] = {}
        for part, inputs in _further_inputs(kernel, x):
            self._further[part] = slice(self.width, self.width + len(inputs))
            self.width += len(inputs)
        self.width = whole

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
        if type(kernel) is Separable:
            return [(v, self._with_factors(kernel, own)) for v, own in self.terms(kernel.kern)]
        if type(kernel) is kernels.Sum:
            return self.terms(kernel.kern0) + self.terms(kernel.kern1)
        if type(kernel) is kernels.Product:
            left, right = self.terms(kernel.kern0), self.terms(kernel.kern1)
            return [(v * w, first + second) for v, first in left for w, second in right]
        if type(kernel) not in _FREQUENCIES or (
            type(kernel) is kernels.Cosine and kernel.input_dim > 1
        ):
            names = ", ".join(cls.__name__ for cls in _FREQUENCIES if cls is not LocalPeriodic)
            raise NotImplementedError(
                f"sample_paths needs the spectrum of a continuous stationary kernel ({names}, or "
                f"their sums and products), but got {type(kernel).__name__}. Draw at fixed inputs "
                "from posterior(Xnew, full_cov=True) instead."
            )
        active = [int(dim) for dim in kernel.active_dims]
        omega[..., active] = _FREQUENCIES[type(kernel)](self, kernel)
        if kernel in self._further:
            omega[..., self._further[kernel]] = omega[..., active]
        return [(float(kernel.variance), omega)]

    def _with_factors(self, kernel: Separable, omega: Tensor) -> Tensor:
        """Fill in the last frequencies, which are for time and for groups."""
        own = [self.student(kernel.time, 1)] if kernel.time else []
        own += [math.tau * self.uniform((*self.shape, 1))] if kernel.independence else []
        return torch.cat([omega[..., : -len(own)], *own], -1)

    def _series(self, kernel: Series) -> list[tuple[float, Tensor]]:
        def part(lengthscale: Tensor | float, period: Tensor | None = None) -> SimpleNamespace:
            return SimpleNamespace(input_dim=1, lengthscale=lengthscale, period=period)

        axes = torch.eye(self.width, dtype=torch.float64, device="cpu")
        time, further = axes[kernel.column], axes[self._further[kernel]]
        trend, memory = self.gaussian(part(TREND_LENGTH)), self.student(part(kernel.memory), 1)
        in_time = [trend * time, memory * time]
        for c, cycle in enumerate(zip(kernel.shapes, kernel.periods, strict=True)):
            clock = (time + further[c]) * kernel.rates[c] if len(further) else time
            drift = self.student(part(kernel.drifts[c]), 1)
            in_time.append(self.harmonics(part(*cycle)) * clock + drift * time)
        if len(kernel.lasting):
            in_time.append(self.student(part(TREND_LENGTH), 1) * time)
        if len(kernel.lasting) > 1:  # Whole numbers are unrelated under uniform frequencies.
            in_time.append(math.tau * self.uniform((*self.shape, 1)) * further[-1])
        variances = kernel.variance * torch.cat([kernel.shares, kernel.lasting])
        slow = torch.as_tensor(_FREQUENCIES[kernel.family](self, kernel), device="cpu")
        slow = slow @ axes[: kernel.input_dim]
        return [(float(kernel.variance), slow), *zip(variances.tolist(), in_time, strict=True)]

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
    LocalPeriodic: Spectrum.harmonics,
    kernels.Cosine: lambda draw, kernel: 1 / kernel.lengthscale,
    kernels.Constant: lambda draw, kernel: 0.0,
}
