"""What is integrated out: a GP at its inputs, or a vector of effects.

Either has entries in C channels of n rows. An entry is ``mean + a v + residual``, where the entries
with one *key* share a standard normal v.

A *stacked* field stands for K fields, at K values of the model's other latent sites. Its ``batch``
is ``(K,)``, and all that it computes has that first dimension.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MultivariateNormal,
    biject_to,
    constraints,
)

from ...approximations import Approximation
from ...data.fingerprints import row_keys
from ...geometry.partition import Partition
from ...models.latent import LatentGP
from ...models.sampled_rows import SampledRows, spread_metric
from ...numerics.cholesky import cholesky
from ...numerics.linalg import add_diagonal, diagonal
from ...prior.block_prior import RESIDUAL_FLOOR
from ...prior.conditional import PriorConditional
from ...prior.covariance import Covariance, covariance_of
from ...prior.independence import Independence, columns_read, independence_of
from ...prior.inducing import InducingPrior
from ...prior.mean import MeanFunction, prior_mean
from ...prior.selection import spread_inducing
from ...prior.stacked import stacked_covariance
from ...runtime.autograd import Cut
from ...runtime.devices import precise
from ...runtime.notices import WarnOnce
from ...runtime.snapshot import rebound, snapshot, tensors_of


class Resolution(NamedTuple):
    """How finely a GP's prior is approximated."""

    Xu: Tensor
    blocks: Approximation
    merges_ties: bool = False  #: whether rows with equal inputs are one row of the field
    #: If the prior picks its own inducing variables: how many a region gets that needs some.
    per_region: int | None = None


