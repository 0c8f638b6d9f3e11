"""The draws of a posterior, with the fields made whole."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime.settings import chunk_rows
from .exact import corrected
from .gaussians import Fitted, Gaussians
from .marginal.draws import FieldDraws, draw_fields
from .marginal.fields import GPField
from .marginal.runs import Runs, map_stacks, take
from .target import Target


class Group(NamedTuple):
    """Some vectors, and the draws that have them."""

    members: Tensor  #: (K,)
    draws: Tensor  #: (K, most); a member with fewer repeats its last
    real: Tensor  #: which of those are not repeats


class Draws(NamedTuple):
    """Those that share a vector come in a row."""

    vectors: Tensor  #: (U, n)
    copies: Tensor  #: (U,)
    latent: dict[str, Tensor]  #: each draw's values of the sites that are not fields
    fields: dict[str, FieldDraws]  #: each with the field of some one vector

    def vector_of(self, draw: Tensor | int) -> Tensor:
        return self.vectors[torch.searchsorted(self.copies.cumsum(0), draw, right=True)]

    def stacked(self, target: Target, members: Tensor) -> dict[str, FieldDraws]:
        """All the draws, with the fields of these vectors."""
        found = {}
        for own in target.runs(self.vectors[members]).fields() if self.fields else ():
            some = self.fields[own.name].field
            if isinstance(own, GPField) and isinstance(some, GPField):
                own = replace(own, exact=some.exact, picked=some.picked)
            found[own.name] = self.fields[own.name]._replace(field=own)
        return found


def groups(copies: Tensor, size: int, width: int, stride: int = 1) -> Iterator[Group]:
    """Of up to ``size`` vectors with about as many draws, each of ``width`` numbers.

    :param stride: Only every so many vectors are taken.
    """
    counts, order = copies[::stride].sort(descending=True, stable=True)
    starts, order = copies.cumsum(0) - copies, stride * order
    while len(order):
        most = int(counts[0])
        room = min(size, chunk_rows(most * width, copies.device), int((2 * counts > most).sum()))
        places, members = torch.arange(most, device=copies.device), order[:room]
        last = copies[members, None] - 1
        yield Group(members, starts[members, None] + places.minimum(last), places <= last)
        counts, order = counts[room:], order[room:]


def complete(
    gaussians: Gaussians,
    vectors: Tensor,
    copies: Tensor,
    tick: Callable[[], None],
    fitted: Fitted,
    noise: Tensor | None = None,
    turns: Sequence[int] = (),
) -> Draws:
    """:param noise: Of each draw. Without it, the fields are drawn from q, and take exact steps."""
    count, kept, some = int(copies.sum()), dict[Any, Tensor](), dict[str, FieldDraws]()

    def keep(key: object, values: Tensor, rows: Tensor, real: Tensor) -> None:
        if key not in kept:
            kept[key] = values.new_empty(count, *values.shape[2:])
        kept[key].index_copy_(0, rows[real], values[real])

    def parts_of(group: Group) -> tuple[Runs, Iterator[tuple[slice, list[tuple[Tensor, Tensor]]]]]:
        """The predictors and v, for some of the draws at a time."""
        (sites, drawn), most = take(fitted, group.members), group.draws.size(1)
        if drawn and not turns and most <= drawn[0][1].size(-1):
            drawn = map_stacks(lambda x: x[..., :most], drawn)
            return gaussians.target.runs(vectors[group.members]), iter([(slice(None), drawn)])
        white = gaussians.whitened(vectors[group.members], sites)
        step = chunk_rows(len(group.members) * white.size, vectors.device)

        def at(span: slice) -> tuple[slice, list[tuple[Tensor, Tensor]]]:
            rows = group.draws[:, span]
            own = white.noise(rows.size(1)) if noise is None else noise[rows].mT.to(vectors)
            return span, gaussians.transform(
                white, corrected(gaussians, white, own, turns) if turns else own
            )[0]

        return white.runs, (at(slice(x, x + step)) for x in range(0, most, step))

    for group in groups(copies, gaussians.chunk, gaussians.target.terms):
        tick()
        (runs, spans), (_, rows, real) = parts_of(group), group
        for name, x in runs.latent.items():
            keep(name, x[:, None].expand(*rows.shape, *x.shape[1:]), rows, real)
        priors = gaussians.priors(runs)
        for span, parts in spans:
            found = draw_fields((prior, *x) for prior, x in zip(priors, parts, strict=True))
            some = some or found
            for name, new in found.items():
                keep((name, "f"), new.f, rows[:, span], real[:, span])
                keep((name, "v"), new.v, rows[:, span], real[:, span])
    fields = {
        name: FieldDraws(
            some[name].field.member(0).frozen(), kept[name, "f"], kept[name, "v"], some[name].blocks
        )
        for name in runs.first.fields
    }
    return Draws(vectors, copies, {name: kept[name] for name in runs.latent}, fields)
