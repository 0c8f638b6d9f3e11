"""Draws that share their parameters are exported from one run, and keep their distribution."""

import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from torch import nn

import pyro_sgp as sgp
from pyro_sgp.models.base import StructuredGP
from pyro_sgp.runtime import notices

from .. import dense
from ..problems import Trend, ard, close, data, density, regression, variational, with_prior

BLOCKS = sgp.BlockDiagonal(5)
FIXED = {
    "collapsed": lambda: regression(sgp.PowerEP(0.5, 5), outputs=(2,), mean_function=Trend()),
    "noise by row": lambda: regression(noise=torch.linspace(0.1, 0.4, 23)),
    "point estimate": lambda: with_prior(regression()),
    "closed form": lambda: variational(sgp.PowerEP(0.5, 5), outputs=(2,), whiten=False),
    "shared process": lambda: variational(BLOCKS, outputs=(2,), latent_shape=()),
    "labels": lambda: with_prior(variational(BLOCKS, "probit", whiten=False)),
    "counts": lambda: variational(sgp.Diagonal(), "poisson", outputs=(2,)),
    "classes": lambda: variational(BLOCKS, "softmax"),
    "sites": lambda: variational(sgp.PowerEP(1.0, 5), "softmax"),
    "outliers": lambda: variational(None, "student"),
    "outputs": lambda: sgp.autofit(*data(outputs=(2,))[:2]),
}


class Wrapped(nn.Module):
    """A GP inside a user's model, which is run once for each draw."""

    def __init__(self, gp):
        super().__init__()
        self.gp = gp

    def model(self):
        return self.gp.model()

    def guide(self):
        return self.gp.guide()


def draws_of(group, name):
    return torch.tensor(group[name].values[0])


@pytest.mark.parametrize("kind", FIXED)
def test_the_runs_do_not_grow_with_the_draws(kind, monkeypatch):
    model, begin, runs = FIXED[kind](), StructuredGP.begin_run, []
    monkeypatch.setattr(StructuredGP, "begin_run", lambda *x: runs.append(x) or begin(*x))
    sgp.to_arviz(model, num_samples=2)
    few = len(runs)
    sgp.to_arviz(model, num_samples=23)  # As many as there are rows.
    assert len(runs) == 2 * few > 0


@pytest.mark.parametrize("kind", [kind for kind in FIXED if kind != "outputs"])
def test_one_run_exports_what_a_run_for_each_draw_does(kind):
    model, count = FIXED[kind](), 120
    ours = sgp.to_arviz(model, num_samples=count)
    theirs = sgp.to_arviz(Wrapped(model), num_samples=count, seed=1)
    assert ours.groups() == theirs.groups()
    assert ours.observed_data.equals(theirs.observed_data)
    for group in ("posterior", "posterior_predictive", "log_likelihood"):
        assert list(ours[group]) == list(theirs[group])
        for name, expected in theirs[group].items():
            assert (ours[group][name].sizes, ours[group][name].dtype) == (
                expected.sizes,
                expected.dtype,
            )
            a, b = (draws_of(x[group], name).double() for x in (ours, theirs))
            error = ((a.var(0) + b.var(0)) / count).sqrt()
            assert ((a.mean(0) - b.mean(0)).abs() < 4.5 * error + 1e-9).all()
            close(a.std(0).mean(), b.std(0).mean(), 0.15)


def test_the_collapsed_models_draws_have_the_dense_joint_distribution():
    model = regression(sgp.PowerEP(0.5, 5), outputs=(2,))
    export = sgp.to_arviz(model, num_samples=20_000)
    (loc, S), (Kuu, A, D, _) = dense.best_q(model), dense.prior(model)
    both = torch.cat([torch.linalg.cholesky(Kuu), A.T])
    own = torch.cat([torch.zeros(5), D.diagonal() + model.noise]).diag()
    draws = torch.cat(
        [draws_of(export.posterior, "u"), draws_of(export.posterior_predictive, "y")], -1
    )
    close(draws.mean(0), loc @ both.T, 0, 0.04)
    close(draws.flatten(1).T.cov(), torch.block_diag(*[both @ S @ both.T + own] * 2), 0, 0.05)


def test_an_explicit_guides_draws_have_the_dense_joint_distribution():
    model = variational(BLOCKS, outputs=(2,))
    export = sgp.to_arviz(model, num_samples=20_000)
    u, f = (draws_of(export.posterior, name) for name in "uf")
    (loc, S), (_, A, D, _), labels = dense.q_of(model), dense.prior(model), model.block_labels
    C = ((D * (labels[:, None] == labels)).inverse() + torch.eye(23) / 0.2).inverse()
    close(u.mean(0), loc, 0, 0.02)
    apart = torch.cat([u.flatten(1), (f - u @ A).flatten(1)], 1)
    close(apart.T.cov(), torch.block_diag(*S, C, C), 0, 0.012)
    close(draws_of(export.log_likelihood, "likelihood.y"), density(model, "gaussian")(f))
    close((draws_of(export.posterior_predictive, "likelihood.y") - f).var(), 0.2, 0.01)


@pytest.mark.parametrize("varies", ["lengthscale", "dropout"])
def test_whatever_else_is_random_is_drawn_again(varies):
    if varies == "lengthscale":
        model = with_prior(regression(), dist.Normal)
    else:
        model = regression("VFE", kernels.Warping(ard(), nn.Dropout(0.2)), jitter=0.5)
    terms = draws_of(sgp.to_arviz(model, num_samples=4).log_likelihood, "y")
    assert len(terms.sum(1).unique()) == 4


@pytest.mark.parametrize("show", [None, False])
def test_a_slow_export_shows_a_bar_unless_told_not_to(show, monkeypatch, capsys):
    monkeypatch.setattr(notices, "_DELAY_SECONDS", 0)
    sgp.to_arviz(regression(), num_samples=2, progress=show)
    assert ("to_arviz: 100%" in capsys.readouterr().err) == (show is None)
