"""The covariance of q(f|u), for any likelihood.

Each block has ``q(f_b|u) = N(K_bu Kuu⁻¹ u, C_b)``, and a :class:`Structure` says what C is: the
prior's D, a multiple of it, or D shrunk by a precision on each row. The mean is the prior's, which
is what makes the objective a bound for log-concave likelihoods.
"""

import copy
import math
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..approximations import scale_divergence
from ..likelihoods.integrators import Integrator
from ..numerics.cholesky import UnitFactor, cholesky, without_negative_part
from ..numerics.linalg import add_diagonal, block_solve, diagonal, expanded, solve_rows
from ..numerics.quadrature import NEGLIGIBLE_ALPHA
from ..runtime.autograd import refuse_second_derivative
from ..runtime.devices import has_values, precise
from .process import GPAtInputs


class Structure:
    """The covariance C of q(f|u). In this base class ``C = D``, as in the prior p(f|u)."""

    def __init__(self, process: GPAtInputs) -> None:
        self.process = process

    def variance(self) -> Tensor:
        """The diagonal of C."""
        return self.process.residual_variance

    def divergence(self, alpha: float = 0.0) -> Tensor:
        """KL[q(f|u) ‖ p(f|u)], or its α counterpart. It does not depend on u."""
        return precise(self.process.u_loc.new_zeros(()))

    @cached_property
    def kl(self) -> Tensor:
        """:meth:`divergence` at α = 0, which a stock loss asks for twice."""
        return self.divergence()

    def precision_trils(self) -> list[Tensor] | None:
        """Per span, the factor G in ``C = R (G Gᵀ)⁻¹ Rᵀ`` where ``D = R Rᵀ``; ``None`` for I."""
        return None

    def at(self, alpha: float) -> "Structure":
        """This structure, with every gradient that the objective at this α needs."""
        return self

    def marginals(self, alpha: float = 0.0) -> tuple[Tensor, Tensor]:
        """The mean and variance of each f_n under q(u), or under its cavity."""
        loc, var = self.process.marginals(alpha)
        return loc, var + self.at(alpha).variance()


class ScaledStructure(Structure):
    """``C = m D``, for one learned factor m."""

    def __init__(self, process: GPAtInputs, scale: Tensor) -> None:
        super().__init__(process)
        self.scale = precise(scale)

    def variance(self) -> Tensor:
        return self.scale * self.process.residual_variance

    def divergence(self, alpha: float = 0.0) -> Tensor:
        return self.process.shape.numel() * scale_divergence(self.scale, alpha)

    def precision_trils(self) -> list[Tensor]:
        return [self.scale.rsqrt().expand(D.shape[:-1]).diag_embed() for D in self.process.residual]


class ShrunkStructure(Structure):
    """``C_b = (D_b⁻¹ + Λ_b)⁻¹``: each block of D, shrunk by a diagonal precision Λ.

    :param precision: The diagonal of Λ, which broadcasts to ``latent_shape + (n,)``.
    """

    def __init__(self, process: GPAtInputs, precision: Tensor) -> None:
        super().__init__(process)
        #: Latent processes that share their precisions share the work.
        self.precision = precise(precision)

    @cached_property
    def by_block(self) -> list[Tensor]:
        """The precisions as ``(..., blocks, size)``, for each span."""
        given = self.precision
        return self.process.split(expanded(given, (*given.shape[:-1], self.process.shape[-1])))

    @cached_property
    def blocks(self) -> list["Shrinkage"]:
        return list(map(Shrinkage, self.process.residual, self.by_block))

    @cached_property
    def terms(self) -> tuple[Tensor, Tensor]:
        """The diagonal of C, and each block's ``log det(I + H_b)`` spread over its points."""
        process = self.process
        if process.pointwise:
            H = self.precision * process.residual_variance
            return process.residual_variance / (H + 1), H.log1p()
        variances, log_dets = zip(*map(Shrinkage.terms, self.blocks), strict=True)
        return process.join(variances), process.join(log_dets)

    def variance(self) -> Tensor:
        return self.terms[0]

    def divergence(self, alpha: float = 0.0) -> Tensor:
        variance, log_det = self.terms
        if alpha < NEGLIGIBLE_ALPHA:
            each = log_det.addcmul(self.precision, variance, value=-1)
        else:
            _, weakened = ShrunkStructure(self.process, (1 - alpha) * self.precision).terms
            each = (weakened - (1 - alpha) * log_det) / alpha
        share = self.process.share
        each = each.sum(-1).relu() if share is None else each @ share
        shape = self.process.u_loc.shape[:-1]
        return (each.expand(shape).sum() if shape else each) * 0.5

    def precision_trils(self) -> list[Tensor]:
        pairs = zip(self.process.residual_trils, self.by_block, strict=True)
        return [
            cholesky(add_diagonal(R.mT @ (p[..., None] * R), 1.0), "a block of q(f|u)")
            for R, p in pairs
        ]


