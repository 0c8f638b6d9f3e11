"""Figure 2 of Bui and Titsias (2025): Snelson's data with five inducing points."""

from functools import partial
from pathlib import Path

import torch
from matplotlib import pyplot
from pyro.contrib.gp.kernels import RBF

import pyro_sgp as sgp

from .common import Record, Runs, parser, save, table
from .datasets import snelson

METHODS = {
    "SGPR": sgp.Standard(),
    "T-SGPR": sgp.Diagonal(),
    "BT-SGPR, 20 blocks": sgp.BlockDiagonal(10, "random"),
    "BT-SGPR, 10 blocks": sgp.BlockDiagonal(20, "random"),
    "PEP": sgp.PowerEP(0.5, learn_scale=False),
    "T-PEP": sgp.PowerEP(0.5),
}


def build(folder: Path, method: str, seed: int = 0) -> sgp.SparseGPRegression:
    X, y = snelson(folder)
    Xu = sgp.select_inducing(X, 5, "random", seed=seed)
    return sgp.SparseGPRegression(X, y, RBF(1).double(), Xu, 0.1, approx=METHODS[method])


def run(folder: Path, method: str) -> Record:
    # Five random inducing points often end in a poor optimum, so keep the best of several starts.
    models = [build(folder, method, seed) for seed in range(5)]
    losses, model = min(
        ((sgp.fit(x, progress=False).losses, x) for x in models), key=lambda pair: pair[0][-1]
    )
    return {"losses": losses, "state": {name: x.tolist() for name, x in model.named_parameters()}}


def main() -> None:
    args = parser(__doc__).parse_args()
    runs, records = Runs(args.runs, "paper_snelson"), []
    figure, axes = pyplot.subplot_mosaic(
        "cABC;cDEF", figsize=(13, 5), width_ratios=[1.4, 1, 1, 1], layout="constrained"
    )
    for index, (method, panel) in enumerate(zip(METHODS, "ABCDEF", strict=True)):
        done, model = runs.get(partial(run, args.data), method=method), build(args.data, method)
        model.load_state_dict(
            {name: torch.tensor(x, dtype=torch.float64) for name, x in done["state"].items()}
        )
        axes["c"].plot([-loss for loss in done["losses"]], label=method)
        sgp.plot(model.posterior(), model.X, model.y, ax=axes[panel], color=f"C{index}").set(
            title=method, ylim=(-2.8, 2)
        )
        fitted = {
            "variance": model.kernel.variance,
            "lengthscale": model.kernel.lengthscale,
            "noise": model.noise,
        }
        records.append(
            {
                "method": method,
                "objective": -done["losses"][-1],
                **{name: x.item() for name, x in fitted.items()},
            }
        )
    axes["c"].set(xlabel="L-BFGS step", ylabel="objective", ylim=(-160, None))
    axes["c"].legend()
    save(figure, args.figures, "snelson")
    table(records, *records[0])


if __name__ == "__main__":
    main()
