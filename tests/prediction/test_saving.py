"""State dicts, the param store, and posterior files."""

import copy
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib import gp
from torch.utils import serialization

import pyro_sgp as sgp

from ..problems import (
    KERNELS,
    LIKELIHOODS,
    Trend,
    ard,
    close,
    data,
    name,
    objective,
    regression,
    scramble,
    train,
    variational,
    with_prior,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"


def table():
    """Data from a formula, so that saved files never depend on a random generator."""
    steps = torch.arange(40.0)
    frame = pd.DataFrame({"east": (1e3 + 50 * (1.7 * steps).sin()).numpy(), "north": steps.numpy()})
    return frame, 20 + (steps / 3).sin() + 0.2 * (5 * steps).cos()


SAVED = {
    "collapsed": lambda: sgp.SparseGPRegression.from_data(
        *table(), 5, approx=sgp.PowerEP(0.5, 8, "random")
    ),
    "variational": lambda: sgp.VariationalSparseGP.from_data(
        *table(), gp.likelihoods.Gaussian(), 5, approx=sgp.BlockDiagonal(8)
    ),
    "latent": lambda: sgp.LatentGP(
        "gp", ard(), torch.arange(10.0).view(5, 2), approx=sgp.BlockDiagonal(8)
    ),
}


def outcome(model):
    X = torch.tensor(table()[0].to_numpy())
    if not isinstance(model, sgp.LatentGP):
        return objective(model).detach(), *model.posterior()(X), *model.posterior(4)(X)
    X = (X - X.mean(0)) / 10
    terms = sgp.StructuredELBO().terms(lambda: model.model(X), lambda: model.guide(X))
    return sum(terms.values()), *model.posterior()(X)


def trained(kind):
    model = SAVED[kind]()
    if kind == "latent":
        scramble(model).precision = torch.tensor(3.0)
        model.kernel.lengthscale = torch.tensor([5.0, 0.4])
    else:
        sgp.fit(model, max_steps=12)
    model.repartition(seed=4)
    model.kernel.lengthscale = model.kernel.lengthscale.flip(0)  # The blocks no longer follow it.
    return model


def test_models_and_posteriors_open_in_a_new_process(tmp_path):
    for kind in SAVED:
        model = trained(kind)
        torch.save(
            {"state": model.state_dict(), "outcome": outcome(model)}, tmp_path / f"{kind}.pt"
        )
        model.posterior().save(tmp_path / f"{kind}.posterior")
    script = f"from tests.prediction.test_saving import *; check_folder(Path({str(tmp_path)!r}))"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=FIXTURES.parents[1])


def check_folder(folder):
    torch.set_default_dtype(torch.float64)
    for kind, make in SAVED.items():
        saved, model = torch.load(folder / f"{kind}.pt", weights_only=True), make()
        model.load_state_dict(saved["state"])
        torch.testing.assert_close(outcome(model), saved["outcome"])
        if kind != "latent":
            predicted = sgp.load_posterior(folder / f"{kind}.posterior")(
                table()[0][["north", "east"]]
            )
            torch.testing.assert_close(predicted, saved["outcome"][1:3])


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("format*")), ids=lambda path: path.name)
def test_files_of_every_released_format_open(folder, tmp_path):
    check_folder(folder)
    expected = torch.load(folder / "collapsed.pt", weights_only=True)["outcome"][3:]
    torch.testing.assert_close(sgp.load_posterior(folder / "local.posterior")(table()[0]), expected)
    for kind in ("collapsed", "variational"):
        path = tmp_path / kind
        path.write_bytes((folder / f"{kind}.checkpoint").read_bytes())
        losses = sgp.fit(SAVED[kind](), max_steps=6, checkpoint=path, resume=True).losses
        assert losses[:4] == torch.load(folder / f"{kind}.checkpoint", weights_only=True)["losses"]
        assert losses[5] < losses[3]


def labelled():
    X, y = table()
    likelihood, approx = gp.likelihoods.Binary(), sgp.BlockDiagonal(8)
    return sgp.VariationalSparseGP.from_data(X, y > y.mean(), likelihood, 5, approx=approx)


