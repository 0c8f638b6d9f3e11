"""Warnings that each model issues only once, and the progress bar of long calls."""

import warnings

from tqdm import tqdm

#: By default, a bar appears after this long.
_DELAY_SECONDS = 1.5
_BAR_FORMAT = "{desc}: {percentage:3.0f}%, {elapsed} so far, about {remaining} left{postfix}"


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


class Progress:
    """A ``tqdm`` bar for work in stages, whose numbers of steps are only roughly known.

    :param show: ``None`` shows the bar only if the work takes more than a moment.
    """

    def __init__(self, title: str = "", show: bool | None = False) -> None:
        self.bar = tqdm(
            total=1,
            desc=title,
            bar_format=_BAR_FORMAT,
            disable=show is False,
            delay=0 if show else _DELAY_SECONDS,
            mininterval=0 if show else 0.25,
            miniters=0,
            smoothing=0,
        )
        self._outputs_done = 0
        self._stage_end = self._step_size = 0.0

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        self.bar.close()

    def expect(self, outputs: int) -> None:
        """Share the bar equally between this many outputs, each of which runs all the stages."""
        self.bar.total = outputs

    def stage(self, name: str, until: float, steps: int = 1) -> None:
        """Begin a stage of about ``steps`` steps, which ends at this share of an output."""
        self.bar.set_postfix_str(name, refresh=False)
        self.bar.update(self._stage_end - self.bar.n)
        self._stage_end = max(self._outputs_done + until, self.bar.n)
        self._step_size = (self._stage_end - self.bar.n) / steps

    def restart(self, name: str, steps: int) -> None:
        """Begin the bar again, for a long stage that was not foreseen."""
        self.bar.reset()
        self._stage_end = 0.0
        self.stage(name, 1.0, steps)

    def step(self) -> None:
        """Count a step. A stage that takes more steps than expected creeps towards its end."""
        self.bar.update(min(self._step_size, (self._stage_end - self.bar.n) / 8))

    def finish_output(self) -> None:
        self._outputs_done += 1
        self._stage_end = self._outputs_done
        self.bar.update(self._stage_end - self.bar.n)
