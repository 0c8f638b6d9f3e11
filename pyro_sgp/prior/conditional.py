"""The prior conditional p(f|u).

With ``Luu Luuᵀ = Kuu`` and whitened inducing values ``v = Luu⁻¹ u``::

    f | v ~ N(a v, D)        a = Kfu Luu⁻ᵀ  (the projection)        D = Kff − a aᵀ  (the residual)

Only the two training steps compute a and D elsewhere, fused with their gradients. They are tested
against this module.
"""

from dataclasses import dataclass, replace
from types import MethodType

from pyro.contrib.gp.kernels import Isotropy, Kernel
from torch import Tensor

from ..numerics.linalg import block_outer, invert_tril, solve_rows
from ..runtime.snapshot import snapshot
from .covariance import Covariance


@dataclass(frozen=True)
class PriorConditional:
    """Computes the projection and the residual at standardised inputs ``x``, shape ``(n, ...)``."""

    covariance: Covariance
    Xu: Tensor  #: (M, ...)
    Luu: Tensor | None  #: (M, M), unless it is the identity
    inverse: Tensor | None = None  #: ``Luu⁻¹`` times the amplitude; see :meth:`with_inverse`

    def with_inverse(self) -> "PriorConditional":
        """A copy that multiplies by Luu⁻¹. It is faster than solves, but less accurate."""
        if self.Luu is None:
            return self
        return replace(self, inverse=invert_tril(self.Luu) * self.covariance.amplitude)

    def only(self, columns: Tensor) -> "PriorConditional":
        """The conditional on some inducing variables, which are independent of the others."""
        Luu, inverse = (
            x if x is None else x[..., columns[:, None], columns] for x in (self.Luu, self.inverse)
        )
        return PriorConditional(self.covariance, self.Xu[columns], Luu, inverse)

    def project(self, x: Tensor) -> Tensor:
        """The projection a, shape ``(n, M)``."""
        cross = self.covariance.matrix(x, self.Xu)
        if self.Luu is None:
            return cross
        if self.inverse is None:
            return solve_rows(self.Luu / self.covariance.amplitude, cross)
        return cross @ self.inverse.mT

    def residual_variance(self, x: Tensor, a: Tensor) -> Tensor:
        """The diagonal of D, shape ``(n,)``. It is never negative."""
        return not_negative(self.residual_blocks(x, a, 1)[:, 0, 0])

    def residual_blocks(self, x: Tensor, a: Tensor, size: int) -> Tensor:
        """The diagonal blocks of D for consecutive rows, shape ``(n / size, size, size)``."""
        stacked, prior = a.unflatten(-2, (-1, size)), self.covariance.blocks(x, size)
        prior = (self.covariance.amplitude * prior.flatten(-3, -2)).unflatten(-2, (-1, size))
        return prior - block_outer(stacked, stacked)

    def residual(self, x: Tensor, a: Tensor) -> Tensor:
        """All of D, shape ``(n, n)``."""
        return self.covariance.amplitude * self.covariance.matrix(x) - a @ a.mT

    def residual_across(self, x: Tensor, a: Tensor, z: Tensor, b: Tensor) -> Tensor:
        """:meth:`residual_between` for each pair of two stacks of rows, shape ``(B, n, m)``."""
        prior = self.covariance.matrices(x, z)
        prior = (self.covariance.amplitude * prior.flatten(-3, -2)).unflatten(-2, x.shape[:2])
        return prior - a @ b.mT

    def residual_between(self, x: Tensor, a: Tensor, z: Tensor, b: Tensor) -> Tensor:
        """D between other rows ``x`` and ``z`` with projections a and b, shape ``(n, m)``."""
        return self.covariance.amplitude * self.covariance.matrix(x, z) - a @ b.mT


def not_negative(x: Tensor) -> Tensor:
    """``max(x, 0)``, with the derivatives of ``x``.

    A squared distance or a variance is zero at its minimum, where rounding can take it below zero.
    ``clamp`` would repair the value, but also report that the minimum has no curvature.
    """
    return x - x.detach().clamp(max=0)


def with_smooth_distances(kernel: Kernel) -> Kernel:
    """A copy of a snapshot, whose second derivatives are right where two inputs coincide."""
    kernel = snapshot(kernel)
    for part in kernel.modules():
        method = getattr(part, "_square_scaled_dist", None)
        if getattr(method, "__func__", None) is Isotropy._square_scaled_dist:
            vars(part)["_square_scaled_dist"] = MethodType(_square_scaled_dist, part)
    return kernel


def _square_scaled_dist(kernel: Isotropy, X: Tensor, Z: Tensor | None = None) -> Tensor:
    """``|x − z|² / ℓ²``, shape ``(n, m)``."""
    X, Z = kernel._slice_input(X), kernel._slice_input(X if Z is None else Z)
    centre = Z.detach().mean(0)
    x, z = (X - centre) / kernel.lengthscale, (Z - centre) / kernel.lengthscale
    return not_negative(x.square().sum(1, keepdim=True) - 2 * x @ z.mT + z.square().sum(1))
