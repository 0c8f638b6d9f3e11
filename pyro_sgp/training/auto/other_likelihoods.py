"""``autofit`` for labels, counts and any other likelihood that is not Gaussian."""

import copy
import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp.likelihoods import Binary, MultiClass
from torch import Tensor, nn

from ...approximations import BlockDiagonal, Diagonal, Spherical
from ...guide.block_ep import DAMPING, Sweep
from ...likelihoods.level import LatentLevel, constant_log_density
from ...models.variational import VariationalSparseGP
from ...models.with_sites import MOST_SWEEPS, SETTLED
from ..fit import FitWarning, fit
from ..ranges import Ranges
from ..sample import RowSample, sample_of
from ..start import improve_start, start_units
from .blocks import TrainingRows
from .calibration import calibrate_classes
from .families import BLOCK_SIZE, BLOCKS, FAMILIES, Estimate, rough_estimate, walk_families
from .given_kernel import standardised_metric
from .inducing import place_inducing
from .regression import INDUCING, LOCAL_INDUCING, NEIGHBORS, choose_neighbors
from .rival import adopt, fit_quietly, rival_of
from .sampled_ep import MOST_LOG_VARIANCE, SampledEP
from .shared_lengthscale import better_shared_lengthscales
from .trial import Trial

#: Up to this many rows form one block, or fewer with several latent processes: exact EP.
_EXACT_ROWS = 2048
_FIRST_STEPS, _MAIN_STEPS, _STEPS = 25, 30, 15
_HELD_OUT_ROWS = 2048
_SITE_BLOCK, _ROUGHLY_SETTLED = 256, 0.15
_LEAST_NATS = 4.0
#: The variational model is tried if the global predictor loses fewer nats per row than this.
_WITHIN_REACH = 0.02
_VARIATIONAL_ROWS, _VARIATIONAL_STEPS = 2**18, 150


def fit_other_likelihood(
    model: VariationalSparseGP,
    data: TrainingRows,
    own_kernel: bool,
    num_inducing: int | None,
    report: Callable[[str], None],
) -> bool:
    """Choose, in place, everything that the user left open in a model from ``from_data``.

    :returns: False if the result predicts no better than a constant, and no warning has said so.
    """
    start = copy.deepcopy(model.state_dict()), model.kernel, model.Xu
    reason = "it has several latent values per row"
    integrator = model.integrator()
    if not integrator.vector or integrator.log_concave:
        try:
            return _fit_by_ep(model, data, own_kernel, num_inducing, report)
        except (FloatingPointError, torch.linalg.LinAlgError) as error:
            reason = str(error).rstrip(".")
    warnings.warn(
        f"Block EP failed for {type(model.likelihood).__name__} ({reason}), so autofit fell back "
        "to the variational model, which predicts globally.",
        FitWarning,
        stacklevel=3,
    )
    report("variational model")
    if not own_kernel:
        model.kernel = start[1]
    model.resize_inducing(start[2])
    model.approx = Diagonal()  # Undo whatever EP had learned before it failed.
    model.load_state_dict(start[0])
    model.approx = BlockDiagonal() if integrator.log_concave else Spherical()
    model.resize_inducing(place_inducing(model, data, num_inducing or INDUCING))
    fit(model, progress=False)
    return True


