"""Decides how many inducing points, and how large blocks, each GP gets in ``infer``."""

import math
from functools import cache

import torch
from torch import Tensor

from ..approximations import BlockDiagonal
from ..geometry.metric import inverse_lengthscales
from ..geometry.partition import spread_rows
from ..marginal.fields import GPField
from ..models.latent_defaults import EXACT_ROWS, FIRST_SIZES
from ..prior.selection import select_inducing
from .gaussians import Gaussians
from .target import Target

#: Sizes grow until a finer prior moves the posterior mean by less than the first figure, in
#: standard deviations and as a root mean square. Beyond the second there is a warning.
_SETTLED, _TOLERATED = 0.05, 0.15
#: The work, as rows times the square of the sizes' width, that the first figure is worth. That
#: width may always be the second. Ending the warning is worth twice the width.
_WORK, _LEAST_WIDTH = 2**27, 224

#: The rows in a block, and then the inducing points of each GP.
Sizes = tuple[int, ...]


def coarsen(target: Target) -> None:
    """Use few inducing points, which serve to find the rough place of the mode."""
    coarse = {
        own.name: own.resolution._replace(Xu=select_inducing(own.resolution.Xu, FIRST_SIZES[0]))
        for own in target.first_run(target.start)[1].fields.values()
        if isinstance(own, GPField) and own.gp.chose_sizes and len(own.X) > EXACT_ROWS
    }
    target.marginal.use({**target.marginal.resolutions, **coarse})


def refine(gaussians: Gaussians, vector: Tensor) -> str | None:
    """Double the size that helps most, again and again. Sizes that the user chose are only checked.

    :returns: A warning, if the posterior would still move.
    """
    target, exact = (
        gaussians.target,
        {x for start in gaussians.marginal.starts for x in start.layout.blocks.exact},
    )
    gps = [
        own
        for index, own in enumerate(target.first_run(vector)[1].fields.values())
        if isinstance(own, GPField)
        and index not in exact
        and isinstance(own.resolution.blocks.partition, str)
        if max(len(own.resolution.Xu), own.resolution.blocks.block_size) < len(own.X)
    ]
    if not gps:
        return None
    sites, rows = gaussians.whitened(vector[None]).site, max(len(own.X) for own in gps)
    first = (
        max(own.resolution.blocks.block_size for own in gps),
        *(len(own.resolution.Xu) for own in gps),
    )
    room = max(math.sqrt(_WORK / max(own.shape.numel() for own in gps)), _LEAST_WIDTH)
    top = 2 ** math.ceil(math.log2(2 * room / math.sqrt(len(gps))))
    finest = (
        (rows, *first[1:])
        if rows <= 2 * room
        else (max(top // 2, 2 * first[0]), *(max(top, 2 * x) for x in first[1:]))
    )
    inducing = cache(_inducing)

    def use(sizes: Sizes) -> None:
        found = {}
        for own, count in zip(gps, sizes[1:], strict=True):
            blocks = own.resolution.blocks if sizes[0] == first[0] else BlockDiagonal(sizes[0])
            found[own.name] = own.resolution._replace(Xu=inducing(own, count), blocks=blocks)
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
        free = [all(own.gp.chose_sizes for own in gps), *(own.gp.chose_sizes for own in gps)]
        while moves(sizes) > enough:
            options = [(*sizes[:i], 2 * x, *sizes[i + 1 :]) for i, x in enumerate(sizes) if free[i]]
            # Larger blocks alone would leave the hyperparameters less right.
            options = [x for x in options if x[0] <= max(*x[1:], sizes[0])]
            if not (options := [x for x in options if _width(x) <= room + sum(first[2:])]):
                break
            sizes = min(
                options, key=lambda x: (moves(x) - moves(sizes)) / (_width(x) - _width(sizes))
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


def _width(sizes: Sizes) -> float:
    """A row in a block costs about half as much again as an inducing point."""
    return sum(sizes) + sizes[0] / 2


def _inducing(own: GPField, count: int) -> Tensor:
    """Evenly spread in the kernel's own metric."""
    if count == len(own.resolution.Xu):
        return own.resolution.Xu
    metric = inverse_lengthscales(own.kernel, own.x[0].numel())
    metric = own.x.new_ones(own.x[0].numel()) if metric is None else metric.clamp(min=1e-6)
    metric = metric.to(own.x).view(own.x.shape[1:])
    rows = spread_rows(len(own.x), 16 * count, torch.Generator().manual_seed(0))
    return select_inducing(own.x[rows.to(own.x.device)] * metric, count) / metric
