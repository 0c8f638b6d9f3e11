"""Training on batches of spatial blocks, and what it leaves behind."""

import copy
import io
import pickle
import warnings

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.contrib.gp import kernels
from pyro.infer import SVI, Predictive
from pyro.infer.autoguide import AutoGuideList, AutoNormal

import pyro_sgp as sgp

from ..problems import close, objective, train

BLOCKS = sgp.PowerEP(1.0, 32)


def surface(rows, seed=0):
    """Its detail is far finer than a few inducing points can follow."""
    X = torch.rand(rows, 2, generator=torch.Generator().manual_seed(seed))
    return X, (14 * X[:, 0]).sin() * (11 * X[:, 1]).cos()


NEW, TRUTH = surface(300, 1)


class Script:
    def __init__(self, rows=1024, size=128, plate=None, **options):
        self.X, f = surface(rows)
        self.y, self.size = torch.poisson((2 + f).exp()), size
        kernel = kernels.Matern32(2, lengthscale=torch.full((2,), 0.7))
        self.field = sgp.LatentGP.from_data("gp", self.X, kernel, 6, approx=BLOCKS, **options)
        self.plate, self.level = plate, torch.tensor(2.0)

    def rows(self):
        if self.plate:
            return self.plate("data", len(self.X), self.size)
        return self.field.plate("data", self.size)

    def model(self, new=None):
        level = self.level() if callable(self.level) else self.level
        if new is not None:
            return pyro.sample("y", dist.Poisson((level + self.field.model(new)).exp()).to_event(1))
        with self.rows() as rows:
            f = self.field.model(self.X[rows])
            return pyro.sample("y", dist.Poisson((level + f).exp()), obs=self.y[rows])

    def guide(self, new=None):
        if new is not None:
            return self.field.guide(new)
        with self.rows() as rows:
            return self.field.guide(self.X[rows])

    def train(self, steps=24, lr=0.02, **options):
        return train(self.model, self.guide, steps=steps, lr=lr, **options)

    def error(self, level=0.0, **options):
        return (self.field.posterior(**options)(NEW)[0] + level - TRUTH).square().mean().sqrt()


@given(st.integers(1, 300), st.integers(1, 40), st.integers(1, 120))
def test_an_epoch_has_each_row_once_in_batches_no_larger_than_asked(rows, block, size):
    X = surface(rows)[0]
    field = sgp.LatentGP.from_data("gp", X, kernels.RBF(2), 2, approx=sgp.PowerEP(1.0, block))
    for _ in range(2):
        seen = []
        while len(seen) < rows:
            with field.plate("data", size) as batch:
                assert 0 < len(batch) <= size
                seen += batch.tolist()
        assert sorted(seen) == list(range(rows))


def test_the_plate_scales_and_replays_and_takes_whole_blocks():
    script = Script()
    guide = poutine.trace(script.guide).get_trace()
    model = poutine.trace(poutine.replay(script.model, guide)).get_trace()
    rows = guide.nodes["data"]["value"]
    assert torch.equal(model.nodes["y"]["value"], script.y[rows])
    assert model.nodes["y"]["scale"] == 8
    assert len(script.field.rows.waiting["training"]) == 28  # The replay has taken none.
    assert script.X[rows].view(4, 32, 2).std(1).max() < 0.15


def test_blocks_follow_the_lengthscales_between_epochs():
    script = Script(size=512)

    def spreads():
        epoch = torch.cat([script.rows().indices for _ in range(2)])
        return script.X[epoch].view(-1, 32, 2).std(1).mean(0)

    assert spreads().max() < 0.1
    script.field.kernel.lengthscale = torch.tensor([0.01, 10.0])
    assert spreads()[0] < 0.02


def test_the_plate_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="from_data"):
        sgp.LatentGP("gp", kernels.RBF(2), NEW[:3]).plate("data", 4)
    with pytest.raises(ValueError, match="subsample_size"):
        Script().field.plate("data", 0)


@pytest.mark.parametrize("how", ["elbo", "alpha", "natural", "float32", "particles"])
def test_the_posterior_has_the_detail(how, request):
    if how == "float32":
        request.getfixturevalue("float32")
    script = Script()
    adam = pyro.optim.Adam({"lr": 0.02})
    losses = {"alpha": sgp.BlackBoxAlpha(0.5), "particles": sgp.StructuredELBO(num_particles=2)}
    optim = sgp.NaturalGradient(script.field, optim=adam) if how == "natural" else adam
    script.train(loss=losses.get(how), optim=optim)
    assert script.error() < 0.15 < 0.4 < script.error(neighbors=0)
    lower, upper = script.field.posterior().interval(NEW, noiseless=True)
    assert ((lower < TRUTH) & (upper > TRUTH)).double().mean() > 0.9


