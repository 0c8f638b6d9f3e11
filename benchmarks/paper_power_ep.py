"""Figures 4 and 5 of Bui and Titsias (2025): Power EP with m = 1 and m learned, over α and M."""

from functools import partial
from itertools import product
from pathlib import Path
from statistics import median

from matplotlib import pyplot
from matplotlib.figure import Figure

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


def draw(summary: list[Record], inducing: list[int]) -> Figure:
    figure, axes = pyplot.subplots(
        2, len(SMALL), figsize=(13, 5), sharex=True, layout="constrained"
    )
    for (top, bottom), name in zip(axes.T, SMALL, strict=True):
        own = [x for x in summary if x["name"] == name]
        for (colour, M), learn_m in product(enumerate(inducing), (False, True)):
            line = [x for x in own if (x["M"], x["learn_m"]) == (M, learn_m)]
            for ax, value in ((top, "rmse"), (bottom, "log_lik")):
                ax.plot(
                    [x["alpha"] for x in line],
                    [x[value] for x in line],
                    f"C{colour}o{'-' if learn_m else '--'}",
                    markersize=3,
                    label=f"M = {M}, m {'learned' if learn_m else '= 1'}",
                )
        # At α = 1 the log-likelihood can fall so far that it would flatten the rest.
        if usual := [x["log_lik"] for x in own if x["alpha"] < 1]:
            margin = (max(usual) - min(usual)) / 3
            bottom.set_ylim(min(usual) - margin, max(usual) + margin)
        top.set_title(name)
        bottom.set_xlabel("α")
    axes[0, 0].set_ylabel("test RMSE")
    axes[1, 0].set_ylabel("test log-likelihood")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def gains(records: list[Record], alpha: float) -> Record:
    """Learning m against m = 1, over all sets, splits and M. Medians, since α = 1 has outliers."""
    own = [x for x in records if x["alpha"] == alpha]
    pairs = list(zip(own[::2], own[1::2], strict=True))
    ratios = [learned["rmse"] / fixed["rmse"] for fixed, learned in pairs]
    return {
        "alpha": alpha,
        "rmse_ratio": median(ratios),
        "lower_rmse": f"{sum(ratio < 1 for ratio in ratios)} of {len(ratios)}",
        "log_lik_gain": median(learned["log_lik"] - fixed["log_lik"] for fixed, learned in pairs),
    }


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
    summary = summarise(records, names[1:], ("rmse", "log_lik"))
    save(draw(summary, args.inducing), args.figures, "power_ep")
    rows = [gains(records, alpha) for alpha in args.alphas]
    table(rows, *rows[0])


if __name__ == "__main__":
    main()
