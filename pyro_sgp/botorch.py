"""Posteriors as BoTorch models. This needs the ``botorch`` extra."""

import torch
from torch import Tensor

from .data.inputs import Data
from .likelihoods.integrators import is_gaussian
from .prediction.interface import Predictor

try:
    from botorch.acquisition.objective import PosteriorTransform
    from botorch.models.model import Model
    from botorch.posteriors import GPyTorchPosterior
    from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
    from linear_operator.operators import DenseLinearOperator
except ImportError as error:
    raise ImportError("pyro_sgp.botorch needs an optional package: pip install botorch") from error

__all__ = ["as_botorch"]

# Several candidate sets share one joint prediction, of which only their own blocks are kept.
_POINTS_AT_ONCE = 256


def as_botorch(posterior: Predictor) -> Model:
    """A BoTorch model for ``model.posterior()``, with gradients in the inputs::

        acquisition = LogExpectedImprovement(as_botorch(model.posterior()), best_f=y.max())
        Xnew, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=8, raw_samples=256)

    It takes inputs as numbers, like the rows of ``model.X``, or as a table. It gives the Gaussian
    distribution of f in the user's units; for a mixture, the one with the same mean and covariance.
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
    ) -> GPyTorchPosterior:
        """The joint distribution of each set of q points, for ``X`` of shape ``(..., q, d)``."""
        if not isinstance(X, Tensor):
            X = self.predictor.read_inputs(X)
            X = X.reshape(len(X), X.shape[1:].numel())
        if X.dim() < 2:
            raise ValueError(f"Expected X of shape (..., q, d), but got {tuple(X.shape)}.")
        if observation_noise is True and self._noise is not None:
            observation_noise = self._noise.to(X)[output_indices or slice(None)]
        loc, cov = self._moments(X, noiseless=observation_noise is not True)
        if output_indices is not None:
            loc, cov = loc[output_indices], cov[output_indices]
        if isinstance(observation_noise, Tensor):
            noise = observation_noise.expand(*X.shape[:-1], len(loc)).movedim(-1, 0)
            cov = cov + noise.diag_embed()
        pairs = zip(loc, cov, strict=True)
        each = [MultivariateNormal(mean, DenseLinearOperator(matrix)) for mean, matrix in pairs]
        joint = (
            each[0] if len(each) == 1 else MultitaskMultivariateNormal.from_independent_mvns(each)
        )
        result = GPyTorchPosterior(joint)
        return result if posterior_transform is None else posterior_transform(result, X=X)

    def _moments(self, X: Tensor, noiseless: bool) -> tuple[Tensor, Tensor]:
        """Shapes ``(outputs, ..., q)`` and ``(outputs, ..., q, q)``."""
        q, locs, covs = X.size(-2), [], []
        shape = (self.num_outputs, *X.shape[:-1])
        if not X.shape[:-1].numel():
            return X.new_empty(shape), X.new_empty(*shape, q)
        step = X.shape[:-1].numel() if q == 1 else q * max(_POINTS_AT_ONCE // q, 1)
        for points in X.flatten(0, -2).split(step):
            loc, var = self.predictor(points, q > 1, noiseless)
            if q > 1:
                sets = len(points) // q
                var = var.reshape(-1, sets, q, sets, q).diagonal(0, 1, 3).movedim(-1, 1)
            locs.append(loc.reshape(self.num_outputs, -1, q))
            covs.append(var.reshape(self.num_outputs, -1, q, q))
        return torch.cat(locs, 1).reshape(shape).to(X), torch.cat(covs, 1).reshape(*shape, q).to(X)
