"""What importance sampling draws from: a mixture that grows by rounds.

With few rows, a posterior often has a thin, bent arm along which the data say little, as where a GP
with a short lengthscale takes the place of the noise. Draws around the mode seldom reach it, and
their weights then look sound. So some draws take values from the prior. Their weights are mostly
nil, but their log densities show which way the arm runs. A cheap interpolation of those says where
to draw next. It only ever proposes: the weights come from the true density.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .guesses import find_reads, guess_log_density
from .laplace import Gaussian
from .mixture import Mixture, Share
from .states import State, state_at
from .target import Target

#: A scout takes a value from the prior with this chance, if the prior is not much wider than the
#: posterior. Once it is about so many times as wide, the chance falls with the square.
_MOST_CHANCE, _WEAKLY_KNOWN = 0.6, 6.0
#: In a round: the scouts and the pairs of each; and the pairs that are aimed at the tails.
_SCOUTS, _AIMED = (3, 4), 32
#: Guessed densities are cheap: the scouts and their pairs, the other pairs, and how many are kept.
_TRIAL_SCOUTS, _TRIAL_PAIRS, _TRIALS_KEPT = (16, 64), 2000, 1500
#: The density keeps its shape over so many standard deviations; more where the prior is wider.
_REACH = 4.5
#: Draws favour the tails, more and more up to so many standard deviations out.
_FARTHEST = 12.0


class Proposals:
    """The draws so far, with the state at each."""

    def __init__(self, target: Target, tick: Callable[[], None], copies: int) -> None:
        self.target, self.tick, self.copies = target, tick, copies
        self.mixture = Mixture(len(target.start))
        self.vectors = target.start.new_empty(0, len(target.start))
        self.states: list[State | None] = []
        self._reads: Tensor | None = None

    def draw(self, around: Gaussian, pairs: int) -> None:
        self._visit([(around, pairs)], around)

    def scout(self, around: Gaussian) -> None:
        """Draw with weakly known values from their priors, and then where the tails seem to be."""
        self._visit(self._scouts(around, *_SCOUTS), around)
        self._visit(self._aimed(around, max(_AIMED, len(self.vectors) // 16)), around)

    def fill(self, weights: Tensor, around: Gaussian, pairs: int) -> None:
        """Draw where the weights are largest, which is where the mixture is too thin."""
        squares = weights.square() / weights.square().sum()
        self._visit(self.mixture.fit(self.vectors, squares, pairs, around), around)

    def log_weights(self) -> Tensor:
        densities = [-math.inf if x is None else x.log_density for x in self.states]
        return self.vectors.new_tensor(densities) - self.mixture.log_density(self.vectors)

    def _aimed(self, around: Gaussian, count: int) -> list[Share]:
        """Parts that fit the guessed posterior, with its tails made heavier."""
        scale = _TRIAL_PAIRS / sum(pairs for _, pairs in self.mixture.shares)
        shares = [(part, math.ceil(scale * pairs)) for part, pairs in self.mixture.shares]
        trial = Mixture(len(around.loc))
        points = trial.draw(shares + self._scouts(around, *_TRIAL_SCOUTS))
        weights = (self._guess(points, around) - trial.log_density(points)).softmax(0)
        squares = (points - weights @ points).square()
        squares = (squares / (weights @ squares)).clamp(max=_FARTHEST**2)
        weights *= 2 + (squares - 1).square().amax(1)
        kept, copies = weights.multinomial(_TRIALS_KEPT, True).unique(return_counts=True)
        return trial.fit(points[kept], copies.to(points) / _TRIALS_KEPT, count, around)

    def _guess(self, points: Tensor, around: Gaussian) -> Tensor:
        states, spreads = [x for x in self.states if x is not None], around.root.norm(dim=1)
        if self._reads is None:
            self._reads = find_reads(self.target, max(states, key=lambda x: x.log_density).vector)
        lengths = _REACH * spreads * (self.target.prior_spread / spreads).clamp(1, 50).sqrt()
        return guess_log_density(states, self._reads, points, lengths)

    def _scouts(self, around: Gaussian, count: int, pairs: int) -> list[Share]:
        centre, spread = self.target.start, self.target.prior_spread
        return [(_partly_prior(around, centre, spread), pairs) for _ in range(count)]

    def _visit(self, shares: list[Share], around: Gaussian) -> None:
        vectors = self.mixture.draw(shares)
        vectors = vectors[_short_path(around.standard(vectors))]
        self.vectors = torch.cat([self.vectors, vectors])
        for vector in vectors:
            self.tick()
            self.states.append(state_at(self.target, vector, self.copies))


def _partly_prior(around: Gaussian, centre: Tensor, spread: Tensor) -> Gaussian:
    """With some values at their priors' centres and spreads, and independent of the others."""
    chance = (_WEAKLY_KNOWN * around.root.norm(dim=1) / spread).square().clamp(max=_MOST_CHANCE)
    chosen = torch.rand_like(spread) < chance
    kept = around.root * ~chosen[:, None]
    root = torch.linalg.qr(torch.cat([kept.mT, spread.where(chosen, 0.0).diag()])).R.mT
    return Gaussian(centre.where(chosen, around.loc), root)


def _short_path(points: Tensor) -> list[int]:
    """An order in which each point is near the last, so that sites start warmer."""
    left, last, order = points.clone(), torch.zeros_like(points[0]), []
    for _ in range(len(points)):
        order.append(nearest := int((left - last).square().sum(1).argmin()))
        last, left[nearest] = points[nearest], math.inf
    return order
