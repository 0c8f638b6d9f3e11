"""What the two models that hold their data share: ``set_data``, the noise, and prediction."""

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

from ..approximations import Approximation, BlockDiagonal, PowerEP, Standard, check_labels
from ..collapsed.influence import Influence
from ..collapsed.statistics import GaussianRegression, is_tiny
from ..data.fingerprints import data_signature, same_signature
from ..data.inputs import Data, check_count, check_noise_shape, check_rows, check_targets
from ..data.reading import table_to_keep
from ..data.scaling import Scaling
from ..data.tables import Table, check_index, read_table
from ..geometry.neighbors import has_drifted
from ..geometry.partition import Partition, random_rows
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
from .base import StructuredGP, freeze, with_power_ep_noise
from .blocking import BlockState
from .checks import on_device
from .defaults import StartingValues
from .sizes import NEIGHBORS, default_blocks
from .state import State
from .summary import describe

#: The leave-one-out score in a summary is over at most this many rows.
_SUMMARY_ROWS = 2000


class BlockPredictionWarning(UserWarning):
    """A model that was trained for local prediction is predicting globally."""


class GPWithData(StructuredGP):
    """Adds ``X``, of shape ``(N, ...)``, and ``y``, ``(..., N)``. Both are in the user's units."""

    X: Tensor
    Xu: Tensor
    kernel: Kernel
    _latent_inputs = False  #: whether X is inferred, as in a GPLVM
    _source: Table | None = None  #: the table that X was encoded from
    _unfitted_ids: Sequence[str] = ()  #: the columns that only random intercepts could use
    #: A checksum of the data, whose memory the model shares with the user.
    _signature: list[Tensor] | None = None
    #: The per-row noise that was last frozen, in a tuple so that torch does not register it.
    _frozen_noise: tuple[Tensor, ...] = ()

    def _start_from(self, start: StartingValues, seed: int) -> None:
        """Finish ``from_data``: take its units, and any known noise, which is not learned."""
        if start.noise is not None and (place := self.noise_place()):
            setattr(*place, PyroParam(start.noise, constraints.positive))
            getattr(place[0], f"{place[1]}_unconstrained").requires_grad_(False)
        self.scaling, self._source = start.scaling, start.source
        columns = zip(self.scaling.titles(), self.scaling.types(), strict=True)
        self._unfitted_ids = [title for title, column in columns if column.kind == "id"]
        self._resize_default(self._default_blocks(replaces_pyro=False))
        self._reset_blocks(seed)
        self.checksum_data()
        approx = self.resolved_approx
        is_pitc = isinstance(approx, PowerEP) and np.all(np.equal(approx.alpha, 1))
        if is_pitc and approx.block_size > 1:
            self.Xu.requires_grad_(False)  # PITC would tune them to the training targets.

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("X", "y"):
            self.__dict__["_signature"] = None
        elif name in ("noise", "likelihood", "approx") and self._is_built:
            self._freeze_new_noise()

    def begin_run(self, mode: str) -> None:
        """Also freeze per-row noise, and warn if the model would ignore a column."""
        self._freeze_new_noise()
        super().begin_run(mode)
        if self._unfitted_ids and self.scaling.intercepts is None:
            self.notices.warn(
                "ids",
                f"The columns {self._unfitted_ids} have too many values to be categories, so this "
                "model does not use them. autofit gives them random intercepts.",
            )

    def join(self, ranks: Ranks) -> None:
        """Make this model one of several processes, each of which holds a shard of the data."""
        self.ranks = ranks
        if self.block_state.movable:
            self.repartition(self.block_state.seed)

    # The data.

    def set_data(self, X: Data, y: Data | None = None, *, partition: Data | None = None) -> None:
        """Replace the data. New inputs get new blocks; the same or latent inputs keep theirs.

        Arrays, and tensors on another device, are moved to the model's device.

        :param X: Shape ``(N, ...)``.
        :param y: Shape ``(..., N)``.
        :param partition: One integer block label per row, in place of the approximation's own.
        """
        if not self._is_built:  # Our constructors have checked these data already.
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
        self.__dict__["_source"] = source  # Plain values need none of the work of `__setattr__`.

    def _read_data(self, X: Data, y: Data | None) -> tuple[Tensor, Tensor | None, Table | None]:
        """Check new data. Returns them on the model's device, and the table that X came from."""
        Xu, scaling, source = self._like_Xu(), self.scaling, None
        if not (isinstance(X, Tensor) and isinstance(y, Tensor | None)):
            check_index(X=X, y=y)
            source = table_to_keep(read_table(X, "X", scaling.column_names()))
        X = on_device(scaling.read_inputs(source or X, "X", Xu.dtype), "X", Xu.device)
        check_rows(X, "X")
        if X[0].numel() != self._num_columns():
            raise ValueError(
                f"Expected X to have {self._num_columns()} columns, like Xu, but got shape "
                f"{tuple(X.shape)}."
            )
        if y is None:
            return X, None, source
        from_data = scaling.x_loc is not None
        one_output = from_data and self.y is not None and self.y.dim() == 1
        y = on_device(scaling.read_targets(y, "y", one_output), "y", Xu.device)
        if from_data:
            y = scaling.arrange_targets(y, len(X))
        check_targets(y, len(X), gaps=may_mask(getattr(self, "likelihood", None)))
        return X, y, source

    def full_data(self) -> tuple[Tensor, Tensor]:
        """The training inputs ``(N, ...)`` and targets ``(..., N)``, in the user's units."""
        X, y = self.X, self.y
        if y is None:
            raise ValueError("The model has no targets to predict from. Call set_data(X, y).")
        if self._signature:
            now = data_signature(X if len(self._signature) > 1 else None, y)
            if now and not same_signature(self._signature, now):
                raise ValueError(
                    "The training data have been changed in place since the model was built or "
                    "fitted, and it shares their memory. Undo that, and work on a copy. To use "
                    "the data as they are now, call model.set_data(model.X, model.y)."
                )
        return X, y

    def checksum_data(self) -> None:
        """Take a checksum of the data, so that a later change in place is noticed."""
        self._signature = data_signature(self.fixed_inputs(), self.y)

    def fixed_inputs(self) -> Tensor | None:
        """The current inputs, shape ``(N, ...)``, or ``None`` if they are latent."""
        X = vars(self).get("X")  # It is not there if it is a parameter, or has a prior.
        return None if X is None or X.requires_grad or self._latent_inputs else X

    def count_rows(self) -> int:
        """The number of rows, or −1 if only sampling inputs that have a prior could tell."""
        y, X = self.y, vars(self).get("X")
        return y.size(-1) if y is not None else -1 if X is None else len(X)

    def result_dtype(self) -> torch.dtype:
        """The dtype of losses and predictions. After ``from_data`` it does not follow the data."""
        dtype = super().result_dtype()
        return torch.promote_types(self.X.dtype, dtype) if self.scaling.x_loc is None else dtype

    def on_full_data(self) -> AbstractContextManager[None]:
        """A context in which the model holds all of its rows."""
        return nullcontext()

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

    # The blocks.

    @property
    def block_labels(self) -> Tensor:
        """The block number of each row of ``X``, shape ``(N,)``."""
        with self.at_centre():
            return self.block_state.of(self.X).labels().to(self.X.device)

    def blocks_are_stale(self) -> bool:
        """Whether the lengthscales or latent inputs have moved enough to call ``repartition``."""
        blocks = self.block_state
        if not blocks.movable or blocks.metric is None:
            return False
        return self._latent_inputs or has_drifted(blocks.metric, self.metric())

    def _update_blocks(self, X: Tensor) -> None:
        """Keep the blocks if they still suit the new inputs ``X``, and otherwise reset them."""
        blocks = self.block_state
        # Latent inputs move at every step, and the objective must not jump when they do.
        latent = X.requires_grad or bool(self._pyro_context.active)
        self.__dict__["_latent_inputs"] = latent
        if not (blocks.covers(X) and (latent or not blocks.has_blocks or blocks.describes(X))):
            self._reset_blocks(blocks.seed)

    def _default_blocks(self, replaces_pyro: bool) -> BlockDiagonal:
        rows = max(self.count_rows(), getattr(self, "num_data", 0))
        return default_blocks(rows, len(self._like_Xu()), replaces_pyro)

    def _resize_default(self, approx: BlockDiagonal) -> None:
        """Change the size of the blocks, unless the user chose them."""
        current = self.resolved_approx
        if self.has_default_approx and isinstance(current, BlockDiagonal) and current != approx:
            self.approx = self.default_approx = approx

    # Gaussian noise.

    def noise_place(self) -> tuple[nn.Module, str] | None:
        """The module and the attribute that hold the noise variance, if the noise is Gaussian."""
        if self._collapsed:
            return self, "noise"
        likelihood = self.likelihood
        return (likelihood, "variance") if is_gaussian(likelihood) else None

    def noise_variance(self) -> Tensor:
        """The variance of Gaussian noise, shape ``()``, ``(1,)`` or ``(N,)``."""
        return self.noise if self._collapsed else self.likelihood.variance

    def noise_parameter(self) -> Tensor | None:
        """The unconstrained variance of Gaussian noise, if it is a parameter."""
        place = self.noise_place()
        return place and place[0]._parameters.get(f"{place[1]}_unconstrained")

    def per_point_noise(self) -> Tensor | None:
        """The noise parameter, if it has one value per row."""
        noise = self.noise_parameter()
        return noise if noise is not None and noise.dim() and noise.size(-1) > 1 else None

    def _freeze_new_noise(self) -> None:
        """Freeze per-row noise, which would overfit, but only once: the user may thaw it."""
        noise = self.per_point_noise()
        if noise is not None and not any(noise is known for known in self._frozen_noise):
            self._frozen_noise = (noise.requires_grad_(False),)

    def best_regression(self) -> GaussianRegression:
        """For Gaussian noise, the pass that gives the best q(u), and the collapsed objective."""
        approx = self.resolved_approx
        if not (self._collapsed or approx.inflates):  # q(u) alone needs no penalty.
            approx = Standard()
        X = self.fixed_inputs() if self._collapsed and self.ranks.size == 1 else None
        tiny = X is not None and is_tiny(X, len(self._like_Xu()), self.block_state.of(X), approx)
        inducing = self.inducing_prior(X if tiny else None)
        return self.gaussian_regression(inducing, self.noise_variance(), approx, self.ranks)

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

    def prior_mean(self, X: Tensor, outputs: torch.Size) -> Tensor:
        """The standardised prior mean at ``X``, which broadcasts to ``outputs + (n,)``."""
        with self.at_centre():
            mean = prior_mean(self.mean_snapshot(), X, self.scaling, self.result_dtype(), outputs)
        return precise(X.new_zeros(1) if mean is None else mean)

    # Prediction.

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
            posterior = self._with_neighbors(self.live_posterior(), None)
            return posterior(Xnew, full_cov, noiseless, noise=noise)

    def _frozen_posterior(self, neighbors: int | None) -> Posterior:
        return self._with_neighbors(freeze(self.live_posterior()), neighbors)

    def live_posterior(self) -> Posterior:
        """The global posterior, differentiable in the parameters. By default q(u) is the best."""
        self.full_data()  # Refuses a model without targets.
        return self._best_posterior()[0]

    def _best_posterior(self) -> tuple[Posterior, Influences]:
        """The global posterior at the best q(u), and what each row contributes to it."""
        posterior, influences = posterior_from_pass(self.best_regression())
        return with_power_ep_noise(self, posterior), influences

    def _with_neighbors(self, posterior: Posterior, neighbors: int | None) -> Posterior:
        """``posterior``, or a local one around it. ``None`` stands for ``self.neighbors``."""
        neighbors = self.neighbors if neighbors is None else neighbors
        if neighbors is not None:
            check_count(neighbors, "neighbors", least=0)
        if neighbors:
            return self.localise(posterior, neighbors)
        if self._trained_for_local_prediction():
            self.notices.warn(
                "global prediction",
                "Power EP with spatial blocks leaves the detail to each block, which the global "
                "predictor drops: it is often worse than Standard's. Predict with "
                f"model.posterior(neighbors={self.neighbors or NEIGHBORS}).",
                BlockPredictionWarning,
            )
        return posterior

    def _trained_for_local_prediction(self) -> bool:
        return self.resolved_approx.inflates and self.block_state.spatial

    def localise(self, posterior: Posterior, neighbors: int) -> LocalPosterior:
        """Add the training data to a global posterior of this model."""
        if self.ranks.size > 1:
            raise ValueError("Local prediction needs all the data, but this rank holds one shard.")
        local = LocalPosterior.around(posterior, *self.full_data(), neighbors)
        return LeafPosterior.of(local) if self.by_leaf and neighbors == self.neighbors else local

    # Leave-one-out prediction.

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
        """Apply ``score`` to each row's prediction from all the others. Each is ``(..., N)``."""
        with self.at_centre(), self.on_full_data():
            return self._leave_out(None, score)[2]

    def summary(self) -> str:
        """Describe the kernel, noise and method in the user's units, with a leave-one-out score."""
        with self.at_centre(), self.on_full_data():
            X, y = self.full_data()
            if not self._can_leave_out():
                posterior, score = self.live_posterior(), None
            else:
                rows = random_rows(len(X), _SUMMARY_ROWS, torch.Generator().manual_seed(0))
                posterior, rows, held = self._leave_out(rows.to(X.device), Posterior.score)
                score = self.scaling.classes(y[..., rows]), LeaveOneOut(*held)
            return describe(type(self).__name__, posterior, self.resolved_approx, X, score)

    def _can_leave_out(self) -> bool:
        return self.ranks.size == 1

    def _leave_out(
        self, rows: Tensor | None, score: Score
    ) -> tuple[Posterior, Tensor, list[Tensor]]:
        """The posterior, the rows that were left out (all, for ``None``), and their scores."""
        X, y = self.full_data()
        posterior, influences = self._best_posterior()
        posterior = self.localise(posterior, self.neighbors) if self.neighbors else posterior
        predict: Callable[[Posterior, Tensor, Influence], Moments] = held_out_moments
        if not self.neighbors and getattr(self, "sites", None) and posterior.sites is not None:
            predict = cavities
        elif not (self._collapsed or (self.neighbors and posterior.sites is not None)):
            predict = partial(held_out_moments, actual=self.live_posterior())
        return posterior, *leave_one_out(posterior, X, y, influences(rows), predict, score)

    # Loading and moving.

    def inputs_as_saved(self, state: State, prefix: str) -> Tensor | None:
        """The fixed inputs, encoded as they were for the model that saved ``state``."""
        X, saved = self.fixed_inputs(), Scaling.saved_in(state, f"{prefix}scaling.")
        if X is None or saved.x_loc is None or self.scaling.x_loc is None:
            return X
        types = self.scaling.types()
        unencoded = all(column.width == 1 and not column.levels for column in types)
        if saved.types() == types or not (unencoded or self._source):
            return X
        return saved.read_inputs(self._source or X, "X", X.dtype).to(X.device)

    def _load_from_state_dict(self, state: State, prefix: str, *args: Any) -> None:
        """First take the shape that ``autofit`` gave the saved model: its kernel and encoding."""
        if f"{prefix}kernel.periods" in state and not isinstance(self.kernel, Series):
            self.kernel = Series(1).to(self._like_Xu())
        X = self.inputs_as_saved(state, prefix)
        if X is not None and X is not self.X:
            scalings = self.scaling, Scaling.saved_in(state, f"{prefix}scaling.")
            old, new = ([column.width for column in x.types()] for x in scalings)
            if len(old) == len(new) and old != new:
                spread_over_columns(self.kernel, old, new)
                self.Xu = nn.Parameter(self.Xu.new_zeros(len(self.Xu), sum(new)))
            self.X = X
        super()._load_from_state_dict(state, prefix, *args)

    def finish_loading(self, blocks: State) -> None:
        """Restore the blocks. A model that chose its own block size takes the saved one."""
        if "settings" in blocks:
            self._resize_default(BlockDiagonal(int(blocks["settings"][0])))
        super().finish_loading(blocks)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "GPWithData":
        super()._apply(fn, recurse)
        for name in ("X", "y"):
            data = vars(self).get(name)
            if data is not None and (moved := self._moved(data, fn)) is not data:
                setattr(self, name, moved)
        return self

    def _moved(self, data: Tensor, fn: Callable[[Tensor], Tensor]) -> Tensor:
        """Move data as ``Module.to`` asks. Data of a ``from_data`` model keep their dtype."""
        return fn(data) if self.scaling.x_loc is None else data.to(self.scaling.x_loc.device)
