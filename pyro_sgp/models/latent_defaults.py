"""The kernel, priors, inducing points and blocks that a ``LatentGP`` gets by default."""

import math
from collections.abc import Callable
from functools import cache, partial
from numbers import Real
from typing import NamedTuple

import pyro.distributions as dist
import torch
from pyro.contrib.gp.kernels import Constant, Kernel, Matern32
from pyro.nn import PyroSample
from torch import Tensor

from ..approximations import PowerEP
from ..collapsed.statistics import GaussianRegression
from ..data.inputs import check_count
from ..data.scaling import Scaling
from ..geometry.spatial import spatial_partition
from ..guide.gaussian import OptimalInducing
from ..prior import parameters
from ..prior.bym2 import BYM2
from ..prior.graph import Graph
from ..prior.independence import Groups
from ..prior.inducing import InducingPrior
from ..prior.seasons import Period, seasonal_kernel, set_periods, standardised_periods
from ..prior.selection import ROWS_PER_CENTRE, current_values, spread_inducing, subsample
from ..prior.separable import AR1, Separable
from ..runtime.devices import as_default, kernel_on
from ..runtime.notices import WarnOnce
from ..runtime.randomness import own_random_state
from .defaults import fit_to_columns, warn_of_unread_columns
from .latent_columns import Columns, typical_step, use_one_unit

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
    time: AR1 | None
    groups: Groups | None
    Xu: Tensor
    num_inducing: int  #: for each group that has any, or else in all
    scaling: Scaling
    block_size: int
    X: Tensor  #: a copy of the encoded inputs


def latent_start(
    columns: Columns,
    kernel: Kernel | None,
    num_inducing: int | None,
    scale: float,
    period: Period | None,
    isotropic: bool,
    exact_rows: int,
) -> LatentStart:
    """See :meth:`LatentGP.from_data`.

    :param exact_rows: A group of up to this many rows gets no inducing points.
    """
    check_scale(scale)
    if num_inducing is not None:
        check_count(num_inducing, "num_inducing")
    if kernel is not None and not isinstance(kernel, Kernel):
        raise TypeError(f"Expected an instance of a Pyro GP kernel, but got {kernel!r}.")
    X, scaling, ours = columns.X, columns.scaling, kernel is None
    kernel = _kernel_for(columns, kernel, period, isotropic)
    columns.share_units()
    if scale != 1 and not parameters.amplitudes(kernel):
        raise ValueError("Expected no scale, since this kernel's variance is fixed or has a prior.")
    for variance in parameters.amplitudes(kernel):
        variance.data += 2 * math.log(scale)
    groups = None if columns.group is None else Groups(columns.group, exact_rows)
    with own_random_state(X.device, 0), torch.no_grad():  # Pyro draws from a prior as it is set.
        time = None if columns.time is None else _time_kernel(columns)
        whole, rows = current_values(kernel), X
        if time or groups:
            whole = Separable.of(whole, time and current_values(time), groups, X[0].numel())
        if groups:  # The largest group stands for all.
            every = scaling.inputs(X, torch.float64).reshape(len(X), -1)
            labels = groups.regions(every, every)
            rows = X[labels == labels.bincount().argmax()]
        x = scaling.inputs(subsample(rows, 1, torch.Generator().manual_seed(0)), torch.float64)
        count, size, Xu = _choose_sizes(whole, x, len(rows), num_inducing, float(scale))
        if groups:
            Xu = groups.inducing(every, partial(spread_inducing, whole), count, 0, True)
            size = min(size, int(labels.bincount().max()))
        if ours:
            _add_priors(kernel)
    return LatentStart(kernel, time, groups, Xu.to(X.dtype), count, scaling, size, X.clone())


def check_scale(scale: float) -> None:
    if isinstance(scale, bool) or not isinstance(scale, Real | Tensor) or not 0 < scale < math.inf:
        raise ValueError(f"Expected scale to be a positive number, but got {scale!r}.")


