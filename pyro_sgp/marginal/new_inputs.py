"""Runs a model at any arguments, given draws of its fields at the rows of a fit."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..data.inputs import Data
from ..models.handlers import Supplier, outside_point_handlers
from ..models.latent import LatentGP
from ..prediction.conditional_draws import Plan, draw_given, plan_draws
from ..prediction.joining import Joining
from ..prior.block_prior import RESIDUAL_FLOOR
from ..runtime.settings import chunk_rows
from ..tracing.reruns import Message
from .draws import FieldDraws
from .fields import Effects, GPField
from .runs import Tables, is_same
from .stacks import take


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
