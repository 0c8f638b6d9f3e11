"""Why local prediction after PITC is overconfident, on kin40k (5,000 rows, M = 256)."""

from functools import partial
from pathlib import Path

import torch
from pyro import poutine

import pyro_sgp as sgp

from .common import Record, Runs, parser, score, table
from .datasets import load


def run(folder: Path, alpha: float, move_inducing: bool, steps: int) -> Record:
    train, spare, _ = load(folder, "kin40k", rows=5000)
    X, y = spare.take(slice(1000))
    approx = sgp.PowerEP(alpha, 125, learn_scale=False)
    model = sgp.SparseGPRegression.from_data(*train, 256, approx=approx, dtype=torch.float32)
    model.Xu.requires_grad_(move_inducing)
    sgp.fit(model, max_steps=steps, progress=False)
    model.double().requires_grad_(False)
    noise, labels = model.noise, model.block_labels

    # Both predictors are linear in y, so dense algebra gives their variance under the full GP too.
    Z = torch.cat([model.scaling.inputs(x, torch.float64) for x in (train.X, X)])
    K, Kuu = model.kernel(Z), model.kernel(model.Xu) + model.jitter * torch.eye(256)
    A = torch.linalg.solve_triangular(
        torch.linalg.cholesky(Kuu), model.kernel(model.Xu, Z), upper=False
    )
    D, Af = K - A.T @ A, A[:, :5000]
    V = alpha * D[:5000, :5000] * (labels[:, None] == labels) + noise * torch.eye(5000)
    weighted = torch.linalg.solve(V, Af.T).T
    S = torch.linalg.inv(torch.eye(256) + weighted @ Af.T)
    distances = torch.cdist(*(part / model.kernel.lengthscale for part in (Z[5000:], Z[:5000])))
    choices = {
        "64 nearest": distances.topk(64, largest=False).indices,
        "own block": labels.argsort().view(-1, 125)[labels[distances.argmin(1)]],
    }
    rows = []
    for choice, near in choices.items():
        gains, variances = [], []
        for i, J in enumerate(near, 5000):
            w = torch.linalg.solve(D[J[:, None], J] + noise * torch.eye(len(J)), D[J, i])
            e = A[:, i] - A[:, J] @ w
            gains.append((e @ S @ weighted).index_add(0, J, w))
            variances.append(D[i, i] - D[i, J] @ w + e @ S @ e + noise)
        G, stated = torch.stack(gains), torch.stack(variances)
        full = (
            K.diagonal()[5000:]
            + noise
            + (G * (G @ K[:5000, :5000] + noise * G - 2 * K[5000:, :5000])).sum(1)
        )
        loc = G @ train.y
        scores = score(loc, stated, y)
        rows.append(
            {
                "conditioned on": choice,
                **scores,
                "error²/variance": ((y - loc).square() / stated).mean().item(),
                "full GP's variance/variance": (full / stated).mean().item(),
            }
        )
    seen = poutine.trace(model.model).get_trace().nodes["y"]["fn"].pointwise_log_prob(model.y)
    return {
        "rows": rows,
        "noise": noise.item(),
        "training leave-one-out log_lik": seen.mean().item(),
    }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--steps", type=int, default=60)
    args = options.parse_args()
    runs, records = Runs(args.runs, "calibration"), []
    for alpha, move in ((1.0, True), (1.0, False), (0.75, True)):
        done = runs.get(partial(run, args.data), alpha=alpha, move_inducing=move, steps=args.steps)
        records += [{**done, **row} for row in done["rows"]]
    table(
        records,
        "alpha",
        "move_inducing",
        "noise",
        "training leave-one-out log_lik",
        *done["rows"][0],
    )


if __name__ == "__main__":
    main()
