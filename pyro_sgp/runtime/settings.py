"""Size limits and chunk sizes."""

from dataclasses import dataclass
from functools import cache

import torch

#: The count of numbers in a chunk of work on a CPU.
_CPU_CHUNK_NUMBERS = 2**20


@dataclass(slots=True)
class Settings:
    """Process-wide limits, available as ``pyro_sgp.settings``.

    :param max_block_size: Most rows in one block, and most neighbours in local prediction.
    :param max_full_cov: Most test points in one ``full_cov=True`` request.
    :param max_path_bytes: Most memory that the paths of one ``sample_paths`` call may keep.
    :param chunk_size: Rows handled at a time in a pass over the data. ``None`` suits it to the
        device. It changes speed and memory, never results.
    """

    max_block_size: int = 8192
    max_full_cov: int = 16384
    chunk_size: int | None = None
    max_path_bytes: int = 2**31

    def __setstate__(self, state: tuple[None, dict[str, int]]) -> None:
        Settings.__init__(self, **state[1])  # An older pickle lacks the newer limits.


settings = Settings()


def sized_for(device: torch.device, numbers: int) -> int:
    """Scale a size of work that suits a CPU to ``device``.

    A CPU wants its work in the last-level cache. An accelerator wants few, large launches, so it
    gets 64 times as much; or on a CUDA card of under 64 GiB, one share for each GiB.
    """
    if device.type == "cpu":
        return numbers
    if device.type == "cuda":
        gibibytes = torch.cuda.get_device_properties(device).total_memory >> 30
        return numbers * min(max(gibibytes, 1), 64)
    return numbers * 64


def chunk_rows(width: int, device: torch.device) -> int:
    """Rows per chunk, for work that holds ``width`` numbers per row."""
    if settings.chunk_size is not None:
        if settings.chunk_size < 1:
            raise ValueError(f"Expected settings.chunk_size >= 1, but got {settings.chunk_size}.")
        return settings.chunk_size
    # A narrow row still has indices and temporaries.
    return max(sized_for(device, _CPU_CHUNK_NUMBERS) // max(width, 64), 1)


@cache
def warm_heap() -> None:
    """Make glibc keep freed memory for reuse, by allocating and freeing one large block.

    glibc returns freed memory to the system above twice the largest block it has seen, so every
    chunk's temporaries would be paged in afresh. Without this, a step with N = 20,000 and M = 128
    takes 10 to 16% longer. The block is never written to, so it occupies no physical memory.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def check_limit(name: str, size: int, what: str, remedy: str) -> None:
    """Refuse a ``size`` x ``size`` matrix beyond the limit ``settings.<name>``."""
    limit = getattr(settings, name)
    if size > limit:
        raise ValueError(
            f"{what} of {size:,} points needs {8 * size**2 / 2**30:.1f} GiB per matrix; the limit "
            f"is {limit:,} points. {remedy}, or raise pyro_sgp.settings.{name}."
        )
