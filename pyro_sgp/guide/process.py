"""A sparse GP with an explicit q(u), evaluated at one batch of inputs.

It computes the projection ``a = Kfu Luu⁻ᵀ`` and the residual ``D = Kff − a aᵀ`` together with the
marginals of q(f), so that they share one backward pass. Their plain form is in
``prior/conditional.py``.

A *span* is a run of blocks of equal size. In *block order*, the rows of each block are adjacent.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..data.scaling import Scaling
from ..geometry.partition import Partition, Span
from ..numerics.cholesky import residual_cholesky, try_cholesky
from ..numerics.linalg import (
    TINY_ENTRIES,
    add_diagonal,
    block_outer,
    diagonal,
    solve_rows,
    times_rows,
)
from ..numerics.projection import Cavity, ProjectedMoments, project, standard_kl, tied_cavity
from ..numerics.quadrature import NEGLIGIBLE_ALPHA
from ..prior.covariance import StationaryCovariance
from ..prior.inducing import InducingPrior
from ..prior.mean import MeanFunction, prior_mean
from ..prior.warping import apply_warpings, has_warping
from ..runtime.devices import has_values, precise
from ..runtime.notices import NumericalWarning, WarnOnce
from ..runtime.ranks import Ranks
from ..runtime.snapshot import tensors_of

#: An eigenvalue of D below minus this share of the prior variance is no rounding error.
_EIGENVALUE_TOLERANCE = 1e-4


class WhitenedGuide(NamedTuple):
    """q(u) in the coordinates where p(u) = N(0, I), and the inputs' rows of ``Kfu Luu⁻ᵀ``."""

    loc: Tensor  #: latent_shape + (M,)
    tril: Tensor  #: latent_shape + (M, M)
    a: Tensor  #: (n, M), in block order


class InBlocks:
    """Moves values for each row into and out of the blocks of ``partition``."""

    partition: Partition | None

    @cached_property
    def spans(self) -> list[Span]:
        assert self.partition is not None
        return list(self.partition.spans())

    def split(self, values: Tensor) -> list[Tensor]:
        """``(..., n)`` as ``(..., blocks, size)``, for each span."""
        return [values[..., span.rows].unflatten(-1, (-1, span.size)) for span in self.spans]

    def join(self, parts: Iterable[Tensor]) -> Tensor:
        """The inverse of :meth:`split`."""
        assert self.partition is not None
        flat = [part.flatten(-2) for part in parts]
        return self.partition.restore(torch.cat(flat, -1) if len(flat) > 1 else flat[0])


