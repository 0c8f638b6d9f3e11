"""The one pass over the data, which serves training, prediction and distributed training."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..approximations import Approximation
from ..data.scaling import Scaling
from ..geometry.partition import Partition
from ..numerics.linalg import add_lower_product_, invert_tril, mirror_lower_, tril_gram
from ..prior.block_prior import KeptBlocks, block_prior
from ..prior.inducing import InducingPrior
from ..prior.mean import MeanFunction
from ..runtime.autograd import refuse_second_derivative
from ..runtime.devices import precise
from ..runtime.ranks import Ranks
from .adjoint import Adjoint
from .chunks import PER_ROW, PassInputs
from .direct import direct_sums, is_tiny


class Statistics(NamedTuple):
    """The sufficient statistics of the data for a Gaussian likelihood, with ``A = Luu⁻¹ Kuf``.

    ``V`` is the effective noise and ``r`` is y less its prior mean, both standardised.
    """

    gram: Tensor  #: A V⁻¹ Aᵀ, shape (M, M)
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
    noise: Tensor  #: one variance or N; standardised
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
        dtype = inducing.working_dtype(self.dtype, len(self.X), noise)
        gain = inducing.covariance.amplitude / self.level()
        return PassInputs(
            X=self.X,
            y=self.y,
            mean=self.mean,
            weight=None if noise.numel() == 1 else noise.rsqrt().to(dtype),
            tril=(inducing.unit_tril * gain.rsqrt()).to(dtype),
            whitener=inducing.whitener(dtype, gain, noise),
            gain=gain.to(dtype),
            scale=precise(self.scale),
            Xu=inducing.Xu.to(dtype),
            covariance=inducing.covariance,
            scaling=self.scaling,
            partition=self.partition,
            approx=self.approx,
        )

    def block_prior(self, latent_shape: torch.Size, share: float = 1.0) -> KeptBlocks:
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
        return noise.reshape(()) if noise.numel() == 1 else noise.new_ones(())

    def statistics(self) -> Statistics:
        """Sum the :class:`Statistics` over the data, in O(N M²) time and one chunk's memory."""
        with self.peers.sharing_errors():
            return self._statistics()

    def _statistics(self) -> Statistics:
        pass_inputs, approx, ranks = self.pass_inputs(), self.approx, self.ranks
        level = self.level()
        direct = self.peers.size == 1 and is_tiny(pass_inputs)
        sums = direct_sums(pass_inputs) if direct else self._stream(pass_inputs)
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
        if not approx.needs_blocks:
            summaries = [(summaries[0] - gram.trace()).clamp(min=0)]
        outputs = self.y.shape[:-1]
        constant = log_det.add((math.tau * level).log() * rows)
        log_density = -0.5 * constant.addcdiv(square.reshape(*outputs, 1), level)
        if self.scaling.y_scale is not None:
            log_density = log_density + rows * self.scaling.log_jacobian()
        if self.scaling.y_floor is not None:
            change = self.scaling.log_jacobian(self.y) - self.scaling.log_jacobian()
            log_density = log_density + torch.as_tensor(change).sum(-1, keepdim=True)
        return Statistics(
            gram,
            projection.reshape(*outputs, -1) / level.sqrt(),
            log_density[..., 0],
            approx.penalty(summaries, rows, pass_inputs.scale),
        )

    def _stream(self, pass_inputs: PassInputs) -> tuple[Tensor, ...]:
        covariance, approx, ranks = pass_inputs.covariance, self.approx, self.ranks
        captured = covariance.captured(pass_inputs.Xu[:2])
        # The faster `add_folded` multiplies rounding error by the condition number of Kuu.
        error = torch.finfo(pass_inputs.tril.dtype).eps * self.inducing.condition
        fold = error < (1e-11 if pass_inputs.tril.dtype == torch.float64 else 1e-5)
        fold = fold and approx.additive and not approx.inflates
        # Whitening the sums multiplies it by that again, and a small noise magnifies it.
        if fold and error * self.inducing.condition * self.inducing.signal_to(self.noise) < 1e-8:
            inverse = invert_tril(pass_inputs.whitener.tril) if approx.needs_blocks else None
            precision = None if inverse is None else tril_gram(inverse)
            pass_inputs = replace(pass_inputs, whitens_sums=True, precision=precision)
        plan = _Plan(pass_inputs, fold, len(captured), self.peers)
        shared = ranks.replicated(
            pass_inputs.tril,
            pass_inputs.gain,
            pass_inputs.scale,
            pass_inputs.Xu,
            *covariance.tensors(),
        )
        ranks.refuse_captured(captured)
        return _Pass.apply(
            plan,
            torch.is_grad_enabled(),
            self.X,
            self.y,
            self.mean,
            pass_inputs.weight,
            *shared,
            *captured,
        )


