"""Looks for other modes than the one that a search from the priors' centres finds.

That search can settle on a GP that leaves the fast part of the data to the noise, on the wrong
frequency, or on one sign of a loading. So it starts again from shorter lengthscales, and from the
peaks of a scan along each prior.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..training.minimise import flatten
from .ep import RowSites
from .gaussians import GaussianApproximation
from .laplace import MAX_LAPLACE_SIZE, find_mode, given_parameters
from .marginal.fields import GPField
from .marginal.stacks import map_or_fill
from .proposals import Gaussian
from .target import Target

#: A start that is this many nats below the mode is not worth a search.
_HOPELESS = 15.0
#: Draws around one mode do not reach another that is this many standard deviations away.
_APART = 6.0
#: A mode is kept if it has this much mass, relative to the best one. Five times that is reported.
_MIN_ODDS = 0.02
#: The most points in the scan of one prior.
_MAX_SCAN_POINTS = 96
#: A scan that has led to a better mode is repeated from there, up to this many times.
_MAX_SCANS = 3


class Mode(NamedTuple):
    around: Gaussian  #: over θ and the parameters
    energy: float
    log_mass: float  #: up to a constant


def find_modes(approx: GaussianApproximation, budget: int, tick: Callable[[], None]) -> list[Mode]:
    """The modes that lie far apart and hold some of the posterior, from the best one down.

    Parameters can have only one value, so if there are any, only the best mode is returned.

    :param budget: How many densities one scan may evaluate.
    """
    target, size = approx.target, len(approx.target.start)
    start = flatten([target.start, *target.parameters.values()])

    def search(point: Tensor, best: Mode | None = None) -> Mode:
        around = Gaussian(point, torch.eye(len(point)).to(point))
        around = find_mode(approx, around, tick, known=best and (best.around, best.energy))
        if best is not None and around is best.around:
            return best
        if best is None and isinstance(approx, RowSites):
            approx.choose_power(given_parameters(around, size))
            around = find_mode(approx, around, tick, warm=True)
        log_volume = given_parameters(around, size).root.slogdet().logabsdet.item()
        energy = approx.energy(target.assign(around.loc)).item()
        return Mode(around, energy, log_volume - energy)

    found = [search(start)]
    if not 0 < len(start) <= MAX_LAPLACE_SIZE:
        return found
    for scan in range(_MAX_SCANS):
        best = found[0]
        starts = _peaks_along_priors(approx, best, budget)
        if scan == 0:
            starts += _shorter_lengthscales(approx, start, best)
        for point in starts:
            found = sorted([*found, search(point, found[0])], key=lambda x: -x.log_mass)
        if found[0].energy > best.energy - 1 or best.around.distance(found[0].around.loc) < _APART:
            break

    def are_apart(first: Mode, second: Mode) -> bool:
        if first.around.distance(second.around.loc) <= _APART:
            return False
        between = approx.energy((first.around.loc + second.around.loc) / 2)
        return bool(between > max(first.energy, second.energy) + 1)

    modes = found[:1]
    for mode in () if target.parameters else found[1:]:
        odds = math.exp(mode.log_mass - found[0].log_mass)
        if odds > _MIN_ODDS and all(are_apart(x, mode) for x in modes):
            modes.append(mode)
    approx.energy(target.assign(found[0].around.loc))  # Later fits start from these EP sites.
    return modes


def second_mode_warning(target: Target, modes: Sequence[Mode]) -> str | None:
    if len(modes) < 2 or (odds := math.exp(modes[1].log_mass - modes[0].log_mass)) < 5 * _MIN_ODDS:
        return None
    (first, root), second = modes[0].around, modes[1].around.loc
    name = target.names[((second - first).abs() / root.norm(dim=1)).argmax()]
    return (
        f"The posterior has a second mode, at another value of {name!r}, with about "
        f"{odds / (1 + odds):.0%} of its mass. A mean may then lie between the modes, and there "
        "may be more of them. Give that site a prior that says which you mean."
    )


def _peaks_along_priors(approx: GaussianApproximation, mode: Mode, budget: int) -> list[Tensor]:
    """Up to two starts that are far from the mode.

    One is the highest peak as each value in turn, except a kernel's scales, moves across three
    standard deviations of its prior. The other is the best of some draws of all values, from twice
    as wide as their priors.
    """
    target, loc = approx.target, mode.around.loc
    centre, std, size = target.start, target.prior_std, len(target.start)
    scanned = [
        i
        for i, name in enumerate(target.names[:size])
        if not name.endswith(("lengthscale", "variance")) and std[i].isfinite()
    ]
    if (count := min(budget // (len(scanned) + 1), _MAX_SCAN_POINTS)) < 4:
        return []
    points = loc.repeat(len(scanned) + 1, count + 1, 1)  # A line for each value, then the draws.
    for line, i in zip(points, scanned, strict=False):
        grid = centre[i] + std[i] * torch.linspace(-3, 3, count).to(loc)
        line[:, i] = torch.cat([grid, loc[i, None]]).sort().values
    draws = centre + 2 * std * torch.randn(count + 1, size).to(loc)
    points[-1, :, :size] = draws.where(std.isfinite(), loc[:size])
    floor = -mode.energy - _HOPELESS
    heights = _log_densities(approx, points.flatten(0, 1), floor).view(len(points), -1)
    padded = torch.nn.functional.pad(heights, (1, 1), value=-math.inf)
    is_peak = heights > padded[:, :-2].maximum(padded[:, 2:])
    heights = heights.where(is_peak & (mode.around.distance(points) > _APART), -math.inf)
    kinds = (points[:-1], heights[:-1]), (points[-1:], heights[-1:])
    return [x.flatten(0, 1)[height.argmax()] for x, height in kinds if (height > floor).any()]


def _shorter_lengthscales(approx: GaussianApproximation, start: Tensor, mode: Mode) -> list[Tensor]:
    """For each GP, a start from a ladder of ever shorter lengthscales, with the rest at the mode.

    It is a peak of the density, if there is one. Otherwise it is the last rung that is not
    hopeless, since the mode's noise may be too large for any signal to show.
    """
    target, starts = approx.target, []

    def entries(gp: GPField, kind: str) -> Tensor:
        chosen = [x.startswith(f"{gp.name}.") and x.endswith(kind) for x in target.names]
        return start.new_tensor(chosen, dtype=torch.bool)

    for gp in target.first_run(target.start).fields.values():
        if not isinstance(gp, GPField) or not (lengthscales := entries(gp, "lengthscale")).any():
            continue
        # A GP that follows none of the data may have lost its variance. No scale would then show.
        loc = start.where(entries(gp, "variance") & (mode.around.loc < start - 4), mode.around.loc)
        # The prior's centre is about e² times below the data's extent. Stop at their spacing.
        depth = max(math.ceil(math.log(len(gp.X)) / gp.x[0].numel() - 2), 1)
        ladder = [loc.minimum(start - k).where(lengthscales, loc) for k in range(1, depth + 1)]
        if ladder := [x for x in ladder if (loc - x).max() > 0.5]:
            # A search may win back a share of a nat for each row, as the noise falls.
            floor = -mode.energy - 2 * _HOPELESS - 0.05 * len(gp.X)
            heights = _log_densities(approx, torch.stack(ladder), floor)
            heights = heights[(heights > floor).cumprod(0) > 0]
            rises = heights.diff(prepend=heights.new_tensor([-mode.energy])) > 0
            if rises.any():
                starts.append(ladder[heights.where(rises, floor).argmax()])
            elif len(heights):
                starts.append(ladder[len(heights) - 1])
    return starts


def _log_densities(approx: GaussianApproximation, points: Tensor, floor: float) -> Tensor:
    size = len(approx.target.start)

    def of_chunk(chunk: Tensor) -> Tensor:
        approx.target.assign(chunk[0])
        return approx.estimate(chunk[:, :size], floor).log_density

    chunk_size = 1 if points[:, size:].diff(dim=0).any() else approx.chunk  # If parameters vary.
    return map_or_fill(of_chunk, points, chunk_size, points.new_tensor(-math.inf))
