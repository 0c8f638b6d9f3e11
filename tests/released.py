"""What a release saves, in every way that a user can save it, and how to check each later.

To add a release, check it out and run ``python -m tests.released FOLDER``.
"""

import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib import gp
from pyro.nn import PyroSample
from torch import nn

import pyro_sgp as sgp

STEPS = torch.arange(40.0, dtype=torch.float64)
X = torch.stack([2 * (1.7 * STEPS).sin(), STEPS / 10], 1)
Y = (STEPS / 3).sin() + 0.2 * (5 * STEPS).cos()
NEW = X[::7] + 0.1


def kernel():
    return gp.kernels.Matern52(2, lengthscale=torch.tensor([1.5, 0.7]))


def with_prior():
    model = sgp.SparseGPRegression(X, Y, kernel(), X[::8], approx="DTC")
    model.kernel.lengthscale = PyroSample(dist.LogNormal(torch.zeros(2), 0.3).to_event())
    return model


def deep():
    net = nn.Sequential(nn.Linear(2, 2), nn.Tanh())
    labels = (Y > -0.4).long() + (Y > 0.4)
    warped = gp.kernels.Warping(kernel(), net)
    return sgp.VariationalSparseGP(X, labels, warped, X[::8], gp.likelihoods.MultiClass(3))


def variational(y, likelihood, approx=None):
    return sgp.VariationalSparseGP.from_data(10 * X + 50, y, likelihood, 5, approx=approx)


MODELS = {
    "collapsed": lambda: sgp.SparseGPRegression.from_data(
        10 * X + 50, 3 * Y + 20, 5, approx=sgp.PowerEP(0.5, 8, "random")
    ),
    "blocks": lambda: sgp.SparseGPRegression(X, Y, kernel(), X[::8], approx=sgp.SharedBlock(8)),
    "prior": with_prior,
    "gaussian": lambda: variational(Y, gp.likelihoods.Gaussian(), sgp.BlockDiagonal(8)),
    "counts": lambda: variational((2 + Y).exp().round(), gp.likelihoods.Poisson()),
    "student": lambda: variational(Y, sgp.likelihoods.StudentT()),
    "deep": deep,
    "latent": lambda: sgp.LatentGP("gp", kernel(), X[::8], approx=sgp.BlockDiagonal(8)),
}


def inputs(model):
    return NEW if model.scaling.x_loc is None else 10 * NEW + 50


def programs(model):
    if not isinstance(model, sgp.LatentGP):
        return model.model, model.guide

    def observe():
        pyro.sample("y", dist.Normal(model.model(X), 0.3).to_event(), obs=Y)

    return observe, lambda: model.guide(X)


def outcome(model):
    """The loss and the predictions."""
    pyro.set_rng_seed(0)
    loss = sgp.StructuredELBO().loss(*programs(model))
    return torch.tensor(loss), *(x.detach() for x in model(inputs(model)))


def posteriors():
    pyro.set_rng_seed(0)
    model = MODELS["blocks"]()
    draws = {"kernel.lengthscale": torch.tensor([[1.0, 0.5], [2.0, 0.8]])}
    mixture = with_prior().posterior(samples=draws)
    return {
        "global": model.posterior(),
        "local": model.posterior(6),
        "mixture": mixture,
        "paths": model.posterior().sample_paths(2, num_features=8),
        "mixed paths": mixture.sample_paths(2, num_features=8),
    }


def write(folder):
    folder.mkdir()
    for name, make in MODELS.items():
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        model, loss = make(), sgp.StructuredELBO()
        svi = pyro.infer.SVI(*programs(model), pyro.optim.Adam({"lr": 0.05}), loss)
        for _ in range(5):
            svi.step()
        expected = outcome(model)
        pyro.get_param_store().save(folder / f"{name}.store")
        torch.save({"state": model.state_dict(), "outcome": expected}, folder / f"{name}.pt")
        model.posterior().save(folder / f"{name}.posterior")
        torch.save(model, folder / f"{name}.pickle")
        if name in ("collapsed", "gaussian", "counts"):
            sgp.fit(make(), max_steps=4, checkpoint=folder / f"{name}.checkpoint")
    saved = {name: (each, each(NEW)) for name, each in posteriors().items()}
    torch.save(saved, folder / "posteriors.pickle")

    model = MODELS["gaussian"]()
    sampler = sgp.BlockSampler.from_model(model, 16)
    result, rows = sgp.fit(model, max_steps=2), next(iter(sampler))
    model.set_data(model.X[rows], model.y[rows])
    others = {
        "on a batch": (model, outcome(model)),
        "sampler": sampler,
        "loss": sgp.BlackBoxAlpha(0.3),
        "results": (result, sgp.run_power_ep(MODELS["gaussian"]())),
        "settings": sgp.settings,
    }
    torch.save(others, folder / "others.pickle")


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    write(Path(sys.argv[1]))
