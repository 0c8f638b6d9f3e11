"""Moves a model from a poor start to a better one, before ``fit`` takes its first step."""

import math

import torch
from torch import Tensor

from ..likelihoods.integrators import integrator_of
from ..likelihoods.level import LatentLevel, find_level, latent_units
from ..models.variational import VariationalSparseGP
from ..models.with_data import GPWithData
from ..numerics.linalg import add_diagonal
from ..prior import parameters
from ..runtime.devices import own_random_state
from ..runtime.snapshot import snapshot
from .minimise import assign, copies
from .objective import Objective
from .ranges import noise_parameter
from .sample import RowSample
from .scan import LengthscaleScan
from .verdict import predicts_nothing

_LEVEL_ROWS = 2048
_FAR_LEVEL = 3.0  # a mean of f beyond this is unlikely under a prior of unit variance
_SHARP = 3.0  # a likelihood is sharp if a constant f loses this many nats per row


@torch.no_grad()
def improve_start(gp: GPWithData, sample: RowSample, objective: Objective) -> None:
    """Change the model's trainable parameters in place, if a clearly better start is found.

    A collapsed model keeps a new start only if its loss falls.
    """
    if not isinstance(gp, VariationalSparseGP):
        tensors = list(gp.parameters())
        before = copies(tensors)
        if _scan_gaussian(gp, sample):
            new, after = _repeatable_loss(objective), copies(tensors)
            assign(tensors, before)
            if new < _repeatable_loss(objective):
                assign(tensors, after)
        return
    learns_q = gp.u_loc.requires_grad and gp.u_scale_tril_unconstrained.requires_grad
    if not learns_q or (gp.u_loc.any() and not predicts_nothing(gp, sample)):
        return
    if gp.noise_place() is None:
        _start_latent(gp, sample.first(_LEVEL_ROWS))
    elif _scan_gaussian(gp, sample) and gp.y.shape == (*gp.latent_shape, gp.num_data):
        gp.collapse_guide()


def _repeatable_loss(objective: Objective) -> float:
    """The loss under a fixed seed, so that two starts can be compared; infinite if it fails."""
    with own_random_state(objective.device, 0):
        return objective.trial()


def _scan_gaussian(gp: GPWithData, sample: RowSample) -> bool:
    """Try other lengthscales, each with its best variance and noise. Returns whether one won."""
    x, y = sample.standardised(gp)
    z = (y - gp.prior_mean(sample.X, y.shape[:-1])).reshape(-1, len(x))
    with gp.at_centre():
        noise = gp.noise_variance()
    noise = noise if sample.noise is None else sample.noise
    if not z.any() or not z.isfinite().all() or noise.dim() > 1:
        return False
    variances, log_noise = parameters.amplitudes(gp.kernel), noise_parameter(gp)
    score, better = LengthscaleScan(gp, x, z, noise, (bool(variances), log_noise is not None)).run()
    if better:
        for variance in variances:
            variance += score.variance
        if log_noise is not None:
            log_noise += score.noise
    return better


def _start_latent(gp: VariationalSparseGP, sample: RowSample) -> None:
    """Start the level, scale and lengthscales of f for a likelihood that is not Gaussian."""
    x, scaling, trained = sample.standardised(gp)[0], gp.scaling, bool(gp.u_loc.any())
    level, own_units = _start_units(gp, sample), _owns_units(gp)
    # Approximate the model by a Gaussian regression on the value of f that each row favours.
    favoured = level.pull if own_units else level.pull + level.loc[..., None]
    favoured = favoured if scaling.f_scale is None else favoured / scaling.f_scale
    variances = parameters.amplitudes(gp.kernel)
    # With a sharp likelihood or a far level, a step from the prior would be far too long.
    if level.misfit > _SHARP or (not own_units and (level.loc.abs() > _FAR_LEVEL).any()):
        z = favoured.reshape(-1, len(x))
        score, _ = LengthscaleScan(gp, x, z, z.new_ones(()), (bool(variances), True)).run()
        for variance in variances:
            variance += score.variance
        _start_inducing(gp, x, favoured, sample.total / len(x) / math.exp(score.noise))
        return
    z = level.pull - level.pull.mean(-1, keepdim=True)
    z = (z / z.std(-1, correction=0, keepdim=True)).nan_to_num(0, 0, 0).clamp(-5, 5)
    moved = (
        bool(z.any())
        and LengthscaleScan(gp, x, z.view(-1, len(x)), z.new_ones(()), (True, True)).run()[1]
    )
    if trained:
        with gp.at_centre():
            shortfall = -gp.inducing_prior().variance.log().clamp(max=0)
        for variance in variances:
            variance += shortfall
    if trained or (moved and not gp.whiten):
        _start_inducing(gp, x, favoured, 0.0)


def _start_units(gp: VariationalSparseGP, sample: RowSample) -> LatentLevel:
    """Find the constant f that suits the likelihood; with ``from_data``, centre and scale f."""
    with gp.at_centre():
        integrator = integrator_of(snapshot(gp.likelihood))
    if _owns_units(gp):
        gp.scaling.f_loc = gp.scaling.f_scale = None
    y, shape = sample.standardised(gp)[1], gp.latent_shape
    level = find_level(integrator, y, shape, gp.prior_mean(sample.X, shape))
    if _owns_units(gp):
        gp.scaling._buffers.update(latent_units(integrator, level))
    return level


def _owns_units(gp: VariationalSparseGP) -> bool:
    """Only from_data lets us shift and scale f. A constructor's prior stays as it was given."""
    scaling = gp.scaling
    return scaling.x_loc is not None and scaling.y_loc is None and not gp.has_mean_function


def _start_inducing(gp: VariationalSparseGP, x: Tensor, f: Tensor, weight: float) -> None:
    """Set q(u) to the posterior given values ``f``, ``(..., n)``, of precision ``weight``."""
    with gp.at_centre():
        inducing = gp.inducing_prior()
        a = inducing.conditional.project(x)
        precision = add_diagonal(weight * a.mT @ a, 1.0)
        loc = torch.linalg.solve(precision, weight * (f @ a)[..., None])[..., 0]
        gp.set_inducing_guide(loc, precision, inducing.Luu)
