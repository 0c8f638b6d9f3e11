"""Finds the values of a column of categories, however they are spelled."""

import warnings
import zlib
from collections import defaultdict

import numpy as np

from .tables import Column
from .text import folded, is_gap, tidy, verbatim

#: Every code is below this, and so is exact in float32.
CODES = 2**24


def levels_of(column: Column) -> list[str]:
    """The distinct values as sorted text, in which a gap is the empty one."""
    levels = sorted({*map(tidy, column.distinct()), *[""] * bool(column.missing().any())})
    warn_of_case(levels, column.title)
    return levels


def warn_of_case(levels: list[str], title: str) -> None:
    first: dict[str, str] = {}
    for level in levels:
        if (other := first.setdefault(level.casefold(), level)) != level:
            warnings.warn(
                f"{title} has both {other!r} and {level!r}, which differ only in case and count as "
                "two values. If they are one, spell them alike, as with .str.lower().",
                stacklevel=2,
            )
            return


def match_levels(column: Column, levels: list[str]) -> np.ndarray:
    """Each row's position among ``levels``. A new spelling of just one level is that one.

    Any other value gets a code beyond them, which depends on that value alone.
    """
    lookups: list[dict[str, list[int]]] = []
    spellings = verbatim, tidy, folded, _gaps_alike
    for spell in spellings:
        lookups.append(defaultdict(list))
        for code, level in enumerate(levels):
            lookups[-1][spell(level)].append(code)

    def position(value: object) -> int:
        found = (x.get(spell(value), ()) for x, spell in zip(lookups, spellings, strict=True))
        other = len(levels) + zlib.crc32(_gaps_alike(value).encode()) % (CODES - len(levels))
        return next((codes[0] for codes in found if len(codes) == 1), other)

    values = ["" if value is None or value != value else value for value in column.values.tolist()]
    known = {value: position(value) for value in dict.fromkeys(values)}
    return np.array([known[value] for value in values], dtype=np.int64)


def _gaps_alike(value: object) -> str:
    return "" if is_gap(tidy(value)) else folded(value)
