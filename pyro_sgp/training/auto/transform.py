"""Targets on a log scale, and how fits on different scales are compared."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ...data.inputs import check_values
from ...data.scaling import Scaling, moments
from ...numerics.cholesky import cholesky
from ...numerics.linalg import add_diagonal
from ...numerics.observed import Observed
from ...runtime.notices import WarnOnce
from . import thresholds
from .any_kernel import block_covariances
from .blocks import TrainingRows
from .candidate import Candidate


class Fit(NamedTuple):
    """A regression, with the rows that it is for."""

    candidate: Candidate
    data: TrainingRows

    def log_jacobian(self, rows: Tensor) -> Tensor:
        """What puts the log densities of these rows in the user's units."""
        return self.data.scaling.log_jacobian() - self.data.logs * self.data.y[rows]

    def held_out_densities(self, rows: Tensor) -> Tensor:
        """The log density of each target given the rest of its block, up to a constant."""
        fit, blocks = self.candidate, self.data.take(rows)
        noise = fit.noise if blocks.noise is None else blocks.noise
        assert noise is not None
        covariance = add_diagonal(block_covariances(fit.values[0], blocks, fit.id_variances), noise)
        tril = cholesky(covariance, "a block", WarnOnce(silent=True))
        densities = Observed(tril, blocks.y[..., None]).held_out_density()
        return densities[..., 0] + self.log_jacobian(rows)


def held_out_gain(one: Fit, other: Fit, rows: Tensor) -> tuple[float, float]:
    """The nats a row by which one predicts better within blocks of rows, and its standard error."""
    # The wrong scale fails badly at a few rows, whose spread must not hide the gain at all others.
    gains = (one.held_out_densities(rows) - other.held_out_densities(rows)).clamp(-3, 3)
    return gains.mean().item(), gains.std(correction=0).item() / len(rows.unique()) ** 0.5


def on_log_scale(data: TrainingRows) -> TrainingRows:
    """The same rows, with the logarithms of their targets."""
    check_values(data.y, "y", 'positive values, for transform="log"', lambda y: y > 0, dim=-1)
    y = data.y.double().log()
    loc, scale = (x[None] for x in moments(y))
    return replace(data, y=y, scaling=data.scaling.with_fields(y_loc=loc, y_scale=scale), logs=True)


def for_raw_targets(scaling: Scaling, y: Tensor) -> Scaling:
    """The scaling of :func:`on_log_scale`, made to take the logarithms itself."""
    return scaling.with_fields(y_floor=y.min().double() / 2)


def is_skewed(data: TrainingRows) -> bool:
    """Whether the targets have a long upper tail."""
    return bool(data.targets(slice(None)).pow(3).mean() > thresholds.LEAST_SKEW)
