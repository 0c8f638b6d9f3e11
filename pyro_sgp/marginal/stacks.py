"""The model at K values of its other latent sites at once.

Whatever is *stacked* is a tree of tuples, lists and dicts whose tensors all have K as their first
size. Its other leaves are the same for all members.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ..numerics.row_sites import Improper
from ..tracing.reruns import BlackBox, is_out_of_range
from .fields import Effects, Field
from .runs import FirstRun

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
