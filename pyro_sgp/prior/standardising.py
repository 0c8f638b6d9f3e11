"""Adapts a user's kernel and the standardisation of the data to each other.

A stationary kernel means the same about any origin, and its parameters absorb any scale. Other
kernels do not: ``Brownian`` and ``Linear`` vanish at zero, ``Coregionalize`` reads one-hot columns,
and a fixed warping such as ``torch.log`` is written for the user's own numbers.
:func:`keep_meaning` undoes the standardisation where it would change such a kernel.

:func:`spread_over_columns` widens a kernel to a table's encoded columns.
"""

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from itertools import accumulate

import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor, nn

from ..data.scaling import Scaling
from ..runtime.devices import precise
from .covariance import Covariance
from .selection import current_values, subsample
from .warping import run_warping

#: An origin that is more standard deviations than these from the data says nothing about them.
_FAR_INPUT_ORIGIN = 10.0
_FAR_TARGET_ORIGIN = 3.0
_MULTIPLIERS = (kernels.Coregionalize, kernels.VerticalScaling)
_STATIONARY = (
    kernels.RBF,
    kernels.Exponential,
    kernels.Matern32,
    kernels.Matern52,
    kernels.RationalQuadratic,
    kernels.Cosine,
    kernels.Periodic,
)


class _Keeps(IntEnum):
    """What standardising must preserve of a column. The strictest part of a kernel decides."""

    NOTHING = 0
    #: The origin, unless it is far away: the part spans the same functions about any other.
    NEAR_ORIGIN = 1
    ORIGIN = 2
    VALUES = 3


def keep_meaning(scaling: Scaling, kernel: Kernel, X: Tensor, y: Tensor) -> None:
    """Undo, in place, those shifts and scales of ``scaling`` that would change ``kernel``.

    :param X: Inputs in the user's units, shape ``(N, ...)``.
    :param y: Targets in the user's units, shape ``(..., N)``.
    """
    assert scaling.x_loc is not None and scaling.x_scale is not None
    kernel = current_values(kernel)
    rows = subsample(torch.arange(len(X), device=X.device), 1, torch.Generator().manual_seed(0))
    sample = precise(X.detach()[rows])
    loc, scale = scaling.x_loc.view(-1), scaling.x_scale.view(-1)
    pinned = _vanishes_at_origin(kernel)
    needs = torch.zeros_like(loc, dtype=torch.long)
    has_lengthscale = torch.zeros_like(loc, dtype=torch.bool)
    for columns, need in _needs(kernel, sample[:16], summand=not pinned):
        columns = [int(column) for column in columns if column < len(loc)]
        needs[columns] = needs[columns].clamp(min=int(need))
        has_lengthscale[columns] |= need == _Keeps.NOTHING
    near = (needs == _Keeps.NEAR_ORIGIN) & (loc.abs() <= _FAR_INPUT_ORIGIN * scale)
    uncentred = near | (needs >= _Keeps.ORIGIN)
    # Lengthscales and periods are in standard deviations whatever else reads the column.
    scale.copy_(scale.hypot(loc).where(uncentred & ~has_lengthscale, scale))
    scale[needs == _Keeps.VALUES] = 1
    loc[uncentred] = 0

    if scaling.y_loc is None or scaling.y_scale is None:
        return
    # Tasks that are multiples of one another are so no longer after a common shift.
    multiplies = any(type(part) in _MULTIPLIERS for part in kernel.modules())
    if pinned or (
        multiplies and (scaling.y_loc.abs() <= _FAR_TARGET_ORIGIN * scaling.y_scale).all()
    ):
        scaling.y_scale = scaling.y_scale.hypot(scaling.y_loc)
        scaling.y_loc = torch.zeros_like(scaling.y_loc)
    elif sloped := [column for column in _linear_summands(kernel) if uncentred[column]]:
        # A line through the origin starts from the targets' level there, not from their mean.
        x = scaling.inputs(sample, sample.dtype).reshape(len(sample), -1)[:, sloped]
        centred = x - x.mean(0)
        slopes = precise(y.detach()[..., rows]) @ torch.linalg.pinv(centred).mT
        scaling.y_loc = scaling.y_loc - (slopes @ x.mean(0))[..., None]


