"""Choose α, m, block size and k for local prediction, on validation rows alone."""

from functools import partial
from pathlib import Path

import torch

import pyro_sgp as sgp

from .common import Record, Runs, evaluate, parser, summarise, table
from .datasets import load

#: Training rows and inducing points.
SETS = {
    "terrain": (10_000, 128),
    "kin40k": (5000, 256),
    "protein": (5000, 128),
    "pol": (5000, 128),
    "elevators": (5000, 128),
}
#: α, whether m is learned, and block size. α = 0 stands for BlockDiagonal.
GRID = [
    (0.0, False, 128),
    (0.5, False, 128),
    (0.5, True, 128),
    (0.75, False, 128),
    (0.75, True, 128),
    (1.0, False, 128),
    (0.75, False, 32),
    (0.85, True, 256),
]
NEIGHBORS = (16, 64, 128)
VALIDATION_ROWS = 1000


def kernel_for(name: str, width: int) -> object:
    """Terrain is rough. Elsewhere, ``None`` takes the default ARD RBF."""
    from pyro.contrib.gp.kernels import Matern32

    return Matern32(width, lengthscale=torch.ones(width)) if name == "terrain" else None


def run(folder: Path, name: str, alpha: float, learn_m: bool, block: int, steps: int) -> Record:
    rows, M = SETS[name]
    train, spare, _ = load(folder, name, rows=rows)
    approx = sgp.PowerEP(alpha, block, learn_scale=learn_m) if alpha else sgp.BlockDiagonal(block)
    kernel = kernel_for(name, train.X.size(1))
    model = sgp.SparseGPRegression.from_data(
        *train, M, kernel=kernel, approx=approx, dtype=torch.float32
    )
    sgp.fit(model, max_steps=steps, progress=False)
    validation = spare.take(slice(VALIDATION_ROWS))
    return {"by_k": [{"k": k, **evaluate(model.posterior(k), validation)} for k in NEIGHBORS]}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--steps", type=int, default=60)
    args = options.parse_args()
    runs, records = Runs(args.runs, "recipe"), []
    for name in SETS:
        for alpha, learn_m, block in GRID:
            done = runs.get(
                partial(run, args.data),
                name=name,
                alpha=alpha,
                learn_m=learn_m,
                block=block,
                steps=args.steps,
            )
            records += [{**done, **scores} for scores in done["by_k"]]
    settings = ("alpha", "learn_m", "block", "k")
    best = {name: min(x["rmse"] for x in records if x["name"] == name) for name in SETS}
    for record in records:
        record["rmse_over_best"] = record["rmse"] / best[record["name"]]
    summary = summarise(records, settings, ("rmse_over_best", "log_lik"))
    for row in summary:
        own = [x["coverage"] for x in records if all(x[key] == row[key] for key in settings)]
        row["coverage"] = f"{min(own):.3f} to {max(own):.3f}"
    table(records, "name", *settings, "rmse", "log_lik", "coverage")
    table(
        sorted(summary, key=lambda row: -row["log_lik"]),
        *settings,
        "rmse_over_best",
        "log_lik",
        "coverage",
    )


if __name__ == "__main__":
    main()
