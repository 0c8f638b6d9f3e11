"""Table 1 of Bui and Titsias (2025): 5,000 rows of kin40k, with rows added for spatial blocks."""

from functools import partial
from itertools import product
from pathlib import Path

import torch

import pyro_sgp as sgp

from .common import Record, Runs, evaluate, parser, summarise, table
from .datasets import load
from .stock import exact_gp

#: The numbers of blocks in the names are for 5,000 rows.
METHODS = {
    "SGPR": sgp.Standard(),
    "T-SGPR": sgp.Diagonal(),
    "BT-SGPR, 50 random blocks": sgp.BlockDiagonal(100, "random"),
    "BT-SGPR, 10 random blocks": sgp.BlockDiagonal(500, "random"),
    "PEP": sgp.PowerEP(0.5, learn_scale=False),
    "T-PEP": sgp.PowerEP(0.5),
    "BT-SGPR, 50 spatial blocks": sgp.BlockDiagonal(100),
}
#: RMSE, log-likelihood and noise s.d. from the paper's appendix, in the order of METHODS.
PAPER = {
    256: [
        (0.256, -0.136, 0.299),
        (0.223, -0.057, 0.259),
        (0.217, -0.045, 0.250),
        (0.200, -0.032, 0.227),
        (0.235, -0.015, 0.225),
        (0.200, 0.024, 0.182),
    ],
    512: [
        (0.215, 0.022, 0.252),
        (0.184, 0.115, 0.206),
        (0.181, 0.120, 0.201),
        (0.173, 0.133, 0.186),
        (0.200, 0.140, 0.187),
        (0.164, 0.190, 0.138),
    ],
}


def run(
    folder: Path, method: str, M: int, repeat: int, rows: int, steps: int, dtype: str
) -> Record:
    train, _, test = load(folder, "kin40k", repeat, rows)
    model = sgp.SparseGPRegression.from_data(
        *train, M, approx=METHODS[method], seed=repeat, dtype=getattr(torch, dtype)
    )
    result = sgp.fit(model, max_steps=steps, progress=False)
    local = evaluate(model.posterior(neighbors=64), test)
    return {
        **evaluate(model.posterior(), test),
        **{f"local_{name}": value for name, value in local.items()},
        "loss": result.losses[-1] / rows,
        "noise_sd": model.noise.sqrt().item(),
        "taken": len(result.losses),
    }


def run_exact(folder: Path, exact_rows: int) -> Record:
    train, _, test = load(folder, "kin40k", 0, exact_rows)
    return evaluate(exact_gp(sgp.SparseGPRegression.from_data(*train, 1), train), test)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--inducing", type=int, nargs="+", default=[256, 512])
    options.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options.add_argument("--rows", type=int, default=5000)
    options.add_argument("--repeats", type=int, default=3)
    options.add_argument("--steps", type=int, default=2000, help="most L-BFGS steps")
    options.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    args = options.parse_args()
    runs = Runs(args.runs, "paper_kin40k")
    fixed = {"rows": args.rows, "steps": args.steps, "dtype": args.dtype}
    records = [
        runs.get(partial(run, args.data), method=method, M=M, repeat=repeat, **fixed)
        for M, repeat, method in product(args.inducing, range(args.repeats), args.methods)
    ]
    values = ("loss", "rmse", "log_lik", "noise_sd", "local_rmse", "local_log_lik")
    summary = summarise(records, ("M", "method"), values)
    for row in summary:
        known = dict(zip(METHODS, PAPER.get(row["M"], []), strict=False))
        for name, figure in zip(values[1:], known.get(row["method"], ()), strict=False):
            row[name] = f"{row[name]:.3f} ({figure:.3f})"
    table(summary, "M", "method", *values)
    exact = runs.get(partial(run_exact, args.data), exact_rows=args.rows)
    table([exact], "exact_rows", "rmse", "log_lik")
    print(
        "\nLargest standard errors:",
        {name: round(max(row[f"{name}_se"] for row in summary), 4) for name in values},
    )


if __name__ == "__main__":
    main()
