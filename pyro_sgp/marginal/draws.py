"""Draws of the fields at their own rows, and what follows from them at new ones."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..approximations import Standard
from ..collapsed.statistics import GaussianRegression
from ..data.inputs import Data
from ..models.detail import local_posterior
from ..models.handlers import Supplier, outside_point_handlers
from ..models.latent import LatentGP
from ..numerics.row_sites import Sites
from ..prediction.by_block import BlockPosterior, Stacks
from ..prediction.local import LocalPosterior
from ..prior.block_prior import RESIDUAL_FLOOR
from ..tracing.reruns import Message
from .fields import Effects, Field, GPField
from .integral import Part
from .joint_prior import JointPrior
from .layout import Layout
from .runs import Tables, is_same

#: A site that predicts has at least this share of the prior's precision.
_LEAST_PRECISION = 1e-6


class PartDraws(NamedTuple):
    """K draws of a part's v, with what it takes to draw the rest. It holds no covariance."""

    layout: Layout
    weights: Mapping[int, Tensor]
    sites: Sites
    v_loc: Tensor  #: (M, 1)
    v: Tensor  #: (M, K)

    @classmethod
    def of(cls, part: Part, v: Tensor) -> "PartDraws":
        prior, q = part
        return cls(prior.layout, prior.weights, q.sites, q.v_loc, v)

    @property
    def is_one_posterior(self) -> bool:
        """Whether :func:`posteriors_given` gives the same for every draw."""
        least, most = self.sites.precision.aminmax()
        return len(self.layout.slots) == 1 and bool(least > -_LEAST_PRECISION * most)

    def with_count(self, count: int) -> "PartDraws":
        """If that is more than K, some draws repeat."""
        return self._replace(
            v=self.v[:, torch.arange(count, device=self.v.device) % self.v.size(1)]
        )

    def prior(self, fields: Sequence[Field]) -> JointPrior:
        return JointPrior(self.layout, fields, self.weights)


class FieldDraws(NamedTuple):
    """Joint draws of one field with the others, at one value of the hyperparameters."""

    field: Field
    f: Tensor  #: (draws, C, n)
    v: Tensor  #: (draws, keys, size)
    blocks: Tensor | None = None  #: the block of each entry, (C or 1, n), if it has a residual


@torch.no_grad()
def draw_fields(
    parts: Sequence[PartDraws], fields: Sequence[Field], gps: bool = True
) -> dict[str, FieldDraws]:
    """Complete the draws, by the name of the field. Without ``gps``, only those of effects."""
    found: dict[str, FieldDraws] = {}
    for part in parts:
        prior, layout = part.prior(fields), part.layout
        slots = prior.draw(part.sites, part.v, _noise)[1] if gps else {}
        for index, own in prior.fields.items():
            v = part.v[prior.spans[index]].mT.reshape(-1, *own.keys)
            if isinstance(own, Effects):
                if own.name in found:  # Its other coefficients belong to another part.
                    read = torch.cat([x.entries for x in layout.slots if x.field == index])
                    read = read[read >= 0].unique()
                    v = found[own.name].v.index_copy(1, read, v[:, read])
                f = own.mean + own.scales * v.view(-1, *own.shape)
                found[own.name] = FieldDraws(own.frozen(), f, v)
            elif gps:
                f = _by_entry(prior, index, slots)
                found[own.name] = FieldDraws(own.frozen(), f, v, layout.blocks.residuals.get(index))
    return found


def _noise(like: Tensor) -> Tensor:
    """Torch draws single precision five times as fast, and its digits are enough for noise."""
    return torch.randn_like(like, dtype=torch.float32).to(like)


def _by_entry(
    prior: JointPrior, index: int, slots: Mapping[int, Tensor], add: bool = False
) -> Tensor:
    """From ``(S, K)`` for each slot to ``(K, C, n)`` for a field, with its sites added or not."""
    shape, some = prior.fields[index].shape, next(iter(slots.values()))
    total = some.new_zeros(shape.numel() + 1, some.size(1))
    for j, slot in enumerate(prior.layout.slots):
        if slot.field == index:
            total.index_put_((slot.entries,), slots[j], accumulate=add)
    return total[:-1].mT.reshape(-1, *shape)


