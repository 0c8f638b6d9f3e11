"""Fits a Gaussian site to each row of a batch, for all the ``LatentGP`` s that those rows read.

The sites are variational under the ELBO, and those of Power EP for α > 0. They give q(f|u) a mean
within each block of nearby rows. A *run* is one execution of the guide and the model. Once its
gradient has been taken, each GP stores its sites, to start from next epoch and to predict with.

Stored sites go stale in one way that matters. An intercept and a constant added to f can be traded
for each other at almost no cost, so they never settle, and sites from different steps would assume
different constants. So each step scores one :class:`ReferenceBatch` again, finds the offset of f
that restores the slope of its likelihood, and moves all stored sites by that.

Below, d is the number of latent processes of all the GPs together, and n the number of rows.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..guide.sites import (
    CONVERGED_SCHEDULE,
    MINIBATCH_SCHEDULE,
    BlockedProcess,
    SiteStructure,
    by_part,
    fit_batch_sites,
    stacked_marginals,
)
from ..guide.structure import Structure
from ..models.detail import BatchRows
from ..numerics.linalg import add_diagonal, diagonal
from ..numerics.row_sites import Improper, Sites
from ..numerics.site_fitting import QuadratureRule
from ..runtime.devices import seeded_rng
from .likelihood import CannotIntegrate, RowLikelihood
from .traces import Run

#: A reference batch is replaced after this many steps, since its q(f) no longer fits its rows.
_REFERENCE_STEPS = 50
#: A relative ridge on the curvature, which shares an offset evenly among GPs that are only added.
_RIDGE = 1e-3


class BatchSites:
    """The EP sites of one run. ``structures`` has the q(f|u) of each GP, given those.

    :param scale: The plate's scale N / n, by which the log likelihood has already been multiplied.
    :param structures: The q(f|u) that each GP's guide has.
    :param batches: The rows of each GP; ``None`` if it takes no sites, and so keeps its q(f|u).
    """

    def __init__(
        self,
        likelihood: RowLikelihood,
        scale: Tensor | float,
        structures: list[Structure],
        batches: list[BatchRows | None],
    ) -> None:
        self._likelihood, self._scale, self._batches = likelihood, scale, batches
        self._first = first = next(filter(None, batches))  # Its GP holds the reference for all.
        minibatch_step = torch.is_grad_enabled() and first.is_batch
        offset = torch.cat([_stored_offset(*x) for x in zip(batches, structures, strict=True)])
        gps = [batch and batch.gp for batch in batches]

        reference = first.stored.reference if minibatch_step and first.stored else None
        moved = reference.offset_now(likelihood.run, gps, offset) if reference else None
        offset = offset if moved is None else moved
        self._offsets = by_part(
            offset, [torch.Size([*q.process.shape[:-1], 1]) for q in structures]
        )
        self.structures = self._fit(structures, minibatch_step)
        if minibatch_step and (
            reference is None or moved is None or reference.steps >= _REFERENCE_STEPS
        ):
            reference = ReferenceBatch(likelihood, gps, self.structures, offset)
        self._reference = reference

    def store(self, random: bool) -> None:
        """Give each GP its sites.

        :param random: Whether they depend on draws of other latent values.
        """
        for batch, q, offset in zip(self._batches, self.structures, self._offsets, strict=True):
            if batch and isinstance(q, SiteStructure):
                batch.store(q.sites, offset, random)
        if self._reference and (stored := self._first.stored):
            stored.reference = self._reference
            stored.reference.steps += 1

    def _fit(self, structures: list[Structure], minibatch_step: bool) -> list[Structure]:
        parts: list[BlockedProcess | Structure] = []
        starts: list[Sites | None] = []
        for q, batch, offset in zip(structures, self._batches, self._offsets, strict=True):
            parts.append(BlockedProcess(q.process, batch.partition) if batch else q)
            starts.append(batch.stored_sites(offset) if batch else None)
        alpha, schedule = (
            self._likelihood.run.alpha,
            MINIBATCH_SCHEDULE if minibatch_step else CONVERGED_SCHEDULE,
        )
        try:
            found = fit_batch_sites(parts, starts, self._log_likelihood, alpha, schedule)
        except Improper as error:
            reason = error.__cause__ or "the likelihood is not finite at every quadrature node"
            raise CannotIntegrate(str(reason)) from None
        return [
            SiteStructure(part, sites, q.divergence()) if isinstance(part, BlockedProcess) else q
            for part, sites, q in zip(parts, found, structures, strict=True)
        ]

    def _log_likelihood(self, f: Tensor) -> Tensor:
        """Unscaled, of shape ``(K, n)`` for f of shape ``(K, d, n)``."""
        try:
            return self._likelihood(f).sum(1) / self._scale
        except CannotIntegrate as reason:  # The site update was too large, and will be halved.
            raise Improper from reason


def _stored_offset(batch: BatchRows | None, q: Structure) -> Tensor:
    """The last offset of one GP's sites, shape ``(processes, 1)``; zero if it has none."""
    if batch and (stored := batch.stored):
        return stored.offset.reshape(-1, 1)
    return q.process.u_loc.new_zeros(q.process.shape[:-1].numel(), 1, dtype=torch.float64)


