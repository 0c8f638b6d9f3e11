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
from ..numerics.linalg import add_diagonal, block_outer, diagonal, solve_rows
from ..numerics.projection import Cavity, ProjectedMoments, project, tied_cavity
from ..numerics.quadrature import NEGLIGIBLE_ALPHA
from ..prior.covariance import StationaryCovariance
from ..prior.inducing import InducingPrior, whiten, whiten_with_q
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
    a: Tensor  #: (n, M), in block order and for unit amplitude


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
        return self.partition.restore(torch.cat([part.flatten(-2) for part in parts], -1))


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

    @property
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
        """The kernel, Xu and the standardised X in block order, after any network has run."""
        if self.X is None or self.partition is None:
            return self.kernel, self.Xu, None
        X = self.X if self.partition.order is None else self.X[self.partition.order]
        if not has_warping(self.kernel):
            return self.kernel, self.Xu, self.scaling.inputs(X, torch.float64)
        X = self.scaling.inputs(X, self.dtype)
        both = torch.cat([self.Xu.to(self.dtype).reshape(-1, *X.shape[1:]), X])
        kernel, features = apply_warpings(self.kernel, both)
        return kernel, features[: len(self.Xu)], features[len(self.Xu) :]

    @cached_property
    def inducing(self) -> InducingPrior:
        return InducingPrior(*self._features[:2], self.jitter, self.notices)

    @cached_property
    def _inputs(self) -> Tensor:
        """What the kernel reads of the rows, in block order and in the dtype of the n x M work."""
        X = self._features[2]
        assert X is not None
        return X.to(self.inducing.working_dtype(self.dtype, len(X), self.noise))

    @cached_property
    def whitened(self) -> WhitenedGuide:
        """q(u) and the projection, in the coordinates ``v = Luu⁻¹ u``."""
        inducing, loc, tril = self.inducing, precise(self.u_loc), self.u_scale_tril
        if self.X is None:
            cross = inducing.unit.new_empty(0, len(self.Xu))
        else:
            cross = inducing.covariance.matrix(self._inputs, inducing.Xu.to(self._inputs.dtype))
        if self.whiten:
            return WhitenedGuide(loc, tril, whiten(inducing, cross))
        a, loc, tril = whiten_with_q(inducing, cross, loc, precise(tril))
        return WhitenedGuide(loc, tril, a)

    @cached_property
    def _projection(self) -> ProjectedMoments:
        assert self.partition is not None
        loc, tril, a = self.whitened
        return project(a, loc.to(a.dtype), tril.to(a.dtype), self.partition.runs)

    def _by_row(self, values: Tensor, power: float) -> Tensor:
        """Put ``(..., n)`` values from block order into row order, times ``amplitude ** power``."""
        assert self.partition is not None
        return self.partition.restore(precise(values) * self.inducing.covariance.amplitude**power)

    def whiten_value(self, u: Tensor) -> Tensor:
        """``v = Luu⁻¹ u`` for a value of the site ``u``, which is v already if ``whiten``."""
        if self.whiten:
            return precise(u)
        return solve_rows(self.inducing.Luu, precise(u).reshape(-1, u.size(-1))).reshape(u.shape)

    def conditional_mean(self, whitened: Tensor) -> Tensor:
        """``E[f|u] = mean + a v``, shape ``(..., n)``, for whitened v of shape ``(..., M)``."""
        a = self.whitened.a
        return self._add_mean(whitened.to(a.dtype) @ a.mT)

    def conditional_rows(self) -> Tensor:
        """``Kfu Luu⁻ᵀ``, of shape ``(n, M)``."""
        return self._by_row(self.whitened.a.mT, 0.5).mT

    def _add_mean(self, projected: Tensor) -> Tensor:
        loc = self._by_row(projected, 0.5)
        return loc if self._mean is None else loc + self._mean

    @cached_property
    def _mean(self) -> Tensor | None:
        assert self.X is not None
        return prior_mean(self.mean_function, self.X, self.scaling, self.dtype, self.shape[:-1])

    @property
    def pointwise(self) -> bool:
        """Whether every block is a single row."""
        return all(span.size == 1 for span in self.spans)

    @cached_property
    def residual(self) -> list[Tensor]:
        """The blocks of ``D = Kff − a aᵀ``, shape ``(blocks, size, size)`` for each span."""
        grams = self._projection.grams
        sizes = [math.prod(gram.shape[:2]) for gram in grams]
        inputs = self._inputs.split(sizes) if len(sizes) > 1 else [self._inputs]
        return [self._residual_of(x, gram) for x, gram in zip(inputs, grams, strict=True)]

    def blocks_at(self, rows: Tensor | slice, size: int) -> tuple[Tensor, Tensor]:
        """For any blocks of one size: their D, and their a times the factor of q(v)'s covariance.

        :param rows: Block after block. The process's partition must leave the rows in order.
        """
        a = self.whitened.a[rows].unflatten(0, (-1, size))
        amplitude = self.inducing.covariance.amplitude
        spread = precise(self._projection.spread[..., rows, :]) * amplitude**0.5
        D = self._residual_of(self._inputs[rows], block_outer(a, a))
        return D, spread.unflatten(-2, (-1, size))

    def _residual_of(self, x: Tensor, gram: Tensor) -> Tensor:
        """The blocks of D at these inputs, given those of ``a aᵀ``."""
        covariance = self.inducing.covariance
        prior = covariance.blocks(x, gram.size(-1))
        D = precise(prior - gram) * covariance.amplitude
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
        return self.join([diagonal(D) for D in self.residual]).clamp(min=0)

    @property
    def residual_floor(self) -> Tensor:
        """What is added to the diagonal of D to draw and score f. The exact losses do without.

        D is singular wherever the inducing points explain f, so it gets a floor that is just
        above the rounding error of the model's dtype.
        """
        return torch.finfo(self.dtype).eps ** (2 / 3) * self.inducing.variance

    @cached_property
    def residual_trils(self) -> list[Tensor]:
        """The Cholesky factors of the blocks of D plus :attr:`residual_floor`, for each span."""
        floor = self.residual_floor
        return [residual_cholesky(D, floor, self.notices) for D in self.residual]

    @cached_property
    def _marginals(self) -> tuple[Tensor, Tensor]:
        return self._add_mean(self._projection.mean), self._by_row(self._projection.variance, 1)

    def marginals(self, alpha: float = 0.0) -> tuple[Tensor, Tensor]:
        """The mean and variance of E[f|u] under q(u), or under its cavity for this α."""
        if alpha < NEGLIGIBLE_ALPHA:
            return self._marginals
        cavity = self._cavity(alpha)
        return self.conditional_mean(cavity.loc), self._by_row(cavity.variance, 1)

    def divergence(self, alpha: float = 0.0) -> Tensor:
        """KL[q(u) ‖ p(u)], or the term that replaces it in the tied-site Power EP energy."""
        if alpha < NEGLIGIBLE_ALPHA or not self.tied:
            return self._kl
        loc, tril, _ = self.whitened
        log_det = precise(diagonal(tril)).log().sum()
        cavity = self._cavity(alpha)
        return ((loc * cavity.loc).sum() + cavity.trace) / 2 - log_det

    @cached_property
    def _kl(self) -> Tensor:
        loc, tril = (precise(self.u_loc), self.u_scale_tril) if self.whiten else self.whitened[:2]
        squares = loc.square().sum() + precise(tril).square().sum()
        return (squares - loc.numel()) / 2 - precise(diagonal(tril)).log().sum()

    def _cavity(self, alpha: float) -> Cavity:
        if alpha not in self._cavities:
            (loc, tril, _), spread = self.whitened, self._projection.spread
            self._cavities[alpha] = tied_cavity(loc, precise(tril), spread, alpha / self.num_data)
        return self._cavities[alpha]


def same_value(left: Tensor | None, right: Tensor | None) -> bool:
    """Whether two tensors are equal. Values of Pyro parameters are compared by identity."""
    if left is right or left is None or right is None:
        return left is right
    if hasattr(left, "unconstrained") and hasattr(right, "unconstrained"):
        return left.unconstrained() is right.unconstrained()
    return left.shape == right.shape and (not has_values(left) or torch.equal(left, right))
