"""Chooses the number of inducing points and the block size of each GP in ``infer``.

The mode is first found with few inducing points. The sizes then double until the posterior mean of
the linear predictors is close to that under a much finer prior, with the same EP sites.
"""

import math
from functools import cache

import torch
from torch import Tensor

from ..approximations import BlockDiagonal
from ..geometry.neighbors import inverse_lengthscales
from ..models.sizes import EXACT_ROWS, FIRST_SIZE, Sizes, grow_sizes
from ..prior.selection import spread_inducing
from .gaussians import GaussianApproximation
from .marginal.fields import GPField, Resolution
from .target import Target

#: The aim for the root mean square error of the posterior mean, in standard deviations.
_TARGET_ERROR = 0.05
#: Beyond this error there is a warning. Avoiding that is worth twice the width.
_WARNING_ERROR = 0.15
#: The work that the aim is worth, as the rows times the square of the *width*. The width is the
#: number of inducing points, plus the block size times ``_COST_OF_A_BLOCK_ROW``.
_MAX_WORK = 2**27
_COST_OF_A_BLOCK_ROW = 1.5
#: This width is allowed however many rows there are.
_MIN_WIDTH = 224


def coarsen(target: Target) -> None:
    """Give the GPs few inducing points, which serve to find the rough place of the mode."""
    coarse = {
        gp.name: _resized(gp, min(FIRST_SIZE, _num_inducing(gp)))
        for gp in target.first_run(target.start).fields.values()
        if isinstance(gp, GPField) and gp.gp.chose_sizes and len(gp.X) > EXACT_ROWS
    }
    target.marginal.set_resolutions({**target.marginal.resolutions, **coarse})


def refine(approx: GaussianApproximation, theta: Tensor) -> str | None:
    """Grow the sizes as far as they matter at this θ. Sizes that the user chose are only checked.

    :returns: A warning, if the error is still large.
    """
    target = approx.target
    fields = list(target.first_run(theta).fields.values())
    # A tuple of sizes has the block size, and then the inducing points of each of these GPs.
    gps, leaders, costs = list[GPField](), list[GPField](), [_COST_OF_A_BLOCK_ROW]
    for layout, *_ in approx.marginal.subproblems:
        for index in layout.fields:
            if not isinstance(field := fields[index], GPField):
                continue
            gp = layout.blocks.applied_to(field, index)
            if index in layout.blocks.leaders:
                leaders.append(gp)
            if gp.is_approximate and isinstance(gp.resolution.blocks.partition, str):
                reads_all_regions = index in layout.blocks.split and gp.independence
                gps.append(gp)
                costs.append(len(gp.Xu) / _num_inducing(gp) if reads_all_regions else 1.0)
    if not gps:
        return None
    first = (
        max(gp.resolution.blocks.block_size for gp in leaders or gps),
        *map(_num_inducing, gps),
    )
    may_grow = [gp.gp.chose_sizes for gp in gps]
    may_grow.insert(0, all(may_grow) and any(gp.is_approximate for gp in leaders))
    budget = max(math.sqrt(_MAX_WORK / max(gp.shape.numel() for gp in gps)), _MIN_WIDTH)
    rows = max(len(gp.X) for gp in gps)
    if rows <= 2 * budget and not any(gp.independence for gp in leaders):
        finest = (rows, *first[1:])
    else:
        top = 2 ** math.ceil(math.log2(2 * budget / math.sqrt(len(gps))))
        finest = (max(top // 2, 2 * first[0]), *(max(top, 2 * x) for x in first[1:]))
    sites, resized = approx.whitened(theta[None]).sites, cache(_resized)

    def use(sizes: Sizes) -> None:
        resolutions = {}
        for gp, count in zip(gps, sizes[1:], strict=True):
            blocks = gp.resolution.blocks if sizes[0] == first[0] else BlockDiagonal(sizes[0])
            resolutions[gp.name] = resized(gp, count)._replace(blocks=blocks)
        target.resize(resolutions, theta)

    def predictors(sizes: Sizes, draws: int) -> Tensor:
        """The mean of the linear predictors in the first column, and draws in the others."""
        use(sizes)
        q = approx.whitened(theta[None], sites)
        noise = torch.cat([0 * q.noise(1), q.noise(draws)], 2)
        return torch.cat([f.flatten(0, 2) for f, _ in approx.transform(q, noise)[0]])

    reference = predictors(finest, 32)
    mean, std = reference[:, 0], reference[:, 1:].std(1)

    @cache
    def error(sizes: Sizes) -> float:
        return ((predictors(sizes, 0)[:, 0] - mean) / std)[std > 0].square().mean().sqrt().item()

    def grown(start: Sizes, budget: float, enough: float) -> Sizes:
        def allowed(sizes: Sizes) -> bool:
            # The first sizes of further GPs take nothing from the budget.
            added = (*sizes[:2], *(x - y for x, y in zip(sizes[2:], first[2:], strict=True)))
            return (
                sum(cost * size for cost, size in zip(costs, added, strict=True)) <= budget
                and all(free or x == y for free, x, y in zip(may_grow, sizes, first, strict=True))
                # Larger blocks alone would leave the hyperparameters less right.
                and sizes[0] <= max(*sizes[1:], first[0])
            )

        return grow_sizes(start, error, allowed, enough=enough)

    chosen = grown(first, budget, _TARGET_ERROR)
    if error(dearer := grown(chosen, 2 * budget, _WARNING_ERROR)) <= _WARNING_ERROR:
        chosen = dearer
    remaining = error(chosen)
    use(chosen)
    if remaining <= _WARNING_ERROR:
        return None
    names = " and ".join(repr(gp.name) for gp in gps)
    return (
        f"The sparse prior of {names} lacks detail: a finer one moves f at the rows by about "
        f"{remaining:.2f} standard deviations, and at single rows by more. posterior() recovers "
        "most of that. For finer draws, at several times the cost, give LatentGP.from_data "
        f"num_inducing={finest[1]} and approx=BlockDiagonal({finest[0]})."
    )


def _num_inducing(gp: GPField) -> int:
    """In all, or for each region if the prior picks its inducing variables itself."""
    Xu, _, _, per_region = gp.resolution
    return len(Xu) if per_region is None else per_region


def _resized(gp: GPField, count: int) -> Resolution:
    """A resolution with ``count`` inducing points, evenly spread in the kernel's metric."""
    if count == _num_inducing(gp):
        return gp.resolution
    if gp.independence is not None:
        return gp.resolution._replace(per_region=count)
    metric = inverse_lengthscales(gp.kernel, gp.x[0].numel())
    return gp.resolution._replace(Xu=spread_inducing(gp.kernel, gp.x.detach(), count, metric))
