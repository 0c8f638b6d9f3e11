"""The ``autofit`` function."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor, nn
from torch.distributions import Distribution

from ..approximations import BlockDiagonal, Spherical
from ..data.inputs import Data, check_count
from ..data.reading import Inputs, read_inputs, split_outputs, table_to_keep
from ..likelihoods.integrators import integrator_of, is_gaussian
from ..models.defaults import NOISE, Known, StartingValues, check_known, starting_point, targets_of
from ..models.outputs import Fitted, IndependentGPs
from ..numerics.row_sites import Improper
from ..prior.seasons import Length, Period, standardised_periods
from ..runtime.devices import (
    Device,
    choose_device,
    copy_to,
    device_of,
    move_priors,
    seeded_rng,
)
from ..runtime.holding import held
from ..runtime.notices import Progress
from ..runtime.param_store import borrowed
from ..runtime.threads import HANDLERS, sharing_cores
from ..training.fit import FitWarning, fit
from .approximation import MOST_INDUCING, with_inducing
from .blocks import TrainingRows
from .build import build_model
from .candidate import Candidate
from .cycles import find_time
from .regression import Transform
from .search import search
from .stationary import stationary_form

#: Each class is a GP with factorisations of its own, and this many take some 4 GB.
_MOST_CLASSES = 256
#: A step of the kernel's search holds several copies of 6,144 rows of this many numbers.
_MOST_INPUTS = 10_000


class _Asked(NamedTuple):
    """The arguments for one output, once its table has been read."""

    likelihood: Likelihood | None
    our_kernel: bool
    period: Period | None
    transform: Transform
    inducing: int | None
    seed: int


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
    transform: Transform = "auto",
    circular: Mapping[str | int, Length] | None = None,
    device: Device | None = None,
) -> Fitted | IndependentGPs:
    """Fit a GP to raw data, and choose whatever you leave out::

        model = sgp.autofit(X, y)
        print(model.summary())
        posterior = model.posterior()
        mean, (lower, upper) = posterior.predict(Xnew), posterior.interval(Xnew)

    The kernel is learned from the exact evidence of a few sampled blocks of nearby rows, which is
    not a bound on the evidence of all the data. The inducing points and the number of neighbours
    for prediction are then chosen on training rows. Up to 2,048 rows get the exact GP. If
    ``model.neighbors`` is set, ``model.posterior()`` holds the training data.

    The model has its own copies of the data, the kernel and the likelihood, and its inducing inputs
    are frozen. Torch's random state and Pyro's param store are left as they were.

    :param X: Inputs in any units, shape ``(N,)`` or ``(N, D)``: a tensor, an array, or a data
        frame of numbers, dates, durations, categories and ids. They may have gaps.
    :param y: Targets or labels, shape ``(N,)``, ``(N, outputs)`` or ``(outputs, N)``. Missing
        ones are left out, with a warning that says how many.
    :param likelihood: ``None`` for Gaussian noise. Any other, such as ``Binary()``,
        ``MultiClass(C)``, ``Poisson()`` or ``NegativeBinomial()``, is fitted by block EP.
    :param kernel: Acts on standardised inputs, as in ``from_data``. Its form is kept, and its
        trainable parameters get the learned values. By default the best of ``Exponential``,
        ``Matern32``, ``Matern52`` and ``RBF``, with a lengthscale for each column; or for a
        series, a sum of trend, slow change, short memory and cycles.
    :param noise: The known noise variance in the units of ``y``, one or ``(N,)``. It stays fixed,
        as does the frozen variance of a Gaussian ``likelihood``. With 0 the GP interpolates.
        A prior on that likelihood's variance counts, for standardised targets as in ``fit``.
    :param progress: Whether to show the stage and the time left. By default, after two seconds.
    :param period: The length of a cycle or a list of them, as in
        :meth:`SparseGPRegression.from_data`. By default cycles are looked for, and with ``False``
        they are not.
    :param exposure: For counts, the column of ``X`` that multiplies their rate.
    :param transform: ``"log"`` fits the logarithm of positive targets, and ``None`` the targets.
        ``"auto"`` takes the first if it clearly predicts better, unless you gave the kernel or the
        noise. Predictions are in the units of ``y`` either way.
    :param circular: For columns of angles, the length of a full turn: ``{"longitude": 360}``.
    :param device: Where to fit, as in :meth:`SparseGPRegression.from_data`. A kernel or likelihood
        that lies elsewhere stays there.
    :returns: A fitted :class:`SparseGPRegression` for Gaussian noise, and otherwise a
        :class:`VariationalSparseGP`. Several outputs get one each, in an :class:`IndependentGPs`,
        and leave ``kernel`` and ``likelihood`` as they were.
    """
    if num_inducing is not None:
        check_count(num_inducing, "num_inducing")
    if isinstance(likelihood, Kernel):
        raise TypeError("Expected a likelihood third, but got a kernel. Pass it as `kernel=`.")
    known = Known(_known_noise(likelihood, noise), None, period, exposure)
    check_known(known, likelihood)
    targets = targets_of(likelihood)
    transform = _usable_transform(transform, likelihood, known, kernel)
    _check_limit(targets.classes or 0, _MOST_CLASSES, "classes", "Merge the rare ones")
    device = choose_device(device, X, y, kernel, likelihood)
    bar, models, complete = Progress("autofit", progress), [], None
    with bar, HANDLERS, sharing_cores(), torch.inference_mode(False), torch.no_grad():
        outputs = split_outputs(X, y, known.noise, targets.classes)
        bar.expect(len(outputs))
        for output in outputs:
            new_kernel, new_likelihood = parts = [_copy_of(x, device) for x in (kernel, likelihood)]
            inputs = complete if output.seen.all() else None
            inputs = inputs or _private_inputs(output.X, kernel, circular)
            complete = inputs if output.seen.all() else complete
            width = inputs.X[0].numel()
            _check_limit(width, _MOST_INPUTS, "inputs", "Reduce them, as by PCA")
            given = replace(known, noise=output.noise)
            start = starting_point(
                inputs, held(output.y), 1, new_kernel, seed, "random", None, device, given, targets
            )
            asked = _Asked(new_likelihood, kernel is None, period, transform, num_inducing, seed)
            with seeded_rng(device, seed):
                models.append(_fit(start, asked, bar, output.title))
            bar.finish_output()
    if len(outputs) > 1:
        seen, names = [x.seen.to(device) for x in outputs], [x.name for x in outputs]
        return IndependentGPs(models, seen, names, outputs[0].by_row)
    for module, fitted in zip((kernel, likelihood), parts, strict=True):
        if module is not None:
            _write_back(module, fitted)
    return models[0]


def _private_inputs(X: Any, kernel: Kernel | None, circular: Mapping[Any, Length] | None) -> Inputs:
    """The encoded inputs, in memory that the user cannot write to."""
    inputs = read_inputs(X, getattr(kernel, "input_dim", None), circular)
    table = held(kept) if (kept := table_to_keep(inputs.table)) else inputs.table
    return inputs._replace(X=held(inputs.X), table=table)


def _copy_of(part: Any, device: torch.device) -> Any:
    """Of the user's kernel or likelihood, which they may go on to fit to other data."""
    if not isinstance(part, nn.Module):
        return part
    move_priors(part, device_of(part))
    return copy_to(part, device)


