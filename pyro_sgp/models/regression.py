"""Sparse GP regression with Gaussian noise, where the best q(u) is known in closed form."""

import math
from collections.abc import Mapping
from typing import overload

import pyro
import torch
from pyro.contrib import gp
from pyro.contrib.gp.kernels import Kernel
from pyro.nn import pyro_method
from torch import Tensor

from ..approximations import Approximation
from ..data.inputs import Data, as_tensor, check_noise_shape, check_positive
from ..data.reading import Targets
from ..guide.gaussian import SparseNormal, prior_marginals
from ..prediction.mixture import MixturePosterior, single_draws
from ..prediction.posterior import Posterior
from ..prior.mean import MeanFunction
from ..prior.seasons import Period
from ..runtime.devices import Device, choose_device, kernel_on
from .checks import check_arguments
from .defaults import NOISE, Known, StartingValues, starting_point
from .handlers import outside_point_handlers
from .with_data import GPWithData


class SparseGPRegression(GPWithData, gp.models.SparseGPRegression):
    """Pyro's ``SparseGPRegression`` with a structured q(f|u), and q(u) integrated out.

    The objective is ``log N(y; mean, Kfu Kuu⁻¹ Kuf + V) − penalty`` for each output, where the
    approximation gives ``V`` and the penalty. It takes O(N M²) time, and memory that does not
    grow with N::

        model = sgp.SparseGPRegression(X, y, gp.kernels.RBF(X.size(1)), Xu=X[:100])
        sgp.fit(model)
        mean, var = model.posterior()(Xnew)

    :param X: Inputs, shape ``(N,)`` or ``(N, ...)``.
    :param y: Targets, shape ``(..., N)``, or ``None``.
    :param kernel: Any Pyro kernel.
    :param Xu: The start of the inducing inputs, shape ``(M, ...)``. It is copied.
    :param noise: One noise variance, or one per point.
    :param mean_function: Maps inputs to a prior mean that broadcasts with ``y``.
    :param approx: An approximation, or ``"VFE"``, ``"FITC"`` or ``"DTC"``. The default is
        :class:`BlockDiagonal`, with a block size that follows M and N.
    :param jitter: Added to the diagonal of Kuu.
    """

    _collapsed = True

    def __init__(
        self,
        X: Tensor,
        y: Tensor | None,
        kernel: Kernel,
        Xu: Tensor,
        noise: Tensor | float | None = None,
        mean_function: MeanFunction | None = None,
        approx: Approximation | str | None = None,
        jitter: float = 1e-6,
    ) -> None:
        X, Xu = check_arguments(X, y, kernel, Xu, jitter)
        if noise is not None:
            noise = as_tensor(noise, "noise")
            dtype = torch.promote_types(X.dtype, Xu.dtype)
            noise = noise.to(X.device, noise.dtype if noise.dtype == torch.float32 else dtype)
            check_positive(noise, "noise")
            check_noise_shape(noise, len(X))
        super().__init__(X, y, kernel_on(kernel, Xu.device), Xu, noise, mean_function, None, jitter)
        self.finish_construction(approx)

    def finish_construction(self, approx: Approximation | str | None) -> None:
        """Choose the approximation if the user has not."""
        if approx is None:
            approx = self.default_approx = self._default_blocks(replaces_pyro=True)
        super().finish_construction(approx)
        if self.count_rows() > 0:
            self.block_state.check(self.count_rows())

    @classmethod
    def from_data(
        cls,
        X: Data,
        y: Data,
        num_inducing: int = 256,
        *,
        kernel: Kernel | None = None,
        approx: Approximation | str | None = None,
        seed: int = 0,
        inducing: str = "kmeans",
        dtype: torch.dtype | None = None,
        noise: Data | None = None,
        mean_function: MeanFunction | None = None,
        period: Period | None = None,
        device: Device | None = None,
    ) -> "SparseGPRegression":
        """Build a model with good starting values, from tensors, arrays or data frames.

        ``X``, ``y``, the loss and all predictions stay in the user's units. The parameters live
        in standardised units, which ``model.scaling`` converts::

            model = sgp.SparseGPRegression.from_data(X, y, num_inducing=128)
            sgp.fit(model)

        :param X: Numbers, dates, durations and categories. ``model.X`` holds them as numbers.
        :param y: Shape ``(N,)``, ``(N, outputs)`` or ``(outputs, N)``.
        :param kernel: Acts on standardised inputs. The default is an ARD RBF whose lengthscales
            start at the median distance.
        :param inducing: A method of :func:`select_inducing`.
        :param dtype: Of the parameters: float32 if the data are, and float64 otherwise.
        :param noise: The known noise variance in the units of ``y``, one or ``(N,)``. It is fixed.
        :param mean_function: The prior mean in the units of ``y``, from rows of ``model.X``.
        :param period: The length of a cycle, a list of them, or ``{column: length}``; for dates, a
            ``timedelta``. It sets the period of the kernel's ``Periodic`` part. Without a kernel,
            you get a trend, short departures from it, and a cycle of just this length.
        :param device: Where the model is to live. By default that is the accelerator which holds
            the data or the kernel, if any does; and for a frame or an array, torch's default.
        """
        known = Known(noise, mean_function, period)
        device = choose_device(device, X, y, kernel, mean_function)
        start = starting_point(
            X, y, num_inducing, kernel, seed, inducing, dtype, device, known, Targets()
        )
        return cls.from_start(start, approx, seed)

    @classmethod
    def from_start(
        cls, start: StartingValues, approx: Approximation | str | None, seed: int
    ) -> "SparseGPRegression":
        """The model of data that have been read already."""
        noise = start.Xu.new_tensor(NOISE)
        model = cls(start.X, start.y, start.kernel, start.Xu, noise, start.mean_function, approx)
        model._start_from(start, seed)
        return model

    @pyro_method
    def model(self) -> Tensor | tuple[Tensor, Tensor]:
        """Observe ``y``; or, if it is ``None``, return its prior mean and variance."""
        with outside_point_handlers(self.count_rows()) as points:
            self.begin_run("model")
            if self.y is None:
                return prior_marginals(self.best_regression())
            if points.weight is not None:
                raise ValueError(
                    "The collapsed model scores all points jointly, so it cannot scale or mask "
                    "single points. Drop the rows, give them their own noise, or use "
                    "VariationalSparseGP."
                )
            marginal = SparseNormal(self.best_regression())
            term = marginal.statistics.penalty * -math.prod(self.y.shape[:-1])
            if self.approx not in ("FITC", "DTC"):
                pyro.factor(self.site_name("trace_term"), term.to(marginal.problem.dtype))
            return pyro.sample(self.site_name("y"), marginal, obs=self.y)

    @pyro_method
    def guide(self) -> None:
        """Sample the hyperparameters that have priors."""
        with outside_point_handlers(self.count_rows()):
            self.begin_run("guide")

    @overload
    def posterior(self, neighbors: int | None = None) -> Posterior: ...

    @overload
    def posterior(
        self, neighbors: int | None = None, *, samples: Mapping[str, Tensor]
    ) -> MixturePosterior: ...

    def posterior(
        self, neighbors: int | None = None, *, samples: Mapping[str, Tensor] | None = None
    ) -> Posterior | MixturePosterior:
        """A frozen predictor. Hyperparameters with priors are at the centres of their guides.

        :param neighbors: Also condition each test point on this many nearest training points.
            By default ``model.neighbors``. With 0 the posterior is global, and holds no data.
        :param samples: Draws of the hyperparameters to average over, as from ``MCMC.get_samples``,
            grouped by chain or not.
        """
        if samples is None:
            with self.at_centre():
                return self._frozen_posterior(neighbors)
        components = []
        for draw in single_draws(samples, self.prior_shapes()):
            with self.at_draw(draw):
                components.append(self._frozen_posterior(neighbors))
        return MixturePosterior(components)
