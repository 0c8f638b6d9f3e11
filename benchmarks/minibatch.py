"""One SVI script on mini-batches, beside stock Pyro and GPyTorch, each given the same CPU time.

Counts: on terrain, with a network for three covariates. Labels: whether the terrain lies above its
median. MODIS needs ``--data``, and is so rough that all get the exponential kernel there. VNNGP
needs ``faiss-cpu``. With ``--scaling`` it times a step as the rows grow to a million.
"""

import resource
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.contrib import gp
from pyro.infer import SVI, TraceMeanField_ELBO
from torch import Tensor, nn

import pyro_sgp as sgp

from .common import Record, Runs, parser, table
from .datasets import load

BATCH, ROWS = 512, 102_400


class Cells(NamedTuple):
    X: Tensor
    z: Tensor  #: covariates
    y: Tensor
    f: Tensor  #: the true field, if it is known


class Head(nn.Module):
    """All of the model but the field: a network or an intercept, and the likelihood."""

    def __init__(self, task: str) -> None:
        super().__init__()
        self.task = task
        self.net = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 1))
        self.intercept, self.log_noise = (nn.Parameter(torch.zeros(())) for _ in range(2))

    def forward(self, f: Tensor, z: Tensor) -> dist.Distribution:
        if self.task == "counts":
            return dist.Poisson((f + self.net(z)[:, 0]).exp())
        if self.task == "labels":
            return dist.Bernoulli(logits=f + self.intercept)
        return dist.Normal(f + self.intercept, 0.3 * self.log_noise.exp())


class Learner(NamedTuple):
    step: Callable[[], object]
    predict: Callable[[Tensor], tuple[Tensor, Tensor]]


def problem(task: str, folder: Path | None, seed: int) -> tuple[Cells, Cells, float]:
    """Training and test cells, and the unit of y."""
    torch.manual_seed(seed)
    if task == "modis":
        train, _, test = load(folder, "modis", seed)
    else:
        train, test, _ = load(folder, "terrain", seed, ROWS)
    centre, unit, parts = train.y.median(), train.y.std(), []
    for X, y in (train, test):
        z, f = torch.randn(len(X), 3), ((y - centre) / unit).float()
        rate = (1 + y + 0.5 * (2 * z[:, 0]).sin() + 0.3 * z[:, 1] * z[:, 2].tanh()).exp()
        seen = torch.poisson(rate) if task == "counts" else f > 0 if task == "labels" else f
        parts.append(Cells(X.float(), z, seen.float(), y.float()))
    return parts[0], parts[1], unit.item()


def kernel_for(task: str, X: Tensor) -> gp.kernels.Kernel:
    family = gp.kernels.Exponential if task == "modis" else gp.kernels.Matern32
    return family(2, lengthscale=X.new_full((2,), 0.3))


def ours(
    data: Cells, head: Head, batch: int, lr: float = 0.02, alpha: float = 0.0, **options: Any
) -> Learner:
    """The README's script."""
    shuffled, (X, z, y, _) = options.pop("shuffled", False), data
    rough = {"kernel": kernel_for(head.task, X)} if head.task == "modis" else {}
    field = sgp.LatentGP.from_data("field", X, **(rough | options))
    plate = partial(pyro.plate, size=len(X), device=X.device) if shuffled else field.plate

    def model() -> None:
        pyro.module("head", head)
        with plate("data", subsample_size=batch) as rows:
            pyro.sample("y", head(field.model(X[rows]), z[rows]), obs=y[rows])

    def guide() -> None:
        with plate("data", subsample_size=batch) as rows:
            field.guide(X[rows])

    loss = sgp.BlackBoxAlpha(alpha) if alpha else sgp.StructuredELBO()
    svi = SVI(model, guide, pyro.optim.Adam({"lr": lr}), loss)
    return Learner(svi.step, lambda X: field.posterior()(X))


def shuffled_batches(rows: int, batch: int) -> Iterator[Tensor]:
    return chain.from_iterable(torch.randperm(rows).split(batch) for _ in count())


