"""The kernel, priors, inducing points and blocks that ``LatentGP.from_data`` chooses."""

import math
from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import NamedTuple

import pyro.distributions as dist
import torch
from pyro.contrib.gp.kernels import Kernel, Matern32
from pyro.nn import PyroSample
from torch import Tensor

from ..approximations import PowerEP
from ..collapsed.statistics import GaussianRegression
from ..data.inputs import Data, as_float, check_count
from ..data.reading import input_scaling, read_inputs, refuse_gaps
from ..data.scaling import Scaling
from ..geometry.spatial import spatial_partition
from ..guide.gaussian import OptimalInducing
from ..prior import parameters
from ..prior.inducing import InducingPrior
from ..prior.seasons import Period, seasonal_kernel, set_periods, standardised_periods
from ..prior.selection import current_values, select_inducing, subsample
from ..runtime.devices import as_default, kernel_on
from ..runtime.notices import WarnOnce
from ..runtime.randomness import own_random_state
from .defaults import fit_to_columns, warn_of_unread_columns

#: The prior's median lengthscale, in standard deviations of an input; and the standard deviations
#: of the normal priors on the logarithms of lengthscales and variances.
_LENGTHSCALE, _DEVIATIONS = 0.5, {"lengthscale": 1.25, "variance": 1.75}
#: Up to this many rows form one block, which is the exact GP.
EXACT_ROWS = 300
FIRST_SIZES, MOST_INDUCING, MOST_BLOCK_SIZE = (32, 32), 512, 256
#: The price of larger sizes before any data are seen, in nats a row.
_PRICE = 1e-3


class LatentStart(NamedTuple):
    kernel: Kernel
    Xu: Tensor
    scaling: Scaling
    block_size: int
    X: Tensor  #: a copy of the encoded inputs


def latent_start(
    given: Data,
    kernel: Kernel | None,
    num_inducing: int | None,
    scale: float,
    period: Period | None,
    device: torch.device,
) -> LatentStart:
    """See :meth:`LatentGP.from_data`."""
    if isinstance(scale, bool) or not isinstance(scale, Real | Tensor) or not 0 < scale < math.inf:
        raise ValueError(f"Expected scale to be a positive number, but got {scale!r}.")
    if num_inducing is not None:
        check_count(num_inducing, "num_inducing")
    if kernel is not None and not isinstance(kernel, Kernel):
        raise TypeError(f"Expected an instance of a Pyro GP kernel, but got {kernel!r}.")
    inputs = read_inputs(given)
    inputs = inputs._replace(X=inputs.X.to(device))
    refuse_gaps(inputs, "for a LatentGP")
    X, scaling = as_float(inputs.X).detach(), input_scaling(inputs)
    if "id" in (kinds := scaling.input_kinds()):
        raise ValueError(
            f"{scaling.input_names()[kinds.index('id')]!r} has too many values to be a category of "
            "a LatentGP. Leave it out, and give its values normal effects in your model."
        )
    if kernel is not None:
        kernel = kernel_on(kernel, device).to(X.dtype)
        fit_to_columns(kernel, scaling, X, X.new_zeros(len(X)))
        warn_of_unread_columns(kernel, X, scaling)
    elif X.dim() > 2:
        raise ValueError(
            f"Expected X of shape (N,) or (N, D), or a kernel, but got {tuple(X.shape)}."
        )
    x = scaling.inputs(subsample(X, 1, torch.Generator().manual_seed(0)), torch.float64)
    periods = standardised_periods(period, scaling)
    ours, width = kernel is None, x[0].numel()
    if kernel is None:
        lengths = X.new_full((width,), _LENGTHSCALE * math.sqrt(max(width / 2, 1)))
        with as_default(device):
            kernel = (
                seasonal_kernel(periods, lengths, scaling)
                if periods
                else Matern32(width, X.new_ones(()), lengths)
            )
    else:
        set_periods(kernel, periods, x)
    if scale != 1 and not parameters.amplitudes(kernel):
        raise ValueError("Expected no scale, since this kernel's variance is fixed or has a prior.")
    for variance in parameters.amplitudes(kernel):
        variance.data += 2 * math.log(scale)
    with own_random_state(device, 0), torch.no_grad():  # Pyro draws from a prior as it is set.
        Xu, block_size = _choose_sizes(
            current_values(kernel), x, len(X), num_inducing, float(scale)
        )
        if ours:
            _add_priors(kernel)
    return LatentStart(kernel, Xu.to(X.dtype), scaling, block_size, X.clone())


def _add_priors(kernel: Kernel) -> None:
    """Log-normal priors, centred on the values that the kernel's parts have."""
    for part in parameters.parts_on_inputs(kernel):
        for name, deviation in _DEVIATIONS.items():
            if (raw := parameters.log_parameter(part, name)) is not None:
                centre = raw.detach().clone()
                setattr(
                    part, name, PyroSample(dist.LogNormal(centre, deviation).to_event(raw.dim()))
                )
                getattr(part, f"{name}_map_unconstrained").data.copy_(centre)


def grow_sizes(
    value: Callable[[int, int], float], price: float, sizes: tuple[int, int], most: tuple[int, int]
) -> tuple[int, int]:
    """Double the inducing points or the block size, for as long as their value pays for it.

    :param price: Of a doubling to 64. That of later ones grows as the work does, with the square.
    """

    def worth(count: int, size: int) -> float:
        return value(count, size) - price * (count**2 + size**2) / (64**2 - 32**2)

    best = worth(*sizes), sizes
    while True:
        count, size = best[1]
        options = [(2 * count, size), (count, 2 * size)]
        tried = [(worth(*x), x) for i, x in enumerate(options) if x[i] <= most[i]]
        if not tried or not max(tried) > best:
            return best[1]
        best = max(tried)


def _choose_sizes(
    kernel: Kernel, x: Tensor, rows: int, given: int | None, scale: float
) -> tuple[Tensor, int]:
    """Judge by the expected evidence of data from the prior, with noise as large as f.

    Up to a constant, that is minus half the log determinant of their covariance.
    """

    @cache
    def inducing(count: int) -> Tensor:
        return select_inducing(x[: 32 * count], count)

    def evidence(count: int, size: int) -> float:
        prior = InducingPrior(kernel, inducing(count), 1e-6 * scale**2, WarnOnce(silent=True))
        one, pitc = x.new_ones(()), PowerEP(1.0, size, learn_scale=False)
        parts = Scaling(), spatial_partition(x, size), pitc, one, x.dtype
        problem = GaussianRegression(prior, x, x.new_zeros(len(x)), None, scale**2 * one, *parts)
        return OptimalInducing(problem.statistics()).log_evidence().item() / len(x)

    if rows <= EXACT_ROWS:
        return inducing(given or FIRST_SIZES[0]), EXACT_ROWS
    first = (given or FIRST_SIZES[0], FIRST_SIZES[1])
    count, size = grow_sizes(evidence, _PRICE, first, (given or MOST_INDUCING, MOST_BLOCK_SIZE))
    return inducing(count), size
