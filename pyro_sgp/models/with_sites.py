"""Gives ``VariationalSparseGP`` local and leave-one-out predictions for any likelihood.

Block EP replaces each observation by a Gaussian one, its site. From there on the model is a
regression with a noise variance for each row, and the Gaussian code applies.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..approximations import PowerEP, Standard
from ..collapsed.statistics import GaussianRegression
from ..geometry.partition import Partition
from ..guide.block_ep import DAMPING, BlockEP
from ..guide.gaussian import OptimalInducing
from ..likelihoods.integrators import is_gaussian
from ..numerics.linalg import invert_tril
from ..numerics.row_sites import Sites
from ..prediction.leave_one_out import Influence, influences
from ..prediction.local import LocalPosterior
from ..prediction.posterior import Posterior
from ..prior.mean import prior_mean
from ..runtime.notices import NumericalWarning
from ..runtime.ranks import Ranks
from .minibatch import MinibatchGP

#: Sites are good enough to predict from once a sweep changes them by this much, typically.
SETTLED = 1e-2
MOST_SWEEPS = 60
_PITC = PowerEP(1.0, learn_scale=False)


class GPWithSites(MinibatchGP):
    """Keeps the sites of the last run of block EP, from which the next one starts."""

    sites: Sites | None = None
    #: A factor on what the sites say about the mean of f, which ``autofit`` calibrates.
    sharpness: float = 1.0

    @property
    def chose_blocks(self) -> bool:
        """Whether the model has blocks because they were asked for, and not just by default."""
        return self.block_state.has_blocks and self.resolved_approx is not self.default_approx

    def block_ep(self, alpha: float, partition: Partition | None = None) -> BlockEP:
        """Block EP at the current parameters, on the model's blocks unless given others."""
        X, y = self.full_data()
        if self.ranks.size > 1:
            raise ValueError("Block EP needs all the data, but this rank holds one shard.")
        shape, integrator = self.latent_shape, self.integrator()
        if y.shape[:-1] != (shape[:-1] if integrator.vector else shape):
            raise ValueError(
                f"Block EP needs one latent process per output, but latent_shape is "
                f"{tuple(shape)} and y has shape {tuple(y.shape)}."
            )
        regression = self._unit_regression(partition)
        fits = self.sites is not None and self.sites.shift.shape == (*shape, len(X))
        return BlockEP(regression, integrator, shape, alpha, self.sites if fits else None)

    def keep_sites(self, iteration: BlockEP) -> None:
        """Store the result of block EP: its sites, and its q(u)."""
        self.sites, self.sharpness = iteration.sites, 1.0
        self.set_inducing_guide(iteration.loc, iteration.precision, self.inducing_prior().Luu)

    def leave_one_out_parts(self, rows: Tensor | None) -> tuple[Posterior, Iterator[Influence]]:
        """The global posterior at the best q(u), and what each of these rows adds to it."""
        if is_gaussian(self.likelihood):
            regression = self.best_regression()
            return self._optimal_posterior(regression, self.likelihood), influences(
                regression, rows
            )
        # A model that has only ever predicted globally gets sites that say what it would.
        pointwise = self.sites is None and self.neighbors is None
        posterior, regressions = self._site_posterior(pointwise)
        each = zip(*(influences(regression, rows) for regression in regressions), strict=True)
        return posterior, (self._stack(parts) for parts in each)

    def localise(self, posterior: Posterior, neighbors: int) -> LocalPosterior:
        """Add the training data, or for a likelihood that is not Gaussian their sites."""
        if is_gaussian(self.likelihood):
            return super().localise(posterior, neighbors)
        if posterior.sites is None:
            settled = self._site_posterior(pointwise=False)[0]
            posterior = settled if torch.is_grad_enabled() else self._freeze(settled)
        return LocalPosterior.around(posterior, *self.full_data(), neighbors)

    def best_regression(self) -> GaussianRegression:
        """For a Gaussian likelihood, the pass over the data that gives the best q(u)."""
        approx = self.resolved_approx if self.resolved_approx.inflates else Standard()
        noise = self.likelihood.variance
        return self.gaussian_regression(self.inducing_prior(), noise, approx, self.ranks)

    def _unit_regression(self, partition: Partition | None) -> GaussianRegression:
        """All the rows, even if the model is on a batch, with unit noise."""
        (X, y), inducing = self.full_data(), self.inducing_prior()
        whole, dtype = self.block_state.whole, self._dtype()
        partition = partition or (self.block_state if whole is None else whole.blocking).of(X)
        mean = prior_mean(self._mean_function(), X, self.scaling, dtype, self.latent_shape)
        one, scale = inducing.Luu.new_ones(()), self._scale(inducing.Xu)
        return GaussianRegression(
            inducing, X, y, mean, one, self.scaling, partition, _PITC, scale, dtype, Ranks()
        )

    def _site_posterior(self, pointwise: bool) -> tuple[Posterior, list[GaussianRegression]]:
        """The posterior at settled sites, and each latent process's regression on them."""
        rows = len(self.full_data()[0])
        partition = Partition.contiguous(rows, 1) if pointwise else None
        with torch.no_grad():
            iteration = self.block_ep(1.0, partition)
            sweeps = iteration.run(1 - DAMPING, MOST_SWEEPS, 0.0, SETTLED)
        if sweeps[-1].typical >= SETTLED or sweeps[-1].failed:
            self._notices.warn(
                "sites",
                f"Block EP did not converge in {len(sweeps)} sweeps, so local and leave-one-out "
                "predictions may be poor. Try run_power_ep with more damping, or neighbors=0.",
                NumericalWarning,
            )
        sites = self.sites if self.sites is not None and len(sweeps) == 1 else iteration.sites
        base, scaling = self._unit_regression(partition), copy.copy(self.scaling)
        vars(scaling)["_buffers"] = scaling._buffers | dict.fromkeys(["y_loc", "y_scale", "labels"])
        targets = sites.shift / sites.precision - (0 if base.mean is None else base.mean)
        targets = targets * (self.sharpness if self.sites is not None else 1.0)
        base = replace(base, mean=None, scaling=scaling, dtype=torch.float64, scale=base.noise)
        regressions = [
            replace(base, y=z, noise=1 / precision)
            for z, precision in zip(
                targets.reshape(-1, rows), sites.precision.reshape(-1, rows), strict=True
            )
        ]
        best = [OptimalInducing(regression.statistics()) for regression in regressions]
        loc = torch.stack([q.loc for q in best]).reshape(*self.latent_shape, -1)
        root = torch.stack([invert_tril(q.tril).mT for q in best]).reshape(*loc.shape, -1)
        posterior = self._build_posterior(base.inducing, loc, root, self.likelihood, base.X)
        posterior.use_sites(targets, 1 / sites.precision)
        return posterior, regressions

    def _stack(self, parts: tuple[Influence, ...]) -> Influence:
        rows, *fields = zip(*parts, strict=True)
        stacked = (torch.stack(x).reshape(*self.latent_shape, *x[0].shape) for x in fields)
        return Influence(rows[0], *stacked)

    def _can_leave_out(self) -> bool:
        integrator = self.integrator()
        own = self.latent_shape[:-1] if integrator.vector else self.latent_shape
        usable = integrator.log_concave or self.sites is not None
        return super()._can_leave_out() and usable and self.full_data()[1].shape[:-1] == own

    def _trained_for_blocks(self) -> bool:
        several = self.block_state.movable and self.num_data > self.resolved_approx.block_size
        return super()._trained_for_blocks() or (
            self.sites is not None and self.chose_blocks and several
        )

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        if self.sites is not None:
            self.sites = Sites(*(x.to(self._held_inducing().device) for x in self.sites))
        return self

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, value in zip(Sites._fields, self.sites or (), strict=False):
            destination[f"{prefix}sites.{name}"] = value
        if self.sites is not None and self.sharpness != 1:
            sharpness = torch.tensor(self.sharpness, dtype=torch.float64, device="cpu")
            destination[f"{prefix}sites.sharpness"] = sharpness

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = [state.pop(f"{prefix}sites.{name}", None) for name in Sites._fields]
        if saved[0] is not None:
            self.sharpness = float(state.pop(f"{prefix}sites.sharpness", 1.0))
            self.sites = Sites(*(x.to(self._held_inducing().device, copy=True) for x in saved))
        elif f"{prefix}Xu" in state:
            self.sites = None
        super()._load_from_state_dict(state, prefix, *args)
