"""Helpers for backward passes that are derived by hand."""

import torch
from torch import Tensor


def refuse_second_derivative() -> None:
    """Raise under ``create_graph=True``. Call it first in a hand-derived backward pass."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "pyro_sgp derives its backward pass by hand and has no second derivatives in the "
            "parameters. Use create_graph=False, or take finite differences of the gradient."
        )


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
