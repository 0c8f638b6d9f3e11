"""Figure 3 of Bui and Titsias (2025): SVGP, T-SVGP and BT-SVGP, with Adam on batches of 500."""

from functools import partial
from pathlib import Path
from statistics import fmean

import pyro
import torch
from pyro.contrib.gp.likelihoods import Gaussian

import pyro_sgp as sgp

from .common import Record, Runs, evaluate, parser, summarise, table
from .datasets import load

BATCH = 500
METHODS = {
    "SVGP": sgp.Standard(),
    "T-SVGP": sgp.Diagonal(),
    "BT-SVGP": sgp.BlockDiagonal(BATCH, "contiguous"),
}


def run(
    folder: Path, name: str, method: str, M: int, split: int, epochs: int, rows: int | None
) -> Record:
    train, _, test = load(folder, name, split, rows)
    model = sgp.VariationalSparseGP.from_data(
        *train, Gaussian(torch.tensor(0.1)), M, approx=METHODS[method], seed=split
    )
    svi = pyro.infer.SVI(
        model.model, model.guide, pyro.optim.Adam({"lr": 0.005}), sgp.StructuredELBO()
    )
    # The rows are in random order, so these are the paper's fixed random blocks.
    blocks = torch.arange(len(train.y)).tensor_split(-(-len(train.y) // BATCH))

    def epoch(step: partial) -> float:
        losses = []
        for block in blocks:
            model.set_data(*train.take(block))
            losses.append(step())
        return fmean(losses)

    for _ in range(epochs):
        epoch(partial(svi.step))
    bound = -epoch(partial(svi.evaluate_loss)) / len(train.y)
    return {
        "bound": bound,
        "noise_sd": model.likelihood.variance.sqrt().item(),
        **evaluate(model.posterior(), test),
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", default=["kin40k", "protein", "keggdirected", "pol"])
    options.add_argument("--inducing", type=int, nargs="+", default=[256, 512])
    options.add_argument("--splits", type=int, default=10)
    options.add_argument("--epochs", type=int, default=300)
    options.add_argument("--rows", type=int, help="most training rows")
    args = options.parse_args()
    runs, fixed = Runs(args.runs, "paper_medium"), {"epochs": args.epochs, "rows": args.rows}
    records = [
        runs.get(partial(run, args.data), name=name, method=method, M=M, split=split, **fixed)
        for name in args.sets
        for M in args.inducing
        for split in range(args.splits)
        for method in METHODS
    ]
    groups, values = ("name", "M", "method"), ("bound", "rmse", "log_lik", "noise_sd")
    table(summarise(records, groups, values), *groups, *values)


if __name__ == "__main__":
    main()
