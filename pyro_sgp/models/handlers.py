"""How the models' sample sites respond to the Pyro handlers around them.

A GP's sites u and f each cover many data points, so plates and masks over those points cannot apply
to them. And some sites depend on who is running the model, which Pyro's handler stack tells.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

from pyro import poutine
from pyro.contrib.gp.parameterized import Parameterized
from pyro.infer.autoguide.guides import prototype_hide_fn
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.guide import GuideMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.messenger import Messenger, block_messengers
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.replay_messenger import ReplayMessenger
from pyro.poutine.runtime import _PYRO_STACK, Message
from pyro.poutine.scale_messenger import ScaleMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Independent
from torch.utils.weak import WeakIdKeyDictionary

from ..geometry.partition import Partition

# The names that Pyro gives to the plates of vectorised particles and of parallel Predictive.
_PARTICLES = "num_particles_vectorized"
_PREDICTIVE = "_num_predictive_samples"
_NO_BATCHES = "Pyro's kernels take no batches of hyperparameters, so a GP with priors needs "


#: For each subsample that ``LatentGP.plate`` has made, a function that gives its blocks.
BLOCKS = WeakIdKeyDictionary()


class PointHandlers(NamedTuple):
    """The effect of the surrounding plates, scales and masks on the data points."""

    weight: Tensor | None  #: the product of per-point scales and masks
    num_data: int | None  #: the full size of the plate over points
    indices: Tensor | None = None  #: its subsample
    blocks: Callable[[], Partition] | None = None  #: gives its blocks, if it is whole blocks


def outside_point_handlers(rows: int) -> AbstractContextManager[PointHandlers]:
    """Suspend the plates, scales and masks over the ``rows`` data points, and give their effect.

    They cannot apply to u or to a block of f, so the model applies them to the likelihood itself.
    """

    def per_point(handler: Messenger) -> bool:
        if isinstance(handler, PlateMessenger):
            # Another plate may have this size by chance, but is neither innermost nor subsampled.
            over_points = handler.dim == -1 or (handler.dim is not None and handler.size != rows)
            return (
                over_points
                and handler.subsample_size == rows
                and handler.name not in (_PARTICLES, _PREDICTIVE)
            )
        factor = scale_or_mask(handler)
        return isinstance(factor, Tensor) and factor.shape[-1:] == (rows,)

    if not any(map(per_point, _PYRO_STACK)):
        return nullcontext(PointHandlers(None, None))
    return _suspending(per_point)


@contextmanager
def _suspending(per_point: Callable[[Messenger], bool]) -> Iterator[PointHandlers]:
    with block_messengers(per_point) as handlers:
        weight, num_data, indices = None, None, None
        for handler in handlers:
            if isinstance(handler, PlateMessenger):
                num_data, indices = handler.size, handler.indices
            else:
                factor = scale_or_mask(handler)
                weight = factor if weight is None else weight * factor
        blocks = None if indices is None else BLOCKS.get(indices)
        yield PointHandlers(weight, num_data, indices, blocks)


def scale_or_mask(handler: Messenger) -> Any:
    """The factor that a handler puts on log densities; ``None`` for other handlers."""
    if isinstance(handler, ScaleMessenger):
        return handler.scale
    return handler.mask if isinstance(handler, MaskMessenger) else None


# The values of hyperparameters.


def draw_hyperparameters(module: Parameterized) -> None:
    """Sample every prior of the module, once for all entries of the surrounding plates.

    Pyro's kernels take no batches of hyperparameters. Vectorised particles therefore share one
    draw, which leaves an ELBO unbiased.
    """
    with block_messengers(
        lambda x: isinstance(x, PlateMessenger) and x.name != _PARTICLES
    ) as plates:
        if any(plate.name == _PREDICTIVE for plate in plates):
            raise NotImplementedError(_NO_BATCHES + "Predictive(..., parallel=False).")
        with _SharedDraws():
            module._load_pyro_samples()


class _SharedDraws(Messenger):
    """Samples each hyperparameter once, before the plate of vectorised particles expands it."""

    def _pyro_sample(self, msg: Message) -> None:
        self._shape = None
        if any(getattr(handler, "name", None) == _PARTICLES for handler in _PYRO_STACK):
            self._shape = msg["fn"].shape()
            msg["value"] = msg["fn"]() if msg["value"] is None else msg["value"]

    def _pyro_post_sample(self, msg: Message) -> None:
        if self._shape not in (None, msg["value"].shape):
            raise NotImplementedError(
                _NO_BATCHES + "its own guide for them, or vectorize_particles=False."
            )


class AtCentre(Messenger):
    """Gives each hyperparameter the mean of its guide instead of a draw."""

    def _pyro_sample(self, msg: Message) -> None:
        guide = msg["fn"]
        while isinstance(guide, Independent):
            guide = guide.base_dist
        if msg["value"] is None:
            msg["value"], msg["done"] = guide.mean, True


@contextmanager
def fresh_hyperparameters(module: Parameterized) -> Iterator[None]:
    """Set aside the values that the current run has drawn, so that a nested run draws its own."""
    cache = module._pyro_context.cache
    before = dict(cache)
    cache.clear()
    try:
        yield
    finally:
        cache.clear()
        cache.update(before)


# Who is running the model.


def predicting() -> bool:
    """Whether sites are sampled and not scored, as under ``Predictive``."""
    return poutine.get_mask() is False


class FromPosterior(Messenger):
    """Within it, a GP's guide draws from its posterior, as under ``Predictive``."""


