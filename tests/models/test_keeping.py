"""A fit keeps what it needs, and holds fixed what would overfit."""

import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib import gp

import pyro_sgp as sgp

from ..problems import ard, close, data, objective, regression, variational

WRAPS = {
    "tensor": lambda x: x,
    "array": lambda x: x.numpy(),
    "series": lambda x: pd.Series(x.numpy(), copy=False),
}


@pytest.mark.parametrize("wrap", WRAPS.values(), ids=WRAPS)
@pytest.mark.parametrize("likelihood", [None, sgp.likelihoods.Poisson])
def test_autofit_owns_its_data(wrap, likelihood):
    X, new = 6 * torch.rand(40), torch.linspace(0, 6, 5)
    y = (3 * X.sin()).exp().round()
    model = sgp.autofit(wrap(X), wrap(y), likelihood and likelihood())
    before = model.posterior()(new)
    X.add_(3.14), y.mul_(2)
    assert all(map(torch.equal, model.posterior()(new), before))


@pytest.mark.parametrize("changed", range(2))
@pytest.mark.parametrize("build", ["from_data", "constructor"])
def test_data_that_are_shared_may_not_change_unnoticed(changed, build):
    X, y, Xu = data()
    if build == "from_data":
        model = sgp.SparseGPRegression.from_data(X, y, 4)
    else:
        sgp.fit(model := sgp.SparseGPRegression(X, y, ard(), Xu), max_steps=3)
    (X, y)[changed].add_(3.14)
    for call in (model.posterior, model.loo, model.summary, lambda: model(X)):
        with pytest.raises(ValueError, match="changed in place"):
            call()
    model.set_data(model.X, model.y)
    assert model.loo().loc.isfinite().all()


SLOPE = torch.tensor([2.0, 1.0], dtype=torch.float64)


def global_mean(X):
    return X @ SLOPE


def test_a_posterior_keeps_what_its_code_reads():
    (X, y, Xu), weights, unit = data(), [torch.tensor([1.0, -1.0])], torch.tensor(2.0)
    net = torch.nn.Linear(2, 1)

    def mean(X):
        return X @ weights[0] + pyro.module("net", net)(X)[:, 0]

    kernel = gp.kernels.Warping(ard(), lambda X: X * unit)
    likelihood = sgp.likelihoods.Pointwise(lambda f: dist.Normal(f, unit))
    posterior = sgp.VariationalSparseGP(X, y, kernel, Xu, likelihood, mean).posterior()
    before = posterior(X, noiseless=False)
    weights[0].add_(1), unit.mul_(3), net.bias.data.add_(1), pyro.clear_param_store()
    assert all(map(torch.equal, posterior(X, noiseless=False), before))
    assert not list(pyro.get_param_store())


def test_what_it_cannot_keep_is_noticed(monkeypatch):
    class Mean(torch.nn.Module):
        slope = 1.0

        def forward(self, X):
            return self.slope * X[:, 0]

    X, posterior = data()[0], regression(mean_function=Mean()).posterior()
    pickled = pickle.dumps(regression(mean_function=global_mean).posterior())
    assert pickle.loads(pickled)(X)[0].isfinite().all()
    Mean.slope = 2.0
    monkeypatch.setitem(globals(), "SLOPE", -SLOPE)
    for stale in (posterior, pickle.loads(pickled)):
        with pytest.raises(ValueError, match="mean_function no longer gives"):
            stale(X)


@pytest.mark.parametrize("name", ["mean_function", "kernel", "likelihood"])
def test_a_file_refuses_other_code(name, tmp_path):
    def parts(size):
        return {
            "mean_function": lambda X: size * X[:, 0],
            "kernel": gp.kernels.Warping(ard(), lambda X: size * X),
            "likelihood": sgp.likelihoods.Pointwise(lambda f: dist.Normal(f, size)),
        }

    X, y, Xu = data()
    posterior = sgp.VariationalSparseGP(X, y, Xu=Xu, **parts(1.0)).posterior()
    posterior.save(path := tmp_path / "posterior")
    close(sgp.load_posterior(path, **parts(1.0))(X)[0], posterior(X)[0])
    with pytest.raises(ValueError, match=f"This {name} gives other values"):
        sgp.load_posterior(path, **parts(1.0) | {name: parts(1.1)[name]})


@pytest.mark.parametrize("kind", ["grid", "scattered", "series", "labels"])
def test_the_global_posterior_of_an_exact_gp_holds_no_row(kind):
    X = (
        torch.rand(200, 3)
        if kind in ("scattered", "labels")
        else torch.linspace(0, 9, 200)[:, None]
    )
    f = (X.sum(1) * (9 if kind == "series" else 2)).sin()
    labels = [f > 0.4, sgp.likelihoods.Binary()] if kind == "labels" else []
    model = sgp.autofit(X, *labels or [f + 0.1 * torch.randn(200)])
    held = model.posterior(neighbors=0).inducing_inputs
    assert len(held) <= 100 and (held[:, None] - X).norm(dim=-1).min() > 1e-5


