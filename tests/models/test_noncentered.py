"""LatentGP under NUTS and autoguides."""

import pickle
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.contrib.gp.kernels import RBF, Matern32
from pyro.infer import HMC, MCMC, NUTS, Predictive, Trace_ELBO, TraceMeanField_ELBO, autoguide
from pyro.nn import PyroSample
from pyro.ops.stats import effective_sample_size

import pyro_sgp as sgp

from ..problems import Trend, ard, close, data, same_with_gradients, train

NOISE = 0.3


def observed(gp, X, y=None):
    f = gp.model(X)
    with pyro.plate("data", len(X)):
        pyro.sample("y", dist.Normal(f, NOISE**0.5), obs=y)


def wrap(gp):
    return sgp.noncentered(partial(observed, gp))


def on_a_line(rows=20, inducing=4, priors=False, **options):
    X = 6 * torch.rand(rows, generator=torch.Generator().manual_seed(0))
    kernel = Matern32(1)
    if priors:
        kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 0.3))
    gp = sgp.LatentGP("gp", kernel, torch.linspace(0, 6, inducing), **options)
    return gp, X, X.sin() + 0.5 * (7 * X).cos()


def exact(gp, X, y, Xnew):
    gain = gp.kernel(Xnew, X) @ (gp.kernel(X) + NOISE * torch.eye(len(X))).inverse()
    return (gain @ y).detach(), (gp.kernel(Xnew) - gain @ gp.kernel(X, Xnew)).diag().detach()


def dense_parts(gp, X):
    """The projection on whitened u, and the residual covariance with its floor."""
    Kuu = gp.kernel(gp.Xu) + gp.jitter * torch.eye(len(gp.Xu))
    a = gp.kernel(X, gp.Xu) @ torch.linalg.cholesky(Kuu).inverse().mT
    return a, gp.kernel(X) - a @ a.mT + gp.jitter * torch.eye(len(X))


def f_at(wrapped, X, u, noise):
    model = poutine.condition(wrapped, data={"gp.u": u, "gp.f_residual": noise})
    return poutine.trace(model).get_trace(X).nodes["gp.f"]["value"]


@given(st.integers(1, 30), st.integers(1, 12), st.sampled_from(["spatial", "random"]))
def test_f_has_the_block_independent_prior(rows, size, partition):
    pyro.clear_param_store()
    X, _, Xu = data()
    X = torch.cat([X, X + 0.3])[:rows]
    gp = sgp.LatentGP("gp", ard(), Xu, approx=sgp.BlockDiagonal(size, partition))
    draws = torch.zeros(len(Xu)), torch.zeros(rows)
    root = torch.cat(torch.autograd.functional.jacobian(partial(f_at, wrap(gp), X), draws), 1)
    labels, (a, D) = gp.sampled_rows.partition.labels(), dense_parts(gp, X)
    assert labels.bincount().max() <= size
    close(root @ root.mT, a @ a.mT + D * (labels[:, None] == labels))


def test_values_and_gradients_equal_dense_algebra():
    X, _, Xu = data()
    approx = sgp.BlockDiagonal(8, "contiguous")
    gp = sgp.LatentGP("gp", ard(), Xu, approx=approx, mean_function=Trend())
    u, noise = torch.randn(len(Xu), requires_grad=True), torch.randn(len(X), requires_grad=True)
    f, (a, D), labels = f_at(wrap(gp), X, u, noise), dense_parts(gp, X), torch.arange(23) // 8
    tril = torch.linalg.cholesky(D * (labels[:, None] == labels))
    expected, weights = gp.mean_function(X) + a @ u + tril @ noise, torch.randn(len(X))
    inputs = [u, noise, *gp.kernel.parameters(), *gp.mean_function.parameters()]
    same_with_gradients(f @ weights, expected @ weights, inputs)


