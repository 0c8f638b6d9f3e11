"""Samples blocks of nearby rows, whose exact evidences stand in for that of all the data."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from pyro.contrib.gp.kernels import Kernel
from torch import Tensor
from torch.distributions import Distribution

from ..data.inputs import check_values
from ..data.intercepts import keys_of
from ..data.scaling import Scaling, moments
from ..geometry.neighbors import scan_nearest
from ..geometry.partition import random_rows, spatial_partition
from ..models.sizes import exact_rows
from ..numerics.cholesky import cholesky
from ..numerics.linalg import add_diagonal
from ..prior.covariance import covariance_of
from ..prior.mean import prior_mean
from ..runtime.notices import Progress, WarnOnce
from ..runtime.settings import chunk_rows

#: Up to this many rows get the exact GP: a search factorises them some 27 times.
EXACT_ROWS = exact_rows(27)
#: This many blocks are enough for a first estimate.
ROUGH_BLOCKS = 24
#: Blocks of this size are factorised at nearly the rate of a matrix product.
BLOCK_SIZE = 128
#: EP gains from larger blocks than Gaussian noise does, since each row says less about f.
SITE_BLOCK_SIZE = 256
#: The shares of the blocks that are drawn from thinned data, and that hold whole groups of ids.
_THINNED_SHARE = 0.25
_GROUPED_SHARE = 0.4
_ROWS_PER_GROUP = 12
#: Thinning starts from at most this many rows.
_LARGEST_SUBSET = 2**18


def rows_for(rows: float, latent_shape: torch.Size) -> int:
    """Each latent process has factorisations of its own, so C classes get 1/√C of the rows."""
    return round(rows / min(latent_shape.numel() ** 0.5, 4))


class BlockSample(NamedTuple):
    """B blocks of b rows each."""

    rows: Tensor  #: (B, b)
    x: Tensor  #: (B, b, ...), standardised
    y: Tensor  #: (..., B, b), standardised
    noise: Tensor | None  #: (B, b), if the noise variance is known
    ids: Tensor  #: (B, b, J), in the columns that get random intercepts

    def covariances(self, kernel: Kernel, id_variances: Tensor | None) -> Tensor:
        """The covariance of f in each block, ``(B, b, b)``, from a kernel's snapshot."""
        x, ids = self.x.flatten(0, 1), self.ids.movedim(-1, 0)
        covariance = covariance_of(kernel, x)
        K = covariance.amplitude * covariance.blocks(x, self.rows.size(1))
        if id_variances is None:
            return K
        return K + torch.tensordot(id_variances, (ids[..., None] == ids[..., None, :]).to(K), 1)


def noisy_factor(covariance: Tensor, noise: Tensor | float) -> Tensor:
    """The lower factors of blocks plus noise. The user does not hear of any jitter they need."""
    return cholesky(add_diagonal(covariance, noise), "a block", WarnOnce(silent=True))


