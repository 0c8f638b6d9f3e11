"""Warnings that each model issues only once, and the progress bar of long calls."""

import threading
import warnings

from tqdm import tqdm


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


_FORMAT = "{desc}: {percentage:3.0f}%, {elapsed} so far, about {remaining} left{postfix}"
#: By default, a bar appears after this long.
_DELAY_SECONDS = 1.5
#: The seconds between two updates of the bar.
_INTERVAL = 0.25
#: The share of what is left of a stage by which the bar creeps on in an interval with no step.
_CREEP = 0.005


class Progress:
    """A ``tqdm`` bar for work in stages, whose numbers of steps are only roughly known.

    As a context, it also keeps the bar moving through a long step, and closes it.

    :param show: ``None`` shows the bar if the work takes about two seconds or more.
    """

    def __init__(self, title: str = "", show: bool | None = False) -> None:
        self.bar = tqdm(
            total=1,
            desc=title,
            bar_format=_FORMAT,
            disable=show is False,
            delay=0 if show else _DELAY_SECONDS,
            mininterval=0 if show else _INTERVAL,
            miniters=0,
            smoothing=0,
        )
        self._done = self._end = self._step = 0.0
        self._finished = 0

    def __enter__(self) -> "Progress":
        self._closed = threading.Event()
        self._ticker = threading.Thread(target=self._keep_moving, daemon=True)
        self._ticker.start()
        self.stage("setting up", 0.05)
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed.set()
        self._ticker.join()
        self.bar.close()

    def expect(self, outputs: int) -> None:
        """Share the bar equally between this many outputs, each of which runs all the stages."""
        self.bar.total = outputs

    def stage(self, name: str, until: float, steps: int = 1) -> None:
        """Begin a stage of about ``steps`` steps, which ends at this share of an output."""
        with self.bar.get_lock():
            self.bar.set_postfix_str(name, refresh=False)
            self._move(self._end)
            self._end = max(self._finished + until, self._done)
            self._step = (self._end - self._done) / steps

    def restart(self, name: str, steps: int) -> None:
        """Begin the bar again, for a long stage that was not foreseen."""
        with self.bar.get_lock():
            self.bar.reset()
            self._done = self._end = 0.0
            self.stage(name, 1.0, steps)

    def step(self) -> None:
        """A stage that outlasts its usual steps creeps towards its end."""
        self._advance(self._step, 1 / 8)

    def finish_output(self) -> None:
        with self.bar.get_lock():
            self._finished += 1
            self._end = self._finished
            self._move(self._end)

    def _keep_moving(self) -> None:
        before = self._done
        while not self._closed.wait(_INTERVAL):
            self._advance(float(self._done == before), _CREEP)
            before = self._done

    def _advance(self, step: float, most_share: float) -> None:
        with self.bar.get_lock():
            self._move(self._done + min(step, (self._end - self._done) * most_share))

    def _move(self, done: float) -> None:
        self.bar.update(done - self._done if done < self.bar.total else self.bar.total - self.bar.n)
        self._done = done
