"""What ``VariationalSparseGP`` keeps while it holds only some of its rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..data.fingerprints import point_keys
from .blocking import FullInputs


class Batch(NamedTuple):
    """A mini-batch that ``fit`` has chosen, and its weight in the objective."""

    rows: Tensor  #: (n,), indices into the full data
    scale: float  #: the factor on the batch's terms
    share: Tensor | None  #: (n,), a further factor for each row, equal within a block


class FullData(NamedTuple):
    """The full training data, kept after ``set_data`` has replaced them by a mini-batch."""

    whole: FullInputs
    y: Tensor | None

    def check_batch(self, X: Tensor, y: Tensor) -> None:
        """Raise an error unless these rows are among the full data."""
        assert self.y is not None
        keys = point_keys(X.to(self.whole.X.dtype), y.to(self.y.dtype))
        if not torch.isin(keys, point_keys(self.whole.X, self.y)).all():
            raise ValueError(
                f"The model's {len(X)} rows count as a batch of its earlier {len(self.whole.X)}, "
                "but are not among them. If they are new data, say so: "
                f"set_data(X, y, num_data={len(X)})."
            )

    def noise_of(self, X: Tensor, y: Tensor, noise: Tensor) -> Tensor:
        """A batch's entries of ``noise``, if that has a variance for each of the full data."""
        if self.y is None or noise.size(-1) != len(self.whole.X):
            return noise
        first, last = self.whole.find(X, y, self.y)
        if not torch.equal(noise[..., first], noise[..., last]):
            raise ValueError(
                "Some rows are equal in X and y but differ in noise, so set_data cannot tell which "
                "the batch holds. Train with fit, which knows."
            )
        return noise[..., first]