def test_sites_follow_a_level_that_moves_between_batches():
    def error(moves):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        script, still = Script(), pyro.optim.Adam({"lr": 1e-9})
        svi = SVI(script.model, script.guide, still, sgp.StructuredELBO())
        for step in range(60):
            script.level = torch.tensor(2 + moves * (0.01 * step + 0.1 * (-1) ** step))
            svi.step()
        return script.error(script.level - 2)

    assert error(moves=True) < error(moves=False) + 0.01


def test_a_model_that_reads_its_batch_from_a_variable_moves_no_sites():
    script, batch = Script(), {}

    def model():
        with pyro.plate("data", 1024, subsample=batch["rows"]):
            f = script.field.model(batch["X"])
            pyro.sample("y", dist.Poisson((2 + f).exp()), obs=batch["y"])

    def guide():
        with pyro.plate("data", 1024, subsample=batch["rows"]):
            script.field.guide(batch["X"])

    svi = SVI(model, guide, pyro.optim.Adam({"lr": 1e-9}), sgp.StructuredELBO())
    for _ in range(8):
        rows = script.rows().indices
        batch.update(rows=rows, X=script.X[rows], y=script.y[rows])
        svi.step()
    assert not script.field.row_sites.offset.any()
    assert script.error() < 0.15


def test_another_latent_value_keeps_its_own_guide():
    script = Script()
    script.level = lambda: pyro.sample("level", dist.Normal(2.0, 1.0))
    level = AutoNormal(script.level, init_loc_fn=pyro.infer.autoguide.init_to_mean)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        train(script.model, lambda: (level(), script.guide()), steps=40, lr=0.02)
    assert script.error(level.median()["level"] - 2) < 0.16


@pytest.mark.parametrize("source", ["plate", "loader"])
def test_scattered_rows_get_sites_too_and_one_warning(source):
    script = Script(plate=pyro.plate, num_data=1024 if source == "loader" else None)

    def model(X, y):
        with poutine.scale(scale=8.0), pyro.plate("data", len(X)):
            f = poutine.scale(script.field.model, 1 / 8)(X)
            pyro.sample("y", dist.Poisson((2 + f).exp()), obs=y)

    svi = SVI(model, lambda X, y: script.field.guide(X), pyro.optim.Adam({}), sgp.StructuredELBO())
    with pytest.warns(UserWarning, match=r"gp.plate\(") as caught:
        if source == "plate":
            script.train(lr=1e-3)
        else:
            for rows in torch.randperm(1024).split(128):
                svi.step(script.X[rows], script.y[rows])
    assert len(caught) == 1
    assert script.error() < 0.2


def test_predictive_draws_from_the_posterior():
    script = Script()
    script.train()
    draws = Predictive(
        script.model, guide=script.guide, num_samples=300, return_sites=["gp.f", "y"]
    )
    found, (loc, var) = draws(NEW[:20]), script.field.posterior()(NEW[:20])
    f = found["gp.f"].reshape(300, 20)
    assert ((f.mean(0) - loc).abs() < 4.5 * (var / 300).sqrt()).all()
    close(f.std(0), var.sqrt(), rtol=0.2)
    assert (found["y"].mean(0).log() - 2 - loc).abs().max() < 0.2


def test_predictive_and_arviz_get_all_rows_from_the_plate():
    script = Script(300)
    script.train(6)
    loc, var = script.field.posterior()(script.X)
    f = Predictive(script.model, guide=script.guide, num_samples=4)()["gp.f"].reshape(4, 300)
    assert ((f - loc).abs() < 5 * var.sqrt()).all()
    assert sgp.to_arviz(script, num_samples=2).log_likelihood["y"].shape == (1, 2, 300)


def test_scoring_takes_no_batch_from_the_epoch():
    script = Script()
    svi = SVI(script.model, script.guide, pyro.optim.Adam({}), sgp.StructuredELBO())
    losses = {(svi.step(), svi.evaluate_loss())[1] for _ in range(8)}
    assert (script.field.row_sites.sites.precision > 0).all() and len(losses) == 8


def test_an_autoguide_for_local_values_takes_batches_of_unequal_size():
    script = Script(150, 64)

    def model():
        with script.rows() as rows:
            f = script.field.model(script.X[rows]) + pyro.sample("own", dist.Normal(2.0, 0.1))
            pyro.sample("y", dist.Poisson(f.exp()), obs=script.y[rows])

    def field_guide():
        with guide.plates["data"] as rows:
            script.field.guide(script.X[rows])

    for seed in range(3):
        pyro.clear_param_store()
        pyro.set_rng_seed(seed)
        guide = AutoGuideList(model, create_plates=script.rows)
        guide.append(AutoNormal(poutine.block(model, hide_fn=script.field.owns)))
        guide.append(field_guide)
        train(model, guide, steps=3)
        assert (script.field.row_sites.sites.precision > 0).all()


