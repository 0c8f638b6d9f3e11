"""The paper's Power EP, whose sites act on ``g = E[f|u]``: one for each point, or for each block.

:func:`fit_sites` sees a block as one row with b latent values, and smaller blocks are padded with
zeros. So tensors have shape ``(..., blocks, b, 1)`` or ``(..., blocks, b, b)``.
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..approximations import PowerEP, scale_divergence
from ..collapsed.statistics import GaussianRegression
from ..likelihoods.integrators import Integrator
from ..numerics.cholesky import UnitFactor
from ..numerics.linalg import add_diagonal, block_product, block_solve, diagonal, over_alpha
from ..numerics.quadrature import in_chunks
from ..numerics.row_sites import Conditioned, PriorBlocks, Sites
from ..numerics.site_fitting import Proposal, Schedule, SiteFit, fit_sites
from ..prior.block_prior import CachedBlocks
from ..runtime.devices import precise
from ..runtime.settings import chunk_rows


class InducingSites:
    """The prior of g, and the rule that deletes, projects and updates its sites.

    :param problem: The data and blocks. Its noise is not used.
    """

    def __init__(
        self, problem: GaussianRegression, integrator: Integrator, powers: PowerEP
    ) -> None:
        self.problem, self.integrator, self.powers = problem, integrator, powers
        partition, conditional = problem.partition, problem.inducing.conditional
        like, rows, size = problem.inducing.Luu, len(problem.X), partition.largest
        every = torch.arange(rows, device=like.device)
        members, residuals, alphas, batches, count = [], [], [], [], 0
        for span in partition.spans(chunk_rows(max(len(like), size), like.device)):
            blocks, padding = every[span.rows].view(-1, span.size), size - span.size
            x = problem.scaling.inputs(problem.X[span.rows], like.dtype)
            D = conditional.residual_blocks(x, conditional.project(x), span.size)
            numbers = torch.arange(count, count + len(blocks), device=like.device)
            members.append(pad(blocks, (0, padding), value=rows))
            residuals.append(pad(D.relu() if span.size == 1 else D, (0, padding, 0, padding)))
            alphas.append(powers.block_alphas(span.ids, like).expand(len(blocks)))
            batches.append(partial(self._prior_blocks, blocks, numbers))
            count += len(blocks)
        self.members, self.alpha = torch.cat(members), torch.cat(alphas)[:, None, None]
        self.residual = precise(problem.scale) * torch.cat(residuals)
        self.y = self._by_block(problem.scaling.targets(problem.y, like.dtype))
        mean = like.new_zeros(()) if problem.mean is None else problem.mean
        self.prior = CachedBlocks(self._by_block(mean), len(like), batches)

    def fit(self, schedule: Schedule) -> SiteFit:
        """Run Power EP from sites of zero."""
        shift = torch.zeros_like(self.y)
        start = Sites(shift @ shift.mT, shift)
        return fit_sites(partial(Conditioned, self.prior), self._propose, start, schedule)

    def _by_block(self, values: Tensor, padding: float = 0.0) -> Tensor:
        """Values for each row, as ``(..., blocks, b, 1)``."""
        values = precise(values).expand(self.problem.y.shape)
        return pad(values, (0, 1), value=padding)[..., self.members, None]

    def _prior_blocks(self, rows: Tensor, numbers: Tensor) -> PriorBlocks:
        """The prior of g, which has no residual, for the blocks with these rows and numbers."""
        problem = self.problem
        x = problem.scaling.inputs(problem.X[rows.flatten()], torch.float64)
        a = problem.inducing.conditional.project(x).unflatten(0, rows.shape)
        a = pad(a, (0, 0, 0, self.members.size(1) - rows.size(1)))
        return PriorBlocks(numbers[:, None], a, a[..., :0])

    def _propose(self, q: Conditioned) -> Proposal:
        """One parallel update of all sites, and the terms of the energy."""
        (precision, shift), loc, cov, alpha = q.sites, q.loc, q.cov, self.alpha
        # Delete: remove α of the site. Where that is improper, stay at q and halve the site.
        overlap = block_product(cov, precision)
        proper = _determinant(add_diagonal(-alpha * overlap, 1.0))[0]
        removed = torch.where(proper, alpha, 0.0)
        deletion = add_diagonal(-removed * overlap, 1.0)
        cavity_cov = block_solve(deletion, cov)
        cavity_loc = block_solve(deletion, loc - removed * block_product(cov, shift))

        # Project: the tilted distribution's moments follow from the derivatives of its normaliser.
        project = self._general if self.integrator.noise is None else self._gaussian
        value, gradient, curvature = project(cavity_loc, cavity_cov + self.residual)

        # Update: the site of which α turns the cavity into that Gaussian.
        insertion = add_diagonal(-alpha * block_product(curvature, cavity_cov), 1.0)
        new_precision = block_solve(insertion, curvature)
        new_shift = block_solve(insertion, gradient + block_product(curvature, cavity_loc))
        proper = proper & _determinant(insertion)[0] & new_shift.isfinite().all(-2, keepdim=True)
        new_precision = torch.where(proper, (new_precision + new_precision.mT) / 2, precision / 2)
        new = Sites(new_precision, torch.where(proper, new_shift, shift / 2))

        # (1/α) log E_q site^−α, in a form that holds at α = 0.
        slope = q.sites.slope(loc)
        limit = -diagonal(overlap).sum(-1)[..., None, None]
        log_det = over_alpha(_determinant(deletion)[1], removed * (removed > 1e-7), limit)
        quadratic = (removed * slope * block_product(cavity_cov, slope)).sum()
        log_mass = (quadratic - log_det.sum()) / 2 - q.sites.log_value(loc).sum()
        divergence = self._by_block(loc.new_ones(())) * scale_divergence(self.problem.scale, alpha)
        return Proposal(new, value.sum() + log_mass - divergence.sum(), (~proper).sum())

    def _gaussian(self, loc: Tensor, cov: Tensor) -> Sequence[Tensor]:
        """``T = (1/α) log E_cavity p(y|f)^α``, and T' and −T'' in the cavity's mean.

        Padding has the noise at which its log density is zero.
        """
        assert self.integrator.noise is not None
        noise = self._by_block(self.integrator.noise, padding=1 / math.tau)
        outer = noise.sqrt() * noise.sqrt().mT
        H, power = cov / outer, self.alpha[:, 0, 0]
        factor = UnitFactor(self.alpha * (H + H.mT) / 2)
        error, curvature = self.y - loc, factor.inverse / outer
        slope = block_product(curvature, error)
        log_det = over_alpha(factor.log_det(), power, diagonal(H).sum(-1))
        value = -(log_det + ((math.tau * noise).log() + error * slope).sum((-2, -1))) / 2
        return value, slope, curvature

    def _general(self, loc: Tensor, cov: Tensor) -> Sequence[Tensor]:
        """The same for any pointwise likelihood, by its integrator."""
        assert isinstance(self.powers.alpha, float)
        slopes = partial(self.integrator.tilted_slopes, alpha=self.powers.alpha)
        work = 128 * loc[..., :1, :, :].numel()
        rows = (x[..., 0, 0] for x in (loc, cov, self.y))
        return [x[..., None, None] for x in in_chunks(slopes, work, *rows)]


def _determinant(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the determinant is positive, and its logarithm. Both have shape ``(..., 1, 1)``."""
    if matrix.size(-1) == 1:
        return matrix > 0, matrix.log()
    sign, log_det = torch.linalg.slogdet(matrix)
    return (sign > 0)[..., None, None], log_det[..., None, None]
