"""Recognises the response functions that have closed forms, or are known to be log-concave."""

from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor, nn

_LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "logit": torch.sigmoid,
    "probit": torch.special.ndtr,
    "log": torch.exp,
    "softplus": nn.functional.softplus,
    "softmax": lambda f: f.softmax(-1),
}


def link_name(response: Callable[[Tensor], Tensor]) -> str | None:
    """The name of a response function, such as ``"probit"``, or ``None`` if it is not known.

    It compares values, since Pyro users write Φ in many ways. Otherwise their likelihood would not
    count as log-concave, and would lose its closed forms and its default blocks.
    """
    if isinstance(response, nn.Module) and response.state_dict():
        return None
    known = next((name for name, link in _LINKS.items() if response is link), None)
    return known or _compare_with_links(response)


@lru_cache(maxsize=64)  # Each training step asks, and comparing takes 0.1 ms of CPU time.
def _compare_with_links(response: Callable[[Tensor], Tensor]) -> str | None:
    f = torch.linspace(-4.5, 4.5, 25, dtype=torch.float64, device="cpu").sinh()
    try:
        values = response(f)
    except (RuntimeError, IndexError):  # It wants another shape or device: not one of these.
        return None
    if values.requires_grad or values.shape != f.shape:
        return None
    close = (
        name
        for name, link in _LINKS.items()
        if torch.allclose(values.double(), link(f), 1e-6, 1e-7)
    )
    return next(close, None)


def response_named(name: str) -> Callable[[Tensor], Tensor]:
    return _LINKS[name]
