"""A model's log density as a function of its fields, which are the values to be integrated out.

A field is the f of a ``LatentGP``, or a normal sample site. The caller runs the model once, and
notes the value of everything else in a :class:`Record`. :class:`ModelDensity` then runs it again
at any values of the fields, under ``torch.vmap`` and hidden from outer handlers.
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
from ..runtime.sites import SampleSite, elementwise_log_prob

Message = Any
#: Marks the name of a value that is not scored, but watched to see whether it depends on a field.
WATCHED = "?"
#: The number of terms that one ``vmap`` computes on a CPU, which bounds its memory.
_TERMS_AT_ONCE = 2**21
#: The Gauss-Legendre nodes with which a sum over rows is split into them again.
_SPLIT_NODES = 6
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


class Field(Protocol):
    """Values to be integrated out, as C channels, such as latent processes, of n rows each."""

    @property
    def kind(self) -> str:
        """``"gp"``; or ``"effects"`` for a sample site, which has ``value`` and ``log_ratio``."""

    @property
    def shape(self) -> torch.Size:
        """``(C, n)``."""

    @property
    def dtype(self) -> torch.dtype:
        """In which the model first got the values."""

    @property
    def mean(self) -> Tensor:
        """Shape ``(C, n)``."""

    @property
    def spread(self) -> Tensor:
        """The standard deviation, which broadcasts with the mean."""

    @property
    def step(self) -> Tensor:
        """A move that shows in the likelihood, and that the model is unlikely to refuse."""

    def to_model(self, values: Tensor) -> Tensor:
        """Values of shape ``(C, n)``, in the shape that the model expects."""


class Record:
    """What the first run of a model has found, and every rerun reuses."""

    def __init__(self) -> None:
        self.fields: dict[str, Any] = {}  #: each a :class:`Field`, by its GP's or its site's name
        self.places: dict[str, Tensor | slice] = {}  #: of a GP's rows in its field, if ties merge
        self.inputs: dict[str, Tensor] = {}  #: of a GP, if a rerun is to check that they stay
        self.values: dict[str, Tensor] = {}  #: of the sample sites
        #: The values of ``pyro.param`` in order of use, since modules with local parameters may
        #: share a name.
        self.params: dict[str, list[Tensor]] = defaultdict(list)
        self.earlier: set[str] = set()  #: the sample sites that come before every field
        self.latent: dict[str, Tensor] = {}  #: the log density of each later latent site
        self.deterministic: dict[str, Message] = {}  #: the deterministic sites to watch


@dataclass
class TracedStructure:
    """What tracing has shown of a model's structure, which stays the same from call to call."""

    batched: bool | None = None  #: whether it runs under ``vmap``
    precise: tuple[str, ...] = ()  #: the kinds of value that it takes in float64
    reweighs: bool = False  #: whether the weights in a sum change with the parameters
    summed: set[str] = field(default_factory=set)  #: sites that sum their rows into one term
    absorbed: set[str] = field(default_factory=set)  #: latent sites that depend on a field
    coupled: bool = False  #: whether terms may read several rows, and so get no EP sites
    splits: bool = True  #: whether a sum of rows may be split into them again
    randomness: str = "error"  #: what ``vmap`` makes of random numbers that the model draws


