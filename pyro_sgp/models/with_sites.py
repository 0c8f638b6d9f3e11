"""Gives ``VariationalSparseGP`` local and leave-one-out predictions for any likelihood.

Block EP replaces each observation by a Gaussian one, its site. From there on the model is a
regression with a noise variance for each row, and the Gaussian code applies. The model keeps the
sites of the last run, from which the next one starts.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..approximations import PowerEP
from ..collapsed.statistics import GaussianRegression
from ..geometry.partition import Partition
from ..guide.block_ep import DAMPING, BlockEP
from ..guide.gaussian import OptimalInducing
from ..likelihoods.integrators import is_gaussian
from ..numerics.linalg import invert_tril
from ..numerics.row_sites import Sites
from ..prediction.leave_one_out import Influence, influences
from ..prediction.posterior import Posterior
from ..prior.mean import prior_mean
from ..runtime.notices import NumericalWarning
from ..runtime.ranks import Ranks
from .base import freeze
from .checks import output_shape

if TYPE_CHECKING:
    from .variational import VariationalSparseGP

#: Sites are good enough to predict from once a sweep changes them by this much, typically.
SETTLED = 1e-2
MOST_SWEEPS = 60
_PITC = PowerEP(1.0, learn_scale=False)


def block_ep(
    gp: "VariationalSparseGP", alpha: float, partition: Partition | None = None
) -> BlockEP:
    """Block EP at the current parameters, on the model's blocks unless given others."""
    X, y = gp.full_data()
    if gp.ranks.size > 1:
        raise ValueError("Block EP needs all the data, but this rank holds one shard.")
    shape, integrator = gp.latent_shape, gp.integrator()
    if y.shape[:-1] != output_shape(shape, integrator):
        raise ValueError(
            f"Block EP needs one latent process per output, but latent_shape is "
            f"{tuple(shape)} and y has shape {tuple(y.shape)}."
        )
    regression = _unit_regression(gp, partition)
    fits = gp.sites is not None and gp.sites.shift.shape == (*shape, len(X))
    return BlockEP(regression, integrator, shape, alpha, gp.sites if fits else None)


def keep_sites(gp: "VariationalSparseGP", iteration: BlockEP) -> None:
    """Store the result of block EP: its sites, and its q(u)."""
    gp.sites, gp.sharpness = iteration.sites, 1.0
    gp.set_inducing_guide(iteration.loc, iteration.precision, gp.inducing_prior().Luu)


def leave_one_out_parts(
    gp: "VariationalSparseGP", rows: Tensor | None
) -> tuple[Posterior, Iterator[Influence]]:
    """The global posterior at the best q(u), and what each of these rows adds to it."""
    if is_gaussian(gp.likelihood):
        regression = gp.best_regression()
        return gp.optimal_posterior(regression, gp.likelihood), influences(regression, rows)
    # A model that has only ever predicted globally gets sites that say what it would.
    pointwise = gp.sites is None and gp.neighbors is None
    posterior, regressions = _site_posterior(gp, pointwise)
    each = zip(*(influences(regression, rows) for regression in regressions), strict=True)
    return posterior, (_stack(gp, parts) for parts in each)


def with_settled_sites(gp: "VariationalSparseGP", posterior: Posterior) -> Posterior:
    """A posterior that local prediction can use: this one if it is Gaussian or has sites."""
    if is_gaussian(gp.likelihood) or posterior.sites is not None:
        return posterior
    settled = _site_posterior(gp, pointwise=False)[0]
    return settled if torch.is_grad_enabled() else freeze(settled)


def _unit_regression(gp: "VariationalSparseGP", partition: Partition | None) -> GaussianRegression:
    """All the rows, even if the model is on a batch, with unit noise."""
    (X, y), inducing = gp.full_data(), gp.inducing_prior()
    whole, dtype = gp.block_state.whole, gp.result_dtype()
    partition = partition or (gp.block_state if whole is None else whole.blocking).of(X)
    mean = prior_mean(gp.mean_snapshot(), X, gp.scaling, dtype, gp.latent_shape)
    one, scale = inducing.Luu.new_ones(()), gp.residual_scale(inducing.Xu)
    return GaussianRegression(
        inducing, X, y, mean, one, gp.scaling, partition, _PITC, scale, dtype, Ranks()
    )


