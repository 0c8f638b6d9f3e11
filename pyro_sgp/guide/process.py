"""A sparse GP with explicit q(u), at given inputs and parameters."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ..numerics.cavity import Cavity, tied_cavity
from ..numerics.collective import World
from ..numerics.inducing import Inducing
from ..numerics.linalg import (
    Notices,
    add_diagonal,
    block_outer,
    cholesky,
    diagonal,
    has_values,
    precise,
    solve_rows,
)
from ..numerics.mean import MeanFunction, prior_mean
from ..numerics.partition import Partition, Span
from ..numerics.quadrature import NEGLIGIBLE_ALPHA
from ..numerics.scaling import Scaling
from ..numerics.snapshot import tensors_of
from ..numerics.whitening import whiten


class Whitened(NamedTuple):
    """q(u) in the coordinates where p(u) = N(0, I), and the inputs' rows of ``Kfu Luu⁻ᵀ``."""

    loc: Tensor  #: latent_shape + (M,)
    tril: Tensor  #: latent_shape + (M, M)
    a: Tensor  #: (n, M); no rows if the process has no inputs


@dataclass(eq=False)
class Process:
    """Holds snapshots, and computes each piece once, when it is first needed.

    Per-point results have shape ``latent_shape + (n,)``, in the widest dtype of the device.
    """

    kernel: Kernel
    mean_function: MeanFunction | None
    Xu: Tensor
    u_loc: Tensor
    u_scale_tril: Tensor
    whiten: bool
    jitter: float
    X: Tensor | None  #: in the user's units; None if only q(u) is wanted
    partition: Partition | None
    scaling: Scaling
    noise: Tensor | None  #: if known, it guides the choice of precision
    num_data: int
    dtype: torch.dtype
    notices: Notices
    world: World

    def matches(self, other: "Process") -> bool:
        """Whether both are the same GP at the same inputs."""
        if vars(self) is vars(other):
            return True
        mine, theirs = self._tensors(), other._tensors()
        return len(mine) == len(theirs) and all(map(same_value, mine, theirs))

    def share(self, other: "Process") -> None:
        """Become a view of a matching process, so that model and guide do the work once."""
        self.__dict__ = vars(other)

    def _tensors(self) -> list[Tensor | None]:
        own = [self.u_loc, self.u_scale_tril, self.Xu, self.X]
        return [*own, *tensors_of(self.kernel), *tensors_of(self.mean_function)]

    @cached_property
    def inducing(self) -> Inducing:
        return Inducing(self.kernel, self.Xu, self.jitter, self.notices)

    @cached_property
    def inputs(self) -> Tensor:
        """Standardised, in the dtype of the n x M work."""
        assert self.X is not None
        return self.scaling.inputs(
            self.X, self.inducing.working_dtype(self.dtype, len(self.X), self.noise)
        )

    @cached_property
    def whitened(self) -> Whitened:
        inducing, loc, tril = self.inducing, precise(self.u_loc), self.u_scale_tril
        size = len(self.Xu)
        if self.X is None:
            cross = inducing.Luu.new_empty(0, size)
        else:
            covariance = inducing.covariance
            cross = (
                covariance.matrix(self.inputs, inducing.Xu.to(self.inputs.dtype))
                * covariance.amplitude
            )
        if self.whiten:
            return Whitened(loc, tril, *whiten(inducing.Kuu, inducing.Luu, cross))
        rows = loc.reshape(-1, size), precise(tril).mT.reshape(-1, size), cross
        white_loc, columns, a = whiten(inducing.Kuu, inducing.Luu, *rows)
        return Whitened(white_loc.reshape(loc.shape), columns.reshape(tril.shape).mT, a)

    def whiten_value(self, u: Tensor) -> Tensor:
        """A value of the site ``u``, whitened."""
        if self.whiten:
            return precise(u)
        return solve_rows(self.inducing.Luu, precise(u).reshape(-1, u.size(-1))).reshape(u.shape)

    def conditional_mean(self, whitened: Tensor) -> Tensor:
        """E[f | u]."""
        a = self.whitened.a
        loc = precise(whitened.to(a.dtype) @ a.mT)
        return loc if self._mean is None else loc + self._mean

    @cached_property
    def _mean(self) -> Tensor | None:
        assert self.X is not None
        return prior_mean(
            self.mean_function, self.X, self.scaling, self.dtype, self.u_loc.shape[:-1]
        )

    @cached_property
    def spans(self) -> list[Span]:
        assert self.partition is not None
        return list(self.partition.spans())

    def split(self, values: Tensor) -> list[Tensor]:
        """Per-point values as ``(..., blocks, size)``, for each span."""
        return [values[..., span.rows].unflatten(-1, (-1, span.size)) for span in self.spans]

    def join(self, parts: list[Tensor]) -> Tensor:
        """The inverse of :meth:`split`."""
        assert self.partition is not None
        return self.partition.restore(torch.cat([part.flatten(-2) for part in parts], -1))

    @cached_property
    def residual(self) -> list[Tensor]:
        """The blocks of ``D = Kff − Q``, as ``(blocks, size, size)`` for each span."""
        covariance, parts = self.inducing.covariance, []
        for span in self.spans:
            a = self.whitened.a[span.rows].unflatten(0, (-1, span.size))
            prior = covariance.blocks(self.inputs[span.rows], span.size) * covariance.amplitude
            D = precise(prior - block_outer(a, a))
            parts.append(D.clamp(min=0) if span.size == 1 else D)
        return parts

    @cached_property
    def residual_variance(self) -> Tensor:
        return self.join([diagonal(D) for D in self.residual]).clamp(min=0)

    @cached_property
    def residual_trils(self) -> list[Tensor]:
        """Factors of the blocks of D, for drawing and scoring f.

        D is singular wherever the inducing points explain f, so it gets a floor that is just
        above the rounding error of the model's dtype. The exact losses never use these.
        """
        floor = torch.finfo(self.dtype).eps ** (2 / 3) * diagonal(self.inducing.Kuu).detach().mean()
        return [
            cholesky(add_diagonal(D, floor), "a block of p(f|u)", self.notices)
            for D in self.residual
        ]

    @cached_property
    def _spread(self) -> Tensor:
        _, tril, a = self.whitened
        return a @ tril.to(a.dtype)

    @cached_property
    def _marginals(self) -> tuple[Tensor, Tensor]:
        return self.conditional_mean(self.whitened.loc), precise(self._spread.square().sum(-1))

    def marginals(self, alpha: float = 0.0) -> tuple[Tensor, Tensor]:
        """The mean and variance of E[f|u] under q(u), or under its cavity for this α."""
        if alpha < NEGLIGIBLE_ALPHA:
            return self._marginals
        cavity = self._cavity(alpha)
        return self.conditional_mean(cavity.loc), cavity.variance

    def divergence(self, alpha: float = 0.0) -> Tensor:
        """KL[q(u) ‖ p(u)], or the term that replaces it in the tied-site Power EP energy."""
        loc, tril = (precise(self.u_loc), self.u_scale_tril) if self.whiten else self.whitened[:2]
        log_det = precise(diagonal(tril)).log().sum()
        if alpha < NEGLIGIBLE_ALPHA:
            return (loc.square().sum() + precise(tril).square().sum() - loc.numel()) / 2 - log_det
        cavity = self._cavity(alpha)
        return ((loc * cavity.loc).sum() + cavity.trace) / 2 - log_det

    def _cavity(self, alpha: float) -> Cavity:
        known = vars(self).setdefault("_cavities", {})
        if alpha not in known:
            loc, tril, _ = self.whitened
            known[alpha] = tied_cavity(loc, precise(tril), self._spread, alpha / self.num_data)
        return known[alpha]


def same_value(left: Tensor | None, right: Tensor | None) -> bool:
    """Equality, decided without reading the values where both come from one parameter."""
    if left is right or left is None or right is None:
        return left is right
    if hasattr(left, "unconstrained") and hasattr(right, "unconstrained"):
        return left.unconstrained() is right.unconstrained()
    return left.shape == right.shape and (not has_values(left) or torch.equal(left, right))
