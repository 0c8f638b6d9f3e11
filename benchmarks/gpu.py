"""Checks results on a device against the CPU, then times them beside stock Pyro and GPyTorch.

It makes its own data, and prints each result as it comes. A step that fails is reported, and the
others still run. The exit status is 1 if a check has failed, or a step of ours has raised an error.
"""

import argparse
import gc
import os
import statistics
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import accumulate, cycle
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from pyro.contrib import gp
from torch import Tensor

import pyro_sgp as sgp

from . import minibatch
from .autofit_scaling import rough_surface
from .gpu_checks import checks, counts_posterior, inferred
from .peers import with_torch
from .peers.work import Work

CPU = torch.device("cpu")
DTYPES = torch.float64, torch.float32
#: The largest difference from the CPU's float64, as a share of the result's largest entry.
TOLERANCES = {torch.float64: 1e-6, torch.float32: 2e-3}
#: The same for the mean and the deviation of f from ``infer``, in standard deviations of f.
DRAWS_TOLERANCE = 0.5
Step = Callable[[], object]


class Sizes(NamedTuple):
    checked_rows: int
    inferred_rows: int
    bound_rows: int
    inducing: int
    batch: int
    autofit_rows: int
    map_side: int
    seconds: float  #: each step is repeated for this long, and at least three times
    inferred: tuple[tuple[int, str], ...]  #: rows and methods


INFERRED = (100, "auto"), (300, "auto"), (300, "mcmc"), (4096, "auto"), (20_000, "auto")
FULL = Sizes(4000, 200, 500_000, 1024, 4096, 1_000_000, 1000, 2.0, INFERRED)
QUICK = Sizes(600, 24, 4000, 64, 256, 3000, 50, 0.0, ((12, "auto"),))


class Report:
    """Prints results and errors as they come, and counts the failures."""

    def __init__(self, device: torch.device, sizes: Sizes) -> None:
        self.device, self.sizes, self.failures = device, sizes, 0

    def say(self, name: str, text: str) -> None:
        print(f"  {name:44}{text}", flush=True)

    @contextmanager
    def attempt(self, name: str, ours: bool = True) -> Iterator[None]:
        pyro.clear_param_store()
        try:
            yield
        except Exception as error:
            self.say(name, f"FAILED: {type(error).__name__}: {str(error).splitlines()[:1]}")
            self.failures += ours
            if ours:
                traceback.print_exc()
        gc.collect()

    def compare(self, name: str, errors: dict[str, float], tolerance: float) -> None:
        passed = all(error <= tolerance for error in errors.values())
        self.failures += not passed
        found = ", ".join(f"{key} {error:.0e}" for key, error in errors.items())
        self.say(name, f"{'ok' if passed else 'FAILED'}: {found}")

    def seconds(self, step: Step) -> float:
        """Of one call, until the device has finished."""
        synchronize = partial(torch.get_device_module(self.device).synchronize, self.device)
        synchronize()
        began = time.perf_counter()
        step()
        synchronize()
        return time.perf_counter() - began

    def race(
        self, ours: dict[str, Callable[[], Step]], peers: dict[str, Callable[[], Step]]
    ) -> None:
        """Build and time each step in turn, and give the speed-up of ours over the best peer."""
        best = float("inf")
        for name, build in {**peers, **ours}.items():
            with self.attempt(name, name in ours):
                seconds, megabytes = self._measure(build())
                text = f"{1000 * seconds:9.1f} ms {megabytes:9,.0f} MB"
                if name in peers:
                    best = min(best, seconds)
                elif best < float("inf"):
                    text += f"   {best / seconds:.2f} times as fast as the faster peer"
                self.say(name, text)

    def _measure(self, step: Step) -> tuple[float, float]:
        step()
        megabytes, times = peak_bytes(step, self.device) / 2**20, []
        while len(times) < 3 or sum(times) < self.sizes.seconds:
            times.append(self.seconds(step))
        return statistics.median(times), megabytes


