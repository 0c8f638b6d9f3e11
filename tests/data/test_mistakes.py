"""A newcomer's mistakes are named."""

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
from pyro.contrib import gp
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoGuideList, AutoNormal

import pyro_sgp as sgp

from ..problems import ard, data, regression, train


@pytest.mark.parametrize("loss", [sgp.StructuredELBO, Trace_ELBO])
def test_an_autoguide_over_a_gps_sites_warns_once(loss, recwarn):
    X, y, Xu = data()
    latent = sgp.LatentGP("gp", ard(), Xu)

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(level + latent.model(X), 0.3).to_event(), obs=y)

    right = AutoGuideList(model)
    right.append(AutoNormal(pyro.poutine.block(model, hide_fn=latent.owns)))
    right.append(lambda: latent.guide(X))
    pyro.poutine.trace(model).get_trace()
    train(model, right, loss=loss(), steps=2)
    assert not recwarn.list
    train(model, AutoNormal(model), loss=loss(), steps=2)
    assert ["hide_fn=gp.owns" in str(x.message) for x in recwarn] == [True]


def test_one_hot_labels():
    X, labels = data()[0], pd.get_dummies(pd.Series(range(23)) % 3)
    with pytest.raises(ValueError, match="one-hot"):
        sgp.VariationalSparseGP.from_data(X, labels, gp.likelihoods.MultiClass(3), 4)


def test_a_kernel_that_leaves_columns_unread(recwarn):
    X, y, _ = data()
    sgp.SparseGPRegression.from_data(X, y, 4, kernel=gp.kernels.RBF(1, active_dims=[1]))
    assert not recwarn.list
    with pytest.warns(UserWarning, match="only the first 1 of the 2 columns"):
        sgp.SparseGPRegression.from_data(X, y, 4, kernel=gp.kernels.RBF(1))


def test_a_name_or_a_class_in_place_of_a_value():
    X, y, _ = data()
    with pytest.raises(TypeError, match=r"frame\['price'\]"):
        sgp.SparseGPRegression.from_data(X, "price")
    with pytest.raises(TypeError, match=r"Call it: Binary\("):
        sgp.VariationalSparseGP.from_data(X, y > 0, gp.likelihoods.Binary)


def test_saving_into_a_missing_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"The folder of .*p\.pt does not exist"):
        regression().posterior().save(tmp_path / "missing" / "p.pt")
