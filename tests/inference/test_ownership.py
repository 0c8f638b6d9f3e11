"""Nothing that happens after a fit changes its answers."""

import random
from dataclasses import dataclass
from types import SimpleNamespace

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from pyro.nn import PyroModule

import pyro_sgp as sgp

from ..problems import close
from .waves import NOISE, covariance, fixed_gp, regression_on, wave

NOTEBOOK = """
trend = sgp.LatentGP.from_data("trend", table[["x"]], kernels.RBF(1))
net, offsets, unit = torch.nn.Linear(1, 1), {"y": torch.ones(1)}, 2.0

def shifted(f):
    return unit * f + offsets["y"]

def model(table, y=None):
    level = pyro.sample("level", dist.Normal(0.0, 2.0))
    slope = pyro.module("net", net)(torch.tensor(table[["x"]].to_numpy()))[:, 0]
    mean = pyro.deterministic("mean", level + slope + shifted(trend.model(table[["x"]])))
    with pyro.plate("data", len(table)):
        pyro.sample("y", dist.Normal(mean, 0.3), obs=y)
"""
DISTURBANCES = [
    "table['x'] += 3.14",
    "table.iloc[:5, 0] = 0.0",
    "y.mul_(2)",
    "unit = 5.0",
    "offsets['y'].add_(3)",
    "offsets['y'] = torch.zeros(1)",
    "shifted = lambda f: f",
    "net.weight.data.add_(1)",
    "net = torch.nn.Linear(1, 1)",
    "trend.kernel.lengthscale = torch.tensor(0.01)",
    "trend.Xu.data.add_(1)",
    "trend.float()",
    "trend.scaling.x_loc.add_(1)",
    "trend = sgp.LatentGP.from_data('trend', table[['x']] * 9)",
    "pyro.clear_param_store()",
    "result.samples['level'].add_(7)",
    "result.posterior().float()",
]


def notebook():
    torch.manual_seed(0)
    pyro.clear_param_store()
    X, y = wave(20)
    cells = {"sgp": sgp, "torch": torch, "pyro": pyro, "dist": dist, "kernels": kernels}
    cells |= {"__name__": "__main__", "table": pd.DataFrame({"x": X.numpy()}), "y": y}
    exec(NOTEBOOK + "result = sgp.infer(model, table, y, num_samples=5)", cells)
    return cells


def answers(result):
    new = pd.DataFrame({"x": [1.0, 7.0]})
    scores = [x["y"]["fn"].log_prob(x["y"]["value"]) for x in result.traces()]
    return [*result.predict(new).values(), *result.posterior()(new), *scores]


@pytest.mark.parametrize("seed", range(2))
def test_a_result_outlives_any_change_to_the_notebook(seed):
    calm, cells = notebook()["result"], notebook()
    for line in random.Random(seed).sample(DISTURBANCES, len(DISTURBANCES)):
        exec(line, cells)
        cells["result"]._posteriors.clear()
        for found, expected in zip(answers(cells["result"]), answers(calm), strict=True):
            assert torch.equal(found, expected), line
    assert cells["result"].summary() == calm.summary()


def test_what_cannot_be_held_is_noticed():
    class Settings:
        unit = 1.0

    (X, y), gp = (data := wave()), fixed_gp(data[0])

    def model(X, y=None):
        pyro.sample("y", dist.Normal(Settings.unit * gp.model(X), NOISE).to_event(1), obs=y)

    result = sgp.infer(model, X, y, num_samples=3)
    Settings.unit = 2.0
    for call in (lambda: result.predict(X), result.posterior, lambda: sgp.to_arviz(result)):
        with pytest.raises(ValueError, match="no longer gives what it did at 'y'"):
            call()
    Settings.unit = 1.0
    assert result.predict(X)["y"].shape == (3, 30)


def test_a_module_among_the_arguments_keeps_its_optimised_values():
    (X, y), gp, net = (data := wave()), fixed_gp(data[0]), PyroModule[torch.nn.Linear](1, 1)

    def model(net, X, y=None):
        line = pyro.deterministic("line", net(X[:, None])[:, 0])
        pyro.sample("y", dist.Normal(line + gp.model(X), NOISE).to_event(1), obs=y)

    before, result = net.bias.clone(), sgp.infer(model, net, X, y, num_samples=2)
    assert torch.equal(net.bias, before)
    close(result.predict(net, 0 * X)["line"][0], result.params["bias"].expand(30))


