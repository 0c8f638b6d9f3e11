"""The algebra on one chunk of rows in the pass over the data, and its hand-derived gradient.

Rows are scaled by the noise Σ. With ``a`` the rows of ``Σ^-½ Kfu Luu⁻ᵀ`` and r those of ``Σ^-½ y``,
a block's scaled residual covariance and its effective noise are::

    H_b = Σ_b^-½ K_bb Σ_b^-½ − a_b a_bᵀ        V_b = Σ_b^½ (I + E_b) Σ_b^½

The approximation supplies ``E_b`` and a summary of ``H_b``; nothing else differs between them.
With ``Z = (I + E)⁻¹ a`` and ``s = (I + E)⁻¹ r``, the forward pass sums ``S = aᵀZ``, ``t = rᵀZ`` and
``q = rᵀs``. Write a bar for the gradient in a quantity, K for Kfu, L for Luu, and ``G = S̄ + S̄ᵀ``::

    T = Z G + s t̄
    Ē = −½ T Zᵀ − ½ (Z t̄ᵀ + 2 q̄ s) sᵀ + (log det)‾ (I + E)⁻¹, blockwise and symmetrised
    ā = T − 2 H̄ a            K̄ = ā L⁻¹            L̄ = −L⁻ᵀ (G S + t̄ᵀ t − 2 aᵀ H̄ a)

Autograd supplies only the two ends: ``H̄`` from the approximation's code, and the step from ``K̄``
to the kernel's parameters. The plain form of a and H is in ``prior/conditional.py``.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximations import Approximation, BlockTerms
from ..data.scaling import Scaling
from ..geometry.partition import Partition, Span
from ..numerics.cholesky import UnitFactor
from ..numerics.linalg import (
    Whitener,
    add_lower_product_,
    block_outer,
    block_product,
    solve_rows,
    unwhiten_form,
)
from ..prior.covariance import Covariance
from ..runtime.devices import precise
from ..runtime.settings import chunk_rows

#: The fields of a :class:`PassInputs` that have an entry for each row.
PER_ROW = ("X", "y", "mean", "weight")


@dataclass
class PassInputs:
    """The data and the parameters that a pass over the data reads.

    Scalar noise and the kernel's amplitude are folded into ``tril`` and ``gain``.
    """

    X: Tensor  #: (N, ...), in the user's units
    y: Tensor  #: (..., N), in the user's units
    mean: Tensor | None  #: (..., N)
    weight: Tensor | None  #: (N,), the inverse standard deviation of per-point noise
    tril: Tensor  #: (M, M), with a = weight · covariance.matrix(X, Xu) · tril⁻ᵀ
    whitener: Whitener  #: applies the inverse of ``tril``
    gain: Tensor  #: the amplitude over scalar noise
    scale: Tensor  #: m
    Xu: Tensor
    covariance: Covariance
    scaling: Scaling
    partition: Partition
    approx: Approximation
    #: (tril trilᵀ)⁻¹, from which a pass that never whitens its rows finds the blocks of H
    precision: Tensor | None = None

    def chunks(self, track: bool = False) -> Iterator["Chunk"]:
        """Iterate over the data in chunks of whole blocks. See :class:`Chunk` for ``track``."""
        return (Chunk(self, span, track) for span in self.partition.spans(self.rows_at_once))

    @property
    def rows_at_once(self) -> int:
        """The most rows that one chunk may hold."""
        return chunk_rows(max(len(self.Xu), self.partition.largest), self.Xu.device)


class Chunk:
    """The projection and the residual for one span of rows, computed when first read.

    With ``track``, autograd records how ``cross``, ``prior`` and ``residual`` (y less its prior
    mean) depend on the leaf tensors in ``local`` and ``inputs``.
    """

    def __init__(self, inputs: PassInputs, span: Span, track: bool) -> None:
        self.inputs, self.span, self.track = inputs, span, track
        dtype = inputs.tril.dtype
        self.local: dict[str, Tensor] = {}
        for name in PER_ROW:
            whole = getattr(inputs, name)
            if whole is not None:
                part = whole.detach()[self.index(name)]
                self.local[name] = part.requires_grad_(track and whole.requires_grad)
        with torch.set_grad_enabled(track):
            self.x = inputs.scaling.inputs(self.local["X"], dtype)
            cross = inputs.covariance.matrix(self.x, inputs.Xu)
            residual = inputs.scaling.targets(self.local["y"], dtype)
            if "mean" in self.local:
                residual = residual - self.local["mean"].to(dtype)
            if "weight" in self.local:
                cross = cross * self.local["weight"][:, None]
                residual = residual * self.local["weight"]
            self.cross = cross  #: (n, M)
            self.residual = residual.reshape(-1, len(cross))  #: (outputs, n)

    def index(self, name: str) -> tuple:
        """Where this chunk lies in the full tensor ``name``."""
        return (self.span.rows,) if name == "X" else (..., self.span.rows)

    def stacked(self, rows: Tensor) -> Tensor:
        """``(n, k)`` as ``(blocks, size, k)``."""
        return rows.unflatten(0, (-1, self.span.size))

    @cached_property
    def a(self) -> Tensor:
        """The scaled projection ``Σ^-½ Kfu Luu⁻ᵀ``, shape ``(n, M)``. It carries no gradient."""
        return self.inputs.whitener(self.cross.detach())

    @cached_property
    def factors(self) -> tuple[Tensor, Tensor]:
        """A and B with ``A Bᵀ = a aᵀ``: a twice, or ``cross`` and ``a L⁻¹``, without a solve."""
        cross, precision = self.cross.detach(), self.inputs.precision
        return (self.a, self.a) if precision is None else (cross, cross @ precision)

    @cached_property
    def prior(self) -> Tensor:
        """``Σ_b^-½ K_bb Σ_b^-½``, shape ``(blocks, size, size)``."""
        with torch.set_grad_enabled(self.track):
            prior = self.inputs.covariance.blocks(self.x, self.span.size)
            prior = prior * self.inputs.gain
            if "weight" in self.local:
                weight = self.stacked(self.local["weight"][:, None])
                prior = prior * (weight * weight.mT)
            return prior

    @cached_property
    def H(self) -> Tensor:
        """The blocks of the scaled residual ``Σ^-½ D Σ^-½``, shape ``(blocks, size, size)``."""
        H = block_outer(*map(self.stacked, self.factors))
        return torch.sub(self.prior.detach(), H, out=H).requires_grad_(self.track)

    @cached_property
    def terms(self) -> BlockTerms:
        """The approximation's summary of :attr:`H`, and its effective noise."""
        H = self.H
        with torch.set_grad_enabled(self.track):
            return checked_terms(H, self.inputs, self.span)

    @property
    def noise(self) -> UnitFactor | None:
        """The blocks of ``I + E``, unless E is zero."""
        return self.terms.noise if self.inputs.approx.inflates else None

    def solve(self, rows: Tensor, half: bool = False) -> Tensor:
        """``(I + E)⁻¹ rows``, or ``(I + E)^-½ rows``, for ``rows`` of shape ``(n, k)``."""
        if (noise := self.noise) is None:
            return rows
        inverse = noise.inverse_tril if half else noise.inverse
        return block_product(inverse, self.stacked(rows)).flatten(0, 1)