def peak_bytes(step: Step, device: torch.device) -> int:
    """The most that one call holds in tensors, beyond what was held before it."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        step()
        return torch.cuda.max_memory_allocated(device) - before
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # Or the profiler logs each start and stop.
    activities = [torch.profiler.ProfilerActivity.CPU]
    with torch.profiler.profile(activities=activities, profile_memory=True) as profile:
        step()
    events = sorted(profile.profiler.kineto_results.events(), key=lambda x: x.start_ns())
    return max(accumulate((x.nbytes() for x in events if x.name() == "[memory]"), initial=0))


def check(report: Report) -> None:
    print("Differences from the CPU in float64")
    device, rows = report.device, report.sizes.checked_rows
    for name, compute in checks():
        reference = cache(partial(compute, CPU, torch.float64, rows))
        for dtype in DTYPES:
            with report.attempt(title := f"{name}, {name_of(dtype)}"):
                expected, errors = reference(), {}
                pyro.clear_param_store()
                for key, found in compute(device, dtype, rows).items():
                    assert found.device == device, f"The {key} came back on {found.device}."
                    errors[key] = difference(found, expected[key], expected[key].abs().max())
                report.compare(title, errors, TOLERANCES[dtype])
    reference = cache(partial(inferred, CPU, torch.float64, report.sizes.inferred_rows))
    for dtype in DTYPES:
        with report.attempt(title := f"infer, {name_of(dtype)}"):
            found = inferred(device, dtype, report.sizes.inferred_rows)
            pairs = zip(("mean", "s.d."), found, reference(), strict=True)
            errors = {key: difference(a, b, reference()[1]) for key, a, b in pairs}
            report.compare(title, errors, DRAWS_TOLERANCE)


def difference(found: Tensor, expected: Tensor, unit: Tensor) -> float:
    return ((found.cpu() - expected).abs() / unit).max().item()


def name_of(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def work_of(rows: int, inducing: int, dtype: torch.dtype, variant: str = "Standard") -> Work:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 8)).astype(name_of(dtype))
    y = np.sin(X[:, :3].sum(1)) + 0.3 * rng.normal(size=rows).astype(X.dtype)
    return Work(X, y, X[:inducing], "RBF", None, variant)


@contextmanager
def building(device: torch.device, dtype: torch.dtype) -> Iterator[None]:
    """Steps run outside this context, since a default device slows every operation."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        with device:
            yield
    finally:
        torch.set_default_dtype(before)


def bounds(report: Report) -> None:
    rows, inducing = report.sizes.bound_rows, report.sizes.inducing

    def step_of(library: Any, dtype: torch.dtype, rows: int, variant: str = "Standard") -> Step:
        with building(report.device, dtype):
            return library(work_of(rows, inducing, dtype, variant)).step

    for dtype in DTYPES:
        print(f"Collapsed bound and gradients: N = {rows:,}, M = {inducing:,}, {name_of(dtype)}")
        variants, ours = (
            ("Standard", "BlockDiagonal 128"),
            partial(step_of, with_torch.pyro_sgp, dtype),
        )
        report.race(
            {x: partial(ours, rows, x) for x in variants},
            {
                "Pyro": partial(step_of, with_torch.pyro, dtype, rows),
                "GPyTorch": partial(step_of, with_torch.gpytorch, dtype, rows),
            },
        )
        report.race({f"{x}, at 4 N": partial(ours, 4 * rows, x) for x in variants}, {})


def svi_steps(report: Report) -> None:
    """Each step takes the next batch of shuffled rows, and updates all parameters by Adam."""
    size, inducing = report.sizes.batch, report.sizes.inducing

    def step_of(dtype: torch.dtype, family: Any, loss: Any = None, **options: Any) -> Step:
        work = work_of(16 * size, inducing, dtype)._replace(num_data=16 * size)
        with building(report.device, dtype):
            X, y = map(torch.tensor, work[:2])
            if family is None:
                model, bound = with_torch.gpytorch_model(work)
            else:
                model = with_torch.pyro_model(work, family, **options)
        batches = cycle(zip(X.split(size), y.split(size), strict=True))
        if family is None:
            return partial(
                _gpytorch_step, model, bound, torch.optim.Adam(bound.parameters()), batches
            )
        svi = pyro.infer.SVI(model.model, model.guide, pyro.optim.Adam({}), loss)
        return lambda: (model.set_data(*next(batches)), svi.step())

    for dtype in DTYPES:
        print(f"An SVI step: a batch of {size:,}, M = {inducing:,}, {name_of(dtype)}")
        ours = partial(step_of, dtype, sgp, sgp.StructuredELBO())
        report.race(
            {"Standard": partial(ours, approx=sgp.Standard()), "The default blocks": ours},
            {
                "Pyro": partial(step_of, dtype, gp.models, pyro.infer.TraceMeanField_ELBO()),
                "GPyTorch": partial(step_of, dtype, None),
            },
        )


