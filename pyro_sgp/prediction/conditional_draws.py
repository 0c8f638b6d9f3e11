"""Joint draws of f at new points, given a draw of u and of f at the training rows.

The points that join a block are conditioned on all its rows. Their draw is ``mean + L ε``, with L
the Cholesky factor of their covariance, and one normal ε for each point.

If they are many, L is found for one patch of nearby points at a time, together with a halo: their
neighbours, and ever fewer points from further away. So each patch has its exact distribution. All
patches take the points in one random order and share ε, which carries the correlation between them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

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
from .joining import Joining, by_label

#: Up to the first figure of points in a block are one patch. More are cut into the second.
_ONE_PATCH, _PATCH = 512, 128
#: A halo has so many neighbours; and the second figure of nearest points among the first quarter
#: of all, among the first sixteenth, and so on.
_NEIGHBORS, _AT_EACH_SCALE = 32, 24
#: So many patches are conditioned on their block's rows together.
_PATCHES_AT_ONCE = 8


class Batch(NamedTuple):
    """B blocks, by places in :attr:`Plan.inputs`. All are padded by −1."""

    rows: Tensor  #: (B, k)
    points: Tensor  #: (B, n)
    patches: Tensor  #: (B, P, p), places in ``points``, halo included
    own: Tensor  #: (B, P, p), false for the halo and the padding

    def work(self, draws: int, inducing: int) -> int:
        """About how many numbers one block holds."""
        rows, (count, size) = self.rows.size(1), self.patches.shape[1:]
        return (rows + count * size) * max(rows + size, draws, inducing)


class Plan(NamedTuple):
    """How to draw at some points. It depends on no hyperparameter."""

    rows: Tensor  #: the training rows that it reads
    inputs: Tensor  #: those rows, followed by the distinct points that are not rows
    batches: list[Batch]
    places: Tensor  #: of each point in ``inputs``


def plan_draws(joining: Joining, x: Tensor) -> Plan:
    """:param x: The points, standardised."""
    count, (x, places) = len(joining.X), joining.distinct(x.detach().reshape(len(x), -1))
    batches = list(_batches(joining, x)) if len(x) else []
    rows = torch.cat([places, *(batch.rows.flatten() for batch in batches)]).unique()
    rows = rows[(rows >= 0) & (rows < count)]

    def renumbered(index: Tensor) -> Tensor:
        found = torch.searchsorted(rows, index.contiguous()) + (index - count).clamp(min=0)
        return found.where(index >= 0, -1)

    batches = [Batch(renumbered(a), (len(rows) + b).where(b >= 0, -1), *c) for a, b, *c in batches]
    return Plan(rows, torch.cat([joining.X[rows], x]), batches, renumbered(places))


def _batches(joining: Joining, x: Tensor) -> Iterator[Batch]:
    joined = joining(x)
    many = joined.bincount()[joined] > _ONE_PATCH
    many &= not isinstance(
        joining.independence, Graph
    )  # Its regions are small, and have no metric.
    if len(few := (~many).nonzero()[:, 0]):
        for rows, points in joining.stacks(joined[few]):
            every = torch.arange(points.size(1), device=x.device).where(points >= 0, -1)[:, None]
            yield Batch(rows, few[points].where(points >= 0, -1), every, every >= 0)
    generator = torch.Generator().manual_seed(0)
    for block in joined[many].unique():
        rows, points = joining.rows_of(block[None]), (joined == block).nonzero()[:, 0]
        points = points[torch.randperm(len(points), generator=generator, device="cpu").to(points)]
        patches, own = _patches(x[points], joining.metric)
        for some, kept in zip(
            patches.split(_PATCHES_AT_ONCE), own.split(_PATCHES_AT_ONCE), strict=True
        ):
            used = some[some >= 0].unique()
            places = torch.searchsorted(used, some).where(some >= 0, -1)
            yield Batch(rows, points[used][None], places[None], kept[None])


def _patches(x: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
    """Each patch with its halo, in the order of the points; and which are the patch's own."""
    labels = spatial_partition(x, _PATCH, metric).labels().to(x.device)
    own = by_label(labels)
    centres = x[own.where(own >= 0, own[:, :1])].mean(1)
    parts, count = [own, NeighborSearch(x, metric)(centres, own.size(1) + _NEIGHBORS)], len(x)
    while count > _AT_EACH_SCALE:
        count = max(count // 4, _AT_EACH_SCALE)
        parts.append(NeighborSearch(x[:count], metric)(centres, _AT_EACH_SCALE))
    patches = pad_sequence([z[z >= 0].unique() for z in torch.cat(parts, 1)], True, -1)
    return patches, (labels[patches] == labels[own[:, :1]]) & (patches >= 0)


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
        for rows, points, patches, own in zip(*(part.split(step) for part in batch), strict=True):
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
            starts = points.size(1) * torch.arange(count, device=rows.device)[:, None, None]
            places, own = (starts + patches.clamp(min=0)).flatten(0, 1), own.flatten(0, 1)
            known = torch.cat([a, half], -1).flatten(-3, -2).index_select(-2, places.flatten())
            C = prior.residual_blocks(x.flatten(0, 1)[places.flatten()], known, places.size(1))
            index = points.flatten()[places]
            spread = (noise[..., index].transpose(-3, -2) @ factor(C).mT).transpose(-3, -2)
            mean = mean.transpose(-3, -2).flatten(-2)
            found[..., index[own]] = mean[..., places[own]] + spread[..., own]
    return found.index_select(-1, plan.places)