def test_each_prediction_has_new_noise_that_follows_from_the_seed():
    X, y = wave()
    model, day = regression_on(fixed_gp(X)), torch.tensor([3.0])
    first, second = (sgp.infer(model, X, y, num_samples=400) for _ in range(2))
    days = [first.predict(day) for _ in range(7)]
    noise = sum(x["y"][:, 0] - x["f.f"][:, 0] - x["level"] for x in days)
    assert noise.std().item() == pytest.approx(NOISE * 7**0.5, rel=0.12)
    assert all(torch.equal(x["y"], second.predict(day)["y"]) for x in days[:2])


@dataclass(frozen=True, slots=True)
class Rows:
    X: torch.Tensor
    y: torch.Tensor | None = None


class Plain:
    def __init__(self, X, y=None):
        self.X, self.y = X, y


@pytest.mark.parametrize("pack", [Rows, Plain, lambda X, y=None: SimpleNamespace(X=X, y=y)])
def test_new_rows_in_an_object_get_new_effects(pack):
    X, y = wave()
    gp = fixed_gp(X)

    def model(rows):
        f = gp.model(rows.X)
        with pyro.plate("data", len(rows.X)):
            own = pyro.sample("own", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(f + own, NOISE), obs=rows.y)

    result = sgp.infer(model, pack(X, y), num_samples=50)
    close(result.predict(pack(X.clone()))["own"], result.samples["own"])
    X += 0.1
    fresh = result.predict(pack(X))["own"]
    assert abs(fresh.std() - 1) < 0.1 and fresh.mean(0).abs().max() < 0.6


def by_evaluate_loss(svi, *args):
    svi.evaluate_loss(*args)


def by_loss(svi, *args):
    Trace_ELBO().loss(svi.model, svi.guide, *args)


def by_trace(svi, *args):
    pyro.poutine.trace(svi.model).get_trace(*args).log_prob_sum()


def by_changing_them(svi, X, y):
    svi.data[0].add_(3.14), svi.data[1].zero_()


def by_a_call_without_targets(svi, X, y):
    svi.model(X[:7])


SCORES = [by_evaluate_loss, by_loss, by_trace, by_changing_them, by_a_call_without_targets]


@pytest.mark.parametrize("wrap", [sgp.marginalized, sgp.noncentered])
@pytest.mark.parametrize("score", SCORES)
def test_scoring_other_rows_does_not_make_them_the_training_data(wrap, score):
    X, y = wave()
    wrapped = wrap(regression_on(fixed_gp(X)))
    guide, later = AutoDelta(wrapped), X + 7
    svi = SVI(wrapped, guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
    svi.data = X, y
    for _ in range(3):
        svi.step(X, y)

    def draws():
        torch.manual_seed(0)
        return Predictive(wrapped, guide=guide, num_samples=3, return_sites=["y"])(later)["y"]

    before = draws()
    score(svi, later, 9 - y)
    close(draws(), before, 1e-4, 1e-4)


def test_a_new_fit_replaces_the_training_data():
    X, y = wave()
    wrapped = sgp.marginalized(regression_on(fixed_gp(X)))
    guide = AutoDelta(wrapped)
    svi = SVI(wrapped, guide, pyro.optim.Adam({"lr": 0.0}), Trace_ELBO())
    svi.step(X, y), svi.step(X, -y)
    draws = Predictive(wrapped, guide=guide, num_samples=40)(X)
    K, level = covariance(X), guide.median()["level"]
    expected = K @ torch.linalg.solve(K + NOISE**2 * torch.eye(30), -y - level)
    close(draws["f.f"].mean(0).flatten(), expected, 0, 0.15)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_mean_function_may_close_over_a_network_of_the_datas_dtype(dtype):
    X, y = (x.to(dtype) for x in wave())
    net = torch.nn.Linear(1, 1, dtype=dtype)
    model = sgp.SparseGPRegression.from_data(X[:, None], y, mean_function=lambda X: net(X)[:, 0])
    posterior, expected = model.posterior(), model(X[:, None])[0].detach()
    net.bias.data += 1
    close(posterior(X[:, None])[0], expected, 1e-4, 1e-4)
