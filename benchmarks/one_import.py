"""The same stock Pyro scripts under both imports: scores and times, side by side.

Each script takes the module that its ``VariationalSparseGP`` comes from, and uses nothing else of
ours. Both imports get the same data and starting values from a seed.
"""

import time
from collections.abc import Callable
from functools import partial
from types import ModuleType

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib import gp
from pyro.infer import HMC, MCMC, SVI, Trace_ELBO, TraceMeanField_ELBO
from pyro.nn import PyroSample
from sklearn.datasets import load_digits
from torch import Tensor, nn

import pyro_sgp as sgp

from .common import Record, parser, summarise, table

IMPORTS = {"Pyro": gp.models, "ours": sgp}


def regression(models: ModuleType, steps: int = 500) -> float:
    X, grid = 5 * torch.rand(1000), torch.linspace(0, 5, 101)
    y = 0.5 * (3 * X).sin() + 0.5 * torch.randn(1000)
    model = models.VariationalSparseGP(
        X, y, gp.kernels.RBF(1), torch.linspace(0, 5, 11), gp.likelihoods.Gaussian()
    )
    gp.util.train(model, torch.optim.Adam(model.parameters(), lr=0.03), num_steps=steps)
    return (model(grid)[0] - 0.5 * (3 * grid).sin()).abs().mean().item()


def classification(models: ModuleType) -> float:
    X = 4 * torch.rand(2400, 2) - 2
    chance = (4 * (2 * X[:, 0]).sin() + 3 * X[:, 1]).sigmoid()
    y = chance.bernoulli()
    model = models.VariationalSparseGP(
        X[:400], y[:400], gp.kernels.RBF(2), X[:20].clone(), gp.likelihoods.Binary(), whiten=True
    )
    svi = SVI(model.model, model.guide, pyro.optim.Adam({"lr": 0.03}), Trace_ELBO())
    for _ in range(200):
        svi.step()
    return ((model(X[400:])[0] > 0) == y[400:]).double().mean().item()


def mini_batches(models: ModuleType) -> float:
    X = 4 * torch.rand(6000, 2) - 2
    f = (2 * X[:, 0]).sin() * X[:, 1].cos() + 0.3 * X[:, 1]
    y = f + 0.2 * torch.randn(6000)
    model = models.VariationalSparseGP(
        X[:5000],
        y[:5000],
        gp.kernels.RBF(2),
        X[:40].clone(),
        gp.likelihoods.Gaussian(),
        whiten=True,
    )
    _train_in_batches(model, X[:5000], y[:5000], size=100, epochs=8, lr=0.02)
    return (model(X[5000:])[0] - f[5000:]).square().mean().sqrt().item()


def deep_kernel(models: ModuleType, classes: int = 10, epochs: int = 8) -> float:
    digits = load_digits()
    images = torch.tensor(digits.images / 16, dtype=torch.get_default_dtype())[:, None]
    order = torch.randperm(len(images))
    X = nn.functional.interpolate(images[order], size=28, mode="bilinear")
    X, y = (X - X.mean()) / X.std(), torch.tensor(digits.target)[order]
    y = y if classes == 10 else (y % 2).to(X)
    network = nn.Sequential(
        *(nn.Conv2d(1, 10, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(10, 20, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(320, 50), nn.ReLU(), nn.Linear(50, 10)),
    )
    kernel = gp.kernels.Warping(gp.kernels.RBF(10, lengthscale=torch.ones(10)), network)
    model = models.VariationalSparseGP(
        X[:70],
        None,
        kernel,
        X[:70].clone(),
        gp.likelihoods.MultiClass(10) if classes == 10 else gp.likelihoods.Binary(),
        latent_shape=torch.Size([10] if classes == 10 else []),
        num_data=1500,
        whiten=True,
        jitter=2e-6,
    )
    _train_in_batches(model, X[:1500], y[:1500], size=64, epochs=epochs, lr=0.01)
    with torch.no_grad():
        return (model.likelihood(*model(X[1500:])) == y[1500:]).double().mean().item()


def hmc(models: ModuleType) -> float:
    X, grid = 5 * torch.rand(40), torch.linspace(0, 5, 101)
    y = (2 * X).sin() + 0.3 * torch.randn(40)
    kernel, likelihood = gp.kernels.RBF(1), gp.likelihoods.Gaussian(torch.tensor(0.09))
    kernel.variance = PyroSample(dist.Uniform(0.5, 1.5))
    kernel.lengthscale = PyroSample(dist.Uniform(0.5, 1.0))
    model = models.VariationalSparseGP(X, y, kernel, torch.linspace(0, 5, 8), likelihood)
    mcmc = MCMC(HMC(model.model, trajectory_length=2), 40, 40, disable_progbar=True)
    mcmc.run()
    with torch.no_grad():
        means = []
        for variance, lengthscale, u in zip(
            *map(mcmc.get_samples().get, ("kernel.variance", "kernel.lengthscale", "u")),
            strict=True,
        ):
            drawn = gp.kernels.RBF(1, variance, lengthscale)
            pyro.clear_param_store()
            means.append(gp.util.conditional(grid, model.Xu, drawn, u)[0])
    return (torch.stack(means).mean(0) - (2 * grid).sin()).abs().mean().item()


def _train_in_batches(
    model: gp.models.GPModel, X: Tensor, y: Tensor, size: int, epochs: int, lr: float
) -> None:
    optimiser, loss = torch.optim.Adam(model.parameters(), lr=lr), TraceMeanField_ELBO()
    for order in [torch.randperm(len(X)) for _ in range(epochs)]:
        for rows in order.split(size):
            model.set_data(X[rows], y[rows])
            optimiser.zero_grad()
            loss.differentiable_loss(model.model, model.guide).backward()
            optimiser.step()


SCRIPTS: dict[str, tuple[Callable[[ModuleType], float], str]] = {
    "regression": (regression, "mean error"),
    "classification": (classification, "accuracy"),
    "mini-batches": (mini_batches, "RMSE"),
    "deep kernel": (deep_kernel, "accuracy"),
    "deep kernel, two classes": (partial(deep_kernel, classes=2), "accuracy"),
    "HMC": (hmc, "mean error"),
}


def run(script: str, source: str, seed: int) -> Record:
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    wall, cpu = time.perf_counter(), time.process_time()
    score = SCRIPTS[script][0](IMPORTS[source])
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return {"source": source, "score": score, "s": wall, "CPU s": cpu}


def compare(script: str, seeds: int) -> Record:
    """One row of the table. The imports take turns, and so share the machine's drift."""
    records = [run(script, source, seed) for seed in range(seeds) for source in IMPORTS]
    row: Record = {"script": script, "score": SCRIPTS[script][1]}
    for summary in summarise(records, ["source"], ["score", "s", "CPU s"]):
        source = summary["source"]
        row[source] = f"{summary['score']:.3f} ± {summary['score_se']:.3f}"
        row.update({f"{source}, {unit}": f"{summary[unit]:.1f}" for unit in ("s", "CPU s")})
    return row


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=3, help="runs of each script and import")
    usual = [script for script in SCRIPTS if script != "deep kernel, two classes"]
    options.add_argument("--scripts", nargs="+", choices=SCRIPTS, default=usual, help="what to run")
    args = options.parse_args()
    times = [f"{source}, {unit}" for unit in ("s", "CPU s") for source in IMPORTS]
    rows = (compare(script, args.seeds) for script in args.scripts)
    table(rows, "script", "score", *IMPORTS, *times)


if __name__ == "__main__":
    main()
