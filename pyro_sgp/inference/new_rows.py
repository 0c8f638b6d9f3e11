"""What becomes of latent values when the model is run on other rows, or with more groups."""

import inspect
import operator
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from pyro.distributions import TorchDistribution
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..losses.traces import is_data
from ..marginal.fields import entrywise
from ..marginal.runs import Message
from ..runtime.notices import WarnOnce
from .target import Coordinate


class NewRows(Messenger):
    """Draws from the prior those entries of latent statements that the data have not seen.

    A statement whose length follows that of an argument has an entry for each of its rows. It is
    drawn afresh unless the argument begins as it did in the fit. Any other statement keeps its
    fitted entries, and may have more at the end.

    :param by_row: The statements that are known to have an entry for each observation.
    :param fitted: The model with the arguments of the fit, and ``new`` with the others.
    """

    def __init__(
        self,
        coordinates: Mapping[str, Coordinate],
        by_row: Collection[str],
        fitted: partial[Any],
        new: partial[Any],
    ) -> None:
        super().__init__()
        self.coordinates, self.by_row, self._notices = coordinates, by_row, WarnOnce()
        #: By an argument's number of rows, fitted and now: whether all such begin alike.
        self._alike: dict[tuple[int, int], bool] = {}
        for a, b in _pairs(_arguments(fitted), _arguments(new)):
            key, count = (len(a), len(b)), min(len(a), len(b))
            self._alike[key] = self._alike.get(key, True) and _equal(a[:count], b[:count])

    def _pyro_sample(self, msg: Message) -> None:
        name, fn, fitted = msg["name"], msg["fn"], msg["value"]
        if msg["is_observed"] or name not in self.coordinates:
            return
        sizes = list(zip(fitted.shape, fn.shape(), strict=False))
        other = [(a, b) for a, b in sizes if not self._alike.get((a, b), True)]
        flat = self.coordinates[name].flat_prior
        if other and not flat and (name in self.by_row or any(a != b for a, b in other)):
            msg["value"] = fn.sample()
            return
        if any(a == b > 1 for a, b in other):
            self._notices.warn(
                name,
                f"The site {name!r} keeps its fitted values, though an argument with as many rows "
                "has changed. If its entries belong to those rows, sample it in the plate of the "
                "observations, or predict another number of rows.",
                UserWarning,
            )
        kept = fitted[tuple(slice(b if self._alike.get((a, b)) else a) for a, b in sizes)]
        msg["value"] = kept if kept.shape == fn.shape() else _extended(name, fn, kept, flat)


def in_plates_of_data(statements: Mapping[str, Message]) -> set[str]:
    """The statements that are in the very plates of some observations."""
    plates = {name: {x.name for x in own["cond_indep_stack"]} for name, own in statements.items()}
    observed = [plates[name] for name, own in statements.items() if is_data(own)]
    return {name for name, own in plates.items() if own and own in observed}


def _arguments(call: partial[Any]) -> Mapping[str, object]:
    signature = inspect.signature(call.func, follow_wrapped=False)
    return signature.bind_partial(*call.args, **call.keywords).arguments


def _pairs(old: object, new: object) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The arrays and tables that are in the same place of both, unless they are one object."""
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in old.keys() & new.keys():
            yield from _pairs(old[key], new[key])
    elif isinstance(old, tuple | list) and isinstance(new, tuple | list):
        for pair in zip(old, new, strict=False):
            yield from _pairs(*pair)
    elif old is not new and all(hasattr(x, "shape") for x in (old, new)):
        a, b = (
            np.asarray(x.detach().cpu().to_dense() if isinstance(x, Tensor) else x)
            for x in (old, new)
        )
        if a.ndim and b.ndim:
            yield a, b


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    """Gaps equal each other, whatever their type."""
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
        value = fn.sample().clone()
        value[tuple(map(slice, old))] = fitted
        return value
    raise ValueError(
        f"The site {name!r} was fitted with shape {tuple(old)}, but has {tuple(new)} at these "
        f"arguments. {advice}"
    )
