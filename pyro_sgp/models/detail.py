"""The detail between a ``LatentGP``'s inducing points, which the EP sites of its rows hold.

In each step our losses fit a site for each row of the batch, and :class:`BatchRows` stores them in
the GP. With those as pseudo-observations, the posterior is that of a Gaussian regression.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from pyro.contrib.gp.likelihoods import Likelihood
from torch import Tensor

from ..approximations import Standard
from ..collapsed.statistics import GaussianRegression
from ..geometry.partition import Partition
from ..numerics.row_sites import Sites
from ..prediction.by_block import BlockPosterior
from ..prediction.by_leaf import LeafPosterior
from ..prediction.local import LocalPosterior
from ..prediction.passes import posterior_from_sites
from ..prior.independence import independence_of
from ..prior.mean import prior_mean
from ..runtime.devices import precise
from ..runtime.snapshot import snapshot
from .base import freeze
from .handlers import PointHandlers
from .rows import RowSites, same_rows
from .sizes import default_neighbors

if TYPE_CHECKING:
    from .latent import LatentGP

#: If other latent values are drawn afresh in each step, EP sites are averaged over this many steps.
_AVERAGED_STEPS = 10
#: Training has not converged if the EP sites would move u by this many prior standard deviations.
_UNCONVERGED_MOVE = 3.0


@dataclass(eq=False)
class BatchRows:
    """The rows of one run of a GP's guide: their blocks, and the EP sites that the GP has for them.

    A run on all the data may have any inputs. A mini-batch has stored sites only if its rows are
    among those that ``from_data`` was given.
    """

    gp: "LatentGP"
    X: Tensor  #: (n, ...)
    points: PointHandlers
    num_data: int

    @property
    def is_batch(self) -> bool:
        """Whether these are only some of the data."""
        return len(self.X) < self.num_data

    @cached_property
    def partition(self) -> Partition:
        """The blocks of the plate, if it has any and the prior does not bring its own."""
        if self.points.blocks is not None and self.gp.independence is None:
            return self.points.blocks().to(self.X.device)
        return _partition(self.gp, self.X)

    @cached_property
    def indices(self) -> Tensor | slice | None:
        """The places of these rows among all the rows; ``None`` if they are not among them."""
        if not self.is_batch:
            return slice(None)
        rows, subsample = self.gp.rows, self.points.indices
        if isinstance(subsample, Tensor) and self.points.num_data == len(rows.X):
            subsample = subsample.to(self.X.device)
            if same_rows(self.X, rows.X[subsample]):
                return subsample
        found = rows.index.in_turn(self.X)
        return None if found is None else found.to(self.X.device)

    @property
    def stored(self) -> RowSites | None:
        """The GP's EP sites, if they cover these rows."""
        stored = self.gp.row_sites
        if stored is None or self.indices is None:
            return None
        covered = stored.X is self.gp.rows.X if self.is_batch else same_rows(self.X, stored.X)
        return stored if covered else None

    def stored_sites(self, offset: Tensor) -> Sites | None:
        """The EP sites that these rows last had, moved to this offset."""
        stored = self.stored
        return None if stored is None or self.indices is None else stored.at(self.indices, offset)

    def store(self, sites: Sites, offset: Tensor, random: bool) -> None:
        """Keep the EP sites of a training step, of shape ``latent_shape + (n,)``.

        :param offset: The step's :attr:`RowSites.offset`.
        :param random: Whether the sites depend on draws of other latent values.
        """
        gp = self.gp
        gp.on_few_blocks = self.is_batch
        if self.is_batch:
            self._warn_of_poor_batches()
        if self.indices is None:
            gp.row_sites = None
            return
        all_rows = same_rows(self.X, gp.rows.X)
        if (stored := self.stored) is None:
            X = gp.rows.X if self.is_batch or all_rows else self.X.clone()
            zeros = X.new_zeros(*gp.latent_shape, len(X), dtype=torch.float64)
            stored = gp.row_sites = RowSites(X, Sites(zeros, zeros.clone()))
        rate = 1 / _AVERAGED_STEPS if random else 1.0
        stored.offset, stored.mean_offset = offset, stored.mean_offset.lerp(offset, rate)
        stored.write(self.indices, sites, min(rate * self.num_data / len(self.X), 1.0))
        if all_rows:  # Each such step is an epoch.
            gp.rows.follow(gp.metric())

    def _warn_of_poor_batches(self) -> None:
        gp = self.gp
        if self.points.blocks is None:
            gp.notices.warn(
                "scattered",
                f"The batches of the GP {gp.name!r} hold scattered rows, which say little about "
                "its detail. Its lengthscales may come out too long, and its intervals too narrow. "
                "For batches of nearby rows, use `with gp.plate(name, subsample_size=...) as rows` "
                "in the model and in the guide.",
            )
        if self.indices is not None and gp.rows.splits_a_region(self.indices):
            gp.notices.warn(
                "cut",
                f"The batches of the GP {gp.name!r} split its groups or its areas' blocks, so its "
                "fit takes their parts for independent. Use this GP's own plate. If another GP by "
                "group needs its plate too, give from_data a num_inducing for the one with the "
                "fewer groups.",
            )


