"""The outline of ``autofit``, for every likelihood: from a first candidate to the best one."""

from dataclasses import replace

from torch import Tensor

from ..geometry.partition import random_rows
from ..likelihoods.level import constant_log_density
from ..models.sizes import FIRST_SIZE, exact_rows
from ..prior.series import Series
from ..runtime.settings import settings
from .approximation import (
    LOCAL_INDUCING,
    MOST_INDUCING,
    MOST_NEIGHBORS,
    choose_family,
    choose_inducing,
    choose_neighbors,
    made_exact,
    settled,
    suits_leaves,
    with_inducing,
)
from .blocks import EXACT_ROWS, TrainingRows
from .calibration import HELD_OUT_ROWS, calibrate, with_honest_variances
from .candidate import Candidate
from .evidence import Estimate
from .forms import Stationary, Timeline
from .latent import learn_latent_kernel
from .regression import Transform, learn_regression
from .stationary import CLEAR_GAIN, refined
from .trial import HeldOut, Trial, exact_held_out

#: A regression must beat a constant by the squared errors of this many rows, since its kernel has
#: seen the rows that are left out.
_LUCKY_ROWS = 15
#: Beyond this many rows, another family is not worth a pass over the data.
_MOST_ROWS_FOR_RIVALS = 2**18


def search(
    start: Candidate,
    data: TrainingRows,
    form: Stationary | None,
    time: Timeline | None,
    inducing: int | None,
    transform: Transform,
) -> tuple[Candidate, bool]:
    """The best candidate, and whether it predicts better than a constant.

    :param form: Of the kernel, unless the user gave the one in ``start``.
    :param time: The time of the rows, if they may be a series.
    :param inducing: The number of inducing points, if the user gave it.
    """
    if start.noise is None:
        return _search_latent(start, data, form, time, inducing)
    if data.is_constant:
        # Targets that do not vary say nothing about the kernel, and one row nothing about noise.
        if data.noise is None and len(data) > 1:
            start = replace(start, noise=data.X.new_tensor(1e-6))
        return with_inducing(start, data, inducing or FIRST_SIZE), False
    data.progress.stage("kernel", 0.6, 100)
    found = learn_regression(Estimate.first(start, data, form), transform, time)
    best, rows, held = _apply_regression(found, inducing)
    if found.data.logs:  # From here on the scaling takes the logarithms itself.
        best = replace(best, scaling=best.scaling.with_fields(y_floor=data.y.min().double() / 2))
    constant = found.data.y[rows].double().var(correction=0) * (len(data) / (len(data) - 1)) ** 2
    luck = min(max(_LUCKY_ROWS / len(rows), 0.01), 0.5)
    return best, bool(held.error.square().mean() < (1 - luck) * constant)


def _apply_regression(found: Estimate, inducing: int | None) -> tuple[Candidate, Tensor, HeldOut]:
    """Apply a learned kernel to all rows. Also returns some rows, and their held-out scores."""
    best, data = found.candidate(), found.data
    data.progress.stage("all rows", 0.85, 4)
    if len(data) <= EXACT_ROWS:
        best, held = _exact(best, data, inducing, MOST_INDUCING), exact_held_out(found)
        return with_honest_variances(best, data, held), data.whole()[0], held
    trial = choose_inducing(best, data, _rows_to_hold_out(best, data, HELD_OUT_ROWS), inducing)
    if trial.candidate.neighbors and found.rivals and len(data) <= _MOST_ROWS_FOR_RIVALS:
        trial = choose_family(trial, [rival.candidate() for rival in found.rivals])
    best = _with_neighbors(trial)
    data.progress.stage("calibration", 1.0, 4)
    best, held = calibrate(best, trial)
    affordable = len(data) <= min(exact_rows(1), settings.max_block_size)
    if affordable and best.neighbors == MOST_NEIGHBORS:  # Even these are too few.
        best = replace(refined(found).candidate(), Xu=best.Xu)
        best = settled(made_exact(best, len(data)), data)
    return best, trial.rows[: len(held.error)], held


def _search_latent(
    start: Candidate,
    data: TrainingRows,
    form: Stationary | None,
    time: Timeline | None,
    inducing: int | None,
) -> tuple[Candidate, bool]:
    """:func:`search` for a likelihood that is not Gaussian."""
    data.progress.stage("kernel", 0.6, 100)
    best, shape = (
        learn_latent_kernel(start, data, form, time),
        start.integrator.latent_shape(data.y),
    )
    data.progress.stage("all rows", 0.85, 15)
    if len(data) * shape.numel() ** (1 / 3) <= EXACT_ROWS:
        best = _exact(best, data, inducing, LOCAL_INDUCING)
        trial = Trial(best, data, data.random(len(data)))
    else:
        rows = _rows_to_hold_out(best, data, HELD_OUT_ROWS // 2)
        best = _with_neighbors(trial := choose_inducing(best, data, rows, inducing))
    data.progress.stage("calibration", 1.0, 4)
    best, held = calibrate(best, trial)
    count = held.log_predictive.size(-1)
    constant = constant_log_density(best.integrator, data.targets(trial.rows[:count]), shape)
    gain = (held.log_predictive - data.scaling.log_jacobian()).mean().item() - constant
    return best, gain * count > min(2 * CLEAR_GAIN, abs(constant) * count / 4)


def _exact(best: Candidate, data: TrainingRows, inducing: int | None, usual: int) -> Candidate:
    """As the exact GP. More inducing points than half of the rows would give those rows away."""
    count = inducing or min(usual, -(-len(data) // 2))
    return settled(made_exact(with_inducing(best, data, count), len(data)), data)


def _with_neighbors(trial: Trial) -> Candidate:
    """The trial's candidate, with the best number of neighbours if it predicts locally."""
    if not trial.candidate.neighbors:
        return trial.candidate
    count = choose_neighbors(trial)
    return replace(trial.candidate, neighbors=count, by_leaf=suits_leaves(trial, count))


def _rows_to_hold_out(best: Candidate, data: TrainingRows, count: int) -> Tensor:
    """Random rows; or of a series, half as many from its end, which a forecast continues."""
    if not isinstance(best.kernel, Series):
        return data.random(count)
    latest = data.column(int(best.kernel.column)).argsort()[-count // 2 :]
    return latest[random_rows(len(latest), len(latest), data.generator).to(latest.device)]
