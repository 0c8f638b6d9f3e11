"""Looks for a better mode at shorter lengthscales.

A search from the prior's centre can settle on a GP that follows only the slow part of the data, or
none of it, and leaves the fast part to the noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..marginal.fields import GPField
from .laplace import MOST_VALUES, Gaussian, find_mode, given_parameters
from .target import Target

#: Lengthscales shrink by a factor of e at a time, until that has lost the first figure in nats,
#: plus the second for each row. The rest of the model, once refitted, may win so much back.
_HOPELESS = 30.0, 0.05
#: Beyond so many rows a search is dear, and needs a step that has lost less than the second figure.
_CHEAP_ROWS, _LEVEL = 2500, 2.0
#: Draws around one mode do not reach another that is so many standard deviations away.
_APART = 6.0
_LEAST_ODDS = 1e-3
#: A variance whose logarithm has fallen by this much has vanished.
_LOST = 4.0


class Mode(NamedTuple):
    around: Gaussian
    odds: float  #: its share of the posterior, over that of the best mode


class _Peak(NamedTuple):
    around: Gaussian
    energy: float
    log_mass: float  #: up to a constant


def find_modes(target: Target, start: Tensor, tick: Callable[[], None]) -> list[Mode]:
    """The modes that lie far apart and hold some of the posterior, from the best one down.

    Parameters can have only one value, so if there are any, there is only the best mode.

    :param start: Of the vector and the parameters, end to end.
    """

    def mode_from(point: Tensor) -> _Peak:
        mode = find_mode(target, Gaussian(point, torch.eye(len(point)).to(point)), tick)
        log_volume = given_parameters(mode, len(target.start)).root.slogdet().logabsdet
        energy = target.energy(target.assign(mode.loc)).item()
        return _Peak(mode, energy, log_volume.item() - energy)

    found = [mode_from(start)]
    fields = target.first_run(target.start)[1].fields.values()
    for own in fields if len(start) <= MOST_VALUES else ():
        if isinstance(own, GPField) and (x := _shorter(target, own, start, found[0])) is not None:
            found = sorted([*found, mode_from(x)], key=lambda peak: -peak.log_mass)
    target.assign(found[0].around.loc)
    modes = [Mode(found[0].around, 1.0)]
    for mode, _, log_mass in () if target.parameters else found[1:]:
        odds = math.exp(log_mass - found[0].log_mass)
        gaps = (x.standard(mode.loc).norm() for x, _ in modes)
        if odds > _LEAST_ODDS and min(gaps) > _APART:
            modes.append(Mode(mode, odds))
    return modes


def _shorter(target: Target, own: GPField, start: Tensor, peak: _Peak) -> Tensor | None:
    """A start for another search: this mode, with as short lengthscales as show any promise."""
    names = (x.startswith(f"{own.name}.") and x.endswith("lengthscale") for x in target.names)
    if not (scales := start.new_tensor(list(names), dtype=torch.bool)).any():
        return None
    # The prior's centre is about e² times shorter than the data's extent. Stop at their spacing.
    depth = max(math.ceil(math.log(len(own.X)) / own.x[0].numel() - 2), 1)
    mode, last, found = peak.around.loc, peak.energy, None
    # A GP that follows none of the data may have lost its variance, and then no scale would show.
    variances = (x.startswith(f"{own.name}.") and x.endswith("variance") for x in target.names)
    lost = start.new_tensor(list(variances), dtype=torch.bool) & (mode < start - _LOST)
    mode = start.where(lost, mode)
    points = [mode.minimum(start - k).where(scales, mode) for k in range(1, depth + 1)]
    for point in (x for x in points if (mode - x).max() > 0.5):
        value = target.energy(target.assign(point)).item()
        if value > peak.energy + _HOPELESS[0] + _HOPELESS[1] * len(own.X):
            break
        if len(own.X) <= _CHEAP_ROWS or value < last + _LEVEL:
            found = point
        last = value
    return found
