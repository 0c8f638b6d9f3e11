"""A small GP of each kind that brings its own blocks, with its covariance by dense algebra."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp.kernels import Kernel, Matern32
from scipy.sparse import csgraph

import pyro_sgp as sgp

NOISE = 0.3


class Field(NamedTuple):
    gp: sgp.LatentGP
    X: Any
    new: Any
    covariance: Callable  # of the rows and then the new ones, at the GP's current parameters


def matern(x, length, variance):
    x = torch.tensor(np.asarray(x, float)).reshape(len(x), -1)
    r = 3**0.5 * ((x[:, None] - x).square().sum(-1) + 1e-30).sqrt() / length
    return variance * (1 + r) * (-r).exp()


def same(column):
    return torch.tensor(column.to_numpy(object)[:, None] == column.to_numpy(object))


def own_kernel(width=1, length=0.8):
    return Matern32(width, torch.tensor(1.3), torch.tensor(length))


def fix(module, name, value):
    """Replace a prior by a parameter."""
    module._priors.pop(name, None), module._guides.pop(name, None)
    delattr(module, name), delattr(module, f"{name}_map")
    setattr(module, name, pyro.nn.PyroParam(torch.tensor(value), dist.constraints.positive))


def frozen(*gps):
    """Hyperparameters become constants, so that ``infer`` has none to optimise."""
    for module in (part for gp in gps for part in gp.modules() if isinstance(part, Kernel)):
        for name in list(module._pyro_params):
            value = getattr(module, name).detach()
            delattr(module, name)
            module.register_buffer(name, value)
    pyro.clear_param_store()


def by_group(name="f", sizes=(1, 3, 7, 12, 12, 25), **options):
    random = np.random.default_rng(0)
    groups = random.permutation(np.repeat([f"g{i}" for i in range(len(sizes))], sizes))
    X = pd.DataFrame({"who": groups, "day": random.uniform(0, 30, len(groups))})
    new = pd.DataFrame(
        {"day": [3.0, 4, 20, 3, 5, 3], "who": ["g3", "g3", "g0", "new", "new", "other"]}
    )
    gp = sgp.LatentGP.from_data(name, X, own_kernel(), by="who", **options)

    def covariance():
        both, length = pd.concat([X, new]), gp.kernel.lengthscale * X.day.std(ddof=0)
        return matern(both.day, length, gp.kernel.variance) * same(both.who)

    return Field(gp, X, new, covariance)


def in_time(name="f", by=None, rows=50):
    random = np.random.default_rng(1)
    X = pd.DataFrame(random.uniform(0, [90, 10], (rows, 2)), columns=["east", "north"])
    X = X.assign(year=random.choice([2001, 2002, 2004, 2006, 2011], rows), kind=X.index % 3)
    new = X[:6].assign(year=[2001, 2003, 2003, 2012, 2030, 2004], kind=[0, 1, 1, 1, 2, 7])
    X, new = (x if by else x.drop(columns="kind") for x in (X, new))
    gp = sgp.LatentGP.from_data(name, X, own_kernel(2), time="year", by=by, isotropic=True)
    fix(gp.time, "lengthscale", 0.9)

    def covariance():
        both, unit = pd.concat([X, new]), X[["east", "north"]].var(ddof=0).mean() ** 0.5
        years = torch.tensor(both.year.to_numpy(float))
        in_time = (-(years[:, None] - years).abs() / gp.time.lengthscale / X.year.std(ddof=0)).exp()
        space = matern(both[["east", "north"]], unit * gp.kernel.lengthscale, gp.kernel.variance)
        return space * in_time * (same(both.kind) if by else 1)

    return Field(gp, X, new, covariance)


def lattice(rows, columns):
    i = np.arange(rows * columns).reshape(rows, columns)
    pairs = (i[1:], i[:-1]), (i[:, 1:], i[:, :-1])
    return np.concatenate([np.stack([a.ravel(), b.ravel()], 1) for a, b in pairs])


def scaled_car(edges, count):
    adjacency, found = np.zeros((count, count)), np.eye(count)
    adjacency[edges[:, 0], edges[:, 1]] = adjacency[edges[:, 1], edges[:, 0]] = 1
    number, labels = csgraph.connected_components(adjacency)
    for part in (np.flatnonzero(labels == i) for i in range(number)):
        if len(part) > 1:
            own = np.linalg.pinv(csgraph.laplacian(adjacency[np.ix_(part, part)]), 1e-11, True)
            found[np.ix_(part, part)] = own / np.exp(np.log(own.diagonal()).mean())
    return torch.tensor(found)


def on_areas(name="f", rows=150, **options):
    """Three connected parts and two islands. Some areas have several rows, and some have none."""
    edges, count = np.concatenate([lattice(11, 10), 110 + lattice(2, 3), [[117, 118]]]), 120
    X = torch.randint(count - 1, (rows,), generator=torch.Generator().manual_seed(0))
    unseen = torch.arange(count)[~torch.isin(torch.arange(count), X)]
    new = torch.cat([X[:2], unseen[:2], unseen[-1:], unseen[:1]])
    gp = sgp.LatentGP.from_graph(name, edges, count, **options)
    fix(gp.kernel, "variance", 1.3), fix(gp.kernel, "mixing", 0.7)

    def covariance():
        both, mixing = torch.cat([X, new]), gp.kernel.mixing
        whole = mixing * scaled_car(edges, count) + (1 - mixing) * torch.eye(count)
        return gp.kernel.variance * whole[both][:, both]

    return Field(gp, X, new, covariance)


KINDS = {
    "by": by_group,
    "time": in_time,
    "time by": lambda name="f": in_time(name, "kind"),
    "areas": on_areas,
}


def regression(*gps):
    def model(inputs, y=None):
        f = sum(gp.model(X) for gp, X in zip(gps, inputs, strict=True))
        with pyro.plate("data", f.size(-1)):
            pyro.sample("y", dist.Normal(f, NOISE), obs=y)

    return model


def observations(K, rows):
    prior = dist.MultivariateNormal(torch.zeros(rows), K[:rows, :rows] + NOISE**2 * torch.eye(rows))
    y = prior.sample()
    return y, prior.log_prob(y)


def closed_form(K, y, own=None):
    """The mean and covariance at the new rows, of the whole or of the summand ``own``."""
    rows, own = len(y), (K if own is None else own).detach()
    weights = torch.linalg.solve(
        K[:rows, :rows].detach() + NOISE**2 * torch.eye(rows), own[:rows, rows:]
    )
    return y @ weights, own[rows:, rows:] - own[rows:, :rows] @ weights
