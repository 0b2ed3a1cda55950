"""Progress on standard error: a bar in a terminal, lines in a log, a panel in Jupyter."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from flair_dask.displays import Activity, Display, choose_display


class Progress:
    """The one object through which long work reports. Silent unless `show`."""

    def __init__(self, show: bool = False) -> None:
        self.activity = Activity()
        self._listener: Callable[[Activity], None] | None = None
        self._display: Display | None = choose_display(sys.stderr) if show else None

    @classmethod
    @contextmanager
    def opened(cls, progress: "bool | Progress") -> Iterator["Progress"]:
        """The caller's object as it is, or a new one that is closed at the end."""
        report = progress if isinstance(progress, Progress) else cls(progress)
        outcome = "Stopped"
        try:
            yield report
            outcome = "Finished"
        finally:
            if report is not progress:
                report.close(outcome)

    @contextmanager
    def watched_by(self, listener: Callable[[Activity], None]) -> Iterator[None]:
        self._listener = listener
        try:
            yield
        finally:
            self._listener = None

    def say(self, message: str) -> None:
        """A fact that stays on the screen."""
        if self._display:
            self._display.say(message)

    def stage(self, name: str) -> None:
        self.activity.stage = name
        self.activity.began = time.monotonic()
        self.advance(0, 0)

    def advance(self, done: int, total: int) -> None:
        """Blocks finished in the present pass; `total` is 0 while unknown."""
        if done == 0:
            self.activity.began = time.monotonic()
        self.activity.done, self.activity.total = done, total
        if self._display:
            self._display.update(self.activity)
        if self._listener:
            self._listener(self.activity)

    def finish_round(self, objective: float, seconds: float) -> None:
        self.activity.objectives.append(objective)
        number = len(self.activity.objectives)
        if self._display:
            self._display.finish_round(number, objective, seconds)

    def close(self, outcome: str = "Ended") -> None:
        if self._display:
            self._display.close(self.activity, outcome)
