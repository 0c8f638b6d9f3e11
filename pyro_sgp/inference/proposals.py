"""The distributions over θ from which the samplers propose: Gaussians and Student-t mixtures."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Gaussian(NamedTuple):
    loc: Tensor  #: (size,)
    root: Tensor  #: (size, size), with ``root rootᵀ`` the covariance

    def at(self, standard: Tensor) -> Tensor:
        """The points that have these standardised coordinates."""
        return self.loc + standard @ self.root.mT

    def standardise(self, points: Tensor) -> Tensor:
        """The inverse of :meth:`at`."""
        return (points - self.loc) @ torch.linalg.inv(self.root).mT

    def distance(self, points: Tensor) -> Tensor:
        """The Mahalanobis distance of each point from the mean."""
        return self.standardise(points).norm(dim=-1)

    def refitted(self, points: Tensor, weights: Tensor, worth: float = 1.0) -> "Gaussian":
        """The weighted moments of the points, shrunk towards this Gaussian if they are few.

        :param worth: Of each point, in independent draws.
        """
        size, standard = len(self.loc), self.standardise(points)
        count, mean = worth / weights.square().sum(), weights @ standard
        cov = (standard - mean).mT @ (weights[:, None] * (standard - mean))
        cov = torch.eye(size).to(cov).lerp(cov, count / (count + 3 * size))
        loc = self.at(mean * count / (count + size / 2))
        return Gaussian(loc, self.root @ torch.linalg.cholesky(cov))


#: The location and scale of one component of a mixture, and its weight.
Component = tuple[Gaussian, float]


class Mixture:
    """A mixture of multivariate Student-t distributions. Its weights need not sum to one."""

    def __init__(self, size: int, components: Sequence[Component] = ()) -> None:
        self.components = list(components)
        # Its tails must be heavier than the posterior's, which costs more draws in more dimensions.
        self.df = min(7 + size**2 // 10, 30)

    def draw(self, count: int) -> Tensor:
        """Independent draws, shape ``(count, size)``."""
        parts, weights = zip(*self.components, strict=True)
        locs, roots = (torch.stack(x) for x in zip(*parts, strict=True))
        chosen = locs.new_tensor(weights).multinomial(count, True)
        stretch = locs.new_empty(count, self.df).normal_().square().mean(1, keepdim=True).rsqrt()
        noise = torch.randn_like(locs[chosen]) * stretch
        return (locs[:, None] + noise @ roots.mT)[chosen, torch.arange(count, device=locs.device)]

    def add_and_draw(self, components: Sequence[Component]) -> Tensor:
        """Add components. Each gives as many antithetic pairs of Sobol points as its weight."""
        from scipy.special import chdtri

        added = [(part, round(pairs)) for part, pairs in components if round(pairs)]
        counts, like = [pairs for _, pairs in added], added[0][0].loc
        with torch.device("cpu"):
            sobol = torch.quasirandom.SobolEngine(
                len(like) + 1, True, int(torch.randint(2**31, ()))
            )
            uniform = sobol.draw(sum(counts), dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
        stretch = (self.df / chdtri(self.df, 1 - uniform[:, :1].numpy())) ** 0.5
        standard = torch.special.ndtri(uniform[:, 1:]) * torch.from_numpy(stretch)
        self.components += added
        each = zip(added, standard.split(counts), strict=True)
        return torch.cat([part.at(torch.cat([x, -x]).to(like)) for (part, _), x in each])

    def log_density(self, points: Tensor) -> Tensor:
        parts, weights = zip(*self.components, strict=True)
        shares = points.new_tensor(weights) / sum(weights)
        return (self._log_densities(parts, points) + shares.log()[:, None]).logsumexp(0)

    def log_integral(self, points: Tensor, log_weights: Tensor) -> float:
        """The log of the mean importance weight of all its draws, with control variates.

        Each component integrates to 1, so the draws' error on it is known. Regressing the weights
        on the components takes out what they share of that error (Owen and Zhou, 2000).
        """
        each = self._log_densities([part for part, _ in self.components], points)
        ratios = (each - self.log_density(points)).exp().mT
        weights = len(points) * log_weights.softmax(0)
        coefficients = torch.linalg.pinv(ratios - ratios.mean(0), rtol=1e-3) @ weights
        error = (ratios.mean(0) - 1) @ coefficients
        return (log_weights.logsumexp(0) - error).item() - math.log(len(points))

    def fit(
        self, points: Tensor, weights: Tensor, like: Gaussian, worth: float = 1.0, least: int = 1
    ) -> list[Component]:
        """Components that cover these weighted points, by a few steps of expectation-maximisation.

        There are as many as the points can determine, from ``least`` up to six. The tails get
        extra weight.

        :param like: Each starts with this scale, and is shrunk towards it.
        :param worth: Of each point, in independent draws.
        """
        count = max(int(worth / weights.square().sum() / (4 * len(like.loc) + 4)), least)
        if count < 2:
            return [(like, 1.0)]
        weights = weights * (1 + like.standardise(points).square().mean(1)).sqrt()
        starts = points[weights.multinomial(min(count, 6), True)]
        parts, shares = [like._replace(loc=x) for x in starts], starts.new_ones(len(starts), 1)
        for _ in range(8):
            joint = (self._log_densities(parts, points) + shares.log()).softmax(
                0
            ) * weights + 1e-300
            shares = joint.sum(1, keepdim=True)
            parts = [
                like._replace(loc=x @ points).refitted(points, x, worth) for x in joint / shares
            ]
        return list(zip(parts, (shares[:, 0] / shares.sum()).tolist(), strict=True))

    def _log_densities(self, parts: Sequence[Gaussian], points: Tensor) -> Tensor:
        """Of each point under each component, shape ``(components, points)``."""
        locs, roots = (torch.stack(x) for x in zip(*parts, strict=True))
        size, power = points.size(1), (self.df + points.size(1)) / 2
        squares = ((points - locs[:, None]) @ torch.linalg.inv(roots).mT).square().sum(2)
        each = -power * (squares / self.df).log1p() - roots.slogdet().logabsdet[:, None]
        constant = math.lgamma(power) - math.lgamma(self.df / 2)
        return each + constant - size / 2 * math.log(self.df * math.pi)
