"""Evaluates the matrices of a kernel, and their diagonal blocks.

:func:`covariance_of` wraps a kernel's snapshot in a :class:`Covariance`. The base class calls any
Pyro kernel. Subclasses are faster for the kernels that they know: above all RBF and the Matérn
family, for which :class:`FusedKernel` has a hand-derived backward pass.

A *stacked* kernel holds K values of its parameters, as a further first dimension of each tensor.
Its matrices get that dimension too, and its amplitude has shape ``(K, 1, 1)``.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.kernels import Exponential, Kernel
from torch import Tensor

from ..numerics.linalg import diagonal
from ..runtime.autograd import leaves_behind, refuse_second_derivative
from ..runtime.devices import has_values, precise
from ..runtime.settings import sized_for
from ..runtime.snapshot import attach, cast, rebound, snapshot, tensors_of
from .bym2 import BYM2
from .separable import Separable
from .series import Series
from .warping import in_either_dtype

#: The rows of several small blocks are evaluated as one matrix of about this size.
_GROUP_ROWS = 128


def covariance_of(kernel: Kernel, Xu: Tensor, stack: int | None = None) -> "Covariance":
    """The fastest :class:`Covariance` for a kernel's snapshot, accurate for inputs near ``Xu``.

    :param stack: K, if the kernel is stacked.
    """
    if type(kernel) is BYM2:
        return GraphCovariance(kernel)
    if type(kernel) is Separable:
        inner = covariance_of(kernel.kern, kernel.inner(Xu.reshape(len(Xu), -1)), stack)
        return SeparableCovariance(kernel, inner)
    if (
        type(kernel) in PROFILES
        and kernel.variance.numel() == (stack or 1)
        and kernel.lengthscale.dim() <= (2 if stack else 1)
        and not (kernel._forward_hooks or kernel._forward_pre_hooks)
    ):
        return StationaryCovariance(kernel, Xu, stack)
    if stack:
        return StackedCovariance(kernel, Xu, stack)
    return SeriesCovariance(kernel) if type(kernel) is Series else Covariance(kernel)


@torch.no_grad()
def has_white_noise(kernel: Kernel, x: Tensor) -> bool:
    """Whether two rows with the same input, the first of ``x``, have different values of f."""
    twice = Covariance(kernel).matrix(x[[0, 0]].double())
    return not torch.allclose(twice[0, 0], twice[0, 1])


class Covariance:
    """Evaluates a snapshot of any Pyro kernel, in the dtype of the inputs it is given.

    The kernel is ``amplitude`` times what the methods return. Keeping that scalar apart saves a
    pass over every N x M chunk.
    """

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self.amplitude: Tensor | float = 1.0
        self._by_dtype: dict[torch.dtype, Kernel] = {}

    def matrix(self, X: Tensor, Z: Tensor | None = None) -> Tensor:
        """``k(X, Z)``, shape ``(n, m)``. As in Pyro, white noise appears only if ``Z`` is None."""
        return self._call(X, Z)

    def square_and_cross(self, Z: Tensor, X: Tensor) -> Sequence[Tensor]:
        """``matrix(Z)`` and ``matrix(X, Z)``."""
        return self.matrix(Z), self.matrix(X, Z)

    def matrices(self, X: Tensor, Z: Tensor) -> Tensor:
        """``matrix`` for each pair of two stacks of inputs, shape ``(B, n, m)``."""
        return torch.stack([self.matrix(x, z) for x, z in zip(X, Z, strict=True)], -3)

    def diag(self, X: Tensor) -> Tensor:
        """The diagonal of ``matrix(X)``, shape ``(n,)``."""
        return self._call(X, None, diag=True)

    def variances(self, X: Tensor) -> Tensor:
        """The kernel's own diagonal, with its amplitude. It broadcasts to ``(n,)``."""
        return self.amplitude * self.diag(X)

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
        return Covariance(rebound(self.kernel, tensors))

    def captured(self, X: Tensor) -> list[Tensor]:
        """Trainable tensors that the kernel reaches through a closure, as a warping may."""
        if not torch.is_grad_enabled():
            return []
        detached = self.rebind([x.detach() for x in self.tensors()])
        X = X.detach()
        return leaves_behind(detached.matrix(X).sum() + detached.diag(X).sum())

    def _call(self, X: Tensor, Z: Tensor | None, diag: bool = False) -> Tensor:
        def run(dtype: torch.dtype) -> Tensor:
            if dtype not in self._by_dtype:
                with torch.enable_grad():
                    self._by_dtype[dtype] = cast(self.kernel, dtype)
            return self._by_dtype[dtype](X.to(dtype), Z if Z is None else Z.to(dtype), diag=diag)

        return in_either_dtype(run, X.dtype).to(X.dtype)


