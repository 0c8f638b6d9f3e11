"""How our sites behave under the plates, scales and masks that surround a model."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from pyro import poutine
from pyro.contrib.gp.parameterized import Parameterized
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.messenger import Messenger, block_messengers
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.scale_messenger import ScaleMessenger
from torch import Tensor
from torch.distributions import Independent

# The names that Pyro gives to the plates of vectorised particles and of parallel Predictive.
_PARTICLES = "num_particles_vectorized"
_PREDICTIVE = "_num_predictive_samples"


class PointHandlers(NamedTuple):
    """What the surrounding handlers say about the data points."""

    weight: Tensor | None  #: the product of per-point scales and masks
    num_data: int | None  #: the full size of the plate over points


@contextmanager
def outside_point_handlers(rows: int) -> Iterator[PointHandlers]:
    """Suspend handlers that act point by point, which mean nothing for u or a whole block."""

    def per_point(handler: Messenger) -> bool:
        if isinstance(handler, PlateMessenger):
            ours = handler.name not in (_PARTICLES, _PREDICTIVE)
            return ours and handler.dim is not None and handler.subsample_size == rows
        factor = _factor(handler)
        return isinstance(factor, Tensor) and factor.shape[-1:] == (rows,)

    with block_messengers(per_point) as handlers:
        weight, num_data = None, None
        for handler in handlers:
            if isinstance(handler, PlateMessenger):
                num_data = handler.size
            else:
                weight = _factor(handler) if weight is None else weight * _factor(handler)
        yield PointHandlers(weight, num_data)


def _factor(handler: Messenger) -> Any:
    if isinstance(handler, ScaleMessenger):
        return handler.scale
    return handler.mask if isinstance(handler, MaskMessenger) else None


def draw_hyperparameters(module: Parameterized) -> None:
    """Sample every prior of the module, once for all entries of the surrounding plates.

    Pyro's kernels take no batches of hyperparameters. Vectorised particles therefore share one
    draw, which is unbiased when it is counted once per particle.
    """
    if not any(vars(part).get("_pyro_samples") for part in module.modules()):
        return
    with block_messengers(lambda handler: isinstance(handler, PlateMessenger)) as handlers:
        plates = [handler for handler in handlers if isinstance(handler, PlateMessenger)]
        if any(plate.name == _PREDICTIVE for plate in plates):
            raise NotImplementedError(
                "Pyro's kernels take no batches of hyperparameters, so a GP with priors needs "
                "Predictive(..., parallel=False)."
            )
        particles = math.prod(plate.size for plate in plates if plate.name == _PARTICLES)
        with poutine.scale(scale=particles):
            module._load_pyro_samples()


def predicting() -> bool:
    """Whether sites are sampled and not scored, as under ``Predictive``."""
    return poutine.get_mask() is False


class AtCentre(Messenger):
    """Gives each hyperparameter the centre of its guide instead of a draw."""

    def _pyro_sample(self, msg: Any) -> None:
        guide = msg["fn"]
        while isinstance(guide, Independent):
            guide = guide.base_dist
        if msg["value"] is None:
            msg["value"], msg["done"] = guide.mean, True
