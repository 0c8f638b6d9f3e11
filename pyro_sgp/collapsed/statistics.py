"""Conditions u on rows with Gaussian noise, by one streaming pass over the data.

The pass sums the sufficient statistics chunk by chunk, so its memory does not grow with N. It
serves training, prediction, new rows and distributed training. On a tiny problem the time goes into
dispatching operations, and plain autograd replaces it: see :func:`_direct_sums`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..approximations import Approximation
from ..data.scaling import Scaling
from ..geometry.partition import Partition
from ..numerics.linalg import (
    TINY_ENTRIES,
    add_lower_product_,
    block_outer,
    invert_tril,
    mirror_lower_,
    solve_rows,
    tril_gram,
)
from ..prior.block_prior import CachedBlocks, block_prior
from ..prior.inducing import InducingPrior
from ..prior.mean import MeanFunction
from ..runtime.autograd import refuse_second_derivative
from ..runtime.devices import precise
from ..runtime.ranks import Ranks
from ..runtime.settings import chunk_rows
from .chunks import PER_ROW, Adjoint, Bars, PassInputs, checked_terms


class Statistics(NamedTuple):
    """The sufficient statistics of the data for a Gaussian likelihood, with ``A = Luu⁻¹ Kuf``.

    ``V`` is the effective noise and ``r`` is y less its prior mean, both standardised.
    """

    gram: Tensor  #: A V⁻¹ Aᵀ, shape (M, M), or (..., M, M) if the outputs differ in their noise
    projection: Tensor  #: A V⁻¹ r, shape (..., M)
    log_density: Tensor  #: log N(r; 0, V) in the user's units, shape (...)
    penalty: Tensor  #: the approximation's penalty, per output


@dataclass(frozen=True)
class GaussianRegression:
    """The data and current parameters of a sparse GP with Gaussian noise."""

    inducing: InducingPrior
    X: Tensor  #: (N, ...), in the user's units
    y: Tensor  #: (..., N), in the user's units
    mean: Tensor | None  #: broadcasts with y; standardised
    noise: Tensor  #: one variance or N, or a row of them for each output; standardised
    scaling: Scaling
    partition: Partition
    approx: Approximation
    scale: Tensor  #: m
    dtype: torch.dtype  #: of the model
    ranks: Ranks = field(default_factory=Ranks)  #: the ranks whose rows are summed
    peers: Ranks = field(default_factory=Ranks)  #: the ranks that must hear of a failure
    mean_function: MeanFunction | None = None  #: what gave ``mean``, for a posterior to keep

    def pass_inputs(self) -> PassInputs:
        """Prepare a pass over the data: choose its dtype, and fold scalar noise into Luu."""
        inducing, noise = self.inducing, precise(self.noise)
        dtype = inducing.working_dtype(self.dtype, len(self.X), self.noise)
        gain = inducing.covariance.amplitude / self.level()
        return PassInputs(
            X=self.X,
            y=self.y,
            mean=self.mean,
            weight=None if noise.numel() == 1 else noise.rsqrt().to(dtype),
            tril=(inducing.unit_tril * gain.rsqrt()).to(dtype),
            whitener=inducing.whitener(dtype, gain, self.noise),
            gain=gain.to(dtype),
            scale=precise(self.scale),
            Xu=inducing.Xu.to(dtype),
            covariance=inducing.covariance,
            scaling=self.scaling,
            partition=self.partition,
            approx=self.approx,
        )

    def block_prior(self, latent_shape: torch.Size, share: float = 1.0) -> CachedBlocks:
        """The prior of f at these rows, with this ``share`` of its residual, to fit sites to."""
        mean = self.inducing.Luu.new_zeros(()) if self.mean is None else precise(self.mean)
        return block_prior(
            self.inducing,
            lambda rows: self.scaling.inputs(self.X[rows], torch.float64),
            self.partition,
            mean.expand(*latent_shape, len(self.X)),
            share * precise(self.scale),
        )

    def level(self) -> Tensor:
        """The noise variance if it is a scalar, or 1 if it is given per point."""
        noise = precise(self.noise)
        if noise.numel() > 1:
            return noise.new_ones(())
        return noise.reshape(()) if noise.dim() else noise

    def statistics(self) -> Statistics:
        """Sum the :class:`Statistics` over the data, in O(N M²) time and one chunk's memory."""
        if self.noise.dim() > 1:
            each = (problem.statistics() for problem in self.by_output())
            return Statistics(*map(self.stack_outputs, zip(*each, strict=True)))
        with self.peers.sharing_errors():
            return self._statistics()

    def by_output(self) -> list["GaussianRegression"]:
        """A problem for each output, for when they differ in their noise and so share no work."""
        mean = self.y.new_zeros(()) if self.mean is None else self.mean
        each = (x.expand_as(self.y).flatten(0, -2) for x in (self.y, mean, self.noise))
        return [replace(self, y=y, mean=m, noise=noise) for y, m, noise in zip(*each, strict=True)]

    def stack_outputs(self, parts: Sequence[Tensor]) -> Tensor:
        """Stack a result from each of :meth:`by_output`, with the leading dimensions of y."""
        return torch.stack(list(parts)).unflatten(0, self.y.shape[:-1])

    def _statistics(self) -> Statistics:
        pass_inputs, approx, ranks = self.pass_inputs(), self.approx, self.ranks
        level = self.level()
        direct = self.peers.size == 1 and pass_inputs.tril.dtype == torch.float64
        direct = direct and is_tiny(self.X, len(pass_inputs.Xu), self.partition, approx)
        sums = (
            _direct_sums(pass_inputs, self.inducing) if direct else _Stream(self, pass_inputs).run()
        )
        gram, projection, square, log_det, *summaries = sums
        if pass_inputs.weight is not None:
            log_det = log_det + precise(self.noise).log().sum()
        rows: Any = len(self.X) if ranks.size == 1 else level.new_tensor(len(self.X))
        if ranks.size > 1:
            summaries = summaries if approx.additive else ranks.align(summaries)
            gram, projection, square, log_det, rows, *summaries = ranks.total(
                gram, projection, square, log_det, rows, *summaries
            )
            rows = rows.detach()
        if not approx.needs_blocks:  # The pass has summed only the prior's part of tr H.
            summaries = [(summaries[0] - gram.trace()).clamp(min=0)]
        outputs = self.y.shape[:-1]
        constant = log_det + (math.tau * level).log() * rows
        log_density = (constant + square.reshape(*outputs, 1) / level) * -0.5
        if self.scaling.y_scale is not None:
            log_density = log_density + rows * self.scaling.log_jacobian()
        if self.scaling.y_floor is not None:
            change = self.scaling.log_jacobian(self.y) - self.scaling.log_jacobian()
            log_density = log_density + cast(Tensor, change).sum(-1, keepdim=True)
        return Statistics(
            gram,
            projection.reshape(*outputs, -1) / level.sqrt(),
            log_density[..., 0],
            approx.penalty(summaries, rows, pass_inputs.scale),
        )


