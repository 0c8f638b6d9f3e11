"""Keeps the sites of earlier batches at the level that the rest of the model now leaves for f.

An intercept and the level of f can be traded for each other at almost no cost, so they never
settle. Sites that were fitted an epoch ago would then put each block at another level. So each step
scores one fixed batch again, and finds the common move of f that restores its slope.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..guide.sites import by_part, stacked_marginals
from ..guide.structure import Structure
from ..models.detail import SitePlan
from ..numerics.linalg import add_diagonal, diagonal
from ..numerics.row_sites import Sites
from ..numerics.site_rule import Projection
from ..runtime.randomness import own_random_state
from .likelihood import RowLikelihood
from .traces import Run

#: A reference serves so many steps. An older one would no longer fit its rows.
_STEPS = 50
#: Shares a move evenly among GPs that the likelihood only adds up.
_RIDGE = 1e-3


class _Rows(NamedTuple):
    sites: Sites
    loc: Tensor
    cov: Tensor


class Reference:
    """One batch, with its q(f) and the slope of its expected log likelihood in f's level.

    :param offsets: Those of the GPs' sites in this step, or ``None`` where a GP has none.
    """

    def __init__(
        self,
        likelihood: RowLikelihood,
        structures: Sequence[Structure],
        plans: Sequence[SitePlan | None],
        offsets: Sequence[Tensor | None],
    ) -> None:
        self._likelihood, self._gps = likelihood, [plan and plan.gp for plan in plans]
        self._shapes = [torch.Size([*x.process.shape[:-1], 1]) for x in structures]
        loc, var = (x.detach().mT for x in stacked_marginals(structures))
        self._cov, self._loc = var.clamp(min=1e-300).diag_embed(), loc[..., None]
        self._loc = self._loc - self._joined(offsets)
        self.steps = 0
        self._slope = self._derivatives(likelihood.run, self._joined(offsets))[0]

    @property
    def is_old(self) -> bool:
        return self.steps >= _STEPS

    def offsets(self, run: Run, plans: Sequence[SitePlan | None]) -> list[Tensor] | None:
        """After one step of Newton's method; or ``None`` if the batch cannot be scored again."""
        if self._gps != [plan and plan.gp for plan in plans]:
            return None
        offset = self._joined([plan.offset if plan else None for plan in plans])
        with suppress(Exception):  # The user's code may have moved on, and need not run here.
            slope, bend = self._derivatives(run, offset)
            free = self._joined([1.0 if plan else None for plan in plans])
            bend = add_diagonal(bend * free * free.mT, _RIDGE * diagonal(bend).abs() + 1e-12)
            step = torch.cholesky_solve((slope - self._slope) * free, torch.linalg.cholesky(bend))
            return by_part(offset + step.nan_to_num(0, 0, 0).clamp(-1, 1), self._shapes)
        return None

    def _joined(self, values: Sequence[Tensor | float | None]) -> Tensor:
        pairs = zip(values, self._shapes, strict=True)
        each = (self._loc.new_zeros(shape) + (0 if x is None else x) for x, shape in pairs)
        return torch.cat([x.reshape(-1, 1) for x in each])

    @torch.no_grad()
    def _derivatives(self, run: Run, offset: Tensor) -> tuple[Tensor, Tensor]:
        """Of the expected log likelihood in a common move: the first, and minus the second."""
        log_likelihood, loc = self._likelihood.at_present(run), self._loc + offset

        def evaluate(values: Tensor, means: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
            return log_likelihood(values.mT).mT.double(), loc.new_zeros(())

        none = Sites(torch.zeros_like(self._cov), torch.zeros_like(loc))
        rule = Projection(torch.ones_like(loc[..., 0], dtype=torch.bool), evaluate, 0.0, 0)
        with own_random_state(loc.device, 0):
            sites = rule(_Rows(none, loc, self._cov)).sites
        return sites.slope(loc).sum(0), sites.precision.sum(0)
