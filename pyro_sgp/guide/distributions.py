"""The Pyro distributions of u, f and y under the structured guide and under its prior.

They compute nothing until they are sampled or scored, and they give Pyro's stock losses the exact
KL divergences of u and f. A stock loss such as ``Trace_ELBO`` adds ``log p(x) − log q(x)`` at the
guide's draw x. Here the prior scores that one tensor as ``log q(x) − KL[q ‖ p]``. This has the mean
of ``log p(x)``, so any scale or mask on either sample site stays unbiased, and under equal ones the
draw cancels.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, kl_divergence, register_kl
from torch.distributions.constraints import Constraint

from ..data.scaling import Scaling
from ..likelihoods.integrators import Integrator
from ..numerics.linalg import block_product, diagonal, expanded, solve_rows
from ..runtime.devices import has_values, precise
from .gaussian import LazyDistribution
from .process import GPAtInputs, same_value
from .structure import Structure


@dataclass(eq=False)
class DrawRecord:
    """Records which guide drew a value. It reaches the model as that tensor's ``sgp_draw``."""

    guide: "_ProcessNormal"
    noise: Tensor  #: the standard normal values behind the draw

    @cached_property
    def log_prob(self) -> Tensor:
        """``log q(x)``, with its gradient along the path of the draw."""
        log_prob = self.guide.log_prob_of_noise(self.noise)
        if log_prob.requires_grad and has_values(log_prob):
            log_prob.grad_fn.register_hook(_skip_zero_gradients)  # type: ignore[union-attr]
        return log_prob


def draw_behind(value: Tensor) -> DrawRecord | None:
    """The record that our guide attached to this value, or ``None`` if it did not draw it."""
    return getattr(value, "sgp_draw", None)


def _skip_zero_gradients(grads: Sequence[Tensor | None], _: object) -> tuple[Tensor | None, ...]:
    """Replace all-zero gradients by ``None``, so that autograd skips the work behind them.

    They arise where ``log q(x)`` cancels. This saves a quarter of the CPU time of a ``Trace_ELBO``
    step with 1,024 rows and 128 inducing points.
    """
    return tuple(grad if grad is not None and grad.any() else None for grad in grads)


class _ProcessNormal(LazyDistribution):
    """The base class of the normal distributions of u and of f given u.

    If ``averaged``, a guide marks its draw, and a prior scores a marked draw as
    :mod:`~pyro_sgp.guide.distributions` describes. At any other value ``log_prob`` is the density.
    """

    has_rsample = True
    process: GPAtInputs
    averaged = False
    is_guide: bool

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        z = self.process.loc.new_empty(self._extended_shape(sample_shape)).normal_()
        value = self._from_noise(z)
        if self.averaged and not sample_shape and self.is_guide:
            value.sgp_draw = DrawRecord(self, z)  # type: ignore[attr-defined]
        return value

    def log_prob(self, value: Tensor) -> Tensor:
        draw = draw_behind(value) if self.averaged else None
        with self.process.ranks.sharing_errors():
            if draw is not None and draw.guide is self:
                result = draw.log_prob
            elif draw is not None and (kl := exact_divergence(draw.guide, self)) is not None:
                result = draw.log_prob - kl
            else:
                result = self._log_density(value)
        return self.per_batch(result).to(self.process.dtype)

    def entropy(self) -> Tensor:
        entropy = self._log_det() + self.event_shape.numel() * (1 + math.log(math.tau)) / 2
        return self.per_batch(entropy).to(self.process.dtype)

    def log_prob_of_noise(self, z: Tensor) -> Tensor:
        """The log density of the draw that comes from this standard normal noise."""
        dims = tuple(range(-len(self.event_shape), 0))
        squares = z.dot(z) if z.dim() == 1 else (z * z).sum(dims)
        constant = self.event_shape.numel() * math.log(math.tau) / -2
        return torch.rsub(self._log_det().add(squares, alpha=0.5), constant)

    def _from_noise(self, z: Tensor) -> Tensor:
        """A draw, from standard normal noise of its shape."""
        raise NotImplementedError

    def _log_density(self, value: Tensor) -> Tensor:
        """The density itself, whoever drew the value."""
        raise NotImplementedError

    def _log_pivots(self) -> Tensor:
        """The log diagonal of the covariance's factor, which broadcasts to the event shape."""
        raise NotImplementedError

    def _log_det(self) -> Tensor:
        """The log determinant of the covariance's factor."""
        return expanded(self._log_pivots(), self.event_shape).sum()


