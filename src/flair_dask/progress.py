"""Progress on standard error: a bar in a terminal, lines in a log, a panel in Jupyter."""

import sys
import time
from typing import Protocol

from flair_dask.displays import Display, Status, choose_display


class Listener(Protocol):
    def __call__(self, status: Status, /) -> None: ...


class Progress:
    """The one object through which long work reports. Silent unless `show`."""

    def __init__(self, show: bool = False) -> None:
        self.status = Status()
        self.listener: Listener | None = None
        self._display: Display | None = choose_display(sys.stderr) if show else None

    @classmethod
    def of(cls, progress: "bool | Progress") -> "Progress":
        return progress if isinstance(progress, Progress) else cls(progress)

    def say(self, message: str) -> None:
        """A fact that stays on the screen."""
        if self._display:
            self._display.say(message)

    def stage(self, name: str) -> None:
        self.status.stage = name
        self.status.began = time.monotonic()
        self.advance(0, 0)

    def advance(self, done: int, total: int) -> None:
        """Blocks finished in the present pass; `total` is 0 while unknown."""
        if done == 0:
            self.status.began = time.monotonic()
        self.status.done, self.status.total = done, total
        if self._display:
            self._display.update(self.status)
        if self.listener:
            self.listener(self.status)

    def finish_round(self, objective: float, seconds: float) -> None:
        self.status.objectives.append(objective)
        number = len(self.status.objectives)
        if self._display:
            self._display.finish_round(number, objective, seconds)

    def close(self) -> None:
        if self._display:
            self._display.close(self.status)
