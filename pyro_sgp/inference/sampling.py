"""Draws from the posterior: by importance sampling around the mode, or by Pyro's NUTS."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from pyro.infer import MCMC, NUTS
from pyro.ops import stats
from torch import Tensor

from .laplace import MOST_VALUES, Gaussian
from .mixture import refitted
from .proposals import Proposals
from .states import Redrawn, State, state_at
from .target import Target

#: No tail is fitted unless some weight is this many times their mean. Its shape would be noise.
STANDS_OUT = 3
#: Fewer draws leave a standard deviation uncertain by over a tenth.
LEAST_EFFECTIVE = 50
#: A state draws its fields for this many times the copies that it would get at an even weight.
_SPARE_DRAWS = 4
#: Scouting ends after so many draws whose sites did not settle. Each costs as much as 30 others.
_MOST_UNSETTLED = 2
#: Weights that still fail may take this many times the usual draws, as NUTS would take far more.
_OVERTIME = 1.4
#: The coordinates are nearly round already, so NUTS has little to adapt.
WARMUP = 100


class Draws(NamedTuple):
    states: list[State]  #: the distinct ones
    state_of: Tensor  #: the state of each draw
    log_evidence: float
    effective_size: float
    pareto_k: float | None = None  #: NaN if no tail was fitted, and ``None`` under NUTS
    r_hat: float | None = None
    diverging: Tensor | None = None
    missed: float = 0.0  #: the share of the posterior at modes that the draws are not from
    redrawn: Redrawn | None = None
    long_tail: bool = False  #: whether some variance rests on a few draws
    proposed: int = 0  #: the number of importance weights
    unexpected_sizes: Sequence[tuple[str, float]] = ()  #: of GPs whose priors rule them out


def most_k(count: int) -> float:
    """The Pareto k from which so many weights cannot be trusted (Vehtari et al., 2024)."""
    return min(1 - 1 / math.log10(max(count, 2)), 0.7)


def smoothed(log_weights: Tensor) -> tuple[Tensor, float]:
    """Normalised weights whose largest follow a fitted Pareto tail, and its shape k or NaN."""
    if not log_weights.max().isfinite():
        return torch.full_like(log_weights, 1 / len(log_weights)), math.inf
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


def importance_sample(
    target: Target,
    modes: Sequence[Gaussian],
    count: int,
    wanted: int,
    scouts: bool,
    tick: Callable[[], None],
) -> tuple[Draws, Gaussian]:
    """Draw in rounds, each from the moments so far, until the effective size is ``wanted``.

    :param modes: The best one first.
    :param scouts: Whether each round also looks further afield. The tails that it finds must then
        be sampled well enough too.
    :returns: ``count`` draws, and the Gaussian with their moments.
    """
    mode, *others = modes
    if not len(mode.loc):
        state = state_at(target, mode.loc, count)
        assert state is not None
        return Draws(
            [state], torch.zeros(count, dtype=torch.long), state.log_density, count, math.nan
        ), mode
    proposals = Proposals(target, tick, min(-(-_SPARE_DRAWS * count // wanted), count))
    around, pairs = mode, 24 if scouts else max(wanted // 4, 24)
    for other in others:
        proposals.draw(other, pairs // 2)
    proposals.draw(mode, pairs)
    budget = max(8 * wanted, 800)
    while True:
        weights, k = smoothed(log_weights := proposals.log_weights())
        effective, drawn = 1 / weights.square().sum().item(), len(weights)
        around = refitted(mode, vectors := proposals.vectors, weights)
        enough = effective >= wanted and (not scouts or _for_spreads(vectors, weights) >= wanted)
        hopeless = drawn >= 2 * wanted and effective < wanted / 16
        light = not k >= most_k(drawn)
        if (light and (enough or drawn >= budget)) or drawn >= _OVERTIME * budget or hopeless:
            break
        unsettled = sum(x is not None and not x.converged for x in proposals.states)
        if drawn >= budget:
            proposals.fill(weights, around, drawn // 16)
        elif scouts and any(proposals.states) and unsettled < _MOST_UNSETTLED:
            proposals.scout(around)
        else:  # A draw adds about one effective draw. A long tail needs many to show its shape.
            least = 2 if light and not scouts else drawn // 16
            proposals.draw(around, max(int(wanted - effective) // 2, least))
    distinct, index = _resample(vectors, weights, count).unique(return_inverse=True)
    states = [state for i in distinct.tolist() if (state := proposals.states[i]) is not None]
    if len(states) < len(distinct):
        raise FloatingPointError("The posterior's density is not finite anywhere near its mode.")
    evidence = proposals.mixture.log_integral(vectors, log_weights)
    long_tail = scouts and _for_spreads(vectors, weights) < min(wanted / 4, LEAST_EFFECTIVE)
    effective = min(effective, count**2 / index.bincount().square().sum().item())
    draws = Draws(states, index, evidence, effective, k, long_tail=long_tail, proposed=drawn)
    return draws, around


def _resample(vectors: Tensor, weights: Tensor, count: int) -> Tensor:
    """At even steps through the weights, in an order that gives each tail its due share.

    The copies of one vector come in a row, as in a chain, where diagnostics can tell that they are
    not new. The vectors themselves come in random order.
    """
    away = vectors - weights @ vectors
    away = away / (weights @ away.square()).sqrt().clamp(min=1e-300)
    extent, tail = torch.cat([away, -away], 1).max(1)
    order = extent.argsort()
    order = order[tail[order].argsort(stable=True)]
    order = order[weights[order] > 0]
    spots = (torch.arange(count).to(weights) + torch.rand(()).item()) / count
    chosen = order[torch.searchsorted(weights[order].cumsum(0)[:-1], spots)]
    return chosen[torch.randperm(len(weights))[chosen].argsort()].cpu()


def _for_spreads(vectors: Tensor, weights: Tensor) -> float:
    """How many independent normal draws would give the least certain variance as precisely."""
    squares = (vectors - weights @ vectors).square()
    errors = weights[:, None] * (squares / (weights @ squares) - 1)
    return (2 / errors.square().sum(0).max()).item()


def nuts_sample(target: Target, around: Gaussian, count: int, tick: Callable[[], None]) -> Draws:
    """One chain, in the coordinates in which ``around`` is standard normal."""
    size, total = len(around.loc), max(count, 8)
    kernel = NUTS(
        potential_fn=lambda given: target.energy(around.at(given["standard"])),
        step_size=0.5,
        full_mass=size <= 20,
        max_tree_depth=7,
    )
    start = {"standard": torch.zeros_like(around.loc)}
    mcmc = MCMC(kernel, total, WARMUP, start, hook_fn=lambda *_: tick(), disable_progbar=True)
    with torch.enable_grad():
        mcmc.run()
    chain = mcmc.get_samples()["standard"]
    diverging = torch.zeros(total, dtype=torch.bool)
    diverging[mcmc.diagnostics()["divergences"]["chain 0"]] = True
    distinct, index = around.at(chain).unique_consecutive(dim=0, return_inverse=True)
    each = zip(distinct, index.bincount().tolist(), strict=True)
    states = [state for pair in each if (state := state_at(target, *pair)) is not None]
    if len(states) < len(distinct):
        raise FloatingPointError("NUTS drew a value at which the density cannot be computed again.")
    effective = _least_effective_size(chain)
    r_hat = stats.split_gelman_rubin(chain[None]).nan_to_num(math.inf).max().item()
    evidence = (
        _bridge(target, around, [states[i] for i in index.tolist()])
        if size <= MOST_VALUES
        else math.nan
    )
    index, effective = index[:count].cpu(), min(effective, count)
    states = states[: int(index[-1]) + 1]
    return Draws(states, index, evidence, effective, None, r_hat, diverging[:count])


def _least_effective_size(chain: Tensor) -> float:
    """Pyro's estimate holds a square of draws for each value, so it gets a few at a time."""
    thinned = chain[None, :: len(chain) // 4096 + 1]
    sizes = torch.cat([stats.effective_sample_size(x) for x in thinned.split(4, -1)])
    return sizes.nan_to_num(1.0).min().item()


def _bridge(target: Target, around: Gaussian, states: list[State]) -> float:
    """The log evidence by bridge sampling (Meng and Wong, 1996), from a proposal like the draws."""
    vectors, proposals = (
        torch.stack([x.vector for x in states]),
        Proposals(target, lambda: None, 0),
    )
    fitted, held = vectors[::2], vectors[1::2]  # A proposal fits its own draws too well.
    even = fitted.new_full((len(fitted),), 1 / len(fitted))
    proposals.draw(refitted(around, fitted, even), max(len(held) // 4, 16))
    proposed = proposals.log_weights()
    drawn = held.new_tensor([x.log_density for x in states[1::2]])
    drawn -= proposals.mixture.log_density(held)
    odds, evidence = math.log(len(drawn) / len(proposed)), drawn.median().item()
    for _ in range(100):
        above = (proposed - evidence + odds).sigmoid().sum().clamp(min=1e-300)
        evidence += (above / (evidence - drawn - odds).sigmoid().sum()).log().item()
    return evidence
