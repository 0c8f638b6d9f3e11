"""One chunk of rows, and the algebra that every pass over the data does on it.

Rows are scaled by the noise, so that with ``a`` the rows of ``Σ^-½ Kfu Luu⁻ᵀ``:

    H_b = Σ_b^-½ K_bb Σ_b^-½ − a_b a_bᵀ        V_b = Σ_b^½ (I + E_b) Σ_b^½

The approximation supplies ``E_b`` and a summary of ``H_b``; nothing else differs between them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..approximations import Approximation, BlockTerms
from ..data.scaling import Scaling
from ..geometry.partition import Partition, Span
from ..numerics.linalg import block_outer, block_product, solve_rows
from ..prior.covariance import Covariance
from ..runtime.settings import chunk_rows

#: The fields of a :class:`PassInputs` that have an entry for each row.
PER_ROW = ("X", "y", "mean", "weight")


@dataclass
class PassInputs:
    """Everything that a chunk is computed from.

    Scalar noise and the kernel's amplitude are folded into ``tril`` and ``gain``.
    """

    X: Tensor  #: (N, ...), in the user's units
    y: Tensor  #: (..., N), in the user's units
    mean: Tensor | None  #: (..., N)
    weight: Tensor | None  #: (N,), the inverse standard deviation of per-point noise
    tril: Tensor  #: (M, M), with a = weight · covariance.matrix(X, Xu) · tril⁻ᵀ
    gain: Tensor  #: the amplitude over scalar noise
    scale: Tensor  #: m
    Xu: Tensor
    covariance: Covariance
    scaling: Scaling
    partition: Partition
    approx: Approximation

    def chunks(self, track: bool = False) -> Iterator["Chunk"]:
        return (Chunk(self, span, track) for span in self.partition.spans(self._chunk_rows()))

    def is_one_chunk(self) -> bool:
        return len(self.X) <= self._chunk_rows()

    def _chunk_rows(self) -> int:
        return chunk_rows(max(len(self.Xu), self.partition.largest), self.Xu.device)


class Chunk:
    """Lazily computed pieces of one span of rows.

    With ``track``, autograd records the kernel evaluation and the row scaling, from the leaves
    in ``local`` and in the source to ``cross``, ``prior`` and ``residual``.
    """

    def __init__(self, source: PassInputs, span: Span, track: bool) -> None:
        self.source, self.span, self.track = source, span, track
        dtype = source.tril.dtype
        self.local: dict[str, Tensor] = {}
        for name in PER_ROW:
            whole = getattr(source, name)
            if whole is not None:
                part = whole.detach()[self.index(name)]
                self.local[name] = part.requires_grad_(track and whole.requires_grad)
        with torch.set_grad_enabled(track):
            self.inputs = source.scaling.inputs(self.local["X"], dtype)
            cross = source.covariance.matrix(self.inputs, source.Xu)
            residual = source.scaling.targets(self.local["y"], dtype)
            if "mean" in self.local:
                residual = residual - self.local["mean"].to(dtype)
            if "weight" in self.local:
                cross = cross * self.local["weight"][:, None]
                residual = residual * self.local["weight"]
            self.cross = cross  #: (n, M)
            self.residual = residual.reshape(-1, len(cross))  #: (outputs, n)

    def index(self, name: str) -> tuple:
        """Where this chunk lies in the source's tensor ``name``."""
        return (self.span.rows,) if name == "X" else (..., self.span.rows)

    def stacked(self, rows: Tensor) -> Tensor:
        """``(n, k)`` as ``(blocks, size, k)``."""
        return rows.unflatten(0, (-1, self.span.size))

    @cached_property
    def a(self) -> Tensor:
        """Shape ``(n, M)``."""
        return solve_rows(self.source.tril, self.cross.detach())

    @cached_property
    def prior(self) -> Tensor:
        """``Σ_b^-½ K_bb Σ_b^-½``, shape ``(blocks, size, size)``."""
        with torch.set_grad_enabled(self.track):
            prior = self.source.covariance.blocks(self.inputs, self.span.size) * self.source.gain
            if "weight" in self.local:
                weight = self.stacked(self.local["weight"][:, None])
                prior = prior * (weight * weight.mT)
            return prior

    @cached_property
    def H(self) -> Tensor:
        a = self.stacked(self.a)
        H = block_outer(a, a).neg_().add_(self.prior.detach())
        return H.requires_grad_(self.track)

    @cached_property
    def terms(self) -> BlockTerms:
        H = self.H
        with torch.set_grad_enabled(self.track):
            # Rounding can leave a variance just below zero.
            H = H.clamp(min=0) if self.span.size == 1 else H
            return self.source.approx.block_terms(H, self.source.scale, self.span.ids)

    def decorrelate(self, rows: Tensor) -> Tensor:
        """``(I + E)^-½ rows`` for ``rows`` of shape ``(n, k)``."""
        noise = self.terms.noise if self.source.approx.inflates else None
        if noise is None:
            return rows
        return block_product(noise.inverse_tril, self.stacked(rows)).flatten(0, 1)
