"""The draws of a posterior, and how those of θ get their draws of the fields."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.settings import chunk_rows
from .gaussians import Estimate, GaussianApproximation, LayoutDraws
from .hamiltonian import corrected
from .marginal.draws import FieldDraws, draw_fields
from .marginal.fields import GPField
from .marginal.stacks import Runs, map_stacks, take
from .target import Target


class Draws(NamedTuple):
    """Equally weighted draws. Those that share a value of θ are consecutive."""

    thetas: Tensor  #: the U distinct values, (U, size)
    counts: Tensor  #: the number of draws that have each, (U,)
    latent: dict[str, Tensor]  #: each draw's θ as the model sees it, by sample site
    fields: dict[str, FieldDraws]  #: each with its field at some one θ

    def theta_of(self, draw: Tensor | int) -> Tensor:
        return self.thetas[torch.searchsorted(self.counts.cumsum(0), draw, right=True)]

    def stacked(self, target: Target, members: Tensor) -> dict[str, FieldDraws]:
        """``fields``, with each field stacked over ``thetas[members]``."""
        stacked = {}
        for field in target.runs(self.thetas[members]).fields() if self.fields else ():
            draws = self.fields[field.name]
            if isinstance(field, GPField):
                field = replace(field, exact=draws.gp.exact, picked=draws.gp.picked)
            stacked[field.name] = draws._replace(field=field)
        return stacked


class Group(NamedTuple):
    """K values of θ that are handled as one stack, and the draws that have them."""

    members: Tensor  #: indices into ``thetas``, (K,)
    draws: Tensor  #: indices of draws, (K, most); a member with fewer repeats its last
    real: Tensor  #: which of those are not such padding


def groups(counts: Tensor, size: int, width: int, stride: int = 1) -> Iterator[Group]:
    """Split the values of θ into groups of up to ``size`` that have about equally many draws.

    :param width: The numbers that one draw holds.
    :param stride: Take only ``thetas[::stride]``.
    """
    left, order = counts[::stride].sort(descending=True, stable=True)
    starts, order = counts.cumsum(0) - counts, stride * order
    while len(order):
        most = int(left[0])
        taken = min(size, chunk_rows(most * width, counts.device), int((2 * left > most).sum()))
        places, members = torch.arange(most, device=counts.device), order[:taken]
        last = counts[members, None] - 1
        yield Group(members, starts[members, None] + places.minimum(last), places <= last)
        left, order = left[taken:], order[taken:]


def draw_fields_given(
    approx: GaussianApproximation,
    thetas: Tensor,
    counts: Tensor,
    tick: Callable[[], None],
    *,
    noise: Tensor | None = None,
    estimates: Estimate | None = None,
    corrections: Sequence[int] = (),
) -> Draws:
    """Complete ``counts`` draws at each θ with their fields.

    :param noise: ε of each draw, from a chain. Without it, the fields are drawn from q.
    :param estimates: Of each θ, from importance sampling. Their draws are used if they suffice.
    :param corrections: The exact steps that draws from q need.
    """
    total, stored, first = int(counts.sum()), dict[object, Tensor](), dict[str, FieldDraws]()

    def store(key: object, values: Tensor, draws: Tensor, real: Tensor) -> None:
        if key not in stored:
            stored[key] = values.new_empty(total, *values.shape[2:])
        stored[key].index_copy_(0, draws[real], values[real])

    def in_parts(group: Group) -> tuple[Runs, Iterator[tuple[slice, LayoutDraws]]]:
        """The group's first runs; and its draws, for as many columns at a time as fit."""
        known, most = take(estimates, group.members), group.draws.size(1)
        if known and known.draws and not corrections and most <= known.draws[0][1].size(-1):
            drawn = map_stacks(lambda x: x[..., :most], known.draws)
            return approx.target.runs(thetas[group.members]), iter([(slice(None), drawn)])
        q = approx.whitened(thetas[group.members], known and known.sites)

        def part(columns: slice) -> tuple[slice, LayoutDraws]:
            draws = group.draws[:, columns]
            epsilon = q.noise(draws.size(1)) if noise is None else noise[draws].mT.to(thetas)
            if corrections:
                epsilon = corrected(approx, q, epsilon, corrections)
            return columns, approx.transform(q, epsilon)[0]

        step = chunk_rows(len(group.members) * q.noise_size, thetas.device)
        return q.runs, (part(slice(start, start + step)) for start in range(0, most, step))

    for group in groups(counts, approx.chunk, approx.target.num_terms):
        tick()
        (runs, parts), (_, draws, real) = in_parts(group), group
        for name, x in runs.latent.items():
            store(name, x[:, None].expand(*draws.shape, *x.shape[1:]), draws, real)
        priors = approx.priors(runs)
        for columns, layouts in parts:
            drawn = draw_fields((prior, *x) for prior, x in zip(priors, layouts, strict=True))
            first = first or drawn
            for name, new in drawn.items():
                store((name, "f"), new.f, draws[:, columns], real[:, columns])
                store((name, "v"), new.v, draws[:, columns], real[:, columns])
    fields = {}
    for name in runs.first.fields:
        field, blocks = first[name].field.member(0).frozen(), first[name].blocks
        fields[name] = FieldDraws(field, stored[name, "f"], stored[name, "v"], blocks)
    return Draws(thetas, counts, {name: stored[name] for name in runs.latent}, fields)
