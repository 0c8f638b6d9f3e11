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
from .calibration import HELD_OUT_ROWS, calibrate
from .candidate import Candidate
from .evidence import Estimate
from .forms import Stationary, Timeline
from .latent import learn_latent_kernel
from .regression import Transform, learn_regression
from .stationary import CLEAR_GAIN, refined
from .trial import HeldOut, Trial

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
    targets = data.y
    gaussian, processes = start.noise is not None, start.integrator.latent_shape(data.y).numel()
    if gaussian and data.is_constant:
        # Targets that do not vary say nothing about the kernel, and one row nothing about noise.
        if data.noise is None and len(data) > 1:
            start = replace(start, noise=data.X.new_tensor(1e-6))
        return with_inducing(start, data, inducing or FIRST_SIZE), False

    data.progress.stage("kernel", 0.6, 100)
    if gaussian:
        found = learn_regression(Estimate.first(start, data, form), transform, time)
        best, data = found.candidate(), found.data
    else:
        best = learn_latent_kernel(start, data, form, time)

    data.progress.stage("all rows", 0.85, 4 if gaussian else 15)
    if len(data) * processes ** (1 / 3) <= EXACT_ROWS:
        count = MOST_INDUCING if gaussian else LOCAL_INDUCING
        count = inducing or min(count, -(-len(data) // 2))  # More would give the rows away.
        best = made_exact(with_inducing(best, data, count), len(data))
        trial = Trial(settled(best, data), data, data.random(len(data)))
        best = trial.candidate
    else:
        rows = _rows_to_hold_out(best, data, HELD_OUT_ROWS // (1 if gaussian else 2))
        trial = choose_inducing(best, data, rows, inducing)
        best = trial.candidate
        if best.neighbors:
            if gaussian and found.rivals and len(data) <= _MOST_ROWS_FOR_RIVALS:
                trial = choose_family(trial, [x.candidate() for x in found.rivals])
            count = choose_neighbors(trial)
            best = replace(trial.candidate, neighbors=count, by_leaf=suits_leaves(trial, count))

    data.progress.stage("calibration", 1.0, 4)
    best, held = calibrate(best, trial)
    affordable = EXACT_ROWS < len(data) <= min(exact_rows(1), settings.max_block_size)
    if gaussian and affordable and best.neighbors == MOST_NEIGHBORS:  # Even these are too few.
        best = refined(found).candidate()
        best = replace(trial.candidate, kernel=best.kernel, noise=best.noise)
        best = settled(made_exact(best, len(data)), data)
    if data.logs:  # From here on the scaling takes the logarithms itself.
        best = replace(best, scaling=best.scaling.with_fields(y_floor=targets.min().double() / 2))
    return best, _beats_a_constant(best, trial, held)


def _rows_to_hold_out(best: Candidate, data: TrainingRows, count: int) -> Tensor:
    """Random rows; or of a series, half as many from its end, which a forecast continues."""
    if not isinstance(best.kernel, Series):
        return data.random(count)
    latest = data.column(int(best.kernel.column)).argsort()[-count // 2 :]
    return latest[random_rows(len(latest), len(latest), data.generator).to(latest.device)]


def _beats_a_constant(best: Candidate, trial: Trial, held: HeldOut) -> bool:
    data, count = trial.data, held.log_predictive.size(-1)
    if best.noise is not None:
        constant = data.y[trial.rows[:count]].double().var(correction=0)
        constant = constant * (len(data) / max(len(data) - 1, 1)) ** 2
        luck = min(max(_LUCKY_ROWS / count, 0.01), 0.5)
        return bool(held.error.square().mean() < (1 - luck) * constant)
    shape = best.integrator.latent_shape(data.y)
    level = constant_log_density(best.integrator, data.targets(trial.rows[:count]), shape)
    gain = (held.log_predictive - data.scaling.log_jacobian()).mean().item() - level
    return gain * count > min(2 * CLEAR_GAIN, abs(level) * count / 4)
