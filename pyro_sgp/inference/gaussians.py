"""A Gaussian over the fields at each value of the vector, and the exact posterior relative to it.

With θ the vector, x the fields and t(x) any Gaussian site, let ``q(x|θ) = p(x|θ) t(x) / Z(θ)``, and
let ``x = T_θ(ε)`` map standard normal noise to q. Then, exactly::

    p(θ, ε | y) ∝ p(θ) Z(θ) N(ε; 0, I) w        w = p(y | x, θ) / t(x)

So t decides how fast a sampler mixes, and nothing else.

Gaussians from one site on all the fields together, for models that do not read them row by row.

With x all entries end to end, the site is ``exp(sᵀ(x − μ) − ½ c |Jᵀ(x − μ)|²)``. J Jᵀ is the part
of the log likelihood's curvature that matters beside the prior, and has low rank. The slope s and
the factor c follow the vector, as the likelihood's gradient near μ does.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..numerics.cholesky import try_cholesky
from ..numerics.linalg import add_diagonal, diagonal, solve_columns
from ..numerics.row_sites import Root
from ..runtime.settings import chunk_rows
from .laplace import find_mode
from .marginal.fields import GPField
from .marginal.joint_prior import JointPrior
from .marginal.layout import Terms
from .marginal.runs import Runs, halves, in_chunks, is_impossible, joined, take
from .proposals import Gaussian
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


MOST_RANK = 256
#: Curvature below this share of the prior's is left to the sampler.
_LEAST_CURVATURE = 0.03
#: Expectations are means over so many antithetic pairs of draws.
_PAIRS = 16
_TURNS, _NEWTON_STEPS, _HALVINGS, _CLOSE = 8, 30, 30, 0.05


class _Site(NamedTuple):
    centre: Tensor  #: μ, (n, 1)
    factor: Tensor  #: J, (n, r)
    slope: Tensor  #: s, less the mean gradient at the probes
    probes: Tensor  #: (n, 2), each taken to both sides of μ
    bend: Tensor  #: the curvature along them, where c is 1


class _Update(NamedTuple):
    """q in the prior's standard normal z, where its precision is ``I + W Wᵀ``; stacked."""

    loc: Tensor
    W: Tensor
    tril: Tensor  #: of I + WᵀW

    @classmethod
    def of(cls, W: Tensor, shift: Tensor) -> "_Update":
        tril, failed = try_cholesky(add_diagonal(W.mT @ W, 1.0))
        found = cls(shift, W, tril.masked_fill(failed[:, None, None] != 0, torch.nan))
        return found._replace(loc=found.solve(shift))

    def solve(self, z: Tensor) -> Tensor:
        """``(I + W Wᵀ)⁻¹ z``."""
        return z - self.W @ torch.cholesky_solve(self.W.mT @ z, self.tril)

    def spread(self, noise: Tensor) -> Tensor:
        """A root of that inverse times the noise (Andrews, 1968)."""
        inner = solve_columns(add_diagonal(self.tril, 1.0), self.W.mT @ noise)
        return noise - self.W @ solve_columns(self.tril, inner, transpose=True)


