"""A likelihood and an approximation from outside the package, written with public names only."""

from dataclasses import dataclass

import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroParam

import pyro_sgp as sgp

from .. import dense
from ..problems import ard, close, data, objective, regression, same_with_gradients, scramble


class Gamma(sgp.likelihoods.ConditionalLikelihood):
    log_concave = True

    def __init__(self):
        super().__init__()
        self.shape = PyroParam(torch.tensor(2.0), dist.constraints.positive)

    def distribution(self, f):
        return dist.Gamma(self.shape, self.shape * (-f).exp())

    def check_targets(self, y, name):
        if (y <= 0).any():
            raise ValueError(f"Expected positive values in {name}.")


class ClosedFormGamma(Gamma):
    def expected_log_prob(self, loc, var, y):
        return (
            self.distribution(loc).log_prob(y) - self.shape * y * (-loc).exp() * (var / 2).expm1()
        )


@pytest.mark.parametrize("likelihood", [Gamma, ClosedFormGamma])
def test_a_likelihood_from_outside(likelihood, tmp_path):
    X, y, Xu = data()
    model = scramble(sgp.VariationalSparseGP(X, y.exp(), ard(), Xu, likelihood(), whiten=True))
    assert model.approx == sgp.BlockDiagonal()
    expected = dense.structured(model, lambda f: model.likelihood.distribution(f).log_prob(model.y))
    same_with_gradients(objective(model), expected, model.parameters(), 1e-6, 1e-6)
    with pytest.raises(ValueError, match="positive values in y"):
        model.set_data(X, y)
    model.posterior().save(tmp_path / "p")
    loaded = sgp.load_posterior(tmp_path / "p", likelihood=likelihood())
    close(loaded.log_predictive(X, model.y), model.posterior().log_predictive(X, model.y))


def test_a_closed_form_replaces_the_quadrature():
    class Shifted(ClosedFormGamma):
        def expected_log_prob(self, loc, var, y):
            return super().expected_log_prob(loc, var, y) + 1

    X, y, Xu = data()
    plain, shifted = (sgp.VariationalSparseGP(X, y.exp(), ard(), Xu, x()) for x in (Gamma, Shifted))
    close(objective(shifted), objective(plain) + 23, 1e-6)


@dataclass(frozen=True, eq=False)
class OwnPITC(sgp.Approximation):
    block_size: int = 5
    partition: str = "spatial"

    inflates = True

    def block_terms(self, H, scale, ids):
        return sgp.BlockTerms(H.new_zeros(1), sgp.UnitFactor(H))


def test_an_approximation_from_outside():
    own, pitc = regression(OwnPITC()), regression(sgp.PowerEP(1.0, 5, learn_scale=False))
    values = objective(own), dense.collapsed(pitc)
    close(*values)
    for ours, theirs in zip(own.parameters(), pitc.parameters(), strict=True):
        close(
            *(
                torch.autograd.grad(*x, retain_graph=True)[0]
                for x in zip(values, (ours, theirs), strict=True)
            )
        )
    torch.testing.assert_close(own.posterior(4)(own.X), pitc.posterior(4)(own.X))
    with pytest.raises(ValueError, match="block_size to be an integer >= 1"):
        OwnPITC(0)
