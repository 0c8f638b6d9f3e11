"""GPRegressor beside scikit-learn's GaussianProcessRegressor with an ARD Matérn kernel."""

import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from pyro_sgp.sklearn import GPRegressor

from .common import Record, Runs, parser, score, table
from .datasets import load

METHODS = ("pyro_sgp", "scikit-learn")


def estimator_for(method: str, width: int) -> Any:
    if method == "pyro_sgp":
        return GPRegressor()
    return GaussianProcessRegressor(
        ConstantKernel() * Matern([1.0] * width, nu=2.5) + WhiteKernel(0.1)
    )


def run(folder: Path, name: str, rows: int, method: str) -> Record:
    train, _, test = load(folder, name, 0, rows)
    began = time.perf_counter()
    estimator = estimator_for(method, train.X.size(1)).fit(train.X.numpy(), train.y.numpy())
    loc, deviation = map(torch.tensor, estimator.predict(test.X.numpy(), return_std=True))
    return {"seconds": time.perf_counter() - began, **score(loc, deviation.square(), test.y)}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", default=["kin40k"])
    options.add_argument("--rows", nargs="+", type=int, default=[500, 2000, 5000])
    args = options.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    runs = Runs(args.runs, "estimators")
    records = (
        runs.get(partial(run, args.data), name=name, rows=rows, method=method)
        for name in args.sets
        for rows in args.rows
        for method in METHODS
    )
    table(records, "name", "rows", "method", "rmse", "log_lik", "coverage", "seconds")


if __name__ == "__main__":
    main()
