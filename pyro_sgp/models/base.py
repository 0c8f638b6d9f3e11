"""What all three models share: the approximation, the hyperparameters, and saving and loading."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from pyro import poutine
from pyro.contrib.gp.kernels import Kernel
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
from ..migrations import renamed_attributes
from ..prediction.outlines import outlines_of
from ..prediction.posterior import Posterior, WithStoredValues
from ..prior.inducing import InducingPrior
from ..prior.mean import MeanFunction
from ..runtime.devices import check_move, check_together, kernel_on, move_priors, precise, strays
from ..runtime.holding import Holder
from ..runtime.notices import WarnOnce
from ..runtime.param_store import borrowed, claim, guard, release, stored_values
from ..runtime.ranks import Ranks
from ..runtime.snapshot import cast, frozen, snapshot
from ..runtime.threads import HANDLERS
from .blocking import BlockState
from .handlers import AtCentre, draw_hyperparameters
from .state import STATE_VERSION, State, check_metadata, pop_group, put_group


class StructuredGP(Parameterized):
    """A Pyro module with ``kernel``, ``Xu``, ``mean_function``, ``jitter`` and ``approx``.

    A hyperparameter that has a prior has a value only while the model or the guide runs. Other code
    reads it inside :meth:`at_centre` or :meth:`at_draw`.
    """

    scale: Tensor  #: the factor m on the covariance of q(f|u), if the approximation has one

    #: How many nearest training rows a prediction also uses; ``None`` for global prediction.
    neighbors: int | None = None
    #: Whether those neighbours belong to leaves of the training rows, as suits a map. ``autofit``
    #: sets it, and assigning ``neighbors`` clears it.
    by_leaf = False
    default_approx: Approximation | None = None  #: the approximation, if the user chose none
    #: Whether the last training step fitted EP sites to a mini-batch of blocks.
    on_few_blocks = False

    _version = STATE_VERSION
    _collapsed: ClassVar[bool] = False  #: whether q(u) is integrated out

    def finish_construction(self, approx: Approximation | str) -> None:
        """Add what Pyro's models lack, once ``kernel``, ``Xu`` and the other parts are set."""
        self.scaling = Scaling()
        self.notices, self.ranks = WarnOnce(), Ranks()
        self.register_load_state_dict_post_hook(after_load)
        self.block_state = BlockState(resolve(approx), None)
        self._adopt_parts()
        self.approx = approx

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "neighbors" and value is not None:
            check_count(value, "neighbors", least=0)
            value, self.by_leaf = int(value) or None, False
        if not self._is_built:
            super().__setattr__(name, value)
            return
        if name == "approx":
            self._set_approx(resolve(value))
        super().__setattr__(name, kernel_on(value, self.device) if name == "kernel" else value)
        if isinstance(value, nn.Module):
            self._adopt_parts()
        if name == "kernel":
            self.repartition(self.block_state.seed)

    if TYPE_CHECKING:
        scaling: Scaling
    else:

        @property
        def scaling(self) -> Scaling:
            """The units of the data. Pyro would search it for parameters at every read."""
            return self._modules["scaling"]

    @property
    def _is_built(self) -> bool:
        """False while Pyro's constructor runs."""
        return "block_state" in self.__dict__

    def _adopt_parts(self) -> None:
        """Bring submodules to the model's device, and keep their parameters from other models."""
        if strays(self, self.device):
            self.to(self.device)
        guard(self)

    # The prior.

    @property
    def whole_kernel(self) -> Kernel:
        """The covariance of f between whole rows. ``kernel`` may be only a factor of it."""
        return self.kernel

    def inducing_prior(self, X: Tensor | None = None) -> InducingPrior:
        """``p(u) = N(0, Kuu)`` at the current kernel and inducing inputs.

        :param X: A few rows, in the user's units, whose Kfu is to be evaluated along with Kuu.
        """
        x = None if X is None else self.scaling.inputs(X, torch.float64)
        kernel, Xu = snapshot(self.whole_kernel), self.Xu
        if self.prior_sites():  # Draws from MCMC may have been kept on another device.
            kernel = snapshot(kernel, lambda x: x.to(Xu.device))
        # Only the collapsed model predicts on all ranks at once, so only it can share an error.
        with self.ranks.sharing_errors() if self._collapsed else nullcontext():
            return InducingPrior(kernel, Xu, self.jitter, self.notices, x)

    @property
    def has_mean_function(self) -> bool:
        """Whether the user gave a prior mean."""
        function = vars(self).get("mean_function", self._modules.get("mean_function"))
        return function is not None and function is not _zero_mean_function

    def mean_snapshot(self) -> MeanFunction | None:
        """The prior mean at its current parameters, if there is one."""
        return snapshot(self.mean_function) if self.has_mean_function else None

    def _like_Xu(self) -> Tensor:
        """A tensor with the shape, dtype and device of ``Xu``. Reading it never samples a prior."""
        held = (x for name, x in self._parameters.items() if name.partition("_")[0] == "Xu")
        like = next(held, None)
        return self.Xu if like is None else like

    def _num_columns(self) -> int:
        return math.prod(self._like_Xu().shape[1:])

    @property
    def device(self) -> torch.device:
        """Where the model lives, which is where ``Xu`` does."""
        return self._like_Xu().device

    def result_dtype(self) -> torch.dtype:
        """The dtype of losses and predictions."""
        return self._like_Xu().dtype

    # The approximation and its blocks.

    @property
    def resolved_approx(self) -> Approximation:
        """``approx`` as an :class:`Approximation`, even if it was given as a name such as "VFE"."""
        return self.block_state.approx

    @property
    def has_default_approx(self) -> bool:
        """Whether the user left the choice of approximation to the model."""
        return self.resolved_approx is self.default_approx

    def _set_approx(self, approx: Approximation) -> None:
        """Switch to ``approx``: replace the parameter ``scale``, and make new blocks."""
        initial = approx.initial_scale(self._collapsed)
        if initial is None and approx.shrinkage == "scale" and not self._collapsed:
            raise ValueError(
                f'Expected {type(approx).__name__}, whose shrinkage is "scale", to say where m '
                "starts, but its initial_scale gave None. Return (1.0, True) to learn m from 1."
            )
        if "scale" in self._pyro_params or "scale" in self._buffers:
            del self.scale
        if initial is not None:
            start, learned = self._like_Xu().new_full((), initial[0]), initial[1]
            if learned:
                self.scale = PyroParam(start, constraints.positive)
            else:
                self.register_buffer("scale", start)
        self._reset_blocks(0, approx)

    def residual_scale(self, like: Tensor) -> Tensor:
        """The factor m in ``q(f|u) = N(E[f|u], m D)``; 1 if the approximation has none."""
        has_none = self.resolved_approx.initial_scale(self._collapsed) is None
        return like.new_ones(()) if has_none else self.scale

    def repartition(self, seed: int | None = None) -> None:
        """Make new blocks: spatial ones from the current lengthscales, random ones from ``seed``.

        This changes the objective, so call it between runs of an optimiser that keeps a
        history, such as L-BFGS. Otherwise only new data or a new kernel change the blocks.
        Blocks given as labels never change.
        """
        if not self.block_state.pinned:
            self._reset_blocks(self.block_state.seed + 1 if seed is None else seed)

    def _reset_blocks(self, seed: int, approx: Approximation | None = None) -> None:
        """Forget the blocks. Their next use makes new ones, in the metric of this moment."""
        blocks = BlockState(approx or self.resolved_approx, None, int(seed))
        self.__dict__["block_state"] = blocks
        if blocks.has_blocks:
            blocks.metric = self.metric()

    def metric(self) -> Tensor:
        """The weight of each encoded column in distances, at the current lengthscales."""
        return metric_of(self.whole_kernel, self.scaling, self._num_columns())

    def fixed_inputs(self) -> Tensor | None:
        """The inputs that the blocks divide, unless they are latent or the model holds none."""
        return None

    # Runs of the model and the guide, and the values of the hyperparameters in them.

    def begin_run(self, mode: str) -> None:
        """Start a run of ``model`` or ``guide``: set the mode and sample the hyperparameters.

        Call it inside this module's Pyro context.
        """
        has_priors, modules = False, list(self.modules())
        for part in (module.__dict__ for module in modules):
            has_priors |= bool(part.get("_pyro_samples"))
            if "_mode" in part:  # Pyro's set_mode, without its three layers of __setattr__.
                part["_mode"] = mode
        if (Xu := self._parameters.get("Xu", self._buffers.get("Xu"))) is not None:
            if has_priors:
                move_priors(self, Xu.device)
            check_together(self, Xu.device, modules)
        claim(self, modules)
        if has_priors:
            draw_hyperparameters(self)

    def at_centre(self) -> AbstractContextManager[None]:
        """A context in which each hyperparameter with a prior takes the mean of its guide.

        Nothing is sampled, no handler sees a sample site, and no gradient is recorded.
        """
        return self._hidden_run(AtCentre(), "guide")

    def at_draw(self, values: dict[str, Tensor]) -> AbstractContextManager[None]:
        """Like :meth:`at_centre`, but the hyperparameters take these values, by site name."""
        return self._hidden_run(poutine.condition(data=values), "model")

    @contextmanager
    def _hidden_run(self, values: Messenger, mode: str) -> Iterator[None]:
        store = borrowed(self, adopt=True)
        with HANDLERS, torch.no_grad(), store, poutine.block(), values, self._pyro_context:
            self.begin_run(mode)
            yield

    @contextmanager
    def _predicting(self) -> Iterator[None]:
        """A context for ``forward``, which changes the param store only under Pyro's handlers."""
        with nullcontext() if am_i_wrapped() else borrowed(self, adopt=True), self._pyro_context:
            self.begin_run("guide")
            yield

    def site_name(self, name: str) -> str:
        """The full name of one of this GP's sample sites, while its model or guide runs."""
        return self._pyro_get_fullname(name)

    def prior_sites(self) -> dict[str, tuple[PyroModule, str]]:
        """The module and attribute of each hyperparameter that has a prior, by site name."""
        return {
            f"{part._pyro_name}.{name}".removeprefix("."): (part, name)
            for part in self.modules()
            for name in vars(part).get("_pyro_samples", ())
        }

    def prior_shapes(self) -> dict[str, torch.Size]:
        """The shape of each hyperparameter that has a prior, by site name."""
        with self.at_centre():
            return {name: getattr(*place).shape for name, place in self.prior_sites().items()}

    # Saving, loading and moving.

    def _arguments(self) -> dict[str, str]:
        """The constructor's arguments that give a state its meaning, but are not part of it."""
        residual = "Power EP" if self.resolved_approx.inflates else "a bound"
        return {"kernel": type(self.kernel).__name__, "approx": residual}

    def _save_to_state_dict(self, state: State, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        inputs = None if vars(self).get("y") is None else self.fixed_inputs()
        put_group(state, f"{prefix}blocks.", self.block_state.state(inputs))
        if self.neighbors is not None:
            state[f"{prefix}neighbors"] = torch.tensor(self.neighbors, device="cpu")
            if self.by_leaf:
                state[f"{prefix}by_leaf"] = torch.tensor(True, device="cpu")
        getattr(state, "_metadata", {}).get(prefix[:-1], {}).update(self._arguments())

    def _load_from_state_dict(self, state: State, prefix: str, metadata: dict, *args: Any) -> None:
        arguments, local = self._arguments(), f"{prefix}neighbors" in state
        check_metadata(metadata, arguments if local else {"kernel": arguments["kernel"]})
        if local or f"{prefix}Xu" in state:
            self.neighbors = int(state.pop(f"{prefix}neighbors", 0))
            self.by_leaf = bool(state.pop(f"{prefix}by_leaf", False))
        self._saved_blocks = pop_group(state, f"{prefix}blocks.")
        # The state of one of Pyro's own models has no `scale`, so keep the current one.
        held, names = {**self._buffers, **self._parameters}, ("scale", "scale_unconstrained")
        if not any(prefix + name in state for name in names):
            put_group(state, prefix, {name: held[name] for name in names if name in held})
        super()._load_from_state_dict(state, prefix, metadata, *args)

    def finish_loading(self, blocks: State) -> None:
        """Restore the blocks. They depend on the lengthscales, so the kernel must load first."""
        self.scaling.to(self.device)
        self.repartition(0)
        self.block_state = self.block_state.restored(blocks, self.fixed_inputs())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(renamed_attributes(state))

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
    module.finish_loading(module.__dict__.pop("_saved_blocks"))


def with_power_ep_noise(gp: StructuredGP, posterior: Posterior) -> Posterior:
    """Tell the posterior what Power EP adds to the noise, which ``update`` must add too."""
    if (approx := gp.resolved_approx).inflates:
        alpha = float(np.mean(getattr(approx, "alpha", 1.0)))
        given = gp.block_state.partition if isinstance(approx.partition, Tensor) else None
        size = approx.block_size if given is None else given.largest
        posterior.use_blocks(alpha * precise(gp.residual_scale(posterior.Xu)), size)
    return posterior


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
