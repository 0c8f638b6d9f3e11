"""What is amiss with a posterior, though its draws are right."""

import math
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from ..numerics.row_sites import Improper
from .draws import Draws
from .gaussians import Gaussians
from .marginal.fields import GPField
from .marginal.runs import take
from .modes import Mode
from .target import Target

#: Even a GP that the data rule out gains about 1, as it shrinks only to what they can resolve.
_LEAST_INFORMATION = 0.05
#: At this factor on ``scale``, a GP's variance lies four standard deviations out in its prior.
_MOST_MISMATCH = 33.0
#: The data show a GP's shape if that is this many times its uncertainty.
_CLEARLY = 3.0
_NOTABLE_SHARE = 0.1
#: In nats: two peaks are within the first of each other, and the valley between them is deeper.
_LIKE_PEAKS, _VALLEY = 2.0, 3.0


def unseen_gps(gaussians: Gaussians, draws: Draws) -> str | None:
    """Whether the data add hardly any precision to some GP's v, in any of a few draws."""
    if (white := gaussians.attempt(draws.vectors[:: len(draws.vectors) // 3 + 1])[1]) is None:
        return None
    for prior, root in zip(gaussians.priors(take(white.runs, slice(1))), white.roots, strict=True):
        for index, own in prior.fields.items():
            if isinstance(own, GPField) and root.tril is not None:
                information = (root.tril[:, prior.spans[index]].square().sum(2) - 1).sum(1).max()
                if 1e-13 < information < _LEAST_INFORMATION:
                    return (
                        f"The GP {own.name!r} is far too small to show in these data, so it has "
                        "learned nothing. Give LatentGP.from_data the size that f should have, as "
                        "scale=, or standardise the targets."
                    )
    return None


def unexpected_sizes(draws: Draws) -> str | None:
    """Whether the data show a GP's spread over its rows, and its default priors rule that out."""
    for name, (own, f, *_) in draws.fields.items():
        if isinstance(own, GPField) and (scale := own.gp.expected_scale):
            f = f[:: len(f) // 32 + 1]
            f = f - f.mean(-1, keepdim=True)
            size, error = (
                f.mean(0).square().mean().sqrt().item(),
                f.var(0, correction=0).mean().sqrt().item(),
            )
            if size > _CLEARLY * error > 0 and max(size / scale, scale / size) > _MOST_MISMATCH:
                return (
                    f"The GP {name!r} varies by about {size:.2g}, far from what its priors expect, "
                    f"which distorts its lengthscales. Build it with scale={size:.1g}, "
                    "or standardise the targets."
                )
    return None


def several_modes(target: Target, modes: Sequence[Mode]) -> str | None:
    if len(modes) < 2 or (odds := math.exp(modes[1].log_mass - modes[0].log_mass)) < _NOTABLE_SHARE:
        return None
    (first, root), second = modes[0].around, modes[1].around.loc
    name = target.names[((second - first).abs() / root.norm(dim=1)).argmax()]
    return (
        f"The posterior has a second mode, at another value of {name!r}, with about "
        f"{odds / (1 + odds):.0%} of its mass. A mean may then lie between the modes, and there "
        "may be more of them. Give that site a prior that says which you mean."
    )


def rows_with_two_peaks(target: Target, vector: Tensor) -> str | None:
    """Whether some row's likelihood has two like peaks in a GP, both within reach of its prior.

    The field may then take either over part of its range, and no sampler of ours crosses between.
    """
    point = target.attempt(vector) if not target.marginal.habits.coupled else None
    if point is None or point.integral is None:
        return None
    grid, each = (
        torch.linspace(-3, 3, 49).to(vector),
        target.marginal.priors(target.model, point.first),
    )
    for (prior, evaluate), (_, q) in zip(each, point.integral.parts, strict=True):
        for position, slot in enumerate(prior.layout.slots[c] for c in prior.layout.members):
            if not isinstance(own := prior.fields[slot.field], GPField):
                continue
            values = q.loc[..., 0].repeat(len(grid), 1, 1)
            values[..., position] = prior.mean[:, position, 0] + own.spread * grid[:, None]
            with suppress(Improper):
                density = evaluate(values, q.loc[..., 0], 0 * grid)[0].nan_to_num(-math.inf)
                sides = density.cummax(1).values.minimum(density.flip(1).cummax(1).values.flip(1))
                high = sides > density.amax(1, keepdim=True) - _LIKE_PEAKS
                if (high & (density < sides - _VALLEY)).any():
                    return (
                        f"The likelihood of some rows has two peaks in the GP {own.name!r}, as for "
                        "its square. Its posterior may have modes that no draw has reached. Pass "
                        "it through a monotone function, such as exp or softplus."
                    )
    return None
