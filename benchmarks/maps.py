"""The time of a map from ``autofit``, over that of SciPy's search for 64 neighbours at each cell.

It also scores leaves beside nearest rows, in square gaps cut from the training rows. With
``--data`` it gives the scores of the MODIS competition, over orders of the rows and seeds.
"""

import numpy as np
import torch
from scipy.spatial import KDTree

import pyro_sgp as sgp

from .common import Record, interleaved, parser, score, table
from .datasets import Split, elevation, load


def both_ways(X: torch.Tensor, y: torch.Tensor) -> dict[str, sgp.Posterior]:
    model = sgp.autofit(X, y, progress=False)
    leaves = model.posterior()
    model.by_leaf = False
    return {"leaves": leaves, "nearest rows": model.posterior()}


def competition(data: Split, seed: int) -> Record:
    """The scores of Heaton et al. (2019), for normal predictions and 95% intervals."""
    order = torch.randperm(len(data.train.X), generator=torch.Generator().manual_seed(seed))
    model = sgp.autofit(*data.train.take(order), seed=seed, progress=False)
    loc, var = model.posterior()(data.test.X, noiseless=False)
    error, scale = (data.test.y - loc).abs(), var.sqrt()
    z = error / scale
    crps = z * (z / 2**0.5).erf() + (2 / torch.pi) ** 0.5 * (-z.square() / 2).exp() - torch.pi**-0.5
    return {
        "seed": seed,
        "rmse": error.square().mean().sqrt().item(),
        "mae": error.mean().item(),
        "crps": (scale * crps).mean().item(),
        "interval": (scale * (2 * 1.96 + 40 * (z - 1.96).relu())).mean().item(),
        "coverage": (z < 1.96).double().mean().item(),
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--cells", type=int, default=700, help="along each side of the map")
    args = options.parse_args()
    side = args.cells
    if args.data is not None:
        each = (competition(load(args.data, "modis"), seed) for seed in range(6))
        table(each, "seed", "rmse", "mae", "crps", "interval", "coverage")
    heights = torch.tensor(elevation(), dtype=torch.float64)
    order = torch.randperm(heights.numel(), generator=torch.Generator().manual_seed(1))[:26_000]
    X = torch.stack([order // heights.size(1), order % heights.size(1)], 1).double()
    y = ((heights - heights.mean()) / heights.std()).flatten()[order]
    in_gap = (X % 80 < 30).all(1)
    scattered = ~in_gap & (torch.arange(len(X)) < 2500)
    train = ~in_gap & ~scattered
    both = both_ways(X[train], y[train])
    scores = (
        {"by": name, "rows": kind, **score(*posterior(X[rows], noiseless=False), y[rows])}
        for kind, rows in (("scattered", scattered), ("in gaps", in_gap))
        for name, posterior in both.items()
    )
    table(scores, "rows", "by", "rmse", "log_lik", "coverage")

    grid = torch.cartesian_prod(*(torch.linspace(0, n, side).double() for n in heights.shape))
    both = both_ways(X[:20_000], y[:20_000])
    tree, few = KDTree(X[:20_000].numpy()), grid[: len(grid) // 20]
    tasks = {
        "search": lambda: tree.query(np.asarray(grid), 64, workers=torch.get_num_threads()),
        "mean and variance": lambda: both["leaves"](grid),
        "mean": lambda: both["leaves"].predict(grid),
        "nearest rows, a twentieth": lambda: both["nearest rows"](few),
        "full_cov, 1,000 in a row": lambda: both["leaves"](grid[:1000], full_cov=True),
        "full_cov, 1,000 spread out": lambda: both["leaves"](X[-1000:], full_cov=True),
    }
    times = interleaved(tasks, 1)
    rows = ({"task": name, "seconds": x, "ratio": x / times["search"]} for name, x in times.items())
    table(rows, "task", "seconds", "ratio")


if __name__ == "__main__":
    main()