def is_tiny(X: Tensor, num_inducing: int, partition: Partition, approx: Approximation) -> bool:
    """Whether :func:`_direct_sums` applies to these rows, and is the faster way."""
    rows, width = len(X), max(num_inducing, partition.largest)
    return (
        rows * width <= TINY_ENTRIES and rows <= chunk_rows(width, X.device) and not approx.inflates
    )


def _direct_sums(inputs: PassInputs, inducing: InducingPrior) -> tuple[Tensor, ...]:
    """What :meth:`_Stream.run` returns when V is the noise itself, for all rows at once."""
    x = inputs.scaling.inputs(inputs.X, torch.float64)
    r = inputs.scaling.targets(inputs.y, torch.float64)
    a, weight = solve_rows(inputs.tril, inducing.cross(x)), inputs.weight
    r = r if inputs.mean is None else r - inputs.mean
    if weight is not None:
        a, r = a * weight[:, None], r * weight
    r = r.reshape(-1, len(x))
    summaries: dict[int, Tensor] = {}
    for span in inputs.partition.spans():
        is_whole = isinstance(span.rows, slice) and span.rows == slice(0, len(x))
        x_span, a_span = (x, a) if is_whole else (x[span.rows], a[span.rows])
        prior = inputs.covariance.blocks(x_span, span.size) * inputs.gain
        if weight is not None:
            w = weight[span.rows].view(-1, span.size, 1)
            prior = prior * (w * w.mT)
        if inputs.approx.needs_blocks:
            stacked = a_span.unflatten(0, (-1, span.size))
            summary = checked_terms(prior - block_outer(stacked, stacked), inputs, span).summary
        else:
            summary = prior.sum()[None]
        known = summaries.get(len(summary))
        summaries[len(summary)] = summary if known is None else known + summary
    return a.mT @ a, r @ a, torch.linalg.vecdot(r, r), r.new_zeros(()), *summaries.values()


