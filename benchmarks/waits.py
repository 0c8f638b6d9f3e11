"""The time of ``autofit`` beside another version's, and with two fits at once on the same cores."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import torch

import pyro_sgp as sgp

from .common import Record, parser, table
from .datasets import Rows, load

CASES = ("labels", "digits", "co2", "terrain")


def six_inputs(rows: int, seed: int) -> Rows:
    """Noisy labels that depend on four inputs of six."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(rows, 6, generator=generator).double()
    f = 2 * (1.5 * X[:, 0]).sin() + X[:, 1] * X[:, 2] + 0.5 * X[:, 3]
    return Rows(X, torch.bernoulli(f.sigmoid(), generator=generator))


def run(case: str) -> Record:
    import scipy.optimize
    import scipy.spatial  # noqa: F401  (Imports are not timed.)

    if case == "labels":
        train, test = six_inputs(3000, 10), six_inputs(5000, 11)
    else:
        train, _, test = load(None, case, 0, 20_000)
    year = (train.X.max() - train.X.min()).item() / 43.75  # The record of CO2 is that long.
    options = {
        "labels": {"likelihood": sgp.likelihoods.Binary()},
        "digits": {"likelihood": sgp.likelihoods.MultiClass(10)},
        "co2": {"period": year},
    }.get(case, {})
    start = time.perf_counter()
    model = sgp.autofit(*train, progress=False, **options)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "nll": -model.posterior().log_predictive(*test).mean().item()}


def in_processes(case: str, package: Path, count: int) -> Record:
    """The slowest of so many runs at once, with the package in that folder."""
    here = Path(__file__).parents[1]
    code = f"from benchmarks.waits import json, run; print(json.dumps(run({case!r})))"
    code = f"import sys, pyro_sgp; sys.path.insert(0, {str(here)!r}); {code}"
    options = {"cwd": package, "env": {**os.environ, "PYTHONPATH": ""}, "stdout": subprocess.PIPE}
    running = [subprocess.Popen([sys.executable, "-c", code], **options) for _ in range(count)]
    return max((json.loads(x.communicate()[0]) for x in running), key=lambda x: x["seconds"])


def main() -> None:
    options = parser(__doc__)
    options.add_argument("cases", nargs="*", default=CASES)
    options.add_argument("--other", type=Path, help="a checkout of another version")
    args, here = options.parse_args(), Path(__file__).parents[1]
    ways = {"alone": (here, 1), "two at once": (here, 2)}
    ways |= {"other version": (args.other, 1)} if args.other else {}
    records = (
        {"case": case, "way": way, **in_processes(case, *how)}
        for case in args.cases
        for way, how in ways.items()
    )
    table(records, "case", "way", "nll", "seconds")


if __name__ == "__main__":
    main()