class FittedStructure(ShrunkStructure):
    """A :class:`ShrunkStructure` whose precisions maximise the ELBO of the current batch.

    They solve ``λ_n = −E_q(f_n) ∂² log p(y_n|f_n)``. The ELBO is stationary in them, so it needs no
    gradient through them. The α energy is not, and nor is the ELBO where a negative λ was raised to
    zero; those get the implicit gradient.
    """

    max_steps = 50
    #: The iteration stops once no error in λ exceeds this share of the residual's precision.
    tolerance = 1e-7
    #: The same for the ELBO of a float32 model. It is stationary in λ, so its error is the square.
    float32_tolerance = 1e-4

    def __init__(
        self, process: GPAtInputs, integrator: Integrator, y: Tensor, weight: Tensor | None
    ) -> None:
        Structure.__init__(self, process)
        self.integrator, self.weight = integrator, weight
        self.y = y.clone() if y.is_inference() else y
        self._sampled = integrator.vector and process.u_loc.size(-2) > 2

    @cached_property
    def precision(self) -> Tensor:  # type: ignore[override]
        if not self.integrator.log_concave:
            return self._implicit_precision
        is_double = self.process.dtype == torch.float64
        return self._fixed.precision if is_double else self._fixed_point(self.float32_tolerance)

    def at(self, alpha: float) -> Structure:
        stationary = alpha < NEGLIGIBLE_ALPHA or not self.integrator.log_concave
        return self if stationary else self._differentiable

    @cached_property
    def _differentiable(self) -> Structure:
        structure = ShrunkStructure(self.process, self._implicit_precision)
        if not self.process.pointwise:  # Its values are those of the fixed point.
            structure.blocks = list(
                map(Shrinkage.with_gradient, self._fixed.blocks, structure.by_block)
            )
        return structure

    @cached_property
    def _fixed(self) -> ShrunkStructure:
        return ShrunkStructure(self.process, self._fixed_point(self.tolerance))

    def _curvature(self, loc: Tensor, var: Tensor) -> Tensor:
        return self.integrator.curvature(loc, var, self.y, self.weight).clamp(min=0)

    def _fixed_point(self, tolerance: float) -> Tensor:
        """The best λ, by damped iteration and without a gradient. Shape ``(..., n)``.

        The mean stays as it is, so it needs neither the shifts nor the objective of ``fit_sites``.
        """
        process = self.process
        loc, spread = (x.detach() for x in process.marginals())
        start = process.residual_variance
        with torch.no_grad():
            precision = self._curvature(loc, spread + start)
            rate, last, error, ratio = None, precision, 1.0, 1.0  # The first step was from zero.
            # Sampled integrals are too rough to converge, and meta tensors have no values to test.
            tests = not self._sampled and has_values(loc)
            for step in range(self.max_steps if tests else 3):
                variance = ShrunkStructure(process, precision).variance()
                change = self._curvature(loc, spread + variance) - precision
                if tests:
                    before = error if step else _largest(precision * variance)
                    error = _largest(change * variance)
                    ratio = error / before if before else 1.0
                quick = ratio < 0.1  # Then the next step is about all of the remaining error.
                if (
                    step and not quick
                ):  # Halve the step of any point that overshoots by more than half.
                    rate = torch.ones_like(change) if rate is None else rate
                    rate = torch.where(change * last < -0.5 * last.square(), rate / 2, rate)
                precision, last = precision + (change if rate is None else rate * change), change
                if not error * (ratio if quick else 1.0) > tolerance:
                    break
        return precision

    @cached_property
    def _implicit_precision(self) -> Tensor:
        """The fixed point of ``λ = g(λ, θ)``, with gradient ``dλ = (I − ∂g/∂λ)⁻¹ ∂g/∂θ dθ``."""
        process, fixed, precision = self.process, self._fixed, self._fixed.precision
        loc, spread = process.marginals()
        if self._sampled or not torch.is_grad_enabled():
            return precision
        var = spread + fixed.variance()
        var = var if var.requires_grad else var.requires_grad_()
        curvature = self._curvature(loc, var)
        if not curvature.requires_grad:
            return precision
        # g_n depends on λ only through its variance, and ∂C_nn/∂λ_m = −C_nm².
        (slope,) = torch.autograd.grad(
            curvature.sum(), var, retain_graph=True, materialize_grads=True
        )
        parts = (process.split(x) for x in (slope, curvature - curvature.detach()))
        changes = []
        for blocks, gain, change in zip(fixed.blocks, *parts, strict=True):
            system = add_diagonal(gain[..., None] * blocks.covariance.square(), 1.0)
            changes.append(block_solve(system, change[..., None])[..., 0])
        return precision + process.join(changes)


