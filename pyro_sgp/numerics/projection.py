"""The moments of a whitened q(u) = N(μ, LLᵀ), and of its cavity, at the rows of a mini-batch.

The rows enter through the projection ``a = Kfu Luu⁻ᵀ``. Both operations have hand-derived backward
passes, which add into one buffer and skip the zero triangle of L.

In Power EP with tied sites, q(u) is the prior times N equal sites, and the cavity lacks a fraction
``r = α / N`` of them all. With ``T = I + r (LᵀL − I)`` its covariance is ``L T⁻¹ Lᵀ`` and its
mean is ``μ' = μ − r L T⁻¹ Lᵀ μ``. Writing G for a Gaussian's log normaliser::

    G(q) + [G(cavity) − G(q)] / r = log det L − ½ μᵀμ' − log det T / (2r)

The right-hand side has no cancellation, however small r is.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime.autograd import refuse_second_derivative
from ..runtime.devices import has_values, precise
from .cholesky import UnitFactor
from .linalg import (
    TINY_ENTRIES,
    add_diagonal,
    add_lower_product_,
    add_times_triu_,
    diagonal,
    lower_product,
    mirror_lower_,
    square_tiles,
    times_rows,
    times_tril,
    tril_gram,
)

#: Below this norm of T − I, a series replaces the factorisation.
_SERIES_NORM = 1e-3
#: The series has as many terms as keep its relative error below this.
_SERIES_ERROR = 1e-8


class ProjectedMoments(NamedTuple):
    """The moments of ``a v`` for whitened inducing values ``v ~ N(μ, LLᵀ)``."""

    mean: Tensor  #: a μ, shape (..., n)
    spread: Tensor  #: a L, shape (..., n, M)
    variance: Tensor  #: its squared row norms, shape (..., n)
    #: a_b a_bᵀ for each run of blocks, shape (count, size, size); or (count,) for single rows
    grams: list[Tensor]


def project(
    a: Tensor, loc: Tensor, tril: Tensor, runs: tuple[tuple[int, int], ...]
) -> ProjectedMoments:
    """Project N(loc, tril trilᵀ) through ``a``.

    :param a: Shape ``(n, M)``, with the rows in block order.
    :param loc: Shape ``(..., M)``.
    :param tril: Shape ``(..., M, M)``.
    :param runs: ``(size, count)`` for each run of equal blocks.
    """
    if a.numel() <= TINY_ENTRIES:
        spread = a @ tril
        return ProjectedMoments(times_rows(loc, a), spread, _squares(spread), _grams(a, runs))
    (rows, size), batch = a.shape, tril.shape[:-2]
    mean, spread, variance, *grams = _Project.apply(
        a, loc.reshape(-1, size), tril.reshape(-1, size, size), runs
    )
    shape = (*batch, rows)
    return ProjectedMoments(
        mean.view(shape), spread.view(*shape, size), variance.view(shape), grams
    )


def _stacks(rows: Tensor, runs: tuple[tuple[int, int], ...]) -> Iterator[Tensor]:
    """A view of ``(n, M)`` for each run: ``(count, size, M)``, or ``(count, M)`` if size is 1."""
    parts = rows.split([size * count for size, count in runs]) if len(runs) > 1 else [rows]
    for part, (size, count) in zip(parts, runs, strict=True):
        yield part if size == 1 else part.view(count, size, -1)


def _grams(a: Tensor, runs: tuple[tuple[int, int], ...]) -> list[Tensor]:
    """See :class:`ProjectedMoments`."""
    return [_squares(x) if x.dim() == 2 else x @ x.mT for x in _stacks(a, runs)]


def _squares(rows: Tensor) -> Tensor:
    """The squared norm of each row. Without a gradient, that needs no copy of the rows."""
    if rows.requires_grad and torch.is_grad_enabled():
        return torch.linalg.vecdot(rows, rows)
    return torch.linalg.vector_norm(rows, dim=-1).square_()


class _Project(torch.autograd.Function):
    """:func:`project` for a stack of latent processes. ``x_bar`` is the gradient in x."""

    @staticmethod
    def forward(
        ctx: Any, a: Tensor, locs: Tensor, trils: Tensor, runs: tuple[tuple[int, int], ...]
    ) -> tuple[Tensor, ...]:
        a = a.contiguous()
        spread = a.new_empty(len(trils), *a.shape)
        for tril, product in zip(trils, spread, strict=True):
            times_tril(a, tril, out=product)
        ctx.save_for_backward(a, locs, trils, spread)
        ctx.runs = runs
        ctx.set_materialize_grads(False)
        return locs @ a.mT, spread, _squares(spread), *_grams(a, runs)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor | None) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        a, locs, trils, spread = ctx.saved_tensors
        mean_bar, spread_bar, variance_bar, *gram_bars = bars
        if variance_bar is not None:
            scaled = spread * (2 * variance_bar[..., None])
            spread_bar = scaled if spread_bar is None else scaled.add_(spread_bar)
        a_bar, locs_bar, trils_bar = torch.empty_like(a), None, None
        stacks, totals = _stacks(a, ctx.runs), _stacks(a_bar, ctx.runs)
        for stack, total, bar in zip(stacks, totals, gram_bars, strict=True):
            if bar is None:
                total.zero_()
            elif stack.dim() == 2:
                torch.mul(2 * bar[:, None], stack, out=total)
            else:
                torch.bmm(bar + bar.mT, stack, out=total)
        if mean_bar is not None:
            a_bar.addmm_(mean_bar.mT, locs)
            locs_bar = mean_bar @ a
        if spread_bar is not None:
            trils_bar = trils.new_zeros(trils.shape)
            for tril, tril_bar, bar in zip(trils, trils_bar, spread_bar, strict=True):
                add_lower_product_(tril_bar, a, bar)
                add_times_triu_(a_bar, bar, tril.mT)
        return a_bar, locs_bar, trils_bar, None


def standard_kl(loc: Tensor, tril: Tensor) -> Tensor:
    """``KL[N(μ, LLᵀ) ‖ N(0, I)]``, summed over a stack of μ ``(..., M)`` and L ``(..., M, M)``."""
    return _StandardKL.apply(loc, tril)


class _StandardKL(torch.autograd.Function):
    """One step of the backward pass, and one pass over L, where autograd takes ten and five."""

    @staticmethod
    def forward(ctx: Any, loc: Tensor, tril: Tensor) -> Tensor:
        ctx.save_for_backward(loc, tril)
        each = _squares(tril).addcmul_(loc, loc).sub_(diagonal(tril).log(), alpha=2)
        return each.sub_(1).sum().mul_(0.5)

    @staticmethod
    def backward(ctx: Any, bar: Tensor) -> tuple[Tensor, Tensor]:
        loc, tril = ctx.saved_tensors
        tril_bar = bar * tril
        diagonal(tril_bar).addcdiv_(bar, diagonal(tril), value=-1)
        return bar * loc, tril_bar


class Cavity(NamedTuple):
    """The moments of the cavity distribution, and its term of the energy."""

    loc: Tensor  #: μ', shape (..., M)
    variance: Tensor  #: of aᵀu at each input, shape (..., n)
    trace: Tensor  #: log det T / r summed over latent processes; tr(LLᵀ − I) as r → 0


def tied_cavity(loc: Tensor, tril: Tensor, spread: Tensor, fraction: float) -> Cavity:
    """Remove ``fraction`` of the sites from the whitened q(u) = N(μ, LLᵀ), differentiably.

    :param loc: μ, shape ``(..., M)``.
    :param tril: L, shape ``(..., M, M)``.
    :param spread: The projection a times L, shape ``(..., n, M)``.
    """
    if loc.dim() == 1:
        return Cavity(*_Cavity.apply(loc, tril, spread, fraction))
    parts = (tied_cavity(mu, L, B, fraction) for mu, L, B in zip(loc, tril, spread, strict=True))
    locs, variances, traces = map(torch.stack, zip(*parts, strict=True))
    return Cavity(locs, variances, traces.sum())


class _Cavity(torch.autograd.Function):
    """:func:`tied_cavity` for one latent process, with a hand-derived backward pass.

    It writes ``T⁻¹ = I − r W``. Every product of matrices then enters times r, and is taken in the
    dtype of W.
    """

    @staticmethod
    def forward(ctx: Any, loc: Tensor, L: Tensor, B: Tensor, r: float) -> tuple[Tensor, ...]:
        rounded = L.float()
        W, trace = _series(L, rounded, r) or _factorised(L, r)
        Z = B.sub((B.to(W.dtype) @ W.mT).to(B.dtype), alpha=r)
        s = _times_inverse(loc @ L, W, r)
        ctx.save_for_backward(loc, L, rounded if W.dtype == rounded.dtype else L, Z, s, W)
        ctx.r = r
        variance = precise(torch.linalg.vecdot(Z, B)).clamp_(min=0)
        return loc.addmv(L, s, alpha=-r), variance, trace

    @staticmethod
    def backward(
        ctx: Any, loc_bar: Tensor, variance_bar: Tensor, trace_bar: Tensor
    ) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        (loc, L, rounded, Z, s, W), r = ctx.saved_tensors, ctx.r
        w_bar = -r * _times_inverse(loc_bar @ L, W, r)
        B_bar = Z * (2 * variance_bar[:, None]).to(Z.dtype)
        # −(T̄ + T̄ᵀ) = form − (2 trace‾ / r) I, for
        # form = 2 Zᵀ diag(variance‾) Z + s w̄ᵀ + w̄ sᵀ + 2 trace‾ W
        form = mirror_lower_(lower_product(B_bar.to(W.dtype), Z.to(W.dtype)))
        pair = torch.stack([s, w_bar]).to(W.dtype)
        form.addmm_(pair.mT, pair.flip(0)).addcmul_(W, trace_bar.to(W.dtype), value=2)
        L_bar = L * (2 * trace_bar)
        L_bar.addmm_(torch.stack([loc, loc_bar], 1), torch.stack([w_bar, -r * s]))
        # Only the lower triangle of L̄ is ever used.
        for start, stop in square_tiles(L):
            strip = rounded[start:stop, :stop] @ form[:stop, :stop]
            L_bar[start:stop, :stop].sub_(strip, alpha=r)
        return loc_bar + L @ w_bar, L_bar, B_bar, None


def _times_inverse(vector: Tensor, W: Tensor, r: float) -> Tensor:
    """``T⁻¹ vector``."""
    return vector.sub(W @ vector.to(W.dtype), alpha=r)


def _series(L: Tensor, rounded: Tensor, r: float) -> tuple[Tensor, Tensor] | None:
    """W and ``log det T / r`` as series in r, if T is near enough to I, as with many data.

    With ``E = LᵀL − I`` and ``P_k = (−r)^(k−1) E^k``, they are ``Σ P_k`` and ``Σ tr P_k / k``. What
    W adds is so small that float32 holds it to the accuracy of the series.
    """
    if not (has_values(L) and r < _SERIES_NORM):
        return None
    E = tril_gram(rounded)
    # The eigenvalues of LᵀL lie between zero and its largest absolute row sum.
    norm = r * max(E.abs().sum(-1).max().item() - 1, 1)
    if not norm < _SERIES_NORM:
        return None
    diagonal(E).sub_(1)
    W, power, k = E, E, 2
    traces = (_squares(L) - 1).sub_(_squares(E), alpha=r / 2)
    while norm**k > _SERIES_ERROR:
        power = mirror_lower_(lower_product(power, E)).mul_(-r)
        W, k = W + power, k + 1
        traces.sub_(torch.linalg.vecdot(power, E), alpha=r / k)
    return W, traces.sum()


def _factorised(L: Tensor, r: float) -> tuple[Tensor, Tensor]:
    """W and ``log det T / r``, exactly."""
    excess = tril_gram(L)
    diagonal(excess).sub_(1)
    factor = UnitFactor(excess.mul_(r), "the precision of the cavity")
    return add_diagonal(factor.inverse, -1.0).div_(-r), factor.log_det() / r
