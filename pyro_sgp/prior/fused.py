"""Fused evaluation of RBF and the Matérn family, with their derivatives."""

import math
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
    return t.exp2_(), t


def _root_(t: Tensor) -> Tensor:
    """Of positive t, in place. Torch's own root is MKL's, which is half as fast on AMD."""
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


def evaluate_fused(x: Tensor, profile: RadialProfile) -> tuple[Tensor, Tensor]:
    """``k(x, x)`` and its slope, as :class:`RadialProfile` defines them, without autograd."""
    rows = _augment(x)
    return _evaluate(rows, rows, profile, subtract=False)


def _evaluate(
    left: Tensor, right: Tensor, profile: RadialProfile, subtract: bool
) -> tuple[Tensor, Tensor]:
    """With ``subtract`` it subtracts the inputs, which is slower than expanding the square."""
    stretch = profile.stretch
    offset = stretch * _ROOT_OFFSET if stretch > 0 else 0.0
    z, one, square = right.split([right.size(-1) - 2, 1, 1], -1)
    if subtract:
        t = torch.cdist(left[..., :-2], z, compute_mode="donot_use_mm_for_euclid_dist")
        t = t.square_().mul_(stretch).add_(offset)
    else:
        partner = torch.cat([-2 * z, square + _ROOT_OFFSET if offset else square, one], -1)
        t = left @ partner.mul_(stretch).mT
    if left is right:
        diagonal(t).fill_(offset)
    # Stopping the decay short of underflow keeps slow subnormal numbers out of BLAS.
    far = 150.0 if t.dtype == torch.float64 else 30.0
    return profile.evaluate(t.clamp_(*((offset, far**2) if offset else (2 * far * stretch, 0.0))))


class FusedKernel(torch.autograd.Function):
    """``k(X, Z)`` of shape ``(..., n, m)``, or ``k(X, X)`` if ``Z`` is ``None``."""

    @staticmethod
    def forward(
        ctx: Any,
        X: Tensor,
        Z: Tensor | None,
        lengthscale: Tensor,
        profile: RadialProfile,
        subtract: bool,
    ) -> Tensor:
        centre = (X if Z is None else Z).mean(-2, keepdim=True)
        left = _augment((X - centre).div_(lengthscale))
        right = left if Z is None else _augment((Z - centre).div_(lengthscale))
        value, slope = _evaluate(left, right, profile, subtract)
        ctx.save_for_backward(left, right, slope, lengthscale)
        ctx.factor, ctx.square = 2 * profile.slope, Z is None
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        left, right, slope, lengthscale = ctx.saved_tensors
        weights, gain = grad * slope, ctx.factor / lengthscale
        x, z = left[..., :-2], right[..., :-2]

        def pull(own: Tensor, sums: Tensor) -> Tensor:
            """Σ_j weights_ij (own_i − other_j), from the weighted sums of augmented rows."""
            return (sums[..., -2:-1] * own).sub_(sums[..., :-2]).mul_(gain)

        x_bar: Tensor | None
        # Thin products are twice as fast when the wide matrix is read along its rows.
        if ctx.square:
            diagonal(weights).zero_()  # These cancel, but Exponential's are too large to do so.
            x_bar, z_bar = pull(x, (weights @ left).add_((left.mT @ weights).mT)), None
            stretch = (x_bar * x).sum_to_size(lengthscale.shape)
        else:
            # One pass gives all that Z and the lengthscale need, as (x − z)² = x² − 2xz + z².
            sums = (torch.cat([left, x.square()], -1).mT @ weights).mT
            z_bar = pull(z, sums[..., : left.size(-1)])
            x_bar = pull(x, weights @ right) if ctx.needs_input_grad[0] else None
            rest = (sums[..., left.size(-1) :] - sums[..., : x.size(-1)] * z).mul_(gain)
            stretch = rest.addcmul_(z_bar, z).sum_to_size(lengthscale.shape)
        return x_bar, z_bar, stretch.neg_(), None, None


def _augment(x: Tensor) -> Tensor:
    """Rows ``[x, 1, |x|²]``, so that one product gives squared distances or their gradient."""
    square = x.square().sum(-1, keepdim=True)
    return torch.cat([x, torch.ones_like(square), square], -1)
