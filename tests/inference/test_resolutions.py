"""The sparse prior is checked against a finer one."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from torch.distributions import MultivariateNormal

import pyro_sgp as sgp


@pytest.mark.parametrize("given", [None, 16])
def test_a_field_in_three_dimensions_grows_or_is_reported(given):
    X = torch.rand(900, 3)
    kernel = kernels.Matern32(3, torch.tensor(1.0), torch.full((3,), 0.8)).requires_grad_(False)
    K = kernel((X - X.mean(0)) / X.std(0, correction=0))
    data = MultivariateNormal(torch.zeros(900), K + 0.1 * torch.eye(900))
    y, gp = data.sample(), sgp.LatentGP.from_data("field", X, kernel, given)

    def model():
        pyro.sample("y", dist.Normal(gp.model(X), 0.1**0.5), obs=y)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        f = sgp.infer(model).predict()["field.f"]
    gain = K @ data.precision_matrix
    error = ((f.mean(0) - gain @ y) / (K - gain @ K).diagonal().sqrt()).square().mean().sqrt()
    if given is None:
        assert not caught and error < 0.15
    else:
        stated = float(str(caught[0].message).split("by about ")[1].split()[0])
        assert "'field' lacks detail" in str(caught[0].message) and stated == pytest.approx(
            error.item(), rel=0.2
        )
