"""What becomes of latent values when the model is run on other rows, or with more groups."""

import inspect
import operator
from collections.abc import Collection, Iterator, Mapping
from dataclasses import is_dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyro.distributions import TorchDistribution
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn

from ..models.handlers import is_supplied
from ..models.placement import BoundModel
from ..runtime.holding import attributes, is_user_object
from ..runtime.notices import WarnOnce
from ..svi.traces import is_data
from ..tracing.reruns import Message
from ..tracing.sampling import sample_each
from .marginal.fields import entrywise
from .target import LatentSite

Place = tuple[object, ...]
#: Arguments are searched to this depth, since an object may refer to itself.
_MAX_DEPTH = 6


class NewRows(Messenger):
    """Draws from the prior those entries of latent sample sites that the data have not seen.

    A site whose length follows that of an argument has an entry for each of its rows. It is drawn
    afresh unless the argument begins as it did in the fit. Any other site keeps its fitted entries,
    and may have more or fewer at the end. Values from ``poutine.condition`` that
    belong to the fitted rows are drawn afresh in the same way.

    :param by_row: The sample sites that are known to have an entry for each observation.
    :param fitted: The model with the arguments of the fit, and ``new`` with the others.
    """

    def __init__(
        self,
        sites: Mapping[str, LatentSite],
        by_row: Collection[str],
        fitted: BoundModel,
        new: BoundModel,
    ) -> None:
        super().__init__()
        self.sites, self.by_row, self._notices = sites, by_row, WarnOnce()
        #: By an argument's number of rows, fitted and now: whether all such begin alike.
        self._alike: dict[tuple[int, int], bool] = {}
        before = dict(arrays_in(_arguments(fitted)))
        for a, b in ((before[at], x) for at, x in arrays_in(_arguments(new)) if at in before):
            key, count = (len(a), len(b)), min(len(a), len(b))
            self._alike[key] = self._alike.get(key, True) and _equal(a[:count], b[:count])

    def _pyro_sample(self, msg: Message) -> None:
        name, fn, fitted = msg["name"], msg["fn"], msg["value"]
        conditioned = is_data(msg) and is_supplied(name)
        if not conditioned and (msg["is_observed"] or name not in self.sites):
            return
        sizes = list(zip(fitted.shape, fn.shape(), strict=False))
        changed = [(a, b) for a, b in sizes if not self._alike.get((a, b), True)]
        flat = not conditioned and self.sites[name].flat_prior
        if changed and not flat and (name in self.by_row or any(a != b for a, b in changed)):
            msg["value"] = sample_each(fn)
            return
        if conditioned:
            return
        if any(a == b > 1 for a, b in changed):
            self._notices.warn(
                name,
                f"The site {name!r} keeps its fitted values, though an argument with as many rows "
                "has changed. If its entries belong to those rows, sample it in the plate of the "
                "observations, or predict another number of rows.",
                UserWarning,
            )
        kept = fitted[tuple(slice(b) for _, b in sizes)]
        msg["value"] = kept if kept.shape == fn.shape() else _extended(name, fn, kept, flat)


def in_plates_of_data(trace: Mapping[str, Message]) -> set[str]:
    """The observed sites, and the sites that are in exactly the plates of one of those."""
    plates = {name: {x.name for x in site["cond_indep_stack"]} for name, site in trace.items()}
    observed = {name: plates[name] for name, site in trace.items() if is_data(site)}
    return observed.keys() | {name for name, x in plates.items() if x and x in observed.values()}


def arrays_in(value: Any, place: Place = ()) -> Iterator[tuple[Place, np.ndarray]]:
    """The arrays and tables in an argument, each with the keys that lead to it."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().to_dense()
    if isinstance(value, nn.Module | type) or len(place) > _MAX_DEPTH:
        return
    if isinstance(value, tuple | list):
        flat = bool(value) and np.isscalar(value[0]) and all(map(np.isscalar, value))
        value = np.array(value) if flat and isinstance(value, list) else dict(enumerate(value))
    elif isinstance(value, SimpleNamespace) or is_dataclass(value) or is_user_object(value):
        value = value if isinstance(value, Mapping) else attributes(value)
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from arrays_in(inner, (*place, key))
    elif hasattr(value, "shape") and (array := np.asarray(value)).ndim:
        yield place, array


def _arguments(call: BoundModel) -> Mapping[Any, object]:
    """The arguments of a call by name, however they were passed."""
    function = call.function
    # A handler wraps a model in a partial, whose first two arguments are itself and the model.
    while isinstance(function, partial) and isinstance(next(iter(function.args), 0), Messenger):
        function = partial(function.args[1], *function.args[2:], **function.keywords)
    function = function.forward if isinstance(function, nn.Module) else function
    try:
        return dict(inspect.signature(function).bind_partial(*call.args, **call.kwargs).arguments)
    except (TypeError, ValueError):  # It has no signature, or a decorator changes its arguments.
        return {"*": call.args, **call.kwargs}


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    """Compare arrays of any type. Missing values equal each other."""
    if {a.dtype.kind, b.dtype.kind} <= set("biuf"):
        return np.array_equal(a, b, equal_nan=True)
    return np.array_equal(a.astype(str), b.astype(str))


def _extended(name: str, fn: TorchDistribution, fitted: Tensor, flat: bool) -> Tensor:
    """A draw that begins with the fitted entries."""
    old, new, joint = fitted.shape, fn.shape(), len(entrywise(fn).event_shape)
    grows = len(old) == len(new) and all(map(operator.le, old, new))
    if not grows:
        advice = "Keep the fitted groups, with their numbers, and put new ones after them."
    elif flat or old[len(old) - joint :] != new[len(new) - joint :]:
        advice = (
            "New entries need a proper prior under which they are independent: write a random "
            "walk, say, as a sum of normal steps."
        )
    else:
        value = sample_each(fn).clone()
        value[tuple(map(slice, old))] = fitted
        return value
    raise ValueError(
        f"The site {name!r} was fitted with shape {tuple(old)}, but has {tuple(new)} at these "
        f"arguments. {advice}"
    )
