"""The sparse approximations that a model takes as ``approx=``. Each is a form of q(f|u).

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
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from .data.inputs import Data, as_tensor, check_count
from .numerics.cholesky import UnitFactor
from .numerics.linalg import diagonal, over_alpha

PARTITIONS = ("spatial", "random", "contiguous")
_EXPECTED_PARTITION = f"Expected partition to be one of {PARTITIONS} or one integer label per row"


class BlockTerms(NamedTuple):
    """The result of :meth:`Approximation.block_terms` for a stack of blocks ``H``.

    :param summary: One vector for the whole stack: its share of the penalty, shape ``(1,)``, or
        any sums that your own :meth:`Approximation.penalty` reads.
    :param noise: ``UnitFactor(E)``, with ``E`` shaped like ``H``, if the approximation
        :attr:`~Approximation.inflates` the noise. Otherwise it must be ``None``.
    """

    summary: Tensor
    noise: UnitFactor | None = None


class Approximation:
    """The base class of approximations.

    A subclass is a ``@dataclass(frozen=True, eq=False)`` that defines :meth:`block_terms`, and also
    :meth:`penalty` if that is not a sum over blocks. Its fields are constants, and are not learned.
    The fields ``block_size`` and ``partition`` mean what they do in :class:`BlockDiagonal`; without
    them, each row is a block.

    A subclass that defines either method does not inherit :attr:`additive` or :attr:`shrinkage`,
    because they describe its parent's formula.
    """

    #: Whether :meth:`block_terms` is called. If not, :meth:`penalty` gets one summary, ``[tr H]``.
    needs_blocks: ClassVar[bool] = True
    #: A promise that every summary has shape ``(1,)``, which allows a faster backward pass.
    additive: ClassVar[bool] = False
    #: The built-in q(f|u) that the variational and latent models use *instead of*
    #: :meth:`block_terms` and :meth:`penalty`: that of :class:`Standard` (``"none"``),
    #: :class:`Spherical` (``"scale"``) or :class:`BlockDiagonal` (``"precision"``). With ``None``,
    #: the two methods are used, and the likelihood must be Gaussian.
    shrinkage: ClassVar[Literal["none", "scale", "precision"] | None] = None

    if TYPE_CHECKING:

        @property
        def block_size(self) -> int: ...

        @property
        def partition(self) -> str | Tensor: ...

    else:
        block_size = 1
        partition = "contiguous"

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        defined = vars(cls)
        if "block_terms" in defined or "penalty" in defined:
            cls.additive, cls.shrinkage = defined.get("additive", False), defined.get("shrinkage")

    def __post_init__(self) -> None:
        """Check ``block_size`` and ``partition``. An override should call this too."""
        check_count(self.block_size, "block_size")
        if type(self.block_size) is not int:
            object.__setattr__(self, "block_size", int(self.block_size))
        if not isinstance(self.partition, str):
            object.__setattr__(self, "partition", check_labels(self.partition))
        elif self.partition not in PARTITIONS:
            raise ValueError(f"{_EXPECTED_PARTITION}, but got {self.partition!r}.")

    @property
    def inflates(self) -> bool:
        """Whether the effective noise V differs from Σ."""
        return False

    @property
    def num_blocks(self) -> int | None:
        """The number of blocks that it requires, if it has a setting per block."""
        return None

    def initial_scale(self, collapsed: bool) -> tuple[float, bool] | None:
        """The start of the positive scalar m and whether it is learned; ``None`` for m = 1.

        The model holds m as ``model.scale``, and passes it to the two methods below as ``scale``.

        :param collapsed: Whether the model is a :class:`SparseGPRegression`.
        """
        return None

    def block_terms(self, H: Tensor, scale: Tensor, ids: Tensor | slice) -> BlockTerms:
        """Reduce a stack of blocks to their share of the penalty, differentiably.

        :param H: Diagonal blocks of ``Σ^-½ D Σ^-½``, shape ``(count, b, b)``.
            ``b`` can be less than ``block_size``, and differs between calls.
        :param scale: The scalar m of :meth:`initial_scale`. ``H`` is not multiplied by it.
        :param ids: A slice or an index tensor that picks these blocks from per-block settings.
        """
        raise NotImplementedError(
            f"Expected {type(self).__name__} to define block_terms. If its penalty depends only on "
            "tr H, set needs_blocks = False instead."
        )

    def penalty(self, summaries: list[Tensor], num_data: int, scale: Tensor) -> Tensor:
        """The scalar that is subtracted from the objective of each output.

        By default it is the sum of the summaries, which must have shape ``(1,)``. On a mini-batch
        it sees that batch alone and is scaled up, which is unbiased only for a sum over blocks.

        :param summaries: The sums of the summaries from :meth:`block_terms`, one for each length.
        :param num_data: The number of rows that were summed.
        :param scale: The scalar m of :meth:`initial_scale`.
        """
        if (lengths := [len(summary) for summary in summaries]) != [1]:
            raise ValueError(
                f"Expected {type(self).__name__}.block_terms to return a summary of shape (1,), "
                f"but got length {max(lengths)}. Sum over the blocks, or override penalty."
            )
        return summaries[0][0]

    def _key(self) -> tuple:
        values = (getattr(self, name) for name in getattr(self, "__dataclass_fields__", ()))
        plain = (tuple(x.flatten().tolist()) if isinstance(x, Tensor) else x for x in values)
        return type(self), *plain

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Approximation) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True, eq=False)
class Standard(Approximation):
    """The usual variational bound of SGPR and SVGP, with q(f|u) = p(f|u).

    The penalty is ``½ tr H``. Example::

        model = sgp.SparseGPRegression(X, y, kernel, Xu, approx=sgp.Standard())
    """

    needs_blocks = False
    additive = True
    shrinkage = "none"

    def penalty(self, summaries: list[Tensor], num_data: int, scale: Tensor) -> Tensor:
        return summaries[0][0] / 2


@dataclass(frozen=True, eq=False)
class Spherical(Approximation):
    """A tighter bound, for any pointwise likelihood, that scales p(f|u)'s covariance to ``m D``.

    The collapsed model uses the best m, and pays ``(N/2) log(1 + tr H / N)``. The other models
    learn m, so that batches stay unbiased, and pay ``½ m tr H + (N/2)(m − 1 − log m)``.

    :param scale: The start of m, where it is learned.

    Example::

        model = sgp.SparseGPRegression(X, y, kernel, Xu, approx=sgp.Spherical())
    """

    scale: float = 1.0

    needs_blocks = False
    additive = True
    shrinkage = "scale"

    def __post_init__(self) -> None:
        _check_scale(self)

    def initial_scale(self, collapsed: bool) -> tuple[float, bool] | None:
        return None if collapsed else (self.scale, True)

    def penalty(self, summaries: list[Tensor], num_data: int, scale: Tensor) -> Tensor:
        return num_data / 2 * (summaries[0][0] / num_data).log1p()


@dataclass(frozen=True, eq=False)
class Diagonal(Approximation):
    """A tighter bound that shrinks the variance of p(f|u) at each point: T-SGPR and T-SVGP.

    The penalty is ``½ Σ_n log(1 + H_nn)``. Example::

        model = sgp.SparseGPRegression(X, y, kernel, Xu, approx=sgp.Diagonal())
    """

    additive = True
    shrinkage = "precision"

    def block_terms(self, H: Tensor, scale: Tensor, ids: Tensor | slice) -> BlockTerms:
        return BlockTerms(H.log1p().sum()[None] / 2)


@dataclass(frozen=True, eq=False)
class BlockDiagonal(Approximation):
    """A tighter bound that shrinks the covariance of p(f|u) by blocks: BT-SGPR and BT-SVGP.

    The penalty is ``½ Σ_b log det(I + H_b)``. Example::

        model = sgp.SparseGPRegression(X, y, kernel, Xu, approx=sgp.BlockDiagonal(64))

    :param block_size: Most rows in a block. Blocks add O(N b (M + b)) to the O(N M²) pass.
    :param partition: ``"spatial"``, ``"random"``, ``"contiguous"``, or one integer label per row.
    """

    block_size: int = 128
    partition: str | Tensor = "spatial"

    additive = True
    shrinkage = "precision"

    def block_terms(self, H: Tensor, scale: Tensor, ids: Tensor | slice) -> BlockTerms:
        each = H.log1p() if H.size(-1) == 1 else UnitFactor(H).log_det().clamp(min=0)
        return BlockTerms(each.sum()[None] / 2)


@dataclass(frozen=True, eq=False)
class SharedBlock(Approximation):
    """A block bound in which all B blocks of one size are shrunk by the same matrix.

    The penalty is ``(B/2) log det(I + mean_b H_b)``. The arguments are those of
    :class:`BlockDiagonal`, which is never looser. Example::

        model = sgp.SparseGPRegression(X, y, kernel, Xu, approx=sgp.SharedBlock(64))
    """

    block_size: int = 128
    partition: str | Tensor = "spatial"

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

    Example::

        model = sgp.SparseGPRegression(X, y, kernel, Xu, approx=sgp.PowerEP(alpha=0.5))
    """

    alpha: float | Sequence[float] | Tensor = 0.5
    block_size: int = 1
    partition: str | Tensor = "spatial"
    scale: float = 1.0
    learn_scale: bool = True

    additive = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_scale(self)
        values = self.alpha.tolist() if hasattr(self.alpha, "tolist") else self.alpha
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
            data = over_alpha(noise.log_det(), alpha, data)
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
    additive = True

    def penalty(self, summaries: list[Tensor], num_data: int, scale: Tensor) -> Tensor:
        return torch.zeros_like(scale)


