"""Time and memory of autofit as the rows grow, on a rough function of two inputs."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch

import pyro_sgp as sgp

from .common import Record, Runs, parser, table

TEST_ROWS, NOISE = 2000, 0.05


def rough_surface(rows: int, test_rows: int) -> tuple[torch.Tensor, torch.Tensor]:
    generator = torch.Generator().manual_seed(0)
    options = {"dtype": torch.float64, "generator": generator}
    waves = torch.randn(40, 2, **options) * torch.logspace(0.5, 2.7, 40)[:, None]
    X = torch.rand(rows + test_rows, 2, **options)
    y = torch.randn(len(X), **options).mul_(NOISE)
    y[rows:] = 0  # The test rows hold the function itself.
    for inputs, targets in zip(X.split(4096), y.split(4096), strict=True):
        targets += (inputs @ waves.mT + 1).sin() @ waves.norm(dim=1) ** -0.7
    return X, y


def measure(rows: int) -> Record:
    X, y = rough_surface(rows, TEST_ROWS)
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    model = sgp.autofit(X[:rows], y[:rows], progress=False)
    fitted = time.perf_counter()
    error = model.posterior().predict(X[rows:]) - y[rows:]
    peak = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024
    return {
        "fit s": fitted - began,
        "predict s": time.perf_counter() - fitted,
        "MB": round(peak / 2**20),
        "rmse of f": error.square().mean().sqrt().item(),
        "chosen": f"{type(model.kernel).__name__}, M = {len(model.Xu)}, k = {model.neighbors}",
    }


def run(rows: int) -> Record:
    """In a process of its own, whose peak memory is that of this run."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, rows).result()


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--rows", nargs="+", type=float, default=[1e5, 1e6, 1e7])
    args = options.parse_args()
    runs = Runs(args.runs, "autofit_scaling")
    records = [runs.get(run, rows=int(rows)) for rows in args.rows]
    table(records, "rows", "fit s", "predict s", "MB", "rmse of f", "chosen")


if __name__ == "__main__":
    main()
