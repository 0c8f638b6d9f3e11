"""The Laplace approximation to the posterior of θ: a mode, and the curvature there.

The search is over *points*, which are θ followed by the values of any ``pyro.param``. The density
has no second derivative that autograd could take, so the curvature comes from differences of
gradients. It also preconditions L-BFGS, which makes the search indifferent to the units of θ.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..training.minimise import flatten, minimise
from .coupled import JointSite
from .diagnostics import refuse_unbounded
from .gaussians import GaussianApproximation
from .marginal.stacks import map_or_fill
from .proposals import Gaussian

#: The curvature takes a gradient for each value, so beyond this many L-BFGS's estimate serves.
MAX_LAPLACE_SIZE = 300
#: A curvature is trusted within this many standard deviations of where it was measured.
_TRUSTED_DISTANCE = 3.0
#: A gain of this many nats is not worth a search.
_NEGLIGIBLE = 0.4
#: The limit on the measurements of the curvature, and on the moves of a joint site.
_MAX_ROUNDS = 8


class NoGradient(FloatingPointError):
    """The search for the mode cannot start, since the gradient is not finite."""


def find_mode(
    approx: GaussianApproximation,
    start: Gaussian,
    tick: Callable[[], None],
    warm: bool = False,
    known: tuple[Gaussian, float] | None = None,
) -> Gaussian:
    """Find the Laplace approximation over points, and leave the parameters at its mean.

    :param warm: Whether ``start`` is the result for a similar density, whose curvature may serve.
    :param known: A mode and its energy. If the search comes back to it, that is the result.
    """
    if not isinstance(approx, JointSite):
        return _find_mode(approx, start, tick, warm, known)
    # A joint site holds the fields near where it was fitted, so it must follow the search.
    for _ in range(_MAX_ROUNDS):
        approx.centre_on(start._replace(loc=approx.target.assign(start.loc)))
        before, start, warm = start, _find_mode(approx, start, tick, warm, known), True
        if start.distance(before.loc) < 1:
            break
    return start


def _find_mode(
    approx: GaussianApproximation,
    around: Gaussian,
    tick: Callable[[], None],
    warm: bool,
    known: tuple[Gaussian, float] | None,
) -> Gaussian:
    target = approx.target
    if not len(around.loc):
        return around
    if not warm:  # At a factor of exactly zero, the model seems not to read what that multiplies.
        points = around.loc, around.loc + 1e-3
        at_start, beside = (approx.energy(target.assign(x)).item() for x in points)
        around = around._replace(loc=points[beside < at_start + 1 + abs(at_start) / 100])
    if len(around.loc) > MAX_LAPLACE_SIZE:
        point, _, cov = _minimise(approx, around, tick, reach=10.0)
        return Gaussian(point, torch.linalg.cholesky(cov))
    if not warm:
        around = _measure_curvature(approx, around, tick, rough=True)[0]
    for number in range(_MAX_ROUNDS):  # A search that needs many rounds has far to go.
        point, energy, _ = _minimise(approx, around, tick, reach=3.0 * 10**number)
        if (
            known
            and known[0].distance(point) < _TRUSTED_DISTANCE
            and energy > known[1] - _NEGLIGIBLE
        ):
            return known[0]
        if warm and around.distance(point) < _TRUSTED_DISTANCE:
            return around._replace(loc=point)
        (around, gain), warm = _measure_curvature(approx, around._replace(loc=point), tick), True
        if gain < _NEGLIGIBLE and not target.parameters:
            break
    target.assign(around.loc)
    return around


def _minimise(
    approx: GaussianApproximation, start: Gaussian, tick: Callable[[], None], reach: float
) -> tuple[Tensor, float, Tensor]:
    """The point that L-BFGS reaches, the energy there, and its estimate of the covariance.

    :param reach: The longest first step, in units of 1 or of the largest standard deviation.
    """
    target = approx.target
    theta = target.assign(start.loc).clone().requires_grad_()
    tensors = [theta, *target.parameters.values()]

    def energy() -> list[Tensor]:
        tick()
        refuse_unbounded(target, theta.detach())
        return [approx.energy(theta.clone())]

    # Importance weights make up for a θ that is a little off, but nothing does for a parameter.
    tolerance = 1e-3 if target.parameters else _NEGLIGIBLE
    cov = (start.root @ start.root.mT).cpu()
    longest = reach * max(cov.diagonal().max().sqrt().item(), 1.0)
    steps = max(40, len(cov))
    lowest, cov = minimise(energy, tensors, cov, tolerance, steps, longest_step=longest)
    if math.isinf(lowest) and approx.energy(theta.detach()).isfinite():
        raise NoGradient
    return flatten(tensors), lowest, cov.to(theta)


def _measure_curvature(
    approx: GaussianApproximation,
    around: Gaussian,
    tick: Callable[[], None],
    rough: bool = False,
) -> tuple[Gaussian, float]:
    """The Gaussian with the curvature at this one's mean, and what a Newton step would gain.

    It takes a step along each axis, rescaled until it spans between 0.03 and 1.4 standard
    deviations. Negative curvature, which occurs away from a mode, counts as positive.

    :param rough: Whether it is only to precondition a search from far away. Steps may then span
        more, and no standard deviation exceeds 1.
    """
    first_step, largest_span, largest_std = (0.1, 10.0, 1.0) if rough else (0.4, 1.4, 1e8)
    steps = first_step * around.root.mT
    at_mean, *others = _gradients(approx, torch.cat([around.loc[None], around.loc + steps]), tick)
    changes = torch.stack(others) - at_mean
    for _ in range(7):
        spans = (changes * steps).sum(1).abs().nan_to_num(math.inf, math.inf).sqrt()
        may_grow = 30 * steps.abs().amax(1) < largest_std
        if not (again := (spans > largest_span) | ((spans < 0.03) & may_grow)).any():
            break
        steps[again] *= (0.4 / spans[again, None]).clamp(0.03, 30)
        changes[again] = _gradients(approx, around.loc + steps[again], tick) - at_mean
    curvature = (steps @ changes.mT).nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh((curvature + curvature.mT) / 2)
    axes, stds, _ = torch.linalg.svd(steps.mT @ vectors / values.abs().clamp(min=1e-6).sqrt())
    root = axes * stds.clamp(max=largest_std)
    return Gaussian(around.loc, root), (at_mean @ root).square().sum().item() / 2


def _gradients(approx: GaussianApproximation, points: Tensor, tick: Callable[[], None]) -> Tensor:
    """The gradient of the energy at each point, or NaN where the density is zero."""
    target, parameters = approx.target, list(approx.target.parameters.values())

    @torch.enable_grad()
    def of_chunk(points: Tensor) -> Tensor:
        tick()
        if parameters:  # They have one value at a time.
            theta = target.assign(points[0]).requires_grad_()
            energies, leaves = approx.energy(theta)[None], [theta, *parameters]
        else:
            energies, leaves = approx.energies(points.requires_grad_()), [points]
        gradients = torch.autograd.grad(energies.sum(), leaves, materialize_grads=True)
        return flatten(gradients).view_as(points) + 0 * energies.detach()[:, None]

    size = 1 if parameters else approx.chunk
    return map_or_fill(of_chunk, points, size, torch.full_like(points[0], torch.nan))


def given_parameters(joint: Gaussian, size: int) -> Gaussian:
    """The Gaussian of θ, which has this size, with the parameters held at their optimum."""
    if size == len(joint.loc):
        return joint
    inverse = torch.linalg.inv(joint.root)[:, :size]
    return Gaussian(joint.loc[:size], torch.linalg.inv(torch.linalg.qr(inverse).R))
