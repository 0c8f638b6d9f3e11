"""The loss of a model as a function of its trainable parameters, for ``fit``'s optimisers."""

import math
from collections.abc import Callable

import pyro
import torch
from pyro import poutine
from pyro.infer import ELBO
from torch import Tensor, nn

from ..models.with_data import GPWithData
from ..runtime.devices import device_of, random_state
from ..runtime.ranks import Ranks
from ..runtime.threads import HANDLERS
from .minimise import assign, copies


class Objective:
    """Evaluates the loss, and remembers the last parameters at which it was finite.

    :param module: Has ``model()`` and ``guide()``: one of our models, or a wrapper like GPLVM.
    """

    def __init__(self, module: nn.Module, loss: ELBO | Callable[..., Tensor]) -> None:
        self.module, self.loss, self.device = module, loss, device_of(module)
        self._loss_fn = getattr(loss, "differentiable_loss", loss)
        self.gps = [part for part in module.modules() if isinstance(part, GPWithData)]
        self.ranks = self.gps[0].ranks if self.gps else Ranks()
        #: The number of observations on all ranks, which scales the optimisers' tolerances.
        self.rows = sum(self.ranks.gather(max(map(_count_observations, self.gps), default=1)))
        self.parameters: list[Tensor] = []
        #: Parameters that the module gets from ``pyro.param`` or ``pyro.module``, by store name.
        self.outside: dict[str, Tensor] = {}
        self.failures = 0
        self._last_good: list[Tensor] = []

    def start(self) -> bool:
        """Find the parameters and check the starting loss. Returns whether it is random."""
        before = random_state(self.device)
        with HANDLERS, torch.no_grad(), poutine.trace(param_only=True) as tracer:
            loss = self.value()
        sites = tracer.trace.nodes.values()
        stored = dict(pyro.get_param_store().named_parameters())
        names = (x["name"] for x in sites if x["type"] == "param" and x["name"] in stored)
        inside = {id(parameter) for parameter in self.module.parameters()}
        self.outside = {name: stored[name] for name in names if id(stored[name]) not in inside}
        found = [*self.module.parameters(), *self.outside.values()]
        self.parameters = [x for x in dict.fromkeys(found) if x.requires_grad]
        if not self.parameters:
            raise ValueError("The model has no trainable parameters.")
        if not loss.isfinite():
            raise FloatingPointError(
                f"The loss is {loss.item()} before any step. Check the starting values, or use "
                "from_data."
            )
        self.keep()
        return not all(map(torch.equal, before, random_state(self.device)))

    def evaluate(self) -> float | None:
        """The loss, with gradients left in ``grad``; ``None`` if any rank's is not finite."""
        try:
            with self.ranks.together():
                loss = self.value()
                grads = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
                value = (loss.detach() + 0 * sum(grad.sum() for grad in grads)).item()
                if not math.isfinite(value):
                    raise FloatingPointError("The loss or its gradient is not finite.")
        except (torch.linalg.LinAlgError, FloatingPointError, ValueError) as error:
            # A diverged parameter shows up first as a distribution's validation error.
            if isinstance(error, ValueError) and "Expected parameter" not in str(error):
                raise
            self.failures += 1
            return None
        for parameter, grad in zip(self.parameters, grads, strict=True):
            parameter.grad = grad
        return value

    def keep(self) -> None:
        """Remember the current parameters as the last good ones."""
        self._last_good = copies(self.parameters)

    def restore(self) -> None:
        """Go back to the parameters of the last :meth:`keep`, and clear their gradients."""
        assign(self.parameters, self._last_good)
        for parameter in self.parameters:
            parameter.grad = None

    def value(self) -> Tensor:
        """The loss at the current parameters."""
        with HANDLERS, self.ranks.together():
            return self._loss_fn(self.module.model, self.module.guide)

    @torch.no_grad()
    def trial(self) -> float:
        """The loss at parameters that may be poor, for a comparison; infinite if it fails."""
        try:
            return self.value().nan_to_num(math.inf).item()
        except torch.linalg.LinAlgError:
            return math.inf


def _count_observations(gp: GPWithData) -> int:
    return max(gp.count_rows(), 1) * (1 if gp.y is None else math.prod(gp.y.shape[:-1]))
