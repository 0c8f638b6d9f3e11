"""Prediction that conditions each test point on one block of training rows.

A test point *joins* the block of its nearest row. :class:`BlockPosterior` then gives its moments,
and :func:`draw_given` gives joint draws of f from a draw of u and of f at the training rows.

For draws, the points that join a block form a *patch*, or several if they are many. A patch is
drawn as ``mean + L ε``, with L the Cholesky factor of its covariance given the block, and one
standard normal ε for each point. L is found together with a *halo* of points from other patches:
the nearest, and ever fewer from further away. All patches take the points in one random order and
share ε. So each has its exact distribution, and they keep most of their correlation, which is large
away from the inducing points.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from ..data.fingerprints import row_keys
from ..data.inputs import Data
from ..data.scaling import Scaling
from ..geometry.neighbors import NeighborSearch, metric_of
from ..geometry.partition import Partition, spatial_partition
from ..numerics.linalg import solve_rows
from ..prior.conditional import PriorConditional, not_negative
from ..prior.covariance import has_white_noise
from ..prior.graph import Graph
from ..prior.independence import columns_read, independence_of
from ..prior.inducing import InducingPrior
from ..runtime.devices import noise_like, precise
from ..runtime.settings import chunk_rows
from .latent import Weights
from .local import LocalPosterior, Nearest
from .neighbourhoods import LabelGroups, Neighbourhoods, batches_of_like_size, noisy_cholesky
from .posterior import Posterior

#: A block takes this many points at a time. In a call with no more, it has only one patch.
_POINTS_PER_BLOCK = 512


class BlockPosterior(LocalPosterior):
    """The conditional of f at new points, given u and the training rows of one block.

    Rows of other blocks are not used. Where a prior brings its own blocks, they say nothing more;
    and a sampled residual jumps at their borders.
    """

    blocks: Tensor  # (N,), the block of each training row

    @classmethod
    def given(
        cls, inducing: InducingPrior, v: Tensor, f: Tensor, floor: Tensor, **parts: object
    ) -> "BlockPosterior":
        """The posterior given one draw of whitened u and of f, as MCMC or an autoguide makes it.

        :param f: At the training rows, less its prior mean. It counts as having noise ``floor``.
        """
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
        """Points share their block's rows, so each holds only its weights."""
        return chunk_rows(max(self.neighbors, len(self.Xu)) // 4, self.X.device)

    def weigh(self, conditional: PriorConditional, x: Tensor, left_out: Tensor | None) -> Weights:
        inputs, projected, parts = precise(self.X), conditional.project(x), []
        joined = Nearest.apply(x.detach(), self._joining)
        groups = joined * len(x) + LabelGroups(joined).ranks() // _POINTS_PER_BLOCK
        for rows, points in self._joining.batches(joined, groups):
            blocks = Neighbourhoods(
                conditional, inputs[rows], self.rows.noise[..., rows], rows >= 0
            )
            half = blocks.whitened_cross(x[points], projected[points])
            w = solve_rows(blocks.tril, half, transpose=True)
            # A smaller block is filled up with row 0, at no weight.
            near = rows.clamp(min=0)[:, None].expand(*points.shape, -1)
            fill = (0, self.neighbors - rows.size(1))
            e, explained = projected[points] - w @ blocks.A, half.square().sum(-1, keepdim=True)
            fields = points[..., None], pad(near, fill), pad(w, fill), e, explained
            parts.append([field[..., points >= 0, :] for field in fields])
        points, *joined_fields = (torch.cat(part, -2) for part in zip(*parts, strict=True))
        order = points[:, 0].argsort()
        near, w, e, explained = (field[..., order, :] for field in joined_fields)
        unexplained = conditional.residual_variance(x, projected) - explained[..., 0]
        return Weights(near, w, e, not_negative(unexplained))

    def update(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> NoReturn:
        raise ValueError(
            "Expected the posterior of a regression with Gaussian noise, but it is from draws of "
            "f, or from sites. Fit again to all rows."
        )

    def draw(self, X: Tensor) -> Tensor:
        """One joint draw of f, shape ``(..., n)``, from a posterior that :meth:`given` made."""
        x, v = self.standardise(X), precise(self.loc)
        conditional = self.conditional(x).with_inverse()
        plan = plan_draws(self._joining, x, lambda: conditional)
        given = v.reshape(-1, v.size(-1)), self.residual.reshape(-1, len(self.X))[:, plan.rows]
        f = draw_given(conditional, plan, *given, self.rows.noise[0])
        return self.add_mean(f.view(*v.shape[:-1], len(x)), X)

    @cached_property
    def _joining(self) -> "Joining":
        with torch.inference_mode(False):
            return Joining(self.kernel, self.Xu, self.X, self.blocks)


class Joining:
    """Assigns test points to the blocks of the training rows.

    A point joins the block of the nearest row in its region of the prior. In a region without rows,
    such as a new group, the points form a new block.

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
        groups = LabelGroups(self.blocks)
        rows = groups.table(torch.arange(len(groups.counts), device=blocks.device))
        self._rows = pad(rows, (0, 0, 0, 1), value=-1)  # The last line serves all new blocks.
        self._search = None if self.independence else NeighborSearch(self.X, self.metric)

    def __call__(self, x: Tensor) -> Tensor:
        """The block of each point. New blocks are numbered after those of the rows."""
        if self._search is not None:
            return self.blocks[self._search(x, 1)[:, 0]]
        assert self.independence is not None
        every, sizes = torch.cat([self.X, x.reshape(len(x), -1)]), [len(self.X), len(x)]
        regions, every = self.independence.regions(every, self.Xu), every * self.metric
        # A further coordinate puts the regions further apart than any two inputs are.
        diameter = (every.amax(0) - every.amin(0)).norm() + 1
        rows, points = torch.cat([every, 2 * diameter * regions[:, None]], 1).split(sizes)
        nearest = NeighborSearch(rows, torch.ones_like(rows[0]))(points, 1)[:, 0]
        of_rows, of_points = regions.split(sizes)
        new_block = len(self._rows) - 1 + of_points
        return self.blocks[nearest].where(of_rows[nearest] == of_points, new_block)

    def distinct(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Drop the points that equal a row or another point, unless the kernel has white noise.

        :returns: The remaining points, and the index of each of ``x`` among the rows followed by
            those points.
        """
        count = len(self.X)
        if self._has_white_noise:
            return x, count + torch.arange(len(x), device=x.device)
        keys = torch.cat([row_keys(self.X), row_keys(x)]).numpy()
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        is_new = first >= count
        index = np.where(is_new, count - 1 + is_new.cumsum(), first)[which[count:]]
        remaining = torch.as_tensor(first[is_new] - count, device=x.device)
        return x[remaining], torch.as_tensor(index, device=x.device)

    def batches(self, joined: Tensor, groups: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Batches of B groups of points: their blocks' rows and their points, both padded by −1.

        :param joined: The block of each point.
        :param groups: A label for each point, which it shares only with points of its block.
        """
        groups = groups.unique(return_inverse=True)[1]
        members = LabelGroups(groups)
        blocks = torch.empty_like(members.counts).scatter_(0, groups, joined)
        rows = self._rows[blocks.clamp(max=len(self._rows) - 1)]
        num_rows = (rows >= 0).sum(1).clamp(min=1)
        for batch in batches_of_like_size(num_rows + members.counts, len(self.Xu)):
            yield rows[batch, : int(num_rows[batch].max())], members.table(batch)


class Batch(NamedTuple):
    """B patches, as indices into :attr:`Plan.inputs` that are padded by −1."""

    rows: Tensor  #: (B, k), the training rows of each patch's block
    points: Tensor  #: (B, p), the patch and its halo
    in_patch: Tensor  #: (B, p), false for the halo and the padding

    def work(self, draws: int, inducing: int) -> int:
        """About how many numbers one patch holds."""
        size = self.rows.size(1) + self.points.size(1)
        return size * max(size, draws, inducing)


class Plan(NamedTuple):
    """How to draw at some points. Made at one value of the hyperparameters, it serves all."""

    rows: Tensor  #: the training rows that it reads
    inputs: Tensor  #: those rows, followed by the distinct points that are not rows
    batches: list[Batch]
    places: Tensor  #: the index of each point in ``inputs``


def plan_draws(joining: Joining, x: Tensor, typical: Callable[[], PriorConditional]) -> Plan:
    """Cut the standardised points ``x`` into patches, and find their halos.

    :param typical: Gives the prior at some value of the hyperparameters, to size the halos by.
    """
    count = len(joining.X)
    x, index = joining.distinct(x.detach().reshape(len(x), -1))
    batches = list(_patches(joining, x, typical)) if len(x) else []
    used = torch.cat([index, *(batch.rows.flatten() for batch in batches)]).unique()
    used = used[(used >= 0) & (used < count)]

    def renumbered(old: Tensor) -> Tensor:
        """From an index among all rows and then the points, to one that skips unused rows."""
        new = torch.searchsorted(used, old.contiguous()) + (old - count).clamp(min=0)
        return new.where(old >= 0, -1)

    batches = [
        Batch(renumbered(rows), (len(used) + points).where(points >= 0, -1), in_patch)
        for rows, points, in_patch in batches
    ]
    return Plan(used, torch.cat([joining.X[used], x]), batches, renumbered(index))


def draw_given(
    conditional: PriorConditional, plan: Plan, v: Tensor, f: Tensor, floor: Tensor
) -> Tensor:
    """Draws at the plan's points, less the prior mean, shape ``(..., R, n)``.

    The leading dimensions are those of a stacked kernel, if ``conditional`` has one.

    :param v: R draws of whitened u, shape ``(..., R, M)``.
    :param f: The same draws of f at the plan's rows, less the prior mean.
    :param floor: A variance that keeps the covariances positive definite.
    """
    f = pad(f, (0, len(plan.inputs) - len(plan.rows)))
    inputs, noise = plan.inputs.view(-1, *conditional.Xu.shape[1:]), noise_like(f)
    for batch in plan.batches:
        step = chunk_rows(v[..., 0, 0].numel() * batch.work(*v.shape[-2:]), v.device)
        for rows, points, in_patch in zip(*(part.split(step) for part in batch), strict=True):
            # Padding repeats a point of the patch. It comes last, and so changes nothing before it.
            x, z = (inputs[i.where(i >= 0, points[:, :1])] for i in (points, rows))
            both = torch.cat([z, x], 1).flatten(0, 1)
            columns = columns_read(conditional.covariance.kernel, both, conditional.Xu)
            prior = conditional if columns is None else conditional.only(columns)
            read = (v if columns is None else v[..., columns]).unsqueeze(-3)
            blocks = Neighbourhoods(prior, z, floor, rows >= 0)
            a = prior.project(x.flatten(0, 1)).unflatten(-2, points.shape)
            half = blocks.whitened_cross(x, a)
            residual = f[..., rows].transpose(-3, -2) - read @ blocks.A.mT
            mean = read @ a.mT + solve_rows(blocks.tril, residual) @ half.mT
            # Given u and the rows, the covariance has lost the outer squares of a and of half.
            explained = torch.cat([a, half], -1).flatten(-3, -2)
            C = prior.residual_blocks(x.flatten(0, 1), explained, points.size(1))
            drawn = mean + noise[..., points].transpose(-3, -2) @ noisy_cholesky(C, floor).mT
            f[..., points[in_patch]] = drawn.transpose(-3, -2)[..., in_patch]
    return f.index_select(-1, plan.places)


def _patches(
    joining: Joining, x: Tensor, typical: Callable[[], PriorConditional], least_size: int = 64
) -> Iterator[Batch]:
    """The batches of a plan, with indices among the training rows and among ``x``.

    A patch has at most as many points as its block has rows, or ``least_size`` if that is more.
    """
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0), device="cpu")
    order = order.to(x.device)
    x = x[order]
    joined = joining(x)
    patches = joined * len(x)
    # A graph's regions are small and independent, and its areas have no distances.
    spatial = not isinstance(joining.independence, Graph)
    if spatial and len(x) > _POINTS_PER_BLOCK:
        members = LabelGroups(joined)
        count = len(members.counts)
        sizes = joining.blocks.bincount(minlength=count)[:count].clamp(min=least_size)
        for block in (members.counts > sizes).nonzero():
            (points,) = members.table(block)
            parts = spatial_partition(x[points], int(sizes[block]), joining.metric)
            patches[points] += parts.labels().to(points)
    several = spatial and bool((patches != patches[0]).any())
    halos = _Halos(x, joining.metric, typical()) if several else None
    for rows, patch in joining.batches(joined, patches):
        points = patch if halos is None else halos.around(patch)
        in_patch = (points >= 0) & (patches[points] == patches[patch[:, :1]])
        yield Batch(rows, order[points].where(points >= 0, -1), in_patch)


class _Halos:
    """Finds the halos of patches among the points ``x``, which are in a random order.

    :param neighbors: The number of nearest points in a halo.
    :param per_scale: It also has this many of the nearest among the first quarter of all points,
        among the first sixteenth, and so on.
    :param negligible: It drops those whose residual covariance with the patch is under this share
        of the prior variance.
    """

    def __init__(
        self,
        x: Tensor,
        metric: Tensor,
        prior: PriorConditional,
        neighbors: int = 32,
        per_scale: int = 24,
        negligible: float = 5e-3,
    ) -> None:
        self.x, self.prior = x, prior
        self.neighbors, self.per_scale, self.negligible = neighbors, per_scale, negligible
        self.searches, count = [NeighborSearch(x, metric)], len(x)
        while count > per_scale:
            count = max(count // 4, per_scale)
            self.searches.append(NeighborSearch(x[:count], metric))

    def around(self, patches: Tensor) -> Tensor:
        """Each patch with its halo, in the order of the points. Both are padded by −1."""
        patches, count = patches.where(patches >= 0, patches[:, :1]), len(self.x)
        centres, (finest, *coarser) = self.x[patches].mean(1), self.searches
        near = finest(centres, min(patches.size(1) + self.neighbors, count))
        halo = torch.cat([near, *(search(centres, self.per_scale) for search in coarser)], 1)
        # Here `count` marks a point that is dropped or repeated, so that it sorts last.
        both = (
            torch.cat([patches, halo.where(self._matters(halo, patches), count)], 1).sort().values
        )
        both[:, 1:] = both[:, 1:].where(both.diff() > 0, count)
        both = both.sort().values[:, : int((both < count).sum(1).max())]
        return both.where(both < count, -1)

    def _matters(self, halo: Tensor, patches: Tensor) -> Tensor:
        prior, covariance = self.prior, self.prior.covariance
        x, z = (self.x[i].view(*i.shape, *prior.Xu.shape[1:]) for i in (halo, patches))
        a, b = (prior.project(i.flatten(0, 1)).unflatten(0, i.shape[:2]) for i in (x, z))
        variance = covariance.amplitude * covariance.diag(z[:, 0])[:, None]
        return prior.residual_across(x, a, z, b).abs().amax(2) > self.negligible * variance
