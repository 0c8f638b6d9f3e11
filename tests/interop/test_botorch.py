"""The BoTorch model, with BoTorch itself."""

import pandas as pd
import pytest
import torch

import pyro_sgp as sgp

from .. import dense
from ..problems import close, data, regression

pytest.importorskip("botorch")

from botorch import acquisition
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

from pyro_sgp.botorch import as_botorch

BOUNDS = torch.tensor([[-5.0, 0.0], [10.0, 15.0]], dtype=torch.float64)


@pytest.mark.parametrize("neighbors", [0, 23])
@pytest.mark.parametrize("q", [1, 3, 130])
def test_each_batch_has_the_dense_joint_posterior(neighbors, q):
    model = regression(sgp.PowerEP(1.0, 23, learn_scale=False) if neighbors else sgp.Standard())
    X, adapter = torch.rand(2, 2, q, 2), as_botorch(model.posterior(neighbors))
    found, noisy = adapter.posterior(X), adapter.posterior(X, observation_noise=True)
    loc, cov = (dense.exact_predict if neighbors else dense.predict)(model, X[1, 0])
    close(found.mean[1, 0, :, 0], loc)
    close(found.distribution.covariance_matrix[1, 0], cov, atol=1e-8)
    close(noisy.variance, found.variance + model.noise)
    given = adapter.posterior(X, observation_noise=torch.full((q, 1), 0.3))
    close(given.variance, found.variance + 0.3)


@pytest.mark.parametrize("neighbors", [0, 6])
def test_gradients_in_the_inputs(neighbors):
    adapter = as_botorch(regression().posterior(neighbors))
    for function, q in (
        (acquisition.LogExpectedImprovement(adapter, 0.5), 1),
        (acquisition.qLogExpectedImprovement(adapter, 0.5), 2),
    ):
        assert torch.autograd.gradcheck(function, torch.rand(3, q, 2, requires_grad=True))


def test_several_outputs():
    X = torch.rand(30, 2)
    posterior = sgp.autofit(X, torch.stack([X[:, 0].sin(), X.prod(1)], 1)).posterior()
    adapter, Xnew, weights = as_botorch(posterior), torch.rand(4, 3, 2), torch.tensor([1.0, -2.0])
    loc, cov = posterior(Xnew[2], full_cov=True)
    close(adapter.posterior(Xnew).mean[2], loc.T)
    close(adapter.posterior(Xnew, [1]).mean[2, :, 0], loc[1])
    total = adapter.posterior(Xnew, posterior_transform=ScalarizedPosteriorTransform(weights))
    close(total.distribution.covariance_matrix[2], cov[0] + 4 * cov[1])
    with pytest.raises(TypeError, match=r"model.posterior\(\)"):
        as_botorch(regression())


def branin(X):
    a, b = X.unbind(-1)
    valley = b - 5.1 * (a / (2 * torch.pi)) ** 2 + 5 * a / torch.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * torch.pi)) * a.cos() + 10


def test_bayesian_optimisation_finds_the_minimum_of_branin():
    X = BOUNDS[0] + 15 * torch.quasirandom.SobolEngine(2, True, seed=0).draw(14)
    for step in range(16):
        adapter, y = as_botorch(sgp.autofit(X, -branin(X)).posterior()), -branin(X)
        if step < 2:
            function = acquisition.qLogNoisyExpectedImprovement(adapter, X)
        else:
            function = acquisition.LogExpectedImprovement(adapter, y.max())
        new, _ = optimize_acqf(function, BOUNDS, 1 + (step < 2), 3, 128, {"maxiter": 30})
        X = torch.cat([X, new])
    assert branin(X[:14]).min() > 1
    assert branin(X).min() < 0.397887 + 0.05


@pytest.mark.parametrize("outputs", [(), (2,)])
def test_noise_known_for_each_row_is_averaged_for_new_ones(outputs):
    (X, y, _), noise = data(outputs=outputs), torch.linspace(0.01, 0.2, 23)
    adapter = as_botorch(sgp.autofit(X, 5 * y, noise=noise).posterior())
    noisy, plain = (adapter.posterior(X[:3], observation_noise=x) for x in (True, False))
    close(noisy.variance, plain.variance + noise.mean())
    if not outputs:
        assert acquisition.qMaxValueEntropy(adapter, X)(X[:3, None]).isfinite().all()


def test_empty_batches_and_tables():
    X, y, _ = data()
    frame = pd.DataFrame(X.numpy(), columns=["a", "b"])
    adapter = as_botorch(sgp.autofit(frame, y).posterior())
    for q in (1, 3):
        assert adapter.posterior(torch.zeros(0, q, 2)).mean.shape == (0, q, 1)
    close(adapter.posterior(frame[["b", "a"]]).mean, adapter.posterior(X).mean)


@pytest.mark.parametrize("maximize", [True, False])
def test_improvements_on_a_log_scale_are_those_of_a_log_normal(maximize):
    X = torch.linspace(0, 3, 25)[:, None]
    y = (3 * (2 * X[:, 0]).sin() + 0.1 * torch.randn(25)).exp()
    posterior, new = (
        sgp.autofit(X, y, transform="log").posterior(),
        torch.tensor([[[3.4]], [[-0.3]]]),
    )
    adapter, (mean, var), best = as_botorch(posterior), posterior(new[:, 0]), 1.5
    spread, sign = (var / mean**2).log1p().sqrt(), 1 if maximize else -1
    z = torch.special.ndtri((torch.arange(400_000) + 0.5) / 400_000)[:, None]
    gains = sign * (mean * (spread * z - spread**2 / 2).exp() - best)
    close(adapter.posterior(new).mean.flatten(), mean)
    close(adapter.posterior(new).variance.flatten(), var)
    analytic = acquisition.LogExpectedImprovement(adapter, best, maximize=maximize)
    close(analytic(new).exp(), gains.relu().mean(0), 0.01, 1e-6)
    assert torch.autograd.gradcheck(analytic, new.clone().requires_grad_())
    chance = acquisition.ProbabilityOfImprovement(adapter, best, maximize=maximize)
    close(chance(new), (gains > 0).double().mean(0), 1e-3, 1e-5)
    signed = ScalarizedPosteriorTransform(torch.tensor([1.0 * sign]))
    sampler = SobolQMCNormalSampler(torch.Size([8192]), seed=0)
    sampled = acquisition.qLogExpectedImprovement(adapter, sign * best, sampler, None, signed)
    close(sampled(new).exp(), gains.relu().mean(0), 0.05, 1e-3)
    noisy = adapter.posterior(new, observation_noise=torch.tensor([[0.5]]))
    close(noisy.variance.flatten(), var + 0.5)
    assert noisy.rsample(torch.Size([500])).min() > 0
