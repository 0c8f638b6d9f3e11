"""Prediction of several outputs that each have a GP of their own."""

from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..data.inputs import Data, as_tensor
from ..data.outputs import count_rows, observed, split_noise, split_targets, take_rows
from ..data.tables import Table, check_index, read_table
from .posterior import Moments, Posterior


class OutputsPosterior(nn.Module):
    """One posterior for each output. The methods are those of :class:`Posterior`.

    Results have the outputs first, in the order of training: a mean has shape ``(outputs, n)``.
    ``noise`` may be shaped like the targets. Targets may have gaps.
    """

    components: Any  #: an ``nn.ModuleList`` of posteriors
    names: list[str] | None  #: of the outputs, if they came as a data frame

    def __init__(
        self, components: Sequence[Posterior], names: list[str] | None, by_row: bool
    ) -> None:
        super().__init__()
        self.components, self.names, self.by_row = nn.ModuleList(components), names, by_row

    def forward(
        self,
        Xnew: Data,
        full_cov: bool = False,
        noiseless: bool = True,
        *,
        noise: Data | None = None,
    ) -> Moments:
        """The mean and variance of f, or of y if not ``noiseless``."""
        X = self._read(Xnew)
        pairs = zip(self.components, self._split_noise(X, noise), strict=True)
        return stack_pairs(part(X, full_cov, noiseless, noise=own) for part, own in pairs)

    def predict(self, Xnew: Data) -> Any:
        """The mean of y, or the most probable label."""
        X = self._read(Xnew)
        each = [part.predict(X) for part in self.components]
        if all(isinstance(x, Tensor) for x in each):
            return torch.stack(each)
        return np.array([x.tolist() for x in each], object)

    def interval(
        self, Xnew: Data, level: float = 0.95, noiseless: bool = False, *, noise: Data | None = None
    ) -> tuple[Tensor, Tensor]:
        """The ends of the central interval for y, or for f if ``noiseless``."""
        X = self._read(Xnew)
        pairs = zip(self.components, self._split_noise(X, noise), strict=True)
        return stack_pairs(part.interval(X, level, noiseless, noise=own) for part, own in pairs)

    def class_probs(self, Xnew: Data) -> Tensor:
        """The probability of each class, shape ``(outputs, n, classes)``."""
        X = self._read(Xnew)
        return torch.stack([part.class_probs(X) for part in self.components])

    def log_predictive(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> Tensor:
        """The log density of each target, and NaN for a missing one."""
        each = self._observed(Xnew, ynew, noise)
        return torch.stack(
            [
                with_gaps(part.log_predictive(X, y, noise=own), seen)
                for part, X, y, own, seen in each
            ]
        )

    def update(self, Xnew: Data, ynew: Data, *, noise: Data | None = None) -> "OutputsPosterior":
        """A new posterior that has also seen these rows."""
        each = self._observed(Xnew, ynew, noise)
        parts = [part.update(X, y, noise=own) for part, X, y, own, _ in each]
        return OutputsPosterior(parts, self.names, self.by_row)

    def sample_paths(self, num_paths: int, **options: Any) -> nn.Module:
        """Function draws. ``paths(Xnew)`` has shape ``(num_paths, outputs, n)``."""
        return _Stacked(part.sample_paths(num_paths, **options) for part in self.components)

    def save(self, path: str | PathLike) -> None:
        """Write a file that :func:`load_posterior` opens."""
        from .storage import save_posterior

        save_posterior(self, path)

    def split_targets(self, Xnew: Data, ynew: Data) -> list[Any]:
        """The targets of each output."""
        rows = count_rows(self._read(Xnew))
        targets = split_targets(ynew, rows, "ynew", self.names, self.by_row)[0]
        if len(targets) != len(self.components) or count_rows(targets[0]) != rows:
            raise ValueError(
                f"Expected ynew to have {len(self.components)} outputs for {rows} rows, but got "
                f"{len(targets)} for {count_rows(targets[0])}."
            )
        return targets

    def _read(self, Xnew: Data) -> Any:
        names = self.components[0].scaling.column_names()
        return read_table(Xnew, "Xnew", names) or as_tensor(Xnew, "Xnew")

    def _split_noise(self, X: Any, noise: Data | None) -> list[Any]:
        return split_noise(noise, count_rows(X), len(self.components), self.names, self.by_row)

    def _observed(self, Xnew: Data, ynew: Data, noise: Data | None) -> Iterable[tuple[Any, ...]]:
        """Each posterior, with its inputs, targets and noise where it has a target, and a mask."""
        check_index(Xnew=Xnew, ynew=ynew, noise=noise)
        X = self._read(Xnew)
        each = zip(
            self.components, self.split_targets(X, ynew), self._split_noise(X, noise), strict=True
        )
        for part, y, own in each:
            if isinstance(y, Table) and not part.is_classifier:
                y = as_tensor(y, "ynew")
            seen = observed(y)
            own = own[seen] if own is not None and own.numel() > 1 else own
            yield part, take_rows(X, seen, "Xnew"), take_rows(y, seen, "ynew"), own, seen


class _Stacked(nn.ModuleList):
    def forward(self, Xnew: Data) -> Tensor:
        return torch.stack([paths(Xnew) for paths in self], 1)


def stack_pairs(pairs: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    first, second = map(torch.stack, zip(*pairs, strict=True))
    return first, second


def with_gaps(values: Tensor, seen: Tensor) -> Tensor:
    """Spread the last dimension over the rows in the mask ``seen``, with NaN at the others."""
    result = values.new_full((*values.shape[:-1], len(seen)), torch.nan)
    result[..., seen] = values
    return result
