"""How large an approximation to use: the number of inducing points, and the rows in a block.

Every choice weighs cost against gain, in one of three settings:

- :func:`exact_rows` says when the exact GP is cheap enough that there is nothing to choose.
- :func:`grow_sizes` doubles sizes for as long as a measured gain pays for the extra work.
- :func:`default_blocks` measures nothing, and takes blocks that cost less than the inducing points.
"""

import math
from collections.abc import Callable
from functools import cache

from ..approximations import BlockDiagonal
from ..prediction.posterior import MOST_EXACT_ROWS

#: Numbers of inducing points and block sizes, in any order.
Sizes = tuple[int, ...]

#: Where a search for sizes begins.
FIRST_SIZE = 32
#: The nearest rows that a local prediction is given by default.
NEIGHBORS = 64
#: Smaller blocks take no less time than blocks of this size.
_MIN_BLOCK_SIZE = 16
#: Up to this N × M, a step's time goes into dispatching operations, and blocks would add some.
_DISPATCH_BOUND_ENTRIES = 2**15


def exact_rows(factorisations: float) -> int:
    """The most rows for which a task can afford the exact GP.

    All tasks get the same budget: the work of one Cholesky factorisation of ``MOST_EXACT_ROWS``
    rows, which takes seconds. So one posterior is exact up to 6,144 rows, an optimiser that takes
    27 steps up to 2,048, and a sampler up to 300.

    :param factorisations: How often the task factorises the covariance of the rows.
    """
    return round(MOST_EXACT_ROWS / factorisations ** (1 / 3))


#: The limit for a ``LatentGP``. A thousand draws take eight or nine factorisations each.
EXACT_ROWS = exact_rows(8600)


def default_neighbors(rows: int) -> int:
    """``NEIGHBORS``; or all the rows, if they would make only a few neighbourhoods."""
    return rows if rows <= 8 * NEIGHBORS else NEIGHBORS


def grow_sizes(
    start: Sizes,
    error: Callable[[Sizes], float],
    allowed: Callable[[Sizes], bool],
    *,
    price: float = 0.0,
    enough: float = -math.inf,
) -> Sizes:
    """Double one size at a time, for as long as the fall in the error pays for the work.

    The work for each row is the sum of the squared sizes. Each round takes the doubling with the
    lowest ``error + price * work``, and the search ends when that sum no longer falls.

    :param error: How far the approximation is from the exact GP. No sizes are measured twice.
    :param allowed: Whether sizes may be tried.
    :param price: The error that one unit of work must remove.
    :param enough: The search also ends once the error is this small.
    """
    error = cache(error)

    def total_cost(sizes: Sizes) -> float:
        return error(sizes) + price * sum(size**2 for size in sizes)

    sizes = start
    while error(sizes) > enough:
        doubled = [(*sizes[:i], 2 * size, *sizes[i + 1 :]) for i, size in enumerate(sizes)]
        best = min(filter(allowed, doubled), key=total_cost, default=sizes)
        if not total_cost(best) < total_cost(sizes):
            break
        sizes = best
    return sizes


def default_blocks(rows: int, num_inducing: int, replaces_pyro: bool) -> BlockDiagonal:
    """The blocks of a model that was given no ``approx``: M rows, rounded down to a power of two.

    :param replaces_pyro: Whether the model was built by Pyro's constructor arguments. A step on
        little data must then take no longer than Pyro's, which leaves no time to factorise blocks.
    """
    largest = BlockDiagonal.block_size
    if rows <= largest:
        return BlockDiagonal(largest)
    if replaces_pyro and rows * num_inducing <= _DISPATCH_BOUND_ENTRIES:
        return BlockDiagonal(1)
    return BlockDiagonal(min(max(2 ** (num_inducing.bit_length() - 1), _MIN_BLOCK_SIZE), largest))
