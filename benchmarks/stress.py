"""Seeded ill-conditioned problems, for this library and for stock Pyro."""

import random
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro.contrib import gp
from pyro.contrib.gp import kernels
from torch import Tensor

import pyro_sgp as sgp

from .common import parser, table

FAULTS = ("exception", "not finite", "negative variance", "bound above evidence")
BOUNDS = [
    sgp.Standard(),
    sgp.Spherical(),
    sgp.Diagonal(),
    sgp.SharedBlock(16),
    sgp.BlockDiagonal(16),
    sgp.BlockDiagonal(32, "random"),
    "VFE",
]
OTHERS = [sgp.PowerEP(0.5), sgp.PowerEP(0.5, 16, scale=0.7), sgp.PowerEP(1.0, 16), "FITC", "DTC"]
ISOTROPIC = (
    kernels.RBF,
    kernels.Exponential,
    kernels.Matern32,
    kernels.Matern52,
    kernels.RationalQuadratic,
    kernels.Periodic,
)


def rbf(width: int, scale: Tensor) -> kernels.Kernel:
    return kernels.RBF(width, lengthscale=scale)


KERNELS: list[Callable[[int, Tensor], kernels.Kernel]] = [
    *(lambda width, scale, cls=cls: cls(width, lengthscale=scale) for cls in ISOTROPIC),
    lambda width, scale: kernels.Cosine(1, lengthscale=scale),
    lambda width, scale: kernels.Brownian(1),
    lambda width, scale: kernels.Linear(width),
    lambda width, scale: kernels.Polynomial(width, degree=2),
    lambda width, scale: kernels.Coregionalize(width, components=torch.ones(width, 1)),
    lambda width, scale: kernels.Sum(rbf(width, scale), kernels.WhiteNoise(width)),
    lambda width, scale: kernels.Product(rbf(width, scale), kernels.Constant(width)),
    lambda width, scale: kernels.Exponent(rbf(width, scale)),
    lambda width, scale: kernels.VerticalScaling(rbf(width, scale), lambda X: X[:, 0].cos()),
    lambda width, scale: kernels.Warping(rbf(width, scale), torch.tanh),
]


def faults(seed: int, ours: bool) -> set[str]:
    """What goes wrong in the loss, its gradient and the predictions of one problem."""
    choose = random.Random(seed)
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    dtype = (torch.float32, torch.float64)[seed % 2]
    rows, width, M = (
        choose.choice([20, 100, 200, 1100]),
        choose.choice([1, 2, 5]),
        choose.choice([5, 20, 64]),
    )
    rows = min(rows, 200) if dtype == torch.float64 else rows
    X = torch.randn(rows, width, dtype=dtype)
    if choose.random() < 0.4:
        X = X[torch.randint(rows // 4, (rows,))]
    noise = torch.tensor(10 ** choose.uniform(-8, 2), dtype=dtype)
    y = X.sum(1).sin() + noise.sqrt() * torch.randn_like(X[:, 0])
    jiggle = torch.randn(M, width, dtype=dtype)
    Xu = choose.choice([X[:M].clone(), jiggle, X[0] + 1e-4 * jiggle])
    kernel = choose.choice(KERNELS)(width, torch.tensor(10 ** choose.uniform(-3, 3))).to(dtype)
    approx, collapsed = choose.choice(BOUNDS + OTHERS), choose.random() < 0.6
    is_bound, whiten, alpha = approx in BOUNDS, choose.random() < 0.5, choose.choice([0, 0, 0.5])
    guided = isinstance(approx, sgp.Approximation) and approx.shrinkage is not None
    alpha = alpha if ours and guided and not collapsed else 0
    try:
        family: Any = sgp if ours else gp.models
        if collapsed:
            stock_name = "VFE" if is_bound else "DTC" if approx == "DTC" else "FITC"
            model = family.SparseGPRegression(
                X, y, kernel, Xu, noise, approx=approx if ours else stock_name
            )
        else:
            options = {"approx": approx} if ours else {}
            model = family.VariationalSparseGP(
                X, y, kernel, Xu, gp.likelihoods.Gaussian(noise), whiten=whiten, **options
            )
        loss_of = sgp.BlackBoxAlpha(alpha) if ours else pyro.infer.TraceMeanField_ELBO()
        loss = loss_of.differentiable_loss(model.model, model.guide)
        results = [
            loss,
            *torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True),
        ]
        Xnew = torch.cat([X[:10], Xu[:5], torch.randn_like(X[:5])])
        moments = [model(Xnew), *([model.posterior(8)(Xnew)] if ours else [])]
    except (RuntimeError, ValueError):
        return {"exception"}
    found = set()
    if not all(x.isfinite().all() for x in results + [x for pair in moments for x in pair]):
        found.add("not finite")
    if any((var < 0).any() for _, var in moments):
        found.add("negative variance")
    # Stock Pyro's variational model does not claim a bound for a Gaussian likelihood.
    if dtype == torch.float64 and is_bound and not alpha and (ours or collapsed):
        evidence = exact_evidence(kernel, X, y, noise)
        if -loss > evidence + 1e-6 * abs(evidence):
            found.add("bound above evidence")
    return found


@torch.no_grad()
def exact_evidence(kernel: kernels.Kernel, X: Tensor, y: Tensor, noise: Tensor) -> float:
    values, vectors = torch.linalg.eigh(kernel(X))
    values = values.clamp(min=0) + noise
    return -0.5 * ((2 * torch.pi * values).log() + (y @ vectors).square() / values).sum().item()


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--problems", type=int, default=1000)
    args = options.parse_args()
    warnings.simplefilter("ignore")
    records = []
    for library, ours in (("pyro_sgp", True), ("Pyro", False)):
        counts = {"float32": Counter(), "float64": Counter()}
        for seed in range(args.problems):
            found = faults(seed, ours)
            counts[("float32", "float64")[seed % 2]].update(found)
            if found and ours:
                print(f"seed {seed}: {found}")
        records += [
            {"library": library, "dtype": dtype, **{fault: seen[fault] for fault in FAULTS}}
            for dtype, seen in counts.items()
        ]
    table(records, *records[0])


if __name__ == "__main__":
    main()
