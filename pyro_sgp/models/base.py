"""What all three models share: an approximation, its blocks, and their saved state."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar

import torch
from pyro import poutine
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.contrib.gp.models.model import _zero_mean_function
from pyro.contrib.gp.parameterized import Parameterized
from pyro.nn import PyroModule, PyroParam
from pyro.poutine.runtime import am_i_wrapped
from torch import Tensor, nn
from torch.distributions import constraints

from ..approximations import Approximation, resolve
from ..numerics.collective import World
from ..numerics.devices import check_device, check_move, check_together, strays
from ..numerics.inducing import Inducing
from ..numerics.inputs import check_rows
from ..numerics.linalg import Notices
from ..numerics.mean import MeanFunction
from ..numerics.metric import metric_of
from ..numerics.scaling import Scaling
from ..numerics.snapshot import cast, frozen, snapshot
from ..numerics.threads import HANDLERS
from ..prediction.posterior import Posterior, WithStoredValues
from .blocking import Blocking
from .handlers import AtCentre, draw_hyperparameters
from .store import borrowed, claim, guard, release, stored_values

#: The format of our ``state_dict``, kept in its metadata.
STATE_VERSION = 1


class StructuredGP(Parameterized):
    """A Pyro module with ``kernel``, ``Xu``, ``mean_function``, ``jitter`` and ``approx``."""

    scale: Any  #: m, if the approximation has one

    _version = STATE_VERSION
    _collapsed: ClassVar[bool] = False

    def _setup(self, approx: Approximation | str) -> None:
        """Finish construction, once the attributes above are there."""
        self.scaling = Scaling()
        self.register_load_state_dict_post_hook(_after_load)
        self._notices, self._world = Notices(), World()
        self._saved_blocks: dict[str, Tensor] = {}
        self._blocking = Blocking(resolve(approx), None)
        self._collect()
        self.approx = approx
        guard(self)

    def repartition(self, seed: int | None = None) -> None:
        """Make new blocks: spatial ones from the current lengthscales, random ones from ``seed``.

        This changes the objective, so call it between runs of an optimiser that keeps a
        history, such as L-BFGS. Otherwise only new data or a new kernel change the blocks.
        Blocks given as labels never change.
        """
        if not self._blocking.pinned:
            self._reset_blocks(self._blocking.seed + 1 if seed is None else seed)

    @property
    def _approx(self) -> Approximation:
        return self._blocking.approx

    def _reset_blocks(self, seed: int) -> None:
        blocking = Blocking(self._approx, None, int(seed))
        if blocking.has_blocks:
            blocking.metric = metric_of(self.kernel, self.scaling, self._width())
        self._blocking = blocking

    def _held_inducing(self) -> Tensor:
        """A tensor like ``Xu``, read without creating a site even if ``Xu`` has a prior."""
        held = (x for name, x in self._parameters.items() if name.partition("_")[0] == "Xu")
        like = next(held, None)
        return self.Xu if like is None else like

    def _collect(self) -> None:
        """Move parts that were built elsewhere to the device of ``Xu``."""
        device = self._held_inducing().device
        if strays(self, device):
            self.to(device)

    def _width(self) -> int:
        return math.prod(self._held_inducing().shape[1:])

    def _check_approx(self, approx: Approximation) -> None:
        """Refuse an approximation that has no meaning for this model."""

    def _fixed_inputs(self) -> Tensor | None:
        """The inputs, unless they are latent or the model holds none."""
        return None

    def __setattr__(self, name: str, value: Any) -> None:
        ready = "_blocking" in vars(self)
        if ready and name == "approx":
            self._use(resolve(value))
        super().__setattr__(name, value)
        if ready and isinstance(value, nn.Module):
            self._collect()
        if ready and isinstance(value, PyroModule):
            guard(self)
        if ready and name == "kernel":
            self.repartition(self._blocking.seed)

    def _use(self, approx: Approximation) -> None:
        self._check_approx(approx)
        if "scale" in self._pyro_params or "scale" in self._buffers:
            del self.scale
        if (initial := approx.initial_scale(self._collapsed)) is not None:
            start = self._held_inducing().new_full((), initial[0])
            if initial[1]:
                self.scale = PyroParam(start, constraints.positive)
            else:
                self.register_buffer("scale", start)
        self._blocking = Blocking(approx, None)
        self._reset_blocks(0)

    def _scale(self, like: Tensor) -> Tensor:
        """m, which is 1 unless the approximation says otherwise."""
        return (
            like.new_ones(()) if self._approx.initial_scale(self._collapsed) is None else self.scale
        )

    def _begin(self, mode: str) -> None:
        """Start a run of ``model`` or ``guide``, inside this module's Pyro context."""
        claim(self)
        if (held := self._parameters.get("Xu")) is not None:
            check_together(self, held.device)
        parts = [vars(part) for part in self.modules()]
        for part in parts:  # Pyro's set_mode, without three layers of __setattr__ per module.
            if "_mode" in part:
                part["_mode"] = mode
        if any(part.get("_pyro_samples") for part in parts):
            draw_hyperparameters(self)

    @contextmanager
    def _predicting(self) -> Iterator[None]:
        """Read parameters as ``forward`` does. The store is left alone outside of inference."""
        with nullcontext() if am_i_wrapped() else borrowed(self, adopt=True), self._pyro_context:
            self._begin("guide")
            yield

    @contextmanager
    def _at_centre(self) -> Iterator[None]:
        """Read parameters for a frozen posterior: no sites, no draws and no gradients."""
        with (
            HANDLERS,
            torch.no_grad(),
            borrowed(self, adopt=True),
            poutine.block(),
            AtCentre(),
            self._pyro_context,
        ):
            self._begin("guide")
            yield

    def _inducing(self) -> Inducing:
        kernel, Xu = snapshot(self.kernel), self.Xu
        if self._prior_sites():  # Draws from MCMC may have been kept on another device.
            kernel = snapshot(kernel, lambda x: x.to(Xu.device))
        # The other models predict without their peers, who would not be there to hear of an error.
        with self._world.sharing_errors() if self._collapsed else nullcontext():
            return Inducing(kernel, Xu, self.jitter, self._notices)

    def _mean_function(self) -> MeanFunction | None:
        function = self.mean_function
        return None if function is None or function is _zero_mean_function else snapshot(function)

    def _dtype(self) -> torch.dtype:
        """The dtype of losses and predictions."""
        return self._held_inducing().dtype

    def _assemble(
        self,
        inducing: Inducing,
        loc: Tensor,
        root: Tensor,
        likelihood: Likelihood | None,
        X: Tensor,
    ) -> Posterior:
        """The posterior for whitened q(u) = N(loc, root rootᵀ), on inputs shaped like ``X``."""
        return Posterior(
            kernel=inducing.covariance.kernel,
            mean_function=self._mean_function(),
            likelihood=snapshot(likelihood, lambda x: x.to(loc.device)),
            scaling=self.scaling,
            Xu=inducing.Xu,
            Luu=inducing.Luu,
            loc=loc,
            root=root,
            like=X.new_empty(0, *X.shape[1:], dtype=self._dtype()),
        )

    def _freeze(self, posterior: Posterior) -> Posterior:
        posterior = frozen(posterior)
        if (function := posterior.mean_function) is not None:
            probe = posterior.Xu[:2].reshape(-1, *posterior.like.shape[1:]).to(posterior.like.dtype)
            if stored := stored_values(cast(function, probe.dtype), probe):
                del posterior.mean_function
                posterior.mean_function = WithStoredValues(function, stored)
        return posterior

    def _prior_sites(self) -> set[str]:
        """The site names of the hyperparameters that have priors."""
        return {
            f"{part._pyro_name}.{name}".removeprefix(".")
            for part in self.modules()
            for name in vars(part).get("_pyro_samples", ())
        }

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        inputs = None if vars(self).get("y") is None else self._fixed_inputs()
        for name, value in self._blocking.state(inputs).items():
            destination[f"{prefix}blocks.{name}"] = value

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        if metadata.get("version", 1) > STATE_VERSION:
            raise ValueError(
                f"This state_dict has format {metadata['version']}, but this release of pyro_sgp "
                f"reads formats up to {STATE_VERSION}. Upgrade pyro_sgp."
            )
        start = f"{prefix}blocks."
        self._saved_blocks = {
            key.removeprefix(start): state.pop(key) for key in list(state) if key.startswith(start)
        }
        # A stock model has no m, and leaves ours as it is.
        held = {**self._buffers, **self._parameters}
        if not any(prefix + name in state for name in ("scale", "scale_unconstrained")):
            state.update(
                {
                    prefix + name: held[name]
                    for name in ("scale", "scale_unconstrained")
                    if name in held
                }
            )
        super()._load_from_state_dict(state, prefix, metadata, *args)

    def _restore_blocks(self) -> None:
        self.repartition(0)
        self._blocking = self._blocking.restored(self._saved_blocks, self._fixed_inputs())
        self._saved_blocks = {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        check_move(fn, self._held_inducing().device, "the model")
        # Pyro leaves a weak reference on its parameters, which stops torch from swapping them.
        for parameter in self.parameters():
            vars(parameter).pop("unconstrained", None)
            release(parameter)
        super()._apply(fn, recurse)
        if self._blocking.partition is not None:
            self._blocking.partition = self._blocking.partition.to(self._held_inducing().device)
        return self


def _after_load(module: StructuredGP, incompatible_keys: Any) -> None:
    """Runs once the kernel has been loaded too, since new blocks depend on its lengthscales."""
    module.scaling.to(module._held_inducing().device)
    module._restore_blocks()


def check_parts(kernel: Kernel, Xu: Tensor, jitter: float) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"Expected an instance of a Pyro GP kernel, but got {kernel!r}.")
    require_tensor(Xu, "Xu")
    check_rows(Xu, "Xu")
    if not 0 <= jitter < float("inf"):
        raise ValueError(f"Expected jitter >= 0, but got {jitter!r}.")
    warped = any(getattr(part, "iwarping_fn", None) is not None for part in kernel.modules())
    if not warped and Xu.dim() == 2 and max(kernel.active_dims) >= Xu.size(1):
        raise ValueError(
            f"The kernel reads column {max(kernel.active_dims)}, but the inputs have "
            f"{Xu.size(1)} columns. Check its input_dim and active_dims."
        )


def require_tensor(value: object, name: str, alternative: str = "") -> None:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"Expected {name} to be a torch.Tensor, but got {type(value).__name__}. Use "
            f"torch.as_tensor{alternative}."
        )
    check_device(value.device, name)