class InducingNormal(_ProcessNormal):
    """q(u), or p(u) if ``prior``: a multivariate normal for each latent process.

    :param support: Still all real tensors, but with other unconstrained coordinates for HMC.
    """

    def __init__(
        self,
        process: GPAtInputs,
        prior: bool,
        averaged: bool = False,
        support: Constraint | None = None,
    ) -> None:
        super().__init__((), process.u_loc.shape)
        self.process, self.prior, self.is_guide = process, prior, not prior
        self.averaged, self._support = averaged, support

    @property
    def support(self) -> Constraint:
        return self._support or super().support

    @property
    def mean(self) -> Tensor:
        loc = self.process.u_loc
        return (torch.zeros_like(loc) if self.prior else loc).expand(self.shape())

    @property
    def variance(self) -> Tensor:
        return self.as_multivariate_normal().variance

    def _from_noise(self, z: Tensor) -> Tensor:
        process = self.process
        if z.dim() == 1:
            spread = self._tril().mv(z)
        else:
            spread = self._tril() @ _as_rows(z, len(self.event_shape)).mT
            spread = spread.movedim(-1, 0).reshape(z.shape)
        return (spread if self.prior else process.loc + spread).to(process.u_loc.dtype)

    def _log_density(self, value: Tensor) -> Tensor:
        if self.prior and self.process.whiten:
            squares = precise(value).flatten(-len(self.event_shape)).square().sum(-1)
            return (squares + self.event_shape.numel() * math.log(math.tau)) / -2
        return self.as_multivariate_normal().log_prob(precise(value))

    def _log_pivots(self) -> Tensor:
        return diagonal(self._tril()).log()

    def _tril(self) -> Tensor:
        process = self.process
        if not self.prior:
            return process.tril
        if not process.whiten:
            return process.inducing.Luu
        return precise(process.u_loc.new_ones(self.event_shape[-1])).diag()

    def as_multivariate_normal(self) -> Distribution:
        loc = precise(self.mean)
        normal = dist.MultivariateNormal(loc, scale_tril=self._tril(), validate_args=False)
        return normal.to_event(len(self.event_shape) - 1)


class ConditionalNormal(_ProcessNormal):
    """``Π_b N(f_b; K_bu Kuu⁻¹ u, C_b)``: q(f|u), or p(f|u) with independent blocks.

    :param u: The value of the site ``u``. Its leading dimensions are the batch shape.
    """

    def __init__(
        self, structure: Structure, u: Tensor, averaged: bool = False, guide: bool = False
    ) -> None:
        process = structure.process
        super().__init__(u.shape[: -process.u_loc.dim()], process.shape)
        self.structure, self.process, self.u = structure, process, u
        self.averaged, self.is_guide = averaged, guide

    @property
    def mean(self) -> Tensor:
        return self._loc.expand(self.shape()).to(self.process.dtype)

    @property
    def variance(self) -> Tensor:
        return self.structure.variance().expand(self.shape()).to(self.process.dtype)

    def _from_noise(self, z: Tensor) -> Tensor:
        process, loc, parts = self.process, self._loc, []
        if process.pointwise:
            return loc.addcmul(self._deviation, z).to(process.dtype)
        for (R, G), noise in zip(self._factors, process.split(z), strict=True):
            rows = _as_rows(noise, len(self.event_shape) + 1)
            rows = rows if G is None else solve_rows(G, rows, transpose=True)
            parts.append(block_product(R, rows.mT).movedim(-1, 0).reshape(noise.shape))
        return (loc + process.join(parts)).to(process.dtype)

    def _log_density(self, value: Tensor) -> Tensor:
        process, error, parts = self.process, value - self._loc, []
        if process.pointwise:
            z = error / self._deviation
        else:
            for (R, G), rows in zip(self._factors, process.split(error), strict=True):
                rows = solve_rows(R, rows[..., None, :]).mT
                parts.append((rows if G is None else block_product(G.mT, rows))[..., 0])
            z = process.join(parts)
        return self.log_prob_of_noise(z)

    @cached_property
    def _loc(self) -> Tensor:
        return self.process.conditional_mean(self.process.whiten_value(self.u))

    @cached_property
    def _deviation(self) -> Tensor:
        """The standard deviations, for blocks of one row, which need no factorisation."""
        return (self.structure.variance() + self.process.residual_floor).sqrt()

    @cached_property
    def _factors(self) -> list[tuple[Tensor, Tensor | None]]:
        """R and G for each span; see :meth:`Structure.precision_trils`."""
        roots = self.process.residual_trils
        return list(zip_longest(roots, self.structure.precision_trils() or ()))

    def _log_pivots(self) -> Tensor:
        if self.process.pointwise:
            return self._deviation.log()
        ratios = (diagonal(R) if G is None else diagonal(R) / diagonal(G) for R, G in self._factors)
        return self.process.join(ratios).log()


