"""Estimators for scikit-learn, on top of ``autofit``. They need the ``sklearn`` extra."""

import copy
import math
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from numbers import Integral
from typing import Any

import numpy as np
import torch
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Binary, Likelihood, MultiClass
from scipy.sparse import issparse

from .auto.entry import Transform, autofit
from .data.categories import warn_of_case
from .data.inputs import Data, as_tensor
from .data.tables import Table, check_index, read_table
from .data.text import tidy
from .prior.seasons import Length, Period
from .runtime.devices import Device
from .runtime.threads import HANDLERS

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_array, check_consistent_length, check_random_state, column_or_1d
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "pyro_sgp.sklearn needs an optional package: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["GPClassifier", "GPRegressor"]

Seed = int | np.random.RandomState | None


class _GPEstimator(BaseEstimator):
    """Fitting leaves the model in ``model_``, and its predictor in ``posterior_``."""

    #: Release 0.2 set this to False where it had cast the inputs to numbers, even dates.
    _reads_tables = True
    #: The defaults also serve pickles from before these parameters.
    circular: Mapping[str | int, Length] | None = None
    target_transform: Transform = "auto"
    device: Device | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "posterior_")

    def _read_inputs(self, X: Data, reset: bool) -> Any:
        """Read a table as ``autofit`` does. An array of numbers gets scikit-learn's own checks."""
        table = None
        if self._reads_tables and len(getattr(X, "shape", np.zeros(2))) == 2:
            names = None if reset else self.posterior_.components[0].scaling.column_names()
            is_array = isinstance(X, np.ndarray | list) or issparse(X)
            with suppress(TypeError) if is_array else nullcontext():
                table = read_table(X, "X", names)
        if table is None or table.flat or _is_array_of_numbers(table):
            return validate_data(
                self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan"
            )
        if reset:
            validate_data(self, X, skip_check_array=True)
        columns = [
            x._replace(values=x.values.astype(np.float64)) if x.kind == "number" else x
            for x in table.columns
        ]
        return table._replace(columns=columns)

    def _fit(self, X: Data, y: np.ndarray, likelihood: Likelihood | None, **options: Any) -> None:
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        options |= {"num_inducing": self.num_inducing, "period": self.period, "progress": False}
        options |= {"circular": self.circular, "device": self.device}
        with HANDLERS:  # Pyro's state is global, so threads take turns.
            kernel = copy.deepcopy(self.kernel)
            model = autofit(X, y, likelihood, kernel=kernel, seed=int(seed), **options)
            self.model_, self.posterior_ = model, model.posterior()

    def _read_training_inputs(self, X: Data, y: Data | None) -> Data:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        for name in ("model_", "posterior_", "_reads_tables"):
            self.__dict__.pop(name, None)
        inputs = self._read_inputs(X, reset=True)
        rows = inputs.columns[0].values if isinstance(inputs, Table) else inputs
        check_consistent_length(rows, y)
        check_index(X=X, y=y)
        return inputs


def _is_array_of_numbers(table: Table) -> bool:
    return not table.names and all(column.kind == "number" for column in table.columns)


