"""The work that every library is given."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

VARIANCE, LENGTHSCALE, NOISE = 1.0, 2.0, 0.1


class Work(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    Xu: np.ndarray
    kernel: str  #: "RBF" or "Matern52"
    num_data: int | None  #: set for the uncollapsed, whitened bound on the batch X
    variant: str  #: a library's own choice of objective or settings


class Objective(NamedTuple):
    """Minus the bound, as a function of all the parameters in one vector."""

    start: np.ndarray
    loss_and_grad: Callable[[np.ndarray], tuple[float, np.ndarray]]
    #: The same work at the current parameters, without copying them in or out. This is timed.
    step: Callable[[], float]
    #: Variance, lengthscales, noise variance and inducing inputs at the last evaluation.
    fitted: Callable[[], list[np.ndarray]]
