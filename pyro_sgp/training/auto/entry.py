"""The ``autofit`` function."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from tqdm import tqdm

from ...approximations import Diagonal
from ...data.inputs import Data, check_count
from ...data.outputs import split_outputs
from ...likelihoods.integrators import is_gaussian
from ...models.outputs import IndependentGPs
from ...models.regression import SparseGPRegression
from ...models.variational import VariationalSparseGP, targets_of
from ...prior.seasons import Period
from ...runtime.param_store import borrowed
from ...runtime.randomness import own_random_state
from ...runtime.threads import HANDLERS
from ..fit import FitWarning
from .blocks import TrainingRows
from .inducing import place_inducing
from .other_likelihoods import fit_other_likelihood
from .regression import INDUCING, fit_regression


def autofit(
    X: Data,
    y: Data,
    likelihood: Likelihood | None = None,
    *,
    kernel: Kernel | None = None,
    num_inducing: int | None = None,
    noise: Data | None = None,
    seed: int = 0,
    progress: bool | None = None,
    period: Period | None = None,
    exposure: str | int | None = None,
) -> Any:
    """Fit a GP to raw data, and choose whatever you leave out::

        model = sgp.autofit(X, y)
        print(model.summary())
        posterior = model.posterior()
        mean, (lower, upper) = posterior.predict(Xnew), posterior.interval(Xnew)

    The kernel is learned from the exact evidence of a few sampled blocks of nearby rows, which is
    not a bound on the evidence of all the data. The inducing points and the number of neighbours
    for prediction are then chosen on training rows. Up to 2,048 rows get the exact GP. If
    ``model.neighbors`` is set, ``model.posterior()`` holds the training data.

    Torch's random state and Pyro's param store are left as they were.

    :param X: Inputs in any units, shape ``(N,)`` or ``(N, D)``: a tensor, an array, or a data
        frame of numbers, dates, durations and categories.
    :param y: Targets or labels, shape ``(N,)``, ``(N, outputs)`` or ``(outputs, N)``. Missing
        ones are left out, with a warning that says how many.
    :param likelihood: ``None`` for Gaussian noise. Any other, such as ``Binary()``,
        ``MultiClass(C)``, ``Poisson()`` or ``NegativeBinomial()``, is fitted by block EP.
    :param kernel: Acts on standardised inputs, as in ``from_data``. Its form is kept, and its
        trainable parameters are learned in place. By default the best of ``Exponential``,
        ``Matern32``, ``Matern52`` and ``RBF``, with a lengthscale for each column.
    :param noise: The known noise variance in the units of ``y``, one or ``(N,)``. It stays fixed,
        as does the frozen variance of a Gaussian ``likelihood``.
    :param progress: Whether to show the stages. By default they appear after two seconds.
    :param period: The length of a cycle, as in :meth:`SparseGPRegression.from_data`.
    :param exposure: For counts, the column of ``X`` that multiplies their rate.
    :returns: A fitted :class:`SparseGPRegression` for Gaussian noise, and otherwise a
        :class:`VariationalSparseGP`. Several outputs get one each, in an :class:`IndependentGPs`,
        with copies of ``kernel`` and ``likelihood``.
    """
    if num_inducing is not None:
        check_count(num_inducing, "num_inducing")
    if isinstance(likelihood, Kernel):
        raise TypeError("Expected a likelihood third, but got a kernel. Pass it as `kernel=`.")
    if likelihood is not None and is_gaussian(likelihood):
        frozen = not any(x.requires_grad for x in likelihood.parameters())
        noise = likelihood.variance.detach() if frozen and noise is None else noise
        likelihood = None
    if likelihood is None and exposure is not None:
        raise ValueError("Expected a likelihood for counts with exposure. Pass Poisson().")
    outputs = split_outputs(X, y, noise, targets_of(likelihood).classes)
    bar = tqdm(
        desc="autofit",
        bar_format="{desc}: {elapsed}{postfix}",
        disable=progress is False,
        delay=0 if progress else 2,
        mininterval=0,
    )

    def report(stage: str) -> None:
        bar.set_postfix_str(stage, refresh=False)
        bar.update()

    models, options = [], {"seed": seed, "period": period}
    options |= {} if likelihood is None else {"exposure": exposure}  # type: ignore[dict-item]
    with bar, torch.inference_mode(False):
        for output in outputs:
            parts = (
                copy.deepcopy((kernel, likelihood)) if len(outputs) > 1 else (kernel, likelihood)
            )
            model = _start(output.X, output.y, *parts, noise=output.noise, **options)
            own_kernel, known = kernel is not None or period is not None, noise is not None
            if not _fit(model, own_kernel, known, num_inducing, seed, report):
                warnings.warn(
                    "The model explains no more than a constant would: on training rows that were "
                    f"left out, the inputs did not help to predict {output.title}.",
                    FitWarning,
                    stacklevel=2,
                )
            models.append(model)
        report("done")
    if len(outputs) == 1:
        return models[0]
    return IndependentGPs(
        models, [x.seen for x in outputs], [x.name for x in outputs], outputs[0].by_row
    )


def _start(
    X: Any, y: Any, kernel: Kernel | None, likelihood: Likelihood | None, **options: Any
) -> Any:
    """A model with the data and their scaling, and a placeholder for all that is yet to choose."""
    options |= {"kernel": kernel, "approx": Diagonal(), "inducing": "random"}
    with HANDLERS:
        if likelihood is None:
            return SparseGPRegression.from_data(X, y, 1, **options)
        return VariationalSparseGP.from_data(X, y, likelihood, 1, **options)


def _fit(
    model: Any,
    own_kernel: bool,
    known_noise: bool,
    num_inducing: int | None,
    seed: int,
    report: Callable[[str], None],
) -> bool:
    """Fit one model in place, and return whether it predicts better than a constant."""
    noise = model.noise_unconstrained.detach().double().exp() if known_noise else None
    generator = torch.Generator().manual_seed(int(seed))
    data = TrainingRows(model.X.detach(), model.y.detach(), model.scaling, noise, generator)
    with HANDLERS, own_random_state(model, seed), borrowed(model, adopt=False), torch.no_grad():
        if own_kernel:
            model.resize_inducing(place_inducing(model, data, num_inducing or INDUCING))
        fit: Any = fit_regression if isinstance(model, SparseGPRegression) else fit_other_likelihood
        return fit(model, data, own_kernel, num_inducing, report)
