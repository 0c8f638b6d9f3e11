"""The Power EP iteration, with one site per point or per block."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..approximations import PowerEP, scale_divergence
from ..collapsed.chunks import Chunk
from ..data.inputs import check_count
from ..geometry.partition import Partition
from ..guide.block_ep import DAMPING
from ..models.variational import VariationalSparseGP
from ..numerics.cholesky import UnitFactor, try_cholesky
from ..numerics.ep_updates import Site, Tilted, update_sites
from ..numerics.linalg import add_diagonal, block_outer, block_product, diagonal, solve_rows
from ..runtime.devices import precise
from ..runtime.notices import NumericalWarning
from ..runtime.ranks import Ranks

# As α falls to 0 the blocks cease to matter, and block EP's formulas lose their digits.
_LEAST_BLOCK_ALPHA = 1e-3


@dataclass
class PowerEPResult:
    """The evidence estimate of :func:`run_power_ep`, and whether the iteration converged."""

    log_evidence: float  #: the Power EP energy at the final sites
    converged: bool
    sweeps: int
    residual: float  #: the most that a full update would still change a site, relative to q
    improper: int  #: updates that were cut short to keep a cavity or q(u) proper


def run_power_ep(
    model: VariationalSparseGP,
    alpha: float | Sequence[float] | Tensor = 0.5,
    *,
    damping: float | None = None,
    max_sweeps: int = 200,
    tolerance: float = 1e-8,
) -> PowerEPResult:
    """Fit q(u) by Power EP at the model's current hyperparameters, and store it in the model::

        model = sgp.VariationalSparseGP.from_data(X, labels, sgp.likelihoods.Binary())
        result = sgp.run_power_ep(model, alpha=0.5)
        probs = model.posterior().class_probs(Xnew)

    Here ``q(u) ∝ p(u) Π_b t_b(u)``, with one Gaussian factor or "site" t_b for each likelihood
    term. An update removes ``t_b^α``, multiplies by ``p(y_b|f_b)^α``, and matches moments.

    A sweep updates all sites in parallel, in O(N M²) time. q(f|u) has covariance ``m D``, where m
    is the model's ``scale`` if it has one and 1 if not, and D is kept within the blocks of the
    model's approximation.

    Given an ``approx`` with blocks and a likelihood that is not Gaussian, this is block EP, in
    which each row has a site on its own f. The residual of a block then carries its labels too,
    which only local prediction uses: call ``model.posterior(neighbors=64)``. Without an
    ``approx``, such a likelihood gets blocks of one row, which suit global prediction.

    :param alpha: In [0, 1]; for a Gaussian likelihood it may hold one value per block.
    :param damping: The share of the old site that an update keeps. By default 0 for a Gaussian
        likelihood and 0.3 otherwise. It rises by itself if the iteration oscillates.
    """
    if not isinstance(model, VariationalSparseGP):
        raise TypeError(
            f"Expected a VariationalSparseGP, but got {type(model).__name__}. The collapsed model "
            "is at the fixed point already with approx=PowerEP(alpha)."
        )
    if model.ranks.size > 1:
        raise TypeError("run_power_ep needs all the data in one process, not a distributed model.")
    if damping is not None and not 0 <= damping < 1:
        raise ValueError(f"Expected damping in [0, 1), but got {damping!r}.")
    check_count(max_sweeps, "max_sweeps")
    model.leave_batch()
    model.full_data()
    with model.at_centre():
        powers, integrator = PowerEP(alpha), model.integrator()
        gaussian = integrator.noise is not None
        rate = 1 - ((0.0 if gaussian else DAMPING) if damping is None else damping)
        model.sites = None
        positive = isinstance(powers.alpha, float) and powers.alpha >= _LEAST_BLOCK_ALPHA
        if positive and not gaussian and (model.chose_blocks or integrator.vector):
            result = _run_block_ep(model, powers.alpha, rate, max_sweeps, tolerance)  # type: ignore[arg-type]
        else:
            iteration = _PowerEPIteration(model, powers)
            result, final = iteration.run(rate, max_sweeps, tolerance)
            precision = final.tril @ final.tril.mT
            model.set_inducing_guide(final.loc, precision, iteration.regression.inducing.Luu)
    if not result.converged:
        warnings.warn(
            f"Power EP did not converge: {result}. Raise damping or max_sweeps, or lower alpha.",
            NumericalWarning,
            stacklevel=2,
        )
    return result


def _run_block_ep(
    model: VariationalSparseGP, alpha: float, rate: float, max_sweeps: int, tolerance: float
) -> PowerEPResult:
    single = None if model.chose_blocks else Partition.contiguous(len(model.X), 1)
    iteration = model.block_ep(alpha, single)
    sweeps = iteration.run(rate, max_sweeps, tolerance)
    model.keep_sites(iteration)
    last, improper = sweeps[-1], sum(sweep.failed for sweep in sweeps)
    converged = last.largest < tolerance and not last.failed
    return PowerEPResult(last.log_evidence, converged, len(sweeps), last.largest, improper)


class _WhitenedGuide(NamedTuple):
    """q(v) for ``v = Luu⁻¹ u``: the prior N(0, I) times all sites."""

    loc: Tensor  #: (..., M)
    tril: Tensor  #: (..., M, M), the Cholesky factor of the precision
    log_normaliser: Tensor


class _PowerEPIteration:
    """Parallel, damped site updates for one model, a chunk of rows at a time."""

    def __init__(self, model: VariationalSparseGP, powers: PowerEP) -> None:
        self.integrator = model.integrator()
        self.noise, self.powers = self.integrator.noise, powers
        self.latent_shape = model.latent_shape
        if self.integrator.vector or model.y.shape[:-1] != model.latent_shape:
            raise ValueError(
                "run_power_ep needs a likelihood with one latent value per observation, but got "
                f"{type(model.likelihood).__name__} with latent_shape "
                f"{tuple(model.latent_shape)}. Use BlackBoxAlpha."
            )
        inducing = model.inducing_prior()
        # With unit noise, a chunk's `a` and `H` are the rows of Kfu Luu⁻ᵀ and the blocks of D.
        regression = model.gaussian_regression(inducing, inducing.Luu.new_ones(()), powers, Ranks())
        partition = (
            regression.partition
            if self.noise is not None
            else Partition.contiguous(len(model.X), 1)
        )
        if powers.num_blocks is not None and (
            self.noise is None or powers.num_blocks != partition.num_blocks
        ):
            raise ValueError(
                "Expected one alpha, or for a Gaussian likelihood one for each of the "
                f"{partition.num_blocks} blocks, but got {powers.num_blocks}."
            )
        self.regression = replace(regression, partition=partition, dtype=inducing.Luu.dtype)
        self.inputs = self.regression.pass_inputs()

    def run(
        self, rate: float, max_sweeps: int, tolerance: float
    ) -> tuple[PowerEPResult, _WhitenedGuide]:
        """Sweep until the sites stop changing. Each moves ``rate`` of the way to its update."""
        size = len(self.inputs.Xu)
        gram = self.inputs.tril.new_zeros(*self.latent_shape, size, size)
        shift = gram.new_zeros(*self.latent_shape, size)
        q = _combine(gram, shift)
        assert q is not None
        sites: list[Site] = []
        result = PowerEPResult(math.nan, False, 0, math.inf, 0)
        while True:
            previous = result.residual
            targets, target_gram, target_shift, improper = self._sweep(q, sites, result)
            result.sweeps += 1
            result.improper += improper
            result.converged = result.residual < tolerance and not improper
            if result.converged or result.sweeps == max_sweeps:
                return result, q
            if result.residual > previous and result.sweeps > 3:
                rate = max(0.8 * rate, min(rate, 0.1))
            step = rate
            while (
                moved := _combine(gram.lerp(target_gram, step), shift.lerp(target_shift, step))
            ) is None:
                step, result.improper = step / 2, result.improper + 1
                if step < 1e-12:
                    return result, q
            q, gram, shift = moved, gram.lerp(target_gram, step), shift.lerp(target_shift, step)
            sites[:] = [
                Site(old.precision.lerp(new.precision, step), old.shift.lerp(new.shift, step))
                for old, new in zip(sites, targets, strict=True)
            ]

    def _sweep(
        self, q: _WhitenedGuide, sites: list[Site], result: PowerEPResult
    ) -> tuple[list[Site], Tensor, Tensor, int]:
        """Compute every site's undamped update, and record the energy and residual in ``result``.

        :returns: The new sites; their summed precision ``(..., M, M)`` and shift ``(..., M)``;
            and the number of updates that were cut short.
        """
        gram, shift, updates = torch.zeros_like(q.tril), torch.zeros_like(q.loc), []
        jacobian = self.regression.scaling.log_jacobian() + q.loc.new_zeros(*self.latent_shape, 1)
        energy = q.log_normaliser + jacobian.sum() * len(self.inputs.X)
        for index, chunk in enumerate(self.inputs.chunks()):
            a, size = chunk.stacked(chunk.a), chunk.span.size
            half = solve_rows(q.tril, chunk.a).unflatten(-2, (-1, size))
            loc, cov = (q.loc @ chunk.a.mT).unflatten(-1, (-1, size, 1)), block_outer(half, half)
            if index == len(sites):
                sites.append(Site(torch.zeros_like(cov), torch.zeros_like(loc)))
            alpha = self.powers.block_alphas(chunk.span.ids, cov)[:, None, None]
            tilted = self._tilted_gaussian if self.noise is not None else self._tilted_general
            update = update_sites(sites[index], loc, cov, alpha, partial(tilted, chunk, alpha))
            updates.append(update)
            gram += chunk.a.mT @ block_product(update.site.precision, a).flatten(-3, -2)
            shift += update.site.shift.flatten(-3) @ chunk.a
            divergence = scale_divergence(self.inputs.scale, alpha).expand_as(loc).sum()
            energy = energy + update.energy - divergence
        result.log_evidence = energy.item()
        result.residual = torch.stack([update.residual for update in updates]).max().item()
        improper = int(sum(update.improper for update in updates))
        return [update.site for update in updates], gram, shift, improper

    def _tilted_gaussian(self, chunk: Chunk, alpha: Tensor, loc: Tensor, cov: Tensor) -> Tilted:
        """``(1/α) log E p(y|f)^α`` under the cavity, and its derivatives, in closed form."""
        assert self.noise is not None
        noise = (
            precise(self.noise).expand(self.inputs.y.shape)[..., chunk.span.rows].reshape(loc.shape)
        )
        outer = noise.sqrt() * noise.sqrt().mT
        H = (cov + self.inputs.scale * chunk.H) / outer
        factor = UnitFactor(alpha * (H + H.mT) / 2)
        error, curvature = chunk.residual.reshape(loc.shape) - loc, factor.inverse / outer
        slope = block_product(curvature, error)
        power = alpha[:, 0, 0]
        log_det = torch.where(
            power > 0, factor.log_det() / power.where(power > 0, 1.0), diagonal(H).sum(-1)
        )
        value = -(log_det + ((math.tau * noise).log() + error * slope).sum((-2, -1))) / 2
        return Tilted(value, slope, curvature)

    def _tilted_general(self, chunk: Chunk, alpha: Tensor, loc: Tensor, cov: Tensor) -> Tilted:
        """The same for any pointwise likelihood, by its integrator and autograd."""
        y = self.regression.scaling.targets(chunk.local["y"], loc.dtype)
        mean = (loc[..., 0, 0] + chunk.local.get("mean", 0)).requires_grad_()
        var = (cov + self.inputs.scale * chunk.H.clamp(min=0))[..., 0, 0].requires_grad_()
        assert isinstance(self.powers.alpha, float)
        with torch.enable_grad():
            value = self.integrator.tilted(mean, var, y, self.powers.alpha)
            slope, var_slope = (
                x[..., None, None] for x in torch.autograd.grad(value.sum(), (mean, var))
            )
        # A Gaussian integral obeys the heat equation: ∂T/∂var = (T'' + α T'²) / 2.
        return Tilted(value.detach(), slope, alpha * slope.square() - 2 * var_slope)


def _combine(gram: Tensor, shift: Tensor) -> _WhitenedGuide | None:
    """N(0, I) times sites of total precision ``gram``, or ``None`` if that is improper."""
    tril, info = try_cholesky(add_diagonal(gram, 1.0))
    half = solve_rows(tril, shift[..., None, :])
    if info.any() or not half.isfinite().all():
        return None
    loc = solve_rows(tril, half, transpose=True)[..., 0, :]
    return _WhitenedGuide(loc, tril, half.square().sum() / 2 - diagonal(tril).log().sum())
