"""The mode of the posterior and its curvature, from gradients alone."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

import torch
from torch import Tensor

from .marginal.runs import in_chunks
from .proposals import Gaussian
from .refusals import refuse_unbounded
from .target import Target

#: The curvature takes one gradient for each value, so beyond this many it is not measured.
MOST_VALUES = 300
_ROUNDS, _STEPS = 6, 40
#: A first step moves no value further than this, plus three of its standard deviations.
_REACH = 0.7
#: One step may lower the curvature along it to this share, which also keeps it positive.
_LEAST_BEND = 0.2
_NEGLIGIBLE = 1e-4  # nats
#: The mode is found once a Newton step would gain fewer nats than this.
_CLOSE = 0.3
#: The curvature is measured again this many standard deviations away.
_FAR = 3.0
_LARGEST_SPREAD = 1e8
#: The first search begins this far from the start, unless the density is much lower there.
_ASIDE = 1e-3

Energy = Callable[[Tensor], tuple[float, Tensor]]


class NoGradient(FloatingPointError):
    """The search for the mode cannot start, since the gradient is not finite."""


class Density(Protocol):
    """An approximation to the vector's posterior."""

    target: Target

    @property
    def chunk(self) -> int: ...

    def energy(self, vector: Tensor) -> Tensor: ...

    def energies(self, vectors: Tensor) -> Tensor: ...


