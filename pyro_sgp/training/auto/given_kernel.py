"""Learns the parameters of a kernel that the user gave, from sampled blocks."""

import math
from collections.abc import Callable

import torch
from pyro.contrib.gp.kernels import Isotropy
from torch import Tensor

from ...data.scaling import Scaling
from ...geometry.metric import metric_of
from ...models.regression import SparseGPRegression
from ...models.with_data import GPWithData
from ...numerics.cholesky import cholesky
from ...numerics.linalg import add_diagonal, diagonal, solve_rows
from ...prior import parameters
from ...prior.covariance import covariance_of
from ...runtime.devices import precise
from ...runtime.notices import WarnOnce
from ...runtime.snapshot import snapshot
from ..lbfgs import LBFGSStepper
from ..objective import Objective
from ..ranges import Ranges
from ..sample import sample_of
from ..start import assign, improve_start
from .blocks import BlockSample, TrainingRows
from .families import BLOCK_SIZE, BLOCKS, EXACT_ROWS, rough_estimate

_STEPS = 40


def block_covariances(gp: GPWithData, blocks: BlockSample) -> Tensor:
    """The kernel on each block, shape ``(B, b, b)``. Call it inside ``gp.at_centre()``."""
    x = blocks.x.flatten(0, 1)
    covariance = covariance_of(snapshot(gp.kernel), x)
    return covariance.amplitude * covariance.blocks(x, blocks.rows.size(1))


def log_prior(gp: GPWithData) -> Tensor | float:
    """The log density of the hyperparameters that have priors, inside ``gp.at_centre()``."""
    priors = (
        (part, *item) for part in gp.modules() for item in vars(part).get("_priors", {}).items()
    )
    return sum(prior.log_prob(getattr(part, name)).sum() for part, name, prior in priors)


def standardised_metric(gp: GPWithData) -> Tensor:
    return metric_of(gp.kernel, Scaling(), gp.X[0].numel())


def learn_given_kernel(model: SparseGPRegression, data: TrainingRows) -> None:
    """Maximise the blocks' evidence over the trainable parameters of kernel and noise, in place."""
    sample, ranges = sample_of(model), Ranges()
    assert sample is not None
    ranges.add(model, sample)
    blocks = data.sample(standardised_metric(model), BLOCKS, BLOCK_SIZE)

    def loss(*programs: object) -> Tensor:
        tracking = torch.is_grad_enabled()
        with model.at_centre(), torch.set_grad_enabled(tracking):
            noise = precise(model.noise).reshape(()) if blocks.noise is None else blocks.noise
            covariance = add_diagonal(block_covariances(model, blocks), noise)
            tril = cholesky(covariance, "a sampled block", WarnOnce(silent=True))
            y = blocks.y.reshape(-1, *blocks.rows.shape).transpose(0, 1)
            log_det = 2 * y.size(1) * diagonal(tril).log().sum()
            return (solve_rows(tril, y).square().sum() + log_det) / 2 - log_prior(model)

    improve_start(model, sample, lambda: loss().nan_to_num(math.inf).item())
    _try_finer_start(model, data, lambda: loss().nan_to_num(math.inf).item())
    learned = [model.kernel, *([] if data.noise is not None else [model])]
    if not any(x.requires_grad for part in learned for x in part.parameters()):
        return
    for last in (False, True):
        if last:
            exact = len(data) <= EXACT_ROWS
            metric = standardised_metric(model)
            blocks = data.whole() if exact else data.sample(metric, 2 * BLOCKS, BLOCK_SIZE)
        objective = Objective(model, loss)
        with torch.enable_grad():
            objective.start()
            objective.rows = 10 * blocks.y.numel()  # Stop sooner than fit does.
            stepper = LBFGSStepper(objective, ranges)
            losses: list[float] = []
            steps = _STEPS // 4 if blocks.rows.size(1) > 4 * BLOCK_SIZE else _STEPS
            while len(losses) < steps and not (stepper.converged or stepper.stuck):
                losses.append(stepper.step(losses))
        objective.restore()


def _try_finer_start(
    model: SparseGPRegression, data: TrainingRows, loss: Callable[[], float]
) -> None:
    """Start a plain stationary kernel at a scale that is too fine for inducing points to show."""
    lengths = [x for _, x in parameters.lengthscales(model.kernel)]
    if not isinstance(model.kernel, Isotropy) or not lengths:
        return
    theta = rough_estimate(data).theta
    shift = theta[:-2].min().item() - lengths[0].min().item()
    if shift > -1.5:
        return
    best, lowest = [x.clone() for x in model.parameters()], loss()
    for variance in parameters.amplitudes(model.kernel):
        variance.fill_(theta[-2].item())
    if data.noise is None:
        model.noise_unconstrained.fill_(theta[-1].item())
    for step in (shift, -0.7, -0.7, -0.7):  # Smoother families need shorter lengthscales.
        lengths[0] += step
        if (value := loss()) < lowest:
            best, lowest = [x.clone() for x in model.parameters()], value
    assign(model, best)
