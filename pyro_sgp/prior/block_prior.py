"""The prior ``Q + blkdiag(D_b)`` of one GP, as batches of blocks to which EP sites are fitted.

Q is the covariance that the inducing variables explain, and D_b is the residual within block b.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..geometry.partition import Partition
from ..numerics import row_sites
from ..numerics.cholesky import residual_cholesky
from ..numerics.row_sites import PriorBlocks
from ..runtime.notices import WarnOnce
from ..runtime.settings import chunk_rows, sized_for
from .inducing import InducingPrior

#: This share of the prior variance is added to a block's diagonal, so that it has a factor.
RESIDUAL_FLOOR = 1e-10


class CachedBlocks:
    """A prior whose batches of blocks are computed once and cached, as far as memory allows.

    :param size: The number of inducing variables.
    :param batches: For each batch, a function that computes it.
    """

    def __init__(
        self, mean: Tensor, size: int, batches: Iterable[Callable[[], PriorBlocks]]
    ) -> None:
        self.mean, self.size, self._batches = mean, size, list(batches)
        self._kept: list[PriorBlocks] = []
        self._numbers = 0

    def members(self, chosen: Tensor) -> "CachedBlocks":
        """For a stack of priors, whose tensors have a further first dimension: some of them."""
        each = (partial(x._replace, a=x.a[chosen], root=x.root[chosen]) for x in self.blocks())
        return CachedBlocks(self.mean[chosen], self.size, each)

    def blocks(self) -> Iterator[PriorBlocks]:
        yield from self._kept
        for compute in self._batches[len(self._kept) :]:
            blocks = compute()
            self._numbers += blocks.a.numel() + blocks.root.numel()
            if self._numbers <= sized_for(blocks.a.device, row_sites.MAX_CACHED_ENTRIES):
                self._kept.append(blocks)
            yield blocks


def block_root(covariance: Tensor, variance: Tensor) -> Tensor:
    """The lower factors of blocks that may be singular, for a prior of this variance."""
    return residual_cholesky(covariance, RESIDUAL_FLOOR * variance, WarnOnce(silent=True))


def block_prior(
    inducing: InducingPrior,
    inputs: Callable[[Tensor], Tensor],
    partition: Partition,
    mean: Tensor,
    scale: Tensor | float = 1.0,
) -> CachedBlocks:
    """The prior of f at N rows.

    :param inputs: Gives the standardised inputs of some rows.
    :param mean: Shape ``latent_shape + (N,)``.
    :param scale: A factor on the residual covariance.
    """
    conditional, size = inducing.conditional, len(inducing.Xu)
    every = torch.arange(mean.size(-1), device=mean.device)

    def compute(rows: Tensor) -> PriorBlocks:
        x = inputs(rows.flatten())
        a = conditional.project(x)
        residual = scale * conditional.residual_blocks(x, a, rows.size(1))
        root = block_root(residual, inducing.variance)
        return PriorBlocks(rows, a.unflatten(0, rows.shape), root)

    step = chunk_rows(2 * max(size, partition.largest) * mean[..., 0].numel(), mean.device)
    batches = (partial(compute, every[x.rows].view(-1, x.size)) for x in partition.spans(step))
    return CachedBlocks(mean[..., None, None], size, batches)
