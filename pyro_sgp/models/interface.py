"""All that ``training/`` and ``interop/`` may use of a model, beyond its public API.

A test holds those folders to this list. It is for the package's own use, and may change.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

import torch
from torch import Tensor

from ..approximations import Approximation
from ..collapsed.statistics import GaussianRegression
from ..geometry.partition import Partition
from ..likelihoods.integrators import Integrator
from ..prediction.leave_one_out import Influence
from ..prediction.local import LocalPosterior
from ..prediction.posterior import Posterior
from ..prior.inducing import InducingPrior
from ..runtime.ranks import Ranks
from .blocking import BlockState


class TrainableGP(Protocol):
    """What both models that hold data offer."""

    ranks: Ranks  #: the processes that share the data
    block_state: BlockState  #: the blocks of the current rows
    resolved_approx: Approximation  #: ``approx``, even if that is one of Pyro's names
    has_mean_function: bool

    # The data.
    def count_rows(self) -> int: ...
    def fixed_inputs(self) -> Tensor | None: ...
    def full_data(self) -> tuple[Tensor, Tensor]: ...
    def blocks_are_stale(self) -> bool: ...

    # The parameters.
    def noise_parameter(self) -> Tensor | None: ...
    def per_point_noise(self) -> Tensor | None: ...
    def prior_sites(self) -> set[str]: ...
    def prior_mean(self, X: Tensor, outputs: torch.Size) -> Tensor: ...
    def at_centre(self) -> AbstractContextManager[None]: ...

    # The model at its current parameters. Call these inside ``at_centre``.
    def inducing_prior(self) -> InducingPrior: ...
    def live_posterior(self) -> Posterior: ...
    def localise(self, posterior: Posterior, neighbors: int) -> LocalPosterior: ...
    def leave_one_out_parts(self, rows: Tensor | None) -> tuple[Posterior, Iterator[Influence]]: ...
    def gaussian_regression(
        self, inducing: InducingPrior, noise: Tensor, approx: Approximation, ranks: Ranks
    ) -> GaussianRegression: ...

    @classmethod
    def take_over(cls, stock: Any, approx: Approximation | str | None) -> Any: ...


class TrainableVariationalGP(TrainableGP, Protocol):
    """What ``VariationalSparseGP`` adds: mini-batches, a likelihood, and a q(u) that can be set."""

    def leave_batch(self) -> None: ...
    def on_batch(
        self, rows: Tensor, partition: Partition, scale: float, share: Tensor | None
    ) -> AbstractContextManager[None]: ...
    def integrator(self) -> Integrator: ...
    def set_inducing_guide(self, loc: Tensor, precision: Tensor, Luu: Tensor) -> None: ...
    def collapse_guide(self) -> None: ...
