"""Fits a kernel to the encoded columns of a table, in which a category takes several."""

from collections.abc import Sequence
from itertools import accumulate

from pyro.contrib.gp.kernels import Kernel


def spread_over_columns(kernel: Kernel, old: Sequence[int], new: Sequence[int]) -> None:
    """Make each part of the kernel read the same columns of the table under another encoding.

    :param old: The number of encoded inputs that the kernel expects for each column.
    :param new: The number that each column has.
    """
    owner = [column for column, width in enumerate(old) for _ in range(width)]
    starts = [0, *accumulate(new)]
    for part in kernel.modules():
        if not isinstance(part, Kernel) or max(part.active_dims) >= len(owner):
            continue
        read = [owner[int(dim)] for dim in part.active_dims]
        columns = list(dict.fromkeys(read))
        sources = [read.index(column) for column in columns for _ in range(new[column])]
        for name, raw in part._parameters.items():
            if name.startswith("lengthscale") and raw.shape == (len(read),):
                raw.data = raw.data[sources]
        part.active_dims = [starts[column] + i for column in columns for i in range(new[column])]
        part.input_dim = len(part.active_dims)
