"""Local prediction, function samples and plots."""

import pytest
import torch
from pyro.contrib.gp import kernels

import pyro_sgp as sgp
from pyro_sgp.geometry.neighbors import NeighborSearch

from .. import dense
from ..problems import (
    APPROXIMATIONS,
    KERNELS,
    Trend,
    ard,
    close,
    data,
    known,
    name,
    regression,
    variational,
)

LENGTHSCALE = torch.tensor([0.7, 1.4])


@pytest.mark.parametrize("approx", APPROXIMATIONS, ids=name)
@pytest.mark.parametrize("build", [regression, variational])
def test_local_prediction_matches_dense(approx, build):
    sgp.settings.chunk_size = 3
    model, Xnew = build(approx, outputs=(2,), mean_function=Trend()), torch.randn(7, 2)
    loc, var = dense.predict_locally(model, Xnew, 6, LENGTHSCALE)
    close(
        torch.stack(model.posterior(neighbors=6)(Xnew)),
        torch.stack([loc, var.expand(2, -1)]) if var.dim() == 1 else torch.stack([loc, var]),
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_local_prediction_with_every_kernel_and_per_point_noise(kernel):
    model, Xnew = (
        regression(kernel=KERNELS[kernel](), noise=torch.linspace(0.1, 0.5, 23)),
        torch.randn(3, 2),
    )
    loc, var = dense.predict_locally(model, Xnew, 23, 1.0)
    var += model.kernel(Xnew, diag=True) - model.kernel(Xnew).diagonal()
    close(
        torch.stack(model.posterior(neighbors=99)(Xnew, noiseless=False, noise=0.3)),
        torch.stack([loc, var + 0.3]),
    )


@pytest.mark.parametrize("at_the_data", [True, False])
def test_all_neighbours_give_the_exact_gp(at_the_data):
    (X, y, Xu), Xnew = data(), torch.randn(5, 2)
    approx = sgp.Standard() if at_the_data else sgp.PowerEP(1.0, 23)
    model = sgp.SparseGPRegression(
        X, y, ard(kernels.Matern32), X if at_the_data else Xu, 0.2, approx=approx, jitter=1e-12
    )
    loc, cov = dense.exact_predict(model, Xnew)
    close(torch.stack(model.posterior(neighbors=23)(Xnew)), torch.stack([loc, cov.diagonal()]))


def test_a_model_on_a_batch_predicts_from_all_its_data():
    model, Xnew = variational(), torch.randn(3, 2)
    expected = model.posterior(neighbors=5)(Xnew)
    model.set_data(model.X[:4], model.y[:4])
    torch.testing.assert_close(model.posterior(neighbors=5)(Xnew), expected)


@pytest.mark.parametrize(("width", "tree"), [(2, True), (30, False)])
def test_both_searches_are_exact(width, tree):
    X, Xnew, metric = (
        torch.randn(40_000, width) + 1e6,
        torch.randn(9, width) + 1e6,
        torch.rand(width) + 0.5,
    )
    search = NeighborSearch(X, metric)
    assert (search.tree is not None) == tree
    expected = torch.stack([((X - x) * metric).square().sum(1).argsort()[:5] for x in Xnew])
    assert torch.equal(search(Xnew, 5), expected)


def test_local_refusals():
    with pytest.raises(ValueError, match="neighbors to be an integer >= 0"):
        regression().posterior(neighbors=-1)


@pytest.mark.parametrize("build", [regression, variational])
def test_global_prediction_after_spatial_power_ep_warns_once(build, recwarn):
    build(sgp.PowerEP(0.5, 5, "random")).posterior()
    model = build(sgp.PowerEP(0.5, 5))
    model.posterior(neighbors=3)
    assert not recwarn
    model.posterior()
    model(model.X)
    assert [w.category for w in recwarn] == [sgp.BlockPredictionWarning]


def test_the_warning_about_global_prediction_advises_the_models_own_neighbours():
    model = regression(sgp.PowerEP(0.5, 5))
    model.neighbors = 7
    with pytest.warns(sgp.BlockPredictionWarning, match=r"neighbors=7\)"):
        model.posterior(neighbors=0)


STATIONARY = {
    **{
        key: KERNELS[key]
        for key in (
            "rbf",
            "matern12",
            "matern32",
            "matern52",
            "active_dims",
            "rational",
            "periodic",
        )
    },
    "sum": lambda: kernels.Sum(kernels.Sum(ard(), kernels.Constant(2)), 0.3),
    "product": lambda: kernels.Product(ard(kernels.Matern32), kernels.Cosine(1)),
}


@pytest.mark.parametrize("kernel", STATIONARY)
def test_path_moments_match_the_posterior(kernel):
    model = regression(
        kernel=STATIONARY[kernel](), outputs=(2,), mean_function=Trend(), jitter=0.05
    )
    posterior, Xnew = model.posterior(), torch.randn(5, 2)
    draws = posterior.sample_paths(20_000, num_features=8)(Xnew)
    loc, cov = posterior(Xnew, full_cov=True)
    scale = cov.max().item()
    close(draws.mean(0), loc, 0, 0.03 * scale**0.5)
    close(draws.flatten(1).T.cov(), torch.block_diag(*cov), 0, 0.045 * scale)


def test_paths_are_consistent_and_differentiable():
    posterior, Xnew = variational(whiten=False).posterior(), torch.randn(6, 2, requires_grad=True)
    paths, again = (
        posterior.sample_paths(3, generator=torch.Generator().manual_seed(1)) for _ in range(2)
    )
    whole = paths(Xnew)
    sgp.settings.chunk_size = 2
    close(whole[:, 1:], again(Xnew[1:]))
    assert torch.autograd.gradcheck(paths, Xnew, fast_mode=True)


@pytest.mark.parametrize("kernel", ["linear", "white", "warped", "subclass"])
def test_paths_refuse_other_kernels(kernel):
    with pytest.raises(NotImplementedError, match="stationary"):
        regression(kernel=KERNELS[kernel]()).posterior().sample_paths(1)


def test_plots_show_the_posterior_mean():
    model = known(None)
    line = sgp.plot(model.posterior(), model.X, model.y).lines[1]
    close(line.get_ydata(), model(torch.tensor(line.get_xdata()))[0].detach())
    model = regression()
    image = (
        sgp.plot(model.posterior(neighbors=5), model.X, model.y, resolution=9)
        .collections[0]
        .get_array()
    )
    corner = torch.stack([model.X[:, 0].max(), model.X[:, 1].min()])[None]
    close(image.data[0, -1:], model.posterior(neighbors=5)(corner)[0])
    with pytest.raises(ValueError, match="one or two input columns"):
        sgp.plot(sgp.SparseGPRegression.from_data(torch.randn(9, 3), torch.randn(9)).posterior())


def test_converting_paths_leaves_the_posterior_alone():
    posterior = regression().posterior()
    posterior.sample_paths(2).float()
    assert posterior.Luu.dtype == posterior.kernel.lengthscale.dtype == torch.float64


def test_plotted_data_share_the_colour_bar():
    model = regression()
    image, points = sgp.plot(model.posterior(), model.X, model.y, resolution=5).collections
    close(points.get_facecolors(), image.to_rgba(model.y.numpy()))


def test_one_column_with_or_without_its_dimension():
    X = torch.linspace(0, 1, 4)
    for Xu in (X, X[:, None]):
        latent = sgp.LatentGP("gp", kernels.RBF(1), Xu)
        latent.u_loc.data = torch.randn(4)
        torch.testing.assert_close(latent(X[:, None] / 2), latent(X / 2))


SMOOTH = {
    **{key: KERNELS[key] for key in ("rbf", "matern32", "matern52", "rational", "warped")},
    "sum": lambda: kernels.Sum(ard(kernels.Matern52), KERNELS["periodic"]()),
    "product": lambda: kernels.Product(ard(kernels.Matern32), ard()),
}


def check_curvature(predict, X):
    """Autograd's Hessian at each row is the difference quotient of the gradient."""

    def gradient(X):
        return torch.autograd.grad(predict(X).sum(), X, create_graph=True)[0]

    X = X.detach().clone().requires_grad_()
    for direction in torch.eye(2):
        (found,) = torch.autograd.grad((gradient(X) * direction).sum(), X)
        expected = (gradient(X + 1e-5 * direction) - gradient(X - 1e-5 * direction)) / 2e-5
        close(found, expected, 1e-3, 2e-3)


@pytest.mark.parametrize("kernel", SMOOTH)
def test_input_hessians_at_training_and_inducing_points(kernel):
    X, y, _ = data(30)
    model = sgp.SparseGPRegression(X, y, SMOOTH[kernel](), X[:12], torch.tensor(0.2), jitter=0)
    local, posterior = model.posterior(neighbors=6), model.posterior()
    for predictor in (local, posterior):
        check_curvature(lambda x, predictor=predictor: predictor(x)[0], X)
        check_curvature(lambda x, predictor=predictor: predictor(x)[1], X)
        close(predictor(X.clone().requires_grad_())[1], predictor(X)[1])
    check_curvature(lambda x: posterior(x, full_cov=True)[1].diagonal(), X)
    if kernel != "warped":
        check_curvature(posterior.sample_paths(2, num_features=8), X)


@pytest.mark.parametrize("neighbors", [None, 6])
def test_input_hessians_from_torch_func(neighbors):
    model = regression(kernel=KERNELS["matern52"]())
    posterior = model.posterior(neighbors)

    def variance(x):
        return posterior(x[None])[1][0]

    found = torch.func.hessian(variance)(model.X[0])
    close(found, torch.autograd.functional.hessian(variance, model.X[0]))


def test_too_many_paths_are_refused_with_the_limit():
    with pytest.raises(ValueError, match=r"the limit is 65,536 paths.*max_path_bytes"):
        regression().posterior().sample_paths(100_000)
