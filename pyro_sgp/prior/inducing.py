"""The prior p(u) = N(0, Kuu): its Cholesky factor Luu, and whitening by the inverse of that.

Kuu's condition number also decides whether the N × M work may be done in float32.
"""

from functools import cached_property
from typing import Any

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..numerics.cholesky import cholesky
from ..numerics.linalg import (
    Whitener,
    add_diagonal,
    diagonal,
    invert_tril,
    lower_product,
    solve_columns,
    solve_rows,
    tiles,
    unwhiten_form,
)
from ..runtime.autograd import refuse_second_derivative
from ..runtime.devices import has_values, precise
from ..runtime.notices import WarnOnce
from ..runtime.settings import warm_heap
from .conditional import PriorConditional
from .covariance import covariance_of

#: With fewer entries than this in Kfu, float32 saves no time.
_MIN_FLOAT32_ENTRIES = 2**16
#: With fewer inducing points than this, an inverse of Luu saves no time.
_MIN_POINTS_TO_INVERT = 96
#: The largest rounding error of float32, relative to the noise or to Kuu's least variance.
_MAX_FLOAT32_ERROR = 2e-2


class InducingPrior:
    """The factorisation ``Luu Luuᵀ = Kuu + jitter · I``, always in float64.

    :param kernel: A snapshot.
    :param Xu: Inducing inputs, shape ``(M, ...)``.
    """

    def __init__(self, kernel: Kernel, Xu: Tensor, jitter: float, notices: WarnOnce) -> None:
        if torch.jit.is_tracing():
            raise NotImplementedError(
                "pyro_sgp cannot be traced by torch.jit: it chooses jitter and precision from the "
                "current values. Use the loss without 'Jit', or NUTS(jit_compile=False)."
            )
        warm_heap()
        self.Xu = precise(Xu)
        self.covariance = covariance_of(kernel, self.Xu)
        unit = self.covariance.matrix(self.Xu)
        #: Kuu with its jitter, and its factor, for a kernel of unit amplitude.
        self.unit = add_diagonal(unit, jitter / self.covariance.amplitude)
        self.unit_tril = cholesky(self.unit, "the covariance of the inducing points", notices)

    @classmethod
    def from_factor(cls, kernel: Kernel, Xu: Tensor, Luu: Tensor) -> "InducingPrior":
        """The prior whose factor ``Luu``, shape ``(M, M)``, is known already."""
        prior = cls.__new__(cls)
        prior.Xu = precise(Xu)
        prior.covariance = covariance_of(kernel, prior.Xu)
        prior.unit_tril = precise(Luu) / prior.covariance.amplitude**0.5
        prior.unit = prior.unit_tril @ prior.unit_tril.mT
        return prior

    @cached_property
    def Luu(self) -> Tensor:
        """The lower Cholesky factor of Kuu, shape ``(M, M)``."""
        return self.unit_tril * self.covariance.amplitude**0.5

    @property
    def conditional(self) -> PriorConditional:
        """The prior conditional p(f|u)."""
        return PriorConditional(self.covariance, self.Xu, self.Luu)

    @property
    def variance(self) -> Tensor:
        """The largest prior variance of u, without a gradient."""
        return (diagonal(self.unit).max() * self.covariance.amplitude).detach()

    @cached_property
    def condition(self) -> float:
        """An estimate of Kuu's condition number: ``max diag(Kuu) · max diag(Kuu⁻¹)``.

        The Cholesky pivots would be cheaper, but on a grid they underestimate it a thousandfold.
        """
        if not has_values(self.Xu):
            return 1.0
        precision = self._unit_inverse.square().sum(0)
        return (diagonal(self.unit.detach()).max() * precision.max()).item()

    @cached_property
    def _unit_inverse(self) -> Tensor:
        return invert_tril(self.unit_tril.detach())

    def whitener(self, dtype: torch.dtype, gain: Tensor, noise: Tensor) -> Whitener:
        """Applies the inverse of ``unit_tril / √gain``: by products if accurate, else by solves."""
        root = gain.detach().sqrt()
        tril = (self.unit_tril.detach() / root).to(dtype)
        solves_keep_up = dtype == torch.float64 and tril.device.type == "cpu"
        if solves_keep_up or len(tril) < _MIN_POINTS_TO_INVERT or not has_values(tril):
            return Whitener(tril)
        error = torch.finfo(dtype).eps * self.condition**0.5 * self.signal_to(noise)
        accurate = error < (1e-10 if dtype == torch.float64 else 1e-3)
        return Whitener(tril, (self._unit_inverse * root).to(dtype) if accurate else None)

    @cached_property
    def _signals(self) -> dict[Tensor, float]:
        """The results of :meth:`signal_to`, since each makes the host wait for the device."""
        return {}

    def signal_to(self, noise: Tensor) -> float:
        """The prior variance over the least noise variance, or 1 if that is more."""
        if has_values(noise) and noise not in self._signals:
            self._signals[noise] = max((self.variance / noise.detach().min()).item(), 1.0)
        return self._signals.get(noise, 1.0)

    def working_dtype(self, dtype: torch.dtype, rows: int, noise: Tensor | None) -> torch.dtype:
        """The dtype for work on Kfu: ``dtype`` if that is accurate enough, and float64 if not."""
        if dtype == self.Xu.dtype or not has_values(self.Xu):
            return dtype
        if rows * len(self.Xu) < _MIN_FLOAT32_ENTRIES or _float32_is_reduced(self.Xu.device):
            return self.Xu.dtype
        gain = self.condition
        if noise is not None:
            gain = max(gain, self.signal_to(noise))
        error = gain * self.covariance.rounding(dtype)
        return dtype if error < _MAX_FLOAT32_ERROR else self.Xu.dtype


