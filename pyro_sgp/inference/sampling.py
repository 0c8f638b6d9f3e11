"""Draws from the posterior: by importance sampling if that passes its checks, or else exactly."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.progress import Progress
from . import chains, exact
from .draws import Draws, complete
from .evidence import log_evidence
from .gaussians import Fitted, Gaussians
from .importance import ImportanceSampler
from .laplace import MOST_VALUES
from .normal import Gaussian, Share

#: Where a vector has this cost, as many effective draws are wanted as samples. They go as a power
#: of it: down to so many in each 1,000, and up to the third figure, which shows thin ridges.
_USUAL_COST, _LEAST_WANTED, _MOST_WANTED = 20_000, 100, 6000
#: The check gives each of its vectors so many draws of the fields.
_CHECKED = 32
_FEWEST_CHAINS, _MOST_CHAINS, _LEAST_FROM_CHAINS = 4, 10, 200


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
    doubt: str | None = None
    predicts: bool = False  #: whether q is known to describe the fields' posterior


def effective_wanted(gaussians: Gaussians, count: int) -> int:
    each = min(max(1000 * (_USUAL_COST / gaussians.cost) ** 0.6, _LEAST_WANTED), _MOST_WANTED)
    return round(
        max(min(each, count) if each < 1000 > count else each * count / 1000, _LEAST_WANTED)
    )


def sample(
    gaussians: Gaussians, modes: Sequence[Gaussian], method: str, count: int, bar: Progress
) -> tuple[Draws, Outcome]:
    """:param modes: The best one first."""
    wanted, size, fault = effective_wanted(gaussians, count), len(modes[0].loc), None
    if size > MOST_VALUES:
        return _exact(gaussians, modes[0], [], method, count, bar)
    bar.stage("draws", 0.85, 2 * wanted // gaussians.chunk + 1)
    spare = math.ceil(1.6 * count / wanted) if size else 0  # Few vectors get more copies.
    sampler = ImportanceSampler(gaussians, modes, wanted, spare, bar.step)
    if method in ("auto", "laplace"):
        vectors, (sites, _), copies = sampler.resample(max(min(wanted, 1000) // _CHECKED, 4))
        members = torch.arange(len(vectors), device=copies.device).repeat_interleave(copies)
        white = gaussians.whitened_in_chunks(vectors, sites, members)
        check = exact.check(gaussians, white, _CHECKED)
        if check.fault is None or method == "laplace":
            sampler.run()
        if (fault := check.fault or sampler.fault()) is None or method == "laplace":
            return _weighted(gaussians, sampler, count, check._replace(fault=fault), bar)
    known = [*sampler.shares(), *((x, 0.3) for x in modes[1:])] if size else []
    draws, outcome = _exact(gaussians, sampler.around, known, method, count, bar)
    return draws, outcome._replace(details=outcome.details + f" (since {fault})" * bool(fault))


def _weighted(
    gaussians: Gaussians, sampler: ImportanceSampler, count: int, check: exact.Check, bar: Progress
) -> tuple[Draws, Outcome]:
    vectors, fitted, copies = sampler.resample(count)
    bar.stage("fields", 1.0, len(vectors) // gaussians.chunk + 1)
    draws = complete(gaussians, vectors, copies, bar.step, fitted, turns=check.turns)
    effective = min(sampler.effective, count**2 / copies.square().sum().item())
    details = f"Laplace with importance sampling, {sampler.tail()}"
    found = Outcome(
        "laplace", details, effective if sampler.size else count, sampler.log_evidence()
    )
    doubt = check.fault and f'The approximation fails its check: {check.fault}. Use method="mcmc".'
    return draws, found._replace(doubt=doubt, predicts=check.predicts)


def _exact(
    gaussians: Gaussians,
    around: Gaussian,
    known: Sequence[Share],
    method: str,
    count: int,
    bar: Progress,
) -> tuple[Draws, Outcome]:
    wanted = min(effective_wanted(gaussians, count), count)
    if method == "nuts":
        bar.restart("NUTS", count + chains.WARMUP)
        run = chains.nuts(gaussians, around, max(count, 8), bar.step)
    else:
        options = range(_FEWEST_CHAINS, max(min(wanted // 40, _MOST_CHAINS), 5) + 1)
        method, number = "mcmc", max(options, key=lambda x: (count % x == 0, x))
        bar.restart("chains", 4 * chains.WARMUP)
        sampler = chains.Chains(gaussians, around, known, number, bar.step)
        run = sampler.run(-(-count // number), max(wanted / 2, _LEAST_FROM_CHAINS))
        around = sampler.around
    (effective, r_hat), (number, length) = run.diagnostics(), run.vectors.shape[:2]
    evidence = log_evidence(gaussians, run, around, min(max(wanted, 100), 256))
    kept = torch.linspace(0, length - 1, -(-count // number), device=around.loc.device).long()
    vectors, noise = (x[:, kept].flatten(0, 1)[:count] for x in run[:2])
    new = torch.cat([kept[:1] >= 0, vectors.diff(dim=0).any(1)])
    draws = complete(
        gaussians, vectors[new], new.cumsum(0).bincount()[1:], bar.step, Fitted(), noise
    )

    diverged, doubt = 0 if run.diverging is None else int(run.diverging.sum()), None
    details = f"NUTS, {diverged} divergences" if method == "nuts" else f"{number} exact chains"
    details += f", R-hat {r_hat:.2f}"
    least = min(chains.LEAST_EFFECTIVE, number * length / 3)  # NUTS takes only the draws asked for.
    if r_hat > chains.MOST_R_HAT or effective < least or diverged > length / 50:
        doubt = (
            f"The chains have not explored the posterior ({details}, {effective:.0f} effective "
            "draws), so its means and spreads may be wrong. Raise num_samples, tighten vague "
            "priors, or remove parameters that the data cannot tell apart."
        )
    diverging = None if run.diverging is None else run.diverging[:count]
    found = Outcome(method, details, min(effective, count), *evidence, number, r_hat)
    return draws, found._replace(diverging=diverging, doubt=doubt)
