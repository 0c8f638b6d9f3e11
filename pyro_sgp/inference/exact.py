"""Exact steps on the fields at fixed values of the vector, and the check on q that they give.

They take no factorisation. Hamiltonian steps follow the standard normal part of the density by a
rotation, and are kicked by the gradient of log w (Shahbaba et al., 2014).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.devices import noise_like
from .gaussians import Gaussians, Whitened

_MOST_STEPS = 32
#: The check takes so many quarter turns, and draws are moved by at most as many.
_TURNS = 3
#: No kick changes an entry of the momentum by more.
_HARDEST_KICK = 2.0
#: The check has steps so short that this share of them is accepted.
_ACCEPTED = 0.65
#: It compares about so many predictors, and as many entries of v.
_PROBES = 512
#: q fails if, beyond chance, exact steps move some mean by this many standard deviations, or
#: change a standard deviation by this share.
_TOLERANCE = 0.08
#: Draws from q need no exact steps if none moves by more than the first figure, as a root mean
#: square. Otherwise they take turns until rejections leave less than the second of that move.
_NEAR, _LEFT = 0.3, 0.1


class Position(NamedTuple):
    noise: Tensor  #: (K, size, draws)
    log_weight: Tensor  #: (K, draws)
    force: Tensor  #: its gradient


class Move(NamedTuple):
    end: Position
    chance: Tensor  #: of each proposal
    proposed: Tensor
    #: Without kicks, the proposal would be the start times the first, plus the second.
    kept: Tensor
    added: Tensor


def position(gaussians: Gaussians, white: Whitened, noise: Tensor) -> Position:
    with torch.enable_grad():
        value = gaussians.log_weight(white, x := noise.detach().requires_grad_())
        (force,) = torch.autograd.grad(value.sum(), x)
    return Position(noise, value.detach(), force.nan_to_num(0, 0, 0))


def trajectory(
    evaluate: Callable[[Tensor], Position], start: Position, step: float, steps: int
) -> Move:
    """One Hamiltonian proposal for each draw.

    :param step: In radians. Each draw gets a random multiple of it.
    """
    angle = step * (0.6 + 0.8 * torch.rand_like(start.log_weight))[:, None]
    # With the tangent, a constant force is followed exactly.
    cos, sin, kick = angle.cos(), angle.sin(), (angle / 2).tan()
    now, momentum = start, noise_like(start.noise)
    rotation = (steps * angle).cos(), (steps * angle).sin() * momentum
    gain = (start.noise.square() + momentum.square()).sum(1) / 2 - start.log_weight
    for _ in range(steps):
        momentum = momentum + (kick * now.force).clamp(-_HARDEST_KICK, _HARDEST_KICK)
        noise, momentum = cos * now.noise + sin * momentum, cos * momentum - sin * now.noise
        now = evaluate(noise)
        momentum = momentum + (kick * now.force).clamp(-_HARDEST_KICK, _HARDEST_KICK)
    gain += now.log_weight - (now.noise.square() + momentum.square()).sum(1) / 2
    chance = gain.exp().nan_to_num(0.0).clamp(max=1)
    return Move(_either(torch.rand_like(chance) < chance, now, start), chance, now.noise, *rotation)


def _either(chosen: Tensor, new: Position, old: Position) -> Position:
    pairs = zip(new, old, strict=True)
    return Position(*(a.where(chosen[:, None] if a.dim() == 3 else chosen, b) for a, b in pairs))


def corrected(gaussians: Gaussians, white: Whitened, noise: Tensor, turns: Sequence[int]) -> Tensor:
    """Draws from q, after steps that leave the exact posterior as it is and bring any other closer.

    :param turns: The steps of each quarter turn.
    """
    now = _out_of_tails(gaussians, white, noise)
    for steps in turns:
        now = trajectory(partial(position, gaussians, white), now, math.pi / 2 / steps, steps).end
    return now.noise


def _out_of_tails(gaussians: Gaussians, white: Whitened, noise: Tensor) -> Position:
    """Propose fresh draws. From where the likelihood is a wall, no trajectory is accepted."""
    proposals = [noise_like(noise) for _ in range(3)]
    log_weight, *others = gaussians.log_weight(white, torch.cat([noise, *proposals], 2)).chunk(4, 1)
    for fresh, other in zip(proposals, others, strict=True):
        taken = torch.rand_like(other).log() < other - log_weight
        noise, log_weight = fresh.where(taken[:, None], noise), other.where(taken, log_weight)
    return position(gaussians, white, noise)


def probes(gaussians: Gaussians, white: Whitened, noise: Tensor, count: int) -> Tensor:
    """Evenly spaced predictors and entries of v, shape ``(K, probes, draws)``."""
    values = (x.flatten(1, -2) for part in gaussians.transform(white, noise)[0] for x in part)
    return torch.cat([noise[:, :0], *(x[:, :: x.size(1) // count + 1 | 1] for x in values)], 1)


class Check(NamedTuple):
    """What exact steps did to draws from q."""

    turns: list[int]  #: the steps of each quarter turn that draws from q need, if any
    predicts: bool  #: whether q's moments are close enough to predict from
    fault: str | None


def check(gaussians: Gaussians, white: Whitened, draws: int) -> Check:
    """Compare exact draws with twins that take the same steps without kicks, and so follow q."""
    if gaussians.is_exact or not white.size:
        return Check([], True, None)

    evaluate, twins, steps = (
        partial(position, gaussians, white),
        white.noise(draws),
        max(round(white.size**0.25 / 2), 2),
    )
    now, spans, seen = _out_of_tails(gaussians, white, twins), 0, []

    def standardised(*noises: Tensor) -> Tensor:
        found = torch.stack([probes(gaussians, white, x, _PROBES).mT.flatten(0, 1) for x in noises])
        return (found - found[1].mean(0)) / found[1].std(0).clamp(min=1e-300)

    while spans < _TURNS:
        last, move = now, trajectory(evaluate, now, math.pi / 2 / steps, steps)
        now, twins, chance = move.end, move.kept * twins + move.added, move.chance.flatten()
        shorter = chance.mean() < _ACCEPTED and steps < _MOST_STEPS
        steps, spans = (2 * steps, 0) if shorter else (steps, spans + 1)
    kicked, free = standardised(move.proposed, move.kept * last.noise + move.added)
    gap = (chance @ (kicked - free).square() / chance.sum()).max().sqrt()
    # Where kicks matter, twins soon part. More turns then average out chance, and show slow drifts.
    for turn in range(1 if gap < _NEAR else 3 * _TURNS):
        if turn:
            move = trajectory(evaluate, now, math.pi / 2 / steps, steps * (1 + 2 * (turn % 2)))
            now, twins = move.end, move.kept * twins + move.added
        exact, free = standardised(now.noise, twins)
        seen.append(torch.cat([exact - free, (exact.square() - free.square()) / 2], 1))
    changes = torch.stack(seen[len(seen) // 3 :]).mean(0)
    errors = changes.std(0) * math.sqrt(2 * math.log(changes.size(1)) / len(changes))
    excess = (changes.mean(0).abs() - errors).max()
    holds = chance.mean() > _ACCEPTED / 2 and excess < _TOLERANCE
    fault = None if holds else f"exact steps move the draws that {gaussians.title} gives"
    needed = [steps for i in range(_TURNS) if gap * (1 - chance.mean()) ** i >= _LEFT]
    return Check([] if gap < _NEAR else needed, bool(excess < _TOLERANCE / 2), fault)
