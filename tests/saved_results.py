"""Models whose results are stored as fixtures. Run it as a module, with a folder, to write them."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyro_sgp as sgp

STEPS = np.arange(36.0)
ROWS = pd.DataFrame({"x": STEPS * 0.618 % 1, "year": STEPS % 3, "who": list("abcd") * 9})
ROWS["area"] = STEPS.astype(int) * 7 % 40
NEW = ROWS[:3].assign(x=[0.1, 0.5, 1.2], year=[1, 2, 5], who=["a", "d", "new"], area=[0, 5, 12])
Y = torch.tensor(np.exp(1 + np.sin(5 * ROWS.x.to_numpy()) + np.cos(STEPS) / 3).round())


def fields(noise=1.0):
    """Every kind of GP, with an optimised parameter and a deterministic site."""
    edges = [(i, j) for i in range(40) for j in (i + 1, i + 5) if j < 40]
    areas = sgp.LatentGP.from_graph("area", edges)
    moving = sgp.LatentGP.from_data("moving", ROWS[["x", "year", "who"]], time="year", by="who")

    def model(rows, y=None):
        level = pyro.sample("level", dist.Normal(0.0, 2 * noise))
        slope = pyro.param("slope", torch.zeros(()))
        f = areas.model(rows.area) + moving.model(rows) + slope * torch.tensor(rows.x.to_numpy())
        rate = pyro.deterministic("rate", (level + f).exp())
        with pyro.plate("data", len(rows)):
            pyro.sample("y", dist.Poisson(rate), obs=y)

    return model


def coupled():
    """A running sum, which gets a joint site."""
    trend = sgp.LatentGP.from_data("trend", ROWS[["x"]])

    def model(rows, y=None):
        pyro.sample("y", dist.Normal(trend.model(rows).cumsum(0), 2.0).to_event(1), obs=y)

    return model


def no_gp():
    """Groups with a sampled spread, and a flat prior on the level."""

    def model(rows, y=None):
        level = pyro.sample("level", dist.Normal(0.0, 1.0).mask(False))
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        own = pyro.sample("own", dist.Normal(0.0, spread).expand([40]).to_event(1))
        rate = (level + own[torch.tensor(rows.area.to_numpy())]).exp()
        pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)

    return model


MODELS = {model.__name__: model for model in (fields, coupled, no_gp)}


def write(folder):
    expected = {}
    for name, build in MODELS.items():
        result = sgp.infer(build(), ROWS, Y, num_samples=12, method="laplace")
        result.save(folder / f"inference_{name}.pt")
        expected[name] = {"samples": result.samples, "params": result.params}
        expected[name]["log_evidence"] = result.log_evidence
        for gp in ("area", "moving") if name == "fields" else ():
            posterior, X = result.posterior(gp).components[0], NEW.area if gp == "area" else NEW
            posterior.save(folder / f"posterior_{gp}.pt")
            expected[gp] = posterior(X)
    torch.save(expected, folder / "inference_expected.pt")


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    write(Path(sys.argv[1]))
