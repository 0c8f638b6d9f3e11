"""What lies between a ``LatentGP``'s inducing points: sites on its rows, and what they predict."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor

from ..approximations import Standard
from ..collapsed.statistics import GaussianRegression
from ..geometry.partition import Partition
from ..numerics.linalg import block_product
from ..numerics.row_sites import Sites
from ..prediction.by_block import BlockPosterior
from ..prediction.by_leaf import LeafPosterior
from ..prediction.local import LocalPosterior
from ..prediction.passes import posterior_from_sites
from ..prior.independence import independence_of
from ..prior.mean import prior_mean
from ..runtime.devices import precise
from ..runtime.holding import Holder
from ..runtime.snapshot import snapshot
from .base import freeze
from .handlers import PointHandlers
from .rows import RowSites, same_rows

if TYPE_CHECKING:
    from .latent import LatentGP

#: A prediction is given so many nearest rows; or all, if there are no more than the second figure.
NEIGHBORS, _ALL_ROWS = 64, 512
#: Where other latent values are drawn afresh in each step, a row's site is the mean of about as
#: many of its last ones as come in this many steps.
_AVERAGED_STEPS = 10
#: Sites that would move u by more prior standard deviations were fitted too far from the data.
_FAR = 3.0
_UNCONVERGED = (
    "The training of the GP {name!r} is far from converged, so its posterior may be far off. Take "
    "more steps. It goes faster if f is near zero: start an intercept at the level of the data, or "
    "give from_data a `scale`."
)
_SCATTERED = (
    "The batches of the GP {name!r} hold scattered rows, which say little about its detail. Its "
    "lengthscales may come out too long, and its intervals too narrow. For batches of nearby rows, "
    "use `with gp.plate(name, subsample_size=...) as rows` in the model and in the guide."
)
_CUT = (
    "The batches of the GP {name!r} split its groups or its areas' blocks, so its fit takes their "
    "parts for independent. Use this GP's own plate. If another GP by group needs its plate too, "
    "give from_data a num_inducing for the one with the fewer groups."
)


@dataclass(eq=False)
class SitePlan:
    """Tells our losses the blocks of one run's rows, and keeps the sites that they fit."""

    gp: "LatentGP"
    X: Tensor
    points: PointHandlers
    num_data: int

    @property
    def is_batch(self) -> bool:
        return len(self.X) < self.num_data

    @cached_property
    def partition(self) -> Partition:
        """That of the plate, if it has one; or of the GP's own rows; or else one for these."""
        rows, metric = self.gp.rows, self.gp.metric
        if self.points.blocks is not None and self.gp.independence is None:
            return self.points.blocks().to(self.X.device)
        if self._are_own:
            return rows.blocks(metric).partition.to(self.X.device)
        return rows.partition(self.X, rows.block_size, metric())

    @property
    def kept(self) -> RowSites | None:
        """The GP's sites, if these rows are among theirs."""
        kept = self.gp.row_sites
        if kept is None or self._places is None:
            return None
        own = kept.X is self.gp.rows.X if self.is_batch else same_rows(self.X, kept.X)
        return kept if own else None

    @property
    def offset(self) -> Tensor | None:
        return None if self.kept is None else self.kept.offset

    def start(self, offset: Tensor | None) -> Sites | None:
        """The sites that these rows last had, at this offset."""
        kept, places = self.kept, self._places
        return None if kept is None or places is None or offset is None else kept.at(places, offset)

    def keep(self, sites: Sites, offset: Tensor | None, random: bool) -> None:
        """Store the sites of a training step.

        :param random: Whether they depend on draws of other latent values.
        """
        gp, places = self.gp, self._places
        gp.on_few_blocks = self.is_batch
        if self.is_batch and self.points.blocks is None:
            gp.notices.warn("scattered", _SCATTERED.format(name=gp.name))
        if self.is_batch and self._cuts_regions:
            gp.notices.warn("cut", _CUT.format(name=gp.name))
        if places is None:
            gp.row_sites = None
            return
        if (kept := self.kept) is None:
            X = gp.rows.X if self.is_batch or self._are_own else self.X.clone()
            kept = gp.row_sites = RowSites.empty(X, gp.latent_shape)
        rate = 1 / _AVERAGED_STEPS if random else 1.0
        kept.offset = kept.offset if offset is None else offset
        kept.mean_offset = kept.mean_offset.lerp(kept.offset, rate)
        kept.write(places, sites, min(rate * self.num_data / len(self.X), 1.0))
        if self._are_own:
            gp.rows.follow(gp.metric())

    @property
    def _cuts_regions(self) -> bool:
        """Whether the batch has part of a region whose rows are related by their block alone."""
        gp, places = self.gp, self._places
        if gp.independence is None or not isinstance(places, Tensor):
            return False
        regions, sizes = gp.rows.regions(gp.independence, gp.Xu)
        present, counts = regions[places.cpu()].unique(return_counts=True)
        return bool((counts < sizes[present]).any())

    @cached_property
    def _are_own(self) -> bool:
        return same_rows(self.X, self.gp.rows.X)

    @cached_property
    def _places(self) -> Tensor | slice | None:
        """Those of a batch among the GP's own rows, or ``None`` if it is not from them."""
        if not self.is_batch:
            return slice(None)
        own, indices = self.gp.rows, self.points.indices
        if isinstance(indices, Tensor) and self.points.num_data == len(own.X):
            indices = indices.to(self.X.device)
            if same_rows(self.X, own.X[indices]):
                return indices
        return own.find(self.X)


