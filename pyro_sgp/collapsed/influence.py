"""What each training row adds to q(u), which is all that leaving it out takes.

With the effective noise V, row n has ``z = A V⁻¹ e_n``, ``c = (V⁻¹)_nn`` and ``s = (V⁻¹ y)_n``.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.partition import Blocks
from ..numerics.linalg import diagonal
from ..runtime.devices import precise
from .statistics import GaussianRegression


class Influence(NamedTuple):
    """What n training rows each contribute to q(u)."""

    rows: Tensor  #: (n,)
    z: Tensor  #: (..., n, M)
    c: Tensor  #: (..., n)
    s: Tensor  #: (..., n)


def influences(regression: GaussianRegression, rows: Tensor | None = None) -> Iterator[Influence]:
    """The influence of these rows, or of all, in the order of their blocks."""
    partition, device = regression.partition, regression.X.device
    wanted = torch.full((len(regression.X),), rows is None, device=device)
    if rows is not None:
        wanted[rows] = True
        partition = Blocks(partition).around(wanted)
    inputs = replace(regression, partition=partition, dtype=torch.float64).pass_inputs()
    # The pass divides each row by its noise's standard deviation.
    root = precise(regression.noise).rsqrt().expand(len(regression.X))
    pending: list[Influence] = []
    for chunk in inputs.chunks():
        index = chunk.span.rows
        if isinstance(index, slice):
            index = torch.arange(index.start, index.stop, device=device)
        z, s = chunk.solve(chunk.a), chunk.solve(chunk.residual.mT) / regression.level().sqrt()
        noise = chunk.noise
        c = torch.ones_like(z[:, 0]) if noise is None else diagonal(noise.inverse).flatten()
        keep = slice(None) if rows is None else wanted[index].nonzero()[:, 0]
        scale = root[index[keep]]
        s = (s[keep].mT * scale).reshape(*regression.y.shape[:-1], -1)
        pending.append(Influence(index[keep], z[keep] * scale[:, None], c[keep] * scale**2, s))
        if sum(len(part.rows) for part in pending) >= inputs.rows_at_once:
            yield join(pending)
            pending = []
    if pending:
        yield join(pending)


def join(parts: list[Influence]) -> Influence:
    fields = zip(*parts, strict=True)
    return Influence(*(torch.cat(x, dim) for x, dim in zip(fields, (0, -2, -1, -1), strict=True)))
