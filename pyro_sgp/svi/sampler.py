"""Mini-batches of whole blocks."""

from collections.abc import Iterator

import torch
from torch.utils.data import Sampler

from ..data.inputs import Data, as_float, as_tensor, check_count, check_rows
from ..geometry.partition import Blocks, Partition, spatial_partition
from ..models.variational import VariationalSparseGP


class BlockSampler(Sampler[list[int]]):
    """A ``batch_sampler`` for ``DataLoader`` whose batches are whole spatial blocks::

        sampler = sgp.BlockSampler(X, batch_size=512, block_size=model.approx.block_size)
        for Xb, yb in DataLoader(TensorDataset(X, y), batch_sampler=sampler):
            model.set_data(Xb, yb)
            svi.step()

    Each batch is ``batch_size // block_size`` blocks drawn at random, and an epoch visits every
    row once. Several small blocks give less noisy gradients than one large one.

    :param X: All inputs, shape ``(N, ...)``. Distances are taken in these units.
    :param block_size: The block size of the model's approximation.
    :param generator: For the order of the blocks; torch's global one by default.
    """

    def __init__(
        self, X: Data, batch_size: int, block_size: int, *, generator: torch.Generator | None = None
    ) -> None:
        X = as_float(as_tensor(X, "X"))
        check_rows(X, "X")
        check_count(block_size, "block_size")
        points = block_size == 1
        partition = Partition.contiguous(len(X), 1) if points else spatial_partition(X, block_size)
        self._start(partition, batch_size, block_size, generator)

    @classmethod
    def from_model(
        cls,
        model: VariationalSparseGP,
        batch_size: int,
        *,
        generator: torch.Generator | None = None,
    ) -> "BlockSampler":
        """A sampler of the model's own blocks, whose distances are scaled by its lengthscales.

        The model must hold its full data, or have held them before its current batch.
        """
        whole = model.block_state.whole
        if whole is None and model.y is not None:
            model.full_data()  # Refuses a batch of data that the model has never held.
        partition = whole.blocking.of(whole.X) if whole else model.block_state.of(model.X)
        sampler = cls.__new__(cls)
        cls._start(sampler, partition, batch_size, partition.largest, generator)
        return sampler

    def _start(
        self,
        partition: Partition,
        batch_size: int,
        block_size: int,
        generator: torch.Generator | None,
    ) -> None:
        check_count(batch_size, "batch_size")
        whole = batch_size >= partition.num_rows
        if batch_size < block_size and not whole:
            raise ValueError(
                f"Expected batch_size to hold at least one block of {block_size}, but got "
                f"{batch_size}."
            )
        self._blocks, self._count = Blocks(partition.to("cpu")), partition.num_blocks
        self._per_batch = self._count if whole else batch_size // block_size
        self.generator = generator

    def __len__(self) -> int:
        return -(-self._count // self._per_batch)

    def __iter__(self) -> Iterator[list[int]]:
        order = torch.randperm(self._count, generator=self.generator, device="cpu")
        for chosen in order.split(self._per_batch):
            yield self._blocks.take(chosen)[0].tolist()
