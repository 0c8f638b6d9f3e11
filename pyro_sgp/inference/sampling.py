"""Draws from the posterior: by importance sampling if that passes its checks, and else by MCMC."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.notices import Progress
from . import mcmc
from .draws import Draws, draw_fields_given
from .gaussians import GaussianApproximation
from .hamiltonian import Check, check_approximation
from .importance import ImportanceSampler
from .laplace import MAX_LAPLACE_SIZE
from .marginal.stacks import concatenate, take
from .proposals import Component, Gaussian

#: At this cost of one θ, as many effective draws are wanted as samples were asked for.
_USUAL_COST = 20_000
#: The range of the effective draws that are wanted for 1,000 samples.
_MIN_WANTED = 100
_MAX_WANTED = 6000
#: The check of q takes this many draws of the fields at each θ.
_CHECKED_DRAWS = 32


class Outcome(NamedTuple):
    """How the draws were made, and what their checks found."""

    method: str
    details: str
    effective_size: float
    log_evidence: float
    evidence_error: float = 0.0
    num_chains: int = 1
    r_hat: float | None = None
    diverging: Tensor | None = None
    warning: str | None = None
    q_is_accurate: bool = False  #: whether q is known to describe the fields' posterior


def effective_wanted(approx: GaussianApproximation, count: int) -> int:
    """The effective number of draws to aim for, given ``count`` samples.

    The cheaper a draw is, the more are taken, which shows thin ridges. A ``count`` below 1,000
    lowers the aim of a dear model only if it is below that aim.
    """
    aim = min(max(1000 * (_USUAL_COST / approx.cost) ** 0.6, _MIN_WANTED), _MAX_WANTED)
    aim = min(aim, count) if max(aim, count) < 1000 else aim * count / 1000
    return round(max(aim, _MIN_WANTED))


def sample(
    approx: GaussianApproximation, modes: Sequence[Gaussian], method: str, count: int, bar: Progress
) -> tuple[Draws, Outcome]:
    """Take ``count`` draws by one of ``infer``'s methods. The best mode comes first."""
    wanted, size, problem = effective_wanted(approx, count), len(modes[0].loc), None
    if size > MAX_LAPLACE_SIZE:
        return _by_chains(approx, modes[0], [], method, count, bar)
    bar.stage("draws", 0.85, 2 * wanted // approx.chunk + 1)
    field_draws = math.ceil(1.6 * count / wanted) if size else 0  # Enough for most repeats of a θ.
    sampler = ImportanceSampler(approx, modes, wanted, field_draws, bar.step)
    if method in ("auto", "laplace"):
        check = _check(approx, sampler)
        if check.problem is None or method == "laplace":
            sampler.run()
        if (problem := check.problem or sampler.problem()) is None or method == "laplace":
            return _by_resampling(approx, sampler, count, check._replace(problem=problem), bar)
    known = [*sampler.proposal(), *((mode, 0.3) for mode in modes[1:])] if size else []
    draws, outcome = _by_chains(approx, sampler.around, known, method, count, bar)
    if problem is not None:
        outcome = outcome._replace(details=f"{outcome.details} (since {problem})")
    return draws, outcome


def _check(approx: GaussianApproximation, sampler: ImportanceSampler) -> Check:
    """Check q at a few of the first round's values of θ."""
    number = max(min(sampler.wanted, 1000) // _CHECKED_DRAWS, 4)
    thetas, estimates, counts = sampler.resample(number)
    members = torch.arange(len(thetas), device=counts.device).repeat_interleave(counts)
    chunks = (take((thetas, estimates.sites), x) for x in members.split(approx.chunk))
    q = concatenate([approx.whitened(*chunk) for chunk in chunks])
    return check_approximation(approx, q, _CHECKED_DRAWS)


def _by_resampling(
    approx: GaussianApproximation,
    sampler: ImportanceSampler,
    count: int,
    check: Check,
    bar: Progress,
) -> tuple[Draws, Outcome]:
    thetas, estimates, counts = sampler.resample(count)
    bar.stage("fields", 1.0, len(thetas) // approx.chunk + 1)
    draws = draw_fields_given(
        approx, thetas, counts, bar.step, estimates=estimates, corrections=check.corrections
    )
    effective = min(sampler.effective_size, count**2 / counts.square().sum().item())
    warning = f'The approximation fails its check: {check.problem}. Use method="mcmc".'
    return draws, Outcome(
        method="laplace",
        details=f"Laplace with importance sampling, {sampler.describe_tail()}",
        effective_size=effective if sampler.dim else count,
        log_evidence=sampler.log_evidence(),
        warning=warning if check.problem else None,
        q_is_accurate=check.is_accurate,
    )


def _by_chains(
    approx: GaussianApproximation,
    around: Gaussian,
    known: Sequence[Component],
    method: str,
    count: int,
    bar: Progress,
) -> tuple[Draws, Outcome]:
    wanted = min(effective_wanted(approx, count), count)
    if method == "nuts":
        bar.restart("NUTS", count + mcmc.WARMUP)
        run = mcmc.run_nuts(approx, around, max(count, 8), bar.step)
    else:
        # Four to ten chains: as many as each give 40 effective draws, and if possible equally long.
        options = range(4, min(max(wanted // 40, 5), 10) + 1)
        method, chains = "mcmc", max(options, key=lambda x: (count % x == 0, x))
        bar.restart("chains", 4 * mcmc.WARMUP)
        sampler = mcmc.Chains(approx, around, known, chains, bar.step)
        run = sampler.run(math.ceil(count / chains), max(wanted / 2, 2 * _MIN_WANTED))
        around = sampler.around
    (effective, r_hat), (chains, length) = run.diagnostics(), run.thetas.shape[:2]
    evidence = mcmc.bridge_evidence(approx, run, around, min(max(wanted, _MIN_WANTED), 256))

    thinned = torch.linspace(0, length - 1, math.ceil(count / chains), device=around.loc.device)
    thetas, noise = (x[:, thinned.long()].flatten(0, 1)[:count] for x in (run.thetas, run.noise))
    is_new = torch.cat([thinned[:1] >= 0, thetas.diff(dim=0).any(1)])
    counts = is_new.cumsum(0).bincount()[1:]
    draws = draw_fields_given(approx, thetas[is_new], counts, bar.step, noise=noise)

    diverged, warning = 0 if run.diverging is None else int(run.diverging.sum()), None
    details = f"NUTS, {diverged} divergences" if method == "nuts" else f"{chains} exact chains"
    details += f", R-hat {r_hat:.2f}"
    enough = min(mcmc.MIN_EFFECTIVE, chains * length / 3)  # NUTS takes only the draws asked for.
    if r_hat > mcmc.MAX_R_HAT or effective < enough or diverged > length / 50:
        warning = (
            f"The chains have not explored the posterior ({details}, {effective:.0f} effective "
            "draws), so its means and spreads may be wrong. Raise num_samples, tighten vague "
            "priors, or remove parameters that the data cannot tell apart."
        )
    diverging = None if run.diverging is None else run.diverging[:count]
    effective = min(effective, count)
    return draws, Outcome(method, details, effective, *evidence, chains, r_hat, diverging, warning)
