"""Conversion of the models of ``pyro.contrib.gp``."""

import copy

from pyro.contrib import gp

from ..approximations import Approximation
from ..models.checks import check_arguments
from ..models.regression import SparseGPRegression
from ..models.variational import VariationalSparseGP

_OURS = {
    gp.models.SparseGPRegression: SparseGPRegression,
    gp.models.VariationalSparseGP: VariationalSparseGP,
}


def from_pyro(
    stock_model: gp.models.GPModel, approx: Approximation | str | None = None
) -> SparseGPRegression | VariationalSparseGP:
    """Convert a sparse model of ``pyro.contrib.gp`` to the pyro_sgp model of the same name::

        model = sgp.from_pyro(gp.models.SparseGPRegression(X, y, kernel, Xu))

    Parameters, priors and guides are copied. The data are shared.

    :param approx: As in the constructors, so the default is a structured bound. Pass
        ``stock_model.approx`` to keep the objective of a ``SparseGPRegression``.
    """
    ours = _OURS.get(type(stock_model))
    if ours is None:
        raise TypeError(
            "Expected Pyro's own SparseGPRegression or VariationalSparseGP, but got "
            f"{type(stock_model).__module__}.{type(stock_model).__name__}. For a subclass, derive "
            "it from ours instead; for our models, assign model.approx."
        )
    data = [vars(stock_model).get(name) for name in ("X", "y")]
    model = copy.deepcopy(stock_model, {id(x): x for x in data if x is not None})
    if data[0] is not None and "Xu" in model._parameters:
        check_arguments(data[0], data[1], model.kernel, model.Xu, model.jitter)
    # Changing the class keeps every prior, guide and name exactly as it was.
    model.__class__ = ours
    model.finish_construction(approx)
    return model
