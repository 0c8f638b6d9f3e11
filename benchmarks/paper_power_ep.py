"""Figures 4 and 5 of Bui and Titsias (2025): Power EP with m = 1 and m learned, over α and M."""

from functools import partial
from itertools import product
from pathlib import Path

from matplotlib import pyplot

import pyro_sgp as sgp

from .common import Record, Runs, evaluate, parser, save, summarise, table
from .datasets import SMALL, load


def run(
    folder: Path, name: str, M: int, alpha: float, learn_m: bool, split: int, steps: int
) -> Record:
    train, _, test = load(folder, name, split)
    model = sgp.SparseGPRegression.from_data(
        *train, M, approx=sgp.PowerEP(alpha, learn_scale=learn_m), seed=split
    )
    sgp.fit(model, max_steps=steps, progress=False)
    return evaluate(model.posterior(), test)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--inducing", type=int, nargs="+", default=[10, 20, 50, 100])
    options.add_argument("--alphas", type=float, nargs="+", default=[0.0, 0.25, 0.5, 0.75, 1.0])
    options.add_argument("--splits", type=int, default=10)
    options.add_argument("--steps", type=int, default=1000)
    args = options.parse_args()
    runs, names = Runs(args.runs, "paper_power_ep"), ("split", "name", "M", "alpha", "learn_m")
    grid = product(range(args.splits), SMALL, args.inducing, args.alphas, (False, True))
    records = [
        runs.get(partial(run, args.data), steps=args.steps, **dict(zip(names, point, strict=True)))
        for point in grid
    ]
    values = ("rmse", "log_lik")
    summary = summarise(records, names[1:], values)

    figure, axes = pyplot.subplots(
        2, len(SMALL), figsize=(13, 5), sharex=True, layout="constrained"
    )
    for (column, name), (row, value), (colour, M), learn_m in product(
        enumerate(SMALL), enumerate(values), enumerate(args.inducing), (False, True)
    ):
        line = [
            x[value] for x in summary if (x["name"], x["M"], x["learn_m"]) == (name, M, learn_m)
        ]
        label = f"M = {M}, m {'learned' if learn_m else '= 1'}"
        axes[row, column].plot(
            args.alphas, line, f"C{colour}o{'-' if learn_m else '--'}", markersize=3, label=label
        )
        axes[0, column].set_title(name)
        axes[1, column].set_xlabel("α")
    axes[0, 0].set_ylabel("test RMSE")
    axes[1, 0].set_ylabel("test log-likelihood")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save(figure, args.figures, "power_ep")

    pairs = zip(records[::2], records[1::2], strict=True)
    gains = [
        {
            "alpha": a["alpha"],
            "rmse_ratio": b["rmse"] / a["rmse"],
            "log_lik_gain": b["log_lik"] - a["log_lik"],
        }
        for a, b in pairs
    ]
    table(
        summarise(gains, ["alpha"], ("rmse_ratio", "log_lik_gain")),
        "alpha",
        "rmse_ratio",
        "rmse_ratio_se",
        "log_lik_gain",
        "log_lik_gain_se",
    )


if __name__ == "__main__":
    main()
