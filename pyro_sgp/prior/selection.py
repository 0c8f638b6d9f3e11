"""Chooses inducing inputs, and a starting lengthscale."""

import copy
import warnings

import numpy as np
import torch
from pyro.contrib.gp.kernels import Kernel
from scipy.cluster.vq import kmeans2
from torch import Tensor

from ..data.inputs import Data, as_float, as_tensor, check_count, check_rows
from ..geometry.partition import random_rows
from ..runtime.devices import choose_device, precise
from ..runtime.snapshot import frozen_outside_run, snapshot
from ..runtime.threads import scipy_on_one_thread
from .covariance import Covariance
from .separable import Separable

METHODS = ("kmeans", "greedy", "random")
#: The number of random rows that is enough to place each cluster centre.
ROWS_PER_CENTRE = 32


def select_inducing(
    X: Data,
    num_inducing: int,
    method: str = "kmeans",
    *,
    kernel: Kernel | None = None,
    seed: int = 0,
) -> Tensor:
    """Choose inducing inputs, from a random subset of the rows when there are many.

    :param X: Inputs, shape ``(N, ...)``.
    :param method: ``"kmeans"`` for cluster centres; ``"greedy"`` to add, one at a time, the row
        whose variance under ``kernel`` is least explained; or ``"random"`` rows.
    :returns: Shape ``(M, ...)``. M is less than ``num_inducing`` if fewer rows are distinct.

    Example::

        Xu = sgp.select_inducing(X, 100)
        model = sgp.SparseGPRegression(X, y, kernel, Xu)
    """
    check_count(num_inducing, "num_inducing")
    if method not in METHODS:
        raise ValueError(f"Expected a selection method among {METHODS}, but got {method!r}.")
    X = as_float(as_tensor(X, "X")).to(choose_device(None, X))
    check_rows(X, "X")
    generator = torch.Generator().manual_seed(int(seed))
    sample = subsample(X, num_inducing, generator)
    flat = sample.reshape(len(sample), -1).cpu()
    # The first occurrence of each distinct row, which keeps the sample's random order.
    first = np.sort(np.unique(flat.numpy(), axis=0, return_index=True)[1])
    candidates = sample[first.tolist()]
    if method == "random" or len(candidates) <= num_inducing:
        return candidates[:num_inducing].clone()
    if method == "greedy":
        if kernel is None:
            raise ValueError("Greedy selection ranks rows by their variance: pass `kernel`.")
        values = snapshot(current_values(kernel), lambda x: x.to(X.device))
        return _greedy_variance(candidates, num_inducing, Covariance(values))
    return _kmeans(flat.double(), num_inducing, generator).to(X).reshape(-1, *X.shape[1:])


def spread_inducing(kernel: Kernel, x: Tensor, count: int, metric: Tensor | None = None) -> Tensor:
    """Cluster centres of standardised rows, with these weights on the columns.

    A process in time that is as rough as AR(1) is best pinned at times that were observed.
    """
    metric = x.new_ones(()) if metric is None else metric.clamp(min=1e-6).to(x).view(x.shape[1:])
    if len(x) > (most := ROWS_PER_CENTRE * count):
        x = x[random_rows(len(x), most, torch.Generator().manual_seed(0)).to(x.device)]
    Xu = select_inducing(x * metric, count) / metric
    if isinstance(kernel, Separable) and kernel.time is not None:
        centre_times, times = (z.view(len(z), -1)[:, kernel.time.active_dims[0]] for z in (Xu, x))
        centre_times.copy_(times[(centre_times[:, None] - times).abs().argmin(1)])
        Xu = Xu.unique(dim=0)
    return Xu


@scipy_on_one_thread()
def _kmeans(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Cluster centres from a k-means++ start. SciPy's own start takes time quadratic in count."""
    origin = points.mean(0)
    points = points - origin
    chosen, distances = [0], torch.full_like(points[:, 0], torch.inf)
    while len(chosen) < count:
        distances = distances.minimum((points - points[chosen[-1]]).square().sum(1))
        mass = distances.cumsum(0)
        draw = mass[-1] * torch.rand((), generator=generator, dtype=mass.dtype, device="cpu")
        chosen.append(min(int(torch.searchsorted(mass, draw)), len(points) - 1))
    with warnings.catch_warnings():  # An emptied cluster stays where it was, which does no harm.
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        centres, _ = kmeans2(points.numpy(), points[chosen].numpy(), minit="matrix")
    return torch.from_numpy(centres) + origin


@torch.no_grad()
def _greedy_variance(X: Tensor, count: int, covariance: Covariance) -> Tensor:
    """The pivots of a pivoted Cholesky factorisation of Kff."""
    points = precise(X)
    residual = covariance.diag(points).clone()
    floor = 1e-12 * residual.max()
    factor = points.new_zeros(count, len(points))
    chosen = []
    for step in range(count):
        # Rows of a grid tie. The first wins, so that no device's rounding decides.
        row = int((residual >= residual.max() - floor).int().argmax())
        chosen.append(row)
        if residual[row] > floor:
            column = covariance.matrix(points, points[row : row + 1])[:, 0]
            factor[step] = (column - factor[:step, row] @ factor[:step]) / residual[row].sqrt()
            residual -= factor[step].square()
        residual[row] = -torch.inf
    return X[chosen]


def subsample(X: Tensor, num_inducing: int, generator: torch.Generator) -> Tensor:
    """Enough random rows to place ``num_inducing`` points, at a cost that is bounded in N."""
    rows = random_rows(len(X), max(20_000, 20 * num_inducing), generator)
    return X.detach()[rows.to(X.device)]


def median_distance(X: Tensor) -> float:
    """The median non-zero distance among the first thousand rows."""
    distances = torch.pdist(X[:1000].reshape(min(len(X), 1000), -1).cpu().double())
    distances = distances[distances > 0]
    return distances.median().item() if len(distances) else 1.0


def current_values(kernel: Kernel) -> Kernel:
    """A frozen copy of a kernel, read without any effect on Pyro's param store or handlers."""
    return frozen_outside_run(
        copy.deepcopy(kernel)
    )  # A kernel that has been read cannot join a model.
