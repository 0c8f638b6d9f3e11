"""The base class of the two models that hold data: ``set_data`` and prediction."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.contrib.gp.kernels import Kernel
from pyro.nn import PyroParam
from torch import Tensor, nn
from torch.distributions import constraints

from ..approximations import (
    Approximation,
    BlockDiagonal,
    PowerEP,
    Standard,
    check_labels,
)
from ..collapsed.influence import Influence
from ..collapsed.statistics import GaussianRegression
from ..data.fingerprints import data_signature, same_signature
from ..data.inputs import Data, check_count, check_noise_shape, check_rows, check_targets
from ..data.reading import worth_keeping
from ..data.scaling import Scaling
from ..data.tables import Table, check_index, read_table
from ..geometry.neighbors import has_drifted
from ..geometry.partition import Partition, spread_rows
from ..likelihoods.integrators import is_gaussian, may_mask
from ..prediction.by_leaf import LeafPosterior
from ..prediction.leave_one_out import LeaveOneOut, Score, cavities, held_out_moments, leave_one_out
from ..prediction.local import LocalPosterior
from ..prediction.passes import Influences, posterior_from_pass
from ..prediction.posterior import Moments, Posterior
from ..prior.inducing import InducingPrior
from ..prior.mean import prior_mean
from ..prior.series import Series
from ..prior.standardising import spread_over_columns
from ..runtime.devices import precise
from ..runtime.ranks import Ranks
from .base import StructuredGP, freeze
from .blocking import BlockState
from .defaults import StartingValues
from .sizes import default_blocks
from .summary import describe

_SUMMARY_ROWS = 2000


class BlockPredictionWarning(UserWarning):
    """A model that was trained for local prediction is predicting globally."""


class GPWithData(StructuredGP):
    """Adds ``X`` and ``y``, which are always in the user's units."""

    X: Tensor
    Xu: Tensor
    kernel: Kernel
    _latent_inputs = False
    _source: Table | None = None
    _unfitted_ids: Sequence[str] = ()
    #: Of the data that the parameters are for. The model shares their memory with the user.
    _signature: list[Tensor] | None = None
    _frozen_noise: tuple[Tensor, ...] = ()

    def set_data(self, X: Data, y: Data | None = None, *, partition: Data | None = None) -> None:
        """Replace the data. New inputs get new blocks; the same or latent inputs keep theirs.

        Arrays, and tensors on another device, are moved to the model's device.

        :param X: Shape ``(N, ...)``.
        :param y: Shape ``(..., N)``.
        :param partition: One integer block label per row, in place of the approximation's own.
        """
        if not hasattr(self, "block_state"):  # Pyro's constructor; `check_arguments` has run.
            super().set_data(X, y)
            return
        X, y, source = self._read_data(X, y)
        if partition is None:
            self._update_blocks(X)
        else:
            if not self.block_state.has_blocks:
                self._resize_default(BlockDiagonal())
            self.block_state = self.block_state.with_labels(check_labels(partition), X)
        super().set_data(X, y)
        self._source = source

    def note_data(self) -> None:
        """Remember the data by a checksum, so that a later change in place is noticed."""
        self._signature = data_signature(self.fixed_inputs(), self.y)

    def _check_data(self, X: Tensor, y: Tensor) -> None:
        now = self._signature and data_signature(X if len(self._signature) > 1 else None, y)
        if now and not same_signature(self._signature or [], now):
            raise ValueError(
                "The training data have been changed in place since the model was built or fitted, "
                "and it shares their memory. Undo that, and work on a copy. To use the data as "
                "they are now, call model.set_data(model.X, model.y)."
            )

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("X", "y"):
            self._signature = None
        elif name in ("noise", "likelihood", "approx") and hasattr(self, "block_state"):
            self._freeze_new_noise()

    def _freeze_new_noise(self) -> None:
        """A free variance for each row would overfit. The user may thaw it again."""
        noise = self.per_point_noise()
        if noise is not None and not any(noise is known for known in self._frozen_noise):
            self._frozen_noise = (noise.requires_grad_(False),)

    def begin_run(self, mode: str) -> None:
        """Also freeze noise for each row, and warn if the model would ignore a column."""
        self._freeze_new_noise()
        super().begin_run(mode)
        if self._unfitted_ids and self.scaling.intercepts is None:
            self.notices.warn(
                "ids",
                f"The columns {self._unfitted_ids} have too many values to be categories, so this "
                "model does not use them. autofit gives them random intercepts.",
            )

    def forward(
        self,
        Xnew: Data,
        full_cov: bool = False,
        noiseless: bool = True,
        *,
        noise: Data | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Predict at the current parameters, differentiably; see :meth:`Predictor.forward`.

        The collapsed model passes over its training data for this. To predict more than once, use
        :meth:`posterior`.
        """
        with self._predicting():
            posterior = self._predictor(None, self.live_posterior())
            return posterior(Xnew, full_cov, noiseless, noise=noise)

    @property
    def block_labels(self) -> Tensor:
        """The block number of each row of ``X``, shape ``(N,)``."""
        with self.at_centre():
            return self.block_state.of(self.X).labels().to(self.X.device)

    def blocks_are_stale(self) -> bool:
        """Whether the lengthscales or latent inputs have moved enough to call ``repartition``."""
        state = self.block_state
        if not state.movable or state.metric is None:
            return False
        if self._latent_inputs:
            return True
        return has_drifted(state.metric, self.metric())

    def prior_mean(self, X: Tensor, outputs: torch.Size) -> Tensor:
        """The standardised prior mean at ``X``, which broadcasts to ``outputs + (n,)``."""
        with self.at_centre():
            mean = prior_mean(self.mean_snapshot(), X, self.scaling, self.result_dtype(), outputs)
        return precise(X.new_zeros(1) if mean is None else mean)

    def on_rows(self, rows: Tensor, partition: Partition) -> AbstractContextManager[None]:
        """A context in which the model holds only these of its rows, in these blocks."""
        blocks = BlockState(self.resolved_approx, None, partition=partition)
        X, y = self.X[rows], self.y[..., rows]
        return self._holding(X=X, y=y, block_state=blocks, _signature=None)

    @contextmanager
    def _holding(self, **attributes: object) -> Iterator[None]:
        """Replace attributes for a while, without the checks and the cost of assigning them."""
        state = self.__dict__
        before = {name: state[name] for name in attributes if name in state}
        state.update(attributes)
        try:
            yield
        finally:
            for name in attributes:
                del state[name]
            state.update(before)

    def on_full_data(self) -> AbstractContextManager[None]:
        """A context in which the model holds all of its rows."""
        return nullcontext()

    def join(self, ranks: Ranks) -> None:
        """Make this model one of several processes, each of which holds a shard of the data."""
        self.ranks = ranks
        if self.block_state.movable:
            self.repartition(self.block_state.seed)

    def _read_data(self, X: Data, y: Data | None) -> tuple[Tensor, Tensor | None, Table | None]:
        """Check new data, and return them as tensors on the model's device."""
        Xu, source = self.held_inducing(), None
        if not (isinstance(X, Tensor) and isinstance(y, Tensor | None)):
            check_index(X=X, y=y)
            source = worth_keeping(read_table(X, "X", self.scaling.column_names()))
        X = _on_device(self.scaling.read_inputs(source or X, "X", Xu.dtype), "X", Xu.device)
        check_rows(X, "X")
        if X[0].numel() != self._num_columns():
            raise ValueError(
                f"Expected X to have {self._num_columns()} columns, like Xu, but got shape "
                f"{tuple(X.shape)}."
            )
        if y is None:
            return X, None, source
        single = self.y is not None and self.y.dim() == 1 and self.scaling.x_loc is not None
        y = _on_device(self.scaling.read_targets(y, "y", single), "y", Xu.device)
        if self.scaling.x_loc is not None:
            y = self.scaling.arrange_targets(y, len(X))
        check_targets(y, len(X), gaps=may_mask(getattr(self, "likelihood", None)))
        return X, y, source

    def _update_blocks(self, X: Tensor) -> None:
        """Keep the blocks if they still suit the new inputs ``X``, and otherwise reset them."""
        blocks = self.block_state
        # Latent inputs move at every step, and the objective must not jump when they do.
        latent = self._latent_inputs = X.requires_grad or bool(self._pyro_context.active)
        same_size = blocks.partition is not None and blocks.partition.num_rows == len(X)
        if not (same_size and (latent or not blocks.has_blocks or blocks.describes(X))):
            self._reset_blocks(blocks.seed)

    def fixed_inputs(self) -> Tensor | None:
        """The current inputs, shape ``(N, ...)``, or ``None`` if they are latent."""
        X = self._plain("X")
        return None if X is None or X.requires_grad or self._latent_inputs else X

    def _start_from(self, start: StartingValues, seed: int) -> None:
        """Take the units of ``from_data``, and any known noise, which is not learned."""
        if start.noise is not None and (place := self.noise_place()):
            setattr(*place, PyroParam(start.noise, constraints.positive))
            getattr(place[0], f"{place[1]}_unconstrained").requires_grad_(False)
        self.scaling, self._source = start.scaling, start.source
        pairs = zip(self.scaling.titles(), self.scaling.types(), strict=True)
        self._unfitted_ids = [title for title, own in pairs if own.kind == "id"]
        self._resize_default(self._default_blocks(replaces_pyro=False))
        self._reset_blocks(seed)
        self.note_data()
        approx = self.resolved_approx
        if (
            isinstance(approx, PowerEP)
            and approx.block_size > 1
            and np.all(np.equal(approx.alpha, 1))
        ):
            self.Xu.requires_grad_(False)  # PITC would tune them to the training targets.

    def _default_blocks(self, replaces_pyro: bool) -> BlockDiagonal:
        rows = max(self.count_rows(), getattr(self, "num_data", 0))
        return default_blocks(rows, len(self.held_inducing()), replaces_pyro)

    def _resize_default(self, approx: BlockDiagonal) -> None:
        """Change the size of the blocks, unless the user chose them."""
        current = self.resolved_approx
        ours = current is self.default_approx and isinstance(current, BlockDiagonal)
        if ours and current != approx:
            self.approx = self.default_approx = approx

    def inputs_under(self, state: dict[str, Tensor], prefix: str) -> Tensor | None:
        """The fixed inputs, as the encoding in a state dict would have them."""
        X, saved = self.fixed_inputs(), Scaling.saved_in(state, f"{prefix}scaling.")
        if X is None or saved.x_loc is None or self.scaling.x_loc is None:
            return X
        plain = all(own.width == 1 and not own.levels for own in self.scaling.types())
        if saved.types() == self.scaling.types() or not (plain or self._source):
            return X
        return saved.read_inputs(self._source or X, "X", X.dtype).to(X.device)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """The saved parameters are for the saved encoding, so read the model's table by that."""
        if f"{prefix}kernel.periods" in state and not isinstance(self.kernel, Series):
            self.kernel = Series(1).to(self.held_inducing())  # Which no one can know to pass.
        X = self.inputs_under(state, prefix)
        if X is not None and X is not self.X:
            scalings = self.scaling, Scaling.saved_in(state, f"{prefix}scaling.")
            old, new = ([kind.width for kind in x.types()] for x in scalings)
            if len(old) == len(new) and old != new:
                spread_over_columns(self.kernel, old, new)
                self.Xu = nn.Parameter(self.Xu.new_zeros(len(self.Xu), sum(new)))
            self.X = X
        super()._load_from_state_dict(state, prefix, *args)

    def finish_loading(self) -> None:
        """Restore the blocks. A model that chose its own size takes the saved one."""
        if "settings" in self._saved_blocks:
            self._resize_default(BlockDiagonal(int(self._saved_blocks["settings"][0])))
        super().finish_loading()

    def count_rows(self) -> int:
        """The number of rows, without sampling inputs that have a prior."""
        y, X = self.y, self._plain("X")
        return y.size(-1) if y is not None else -1 if X is None else len(X)

    def noise_place(self) -> tuple[nn.Module, str] | None:
        """The module and the attribute that hold the noise variance, if the noise is Gaussian."""
        if self._collapsed:
            return self, "noise"
        return (self.likelihood, "variance") if is_gaussian(self.likelihood) else None

    def noise_variance(self) -> Tensor:
        """The current value there."""
        place = self.noise_place()
        assert place is not None
        return getattr(*place)

    def noise_parameter(self) -> Tensor | None:
        """The unconstrained variance of Gaussian noise, if it is a parameter."""
        place = self.noise_place()
        return place and place[0]._parameters.get(f"{place[1]}_unconstrained")

    def per_point_noise(self) -> Tensor | None:
        """The noise parameter, if it has one value per row."""
        noise = self.noise_parameter()
        return noise if noise is not None and noise.dim() and noise.size(-1) > 1 else None

    def gaussian_regression(
        self,
        inducing: InducingPrior,
        noise: Tensor,
        approx: Approximation,
        ranks: Ranks,
        pointwise: bool = False,
    ) -> GaussianRegression:
        """Bundle the current rows, blocks and prior mean for one pass over the data.

        :param noise: The noise variance, shape ``()``, ``(1,)`` or ``(N,)``.
        :param ranks: The processes over which the pass sums its statistics.
        :param pointwise: Whether each row is a block, whatever the model's own blocks are.
        """
        X, y, dtype, function = self.X, self.y, self.result_dtype(), self.mean_snapshot()
        outputs = None if y is None else y.shape[:-1] if self._collapsed else self.latent_shape
        with self.ranks.sharing_errors():
            check_noise_shape(noise, len(X))
            shared = ranks.replicated_function(function, self.scaling.mean_inputs(X[:2], dtype))
            mean = prior_mean(shared, X, self.scaling, dtype, outputs)
        if y is None:
            y = X.new_zeros(()).expand(len(X)) if mean is None else torch.zeros_like(mean)
        partition = Partition.contiguous(len(X), 1) if pointwise else self.block_state.of(X)
        parts = self.scaling, partition, approx, self.residual_scale(inducing.Xu), dtype
        return GaussianRegression(inducing, X, y, mean, noise, *parts, ranks, self.ranks, function)

    def result_dtype(self) -> torch.dtype:
        if self.scaling.x_loc is not None:
            return super().result_dtype()
        return torch.promote_types(self.X.dtype, super().result_dtype())

    def best_regression(self) -> GaussianRegression:
        """For Gaussian noise, the pass that gives the best q(u), and the collapsed objective."""
        approx = self.resolved_approx
        if not (self._collapsed or approx.inflates):  # q(u) alone needs no penalty.
            approx = Standard()
        inducing = self.inducing_prior()
        return self.gaussian_regression(inducing, self.noise_variance(), approx, self.ranks)

    def live_posterior(self) -> Posterior:
        """The posterior, differentiable in the parameters. By default q(u) is the best one."""
        self.full_data()  # Refuses a model without targets.
        return self._best_posterior()[0]

    def _best_posterior(self) -> tuple[Posterior, Influences]:
        """The global posterior at the best q(u), and what the rows each add to it."""
        posterior, influences = posterior_from_pass(self.best_regression())
        return self._with_inflation(posterior), influences

    def loo(self) -> LeaveOneOut:
        """Predict each training target from all the other rows, without refitting.

        The result equals a refit without that row at the current parameters and blocks, followed
        by a prediction of y as this model makes it, locally if ``neighbors`` is set::

            held = model.loo()
            rmse = (held.loc - model.y).square().mean().sqrt()

        A q(u) that is not at its optimum has learned only a share of each row, and loses that
        share. So an untrained model scores what its own posterior does.

        :returns: ``loc``, ``var`` and ``log_predictive``, each shaped like ``y``.
        """
        return LeaveOneOut(*self.score_held_out(Posterior.score))

    def score_held_out(self, score: Score) -> list[Tensor]:
        """What ``score`` makes of each row's prediction from all the others, each ``(..., N)``."""
        with self.at_centre(), self.on_full_data():
            return self._leave_out(None, score)[2]

    def summary(self) -> str:
        """Describe the kernel, noise and method in the user's units, with a leave-one-out score."""
        with self.at_centre(), self.on_full_data():
            X, y = self.full_data()
            if not self._can_leave_out():
                posterior, score = self.live_posterior(), None
            else:
                rows = spread_rows(len(X), _SUMMARY_ROWS, torch.Generator().manual_seed(0))
                posterior, rows, held = self._leave_out(rows.to(X.device), Posterior.score)
                score = self.scaling.classes(y[..., rows]), LeaveOneOut(*held)
            return describe(type(self).__name__, posterior, self.resolved_approx, X, score)

    def localise(self, posterior: Posterior, neighbors: int) -> LocalPosterior:
        """Add the training data to a global posterior of this model."""
        if self.ranks.size > 1:
            raise ValueError("Local prediction needs all the data, but this rank holds one shard.")
        local = LocalPosterior.around(posterior, *self.full_data(), neighbors)
        return LeafPosterior.of(local) if self.by_leaf and neighbors == self.neighbors else local

    def _can_leave_out(self) -> bool:
        return self.ranks.size == 1

    def _leave_out(
        self, rows: Tensor | None, score: Score
    ) -> tuple[Posterior, Tensor, list[Tensor]]:
        X, y = self.full_data()
        posterior, influences = self._best_posterior()
        posterior = self.localise(posterior, self.neighbors) if self.neighbors else posterior
        predict: Callable[[Posterior, Tensor, Influence], Moments] = held_out_moments
        if not self.neighbors and getattr(self, "sites", None) and posterior.sites is not None:
            predict = cavities
        elif not (self._collapsed or (self.neighbors and posterior.sites is not None)):
            predict = partial(held_out_moments, actual=self.live_posterior())
        return posterior, *leave_one_out(posterior, X, y, influences(rows), predict, score)

    def _predictor(self, neighbors: int | None, posterior: Posterior) -> Posterior:
        """``posterior``, or a local one around it. ``None`` stands for the model's own setting."""
        neighbors = self.neighbors if neighbors is None else neighbors
        if neighbors is not None:
            check_count(neighbors, "neighbors", least=0)
        if neighbors:
            return self.localise(posterior, neighbors)
        if self._trained_for_blocks():
            self.notices.warn(
                "global prediction",
                "Power EP with spatial blocks leaves the detail to each block, which the global "
                "predictor drops: it is often worse than Standard's. Predict with "
                f"model.posterior(neighbors={self.neighbors or 64}).",
                BlockPredictionWarning,
            )
        return posterior

    def _frozen_posterior(self, neighbors: int | None) -> Posterior:
        return self._predictor(neighbors, freeze(self.live_posterior()))

    def full_data(self) -> tuple[Tensor, Tensor]:
        """The training inputs ``(N, ...)`` and targets ``(..., N)``, in the user's units."""
        if self.y is None:
            raise ValueError("The model has no targets to predict from. Call set_data(X, y).")
        self._check_data(self.X, self.y)
        return self.X, self.y

    def _trained_for_blocks(self) -> bool:
        return self.resolved_approx.inflates and self.block_state.spatial

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "GPWithData":
        super()._apply(fn, recurse)
        for name in ("X", "y"):
            if (value := self._plain(name)) is not None and (
                new := self._moved(value, fn)
            ) is not value:
                setattr(self, name, new)
        return self

    def _moved(self, data: Tensor, fn: Callable[[Tensor], Tensor]) -> Tensor:
        """Move data as ``Module.to`` asks. Data of a ``from_data`` model keep their dtype."""
        return fn(data) if self.scaling.x_loc is None else data.to(self.scaling.x_loc.device)


def _on_device(data: Tensor, name: str, device: torch.device) -> Tensor:
    if isinstance(data, nn.Parameter) and data.device != device:
        raise ValueError(
            f"Expected the parameter {name} on {device}, like the model, but it is on "
            f"{data.device}. A copy would not be trained, so create it on {device}."
        )
    return data.to(device)
