"""Estimates the mean and the spread of f that the data call for, as a start for ``fit``.

It uses only values of the likelihood, so it works for a user's own, in any units.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from pyro.contrib.gp.likelihoods import MultiClass
from torch import Tensor

from .conditional import NegativeBinomial
from .integrators import Integrator

#: Values of f within this many nats of the best count as equally good, and the nearest is taken.
#: That keeps the answer finite where the best is not, as for counts that are all zero.
_SLACK_NATS = 0.5
#: f is rescaled if its spread differs from 1 by more than this factor.
_ORDINARY_SPREAD = 10.0


class LatentLevel(NamedTuple):
    """The constant f that explains the data best, and how far each row would move it."""

    loc: Tensor  #: latent_shape
    pull: Tensor  #: latent_shape + (n,): the shortest move that lets f explain that row
    misfit: float  #: the mean gain in log p(y|f) from those moves

    @property
    def spread(self) -> Tensor:
        """The typical size of ``pull``, which a few outliers do not decide."""
        size = self.pull.abs()
        return size.minimum(size.quantile(0.98, -1, keepdim=True)).square().mean(-1).sqrt()


@torch.no_grad()
def find_level(integrator: Integrator, y: Tensor, shape: torch.Size, offset: Tensor) -> LatentLevel:
    """Find the constant f that maximises ``Σ_n log p(y_n | f + offset_n)``, by grid search.

    :param y: Shape ``(..., n)``, in the units that the likelihood sees.
    :param shape: The latent shape.
    :param offset: The prior mean of f, which broadcasts to ``shape + (n,)``.
    """
    if isinstance(integrator.likelihood, MultiClass) and integrator.log_concave:
        return _class_level(shape, y, offset)
    loc = offset.new_zeros(shape)
    axes = [offset.new_ones(shape)]
    if integrator.vector:
        axes = list(torch.eye(shape[-1]).to(offset))

    def density(axis: Tensor, moves: Tensor) -> Tensor:
        """``log p(y|f)`` after each move along an axis: ``(moves,) + processes + (n,)``."""
        moves = moves[..., None, :] if integrator.vector else moves
        f = loc[..., None] + moves * axis[..., None] + offset
        return log_density(integrator, f.expand(*f.shape[:-1], y.size(-1)), y)

    processes = shape[:-1] if integrator.vector else shape
    powers = 2 ** torch.arange(-36, 36.5, 0.5).to(offset)
    wide = torch.cat([-powers.flip(0), powers.new_zeros(1), powers])
    wide = wide.view(-1, *[1] * len(processes)).expand(-1, *processes)
    fine = torch.linspace(-1, 1, 9).to(offset).view(-1, *[1] * len(processes))

    def search(evaluate: Callable[[Tensor], Tensor], trailing: tuple[int, ...]) -> Tensor:
        """The best move among powers of √2, refined on ever finer grids."""
        move = _nearest_good(wide.view(*wide.shape, *trailing), evaluate)
        step = move.abs() / 2
        for _ in range(6):
            move = _nearest_good(move + step * fine.view(*fine.shape, *trailing), evaluate)
            step = step / 4
        return move

    # Coordinate ascent, which one latent value for each point completes in a single round.
    for _ in range(5 if len(axes) > 1 else 1):
        start = loc
        for axis in axes:
            move = search(lambda x, axis=axis: density(axis, x[..., None]).sum(-1), ())  # type: ignore[misc]
            loc = loc + (move[..., None] if integrator.vector else move) * axis
        if torch.equal(start, loc):
            break
    pulls = [search(partial(density, axis), (1,)) for axis in axes]
    densities = (density(a, torch.stack([0 * x, x])) for a, x in zip(axes, pulls, strict=True))
    pull = torch.stack(pulls, -2) if integrator.vector else pulls[0]
    return LatentLevel(loc, pull, max(pair.diff(dim=0).mean().item() for pair in densities))


def constant_log_density(integrator: Integrator, y: Tensor, shape: torch.Size) -> float:
    """The mean of ``log p(y_n|f)`` at the best constant f, of latent shape ``shape``."""
    level = find_level(integrator, y, shape, y.new_zeros(1)).loc
    return log_density(integrator, level[..., None].expand(1, *shape, y.size(-1)), y).mean().item()


def log_density(integrator: Integrator, f: Tensor, y: Tensor) -> Tensor:
    """``log p(y|f)`` for a stack of values of f, and very low where the likelihood refuses one."""
    evaluate = integrator.log_likelihood(f[0], y, None)
    try:
        return evaluate(integrator.by_point(f)).nan_to_num(-1e300, -1e300, -1e300)
    except ValueError:  # A distribution's own check of its arguments, as of a scale that is zero.
        if len(f) == 1:
            return torch.full_like(integrator.by_point(f)[..., 0, :], -1e300)
        return torch.cat([log_density(integrator, half, y) for half in f.chunk(2)])


def _nearest_good(moves: Tensor, evaluate: Callable[[Tensor], Tensor]) -> Tensor:
    """The smallest of the moves, along axis 0, whose value is nearly the best."""
    values = evaluate(moves)
    moves = moves.expand_as(values)
    cost = moves.abs().where(values >= values.amax(0) - _SLACK_NATS, torch.inf)
    return moves.gather(0, cost.argmin(0, keepdim=True))[0]


def _class_level(shape: torch.Size, y: Tensor, offset: Tensor) -> LatentLevel:
    """A softmax has its level in closed form: the log frequencies of the classes."""
    chosen = torch.nn.functional.one_hot(y.long(), shape[-1]).mT.to(offset)
    chosen = chosen.sum_to_size(*shape, y.size(-1))
    loc = (chosen.sum(-1) + 0.5).log()
    pull = 2 * (chosen - chosen.mean(-1, keepdim=True))
    return LatentLevel(loc - loc.mean(-1, keepdim=True), pull, math.log(shape[-1]) / shape[-1])


def latent_units(integrator: Integrator, level: LatentLevel) -> dict[str, Tensor | None]:
    """The fields of a ``Scaling`` that centre f; and rescale it, unless its link has a scale."""
    spread, loc = level.spread, level.loc[..., None]
    unusual = (spread > _ORDINARY_SPREAD) | ((spread > 0) & (spread < 1 / _ORDINARY_SPREAD))
    has_scale = isinstance(integrator.likelihood, MultiClass | NegativeBinomial)
    if has_scale or integrator.link in ("log", "logit", "probit") or not unusual.any():
        return {"f_loc": loc, "f_scale": None}
    unit = spread.where(unusual, 1.0)[..., None]
    return {"f_loc": loc / unit, "f_scale": unit}