class GPRegressor(MultiOutputMixin, RegressorMixin, _GPEstimator):
    """Gaussian process regression that chooses its own kernel, noise and approximation::

        mean, std = GPRegressor().fit(X, y).predict(Xnew, return_std=True)

    ``X`` needs no scaling, and may be a data frame with dates and categories. The arguments are
    those of :func:`~pyro_sgp.autofit`, with ``random_state`` as its seed and
    ``target_transform`` as its ``transform``. The kernel is copied.
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        num_inducing: int | None = None,
        noise: Data | None = None,
        target_transform: Transform = "auto",
        period: Period | None = None,
        circular: Mapping[str | int, Length] | None = None,
        random_state: Seed = 0,
        device: Device | None = None,
    ) -> None:
        self.kernel, self.num_inducing, self.noise = kernel, num_inducing, noise
        self.target_transform, self.device = target_transform, device
        self.period, self.circular, self.random_state = period, circular, random_state

    def fit(self, X: Data, y: Data) -> "GPRegressor":
        """Fit targets of shape ``(n,)`` or ``(n, outputs)``."""
        X = self._read_training_inputs(X, y)
        if (table := read_table(y, "y")) is not None:
            y = as_tensor(table, "y").numpy()
        targets = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        rows, shape = len(targets), () if self.noise is None else np.shape(self.noise)
        if math.prod(shape) > 1 and rows not in shape and shape != (1, *targets.shape[1:]):
            raise ValueError(
                f"Expected noise for the {rows} rows that fit was given, but it has shape "
                f"{shape}. Cross-validation splits X and y, but not an estimator's parameters: "
                "pass one variance, or fit each fold with its own rows' noise."
            )
        if targets.shape == (rows, rows):  # autofit would read it as (outputs, n).
            targets = targets.T
        self._fit(X, targets, None, noise=self.noise, transform=self.target_transform)
        return self

    def predict(self, X: Data, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean, and with it the standard deviation or the covariance. Outputs come last.

        As in ``GaussianProcessRegressor``, these include noise that was learned (its
        ``WhiteKernel``), but not noise that was given (its ``alpha``).
        """
        check_is_fitted(self)
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        X = self._read_inputs(X, reset=False)
        moments = self.posterior_(X, return_cov, noiseless=self.noise is not None)
        several = moments[0].dim() > 1
        mean, var = ((x.movedim(0, -1) if several else x).cpu().numpy() for x in moments)
        return (mean, var) if return_cov else (mean, np.sqrt(var)) if return_std else mean

    def sample_y(self, X: Data, n_samples: int = 1, random_state: Seed = 0) -> np.ndarray:
        """Joint draws at ``X``, shape ``(n, n_samples)`` or ``(n, outputs, n_samples)``."""
        check_is_fitted(self)
        X, posterior = self._read_inputs(X, reset=False), self.posterior_
        mean, cov = (x.cpu() for x in posterior.gaussian_moments(X, True, self.noise is not None))
        noise = check_random_state(random_state).standard_normal((*mean.shape, n_samples))
        values, vectors = torch.linalg.eigh(cov)
        root = vectors * values.clamp(min=0).sqrt()[..., None, :]
        draws = mean.numpy()[..., None] + root.numpy() @ noise
        np.exp(draws, draws, where=np.reshape(posterior.on_log_scale, (*mean.shape[:-1], 1, 1)))
        return draws.swapaxes(0, 1) if mean.dim() > 1 else draws


class GPClassifier(ClassifierMixin, _GPEstimator):
    """Gaussian process classification by expectation propagation, for any number of classes::

        probs = GPClassifier().fit(X, labels).predict_proba(Xnew)

    The inputs and arguments are those of :class:`GPRegressor`.
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        num_inducing: int | None = None,
        period: Period | None = None,
        circular: Mapping[str | int, Length] | None = None,
        random_state: Seed = 0,
        device: Device | None = None,
    ) -> None:
        self.kernel, self.num_inducing, self.device = kernel, num_inducing, device
        self.period, self.circular, self.random_state = period, circular, random_state

    def fit(self, X: Data, y: Data) -> "GPClassifier":
        """Fit labels of shape ``(n,)``."""
        X = self._read_training_inputs(X, y)
        given = check_array(y, ensure_2d=False, dtype=None, input_name="y")
        labels = column_or_1d(given, warn=True)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(_without_spaces(labels), return_inverse=True)
        if (count := len(self.classes_)) < 2:
            raise ValueError(
                f"Expected two or more classes, but got one class: {self.classes_[0]}."
            )
        self._fit(X, codes, Binary() if count == 2 else MultiClass(count))
        return self

    def predict_proba(self, X: Data) -> np.ndarray:
        """The probability of each of ``classes_``, shape ``(n, classes)``."""
        check_is_fitted(self)
        probs = self.posterior_.class_probs(self._read_inputs(X, reset=False)).cpu().numpy()
        return probs / probs.sum(1, keepdims=True)

    def predict(self, X: Data) -> np.ndarray:
        """The most probable label."""
        most_probable = self.predict_proba(X).argmax(1)
        return self.classes_[most_probable]


def _without_spaces(labels: np.ndarray) -> np.ndarray:
    """Text labels that differ only in spaces, each in the spelling that came first."""
    if not isinstance(labels[0], str):
        return labels
    first: dict[str, str] = {}
    spelling = {x: first.setdefault(tidy(x), x) for x in dict.fromkeys(labels.tolist())}
    warn_of_case(list(first), "y")
    return np.array([spelling[x] for x in labels.tolist()], labels.dtype)
