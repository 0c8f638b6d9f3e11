"""Good starting values from raw data, for ``from_data`` of the two models that hold their data."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import torch
from pyro.contrib.gp.kernels import RBF, Isotropy, Kernel, Transforming
from pyro.contrib.gp.likelihoods import Binary, Likelihood, MultiClass
from torch import Tensor, nn

from ..data.inputs import (
    Data,
    as_float,
    as_tensor,
    check_count,
    check_noise_shape,
    check_rows,
    check_variance,
)
from ..data.reading import (
    Inputs,
    Targets,
    read_inputs,
    read_training_targets,
    refuse_gaps,
    table_to_keep,
)
from ..data.scaling import EXACT_NOISE, Scaling
from ..data.tables import Table, check_index, read_table
from ..likelihoods.conditional import NegativeBinomial
from ..likelihoods.integrators import integrator_of, is_gaussian, may_mask
from ..prior.mean import MeanFunction, prior_mean
from ..prior.seasons import Period, Periods, seasonal_kernel, set_periods, standardised_periods
from ..prior.selection import median_distance, select_inducing, subsample
from ..prior.standardising import keep_meaning, spread_over_columns
from ..runtime.devices import CPU, as_default, kernel_on
from ..runtime.param_store import borrowed
from .checks import check_kernel

#: The paper's starting noise variance, for standardised targets.
NOISE = 0.1


@dataclass(frozen=True)
class Known:
    """What the user knows besides the data, in the data's own units."""

    noise: Data | None = None
    mean_function: MeanFunction | None = None
    period: Period | None = None
    exposure: str | int | None = None


class StartingValues(NamedTuple):
    """The data in the user's units, a kernel and ``Xu`` in standardised units, and the scaling."""

    X: Tensor
    y: Tensor
    kernel: Kernel
    Xu: Tensor
    scaling: Scaling
    noise: Tensor | None  #: the known noise variance, standardised
    source: Table | None  #: the table that X was encoded from
    mean_function: MeanFunction | None


def targets_of(likelihood: Likelihood | None) -> Targets:
    """How to read y for this likelihood. ``None`` is Gaussian noise."""
    if likelihood is None or is_gaussian(likelihood):
        return Targets()
    if isinstance(likelihood, MultiClass | Binary):
        return Targets(False, classes=int(getattr(likelihood, "num_classes", 2)))
    additive = integrator_of(likelihood).location_scale
    return Targets(additive, heavy_tailed=additive, gaps=may_mask(likelihood))


def check_known(known: Known, likelihood: Likelihood | None) -> None:
    """Refuse knowledge that does not suit the likelihood. ``None`` is Gaussian noise."""
    gaussian = likelihood is None or is_gaussian(likelihood)
    name = "Gaussian" if likelihood is None else type(likelihood).__name__
    if known.noise is not None and not gaussian:
        raise ValueError(
            f"Expected noise only with Gaussian noise, but the likelihood is {name}. Leave one of "
            "the two out."
        )
    link = None if likelihood is None else getattr(integrator_of(likelihood), "link", None)
    has_rate = link == "log" or isinstance(likelihood, NegativeBinomial)
    if known.exposure is not None and not has_rate:
        raise ValueError(
            f"Expected exposure only with Poisson() or NegativeBinomial(), whose rate is exp(f), "
            f"but the likelihood is {name}."
        )


def starting_point(
    X: Data | Inputs,
    y: Data | Table,
    num_inducing: int,
    kernel: Kernel | None,
    seed: int,
    inducing: str,
    dtype: torch.dtype | None,
    device: torch.device,
    known: Known,
    targets: Targets,
) -> StartingValues:
    """Read raw data, and choose the scaling, the inducing inputs and a default kernel."""
    check_count(num_inducing, "num_inducing")
    if kernel is not None:
        check_kernel(kernel)
    check_index(X=X, y=y, noise=known.noise)
    inputs = X if isinstance(X, Inputs) else _read_raw_inputs(X, kernel)
    inputs = inputs._replace(X=inputs.X.to(device))
    if known.mean_function is not None:
        refuse_gaps(inputs, "for a mean function")
    if kernel is not None and not _reads_all_columns(kernel, inputs):
        refuse_gaps(inputs, "for a kernel that reads them by position")
    y, scaling = read_training_targets(inputs, y, targets)
    floats = {as_float(x).dtype for x in (inputs.X, y) if x.is_floating_point()}
    dtype = dtype or (torch.float32 if floats == {torch.float32} else torch.float64)
    X, source = as_float(inputs.X), table_to_keep(inputs.table)
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"Expected dtype torch.float32 or torch.float64, but got {dtype}.")
    if kernel is not None:
        kernel = adapt_kernel(kernel, scaling, X, y, dtype)
    if known.exposure is not None:
        scaling.use_exposure(known.exposure, X)
    if known.mean_function is not None:
        _use_mean(scaling, known.mean_function, X, y, dtype)
    noise = None if known.noise is None else _standardise_noise(scaling, known.noise, X).to(dtype)

    generator = torch.Generator().manual_seed(int(seed))
    sample = scaling.inputs(subsample(X, num_inducing, generator), torch.float64)
    periods = standardised_periods(known.period, scaling)
    if kernel is None:
        with as_default(CPU):
            kernel = _default_kernel(sample.cpu(), periods, scaling).to(device, dtype)
    else:
        warn_of_unread_columns(kernel, X, scaling)
        set_periods(kernel, periods, sample)
    Xu = select_inducing(sample, num_inducing, inducing, kernel=kernel, seed=seed)
    codes = (scaling.x_loc == 0) & (scaling.x_scale == 1) & (sample == sample.round()).all(0)
    if X.dim() == 2 and codes.any():  # Integer codes, such as tasks, must stay integers.
        Xu[:, codes] = sample[torch.cdist(Xu, sample).argmin(1)][:, codes]
    return StartingValues(X, y, kernel, Xu.to(dtype), scaling, noise, source, known.mean_function)


