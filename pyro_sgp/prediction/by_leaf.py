"""Local prediction for maps, in which nearby test points share their neighbourhoods."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.scaling import Scaling
from ..geometry.neighbors import NeighborSearch, metric_of
from ..geometry.partition import spatial_partition
from ..prior.conditional import PriorConditional, not_negative
from ..runtime.devices import precise
from .latent import Moments, Weights
from .local import LocalPosterior, Nearest
from .neighbourhoods import LabelGroups, Neighbourhoods, batches_of_like_size

#: The training rows in a leaf.
_LEAF_ROWS = 40
#: The leaves that a point blends.
_BLENDED_LEAVES = 3
#: A leaf's neighbourhood is this many times ``neighbors``, since points lie off its centre.
LEAF_NEIGHBOR_FACTOR = 2


class _Blend(NamedTuple):
    """How n points share their prediction between their leaves and their nearest rows."""

    leaves: Tensor  #: (n, 3)
    shares: Tensor  #: (n, 3)
    in_gap: Tensor  #: (n,), the share of the nearest rows


class _Leaves(NamedTuple):
    """B leaves with K neighbours each, and for each the p points that have a share in it."""

    places: Tensor  #: (B, p), indices into the flattened shares
    points: Tensor  #: (B, p)
    shares: Tensor  #: (B, p), zero for padding
    rows: Tensor  #: (B, K)
    A: Tensor  #: (B, K, M), the rows' projection
    inverse: Tensor  #: (..., B, K, K), of the factor L of their D + Σ
    cross: Tensor  #: (B, p, K), D between the points and the rows

    def subtract_(self, half: Tensor, e: Tensor, unexplained: Tensor) -> Tensor:
        """Take these leaves' terms off all points' ``e`` and ``unexplained``, in place.

        :param half: ``cross L⁻ᵀ``.
        :returns: ``half`` times the shares.
        """
        scaled, points = half * self.shares[..., None], self.points.flatten()
        unexplained.index_add_(-1, points, torch.linalg.vecdot(scaled, half).flatten(-2), alpha=-1)
        e.index_add_(-2, points, (scaled @ (self.inverse @ self.A)).flatten(-3, -2), alpha=-1)
        return scaled


class LeafPosterior(LocalPosterior):
    """A local posterior that is continuous, and fast where many points are asked for.

    The training rows fall into small groups, the *leaves*. Each leaf has the 2k rows nearest its
    centre as its neighbourhood. A point blends the weights and variances of its three nearest
    leaves. The blended variance is slightly above that of the blended mean's error. A leaf sees a
    gap in the data from one side only, so there a point takes its k nearest rows instead.
    """

    centres: Tensor  # (L, ...), standardised
    blends = True

    @classmethod
    def of(cls, local: LocalPosterior) -> LocalPosterior:
        """With the same rows and q(u); or ``local`` itself, if those make too few leaves."""
        x = local.X.detach()
        if len(x) < max(8 * _LEAF_ROWS, 2 * LEAF_NEIGHBOR_FACTOR * local.neighbors):
            return local
        metric = metric_of(local.kernel, Scaling(), x[0].numel())
        labels = spatial_partition(x, _LEAF_ROWS, metric).labels().to(x.device)
        centres = x.new_zeros(int(labels.max()) + 1, *x.shape[1:]).index_add(0, labels, x)
        centres = centres / labels.bincount().view(-1, *[1] * (x.dim() - 1))
        return cls(**{**local.constructor_arguments(), "centres": centres})

    def changed(self, **arguments: object) -> LocalPosterior:
        parts = {**self.constructor_arguments(), **arguments}
        del parts["centres"]
        return self.of(LocalPosterior(**parts))

    def points_at_once(self, leave_out: bool) -> int:
        return max(2 * super().points_at_once(leave_out) // self.loc[..., 0].numel(), 1)

    def weigh(self, conditional: PriorConditional, x: Tensor, left_out: Tensor | None) -> Weights:
        blend, a = self._blend(x, left_out), conditional.project(x)
        near, gap_w, e, unexplained = self._without_leaves(conditional, x, a, blend, left_out)
        w = a.new_zeros(*e.shape[:-2], blend.leaves.numel(), self._lists.size(1))
        for leaves in self._leaves(conditional, x, a, blend):
            half = leaves.cross @ leaves.inverse.mT
            if left_out is not None:  # Project out the direction that only that row gives.
                is_left_out = leaves.rows[:, None] == left_out[leaves.points, None]
                alone = is_left_out.to(half) @ leaves.inverse.mT
                size = alone.square().sum(-1, keepdim=True).clamp(min=1e-300)
                half = half - alone * (alone * half).sum(-1, keepdim=True) / size
            weights = leaves.subtract_(half, e, unexplained) @ leaves.inverse
            w.index_add_(-2, leaves.places.flatten(), weights.flatten(-3, -2))
        near = torch.cat([self._lists[blend.leaves].flatten(1), near], 1)
        w = torch.cat([w.view(*e.shape[:-1], -1), gap_w], -1)
        return Weights(near, w, e, not_negative(unexplained))

    def moments_at(self, conditional: PriorConditional, x: Tensor, variance: bool) -> Moments:
        """The same moments as :meth:`weigh` gives, in less time since the leaves form no w."""
        blend, a = self._blend(x, None), conditional.project(x)
        gaps = self._without_leaves(conditional, x, a, blend, None)
        mean, e, unexplained = self._mean(gaps), gaps.e.clone(), gaps.unexplained
        loc = precise(self.loc)[..., None, :, None]
        for leaves in self._leaves(conditional, x, a, blend):
            misfit = self.residual[..., leaves.rows, None] - leaves.A @ loc
            solved = leaves.inverse.mT @ (leaves.inverse @ misfit)
            moves = (leaves.cross @ solved)[..., 0] * leaves.shares
            mean.index_add_(-1, leaves.points.flatten(), moves.flatten(-2))
            if variance:
                leaves.subtract_(leaves.cross @ leaves.inverse.mT, e, unexplained)
        through_u = (e @ precise(self.root)).square().sum(-1) if variance else 0
        return mean, not_negative(unexplained) + through_u

    def _without_leaves(
        self, prior: PriorConditional, x: Tensor, a: Tensor, blend: _Blend, left_out: Tensor | None
    ) -> Weights:
        """The blended weights, if the leaves had no rows: only points in gaps have any w."""
        batch, in_gap = self.rows.noise.shape[:-1], blend.in_gap
        near = self._lists[blend.leaves[:, 0], : self.neighbors]
        w = a.new_zeros(*batch, *near.shape)
        e = (a * (1 - in_gap[:, None])).expand(*batch, -1, -1).clone()
        unexplained = (prior.residual_variance(x, a) * (1 - in_gap)).expand(*batch, -1).clone()
        if len(far := in_gap.nonzero()[:, 0]):
            nearest = super().weigh(prior, x[far], None if left_out is None else left_out[far])
            near[far] = nearest.near
            w.index_add_(-2, far, in_gap[far, None] * nearest.w)
            e.index_add_(-2, far, in_gap[far, None] * nearest.e)
            unexplained.index_add_(-1, far, in_gap[far] * nearest.unexplained)
        return Weights(near, w, e, unexplained)

    def _blend(self, x: Tensor, left_out: Tensor | None) -> _Blend:
        """Share each point among its nearest leaves, in a way that is continuous in the point."""
        search = self._leaf_search

        def distances_to(others: Tensor) -> Tensor:
            steps = x.reshape(len(x), 1, -1) - precise(others).reshape(*others.shape[:2], -1)
            return ((steps * search.metric).square().sum(-1) + 1e-24).sqrt()

        # Shares go as (1/d_i − 1/d_4)² in the distances to the centres, so a leaf has none when it
        # is replaced. With 0.1 taken off each, most points need only two leaves.
        leaves = Nearest.apply(x.detach(), lambda points: search(points, _BLENDED_LEAVES + 1))
        distances = distances_to(self.centres[leaves])
        shares = (distances[:, -1:] / distances[:, :-1] - 1).square() + 1e-24
        shares = (shares / shares.sum(1, keepdim=True) - 0.1).relu()
        shares, leaves = shares / shares.sum(1, keepdim=True), leaves[:, :-1]

        # The nearest rows take over between 0.75 and 1 times the radius of the neighbourhoods. A
        # centre may itself lie in a gap, so the distance to the nearest row counts too, once it is
        # over 0.11 radii, which is rare among even rows.
        radius, to_row = self._radius[leaves], distances_to(self.X[self._nearest(x, 1, left_out)])
        remoteness = distances[:, :-1] / radius + 4 * (to_row / radius - 0.11).relu()
        in_gap = (((shares * remoteness).sum(1) - 0.75) / 0.25).clamp(0, 1)
        return _Blend(leaves, shares * (1 - in_gap[:, None]), in_gap)

    def _leaves(
        self, conditional: PriorConditional, x: Tensor, a: Tensor, blend: _Blend
    ) -> Iterator[_Leaves]:
        """The leaves in which these points have a share, in batches with about as many points."""
        shares, size = blend.shares.flatten(), self._lists.size(1)
        wanted = shares.nonzero()[:, 0]
        used, labels = blend.leaves.flatten()[wanted].unique(return_inverse=True)
        members = LabelGroups(labels)
        for batch in batches_of_like_size(members.counts.clamp(min=size), 2 * size):
            table, rows = members.table(batch), self._lists[used[batch]]
            places = wanted[table]
            points = places // _BLENDED_LEAVES
            near = Neighbourhoods(conditional, precise(self.X[rows]), self.rows.noise[..., rows])
            cross = near.cross(x[points], a[points])
            yield _Leaves(
                places, points, shares[places] * (table >= 0), rows, near.A, near.inverse, cross
            )

    @cached_property
    def _leaf_search(self) -> NeighborSearch:
        return NeighborSearch(self.centres, self._search.metric)

    @cached_property
    def _lists(self) -> Tensor:
        """The neighbourhood of each leaf, nearest first, shape ``(L, 2k)``."""
        with torch.inference_mode(False):
            return self._search(self.centres, LEAF_NEIGHBOR_FACTOR * self.neighbors)

    @property
    def _radius(self) -> Tensor:
        """The distance from each centre to its farthest neighbour."""
        steps = precise(self.X[self._lists[:, -1]] - self.centres).detach().flatten(1)
        return (steps * self._search.metric).norm(dim=1).clamp(min=1e-9)
