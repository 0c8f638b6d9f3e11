"""The ``autofit`` function."""

import warnings
from typing import Any

import torch
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.nn import PyroParam
from torch import Tensor
from torch.distributions import constraints
from tqdm import tqdm

from ...approximations import Diagonal
from ...data.inputs import Data, as_tensor, check_count, check_positive
from ...likelihoods.integrators import is_gaussian
from ...models.regression import SparseGPRegression
from ...models.variational import VariationalSparseGP
from ...models.with_data import check_noise_shape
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

    :param X: Inputs in any units, shape ``(N,)`` or ``(N, D)``: a tensor, array or data frame.
    :param y: Targets, shape ``(N,)``, ``(N, outputs)`` or ``(outputs, N)``.
    :param likelihood: ``None`` for Gaussian noise. Any other, such as ``Binary()``,
        ``MultiClass(C)``, ``Poisson()`` or ``NegativeBinomial()``, is fitted by block EP.
    :param kernel: Acts on standardised inputs, as in ``from_data``. Its form is kept, and its
        trainable parameters are learned in place. By default the best of ``Exponential``,
        ``Matern32``, ``Matern52`` and ``RBF``, with a lengthscale for each column.
    :param noise: The known noise variance in the units of ``y``, one or ``(N,)``. It stays fixed,
        as does the frozen variance of a Gaussian ``likelihood``.
    :param progress: Whether to show the stages. By default they appear after two seconds.
    :returns: A fitted :class:`SparseGPRegression` for Gaussian noise, and otherwise a
        :class:`VariationalSparseGP`.
    """
    if num_inducing is not None:
        check_count(num_inducing, "num_inducing")
    if isinstance(likelihood, Kernel):
        raise TypeError("Expected a likelihood third, but got a kernel. Pass it as `kernel=`.")
    gaussian = likelihood is None or is_gaussian(likelihood)
    if gaussian and likelihood is not None and noise is None:
        frozen = not any(x.requires_grad for x in likelihood.parameters())
        noise = likelihood.variance.detach() if frozen else None
    if noise is not None and not gaussian:
        raise ValueError(
            f"Expected noise only with Gaussian noise, but the likelihood is "
            f"{type(likelihood).__name__}. Leave one of the two out."
        )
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

    with bar, torch.inference_mode(False):
        options: Any = {"kernel": kernel, "approx": Diagonal(), "seed": seed, "inducing": "random"}
        model: Any
        if gaussian:
            model = SparseGPRegression.from_data(X, y, 1, **options)
        else:
            model = VariationalSparseGP.from_data(X, y, likelihood, 1, **options)
        generator = torch.Generator().manual_seed(int(seed))
        known = None if noise is None else _fix_noise(model, noise)
        data = TrainingRows(model.X.detach(), model.y.detach(), model.scaling, known, generator)
        with HANDLERS, own_random_state(model, seed), borrowed(model, adopt=False), torch.no_grad():
            if kernel is not None:
                model.resize_inducing(place_inducing(model, data, num_inducing or INDUCING))
            fit = fit_regression if gaussian else fit_other_likelihood
            learned = fit(model, data, kernel is not None, num_inducing, report)
        report("done")
    if not learned:
        warnings.warn(
            "The model explains no more than a constant would: on training rows that were left "
            "out, the inputs did not help to predict the targets.",
            FitWarning,
            stacklevel=2,
        )
    return model


def _fix_noise(model: SparseGPRegression, noise: Data) -> Tensor:
    """Give the model a known noise variance, and return that in standardised units."""
    variance = as_tensor(noise, "noise").to(model.X.device, torch.float64)
    variance = variance[:, 0] if variance.shape == (len(model.X), 1) else variance
    check_positive(variance, "noise")
    check_noise_shape(variance, len(model.X))
    scaling = model.scaling
    assert scaling.y_scale is not None
    # The outputs share one noise parameter, so they must share their unit too.
    unit = scaling.y_scale.square().mean().sqrt()
    scaling.y_scale = unit.expand_as(scaling.y_scale).clone()
    variance = variance.reshape(()) if variance.numel() == 1 else variance
    model.noise = PyroParam((variance / unit**2).to(model.Xu), constraints.positive)
    model.noise_unconstrained.requires_grad_(False)
    return variance / unit**2
