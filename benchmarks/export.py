"""The time that ``to_arviz`` and the leave-one-out residuals take on what ``autofit`` returns."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import pyro_sgp as sgp
from pyro_sgp.interop.checks import probability_transform

from .common import Record, parser, table

CASES = ("series", "map", "outputs", "labels", "counts", "classes")


def fitted(case: str, rows: int) -> Any:
    """Of an hourly series with a daily cycle, or of values on a map with fine detail."""
    torch.manual_seed(0)
    hours, X = torch.arange(rows).double(), torch.rand(rows, 2).double()
    f, noise = (40 * X[:, 0]).sin() * (30 * X[:, 1]).cos(), 0.2 * torch.randn(rows).double()
    weather = torch.randn(rows + 11).double().unfold(0, 12, 1).mean(1)
    series = (math.tau * hours / 24).sin() + (hours / 500).sin() + weather + noise
    classes = torch.distributions.Categorical(logits=torch.stack([3 * f, -3 * f, 0 * f], 1))
    data: dict[str, tuple] = {
        "series": (hours, series),
        "map": (X, f + noise),
        "outputs": (X, torch.stack([f + noise, X.sum(1) - noise])),
        "labels": (X, torch.bernoulli((3 * f).sigmoid()), sgp.likelihoods.Binary()),
        "counts": (X, torch.poisson((1 + f).exp()), sgp.likelihoods.Poisson()),
        "classes": (X, classes.sample(), sgp.likelihoods.MultiClass(3)),
    }
    return sgp.autofit(*data[case], progress=False)


def seconds(task: Callable[[], object]) -> float:
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def run(case: str, rows: int) -> Record:
    model = fitted(case, rows)
    export = partial(sgp.to_arviz, model, progress=False)
    export(num_samples=1)  # Imports are not timed.
    return {
        "case": case,
        "1 draw": seconds(partial(export, num_samples=1)),
        "500 draws": seconds(export),
        "residuals": seconds(partial(probability_transform, model)),
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("cases", nargs="*", default=CASES)
    options.add_argument("--rows", type=int, default=10_000)
    args = options.parse_args()
    records = (run(case, args.rows) for case in args.cases)
    table(records, "case", "1 draw", "500 draws", "residuals")


if __name__ == "__main__":
    main()