def drawing_posterior() -> bool:
    """Whether a GP's guide should draw from its posterior, and its plate have all rows."""
    return predicting() or any(isinstance(handler, FromPosterior) for handler in _PYRO_STACK)


def starting_an_autoguide() -> bool:
    """Whether an autoguide is running the model to learn its sites."""
    return any(getattr(handler, "hide_fn", None) is prototype_hide_fn for handler in _PYRO_STACK)


def starting_a_sampler(first: bool) -> bool:
    """Whether HMC or NUTS is making its first trace; with ``first``, before any latent draw."""
    kinds = [type(handler) for handler in _PYRO_STACK]
    for index, handler in enumerate(_PYRO_STACK):
        if isinstance(handler, TraceMessenger) and InitMessenger in kinds[index + 1 : index + 2]:
            latent = (site for _, site in handler.trace.iter_stochastic_nodes())
            alone = not first or all(map(site_is_subsample, latent))
            return EnumMessenger in kinds[index:] and alone
    return False


def leaves_f_to_the_model(u: str, f: str) -> bool:
    """Whether the model may integrate out the sample site ``f``, given the site ``u``.

    It may if a sampler, an autoguide or a handler supplies u, unless a handler also supplies f or a
    larger model traces this one and could read f.
    """
    if is_supplied(f):
        return False
    for handler in reversed(_PYRO_STACK):
        if isinstance(handler, InitMessenger | GuideMessenger) or supplies(handler, u):
            return True
        if isinstance(handler, TraceMessenger) and not handler.param_only:
            return False
    return False


def is_supplied(name: str) -> bool:
    """Whether some handler gives the sample site ``name`` its value."""
    return any(supplies(handler, name) for handler in _PYRO_STACK)


def supplies(handler: Messenger, name: str) -> bool:
    """Whether the handler supplies the value of the sample site ``name``."""
    names: Iterable[str] = ()
    if isinstance(handler, ConditionMessenger | DoMessenger):
        names = handler.data
    elif isinstance(handler, ReplayMessenger) and handler.trace is not None:
        names = handler.trace.stochastic_nodes
    return any(x == name or x.endswith("/" + name) for x in names)  # A scope adds a prefix.


class Supplier(Messenger):
    """A handler that gives each ``LatentGP`` its f, in place of the GP's sample sites."""

    def supply(self, gp: Any, X: Any) -> Tensor | None:
        """The value of ``gp.model(X)``; or ``None``, to let the GP sample it."""
        raise NotImplementedError


def active_supplier() -> Supplier | None:
    """The innermost :class:`Supplier`, if there is one."""
    return next((x for x in reversed(_PYRO_STACK) if isinstance(x, Supplier)), None)
