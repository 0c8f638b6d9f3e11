"""Loss and gradients beside stock Pyro, small and large, and spatial blocks beside a k-d tree."""

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any

import pyro
import torch
from pyro.contrib import gp
from pyro.infer import TraceMeanField_ELBO
from scipy.spatial import KDTree

import pyro_sgp as sgp
from pyro_sgp.geometry.partition import spatial_partition

from .common import parser
from .datasets import Rows, load
from .peers.with_torch import our_model, pyro_model
from .peers.work import Work
from .steps import report, scoped


def gradient(model: Any, loss: Any) -> Callable[[], None]:
    return scoped(lambda: loss.differentiable_loss(model.model, model.guide).backward())


def small() -> None:
    """N = 600 and M = 20, with default arguments and the same stock loss under both imports."""
    X = 5 * torch.rand(600, 4)
    y = X[:, 0].sin() + 0.2 * torch.randn(600)
    cases = {
        "collapsed": ("SparseGPRegression", y, []),
        "variational": ("VariationalSparseGP", y, [gp.likelihoods.Gaussian]),
        "variational, labels": ("VariationalSparseGP", (y > 0).to(y), [gp.likelihoods.Binary]),
    }
    for title, (kind, targets, parts) in cases.items():
        tasks = {}
        for name, family in (("Pyro", gp.models), ("Ours", sgp)):
            arguments = gp.kernels.RBF(4), X[:20].clone(), *(part() for part in parts)
            model = getattr(family, kind)(X, targets, *arguments)
            tasks[name] = gradient(model, TraceMeanField_ELBO())
        report(f"Small, {title}", tasks, 400)


def small_batches() -> None:
    """``set_data`` on 100 shuffled rows of 5,000, and then the same loss, with M = 40."""
    X = 5 * torch.rand(5000, 2)
    y = X[:, 0].sin() + 0.2 * torch.randn(5000)

    def task(family: Any) -> Callable[[], None]:
        parts = gp.kernels.RBF(2), X[:40].clone(), gp.likelihoods.Gaussian()
        model = family.VariationalSparseGP(X, y, *parts, whiten=True)
        step = gradient(model, TraceMeanField_ELBO())
        batches = cycle(zip(X.split(100), y.split(100), strict=True))

        def run() -> None:
            model.set_data(*next(batches))
            step()

        return run

    report("Small batches", {"Pyro": task(gp.models), "Ours": task(sgp)}, 400)


def large(train: Rows) -> None:
    """M = 512, on all the rows and on a batch of 500."""
    X, y = (x.numpy() for x in train)

    def task(variant: str, rows: int | None = None, dtype: Any = torch.float64) -> Any:
        work = Work(X[:rows], y[:rows], X[-512:], "RBF", rows and len(X), variant)
        if not variant:
            return gradient(pyro_model(work, gp.models), TraceMeanField_ELBO())
        return gradient(our_model(work).to(dtype), sgp.StructuredELBO())

    variants = ("Standard", "BlockDiagonal 128", "PowerEP 128")
    single = {f"{variants[1]}, float32": task(variants[1], dtype=torch.float32)}
    report("Large", {"Pyro": task(""), **{x: task(x) for x in variants}, **single}, 7)
    report("A batch", {"Pyro": task("", 500), **{x: task(x, 500) for x in variants[:2]}}, 100)


def main() -> None:
    args = parser(__doc__).parse_args()
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    small()
    small_batches()
    large(load(args.data, "kin40k").train)
    X = torch.randn(2_000_000, 4)
    tasks = {"SciPy": partial(KDTree, X.numpy(), 32), "Ours": partial(spatial_partition, X, 32)}
    report("Blocks of 32", tasks, 3)


if __name__ == "__main__":
    main()