@pytest.mark.parametrize("build", ["autofit", "pitc"])
def test_fit_leaves_inducing_inputs_that_would_overfit_unless_asked(build):
    X, y, _ = data(60)
    pitc = {"approx": sgp.PowerEP(1.0, 20)}
    model = (
        sgp.autofit(X, y)
        if build == "autofit"
        else sgp.SparseGPRegression.from_data(X, y, 5, **pitc)
    )
    before = model.Xu.clone()
    sgp.fit(model, max_steps=3)
    assert torch.equal(model.Xu, before)
    if build == "pitc":
        model.Xu.requires_grad_(True)
        sgp.fit(model, max_steps=3)
        assert not torch.equal(model.Xu, before)


@pytest.mark.parametrize("how", ["argument", "assigned", "likelihood"])
def test_svi_leaves_noise_for_each_row_unless_asked(how):
    noise = torch.linspace(0.1, 0.3, 23)
    model = (
        variational()
        if how == "likelihood"
        else regression(noise=noise if how == "argument" else None)
    )
    if how != "argument":
        setattr(*model.noise_place(), noise.clone())
    svi = pyro.infer.SVI(
        model.model, model.guide, pyro.optim.Adam({"lr": 0.1}), sgp.StructuredELBO()
    )
    svi.step()
    close(model.noise_variance(), noise)
    model.noise_parameter().requires_grad_(True)
    svi.step()
    assert (model.noise_variance() - noise).abs().min() > 1e-3


class Masking(gp.likelihoods.Likelihood):
    """Leaves out targets that are NaN or −999, in one of three ways."""

    def __init__(self, how):
        super().__init__()
        self.how = how

    def forward(self, f_loc, f_var, y=None):
        fn = dist.Normal(f_loc, (f_var + 0.01).sqrt())
        if y is None:
            return pyro.sample("y", fn)
        seen = y > -999
        if self.how == "index":
            fn, y = dist.Normal(fn.loc[seen], fn.scale[seen]), y[seen]
            return pyro.sample("y", fn.to_event(1), obs=y)
        if self.how == "method":
            return pyro.sample("y", fn.mask(seen).to_event(y.dim()), obs=y.nan_to_num())
        with pyro.poutine.mask(mask=seen):
            return pyro.sample("y", fn, obs=y.nan_to_num())


@pytest.mark.parametrize(
    ("how", "gap"),
    [
        ("index", np.nan),
        ("method", np.nan),
        ("handler", np.nan),
        ("method", -999),
        ("handler", -999),
    ],
)
def test_targets_that_a_likelihood_masks_are_as_if_dropped(how, gap):
    (X, y, Xu), seen = data(), torch.arange(23) % 4 > 0
    masked, dropped = (
        sgp.VariationalSparseGP(*rows, ard(), Xu, Masking(how), approx=sgp.Standard())
        for rows in [(X, y.where(seen, gap)), (X[seen], y[seen])]
    )
    values = [objective(model) for model in (masked, dropped)]
    close(*values)
    close(
        *(
            torch.autograd.grad(x, m.u_loc)[0]
            for x, m in zip(values, (masked, dropped), strict=True)
        )
    )


def test_a_fit_with_masked_targets_fills_them_in():
    X = torch.linspace(0, 6, 120)
    y = (X.sin() + 0.1 * torch.randn(120)).where(torch.rand(120) > 0.3, torch.nan)
    model = sgp.VariationalSparseGP.from_data(X, y, Masking("method"), 10)
    assert sgp.fit(model, max_steps=150).message != "explains no more than a constant"
    assert (model.posterior()(X)[0] - X.sin()).square().mean().sqrt() < 0.05
    with pytest.raises(ValueError, match="no NaN"):
        sgp.VariationalSparseGP.from_data(X, y, sgp.likelihoods.Gaussian(), 10)


def test_a_gplvm_with_masked_targets_ends_at_the_mean_of_its_inputs():
    X, y, Xu = data(outputs=(3,))
    y = y.where(torch.rand(3, 23) > 0.2, torch.nan)
    gplvm = gp.models.GPLVM(sgp.VariationalSparseGP(X, y, ard(), Xu, Masking("method")))
    assert np.isfinite(sgp.fit(gplvm, max_steps=5).losses).all()
    assert torch.equal(gplvm.base_model.X, gplvm.X_loc)
