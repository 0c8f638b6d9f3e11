"""A progress bar that estimates the time left from the share of the work that is done."""

from tqdm import tqdm

_FORMAT = "{desc}: {percentage:3.0f}%, {elapsed} so far, about {remaining} left{postfix}"


class Progress:
    """Counts the steps of each stage against the number that is usual.

    :param outputs: The number of searches, which take equal shares of the bar.
    :param show: ``None`` shows the bar after two seconds.
    """

    def __init__(self, title: str = "", outputs: int = 1, show: bool | None = False) -> None:
        self.bar = tqdm(
            total=outputs,
            desc=title,
            bar_format=_FORMAT,
            disable=show is False,
            delay=0 if show else 2,
            mininterval=0 if show else 0.5,
            miniters=0,
            smoothing=0,
        )
        self._done = self._end = self._step = 0.0
        self._finished = 0

    def stage(self, name: str, until: float, steps: int = 1) -> None:
        """Begin a stage that ends at this share of a search, usually after so many steps."""
        self.bar.set_postfix_str(name, refresh=False)
        self._move(self._end)
        self._end = max(self._finished + until, self._done)
        self._step = (self._end - self._done) / steps

    def restart(self, name: str, steps: int) -> None:
        """Begin the bar again, for a long stage that was not foreseen."""
        self.bar.reset()
        self._done = self._end = 0.0
        self.stage(name, 1.0, steps)

    def step(self) -> None:
        """A stage that outlasts its usual steps creeps towards its end."""
        self._move(self._done + min(self._step, (self._end - self._done) / 8))

    def finish_output(self) -> None:
        self._finished += 1
        self._end = self._finished
        self._move(self._end)

    def _move(self, done: float) -> None:
        self.bar.update(done - self._done if done < self.bar.total else self.bar.total - self.bar.n)
        self._done = done
