"""from_data and fit, beside linear regression, on the ten UCI sets."""

import time
from functools import partial
from pathlib import Path

import torch

import pyro_sgp as sgp

from .common import Record, Runs, evaluate, parser, table
from .datasets import MEDIUM, SMALL, load


def run(folder: Path, name: str, steps: int | None) -> Record:
    train, _, test = load(folder, name)
    began = time.perf_counter()
    model = sgp.SparseGPRegression.from_data(*train)
    result = sgp.fit(model, max_steps=steps, progress=False)
    seconds = time.perf_counter() - began
    linear = torch.linalg.lstsq(train.X, train.y[:, None], rcond=1e-10, driver="gelsd")
    return {
        "rows": len(train.y),
        "seconds": seconds,
        "taken": len(result.losses),
        "linear_rmse": (test.X @ linear.solution[:, 0] - test.y).square().mean().sqrt().item(),
        **evaluate(model.posterior(), test),
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", default=SMALL + MEDIUM)
    options.add_argument("--steps", type=int, help="cut the fits short")
    args = options.parse_args()
    runs = Runs(args.runs, "defaults")
    records = [runs.get(partial(run, args.data), name=name, steps=args.steps) for name in args.sets]
    table(records, "name", "rows", "taken", "seconds", "linear_rmse", "rmse", "log_lik", "coverage")


if __name__ == "__main__":
    main()
