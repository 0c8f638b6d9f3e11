"""``fit``: choose an optimiser for a model, run it, and report how it went."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from os import PathLike

import torch
from pyro.contrib.gp.models import GPLVM
from pyro.infer import ELBO
from torch import Tensor, nn
from tqdm import tqdm

from ..data.inputs import check_count
from ..models.base import StructuredGP
from ..models.variational import VariationalSparseGP
from ..models.with_data import GPWithData
from ..runtime.devices import device_of, move_priors, seeded_rng
from ..runtime.param_store import borrowed
from ..runtime.threads import HANDLERS, sharing_cores
from ..svi.elbo import StructuredELBO
from .batches import batches_for
from .checkpoint import Checkpoint, Stepper, check_path
from .lbfgs import LBFGSStepper
from .minimise import copies
from .objective import Objective
from .ranges import Ranges
from .sample import RowSample, explains_nothing, sample_of
from .start import improve_start
from .stochastic import StochasticStepper
from .warm import WarmStepper, can_warm_up


class FitWarning(UserWarning):
    """``fit`` was interrupted, met a loss that was not finite, or learned nothing."""


@dataclass
class FitResult:
    """The losses of a call of :func:`fit`, and why it ended."""

    losses: list[float] = field(default_factory=list, repr=False)  #: one for each step
    converged: bool = False  #: whether the loss stopped falling, at a fit that beats a constant
    message: str = "reached max_steps"  #: why it ended


def fit(
    model: nn.Module,
    *,
    max_steps: int | None = None,
    batch_size: int | None = None,
    loss: ELBO | None = None,
    progress: bool | None = None,
    seed: int = 0,
    lr: float | None = None,
    checkpoint: str | PathLike | None = None,
    checkpoint_every: int = 25,
    resume: bool = False,
    callback: Callable[[int, float], bool | None] | None = None,
) -> FitResult:
    """Train a pyro_sgp model, or a module such as ``GPLVM`` that wraps one, in place::

        model = sgp.SparseGPRegression.from_data(X, y)
        result = sgp.fit(model)
        print(result.message, result.losses[-1])

    ``SparseGPRegression`` uses L-BFGS, which on large data follows Adam on samples of the rows; or
    Adam if its loss is random. ``VariationalSparseGP`` uses natural gradients for q(u) and Adam for
    the rest, or for α > 0 natural gradients only to start. Spatial blocks are rebuilt now and then
    as the lengthscales move. Frozen parameters stay fixed.

    It first tries a few other lengthscales, and starts from them if they are clearly better. A
    :class:`FitWarning` says if the result explains no more than a constant. After Ctrl-C or a step
    that gives NaN, the model has its last good parameters and a warning says so. Torch's random
    state and Pyro's param store are left as they were.

    :param max_steps: By default 500 for L-BFGS and 2,000 otherwise. It counts resumed steps.
    :param batch_size: By default 1,024 if there are more than 2,048 rows, and all rows if not.
    :param loss: :class:`StructuredELBO` by default.
    :param progress: Whether to show a bar. By default one appears after two seconds.
    :param lr: Adam's starting learning rate, 0.1 by default. Inducing inputs get a quarter of it.
    :param checkpoint: A file to write, atomically, every ``checkpoint_every`` steps, at the end
        and on Ctrl-C.
    :param resume: Carry on from ``checkpoint`` if it exists, as if there had been no break. One
        that was written for other data is refused.
    :param callback: Called with the step count and the loss. Return ``True`` to stop.
    """
    _check_arguments(
        model, lr, max_steps=max_steps, batch_size=batch_size, checkpoint_every=checkpoint_every
    )
    check_path(checkpoint, resume)
    if isinstance(model, VariationalSparseGP):
        model.leave_batch()
    for gp in (part for part in model.modules() if isinstance(part, GPWithData)):
        gp.checksum_data()
    move_priors(model, device := device_of(model))  # A wrapper such as GPLVM has its own.
    with (
        sharing_cores(),
        seeded_rng(device, seed),
        borrowed(model, adopt=False),
        torch.enable_grad(),
    ):
        objective = Objective(model, StructuredELBO() if loss is None else loss)
        file = Checkpoint(checkpoint, objective)
        file.load_model()
        ranges, sample = _prepare(objective, improve=not file.resumes)
        batches = batches_for(objective, batch_size, int(seed))
        with nullcontext() if batches is None else batches.at(0):
            random = objective.start()
        variational = any(isinstance(gp, VariationalSparseGP) for gp in objective.gps)
        stepper: Stepper
        if random or variational:
            stepper = StochasticStepper(objective, ranges, batches, max_steps, lr)
        else:
            stepper = (WarmStepper if can_warm_up(objective) else LBFGSStepper)(objective, ranges)
        result = FitResult(file.load_run(stepper))
        initial = copies(objective.parameters)
        steps = max_steps or stepper.default_steps
        hidden = progress is False or objective.ranks.rank > 0
        bar = tqdm(
            total=steps,
            initial=len(result.losses),
            desc="fit",
            disable=hidden,
            delay=0 if progress else 2,
        )
        try:
            while len(result.losses) < steps and not (stepper.converged or stepper.stuck):
                value = stepper.step(result.losses)
                if value is None:
                    break
                result.losses.append(value)
                file.mark(stepper, result.losses)
                bar.set_postfix_str(f"loss {value:.6g}", refresh=False)
                bar.update()
                if len(result.losses) % checkpoint_every == 0:
                    file.save()
                if callback is not None and callback(len(result.losses), value):
                    result.message = "stopped by the callback"
                    break
            file.save()
            if not stepper.stuck:
                stepper.finish()
            objective.restore()
            _report(result, stepper, sample, initial)
        except KeyboardInterrupt:
            file.save()
            result.message = "interrupted"
            _warn(f"fit was interrupted after {len(result.losses)} steps.", stacklevel=3)
        finally:
            bar.close()
            objective.restore()
            if isinstance(model, GPLVM) and "X_loc" in dict(model.named_parameters()):
                model.base_model.set_data(model.X_loc.detach().clone(), model.base_model.y)
    return result


def _prepare(objective: Objective, improve: bool) -> tuple[Ranges, RowSample | None]:
    """Set the parameters' ranges, and look for a better start.

    :returns: The ranges; and a sample of the rows, if the module is one GP with fixed inputs.
    """
    ranges, alone = Ranges(), None
    for gp in objective.gps:
        sample = sample_of(gp)
        if sample is None:
            continue
        ranges.add(gp, sample)
        if gp is objective.module:
            alone = sample
            if improve:
                with HANDLERS:
                    improve_start(gp, sample, objective)
                ranges.enforce()
    return ranges, alone


def _report(
    result: FitResult, stepper: Stepper, sample: RowSample | None, initial: list[Tensor]
) -> None:
    """Fill in ``result`` and warn of a failure. A fit that learned nothing has not converged."""
    objective, steps = stepper.objective, len(result.losses)
    if stepper.stuck:
        result.message = "the loss was not finite"
        _warn(f"fit stopped after {steps} steps, as every further step gave NaN or infinity.")
        return
    if objective.failures:
        _warn(f"fit undid {objective.failures} trial steps that gave NaN or infinity, and went on.")
    settled = stepper.converged and isinstance(stepper, LBFGSStepper)
    unmoved = all(map(torch.allclose, initial, objective.parameters))
    if isinstance(stepper, LBFGSStepper) and settled and unmoved and stepper.steep:
        result.message = "could not leave its start"
        _warn(
            "fit found no step that lowers the loss, though the gradient is not zero. Check the "
            "kernel and the starting values, or use from_data."
        )
    elif sample is not None and explains_nothing(
        objective.gps[0], sample, result.losses[-1] if settled else None
    ):
        result.message = "explains no more than a constant"
        warnings.warn(
            f"After {steps} steps the model explains no more than a constant would. If the targets "
            "do depend on the inputs, try more steps, more inducing points or another kernel.",
            FitWarning,
            stacklevel=3,
        )
    elif stepper.converged:
        result.converged, result.message = True, "converged"


def _warn(message: str, stacklevel: int = 4) -> None:
    warnings.warn(f"{message} The model has its last good parameters.", FitWarning, stacklevel)


def _check_arguments(model: nn.Module, lr: float | None, **counts: int | None) -> None:
    parts = model.modules() if isinstance(model, nn.Module) else ()
    ours = any(isinstance(part, StructuredGP) for part in parts) and hasattr(model, "guide")
    if not ours or (isinstance(model, StructuredGP) and not hasattr(model, "y")):
        raise TypeError(
            f"Expected a pyro_sgp model that holds its data, but got {type(model).__name__}. "
            "Convert a stock model with from_pyro; train a LatentGP with SVI."
        )
    if getattr(model, "y", ...) is None:
        raise ValueError("The model has no targets to fit. Call set_data(X, y).")
    for name, count in counts.items():
        if count is not None:
            check_count(count, name)
    if lr is not None and not lr > 0:
        raise ValueError(f"Expected lr > 0, but got {lr!r}.")
