"""Runs the user's model: once under Pyro's handlers, and then unseen at other values of f."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..data.inputs import Data
from ..models.handlers import Supplier, outside_point_handlers
from ..models.latent import LatentGP
from ..runtime.settings import sized_for
from ..runtime.sites import elementwise_log_prob, weight_of
from .fields import Effects, Field, GPField, Resolution
from .precision import doubled, holds, precise_log_prob
from .rules import check_gp

Message = Any
#: Names of what is watched, and not scored, begin with this.
WATCHED = "?"
_TERMS_AT_ONCE = 2**21
_RAY_NODES = 6
#: What to give a model in float64, in the order tried. ``Tensor`` stands for sampled values.
_PRECISE = (GPField, Effects, Tensor), (GPField, Effects), (GPField, Tensor), (GPField,), ()


class Unsupported(ValueError):
    """The model cannot be marginalized."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(
            f"The site {name!r} {problem}, so the GP cannot be integrated out row by row. Use "
            "pyro_sgp.noncentered(model), which samples f."
        )
        self.name = name


def is_out_of_range(error: ValueError) -> bool:
    """Whether a distribution has refused its parameters, such as a scale that has underflowed."""
    return str(error).startswith("Expected parameter")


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


class FirstRun(Supplier):
    """Lets outer handlers see the latent statements, and records all that a rerun needs.

    Observations after the first field are hidden, since the integral takes their place.

    :param absorbed: Latent statements that are known to depend on f, and so are left unscored.
    :param effects: Statements to integrate out too, each with whether it is dense.
    """

    def __init__(
        self,
        absorbed: Collection[str],
        effects: Mapping[str, bool],
        resolutions: Mapping[str, Resolution],
        tables: Tables,
    ) -> None:
        super().__init__()
        self._tables = tables
        self.absorbed, self.effects, self.resolutions = absorbed, effects, resolutions
        self.fields: dict[str, Field] = {}
        self.places: dict[str, Tensor | slice] = {}  #: of each GP's rows in its field
        self.values: dict[str, Tensor] = {}  #: of the sample statements
        #: In the order of their use, since modules with local parameters may share a name.
        self.params: dict[str, list[Tensor]] = defaultdict(list)
        self.earlier: set[str] = set()  #: statements that cannot depend on any field
        self.latent: dict[str, Tensor] = {}  #: what outer handlers score for each later one
        self.deterministic: dict[str, Message] = {}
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
        return _placeholder(own)[..., self.places[gp.name]]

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


class Rerun(Supplier):
    """Gives every statement its first value and each field a new one, and scores what follows.

    :param doubles: Whether those first values come in float64.
    """

    def __init__(
        self,
        first: FirstRun,
        values: Mapping[str, Tensor],
        scored: Collection[str] | None,
        doubles: bool,
    ) -> None:
        super().__init__()
        self.first, self.given, self.scored, self.doubles = first, values, scored, doubles
        self.terms: dict[str, Tensor] = {}
        self._uses: Counter[str] = Counter()

    def supply(self, gp: LatentGP, X: Data) -> Tensor:
        if isinstance(X, Tensor):
            self._watch(f"{gp.name}.f", X)
        return self.given[gp.name][..., self.first.places[gp.name]]

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if isinstance(own := self.first.fields.get(name), Effects):
            msg["value"] = own.value(msg["fn"], self.given[name])
            wanted = self.scored is None or name in self.scored
            if wanted and (ratio := own.log_ratio(msg["fn"], self.given[name])) is not None:
                self.terms[name] = ratio.flatten()
        elif not msg["is_observed"]:
            if name not in self.first.values:
                raise Unsupported(name, "exists only for some values of f")
            msg["value"] = self.first.values[name]
            if self.doubles:
                msg["value"] = doubled(msg["value"])

    def _pyro_param(self, msg: Message) -> None:
        if values := self.first.params.get(name := msg["name"]):
            msg["value"], msg["done"] = values[self._uses[name] % len(values)], True
            self._uses[name] += 1

    def _pyro_post_sample(self, msg: Message) -> None:
        name, first = msg["name"], self.first
        if name in first.deterministic:
            self._watch(name, msg["value"])
        elif name in first.earlier or name in first.effects or site_is_subsample(msg):
            return
        elif self.scored is None or name in self.scored:
            score = precise_log_prob if holds(msg["fn"], torch.float64) else elementwise_log_prob
            self.terms[name] = score(msg).flatten()

    def _watch(self, name: str, value: Tensor) -> None:
        if self.scored is None:
            flat = value.detach().flatten().double()
            weights = torch.arange(len(flat), dtype=flat.dtype, device=flat.device).cos()
            self.terms[WATCHED + name] = (flat * weights).sum()[None]


