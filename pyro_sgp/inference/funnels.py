"""Finds the sites whose spread is itself sampled. Their joint posterior with it is a funnel."""

import torch
from torch import Tensor

from ..losses.traces import is_data
from ..runtime.sites import elementwise_log_prob
from .normal import Gaussian
from .target import ASIDE, Target, standardiser

_ROUNDING = 1e-3
#: In a funnel's neck, an entry's prior gives it over this share of its precision. Deep in it
#: the curvature cannot be measured, but the scale has fallen below the second share of its start.
_NECK, _COLLAPSED = 0.5, 1e-3


def is_pooled(target: Target, name: str) -> bool:
    """Whether another sampled value is part of this site's prior, or a factor of its entries.

    A factor changes the likelihood just as a stretch of the entries does, whatever they are.
    """
    own, slopes = _entries(target, name), []
    sizes = [x.start.numel() for x in target.free.values()]
    for turn in (1, 2):
        vector = target.start + ASIDE * (1 + own * (turn * own.cumsum(0)).cos())
        with torch.enable_grad():
            try:
                found = target.statements(vector.requires_grad_())
                data = sum(elementwise_log_prob(x).sum() for x in found.values() if is_data(x))
            except ValueError:
                return False
            prior, slope = (
                torch.autograd.grad(x + 0 * vector.sum(), vector, retain_graph=True)[0]
                for x in (elementwise_log_prob(found[name]).sum(), data)
            )
        if prior[~own].any():
            return True
        by_site = torch.stack([x.sum() for x in (slope * ~own).split(sizes)])
        slopes.append(by_site / (slope * vector)[own].sum())
    return bool(((slopes[0] / slopes[1] - 1).abs() < _ROUNDING).any())


def leave_necks(target: Target, mode: Gaussian) -> bool:
    """Measure each site whose mode lies in a neck in its prior's scale. Returns whether any does.

    The density rises without end as a spread and its entries shrink together, but holds no mass.
    """
    runs, found = [target.statements(x) for x in (target.start, mode.loc)], False
    precision = torch.linalg.pinv(mode.root).square().sum(0)
    for name, own in target.free.items():
        first, now = (standardiser(run[name]["fn"]) for run in runs)
        if own.standard or first is None or now is None:
            continue
        shrunk = torch.as_tensor(now.scale / first.scale)
        relative = precision[_entries(target, name)].view_as(own.start) * now.scale**2
        if (shrunk != 1).any() and (relative.min() < 1 / _NECK or shrunk.min() < _COLLAPSED):
            target.coordinates[name], found = own.standardised(), True
    return found


def _entries(target: Target, name: str) -> Tensor:
    names = target.names[: len(target.start)]
    return target.start.new_tensor([x == name for x in names], dtype=torch.bool)
