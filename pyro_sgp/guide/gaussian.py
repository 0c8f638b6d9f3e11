"""The distribution of y under a Gaussian likelihood, with f integrated out.

Here ``A = Luu⁻¹ Kuf``, ``r = y − mean``, and V is the approximation's noise covariance.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from ..approximations import resolve
from ..collapsed.influence import influences
from ..collapsed.statistics import GaussianRegression, Statistics
from ..geometry.partition import Partition, Span
from ..numerics.cholesky import cholesky
from ..numerics.linalg import add_diagonal, block_product, diagonal, invert_tril, solve_rows
from ..runtime.devices import precise
from ..runtime.settings import chunk_rows

_Self = TypeVar("_Self", bound="LazyDistribution")


class LazyDistribution(TorchDistribution):
    """A distribution over real tensors that computes nothing until it is sampled or scored."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, batch_shape: tuple[int, ...], event_shape: tuple[int, ...]) -> None:
        super().__init__(torch.Size(batch_shape), torch.Size(event_shape), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self: _Self, batch_shape: Sequence[int], _instance: None = None) -> _Self:
        other = copy.copy(self)
        other._batch_shape = torch.Size(batch_shape)
        return other

    def per_batch(self, value: Tensor) -> Tensor:
        """Broadcast a value with the batch shape."""
        if not self.batch_shape:
            return value
        return value.expand(torch.broadcast_shapes(value.shape, self.batch_shape))


class OptimalInducing:
    """The best q(u), whitened: precision ``B = I + A V⁻¹ Aᵀ`` and mean ``B⁻¹ A V⁻¹ r``."""

    def __init__(self, statistics: Statistics) -> None:
        self.statistics = statistics
        self.tril = cholesky(add_diagonal(statistics.gram, 1.0), "the posterior precision of u")
        rows = statistics.projection.reshape(*self.tril.shape[:-2], -1, self.tril.size(-1))
        self.projection = solve_rows(self.tril, rows)

    def log_evidence(self) -> Tensor:
        """``log N(y; 0, Q + V)`` for each output."""
        fit = self.projection.square().sum(-1).view_as(self.statistics.log_density) / 2
        return self.statistics.log_density + fit - diagonal(self.tril).log().sum(-1)

    @property
    def loc(self) -> Tensor:
        """The mean, shape ``(..., M)``."""
        loc = solve_rows(self.tril, self.projection, transpose=True)
        return loc.reshape(self.statistics.projection.shape)

    @property
    def root(self) -> Tensor:
        """A square root of the covariance, shaped like B."""
        return invert_tril(self.tril).mT


