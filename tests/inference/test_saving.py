"""A result's file: what it restores, what it refuses, and the files of earlier formats."""

import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp.kernels import RBF, Matern32
from pyro.nn import PyroSample
from torch.testing import assert_close

import pyro_sgp as sgp

from ..saved_results import MODELS, NEW, ROWS, Y, fields

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format5"
pytestmark = pytest.mark.filterwarnings("ignore::pyro_sgp.InferenceWarning")


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_result_does_all_that_the_saved_one_does(name, tmp_path):
    result = sgp.infer(MODELS[name](), ROWS, Y, num_samples=40, method="laplace")
    result.predict(NEW)
    result.save(tmp_path / "fit.pt")
    pyro.clear_param_store()
    loaded = sgp.load_inference(tmp_path / "fit.pt", MODELS[name](), ROWS, model_kwargs={"y": Y})
    assert not list(pyro.get_param_store())
    assert loaded.summary() == result.summary()
    assert_close((loaded.samples, loaded.params), (result.samples, result.params))
    assert_close(loaded.predict(NEW), result.predict(NEW))
    assert_close(loaded.loo().log_predictive, result.loo().log_predictive, atol=0.01, rtol=0)
    for gp in {"fields": ["moving"], "coupled": ["trend"]}.get(name, ()):
        assert_close(loaded.posterior(gp)(NEW), result.posterior(gp)(NEW), atol=0.01, rtol=0.02)


@pytest.mark.parametrize("name", MODELS)
def test_the_files_of_format_5_open(name):
    expected = torch.load(FIXTURES / "inference_expected.pt", weights_only=True)[name]
    result = sgp.load_inference(FIXTURES / f"inference_{name}.pt", MODELS[name](), ROWS, Y)
    assert_close({key: getattr(result, key) for key in expected}, expected)
    assert result.predict(NEW)["y"].shape == (12, 3)
    assert result.loo().log_predictive.isfinite().all()


@pytest.mark.parametrize("gp", ["area", "moving"])
def test_the_posteriors_of_fields_in_format_5_open(gp):
    expected = torch.load(FIXTURES / "inference_expected.pt", weights_only=True)[gp]
    posterior = sgp.load_posterior(FIXTURES / f"posterior_{gp}.pt")
    assert_close(posterior(NEW.area if gp == "area" else NEW), expected)


def test_it_opens_in_a_new_process():
    script = (
        "import torch, pyro_sgp as sgp; from tests.saved_results import *;"
        "torch.set_default_dtype(torch.float64);"
        f"print(sgp.load_inference({str(FIXTURES / 'inference_fields.pt')!r}, fields(), ROWS, Y))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=FIXTURES.parents[2]
    )
    assert "area: s.d." in run.stdout, run.stderr


@pytest.mark.parametrize(
    ("model", "rows", "y", "where"),
    [
        (fields, ROWS, Y + (torch.arange(36) == 20), "y"),
        (fields, ROWS.assign(year=ROWS.year[::-1].to_numpy()), Y, "moving"),
        (fields, ROWS[:30], Y[:30], "area"),
        (lambda: fields(noise=2.0), ROWS, Y, "level"),
        (MODELS["coupled"], ROWS, Y, ".*"),
    ],
)
def test_other_data_or_another_model_are_refused(model, rows, y, where):
    with pytest.raises(ValueError, match=f"another model or other data: they differ at '{where}'"):
        sgp.load_inference(FIXTURES / "inference_fields.pt", model(), rows, y)


@pytest.mark.parametrize("change", [{"family": RBF}, {"spread": 2.0}])
def test_another_kernel_or_another_prior_on_it_is_refused(change, tmp_path):
    def build(family=Matern32, spread=1.0):
        gp = sgp.LatentGP.from_data("f", ROWS.x, family(1))
        gp.kernel.variance = PyroSample(dist.LogNormal(0.0, spread))
        return lambda: pyro.sample("y", dist.Normal(gp.model(ROWS.x), 1.0).to_event(1), obs=Y)

    sgp.infer(build(), num_samples=5).save(tmp_path / "fit.pt")
    assert sgp.load_inference(tmp_path / "fit.pt", build()).num_samples == 5
    with pytest.raises(ValueError, match="they differ at 'f"):
        sgp.load_inference(tmp_path / "fit.pt", build(**change))


def test_chains_stay_apart_and_a_damaged_or_foreign_file_is_refused(tmp_path):
    model, path = MODELS["no_gp"](), tmp_path / "fit.pt"
    (result := sgp.infer(model, ROWS, Y, num_samples=20, method="mcmc")).save(path)
    loaded = sgp.load_inference(path, model, ROWS, Y)
    assert (loaded.num_chains, loaded.r_hat) == (result.num_chains, result.r_hat)
    path.write_bytes(path.read_bytes()[:-200])
    for other in (path, FIXTURES / "posterior_area.pt"):
        with pytest.raises(ValueError, match="not a pyro_sgp inference"):
            sgp.load_inference(other, model, ROWS, Y)


def test_a_mixture_holds_its_rows_once(tmp_path):
    gp = sgp.LatentGP.from_data("f", ROWS.x)
    result = sgp.infer(
        lambda: pyro.sample("y", dist.Poisson(gp.model(ROWS.x).exp()).to_event(1), obs=Y),
        num_samples=20,
    )
    result.posterior().save(tmp_path / "f.pt")
    parts = torch.load(tmp_path / "f.pt", weights_only=True)["components"]
    assert len(parts) > 1
    assert len({part["X"].data_ptr() for part in parts}) == 1
    first, second = sgp.load_posterior(tmp_path / "f.pt").components[:2]
    before = second(NEW.x)
    first.load_state_dict(
        {name: 0 * x + 1 if name == "X" else x for name, x in first.state_dict().items()}
    )
    assert_close(second(NEW.x), before)
