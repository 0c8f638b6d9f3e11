"""The one run of the user's model that Pyro's handlers see.

Pyro's handlers around what is integrated out. Each is honoured, or refused here by name.

The model at K values of its other latent sites at once.

Whatever is *stacked* is a tree of tuples, lists and dicts whose tensors all have K as their first
size. Its other leaves are the same for all members.
"""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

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
from torch.utils._pytree import tree_map

from ...data.inputs import Data
from ...models.handlers import Supplier, outside_point_handlers, scale_or_mask, supplies
from ...models.latent import LatentGP
from ...numerics.row_sites import Improper
from ...runtime.sites import elementwise_log_prob, weight_of
from ...tracing.reruns import BlackBox, Message, Record, Unsupported, is_out_of_range
from .fields import Effects, Field, GPField, Resolution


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


class Inputs(NamedTuple):
    """A GP's inputs, encoded."""

    rows: Tensor  #: (n, ...), one for each value of f
    X: Tensor  #: those of the field, which are the same unless ties are merged
    places: Tensor | slice  #: of each row in X


class Tables(dict[tuple[str, bool], tuple[Data, Inputs]]):
    """The last inputs that each GP was given, and their encoding, since reading them is slow."""

    def read(self, gp: LatentGP, X: Data, resolution: Resolution | None) -> Inputs:
        if isinstance(X, Tensor) and X.requires_grad:
            return Inputs(rows := gp.read_inputs(X), rows, slice(None))
        key = gp.name, (merges := resolution is not None and resolution.merges_ties)
        if key not in self or not is_same(self[key][0], X):
            rows = gp.read_inputs(kept := X.clone() if isinstance(X, Tensor) else X)
            rows = rows if isinstance(X, Tensor) else rows.clone()  # An array is read in place.
            own = rows.unique(dim=0, return_inverse=True) if merges else (rows, slice(None))
            self[key] = kept, Inputs(rows, *own)
        return self[key][1]


def is_same(kept: Data, X: Data) -> bool:
    """Tensors by their values, and tables by their identity."""
    if kept is not X and isinstance(kept, Tensor) and isinstance(X, Tensor):
        return kept.dtype == X.dtype and torch.equal(kept, X)
    return kept is X


class FirstRun(Supplier, Record):
    """Lets outer handlers see the latent statements, and records all that a rerun needs.

    Observations after the first field are hidden, since the integral takes their place.

    :param absorbed: Latent statements that are known to depend on f, and so are left unscored.
    :param effects: Statements to integrate out too, each with whether it is dense.
    """

    fields: dict[str, Field]

    def __init__(
        self,
        absorbed: Collection[str],
        effects: Mapping[str, bool],
        resolutions: Mapping[str, Resolution],
        tables: Tables,
    ) -> None:
        super().__init__()
        Record.__init__(self)
        self._tables = tables
        self.absorbed, self.effects, self.resolutions = absorbed, effects, resolutions
        self.observed: set[str] = set()
        self._own: dict[str, Message] = {}
        self._in_gp = False

    def supply(self, gp: LatentGP, X: Data) -> Tensor:
        if gp.name in self.fields:
            raise Unsupported(f"{gp.name}.f", "is sampled twice (sample it once, and index it)")
        resolution = self.resolutions.get(gp.name)
        rows, inputs, self.places[gp.name] = self._tables.read(gp, X, resolution)
        if len(rows) < (gp.num_data or 0):
            raise Unsupported(f"{gp.name}.f", f"subsamples {len(rows)} of {gp.num_data} rows")
        self._in_gp = True
        with outside_point_handlers(len(rows)):
            inner = _PYRO_STACK[_PYRO_STACK.index(self) + 1 :]
            check_gp(gp.name, (*gp.latent_shape, len(rows)), inner)
            self.fields[gp.name] = own = GPField.of(gp, inputs, resolution)
        self._in_gp = False
        return _placeholder(own)[..., self.places[gp.name]].clone()

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if site_is_subsample(msg):
            return
        if plate := next((x for x in msg["cond_indep_stack"] if x.size < (x.full_size or 0)), None):
            raise Unsupported(plate.name, "subsamples")
        if name in self.effects:
            self.fields[name] = own = Effects.of(
                name, msg["fn"], self.effects[name], weight_of(msg, torch.get_default_device())
            )
            msg["value"] = own.value(msg["fn"], _placeholder(own))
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
            self._own[name] = dict(msg)

    def _pyro_post_sample(self, msg: Message) -> None:
        name = msg["name"]
        if site_is_subsample(msg) and len(msg["value"]) < msg["fn"].size:
            raise Unsupported(name, "subsamples")
        if msg["infer"].get("_enumerate_dim") is not None and not msg["is_observed"]:
            raise Unsupported(name, "is a discrete latent variable that is enumerated")
        self.values[name] = msg["value"]
        if name in self._own:
            self.latent[name] = elementwise_log_prob(
                {**self._own[name], "value": msg["value"]}
            ).sum()

    def _pyro_post_param(self, msg: Message) -> None:
        self.params[msg["name"]].append(msg["value"])


