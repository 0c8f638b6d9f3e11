"""Works on K values of θ at once.

A *stack* is a tree of tuples, lists and dicts whose tensors all have K as their first dimension.
Its other leaves are the same for all K *members*.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from ...numerics.row_sites import Improper
from ...tracing.reruns import ModelDensity, is_out_of_range
from .fields import Effects, Field
from .first_run import FirstRun

T = TypeVar("T")


class Runs(NamedTuple):
    """The first runs of the model at K values of θ, as a stack."""

    first: FirstRun  #: one of them, for all that does not change with θ
    log_prior: Tensor  #: the log density of θ, and of any data that come before the first field
    latent: dict[str, Tensor]  #: θ by sample site, as the model sees it
    tensors: dict[str, list[list[Tensor]]]  #: of each field

    def fields(self) -> list[Field]:
        return [field.stacked(self.tensors[name]) for name, field in self.first.fields.items()]


@dataclass(kw_only=True)
class StackedBox(ModelDensity):
    """The log density at K values of θ. Values and terms have K as their second dimension."""

    runs: Runs
    vectorised: bool  #: whether the model runs under ``vmap`` over θ

    def unsplit(self, values: Sequence[Tensor]) -> dict[str, Tensor]:
        count, fields = len(self.runs.log_prior), self.runs.first.fields
        effects = {
            name: x for name, x in self.runs.tensors.items() if isinstance(fields[name], Effects)
        }

        def at_member(given: Any, *values: Tensor) -> dict[str, Tensor]:
            (latent, effects), first = given, copy.copy(self.runs.first)
            first.values = first.values | latent
            first.fields = fields | {name: fields[name].stacked(x) for name, x in effects.items()}
            width = self.width * (count if self.vectorised else 1)
            box = ModelDensity(self.model, first, self.traced, self.scored, width, rerun=self.rerun)
            return box.unsplit(values)

        given = self.runs.latent, effects
        if self.vectorised and count > 1:
            at_all = torch.vmap(at_member, (0, *[1] * len(values)), 0, self.traced.randomness)
            return map_stacks(lambda x: x.transpose(0, 1), at_all(given, *values))
        each = (at_member(take(given, k), *(x[:, k] for x in values)) for k in range(count))
        return map_stacks(lambda *x: torch.stack(x, 1), *each)


def map_stacks(function: Callable[..., Tensor], *stacks: T) -> T:
    return tree_map(lambda *x: function(*x) if isinstance(x[0], Tensor) else x[0], *stacks)


def take(stack: T, members: Tensor | slice | int) -> T:
    return map_stacks(lambda x: x[members], stack)


def put(stack: T, members: Tensor, other: T) -> T:
    """A copy of the stack that has ``other`` in the places of these members."""
    return map_stacks(lambda x, new: x.index_copy(0, members, new), stack, other)


def concatenate(stacks: Sequence[T]) -> T:
    return stacks[0] if len(stacks) == 1 else map_stacks(lambda *x: torch.cat(x), *stacks)


def halves(count: int) -> tuple[slice, slice]:
    return slice(count // 2), slice(count // 2, None)


def is_impossible(error: Exception) -> bool:
    """Whether an error means that the density is zero at some value, or too small to compute."""
    if isinstance(error, ValueError):
        return is_out_of_range(error) or str(error).startswith("Expected value argument")
    if isinstance(error, RuntimeError) and "calling .item() on a Tensor" in str(error):
        return True  # Under vmap, torch fails as it prints a parameter that is out of range.
    return isinstance(error, Improper | torch.linalg.LinAlgError)


def unless_impossible(function: Callable[..., T], *args: Any) -> T | None:
    """Call the function, and return ``None`` if its error :func:`is_impossible`."""
    try:
        return function(*args)
    except Exception as error:
        if is_impossible(error):
            return None
        raise


def in_chunks(function: Callable[[Tensor], T], stack: Tensor, size: int) -> tuple[Tensor, T | None]:
    """Apply the function to ``size`` members at a time, and leave out the impossible ones.

    One impossible member makes a whole chunk fail, so such a chunk is halved until it is alone.

    :returns: The indices of the possible members, and the stack of their results.
    """
    members = torch.arange(len(stack), device=stack.device)
    todo, done, results = list(members.split(size))[::-1], [members[:0]], []
    while todo:
        chunk = todo.pop()
        if (result := unless_impossible(function, stack[chunk])) is not None:
            results.append(result)
            done.append(chunk)
        elif len(chunk) > 1:
            todo += chunk.tensor_split(2)[::-1]
    return torch.cat(done), concatenate(results) if results else None


def map_or_fill(
    function: Callable[[Tensor], Tensor], stack: Tensor, size: int, fill: Tensor
) -> Tensor:
    """As :func:`in_chunks`, but the impossible members get the result ``fill``."""
    members, results = in_chunks(function, stack, size)
    filled = fill.expand(len(stack), *fill.shape)
    return filled if results is None else filled.index_copy(0, members, results)
