"""Situations that break other sparse GP libraries. Those about batches, fit and saving are in
test_batches.py, test_fit.py and test_saving.py; memory is in test_regression.py."""

import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib import gp
from pyro.nn import PyroSample

import pyro_sgp as sgp

from ..problems import (
    KERNELS,
    LABELS,
    LIKELIHOODS,
    Trend,
    ard,
    close,
    data,
    name,
    objective,
    regression,
    train,
    variational,
)


class Wrapped(pyro.nn.PyroModule):
    """A LatentGP with data, so that it can go through the same cases."""

    def __init__(self, X, y, kernel, Xu, noise, approx, **options):
        super().__init__()
        self.X, self.y, self.noise = X, y, noise
        self.gp = sgp.LatentGP(
            "gp", kernel, Xu, approx=approx, latent_shape=y.shape[:-1], **options
        )

    def model(self):
        pyro.sample("y", dist.Normal(self.gp.model(self.X), self.noise**0.5).to_event(), obs=self.y)

    def guide(self):
        self.gp.guide(self.X)

    def forward(self, X, full_cov=False):
        return self.gp(X, full_cov)


def build(kind, X, y, Xu, kernel=None, noise=0.2, approx=None, **options):
    kernel, approx = kernel or ard(), approx or sgp.BlockDiagonal(8)
    noise = torch.as_tensor(noise)
    if kind == "collapsed":
        return sgp.SparseGPRegression(X, y, kernel, Xu, noise, approx=approx, **options)
    if kind == "latent":
        return Wrapped(X, y, kernel, Xu, noise, approx, **options)
    return sgp.VariationalSparseGP(
        X, y, kernel, Xu, gp.likelihoods.Gaussian(noise), approx=approx, **options
    )


every_model = pytest.mark.parametrize("kind", ["collapsed", "variational", "latent"])
with_data = pytest.mark.parametrize("kind", ["collapsed", "variational"])
every_loss = pytest.mark.parametrize(
    ("kind", "alpha"),
    [("collapsed", 0), *((kind, a) for kind in ("variational", "latent") for a in (0, 0.5))],
)


def from_data(kind, X, y, *args, **options):
    if kind == "collapsed":
        return sgp.SparseGPRegression.from_data(X, y, *args, **options)
    return sgp.VariationalSparseGP.from_data(X, y, gp.likelihoods.Gaussian(), *args, **options)


def is_sound(model, alpha, X):
    loss = objective(model, sgp.BlackBoxAlpha(alpha))
    grads = torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)
    variances = torch.cat([model(X)[1], model(X[:50], full_cov=True)[1].diagonal()])
    return all(x.isfinite().all() for x in (loss, *grads)) and (variances >= 0).all()


@every_loss
def test_two_models_under_svi_share_nothing(kind, alpha):
    def run(model):
        return train(model.model, model.guide, loss=sgp.BlackBoxAlpha(alpha), steps=3)

    def pair():
        return [build(kind, *data(seed=seed), mean_function=Trend()) for seed in (0, 1)]

    solo = []
    for model in pair():
        pyro.clear_param_store()
        solo.append(run(model) + run(model))
    first, second = pair()
    turns = [run(model) for model in (first, second, first, second)]
    close([turns[0] + turns[2], turns[1] + turns[3]], solo)


def test_calling_a_kernel_directly_does_not_swap_its_parameters():
    first, second = regression(), regression()
    X = first.X
    expected = second.kernel(X)
    train(first.model, first.guide, steps=2)
    close(second.kernel(X), expected)
    assert first.kernel.variance != second.kernel.variance


@pytest.mark.parametrize("steps", [0, 3])
def test_a_stock_model_in_the_store_is_not_adopted(steps):
    expected = objective(regression())
    pyro.clear_param_store()
    X, y, Xu = data(seed=1)
    stock = gp.models.SparseGPRegression(X, y, gp.kernels.RBF(2), Xu)
    stock(X)
    if steps:
        gp.util.train(stock, num_steps=steps)
        del stock
    close(objective(regression()), expected)


@every_loss
def test_four_outputs_are_four_models(kind, alpha):
    X, y, Xu = data(outputs=(4,))
    if kind == "latent" and alpha:
        y = y[:2]  # Beyond two values per point, a user's likelihood is sampled.
    loss = sgp.BlackBoxAlpha(alpha)
    each = sum(objective(build(kind, X, row, Xu), loss) for row in y)
    close(
        objective(build(kind, X, y, Xu), loss),
        each,
        0.01 if len(y) == 4 and kind == "latent" else 1e-6,
    )


