"""The kernel, priors, inducing points and blocks that a ``LatentGP`` gets by default."""

import math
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
from ..geometry.partition import spatial_partition
from ..guide.gaussian import OptimalInducing
from ..prior import parameters
from ..prior.bym2 import BYM2
from ..prior.graph import Graph
from ..prior.independence import Groups
from ..prior.inducing import InducingPrior
from ..prior.seasons import Period, seasonal_kernel, set_periods, standardised_periods
from ..prior.selection import ROWS_PER_CENTRE, current_values, spread_inducing, subsample
from ..prior.separable import AR1, Separable
from ..runtime.devices import as_default, seeded_rng
from ..runtime.notices import WarnOnce
from .checks import check_kernel
from .defaults import adapt_kernel, warn_of_unread_columns
from .latent_columns import Columns
from .sizes import EXACT_ROWS, FIRST_SIZE, Sizes, grow_sizes

#: The prior's median lengthscale, in standard deviations of an input.
_MEDIAN_LENGTHSCALE = 0.5
#: The standard deviations of the normal priors on the logarithms of hyperparameters.
_LOG_DEVIATIONS = {"lengthscale": 1.25, "variance": 1.75}
_MAX_INDUCING = 512
_MAX_BLOCK_SIZE = 256
#: Before any data are seen, doubling a size from 32 to 64 must gain 0.001 nats a row.
_PRICE_OF_WORK = 1e-3 / (64**2 - 32**2)


class LatentStart(NamedTuple):
    """What :meth:`LatentGP.from_data` builds a GP from."""

    kernel: Kernel
    time: AR1 | None
    groups: Groups | None
    Xu: Tensor
    num_inducing: int  #: for each group that has any, or else in all
    block_size: int


def latent_start(
    columns: Columns,
    kernel: Kernel | None,
    num_inducing: int | None,
    scale: float,
    period: Period | None,
    isotropic: bool,
    exact_rows: int,
) -> LatentStart:
    """Choose whatever the arguments of :meth:`LatentGP.from_data` leave open.

    :param exact_rows: A group of up to this many rows gets no inducing points.
    """
    _check_scale(scale)
    if num_inducing is not None:
        check_count(num_inducing, "num_inducing")
    X, needs_priors = columns.X, kernel is None
    if kernel is None:
        kernel = _default_kernel(columns, period, isotropic)
    else:
        kernel = _users_kernel(kernel, columns, period, isotropic)
    columns.share_units()
    if scale != 1 and not parameters.amplitudes(kernel):
        raise ValueError("Expected no scale, since this kernel's variance is fixed or has a prior.")
    for log_variance in parameters.amplitudes(kernel):
        log_variance.data += 2 * math.log(scale)
    groups = None if columns.group is None else Groups(columns.group, exact_rows)
    with seeded_rng(X.device, 0), torch.no_grad():  # Pyro draws from a prior as it is set.
        time = None if columns.time is None else _time_kernel(columns)
        whole = current_values(kernel)
        if time or groups:
            whole = Separable.of(whole, time and current_values(time), groups, X[0].numel())
        if groups is None:
            count, size, Xu = _choose_sizes(whole, X, columns.scaling, num_inducing, float(scale))
        else:  # The largest group stands for all.
            x = columns.standardised()
            labels = groups.regions(x, x)
            rows = X[labels == labels.bincount().argmax()]
            count, size, _ = _choose_sizes(whole, rows, columns.scaling, num_inducing, float(scale))
            Xu = groups.inducing(x, partial(spread_inducing, whole), count, 0, True)
            size = min(size, len(rows))
        for part in parameters.parts_on_inputs(kernel) if needs_priors else ():
            for name, deviation in _LOG_DEVIATIONS.items():
                _add_log_normal_prior(part, name, deviation)
    return LatentStart(kernel, time, groups, Xu.to(X.dtype), count, size)


def graph_kernel(graph: Graph, scale: float, device: torch.device) -> BYM2:
    """BYM2 with a half-normal prior of this scale on its s.d., and Beta(½, ½) on its mixing."""
    _check_scale(scale)
    half, variance = torch.tensor(0.5, dtype=torch.float64, device=device), float(scale) ** 2
    kernel = BYM2(graph, half.new_tensor(variance), half.clone())
    with seeded_rng(device, 0):
        _set_prior(kernel, "variance", dist.Gamma(half, half / variance))
        _set_prior(kernel, "mixing", dist.Beta(half, half))
    return kernel


def _check_scale(scale: float) -> None:
    if isinstance(scale, bool) or not isinstance(scale, Real | Tensor) or not 0 < scale < math.inf:
        raise ValueError(f"Expected scale to be a positive number, but got {scale!r}.")


def _default_kernel(columns: Columns, period: Period | None, isotropic: bool) -> Kernel:
    """A Matérn 3/2, or with a period a seasonal kernel; a constant if there are no columns."""
    X, scaling = columns.kernel_X, columns.kernel_scaling
    if X.dim() > 2:
        raise ValueError(
            f"Expected X of shape (N,) or (N, D), or a kernel, but got {tuple(X.shape)}."
        )
    if isotropic:
        _use_one_unit(scaling, several_lengthscales=bool(period))
    if scaling is None:
        if period:
            raise ValueError("Expected X to have columns for the period, besides by and time.")
        return Constant(1, X.new_ones(()))
    width, periods = X[0].numel(), standardised_periods(period, scaling)
    median = _MEDIAN_LENGTHSCALE * math.sqrt(max(width / 2, 1))
    lengthscale = X.new_full(() if isotropic else (width,), median)
    with as_default(X.device):
        if periods:
            return seasonal_kernel(periods, lengthscale, scaling)
        return Matern32(width, X.new_ones(()), lengthscale)


