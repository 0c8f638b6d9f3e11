"""Short operations, timed in turn in one process: SVI steps and prediction."""

from collections.abc import Callable
from itertools import cycle
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib import gp
from pyro.infer import SVI, Trace_ELBO, TraceMeanField_ELBO
from torch import Tensor

import pyro_sgp as sgp

from .common import interleaved, parser, table
from .datasets import Rows, load


def scoped(task: Callable[[], Any]) -> Callable[[], Any]:
    """Give a task its own param store, which stock models need."""
    state: Any = {"params": {}, "constraints": {}}

    def run() -> Any:
        with pyro.get_param_store().scope(state):
            return task()

    return run


def kernel() -> gp.kernels.Kernel:
    return gp.kernels.RBF(8, lengthscale=torch.full((8,), 2.0))


def svi_step(
    data: Rows, family: Any, likelihood: Any, loss: Any, **options: Any
) -> Callable[[], float]:
    """``set_data`` on a shuffled batch of 500, then loss, gradients and Adam, with M = 512."""
    y = data.y if likelihood is gp.likelihoods.Gaussian else (data.y > 0).double()
    batches = cycle(zip(data.X.split(500), y.split(500), strict=True))
    model = family.VariationalSparseGP(
        *next(batches),
        kernel(),
        data.X[-512:].clone(),
        likelihood(),
        num_data=len(y),
        **options,
    )
    svi = SVI(model.model, model.guide, pyro.optim.Adam({"lr": 0.001}), loss)

    def step() -> float:
        model.set_data(*next(batches))
        return svi.step()

    return scoped(step)


def report(title: str, tasks: dict[str, Callable[[], Any]], repeats: int) -> None:
    times = interleaved(tasks, repeats)
    first = next(iter(times.values()))
    table(
        (
            {title: name, "ms": 1e3 * seconds, "time ratio": seconds / first}
            for name, seconds in times.items()
        ),
        title,
        "ms",
        "time ratio",
    )


def heteroscedastic() -> None:
    """Gradient variance and time per step for two GPs, part of the way through training."""
    X = torch.linspace(-1, 1, 500)
    y = (3 * X).sin() + (X - 1.5).exp() * torch.randn(500)
    gps = [
        sgp.LatentGP(name, gp.kernels.RBF(1, lengthscale=torch.tensor(0.4)), X[::25])
        for name in ("mean", "spread")
    ]

    def model() -> None:
        f, g = (latent.model(X) for latent in gps)
        with pyro.plate("data", len(X)):
            pyro.sample("y", dist.Normal(f, g.exp()), obs=y)

    def guide() -> None:
        for latent in gps:
            latent.guide(X)

    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.02}), sgp.StructuredELBO())
    for _ in range(50):
        svi.step()
    parameters = [parameter for latent in gps for parameter in latent.parameters()]

    def gradient(loss: Any) -> Tensor:
        return torch.cat(
            [
                x.flatten()
                for x in torch.autograd.grad(loss.differentiable_loss(model, guide), parameters)
            ]
        )

    losses = {
        "StructuredELBO": sgp.StructuredELBO(),
        "Trace_ELBO": Trace_ELBO(),
        "Trace_ELBO, 100 particles": Trace_ELBO(100, 1, vectorize_particles=True),
    }
    times = interleaved(
        {name: lambda loss=loss: gradient(loss) for name, loss in losses.items()}, 20
    )
    squared_norm = gradient(losses["StructuredELBO"]).square().sum()
    rows = []
    for name, loss in losses.items():
        variance = torch.stack([gradient(loss) for _ in range(60)]).var(0).sum()
        rows.append(
            {
                "loss": name,
                "ms": 1e3 * times[name],
                "variance / squared gradient": f"{variance / squared_norm:.3g}",
            }
        )
    table(rows, *rows[0])


def main() -> None:
    args = parser(__doc__).parse_args()
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    data, _, test = load(args.data, "kin40k")
    gaussian, binary = gp.likelihoods.Gaussian, gp.likelihoods.Binary
    for whiten in (False, True):
        ours = svi_step(data, sgp, gaussian, sgp.StructuredELBO(), whiten=whiten)
        stock = svi_step(data, gp.models, gaussian, TraceMeanField_ELBO(), whiten=whiten)
        report(f"SVI step, whiten={whiten}", {"BlockDiagonal": ours, "Pyro": stock}, 150)
    for likelihood in (gaussian, binary):
        for approx in (sgp.Spherical(), sgp.BlockDiagonal()):
            tasks = {
                loss.__name__: svi_step(data, sgp, likelihood, loss(), approx=approx, whiten=True)
                for loss in (sgp.StructuredELBO, sgp.BlackBoxAlpha)
            }
            report(f"{likelihood.__name__}, {type(approx).__name__}", tasks, 40)

    def collapsed(family: Any, rows: int, M: int, approx: Any) -> Any:
        return family.SparseGPRegression(
            *data.take(slice(rows)), kernel(), data.X[-M:].clone(), torch.tensor(0.1), approx=approx
        )

    with torch.no_grad():
        posterior, stock = (
            collapsed(sgp, 36_000, 512, "VFE").posterior(),
            collapsed(gp.models, 36_000, 512, "VFE"),
        )
        report(
            "100 predictions",
            {
                "posterior": lambda: posterior(test.X[:100]),
                "Pyro": scoped(lambda: stock(test.X[:100])),
            },
            3,
        )
    heteroscedastic()


if __name__ == "__main__":
    main()
