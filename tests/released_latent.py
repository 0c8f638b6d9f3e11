"""What ``infer``, ``marginalized`` and ``LatentGP.from_data`` save, from release 0.3.0 on.

Maps and series from ``autofit`` are here too. To add a release, check it out and run
``python -m tests.released_latent FOLDER``.
"""

import sys
import warnings
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp import kernels
from pyro.infer.autoguide import AutoDelta

import pyro_sgp as sgp

from .released_tables import TABLE, WAVE, WEEKLY

STEPS = np.arange(400)
PLACES = pd.DataFrame({"east": (STEPS * 0.618034) % 1, "north": (STEPS * 0.754878) % 1})
HEIGHT = np.sin(9 * PLACES["east"]) * np.cos(7 * PLACES["north"]) + 0.05 * np.cos(11.0 * STEPS)

#: The inputs, the log rate of the counts, and a function that makes the keywords of ``from_data``.
GPS = {
    "exact": (torch.arange(48.0, dtype=torch.float64), WAVE, dict),
    "table": (TABLE[["day", "shop"]], WAVE, lambda: {"scale": 2.0}),
    "period": (TABLE["day"], WEEKLY, lambda: {"period": timedelta(weeks=1)}),
    "kernel": (TABLE["hours"], WAVE, lambda: {"kernel": kernels.RBF(1)}),
    "sparse": (PLACES, HEIGHT.to_numpy(), lambda: {"num_inducing": 8}),
}

# The clocks change on the tenth day.
HOURS = pd.Series(pd.date_range("2025-03-21", periods=360, freq="h", tz="Europe/Berlin"))
LOAD = np.sin(STEPS[:360] * np.pi / 12) + 0.1 * np.cos(11.0 * STEPS[:360])
MONTHS = pd.Series(pd.date_range("2015-01-01", periods=96, freq="MS"))
SALES = np.exp(
    STEPS[:96] / 40 + 0.3 * np.sin(STEPS[:96] * np.pi / 6) + 0.03 * np.cos(STEPS[:96] ** 2)
)
IDS = PLACES.assign(shop=[f"shop {i % 40}" for i in STEPS])

#: The inputs and targets of ``autofit``, and the rows to predict.
TABLES = {
    "hours": (HOURS, LOAD, HOURS[::40] + timedelta(days=5)),
    "months": (MONTHS, SALES, MONTHS[::12] + timedelta(days=731)),
    "map": (PLACES, HEIGHT, PLACES[::40] + 0.01),
    "ids": (IDS, HEIGHT + np.sin(STEPS % 40), IDS[::41]),
}


def problem(name, gp=None, **given):
    """A GP, by default a new one; a model of counts around it; and that model's arguments."""
    X, rate, options = GPS[name]
    gp = gp or sgp.LatentGP.from_data("gp", X, **options(), **given)

    def model(X, y=None):
        level = pyro.sample("level", dist.Normal(0.0, 2.0))
        f = gp.model(X)
        with pyro.plate("data", len(X)):
            pyro.sample("y", dist.Poisson((level + f).exp()), obs=y)

    return gp, model, (X, torch.tensor(np.exp(1 + rate).round()))


def moments(predictor, name):
    pyro.set_rng_seed(0)
    return tuple(x.detach() for x in predictor(GPS[name][0][1::9]))


def guide_loss(gp, model, args):
    """The loss under the GP's own guide, with the level held at one."""
    pyro.set_rng_seed(0)
    fixed = pyro.condition(model, {"level": torch.tensor(1.0)})
    return sgp.StructuredELBO().loss(fixed, lambda X, y: gp.guide(X), *args)


def marginal_loss(model, args):
    wrapped = sgp.marginalized(model)
    return pyro.infer.Trace_ELBO().loss(wrapped, AutoDelta(wrapped), *args)


def write_gp(stem, name):
    pyro.clear_param_store()
    gp, model, args = problem(name)
    result = sgp.infer(model, *args, num_samples=3)
    posterior = result.posterior()
    posterior.save(stem.with_suffix(".posterior"))
    saved = {"inferred": moments(posterior, name)}

    fixed, adam = pyro.condition(model, {"level": torch.tensor(1.0)}), pyro.optim.Adam({"lr": 0.05})
    svi = pyro.infer.SVI(fixed, lambda X, y: gp.guide(X), adam, sgp.StructuredELBO())
    for _ in range(5):
        svi.step(*args)
    saved |= {"guide": moments(gp.posterior(), name), "loss": guide_loss(gp, model, args)}
    torch.save({"state": gp.state_dict(), **saved}, stem.with_suffix(".pt"))
    pyro.get_param_store().save(stem.with_suffix(".store"))
    torch.save(gp, stem.with_suffix(".pickle"))
    if name == "kernel":
        paths = posterior.sample_paths(2, num_features=4)
        torch.save((posterior, paths, paths(args[0][1::9])), stem.with_suffix(".mixture"))


def write_marginal(stem):
    pyro.clear_param_store()
    _, model, args = problem("exact")
    wrapped = sgp.marginalized(model)
    adam, elbo = pyro.optim.Adam({"lr": 0.05}), pyro.infer.Trace_ELBO()
    svi = pyro.infer.SVI(wrapped, AutoDelta(wrapped), adam, elbo)
    for _ in range(5):
        svi.step(*args)
    pyro.get_param_store().save(stem.with_suffix(".store"))
    torch.save(marginal_loss(model, args), stem.with_suffix(".pt"))


class Counts:
    """A model that can be pickled."""

    def __init__(self):
        self.gp = sgp.LatentGP.from_data("f", torch.linspace(0, 5, 20))

    def __call__(self, X, y=None):
        rate = (pyro.sample("level", dist.Normal(0.0, 1.0)) + self.gp.model(X)).exp()
        pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)


def wrapper_loss(wrapped):
    X, values = (
        torch.linspace(0, 5, 20),
        {"level": 0.5, "f.kernel.variance": 0.7, "f.kernel.lengthscale": [1.2]},
    )
    fixed = pyro.condition(wrapped, {name: torch.tensor(x) for name, x in values.items()})
    return -pyro.poutine.trace(fixed).get_trace(X, X.round()).log_prob_sum().item()


def write_wrapper(stem):
    wrapped = sgp.marginalized(Counts())
    loss = wrapper_loss(wrapped)
    torch.save((wrapped, loss), stem.with_suffix(".pickle"))


def write_table(stem, name):
    pyro.clear_param_store()
    X, y, new = TABLES[name]
    model = sgp.autofit(X, y, num_inducing=8)
    posterior = model.posterior()
    posterior.save(stem.with_suffix(".posterior"))
    outcome = posterior.predict(new), *posterior.interval(new)
    torch.save({"state": model.state_dict(), "outcome": outcome}, stem.with_suffix(".pt"))
    torch.save(model, stem.with_suffix(".pickle"))


def write(folder):
    folder.mkdir(exist_ok=True)
    for name in GPS:
        write_gp(folder / f"gp-{name}", name)
    write_marginal(folder / "marginalized")
    write_wrapper(folder / "marginalized")
    for name in TABLES:
        write_table(folder / f"chosen-{name}", name)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    write(Path(sys.argv[1]))
