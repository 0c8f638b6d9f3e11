"""Chooses between y and its logarithm."""

from dataclasses import replace
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from ...data.inputs import check_values
from ...data.scaling import Scaling, moments
from ...numerics.cholesky import cholesky
from ...numerics.linalg import add_diagonal, diagonal
from ...runtime.notices import WarnOnce
from . import thresholds
from .any_kernel import block_covariances
from .blocks import BlockSample, TrainingRows
from .candidate import Candidate
from .families import rough_estimate

Transform: TypeAlias = Literal["auto", "log"] | None


def on_log_scale(data: TrainingRows) -> TrainingRows:
    """The same rows, with the logarithms of their targets."""
    check_values(data.y, "y", 'positive values, for transform="log"', lambda y: y > 0, dim=-1)
    y = data.y.double().log()
    loc, scale = (x[None] for x in moments(y))
    return replace(data, y=y, scaling=data.scaling.with_fields(y_loc=loc, y_scale=scale))


def for_raw_targets(scaling: Scaling, y: Tensor) -> Scaling:
    """The scaling of :func:`on_log_scale`, made to take the logarithms itself."""
    return scaling.with_fields(y_floor=y.min().double() / 2)


def is_skewed(data: TrainingRows) -> bool:
    """Whether the targets are positive, and have a long upper tail."""
    skew = data.targets(slice(None)).pow(3).mean()
    return bool(data.y.min() > 0 and skew > thresholds.LEAST_SKEW)


def logs_predict_better(start: Candidate, data: TrainingRows) -> bool:
    """Compare rough fits by their leave-one-out densities within the same blocks."""
    assert start.prior is not None
    both = data, on_log_scale(data)
    fits = [rough_estimate(own, start.prior).candidate(start, own) for own in both]
    rows = data.sample(fits[1].metric, thresholds.BLOCKS // 2, thresholds.BLOCK_SIZE).rows
    plain, logs = (
        held_out_densities(fit, own.take(rows)) + own.scaling.log_jacobian()
        for fit, own in zip(fits, both, strict=True)
    )
    gains = (logs - both[1].y[rows] - plain).flatten()
    # The wrong scale fails badly at a few rows, whose spread must not hide the gain at all others.
    gains = gains.clamp(-3, 3)
    error = gains.std(correction=0).item() / len(rows.unique()) ** 0.5
    return gains.mean().item() > max(1.5 * error, thresholds.CLEAR_TRANSFORM)


def held_out_densities(fit: Candidate, blocks: BlockSample) -> Tensor:
    """The log density of each standardised target given the rest of its block, up to a constant."""
    assert fit.noise is not None
    covariance = add_diagonal(block_covariances(fit.values[0], blocks, fit.id_variances), fit.noise)
    inverse = torch.cholesky_inverse(cholesky(covariance, "a block", WarnOnce(silent=True)))
    precision = diagonal(inverse)
    return (precision.log() - (inverse @ blocks.y[..., None])[..., 0].square() / precision) / 2
