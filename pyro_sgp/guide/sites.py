"""A q(f|u) with a mean: each block of the prior, times a Gaussian site on each of its rows.

With ``f | v ~ N(a v, D)`` in a block, sites ``t(f) = exp(νᵀf − ½ fᵀΛf)`` and ``W = (D + Λ⁻¹)⁻¹``::

    q(f | v) ∝ p(f | v) t(f)  =  N(a v + H (ν − Λ a v), H)        H = D − D W D

The sites are fitted to a batch with q(v) held. So the bound stays a sum over blocks, while each
block's residual follows its own observations. Λ is diagonal, and is never inverted.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.partition import Partition
from ..likelihoods.integrators import Integrator
from ..numerics import quadrature
from ..numerics.cholesky import cholesky, residual_cholesky
from ..numerics.linalg import add_diagonal, block_product, diagonal, solve_rows
from ..numerics.quadrature import NEGLIGIBLE_ALPHA, LogLikelihood
from ..numerics.row_sites import Improper, Sites
from ..numerics.site_fitting import Projection, Proposal, Schedule, finest_level, fit_sites
from .process import GPAtInputs
from .structure import Structure

#: A site has at least this share of the prior's precision, since a posterior divides by it.
LEAST_PRECISION = 1e-9
#: A cavity removes at most this share of its row's precision.
MOST_REMOVED = 0.9
#: For a training step on a mini-batch. With a looser one, an intercept and f's level run apart.
ROUGH = Schedule(max_sweeps=60, typical=0.02)
#: For any other loss. The error of its value is about the square of the last change.
SETTLED = Schedule(max_sweeps=100, largest=1e-5)
#: By the number of latent values in a row, the level of quadrature under each of those.
_LEVELS = {1: (1, 4), 2: (1, 3), 3: (0, 2), 4: (0, 1)}


class _Prior(NamedTuple):
    """B blocks of b rows, for a batch of latent processes."""

    mean: Tensor  #: (..., B, b), ``a μ`` plus the prior mean
    residual: Tensor  #: (B, b, b), D
    spread: Tensor  #: (..., B, b, M), a times the factor of q(v)'s covariance


class BlockedProcess:
    """A GP at some rows, in blocks. Its tensors have gradients, and are computed once."""

    def __init__(self, process: GPAtInputs, partition: Partition) -> None:
        self.process, self.partition = process, partition
        self.spans = list(partition.spans())
        self.mean = process.marginals()[0]
        self.priors = [
            _Prior(mean, *process.blocks_at(span.rows, span.size))
            for span, mean in zip(self.spans, self.split(self.mean), strict=True)
        ]

    def split(self, values: Tensor) -> list[Tensor]:
        """``(..., n)`` as ``(..., blocks, size)``, for each run of equal blocks."""
        return [values[..., span.rows].unflatten(-1, (-1, span.size)) for span in self.spans]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        return self.partition.restore(torch.cat([part.flatten(-2) for part in parts], -1))


class SiteStructure(Structure):
    """q(f|u) for these flat sites, of shape ``latent_shape + (n,)``. No gradient reaches them.

    It is a guide at any sites, so its gradient is exact whether or not they have settled.

    :param replaced: A term of the guide that this one replaces, whose parameters get no gradient.
    """

    def __init__(
        self, blocked: BlockedProcess, sites: Sites, replaced: Tensor | float = 0.0
    ) -> None:
        super().__init__(blocked.process)
        self.blocked, self.sites = blocked, sites
        slope = sites.shift - sites.precision * blocked.mean
        each = map(_given_sites, blocked.priors, *map(blocked.split, (sites.precision, slope)))
        moves, variances, terms, self._halves = zip(*each, strict=True)
        move, self.var = blocked.join(moves), blocked.join(variances)
        self.loc = blocked.mean + move
        self._slope = slope - sites.precision * move
        own = (move * self._slope - sites.precision * self.var).sum() / 2
        self._divergence = sum(terms) + own + 0 * replaced

    def marginals(self, alpha: float = 0.0) -> tuple[Tensor, Tensor]:
        """Under q itself at any α, since :meth:`log_site` takes the place of a cavity."""
        return self.loc, self.var

    def divergence(self, alpha: float = 0.0) -> Tensor:
        """The mean of KL[q(f|u) ‖ p(f|u)] under q(u)."""
        return self._divergence

    def log_site(self, f: Tensor) -> Tensor:
        """The logarithm of each site at f, less its mean under q."""
        away = f - self.loc
        return self._slope * away - self.sites.precision * (away.square() - self.var) / 2

    @torch.no_grad()
    def draw(self, u: Tensor) -> Tensor:
        """f from q(f|u), with the leading dimensions of u."""
        process, blocked, parts = self.process, self.blocked, []
        loc = process.conditional_mean(process.whiten_value(u))
        slopes = blocked.split(self.sites.shift - self.sites.precision * loc)
        times = partial(torch.einsum, "...ij,...j->...i")  # `@` would copy the blocks for each u.
        for prior, half, slope in zip(blocked.priors, self._halves, slopes, strict=True):
            H = prior.residual - half @ half.mT
            root = residual_cholesky(H, process.residual_floor, process.notices)
            parts.append(times(H, slope) + times(root, torch.randn_like(slope)))
        return (loc + blocked.join(parts)).to(process.dtype)


def _given_sites(prior: _Prior, precision: Tensor, slope: Tensor) -> tuple[Tensor, ...]:
    """The move of the mean, the variances, ``(log det(I + ΛD) + tr W G) / 2`` and ``D W^½``.

    :param slope: Of the sites at the prior's mean.
    """
    root, D = precision.sqrt(), prior.residual
    scaled = D * root[..., None, :]
    tril = cholesky(add_diagonal(root[..., None] * scaled, 1.0), "a block of q(f|u)")
    both = solve_rows(tril, torch.cat([scaled, prior.spread.mT * root[..., None, :]], -2))
    half, seen = both.split([D.size(-1), prior.spread.size(-1)], -2)
    slope = slope[..., None]
    move = block_product(D, slope) - block_product(half, block_product(half.mT, slope))
    through_v = (prior.spread - half @ seen.mT).square().sum(-1)
    variance = (diagonal(D) - half.square().sum(-1)).clamp(min=0) + through_v
    return move[..., 0], variance, diagonal(tril).log().sum() + seen.square().sum() / 2, half


class _Joint:
    """Some GPs on the same rows, in the shapes in which ``fit_sites`` takes a distribution.

    A row's d values are independent, as are their sites.
    """

    def __init__(self, parts: Sequence[BlockedProcess | Structure], sites: Sites) -> None:
        self.sites = sites
        try:
            structures = [
                SiteStructure(part, own) if isinstance(part, BlockedProcess) else part
                for part, own in zip(parts, _flat_sites(sites, parts), strict=True)
            ]
        except torch.linalg.LinAlgError as error:  # A step has gone far too far.
            raise Improper from error
        loc, var = stacked_marginals(structures)
        self.loc, self.cov = loc.mT[..., None], var.clamp(min=1e-300).mT.diag_embed()
        fitted = (x.divergence() for x in structures if isinstance(x, SiteStructure))
        mean_of_sites = sites.log_value(self.loc).sum() - (sites.precision * self.cov).sum() / 2
        self.log_normaliser = mean_of_sites - sum(fitted)


def stacked_marginals(structures: Sequence[Structure], alpha: float = 0.0) -> tuple[Tensor, Tensor]:
    """The means and variances of all their latent processes, each of shape ``(d, n)``."""
    each = [torch.broadcast_tensors(*x.marginals(alpha)) for x in structures]
    loc, var = (
        torch.cat([x.reshape(-1, x.size(-1)) for x in own]) for own in zip(*each, strict=True)
    )
    return loc, var


def tilted(structures: Sequence[Structure], log_likelihood: LogLikelihood, alpha: float) -> Tensor:
    """``Σ_n (1/α) log E p(y_n|f_n)^α``, each under its cavity."""
    fitted = (x for x in structures if isinstance(x, SiteStructure))
    own_part = [(x.sites.precision * x.var.detach()).reshape(-1, x.var.size(-1)) for x in fitted]
    share = _share_of_alpha(torch.cat(own_part), alpha) if own_part else 1.0

    def excess(f: Tensor) -> Tensor:
        pieces = f.split([x.process.shape[:-1].numel() for x in structures], 1)
        total = log_likelihood(f)
        for own, x in zip(structures, pieces, strict=True):
            if isinstance(own, SiteStructure):
                total = total - own.log_site(x.reshape(len(f), *own.loc.shape)).view_as(x).sum(1)
        return total * share

    return (quadrature.tilted(excess, *stacked_marginals(structures, alpha), alpha) / share).sum()


def _share_of_alpha(own_part: Tensor, alpha: float) -> Tensor:
    """Less than 1 for a row whose cavity would be improper, as it can be while q(v) is too wide.

    :param own_part: Each site's precision times its row's variance, shape ``(d, n)``.
    """
    return (MOST_REMOVED / alpha / own_part.amax(0)).clamp(max=1)


def by_part(values: Tensor, shapes: Sequence[torch.Size]) -> list[Tensor]:
    """Undo the stacking of latent processes: ``(d, n)`` in each of these shapes."""
    pieces = values.split([shape[:-1].numel() for shape in shapes])
    return [x.reshape(shape) for x, shape in zip(pieces, shapes, strict=True)]


def _flat_sites(sites: Sites, parts: Sequence[BlockedProcess | Structure]) -> list[Sites]:
    shapes = [part.process.shape for part in parts]
    flat = (by_part(x.mT, shapes) for x in (diagonal(sites.precision), sites.shift[..., 0]))
    return [Sites(*own) for own in zip(*flat, strict=True)]


@torch.no_grad()
def fit_batch_sites(
    parts: Sequence[BlockedProcess | Structure],
    starts: Sequence[Sites | None],
    log_likelihood: LogLikelihood,
    alpha: float,
    schedule: Schedule,
) -> list[Sites]:
    """The flat sites of each part: those of the best bound, or for α > 0 those of Power EP.

    :param parts: GPs on the same rows. A :class:`Structure` has no sites, and stays as it is.
    :param starts: Earlier sites of each part, if there are any.
    :param log_likelihood: From f of shape ``(K, d, n)`` to ``(K, n)``.
    :raises Improper: If the likelihood is not finite where the sites start.
    """
    like = parts[0].process.marginals()[0]

    def joined(each: Sequence[Tensor | float]) -> Tensor:
        pairs = zip(each, parts, strict=True)
        full = [
            (like.new_zeros(part.process.shape) + x).reshape(-1, like.size(-1)) for x, part in pairs
        ]
        return torch.cat(full).mT

    free = joined([isinstance(part, BlockedProcess) for part in parts])
    least = free * joined([LEAST_PRECISION / part.process.inducing.variance for part in parts])
    width = free.size(1)
    level = min(_LEVELS.get(width, (0, 0))[schedule is SETTLED], finest_level(width))

    def evaluate(values: Tensor, means: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        return log_likelihood(values.mT).mT.double(), like.new_zeros(())

    def rule(projection: Projection, q: _Joint) -> Proposal:
        """A site that would bend upwards keeps only its slope."""
        own_part, power = diagonal(q.sites.precision * q.cov).mT, projection.alpha
        new, value, _ = projection(q, _share_of_alpha(own_part, power) if power else None)
        precision = (diagonal(new.precision) * free).maximum(least)[..., None]
        shift = new.slope(q.loc) * free[..., None] + precision * q.loc
        return Proposal(Sites(precision[..., 0].diag_embed(), shift), value)

    def sweep(sites: Sites, power: float, schedule: Schedule, warm: bool) -> Sites:
        projection = Projection(free >= 0, evaluate, power, level, independent=True)
        schedule = schedule._replace(ascends=not power)
        found = fit_sites(partial(_Joint, parts), partial(rule, projection), sites, schedule)
        # Old sites can start far out, where rounding stalls the sweeps.
        if not abs(found.value) < torch.inf or (warm and not found.converged):
            raise Improper
        return found.proposed if found.converged else found.q.sites

    def from_start(given: Sequence[Sites | None]) -> Sites:
        precision, shift = (joined([0.0 if x is None else x[i] for x in given]) for i in range(2))
        sites = Sites(precision.maximum(least).diag_embed(), shift[..., None])
        # Power EP has no objective to climb, so it needs a start that is near.
        warm = any(x is not None for x in given)
        if not alpha or not (precision >= least).all():
            sites = sweep(sites, 0.0, ROUGH if alpha else schedule, warm)
        return sweep(sites, alpha, schedule, warm) if alpha else sites

    sites = None
    if any(start is not None for start in starts):
        with suppress(Improper):
            sites = from_start(starts)
    return _flat_sites(sites or from_start([None] * len(parts)), parts)


class FittedSites(SiteStructure):
    """The best sites for these observations, under a likelihood that we know.

    :param y: Standardised.
    :param start: Sites that the same rows had earlier.
    """

    def __init__(
        self,
        blocked: BlockedProcess,
        integrator: Integrator,
        y: Tensor,
        weight: Tensor | None,
        start: Sites | None,
        schedule: Schedule,
    ) -> None:
        loc = blocked.mean
        each = integrator.log_likelihood(loc, y, weight)

        def log_likelihood(f: Tensor) -> Tensor:
            values = each(integrator.by_point(f.reshape(len(f), *loc.shape)))
            return values.reshape(len(f), -1, loc.size(-1)).sum(1)

        self._log_likelihood, self._schedule = log_likelihood, schedule
        self._at: dict[float, SiteStructure] = {}
        fits = start is not None and start.shift.shape == loc.shape
        start = Sites(*(x.to(loc) for x in start)) if start and fits else None
        (sites,) = fit_batch_sites([blocked], [start], log_likelihood, 0.0, schedule)
        super().__init__(blocked, sites)

    def at(self, alpha: float) -> SiteStructure:
        """With the sites of Power EP."""
        if alpha >= NEGLIGIBLE_ALPHA and alpha not in self._at:
            given = [self.blocked], [self.sites], self._log_likelihood, alpha, self._schedule
            self._at[alpha] = SiteStructure(self.blocked, fit_batch_sites(*given)[0])
        return self._at.get(alpha, self)

    def tilted(self, alpha: float) -> Tensor:
        return tilted([self.at(alpha)], self._log_likelihood, alpha)
