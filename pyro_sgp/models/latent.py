"""A sparse GP as one part of any Pyro model."""

import warnings
from collections.abc import Iterator, Mapping
from typing import overload

import pyro
import torch
from pyro import poutine
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.nn import PyroParam, pyro_method
from pyro.poutine.runtime import Message
from torch import Tensor, nn
from torch.distributions import constraints

from ..approximations import Approximation, BlockDiagonal, Spherical
from ..data.inputs import Data, as_float, check_count, check_rows
from ..geometry.partition import Partition
from ..guide.distributions import ConditionalNormal, Stacked
from ..guide.process import GPAtInputs
from ..guide.protocol import LATENT, POINTS, USAGE, DrawUsage, GuideDraw
from ..guide.structure import ShrunkStructure, Structure
from ..numerics.triangular import lower_cholesky
from ..prediction.mixture import MixturePosterior
from ..prediction.posterior import Posterior
from ..prior.mean import MeanFunction
from ..prior.seasons import Period
from ..runtime.devices import Device, choose_device, kernel_on, precise
from ..runtime.snapshot import snapshot
from .base import StructuredGP, freeze
from .blocking import BlockState
from .checks import check_parts, require_tensor
from .draws import single_draws
from .handlers import active_supplier, outside_point_handlers, predicting
from .inducing_guide import (
    GuideWork,
    explicit_posterior,
    guide_u,
    model_u,
    process_at,
    set_inducing_guide,
    unshrunk_structure,
)
from .latent_defaults import latent_start
from .noncentered import LatentStatement
from .placement import check_placed
from .sampled_rows import RESIDUAL, DrawLog, SampledRows

_FOREIGN_GUIDE = (
    "The sites of the GP {!r} come from an autoguide or a sampler, under which they barely move. "
    "Run it on pyro_sgp.noncentered(model). Or call the GP's guide(X) in your guide, and hide its "
    "sites from an autoguide with poutine.block(model, hide_fn=gp.owns)."
)


