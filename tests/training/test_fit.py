"""from_data and fit."""

import copy
import signal

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib import gp

import pyro_sgp as sgp
from pyro_sgp.training.lbfgs import LBFGSStepper

from ..problems import ard, close, data, objective, regression, variational, with_prior

MODELS = {
    "collapsed": (lambda: regression(sgp.BlockDiagonal(8), rows=60), {}),
    "random": (lambda: with_prior(regression(rows=60), dist.Normal), {}),
    "batched": (lambda: variational(sgp.BlockDiagonal(8), "logit", rows=60), {"batch_size": 16}),
}
every_model = pytest.mark.parametrize("kind", MODELS)


def fitted(kind, **options):
    pyro.set_rng_seed(0)
    build, defaults = MODELS[kind]
    model = build()
    return model, sgp.fit(model, **defaults, **options)


def same_state(left, right):
    torch.testing.assert_close(left.state_dict(), right.state_dict(), rtol=0, atol=0)


def test_lbfgs_converges_to_a_stationary_point_and_finds_the_noise():
    X, y, _ = data(400)
    model = sgp.SparseGPRegression.from_data(X, y, 12)
    result = sgp.fit(model)
    assert result.converged
    assert (torch.tensor(result.losses).diff() <= 0).all()
    close(result.losses[-1], -objective(model).item())
    assert (
        max(
            grad.abs().max()
            for grad in torch.autograd.grad(objective(model), list(model.parameters()))
        )
        < 0.2
    )
    close(model.scaling.restore_var(model.noise).sqrt()[0], 0.3, 0.1)
    assert not sgp.fit(sgp.SparseGPRegression.from_data(X, y, 12), max_steps=2).converged


def test_rescaled_parameters_lower_the_loss_sooner(monkeypatch):
    def loss(seed):
        torch.manual_seed(seed)
        X = torch.randn(400, 6)
        y = (X[:, 0] * X[:, 1]).sin() + X[:, 2].abs() + 0.3 * X[:, 3] * X[:, 4]
        model = sgp.SparseGPRegression.from_data(
            X, y + 0.05 * torch.randn(400), 32, approx=sgp.Standard()
        )
        return sgp.fit(model, max_steps=20).losses[-1]

    rescaled = sum(map(loss, range(4)))
    monkeypatch.setattr(LBFGSStepper, "_rescale", lambda _: None)
    assert rescaled < sum(map(loss, range(4))) - 2


def test_fit_makes_new_blocks_as_the_lengthscales_move():
    X = torch.randn(200, 2)
    model = sgp.SparseGPRegression.from_data(
        X, (5 * X[:, 1]).sin() + 0.1 * torch.randn(200), 8, approx=sgp.BlockDiagonal(20)
    )
    model.kernel.lengthscale = torch.full((2,), 0.6)
    sgp.fit(model, max_steps=50)
    assert (model.block_labels == X[:, 1].argsort().argsort() // 20).double().mean() > 0.9


@pytest.mark.parametrize("whiten", [True, False])
def test_mini_batches_come_close_to_the_collapsed_fit(whiten):
    approx = sgp.BlockDiagonal(10)
    collapsed, model = regression(approx, rows=300), variational(approx, rows=300, whiten=whiten)
    best = sgp.fit(collapsed).losses[-1]
    sgp.fit(model, batch_size=100, max_steps=250)
    assert len(model.X) == 300
    assert abs(-objective(model) - best) < 0.03 * 300


def test_a_stochastic_fit_says_when_it_has_converged():
    result = sgp.fit(variational(sgp.Standard(), "logit"), lr=0.2)
    assert result.converged
    assert len(result.losses) < 2000


def test_large_counts_do_not_overflow(recwarn):
    X = torch.linspace(0, 1, 50)
    rate = 2000 * (1 + X)
    model = sgp.VariationalSparseGP.from_data(X, torch.poisson(rate), gp.likelihoods.Poisson(), 5)
    sgp.fit(model, max_steps=100)
    close(model(X, noiseless=False)[0], rate, 0.03)
    assert not recwarn


@every_model
def test_fit_is_reproducible_and_leaves_global_state_alone(kind):
    build, options = MODELS[kind]
    first = build()
    second, third = copy.deepcopy(first), copy.deepcopy(first)
    stored = pyro.param("Xu", torch.ones(3))
    state = torch.get_rng_state()
    losses = sgp.fit(first, max_steps=8, **options).losses
    assert torch.equal(state, torch.get_rng_state())
    assert dict(pyro.get_param_store().named_parameters()) == {"Xu": stored}
    torch.rand(5)
    assert sgp.fit(second, max_steps=8, **options).losses == losses
    assert (sgp.fit(third, max_steps=8, seed=1, **options).losses == losses) == (
        kind == "collapsed"
    )


class Faulty(sgp.StructuredELBO):
    def __init__(self, fault, when):
        super().__init__()
        self.fault, self.when, self.calls = fault, when, 0

    def differentiable_loss(self, *args):
        self.calls += 1
        loss = super().differentiable_loss(*args)
        return self.fault(loss) if self.when(self.calls) else loss


@every_model
def test_a_nan_step_is_undone_and_training_goes_on(kind):
    with pytest.warns(sgp.FitWarning, match="undid 1 trial"):
        model, result = fitted(
            kind, max_steps=12, loss=Faulty(lambda x: x * torch.nan, lambda n: n == 6)
        )
    assert len(result.losses) == 12
    assert objective(model).isfinite()


@every_model
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda x: x * torch.nan, "NaN"),
        (lambda x: signal.default_int_handler(signal.SIGINT, None), "interrupted"),
    ],
)
def test_lasting_nan_and_ctrl_c_keep_the_last_good_parameters(kind, fault, message):
    good = []
    build, options = MODELS[kind]
    model = build()

    def when(calls):
        if calls <= 8:
            good.append(model.Xu.detach().clone())
        return calls > 8

    with pytest.warns(sgp.FitWarning, match=message):
        result = sgp.fit(model, loss=Faulty(fault, when), **options)
    assert not result.converged
    assert any(torch.equal(model.Xu, seen) for seen in good[-3:])
    assert len(model.X) == 60


