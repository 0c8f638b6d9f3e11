"""The one run of the user's model that Pyro's handlers see."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..data.inputs import Data
from ..models.handlers import Supplier, outside_point_handlers
from ..models.latent import LatentGP
from ..runtime.sites import elementwise_log_prob, weight_of
from ..tracing.reruns import Message, Record, Unsupported
from .fields import Effects, Field, GPField, Resolution
from .rules import check_gp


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
