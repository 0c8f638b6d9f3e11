"""Looks for other modes than the one that a search from the priors' centres finds.

That search can settle on a GP that leaves the fast part of the data to the noise, on the wrong
frequency, or on one sign of a loading. So each value in turn is moved along its prior, and the
search starts again from the most promising places.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .gaussians import Gaussians
from .laplace import MOST_VALUES, given_parameters
from .marginal.fields import GPField
from .marginal.runs import in_chunks
from .proposals import Gaussian

#: A start may be this many nats below the mode, plus the second figure for each row of a GP, since
#: the rest of the model may win so much back.
_HOPELESS = 30.0, 0.05
#: Draws around one mode do not reach another that is so many standard deviations away.
_APART = 6.0
_LEAST_ODDS = 0.02
#: A variance whose logarithm has fallen by this much has vanished.
_LOST = 4.0
#: A scan has up to so many places, within so many standard deviations of a prior.
_PLACES, _REACH = 96, 3.0
#: So many times, a scan that has led to a better mode starts again from there.
_SCANS = 3


class Mode(NamedTuple):
    around: Gaussian  #: over the vector and the parameters
    energy: float
    log_mass: float  #: up to a constant


def find_modes(gaussians: Gaussians, budget: int, tick: Callable[[], None]) -> list[Mode]:
    """The modes that lie far apart and hold some of the posterior, from the best one down.

    Parameters can have only one value, so if there are any, there is only the best mode.

    :param budget: How many densities the scans may take.
    """
    target = gaussians.target
    start = torch.cat(
        [target.start, *(x.detach().flatten().to(target.start) for x in target.parameters.values())]
    )

    def mode_from(point: Tensor, known: Gaussian | None = None) -> Mode:
        mode = gaussians.find_mode(
            Gaussian(point, torch.eye(len(point)).to(point)), tick, False, known
        )
        if known is None:
            gaussians.choose_power(given_parameters(mode, len(target.start)))
            mode = gaussians.find_mode(mode, tick, near=True)
        log_volume = given_parameters(mode, len(target.start)).root.slogdet().logabsdet
        energy = gaussians.energy(target.assign(mode.loc)).item()
        return Mode(mode, energy, log_volume.item() - energy)

    found = [mode_from(start)]
    if not 0 < len(start) <= MOST_VALUES:
        return found
    for attempt in range(_SCANS):
        best = found[0]
        for point in _peaks(gaussians, best, budget) + _shorter(gaussians, start, best) * (
            not attempt
        ):
            found = sorted([*found, mode_from(point, found[0].around)], key=lambda x: -x.log_mass)
        if (
            found[0].energy > best.energy - 1
            or best.around.standard(found[0].around.loc).norm() < _APART
        ):
            break

    def are_apart(first: Mode, second: Mode) -> bool:
        between = (first.around.loc + second.around.loc) / 2
        far = first.around.standard(second.around.loc).norm() > _APART
        return bool(far and gaussians.energy(between) > max(first.energy, second.energy) + 1)

    modes = found[:1]
    for mode in () if target.parameters else found[1:]:
        odds = math.exp(mode.log_mass - found[0].log_mass)
        if odds > _LEAST_ODDS and all(are_apart(x, mode) for x in modes):
            modes.append(mode)
    gaussians.energy(target.assign(found[0].around.loc))
    return modes


def _densities(gaussians: Gaussians, points: Tensor, floor: float) -> Tensor:
    target = gaussians.target

    def of(members: Tensor) -> Tensor:
        target.assign(points[members[0]])
        return gaussians.estimate(points[members, : len(target.start)], floor).log_density

    varies = bool(points[:, len(target.start) :].diff(dim=0).any())
    every = torch.arange(len(points), device=points.device)
    members, found = in_chunks(of, every, 1 if varies else gaussians.chunk)
    missing = points.new_full((len(points),), -math.inf)
    return missing if found is None else missing.index_copy(0, members, found)


def _peaks(gaussians: Gaussians, mode: Mode, budget: int) -> list[Tensor]:
    """The highest peak, far from the mode, along the prior of any one value but a kernel's scales;
    and the best of some draws of all values, twice as wide as their priors.
    """
    target, loc = gaussians.target, mode.around.loc
    start, spread = target.start, target.prior_spread
    scanned = [
        i
        for i, name in enumerate(target.names[: len(spread)])
        if not name.endswith(("lengthscale", "variance")) and spread[i].isfinite()
    ]
    if (count := min(budget // (len(scanned) + 1), _PLACES)) < 4:
        return []
    points = loc.repeat(len(scanned) + 1, count + 1, 1)
    wide = start + 2 * spread * torch.randn(count + 1, len(start)).to(loc)
    points[-1, :, : len(start)] = wide.where(spread.isfinite(), loc[: len(start)])
    for own, i in zip(points, scanned, strict=False):
        line = start[i] + spread[i] * torch.linspace(-_REACH, _REACH, count).to(loc)
        own[:, i] = torch.cat([line, loc[i, None]]).sort().values
    floor = -mode.energy - _HOPELESS[0] / 2
    heights = _densities(gaussians, points.flatten(0, 1), floor).view(len(points), -1)
    padded = torch.nn.functional.pad(heights, (1, 1), value=-math.inf)
    far = mode.around.standard(points).norm(dim=2) > _APART
    heights = heights.where(far & (heights > padded[:, :-2].maximum(padded[:, 2:])), -math.inf)
    each = ((points[part].flatten(0, 1), heights[part]) for part in (slice(-1), slice(-1, None)))
    return [x[y.argmax()] for x, y in each if (y > floor).any()]


def _shorter(gaussians: Gaussians, start: Tensor, mode: Mode) -> list[Tensor]:
    """For each GP, the mode with as short lengthscales as show any promise."""
    target, found = gaussians.target, []
    for own in target.first_run(target.start)[1].fields.values():
        scales, variances = (
            start.new_tensor(
                [x.startswith(f"{own.name}.") and x.endswith(kind) for x in target.names]
            )
            > 0
            for kind in ("lengthscale", "variance")
        )
        if not isinstance(own, GPField) or not scales.any():
            continue
        # A GP that follows none of the data may have lost its variance. No scale would then show.
        loc = start.where(variances & (mode.around.loc < start - _LOST), mode.around.loc)
        # The prior's centre is about e² times below the data's extent. Stop at their spacing.
        depth = max(math.ceil(math.log(len(own.X)) / own.x[0].numel() - 2), 1)
        points = torch.stack(
            [loc.minimum(start - k).where(scales, loc) for k in range(1, depth + 1)]
        )
        if len(points := points[(loc - points).amax(1) > 0.5]):
            floor = -mode.energy - _HOPELESS[0] - _HOPELESS[1] * len(own.X)
            found += [*points[(_densities(gaussians, points, floor) > floor).cumprod(0) > 0][-1:]]
    return found
