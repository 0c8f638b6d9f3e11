"""Normal and Student-t distributions over the vector, from which the samplers propose."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_PARTS, _EM_STEPS = 6, 8
#: Parts that differ by less than this share are one to a regression.
_ALIKE = 1e-3


class Gaussian(NamedTuple):
    loc: Tensor  #: (n,)
    root: Tensor  #: (n, n), with ``root rootᵀ`` the covariance

    def at(self, standard: Tensor) -> Tensor:
        return self.loc + standard @ self.root.mT

    def standard(self, vectors: Tensor) -> Tensor:
        """The inverse of :meth:`at`."""
        return (vectors - self.loc) @ torch.linalg.inv(self.root).mT

    def refitted(self, vectors: Tensor, weights: Tensor, worth: float = 1.0) -> "Gaussian":
        """The weighted moments, shrunk towards these as far as they are noise.

        :param worth: Of a vector, in independent draws.
        """
        size, standard, count = (
            len(self.loc),
            self.standard(vectors),
            worth / weights.square().sum(),
        )
        mean = weights @ standard
        cov = (standard - mean).mT @ (weights[:, None] * (standard - mean))
        cov = torch.eye(size).to(cov).lerp(cov, count / (count + 3 * size))
        return Gaussian(
            self.at(mean * count / (count + size / 2)), self.root @ torch.linalg.cholesky(cov)
        )


#: The location and scale of one part, and its weight.
Share = tuple[Gaussian, float]


class Mixture:
    """Of Student-t distributions."""

    def __init__(self, size: int, shares: Sequence[Share] = ()) -> None:
        self.shares = list(shares)
        # Its tails must be heavier than the posterior's, which costs more draws in more dimensions.
        self.freedom = min(7 + size**2 // 10, 30)

    def draw(self, count: int) -> Tensor:
        """Independent draws."""
        parts, weights = zip(*self.shares, strict=True)
        locs, roots = (torch.stack(x) for x in zip(*parts, strict=True))
        chosen = locs.new_tensor(weights).multinomial(count, True)
        stretch = (
            locs.new_empty(count, self.freedom).normal_().square().mean(1, keepdim=True).rsqrt()
        )
        noise = torch.randn_like(locs[chosen]) * stretch
        return (locs[:, None] + noise @ roots.mT)[chosen, torch.arange(count, device=locs.device)]

    def add(self, shares: Sequence[Share]) -> Tensor:
        """Add these parts. Returns as many evenly spread, antithetic pairs of each as it weighs."""
        from scipy.special import chdtri

        shares = [(part, count) for part, pairs in shares if (count := round(pairs))]
        counts, like = [int(pairs) for _, pairs in shares], shares[0][0].loc
        with torch.device("cpu"):
            sobol = torch.quasirandom.SobolEngine(
                len(like) + 1, True, int(torch.randint(2**31, ()))
            )
            uniform = sobol.draw(sum(counts), dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
        stretch = (self.freedom / chdtri(self.freedom, 1 - uniform[:, :1].numpy())) ** 0.5
        halves = torch.special.ndtri(uniform[:, 1:]) * torch.from_numpy(stretch)
        self.shares += shares
        each = zip(shares, halves.split(counts), strict=True)
        return torch.cat([part.at(torch.cat([x, -x]).to(like)) for (part, _), x in each])

    def log_density(self, vectors: Tensor) -> Tensor:
        parts, weights = zip(*self.shares, strict=True)
        shares = vectors.new_tensor(weights) / sum(weights)
        return (self._by_part(parts, vectors) + shares.log()[:, None]).logsumexp(0)

    def log_integral(self, vectors: Tensor, log_weights: Tensor) -> float:
        """The log of the mean weight of all the draws, with the parts as control variates.

        Each part integrates to 1, so the draws' error on it is known. Regressing the weights on the
        parts takes out what they share of that error (Owen and Zhou, 2000).
        """
        parts = self._by_part([part for part, _ in self.shares], vectors)
        ratios = (parts - self.log_density(vectors)).exp().mT
        weights = len(vectors) * log_weights.softmax(0)
        slopes = torch.linalg.pinv(ratios - ratios.mean(0), rtol=_ALIKE) @ weights
        error = (ratios.mean(0) - 1) @ slopes
        return (log_weights.logsumexp(0) - error).item() - math.log(len(vectors))

    def fit(
        self, vectors: Tensor, weights: Tensor, like: Gaussian, worth: float = 1.0, least: int = 1
    ) -> list[Share]:
        """Parts that cover these weighted points, by expectation-maximisation, with extra weight
        on the tails. There are as many as the points can determine.

        :param like: Each starts with this scale, and keeps it as far as it has few points.
        """
        count = max(int(worth / weights.square().sum() / (4 * len(like.loc) + 4)), least)
        if count < 2:
            return [(like, 1.0)]
        weights = weights * (1 + like.standard(vectors).square().mean(1)).sqrt()
        starts = vectors[weights.multinomial(min(count, _MOST_PARTS), True)]
        parts, shares = [like._replace(loc=x) for x in starts], starts.new_ones(len(starts), 1)
        for _ in range(_EM_STEPS):
            own = (self._by_part(parts, vectors) + shares.log()).softmax(0) * weights + 1e-300
            own = own / (shares := own.sum(1, keepdim=True))
            parts = [like._replace(loc=x @ vectors).refitted(vectors, x, worth) for x in own]
        return list(zip(parts, (shares[:, 0] / shares.sum()).tolist(), strict=True))

    def _by_part(self, parts: Sequence[Gaussian], vectors: Tensor) -> Tensor:
        locs, roots = (torch.stack(x) for x in zip(*parts, strict=True))
        size, power = vectors.size(1), (self.freedom + vectors.size(1)) / 2
        distance = ((vectors - locs[:, None]) @ torch.linalg.inv(roots).mT).square().sum(2)
        each = -power * (distance / self.freedom).log1p() - roots.slogdet().logabsdet[:, None]
        constant = math.lgamma(power) - math.lgamma(self.freedom / 2)
        return each + constant - size / 2 * math.log(self.freedom * math.pi)
