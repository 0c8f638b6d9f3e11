"""The base class of all three models: the approximation, its blocks, saving and loading."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ClassVar

import numpy as np
import torch
from pyro import poutine
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.contrib.gp.models.model import _zero_mean_function
from pyro.contrib.gp.parameterized import Parameterized
from pyro.nn import PyroModule, PyroParam
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import am_i_wrapped
from torch import Tensor, nn
from torch.distributions import constraints

from ..approximations import Approximation, resolve
from ..data.inputs import check_count
from ..data.scaling import Scaling
from ..geometry.neighbors import metric_of
from ..prediction.outlines import outlines_of
from ..prediction.posterior import Posterior, WithStoredValues
from ..prior.inducing import InducingPrior
from ..prior.mean import MeanFunction
from ..runtime.devices import (
    check_move,
    check_together,
    kernel_on,
    move_priors,
    own_random_state,
    precise,
    strays,
)
from ..runtime.holding import Holder
from ..runtime.notices import WarnOnce
from ..runtime.param_store import borrowed, claim, guard, release, stored_values
from ..runtime.ranks import Ranks
from ..runtime.snapshot import cast, frozen, snapshot
from ..runtime.threads import HANDLERS
from .blocking import BlockState
from .handlers import AtCentre, draw_hyperparameters

#: The format of our ``state_dict``, kept in its metadata.
STATE_VERSION = 5
# Attributes that have other names in models that earlier releases pickled.
_RENAMED = {
    "_blocking": "block_state",
    "_draw_log": "draw_log",
    "_full": "kept_data",
    "_guide_sees_data": "guide_sees_data",
    "_notices": "notices",
    "_total_rows": "total_rows",
    "_world": "ranks",
}


class StructuredGP(Parameterized):
    """A Pyro module with ``kernel``, ``Xu``, ``mean_function``, ``jitter`` and ``approx``."""

    scale: Tensor  #: the factor m on the covariance of q(f|u), if the approximation has one

    #: How many nearest training rows a prediction also uses; ``None`` for global prediction.
    neighbors: int | None = None
    #: Whether those neighbours belong to leaves of the training rows, as suits a map. ``autofit``
    #: sets it, and assigning ``neighbors`` clears it.
    by_leaf = False
    default_approx: Approximation | None = None  #: the approximation, if the user chose none

    _version = STATE_VERSION
    _collapsed: ClassVar[bool] = False

    #: Whether the last training step fitted sites to a mini-batch of blocks.
    on_few_blocks = False

    def finish_construction(self, approx: Approximation | str) -> None:
        """Add what Pyro's models lack, once ``kernel``, ``Xu`` and the other parts are set."""
        self.scaling = Scaling()
        self.register_load_state_dict_post_hook(after_load)
        self.notices, self.ranks = WarnOnce(), Ranks()
        self._saved_blocks: dict[str, Tensor] = {}
        self.block_state = BlockState(resolve(approx), None)
        self._move_parts_to_device()
        self.approx = approx
        guard(self)

    def repartition(self, seed: int | None = None) -> None:
        """Make new blocks: spatial ones from the current lengthscales, random ones from ``seed``.

        This changes the objective, so call it between runs of an optimiser that keeps a
        history, such as L-BFGS. Otherwise only new data or a new kernel change the blocks.
        Blocks given as labels never change.
        """
        if not self.block_state.pinned:
            self._reset_blocks(self.block_state.seed + 1 if seed is None else seed)

    @property
    def resolved_approx(self) -> Approximation:
        """``approx`` as an :class:`Approximation`, even if it was given as a name such as "VFE"."""
        return self.block_state.approx

    def _reset_blocks(self, seed: int) -> None:
        blocks = BlockState(self.resolved_approx, None, int(seed))
        if blocks.has_blocks:
            blocks.metric = self.metric()
        self.block_state = blocks

    @property
    def whole_kernel(self) -> Kernel:
        """The covariance of f between whole rows. ``kernel`` may be only a factor of it."""
        return self.kernel

    def metric(self) -> Tensor:
        """The weight of each encoded column in distances, at the current lengthscales."""
        return metric_of(self.whole_kernel, self.scaling, self._num_columns())

    def held_inducing(self) -> Tensor:
        """A tensor with the shape, dtype and device of ``Xu``. Reading it never samples a prior."""
        held = (x for name, x in self._parameters.items() if name.partition("_")[0] == "Xu")
        like = next(held, None)
        return self.Xu if like is None else like

    @property
    def device(self) -> torch.device:
        """Where the model lives, which is where ``Xu`` does."""
        return self.held_inducing().device

    def _move_parts_to_device(self) -> None:
        """Move a likelihood or a mean that was built elsewhere. A kernel is never moved."""
        if strays(self, self.device):
            self.to(self.device)

    def _num_columns(self) -> int:
        return math.prod(self.held_inducing().shape[1:])

    def _check_approx(self, approx: Approximation) -> None:
        """Refuse an approximation that has no meaning for this model."""

    def fixed_inputs(self) -> Tensor | None:
        """The inputs, unless they are latent or the model holds none."""
        return None

    def __setattr__(self, name: str, value: Any) -> None:
        ready = hasattr(self, "block_state")
        if name == "neighbors" and value is not None:
            check_count(value, "neighbors", least=0)
            value, self.by_leaf = int(value) or None, False
        if ready and name == "kernel":
            value = kernel_on(value, self.device)
        if ready and name == "approx":
            self._set_approx(resolve(value))
        super().__setattr__(name, value)
        if ready and isinstance(value, nn.Module):
            self._move_parts_to_device()
        if ready and isinstance(value, PyroModule):
            guard(self)
        if ready and name == "kernel":
            self.repartition(self.block_state.seed)

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({_RENAMED.get(name, name): value for name, value in state.items()})

    def _set_approx(self, approx: Approximation) -> None:
        """Switch to ``approx``: replace its parameter ``scale``, and make new blocks."""
        self._check_approx(approx)
        initial = approx.initial_scale(self._collapsed)
        if initial is None and approx.shrinkage == "scale" and not self._collapsed:
            raise ValueError(
                f'Expected {type(approx).__name__}, whose shrinkage is "scale", to say where m '
                "starts, but its initial_scale gave None. Return (1.0, True) to learn m from 1."
            )
        if "scale" in self._pyro_params or "scale" in self._buffers:
            del self.scale
        if initial is not None:
            start = self.held_inducing().new_full((), initial[0])
            if initial[1]:
                self.scale = PyroParam(start, constraints.positive)
            else:
                self.register_buffer("scale", start)
        self.block_state = BlockState(approx, None)
        self._reset_blocks(0)

    def residual_scale(self, like: Tensor) -> Tensor:
        """The factor m in ``q(f|u) = N(E[f|u], m D)``; 1 if the approximation has none."""
        fixed = self.resolved_approx.initial_scale(self._collapsed) is None
        return like.new_ones(()) if fixed else self.scale

    def begin_run(self, mode: str) -> None:
        """Start a run of ``model`` or ``guide``: set the mode and sample the hyperparameters.

        Call it inside this module's Pyro context.
        """
        parts = [vars(part) for part in self.modules()]
        has_priors = any(part.get("_pyro_samples") for part in parts)
        if (held := self._parameters.get("Xu", self._buffers.get("Xu"))) is not None:
            if has_priors:
                move_priors(self, held.device)
            check_together(self, held.device)
        claim(self)
        for part in parts:  # Pyro's set_mode, without three layers of __setattr__ per module.
            if "_mode" in part:
                part["_mode"] = mode
        if has_priors:
            draw_hyperparameters(self)

    @contextmanager
    def _predicting(self) -> Iterator[None]:
        """A context for ``forward``, which changes the param store only under Pyro's handlers."""
        with nullcontext() if am_i_wrapped() else borrowed(self, adopt=True), self._pyro_context:
            self.begin_run("guide")
            yield

    def at_centre(self) -> AbstractContextManager[None]:
        """A context in which each hyperparameter with a prior takes the mean of its guide.

        Nothing is sampled, no handler sees a statement, and no gradient is recorded.
        """
        return self._unseen(AtCentre(), "guide")

    def at_draw(self, values: dict[str, Tensor]) -> AbstractContextManager[None]:
        """Like :meth:`at_centre`, but the hyperparameters take these values, by name."""
        return self._unseen(poutine.condition(data=values), "model")

    @contextmanager
    def _unseen(self, values: Messenger, mode: str) -> Iterator[None]:
        with (
            HANDLERS,
            torch.no_grad(),
            borrowed(self, adopt=True),
            poutine.block(),
            values,
            self._pyro_context,
        ):
            self.begin_run(mode)
            yield

    @contextmanager
    def separate_run(self, seed: int) -> Iterator[None]:
        """Draw the hyperparameters afresh from ``seed``, unseen by the run that is in progress.

        The seed makes all chains of a sampler agree on the coordinates of u; see
        ``test_the_potential_is_not_random_and_chains_share_their_coordinates``.
        """
        cache = self._pyro_context.cache
        before = dict(cache)
        cache.clear()
        try:
            with own_random_state(self.device, seed), torch.no_grad(), poutine.block():
                yield
        finally:
            cache.clear()
            cache.update(before)

    def inducing_prior(self) -> InducingPrior:
        """``p(u) = N(0, Kuu)`` at the current kernel and inducing inputs."""
        kernel, Xu = snapshot(self.whole_kernel), self.Xu
        if self.prior_statements():  # Draws from MCMC may have been kept on another device.
            kernel = snapshot(kernel, lambda x: x.to(Xu.device))
        # Only the collapsed model predicts on all ranks at once, so only it can share an error.
        with self.ranks.sharing_errors() if self._collapsed else nullcontext():
            return InducingPrior(kernel, Xu, self.jitter, self.notices)

    def mean_snapshot(self) -> MeanFunction | None:
        """The prior mean at its current parameters, if there is one."""
        return snapshot(self.mean_function) if self.has_mean_function else None

    @property
    def has_mean_function(self) -> bool:
        """Whether the user gave a prior mean."""
        function = vars(self).get("mean_function", self._modules.get("mean_function"))
        return function is not None and function is not _zero_mean_function

    def result_dtype(self) -> torch.dtype:
        """The dtype of losses and predictions."""
        return self.held_inducing().dtype

    def build_posterior(
        self,
        inducing: InducingPrior,
        loc: Tensor,
        root: Tensor,
        likelihood: Likelihood | None,
        X: Tensor,
    ) -> Posterior:
        """The posterior for whitened q(u) = N(loc, root rootᵀ), on inputs shaped like ``X``."""
        posterior = Posterior.under(
            inducing,
            mean_function=self.mean_snapshot(),
            likelihood=snapshot(likelihood, lambda x: x.to(loc.device)),
            scaling=self.scaling,
            loc=loc,
            root=root,
            like=X.new_empty(0, *X.shape[1:], dtype=self.result_dtype()),
        )
        return self._with_inflation(posterior)

    def _with_inflation(self, posterior: Posterior) -> Posterior:
        """Tell the posterior what Power EP adds to the noise, which ``update`` must add too."""
        if (approx := self.resolved_approx).inflates:
            alpha = float(np.mean(getattr(approx, "alpha", 1.0)))
            given = self.block_state.partition if isinstance(approx.partition, Tensor) else None
            size = approx.block_size if given is None else given.largest
            posterior.use_blocks(alpha * precise(self.residual_scale(posterior.Xu)), size)
        return posterior

    def statement_name(self, name: str) -> str:
        """The full name of one of this GP's sample statements, while its model or guide runs."""
        return self._pyro_get_fullname(name)

    def prior_statements(self) -> dict[str, tuple[PyroModule, str]]:
        """The module and attribute of each hyperparameter that has a prior, by its full name."""
        return {
            f"{part._pyro_name}.{name}".removeprefix("."): (part, name)
            for part in self.modules()
            for name in vars(part).get("_pyro_samples", ())
        }

    def prior_shapes(self) -> dict[str, torch.Size]:
        """The shape of each of those hyperparameters."""
        with self.at_centre():
            return {name: getattr(*place).shape for name, place in self.prior_statements().items()}

    def _plain(self, name: str) -> Tensor | None:
        """A tensor attribute, or ``None`` if it is absent, a parameter or has a prior."""
        return vars(self).get(name)

    def _save_to_state_dict(
        self, destination: dict[str, Tensor], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        inputs = None if self._plain("y") is None else self.fixed_inputs()
        for name, value in self.block_state.state(inputs).items():
            destination[f"{prefix}blocks.{name}"] = value
        if self.neighbors is not None:
            destination[f"{prefix}neighbors"] = torch.tensor(self.neighbors, device="cpu")
            if self.by_leaf:
                destination[f"{prefix}by_leaf"] = torch.tensor(True, device="cpu")
        getattr(destination, "_metadata", {}).get(prefix[:-1], {}).update(self._form())

    def _form(self) -> dict[str, str]:
        """The choices that give a state its meaning, but are not part of it."""
        residual = "Power EP" if self.resolved_approx.inflates else "a bound"
        return {"kernel": type(self.kernel).__name__, "approx": residual}

    def _load_from_state_dict(
        self, state: dict[str, Tensor], prefix: str, metadata: dict[str, Any], *args: object
    ) -> None:
        if metadata.get("version", 1) > STATE_VERSION:
            raise ValueError(
                f"This state_dict has format {metadata['version']}, but this release of pyro_sgp "
                f"reads formats up to {STATE_VERSION}. Upgrade pyro_sgp."
            )
        for name, own in self._form().items():
            matters = name == "kernel" or f"{prefix}neighbors" in state
            if matters and metadata.get(name, own) != own:
                warnings.warn(
                    f"This state_dict was saved from a model whose {name} is {metadata[name]}, but "
                    f"here it is {own}, so predictions will differ. Pass the same `{name}=`.",
                    stacklevel=2,
                )
        if f"{prefix}Xu" in state or f"{prefix}neighbors" in state:
            self.neighbors = int(state.pop(f"{prefix}neighbors", 0))
            self.by_leaf = bool(state.pop(f"{prefix}by_leaf", False))
        start = f"{prefix}blocks."
        self._saved_blocks = {
            key.removeprefix(start): state.pop(key) for key in list(state) if key.startswith(start)
        }
        # The state of one of Pyro's own models has no `scale`, so keep the current one.
        held, names = {**self._buffers, **self._parameters}, ("scale", "scale_unconstrained")
        if not any(prefix + name in state for name in names):
            state.update({prefix + name: held[name] for name in names if name in held})
        super()._load_from_state_dict(state, prefix, metadata, *args)

    def finish_loading(self) -> None:
        """Restore the blocks. They depend on the lengthscales, so the kernel must load first."""
        self.scaling.to(self.device)
        self.repartition(0)
        self.block_state = self.block_state.restored(self._saved_blocks, self.fixed_inputs())
        self._saved_blocks = {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "StructuredGP":
        check_move(fn, self.device, "the model")
        # Pyro leaves a weak reference on its parameters, which stops torch from swapping them.
        for parameter in self.parameters():
            vars(parameter).pop("unconstrained", None)
            release(parameter)
        super()._apply(fn, recurse)
        move_priors(self, self.device)
        if self.block_state.partition is not None:
            self.block_state.partition = self.block_state.partition.to(self.device)
        return self


def after_load(module: StructuredGP, incompatible_keys: object) -> None:
    """The hook that torch calls at the end of ``load_state_dict``."""
    module.finish_loading()


def freeze(posterior: Posterior) -> Posterior:
    """Copy a posterior, so that no change to the model or to what its code reads reaches it."""
    posterior, stored = frozen(posterior), None
    if (function := posterior.mean_function) is not None:
        probe = posterior.mean_probe()[:2]
        stored = stored_values(cast(function, probe.dtype), probe)
    parts = posterior.kernel, posterior.likelihood, function
    posterior.kernel, posterior.likelihood, function = Holder()(parts)
    del posterior.mean_function
    posterior.mean_function = WithStoredValues(function, stored) if stored else function
    posterior.outlines = outlines_of(posterior)
    return posterior
