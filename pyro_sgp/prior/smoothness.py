"""Keeps distances and variances non-negative without spoiling their derivatives in the inputs.

A squared distance or a variance is zero at its minimum, where rounding can take it below zero.
``clamp`` would repair the value, but also report that the minimum has no curvature.
"""

from types import MethodType

from pyro.contrib.gp.kernels import Isotropy, Kernel
from torch import Tensor

from ..runtime.snapshot import snapshot


def not_negative(x: Tensor) -> Tensor:
    """``max(x, 0)``, with the derivatives of ``x``."""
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
