"""Time to accuracy: mini-batch fit beside stock Pyro with Adam, and float32 beside float64."""

import time
from functools import partial
from pathlib import Path

import pyro
import torch
from pyro.contrib import gp
from pyro.infer import SVI, TraceMeanField_ELBO

import pyro_sgp as sgp

from .common import Record, Runs, evaluate, parser, table
from .datasets import Rows, load


def start(train: Rows, M: int) -> sgp.VariationalSparseGP:
    return sgp.VariationalSparseGP.from_data(*train, gp.likelihoods.Gaussian(torch.tensor(0.1)), M)


def stock(folder: Path, name: str, M: int) -> Record:
    """30 epochs of Adam at Pyro's usual 0.01, on batches of 500, from our starting values."""
    train, _, test = load(folder, name)
    first = start(train, M)
    pyro.clear_param_store()
    model = gp.models.VariationalSparseGP(
        *train, first.kernel, first.Xu.detach(), first.likelihood, whiten=True
    )
    svi = SVI(model.model, model.guide, pyro.optim.Adam({"lr": 0.01}), TraceMeanField_ELBO())
    began = time.perf_counter()
    for _ in range(30):
        for rows in torch.randperm(len(train.y)).split(500):
            model.set_data(*train.take(rows))
            svi.step()
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "rmse": (model(test.X)[0] - test.y).square().mean().sqrt().item()}


def ours(folder: Path, name: str, M: int, steps: int) -> Record:
    train, _, test = load(folder, name)
    model, began = start(train, M), time.perf_counter()
    sgp.fit(model, max_steps=steps, progress=False)
    return {"seconds": time.perf_counter() - began, **evaluate(model.posterior(), test)}


def in_dtype(folder: Path, dtype: str, steps: int) -> Record:
    train, _, test = load(folder, "kin40k", rows=10_000)
    model = sgp.SparseGPRegression.from_data(*train, dtype=getattr(torch, dtype))
    began = time.perf_counter()
    sgp.fit(model, max_steps=steps, progress=False)
    return {"seconds": time.perf_counter() - began, **evaluate(model.posterior(), test)}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--inducing", type=int, default=256)
    args = options.parse_args()
    runs, records = Runs(args.runs, "training"), []
    pyro.set_rng_seed(0)
    for name in ("kin40k", "protein"):
        target = runs.get(partial(stock, args.data), name=name, M=args.inducing)
        records.append({**target, "steps": "Pyro"})
        # Whole fits of growing length, since fit plans its schedule from max_steps.
        for steps in (100, 200, 400, 800):
            done = runs.get(partial(ours, args.data), name=name, M=args.inducing, steps=steps)
            records.append({**done, "share of Pyro's time": done["seconds"] / target["seconds"]})
            if done["rmse"] <= target["rmse"]:
                break
    table(records, "name", "steps", "seconds", "rmse", "share of Pyro's time")
    fits = [
        runs.get(partial(in_dtype, args.data), dtype=dtype, steps=80)
        for dtype in ("float64", "float32")
    ]
    table(fits, "dtype", "seconds", "rmse", "log_lik")


if __name__ == "__main__":
    main()