class JointSite(Gaussians):
    """Its estimates of the density are noisy, but unbiased."""

    title, repeats = "one joint Gaussian", 32
    _site: _Site | None = None
    _noise: Tensor  #: the same in each call of :meth:`energies`

    def centre_on(self, around: Gaussian) -> None:
        """By Newton's method on the expected log density."""
        prior = self._prior(self.target.runs(around.loc[None]))
        self._noise = noise = _antithetic(prior.noise(_PAIRS))
        z, spread = 0 * noise[..., :1], 0 * noise
        if self._site is not None:
            update = self.whitened(around.loc[None]).site
            z, spread = update.loc, update.spread(noise)

        def objective(z: Tensor, spread: Tensor) -> Tensor:
            return (
                self._likelihood(prior.runs, _entries(prior, z + spread)).mean()
                - z.square().sum() / 2
            )

        for attempt in range(_NEWTON_STEPS):
            factor = self._curvature(prior, _entries(prior, z + spread[..., ::_PAIRS]))
            update = _Update.of(_pulled_back(prior, factor[None]), z)
            spread, top = update.spread(noise), objective(z, 0 * z)
            for _ in range(_HALVINGS):  # Where the curvature is flat, a draw may meet a wall.
                if (value := objective(z, spread)) > top - 4 - prior.size:
                    break
                spread = spread / 2
            slope = _gradient(lambda z: objective(z, spread), z).nan_to_num(0, 0, 0)  # noqa: B023
            step = update.solve(slope)
            for _ in range(_HALVINGS):
                if objective(z + step, spread) >= value:
                    z = z + step
                    break
                step = step / 2
            if attempt and (step * slope).sum() < _CLOSE:
                break
        centre, points = _entries(prior, z)[0], _entries(prior, z + spread)
        slope = _gradient(lambda x: self._likelihood(prior.runs, x).sum(), points).mean(
            2, keepdim=True
        )
        probes = points[0, :, :2] - centre
        near, bend = self._near(prior.runs, centre, probes)
        self._site = _Site(centre, factor, (slope - near)[0].nan_to_num(0, 0, 0), probes, bend)

    def begin(self) -> None:
        self.centre_on(Gaussian(self.target.start, torch.eye(len(self.target.start))))

    def find_mode(
        self,
        start: Gaussian,
        tick: Callable[[], None],
        near: bool = False,
        known: Gaussian | None = None,
    ) -> Gaussian:
        """In turns with the site, which holds the fields near where it was fitted."""
        for attempt in range(_TURNS):
            self.centre_on(start._replace(loc=self.target.assign(start.loc)))
            before, start = start, super().find_mode(start, tick, near or attempt > 0, known)
            if start.standard(before.loc).norm() < 1:
                break
        return start

    def whitened(self, vectors: Tensor, sites: Any = None) -> Whitened:
        assert self._site is not None
        (centre, factor, slope, probes, usual), runs = self._site, self.target.runs(vectors)
        prior, (near, bend) = self._prior(runs), self._near(runs, centre, probes)
        gain = (bend / usual).nan_to_num(1.0).clamp(1e-4, 1e4) if usual > 0 else bend**0
        factor = factor * gain.sqrt()[:, None, None]
        mean = torch.cat([root.mean.flatten(1) for root in prior.roots], 1)[..., None]
        slope = slope + near.nan_to_num(0, 0, 0) - factor @ (factor.mT @ (mean - centre))
        pulled = _pulled_back(prior, torch.cat([factor, slope], 2))
        update = _Update.of(pulled[..., :-1], pulled[..., -1:])
        total = runs.log_prior - diagonal(update.tril).log().sum(1)
        return prior._replace(log_scale=total.where(total.isfinite(), -math.inf), site=update)

    def transform(
        self, white: Whitened, noise: Tensor
    ) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
        """This t is q over the prior, up to the factor in ``log_scale``. So nothing cancels."""
        z = white.site.loc + white.site.spread(noise)
        return white.through_roots(z), (z.square() - noise.square()).sum(1) / 2

    def estimate(self, vectors: Tensor, floor: float = -math.inf, draws: int = 0) -> Estimate:
        white = self.whitened(vectors)
        log_weight = self.log_weight(white, _antithetic(white.noise(_PAIRS // 2)))
        value = white.log_scale + log_weight.logsumexp(1) - math.log(_PAIRS)
        return Estimate(value, torch.ones_like(value, dtype=torch.bool), Fitted())

    def energy(self, vector: Tensor) -> Tensor:
        try:
            return self.energies(vector[None])[0]
        except Exception as error:
            if not is_impossible(error):
                raise
        return 0 * vector.sum() + math.inf

    def energies(self, vectors: Tensor) -> Tensor:
        white, noise = self.whitened(vectors), self._noise.expand(len(vectors), -1, -1)
        return -white.log_scale - self.log_weight(white, noise).mean(1)

    def _prior(self, runs: Runs) -> Whitened:
        return Whitened(
            runs, runs.log_prior, [Root.of(x.tracked()) for x in self.priors(runs)], None
        )

    def _likelihood(self, runs: Runs, x: Tensor) -> Tensor:
        sizes = [len(start.layout.present) for start in self.marginal.starts]
        return self.log_likelihood(runs, [part[:, :, None] for part in x.split(sizes, 1)])

    def _near(self, runs: Runs, centre: Tensor, probes: Tensor) -> tuple[Tensor, Tensor]:
        """The likelihood's mean gradient on both sides of the centre, and its curvature there."""
        sides = _antithetic(probes)
        points = (centre + sides).expand(len(runs.log_prior), -1, -1)
        slopes = _gradient(lambda x: self._likelihood(runs, x).sum(), points)
        return slopes.mean(2, keepdim=True), -(slopes * sides).sum((1, 2))

    def _curvature(self, prior: Whitened, points: Tensor) -> Tensor:
        """J, from the mean Hessian at these points, by a randomised eigendecomposition."""
        rank, origin = min(prior.size, MOST_RANK), _entries(prior, 0 * prior.noise(1))
        x = points.repeat_interleave(rank, 2).requires_grad_()
        with torch.enable_grad():
            slopes = _gradient(lambda x: self._likelihood(prior.runs, x).sum(), x) + 0 * x

        def times(z: Tensor) -> Tensor:
            along = (_entries(prior, z) - origin).repeat(1, 1, points.size(2))
            (found,) = torch.autograd.grad(slopes, x, -along, retain_graph=True)
            return found.nan_to_num(0, 0, 0).unflatten(2, (-1, rank)).mean(2)

        basis = torch.linalg.qr(_pulled_back(prior, times(prior.noise(rank)))).Q
        inner = (basis.mT @ _pulled_back(prior, product := times(basis)))[0]
        values, vectors = torch.linalg.eigh((inner + inner.mT) / 2)
        kept = values > _LEAST_CURVATURE
        return product[0] @ vectors[:, kept] / values[kept].sqrt()


def _antithetic(noise: Tensor) -> Tensor:
    return torch.cat([noise, -noise], -1)


def _entries(prior: Whitened, z: Tensor) -> Tensor:
    """x, shape ``(K, n, draws)``."""
    return torch.cat([f.flatten(1, 2) for f, _ in prior.through_roots(z)], 1)


def _pulled_back(prior: Whitened, x: Tensor) -> Tensor:
    """The transpose of the linear part of :func:`_entries`, times x."""
    return _gradient(
        lambda z: (_entries(prior, z) * x).sum(), x.new_zeros(len(x), prior.size, x.size(2))
    )


def _gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Itself differentiable, where gradients are enabled."""
    tracks = torch.is_grad_enabled()
    with torch.enable_grad():
        x = x if x.requires_grad else x.detach().requires_grad_()
        return torch.autograd.grad(function(x) + 0 * x.sum(), x, create_graph=tracks)[0]
