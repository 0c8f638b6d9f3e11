"""``autofit`` for Gaussian noise."""

from collections.abc import Callable

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor

from ...approximations import Diagonal, PowerEP
from ...models.regression import SparseGPRegression
from ...prediction.update import MOST_EXACT_ROWS
from ...prior.parameters import amplitudes
from ...runtime.settings import settings
from .blocks import TrainingRows
from .calibration import calibrate
from .families import EXACT_ROWS, estimate_kernels, refine_exactly
from .given_kernel import learn_given_kernel
from .inducing import place_inducing, unexplained_variance
from .rival import adopt, fit_quietly, rival_of
from .trial import HeldOut, Trial

#: Beside neighbours, a modest number does best for its cost. A global model gets more.
FEW_INDUCING, LOCAL_INDUCING, INDUCING, _MANY_INDUCING = 32, 128, 256, 1024
FEW_NEIGHBORS, NEIGHBORS, MOST_NEIGHBORS = 32, 64, 192
_BLOCK_SIZE = 128
_HELD_OUT_ROWS, _PROBED_ROWS = 4096, 256
#: Beyond this many rows, no choice is worth a pass over the data for each option.
_CHEAP_PASS = 2**18
#: More neighbours or inducing points must lower the stated variance of y, or of f, by this share.
_WORTH_Y, _WORTH_F = 0.015, 0.1
#: The bound is tried if the global predictor's variance of y is within this factor of the local's.
_WITHIN_REACH = 1.2
_BOUND_ROWS, _BOUND_STEPS = 8192, 25
_LEAST_GAIN = 2e-3  # nats per row
_HARMLESS = 3e-3
#: A known noise below this share of the kernel's variance is lost in rounding.
_LEAST_NOISE = 1e-11
_CALIBRATED_ROWS = 200


def fit_regression(
    model: SparseGPRegression,
    data: TrainingRows,
    own_kernel: bool,
    num_inducing: int | None,
    report: Callable[[str], None],
) -> bool:
    """Choose, in place, everything that the user left open in a model from ``from_data``.

    :param own_kernel: Whether the model's kernel is the user's, whose form must stay.
    :param report: Called with the name of each stage as it begins.
    :returns: Whether the result predicts better than a constant.
    """
    if torch.equal(data.y.amin(-1), data.y.amax(-1)):
        # Targets that do not vary say nothing about the kernel, and one row nothing about noise.
        if data.noise is None and len(data) > 1:
            model.noise = model.Xu.new_tensor(1e-6)
        model.resize_inducing(place_inducing(model, data, num_inducing or FEW_INDUCING))
        return False
    report("kernel")
    candidates = []
    if own_kernel:
        learn_given_kernel(model, data)
    else:
        candidates = [(x.kernel(), x.noise) for x in estimate_kernels(data)]
        _use(model, data, *candidates[0])
    if data.noise is not None:
        with model.at_centre():
            least = _LEAST_NOISE * model.inducing_prior().variance.to(model.Xu)
        model.noise_unconstrained.clamp_(min=least.log())
    calibrated = data.noise is None and len(data) >= _CALIBRATED_ROWS
    if len(data) <= EXACT_ROWS:
        model.resize_inducing(place_inducing(model, data, num_inducing or INDUCING))
        _make_exact(model)
        rows = data.random(len(data))
        held = Trial(model, rows).score(len(data))
    else:
        rows = data.random(_HELD_OUT_ROWS)
        held = _choose_approximation(model, data, rows, candidates, num_inducing, report)
        if model.neighbors == MOST_NEIGHBORS and _can_be_exact(data):
            _make_exact(model)
            if not own_kernel:  # Where that many neighbours matter, small blocks see too little.
                report("exact GP")
                refined = refine_exactly(model.kernel, model.noise, data)
                _use(model, data, refined.kernel(), refined.noise)
                calibrated = False  # The scores are those of the local model.
    if calibrated:
        calibrate(model, held)
    y = data.y[..., rows[: held.error.size(-1)]].double()
    constant = y.var(-1, correction=0) * (len(data) / max(len(data) - 1, 1)) ** 2
    luck = min(max(15 / y.size(-1), 0.01), 0.5)  # The kernel was fitted to these rows too.
    return bool((held.error.square().mean(-1) < (1 - luck) * constant).any())


