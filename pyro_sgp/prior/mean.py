"""Evaluation of a mean function."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..data.scaling import Scaling
from ..runtime.snapshot import cast

MeanFunction = Callable[[Tensor], object]


def prior_mean(
    function: MeanFunction | None,
    X: Tensor,
    scaling: Scaling,
    dtype: torch.dtype,
    outputs: torch.Size | None,
) -> Tensor | None:
    """The standardised prior mean, shape ``(..., N)``, or ``None`` for the zero function."""
    if function is None:
        level = scaling.f_loc
        mean = None if level is None else level.to(dtype).expand(*level.shape[:-1], len(X))
    else:
        mean = _evaluate(function, scaling.mean_inputs(X, dtype), outputs)
        if scaling.raw_mean is not None and scaling.y_loc is not None:
            mean = scaling.targets(mean, dtype)
        mean = mean.to(dtype)
    if (intercepts := scaling.intercepts) is not None:
        shift = intercepts.at(X)[0].sum(-2).to(dtype)
        mean = shift if mean is None else mean + shift
    if scaling.exposure is None:
        return mean
    offset = scaling.exposure_of(X).log().to(dtype)
    return offset if mean is None else mean + offset


def _evaluate(function: MeanFunction, X: Tensor, outputs: torch.Size | None) -> Tensor:
    mean = torch.as_tensor(cast(function, X.dtype)(X), dtype=X.dtype, device=X.device)
    wanted = (*(mean.shape[:-1] if outputs is None else outputs), len(X))
    fits = all(
        size in (1, target) for size, target in zip(mean.shape[::-1], wanted[::-1], strict=False)
    )
    column = mean.dim() == 2 and mean.shape == (len(X), 1) and len(X) > 1 and not outputs
    if column or mean.dim() > len(wanted) or not fits:
        raise ValueError(
            f"Expected the mean function to return a shape that broadcasts to {wanted}, but got "
            f"{tuple(mean.shape)}. If it ends in a linear layer, squeeze the last dimension. It "
            "sees one batch at a time, so whatever differs by row must be a column of X."
        )
    return mean.expand(*mean.shape[:-1], len(X))
