"""Guesses the log density anywhere from the states so far, at a small share of a state's cost.

Fields that no observation joins add separate terms to the log density, and each term reads only
some of the vector. A term is interpolated over those values alone. Every state then tells about its
tails, even one that another term rules out.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .states import State
from .target import Target

#: In nats below the highest state. Deeper ones would tell nothing more.
_DEEPEST = 200.0
#: Depths are interpolated as they are up to about so many nats, and by their logarithm beyond.
_SHALLOW = 5.0
#: Far from all states, the guess is as deep as the deepest, and at least this deep.
_UNSEEN = 20.0
_MOST_STATES, _JITTER = 600, 1e-5
#: A slope below this is rounding error.
_FLAT = 1e-9


@torch.enable_grad()
def find_reads(target: Target, vector: Tensor) -> Tensor:
    """Which values each part of the integral depends on, shape ``(parts, size)``."""
    point = target.attempt(vector := vector.detach().requires_grad_())
    addends = () if point is None or point.integral is None else point.integral.addends
    slopes = [torch.autograd.grad(x + 0 * vector.sum(), vector, None, True)[0] for x in addends]
    return ~(torch.cat([vector.new_empty(0), *slopes]).view(-1, len(vector)).abs() < _FLAT)


def guess_log_density(
    states: Sequence[State], reads: Tensor, points: Tensor, lengths: Tensor
) -> Tensor:
    """At the points, up to a constant.

    :param lengths: How far each value can move before the density has another shape.
    """
    if any(len(x.addends) != len(reads) for x in states):  # The parts come and go.
        reads = reads[:0]
    known = torch.stack([x.vector for x in states]) / lengths
    addends = known.new_tensor([[x.log_density, *x.addends[: len(reads)]] for x in states])
    addends[:, 0] -= addends[:, 1:].sum(1)
    reads = torch.cat([reads.new_ones(1, len(lengths)), reads])
    return sum(
        _interpolate(known[:, x], addends[:, (reads == x).all(1)].sum(1), (points / lengths)[:, x])
        for x in reads.unique(dim=0)
    )  # type: ignore[return-value]


def _interpolate(known: Tensor, heights: Tensor, points: Tensor) -> Tensor:
    """By a Matérn 5/2 GP, on the depths below the highest."""
    chosen = torch.randperm(len(known))[:_MOST_STATES]
    known, drops = known[chosen], heights.max() - heights[chosen]
    depths = (drops.clamp(max=_DEEPEST) / _SHALLOW).log1p()

    def kernel(x: Tensor) -> Tensor:
        r = torch.cdist(x, known).mul_(5**0.5).clamp_(max=50)
        return (r / 3).add_(1).mul_(r).add_(1).mul_(r.neg_().exp_())

    gram = kernel(known) + _JITTER * torch.eye(len(known)).to(known)
    mean = max(depths.max().item(), math.log1p(_UNSEEN / _SHALLOW))
    found = mean + kernel(points) @ torch.linalg.solve(gram, depths - mean)
    return -(_SHALLOW * found.expm1()).clamp(min=-1)
