"""Fused evaluation of RBF and the Matérn family, with their derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro.contrib.gp import kernels
from torch import Tensor

from ..numerics.linalg import diagonal
from ..runtime.autograd import refuse_second_derivative


class RadialProfile(NamedTuple):
    """A unit-variance kernel as a function of ``t = stretch · r²``.

    ``evaluate`` may overwrite ``t``. It returns the kernel and ``(dk/dr²) / slope``.
    """

    stretch: float
    slope: float
    evaluate: Callable[[Tensor], tuple[Tensor, Tensor]]


def _rbf(t: Tensor) -> tuple[Tensor, Tensor]:
    return t.exp_(), t


def _matern12(t: Tensor) -> tuple[Tensor, Tensor]:
    value = t.sqrt_().neg().exp_()
    return value, torch.div(value, t, out=t)


def _matern32(t: Tensor) -> tuple[Tensor, Tensor]:
    decay = t.sqrt_().neg().exp_()
    return torch.addcmul(decay, t, decay, out=t), decay


def _matern52(t: Tensor) -> tuple[Tensor, Tensor]:
    root = t.sqrt()
    decay = root.neg().exp_()
    slope = torch.addcmul(decay, root, decay, out=root)
    return torch.addcmul(slope, t, decay, value=1 / 3, out=t), slope


PROFILES: dict[type, RadialProfile] = {
    kernels.RBF: RadialProfile(-0.5, -0.5, _rbf),
    kernels.Exponential: RadialProfile(1.0, -0.5, _matern12),
    kernels.Matern32: RadialProfile(3.0, -1.5, _matern32),
    kernels.Matern52: RadialProfile(5.0, -5 / 6, _matern52),
}

# Pyro takes r = sqrt(r² + 1e-12); so do we, to give the same numbers.
_ROOT_OFFSET = 1e-12


def evaluate_fused(
    x: Tensor, z: Tensor, profile: RadialProfile, subtract: bool
) -> tuple[Tensor, Tensor]:
    """The kernel and its slope, as :class:`RadialProfile` defines them, without autograd.

    :param subtract: Whether to subtract the inputs, which is slower than expanding the square.
    """
    stretch = profile.stretch
    offset = stretch * _ROOT_OFFSET if stretch > 0 else 0.0
    if subtract:
        t = torch.cdist(x, z, compute_mode="donot_use_mm_for_euclid_dist")
        t = t.square_().mul_(stretch).add_(offset)
    else:
        left = _augment(x)
        right = left if x is z else _augment(z)
        partner = torch.cat([-2 * z, right[..., -1:] + offset / stretch, right[..., -2:-1]], -1)
        t = left @ partner.mul_(stretch).mT
    if x is z:
        diagonal(t).fill_(offset)
    # Stopping the decay short of underflow keeps slow subnormal numbers out of BLAS.
    far = 150.0 if t.dtype == torch.float64 else 30.0
    return profile.evaluate(t.clamp_(*((offset, far**2) if offset else (-far, 0.0))))


class FusedKernel(torch.autograd.Function):
    """``k(x, z)`` of shape ``(..., n, m)`` for centred inputs in units of the lengthscale."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, z: Tensor, profile: RadialProfile, subtract: bool) -> Tensor:
        value, slope = evaluate_fused(x, z, profile, subtract)
        ctx.save_for_backward(x, z, slope)
        ctx.factor, ctx.square = 2 * profile.slope, x is z
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        refuse_second_derivative()
        x, z, slope = ctx.saved_tensors
        left = _augment(x)
        weights = grad * slope

        def pull(own: Tensor, sums: Tensor) -> Tensor:
            """Σ_j weights_ij (own_i − other_j), from the weighted sums of augmented rows."""
            return (sums[..., -2:-1] * own).sub_(sums[..., :-2]).mul_(ctx.factor)

        # Thin products are twice as fast when the wide matrix is read along its rows.
        if ctx.square:
            diagonal(weights).zero_()  # These cancel, but Exponential's are too large to do so.
            return pull(x, (weights @ left).add_((left.mT @ weights).mT)), None, None, None
        needs = ctx.needs_input_grad
        x_bar = pull(x, weights @ _augment(z)) if needs[0] else None
        return x_bar, pull(z, (left.mT @ weights).mT) if needs[1] else None, None, None


def _augment(x: Tensor) -> Tensor:
    """Rows ``[x, 1, |x|²]``, so that one product gives squared distances or their gradient."""
    square = x.square().sum(-1, keepdim=True)
    return torch.cat([x, torch.ones_like(square), square], -1)
