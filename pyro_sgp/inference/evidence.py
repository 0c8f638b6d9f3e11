"""The evidence, from exact draws."""

import math

import torch
from torch import Tensor

from .chains import Run
from .exact import Position, position, trajectory
from .gaussians import Gaussians, Whitened
from .normal import Gaussian, Mixture

#: A stage of annealing bridges so many nats of divergence between q and the posterior.
_NATS_PER_STAGE, _MOST_STAGES = 2, 32


def log_evidence(
    gaussians: Gaussians, run: Run, around: Gaussian, count: int
) -> tuple[float, float]:
    """By bridge sampling (Meng and Wong, 1996) between about so many draws and proposals.

    Where w varies much, each is first annealed towards the other (Neal, 2001).

    :returns: The estimate, and its standard error.
    """
    vectors, noise = (x.flatten(0, 1) for x in run[:2])
    half, stages = len(vectors) // 2, 0
    # A proposal would fit its own draws too well.
    around = around.refitted(vectors[:half], vectors.new_full((half,), 1 / half), 0.25)
    proposal = Mixture(len(around.loc), [(around, 1.0)])
    vectors, noise = (x[half :: max(half // count, 1)] for x in (vectors, noise))

    def log_ratio(vectors: Tensor, noise: Tensor | None = None) -> Tensor:
        nonlocal stages
        members, white = gaussians.attempt(vectors)
        total = vectors.new_full((len(vectors),), -math.inf)
        if white is None:
            return total
        start = fresh = position(gaussians, white, white.noise(1))
        if noise is not None:
            start = position(gaussians, white, noise[members, :, None].to(vectors))
            gap = (start.log_weight - fresh.log_weight).median() / _NATS_PER_STAGE
            stages = stages or math.ceil(gap.nan_to_num().clamp(1, _MOST_STAGES))
        found = white.log_scale + _annealed(gaussians, white, start, stages, noise is None)
        return total.index_put((members,), found - proposal.log_density(vectors[members]))

    size = gaussians.chunk
    drawn = torch.cat([*map(log_ratio, vectors.split(size), noise.split(size))])
    proposed = torch.cat([*map(log_ratio, proposal.draw(len(drawn)).split(size))])
    evidence = drawn.median()
    for _ in range(200):
        above = (proposed - evidence).sigmoid().nansum().clamp(min=1e-300)
        evidence = evidence + (above / (evidence - drawn).sigmoid().sum()).log()
    shares = (torch.cat([drawn, proposed]) - evidence).sigmoid()
    variance = 1 / (shares * (1 - shares)).nansum() - 2 / len(drawn)
    return evidence.item(), variance.clamp(min=0).sqrt().item()


def _annealed(
    gaussians: Gaussians, white: Whitened, now: Position, stages: int, rising: bool
) -> Tensor:
    """The mean of log w along a path on which its power goes from 0 to 1, or back."""

    def tempered(found: Position, power: float) -> Position:
        return Position(found.noise, power * found.log_weight, power * found.force)

    def step(now: Position, power: float) -> Position:
        start = tempered(now, power)
        move = trajectory(lambda x: tempered(position(gaussians, white, x), power), start, 0.3, 4)
        return tempered(move.end, 1 / power)

    total = now.log_weight
    for stage in range(1, stages) if rising else range(stages - 1, 0, -1):
        total = total + (now := step(now, stage / stages)).log_weight
    return total[:, 0] / stages
