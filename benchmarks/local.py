"""The recommended recipe beside stock Pyro's VFE and the exact GP, on test rows."""

import time
from functools import partial
from pathlib import Path

import pyro_sgp as sgp

from .common import Record, Runs, evaluate, parser, table
from .datasets import load
from .recipe import SETS, kernel_for
from .stock import exact_gp, vfe

RECIPE, NEIGHBORS = sgp.PowerEP(0.85, 256), 128
METHODS = ("Pyro VFE", "recipe", "exact GP")


def run(folder: Path, name: str, method: str, steps: int) -> Record:
    rows, M = SETS[name]
    train, _, test = load(folder, name, rows=rows)
    test = test.take(slice(2000))
    model = sgp.SparseGPRegression.from_data(
        *train, M, kernel=kernel_for(name, train.X.size(1)), approx=RECIPE
    )
    began = time.perf_counter()
    if method == "recipe":
        sgp.fit(model, max_steps=steps, progress=False)
        model = model.posterior(NEIGHBORS)
    else:
        model = vfe(model, train, steps) if method == "Pyro VFE" else exact_gp(model, train)
    return {**evaluate(model, test), "seconds": time.perf_counter() - began}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--steps", type=int, default=60)
    options.add_argument(
        "--exact",
        nargs="*",
        default=["kin40k", "protein", "pol", "elevators"],
        help="sets for the exact GP",
    )
    args = options.parse_args()
    runs = Runs(args.runs, "local")
    records = [
        runs.get(partial(run, args.data), name=name, method=method, steps=args.steps)
        for name in SETS
        for method in METHODS[: 3 if name in args.exact else 2]
    ]
    table(records, "name", "method", "rmse", "log_lik", "coverage", "seconds")


if __name__ == "__main__":
    main()