@dataclass(frozen=True)
class TrainingRows:
    """The data in the user's units, which are standardised only as rows are taken."""

    X: Tensor  #: (N, ...)
    y: Tensor  #: (..., N)
    scaling: Scaling
    noise: Tensor | None  #: the known noise variance in standardised units, one or ``(N,)``
    generator: torch.Generator
    dtype: torch.dtype = torch.float64  #: of the model
    noise_prior: Distribution | None = None  #: the user's, on the standardised noise variance
    progress: Progress = field(default_factory=Progress)
    logs: bool = False  #: whether ``y`` holds the logarithms of the user's targets

    def __len__(self) -> int:
        return len(self.X)

    def inputs(self, rows: Tensor | slice) -> Tensor:
        return self.scaling.inputs(self.X[rows], torch.float64)

    def targets(self, rows: Tensor | slice) -> Tensor:
        return self.scaling.targets(self.y[..., rows], torch.float64)

    def column(self, index: int) -> Tensor:
        """One encoded input of all rows, as it was given."""
        return self.X.reshape(len(self), -1)[:, index]

    def offset(self, rows: Tensor) -> Tensor:
        """The part of the prior mean that is known, shape ``(n,)``."""
        mean = prior_mean(None, self.X[rows], self.scaling, torch.float64, None)
        return rows.new_zeros(len(rows), dtype=torch.float64) if mean is None else mean

    @cached_property
    def id_columns(self) -> Tensor:
        return torch.tensor(self.scaling.intercept_spans(), device=self.X.device).long().view(-1, 2)

    @cached_property
    def ids(self) -> Tensor:
        """The rows' keys in the J columns that get random intercepts, shape ``(J, N)``."""
        none = self.id_columns.new_empty(0, len(self))
        return keys_of(self.id_columns, self.X) if len(self.id_columns) else none

    @property
    def is_constant(self) -> bool:
        return torch.equal(self.y.amin(-1), self.y.amax(-1))

    def standardised_sample(self) -> tuple[Tensor, Tensor]:
        """The inputs and targets of up to 32,768 evenly spaced rows."""
        rows = slice(None, None, len(self) // 2**15 + 1)
        return self.inputs(rows), self.targets(rows)

    def random(self, count: int) -> Tensor:
        return random_rows(len(self), count, self.generator).to(self.X.device)

    def take(self, rows: Tensor) -> BlockSample:
        """The blocks with these row numbers, of shape ``(B, b)``."""
        flat = rows.flatten()
        y = self.targets(flat).unflatten(-1, rows.shape)
        noise = None if self.noise is None else self.noise.double().expand(len(self))[rows]
        x = self.inputs(flat).unflatten(0, rows.shape)
        return BlockSample(rows, x, y, noise, self.ids.mT[rows])

    def on_log_scale(self) -> "TrainingRows":
        """The same rows, with the logarithms of their targets."""
        check_values(self.y, "y", 'positive values, for transform="log"', lambda y: y > 0, dim=-1)
        y = self.y.double().log()
        loc, scale = (x[None] for x in moments(y))
        scaling = self.scaling.with_fields(y_loc=loc, y_scale=scale)
        return replace(self, y=y, scaling=scaling, logs=True)

    def log_jacobian(self, rows: Tensor) -> Tensor:
        """What turns the log densities of these standardised targets into the user's units."""
        return self.scaling.log_jacobian() - self.logs * self.y[rows]

    def whole(self) -> Tensor:
        """The row numbers of one block that holds all rows, shape ``(1, N)``."""
        return torch.arange(len(self), device=self.X.device)[None]

    def sample(self, metric: Tensor, count: int, size: int) -> Tensor:
        """Draw the row numbers of blocks that each hold a random row and the rows nearest to it.

        A quarter of them take their neighbours from random subsets of the data, whose sizes fall
        geometrically to one block. Those see the long range, which matters far from the data.

        :param metric: A weight for each standardised column.
        """
        if len(self) <= size:
            return self.whole()
        count = min(count, -(-2 * len(self) // size))
        thinned = int(count * _THINNED_SHARE)
        reach = min(len(self), _LARGEST_SUBSET) / size
        each = int(count * _GROUPED_SHARE) // max(len(self.ids), 1)
        blocks = [self._grouped(ids, max(each, 1), size) for ids in self.ids]
        near = max(count - thinned - each * len(self.ids), 1)
        every = torch.arange(len(self), device=self.X.device)
        blocks.append(self._nearest(self.random(near), every, metric, size))
        for index in range(thinned):
            subset = self.random(int(size * reach ** (index / thinned)))
            blocks.append(self._nearest(subset[:1], subset, metric, size))
        return torch.cat(blocks)

    def tiled(self, metric: Tensor, size: int) -> Tensor:
        """Nearly every row once, in spatial blocks of about this size."""
        count = round(len(self) / size)
        rows = self.random(len(self) // count * count)
        order = spatial_partition(self.inputs(rows), len(self) // count, metric).order
        return (rows if order is None else rows[order]).view(count, -1)

    def _grouped(self, ids: Tensor, count: int, size: int) -> Tensor:
        """Blocks in which ids recur, which tells their intercepts from noise."""
        shuffled = torch.randperm(len(self), generator=self.generator, device="cpu").to(ids.device)
        _, group, sizes = ids[shuffled].unique(return_inverse=True, return_counts=True)
        ordered, order = group.sort(stable=True)
        rank = torch.arange(len(self), device=ids.device) - (sizes.cumsum(0) - sizes)[ordered]
        runs = ordered * len(self) + rank // _ROWS_PER_GROUP
        runs = runs.unique(return_inverse=True)[1]
        places = torch.randperm(int(runs.max()) + 1, generator=self.generator, device="cpu")
        rows = shuffled[order[places.to(ids.device)[runs].argsort(stable=True)]]
        return rows[: min(count, len(self) // size) * size].view(-1, size)

    def _nearest(self, centres: Tensor, among: Tensor, metric: Tensor, size: int) -> Tensor:
        """Search by one scan of the rows, which for a few centres is faster than a tree."""

        def placed(rows: Tensor) -> Tensor:
            x = self.inputs(rows).reshape(len(rows), -1)
            return x * metric.to(x)

        chunks = among.split(chunk_rows(max(len(centres), len(metric)) // 4, among.device))
        return among[scan_nearest(placed(centres), map(placed, chunks), size)]