def checked_terms(H: Tensor, inputs: PassInputs, span: Span) -> BlockTerms:
    """The approximation's terms. It may be a user's, so refuse what would give a wrong loss."""
    approx = inputs.approx
    # Rounding can leave a variance just below zero.
    terms = approx.block_terms(H.relu() if span.size == 1 else H, inputs.scale, span.ids)
    name = type(approx).__name__
    if not isinstance(terms, BlockTerms) or terms.summary.dim() != 1:
        raise TypeError(
            f"Expected {name}.block_terms to return BlockTerms(summary) with a vector as the "
            "summary. For one number, pass summary[None]."
        )
    if approx.additive and len(terms.summary) != 1:
        raise ValueError(
            f"Expected a summary of shape (1,), since {name}.additive is True, but got "
            f"{tuple(terms.summary.shape)}."
        )
    if terms.noise is not None and not approx.inflates:
        raise ValueError(f"{name}.block_terms returned a noise factor. Set inflates = True.")
    return terms


#: Tensors that autograd has recorded, each with the gradient in it.
_Pairs = list[tuple[Tensor, Tensor]]


class Bars(NamedTuple):
    """The gradients in the sums of the forward pass, named as in the module's docstring."""

    G: Tensor
    t: Tensor
    q: Tensor
    log_det: Tensor
    summaries: dict[int, Tensor]  #: by their length


