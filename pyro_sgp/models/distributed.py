"""Training on several processes or machines, with ``torch.distributed``."""

from typing import TypeVar

import torch
import torch.distributed as dist

from ..runtime.ranks import Ranks
from .with_data import GPWithData

Model = TypeVar("Model", bound=GPWithData)


def distribute(model: Model, group: "dist.ProcessGroup | None" = None) -> Model:
    """Train one model on several processes, each of which holds a shard of the data.

    Run this on every process (rank), for example with ``torchrun``::

        torch.distributed.init_process_group("gloo")
        model = sgp.distribute(sgp.SparseGPRegression.from_data(X_shard, y_shard))
        sgp.fit(model)

    Every rank takes rank 0's parameters and scaling. From then on losses and gradients are those
    of all the data, so ``fit``, ``SVI`` and any optimiser keep the ranks in step. Blocks do not
    span shards. All ranks must make the same calls in the same order, including ``model(Xnew)``
    and ``posterior()`` for the collapsed model. If a factorisation fails on one rank, ``fit``
    undoes the step on all of them, and elsewhere all raise the same error.

    The collapsed model sends O(M²) numbers per loss and gradient. ``VariationalSparseGP`` averages
    its gradients; its ``num_data`` is the size of this rank's shard.

    :param group: A process group; by default the one from ``init_process_group``.
    """
    if not isinstance(model, GPWithData):
        raise TypeError(
            "Expected a SparseGPRegression or a VariationalSparseGP, but got "
            f"{type(model).__name__}."
        )
    if not (dist.is_available() and dist.is_initialized()):
        raise RuntimeError("Call torch.distributed.init_process_group before distribute.")
    if model.ranks.size > 1:
        raise ValueError("This model is distributed already.")
    ranks = Ranks(dist.get_world_size(group), dist.get_rank(group), group)
    noise = model.per_point_noise()
    shared = {
        name: x for name, x in (*model.named_parameters(), *model.named_buffers()) if x is not noise
    }
    layouts = ranks.gather({name: (tuple(x.shape), str(x.dtype)) for name, x in shared.items()})
    for rank, layout in enumerate(layouts):
        if different := sorted(set(layout.items()) ^ set(layouts[0].items())):
            raise ValueError(
                f"Expected the same model on every rank, but ranks 0 and {rank} differ in "
                f"{different}."
            )
    for tensor in shared.values():
        message = tensor.detach().contiguous()
        dist.broadcast(message, 0 if group is None else dist.get_global_rank(group, 0), group)
        with torch.no_grad():
            tensor.copy_(message)
    model.join(ranks)
    return model
