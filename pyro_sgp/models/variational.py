"""The sparse GP with an explicit q(u), for mini-batches and any likelihood."""

from contextlib import AbstractContextManager
from functools import partial

import torch
from pyro import poutine
from pyro.contrib import gp
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.nn import PyroParam, pyro_method
from torch import Tensor, nn

from ..approximations import Approximation, Spherical
from ..data.inputs import Data
from ..data.reading import Targets
from ..data.tables import Table
from ..guide.coordinates import Laplace, laplace
from ..guide.evidence import IntegratedLikelihood
from ..guide.gaussian import OptimalInducing
from ..guide.process import same_value
from ..likelihoods.conditional import NegativeBinomial
from ..likelihoods.integrators import integrator_of, is_gaussian, is_log_concave
from ..numerics.linalg import add_diagonal
from ..numerics.triangular import lower_cholesky
from ..prediction.posterior import Posterior
from ..prior.mean import MeanFunction
from ..prior.seasons import Period
from ..runtime.ranks import Ranks
from .defaults import Known, starting_point
from .handlers import (
    PointHandlers,
    outside_point_handlers,
)
from .inducing_guide import GuideWork, attach_guide_work
from .minibatch import read_num_data
from .sampler_support import sampler_support
from .with_data import check_arguments
from .with_likelihood import GPWithLikelihood