class _Stream:
    """Sums over chunks without keeping their graphs. The backward pass computes them again.

    Where Kuu is well conditioned and V is the noise itself, two short cuts apply. ``folds`` saves
    the solves of the backward pass (up to 37% of a step), and ``whitens_sums`` those of the forward
    pass (up to 14%).
    """

    def __init__(self, problem: GaussianRegression, inputs: PassInputs) -> None:
        inducing, approx, covariance = problem.inducing, problem.approx, inputs.covariance
        # The faster `add_folded` multiplies rounding error by the condition number of Kuu.
        error = torch.finfo(inputs.tril.dtype).eps * inducing.condition
        accurate = error < (1e-11 if inputs.tril.dtype == torch.float64 else 1e-5)
        self.folds = accurate and approx.additive and not approx.inflates
        # Whitening the sums in place of the rows saves a solve per chunk. It multiplies the error
        # by the condition number again, and a small noise magnifies it.
        error *= inducing.condition * inducing.signal_to(problem.noise)
        self.whitens_sums = self.folds and error < 1e-8
        if self.whitens_sums and approx.needs_blocks:
            inputs = replace(inputs, precision=tril_gram(invert_tril(inputs.whitener.tril)))

        # Each chunk is differentiated in detached copies of the tensors that all chunks share.
        captured = covariance.captured(inputs.Xu[:2])
        tril, *shared = problem.ranks.replicated(
            inputs.tril, inputs.gain, inputs.scale, inputs.Xu, *covariance.tensors()
        )
        problem.ranks.refuse_captured(captured)
        self.tensors = *(getattr(inputs, name) for name in PER_ROW), tril, *shared, *captured
        leaves = [x.detach().requires_grad_(x.requires_grad) for x in shared]
        gain, scale, Xu, *kernel = leaves
        self.inputs = replace(
            inputs, gain=gain, scale=scale, Xu=Xu, covariance=covariance.rebind(kernel)
        )
        self.shared, self.peers = leaves + captured, problem.peers

    def run(self) -> tuple[Tensor, ...]:
        """``aᵀV⁻¹a``, ``rᵀV⁻¹a``, ``rᵀV⁻¹r``, ``log det V`` and the summaries, differentiably."""
        tracked = any(x is not None and x.requires_grad for x in self.tensors)
        return _Pass.apply(self, tracked and torch.is_grad_enabled(), *self.tensors)

    def sums(self, wants_grad: bool) -> tuple[Tensor, ...]:
        """The forward pass."""
        inputs, approx = self.inputs, self.inputs.approx
        # An additive penalty does not depend on the sums, so its gradient is formed right away.
        eager = wants_grad and self.folds and approx.needs_blocks
        self.penalty_adjoint = Adjoint(inputs, self.shared) if eager else None
        # Data that fit in one chunk need not be evaluated again.
        keep = wants_grad and len(inputs.X) <= inputs.rows_at_once
        self.kept = list(inputs.chunks(track=True)) if keep else None

        gram = precise(inputs.tril.new_zeros(inputs.tril.shape))
        outputs = math.prod(inputs.y.shape[:-1])
        projection, square = gram.new_zeros(outputs, len(gram)), gram.new_zeros(outputs)
        log_det = gram.new_zeros(())
        summaries: dict[int, Tensor] = {}
        for chunk in self.kept or inputs.chunks(track=eager):
            a = chunk.cross.detach() if self.whitens_sums else chunk.solve(chunk.a, True)
            r = chunk.solve(chunk.residual.detach().mT, True)
            add_lower_product_(gram, a, a)
            projection += r.mT @ a
            square += precise(r).square().sum(0)
            if approx.needs_blocks:
                summary, noise = chunk.terms
                if noise is not None:
                    log_det += precise(noise.log_det()).sum()
            else:
                summary = precise(chunk.prior).sum()[None]
            summaries[len(summary)] = precise(summary.detach()) + summaries.get(len(summary), 0)
            if self.penalty_adjoint is not None:
                self.penalty_adjoint.add_penalty(chunk)
        gram = mirror_lower_(gram)
        if self.whitens_sums:
            whiten = inputs.whitener
            gram, projection = mirror_lower_(whiten(whiten(gram).mT)), whiten(projection)
            if self.penalty_adjoint is not None:  # It has summed over the rows of a L⁻¹, not of a.
                outer = mirror_lower_(self.penalty_adjoint.outer)
                self.penalty_adjoint.outer = inputs.tril.mT @ outer @ inputs.tril
        return gram, projection, square, log_det, *summaries.values()

    def gradients(self, gram: Tensor, projection: Tensor, bars: Bars) -> list[Tensor | None]:
        """The backward pass, given the first two sums. It has an entry for each of ``tensors``."""
        adjoint = Adjoint(self.inputs, self.shared)
        adjoint.outer.addmm_(bars.G, gram).addmm_(bars.t.mT, projection)
        add = adjoint.add_folded if self.folds else adjoint.add_all
        add(self.kept or self.inputs.chunks(track=True), bars)
        if self.penalty_adjoint is not None:
            adjoint.add_scaled(self.penalty_adjoint, bars.summaries[1][0])
        rows = map(adjoint.row_grads.get, PER_ROW)
        return [*rows, adjoint.tril_grad(), *map(adjoint.shared_grads.get, self.shared)]


class _Pass(torch.autograd.Function):
    """Presents a :class:`_Stream` to autograd as one operation."""

    @staticmethod
    def forward(
        ctx: Any, stream: _Stream, wants_grad: bool, *tensors: Tensor | None
    ) -> tuple[Tensor, ...]:
        sums, ctx.stream = stream.sums(wants_grad), stream
        # The inputs are saved so that autograd notices if one is changed before backward.
        ctx.save_for_backward(*sums[:2], *tensors)
        return sums

    @staticmethod
    def backward(ctx: Any, gram_bar: Tensor, *others: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        t_bar, q_bar, det_bar, *summaries = others
        bars = Bars(gram_bar + gram_bar.mT, t_bar, q_bar, det_bar, {len(x): x for x in summaries})
        with ctx.stream.peers.sharing_errors():
            gram, projection, *_ = ctx.saved_tensors
            return None, None, *ctx.stream.gradients(gram, projection, bars)
