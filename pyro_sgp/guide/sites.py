"""A q(f|u) with a mean: each block of the prior, times a Gaussian site on each of its rows.

With ``f | v ~ N(a v, D)`` in a block, sites ``t(f) = exp(νᵀf − ½ fᵀΛf)`` and ``W = (D + Λ⁻¹)⁻¹``::

    q(f | v) ∝ p(f | v) t(f)  =  N(a v + H (ν − Λ a v), H)        H = D − D W D

The sites are fitted to a batch with q(v) held. So the bound stays a sum over blocks, while each
block's residual follows its own observations. Λ is diagonal, and is never inverted.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from ..geometry.partition import Partition
from ..likelihoods.integrators import Integrator
from ..numerics import quadrature
from ..numerics.cholesky import cholesky, residual_cholesky
from ..numerics.linalg import add_diagonal, block_product, diagonal, solve_rows
from ..numerics.quadrature import NEGLIGIBLE_ALPHA, LogLikelihood
from ..numerics.row_sites import Improper, Sites
from ..numerics.site_fitting import Proposal, QuadratureRule, Schedule, fit_sites
from .process import GPAtInputs, InBlocks
from .structure import Shrinkage, Structure

#: A site has at least this share of the prior's precision, since a posterior divides by it.
LEAST_PRECISION = 1e-9
#: A cavity removes at most this share of its row's precision.
MAX_CAVITY_SHARE = 0.9
#: The sweeps of a training step on a mini-batch. With a looser tolerance, an intercept and the
#: level of f drift apart.
MINIBATCH_SCHEDULE = Schedule(max_sweeps=60, typical=0.02)
#: The sweeps of any other loss. The error of its value is about the square of the last change.
CONVERGED_SCHEDULE = Schedule(max_sweeps=100, largest=1e-5)
#: By the number of latent values in a row, the level of quadrature under those two schedules.
_QUADRATURE_LEVELS = {1: (1, 4), 2: (1, 3), 3: (0, 2), 4: (0, 1)}


class BlockedProcess(InBlocks):
    """A GP at some rows, in the blocks that get sites. Its tensors have gradients."""

    def __init__(self, process: GPAtInputs, partition: Partition) -> None:
        self.process, self.partition = process, partition
        self.mean = process.marginals()[0]
        #: For each span, the blocks of D, and ``a`` times the factor of q(v)'s covariance.
        self.blocks = [process.blocks_at(span.rows, span.size) for span in self.spans]


class SiteStructure(Structure):
    """q(f|u) for these flat sites, of shape ``latent_shape + (n,)``. No gradient reaches them.

    It is a guide at any sites, so its gradient is exact whether or not they have settled.

    :param replaced: The divergence of the guide that this one replaces. Its parameters get a
        gradient of zero.
    """

    def __init__(
        self, blocked: BlockedProcess, sites: Sites, replaced: Tensor | float = 0.0
    ) -> None:
        super().__init__(blocked.process)
        self.blocked, self.sites = blocked, sites
        slope = sites.shift - sites.precision * blocked.mean
        each = map(_given_sites, blocked.blocks, *map(blocked.split, (sites.precision, slope)))
        moves, variances, terms = zip(*each, strict=True)
        move, self.var = blocked.join(moves), blocked.join(variances)
        self.loc = blocked.mean + move
        self._slope = slope - sites.precision * move
        through_sites = (move * self._slope - sites.precision * self.var).sum() / 2
        self._divergence = sum(terms) + through_sites + 0 * replaced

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
        precision, slope = self.sites.precision, self.sites.shift - self.sites.precision * loc
        each = zip(blocked.blocks, blocked.split(precision), blocked.split(slope), strict=True)
        for (D, _), precision, slope in each:
            root = residual_cholesky(D, process.residual_floor, process.notices)
            parts.append(Shrinkage(D, precision).draw(slope, root))
        return (loc + blocked.join(parts)).to(process.dtype)


class FittedSites(SiteStructure):
    """q(f|u) with the best sites for the observations of a ``VariationalSparseGP``.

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
        """The same rows with the sites of Power EP at this α."""
        if alpha >= NEGLIGIBLE_ALPHA and alpha not in self._at:
            given = [self.blocked], [self.sites], self._log_likelihood, alpha, self._schedule
            self._at[alpha] = SiteStructure(self.blocked, fit_batch_sites(*given)[0])
        return self._at.get(alpha, self)

    def tilted(self, alpha: float) -> Tensor:
        """The likelihood's term of the Power EP energy; see :func:`tilted`."""
        return tilted([self.at(alpha)], self._log_likelihood, alpha)


