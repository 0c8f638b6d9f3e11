"""Draws of the fields at their own rows, and what follows from them at new ones."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..data.inputs import Data
from ..models.handlers import Supplier, outside_point_handlers
from ..models.latent import LatentGP
from ..prediction.by_block import draw_given
from ..prediction.joining import Joining, Stacks
from ..prior.block_prior import RESIDUAL_FLOOR
from ..tracing.reruns import Message
from .fields import Effects, Field, GPField
from .joint_prior import JointPrior
from .runs import Tables, is_same


class FieldDraws(NamedTuple):
    """Joint draws of one field with the others. A stacked field has some for each member."""

    field: Field
    f: Tensor  #: (..., draws, C, n)
    v: Tensor  #: (..., draws, keys, size)
    blocks: Tensor | None = None  #: the block of each entry, (C or 1, n), if it has a residual


@torch.no_grad()
def draw_fields(parts: Iterable[tuple[JointPrior, Tensor, Tensor]]) -> dict[str, FieldDraws]:
    """By the name of the field, from each layout's prior and draws of its predictors and its v."""
    found: dict[str, FieldDraws] = {}
    for prior, sums, whole in parts:
        layout, slots = prior.layout, prior.split(sums, whole)
        for index, own in prior.fields.items():
            v = whole[..., prior.spans[index], :].mT.unflatten(-1, own.keys)
            if isinstance(own, GPField):
                f = by_entry(prior, index, slots)
                found[own.name] = FieldDraws(own, f, v, layout.blocks.residuals.get(index))
                continue
            if own.name in found:  # Its other coefficients belong to another part.
                read = torch.cat([x.entries for x in layout.slots if x.field == index])
                read = read[read >= 0].unique()
                v = found[own.name].v.index_copy(-2, read, v[..., read, :])
            f = own.scales.unsqueeze(-3) * v[..., 0].unflatten(-1, own.shape)
            found[own.name] = FieldDraws(own, own.mean.unsqueeze(-3) + f, v)
    return found


def by_entry(
    prior: JointPrior, index: int, slots: Mapping[int, Tensor], add: bool = False
) -> Tensor:
    """From ``(..., S, K)`` for each slot to ``(..., K, C, n)`` for a field, adding sites or not."""
    shape, some = prior.fields[index].shape, next(iter(slots.values()))
    total = some.new_zeros(*some.shape[:-2], shape.numel() + 1, some.size(-1))
    for j, slot in enumerate(prior.layout.slots):
        if slot.field == index and add:
            total.index_add_(-2, slot.entries % total.size(-2), slots[j])
        elif slot.field == index:
            total[..., slot.entries, :] = slots[j]
    return total[..., :-1, :].mT.unflatten(-1, shape)


class _AtInputs(NamedTuple):
    """A GP's draws at some inputs."""

    source: FieldDraws
    X: Tensor
    f: Tensor  #: less the prior mean, unless these are the field's own inputs
    stacks: Stacks | None = None  #: the blocks that they join, unless they are its own


def _draws_at(draws: FieldDraws, X: Tensor, last: _AtInputs | None) -> _AtInputs:
    """Given v and the nearest block's f. Points keep the blocks that they joined in ``last``."""
    own, stacks = draws.field, None
    assert isinstance(own, GPField)
    if last is not None and is_same(last.X, X):
        if last.source is draws:
            return last
        assert isinstance(last.source.field, GPField)
        stacks = last.stacks if is_same(last.source.field.X, own.X) else None
    if torch.equal(X, own.X):
        return _AtInputs(draws, X, draws.f)
    points = X.detach().reshape(len(X), *own.X.shape[1:])
    stacks = stacks or _stacks(own.member(0) if own.batch else own, draws.blocks, points)
    given = draws.v.flatten(-3, -2), (draws.f - own.mean.unsqueeze(-3)).flatten(-3, -2)
    x, floor = replace(own, X=points).x, 100 * RESIDUAL_FLOOR * own.spread[..., None, None] ** 2
    f = draw_given(own.conditional, own.x, x, stacks, *given, floor)
    return _AtInputs(draws, X, f.unflatten(-2, draws.f.shape[-3:-1]), stacks)


def _stacks(own: GPField, blocks: Tensor | None, points: Tensor) -> Stacks:
    labels = own.blocks() if blocks is None else blocks[0].to(points.device)
    joining = Joining(own.kernel, own.Xu, own.x, labels.unique(return_inverse=True)[1])
    return joining.stacks(joining(replace(own, X=points).x))


class GivenDraws(Supplier):
    """Runs the model at any arguments, given one of these draws and the other latent values.

    Each GP's f becomes a deterministic statement. Its draws at new inputs are made all at once.
    ``draws``, ``latent`` and ``index`` may be set anew between runs.

    :param hide: Whether outer handlers have seen the latent values already.
    """

    def __init__(
        self, draws: Mapping[str, FieldDraws], latent: Mapping[str, Tensor], hide: bool = False
    ) -> None:
        super().__init__()
        self.draws, self.latent, self.hide = draws, latent, hide
        self.index: tuple[int, ...] = (0,)  #: the member, if the fields are stacked, and its draw
        self._tables = Tables()
        self._made: dict[str, _AtInputs] = {}

    def supply(self, gp: LatentGP, X: Data) -> Tensor:
        if gp.name not in self.draws:
            raise ValueError(f"The GP {gp.name!r} was not part of the model when that was fitted.")
        draws = self.draws[gp.name]
        own = draws.field
        assert isinstance(own, GPField)
        _, inputs, places = self._tables.read(own.gp, X, own.resolution)
        made = self._made[gp.name] = _draws_at(draws, inputs, self._made.get(gp.name))
        f = made.f[self.index]
        if made.stacks is not None and own.mean_function is not None:
            # Only now has the model set all that the mean function may read.
            f = f + replace(own.member(self.index[0]) if own.batch else own, X=inputs).mean
        f = f.reshape(*own.gp.latent_shape, -1).to(own.dtype)[..., places]
        with outside_point_handlers(f.size(-1)):
            pyro.sample(
                f"{gp.name}.f",
                dist.Delta(f, event_dim=f.dim(), validate_args=False).mask(False),
                obs=f,
                infer={"_deterministic": True},
            )
        return f.clone()

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if msg["value"] is not None or site_is_subsample(msg):
            return
        if name in self.latent:
            msg["value"], msg["stop"] = self.latent[name], self.hide
        elif name in self.draws and isinstance(own := self.draws[name].field, Effects):
            own = own.member(self.index[0]) if own.batch else own
            drawn = own.to_model(self.draws[name].f[self.index]).to(own.dtype)
            msg["value"] = own.value(msg["fn"], drawn)
