"""Applies the inverse of a triangular factor to many rows, by solves or by products."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .linalg import MOST_SIDES, solve_rows, tiles

_TILE = 64


@dataclass(frozen=True)
class Whitener:
    """Multiplies by ``L⁻¹``, with no gradient.

    :param inverse: ``L⁻¹``, if its rounding error, which grows with the condition number of L,
        does no harm. Products that skip its zeros take about half the time of solves.
    """

    tril: Tensor
    inverse: Tensor | None = None

    def __call__(self, rows: Tensor) -> Tensor:
        """``rows L⁻ᵀ``, for shape ``(n, M)``."""
        if self.inverse is None:
            return solve_rows(self.tril, rows)
        result = rows.new_empty(rows.shape)
        for start, stop in tiles(rows, _TILE):
            result[:, start:stop].addmm_(rows[:, :stop], self.inverse[start:stop, :stop].mT, beta=0)
        return result

    def back(self, rows: Tensor) -> Tensor:
        """``rows L⁻¹``. It may overwrite ``rows``."""
        if self.inverse is None:
            for part in rows.split(MOST_SIDES):
                torch.linalg.solve_triangular(self.tril.mT, part.mT, upper=True, out=part.mT)
            return rows
        result = rows.new_empty(rows.shape)
        for start, stop in tiles(rows, _TILE):
            result[:, start:stop].addmm_(rows[:, start:], self.inverse[start:, start:stop], beta=0)
        return result
