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

import torch
from torch import Tensor

from ..numerics.linalg import (
    add_lower_product_,
    block_outer,
    block_product,
    mirror_lower_,
    solve_rows,
    unwhiten_form,
)
from ..runtime.devices import precise
from .chunks import PER_ROW, Chunk, PassInputs


class Adjoint:
    """Accumulates the gradient of the pass over the data, one chunk at a time.

    :param shared: The leaf tensors that every chunk depends on, such as Xu and the lengthscale.
    """

    def __init__(self, pass_inputs: PassInputs, shared: list[Tensor]) -> None:
        self.pass_inputs, self.shared = pass_inputs, shared
        self.shared_grads = [
            precise(torch.zeros_like(x)) if x.requires_grad else None for x in shared
        ]
        self.row_grads = {
            name: torch.zeros_like(whole)
            for name in PER_ROW
            if (whole := getattr(pass_inputs, name)) is not None and whole.requires_grad
        }
        #: The lower triangle of āᵀa.
        self.outer = precise(pass_inputs.tril.new_zeros(pass_inputs.tril.shape))

    def add_scaled(self, other: "Adjoint", factor: Tensor) -> None:
        """Add ``factor`` times the gradients that ``other`` has accumulated."""
        mine = [self.outer, *self.shared_grads, *self.row_grads.values()]
        theirs = [other.outer, *other.shared_grads, *other.row_grads.values()]
        for total, part in zip(mine, theirs, strict=True):
            if total is not None and part is not None:
                total.addcmul_(part, factor.to(total.dtype))

    def add_penalty(self, chunk: Chunk) -> None:
        """Add the gradient of the chunk's penalty, which needs nothing from other chunks."""
        summary = chunk.terms.summary
        late = self.pass_inputs.whitens_sums
        rows = chunk.weights if late else chunk.a
        H_bar, bar = self._through_blocks(chunk, rows, [(summary, torch.ones_like(summary))])
        cross_bar = bar if late else self.pass_inputs.whitener.back(bar)
        self._pull(chunk, [(chunk.cross, cross_bar), (chunk.prior, H_bar)])

    def whiten_outer(self) -> None:
        """Turn a sum over the rows of ``a L⁻¹`` into the sum over those of a."""
        tril = self.pass_inputs.tril
        self.outer = tril.mT @ mirror_lower_(self.outer) @ tril

    def add_folded(
        self,
        chunks: Iterable[Chunk],
        G: Tensor,
        t_bar: Tensor,
        q_bar: Tensor,
        trace_bar: Tensor | None,
    ) -> None:
        """Add the gradient of S, t and q when E = 0, with ``L⁻¹`` multiplied into ``G`` first.

        One product per chunk instead of a product and two solves, but its rounding error grows
        with the condition number of Kuu rather than with its root.
        """
        tril, dtype = precise(self.pass_inputs.tril), self.pass_inputs.tril.dtype
        W = unwhiten_form(tril, G).to(dtype).contiguous()
        w = solve_rows(tril, t_bar, transpose=True).to(dtype)
        for chunk in chunks:
            cross, residual = chunk.cross.detach(), chunk.residual.detach()
            pairs = [(chunk.cross, (cross @ W).addmm_(residual.mT, w))]
            if chunk.residual.requires_grad:
                pairs.append((chunk.residual, w @ cross.mT + 2 * q_bar[:, None] * residual))
            if trace_bar is not None:
                pairs.append((chunk.prior, trace_bar.to(dtype).expand_as(chunk.prior)))
            self._pull(chunk, pairs)

    def add_all(
        self,
        chunks: Iterable[Chunk],
        G: Tensor,
        t_bar: Tensor,
        q_bar: Tensor,
        det_bar: Tensor,
        bars: dict[int, Tensor],
    ) -> None:
        """Add the whole gradient, for any E. ``bars`` maps a summary's length to its gradient."""
        approx, dtype = self.pass_inputs.approx, self.pass_inputs.tril.dtype
        G, t_bar, q_bar, det_bar = (x.to(dtype) for x in (G, t_bar, q_bar, det_bar))
        for chunk in chunks:
            Z, s, noise = chunk.solve(chunk.a), chunk.solve(chunk.residual.detach().mT), chunk.noise
            a_bar = (Z @ G).addmm_(s, t_bar)
            r_bar = Z @ t_bar.mT + 2 * q_bar * s
            if approx.needs_blocks:
                summary = chunk.terms.summary
                pairs = [(summary, bars[len(summary)].to(summary.dtype))]
                if noise is not None:
                    E_bar = block_outer(chunk.stacked(a_bar), chunk.stacked(Z))
                    E_bar += block_outer(chunk.stacked(r_bar), chunk.stacked(s))
                    pairs.append((noise.excess, det_bar * noise.inverse - 0.5 * E_bar))
                prior_bar, through_H = self._through_blocks(chunk, chunk.a, pairs)
                a_bar += through_H
            else:
                prior_bar = bars[1].to(dtype).expand_as(chunk.prior)
            cross_bar = self.pass_inputs.whitener.back(a_bar)
            self._pull(
                chunk,
                [(chunk.cross, cross_bar), (chunk.prior, prior_bar), (chunk.residual, r_bar.mT)],
            )

    def tril_grad(self) -> Tensor:
        """The gradient ``L̄``, shape ``(M, M)``. Only its lower triangle has meaning."""
        tril = precise(self.pass_inputs.tril)
        # What lies above the diagonal of `outer` stays above it, where L̄ is never read.
        return solve_rows(tril, self.outer.mT, transpose=True).mT.neg_()

    def _through_blocks(
        self, chunk: Chunk, a: Tensor, pairs: list[tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """``H̄``, and the part of ``ā`` that comes from it."""
        (H_bar,) = self._backpropagate(pairs, [chunk.H])
        H_bar = torch.zeros_like(chunk.H) if H_bar is None else H_bar
        a_bar = block_product((H_bar + H_bar.mT).neg_(), chunk.stacked(a)).flatten(0, 1)
        add_lower_product_(self.outer, a_bar, a)
        return H_bar, a_bar

    def _pull(self, chunk: Chunk, pairs: list[tuple[Tensor, Tensor]]) -> None:
        """Backpropagate ``(output, gradient)`` pairs to the shared and the per-row tensors."""
        grads = self._backpropagate(pairs, [chunk.local[name] for name in self.row_grads])
        for (name, total), grad in zip(self.row_grads.items(), grads, strict=True):
            if grad is not None:
                total[chunk.index(name)] += grad

    def _backpropagate(
        self, pairs: list[tuple[Tensor, Tensor]], local: list[Tensor]
    ) -> list[Tensor | None]:
        """Add to the shared gradients, and return those of ``local``."""
        pairs = [(output, bar.to(output.dtype)) for output, bar in pairs if output.requires_grad]
        shared = [x for x in self.shared if x.requires_grad]
        if not pairs or not (local or shared):
            return [None] * len(local)
        outputs, bars = zip(*pairs, strict=True)
        # A kernel's casts and closures are shared by all chunks, so their graph must survive.
        grads = torch.autograd.grad(
            outputs, local + shared, bars, allow_unused=True, retain_graph=True
        )
        totals = [total for total in self.shared_grads if total is not None]
        for total, grad in zip(totals, grads[len(local) :], strict=True):
            if grad is not None:
                total += grad
        return list(grads[: len(local)])
