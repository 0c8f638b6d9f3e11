"""The one run of the user's model that Pyro's handlers see.

It finds the fields, and the values of all other sample sites. The integral then reruns the model
unseen. So a handler that would have to act on those reruns is refused here, by name.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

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
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...data.inputs import Data
from ...models.handlers import Supplier, outside_point_handlers, scale_or_mask, supplies
from ...models.latent import LatentGP
from ...runtime.sites import elementwise_log_prob, weight_of
from ...tracing.reruns import Message, Record, Unsupported
from .fields import Effects, Field, GPField, Resolution


class FirstRun(Supplier, Record):
    """A handler that turns GPs and effects into fields, and records all that a rerun needs.

    Outer handlers see the other latent sample sites. Observations after the first field are hidden
    from them, since the integral takes their place.

    :param absorbed: Latent sample sites whose priors depend on a field. The integral scores them.
    :param effects: The sample sites to integrate out too, each with whether it holds coefficients.
    """

    fields: dict[str, Field]

    def __init__(
        self,
        absorbed: Collection[str],
        effects: Mapping[str, bool],
        resolutions: Mapping[str, Resolution],
        cache: "InputCache",
    ) -> None:
        super().__init__()
        Record.__init__(self)
        self._cache = cache
        self.absorbed, self.effects, self.resolutions = absorbed, effects, resolutions
        self.observed: set[str] = set()
        self._later: dict[str, Message] = {}  #: latent sites after a field, before outer handlers
        self._in_gp = False

    def supply(self, gp: LatentGP, X: Data) -> Tensor:
        if gp.name in self.fields:
            raise Unsupported(f"{gp.name}.f", "is sampled twice (sample it once, and index it)")
        resolution = self.resolutions.get(gp.name)
        rows, inputs, self.places[gp.name] = self._cache.read(gp, X, resolution)
        if len(rows) < (gp.num_data or 0):
            raise Unsupported(f"{gp.name}.f", f"subsamples {len(rows)} of {gp.num_data} rows")
        self._in_gp = True
        with outside_point_handlers(len(rows)):
            inner = _PYRO_STACK[_PYRO_STACK.index(self) + 1 :]
            _check_handlers_of_gp(gp.name, (*gp.latent_shape, len(rows)), inner)
            self.fields[gp.name] = field = GPField.of(gp, inputs, resolution)
        self._in_gp = False
        return _placeholder(field)[..., self.places[gp.name]].clone()

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if site_is_subsample(msg):
            return
        if plate := next((x for x in msg["cond_indep_stack"] if x.size < (x.full_size or 0)), None):
            raise Unsupported(plate.name, "subsamples")
        if name in self.effects:
            weight = weight_of(msg, torch.get_default_device())
            self.fields[name] = field = Effects.of(name, msg["fn"], self.effects[name], weight)
            msg["value"] = field.value(msg["fn"], _placeholder(field))
            msg["done"], msg["stop"] = True, True
        elif self._in_gp or not self.fields:
            self.earlier.add(name)
        elif msg["is_observed"]:
            msg["stop"] = True
            self.observed.add(name)
            if msg["infer"].get("_deterministic"):
                self.deterministic[name] = msg
        elif name in self.absorbed:
            msg["fn"] = msg["fn"].mask(False)
        else:
            self._later[name] = dict(msg)

    def _pyro_post_sample(self, msg: Message) -> None:
        name = msg["name"]
        if site_is_subsample(msg) and len(msg["value"]) < msg["fn"].size:
            raise Unsupported(name, "subsamples")
        if msg["infer"].get("_enumerate_dim") is not None and not msg["is_observed"]:
            raise Unsupported(name, "is a discrete latent variable that is enumerated")
        self.values[name] = msg["value"]
        if name in self._later:
            site = self._later[name] | {"value": msg["value"]}
            self.latent[name] = elementwise_log_prob(site).sum()

    def _pyro_post_param(self, msg: Message) -> None:
        self.params[msg["name"]].append(msg["value"])


def _placeholder(field: Field) -> Tensor:
    """A value just above the prior mean, since a scale or a rate might refuse zero."""
    offset = 0.1 * (1 if isinstance(field, GPField) else field.step)
    return field.to_model(field.mean.detach() + offset).to(field.dtype)


class Inputs(NamedTuple):
    """A GP's inputs, encoded."""

    rows: Tensor  #: (n, ...), one for each value of f
    X: Tensor  #: those of the field, which are the same unless ties are merged
    places: Tensor | slice  #: the index of each row in X