def _kernel_for(
    columns: Columns, kernel: Kernel | None, period: Period | None, isotropic: bool
) -> Kernel:
    """The user's kernel or the default one, for the columns that are neither groups nor time."""
    X, scaling = columns.inner, columns.inner_scaling
    if kernel is not None and scaling is not None:
        kernel = kernel_on(kernel, X.device).to(X.dtype)
        fit_to_columns(kernel, scaling, X, X.new_zeros(len(X)))
        warn_of_unread_columns(kernel, X, scaling)
        if scaling is not columns.scaling and kernel.input_dim > X.size(1):
            raise ValueError(
                f"Expected a kernel on the {X.size(1)} columns besides those for by and time, but "
                f"its input_dim is {kernel.input_dim}."
            )
    elif X.dim() > 2:
        raise ValueError(
            f"Expected X of shape (N,) or (N, D), or a kernel, but got {tuple(X.shape)}."
        )
    if isotropic:
        use_one_unit(scaling)
        if period or any(x.numel() > 1 for _, x in parameters.lengthscales(kernel)):
            raise ValueError(
                "Expected a single lengthscale for isotropic=True, but the kernel would have "
                "several. Leave out `period`, and give your own kernel a scalar lengthscale."
            )
    if scaling is None:
        if kernel is not None or period:
            raise ValueError("Expected X to have columns for the kernel, besides by and time.")
        return Constant(1, X.new_ones(()))
    periods, width = standardised_periods(period, scaling), X[0].numel()
    if kernel is not None:
        sample = subsample(X, 1, torch.Generator().manual_seed(0))
        set_periods(kernel, periods, scaling.inputs(sample, torch.float64))
        return kernel
    shape = () if isotropic else (width,)
    lengths = X.new_full(shape, _LENGTHSCALE * math.sqrt(max(width / 2, 1)))
    with as_default(X.device):
        if periods:
            return seasonal_kernel(periods, lengths, scaling)
        return Matern32(width, X.new_ones(()), lengths)


def _time_kernel(columns: Columns) -> AR1:
    """Its prior spans memories from under one step to more than the whole record."""
    assert columns.time is not None
    x = columns.scaling.inputs(columns.X, torch.float64).reshape(len(columns.X), -1)
    step = typical_step(x, columns)
    kernel = AR1(columns.time, columns.X.new_tensor(math.sqrt(step)), step)
    _add_prior(kernel, "lengthscale", _DEVIATIONS["lengthscale"] + abs(math.log(step)) / 4)
    return kernel


def graph_kernel(graph: Graph, scale: float, device: torch.device) -> BYM2:
    """With a half-normal prior of this scale on the s.d., and Beta(½, ½) on the mixing."""
    check_scale(scale)
    half = torch.tensor(0.5, dtype=torch.float64, device=device)
    kernel = BYM2(graph, 2 * half * float(scale) ** 2, half.clone())
    priors = {
        "variance": dist.Gamma(half, half / float(scale) ** 2),
        "mixing": dist.Beta(half, half),
    }
    with own_random_state(device, 0):
        for name, prior in priors.items():
            _set_prior(kernel, name, prior)
    return kernel


def _add_priors(kernel: Kernel) -> None:
    """Log-normal priors, centred on the values that the kernel's parts have."""
    for part in parameters.parts_on_inputs(kernel):
        for name, deviation in _DEVIATIONS.items():
            _add_prior(part, name, deviation)


def _add_prior(kernel: Kernel, name: str, deviation: float) -> None:
    if (raw := parameters.log_parameter(kernel, name)) is not None:
        _set_prior(
            kernel, name, dist.LogNormal(raw.detach().clone(), deviation).to_event(raw.dim())
        )


def _set_prior(kernel: Kernel, name: str, prior: dist.Distribution) -> None:
    """Its guide starts at the value that the parameter has."""
    start = getattr(kernel, f"{name}_unconstrained").detach().clone()
    setattr(kernel, name, PyroSample(prior))
    getattr(kernel, f"{name}_map_unconstrained").data.copy_(start)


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
) -> tuple[int, int, Tensor]:
    """The number of inducing points, the size of the blocks, and those points.

    They are judged by the expected evidence of data from the prior, with noise as large as f. Up to
    a constant, that is minus half the log determinant of their covariance.
    """

    @cache
    def inducing(count: int) -> Tensor:
        return spread_inducing(kernel, x[: ROWS_PER_CENTRE * count], count)

    def evidence(count: int, size: int) -> float:
        prior = InducingPrior(kernel, inducing(count), 1e-6 * scale**2, WarnOnce(silent=True))
        one, pitc = x.new_ones(()), PowerEP(1.0, size, learn_scale=False)
        parts = Scaling(), spatial_partition(x, size), pitc, one, x.dtype
        problem = GaussianRegression(prior, x, x.new_zeros(len(x)), None, scale**2 * one, *parts)
        return OptimalInducing(problem.statistics()).log_evidence().item() / len(x)

    if rows <= EXACT_ROWS:
        return (count := given or FIRST_SIZES[0]), EXACT_ROWS, inducing(count)
    first = (given or FIRST_SIZES[0], FIRST_SIZES[1])
    count, size = grow_sizes(evidence, _PRICE, first, (given or MOST_INDUCING, MOST_BLOCK_SIZE))
    return count, size, inducing(count)