def test_counts_far_from_the_prior_never_diverge_and_an_early_posterior_warns():
    x = torch.rand(600)
    y, field = torch.poisson((7 + (12 * x).sin()).exp()), sgp.LatentGP.from_data("gp", x)

    def model():
        with field.plate("data", 300) as rows:
            pyro.sample("y", dist.Poisson(field.model(x[rows]).exp()), obs=y[rows])

    def guide():
        with field.plate("data", 300) as rows:
            field.guide(x[rows])

    losses = train(model, guide, steps=10, optim=pyro.optim.Adam({"lr": 0.02}))
    assert 0 < min(losses) <= max(losses) < 2 * losses[0]
    with pytest.warns(UserWarning, match="far from converged"):
        field.posterior()


def test_paths_and_saved_posteriors_have_the_detail(tmp_path):
    script = Script()
    script.train()
    posterior = script.field.posterior()
    posterior.save(tmp_path / "field")
    torch.testing.assert_close(sgp.load_posterior(tmp_path / "field")(NEW), posterior(NEW))
    assert (posterior.sample_paths(20)(NEW).mean(0) - TRUTH).square().mean().sqrt() < 0.17


def test_scoring_and_later_changes_to_the_data_leave_the_posterior():
    script = Script()
    script.train(10)
    before, state = script.field.posterior()(NEW), script.field.state_dict()
    script.y = script.y.flip(0)
    sgp.StructuredELBO().loss(script.model, script.guide)
    sgp.StructuredELBO().differentiable_loss(script.model, script.guide)
    script.X.zero_()
    torch.testing.assert_close(script.field.posterior()(NEW), before, rtol=0, atol=0)
    assert torch.equal(script.field.state_dict()["sites.shift"], state["sites.shift"])


@pytest.mark.parametrize("way", ["state dict", "pickle", "deepcopy"])
def test_training_resumes_within_an_epoch(way):
    script, file = Script(), io.BytesIO()
    script.train(11)
    torch.save(script.field.state_dict(), file)
    other = copy.copy(script)
    if way == "state dict":
        other.field = Script().field
        other.field.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    else:
        pickled = way == "pickle"
        other.field = (
            pickle.loads(pickle.dumps(script.field)) if pickled else copy.deepcopy(script.field)
        )
    torch.testing.assert_close(other.field.posterior()(NEW), script.field.posterior()(NEW))
    losses = []
    for each in (script, other):
        pyro.clear_param_store()
        pyro.set_rng_seed(1)
        losses.append(each.train(8))
    close(*losses, rtol=1e-6)


def test_a_frame_is_batched_by_position():
    X, f = surface(400)
    frame, y = pd.DataFrame(1000 * X.numpy(), columns=["east", "north"]), f + 0.1 * torch.randn(400)
    field = sgp.LatentGP.from_data("gp", frame, num_inducing=6)

    def model():
        with field.plate("data", 200) as rows:
            pyro.sample("y", dist.Normal(field.model(frame.iloc[rows]), 0.1), obs=y[rows])

    def guide():
        with field.plate("data", 200) as rows:
            field.guide(frame.iloc[rows])

    train(model, guide, steps=6, lr=0.01)
    assert (field.posterior()(frame)[0] - f).square().mean().sqrt() < 0.1


@pytest.mark.parametrize("loss", [sgp.StructuredELBO(), sgp.BlackBoxAlpha(0.5)], ids=["0", "0.5"])
def test_fit_gives_a_variational_model_the_detail(loss):
    X, f = surface(1024)
    y, likelihood = torch.poisson((1 + f).exp()), sgp.likelihoods.Poisson()
    model = sgp.VariationalSparseGP.from_data(X, y, likelihood, 6, approx=BLOCKS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sgp.FitWarning)
        sgp.fit(model, loss=loss, batch_size=256, max_steps=60)
    assert (model.posterior()(NEW)[0] - 1 - TRUTH).square().mean().sqrt() < 0.2


def test_the_default_takes_a_shuffled_batch_row_by_row_and_keeps_whole_blocks():
    X, f = surface(1024)
    y = (f > 0).to(f)

    def build(approx):
        return sgp.VariationalSparseGP.from_data(X, y, sgp.likelihoods.Binary(), 32, approx=approx)

    def bound(approx, rows):
        pyro.clear_param_store()
        (model := build(approx)).set_data(X[rows], y[rows])
        return objective(model)

    blocks = build(None).resolved_approx
    shuffled, nearby = torch.arange(200), X[:, 0].argsort()[:200]
    close(bound(None, shuffled), bound(sgp.Diagonal(), shuffled))
    assert bound(blocks, shuffled) > bound(None, shuffled)
    close(bound(None, nearby), bound(blocks, nearby))
