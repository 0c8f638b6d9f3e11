"""The kernel, priors, inducing points and blocks that a ``LatentGP`` gets by default.

Reads the inputs of a ``LatentGP``, among which may be a column of groups and one of times.
"""

import math
from functools import cache, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from pyro.contrib.gp.kernels import Constant, Kernel, Matern32
from pyro.nn import PyroSample
from torch import Tensor

from ..approximations import PowerEP
from ..collapsed.statistics import GaussianRegression
from ..data.categories import levels_of
from ..data.encoding import ColumnType, encode, learn_types, refuse_rows
from ..data.inputs import Data, as_float, as_tensor, check_count, check_rows
from ..data.reading import Inputs, input_scaling, read_inputs, refuse_gaps
from ..data.scaling import Scaling
from ..data.tables import Column, Table, read_table, table_of_numbers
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
from ..runtime.devices import as_default, kernel_on, own_random_state
from ..runtime.notices import WarnOnce
from .defaults import fit_to_columns, warn_of_unread_columns
from .sizes import EXACT_ROWS, FIRST_SIZE, Sizes, grow_sizes

ColumnName = str | int
#: Larger whole numbers would share their value in float64.
_LARGEST_ID = 2**53


class Columns(NamedTuple):
    """The encoded inputs, and the part of them that the kernel reads."""

    X: Tensor  #: (N, ...), in the user's units
    scaling: Scaling
    inner: Tensor  #: the kernel's columns
    inner_scaling: Scaling | None  #: for those alone; ``None`` if there are none
    group: int | None = None  #: the place of the groups among the encoded columns
    time: int | None = None

    def share_units(self) -> None:
        """Give ``scaling`` the units that the kernel's columns have by now."""
        if self.inner_scaling is not None and self.inner_scaling is not self.scaling:
            own = [i for i in range(self.X.size(1)) if i not in (self.group, self.time)]
            for name in ("x_loc", "x_scale"):
                getattr(self.scaling, name)[own] = getattr(self.inner_scaling, name)


def read_columns(
    given: Data, by: ColumnName | None, time: ColumnName | None, device: torch.device
) -> Columns:
    if by is None and time is None:
        X, scaling = _checked(read_inputs(given), device)
        _refuse_ids(scaling)
        return Columns(X, scaling, X, scaling)
    table = read_table(given, "X") or _numbers(as_tensor(given, "X"))
    group, clock = _find(table, by, "by"), _find(table, time, "time")
    if group == clock:
        raise ValueError(f"Expected by and time to be different columns, but both are {by!r}.")
    types = [
        _group_type(table, column) if i == group else learn_types(Table([column]))[0]
        for i, column in enumerate(table.columns)
    ]
    if clock is not None and types[clock].levels is not None:
        raise ValueError(
            f"Expected numbers or dates for time, but {time!r} holds {types[clock].in_words()}. "
            "Convert the column, as by astype(int) or to_datetime."
        )
    check_rows(encoded := encode(table, types, "X"), "X")
    X, scaling = _checked(Inputs(encoded, table, types), device)
    spans, rest = scaling.spans(), [i for i in range(len(types)) if i not in (group, clock)]
    group, clock = (None if i is None else spans[i][0] for i in (group, clock))
    if group is not None:
        assert scaling.x_loc is not None and scaling.x_scale is not None
        scaling.x_loc.view(-1)[group], scaling.x_scale.view(-1)[group] = 0.0, 1.0
    inner, own = X.reshape(len(X), -1)[:, [j for i in rest for j in range(*spans[i])]], None
    if rest:
        columns = Table([table.columns[i] for i in rest])
        _refuse_ids(own := input_scaling(Inputs(inner, columns, [types[i] for i in rest])))
    return Columns(X, scaling, inner, own, group, clock)


