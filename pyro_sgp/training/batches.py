"""The mini-batches of ``fit``."""

from contextlib import AbstractContextManager

import torch
from torch import Tensor

from ..geometry.partition import Blocks, Partition
from ..models.blocking import Batch
from ..models.variational import VariationalSparseGP
from ..svi.elbo import BlackBoxAlpha, StructuredELBO
from .objective import Objective

DEFAULT_BATCH = 1024


class Batches:
    """Chooses a mini-batch of whole blocks for each step.

    The choice depends only on the seed and the step, so a resumed run sees the same batches.
    """

    def __init__(self, model: VariationalSparseGP, batch_size: int, seed: int) -> None:
        self.model, self.seed = model, seed + 7919 * model.ranks.rank
        self._blocks = Blocks(model.block_state.of(model.X))
        self._units, per_batch = self._plan(batch_size)
        self.per_epoch = -(-self._units // per_batch)
        self._epoch, self._order = -1, torch.empty(0, device="cpu")

    def at(self, step: int) -> AbstractContextManager[None]:
        """A context in which the model holds this step's batch."""
        model = self.model
        partition = model.block_state.of(model.X)
        if partition.order is not self._blocks.partition.order:
            self._blocks = Blocks(partition)
        epoch, position = divmod(step, self.per_epoch)
        if epoch != self._epoch:
            self._epoch, self._order = epoch, self._shuffle(self._units, 2 * epoch)
        start, stop = (x * self._units // self.per_epoch for x in (position, position + 1))
        rows, blocks, share = self._compose(self._order[start:stop], step)
        # Scaling by blocks rather than by rows is unbiased even if blocks differ in size.
        scale = self._units / (stop - start) * model.num_data / len(model.X)
        device = model.X.device
        share = share if share is None else share.to(device, torch.float64)
        return model.on_batch(Batch(rows.to(device), scale, share), blocks.to(device))

    def _plan(self, batch_size: int) -> tuple[int, int]:
        """The number of units (here blocks) in an epoch, and in a batch."""
        partition = self._blocks.partition
        return partition.num_blocks, max(batch_size // partition.largest, 1)

    def _compose(self, chosen: Tensor, step: int) -> tuple[Tensor, Partition, Tensor | None]:
        """The rows of the ``chosen`` units, their blocks, and each row's weight if not all 1."""
        return *self._blocks.take(chosen), None

    def _shuffle(self, count: int, stream: int) -> Tensor:
        """A permutation of ``count`` items that is fixed by the seed and ``stream``."""
        generator = torch.Generator().manual_seed((self.seed * 1_000_003 + stream) % 2**63)
        return torch.randperm(count, generator=generator, device="cpu")


class MixedBatches(Batches):
    """Mini-batches of random rows plus a few whole blocks, for a less noisy gradient.

    A batch of spatial blocks alone covers little of the input space. So the bound is split as::

        BlockDiagonal = Σ_n Diagonal_n + Σ_b (BlockDiagonal_b − Σ_{n in b} Diagonal_n)

    Random rows estimate the first sum. The second hardly depends on y, so a few blocks estimate it
    well: their rows enter twice, as blocks and then singly with the opposite weight. The estimate
    is unbiased. An epoch's units are rows.
    """

    def _plan(self, batch_size: int) -> tuple[int, int]:
        partition = self._blocks.partition
        wanted = max(batch_size // (4 * partition.largest), 2)
        self._blocks_per_batch = min(wanted, partition.num_blocks)
        return partition.num_rows, max(3 * batch_size // 4, 1)

    def _compose(self, chosen: Tensor, step: int) -> tuple[Tensor, Partition, Tensor | None]:
        total, count = self._blocks.partition.num_blocks, self._blocks_per_batch
        rows, blocks = self._blocks.take(self._shuffle(total, 2 * step + 1)[:count])
        gain = total / count * len(chosen) / self._units
        weights = torch.full_like(rows, gain, dtype=torch.float64)
        share = torch.cat([weights, -weights, weights.new_ones(len(chosen))])
        partition = Partition((*blocks.runs, (1, len(rows) + len(chosen))))
        return torch.cat([rows, rows, chosen.to(rows.device)]), partition, share


def batches_for(objective: Objective, batch_size: int | None, seed: int) -> Batches | None:
    """The mini-batches for this model and loss, or ``None`` if each step should see all rows."""
    model = objective.module
    if not isinstance(model, VariationalSparseGP) or model.fixed_inputs() is None:
        if batch_size is not None and any(batch_size < gp.count_rows() for gp in objective.gps):
            raise ValueError(
                "batch_size needs a VariationalSparseGP with fixed inputs. "
                "SparseGPRegression passes over all its data in chunks, in constant memory."
            )
        return None
    size = int(batch_size or (DEFAULT_BATCH if len(model.X) > 2 * DEFAULT_BATCH else len(model.X)))
    if size >= len(model.X):
        return None
    exact = isinstance(objective.loss, StructuredELBO | BlackBoxAlpha)
    blocks = model.resolved_approx.shrinkage == "precision" and model.block_state.has_blocks
    return (MixedBatches if exact and blocks else Batches)(model, size, seed)
