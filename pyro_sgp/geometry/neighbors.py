"""Exact nearest-neighbour search, and the metric that it and the spatial blocks use.

The *metric* is a weight for each input column: its inverse lengthscale under the kernel. Distances
are Euclidean after multiplying by it.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from pyro.contrib.gp.kernels import Combination, Isotropy, Kernel, Periodic, Transforming
from torch import Tensor, nn
from torch.distributions import biject_to, constraints, transform_to

from ..data.scaling import Scaling
from ..runtime.devices import has_values, precise
from ..runtime.settings import chunk_rows

#: A k-d tree beats brute force up to about this many dimensions. It runs on the CPU.
_MAX_TREE_DIMENSIONS = 8


class NeighborSearch:
    """Finds the rows of ``X`` nearest to queries, with a weight per column."""

    def __init__(self, X: Tensor, metric: Tensor) -> None:
        flat = precise(X.detach().reshape(len(X), -1))
        self.columns = (metric > 0).nonzero()[:, 0].to(X.device)
        self.metric, self.centre = metric.to(flat), flat.mean(0)
        self.points = self._place(flat)
        self.tree = None
        # A column with a long lengthscale costs the tree nothing, so count the ones that matter.
        if has_values(X):
            spread = self.points.var(0, correction=0)
            if spread.sum().square() <= (_MAX_TREE_DIMENSIONS + 0.5) * spread.square().sum():
                from scipy.spatial import KDTree

                self.tree = KDTree(self.points.cpu().numpy(), leafsize=32, balanced_tree=False)

    def __call__(self, X: Tensor, count: int) -> Tensor:
        """Row numbers of shape ``(len(X), count)``, nearest first."""
        queries = self._place(precise(X.detach().reshape(len(X), -1)))
        if self.tree is None:
            chunks = self.points.split(chunk_rows(len(self.columns), X.device))
            batches = queries.split(chunk_rows(len(chunks[0]) // 4, X.device))
            return torch.cat([scan_nearest(x, chunks, count) for x in batches])
        _, rows = self.tree.query(queries.cpu().numpy(), count, workers=torch.get_num_threads())
        return torch.from_numpy(rows).reshape(len(X), count).to(X.device)

    def _place(self, flat: Tensor) -> Tensor:
        """Centre and weight the rows, and drop the columns of zero weight."""
        return flat[:, self.columns].sub_(self.centre[self.columns]).mul_(self.metric[self.columns])


def scan_nearest(queries: Tensor, chunks: Iterable[Tensor], count: int) -> Tensor:
    """The indices of the nearest points by brute force, shape ``(len(queries), count)``.

    :param chunks: The points, in consecutive parts of shape ``(n, D)``.
    """
    scores = queries.new_empty(len(queries), 0)
    found, start = scores.long(), 0
    for chunk in chunks:
        new = torch.addmm(chunk.square().sum(1), queries, chunk.mT, alpha=-2)
        new, rows = new.topk(min(count, len(chunk)), largest=False, sorted=False)
        scores, found = torch.cat([scores, new], 1), torch.cat([found, start + rows], 1)
        scores, best = scores.topk(min(count, scores.size(1)), largest=False)
        found, start = found.gather(1, best), start + len(chunk)
    return found


@torch.no_grad()
def metric_of(kernel: Kernel, scaling: Scaling, width: int) -> Tensor:
    """The weight of each input column in distances: shape ``(width,)``, on the CPU, at most 1.

    Reading it draws no sample and touches no Pyro state.
    """
    weights = inverse_lengthscales(kernel, width)
    if weights is None or not 0 < weights.max().item() < math.inf:
        weights = torch.ones(width, dtype=torch.float64, device="cpu")
    if scaling.x_scale is not None and has_values(scaling.x_scale):
        weights = weights / scaling.x_scale.reshape(-1).cpu()
    return (weights / weights.max()).nan_to_num(1.0)  # If all columns are hidden, any will do.


def has_drifted(before: Tensor, now: Tensor) -> bool:
    """Whether some weight has moved by over 15% against the others, so that blocks are stale."""
    ratio = (now / before).log()
    ratio = ratio[ratio.isfinite()]
    return bool(ratio.max() - ratio.min() > 0.15)


def inverse_lengthscales(kernel: object, width: int) -> Tensor | None:
    """One over the shortest lengthscale of each column, on the CPU; ``None`` if unknown."""
    if (method := getattr(kernel, "inverse_lengthscales", None)) is not None:
        return method(width)
    if isinstance(kernel, Combination):
        parts = (inverse_lengthscales(part, width) for part in (kernel.kern0, kernel.kern1))
        known = [part for part in parts if part is not None]
        return torch.stack(known).amax(0) if known else None
    if isinstance(kernel, Transforming):
        warped = getattr(kernel, "iwarping_fn", None) is not None
        return None if warped else inverse_lengthscales(kernel.kern, width)
    if not isinstance(kernel, Isotropy | Periodic) or max(kernel.active_dims) >= width:
        return None
    lengthscale = central_value(kernel, "lengthscale")
    if lengthscale is None or not has_values(lengthscale):
        return None
    if lengthscale.numel() not in (1, kernel.input_dim):
        return None
    inverse = precise(lengthscale).reciprocal().flatten().cpu()
    if list(kernel.active_dims) == list(range(width)):
        weights = inverse.expand(width).contiguous()
    else:
        weights = inverse.new_zeros(width)
        weights[[int(dim) for dim in kernel.active_dims]] = inverse
    if (memory := central_value(kernel, "memory")) is not None:  # That of a series.
        weights[int(kernel.column)].clamp_(min=1 / memory.item())
    return weights


def central_value(module: nn.Module, name: str) -> Any:
    """A parameter's value, or the median of its guide if it has a prior; or ``None``."""
    state = vars(module)
    if name in state["_pyro_params"]:
        constraint, _ = state["_pyro_params"][name]
        raw = state["_parameters"][f"{name}_unconstrained"]
        return raw.exp() if constraint is constraints.positive else transform_to(constraint)(raw)
    if name in state["_pyro_samples"]:
        if f"{name}_loc" in state["_parameters"]:
            return biject_to(state["_priors"][name].support)(state["_parameters"][f"{name}_loc"])
        return central_value(module, f"{name}_map")
    return {**state, **state["_buffers"], **state["_parameters"]}.get(name)
