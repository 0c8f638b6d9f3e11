"""Gives the GPs of one run their sites, and stores those once the run has been trained on."""

import torch
from torch import Tensor

from ..guide.sites import ROUGH, SETTLED, BlockedProcess, SiteStructure, fit_batch_sites
from ..guide.structure import Structure
from ..models.detail import SitePlan
from ..numerics.row_sites import Improper
from .level import Reference
from .likelihood import CannotIntegrate, RowLikelihood


class BatchSites:
    """``structures`` has a q(f|u) with a mean for each GP that has a plan.

    :param scale: Of the batch, which the likelihood's terms include.
    """

    def __init__(
        self,
        likelihood: RowLikelihood,
        scale: Tensor | float,
        structures: list[Structure],
        plans: list[SitePlan | None],
    ) -> None:
        self._likelihood, self._scale, self._plans = likelihood, scale, plans
        self._first = next(filter(None, plans))  # Its GP holds the reference for all.
        training = torch.is_grad_enabled() and self._first.is_batch
        kept = self._first.kept
        reference = kept.reference if kept and training else None
        measured = reference and reference.offsets(likelihood.run, plans)
        self._offsets = measured or [plan.offset if plan else None for plan in plans]
        self.structures = self._fit(structures, training)
        if training and not (reference and measured and not reference.is_old):
            reference = Reference(likelihood, self.structures, plans, self._offsets)
        self._reference = reference

    def keep(self, random: bool) -> None:
        """:param random: Whether the sites depend on draws of other latent values."""
        for plan, own, offset in zip(self._plans, self.structures, self._offsets, strict=True):
            if plan and isinstance(own, SiteStructure):
                plan.keep(own.sites, offset, random)
        if self._reference and (kept := self._first.kept):
            kept.reference = self._reference
            kept.reference.steps += 1

    def _fit(self, structures: list[Structure], rough: bool) -> list[Structure]:
        pairs = zip(structures, self._plans, strict=True)
        parts = [BlockedProcess(x.process, plan.partition) if plan else x for x, plan in pairs]
        offsets = zip(self._plans, self._offsets, strict=True)
        starts = [plan.start(offset) if plan else None for plan, offset in offsets]
        alpha, schedule = self._likelihood.run.alpha, ROUGH if rough else SETTLED
        try:
            sites = fit_batch_sites(parts, starts, self._at_nodes, alpha, schedule)
        except Improper as error:
            reason = error.__cause__ or "the likelihood is not finite at every quadrature node"
            raise CannotIntegrate(str(reason)) from None
        return [
            SiteStructure(part, own, old.divergence()) if isinstance(part, BlockedProcess) else part
            for part, own, old in zip(parts, sites, structures, strict=True)
        ]

    def _at_nodes(self, f: Tensor) -> Tensor:
        try:
            return self._likelihood(f).sum(1) / self._scale
        except CannotIntegrate as reason:  # A step that is too long, and will be halved.
            raise Improper from reason
