"""Evaluates a kernel at K values of its parameters at once, which Pyro's kernels cannot do.

A *stacked* kernel is a snapshot whose tensors each have a further first dimension of size K.
Matrices get that dimension too, and the amplitude has shape ``(K, 1, 1)``.
"""

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..runtime.snapshot import rebound, snapshot, tensors_of
from .bym2 import BYM2
from .covariance import (
    Covariance,
    FusedKernel,
    GraphCovariance,
    SeparableCovariance,
    StationaryCovariance,
    covariance_of,
)
from .separable import Separable


class _StackedStationary(StationaryCovariance):
    def __init__(self, kernel: Kernel, Xu: Tensor) -> None:
        super().__init__(snapshot(kernel, lambda x: x.detach().amin(0)), Xu)  # The least accurate.
        self.amplitude = kernel.variance.reshape(-1, 1, 1).double()
        self.lengthscale = kernel.lengthscale.reshape(len(kernel.variance), -1)

    def _evaluate(self, X: Tensor, Z: Tensor | None) -> Tensor:
        count = len(self.lengthscale)
        lengthscale = self.lengthscale.to(X.dtype).view(count, *[1] * (X.dim() - 1), -1)
        X, Z = X.expand(count, *X.shape), Z if Z is None else Z.expand(count, *Z.shape)
        return FusedKernel.apply(X, Z, lengthscale, self._profile, self._subtract)


class _StackedCovariance(Covariance):
    def __init__(self, kernel: Kernel, Xu: Tensor, count: int) -> None:
        super().__init__(kernel)
        self.amplitude = Xu.new_ones(count, 1, 1)

    def matrix(self, X: Tensor, Z: Tensor | None = None) -> Tensor:
        return self._each("matrix", X, Z)

    def blocks(self, X: Tensor, size: int) -> Tensor:
        return self._each("blocks", X, size)

    def _each(self, method: str, *args: object) -> Tensor:
        def one(*tensors: Tensor) -> Tensor:
            return getattr(Covariance(rebound(self.kernel, tensors)), method)(*args)

        tensors, count = tensors_of(self.kernel), len(self.amplitude)  # type: ignore[arg-type]
        if count > 1 and tensors:
            return torch.vmap(one)(*tensors)
        return (found := one(*(x[0] for x in tensors))).expand(count, *found.shape)


def stacked_covariance(kernel: Kernel, Xu: Tensor, count: int) -> Covariance:
    """As :func:`covariance_of`, for a stacked kernel. It has ``matrix`` and ``blocks``."""
    if type(kernel) is BYM2:
        return GraphCovariance(kernel)
    if type(kernel) is Separable:
        inner = stacked_covariance(kernel.kern, kernel.inner(Xu.reshape(len(Xu), -1)), count)
        return SeparableCovariance(kernel, inner)
    if isinstance(covariance_of(snapshot(kernel, lambda x: x[0]), Xu[:1]), StationaryCovariance):
        return _StackedStationary(kernel, Xu)
    return _StackedCovariance(kernel, Xu, count)
