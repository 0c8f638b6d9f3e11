"""Files of format 5 that hold what the earlier formats could not. This module wrote them."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_sgp as sgp

from ..problems import train
from . import test_saving
from .test_format4 import outcome

FOLDER = test_saving.FIXTURES / "format5"
STEPS = np.arange(96)
HOURS = pd.DataFrame({"t": pd.date_range("2025-03-20", periods=96, freq="4h", tz="Europe/Berlin")})
LOAD = 3.0 * (HOURS["t"].dt.hour.to_numpy() < 9) + 0.1 * np.cos(STEPS**2)
PRICES = pd.Series([f"{x:.2f} €".replace(".", ",") for x in LOAD + 30 * (STEPS >= 40)])
NEW = HOURS[::8]


def tide(X):
    return X[:, 0].cos()


def by_hand():
    return sgp.SparseGPRegression.from_data(HOURS, LOAD, 6, period=timedelta(1), mean_function=tide)


CASES = {
    "shifted": lambda: sgp.autofit(HOURS, PRICES, num_inducing=6, period=timedelta(1)),
    "circular": lambda: sgp.autofit(HOURS, LOAD, num_inducing=6, circular={"t": timedelta(1)}),
    "periodic": by_hand,
}


@pytest.mark.parametrize("name", CASES)
def test_state_dicts_and_posteriors_open(name):
    saved, model = torch.load(FOLDER / f"{name}.pt", weights_only=True), CASES[name]()
    for parameter in model.parameters():
        parameter.data.zero_()
    model.load_state_dict(saved["state"])
    loaded = sgp.load_posterior(FOLDER / f"{name}.posterior", mean_function=tide)
    for posterior in (model.posterior(), loaded):
        torch.testing.assert_close(outcome(posterior, NEW), saved["outcome"])


def field_with_sites(steps):
    field = sgp.LatentGP.from_data("field", HOURS, num_inducing=6, approx=sgp.PowerEP(1.0, 16))

    def model():
        with field.plate("data", 32) as rows:
            f = field.model(HOURS.iloc[rows])
            pyro.sample("y", dist.Normal(f, 0.5), obs=torch.tensor(LOAD)[rows])

    def guide():
        with field.plate("data", 32) as rows:
            field.guide(HOURS.iloc[rows])

    if steps:
        train(model, guide, steps=steps)
    return field


def test_a_latent_gp_with_sites_opens_within_its_epoch():
    saved, field = torch.load(FOLDER / "sites.pt", weights_only=True), field_with_sites(0)
    field.load_state_dict(saved["state"])
    assert torch.equal(field.plate("data", 32).indices, saved["next"])
    for posterior in (field.posterior(), sgp.load_posterior(FOLDER / "sites.posterior")):
        torch.testing.assert_close(posterior(NEW), saved["moments"])


def save_sites():
    (field := field_with_sites(4)).posterior().save(FOLDER / "sites.posterior")
    saved = {"state": field.state_dict(), "moments": field.posterior()(NEW)}
    torch.save(saved | {"next": field.plate("data", 32).indices}, FOLDER / "sites.pt")


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    FOLDER.mkdir()
    save_sites()
    for name, build in CASES.items():
        (model := build()).posterior().save(FOLDER / f"{name}.posterior")
        saved = {"state": model.state_dict(), "outcome": outcome(model.posterior(), NEW)}
        torch.save(saved, FOLDER / f"{name}.pt")
    for kind, make in test_saving.SAVED.items():
        model = test_saving.trained(kind)
        saved = {"state": model.state_dict(), "outcome": test_saving.outcome(model)}
        torch.save(saved, FOLDER / f"{kind}.pt")
        if kind != "latent":
            model.posterior().save(FOLDER / f"{kind}.posterior")
            sgp.fit(make(), max_steps=4, checkpoint=FOLDER / f"{kind}.checkpoint")
        if kind == "collapsed":
            model.posterior(4).save(FOLDER / "local.posterior")