def _largest(x: Tensor) -> float:
    return vector_norm(x, math.inf).item()


def fit_precision(
    process: GPAtInputs, integrator: Integrator, y: Tensor, weight: Tensor | None
) -> Structure:
    """The structure with the best site precisions for these observations."""
    if integrator.noise is None:
        return FittedStructure(process, integrator, y, weight)
    precision = precise(integrator.noise).reciprocal()
    precision = precision if weight is None else precision * weight
    shape = process.shape
    # Outputs that share a latent process each add their precision to it.
    if y.shape != shape:
        precision = precision.expand(torch.broadcast_shapes(y.shape, shape)).sum_to_size(shape)
    return ShrunkStructure(process, precision)


class Shrinkage:
    """``C = (D⁻¹ + Λ)⁻¹`` for a stack of blocks, without inverting D.

    Only :meth:`terms` has a gradient.

    :param D: Shape ``(blocks, b, b)``.
    :param precision: The diagonal of Λ, at least zero, shape ``(..., blocks, b)``.
    """

    def __init__(self, D: Tensor, precision: Tensor) -> None:
        self._inputs = D, precision
        self.D, self._precision = D.detach(), precision.detach()

    def with_gradient(self, precision: Tensor) -> "Shrinkage":
        """A copy that shares the factors, for the same precisions with another autograd history."""
        other = copy.copy(self)
        vars(other)["_inputs"] = self._inputs[0], precision
        return other

    def terms(self) -> tuple[Tensor, Tensor]:
        """The diagonal of C, and ``log det(I + Λ^½ D Λ^½)`` spread evenly over the points."""
        variance, log_det = _Shrink.apply(*self._inputs, self)
        return variance, (log_det / self.D.size(-1))[..., None].expand_as(variance)

    def draw(self, slope: Tensor, root: Tensor) -> Tensor:
        """Draw from ``N(C slope, C)`` by Matheron's rule, which corrects a draw from ``N(0, D)``.

        :param slope: The gradient of the log sites at zero, shape ``(..., blocks, b)``.
        :param root: A square root of D.
        """
        times = partial(
            torch.einsum, "...ij,...j->...i"
        )  # `@` would copy the blocks for each draw.
        prior = times(root, torch.randn_like(slope))
        noise = self._precision.sqrt() * torch.randn_like(slope)
        return prior + times(self.covariance, slope - self._precision * prior + noise)

    @cached_property
    def covariance(self) -> Tensor:
        """All of C."""
        half = self.factors[1]
        return (half @ half.mT).neg_().add_(self.D)

    @cached_property
    def factors(self) -> tuple[Tensor, Tensor]:
        """The factor L of ``I + Λ^½ D Λ^½``, and ``D Λ^½ L⁻ᵀ``."""
        root = self._precision.sqrt()
        scaled = self.D * root[..., None, :]
        H = root[..., None] * scaled
        factor = UnitFactor(H)
        if factor.excess is not H:  # It was repaired, and C must come from the same D.
            self.D = without_negative_part(self.D)
            scaled = self.D * root[..., None, :]
            factor = UnitFactor(root[..., None] * scaled)
        return factor.tril, solve_rows(factor.tril, scaled)


class _Shrink(torch.autograd.Function):
    """With ``P = I − CΛ``: ``dC = P dD Pᵀ − C dΛ C``, and ``d log det = tr(ΛP dD + C dΛ)``."""

    @staticmethod
    def forward(
        ctx: Any, D: Tensor, precision: Tensor, shrinkage: Shrinkage
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(D, precision)
        ctx.shrinkage = shrinkage
        ctx.set_materialize_grads(False)
        tril, half = shrinkage.factors
        variance = diagonal(shrinkage.D) - torch.linalg.vector_norm(half, dim=-1).square_()
        return variance.clamp_(min=0), 2 * diagonal(tril).log().sum(-1)

    @staticmethod
    def backward(
        ctx: Any, variance_bar: Tensor | None, det_bar: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        (D, precision), C = ctx.saved_tensors, ctx.shrinkage.covariance
        P = C * -precision[..., None, :]
        diagonal(P).add_(1)
        det_bar = C.new_zeros(1) if det_bar is None else det_bar[..., None]
        D_bar, precision_bar = (det_bar * precision)[..., None] * P, det_bar * diagonal(C)
        if variance_bar is not None:
            D_bar += P.mT @ (variance_bar[..., None] * P)
            if ctx.needs_input_grad[1]:
                precision_bar -= (C.square() @ variance_bar[..., None])[..., 0]
        return D_bar.sum_to_size(D.shape), precision_bar, None
