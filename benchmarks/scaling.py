"""Time and memory against N, from memory-mapped arrays, with M = 128 and D = 4. Linux only."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import pyro_sgp as sgp

from .common import Record, Runs, parser, table


def own_megabytes() -> float:
    """Resident memory that is not mapped from a file, so the data do not count."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("RssAnon")) / 1024


@contextmanager
def watched(record: Record, phase: str, baseline: float) -> Iterator[None]:
    seen, done = [], threading.Event()

    def poll() -> None:
        while not done.wait(0.01):
            seen.append(own_megabytes())

    thread, began = threading.Thread(target=poll), time.perf_counter()
    thread.start()
    yield
    record[f"{phase} s"] = time.perf_counter() - began
    done.set()
    thread.join()
    record[f"{phase} MB"] = round(max([*seen, own_megabytes()]) - baseline)


def measure(folder: Path) -> Record:
    X, y = (np.load(folder / f"{name}.npy", mmap_mode="r") for name in "Xy")
    record: Record = {"index MB": round(8 * len(X) / 2**20)}
    baseline = own_megabytes()
    with watched(record, "from_data", baseline):
        model = sgp.SparseGPRegression.from_data(X, y, 128, approx=sgp.Standard())
    with watched(record, "Standard", baseline):
        sgp.StructuredELBO().loss_and_grads(model.model, model.guide)
    with watched(record, "partition", baseline):
        model.approx = sgp.BlockDiagonal(32)
        model.state_dict()  # Blocks are made when first needed.
    with watched(record, "BlockDiagonal", baseline):
        sgp.StructuredELBO().loss_and_grads(model.model, model.guide)
    return record


def run(N: int) -> Record:
    with tempfile.TemporaryDirectory() as folder:
        generator = np.random.default_rng(0)
        X = generator.standard_normal((N, 4))
        np.save(f"{folder}/X.npy", X)
        np.save(f"{folder}/y.npy", np.sin(X.sum(1)) + 0.1 * generator.standard_normal(N))
        command = [sys.executable, "-m", __spec__.name, "--measure", folder]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--measure", type=Path, help="(internal) measure the arrays in a folder")
    args = options.parse_args()
    if args.measure:
        print(json.dumps(measure(args.measure)))
        return
    records = [Runs(args.runs, "scaling").get(run, N=10**power) for power in (5, 6, 7)]
    table(records, *records[0])


if __name__ == "__main__":
    main()