class Adjoint:
    """Accumulates the gradient of the pass over the data, one chunk at a time.

    :param shared: The leaf tensors that every chunk depends on, such as Xu and the lengthscale.
    """

    def __init__(self, inputs: PassInputs, shared: list[Tensor]) -> None:
        self.inputs = inputs
        self.shared_grads = {x: precise(torch.zeros_like(x)) for x in shared if x.requires_grad}
        self.row_grads = {
            name: torch.zeros_like(whole)
            for name in PER_ROW
            if (whole := getattr(inputs, name)) is not None and whole.requires_grad
        }
        #: The lower triangle of āᵀa.
        self.outer = precise(inputs.tril.new_zeros(inputs.tril.shape))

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
        if self.inputs.precision is None:
            bar = self.inputs.whitener.back(bar)
        self._add_leaf_gradients(chunk, [(chunk.cross, bar), (chunk.prior, H_bar)])

    def add_folded(self, chunks: Iterable[Chunk], bars: Bars) -> None:
        """Add the gradient of S, t and q when E = 0, with ``L⁻¹`` multiplied into ``G`` first.

        One product per chunk instead of a product and two solves, but its rounding error grows
        with the condition number of Kuu rather than with its root.
        """
        tril, dtype = precise(self.inputs.tril), self.inputs.tril.dtype
        W = unwhiten_form(tril, bars.G).to(dtype).contiguous()
        w = solve_rows(tril, bars.t, transpose=True).to(dtype)
        for chunk in chunks:
            cross, residual = chunk.cross.detach(), chunk.residual.detach()
            pairs = [(chunk.cross, (cross @ W).addmm_(residual.mT, w))]
            if chunk.residual.requires_grad:
                pairs.append((chunk.residual, w @ cross.mT + 2 * bars.q[:, None] * residual))
            if not self.inputs.approx.needs_blocks:
                pairs.append((chunk.prior, bars.summaries[1].expand_as(chunk.prior)))
            self._add_leaf_gradients(chunk, pairs)

    def add_all(self, chunks: Iterable[Chunk], bars: Bars) -> None:
        """Add the whole gradient, for any E."""
        G, t_bar, q_bar, det_bar = (x.to(self.inputs.tril.dtype) for x in bars[:4])
        for chunk in chunks:
            Z, s, noise = chunk.solve(chunk.a), chunk.solve(chunk.residual.detach().mT), chunk.noise
            a_bar = (Z @ G).addmm_(s, t_bar)
            r_bar = Z @ t_bar.mT + 2 * q_bar * s
            if self.inputs.approx.needs_blocks:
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
            cross_bar = self.inputs.whitener.back(a_bar)
            pairs = [(chunk.cross, cross_bar), (chunk.prior, prior_bar), (chunk.residual, r_bar.mT)]
            self._add_leaf_gradients(chunk, pairs)

    def tril_grad(self) -> Tensor:
        """The gradient ``L̄``, shape ``(M, M)``. Only its lower triangle has meaning."""
        tril = precise(self.inputs.tril)
        # What lies above the diagonal of `outer` stays above it, where L̄ is never read.
        return solve_rows(tril, self.outer.mT, transpose=True).mT.neg_()

    def _through_blocks(self, chunk: Chunk, pairs: _Pairs) -> tuple[Tensor, Tensor]:
        """Backpropagate ``pairs`` to H, and add its term of ``L̄``.

        :returns: ``H̄``, and its part of ``ā``; or of ``K̄``, if the inputs have a ``precision``.
        """
        (H_bar,), rows = self._backpropagate(pairs, [chunk.H]), chunk.factors[1]
        bar = block_product((H_bar + H_bar.mT).neg_(), chunk.stacked(rows)).flatten(0, 1)
        add_lower_product_(self.outer, bar, rows)
        return H_bar, bar

    def _add_leaf_gradients(self, chunk: Chunk, pairs: _Pairs) -> None:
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
