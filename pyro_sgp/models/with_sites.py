"""Gives ``VariationalSparseGP`` local and leave-one-out predictions for any likelihood.

Block EP replaces each observation by a Gaussian one, its site. From there on the model is a
regression with a noise variance for each row, and the Gaussian code applies. The model keeps the
sites of the last run, from which the next one starts.
"""

from typing import TYPE_CHECKING

import torch

from ..collapsed.statistics import GaussianRegression
from ..geometry.partition import Partition
from ..guide.block_ep import SETTLING, MomentMatching, run_block_ep
from ..numerics.site_fitting import Schedule, SiteFit
from ..prediction.passes import Influences, posterior_from_sites
from ..prediction.posterior import Posterior
from ..prior.mean import prior_mean
from ..runtime.notices import NumericalWarning
from ..runtime.snapshot import snapshot
from .checks import output_shape

if TYPE_CHECKING:
    from .variational import VariationalSparseGP


@torch.no_grad()
def block_ep(
    gp: "VariationalSparseGP", alpha: float, schedule: Schedule, partition: Partition | None = None
) -> SiteFit:
    """Run block EP from the model's sites, on its blocks unless given others."""
    y = gp.full_data()[1]
    if gp.ranks.size > 1:
        raise ValueError("Block EP needs all the data, but this rank holds one shard.")
    shape, integrator = gp.latent_shape, gp.integrator()
    if y.shape[:-1] != output_shape(shape, integrator):
        raise ValueError(
            f"Block EP needs one latent process per output, but latent_shape is "
            f"{tuple(shape)} and y has shape {tuple(y.shape)}."
        )
    prior = _all_rows(gp, partition).block_prior(shape, alpha)
    rule = MomentMatching(integrator, gp.scaling.targets(y, torch.float64), alpha)
    return run_block_ep(prior, rule, gp.sites, schedule, alpha)


def _all_rows(gp: "VariationalSparseGP", partition: Partition | None) -> GaussianRegression:
    """A pass over the full data, even if the model is on a batch. It has no noise yet."""
    (X, y), inducing, function = gp.full_data(), gp.inducing_prior(), gp.mean_snapshot()
    whole, dtype = gp.block_state.whole, gp.result_dtype()
    partition = partition or (gp.block_state if whole is None else whole.blocking).of(X)
    mean = prior_mean(function, X, gp.scaling, dtype, gp.latent_shape)
    one, scale = inducing.Luu.new_ones(()), gp.residual_scale(inducing.Xu)
    parts = gp.scaling, partition, gp.resolved_approx, scale, dtype
    return GaussianRegression(inducing, X, y, mean, one, *parts, mean_function=function)


def site_posterior(gp: "VariationalSparseGP", pointwise: bool) -> tuple[Posterior, Influences]:
    """The global posterior at settled sites, on the model's blocks unless ``pointwise``."""
    partition = Partition.contiguous(len(gp.full_data()[0]), 1) if pointwise else None
    found = block_ep(gp, 1.0, SETTLING, partition)
    if not found.converged:
        gp.notices.warn(
            "sites",
            f"Block EP did not converge in {found.sweeps} sweeps, so local and leave-one-out "
            "predictions may be poor. Try run_power_ep with more damping, or neighbors=0.",
            NumericalWarning,
        )
    # Sites that were settled stay as they are. Others take the last update too, which is free.
    moved = found.converged and (gp.sites is None or found.sweeps > 1)
    sites = found.q.sites.towards(found.proposed, SETTLING.rate) if moved else found.q.sites
    sharpness = 1.0 if gp.sites is None else gp.sharpness
    return posterior_from_sites(
        _all_rows(gp, partition), snapshot(gp.likelihood), sites.flat(), sharpness
    )