@dataclass(eq=False)
class GPAtInputs(InBlocks):
    """The quantities that one training step needs, each computed once, on first use.

    Per-point results have shape ``latent_shape + (n,)``, in float64.
    """

    kernel: Kernel
    mean_function: MeanFunction | None
    Xu: Tensor
    u_loc: Tensor
    u_scale_tril: Tensor = field(init=False)  #: set by the model, unless it shares the guide's
    whiten: bool
    jitter: float
    X: Tensor | None  #: in the user's units; None if only q(u) is wanted
    partition: Partition | None
    scaling: Scaling
    noise: Tensor | None  #: the noise variance, if known; it helps to choose the working dtype
    num_data: int
    dtype: torch.dtype
    notices: WarnOnce
    ranks: Ranks
    share: Tensor | None = None  #: a factor on each row's exact terms, the same within a block
    tied: bool = True  #: whether q(u) has a cavity for α > 0. Otherwise it keeps its KL.
    _cavities: dict[float, Cavity] = field(default_factory=dict, init=False)

    @cached_property
    def shape(self) -> torch.Size:
        """The shape of f: ``latent_shape + (n,)``."""
        assert self.X is not None
        return torch.Size([*self.u_loc.shape[:-1], len(self.X)])

    def matches(self, other: "GPAtInputs") -> bool:
        """Whether both are the same GP at the same inputs."""
        if vars(self) is vars(other):
            return True
        mine, theirs = self.defining_tensors(), other.defining_tensors()
        return len(mine) == len(theirs) and all(map(same_value, mine, theirs))

    def adopt(self, other: "GPAtInputs") -> None:
        """Share the state and the results of a matching GP, so that model and guide work once."""
        self.__dict__ = vars(other)

    def defining_tensors(self) -> list[Tensor | None]:
        modules = [*tensors_of(self.kernel), *tensors_of(self.mean_function)]
        return [self.u_loc, self.Xu, self.X, *modules]

    @cached_property
    def _features(self) -> tuple[Kernel, Tensor, Tensor | None]:
        """The kernel, Xu and the standardised X in block order, in float64 after any network."""
        if self.X is None or self.partition is None:
            return self.kernel, self.Xu, None
        X = self.X if self.partition.order is None else self.X[self.partition.order]
        if not has_warping(self.kernel):
            return self.kernel, self.Xu, self.scaling.inputs(X, torch.float64)
        X = self.scaling.inputs(X, self.dtype)
        both = torch.cat([self.Xu.to(self.dtype).reshape(-1, *X.shape[1:]), X])
        kernel, features = apply_warpings(self.kernel, both)
        Xu, X = precise(features).split_with_sizes([len(self.Xu), len(X)])
        return kernel, Xu, X

    @cached_property
    def inducing(self) -> InducingPrior:
        kernel, Xu, X = self._features
        is_tiny = X is not None and len(X) * len(Xu) <= TINY_ENTRIES
        return InducingPrior(kernel, Xu, self.jitter, self.notices, X if is_tiny else None)

    @cached_property
    def _inputs(self) -> Tensor:
        """What the kernel reads of the rows, in block order and in the dtype of the n x M work."""
        X = self._features[2]
        assert X is not None
        return X.to(self.inducing.working_dtype(self.dtype, len(X), self.noise))

    @cached_property
    def whitened(self) -> WhitenedGuide:
        """q(u) and the projection, in the coordinates ``v = Luu⁻¹ u``."""
        x = self.Xu[:0] if self.X is None else self._inputs
        if self.whiten:
            return WhitenedGuide(self.loc, self.tril, *self.inducing.whiten(x))
        a, loc, tril = self.inducing.whiten(x, self.loc, self.tril)
        return WhitenedGuide(loc, tril, a)

    @cached_property
    def loc(self) -> Tensor:
        """``u_loc`` in float64."""
        return precise(self.u_loc)

    @cached_property
    def tril(self) -> Tensor:
        """``u_scale_tril`` in float64."""
        return precise(self.u_scale_tril)

    @cached_property
    def _projection(self) -> ProjectedMoments:
        assert self.partition is not None
        loc, tril, a = self.whitened
        return project(a, loc.to(a.dtype), tril.to(a.dtype), self.partition.runs)

    def _by_row(self, values: Tensor) -> Tensor:
        """Put ``(..., n)`` values from block order into row order, in float64."""
        assert self.partition is not None
        return self.partition.restore(precise(values))

    def whiten_value(self, u: Tensor) -> Tensor:
        """``v = Luu⁻¹ u`` for a value of the site ``u``, which is v already if ``whiten``."""
        if self.whiten:
            return precise(u)
        return solve_rows(self.inducing.Luu, precise(u).reshape(-1, u.size(-1))).reshape(u.shape)

    def conditional_mean(self, whitened: Tensor) -> Tensor:
        """``E[f|u] = mean + a v``, shape ``(..., n)``, for whitened v of shape ``(..., M)``."""
        a = self.whitened.a
        return self._add_mean(times_rows(whitened.to(a.dtype), a))

    def conditional_rows(self) -> Tensor:
        """``Kfu Luu⁻ᵀ``, of shape ``(n, M)``."""
        return self._by_row(self.whitened.a.mT).mT

    def _add_mean(self, projected: Tensor) -> Tensor:
        loc = self._by_row(projected)
        return loc if self._mean is None else loc + self._mean

    @cached_property
    def _mean(self) -> Tensor | None:
        assert self.X is not None
        return prior_mean(self.mean_function, self.X, self.scaling, self.dtype, self.shape[:-1])

    @cached_property
    def pointwise(self) -> bool:
        """Whether every block is a single row."""
        return self.partition is not None and self.partition.largest == 1

    @cached_property
    def residual(self) -> list[Tensor]:
        """The blocks of ``D = Kff − a aᵀ``, shape ``(blocks, size, size)`` for each span."""
        if self.pointwise:
            return [part[..., None] for part in self.split(self.residual_variance)]
        grams = self._projection.grams
        grams = [gram[:, None, None] if gram.dim() == 1 else gram for gram in grams]
        sizes = [math.prod(gram.shape[:2]) for gram in grams]
        inputs = self._inputs.split(sizes) if len(sizes) > 1 else [self._inputs]
        return [self._residual_of(x, gram) for x, gram in zip(inputs, grams, strict=True)]

    def blocks_at(self, rows: Tensor | slice, size: int) -> tuple[Tensor, Tensor]:
        """For any blocks of one size: their D, and their a times the factor of q(v)'s covariance.

        :param rows: Block after block. The process's partition must leave the rows in order.
        """
        a = self.whitened.a[rows].unflatten(0, (-1, size))
        spread = precise(self._projection.spread[..., rows, :])
        D = self._residual_of(self._inputs[rows], block_outer(a, a))
        return D, spread.unflatten(-2, (-1, size))

    def _residual_of(self, x: Tensor, gram: Tensor) -> Tensor:
        """The blocks of D at these inputs, given those of ``a aᵀ``."""
        covariance = self.inducing.covariance
        prior = covariance.blocks(x, gram.size(-1))
        D = precise(prior * covariance.amplitude - gram)
        if gram.size(-1) == 1:
            return D.clamp(min=0)
        if isinstance(covariance, StationaryCovariance):
            return D
        return self._repair_indefinite(D, diagonal(prior.detach()).amax(-1, keepdim=True))

    def _repair_indefinite(self, D: Tensor, variance: Tensor) -> Tensor:
        """Replace each block of D that is not positive semidefinite by its diagonal, and warn.

        A user's kernel with dropout or batch normalisation differs between calls, so its Kff and
        Kfu disagree.
        """
        _, info = try_cholesky(add_diagonal(D.detach(), _EIGENVALUE_TOLERANCE * variance))
        if not has_values(D) or not info.any() or not D.isfinite().all():
            return D
        self.notices.warn(
            "unsound",
            "The kernel is not a valid covariance on a block of rows, as happens with dropout or "
            "batch normalisation. The rows of such blocks are treated as independent; "
            "approx=Diagonal() does so for all, in less time. This is reported once.",
            NumericalWarning,
        )
        return torch.where(info[:, None, None] != 0, diagonal(D).clamp(min=0).diag_embed(), D)

    @cached_property
    def residual_variance(self) -> Tensor:
        """The diagonal of D, shape ``(n,)``."""
        if not self.pointwise:
            return self.join([diagonal(D) for D in self.residual]).clamp(min=0)
        covariance, (explained,) = self.inducing.covariance, self._projection.grams
        return self._by_row((covariance.variances(self._inputs) - explained).relu())

    @property
    def residual_floor(self) -> Tensor:
        """What is added to the diagonal of D to draw and score f. The exact losses do without.

        D is singular wherever the inducing points explain f, so it gets a floor that is just
        above the rounding error of the model's dtype.
        """
        share, covariance = torch.finfo(self.dtype).eps ** (2 / 3), self.inducing.covariance
        if isinstance(covariance, StationaryCovariance):
            return covariance.amplitude.detach() * share
        return self.inducing.variance * share

    @cached_property
    def residual_trils(self) -> list[Tensor]:
        """The Cholesky factors of the blocks of D plus :attr:`residual_floor`, for each span."""
        floor = self.residual_floor
        return [residual_cholesky(D, floor, self.notices) for D in self.residual]

    @cached_property
    def _marginals(self) -> tuple[Tensor, Tensor]:
        return self._add_mean(self._projection.mean), self._by_row(self._projection.variance)

    def marginals(self, alpha: float = 0.0) -> tuple[Tensor, Tensor]:
        """The mean and variance of E[f|u] under q(u), or under its cavity for this α."""
        if alpha < NEGLIGIBLE_ALPHA:
            return self._marginals
        cavity = self._cavity(alpha)
        return self.conditional_mean(cavity.loc), self._by_row(cavity.variance)

    def divergence(self, alpha: float = 0.0) -> Tensor:
        """KL[q(u) ‖ p(u)], or the term that replaces it in the tied-site Power EP energy."""
        if alpha < NEGLIGIBLE_ALPHA or not self.tied:
            return self._kl
        loc, tril, _ = self.whitened
        log_det = diagonal(tril).log().sum()
        cavity = self._cavity(alpha)
        return ((loc * cavity.loc).sum() + cavity.trace) / 2 - log_det

    @cached_property
    def _kl(self) -> Tensor:
        return standard_kl(*((self.loc, self.tril) if self.whiten else self.whitened[:2]))

    def _cavity(self, alpha: float) -> Cavity:
        if alpha not in self._cavities:
            (loc, tril, _), spread = self.whitened, self._projection.spread
            self._cavities[alpha] = tied_cavity(loc, tril, spread, alpha / self.num_data)
        return self._cavities[alpha]


def same_value(left: Tensor | None, right: Tensor | None) -> bool:
    """Whether two tensors are equal. Values of Pyro parameters are compared by identity."""
    if left is right or left is None or right is None:
        return left is right
    if hasattr(left, "unconstrained") and hasattr(right, "unconstrained"):
        return left.unconstrained() is right.unconstrained()
    return left.shape == right.shape and (not has_values(left) or torch.equal(left, right))