def _needs(kernel: Kernel, X: Tensor, summand: bool) -> Iterator[tuple[Sequence[int], _Keeps]]:
    """The columns that each part of the kernel reads, and what it needs of them.

    :param summand: Whether this part is added to something that supplies a level.
    """
    kind, every_column = type(kernel), range(X[0].numel())
    if not isinstance(kernel, Kernel) or kind in (kernels.Constant, kernels.WhiteNoise):
        return
    if kind in (kernels.Sum, kernels.Product):
        for part in (kernel.kern0, kernel.kern1):
            yield from _needs(part, X, summand and kind is kernels.Sum)
    elif kind in (kernels.Exponent, kernels.Warping, kernels.VerticalScaling):
        warping = getattr(kernel, "iwarping_fn", None)
        function = getattr(kernel, "vscaling_fn", warping)
        if function is not None and not _is_learned(function, X):
            yield every_column, _Keeps.VALUES
        if warping is None:
            yield from _needs(kernel.kern, X, False)
    elif kind in _STATIONARY:
        yield kernel.active_dims, _Keeps.NOTHING
    elif kind is kernels.Polynomial or (kind is kernels.Linear and summand):
        yield kernel.active_dims, _Keeps.NEAR_ORIGIN
    elif kind in (kernels.Linear, kernels.Brownian):
        yield kernel.active_dims, _Keeps.ORIGIN
    elif kind is kernels.Coregionalize:
        yield kernel.active_dims, _Keeps.VALUES
    elif not any(type(part).__module__.startswith("torch.nn") for part in kernel.modules()):
        for column in every_column:  # A user's own kernel, which holds no network.
            if not _is_stationary(kernel, X, column):
                yield [column], _Keeps.VALUES


def _vanishes_at_origin(kernel: Kernel) -> bool:
    """Whether the kernel forces f(0) = 0, as ``Linear`` and ``Brownian`` do."""
    if type(kernel) in (kernels.Sum, kernels.Product):
        parts = [x for x in (kernel.kern0, kernel.kern1) if type(x) is not kernels.WhiteNoise]
        combine = all if type(kernel) is kernels.Sum else any
        return bool(parts) and combine(map(_vanishes_at_origin, parts))
    return type(kernel) in (kernels.Linear, kernels.Brownian)


def _linear_summands(kernel: Kernel) -> list[int]:
    """The columns read by ``Linear`` terms of a sum."""
    if type(kernel) is kernels.Sum:
        return sorted({*_linear_summands(kernel.kern0), *_linear_summands(kernel.kern1)})
    return [int(column) for column in kernel.active_dims] if type(kernel) is kernels.Linear else []


def _is_learned(function: Callable[[Tensor], Tensor], X: Tensor) -> bool:
    """Whether a warping has weights to learn, and so trains best on standardised inputs."""
    if isinstance(function, nn.Module) and function.state_dict():
        return True
    with torch.enable_grad():
        return run_warping(function, X).requires_grad


@torch.no_grad()
def _is_stationary(kernel: Kernel, X: Tensor, column: int) -> bool:
    """Whether moving the origin of one column leaves the kernel's values as they are."""
    covariance, flat = Covariance(kernel), X.reshape(len(X), -1)
    # Rows near zero keep rounding small, and rows close together keep the values from vanishing.
    tried = (flat - flat.mean(0)) / (flat.std(0, correction=0) + 1e-30) / flat.size(1) ** 0.5
    moved = tried.clone()
    moved[:, column] += 1.7
    try:
        before, after = (covariance.matrix(x.view_as(X)) for x in (tried, moved))
    except (IndexError, RuntimeError, ValueError):  # It reads some column as an index.
        return False
    return torch.allclose(before, after, rtol=1e-4, atol=1e-6)


def spread_over_columns(kernel: Kernel, old: Sequence[int], new: Sequence[int]) -> None:
    """Make each part of the kernel read the same columns of the table under another encoding.

    :param old: The number of encoded inputs that the kernel expects for each column.
    :param new: The number that each column has.
    """
    owner = [column for column, width in enumerate(old) for _ in range(width)]
    starts = [0, *accumulate(new)]
    for part in kernel.modules():
        if not isinstance(part, Kernel) or max(part.active_dims) >= len(owner):
            continue
        read = [owner[int(dim)] for dim in part.active_dims]
        columns = list(dict.fromkeys(read))
        sources = [read.index(column) for column in columns for _ in range(new[column])]
        for name, raw in part._parameters.items():
            if name.startswith("lengthscale") and raw.shape == (len(read),):
                raw.data = raw.data[sources]
        part.active_dims = [starts[column] + i for column in columns for i in range(new[column])]
        part.input_dim = len(part.active_dims)
