"""The q(u) that ``VariationalSparseGP`` and ``LatentGP`` learn.

Each function takes such a ``gp``. Its ``u_loc`` and ``u_scale_tril`` are the mean and Cholesky
factor of u, or with ``whiten`` of ``Luu⁻¹ u``.

The sample statements of ``VariationalSparseGP``: ``u``, ``f``, ``trace_term`` and ``y``.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor
from torch.distributions.constraints import Constraint

from ..geometry.partition import Partition
from ..guide.distributions import ConditionalNormal, InducingNormal, Observations, draw_behind
from ..guide.evidence import IntegratedLikelihood, Laplace, Preconditioned, laplace, pooled_support
from ..guide.gaussian import SparseNormal
from ..guide.process import GPAtInputs, same_value
from ..guide.protocol import EXACT, UNDRAWN
from ..guide.sites import ROUGH, SETTLED, BlockedProcess, FittedSites
from ..guide.structure import ScaledStructure, Structure, fit_precision
from ..likelihoods.integrators import Integrator, integrator_of
from ..numerics.cholesky import covariance_tril
from ..numerics.linalg import diagonal, solve_columns
from ..prediction.posterior import Posterior, gaussian
from ..runtime.devices import precise
from ..runtime.ranks import Ranks
from ..runtime.snapshot import snapshot
from .base import StructuredGP
from .checks import output_shape
from .handlers import PointHandlers, leaves_f_to_the_model, predicting, starting_a_sampler


class GuideWork(NamedTuple):
    """The guide's intermediate results, which the model reuses instead of computing them again."""

    process: GPAtInputs
    structure: Structure | None = None
    y: Tensor | None = None
    scale: float = 1.0

    def attach_to(self, u: Tensor) -> None:
        """Store them on the guide's draw of u, which ``poutine.replay`` hands to the model."""
        u.sgp_guide_work = self  # type: ignore[attr-defined]


def process_at(
    gp: StructuredGP,
    X: Tensor | None,
    partition: Partition | None,
    num_data: int,
    noise: Tensor | None = None,
    dtype: torch.dtype | None = None,
) -> GPAtInputs:
    """The GP at inputs ``X`` and the current parameters. With ``X=None``, only u is usable."""
    return GPAtInputs(
        kernel=snapshot(gp.whole_kernel),
        mean_function=gp.mean_snapshot(),
        Xu=gp.Xu,
        u_loc=gp.u_loc,
        whiten=gp.whiten,
        jitter=gp.jitter,
        X=X,
        partition=partition,
        scaling=gp.scaling,
        noise=noise,
        num_data=num_data,
        dtype=dtype or gp.result_dtype(),
        notices=gp.notices,
        ranks=gp.ranks,
    )


def guide_u(gp: StructuredGP, process: GPAtInputs, undrawn: bool) -> Tensor:
    """Sample u from q(u). With ``undrawn``, our losses may skip the draw."""
    process.u_scale_tril = gp.u_scale_tril
    infer = {UNDRAWN: True} if undrawn else None
    guide = InducingNormal(process, prior=False, averaged=undrawn)
    return pyro.sample(gp.statement_name("u"), guide, infer=infer)


def model_u(
    gp: StructuredGP, process: GPAtInputs, averaged: bool = False, support: Constraint | None = None
) -> tuple[Tensor, GuideWork | None]:
    """Sample u from p(u), and reuse the guide's work if it is for the same GP and inputs."""
    prior = InducingNormal(process, True, averaged, support)
    u = pyro.sample(gp.statement_name("u"), prior)
    guide_work: GuideWork | None = getattr(u, "sgp_guide_work", None)
    if guide_work is not None and process.matches(guide_work.process):
        process.adopt(guide_work.process)
    else:
        process.u_scale_tril = gp.u_scale_tril
    return u, guide_work


def explicit_posterior(gp: StructuredGP, likelihood: Likelihood | None, X: Tensor) -> Posterior:
    """The differentiable posterior under q(u), for inputs shaped like ``X``."""
    inducing, loc, root = gp.inducing_prior(), precise(gp.u_loc), precise(gp.u_scale_tril)
    if not gp.whiten:
        loc = solve_columns(inducing.Luu, loc[..., None])[..., 0]
        root = solve_columns(inducing.Luu, root)
    return gp.build_posterior(inducing, loc, root, likelihood, X)


