"""A Gaussian over the fields at each value of the vector, and the exact posterior relative to it.

With θ the vector, x the fields and t(x) any Gaussian site, let ``q(x|θ) = p(x|θ) t(x) / Z(θ)``, and
let ``x = T_θ(ε)`` map standard normal noise to q. Then, exactly::

    p(θ, ε | y) ∝ p(θ) Z(θ) N(ε; 0, I) w        w = p(y | x, θ) / t(x)

So t decides how fast a sampler mixes, and nothing else.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..marginal.fields import GPField
from ..marginal.joint_prior import JointPrior
from ..marginal.stacks import Runs, halves, in_chunks, is_impossible, joined, take
from ..marginal.terms import Terms
from ..numerics.row_sites import Root
from ..runtime.settings import chunk_rows
from .laplace import find_mode
from .normal import Gaussian
from .target import ASIDE, Target

#: A term of the log density costs about as much as so many entries of a matrix, and a run of the
#: model in a loop as the second figure.
_COST_OF_A_TERM, _COST_OF_A_RUN = 2, 200_000


class Whitened(NamedTuple):
    """q at K values of the vector, stacked."""

    runs: Runs
    log_scale: Tensor  #: log p(θ) Z(θ)
    roots: list[Root]  #: for each layout
    site: Any  #: what the :class:`Gaussians` need for t

    @property
    def size(self) -> int:
        """Of the noise."""
        return sum(sum(root.sizes) for root in self.roots)

    def noise(self, count: int) -> Tensor:
        return self.log_scale.new_empty(len(self.log_scale), self.size, count).normal_()

    def through_roots(self, noise: Tensor) -> list[tuple[Tensor, Tensor]]:
        parts = noise.split([sum(root.sizes) for root in self.roots], 1) if self.roots else ()
        return [root(x) for root, x in zip(self.roots, parts, strict=True)]


class Fitted(NamedTuple):
    """Sites that have been fitted to each vector, and what came with them; stacked."""

    sites: Any = None  #: for :meth:`Gaussians.whitened`
    drawn: list[tuple[Tensor, Tensor]] | None = None  #: from q: each layout's predictors and v


class Estimate(NamedTuple):
    """Of the log posterior density of K vectors, with the fields integrated out."""

    log_density: Tensor
    settled: Tensor  #: whether the sites have
    fitted: Fitted


class Gaussians(ABC):
    """A way to choose t. Noise has shape ``(K, size, draws)``."""

    repeats = 1  #: pairs of estimates that are worth taking at one vector
    is_exact = False  #: whether the likelihood is known to be Gaussian in the fields

    def __init__(self, target: Target) -> None:
        self.target, self.marginal = target, target.marginal

    @property
    @abstractmethod
    def title(self) -> str:
        """For a summary."""

    @abstractmethod
    def centre_on(self, around: Gaussian) -> None:
        """Fit t at the centre of this Gaussian, which is about the vector's posterior."""

    @abstractmethod
    def whitened(self, vectors: Tensor, sites: Any = None) -> Whitened:
        """For one chunk. Without ``sites``, t is a fixed, differentiable function of the vector."""

    @abstractmethod
    def transform(
        self, white: Whitened, noise: Tensor
    ) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
        """Each layout's predictors and v; and log t, shape ``(K, draws)``."""

    @abstractmethod
    def estimate(self, vectors: Tensor, floor: float = -math.inf, draws: int = 0) -> Estimate:
        """For one chunk. A density that is sure to stay below ``floor`` may be rough.

        :param draws: How many to take from each q, if that saves fitting it again.
        """

    @abstractmethod
    def energy(self, vector: Tensor) -> Tensor:
        """Minus the approximate log density of one vector, differentiably."""

    @abstractmethod
    def energies(self, vectors: Tensor) -> Tensor:
        """The same for one chunk, near the vector that :meth:`energy` last had."""

    @property
    def cost(self) -> int:
        """About how many numbers the work on one vector holds."""
        matrices = (
            x.present.numel() * (x.blocks.width + len(x.members) * x.pieces[0].size(1))
            + x.blocks.size**2
            for x, *_ in self.marginal.starts
        )
        return (
            sum(matrices)
            + _COST_OF_A_TERM * self.target.terms
            + (1 if self.target.vectorised else _COST_OF_A_RUN)
        )

    @property
    def chunk(self) -> int:
        """How many vectors are evaluated at once."""
        return chunk_rows(self.cost, self.target.start.device) if self.target.vectorised else 1

    def begin(self) -> None:  # noqa: B027
        """Get ready for :meth:`energy` at the start."""

    def find_mode(
        self,
        start: Gaussian,
        tick: Callable[[], None],
        near: bool = False,
        known: Gaussian | None = None,
    ) -> Gaussian:
        """See :func:`laplace.find_mode`."""
        return find_mode(self, start, tick, near, known)

    def choose_power(self, mode: Gaussian) -> None:  # noqa: B027
        """Decide how closely t is fitted, now that the rough place of the mode is known."""

    def attempt(self, vectors: Tensor) -> tuple[Tensor, Whitened | None]:
        """Which of these vectors are possible, and q at those."""
        every = torch.arange(len(vectors), device=vectors.device)
        return in_chunks(lambda own: self.whitened(vectors[own]), every, self.chunk)

    def whitened_in_chunks(self, vectors: Tensor, sites: Any, members: Tensor) -> Whitened:
        return joined(
            [self.whitened(vectors[x], take(sites, x)) for x in members.split(self.chunk)]
        )

    def terms(self, runs: Runs) -> Terms:
        return self.marginal.stacked_terms(self.target.model, runs, self.target.vectorised)

    def priors(self, runs: Runs) -> list[JointPrior]:
        if not runs.tensors:
            return []
        terms = self.terms(runs)
        return [self.marginal.prior_of(terms, x) for x in self.marginal.starts]

    def log_likelihood(self, runs: Runs, predictors: list[Tensor]) -> Tensor:
        """Shape ``(K, draws)``, and −∞ where the model refuses the values."""
        layouts, (members, *_, draws) = (
            (x.layout for x in self.marginal.starts),
            predictors[0].shape,
        )
        try:
            values = [(x, f.movedim(-1, 0)) for x, f in zip(layouts, predictors, strict=True)]
            return self.terms(runs).total(values).mT
        except (ValueError, RuntimeError) as error:
            if not is_impossible(error):
                raise
        if members > 1:
            return joined(
                [self.log_likelihood(*take((runs, predictors), x)) for x in halves(members)]
            )
        if draws > 1:
            parts = zip(*(f.tensor_split(2, -1) for f in predictors), strict=True)
            return torch.cat([self.log_likelihood(runs, list(x)) for x in parts], 1)
        return predictors[0].new_full((1, 1), -math.inf)

    def log_weight(self, white: Whitened, noise: Tensor) -> Tensor:
        """log w, shape ``(K, draws)``."""
        if not white.roots:
            return noise.sum(1)
        parts, log_site = self.transform(white, noise)
        found = self.log_likelihood(white.runs, [f for f, _ in parts]) - log_site
        return found.where(found.isfinite(), -math.inf)

    def learn_to_stack(self) -> None:
        """Find out whether the model gives under ``vmap`` what it gives one run at a time."""

        def outline(vectors: Tensor) -> list[Tensor]:
            found = [(runs := self.target.runs(vectors)).log_prior]
            if runs.tensors:
                terms = self.terms(runs)
                gps = [own for own in terms.fields if isinstance(own, GPField)]
                some = torch.arange(4, device=vectors.device)[None]
                found += [own.covariances(some % len(own.X), True)[1] for own in gps]  # type: ignore[misc]
                found += [
                    x[0]
                    for x in terms.box.unsplit(
                        [x.mean[None] + ASIDE for x in terms.fields]
                    ).values()
                ]
            return found

        start, self.target.vectorised = self.target.start, True
        vectors = start + ASIDE * torch.rand(2, len(start)).to(start)
        try:
            pairs = zip(
                outline(vectors), joined([outline(x) for x in vectors.split(1)]), strict=True
            )
            self.target.vectorised = all(torch.allclose(*x, 1e-4, 1e-6, True) for x in pairs)
        except Exception:  # Whatever it is, a loop can do what vmap cannot.
            self.target.vectorised = False