def test_saved_sites_and_neighbours_open():
    folder, model = FIXTURES / "format2", labelled()
    saved = torch.load(folder / "sites.pt", weights_only=True)
    model.load_state_dict(saved["state"])
    assert model.neighbors == 4
    assert torch.equal(model.sites.shift, saved["state"]["sites.shift"])
    for posterior in (model.posterior(), sgp.load_posterior(folder / "sites.posterior")):
        torch.testing.assert_close(posterior(table()[0]), saved["outcome"])


def test_the_scaling_loads_into_a_constructed_model():
    model = trained("collapsed")
    plain = sgp.SparseGPRegression(model.X, model.y, ard(), torch.zeros(5, 2), approx=model.approx)
    plain.load_state_dict(model.state_dict())
    torch.testing.assert_close(outcome(plain), outcome(model))


def test_saved_blocks_are_not_forced_on_other_data():
    model, other = regression(sgp.BlockDiagonal(5)), regression(sgp.BlockDiagonal(5), seed=1)
    expected = other.block_labels
    other.load_state_dict(model.state_dict())
    assert torch.equal(other.block_labels, expected)


@pytest.mark.parametrize("approx", [None, sgp.PowerEP(0.5, 5, "random", 0.7)], ids=name)
def test_a_stock_state_dict_loads(approx):
    X, y, Xu = data()
    kernel = gp.kernels.RBF(2, lengthscale=torch.tensor([5.0, 0.4]))
    gaussian = gp.likelihoods.Gaussian(torch.tensor(0.4))
    for stock, ours in [
        (gp.models.SparseGPRegression(X, y, copy.deepcopy(kernel), Xu + 1), regression(approx)),
        (
            gp.models.VariationalSparseGP(X, y, kernel, Xu + 1, gaussian),
            variational(approx, whiten=False),
        ),
    ]:
        ours.load_state_dict(stock.state_dict())
        close(objective(ours), objective(sgp.from_pyro(stock, approx)))


@pytest.mark.parametrize("make", [regression, variational])
def test_param_store_save_and_load(make, tmp_path):
    def fresh():
        return make(sgp.PowerEP(0.5, 5, "random"), mean_function=Trend())

    model, Xnew = fresh(), torch.randn(3, 2)
    train(model.model, model.guide, steps=5)
    expected = model(Xnew), objective(model)
    pyro.get_param_store().save(tmp_path / "store.pt")
    pyro.clear_param_store()
    pyro.get_param_store().load(tmp_path / "store.pt")
    loaded = fresh()
    torch.testing.assert_close((loaded(Xnew), objective(loaded)), expected)
    train(loaded.model, loaded.guide, steps=1)
    assert not torch.equal(loaded.Xu, model.Xu)


@pytest.mark.parametrize("make", [regression, variational])
def test_copies_and_pickles_after_training(make):
    model = make(sgp.BlockDiagonal(5))
    train(model.model, model.guide, steps=2)
    model.guide()
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        close(objective(twin), objective(model))


def round_trip(posterior, path, **parts):
    posterior.save(path)
    return sgp.load_posterior(path, **parts)


@pytest.mark.parametrize("kernel", [key for key in KERNELS if key not in ("scaled", "subclass")])
@pytest.mark.parametrize("neighbors", [None, 4])
def test_posterior_files_restore_every_kernel(kernel, neighbors, tmp_path):
    posterior, Xnew = regression(kernel=KERNELS[kernel]()).posterior(neighbors), torch.randn(3, 2)
    torch.testing.assert_close(
        round_trip(posterior, tmp_path / "p")(Xnew, noiseless=False),
        posterior(Xnew, noiseless=False),
    )


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_posterior_files_restore_every_likelihood(likelihood, tmp_path):
    model = with_prior(variational(None, likelihood))
    loaded = round_trip(model.posterior(), tmp_path / "p")
    close(
        loaded.log_predictive(model.X, model.y), model.posterior().log_predictive(model.X, model.y)
    )


