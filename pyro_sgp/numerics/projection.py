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
    add_lower_product_,
    block_outer,
    diagonal,
    lower_product,
    mirror_lower_,
    tiles,
    tril_gram,
)

#: Below this norm of T − I, a series replaces the factorisation: 2.5 times as fast at M = 512.
_SERIES_NORM = 5e-4


class ProjectedMoments(NamedTuple):
    """The moments of ``a v`` for whitened inducing values ``v ~ N(μ, LLᵀ)``."""

    mean: Tensor  #: a μ, shape (..., n)
    spread: Tensor  #: a L, shape (..., n, M)
    variance: Tensor  #: its squared row norms, shape (..., n)
    grams: list[Tensor]  #: a_b a_bᵀ for each run of blocks, shape (count, size, size)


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
        spread, grams = a @ tril, [block_outer(x, x) for x in _stacks(a, runs)]
        return ProjectedMoments(loc @ a.mT, spread, spread.square().sum(-1), grams)
    (rows, size), batch = a.shape, tril.shape[:-2]
    mean, spread, variance, *grams = _Project.apply(
        a, loc.reshape(-1, size), tril.reshape(-1, size, size), runs
    )
    shape = (*batch, rows)
    return ProjectedMoments(
        mean.view(shape), spread.view(*shape, size), variance.view(shape), grams
    )


def _stacks(rows: Tensor, runs: tuple[tuple[int, int], ...]) -> Iterator[Tensor]:
    """Views of ``(n, M)`` with shape ``(count, size, M)``, one for each run of equal blocks."""
    parts = rows.split([size * count for size, count in runs]) if len(runs) > 1 else [rows]
    for part, (size, count) in zip(parts, runs, strict=True):
        yield part.view(count, size, -1)


class _Project(torch.autograd.Function):
    """:func:`project` for a stack of latent processes. ``x_bar`` is the gradient in x."""

    @staticmethod
    def forward(
        ctx: Any, a: Tensor, locs: Tensor, trils: Tensor, runs: tuple[tuple[int, int], ...]
    ) -> tuple[Tensor, ...]:
        a = a.contiguous()
        spread = a.new_empty(len(trils), *a.shape)
        for tril, product in zip(trils, spread, strict=True):
            for start, stop in tiles(a):
                product[:, start:stop].addmm_(a[:, start:], tril[start:, start:stop], beta=0)
        ctx.save_for_backward(a, locs, trils, spread)
        ctx.runs = runs
        ctx.set_materialize_grads(False)
        grams = (block_outer(stack, stack) for stack in _stacks(a, runs))
        return locs @ a.mT, spread, torch.linalg.vector_norm(spread, dim=-1).square_(), *grams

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
            elif stack.size(1) == 1:
                torch.mul(2 * bar, stack, out=total)
            else:
                torch.bmm(bar + bar.mT, stack, out=total)
        if mean_bar is not None:
            a_bar.addmm_(mean_bar.mT, locs)
            locs_bar = mean_bar @ a
        if spread_bar is not None:
            trils_bar = trils.new_zeros(trils.shape)
            for tril, tril_bar, bar in zip(trils, trils_bar, spread_bar, strict=True):
                add_lower_product_(tril_bar, a, bar)
                for start, stop in tiles(a):
                    a_bar[:, start:stop].addmm_(bar[:, :stop], tril[start:stop, :stop].mT)
        return a_bar, locs_bar, trils_bar, None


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
    """:func:`tied_cavity` for one latent process, with a hand-derived backward pass."""

    @staticmethod
    def forward(ctx: Any, loc: Tensor, L: Tensor, B: Tensor, r: float) -> tuple[Tensor, ...]:
        excess = tril_gram(L)
        diagonal(excess).sub_(1)
        inverse, log_det, Z = _invert(excess.mul_(r), B)
        s = loc @ L @ inverse
        ctx.save_for_backward(loc, L, Z, s, inverse)
        ctx.r = r
        return loc - r * (L @ s), precise(torch.linalg.vecdot(Z, B)).clamp_(min=0), log_det / r

    @staticmethod
    def backward(
        ctx: Any, loc_bar: Tensor, variance_bar: Tensor, trace_bar: Tensor
    ) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        (loc, L, Z, s, inverse), r = ctx.saved_tensors, ctx.r
        w_bar = -r * (loc_bar @ L @ inverse)
        B_bar = Z * (2 * variance_bar[:, None]).to(Z.dtype)
        # −(T̄ + T̄ᵀ) = 2 Zᵀ diag(variance‾) Z + s w̄ᵀ + w̄ sᵀ − (2 trace‾ / r) T⁻¹
        form = mirror_lower_(precise(lower_product(B_bar, Z)))
        form.addmm_(torch.stack([s, w_bar], 1), torch.stack([w_bar, s]))
        form.addcmul_(inverse, trace_bar, value=-2 / r)
        L_bar = torch.stack([loc, loc_bar], 1) @ torch.stack([w_bar, -r * s])
        # Only the lower triangle of L̄ is ever used.
        for start, stop in tiles(L):
            L_bar[start:stop, :stop].addmm_(L[start:stop, :stop], form[:stop, :stop], alpha=-r)
        return loc_bar + L @ w_bar, L_bar, B_bar, None


def _invert(X: Tensor, B: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The inverse and the log determinant of ``I + X``, and ``B`` times that inverse."""
    norm = torch.linalg.vector_norm(X)
    if not has_values(X) or not norm < _SERIES_NORM:
        factor = UnitFactor(X, "the precision of the cavity")
        return factor.inverse, factor.log_det(), B @ factor.inverse.to(B.dtype)
    # With many data X is tiny, and three terms of each series leave an error below norm³. What
    # they add to I is so small that float32 products hold it to that accuracy too.
    single = X.float()
    inverse = (single @ single).to(X.dtype)
    log_det = X.trace() - norm.square() / 2 + torch.dot(inverse.flatten(), X.flatten()) / 3
    Z = B + B.float() @ inverse.sub_(X).float()
    diagonal(inverse).add_(1)
    return inverse, log_det, Z
