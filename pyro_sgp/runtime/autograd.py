"""Helpers for backward passes that are derived by hand."""

from collections.abc import Callable

import torch
from torch import Tensor


def refuse_second_derivative() -> None:
    """Raise under ``create_graph=True``. Call it first in a hand-derived backward pass."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "pyro_sgp derives its backward pass by hand and has no second derivatives in the "
            "parameters. Use create_graph=False, or take finite differences of the gradient."
        )


def when_trained(value: Tensor, callback: Callable[[], object]) -> None:
    """Call back when a gradient flows through ``value``, which tells fitting from scoring."""

    def hook(grad: Tensor) -> None:
        callback()

    if value.requires_grad and not value.is_leaf:
        value.register_hook(hook)


def leaves_behind(output: Tensor) -> list[Tensor]:
    """The leaf tensors that receive a gradient from ``output``."""
    leaves, seen, stack = [], set(), [output.grad_fn]
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable"):
                leaves.append(node.variable)
            stack.extend(parent for parent, _ in node.next_functions)
    return leaves


class Cut:
    """Sums the gradients of many terms one at a time, so that no term's graph need be kept::

        cut = Cut()
        leaf = cut(shared)
        for rows in batches:
            cut.add(term(leaf, rows))
        cut.surrogate().backward()  # as if for the sum of the terms

    A shared tensor that was not cut, such as a closure's, is followed to its leaves for each term.
    """

    def __init__(self) -> None:
        self._originals: dict[Tensor, Tensor] = {}
        self._sums: dict[Tensor, Tensor] = {}

    def __call__(self, x: Tensor) -> Tensor:
        """A leaf to use in place of ``x``."""
        self._originals[leaf := x.detach().requires_grad_(x.requires_grad)] = x
        return leaf

    def add(self, term: Tensor) -> None:
        """Backpropagate a scalar to its leaves, and keep only the gradients."""
        if leaves := leaves_behind(term):
            grads = torch.autograd.grad(term, leaves, retain_graph=True, materialize_grads=True)
            for leaf, grad in zip(leaves, grads, strict=True):
                self._sums[leaf] = self._sums.get(leaf, 0) + grad

    def surrogate(self) -> Tensor | int:
        """A term that has the gradient of all that were added."""
        return sum((self._originals.get(x, x) * grad).sum() for x, grad in self._sums.items())
