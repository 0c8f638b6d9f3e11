"""The sample sites of f and y in ``VariationalSparseGP``."""

from collections.abc import Callable
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from ..geometry.partition import Partition
from ..guide.distributions import ConditionalNormal, Observations
from ..guide.draws import draw_behind
from ..guide.evidence import IntegratedLikelihood
from ..guide.gaussian import SparseNormal
from ..guide.process import GPAtInputs
from ..guide.protocol import EXACT, UNDRAWN
from ..guide.structure import ScaledStructure, Structure, fit_precision
from ..likelihoods.integrators import Integrator, integrator_of, is_gaussian
from ..likelihoods.units import in_units
from ..prediction.posterior import gaussian
from ..runtime.ranks import Ranks
from ..runtime.snapshot import snapshot
from .handlers import (
    PointHandlers,
    leaves_f_to_the_model,
    predicting,
)
from .inducing_guide import GPWithInducingGuide, GuideWork
from .with_sites import GPWithSites


class GPWithLikelihood(GPWithSites, GPWithInducingGuide):
    """Adds ``likelihood``, and the sites that follow u: ``f``, ``trace_term`` and ``y``."""

    _total_rows: int | None = None
    _guide_sees_data = True

    def noise_parameter(self) -> Tensor | None:
        """The unconstrained variance of a Gaussian likelihood, if it is a parameter."""
        held = self.likelihood._parameters if is_gaussian(self.likelihood) else {}
        return held.get("variance_unconstrained")

    def integrator(self) -> Integrator:
        """The integrals of the likelihood at its current parameters."""
        return in_units(integrator_of(snapshot(self.likelihood)), self.scaling.f_scale)

    def _prepare(self, points: PointHandlers) -> tuple[GPAtInputs, Integrator | None, float]:
        """The GP at the current rows, the likelihood's integrator, and the mini-batch scale."""
        X = self.X
        integrator = None if self.likelihood is None else self.integrator()
        noise = None if integrator is None else integrator.noise
        if self.y is not None and noise is not None and noise.shape[-1:] not in ((), (1,)):
            noise = self._noise_of_batch(noise)
            integrator = integrator_of(gaussian(noise))
        if (
            self.y is not None
            and noise is not None
            and noise.shape[-1:] not in ((), (1,), (len(X),))
        ):
            raise ValueError(
                f"Expected one noise variance, or one for each of the {len(X)} points, but got "
                f"shape {tuple(noise.shape)}. For batches, build the model on the full data."
            )
        rows = max(self.num_data, points.num_data or 0)
        total = self._total_rows or rows
        if self.y is None:
            process = self._process(X, Partition.contiguous(len(X), 1), total)
        elif self.resolved_approx.shrinkage is None:
            process = self._process(None, None, total)
        else:
            process = self._process(X, self.block_state.of(X), total, noise)
            process.share = self._batch_share
        # Ranks average their gradients, so each scales its share up by their number.
        return process, integrator, self.ranks.size * (self._batch_scale or rows / len(X))

    def _structure(
        self, process: GPAtInputs, integrator: Integrator, points: PointHandlers
    ) -> Structure:
        """The covariance of q(f|u) that the approximation asks for."""
        if self.resolved_approx.shrinkage == "precision":
            y = self.scaling.targets(self.y, torch.float64)
            return fit_precision(process, integrator, y, points.weight)
        return (
            ScaledStructure(process, self.scale)
            if self.resolved_approx.shrinkage == "scale"
            else Structure(process)
        )

    def _sample_f(self, structure: Structure, u: Tensor, guide: bool = False) -> Tensor:
        infer = {UNDRAWN: True} if guide else None
        given = ConditionalNormal(structure, u, averaged=True, guide=guide)
        return pyro.sample(self._pyro_get_fullname("f"), given, infer=infer)

    def _cancel_stale_guide(self, guide_work: GuideWork, structure: Structure, u: Tensor) -> None:
        """Support scripts that call ``set_data`` between the guide and the model, as Pyro allows.

        The guide's f is then for other data. Scoring it under the guide's own distribution
        cancels it, and from now on the model draws f from q(f|u) itself.
        """
        self._guide_sees_data = False
        with poutine.scale(scale=guide_work.scale):
            self._sample_f(structure, u)

    def _observe(
        self,
        process: GPAtInputs,
        integrator: Integrator,
        u: Tensor,
        guide_work: GuideWork | None,
        current: bool,
        points: PointHandlers,
    ) -> Tensor:
        """Add the sites f and y, integrating f out of the likelihood wherever that is valid.

        :param current: Whether the guide ran on the same data and parameters as the model.
        """
        evidence, y = IntegratedLikelihood(process, integrator, points.weight), self.y
        structure = guide_work.structure if guide_work is not None and current else None
        integral: Callable[[Tensor], Tensor] | None = None
        draw: Callable[[], Tensor]
        if guide_work is None and leaves_f_to_the_model(*map(self._pyro_get_fullname, "uf")):
            draw, integral = self._record_f(evidence, u), partial(evidence.given, u=u)
        elif guide_work is None or structure is not None:
            f = self._sample_f(Structure(process), u)
            draw = f.clone
            if structure is not None and draw_behind(f) is not None:
                integral = partial(evidence.expected, structure=structure)
        else:
            structure = own = self._structure(process, integrator, points)
            draw = ConditionalNormal(own, u).rsample
            integral = partial(evidence.expected, structure=own)
            self._factor(-own.divergence(), lambda _, alpha: -own.at(alpha).divergence(alpha))
        score = None if integral is None else lambda value: integral(value).to(process.dtype)
        batch_shape = u.shape[: -self.u_loc.dim()]
        given = Observations(
            integrator, draw, batch_shape, y.shape, self.scaling, points.weight, score
        )
        infer = (
            {}
            if structure is None
            else {EXACT: lambda value, alpha: evidence.expected(value, structure, alpha)}
        )
        return pyro.sample(self._y_name(), given, obs=y, infer=infer)

    def _record_f(self, evidence: IntegratedLikelihood, u: Tensor) -> Callable[[], Tensor]:
        """Record a draw from p(f|u, y) as an unscored site, for a run that integrates f out.

        Returns a function that gives the draw. The gradient steps of a sampler or an optimiser skip
        the site, to save time.
        """
        if torch.is_grad_enabled() and u.requires_grad:
            return partial(evidence.draw, self.y, u)
        prior, f = ConditionalNormal(Structure(evidence.process), u), evidence.draw(self.y, u)
        with poutine.mask(mask=False):
            name = self._pyro_get_fullname("f")
            return pyro.sample(name, prior, obs=f, infer={"_deterministic": True}).clone

    def _observe_in_closed_form(
        self,
        process: GPAtInputs,
        integrator: Integrator,
        u: Tensor,
        guide_work: GuideWork | None,
        points: PointHandlers,
    ) -> Tensor:
        """Observe y for Power EP and SharedBlock, as ``N(y; E[f|u], V)`` with a penalty term."""
        approx, noise = self.resolved_approx, integrator.noise
        if points.weight is not None or noise is None or self.y.shape[:-1] != self.latent_shape:
            raise ValueError(
                f"{approx} needs a Gaussian likelihood, one latent process per output, and no "
                "scale or mask on single points. Use BlockDiagonal, with BlackBoxAlpha if you "
                "want α > 0."
            )
        regression = self.gaussian_regression(process.inducing, noise, approx, Ranks())
        guide = None if guide_work is None else process.whitened[:2]
        given = SparseNormal(regression, process.whiten_value(u), guide)
        self._factor(-given.statistics.penalty * self.latent_shape.numel())

        def exact(value: Tensor, alpha: float) -> Tensor:
            if alpha:
                raise ValueError(
                    f"BlackBoxAlpha needs a guide over f, which {approx} does not have. Use "
                    "Standard, Spherical, Diagonal or BlockDiagonal; or keep it and use "
                    "StructuredELBO."
                )
            return given.expected_log_prob(value, process.whitened.loc, process.whitened.tril)

        return pyro.sample(
            self._y_name(), given, obs=self.y, infer={EXACT: exact} if guide_work else {}
        )

    def _unobserved(
        self, process: GPAtInputs, integrator: Integrator | None, u: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of q(f). Under ``Predictive``, sample f and y too."""
        prior = Structure(process)
        if predicting():
            f = self._sample_f(prior, u)
            if integrator is not None:
                shape = self.latent_shape[:-1] if integrator.vector else self.latent_shape
                batch_shape, event_shape = u.shape[: -self.u_loc.dim()], shape + f.shape[-1:]
                given = Observations(
                    integrator, f.clone, batch_shape, event_shape, self.scaling, None
                )
                pyro.sample(self._y_name(), given)
        loc, var = prior.marginals()
        loc, var = self.scaling.restore_f(loc), self.scaling.restore_f_var(var)
        return loc.to(process.dtype), var.to(process.dtype)

    def _factor(
        self, value: Tensor, exact: Callable[[Tensor, float], Tensor] | None = None
    ) -> None:
        """Add ``value`` to the log joint, as the site ``trace_term``; our losses use ``exact``."""
        unit = dist.Unit(value.to(self._dtype()))
        infer = {"is_auxiliary": True} if exact is None else {"is_auxiliary": True, EXACT: exact}
        pyro.sample(self._pyro_get_fullname("trace_term"), unit, obs=unit.sample(), infer=infer)

    def _y_name(self) -> str:
        return self._pyro_get_fullname("likelihood.y")