def _given_sites(
    blocks: tuple[Tensor, Tensor], precision: Tensor, slope: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """How far the sites move the mean, the variances, and ``(log det(I + ΛD) + tr W G) / 2``.

    G is the covariance of ``a v`` under q(v).

    :param blocks: D, shape ``(B, b, b)``, and a root of G, shape ``(..., B, b, M)``.
    :param precision: The diagonal of Λ, shape ``(..., B, b)``.
    :param slope: The gradient of the log sites at the mean of ``a v``, in the same shape.
    """
    (D, spread), root, slope = blocks, precision.sqrt(), slope[..., None]
    scaled = D * root[..., None, :]
    tril = cholesky(add_diagonal(root[..., None] * scaled, 1.0), "a block of q(f|u)")
    both = solve_rows(tril, torch.cat([scaled, spread.mT * root[..., None, :]], -2))
    half, whitened = both.split([D.size(-1), spread.size(-1)], -2)  # D W^½, and G^½ W^½
    move = block_product(D, slope) - block_product(half, block_product(half.mT, slope))
    through_v = (spread - half @ whitened.mT).square().sum(-1)
    variance = (diagonal(D) - half.square().sum(-1)).clamp(min=0) + through_v
    return move[..., 0], variance, diagonal(tril).log().sum() + whitened.square().sum() / 2


def stacked_marginals(structures: Sequence[Structure], alpha: float = 0.0) -> tuple[Tensor, Tensor]:
    """The means and variances of all their latent processes, each of shape ``(d, n)``."""
    each = (torch.broadcast_tensors(*x.marginals(alpha)) for x in structures)
    loc, var = map(_stacked, zip(*each, strict=True))
    return loc, var


def tilted(structures: Sequence[Structure], log_likelihood: LogLikelihood, alpha: float) -> Tensor:
    """``Σ_n (1/α) log E p(y_n|f_n)^α``, each under its cavity."""
    from_sites = [
        x.sites.precision * x.var.detach() for x in structures if isinstance(x, SiteStructure)
    ]
    share = _share_of_alpha(_stacked(from_sites), alpha) if from_sites else 1.0

    def log_ratio(f: Tensor) -> Tensor:
        total = log_likelihood(f)
        parts = f.split([x.process.shape[:-1].numel() for x in structures], 1)
        for structure, part in zip(structures, parts, strict=True):
            if isinstance(structure, SiteStructure):
                log_site = structure.log_site(part.reshape(len(f), *structure.loc.shape))
                total = total - log_site.view_as(part).sum(1)
        return total * share

    each = quadrature.tilted(log_ratio, *stacked_marginals(structures, alpha), alpha)
    return (each / share).sum()


def by_part(values: Tensor, shapes: Sequence[torch.Size]) -> list[Tensor]:
    """Undo the stacking of latent processes: ``(d, n)`` in each of these shapes."""
    parts = values.split([shape[:-1].numel() for shape in shapes])
    return [x.reshape(shape) for x, shape in zip(parts, shapes, strict=True)]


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

    def by_row(values: Sequence[Tensor | float]) -> Tensor:
        """A value for each part, as ``(n, d)``."""
        pairs = zip(values, parts, strict=True)
        return _stacked([like.new_zeros(part.process.shape) + x for x, part in pairs]).mT

    has_site = by_row([isinstance(part, BlockedProcess) for part in parts])
    least = has_site * by_row([LEAST_PRECISION / part.process.inducing.variance for part in parts])
    level = _QUADRATURE_LEVELS.get(has_site.size(1), (0, 0))[schedule is CONVERGED_SCHEDULE]

    def evaluate(values: Tensor, means: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        return log_likelihood(values.mT).mT.double(), like.new_zeros(())

    def rule(projection: QuadratureRule, q: _Joint) -> Proposal:
        """A site whose precision would be negative keeps only its slope."""
        from_site, power = diagonal(q.sites.precision * q.cov).mT, projection.alpha
        new, value, _ = projection(q, _share_of_alpha(from_site, power) if power else None)
        precision = (diagonal(new.precision) * has_site).maximum(least)
        shift = new.slope(q.loc) * has_site[..., None] + precision[..., None] * q.loc
        return Proposal(Sites(precision.diag_embed(), shift), value)

    def sweep(sites: Sites, power: float, schedule: Schedule, warm: bool) -> Sites:
        projection = QuadratureRule(has_site >= 0, evaluate, power, level, independent=True)
        schedule = schedule._replace(ascends=not power)
        fit = fit_sites(partial(_Joint, parts), partial(rule, projection), sites, schedule)
        # Old sites can start far out, where rounding stalls the sweeps.
        if not math.isfinite(fit.value) or (warm and not fit.converged):
            raise Improper
        return fit.proposed if fit.converged else fit.q.sites

    def fit_from(given: Sequence[Sites | None]) -> list[Sites]:
        precision = by_row([0.0 if x is None else x.precision for x in given])
        shift = by_row([0.0 if x is None else x.shift for x in given])
        sites, warm = Sites(precision.maximum(least).diag_embed(), shift[..., None]), any(given)
        # Power EP has no objective to ascend, so rows without sites first get those of the bound.
        if not alpha or not (precision >= least).all():
            sites = sweep(sites, 0.0, MINIBATCH_SCHEDULE if alpha else schedule, warm)
        return _flat_sites(sweep(sites, alpha, schedule, warm) if alpha else sites, parts)

    if any(starts):
        with suppress(Improper):
            return fit_from(starts)
    return fit_from([None] * len(parts))


class _Joint:
    """q for several GPs on the same rows, in the form that :func:`fit_sites` reads.

    A row has d values, one from each latent process. They are independent, as are their sites.
    """

    def __init__(self, parts: Sequence[BlockedProcess | Structure], sites: Sites) -> None:
        self.sites = sites
        try:
            structures = [
                SiteStructure(part, flat) if isinstance(part, BlockedProcess) else part
                for part, flat in zip(parts, _flat_sites(sites, parts), strict=True)
            ]
        except torch.linalg.LinAlgError as error:  # The step was much too long.
            raise Improper from error
        loc, var = stacked_marginals(structures)
        self.loc, self.cov = loc.mT[..., None], var.clamp(min=1e-300).mT.diag_embed()
        divergence = sum(x.divergence() for x in structures if isinstance(x, SiteStructure))
        mean_of_sites = sites.log_value(self.loc).sum() - (sites.precision * self.cov).sum() / 2
        self.log_normaliser = mean_of_sites - divergence


def _share_of_alpha(from_site: Tensor, alpha: float) -> Tensor:
    """A factor on α that keeps each row's cavity proper, even while q(v) is too wide.

    :param from_site: Each site's precision times its row's variance, shape ``(d, n)``.
    """
    return (MAX_CAVITY_SHARE / alpha / from_site.amax(0)).clamp(max=1)


def _flat_sites(sites: Sites, parts: Sequence[BlockedProcess | Structure]) -> list[Sites]:
    """The sites of a :class:`_Joint`, as flat ones for each part."""
    shapes = [part.process.shape for part in parts]
    precisions = by_part(diagonal(sites.precision).mT, shapes)
    return list(map(Sites, precisions, by_part(sites.shift[..., 0].mT, shapes)))


def _stacked(values: Sequence[Tensor]) -> Tensor:
    """Tensors of shape ``latent_shape + (n,)`` as one of shape ``(d, n)``."""
    return torch.cat([x.reshape(-1, x.size(-1)) for x in values])
