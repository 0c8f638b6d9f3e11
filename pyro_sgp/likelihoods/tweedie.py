"""The Tweedie distribution with a power between 1 and 2: a Poisson number of gamma amounts."""

import copy
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to

#: Below this squared coefficient of variation, the saddlepoint density with one correction is
#: more accurate than the series.
_SADDLEPOINT_BELOW = 1e-5
#: The same for the Edgeworth distribution function.
_EDGEWORTH_BELOW = 1e-7
#: Above this rate, ``torch.poisson`` loses digits.
_MAX_POISSON_RATE = 1e9
#: Above this argument, ``torch.special.gammainc`` does.
_MAX_GAMMAINC_ARGUMENT = 1e6


class _OpenInterval(constraints.interval):
    def check(self, value: Tensor) -> Tensor:
        return (self.lower_bound < value) & (value < self.upper_bound)


for _registry in (biject_to, transform_to):
    _registry.register(
        _OpenInterval, lambda x: biject_to(constraints.interval(x.lower_bound, x.upper_bound))
    )


class Tweedie(TorchDistribution):
    """The compound Poisson-gamma distribution, for amounts that are often exactly zero.

    Its variance is ``dispersion * mean**power``. ``log_prob`` is the log of the mass at zero, and
    of the density above zero. The three parameters broadcast to the batch shape. The density's
    series does not involve the mean, so many means for each value cost little more than one.

    :param mean: Positive.
    :param dispersion: Positive.
    :param power: Strictly between 1, the scaled Poisson limit, and 2, the gamma limit.
    """

    arg_constraints: ClassVar = {
        "mean": constraints.positive,
        "dispersion": constraints.positive,
        "power": _OpenInterval(1.0, 2.0),
    }
    support = constraints.nonnegative

    def __init__(
        self,
        mean: Tensor | float,
        dispersion: Tensor | float,
        power: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        tensors = [x for x in (mean, dispersion, power) if isinstance(x, Tensor)]
        floats = [x.dtype for x in tensors if x.is_floating_point()]
        dtype = reduce(torch.promote_types, floats or [torch.get_default_dtype()])
        device = max(tensors, key=lambda x: not x.is_cpu).device if tensors else None
        # Each keeps its own shape, so that the series is not repeated along the mean's.
        self._mean, self._dispersion, self._power = given = [
            torch.as_tensor(x, dtype=dtype, device=device) for x in (mean, dispersion, power)
        ]
        super().__init__(torch.broadcast_tensors(*given)[0].shape, validate_args=validate_args)

    def __repr__(self) -> str:
        return f"Tweedie(batch_shape={tuple(self.batch_shape)})"

    @property
    def mean(self) -> Tensor:
        return self._mean.expand(self.batch_shape)

    @property
    def dispersion(self) -> Tensor:
        return self._dispersion.expand(self.batch_shape)

    @property
    def power(self) -> Tensor:
        return self._power.expand(self.batch_shape)

    @property
    def variance(self) -> Tensor:
        return self._dispersion * self.mean**self._power

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "Tweedie":
        new: Any = copy.copy(self) if _instance is None else _instance
        new.__dict__.update(vars(self), _batch_shape=self.mean.expand(batch_shape).shape)
        return new

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, ``sample_shape + batch_shape``. Only a count of zero gives exactly zero."""
        rate, shape, scale = _poisson_gamma(*self._doubles(self._mean))
        rate = rate.expand(self._extended_shape(torch.Size(sample_shape)))
        many = rate + rate.sqrt() * torch.randn_like(rate)
        count = torch.poisson(rate.clamp(max=_MAX_POISSON_RATE)).where(
            rate < _MAX_POISSON_RATE, many
        )
        total = (scale * torch._standard_gamma(shape * count.clamp(min=1))).to(self._mean.dtype)
        return total.clamp(min=torch.finfo(total.dtype).tiny).where(count > 0, 0.0)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log mass or density, in the broadcast of ``value``'s shape and the batch shape."""
        if self._validate_args:
            self._validate_sample(value)
        mean, dispersion, power = self._doubles(value)
        y = value.double().masked_fill(value <= 0, 1.0)
        log_mean, log_y, up, down = mean.log(), y.log(), 2 - power, 1 - power
        log_precision = up * log_y - dispersion.log()
        log_ratio = log_mean - log_y
        near = log_ratio.abs() < 3e-4  # Here the deviance cancels, so its Taylor series is used.
        gap = (mean - y).where(near, 0.0) / y
        half_deviance = torch.where(
            near,
            gap * gap * (0.5 + gap * (gap * (power * (power + 1) / 8) - power / 3)),
            (up * log_ratio).expm1() / up - (down * log_ratio).expm1() / down,
        )
        peak = _log_density_at_mean(log_precision, power) - log_y
        log_density = peak - log_precision.exp() * half_deviance
        log_mass = (up * log_mean).exp() / (-up * dispersion)
        return self._result(log_mass.where(value == 0, log_density), value, -math.inf)

    @torch.no_grad()
    def cdf(self, value: Tensor) -> Tensor:
        """``P(Y <= value)``, to about 1e-7 and without gradients; shaped as ``log_prob``."""
        if self._validate_args:
            self._validate_sample(value)
        mean, dispersion, power = self._doubles(value)
        rate, shape, scale = _poisson_gamma(mean, dispersion, power)
        summed = _compound_cdf(value / scale, rate, shape).where(value != 0, (-rate).exp())
        variation = (dispersion * mean ** (power - 2)).sqrt()
        z = (value - mean) / (mean * variation)
        skew = power * variation / 6 * (z * z - 1) * (-z * z / 2).exp() / math.sqrt(2 * math.pi)
        edgeworth = torch.special.ndtr(z) - skew.nan_to_num()
        result = edgeworth.where(variation**2 < _EDGEWORTH_BELOW, summed)
        return self._result(result.clamp(0, 1), value, 0.0)

    def _doubles(self, like: Tensor) -> list[Tensor]:
        given = self._mean, self._dispersion, self._power
        return [x.to(like.device, torch.float64) for x in given]

    def _result(self, result: Tensor, value: Tensor, below_zero: float) -> Tensor:
        dtype = torch.promote_types(self._mean.dtype, value.dtype)
        result = result.to(dtype).masked_fill(value < 0, below_zero)
        return torch.broadcast_tensors(result, self.mean)[0].contiguous()


def _poisson_gamma(mean: Tensor, dispersion: Tensor, power: Tensor) -> tuple[Tensor, ...]:
    """The rate of the count, and the shape and scale of each amount."""
    rate, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    return rate, shape, mean / (rate * shape)


def _log_density_at_mean(
    log_precision: Tensor, power: Tensor, count: int = 40, nats: float = 24.0
) -> Tensor:
    """``log(y p(y))`` where the mean is y, given ``log(y**(2 - power) / dispersion)``.

    The series over the count j is a bell of variance ``mode * (power - 1)``. Where that is wide,
    every few terms stand for the rest. Stirling's formula is taken out of both gamma functions, and
    cancelled by hand, so that no term is a difference of large numbers.

    :param count: The terms that are summed, which reach ``nats`` below the largest.
    """
    limit, width, shape = -math.log(_SADDLEPOINT_BELOW), power - 1, (2 - power) / (power - 1)
    log_mode = log_precision.clamp(max=limit) - (2 - power).log()
    mode, depth = log_mode.detach().exp(), nats * width.detach()
    reach = (2 * depth * mode).sqrt()
    first = (mode - reach).floor().clamp(min=1)
    stride = ((mode + reach + depth / 4 - first) / count).ceil().clamp(min=1)
    j = first[..., None] + stride[..., None] * torch.arange(count, device=first.device)
    centre = mode.round().clamp(min=1)
    offset, tilt = j - centre[..., None], log_mode - centre.log()
    exponent = offset * (1 + tilt)[..., None] - j * (offset / centre[..., None]).log1p()
    terms = exponent / width[..., None] - _stirling_error(j) - _stirling_error(j * shape[..., None])
    series = terms.logsumexp(-1) - centre * (tilt.expm1() - tilt) / width
    series = series + (stride * shape.sqrt() / (2 * math.pi)).log()
    correction = power * (power - 3) / 24 * (-log_precision.clamp(min=limit)).exp()
    saddlepoint = (log_precision - math.log(2 * math.pi)) / 2 + correction
    return series.where(log_precision < limit, saddlepoint)


def _stirling_error(x: Tensor) -> Tensor:
    """``lgamma(x)`` less Stirling's formula; for large x, where that cancels, by its series."""
    exact = x.lgamma() - (x - 0.5) * x.log() + (x - math.log(2 * math.pi) / 2)
    inverse = x.reciprocal()
    return exact.where(x < 100, inverse * (1 / 12 - inverse * inverse / 360))


def _compound_cdf(
    x: Tensor, rate: Tensor, shape: Tensor, count: int = 48, deviations: float = 5.7
) -> Tensor:
    """``P(N <= K)``, for the Poisson count N and the number K of unit-scale amounts that fit in x.

    It averages over the narrower of the two, so the other's distribution function is never a sharp
    step between the terms. They are taken one at a time, which keeps the memory that of the result.

    :param count: The terms that are summed, which reach this many standard ``deviations``.
    """
    certain = 2 * rate * shape + 100 * (shape + 1)
    x, over_k = x.clamp(min=torch.finfo(x.dtype).tiny).minimum(certain), shape > 1
    centre = torch.where(over_k, x / shape, rate)
    reach = deviations * (centre / shape.clamp(min=1)).sqrt()
    first = (centre - reach - 1).floor().clamp(min=0)
    stride = ((centre + reach + deviations - first) / count).ceil()
    total, mass = torch.zeros_like(x), torch.zeros_like(x)
    for step in range(count):
        j = first + step * stride
        k_from_j, n_above_j = _gamma_cdf(j * shape, x), _gamma_cdf(j + 1, rate)
        beside = _gamma_cdf(torch.where(over_k, (j + 1) * shape, j), x.where(over_k, rate))
        weight = torch.where(over_k, k_from_j - beside, beside - n_above_j)
        total, mass = total + weight * torch.where(over_k, 1 - n_above_j, k_from_j), mass + weight
    return total / mass


def _gamma_cdf(shape: Tensor, x: Tensor) -> Tensor:
    """The regularised incomplete gamma function; for large x, by Wilson and Hilferty."""
    ninth = 1 / (9 * shape.clamp(min=1))
    cube_root = torch.special.ndtr(((9 * ninth * x) ** (1 / 3) - 1 + ninth) / ninth.sqrt())
    exact = torch.special.gammainc(shape, x.clamp(max=_MAX_GAMMAINC_ARGUMENT))
    return exact.where(x < _MAX_GAMMAINC_ARGUMENT, cube_root)