def _float32_is_reduced(device: torch.device) -> bool:
    """Whether autocast or TensorFloat-32 would take digits from float32 products."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return True
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # Torch has no one answer once a single backend has been lowered.
        return True


def whiten(inducing: InducingPrior, cross: Tensor) -> Tensor:
    """Apply the inverse of ``unit_tril`` to each row of ``cross``, shape ``(n, M)``, in its dtype.

    The gradient goes straight to Kuu, in 3 M³ flops where autograd would take 7 M³.
    """
    return _Whiten.apply(inducing.unit, inducing.unit_tril.detach(), cross)[0]


def whiten_with_q(
    inducing: InducingPrior, cross: Tensor, loc: Tensor, root: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """:func:`whiten`, and also ``Luu⁻¹ loc`` and ``Luu⁻¹ root`` for q(u) = N(loc, root rootᵀ).

    ``loc`` has shape ``(..., M)``, and ``root`` is lower triangular, of shape ``(..., M, M)``.
    """
    size, unit, amplitude = loc.size(-1), inducing.unit, inducing.covariance.amplitude
    gain = torch.as_tensor(amplitude**-0.5, dtype=unit.dtype, device=unit.device)
    q = loc.reshape(-1, size), root.reshape(-1, size, size)
    a, locs, roots = _Whiten.apply(unit, inducing.unit_tril.detach(), cross, gain, *q)
    return a, locs.view(loc.shape), roots.view(root.shape)


class _Whiten(torch.autograd.Function):
    """Triangular solves with the factor L of K, whose backward pass goes straight to K.

    Each result r of a solve adds ``r̄ rᵀ`` to a matrix C, and then ``K̄ = −L⁻ᵀ Φ(C) L⁻¹``, where Φ
    keeps the lower triangle and halves its diagonal. That K̄ is not symmetric, which makes no
    difference to the parameters of a kernel.
    """

    @staticmethod
    def forward(
        ctx: Any, matrix: Tensor, tril: Tensor, cross: Tensor, *q: Tensor
    ) -> tuple[Tensor, ...]:
        solved = [solve_rows(tril.to(cross.dtype), cross)]
        if q:
            gain, locs, roots = q
            solved += [solve_rows(tril, locs * gain), solve_columns(tril, roots).mul_(gain)]
        ctx.save_for_backward(tril, *solved, *q[:1])
        return tuple(solved)

    @staticmethod
    def backward(ctx: Any, a_bar: Tensor, *q_bars: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        tril, a, *q = ctx.saved_tensors
        grads: list[Tensor | None] = [None, None, None]
        if ctx.needs_input_grad[2]:
            grads[2] = solve_rows(tril.to(a.dtype), a_bar, transpose=True)
        outer = lower_product(a_bar, a).to(tril.dtype) if ctx.needs_input_grad[0] else None
        if q:
            (locs, roots, gain), (locs_bar, roots_bar) = q, q_bars
            grads += [
                ((locs_bar * locs).sum() + roots_bar.flatten() @ roots.flatten()) / gain,
                solve_rows(tril, locs_bar * gain, transpose=True),
                solve_columns(tril, roots_bar, transpose=True).mul_(gain),
            ]
            if outer is not None:
                outer.addmm_(locs_bar.mT, locs)
                for root, bar in zip(roots, roots_bar, strict=True):
                    for start, stop in tiles(root):
                        strip = slice(start, stop), slice(stop)
                        outer[strip].addmm_(bar[strip], root[:stop, :stop].mT)
        if outer is not None:
            diagonal(outer.tril_()).mul_(0.5)
            grads[0] = unwhiten_form(tril, outer).neg_()
        return tuple(grads)