@dataclass(frozen=True, eq=False)
class GPField:
    """A GP at its inputs, and at one value of its hyperparameters."""

    name: str
    gp: LatentGP
    X: Tensor  #: (n, ...), encoded, in the user's units
    kernel: Kernel  #: a snapshot
    mean_function: MeanFunction | None
    resolution: Resolution
    exact: bool = False  #: whether every row is an inducing point
    picked: Tensor | None = None  #: the inducing inputs that its prior picked for the layout
    stacked_moments: tuple[Tensor, Tensor] | None = None  #: its mean and its spread
    kind: ClassVar[str] = "gp"

    @classmethod
    def of(cls, gp: LatentGP, X: Tensor, resolution: Resolution | None) -> "GPField":
        """Sample the GP's hyperparameters. Call it inside the GP's Pyro context."""
        gp.begin_run("model")
        if resolution is None:  # Learned inducing inputs would overfit, as in FITC.
            held = gp._parameters.get("Xu")
            Xu = gp.Xu if held is None else held.detach()
            resolution = Resolution(Xu, gp.sampled_blocks, per_region=gp.inducing_per_region)
        return cls(gp.name, gp, X, snapshot(gp.whole_kernel), gp.mean_snapshot(), resolution)

    def tensors(self) -> list[list[Tensor]]:
        """All that may differ between runs of the model."""
        return [[self.mean, self.spread], tensors_of(self.kernel), tensors_of(self.mean_function)]

    def stacked(self, tensors: list[list[Tensor]]) -> "GPField":
        """From the :meth:`tensors` of K runs."""
        (mean, spread), kernel, function = tensors
        return replace(
            self,
            kernel=rebound(self.kernel, kernel),
            mean_function=rebound(self.mean_function, function),
            stacked_moments=(mean, spread),
        )

    def member(self, index: Tensor | int) -> "GPField":
        """One of a stack."""
        kernel, function = (
            snapshot(x, lambda x: x[index]) for x in (self.kernel, self.mean_function)
        )
        return replace(self, kernel=kernel, mean_function=function, stacked_moments=None)

    @property
    def batch(self) -> torch.Size:
        return torch.Size() if self.stacked_moments is None else self.stacked_moments[1].shape

    @property
    def shape(self) -> torch.Size:
        """Channels and rows."""
        return torch.Size([self.gp.latent_shape.numel(), len(self.X)])

    @property
    def dtype(self) -> torch.dtype:
        return self.gp.dtype_at(self.X)

    def to_model(self, values: Tensor) -> Tensor:
        """``(..., C, n)`` in the shape that the model expects."""
        return values.reshape(*values.shape[:-2], *self.gp.latent_shape, len(self.X))

    @cached_property
    def x(self) -> Tensor:
        return self.gp.scaling.inputs(self.X, torch.float64)

    @cached_property
    def mean(self) -> Tensor:
        if self.stacked_moments is not None:
            return self.stacked_moments[0]
        shape = self.gp.latent_shape
        mean = prior_mean(self.mean_function, self.X, self.gp.scaling, self.dtype, shape)
        mean = self.x.new_zeros(()) if mean is None else precise(mean)
        return mean.expand(*shape, len(self.X)).reshape(self.shape)

    @cached_property
    def spread(self) -> Tensor:
        """The largest prior standard deviation, without a gradient."""
        if self.stacked_moments is not None:
            return self.stacked_moments[1]
        with torch.no_grad():
            return Covariance(self.kernel).diag(self.x[:: len(self.x) // 256 + 1]).max().sqrt()

    @property
    def step(self) -> Tensor:
        """A move that shows in the likelihood, and that the model is unlikely to refuse."""
        return self.spread.clamp(1e-2, 1.0)

    @property
    def independence(self) -> Independence | None:
        return independence_of(self.kernel)

    @property
    def Xu(self) -> Tensor:
        given = self.resolution.Xu if self.picked is None else self.picked
        return self.x if self.exact else given

    def picking(self, rows: Tensor, whole: bool) -> "GPField":
        """With the inducing variables that its prior picks for sites at these of its rows."""
        assert self.independence is not None and self.resolution.per_region is not None
        sizes = self.resolution.per_region, self.resolution.blocks.block_size
        x, select = self.x.detach().reshape(len(self.x), -1), partial(spread_inducing, self.kernel)
        return replace(self, picked=self.independence.inducing(x[rows], select, *sizes, whole))

    @cached_property
    def inducing(self) -> InducingPrior:
        jitter = RESIDUAL_FLOOR * self.spread.item() ** 2 if self.exact else self.gp.jitter
        return InducingPrior(self.kernel, self.Xu, jitter, WarnOnce(silent=True))

    @cached_property
    def conditional(self) -> PriorConditional:
        covariance = self._covariance(self.kernel, Xu := precise(self.Xu))
        if covariance.is_white(Xu):
            return PriorConditional(covariance, Xu, None)
        if not self.batch:
            return self.inducing.conditional.by_products()
        jitter = RESIDUAL_FLOOR * self.spread[:, None] ** 2 if self.exact else self.gp.jitter
        Kuu = add_diagonal(covariance.amplitude * covariance.matrix(Xu), jitter)
        Luu = cholesky(Kuu, "the covariance of the inducing points", WarnOnce(silent=True))
        return PriorConditional(covariance, Xu, Luu).by_products()

    def _covariance(self, kernel: Kernel, Xu: Tensor) -> Covariance:
        return (
            stacked_covariance(kernel, Xu, *self.batch) if self.batch else covariance_of(kernel, Xu)
        )

    @property
    def keys(self) -> tuple[int, int]:
        """The number of keys, and the size of the v of each."""
        return self.shape[0], len(self.Xu)

    @property
    def width(self) -> int:
        """About the most entries of a key's v that one row reads."""
        some = torch.linspace(0, len(self.X) - 1, 8, device=self.X.device).long()
        each = [self.reads(row) for row in some] if self.independence else [None]
        return max(len(self.Xu if read is None else read) for read in each)

    @property
    def is_approximate(self) -> bool:
        """Whether more inducing points or larger blocks could bring it closer to the exact GP."""
        if len(self.Xu) >= self.distinct_rows:
            return False
        if self.independence is not None:
            x, Xu = (z.detach().reshape(len(z), -1) for z in (self.x, self.Xu))
            return bool(self.independence.may_cut(x, Xu).any())
        return self.resolution.blocks.block_size < len(self.X)

    @cached_property
    def distinct_rows(self) -> int:
        return len(row_keys(self.X).unique())

    def key_of(self, entries: Tensor) -> Tensor:
        return entries // len(self.X)

    def partition(self) -> Partition:
        return SampledRows.of(self.X, self.resolution.blocks, self.kernel, self.Xu).partition

    def blocks(self) -> Tensor:
        """The block of each row. Unlike the :meth:`partition`'s, small ones are not joined."""
        if self.independence is None:
            return self.partition().labels().to(self.X.device)
        sizes = self.resolution.blocks.block_size, spread_metric(self.X, self.kernel)
        return self.independence.blocks(self.X, self.Xu, *sizes).to(self.X.device)

    def reads(self, entries: Tensor) -> Tensor | None:
        """The part of a key's v that these entries depend on, unless that is all of it."""
        return columns_read(self.kernel, self.x[entries.flatten() % len(self.X)], self.Xu)

    def covariances(
        self, entries: Tensor, residual: bool, columns: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """For entries of shape ``(B, b)``: a, and if asked for the blocks of the residual.

        :param columns: Those of a, from :meth:`reads`.
        """
        x = self.x.index_select(0, entries.flatten() % len(self.X))
        conditional = self.conditional if columns is None else self.conditional.only(columns)
        a, blocks = conditional.project(x), None
        if residual:
            blocks = conditional.residual_blocks(x, a, entries.size(1))
            if self.shape[0] > 1:
                blocks = blocks * (self.key_of(entries)[:, None] == self.key_of(entries)[..., None])
        return a.unflatten(-2, entries.shape), blocks

    def behind(self, cut: Cut) -> "GPField":
        """A copy whose :meth:`covariances` start from the cut's leaves."""
        own, other = self.conditional, replace(self)
        inverse = own.inverse if own.inverse is None else cut(own.inverse)
        covariance = self._covariance(snapshot(self.kernel, cut), own.Xu)
        conditional = PriorConditional(covariance, cut(own.Xu), own.Luu, inverse)
        vars(other).update(x=cut(self.x), conditional=conditional)
        return other

    def outline(self) -> tuple[Tensor, Tensor]:
        """The mean and some covariances, which change with whatever the GP depends on."""
        others = self.resolution.Xu.double()
        if self.independence is not None:  # Its inducing variables may be unrelated to these rows.
            others = torch.cat([others, self.x.reshape(-1, *others.shape[1:])])
        return self.mean, Covariance(self.kernel).matrix(self.x[:16], others)

    def frozen(self) -> "GPField":
        """A copy with no gradient, and with nothing cached."""
        kernel, function = (
            snapshot(x, lambda x: x.detach().clone()) for x in (self.kernel, self.mean_function)
        )
        return replace(self, X=self.X.detach(), kernel=kernel, mean_function=function)


def entrywise(fn: Distribution) -> Distribution:
    """Without the wrappers that make one event of independent entries."""
    return entrywise(fn.base_dist) if isinstance(fn, Independent) else fn


def _constrained(fn: Distribution, x: Tensor) -> tuple[Tensor, Tensor]:
    """A value in the support of ``fn``, and the logarithm of its slope in x.

    On the real line it grows exponentially, so that x has light tails even if ``fn`` has not.
    """
    if fn.support is constraints.real:
        loc, scale = getattr(fn, "loc", 0.0), getattr(fn, "scale", 1.0)
        return loc + scale * x.sinh(), (scale * x.cosh()).log()
    value = (transform := biject_to(fn.support))(x)
    return value, transform.log_abs_det_jacobian(x, value)


def is_normal(fn: Distribution) -> bool:
    return type(entrywise(fn)).__name__ in ("Normal", "MultivariateNormal")


@dataclass(frozen=True, eq=False)
class Effects:
    """Independent normal values, such as coefficients or groups' intercepts. Each is a key.

    They have the means and spreads that their statement had in the first run. The model gets
    :meth:`value`, which adds any correlation, and any dependence on other fields. For a statement
    that is not normal they are mapped into its support, and :meth:`log_ratio` makes up the rest.
    """

    name: str
    loc: Tensor  #: in the model's shape
    scale: Tensor
    #: Whether they are coefficients, which a term may read all of: then each is a channel of one
    #: row. Otherwise the longest dimension holds the rows.
    dense: bool
    power: Tensor | None = None  #: of each entry's prior, if a handler scales it
    batch: torch.Size = field(default_factory=torch.Size)
    kind: ClassVar[str] = "effects"

    @classmethod
    def of(cls, name: str, fn: Distribution, dense: bool, weight: Tensor | None) -> "Effects":
        """:param weight: A positive factor on each log density in the batch of ``fn``."""
        power = None if weight is None else weight[(..., *[None] * len(fn.event_shape))]
        if is_normal(fn):
            scale = fn.stddev if power is None else fn.stddev / power.sqrt().to(fn.stddev)
            return cls(name, fn.mean, scale, dense, power)
        base = entrywise(fn)
        zeros = getattr(base, next(iter(base.arg_constraints))).new_zeros(base.batch_shape)
        return cls(name, zeros, zeros + 1, dense, power)

    def tensors(self) -> list[list[Tensor]]:
        """All that may differ between runs of the model."""
        return [[self.loc, self.scale], [] if self.power is None else [self.power]]

    def member(self, index: Tensor | int) -> "Effects":
        """One of a stack."""
        return self.stacked([[x[index] for x in group] for group in self.tensors()])

    def stacked(self, tensors: list[list[Tensor]]) -> "Effects":
        """From the :meth:`tensors` of K runs, or of one."""
        (loc, scale), power = tensors
        batch = loc.shape[: loc.dim() - len(self._event)]
        return replace(self, loc=loc, scale=scale, power=next(iter(power), None), batch=batch)

    def value(self, fn: Distribution, x: Tensor) -> Tensor:
        """The statement's value where these normals are ``x``, in the model's shape."""
        if not is_normal(fn):
            return _constrained(entrywise(fn), x)[0]
        base, standard = entrywise(fn), (precise(x) - self.loc) / self.scale
        standard = standard if self.power is None else standard / self.power.sqrt()
        if isinstance(base, MultivariateNormal):
            return (base.loc + (base.scale_tril * standard[..., None, :]).sum(-1)).to(x.dtype)
        return (base.mean + base.stddev * standard).to(x.dtype)

    def log_ratio(self, fn: Distribution, x: Tensor) -> Tensor | None:
        """For each entry, the log density of x under ``fn`` less that under these normals."""
        base, power = entrywise(fn), 1.0 if self.power is None else self.power
        if not is_normal(fn):
            value, log_slope = _constrained(base, x)
            return power * base.log_prob(value) + log_slope + (x.square() + math.log(math.tau)) / 2
        if self.power is None:
            return None
        # A power of a normal density is a narrower one, times this.
        spread = diagonal(base.scale_tril) if isinstance(base, MultivariateNormal) else base.stddev
        return (1 - self.power) * (spread.log() + math.log(math.tau) / 2) - self.power.log() / 2

    @property
    def shape(self) -> torch.Size:
        rows = 1 if self.dense else max(self._event)
        return torch.Size([self._event.numel() // rows, rows])

    @property
    def dtype(self) -> torch.dtype:
        return self.loc.dtype

    def to_model(self, values: Tensor) -> Tensor:
        if self.dense:
            return values.reshape((*values.shape[:-2], *self._event))
        moved = self.loc.movedim(self._dim, -1).shape[len(self.batch) :]
        return values.reshape(*values.shape[:-2], *moved).movedim(-1, self._dim)

    @cached_property
    def mean(self) -> Tensor:
        return self._from_model(self.loc)

    @cached_property
    def scales(self) -> Tensor:
        return self._from_model(self.scale)

    @property
    def spread(self) -> Tensor:
        return self.scales.detach().amax((-2, -1))

    @property
    def step(self) -> Tensor:
        """As a GP's. A coefficient's is small, since its covariate may be in any units."""
        return self.spread * 1e-4 if self.dense else self.spread.clamp(1e-2, 1.0)

    @property
    def keys(self) -> tuple[int, int]:
        return self._event.numel(), 1

    def key_of(self, entries: Tensor) -> Tensor:
        return entries

    def covariances(self, entries: Tensor, residual: bool, columns: object) -> tuple[Tensor, None]:
        return self.scales.flatten(-2)[..., entries, None], None

    def behind(self, cut: Cut) -> "Effects":
        return replace(self, scale=cut(self.scale))

    def frozen(self) -> "Effects":
        return replace(self, loc=self.loc.detach(), scale=self.scale.detach())

    def _from_model(self, values: Tensor) -> Tensor:
        moved = values if self.dense else values.movedim(self._dim, -1)
        return precise(moved).reshape(self.batch + self.shape)

    @property
    def _event(self) -> torch.Size:
        return self.loc.shape[len(self.batch) :]

    @property
    def _dim(self) -> int:
        return self._event.index(max(self._event)) - len(self._event)


Field = GPField | Effects
#: By their number: all of a model's, or those of one layout.
Fields = Sequence[Field] | Mapping[int, Field]
