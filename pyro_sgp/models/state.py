"""The format of the models' state dicts. ``docs/saving.md`` lists the keys."""

import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

State = dict[str, Tensor]

#: The format of a ``state_dict``, which is kept in its metadata.
STATE_VERSION = 5


def put_group(state: State, prefix: str, entries: Mapping[str, Tensor]) -> None:
    """Add ``entries`` to a state dict, with ``prefix`` before each name."""
    state.update({prefix + name: value for name, value in entries.items()})


def pop_group(state: State, prefix: str) -> State:
    """The inverse of :func:`put_group`: remove those entries, and return them."""
    keys = [key for key in state if key.startswith(prefix)]
    return {key.removeprefix(prefix): state.pop(key) for key in keys}


def check_metadata(metadata: Mapping[str, Any], arguments: Mapping[str, str]) -> None:
    """Refuse a state of a newer format, and warn if its model was built with other arguments."""
    if metadata.get("version", 1) > STATE_VERSION:
        raise ValueError(
            f"This state_dict has format {metadata['version']}, but this release of pyro_sgp "
            f"reads formats up to {STATE_VERSION}. Upgrade pyro_sgp."
        )
    for name, value in arguments.items():
        if metadata.get(name, value) != value:
            warnings.warn(
                f"This state_dict was saved from a model whose {name} is {metadata[name]}, but "
                f"here it is {value}, so predictions will differ. Pass the same `{name}=`.",
                stacklevel=3,
            )
