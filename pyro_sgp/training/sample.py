"""A random subset of the training rows, on which ``fit`` chooses a start and checks its result."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.partition import spread_rows
from ..models.with_data import GPWithData
from ..runtime.devices import has_values

#: Enough rows to choose a start on.
SAMPLED_ROWS = 8192


class RowSample(NamedTuple):
    """Up to about ``SAMPLED_ROWS`` training rows in random order, the same on every rank."""

    X: Tensor  #: (n, ...), in the user's units
    y: Tensor  #: (..., n), in the user's units
    noise: Tensor | None  #: (..., n), if each row has its own known noise variance
    total: int  #: the number of rows that were sampled from

    def first(self, count: int) -> "RowSample":
        noise = None if self.noise is None else self.noise[..., :count]
        return RowSample(self.X[:count], self.y[..., :count], noise, self.total)

    def standardised(self, gp: GPWithData) -> tuple[Tensor, Tensor]:
        """Inputs and targets in the units of the model's parameters."""
        dtype = torch.float64
        return gp.scaling.inputs(self.X, dtype), gp.scaling.targets(self.y, dtype)


def sample_of(gp: GPWithData) -> RowSample | None:
    """Sample a model's rows with a fixed seed; ``None`` if it has no fixed inputs or no targets."""
    X, ranks = gp.fixed_inputs(), gp.ranks
    if X is None or gp.y is None or not has_values(X):
        return None
    generator, total = torch.Generator().manual_seed(0), sum(ranks.gather(len(X)))
    wanted = -(-min(SAMPLED_ROWS, total) * len(X) // total)
    rows = spread_rows(len(X), wanted, generator)
    rows, noise = rows.to(X.device), gp.per_point_noise()
    parts = [X[rows].movedim(0, -1), gp.y.detach()[..., rows]]
    parts += [] if noise is None else [noise.detach()[..., rows].exp()]
    if ranks.size > 1:
        shares = zip(*ranks.gather([x.cpu() for x in parts]), strict=True)
        parts = [torch.cat(share, -1) for share in shares]
        order = torch.randperm(parts[0].size(-1), generator=generator, device="cpu")
        parts = [x[..., order].to(X.device) for x in parts]
    return RowSample(parts[0].movedim(-1, 0), parts[1], None if noise is None else parts[2], total)
