"""autofit on labels and counts, beside from_data with fit, stock Pyro and gradient boosting."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pyro
import torch
from pyro.contrib import gp
from torch import Tensor

import pyro_sgp as sgp

from .common import Record, Runs, parser, save, table
from .datasets import LABELLED, Rows, load

#: Regression sets, of which the label is whether the target lies above its median.
THRESHOLDED = ("terrain", "protein", "kin40k")
COUNTS = ("terrain counts", "rand")
SETS = (*THRESHOLDED, "terrain counts", *LABELLED)
_ROWS, _BINS = 19_968, 10


def problem(folder: Path, name: str, split: int) -> tuple[Rows, Rows, Tensor | None]:
    """Training rows, test rows, and for simulated counts the true log rate at the test rows."""
    train, _, test = load(folder, name.removesuffix(" counts"), split, _ROWS)
    if name in THRESHOLDED:
        cut = train.y.median()
        train, test = (Rows(x.X, (x.y > cut).double()) for x in (train, test))
    if name != "terrain counts":
        return train, test, None
    generator, truth = torch.Generator().manual_seed(split), test.y + 2
    train, test = (Rows(x.X, torch.poisson((x.y + 2).exp(), generator)) for x in (train, test))
    return train, test, truth


def likelihood_for(name: str, y: Tensor) -> gp.likelihoods.Likelihood:
    if name in COUNTS:
        return gp.likelihoods.Poisson()
    return gp.likelihoods.MultiClass(int(y.max()) + 1) if y.max() > 1 else gp.likelihoods.Binary()


def with_autofit(train: Rows, name: str, limit: float) -> Any:
    return sgp.autofit(*train, likelihood_for(name, train.y), progress=False)


def with_fit(train: Rows, name: str, limit: float) -> Any:
    began = time.perf_counter()
    model = sgp.VariationalSparseGP.from_data(*train, likelihood_for(name, train.y))
    sgp.fit(model, progress=False, callback=lambda *_: time.perf_counter() - began > limit)
    return model


def with_pyro(train: Rows, name: str, limit: float) -> Any:
    """Pyro's model and loss from our starting point: 1,000 Adam steps on batches of 256 rows."""
    ours = sgp.VariationalSparseGP.from_data(*train, likelihood_for(name, train.y))
    stock = gp.models.VariationalSparseGP(
        *train,
        ours.kernel,
        ours.Xu.detach(),
        ours.likelihood,
        latent_shape=ours.latent_shape,
        num_data=len(train.X),
        whiten=True,
        jitter=1e-5,
    )
    pyro.clear_param_store()
    optimiser = torch.optim.Adam(stock.parameters(), 0.02)
    loss = pyro.infer.TraceMeanField_ELBO().differentiable_loss
    for _ in range(1000):
        stock.set_data(*train.take(torch.randperm(len(train.X))[:256]))
        optimiser.zero_grad()
        loss(stock.model, stock.guide).backward()
        optimiser.step()
    return sgp.from_pyro(stock)  # Only to integrate its predictions accurately.


def with_boosting(train: Rows, name: str, limit: float) -> Any:
    from sklearn import ensemble

    options = {"max_iter": 1000, "early_stopping": True, "random_state": 0}
    if name in COUNTS:
        model = ensemble.HistGradientBoostingRegressor("poisson", **options)
    else:
        model = ensemble.HistGradientBoostingClassifier(**options)
    return model.fit(train.X.numpy(), train.y.numpy())


METHODS: dict[str, Callable[[Rows, str, float], Any]] = {
    "autofit": with_autofit,
    "fit": with_fit,
    "Pyro": with_pyro,
    "boosting": with_boosting,
}


def score_labels(probs: Tensor, y: Tensor) -> Record:
    """Log loss, error rate and, for ten ranges of the last class's probability, its frequency."""
    stated, happened = probs[:, -1], (y == probs.size(1) - 1).double()
    bins = (stated * _BINS).long().clamp(max=_BINS - 1)
    return {
        "log loss": -probs.gather(1, y.long()[:, None]).log().mean().item(),
        "error": (probs.argmax(1) != y).double().mean().item(),
        "curve": [[x[bins == b].mean().item() for b in bins.unique()] for x in (stated, happened)],
    }


def run(folder: Path, name: str, method: str, split: int, limit: float) -> Record:
    train, test, truth = problem(folder, name, split)
    pyro.set_rng_seed(split)
    began = time.perf_counter()
    model = METHODS[method](train, name, limit)
    record: Record = {"fit s": time.perf_counter() - began}
    if method == "boosting" and name in COUNTS:
        rate = torch.tensor(model.predict(test.X.numpy()))
        record["log loss"] = -torch.distributions.Poisson(rate).log_prob(test.y).mean().item()
    elif method == "boosting":
        record |= score_labels(torch.tensor(model.predict_proba(test.X.numpy())), test.y)
    elif name in COUNTS:
        posterior = model.posterior()
        record["log loss"] = -posterior.log_predictive(*test).mean().item()
        if truth is not None:
            loc, var = posterior(test.X)
            record["rate RMSE"] = (loc - truth).square().mean().sqrt().item()
            record["coverage"] = ((loc - truth).square() < 1.96**2 * var).double().mean().item()
    else:
        record |= score_labels(model.posterior().class_probs(test.X), test.y)
    return {**record, "total s": time.perf_counter() - began}


def draw(records: list[Record], folder: Path) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
    for ax, name in zip(axes, THRESHOLDED, strict=True):
        ax.plot([0, 1], [0, 1], color="0.7")
        for record in (x for x in records if x["name"] == name):
            ax.plot(*record["curve"], ".-", label=f"{record['method']}, {record['log loss']:.3f}")
        ax.set(title=name, xlabel="predicted probability")
        ax.legend(title="log loss")
    axes[0].set_ylabel("observed frequency")
    save(figure, folder, "labels")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", default=SETS)
    options.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options.add_argument("--split", type=int, default=0)
    options.add_argument("--limit", type=float, default=30.0, help="seconds after which fit stops")
    args = options.parse_args()
    warnings.simplefilter("ignore", sgp.FitWarning)
    runs, settings = Runs(args.runs, "labels"), {"split": args.split, "limit": args.limit}
    records = [
        runs.get(partial(run, args.data), name=name, method=method, **settings)
        for name in args.sets
        for method in args.methods
    ]
    scores = ("log loss", "error", "rate RMSE", "coverage")
    table(records, "name", "method", *scores, "fit s", "total s")
    if set(THRESHOLDED) <= set(args.sets):
        draw(records, args.figures)


if __name__ == "__main__":
    main()
