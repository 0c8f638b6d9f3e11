"""Stock Pyro's regression models, fitted by L-BFGS from one of our starting points."""

import pyro
import torch
from pyro.contrib import gp

import pyro_sgp as sgp

from .datasets import Rows


def vfe(start: sgp.SparseGPRegression, train: Rows, steps: int) -> gp.models.GPModel:
    model = gp.models.SparseGPRegression(
        *train, start.kernel, start.Xu.detach(), start.noise.detach(), jitter=1e-5
    )
    return _fitted(model, steps)


def exact_gp(start: sgp.SparseGPRegression, train: Rows) -> gp.models.GPModel:
    """Hyperparameters from 1,500 rows, and predictions from all of them."""
    model = gp.models.GPRegression(*train.take(slice(1500)), start.kernel, start.noise.detach())
    _fitted(model, 15).set_data(*train)
    return model


def _fitted(model: gp.models.GPModel, steps: int) -> gp.models.GPModel:
    pyro.clear_param_store()
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=steps, line_search_fn="strong_wolfe")
    gp.util.train(model, optimiser, num_steps=1)
    return model
