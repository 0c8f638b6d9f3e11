"""A copy of the model that a bound trains, and that replaces it if it predicts better."""

import copy
import warnings
from typing import Any, TypeVar

from ...models.with_data import GPWithData
from ...runtime.notices import NumericalWarning
from ..fit import FitWarning, fit

GP = TypeVar("GP", bound=GPWithData)


def rival_of(model: GP) -> GP:
    """A copy that shares the model's data, and predicts globally."""
    rival = copy.deepcopy(model, {id(x): x for x in (model.X, model.y)})
    rival.neighbors = None
    return rival


def fit_quietly(rival: GPWithData, **options: Any) -> None:
    """Train without warnings, since the result is judged afterwards."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        warnings.simplefilter("ignore", NumericalWarning)
        fit(rival, progress=False, **options)


def adopt(model: GP, rival: GP) -> None:
    model.resize_inducing(rival.Xu.detach())
    model.approx = rival.approx
    model.load_state_dict(rival.state_dict())
