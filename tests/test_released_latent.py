"""A release's ``LatentGP``, posteriors from ``infer``, maps and series predict as they did."""

import pyro
import pytest
import torch

import pyro_sgp as sgp

from .released_latent import GPS, TABLES, guide_loss, marginal_loss, moments, problem, wrapper_loss
from .test_released_tables import FIXTURES, unpickle

RELEASES = sorted(path.parent for path in FIXTURES.glob("release-*/marginalized.store"))
pytestmark = pytest.mark.parametrize("folder", RELEASES, ids=lambda path: path.name)


@pytest.mark.parametrize("name", GPS)
@pytest.mark.parametrize("way", ["state dict", "param store", "pickle"])
def test_a_latent_gp_opens(folder, name, way):
    saved = torch.load(folder / f"gp-{name}.pt", weights_only=True)
    pickled = unpickle(folder / f"gp-{name}.pickle") if way == "pickle" else None
    for approx in (None, sgp.Spherical()):  # The second was the default bound.
        pyro.clear_param_store()
        gp, model, args = problem(name, pickled, approx=approx)
        if way == "state dict":
            gp.load_state_dict(saved["state"])
        elif way == "param store":
            pyro.get_param_store().load(folder / f"gp-{name}.store")
        loss = guide_loss(gp, model, args)
        assert loss == pytest.approx(saved["loss"]) if approx or pickled else loss < saved["loss"]
        torch.testing.assert_close(moments(gp.posterior(), name), saved["guide"])


@pytest.mark.parametrize("name", GPS)
def test_a_posterior_from_infer_opens(folder, name):
    expected = torch.load(folder / f"gp-{name}.pt", weights_only=True)["inferred"]
    posterior = sgp.load_posterior(folder / f"gp-{name}.posterior")
    torch.testing.assert_close(moments(posterior, name), expected)


def test_a_pickled_marginalized_model_opens_with_its_data(folder):
    wrapped, loss = unpickle(folder / "marginalized.pickle")
    draws = pyro.infer.Predictive(wrapped, {"level": torch.zeros(30)})(torch.tensor([0.0, 5.0]))[
        "y"
    ]
    assert draws[..., 0].mean() < 2 < draws[..., 1].mean()
    assert wrapper_loss(wrapped) == pytest.approx(loss, abs=1e-3)


def test_a_pickled_posterior_from_infer_opens(folder):
    expected = torch.load(folder / "gp-kernel.pt", weights_only=True)["inferred"]
    posterior, paths, values = unpickle(folder / "gp-kernel.mixture")
    torch.testing.assert_close(moments(posterior, "kernel"), expected)
    torch.testing.assert_close(paths(GPS["kernel"][0][1::9]), values)


def test_the_param_store_of_a_marginalized_model_opens(folder):
    _, model, args = problem("exact")
    pyro.get_param_store().load(folder / "marginalized.store")
    assert marginal_loss(model, args) == pytest.approx(torch.load(folder / "marginalized.pt"))


@pytest.mark.parametrize("name", TABLES)
def test_what_autofit_chose_opens(folder, name):
    saved, new = torch.load(folder / f"chosen-{name}.pt", weights_only=True), TABLES[name][2]

    def check(posterior):
        found = posterior.predict(new), *posterior.interval(new)
        torch.testing.assert_close(found, saved["outcome"])

    check(sgp.load_posterior(folder / f"chosen-{name}.posterior"))
    model = unpickle(folder / f"chosen-{name}.pickle")
    check(model.posterior())
    model.load_state_dict(saved["state"])
    check(model.posterior())
