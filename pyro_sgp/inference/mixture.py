"""A mixture of Student-t distributions with evenly spread draws, and how to fit its parts."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .laplace import Gaussian

#: The location and scale of one part, and how many antithetic pairs to draw from it.
Share = tuple[Gaussian, int]

_PARTS, _EM_STEPS = 6, 8
#: Parts that differ by less than this share are one to a regression.
_ALIKE = 1e-3


class Mixture:
    """Of all the parts that have been drawn from, each in the share of its draws."""

    def __init__(self, size: int) -> None:
        self.shares: list[Share] = []
        # Its tails must be heavier than the posterior's, which costs more draws in more dimensions.
        self.freedom = min(4 + size**2 // 10, 30)
        self._sobol = torch.quasirandom.SobolEngine(size + 1, True, int(torch.randint(2**31, ())))

    def draw(self, shares: Sequence[Share]) -> Tensor:
        """Add these parts, and return their draws."""
        from scipy.special import chdtri

        shares = [(part, pairs) for part, pairs in shares if pairs]
        counts = [pairs for _, pairs in shares]
        uniform = self._sobol.draw(sum(counts), dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
        stretch = (self.freedom / chdtri(self.freedom, 1 - uniform[:, :1].numpy())) ** 0.5
        halves = torch.special.ndtri(uniform[:, 1:]) * torch.from_numpy(stretch)
        self.shares += shares
        each = zip(shares, halves.split(counts), strict=True)
        return torch.cat([part.at(torch.cat([x, -x]).to(part.loc)) for (part, _), x in each])

    def log_density(self, vectors: Tensor) -> Tensor:
        parts, counts = zip(*self.shares, strict=True)
        shares = vectors.new_tensor(counts) / sum(counts)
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

    def fit(self, vectors: Tensor, weights: Tensor, count: int, like: Gaussian) -> list[Share]:
        """New parts that cover these weighted points, by expectation-maximisation.

        :param like: Each starts with this scale, and keeps it as far as it has few points.
        """
        parts = [like._replace(loc=x) for x in vectors[weights.multinomial(_PARTS, True)]]
        shares = weights.new_ones(_PARTS, 1)
        for _ in range(_EM_STEPS):
            own = (self._by_part(parts, vectors) + shares.log()).softmax(0) * weights + 1e-300
            own = own / (shares := own.sum(1, keepdim=True))
            parts = [refitted(like._replace(loc=x @ vectors), vectors, x) for x in own]
        return list(zip(parts, (count * shares[:, 0]).round().long().tolist(), strict=True))

    def _by_part(self, parts: Sequence[Gaussian], vectors: Tensor) -> Tensor:
        size, each = vectors.size(1), []
        power = (self.freedom + size) / 2
        for part in parts:
            distance = part.standard(vectors).square().sum(1)
            each.append(-power * (distance / self.freedom).log1p() - part.root.slogdet().logabsdet)
        constant = math.lgamma(power) - math.lgamma(self.freedom / 2)
        return torch.stack(each) + constant - size / 2 * math.log(self.freedom * math.pi)


def refitted(prior: Gaussian, vectors: Tensor, weights: Tensor) -> Gaussian:
    """The weighted moments, shrunk towards those of ``prior`` as far as they are noise."""
    size, standard, effective = len(prior.loc), prior.standard(vectors), 1 / weights.square().sum()
    mean = weights @ standard
    cov = (standard - mean).mT @ (weights[:, None] * (standard - mean))
    cov = torch.eye(size).to(cov).lerp(cov, effective / (effective + 3 * size))
    loc = prior.at(mean * effective / (effective + size / 2))
    return Gaussian(loc, prior.root @ torch.linalg.cholesky(cov))
