"""The sparse GP with an explicit q(u), for mini-batches and any likelihood."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.contrib import gp
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.nn import pyro_method
from torch import Tensor

from ..approximations import Approximation, BlockDiagonal, Spherical, Standard
from ..data.inputs import Data
from ..geometry.partition import Partition
from ..guide.coordinates import Preconditioned, laplace, pooled_support
from ..guide.distributions import ConditionalNormal, Observations
from ..guide.draws import draw_behind
from ..guide.evidence import IntegratedLikelihood
from ..guide.gaussian import OptimalInducing, SparseNormal
from ..guide.process import GPAtInputs, same_value
from ..guide.protocol import EXACT, UNDRAWN
from ..guide.structure import ScaledStructure, Structure, fit_precision
from ..likelihoods.integrators import Integrator, integrator_of, is_gaussian, is_log_concave
from ..likelihoods.units import in_units
from ..numerics.linalg import add_diagonal
from ..prediction.posterior import Posterior
from ..prior.mean import MeanFunction
from ..runtime.ranks import Ranks
from ..runtime.snapshot import snapshot
from .defaults import starting_point
from .handlers import (
    PointHandlers,
    aside,
    leaves_f_to_the_model,
    outside_point_handlers,
    predicting,
    starting_a_sampler,
)
from .inducing_guide import GPWithInducingGuide, GuideWork, leave_note
from .minibatch import MinibatchGP, read_num_data
from .with_data import check_arguments

_PRIOR_DRAWS = 32


class VariationalSparseGP(MinibatchGP, GPWithInducingGuide, gp.models.VariationalSparseGP):
    """Pyro's ``VariationalSparseGP`` with the structured guide ``q(u) Π_b q(f_b|u)``.

    The objective is ``Σ_n E log p(y_n|f_n) − Σ_b KL_b − KL[q(u) ‖ p(u)]``, with the first two
    terms scaled by ``num_data / len(X)``. A batch of n points takes O(n M² + M³) time.

    The arguments are Pyro's, and ``approx``. Its default is ``BlockDiagonal()``, or
    ``Spherical()`` if the likelihood is not known to be log-concave.

    :param latent_shape: The shape of the batch of latent processes. By default it follows ``y``,
        with one process per class for ``MultiClass``.
    :param num_data: The size of the full data, of which ``X`` may be a batch.
    :param whiten: Whether ``u_loc`` and ``u_scale_tril`` describe ``Luu⁻¹ u``. It trains better.
    """

    _total_rows: int | None = None
    _guide_sees_data = True

    def __init__(
        self,
        X: Tensor,
        y: Tensor | None,
        kernel: Kernel,
        Xu: Tensor,
        likelihood: Likelihood | None,
        mean_function: MeanFunction | None = None,
        latent_shape: tuple[int, ...] | None = None,
        num_data: int | None = None,
        whiten: bool = False,
        jitter: float = 1e-6,
        *,
        approx: Approximation | str | None = None,
    ) -> None:
        X, Xu = check_arguments(X, y, kernel, Xu, jitter)
        if latent_shape is None and likelihood is not None:
            latent_shape = integrator_of(likelihood).latent_shape(y)
        shape = None if latent_shape is None else torch.Size(latent_shape)
        num_data = None if num_data is None else read_num_data(num_data)
        super().__init__(
            X, y, kernel, Xu, likelihood, mean_function, shape, num_data, whiten, jitter
        )
        self._setup(approx)

    def _setup(self, approx: Approximation | str | None) -> None:
        self._check_targets(self.y)
        if approx is None:
            concave = self.likelihood is not None and is_log_concave(self.likelihood)
            approx = BlockDiagonal() if concave else Spherical()
        super()._setup(approx)
        if self.count_rows() >= self.num_data:
            self.block_state.check(self.count_rows())

    @classmethod
    def from_data(
        cls,
        X: Data,
        y: Data,
        likelihood: Likelihood,
        num_inducing: int = 256,
        *,
        kernel: Kernel | None = None,
        approx: Approximation | str | None = None,
        seed: int = 0,
        inducing: str = "kmeans",
        dtype: torch.dtype | None = None,
        latent_shape: tuple[int, ...] | None = None,
    ) -> "VariationalSparseGP":
        """A whitened model with good starting values; see :meth:`SparseGPRegression.from_data`.

        Targets are standardised for ``Gaussian`` and ``StudentT``, whose parameters are then in
        standardised units too.
        """
        standardise = integrator_of(likelihood).location_scale
        X, y, kernel, Xu, scaling = starting_point(
            X, y, num_inducing, kernel, seed, inducing, dtype, standardise
        )
        if isinstance(likelihood, gp.likelihoods.MultiClass) and _is_one_hot(y, likelihood):
            raise ValueError(
                "Expected one class number per row in y, but it is one-hot. Pass the argmax of "
                "each row."
            )
        model = cls(
            X, y, kernel, Xu, likelihood.to(Xu), None, latent_shape, whiten=True, approx=approx
        )
        model._standardise(scaling, seed)
        return model

    @pyro_method
    def model(self) -> Tensor | tuple[Tensor, Tensor]:
        """Sample u and f, and observe ``y``. If it is ``None``, return the marginals of q(f)."""
        with outside_point_handlers(self.count_rows()) as points, self._sharing_errors():
            support = self._sampler_support(points)
            self._begin("model")
            process, integrator, scale = self._prepare(points)
            u, guided = self._model_u(process, True, support)
            current = (
                guided is not None
                and process.matches(guided.process)
                and same_value(guided.y, self.y)
            )
            if guided is not None and guided.structure is not None and not current:
                self._cancel_stale_guide(guided, guided.structure, u)
            with poutine.scale(scale=scale):
                if self.y is None or integrator is None:
                    return self._unobserved(process, integrator, u)
                if self.resolved_approx.shrinkage is None:
                    return self._observe_in_closed_form(process, integrator, u, guided, points)
                return self._observe(process, integrator, u, guided, current, points)

    @pyro_method
    def guide(self) -> None:
        """Sample the hyperparameters that have priors, then u, then f given u."""
        with outside_point_handlers(self.count_rows()) as points, self._sharing_errors():
            self._begin("guide")
            process, integrator, scale = self._prepare(points)
            u = self._guide_u(process, undrawn=True)
            structure = None
            if (
                self.y is not None
                and integrator
                and self.resolved_approx.shrinkage
                and self._guide_sees_data
            ):
                structure = self._structure(process, integrator, points)
                with poutine.scale(scale=scale):
                    self._sample_f(structure, u, guide=True)
            leave_note(u, GuideWork(process, structure, self.y, scale))

    def forward(
        self,
        Xnew: Data,
        full_cov: bool = False,
        noiseless: bool = True,
        *,
        noise: Data | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Predict at the current parameters, differentiably; see :meth:`Posterior.forward`."""
        self._warn_if_trained_for_blocks()
        with self._predicting():
            return self.live_posterior()(Xnew, full_cov, noiseless, noise=noise)

    def posterior(self, neighbors: int | None = None) -> Posterior:
        """A frozen predictor. Hyperparameters with priors are at the centres of their guides.

        :param neighbors: Also condition each test point on this many nearest training points.
            This needs a Gaussian likelihood, and a model that has held the full data.
        """
        with self.at_centre():
            return self._frozen_posterior(neighbors)

    def join(self, ranks: Ranks) -> None:
        super().join(ranks)
        self._total_rows = sum(ranks.gather(self.num_data))

    def _begin(self, mode: str) -> None:
        super()._begin(mode)
        if self.ranks.size > 1:  # At every run, since parameters are added, thawed and copied.
            own = self.per_point_noise()
            self.ranks.average_gradients(x for x in self.parameters() if x is not own)

    def _sharing_errors(self) -> AbstractContextManager[None]:
        """Ranks train together, but one may predict alone."""
        return (Ranks() if self.y is None else self.ranks).sharing_errors()

    def noise_parameter(self) -> Tensor | None:
        held = self.likelihood._parameters if is_gaussian(self.likelihood) else {}
        return held.get("variance_unconstrained")

    def integrator(self) -> Integrator:
        """The integrals of the likelihood at its current parameters."""
        return in_units(integrator_of(snapshot(self.likelihood)), self.scaling.f_scale)

    def _prepare(self, points: PointHandlers) -> tuple[GPAtInputs, Integrator | None, float]:
        X = self.X
        integrator = None if self.likelihood is None else self.integrator()
        noise = None if integrator is None else integrator.noise
        if (
            self.y is not None
            and noise is not None
            and noise.shape[-1:] not in ((), (1,), (len(X),))
        ):
            raise ValueError(
                f"Expected one noise variance, or one for each of the {len(X)} points, but got "
                f"shape {tuple(noise.shape)}. Per-point noise needs the full data as the batch."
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

    def _cancel_stale_guide(self, guided: GuideWork, structure: Structure, u: Tensor) -> None:
        """Support scripts that call ``set_data`` between the guide and the model, as Pyro allows.

        The guide's f is then for other data. Scoring it under the guide's own distribution
        cancels it, and from now on the model draws f from q(f|u) itself.
        """
        self._guide_sees_data = False
        with poutine.scale(scale=guided.scale):
            self._sample_f(structure, u)

    def _observe(
        self,
        process: GPAtInputs,
        integrator: Integrator,
        u: Tensor,
        guided: GuideWork | None,
        current: bool,
        points: PointHandlers,
    ) -> Tensor:
        evidence, y = IntegratedLikelihood(process, integrator, points.weight), self.y
        structure = guided.structure if guided is not None and current else None
        integral: Callable[[Tensor], Tensor] | None = None
        draw: Callable[[], Tensor]
        if guided is None and leaves_f_to_the_model(*map(self._pyro_get_fullname, "uf")):
            draw, integral = self._record_f(evidence, u), partial(evidence.given, u=u)
        elif guided is None or structure is not None:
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
        """Where f is integrated out, keep a draw from p(f|u, y) as a site that is not scored.

        A run that is differentiated in u is a step of a sampler or an optimiser, and needs none.
        """
        if torch.is_grad_enabled() and u.requires_grad:
            return partial(evidence.draw, self.y, u)
        prior, f = ConditionalNormal(Structure(evidence.process), u), evidence.draw(self.y, u)
        with poutine.mask(mask=False):
            name = self._pyro_get_fullname("f")
            return pyro.sample(name, prior, obs=f, infer={"_deterministic": True}).clone

    def _sampler_support(self, points: PointHandlers) -> Preconditioned | None:
        """Coordinates that suit the posterior of u, over fixed draws of the hyperparameters."""
        if self.y is None or not starting_a_sampler():
            return None
        fits, priors = [], self.prior_sites()
        if self.whiten and any("likelihood." not in site for site in priors):
            return None  # Whitened values move with the kernel, so no fixed map suits them.
        for seed in range(_PRIOR_DRAWS if priors else 1):
            with aside(self, seed, self.y.device), suppress(torch.linalg.LinAlgError):
                self._begin("model")
                process, integrator, scale = self._prepare(points)
                assert integrator is not None
                if process.X is None:
                    process = self._process(self.X, self.block_state.of(self.X), self.num_data)
                process.u_scale_tril = self.u_scale_tril
                fits.append(
                    laplace(IntegratedLikelihood(process, integrator, points.weight), self.y, scale)
                )
        return pooled_support(fits)

    def _observe_in_closed_form(
        self,
        process: GPAtInputs,
        integrator: Integrator,
        u: Tensor,
        guided: GuideWork | None,
        points: PointHandlers,
    ) -> Tensor:
        """Power EP and SharedBlock: f is integrated out, and leaves a noise and a penalty."""
        approx, noise = self.resolved_approx, integrator.noise
        if points.weight is not None or noise is None or self.y.shape[:-1] != self.latent_shape:
            raise ValueError(
                f"{approx} needs a Gaussian likelihood, one latent process per output, and no "
                "scale or mask on single points. Use BlockDiagonal, with BlackBoxAlpha if you "
                "want α > 0."
            )
        problem = self.gaussian_regression(process.inducing, noise, approx, Ranks())
        guide = None if guided is None else process.whitened[:2]
        given = SparseNormal(problem, process.whiten_value(u), guide)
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
            self._y_name(), given, obs=self.y, infer={EXACT: exact} if guided else {}
        )

    def _unobserved(
        self, process: GPAtInputs, integrator: Integrator | None, u: Tensor
    ) -> tuple[Tensor, Tensor]:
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
        unit = dist.Unit(value.to(self._dtype()))
        infer = {"is_auxiliary": True} if exact is None else {"is_auxiliary": True, EXACT: exact}
        pyro.sample(self._pyro_get_fullname("trace_term"), unit, obs=unit.sample(), infer=infer)

    def _y_name(self) -> str:
        return self._pyro_get_fullname("likelihood.y")

    def live_posterior(self) -> Posterior:
        return self._explicit_posterior(self.likelihood, self.X)

    def _read_data(self, X: Data, y: Data | None) -> tuple[Tensor, Tensor | None]:
        X, y = super()._read_data(X, y)
        self._check_targets(y)
        return X, y

    def _check_targets(self, y: Tensor | None) -> None:
        if y is None:
            return
        integrator = integrator_of(self.likelihood)
        implied, own = integrator.latent_shape(y), self.latent_shape
        if isinstance(self.likelihood, gp.likelihoods.MultiClass) and own[-1:] != implied[-1:]:
            raise ValueError(
                f"Expected latent_shape to end in num_classes = {implied[-1]}, but got "
                f"{tuple(own)}."
            )
        if integrator.vector and not own:
            raise ValueError(
                "A likelihood with vector=True needs latent_shape=(values per point,)."
            )
        processes, outputs = own[:-1] if integrator.vector else own, y.shape[:-1]
        pairs = zip(processes[::-1], outputs[::-1], strict=False)
        if len(processes) > len(outputs) or any(size not in (1, output) for size, output in pairs):
            raise ValueError(
                f"Expected y of shape {(*processes, y.size(-1))} for latent_shape {tuple(own)}, "
                f"but got {tuple(y.shape)}."
            )
        integrator.check(y, "y")

    def _check_approx(self, approx: Approximation) -> None:
        likelihood = self.likelihood
        if approx.shrinkage is None and likelihood is not None and not is_gaussian(likelihood):
            raise ValueError(
                f"{approx} exists only in closed form, for a Gaussian likelihood, but got "
                f"{type(likelihood).__name__}. Use approx=BlockDiagonal() or Spherical(); for "
                "Power EP, train those with the loss BlackBoxAlpha(alpha) or with run_power_ep."
            )

    def collapse_guide(self) -> None:
        """For a Gaussian likelihood, move q(u) to its optimum in one pass over the data."""
        with self.at_centre():
            approx = self.resolved_approx if self.resolved_approx.inflates else Standard()
            problem = self.gaussian_regression(
                self.inducing_prior(), self.likelihood.variance, approx, self.ranks
            )
            statistics = problem.statistics()
            self.set_inducing_guide(
                OptimalInducing(statistics).loc,
                add_diagonal(statistics.gram, 1.0),
                problem.inducing.Luu,
            )


def _is_one_hot(y: Tensor, likelihood: Likelihood) -> bool:
    shaped = y.shape[:-1] == (likelihood.num_classes,)
    return shaped and bool(((y == 0) | (y == 1)).all() and (y.sum(0) == 1).all())
