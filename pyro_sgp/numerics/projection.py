"""The moments of q(u) projected onto a mini-batch, through the rows ``a`` of ``Kfu Luu⁻ᵀ``.

They are one autograd operation, so that the backward pass adds into one buffer and skips the zero
triangle of q(u)'s factor.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime.autograd import refuse_second_derivative
from .linalg import TINY, add_lower_product_, block_outer, tiles


class Projection(NamedTuple):
    """The moments of ``a v`` for whitened inducing values ``v ~ N(μ, LLᵀ)``."""

    mean: Tensor  #: a μ, shape (..., n)
    spread: Tensor  #: a L, shape (..., n, M)
    variance: Tensor  #: its squared row norms, shape (..., n)
    grams: list[Tensor]  #: a_b a_bᵀ for each run of blocks, shape (count, size, size)


def project(a: Tensor, loc: Tensor, tril: Tensor, runs: tuple[tuple[int, int], ...]) -> Projection:
    """Project N(loc, tril trilᵀ) through ``a``.

    :param a: Shape ``(n, M)``, with the rows in block order.
    :param loc: Shape ``(..., M)``.
    :param tril: Shape ``(..., M, M)``.
    :param runs: ``(size, count)`` for each run of equal blocks.
    """
    if a.numel() <= TINY:
        spread, grams = a @ tril, [block_outer(x, x) for x in _stacks(a, runs)]
        return Projection(loc @ a.mT, spread, spread.square().sum(-1), grams)
    (rows, size), batch = a.shape, tril.shape[:-2]
    mean, spread, variance, *grams = _Project.apply(
        a, loc.reshape(-1, size), tril.reshape(-1, size, size), runs
    )
    shape = (*batch, rows)
    return Projection(mean.view(shape), spread.view(*shape, size), variance.view(shape), grams)


def _stacks(rows: Tensor, runs: tuple[tuple[int, int], ...]) -> Iterator[Tensor]:
    parts = rows.split([size * count for size, count in runs]) if len(runs) > 1 else [rows]
    for part, (size, count) in zip(parts, runs, strict=True):
        yield part.view(count, size, -1)


class _Project(torch.autograd.Function):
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