def stock_pyro(data: Cells, head: Head, batch: int, lr: float, inducing: int) -> Learner:
    (X, z, y, _), batches = data, shuffled_batches(len(data.X), batch)
    kernel = kernel_for(head.task, X)
    field = gp.models.VariationalSparseGP(
        X, None, kernel, X[:inducing].clone(), None, whiten=True, jitter=1e-4
    )

    def model(rows: Tensor) -> None:
        pyro.module("head", head)
        field.set_data(X[rows])
        loc, var = field.model()
        f = loc + var.clamp(min=1e-6).sqrt() * torch.randn_like(loc)
        with pyro.plate("data", len(X), subsample=rows):
            pyro.sample("y", head(f, z[rows]), obs=y[rows])

    svi = SVI(model, lambda _: field.guide(), pyro.optim.Adam({"lr": lr}), TraceMeanField_ELBO())
    return Learner(lambda: svi.step(next(batches).to(X.device)), field)


def gpytorch(
    data: Cells, head: Head, batch: int, lr: float, inducing: int = 0, neighbors: int = 0
) -> Learner:
    """SVGP with so many inducing points, or VNNGP with so many neighbours."""
    import gpytorch as g

    (X, z, y, _), batches = data, shuffled_batches(len(data.X), batch)

    class Field(g.models.ApproximateGP):
        def __init__(self) -> None:
            if neighbors:
                q = g.variational.MeanFieldVariationalDistribution(len(X))
                strategy = g.variational.NNVariationalStrategy(self, X, q, neighbors, batch)
            else:
                q = g.variational.CholeskyVariationalDistribution(inducing)
                strategy = g.variational.VariationalStrategy(self, X[:inducing].clone(), q)
            super().__init__(strategy)
            smoothness = 0.5 if head.task == "modis" else 1.5
            self.covar_module = g.kernels.ScaleKernel(
                g.kernels.MaternKernel(smoothness, ard_num_dims=2)
            )
            self.covar_module.base_kernel.lengthscale = 0.3

        def forward(self, X: Tensor) -> Any:
            return g.distributions.MultivariateNormal(
                X.new_zeros(X.shape[:-1]), self.covar_module(X)
            )

        def __call__(self, X: Tensor | None, prior: bool = False) -> Any:
            return self.variational_strategy(X, prior=prior)

    field = Field().to(X.device)
    strategy, adam = field.variational_strategy, torch.optim.Adam(field.parameters(), lr)
    adam.add_param_group({"params": head.parameters(), "lr": 0.02})

    def step() -> None:
        field.train()
        adam.zero_grad()
        q = field(None) if neighbors else field(X[rows := next(batches).to(X.device)])
        rows = strategy.current_training_indices if neighbors else rows
        nodes, weights = hermite(X, 8)
        fit = weights @ head(q.mean + q.stddev * nodes[:, None], z[rows]).log_prob(y[rows])
        (strategy.kl_divergence().sum() / len(X) - fit.mean()).backward()
        adam.step()

    def predict(X: Tensor) -> tuple[Tensor, Tensor]:
        each = [field.eval()(part) for part in X.split(4096)]
        return torch.cat([q.mean for q in each]), torch.cat([q.variance for q in each])

    return Learner(step, predict)


def hermite(like: Tensor, order: int) -> tuple[Tensor, Tensor]:
    nodes, weights = map(like.new_tensor, np.polynomial.hermite_e.hermegauss(order))
    return nodes, weights / weights.sum()


def vnngp(data: Cells, head: Head, batch: int) -> Learner:
    return gpytorch(data, head, batch, 0.3 if head.task == "labels" else 0.01, neighbors=8)


#: The peers' settings are the best of those tried with seed 0: VNNGP's for each task, and the
#: others' on the counts.
PEERS: dict[str, Callable[..., Learner]] = {
    "Pyro": partial(stock_pyro, lr=0.007, inducing=256),
    "SVGP": partial(gpytorch, lr=0.007, inducing=256),
    "VNNGP": vnngp,
}
LEARNERS: dict[str, Callable[..., Learner]] = {
    "ours": ours,
    "ours, α = 0.5": partial(ours, alpha=0.5),
    "ours, Matérn 3/2": partial(ours, kernel=None),
    "ours, shuffled": partial(ours, shuffled=True),
    "ours, Spherical": partial(ours, shuffled=True, approx=sgp.Spherical()),
    **PEERS,
}