def _as_rows(z: Tensor, dims: int) -> Tensor:
    """K draws, each of ``dims`` dimensions, as ``(..., K, n)``.

    A product with a batch of factors would otherwise copy those for each draw.
    """
    return z.reshape(-1, *z.shape[-dims:]).movedim(0, -2)


class Stacked(LazyDistribution):
    """One distribution per batch entry, for particles that each have their own inputs."""

    has_rsample = True

    def __init__(self, parts: list[ConditionalNormal], batch_shape: torch.Size) -> None:
        super().__init__(batch_shape, parts[0].event_shape)
        self.parts = parts

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        draws = torch.stack([part.rsample(sample_shape) for part in self.parts], len(sample_shape))
        return draws.reshape(self._extended_shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        lead = value.shape[: value.dim() - len(self.shape())]
        values = value.reshape(*lead, len(self.parts), *self.event_shape).unbind(len(lead))
        each = [part.log_prob(x) for part, x in zip(self.parts, values, strict=True)]
        return torch.stack(each, -1).reshape(*lead, *self.batch_shape)


class Observations(LazyDistribution):
    """``Π_n p(y_n|f_n)^weight_n``, in the user's units.

    :param draw: Returns f, whose leading dimensions are ``batch_shape``. Called when needed.
    :param integral: If given, it turns a value into the ``log_prob``, with f integrated out.
        Samples and pointwise terms are still those at the drawn f.
    """

    def __init__(
        self,
        integrator: Integrator,
        draw: Callable[[], Tensor],
        batch_shape: torch.Size,
        event_shape: torch.Size,
        scaling: Scaling,
        weight: Tensor | None,
        integral: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(batch_shape, event_shape)
        self._integral = integral
        self.integrator, self.scaling, self.weight = integrator, scaling, weight
        self._draw, self._leading = draw, len(batch_shape)

    @cached_property
    def _f(self) -> Tensor:
        f, leading = self._draw(), self._leading
        shared = len(self.event_shape) + self.integrator.vector - (f.dim() - leading)
        return f.reshape(*f.shape[:leading], *[1] * shared, *f.shape[leading:])

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        given = self.integrator.distribution(self._f).expand(self.shape())
        y = given.sample(torch.Size(sample_shape))
        return self.scaling.restore_targets(y).to(y.dtype)

    def pointwise_log_prob(self, value: Tensor) -> Tensor:
        y = self.scaling.targets(value, self._f.dtype)
        return self.integrator.log_prob(self._f, y) + self.scaling.log_jacobian()

    def log_prob(self, value: Tensor) -> Tensor:
        if self._integral is not None and value.shape == self.event_shape:
            return self.per_batch(self._integral(value))
        each = self.pointwise_log_prob(value)
        each = each if self.weight is None else each * self.weight
        return self.per_batch(each.flatten(-len(self.event_shape)).sum(-1)).to(self._f.dtype)


def exact_divergence(q: Distribution, p: Distribution, alpha: float = 0.0) -> Tensor | None:
    """``KL[q ‖ p]``, or its α counterpart, if q is our guide for the prior p; else ``None``."""
    if isinstance(q, InducingNormal) and isinstance(p, InducingNormal):
        same_gp = q.process.u_loc is p.process.u_loc
        return p.process.divergence(alpha) if same_gp and p.prior and not q.prior else None
    if isinstance(q, ConditionalNormal) and isinstance(p, ConditionalNormal):
        if not same_value(q.u, p.u):
            return None
        if q.structure is p.structure:
            return Structure(q.process).divergence()
        if type(p.structure) is Structure and q.process.matches(p.process):
            return q.structure.at(alpha).divergence(alpha) if alpha else q.structure.kl
    return None


@register_kl(InducingNormal, InducingNormal)
@register_kl(ConditionalNormal, ConditionalNormal)
def _kl(q: _ProcessNormal, p: _ProcessNormal) -> Tensor:
    """Lets ``TraceMeanField_ELBO`` find the exact KL divergences."""
    with q.process.ranks.sharing_errors():
        divergence = exact_divergence(q, p)
    if divergence is not None:
        return q.per_batch(p.per_batch(divergence.to(q.process.dtype)))
    if isinstance(q, InducingNormal) and isinstance(p, InducingNormal):
        divergence = kl_divergence(q.as_multivariate_normal(), p.as_multivariate_normal())
        return divergence.to(q.process.dtype)
    raise NotImplementedError("The KL is known only from q(f|u) to its own prior, at the same u.")


@register_kl(Stacked, Stacked)
def _kl_stacked(q: Stacked, p: Stacked) -> Tensor:
    each = [_kl(*pair) for pair in zip(q.parts, p.parts, strict=True)]
    return torch.stack(each).reshape(q.batch_shape)