def use_one_unit(scaling: Scaling | None) -> None:
    """Standardise all columns by the same factor, so that distances keep their meaning."""
    kinds = [] if scaling is None else scaling.input_kinds()
    if scaling is None or len(set(kinds)) > 1 or kinds[0] == "category":
        raise ValueError(
            "Expected columns that are quantities in one unit for isotropic=True, such as "
            f"kilometres east and north, but their kinds are {kinds}."
        )
    assert scaling.x_scale is not None
    scaling.x_scale.fill_(scaling.x_scale.square().mean().sqrt())


def typical_step(x: Tensor, columns: Columns) -> float:
    """The median distance between consecutive times of a group, for standardised rows."""
    times, groups = x[:, columns.time], 0 if columns.group is None else x[:, columns.group]
    pairs = np.unique(torch.stack([0 * times + groups, times], 1).cpu().numpy(), axis=0)
    steps = np.diff(pairs[:, 1])[np.diff(pairs[:, 0]) == 0]
    if not len(steps):
        where = " in some group" * (columns.group is not None)
        raise ValueError(f"Expected at least two different times{where}, but got one.")
    return float(np.quantile(steps, 0.5, method="lower"))


def _checked(inputs: Inputs, device: torch.device) -> tuple[Tensor, Scaling]:
    refuse_gaps(inputs := inputs._replace(X=inputs.X.to(device)), "for a LatentGP")
    return as_float(inputs.X).detach(), input_scaling(inputs)


def _refuse_ids(scaling: Scaling) -> None:
    if "id" in (kinds := scaling.input_kinds()):
        name = scaling.input_names()[kinds.index("id")]
        raise ValueError(
            f"{name!r} has too many values to be a category of a LatentGP. For a GP for each "
            f"value, pass by={name!r}. Or leave it out, and give its values normal effects."
        )


def _numbers(X: Tensor) -> Table:
    if X.dim() not in (1, 2):
        raise ValueError(f"Expected X of shape (N, D) with by or time, but got {tuple(X.shape)}.")
    return table_of_numbers(X, "X")


def _find(table: Table, column: ColumnName | None, argument: str) -> int | None:
    names, count = table.names or [], len(table.columns)
    if column is None:
        return None
    if isinstance(column, str) and column in names:
        return names.index(column)
    if not isinstance(column, int) or isinstance(column, bool) or not -count <= column < count:
        given = repr(column) if isinstance(column, str | int) else f"a {type(column).__name__}"
        raise ValueError(
            f"Expected {argument} to name a column of X, among {names or list(range(count))}, but "
            f"got {given}."
        )
    return column % count


def _group_type(table: Table, column: Column) -> ColumnType:
    """Numbers and dates stay as they are. Text gets codes, and is never read as numbers."""
    refuse_rows(column, table, column.missing(), " (a group for every row)")
    values: list[Any] = (
        column.distinct() if column.values.dtype == object else column.values.tolist()
    )
    if not all(isinstance(x, int | float | np.number) for x in values):
        return ColumnType("id", levels_of(column))
    if (largest := max(map(abs, values), default=0)) > _LARGEST_ID and math.isfinite(largest):
        raise ValueError(
            f"{column.title} has ids as large as {largest}, which floats cannot tell apart. "
            "Convert it to text."
        )
    return ColumnType(
        column.kind if column.kind in ("time", "duration") else "number", zone=column.zone
    )


#: The prior's median lengthscale, in standard deviations of an input; and the standard deviations
#: of the normal priors on the logarithms of lengthscales and variances.
_LENGTHSCALE, _DEVIATIONS = 0.5, {"lengthscale": 1.25, "variance": 1.75}
FIRST_SIZES = FIRST_SIZE, FIRST_SIZE
_MAX_INDUCING = 512
_MAX_BLOCK_SIZE = 256
#: Before any data are seen, doubling a size from 32 to 64 must gain 0.001 nats a row.
_PRICE_OF_WORK = 1e-3 / (64**2 - 32**2)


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
    if rows > EXACT_ROWS:
        count, size = grow_sizes((count, FIRST_SIZE), error, allowed, price=_PRICE_OF_WORK)
    return count, size, inducing(count)
