"""Draws from the posterior: by importance sampling if that passes its checks, or else exactly.

Adaptive importance sampling of the vector, with the fields integrated out.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from pyro.ops import stats
from torch import Tensor

from ..runtime.notices import Progress
from . import exact, mcmc
from .draws import Draws, complete
from .gaussians import Fitted, Gaussians
from .laplace import MOST_VALUES
from .marginal.runs import in_chunks, joined, take
from .mcmc import log_evidence
from .proposals import Gaussian, Mixture, Share

#: No tail is fitted unless some weight is this many times their mean. Its shape would be noise.
STANDS_OUT = 3
#: Fewer draws leave a standard deviation uncertain by a tenth.
LEAST_EFFECTIVE = 50
#: It stops at this multiple of the effective draws wanted.
_BUDGET = 6
#: A value counts as weakly known if its prior is at most about so many times as wide.
_WEAKLY_KNOWN = 6.0
#: A log weight this far below the largest counts for nothing.
_NEGLIGIBLE = 12.0


def most_k(count: int) -> float:
    """The Pareto k from which so many weights cannot be trusted (Vehtari et al., 2024)."""
    return min(1 - 1 / math.log10(max(count, 2)), 0.7)


def smoothed(log_weights: Tensor) -> tuple[Tensor, float]:
    """Normalised weights whose largest follow a fitted Pareto tail, and its shape k or NaN."""
    weights, order = (log_weights - log_weights.max()).exp().sort()
    count = int(min(len(weights) / 5, 3 * len(weights) ** 0.5))
    cut = weights[-count - 1]
    k = math.nan
    if weights[-1] >= STANDS_OUT * weights.mean():
        k = math.inf
        with suppress(ZeroDivisionError):  # A few hold all, and there is no tail to fit.
            k, sigma = stats.fit_generalized_pareto(weights[-count:] - cut)
            shares = (torch.arange(count).to(cut) + 0.5) / count
            weights[-count:] = (cut + sigma * (-k * (-shares).log1p()).expm1() / k).clamp(max=1)
            k = math.inf if math.isnan(k) else k
    return (weights / weights.sum())[order.argsort()], k


class ImportanceSampler:
    """Draws in rounds, each fitted to the weights so far, which are against all rounds together.

    :param modes: The best one first.
    :param wanted: The effective number of draws.
    :param draws: Of the fields, to keep for each vector.
    """

    weights: Tensor
    pareto_k: float

    def __init__(
        self,
        gaussians: Gaussians,
        modes: Sequence[Gaussian],
        wanted: int,
        draws: int,
        tick: Callable[[], None],
    ) -> None:
        self.gaussians, self.wanted, self.tick = gaussians, wanted, tick
        self.draws = draws
        self.around, self.size = modes[0], len(modes[0].loc)
        self.mixture, self._rounds = Mixture(self.size), list[Any]()
        self._fitted: list[Fitted] = []  #: for the vectors that are possible
        self._floor, pairs = -math.inf, max(wanted // 8, 24, 2 * self.size)
        pairs = pairs if self.size else gaussians.repeats
        self._draw([(mode, pairs / (1 + bool(i))) for i, mode in enumerate(modes)])

    @property
    def effective(self) -> float:
        return 1 / self.weights.square().sum().item()

    @property
    def effective_for_spreads(self) -> float:
        """How many independent normal draws would give the least certain variance as precisely."""
        squares = (self.vectors - self.weights @ self.vectors).square()
        errors = self.weights[:, None] * (squares / (self.weights @ squares) - 1)
        return (2 / errors.square().sum(0).max()).item() if self.size else math.inf

    def run(self) -> None:
        start = 16 * self.size  # Draws that it takes to learn the posterior's shape.
        while self.size and (drawn := len(self.vectors)) < start + _BUDGET * self.wanted:
            lacking = self.wanted - min(self.effective, 3 * self.effective_for_spreads)
            done = lacking <= 0 and not self.pareto_k >= most_k(drawn)
            hopeless = drawn > start + 2 * self.wanted and self.effective < drawn / 40
            if done or hopeless or self._unsettled():
                return
            pairs = min(max(0.5 * lacking, drawn / 30), drawn / 2)
            self._draw([(part, max(pairs * share, 0.6)) for part, share in self.shares()])

    def shares(self) -> list[Share]:
        """A proposal that suits the weights so far."""
        least = 4 if self.pareto_k > 0.5 else 1  # Some parts then go where the weights are large.
        parts = self.mixture.fit(self.vectors, self.weights, self.around, least=least)
        # The root of the density shows a ridge before any draw has got far along it.
        flatter = (self._log_weights - self._density / 2).nan_to_num(-math.inf).softmax(0)
        flatter = flatter.clamp(max=4 / len(flatter) ** 0.5)
        wider = self.around._replace(root=2**0.5 * self.around.root)
        others = self.mixture.fit(self.vectors, flatter / flatter.sum(), wider, least=3)
        doubt = self._weakness().mean().item() / 2
        return parts + [(part, doubt * share) for part, share in others]

    def fault(self) -> str | None:
        """Why the weights cannot be trusted."""
        effective, drawn = self.effective, len(self.vectors)
        if self._unsettled():
            return "the integral over f does not settle"
        if self.pareto_k >= most_k(drawn) or effective < min(LEAST_EFFECTIVE, drawn / 2):
            return f"the weights are uneven, with {effective:.0f} effective draws and {self.tail()}"
        if self.effective_for_spreads < LEAST_EFFECTIVE:
            return "the posterior has a long tail that few draws have reached"
        return None

    def tail(self) -> str:
        """What was measured of the largest weights."""
        count = len(self.vectors)
        if not self.size:
            return "with nothing left to sample"
        if math.isnan(self.pareto_k):
            return f"no tail to fit in {count} weights under {STANDS_OUT} × their mean"
        return (
            f"Pareto k {self.pareto_k:.2f} (the limit for {count} weights is {most_k(count):.2f})"
        )

    def log_evidence(self) -> float:
        return self.mixture.log_integral(self.vectors, self._log_weights)

    def resample(self, count: int) -> tuple[Tensor, Fitted, Tensor]:
        """At even steps through the weights, in an order that gives each tail its due share.

        :returns: The distinct vectors, in random order; what was fitted; and their copies.
        """
        away = self.around.standard(self.vectors)
        extent, tail = torch.cat([away, -away, 0 * self.weights[:, None]], 1).max(1)
        order = extent.argsort()
        order = order[tail[order].argsort(stable=True)]
        order = order[self.weights[order] > 0]
        spots = (torch.arange(count).to(away) + torch.rand(()).item()) / count
        chosen = order[torch.searchsorted(self.weights[order].cumsum(0)[:-1], spots)]
        distinct = chosen.unique(return_counts=True)
        chosen, copies = take(distinct, torch.randperm(len(distinct[0])))
        if not self.size:  # They are all the same.
            chosen, copies = chosen[:1], copies.sum()[None]
        places = self._possible.cumsum(0) - 1
        return self.vectors[chosen], take(joined(self._fitted), places[chosen]), copies

    def _unsettled(self) -> bool:
        """Whether sites have failed to settle, or EP has failed outright, where it matters."""
        lost = (self._lost - self.mixture.log_density(self.vectors)).logsumexp(0)
        return bool(
            self.weights[~self._settled].sum() > 0.1 or lost > self._log_weights.logsumexp(0) - 4
        )

    def _draw(self, shares: list[Share]) -> None:
        each = sum(x for _, x in shares) * self._weakness().sum().item() / max(self.size, 1) / 8
        vectors = self.mixture.add(shares + [(x, each) for x in self._defensive(3)])

        def estimate(members: Tensor) -> Any:
            self.tick()
            return self.gaussians.estimate(vectors[members], self._floor, self.draws)

        every = torch.arange(len(vectors), device=vectors.device)
        members, found = in_chunks(estimate, every, self.gaussians.chunk)
        possible, density = every < 0, vectors.new_full(every.shape, -math.inf)
        settled = possible.clone()
        if found is not None:
            possible[members], density[members] = True, found.log_density
            settled[members] = found.settled
            self._fitted.append(found.fitted)
        lost, failed = torch.full_like(density, -math.inf), every[density == -math.inf]
        members, white = self.gaussians.attempt(vectors[failed]) if len(failed) else (failed, None)
        if white is not None:  # One exact weight says roughly what their density is.
            lost[failed[members]] = (
                white.log_scale + self.gaussians.log_weight(white, white.noise(1))[:, 0]
            )
        self._rounds.append((vectors, possible, density, settled, lost))
        self.vectors, self._possible, self._density, self._settled, self._lost = joined(
            self._rounds
        )
        if not self._density.max().isfinite():
            raise FloatingPointError(
                "The posterior's density is not finite anywhere near its mode."
            )
        self._log_weights = self._density - (proposal := self.mixture.log_density(self.vectors))
        usual = self._log_weights.sort().values[-len(proposal) // 10]
        self._floor = (usual + proposal.quantile(0.02)).item() - _NEGLIGIBLE
        self.weights, self.pareto_k = smoothed(self._log_weights)
        self.around = self.around.refitted(self.vectors, self.weights) if self.size else self.around

    def _weakness(self) -> Tensor:
        """For each value, up to 0.6 as its posterior nears its prior."""
        share = self.around.root.norm(dim=1) / self.gaussians.target.prior_spread
        return (_WEAKLY_KNOWN * share).square().clamp(max=0.6)

    def _defensive(self, count: int) -> list[Gaussian]:
        """Proposals that take some weakly known values from their priors.

        With few rows a posterior often has a thin ridge along which the data say little, as where
        a rough GP stands in for the noise. Draws around the mode miss it, and still look sound.
        """
        (loc, root), target, found = self.around, self.gaussians.target, []
        for chosen in torch.rand(count, self.size).to(loc) < self._weakness():
            wide = target.prior_spread.where(chosen, 0.0).diag()
            both = torch.linalg.qr(torch.cat([(root * ~chosen[:, None]).mT, wide])).R.mT
            found.append(Gaussian(target.start.where(chosen, loc), both))
        return found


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
        bar.restart("NUTS", count + mcmc.WARMUP)
        run = mcmc.nuts(gaussians, around, max(count, 8), bar.step)
    else:
        options = range(_FEWEST_CHAINS, max(min(wanted // 40, _MOST_CHAINS), 5) + 1)
        method, number = "mcmc", max(options, key=lambda x: (count % x == 0, x))
        bar.restart("chains", 4 * mcmc.WARMUP)
        sampler = mcmc.Chains(gaussians, around, known, number, bar.step)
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
    least = min(mcmc.LEAST_EFFECTIVE, number * length / 3)  # NUTS takes only the draws asked for.
    if r_hat > mcmc.MOST_R_HAT or effective < least or diverged > length / 50:
        doubt = (
            f"The chains have not explored the posterior ({details}, {effective:.0f} effective "
            "draws), so its means and spreads may be wrong. Raise num_samples, tighten vague "
            "priors, or remove parameters that the data cannot tell apart."
        )
    diverging = None if run.diverging is None else run.diverging[:count]
    found = Outcome(method, details, min(effective, count), *evidence, number, r_hat)
    return draws, found._replace(diverging=diverging, doubt=doubt)