@pytest.mark.filterwarnings("error::UserWarning")
def test_nuts_with_one_block_gives_the_exact_gp():
    gp, X, y = on_a_line(50, 5)
    wrapped, Xnew = wrap(gp), torch.tensor([0.4, 2.7, 6.5])
    mcmc = MCMC(NUTS(wrapped), 200, 60, disable_progbar=True)
    mcmc.run(X, y)
    for inputs in (X, Xnew):
        f = Predictive(wrapped, mcmc.get_samples())(inputs)["gp.f"].reshape(200, -1)
        (loc, var), size = exact(gp, X, y, inputs), effective_sample_size(f[None])
        assert size.median() > 200 / 3
        assert ((f.mean(0) - loc) / (var / size).sqrt()).abs().max() < 4
        squares = (f - loc).square() / var
        error = (2 / effective_sample_size(squares[None])).sqrt()
        assert ((squares.mean(0) - 1) / error).abs().max() < 4
    found = gp.posterior(samples=mcmc.get_samples())(Xnew)
    assert ((found[0] - loc) / (var / size).sqrt()).abs().max() < 4
    close(found[1], var, rtol=0.3)


@pytest.mark.parametrize("kind", ["AutoDelta", "AutoNormal", "AutoLowRankMultivariateNormal"])
@pytest.mark.parametrize("loss", [Trace_ELBO, TraceMeanField_ELBO])
@pytest.mark.filterwarnings("error::UserWarning")
def test_autoguides_find_the_exact_mean(kind, loss):
    gp, X, y = on_a_line()
    gp.kernel.requires_grad_(False)
    wrapped, Xnew = wrap(gp), torch.tensor([0.4, 2.7])
    guide = getattr(autoguide, kind)(wrapped)
    optim = pyro.optim.ClippedAdam({"lr": 0.15, "lrd": 0.98})
    objective = loss(16, 1, vectorize_particles=True)
    train(wrapped, guide, X, y, loss=objective, steps=120, optim=optim)
    expected = exact(gp, X, y, Xnew)[0]
    close(gp.posterior(samples=guide.median())(Xnew)[0], expected, atol=0.06)
    draws = Predictive(wrapped, guide=guide, num_samples=300, parallel=True)(Xnew)["gp.f"]
    close(draws.reshape(300, 2).mean(0), expected, atol=0.15)
    draws = Predictive(guide, num_samples=60)(X, y)
    close(gp.posterior(samples=draws)(Xnew)[0], expected, atol=0.25)


@pytest.mark.parametrize("outputs", [(), (2,)])
def test_new_inputs_are_conditioned_on_the_block_of_their_nearest_row(outputs, tmp_path):
    gp, X, _ = on_a_line(approx=sgp.BlockDiagonal(7), latent_shape=outputs)
    u, noise, Xnew = torch.randn(*outputs, 4), torch.randn(*outputs, 20), 6 * torch.rand(9)
    wrapped = sgp.noncentered(gp.model)
    f, labels = f_at(wrapped, X, u, noise), gp.sampled_rows.partition.labels()
    posterior = gp.posterior(samples={"gp.u": u, "gp.f_residual": noise})
    posterior.save(tmp_path / "draws.pt")
    a, D = dense_parts(gp, torch.cat([X, Xnew]))
    for found in (posterior, sgp.load_posterior(tmp_path / "draws.pt")):
        loc, var = found(Xnew)
        for i, x in enumerate(Xnew):
            rows = (labels == labels[(X - x).abs().argmin()]).nonzero()[:, 0]
            w = torch.linalg.solve(D[rows][:, rows], D[rows, 20 + i])
            close(loc[..., i], u @ a[20 + i] + (f[..., rows] - u @ a[rows].mT) @ w)
            close(
                var[..., i], (D[20 + i, 20 + i] - gp.jitter - w @ D[rows, 20 + i]).expand(outputs)
            )
    close(posterior(Xnew, full_cov=True)[1].diagonal(0, -2, -1), var)
    paths = posterior.components[0].sample_paths(500, num_features=64)(Xnew)
    assert ((paths.mean(0) - loc) / (var / 500).sqrt()).abs().max() < 4


