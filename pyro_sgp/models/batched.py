"""A model whose data may be one batch of more."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from ..numerics.fingerprints import is_subset
from ..numerics.inputs import Data, check_count
from ..numerics.partition import Partition
from .blocking import Blocking, Whole
from .supervised import SupervisedGP, moved


class _Full(NamedTuple):
    whole: Whole
    y: Tensor | None


class BatchedGP(SupervisedGP):
    """Adds ``num_data``. While it holds a batch, it remembers the full data if it has seen them."""

    num_data: int

    _full: _Full | None = None
    _batch_scale: float | None = None
    _batch_share: Tensor | None = None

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
        if "_blocking" not in vars(self):
            super().set_data(X, y)
            return
        size = self.num_data if num_data is None else read_num_data(num_data)
        full = self._full
        if (
            full is None
            and (held := self._fixed_inputs()) is not None
            and len(held) == self.num_data
        ):
            full = _Full(Whole(held, self._blocking), self.y)
        super().set_data(X, y, partition=partition)
        if num_data is None and full is not None and self.y is not None:
            size = max(size, self._rows())  # More rows than the full data are no batch of them.
        if self._latent_inputs and self._rows() < size and partition is None:
            self._reset_blocks(self._blocking.seed)  # Another batch has other rows, latent or not.
        self._full = full if self._rows() < size == self.num_data else None
        self.num_data = size
        self._blocking.batch = self._rows() < size
        self._blocking.whole = None if self._full is None else self._full.whole

    def _all_data(self) -> tuple[Tensor, Tensor]:
        if self._full is not None and self._full.y is not None:
            X, y = self._full.whole.X, self._full.y
            if self.y is not None and not is_subset((self.X, self.y), (X, y)):
                raise ValueError(
                    f"The model's {self._rows()} rows count as a batch of its earlier {len(X)}, "
                    "but are not among them. If they are new data, say so: set_data(X, y, "
                    f"num_data={self._rows()})."
                )
            return X, y
        X, y = super()._all_data()
        if len(X) < self.num_data:
            raise ValueError(
                f"This needs all {self.num_data} training points, but the model holds a batch of "
                f"{len(X)}. Call set_data(X, y) with the full data first."
            )
        return X, y

    def _leave_batch(self) -> None:
        """Go back to the full data, if a loop has left the model on a batch of them."""
        if self._full is not None:
            self.set_data(*self._all_data())

    @contextmanager
    def _on_batch(
        self, rows: Tensor, partition: Partition, scale: float, share: Tensor | None
    ) -> Iterator[None]:
        """Work on some of the rows for a while, without the checks of ``set_data``."""
        state = self.__dict__
        before = {name: state[name] for name in ("X", "y", "_blocking")}
        blocking = Blocking(self._approx, None, partition=partition)
        state.update(
            X=self.X[rows],
            y=self.y[..., rows],
            _blocking=blocking,
            _batch_scale=scale,
            _batch_share=share,
        )
        try:
            yield
        finally:
            state.update(before, _batch_scale=None, _batch_share=None)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        if self._full is not None:
            whole, y = self._full
            whole = Whole(moved(whole.X, fn, self.scaling), whole.blocking)
            self._full = _Full(whole, y if y is None else moved(y, fn, self.scaling))
        return self


def read_num_data(num_data: float) -> int:
    whole = int(num_data) if isinstance(num_data, float) and num_data.is_integer() else num_data
    check_count(whole, "num_data")
    return int(whole)