def test_natural_steps_on_four_outputs_match_single_ones():
    X, y, Xu = data(outputs=(4,))
    models = [build("variational", X, targets, Xu) for targets in (y, *y)]
    for model in models:
        sgp.NaturalGradient(model, 0.4).step()
    close(models[0].u_scale_tril, torch.stack([model.u_scale_tril for model in models[1:]]))
    close(models[0].u_loc, torch.stack([model.u_loc for model in models[1:]]))


@every_loss
@pytest.mark.parametrize("jitter", [1e-6, 0.0])
@pytest.mark.parametrize("inducing", ["duplicated", "data"])
@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_singular_inducing_points_in_float32(float32, kind, alpha, jitter, inducing, kernel):
    X, y, Xu = data(60)
    model = build(
        kind, X, y, X if inducing == "data" else Xu.repeat(2, 1), KERNELS[kernel](), jitter=jitter
    )
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        assert is_sound(model, alpha, X)
        terms = sgp.StructuredELBO().terms(model.model, model.guide)
    assert all(value >= 0 for site, value in terms.items() if not site.endswith("y"))
    assert len(seen) <= 1
    if inducing == "duplicated":
        assert [w.category for w in seen] == [sgp.NumericalWarning] * (jitter == 0)


@every_loss
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dense_data_with_tiny_noise(kind, alpha, dtype):
    torch.set_default_dtype(dtype)
    X = torch.linspace(0, 1, 500)
    model = build(kind, X, X.sin(), X[::25], gp.kernels.RBF(1), 1e-6)
    if kind == "variational":
        sgp.NaturalGradient(model, 1.0).step()
    assert is_sound(model, alpha, X)


@pytest.mark.parametrize(
    "approx", [sgp.Standard(), sgp.BlockDiagonal(), sgp.PowerEP(0.5, 64)], ids=name
)
@pytest.mark.parametrize(("lengthscale", "dtype"), [(1.0, torch.float32), (30.0, torch.float64)])
@with_data
def test_float32_is_used_only_where_it_is_accurate(kind, approx, lengthscale, dtype):
    X = torch.randn(1200, 5)
    kernel = gp.kernels.RBF(5, lengthscale=torch.tensor(lengthscale))
    model = build(kind, X, X[:, 0].sin(), X[:64] + 0.1, kernel, approx=approx).float()
    assert model.inducing_prior().working_dtype(torch.float32, 1200, torch.tensor(0.2)) == dtype
    single = objective(model)
    grad = torch.autograd.grad(single, model.Xu)[0]
    assert single.dtype == grad.dtype == model.posterior(5)(X[:2])[0].dtype == torch.float32
    double = objective(model.double())
    close(single.double(), double, 1e-5)
    expected = torch.autograd.grad(double, model.Xu)[0]
    assert (grad - expected).norm() < 1e-3 * expected.norm()


def test_a_kernel_that_is_no_covariance_gets_a_clear_error():
    X = 3 * torch.randn(30, 2)
    with pytest.raises(torch.linalg.LinAlgError, match="not a valid covariance"):
        objective(build("collapsed", X, X[:, 0], X, gp.kernels.Cosine(2)))


@every_loss
def test_a_scalar_prior_on_an_ard_lengthscale_trains(kind, alpha):
    kernel = ard()
    kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 0.3))
    model = build(kind, *data(), kernel)
    losses = train(model.model, model.guide, loss=sgp.BlackBoxAlpha(alpha), steps=8)
    assert losses[-1] < losses[0]


@pytest.mark.parametrize("make", [regression, variational])
@pytest.mark.parametrize("change", ["data", "state", "kernel"])
@pytest.mark.filterwarnings("ignore::pyro_sgp.BlockPredictionWarning")
def test_nothing_is_stale_after_a_prediction(make, change):
    approx, Xnew = sgp.PowerEP(0.5, 5), torch.randn(3, 2)
    model = make(approx)
    model(Xnew), objective(model)
    if change == "data":
        fresh = make(approx, seed=1)
        fresh.Xu.data = model.Xu.detach()
        model.set_data(fresh.X, fresh.y)
    else:
        fresh = make(approx, kernel=gp.kernels.RBF(2, lengthscale=torch.tensor([9.0, 0.5])))
        if change == "state":
            model.load_state_dict(fresh.state_dict())
        else:
            model.kernel = gp.kernels.RBF(2, lengthscale=torch.tensor([9.0, 0.5]))
    torch.testing.assert_close((model(Xnew), objective(model)), (fresh(Xnew), objective(fresh)))


@with_data
def test_the_posterior_does_not_touch_the_training_data(kind):
    model, point = build(kind, *data()), torch.zeros(1, 2)
    posterior, expected = model.posterior(), model(point)
    model.X.fill_(torch.nan), model.y.fill_(torch.nan)
    torch.testing.assert_close(posterior(point), expected)
    assert all(23 not in x.shape for x in posterior.buffers())