@every_model
def test_a_resumed_fit_equals_an_unbroken_one(kind, tmp_path):
    path = tmp_path / "fit.pt"
    whole, expected = fitted(kind, max_steps=26)

    def crash(step, loss):
        if step == 17:
            raise MemoryError

    with pytest.raises(MemoryError):
        fitted(kind, max_steps=26, checkpoint=path, checkpoint_every=7, callback=crash)
    with pytest.raises(FileExistsError, match="resume=True"):
        fitted(kind, checkpoint=path)
    steps = []
    resumed, result = fitted(
        kind, max_steps=26, checkpoint=path, resume=True, callback=lambda n, _: steps.append(n)
    )
    assert steps[0] == 15
    assert result.losses == expected.losses
    same_state(resumed, whole)


@pytest.mark.parametrize("make", [regression, variational])
def test_a_checkpoint_holds_parameters_outside_the_model(make, tmp_path):
    def run(steps, **options):
        pyro.clear_param_store()
        model = make(mean_function=lambda X: pyro.param("level", torch.tensor(3.0)))
        result = sgp.fit(model, max_steps=8, callback=lambda n, _: n == steps, **options)
        return result.losses, pyro.param("level").item()

    run(4, checkpoint=tmp_path / "fit.pt")
    assert run(8, checkpoint=tmp_path / "fit.pt", resume=True) == run(8)


@pytest.mark.parametrize(("shift", "factor"), [(100, 1), (0, 2)])
def test_a_checkpoint_of_other_data_is_refused(shift, factor, tmp_path):
    X, y, _ = data()
    path = tmp_path / "fit.pt"
    sgp.fit(sgp.SparseGPRegression.from_data(X, y, 3), max_steps=2, checkpoint=path)
    model = sgp.SparseGPRegression.from_data(X + shift, y * factor, 3)
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match="written for other data"):
        sgp.fit(model, checkpoint=path, resume=True)
    same_state(model, before)


def test_numpy_scalars_as_settings(tmp_path):
    def run(whole, real, **options):
        X, y, _ = data(40)
        model = sgp.VariationalSparseGP.from_data(
            X, y, gp.likelihoods.Gaussian(), 4, approx=sgp.BlockDiagonal(4, "random"), seed=whole(1)
        )
        settings = {"max_steps": whole(3), "batch_size": whole(16), "seed": whole(2)}
        return sgp.fit(model, lr=real(0.05), **settings, **options).losses

    expected = run(int, float)
    for _ in range(2):
        assert run(np.int64, np.float64, checkpoint=tmp_path / "fit.pt", resume=True) == expected


def test_a_failed_write_leaves_the_old_checkpoint(tmp_path, monkeypatch):
    path = tmp_path / "fit.pt"
    fitted("collapsed", max_steps=2, checkpoint=path)
    before = path.read_bytes()

    def full_disk(descriptor):
        raise OSError("No space left")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fitted("collapsed", max_steps=4, checkpoint=path, resume=True)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_frozen_parameters_and_per_point_noise_stay_and_stored_ones_train():
    noise = torch.linspace(0.1, 0.4, 23)
    model = regression(noise=noise, mean_function=lambda X: pyro.param("level", torch.tensor(3.0)))
    model.Xu.requires_grad_(False)
    sgp.fit(model, max_steps=15)
    close(model.noise, noise)
    assert torch.equal(model.Xu, data()[2])
    assert pyro.param("level") < 1


@pytest.mark.parametrize("progress", [True, False])
def test_progress_bar(progress, capsys):
    sgp.fit(regression(), max_steps=2, progress=progress)
    assert ("2/2" in capsys.readouterr().err) == progress


def test_refusals():
    with pytest.raises(ValueError, match="batch_size needs a VariationalSparseGP"):
        sgp.fit(regression(), batch_size=5)
    with pytest.raises(ValueError, match="max_steps to be an integer >= 1"):
        sgp.fit(regression(), max_steps=0)
    with pytest.raises(TypeError, match="from_pyro"):
        sgp.fit(gp.models.GPRegression(*data()[:2], ard()))


@every_model
def test_ctrl_c_writes_the_last_whole_step(kind, tmp_path):
    path = tmp_path / "fit.pt"
    whole, expected = fitted(kind, max_steps=14)
    interrupt = Faulty(lambda _: signal.default_int_handler(signal.SIGINT, None), lambda n: n == 11)
    with pytest.warns(sgp.FitWarning, match="interrupted"):
        _, broken = fitted(kind, max_steps=14, checkpoint=path, loss=interrupt)
    assert broken.losses
    assert torch.load(path, weights_only=True)["losses"] == broken.losses
    resumed, result = fitted(kind, max_steps=14, checkpoint=path, resume=True)
    assert result.losses == expected.losses
    same_state(resumed, whole)


@pytest.mark.filterwarnings("ignore::pyro_sgp.FitWarning")
def test_boolean_labels_have_checkpoints(tmp_path):
    X = torch.linspace(0, 1, 20)
    for steps in (2, 4):
        model = sgp.VariationalSparseGP.from_data(X, X > 0.5, sgp.likelihoods.Binary(), 4)
        result = sgp.fit(model, max_steps=steps, checkpoint=tmp_path / "run.pt", resume=True)
    assert len(result.losses) == 4