class _Marginals(NamedTuple):
    sites: Sites
    loc: Tensor  #: (n, d, 1)
    cov: Tensor  #: (n, d, d)


class ReferenceBatch:
    """One batch with its q(f), and the slope of its expected log likelihood in an offset of f.

    :param gps: The GPs that the batch reads, with ``None`` for each that takes no sites.
    :param offset: The offset of the sites in this step, shape ``(d, 1)``.
    """

    def __init__(
        self,
        likelihood: RowLikelihood,
        gps: Sequence[object],
        structures: Sequence[Structure],
        offset: Tensor,
    ) -> None:
        self._likelihood, self._gps = likelihood, gps
        self._free = torch.ones_like(offset)  # Which processes have sites, and so may move.
        counts = [q.process.shape[:-1].numel() for q in structures]
        for gp, free in zip(gps, self._free.split(counts), strict=True):
            free.fill_(gp is not None)
        loc, var = (x.detach().mT for x in stacked_marginals(structures))
        self._loc, self._cov = loc[..., None] - offset, var.clamp(min=1e-300).diag_embed()
        self._slope = self._derivatives(likelihood.run, offset)[0]
        self.steps = 0  #: how many training steps have used it

    def offset_now(self, run: Run, gps: Sequence[object], offset: Tensor) -> Tensor | None:
        """The offset after a Newton step; or ``None`` if the batch cannot be scored again."""
        if gps != self._gps:
            return None
        try:
            slope, curvature = self._derivatives(run, offset)
        except Exception:  # The user's code may have moved on, and need not run on old rows.
            return None
        with suppress(torch.linalg.LinAlgError):  # The likelihood need not be concave.
            ridge = _RIDGE * diagonal(curvature).abs() + 1e-12
            tril = torch.linalg.cholesky(
                add_diagonal(curvature * self._free * self._free.mT, ridge)
            )
            step = torch.cholesky_solve((slope - self._slope) * self._free, tril)
            # f has about unit variance, and the quadratic model holds no further than that.
            return offset + step.nan_to_num(0, 0, 0).clamp(-1, 1)
        return None

    @torch.no_grad()
    def _derivatives(self, run: Run, offset: Tensor) -> tuple[Tensor, Tensor]:
        """The slope ``(d, 1)`` and curvature ``(d, d)`` of the expected log likelihood in offset.

        They are the sums of those of the Gaussian sites that match each row's likelihood.
        """
        log_likelihood, loc = self._likelihood.replayed_in(run), self._loc + offset

        def evaluate(values: Tensor, means: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
            return log_likelihood(values.mT).mT.double(), loc.new_zeros(())

        no_sites = Sites(torch.zeros_like(self._cov), torch.zeros_like(loc))
        rule = QuadratureRule(
            torch.ones_like(loc[..., 0], dtype=torch.bool), evaluate, alpha=0.0, level=0
        )
        with seeded_rng(loc.device, 0):
            sites = rule(_Marginals(no_sites, loc, self._cov)).sites
        return sites.slope(loc).sum(0), sites.precision.sum(0)
