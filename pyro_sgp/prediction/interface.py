"""What every posterior offers, be it of one GP, of a mixture or of several outputs."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from ..data.inputs import Data
from ..data.tables import check_index
from ..likelihoods.integrators import is_gaussian
from ..runtime import files
from ..runtime.devices import precise
from ..runtime.settings import check_limit
from .description import POSTERIOR_VERSION, describe, without_repeats
from .latent import LatentPosterior, Moments
from .observations import (
    has_classes,
    integrator_for,
    log_density,
    normal_interval,
    observed_moments,
    probabilities,
    sampled_interval,
    tail_of,
)


class Predictor(nn.Module, ABC):
    """A fitted model at fixed parameters, from ``model.posterior()`` or :func:`load_posterior`::

        posterior = model.posterior()
        loc, var = posterior(Xnew)                   # of f, each of shape (..., n)
        loc, var = posterior(Xnew, noiseless=False)  # of y
        lower, upper = posterior.interval(Xnew)      # 95%, for y

    It holds no Pyro state, so threads can share it. Inputs and outputs are in the units of the
    training data.
    """

    #: The methods here average over these GPs, which share their units and are often only one.
    components: Sequence[LatentPosterior]

    def forward(
        self,
        Xnew: Data,
        full_cov: bool = False,
        noiseless: bool = True,
        *,
        noise: Data | None = None,
    ) -> Moments:
        """The mean and variance of f, or of y if not ``noiseless``.

        :param Xnew: Shape ``(n, ...)``.
        :param noise: The noise variance at ``Xnew``, if training had one per point.
        :returns: Shapes ``(..., n)`` and ``(..., n)``, or ``(..., n, n)`` with ``full_cov``.
        """
        if noise is not None:
            check_index(Xnew=Xnew, noise=noise)
        X, noise = self._read(Xnew, noise, noiseless)
        if full_cov:
            check_limit(
                "max_full_cov", len(X), "A full covariance", "Use sample_paths or fewer points"
            )
        pairs = zip(self.components, self._moments(X, full_cov, noiseless, noise), strict=True)
        each = (gp.restore_moments(*moments, noiseless, full_cov) for gp, moments in pairs)
        loc, total = next(each)
        if len(self.components) == 1:
            return loc, total
        locs = [loc]
        for loc, var in each:
            locs.append(loc)
            total = total + var
        stacked = torch.stack(locs, -1)
        mean = stacked.mean(-1)
        spread = stacked - mean[..., None]
        between = spread @ spread.mT if full_cov else spread.square().sum(-1)
        return mean, (total + between) / len(locs)

    if TYPE_CHECKING:
        __call__ = forward

    def predict(self, Xnew: Data) -> Tensor | np.ndarray:
        """The mean of y, or for a classifier the most probable label. Shape ``(..., n)``.

        Labels come back as they were written: in a tensor, or in a NumPy array if they are text.
        """
        X, first = self.read_inputs(Xnew), self.components[0]
        if self.is_classifier:
            return first.scaling.restore_labels(self.class_probs(X).argmax(-1))
        if first.likelihood is None or is_gaussian(first.likelihood):
            if first.scaling.y_floor is not None:
                return self(X)[0]
            means = [gp.restore(gp.latent_mean(X), noiseless=True) for gp in self.components]
            return torch.stack(means).mean(0)
        return self(X, noiseless=integrator_for(first, len(X), None).location_scale)[0]

    def interval(
        self, Xnew: Data, level: float = 0.95, noiseless: bool = False, *, noise: Data | None = None
    ) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval for y, or for f if ``noiseless``.

        For y under a likelihood that is not Gaussian, the ends are quantiles of seeded draws.

        :param level: The probability that the interval holds.
        :param noise: The noise variance at ``Xnew``, if training had one per point.
        """
        check_index(Xnew=Xnew, noise=noise)
        tail, parts = tail_of(level), self.components
        X, noise = self._read(Xnew, noise, noiseless)
        if noiseless or is_gaussian(parts[0].likelihood):
            locs, variances = stack_pairs(self._moments(X, False, noiseless, noise))
            lower, upper = normal_interval(locs, variances, tail)
            return parts[0].restore(lower, noiseless), parts[0].restore(upper, noiseless)
        latent = [(integrator_for(gp, len(X), noise), *gp.latent_marginals(X)) for gp in parts]
        return sampled_interval(parts[0], latent, tail)

    def log_predictive(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> Tensor:
        """``log p(ynew_n | data)`` for each point, shape ``(..., n)``."""
        check_index(Xnew=Xnew, ynew=ynew, noise=noise)
        (X, noise), first = self._read(Xnew, noise), self.components[0]
        integrator = integrator_for(first, len(X), noise)
        outputs = first.loc.shape[: -2 if integrator.vector else -1]
        y = first.read_targets(ynew, len(X), outputs)
        integrator.check(first.scaling.classes(y, "ynew"), "ynew")
        given, y, each = y, first.scaling.targets(y, torch.float64), []
        for gp in self.components:
            loc, var = (
                x.expand(*y.shape[: -len(outputs) - 1], *x.shape) for x in gp.latent_marginals(X)
            )
            loc = gp.keep_mean(loc, noise)
            each.append(log_density(integrator_for(gp, len(X), noise), loc, var, y))
        return first.restore_density(torch.stack(each).logsumexp(0) - math.log(len(each)), given)

    def class_probs(self, Xnew: Data) -> Tensor:
        """The probability of each class, in sorted order. Shape ``(..., n, classes)``."""
        X = self.read_inputs(Xnew)
        each = [
            probabilities(integrator_for(gp, len(X), None), *gp.latent_marginals(X))
            for gp in self.components
        ]
        return torch.stack(each).mean(0).to(self.components[0].like.dtype)

    @abstractmethod
    def sample_paths(
        self, num_paths: int, *, num_features: int = 1024, generator: torch.Generator | None = None
    ) -> nn.Module:
        """Draw whole functions, for stationary kernels and their sums and products.

        ``paths(Xnew)`` has shape ``(num_paths, ..., n)``, and is differentiable in ``Xnew``.

        :param num_features: Random Fourier features per path and per summand of the kernel.
        :param generator: A CPU generator; torch's global one by default.
        """

    @abstractmethod
    def update(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> "Predictor":
        """A new posterior that has also seen these rows, at the same parameters::

            posterior = posterior.update(Xnew, ynew)

        It needs a Gaussian likelihood, and no mixture. A global posterior takes O(n M² + M³) time,
        however many rows it has seen. The result equals a posterior built from all the rows, except
        that under Power EP with blocks a global one puts the new rows in blocks of their own.

        :param noise: The noise variance of the new rows, if it is not that of the others.
        """

    def save(self, path: str | PathLike) -> None:
        """Write a file that :func:`load_posterior` opens without executing pickled code."""
        files.write(path, "posterior", POSTERIOR_VERSION, without_repeats(self.description()))

    def description(self) -> dict[str, object]:
        """The content of that file: tensors and plain values."""
        components = [
            {name: describe(x, name) for name, x in gp.constructor_arguments().items()}
            for gp in self.components
        ]
        return {"components": components, "mixture": False}

    @property
    def gps(self) -> Sequence[LatentPosterior]:
        """The GPs behind the outputs, in order. The first of a mixture stands for all of it."""
        return [self.components[0]]

    @property
    def is_classifier(self) -> bool:
        """Whether y is a class."""
        first = self.components[0]
        if first.likelihood is None or is_gaussian(first.likelihood):
            return False
        return has_classes(integrator_for(first, 1, None), precise(first.loc)[..., :1])

    def read_inputs(self, Xnew: Data) -> Tensor:
        """Check ``Xnew``, and return it as an ``(n, ...)`` tensor on the posterior's device."""
        return self.components[0].read_inputs(Xnew)

    def isolate(
        self, output: int, X: Data | None, y: Data | None
    ) -> tuple["Predictor", int, Data | None]:
        """The smallest posterior that predicts an output, its position there, and its targets."""
        return self, output, y

    def gaussian_moments(self, Xnew: Data, full_cov: bool, noiseless: bool) -> Moments:
        """As :meth:`forward`; but for an output that is on a log scale, of its logarithm."""
        if not any(self.on_log_scale):
            return self(Xnew, full_cov, noiseless)
        (gp,), X = self.components, self.read_inputs(Xnew)
        (moments,) = self._moments(X, full_cov, noiseless, None)
        return gp.restore_moments(*moments, noiseless, full_cov, logs=True)

    @property
    def on_log_scale(self) -> list[bool]:
        """For each output, whether it is the exponential of a GP."""
        alone = len(self.gps) == len(self.components)  # A mixture has only its moments.
        each = (gp for gp in self.gps for _ in range(gp.loc.shape[:-1].numel()))
        return [alone and gp.scaling.y_floor is not None for gp in each]

    def _read(
        self, Xnew: Data, noise: Data | None, noiseless: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """Check and convert new inputs, and the noise there."""
        if noise is not None and noiseless:
            warnings.warn(
                "`noise` has no effect on a prediction of f. To predict y, pass noiseless=False.",
                stacklevel=3,
            )
        X = self.read_inputs(Xnew)
        return X, self.components[0].read_noise(noise, X)

    def _moments(
        self, X: Tensor, full_cov: bool, noiseless: bool, noise: Tensor | None
    ) -> Iterator[Moments]:
        """The mean and variance under each component, standardised."""
        for gp in self.components:
            loc, var = gp.latent_joint(X) if full_cov else gp.latent_marginals(X)
            if not noiseless:
                loc = gp.keep_mean(loc, noise)
                loc, var = observed_moments(integrator_for(gp, len(X), noise), loc, var, full_cov)
            yield loc, var


def stack_pairs(pairs: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Stack the first tensors of all pairs, and the second ones."""
    first, second = map(torch.stack, zip(*pairs, strict=True))
    return first, second
