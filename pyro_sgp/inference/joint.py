"""Gaussians from one site on all the fields together, for models that do not read them row by row.

With x all entries end to end, the site is ``exp(sᵀ(x − μ) − ½ c |Jᵀ(x − μ)|²)``. J Jᵀ is the part
of the log likelihood's curvature that matters beside the prior, and has low rank. The slope s and
the factor c follow the vector, as the likelihood's gradient near μ does.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..marginal.stacks import Runs, is_impossible
from ..numerics.cholesky import try_cholesky
from ..numerics.linalg import add_diagonal, diagonal, solve_columns
from ..numerics.row_sites import Root
from .gaussians import Estimate, Fitted, Gaussians, Whitened
from .normal import Gaussian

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
