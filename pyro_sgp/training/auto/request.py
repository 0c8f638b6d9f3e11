"""What the user has asked of the search."""

from typing import Literal, NamedTuple, TypeAlias

from .cycles import Clock

Transform: TypeAlias = Literal["auto", "log"] | None


class Request(NamedTuple):
    inducing: int | None = None  #: the number of inducing points, if it is given
    transform: Transform = None
    clock: Clock | None = None  #: if the rows may be a series
    periods: list[float] | None = None  #: of its cycles, standardised; ``None`` to look for them
