"""Runs a model again, unseen, at other values of what is integrated out.

Scores the observations of a float32 model in float64.

A log density is often a small difference of large numbers. In float32, a negative binomial's is
off by nats once its dispersion reaches 1e5, and importance sampling seeks out such errors.
"""

import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from ..data.inputs import Data
from ..models.handlers import Supplier
from ..models.latent import LatentGP
from ..models.rows import same_rows
from ..runtime.devices import map_tensors
from ..runtime.settings import sized_for
from ..runtime.sites import Statement, elementwise_log_prob


def precise_log_prob(statement: Statement) -> Tensor:
    """As ``elementwise_log_prob``, but in float64 if the distribution allows that."""
    given = {key: statement[key] for key in ("fn", "value")}
    if any(holds(x, torch.float32) for x in given.values()):
        with suppress(RuntimeError, ValueError):  # A real fault is raised again below.
            return elementwise_log_prob(statement | {k: doubled(x) for k, x in given.items()})
    return elementwise_log_prob(statement)


def holds(part: object, dtype: torch.dtype) -> bool:
    """Whether it is a tensor of this dtype, or a distribution with one."""
    if isinstance(part, Distribution):
        return any(holds(x, dtype) for x in vars(part).values())
    return isinstance(part, Tensor) and part.dtype == dtype


def doubled(part: object) -> object:
    """With float64 in place of float32; of a distribution, a copy."""
    return map_tensors(part, lambda x: x.double() if x.dtype == torch.float32 else x)


Message = Any
#: Names of what is watched, and not scored, begin with this.
WATCHED = "?"
_TERMS_AT_ONCE = 2**21
_RAY_NODES = 6
#: The kinds of value to give a model in float64, in the order tried.
_PRECISE = ("gp", "effects", "sampled"), ("gp", "effects"), ("gp", "sampled"), ("gp",), ()


class Unsupported(ValueError):
    """The model cannot be marginalized."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(
            f"The site {name!r} {problem}, so the GP cannot be integrated out row by row. Use "
            "pyro_sgp.noncentered(model), which samples f."
        )
        self.name, self.problem = name, problem


class Coupled(Unsupported):
    """A term reads several rows of one field."""


def is_out_of_range(error: ValueError) -> bool:
    """Whether a distribution has refused its parameters, such as a scale that has underflowed."""
    return str(error).startswith("Expected parameter")


@contextmanager
def without_vmap_warnings() -> Iterator[None]:
    """Torch warns when it loops over one operation, which is still faster than a loop of ours."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        yield


class Field(Protocol):
    """What a rerun gives new values: entries in C channels of n rows."""

    @property
    def kind(self) -> str:
        """``"gp"``; or ``"effects"`` for a sample site, which has ``value`` and ``log_ratio``."""

    @property
    def shape(self) -> torch.Size: ...

    @property
    def dtype(self) -> torch.dtype: ...

    @property
    def mean(self) -> Tensor: ...

    @property
    def spread(self) -> Tensor: ...

    @property
    def step(self) -> Tensor:
        """A move that shows in the likelihood, and that the model is unlikely to refuse."""

    def to_model(self, values: Tensor) -> Tensor:
        """``(C, n)`` in the shape that the model expects."""


class Record:
    """What a rerun takes from the first run."""

    def __init__(self) -> None:
        self.fields: dict[str, Any] = {}  #: each a :class:`Field`, by its GP's or its site's name
        self.places: dict[str, Tensor | slice] = {}  #: of a GP's rows in its field, if ties merge
        self.inputs: dict[str, Tensor] = {}  #: of a GP, if a rerun is to check that they stay
        self.values: dict[str, Tensor] = {}  #: of the sample statements
        #: In the order of their use, since modules with local parameters may share a name.
        self.params: dict[str, list[Tensor]] = defaultdict(list)
        self.earlier: set[str] = set()  #: statements that cannot depend on any field
        self.latent: dict[str, Tensor] = {}  #: what outer handlers score for each later one
        self.deterministic: dict[str, Message] = {}


