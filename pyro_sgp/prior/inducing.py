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
    add_lower_product_,
    cholesky_adjoint,
    diagonal,
    invert_tril,
    lower_product,
    over_tril,
    solve_rows,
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
    :param x: Inputs in float64 whose :meth:`cross` will be needed. It takes fewer operations to
        evaluate that along with Kuu.
    """

    _known_cross: tuple[Tensor, Tensor] | None = None

    def __init__(
        self, kernel: Kernel, Xu: Tensor, jitter: float, notices: WarnOnce, x: Tensor | None = None
    ) -> None:
        if torch.jit.is_tracing():
            raise NotImplementedError(
                "pyro_sgp cannot be traced by torch.jit: it chooses jitter and precision from the "
                "current values. Use the loss without 'Jit', or NUTS(jit_compile=False)."
            )
        warm_heap()
        self.Xu = precise(Xu)
        self.covariance = covariance_of(kernel, self.Xu)
        if x is None:
            #: Kuu without its jitter, for a kernel of unit amplitude.
            self.bare = self.covariance.matrix(self.Xu)
        else:
            self.bare, cross = self.covariance.square_and_cross(self.Xu, x)
            self._known_cross = x, cross
        self.jitter = jitter
        #: Kuu with its jitter, and its factor, for a kernel of unit amplitude.
        self.unit = add_diagonal(self.bare, jitter / self.covariance.amplitude)
        self.unit_tril = cholesky(self.unit, "the covariance of the inducing points", notices)

    @classmethod
    def from_factor(cls, kernel: Kernel, Xu: Tensor, Luu: Tensor) -> "InducingPrior":
        """The prior whose factor ``Luu``, shape ``(M, M)``, is known already."""
        prior = cls.__new__(cls)
        prior.Xu = precise(Xu)
        prior.covariance = covariance_of(kernel, prior.Xu)
        prior.unit_tril = precise(Luu) / prior.covariance.amplitude**0.5
        prior.unit = prior.bare = prior.unit_tril @ prior.unit_tril.mT
        prior.jitter = 0.0
        return prior

    def cross(self, x: Tensor) -> Tensor:
        """Kfu for a kernel of unit amplitude, shape ``(n, M)``, in the dtype of ``x``."""
        if self._known_cross is not None:
            known, cross = self._known_cross
            if known is x or _are_equal_data(known, x):
                return cross
        return self.covariance.matrix(x, self.Xu.to(x.dtype))

    def whiten(self, x: Tensor, *q: Tensor) -> tuple[Tensor, ...]:
        """The projection ``Kfu Luu⁻ᵀ`` in the dtype of ``x``, with a hand-derived backward pass.

        :param q: The mean ``(..., M)`` and the lower factor ``(..., M, M)`` of a q(u), or nothing.
            ``Luu⁻¹`` times each of them is returned too.
        """
        cross = self.cross(x) if len(x) else self.unit.new_empty(0, len(self.Xu))
        return _Whiten.apply(self, self.bare, self.covariance.amplitude, cross, *q)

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


def _are_equal_data(x: Tensor, z: Tensor) -> bool:
    """Whether two tensors without gradients have the same dtype and values."""
    plain = has_values(x) and not (x.requires_grad or z.requires_grad)
    return plain and x.dtype == z.dtype and torch.equal(x, z)


def _float32_is_reduced(device: torch.device) -> bool:
    """Whether autocast or TensorFloat-32 would take digits from float32 products."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return True
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # Torch has no one answer once a single backend has been lowered.
        return True


class _Whiten(torch.autograd.Function):
    """Triangular solves with Luu, whose backward pass goes straight to the kernel's matrices.

    With s the amplitude and ``T = Luu / s``, we have ``T Tᵀ = bare / s + (jitter / s²) I``. The
    results are ``T⁻¹`` times each row of ``cross``, and times each column of ``q / s``. Each such
    vector, with gradient ḡ and result r, adds ``−ḡ rᵀ`` to ``T̄``.
    """

    @staticmethod
    def forward(
        ctx: Any, prior: InducingPrior, bare: Tensor, s: Tensor | float, cross: Tensor, *q: Tensor
    ) -> tuple[Tensor, ...]:
        tril = prior.unit_tril * s**-0.5
        a = solve_rows(tril.to(cross.dtype), cross)
        ctx.s, ctx.jitter = s, prior.jitter
        if not q:
            ctx.save_for_backward(tril, a)
            return (a,)
        solved = solve_rows(tril, _as_rows(*q).div_(s))
        ctx.save_for_backward(tril, a, solved)
        return a, *_from_rows(solved, q[0].shape)

    @staticmethod
    def backward(ctx: Any, a_bar: Tensor, *q_bars: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        (tril, a, *solved), s = ctx.saved_tensors, ctx.s
        needs_bare, needs_s = ctx.needs_input_grad[1:3]
        cross_bar = over_tril(a_bar, tril.to(a.dtype))
        bare_bar, s_bar, q_grads = None, None, []
        if q_bars:
            solved_bar = _as_rows(*q_bars)
            rows_bar = over_tril(solved_bar, tril)
            q_grads = _from_rows(rows_bar / s, q_bars[0].shape)
        if needs_bare or needs_s:
            outer = precise(lower_product(cross_bar, a))
            if q_bars:
                add_lower_product_(outer, rows_bar, solved[0])
            bare_bar = cholesky_adjoint(tril, outer).div_(-s)
        if needs_s and bare_bar is not None:
            growth = precise(torch.linalg.vecdot(a_bar, a)).sum()
            if q_bars:
                growth -= solved_bar.flatten() @ solved[0].flatten()
            s_bar = growth.addcdiv_(bare_bar.trace(), s, value=-2 * ctx.jitter).div_(s + s)
        return None, bare_bar, s_bar, cross_bar, *q_grads


def _as_rows(loc: Tensor, root: Tensor) -> Tensor:
    """The means ``(..., M)`` and the columns of the factors ``(..., M, M)``, as one matrix."""
    return torch.cat([loc.unsqueeze(-2), root.mT], -2).flatten(0, -2)


def _from_rows(rows: Tensor, shape: torch.Size) -> list[Tensor]:
    """The inverse of :func:`_as_rows`, for means of this shape."""
    rows = rows.view(*shape[:-1], -1, shape[-1])
    return [rows.select(-2, 0), rows.narrow(-2, 1, shape[-1]).mT]
