"""A sparse GP as one part of any Pyro model."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, overload

import pyro
import torch
from pyro.contrib.gp.kernels import Kernel
from pyro.contrib.gp.likelihoods import Likelihood
from pyro.nn import PyroParam, pyro_method
from pyro.poutine.runtime import Message
from torch import Tensor, nn
from torch.distributions import constraints

from ..approximations import Approximation, BlockDiagonal, Spherical, has_sites, resolve
from ..data.edges import read_edges
from ..data.inputs import Data, as_float, check_count, check_rows
from ..guide.protocol import GuideDraw
from ..numerics.row_sites import Sites
from ..numerics.triangular import lower_cholesky
from ..prediction.mixture import MixturePosterior
from ..prediction.posterior import Posterior
from ..prior.graph import Graph
from ..prior.independence import Groups, Independence, independence_of
from ..prior.mean import MeanFunction
from ..prior.seasons import Period
from ..prior.separable import Separable
from ..runtime.devices import Device, choose_device, kernel_on
from .base import StructuredGP, freeze
from .checks import check_parts, require_tensor
from .detail import posterior_given_sites
from .handlers import BLOCKS, active_supplier, drawing_posterior, starting_an_autoguide
from .inducing_guide import explicit_posterior, set_inducing_guide
from .latent_columns import ColumnName, read_columns
from .latent_defaults import graph_kernel, latent_start
from .latent_run import PosteriorSampler, sample_guide, sample_posterior, sample_prior
from .placement import check_placed
from .rows import Purpose, Rows, RowSites, same_rows
from .sampled_rows import DrawLog, SampledRows, posterior_given_draws
from .sizes import EXACT_ROWS
from .state import State, pop_group, put_group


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
    #: With ``by``, the groups that each have a GP.
    groups: Groups | None = None
    #: For groups or a graph: how many inducing points a region gets, if it needs any.
    inducing_per_region: int | None = None
    rows: Any = None  #: the :class:`Rows` that ``from_data`` was given
    row_sites: Any = None  #: the :class:`RowSites` that our losses have fitted, if any
    posterior_sampler: PosteriorSampler | None = None  #: what ``Predictive`` last drew from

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
        approx = None if approx is None else resolve(approx)
        exact_rows = num_inducing or (EXACT_ROWS if approx is None else approx.block_size)
        start = latent_start(columns, kernel, num_inducing, scale, period, isotropic, exact_rows)
        block_size = max(start.block_size, BlockDiagonal.block_size)
        if approx is not None and has_sites(approx):  # That is the default, with a block size.
            block_size, approx = approx.block_size, None
        gp = cls(
            name,
            start.kernel,
            start.Xu,
            latent_shape=latent_shape,
            num_data=num_data,
            approx=approx,
            jitter=1e-6 * scale**2,
        )
        gp.scaling, gp.groups = columns.scaling, start.groups
        if start.time is not None:
            gp.time = start.time
        gp._take_rows(columns.X.clone(), block_size, start.num_inducing)
        gp.sampled_block_size = start.block_size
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
        gp._take_rows(areas, BlockDiagonal.block_size, 0)
        return gp

    def _take_rows(self, X: Tensor, block_size: int, inducing_per_region: int) -> None:
        """Keep the training inputs. Inducing inputs that the prior has picked are never trained."""
        prior_blocks = None
        if self.independence is not None:
            self.register_buffer("Xu", self._parameters.pop("Xu").detach())
            self.inducing_per_region = inducing_per_region
            prior_blocks = self.independence, self.Xu.cpu()
        self.rows = Rows(X, block_size, prior_blocks)
        self.repartition(self.block_state.seed)

    # In the user's model and guide.

    @pyro_method
    def model(self, X: Data) -> Tensor:
        """Sample f at ``X``, of shape ``(n, ...)``. Returns shape ``latent_shape + (n,)``.

        Call it inside or outside your plate over the data. Vectorised particles come first in
        the result, and may come first in a latent ``X``.
        """
        check_placed(self.name, self.device)
        f = None if (supplier := active_supplier()) is None else supplier.supply(self, X)
        return sample_prior(self, self._inputs_by_particle(X)) if f is None else f

    @pyro_method
    def guide(self, X: Data) -> Tensor:
        """Sample f from q(u) q(f|u), at the same ``X`` as the model.

        Under ``Predictive`` it draws from :meth:`posterior`, at any inputs.
        """
        inputs = self._inputs_by_particle(X)
        if self.row_sites is not None and len(inputs) == 1 and drawing_posterior():
            return sample_posterior(self, inputs[0])
        return sample_guide(self, inputs)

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
        if self.rows is None:
            raise ValueError(
                f"The GP {self.name!r} has no rows to take batches of. Build it with "
                "LatentGP.from_data, or use pyro.plate."
            )
        if subsample_size is not None:
            check_count(subsample_size, "subsample_size")
        rows, size, batch = self.rows, len(self.rows.X), None
        purpose: Purpose = "training" if torch.is_grad_enabled() else "scoring"
        purpose = "shapes" if starting_an_autoguide() else purpose
        if subsample_size is None or subsample_size >= size or drawing_posterior():
            indices = torch.arange(size, device=self.device)
        else:
            indices, batch = rows.next_batch(int(subsample_size), self.metric, purpose)
            indices = indices.to(self.device)
        BLOCKS[indices] = lambda: batch or rows.blocks(self.metric).partition
        plate = pyro.plate(name, size, subsample=indices, dim=dim, device=self.device)
        if batch is not None and plate.indices is indices:  # Otherwise others have been replayed.
            rows.advance(batch, purpose)
        return plate

    def owns(self, site: Message) -> bool:
        """Whether a sample site is this GP's, for ``poutine.block(model, hide_fn=latent.owns)``."""
        return site["type"] == "sample" and site["name"].startswith(f"{self.name}.")

    # Prediction.

    def forward(self, Xnew: Data, full_cov: bool = False) -> tuple[Tensor, Tensor]:
        """The mean and variance of f at the current parameters, differentiably."""
        with self._predicting():
            if self.row_sites is not None:
                return posterior_given_sites(self, None, None)(Xnew, full_cov)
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
        training inputs and a pseudo-observation for each, from which the targets can be read.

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
            return posterior_given_draws(self, samples, X, likelihood)
        if neighbors is not None:
            check_count(neighbors, "neighbors", least=0)
        if self.row_sites is not None and neighbors != 0:
            with self.at_centre():
                return posterior_given_sites(self, likelihood, neighbors)
        if neighbors:
            raise ValueError(
                f"The GP {self.name!r} has no sites to predict locally from. Build it with "
                "from_data, and train it on those rows with StructuredELBO or BlackBoxAlpha."
            )
        if self.sampled_rows is not None and not self._parameters["u_loc"].any():
            warnings.warn(
                f"The GP {self.name!r} was fitted under noncentered, so its own guide is "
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

    # For our losses, samplers and ``infer``.

    @property
    def name(self) -> str:
        """What the names of the GP's sample sites begin with."""
        return str(self._pyro_name)

    @property
    def independence(self) -> Independence | None:
        """The groups or the graph, if the prior has blocks that are independent given u."""
        return self.groups or independence_of(self.kernel)

    @property
    def whole_kernel(self) -> Kernel:
        """``kernel``, times the factors for time and for groups."""
        if (time := self._modules.get("time")) is None and self.groups is None:
            return self.kernel
        return Separable.of(self.kernel, time, self.groups, self._num_columns())

    @property
    def sampled_blocks(self) -> Approximation:
        """The approximation whose blocks :func:`marginalized` and :func:`noncentered` use."""
        default = BlockDiagonal(self.sampled_block_size)
        return default if self.has_default_approx else self.resolved_approx

    def begin_run(self, mode: str) -> None:
        """Start a run of ``model`` or ``guide``, unless the kernel's priors would come twice."""
        if self.kernel._pyro_context is not self._pyro_context and self.prior_sites():
            raise ValueError(
                f"The GP {self.name!r} shares a kernel that has priors with another GP. Make both "
                "attributes of one PyroModule, or use one GP with latent_shape."
            )
        super().begin_run(mode)

    def read_inputs(self, X: Data) -> Tensor:
        """Check ``X``, and return it encoded, with shape ``(n, ...)``."""
        inputs, *others = self._inputs_by_particle(X)
        if others:
            raise ValueError(
                f"Expected one set of inputs for the GP {self.name!r}, but got several."
            )
        return inputs

    def _inputs_by_particle(self, given: Data) -> list[Tensor]:
        """Check the inputs, and return a tensor of shape ``(n, ...)`` for each particle."""
        Xu = self._like_Xu()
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

    def dtype_at(self, X: Tensor) -> torch.dtype:
        """The dtype of f. After ``from_data`` it does not follow that of the raw inputs."""
        dtype = self.result_dtype()
        return torch.promote_types(X.dtype, dtype) if self.scaling.x_loc is None else dtype

    def _set_approx(self, approx: Approximation) -> None:
        if approx.shrinkage is None:
            raise ValueError(
                f"{approx} exists only in closed form, for a Gaussian likelihood. A LatentGP "
                "takes Standard, Spherical, Diagonal or BlockDiagonal; for Power EP use the loss "
                "BlackBoxAlpha."
            )
        super()._set_approx(approx)
        self.row_sites = None
        if approx.shrinkage == "precision":
            ones = self._like_Xu().new_ones(self.latent_shape)
            self.precision = PyroParam(ones, constraints.positive)
        elif "precision" in self._pyro_params:
            del self.precision

    # Saving, loading and moving.

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "posterior_sampler": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({"draw_log": DrawLog(), **state})

    def _save_to_state_dict(self, state: State, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self.rows is not None:
            put_group(state, f"{prefix}rows.", self.rows.state())
        if self.row_sites is not None:
            sites = {name: x.clone() for name, x in self.row_sites.sites._asdict().items()}
            put_group(state, f"{prefix}sites.", {**sites, "inputs": self.row_sites.X})

    def _load_from_state_dict(self, state: State, prefix: str, *args: Any) -> None:
        rows, sites = pop_group(state, f"{prefix}rows."), pop_group(state, f"{prefix}sites.")
        if sites:
            sites = {name: x.to(self.device, copy=True) for name, x in sites.items()}
            X = sites.pop("inputs")
            self.rows = self.rows or Rows(X, BlockDiagonal.block_size)
            X = self.rows.X if same_rows(X, self.rows.X) else X
            self.row_sites = RowSites(X, Sites(**sites))
        elif f"{prefix}Xu" in state:
            self.row_sites = None
        if self.rows is not None and f"{prefix}Xu" in state:
            self.rows.load(rows)
        super()._load_from_state_dict(state, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "LatentGP":
        super()._apply(fn, recurse)
        if self.rows is not None:
            before, self.rows.X = self.rows.X, self.rows.X.to(self.device)
            if (stored := self.row_sites) is not None:
                X = self.rows.X if stored.X is before else stored.X.to(self.device)
                self.row_sites = RowSites(X, Sites(*(x.to(self.device) for x in stored.sites)))
        return self
