"""Pyro's handlers around what is integrated out. Each is honoured, or refused here by name."""

from collections.abc import Collection, Sequence

import torch
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.scale_messenger import ScaleMessenger
from pyro.poutine.seed_messenger import SeedMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.poutine.uncondition_messenger import UnconditionMessenger
from torch import Tensor

from ..models.handlers import scale_or_mask, supplies


def title_of(handler: Messenger) -> str:
    """Such as ``poutine.condition``."""
    if isinstance(handler, PlateMessenger):
        return f"the plate {handler.name!r}"
    name = type(handler).__name__
    ours = type(handler).__module__.startswith("pyro.poutine")
    return f"poutine.{name.removesuffix('Messenger').lower()}" if ours else name


def refuse_outer_handlers(call: str) -> None:
    """For a call that runs the model out of sight of the handlers around it."""
    harmless = BlockMessenger, SeedMessenger, TraceMessenger
    for handler in _PYRO_STACK:
        if not isinstance(handler, harmless) and type(handler) is not Messenger:
            raise ValueError(
                f"{call} was called inside {title_of(handler)}, which would not reach the model. "
                "Wrap the model itself, as in infer(poutine.condition(model, data), ...)."
            )


def refuse_outer_batches() -> None:
    """For a marginalized model, whose one factor has no batch shape."""
    for handler in _PYRO_STACK:
        if isinstance(handler, PlateMessenger) and handler.size > 1:
            raise NotImplementedError(
                f"A marginalized model runs for one value at a time, but is inside the plate "
                f"{handler.name!r}. Pass vectorize_particles=False or parallel=False."
            )
        if isinstance(weight := scale_or_mask(handler), Tensor) and weight.numel() > 1:
            raise ValueError(
                "A mask or a scale for each row must be inside the model that is marginalized: "
                "use marginalized(poutine.mask(model, mask=...))."
            )


def refuse_changes_to(hidden: Collection[str]) -> None:
    """For the observations of a marginalized model, which outer handlers never see."""
    for handler in _PYRO_STACK:
        for name in hidden:
            if supplies(handler, name) or isinstance(handler, UnconditionMessenger):
                raise ValueError(
                    f"{title_of(handler)} cannot reach the site {name!r} from outside a "
                    "marginalized model. Wrap the model in it first, and marginalize the result."
                )


def check_gp(name: str, shape: Sequence[int], handlers: Sequence[Messenger]) -> None:
    """Refuse the handlers that would change the prior of a GP whose f has this shape."""
    for handler in handlers:
        if supplies(handler, f"{name}.f") or supplies(handler, f"{name}.u"):
            raise ValueError(
                f"{title_of(handler)} gives the GP {name!r} a value, but the GP is integrated out. "
                "To hold f fixed, pass it to the model in place of the GP."
            )
        if isinstance(handler, ScaleMessenger | MaskMessenger):
            if not (torch.as_tensor(scale_or_mask(handler), device="cpu") == 1).all():
                raise ValueError(
                    f"The GP {name!r} is inside {title_of(handler)}, which would weigh its prior. "
                    f"Call its model() outside that, and weigh only the sites that you mean to."
                )
        elif isinstance(handler, PlateMessenger) and handler.dim is not None:
            own = shape[handler.dim] if -handler.dim <= len(shape) else 1
            if handler.subsample_size not in (1, own, shape[-1]):
                raise ValueError(
                    f"The GP {name!r} is inside {title_of(handler)}, whose entries would each have "
                    "their own f. For that, give the GP a latent_shape. To share one f, call its "
                    "model() outside the plate."
                )