class SparseNormal(LazyDistribution):
    """``N(mean + Aᵀv, V)`` given whitened inducing values v, or ``N(mean, AᵀA + V)`` without.

    Neither form holds an N x M matrix.

    :param whitened: v, of shape ``batch_shape + y.shape[:-1] + (M,)``.
    :param guide: The mean and lower factor of q(v). If given, ``log_prob`` is averaged over it.
    """

    def __init__(
        self,
        regression: GaussianRegression,
        whitened: Tensor | None = None,
        guide: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        batch_shape = () if whitened is None else whitened.shape[: -regression.y.dim()]
        super().__init__(batch_shape, regression.y.shape)
        self.problem, self.whitened, self._guide = regression, whitened, guide

    @cached_property
    def statistics(self) -> Statistics:
        return self.problem.statistics()

    def _statistics_of(self, value: Tensor) -> Statistics:
        if value is self.problem.y:
            return self.statistics
        return replace(self.problem, y=value).statistics()

    def log_prob(self, value: Tensor) -> Tensor:
        if self._guide is not None and value.shape == self.event_shape:
            expected = self.expected_log_prob(value, *self._guide)
            return self.per_batch(expected).to(self.problem.dtype)
        statistics = self._statistics_of(value)
        if self.whitened is None:
            with self.problem.ranks.sharing_errors():
                density = OptimalInducing(statistics).log_evidence()
        else:
            density = _log_density(statistics, precise(self.whitened))
        kept = density.dim() - len(self.event_shape) + 1
        total = density.reshape(*density.shape[:kept], -1).sum(-1)
        return self.per_batch(total).to(self.problem.dtype)

    def expected_log_prob(self, value: Tensor, loc: Tensor, tril: Tensor) -> Tensor:
        """The mean of ``log_prob(value)`` over ``v ~ N(loc, tril trilᵀ)``."""
        tril, statistics = precise(tril), self._statistics_of(value)
        spread = ((statistics.gram @ tril) * tril).sum()
        return _log_density(statistics, precise(loc)).sum() - spread / 2

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        regression, inputs = self.problem, self.problem.pass_inputs()
        y = inputs.tril.new_empty(self._extended_shape(sample_shape)).normal_()
        v = y.new_empty(*y.shape[:-1], len(inputs.Xu))
        v = v.normal_() if self.whitened is None else v.copy_(self.whitened)
        for chunk in inputs.chunks():
            z = y[..., chunk.span.rows]
            if (noise := chunk.noise) is not None:
                columns = chunk.stacked(z.reshape(-1, z.size(-1)).mT)
                z = block_product(noise.tril, columns).flatten(0, 1).mT.reshape(z.shape)
            y[..., chunk.span.rows] = v @ chunk.a.mT + z
        y = y * regression.noise.sqrt() + (0 if regression.mean is None else regression.mean)
        return regression.scaling.restore_targets(y).to(regression.dtype)

    @torch.no_grad()
    def given_data(self, value: Tensor, batch_shape: Sequence[int] = ()) -> "SparseNormal":
        """The distribution of new y at the same inputs, given a batch of posterior draws of v."""
        best = OptimalInducing(self._statistics_of(value))
        v = best.loc + best.tril.new_empty(*batch_shape, *best.loc.shape).normal_() @ best.root.mT
        # FITC's effective noise is the predictive variance given u: D_nn plus the noise.
        points = Partition.contiguous(len(self.problem.X), 1)
        fitc = replace(self.problem, approx=resolve("FITC"), partition=points, scale=v.new_ones(()))
        return SparseNormal(fitc, v)

    @torch.no_grad()
    def pointwise_log_prob(self, value: Tensor) -> Tensor:
        """``log p(y_n | all other y)`` for each point: the terms that cross-validation needs."""
        regression = replace(self.problem, y=value)
        if self.whitened is None:
            best = OptimalInducing(self._statistics_of(value))
            loc, root = best.loc, best.root
        else:
            loc, root = self.whitened, self.whitened.new_empty(self.whitened.size(-1), 0)
        result = precise(loc).new_empty(torch.broadcast_shapes(value.shape, (*loc.shape[:-1], 1)))
        for influence in influences(regression):
            precision, surprise = influence.left_out(loc, root)
            misfit = surprise.square() / precision
            result[..., influence.rows] = ((precision / math.tau).log() - misfit) / 2
        return (result + regression.scaling.log_jacobian(value)).to(regression.dtype)


def prior_marginals(regression: GaussianRegression) -> tuple[Tensor, Tensor]:
    """The mean and variance of ``N(mean, AᵀA + V)``, differentiably, in the user's units."""
    inducing, approx, scaling = regression.inducing, regression.approx, regression.scaling
    conditional, noise = inducing.conditional, precise(regression.noise).expand(len(regression.X))

    def variance(span: Span) -> Tensor:
        x = scaling.inputs(regression.X[span.rows], inducing.Xu.dtype)
        a = conditional.project(x)
        effective = noise[span.rows]
        if approx.inflates:
            # V is linear in D, so its diagonal needs only the diagonal of D.
            H = (conditional.residual_variance(x, a) / effective).view(-1, span.size).diag_embed()
            factor = approx.block_terms(H, precise(regression.scale), span.ids).noise
            if factor is not None:
                effective = effective * (1 + diagonal(factor.excess).flatten())
        return a.square().sum(-1) + effective

    spans = regression.partition.spans(chunk_rows(len(inducing.Xu), regression.X.device))
    var = regression.partition.restore(torch.cat([variance(span) for span in spans]))
    loc = torch.zeros_like(var) if regression.mean is None else regression.mean
    loc, var = scaling.restore_loc(loc), scaling.restore_var(var)
    return loc.to(regression.dtype), var.to(regression.dtype)


def _log_density(statistics: Statistics, v: Tensor) -> Tensor:
    """``log N(y; mean + Aᵀv, V)`` for each output."""
    return statistics.log_density + (v * (statistics.projection - v @ statistics.gram / 2)).sum(-1)
