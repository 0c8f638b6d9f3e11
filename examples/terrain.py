"""Fit Matplotlib's sample terrain with autofit, score it on unseen cells, and draw the result."""

import time

import numpy as np
import torch
from matplotlib import cbook, pyplot

import pyro_sgp as sgp

ROWS, TEST_ROWS = 20_000, 2000
WINDOW = np.s_[130:230, 150:250]


def main() -> None:
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    cells = np.indices(heights.shape).transpose(1, 2, 0)
    X, y = cells.reshape(-1, 2), heights.ravel()
    order = np.random.default_rng(0).permutation(len(y))
    train, test = order[:ROWS], order[-TEST_ROWS:]

    began = time.perf_counter()
    model = sgp.autofit(X[train], y[train])
    print(f"Fitted {ROWS:,} elevations in {time.perf_counter() - began:.1f} s.\n")
    print(model.summary())

    posterior = model.posterior()
    rmse = np.sqrt(np.mean((posterior.predict(X[test]).numpy() - y[test]) ** 2))
    lower, upper = (end.numpy() for end in posterior.interval(X[test]))
    covered = np.mean((lower < y[test]) & (y[test] < upper))
    print(f"\nOn {TEST_ROWS:,} unseen cells: RMSE {rmse:.1f} m, 95% intervals cover {covered:.1%}.")

    seen = np.full(heights.shape, np.nan)
    seen.flat[train] = y[train]
    draw(posterior, cells[WINDOW], heights[WINDOW], seen[WINDOW])
    print("Saved demo.png.")


@torch.no_grad()
def draw(posterior: sgp.Posterior, cells: np.ndarray, truth: np.ndarray, seen: np.ndarray) -> None:
    loc, var = (x.reshape(truth.shape) for x in posterior(cells.reshape(-1, 2)))
    figure, axes = pyplot.subplots(1, 4, figsize=(13, 3.2), layout="constrained")
    pictures = {"Truth": truth, "Training cells": seen, "Predicted mean": loc}
    for ax, (title, picture) in zip(axes, pictures.items(), strict=False):
        image = ax.imshow(picture, cmap="terrain", vmin=truth.min(), vmax=truth.max())
        ax.set(title=title, xticks=[], yticks=[], facecolor="0.15")
    figure.colorbar(image, label="elevation (m)")
    figure.colorbar(axes[3].imshow(var.sqrt(), cmap="magma"), label="m")
    axes[3].set(title="Standard deviation", xticks=[], yticks=[])
    figure.savefig("demo.png", dpi=100)


if __name__ == "__main__":
    main()