class Rerun(Supplier):
    """Gives every statement its first value and each field a new one, and scores what follows.

    :param doubles: Whether those first values come in float64.
    """

    def __init__(
        self,
        first: Record,
        values: Mapping[str, Tensor],
        scored: Collection[str] | None,
        doubles: bool,
    ) -> None:
        super().__init__()
        self.first, self.given, self.scored, self.doubles = first, values, scored, doubles
        self.terms: dict[str, Tensor] = {}
        self._uses: Counter[str] = Counter()

    def supply(self, gp: LatentGP, X: Data) -> Tensor | None:
        if gp.name not in self.given:
            return None
        before = self.first.inputs.get(gp.name)
        if before is not None and not same_rows(gp.read_inputs(X), before):
            raise Unsupported(f"{gp.name}.f", "has other inputs than it had")
        if isinstance(X, Tensor):
            self._watch(f"{gp.name}.f", X)
        # A copy, since the model may change it in place.
        return self.given[gp.name][..., self.first.places.get(gp.name, slice(None))].clone()

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if (own := self._effects(name)) is not None:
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
        elif name in first.earlier or self._effects(name) or site_is_subsample(msg):
            return
        elif self.scored is None or name in self.scored:
            score = precise_log_prob if holds(msg["fn"], torch.float64) else elementwise_log_prob
            self.terms[name] = score(msg).flatten()

    def _effects(self, name: str) -> Any:
        own = self.first.fields.get(name)
        return own if own is not None and own.kind == "effects" else None

    def _watch(self, name: str, value: Tensor) -> None:
        if self.scored is None:
            flat = value.detach().flatten().double()
            weights = torch.arange(len(flat), dtype=flat.dtype, device=flat.device).cos()
            self.terms[WATCHED + name] = (flat * weights).sum()[None]


@dataclass
class Habits:
    """What testing has shown about a model, which stays the same from call to call."""

    batched: bool | None = None  #: whether it runs under ``vmap``
    precise: tuple[str, ...] = ()  #: the kinds of value that it takes in float64
    reweighs: bool = False  #: whether the weights in a sum change with the parameters
    summed: set[str] = field(default_factory=set)  #: statements whose rows come as one sum
    absorbed: set[str] = field(default_factory=set)  #: latent statements that depend on a field
    coupled: bool = False  #: whether any term is taken to read any rows, so that none has a site
    splits: bool = True  #: whether a sum of rows may be split into them again
    randomness: str = "error"  #: what ``vmap`` makes of random numbers that the model draws


@dataclass
class BlackBox:
    """The model's log density, term by term, as a function of the fields alone."""

    model: Callable[[], object]
    first: Record
    habits: Habits
    scored: Collection[str] | None = None  #: the statements to score; ``None`` for all
    width: int = 1  #: about how many terms there are
    unseen: Callable[[], Messenger] = poutine.block  #: hides a rerun from outer handlers
    rerun: Callable[..., Rerun] = Rerun

    def __call__(self, values: Sequence[Tensor], centre: Sequence[Tensor]) -> dict[str, Tensor]:
        """Each statement's terms, ``(K, terms)``, at K values of each field, ``(K, C, n)``.

        A statement that sums its rows is split again, by integrating its gradient along the line
        from ``centre``. It then has a term for each entry of each field, and one for what is left.
        """
        terms = self.unsplit(values)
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
                    total = self.unsplit(points)[name].sum()
                    if not total.requires_grad:
                        raise Coupled(name, "joins rows of f in a term that has no gradient")
                    slopes = torch.autograd.grad(
                        total, points, create_graph=wants_grad, materialize_grads=True
                    )
                shares = [x + weight / 2 * slope for x, slope in zip(shares, slopes, strict=True)]
            parts = torch.cat(
                [(x * step).flatten(-2) for x, step in zip(shares, steps, strict=True)], -1
            )
            left = terms[name].sum(-1, keepdim=True) - parts.sum(-1, keepdim=True)
            terms[name] = torch.cat([parts, left], -1)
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

    def unsplit(self, values: Sequence[Tensor]) -> dict[str, Tensor]:
        """As a call, but with each statement's terms as it gives them."""
        if not self.habits.batched:
            each = [self._once(*row) for row in zip(*values, strict=True)]
            if odd := {name for terms in each for name in terms.keys() ^ each[0].keys()}:
                raise Unsupported(odd.pop(), "exists only for some values of f")
            return {name: torch.stack([terms[name] for terms in each]) for name in each[0]}
        return self._vmapped(values)

    def _vmapped(self, values: Sequence[Tensor]) -> dict[str, Tensor]:
        step = max(sized_for(values[0].device, _TERMS_AT_ONCE) // self.width, 1)
        with without_vmap_warnings():
            chunk = step if step < len(values[0]) else None
            return torch.vmap(self._once, 0, 0, self.habits.randomness, chunk_size=chunk)(*values)

    def _once(self, *values: Tensor) -> dict[str, Tensor]:
        given = {
            name: own.to_model(x if own.kind in self.habits.precise else x.to(own.dtype))
            for (name, own), x in zip(self.first.fields.items(), values, strict=True)
        }
        run = self.rerun(self.first, given, self.scored, "sampled" in self.habits.precise)
        with self.unseen(), run:
            self.model()
        return run.terms
