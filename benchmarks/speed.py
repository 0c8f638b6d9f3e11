"""Time and memory beside Pyro, GPyTorch, GPflow and GPJax, each in its own process, on kin40k."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import pyplot
from pyro.contrib.gp.kernels import RBF

import pyro_sgp as sgp

from .common import Record, Runs, evaluate, interleaved, parser, save, table
from .datasets import Split, load

PEERS = ("pyro", "gpytorch", "gpflow", "gpjax")
OURS = ("Standard", "BlockDiagonal 128", "PowerEP 128")
BASE = {"N": 36_000, "M": 512, "kernel": "RBF", "batch": None, "train_for": None}
SWEEPS = {"N": (4000, 36_000), "M": (128, 512)}
BLOCKS = (16, 128, 512)
TRAINING = {"N": 10_000, "M": 256, "train_for": 10}
#: Flops per row in the collapsed passes, as multiples of M² and of M times the block size.
FLOPS = {"Standard": (4, 0), "BlockDiagonal 128": (6, 4), "PowerEP 128": (7, 14)}


class Bench:
    def __init__(self, runs: Runs, file: Path, pythons: dict[str, str]) -> None:
        self.runs, self.file, self.pythons = runs, file, pythons
        self.peers = [
            peer
            for peer in PEERS
            if self._python(
                peer, "-c", f"import importlib.util as u; assert u.find_spec('{peer}')"
            ).returncode
            == 0
        ]
        self.entrants = [("pyro_sgp", variant) for variant in OURS] + [
            (peer, "") for peer in self.peers
        ]

    def _python(self, library: str, *arguments: str) -> subprocess.CompletedProcess:
        return subprocess.run(
            [self.pythons.get(library, sys.executable), *arguments], capture_output=True, text=True
        )

    def _run(self, **task: Any) -> Record:
        done = self._python(
            task["library"],
            "-m",
            "benchmarks.peers.worker",
            json.dumps({**task, "file": str(self.file)}),
        )
        if done.returncode:
            raise SystemExit(f"{task} failed:\n{done.stderr}")
        return json.loads(done.stdout.splitlines()[-1])

    def get(self, library: str, variant: str, **changes: Any) -> Record:
        return self.runs.get(self._run, library=library, variant=variant, **{**BASE, **changes})


def check_agreement(bench: Bench) -> None:
    small = {"N": SWEEPS["N"][0]}
    ours = bench.get("pyro_sgp", "Standard", **small)["loss"]
    for peer in bench.peers:
        error = abs(bench.get(peer, "", **small)["loss"] / ours - 1)
        print(f"Standard bound, relative difference from {peer}: {error:.1e}")
        if error > 1e-4:
            raise SystemExit("The libraries are not doing the same work.")


def headline(bench: Bench) -> None:
    square = torch.randn(2048, 2048, dtype=torch.float64)
    rate = 2 * 2048**3 / interleaved({"product": partial(torch.mm, square, square)}, 7)["product"]
    print(f"Matrix products run at {rate / 1e9:.0f} GFLOP/s.")
    peers = [(peer, "") for peer in bench.peers] + [("gpflow", "XLA")] * ("gpflow" in bench.peers)
    for batch, variants in ((None, OURS), (500, OURS[:2])):
        rows = []
        for kernel in ("RBF", "Matern52"):
            ours = [
                bench.get("pyro_sgp", variant, kernel=kernel, batch=batch) for variant in variants
            ]
            others = [bench.get(*peer, kernel=kernel, batch=batch) for peer in peers]
            for run in ours + others:
                run["over fastest peer"] = min(x["seconds"] for x in others) / run["seconds"]
                run["over Pyro"], run["MB"] = (
                    others[0]["seconds"] / run["seconds"],
                    round(run["megabytes"]),
                )
                if run["library"] == "pyro_sgp" and not batch:
                    square_terms, block_terms = FLOPS[run["variant"]]
                    flops = run["N"] * run["M"] * (square_terms * run["M"] + block_terms * 128)
                    run["share of rate"] = flops / run["seconds"] / rate
            rows += ours + others
        table(
            rows,
            "batch",
            "kernel",
            "library",
            "variant",
            "seconds",
            "MB",
            "over Pyro",
            "over fastest peer",
            "share of rate",
        )


def test_error(data: Split, variance: float, lengthscale: list, noise: float, Xu: list) -> float:
    """Every bound here has the same predictor, so one implementation scores them all."""
    tensor = partial(torch.tensor, dtype=torch.float64)
    kernel = RBF(8, tensor(variance), tensor(lengthscale))
    model = sgp.SparseGPRegression(
        *data.train.take(slice(TRAINING["N"])), kernel, tensor(Xu), tensor(noise), approx="VFE"
    )
    return evaluate(model.posterior(), data.test)["rmse"]


def draw(bench: Bench, data: Split, folder: Path) -> None:
    figure, axes = pyplot.subplot_mosaic(
        "abce;ABCe", figsize=(14, 5.6), width_ratios=[1, 1, 1, 1.4], layout="constrained"
    )

    def line(
        panel: str, axis: str, sizes: tuple[int, ...], runs: list[Record], **style: Any
    ) -> None:
        for key, value in ((panel, "seconds"), (panel.upper(), "megabytes")):
            axes[key].loglog(sizes, [run[value] for run in runs], marker="o", markersize=3, **style)
            axes[key].set_xticks(sizes, map(str, sizes))
            axes[key].set_xticks([], minor=True)
            axes[key].set(xlabel=axis, ylabel="seconds" if value == "seconds" else "peak MB")

    for index, (library, variant) in enumerate(bench.entrants):
        style = {
            "color": f"C{index}",
            "linestyle": "-" if variant else "--",
            "label": f"{library} {variant}",
        }
        for panel, (axis, sizes) in zip("ab", SWEEPS.items(), strict=True):
            line(
                panel,
                axis,
                sizes,
                [bench.get(library, variant, **{axis: size}) for size in sizes],
                **style,
            )
        if " " in variant:
            line(
                "c",
                "block size",
                BLOCKS,
                [bench.get(library, f"{variant.split()[0]} {size}") for size in BLOCKS],
                **style,
            )
        if not variant.startswith("PowerEP"):
            path = bench.get(library, variant, **TRAINING)["path"]
            errors = [test_error(data, *point[1:]) for point in path]
            axes["e"].plot([point[0] for point in path], errors, **style)
            print(f"{library} {variant}: test RMSE {errors[-1]:.3f} after {path[-1][0]:.1f} s")
    axes["e"].set(xlabel="seconds of L-BFGS", ylabel="test RMSE", title="N = 10,000, M = 256")
    figure.legend(*axes["a"].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    save(figure, folder, "speed")


def main() -> None:
    options = parser(__doc__)
    options.add_argument(
        "--python", nargs="*", default=[], metavar="PEER=PATH", help="a peer's own interpreter"
    )
    options.add_argument(
        "--no-plots", action="store_true", help="skip the sweeps and the training runs"
    )
    args = options.parse_args()
    runs, data = Runs(args.runs, "speed"), load(args.data, "kin40k")
    np.save(args.runs / "kin40k.npy", np.column_stack(data.train))
    bench = Bench(
        runs, args.runs / "kin40k.npy", dict(entry.split("=", 1) for entry in args.python)
    )
    check_agreement(bench)
    headline(bench)
    if not args.no_plots:
        draw(bench, data, args.figures)


if __name__ == "__main__":
    main()
