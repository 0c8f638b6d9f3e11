"""Stock Pyro's exact GP, fitted by L-BFGS from one of our starting points."""

import pyro
import torch
from pyro.contrib import gp

import pyro_sgp as sgp

from .datasets import Rows


def exact_gp(start: sgp.SparseGPRegression, train: Rows) -> gp.models.GPModel:
    """Hyperparameters from 1,500 rows, and predictions from all of them."""
    model = gp.models.GPRegression(*train.take(slice(1500)), start.kernel, start.noise.detach())
    pyro.clear_param_store()
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=15, line_search_fn="strong_wolfe")
    gp.util.train(model, optimiser, num_steps=1)
    model.set_data(*train)
    return model
