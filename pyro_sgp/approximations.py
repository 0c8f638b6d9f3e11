"""The structure of q(f|u), as small value objects that are passed as ``approx=``.

With ``D = Kff − Kfu Kuu⁻¹ Kuf`` and noise covariance ``Σ``, every approximation is a function of
the diagonal blocks ``H_b`` of ``H = Σ^-½ D Σ^-½``. It supplies a penalty and an effective noise
``V``, and the collapsed objective is ``log N(y; 0, Kfu Kuu⁻¹ Kuf + V) − penalty``.

Reference: Bui and Titsias (2025), *Sparse Gaussian Processes: Structured Approximations and
Power-EP Revisited*.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from .data.inputs import as_tensor, check_count
from .numerics.cholesky import UnitFactor
from .numerics.linalg import diagonal, log1p_over

PARTITIONS = ("spatial", "random", "contiguous")


class BlockTerms(NamedTuple):
    """What an approximation makes of a stack of blocks ``H``.

    :param summary: A vector. Summaries of one length are summed over the data.
    :param noise: The factorised ``I + E``, or ``None`` if the noise is left as it is.
    """

    summary: Tensor
    noise: UnitFactor | None = None


class Approximation:
    """Base class. A new approximation overrides :meth:`block_terms`, :meth:`penalty` or both."""

    #: Whether :meth:`block_terms` is called. If not, the one summary is ``tr H``.
    needs_blocks: ClassVar[bool] = True
    #: Whether :meth:`block_terms` returns a single number for every block size.
    additive: ClassVar[bool] = True
    #: How the structured guide shrinks the covariance of p(f|u): not at all, by the factor m, or
    #: by site precisions. ``None`` if only closed forms for a Gaussian likelihood exist.
    shrinkage: ClassVar[Literal["none", "scale", "precision"] | None] = None

    if TYPE_CHECKING:

        @property
        def block_size(self) -> int: ...

        @property
        def partition(self) -> str | Tensor: ...

    else:
        block_size = 1
        partition = "contiguous"

    def __post_init__(self) -> None:
        """Check ``block_size`` and ``partition``, in a dataclass that has these fields."""
        _check_blocks(self)

    @property
    def inflates(self) -> bool:
        """Whether the effective noise V differs from Σ."""
        return False

    @property
    def num_blocks(self) -> int | None:
        """The number of blocks that its settings are written for, if any."""
        return None

    def initial_scale(self, collapsed: bool) -> tuple[float, bool] | None:
        """The start of m and whether it is learned, or ``None`` if the model holds no m."""
        return None

    def block_terms(self, H: Tensor, scale: Tensor, ids: Tensor | slice) -> BlockTerms:
        """Summarise the blocks numbered ``ids``, of shape ``(count, b, b)``, differentiably."""
        raise NotImplementedError

    def penalty(self, summaries: list[Tensor], num_data: int, scale: Tensor) -> Tensor:
        """The penalty of one output, from the summaries summed over the data."""
        return summaries[0][0]

    def _key(self) -> tuple:
        values = (getattr(self, name) for name in getattr(self, "__dataclass_fields__", ()))
        return type(self), *(tuple(x.tolist()) if isinstance(x, Tensor) else x for x in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Approximation) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True, eq=False)
class Standard(Approximation):
    """q(f|u) = p(f|u): the bound of SGPR and SVGP. The penalty is ``½ tr H``."""

    needs_blocks = False
    shrinkage = "none"

    def penalty(self, summaries: list[Tensor], num_data: int, scale: Tensor) -> Tensor:
        return summaries[0][0] / 2


@dataclass(frozen=True, eq=False)
class Spherical(Approximation):
    """Covariance ``m D``: a bound for every pointwise likelihood.

    The collapsed model uses the best m, and pays ``(N/2) log(1 + tr H / N)``. The other models
    learn m, so that batches stay unbiased, and pay ``½ m tr H + (N/2)(m − 1 − log m)``.

    :param scale: The start of m, where it is learned.
    """

    scale: float = 1.0

    needs_blocks = False
    shrinkage = "scale"

    def __post_init__(self) -> None:
        _check_scale(self)

    def initial_scale(self, collapsed: bool) -> tuple[float, bool] | None:
        return None if collapsed else (self.scale, True)

    def penalty(self, summaries: list[Tensor], num_data: int, scale: Tensor) -> Tensor:
        return num_data / 2 * (summaries[0][0] / num_data).log1p()


@dataclass(frozen=True, eq=False)
class Diagonal(Approximation):
    """One m per point: T-SGPR and T-SVGP. The penalty is ``½ Σ_n log(1 + H_nn)``."""

    shrinkage = "precision"

    def block_terms(self, H: Tensor, scale: Tensor, ids: Tensor | slice) -> BlockTerms:
        return BlockTerms(H.log1p().sum()[None] / 2)


@dataclass(frozen=True, eq=False)
class BlockDiagonal(Approximation):
    """One matrix per block: BT-SGPR and BT-SVGP. The penalty is ``½ Σ_b log det(I + H_b)``.

    :param block_size: Most rows in a block. Blocks add O(N b (M + b)) to the O(N M²) pass.
    :param partition: ``"spatial"``, ``"random"``, ``"contiguous"``, or one integer label per row.
    """

    block_size: int = 128
    partition: str | Tensor = "spatial"

    shrinkage = "precision"

    def block_terms(self, H: Tensor, scale: Tensor, ids: Tensor | slice) -> BlockTerms:
        return BlockTerms(UnitFactor(H).log_det().clamp(min=0).sum()[None] / 2)


@dataclass(frozen=True, eq=False)
class SharedBlock(Approximation):
    """One matrix for all B blocks of a size. The penalty is ``(B/2) log det(I + mean_b H_b)``.

    The arguments are those of :class:`BlockDiagonal`, which is never looser.
    """

    block_size: int = 128
    partition: str | Tensor = "spatial"

    additive = False

    def block_terms(self, H: Tensor, scale: Tensor, ids: Tensor | slice) -> BlockTerms:
        return BlockTerms(torch.cat([H.sum(0).flatten(), H.new_full((1,), len(H))]))

    def penalty(self, summaries: list[Tensor], num_data: int, scale: Tensor) -> Tensor:
        parts = []
        for summary in summaries:
            size, count = math.isqrt(len(summary) - 1), summary[-1].detach()
            mean = summary[:-1].reshape(size, size) / count
            parts.append(count / 2 * UnitFactor(mean).log_det().clamp(min=0))
        return torch.stack(parts).sum()


@dataclass(frozen=True, eq=False)
class PowerEP(Approximation):
    """Power EP with covariance ``m D``, for a Gaussian likelihood. Not a bound for α > 0.

    The effective noise is ``V = Σ + α m blkdiag(D_b)``, and the penalty is::

        (1 − α)/(2α) Σ_b log det(I + α m H_b) + N/(2α) log(1 + α(m − 1)) − (N/2) log m

    At m = 1, α = 1 is FITC (PITC with blocks) and α = 0 is :class:`Standard`. Learning m is the
    paper's T-PEP. With spatial blocks, predict with ``model.posterior(neighbors=k)``.

    :param alpha: In [0, 1]; or one value per block, in increasing order of block label.
    :param scale: m, or its start if ``learn_scale``.
    """

    alpha: float | Sequence[float] | Tensor = 0.5
    block_size: int = 1
    partition: str | Tensor = "spatial"
    scale: float = 1.0
    learn_scale: bool = True

    def __post_init__(self) -> None:
        _check_blocks(self)
        _check_scale(self)
        values: Any = self.alpha.tolist() if hasattr(self.alpha, "tolist") else self.alpha
        if isinstance(values, list | tuple) and values:
            object.__setattr__(self, "alpha", tuple(map(check_alpha, values)))
        else:
            object.__setattr__(self, "alpha", check_alpha(values))

    @property
    def inflates(self) -> bool:
        return bool(self.alpha != 0)

    @property
    def num_blocks(self) -> int | None:
        return len(self.alpha) if isinstance(self.alpha, tuple) else None

    def initial_scale(self, collapsed: bool) -> tuple[float, bool] | None:
        return (self.scale, self.learn_scale) if self.learn_scale or self.scale != 1 else None

    def block_terms(self, H: Tensor, scale: Tensor, ids: Tensor | slice) -> BlockTerms:
        alpha = self.block_alphas(ids, scale)
        data = scale * diagonal(H).sum(-1)
        noise = None
        if self.inflates:
            noise = UnitFactor((alpha * scale).to(H.dtype)[:, None, None] * H)
            data = torch.where(alpha > 0, noise.log_det() / alpha.where(alpha > 0, 1.0), data)
        penalty = (1 - alpha) * data / 2 + H.size(-1) * scale_divergence(scale, alpha)
        return BlockTerms(penalty.sum()[None], noise)

    def block_alphas(self, ids: Tensor | slice, like: Tensor) -> Tensor:
        """α for the blocks ``ids``; a single entry if they all share it."""
        if isinstance(self.alpha, float):
            return like.new_full((1,), self.alpha)
        return self._alphas.to(like)[ids]

    @cached_property
    def _alphas(self) -> Tensor:
        return torch.tensor(self.alpha, dtype=torch.float64, device="cpu")


@dataclass(frozen=True, eq=False)
class _Deterministic(Approximation):
    """DTC: no penalty, and so no bound."""

    needs_blocks = False

    def penalty(self, summaries: list[Tensor], num_data: int, scale: Tensor) -> Tensor:
        return torch.zeros_like(scale)


def scale_divergence(scale: Tensor, alpha: Tensor | float) -> Tensor:
    """Per point, the α-divergence of covariance ``m D`` from ``D``; the KL at α = 0."""
    return (log1p_over(scale - 1, alpha) - scale.log()) / 2


def check_alpha(alpha: object) -> float:
    if isinstance(alpha, Tensor) and alpha.dim() == 0:
        alpha = alpha.item()
    if not isinstance(alpha, Real) or not 0 <= float(alpha) <= 1:
        raise ValueError(f"Expected alpha in [0, 1], but got {alpha!r}.")
    return float(alpha)


def check_labels(labels: Any) -> Tensor:
    labels = as_tensor(labels, "partition")
    if labels.dim() != 1 or labels.is_floating_point() or len(labels) == 0:
        raise ValueError(
            f"Expected partition to be one of {PARTITIONS} or one integer label per row, but got "
            f"{labels.dtype} of shape {tuple(labels.shape)}."
        )
    return labels.to(torch.int64, copy=True)


def _check_blocks(approx: Approximation) -> None:
    check_count(approx.block_size, "block_size")
    if type(approx.block_size) is not int:
        object.__setattr__(approx, "block_size", int(approx.block_size))
    if not isinstance(approx.partition, str):
        object.__setattr__(approx, "partition", check_labels(approx.partition))
    elif approx.partition not in PARTITIONS:
        raise ValueError(
            f"Expected partition to be one of {PARTITIONS} or one integer label per row, but got "
            f"{approx.partition!r}."
        )


def _check_scale(approx: "Spherical | PowerEP") -> None:
    if not isinstance(approx.scale, Real | Tensor) or not 0 < float(approx.scale) < math.inf:
        raise ValueError(f"Expected a positive, finite scale, but got {approx.scale!r}.")
    object.__setattr__(approx, "scale", float(approx.scale))


_PYRO_NAMES = {"VFE": Standard(), "FITC": PowerEP(1.0, learn_scale=False), "DTC": _Deterministic()}


def resolve(approx: Approximation | str) -> Approximation:
    """The approximation itself, or the one that Pyro knows by this name."""
    if isinstance(approx, Approximation):
        return approx
    if isinstance(approx, str) and approx in _PYRO_NAMES:
        return _PYRO_NAMES[approx]
    raise ValueError(
        "Expected approx to be an instance such as BlockDiagonal(), or one of "
        f"{tuple(_PYRO_NAMES)}, but got {approx!r}."
    )
