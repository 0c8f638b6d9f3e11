"""Turns draws of the linear predictors into draws of the fields, and runs the model at those."""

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
from .first_run import InputCache, is_same
from .joint_prior import JointPrior
from .stacks import take


class FieldDraws(NamedTuple):
    """Draws of one field at its rows. They are joint with those of the other fields."""

    field: Field
    f: Tensor  #: (..., draws, C, n)
    v: Tensor  #: (..., draws, keys, size)
    blocks: Tensor | None = None  #: the block of each entry, (C or 1, n), if it has a residual

    @property
    def gp(self) -> GPField:
        """The field, where that is known to be a GP."""
        assert isinstance(self.field, GPField)
        return self.field


@torch.no_grad()
def draw_fields(layouts: Iterable[tuple[JointPrior, Tensor, Tensor]]) -> dict[str, FieldDraws]:
    """Each field's draws, from each layout's prior and the draws of its predictors and its v."""
    draws: dict[str, FieldDraws] = {}
    for prior, predictors, all_v in layouts:
        layout, slots = prior.layout, prior.split(predictors, all_v)
        for index, field in prior.fields.items():
            v = all_v[..., prior.spans[index], :].mT.unflatten(-1, field.v_shape)
            if isinstance(field, GPField):
                f = by_entry(prior, index, slots)
                draws[field.name] = FieldDraws(field, f, v, layout.blocks.residuals.get(index))
                continue
            if field.name in draws:  # Its other coefficients belong to another layout.
                read = torch.cat([x.entries for x in layout.slots if x.field == index])
                read = read[read >= 0].unique()
                v = draws[field.name].v.index_copy(-2, read, v[..., read, :])
            f = field.stds.unsqueeze(-3) * v[..., 0].unflatten(-1, field.shape)
            draws[field.name] = FieldDraws(field, field.mean.unsqueeze(-3) + f, v)
    return draws


def predictors_of(prior: JointPrior, draw: Mapping[str, Tensor]) -> Tensor:
    """The linear predictors, ``(..., S, d)``, from each field's value, ``(..., C, n)``, by name."""
    layout, addends = prior.layout, []
    for j, slot in enumerate(layout.slots):
        field = prior.fields[slot.field]
        centred = (draw[field.name] - field.mean).flatten(-2)[..., slot.entries]
        addends.append(prior.weights.get(j, 1) * centred * (slot.entries >= 0))
    sums = [torch.stack([addends[j] for j in x]).sum(0) for x in layout.predictors.values()]
    return prior.mean[..., 0] + torch.stack(sums, -1)


def by_entry(
    prior: JointPrior, index: int, slots: Mapping[int, Tensor], add: bool = False
) -> Tensor:
    """Scatter each slot's values, ``(..., S, draws)``, into one field, ``(..., draws, C, n)``.

    :param add: Whether to sum over the EP sites that share an entry, or to take any one of them.
    """
    shape, some = prior.fields[index].shape, next(iter(slots.values()))
    total = some.new_zeros(*some.shape[:-2], shape.numel() + 1, some.size(-1))
    for j, slot in enumerate(prior.layout.slots):
        if slot.field == index and add:
            total.index_add_(-2, slot.entries % total.size(-2), slots[j])
        elif slot.field == index:
            total[..., slot.entries, :] = slots[j]
    return total[..., :-1, :].mT.unflatten(-1, shape)


