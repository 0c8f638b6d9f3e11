"""Runs one task for one library, and prints the result as JSON."""

import importlib
import json
import resource
import statistics
import sys
import time
from typing import Any

import numpy as np

from .work import Objective, Work

MODULES = {"gpflow": "with_tensorflow", "gpjax": "with_jax"}


def peak_megabytes() -> float:
    try:  # On Linux, ru_maxrss starts from the parent's.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except FileNotFoundError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(objective: Objective) -> dict[str, Any]:
    loss, times = objective.step(), []
    while len(times) < 3 or sum(times) < 1.5:
        start = time.perf_counter()
        objective.step()
        times.append(time.perf_counter() - start)
    return {"loss": loss, "seconds": statistics.median(times), "megabytes": peak_megabytes()}


def train(library: str, module: Any, work: Work, seconds: float) -> dict[str, Any]:
    """L-BFGS for a fixed time, compilation excluded, noting the parameters along the way."""
    if library == "pyro_sgp":
        from pyro_sgp import StructuredELBO, fit

        model = module.our_model(work)
        objective = module.pyro_objective(model, StructuredELBO())
    else:
        objective = getattr(module, library)(work)
    objective.loss_and_grad(objective.start)
    path, start = [], time.perf_counter()

    def note(*_: Any) -> bool:
        elapsed = time.perf_counter() - start
        if not path or elapsed > min(1.5 * path[-1][0], seconds):
            path.append([elapsed, *(x.tolist() for x in objective.fitted())])
        return elapsed > seconds

    def stop_in_time(intermediate_result: Any) -> None:
        if note():
            raise StopIteration

    if library == "pyro_sgp":
        fit(model, max_steps=10**6, progress=False, callback=note)
    else:
        from scipy.optimize import minimize

        minimize(
            objective.loss_and_grad,
            objective.start,
            jac=True,
            method="L-BFGS-B",
            callback=stop_in_time,
        )
    return {"path": path}


def main() -> None:
    task = json.loads(sys.argv[1])
    table, library = np.load(task["file"]), task["library"]
    rows = table[: task["batch"] or task["N"]]
    num_data = task["N"] if task["batch"] else None
    work = Work(
        rows[:, :-1].copy(),
        rows[:, -1].copy(),
        table[-task["M"] :, :-1].copy(),
        task["kernel"],
        num_data,
        task["variant"],
    )
    module = importlib.import_module(f".{MODULES.get(library, 'with_torch')}", __package__)
    timed = task["train_for"]
    print(
        json.dumps(
            train(library, module, work, timed)
            if timed
            else measure(getattr(module, library)(work))
        )
    )


if __name__ == "__main__":
    main()