def local_posterior(
    problem: GaussianRegression, likelihood: Likelihood | None, sites: Sites, neighbors: int | None
) -> LocalPosterior:
    """The posterior given flat sites on the problem's rows. Without gradients, it is frozen."""
    posterior = posterior_from_sites(problem, likelihood, sites)[0]
    posterior = posterior if torch.is_grad_enabled() else freeze(posterior)
    if independence_of(posterior.kernel) is not None:
        return BlockPosterior.of(posterior, problem.X, problem.partition)
    neighbors = neighbors or (len(problem.X) if len(problem.X) <= _ALL_ROWS else NEIGHBORS)
    local = LocalPosterior.around(posterior, problem.X, problem.y, neighbors)
    return LeafPosterior.of(local) if problem.X[0].numel() == 2 else local


def posterior_of(
    gp: "LatentGP", likelihood: Likelihood | None, neighbors: int | None
) -> LocalPosterior:
    """Given the GP's sites, under which the best q(u) has a closed form."""
    X, sites = gp.row_sites.visited()
    function, dtype = gp.mean_snapshot(), gp.result_dtype()
    mean = prior_mean(function, X, gp.scaling, dtype, gp.latent_shape)
    mean = torch.zeros_like(sites.shift) + (0 if mean is None else precise(mean))
    own = len(X) == len(gp.rows.X) and gp.row_sites.X is gp.rows.X
    blocks = (
        gp.rows.blocks(gp.metric).partition
        if own
        else gp.rows.partition(X, gp.rows.block_size, gp.metric())
    )
    parts = gp.scaling, blocks.to(X.device), Standard(), mean.new_ones(()), dtype
    problem = GaussianRegression(
        gp.inducing_prior(), X, mean, mean, mean.new_ones(()), *parts, mean_function=function
    )
    local = local_posterior(problem, snapshot(likelihood), sites, neighbors)
    move = (local.loc - gp.u_loc).detach() @ local.Luu.detach().mT
    if (move.abs() > _FAR * local.Luu.detach().norm(dim=-1)).any():
        gp.notices.warn("unconverged", _UNCONVERGED.format(name=gp.name))
    return local


class PosteriorDraws:
    """Draws u and f from a GP's posterior, as its guide does under ``Predictive``.

    That runs the guide once for each draw, so the work at the last inputs is kept.
    """

    def __init__(self, gp: "LatentGP") -> None:
        self._sites, self._writes = gp.row_sites, gp.row_sites.writes
        self._parameters = Holder()([*gp.parameters()])
        self._posterior, self._X = gp.posterior(), gp.row_sites.X[:0]

    def suit(self, gp: "LatentGP") -> bool:
        """Whether the GP is still as it was."""
        now = [*gp.parameters()]
        same = gp.row_sites is self._sites and self._sites.writes == self._writes
        return (
            same and len(now) == len(self._parameters) and all(map(_equal, now, self._parameters))
        )

    @torch.no_grad()
    def sample(self, gp: "LatentGP", X: Tensor) -> tuple[Tensor, Tensor]:
        """Given u, the rows are independent."""
        posterior = self._posterior
        if not same_rows(X, self._X):
            inputs = posterior.read_inputs(X)
            each = [(x.e, x.unexplained) for _, x in posterior.weights(inputs)]
            self._e = torch.cat([e for e, _ in each], -2)
            self._deviation = torch.cat([x for _, x in each], -1).sqrt()
            self._X, self._mean = X.clone(), posterior.latent_mean(inputs)
        dims, dtype = posterior.loc.dim(), gp.dtype_at(X)
        q = dist.MultivariateNormal(posterior.loc, posterior.root @ posterior.root.mT)
        u = pyro.sample(gp.statement_name("u"), q.to_event(dims - 1))
        loc = self._mean + block_product(self._e, (u - posterior.loc)[..., None])[..., 0]
        given = dist.Normal(loc.to(dtype), self._deviation.to(dtype), validate_args=False)
        return u, pyro.sample(gp.statement_name("f"), given.to_event(dims))


def _equal(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
