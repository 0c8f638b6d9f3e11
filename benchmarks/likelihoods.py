"""Structure and α on classification and counts.

`structure` compares Standard, Diagonal and BlockDiagonal under the ELBO. `alpha` sweeps
BlackBoxAlpha with m = 1 (Standard) and m learned (Spherical).
"""

from functools import partial
from itertools import product
from pathlib import Path

import torch
from pyro.contrib.gp import likelihoods

import pyro_sgp as sgp

from .common import Record, Runs, parser, summarise, table
from .datasets import load

#: The likelihood, inducing points, and most training rows.
SETS = {
    "banana": (likelihoods.Binary, 8, None),
    "breast_cancer": (likelihoods.Binary, 16, None),
    "digits": (partial(likelihoods.MultiClass, 10), 32, None),
    "rand": (likelihoods.Poisson, 32, 4000),
    "concrete": (partial(likelihoods.Gaussian, torch.tensor(0.1)), 16, None),
}


def run(folder: Path, name: str, approx: str, alpha: float, split: int, steps: int) -> Record:
    likelihood, M, rows = SETS[name]
    train, _, test = load(folder, name, split, rows)
    structure = sgp.BlockDiagonal(64) if approx == "BlockDiagonal" else getattr(sgp, approx)()
    model = sgp.VariationalSparseGP.from_data(*train, likelihood(), M, approx=structure, seed=split)
    loss = sgp.BlackBoxAlpha(alpha) if alpha else sgp.StructuredELBO()
    sgp.fit(
        model,
        max_steps=steps,
        batch_size=256 if name in ("digits", "rand") else None,
        loss=loss,
        progress=False,
    )
    posterior = model.posterior()
    if name in ("rand", "concrete"):
        error = (posterior(test.X, noiseless=False)[0] - test.y).square().mean().sqrt()
    else:
        error = (posterior.class_probs(test.X).argmax(-1) != test.y).double().mean()
    return {
        "objective": -loss.loss(model.model, model.guide) / len(train.y),
        "log_lik": posterior.log_predictive(*test).mean().item(),
        "error": error.item(),
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("study", choices=["structure", "alpha"])
    options.add_argument("--splits", type=int, default=3)
    options.add_argument("--steps", type=int, default=100)
    args = options.parse_args()
    if args.study == "structure":
        axes = (
            ["banana", "breast_cancer", "digits", "rand"],
            ["Standard", "Diagonal", "BlockDiagonal"],
            [0.0],
        )
    else:
        axes = (
            ["banana", "breast_cancer", "concrete"],
            ["Standard", "Spherical"],
            [0.0, 0.25, 0.5, 0.75, 1.0],
        )
    runs = Runs(args.runs, "likelihoods")
    records = [
        runs.get(
            partial(run, args.data),
            name=name,
            approx=approx,
            alpha=alpha,
            split=split,
            steps=args.steps,
        )
        for split, name, approx, alpha in product(range(args.splits), *axes)
    ]
    groups, values = ("name", "approx", "alpha"), ("objective", "log_lik", "error")
    table(summarise(records, groups, values), *groups, *values, "log_lik_se")


if __name__ == "__main__":
    main()
