"""The outline of ``autofit``, for every likelihood: from a first candidate to the best one."""

from dataclasses import replace

from pyro.contrib.gp.likelihoods import MultiClass
from torch import Tensor

from ...geometry.partition import spread_rows
from ...likelihoods.level import constant_log_density
from ...prediction.update import MOST_EXACT_ROWS
from ...prior.covariance import Covariance
from ...prior.parameters import amplitudes
from ...prior.series import Series
from ...runtime.settings import settings
from . import thresholds
from .approximation import (
    choose_family,
    choose_inducing,
    choose_neighbors,
    made_exact,
    settled,
    suits_leaves,
    with_inducing,
)
from .blocks import TrainingRows
from .calibration import calibrated, class_sharpness, raised_noise
from .candidate import Candidate
from .families import refine_exactly
from .form import learn_regression
from .latent_kernel import learn_latent_kernel
from .request import Request
from .transform import for_raw_targets
from .trial import HeldOut, Trial


def search(start: Candidate, data: TrainingRows, request: Request) -> tuple[Candidate, bool]:
    """The best candidate, and whether it predicts better than a constant."""
    inducing, targets = request.inducing, data.y
    gaussian, processes = start.noise is not None, start.integrator.latent_shape(data.y).numel()
    if gaussian and data.is_constant:
        # Targets that do not vary say nothing about the kernel, and one row nothing about noise.
        flat = (
            start
            if data.noise is not None or len(data) == 1
            else replace(start, noise=data.X.new_tensor(1e-6))
        )
        return with_inducing(flat, data, inducing or thresholds.INDUCING_COUNTS[0]), False

    data.progress.stage("kernel", 0.6, 60 if gaussian else 150)
    (best, *others), data = _learn_kernels(start, data, request)

    data.progress.stage("all rows", 0.85, 4 if gaussian else 15)
    if len(data) * processes ** (1 / 3) <= thresholds.EXACT_ROWS:
        count = thresholds.INDUCING_COUNTS[-1] if gaussian else thresholds.LOCAL_INDUCING
        best = made_exact(with_inducing(best, data, inducing or count), len(data))
        trial = Trial(settled(best, data), data, data.random(len(data)))
        best = trial.candidate
    else:
        rows = _rows_to_hold_out(best, data, thresholds.HELD_OUT_ROWS // (1 if gaussian else 2))
        trial = choose_inducing(best, data, rows, inducing)
        if trial.candidate.neighbors:
            trial = choose_family(trial, others)
        best = replace(
            trial.candidate, neighbors=trial.candidate.neighbors and choose_neighbors(trial)
        )
        best = replace(best, by_leaf=suits_leaves(trial, best.neighbors))

    data.progress.stage("calibration", 1.0, 4)
    best, held = _calibrate(best, trial)
    if gaussian and best.neighbors == thresholds.MOST_NEIGHBORS and _can_be_exact(data):
        # Where that many neighbours matter, small blocks see too little.
        plain = best.prior is not None and best.prior.time is None and not data.noise_prior
        best = refine_exactly(best, data) if plain else best
        best = settled(made_exact(best, len(data)), data)
    scaling = for_raw_targets(best.scaling, targets) if data.logs else best.scaling
    return replace(best, scaling=scaling), _beats_a_constant(best, trial, held)


def _learn_kernels(
    start: Candidate, data: TrainingRows, request: Request
) -> tuple[list[Candidate], TrainingRows]:
    """The best kernel and noise, with others that are about as good; and the rows they are for."""
    if start.noise is None:
        return [learn_latent_kernel(start, data, request)], data
    found, data = learn_regression(start, data, request)
    if data.noise is None:
        return found, data
    x = data.inputs(data.random(thresholds.PROBED_ROWS))
    floors = (thresholds.LEAST_KNOWN_RATIO * Covariance(c.values[0]).diag(x).max() for c in found)
    return [
        replace(c, noise=data.noise.maximum(floor)) for c, floor in zip(found, floors, strict=True)
    ], data


def _rows_to_hold_out(best: Candidate, data: TrainingRows, count: int) -> Tensor:
    """Random rows; or of a series, half as many from its end, which a forecast continues."""
    if not isinstance(best.kernel, Series):
        return data.random(count)
    latest = data.X.reshape(len(data), -1)[:, best.kernel.column].argsort()[-count // 2 :]
    return latest[spread_rows(len(latest), len(latest), data.generator).to(latest.device)]


def _calibrate(best: Candidate, trial: Trial) -> tuple[Candidate, HeldOut]:
    """The candidate with honest variances, and its scores before any change to them."""
    data, neighbors = trial.data, best.neighbors
    local = neighbors is not None and neighbors < len(data)
    if isinstance(best.likelihood, MultiClass):
        sharpness, held = class_sharpness(trial, thresholds.NEIGHBORS if local else neighbors)
        return replace(best, sharpness=sharpness), held
    if best.noise is None:
        return best, trial.score(thresholds.FEW_NEIGHBORS if local else neighbors)
    free = data.noise is None and data.noise_prior is None and bool(amplitudes(best.kernel))
    if free and local:
        best = replace(best, noise=raised_noise(trial))
    count = (
        thresholds.HELD_OUT_ROWS * thresholds.NEIGHBORS // neighbors
        if neighbors and local
        else None
    )
    held = trial.score(neighbors, count, best.noise if local else None)
    return calibrated(best, held) if free and len(
        data
    ) >= thresholds.CALIBRATED_ROWS else best, held


def _can_be_exact(data: TrainingRows) -> bool:
    return thresholds.EXACT_ROWS < len(data) <= min(MOST_EXACT_ROWS, settings.max_block_size)


def _beats_a_constant(best: Candidate, trial: Trial, held: HeldOut) -> bool:
    data, count = trial.data, held.log_predictive.size(-1)
    if best.noise is not None:
        constant = data.y[trial.rows[:count]].double().var(correction=0)
        constant = constant * (len(data) / max(len(data) - 1, 1)) ** 2
        luck = min(max(thresholds.LUCKY_ROWS / count, 0.01), 0.5)
        return bool(held.error.square().mean() < (1 - luck) * constant)
    shape = best.integrator.latent_shape(data.y)
    level = constant_log_density(best.integrator, data.targets(trial.rows[:count]), shape)
    gain = (held.log_predictive - data.scaling.log_jacobian()).mean().item() - level
    return gain * count > min(thresholds.LEAST_NATS, abs(level) * count / 4)
