"""Evaluates kernel matrices: by a fast path for RBF and Matérn, by the kernel itself otherwise."""

import copy
import math
from collections.abc import Sequence

import torch
from pyro.contrib.gp.kernels import Exponential, Kernel
from torch import Tensor

from ..runtime.autograd import leaves_behind
from ..runtime.devices import has_values
from ..runtime.settings import sized_for
from ..runtime.snapshot import attach, cast, rebound, snapshot, tensors_of
from .bym2 import BYM2
from .fused import PROFILES, FusedKernel
from .separable import Separable
from .series import Series

_GROUP_ROWS = 128


class Covariance:
    """Evaluates a snapshot of any Pyro kernel, in the dtype of the inputs it is given.

    The kernel is ``amplitude`` times what the methods return. Keeping that scalar apart saves a
    pass over every N x M chunk.
    """

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self.amplitude: Tensor | float = 1.0
        self._by_dtype: dict[torch.dtype, Kernel] = {}
        self._fixed_dtype: torch.dtype | None = None

    def matrix(self, X: Tensor, Z: Tensor | None = None) -> Tensor:
        """``k(X, Z)``, shape ``(n, m)``. As in Pyro, white noise appears only if ``Z`` is None."""
        return self._call(X, Z)

    def matrices(self, X: Tensor, Z: Tensor) -> Tensor:
        """``matrix`` for each pair of two stacks of inputs, shape ``(B, n, m)``."""
        return torch.stack([self.matrix(x, z) for x, z in zip(X, Z, strict=True)], -3)

    def diag(self, X: Tensor) -> Tensor:
        """The diagonal of ``matrix(X)``, shape ``(n,)``."""
        return self._call(X, None, diag=True)

    def blocks(self, X: Tensor, size: int) -> Tensor:
        """The diagonal blocks of ``matrix(X)``, shape ``(n / size, size, size)``."""
        if size == 1:
            return self.diag(X)[:, None, None]
        # Pyro's kernels take no batches, so evaluate several small blocks as one matrix.
        parts, group = [], math.isqrt(sized_for(X.device, _GROUP_ROWS**2))
        for rows in X.split(max(group // size, 1) * size):
            count = len(rows) // size
            grid = self.matrix(rows).reshape(count, size, count, size)
            parts.append(grid.diagonal(dim1=0, dim2=2).permute(2, 0, 1))
        return torch.cat(parts)

    def is_white(self, Xu: Tensor) -> bool:
        """Whether Kuu is known to be the identity."""
        return False

    def rounding(self, dtype: torch.dtype) -> float:
        """Relative error to expect in a kernel value computed in ``dtype``."""
        # An unknown kernel may take the root of an uncentred squared distance.
        return torch.finfo(dtype).eps ** 0.5

    def tensors(self) -> list[Tensor]:
        """The kernel's tensors that the matrices depend on. See also :meth:`captured`."""
        return tensors_of(self.kernel)

    def rebind(self, tensors: Sequence[Tensor]) -> "Covariance":
        """A copy that uses ``tensors`` in place of :meth:`tensors`."""
        other = Covariance(rebound(self.kernel, tensors))
        other._fixed_dtype = self._fixed_dtype
        return other

    def captured(self, X: Tensor) -> list[Tensor]:
        """Trainable tensors that the kernel reaches through a closure, as a warping may."""
        if not torch.is_grad_enabled():
            return []
        detached = self.rebind([x.detach() for x in self.tensors()])
        X = X.detach()
        return leaves_behind(detached.matrix(X).sum() + detached.diag(X).sum())

    def _call(self, X: Tensor, Z: Tensor | None, diag: bool = False) -> Tensor:
        """Call the kernel in the dtype of ``X``, or in the other one if a closure demands it."""
        dtype = self._fixed_dtype or X.dtype
        if dtype not in self._by_dtype:
            with torch.enable_grad():
                self._by_dtype[dtype] = cast(self.kernel, dtype)
        try:
            value = self._by_dtype[dtype](X.to(dtype), Z if Z is None else Z.to(dtype), diag=diag)
        except RuntimeError as error:
            # A closure may hold weights of another dtype, which no snapshot can cast.
            if self._fixed_dtype or not any(word in str(error) for word in ("Float", "float")):
                raise
            self._fixed_dtype = torch.float32 if dtype == torch.float64 else torch.float64
            return self._call(X, Z, diag)
        return value.to(X.dtype)


class StationaryCovariance(Covariance):
    """The fast path for RBF, Exponential, Matern32 and Matern52. First derivatives only."""

    def __init__(self, kernel: Kernel, Xu: Tensor) -> None:
        super().__init__(kernel)
        self.amplitude = kernel.variance.reshape(()).to(torch.float64)
        self.lengthscale = kernel.lengthscale
        self._profile = PROFILES[type(kernel)]
        self._reach = 1.0
        if has_values(Xu):
            active = self._active(Xu.detach())
            spread = (active - active.mean(0)).div_(self.lengthscale.detach())
            self._reach += torch.linalg.vector_norm(spread, dim=-1).max().square().item()
        # Expanding the square loses digits when inputs are many lengthscales apart.
        self._subtract = self._reach > (1e2 if type(kernel) is Exponential else 1e5)

    def matrix(self, X: Tensor, Z: Tensor | None = None) -> Tensor:
        return self._evaluate(self._active(X), Z if Z is None else self._active(Z))

    def matrices(self, X: Tensor, Z: Tensor) -> Tensor:
        x, z = (self._active(own.flatten(0, 1)).unflatten(0, own.shape[:2]) for own in (X, Z))
        return self._evaluate(x, z)

    def diag(self, X: Tensor) -> Tensor:
        return X.new_ones(len(X))

    def blocks(self, X: Tensor, size: int) -> Tensor:
        if size == 1:
            return X.new_ones(len(X), 1, 1)
        return self._evaluate(self._active(X).unflatten(0, (-1, size)), None)

    def rounding(self, dtype: torch.dtype) -> float:
        error = torch.finfo(dtype).eps * self._reach
        return error**0.5 if type(self.kernel) is Exponential else error

    def tensors(self) -> list[Tensor]:
        return [self.lengthscale]

    def rebind(self, tensors: Sequence[Tensor]) -> Covariance:
        other = copy.copy(self)
        (other.lengthscale,) = tensors
        return other

    def captured(self, X: Tensor) -> list[Tensor]:
        return []

    def _active(self, X: Tensor) -> Tensor:
        if X.dim() == 2 and list(self.kernel.active_dims) == list(range(X.size(1))):
            return X
        return self.kernel._slice_input(X)

    def _evaluate(self, X: Tensor, Z: Tensor | None) -> Tensor:
        lengthscale = self.lengthscale.to(X.dtype)
        return FusedKernel.apply(X, Z, lengthscale, self._profile, self._subtract)


class SeriesCovariance(Covariance):
    """A :class:`Series` kernel on many blocks at once. First derivatives only."""

    def blocks(self, X: Tensor, size: int) -> Tensor:
        kernel = cast(self.kernel, X.dtype)
        x = X.reshape(-1, size, kernel.input_dim)
        t = x[..., kernel.column]
        slow = FusedKernel.apply(x, None, kernel.lengthscale, PROFILES[kernel.family], False)
        return kernel.variance * (slow + kernel.in_time(t, t))


class SeparableCovariance(Covariance):
    """A :class:`Separable` kernel, given the covariance of its inner one. Both may be stacked."""

    kernel: Separable

    def __init__(self, kernel: Separable, inner: Covariance) -> None:
        super().__init__(kernel)
        self.inner, self.amplitude = inner, inner.amplitude

    def matrix(self, X: Tensor, Z: Tensor | None = None) -> Tensor:
        X, Z = X.reshape(len(X), -1), Z if Z is None else Z.reshape(len(Z), -1)
        own = self.inner.matrix(self.kernel.inner(X), Z if Z is None else self.kernel.inner(Z))
        return self.kernel.times_factors(own, X, X if Z is None else Z)

    def matrices(self, X: Tensor, Z: Tensor) -> Tensor:
        X, Z = (x.reshape(*x.shape[:2], -1) for x in (X, Z))
        own = self.inner.matrices(self.kernel.inner(X), self.kernel.inner(Z))
        return self.kernel.times_factors(own, X, Z)

    def diag(self, X: Tensor) -> Tensor:
        return self.inner.diag(self.kernel.inner(X.reshape(len(X), -1)))

    def blocks(self, X: Tensor, size: int) -> Tensor:
        own = self.inner.blocks(self.kernel.inner(X := X.reshape(len(X), -1)), size)
        return self.kernel.times_factors(own, *[X.unflatten(0, (-1, size))] * 2)

    def tensors(self) -> list[Tensor]:
        return [*self.inner.tensors(), *tensors_of(self.kernel.time)]

    def rebind(self, tensors: Sequence[Tensor]) -> Covariance:
        count, kernel = len(self.inner.tensors()), snapshot(self.kernel)
        attach(kernel, "time", rebound(kernel.time, tensors[count:]))
        return SeparableCovariance(kernel, self.inner.rebind(tensors[:count]))

    def captured(self, X: Tensor) -> list[Tensor]:
        return self.inner.captured(self.kernel.inner(X.reshape(len(X), -1)))


class GraphCovariance(Covariance):
    """A :class:`BYM2` kernel, which may be stacked."""

    kernel: BYM2

    def blocks(self, X: Tensor, size: int) -> Tensor:
        return self.kernel.blocks(X, size)

    def is_white(self, Xu: Tensor) -> bool:
        return bool((Xu < 0).all())


def covariance_of(kernel: Kernel, Xu: Tensor) -> Covariance:
    """Choose the fastest :class:`Covariance` for a kernel's snapshot, accurate near ``Xu``."""
    if type(kernel) is Series:
        return SeriesCovariance(kernel)
    if type(kernel) is BYM2:
        return GraphCovariance(kernel)
    if type(kernel) is Separable:
        inner = covariance_of(kernel.kern, kernel.inner(Xu.reshape(len(Xu), -1)))
        return SeparableCovariance(kernel, inner)
    fused = (
        type(kernel) in PROFILES
        and kernel.variance.numel() == 1
        and kernel.lengthscale.dim() <= 1
        and not (kernel._forward_hooks or kernel._forward_pre_hooks)
    )
    return StationaryCovariance(kernel, Xu) if fused else Covariance(kernel)


@torch.no_grad()
def has_white_noise(kernel: Kernel, x: Tensor) -> bool:
    """Whether two rows with the same input, the first of ``x``, have different values of f."""
    twice = Covariance(kernel).matrix(x[[0, 0]].double())
    return not torch.allclose(twice[0, 0], twice[0, 1])
