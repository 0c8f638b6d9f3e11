"""Joint draws of f at new points, given a draw of u and of f at the training rows.

The points that join a block form a *patch*, or several if they are many. A patch is conditioned on
all rows of its block. Its draw is ``mean + L ε``, with L the Cholesky factor of its covariance, and
one normal ε for each point.

L is found together with a *halo*: the patch's neighbours, and ever fewer points from further away.
All patches take the points in one random order and share ε. That leaves each its exact
distribution, and carries the correlation between them, which is large away from inducing points.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.neighbors import NeighborSearch
from ..geometry.spatial import spatial_partition
from ..numerics.cholesky import residual_cholesky
from ..numerics.linalg import solve_rows
from ..prior.conditional import PriorConditional
from ..prior.graph import Graph
from ..prior.independence import columns_read
from ..runtime.notices import WarnOnce
from ..runtime.randomness import noise_like
from ..runtime.settings import chunk_rows
from .joining import Joining

#: Up to this many points in all, each block has one patch.
_FEW_POINTS = 512
#: Otherwise a patch has as many points as its block has rows, but at least so many.
_LEAST_PATCH = 64
#: A halo has so many neighbours; and the second figure of nearest points among the first quarter
#: of all, among the first sixteenth, and so on.
_NEIGHBORS, _AT_EACH_SCALE = 32, 24
#: It drops points whose residual covariance with the patch is under this share of the variance.
_NEGLIGIBLE = 5e-3


class Batch(NamedTuple):
    """B patches, by places in :attr:`Plan.inputs`, padded by −1."""

    rows: Tensor  #: (B, k)
    points: Tensor  #: (B, p), halo included
    own: Tensor  #: (B, p), false for the halo and the padding

    def work(self, draws: int, inducing: int) -> int:
        """About how many numbers one patch holds."""
        return (size := self.rows.size(1) + self.points.size(1)) * max(size, draws, inducing)


class Plan(NamedTuple):
    """How to draw at some points. Made at one value of the hyperparameters, it serves all."""

    rows: Tensor  #: the training rows that it reads
    inputs: Tensor  #: those rows, followed by the distinct points that are not rows
    batches: list[Batch]
    places: Tensor  #: of each point in ``inputs``


def plan_draws(joining: Joining, x: Tensor, typical: Callable[[], PriorConditional]) -> Plan:
    """:param x: The points, standardised.
    :param typical: Gives the prior at some value of the hyperparameters, to size the halos by.
    """
    count, (x, places) = len(joining.X), joining.distinct(x.detach().reshape(len(x), -1))
    batches = list(_batches(joining, x, typical)) if len(x) else []
    rows = torch.cat([places, *(batch.rows.flatten() for batch in batches)]).unique()
    rows = rows[(rows >= 0) & (rows < count)]

    def renumbered(index: Tensor) -> Tensor:
        found = torch.searchsorted(rows, index.contiguous()) + (index - count).clamp(min=0)
        return found.where(index >= 0, -1)

    batches = [Batch(renumbered(a), (len(rows) + b).where(b >= 0, -1), c) for a, b, c in batches]
    return Plan(rows, torch.cat([joining.X[rows], x]), batches, renumbered(places))


def _batches(
    joining: Joining, x: Tensor, typical: Callable[[], PriorConditional]
) -> Iterator[Batch]:
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0), device="cpu")
    joined = joining(x := x[order := order.to(x.device)])
    # A graph's regions are small and independent, and its areas have no distances.
    patches, spatial = joined * len(x), not isinstance(joining.independence, Graph)
    counts, members = joined.bincount(), joined.argsort(stable=True)
    sizes = joining.blocks.bincount(minlength=len(counts))[: len(counts)].clamp(min=_LEAST_PATCH)
    starts = counts.cumsum(0) - counts
    for block in (counts > sizes).nonzero()[:, 0] if spatial and len(x) > _FEW_POINTS else ():
        own = members[starts[block] : starts[block] + counts[block]]
        patches[own] += (
            spatial_partition(x[own], int(sizes[block]), joining.metric).labels().to(own)
        )
    halos = (
        _Halos(x, joining.metric, typical()) if spatial and (patches != patches[0]).any() else None
    )
    for rows, own in joining.stacks(joined, patches):
        points = own if halos is None else halos.around(own)
        mine = (points >= 0) & (patches[points] == patches[own[:, :1]])
        yield Batch(rows, order[points].where(points >= 0, -1), mine)


class _Halos:
    def __init__(self, x: Tensor, metric: Tensor, prior: PriorConditional) -> None:
        self.x, self.prior = x, prior
        self.searches, count = [NeighborSearch(x, metric)], len(x)
        while count > _AT_EACH_SCALE:
            count = max(count // 4, _AT_EACH_SCALE)
            self.searches.append(NeighborSearch(x[:count], metric))

    def around(self, patches: Tensor) -> Tensor:
        """Each patch with its halo, in the order of the points. Both are padded by −1."""
        own, count = patches.where(patches >= 0, patches[:, :1]), len(self.x)
        centres, (every, *coarser) = self.x[own].mean(1), self.searches
        near = [every(centres, min(own.size(1) + _NEIGHBORS, count))]
        halo = torch.cat(near + [search(centres, _AT_EACH_SCALE) for search in coarser], 1)
        x, z = (self.x[i].view(*i.shape, *self.prior.Xu.shape[1:]) for i in (halo, own))
        a, b = (self.prior.project(i.flatten(0, 1)).unflatten(0, i.shape[:2]) for i in (x, z))
        covariance, D = self.prior.covariance, self.prior.residual_across(x, a, z, b)
        variance = covariance.amplitude * covariance.diag(z[:, 0])[:, None]
        both = torch.cat([own, halo.where(D.abs().amax(2) > _NEGLIGIBLE * variance, count)], 1)
        both = both.sort().values
        both[:, 1:] = both[:, 1:].where(both.diff() > 0, count)
        both = both.sort().values[:, : int((both < count).sum(1).max())]
        return both.where(both < count, -1)


def draw_given(
    conditional: PriorConditional, plan: Plan, v: Tensor, f: Tensor, floor: Tensor
) -> Tensor:
    """Draws at the plan's points, less the prior mean, shape ``(..., R, n)``.

    The leading dimensions are those of a stacked kernel, if ``conditional`` has one.

    :param v: R draws, shape ``(..., R, M)``.
    :param f: The same draws at the plan's rows, less the prior mean.
    """
    found = torch.nn.functional.pad(f, (0, len(plan.inputs) - len(plan.rows)))
    inputs, noise = plan.inputs.view(-1, *conditional.Xu.shape[1:]), noise_like(found)

    def factor(D: Tensor) -> Tensor:
        """Padding comes last, and so changes nothing before it."""
        own = floor[..., None] if D.size(-1) == 1 else floor
        return residual_cholesky(D, own, WarnOnce(silent=True))

    for batch in plan.batches:
        step = chunk_rows(v[..., 0, 0].numel() * batch.work(*v.shape[-2:]), v.device)
        for rows, points, own in zip(*(part.split(step) for part in batch), strict=True):
            # Padding repeats an input of the same block.
            x = inputs[points.where(points >= 0, points[:, :1])]
            z = inputs[rows.where(rows >= 0, points[:, :1])]
            both, (count, size) = torch.cat([z, x], 1).flatten(0, 1), rows.shape
            columns = columns_read(conditional.covariance.kernel, both, conditional.Xu)
            prior = conditional if columns is None else conditional.only(columns)
            a = prior.project(both).unflatten(-2, (count, -1))
            through_u = (v if columns is None else v[..., columns]).unsqueeze(-3) @ a.mT
            A, a = a[..., :size, :], a[..., size:, :]
            tril = factor(prior.residual_blocks(z.flatten(0, 1), A.flatten(-3, -2), size))
            half = solve_rows(tril, prior.residual_across(x, a, z, A)) * (rows >= 0)[:, None]
            left = found[..., rows].transpose(-3, -2) - through_u[..., :size]
            mean = through_u[..., size:] + solve_rows(tril, left) @ half.mT
            # Given u and the rows, the covariance has lost the products of a and of half.
            known = torch.cat([a, half], -1).flatten(-3, -2)
            C = prior.residual_blocks(x.flatten(0, 1), known, points.size(1))
            drawn = mean + noise[..., points].transpose(-3, -2) @ factor(C).mT
            found[..., points[own]] = drawn.transpose(-3, -2)[..., own]
    return found.index_select(-1, plan.places)