def _placeholder(own: Field) -> Tensor:
    """A value that no scale or rate is likely to refuse, as it might zero."""
    return own.to_model(own.mean.detach() + 0.1 * (1 if isinstance(own, GPField) else own.step)).to(
        own.dtype
    )


T = TypeVar("T")


def map_stacks(function: Callable[..., Tensor], *stacks: T) -> T:
    return tree_map(lambda *x: function(*x) if isinstance(x[0], Tensor) else x[0], *stacks)


def take(stack: T, members: Tensor | slice | int) -> T:
    return map_stacks(lambda x: x[members], stack)


def halves(count: int) -> tuple[slice, slice]:
    return slice(count // 2), slice(count // 2, None)


def joined(stacks: Sequence[T]) -> T:
    return stacks[0] if len(stacks) == 1 else map_stacks(lambda *x: torch.cat(x), *stacks)


def put(stack: T, members: Tensor, other: T) -> T:
    """A copy that has ``other`` in the places of these members."""
    return map_stacks(lambda x, new: x.index_copy(0, members, new), stack, other)


def is_impossible(error: Exception) -> bool:
    """Whether it means that the density is zero at some value, or too small to compute."""
    if isinstance(error, ValueError):
        return is_out_of_range(error) or str(error).startswith("Expected value argument")
    if isinstance(error, RuntimeError) and "calling .item() on a Tensor" in str(error):
        return True  # Under vmap, torch fails as it prints a parameter that is out of range.
    return isinstance(error, Improper | torch.linalg.LinAlgError)


def in_chunks(
    function: Callable[[Tensor], T], members: Tensor, size: int
) -> tuple[Tensor, T | None]:
    """Call the function on these members, ``size`` at a time, and leave out impossible ones.

    :returns: The members that are left, and the stack of their results.
    """
    todo, done, results = list(members.split(size))[::-1], [members[:0]], []
    while todo:
        try:
            results.append(function(chunk := todo.pop()))
            done.append(chunk)
        except Exception as error:
            if not is_impossible(error):
                raise
            todo += chunk.tensor_split(2)[::-1] if len(chunk) > 1 else ()
    return torch.cat(done), joined(results) if results else None


class Runs(NamedTuple):
    """K first runs, stacked."""

    first: FirstRun  #: one of them, for all that does not differ
    log_prior: Tensor  #: of all that these runs score
    latent: dict[str, Tensor]
    tensors: dict[str, list[list[Tensor]]]  #: of each field

    def fields(self) -> list[Field]:
        return [own.stacked(self.tensors[name]) for name, own in self.first.fields.items()]


@dataclass(kw_only=True)
class StackedBox(BlackBox):
    """Its values and its terms have K as their second size."""

    runs: Runs
    vectorised: bool  #: whether the model runs under ``vmap`` over its latent values

    def unsplit(self, values: Sequence[Tensor]) -> dict[str, Tensor]:
        count, fields = len(self.runs.log_prior), self.runs.first.fields
        effects = {
            name: x for name, x in self.runs.tensors.items() if isinstance(fields[name], Effects)
        }

        def one(given: Any, *values: Tensor) -> dict[str, Tensor]:
            first = copy.copy(self.runs.first)
            first.values = first.values | given[0]
            first.fields = fields | {name: fields[name].stacked(x) for name, x in given[1].items()}
            width = self.width * (count if self.vectorised else 1)
            box = BlackBox(self.model, first, self.habits, self.scored, width, rerun=self.rerun)
            return box.unsplit(values)

        given = self.runs.latent, effects
        if self.vectorised and count > 1:
            found = torch.vmap(one, (0, *[1] * len(values)), 0, self.habits.randomness)(
                given, *values
            )
            return map_stacks(lambda x: x.transpose(0, 1), found)
        each = (one(take(given, k), *(x[:, k] for x in values)) for k in range(count))
        return map_stacks(lambda *x: torch.stack(x, 1), *each)