def _read_raw_inputs(X: Data, kernel: Kernel | None) -> Inputs:
    table = read_table(X, "X")
    if table is None and kernel is None:
        check_rows(as_tensor(X, "X"), "X")  # Among bare numbers, NaN is more often a mistake.
    return read_inputs(table or X, getattr(kernel, "input_dim", None))


def _reads_all_columns(kernel: Kernel, inputs: Inputs) -> bool:
    """Whether the kernel is for the encoded columns, or is one that can be widened to them."""
    whole = list(kernel.active_dims) == [*range(len(inputs.types or ()))]
    return (isinstance(kernel, Isotropy) and whole) or kernel.input_dim >= inputs.X[0].numel()


def _default_kernel(sample: Tensor, periods: Periods, scaling: Scaling) -> Kernel:
    """An ARD RBF at the median distance, or with periods a seasonal kernel."""
    if sample.dim() > 2:
        raise ValueError(
            f"Expected X of shape (N,) or (N, D), or a kernel, but its rows have shape "
            f"{tuple(sample.shape[1:])}."
        )
    lengthscale = sample.new_full((sample[0].numel(),), median_distance(sample))
    if periods:
        return seasonal_kernel(periods, lengthscale, scaling)
    return RBF(len(lengthscale), sample.new_ones(()), lengthscale)


def _use_mean(
    scaling: Scaling, function: MeanFunction, X: Tensor, y: Tensor, dtype: torch.dtype
) -> None:
    """Let the mean function work in the user's units, and scale y by what it leaves over."""
    if not callable(function):
        raise TypeError(f"Expected a function of the inputs as mean_function, got {function!r}.")
    scaling.raw_mean = torch.tensor(True, device=X.device)
    if isinstance(function, nn.Module):
        function.to(X.device, dtype)
    if scaling.y_scale is None:
        return
    with torch.no_grad(), borrowed(nn.Module(), adopt=True):
        mean = prior_mean(function, X, scaling, dtype, y.shape[:-1])
    assert mean is not None
    residual = (scaling.targets(y, torch.float64) - mean).square().mean(-1, keepdim=True).sqrt()
    if not residual.isfinite().all():
        raise ValueError("Expected the mean function to be finite at every row of X.")
    scaling.y_scale = scaling.y_scale * residual.where(residual > 1e-12, 1.0)


def _standardise_noise(scaling: Scaling, noise: Data, X: Tensor) -> Tensor:
    """A known noise variance in standardised units, shape ``()`` or ``(N,)``."""
    variance = as_float(as_tensor(noise, "noise")).to(X.device, torch.float64)
    variance = variance[:, 0] if variance.shape == (len(X), 1) else variance
    check_variance(variance)
    check_noise_shape(variance, len(X))
    assert scaling.y_scale is not None
    # The outputs share one noise parameter, so they must share their unit too.
    unit = scaling.y_scale.square().mean().sqrt()
    scaling.y_scale = unit.expand_as(scaling.y_scale).clone()
    variance = (variance.reshape(()) if variance.numel() == 1 else variance) / unit**2
    return variance.where(variance > 0, EXACT_NOISE)


def adapt_kernel(
    kernel: Kernel, scaling: Scaling, X: Tensor, y: Tensor, dtype: torch.dtype
) -> Kernel:
    """Set a user's kernel up for encoded inputs, and standardise only as far as it allows.

    A stationary kernel on all the user's columns is widened to the indicators of their categories.
    """
    kernel = kernel_on(kernel, X.device).to(dtype)
    if isinstance(kernel, Isotropy) and list(kernel.active_dims) == [*range(kernel.input_dim)]:
        widths = [column.width for column in scaling.column_types() or ()]
        if kernel.input_dim == len(widths):
            spread_over_columns(kernel, [1] * len(widths), widths)
        _drop_extra_lengthscales(kernel, X[0].numel())
    keep_meaning(scaling, kernel, X, y)
    return kernel


def _drop_extra_lengthscales(kernel: Kernel, width: int) -> None:
    """Narrow a kernel that was sized for a saved model, in which circular columns took two each."""
    raw = kernel._parameters.get("lengthscale_unconstrained")
    if raw is not None and width < raw.numel() == kernel.input_dim <= 2 * width:
        warnings.warn(
            f"The kernel has {kernel.input_dim} inputs, but X has {width}, so it loses the last. "
            "A state dict of a model with circular columns brings them back; otherwise check X.",
            stacklevel=5,
        )
        raw.data, kernel.input_dim, kernel.active_dims = raw.data[:width], width, [*range(width)]


def warn_of_unread_columns(kernel: Kernel, X: Tensor, scaling: Scaling) -> None:
    """Warn if ``X`` has more columns than ``input_dim``, since Pyro's kernels ignore the rest."""
    count = kernel.input_dim
    plain = not any(isinstance(part, Transforming) for part in kernel.modules())
    if not (plain and X.dim() == 2 and list(kernel.active_dims) == [*range(count)]):
        return
    if set(scaling.input_kinds()[count:]) - {"exposure", "id"}:
        warnings.warn(
            f"The kernel reads only the first {count} of the {X.size(1)} columns of X, and not "
            f"{scaling.input_names()[count:][:6]}. Give it input_dim={X.size(1)}, or drop those.",
            stacklevel=4,
        )
