"""What ``autofit`` returns for several outputs."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..data.inputs import Data
from ..prediction.leave_one_out import LeaveOneOut
from ..prediction.outputs import OutputsPosterior, with_gaps
from .regression import SparseGPRegression
from .summary import Summary
from .variational import VariationalSparseGP

Fitted = SparseGPRegression | VariationalSparseGP


class IndependentGPs(nn.Module):
    """A fitted model for each output, with its own kernel, noise and rows.

    ``autofit`` returns one for targets of several columns::

        model = sgp.autofit(X, frame[["height", "weight"]])
        mean = model.posterior().predict(Xnew)  # shape (2, n)
        kernel = model["weight"].kernel         # or model[1]
    """

    models: Sequence[Fitted]
    seen: Tensor  #: (outputs, N), which of the user's rows had a target

    def __init__(
        self, models: Sequence[Fitted], seen: Sequence[Tensor], names: Sequence[Any], by_row: bool
    ) -> None:
        super().__init__()
        self.models, self.by_row = cast(Sequence[Fitted], nn.ModuleList(models)), by_row
        self.names = None if names[0] is None else list(names)
        self.register_buffer("seen", torch.stack(list(seen)))

    def __len__(self) -> int:
        return len(self.models)

    def __getitem__(self, output: str | int) -> Fitted:
        if isinstance(output, str) and output not in (self.names or ()):
            raise KeyError(f"Expected one of the outputs {self.names}, but got {output!r}.")
        return self.models[(self.names or []).index(output) if isinstance(output, str) else output]

    @property
    def neighbors(self) -> int | None:
        """The most that any output uses. Assigning to it sets that of each."""
        return max(model.neighbors or 0 for model in self.models) or None

    @neighbors.setter
    def neighbors(self, count: int | None) -> None:
        for model in self.models:
            model.neighbors = count

    def forward(self, Xnew: Data, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        """The same as ``posterior()(Xnew, ...)``."""
        return self.posterior()(Xnew, *args, **kwargs)

    def posterior(self, neighbors: int | None = None) -> OutputsPosterior:
        """A frozen predictor of all outputs. By default each keeps its own number of neighbours."""
        parts = [model.posterior(neighbors) for model in self.models]
        return OutputsPosterior(parts, self.names, self.by_row)

    def loo(self) -> LeaveOneOut:
        """Leave-one-out predictions, of shape ``(outputs, N)``, with NaN at missing targets."""
        fields = zip(*(model.loo() for model in self.models), strict=True)
        return LeaveOneOut(*(torch.stack(list(map(with_gaps, x, self.seen))) for x in fields))

    def summary(self) -> str:
        """Each output's summary."""
        names = self.names or range(len(self))
        parts = zip(names, self.models, strict=True)
        return Summary("\n\n".join(f"Output {name}: {model.summary()}" for name, model in parts))
