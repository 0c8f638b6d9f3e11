"""Hashes and checksums that tell whether data are the ones seen before, without keeping a copy."""

from functools import lru_cache

import torch
from torch import Tensor

from ..runtime.devices import has_values, precise
from ..runtime.settings import sized_for
from .inputs import ROWS_PER_CHUNK


def point_keys(X: Tensor, y: Tensor) -> Tensor:
    """A hash of each row of ``X`` together with its targets, shape ``(N,)``."""
    return row_keys(X) + 3 * row_keys(y.movedim(-1, 0).double())


def row_keys(X: Tensor) -> Tensor:
    """A 64-bit hash of each row of ``X``, shape ``(N,)``, on the CPU. Equal rows hash equally."""
    words = X.detach().cpu().reshape(len(X), -1).contiguous().view(torch.int16)
    mix = _multipliers(words.size(1))
    return torch.cat([(chunk * mix).sum(1) for chunk in words.split(ROWS_PER_CHUNK)])


@lru_cache(maxsize=8)  # Each mini-batch is hashed, and seeding a generator is a third of that.
def _multipliers(count: int) -> Tensor:
    """Random odd numbers, the same in every process."""
    generator = torch.Generator().manual_seed(0)
    return 2 * torch.randint(2**62, (count,), generator=generator, device="cpu") + 1


def fingerprint(X: Tensor) -> Tensor | None:
    """A checksum of ``X`` that changes with the order of its rows but tolerates rounding.

    It keeps saved blocks and checkpoints from being applied to other data.

    :returns: Shape ``(2, columns)``: a weighted sum and the norm of each column of ``X − X[0]``.
        ``None`` if ``X`` holds no values.
    """
    if not has_values(X):
        return None
    flat = X.detach().reshape(len(X), -1)
    origin = precise(flat[0]).nan_to_num()
    signed, squares = torch.zeros_like(origin), torch.zeros_like(origin)
    step = sized_for(X.device, ROWS_PER_CHUNK)
    for start in range(0, len(flat), step):
        chunk = precise(flat[start : start + step]).nan_to_num() - origin
        position = torch.arange(start, start + len(chunk), dtype=origin.dtype, device=X.device)
        signed += position.pow(1.5).cos() @ chunk
        squares += chunk.square().sum(0)
    return torch.stack([signed, squares.sqrt()]).cpu()


def data_signature(X: Tensor | None, y: Tensor | None) -> list[Tensor]:
    """Small summaries of X and y, to compare by :func:`same_signature`.

    A fingerprint misses a constant that is added to the data, so the first row is kept too.
    """
    signature = []
    for rows in (X, None if y is None else y.movedim(-1, 0)):
        if rows is not None and (found := fingerprint(rows)) is not None:
            first = precise(rows[0].detach()).nan_to_num().reshape(1, -1)
            signature.append(torch.cat([first.cpu(), found]))
    return signature


def same_signature(saved: list[Tensor], found: list[Tensor]) -> bool:
    return len(saved) == len(found) and all(map(same_fingerprint, saved, found))


def same_fingerprint(saved: Tensor | None, found: Tensor | None) -> bool:
    """Whether two results of :func:`fingerprint` agree up to rounding."""
    if saved is None or found is None or saved.shape != found.shape:
        return False
    return bool(((saved - found).abs() <= 1e-5 * saved[-1]).all())
