"""Runs a user's Pyro model with its arguments, on the device of its data and its GPs."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn

import pyro
import torch
from pyro import poutine
from pyro.distributions import Normal
from pyro.distributions.torch_distribution import TorchDistributionMixin
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK, Message
from torch import Tensor
from torch.distributions import Distribution, biject_to
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from ..data.inputs import as_tensor, without_gaps
from ..runtime.devices import CPU, as_default, device_of, map_tensors, seeded_rng
from ..runtime.sites import mask_of
from .handlers import Supplier

#: The standard deviation of the normal prior that stands in for a flat one.
WIDE = 1e4


@dataclass
class BoundModel:
    """A model with its arguments, which runs with ``device`` as torch's default.

    So priors that are written with Python numbers are on that device. Distributions and
    observations that were made elsewhere are moved there, site by site. Observations may be arrays,
    series or lists, and may hold NaN where they are masked.
    """

    function: Callable[..., Any]
    args: Sequence[Any] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    device: torch.device = CPU
    #: Latent sites whose masked entries keep their prior, since nothing reads them.
    unmasked: frozenset[str] = frozenset()
    #: Latent sites whose flat prior gives way to a normal one of standard deviation ``WIDE``.
    widened: Mapping[str, torch.dtype] = field(default_factory=dict)

    @classmethod
    def of(
        cls, model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> "BoundModel":
        """On the device that :func:`find_device` gives."""
        return cls(model, args, kwargs, find_device(model, args, kwargs))

    def __call__(self) -> Any:
        with ExitStack() as stack:
            if torch.accelerator.is_available():
                stack.enter_context(as_default(self.device))
                stack.enter_context(_OnDevice(self.device))
            with _Observations(self.unmasked, self.widened):
                return self.function(*self.args, **self.kwargs)


def run_on_its_device(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call ``model`` as a :class:`BoundModel`."""
    return BoundModel.of(model, args, kwargs)()


class _Observations(Messenger):
    """Makes observations tensors without NaN, and applies ``unmasked`` and ``widened``."""

    def __init__(self, unmasked: frozenset[str], widened: Mapping[str, torch.dtype]) -> None:
        super().__init__()
        self.unmasked, self.widened = unmasked, widened

    def _pyro_sample(self, msg: Message) -> None:
        if msg["name"] in self.unmasked | self.widened.keys():
            msg["mask"] = None
        if msg["name"] in self.widened:
            zeros = torch.zeros(
                msg["fn"].shape(),
                dtype=self.widened[msg["name"]],
                device=torch.get_default_device(),
            )
            msg["fn"] = Normal(zeros, WIDE).to_event(msg["fn"].event_dim)
        if msg["is_observed"] and isinstance(fn := msg["fn"], Distribution):
            if not isinstance(value := msg["value"], Tensor):
                value = as_tensor(value, f"the observations of the site {msg['name']!r}")
                value = value if value.is_floating_point() else value.to(torch.get_default_dtype())
            if isinstance(mask := mask_of(msg), Tensor) and value.is_floating_point():
                value = without_gaps(value, mask[(..., *[None] * len(fn.event_shape))])
            msg["value"] = value


class _OnDevice(Messenger):
    """Moves the tensors of each sample site to a device."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def _pyro_sample(self, msg: Message) -> None:
        for key in ("fn", "value", "mask", "scale"):
            msg[key] = map_tensors(msg[key], lambda x: x.to(self.device))


def check_placed(name: str, device: torch.device) -> None:
    """Raise if the GP of this name is on another device than the model that is running it."""
    for handler in _PYRO_STACK:
        if isinstance(handler, _OnDevice) and handler.device != device:
            there = str(handler.device)
            raise ValueError(
                f"The GP {name!r} is on {device}, but the model's data or its other GPs are on "
                f"{there}. Build it with from_data(..., device={there!r}), or call .to({there!r})."
            )


def find_device(
    model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> torch.device:
    """The accelerator that holds an argument or some tensor that the model reads; or else the CPU.

    The model is run, hidden from handlers, as far as its first GP, whose device then decides.
    """
    if not torch.accelerator.is_available():
        return CPU
    if (device := device_of(*tree_leaves((args, dict(kwargs))))) != CPU:
        return device
    store = pyro.get_param_store()
    scratch = store.scope({key: dict(table) for key, table in store.get_state().items()})
    with scratch, seeded_rng(CPU, 0), poutine.block(), CPU, _UntilGP(), _UntilAccelerator():
        try:
            with suppress(Exception):  # If it is a fault of the model, the real run will raise it.
                model(*args, **kwargs)
        except _Found as found:
            return found.args[0]
    return CPU


class _Found(BaseException):
    """Ends the search for a device, which is its argument. No model's ``except`` catches it."""


class _UntilGP(Supplier):
    """Stops the model at its first GP."""

    def supply(self, gp: Any, X: Any) -> NoReturn:
        raise _Found(gp.device)

    def _pyro_sample(self, msg: Message) -> None:
        """Any valid value will do, and an improper prior has no draws."""
        if msg["value"] is None and isinstance(fn := msg["fn"], TorchDistributionMixin):
            with suppress(NotImplementedError):
                onto = biject_to(fn.support)
                msg["value"] = onto(torch.zeros(onto.inverse_shape(fn.shape()), device=CPU))


class _UntilAccelerator(TorchFunctionMode):
    """Stops the model at its first operation on an accelerator."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (device := device_of(*tree_leaves((args, kwargs)))) != CPU:
            raise _Found(device)
        return func(*args, **kwargs or {})
