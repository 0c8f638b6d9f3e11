"""The time, peak memory and growth of every public call, on simulated data of many kinds.

Each kind and size runs in a process of its own, after a rehearsal on a few rows that pays for the
imports. Calls that take new rows get 1,000. Memory is the peak above that at the call. Linux only.
"""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.contrib import gp
from pyro.infer import MCMC, NUTS, SVI

import pyro_sgp as sgp

from .common import Record, Runs, parser, table
from .scaling import own_megabytes, watched

NEW_ROWS, STEPS = 1000, 10
#: Times a call under a name, and returns its result.
Timer = Callable[[str, Callable[[], Any]], Any]


def places(rows: int, width: int = 2) -> tuple[torch.Tensor, torch.Tensor]:
    """Random inputs, and a function of the first two with both broad and fine structure."""
    X = torch.rand(rows + NEW_ROWS, width)
    a, b = X[:, 0], X[:, 1]
    return X, (5 * a).sin() + (4 * b).cos() + 0.4 * (31 * a + 7 * b).sin() * (23 * b).sin()


def noisy(f: torch.Tensor) -> torch.Tensor:
    return f + 0.2 * torch.randn_like(f)


def shops(rows: int) -> tuple[Any, Any, None]:
    """A table with ids, categories and gaps."""
    X, f = places(rows, 4)
    shop, kind = torch.randint(rows // 8, (len(X),)), torch.randint(4, (len(X),))
    frame = pd.DataFrame(X.numpy(), columns=["size", "age", "price", "idle"])
    frame["shop"], frame["kind"] = (
        [f"shop {i}" for i in shop.tolist()],
        [*map("abcd".__getitem__, kind)],
    )
    frame.loc[frame["idle"] < 0.1, "price"] = np.nan
    return frame, noisy(f + 0.3 * kind + 0.5 * torch.randn(rows)[shop]).numpy(), None


def hours(rows: int) -> tuple[Any, Any, None]:
    """An hourly series with a daily and a weekly cycle, and a drifting level."""
    t = torch.arange(float(rows + NEW_ROWS))
    f = (t * torch.pi / 12).sin().exp() + (t % 168 >= 120) + 0.02 * torch.randn_like(t).cumsum(0)
    return pd.date_range("2025-01-01", periods=len(t), freq="h"), noisy(f).numpy(), None


def terrain(rows: int) -> tuple[Any, Any, None]:
    X, f = places(rows)
    return X, noisy(f + 0.3 * (90 * X[:, 0]).sin().abs()), None


def labels(rows: int) -> tuple[Any, Any, Any]:
    X, f = places(rows, 6)
    return X, torch.bernoulli((2 * f).sigmoid()), sgp.likelihoods.Binary()


def classes(rows: int) -> tuple[Any, Any, Any]:
    X, _ = places(rows, 5)
    logits = 4 * (3 * X @ torch.randn(5, 8)).sin()
    return X, dist.Categorical(logits=logits).sample(), sgp.likelihoods.MultiClass(8)


def outputs(rows: int) -> tuple[Any, Any, None]:
    X, f = places(rows, 3)
    return X, noisy(torch.stack([f, f.square(), X[:, 2]], 1)), None


def fitted(make: Callable[[int], Any], rows: int, timed: Timer, folder: Path) -> None:
    """``autofit``, and all that follows it."""
    X, y, likelihood = make(rows)
    (X, Xnew), (y, ynew) = ((x[:rows], x[rows:]) for x in (X, y))
    model = timed("autofit", lambda: sgp.autofit(X, y, likelihood, progress=False))
    posterior = timed("posterior", model.posterior)
    timed("predict", lambda: posterior.predict(Xnew))
    timed("log_predictive", lambda: posterior.log_predictive(Xnew, ynew))
    timed("full_cov", lambda: posterior(Xnew, full_cov=True))
    timed("sample_paths", lambda: posterior.sample_paths(16)(Xnew))
    if likelihood is None:
        timed("interval", lambda: posterior.interval(Xnew))
        timed("update", lambda: posterior.update(Xnew[:10], ynew[:10]).predict(Xnew[:10]))
    else:
        timed("class_probs", lambda: posterior.class_probs(Xnew))
    timed("summary", model.summary)
    timed("loo", model.loo)
    timed("save", lambda: posterior.save(folder / "posterior"))
    timed("load_posterior", lambda: sgp.load_posterior(folder / "posterior"))
    if make is not outputs:
        timed("plot_effects", lambda: sgp.plot_effects(model))
        timed("plot_check", lambda: sgp.plot_check(model))
        timed("to_arviz", lambda: sgp.to_arviz(model, num_samples=100, progress=False))
    if make in (terrain, hours):
        timed("plot", lambda: sgp.plot(posterior, X, y))


def adapters(rows: int, timed: Timer, folder: Path) -> None:
    from botorch.acquisition import LogExpectedImprovement
    from botorch.optim import optimize_acqf

    from pyro_sgp.botorch import as_botorch
    from pyro_sgp.sklearn import GPClassifier, GPRegressor

    X, f = places(rows, 3)
    X, Xnew, y = X[:rows].numpy(), X[rows:].numpy(), noisy(f)[:rows].numpy()
    regressor = timed("GPRegressor.fit", lambda: GPRegressor().fit(X, y))
    timed("GPRegressor.predict", lambda: regressor.predict(Xnew, return_std=True))
    timed("GPRegressor.sample_y", lambda: regressor.sample_y(Xnew))
    classifier = timed("GPClassifier.fit", lambda: GPClassifier().fit(X, y > 0))
    timed("GPClassifier.predict_proba", lambda: classifier.predict_proba(Xnew))
    acquisition = LogExpectedImprovement(as_botorch(regressor.posterior_), y.max())
    bounds = torch.tensor([[0.0] * 3, [1.0] * 3])
    timed("optimize_acqf", lambda: optimize_acqf(acquisition, bounds, 1, 4, 128))


def trained(rows: int, timed: Timer, folder: Path) -> None:
    """Models that the user builds and trains, for ``STEPS`` steps."""
    X, f = (x[:rows] for x in places(rows, 3))
    y, binary = noisy(f), sgp.likelihoods.Binary()
    Xu = timed("select_inducing", lambda: sgp.select_inducing(X, 64))
    stock = gp.models.SparseGPRegression(X, y, gp.kernels.RBF(3), Xu)
    timed("from_pyro", lambda: sgp.from_pyro(stock))
    model = timed("from_data", lambda: sgp.SparseGPRegression.from_data(X, y))
    timed("fit, collapsed", lambda: sgp.fit(model, max_steps=STEPS, progress=False))
    model = sgp.VariationalSparseGP.from_data(X, y > 0, binary)
    timed("fit, variational", lambda: sgp.fit(model, max_steps=STEPS, progress=False))
    timed("run_power_ep", lambda: sgp.run_power_ep(model))
    timed("BlockSampler", lambda: list(sgp.BlockSampler(X, 256, 64)))
    svi = SVI(model.model, model.guide, sgp.NaturalGradient(model), sgp.StructuredELBO())
    timed("NaturalGradient", lambda: [svi.step() for _ in range(STEPS)])


def embedded(rows: int, timed: Timer, folder: Path) -> None:
    """A ``LatentGP`` for counts, in a model of the user's."""
    X, f = places(rows)
    X, Xnew, y = X[:rows], X[rows:], torch.poisson((1 + f[:rows] / 2).exp())
    field = timed("LatentGP.from_data", lambda: sgp.LatentGP.from_data("field", X))

    def model(X: torch.Tensor, y: torch.Tensor | None = None) -> None:
        rate = (pyro.sample("level", dist.Normal(0.0, 2.0)) + field.model(X)).exp()
        with pyro.plate("rows", len(X)):
            pyro.sample("y", dist.Poisson(rate), obs=y)

    result = timed("infer", lambda: sgp.infer(model, X, y, progress=False))
    timed("predict", lambda: result.predict(Xnew))
    timed("posterior", lambda: result.posterior()(Xnew))
    timed("summary", result.summary)
    timed("loo", result.loo)
    timed("plot_effects", lambda: sgp.plot_effects(result))
    timed("to_arviz", lambda: sgp.to_arviz(result, progress=False))
    timed("save", lambda: result.save(folder / "result"))
    timed("load_inference", lambda: sgp.load_inference(folder / "result", model, X, y))
    for wrap in (sgp.marginalized, sgp.noncentered):
        kernel = NUTS(wrap(model), max_tree_depth=1)
        mcmc = MCMC(kernel, STEPS, warmup_steps=0, disable_progbar=True)
        timed(f"{wrap.__name__}, NUTS", partial(mcmc.run, X, y))

    batched = sgp.LatentGP.from_data("batched", X)

    def batch_model() -> None:
        with batched.plate("rows", subsample_size=min(rows, 512)) as batch:
            pyro.sample("y", dist.Poisson(batched.model(X[batch]).exp()), obs=y[batch])

    def guide() -> None:
        with batched.plate("rows", subsample_size=min(rows, 512)) as batch:
            batched.guide(X[batch])

    for loss in (sgp.StructuredELBO(), sgp.BlackBoxAlpha()):
        svi = SVI(batch_model, guide, pyro.optim.Adam({"lr": 0.02}), loss)
        timed(type(loss).__name__, lambda svi=svi: [svi.step() for _ in range(STEPS)])


KINDS: dict[str, Callable[[int, Timer, Path], None]] = {
    **{x.__name__: partial(fitted, x) for x in (shops, hours, terrain, labels, classes, outputs)},
    **{x.__name__: x for x in (adapters, trained, embedded)},
}


def measure(kind: str, rows: int, seed: int) -> Record:
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    record: Record = {}

    def timed(name: str, call: Callable[[], Any]) -> Any:
        with watched(record, name, own_megabytes()):
            return call()

    for size in (48, rows):
        pyro.set_rng_seed(seed)
        pyro.clear_param_store()
        with tempfile.TemporaryDirectory() as folder:
            KINDS[kind](size, timed, Path(folder))
    return record


def in_a_process(**settings: Any) -> Record:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, **settings).result()


def by_call(records: list[Record]) -> Iterator[Record]:
    """For each call of one kind: its seconds at each size, and its last growth and memory."""
    for call in (key.removesuffix(" s") for key in records[-1] if key.endswith(" s")):
        seconds = [record[f"{call} s"] for record in records]
        row = {f"{record['rows']:,} rows, s": x for record, x in zip(records, seconds, strict=True)}
        growth = f"{seconds[-1] / seconds[-2]:.1f}" if len(seconds) > 1 else ""
        yield {
            "kind": records[-1]["kind"],
            "call": call,
            **row,
            "growth": growth,
            "MB": max(records[-1][f"{call} MB"], 0),
        }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("kinds", nargs="*", default=list(KINDS))
    options.add_argument("--rows", nargs="+", type=int, default=[200, 2000, 20_000])
    options.add_argument("--seed", type=int, default=0, help="another seed gives other data")
    args = options.parse_args()
    get = partial(Runs(args.runs, "calls").get, in_a_process, seed=args.seed)
    for kind in args.kinds:
        rows = list(by_call([get(kind=kind, rows=size) for size in args.rows]))
        table(rows, *rows[0])


if __name__ == "__main__":
    main()
