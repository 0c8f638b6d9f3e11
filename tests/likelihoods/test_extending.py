"""A likelihood and an approximation from outside the package, written with public names only."""

from dataclasses import dataclass

import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp.likelihoods import Gaussian
from pyro.nn import PyroParam

import pyro_sgp as sgp
from pyro_sgp.likelihoods.integrators import Integrator, integrator_of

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


class TwoSums:
    """The penalty of BlockDiagonal, from a summary with two entries."""

    def block_terms(self, H, scale, ids):
        trace = H.diagonal(dim1=-2, dim2=-1).sum()
        return sgp.BlockTerms(torch.stack([sgp.UnitFactor(H).log_det().sum() + trace, trace]))

    def penalty(self, summaries, num_data, scale):
        return (summaries[0][0] - summaries[0][1]) / 2


@pytest.mark.parametrize("parent", [sgp.Approximation, sgp.BlockDiagonal])
def test_a_longer_summary_has_the_right_gradients(parent):
    @dataclass(frozen=True, eq=False)
    class Own(parent):
        block_size: int = 5
        partition: str = "spatial"

        block_terms, penalty = TwoSums.block_terms, TwoSums.penalty

    model = regression(Own())
    value = objective(model)
    model.approx = sgp.BlockDiagonal(5)
    same_with_gradients(value, dense.collapsed(model), model.parameters())


def test_a_subclass_of_a_built_in_keeps_its_own_formula():
    class Loose(sgp.BlockDiagonal):
        def block_terms(self, H, scale, ids):
            return sgp.BlockTerms(H.diagonal(dim1=-2, dim2=-1).sum()[None] / 2)

    class Renamed(sgp.BlockDiagonal):
        pass

    X, y, Xu = data()
    own, standard = (
        sgp.VariationalSparseGP(X, y, ard(), Xu, Gaussian(), approx=approx)
        for approx in (Loose(5), sgp.Standard())
    )
    close(objective(own), dense.uncollapsed(standard))
    with pytest.raises(ValueError, match="only in closed form"):
        sgp.VariationalSparseGP(X, y.exp(), ard(), Xu, Gamma(), approx=Loose(5))
    assert Renamed.shrinkage == "precision"


def test_incomplete_approximations_are_explained():
    class PerBlock(sgp.Approximation):
        def block_terms(self, H, scale, ids):
            return sgp.BlockTerms(H.sum((1, 2)))

    with pytest.raises(ValueError, match="Sum over the blocks"):
        objective(regression(PerBlock()))
    with pytest.raises(NotImplementedError, match="needs_blocks = False"):
        objective(regression(sgp.Approximation()))


def test_a_scale_without_a_start_is_explained():
    class Scaled(sgp.Standard):
        shrinkage = "scale"

    X, y, Xu = data()
    model = sgp.VariationalSparseGP(X, y, ard(), Xu, Gaussian(), approx=sgp.Spherical())
    before = objective(model)
    with pytest.raises(ValueError, match="initial_scale gave None"):
        model.approx = Scaled()
    close(objective(model), before)
    with pytest.raises(ValueError, match="initial_scale gave None"):
        sgp.LatentGP("f", ard(), Xu, approx=Scaled())


def test_a_scalar_tensor_can_be_a_field():
    @dataclass(frozen=True, eq=False)
    class Weighted(sgp.Approximation):
        weight: torch.Tensor

    assert len({Weighted(torch.tensor(x)) for x in (0.3, 0.3, 0.4)}) == 2


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (lambda H: sgp.BlockTerms(H.sum()), r"summary\[None\]"),
        (lambda H: H.sum()[None], "return BlockTerms"),
        (lambda H: sgp.BlockTerms(H.new_zeros(1), sgp.UnitFactor(H)), "inflates = True"),
    ],
)
def test_malformed_block_terms_are_named(terms, message):
    class Careless(sgp.Approximation):
        def block_terms(self, H, scale, ids):
            return terms(H)

    with pytest.raises((TypeError, ValueError), match=message):
        objective(regression(Careless()))


def test_the_logit_has_the_curvature_that_any_likelihood_gets_from_autograd():
    logit = integrator_of(sgp.likelihoods.Binary())
    loc, y = 3 * torch.randn(2, 9), torch.rand(2, 9).round()
    var = torch.logspace(-4, 2, 9).repeat(2, 1).requires_grad_()
    found, expected = (
        kind.curvature(logit, loc, var, y, None) for kind in (type(logit), Integrator)
    )
    close(found, expected)
    close(*(torch.autograd.grad(x.sum(), var)[0] for x in (found, expected)), 1e-6, 1e-6)