@torch.no_grad()
def set_inducing_guide(gp: StructuredGP, loc: Tensor, precision: Tensor, Luu: Tensor) -> None:
    """Set ``u_loc`` and ``u_scale_tril`` so that ``Luu⁻¹ u ~ N(loc, precision⁻¹)``.

    :param loc: Shape ``latent_shape + (M,)``.
    :param precision: Broadcasts to ``latent_shape + (M, M)``.
    :param Luu: The Cholesky factor of Kuu, shape ``(M, M)``.
    """
    tril = covariance_tril(precision)
    if not gp.whiten:
        loc, tril = loc @ Luu.mT, Luu @ tril
    gp.u_loc.copy_(loc)
    gp.u_scale_tril_unconstrained.copy_(tril.tril(-1) + diagonal(tril).log().diag_embed())


def unshrunk_structure(gp: StructuredGP, process: GPAtInputs) -> Structure:
    """The q(f|u) of an approximation that has no precisions: the prior's, perhaps scaled."""
    scaled = gp.resolved_approx.shrinkage == "scale"
    return ScaledStructure(process, gp.scale) if scaled else Structure(process)


if TYPE_CHECKING:
    from .variational import VariationalSparseGP

#: What our losses use in place of a log density, given the value and α.
Exact = Callable[[Tensor, float], Tensor]
_PRIOR_DRAWS = 32


