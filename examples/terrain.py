"""Fit Matplotlib's sample terrain three ways with the same inducing points, and draw the result."""

import time

import numpy as np
import torch
from matplotlib import cbook, pyplot
from pyro.contrib.gp.kernels import Matern32

import pyro_sgp as sgp

ROWS, INDUCING, STEPS = 20_000, 128, 25
#: For each fit, the approximation and the number of neighbours at prediction.
FITS = {
    "Standard": (sgp.Standard(), None),
    "BlockDiagonal": (sgp.BlockDiagonal(), None),
    "Power EP, local": (sgp.PowerEP(0.85, 256), 128),
}


def main() -> None:
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(np.float32)
    cells = np.indices(heights.shape, dtype=np.float32).transpose(1, 2, 0)
    X, y = cells.reshape(-1, 2), heights.ravel()
    train, test = np.split(np.random.default_rng(0).permutation(len(y))[: ROWS + 2000], [ROWS])
    window = np.s_[100:260:2, 120:280:2]
    pictures = {"Truth": heights[window]}

    print(f"{ROWS:,} elevations, {INDUCING} inducing points, {STEPS} L-BFGS steps\n")
    print(f"{'':16}{'objective/N':>12}{'RMSE (m)':>10}{'log-lik':>9}{'fit (s)':>9}")
    for name, (approx, neighbors) in FITS.items():
        began = time.perf_counter()
        kernel = Matern32(2, lengthscale=torch.full((2,), 0.3))
        model = sgp.SparseGPRegression.from_data(
            X[train], y[train], INDUCING, kernel=kernel, approx=approx
        )
        objective = -sgp.fit(model, max_steps=STEPS, progress=False).losses[-1] / ROWS
        seconds = time.perf_counter() - began

        posterior = model.posterior(neighbors)
        rmse = np.sqrt(np.mean((posterior(X[test])[0].numpy() - y[test]) ** 2))
        log_lik = posterior.log_predictive(X[test], y[test]).mean()
        print(f"{name:16}{objective:12.3f}{rmse:10.1f}{log_lik:9.3f}{seconds:9.1f}", flush=True)
        loc, _ = posterior(cells[window].reshape(-1, 2))
        pictures[f"{name}: RMSE {rmse:.1f} m"] = loc.reshape(heights[window].shape)

    figure, axes = pyplot.subplots(1, len(pictures), figsize=(13, 3.4), layout="constrained")
    limits = {"vmin": heights[window].min(), "vmax": heights[window].max()}
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        image = ax.imshow(picture, cmap="terrain", interpolation="bilinear", **limits)
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, label="elevation (m)")
    figure.savefig("demo.png", dpi=100)
    print("\nThe first two objectives are lower bounds on the log evidence. Saved demo.png.")


if __name__ == "__main__":
    main()
