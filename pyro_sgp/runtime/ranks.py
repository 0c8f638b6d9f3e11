"""Differentiable sums over the ranks of a ``torch.distributed`` group.

Before each message the ranks compare a flag that says whether one of them has failed. A rank that
fails raises that flag, which meets the others at whichever message they were about to send.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .autograd import leaves_behind, refuse_second_derivative
from .devices import precise
from .snapshot import frozen, snapshot, tensors_of

# This module's default arguments hold whichever group exists when it is imported, and torch's first
# optimiser imports it. A group held so keeps its threads after `destroy_process_group`, and they
# can abort the process as it exits. Imported now, it holds none.
if dist.is_available():
    import torch.distributed.nn.functional

T = TypeVar("T")

# What one shard's data can cause. Other errors end the process, which the other ranks notice.
_SHARED_ERRORS = (torch.linalg.LinAlgError, FloatingPointError, ValueError)


@dataclass(frozen=True)
class Ranks:
    """The processes that share a model. The default is this process alone."""

    size: int = 1
    rank: int = 0
    group: "dist.ProcessGroup | None" = None

    def __deepcopy__(self, memo: dict) -> "Ranks":
        return self

    def sharing_errors(self) -> AbstractContextManager[None]:
        """Have an error in this block raised on the other ranks too, at their next message."""
        return nullcontext() if self.size == 1 else self._sharing_errors()

    @contextmanager
    def _sharing_errors(self) -> Iterator[None]:
        try:
            yield
        except _SHARED_ERRORS as error:
            if not _was_shared(error):
                self.agree(error)
            raise

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block that succeeds on all ranks, or raises the same error on all."""
        with self.sharing_errors():
            yield
        self.agree()

    def agree(self, error: Exception | None = None) -> None:
        """If any rank passes an error, raise the first of them on all ranks."""
        if self.size == 1:
            return
        device = dist.distributed_c10d._get_object_coll_device(self.group)  # As for `gather`.
        failed = torch.tensor(int(error is not None), device=device)
        dist.all_reduce(failed, group=self.group)
        if not failed:
            return
        kind = next((kind for kind in _SHARED_ERRORS if isinstance(error, kind)), None)
        reports: list[Any] = [None] * self.size
        dist.all_gather_object(reports, (self.rank, kind, str(error)), group=self.group)
        rank, first, message = next(report for report in reports if report[1] is not None)
        shared = first(f"On rank {rank}: {message}")
        shared.failed_rank = rank
        raise shared from error

    def sum(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Sum each tensor over the ranks, in one message. Carries no gradient."""
        if self.size == 1:
            return list(tensors)
        flat = torch.cat([precise(x.detach()).reshape(-1) for x in tensors])
        self.agree()
        dist.all_reduce(flat, group=self.group)
        parts = flat.split([x.numel() for x in tensors])
        return [
            part.reshape(x.shape).to(x, copy=True) for part, x in zip(parts, tensors, strict=True)
        ]

    def gather(self, value: T) -> list[T]:
        """Collect a small Python ``value`` from every rank, in order of rank."""
        values = [value] * self.size
        if self.size > 1:
            self.agree()
            dist.all_gather_object(values, value, group=self.group)
        return values

    def total(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Sum over the ranks, with a gradient, for a loss that every rank then computes in full."""
        return _Exchange.apply(self, True, *tensors)

    def replicated(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Mark tensors that every rank holds and applies to its own shard: gradients are summed."""
        return tensors if self.size == 1 else _Exchange.apply(self, False, *tensors)

    def replicated_function(self, function: T, probe: Tensor) -> T:
        """Apply :meth:`replicated` to a function's tensors. ``probe`` is a sample input."""
        if self.size == 1 or not callable(function):
            return function
        output = frozen(function)(probe.detach())
        self.refuse_captured(leaves_behind(output) if isinstance(output, Tensor) else [])
        tensors = tensors_of(function)
        supply = iter(self.replicated(*tensors) if tensors else ())
        return snapshot(function, lambda _: next(supply))

    def align(self, vectors: list[Tensor]) -> list[Tensor]:
        """Pad with zero vectors, so that all ranks hold the same lengths in the same order."""
        mine = {len(x): x for x in vectors}
        lengths = sorted({length for held in self.gather(list(mine)) for length in held})
        return [mine[n] if n in mine else vectors[0].new_zeros(n) for n in lengths]

    def average_gradients(self, parameters: Iterable[Tensor]) -> None:
        """Have these parameters' gradients averaged over the ranks from now on, once each."""
        for parameter in parameters:
            hooks = (parameter._backward_hooks or {}).values()
            if parameter.requires_grad and self._average not in hooks:
                parameter.register_hook(self._average)

    def _average(self, grad: Tensor) -> Tensor:
        return self.sum([grad])[0] / self.size

    def refuse_captured(self, captured: list[Tensor]) -> None:
        """Raise if there are several ranks and a closure holds trainable tensors."""
        if self.size > 1 and captured:
            raise ValueError(
                "A kernel or mean function reaches trainable tensors through a closure, so their "
                "gradients cannot be summed over ranks. Make it an nn.Module that owns them."
            )


def _was_shared(error: BaseException | None) -> bool:
    """Whether all ranks know of this error, or of its cause, which Pyro's traces wrap."""
    return error is not None and (hasattr(error, "failed_rank") or _was_shared(error.__cause__))


class _Exchange(torch.autograd.Function):
    """An all-reduce in one direction, and the identity in the other."""

    @staticmethod
    def forward(ctx: Any, ranks: Ranks, forwards: bool, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.ranks, ctx.forwards = ranks, forwards
        if forwards:
            return tuple(ranks.sum(tensors))
        copies = tuple(x.clone() for x in tensors)
        needs = zip(copies, ctx.needs_input_grad[2:], strict=True)
        ctx.mark_non_differentiable(*(x for x, needed in needs if not needed))
        return copies

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivative()
        return None, None, *(grads if ctx.forwards else ctx.ranks.sum(grads))
