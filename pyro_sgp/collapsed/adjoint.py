"""The hand-derived backward pass over the data.

With ``Z = (I + E)⁻¹ a`` and ``s = (I + E)⁻¹ r``, the forward pass sums ``S = aᵀZ``, ``t = rᵀZ``
and ``q = rᵀs``. Writing a bar for an adjoint, and ``G = S̄ + S̄ᵀ``:

    T = Z G + s t̄
    Ē = −½ T Zᵀ − ½ (Z t̄ᵀ + 2 q̄ s) sᵀ + (log det)‾ (I + E)⁻¹, blockwise and symmetrised
    ā = T − 2 H̄ a            K̄ = ā L⁻¹            L̄ = −L⁻ᵀ (G S + t̄ᵀ t − 2 aᵀ H̄ a)

Autograd supplies only the two ends: ``H̄`` from the approximation's own code, and the step from
``K̄`` to the kernel's parameters.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import (
    add_lower_product_,
    block_outer,
    block_product,
    solve_rows,
    unwhiten_form,
)
from ..runtime.devices import precise
from .chunks import PER_ROW, Chunk, PassInputs

#: Tensors that autograd has recorded, each with its adjoint.
_Pairs = list[tuple[Tensor, Tensor]]


class Bars(NamedTuple):
    """The adjoints of the sums."""

    G: Tensor
    t: Tensor
    q: Tensor
    log_det: Tensor
    summaries: dict[int, Tensor]  #: by their length


class Adjoint:
    """Accumulates the gradient of the pass over the data, one chunk at a time.

    :param shared: The leaf tensors that every chunk depends on, such as Xu and the lengthscale.
    """

    def __init__(self, pass_inputs: PassInputs, shared: list[Tensor]) -> None:
        self.pass_inputs = pass_inputs
        self.shared_grads = {x: precise(torch.zeros_like(x)) for x in shared if x.requires_grad}
        self.row_grads = {
            name: torch.zeros_like(whole)
            for name in PER_ROW
            if (whole := getattr(pass_inputs, name)) is not None and whole.requires_grad
        }
        #: The lower triangle of āᵀa.
        self.outer = precise(pass_inputs.tril.new_zeros(pass_inputs.tril.shape))

    def add_scaled(self, other: "Adjoint", factor: Tensor) -> None:
        """Add ``factor`` times the gradients that ``other`` has accumulated."""
        mine = [self.outer, *self.shared_grads.values(), *self.row_grads.values()]
        theirs = [other.outer, *other.shared_grads.values(), *other.row_grads.values()]
        for total, part in zip(mine, theirs, strict=True):
            total.addcmul_(part, factor.to(total.dtype))

    def add_penalty(self, chunk: Chunk) -> None:
        """Add the gradient of the chunk's penalty, which needs nothing from other chunks."""
        summary = chunk.terms.summary
        H_bar, bar = self._through_blocks(chunk, [(summary, torch.ones_like(summary))])
        if self.pass_inputs.precision is None:
            bar = self.pass_inputs.whitener.back(bar)
        self._pull(chunk, [(chunk.cross, bar), (chunk.prior, H_bar)])

    def add_folded(self, chunks: Iterable[Chunk], bars: Bars) -> None:
        """Add the gradient of S, t and q when E = 0, with ``L⁻¹`` multiplied into ``G`` first.

        One product per chunk instead of a product and two solves, but its rounding error grows
        with the condition number of Kuu rather than with its root.
        """
        tril, dtype = precise(self.pass_inputs.tril), self.pass_inputs.tril.dtype
        W = unwhiten_form(tril, bars.G).to(dtype).contiguous()
        w = solve_rows(tril, bars.t, transpose=True).to(dtype)
        for chunk in chunks:
            cross, residual = chunk.cross.detach(), chunk.residual.detach()
            pairs = [(chunk.cross, (cross @ W).addmm_(residual.mT, w))]
            if chunk.residual.requires_grad:
                pairs.append((chunk.residual, w @ cross.mT + 2 * bars.q[:, None] * residual))
            if not self.pass_inputs.approx.needs_blocks:
                pairs.append((chunk.prior, bars.summaries[1].expand_as(chunk.prior)))
            self._pull(chunk, pairs)

    def add_all(self, chunks: Iterable[Chunk], bars: Bars) -> None:
        """Add the whole gradient, for any E."""
        G, t_bar, q_bar, det_bar = (x.to(self.pass_inputs.tril.dtype) for x in bars[:4])
        for chunk in chunks:
            Z, s, noise = chunk.solve(chunk.a), chunk.solve(chunk.residual.detach().mT), chunk.noise
            a_bar = (Z @ G).addmm_(s, t_bar)
            r_bar = Z @ t_bar.mT + 2 * q_bar * s
            if self.pass_inputs.approx.needs_blocks:
                summary = chunk.terms.summary
                pairs = [(summary, bars.summaries[len(summary)])]
                if noise is not None:
                    E_bar = block_outer(chunk.stacked(a_bar), chunk.stacked(Z))
                    E_bar += block_outer(chunk.stacked(r_bar), chunk.stacked(s))
                    pairs.append((noise.excess, det_bar * noise.inverse - 0.5 * E_bar))
                prior_bar, through_H = self._through_blocks(chunk, pairs)
                a_bar += through_H
            else:
                prior_bar = bars.summaries[1].expand_as(chunk.prior)
            cross_bar = self.pass_inputs.whitener.back(a_bar)
            pairs = [(chunk.cross, cross_bar), (chunk.prior, prior_bar), (chunk.residual, r_bar.mT)]
            self._pull(chunk, pairs)

    def tril_grad(self) -> Tensor:
        """The gradient ``L̄``, shape ``(M, M)``. Only its lower triangle has meaning."""
        tril = precise(self.pass_inputs.tril)
        # What lies above the diagonal of `outer` stays above it, where L̄ is never read.
        return solve_rows(tril, self.outer.mT, transpose=True).mT.neg_()

    def _through_blocks(self, chunk: Chunk, pairs: _Pairs) -> tuple[Tensor, Tensor]:
        """``H̄``, and the part of ``ā`` that comes from it; or of ``K̄``, given a ``precision``."""
        (H_bar,), rows = self._backpropagate(pairs, [chunk.H]), chunk.factors[1]
        bar = block_product((H_bar + H_bar.mT).neg_(), chunk.stacked(rows)).flatten(0, 1)
        add_lower_product_(self.outer, bar, rows)
        return H_bar, bar

    def _pull(self, chunk: Chunk, pairs: _Pairs) -> None:
        """Backpropagate to the shared and the per-row tensors."""
        grads = self._backpropagate(pairs, [chunk.local[name] for name in self.row_grads])
        for (name, total), grad in zip(self.row_grads.items(), grads, strict=True):
            total[chunk.index(name)] += grad

    def _backpropagate(self, pairs: _Pairs, local: list[Tensor]) -> list[Tensor]:
        """Add to the shared gradients, and return those of ``local``."""
        pairs = [(output, bar.to(output.dtype)) for output, bar in pairs if output.requires_grad]
        leaves = [*local, *self.shared_grads]
        if not pairs or not leaves:
            return list(map(torch.zeros_like, local))
        outputs, bars = zip(*pairs, strict=True)
        # A kernel's casts and closures are shared by all chunks, so their graph must survive.
        grads = torch.autograd.grad(
            outputs, leaves, bars, retain_graph=True, materialize_grads=True
        )
        for total, grad in zip(self.shared_grads.values(), grads[len(local) :], strict=True):
            total += grad
        return list(grads[: len(local)])
