"""Decides how many inducing points, and how large blocks, each GP gets in ``infer``."""

import math
from functools import cache

import torch
from torch import Tensor

from ..approximations import BlockDiagonal
from ..geometry.neighbors import inverse_lengthscales
from ..models.latent_defaults import EXACT_ROWS, FIRST_SIZES
from ..prior.selection import spread_inducing
from .gaussians import Gaussians
from .marginal.fields import GPField, Resolution
from .marginal.layout import laid_out_as
from .target import Target

#: Sizes grow until a finer prior moves the posterior mean by less than the first figure, in
#: standard deviations and as a root mean square. Beyond the second there is a warning.
_SETTLED, _TOLERATED = 0.05, 0.15
#: The work, as rows times the square of the sizes' width, that the first figure is worth. That
#: width may always be the second. Ending the warning is worth twice the width.
_WORK, _LEAST_WIDTH = 2**27, 224

#: A row in a block costs about as much as so many inducing points.
_COST_OF_A_ROW = 1.5

#: The rows in a block, and then the inducing points of each GP.
Sizes = tuple[int, ...]


def coarsen(target: Target) -> None:
    """Use few inducing points, which serve to find the rough place of the mode."""
    coarse = {
        own.name: _resized(own, min(FIRST_SIZES[0], _count(own)))
        for own in target.first_run(target.start)[1].fields.values()
        if isinstance(own, GPField) and own.gp.chose_sizes and len(own.X) > EXACT_ROWS
    }
    target.marginal.use({**target.marginal.resolutions, **coarse})


def refine(gaussians: Gaussians, vector: Tensor) -> str | None:
    """Double the size that helps most, again and again. Sizes that the user chose are only checked.

    :returns: A warning, if the posterior would still move.
    """
    target = gaussians.target
    fields = list(target.first_run(vector)[1].fields.values())
    gps, leaders, costs = list[GPField](), list[GPField](), [_COST_OF_A_ROW]
    for layout, *_ in gaussians.marginal.starts:
        for index in layout.fields:
            if not isinstance(own := fields[index], GPField):
                continue
            own, split = laid_out_as(own, index, layout), index in layout.blocks.split
            leaders += [own] * (index in layout.blocks.leaders)
            if own.is_approximate and isinstance(own.resolution.blocks.partition, str):
                gps.append(own)
                costs.append(len(own.Xu) / _count(own) if split and own.independence else 1.0)
    if not gps:
        return None
    sites, rows = gaussians.whitened(vector[None]).site, max(len(own.X) for own in gps)
    first = (max(own.resolution.blocks.block_size for own in leaders or gps), *map(_count, gps))
    room = max(math.sqrt(_WORK / max(own.shape.numel() for own in gps)), _LEAST_WIDTH)
    top = 2 ** math.ceil(math.log2(2 * room / math.sqrt(len(gps))))
    finest = (
        (rows, *first[1:])
        if rows <= 2 * room and not any(own.independence for own in leaders)
        else (max(top // 2, 2 * first[0]), *(max(top, 2 * x) for x in first[1:]))
    )
    resized = cache(_resized)

    def width(sizes: Sizes) -> float:
        return sum(cost * size for cost, size in zip(costs, sizes, strict=True))

    beside = width((0, 0, *first[2:]))  # Further GPs take nothing from the room of the first.

    def use(sizes: Sizes) -> None:
        found = {}
        for own, count in zip(gps, sizes[1:], strict=True):
            blocks = own.resolution.blocks if sizes[0] == first[0] else BlockDiagonal(sizes[0])
            found[own.name] = resized(own, count)._replace(blocks=blocks)
        target.resize(found, vector)

    def predictors(sizes: Sizes, draws: int) -> Tensor:
        """Their mean, and then some draws."""
        use(sizes)
        white = gaussians.whitened(vector[None], sites)
        noise = torch.cat([0 * white.noise(1), white.noise(draws)], 2)
        return torch.cat([f.flatten(0, 2) for f, _ in gaussians.transform(white, noise)[0]])

    reference = predictors(finest, 32)
    mean, spread = reference[:, 0], reference[:, 1:].std(1)

    @cache
    def moves(sizes: Sizes) -> float:
        return (
            ((predictors(sizes, 0)[:, 0] - mean) / spread)[spread > 0].square().mean().sqrt().item()
        )

    def grown(sizes: Sizes, room: float, enough: float) -> Sizes:
        free = [own.gp.chose_sizes for own in gps]
        free.insert(0, all(free) and any(own.is_approximate for own in leaders))
        while moves(sizes) > enough:
            options = [(*sizes[:i], 2 * x, *sizes[i + 1 :]) for i, x in enumerate(sizes) if free[i]]
            # Larger blocks alone would leave the hyperparameters less right.
            options = [x for x in options if x[0] <= max(*x[1:], sizes[0])]
            if not (options := [x for x in options if width(x) <= room + beside]):
                break
            sizes = min(
                options, key=lambda x: (moves(x) - moves(sizes)) / (width(x) - width(sizes))
            )
        return sizes

    chosen = grown(first, room, _SETTLED)
    if moves(dear := grown(chosen, 2 * room, _TOLERATED)) <= _TOLERATED:
        chosen = dear
    found = moves(chosen)
    use(chosen)
    if found <= _TOLERATED:
        return None
    names = " and ".join(repr(own.name) for own in gps)
    return (
        f"The sparse prior of {names} lacks detail: a finer "
        f"one moves f at the rows by about {found:.2f} standard deviations, and at single rows by "
        "more. posterior() recovers most of that. For finer draws, at several times the cost, give "
        f"LatentGP.from_data num_inducing={finest[1]} and approx=BlockDiagonal({finest[0]})."
    )


def _count(own: GPField) -> int:
    Xu, _, _, per_region = own.resolution
    return len(Xu) if per_region is None else per_region


def _resized(own: GPField, count: int) -> Resolution:
    """With so many inducing points, evenly spread in the kernel's own metric."""
    if count == _count(own):
        return own.resolution
    if own.independence is not None:
        return own.resolution._replace(per_region=count)
    metric = inverse_lengthscales(own.kernel, own.x[0].numel())
    return own.resolution._replace(Xu=spread_inducing(own.kernel, own.x.detach(), count, metric))
