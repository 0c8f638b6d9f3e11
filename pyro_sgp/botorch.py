"""Posteriors as BoTorch models. This needs the ``botorch`` extra."""

import inspect
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .data.inputs import Data
from .likelihoods.integrators import is_gaussian
from .numerics.linalg import diagonal
from .prediction.interface import Predictor
from .prediction.latent import Moments

try:
    from botorch.acquisition import AnalyticAcquisitionFunction
    from botorch.acquisition.objective import PosteriorTransform
    from botorch.models.model import Model
    from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
    from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
    from linear_operator.operators import DenseLinearOperator
except ImportError as error:
    raise ImportError("pyro_sgp.botorch needs an optional package: pip install botorch") from error

__all__ = ["as_botorch"]

# Several candidate sets share one joint prediction, of which only their own blocks are kept.
_POINTS_AT_ONCE = 256
#: Standard deviations, beyond which differences of normal tails are lost in rounding.
_MAX_Z_SCORE = 50.0


class _Output(NamedTuple):
    """The normal distribution of one output, or of its logarithm."""

    loc: Tensor  #: (..., q)
    cov: Tensor  #: (..., q, q)
    logs: bool

    def moments(self) -> Moments:
        """The mean and covariance of the output itself."""
        if not self.logs:
            return self.loc, self.cov
        mean = (self.loc + diagonal(self.cov) / 2).exp()
        return mean, self.cov.expm1() * mean[..., None] * mean[..., None, :]

    def with_noise(self, noise: Tensor) -> "_Output":
        """With the same mean, and this much more variance."""
        if not self.logs:
            return self._replace(cov=self.cov + noise.diag_embed())
        more = (noise / (2 * (self.loc + diagonal(self.cov))).exp()).log1p()
        return self._replace(loc=self.loc - more / 2, cov=self.cov + more.diag_embed())

    def improving_alike(self, best: Tensor, maximize: bool) -> Moments:
        """The normal whose probability of improvement and expected improvement over ``best`` equal
        those of this log-normal point.
        """
        sign, spread = 1 if maximize else -1, diagonal(self.cov).clamp(min=1e-12).sqrt()
        level = best.to(spread)[..., None].clamp(min=1e-30)
        z = sign * (self.loc - level.log()) / spread
        near = z.clamp(min=-_MAX_Z_SCORE)  # Beyond that the deviation has reached its limit.
        log_share = torch.special.log_ndtr(near)
        gain = torch.special.log_ndtr(near + sign * spread) - log_share
        gain = sign * level * (gain + sign * spread * near + spread**2 / 2).expm1()
        deviation = gain / (near + (-(near**2 + math.log(math.tau)) / 2 - log_share).exp())
        return level + sign * z * deviation, deviation.square()[..., None]


def _gaussian(outputs: Sequence[Moments]) -> GPyTorchPosterior:
    each = [MultivariateNormal(mean, DenseLinearOperator(cov)) for mean, cov in outputs]
    joint = each[0] if len(each) == 1 else MultitaskMultivariateNormal.from_independent_mvns(each)
    return GPyTorchPosterior(joint)


class _LogNormalPosterior(TransformedPosterior):
    """Its draws are exact. ``distribution`` is the normal one with the same moments."""

    def __init__(
        self,
        outputs: Sequence[_Output],
        matched: GPyTorchPosterior,
        transform: PosteriorTransform | None,
        X: Tensor,
    ) -> None:
        def restore(draws: Tensor) -> Tensor:
            each = zip(draws.unbind(-1), outputs, strict=True)
            y = torch.stack([x.exp() if output.logs else x for x, output in each], -1)
            return y if transform is None else transform.evaluate(y, X=X)[..., None]

        normal = _gaussian([(output.loc, output.cov) for output in outputs])
        super().__init__(normal, restore, lambda *_: matched.mean, lambda *_: matched.variance)
        self.distribution, self._extended_shape = matched.distribution, matched._extended_shape


