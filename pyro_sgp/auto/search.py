"""The outline of ``autofit``, for every likelihood: from a first candidate to the best one."""

from dataclasses import replace

from torch import Tensor

from ..geometry.partition import spread_rows
from ..likelihoods.level import constant_log_density
from ..prediction.posterior import MOST_EXACT_ROWS
from ..prior.covariance import Covariance
from ..prior.series import Series
from ..runtime.settings import settings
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
from .calibration import calibrate
from .candidate import Candidate
from .cycles import Clock
from .families import refine_exactly
from .form import learn_regression
from .latent_kernel import learn_latent_kernel
from .transform import Fit, Transform
from .trial import HeldOut, Trial


def search(
    start: Candidate,
    data: TrainingRows,
    inducing: int | None,
    transform: Transform,
    clock: Clock | None,
) -> tuple[Candidate, bool]:
    """The best candidate, and whether it predicts better than a constant.

    :param inducing: The number of inducing points, if it is given.
    :param clock: If the rows may be a series.
    """
    targets = data.y
    gaussian, processes = start.noise is not None, start.integrator.latent_shape(data.y).numel()
    if gaussian and data.is_constant:
        # Targets that do not vary say nothing about the kernel, and one row nothing about noise.
        if data.noise is None and len(data) > 1:
            start = replace(start, noise=data.X.new_tensor(1e-6))
        return with_inducing(start, data, inducing or thresholds.INDUCING_COUNTS[0]), False

    data.progress.stage("kernel", 0.6, 60 if gaussian else 150)
    if gaussian:
        fits = learn_regression(Fit(start, data), transform, clock)
        data = fits[0].data
        best, *others = _with_least_noise([fit.candidate for fit in fits], data)
    else:
        best, others = learn_latent_kernel(start, data, clock), []

    data.progress.stage("all rows", 0.85, 4 if gaussian else 15)
    if len(data) * processes ** (1 / 3) <= thresholds.EXACT_ROWS:
        count = thresholds.INDUCING_COUNTS[-1] if gaussian else thresholds.LOCAL_INDUCING
        count = inducing or min(count, -(-len(data) // 2))  # More would give the rows away.
        best = made_exact(with_inducing(best, data, count), len(data))
        trial = Trial(settled(best, data), data, data.random(len(data)))
        best = trial.candidate
    else:
        rows = _rows_to_hold_out(best, data, thresholds.HELD_OUT_ROWS // (1 if gaussian else 2))
        trial = choose_inducing(best, data, rows, inducing)
        best = trial.candidate
        if best.neighbors:
            trial = choose_family(trial, others)
            count = choose_neighbors(trial)
            best = replace(trial.candidate, neighbors=count, by_leaf=suits_leaves(trial, count))

    data.progress.stage("calibration", 1.0, 4)
    best, held = calibrate(best, trial)
    most = min(MOST_EXACT_ROWS, settings.max_block_size)
    may_be_exact = gaussian and thresholds.EXACT_ROWS < len(data) <= most
    if may_be_exact and best.neighbors == thresholds.MOST_NEIGHBORS:
        # Where that many neighbours matter, small blocks see too little.
        plain = best.prior is not None and best.prior.time is None and not data.noise_prior
        best = refine_exactly(best, data) if plain else best
        best = settled(made_exact(best, len(data)), data)
    if data.logs:  # From here on the scaling takes the logarithms itself.
        best = replace(best, scaling=best.scaling.with_fields(y_floor=targets.min().double() / 2))
    return best, _beats_a_constant(best, trial, held)


def _with_least_noise(found: list[Candidate], data: TrainingRows) -> list[Candidate]:
    """Raise a known noise where it would be lost in rounding beside the kernel."""
    if data.noise is None:
        return found
    x = data.inputs(data.random(thresholds.PROBED_ROWS))
    floors = (thresholds.LEAST_KNOWN_RATIO * Covariance(c.values[0]).diag(x).max() for c in found)
    return [replace(c, noise=data.noise.maximum(low)) for c, low in zip(found, floors, strict=True)]


def _rows_to_hold_out(best: Candidate, data: TrainingRows, count: int) -> Tensor:
    """Random rows; or of a series, half as many from its end, which a forecast continues."""
    if not isinstance(best.kernel, Series):
        return data.random(count)
    latest = data.column(int(best.kernel.column)).argsort()[-count // 2 :]
    return latest[spread_rows(len(latest), len(latest), data.generator).to(latest.device)]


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
