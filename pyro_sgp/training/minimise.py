"""SciPy's L-BFGS-B on tensors, for searches that need no checkpoints."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .ranges import Ranges
from .values import assign, flatten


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

    units, low, high = (x.cpu().numpy() for x in ranges.flat(tensors))
    first = flatten(tensors).cpu().numpy() / units
    seen: list[tuple[float, np.ndarray]] = []
    history: list[float] = []

    @torch.enable_grad()
    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        assign(tensors, torch.from_numpy(point * units))
        if (value := loss()).isfinite():
            slope = flatten(torch.autograd.grad(value, tensors, materialize_grads=True))
            if slope.isfinite().all():
                seen.append((value.item(), point.copy()))
                return value.item(), slope.cpu().numpy() * units
        worst = max((x for x, _ in seen), default=0.0)  # A high, flat loss ends the line search.
        return worst + abs(worst) + 1, np.zeros_like(point)

    def stop_on_plateau(_: np.ndarray) -> None:
        history.append(min(x for x, _ in seen))
        if len(history) > 5 and history[-6] - history[-1] < tolerance:
            raise StopIteration

    minimize(
        evaluate,
        first,
        method="L-BFGS-B",
        jac=True,
        bounds=np.column_stack([low / units, high / units]),
        callback=stop_on_plateau,
        options={"maxiter": steps, "maxcor": 30, "gtol": flat_slope, "ftol": 1e-13},
    )
    lowest, best = min(seen, key=lambda entry: entry[0], default=(math.inf, first))
    assign(tensors, torch.from_numpy(best * units))
    return lowest
