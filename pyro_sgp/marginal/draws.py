"""Draws of the fields at their own rows, and what follows from them at new ones."""

from collections.abc import Mapping
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..approximations import Standard
from ..collapsed.statistics import GaussianRegression
from ..data.inputs import Data
from ..models.base import freeze
from ..models.handlers import Supplier, outside_point_handlers
from ..models.latent import LatentGP
from ..numerics.row_sites import Sites
from ..prediction.by_block import BlockPosterior
from ..prediction.by_leaf import LeafPosterior
from ..prediction.local import LocalPosterior
from ..prediction.passes import posterior_from_sites
from ..prior.block_prior import RESIDUAL_FLOOR
from .fields import Effects, Field, GPField
from .integral import Part
from .runs import Message

#: A site that predicts has at least this share of the prior's precision.
_LEAST_PRECISION = 1e-6


class FieldDraws(NamedTuple):
    """Joint draws of one field with the others, at one value of the hyperparameters."""

    field: Field
    f: Tensor  #: (draws, C, n)
    v: Tensor  #: (draws, keys, size)
    #: The field's flat sites, given each draw of all else that shares them; each (draws, C, n).
    sites: Sites
    blocks: Tensor | None  #: the block of each entry, (C or 1, n), if it has a residual

    def take(self, index: Tensor | slice) -> "FieldDraws":
        return self._replace(
            f=self.f[index], v=self.v[index], sites=Sites(*(x[index] for x in self.sites))
        )


@torch.no_grad()
def draw_fields(parts: list[Part], count: int, mirrored: bool = False) -> dict[str, FieldDraws]:
    """Draws from q, by the name of the field.

    :param mirrored: Whether the second half are the first, reflected in the mean.
    """
    found = {}
    for prior, q in parts:
        (v, f), layout = q.draw(count), prior.layout
        for x, mean in ((v, q.v_loc), (f, q.loc)) if mirrored else ():
            x[..., count // 2 :] = 2 * mean - x[..., : count // 2]
        own_precision = q.sites.precision.diagonal(0, -2, -1)[..., None]
        shift = q.sites.shift - q.sites.precision @ f + own_precision * f
        for index, field in prior.fields.items():
            size = field.shape.numel()
            values, precisions, shifts, means = (
                f.new_zeros(size + 1, n) for n in (count, 1, count, 1)
            )
            for position, slot in enumerate(layout.slots):
                if slot.field == index:
                    entries = slot.entries % (size + 1)
                    values[entries], means[entries] = f[:, position], q.loc[:, position]
                    precisions.index_add_(0, entries, own_precision[:, position])
                    shifts.index_add_(0, entries, shift[:, position])
            # Raising a precision must not move the mean.
            raised = precisions.clamp(min=_LEAST_PRECISION / field.spread**2)
            columns = values, raised.expand_as(shifts), shifts + (raised - precisions) * means
            values, *sites = (x[:-1].mT.reshape(count, *field.shape) for x in columns)
            start = prior.starts[index]
            own_v = v[start : start + field.keys[0] * field.keys[1]].mT.reshape(count, *field.keys)
            found[field.name] = FieldDraws(
                field.frozen(), values, own_v, Sites(*sites), layout.residuals.get(index)
            )
    return found


def local_posterior(draws: FieldDraws, neighbors: int) -> LocalPosterior:
    """The posterior of a GP given its first draw's sites."""
    own = draws.field
    assert isinstance(own, GPField)
    own, one = own.frozen(), draws.f.new_ones(())
    sites = Sites(*(own.to_model(x[0]) for x in draws.sites))
    mean, X = own.to_model(own.mean), own.X
    parts = own.gp.scaling, own.partition(), Standard(), one, own.dtype
    problem = GaussianRegression(
        own.inducing, X, mean, mean, one, *parts, mean_function=own.mean_function
    )
    local = LocalPosterior.around(
        freeze(posterior_from_sites(problem, None, sites)[0]), X, mean, neighbors
    )
    return LeafPosterior.of(local) if X[0].numel() == 2 else local


def draws_at(draws: FieldDraws, X: Tensor) -> Tensor:
    """A GP's draws at other inputs, in the model's shape, given v and the nearest block's f."""
    own = draws.field
    assert isinstance(own, GPField)
    if X.shape == own.X.shape and torch.equal(X, own.X):
        return own.to_model(draws.f).to(own.dtype)
    own = own.frozen()
    labels = own.partition().labels() if draws.blocks is None else draws.blocks[0]
    labels = labels.to(X.device).unique(return_inverse=True)[1]
    posterior = BlockPosterior.given(
        own.inducing,
        draws.v.reshape(len(draws.v), *own.gp.latent_shape, -1),
        own.to_model(draws.f - own.mean),
        100 * RESIDUAL_FLOOR * own.spread**2,
        mean_function=None,
        likelihood=None,
        scaling=own.gp.scaling,
        like=own.x[:0],
        X=own.x,
        neighbors=int(labels.bincount().max()),
        blocks=labels,
    )
    new = GPField(own.name, own.gp, X, own.kernel, own.mean_function, own.resolution)
    return (posterior.draw(X.reshape(len(X), *own.X.shape[1:])) + new.to_model(new.mean)).to(
        own.dtype
    )


class GivenDraws(Supplier):
    """Runs the model at any arguments, given one of these draws and the other latent values.

    Each GP's f becomes a deterministic statement. Its draws at new inputs are made all at once.

    :param hide: Whether outer handlers have seen the latent values already.
    """

    def __init__(
        self, draws: Mapping[str, FieldDraws], latent: Mapping[str, Tensor], hide: bool
    ) -> None:
        super().__init__()
        self.draws, self.latent, self.hide = draws, latent, hide
        self.index = 0  #: the draw to use
        self._made: dict[str, tuple[Tensor, Tensor]] = {}

    def supply(self, gp: LatentGP, X: Data) -> Tensor:
        if gp.name not in self.draws:
            raise ValueError(f"The GP {gp.name!r} was not part of the model when that was fitted.")
        inputs, made = gp.read_inputs(X).detach(), self._made.get(gp.name)
        if made is None or not torch.equal(made[0], inputs):
            made = self._made[gp.name] = inputs, draws_at(self.draws[gp.name], inputs)
        f = made[1][self.index]
        with outside_point_handlers(len(inputs)):
            pyro.sample(
                f"{gp.name}.f",
                dist.Delta(f, event_dim=f.dim()).mask(False),
                obs=f,
                infer={"_deterministic": True},
            )
        return f

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if msg["is_observed"] or site_is_subsample(msg):
            return
        if name in self.draws and isinstance(own := self.draws[name].field, Effects):
            msg["value"] = own.to_model(self.draws[name].f[self.index]).to(own.dtype)
        elif name in self.latent:
            msg["value"], msg["stop"] = self.latent[name], self.hide