class LatentGP(StructuredGP):
    """A GP whose values f you feed to your own Pyro code::

        def model(X, y):
            f = latent.model(X)
            with pyro.plate("data", len(X)):
                pyro.sample("y", dist.Bernoulli(logits=f), obs=y)

        def guide(X, y):
            latent.guide(X)

    :func:`infer` needs no guide. For your own NUTS or autoguide, wrap the model in
    :func:`marginalized`; or if it couples rows of f, in :func:`noncentered`.

    q(u) is whitened. The sample sites are ``<name>.u`` and ``<name>.f``; inside a ``PyroModule``
    the attribute's path takes the place of the name, as for any submodule.

    :param Xu: The start of the inducing inputs, shape ``(M, ...)``. It is copied.
    :param latent_shape: The shape of a batch of processes that share the kernel.
    :param num_data: The size of the full data. Not needed inside a subsampled plate.
    :param approx: ``Spherical()``, the default, gives a bound for any pointwise likelihood.
        ``Diagonal`` and ``BlockDiagonal`` learn a ``precision`` for each process, and give a bound
        if the likelihood is log-concave in f. ``Standard`` learns nothing.
    """

    whiten = True
    #: The size of the blocks for integrating or sampling f, if the GP was given no ``approx``.
    sampled_block_size = 64
    #: Whether ``from_data`` chose the inducing points and blocks, which ``infer`` may then refine.
    chose_sizes = False
    #: The ``scale`` that ``from_data`` centred the default kernel's priors on.
    expected_scale: float | None = None
    #: The rows of the last fit under :func:`noncentered`.
    sampled_rows: SampledRows | None = None

    set_inducing_guide = set_inducing_guide

    def __init__(
        self,
        name: str,
        kernel: Kernel,
        Xu: Tensor,
        *,
        mean_function: MeanFunction | None = None,
        latent_shape: tuple[int, ...] | None = None,
        num_data: int | None = None,
        approx: Approximation | str | None = None,
        jitter: float = 1e-6,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise ValueError(f"Expected a name for the GP's sample sites, but got {name!r}.")
        check_parts(kernel, Xu, jitter)
        if num_data is not None:
            check_count(num_data, "num_data")
        super().__init__()
        self._pyro_name = name
        self.kernel, self.mean_function = kernel_on(kernel, Xu.device), mean_function
        self.latent_shape = torch.Size(latent_shape or ())
        self.num_data, self.jitter = num_data, jitter
        self.Xu = nn.Parameter(as_float(Xu, torch.get_default_dtype()).detach().clone())
        zeros = self.Xu.new_zeros(*self.latent_shape, len(Xu))
        self.u_loc = nn.Parameter(zeros)
        self.u_scale_tril = PyroParam((zeros + 1).diag_embed(), lower_cholesky)
        #: The rows that earlier draws under :func:`noncentered` were made at.
        self.draw_log = DrawLog()
        if approx is None:
            approx = self.default_approx = Spherical()
        self.finish_construction(approx)

    @classmethod
    def from_data(
        cls,
        name: str,
        X: Data,
        kernel: Kernel | None = None,
        num_inducing: int | None = None,
        *,
        scale: float = 1.0,
        period: Period | None = None,
        latent_shape: tuple[int, ...] | None = None,
        device: Device | None = None,
    ) -> "LatentGP":
        """Build a GP from raw inputs: a data frame, an array or a tensor, in any units::

            field = sgp.LatentGP.from_data("field", table[["east", "north"]])

        ``model``, ``guide`` and the posterior then take inputs in the same raw form.

        :param kernel: Acts on standardised inputs, and keeps its own parameters and priors. The
            default is a Matérn 3/2 with weak priors on its variance and on each lengthscale.
        :param num_inducing: By default it is doubled, as is the size of the blocks, for as long as
            that brings the prior clearly closer to the exact GP's.
        :param scale: The standard deviation that f is expected to have.
        :param period: The length of a cycle, as in :meth:`SparseGPRegression.from_data`.
        :param device: Where the GP is to live, likewise. That must be where the model's data are.
        """
        start = latent_start(
            X, kernel, num_inducing, scale, period, choose_device(device, X, kernel)
        )
        gp = cls(name, start.kernel, start.Xu, latent_shape=latent_shape, jitter=1e-6 * scale**2)
        gp.scaling, gp.sampled_block_size = start.scaling, start.block_size
        gp.chose_sizes = num_inducing is None
        gp.expected_scale = float(scale) if kernel is None else None
        return gp

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({"draw_log": DrawLog(), **state})

    @property
    def sampled_blocks(self) -> Approximation:
        """The approximation whose blocks :func:`marginalized` and :func:`noncentered` use."""
        chosen = self.resolved_approx is not self.default_approx
        return self.resolved_approx if chosen else BlockDiagonal(self.sampled_block_size)

    @property
    def name(self) -> str:
        """What the names of the GP's sample sites begin with."""
        return str(self._pyro_name)

    @pyro_method
    def model(self, X: Data) -> Tensor:
        """Sample f at ``X``, of shape ``(n, ...)``. Returns shape ``latent_shape + (n,)``.

        Call it inside or outside your plate over the data. Vectorised particles come first in
        the result, and may come first in a latent ``X``.
        """
        check_placed(self.name, self.device)
        if (supplier := active_supplier()) is not None:
            return supplier.supply(self, X)
        return self._run(X, "model")

    @pyro_method
    def guide(self, X: Data) -> Tensor:
        """Sample f from q(u) q(f|u), at the same ``X`` as the model.

        Under ``Predictive`` it uses q(u) p(f|u), which is the predictive distribution at new
        inputs.
        """
        return self._run(X, "guide")

    def owns(self, site: Message) -> bool:
        """Whether a sample site is this GP's, for ``poutine.block(model, hide_fn=latent.owns)``."""
        return site["type"] == "sample" and site["name"].startswith(f"{self._pyro_name}.")

    def forward(self, Xnew: Data, full_cov: bool = False) -> tuple[Tensor, Tensor]:
        """The mean and variance of f at the current parameters, differentiably."""
        with self._predicting():
            return explicit_posterior(self, None, self.Xu)(Xnew, full_cov)

    @overload
    def posterior(self, *, likelihood: Likelihood | None = None) -> Posterior: ...

    @overload
    def posterior(
        self,
        *,
        likelihood: Likelihood | None = None,
        samples: Mapping[str, Tensor],
        X: Data | None = None,
    ) -> MixturePosterior: ...

    def posterior(
        self,
        *,
        likelihood: Likelihood | None = None,
        samples: Mapping[str, Tensor] | None = None,
        X: Data | None = None,
    ) -> Posterior | MixturePosterior:
        """A frozen predictor of f; and of y too, if given a ``likelihood``.

        :param samples: Draws for a model from :func:`noncentered`, in place of the GP's own guide:
            from ``MCMC.get_samples``, ``Predictive(guide, num_samples=...)`` or ``guide.median``.
            The predictor averages over them, and uses the sampled residual of the nearest block.
        :param X: The inputs at which the draws were made. By default the GP recognises them.
        """
        if samples is None and X is not None:
            raise ValueError(
                "X says where draws were made, so it needs samples=. To predict at X, call the "
                "posterior."
            )
        if samples is not None:
            return MixturePosterior(list(self._given_draws(samples, X, likelihood)))
        if self.sampled_rows is not None and not self._parameters["u_loc"].any():
            warnings.warn(
                f"The GP {self._pyro_name!r} was fitted under noncentered, so its own guide is "
                "still the prior. Pass the draws: posterior(samples=...).",
                stacklevel=2,
            )
        with self.at_centre():
            return freeze(explicit_posterior(self, likelihood, self.Xu))

    def _given_draws(
        self, samples: Mapping[str, Tensor], X: Data | None, likelihood: Likelihood | None
    ) -> Iterator[Posterior]:
        """The predictor of each draw."""
        u_name, residual = f"{self._pyro_name}.u", f"{self._pyro_name}.f{RESIDUAL}"
        shape, rows = self._parameters["u_loc"].shape, self.sampled_rows
        plates = () if rows is None else rows.plates
        if X is not None:
            with self.at_centre():
                rows = SampledRows.of(self._split_particles(X)[0], self.sampled_blocks, self.kernel)
        elif rows is not None and residual in samples:
            rows = self.draw_log.rows_of(samples[residual], rows, "Pass their inputs as X=.")
        shapes = {u_name: torch.Size([*plates, *shape]), **self.prior_shapes()}
        if residual in samples:
            shapes[residual] = shapes[u_name][:-1] + samples[residual].shape[-1:]
        draws = single_draws(samples, shapes)
        if rows is None:
            raise ValueError("Expected the inputs at which the draws were made. Pass them as X=.")
        for draw in draws:
            u, noise = draw.pop(u_name).to(self.device), draw.pop(residual, None)
            with self.at_draw(draw):
                if noise is None or rows.latent:
                    root = precise(u.new_zeros(shape[-1], 1))
                    inducing = self.inducing_prior()
                    part = self.build_posterior(inducing, precise(u), root, likelihood, rows.X)
                else:
                    rows.check(noise, residual)
                    noise = noise.to(u.device)
                    process = self._process(rows.X, None, len(rows.X))
                    part = rows.posterior(process, u, noise, snapshot(likelihood))
                part = freeze(part)
            yield part

    def _run(self, X: Data, mode: str) -> Tensor:
        """Sample the statements u and f, from the prior or from the guide as ``mode`` says."""
        inputs = self._split_particles(X)
        rows = len(inputs[0])
        with outside_point_handlers(rows) as points:
            self.begin_run(mode)
            num_data = self.num_data or points.num_data or rows
            processes = [self._process(x, self._partition(x), num_data) for x in inputs]
            name, usage, statement = self.statement_name("f"), None, None
            infer: dict[str, object] = {}
            if mode == "guide":
                u = guide_u(self, processes[0], undrawn=False)
                GuideWork(processes[0]).attach_to(u)
                infer[USAGE] = usage = DrawUsage(name)
            else:
                u, guide_work = model_u(self, processes[0])
                if guide_work is None:
                    statement = LatentStatement(self, name, processes, u)
                    infer = {LATENT: statement, POINTS: True}
            for process in processes[1:]:
                process.u_scale_tril = processes[0].u_scale_tril
            structured = mode == "guide" and not predicting()
            structures = [self._structure(p) if structured else Structure(p) for p in processes]
            batch_shape = u.shape[: -self.u_loc.dim()]
            with poutine.scale(scale=num_data / rows):
                f = pyro.sample(name, self._given(structures, u), infer=infer)
        # A prior draw has no gradient.
        if statement and not statement.rewritten and u.requires_grad:
            self.notices.warn("guide", _FOREIGN_GUIDE.format(self._pyro_name))
        # Drop the size-1 dimensions that plates added, since f's own dimensions replace them.
        for _ in range(self.u_loc.dim()):
            if len(batch_shape) > 1 and batch_shape[-1] == 1:
                batch_shape = batch_shape[:-1]
        f = f.reshape(*batch_shape, *self.latent_shape, rows)
        return f if usage is None else GuideDraw.of(f, usage)

    def begin_run(self, mode: str) -> None:
        """Start a run of ``model`` or ``guide``, unless the kernel's priors would come twice."""
        if self.kernel._pyro_context is not self._pyro_context and self.prior_statements():
            raise ValueError(
                f"The GP {self.name!r} shares a kernel that has priors with another GP. Make both "
                "attributes of one PyroModule, or use one GP with latent_shape."
            )
        super().begin_run(mode)

    def read_inputs(self, X: Data) -> Tensor:
        """Check ``X``, and return it encoded, with shape ``(n, ...)``."""
        inputs, *others = self._split_particles(X)
        if others:
            raise ValueError(
                f"Expected one set of inputs for the GP {self.name!r}, but got several."
            )
        return inputs

    def _split_particles(self, given: Data) -> list[Tensor]:
        """Check the inputs, and return a tensor of shape ``(n, ...)`` for each particle."""
        Xu = self.held_inducing()
        if self.scaling.x_loc is None:
            require_tensor(given, "X", or_else="LatentGP.from_data")
        X = given if isinstance(given, Tensor) else self.scaling.read_inputs(given, "X", Xu.dtype)
        # If X is another GP's draw, taking a view marks it as used and gives a plain tensor.
        dtype = Xu.dtype if self.scaling.x_loc is None else torch.float64
        X = as_float(X.view_as(X) if isinstance(X, GuideDraw) else X, dtype).to(Xu.device)
        features = Xu.shape[1:]
        if features.numel() == 1 and X.shape[1:] in ((), (1,)):
            features = X.shape[1:]
        leading = X.dim() - len(features) - 1
        if leading < 0 or X.shape[leading + 1 :] != features:
            raise ValueError(
                f"Expected X of shape {('n', *features)}, like the rows of Xu, but got "
                f"{tuple(X.shape)}. The f of another GP has its points last: pass f.mT."
            )
        if X.numel() == 0 or not X.requires_grad:
            check_rows(X.flatten(0, leading), "X")
        return list(X.reshape(-1, *X.shape[leading:])) if leading else [X]

    def _given(self, structures: list[Structure], u: Tensor) -> ConditionalNormal | Stacked:
        """The distribution of f given u, from one structure for each particle's inputs."""
        if len(structures) == 1:
            return ConditionalNormal(structures[0], u)
        batch_shape = u.shape[: -self.u_loc.dim()]
        if batch_shape.numel() != len(structures):
            raise ValueError(
                f"X has leading dimensions for {len(structures)} particles, but the surrounding "
                f"plates have shape {tuple(batch_shape)}. Pass X with the shape of Xu's rows."
            )
        pairs = zip(structures, u.reshape(-1, *self.u_loc.shape), strict=True)
        return Stacked([ConditionalNormal(*pair) for pair in pairs], batch_shape)

    def _partition(self, X: Tensor) -> Partition:
        """The blocks of ``X``. They depend on nothing else, so model and guide agree."""
        blocks = self.block_state
        if blocks.has_blocks and not blocks.describes(X):
            self.block_state = blocks = BlockState(blocks.approx, blocks.metric, blocks.seed)
        return blocks.of(X)

    def _structure(self, process: GPAtInputs) -> Structure:
        if self.resolved_approx.shrinkage == "precision":
            return ShrunkStructure(process, self.precision[..., None])
        return unshrunk_structure(self, process)

    def _process(self, X: Tensor, partition: Partition | None, num_data: int) -> GPAtInputs:
        return process_at(self, X, partition, num_data, dtype=self.dtype_at(X))

    def dtype_at(self, X: Tensor) -> torch.dtype:
        """The dtype of f. After ``from_data`` it does not follow that of the raw inputs."""
        own = self.result_dtype()
        return torch.promote_types(X.dtype, own) if self.scaling.x_loc is None else own

    def _check_approx(self, approx: Approximation) -> None:
        if approx.shrinkage is None:
            raise ValueError(
                f"{approx} exists only in closed form, for a Gaussian likelihood. A LatentGP "
                "takes Standard, Spherical, Diagonal or BlockDiagonal; for Power EP use the loss "
                "BlackBoxAlpha."
            )

    def _set_approx(self, approx: Approximation) -> None:
        super()._set_approx(approx)
        if approx.shrinkage == "precision":
            ones = self.held_inducing().new_ones(self.latent_shape)
            self.precision = PyroParam(ones, constraints.positive)
        elif "precision" in self._pyro_params:
            del self.precision
