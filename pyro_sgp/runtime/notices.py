"""Warnings that are issued once for each model."""

import warnings


class NumericalWarning(RuntimeWarning):
    """A computation needed help, such as extra jitter, to go on."""


class WarnOnce:
    """Issues each kind of warning once, or never if ``silent``. Every model has its own."""

    silent = False

    def __init__(self, silent: bool = False) -> None:
        self._issued: set[str] = set()
        self.silent = silent

    def warn(self, kind: str, message: str, category: type[Warning] = UserWarning) -> None:
        """Issue ``message``, unless a warning of this ``kind`` has been issued already."""
        if not self.silent and kind not in self._issued:
            self._issued.add(kind)
            warnings.warn(message, category, stacklevel=3)
