"""Scores a candidate by leaving out some of the training rows, one at a time."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..collapsed.influence import Influence, join
from ..collapsed.statistics import GaussianRegression
from ..geometry.neighbors import metric_of
from ..models.blocking import BlockState
from ..prediction.by_leaf import LeafPosterior
from ..prediction.leave_one_out import held_out_moments
from ..prediction.local import LocalPosterior
from ..prediction.passes import posterior_from_pass, posterior_from_sites
from ..prediction.posterior import Moments, gaussian
from ..prior.inducing import InducingPrior
from ..prior.mean import prior_mean
from ..runtime.notices import WarnOnce
from .blocks import TrainingRows
from .candidate import Candidate
from .evidence import Estimate

JITTER = 1e-6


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


def exact_held_out(estimate: Estimate) -> HeldOut:
    """The scores of all rows under an exact regression, which need no pass through u."""
    data = estimate.data
    observed = estimate.observe(block := data.take(data.whole()))
    error, var, density = (x.flatten() for x in (*observed.held_out(), observed.held_out_density()))
    unit = data.scaling.restore_var(var.new_ones(1))
    density = density - (math.tau * unit).log() / 2
    return HeldOut(var - estimate.noise(block).flatten(), var * unit, error * unit.sqrt(), density)


def inducing_prior(candidate: Candidate) -> InducingPrior:
    assert candidate.Xu is not None
    return InducingPrior(candidate.values[0], candidate.Xu, JITTER, WarnOnce(silent=True))


def problem_of(candidate: Candidate, data: TrainingRows) -> GaussianRegression:
    """A pass over all rows, in the blocks that a model of this candidate will have."""
    inducing, scaling, X = inducing_prior(candidate), candidate.scaling, data.X
    one = inducing.Luu.new_ones(())
    metric = metric_of(candidate.kernel, scaling, X[0].numel())
    partition = BlockState(candidate.approx, metric).of(X)
    mean = prior_mean(None, X, scaling, torch.float64, None)
    noise = one if candidate.noise is None else candidate.noise
    return GaussianRegression(
        inducing, X, data.y, mean, noise, scaling, partition, candidate.approx, one, data.dtype
    )


class Trial:
    """One pass over the data, after which any number of neighbours can be scored.

    :param rows: The training rows to leave out, in a random order.
    """

    def __init__(self, candidate: Candidate, data: TrainingRows, rows: Tensor) -> None:
        self.candidate, self.data, self.rows = candidate, data, rows
        self._kept: LocalPosterior | None = None
        problem, likelihood = problem_of(candidate, data), candidate.values[1]
        if candidate.sites is None:
            self.posterior, influences = posterior_from_pass(problem)
        else:
            self.posterior, influences = posterior_from_sites(problem, likelihood, candidate.sites)
        found = join(list(influences(rows)))
        self._influence = _take(found, found.rows.argsort()[rows.argsort().argsort()])
        data.progress.step()

    def of(self, **changes: object) -> "Trial":
        """A trial, on the same rows, of a candidate that differs in these fields."""
        return Trial(replace(self.candidate, **changes), self.data, self.rows)  # type: ignore[arg-type]

    def moments(
        self,
        neighbors: int,
        count: int | None = None,
        noise: Tensor | None = None,
        by_leaf: bool = False,
    ) -> Moments:
        """The mean and variance of f at the first ``count`` rows, globally for no ``neighbors``."""
        self.data.progress.step()
        predictor = self.posterior
        if neighbors:
            local = self._local(neighbors, noise)
            predictor = LeafPosterior.of(local) if by_leaf else local
        return held_out_moments(predictor, self.data.X, _take(self._influence, slice(count)))

    def score(
        self, neighbors: int, count: int | None = None, noise: Tensor | None = None
    ) -> HeldOut:
        """Predict the first ``count`` rows.

        :param noise: Another noise variance for the neighbours and for y. q(u) keeps its own.
        """
        return self.score_moments(*self.moments(neighbors, count, noise), noise)

    def score_moments(self, loc: Tensor, var: Tensor, noise: Tensor | None = None) -> HeldOut:
        """Score the first rows, given the mean and variance of f there."""
        rows = self.rows[: loc.size(-1)]
        y = self.data.y[..., rows]
        scorer = self.posterior if noise is None else self._local(1, noise)
        mean, total, density = scorer.score(loc, var, y, rows)
        y = y.to(mean)
        return HeldOut(var, total, y - mean if mean.shape == y.shape else y * math.nan, density)

    def _local(self, neighbors: int, noise: Tensor | None) -> LocalPosterior:
        if self._kept is None:  # Its search tree serves every number of neighbours.
            self._kept = LocalPosterior.around(self.posterior, self.data.X, self.data.y, neighbors)
        self._kept.neighbors = neighbors
        self._kept.likelihood = self.posterior.likelihood if noise is None else gaussian(noise)
        return self._kept


def _take(influence: Influence, index: Tensor | slice) -> Influence:
    rows, z, c, s = influence
    return Influence(rows[index], z[..., index, :], c[..., index], s[..., index])
