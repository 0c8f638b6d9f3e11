"""NUTS on a Poisson model with a GP: pyro_sgp.noncentered beside a dense GP in plain Pyro."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp.kernels import Matern52
from pyro.infer import MCMC, NUTS, Predictive
from pyro.infer.autoguide import init_to_median
from pyro.nn import PyroSample
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

import pyro_sgp as sgp

from .common import Record, Runs, parser, table

_GROUPS, _INDUCING, _WATCHED = 8, 20, 25
SITES = ("gp.kernel.lengthscale", "gp.kernel.variance", "effect", "gp.f")


def kernel_with_priors() -> Matern52:
    kernel = Matern52(1)
    kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 0.4))
    kernel.variance = PyroSample(dist.LogNormal(-1.0, 0.5))
    return kernel


def counts(gp: Callable[[Tensor], Tensor], X: Tensor, y: Tensor | None = None) -> None:
    with pyro.plate("groups", _GROUPS):
        effect = pyro.sample("effect", dist.Normal(0.0, 0.3))
    log_rate = gp(X) + effect[torch.arange(len(X)) % _GROUPS] - 1
    with pyro.plate("data", len(X)):
        pyro.sample("y", dist.Poisson(log_rate.exp()), obs=y)


def dense_model() -> Callable[..., None]:
    holder = pyro.nn.PyroModule("gp")
    holder.kernel = kernel_with_priors()

    def gp(X: Tensor) -> Tensor:
        tril = torch.linalg.cholesky(holder.kernel(X) + 1e-6 * torch.eye(len(X)))
        z = pyro.sample("z", dist.Normal(torch.zeros(len(X)), 1.0).to_event(1))
        return pyro.deterministic("gp.f", tril @ z)

    return partial(counts, gp)


def sparse_model() -> Callable[..., None]:
    gp = sgp.LatentGP("gp", kernel_with_priors(), torch.linspace(0, 10, _INDUCING))
    return sgp.noncentered(partial(counts, gp.model))


MODELS = {"pyro_sgp": sparse_model, "dense": dense_model}


def simulate(rows: int, seed: int) -> tuple[Tensor, dict[str, Tensor]]:
    """Inputs, and one draw of every site from the dense model."""
    pyro.set_rng_seed(seed)
    X = 10 * torch.rand(rows)
    trace = pyro.poutine.trace(dense_model()).get_trace(X)
    return X, {name: trace.nodes[name]["value"] for name in (*SITES, "y")}


def chain(method: str, rows: int, data: int, seed: int, warmup: int, draws: int, depth: int) -> Any:
    """One chain's CPU seconds, divergences and draws. Of f, it keeps the first few rows."""
    X, truth = simulate(rows, data)
    pyro.set_rng_seed(1000 + seed)
    model = MODELS[method]()
    mcmc = MCMC(
        NUTS(model, max_tree_depth=depth, init_strategy=init_to_median),
        draws,
        warmup,
        disable_progbar=True,
    )
    began = time.process_time()
    mcmc.run(X, truth["y"])
    seconds, samples = time.process_time() - began, mcmc.get_samples()
    samples |= Predictive(model, samples, return_sites=["gp.f"])(X)
    kept = {name: samples[name].reshape(draws, -1)[:, :_WATCHED].tolist() for name in SITES}
    return {
        "seconds": seconds,
        "diverged": len(mcmc.diagnostics()["divergences"]["chain 0"]),
        **kept,
    }


def stacked(chains: list[Record]) -> Tensor:
    """All watched values, shape ``(chains, draws, values)``."""
    return torch.stack([torch.cat([torch.tensor(x[name]) for name in SITES], 1) for x in chains])


def compare(by_method: dict[str, list[Record]]) -> None:
    rows = []
    for method, chains in by_method.items():
        values, seconds = stacked(chains), sum(x["seconds"] for x in chains)
        size, count = effective_sample_size(values), values.shape[:2].numel()
        rows.append(
            {
                "method": method,
                "draws": count,
                "CPU s": seconds,
                "largest R-hat": split_gelman_rubin(values).max().item(),
                "% diverged": 100 * sum(x["diverged"] for x in chains) / count,
                "least ESS / s": size.min().item() / seconds,
                "median ESS / s": size.median().item() / seconds,
            }
        )
    table(rows, *rows[0])
    if len(by_method) == 2:
        ours, dense = (stacked(by_method[method]) for method in MODELS)
        spread = ours.std((0, 1))
        gap = (ours.mean((0, 1)) - dense.mean((0, 1))).abs() / spread
        error = (1 / effective_sample_size(ours) + 1 / effective_sample_size(dense)).sqrt()
        ratio = spread / dense.std((0, 1))
        print(f"\nMeans differ by {gap.median():.2f} s.d. in the median, {gap.max():.2f} at most,")
        print(f"or at most {(gap / error).max():.1f} Monte Carlo standard errors.")
        print(f"Our s.d. over the dense one: {ratio.min():.2f} to {ratio.max():.2f}.")


def coverage(runs: Runs, repeats: int, rows: int) -> None:
    """How often central intervals hold the truth, over data simulated from the exact GP's prior."""
    ranks: dict[str, list[Tensor]] = {name: [] for name in SITES}
    settings = {"method": "pyro_sgp", "rows": rows, "warmup": 60, "draws": 100, "depth": 4}
    for seed in range(repeats):
        found, truth = runs.get(chain, data=seed, seed=seed, **settings), simulate(rows, seed)[1]
        for name, seen in ranks.items():
            seen.append((torch.tensor(found[name]) < truth[name].view(-1)[:_WATCHED]).sum(0))
    records = []
    for name, seen in ranks.items():
        offset = ((torch.cat(seen) + 0.5) / (settings["draws"] + 1) - 0.5).abs()
        covered = {f"{x:.0%}": (offset < x / 2).double().mean().item() for x in (0.5, 0.9)}
        records.append({"site": name, **covered})
    table(records, *records[0])


def main() -> None:
    options = parser(__doc__)
    options.add_argument("study", choices=["speed", "coverage"])
    options.add_argument("--methods", nargs="+", choices=MODELS, default=list(MODELS))
    options.add_argument("--chains", nargs=2, type=int, default=[4, 1], help="ours, and dense")
    options.add_argument("--warmup", type=int, default=60)
    options.add_argument("--draws", type=int, default=100)
    options.add_argument("--depth", type=int, default=5, help="of NUTS's tree")
    options.add_argument("--repeats", type=int, default=50, help="simulations for coverage")
    args = options.parse_args()
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", FutureWarning)
    runs = Runs(args.runs, "nuts")
    if args.study == "coverage":
        return coverage(runs, args.repeats, 120)
    settings = {name: getattr(args, name) for name in ("warmup", "draws", "depth")}
    compare(
        {
            method: [
                runs.get(chain, method=method, rows=1000, data=0, seed=seed, **settings)
                for seed in range(count)
            ]
            for method, count in zip(MODELS, args.chains, strict=True)
            if method in args.methods
        }
    )


if __name__ == "__main__":
    main()
