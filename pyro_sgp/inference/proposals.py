"""What importance sampling draws from: a mixture of Student-t distributions that grows by rounds.

With few rows, a posterior often has an arm along which the data say little, as where a GP with a
short lengthscale takes the place of the noise. Draws around the mode seldom reach it, and their
weights then look sound. So some draws take values from the prior, and others follow up the draw
with the largest weight (Raftery and Bao, 2010).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .laplace import Gaussian
from .states import State, state_at
from .target import Target

#: A value whose prior is up to so many times as wide as its posterior is always drawn from the
#: prior in a scouting draw. Beyond that, its chance falls with the square.
_WEAKLY_KNOWN = 6.0


class Proposals:
    """The distributions so far, and the evenly spread draws that were made from each."""

    def __init__(self, target: Target, tick: Callable[[], None], copies: int) -> None:
        self.target, self.tick, self.copies = target, tick, copies
        self.used: list[tuple[Gaussian, int]] = []
        self.vectors: list[Tensor] = []
        self.states: list[State | None] = []
        # Its tails must be heavier than the posterior's, which costs more draws in more dimensions.
        self.freedom = min(4 + len(target.start) ** 2 // 10, 30)
        seed = int(torch.randint(2**31, ()))
        self._sobol = torch.quasirandom.SobolEngine(len(target.start) + 1, True, seed)

    def draw(self, around: Gaussian, pairs: int) -> None:
        from scipy.special import chdtri

        uniform = self._sobol.draw(pairs, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
        stretch = (self.freedom / chdtri(self.freedom, 1 - uniform[:, :1].numpy())) ** 0.5
        half = (torch.special.ndtri(uniform[:, 1:]) * torch.from_numpy(stretch)).to(around.loc)
        self.used.append((around, 2 * pairs))
        for vector in around.at(_short_path(torch.cat([half, -half]))):
            self.tick()
            self.vectors.append(vector)
            self.states.append(state_at(self.target, vector, self.copies))

    def scout(self, around: Gaussian) -> None:
        """Draw with weakly known values from their priors, and then near the heaviest draw."""
        for _ in range(3):
            self.draw(_partly_prior(around, self.target.start, self.target.prior_spread), 4)
        heaviest = self.vectors[int(self.log_weights().argmax())]
        self.draw(Gaussian(heaviest, 1.2 * around.root), 8)

    def log_density(self, vectors: Tensor) -> Tensor:
        """Of the mixture of all the proposals, in the shares in which they were drawn from."""
        size, each = vectors.size(1), []
        constant = math.lgamma((self.freedom + size) / 2) - math.lgamma(self.freedom / 2)
        constant -= size / 2 * math.log(self.freedom * math.pi)
        for (loc, root), count in self.used:
            distance = torch.linalg.solve(root, (vectors - loc).mT).square().sum(0)
            own = (
                -(self.freedom + size) / 2 * (distance / self.freedom).log1p()
                - root.slogdet().logabsdet
            )
            each.append(own + constant + math.log(count / len(self.vectors)))
        return torch.stack(each).logsumexp(0)

    def log_weights(self) -> Tensor:
        vectors = torch.stack(self.vectors)
        densities = [-math.inf if x is None else x.log_density for x in self.states]
        return vectors.new_tensor(densities) - self.log_density(vectors)


def _partly_prior(around: Gaussian, centre: Tensor, spread: Tensor) -> Gaussian:
    """With some values at their priors' centres and spreads, and independent of the others."""
    chosen = torch.rand_like(spread) * spread**2 < (_WEAKLY_KNOWN * around.root.norm(dim=1)) ** 2
    kept = around.root * ~chosen[:, None]
    root = torch.linalg.qr(torch.cat([kept.mT, spread.where(chosen, 0.0).diag()])).R.mT
    return Gaussian(centre.where(chosen, around.loc), root)


def _short_path(points: Tensor) -> Tensor:
    """The points in an order in which each is near the last, so that sites start warmer."""
    distances, order = torch.cdist(points, points), [int(points.norm(dim=1).argmin())]
    for _ in range(len(points) - 1):
        distances[:, order[-1]] = math.inf
        order.append(int(distances[order[-1]].argmin()))
    return points[order]


def refitted(mode: Gaussian, vectors: Tensor, weights: Tensor, effective: float) -> Gaussian:
    """The weighted moments, shrunk towards the mode's as far as they are noise."""
    size, standard = len(mode.loc), torch.linalg.solve(mode.root, (vectors - mode.loc).mT).mT
    mean = weights @ standard
    cov = (standard - mean).mT @ (weights[:, None] * (standard - mean))
    cov = torch.eye(size).to(cov).lerp(cov, effective / (effective + 3 * size))
    loc = mode.at(mean * effective / (effective + size / 2))
    return Gaussian(loc, mode.root @ torch.linalg.cholesky(cov))
