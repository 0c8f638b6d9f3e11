"""The mode of the posterior and its curvature, from gradients alone."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .target import Target

#: The curvature takes one gradient for each value, so beyond this many only NUTS is of use.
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
#: The first climb begins this far from the start, unless the density is much lower there.
_ASIDE = 1e-3

Energy = Callable[[Tensor], tuple[float, Tensor]]


class NoGradient(FloatingPointError):
    """The search for the mode cannot start, since the gradient is not finite."""


class Gaussian(NamedTuple):
    loc: Tensor  #: (n,)
    root: Tensor  #: (n, n), with ``root rootᵀ`` the covariance

    def at(self, standard: Tensor) -> Tensor:
        return self.loc + standard @ self.root.mT

    def standard(self, vectors: Tensor) -> Tensor:
        """The inverse of :meth:`at`."""
        return (vectors - self.loc) @ torch.linalg.inv(self.root).mT


def find_mode(
    target: Target, start: Gaussian, tick: Callable[[], None], near: bool = False
) -> Gaussian:
    """Climb in coordinates that the curvature makes round, over the vector and the parameters.

    The parameters are left at their optimum.

    :param start: Over both, end to end.
    :param near: Whether it is the result for a similar target, whose curvature may then serve.
    """
    parameters = list(target.parameters.values())

    @lru_cache(_STEPS)  # Each climb and each measurement starts where the last one was.
    def energy_at(*entries: float) -> tuple[float, Tensor]:
        tick()
        vector = target.assign(point := start.loc.new_tensor(entries)).clone()
        with torch.enable_grad():
            value = target.energy(vector.requires_grad_())
            grads = torch.autograd.grad(value, [vector, *parameters], materialize_grads=True)
        slope = torch.cat([x.flatten().to(point) for x in grads])
        return (value.item(), slope) if (value + slope.sum()).isfinite() else (math.inf, 0 * point)

    def energy(point: Tensor) -> tuple[float, Tensor]:
        return energy_at(*point.tolist())

    found = start
    if not len(start.loc):
        return found
    if not near:  # At a factor of exactly zero the model seems not to read what that multiplies.
        level, aside = target.energy(target.assign(start.loc)).item(), start.loc + _ASIDE
        if energy(aside)[0] < level + 1 + abs(level) / 100:
            found = start._replace(loc=aside)
        if math.isfinite(level) and math.isinf(energy(found.loc)[0]):
            raise NoGradient
    # Draws make up for a mode that is a little off, but nothing does for a parameter.
    small, flat = len(start.loc) <= MOST_VALUES, 0.05 if parameters else 0.25
    if near or not small:
        found = _climb(energy, found, _STEPS if small else 10 * _STEPS, flat)
    for attempt in range(_ROUNDS * small):
        # The first curvature soon goes stale. A later one serves if the climb stays near it.
        rough = not (near or attempt)
        if (near or attempt > 1) and start.standard(found.loc).norm() < _FAR:
            break
        start, gain = _measure(energy, found, at_mode=not rough)
        close = not rough and gain < _CLOSE
        found = start if close else _climb(energy, start, _STEPS // 2 if rough else _STEPS, flat)
    target.assign(found.loc)
    return found


def _climb(energy: Energy, around: Gaussian, steps: int, flat: float) -> Gaussian:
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


def _measure(energy: Energy, around: Gaussian, at_mode: bool) -> tuple[Gaussian, float]:
    """The Gaussian with the curvature here, by differences; and what a Newton step would gain."""
    slope, steps, changes = energy(around.loc)[1], [], []
    for direction in around.root.mT:
        step = direction * (0.4 if at_mode else 0.1)
        for _ in range(8):  # Look for a step that changes the energy neither too much nor little.
            value, other = energy(around.loc + step)
            bend = abs((other - slope) @ step).item() if math.isfinite(value) else math.inf
            if 1e-3 < bend < (2 if at_mode else 100) or step.abs().max() > _LARGEST_SPREAD:
                break
            step = step * min(max((0.16 / max(bend, 1e-30)) ** 0.5, 0.03), 30 if at_mode else 3)
            if not at_mode and bend <= 1e-3:
                value, other = energy(around.loc + step)
                break
        steps.append(step)
        changes.append(other - slope if math.isfinite(value) else 0 * slope)
    basis = torch.stack(steps, 1)
    curvature = (basis.mT @ torch.stack(changes, 1)).nan_to_num(0, 0, 0)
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


def check_proper(target: Target, found: Gaussian) -> None:
    """With a flat prior, refuse a density that does not fall off in some direction."""
    if not any(own.flat_prior for own in target.free.values()) or len(found.loc) > MOST_VALUES:
        return
    top = target.energy(found.loc)
    for direction in (*found.root.mT, *-found.root.mT):
        if target.energy(found.loc + 100 * direction) - top < math.log(100):
            raise ValueError(
                f"The posterior seems to be improper: it does not fall off along the site "
                f"{target.names[direction.abs().argmax()]!r}, which the data do not pin "
                "down. Give it a proper prior."
            )
