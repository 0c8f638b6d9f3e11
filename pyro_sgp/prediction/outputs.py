"""Prediction of several outputs that each have a separate GP."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..data.inputs import Data, as_tensor
from ..data.reading import count_rows, observed, split_noise, split_targets, take_rows
from ..data.tables import Table, check_index, read_table
from .interface import Predictor, stack_pairs
from .posterior import Moments, Posterior


class OutputsPosterior(Predictor):
    """One posterior for each output. Their results are stacked, where a mixture's are averaged.

    Results have the outputs first, in the order of training: a mean has shape ``(outputs, n)``.
    ``noise`` may be shaped like the targets. A missing target has a log density of NaN.
    """

    components: Sequence[Posterior]
    names: list[str] | None  #: of the outputs, if they came as a data frame

    def __init__(
        self, components: Sequence[Posterior], names: list[str] | None, by_row: bool
    ) -> None:
        super().__init__()
        self.components = cast(Sequence[Posterior], nn.ModuleList(components))
        self.names, self.by_row = names, by_row

    def forward(
        self,
        Xnew: Data,
        full_cov: bool = False,
        noiseless: bool = True,
        *,
        noise: Data | None = None,
    ) -> Moments:
        X = self._table(Xnew)
        pairs = zip(self.components, self._split_noise(X, noise), strict=True)
        return stack_pairs(part(X, full_cov, noiseless, noise=variance) for part, variance in pairs)

    def gaussian_moments(self, Xnew: Data, full_cov: bool, noiseless: bool) -> Moments:
        X = self._table(Xnew)
        return stack_pairs(x.gaussian_moments(X, full_cov, noiseless) for x in self.components)

    def predict(self, Xnew: Data) -> Tensor | np.ndarray:
        X = self._table(Xnew)
        each = [part.predict(X) for part in self.components]
        if all(isinstance(x, Tensor) for x in each):
            return torch.stack(cast(list[Tensor], each))
        return np.array([x.tolist() for x in each], object)

    def interval(
        self, Xnew: Data, level: float = 0.95, noiseless: bool = False, *, noise: Data | None = None
    ) -> tuple[Tensor, Tensor]:
        X = self._table(Xnew)
        pairs = zip(self.components, self._split_noise(X, noise), strict=True)
        return stack_pairs(
            part.interval(X, level, noiseless, noise=variance) for part, variance in pairs
        )

    def class_probs(self, Xnew: Data) -> Tensor:
        X = self._table(Xnew)
        return torch.stack([part.class_probs(X) for part in self.components])

    def log_predictive(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> Tensor:
        densities = [
            with_gaps(part.log_predictive(X, y, noise=variance), seen)
            for part, X, y, variance, seen in self._observed(Xnew, ynew, noise)
        ]
        return torch.stack(densities)

    def update(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> "OutputsPosterior":
        each = self._observed(Xnew, ynew, noise)
        parts = [part.update(X, y, noise=variance) for part, X, y, variance, _ in each]
        return OutputsPosterior(parts, self.names, self.by_row)

    def sample_paths(
        self, num_paths: int, *, num_features: int = 1024, generator: torch.Generator | None = None
    ) -> nn.Module:
        return _Stacked(
            part.sample_paths(num_paths, num_features=num_features, generator=generator)
            for part in self.components
        )

    def description(self) -> dict[str, object]:
        return {**super().description(), "outputs": [self.names, self.by_row]}

    @property
    def gps(self) -> Sequence[Posterior]:
        return self.components

    def isolate(
        self, output: int, X: Data | None, y: Data | None
    ) -> tuple[Predictor, int, Data | None]:
        y = None if X is None or y is None else self.split_targets(X, y)[output]
        return self.components[output], 0, y

    def split_targets(self, Xnew: Data, ynew: Data) -> list[Any]:
        """The targets of each output."""
        rows = count_rows(self._table(Xnew))
        targets = split_targets(ynew, rows, "ynew", self.names, self.by_row)[0]
        if len(targets) != len(self.components) or count_rows(targets[0]) != rows:
            raise ValueError(
                f"Expected ynew to have {len(self.components)} outputs for {rows} rows, but got "
                f"{len(targets)} for {count_rows(targets[0])}."
            )
        return targets

    def _table(self, Xnew: Data) -> Any:
        """A tensor or a table, which each output encodes with the categories that it has seen."""
        names = self.components[0].scaling.column_names()
        return read_table(Xnew, "Xnew", names) or as_tensor(Xnew, "Xnew")

    def _split_noise(self, X: Tensor | Table, noise: Data | None) -> list[Tensor | None]:
        return split_noise(noise, count_rows(X), len(self.components), self.names, self.by_row)

    def _observed(
        self, Xnew: Data, ynew: Data, noise: Data | None
    ) -> Iterable[tuple[Posterior, Data, Data, Tensor | None, Tensor]]:
        """Each posterior, with its inputs, targets and noise where it has a target, and a mask."""
        check_index(Xnew=Xnew, ynew=ynew, noise=noise)
        X = self._table(Xnew)
        targets, noises = self.split_targets(X, ynew), self._split_noise(X, noise)
        for part, y, variance in zip(self.components, targets, noises, strict=True):
            if isinstance(y, Table) and not part.is_classifier:
                y = as_tensor(part.scaling.as_written(y) or y, "ynew")
            seen = observed(y)
            variance = variance[seen] if variance is not None and variance.numel() > 1 else variance
            yield part, take_rows(X, seen, "Xnew"), take_rows(y, seen, "ynew"), variance, seen


class _Stacked(nn.ModuleList):
    """Paths of several outputs, stacked along the second dimension."""

    def forward(self, Xnew: Data) -> Tensor:
        return torch.stack([paths(Xnew) for paths in self], 1)


def with_gaps(values: Tensor, seen: Tensor) -> Tensor:
    """Spread the last dimension over the rows in the mask ``seen``, with NaN at the others."""
    result = values.new_full((*values.shape[:-1], len(seen)), torch.nan)
    result[..., seen] = values
    return result