@every_loss
def test_constant_noise_vector_is_the_scalar(kind, alpha):
    scalar, vector = (build(kind, *data(), noise=noise) for noise in (0.2, torch.full((23,), 0.2)))
    close(objective(vector, sgp.BlackBoxAlpha(alpha)), objective(scalar, sgp.BlackBoxAlpha(alpha)))
    if kind != "latent":
        torch.testing.assert_close(
            *(model(torch.zeros(2, 2), noiseless=False) for model in (scalar, vector))
        )
        with pytest.raises(ValueError, match="Pass noise="):
            build(kind, *data(), noise=torch.linspace(1, 2, 23))(torch.zeros(2, 2), noiseless=False)


@every_model
def test_tracing_is_refused_and_compiling_gives_the_eager_value(kind):
    model = build(kind, *data())
    with pytest.raises(NotImplementedError, match="cannot be traced"):
        pyro.infer.JitTrace_ELBO(ignore_jit_warnings=True).differentiable_loss(
            model.model, model.guide
        )
    close(torch.compile(lambda: objective(model), backend="eager")(), objective(model))


@with_data
def test_arrays_frames_and_integer_columns(kind):
    X = torch.randint(50, (30, 3))
    y = X[:, 0] + X[:, 1] % 3
    frame = pd.DataFrame(X.numpy(), columns=["a", "b", "c"])
    results = []
    for inputs, targets in [
        (X.double(), y.double()),
        (X.numpy(), y.tolist()),
        (frame, pd.Series(y.numpy())),
    ]:
        model = from_data(kind, inputs, targets, 6)
        sgp.fit(model, max_steps=3)
        results.append(
            torch.stack([*model(inputs), model.posterior().log_predictive(inputs, targets)])
        )
    close(torch.stack(results[1:]), results[0].expand(2, -1, -1))
    close(model(frame[["c", "a", "b"]])[0], results[0][0])
    with pytest.raises(ValueError, match=r"columns \['a', 'b', 'c'\]"):
        model(frame.rename(columns={"b": "z"}))
    with pytest.raises(TypeError, match="real numbers in X"):
        model(frame.assign(b="text"))