class InputCache(dict[tuple[str, bool], tuple[Data, Inputs]]):
    """The last inputs that each GP was given, and their encoding, since reading them is slow."""

    def read(self, gp: LatentGP, X: Data, resolution: Resolution | None) -> Inputs:
        if isinstance(X, Tensor) and X.requires_grad:
            return Inputs(rows := gp.read_inputs(X), rows, slice(None))
        key = gp.name, (merges := resolution is not None and resolution.merges_ties)
        if key not in self or not is_same(self[key][0], X):
            rows = gp.read_inputs(kept := X.clone() if isinstance(X, Tensor) else X)
            rows = rows if isinstance(X, Tensor) else rows.clone()  # An array is read in place.
            distinct = rows.unique(dim=0, return_inverse=True) if merges else (rows, slice(None))
            self[key] = kept, Inputs(rows, *distinct)
        return self[key][1]


def is_same(kept: Data, X: Data) -> bool:
    """Compare tensors by their values, and tables by their identity."""
    if kept is not X and isinstance(kept, Tensor) and isinstance(X, Tensor):
        return kept.dtype == X.dtype and torch.equal(kept, X)
    return kept is X


def refuse_outer_handlers(call: str) -> None:
    """Raise if ``call``, which hides the model from outer handlers, is inside one that matters."""
    harmless = BlockMessenger, SeedMessenger, TraceMessenger
    for handler in _PYRO_STACK:
        if not isinstance(handler, harmless) and type(handler) is not Messenger:
            raise ValueError(
                f"{call} was called inside {_title(handler)}, which would not reach the model. "
                "Wrap the model itself, as in infer(poutine.condition(model, data), ...)."
            )


def refuse_outer_batches() -> None:
    """Raise if a marginalized model, whose one factor is a scalar, is inside a batch."""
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
    """Raise if an outer handler would change one of these sample sites, which it never sees."""
    for handler in _PYRO_STACK:
        for name in hidden:
            if supplies(handler, name) or isinstance(handler, UnconditionMessenger):
                raise ValueError(
                    f"{_title(handler)} cannot reach the site {name!r} from outside a "
                    "marginalized model. Wrap the model in it first, and marginalize the result."
                )


def _check_handlers_of_gp(name: str, shape: Sequence[int], handlers: Sequence[Messenger]) -> None:
    """Refuse the handlers that would change the prior of a GP whose f has this shape."""
    for handler in handlers:
        if supplies(handler, f"{name}.f") or supplies(handler, f"{name}.u"):
            raise ValueError(
                f"{_title(handler)} gives the GP {name!r} a value, but the GP is integrated out. "
                "To hold f fixed, pass it to the model in place of the GP."
            )
        if isinstance(handler, ScaleMessenger | MaskMessenger):
            if not (torch.as_tensor(scale_or_mask(handler), device="cpu") == 1).all():
                raise ValueError(
                    f"The GP {name!r} is inside {_title(handler)}, which would weigh its prior. "
                    f"Call its model() outside that, and weigh only the sites that you mean to."
                )
        elif isinstance(handler, PlateMessenger) and handler.dim is not None:
            size = shape[handler.dim] if -handler.dim <= len(shape) else 1
            if handler.subsample_size not in (1, size, shape[-1]):
                raise ValueError(
                    f"The GP {name!r} is inside {_title(handler)}, whose entries would each have "
                    "their own f. For that, give the GP a latent_shape. To share one f, call its "
                    "model() outside the plate."
                )


def _title(handler: Messenger) -> str:
    """What users call this handler, such as ``poutine.condition``."""
    if isinstance(handler, PlateMessenger):
        return f"the plate {handler.name!r}"
    name = type(handler).__name__
    from_pyro = type(handler).__module__.startswith("pyro.poutine")
    return f"poutine.{name.removesuffix('Messenger').lower()}" if from_pyro else name
