"""A Gaussian approximation to the fields at each θ, and the exact posterior relative to it.

With x the fields and t(x) any Gaussian factor, let ``q(x|θ) = p(x|θ) t(x) / Z(θ)``, and let
``x = T_θ(ε)`` map standard normal noise to q. Then, exactly::

    p(θ, ε | y) ∝ p(θ) Z(θ) N(ε; 0, I) w        w = p(y | x, θ) / t(x)

So t decides how fast a sampler mixes, and nothing else. ``ep.py`` and ``coupled.py`` are the two
ways to choose it. Everything here is stacked over K values of θ: ``thetas`` has the shape
``(K, size)``, and the noise ε has ``(K, noise_size, draws)``.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.row_sites import Root
from ..runtime.settings import chunk_rows
from .marginal.fields import GPField
from .marginal.joint_prior import JointPrior
from .marginal.layout import Likelihood
from .marginal.stacks import Runs, concatenate, halves, in_chunks, take, unless_impossible
from .proposals import Gaussian
from .target import OFFSET, Target

#: One run of a model that cannot be vectorised takes as long as work on this many numbers.
_COST_OF_A_RUN = 200_000

#: For each layout, draws of its linear predictors, ``(K, S, d, draws)``, and v, ``(K, M, draws)``.
LayoutDraws = list[tuple[Tensor, Tensor]]


class Whitened(NamedTuple):
    """q at K values of θ, as a function of the noise."""

    runs: Runs
    log_scale: Tensor  #: log p(θ) Z(θ), shape (K,)
    roots: list[Root]  #: for each layout, an affine map from its part of the noise
    sites: Any  #: t, in the form that the approximation uses

    @property
    def noise_size(self) -> int:
        return sum(sum(root.sizes) for root in self.roots)

    def noise(self, draws: int) -> Tensor:
        return self.log_scale.new_empty(len(self.log_scale), self.noise_size, draws).normal_()

    def apply_roots(self, noise: Tensor) -> LayoutDraws:
        parts = noise.split([sum(root.sizes) for root in self.roots], 1) if self.roots else ()
        return [root(x) for root, x in zip(self.roots, parts, strict=True)]


class Estimate(NamedTuple):
    """The log posterior density of K values of θ, with the fields integrated out."""

    log_density: Tensor
    converged: Tensor
    sites: Any = None  #: those that were fitted, for :meth:`GaussianApproximation.whitened`
    draws: LayoutDraws | None = None  #: from q under those sites


class GaussianApproximation(ABC):
    """A way to choose t at each θ."""

    repeats = 1  #: the pairs of estimates that are worth taking at one θ
    is_exact = False  #: whether the likelihood is known to be Gaussian in the fields

    def __init__(self, target: Target) -> None:
        self.target, self.marginal = target, target.marginal

    @property
    @abstractmethod
    def title(self) -> str:
        """Its name in a summary."""

    @abstractmethod
    def centre_on(self, around: Gaussian) -> None:
        """Fit t at the mean of this Gaussian, which is roughly the posterior of θ."""

    @abstractmethod
    def whitened(self, thetas: Tensor, sites: Any = None) -> Whitened:
        """q for one chunk. Without ``sites``, t is a fixed and differentiable function of θ."""

    @abstractmethod
    def transform(self, q: Whitened, noise: Tensor) -> tuple[LayoutDraws, Tensor]:
        """``x = T_θ(ε)``; and log t(x), of shape ``(K, draws)``."""

    @abstractmethod
    def estimate(self, thetas: Tensor, floor: float = -math.inf, draws: int = 0) -> Estimate:
        """The density of one chunk, as importance sampling needs it.

        :param floor: A log density that is sure to stay below this may be rough.
        :param draws: How many to take from each q, if that saves fitting it again.
        """

    @abstractmethod
    def energy(self, theta: Tensor) -> Tensor:
        """Minus a smooth approximation to the log density of one θ. It may be infinite."""

    @abstractmethod
    def energies(self, thetas: Tensor) -> Tensor:
        """The same for one chunk, near the θ that :meth:`energy` last had."""

    @property
    def cost(self) -> int:
        """About how many numbers the work on one θ holds."""
        total = 2 * self.target.num_terms + (1 if self.target.vectorised else _COST_OF_A_RUN)
        for layout, *_ in self.marginal.subproblems:
            width = layout.blocks.width + len(layout.predictors) * layout.batches[0].size(1)
            total += layout.present.numel() * width + layout.blocks.v_size**2
        return total

    @property
    def chunk(self) -> int:
        """How many values of θ are evaluated at once."""
        return chunk_rows(self.cost, self.target.start.device) if self.target.vectorised else 1

    def attempt(self, thetas: Tensor) -> tuple[Tensor, Whitened | None]:
        """The indices of the values of θ that are possible, and q at those."""
        return in_chunks(self.whitened, thetas, self.chunk)

    def likelihood(self, runs: Runs) -> Likelihood:
        return self.marginal.stacked_likelihood(self.target.model, runs, self.target.vectorised)

    def priors(self, runs: Runs) -> list[JointPrior]:
        if not runs.tensors:
            return []
        likelihood = self.likelihood(runs)
        return [self.marginal.prior_of(likelihood, x) for x in self.marginal.subproblems]

    def log_weight(self, q: Whitened, noise: Tensor) -> Tensor:
        """log w, shape ``(K, draws)``."""
        if not q.roots:
            return noise.sum(1)
        draws, log_site = self.transform(q, noise)
        log_weight = self.log_likelihood(q.runs, [f for f, _ in draws]) - log_site
        return log_weight.where(log_weight.isfinite(), -math.inf)

    def log_likelihood(self, runs: Runs, predictors: list[Tensor]) -> Tensor:
        """Shape ``(K, draws)``. Values that the model refuses are found by halving, and get −∞."""
        layouts = (x.layout for x in self.marginal.subproblems)
        values = [(x, f.movedim(-1, 0)) for x, f in zip(layouts, predictors, strict=True)]
        if (total := unless_impossible(self.likelihood(runs).total, values)) is not None:
            return total.mT
        members, *_, draws = predictors[0].shape
        if members > 1:
            parts = (take((runs, predictors), half) for half in halves(members))
            return torch.cat([self.log_likelihood(*part) for part in parts])
        if draws > 1:
            split = ([f[..., half] for f in predictors] for half in halves(draws))
            return torch.cat([self.log_likelihood(runs, part) for part in split], 1)
        return predictors[0].new_full((1, 1), -math.inf)

    def try_vectorising(self) -> None:
        """Set ``target.vectorised`` if the model gives the same under ``vmap`` as in a loop."""

        def some_values(thetas: Tensor) -> list[Tensor | None]:
            runs = self.target.runs(thetas)
            if not runs.tensors:
                return [runs.log_prior]
            likelihood, rows = self.likelihood(runs), torch.arange(4, device=thetas.device)[None]
            gps = [x for x in likelihood.fields if isinstance(x, GPField)]
            residuals = [gp.covariances(rows % len(gp.X), True)[1] for gp in gps]
            terms = likelihood.box.unsplit([x.mean[None] + OFFSET for x in likelihood.fields])
            return [runs.log_prior, *residuals, *(x[0] for x in terms.values())]

        start, self.target.vectorised = self.target.start, True
        thetas = start + OFFSET * torch.rand(2, len(start)).to(start)
        try:
            looped = concatenate([some_values(x) for x in thetas.split(1)])
            self.target.vectorised = all(
                a.shape == b.shape and torch.allclose(a, b, 1e-4, 1e-6, equal_nan=True)
                for a, b in zip(some_values(thetas), looped, strict=True)
                if a is not None and b is not None
            )
        except Exception:  # Whatever it is, a loop can do what vmap cannot.
            self.target.vectorised = False