class Statements:
    """One run of the model or of the guide, as ``mode`` says, on the rows that ``gp`` holds."""

    def __init__(self, gp: "VariationalSparseGP", mode: str, points: PointHandlers) -> None:
        gp.begin_run(mode)
        X, batch = gp.X, gp.fit_batch
        self.gp, self.y, self.weight = gp, gp.y, points.weight
        self.shrinkage = gp.resolved_approx.shrinkage
        self.integrator = None if gp.likelihood is None else gp.integrator()
        noise = None if self.integrator is None else self.integrator.noise
        if self.y is not None and noise is not None and noise.shape[-1:] not in ((), (1,)):
            noise = self._noise_of_rows(noise, X)
            self.integrator = integrator_of(gaussian(noise))
        rows = max(gp.num_data, points.num_data or 0)
        total = gp.total_rows or rows
        if self.y is None:
            self.process = process_at(gp, X, Partition.contiguous(len(X), 1), total)
        elif gp.fits_sites:
            self.process = process_at(gp, X, Partition.contiguous(len(X), 1), total)
            self.process.tied = False
        elif self.shrinkage is None:
            self.process = process_at(gp, None, None, total)
        else:
            self.process = process_at(gp, X, gp.block_state.of(X), total, noise)
            self.process.share = None if batch is None else batch.share
        # Ranks average their gradients, so each scales its share up by their number.
        self.scale = gp.ranks.size * (rows / len(X) if batch is None else batch.scale)

    def guide(self) -> None:
        """Sample u, then f given u."""
        u, structure = guide_u(self.gp, self.process, undrawn=True), None
        if self.y is not None and self.integrator and self.shrinkage and self.gp.guide_sees_data:
            structure = self._structure(self.integrator)
            with poutine.scale(scale=self.scale):
                self._sample_f(structure, u, guide=True)
        GuideWork(self.process, structure, self.y, self.scale).attach_to(u)

    def model(self, support: Constraint | None) -> Tensor | tuple[Tensor, Tensor]:
        """Sample u on this support, and f, and observe y."""
        u, work = model_u(self.gp, self.process, True, support)
        if work is not None and work.structure is not None and not self._is_current(work):
            # Pyro lets a script call set_data between the guide and the model. The guide's f is
            # then for other data. Scoring it under the guide's own distribution cancels it, and
            # from now on the model draws f from q(f|u) itself.
            self.gp.guide_sees_data = False
            with poutine.scale(scale=work.scale):
                self._sample_f(work.structure, u)
            work = work._replace(structure=None)
        with poutine.scale(scale=self.scale):
            if self.y is None or self.integrator is None:
                return self._unobserved(u)
            if self.shrinkage is None and not self.gp.fits_sites:
                return self._observe_in_closed_form(self.integrator.noise, u, work is not None)
            return self._observe(self.integrator, u, work)

    def laplace(self) -> Laplace:
        """Fit a Gaussian to p(u|y)."""
        gp, process = self.gp, self.process
        assert self.integrator is not None
        if process.X is None:
            process = process_at(gp, gp.X, gp.block_state.of(gp.X), gp.num_data)
        process.u_scale_tril = gp.u_scale_tril
        evidence = IntegratedLikelihood(process, self.integrator, self.weight)
        return laplace(evidence, self.y, self.scale)

    def _noise_of_rows(self, noise: Tensor, X: Tensor) -> Tensor:
        """The current rows' entries of a noise variance that has one for each of the full data."""
        if self.gp.fit_batch is not None:
            noise = noise[..., self.gp.fit_batch.rows]
        elif self.gp.kept_data is not None:
            noise = self.gp.kept_data.noise_of(X, self.y, noise)
        if noise.size(-1) not in (1, len(X)):
            raise ValueError(
                f"Expected one noise variance, or one for each of the {len(X)} points, but got "
                f"shape {tuple(noise.shape)}. For batches, build the model on the full data."
            )
        return noise

    def _is_current(self, work: GuideWork) -> bool:
        """Whether the guide ran on the same data and parameters as the model."""
        return self.process.matches(work.process) and same_value(work.y, self.y)

    def _structure(self, integrator: Integrator) -> Structure:
        """The q(f|u) that the approximation asks for."""
        gp, process = self.gp, self.process
        if self.shrinkage in ("none", "scale"):
            return unshrunk_structure(gp, process)
        y = gp.scaling.targets(self.y, torch.float64)
        if self.shrinkage == "precision":
            return fit_precision(process, integrator, y, self.weight)
        blocks = gp.block_state
        gp.on_few_blocks = len(gp.X) < gp.num_data
        schedule = ROUGH if torch.is_grad_enabled() and gp.on_few_blocks else SETTLED
        blocked = BlockedProcess(process, blocks.of(gp.X))
        found = FittedSites(blocked, integrator, y, self.weight, blocks.sites, schedule)
        blocks.sites = found.sites
        return found

    def _sample_f(self, structure: Structure, u: Tensor, guide: bool = False) -> Tensor:
        infer = {UNDRAWN: True} if guide else None
        given = ConditionalNormal(structure, u, averaged=True, guide=guide)
        return pyro.sample(self.gp.statement_name("f"), given, infer=infer)

    def _observe(self, integrator: Integrator, u: Tensor, work: GuideWork | None) -> Tensor:
        """Sample f and observe y, integrating f out of the likelihood wherever that is valid."""
        gp, process = self.gp, self.process
        evidence = IntegratedLikelihood(process, integrator, self.weight)
        structure = None if work is None else work.structure
        integral: Callable[[Tensor], Tensor] | None = None
        draw: Callable[[], Tensor]
        if work is None and leaves_f_to_the_model(*map(gp.statement_name, "uf")):
            draw, integral = self._record_f(evidence, u), partial(evidence.given, u=u)
        elif work is None or structure is not None:
            f = self._sample_f(Structure(process), u)
            draw = f.clone
            if structure is not None and draw_behind(f) is not None:
                integral = partial(evidence.expected, structure=structure)
        else:
            structure = own = self._structure(integrator)
            fitted = own if isinstance(own, FittedSites) else None
            draw = partial(fitted.draw, u) if fitted else ConditionalNormal(own, u).rsample
            integral = partial(evidence.expected, structure=own)
            self._factor(-own.divergence(), lambda _, alpha: -own.at(alpha).divergence(alpha))
        score = None if integral is None else lambda value: integral(value).to(process.dtype)
        batch_shape = u.shape[: -process.u_loc.dim()]
        given = Observations(
            integrator, draw, batch_shape, self.y.shape, gp.scaling, self.weight, score
        )
        if structure is None:
            return self._sample_y(given)
        return self._sample_y(given, lambda y, alpha: evidence.expected(y, structure, alpha))

    def _record_f(self, evidence: IntegratedLikelihood, u: Tensor) -> Callable[[], Tensor]:
        """Record an unscored draw from p(f|u, y), for a run that integrates f out.

        Returns a function that gives the draw. The gradient steps of a sampler or an optimiser skip
        the statement, to save time.
        """
        if torch.is_grad_enabled() and u.requires_grad:
            return partial(evidence.draw, self.y, u)
        prior, f = ConditionalNormal(Structure(self.process), u), evidence.draw(self.y, u)
        with poutine.mask(mask=False):
            name = self.gp.statement_name("f")
            return pyro.sample(name, prior, obs=f, infer={"_deterministic": True}).clone

    def _observe_in_closed_form(self, noise: Tensor | None, u: Tensor, guided: bool) -> Tensor:
        """Observe y for Power EP and SharedBlock, as ``N(y; E[f|u], V)`` with a penalty term."""
        gp, process, approx = self.gp, self.process, self.gp.resolved_approx
        if self.weight is not None or noise is None or self.y.shape[:-1] != gp.latent_shape:
            raise ValueError(
                f"{approx} needs a Gaussian likelihood, one latent process per output, and no "
                "scale or mask on single points. Use BlockDiagonal, with BlackBoxAlpha if you "
                "want α > 0."
            )
        regression = gp.gaussian_regression(process.inducing, noise, approx, Ranks())
        guide = process.whitened[:2] if guided else None
        given = SparseNormal(regression, process.whiten_value(u), guide)
        self._factor(-given.statistics.penalty * gp.latent_shape.numel())

        def exact(value: Tensor, alpha: float) -> Tensor:
            if alpha:
                raise ValueError(
                    f"BlackBoxAlpha needs a guide over f, which {approx} does not have. Use "
                    "Standard, Spherical, Diagonal or BlockDiagonal; or keep it and use "
                    "StructuredELBO."
                )
            return given.expected_log_prob(value, process.whitened.loc, process.whitened.tril)

        return self._sample_y(given, exact if guided else None)

    def _unobserved(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of q(f). Under ``Predictive``, sample f and y too."""
        prior, integrator, scaling = Structure(self.process), self.integrator, self.gp.scaling
        if predicting():
            f = self._sample_f(prior, u)
            if integrator is not None:
                batch_shape = u.shape[: -self.process.u_loc.dim()]
                shape = output_shape(self.gp.latent_shape, integrator) + f.shape[-1:]
                self._sample_y(Observations(integrator, f.clone, batch_shape, shape, scaling, None))
        loc, var = prior.marginals()
        loc, var = scaling.restore_f(loc), scaling.restore_f_var(var)
        return loc.to(self.process.dtype), var.to(self.process.dtype)

    def _factor(self, value: Tensor, exact: Exact | None = None) -> None:
        """Add ``value`` to the log joint, under the name ``trace_term``."""
        unit = dist.Unit(value.to(self.gp.result_dtype()))
        infer = {"is_auxiliary": True} if exact is None else {"is_auxiliary": True, EXACT: exact}
        pyro.sample(self.gp.statement_name("trace_term"), unit, obs=unit.sample(), infer=infer)

    def _sample_y(self, given: dist.Distribution, exact: Exact | None = None) -> Tensor:
        infer = {} if exact is None else {EXACT: exact}
        return pyro.sample(self.gp.statement_name("likelihood.y"), given, obs=self.y, infer=infer)


def sampler_support(gp: "VariationalSparseGP", points: PointHandlers) -> Preconditioned | None:
    """A support for u in which HMC and NUTS see a nearly standard normal; or ``None``.

    It is computed only when a sampler starts, over seeded draws of the hyperparameters. Tested by
    ``test_hmc_takes_as_few_steps_as_on_the_stock_model``.
    """
    # Chains in other processes make their own first trace, and must agree on the coordinates of u.
    # So those must not depend on an earlier draw.
    if gp.y is None or not starting_a_sampler(first=True):
        return None
    fits, priors = [], gp.prior_statements()
    if gp.whiten and any("likelihood." not in statement for statement in priors):
        return None  # Whitened values move with the kernel, so no fixed map suits them.
    for seed in range(_PRIOR_DRAWS if priors else 1):
        with gp.separate_run(seed), suppress(torch.linalg.LinAlgError):
            fits.append(Statements(gp, "model", points).laplace())
    return pooled_support(fits)