def as_botorch(posterior: Predictor) -> Model:
    """A BoTorch model for ``model.posterior()``, with gradients in the inputs::

        acquisition = LogExpectedImprovement(as_botorch(model.posterior()), best_f=y.max())
        Xnew, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=8, raw_samples=256)

    It takes inputs as numbers, like the rows of ``model.X``, or as a table. It gives the Gaussian
    distribution of f in the user's units; for a mixture, the one with the same mean and covariance.
    If ``autofit`` chose a log scale, the distribution is log-normal.
    """
    if not isinstance(posterior, Predictor):
        raise TypeError(f"Expected model.posterior(), but got {type(posterior).__name__}.")
    return _PosteriorModel(posterior)


class _PosteriorModel(Model):
    def __init__(self, predictor: Predictor) -> None:
        super().__init__()
        self.predictor, parts = predictor, predictor.gps
        self._num_outputs = sum(part.loc.shape[:-1].numel() for part in parts)
        # As in BoTorch's own models, noise that is known for each row is averaged for new ones.
        self._noise = None
        if any(is_gaussian(x.likelihood) and x.noise.numel() > 1 for x in parts):
            each = (x.scaling.restore_var(x.noise).mean(-1).expand(x.loc.shape[:-1]) for x in parts)
            self._noise = torch.cat([x.flatten() for x in each])

    @property
    def num_outputs(self) -> int:
        return self._num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Data,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint distribution of each set of q points, for ``X`` of shape ``(..., q, d)``."""
        if not isinstance(X, Tensor):
            X = self.predictor.read_inputs(X)
            X = X.reshape(len(X), X.shape[1:].numel())
        if X.dim() < 2:
            raise ValueError(f"Expected X of shape (..., q, d), but got {tuple(X.shape)}.")
        if observation_noise is True and self._noise is not None:
            observation_noise = self._noise.to(X)[output_indices or slice(None)]
        loc, cov = self._moments(X, noiseless=observation_noise is not True)
        outputs = output_indices or range(self.num_outputs)
        logs = [self.predictor.on_log_scale[i] for i in outputs]
        each = [_Output(loc[i], cov[i], on_logs) for i, on_logs in zip(outputs, logs, strict=True)]
        if isinstance(observation_noise, Tensor):
            noise = observation_noise.expand(*X.shape[:-1], len(each)).unbind(-1)
            each = list(map(_Output.with_noise, each, noise))
        matched = _gaussian([output.moments() for output in each])
        matched = matched if posterior_transform is None else posterior_transform(matched, X=X)
        if not any(logs):
            return matched
        # An analytic acquisition function reads only two moments, and does not say what for.
        frame = inspect.currentframe()
        caller: Any = frame and frame.f_back and frame.f_back.f_locals.get("self")
        del frame  # It would refer to itself.
        if isinstance(caller, AnalyticAcquisitionFunction) and hasattr(caller, "best_f"):
            if len(each) > 1 or posterior_transform is not None or X.size(-2) > 1:
                raise ValueError(
                    f"{type(caller).__name__} needs normal values, but y is on a log scale. "
                    "Use its Monte Carlo version, or autofit(..., transform=None)."
                )
            return _gaussian([each[0].improving_alike(caller.best_f, caller.maximize)])
        return _LogNormalPosterior(each, matched, posterior_transform, X)

    def _moments(self, X: Tensor, noiseless: bool) -> tuple[Tensor, Tensor]:
        """Shapes ``(outputs, ..., q)`` and ``(outputs, ..., q, q)``."""
        q, locs, covs = X.size(-2), [], []
        shape = (self.num_outputs, *X.shape[:-1])
        if not X.shape[:-1].numel():
            return X.new_empty(shape), X.new_empty(*shape, q)
        step = X.shape[:-1].numel() if q == 1 else q * max(_POINTS_AT_ONCE // q, 1)
        for points in X.flatten(0, -2).split(step):
            loc, var = self.predictor.gaussian_moments(points, q > 1, noiseless)
            if q > 1:
                sets = len(points) // q
                var = var.reshape(-1, sets, q, sets, q).diagonal(0, 1, 3).movedim(-1, 1)
            locs.append(loc.reshape(self.num_outputs, -1, q))
            covs.append(var.reshape(self.num_outputs, -1, q, q))
        return torch.cat(locs, 1).reshape(shape).to(X), torch.cat(covs, 1).reshape(*shape, q).to(X)
