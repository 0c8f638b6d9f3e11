import math

import pytest
import torch
from pyro.contrib.gp import kernels

import pyro_sgp as sgp

from .. import dense
from ..problems import (
    APPROXIMATIONS,
    Trend,
    ard,
    close,
    data,
    name,
    objective,
    probit,
    regression,
    variational,
)


@pytest.mark.parametrize(
    "approx", [a for a in APPROXIMATIONS if isinstance(a, sgp.PowerEP)], ids=name
)
@pytest.mark.parametrize(("whiten", "damping"), [(False, None), (True, 0.5)])
def test_the_fixed_point_is_the_closed_form(approx, whiten, damping):
    sgp.settings.chunk_size = 7
    model = variational(approx, outputs=(2,), whiten=whiten, mean_function=Trend())
    model.likelihood.variance = torch.linspace(0.1, 0.4, 23)
    result = sgp.run_power_ep(model, approx.alpha, damping=damping)
    assert result.converged
    assert (result.sweeps == 2) == (damping is None)
    close(result.log_evidence, dense.collapsed(model))
    torch.testing.assert_close(
        dense.q_of(model), (dense.best_q(model)[0], dense.best_q(model)[1].expand(2, 5, 5))
    )


def test_general_sites_agree_with_gaussian_ones():
    model = variational(sgp.Spherical(0.7))
    model.likelihood = sgp.likelihoods.Pointwise(lambda f: torch.distributions.Normal(f, 0.2**0.5))
    close(
        sgp.run_power_ep(model, 0.5).log_evidence,
        objective(regression(sgp.PowerEP(0.5, scale=0.7))),
    )


def test_probit_with_inducing_inputs_at_the_data_is_ep():
    X, y, _ = data(14)
    y = (y > 0.2).double()
    model = sgp.VariationalSparseGP(X, y, ard(kernels.Matern32), X, probit(), jitter=1e-12)
    result = sgp.run_power_ep(model, 1.0)
    loc, cov, evidence = dense.probit_ep(model.kernel(X).detach(), y)
    assert result.converged
    close(result.log_evidence, evidence)
    torch.testing.assert_close(model(X, full_cov=True), (loc, cov))


@pytest.mark.parametrize("likelihood", ["logit", "poisson"])
def test_alpha_zero_is_variational_inference(likelihood):
    model = variational(sgp.Spherical(0.8), likelihood)
    result = sgp.run_power_ep(model, 0.0)
    close(result.log_evidence, objective(model))
    assert torch.autograd.grad(objective(model), model.u_loc)[0].abs().max() < 1e-6


@pytest.mark.filterwarnings("ignore::pyro_sgp.NumericalWarning")
def test_improper_cavities_are_reported_and_never_nan():
    X, y = torch.linspace(0, 0.1, 6), torch.tensor([2.0, -2.0, 2.1, -2.1, 2.0, 6.0])
    model = sgp.VariationalSparseGP(
        X, y, kernels.RBF(1, torch.tensor(9.0)), X[:1], sgp.likelihoods.StudentT(1.0, 0.05)
    )
    result = sgp.run_power_ep(model, 1.0, damping=0.0, max_sweeps=40)
    assert result.improper > 0
    assert math.isfinite(result.log_evidence)
    assert torch.stack(model(X)).isfinite().all()


def test_non_convergence_and_refusals():
    with pytest.warns(sgp.NumericalWarning, match="did not converge"):
        assert not sgp.run_power_ep(variational(None, "logit"), max_sweeps=2).converged
    with pytest.raises(ValueError, match="BlackBoxAlpha"):
        sgp.run_power_ep(variational(None, "softmax"), alpha=0.0)
    with pytest.raises(TypeError, match="approx=PowerEP"):
        sgp.run_power_ep(regression())
    with pytest.raises(ValueError, match="holds a batch"):
        sgp.run_power_ep(variational(num_data=100))
