"""Prediction from one draw of u and f, as MCMC or an autoguide gives it.

Finds the block of training rows that each new point joins.

Joint draws of f at new points, given a draw of u and of f at the training rows.

The points that join a block form a *patch*, or several if they are many. A patch is conditioned on
all rows of its block. Its draw is ``mean + L ε``, with L the Cholesky factor of its covariance, and
one normal ε for each point.

L is found together with a *halo*: the patch's neighbours, and ever fewer points from further away.
All patches take the points in one random order and share ε. That leaves each its exact
distribution, and carries the correlation between them, which is large away from inducing points.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, NoReturn

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from ..data.fingerprints import row_keys
from ..data.inputs import Data
from ..data.scaling import Scaling
from ..geometry.neighbors import NeighborSearch, metric_of
from ..geometry.partition import Partition, spatial_partition
from ..numerics.cholesky import residual_cholesky
from ..numerics.linalg import solve_rows
from ..prior.conditional import PriorConditional, not_negative
from ..prior.covariance import has_white_noise
from ..prior.graph import Graph
from ..prior.independence import columns_read, independence_of
from ..prior.inducing import InducingPrior
from ..runtime.devices import noise_like, precise
from ..runtime.notices import WarnOnce
from ..runtime.settings import chunk_rows
from .latent import Weights
from .local import LocalPosterior, Nearest
from .posterior import Posterior

#: More points of one block than this make several batches.
_JOINT_POINTS = 1024
#: A block and its points fill at least this share of their place in a batch.
_FILLED = 0.8

#: Batches of blocks: the rows of each and the points that join it, both padded by −1.
Stacks = list[tuple[Tensor, Tensor]]


class Joining:
    """A point joins the block of the nearest row in its region. In a region without rows, such as
    a new group, points form a block of their own.

    :param X: The training rows, standardised.
    :param blocks: The block of each of them, numbered from 0.
    """

    def __init__(self, kernel: Kernel, Xu: Tensor, X: Tensor, blocks: Tensor) -> None:
        self.Xu, self.X = (z.detach().reshape(len(z), -1).double() for z in (Xu, X))
        self.blocks, self.independence = blocks, independence_of(kernel)
        self._has_white_noise = has_white_noise(kernel, X)
        self.metric = metric_of(kernel, Scaling(), self.X.size(1)).to(self.X)
        if self.independence is not None:  # Other regions of a block say nothing.
            regions = self.independence.regions(self.X, self.Xu)
            self.blocks = (regions * len(X) + blocks).unique(return_inverse=True)[1]
        self._rows = pad(_by_label(self.blocks), (0, 0, 0, 1), value=-1)
        self._search = None if self.independence else NeighborSearch(self.X, self.metric)

    def __call__(self, x: Tensor) -> Tensor:
        """The block of each point. New blocks are numbered after the rows'."""
        if self._search is not None:
            return self.blocks[self._search(x, 1)[:, 0]]
        assert self.independence is not None
        every, sizes = torch.cat([self.X, x.reshape(len(x), -1)]), [len(self.X), len(x)]
        regions, every = self.independence.regions(every, self.Xu), every * self.metric
        diameter = (every.amax(0) - every.amin(0)).norm() + 1
        rows, points = torch.cat([every, 2 * diameter * regions[:, None]], 1).split(sizes)
        nearest = NeighborSearch(rows, torch.ones_like(rows[0]))(points, 1)[:, 0]
        known, own = regions.split(sizes)
        return self.blocks[nearest].where(known[nearest] == own, len(self._rows) - 1 + own)

    def distinct(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The points that repeat no row and no other point; and where each of ``x`` is found among
        the rows followed by those. Under white noise, none repeats another.
        """
        count = len(self.X)
        if self._has_white_noise:
            return x, count + torch.arange(len(x), device=x.device)
        (known, rows), (keys, which) = self._keys, row_keys(x).unique(return_inverse=True)
        spots = torch.searchsorted(known, keys).clamp(max=count - 1)
        new = known[spots] != keys
        some = torch.empty_like(keys).scatter_(0, which, torch.arange(len(x), device="cpu"))
        places = (count - 1 + new.cumsum(0)).where(new, rows[spots])[which]
        return x[some[new].to(x.device)], places.to(x.device)

    @cached_property
    def _keys(self) -> tuple[Tensor, Tensor]:
        return row_keys(self.X).sort(stable=True)

    def stacks(self, joined: Tensor, labels: Tensor | None = None) -> Stacks:
        """These blocks with their points, in batches of like size.

        :param labels: Tell the parts of a block apart, if its points are to be split.
        """
        if labels is None:
            labels = joined * len(joined) + _places(joined) // _JOINT_POINTS
        points, found = _by_label(labels.unique(return_inverse=True)[1]), []
        rows = self._rows[joined[points[:, 0]].clamp(max=len(self._rows) - 1)]
        counts = torch.stack([(rows >= 0).sum(1).clamp(min=1), (points >= 0).sum(1)])
        sizes, order = counts.sum(0).sort(descending=True, stable=True)
        while len(order):
            size = int(sizes[0])
            room = chunk_rows(2 * max(size, len(self.Xu)), joined.device) // size
            own = order[: max(min(int((sizes > _FILLED * size).sum()), room), 1)]
            most_rows, most_points = counts[:, own].amax(1).tolist()
            found.append((rows[own, :most_rows], points[own, :most_points]))
            sizes, order = sizes[len(own) :], order[len(own) :]
        return found


def _places(labels: Tensor) -> Tensor:
    """For each label, how many earlier ones equal it."""
    counts = labels.bincount()
    return labels.argsort(stable=True).argsort() - (counts.cumsum(0) - counts)[labels]


def _by_label(labels: Tensor) -> Tensor:
    """A table whose row i lists where the label i occurs, padded by −1."""
    places = _places(labels)
    table = labels.new_full((int(labels.max()) + 1, int(places.max()) + 1), -1)
    return table.index_put_((labels, places), torch.arange(len(labels), device=labels.device))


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


class BlockPosterior(LocalPosterior):
    """The conditional of f at new points, given u and the training rows of one block.

    A new point joins the block of its nearest row. Rows of other blocks are not used. Where a prior
    brings its own blocks, they say nothing more; and a sampled residual jumps at their borders.
    """

    blocks: Tensor  # (N,), the block of each training row

    @classmethod
    def given(
        cls, inducing: InducingPrior, v: Tensor, f: Tensor, floor: Tensor, **parts: object
    ) -> "BlockPosterior":
        """:param f: Less its prior mean. It is taken to have the variance ``floor``."""
        root, floor = inducing.Luu.new_zeros(len(inducing.Xu), 1), floor.expand(f.size(-1))
        return cls.under(
            inducing, loc=v, root=root, site_loc=f, site_var=floor, residual=f, **parts
        )

    @classmethod
    def of(cls, posterior: Posterior, X: Tensor, partition: Partition) -> "BlockPosterior":
        """Add the rows that a global posterior has sites for, in the user's units."""
        local = LocalPosterior.around(posterior, X, X, partition.largest)
        return cls(**local.constructor_arguments(), blocks=partition.labels().to(X.device))

    def points_at_once(self, leave_out: bool) -> int:
        """Points share their block's rows, so each holds only its own weights."""
        return chunk_rows(max(self.neighbors, len(self.Xu)) // 4, self.X.device)

    def weigh(self, conditional: PriorConditional, x: Tensor, own: Tensor | None) -> Weights:
        inputs, projected, parts = precise(self.X), conditional.project(x), []
        noise = self.rows.noise
        for rows, points in self._joining.stacks(Nearest.apply(x.detach(), self._joining)):
            (count, size), real, kept = rows.shape, rows >= 0, points >= 0
            z, a = inputs[rows], projected[points]
            A = conditional.project(z.flatten(0, 1))
            D = conditional.residual_blocks(z.flatten(0, 1), A, size)
            D = D.where(real[:, None] & real[..., None], torch.eye(size).to(D))
            floor = noise[..., rows]
            floor = floor[..., None] if size == 1 else floor
            tril = residual_cholesky(
                D.expand(*noise.shape[:-1], *D.shape), floor, WarnOnce(silent=True)
            )
            A = A.unflatten(0, (count, size))
            cross = conditional.residual_across(x[points], a, z, A)
            half = solve_rows(tril, cross * real[:, None])
            w = solve_rows(tril, half, transpose=True)
            near = rows.clamp(min=0)[:, None].expand(*points.shape, -1)
            # A smaller block is filled up with row 0, at no weight.
            filled = (pad(z[..., kept, :], (0, self.neighbors - size)) for z in (near, w))
            rest = (a - w @ A)[..., kept, :], half.square().sum(-1, keepdim=True)[..., kept, :]
            parts.append((points[kept, None], *filled, *rest))
        points, *fields = (torch.cat(part, -2) for part in zip(*parts, strict=True))
        near, w, e, explained = (field[..., points[:, 0].argsort(), :] for field in fields)
        left = conditional.residual_variance(x, projected) - explained[..., 0]
        return Weights(near, w, e, not_negative(left))

    def update(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> NoReturn:
        raise ValueError(
            "Expected the posterior of a regression with Gaussian noise, but it is from draws of "
            "f, or from sites. Fit again to all rows."
        )

    def draw(self, X: Tensor) -> Tensor:
        """One draw of f, shape ``(..., n)``. It is joint among the points that join one block."""
        x, v = self.standardise(X), precise(self.loc)
        conditional = self.conditional(x).by_products()
        plan = plan_draws(self._joining, x, lambda: conditional)
        given = v.reshape(-1, v.size(-1)), self.residual.reshape(-1, len(self.X))[:, plan.rows]
        f = draw_given(conditional, plan, *given, self.rows.noise[0])
        return self.add_mean(f.view(*v.shape[:-1], len(x)), X)

    @cached_property
    def _joining(self) -> Joining:
        with torch.inference_mode(False):
            return Joining(self.kernel, self.Xu, self.X, self.blocks)