def _write_back(given: nn.Module, fitted: nn.Module) -> None:
    """Give a module the values of its fitted copy, which may read more columns."""
    for parameter, learned in zip(given.parameters(), fitted.parameters(), strict=True):
        parameter.data = learned.to(parameter.device, copy=True)
    if isinstance(given, Kernel):
        given.input_dim, given.active_dims = fitted.input_dim, fitted.active_dims


def _fit(start: StartingValues, asked: _Asked, progress: Progress, title: str) -> Fitted:
    """Search for one output, and build its model."""
    likelihood, inducing, seed = asked.likelihood, asked.inducing, asked.seed
    X, y, scaling = start.X.detach(), start.y.detach(), start.scaling
    noise = None if start.noise is None else start.noise.double()
    generator, noise_prior = torch.Generator().manual_seed(int(seed)), _noise_prior(likelihood)
    data = TrainingRows(X, y, scaling, noise, generator, start.Xu.dtype, noise_prior, progress)
    first, form, time = _first_candidate(start.kernel, likelihood, data), None, None
    cycles = standardised_periods(asked.period, scaling)
    if asked.our_kernel and len({column for column, _ in cycles}) <= 1:
        form = stationary_form(data, has_link=first.noise is None)
        time = find_time(data, None if asked.period is None else cycles)
    try:
        if first.integrator.vector and not first.integrator.log_concave:
            raise FloatingPointError("it has several latent values per row")
        best, useful = search(first, data, form, time, inducing, asked.transform)
    except (FloatingPointError, Improper, torch.linalg.LinAlgError) as error:
        if first.noise is not None:
            raise
        warnings.warn(
            f"Block EP failed for {type(likelihood).__name__} ({str(error).rstrip('.')}), so "
            "autofit fell back to the variational model, which predicts globally.",
            FitWarning,
            stacklevel=3,
        )
        approx = BlockDiagonal() if first.integrator.log_concave else Spherical()
        count = inducing or MOST_INDUCING
        plain = with_inducing(replace(first, approx=approx), data, count)
        model = build_model(plain, start, data, likelihood, seed)
        fit(model, progress=False)
        return model
    if not useful:
        warnings.warn(
            "The model explains no more than a constant would: on training rows that were left "
            f"out, the inputs did not help to predict {title}.",
            FitWarning,
            stacklevel=3,
        )
    if form is None:  # The user's kernel gets the learned values, and becomes the model's.
        start.kernel.load_state_dict(best.kernel.state_dict())
    else:
        start = start._replace(kernel=best.kernel)
    model = build_model(best, start, data, likelihood, seed)
    with borrowed(model, adopt=False):  # What the param store holds now is not meant for it.
        return model


