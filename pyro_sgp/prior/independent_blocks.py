"""The prior whose residual is independent between blocks, as a function of standard normals."""

import torch
from torch import Tensor

from ..geometry.partition import Partition
from ..numerics.cholesky import residual_cholesky
from ..numerics.linalg import block_product
from ..runtime.notices import WarnOnce
from .inducing import InducingPrior


def residual_floor(inducing: InducingPrior, jitter: float) -> Tensor:
    """What is added to the diagonal of D, so that its factor has a finite gradient."""
    return (1e-10 * inducing.variance).clamp(min=jitter)


def values_from_noise(
    inducing: InducingPrior,
    x: Tensor,
    partition: Partition,
    v: Tensor,
    noise: Tensor,
    floor: Tensor,
    notices: WarnOnce,
) -> Tensor:
    """``f = a v + blkdiag(L_b) ε`` with ``L_b L_bᵀ = D_b + floor · I``, in O(n (M² + b²)) time.

    :param x: Standardised inputs, shape ``(n, ...)``.
    :param v: Whitened inducing values, shape ``(..., M)``.
    :param noise: ε, shape ``(..., n)``.
    """
    conditional, parts = inducing.conditional, []
    if partition.order is not None:
        x, noise = x[partition.order], noise[..., partition.order]
    a, sizes = conditional.project(x), [size * count for size, count in partition.runs]
    pieces = zip(
        partition.runs, x.split(sizes), a.split(sizes), noise.split(sizes, -1), strict=True
    )
    for (size, count), inputs, projected, z in pieces:
        D = conditional.residual_blocks(inputs, projected, size)
        tril = residual_cholesky(D, floor, notices)
        parts.append(block_product(tril, z.unflatten(-1, (count, size, 1))).flatten(-3))
    return partition.restore(v @ a.mT + torch.cat(parts, -1))
