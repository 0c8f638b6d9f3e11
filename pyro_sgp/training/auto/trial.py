"""Scores a candidate model by leaving out some of its training rows, one at a time."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...models.with_data import GPWithData
from ...prediction.leave_one_out import Influence, held_out_moments, join
from ...prediction.local import LocalPosterior
from ...prediction.posterior import Moments, Posterior


class HeldOut(NamedTuple):
    """Leave-one-out predictions at n rows. Each field has shape ``(..., n)``."""

    latent_var: Tensor  #: of f, standardised
    var: Tensor  #: of y
    error: Tensor  #: y less its mean
    log_predictive: Tensor

    def gain_over(self, other: "HeldOut") -> tuple[float, float]:
        """The mean gain in log predictive density per row, and its standard error."""
        gains = (self.log_predictive - other.log_predictive).flatten().double()
        return gains.mean().item(), gains.std(correction=0).item() / math.sqrt(len(gains))

    @property
    def overconfidence(self) -> Tensor:
        """Squared errors over their stated variances, which should average 1."""
        return self.error.double().square() / self.var

    def rescaled(self) -> "HeldOut":
        """The scores, were every variance multiplied by the best common factor."""
        ratio = self.overconfidence
        factor = ratio.mean().clamp(min=1e-12)
        change = (ratio * (1 - 1 / factor) - factor.log()) / 2
        return self._replace(log_predictive=self.log_predictive + change)


class Trial:
    """One pass over the data, after which any number of neighbours can be scored.

    :param rows: The training rows to leave out, in a random order.
    """

    def __init__(self, gp: GPWithData, rows: Tensor) -> None:
        self.gp, self.rows = gp, rows
        self._local: LocalPosterior | None = None
        with gp.at_centre():
            self.posterior, parts = gp.leave_one_out_parts(rows)
            found = join(list(parts))
        order = found.rows.argsort()[rows.argsort().argsort()]
        self._influence = Influence(
            found.rows[order], found.z[..., order, :], found.c[..., order], found.s[..., order]
        )

    def predictor(self, neighbors: int) -> Posterior:
        if not neighbors:
            return self.posterior
        if self._local is None:  # Its search tree serves every number of neighbours.
            self._local = self.gp.localise(self.posterior, neighbors)
        self._local.neighbors = neighbors
        return self._local

    @torch.no_grad()
    def moments(self, neighbors: int, count: int | None = None) -> Moments:
        """The mean and variance of f at the first ``count`` rows, globally for no ``neighbors``."""
        rows, z, c, s = self._influence
        chosen = Influence(rows[:count], z[..., :count, :], c[..., :count], s[..., :count])
        return held_out_moments(self.predictor(neighbors), self.gp.X, chosen)

    def score(self, neighbors: int, count: int | None = None) -> HeldOut:
        """Predict the first ``count`` rows."""
        return self.score_moments(*self.moments(neighbors, count))

    @torch.no_grad()
    def score_moments(self, loc: Tensor, var: Tensor) -> HeldOut:
        """Score the first rows, given the mean and variance of f there."""
        rows = self.rows[: loc.size(-1)]
        y = self.gp.y[..., rows]
        mean, total, density = self.posterior.score(loc, var, y, rows)
        y = y.to(mean)
        return HeldOut(var, total, y - mean if mean.shape == y.shape else y * math.nan, density)
