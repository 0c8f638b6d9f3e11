"""Good starting values from raw data, for both models' ``from_data``."""

import warnings
from typing import NamedTuple

import torch
from pyro.contrib.gp.kernels import RBF, Kernel, Transforming
from torch import Tensor

from ..data.inputs import (
    Data,
    as_float,
    as_tensor,
    check_count,
    check_rows,
    check_targets,
    column_names,
    targets_last,
)
from ..data.scaling import Scaling
from ..prior.selection import median_distance, select_inducing, subsample
from ..prior.standardising import keep_meaning

#: The paper's starting noise variance, for standardised targets.
NOISE = 0.1


class StartingValues(NamedTuple):
    """The data in the user's units, a kernel and ``Xu`` in standardised units, and the scaling."""

    X: Tensor
    y: Tensor
    kernel: Kernel
    Xu: Tensor
    scaling: Scaling


def starting_point(
    X: Data,
    y: Data,
    num_inducing: int,
    kernel: Kernel | None,
    seed: int,
    inducing: str,
    dtype: torch.dtype | None,
    standardise_y: bool,
) -> StartingValues:
    """Read raw data, and choose the scaling, the inducing inputs and a default kernel."""
    check_count(num_inducing, "num_inducing")
    columns = column_names(X)
    X, y = as_tensor(X, "X"), as_tensor(y, "y")
    if dtype is None:
        floats = {as_float(x).dtype for x in (X, y) if x.is_floating_point()}
        dtype = torch.float32 if floats == {torch.float32} else torch.float64
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"Expected dtype torch.float32 or torch.float64, but got {dtype}.")
    X = as_float(X, torch.float64)
    check_rows(X, "X")
    given, y = y.shape, targets_last(y.to(X.device), len(X))
    check_targets(y, len(X))
    scaling = Scaling.from_data(X, y if standardise_y else None, columns)
    if y.dim() == 2 and y.shape != given:
        scaling.transposed = torch.tensor(True, device=X.device)

    if kernel is not None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"Expected an instance of a Pyro GP kernel, but got {kernel!r}.")
        _warn_of_unread_columns(kernel, X)
        keep_meaning(scaling, kernel.to(X.device, dtype), X, y)

    generator = torch.Generator().manual_seed(int(seed))
    sample = scaling.inputs(subsample(X, num_inducing, generator), torch.float64)
    if kernel is None:
        if X.dim() > 2:
            raise ValueError(
                f"Expected X of shape (N,) or (N, D), or a kernel, but got {tuple(X.shape)}."
            )
        width = X[0].numel()
        kernel = RBF(width, sample.new_ones(()), sample.new_full((width,), median_distance(sample)))
        kernel.to(X.device, dtype)
    Xu = select_inducing(sample, num_inducing, inducing, kernel=kernel, seed=seed)
    codes = (scaling.x_loc == 0) & (scaling.x_scale == 1) & (sample == sample.round()).all(0)
    if X.dim() == 2 and codes.any():  # Integer codes, such as tasks, must stay integers.
        Xu[:, codes] = sample[torch.cdist(Xu, sample).argmin(1)][:, codes]
    return StartingValues(X, y, kernel, Xu.to(dtype), scaling)


def _warn_of_unread_columns(kernel: Kernel, X: Tensor) -> None:
    """Warn if ``X`` has more columns than ``input_dim``, since Pyro's kernels ignore the rest."""
    count = kernel.input_dim
    plain = not any(isinstance(part, Transforming) for part in kernel.modules())
    if plain and X.dim() == 2 and count < X.size(1) and list(kernel.active_dims) == [*range(count)]:
        warnings.warn(
            f"The kernel reads only the first {count} of the {X.size(1)} columns of X. Give it "
            f"input_dim={X.size(1)}, or drop the other columns.",
            stacklevel=4,
        )