def test_draws_predict_counts_and_classes():
    gp, X, _ = on_a_line(priors=True)
    wrapped, Xnew = wrap(gp), torch.tensor([0.4, 7.0])
    wrapped(X)
    samples = Predictive(wrapped, num_samples=6)(X)
    parts = gp.posterior(samples=samples).components
    close(
        torch.stack([x.kernel.lengthscale for x in parts]), samples["gp.kernel.lengthscale"][:, 0]
    )
    f = torch.cat([dist.Normal(m, v.sqrt()).sample([20_000]) for m, v in (x(Xnew) for x in parts)])
    counts = gp.posterior(samples=samples, likelihood=sgp.likelihoods.Poisson())
    close(counts.predict(Xnew), f.exp().mean(0), rtol=0.03)
    ends = torch.poisson(f.exp()).quantile(torch.tensor([0.1, 0.9]), 0)
    close(torch.stack(counts.interval(Xnew, 0.8)), ends, atol=1)
    labels = gp.posterior(samples=samples, likelihood=sgp.likelihoods.Binary())
    close(labels.class_probs(Xnew)[:, 1], f.sigmoid().mean(0), atol=0.005)
    assert torch.equal(labels.predict(Xnew), labels.class_probs(Xnew).argmax(-1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("approx", [None, sgp.Diagonal(), sgp.BlockDiagonal(5)], ids=str)
@pytest.mark.parametrize("jitter", [1e-6, 0.0])
@pytest.mark.filterwarnings("ignore::pyro_sgp.NumericalWarning")
def test_gradients_are_finite_with_inducing_inputs_on_the_data(dtype, approx, jitter):
    X = torch.linspace(0, 3, 12, dtype=dtype).repeat(2)
    gp = sgp.LatentGP("gp", RBF(1).to(dtype), X[:12], approx=approx, jitter=jitter)
    f = f_at(wrap(gp), X, torch.randn(12, dtype=dtype), torch.randn(24, dtype=dtype))
    gradients = torch.stack(torch.autograd.grad(f.square().sum(), list(gp.kernel.parameters())))
    assert f.dtype == dtype
    assert gradients.abs().max() < 1e4


@pytest.mark.parametrize("sampler", [partial(NUTS, max_tree_depth=2), partial(HMC, num_steps=2)])
@pytest.mark.filterwarnings("error::UserWarning")
def test_several_gps_and_outputs_inside_plates_go_to_arviz(sampler):
    first, X, y = on_a_line(priors=True, latent_shape=(2,), approx=sgp.BlockDiagonal(8))
    second, y = sgp.LatentGP("spread", RBF(1), X[:3]), torch.stack([y, -y])

    def model(X, y=None):
        with pyro.plate("data", len(X)):
            f, log_scale = first.model(X), second.model(X)
            with pyro.plate("kinds", 2):
                pyro.sample("y", dist.Normal(f, log_scale.exp()), obs=y)

    wrapped = sgp.noncentered(model)
    mcmc = MCMC(sampler(wrapped), 5, 8, disable_progbar=True)
    mcmc.run(X, y)
    export = sgp.to_arviz(mcmc)
    f, log_scale = (export.posterior[name] for name in ("gp.f", "spread.f"))
    assert f.dims[2:] == export.posterior["gp.f_residual"].dims[2:] == ("output", "point")
    assert export.posterior["gp.u"].dims[2:] == ("output", "inducing")
    given = dist.Normal(torch.tensor(f.values), torch.tensor(log_scale.values).exp()[:, :, None])
    close(torch.tensor(export.log_likelihood["y"].values), given.log_prob(y))
    again = Predictive(wrapped, mcmc.get_samples())
    close(again(X)["gp.f"].reshape(f.shape), torch.tensor(f.values))
    assert again(X[:3] + 0.1)["y"].shape == (5, 2, 3)
    assert first.posterior(samples=mcmc.get_samples())(X[:3])[0].shape == (2, 3)


def test_a_plate_around_the_gp_gives_independent_functions():
    gp, X, y = on_a_line()

    def model(X, y=None):
        with pyro.plate("units", 3, dim=-2):
            f = gp.model(X)
            with pyro.plate("data", len(X)):
                pyro.sample("y", dist.Normal(f, NOISE**0.5), obs=y)

    gp.kernel.requires_grad_(False)
    wrapped, y, Xnew = sgp.noncentered(model), torch.stack([y, -y, 0 * y]), X[:4] + 0.01
    guide = autoguide.AutoDelta(wrapped)
    optim = pyro.optim.ClippedAdam({"lr": 0.15, "lrd": 0.98})
    train(wrapped, guide, X, y, loss=Trace_ELBO(), steps=120, optim=optim)
    expected = exact(gp, X, y.mT, Xnew)[0].mT
    close(
        gp.posterior(samples=Predictive(guide, num_samples=1)(X, y))(Xnew)[0], expected, atol=0.02
    )
    f = Predictive(wrapped, guide=guide, num_samples=1)(Xnew)["gp.f"]
    close(f.reshape(3, 4), expected, atol=0.1)


def test_one_gp_feeds_another():
    first, X, y = on_a_line()
    second = sgp.LatentGP("outer", RBF(1), torch.linspace(-2, 2, 4))
    wrapped = sgp.noncentered(lambda X, y=None: observed(second, first.model(X), y))
    guide = autoguide.AutoNormal(wrapped)
    before = Trace_ELBO(10).loss(wrapped, guide, X, y)
    train(wrapped, guide, X, y, loss=Trace_ELBO(), steps=60)
    assert Trace_ELBO(10).loss(wrapped, guide, X, y) < before - 10
    assert Predictive(wrapped, guide=guide, num_samples=2)(X[:3])["y"].shape == (2, 3)


def test_mini_batches_train_an_autoguide_but_are_refused_by_nuts():
    gp, X, y = on_a_line(200, 8)

    def model():
        with pyro.plate("data", 200, subsample_size=50) as rows:
            pyro.sample("y", dist.Normal(gp.model(X[rows]), NOISE**0.5), obs=y[rows])

    wrapped = sgp.noncentered(model)
    guide = autoguide.AutoNormal(wrapped)
    train(wrapped, guide, loss=Trace_ELBO(), steps=120)
    assert (gp.posterior(samples=guide.median())(X)[0] - X.sin()).abs().mean() < 0.15
    with pytest.raises(ValueError, match="Expected all 200 rows"):
        MCMC(NUTS(wrapped), 1, 1, disable_progbar=True).run()


def test_draws_mean_the_same_in_a_new_process():
    gp, X, y = on_a_line(approx=sgp.BlockDiagonal(6), priors=True)
    wrapped = wrap(gp)
    fresh = pickle.loads(pickle.dumps(wrapped))
    mcmc = MCMC(NUTS(wrapped, max_tree_depth=2), 3, 3, disable_progbar=True)
    mcmc.run(X, y)
    samples = mcmc.get_samples()
    close(*(Predictive(model, samples)(X)["gp.f"] for model in (fresh, wrapped)))
    other = on_a_line(approx=sgp.BlockDiagonal(6), priors=True)[0]
    with pytest.raises(ValueError, match="Pass them as X="):
        other.posterior(samples=samples)
    close(other.posterior(samples=samples, X=X)(X + 1)[0], gp.posterior(samples=samples)(X + 1)[0])
    with pytest.raises(ValueError, match="are for 20 rows"):
        Predictive(wrap(other), samples)(X[:5])
    with pytest.raises(ValueError, match="Expected draws of"):
        gp.posterior(samples={"gp.u": samples["gp.u"]})
    with pytest.warns(UserWarning, match=r"posterior\(samples=...\)"):
        gp.posterior()


def test_the_gps_own_guide_works_on_the_wrapped_model():
    gp, X, y = on_a_line()
    losses = [
        sgp.StructuredELBO().loss(model, lambda X, y: gp.guide(X), X, y)
        for model in (wrap(gp), partial(observed, gp))
    ]
    assert losses[0] == losses[1]


@pytest.mark.parametrize("method", ["nuts", "autoguide"])
def test_the_unwrapped_model_warns_of_the_remedy(method):
    gp, X, y = on_a_line()
    model = partial(observed, gp)
    with pytest.warns(UserWarning, match=r"pyro_sgp.noncentered\(model\)"):
        if method == "nuts":
            MCMC(NUTS(model, max_tree_depth=1), 1, 1, disable_progbar=True).run(X, y)
        else:
            train(model, autoguide.AutoNormal(model), X, y, loss=Trace_ELBO(), steps=1)