def _gpytorch_step(model: Any, bound: Any, adam: torch.optim.Adam, batches: Iterator) -> float:
    X, y = next(batches)
    adam.zero_grad()
    (loss := -bound(model(X), y)).backward()
    adam.step()
    return loss.item()


def batches_of_blocks(report: Report) -> None:
    """A GP beside a network. All get the same time, and are then scored on other rows."""
    rows, size, inducing = report.sizes.autofit_rows, report.sizes.batch, report.sizes.inducing
    print(f"Counts on a map: batches of {size:,} out of {rows:,}, float32")
    learners = {
        "Pyro": partial(minibatch.stock_pyro, lr=0.02, inducing=inducing),
        "GPyTorch": partial(minibatch.gpytorch, lr=0.02, inducing=inducing),
        "The structured guide": minibatch.ours,
    }
    for name, build in learners.items():
        with report.attempt(name, build is minibatch.ours):
            pyro.set_rng_seed(0)
            with building(report.device, torch.float32):
                train, test = map(minibatch.simulated_counts, (rows, size))
                learner = build(train, head := minibatch.Head("counts"), size)
            times = [report.seconds(learner.step)]
            while len(times) < 4 or sum(times[1:]) < 5 * report.sizes.seconds:
                times.append(report.seconds(learner.step))
            error = minibatch.scores(learner, head, test, 1.0)["error"]
            report.say(name, f"{1000 * statistics.median(times):9.1f} ms   field RMSE {error:.3f}")


def autofit_and_map(report: Report) -> None:
    rows, side = report.sizes.autofit_rows, report.sizes.map_side
    X, y = (x.numpy() for x in rough_surface(rows, 0))
    cells = np.indices((side, side)).reshape(2, -1).T / side
    print(f"autofit on {rows:,} rows; and from a tenth of them, a map of {len(cells):,} cells")

    def fit(device: torch.device, rows: int) -> Any:
        return sgp.autofit(X[:rows], y[:rows], progress=False, device=device)

    def map_on(device: torch.device) -> Step:
        model = fit(device, rows // 10)
        return lambda: [x.cpu() for x in model.posterior()(cells)]

    for name, build in (("Map", map_on), ("autofit", lambda x: partial(fit, x, rows))):
        with report.attempt(name):
            step = build(report.device)
            megabytes, seconds = peak_bytes(step, report.device) / 2**20, report.seconds(step)
            report.say(f"{name}, on the device", f"{seconds:9.2f} s  {megabytes:9,.0f} MB")
            slower = report.seconds(build(CPU))
            report.say(
                f"{name}, on the CPU", f"{slower:9.2f} s  {slower / seconds:.2f} times as long"
            )


def inference(report: Report) -> None:
    """Counts on a map. A call on the fewest rows comes first, to load the device's libraries."""
    print("infer on counts, with 1,000 samples, float64")
    warnings.simplefilter("ignore", sgp.InferenceWarning)
    for number, (rows, method) in enumerate(report.sizes.inferred):
        with report.attempt(name := f"{rows:,} rows, {method}"):
            rates = []
            for device in (report.device,) * (2 - bool(number)) + (CPU,):
                began = time.perf_counter()
                effective = counts_posterior(device, torch.float64, rows, method=method)[
                    0
                ].effective_size
                rates.append((time.perf_counter() - began, effective))
            (seconds, effective), (slower, as_many) = rates[-2:]
            gain = effective / seconds * slower / as_many
            report.say(
                name,
                f"{seconds:9.2f} s  {effective:5.0f} effective  {gain:.2f} times the CPU's rate",
            )


PARTS = {
    "checks": check,
    "bounds": bounds,
    "steps": svi_steps,
    "sites": batches_of_blocks,
    "autofit": autofit_and_map,
    "infer": inference,
}


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--device", default="cuda")
    options.add_argument("--quick", action="store_true", help="small sizes, to try the code")
    options.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    args = options.parse_args()
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        options.error("CUDA is not available. To try the code, pass --device cpu --quick.")
    device = torch.empty(0, device=args.device).device
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{card}; torch {torch.__version__}, with {torch.get_num_threads()} threads on the CPU")
    warnings.simplefilter("ignore", sgp.BlockPredictionWarning)
    report, began = Report(device, QUICK if args.quick else FULL), time.perf_counter()
    for name in args.only:
        PARTS[name](report)
    print(f"{report.failures} failures, in {time.perf_counter() - began:.0f} s")
    sys.exit(bool(report.failures))


if __name__ == "__main__":
    main()
