"""Whatever a release saved opens, and predicts as it did."""

import shutil
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch

import pyro_sgp as sgp

from .released import MODELS, NEW, inputs, outcome, programs

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("release-*"))
pytestmark = pytest.mark.parametrize("folder", RELEASES, ids=lambda path: path.name)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("way", ["state dict", "param store", "pickle"])
def test_a_model_opens_and_trains_on(folder, name, way):
    saved, model = torch.load(folder / f"{name}.pt", weights_only=True), MODELS[name]()
    if way == "state dict":
        model.load_state_dict(saved["state"])
    elif way == "param store":
        pyro.get_param_store().load(folder / f"{name}.store")
    elif name == "prior" and torch.__version__ < "2.13":
        pytest.skip("An older torch cannot use the transforms that torch 2.13 pickled.")
    else:
        model = torch.load(folder / f"{name}.pickle", weights_only=False)
    torch.testing.assert_close(outcome(model), saved["outcome"])
    loss = sgp.StructuredELBO()
    svi = pyro.infer.SVI(*programs(model), pyro.optim.Adam({"lr": 0.01}), loss)
    for _ in range(3):
        svi.step()
    assert outcome(model)[0] < saved["outcome"][0]


@pytest.mark.parametrize("name", MODELS)
def test_a_posterior_file_opens(folder, name):
    expected = torch.load(folder / f"{name}.pt", weights_only=True)["outcome"][1:]
    posterior = sgp.load_posterior(folder / f"{name}.posterior")
    torch.testing.assert_close(posterior(inputs(posterior)), expected)


@pytest.mark.skipif(np.__version__.startswith("1."), reason="NumPy 2 pickled these arrays.")
def test_pickled_posteriors_open(folder):
    saved = torch.load(folder / "posteriors.pickle", weights_only=False)
    assert len(saved) == 5
    for posterior, expected in saved.values():
        torch.testing.assert_close(posterior(NEW), expected)
        torch.testing.assert_close(posterior.double()(NEW), expected)


@pytest.mark.parametrize("name", ["collapsed", "gaussian", "counts"])
@pytest.mark.filterwarnings("ignore::pyro_sgp.FitWarning")
def test_a_checkpoint_resumes(folder, name, tmp_path):
    path = shutil.copy(folder / f"{name}.checkpoint", tmp_path)
    before = torch.load(path, weights_only=True)["losses"]
    losses = sgp.fit(MODELS[name](), max_steps=6, checkpoint=path, resume=True).losses
    assert losses[:4] == before
    assert losses[5] < losses[3]


def test_other_pickled_objects_open(folder):
    saved = torch.load(folder / "others.pickle", weights_only=False)
    model, expected = saved["on a batch"]
    torch.testing.assert_close(outcome(model), expected)
    assert sorted(row for batch in saved["sampler"] for row in batch) == list(range(40))
    sgp.fit(model, max_steps=2, loss=saved["loss"])
    assert len(model.X) == 40
    assert len(saved["results"][0].losses) == 2
    assert saved["results"][1].converged
    assert saved["settings"] == sgp.settings
