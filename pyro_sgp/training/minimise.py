"""SciPy's L-BFGS-B on tensors, for searches that need no checkpoints."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from .ranges import Ranges


def minimise(
    loss: Callable[[], Tensor],
    tensors: list[Tensor],
    ranges: Ranges,
    steps: int,
    tolerance: float,
    flat_slope: float = 1e-5,
) -> float:
    """Leave the tensors at a minimum within their ranges, and return the loss there.

    :param tolerance: It stops when five steps gain less than this.
    :param flat_slope: Or when no entry of the gradient exceeds this.
    """
    from scipy.optimize import minimize

    def flat(values: list[Tensor]) -> np.ndarray:
        return parameters_to_vector([x.double() for x in values]).detach().cpu().numpy()

    def assign(point: np.ndarray) -> None:
        pieces = torch.from_numpy(point * units).split([x.numel() for x in tensors])
        for tensor, piece in zip(tensors, pieces, strict=True):
            tensor.data.copy_(piece.view_as(tensor))

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        assign(point)
        with torch.enable_grad():
            value = loss()
            if value.isfinite():
                slope = flat(list(torch.autograd.grad(value, tensors, materialize_grads=True)))
                if np.isfinite(slope).all():
                    seen.append((value.item(), point.copy()))
                    return value.item(), slope * units
        worst = max((x for x, _ in seen), default=0.0)  # A high, flat loss ends the line search.
        return worst + abs(worst) + 1, np.zeros_like(point)

    def stop_on_plateau(_: np.ndarray) -> None:
        history.append(min(x for x, _ in seen))
        if len(history) > 5 and history[-6] - history[-1] < tolerance:
            raise StopIteration

    units = flat(
        [torch.ones_like(x) if (pace := ranges.pace(x)) is None else pace for x in tensors]
    )
    low, high = (flat(list(x)) / units for x in zip(*map(ranges.limits, tensors), strict=True))
    seen: list[tuple[float, np.ndarray]] = []
    history: list[float] = []
    first, bounds = flat(tensors) / units, np.column_stack([low, high])
    options = {"maxiter": steps, "maxcor": 30, "gtol": flat_slope, "ftol": 1e-13}
    minimize(
        evaluate,
        first,
        (),
        "L-BFGS-B",
        True,
        bounds=bounds,
        callback=stop_on_plateau,
        options=options,
    )
    lowest, best = min(seen, key=lambda entry: entry[0], default=(math.inf, first))
    assign(best)
    return lowest