def has_sites(approx: Approximation) -> bool:
    """Whether it is PITC, whose q(f|u) extends to any likelihood by a site on each row."""
    return type(approx) is PowerEP and (approx.alpha, approx.scale) == (1, 1)


def scale_divergence(scale: Tensor, alpha: Tensor | float) -> Tensor:
    """Per point, the α-divergence of covariance ``m D`` from ``D``; the KL at α = 0."""
    return (over_alpha((alpha * (scale - 1)).log1p(), alpha, scale - 1) - scale.log()) / 2


def check_alpha(alpha: object) -> float:
    """Return ``alpha`` as a float, or raise if it is not in [0, 1]."""
    if isinstance(alpha, Tensor) and alpha.dim() == 0:
        alpha = alpha.item()
    if not isinstance(alpha, Real) or not 0 <= float(alpha) <= 1:
        raise ValueError(f"Expected alpha in [0, 1], but got {alpha!r}.")
    return float(alpha)


def check_labels(labels: Data) -> Tensor:
    """Return block labels as an int64 copy, shape ``(N,)``, or raise if they are not integers."""
    labels = as_tensor(labels, "partition")
    if labels.dim() != 1 or labels.is_floating_point() or len(labels) == 0:
        got = f"{labels.dtype} of shape {tuple(labels.shape)}"
        raise ValueError(f"{_EXPECTED_PARTITION}, but got {got}.")
    return labels.to(torch.int64, copy=True)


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
