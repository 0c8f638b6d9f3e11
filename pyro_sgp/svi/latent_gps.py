"""Integrates out the ``LatentGP`` statements of a trace, where the model allows it.

Gives the GPs of one run their sites, and stores those once the run has been trained on.

Keeps the sites of earlier batches at the level that the rest of the model now leaves for f.

An intercept and the level of f can be traded for each other at almost no cost, so they never
settle. Sites that were fitted an epoch ago would then put each block at another level. So each step
scores one fixed batch again, and finds the common move of f that restores its slope.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from pyro.distributions import Delta
from torch import Tensor

from ..guide.distributions import ConditionalNormal, InducingNormal
from ..guide.protocol import EXACT, PLAN, USAGE
from ..guide.sites import (
    ROUGH,
    SETTLED,
    BlockedProcess,
    SiteStructure,
    by_part,
    fit_batch_sites,
    stacked_marginals,
    tilted,
)
from ..guide.structure import Structure
from ..models.detail import SitePlan
from ..numerics import quadrature
from ..numerics.linalg import add_diagonal, diagonal
from ..numerics.row_sites import Improper, Sites
from ..numerics.site_fitting import Projection
from ..runtime.autograd import when_trained
from ..runtime.devices import has_values, own_random_state
from .likelihood import CannotIntegrate, RowLikelihood
from .traces import Run, batch_shape, check_shape, same_weight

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


def integrate_latent_gps(run: Run) -> tuple[set[str], dict[str, Tensor]]:
    """Return the statements that take the loss's α, and the likelihood's terms by name.

    A GP stays sampled if the guide has used its draw, as for a hidden layer of a deep GP.
    """
    usages = {name: statement["infer"].get(USAGE) for name, statement in run.guide.items()}
    free = [name for name, usage in usages.items() if usage is not None and not usage.used]
    if not free:
        return set(), {}
    try:
        return _integrate(run, free)
    except CannotIntegrate as reason:
        if run.alpha:
            raise ValueError(
                f"BlackBoxAlpha cannot treat this model: {reason}. Use StructuredELBO."
            ) from reason
        run.notices.warn(
            "sampling",
            f"StructuredELBO is sampling f, because {reason}. The estimate is unbiased, for a "
            "prior whose residual f − E[f|u] is independent between blocks.",
        )
        return set(), {}


def _integrate(run: Run, names: list[str]) -> tuple[set[str], dict[str, Tensor]]:
    model, guide, alpha = run.model, run.guide, run.alpha
    for name in names:
        q, p = guide[name]["fn"], model.get(name, {}).get("fn")
        if not isinstance(q, ConditionalNormal) or q.batch_shape:
            raise CannotIntegrate(f"a plate makes a batch of the GP {name!r}")
        if not isinstance(p, ConditionalNormal) or not q.process.matches(p.process):
            raise CannotIntegrate(
                f"model and guide evaluate {name!r} at different inputs or parameters"
            )
    for name, statement in model.items():
        if not statement["is_observed"] and name not in guide:
            raise CannotIntegrate(f"the guide has no site {name!r}")
    rows = guide[names[-1]]["value"].size(-1)
    kept = [name for name in names if guide[name]["value"].size(-1) == rows]
    if alpha and kept != names:
        raise CannotIntegrate("its GPs have different numbers of points")

    order = list(model)
    candidates = [
        name
        for name in order[min(map(order.index, kept)) :]
        if not isinstance(model[name]["fn"], InducingNormal | ConditionalNormal)
        and not model[name]["infer"].keys() & {"_deterministic", EXACT}
    ]
    likelihood = RowLikelihood(run, kept, candidates)
    if not likelihood.rows:
        return set(), {}
    for name in likelihood.rows:
        _check_likelihood(run, name, kept)
    alike = all(same_weight(model[name], model[kept[0]]) for name in kept)
    if alpha and not alike:
        raise CannotIntegrate("its GPs are scaled differently")

    scale = model[kept[0]]["scale"]
    structures = [guide[name]["fn"].structure for name in kept]
    plans = [guide[name]["infer"].get(PLAN) if alike else None for name in kept]
    fitted = BatchSites(likelihood, scale, structures, plans) if any(plans) else None
    structures = fitted.structures if fitted else structures
    if alpha:
        total = scale * tilted(structures, lambda f: likelihood(f).sum(1) / scale, alpha)
        terms = {"+".join(likelihood.rows): total}
    else:
        each = quadrature.expected(likelihood, *stacked_marginals(structures)).sum(-1)
        terms, total = dict(zip(likelihood.rows, each, strict=True)), each.sum()
    if has_values(total) and not total.isfinite():
        raise CannotIntegrate("the likelihood is not finite at every quadrature node")
    integrated = set(kept)
    for name, structure, plan in zip(kept, structures, plans, strict=True):
        guide[name]["fn"].structure = structure
        if plan is None:
            integrated.add(name.removesuffix("f") + "u")
    if fitted:
        when_trained(next(iter(terms.values())), partial(fitted.keep, _draws_more(run, kept)))
    return integrated, terms


def _draws_more(run: Run, gps: list[str]) -> bool:
    """Whether the guide draws anything at random that the likelihood may read."""
    own = tuple(name.removesuffix("f") for name in gps)
    others = (x["fn"] for name, x in run.guide.items() if not name.startswith(own))
    return not all(isinstance(getattr(fn, "base_dist", fn), Delta) for fn in others)


def _check_likelihood(run: Run, name: str, gps: list[str]) -> None:
    """Check that a statement which depends on f is shaped and scaled to match the GPs."""
    statement = run.model[name]
    if run.alpha and not statement["is_observed"]:
        raise CannotIntegrate(f"the latent site {name!r} depends on f")
    log_prob = statement["value"].new_empty(()).expand(batch_shape(statement))
    check_shape(statement, log_prob, run.nesting)
    for gp in gps:
        process = run.guide[gp]["fn"].process
        for frame in statement["cond_indep_stack"]:
            subsamples = frame.size == len(process.X) and frame.full_size != frame.size
            if subsamples and frame.full_size != process.num_data:
                raise ValueError(
                    f"The plate {frame.name!r} subsamples {frame.full_size} points, but the GP "
                    f"{gp!r} is scaled for {process.num_data}. Call its model and guide inside "
                    f"the plate, or give it num_data={frame.full_size}."
                )
