"""Block EP, and the local and leave-one-out predictions that its sites give."""

import copy
import pickle

import pyro.distributions as dist
import pytest
import torch

import pyro_sgp as sgp
from pyro_sgp.numerics import row_sites
from pyro_sgp.numerics.site_fitting import Schedule
from pyro_sgp.numerics.softmax import log_expected_sigmoid, log_expected_softmax, softmax_moments

from .. import dense
from ..problems import ard, close, data, regression, variational

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sgp.BlockPredictionWarning")


def settled(block_size, likelihood="probit", alpha=1.0, **options):
    model = variational(sgp.BlockDiagonal(block_size), likelihood, **options)
    result = sgp.run_power_ep(model, alpha, tolerance=1e-10)
    assert result.converged and not result.improper
    return model, result


def block_prior(model):
    """Q + blkdiag(K − Q), from dense algebra."""
    K, Kuf = model.kernel(model.X), model.kernel(model.Xu, model.X)
    Q = Kuf.mT @ torch.linalg.solve(model.kernel(model.Xu) + model.jitter * torch.eye(5), Kuf)
    labels = model.block_labels
    return torch.where(labels[:, None] == labels, K, Q).detach()


@pytest.mark.parametrize("whiten", [True, False])
@pytest.mark.parametrize("block_size", [23, 6])
def test_it_is_dense_ep_under_the_block_prior(block_size, whiten):
    model, result = settled(block_size, whiten=whiten)
    K = block_prior(model)
    loc, cov, evidence = dense.probit_ep(K, model.y)
    close(result.log_evidence, evidence)
    precision, shift = model.sites
    close(torch.linalg.solve(K.inverse() + precision.diag(), shift), loc, 1e-6, 1e-7)
    cavity_var = 1 / (1 / cov.diagonal() - precision)
    cavity_loc = cavity_var * (loc / cov.diagonal() - shift)
    expected = torch.special.log_ndtr((2 * model.y - 1) * cavity_loc / (1 + cavity_var).sqrt())
    close(model.loo().log_predictive, expected, 1e-6, 1e-7)


def test_one_block_and_all_neighbours_predict_as_dense_ep():
    (model, _), Xnew = settled(23), torch.randn(6, 2)
    with torch.no_grad():
        K, cross = model.kernel(model.X), model.kernel(model.X, Xnew)
        loc, cov, _ = dense.probit_ep(K, model.y)
        w = torch.linalg.solve(K, cross)
        mean, joint = w.mT @ loc, model.kernel(Xnew) - cross.mT @ w + w.mT @ cov @ w
    posterior = model.posterior(neighbors=23)
    close(posterior(Xnew, full_cov=True)[0], mean, 1e-5, 1e-6)
    close(posterior(Xnew, full_cov=True)[1], joint, 1e-5, 1e-6)
    chance = torch.special.ndtr(mean / (1 + joint.diagonal()).sqrt())
    close(posterior.class_probs(Xnew), torch.stack([1 - chance, chance], -1), 1e-5, 1e-6)
    close(posterior.log_predictive(Xnew, torch.ones(6)), chance.log(), 1e-5, 1e-6)


def test_a_gaussian_density_gives_pitc():
    X, y, Xu = data()
    likelihood = sgp.likelihoods.Pointwise(lambda f: dist.Normal(f, 0.2**0.5))
    model = sgp.VariationalSparseGP(X, y, ard(), Xu, likelihood, approx=sgp.BlockDiagonal(6))
    pitc, Xnew = regression(sgp.PowerEP(1.0, 6, learn_scale=False)), torch.randn(4, 2)
    close(sgp.run_power_ep(model, 1.0).log_evidence, dense.collapsed(pitc).detach(), 1e-6)
    for neighbors in (0, 5):
        for ours, expected in zip(
            *(m.posterior(neighbors)(Xnew) for m in (model, pitc)), strict=True
        ):
            close(ours, expected, 1e-5, 1e-7)


@pytest.mark.parametrize("alpha", [0.5, 1.0])
@pytest.mark.parametrize("likelihood", ["probit", "logit", "poisson"])
def test_blocks_of_one_give_the_pointwise_iteration(likelihood, alpha):
    model = variational(sgp.Standard(), likelihood)
    expected = sgp.run_power_ep(model, alpha, tolerance=1e-10).log_evidence
    with model.at_centre():
        found = model.block_ep(alpha, Schedule(0.7, 200, 1e-10))
    close(found.value, expected, 1e-6)
    close(found.q.v_loc[:, 0], model.u_loc.detach(), 1e-5, 1e-6)


def test_blocks_that_are_not_kept_are_computed_again(monkeypatch):
    expected = settled(6)[1].log_evidence
    sgp.settings.chunk_size = 6
    monkeypatch.setattr(row_sites, "MAX_CACHED_ENTRIES", 100)
    close(settled(6)[1].log_evidence, expected)