def _choose_approximation(
    model: SparseGPRegression,
    data: TrainingRows,
    rows: Tensor,
    candidates: list[tuple[Kernel, Tensor]],
    num_inducing: int | None,
    report: Callable[[str], None],
) -> HeldOut:
    """Choose inducing points, blocks and neighbours. Returns the scores at the first ``rows``."""
    report("inducing points")
    trial = _choose_inducing(model, data, rows, num_inducing)
    if model.resolved_approx.inflates:
        if len(data) <= _CHEAP_PASS and len(candidates) > 1:
            report("family")
            trial = _choose_family(trial, data, rows, candidates)
        report("neighbours")
        model.neighbors = choose_neighbors(trial)
        if model.neighbors == MOST_NEIGHBORS and num_inducing is None:
            trial = _try_many_inducing(trial, data, rows)
        if data.noise is None and amplitudes(model.kernel):
            report("noise")
            _check_noise(trial, FEW_NEIGHBORS)
    neighbors = model.neighbors or 0
    held = trial.score(neighbors, _HELD_OUT_ROWS * NEIGHBORS // max(neighbors, 1))

    count = min(held.var.size(-1), len(data) // 4)
    local = HeldOut(*(field[..., :count] for field in held))
    within_reach = trial.score(0, count).var.mean() < _WITHIN_REACH * local.var.mean()
    if not within_reach or len(model.Xu) > max(INDUCING, num_inducing or 0):
        return held
    report("bound")
    del trial
    bound = _fit_bound(model, data, rows[:count], num_inducing)
    rival = Trial(bound, rows).score(0)
    # A model that holds no data and has a bound for its loss wins a tie.
    unseen = HeldOut(*(field[..., :count] for field in rival))
    if data.noise is None and amplitudes(model.kernel):  # Either would be calibrated.
        unseen, local = unseen.rescaled(), local.rescaled()
    if unseen.gain_over(local)[0] < -_LEAST_GAIN / 2:
        return held
    adopt(model, bound)
    return rival


def _can_be_exact(data: TrainingRows) -> bool:
    return len(data) <= min(MOST_EXACT_ROWS, settings.max_block_size)


def _make_exact(model: SparseGPRegression) -> None:
    """One block, with every row as a neighbour."""
    model.approx = PowerEP(1.0, model.count_rows(), "contiguous", learn_scale=False)
    model.neighbors = model.count_rows()


def _use(model: SparseGPRegression, data: TrainingRows, kernel: Kernel, noise: Tensor) -> None:
    model.kernel = kernel.to(model.Xu)
    if data.noise is None:
        model.noise = noise.to(model.Xu)


def _choose_inducing(
    model: SparseGPRegression, data: TrainingRows, rows: Tensor, num_inducing: int | None
) -> Trial:
    """Use as few inducing points as do the job, and blocks if they leave anything unexplained."""
    noise = model.noise.detach().median().item()
    placed = []
    for count in [num_inducing] if num_inducing else [FEW_INDUCING, 64, LOCAL_INDUCING, INDUCING]:
        placed.append(place_inducing(model, data, count))
        # Given all the data, f has a variance near noise · M / N. A residual below that is idle.
        negligible = max(0.1 * noise * count / len(data), 3 * model.jitter)
        unexplained = unexplained_variance(model, data, placed[-1])
        if unexplained < negligible:
            model.resize_inducing(placed[-1])
            model.approx = Diagonal()
            return Trial(model, rows)
        if count == LOCAL_INDUCING and unexplained > noise:
            break
    model.approx = PowerEP(1.0, _BLOCK_SIZE, learn_scale=False)
    model.resize_inducing(placed[0])
    trial = Trial(model, rows)
    # Where a few neighbours hide all other rows from a point, u has little to add.
    if len(placed) > 1 and is_worth(
        trial.score(FEW_NEIGHBORS, _PROBED_ROWS), trial.score(NEIGHBORS, _PROBED_ROWS)
    ):
        del trial
        model.resize_inducing(placed[-1])
        trial = Trial(model, rows)
    return trial


def is_worth(less: HeldOut, more: HeldOut, times: float = 1.0) -> bool:
    """Judge by the variances that the model states, which have none of the noise of its errors."""
    of_y, of_f = (
        (a.double() / b).log().nan_to_num(0, 0, 0).mean().item()
        for a, b in ((less.var, more.var), (less.latent_var, more.latent_var))
    )
    return of_y > times * _WORTH_Y or of_f > times * _WORTH_F


def choose_neighbors(trial: Trial, most: int = MOST_NEIGHBORS) -> int:
    """Add neighbours for as long as that brings the predictor closer to the exact GP."""
    neighbors, current = NEIGHBORS, trial.score(NEIGHBORS, _PROBED_ROWS)
    if not is_worth(trial.score(NEIGHBORS // 2, _PROBED_ROWS), current):
        return neighbors
    more = trial.score(2 * neighbors, _PROBED_ROWS)
    if not is_worth(current, more):
        return neighbors
    # The next step costs as much again, and gains about half of what this one did.
    return most if is_worth(current, more, 3.0) else 2 * neighbors


def _choose_family(
    trial: Trial, data: TrainingRows, rows: Tensor, candidates: list[tuple[Kernel, Tensor]]
) -> Trial:
    """Among families that fit the blocks about equally well, take the one that predicts best."""
    model = trial.gp
    chosen, best = candidates[0], trial.score(FEW_NEIGHBORS).rescaled()
    for candidate in candidates[1:]:
        _use(model, data, *candidate)
        other = Trial(model, rows)
        held = other.score(FEW_NEIGHBORS).rescaled()
        gain, error = held.gain_over(best)
        if gain > error:
            chosen, best, trial = candidate, held, other
    _use(model, data, *chosen)
    return trial


def _try_many_inducing(trial: Trial, data: TrainingRows, rows: Tensor) -> Trial:
    """If neighbours do not suffice, use more inducing points where those explain far more."""
    model = trial.gp
    if len(data) > 4 * _CHEAP_PASS or len(data) < 4 * _MANY_INDUCING or _can_be_exact(data):
        return trial
    # What the last fourfold increase gained foretells what the next one would.
    fewer = place_inducing(model, data, len(model.Xu) // 4 + 1)
    before, after = (unexplained_variance(model, data, x) for x in (fewer, model.Xu.detach()))
    if after > before / 5:
        return trial
    model.resize_inducing(place_inducing(model, data, _MANY_INDUCING))
    trial = Trial(model, rows)
    model.neighbors = choose_neighbors(trial)
    return trial


def _check_noise(trial: Trial, neighbors: int) -> None:
    """Raise the noise while that predicts clearly better.

    Sampled blocks can miss rows that nearly coincide but differ in y, and then find too little.
    """
    likelihood = trial.predictor(neighbors).likelihood
    assert likelihood is not None
    best, noise = trial.score(neighbors).rescaled(), likelihood.variance
    factors = [3.0]
    if best.overconfidence.max() > 0.02 * best.overconfidence.sum():
        factors = [3.0, 30.0, 1e3, 1e5]  # A small noise may have to grow a lot before it shows.
    while factors:
        likelihood.variance = noise * factors.pop(0)
        held = trial.score(neighbors).rescaled()
        gain, error = held.gain_over(best)
        if gain > max(error, _LEAST_GAIN):
            best, noise, factors = held, likelihood.variance, [3.0]
        elif gain < -max(3 * error, 0.05):
            break
    # Noise far below the variance of f costs nothing to raise, and a new row may yet need it.
    likelihood.variance = noise = noise.clamp(min=_HARMLESS * best.latent_var.median().item())
    trial.gp.noise = noise.detach().to(trial.gp.Xu)


def _fit_bound(
    model: SparseGPRegression, data: TrainingRows, held: Tensor, num_inducing: int | None
) -> SparseGPRegression:
    """A copy whose inducing inputs and kernel the bound trains, without the held-out rows."""
    rows = data.random(_BOUND_ROWS + len(held))
    rest = rows[~torch.isin(rows, held)][:_BOUND_ROWS]
    bound = rival_of(model)
    if model.neighbors and num_inducing is None and len(model.Xu) < INDUCING:
        bound.resize_inducing(place_inducing(model, data, INDUCING))
    bound.approx = Diagonal()
    noise = bound.per_point_noise()
    whole = None if noise is None else noise.data
    if noise is not None and whole is not None:
        noise.data = whole[rest]
    bound.set_data(data.X[rest], data.y[..., rest])
    fit_quietly(bound, max_steps=_BOUND_STEPS)
    if noise is not None and whole is not None:
        noise.data = whole
    bound.set_data(data.X, data.y)
    return bound
