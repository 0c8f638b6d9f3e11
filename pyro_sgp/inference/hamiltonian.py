"""Exact Hamiltonian steps on the noise ε of the fields at a fixed θ, and the check of q they give.

The density of ε is ``N(ε; 0, I) w``, as ``gaussians.py`` explains. Split HMC follows the normal
part exactly, by rotating ε and its momentum, and kicks the momentum by the gradient of log w
(Shahbaba et al., 2014). The steps take no factorisation.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.devices import noise_like
from .gaussians import GaussianApproximation, Whitened

#: The most steps in one trajectory.
MAX_STEPS = 32
#: No kick changes an entry of the momentum by more than this.
_MAX_KICK = 2.0
#: The check takes this many trajectories, each a quarter turn, which would renew a draw from q.
_TRAJECTORIES = 3
#: The check shortens its steps until this share of the trajectories is accepted.
_TARGET_ACCEPTANCE = 0.65
#: q fails if, beyond chance, exact steps move some mean by this many standard deviations, or
#: change a standard deviation by this share.
_MAX_BIAS = 0.08
#: Draws from q need no exact steps if kicks move no value by this many standard deviations.
_SMALL_KICKS = 0.3


class State(NamedTuple):
    noise: Tensor  #: (K, noise_size, draws)
    log_weight: Tensor  #: (K, draws)
    gradient: Tensor  #: of log w in the noise


class Transition(NamedTuple):
    state: State  #: after Metropolis's rule
    acceptance: Tensor  #: the probability of each proposal, (K, draws)
    proposed: Tensor
    #: The same trajectory without kicks, as a function of its start. It leaves q invariant.
    rotate: Callable[[Tensor], Tensor]


def state_at(approx: GaussianApproximation, q: Whitened, noise: Tensor) -> State:
    with torch.enable_grad():
        log_weight = approx.log_weight(q, x := noise.detach().requires_grad_())
        (gradient,) = torch.autograd.grad(log_weight.sum(), x)
    return State(noise, log_weight.detach(), gradient.nan_to_num(0, 0, 0))


def transition(
    evaluate: Callable[[Tensor], State], start: State, step_size: float, steps: int
) -> Transition:
    """One trajectory for each draw, which is then accepted or rejected.

    :param step_size: An angle in radians. Each draw gets a random multiple of it.
    """
    angle = step_size * (0.6 + 0.8 * torch.rand_like(start.log_weight))[:, None]
    # With the tangent, a constant gradient is followed exactly.
    cos, sin, kick = angle.cos(), angle.sin(), (angle / 2).tan()
    now, momentum = start, noise_like(start.noise)
    kept, added = (steps * angle).cos(), (steps * angle).sin() * momentum
    log_ratio = (start.noise.square() + momentum.square()).sum(1) / 2 - start.log_weight
    for _ in range(steps):
        momentum = momentum + (kick * now.gradient).clamp(-_MAX_KICK, _MAX_KICK)
        noise, momentum = cos * now.noise + sin * momentum, cos * momentum - sin * now.noise
        now = evaluate(noise)
        momentum = momentum + (kick * now.gradient).clamp(-_MAX_KICK, _MAX_KICK)
    log_ratio += now.log_weight - (now.noise.square() + momentum.square()).sum(1) / 2
    acceptance = log_ratio.exp().nan_to_num(0.0).clamp(max=1)
    accepted = torch.rand_like(acceptance) < acceptance
    state = State(
        now.noise.where(accepted[:, None], start.noise),
        now.log_weight.where(accepted, start.log_weight),
        now.gradient.where(accepted[:, None], start.gradient),
    )
    return Transition(state, acceptance, now.noise, lambda x: kept * x + added)


def corrected(
    approx: GaussianApproximation, q: Whitened, noise: Tensor, corrections: Sequence[int]
) -> Tensor:
    """Move draws from q towards the exact posterior, by steps that leave that invariant.

    :param corrections: The number of steps in each quarter turn.
    """
    state = _leave_tails(approx, q, noise)
    for steps in corrections:
        state = transition(partial(state_at, approx, q), state, math.pi / 2 / steps, steps).state
    return state.noise


def _leave_tails(approx: GaussianApproximation, q: Whitened, noise: Tensor) -> State:
    """Three independent Metropolis proposals. Where the likelihood is a wall, HMC cannot start."""
    proposals = [noise_like(noise) for _ in range(3)]
    log_weight, *others = approx.log_weight(q, torch.cat([noise, *proposals], 2)).chunk(4, 1)
    for proposal, other in zip(proposals, others, strict=True):
        accepted = torch.rand_like(other).log() < other - log_weight
        noise, log_weight = (
            proposal.where(accepted[:, None], noise),
            other.where(accepted, log_weight),
        )
    return state_at(approx, q, noise)


def monitored_values(
    approx: GaussianApproximation, q: Whitened, noise: Tensor, count: int
) -> Tensor:
    """About ``count`` linear predictors and entries of v from each layout, ``(K, ·, draws)``."""
    values = (x.flatten(1, -2) for layout in approx.transform(q, noise)[0] for x in layout)
    return torch.cat([noise[:, :0], *(x[:, :: x.size(1) // count + 1 | 1] for x in values)], 1)


class Check(NamedTuple):
    """What exact steps have shown about q."""

    corrections: list[int]  #: what :func:`corrected` should do to draws from q
    is_accurate: bool  #: whether q's moments are close enough to predict from
    problem: str | None


def check_approximation(approx: GaussianApproximation, q: Whitened, draws: int) -> Check:
    """Compare exact chains with twins that take the same steps without kicks, and so follow q.

    The shared randomness cancels, so a few draws show a small bias.
    """
    if approx.is_exact or not q.noise_size:
        return Check([], True, None)

    def standardised(exact: Tensor, twins: Tensor) -> Tensor:
        values = [monitored_values(approx, q, x, 512).mT.flatten(0, 1) for x in (exact, twins)]
        return (torch.stack(values) - values[1].mean(0)) / values[1].std(0).clamp(min=1e-300)

    evaluate, twins = partial(state_at, approx, q), q.noise(draws)
    state, steps, taken = _leave_tails(approx, q, twins), max(round(q.noise_size**0.25 / 2), 2), 0
    while taken < _TRAJECTORIES:
        before, move = state, transition(evaluate, state, math.pi / 2 / steps, steps)
        state, twins, acceptance = move.state, move.rotate(twins), move.acceptance.flatten()
        too_long = acceptance.mean() < _TARGET_ACCEPTANCE and steps < MAX_STEPS
        steps, taken = (2 * steps, 0) if too_long else (steps, taken + 1)
    kicked, unkicked = standardised(move.proposed, move.rotate(before.noise))
    kicks = (acceptance @ (kicked - unkicked).square() / acceptance.sum()).max().sqrt()

    # Where kicks matter, twins soon part. More trajectories then average out chance, and longer
    # ones show slow drifts.
    differences = []
    for number in range(1 if kicks < _SMALL_KICKS else 3 * _TRAJECTORIES):
        if number:
            move = transition(evaluate, state, math.pi / 2 / steps, steps * (1 + 2 * (number % 2)))
            state, twins = move.state, move.rotate(twins)
        exact, under_q = standardised(state.noise, twins)
        differences.append(torch.cat([exact - under_q, (exact.square() - under_q.square()) / 2], 1))
    moments = torch.stack(differences[len(differences) // 3 :]).mean(0)
    by_chance = moments.std(0) * math.sqrt(2 * math.log(moments.size(1)) / len(moments))
    bias = (moments.mean(0).abs() - by_chance).max()

    passes = acceptance.mean() > _TARGET_ACCEPTANCE / 2 and bias < _MAX_BIAS
    problem = None if passes else f"exact steps move the draws that {approx.title} gives"
    # Each correction leaves the rejected share of the draws where they were.
    left = [kicks * (1 - acceptance.mean()) ** i for i in range(_TRAJECTORIES)]
    corrections = [] if kicks < _SMALL_KICKS else [steps for x in left if x >= _SMALL_KICKS / 3]
    return Check(corrections, bool(bias < _MAX_BIAS / 2), problem)
