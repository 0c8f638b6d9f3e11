"""Recognising data again, from a few numbers."""

import torch
from torch import Tensor

from ..runtime.devices import has_values, precise
from .inputs import PIECE


def is_subset(batch: tuple[Tensor, Tensor], whole: tuple[Tensor, Tensor]) -> bool:
    """Whether each pair of input and targets in ``batch`` is in ``whole`` too."""
    X, y = whole
    keys = [
        row_keys(inputs.to(X.dtype)) + 3 * row_keys(targets.to(y.dtype).movedim(-1, 0).double())
        for inputs, targets in (batch, whole)
    ]
    return bool(torch.isin(keys[0], keys[1]).all())


def row_keys(X: Tensor) -> Tensor:
    """A 64-bit hash of each row's bits."""
    words = X.detach().cpu().reshape(len(X), -1).contiguous().view(torch.int16)
    mix = torch.randint(
        2**62, (words.size(1),), generator=torch.Generator().manual_seed(0), device="cpu"
    )
    return torch.cat([(piece * (2 * mix + 1)).sum(1) for piece in words.split(PIECE)])


def fingerprint(X: Tensor) -> Tensor | None:
    """Per column, a sum that depends on the order of the rows, and its typical size."""
    if not has_values(X):
        return None
    flat = X.detach().reshape(len(X), -1)
    origin = precise(flat[0])
    signed, squares = torch.zeros_like(origin), torch.zeros_like(origin)
    for start in range(0, len(flat), PIECE):
        piece = flat[start : start + PIECE] - origin
        position = torch.arange(start, start + len(piece), dtype=origin.dtype, device=X.device)
        signed += position.pow(1.5).cos() @ piece
        squares += piece.square().sum(0)
    return torch.stack([signed, squares.sqrt()]).cpu()


def same_fingerprint(saved: Tensor | None, found: Tensor | None) -> bool:
    """Whether both are of the same data, up to rounding."""
    if saved is None or found is None or saved.shape != found.shape:
        return False
    return bool(((saved - found).abs() <= 1e-5 * saved[-1]).all())
