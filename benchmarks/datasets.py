"""Real data, split and standardised. The layout of the data folder is in docs/results.md."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

MEDIUM = ("kin40k", "protein", "keggdirected", "pol", "elevators")
SMALL = ("yacht", "concrete", "energy", "autompg", "wine")
LABELLED = ("banana", "breast_cancer", "digits", "cultivars", "rand")
IN_OWN_UNITS = ("modis", "co2")  # °C and ppm


class Rows(NamedTuple):
    X: Tensor
    y: Tensor

    def take(self, index: slice | Tensor) -> "Rows":
        return Rows(self.X[index], self.y[index])


class Split(NamedTuple):
    train: Rows
    spare: Rows  #: training rows beyond those asked for, for validation
    test: Rows


def load(folder: Path | None, name: str, split: int = 0, rows: int | None = None) -> Split:
    """Inputs, and regression targets, are standardised by the training rows."""
    table = torch.tensor(_table(folder, name))
    generator = torch.Generator().manual_seed(split)
    order = torch.randperm(len(table), generator=generator)
    if name == "modis":
        held = torch.tensor(_read(folder, "modis.csv.gz", header=1)[:, 3] > 0)[order]
    elif name in MEDIUM + SMALL:
        held = torch.tensor(_read(folder, f"uci/{name}/test_mask.csv.gz")[:, split] > 0)[order]
    else:
        held = torch.arange(len(table)) < min(len(table) // 5, 5000)
    rest, test = table[order[~held]], table[order[held]]
    train, spare = rest[:rows], rest[len(rest) if rows is None else rows :]
    loc, scale = train.mean(0), train.std(0)
    scale[scale < 1e-12] = 1
    if name in LABELLED + IN_OWN_UNITS:
        loc[-1], scale[-1] = 0, 1
    parts = ((part - loc) / scale for part in (train, spare, test))
    return Split(*(Rows(part[:, :-1].contiguous(), part[:, -1].contiguous()) for part in parts))


def elevation() -> np.ndarray:
    """Matplotlib's sample terrain: the Jacksboro fault, in metres."""
    from matplotlib import cbook

    return cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)  # type: ignore[index]


@cache
def _read(folder: Path | None, name: str, header: int = 0) -> np.ndarray:
    if folder is None:
        raise SystemExit(f"This benchmark reads {name}: pass --data FOLDER.")
    return np.loadtxt(folder / name, delimiter=",", skiprows=header)


def snelson(folder: Path) -> Rows:
    table = torch.tensor(_read(folder, "snelson.csv"))
    return Rows(table[:, 0], table[:, 1])


@cache
def _table(folder: Path | None, name: str) -> np.ndarray:
    """One row per point, with the target last."""
    if name == "terrain":
        heights = elevation()
        return np.column_stack([*np.indices(heights.shape).reshape(2, -1), heights.ravel()])
    if name == "modis":
        return _read(folder, "modis.csv.gz", header=1)[:, :3]
    if name == "co2":
        from statsmodels.datasets import co2

        ppm = co2.load_pandas().data["co2"].dropna()
        return np.column_stack([(ppm.index - ppm.index[0]).days / 365.25, ppm])
    if name in ("breast_cancer", "digits", "cultivars"):
        from sklearn import datasets

        loader = getattr(datasets, "load_wine" if name == "cultivars" else f"load_{name}")
        return np.column_stack(loader(return_X_y=True))
    if name == "rand":
        from statsmodels.datasets import randhie

        visits = randhie.load_pandas()
        return np.column_stack([visits.exog, visits.endog])
    if name == "banana":
        table = _read(folder, "banana.csv")
        return np.column_stack([table[:, :2], table[:, 2] > 0])
    return _read(folder, f"uci/{name}/data.csv.gz")