def _fit_by_ep(
    model: VariationalSparseGP,
    data: TrainingRows,
    own_kernel: bool,
    num_inducing: int | None,
    report: Callable[[str], None],
) -> bool:
    report("kernel")
    sample = sample_of(model)
    assert sample is not None
    _learn(model, data, sample, own_kernel)

    report("sites")
    exact = len(data) * model.latent_shape.numel() ** (1 / 3) <= _EXACT_ROWS
    model.resize_inducing(place_inducing(model, data, num_inducing or LOCAL_INDUCING))
    if len(data) > _SITE_BLOCK:  # Small blocks bring the sites most of the way, at less cost.
        _run_ep(model, BlockDiagonal(BLOCK_SIZE // 2), _ROUGHLY_SETTLED)
    approx = BlockDiagonal(len(data), "contiguous") if exact else BlockDiagonal(_SITE_BLOCK)
    last = _run_ep(model, approx, 0.7 * SETTLED)
    if last.failed or not last.typical < SETTLED or not math.isfinite(last.log_evidence):
        raise FloatingPointError("its sites did not converge")
    model.neighbors = len(data) if exact else NEIGHBORS
    rows = data.random(len(data) if exact else _HELD_OUT_ROWS)
    trial = Trial(model, rows)
    if not exact:
        report("neighbours")
        model.neighbors = choose_neighbors(trial)
    if isinstance(model.likelihood, MultiClass):
        local = calibrate_classes(model, trial, len(rows))
    else:
        local = trial.score(model.neighbors)
    learned = _beats_a_constant(model, data, rows, local.log_predictive)
    # EP drops the correlation between classes, which can cost more than a bound's errors do.
    worth_trying = model.integrator().vector and model.sharpness == 1
    if not exact:
        worth_trying |= local.gain_over(trial.score(0))[0] < _WITHIN_REACH
    if worth_trying and learned and (count := min(len(rows), len(data) // 4)):
        report("variational model")
        del trial
        _try_variational(model, data, rows[:count], local.log_predictive[..., :count], num_inducing)
    return learned


def _run_ep(model: VariationalSparseGP, approx: BlockDiagonal, tolerance: float) -> Sweep:
    """Sweep over these blocks from the model's sites, and return the last sweep."""
    model.approx = approx
    with model.at_centre():
        iteration = model.block_ep(1.0)
        last = iteration.run(1 - DAMPING, MOST_SWEEPS, 0.0, tolerance)[-1]
        model.keep_sites(iteration)
    return last


def _beats_a_constant(
    model: VariationalSparseGP, data: TrainingRows, rows: Tensor, log_predictive: Tensor
) -> bool:
    y = data.scaling.targets(data.y[..., rows], torch.float64)
    with model.at_centre():
        constant = constant_log_density(model.integrator(), y, model.latent_shape)
    gain = (log_predictive - data.scaling.log_jacobian()).mean().item() - constant
    return gain * len(rows) > min(_LEAST_NATS, abs(constant) * len(rows) / 4)


def _learn(
    model: VariationalSparseGP, data: TrainingRows, sample: RowSample, own_kernel: bool
) -> None:
    """Learn the parameters of kernel and likelihood, and the prior mean, from sampled blocks."""
    if own_kernel:
        improve_start(model, sample, lambda: math.inf)
    level = start_units(model, sample)
    if torch.equal(data.y.amin(-1), data.y.amax(-1)):
        return  # One class or one count says nothing about the kernel.
    if not own_kernel:
        model.kernel = _first_kernel(data, sample, level).to(model.Xu)

    def climb(blocks: SampledEP, steps: int, first_step: float) -> float:
        ranges = Ranges()
        ranges.add(model, sample)
        penalty = _no_penalty if own_kernel else _penalty
        score = blocks.learn(ranges, steps, first_step, penalty)
        labels = isinstance(model.likelihood, Binary | MultiClass)
        return blocks.sharpen(score, penalty) if labels else score

    def draw(count: int, size: int) -> SampledEP:
        return SampledEP(model, data.sample(standardised_metric(model), count, size))

    # Each latent process has a factorisation of its own, so many classes get fewer blocks.
    count = max(round(BLOCKS / model.latent_shape.numel() ** 0.5), 12)
    size = len(data) if len(data) <= _EXACT_ROWS // 4 else BLOCK_SIZE
    climb(draw(count, BLOCK_SIZE // 2), _FIRST_STEPS, 0.3)
    blocks = draw(count, size)
    value = climb(blocks, _MAIN_STEPS, 0.15)
    if own_kernel:
        return

    def state() -> dict[str, Tensor]:
        kept = (model.kernel, model.likelihood, model.scaling)
        return copy.deepcopy(nn.ModuleList(kept).state_dict())

    def use(family: type, saved: dict[str, Tensor]) -> None:
        width = data.X[0].numel()
        model.kernel = family(width, lengthscale=torch.ones(width)).to(model.Xu)
        nn.ModuleList([model.kernel, model.likelihood, model.scaling]).load_state_dict(saved)
        blocks.level = model.scaling.f_loc

    def fit_family(family: type, known: type, result: tuple[float, dict]) -> tuple[float, dict]:
        use(family, result[1])
        model.kernel.lengthscale_unconstrained.add_(FAMILIES[family] - FAMILIES[known])
        return -climb(blocks, _STEPS, 0.15), state()

    found = walk_families(kernels.Matern32, (-value, state()), fit_family, lambda x: x[0])
    family, (_, saved) = next(iter(found.items()))
    use(family, saved)
    if isinstance(model.likelihood, MultiClass):
        shared = better_shared_lengthscales(model.kernel, data)
        if shared is not None:
            use(kernels.RBF, saved)
            lengths = model.kernel.lengthscale_unconstrained
            lengths.copy_(shared.log()).requires_grad_(False)
            climb(draw(count, size), _STEPS, 0.15)
            lengths.requires_grad_()


def _first_kernel(data: TrainingRows, sample: RowSample, level: LatentLevel) -> kernels.Kernel:
    """Lengthscales from a regression on the value of f that each row favours."""
    z = level.pull.reshape(-1, len(sample.X))
    z = ((z - z.mean(-1, keepdim=True)) / z.std(-1, correction=0, keepdim=True)).nan_to_num(0, 0, 0)
    scaling = copy.deepcopy(data.scaling)
    scaling.y_loc = scaling.y_scale = scaling.labels = None
    noise = z.new_tensor(0.25)  # Fixed, since runs of equal labels would drive it to zero.
    proxy = replace(data, X=sample.X, y=z.clamp(-5, 5), scaling=scaling, noise=noise)
    theta = rough_estimate(proxy).theta
    theta[-2] = 2 * math.log(
        max(level.spread.max().item(), 0.1) if scaling.f_scale is None else 1.0
    )
    return Estimate(kernels.Matern32, theta).kernel()


def _penalty(gp: VariationalSparseGP) -> Tensor:
    """Wide priors, which keep a default kernel finite where the labels are perfectly separable."""
    variance, lengths = gp.kernel.variance_unconstrained, gp.kernel.lengthscale_unconstrained
    wide = (variance / 3).square() + ((lengths - math.log(lengths.numel()) / 2) / 2).square().sum()
    return (wide / 2 + 20 * (variance - MOST_LOG_VARIANCE).relu().square()).sum()


def _no_penalty(gp: VariationalSparseGP) -> Tensor:
    return torch.zeros(())


def _try_variational(
    model: VariationalSparseGP,
    data: TrainingRows,
    held: Tensor,
    to_beat: Tensor,
    num_inducing: int | None,
) -> None:
    """Train a copy by the bound without the held-out rows, and adopt it if it predicts better."""
    rows = data.random(_VARIATIONAL_ROWS)
    rest = rows[~torch.isin(rows, held)]
    rival = rival_of(model)
    rival.sites = None
    rival.approx = Diagonal() if model.integrator().log_concave else Spherical()
    rival.set_data(data.X[rest], data.y[..., rest], num_data=len(rest))
    count = num_inducing or min(INDUCING, max(len(data) // 3, 64))
    rival.resize_inducing(place_inducing(model, data, count))
    fit_quietly(rival, max_steps=_VARIATIONAL_STEPS, lr=0.05)
    gains = (rival.posterior().log_predictive(data.X[held], data.y[..., held]) - to_beat).flatten()
    # The score to beat is flattered: its kernel saw these rows. That tells when they are few.
    doubt = 2 * gains.std(correction=0) / len(gains) ** 0.5 * (len(held) < _HELD_OUT_ROWS // 2)
    if gains.mean() + doubt > 0:
        adopt(model, rival)
        fit_quietly(model, max_steps=_VARIATIONAL_STEPS // 2, lr=0.01)
