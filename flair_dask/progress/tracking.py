"""The one object through which long work reports how far it is, and learns that it should stop."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy

from flair_dask.progress.activity import Activity, Rounds, WorkerLoad
from flair_dask.progress.displays import Display, choose_display


class Cancelled(KeyboardInterrupt):
    """Raised in the thread of work that was cancelled, which unwinds as it does for Ctrl-C."""


class Progress:
    """Silent unless `show` is true, or is the display to use."""

    def __init__(self, show: bool | Display = False) -> None:
        self.activity = Activity()
        self.cancellation = threading.Event()
        self._listener: Callable[[], None] | None = None
        self._display = (
            show if isinstance(show, Display) else choose_display(sys.stderr) if show else None
        )
        self._clock, self._clock_lock = time.monotonic(), threading.Lock()

    def __reduce__(self) -> tuple[type["Progress"], tuple[()]]:
        """A copy that travels with a task is silent."""
        return Progress, ()

    @classmethod
    @contextmanager
    def opened(cls, progress: "bool | Progress") -> Iterator["Progress"]:
        """The caller's object as it is, or a new one that is closed at the end."""
        if isinstance(progress, Progress):
            yield progress
        else:
            with cls(progress).closing() as report:
                yield report

    @contextmanager
    def closing(self) -> Iterator["Progress"]:
        try:
            yield self
        except BaseException as error:
            self.close(error)
            raise
        self.close()

    @contextmanager
    def watched_by(self, listener: Callable[[], None]) -> Iterator[None]:
        """Call `listener` at each change."""
        self._listener = listener
        try:
            yield
        finally:
            self._listener = None

    @property
    def is_watched(self) -> bool:
        return self._listener is not None

    def part(self) -> "Progress":
        """For work that has stages of its own, within the present stage of this."""
        return _Part(self)

    def say(self, message: str) -> None:
        """A fact that stays on the screen."""
        if self._display:
            self._display.say(message)

    def expect(self, *stages: str) -> None:
        """These stages come next. Each also stands for those whose names begin with its words."""
        self.activity.to_come = [*dict.fromkeys([*stages, *self.activity.to_come])]

    def stage(self, name: str) -> None:
        self._tick()
        self.activity.enter(name)
        self.advance(0, 0)

    def begin_pass(self, task: str, blocks: int) -> None:
        """`task` is the pass's name on Dask's dashboard."""
        self.name_task(task)
        self.advance(0, blocks)

    def name_task(self, task: str) -> None:
        for stage in self.activity.stages[-1:]:
            if task not in stage.tasks:
                stage.tasks.append(task)

    def advance(self, done: int, total: int) -> None:
        """Blocks finished in the present pass; `total` is 0 while unknown."""
        self._tick()
        if done == 0:
            self.activity.pass_seconds = 0.0
        self.activity.done, self.activity.total = done, total
        self.refresh()

    def begin_rounds(self, rounds: Rounds) -> None:
        """`rounds` may hold some that an earlier run finished."""
        self.activity.rounds = rounds
        self.stage(rounds.stage)

    def finish_round(self, objective: float, seconds: float) -> None:
        rounds = self.activity.rounds
        rounds.seconds.append(seconds)
        rounds.objectives.append(objective)
        if self._display:
            self._display.finish_round(len(rounds.objectives), objective, seconds)
        self.refresh()

    def note_dashboard(self, address: str) -> None:
        self.activity.dashboard = address
        if self._display:
            self._display.show_dashboard(address)

    def note_workers(self, workers: WorkerLoad) -> None:
        self.activity.workers = workers

    def refresh(self) -> None:
        """Show the state as it is now. A loop that waits calls this, so that it can be stopped."""
        if self.cancellation.is_set():
            raise Cancelled
        self._tick()
        if self._display and self.activity.stage:
            self._display.update(self.activity)
        if self._listener:
            self._listener()

    def snapshot(self) -> Activity:
        """For another thread."""
        self._tick()
        return deepcopy(self.activity)

    def close(self, error: BaseException | None = None) -> None:
        if self._display:
            self._display.close(self.snapshot(), error)

    def _tick(self) -> None:
        with self._clock_lock:
            before, self._clock = self._clock, time.monotonic()
            self.activity.spend(self._clock - before)


class _Part(Progress):
    """Says nothing, and shows its passes and rounds as those of the whole work's present stage."""

    def __init__(self, whole: Progress) -> None:
        super().__init__()
        self._whole = whole
        self._listener = self._pass_on

    def name_task(self, task: str) -> None:
        self._whole.name_task(task)

    def note_workers(self, workers: WorkerLoad) -> None:
        self._whole.note_workers(workers)

    def _pass_on(self) -> None:
        self._whole.activity.rounds = self.activity.rounds
        self._whole.advance(self.activity.done, self.activity.total)