def test_without_an_approximation_the_iteration_stays_pointwise():
    default, pointwise = (variational(x, "logit") for x in (None, sgp.Standard()))
    close(*(sgp.run_power_ep(model).log_evidence for model in (default, pointwise)))


@pytest.mark.parametrize("likelihood", ["logit", "poisson", "softmax"])
def test_a_local_posterior_samples_and_saves(likelihood, tmp_path):
    model = variational(sgp.BlockDiagonal(6), likelihood)
    assert sgp.run_power_ep(model, 1.0, tolerance=1e-6).converged
    posterior, Xnew = model.posterior(neighbors=5), torch.randn(4, 2)
    loc, var = posterior(Xnew)
    close(posterior(Xnew, full_cov=True)[1].diagonal(0, -2, -1), var)
    draws = posterior.sample_paths(2000)(Xnew)
    assert ((draws.mean(0) - loc).abs() < 0.1 * var.sqrt()).all()
    close(draws.var(0), var, 0.2)
    posterior.save(tmp_path / "file")
    fresh = variational(sgp.BlockDiagonal(6), likelihood)
    fresh.load_state_dict(model.state_dict())
    copies = [fresh, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)]
    for other in [sgp.load_posterior(tmp_path / "file"), *(x.posterior(5) for x in copies)]:
        close(other(Xnew)[0], loc)
        close(other.predict(Xnew), posterior.predict(Xnew))


def test_sites_follow_a_kernel_that_changes(monkeypatch):
    monkeypatch.setattr("pyro_sgp.models.variational.BLOCK_EP_SCHEDULE", Schedule(0.7, 200, 1e-9))
    stale, fresh = settled(6)[0], variational(sgp.BlockDiagonal(6), "probit")
    for model in (stale, fresh):
        model.kernel.variance = torch.tensor(9.0)
    close(*(model.posterior(4)(fresh.Xu.detach())[0] for model in (stale, fresh)), 1e-6, 1e-7)


def test_too_few_sweeps_are_reported():
    with pytest.warns(sgp.NumericalWarning, match="did not converge"):
        result = sgp.run_power_ep(variational(sgp.BlockDiagonal(6), "logit"), 1.0, max_sweeps=2)
    assert (result.converged, result.sweeps) == (False, 2)


@pytest.mark.parametrize("variance", [0.01, 1.0, 25.0, 400.0])
def test_ten_uncertain_classes(variance):
    var = variance * (0.5 + torch.rand(10, 2))
    loc = 0.4 * max(variance, 1) ** 0.5 * torch.randn(10, 2).clamp(-1.5, 1.5)
    uniform = torch.quasirandom.SobolEngine(10, True, 0).draw(2**19, dtype=torch.float64)
    z = torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9))[..., None]
    close(log_expected_softmax(loc, var).exp(), (loc + var.sqrt() * z).softmax(1).mean(0), 0.01)


@pytest.mark.parametrize("var", [1e-4, 1.0, 30.0, 1e4])
def test_the_expected_sigmoid_matches_a_fine_grid_far_into_the_tails(var):
    loc, z = torch.tensor([-200.0, -20, -3, 0, 0.5, 8]), torch.linspace(-40, 40, 400_001)[:, None]
    terms = torch.nn.functional.logsigmoid(loc + var**0.5 * z) + (-z.square() / 2).log_softmax(0)
    close(log_expected_sigmoid(loc, torch.full_like(loc, var)), terms.logsumexp(0), 1e-7, 1e-8)


@pytest.mark.parametrize("spread", [0.3, 3.0, 100.0])
def test_the_tilted_moments_of_a_softmax_match_sampling(spread):
    loc, scale = spread * torch.randn(4, 6) / 2, spread * (0.5 + torch.rand(4, 6))
    y = torch.randint(4, (6,))
    uniform = torch.quasirandom.SobolEngine(4, True, 0).draw(2**17, dtype=torch.float64)
    f = loc + scale * torch.special.ndtri(uniform.clamp(1e-9, 1 - 1e-9))[..., None]
    weights = f.softmax(1)[:, y, range(6)][:, None]
    mean = (weights * f).sum(0) / weights.sum(0)
    variance = (weights * (f - mean).square()).sum(0) / weights.sum(0)
    found = softmax_moments(loc, scale.square(), y)
    close(found[0].exp(), weights.mean(0)[0], 0.02)
    close(found[1] / scale, mean / scale, 0, 0.02)
    close(found[2], variance, 0.03)


def test_the_negative_binomial_has_the_stated_moments():
    likelihood = sgp.likelihoods.NegativeBinomial(torch.tensor(2.5))
    X, _, Xu = data()
    model = sgp.VariationalSparseGP(X, torch.ones(23), ard(), Xu, likelihood)
    y = model.integrator().distribution(torch.tensor([4.0]).log())
    close(torch.cat([y.mean, y.variance]), torch.tensor([4.0, 4 + 16 / 2.5]))
