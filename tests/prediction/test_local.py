"""Local posteriors as a whole: joint moments, function samples, intervals and leave-one-out."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyro_sgp as sgp

from .. import dense
from ..problems import (
    APPROXIMATIONS,
    KERNELS,
    Trend,
    close,
    data,
    name,
    regression,
    same_with_gradients,
    variational,
    with_prior,
)

pytestmark = pytest.mark.filterwarnings("ignore::pyro_sgp.BlockPredictionWarning")
LENGTHSCALE = torch.tensor([0.7, 1.4])
EXACT = sgp.PowerEP(1.0, 23, learn_scale=False)
NOISE = torch.linspace(0.05, 0.4, 23)


@pytest.mark.parametrize("kernel", ["rbf", "matern32", "white", "linear"])
@pytest.mark.parametrize("k", [1, 6, 23])
@pytest.mark.parametrize("chunk", [None, 4])
def test_the_joint_covariance_matches_dense(kernel, k, chunk):
    sgp.settings.chunk_size = chunk
    model = regression(
        sgp.PowerEP(0.5, 5), KERNELS[kernel](), NOISE, outputs=(2,), mean_function=Trend()
    )
    posterior, Xnew = model.posterior(k), torch.randn(7, 2)
    loc, covariance = posterior(Xnew, full_cov=True)
    expected = dense.predict_locally_jointly(model, Xnew, k, LENGTHSCALE)
    close(loc, expected[0])
    close(covariance, expected[1].expand(2, 7, 7))
    close(covariance.diagonal(dim1=1, dim2=2), posterior(Xnew)[1])


@given(st.integers(0, 10**6), st.integers(1, 22), st.sampled_from(APPROXIMATIONS))
def test_the_joint_covariance_is_positive_semidefinite(seed, k, approx):
    model = regression(approx, seed=seed)
    Xnew = torch.cat([data(12, seed=seed + 1)[0], model.X[:3], model.X[:1]])
    assert torch.linalg.eigvalsh(model.posterior(k)(Xnew, full_cov=True)[1]).min() > -1e-10


def test_all_rows_as_neighbours_give_the_exact_gp():
    model, Xnew = regression(EXACT, noise=NOISE), torch.randn(5, 2)
    model.neighbors = 23
    loc, covariance = dense.exact_predict(model, Xnew)
    torch.testing.assert_close(model(Xnew, full_cov=True), (loc, covariance))
    draws = model.posterior().sample_paths(20_000, num_features=64)(Xnew)
    close(draws.mean(0), loc, 0, 0.025)
    close(draws.T.cov(), covariance, 0, 0.035)
    precision = (model.kernel(model.X) + NOISE.diag()).inverse()
    held = model.loo()
    close(held.var, 1 / precision.diagonal())
    close(held.loc, model.y - precision @ model.y / precision.diagonal())


@pytest.mark.parametrize("kernel", ["rbf", "matern12"])
def test_path_moments_match_the_joint_posterior(kernel):
    model = regression(sgp.PowerEP(0.5, 5), KERNELS[kernel](), outputs=(2,), mean_function=Trend())
    posterior, Xnew = model.posterior(4), torch.cat([model.X[:3] + 0.05, model.X[:2]])
    draws = posterior.sample_paths(20_000, num_features=64)(Xnew)
    loc, covariance = posterior(Xnew, full_cov=True)
    close(draws.mean(0), loc, 0, 0.02)
    close(draws[:, 1].T.cov(), covariance[1], 0, 0.02)
    assert torch.stack([draws[:, 0, 0], draws[:, 1, 0]]).corrcoef()[0, 1].abs() < 0.03


@pytest.mark.parametrize("k", [4, 23])
def test_a_path_is_one_function(k):
    paths, Xnew = regression().posterior(k).sample_paths(3), torch.randn(6, 2)
    close(torch.cat([paths(Xnew[:2]), paths(Xnew[2:])], -1), paths(Xnew))
    assert paths(Xnew[:0]).shape == (3, 0)
    assert torch.autograd.gradcheck(paths, Xnew[:2].requires_grad_())


@pytest.mark.parametrize("k", [5, 23])
def test_gradients_in_inputs_and_parameters_match_dense(k):
    model = regression(sgp.PowerEP(0.5, 5), mean_function=Trend())
    model.neighbors, Xnew = k, torch.randn(3, 2, requires_grad=True)
    weight = torch.randn(3, 3)
    found, expected = (
        loc.square().sum() + (weight * covariance).sum()
        for loc, covariance in (
            model(Xnew, full_cov=True),
            dense.predict_locally_jointly(model, Xnew, k, LENGTHSCALE),
        )
    )
    same_with_gradients(found, expected, [Xnew, *model.parameters()])


@pytest.mark.parametrize("approx", APPROXIMATIONS, ids=name)
@pytest.mark.parametrize("k", [None, 4, 22])
def test_leave_one_out_equals_real_refits(approx, k):
    model = regression(approx, noise=NOISE, outputs=(2,), mean_function=Trend())
    model.neighbors, sgp.settings.chunk_size = k, 10
    held, labels = model.loo(), model.block_labels
    for row in (0, 9, 22):
        keep, refit = torch.arange(23) != row, copy.deepcopy(model)
        blocks = labels[keep] if refit.block_state.has_blocks else None
        refit.set_data(model.X[keep], model.y[:, keep], partition=blocks)
        refit.noise = NOISE[keep]
        x, y, posterior = model.X[[row]], model.y[:, [row]], refit.posterior()
        expected = posterior(x, noiseless=False, noise=NOISE[row])
        expected += (posterior.log_predictive(x, y, noise=NOISE[row]),)
        close(torch.stack(held)[..., [row]], torch.stack(expected))


def test_leave_one_out_is_in_the_users_units_and_knows_equal_rows():
    X, y, _ = data(10)
    X, y = 1e3 + 50 * X.repeat(4, 1), y.repeat(4) + 0.1 * torch.randn(40)
    plain, raw = (sgp.SparseGPRegression.from_data(X, x, 4) for x in (y, 7 + 30 * y))
    for plain.neighbors in (None, 3):
        raw.neighbors = plain.neighbors
        (loc, var, density), found = plain.loo(), raw.loo()
        close(
            torch.stack(found),
            torch.stack([7 + 30 * loc, 900 * var, density - torch.tensor(30).log()]),
        )
    plain.neighbors = (
        2  # Fewer than the copies of a row, so the search may not return the row itself.
    )
    before = plain.loo().loc
    for row in (0, 35):
        plain.set_data(X, y.index_add(0, torch.tensor([row]), torch.ones(1)))
        moved = (plain.loo().loc - before).abs()
        assert moved[row] < 1e-9 and moved.max() > 0.01


def test_a_model_remembers_how_it_predicts(tmp_path):
    model, Xnew = regression(), torch.randn(4, 2)
    assert model.neighbors is variational().neighbors is None
    expected, everywhere = model.posterior(5)(Xnew), model(Xnew)
    model.neighbors = 5
    loaded = regression()
    loaded.load_state_dict(model.state_dict())
    model.posterior().save(tmp_path / "p")
    twins = (
        model.posterior(),
        sgp.load_posterior(tmp_path / "p"),
        pickle.loads(pickle.dumps(model)),
    )
    for predictor in (model, loaded, *twins):
        torch.testing.assert_close(predictor(Xnew), expected)
    torch.testing.assert_close(model.posterior(neighbors=0)(Xnew), everywhere)
    assert all(23 not in x.shape for x in model.posterior(0).buffers())
    loaded.load_state_dict(regression().state_dict())
    assert loaded.neighbors is None
    with pytest.raises(ValueError, match="neighbors to be an integer >= 0"):
        model.neighbors = 2.5


@pytest.mark.parametrize("k", [0, 5])
def test_gaussian_predictions_and_intervals(k):
    posterior, Xnew = regression().posterior(k), torch.randn(4, 2)
    close(posterior.predict(Xnew), posterior(Xnew)[0])
    for noiseless in (False, True):
        loc, var = posterior(Xnew, noiseless=noiseless)
        expected = stats.norm.interval(0.8, loc, var.sqrt())
        close(
            torch.stack(posterior.interval(Xnew, 0.8, noiseless)),
            torch.stack([*map(torch.tensor, expected)]),
        )
    with pytest.raises(ValueError, match="level between 0 and 1"):
        posterior.interval(Xnew, 95)


def test_the_interval_of_a_mixture_holds_its_level():
    draws = {"kernel.lengthscale": torch.tensor([[0.2, 0.3], [3.0, 5.0]])}
    posterior, Xnew = with_prior(regression()).posterior(samples=draws), torch.randn(4, 2)
    parts = [part(Xnew, noiseless=False) for part in posterior.components]
    for end, probability in zip(posterior.interval(Xnew, 0.9), (0.05, 0.95), strict=True):
        mass = sum(torch.special.ndtr((end - loc) / var.sqrt()) for loc, var in parts) / 2
        close(mass, torch.full((4,), probability))
    close(posterior.predict(Xnew), (parts[0][0] + parts[1][0]) / 2)


def test_predictions_and_intervals_of_other_likelihoods():
    Xnew = torch.randn(5, 2)
    for likelihood in ("logit", "softmax"):
        posterior = variational(None, likelihood).posterior()
        assert torch.equal(posterior.predict(Xnew), posterior.class_probs(Xnew).argmax(-1))
    with pytest.raises(ValueError, match="Classes have no interval"):
        posterior.interval(Xnew)

    posterior, state = variational(None, "student").posterior(), torch.get_rng_state()
    (loc, var), ends = posterior(Xnew), posterior.interval(Xnew, 0.9)
    assert torch.equal(state, torch.get_rng_state())
    close(posterior.predict(Xnew), loc)
    for end, probability in zip(ends, (0.05, 0.95), strict=True):
        mass = dense.integrate(
            lambda f, end=end: torch.tensor(stats.t.cdf(end - f, 5.0, scale=1.2)), loc, var
        )
        close(mass, torch.full((5,), probability), 0, 0.008)
    counts = variational(None, "poisson").posterior()
    loc, var = counts(Xnew)
    close(counts.predict(Xnew), (loc + var / 2).exp())
    assert all(torch.equal(end, end.round()) for end in counts.interval(Xnew))


def test_an_exact_posterior_keeps_its_factor_unless_it_really_moves():
    X = torch.rand(30, 2)
    posterior = sgp.autofit(X, (9 * X).sin().sum(1) + 0.3 * torch.randn(30)).posterior()
    expected, kept = posterior(X)[0], posterior._all_rows
    assert posterior.to(torch.float64)._all_rows is kept
    assert posterior.float()._all_rows is not kept
    close(posterior(X.float())[0].double(), expected, 1e-2, 1e-2)
