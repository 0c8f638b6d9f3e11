"""Small problems and checks that the tests share."""

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp import kernels
from pyro.contrib.gp import likelihoods as stock
from pyro.nn import PyroSample
from torch import nn

import pyro_sgp as sgp

LABELS = torch.tensor([7, 7, 2, 9, 2, 7, 2, 9, 5, 7, 2, 2, 9, 7, 9, 9, 2, 7, 11, 11, 2, 7, 9])

BOUNDS = [sgp.Standard(), sgp.Spherical(0.8), sgp.Diagonal(), sgp.BlockDiagonal(5)]
APPROXIMATIONS = [
    *BOUNDS,
    sgp.BlockDiagonal(4, "random"),
    sgp.BlockDiagonal(partition=LABELS),
    sgp.SharedBlock(5, "contiguous"),
    sgp.PowerEP(0.5, scale=0.7),
    sgp.PowerEP(0.0, scale=0.7),
    sgp.PowerEP(0.3, 6, "random", scale=0.6, learn_scale=False),
    sgp.PowerEP(1.0, 5, "contiguous"),
    sgp.PowerEP([0.0, 0.2, 1.0, 0.5, 0.9], partition=LABELS, scale=0.8),
    "VFE",
    "FITC",
    "DTC",
]


def name(value):
    if isinstance(value, sgp.Approximation):
        blocks = value.partition if isinstance(value.partition, str) else "labels"
        return f"{type(value).__name__}-{blocks}"
    return value if isinstance(value, str) else None


class Trend(nn.Module):
    def __init__(self, width=2):
        super().__init__()
        self.slope = nn.Parameter(torch.linspace(0.3, -0.2, width))

    def forward(self, X):
        return X @ self.slope + 0.1


class Squared(kernels.RBF):
    """A user's subclass, which must not be mistaken for its parent."""

    def forward(self, X, Z=None, diag=False):
        return super().forward(X, Z, diag) ** 2


def ard(cls=kernels.RBF):
    return cls(2, torch.tensor(1.3), torch.tensor([0.7, 1.4]))


KERNELS = {
    "rbf": ard,
    "matern12": lambda: ard(kernels.Exponential),
    "matern32": lambda: ard(kernels.Matern32),
    "matern52": lambda: ard(kernels.Matern52),
    "active_dims": lambda: kernels.Matern32(1, active_dims=[1]),
    "rational": lambda: ard(kernels.RationalQuadratic),
    "periodic": lambda: kernels.Periodic(2, period=torch.tensor(3.0)),
    "white": lambda: kernels.Sum(ard(), kernels.WhiteNoise(2, torch.tensor(0.1))),
    "linear": lambda: kernels.Sum(kernels.Sum(ard(), kernels.Linear(2)), kernels.Constant(2)),
    "polynomial": lambda: kernels.Product(ard(), kernels.Polynomial(2, degree=2)),
    "brownian": lambda: kernels.Product(kernels.Brownian(1), kernels.Cosine(1, active_dims=[1])),
    "coregionalize": lambda: kernels.Product(ard(), kernels.Coregionalize(2)),
    "exponent": lambda: kernels.Exponent(ard()),
    "scaled": lambda: kernels.VerticalScaling(ard(), Trend()),
    "warped": lambda: kernels.Warping(ard(), nn.Sequential(nn.Linear(2, 2), nn.Tanh())),
    "subclass": lambda: ard(Squared),
}


def data(rows=23, outputs=(), seed=0):
    generator = torch.Generator().manual_seed(seed)
    X = 1.5 * torch.randn(rows, 2, generator=generator)
    y = X[:, 0].sin() + 0.5 * X[:, 1].cos() + 0.3 * torch.randn(*outputs, rows, generator=generator)
    return X, y, 1.5 * torch.randn(5, 2, generator=generator)


def regression(approx=None, kernel=None, noise=None, rows=23, outputs=(), seed=0, **options):
    X, y, Xu = data(rows, outputs, seed)
    noise = torch.tensor(0.2) if noise is None else noise
    return sgp.SparseGPRegression(X, y, kernel or ard(), Xu, noise, approx=approx, **options)


def probit():
    return stock.Binary(lambda f: dist.Normal(0.0, 1.0).cdf(f))