@dataclass
class Habits:
    """What testing has shown about a model, which stays the same from call to call."""

    batched: bool | None = None  #: whether it runs under ``vmap``
    precise: tuple[type, ...] = ()  #: the kinds of value that it takes in float64
    moves: bool = False  #: whether the rows that a term reads have changed between calls
    reweighs: bool = False  #: whether the weights in a sum have
    summed: set[str] = field(default_factory=set)  #: statements whose rows come as one sum
    absorbed: set[str] = field(default_factory=set)  #: see :class:`FirstRun`


@dataclass
class BlackBox:
    """The model's log density, term by term, as a function of the fields alone."""

    model: Callable[[], object]
    first: FirstRun
    habits: Habits
    scored: Collection[str] | None = None  #: the statements to score; ``None`` for all
    width: int = 1  #: about how many terms there are

    def __call__(self, values: Sequence[Tensor], centre: Sequence[Tensor]) -> dict[str, Tensor]:
        """Each statement's terms, ``(K, terms)``, at K values of each field, ``(K, C, n)``.

        A statement that sums its rows is split again, by integrating its gradient along the line
        from ``centre``. It then has a term for each entry of each field, and one for what is left.
        """
        terms = self._batch(values)
        for name in self.habits.summed & terms.keys():
            steps = [x - origin for x, origin in zip(values, centre, strict=True)]
            shares = [torch.zeros_like(step) for step in steps]
            wants_grad = torch.is_grad_enabled()
            for node, weight in zip(*np.polynomial.legendre.leggauss(_RAY_NODES), strict=True):
                with torch.enable_grad():
                    points = [
                        (x + (node + 1) / 2 * step).requires_grad_()
                        for x, step in zip(centre, steps, strict=True)
                    ]
                    total = self._batch(points)[name].sum()
                    if not total.requires_grad:
                        raise Unsupported(name, "joins rows of f in a term that has no gradient")
                    slopes = torch.autograd.grad(
                        total, points, create_graph=wants_grad, materialize_grads=True
                    )
                shares = [x + weight / 2 * slope for x, slope in zip(shares, slopes, strict=True)]
            parts = torch.cat(
                [(x * step).flatten(1) for x, step in zip(shares, steps, strict=True)], 1
            )
            left = terms[name].sum(1, keepdim=True) - parts.sum(1, keepdim=True)
            terms[name] = torch.cat([parts, left], 1)
        return terms

    def learn_habits(self, values: Sequence[Tensor]) -> None:
        """Find out, at two values, whether the model takes float64 and runs under ``vmap``."""
        habits, rows = self.habits, list(zip(*values, strict=True))
        for habits.precise in _PRECISE:
            try:
                expected = self._once(*rows[0])
                break
            except (RuntimeError, ValueError):  # Such as a norm that is 1 only in float32.
                if not habits.precise:
                    raise
        try:
            found = self._vmapped(values)
            habits.batched = all(
                torch.allclose(found[name][0], x, 1e-4, 1e-6, equal_nan=True)
                for name, x in expected.items()
            )
        except Exception:  # Whatever it is, a loop can do what vmap cannot.
            habits.batched = False

    def _batch(self, values: Sequence[Tensor]) -> dict[str, Tensor]:
        if not self.habits.batched:
            each = [self._once(*row) for row in zip(*values, strict=True)]
            if odd := {name for terms in each for name in terms.keys() ^ each[0].keys()}:
                raise Unsupported(odd.pop(), "exists only for some values of f")
            return {name: torch.stack([terms[name] for terms in each]) for name in each[0]}
        return self._vmapped(values)

    def _vmapped(self, values: Sequence[Tensor]) -> dict[str, Tensor]:
        step = max(sized_for(values[0].device, _TERMS_AT_ONCE) // self.width, 1)
        with warnings.catch_warnings():  # Torch's loop over an operation is still faster than ours.
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(self._once, chunk_size=step if step < len(values[0]) else None)(
                *values
            )

    def _once(self, *values: Tensor) -> dict[str, Tensor]:
        given = {
            name: own.to_model(x if isinstance(own, self.habits.precise) else x.to(own.dtype))
            for (name, own), x in zip(self.first.fields.items(), values, strict=True)
        }
        run = Rerun(self.first, given, self.scored, Tensor in self.habits.precise)
        with poutine.block(), run:
            self.model()
        return run.terms
