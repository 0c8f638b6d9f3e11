"""Finds the levels of a categorical column, and matches later values to them."""

import re
import warnings
import zlib
from collections import defaultdict

import numpy as np

from .tables import Column
from .text import as_text, is_gap, tidy

#: Every code is below this, and so is exact in float32.
CODES = 2**24


def levels_of(column: Column) -> list[str]:
    """The distinct values as sorted text. A missing value is the empty string."""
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
    """The index of each row's value among ``levels``, shape ``(N,)``.

    Spellings are compared ever more loosely, until exactly one level matches. A value that matches
    none gets a hash of its text, between ``len(levels)`` and ``CODES``.
    """
    spellings = as_text, tidy, _loose_spelling, _spelling_or_gap
    lookups: list[dict[str, list[int]]] = [defaultdict(list) for _ in spellings]
    for spell, lookup in zip(spellings, lookups, strict=True):
        for code, level in enumerate(levels):
            lookup[spell(level)].append(code)

    def code_of(value: object) -> int:
        for spell, lookup in zip(spellings, lookups, strict=True):
            if len(codes := lookup.get(spell(value), [])) == 1:
                return codes[0]
        return len(levels) + zlib.crc32(_spelling_or_gap(value).encode()) % (CODES - len(levels))

    values = ["" if value is None or value != value else value for value in column.values.tolist()]
    known = {value: code_of(value) for value in dict.fromkeys(values)}
    return np.array([known[value] for value in values], dtype=np.int64)


def _loose_spelling(value: object) -> str:
    """The value as text without case, spaces, leading zeros or a trailing ".0"."""
    text = tidy(value).casefold().replace(" ", "")
    return re.sub(r"^0*(\d+)(\.0*)?$", r"\1", text)


def _spelling_or_gap(value: object) -> str:
    return "" if is_gap(tidy(value)) else _loose_spelling(value)
