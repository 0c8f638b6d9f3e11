"""Prediction for maps: neighbourhoods belong to the training rows, and serve many points each."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.scaling import Scaling
from ..geometry.neighbors import NeighborSearch, metric_of
from ..geometry.partition import spatial_partition
from ..numerics.cholesky import cholesky
from ..numerics.linalg import add_diagonal, invert_tril
from ..prior.conditional import PriorConditional, not_negative
from ..runtime.devices import precise
from ..runtime.settings import chunk_rows
from .latent import Moments, Weights
from .local import LocalPosterior, Nearest

_LEAF_ROWS, _BLENDED = 40, 3
#: This much is taken off every share, so that most points need only two leaves.
_IDLE_SHARE = 0.1
#: Between these shares of the leaves' reach from their centres, the nearest rows take over.
_GAP = 0.75, 1.0
#: A leaf's centre may itself lie in a gap. So where the nearest row is further than this share of
#: the reach, which is rare among even rows, the excess counts too, times the second figure.
_USUAL_SPACING, _LONELINESS = 0.11, 4.0
#: Each leaf holds this many times the posterior's ``neighbors``, since points lie off its centre.
WIDENING = 2


class _Leaves(NamedTuple):
    """B leaves with K neighbours each, and for each the p points that have a share in it.

    A leaf that has fewer points repeats its last one, with no share.
    """

    places: Tensor  #: (B, p), among all points' three leaves
    points: Tensor  #: (B, p)
    shares: Tensor  #: (B, p)
    rows: Tensor  #: (B, K)
    A: Tensor  #: (B, K, M), the rows' projection
    inverse: Tensor  #: (..., B, K, K), of the factor of their D + Σ
    cross: Tensor  #: (B, p, K), D between the points and the rows

    def subtract(self, half: Tensor, e: Tensor, left: Tensor) -> Tensor:
        """Take the leaves' parts from all points' e and variance, given ``cross inverseᵀ``.

        :returns: That, times the shares.
        """
        scaled, points = half * self.shares[..., None], self.points.flatten()
        left.index_add_(-1, points, torch.linalg.vecdot(scaled, half).flatten(-2), alpha=-1)
        e.index_add_(-2, points, (scaled @ (self.inverse @ self.A)).flatten(-3, -2), alpha=-1)
        return scaled


class LeafPosterior(LocalPosterior):
    """A local posterior that is continuous, and fast where many points are asked for.

    The training rows fall into leaves of 40, and each leaf has the 2k rows nearest its centre as
    neighbours. A point blends the weights and variances of its three nearest leaves, in the shares
    ``(1/d_i − 1/d_4)²`` of its distances to their centres. The blended variance is slightly above
    that of the blended mean's error. A leaf sees a gap in the data from one side only, so there a
    point takes its own k nearest rows instead.
    """

    centres: Tensor  # (L, ...), standardised
    blends = True

    @classmethod
    def of(cls, local: LocalPosterior) -> LocalPosterior:
        """With the same rows and q(u); or ``local`` itself, if those make too few leaves."""
        x = local.X.detach()
        if len(x) < max(8 * _LEAF_ROWS, 2 * WIDENING * local.neighbors):
            return local
        metric = metric_of(local.kernel, Scaling(), x[0].numel())
        labels = spatial_partition(x, _LEAF_ROWS, metric).labels().to(x.device)
        centres = x.new_zeros(int(labels.max()) + 1, *x.shape[1:]).index_add(0, labels, x)
        centres = centres / labels.bincount().view(-1, *[1] * (x.dim() - 1))
        return cls(**{**local.constructor_arguments(), "centres": centres})

    def points_at_once(self, leave_out: bool) -> int:
        return max(2 * super().points_at_once(leave_out) // self.loc[..., 0].numel(), 1)

    def weigh(self, conditional: PriorConditional, x: Tensor, own: Tensor | None) -> Weights:
        (leaves, shares, in_gap), a = self._blend(x, own), conditional.project(x)
        e, left, far, rest = self._without_leaves(conditional, x, a, in_gap, own)
        w = a.new_zeros(*e.shape[:-2], leaves.numel(), self._lists.size(1))
        for leaf in self._leaves(conditional, x, a, leaves, shares):
            half = leaf.cross @ leaf.inverse.mT
            if own is not None:  # Project out the direction that only the point's own row gives.
                alone = (leaf.rows[:, None] == own[leaf.points, None]).to(half) @ leaf.inverse.mT
                size = alone.square().sum(-1, keepdim=True).clamp(min=1e-300)
                half = half - alone * (alone * half).sum(-1, keepdim=True) / size
            weights = leaf.subtract(half, e, left) @ leaf.inverse
            w.index_add_(-2, leaf.places.flatten(), weights.flatten(-3, -2))
        near, w = self._lists[leaves].flatten(1), w.view(*e.shape[:-1], -1)
        # Points outside gaps get these columns too, at no weight, so that all chunks are as wide.
        more, own_w = near[:, : self.neighbors], w.new_zeros(*e.shape[:-1], self.neighbors)
        if rest is not None:
            more, own_w = more.index_copy(0, far, rest.near), own_w.index_copy(-2, far, rest.w)
        return Weights(torch.cat([near, more], 1), torch.cat([w, own_w], -1), e, not_negative(left))

    def moments_at(self, conditional: PriorConditional, x: Tensor, variance: bool) -> Moments:
        """Without forming w, which would take most of the time."""
        (leaves, shares, in_gap), a = self._blend(x, None), conditional.project(x)
        e, left, far, rest = self._without_leaves(conditional, x, a, in_gap, None)
        loc, residual = precise(self.loc)[..., None], self.rows.residual
        mean = (e @ loc)[..., 0]
        if rest is not None:
            mean = mean.index_add(-1, far, rest.through_rows(residual))
        for leaf in self._leaves(conditional, x, a, leaves, shares):
            misfit = residual[..., leaf.rows, None] - leaf.A @ loc[..., None, :, :]
            pull = leaf.inverse.mT @ (leaf.inverse @ misfit)
            own = (leaf.cross @ pull)[..., 0] * leaf.shares
            mean.index_add_(-1, leaf.points.flatten(), own.flatten(-2))
            if variance:
                leaf.subtract(leaf.cross @ leaf.inverse.mT, e, left)
        through_u = (e @ precise(self.root)).square().sum(-1) if variance else 0
        return mean, not_negative(left) + through_u

    def _without_leaves(
        self, prior: PriorConditional, x: Tensor, a: Tensor, in_gap: Tensor, own: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Weights | None]:
        """e and the variance given u, before the leaves take their parts away; then the points in
        gaps, and their nearest rows' share of w.
        """
        batch, far = self.rows.noise.shape[:-1], in_gap.nonzero()[:, 0]
        e = (a * (1 - in_gap[:, None])).expand(*batch, -1, -1).clone()
        left = (prior.residual_variance(x, a) * (1 - in_gap)).expand(*batch, -1).clone()
        if not len(far):
            return e, left, far, None
        rest, share = super().weigh(prior, x[far], own if own is None else own[far]), in_gap[far]
        e.index_add_(-2, far, share[:, None] * rest.e)
        left.index_add_(-1, far, share * rest.unexplained)
        return e, left, far, rest._replace(w=share[:, None] * rest.w)

    def _blend(self, x: Tensor, own: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's leaves and their shares, ``(n, 3)``; and the share of its nearest rows."""
        search = self._leaf_search

        def distances_to(others: Tensor) -> Tensor:
            steps = x.reshape(len(x), 1, -1) - precise(others).reshape(*others.shape[:2], -1)
            return ((steps * search.metric).square().sum(-1) + 1e-24).sqrt()

        leaves = Nearest.apply(x.detach(), lambda points: search(points, _BLENDED + 1))
        distances = distances_to(self.centres[leaves])
        shares = (distances[:, -1:] / distances[:, :-1] - 1).square() + 1e-24
        shares = (shares / shares.sum(1, keepdim=True) - _IDLE_SHARE).relu()
        shares, leaves = shares / shares.sum(1, keepdim=True), leaves[:, :-1]
        reach, spacing = self._reach[leaves], distances_to(self.X[self._nearest(x, 1, own)])
        lonely = _LONELINESS * (spacing / reach - _USUAL_SPACING).relu()
        away = (shares * (distances[:, :-1] / reach + lonely)).sum(1)
        in_gap = ((away - _GAP[0]) / (_GAP[1] - _GAP[0])).clamp(0, 1)
        return leaves, shares * (1 - in_gap[:, None]), in_gap

    def _leaves(
        self, conditional: PriorConditional, x: Tensor, a: Tensor, leaves: Tensor, shares: Tensor
    ) -> Iterator[_Leaves]:
        """The leaves in which these points have a share, in batches with about as many points."""
        wanted = shares.flatten().nonzero()[:, 0]
        ordered, order = leaves.flatten()[wanted].sort()
        used, counts = ordered.unique_consecutive(return_counts=True)
        starts, ranked = counts.cumsum(0) - counts, counts.argsort(descending=True)
        sizes, size, done = counts[ranked].tolist(), self._lists.size(1), 0
        while done < len(sizes):
            step = max(chunk_rows(4 * size, x.device) // max(size, sizes[done]), 1)
            batch, spots = ranked[done : done + step], torch.arange(sizes[done], device=x.device)
            lists, last = self._lists[used[batch]], counts[batch, None] - 1
            places = wanted[order[starts[batch, None] + spots.minimum(last)]]
            z, noise, points = (
                precise(self.X[lists]),
                self.rows.noise[..., lists],
                places // _BLENDED,
            )
            A = conditional.project(z.flatten(0, 1))
            D = conditional.residual_blocks(z.flatten(0, 1), A, size).expand(*noise.shape, -1)
            tril = cholesky(add_diagonal(D, noise), "the covariance of a neighbourhood")
            A, prior = A.unflatten(0, lists.shape), conditional.covariance
            cross = (prior.amplitude * prior.matrices(x[points], z)).baddbmm_(
                a[points], A.mT, alpha=-1
            )
            own = shares.flatten()[places] * (spots <= last)
            yield _Leaves(places, points, own, lists, A, invert_tril(tril), cross)
            done += step

    def changed(self, **arguments: object) -> LocalPosterior:
        parts = {**self.constructor_arguments(), **arguments}
        del parts["centres"]
        return self.of(LocalPosterior(**parts))

    @cached_property
    def _leaf_search(self) -> NeighborSearch:
        return NeighborSearch(self.centres, self._search.metric)

    @cached_property
    def _lists(self) -> Tensor:
        """The neighbours of each leaf, nearest first, shape ``(L, 2k)``."""
        with torch.inference_mode(False):
            return self._search(self.centres, WIDENING * self.neighbors)

    @property
    def _reach(self) -> Tensor:
        """The distance from each centre to its farthest neighbour."""
        steps = precise(self.X[self._lists[:, -1]] - self.centres).detach().flatten(1)
        return (steps * self._search.metric).norm(dim=1).clamp(min=1e-9)
