"""One chunk of rows, and the algebra that every pass over the data does on it.

Rows are scaled by the noise, so that with ``a`` the rows of ``Σ^-½ Kfu Luu⁻ᵀ``:

    H_b = Σ_b^-½ K_bb Σ_b^-½ − a_b a_bᵀ        V_b = Σ_b^½ (I + E_b) Σ_b^½

The approximation supplies ``E_b`` and a summary of ``H_b``; nothing else differs between them.

This is the fused form of ``prior/conditional.py``: it folds the noise into the projection and the
residual, and leaves their gradients to ``adjoint.py``. It is tested against the plain form in
``tests/prior/test_conditional.py``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..approximations import Approximation, BlockTerms
from ..data.scaling import Scaling
from ..geometry.partition import Partition, Span
from ..numerics.cholesky import UnitFactor
from ..numerics.linalg import block_outer, block_product
from ..numerics.whitener import Whitener
from ..prior.covariance import Covariance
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
    #: (tril trilᵀ)⁻¹, for blocks in a pass that whitens its sums and not its rows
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
    mean) depend on the leaf tensors in ``local`` and ``pass_inputs``.
    """

    def __init__(self, pass_inputs: PassInputs, span: Span, track: bool) -> None:
        self.pass_inputs, self.span, self.track = pass_inputs, span, track
        dtype = pass_inputs.tril.dtype
        self.local: dict[str, Tensor] = {}
        for name in PER_ROW:
            whole = getattr(pass_inputs, name)
            if whole is not None:
                part = whole.detach()[self.index(name)]
                self.local[name] = part.requires_grad_(track and whole.requires_grad)
        with torch.set_grad_enabled(track):
            self.inputs = pass_inputs.scaling.inputs(self.local["X"], dtype)
            cross = pass_inputs.covariance.matrix(self.inputs, pass_inputs.Xu)
            residual = pass_inputs.scaling.targets(self.local["y"], dtype)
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
        return self.pass_inputs.whitener(self.cross.detach())

    @cached_property
    def factors(self) -> tuple[Tensor, Tensor]:
        """A and B with ``A Bᵀ = a aᵀ``: a twice, or ``cross`` and ``a L⁻¹``, without a solve."""
        cross, precision = self.cross.detach(), self.pass_inputs.precision
        return (self.a, self.a) if precision is None else (cross, cross @ precision)

    @cached_property
    def prior(self) -> Tensor:
        """``Σ_b^-½ K_bb Σ_b^-½``, shape ``(blocks, size, size)``."""
        with torch.set_grad_enabled(self.track):
            prior = self.pass_inputs.covariance.blocks(self.inputs, self.span.size)
            prior = prior * self.pass_inputs.gain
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
            return checked_terms(H, self.pass_inputs, self.span)

    @property
    def noise(self) -> UnitFactor | None:
        """The blocks of ``I + E``, unless E is zero."""
        return self.terms.noise if self.pass_inputs.approx.inflates else None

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
