"""SciPy's L-BFGS-B and torch's Rprop, on a list of tensors and a loss that comes in terms."""

import math
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim.rprop import rprop

from ..runtime.devices import precise
from ..runtime.threads import scipy_on_one_thread


def copies(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [x.detach().clone() for x in tensors]


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """The values of all the tensors, as one vector in float64."""
    return torch.cat([precise(x.detach()).flatten() for x in tensors])


@torch.no_grad()
def assign(tensors: list[Tensor], values: list[Tensor] | Tensor) -> None:
    """Set tensors in place, from their :func:`copies` or from the vector of :func:`flatten`."""
    if isinstance(values, Tensor):
        values = list(values.split([x.numel() for x in tensors]))
    for tensor, value in zip(tensors, values, strict=True):
        tensor.copy_(value.view_as(tensor))


class Minimum(NamedTuple):
    loss: float
    inverse_hessian: Tensor  #: the guess, improved by what the search saw if it was a matrix


@scipy_on_one_thread()
def minimise(
    terms: Callable[[], Iterable[Tensor]],
    tensors: list[Tensor],
    inverse_hessian: Tensor,
    tolerance: float,
    max_steps: int,
    loss_to_beat: float = math.inf,
    bounds: tuple[Tensor, Tensor] | None = None,
    longest_step: float = 1.5,
    max_trials: int = 5,
) -> Minimum:
    """Minimise a sum over the P entries of ``tensors``, and leave them at the best point seen.

    SciPy takes no preconditioner, so it searches in coordinates in which the guessed Hessian is the
    identity. Its first step there has length 1, which is scaled to be the Newton step.

    :param terms: Yields the terms of the loss, each of which is differentiated at once.
    :param inverse_hessian: A guess on the CPU, shape ``(P, P)``; or its diagonal, ``(P,)``.
    :param tolerance: The search ends when two steps gain less than this.
    :param loss_to_beat: The search also ends when two steps gain less than a quarter of the gap
        to this loss.
    :param bounds: The least and greatest values, each ``(P,)``. They need a diagonal guess.
    :param longest_step: The first step moves no entry by more than this.
    :param max_trials: The evaluations that one line search may take.
    """
    from scipy.optimize import minimize

    start, dense = flatten(tensors).cpu(), inverse_hessian.dim() == 2
    first, gradient = _loss_and_gradient(terms, tensors)
    if dense:
        values, vectors = torch.linalg.eigh(inverse_hessian)
        root, times = vectors * values.relu().sqrt(), torch.matmul
    else:
        root, times = inverse_hessian.sqrt(), torch.mul
    slope = times(root.t(), gradient)
    newton_gain = slope.square().sum().item() / 2
    if not newton_gain > tolerance / 4:
        return Minimum(first, inverse_hessian)
    shrink = min(1.0, longest_step / times(root, slope).abs().max().item())
    root, unit = root * shrink * slope.norm(), 2 * shrink * newton_gain
    seen, history = [(first, start)], [first]

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = first, gradient
        if z.any():
            assign(tensors, point := start + times(root, torch.from_numpy(z)))
            loss, slope = _loss_and_gradient(terms, tensors)
            seen.append((loss, point))
        if loss == math.inf:  # A high, flat loss makes the line search back off.
            loss = first + unit
        return (loss - first) / unit, times(root.t(), slope / unit).numpy()

    def stop_on_plateau(_: np.ndarray) -> None:
        history.append(loss := seen[-1][0])
        if len(history) > 2 and history[-3] - loss < max(tolerance, (loss - loss_to_beat) / 4):
            raise StopIteration

    found = minimize(
        scaled,
        np.zeros(len(start)),
        method="L-BFGS-B",
        jac=True,
        bounds=bounds and torch.stack([(x.cpu() - start) / root for x in bounds], 1).numpy(),
        callback=stop_on_plateau,
        options={"maxiter": max_steps, "maxcor": 30, "maxls": max_trials, "gtol": 0, "ftol": 0},
    )
    loss, best = min(seen, key=itemgetter(0))
    assign(tensors, best)
    if dense:
        inverse_hessian = root @ torch.from_numpy(found.hess_inv.todense()) @ root.mT / unit
    return Minimum(loss, inverse_hessian)


def descend(
    terms: Callable[[], Iterable[Tensor]],
    tensors: list[Tensor],
    pace: Tensor,
    bounds: tuple[Tensor, Tensor],
    steps: int,
) -> None:
    """Take steps of Rprop, for a loss whose value does not quite agree with its gradient.

    Rprop reads only the signs of the gradient, and has no line search for such a loss to mislead.
    This calls torch's function, since its optimiser classes take a second to import its compiler.

    :param pace: A factor on the steps of each entry, shape ``(P,)``, as are the ``bounds``.
    """
    point = flatten(tensors)
    state = (
        [torch.zeros_like(point)],
        [torch.full_like(point, 0.2)],
        [torch.zeros((), device="cpu")],
    )
    for _ in range(steps):
        loss, gradient = _loss_and_gradient(terms, tensors)
        if loss == math.inf:
            raise FloatingPointError("The loss or its gradient is not finite.")
        step = torch.zeros_like(point)
        limits = {"step_size_min": 1e-4, "step_size_max": 0.5, "etaminus": 0.5, "etaplus": 1.3}
        rprop([step], [gradient.to(point)], *state, foreach=False, **limits)  # type: ignore[arg-type]
        assign(tensors, point := (point + pace * step).clamp(*bounds))


@torch.enable_grad()
def _loss_and_gradient(
    terms: Callable[[], Iterable[Tensor]], tensors: list[Tensor]
) -> tuple[float, Tensor]:
    """The gradient is on the CPU. Where either fails, they are infinity and zero."""
    loss, gradient = 0.0, torch.zeros_like(flatten(tensors), device="cpu")
    try:
        for term in terms():
            grads = torch.autograd.grad(term, tensors, retain_graph=True, materialize_grads=True)
            loss, gradient = loss + term.item(), gradient + flatten(grads).cpu()
    except torch.linalg.LinAlgError:
        loss = math.inf
    finite = math.isfinite(loss + gradient.sum().item())
    return (loss, gradient) if finite else (math.inf, torch.zeros_like(gradient))
