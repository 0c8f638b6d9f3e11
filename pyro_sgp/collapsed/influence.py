"""What each training row adds to q(u), which is all that leave-one-out needs to know of it.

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

    def left_out(self, loc: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """Each target's precision given all other rows, and that times its error.

        They are ``c − zᵀSz`` and ``s − zᵀμ``, of shape ``(..., n)``.

        :param loc: μ, the mean of the best whitened q(u), shape ``(..., M)``.
        :param root: A root of its covariance S, shape ``(..., M, r)``.
        """
        precision = self.c - (self.z @ precise(root)).square().sum(-1)
        surprise = self.s - (precise(loc)[..., None, :] @ self.z.mT)[..., 0, :]
        return precision.clamp(min=1e-14 * self.c), surprise


def influences(regression: GaussianRegression, rows: Tensor | None = None) -> Iterator[Influence]:
    """The influence of these rows, or of all, in the order of their blocks."""
    if regression.noise.dim() > 1:
        for parts in zip(*(influences(x, rows) for x in regression.by_output()), strict=True):
            chosen, *fields = zip(*parts, strict=True)
            yield Influence(chosen[0], *map(regression.stack_outputs, fields))
        return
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
    """The influences of all these rows, end to end."""
    fields = zip(*parts, strict=True)
    return Influence(*(torch.cat(x, dim) for x, dim in zip(fields, (0, -2, -1, -1), strict=True)))