def _first_candidate(
    kernel: Kernel, likelihood: Likelihood | None, data: TrainingRows
) -> Candidate:
    first = Candidate(copy.deepcopy(kernel).double(), data.scaling)
    if ids := len(data.id_columns):
        first = replace(first, id_variances=data.X.new_full((ids,), 0.1, dtype=torch.float64))
    if likelihood is None or is_gaussian(likelihood):
        guess = data.X.new_tensor(NOISE, dtype=torch.float64)
        return replace(first, noise=guess if data.noise is None else data.noise)
    integrator_of(likelihood).check(data.scaling.classes(data.y), "y")
    return replace(first, likelihood=copy.deepcopy(likelihood).to(data.X.device, torch.float64))


def _usable_transform(
    transform: Transform, likelihood: Likelihood | None, known: Known, kernel: Kernel | None
) -> Transform:
    """``None`` in place of ``"auto"``, if the user has said something about y on its own scale."""
    if transform not in ("auto", "log", None):
        raise ValueError(f'Expected transform="auto", "log" or None, but got {transform!r}.')
    learned = known.noise is None and (likelihood is None or is_gaussian(likelihood))
    if transform == "log" and not learned:
        raise ValueError(
            'transform="log" needs Gaussian noise that is learned. Take the logarithm of y '
            "yourself, or leave out `likelihood` and `noise`."
        )
    free = learned and kernel is None and _noise_prior(likelihood) is None
    return transform if free or transform == "log" else None


def _known_noise(likelihood: Likelihood | None, noise: Data | None) -> Data | None:
    """The noise that the user gave, as an argument or as a frozen Gaussian likelihood."""
    if likelihood is None or not is_gaussian(likelihood):
        return noise
    frozen = not any(x.requires_grad for x in likelihood.parameters())
    if noise is not None and _noise_prior(likelihood) is not None:
        raise ValueError("Expected a known noise or a prior on it, but got both. Leave one out.")
    if noise is not None and frozen:
        warnings.warn("`noise` takes the place of the likelihood's frozen variance.", stacklevel=3)
    variance: Tensor | None = likelihood.variance.detach() if frozen else None
    return variance if noise is None else noise


def _noise_prior(likelihood: Likelihood | None) -> Distribution | None:
    return getattr(likelihood, "_priors", {}).get("variance") if is_gaussian(likelihood) else None


def _check_limit(count: int, most: int, what: str, remedy: str) -> None:
    if count > most:
        raise ValueError(
            f"autofit takes up to {most:,} {what}, but got {count:,}. {remedy}, or use from_data "
            "and fit."
        )