@torch.no_grad()
def scores(learner: Learner, head: Head, test: Cells, unit: float) -> Record:
    """The error is that of the field up to a constant, of the labels, or of y in its units."""
    loc, var = learner.predict(test.X)
    nodes, weights = hermite(loc, 100)
    given = head((loc + var.sqrt() * nodes[:, None]).clamp(max=30), test.z)
    log_lik = (given.log_prob(test.y) + weights.log()[:, None]).logsumexp(0)
    if head.task == "labels":
        return {"error": (log_lik.exp() < 0.5).double().mean().item(), "log_lik": _mean(log_lik)}
    error = loc - test.f - (loc - test.f).mean()
    if head.task == "modis":
        error, var = unit * (loc + head.intercept - test.y), unit**2 * (var + given.variance[0])
        log_lik = dist.Normal(0, var.sqrt()).log_prob(error)
    found = {"error": _mean(error.square()) ** 0.5, "log_lik": _mean(log_lik)}
    return found | {"coverage": _mean(error.square() < 1.96**2 * var)}


def _mean(values: Tensor) -> float:
    return values.double().mean().item()


def race(
    folder: Path | None, task: str, name: str, seconds: float, seed: int, **own: Any
) -> Record:
    """The scores at the end, and the log predictive after each tenth of the time."""
    pyro.clear_param_store()
    train, test, unit = problem(task, folder, seed)
    torch.optim.Adam([torch.zeros(1)])  # Torch's first optimiser takes seconds to import.
    head, began = Head(task), time.process_time()
    learner = LEARNERS[name](train, head, BATCH, **own)
    set_up, used, steps, path = time.process_time() - began, 0.0, 0, []
    for mark in np.linspace(0.1, 1, 10) * seconds:
        began = time.process_time() - used
        while (used := time.process_time() - began) < mark:
            learner.step()
            steps += 1
        some = test if mark == seconds else Cells(*(x[:5000] for x in test))
        path.append((found := scores(learner, head, some, unit))["log_lik"])
    return {**found, "set_up": set_up, "step_ms": 1000 * used / steps, "path": path}


def by_autofit(folder: Path | None, task: str, seed: int) -> Record:
    train, test, unit = problem(task, folder, seed)
    likelihood = sgp.likelihoods.Binary() if task == "labels" else None
    posterior = sgp.autofit(train.X, train.y, likelihood, progress=False).posterior()
    log_lik = posterior.log_predictive(test.X, test.y)
    if task == "labels":
        return {"error": _mean(log_lik.exp() < 0.5), "log_lik": _mean(log_lik)}
    error = unit * _mean((posterior.predict(test.X) - test.y).square()) ** 0.5
    return {"error": error, "log_lik": _mean(log_lik) - np.log(unit).item()}


def simulated_counts(rows: int) -> Cells:
    X, z = torch.rand(rows, 2), torch.randn(rows, 3)
    f = (40 * X[:, 0]).sin() * (30 * X[:, 1]).cos()
    return Cells(X, z, torch.poisson((1 + f + 0.5 * z[:, 0].sin()).exp()), f)


def scaling(rows: int) -> Record:
    """The peak memory is that of the process so far, with Python and its libraries."""
    pyro.clear_param_store()
    data = simulated_counts(rows)
    learner = ours(data, Head("counts"), BATCH, num_inducing=128, approx=sgp.PowerEP(1.0, 128))
    times = []
    for _ in range(60):
        began = time.process_time()
        learner.step()
        times.append(time.process_time() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"rows": rows, "step_ms": 1000 * float(np.median(times)), "peak_gb": peak}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--tasks", nargs="+", default=["counts", "labels", "modis"])
    options.add_argument("--learners", nargs="+", choices=LEARNERS, default=list(LEARNERS))
    options.add_argument("--seconds", type=float, default=30.0)
    options.add_argument("--seed", type=int, default=1)
    options.add_argument("--scaling", action="store_true")
    args = options.parse_args()
    torch.set_num_threads(1)
    if args.scaling:
        table(map(scaling, (62_500, 250_000, 1_000_000)), "rows", "step_ms", "peak_gb")
        return
    runs = Runs(args.runs, "minibatch")
    for task in args.tasks:
        same = {"task": task, "seed": args.seed}
        run = partial(runs.get, partial(race, args.data), seconds=args.seconds, **same)
        found = [run(name=name) for name in args.learners]
        best = max((x["log_lik"] for x in found if x["name"] in PEERS), default=np.inf)
        for x in found:
            tenths = (i + 1 for i, value in enumerate(x["path"]) if value >= best)
            x["to_best_peer"] = next(tenths, np.inf) * args.seconds / 10
        if task != "counts":
            found.append({"name": "autofit", **runs.get(partial(by_autofit, args.data), **same)})
        columns = "error", "coverage", "log_lik", "to_best_peer", "step_ms", "set_up"
        table(found, "task", "name", *columns)


if __name__ == "__main__":
    main()
