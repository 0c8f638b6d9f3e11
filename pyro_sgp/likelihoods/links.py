"""Recognition of the response functions that have closed forms, or are known to be log-concave."""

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
    """Recognise a response function by its values, since there are many ways to write Φ."""
    if isinstance(response, nn.Module) and response.state_dict():
        return None
    known = next((name for name, link in _LINKS.items() if response is link), None)
    return known or _compare_with_links(response)


@lru_cache(maxsize=64)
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
