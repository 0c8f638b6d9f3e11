"""Targets on a log scale, and how fits on different scales are compared."""

from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

from torch import Tensor

from ..data.inputs import check_values
from ..data.scaling import moments
from ..numerics.linalg import solve_rows
from ..numerics.observed import Observed
from . import thresholds
from .blocks import TrainingRows, noisy_factor
from .candidate import Candidate
from .evidence import Estimate

Transform: TypeAlias = Literal["auto", "log"] | None


class Fit(NamedTuple):
    """A regression, with the rows that it is for."""

    candidate: Candidate
    data: TrainingRows

    def on_log_scale(self) -> "Fit":
        """For the same rows, with the logarithms of their targets."""
        y = self.data.y
        check_values(y, "y", 'positive values, for transform="log"', lambda y: y > 0, dim=-1)
        y = y.double().log()
        loc, scale = (x[None] for x in moments(y))
        scaling = self.data.scaling.with_fields(y_loc=loc, y_scale=scale)
        data = replace(self.data, y=y, scaling=scaling, logs=True)
        return Fit(replace(self.candidate, scaling=scaling), data)

    def at(self, estimate: Estimate) -> "Fit":
        """With this kernel and noise."""
        return Fit(estimate.candidate(*self), self.data)

    def log_jacobian(self, rows: Tensor) -> Tensor:
        """What puts the log densities of these rows in the user's units."""
        return self.data.scaling.log_jacobian() - self.data.logs * self.data.y[rows]

    def held_out_densities(self, rows: Tensor) -> Tensor:
        """The log density of each target given the rest of its block, up to a constant."""
        tril, y = self._factor(rows)
        return Observed(tril, y[..., None]).held_out_density()[..., 0] + self.log_jacobian(rows)

    def forecast_density(self, column: int, rows: Tensor) -> Tensor:
        """The mean log density of the last fifth of these rows in time, given the earlier ones."""
        rows = rows[self.data.column(column)[rows].argsort()]
        (tril,), y = self._factor(rows[None])
        cut = len(rows) - max(len(rows) // 5, 1)
        later = tril[cut:, cut:]
        error, var = later @ solve_rows(tril, y)[0, cut:], later.square().sum(1)
        return self.log_jacobian(rows).mean() - (var.log() + error.square() / var).mean() / 2

    def _factor(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For blocks of rows, the factors of the targets' covariance, and the targets."""
        fit, blocks = self.candidate, self.data.take(rows)
        noise = fit.noise if blocks.noise is None else blocks.noise
        assert noise is not None
        return noisy_factor(blocks.covariances(fit.values[0], fit.id_variances), noise), blocks.y


def held_out_gain(one: Fit, other: Fit, rows: Tensor) -> tuple[float, float]:
    """The nats a row by which one predicts better within blocks of rows, and its standard error."""
    # The wrong scale fails badly at a few rows, whose spread must not hide the gain at all others.
    gains = (one.held_out_densities(rows) - other.held_out_densities(rows)).clamp(-3, 3)
    return gains.mean().item(), gains.std(correction=0).item() / len(rows.unique()) ** 0.5


def is_skewed(data: TrainingRows) -> bool:
    """Whether the targets have a long upper tail."""
    return bool(data.targets(slice(None)).pow(3).mean() > thresholds.LEAST_SKEW)