class VariationalSparseGP(GPWithLikelihood, gp.models.VariationalSparseGP):
    """Pyro's ``VariationalSparseGP`` with the structured guide ``q(u) Π_b q(f_b|u)``.

    The objective is ``Σ_n E log p(y_n|f_n) − Σ_b KL_b − KL[q(u) ‖ p(u)]``, with the first two
    terms scaled by ``num_data / len(X)``. A batch of n points takes O(n M² + M³) time.

    The arguments are Pyro's, and ``approx``. Its default is :class:`BlockDiagonal`, with a block
    size that follows M and N, or ``Spherical()`` if the likelihood is not known to be
    log-concave::

        kernel, likelihood = gp.kernels.RBF(X.size(1)), gp.likelihoods.Binary()
        model = sgp.VariationalSparseGP(X, y, kernel, X[:100], likelihood, whiten=True)
        sgp.fit(model)
        f_mean, f_var = model.posterior()(Xnew)

    :param latent_shape: The shape of the batch of latent processes. By default it follows ``y``,
        with one process per class for ``MultiClass``.
    :param num_data: The size of the full data, of which ``X`` may be a batch.
    :param whiten: Whether ``u_loc`` and ``u_scale_tril`` describe ``Luu⁻¹ u``. It trains better.
    """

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
            approx = self.default_approx = self._default_blocks(True) if concave else Spherical()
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
        noise: Data | None = None,
        mean_function: MeanFunction | None = None,
        period: Period | None = None,
        exposure: str | int | None = None,
    ) -> "VariationalSparseGP":
        """Build a whitened model with good starting values, from tensors, arrays or data frames.

        The arguments are those of :meth:`SparseGPRegression.from_data`. Targets are standardised
        for ``Gaussian`` and ``StudentT``, whose parameters are then in standardised units too::

            model = sgp.VariationalSparseGP.from_data(X, labels, sgp.likelihoods.Binary())
            sgp.fit(model)

        :param y: For ``Binary`` and ``MultiClass``, any labels. Classes follow their sorted order.
        :param mean_function: The prior mean of f, from rows of ``model.X``.
        :param exposure: For counts, the name or number of the column of ``X`` that multiplies
            their rate, such as a population. The kernel sees zeros in its place.
        """
        known = Known(noise, mean_function, period, exposure)
        _check_known(known, likelihood)
        X, y, kernel, Xu, scaling, variance, source = starting_point(
            X, y, num_inducing, kernel, seed, inducing, dtype, known, targets_of(likelihood)
        )
        if isinstance(likelihood, gp.likelihoods.MultiClass) and _is_one_hot(y, likelihood):
            raise ValueError(
                "Expected one class number per row in y, but it is one-hot. Pass the argmax of "
                "each row."
            )
        parts = kernel, Xu, likelihood.to(Xu), mean_function, latent_shape
        model = cls(X, scaling.classes(y), *parts, whiten=True, approx=approx)
        model.y = y
        if variance is not None:
            cls._fix(likelihood, "variance", variance)
        model._standardise(scaling, seed, source)
        return model

    @pyro_method
    def model(self) -> Tensor | tuple[Tensor, Tensor]:
        """Sample u and f, and observe ``y``. If it is ``None``, return the marginals of q(f)."""
        with outside_point_handlers(self.count_rows()) as points, self._sharing_errors():
            support = (
                None if self.y is None else sampler_support(self, partial(self._laplace, points))
            )
            self._begin("model")
            process, integrator, scale = self._prepare(points)
            u, guide_work = self._model_u(process, True, support)
            current = (
                guide_work is not None
                and process.matches(guide_work.process)
                and same_value(guide_work.y, self.y)
            )
            if guide_work is not None and guide_work.structure is not None and not current:
                self._cancel_stale_guide(guide_work, guide_work.structure, u)
            with poutine.scale(scale=scale):
                if self.y is None or integrator is None:
                    return self._unobserved(process, integrator, u)
                if self.resolved_approx.shrinkage is None:
                    return self._observe_in_closed_form(process, integrator, u, guide_work, points)
                return self._observe(process, integrator, u, guide_work, current, points)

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
            attach_guide_work(u, GuideWork(process, structure, self.y, scale))

    def forward(
        self,
        Xnew: Data,
        full_cov: bool = False,
        noiseless: bool = True,
        *,
        noise: Data | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Predict at the current parameters, differentiably; see :meth:`Posterior.forward`."""
        with self._predicting():
            posterior = self._predictor(None, self.live_posterior())
            return posterior(Xnew, full_cov, noiseless, noise=noise)

    def posterior(self, neighbors: int | None = None) -> Posterior:
        """A frozen predictor. Hyperparameters with priors are at the centres of their guides.

        :param neighbors: Also condition each test point on this many nearest training points.
            By default ``model.neighbors``. With 0 the posterior is global, and holds no data.
            Local prediction needs a model that has held the full data. For a likelihood that is
            not Gaussian it uses the sites of block EP, and first runs that if need be.
        """
        with self.at_centre():
            return self._frozen_posterior(neighbors)

    def join(self, ranks: Ranks) -> None:
        """Make this model one of several processes, and count the rows of all their shards."""
        super().join(ranks)
        self._total_rows = sum(ranks.gather(self.num_data))

    def _begin(self, mode: str) -> None:
        super()._begin(mode)
        if self.ranks.size > 1:  # At every run, since parameters are added, thawed and copied.
            own = self.per_point_noise()
            self.ranks.average_gradients(x for x in self.parameters() if x is not own)

    def _sharing_errors(self) -> AbstractContextManager[None]:
        """Raise one rank's error on all ranks, except in prediction, which a rank does alone."""
        return (Ranks() if self.y is None else self.ranks).sharing_errors()

    def _laplace(self, points: PointHandlers) -> Laplace:
        """Fit a Gaussian to p(u|y), at one draw of the hyperparameters that have priors."""
        self._begin("model")
        process, integrator, scale = self._prepare(points)
        assert integrator is not None
        if process.X is None:
            process = self._process(self.X, self.block_state.of(self.X), self.num_data)
        process.u_scale_tril = self.u_scale_tril
        return laplace(IntegratedLikelihood(process, integrator, points.weight), self.y, scale)

    def live_posterior(self) -> Posterior:
        """The posterior under the current q(u), differentiable with respect to the parameters."""
        return self._explicit_posterior(self.likelihood, self.X)

    def resize_inducing(self, Xu: Tensor) -> None:
        """Replace the inducing inputs by any number of others, and q(u) by a standard normal."""
        super().resize_inducing(Xu)
        zeros = self.Xu.new_zeros(*self.latent_shape, len(Xu))
        self.u_loc = nn.Parameter(zeros)
        self.u_scale_tril = PyroParam((zeros + 1).diag_embed(), lower_cholesky)

    def _read_data(self, X: Data, y: Data | None) -> tuple[Tensor, Tensor | None, Table | None]:
        X, y, source = super()._read_data(X, y)
        self._check_targets(y if y is None else self.scaling.classes(y))
        return X, y, source

    def _check_targets(self, y: Tensor | None) -> None:
        """Raise an error unless ``y`` suits the likelihood and ``latent_shape``."""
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
            regression = self.best_regression()
            statistics = regression.statistics()
            self.set_inducing_guide(
                OptimalInducing(statistics).loc,
                add_diagonal(statistics.gram, 1.0),
                regression.inducing.Luu,
            )


def targets_of(likelihood: Likelihood | None) -> Targets:
    """How to read y for this likelihood. ``None`` is Gaussian noise."""
    if likelihood is None or is_gaussian(likelihood):
        return Targets()
    if isinstance(likelihood, gp.likelihoods.MultiClass | gp.likelihoods.Binary):
        return Targets(False, classes=int(getattr(likelihood, "num_classes", 2)))
    additive = integrator_of(likelihood).location_scale
    return Targets(additive, heavy_tailed=additive)


def _check_known(known: Known, likelihood: Likelihood) -> None:
    link, name = getattr(integrator_of(likelihood), "link", None), type(likelihood).__name__
    if known.noise is not None and not is_gaussian(likelihood):
        raise ValueError(
            f"Expected noise only with Gaussian noise, but the likelihood is {name}. Leave one of "
            "the two out."
        )
    if (
        known.exposure is not None
        and link != "log"
        and not isinstance(likelihood, NegativeBinomial)
    ):
        raise ValueError(
            f"Expected exposure only with Poisson() or NegativeBinomial(), whose rate is exp(f), "
            f"but the likelihood is {name}."
        )


def _is_one_hot(y: Tensor, likelihood: Likelihood) -> bool:
    shaped = y.shape[:-1] == (likelihood.num_classes,)
    return shaped and bool(((y == 0) | (y == 1)).all() and (y.sum(0) == 1).all())