@with_data
@pytest.mark.parametrize(("offset", "unit"), [(1e6, 1e4), (1e-6, 1e-8)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_raw_units(kind, offset, unit, dtype):
    X, y, _ = data(50)
    X = torch.cat([X, torch.zeros(50, 1)], 1)
    raw_X, raw_y = 1e9 + 0.1 + X * torch.tensor([1e4, 100, 1]), offset + unit * y
    plain, raw = (from_data(kind, *pair, 6, dtype=dtype) for pair in ((X, y), (raw_X, raw_y)))
    for model in (plain, raw):
        sgp.fit(model, max_steps=4)
    for neighbors in (None, 5):
        loc, var = (x.double() for x in raw.posterior(neighbors)(raw_X, noiseless=False))
        close(
            torch.stack([(loc - offset) / unit, var / unit**2]),
            torch.stack(plain.posterior(neighbors)(X, noiseless=False)).double(),
            1e-3,
            1e-4,
        )
    close(
        raw.posterior().log_predictive(raw_X, raw_y) + np.log(unit),
        plain.posterior().log_predictive(X, y),
        1e-3,
        1e-4,
    )
    close(objective(raw) + 50 * np.log(unit), objective(plain), 1e-4)


def test_memory_mapped_data_are_not_copied(tmp_path):
    X, y, _ = data(100)
    np.save(tmp_path / "X.npy", X.numpy())
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = from_data("collapsed", mapped, y, 5)
    assert model.X.data_ptr() == mapped.ctypes.data
    close(objective(model), objective(from_data("collapsed", X, y, 5)))


@with_data
def test_column_targets(kind):
    X, y, Xu = data()
    model = from_data(kind, X, y[:, None], 4)
    close(objective(model), objective(from_data(kind, X, y, 4)))
    assert model.posterior().log_predictive(X, y[:, None]).shape == (23,)
    with pytest.raises(ValueError, match=r"y\.squeeze\(-1\)"):
        build(kind, X, y[:, None], Xu)


@every_model
def test_a_mean_function_that_returns_a_column(kind):
    with pytest.raises(ValueError, match="squeeze the last dimension"):
        objective(build(kind, *data(), mean_function=torch.nn.Linear(2, 1)))


@every_loss
@pytest.mark.parametrize("kernel", ["rbf", "warped"])
@pytest.mark.parametrize("single", ["data", "kernel"])
def test_mixed_precision(kind, alpha, kernel, single):
    double, tensors = KERNELS[kernel](), data()
    expected = objective(build(kind, *tensors, double), sgp.BlackBoxAlpha(alpha))
    if single == "data":
        tensors = [x.float() for x in tensors]
    mixed = KERNELS[kernel]()
    mixed.load_state_dict(double.state_dict())
    model = build(kind, *tensors, mixed.float() if single == "kernel" else mixed)
    close(objective(model, sgp.BlackBoxAlpha(alpha)).double(), expected, 1e-5)
    assert is_sound(model, alpha, torch.randn(3, 2))


@with_data
@pytest.mark.parametrize("way", ["constructor", "from_data", "set_data"])
def test_bad_data(kind, way):
    X, y, Xu = data()
    call = {
        "constructor": lambda X, y: build(kind, X, y, Xu),
        "from_data": lambda X, y: from_data(kind, X, y),
        "set_data": build(kind, X, y, Xu).set_data,
    }[way]
    bad = torch.tensor([7, 9])
    for arguments, message in [
        ((X.index_fill(0, bad, torch.nan), y), "X to hold finite.*row 7 has nan"),
        ((X, y.index_fill(0, bad, torch.inf)), "y to hold finite.*row 7 has inf"),
        ((X, y[:5]), r"y of shape \(\.\.\., 23\).*\(5,\)"),
        ((X[:0], y[:0]), "X to have rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(*arguments)


@pytest.mark.parametrize(
    ("likelihood", "value", "allowed"),
    [
        ("logit", -1, "labels 0 and 1"),
        ("softmax", 3, "classes 0 to 2"),
        ("poisson", -2, "counts"),
        ("poisson", 0.5, "counts"),
    ],
)
def test_bad_labels(likelihood, value, allowed):
    model = variational(None, likelihood)
    y = model.y.index_fill(0, torch.tensor([4]), value)
    for call in (
        lambda: sgp.VariationalSparseGP.from_data(model.X, y, LIKELIHOODS[likelihood][0]()),
        lambda: model.set_data(model.X, y),
        lambda: model.posterior().log_predictive(model.X, y),
    ):
        with pytest.raises(ValueError, match=f"{allowed}.*row 4"):
            call()


@with_data
@pytest.mark.parametrize("rows", [1, 12])
@pytest.mark.filterwarnings("ignore::pyro_sgp.FitWarning")  # One point has no finite optimum.
def test_tiny_and_repeated_data(kind, rows):
    X, y, _ = data(3)
    model = from_data(
        kind, X.repeat(4, 1)[:rows], y.repeat(4)[:rows], 256, approx=sgp.BlockDiagonal(10**6)
    )
    assert len(model.Xu) == min(rows, 3)
    sgp.fit(model, max_steps=3)
    assert is_sound(model, 0, X)


@every_loss
def test_one_point_and_more_inducing_points(kind, alpha):
    X, y, Xu = data(1)
    assert is_sound(build(kind, X, y, Xu), alpha, Xu)


@pytest.mark.parametrize(
    ("construct", "allowed"),
    [
        (lambda: sgp.PowerEP(1.5), r"\[0, 1\], but got 1.5"),
        (lambda: sgp.PowerEP([0.5, float("nan")]), r"\[0, 1\]"),
        (lambda: sgp.BlackBoxAlpha(-0.1), r"\[0, 1\]"),
        (lambda: sgp.BlockDiagonal(0), "integer >= 1"),
        (lambda: sgp.SharedBlock(partition="nearby"), "'spatial', 'random', 'contiguous'"),
        (lambda: sgp.BlockDiagonal(partition=torch.rand(3)), "integer label"),
        (lambda: sgp.Spherical(0.0), "positive"),
        (lambda: regression("PITC"), "'VFE', 'FITC', 'DTC'"),
        (lambda: regression(sgp.PowerEP([0.5, 0.5], 5)), "each of the 5 blocks"),
        (lambda: regression(sgp.BlockDiagonal(partition=LABELS[:4])), "each of the 23 rows"),
        (lambda: regression(noise=torch.ones(4)), "each of the 23 points"),
        (lambda: regression(noise=-1.0), "positive"),
        (lambda: regression(kernel=gp.kernels.RBF(3)), "2 columns"),
    ],
)
def test_bad_settings_fail_at_construction(construct, allowed):
    with pytest.raises(ValueError, match=allowed):
        construct()


@every_model
def test_requests_too_large_for_memory(kind):
    X = torch.randn(20_000, 2)
    with pytest.raises(ValueError, match=r"limit is 8,192.*settings\.max_block_size"):
        objective(build(kind, X, X[:, 0], X[:3], approx=sgp.BlockDiagonal(20_000)))
    model = build(kind, *data())
    with pytest.raises(ValueError, match=r"limit is 16,384.*settings\.max_full_cov"):
        model(X, full_cov=True)
    sgp.settings.max_full_cov = 2
    with pytest.raises(ValueError, match="limit is 2 "):
        model(X[:3], full_cov=True)