class Rerun(Supplier):
    """Replays the first run with new ``values`` of the fields, and collects ``terms`` by site.

    :param scored: The sample sites to score; ``None`` to score all, and to watch other values.
    :param doubles: Whether replayed values are converted to float64.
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
        if (effects := self._effects(name)) is not None:
            msg["value"] = effects.value(msg["fn"], self.given[name])
            wanted = self.scored is None or name in self.scored
            if wanted and (ratio := effects.log_ratio(msg["fn"], self.given[name])) is not None:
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
        """The field of this name, if it is a sample site."""
        found = self.first.fields.get(name)
        return found if found is not None and found.kind == "effects" else None

    def _watch(self, name: str, value: Tensor) -> None:
        """Record a checksum of the value."""
        if self.scored is None:
            flat = value.detach().flatten().double()
            weights = torch.arange(len(flat), dtype=flat.dtype, device=flat.device).cos()
            self.terms[WATCHED + name] = (flat * weights).sum()[None]


@dataclass
class ModelDensity:
    """The model's log density, term by term, as a function of the fields alone."""

    model: Callable[[], object]
    first: Record
    traced: TracedStructure
    scored: Collection[str] | None = None  #: the sample sites to score; ``None`` for all
    width: int = 1  #: about how many terms a run has, to size the batches of ``vmap``
    hide: Callable[[], Messenger] = poutine.block  #: hides a rerun from outer handlers
    rerun: Callable[..., Rerun] = Rerun

    def __call__(self, values: Sequence[Tensor], centre: Sequence[Tensor]) -> dict[str, Tensor]:
        """Each sample site's terms, ``(K, terms)``, at K values of each field, ``(K, C, n)``.

        A site that sums its rows is split into a term for each entry of each field, which measures
        the change from ``centre``, and a last term for what is left.
        """
        terms = self.unsplit(values)
        for name in self.traced.summed & terms.keys():
            parts = self._split_sum(name, values, centre)
            left = terms[name].sum(-1, keepdim=True) - parts.sum(-1, keepdim=True)
            terms[name] = torch.cat([parts, left], -1)
        return terms

    def _split_sum(self, name: str, values: Sequence[Tensor], centre: Sequence[Tensor]) -> Tensor:
        """Integrate the gradient of a site's log density along the line from ``centre``."""
        steps = [x - origin for x, origin in zip(values, centre, strict=True)]
        mean_slope, create_graph = torch.zeros((), device=steps[0].device), torch.is_grad_enabled()
        for node, weight in zip(*np.polynomial.legendre.leggauss(_SPLIT_NODES), strict=True):
            with torch.enable_grad():
                pairs = zip(centre, steps, strict=True)
                points = [(x + (node + 1) / 2 * step).requires_grad_() for x, step in pairs]
                total = self.unsplit(points)[name].sum()
                if not total.requires_grad:
                    raise Coupled(name, "joins rows of f in a term that has no gradient")
                slopes = torch.autograd.grad(
                    total, points, create_graph=create_graph, materialize_grads=True
                )
            mean_slope = mean_slope + weight / 2 * torch.cat([x.flatten(-2) for x in slopes], -1)
        return mean_slope * torch.cat([step.flatten(-2) for step in steps], -1)

    def detect_capabilities(self, values: Sequence[Tensor]) -> None:
        """Find out, at two values, whether the model takes float64 and runs under ``vmap``."""
        traced, rows = self.traced, list(zip(*values, strict=True))
        for traced.precise in _PRECISE:
            try:
                expected = self._once(*rows[0])
                break
            except (RuntimeError, ValueError):  # Such as a norm that is 1 only in float32.
                if not traced.precise:
                    raise
        try:
            found = self._vmapped(values)
            traced.batched = all(
                torch.allclose(found[name][0], x, 1e-4, 1e-6, equal_nan=True)
                for name, x in expected.items()
            )
        except Exception:  # Whatever it is, a loop can do what vmap cannot.
            traced.batched = False

    def unsplit(self, values: Sequence[Tensor]) -> dict[str, Tensor]:
        """Like a call, but with the terms just as each site's ``log_prob`` gives them."""
        if not self.traced.batched:
            each = [self._once(*row) for row in zip(*values, strict=True)]
            if odd := {name for terms in each for name in terms.keys() ^ each[0].keys()}:
                raise Unsupported(odd.pop(), "exists only for some values of f")
            return {name: torch.stack([terms[name] for terms in each]) for name in each[0]}
        return self._vmapped(values)

    def _vmapped(self, values: Sequence[Tensor]) -> dict[str, Tensor]:
        step = max(sized_for(values[0].device, _TERMS_AT_ONCE) // self.width, 1)
        with without_vmap_warnings():
            chunk = step if step < len(values[0]) else None
            return torch.vmap(self._once, 0, 0, self.traced.randomness, chunk_size=chunk)(*values)

    def _once(self, *values: Tensor) -> dict[str, Tensor]:
        given = {
            name: part.to_model(x if part.kind in self.traced.precise else x.to(part.dtype))
            for (name, part), x in zip(self.first.fields.items(), values, strict=True)
        }
        run = self.rerun(self.first, given, self.scored, "sampled" in self.traced.precise)
        with self.hide(), run:
            self.model()
        return run.terms


def is_out_of_range(error: ValueError) -> bool:
    """Whether a distribution has refused its parameters, such as a scale that has underflowed."""
    return str(error).startswith("Expected parameter")


@contextmanager
def without_vmap_warnings() -> Iterator[None]:
    """Torch warns when it loops over one operation, which is still faster than a loop of ours."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        yield


def precise_log_prob(site: SampleSite) -> Tensor:
    """Like ``elementwise_log_prob``, but in float64 if the distribution allows that.

    A log density is often a small difference of large numbers. In float32, a negative binomial's is
    off by nats once its dispersion reaches 1e5, and importance sampling seeks out such errors.
    """
    given = {key: site[key] for key in ("fn", "value")}
    if any(holds(x, torch.float32) for x in given.values()):
        with suppress(RuntimeError, ValueError):  # A real fault is raised again below.
            return elementwise_log_prob(site | {k: doubled(x) for k, x in given.items()})
    return elementwise_log_prob(site)


def holds(part: object, dtype: torch.dtype) -> bool:
    """Whether ``part`` is a tensor of this dtype, or a distribution that has one."""
    if isinstance(part, Distribution):
        return any(holds(x, dtype) for x in vars(part).values())
    return isinstance(part, Tensor) and part.dtype == dtype


def doubled(part: object) -> object:
    """A tensor or a distribution, with float64 in place of float32."""
    return map_tensors(part, lambda x: x.double() if x.dtype == torch.float32 else x)