def _partition(gp: "LatentGP", X: Tensor) -> Partition:
    """The blocks of ``X``. Those of the GP's own rows are made only once."""
    if same_rows(X, gp.rows.X):
        return gp.rows.blocks(gp.metric).partition.to(X.device)
    return gp.rows.partition(X, gp.rows.block_size, gp.metric()).to(X.device)


def posterior_given_sites(
    gp: "LatentGP", likelihood: Likelihood | None, neighbors: int | None
) -> LocalPosterior:
    """The GP's posterior given its EP sites, under which the best q(u) has a closed form."""
    X, sites = gp.row_sites.visited()
    function, dtype = gp.mean_snapshot(), gp.result_dtype()
    mean = prior_mean(function, X, gp.scaling, dtype, gp.latent_shape)
    mean = torch.zeros_like(sites.shift) + (0 if mean is None else precise(mean))
    one = mean.new_ones(())  # The sites will replace both the targets and the noise.
    parts = gp.scaling, _partition(gp, X), Standard(), one, dtype
    inducing = gp.inducing_prior()
    problem = GaussianRegression(inducing, X, mean, mean, one, *parts, mean_function=function)
    posterior = local_posterior(problem, snapshot(likelihood), sites, neighbors)
    Luu = posterior.Luu.detach()
    move = (posterior.loc - gp.u_loc).detach() @ Luu.mT
    if (move.abs() > _UNCONVERGED_MOVE * Luu.norm(dim=-1)).any():
        gp.notices.warn(
            "unconverged",
            f"The training of the GP {gp.name!r} is far from converged, so its posterior may be "
            "far off. Take more steps. It goes faster if f is near zero: start an intercept at the "
            "level of the data, or give from_data a `scale`.",
        )
    return posterior


def local_posterior(
    problem: GaussianRegression, likelihood: Likelihood | None, sites: Sites, neighbors: int | None
) -> LocalPosterior:
    """The posterior given EP sites of shape ``(..., N)``. Without gradients, it is frozen.

    Groups and graphs predict from whole blocks, maps from leaves, and others from nearest rows.
    """
    posterior = posterior_from_sites(problem, likelihood, sites)[0]
    posterior = posterior if torch.is_grad_enabled() else freeze(posterior)
    if independence_of(posterior.kernel) is not None:
        return BlockPosterior.of(posterior, problem.X, problem.partition)
    neighbors = neighbors or default_neighbors(len(problem.X))
    local = LocalPosterior.around(posterior, problem.X, problem.y, neighbors)
    return LeafPosterior.of(local) if problem.X[0].numel() == 2 else local
