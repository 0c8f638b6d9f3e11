"""A sparse GP as one part of any Pyro model."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, overload

import pyro
import torch
from pyro import poutine
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.nn import PyroParam, pyro_method
from pyro.poutine.runtime import Message
from torch import Tensor, nn
from torch.distributions import constraints

from ..approximations import Approximation, BlockDiagonal, Spherical, has_sites, resolve
from ..data.edges import read_edges
from ..data.inputs import Data, as_float, check_count, check_rows
from ..geometry.partition import Partition
from ..guide.distributions import ConditionalNormal, Stacked
from ..guide.process import GPAtInputs
from ..guide.protocol import LATENT, PLAN, POINTS, USAGE, DrawUsage, GuideDraw
from ..guide.structure import ShrunkStructure, Structure
from ..numerics.row_sites import Sites
from ..numerics.triangular import lower_cholesky
from ..prediction.mixture import MixturePosterior, single_draws
from ..prediction.posterior import Posterior
from ..prior.graph import Graph
from ..prior.independence import Groups, Independence, independence_of
from ..prior.mean import MeanFunction
from ..prior.seasons import Period
from ..prior.separable import Separable
from ..runtime.autograd import when_trained
from ..runtime.devices import Device, choose_device, has_values, kernel_on, precise
from ..runtime.snapshot import snapshot
from .base import StructuredGP, freeze
from .blocking import BlockState
from .checks import check_parts, require_tensor
from .detail import PosteriorDraws, SitePlan, posterior_of
from .handlers import (
    BLOCKS,
    active_supplier,
    drawing_posterior,
    outside_point_handlers,
    predicting,
    starting_an_autoguide,
)
from .inducing_guide import (
    GuideWork,
    explicit_posterior,
    guide_u,
    model_u,
    process_at,
    set_inducing_guide,
    unshrunk_structure,
)
from .latent_defaults import ColumnName, graph_kernel, latent_start, read_columns
from .noncentered import LatentStatement
from .placement import check_placed
from .rows import Purpose, Rows, RowSites, same_rows
from .sampled_rows import RESIDUAL, DrawLog, SampledRows
from .sizes import EXACT_ROWS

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
    #: The groups, if there is a GP for each. A kernel that has blocks of its own does without.
    groups: Groups | None = None
    #: If the prior picks its own inducing variables: how many a region gets that needs some.
    inducing_per_region: int | None = None
    rows: Any = None  #: the :class:`Rows` that ``from_data`` was given
    row_sites: Any = None  #: the :class:`RowSites` that our losses have fitted, if any
    _draws: PosteriorDraws | None = None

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
        by: ColumnName | None = None,
        time: ColumnName | None = None,
        isotropic: bool = False,
        scale: float = 1.0,
        period: Period | None = None,
        latent_shape: tuple[int, ...] | None = None,
        num_data: int | None = None,
        approx: Approximation | str | None = None,
        device: Device | None = None,
    ) -> "LatentGP":
        """Build a GP from raw inputs: a data frame, an array or a tensor, in any units::

            field = sgp.LatentGP.from_data("field", table[["east", "north"]])

        ``model``, ``guide`` and the posterior then take inputs in the same raw form.

        :param kernel: Acts on standardised inputs, and keeps its own parameters and priors. The
            default is a Matérn 3/2 with weak priors on its variance and on each lengthscale.
        :param num_inducing: By default it is doubled, as is the size of the blocks, for as long as
            that brings the prior clearly closer to the exact GP's. With ``by``, it is the number
            for each group that has more rows.
        :param by: A column of ``X``, by name or number. Each of its values gets an independent GP
            on the other columns, and all share the kernel. A new value gets the prior.
        :param time: A column of numbers or dates, in which f is AR(1): the kernel on the other
            columns is multiplied by ``exp(−|t − t'| / ℓ)``. ℓ is the site
            ``<name>.time.lengthscale``.
        :param isotropic: Whether the kernel's columns share one lengthscale, in their common unit.
        :param scale: The standard deviation that f is expected to have.
        :param period: The length of a cycle, as in :meth:`SparseGPRegression.from_data`.
        :param num_data: The size of the full data, for batches that come from no plate.
        :param approx: By default, under our losses each block of q(f|u) gets a mean, and the
            posterior has that detail. ``PowerEP(1.0, block_size)`` says the size of those blocks.
            Any other gives one of the paper's bounds, as in the constructor.
        :param device: Where the GP is to live, likewise. That must be where the model's data are.
        """
        columns = read_columns(X, by, time, choose_device(device, X, kernel))
        sized = resolve(approx) if approx is not None and has_sites(resolve(approx)) else None
        exact_rows = EXACT_ROWS if approx is None else resolve(approx).block_size
        start = latent_start(
            columns, kernel, num_inducing, scale, period, isotropic, num_inducing or exact_rows
        )
        gp = cls(
            name,
            start.kernel,
            start.Xu,
            latent_shape=latent_shape,
            num_data=num_data,
            approx=None if sized else approx,
            jitter=1e-6 * scale**2,
        )
        gp.scaling, gp.sampled_block_size, gp.groups = start.scaling, start.block_size, start.groups
        if start.time is not None:
            gp.time = start.time
        size = sized.block_size if sized else max(start.block_size, BlockDiagonal.block_size)
        gp._take_rows(Rows(start.X, size), start.num_inducing)
        gp.chose_sizes = num_inducing is None
        gp.expected_scale = float(scale) if kernel is None else None
        return gp

    @classmethod
    def from_graph(
        cls,
        name: str,
        edges: Any,
        num_areas: int | None = None,
        scale: float = 1.0,
        *,
        latent_shape: tuple[int, ...] | None = None,
        device: Device | None = None,
    ) -> "LatentGP":
        """Build the BYM2 field on a graph of neighbouring areas::

            areas = sgp.LatentGP.from_graph("area", edges)
            f = areas.model(area_of_each_row)

        ``model``, ``guide`` and the posterior take the numbers of areas, counted from 0. The sites
        are ``<name>.kernel.variance``, whose root has a half-normal prior, and
        ``<name>.kernel.mixing``, the share of it that follows the graph, with a Beta(½, ½) prior.

        :param edges: Pairs of neighbours, shape ``(E, 2)``, each listed once or twice; or a dense
            or sparse adjacency matrix.
        :param num_areas: Needed if the last areas have no edges.
        :param scale: Of the half-normal prior.
        :param device: Where the GP is to live. That must be where the model's data are.
        """
        graph, place = Graph.of(*read_edges(edges, num_areas)), choose_device(device, edges)
        areas = torch.arange(len(graph.nodes), dtype=torch.float64, device=place)[:, None]
        kernel, Xu = graph_kernel(graph, scale, place), graph.top_of_tree(areas)
        gp = cls(name, kernel, Xu, latent_shape=latent_shape, jitter=0.0)
        gp.scaling.x_loc, gp.scaling.x_scale = areas.new_zeros(1), areas.new_ones(1)
        gp.expected_scale = float(scale)
        gp._take_rows(Rows(areas, BlockDiagonal.block_size), 0)
        return gp

    def _take_rows(self, rows: Rows, inducing_per_region: int) -> None:
        """Inducing variables that the prior has picked are part of it, and are never trained."""
        self.rows = rows
        if self.independence is not None:
            Xu, self.inducing_per_region = self._parameters.pop("Xu").detach(), inducing_per_region
            self.register_buffer("Xu", Xu)
            rows.partition = partial(self.independence.partition, Xu.cpu())
        self.repartition(self.block_state.seed)

    @property
    def independence(self) -> Independence | None:
        """What the prior knows of its own blocks, if anything."""
        return self.groups or independence_of(self.kernel)

    @property
    def whole_kernel(self) -> Kernel:
        if (time := self._modules.get("time")) is None and self.groups is None:
            return self.kernel
        return Separable.of(self.kernel, time, self.groups, self._num_columns())

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_draws": None}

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

    def plate(
        self, name: str, subsample_size: int | None = None, dim: int | None = None
    ) -> pyro.plate:
        """A ``pyro.plate`` over the rows that ``from_data`` was given, in batches of nearby rows::

            with field.plate("data", subsample_size=512) as rows:
                f = field.model(X[rows])

        Use it in the model and in the guide. Its subsample is whole blocks, of at most
        ``subsample_size`` rows in all, and an epoch has each block once. Between epochs the blocks
        follow the lengthscales. Other GPs in the plate share its blocks. Under ``Predictive`` and
        :func:`to_arviz` it has all the rows.
        """
        if (own := self.rows) is None:
            raise ValueError(
                f"The GP {self.name!r} has no rows to take batches of. Build it with "
                "LatentGP.from_data, or use pyro.plate."
            )
        if subsample_size is not None:
            check_count(subsample_size, "subsample_size")
        whole, batch = len(own.X), None
        purpose: Purpose = "training" if torch.is_grad_enabled() else "scoring"
        purpose = "shapes" if starting_an_autoguide() else purpose
        if subsample_size is None or subsample_size >= whole or drawing_posterior():
            rows = torch.arange(whole, device=self.device)
            BLOCKS[rows] = lambda: own.blocks(self.metric).partition
        else:
            rows, batch = own.next_batch(int(subsample_size), self.metric, purpose)
            rows = rows.to(self.device)
            BLOCKS[rows] = lambda: batch
        plate = pyro.plate(name, whole, subsample=rows, dim=dim, device=self.device)
        if batch is not None and plate.indices is rows:  # Otherwise a handler has replayed others.
            own.advance(batch, purpose)
        return plate

    @pyro_method
    def model(self, X: Data) -> Tensor:
        """Sample f at ``X``, of shape ``(n, ...)``. Returns shape ``latent_shape + (n,)``.

        Call it inside or outside your plate over the data. Vectorised particles come first in
        the result, and may come first in a latent ``X``.
        """
        check_placed(self.name, self.device)
        f = None if (supplier := active_supplier()) is None else supplier.supply(self, X)
        return self._run(X, "model") if f is None else f

    @pyro_method
    def guide(self, X: Data) -> Tensor:
        """Sample f from q(u) q(f|u), at the same ``X`` as the model.

        Under ``Predictive`` it draws from :meth:`posterior`, at any inputs.
        """
        return self._run(X, "guide")

    def owns(self, site: Message) -> bool:
        """Whether a sample site is this GP's, for ``poutine.block(model, hide_fn=latent.owns)``."""
        return site["type"] == "sample" and site["name"].startswith(f"{self._pyro_name}.")

    def forward(self, Xnew: Data, full_cov: bool = False) -> tuple[Tensor, Tensor]:
        """The mean and variance of f at the current parameters, differentiably."""
        with self._predicting():
            if self.row_sites is not None:
                return posterior_of(self, None, None)(Xnew, full_cov)
            return explicit_posterior(self, None, self.Xu)(Xnew, full_cov)

    @overload
    def posterior(
        self, neighbors: int | None = None, *, likelihood: Likelihood | None = None
    ) -> Posterior: ...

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
        neighbors: int | None = None,
        *,
        likelihood: Likelihood | None = None,
        samples: Mapping[str, Tensor] | None = None,
        X: Data | None = None,
    ) -> Posterior | MixturePosterior:
        """A frozen predictor of f; and of y too, if given a ``likelihood``.

        After our losses have trained a GP from ``from_data``, it predicts locally, and so holds the
        training inputs and a site for each, from which the targets can be read.

        :param neighbors: How many nearest rows each point is given. With 0, it is q(u) alone,
            which holds no rows and has no detail between the inducing points.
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
        if neighbors is not None:
            check_count(neighbors, "neighbors", least=0)
        if self.row_sites is not None and neighbors != 0:
            with self.at_centre():
                return posterior_of(self, likelihood, neighbors)
        if neighbors:
            raise ValueError(
                f"The GP {self.name!r} has no sites to predict locally from. Build it with "
                "from_data, and train it on those rows with StructuredELBO or BlackBoxAlpha."
            )
        if self.sampled_rows is not None and not self._parameters["u_loc"].any():
            warnings.warn(
                f"The GP {self._pyro_name!r} was fitted under noncentered, so its own guide is "
                "still the prior. Pass the draws: posterior(samples=...).",
                stacklevel=2,
            )
        elif self.independence is not None and neighbors is None:
            warnings.warn(
                f"The GP {self.name!r} has learned nothing within its groups or areas. Train it "
                "with StructuredELBO or BlackBoxAlpha and no `approx`, or use infer.",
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
                inputs = self._split_particles(X)[0]
                rows = SampledRows.of(inputs, self.sampled_blocks, self.whole_kernel, self.Xu)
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
        if (
            mode == "guide"
            and self.row_sites is not None
            and len(inputs) == 1
            and drawing_posterior()
        ):
            return self._from_posterior(inputs[0])
        with outside_point_handlers(rows) as points:
            self.begin_run(mode)
            num_data = self.num_data or points.num_data or rows
            processes = [self._process(x, self._partition(x), num_data) for x in inputs]
            name, usage, statement = self.statement_name("f"), None, None
            infer: dict[str, object] = {}
            if mode == "guide":
                u = guide_u(self, processes[0], undrawn=False)
                GuideWork(processes[0]).attach_to(u)
                infer[USAGE] = usage = DrawUsage(self.name, name)
                if self._fits_sites(inputs):
                    infer[PLAN] = SitePlan(self, inputs[0], points, num_data)
            else:
                u, guide_work = model_u(self, processes[0])
                if guide_work is None:
                    statement = LatentStatement(self, name, processes, u)
                    infer = {LATENT: statement, POINTS: True}
            for process in processes[1:]:
                process.u_scale_tril = processes[0].u_scale_tril
            structured = mode == "guide" and not predicting()
            structures = [self._structure(p) if structured else Structure(p) for p in processes]
            with poutine.scale(scale=num_data / rows):
                f = pyro.sample(name, self._given(structures, u), infer=infer)
        # A prior draw has no gradient.
        if statement and not statement.rewritten and u.requires_grad:
            self.notices.warn("guide", _FOREIGN_GUIDE.format(self._pyro_name))
        if usage is not None and self.row_sites is not None:
            # If the draw itself is trained, the sites no longer belong to the fit.
            when_trained(f, partial(setattr, self, "row_sites", None))
        return self._shaped(f, u, usage)

    def _fits_sites(self, inputs: list[Tensor]) -> bool:
        """Whether our losses are to give q(f|u) a mean. Latent inputs have no fixed rows."""
        default = self.rows is not None and self.resolved_approx is self.default_approx
        return (
            default and len(inputs) == 1 and not inputs[0].requires_grad and has_values(inputs[0])
        )

    def _from_posterior(self, X: Tensor) -> Tensor:
        with outside_point_handlers(len(X)):
            self.begin_run("guide")
            if self._draws is None or not self._draws.suit(self):
                cache = dict(self._pyro_context.cache)  # It holds this run's hyperparameters.
                self._pyro_context.cache.clear()
                self._draws = PosteriorDraws(self)
                self._pyro_context.cache.update(cache)
            u, f = self._draws.sample(self, X)
        return self._shaped(f, u, DrawUsage(self.name, self.statement_name("f")))

    def _shaped(self, f: Tensor, u: Tensor, usage: DrawUsage | None) -> Tensor:
        """Without the size-1 dimensions that plates added, since f's own replace them."""
        batch_shape = u.shape[: -len(self.latent_shape) - 1]
        for _ in range(len(self.latent_shape) + 1):
            if len(batch_shape) > 1 and batch_shape[-1] == 1:
                batch_shape = batch_shape[:-1]
        f = f.reshape(*batch_shape, *self.latent_shape, f.size(-1))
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
        if self.independence is not None:
            self.independence.check(X)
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

    def _save_to_state_dict(self, state: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        own = {} if self.rows is None else {f"rows.{k}": x for k, x in self.rows.state().items()}
        if (kept := self.row_sites) is not None:
            own |= {f"sites.{name}": x.clone() for name, x in kept.sites._asdict().items()}
            own["sites.inputs"] = kept.X
        state.update({prefix + name: x for name, x in own.items()})

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        rows, sites = (
            {key.removeprefix(start): state.pop(key) for key in [*state] if key.startswith(start)}
            for start in (f"{prefix}rows.", f"{prefix}sites.")
        )
        if sites:
            X, *held = (
                sites[name].to(self.device, copy=True) for name in ("inputs", *Sites._fields)
            )
            self.rows = self.rows or Rows(X, BlockDiagonal.block_size)
            self.row_sites = RowSites(self.rows.X if same_rows(X, self.rows.X) else X, Sites(*held))
        elif f"{prefix}Xu" in state:
            self.row_sites = None
        if self.rows is not None and f"{prefix}Xu" in state:
            self.rows.load(rows)
        super()._load_from_state_dict(state, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "LatentGP":
        super()._apply(fn, recurse)
        if self.rows is not None:
            before, self.rows.X = self.rows.X, self.rows.X.to(self.device)
            if (kept := self.row_sites) is not None:
                X = self.rows.X if kept.X is before else kept.X.to(self.device)
                self.row_sites = RowSites(X, Sites(*(x.to(self.device) for x in kept.sites)))
        return self

    def _set_approx(self, approx: Approximation) -> None:
        self.row_sites = None
        super()._set_approx(approx)
        if approx.shrinkage == "precision":
            ones = self.held_inducing().new_ones(self.latent_shape)
            self.precision = PyroParam(ones, constraints.positive)
        elif "precision" in self._pyro_params:
            del self.precision

    def _check_approx(self, approx: Approximation) -> None:
        if approx.shrinkage is None:
            raise ValueError(
                f"{approx} exists only in closed form, for a Gaussian likelihood. A LatentGP "
                "takes Standard, Spherical, Diagonal or BlockDiagonal; for Power EP use the loss "
                "BlackBoxAlpha."
            )