def _users_kernel(
    kernel: Kernel, columns: Columns, period: Period | None, isotropic: bool
) -> Kernel:
    """The user's kernel, set up for the columns that are neither groups nor time."""
    X, scaling = columns.kernel_X, columns.kernel_scaling
    check_kernel(kernel)
    if scaling is None:
        raise ValueError("Expected X to have columns for the kernel, besides by and time.")
    kernel = adapt_kernel(kernel, scaling, X, X.new_zeros(len(X)), X.dtype)
    warn_of_unread_columns(kernel, X, scaling)
    if scaling is not columns.scaling and kernel.input_dim > X.size(1):
        raise ValueError(
            f"Expected a kernel on the {X.size(1)} columns besides those for by and time, but "
            f"its input_dim is {kernel.input_dim}."
        )
    if isotropic:
        several = any(x.numel() > 1 for _, x in parameters.lengthscales(kernel))
        _use_one_unit(scaling, several_lengthscales=several or bool(period))
    set_periods(kernel, standardised_periods(period, scaling), _standardised_sample(X, scaling))
    return kernel


def _use_one_unit(scaling: Scaling | None, several_lengthscales: bool) -> None:
    """Standardise all columns by the same factor, so that distances keep their meaning."""
    kinds = [] if scaling is None else scaling.input_kinds()
    if scaling is None or len(set(kinds)) > 1 or kinds[0] == "category":
        raise ValueError(
            "Expected columns that are quantities in one unit for isotropic=True, such as "
            f"kilometres east and north, but their kinds are {kinds}."
        )
    if several_lengthscales:
        raise ValueError(
            "Expected a single lengthscale for isotropic=True, but the kernel would have "
            "several. Leave out `period`, and give your own kernel a scalar lengthscale."
        )
    assert scaling.x_scale is not None
    scaling.x_scale.fill_(scaling.x_scale.square().mean().sqrt())


def _time_kernel(columns: Columns) -> AR1:
    """AR(1), with a prior that spans memories from under one step to more than the whole record."""
    assert columns.time is not None
    step = columns.typical_step()
    kernel = AR1(columns.time, columns.X.new_tensor(math.sqrt(step)), step)
    deviation = _LOG_DEVIATIONS["lengthscale"] + abs(math.log(step)) / 4
    _add_log_normal_prior(kernel, "lengthscale", deviation)
    return kernel


def _add_log_normal_prior(kernel: Kernel, name: str, deviation: float) -> None:
    """If the kernel has this parameter, give it a prior whose median is its current value."""
    if (log_value := parameters.log_parameter(kernel, name)) is not None:
        prior = dist.LogNormal(log_value.detach().clone(), deviation)
        _set_prior(kernel, name, prior.to_event(log_value.dim()))


def _set_prior(kernel: Kernel, name: str, prior: dist.Distribution) -> None:
    """Give a parameter a prior, and start its guide at the value that it has."""
    start = getattr(kernel, f"{name}_unconstrained").detach().clone()
    setattr(kernel, name, PyroSample(prior))
    getattr(kernel, f"{name}_map_unconstrained").data.copy_(start)


def _standardised_sample(X: Tensor, scaling: Scaling) -> Tensor:
    return scaling.inputs(subsample(X, 1, torch.Generator().manual_seed(0)), torch.float64)


def _choose_sizes(
    kernel: Kernel, X: Tensor, scaling: Scaling, given: int | None, scale: float
) -> tuple[int, int, Tensor]:
    """The number of inducing points, unless it is ``given``; the block size; and those points.

    Sizes are judged by the expected evidence of data from the prior, with noise as large as f. Up
    to a constant, that is minus half the log determinant of their covariance.
    """
    x = _standardised_sample(X, scaling)

    @cache
    def inducing(count: int) -> Tensor:
        return spread_inducing(kernel, x[: ROWS_PER_CENTRE * count], count)

    def error(sizes: Sizes) -> float:
        count, size = sizes
        prior = InducingPrior(kernel, inducing(count), 1e-6 * scale**2, WarnOnce(silent=True))
        one, pitc = x.new_ones(()), PowerEP(1.0, size, learn_scale=False)
        parts = Scaling(), spatial_partition(x, size), pitc, one, x.dtype
        problem = GaussianRegression(prior, x, x.new_zeros(len(x)), None, scale**2 * one, *parts)
        return -OptimalInducing(problem.statistics()).log_evidence().item() / len(x)

    def allowed(sizes: Sizes) -> bool:
        return sizes[0] <= (given or _MAX_INDUCING) and sizes[1] <= _MAX_BLOCK_SIZE

    count, size = given or FIRST_SIZE, EXACT_ROWS
    if len(X) > EXACT_ROWS:
        count, size = grow_sizes((count, FIRST_SIZE), error, allowed, price=_PRICE_OF_WORK)
    return count, size, inducing(count)
