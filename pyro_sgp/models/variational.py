"""The sparse GP with an explicit q(u), for mini-batches and any likelihood."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace

import torch
from pyro.contrib import gp
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood, MultiClass
from pyro.nn import pyro_method
from torch import Tensor

from ..approximations import Approximation, PowerEP, Spherical, has_sites
from ..collapsed.statistics import GaussianRegression
from ..data.inputs import Data
from ..data.tables import Table
from ..geometry.partition import Partition
from ..guide.block_ep import BLOCK_EP_SCHEDULE, MomentMatching, run_block_ep
from ..guide.gaussian import OptimalInducing
from ..likelihoods.integrators import (
    Integrator,
    integrator_of,
    is_gaussian,
    is_log_concave,
    may_mask,
)
from ..numerics.linalg import add_diagonal
from ..numerics.row_sites import Sites
from ..numerics.site_fitting import Schedule, SiteFit
from ..numerics.triangular import lower_cholesky
from ..prediction.local import LocalPosterior
from ..prediction.passes import Influences, posterior_from_sites
from ..prediction.posterior import Posterior
from ..prior.mean import MeanFunction
from ..prior.seasons import Period
from ..runtime.devices import Device, choose_device, kernel_on
from ..runtime.notices import NumericalWarning
from ..runtime.ranks import Ranks
from ..runtime.snapshot import snapshot
from .base import freeze
from .blocking import Batch, FullData, FullInputs
from .checks import check_arguments, check_likelihood, output_shape, read_num_data
from .defaults import Known, StartingValues, check_known, starting_point, targets_of
from .handlers import outside_point_handlers
from .inducing_guide import explicit_posterior, set_inducing_guide
from .sizes import NEIGHBORS
from .state import State, pop_group, put_group
from .variational_run import VariationalRun, sampler_support
from .with_data import GPWithData


class VariationalSparseGP(GPWithData, gp.models.VariationalSparseGP):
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

    With ``approx=PowerEP(1.0, block_size)`` each block of q(f|u) also gets a mean, so that the fit
    has the detail between the inducing points. The model then predicts locally.

    :param latent_shape: The shape of the batch of latent processes. By default it follows ``y``,
        with one process per class for ``MultiClass``.
    :param num_data: The size of the full data, of which ``X`` may be a batch.
    :param whiten: Whether ``u_loc`` and ``u_scale_tril`` describe ``Luu⁻¹ u``. It trains better.
    """

    num_data: int
    kept_data: FullData | None = None  #: the full data, after ``set_data`` with a batch
    fit_batch: Batch | None = None  #: the batch of the step that ``fit`` is taking
    total_rows: int | None = None  #: ``num_data`` summed over the ranks, if there are several
    guide_sees_data = True  #: false once a script has changed the data between guide and model
    sites: Sites | None = None  #: the EP sites from the last run of block EP
    #: A factor on what the sites say about the mean of f, which ``autofit`` calibrates.
    sharpness: float = 1.0

    set_inducing_guide = set_inducing_guide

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
        X, Xu = check_arguments(X, y, kernel, Xu, jitter, may_mask(likelihood))
        if latent_shape is None and likelihood is not None:
            latent_shape = integrator_of(likelihood).latent_shape(y)
        shape = None if latent_shape is None else torch.Size(latent_shape)
        num_data = None if num_data is None else read_num_data(num_data)
        kernel = kernel_on(kernel, Xu.device)
        super().__init__(
            X, y, kernel, Xu, likelihood, mean_function, shape, num_data, whiten, jitter
        )
        self.finish_construction(approx)

    def finish_construction(self, approx: Approximation | str | None) -> None:
        """Check the targets, and choose the approximation if the user has not."""
        if self.y is not None:
            check_likelihood(self.likelihood, self.latent_shape, self.y)
        if "u_scale_tril" in self._pyro_params:
            self._pyro_params["u_scale_tril"] = (lower_cholesky, None)
        if approx is None:
            concave = self.likelihood is not None and is_log_concave(self.likelihood)
            approx = self.default_approx = (
                self._default_blocks(replaces_pyro=True) if concave else Spherical()
            )
        super().finish_construction(approx)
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
        device: Device | None = None,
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
        check_known(known, likelihood)
        targets = targets_of(likelihood)
        device = choose_device(device, X, y, kernel, likelihood, mean_function)
        start = starting_point(
            X, y, num_inducing, kernel, seed, inducing, dtype, device, known, targets
        )
        return cls.from_start(start, likelihood, approx, seed, latent_shape)

    @classmethod
    def from_start(
        cls,
        start: StartingValues,
        likelihood: Likelihood,
        approx: Approximation | str | None,
        seed: int,
        latent_shape: tuple[int, ...] | None = None,
    ) -> "VariationalSparseGP":
        """The model of data that have been read already."""
        y = start.y
        by_class = isinstance(likelihood, MultiClass) and y.shape[:-1] == (likelihood.num_classes,)
        if by_class and ((y == 0) | (y == 1)).all() and (y.sum(0) == 1).all():
            raise ValueError(
                "Expected one class number per row in y, but it is one-hot. Pass the argmax of "
                "each row."
            )
        parts = start.kernel, start.Xu, likelihood.to(start.Xu), start.mean_function, latent_shape
        model = cls(start.X, start.scaling.classes(y), *parts, whiten=True, approx=approx)
        model.y = y
        model._start_from(start, seed)
        return model

    @pyro_method
    def model(self) -> Tensor | tuple[Tensor, Tensor]:
        """Sample u and f, and observe ``y``. If it is ``None``, return the marginals of q(f)."""
        with outside_point_handlers(self.count_rows()) as points, self._sharing_errors():
            support = sampler_support(self, points)
            return VariationalRun(self, "model", points).model(support)

    @pyro_method
    def guide(self) -> None:
        """Sample the hyperparameters that have priors, then u, then f given u."""
        with outside_point_handlers(self.count_rows()) as points, self._sharing_errors():
            VariationalRun(self, "guide", points).guide()

    def posterior(self, neighbors: int | None = None) -> Posterior:
        """A frozen predictor. Hyperparameters with priors are at the centres of their guides.

        :param neighbors: Also condition each test point on this many nearest training points.
            By default ``model.neighbors``. With 0 the posterior is global, and holds no data.
            Local prediction needs a model that has held the full data. For a likelihood that is
            not Gaussian it uses the sites of block EP, and first runs that if need be.
        """
        with self.at_centre():
            return self._frozen_posterior(neighbors)

    # Mini-batches, and shards of the data.

    def set_data(
        self,
        X: Data,
        y: Data | None = None,
        *,
        num_data: int | None = None,
        partition: Data | None = None,
    ) -> None:
        """Replace the data, usually by a mini-batch.

        A batch of whole blocks, as from :class:`BlockSampler`, keeps them. Any other batch is
        split into blocks of its own, which is a valid bound too. Under the default ``approx``, a
        shuffled batch is taken row by row, since its rows are too far apart for blocks to gain.

        :param num_data: The size of the full data, if it has changed.
        :param partition: One integer block label per row, in place of the approximation's own.
        """
        if not self._is_built:
            super().set_data(X, y)
            return
        size = self.num_data if num_data is None else read_num_data(num_data)
        full, inputs = self.kept_data, self.fixed_inputs()
        if full is None and inputs is not None and len(inputs) == self.num_data:
            full = FullData(FullInputs(inputs, self.block_state), self.y)
        super().set_data(X, y, partition=partition)
        rows = self.count_rows()
        if num_data is None and full is not None and self.y is not None:
            size = max(size, rows)  # Data with more rows than the full data replace them.
        if self._latent_inputs and rows < size and partition is None:
            # Latent inputs usually keep their blocks, but a new batch has different rows.
            self._reset_blocks(self.block_state.seed)
        full = full if rows < size == self.num_data else None
        self.__dict__.update(kept_data=full, num_data=size)
        blocks = self.block_state
        blocks.batch, blocks.optional = rows < size, self.has_default_approx
        blocks.whole = None if full is None else full.whole

    def _read_data(self, X: Data, y: Data | None) -> tuple[Tensor, Tensor | None, Table | None]:
        X, y, source = super()._read_data(X, y)
        if y is not None:
            check_likelihood(self.likelihood, self.latent_shape, self.scaling.classes(y))
        return X, y, source

    def full_data(self) -> tuple[Tensor, Tensor]:
        """All training inputs ``(N, ...)`` and targets ``(..., N)``, even during a mini-batch."""
        if self.kept_data is not None and self.kept_data.y is not None:
            if self.y is not None:
                self.kept_data.check_batch(self.X, self.y)
            return self.kept_data.whole.X, self.kept_data.y
        X, y = super().full_data()
        if len(X) < self.num_data:
            raise ValueError(
                f"This needs all {self.num_data} training points, but the model holds a batch of "
                f"{len(X)}. Call set_data(X, y) with the full data first."
            )
        return X, y

    def leave_batch(self) -> None:
        """Go back to the full data, if a loop has left the model on a batch of them."""
        if self.kept_data is not None:
            self.set_data(*self.full_data())

    def on_full_data(self) -> AbstractContextManager[None]:
        """A context in which the model holds its full data, and after which it holds its batch."""
        if self.kept_data is None:
            return super().on_full_data()
        X, y = self.full_data()
        return self._holding(X=X, y=y, block_state=self.kept_data.whole.blocking, kept_data=None)

    @contextmanager
    def on_batch(self, batch: Batch, partition: Partition) -> Iterator[None]:
        """A context in which the model holds only this batch, in these blocks."""
        with self._holding(fit_batch=batch), self.on_rows(batch.rows, partition):
            yield

    def join(self, ranks: Ranks) -> None:
        """Make this model one of several processes, and count the rows of all their shards."""
        super().join(ranks)
        self.total_rows = sum(ranks.gather(self.num_data))
        if self.fits_sites and ranks.size > 1:
            self.neighbors = None

    def begin_run(self, mode: str) -> None:
        """Start a run of ``model`` or ``guide``, and have the ranks average its gradients."""
        super().begin_run(mode)
        if self.ranks.size > 1:  # At every run, since parameters are added, thawed and copied.
            unshared = self.per_point_noise()
            self.ranks.average_gradients(x for x in self.parameters() if x is not unshared)

    def _sharing_errors(self) -> AbstractContextManager[None]:
        """Raise one rank's error on all ranks, except in prediction, which a rank does alone."""
        return (Ranks() if self.y is None else self.ranks).sharing_errors()

    # The approximation, and q(u).

    def _set_approx(self, approx: Approximation) -> None:
        if approx.shrinkage is None and not (self._has_closed_forms or has_sites(approx)):
            raise ValueError(
                f"{approx} exists only in closed form, for a Gaussian likelihood, but got "
                f"{type(self.likelihood).__name__}. Use approx=PowerEP(1.0, block_size), "
                "BlockDiagonal() or Spherical(). For another α, train one of those with the loss "
                "BlackBoxAlpha(alpha)."
            )
        if self.fits_sites and self.neighbors == NEIGHBORS:  # The old approximation had set it.
            self.neighbors = None
        if isinstance(approx, PowerEP) and has_sites(approx) and not self._has_closed_forms:
            approx = replace(approx, learn_scale=False)
        super()._set_approx(approx)
        has_all_rows = self.count_rows() >= self.num_data and self.ranks.size == 1
        if self.fits_sites and has_all_rows and self.neighbors is None:
            self.neighbors = NEIGHBORS  # Only local prediction uses the detail in the EP sites.

    @property
    def fits_sites(self) -> bool:
        """Whether each step fits EP sites, which give q(f|u) a mean in each block."""
        return has_sites(self.resolved_approx) and not self._has_closed_forms

    @property
    def _has_closed_forms(self) -> bool:
        return self.likelihood is None or is_gaussian(self.likelihood)

    @property
    def chose_blocks(self) -> bool:
        """Whether the model has blocks because they were asked for, and not just by default."""
        return self.block_state.has_blocks and not self.has_default_approx

    def integrator(self) -> Integrator:
        """The integrals of the likelihood at its current parameters."""
        return integrator_of(snapshot(self.likelihood), self.scaling.f_scale)

    def collapse_guide(self) -> None:
        """For a Gaussian likelihood, move q(u) to its optimum in one pass over the data."""
        with self.at_centre():
            regression = self.best_regression()
            statistics = regression.statistics()
            loc, precision = OptimalInducing(statistics).loc, add_diagonal(statistics.gram, 1.0)
            self.set_inducing_guide(loc, precision, regression.inducing.Luu)

    def live_posterior(self) -> Posterior:
        """The posterior under the current q(u), differentiable with respect to the parameters."""
        return explicit_posterior(self, self.likelihood, self.X)

    # Block EP, for local and leave-one-out prediction under a likelihood that is not Gaussian.

    def localise(self, posterior: Posterior, neighbors: int) -> LocalPosterior:
        """Add the training data, or for a likelihood that is not Gaussian their sites."""
        if not is_gaussian(self.likelihood) and posterior.sites is None:
            settled = self._site_posterior(pointwise=False)[0]
            posterior = settled if torch.is_grad_enabled() else freeze(settled)
        return super().localise(posterior, neighbors)

    def _best_posterior(self) -> tuple[Posterior, Influences]:
        if is_gaussian(self.likelihood):
            return super()._best_posterior()
        # A model that has only ever predicted globally runs EP without blocks, to match that.
        return self._site_posterior(pointwise=self.sites is None and self.neighbors is None)

    def site_problem(self, pointwise: bool) -> GaussianRegression:
        """The full data and their prior, even during a batch. Sites will stand for the noise."""
        with self.on_full_data():
            inducing, approx = self.inducing_prior(), self.resolved_approx
            one = inducing.Luu.new_ones(())
            return self.gaussian_regression(inducing, one, approx, Ranks(), pointwise)

    @torch.no_grad()
    def block_ep(self, alpha: float, schedule: Schedule, pointwise: bool = False) -> SiteFit:
        """Run block EP from the model's sites, on its blocks unless ``pointwise``."""
        y = self.full_data()[1]
        if self.ranks.size > 1:
            raise ValueError("Block EP needs all the data, but this rank holds one shard.")
        shape, integrator = self.latent_shape, self.integrator()
        if y.shape[:-1] != output_shape(shape, integrator):
            raise ValueError(
                f"Block EP needs one latent process per output, but latent_shape is "
                f"{tuple(shape)} and y has shape {tuple(y.shape)}."
            )
        prior = self.site_problem(pointwise).block_prior(shape, alpha)
        rule = MomentMatching(integrator, self.scaling.targets(y, torch.float64), alpha)
        return run_block_ep(prior, rule, self.sites, schedule, alpha)

    def _site_posterior(self, pointwise: bool) -> tuple[Posterior, Influences]:
        """The global posterior once block EP has replaced each observation by a Gaussian site.

        The model is then a regression with a noise variance for each row, so local and
        leave-one-out predictions follow from the Gaussian code.
        """
        found = self.block_ep(1.0, BLOCK_EP_SCHEDULE, pointwise)
        if not found.converged:
            self.notices.warn(
                "sites",
                f"Block EP did not converge in {found.sweeps} sweeps, so local and leave-one-out "
                "predictions may be poor. Try run_power_ep with more damping, or neighbors=0.",
                NumericalWarning,
            )
        # Sites that were settled stay as they are. Others take the last update too, which is free.
        moved = found.converged and (self.sites is None or found.sweeps > 1)
        sites = (
            found.q.sites.towards(found.proposed, BLOCK_EP_SCHEDULE.rate)
            if moved
            else found.q.sites
        )
        sharpness = 1.0 if self.sites is None else self.sharpness
        problem, likelihood = self.site_problem(pointwise), snapshot(self.likelihood)
        return posterior_from_sites(problem, likelihood, sites.flat(), sharpness)

    def _can_leave_out(self) -> bool:
        """Whether there is a site for each target, or block EP can be trusted to find them."""
        integrator = self.integrator()
        usable = integrator.log_concave or self.sites is not None
        one_each = self.y.shape[:-1] == output_shape(self.latent_shape, integrator)
        return super()._can_leave_out() and usable and one_each

    def _trained_for_local_prediction(self) -> bool:
        several = self.block_state.movable and self.num_data > self.resolved_approx.block_size
        by_block_ep = self.sites is not None and self.chose_blocks and several
        return super()._trained_for_local_prediction() or by_block_ep

    # Saving, loading and moving.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "VariationalSparseGP":
        super()._apply(fn, recurse)
        if self.kept_data is not None:
            whole, y = self.kept_data
            whole = FullInputs(self._moved(whole.X, fn), whole.blocking)
            self.kept_data = FullData(whole, None if y is None else self._moved(y, fn))
        if self.sites is not None:
            self.sites = Sites(*(x.to(self.device) for x in self.sites))
        return self

    def _save_to_state_dict(self, state: State, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self.sites is not None:
            put_group(state, f"{prefix}sites.", self.sites._asdict())
            if self.sharpness != 1:
                sharpness = torch.tensor(self.sharpness, dtype=torch.float64, device="cpu")
                state[f"{prefix}sites.sharpness"] = sharpness

    def _load_from_state_dict(self, state: State, prefix: str, *args: object) -> None:
        if sites := pop_group(state, f"{prefix}sites."):
            self.sharpness = float(sites.pop("sharpness", 1.0))
            self.sites = Sites(**{name: x.to(self.device, copy=True) for name, x in sites.items()})
        elif f"{prefix}Xu" in state:
            self.sites = None
        super()._load_from_state_dict(state, prefix, *args)
