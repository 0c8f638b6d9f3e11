"""autofit beside GPBoost, from_data with fit, and gradient boosting: error against time."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

import pyro_sgp as sgp

from .common import Record, Runs, evaluate, parser, score, table
from .datasets import MEDIUM, Rows, load

SETS = ("terrain", "modis", *MEDIUM, "co2")
#: GPBoost's kernel, its smoothness and its approximation, for the sets on which it runs. On MODIS,
#: 3/2 has far more error. With eight inputs, neighbours alone see too little.
GPBOOST = {
    "terrain": ("matern_ard", 1.5, "vecchia"),
    "modis": ("matern_ard", 0.5, "vecchia"),
    "kin40k": ("gaussian_ard", 0.0, "full_scale_vecchia"),
}


def with_autofit(train: Rows, test: Rows, name: str, limit: float) -> Record:
    began = time.perf_counter()
    model = sgp.autofit(*train, progress=False)
    chosen = f"{type(model.kernel).__name__}, M = {len(model.Xu)}, k = {model.neighbors}"
    fitted = time.perf_counter() - began
    return {"fit s": fitted, "chosen": chosen, **evaluate(model.posterior(), test)}


def with_fit(train: Rows, test: Rows, name: str, limit: float) -> Record:
    began = time.perf_counter()
    model = sgp.SparseGPRegression.from_data(*train)
    steps = sgp.fit(model, progress=False, callback=lambda *_: time.perf_counter() - began > limit)
    fitted, chosen = time.perf_counter() - began, f"{len(steps.losses)} steps"
    return {"fit s": fitted, "chosen": chosen, **evaluate(model.posterior(), test)}


def with_gpboost(train: Rows, test: Rows, name: str, limit: float) -> Record:
    import gpboost

    began, level = time.perf_counter(), train.y.mean()
    kernel, smoothness, approximation = GPBOOST[name]
    model = gpboost.GPModel(
        gp_coords=train.X.numpy(),
        cov_function=kernel,
        cov_fct_shape=smoothness,
        gp_approx=approximation,
        likelihood="gaussian",
        num_parallel_threads=torch.get_num_threads(),
    )
    model.fit(y=(train.y - level).numpy())
    fitted = time.perf_counter() - began
    found = model.predict(gp_coords_pred=test.X.numpy(), predict_var=True)
    loc, var = torch.tensor(found["mu"]) + level, torch.tensor(found["var"])
    return {"fit s": fitted, **score(loc, var, test.y)}


def with_boosting(train: Rows, test: Rows, name: str, limit: float) -> Record:
    from sklearn.ensemble import HistGradientBoostingRegressor

    began = time.perf_counter()
    model = HistGradientBoostingRegressor(max_iter=1000, early_stopping=True, random_state=0)
    model.fit(train.X.numpy(), train.y.numpy())
    fitted = time.perf_counter() - began
    error = model.predict(test.X.numpy()) - test.y.numpy()
    return {"fit s": fitted, "rmse": float(np.sqrt(np.mean(error**2)))}


METHODS: dict[str, Callable[[Rows, Rows, str, float], Record]] = {
    "autofit": with_autofit,
    "GPBoost": with_gpboost,
    "fit": with_fit,
    "boosting": with_boosting,
}


def run(folder: Path, name: str, method: str, split: int, limit: float) -> Record:
    train, _, test = load(folder, name, split, 20_000 if name == "terrain" else None)
    began = time.perf_counter()
    result = METHODS[method](train, test, name, limit)
    return {**result, "total s": time.perf_counter() - began}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", default=SETS)
    options.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options.add_argument("--split", type=int, default=0)
    options.add_argument("--limit", type=float, default=30.0, help="seconds after which fit stops")
    args = options.parse_args()
    warnings.simplefilter("ignore", sgp.FitWarning)
    runs, settings = Runs(args.runs, "autofit"), {"split": args.split, "limit": args.limit}
    records = [
        runs.get(partial(run, args.data), name=name, method=method, **settings)
        for name in args.sets
        for method in args.methods
        if method != "GPBoost" or name in GPBOOST
    ]
    table(records, "name", "method", "rmse", "log_lik", "coverage", "fit s", "total s", "chosen")


if __name__ == "__main__":
    main()
