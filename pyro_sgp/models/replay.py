"""Lets a model take over its guide's run, instead of reading the same parameters again.

Under SVI the model runs just after the guide. It would read the same values, unless a handler or
the user's code has changed something in between, which :class:`ModuleState` notices.
"""

import operator
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.replay_messenger import ReplayMessenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor, nn

from ..runtime.devices import has_values


class LeavesParameters(Messenger):
    """The base class of our handlers that do nothing to ``pyro.param``."""


class ModuleState:
    """All that a run reads from a module, at one moment."""

    def __init__(self, module: nn.Module) -> None:
        #: False if priors or handlers could give two runs different values of the same parameters.
        self.is_fixed = all(map(_leaves_parameters, _PYRO_STACK))
        self.parts = list(map(vars, module.modules())) if self.is_fixed else []
        self.versions: dict[int, object] = {}  #: of each parameter, by its id
        self.held = [module, torch.is_grad_enabled(), *pyro.get_param_store()._params.values()]
        for part in self.parts:
            self.is_fixed &= not part.get("_pyro_samples")
            self.held += {**part, "_mode": None}.values()
            self.held += part["_buffers"].values()
            for x in part["_parameters"].values():
                self.held.append(x)
                self.versions[id(x)] = None if x is None else _version(x)

    def same_as(self, other: "ModuleState") -> bool:
        """Whether runs in the two states must read the same values."""
        alike = self.is_fixed and other.is_fixed and len(self.held) == len(other.held)
        unchanged = alike and self.versions == other.versions
        return unchanged and all(map(operator.is_, self.held, other.held))


def leave_run(u: Tensor, run: object, module: nn.Module) -> None:
    """Store the guide's run on its draw of u, for :func:`take_run`."""
    u.sgp_run = run, ModuleState(module)  # type: ignore[attr-defined]


def take_run(module: nn.Module, u_name: str) -> Any:
    """The run of the guide that the model is replayed against, if it is as good as a new one.

    The module is then in its mode ``"model"``, and traces have its ``pyro.param`` sites.
    """
    traces = [x.trace for x in _PYRO_STACK if isinstance(x, ReplayMessenger)]
    if len(traces) != 1 or traces[0] is None or u_name not in traces[0]:
        return None
    sites = traces[0].nodes
    run, before = getattr(sites[u_name]["value"], "sgp_run", (None, None))
    if before is None or not before.same_as(now := ModuleState(module)):
        return None
    for part in now.parts:
        if "_mode" in part:
            part["_mode"] = "model"
    recording = [x.trace for x in _PYRO_STACK if isinstance(x, TraceMessenger)]
    for name, site in sites.items():
        raw = getattr(site["value"], "unconstrained", None) if site["type"] == "param" else None
        if raw is not None and id(raw()) in now.versions:
            for trace in recording:
                if name not in trace.nodes:
                    trace.add_node(name, **site)
    return run


def _version(x: Tensor) -> tuple[int, int] | None:
    """Changes with a write in place, and with an assignment, for which Pyro swaps the memory."""
    return (x._version, x.data_ptr()) if has_values(x) and not x.is_inference() else None


def _leaves_parameters(handler: Messenger) -> bool:
    if type(handler) is ReplayMessenger:
        return handler.params is None
    return type(handler) is TraceMessenger or isinstance(handler, LeavesParameters)
