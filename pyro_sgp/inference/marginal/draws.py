"""Draws of the fields at their own rows.

Runs a model at any arguments, given draws of its fields at the rows of a fit.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ...data.inputs import Data
from ...models.handlers import Supplier, outside_point_handlers
from ...models.latent import LatentGP
from ...prediction.by_block import Joining, Plan, draw_given, plan_draws
from ...prior.block_prior import RESIDUAL_FLOOR
from ...runtime.settings import chunk_rows
from ...tracing.reruns import Message
from .fields import Effects, Field, GPField
from .joint_prior import JointPrior
from .runs import Tables, is_same, take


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


def predictors_of(prior: JointPrior, draw: Mapping[str, Tensor]) -> Tensor:
    """Shape ``(..., S, d)``, from a value ``(..., C, n)`` of each field, by its name."""
    layout, away = prior.layout, []
    for j, slot in enumerate(layout.slots):
        own = prior.fields[slot.field]
        moved = (draw[own.name] - own.mean).flatten(-2)[..., slot.entries] * (slot.entries >= 0)
        away.append(prior.weights.get(j, 1) * moved)
    sums = [torch.stack([away[j] for j in x]).sum(0) for x in layout.members.values()]
    return prior.mean[..., 0] + torch.stack(sums, -1)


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


class NewInputs:
    """Draws one GP at any inputs. It keeps what it has learned of the rows and the last points."""

    def __init__(self) -> None:
        self._joining: tuple[Tensor, Joining] | None = None
        self._plan: tuple[Tensor, Plan] | None = None

    def draw(self, draws: FieldDraws, chosen: Tensor, X: Tensor) -> tuple[Tensor, bool]:
        """f of shape ``(*chosen.shape, C, n)``; and whether it lacks a prior mean.

        :param chosen: The numbers of the draws; if the field is stacked, a row for each member.
        """
        own = draws.field
        assert isinstance(own, GPField)
        if torch.equal(X, own.X):
            return draws.f[chosen], False
        if not len(X):
            return draws.f[..., :0][chosen], False
        plan = self._plan_for(own, draws.blocks, X)
        work = max((x.work(chosen.size(-1), own.keys[1]) for x in plan.batches), default=1)
        if own.batch and len(chosen) > (step := chunk_rows(work, chosen.device)):
            spans = [slice(x, x + step) for x in range(0, len(chosen), step)]
            some = (draws._replace(field=own.stacked(take(own.tensors(), x))) for x in spans)
            parts = [self.draw(part, chosen[x], X)[0] for part, x in zip(some, spans, strict=True)]
            return torch.cat(parts), own.mean_function is not None
        channels = torch.arange(own.shape[0], device=chosen.device)[:, None]
        f = (
            draws.f[chosen[..., None, None], channels, plan.rows]
            - own.mean[..., None, :, plan.rows]
        )
        given = draws.v[chosen].flatten(-3, -2), f.flatten(-3, -2)
        floor = 100 * RESIDUAL_FLOOR * own.spread[..., None, None] ** 2
        drawn = draw_given(own.conditional, plan, *given, floor)
        return drawn.unflatten(-2, f.shape[-3:-1]), own.mean_function is not None

    def _plan_for(self, own: GPField, blocks: Tensor | None, X: Tensor) -> Plan:
        if self._joining is not None and not is_same(self._joining[0], own.X):
            self._joining = self._plan = None
        if self._plan is not None and is_same(self._plan[0], X):
            return self._plan[1]
        one = own.member(0) if own.batch else own
        if self._joining is None:
            labels = one.blocks() if blocks is None else blocks[0].to(X.device)
            joining = Joining(one.kernel, one.Xu, one.x, labels.unique(return_inverse=True)[1])
            self._joining = own.X, joining
        x = own.gp.scaling.inputs(X.detach().reshape(len(X), *own.X.shape[1:]), torch.float64)
        self._plan = X, plan_draws(self._joining[1], x, lambda: one.conditional)
        return self._plan[1]


class GivenDraws(Supplier):
    """Runs the model at one draw: that at ``place`` among the ones chosen by :meth:`use`.

    Each GP's f becomes a deterministic statement, and is drawn for all the chosen at once.

    :param latent: The other latent values, with a first dimension of draws.
    :param hide: Whether outer handlers have seen those already.
    """

    place: tuple[Tensor | int, ...] = (0,)

    def __init__(
        self,
        latent: Mapping[str, Tensor],
        new_inputs: Mapping[str, NewInputs] | None = None,
        hide: bool = False,
    ) -> None:
        super().__init__()
        self.latent, self.hide = latent, hide
        self._new_inputs = new_inputs or defaultdict(NewInputs)
        self._tables, self._inputs = Tables(), dict[str, Tensor]()

    def use(self, draws: Mapping[str, FieldDraws], chosen: Tensor) -> None:
        """See :meth:`NewInputs.draw`."""
        self.draws, self.chosen, self._made = draws, chosen, dict[str, tuple[Tensor, bool]]()

    def draw_ahead(self) -> None:
        """Draw each GP at its last inputs, which a run under ``vmap`` could not do."""
        for name in sorted(self._inputs.keys() - self._made.keys()):
            self._draw(name)

    def _draw(self, name: str) -> None:
        given = self.draws[name], self.chosen, self._inputs[name]
        self._made[name] = self._new_inputs[name].draw(*given)

    def supply(self, gp: LatentGP, X: Data) -> Tensor:
        if (name := gp.name) not in self.draws:
            raise ValueError(f"The GP {name!r} was not part of the model when that was fitted.")
        own = self.draws[name].field
        assert isinstance(own, GPField)
        inputs = self._tables.read(own.gp, X, None).rows
        if name not in self._made or not is_same(self._inputs[name], inputs):
            self._inputs[name] = inputs
            self._draw(name)
        every, lacks_mean = self._made[name]
        f = every[self.place]
        if lacks_mean:  # Only now has the model set all that the mean function may read.
            f = f + replace(own.member(self.place[0]) if own.batch else own, X=inputs).mean
        f = f.reshape(*own.gp.latent_shape, len(inputs)).to(own.dtype)
        with outside_point_handlers(f.size(-1)):
            pyro.sample(
                f"{name}.f",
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
            msg["value"], msg["stop"] = self.latent[name][self.chosen[self.place]], self.hide
        elif name in self.draws and isinstance(own := self.draws[name].field, Effects):
            own = own.member(self.place[0]) if own.batch else own
            drawn = own.to_model(self.draws[name].f[self.chosen[self.place]]).to(own.dtype)
            msg["value"] = own.value(msg["fn"], drawn)
