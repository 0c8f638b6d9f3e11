"""The Gaussian vectors that are integrated out: a GP at its inputs, or a vector of effects.

Both have entries in C channels of n rows, and an entry is ``mean + a v + residual``. v is standard
normal: a GP's whitened inducing values, or the standardised effects. It has the shape
``(keys, size)``, and an entry reads only the row of v that is its *key*. A GP has one key for each
channel, and a vector of effects has one for each entry.

A *stacked* field stands for K fields, at K values of θ. Its ``batch`` is ``(K,)``, and all that it
computes has that first dimension.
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
from ...runtime.autograd import Cut
from ...runtime.devices import precise
from ...runtime.notices import WarnOnce
from ...runtime.snapshot import rebound, snapshot, tensors_of


class Resolution(NamedTuple):
    """The inducing points and the blocks that approximate a GP's prior."""

    Xu: Tensor
    blocks: Approximation
    merges_ties: bool = False  #: whether rows with equal inputs are one row of the field
    #: For a prior that picks its inducing variables itself: how many each of its regions gets.
    per_region: int | None = None


@dataclass(frozen=True, eq=False)
class GPField:
    """A GP at its inputs, and at one value of its hyperparameters or a stack of them."""

    name: str
    gp: LatentGP
    X: Tensor  #: (n, ...), encoded, in the user's units
    kernel: Kernel  #: a snapshot
    mean_function: MeanFunction | None
    resolution: Resolution
    exact: bool = False  #: whether every row is an inducing point
    picked: Tensor | None = None  #: the inducing inputs, if its prior has picked them
    stacked_moments: tuple[Tensor, Tensor] | None = None  #: ``mean`` and ``spread``, if stacked
    kind: ClassVar[str] = "gp"

    @classmethod
    def of(cls, gp: LatentGP, X: Tensor, resolution: Resolution | None) -> "GPField":
        """Sample the GP's hyperparameters. Call it inside the GP's Pyro context."""
        gp.begin_run("model")
        if resolution is None:  # Learned inducing inputs would overfit, as in FITC.
            parameter = gp._parameters.get("Xu")
            Xu = gp.Xu if parameter is None else parameter.detach()
            resolution = Resolution(Xu, gp.sampled_blocks, per_region=gp.inducing_per_region)
        return cls(gp.name, gp, X, snapshot(gp.whole_kernel), gp.mean_snapshot(), resolution)

    def tensors(self) -> list[list[Tensor]]:
        """Everything that may change with θ."""
        return [[self.mean, self.spread], tensors_of(self.kernel), tensors_of(self.mean_function)]

    def stacked(self, tensors: list[list[Tensor]]) -> "GPField":
        """The stacked field that has these :meth:`tensors`, each with a first dimension of K."""
        (mean, spread), kernel, function = tensors
        return replace(
            self,
            kernel=rebound(self.kernel, kernel),
            mean_function=rebound(self.mean_function, function),
            stacked_moments=(mean, spread),
        )

    def member(self, index: Tensor | int) -> "GPField":
        """One field of a stack. A field that is not stacked is its only member."""
        if not self.batch:
            return self
        kernel = snapshot(self.kernel, lambda x: x[index])
        function = snapshot(self.mean_function, lambda x: x[index])
        return replace(self, kernel=kernel, mean_function=function, stacked_moments=None)

    @property
    def batch(self) -> torch.Size:
        return torch.Size() if self.stacked_moments is None else self.stacked_moments[1].shape

    @property
    def shape(self) -> torch.Size:
        """``(C, n)``."""
        return torch.Size([self.gp.latent_shape.numel(), len(self.X)])

    @property
    def v_shape(self) -> tuple[int, int]:
        return self.shape[0], len(self.Xu)

    @property
    def dtype(self) -> torch.dtype:
        return self.gp.dtype_at(self.X)

    def to_model(self, values: Tensor) -> Tensor:
        """Reshape ``(..., C, n)`` to what the model expects."""
        return values.reshape(*values.shape[:-2], *self.gp.latent_shape, len(self.X))

    @cached_property
    def x(self) -> Tensor:
        """The standardised inputs."""
        return self.gp.scaling.inputs(self.X, torch.float64)

    @cached_property
    def mean(self) -> Tensor:
        """The prior mean, shape ``(C, n)``."""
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
        """The structure of a prior with groups or a graph, which picks its inducing variables."""
        return independence_of(self.kernel)

    @property
    def Xu(self) -> Tensor:
        if self.exact:
            return self.x
        return self.resolution.Xu if self.picked is None else self.picked

    def with_picked_inducing(self, rows: Tensor, whole: bool) -> "GPField":
        """A copy with the inducing variables that its prior picks for these observed rows.

        :param whole: Whether each independent region may stay in one block.
        """
        assert self.independence is not None and self.resolution.per_region is not None
        sizes = self.resolution.per_region, self.resolution.blocks.block_size
        x, select = self.x.detach().reshape(len(self.x), -1), partial(spread_inducing, self.kernel)
        return replace(self, picked=self.independence.inducing(x[rows], select, *sizes, whole))

    def inducing_prior(self) -> InducingPrior:
        """p(u) of a field that is not stacked."""
        jitter = RESIDUAL_FLOOR * self.spread.item() ** 2 if self.exact else self.gp.jitter
        return InducingPrior(self.kernel, self.Xu, jitter, WarnOnce(silent=True))

    @cached_property
    def conditional(self) -> PriorConditional:
        """p(f|u)."""
        if not self.batch and self.independence is None:
            return self.inducing_prior().conditional.with_inverse()
        Xu = precise(self.Xu)
        covariance = covariance_of(self.kernel, Xu, *self.batch)
        if covariance.is_white(Xu):
            return PriorConditional(covariance, Xu, None)
        jitter = RESIDUAL_FLOOR * self.spread[..., None] ** 2 if self.exact else self.gp.jitter
        Kuu = add_diagonal(covariance.amplitude * covariance.matrix(Xu), jitter)
        Luu = cholesky(Kuu, "the covariance of the inducing points", WarnOnce(silent=True))
        return PriorConditional(covariance, Xu, Luu).with_inverse()

    @property
    def width(self) -> int:
        """About how many inducing variables one row depends on, at most."""
        if self.independence is None:
            return len(self.Xu)
        rows = torch.linspace(0, len(self.X) - 1, 8, device=self.X.device).long()
        return max(len(self.Xu if read is None else read) for read in map(self.reads, rows))

    @property
    def is_approximate(self) -> bool:
        """Whether more inducing points or larger blocks could bring it closer to the exact GP."""
        if len(self.Xu) >= self.distinct_rows:
            return False
        if self.independence is not None:
            x, Xu = (z.detach().reshape(len(z), -1) for z in (self.x, self.Xu))
            return bool(self.independence.is_approximated(x, Xu).any())
        return self.resolution.blocks.block_size < len(self.X)

    @cached_property
    def distinct_rows(self) -> int:
        return len(row_keys(self.X).unique())

    def key_of(self, entries: Tensor) -> Tensor:
        """The key of each entry. Entries are numbered ``channel · n + row``."""
        return entries // len(self.X)

    def partition(self) -> Partition:
        return SampledRows.of(self.X, self.resolution.blocks, self.kernel, self.Xu).partition

    def blocks(self) -> Tensor:
        """The block of each row. Unlike those of :meth:`partition`, small ones are not joined."""
        if self.independence is None:
            return self.partition().labels().to(self.X.device)
        sizes = self.resolution.blocks.block_size, spread_metric(self.X, self.kernel)
        return self.independence.blocks(self.X, self.Xu, *sizes).to(self.X.device)

    def reads(self, entries: Tensor) -> Tensor | None:
        """The inducing variables that these entries depend on, or ``None`` for all."""
        return columns_read(self.kernel, self.x[entries.flatten() % len(self.X)], self.Xu)

    def covariances(
        self, entries: Tensor, residual: bool, columns: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """For B blocks of b entries: a, ``(B, b, size)``, and the residual's blocks, ``(B, b, b)``.

        :param residual: Whether to compute those blocks.
        :param columns: The columns of a to compute, from :meth:`reads`.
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
        """A copy whose :meth:`covariances` have a graph that starts at the cut's leaves."""
        old, other = self.conditional, replace(self)
        inverse = None if old.inverse is None else cut(old.inverse)
        covariance = covariance_of(snapshot(self.kernel, cut), old.Xu, *self.batch)
        conditional = PriorConditional(covariance, cut(old.Xu), old.Luu, inverse)
        vars(other).update(x=cut(self.x), conditional=conditional)
        return other

    def fingerprint(self) -> tuple[Tensor, Tensor]:
        """The mean and some covariances, which change with whatever the GP depends on."""
        others = self.resolution.Xu.double()
        if self.independence is not None:  # Its inducing variables may be unrelated to these rows.
            others = torch.cat([others, self.x.reshape(-1, *others.shape[1:])])
        return self.mean, Covariance(self.kernel).matrix(self.x[:16], others)

    def frozen(self) -> "GPField":
        """A copy with no gradient, and with nothing cached."""
        kernel = snapshot(self.kernel, lambda x: x.detach().clone())
        function = snapshot(self.mean_function, lambda x: x.detach().clone())
        return replace(self, X=self.X.detach(), kernel=kernel, mean_function=function)


@dataclass(frozen=True, eq=False)
class Effects:
    """The values of one sample site, such as coefficients or groups' intercepts, as normals.

    The normals are independent, with the means and standard deviations that the sample site had in
    the first run. The model gets :meth:`value`, which adds any correlation, and any dependence on
    other fields. If the prior is not normal, :meth:`value` maps into its support, and
    :meth:`log_ratio` is one more term of the likelihood.
    """

    name: str
    loc: Tensor  #: in the model's shape
    scale: Tensor
    #: Whether they are coefficients, all of which one term may read. Each is then a channel of one
    #: row. Otherwise the longest dimension holds the rows.
    dense: bool
    power: Tensor | None = None  #: of each entry's prior, if ``poutine.scale`` gives one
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

    def value(self, fn: Distribution, x: Tensor) -> Tensor:
        """The sample site's value when the normals are x. Both have the model's shape."""
        if not is_normal(fn):
            return _constrained(entrywise(fn), x)[0]
        base, standard = entrywise(fn), (precise(x) - self.loc) / self.scale
        standard = standard if self.power is None else standard / self.power.sqrt()
        if isinstance(base, MultivariateNormal):
            return (base.loc + (base.scale_tril * standard[..., None, :]).sum(-1)).to(x.dtype)
        return (base.mean + base.stddev * standard).to(x.dtype)

    def log_ratio(self, fn: Distribution, x: Tensor) -> Tensor | None:
        """For each entry, the log density of x under ``fn`` less that under the normals."""
        base, power = entrywise(fn), 1.0 if self.power is None else self.power
        if not is_normal(fn):
            value, log_slope = _constrained(base, x)
            return power * base.log_prob(value) + log_slope + (x.square() + math.log(math.tau)) / 2
        if self.power is None:
            return None
        # A power of a normal density is a narrower normal density, times this constant.
        std = diagonal(base.scale_tril) if isinstance(base, MultivariateNormal) else base.stddev
        return (1 - self.power) * (std.log() + math.log(math.tau) / 2) - self.power.log() / 2

    # The remaining public members mean what those of GPField do.

    def tensors(self) -> list[list[Tensor]]:
        return [[self.loc, self.scale], [] if self.power is None else [self.power]]

    def stacked(self, tensors: list[list[Tensor]]) -> "Effects":
        (loc, scale), power = tensors
        batch = loc.shape[: loc.dim() - len(self._model_shape)]
        return replace(self, loc=loc, scale=scale, power=next(iter(power), None), batch=batch)

    def member(self, index: Tensor | int) -> "Effects":
        if not self.batch:
            return self
        return self.stacked([[x[index] for x in group] for group in self.tensors()])

    @property
    def shape(self) -> torch.Size:
        rows = 1 if self.dense else max(self._model_shape)
        return torch.Size([self._model_shape.numel() // rows, rows])

    @property
    def v_shape(self) -> tuple[int, int]:
        return self._model_shape.numel(), 1

    @property
    def dtype(self) -> torch.dtype:
        return self.loc.dtype

    def to_model(self, values: Tensor) -> Tensor:
        if self.dense:
            return values.reshape((*values.shape[:-2], *self._model_shape))
        moved = self.loc.movedim(self._row_dim, -1).shape[len(self.batch) :]
        return values.reshape(*values.shape[:-2], *moved).movedim(-1, self._row_dim)

    @cached_property
    def mean(self) -> Tensor:
        return self._from_model(self.loc)

    @cached_property
    def stds(self) -> Tensor:
        return self._from_model(self.scale)

    @property
    def spread(self) -> Tensor:
        return self.stds.detach().amax((-2, -1))

    @property
    def step(self) -> Tensor:
        """A coefficient's step is small, since its covariate may be in any units."""
        return self.spread * 1e-4 if self.dense else self.spread.clamp(1e-2, 1.0)

    def key_of(self, entries: Tensor) -> Tensor:
        return entries

    def covariances(self, entries: Tensor, residual: bool, columns: object) -> tuple[Tensor, None]:
        return self.stds.flatten(-2)[..., entries, None], None

    def behind(self, cut: Cut) -> "Effects":
        return replace(self, scale=cut(self.scale))

    def frozen(self) -> "Effects":
        return replace(self, loc=self.loc.detach(), scale=self.scale.detach())

    def _from_model(self, values: Tensor) -> Tensor:
        moved = values if self.dense else values.movedim(self._row_dim, -1)
        return precise(moved).reshape(self.batch + self.shape)

    @property
    def _model_shape(self) -> torch.Size:
        return self.loc.shape[len(self.batch) :]

    @property
    def _row_dim(self) -> int:
        return self._model_shape.index(max(self._model_shape)) - len(self._model_shape)


Field = GPField | Effects
#: Fields by their position in the model: all of them, or those of one layout.
Fields = Sequence[Field] | Mapping[int, Field]


def is_dense(field: Field) -> bool:
    """Whether it holds coefficients."""
    return isinstance(field, Effects) and field.dense


def entrywise(fn: Distribution) -> Distribution:
    """The distribution without the wrappers that ``to_event`` adds."""
    return entrywise(fn.base_dist) if isinstance(fn, Independent) else fn


def is_normal(fn: Distribution) -> bool:
    return type(entrywise(fn)).__name__ in ("Normal", "MultivariateNormal")


def _constrained(fn: Distribution, x: Tensor) -> tuple[Tensor, Tensor]:
    """Map x into the support of ``fn``, and return the log Jacobian too.

    On the real line the map grows exponentially, so that x has light tails even if ``fn`` has not.
    """
    if fn.support is constraints.real:
        loc, scale = getattr(fn, "loc", 0.0), getattr(fn, "scale", 1.0)
        return loc + scale * x.sinh(), (scale * x.cosh()).log()
    transform = biject_to(fn.support)
    value = transform(x)
    return value, transform.log_abs_det_jacobian(x, value)
