"""This library, stock Pyro and GPyTorch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from .work import LENGTHSCALE, NOISE, VARIANCE, Objective, Work

torch.set_default_dtype(torch.float64)


def _objective(
    module: nn.Module, loss: Callable[[], Tensor], fitted: Callable[[], list[Tensor]]
) -> Objective:
    parameters = list(module.parameters())

    def step() -> float:
        module.zero_grad()
        value = loss()
        value.backward()
        return value.item()

    def loss_and_grad(vector: np.ndarray) -> tuple[float, np.ndarray]:
        vector_to_parameters(torch.tensor(vector), parameters)
        return step(), torch.cat([x.grad.flatten() for x in parameters]).numpy()

    start = parameters_to_vector(parameters).detach().cpu().numpy()
    return Objective(
        start, loss_and_grad, step, lambda: [x.detach().numpy().copy() for x in fitted()]
    )


def pyro_model(work: Work, family: Any, **options: Any) -> Any:
    from pyro.contrib import gp

    X, y, Xu = map(torch.tensor, work[:3])
    kernel = getattr(gp.kernels, work.kernel)(
        X.size(1), torch.tensor(VARIANCE), torch.full(X.shape[1:], LENGTHSCALE)
    )
    if work.num_data is None:
        return family.SparseGPRegression(X, y, kernel, Xu, torch.tensor(NOISE), **options)
    likelihood = gp.likelihoods.Gaussian(torch.tensor(NOISE))
    return family.VariationalSparseGP(
        X, y, kernel, Xu, likelihood, num_data=work.num_data, whiten=True, **options
    )


def our_model(work: Work) -> Any:
    import pyro_sgp as sgp

    kind, _, size = work.variant.partition(" ")
    approx = (
        sgp.PowerEP(0.5, int(size))
        if kind == "PowerEP"
        else getattr(sgp, kind)(*map(int, size.split()))
    )
    return pyro_model(work, sgp, approx=approx)


def pyro_objective(model: Any, loss: Any) -> Objective:
    return _objective(
        model,
        lambda: loss.differentiable_loss(model.model, model.guide),
        lambda: [model.kernel.variance, model.kernel.lengthscale, model.noise, model.Xu],
    )


def pyro_sgp(work: Work) -> Objective:
    from pyro_sgp import StructuredELBO

    return pyro_objective(our_model(work), StructuredELBO())


def pyro(work: Work) -> Objective:
    from pyro.contrib import gp
    from pyro.infer import TraceMeanField_ELBO

    return pyro_objective(pyro_model(work, gp.models), TraceMeanField_ELBO())


def gpytorch_model(work: Work) -> tuple[Any, Any]:
    """The model and its bound, which is per row."""
    import gpytorch as g

    X, y, Xu = map(torch.tensor, work[:3])
    base = (g.kernels.RBFKernel if work.kernel == "RBF" else g.kernels.MaternKernel)(
        ard_num_dims=X.size(1)
    )
    kernel, likelihood = g.kernels.ScaleKernel(base), g.likelihoods.GaussianLikelihood()
    base.lengthscale, kernel.outputscale, likelihood.noise = LENGTHSCALE, VARIANCE, NOISE

    class Collapsed(g.models.ExactGP):
        def forward(self, X: Tensor) -> Any:
            return g.distributions.MultivariateNormal(X.new_zeros(len(X)), self.kernel(X))

    class Uncollapsed(g.models.ApproximateGP):
        def __init__(self) -> None:
            q = g.variational.CholeskyVariationalDistribution(len(Xu), mean_init_std=0)
            super().__init__(g.variational.VariationalStrategy(self, Xu, q))

        forward = Collapsed.forward

    if work.num_data is None:
        model = Collapsed(X, y, likelihood)
        model.kernel = g.kernels.InducingPointKernel(kernel, Xu, likelihood)
        bound = g.mlls.ExactMarginalLogLikelihood(likelihood, model)
    else:
        model = Uncollapsed()
        model.kernel = kernel
        bound = g.mlls.VariationalELBO(likelihood, model, work.num_data)
    return model, bound


def gpytorch(work: Work) -> Objective:
    import gpytorch as g

    (model, bound), (X, y) = gpytorch_model(work), map(torch.tensor, work[:2])

    def loss() -> Tensor:
        # Its "fast computations" stay on: without them it factorises the dense N x N matrix.
        with g.settings.debug(False):
            return -(work.num_data or len(X)) * bound(model(X), y)

    return _objective(
        bound,
        loss,
        lambda: [
            model.kernel.base_kernel.outputscale,
            model.kernel.base_kernel.base_kernel.lengthscale[0],
            bound.likelihood.noise[0],
            model.kernel.inducing_points,
        ],
    )