@torch.no_grad()
def posteriors_given(
    part: PartDraws, fields: Sequence[Field], index: int, neighbors: int
) -> Iterator[LocalPosterior]:
    """A GP's posterior given the first draw of all that shares its sites, and then given that
    draw reflected in the mean.

    A local posterior needs positive precisions. So a site that has none, as an outlier's, is also
    given a noisy observation of the draw, which leaves the mixture over draws as it was.
    """
    prior, layout, v = part.prior(fields), part.layout, part.v[:, :1]

    def mirrored(like: Tensor) -> Tensor:
        return torch.randn_like(like[..., :1]) * like.new_tensor([1, -1])

    sums, slots = prior.draw(part.sites, torch.cat([v, 2 * part.v_loc - v], 1), mirrored)
    slopes, precisions, shifts = part.sites.shift - part.sites.precision @ sums, {}, {}
    for position, members in enumerate(layout.members.values()):
        for j in set(members) & slots.keys():
            weight = part.weights[j][:, None] if j in part.weights else 1.0
            precisions[j] = weight**2 * part.sites.precision[:, position, position, None]
            shifts[j] = weight * slopes[:, position] + precisions[j] * slots[j]
    own, f = prior.fields[index], _by_entry(prior, index, slots)
    assert isinstance(own, GPField)
    (precision,), shift = (_by_entry(prior, index, x, add=True) for x in (precisions, shifts))
    lacking = (_LEAST_PRECISION / own.spread**2 - precision).relu()
    seen = lacking * f + lacking.sqrt() * mirrored(f[0, ..., None]).movedim(-1, 0)
    for x in shift + seen:
        yield _local(own, Sites(own.to_model(precision + lacking), own.to_model(x)), neighbors)


def _local(own: GPField, sites: Sites, neighbors: int) -> LocalPosterior:
    own, one = own.frozen(), sites.shift.new_ones(())
    mean, X = own.to_model(own.mean), own.X
    parts = own.gp.scaling, own.partition(), Standard(), one, own.dtype
    problem = GaussianRegression(
        own.inducing, X, mean, mean, one, *parts, mean_function=own.mean_function
    )
    return local_posterior(problem, None, sites, neighbors)


class _AtInputs(NamedTuple):
    """A GP's draws at some inputs."""

    source: FieldDraws
    X: Tensor
    f: Tensor  #: in the model's shape
    joined: tuple[Tensor, Stacks] | None = None  #: the field's own inputs, and the blocks of those


def _draws_at(draws: FieldDraws, X: Tensor, last: _AtInputs | None) -> _AtInputs:
    """Given v and the nearest block's f. Points keep the blocks that they joined in ``last``."""
    own, stacks = draws.field, None
    assert isinstance(own, GPField)
    if last is not None and is_same(last.X, X):
        if last.source is draws:
            return last
        if last.joined and last.source.blocks is draws.blocks and is_same(last.joined[0], own.X):
            stacks = last.joined[1]
    if torch.equal(X, own.X):
        return _AtInputs(draws, X, own.to_model(draws.f).to(own.dtype))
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
    new = GPField(own.name, own.gp, X.detach(), own.kernel, own.mean_function, own.resolution)
    points = new.X.reshape(len(X), *own.X.shape[1:])
    stacks = stacks or posterior.stacks(points)
    f = posterior.draw(points, stacks) + new.to_model(new.mean)
    return _AtInputs(draws, X, f.to(own.dtype), (own.X, stacks))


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
        self.index = 0  #: the draw to use
        self._tables = Tables()
        self._made: dict[str, _AtInputs] = {}

    def supply(self, gp: LatentGP, X: Data) -> Tensor:
        if gp.name not in self.draws:
            raise ValueError(f"The GP {gp.name!r} was not part of the model when that was fitted.")
        draws = self.draws[gp.name]
        assert isinstance(draws.field, GPField)
        _, inputs, places = self._tables.read(draws.field.gp, X, draws.field.resolution)
        made = self._made[gp.name] = _draws_at(draws, inputs, self._made.get(gp.name))
        f = made.f[self.index][..., places]
        with outside_point_handlers(f.size(-1)):
            pyro.sample(
                f"{gp.name}.f",
                dist.Delta(f, event_dim=f.dim(), validate_args=False).mask(False),
                obs=f,
                infer={"_deterministic": True},
            )
        return f

    def _pyro_sample(self, msg: Message) -> None:
        name = msg["name"]
        if msg["value"] is not None or site_is_subsample(msg):
            return
        if name in self.latent:
            msg["value"], msg["stop"] = self.latent[name], self.hide
        elif name in self.draws and isinstance(own := self.draws[name].field, Effects):
            drawn = own.to_model(self.draws[name].f[self.index]).to(own.dtype)
            msg["value"] = own.value(msg["fn"], drawn)
