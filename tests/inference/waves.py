"""A small regression whose posterior is known in closed form."""

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp import kernels

import pyro_sgp as sgp

NOISE = 0.3


def wave(rows=30, seed=0):
    X = torch.linspace(0, 6, rows)
    noise = torch.randn(rows, generator=torch.Generator().manual_seed(seed))
    return X, 2 + X.sin() + NOISE * noise


def fixed_gp(X, name="f", lengthscale=0.8):
    kernel = kernels.RBF(1, torch.tensor(1.0), torch.tensor(lengthscale)).requires_grad_(False)
    return sgp.LatentGP.from_data(name, X, kernel)


def covariance(X):
    x = (X - X.mean()) / X.std(correction=0) / 0.8
    return (-(x[:, None] - x).square() / 2).exp()


def regression_on(gp):
    def model(X, y=None):
        level = pyro.sample("level", dist.Normal(0.0, 2.0))
        f = gp.model(X)
        with pyro.plate("data", len(X)):
            pyro.sample("y", dist.Normal(level + f, NOISE), obs=y)

    return model


def log_evidence(y, K):
    C = K + NOISE**2 * torch.eye(len(y))
    return dist.MultivariateNormal(torch.zeros_like(y), C).log_prob(y).item()
