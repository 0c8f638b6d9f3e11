"""Training without writing a loop."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from os import PathLike

import torch
from pyro.infer import ELBO
from torch import nn
from tqdm import tqdm

from ..losses.elbo import StructuredELBO
from ..models.base import StructuredGP
from ..models.store import borrowed
from ..models.variational import VariationalSparseGP
from ..numerics.inputs import check_count
from .batches import batches_for
from .checkpoint import Checkpoint, check_path
from .lbfgs import QuasiNewton
from .objective import Objective
from .randomness import own_random_state
from .stochastic import Stochastic


class FitWarning(UserWarning):
    """``fit`` was interrupted, or met a loss that was not finite."""


@dataclass
class FitResult:
    """How a call of :func:`fit` went."""

    losses: list[float] = field(default_factory=list, repr=False)  #: one for each step
    converged: bool = False  #: whether the loss had stopped falling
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
    """Train one of our models, or a module such as ``GPLVM`` that wraps one, in place.

    The collapsed model uses L-BFGS, or Adam if its loss is random. ``VariationalSparseGP`` uses
    natural gradients for q(u) and Adam for the rest, or Adam throughout for α > 0. Spatial blocks
    are made again between rounds as the lengthscales move. Per-point noise is held fixed.

    After Ctrl-C or a step that gives NaN, the model has its last good parameters and a
    :class:`FitWarning` says so. Torch's random state and Pyro's param store are left as they were.

    :param max_steps: By default 500 for L-BFGS and 2,000 otherwise. It counts resumed steps.
    :param batch_size: By default 1,024 if there are more than 2,048 rows, and all rows if not.
    :param loss: :class:`StructuredELBO` by default.
    :param progress: Whether to show a bar. By default one appears after two seconds.
    :param lr: Adam's starting learning rate, 0.1 by default. Inducing inputs get a quarter of it.
    :param checkpoint: A file to write, atomically, every ``checkpoint_every`` steps and at the end.
        An interrupted run keeps the last one written.
    :param resume: Carry on from ``checkpoint`` if it exists, as if there had been no break. One
        that was written for other data is refused.
    :param callback: Called with the step count and the loss. Return ``True`` to stop.
    """
    _check_arguments(model, max_steps, batch_size, lr, checkpoint_every)
    check_path(checkpoint, resume)
    if isinstance(model, VariationalSparseGP):
        model._leave_batch()
    with own_random_state(model, seed), borrowed(model, adopt=False), torch.enable_grad():
        objective = Objective(model, StructuredELBO() if loss is None else loss)
        file = Checkpoint(checkpoint, objective)
        file.load_model()
        batches = batches_for(objective, batch_size, int(seed))
        with nullcontext() if batches is None else batches.at(0):
            random = objective.start()
        explicit = any(isinstance(gp, VariationalSparseGP) for gp in objective.gps)
        stepper = (
            Stochastic(objective, batches, max_steps, lr)
            if random or explicit
            else QuasiNewton(objective)
        )
        result = FitResult(file.load_run(stepper))
        steps = max_steps or stepper.default_steps
        hidden = progress is False or objective.world.rank > 0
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
                bar.set_postfix_str(f"loss {value:.6g}", refresh=False)
                bar.update()
                if len(result.losses) % checkpoint_every == 0:
                    file.save(stepper, result.losses)
                if callback is not None and callback(len(result.losses), value):
                    result.message = "stopped by the callback"
                    break
            file.save(stepper, result.losses)
            if not stepper.stuck:
                stepper.finish()
            _report(result, stepper, objective.failures)
        except KeyboardInterrupt:
            result.message = "interrupted"
            _warn(f"fit was interrupted after {len(result.losses)} steps.")
        finally:
            bar.close()
            objective.restore()
    return result


def _report(result: FitResult, stepper: QuasiNewton | Stochastic, failures: int) -> None:
    result.converged = stepper.converged
    if stepper.stuck:
        result.message = "the loss was not finite"
        _warn(
            f"fit stopped after {len(result.losses)} steps, as every further step gave NaN or "
            "infinity."
        )
        return
    if stepper.converged:
        result.message = "converged"
    if failures:
        _warn(f"fit undid {failures} trial steps that gave NaN or infinity, and went on.")


def _warn(message: str) -> None:
    warnings.warn(f"{message} The model has its last good parameters.", FitWarning, stacklevel=3)


def _check_arguments(
    model: nn.Module,
    max_steps: int | None,
    batch_size: int | None,
    lr: float | None,
    checkpoint_every: int,
) -> None:
    ours = isinstance(model, nn.Module) and any(
        isinstance(part, StructuredGP) for part in model.modules()
    )
    if (
        not ours
        or not hasattr(model, "guide")
        or (isinstance(model, StructuredGP) and not hasattr(model, "y"))
    ):
        raise TypeError(
            f"Expected a pyro_sgp model that holds its data, but got {type(model).__name__}. "
            "Convert a stock model with from_pyro; train a LatentGP with SVI."
        )
    if getattr(model, "y", ...) is None:
        raise ValueError("The model has no targets to fit. Call set_data(X, y).")
    counts = {
        "max_steps": max_steps,
        "batch_size": batch_size,
        "checkpoint_every": checkpoint_every,
    }
    for name, count in counts.items():
        if count is not None:
            check_count(count, name)
    if lr is not None and not lr > 0:
        raise ValueError(f"Expected lr > 0, but got {lr!r}.")
