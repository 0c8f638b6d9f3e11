"""The sample sites of ``VariationalSparseGP``: ``u``, ``f``, ``trace_term`` and ``likelihood.y``.

The guide samples u and then f, and leaves its work on the draw of u. The model observes y under a
distribution whose ``log_prob`` integrates both out, so that even Pyro's losses get exact terms.
Without the GP's own guide, as under NUTS or an autoguide, the model integrates out f alone.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions.constraints import Constraint

from ..geometry.partition import Partition
from ..guide.distributions import ConditionalNormal, Observations, draw_behind
from ..guide.evidence import IntegratedLikelihood, Laplace, Preconditioned, laplace, pooled_support
from ..guide.gaussian import SparseNormal
from ..guide.process import same_value
from ..guide.protocol import EXACT, UNDRAWN
from ..guide.sites import CONVERGED_SCHEDULE, MINIBATCH_SCHEDULE, BlockedProcess, FittedSites
from ..guide.structure import Structure, fit_precision
from ..likelihoods.integrators import Integrator, integrator_of
from ..prediction.posterior import gaussian
from ..runtime.devices import seeded_rng
from ..runtime.ranks import Ranks
from .checks import output_shape
from .handlers import (
    PointHandlers,
    fresh_hyperparameters,
    leaves_f_to_the_model,
    predicting,
    starting_a_sampler,
)
from .inducing_guide import GuideWork, guide_u, model_u, process_at, unshrunk_structure

if TYPE_CHECKING:
    from .variational import VariationalSparseGP

#: What our losses use in place of a sample site's log density, given its value and α.
ExactTerm = Callable[[Tensor, float], Tensor]
#: A sampler's coordinates for u are averaged over this many draws of the hyperparameters.
_PRIOR_DRAWS = 32


class VariationalRun:
    """One run of the model or of the guide, as ``mode`` says, on the rows that ``gp`` holds."""

    def __init__(self, gp: "VariationalSparseGP", mode: str, points: PointHandlers) -> None:
        gp.begin_run(mode)
        X, batch = gp.X, gp.fit_batch
        self.gp, self.y, self.weight = gp, gp.y, points.weight
        self.shrinkage = gp.resolved_approx.shrinkage
        self.integrator = None if gp.likelihood is None else gp.integrator()
        noise = None if self.integrator is None else self.integrator.noise
        if self.y is not None and noise is not None and noise.shape[-1:] not in ((), (1,)):
            noise = self._noise_of_batch(noise, X)
            self.integrator = integrator_of(gaussian(noise))

        num_data = max(gp.num_data, points.num_data or 0)
        # Ranks average their gradients, so each scales its share up by their number.
        self.scale = gp.ranks.size * (num_data / len(X) if batch is None else batch.scale)
        total = gp.total_rows or num_data
        if self.y is None or gp.fits_sites:  # EP sites bring their own blocks, and cavities.
            self.process = process_at(gp, X, Partition.contiguous(len(X), 1), total)
            self.process.tied = self.y is None
        elif self.shrinkage is None:  # A closed form makes its own pass over the rows.
            self.process = process_at(gp, None, None, total)
        else:
            self.process = process_at(gp, X, gp.block_state.of(X), total, noise)
            self.process.share = None if batch is None else batch.share

    def guide(self) -> None:
        """Sample u, then f given u."""
        u, structure = guide_u(self.gp, self.process, averaged=True), None
        if self.y is not None and self.integrator and self.shrinkage and self.gp.guide_sees_data:
            structure = self._fit_structure(self.integrator)
            with _scaled(self.scale):
                self._sample_f(structure, u, guide=True)
        GuideWork(self.process, structure, self.y, self.scale).attach_to(u)

    def model(self, support: Constraint | None) -> Tensor | tuple[Tensor, Tensor]:
        """Sample u on this support, then f, and observe y."""
        u, work = model_u(self.gp, self.process, True, support)
        if work is not None and work.structure is not None and not self._is_current(work):
            # Pyro lets a script call set_data between the guide and the model. The guide's f is
            # then for other data. Scoring it under the guide's own distribution cancels it, and
            # from now on the model draws f from q(f|u) itself.
            self.gp.guide_sees_data = False
            with _scaled(work.scale):
                self._sample_f(work.structure, u)
            work = work._replace(structure=None)
        with _scaled(self.scale):
            if self.y is None or self.integrator is None:
                return self._predict(u)
            if self.shrinkage is None and not self.gp.fits_sites:
                return self._observe_in_closed_form(self.integrator.noise, u, work is not None)
            return self._observe(self.integrator, u, work)

    def _is_current(self, work: GuideWork) -> bool:
        """Whether the guide ran on the same data and parameters as the model."""
        return self.process.matches(work.process) and same_value(work.y, self.y)

    def _fit_structure(self, integrator: Integrator) -> Structure:
        """The q(f|u) that the approximation asks for, fitted to the targets if it reads them."""
        gp, process = self.gp, self.process
        if self.shrinkage in ("none", "scale"):
            return unshrunk_structure(gp, process)
        y = gp.scaling.targets(self.y, torch.float64)
        if self.shrinkage == "precision":
            return fit_precision(process, integrator, y, self.weight)
        blocks = gp.block_state
        gp.on_few_blocks = len(gp.X) < gp.num_data
        schedule = (
            MINIBATCH_SCHEDULE
            if torch.is_grad_enabled() and gp.on_few_blocks
            else CONVERGED_SCHEDULE
        )
        blocked = BlockedProcess(process, blocks.of(gp.X))
        fitted = FittedSites(blocked, integrator, y, self.weight, blocks.sites, schedule)
        blocks.sites = fitted.sites
        return fitted

    def _observe(self, integrator: Integrator, u: Tensor, work: GuideWork | None) -> Tensor:
        """Sample f and observe y, integrating f out of the likelihood wherever that is valid."""
        gp, process = self.gp, self.process
        evidence = IntegratedLikelihood(process, integrator, self.weight)
        structure = None if work is None else work.structure
        draw_f: Callable[[], Tensor]
        integral: Callable[[Tensor], Tensor] | None = None  # of log p(y|f), as a function of y
        if work is None and leaves_f_to_the_model(*map(gp.site_name, "uf")):
            # A sampler or an autoguide has supplied u alone.
            draw_f, integral = self._record_f(evidence, u), partial(evidence.given, u=u)
        elif work is None or structure is not None:
            # f is an ordinary sample site. If its value is the guide's, it is integrated out.
            f = self._sample_f(Structure(process), u)
            draw_f = f.clone
            if structure is not None and draw_behind(f) is not None:
                integral = partial(evidence.expected, structure=structure)
        else:
            # The guide has sampled u alone, so q(f|u) and its divergence are the model's task.
            structure = q = self._fit_structure(integrator)
            if isinstance(q, FittedSites):
                draw_f = partial(q.draw, u)
            else:
                draw_f = ConditionalNormal(q, u).rsample
            integral = partial(evidence.expected, structure=q)
            self._factor(-q.divergence(), lambda _, alpha: -q.at(alpha).divergence(alpha))
        score = None if integral is None else lambda y: integral(y).to(process.dtype)
        shapes = self._batch_shape(u), self.y.shape
        given = Observations(integrator, draw_f, *shapes, gp.scaling, self.weight, score)
        if structure is None:
            return self._sample_y(given)
        return self._sample_y(given, lambda y, alpha: evidence.expected(y, structure, alpha))

    def _record_f(self, evidence: IntegratedLikelihood, u: Tensor) -> Callable[[], Tensor]:
        """Record an unscored draw from p(f|u, y), and return a function that gives it.

        The gradient steps of a sampler or an optimiser skip the sample site, to save time.
        """
        if torch.is_grad_enabled() and u.requires_grad:
            return partial(evidence.draw, self.y, u)
        prior, f = ConditionalNormal(Structure(self.process), u), evidence.draw(self.y, u)
        with poutine.mask(mask=False):
            name = self.gp.site_name("f")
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

        def exact(y: Tensor, alpha: float) -> Tensor:
            if alpha:
                raise ValueError(
                    f"BlackBoxAlpha needs a guide over f, which {approx} does not have. Use "
                    "Standard, Spherical, Diagonal or BlockDiagonal; or keep it and use "
                    "StructuredELBO."
                )
            return given.expected_log_prob(y, process.whitened.loc, process.whitened.tril)

        return self._sample_y(given, exact if guided else None)

    def _predict(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of q(f). Under ``Predictive``, sample f and y too."""
        prior, integrator, scaling = Structure(self.process), self.integrator, self.gp.scaling
        if predicting():
            f = self._sample_f(prior, u)
            if integrator is not None:
                shape = output_shape(self.gp.latent_shape, integrator) + f.shape[-1:]
                given = Observations(
                    integrator, f.clone, self._batch_shape(u), shape, scaling, None
                )
                self._sample_y(given)
        loc, var = prior.marginals()
        loc, var = scaling.restore_f(loc), scaling.restore_f_var(var)
        return loc.to(self.process.dtype), var.to(self.process.dtype)

    def _noise_of_batch(self, noise: Tensor, X: Tensor) -> Tensor:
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

    def _batch_shape(self, u: Tensor) -> torch.Size:
        """The dimensions that the surrounding plates have given u."""
        return u.shape[: -self.process.u_loc.dim()]

    def _sample_f(self, structure: Structure, u: Tensor, guide: bool = False) -> Tensor:
        given = ConditionalNormal(structure, u, averaged=True, guide=guide)
        infer = {UNDRAWN: True} if guide else None
        return pyro.sample(self.gp.site_name("f"), given, infer=infer)

    def _sample_y(self, given: dist.Distribution, exact: ExactTerm | None = None) -> Tensor:
        infer = {} if exact is None else {EXACT: exact}
        return pyro.sample(self.gp.site_name("likelihood.y"), given, obs=self.y, infer=infer)

    def _factor(self, value: Tensor, exact: ExactTerm | None = None) -> None:
        """``pyro.factor`` under the name ``trace_term``, with an exact term for our losses."""
        unit = dist.Unit(value.to(self.gp.result_dtype()))
        infer = {"is_auxiliary": True} if exact is None else {"is_auxiliary": True, EXACT: exact}
        pyro.sample(self.gp.site_name("trace_term"), unit, obs=unit.sample(), infer=infer)

    def laplace(self) -> Laplace:
        """Fit a Gaussian to p(u|y)."""
        gp, process = self.gp, self.process
        assert self.integrator is not None
        if process.X is None:
            process = process_at(gp, gp.X, gp.block_state.of(gp.X), gp.num_data)
        process.u_scale_tril = gp.u_scale_tril
        evidence = IntegratedLikelihood(process, self.integrator, self.weight)
        return laplace(evidence, self.y, self.scale)


def _scaled(scale: float) -> AbstractContextManager[object]:
    return nullcontext() if scale == 1 else poutine.scale(scale=scale)


def sampler_support(gp: "VariationalSparseGP", points: PointHandlers) -> Preconditioned | None:
    """A support for u in which HMC and NUTS see a nearly standard normal; or ``None``.

    It is computed only when a sampler starts. Chains in other processes must find the same one, so
    it is over seeded draws of the hyperparameters, and depends on no earlier sample site.
    """
    if gp.y is None or not starting_a_sampler(first=True):
        return None
    fits, priors = [], gp.prior_sites()
    if gp.whiten and any("likelihood." not in name for name in priors):
        return None  # Whitened values move with the kernel, so no fixed map suits them.
    for seed in range(_PRIOR_DRAWS if priors else 1):
        seeded, may_fail = seeded_rng(gp.device, seed), suppress(torch.linalg.LinAlgError)
        with fresh_hyperparameters(gp), seeded, poutine.block(), torch.no_grad(), may_fail:
            fits.append(VariationalRun(gp, "model", points).laplace())
    return pooled_support(fits)