class StationaryCovariance(Covariance):
    """The fast path for RBF, Exponential, Matern32 and Matern52. First derivatives only."""

    amplitude: Tensor

    def __init__(self, kernel: Kernel, Xu: Tensor, stack: int | None = None) -> None:
        super().__init__(kernel)
        variance, shape = precise(kernel.variance), (stack, 1, 1) if stack else ()
        self.amplitude = variance if variance.shape == shape else variance.reshape(shape)
        self.lengthscale = kernel.lengthscale.reshape(stack, -1) if stack else kernel.lengthscale
        self._profile = PROFILES[type(kernel)]
        #: One plus the largest squared distance of Xu from its mean, in lengthscales.
        self._reach = 1.0
        if has_values(Xu):
            active, lengthscale = self._active(Xu.detach()), self.lengthscale.detach()
            spread = (active - active.mean(0)).div_(lengthscale.amin(0) if stack else lengthscale)
            self._reach += (spread * spread).sum(-1).max().item()
        # Expanding the square loses digits when inputs are many lengthscales apart.
        self._subtract = self._reach > (1e2 if type(kernel) is Exponential else 1e5)

    def matrix(self, X: Tensor, Z: Tensor | None = None) -> Tensor:
        return self._evaluate(self._active(X), Z if Z is None else self._active(Z))

    def square_and_cross(self, Z: Tensor, X: Tensor) -> Sequence[Tensor]:
        both = self._evaluate(torch.cat([self._active(Z), self._active(X)]), len(Z))
        return both.split_with_sizes([len(Z), len(X)], -2)

    def matrices(self, X: Tensor, Z: Tensor) -> Tensor:
        x, z = (self._active(rows.flatten(0, 1)).unflatten(0, rows.shape[:2]) for rows in (X, Z))
        return self._evaluate(x, z)

    def diag(self, X: Tensor) -> Tensor:
        return X.new_ones(len(X))

    def variances(self, X: Tensor) -> Tensor:
        return self.amplitude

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

    def _evaluate(self, X: Tensor, Z: Tensor | int | None) -> Tensor:
        lengthscale = self.lengthscale.to(X.dtype)
        if lengthscale.dim() == 2:  # It is stacked.
            stack = len(lengthscale)
            lengthscale = lengthscale.view(stack, *[1] * (X.dim() - 1), -1)
            X, Z = (
                X.expand(stack, *X.shape),
                Z.expand(stack, *Z.shape) if isinstance(Z, Tensor) else Z,
            )
        return FusedKernel.apply(X, Z, lengthscale, self._profile, self._subtract)


class StackedCovariance(Covariance):
    """Any stacked kernel, by ``vmap``. It has only ``matrix`` and ``blocks``."""

    def __init__(self, kernel: Kernel, Xu: Tensor, stack: int) -> None:
        super().__init__(kernel)
        self.amplitude, self._stack = Xu.new_ones(stack, 1, 1), stack

    def matrix(self, X: Tensor, Z: Tensor | None = None) -> Tensor:
        return self._map(lambda covariance: covariance.matrix(X, Z))

    def blocks(self, X: Tensor, size: int) -> Tensor:
        return self._map(lambda covariance: covariance.blocks(X, size))

    def _map(self, evaluate: Callable[[Covariance], Tensor]) -> Tensor:
        def one(*tensors: Tensor) -> Tensor:
            return evaluate(Covariance(rebound(self.kernel, tensors)))

        tensors = tensors_of(self.kernel)
        if self._stack > 1 and tensors:
            return torch.vmap(one)(*tensors)
        value = one(*(x[0] for x in tensors))
        return value.expand(self._stack, *value.shape)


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
        inner = self.inner.matrix(self.kernel.inner(X), Z if Z is None else self.kernel.inner(Z))
        return self.kernel.times_factors(inner, X, X if Z is None else Z)

    def matrices(self, X: Tensor, Z: Tensor) -> Tensor:
        X, Z = (x.reshape(*x.shape[:2], -1) for x in (X, Z))
        inner = self.inner.matrices(self.kernel.inner(X), self.kernel.inner(Z))
        return self.kernel.times_factors(inner, X, Z)

    def diag(self, X: Tensor) -> Tensor:
        return self.inner.diag(self.kernel.inner(X.reshape(len(X), -1)))

    def blocks(self, X: Tensor, size: int) -> Tensor:
        inner = self.inner.blocks(self.kernel.inner(X := X.reshape(len(X), -1)), size)
        return self.kernel.times_factors(inner, *[X.unflatten(0, (-1, size))] * 2)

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