class NewInputs:
    """Extends the draws of one GP to other inputs. It caches which blocks those inputs join."""

    def __init__(self) -> None:
        self._joining: tuple[Tensor, Joining] | None = None
        self._plan: tuple[Tensor, Plan] | None = None

    def draw(self, draws: FieldDraws, chosen: Tensor, X: Tensor) -> Tensor:
        """f at X, shape ``(*chosen.shape, C, len(X))``, without its :func:`missing_mean`.

        :param chosen: The indices of the draws. If the field is stacked, a row for each member.
        """
        gp = draws.gp
        if torch.equal(X, gp.X) or not len(X):
            return draws.f[..., : len(X)][chosen]
        plan = self._plan_for(gp, draws.blocks, X)
        work = max((x.work(chosen.size(-1), len(gp.Xu)) for x in plan.batches), default=1)
        if gp.batch and len(chosen) > (step := chunk_rows(work, chosen.device)):
            parts = []
            for start in range(0, len(chosen), step):
                members = slice(start, start + step)
                some = draws._replace(field=gp.stacked(take(gp.tensors(), members)))
                parts.append(self.draw(some, chosen[members], X))
            return torch.cat(parts)
        channels = torch.arange(gp.shape[0], device=chosen.device)[:, None]
        f = draws.f[chosen[..., None, None], channels, plan.rows] - gp.mean[..., None, :, plan.rows]
        given = draws.v[chosen].flatten(-3, -2), f.flatten(-3, -2)
        floor = 100 * RESIDUAL_FLOOR * gp.spread[..., None, None] ** 2
        return draw_given(gp.conditional, plan, *given, floor).unflatten(-2, f.shape[-3:-1])

    def _plan_for(self, gp: GPField, blocks: Tensor | None, X: Tensor) -> Plan:
        if self._joining is not None and not is_same(self._joining[0], gp.X):
            self._joining = self._plan = None
        if self._plan is not None and is_same(self._plan[0], X):
            return self._plan[1]
        one = gp.member(0)
        if self._joining is None:
            labels = one.blocks() if blocks is None else blocks[0].to(X.device)
            joining = Joining(one.kernel, one.Xu, one.x, labels.unique(return_inverse=True)[1])
            self._joining = gp.X, joining
        x = gp.gp.scaling.inputs(X.detach().reshape(len(X), *gp.X.shape[1:]), torch.float64)
        self._plan = X, plan_draws(self._joining[1], x, lambda: one.conditional)
        return self._plan[1]


def missing_mean(gp: GPField, member: Tensor | int, X: Tensor) -> Tensor:
    """What :meth:`NewInputs.draw` leaves out: one member's prior mean ``(C, n)`` at new inputs.

    A mean function may read values that the model sets, so it is evaluated as late as possible.
    """
    if gp.mean_function is None or not len(X) or torch.equal(X, gp.X):
        return gp.spread.new_zeros(1, 1)
    return replace(gp.member(member), X=X).mean


class GivenDraws(Supplier):
    """A handler that runs the model at one draw of the posterior.

    :meth:`use` chooses a set of draws, and ``place`` is an index into that set. Each GP is drawn at
    its inputs for the whole set at once, and appears as the deterministic sample site ``NAME.f``.

    :param latent: The draws of θ, by sample site.
    :param hide: Whether to hide those sample sites from outer handlers.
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
        self._cache, self._inputs = InputCache(), dict[str, Tensor]()

    def use(self, draws: Mapping[str, FieldDraws], chosen: Tensor) -> None:
        """Choose the draws, by indices as :meth:`NewInputs.draw` takes them."""
        self.draws, self.chosen, self._drawn = draws, chosen, dict[str, Tensor]()

    def draw_ahead(self) -> None:
        """Draw each GP at its last inputs, which a run under ``vmap`` could not do."""
        for name in sorted(self._inputs.keys() - self._drawn.keys()):
            self._draw(name)

    def _draw(self, name: str) -> None:
        given = self.draws[name], self.chosen, self._inputs[name]
        self._drawn[name] = self._new_inputs[name].draw(*given)

    def supply(self, gp: LatentGP, X: Data) -> Tensor:
        if (name := gp.name) not in self.draws:
            raise ValueError(f"The GP {name!r} was not part of the model when that was fitted.")
        field = self.draws[name].gp
        inputs = self._cache.read(field.gp, X, None).rows
        if name not in self._drawn or not is_same(self._inputs[name], inputs):
            self._inputs[name] = inputs
            self._draw(name)
        f = self._drawn[name][self.place] + missing_mean(field, self.place[0], inputs)
        f = f.reshape(*field.gp.latent_shape, len(inputs)).to(field.dtype)
        with outside_point_handlers(f.size(-1)):
            fn = dist.Delta(f, event_dim=f.dim(), validate_args=False).mask(False)
            pyro.sample(f"{name}.f", fn, obs=f, infer={"_deterministic": True})
        return f.clone()

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if msg["value"] is not None or site_is_subsample(msg):
            return
        if name in self.latent:
            msg["value"], msg["stop"] = self.latent[name][self.chosen[self.place]], self.hide
        elif name in self.draws and isinstance(effects := self.draws[name].field, Effects):
            effects = effects.member(self.place[0])
            drawn = effects.to_model(self.draws[name].f[self.chosen[self.place]])
            msg["value"] = effects.value(msg["fn"], drawn.to(effects.dtype))
