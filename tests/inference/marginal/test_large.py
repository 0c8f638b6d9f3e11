"""What keeps the memory of large problems low."""

import gc
import weakref

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.gp import kernels
from pyro.nn import PyroSample

import pyro_sgp as sgp
from pyro_sgp.inference.marginal.integral import Marginal
from pyro_sgp.inference.marginal.joint_prior import JointPrior
from pyro_sgp.numerics.row_sites import Conditioned

from ...problems import ard, close, data
from .test_marginalized import ROWS, N, gp, problem


def warped(function):
    return kernels.Warping(ard(), iwarping_fn=function)


def kernel_and_weights(name):
    """A kernel, and whatever it depends on besides its parameters."""
    width = data(N)[0].size(1)
    layer = torch.nn.Linear(width, width)
    return {
        "fused": (ard(), []),
        "sum": (kernels.Sum(ard(), kernels.Linear(width)), []),
        "network": (warped(layer), []),
        "closure": (warped(lambda x: layer(x).tanh()), [layer.weight]),
    }[name]


@pytest.mark.parametrize("name", ["fused", "sum", "network", "closure"])
def test_the_gradient_by_batches_is_that_of_the_whole_graph(name, monkeypatch):
    sgp.settings.chunk_size = 6
    (X, y, _), (kernel, weights) = data(N), kernel_and_weights(name)
    first, second = gp("f", 3, kernel), gp("g", 3, ard(kernels.Matern32))
    # None of these is a leaf, so their gradients are lost if a batch is followed past them.
    X, spread, size, variance = (
        1 * x.requires_grad_() for x in (X.clone(), *map(torch.tensor, (0.7, 1.3, 0.6)))
    )
    second.kernel.variance = PyroSample(lambda _: variance)

    def model():
        z = pyro.sample("z", dist.Normal(torch.zeros(4), spread).to_event(1))
        mean = first.model(X) + size * second.model(X) + z[ROWS % 4]
        pyro.sample("y", dist.Normal(mean, 0.4).to_event(1), obs=y)

    def whole_graph(prior, q):
        return Conditioned(prior.differentiable(), q.sites).log_normaliser

    def gradient():
        marginal = Marginal(fixed_data=True, effects={"z": False})
        found = marginal(model, marginal.first_run(model))
        ((prior, _),) = found.fits
        assert prior.weights and len(prior.layout.batches) > 1
        wanted = [X, spread, size, variance, *weights]
        wanted += kernel.parameters()
        return torch.autograd.grad(found.value, wanted, retain_graph=True)

    by_batches = gradient()
    monkeypatch.setattr(JointPrior, "surrogate", whole_graph)
    for found, expected in zip(by_batches, gradient(), strict=True):
        close(found, expected)


def test_blocks_are_freed_without_the_garbage_collector():
    _, model, X, y = problem("poisson", 5)
    marginal, run = Marginal(), lambda: model(X, y)
    gc.disable()
    try:
        prior = weakref.ref(marginal(run, marginal.first_run(run)).fits[0].prior)
        marginal(run, marginal.first_run(run))
        assert prior() is None
    finally:
        gc.enable()