class _Plan(NamedTuple):
    """The arguments of :class:`_Pass` that are not tensors."""

    pass_inputs: PassInputs
    fold: bool
    num_captured: int
    peers: Ranks


class _Pass(torch.autograd.Function):
    """Sums over chunks without keeping their graphs. The backward pass computes them again."""

    @staticmethod
    def forward(ctx: Any, plan: _Plan, wants_grad: bool, *inputs: Any) -> tuple[Tensor, ...]:
        own = len(inputs) - plan.num_captured
        leaves: list[Any] = [
            x if x is None else x.detach().requires_grad_(x.requires_grad) for x in inputs[:own]
        ]
        X, y, mean, weight, tril, *shared = leaves
        gain, scale, Xu, *kernel = shared
        pass_inputs = replace(
            plan.pass_inputs,
            X=X,
            y=y,
            mean=mean,
            weight=weight,
            tril=tril.detach(),
            gain=gain,
            scale=scale,
            Xu=Xu,
            covariance=plan.pass_inputs.covariance.rebind(kernel),
        )
        shared += inputs[own:]
        approx = pass_inputs.approx
        # An additive penalty does not depend on the sums, so its gradient is formed right away.
        wants_grad = wants_grad and any(ctx.needs_input_grad)
        eager = (
            Adjoint(pass_inputs, shared)
            if plan.fold and approx.needs_blocks and wants_grad
            else None
        )
        # Data that fit in one chunk need not be evaluated again.
        kept = (
            list(pass_inputs.chunks(track=True))
            if wants_grad and pass_inputs.is_one_chunk()
            else None
        )

        gram = precise(tril.new_zeros(tril.shape))
        outputs = math.prod(y.shape[:-1])
        projection, square = gram.new_zeros(outputs, len(gram)), gram.new_zeros(outputs)
        log_det = gram.new_zeros(())
        summaries: dict[int, Tensor] = {}
        for chunk in kept or pass_inputs.chunks(track=eager is not None):
            a = chunk.cross.detach() if pass_inputs.whitens_sums else chunk.solve(chunk.a, True)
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
            if eager is not None:
                eager.add_penalty(chunk)
        gram = mirror_lower_(gram)
        if pass_inputs.whitens_sums:
            whiten = pass_inputs.whitener
            gram, projection = mirror_lower_(whiten(whiten(gram).mT)), whiten(projection)
            if eager is not None:
                eager.whiten_outer()
        ctx.state = pass_inputs, shared, kept, eager, plan.fold, list(summaries)
        ctx.peers = plan.peers
        # The inputs are saved so that autograd notices if one is changed before backward.
        ctx.save_for_backward(gram, projection, *inputs)
        return gram, projection, square, log_det, *summaries.values()

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        with ctx.peers.sharing_errors():
            return _Pass._gradients(ctx, *bars)

    @staticmethod
    def _gradients(ctx: Any, *bars: Tensor) -> tuple[Tensor | None, ...]:
        pass_inputs, shared, kept, eager, fold, lengths = ctx.state
        gram, projection, *_ = ctx.saved_tensors
        gram_bar, t_bar, q_bar, det_bar, *summary_bars = bars
        G = gram_bar + gram_bar.mT
        adjoint = Adjoint(pass_inputs, shared)
        adjoint.outer.addmm_(G, gram).addmm_(t_bar.mT, projection)
        chunks = kept or pass_inputs.chunks(track=True)
        if fold:
            adjoint.add_folded(chunks, G, t_bar, q_bar, summary_bars[0] if eager is None else None)
            if eager is not None:
                adjoint.add_scaled(eager, summary_bars[0][0])
        else:
            adjoint.add_all(
                chunks, G, t_bar, q_bar, det_bar, dict(zip(lengths, summary_bars, strict=True))
            )
        rows = [adjoint.row_grads.get(name) for name in PER_ROW]
        return None, None, *rows, adjoint.tril_grad(), *adjoint.shared_grads
