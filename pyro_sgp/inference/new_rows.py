"""What becomes of latent values when the model is run on other rows, or with more groups."""

import operator
from collections.abc import Mapping

import torch
from pyro.distributions import TorchDistribution
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..marginal.fields import GPField, entrywise
from ..marginal.runs import Message, Tables
from .target import Coordinate


class NewRows(Messenger):
    """Draws from the prior those entries of latent statements that the data have not seen.

    A statement with an entry for each row is drawn afresh for other rows. Any other keeps its
    fitted entries, and may have more at the end.

    :param gps: The GPs at the inputs of the fit, by name.
    :param observations: The number of rows of the largest observed statement of the fit.
    """

    def __init__(
        self, coordinates: Mapping[str, Coordinate], gps: Mapping[str, GPField], observations: int
    ) -> None:
        super().__init__()
        self.coordinates, self.gps, self.observations = coordinates, gps, observations
        #: By a GP's number of rows, fitted and now: whether the fitted rows are still the first.
        self._continued: dict[tuple[int, int], bool] | None = None

    def learn(self, tables: Tables) -> None:
        """Compare the inputs that a first run has read with those of the fit."""
        self._continued = {}
        for name, (_, new) in tables.items():
            old = self.gps[name].X
            key, same = (len(old), len(new)), torch.equal(old, new[: len(old)].to(old))
            self._continued[key] = same and self._continued.get(key, True)

    def _pyro_sample(self, msg: Message) -> None:
        if msg["is_observed"] or msg["name"] not in self.coordinates:
            return
        fn, fitted, flat = msg["fn"], msg["value"], self.coordinates[msg["name"]].flat_prior
        if not flat and self._has_other_rows(fitted.shape, fn.shape()):
            msg["value"] = fn.sample()
        elif fitted.shape != fn.shape():
            msg["value"] = _extended(msg["name"], fn, fitted, flat)

    def _has_other_rows(self, old: torch.Size, new: torch.Size) -> bool:
        if (continued := self._continued) is None:  # A first run only has to get to the end.
            return old != new

        def other(fitted: int, now: int) -> bool:
            if any(fitted == len(own.X) for own in self.gps.values()):
                return not continued.get((fitted, now), True)
            same = fitted == now and all(continued.values())
            return fitted == self.observations > 1 and not same

        return any(map(other, old, new))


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