def find_mode(
    density: Density, start: Gaussian, tick: Callable[[], None], near: bool, known: Gaussian | None
) -> Gaussian:
    """Optimise the vector and the parameters, in coordinates that the curvature makes round.

    The parameters are left at their optimum.

    :param start: Over both, end to end.
    :param near: Whether it is the result for a similar density, whose curvature may then serve.
    :param known: A mode that is returned as it is if the search comes back to it.
    """
    target, parameters = density.target, list(density.target.parameters.values())

    @lru_cache(_STEPS)  # Each search and each measurement starts where the last one was.
    def energy_at(*entries: float) -> tuple[float, Tensor]:
        tick()
        vector = target.assign(point := start.loc.new_tensor(entries)).clone()
        refuse_unbounded(target, vector)
        with torch.enable_grad():
            value = density.energy(vector.requires_grad_())
            grads = torch.autograd.grad(value, [vector, *parameters], materialize_grads=True)
        slope = torch.cat([x.flatten().to(point) for x in grads])
        return (value.item(), slope) if (value + slope.sum()).isfinite() else (math.inf, 0 * point)

    def energy(point: Tensor) -> tuple[float, Tensor]:
        return energy_at(*point.tolist())

    def slopes(points: Tensor) -> Tensor:
        """NaN where the density is zero."""

        def of(members: Tensor) -> Tensor:
            if parameters:  # They have one value at a time.
                value, slope = energy(points[members[0]])
                return slope[None] + 0 * value
            tick()
            with torch.enable_grad():
                values = density.energies(x := points[members].requires_grad_())
                return torch.autograd.grad(values.sum(), x)[0] + 0 * values.detach()[:, None]

        every = torch.arange(len(points), device=points.device)
        members, found = in_chunks(of, every, 1 if parameters else density.chunk)
        missing = torch.full_like(points, torch.nan)
        return missing if found is None else missing.index_copy(0, members, found)

    found = start
    if not len(start.loc):
        return found
    if not near:  # At a factor of exactly zero the model seems not to read what that multiplies.
        level, aside = density.energy(target.assign(start.loc)).item(), start.loc + _ASIDE
        if energy(aside)[0] < level + 1 + abs(level) / 100:
            found = start._replace(loc=aside)
        if math.isfinite(level) and math.isinf(energy(found.loc)[0]):
            raise NoGradient
    # Draws make up for a mode that is a little off, but nothing does for a parameter.
    small, flat = len(start.loc) <= MOST_VALUES, 0.05 if parameters else 0.25
    if near or not small:
        found = _descend(energy, found, _STEPS if small else 10 * _STEPS, flat)
    for attempt in range(_ROUNDS * small):
        # The first curvature soon goes stale. A later one serves if the search stays near it.
        rough = not (near or attempt)
        is_back = attempt and known and known.standard(found.loc).norm() < _FAR
        if known and is_back and energy(found.loc)[0] > energy(known.loc)[0] - _CLOSE:
            return known
        if (near or attempt > 1) and start.standard(found.loc).norm() < _FAR:
            break
        start, gain = _measure(slopes, energy(found.loc)[1], found, at_mode=not rough)
        close = not rough and gain < _CLOSE
        found = start if close else _descend(energy, start, _STEPS // 2 if rough else _STEPS, flat)
    target.assign(found.loc)
    return found


def _descend(energy: Energy, around: Gaussian, steps: int, flat: float) -> Gaussian:
    """Take Newton steps under this curvature, which each step mends by the rule of BFGS.

    :param flat: It stops at this slope, in nats for each standard deviation.
    """
    (loc, root), (value, slope) = around, energy(around.loc)
    reach = _REACH + 3 * root.norm(dim=1)
    for _ in range(steps):
        pull = -slope @ root
        share = min(1.0, (reach / (root @ pull).abs()).min().item())
        if pull.abs().max() < flat or share * pull.square().sum() < _NEGLIGIBLE:
            break
        move = share * pull  # In standard deviations.
        new, other = energy(loc + (step := root @ move))
        if new < value + 10 * (move @ pull):  # Beyond that, the slope says nothing of this place.
            change, length = (other - slope) @ root, move @ move
            change = change + move * (_LEAST_BEND - change @ move / length).relu()
            bend = change @ move
            root = root + step[:, None] * (move / (length * bend).sqrt() - change / bend)
        if new < value:
            loc, value, slope, reach = loc + step, new, other, reach * (1 + (share < 1))
        else:
            reach = reach * (step / reach).abs().max() / 3
    return Gaussian(loc, root)


def _measure(
    slopes: Callable[[Tensor], Tensor], slope: Tensor, around: Gaussian, at_mode: bool
) -> tuple[Gaussian, float]:
    """The Gaussian with the curvature here, by differences; and what a Newton step would gain."""
    steps, changes = around.root.mT * (0.4 if at_mode else 0.1), torch.zeros_like(around.root)
    factors, todo = torch.ones_like(slope), torch.arange(len(slope), device=slope.device)
    for attempt in range(8):  # Look for steps that change the energy neither too much nor little.
        steps[todo] *= factors[:, None]
        changes[todo] = slopes(around.loc + steps[todo]) - slope
        bend = (changes * steps)[todo].sum(1).abs().nan_to_num(math.inf, math.inf)
        too_little = (bend <= 1e-3) & (steps[todo].abs().amax(1) < _LARGEST_SPREAD)
        again = (bend >= (2 if at_mode else 100)) | (too_little & (at_mode or not attempt))
        factors = (0.16 / bend[again]).sqrt().clamp(0.03, 30 if at_mode else 3)
        if not len(todo := todo[again]):
            break
    basis = steps.mT
    curvature = (steps @ changes.mT).nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh((curvature + curvature.mT) / 2)
    # Far from the mode the curvature may be negative, or say nothing yet.
    root = basis @ vectors / values.abs().clamp(min=1e-6 if at_mode else 1e-2).sqrt()
    return Gaussian(around.loc, root), (slope @ root).square().sum().item() / 2


def given_parameters(found: Gaussian, size: int) -> Gaussian:
    """The Gaussian of the first ``size`` values, with the others held at their optimum."""
    if size == len(found.loc):
        return found
    inverse = torch.linalg.inv(found.root)[:, :size]
    return Gaussian(found.loc[:size], torch.linalg.inv(torch.linalg.qr(inverse).R))


def check_proper(density: Density, found: Gaussian) -> None:
    """With a flat prior, refuse a density that does not fall off in some direction."""
    target = density.target
    if not any(own.flat_prior for own in target.free.values()) or len(found.loc) > MOST_VALUES:
        return
    top = density.energy(found.loc)
    for direction in (*found.root.mT, *-found.root.mT):
        if density.energy(found.loc + 100 * direction) - top < math.log(100):
            raise ValueError(
                f"The posterior seems to be improper: it does not fall off along the site "
                f"{target.names[direction.abs().argmax()]!r}, which the data do not pin "
                "down. Give it a proper prior."
            )