def _site_posterior(
    gp: "VariationalSparseGP", pointwise: bool
) -> tuple[Posterior, list[GaussianRegression]]:
    """The posterior at settled sites, and each latent process's regression on them."""
    rows = len(gp.full_data()[0])
    partition = Partition.contiguous(rows, 1) if pointwise else None
    with torch.no_grad():
        iteration = gp.block_ep(1.0, partition)
        sweeps = iteration.run(1 - DAMPING, MOST_SWEEPS, 0.0, SETTLED)
    if sweeps[-1].typical >= SETTLED or sweeps[-1].failed:
        gp.notices.warn(
            "sites",
            f"Block EP did not converge in {len(sweeps)} sweeps, so local and leave-one-out "
            "predictions may be poor. Try run_power_ep with more damping, or neighbors=0.",
            NumericalWarning,
        )
    sites = gp.sites if gp.sites is not None and len(sweeps) == 1 else iteration.sites
    base, scaling = _unit_regression(gp, partition), copy.copy(gp.scaling)
    vars(scaling)["_buffers"] = scaling._buffers | dict.fromkeys(["y_loc", "y_scale", "labels"])
    targets = sites.shift / sites.precision - (0 if base.mean is None else base.mean)
    targets = targets * (gp.sharpness if gp.sites is not None else 1.0)
    base = replace(base, mean=None, scaling=scaling, dtype=torch.float64, scale=base.noise)
    regressions = [
        replace(base, y=z, noise=1 / precision)
        for z, precision in zip(
            targets.reshape(-1, rows), sites.precision.reshape(-1, rows), strict=True
        )
    ]
    best = [OptimalInducing(regression.statistics()) for regression in regressions]
    loc = torch.stack([q.loc for q in best]).reshape(*gp.latent_shape, -1)
    root = torch.stack([invert_tril(q.tril).mT for q in best]).reshape(*loc.shape, -1)
    posterior = gp.build_posterior(base.inducing, loc, root, gp.likelihood, base.X)
    posterior.use_sites(targets, 1 / sites.precision)
    return posterior, regressions


def _stack(gp: "VariationalSparseGP", parts: tuple[Influence, ...]) -> Influence:
    rows, *fields = zip(*parts, strict=True)
    stacked = (torch.stack(x).reshape(*gp.latent_shape, *x[0].shape) for x in fields)
    return Influence(rows[0], *stacked)


def has_sites_to_leave_out(gp: "VariationalSparseGP") -> bool:
    """Whether the model has a site for each target, or block EP can be trusted to find them."""
    integrator = gp.integrator()
    usable = integrator.log_concave or gp.sites is not None
    outputs = gp.full_data()[1].shape[:-1]
    return usable and outputs == output_shape(gp.latent_shape, integrator)


def move_sites(gp: "VariationalSparseGP") -> None:
    """Bring the sites to the model's device."""
    if gp.sites is not None:
        gp.sites = Sites(*(x.to(gp.held_inducing().device) for x in gp.sites))


def save_sites(gp: "VariationalSparseGP", destination: dict[str, Tensor], prefix: str) -> None:
    """Add the sites to a state dict."""
    for name, value in zip(Sites._fields, gp.sites or (), strict=False):
        destination[f"{prefix}sites.{name}"] = value
    if gp.sites is not None and gp.sharpness != 1:
        sharpness = torch.tensor(gp.sharpness, dtype=torch.float64, device="cpu")
        destination[f"{prefix}sites.sharpness"] = sharpness


def load_sites(gp: "VariationalSparseGP", state: dict[str, Tensor], prefix: str) -> None:
    """Take the sites out of a state dict."""
    names = [f"{prefix}sites.{name}" for name in Sites._fields]
    if names[0] in state:
        gp.sharpness = float(state.pop(f"{prefix}sites.sharpness", 1.0))
        device = gp.held_inducing().device
        gp.sites = Sites(*(state.pop(name).to(device, copy=True) for name in names))
    elif f"{prefix}Xu" in state:
        gp.sites = None