#: For each likelihood: how to build it, how to turn real targets into its own, and its density.
LIKELIHOODS = {
    "gaussian": (
        lambda: stock.Gaussian(torch.tensor(0.2)),
        lambda y: y,
        lambda own, f, y: dist.Normal(f, own.variance.sqrt()).log_prob(y),
    ),
    "logit": (
        stock.Binary,
        lambda y: (y > 0.2).to(y),
        lambda _, f, y: dist.Bernoulli(logits=f).log_prob(y),
    ),
    "probit": (
        probit,
        lambda y: (y > 0.2).to(y),
        lambda _, f, y: torch.special.log_ndtr((2 * y - 1) * f),
    ),
    "poisson": (
        stock.Poisson,
        lambda y: y.exp().round(),
        lambda _, f, y: dist.Poisson(f.exp()).log_prob(y),
    ),
    "student": (
        lambda: sgp.likelihoods.StudentT(5.0, 1.2),
        lambda y: 3 * y,
        lambda own, f, y: dist.StudentT(own.df, f, own.scale).log_prob(y),
    ),
    "softmax": (lambda: stock.MultiClass(3), lambda y: (y > -0.3).long() + (y > 0.6), None),
}


def scramble(model):
    """Give q(u) a mean and covariance that are nothing special."""
    generator = torch.Generator().manual_seed(1)
    model.u_loc.data = 0.5 * torch.randn(model.u_loc.shape, generator=generator)
    lower = 0.1 * torch.randn(model.u_scale_tril.shape, generator=generator).tril(-1)
    model.u_scale_tril = lower + 0.5 * torch.eye(lower.size(-1))
    return model


def variational(
    approx=None,
    likelihood="gaussian",
    kernel=None,
    rows=23,
    outputs=(),
    seed=0,
    whiten=True,
    **options,
):
    X, y, Xu = data(rows, outputs, seed)
    build, encode, _ = LIKELIHOODS[likelihood]
    model = sgp.VariationalSparseGP(
        X, encode(y), kernel or ard(), Xu, build(), whiten=whiten, approx=approx, **options
    )
    return scramble(model)


def density(model, likelihood):
    return lambda f: LIKELIHOODS[likelihood][2](model.likelihood, f, model.y)


def known(approx, likelihood=None):
    """The problem whose objectives are known from an outside computation."""
    x = torch.arange(24.0) / 4
    y = (2 * x).sin() + 0.3 * (7 * x).cos()
    kernel = kernels.RBF(1, torch.tensor(1.3), torch.tensor(0.7))
    Xu = torch.tensor([0.5, 2, 3.5, 5])
    if likelihood is None:
        return sgp.SparseGPRegression(x, y, kernel, Xu, torch.tensor(0.2), approx=approx)
    y = y if likelihood == "gaussian" else (y > 0).to(y)
    model = sgp.VariationalSparseGP(
        x, y, kernel, Xu, LIKELIHOODS[likelihood][0](), whiten=True, approx=approx
    )
    model.u_loc.data = torch.tensor([0.3, -0.2, 0.1, 0.4])
    model.u_scale_tril = 0.5 * torch.eye(4)
    return model


def with_prior(model, guide=dist.Delta):
    model.kernel.lengthscale = PyroSample(dist.LogNormal(torch.zeros(2), 0.3).to_event())
    model.kernel.autoguide("lengthscale", guide)
    if guide is dist.Normal:
        model.kernel.lengthscale_scale = torch.full((2,), 0.1)
    return model


def objective(model, loss=None, *args):
    return -(loss or sgp.StructuredELBO()).differentiable_loss(model.model, model.guide, *args)


def close(actual, expected, rtol=1e-7, atol=1e-9):
    torch.testing.assert_close(
        torch.as_tensor(actual), torch.as_tensor(expected), rtol=rtol, atol=atol
    )


def same_with_gradients(actual, expected, inputs, rtol=1e-7, atol=1e-8):
    close(actual, expected, rtol, atol)
    inputs = list(inputs)
    grads = (torch.autograd.grad(x, inputs, materialize_grads=True) for x in (actual, expected))
    for ours, theirs in zip(*grads, strict=True):
        close(ours, theirs, rtol, atol)


def agrees_in_the_mean(draw, expected, count=300):
    """Within four standard errors, which must themselves be small."""
    values = torch.tensor([float(draw()) for _ in range(count)])
    error = values.std() / count**0.5
    assert error < 0.04 * abs(expected)
    assert abs(values.mean() - expected) < 4 * error + 1e-9


def train(model, guide, *args, loss=None, steps=300, lr=0.05, optim=None):
    optim = optim or pyro.optim.ClippedAdam({"lr": lr, "lrd": 0.2 ** (1 / steps), "clip_norm": 1e6})
    svi = pyro.infer.SVI(model, guide, optim, loss or sgp.StructuredELBO())
    return [svi.step(*args) for _ in range(steps)]
