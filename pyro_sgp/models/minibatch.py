"""The base class of a model that can train on mini-batches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.fingerprints import is_subset
from ..data.inputs import Data, check_count
from ..geometry.partition import Partition
from .blocking import FullInputs
from .with_data import GPWithData, moved


class FullData(NamedTuple):
    """The full training data, kept while the model holds a mini-batch."""

    whole: FullInputs
    y: Tensor | None


class MinibatchGP(GPWithData):
    """Adds ``num_data``. While it holds a batch, it remembers the full data if it has seen them."""

    num_data: int

    _full: FullData | None = None
    _batch_scale: float | None = None
    _batch_share: Tensor | None = None
    _batch_rows: Tensor | None = None

    def set_data(
        self,
        X: Data,
        y: Data | None = None,
        *,
        num_data: int | None = None,
        partition: Data | None = None,
    ) -> None:
        """Replace the data, usually by a mini-batch.

        A batch of whole blocks, as from :class:`BlockSampler`, keeps them. Any other batch is
        split into blocks of its own, which is a valid bound too.

        :param num_data: The size of the full data, if it has changed.
        :param partition: One integer block label per row, in place of the approximation's own.
        """
        if "block_state" not in vars(self):
            super().set_data(X, y)
            return
        size = self.num_data if num_data is None else read_num_data(num_data)
        full = self._full
        if (
            full is None
            and (held := self.fixed_inputs()) is not None
            and len(held) == self.num_data
        ):
            full = FullData(FullInputs(held, self.block_state), self.y)
        super().set_data(X, y, partition=partition)
        if num_data is None and full is not None and self.y is not None:
            # Data with more rows than the full data replace them.
            size = max(size, self.count_rows())
        if self._latent_inputs and self.count_rows() < size and partition is None:
            # Latent inputs usually keep their blocks, but a new batch has different rows.
            self._reset_blocks(self.block_state.seed)
        self._full = full if self.count_rows() < size == self.num_data else None
        self.num_data = size
        self.block_state.batch = self.count_rows() < size
        self.block_state.whole = None if self._full is None else self._full.whole

    def full_data(self) -> tuple[Tensor, Tensor]:
        """All training inputs ``(N, ...)`` and targets ``(..., N)``, even during a mini-batch."""
        if self._full is not None and self._full.y is not None:
            X, y = self._full.whole.X, self._full.y
            if self.y is not None and not is_subset((self.X, self.y), (X, y)):
                raise ValueError(
                    f"The model's {self.count_rows()} rows count as a batch of its earlier "
                    f"{len(X)}, but are not among them. If they are new data, say so: "
                    f"set_data(X, y, num_data={self.count_rows()})."
                )
            return X, y
        X, y = super().full_data()
        if len(X) < self.num_data:
            raise ValueError(
                f"This needs all {self.num_data} training points, but the model holds a batch of "
                f"{len(X)}. Call set_data(X, y) with the full data first."
            )
        return X, y

    def leave_batch(self) -> None:
        """Go back to the full data, if a loop has left the model on a batch of them."""
        if self._full is not None:
            self.set_data(*self.full_data())

    @contextmanager
    def on_full_data(self) -> Iterator[None]:
        """A context in which the model holds its full data, and after which it holds its batch."""
        state = self.__dict__
        if self._full is None:
            yield
            return
        before = {name: state[name] for name in ("X", "y", "block_state", "_full")}
        X, y = self.full_data()
        state.update(X=X, y=y, block_state=self._full.whole.blocking, _full=None)
        try:
            yield
        finally:
            state.update(before)

    @contextmanager
    def on_batch(
        self, rows: Tensor, partition: Partition, scale: float, share: Tensor | None
    ) -> Iterator[None]:
        """A context in which the model holds only ``rows``, without the checks of ``set_data``.

        :param rows: Indices into the current data, shape ``(n,)``.
        :param partition: The blocks of those rows.
        :param scale: The factor on the batch's terms of the objective.
        :param share: A further factor for each row, shape ``(n,)``, equal within a block.
        """
        state = self.__dict__
        state.update(_batch_scale=scale, _batch_share=share, _batch_rows=rows)
        try:
            with self.on_rows(rows, partition):
                yield
        finally:
            state.update(_batch_scale=None, _batch_share=None, _batch_rows=None)

    def _noise_of_batch(self, noise: Tensor) -> Tensor:
        """The current rows' entries of a noise variance that has one for each of the full data."""
        if self._batch_rows is not None:
            return noise[..., self._batch_rows]
        full = self._full
        if full is None or full.y is None or noise.size(-1) != len(full.whole.X):
            return noise
        first, last = full.whole.find(self.X, self.y, full.y)
        if not torch.equal(noise[..., first], noise[..., last]):
            raise ValueError(
                "Some rows are equal in X and y but differ in noise, so set_data cannot tell which "
                "the batch holds. Train with fit, which knows."
            )
        return noise[..., first]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        if self._full is not None:
            whole, y = self._full
            whole = FullInputs(moved(whole.X, fn, self.scaling), whole.blocking)
            self._full = FullData(whole, y if y is None else moved(y, fn, self.scaling))
        return self


def read_num_data(num_data: float) -> int:
    """Check ``num_data``, accepting a whole float such as ``1e6``."""
    whole = int(num_data) if isinstance(num_data, float) and num_data.is_integer() else num_data
    check_count(whole, "num_data")
    return int(whole)
