"""Guesses the sites at a new value of the vector, which saves about half of the sweeps."""

import torch
from torch import Tensor

from ..numerics.row_sites import Sites

_RIDGE = 0.05
#: Sites are far from linear beyond this many standard deviations. There they would spoil the
#: regression, and its guesses would be improper.
_FAR = 2.0


class SiteForecast:
    """A linear regression of the sites on the vector, over all the values tried so far.

    :param loc: The vector's rough mean, and ``root`` a root of its covariance.
    """

    def __init__(self, loc: Tensor, root: Tensor) -> None:
        self._loc, self._whiten = loc, torch.linalg.inv(root)
        self._gram = torch.eye(len(loc) + 1).to(loc) * _RIDGE
        self._gram[0, 0] = 0
        self._reach = (len(loc) + 1) ** 0.5 + _FAR
        self._sums: list[Sites] = []  #: each with a further last dimension, for the features

    def learn(self, vector: Tensor, sites: list[Sites]) -> None:
        x = self._features(vector)
        if x.norm() > self._reach:
            return
        terms = [Sites(*(part[..., None] * x for part in own)) for own in sites]
        if [own.shift.shape for own in terms] == [own.shift.shape for own in self._sums]:
            for old, new in zip(self._sums, terms, strict=True):
                new.precision.add_(old.precision)
                new.shift.add_(old.shift)
        self._gram += x[:, None] * x
        self._sums = terms

    def __call__(self, vector: Tensor) -> list[Sites]:
        """For each layout; or none, if nothing has been learned."""
        if not self._sums:
            return []
        x = self._features(vector)
        x[1:] *= (self._reach / x.norm()).clamp(max=1)
        weights = torch.linalg.solve(self._gram, x)
        return [Sites(*(part @ weights for part in own)) for own in self._sums]

    def _features(self, vector: Tensor) -> Tensor:
        return torch.cat([vector.new_ones(1), self._whiten @ (vector.detach() - self._loc)])