def test_a_mixture_round_trips(tmp_path):
    samples, Xnew = {"kernel.lengthscale": torch.rand(3, 2) + 0.5}, torch.randn(3, 2)
    posterior = with_prior(regression()).posterior(samples=samples)
    torch.testing.assert_close(round_trip(posterior, tmp_path / "p")(Xnew), posterior(Xnew))


def test_users_code_is_passed_again_and_gets_its_saved_tensors(tmp_path):
    model, Xnew = variational(kernel=KERNELS["scaled"](), mean_function=Trend()), torch.randn(3, 2)
    model.likelihood = sgp.likelihoods.Pointwise(lambda f: dist.Laplace(f, 0.5))
    sgp.fit(model, max_steps=3)
    with pytest.raises(ValueError, match=r"uses Trend.*kernel=\.\.\."):
        round_trip(model.posterior(), tmp_path / "p")
    loaded = sgp.load_posterior(
        tmp_path / "p",
        kernel=KERNELS["scaled"](),
        mean_function=Trend(),
        likelihood=model.likelihood,
    )
    torch.testing.assert_close(
        loaded(Xnew, noiseless=False), model.posterior()(Xnew, noiseless=False)
    )


def test_other_files_and_newer_formats_are_refused(tmp_path):
    path, model = tmp_path / "p", regression()
    model.posterior().save(path)
    saved = torch.load(path, weights_only=True)
    for content, message in [
        ({**saved, "version": 99}, "Upgrade"),
        (model.state_dict(), "not a pyro_sgp"),
        (model, "not a pyro_sgp"),
    ]:
        torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            sgp.load_posterior(path)
    state = model.state_dict()
    state._metadata[""]["version"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        model.load_state_dict(state)


def test_damaged_files_are_refused(tmp_path):
    path, posterior = tmp_path / "p", regression().posterior()
    posterior.save(path)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(posterior.loc.numpy().tobytes()) + 7] ^= 128
    for content in (flipped, *(whole[:size] for size in range(0, len(whole), 997))):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            sgp.load_posterior(path)


def test_numpy_scalars_in_a_posterior_file(tmp_path):
    model = regression(kernel=gp.kernels.Sum(ard(), np.float64(0.5)))
    torch.testing.assert_close(
        round_trip(model.posterior(), tmp_path / "p")(model.X), model(model.X)
    )


def test_a_local_posterior_finds_the_neighbours_of_loaded_data():
    first, second = (regression(seed=seed).posterior(3) for seed in (0, 1))
    first(first.X)
    first.load_state_dict(second.state_dict())
    torch.testing.assert_close(first(first.X), second(first.X))


@pytest.mark.parametrize(
    "options",
    [
        {"load.mmap": True},
        {"load.mmap": True, "load.calculate_storage_offsets": True, "save.storage_alignment": 4096},
        {"load.endianness": torch.serialization.LoadEndianness.BIG, "save.compute_crc32": False},
    ],
)
def test_files_load_whatever_torch_is_set_to(options, tmp_path):
    model, path = regression(), tmp_path / "checkpoint"
    with serialization.config.patch(options):
        model.posterior().save(tmp_path / "posterior")
        close(sgp.load_posterior(tmp_path / "posterior")(model.X)[0], model(model.X)[0])
        sgp.fit(regression(), max_steps=2, checkpoint=path)
        resumed = sgp.fit(regression(), max_steps=4, checkpoint=path, resume=True)
    assert resumed.losses == sgp.fit(regression(), max_steps=4).losses


@pytest.mark.parametrize(("version", "count"), [("2.7.0", 2), ("2.9.1+cpu", 2), ("2.10.0+cpu", 0)])
def test_loading_warns_if_torch_cannot_do_it_safely(version, count, tmp_path, monkeypatch, recwarn):
    regression().posterior().save(tmp_path / "posterior")
    sgp.fit(regression(), max_steps=1, checkpoint=tmp_path / "checkpoint")
    monkeypatch.setattr(torch, "__version__", version)
    warnings.simplefilter("always")
    sgp.load_posterior(tmp_path / "posterior")
    sgp.fit(regression(), max_steps=1, checkpoint=tmp_path / "checkpoint", resume=True)
    assert sum("CVE-2026-24747" in str(warning.message) for warning in recwarn) == count