class FusedKernel(torch.autograd.Function):
    """``k(X, Z)`` of shape ``(..., n, m)``.

    If ``Z`` is ``None`` it stands for X, and if it is a number, for that many leading rows of X.
    """

    @staticmethod
    def forward(
        ctx: Any,
        X: Tensor,
        Z: Tensor | int | None,
        lengthscale: Tensor,
        profile: "RadialProfile",
        subtract: bool,
    ) -> Tensor:
        ctx.factor, ctx.shares_rows = 2 * profile.slope, not isinstance(Z, Tensor)
        columns = Z if isinstance(Z, Tensor) else X.narrow(-2, 0, Z or X.size(-2))
        centre = columns.mean(-2, keepdim=True)
        left = _augment((X - centre).div_(lengthscale))
        if ctx.shares_rows:
            right = left.narrow(-2, 0, columns.size(-2))
        else:
            right = _augment((columns - centre).div_(lengthscale))
        value, slope = _evaluate(left, right, profile, subtract, ctx.shares_rows)
        ctx.save_for_backward(left, right, slope, lengthscale)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        left, right, slope, lengthscale = ctx.saved_tensors
        weights, width, gain = grad * slope, left.size(-1) - 2, lengthscale / ctx.factor
        if ctx.shares_rows:
            diagonal(weights).zero_()  # These cancel, but Exponential's are too large to do so.

        def gradients(rows: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
            """Those in one side's points and the lengthscale, from weighted sums of the other."""
            points, (others, total, _) = rows[..., :width], sums.split_with_sizes([width, 1, 1], -1)
            bar = (total * points).sub_(others).div_(gain)  # Σ_j weights_ij (points_i − others_j)
            return bar, (bar * points).sum_to_size(lengthscale.shape).neg_()

        # Thin products are twice as fast when the wide matrix is read along its rows.
        by_row, by_column = weights @ right, (left.mT @ weights).mT
        if ctx.shares_rows:
            by_row.narrow(-2, 0, right.size(-2)).add_(by_column)
        x_bar, lengthscale_bar = gradients(left, by_row)
        if ctx.shares_rows:
            return x_bar, None, lengthscale_bar, None, None
        z_bar, through_z = gradients(right, by_column)
        return x_bar, z_bar, lengthscale_bar + through_z, None, None


class RadialProfile(NamedTuple):
    """A stationary kernel of unit variance, as a function of ``t = stretch · r²``.

    Here r is the distance in lengthscales. ``evaluate`` may overwrite ``t``. It returns the kernel
    and ``(dk/dr²) / slope``. The two constants are kept apart to save passes over the matrix.
    """

    stretch: float
    slope: float
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]]


def _rbf(t: Tensor) -> tuple[Tensor, Tensor]:
    return t.exp2_(), t


def _root_(t: Tensor) -> Tensor:
    """The root of positive t, in place. Torch's own is MKL's, which is half as fast on AMD."""
    return t.mul_(t.rsqrt())


def _decay(r: Tensor) -> Tensor:
    """``exp(−r)``. Torch's power of two is up to three times as fast as its exponential."""
    return r.mul(-1 / math.log(2)).exp2_()


def _matern12(t: Tensor) -> tuple[Tensor, Tensor]:
    value = _decay(_root_(t))
    return value, torch.div(value, t, out=t)


def _matern32(t: Tensor) -> tuple[Tensor, Tensor]:
    decay = _decay(_root_(t))
    return torch.addcmul(decay, t, decay, out=t), decay


def _matern52(t: Tensor) -> tuple[Tensor, Tensor]:
    decay = _decay(root := t.rsqrt().mul_(t))
    slope = torch.addcmul(decay, root, decay, out=root)
    return torch.addcmul(slope, t, decay, value=1 / 3, out=t), slope


PROFILES: dict[type, RadialProfile] = {
    kernels.RBF: RadialProfile(-0.5 / math.log(2), -0.5, _rbf),
    kernels.Exponential: RadialProfile(1.0, -0.5, _matern12),
    kernels.Matern32: RadialProfile(3.0, -1.5, _matern32),
    kernels.Matern52: RadialProfile(5.0, -5 / 6, _matern52),
}

# Pyro takes r = sqrt(r² + 1e-12); so do we, to give the same numbers.
_ROOT_OFFSET = 1e-12


def _evaluate(
    left: Tensor, right: Tensor, profile: RadialProfile, subtract: bool, shares_rows: bool
) -> tuple[Tensor, Tensor]:
    """The profile between rows from :func:`_augment`, each result of shape ``(..., n, m)``.

    :param subtract: Whether to subtract the inputs, which is more accurate and slower than
        expanding the square.
    :param shares_rows: Whether ``right`` is the leading rows of ``left``.
    """
    stretch = profile.stretch
    offset = stretch * _ROOT_OFFSET if stretch > 0 else 0.0
    z, one, square = right.split_with_sizes([right.size(-1) - 2, 1, 1], -1)
    if subtract:
        t = torch.cdist(left[..., :-2], z, compute_mode="donot_use_mm_for_euclid_dist")
        t = t.square_().mul_(stretch).add_(offset)
    else:
        partner = torch.cat([-2 * z, square + _ROOT_OFFSET if offset else square, one], -1)
        t = left @ partner.mul_(stretch).mT
    if shares_rows:
        diagonal(t).fill_(offset)
    # Stopping the decay short of underflow keeps slow subnormal numbers out of BLAS.
    far = 150.0 if t.dtype == torch.float64 else 30.0
    return profile.evaluate(t.clamp_(*((offset, far**2) if offset else (2 * far * stretch, 0.0))))


def _augment(x: Tensor) -> Tensor:
    """Rows ``[x, 1, |x|²]``, so that one product gives squared distances or their gradient."""
    square = (x * x).sum(-1, keepdim=True)
    return torch.cat([x, torch.ones_like(square), square], -1)
